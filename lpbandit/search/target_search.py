"""A pooled policy that meets targets, and a bound under them, for systems too large to solve.

Multipliers price the targets into the stations' indices, which route. A limit on the total head
count decides who is admitted. For each set of multipliers the best limit is found by simulation,
and a small program over all the trials so far suggests the next multipliers (Kelley's method).

One limit does not suit unlike classes, or customers who may not be turned away. For them the
multipliers alone make the policy, by solving each station against the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import linprog

from lpbandit.bounds.relaxation import relax
from lpbandit.engines.simulation.options import MOST_ARRIVALS, RunOptions
from lpbandit.errors import Error, InfeasibleError
from lpbandit.model import measures, verdicts
from lpbandit.model.scope import CLASSES, NO_DISCARDS, kinds_in
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.policies.against_the_rest import AgainstTheRestPolicy
from lpbandit.policies.base import Policy
from lpbandit.policies.pooling import PooledPolicy, pooled_alike, pooled_by_class
from lpbandit.queues.arms import arms_for, arms_of, has_classes
from lpbandit.queues.pool import affordable_pool, solve_pool
from lpbandit.search.heuristics import takes
from lpbandit.search.measuring import Measured, measure_all, target_readings
from lpbandit.search.tighter_bounds import TWO_TOTALS, bounds_by_totals
from lpbandit.solver.against_the_rest import against_the_rest
from lpbandit.solver.caps import best_index
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.support.effort import Allowance, affordable_growth

_FIRST_ARRIVALS = 2**16
# Each set of multipliers may take this share of the effort, and the last limit the rest.
_ROUND_SHARE, _SEARCH_SHARE = 0.08, 0.6
# The last search has more zooms than a round, so a round's length is planned at this share.
_LAST_SHARE = 0.8
_ZOOMS, _LAST_ZOOMS, _FINALISTS = 2, 3, 2
# Under a service level, all stations but one are tried with only the places this sure to be prompt.
_PROMPT_CHANCES = (0.9, 0.6)
# Under targets on stations, a busier station's scores fall by up to this share of the best index.
# That turns a jump in the order of the stations into a gradual shift of traffic.
_SMOOTHING = 0.03
# No multiplier is tried above this many times the money at stake for each unit of its target.
_MOST_PRICE = 100.0
_LISTED_QUEUE = 64
# A target is to be met by this many half-widths of its interval: usually, and if that fails.
_CAUTION, _GREATER_CAUTIONS = 0.5, (1.5, 3)
# Without a limit to tune: the shares of the effort for the short runs and for any one solve, the
# most rounds of short runs, and about how many longer ones follow.
_FIRST_STAGE, _SOLVE_SHARE, _MOST_ROUNDS, _LAST_ROUNDS = 0.25, 0.07, 40, 8
# The longer runs take this share of what is left, and leave the rest to a bound.
_LAST_STAGE = 0.4
# There a multiplier is 0 or at least this price. It first moves by these factors in the two stages,
# and so much further each time that it goes the same way.
_LEAST_PRICE, _FAR, _NEAR, _HASTE = 0.01, 3.0, 1.1, 1.2
# A bound finds the targets easier than a policy does, so its best multipliers are smaller.
_BOUND_SCALES = (1.0, 0.7, 0.5, 0.25)

# Policies that differ only in their limit on the total.
_Family = Callable[[float], Policy]


@dataclass(frozen=True, eq=False)
class Trial:
    """A simulated policy. `misses` are by how much each target is missed, where positive.

    They are in the targets' own units, and `margins` are half the widths of their intervals.
    """

    policy: Policy
    multipliers: Floats
    limit: float
    gain: float
    misses: Floats
    margins: Floats

    def standing(self, caution: float = _CAUTION) -> tuple[float, float]:
        """Lower is better: the targets first, with `caution` times their margins, then the gain."""
        return float(np.maximum(self.misses + caution * self.margins, 0).sum()), -self.gain


def bounds_under_targets(system: System, allowance: Allowance) -> tuple[dict[str, float], Floats]:
    """Bounds by name, and the least one's multipliers. Raises if a relaxation is infeasible."""
    from lpbandit.lp.pooled_program import PooledProgram
    from lpbandit.lp.program import solved_multipliers

    problem = Problem.of_rewards(system, system.targets.limits)
    bounds, multipliers = dict[str, float](), np.zeros(len(problem.targets))

    def pooled() -> tuple[float, Floats]:
        program = PooledProgram(system)
        try:
            program._solve_unexplained()
        except InfeasibleError:
            relax(system)  # It names the targets in conflict, if it too finds one.
            names = [target.name for target in problem.targets]
            reason = f"No policy meets {' and '.join(names)}, even with all stations pooled."
            raise InfeasibleError(reason, names, remedy="Loosen a limit, or add servers.") from None
        prices = solved_multipliers(problem, program.model)
        return _pooled_at(problem, prices), prices

    if not system.meets_c1:
        return bounds, multipliers
    if takes("lp.pooled", system) and not isinstance(found := allowance.attempt(pooled), Error):
        bounds["pooled"], multipliers = found
    relaxed = allowance.part(allowance.left / 2).attempt(partial(relax, system))
    if not isinstance(relaxed, Error):
        bounds["relaxation"] = relaxed.bound
    return bounds, multipliers


