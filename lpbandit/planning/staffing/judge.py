"""Whether one plan can meet the targets under the policy asked for, and at what outlay."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lpbandit.errors import InfeasibleError, UnstableError
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import miss, room, unit
from lpbandit.planning.staffing.problem import OPTIMAL, SHARED_QUEUE, Plan, StaffingProblem
from lpbandit.planning.staffing.trials import Staffed, Trial
from lpbandit.policies import Policy
from lpbandit.policies.table import table_policy
from lpbandit.queues.shared import why_not_shared
from lpbandit.search.measuring import STATES_PER_EFFORT
from lpbandit.solver.long_run import long_run
from lpbandit.solver.targets.certified import POLICY_NAME, TargetSolver
from lpbandit.solver.targets.problem import Problem
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import DISCARD, Routing, along
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, ratio
from lpbandit.support.effort import Allowance

# A plan's size is its joint states with queues this long, at up to three stations and at more. Up
# to `_MOST_STATES` it is treated exactly, and the solvers may then take `_GROWTH` times as many.
_LIKELY_QUEUE, _LIKELY_QUEUE_AMONG_MANY = 12, 6
_MOST_STATES, _GROWTH, _ALWAYS_ALLOWED_STATES = 40_000, 15, 150_000
# Once this many solves of one period have failed, the next is likely to, and as slowly.
_MOST_FAILED_SOLVES = 2
# Multiples of the effort at which branch and bound stops, and at which solving does.
_BRANCHING_SHARE, _SOLVING_SHARE = 2, 4
# The solver oversteps a limit that binds by less than this, so it is given one this much stricter.
_CLEARANCE = 1e-8
# Of the optimum with targets: for a proof of the outlay, and to compare plans.
TOLERANCE, _ROUGH_TOLERANCE, _PRICED_ACCURACY = 1e-6, 1e-2, 3e-4
# Chains of this many stations are quick. With more, a fine solve takes this many rough ones' work.
_QUICK_STATIONS, _FINE_WORK = 2, 10
# The quickest answer may cost this share less than a shared queue, or meet a target that it misses
# by this share of the target's room. A plan that misses by more is tried last.
_GUESSED_WITHIN, _NEAR_MISS, _LAST = 0.006, 0.12, sys.float_info.max


@dataclass(frozen=True, eq=False)
class Verdict:
    """No policy of the kind asked for meets the targets with less outlay than `bound`.

    `trial` is the best that was tried, if any was stable. `prices` are the targets' multipliers, by
    name, where a solve weighed them against money.
    """

    bound: float
    trial: Trial | None = None
    prices: Mapping[str, float] = field(default_factory=dict)


@dataclass(eq=False)
class Failures:
    """What failed plans have taught, for periods that differ only in a rising arrival rate.

    No routing makes a plan in `too_few` meet the targets. Without capacities or targets for single
    stations, that also rules out fewer servers and busier periods: send each customer where the
    smaller or busier system would, and no queue is ever longer. The targets' `prices` that refuted
    the last plan often refute the next.
    """

    too_few: list[Plan] = field(default_factory=list)
    prices: Floats | None = None


class Judge:
    """Judges the plans of one period. `branching` is the effort left for branch and bound.

    `prices` are those of the best plan so far, in this period or an earlier one.
    """

    def __init__(
        self,
        problem: StaffingProblem,
        failures: Failures,
        prices: dict[str, float],
        seed: int,
        effort: float,
    ) -> None:
        self.prices = prices
        self._problem, self._failures, self._seed = problem, failures, seed
        self.branching = Allowance(_BRANCHING_SHARE * effort)
        self._solving, self._failed_solves = Allowance(_SOLVING_SHARE * effort), 0
        self._verdicts: dict[Plan, Verdict] = {}
        # The effort that each rough solve took.
        self._rough: dict[Plan, float] = {}
        system = problem.system
        self._is_monotone = all(s.capacity is None for s in system.declared) and all(
            target.station is None for target in system.targets.limits
        )

    def rules_out(self, most: Plan) -> bool:
        """Whether every plan up to `most` is already known to fail."""
        return any(all(map(int.__le__, most, plan)) for plan in self._failures.too_few)

    def is_small(self, plan: Plan) -> bool:
        """Whether its figures can be exact."""
        return self._problem.policy == SHARED_QUEUE or self._states(plan) <= _MOST_STATES

    def _states(self, plan: Plan) -> float:
        servers = np.array(plan)
        copies = self._problem.copies * (servers > 0)
        if copies.sum() <= 1:  # A birth–death chain is never large.
            return 0.0
        queue = _LIKELY_QUEUE if copies.sum() <= 3 else _LIKELY_QUEUE_AMONG_MANY
        return math.exp(min(copies @ np.log(servers + queue), 100))

    def _most_states(self, plan: Plan) -> float:
        return max(_GROWTH * self._states(plan), _ALWAYS_ALLOWED_STATES)

    def __call__(self, plan: Plan) -> Verdict:
        if plan not in self._verdicts:
            budget.tick()
            self._verdicts[plan] = self._judge(Staffed(self._problem, plan))
        return self._verdicts[plan]

    def again(self, trial: Trial, round_number: int) -> Trial:
        """A simulated trial on fresh random numbers, which had no part in choosing the plan."""
        assert isinstance(trial.policy, Policy)
        staffed = Staffed(self._problem, trial.plan)
        return staffed.policy_trial(trial.policy, self._seed + round_number, effort=0)

    def plain_misses(self, plan: Plan) -> Mapping[str, float]:
        """What a small plan reaches for each target that it misses, with no optimising."""
        if not self.is_small(plan):
            return {}
        if self._problem.policy == OPTIMAL:
            staffed = Staffed(self._problem, plan)
            trial = self._try(staffed, staffed.quickest_answer())
        else:
            trial = self(plan).trial
        return {} if trial is None else trial.missed

    def _judge(self, staffed: Staffed) -> Verdict:
        problem, plan = self._problem, staffed.plan
        if problem.policy == SHARED_QUEUE:
            return _only_choice(self._try(staffed, SHARED_QUEUE))
        if problem.policy != OPTIMAL:
            return _only_choice(self._try(staffed, staffed.named_rule(problem.policy)))
        quickest = partial(self._try_quickest, staffed)
        if self._has_no_choice(staffed):
            return _only_choice(quickest())
        is_fixed = not problem.outlay_varies
        if self._is_solvable(plan):
            # Two stations are solved finely about as soon as roughly.
            is_rough = is_fixed or staffed.open_stations > _QUICK_STATIONS
            if solved := self._attempt_solve(staffed, _ROUGH_TOLERANCE if is_rough else TOLERANCE):
                return solved
        if is_fixed and self._fails_even_shared(staffed):
            return Verdict(-math.inf)
        found = [quickest()]
        if problem.for_profit:
            found.append(self._try(staffed, staffed.named_rule("pooled")))
        stable = [trial for trial in found if trial is not None]
        best = min(stable, key=lambda t: (not t.meets_targets, t.outlay), default=None)
        return Verdict(-math.inf, best)

    def _has_no_choice(self, staffed: Staffed) -> bool:
        options = staffed.open_stations + self._problem.may_discard
        return options <= 1 or not staffed.system.arrival_rate

    def _is_solvable(self, plan: Plan) -> bool:
        is_hopeful = len(self._problem.rates) == 1 and self._failed_solves < _MOST_FAILED_SOLVES
        return is_hopeful and self.is_small(plan) and bool(self._solving.left)

    def _attempt_solve(self, staffed: Staffed, tolerance: float) -> Verdict | None:
        solve, before = partial(self._solve, staffed, tolerance), self._solving.spent
        solved = budget.attempt(solve, states=self._most_states(staffed.plan))
        if not isinstance(solved, Verdict):
            self._failed_solves += 1
            return None
        if tolerance > TOLERANCE and self._problem.outlay_varies and solved.trial is not None:
            self._rough[staffed.plan] = self._solving.spent - before
        return solved

    def refine(self, plan: Plan) -> bool:
        """Solve finely a plan that was solved roughly, if the effort allows. Says if it did."""
        if _FINE_WORK * self._rough.pop(plan, math.inf) > self.branching.left:
            return False
        solved = self._attempt_solve(Staffed(self._problem, plan), TOLERANCE)
        if solved is None or solved.trial is None or not solved.trial.meets_targets:
            return False
        self._verdicts[plan] = solved
        return True

    def priced_bound(self, plan: Plan, enough: float) -> float:
        """A bound on the outlay from the prices of the best plan so far, at a fiftieth of the work
        of a solve. Near that plan it is close. It need not be closer once it reaches `enough`."""
        problem, staffed = self._problem, Staffed(self._problem, plan)
        names = [target.name for target in problem.system.targets.limits]
        is_worthwhile = self._is_solvable(plan) and not self._has_no_choice(staffed)
        if not is_worthwhile or not self.prices.keys() & names:
            return -math.inf
        posed, wages = self._posed(staffed), problem.wages(plan)
        prices = np.array([self.prices.get(name, 0.0) for name in names])
        solver = TargetSolver(staffed.system, "iteration", _ROUGH_TOLERANCE)
        accuracy, saved = _PRICED_ACCURACY * posed.scale, self._saved(staffed)
        bound = partial(solver.priced_bound, posed, prices, wages + saved - enough, accuracy)
        earned = budget.attempt(bound, states=self._most_states(plan))
        return -math.inf if isinstance(earned, Exception) else wages + saved - earned

    def guess(self, plan: Plan) -> float:
        """A little below the outlay of a plan with fees that will get only the quickest answer.

        The shared queue that it imitates is far cheaper to evaluate. This proves nothing.
        """
        problem = self._problem
        is_imitated = problem.policy == OPTIMAL and self._is_monotone and not problem.may_discard
        if not (is_imitated and problem.has_fees) or problem.for_profit or self._is_solvable(plan):
            return -math.inf
        staffed = Staffed(problem, plan)
        if why_not_shared(staffed.system) is not None:
            return -math.inf
        try:
            shared = budget.attempt(staffed.fees_last_trial)
        except UnstableError:
            return _LAST
        if not isinstance(shared, Trial):
            return -math.inf
        missed = [t for t in staffed.system.targets.limits if t.name in shared.missed]
        if any(miss(t, shared.missed[t.name]) > _NEAR_MISS * room(t) for t in missed):
            return _LAST
        return (1 - _GUESSED_WITHIN) * shared.outlay

    def _try_quickest(self, staffed: Staffed) -> Trial | None:
        policy, plan = staffed.quickest_answer(), staffed.plan
        is_long = len(self._problem.rates) > 1 and staffed.open_stations > _QUICK_STATIONS
        if is_long and self.is_small(plan):
            try:
                exact = partial(staffed.compiled_trial, policy)
                trial = budget.attempt(exact, states=self._most_states(plan))
            except UnstableError:
                return None
            if isinstance(trial, Trial):
                return trial
        return self._try(staffed, policy)

    def _fails_even_shared(self, staffed: Staffed) -> bool:
        """The quickest answer only imitates a shared queue, which is far cheaper to evaluate."""
        if not self._is_monotone or why_not_shared(staffed.system) is not None:
            return False
        shared = budget.attempt(partial(self._try, staffed, SHARED_QUEUE))
        return shared is None or (isinstance(shared, Trial) and not shared.meets_targets)

    def _try(self, staffed: Staffed, policy: Policy | str) -> Trial | None:
        plan = staffed.plan
        try:
            if isinstance(policy, str) or staffed.is_one_queue:
                return staffed.shared_trial(policy)
            effort = self._most_states(plan) / STATES_PER_EFFORT if self.is_small(plan) else 0
            return staffed.policy_trial(policy, self._seed, effort)
        except UnstableError:
            return None

    def _posed(self, staffed: Staffed) -> Problem:
        problem, system = self._problem, staffed.system
        targets = tuple(map(_with_clearance, system.targets.limits))
        posed = Problem.of_rewards(system, targets)
        if not problem.has_fees:
            return posed
        scale = system.arrival_rate * max(s.call_cost or 0.0 for s in system.declared)
        scale = max(scale, posed.scale * problem.for_profit)
        return Problem(system, problem.earnings(), targets, scale)

    def _saved(self, staffed: Staffed) -> float:
        """By how much the value that is `_posed` exceeds what it takes off the outlay."""
        return 0.0 if self._problem.has_fees else staffed.system.discard_cost_rate

    def _solve(self, staffed: Staffed, tolerance: float) -> Verdict:
        """By the optimum with targets."""
        problem, system, posed = self._problem, staffed.system, self._posed(staffed)
        solver = TargetSolver(system, "iteration", tolerance)
        record = self._failures
        try:
            is_refuted = record.prices is not None and solver.is_refuted_by(posed, record.prices)
            found = None if is_refuted else solver.solve(posed)
        except InfeasibleError:
            found, record.prices = None, solver.refuting_prices
        if found is None:
            if self._is_monotone:
                record.too_few.append(staffed.plan)
            return Verdict(math.inf)
        decisions = found.attained.run.routing
        policy = table_policy(system, decisions, POLICY_NAME)
        if not problem.may_discard:
            boxes.require_box(decisions.caps, "The staffing plan's policy")
            routing = _admitting_everyone(system, policy.routing(decisions.caps))
            policy = table_policy(system, routing, POLICY_NAME)
        trial = staffed.exact_trial(policy, [found.attained.run.tallies], _accuracy)
        if trial.missed:
            # The miss may be only the few whom the solve turned away, and the policy admits.
            trial = staffed.exact_trial(policy, [long_run(system, policy).tallies], _accuracy)
        if not problem.outlay_varies:
            return Verdict(trial.outlay, trial)
        least = problem.wages(staffed.plan) + self._saved(staffed) - found.upper
        prices = {t.name: y for t, y in zip(posed.targets, found.multipliers.tolist(), strict=True)}
        return Verdict(min(least, trial.outlay), trial, prices)


def _accuracy(target: Target) -> float:
    """A limit that was given no clearance is met only to the solver's accuracy."""
    return max(TOLERANCE * target.limit, _CLEARANCE)


