"""What a solve that stops early still proves: an interval, and a policy that earns its lower end.

The solve may not have finished a single round, so a few quick policies and the pooled bound are
added once it has stopped. They compile nothing, and size alone limits them, to well under a second.
Where some may not be turned away, a policy counts only if it admits them however long the queues.
"""

from __future__ import annotations

import contextvars
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from lpbandit.engines import direct
from lpbandit.engines.box import Earning
from lpbandit.errors import CrossCheckError, SolverError, StoppedEarly, TooLargeError, UnstableError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.listed import ListedPolicy, index_within
from lpbandit.policies.pooling import pool_size
from lpbandit.policies.shortest import shortest_expected_delay
from lpbandit.policies.split import static_split
from lpbandit.policies.table import table_policy
from lpbandit.queues import lagrangian
from lpbandit.queues.arms import ROUNDING, arms_of, has_classes
from lpbandit.queues.pool import affordable_pool
from lpbandit.solver.caps import first_caps
from lpbandit.solver.class_prices import gain_alone, relaxed, without_prices
from lpbandit.solver.long_run import JointLongRun, identical_stations, long_run, space_for
from lpbandit.solver.spaces import Space
from lpbandit.support import budget

# The name of the best policy that a solve had reached.
UNFINISHED = "unfinished_optimum"
# What is quick: in `pool_size`, in states or the pool's totals, and in `Space.factor_work`.
_LARGEST_POOL, _MOST_STATES, _MOST_WORK = 30_000, 50_000, 10**8
# Laying a policy out takes time for each station.
_MOST_STATIONS = 200
# The index policy's queues are cut to each of these lengths in turn, until its chain is quick.
_QUEUES = (_MOST_STATES, 16, 8, 5, 3, 2, 1, 0)
_INDEX_TOLERANCE = 1e-9


class BestSoFar:
    """The best `policy` that a solve has come across, which earns at least `reward_rate`."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.reward_rate = -math.inf
        self.policy: Policy | None = None

    def hear(self, found: Earning) -> Policy | None:
        """Take an engine's report. Returns the best policy now known."""
        policy = table_policy(self._system, found.decisions, UNFINISHED)
        self._consider(policy, found.gain - self._system.discard_cost_rate)
        return self.policy

    def complete(self, error: StoppedEarly) -> None:
        """Give the `error` the best policy, what that earns, and the least bound."""
        if error.lower is not None and error.policy is not None and self._system.forbids_discards:
            self._consider(error.policy, error.lower)
        # The job's budget is spent, and an empty context has none.
        unlimited = contextvars.Context()
        if unlimited.run(pool_size, self._system) <= _LARGEST_POOL:
            bound = unlimited.run(self._add_quick_answers)
            error.upper = bound if error.upper is None else min(error.upper, bound)
        if error.upper is not None and not self._system.forbids_discards:
            unlimited.run(self._add_best_station)
        if error.upper is not None:
            error.lower = None if self.policy is None else self.reward_rate
            error.policy = self.policy

    def _add_quick_answers(self) -> float:
        """Returns a bound on the reward rate: the pooled one, or failing that, a Lagrangian one."""
        system, arms = self._system, arms_of(self._system)
        has_few, is_enough = len(system.stations) <= _MOST_STATIONS, False
        if system.forbids_discards:
            # Only on two stations is a chain with no caps sure to be solved without compiling.
            if len(arms) <= 2:
                self._add_if_quick(shortest_expected_delay)
        elif has_few:
            is_enough = budget.attempt(self._add_index_policy) is True
        if not is_enough and not has_classes(arms):
            self._add_if_quick(static_split)
        if (pool := affordable_pool(arms, _MOST_STATES)) is not None:
            return pool.bound - system.discard_cost_rate
        # The best prices for classes are not quick to find.
        prices = np.zeros(len(system.classes)) if has_classes(arms) else None
        return relaxed(arms, prices).gain - system.discard_cost_rate

    def _add_best_station(self) -> None:
        system, arms, name = self._system, arms_of(self._system), "best station alone"
        best = max(dict.fromkeys(arms), key=gain_alone)
        if best.is_critical:
            return
        is_best = np.arange(len(arms)) == arms.index(best)
        if has_classes(arms):
            scores = without_prices(best).scores

            def part(seen: System, k: int) -> Policy:
                tables = [np.append(scores[k] if used else [], -np.inf) for used in is_best]
                return ListedPolicy(seen, tables)

            policy: Policy = ClassPolicy.of(system, part, name)
        else:
            caps = is_best * lagrangian.threshold(best, 0.0)
            policy = index_within(system, caps.tolist(), name)
        self._consider_exact(policy, gain_alone(best) - system.discard_cost_rate)

    def _add_index_policy(self) -> bool:
        """Returns whether it could be evaluated without cutting its queues short."""
        system = self._system
        kinds = identical_stations(system) if system.streams.are_alike else None
        wanted = first_caps(arms_of(system), _INDEX_TOLERANCE)
        servers = np.array([station.service_places for station in system.stations])
        cut = [tuple(np.minimum(wanted, servers + queue).tolist()) for queue in _QUEUES]
        for caps in dict.fromkeys(cut):
            policy = index_within(system, caps, "index within caps")
            space = budget.attempt(
                partial(space_for, system, policy, kinds, caps), states=_MOST_STATES
            )
            if isinstance(space, Space) and space.factor_work <= _MOST_WORK:
                routing = space.laid_out(policy, system)
                visits = direct.stationary_of(space.rates(system, routing))
                self._consider_exact(policy, JointLongRun.of(system, routing, visits).reward_rate)
                return caps == wanted
        return False

    def _add_if_quick(self, make: Callable[[System], Policy]) -> None:
        try:
            policy = make(self._system)
            with budget.part(states=_MOST_STATES):
                self._consider_exact(policy, long_run(self._system, policy).reward_rate)
        except CrossCheckError:
            raise
        except (UnstableError, TooLargeError, SolverError):
            return

    def _consider_exact(self, policy: Policy, reward_rate: float) -> None:
        rounding = ROUNDING * (abs(reward_rate) + self._system.discard_cost_rate)
        self._consider(policy, reward_rate - rounding)

    def _consider(self, policy: Policy, reward_rate: float) -> None:
        if reward_rate > self.reward_rate:
            self.policy, self.reward_rate = policy, reward_rate
