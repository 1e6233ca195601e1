"""The optimum, the relaxations and the indices of a bandit, as the public functions give them."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.indices import indices_by_slot
from lpbandit.bandits.joint.optimal import optimal_actions
from lpbandit.bandits.joint.space import Space
from lpbandit.bandits.policies.priority import by_prices
from lpbandit.bandits.policies.table import TablePolicy
from lpbandit.bandits.prices import Priced, agreement, at_best_prices, at_prices, checked_prices
from lpbandit.bandits.results import BanditOptimum, BanditRelaxation
from lpbandit.errors import Error, ModelError, require_at_most, require_equal
from lpbandit.results.provenance import recorded
from lpbandit.support import budget, checks
from lpbandit.support.lazy import pd
from lpbandit.support.threads import one_blas_thread

OPTIMAL = "optimal"
# The effort that REL may take where it is only a help: as a first guess, or against noise.
_HELPING_EFFORT = 10


def prices_as_help(bandit: Bandit) -> Priced:
    """REL's prices and values or, if those are slow or fail, prices and values of 0."""
    stack, rows = bandit.stack, bandit.horizon or 1
    found = budget.attempt(lambda: at_best_prices(stack), effort=_HELPING_EFFORT)
    if isinstance(found, Error):
        nothing = np.zeros((rows, len(bandit.limits))), np.zeros((rows + 1, stack.size))
        return Priced(stack, np.inf, *nothing)
    return found


@recorded
def optimize(
    bandit: Bandit,
    *,
    method: str = "auto",
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> BanditOptimum:
    """Find the optimal policy from the start states, with bounds at most `tolerance` of the value
    apart. A quick problem is taken much further.

    `method="lp"` also solves the full linear program, and raises unless the two agree.
    """
    checks.choice("method", method, ("auto", "iteration", "lp"))
    tolerance = checks.number("tolerance", tolerance, positive=True)
    with budget.job("optimize", time_limit, progress):
        found = optimum_of(bandit, None, tolerance)
        if method == "lp":
            optimum_by_lp(bandit, found)
    return found


def optimum_by_lp(bandit: Bandit, found: BanditOptimum) -> float:
    """By how much the full program differs, which raises unless that is rounding."""
    from lpbandit.bandits.lp.programs import full

    value = full(bandit).solve().value
    slack = found.upper - found.lower + agreement(bandit.stack, value)
    require_equal("the full program against iteration", value, found.value, slack)
    return value - found.value


def optimum_of(bandit: Bandit, priced: Priced | None, tolerance: float) -> BanditOptimum:
    """REL's values are the first guess, and its bound a check."""
    space = Space(bandit.stack)
    with budget.job("optimize") as job, one_blas_thread:
        job.follow(0.0, tolerance, lambda _: None)
        helping = functools.cache(lambda: priced or prices_as_help(bandit))
        found, actions = optimal_actions(space, lambda: helping().values[0], tolerance)
    if bandit.horizon is None or priced:
        bound = helping().bound
        require_at_most(
            "the optimum against REL", found.lower, bound, agreement(space.stack, bound)
        )
    return BanditOptimum(
        value=found.middle,
        lower=found.lower,
        upper=found.upper,
        states=space.size,
        method=found.method,
        policy=TablePolicy(bandit, OPTIMAL, actions),
        _bandit=bandit,
    )


@recorded
def relax(
    bandit: Bandit,
    order: int = 1,
    *,
    method: str = "auto",
    multiplier: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> BanditRelaxation:
    """An upper bound on the optimum, at any number of arms.

    `order=1` gives REL or, given a `multiplier`, the bound at that price. `order=2` gives the
    tighter pairwise bound, with the prices and the policy of REL. `method="lp"` also solves REL as
    one linear program, and raises unless the two agree.
    """
    stack, order = bandit.stack, checks.whole("order", order, most=2)
    checks.choice("method", method, ("auto", "formula", "lp"))
    if order == 2 and multiplier is not None:
        raise ModelError("multiplier is only for order=1.", "Leave one out.", key="multiplier")
    with budget.job("relax", time_limit, progress):
        if multiplier is None:
            priced = at_best_prices(stack)
        else:
            priced = at_prices(stack, checked_prices(bandit, multiplier, for_bound=True))
        if method == "lp":
            relaxation_by_lp(priced, multiplier)
        bound = priced.bound if order == 1 else pairwise_bound(priced)
    return BanditRelaxation(
        bound=bound,
        order=order,
        **prices_shown(priced),
        policy=by_prices(priced),
        _bandit=bandit,
    )


def prices_shown(priced: Priced) -> dict[str, Any]:
    """The fields of a result that hold the prices."""
    bandit, prices = priced.stack.bandit, priced.prices
    each = zip(bandit.resources, prices.T.tolist(), strict=True)
    named = {name: own[0] if bandit.horizon is None else tuple(own) for name, own in each}
    if prices.size == 1:
        return {"multiplier": prices.item(), "multipliers": named, "prices": None}
    steps = None if bandit.horizon is None else pd.RangeIndex(bandit.horizon, name="time")
    frame = pd.DataFrame(prices, steps, bandit.resources)
    return {"multiplier": None, "multipliers": named, "prices": frame}


def relaxation_by_lp(priced: Priced, multiplier: Any = None) -> float:
    """By how much the open program differs, which raises unless that is rounding."""
    from lpbandit.bandits.lp.programs import relaxation

    value = relaxation(priced.stack.bandit, multiplier).solve().value
    require_equal("REL by two methods", value, priced.bound, agreement(priced.stack, value))
    return value - priced.bound


def pairwise_bound(priced: Priced) -> float:
    from lpbandit.bandits.lp.pairwise import pairwise_program

    value = pairwise_program(priced.stack).solve().value
    require_at_most("pairwise against REL", value, priced.bound, agreement(priced.stack, value))
    return value


@recorded
def whittle_indices(bandit: Bandit, *, method: str = "formula") -> pd.DataFrame:
    """The price of a unit of budget at which acting and resting are equally good, by state.

    There is a column for each entry of `arms`, with NaN where it has no such state, +∞ where it
    must always act and −∞ where it never should. Raises `NotIndexableError` if an arm has no
    indices. `method="lp"` also checks each index against the arm's linear program.
    """
    stack = bandit.stack
    checks.choice("method", method, ("formula", "lp"))
    with budget.job("whittle_indices"):
        indices = indices_by_slot(bandit)
        if method == "lp":
            from lpbandit.bandits.lp.thresholds import check_indices

            check_indices(stack, indices)
    by_kind = np.split(indices, stack.firsts[1:])
    columns = {
        arm.name: dict(zip(arm.states, by_kind[kind].tolist(), strict=True))
        for arm, kind in zip(bandit.arms, stack.kind_of_entry, strict=True)
    }
    states = list(dict.fromkeys(state for own in columns.values() for state in own))
    rows = [[own.get(state, np.nan) for own in columns.values()] for state in states]
    return pd.DataFrame(rows, pd.Index(states, name="state", tupleize_cols=False), list(columns))
