"""A policy that meets the targets and never draws lots.

Finding the best one is a knapsack problem, so this is a search. It starts from the optimum with
its lotteries settled. The optimum's `upper` bounds these policies too, and so bounds the loss.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lpbandit.errors import InfeasibleError, SolverError, StoppedEarly
from lpbandit.model.measures import Form
from lpbandit.model.system import System
from lpbandit.policies.table import decisions_of, table_policy
from lpbandit.solver.booking import for_each_class
from lpbandit.solver.long_run import JointLongRun, joint_long_run
from lpbandit.solver.targets import switches
from lpbandit.solver.targets.problem import Problem, decides_by_class, folded
from lpbandit.solver.targets.report import evaluated_in, performance_of
from lpbandit.spaces.boxes import DISCARD
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

POLICY_NAME = "deterministic with targets"
# How far a limit may be missed, as a share of its size: by rounding, and at a limit of 0 or 1,
# which a policy within caps can only approach.
_ROUNDING, _AT_THE_EDGE = 1e-13, 1e-9
# The boards differ in how much they favour frequent states. The list is gone through again while
# nothing meets the targets.
_POWERS, _MOST_PASSES = (0.5, 1.0, 0.25, 2.0), 3
# States are weighed by their visits if this share of the arrivals went anywhere at random.
_STRAYING = 0.05
# A target without a price still costs this share of the rewards for missing by its whole size.
_LEAST_PRICE = 0.1
# Each tightening takes a solve, and moves a missed limit by this many times the miss.
_MOST_TIGHTENINGS, _OVERSHOOT = 6, 2.0

# Gives the `ConstrainedOptimum` of a system with targets.
Optimize = Callable[[System], Any]


def without_lotteries(system: System, optimize: Optimize, tolerance: float, job: budget.Job) -> Any:
    """The result of `optimize`, for the best deterministic policy found."""
    try:
        optimum = optimize(system)
        job.record(upper=optimum.upper)
        if optimum.randomised_states:
            routing = _Search(folded(system), optimum, tolerance, job).best(optimize)
    except StoppedEarly as error:
        # The error's policy may draw lots. The job has the best that does not, if there is one.
        error.lower = error.policy = None
        if math.isfinite(job.upper):
            error.upper = job.upper
        raise
    fields: dict[str, Any] = {"reward_rate": optimum.reward_rate}
    if optimum.randomised_states:
        policy = table_policy(system, routing, POLICY_NAME)
        fields = performance_of(evaluated_in(system, routing), optimum.shadow_prices)
        fields |= {"policy": policy, "caps": routing.caps, "randomised_states": 0}
    earned = fields["reward_rate"]
    # Both policies were checked against the limits, so only rounding can put these out of order.
    upper = max(optimum.upper, earned)
    percent = system.percent_of_gain(upper - earned, upper)
    fields |= {"max_gap": upper - earned, "max_gap_percent": percent}
    return replace(optimum, **fields, lower=earned, upper=upper)


class _Search:
    """Keeps the best policy that meets the targets or, until there is one, the nearest miss."""

    def __init__(self, system: System, optimum: Any, tolerance: float, job: budget.Job) -> None:
        self._system, self._optimum, self._job = system, optimum, job
        self._problem = problem = Problem.of_rewards(system, system.targets.limits)
        self._mixed = self._long_run(decisions_of(optimum.policy))
        self._multipliers = problem.multipliers(optimum.shadow_prices, self._mixed.tallies)
        self._prices = np.maximum(self._multipliers, _LEAST_PRICE * problem.scale / problem.sizes)
        is_at_edge = [target.is_at_edge for target in problem.targets]
        self._allowances = problem.sizes * np.where(is_at_edge, _AT_THE_EDGE, _ROUNDING)
        self._enough = tolerance * problem.magnitude(self._mixed)
        self._best = self._evaluate(_settled(self._mixed))
        self._consider(self._best.routing)

    def best(self, optimize: Optimize) -> Decisions:
        if self._mixed.space.can_factorise:
            self._switch_decisions()
        else:
            for routing in _other_outcomes(self._mixed):
                self._consider(routing)
        if self._misses(self._best).any():
            self._tighten(optimize)
        missed = [self._problem.targets[k].name for k in np.flatnonzero(self._misses(self._best))]
        if missed:
            raise SolverError(
                "No policy without lotteries was found that meets the targets, though one may "
                f"exist; the nearest misses {' and '.join(missed)}. With lotteries they can be "
                f"met, at a reward rate of {self._optimum.reward_rate:.6g}.",
                "Loosen a limit, or allow lotteries.",
                key=missed[0],
            )
        return self._best.routing

    def _switch_decisions(self) -> None:
        problem = self._problem
        # Half the allowance is kept for the difference between the board and the evaluation.
        pairs = zip(problem.excesses, self._allowances / 2, strict=True)
        forms = [problem.objective, *(excess + Form(-allowed) for excess, allowed in pairs)]
        upper = self._optimum.upper + self._system.discard_cost_rate
        visits, lagrangian = _straying_visits(self._mixed), np.append(1.0, -self._multipliers)
        start = None
        for number, power in enumerate(_POWERS * _MOST_PASSES):
            is_met = not self._misses(self._best).any()
            is_close = upper - problem.value(self._best) <= self._enough
            if is_met and (is_close or number >= len(_POWERS)):
                break
            budget.tick("a policy without lotteries")
            if start is not self._best:
                start, policy = self._best, switches.Evaluated(self._best, forms)
                if visits.size != start.distribution.size:
                    visits = _straying_visits(start)
            board = switches.promising_board(policy, lagrangian, visits, power)
            found = switches.best_on_board(board, self._prices, upper, self._enough, seed=number)
            self._consider(found.routing())

    def _tighten(self, optimize: Optimize) -> None:
        """Solve again with room to spare on the missed limits, and settle those lotteries."""
        problem, run = self._problem, self._best
        limits = {target.name: target.limit for target in problem.targets}
        for _ in range(_MOST_TIGHTENINGS):
            units = problem.shadow_prices(np.ones(len(limits)), run.tallies)
            for target, miss in zip(problem.targets, self._misses(run), strict=True):
                moved = limits[target.name] - _OVERSHOOT * miss / (units[target.name] or math.inf)
                most = math.inf if target.measure == "mean_wait" else 1.0
                limits[target.name] = min(max(moved, 0.0), most)
            tighter = self._system.with_targets(limits)
            try:
                optimum = budget.attempt(partial(optimize, tighter))
            except InfeasibleError:
                return
            if isinstance(optimum, Exception):
                return
            run = self._consider(_settled(self._long_run(decisions_of(optimum.policy))))
            if not self._misses(run).any():
                return

    def _consider(self, routing: Decisions) -> JointLongRun:
        run = self._evaluate(routing)
        self._best = max(self._best, run, key=self._rank)
        if not self._misses(self._best).any():
            policy = table_policy(self._system, self._best.routing, POLICY_NAME)
            self._job.record(self._best.reward_rate, policy=policy)
        return run

    def _evaluate(self, routing: Decisions) -> JointLongRun:
        budget.tick()
        # Those who must be admitted may carry a queue past the caps.
        if self._system.forbids_discards:
            return self._long_run(routing)
        return JointLongRun.of(self._system, routing)

    def _long_run(self, routing: Decisions) -> JointLongRun:
        system = self._system
        run = joint_long_run(system, table_policy(system, routing), may_count=True)
        if decides_by_class(system):
            return replace(run, routing=for_each_class(run.routing, len(system.classes)))
        return run

    def _misses(self, run: JointLongRun) -> Floats:
        return np.maximum(self._problem.excess_values(run) - self._allowances, 0)

    def _rank(self, run: JointLongRun) -> tuple[float, float]:
        return -float(self._prices @ self._misses(run)), run.reward_rate


def _straying_visits(run: JointLongRun) -> Floats:
    """Unlike the policy's own visits, these reach the states that a change would open."""
    destinations = switches.destinations_of(run)
    is_open = (destinations[1:] != destinations[0]).T
    chances = np.column_stack([run.routing.chance(a).ravel() for a in range(is_open.shape[1])])
    spread = is_open / (1 + is_open.sum(axis=1, keepdims=True))
    chances = (1 - _STRAYING) * chances + _STRAYING * spread
    straying = replace(run.routing, mixed_states=np.arange(len(chances)), mixed_chances=chances)
    return run.space.stationary(run.system, straying).ravel()


def _settled(run: JointLongRun) -> Decisions:
    """Settle the lotteries, the most frequent first, keeping each station's inflow as it was."""
    routing = run.routing
    actions, lots = routing.actions.copy(), routing.mixed_states
    if lots.size:
        times, chances = run.met.flat[lots], routing.lotteries
        owed = np.zeros(chances.shape[1])
        for lot in np.argsort(-times, kind="stable"):
            owed += times[lot] * chances[lot]
            option = np.where(chances[lot] > _AT_THE_EDGE, owed, -np.inf).argmax()
            owed[option] -= times[lot]
            actions.flat[lots[lot]] = option + DISCARD
    return run.space.routing(actions)


def _other_outcomes(run: JointLongRun) -> Iterator[Decisions]:
    """The policies that settle every lottery for its first outcome, or every one for its last."""
    is_possible = run.routing.lotteries > _AT_THE_EDGE
    last = is_possible.shape[1] - 1
    for options in (is_possible.argmax(axis=1), last - is_possible[:, ::-1].argmax(axis=1)):
        actions = run.routing.actions.copy()
        actions.flat[run.routing.mixed_states] = options + DISCARD
        yield run.space.routing(actions)
