"""The best policy of a bandit at any size, and the ranking of all."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.contest import SLOW_SHARE, TOO_LARGE, Contest, kind_of, most_lost, sure_as
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.bandits.policies.function import as_policy
from lpbandit.bandits.policies.kinds import NAMED
from lpbandit.bandits.prices import at_best_prices, at_prices, checked_prices
from lpbandit.bandits.results import BanditApproximation
from lpbandit.bandits.solving import OPTIMAL
from lpbandit.engines.simulation.options import RunOptions
from lpbandit.errors import Error, ModelError
from lpbandit.results.provenance import recorded
from lpbandit.results.result import LOWER, Figure
from lpbandit.support import budget, checks
from lpbandit.support.effort import USUAL_EFFORT, Effort
from lpbandit.support.lazy import pd

_COLUMNS = (
    *("policy", "value", "low", "high", "kind"),
    *("greatest_loss", "greatest_loss_percent", "bound", "bound_name"),
)


def _raced(bandit: Bandit, seed: int, effort: Effort) -> Contest:
    """REL is always given the usual effort. If even that is too little, all prices are 0."""
    allowance = effort.allow()
    allowance.size = allowance.size if effort.is_timed else max(allowance.size, USUAL_EFFORT)
    found = allowance.attempt(partial(at_best_prices, bandit.stack))
    if isinstance(found, Error):
        contest = Contest(at_prices(bandit.stack, checked_prices(bandit, 0.0)), seed, effort)
        contest.notes.append(
            f"The relaxation is at prices of 0, since REL is left out. {TOO_LARGE}"
        )
    else:
        contest = Contest(found, seed, effort)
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
        contest = Contest(
            at_best_prices(bandit.stack), options.seed, Effort(effort), options.confidence
        )
        if optimum:
            contest.add_optimum()
        if pairwise and contest.optimum is None:
            contest.add_pairwise()
        contest.add_index()
        contest.add_heuristics(always_resolve=True)
        for name, policy in own.items():
            contest.enter(name, policy, SLOW_SHARE, SLOW_SHARE)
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
