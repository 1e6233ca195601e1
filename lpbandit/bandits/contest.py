"""Race the policies of a bandit, since no one of them is good on all."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from lpbandit.bandits.indices import why_no_indices
from lpbandit.bandits.measuring import measure
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.bandits.policies.priority import INDEX, by_prices, index_policy, myopic
from lpbandit.bandits.policies.resolving import LP_UPDATE, ResolvingPolicy
from lpbandit.bandits.prices import Priced, agreement
from lpbandit.bandits.results import BanditOptimum
from lpbandit.bandits.runs import Estimate
from lpbandit.bandits.solving import OPTIMAL, optimum_of, pairwise_bound
from lpbandit.errors import Error, ModelError, StoppedEarly, require_at_most
from lpbandit.model.system import percent_of
from lpbandit.results.result import ESTIMATE, EXACT, UPPER, WITHIN_BOUNDS, Figure
from lpbandit.results.sentences import TOO_SHORT
from lpbandit.support.effort import Allowance, Effort

RELAXATION, PAIRWISE, OPTIMUM = "relaxation", "pairwise", "optimum"
_UNFINISHED = "unfinished optimum"
# Shares of the effort: for the optimum, the pairwise bound, the indices, and each fixed priority.
_OPTIMUM_SHARE, _PAIRWISE_SHARE, _INDEX_SHARE, _FIXED_SHARE = 0.5, 0.1, 0.2, 0.02
# Those for a policy that is slow to ask, for an exact value, and for measuring the winner.
SLOW_SHARE, _EXACT_SHARE, _FINAL_SHARE = 0.25, 0.03, 0.6
# A policy that is this share of the bound from it leaves too little for re-solving to be tried.
_CLOSE = 0.002
# While all are this far from it, re-solving is also tried with a look ahead so many times longer.
_FAR, _LONGER = 0.05, 4
# An estimate may lie above a bound by this many halves of its interval.
_MOST_LUCK = 4
TOO_LARGE = "It needs more effort, or memory, than there was for it."
_T = TypeVar("_T")


class Contest:
    """The policies entered so far, what they earn, the bounds proven, and what was left out."""

    def __init__(self, priced: Priced, seed: int, effort: Effort, confidence: float = 0.95) -> None:
        self.priced, self.bandit = priced, priced.stack.bandit
        self.seed, self.effort, self._confidence = seed, effort, confidence
        self.bounds = {RELAXATION: priced.bound}
        self.optimum: BanditOptimum | None = None
        self.policies: dict[str, BanditPolicy] = {}
        self.values: dict[str, Estimate] = {}
        self.notes: list[str] = []
        self._failure: ModelError | None = None

    @property
    def least_bound(self) -> tuple[str, float]:
        """The optimum's upper end if there is one, or else the least bound."""
        names = [OPTIMUM] if OPTIMUM in self.bounds else self.bounds
        name = min(names, key=self.bounds.__getitem__)
        return name, self.bounds[name]

    def attempt(self, what: str, allowance: Allowance, step: Callable[[], _T]) -> _T | None:
        found = allowance.attempt(step)
        if isinstance(found, Error):
            # The reason for stopping early may tell the free memory, which varies.
            reason = TOO_LARGE if isinstance(found, StoppedEarly) else found.reason
            self.notes.append(f"{what} is left out. {reason}")
            if isinstance(found, StoppedEarly) and found.upper is not None:
                self.bounds[_UNFINISHED] = found.upper
            return None
        return found

    def add_optimum(self, tolerance: float = 1e-6, share: float = _OPTIMUM_SHARE) -> None:
        solve = partial(optimum_of, self.bandit, self.priced, tolerance)
        if found := self.attempt("The optimum", self.effort.allow(share), solve):
            self.set_optimum(found)

    def set_optimum(self, found: BanditOptimum) -> None:
        self.optimum, self.policies[OPTIMAL] = found, found.policy
        self.bounds[OPTIMUM] = found.upper
        self.values[OPTIMAL] = Estimate.exact(found.value)._replace(
            low=found.lower, high=found.upper
        )

    def add_pairwise(self) -> None:
        if self.bandit.horizon is None and len(self.bandit.stack.start) > 1:
            solve = partial(pairwise_bound, self.priced)
            found = self.attempt("The pairwise bound", self.effort.allow(_PAIRWISE_SHARE), solve)
            if found is not None:
                self.bounds[PAIRWISE] = found

    def add_index(self, share: float = _FIXED_SHARE, exact_share: float = _EXACT_SHARE) -> None:
        if reason := why_no_indices(self.bandit):
            self.notes.append(f"The bandit has no Whittle indices, since {reason}.")
            return
        try:
            make = partial(index_policy, self.bandit)
            policy = self.attempt("Whittle's policy", self.effort.allow(_INDEX_SHARE), make)
        except ModelError as error:
            self.notes.append(f"There is no Whittle's policy, since {error.reason}")
        else:
            if policy is not None:
                self.enter(INDEX, policy, share, exact_share)

    def add_heuristics(self, *, always_resolve: bool = False) -> None:
        for fixed in (by_prices(self.priced), myopic(self.bandit)):
            self.enter(fixed.name, fixed)
        usual = ResolvingPolicy(self.priced)
        if always_resolve or self._is_behind(_CLOSE):
            self._add_resolving(usual)
        if LP_UPDATE in self.values and self._is_behind(_FAR) and self.bandit.horizon is None:
            longer = ResolvingPolicy(self.priced, _LONGER * usual.lookahead)
            longer.name = f"{LP_UPDATE}, {longer.lookahead} steps ahead"
            self._add_resolving(longer)

    def _is_behind(self, share: float) -> bool:
        """Whether every policy so far may be this share of the bound below it."""
        bound = self.least_bound[1]
        return all(bound - found.low > share * abs(bound) for found in self.values.values())

    def _add_resolving(self, policy: ResolvingPolicy) -> None:
        """Its first runs may take more than all the effort, so they are only attempted."""
        enter = partial(self.enter, policy.name, policy, SLOW_SHARE)
        self.attempt(f"The policy {policy.name!r}", self.effort.allow(2 * SLOW_SHARE), enter)

    def enter(
        self,
        name: str,
        policy: BanditPolicy,
        share: float = _FIXED_SHARE,
        exact_share: float = _EXACT_SHARE,
    ) -> None:
        """One of ours that comes to a state with no way to meet the budgets is left out."""
        try:
            self.values[name] = self.measured(policy, self.seed, share, exact_share)
        except ModelError as error:
            if policy.tells_arms_apart:
                raise
            self._failure = error
            self.notes.append(f"The policy {name!r} is left out, since {error.reason}")
        else:
            self.policies[name] = policy

    def measured(
        self, policy: BanditPolicy, seed: int, share: float, exact_share: float
    ) -> Estimate:
        found = measure(
            *(self.priced, policy, seed, self.effort.allow(share + exact_share)),
            confidence=self._confidence,
            for_exact=self.effort.allow(exact_share) if exact_share else None,
        )
        if found.is_settled:
            name, bound = self.least_bound
            slack = _MOST_LUCK * (found.high - found.value) + agreement(self.bandit.stack, bound)
            require_at_most(f"{policy.name} against the {name}", found.value, bound, slack)
        return found

    def best_first(self) -> list[str]:
        if not self.values:
            assert self._failure is not None
            raise self._failure
        return sorted(self.values, key=lambda name: (name != OPTIMAL, -self.values[name].value))

    def winner(self) -> tuple[str, Estimate]:
        """The best of several estimates is flattered by its luck, so it is measured afresh."""
        name = self.best_first()[0]
        if self.values[name].runs:
            self.values[name] = self.measured(self.policies[name], self.seed + 1, _FINAL_SHARE, 0.0)
        if not self.values[name].is_settled:
            self.notes.append(f"{TOO_SHORT} Allow more effort.")
        return name, self.values[name]


def most_lost(found: Estimate, upper: float) -> Figure:
    """In percent of the bound's size. An estimate may lie above the bound by chance."""
    return Figure(percent_of(max(upper - found.low, 0.0), abs(upper)), sure_as(UPPER, found))


def sure_as(kind: str, found: Estimate) -> str:
    return f"{kind}, at 95% confidence" if found.runs else kind


def kind_of(found: Estimate) -> str:
    if found.runs:
        return ESTIMATE if found.is_settled else "estimate, run too short"
    return EXACT if found.low == found.high else WITHIN_BOUNDS