def bounds_at(system: System, multipliers: Floats, allowance: Allowance) -> dict[str, float]:
    """The pooled bound near the multipliers that a search found, where no program gave any."""
    if takes("lp.pooled", system):
        return {}
    problem = Problem.of_rewards(system, system.targets.limits)
    found = (
        allowance.attempt(partial(_pooled_at, problem, x * multipliers)) for x in _BOUND_SCALES
    )
    bounds = [bound for bound in found if not isinstance(bound, Error)]
    return {"pooled": min(bounds)} if bounds else {}


def suits_two_totals(system: System) -> bool:
    """Targets on stations are hard to meet, so there the search needs all the effort."""
    on_stations = any(target.station is not None for target in system.targets.limits)
    return system.meets_c1 and _has_one_limit(system) and not on_stations


def _has_one_limit(system: System) -> bool:
    return not {CLASSES, NO_DISCARDS} & set(kinds_in(system))


def usual_policy(system: System, allowance: Allowance) -> Policy:
    """The one that is usually best for one stream, if the targets are left aside."""
    found = allowance.attempt(partial(against_the_rest, system, arms_of(system)))
    return pooled_alike(system.with_targets({})) if isinstance(found, Error) else found


def bound_by_totals(
    system: System, usual: Policy, allowance: Allowance
) -> tuple[dict[str, float], Floats | None]:
    """As `bounds_under_targets`, for one stream. It may find nothing.

    A policy that meets the targets lies somewhere between the `usual` one and letting nobody wait.
    """
    servers = sum(s.within_capacity(s.service_places) for s in system.stations)
    found = bounds_by_totals(system, [usual, PooledPolicy(system, servers)], allowance)
    least = min(found, key=lambda pair: pair[0], default=None)
    return ({}, None) if least is None else ({TWO_TOTALS: least[0]}, least[1])


def _pooled_at(problem: Problem, multipliers: Floats) -> float:
    """At any multipliers this is a bound, and it owes nothing to a program's tolerances."""
    system, form = problem.system, problem.lagrangian(multipliers)
    return solve_pool(arms_for(system, form)).bound + form.constant - system.discard_cost_rate


