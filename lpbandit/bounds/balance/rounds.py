"""Choose the layouts that an allowance can pay for, and solve them.

The pool says roughly which totals are likely. A program without φ then says so more closely, and
also where each station spends its time. If φ can be afforded there, a second program has it.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from lpbandit.bounds.balance.layout import Layout, Levels, Paces, paying_top
from lpbandit.bounds.balance.program import Balance, Solution, iteration_steps
from lpbandit.errors import Error, SolverError
from lpbandit.model.system import System
from lpbandit.queues.arms import StationArm, arms_of
from lpbandit.queues.pool import Pool
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.support.effort import Allowance
from lpbandit.support.threads import one_thread
from lpbandit.support.work import STEPS_PER_EFFORT

# From fine to coarse: the share of time that is left beyond a range's end, and the knots' spacing.
_GRADES = ((1e-3, 0.0), (1e-3, 0.7), (3e-3, 1.0), (0.01, 1.0), (0.03, 1.5), (0.06, 2.0))
_LAST_RESORTS = ((0.12, 2.0), (0.25, 4.0), (0.45, 4.0))
# Decisions are made at high totals, so those are listed until they are this much rarer.
_RARER_ABOVE = 0.2
# A first program takes this share of the allowance, unless even the coarsest needs more.
_FIRST_SHARE = 0.1
_LIKELY_ITERATIONS, _MOST_ITERATIONS, _MOST_MOVES = 40, 80, 3
# The solver stops at this share of the gain, or where rounding takes over.
_TOLERANCE, _LEAST_GAP = 3e-4, 1e-9
# So much time past the last total or the top of a queue shows that the layout was misplaced.
_ASTRAY = 0.25
# Places to wait in, beyond those that the pool would use.
_SPARE_PLACES = 8
# With φ: places beyond the usual queue, and linked head counts on each side of the likely ones.
_LINKED_PLACES, _LINKED_BELOW, _LINKED_ABOVE = 6, 4, 2
# For one stream, from many to few: the linked head counts below and above the servers.
_NEAR_FULL = ((8, 9), (6, 7), (4, 5), (3, 4))
# A pace is likely within so many standard deviations.
_DEVIATIONS = 0.75
# Totals times levels, in all.
_MOST_ENTRIES, _BYTES_PER_ENTRY = 5 * 10**6, 200


@dataclass(frozen=True, eq=False)
class _Guess:
    """The time at each total from 0, and each kind of station's `top` and `copies`."""

    times: Floats
    tops: Mapping[StationArm, int]
    copies: Mapping[StationArm, int]

    def layouts(self, grades: Iterable[tuple[float, float]]) -> Iterator[Layout]:
        for rare, spacing in grades:
            kinds = [
                Levels.spaced(arm, self.copies[arm], top, spacing)
                for arm, top in budget.paced(self.tops.items())
            ]
            first, last = _likely(self.times, rare, rare * _RARER_ABOVE)
            last = min(last + 2, sum(kind.copies * kind.top for kind in kinds))
            yield Layout(kinds, np.arange(max(min(first - 1, last - 3), 0), last + 1))


def balance_bounds(system: System, pool: Pool, allowance: Allowance) -> Iterator[float]:
    """Proven bounds on the reward rate; perhaps none."""
    if pool.bound <= 0:
        return
    guess = _first_guess(system, pool)
    for _ in range(_MOST_MOVES):
        first = _affordable(guess.layouts(_GRADES), _FIRST_SHARE * allowance.left)
        roughest = guess.layouts((_GRADES[-1], *_LAST_RESORTS))
        layout = first or _affordable(roughest, allowance.plannable)
        if layout is None:
            return
        outcome = allowance.attempt(partial(_solved, system, layout, allowance))
        if isinstance(outcome, Error):
            return
        found, bound = outcome
        yield bound
        if (moved := _moved(guess, found)) is None:
            break
        guess = moved
    else:
        return
    finer = (
        other
        for other in guess.layouts(_GRADES[1:])
        if len(other.totals) > len(layout.totals) * 1.1
    )
    second = _affordable(_linked(guess, found), allowance.plannable)
    if second := second or _affordable(finer, allowance.plannable):
        outcome = allowance.attempt(partial(_solved, system, second, allowance))
        if not isinstance(outcome, Error):
            yield outcome[1]


