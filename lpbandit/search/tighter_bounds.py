"""Bounds tighter than the pooled one, from cheap to dear, for as long as the effort lasts."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lpbandit.bounds.balance.rounds import balance_bounds, one_stream_bounds
from lpbandit.bounds.two_totals.fitting import MOST_KINDS, gain_bounds
from lpbandit.bounds.two_totals.grid import Limit
from lpbandit.errors import Error
from lpbandit.lp.pairs.greedy import greedy_policy
from lpbandit.lp.pairs.layout import Layout, layout_for, total_layout
from lpbandit.lp.pairs.solving import Solved, ever_wider
from lpbandit.lp.pairs.windows import Windows, open_positions, wanted_windows
from lpbandit.model.measures import excess_form
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.queues.arms import arms_for, arms_of
from lpbandit.queues.pool import Pool
from lpbandit.search.affordable import fineness_of, has_few_servers, overflow_bounds
from lpbandit.solver.upper_bounds import Certificate
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.effort import Allowance

# The totals are widened if the solution spends this long past either end.
_ASTRAY = 0.01
_MOST_ROUNDS = 2
# The states that a bound is fitted to, which may take this share of the effort.
_SAMPLES, _ARRIVALS_APART, _WARM_UP_PER_SERVER, _SAMPLE_SHARE = 2000, 150, 50, 0.3
# With so few kinds of site, the balance bound may beat that by two totals in this share of the
# effort. The pairwise programs seldom do, and are tried only if this much is left.
_FEW_KINDS, _BALANCE_SHARE, _AMPLE_EFFORT = 7, 0.65, 8
TWO_TOTALS = "two totals"
BALANCE = "pooled, with each station's balance"


@dataclass(frozen=True, eq=False)
class Bound:
    """No policy's reward rate exceeds `value`, which `method` proved. `policy` is worth trying."""

    value: float
    method: str
    policy: Policy | None = None


def tighter_bounds(
    system: System,
    allowance: Allowance,
    pool: Pool | None,
    capped: Certificate | None = None,
    guide: Policy | None = None,
) -> Iterator[Bound]:
    """Proven bounds for a system that meets condition (C1) and has no targets; perhaps none.

    A `capped` optimum speeds up the pooled overflow. The bound by two totals needs a good policy
    as its `guide`.
    """
    if not open_positions(system):
        return
    if not system.streams.are_alike:
        for value in balance_bounds(system, pool, allowance) if pool else ():
            yield Bound(value, BALANCE)
        return
    arms = arms_of(system)
    is_small, is_enough = has_few_servers(arms), False
    if not is_small:
        is_enough = yield from _by_totals(system, allowance, pool, guide)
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
        gains = list(overflow_bounds(arms, pool, allowance, capped, fineness))
    if gains:
        # Where any overflow can be afforded, it beats the larger programs.
        yield Bound(min(gains) - system.discard_cost_rate, "pooled overflow")
        return
    if is_enough or (is_small and (yield from _by_totals(system, allowance, pool, guide))):
        return
    for last in with_totals:
        yield _bound_of(last)
    if last is not None:
        windows = last.windows.widened(last.head_counts, last.beyond_totals) or last.windows
    yield from map(_bound_of, _programs(windows, _pairs_until_narrowed, allowance))


def _by_totals(
    system: System, allowance: Allowance, pool: Pool | None, guide: Policy | None
) -> Generator[Bound, None, bool]:
    """The bounds by two totals, and then the balance bound. Returns whether those will do."""
    arms, is_found = arms_of(system), False
    for value, _ in bounds_by_totals(system, [guide] if guide else [], allowance):
        is_found = True
        yield Bound(value, TWO_TOTALS)
    if is_found and pool and not has_few_servers(arms) and len(set(arms)) <= _FEW_KINDS:
        for value in one_stream_bounds(
            system, pool, allowance.part(_BALANCE_SHARE * allowance.size)
        ):
            yield Bound(value, BALANCE)
    return is_found and allowance.left < _AMPLE_EFFORT


def bounds_by_totals(
    system: System, guides: Sequence[Policy], allowance: Allowance
) -> Iterator[tuple[float, Floats]]:
    """Bounds for one stream, fitted to where the `guides` go, and the targets' multipliers there.

    Any targets must be on the whole system.
    """
    arms = arms_of(system)
    # Beside the stand-in for an infinite penalty, the solver would not see the real money.
    if not guides or system.forbids_discards or len(set(arms)) > MOST_KINDS:
        return
    sampling = allowance.part(_SAMPLE_SHARE * allowance.left)
    states = sampling.attempt(partial(_sampled_states, system, guides))
    if isinstance(states, Error):
        return
    forms = [excess_form(system, target) for target in system.targets.limits]
    limits = [Limit(form.constant, arms_for(system, form)) for form in forms]
    for gain, multipliers in gain_bounds(arms, states, allowance, limits):
        yield gain - system.discard_cost_rate, multipliers


def _sampled_states(system: System, policies: Sequence[Policy]) -> Integers:
    # Imported late, so that a job that needs no simulation does not wait for numba.
    from lpbandit.engines.simulation.path import Path

    each = work.STRETCH + work.STRETCH_STATION * len(system.stations) + work.EVENT * _ARRIVALS_APART
    budget.require_effort(_SAMPLES * each / work.STEPS_PER_EFFORT)
    path, states = Path(system, policies, 0), list[Integers]()
    path.advance(_WARM_UP_PER_SERVER * sum(s.service_places for s in system.stations))
    for _ in range(_SAMPLES):
        path.advance(_ARRIVALS_APART)
        states += map(path.found_by_arrival, range(len(policies)))
    return np.array(states)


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
    method = "pairwise" if solved.program.layout.pairs else BALANCE
    return Bound(solved.bound, method, greedy_policy(solved))