class TargetSearch:
    """`best` is the trial that meets the targets and earns most, or else that misses them least.

    Last of all, limits are also tried on the `usual` policy and on other ways to route.
    """

    def __init__(
        self, system: System, seed: int, allowance: Allowance, usual: Policy | None = None
    ) -> None:
        self._usual = usual
        self._system, self._seed, self._allowance = system, seed, allowance
        self._problem = Problem.of_rewards(system, system.targets.limits)
        self._servers = sum(s.within_capacity(s.service_places) for s in system.stations)
        self._arrivals = _FIRST_ARRIVALS
        self._trials: list[Trial] = []
        targets = self._problem.targets
        self._admits_all = any(t.measure == "discard_fraction" and t.limit == 0 for t in targets)

    def trial_of(self, policy: Policy) -> list[Trial]:
        """This policy's, if it meets the targets by a safe margin."""
        options = RunOptions.checked(16 * _FIRST_ARRIVALS, self._seed)
        found = self._allowance.attempt(partial(measure_all, self._system, {"": policy}, options))
        if isinstance(found, Error) or not found[0]:
            return []
        # What a short run never saw may still happen, so whole intervals must meet the targets.
        readings = target_readings(self._system, found[0][""].result).items()
        if any(verdicts.miss(target, end) > 0 for target, own in readings for end in own):
            return []
        nothing = np.zeros(len(self._problem.targets))
        trial = Trial(policy, nothing, math.inf, *self._read(found[0][""]))
        return [] if trial.standing(_GREATER_CAUTIONS[0])[0] else [trial]

    def run(self, multipliers: Floats) -> list[Trial]:
        """The best trials: one that meets the targets with a margin, and then ever safer ones."""
        allowance, tried = self._allowance, list[Floats]()
        firsts = [multipliers, 0 * multipliers] if multipliers.any() else [multipliers]
        while not tried or allowance.left > (1 - _SEARCH_SHARE) * allowance.size:
            multipliers = firsts.pop(0) if firsts else self._next_multipliers()
            if any(np.allclose(multipliers, earlier, rtol=1e-3) for earlier in tried):
                break
            tried.append(multipliers)
            before = allowance.spent
            family, limits = self._by_indices(multipliers), self._first_limits(multipliers)
            self._trials += self._best_limits(multipliers, family, limits, _ZOOMS)
            cost = allowance.spent - before
            if not self._trials:
                return []
            if len(tried) == 1:
                self._lengthen(cost, _ROUND_SHARE * allowance.size)
        best = min(self._trials, key=Trial.standing)
        finalists = [(self._by_indices(best.multipliers), best)]
        for family in () if self._admits_all else self._other_families():
            trials = self._best_limits(tried[0], family, self._first_limits(tried[0]), _ZOOMS)
            finalists += [(family, min(trials, key=Trial.standing))] if trials else []
        finalists = sorted(finalists, key=lambda pair: pair[1].standing())[:_FINALISTS]
        self._lengthen(cost, _LAST_SHARE * allowance.plannable / len(finalists))
        self._seed += 1
        spread = math.sqrt(self._servers) / 2
        last = list[Trial]()
        for family, best in finalists:
            near = [best.limit + k * spread for k in (-1, 0, 1)]
            last += self._best_limits(best.multipliers, family, near, _LAST_ZOOMS)
        return _safer_and_safer(last or self._trials)

    def _by_indices(self, multipliers: Floats) -> _Family:
        return partial(_policy, self._system, self._scores(multipliers))

    def _other_families(self) -> Iterator[_Family]:
        """For a service level, it can pay to let one station have all the callers who are late."""
        system, usual = self._system, self._usual
        if isinstance(usual, AgainstTheRestPolicy):
            yield lambda limit: usual.limited(round(min(limit, usual.last_total)))
        if any(target.measure == "service_level" for target in self._problem.targets):
            tables = self._scores(np.zeros(len(self._problem.targets)))
            for least in _PROMPT_CHANCES:
                yield partial(_policy, system, _with_one_long_queue(system, tables, least))

    def _lengthen(self, cost: float, allowed: float) -> None:
        """Simulate for longer, if a round that had this cost may now take more."""
        growth = max(affordable_growth(cost, allowed), 1.0)
        self._arrivals = min(int(self._arrivals * growth), MOST_ARRIVALS)

    def _first_limits(self, multipliers: Floats) -> list[float]:
        if self._admits_all:
            return [math.inf]
        pool = affordable_pool(arms_for(self._system, self._problem.lagrangian(multipliers)))
        suggested = None if pool is None else pool.limits[0]
        servers, spread = self._servers, math.sqrt(self._servers)
        usual = [servers / 2, servers - spread, servers, servers + spread, servers + 4 * spread]
        return [*usual, math.inf, *([] if suggested is None else [suggested])]

    def _best_limits(
        self, multipliers: Floats, family: _Family, limits: list[float], zooms: int
    ) -> list[Trial]:
        """Try these limits, and then ones ever nearer to the best."""
        trials = list[Trial]()
        for _ in range(zooms + 1):
            new = sorted({max(limit, 0.0) for limit in limits} - {trial.limit for trial in trials})
            is_first = not trials and not self._trials
            found = self._simulate(multipliers, family, new, is_optional=not is_first)
            if not found:
                break
            trials = sorted(trials + found, key=lambda trial: trial.limit)
            place = min(range(len(trials)), key=lambda i: trials[i].standing())
            if trials[place].limit == math.inf:
                break
            best, beyond = trials[place].limit, 2 * trials[place].limit - self._servers / 2 + 1
            below = trials[place - 1].limit if place else best / 2
            above = min(trials[place + 1].limit, beyond) if trials[place + 1 :] else beyond
            limits = [
                best + (end - best) * share for end in (below, above) for share in (1 / 3, 2 / 3)
            ]
        return trials

    def _scores(self, multipliers: Floats) -> list[Floats]:
        system = self._system
        arms = arms_for(system, self._problem.lagrangian(multipliers))
        on_stations = any(target.station is not None for target in self._problem.targets)
        slope = _SMOOTHING * on_stations * max(map(best_index, set(arms_of(system))))
        tables = {}
        for arm in set(arms):
            servers = max(arm.station.service_places, 1)
            last = arm.station.queue_start + _LISTED_QUEUE + 4 * math.isqrt(servers)
            tables[arm] = arm.indices(last) - slope * np.minimum(np.arange(last + 1) / servers, 1)
        return [tables[arm] for arm in arms]

    def _simulate(
        self, multipliers: Floats, family: _Family, limits: list[float], *, is_optional: bool
    ) -> list[Trial]:
        system, options = self._system, RunOptions.checked(self._arrivals, self._seed)
        policies = {repr(limit): family(limit) for limit in limits}
        simulate = partial(measure_all, system, policies, options)
        found = self._allowance.attempt(simulate) if is_optional else simulate()
        if isinstance(found, Error):
            return []
        return [
            Trial(policies[name], multipliers, float(name), *self._read(measured))
            for name, measured in found[0].items()
        ]

    def _read(self, measured: Measured) -> tuple[float, Floats, Floats]:
        """A trial's gain, misses and margins."""
        misses, margins = [], []
        for target, (value, low, high) in target_readings(self._system, measured.result).items():
            # What never happened meets even a limit of 0.
            margin = 0.0 if value == 0 else (high - low) / 2
            misses.append(verdicts.miss(target, value) / verdicts.unit(target))
            margins.append(margin / verdicts.unit(target))
        gain = measured.reward.value + self._system.discard_cost_rate
        return gain, np.array(misses), np.array(margins)

    def _next_multipliers(self) -> Floats:
        """Those at which the best of the trials so far, with its misses priced, earns least."""
        problem, trials = self._problem, self._trials
        misses = np.array([trial.misses + trial.margins for trial in trials])
        gains = np.array([trial.gain for trial in trials]) / problem.scale
        answer = linprog(
            np.eye(1, misses.shape[1] + 1)[0],
            A_ub=-np.column_stack([np.ones(len(trials)), misses]),
            b_ub=-gains,
            bounds=[(None, None)] + [(0, _MOST_PRICE)] * misses.shape[1],
        )
        excesses = [_excess_of_a_miss(self._system, target) for target in problem.targets]
        return problem.scale * answer.x[1:] / excesses


