"""Race the policies of a bandit, since no one of them is good on all."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.indices import why_no_indices
from lpbandit.bandits.measuring import measure
from lpbandit.bandits.policies.base import BanditPolicy, as_policy
from lpbandit.bandits.policies.kinds import NAMED
from lpbandit.bandits.policies.priority import INDEX, by_prices, index_policy, myopic
from lpbandit.bandits.policies.resolving import LP_UPDATE, ResolvingPolicy
from lpbandit.bandits.prices import agreement, at_best_prices
from lpbandit.bandits.results import BanditApproximation, BanditOptimum
from lpbandit.bandits.runs import Estimate
from lpbandit.bandits.solving import OPTIMAL, optimum_of, pairwise_bound
from lpbandit.engines.simulation.options import RunOptions
from lpbandit.errors import Error, ModelError, StoppedEarly, require_at_most
from lpbandit.model.system import percent_of
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, EXACT, LOWER, UPPER, WITHIN_BOUNDS, Figure
from lpbandit.results.sentences import TOO_SHORT
from lpbandit.support import budget, checks
from lpbandit.support.effort import Allowance, Effort
from lpbandit.support.lazy import pd

RELAXATION, PAIRWISE, OPTIMUM = "relaxation", "pairwise", "optimum"
# Shares of the effort: for the optimum, the pairwise bound, the indices, and each fixed priority.
_OPTIMUM_SHARE, _PAIRWISE_SHARE, _INDEX_SHARE, _HEAT_SHARE = 0.5, 0.1, 0.2, 0.02
# Those for trying re-solving, for evaluating a policy exactly, and for measuring the winner.
_RESOLVING_SHARE, _EXACT_SHARE, _FINAL_SHARE = 0.25, 0.03, 0.6
# A policy that is this share of the bound from it leaves too little for re-solving to be tried.
_CLOSE = 0.002
# While all are this far from it, re-solving is also tried with a look ahead so many times longer.
_FAR, _LONGER = 0.05, 4
# An estimate may lie above a bound by this many halves of its interval.
_MOST_LUCK = 4
_COLUMNS = (
    *("policy", "value", "low", "high", "kind"),
    *("greatest_loss", "greatest_loss_percent", "bound", "bound_name"),
)
_TOO_LARGE = "It needs more effort, or memory, than there was for it."
_T = TypeVar("_T")


class Contest:
    """The policies entered so far, what they earn, the bounds proven, and what was left out."""

    def __init__(self, bandit: Bandit, seed: int, effort: Effort, confidence: float = 0.95) -> None:
        self.bandit, self.seed, self.effort, self._confidence = bandit, seed, effort, confidence
        self.priced = at_best_prices(bandit.stack)
        self.bounds = {RELAXATION: self.priced.bound}
        self.optimum: BanditOptimum | None = None
        self.policies: dict[str, BanditPolicy] = {}
        self.values: dict[str, Estimate] = {}
        self.notes: list[str] = []
        self._failure: ModelError | None = None

    @property
    def least_bound(self) -> tuple[str, float]:
        """Of bounds that differ only by rounding, the optimum's own or else the first."""
        names = [OPTIMUM] if OPTIMUM in self.bounds else self.bounds
        name = min(names, key=self.bounds.__getitem__)
        return name, self.bounds[name]

    def attempt(self, what: str, allowance: Allowance, step: Callable[[], _T]) -> _T | None:
        found = allowance.attempt(step)
        if isinstance(found, Error):
            # The reason for stopping early may tell the free memory, which varies.
            reason = _TOO_LARGE if isinstance(found, StoppedEarly) else found.reason
            self.notes.append(f"{what} is left out. {reason}")
            return None
        return found

    def add_optimum(self, tolerance: float = 1e-6, share: float = _OPTIMUM_SHARE) -> None:
        solve = partial(optimum_of, self.bandit, self.priced, tolerance)
        if found := self.attempt("The optimum", self.effort.allow(share), solve):
            self.optimum, self.policies[OPTIMAL], self.bounds[OPTIMUM] = (
                found,
                found.policy,
                found.upper,
            )
            self.values[OPTIMAL] = Estimate.exact(found.value)._replace(
                low=found.lower, high=found.upper
            )

    def add_pairwise(self, share: float = _PAIRWISE_SHARE) -> None:
        if self.bandit.horizon is None and len(self.bandit.stack.start) > 1:
            solve = partial(pairwise_bound, self.priced)
            if (
                found := self.attempt("The pairwise bound", self.effort.allow(share), solve)
            ) is not None:
                self.bounds[PAIRWISE] = found

    def add_index(self, share: float = _HEAT_SHARE, exactly: float = _EXACT_SHARE) -> None:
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
                self.enter(INDEX, policy, share, exactly)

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
        enter = partial(self.enter, policy.name, policy, _RESOLVING_SHARE)
        self.attempt(f"The policy {policy.name!r}", self.effort.allow(2 * _RESOLVING_SHARE), enter)

    def enter(
        self,
        name: str,
        policy: BanditPolicy,
        share: float = _HEAT_SHARE,
        exactly: float = _EXACT_SHARE,
    ) -> None:
        """One of ours that comes to a state with no way to meet the budgets is left out."""
        try:
            self.values[name] = self.measured(policy, self.seed, share, exactly)
        except ModelError as error:
            if policy.tells_arms_apart:
                raise
            self._failure = error
            self.notes.append(f"The policy {name!r} is left out, since {error.reason}")
        else:
            self.policies[name] = policy

    def measured(self, policy: BanditPolicy, seed: int, share: float, exactly: float) -> Estimate:
        found = measure(
            *(self.priced, policy, seed, self.effort.allow(share + exactly)),
            confidence=self._confidence,
            exactly=self.effort.allow(exactly) if exactly else None,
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


def _raced(bandit: Bandit, seed: int, effort: Effort) -> Contest:
    contest = Contest(bandit, seed, effort)
    contest.add_optimum()
    if contest.optimum is None:
        contest.add_pairwise()
        contest.add_index()
        contest.add_heuristics()
    return contest


@recorded
def approximate(
    bandit: Bandit,
    time_limit: float | None = None,
    *,
    seed: int = 0,
    effort: float | None = None,
    progress: bool | None = None,
) -> BanditApproximation:
    """A good policy and a proven bound on all policies, for any number of arms.

    A bandit that can be solved within the `effort` gets its optimum. Any other gets the best of
    Whittle's policy, the LP's priorities, the myopic policy and re-solving.
    """
    seed = checks.whole("seed", seed, least=0)
    with budget.job("approximate", None, progress):
        contest = _raced(bandit, seed, Effort(effort, time_limit))
        (name, found), (bound_name, upper) = contest.winner(), contest.least_bound
    return BanditApproximation(
        value=Figure(found.value, kind_of(found)),
        interval=(found.low, found.high),
        lower=Figure(found.low, sure_as(LOWER, found)),
        upper=upper,
        width_percent=most_lost(found, upper),
        policy_name=name,
        bound_name=bound_name,
        seed=seed,
        cut_short=contest.effort.was_cut_short,
        policy=contest.policies[name],
        bounds=contest.bounds,
        notes=(*contest.notes, *contest.effort.notes),
        _bandit=bandit,
        _is_simulated=bool(found.runs),
    )


@recorded
def best_policy(
    bandit: Bandit,
    *,
    seed: int = 0,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> BanditPolicy:
    """The policy of `approximate`, without the last runs that measure it."""
    with budget.job("best_policy", time_limit, progress):
        contest = _raced(bandit, checks.whole("seed", seed, least=0), Effort(effort))
    contest.effort.warn_of_notes()
    return contest.policies[contest.best_first()[0]]


@recorded
def rank_policies(
    bandit: Bandit,
    policies: Mapping[str, Any] | None = None,
    *,
    optimum: bool = True,
    pairwise: bool = True,
    seed: int | None = 0,
    confidence: float = 0.95,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A row for each built-in policy and each of your own `policies`, best first.

    `value` is exact where that is affordable, and else simulated, with the interval `low` to
    `high`. `greatest_loss` is `bound` less `low`. `attrs["notes"]` says what was left out.
    """
    options = RunOptions.checked(None, seed, confidence)
    if not isinstance(policies, Mapping | None):
        reason = f"policies = {checks.shown(policies)} is not a dict."
        raise ModelError(reason, "Give each policy under its name.", key="policies")
    own = {name: as_policy(bandit, policy, name) for name, policy in (policies or {}).items()}
    for name in own.keys() & {*NAMED, OPTIMAL}:
        reason = f"{name!r} is the name of a built-in policy."
        raise ModelError(reason, "Give yours another.", key="policies")
    with budget.job("rank_policies", time_limit, progress):
        contest = Contest(bandit, options.seed, Effort(effort), options.confidence)
        if optimum:
            contest.add_optimum()
        if pairwise and contest.optimum is None:
            contest.add_pairwise()
        contest.add_index()
        contest.add_heuristics(always_resolve=True)
        for name, policy in own.items():
            contest.enter(name, policy, _RESOLVING_SHARE, _RESOLVING_SHARE)
    (bound_name, bound), rows = contest.least_bound, []
    for name in contest.best_first():
        found = contest.values[name]
        losses = max(bound - found.low, 0.0), float(most_lost(found, bound))
        rows.append(
            (name, found.value, found.low, found.high, kind_of(found), *losses, bound, bound_name)
        )
    frame = pd.DataFrame(rows, columns=_COLUMNS)
    frame.attrs = {"notes": [*contest.notes, *contest.effort.notes], "seed": options.seed}
    return frame
