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
from lpbandit.model.targets import Target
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
# Of the effort: for the bound, for exploring, the most for one run while exploring, and the least
# that a fresh run may always take.
_BOUND_SHARE, _EXPLORING_SHARE, _RUN_SHARE, _FRESH_SHARE = 0.03, 0.6, 0.05, 0.25
_MOST_EXPLORING_LEVEL, _FIRST_FRESH_LEVEL, _MOST_LEVEL = 3, 2, 8
# A plan is likely to be confirmed if it clears each target by this share of its interval's reach.
_LIKELY = 0.35
# Exploring ends once the neighbours of this many plans, and more for more effort, bring nothing.
_FRUITLESS, _FRUITLESS_PER_EFFORT = 8, 8
# Once its share is spent, exploring goes on while each step gains, up to this multiple of it all.
_MOST_EXPLORING = 2
# After a plan fails its fresh run, exploring resumes with this share.
_RESUMED_SHARE = 0.1
# With more teams than this, only this many neighbours for each team are judged.
_FEW_TEAMS, _NEIGHBOURS_PER_TEAM = 3, 2
# Costing this share of the money more is as bad as missing a target by about its own size.
_FAR_OFF = 0.1
_MOST_ROUNDS, _MOST_LISTED = 40, 200_000
_ROUNDING, _AGREEMENT = 1e-9, 1e-6
# A climb that is still short of the targets takes ever longer steps.
_CLIMBS_PER_DOUBLING = 8


@dataclass(frozen=True, eq=False)
class _Look:
    """What a run says of a plan. `outlays` has one for each group, and `readings` for each target.

    `misses` are as shares of each target's room. `shortfall` is 0 if the estimates meet the
    targets, and grows as they get further off.
    """

    run: Run
    verdict: str
    shortfall: float
    outlays: Floats
    readings: list[Reading]
    misses: Floats
    is_likely: bool

    @property
    def outlay(self) -> float:
        return float(self.outlays.mean())