def one_stream_bounds(system: System, pool: Pool, allowance: Allowance) -> Iterator[float]:
    """The same for one stream, whose queues may be long.

    Customers count for as long as joining pays, since those who did not could be admitted unseen.
    That leaves room for φ only near where each station's servers fill up.
    """
    guess = _first_guess(system, pool)
    tops = {arm: paying_top(arm, 2 * len(pool.times)) for arm in guess.tops}
    layout = _affordable(replace(guess, tops=tops).layouts(_GRADES[2:3]), allowance.left / 2)
    if layout is None:
        return
    first = allowance.attempt(partial(_solved, system, layout, allowance))
    if isinstance(first, Error):
        return
    yield first[1]

    def near_full(kind: Levels, below: int, above: int) -> Levels:
        last = min(kind.arm.station.service_places + above, kind.top)
        return kind.with_links(range(max(last - above - below, 0), last + 1))

    paces = _paces(layout, first[0].times)
    linked = (
        Layout([near_full(kind, *reach) for kind in layout.kinds], layout.totals, paces)
        for reach in _NEAR_FULL
        if len(layout.totals) > 3
    )
    if second := _affordable(linked, allowance.plannable):
        outcome = allowance.attempt(partial(_solved, system, second, allowance))
        if not isinstance(outcome, Error):
            yield outcome[1]


def _first_guess(system: System, pool: Pool) -> _Guess:
    """Stations that nobody joins are left out."""
    copies = {
        arm: count
        for arm, count in Counter(arms_of(system)).items()
        if arm.station.room != 0 and any(map(all, zip(arm.by_class, arm.shares, strict=True)))
    }
    servers = sum(count * arm.station.service_places for arm, count in copies.items())
    waiting = max(_likely(pool.times, 0.0, _GRADES[1][0])[1] - servers, 0)
    places = _SPARE_PLACES + waiting
    return _Guess(pool.times, {arm: arm.station.service_places + places for arm in copies}, copies)


def _affordable(layouts: Iterable[Layout], effort: float) -> Layout | None:
    """The first that is likely to take no more than this."""
    for layout in layouts:
        if layout.entries <= _MOST_ENTRIES:
            steps = _LIKELY_ITERATIONS * iteration_steps(layout) + layout.checking_steps
            if steps <= effort * STEPS_PER_EFFORT:
                return layout
    return None


def _solved(system: System, layout: Layout, allowance: Allowance) -> tuple[Solution, float]:
    """If the allowance runs short the solver stops early, which only loosens the bound."""
    budget.require_memory(layout.entries, _BYTES_PER_ENTRY, "The balance bound")
    steps, found = iteration_steps(layout), None
    budget.spend(2 * steps)
    # Threads may round differently, and on blocks this small they only wait for each other.
    with one_thread:
        for found in islice(Balance(layout).solutions(), _MOST_ITERATIONS):
            budget.spend(steps)
            scale = system.scale_of(found.gain - system.discard_cost_rate)
            is_close = found.gap <= max(_TOLERANCE * scale, _LEAST_GAP * found.gain)
            if is_close or allowance.left * STEPS_PER_EFFORT < 2 * (steps + layout.checking_steps):
                break
    if found is None or not math.isfinite(gain := found.values.largest_residual()):
        raise SolverError("The balance bound found no values.", "Use pooled_bound instead.")
    return found, gain - system.discard_cost_rate


