"""Policies and bounds from every method, each tried only if it is likely to fit in the effort."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

import numpy as np

from lpbandit.errors import Error, StoppedEarly, UnstableError, require_at_most
from lpbandit.model.system import System
from lpbandit.policies import Policy
from lpbandit.policies.listed import PRICED, index_within
from lpbandit.policies.pooling import pooled_by_class
from lpbandit.policies.table import table_policy
from lpbandit.queues.arms import arms_of, has_classes
from lpbandit.queues.pool import Pool, affordable_pool
from lpbandit.search import affordable
from lpbandit.search.heuristics import INDEX, heuristic_name, heuristics
from lpbandit.search.measuring import Measured
from lpbandit.solver.against_the_rest import against_the_rest
from lpbandit.solver.optimum import money_at_stake, optimize
from lpbandit.solver.prices import at_best_prices
from lpbandit.solver.stopping import UNFINISHED
from lpbandit.solver.upper_bounds import Certificate
from lpbandit.support.effort import Allowance

OPTIMAL, CAPPED, AGAINST_THE_REST = "optimal", "capped_optimum", "against_the_rest"
POOLED = "pooled"
SHORT_QUEUES = "index_with_short_queues"
_USUAL_ORDER = (SHORT_QUEUES, UNFINISHED, CAPPED, AGAINST_THE_REST, POOLED)
_HEURISTICS = (INDEX, PRICED, "improved_split", "shortest_expected_delay")
# Shares of the effort for a policy that takes a solve, and for a heuristic.
_POLICY_SHARE, _QUICK_SHARE = 0.15, 0.03
# States of a box that a unit of effort buys: in one rough solve, and in each round of a certified
# one.
_ROUGH_STATES_PER_EFFORT, _CERTIFIED_STATES_PER_EFFORT = 800_000, 200_000
# The pooled bound takes about a second over this many totals.
MOST_TOTALS = 200_000
_SHORT_QUEUE = 31
# REL with classes is found to this share, since it is seldom the least bound.
_REL_ACCURACY = 1e-7
# What may pass a bound: as a share of the money at stake, and in widths of an interval.
_ROUNDING, _BEYOND_CHANCE = 1e-7, 5
_T = TypeVar("_T")


class Candidates:
    """What has been found for a system without targets. Bounds are on the reward rate.

    `notes` says what was left out, and why. `heuristic` names the policy that REL gives, and
    `makers` has every heuristic that suits the system.
    """

    def __init__(self, system: System) -> None:
        self.system, self._arms = system, arms_of(system)
        self.policies: dict[str, Policy] = {}
        self.bounds: dict[str, float] = {}
        self.notes: list[str] = []
        self.heuristic, self.makers = heuristic_name(system), heuristics(system)
        self._priced = at_best_prices(system, accuracy=_REL_ACCURACY)
        self.bounds["relaxation"] = self._priced.bound
        self._pool = affordable_pool(self._arms, MOST_TOTALS)
        if self._pool is not None:
            self.bounds["pooled"] = self._pool.bound - system.discard_cost_rate

    @property
    def least_bound(self) -> tuple[str, float]:
        return min(self.bounds.items(), key=lambda item: item[1])

    @property
    def usually_best(self) -> Policy | None:
        names = (OPTIMAL, *_USUAL_ORDER, self.heuristic)
        return next((self.policies[name] for name in names if name in self.policies), None)

    def require_below_bounds(self, name: str, measured: Measured) -> None:
        """No exact value may beat a proven bound, nor may an estimate by far more than chance."""
        (bound_name, bound), (_, low, high) = self.least_bound, measured.reward
        gain = bound + self.system.discard_cost_rate
        slack = _ROUNDING * max(money_at_stake(self.system, bound), 1e-4 * gain)
        slack += _BEYOND_CHANCE * (high - low) if measured.is_settled else math.inf
        require_at_most(f"the {name} policy and the {bound_name} bound", low, bound, slack)

    def add_optimum(self, allowance: Allowance, states: float = math.inf) -> None:
        """The certified optimum or, if the solve stops early, what it had found."""
        most = min(states, _CERTIFIED_STATES_PER_EFFORT * allowance.size)
        found = allowance.attempt(partial(optimize, self.system), most)
        if not isinstance(found, Error):
            self.policies[OPTIMAL], self.bounds["optimum"] = found.policy, float(found.upper)
            return
        self.notes.append(f"The optimal policy is left out at this effort. {found.reason}")
        if isinstance(found, StoppedEarly) and found.upper is not None:
            self.add_unfinished(found.policy, found.upper)

    def add_unfinished(self, policy: Policy | None, upper: float) -> None:
        """What a solve for the optimum had reached when it stopped."""
        self.bounds["unfinished optimum"] = upper
        # A solve that got nowhere offers a heuristic instead, and better ones are tried here.
        if policy is not None and policy.name == UNFINISHED:
            self.policies[UNFINISHED] = policy

    def add_named(self, names: Iterable[str], allowance: Allowance, each: float = math.inf) -> None:
        """Heuristics from `makers`, with at most the effort `each` for any one."""
        for name in names:
            self._add_policy(name, partial(self.makers[name], self.system), allowance.part(each))

    def add_for_large_system(self, allowance: Allowance, *, pairwise: bool = True) -> None:
        """The pooled policies, a capped optimum, and then tighter bounds with what is left.

        The policy that is usually best comes first.
        """
        system, pool, capped = self.system, self._pool, None
        # One policy is needed whatever the effort, and this one takes next to none.
        first = POOLED if pool else self.heuristic
        self.policies.setdefault(first, self.makers[first](system))
        if not system.meets_c1:
            # Where waiting is free an index never falls, so one station would get everyone.
            caps = [s.within_capacity(s.queue_start + _SHORT_QUEUE) for s in system.stations]
            self.policies[SHORT_QUEUES] = index_within(system, caps, SHORT_QUEUES)
        if pool is not None:
            capped = self._add_solved_policies(pool, allowance)
        missing = [name for name in _HEURISTICS if name in self.makers.keys() - self.policies]
        self.add_named(missing, allowance, _QUICK_SHARE * allowance.size)
        self.add_tighter_bounds(allowance, capped, with_policies=pairwise)
        ranked = [name for name in _USUAL_ORDER if name in self.policies]
        self.policies = {name: self.policies[name] for name in ranked} | self.policies

    def add_tighter_bounds(
        self,
        allowance: Allowance,
        capped: Certificate | None = None,
        *,
        with_policies: bool = False,
    ) -> None:
        # Imported late, so that a small system does not wait for the pairwise programs.
        from lpbandit.search.tighter_bounds import tighter_bounds

        if not (self.system.meets_c1 or has_classes(self._arms)):
            return
        guide = self.policies.get(AGAINST_THE_REST) or self.policies.get(POOLED)
        for found in tighter_bounds(self.system, allowance, self._pool, capped, guide):
            self.bounds[found.method] = min(found.value, self.bounds.get(found.method, math.inf))
            if found.policy is not None and with_policies:
                self.policies[found.policy.name] = found.policy

    def _add_solved_policies(self, pool: Pool, allowance: Allowance) -> Certificate | None:
        """Each station against the rest, and the capped optimum, which is also returned."""
        system, arms, each = self.system, self._arms, _POLICY_SHARE * allowance.size
        make = partial(against_the_rest, system, arms, pool)
        self._add_policy(AGAINST_THE_REST, make, allowance.part(each))
        if has_classes(arms):
            # The prices of a fluid suit some systems better, and those of REL others.
            raised = self._priced.system.working_penalties - system.working_penalties
            prices = np.maximum(self._priced.prices - raised, 0.0)
            makers: dict[str, Callable[[], Policy]] = {}
            makers[POOLED] = partial(pooled_by_class, system, arms, prices)
            if AGAINST_THE_REST in self.policies:
                makers[AGAINST_THE_REST] = partial(make, prices)
            for name, make_priced in makers.items():
                self._add_policy(f"{name}_at_prices", make_priced, allowance.part(each / 3))
        states, fineness = _ROUGH_STATES_PER_EFFORT * each, affordable.fineness_of(system, pool)
        solve = partial(affordable.capped_optimum, arms, pool, states, fineness)
        capped = self._try(CAPPED, solve, allowance.part(2 * each))
        if capped is not None:
            self.policies[CAPPED] = table_policy(system, capped.decisions, CAPPED)
        return capped

    def _add_policy(self, name: str, make: Callable[[], Policy], allowance: Allowance) -> None:
        policy = self._try(name, make, allowance)
        if policy is not None:
            self.policies[name] = policy

    def _try(self, name: str, step: Callable[[], _T], allowance: Allowance) -> _T | None:
        found: _T | Error
        try:
            found = allowance.attempt(step)
        except UnstableError as error:
            found = error
        if isinstance(found, Error):
            self.notes.append(f"{name} is left out. {found.reason}")
            return None
        return found