class SkillsSearch:
    def __init__(self, problem: StaffingProblem, seed: int, effort: float) -> None:
        self._problem, self._seed, self._allowance = problem, seed, Allowance(effort)
        self._looks: dict[tuple[Plan, int], _Look] = {}
        # The last look at each plan, the plans not ruled out, and the best that is likely to pass.
        self._seen: dict[Plan, _Look] = {}
        self._hopeful: set[Plan] = set()
        self._best: Plan | None = None

    def run(self) -> Found:
        problem, effort = self._problem, self._allowance.size
        if not problem.system.arrival_rate:
            return self._empty()
        problem.require_possible_limits()
        self._runs = Runs(problem, self._seed)
        self._top = self._affordable(_FIRST_FRESH_LEVEL, _MOST_LEVEL, effort)
        self._top_exploring = self._affordable(1, _MOST_EXPLORING_LEVEL, _RUN_SHARE * effort)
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
            exploring = Allowance(_RESUMED_SHARE * effort)
            likely = [own for own in self._hopeful if self._seen[own].is_likely]
            plan, self._best = self._best or plan, min(likely, key=self._by_outlay, default=None)
        raise self._infeasible("was found that meets")

    def _affordable(self, least: int, most: int, effort: float) -> int:
        """The highest of these levels whose run takes no more than this effort, or the least."""
        return max(
            (n for n in range(least, most + 1) if self._runs.effort(n) <= effort), default=least
        )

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
        pairs = list(zip(problem.judged, readings, strict=True))
        # No interval can show that something always happens.
        verdicts = {
            MET,
            *(verdict(t, Reading.exact(x.value) if t.is_at_edge else x) for t, x in pairs),
        }
        misses = np.array([miss(t, x.value) / (room(t) or 1.0) for t, x in pairs])
        shortfall = _shortfall(misses)
        if run.unsettled > 1:
            # Starting empty flatters a plan, so it passes only with a long enough warm-up.
            at_best = run.unsettled * runs.warm_up(level) / runs.warm_up(self._top)
            verdicts.add(MISSED if at_best > 1 else TOO_CLOSE)
            shortfall += math.log1p(at_best)
        worst = next(one for one in (MISSED, TOO_CLOSE, MET) if one in verdicts)
        outlays = problem.wages(plan) - run.rate_of(problem.simulated_earnings)
        is_likely = run.unsettled <= 1 and all(_clears(t, x, _LIKELY) for t, x in pairs)
        look = _Look(run, worst, shortfall, outlays, readings, misses, is_likely or worst == MET)
        return look if draw else self._looks.setdefault((plan, level), look)

    def _judge(self, plan: Plan) -> _Look:
        """Look at a plan for as long as it is in doubt, and keep it if it may be the best."""
        if plan in self._seen:
            return self._seen[plan]
        for level in range(self._top_exploring + 1):
            look = self._seen[plan] = self._look(plan, level)
            if look.verdict == MISSED or self._is_dearer(look, level):
                return look
            if look.verdict == MET and not self._problem.outlay_varies:
                break
        self._hopeful.add(plan)
        if look.is_likely and look.outlay < self._ceiling:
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
        """Add servers where they help most for their cost, until some plan is likely to pass."""
        problem, most = self._problem, self._problem.most
        prices = problem.server_costs + _FAR_OFF * (problem.server_costs.mean() or 1.0)
        for done in itertools.count():
            shortfall = self._judge(plan).shortfall
            if self._best is not None or plan == most:
                break
            step = _first_step(plan) * 2 ** (done // _CLIMBS_PER_DOUBLING)
            larger = {m: self._moved(plan, m, step) for m in range(len(plan))}
            gains = {
                m: (shortfall - self._judge(x).shortfall) / prices[m] for m, x in larger.items()
            }
            chosen = max(gains, key=gains.__getitem__)
            plan = larger[chosen] if gains[chosen] > 0 else tuple(map(max, plan, *larger.values()))
        return self._best or plan

    def _explore(self, step: int, allowance: Allowance) -> None:
        """Judge the neighbours of the most promising plan, again and again."""
        effort, explored, fruitless = self._allowance.size, set[Plan](), 0
        patience = _FRUITLESS + _FRUITLESS_PER_EFFORT * effort if step == 1 else 1
        while fruitless < (patience if allowance.left else 1) and self._ceiling > self._fluid.bound:
            waiting = [plan for plan in self._seen if plan not in explored]
            if not waiting or self._allowance.spent > _MOST_EXPLORING * max(effort, 1):
                return
            plan = min(waiting, key=self._distance)
            if any(self._gains(plan, near) for near in self._likeliest(plan, step)):
                fruitless = 0
            else:
                explored.add(plan)
                fruitless += 1

    def _gains(self, plan: Plan, near: Plan) -> bool:
        """Whether this move gives a better plan. If so, it is made again while that does too."""
        before, move = self._best, np.subtract(near, plan)
        while near not in self._seen and self._may_be_better(near):
            self._judge(near)
            if self._best != near:
                break
            near = tuple(np.clip(near + move, self._problem.fewest, self._problem.most).tolist())
        return self._best != before

    def _distance(self, plan: Plan) -> tuple[float, float]:
        """How far a plan is from being the best."""
        look = self._seen[plan]
        if plan == self._best:
            return 0.0, -math.inf
        return look.shortfall + self._extra_cost(look.outlay), look.outlay

    def _extra_cost(self, outlay: float) -> float:
        """What an outlay exceeds the best by, on the scale of a shortfall."""
        if self._best is None:
            return 0.0
        stake = max(self._problem.wages(self._best), abs(self._ceiling)) or 1.0
        return max(outlay - self._ceiling, 0) / (_FAR_OFF * stake)

    def _likeliest(self, plan: Plan, step: int) -> list[Plan]:
        """The neighbours that may be better. Of many, those that look best by straight lines
        through what a step up and a step down at each team does."""
        near = [x for x in dict.fromkeys(self._neighbours(plan, step)) if self._may_be_better(x)]
        near, most = [x for x in near if x not in self._seen], _NEIGHBOURS_PER_TEAM * len(plan)
        if len(plan) <= _FEW_TEAMS or len(near) <= most:
            return near

        def figures(plan: Plan) -> Floats:
            look = self._look(plan, 0)
            return np.append(look.misses, look.outlay)

        moves, guesses = np.subtract(near, plan), np.tile(figures(plan), (len(near), 1))
        for team, sign in itertools.product(range(len(plan)), (1, -1)):
            other = self._moved(plan, team, sign * step)
            if other != plan:
                slope = (figures(other) - figures(plan)) / abs(other[team] - plan[team])
                guesses += np.outer(np.maximum(sign * moves[:, team], 0), slope)
        far = [(_shortfall(row[:-1]) + self._extra_cost(row[-1]), row[-1]) for row in guesses]
        return [x for _, x in sorted(zip(far, near, strict=True))[:most]]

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

    def _by_outlay(self, plan: Plan) -> tuple[float, Plan]:
        return self._seen[plan].outlay, plan

    def _first_confirmed(self, draw: int) -> _Look | None:
        """Of the hopeful plans up to the best, the cheapest that a fresh run confirms."""
        for plan in sorted(self._hopeful, key=self._by_outlay):
            self._hopeful.remove(plan)
            # Few plans come to the longest run, so it may take more than is left.
            effort = 2 * self._allowance.left
            if self._best in (plan, None):
                effort = max(effort, _FRESH_SHARE * self._allowance.size)
            elif not effort:
                continue
            top = self._affordable(_FIRST_FRESH_LEVEL, self._top, effort)
            if (look := self._confirmed(plan, draw, top)) is not None or plan == self._best:
                return look
        return None

    def _confirmed(self, plan: Plan, draw: int, top: int) -> _Look | None:
        """By ever longer fresh runs, for as long as the one of level `top` might settle it."""
        look, runs = self._seen[plan], self._runs
        first = self._top - 3 if look.verdict == MET else self._top_exploring + 1
        for level in range(min(max(first, _FIRST_FRESH_LEVEL), top), top + 1):
            look = self._look(plan, level, draw)
            if look.verdict == MET:
                return look
            share = math.sqrt(runs.customers(level) / runs.customers(top)) - 0.5
            pairs = zip(self._problem.judged, look.readings, strict=True)
            if look.verdict == MISSED or not all(_clears(t, x, share) for t, x in pairs):
                break
        return None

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


def _clears(target: Target, reading: Reading, share: float) -> bool:
    """Whether the estimate meets the target by this share of half its interval."""
    reach = 0.0 if target.is_at_edge else (reading.high - reading.low) / 2
    return miss(target, reading.value) + share * reach <= 0


def _shortfall(misses: Floats) -> float:
    return float(np.log1p(np.maximum(misses, 0)).sum())


def _mean(by_group: Floats, confidence: float) -> Reading:
    none = np.zeros(())
    return Reading(*map(float, ratios.signed(by_group, np.ones(()), none, none, confidence)))
