"""Whittle's policy, the optimum and the relaxations of a bandit, checked against each other."""

from __future__ import annotations

from functools import partial

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.indices import indices_by_slot
from lpbandit.bandits.lp.programs import full
from lpbandit.bandits.lp.thresholds import check_indices
from lpbandit.bandits.policies.priority import INDEX
from lpbandit.bandits.prices import agreement
from lpbandit.bandits.results import BanditComparison
from lpbandit.bandits.runs import Estimate
from lpbandit.bandits.search import PAIRWISE, Contest, kind_of, most_lost, sure_as
from lpbandit.bandits.solving import pairwise_bound, prices_shown, relaxation_by_lp
from lpbandit.errors import Error, require_at_most, require_equal
from lpbandit.model.system import percent_of
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, LOWER, Figure
from lpbandit.support import budget, checks
from lpbandit.support.effort import Effort
from lpbandit.support.lazy import pd

# Multiples of the effort: for the optimum, for Whittle's policy exactly and by simulation, and for
# each cross-check by a linear program.
_OPTIMUM_SHARE, _EXACT_SHARE, _INDEX_SHARE, _CHECK_SHARE = 3.0, 1.0, 0.1, 0.02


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
    `False` adds or leaves out that bound at any size. `method="lp"` checks the optimum against the
    full linear program, however long that takes.
    """
    checks.choice("method", method, ("auto", "iteration", "lp"))
    tolerance = checks.number("tolerance", tolerance, positive=True)
    with budget.job("compare", time_limit, progress):
        contest = Contest(bandit, checks.whole("seed", seed, least=0), Effort(effort))
        contest.add_optimum(tolerance, _OPTIMUM_SHARE)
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
    bandit, stack, optimum = contest.bandit, contest.bandit.stack, contest.optimum

    def optimum_by_lp(value: float, room: float) -> float:
        found = full(bandit).solve().value
        require_equal(
            "the full program against iteration", found, value, room + agreement(stack, value)
        )
        return found - value

    steps = {
        "REL against its linear program": lambda: (
            relaxation_by_lp(contest.priced) - contest.priced.bound
        )
    }
    if INDEX in contest.values:
        steps["the indices against each arm's program"] = lambda: check_indices(
            stack, indices_by_slot(bandit)
        )
    differences = {}
    if optimum is not None:
        by_lp = partial(optimum_by_lp, optimum.value, optimum.upper - optimum.lower)
        if method == "lp":
            differences["the optimum against the full program"] = by_lp()
        elif method == "auto":
            steps["the optimum against the full program"] = by_lp
        if (bound := contest.bounds.get(PAIRWISE)) is not None:
            require_at_most(
                "the optimum against pairwise", optimum.lower, bound, agreement(stack, bound)
            )
    for check, step in steps.items():
        if not isinstance(found := contest.effort.allow(_CHECK_SHARE).attempt(step), Error):
            differences[check] = found
    return pd.DataFrame({"difference": differences}, dtype=float).rename_axis("check")
