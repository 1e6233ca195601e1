"""Whether one plan can meet the targets under the policy asked for, and at what outlay."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lpbandit.errors import InfeasibleError, UnstableError
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import unit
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
# Of the optimum with targets: where it is part of the outlay, and where it only has to exist.
TOLERANCE, _ROUGH_TOLERANCE = 1e-6, 1e-2


@dataclass(frozen=True, eq=False)
class Verdict:
    """No policy of the kind asked for meets the targets with less outlay than `bound`.

    `trial` is the best that was tried, if any was stable.
    """

    bound: float
    trial: Trial | None = None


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
    """Judges the plans of one period. `branching` is the effort left for branch and bound."""

    def __init__(
        self, problem: StaffingProblem, failures: Failures, seed: int, effort: float
    ) -> None:
        self._problem, self._failures, self._seed = problem, failures, seed
        self.branching = Allowance(_BRANCHING_SHARE * effort)
        self._solving, self._failed_solves = Allowance(_SOLVING_SHARE * effort), 0
        self._verdicts: dict[Plan, Verdict] = {}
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
        problem, plan, system = self._problem, staffed.plan, staffed.system
        if problem.policy == SHARED_QUEUE:
            return _only_choice(self._try(staffed, SHARED_QUEUE))
        if problem.policy != OPTIMAL:
            return _only_choice(self._try(staffed, staffed.named_rule(problem.policy)))
        quickest = partial(self._try, staffed, staffed.quickest_answer())
        open_stations = sum(station.room != 0 for station in system.stations)
        has_no_choice = open_stations == 0 or (open_stations == 1 and not problem.may_discard)
        if has_no_choice or not system.arrival_rate:
            return _only_choice(quickest())
        is_fixed = not problem.outlay_varies
        is_solvable = len(problem.rates) == 1 and self._failed_solves < _MOST_FAILED_SOLVES
        if is_solvable and self.is_small(plan) and self._solving.left:
            solve = partial(self._solve, staffed, is_fixed)
            solved = budget.attempt(solve, states=self._most_states(plan))
            if isinstance(solved, Verdict):
                return solved
            self._failed_solves += 1
        if is_fixed and self._fails_even_shared(staffed):
            return Verdict(-math.inf)
        found = [quickest()]
        if problem.for_profit:
            found.append(self._try(staffed, staffed.named_rule("pooled")))
        stable = [trial for trial in found if trial is not None]
        best = min(stable, key=lambda t: (not t.meets_targets, t.outlay), default=None)
        return Verdict(-math.inf, best)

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

    def _solve(self, staffed: Staffed, is_fixed: bool) -> Verdict:
        """By the optimum with targets. If the outlay `is_fixed`, it need only be rough."""
        problem, system = self._problem, staffed.system
        targets = tuple(map(_with_clearance, system.targets.limits))
        posed = Problem.of_rewards(system, targets)
        if problem.has_fees:
            scale = system.arrival_rate * max(s.call_cost or 0.0 for s in system.declared)
            scale = max(scale, posed.scale * problem.for_profit)
            posed = Problem(system, problem.earnings(), targets, scale)
        solver = TargetSolver(system, "iteration", _ROUGH_TOLERANCE if is_fixed else TOLERANCE)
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
        slack = 0.0 if is_fixed else max(found.upper - found.value, 0.0)
        return Verdict(trial.outlay - slack, trial)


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
