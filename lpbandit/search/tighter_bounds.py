"""Bounds tighter than the pooled one, from cheap to dear, for as long as the effort lasts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from lpbandit.bounds.balance.rounds import balance_bounds
from lpbandit.errors import Error
from lpbandit.lp.pairs.greedy import greedy_policy
from lpbandit.lp.pairs.layout import Layout, layout_for, total_layout
from lpbandit.lp.pairs.solving import Solved, ever_wider
from lpbandit.lp.pairs.windows import Windows, open_positions, wanted_windows
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import Pool
from lpbandit.search.affordable import fineness_of, overflow_bounds
from lpbandit.solver.upper_bounds import Certificate
from lpbandit.support.effort import Allowance

# The totals are widened if the solution spends this long past either end.
_ASTRAY = 0.01
_MOST_ROUNDS = 2
_BALANCE = "pooled, with each station's balance"


@dataclass(frozen=True, eq=False)
class Bound:
    """No policy's reward rate exceeds `value`, which `method` proved. `policy` is worth trying."""

    value: float
    method: str
    policy: Policy | None = None


def tighter_bounds(
    system: System, allowance: Allowance, pool: Pool | None, capped: Certificate | None = None
) -> Iterator[Bound]:
    """Proven bounds for a system that meets condition (C1) and has no targets; perhaps none.

    A `capped` optimum speeds up the pooled overflow.
    """
    if not open_positions(system):
        return
    if not system.streams.are_alike:
        for value in balance_bounds(system, pool, allowance) if pool else ():
            yield Bound(value, _BALANCE)
        return
    windows = allowance.attempt(partial(wanted_windows, system))
    if isinstance(windows, Error):
        return
    with_totals = _programs(windows, _totals_if_astray, allowance)
    last = next(with_totals, None)
    if last is not None:
        yield _bound_of(last)
    gains = []
    if pool is not None:
        fineness = fineness_of(system, pool)
        gains = list(overflow_bounds(arms_of(system), pool, allowance, capped, fineness))
    if gains:
        # Where any overflow can be afforded, it beats the larger programs.
        yield Bound(min(gains) - system.discard_cost_rate, "pooled overflow")
        return
    for last in with_totals:
        yield _bound_of(last)
    if last is not None:
        windows = last.windows.widened(last.head_counts, last.beyond_totals) or last.windows
    yield from map(_bound_of, _programs(windows, _pairs_until_narrowed, allowance))


def _programs(
    first: Windows, lay_out: Callable[[Windows, Solved | None], Layout | None], allowance: Allowance
) -> Iterator[Solved]:
    """Solves through ever wider windows, for as long as each is likely to fit, and does."""

    def affordable(windows: Windows, last: Solved | None) -> Layout | None:
        layout = lay_out(windows, last)
        return None if layout is None or layout.likely_effort > allowance.plannable else layout

    solves = ever_wider(first, affordable)
    for _ in range(_MOST_ROUNDS):
        solved = allowance.attempt(partial(next, solves, None))
        if solved is None or isinstance(solved, Error):
            return
        yield solved


def _totals_if_astray(windows: Windows, last: Solved | None) -> Layout | None:
    return total_layout(windows) if last is None or max(last.beyond_totals) >= _ASTRAY else None


def _pairs_until_narrowed(windows: Windows, last: Solved | None) -> Layout | None:
    return layout_for(windows, None) if last is None or not last.program.layout.narrowed else None


def _bound_of(solved: Solved) -> Bound:
    method = "pairwise" if solved.program.layout.pairs else _BALANCE
    return Bound(solved.bound, method, greedy_policy(solved))