class PriceSearch(TargetSearch):
    """One policy for each set of multipliers. Its trials have no limit."""

    _can_solve = True

    def run(self, multipliers: Floats) -> list[Trial]:
        """Short runs find about the right multipliers, and longer ones go on from there."""
        allowance = self._allowance
        first, cost = self._search(multipliers, allowance.part(_FIRST_STAGE * allowance.size), _FAR)
        if not first:
            return []
        self._lengthen(cost, _LAST_STAGE * allowance.plannable / _LAST_ROUNDS)
        self._seed += 1
        best = min(first, key=Trial.standing)
        last = self._search(best.multipliers, allowance.part(_LAST_STAGE * allowance.left), _NEAR)[
            0
        ]
        return list(dict.fromkeys([*_safer_and_safer(last or first), _safer_and_safer(first)[-1]]))

    def _search(
        self, multipliers: Floats, stage: Allowance, reach: float
    ) -> tuple[list[Trial], float]:
        """Raise each missed target's multiplier and lower the others, by factors up to `reach`.

        A factor shrinks whenever its target changes sides. Returns the trials, and one's cost.
        """
        system, problem, trials = self._system, self._problem, list[Trial]()
        excesses = np.array([_excess_of_a_miss(system, target) for target in problem.targets])
        least, sides = _LEAST_PRICE * problem.scale / excesses, np.zeros(len(excesses))
        steps = np.full(len(excesses), math.log(reach))
        for _ in range(_MOST_ROUNDS):
            before, policy = stage.spent, self._policy_at(multipliers)
            found = measure_all(
                system, {"": policy}, RunOptions.checked(self._arrivals, self._seed)
            )
            cost = stage.spent - before
            if not found[0]:
                break
            trials.append(trial := Trial(policy, multipliers, math.inf, *self._read(found[0][""])))
            earlier, sides = sides, np.where(trial.misses + _CAUTION * trial.margins > 0, 1, -1)
            steps = np.where(
                sides == -earlier, steps / 2, np.minimum(_HASTE * steps, math.log(_FAR))
            )
            multipliers = multipliers * np.exp(sides * steps)
            multipliers = np.where(multipliers < least, least * (sides > 0), multipliers)
            # Until the targets are met, the search may use the effort of later stages.
            is_met = min(trials, key=Trial.standing).standing()[0] == 0
            left = stage.left if is_met else self._allowance.left
            if left < cost or np.allclose(multipliers, trial.multipliers, 3e-3, atol=0):
                break
        return trials, cost

    def _policy_at(self, multipliers: Floats) -> Policy:
        system = self._system
        arms = arms_for(system, self._problem.lagrangian(multipliers))
        if self._can_solve:
            solve = partial(against_the_rest, system, arms)
            found = budget.attempt(solve, effort=_SOLVE_SHARE * self._allowance.size)
            if not isinstance(found, Error):
                return found
            self._can_solve = False
        if has_classes(arms):
            return pooled_by_class(system, arms)
        pool = None if system.forbids_discards else affordable_pool(arms)
        limit = None if pool is None else pool.limits[0]
        return PooledPolicy(system, limit, tables=self._scores(multipliers))