def _moved(guess: _Guess, found: Solution) -> _Guess | None:
    """A better guess, if the solution spends much of its time where the layout is coarse."""
    layout, tops = found.values.layout, dict(guess.tops)
    times, means = found.times[0].sum(axis=1), np.zeros(len(layout.totals))
    for kind, own in zip(layout.kinds, found.times, strict=True):
        means += kind.copies * (own @ kind.listed) / times
        if kind.is_endless and own[:, kind.listed >= kind.top].sum() > _ASTRAY:
            tops[kind.arm] += 3 * (kind.top - kind.arm.station.service_places)
    past_ends = times[[0, -1]] @ (layout.totals[[0, -1]] != (0, layout.largest))
    if tops == guess.tops and past_ends <= _ASTRAY:
        return None
    mean, spread = map(float, _moments(times, means))
    spread = max(spread, float(_moments(guess.times, np.arange(0.0, len(guess.times)))[1]), 1.0)
    bell = np.exp(-(((np.arange(mean + 5 * spread) - mean) / spread) ** 2) / 2)
    return replace(guess, times=bell / bell.sum(), tops=tops)


def _linked(guess: _Guess, found: Solution) -> Iterator[Layout]:
    """Layouts with φ where this solution spends its time, from fine to coarse."""
    before, paces = found.values.layout, _paces(found.values.layout, found.times)
    for rare, spacing in _GRADES + _LAST_RESORTS[:1]:
        spans = {
            kind.arm: kind.listed[list(_likely(own.sum(axis=0), rare, rare / 2))].tolist()
            for kind, own in zip(before.kinds, found.times, strict=True)
        }
        # Without φ, one station tends to be given everyone's queue. With it, that does not pay.
        queue = np.median([last - arm.station.service_places for arm, (_, last) in spans.items()])
        places = _LINKED_PLACES + max(int(queue), 0)
        tops = {arm: arm.station.service_places + places for arm in spans}
        layout, kinds = next(replace(guess, tops=tops).layouts([(rare, spacing)])), []
        for kind, (first, last) in zip(layout.kinds, spans.values(), strict=True):
            last = min(last + _LINKED_ABOVE, kind.top)
            kinds.append(kind.with_links(range(min(max(first - _LINKED_BELOW, 0), last), last + 1)))
        rows = np.clip(layout.totals - before.totals[0], 0, len(before.totals) - 1)
        if len(rows) > 3:
            yield Layout(kinds, layout.totals, Paces(*(x[..., rows] for x in vars(paces).values())))


def _paces(layout: Layout, times: list[Floats]) -> Paces:
    """At each total, fit one line to all stations' departures, and see how far each strays."""
    pairs = [
        (kind, own / own.sum(axis=1)[:, None])
        for kind, own in zip(layout.kinds, times, strict=True)
    ]
    together, apart = np.zeros((2, len(layout.totals)))
    for kind, chances in pairs:
        counted = kind.counted[kind.listed] - (chances @ kind.counted[kind.listed])[:, None]
        together += kind.copies * (chances * counted) @ kind.departures[kind.listed]
        apart += kind.copies * (chances * counted**2).sum(axis=1)
    each = together / (apart + 1e-9)
    means, spreads = np.transpose(
        [
            _moments(chances, (kind.lowering - each[:, None] * kind.counted)[:, kind.listed])
            for kind, chances in pairs
        ],
        (1, 0, 2),
    )
    return Paces(each, means - _DEVIATIONS * spreads, means + _DEVIATIONS * spreads)


def _likely(times: Floats, below: float, above: float) -> tuple[int, int]:
    """The first and last places, once these shares of the time are cut off."""
    so_far = np.cumsum(times)
    first, last = so_far.searchsorted([below * so_far[-1], (1 - above) * so_far[-1]]).tolist()
    return first, last


def _moments(chances: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation, along the last axis."""
    mean = (chances * values).sum(axis=-1)
    return mean, np.sqrt((chances * (values - mean[..., None]) ** 2).sum(axis=-1))