def _with_clearance(target: Target) -> Target:
    """A station's limits may leave no room to spare, as when the shares must add up to 1."""
    step = _CLEARANCE * unit(target)
    if target.station is not None or target.limit <= step:
        return target
    return replace(target, limit=target.limit - step if target.is_maximum else target.limit + step)


def _only_choice(trial: Trial | None) -> Verdict:
    """The verdict where no other policy is open. A simulation proves nothing."""
    if trial is None:
        return Verdict(math.inf)
    if not trial.is_exact:
        return Verdict(-math.inf, trial)
    return Verdict(trial.outlay if trial.meets_targets else math.inf, trial)


def _admitting_everyone(system: System, routing: Routing) -> Routing:
    """Share out, by service rate, those whom a solve turns away in states it hardly ever visits."""
    shape = routing.actions.shape
    shares = np.zeros((*shape, len(shape)))
    for m, station in enumerate(system.stations):
        has_room = np.arange(shape[m]) < (math.inf if station.room is None else station.room)
        shares[..., m] = along(station.top_service * has_room, m, len(shape))
    shares = ratio(shares, shares.sum(axis=-1, keepdims=True))
    chances = np.stack([routing.chance(m) for m in range(len(shape))], axis=-1)
    return Routing.from_chances(chances + routing.chance(DISCARD)[..., None] * shares)
