"""Whittle's policy, the optimum and the relaxations of a bandit, checked against each other."""

from __future__ import annotations

from functools import partial

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.contest import PAIRWISE, Contest, kind_of, most_lost, sure_as
from lpbandit.bandits.indices import indices_by_slot
from lpbandit.bandits.lp.thresholds import check_indices
from lpbandit.bandits.policies.priority import INDEX
from lpbandit.bandits.prices import agreement, at_best_prices
from lpbandit.bandits.results import BanditComparison
from lpbandit.bandits.runs import Estimate
from lpbandit.bandits.solving import (
    optimum_by_lp,
    optimum_of,
    pairwise_bound,
    prices_shown,
    relaxation_by_lp,
)
from lpbandit.errors import Error, require_at_most
from lpbandit.model.system import percent_of
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, LOWER, Figure
from lpbandit.support import budget, checks
from lpbandit.support.effort import Effort
from lpbandit.support.lazy import pd

# Multiples of the effort: for the optimum, for Whittle's policy exactly and by simulation, and for
# each cross-check by a linear program.
_OPTIMUM_SHARE, _EXACT_SHARE, _INDEX_SHARE, _CHECK_SHARE = 3.0, 1.0, 0.1, 0.02
_FULL_PROGRAM = "the optimum against the full program"


@recorded
def compare(
    bandit: Bandit,
    *,
    method: str = "auto",
    tolerance: float = 1e-6,
    pairwise: bool | None = None,
    seed: int = 0,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> BanditComparison:
    """Compare Whittle's policy with the certified optimum and REL.

    Raises `CrossCheckError` if two routes to a number disagree. A bandit that is too large to solve
    gets the policy of `approximate`, and the pairwise bound if that is quick. `pairwise=True` or
    `False` adds or leaves out that bound at any size. Naming a `method` insists on the optimum, and
    `"lp"` checks it against the full linear program, however long those take.
    """
    checks.choice("method", method, ("auto", "iteration", "lp"))
    tolerance = checks.number("tolerance", tolerance, positive=True)
    with budget.job("compare", time_limit, progress):
        contest = Contest(
            at_best_prices(bandit.stack), checks.whole("seed", seed, least=0), Effort(effort)
        )
        if method == "auto":
            contest.add_optimum(tolerance, _OPTIMUM_SHARE)
        else:
            contest.set_optimum(optimum_of(bandit, contest.priced, tolerance))
        optimum = contest.optimum
        if pairwise:
            contest.bounds[PAIRWISE] = pairwise_bound(contest.priced)
        elif pairwise is None and optimum is None:
            contest.add_pairwise()
        contest.add_index(_INDEX_SHARE, _EXACT_SHARE if optimum else _INDEX_SHARE)
        if optimum is None:
            contest.add_heuristics()
        name, best = contest.winner()
        passed = _cross_checks(contest, method)
    index, upper = contest.values.get(INDEX), contest.least_bound[1]
    gap = None
    if index and optimum:
        # An optimal policy may earn a little more than the middle of the optimum's interval.
        loss = optimum.value - index.value if index.value < optimum.lower or index.runs else 0.0
        kind = ESTIMATE if index.runs else "within the tolerance"
        gap = Figure(percent_of(loss, abs(optimum.value)), kind)
    return BanditComparison(
        index=index and Figure(index.value, kind_of(index)),
        index_interval=_interval(index),
        optimum=optimum.value if optimum else None,
        best=None if optimum else Figure(best.value, kind_of(best)),
        best_interval=_interval(best),
        lower=Figure(best.low, sure_as(LOWER, best)),
        upper=upper,
        pairwise=contest.bounds.get(PAIRWISE),
        relaxation=contest.priced.bound,
        gap_percent=gap,
        max_gap_percent=most_lost(index, upper) if index and (index.runs or not optimum) else None,
        width_percent=None if optimum else most_lost(best, upper),
        **prices_shown(contest.priced),
        method=optimum.method if optimum else name,
        policy=contest.policies[name],
        checks=passed,
        cut_short=contest.effort.was_cut_short,
        notes=(*contest.notes, *contest.effort.notes),
        _bandit=bandit,
    )


def _interval(found: Estimate | None) -> tuple[float, float] | None:
    return (found.low, found.high) if found and found.runs else None


def _cross_checks(contest: Contest, method: str) -> pd.DataFrame:
    """Those by linear programs are made where they are quick. Each raises unless it passes."""
    bandit, optimum = contest.bandit, contest.optimum
    steps = {"REL against its linear program": partial(relaxation_by_lp, contest.priced)}
    if INDEX in contest.values:
        steps["the indices against each arm's program"] = partial(_indices_by_lp, bandit)
    if optimum is not None and method != "iteration":
        steps[_FULL_PROGRAM] = partial(optimum_by_lp, bandit, optimum)
    if optimum is not None and (bound := contest.bounds.get(PAIRWISE)) is not None:
        slack = agreement(bandit.stack, bound)
        require_at_most("the optimum against pairwise", optimum.lower, bound, slack)
    differences = {}
    for check, step in steps.items():
        is_asked_for = check == _FULL_PROGRAM and method == "lp"
        found = step() if is_asked_for else contest.effort.allow(_CHECK_SHARE).attempt(step)
        if not isinstance(found, Error):
            differences[check] = found
    return pd.DataFrame({"difference": differences}, dtype=float).rename_axis("check")


def _indices_by_lp(bandit: Bandit) -> float:
    return check_indices(bandit.stack, indices_by_slot(bandit))
