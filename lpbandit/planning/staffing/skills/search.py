"""The best plan that simulation can find and confirm for one period.

The search adds servers to the fluid program's plan until the targets are met. It then tries the
cheaper plans, always next to the one that came nearest, and then all the rest if they are few. All
meet the same customers, and a plan gets a longer run only while it is in doubt. Those not ruled out
then go, cheapest first, to fresh runs, until one meets every target with its whole interval.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpbandit.engines.days import ratios
from lpbandit.errors import InfeasibleError, require_at_most
from lpbandit.model import measures
from lpbandit.model.verdicts import MET, MISSED, TOO_CLOSE, Reading, miss, room, verdict
from lpbandit.planning.staffing.problem import SHARED_QUEUE, Plan, StaffingProblem
from lpbandit.planning.staffing.search import Found
from lpbandit.planning.staffing.skills.fluid import fluid_bound
from lpbandit.planning.staffing.skills.runs import Run, Runs, subject
from lpbandit.planning.staffing.trials import Trial
from lpbandit.support.arrays import Floats, Integers, ratio
from lpbandit.support.effort import Allowance

# Many plans are looked at, each more than once, so verdicts are stricter than the intervals shown.
_SURE, _SHOWN = 0.99, 0.95
# Of the effort: for the bound, for exploring, and the most for one fresh run.
_BOUND_SHARE, _EXPLORING_SHARE, _RUN_SHARE = 0.1, 0.4, 0.5
_MOST_EXPLORING_LEVEL, _FIRST_FRESH_LEVEL, _MOST_LEVEL = 3, 2, 8
# Exploring ends once the neighbours of this many plans, and more for more effort, bring nothing.
_FRUITLESS, _FRUITLESS_PER_EFFORT = 8, 8
# Costing this share of the money more is as bad as missing a target by about its own size.
_FAR_OFF = 0.1
_MOST_ROUNDS, _MOST_LISTED = 5, 200_000
_ROUNDING, _AGREEMENT = 1e-9, 1e-6


@dataclass(frozen=True, eq=False)
class _Look:
    """What a run says of a plan. `outlays` has one for each group, and `readings` for each target.

    `shortfall` is 0 if the estimates meet the targets, and grows as they get further off.
    """

    run: Run
    verdict: str
    shortfall: float
    outlays: Floats
    readings: list[Reading]

    @property
    def outlay(self) -> float:
        return float(self.outlays.mean())


class SkillsSearch:
    def __init__(self, problem: StaffingProblem, seed: int, effort: float) -> None:
        self._problem, self._seed, self._allowance = problem, seed, Allowance(effort)
        self._looks: dict[tuple[Plan, int], _Look] = {}
        # The last look at each plan, the plans not ruled out, and the best that clearly passed.
        self._seen: dict[Plan, _Look] = {}
        self._hopeful: set[Plan] = set()
        self._best: Plan | None = None

    def run(self) -> Found:
        problem, effort = self._problem, self._allowance.size
        if not problem.system.arrival_rate:
            return self._empty()
        problem.require_possible_limits()
        self._runs = Runs(problem, self._seed)
        levels = range(_FIRST_FRESH_LEVEL, _MOST_LEVEL + 1)
        affordable = (n for n in levels if self._runs.effort(n) <= _RUN_SHARE * effort)
        self._top = max(affordable, default=_FIRST_FRESH_LEVEL)
        fluid = fluid_bound(problem, _BOUND_SHARE * effort)
        if fluid is None:
            raise self._infeasible("meets")
        self._fluid, plan = fluid, fluid.plan
        exploring = self._allowance.part(_EXPLORING_SHARE * effort)
        for draw in range(1, _MOST_ROUNDS + 1):
            plan = self._climb(plan)
            for halvings in range(_first_step(plan).bit_length()):
                self._explore(_first_step(plan) >> halvings, exploring)
            self._sweep(exploring)
            if (look := self._first_confirmed(draw)) is not None:
                return self._found(look)
            plan, self._best = self._best or plan, None
        raise self._infeasible("was found that meets")

    def _empty(self) -> Found:
        """A period that nobody comes to has no service to judge."""
        problem, wages = self._problem, self._problem.wages(self._problem.fewest)
        names = measures.measure_names(problem.system.targets.service_level_time is not None)
        values = dict.fromkeys(["reward_rate", *names], 0.0) | {"cost": wages, "profit": -wages}
        readings = {name: Reading.exact(value) for name, value in values.items()}
        return Found(Trial(problem.fewest, SHARED_QUEUE, wages, readings, {}), wages, True)

    def _look(self, plan: Plan, level: int, draw: int = 0) -> _Look:
        if not draw and (plan, level) in self._looks:
            return self._looks[plan, level]
        problem, runs = self._problem, self._runs
        run = runs.run(plan, level, draw)
        readings = runs.readings(run, map(subject, problem.judged), _SURE)
        verdicts, shortfall = {MET}, 0.0
        for target, reading in zip(problem.judged, readings, strict=True):
            verdicts.add(
                verdict(target, Reading.exact(reading.value) if target.is_at_edge else reading)
            )
            shortfall += math.log1p(max(miss(target, reading.value), 0) / (room(target) or 1.0))
        if run.unsettled > 1:
            # Starting empty flatters a plan, so it passes only with a long enough warm-up.
            at_best = run.unsettled * runs.warm_up(level) / runs.warm_up(self._top)
            verdicts.add(MISSED if at_best > 1 else TOO_CLOSE)
            shortfall += math.log1p(at_best)
        worst = next(one for one in (MISSED, TOO_CLOSE, MET) if one in verdicts)
        outlays = problem.wages(plan) - run.rate_of(problem.simulated_earnings)
        look = _Look(run, worst, shortfall, outlays, readings)
        return look if draw else self._looks.setdefault((plan, level), look)

    def _judge(self, plan: Plan) -> _Look:
        """Look at a plan for as long as it is in doubt, and keep it if it may be the best."""
        if plan in self._seen:
            return self._seen[plan]
        for level in range(min(max(self._top - 2, 1), _MOST_EXPLORING_LEVEL) + 1):
            look = self._seen[plan] = self._look(plan, level)
            if look.verdict == MISSED or self._is_dearer(look, level):
                return look
            if look.verdict == MET and not self._problem.outlay_varies:
                break
        self._hopeful.add(plan)
        if look.verdict == MET and look.outlay < self._ceiling:
            self._best = plan
        return look

    def _is_dearer(self, look: _Look, level: int) -> bool:
        """Whether fees or earnings clearly make it worse than the best, with the same customers."""
        if self._best is None or not self._problem.outlay_varies:
            return False
        return _mean(look.outlays - self._look(self._best, level).outlays, _SURE).low > 0

    @property
    def _ceiling(self) -> float:
        """A better plan has less outlay than this."""
        if self._best is None:
            return math.inf
        outlay = self._seen[self._best].outlay
        return outlay - _ROUNDING * abs(outlay)

    def _climb(self, plan: Plan) -> Plan:
        """Add servers where they help most for their cost, until some plan clearly passes."""
        problem, most = self._problem, self._problem.most
        prices = problem.server_costs + _FAR_OFF * (problem.server_costs.mean() or 1.0)
        for done in itertools.count():
            shortfall = self._judge(plan).shortfall
            if self._best is not None or plan == most:
                break
            step = _first_step(plan) << done // 8
            larger = {m: self._moved(plan, m, step) for m in range(len(plan))}
            gains = {
                m: (shortfall - self._judge(x).shortfall) / prices[m] for m, x in larger.items()
            }
            chosen = max(gains, key=gains.__getitem__)
            plan = larger[chosen] if gains[chosen] > 0 else tuple(map(max, plan, *larger.values()))
        return self._best or plan

    def _explore(self, step: int, allowance: Allowance) -> None:
        """Judge the neighbours of the most promising plan, again and again."""
        patience = _FRUITLESS + _FRUITLESS_PER_EFFORT * self._allowance.size if step == 1 else 1
        explored: set[Plan] = set()
        fruitless = 0
        while fruitless < (patience if allowance.left else 1) and self._ceiling > self._fluid.bound:
            waiting = [plan for plan in self._seen if plan not in explored]
            if not waiting:
                return
            before, plan = self._best, min(waiting, key=self._distance)
            explored.add(plan)
            for neighbour in self._neighbours(plan, step):
                if self._may_be_better(neighbour):
                    self._judge(neighbour)
            fruitless = fruitless + 1 if self._best == before else 0

    def _distance(self, plan: Plan) -> tuple[float, float]:
        """How far a plan is from being the best."""
        look, ceiling = self._seen[plan], self._ceiling
        if self._best is None or plan == self._best:
            return look.shortfall, -math.inf
        stake = max(self._problem.wages(self._best), abs(ceiling)) or 1.0
        return look.shortfall + max(look.outlay - ceiling, 0) / (_FAR_OFF * stake), look.outlay

    def _neighbours(self, plan: Plan, step: int) -> Iterator[Plan]:
        """One team loses servers, and another gains. The numbers keep the plan just cheaper than
        the best: as many go as the gain needs, or as many come as the loss pays for."""
        problem, costs = self._problem, self._problem.server_costs
        for more, fewer in itertools.permutations([None, *range(len(plan))], 2):
            if more is None or fewer is None:
                yield self._moved(self._moved(plan, more, step), fewer, -step)
                continue
            gained, lost = self._moved(plan, more, step), self._moved(plan, fewer, -step)
            over = ratio(max(problem.wages(gained) - self._most_wages, 0), costs[fewer])
            yield self._moved(gained, fewer, -max(step, math.ceil(over)))
            if self._most_wages < math.inf and not problem.outlay_varies:
                spare = ratio(max(self._most_wages - problem.wages(lost), 0), costs[more])
                yield self._moved(lost, more, math.floor(spare))

    def _moved(self, plan: Plan, team: int | None, servers: int) -> Plan:
        if team is None:
            return plan
        moved = min(max(plan[team] + servers, self._problem.fewest[team]), self._problem.most[team])
        return (*plan[:team], moved, *plan[team + 1 :])

    @property
    def _most_wages(self) -> float:
        """A better plan pays its servers less than this."""
        return math.inf if self._problem.for_profit else self._ceiling

    def _may_be_better(self, plans: Plan | Integers) -> Any:
        """Whether the bounds leave hope for a plan, or for each row of plans."""
        fluid, wages = self._fluid, plans @ self._problem.server_costs
        least = -math.inf if self._problem.outlay_varies else fluid.bound * (1 - _AGREEMENT)
        has_enough = (plans @ fluid.teams.T >= fluid.least).all(axis=-1)
        return has_enough & (least <= wages) & (wages < self._most_wages)

    def _sweep(self, allowance: Allowance) -> None:
        """Judge every plan that may be better, if the effort covers a first look at each."""
        problem = self._problem
        plans = np.array([problem.fewest])
        for team, spare in enumerate(np.subtract(problem.most, problem.fewest).tolist()):
            if len(plans) * (spare + 1) > _MOST_LISTED:
                return
            added = np.outer(np.arange(spare + 1), np.arange(plans.shape[1]) == team)
            plans = (plans[:, None] + added).reshape(-1, plans.shape[1])
            plans = plans[plans @ problem.server_costs < self._most_wages]
        left = set(map(tuple, plans[self._may_be_better(plans)].tolist())) - self._seen.keys()
        if len(left) * self._runs.effort(0) <= allowance.left:
            for plan in sorted(left, key=lambda plan: (problem.wages(plan), plan)):
                if self._may_be_better(plan):
                    self._judge(plan)

    def _first_confirmed(self, draw: int) -> _Look | None:
        """Of the hopeful plans, the cheapest that a fresh run confirms."""
        for plan in sorted(self._hopeful, key=lambda plan: (self._seen[plan].outlay, plan)):
            self._hopeful.remove(plan)
            seen = self._seen[plan]
            is_needed = seen.verdict == MET or self._best is None
            if not is_needed and not self._allowance.left and seen.shortfall:
                continue
            # A fresh run of the size that left a plan in doubt would leave it so again.
            last = max(level for other, level in self._looks if other == plan)
            first = max(_FIRST_FRESH_LEVEL, last + (seen.verdict != MET), self._top - 3)
            for level in range(min(first, self._top), self._top + 1):
                look = self._look(plan, level, draw)
                if look.verdict == MET:
                    return look
                is_spent = not is_needed and not self._allowance.left
                if look.verdict == MISSED or is_spent or self._is_too_close(look, level):
                    break
        return None

    def _is_too_close(self, look: _Look, level: int) -> bool:
        """Whether even the longest run is unlikely to clear some target."""
        shrinking = math.sqrt(self._runs.customers(level) / self._runs.customers(self._top))
        return any(
            -miss(target, reading.value) < (shrinking - 0.5) * (reading.high - reading.low) / 2
            for target, reading in zip(self._problem.judged, look.readings, strict=True)
        )

    def _found(self, look: _Look) -> Found:
        problem, run, bound = self._problem, look.run, self._fluid.bound
        system, wages = problem.system, problem.wages(look.run.plan)
        names = measures.measure_names(system.targets.service_level_time is not None)
        rows = np.flatnonzero(system.streams.rates).tolist()
        owners = {"": None} | {f"{system.class_names[row]}.": row for row in rows}
        asked = {p + name: (name, row, None) for p, row in owners.items() for name in names}
        readings = dict(zip(asked, self._runs.readings(run, asked.values(), _SHOWN), strict=True))
        rewards, costs = (
            run.rate_of(measures.gain_form(system, 0.0)),
            wages + run.rate_of(problem.fees),
        )
        readings["reward_rate"] = _mean(rewards, _SHOWN)
        readings["cost"] = _mean(costs, _SHOWN) if problem.has_fees else Reading.exact(wages)
        readings["profit"] = _mean(rewards - costs, _SHOWN)
        outlay, is_proven = look.outlay, False
        if not problem.outlay_varies:
            require_at_most("the staffing bound", bound, wages, _AGREEMENT * wages)
            outlay, is_proven = wages, wages - bound <= _ROUNDING * wages
        trial = Trial(run.plan, SHARED_QUEUE, outlay, readings, {}, is_exact=False)
        return Found(trial, outlay if is_proven else bound, is_proven)

    def _infeasible(self, meets: str) -> InfeasibleError:
        problem = self._problem
        look = self._look(problem.most, _FIRST_FRESH_LEVEL)
        reached = {
            target.name: f"{reading.value:.3g} against {target.name} = {target.limit:g}"
            for target, reading in zip(problem.judged, look.readings, strict=True)
            if verdict(target, reading) != MET
        }
        reason = f"No staffing up to ({problem.largest}) {meets} the targets"
        if reached and look.run.unsettled <= 1:
            reason += f". Simulated, that many servers reach {' and '.join(reached.values())}."
        else:
            reason += " with queues that settle."
        remedy = "Raise max_servers, give a class more stations, or loosen a target."
        return InfeasibleError(reason, list(reached), remedy=remedy)


def _first_step(plan: Plan) -> int:
    """Servers matter in proportion to the square root of their number."""
    return max(math.isqrt(sum(plan)) // 3, 1)


def _mean(by_group: Floats, confidence: float) -> Reading:
    none = np.zeros(())
    return Reading(*map(float, ratios.signed(by_group, np.ones(()), none, none, confidence)))