def search_for(
    system: System, seed: int, allowance: Allowance, usual: Policy | None = None
) -> TargetSearch:
    return (TargetSearch if _has_one_limit(system) else PriceSearch)(system, seed, allowance, usual)


def _safer_and_safer(trials: list[Trial]) -> list[Trial]:
    ranks = (partial(Trial.standing, caution=x) for x in (_CAUTION, *_GREATER_CAUTIONS))
    return list(dict.fromkeys(min(trials, key=rank) for rank in ranks))


def _excess_of_a_miss(system: System, target: Target) -> float:
    """About how far the target's excess form moves when its miss rises by 1."""
    if target.measure == "mean_wait":
        row = target.customer
        rate = system.arrival_rate if row is None else system.classes[row].arrival_rate
        return rate * verdicts.unit(target) or 1.0
    return measures.target_ratio(system, target)[1].constant or 1.0


def _with_one_long_queue(system: System, tables: list[Floats], least: float) -> list[Floats]:
    """Scores that refuse a place where the chance of a prompt answer is below `least`.

    One station takes the late all the same, as a last resort: that which loses fewest of them.
    """
    stations, time = system.stations, system.targets.service_level_time
    losses = [
        s.tail_abandonment_step / s.top_service if s.top_service else np.inf for s in stations
    ]
    late, listed = int(np.argmin(losses)), np.concatenate(tables)
    fall, scores = 2 * np.abs(listed[np.isfinite(listed)]).max(initial=1.0), []
    for m, (station, table) in enumerate(budget.paced(zip(stations, tables, strict=True))):
        prompt = measures.tally(station, "prompt", len(table), time)
        is_prompt = (prompt >= least * station.departure(len(table)))[1:]
        scores.append(np.where(is_prompt, table, table - fall if m == late else -np.inf))
    return scores


def _policy(system: System, tables: list[Floats], limit: float) -> PooledPolicy:
    """A limit between two whole numbers admits by chance at the lower one."""
    if limit == math.inf:
        return PooledPolicy(system, None, tables=tables)
    return PooledPolicy(system, int(limit), limit % 1, tables)
