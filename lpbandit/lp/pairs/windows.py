"""Windows of head counts, through which a joint measure sees a station.

A window spans `steps` + 1 neighbouring head counts. A station's *level* is its head count less the
window's first, except that level −1 stands for all below the window and level `steps` + 1 for all
above. Its *state* is its level clamped to the window, and a *place* is a position in the list of
levels. The level says whether an arrival or a departure moves the state, so flows between states
balance exactly, with nothing truncated. Any windows give a true bound; good ones make it tight.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpbandit.model.station import Station
from lpbandit.model.system import System, caps_for
from lpbandit.queues.arms import arms_of
from lpbandit.queues.filling import filling_caps
from lpbandit.solver.caps import first_caps
from lpbandit.spaces.boxes import Caps
from lpbandit.support.arrays import Floats, Integers

# Chances, against the likeliest state, of the usual head counts and of the highest that matter.
_USUAL, _RARE = 0.999, 1e-4
# A solution may spend this much of its time outside a window before the window is widened.
_STRAY = 1e-3
# How many standard deviations of the number in service a window reaches.
_REACH, _TOTAL_REACH = 4, 3
# Head counts added to each end of a window and of the totals, and the least that a window grows.
_SPARE, _TOTAL_SPARE, _LEAST_GROWTH = 2, 4, 3
# Each knot lies this many times as far from a full station as the one before.
_KNOT_RATIO = 4
# At the usual stand-in, the indices turn negative long before the queues stop growing.
_LARGER_STAND_IN = 1000


@dataclass(frozen=True, eq=False)
class Group:
    """Identical stations that share a measure, and a window from `low` to `low` + `steps`.

    Given `knots`, only those levels are kept, and time at any other is split between the two
    nearest in linear proportion. That keeps the mean of whatever is linear between knots.
    """

    members: tuple[int, ...]
    station: Station
    low: int
    steps: int
    knots: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return str(self.station.name)

    @cached_property
    def levels(self) -> Integers:
        if self.knots:
            return np.array(self.knots)
        return np.arange(-1 if self.low else 0, min(self._fullest, self.steps + 1) + 1)

    @cached_property
    def labels(self) -> list[int]:
        """The levels as head counts."""
        return (self.levels + self.low).tolist()

    @property
    def is_unclamped(self) -> bool:
        """Whether the state is the head count itself, however large.

        Customers past a clamp come and go without moving the total, which loosens the bound.
        Following them needs abandonment, which gives their number a price.
        """
        spans_all_bends = self.low == 0 and self.station.queue_start <= self.steps
        has_more_room = self._fullest > self.steps + 1
        return spans_all_bends and has_more_room and self.station.tail_abandonment_step > 0

    @property
    def top_state(self) -> float:
        return math.inf if self.is_unclamped else self.steps

    @cached_property
    def states(self) -> Integers:
        return self.levels if self.is_unclamped else np.clip(self.levels, 0, self.steps)

    @cached_property
    def departures(self) -> Floats:
        """The departure rate at each level's label."""
        return self.station.departure(self.labels[-1])[self.labels]

    @cached_property
    def has_room(self) -> Integers:
        """Which of `levels` can admit."""
        return np.flatnonzero(self.levels < self._fullest)

    def split(self, count: int) -> Floats:
        """For the first `count` head counts, a row of the share at each of `levels`."""
        own = np.arange(count) - self.low
        return np.column_stack([np.interp(own, self.levels, x) for x in np.eye(len(self.levels))])

    @property
    def _fullest(self) -> int:
        """The highest level within the capacity, looking just past the last level."""
        return self.station.within_capacity(self.low + self.steps + 2) - self.low


@dataclass(frozen=True, eq=False)
class Windows:
    """The head counts worth telling apart at each station, and a usual one between them.

    `total_reach` is how far below and above its usual value the total head count matters.
    `fixed` windows are the user's, and are not narrowed.
    """

    system: System
    lows: Integers
    usual: Integers
    highs: Integers
    total_reach: tuple[int, int]
    fixed: bool = False

    def __str__(self) -> str:
        return str(tuple(self.highs.tolist()))

    @property
    def widest(self) -> int:
        return max(int((self.highs - self.lows).max()), 1)

    def group(self, twins: Sequence[int], most_steps: int) -> Group:
        """Identical stations, with every level of a window round their usual head count."""
        lows, usual, highs = (counts[list(twins)] for counts in (self.lows, self.usual, self.highs))
        low, high = int(lows.min()), int(highs.max())
        steps = min(max(high - low, 1), most_steps)
        low = max(min(round(usual.mean()) - (steps + 1) // 2, high - steps), low)
        return Group(tuple(twins), self.system.stations[twins[0]], low, steps)

    def coarse_group(self, twins: Sequence[int]) -> Group:
        """Identical stations, with knots that thin out from where their servers fill up, and
        wherever a rate bends."""
        station = self.system.stations[twins[0]]
        full = station.within_capacity(station.service_places)
        high = int(self.highs[list(twins)].max())
        steps = station.within_capacity(max(high, station.queue_start))
        bends = np.flatnonzero(np.diff(np.add(*station.steps(steps)))) + 1
        powers = _KNOT_RATIO ** np.arange(math.ceil(math.log(steps + 1, _KNOT_RATIO)))
        knots = np.r_[0, bends, full - powers, full, full + powers, steps - 1, steps, steps + 1]
        knots = np.intersect1d(knots, np.arange(station.within_capacity(steps + 1) + 1))
        return Group(tuple(twins), station, 0, steps, tuple(knots.tolist()))

    def totals(self, groups: Sequence[Group]) -> range:
        """The sums of these groups' states that are worth telling apart."""
        usual = sum(np.clip(self.usual[list(g.members)] - g.low, 0, g.steps).sum() for g in groups)
        below, above = self.total_reach
        return range(max(usual - below, 0), int(min(usual + above, largest_total(groups))) + 1)

    def widened(self, head_counts: Sequence[Floats], ends: tuple[float, float]) -> Windows | None:
        """Windows that cover a solution, or `None` if these do.

        `ends` is the time that it spends below and above the totals told apart.
        """
        stations = self.system.stations
        stray = _STRAY**2 if is_exact(self.system) else _STRAY
        lows, usual, highs = self.lows.copy(), self.usual.copy(), self.highs.copy()
        for m, chances in enumerate(head_counts):
            low, usual[m], high = np.searchsorted(np.cumsum(chances), [stray, 0.5, 1 - stray])
            if low < lows[m]:
                lows[m] = max(2 * low - lows[m], 0)
            if high > highs[m]:
                queue = highs[m] - stations[m].service_places
                highs[m] = max(high, highs[m] + max(queue, _LEAST_GROWTH))
        highs = np.array(caps_for(stations, highs.tolist(), least=0))
        usual = np.minimum(usual, highs)
        reaches = zip(self.total_reach, ends, strict=True)
        below, above = (2 * reach if time > stray else reach for reach, time in reaches)
        if np.array_equal([lows, highs], [self.lows, self.highs]) and max(ends) <= stray:
            return None
        return Windows(self.system, lows, usual, highs, (below, above))


def largest_total(groups: Sequence[Group]) -> float:
    return sum(len(group.members) * group.top_state for group in groups)


def open_positions(system: System) -> list[int]:
    """The stations that a customer can ever join. The rest need no joint measure."""
    return [m for m, s in enumerate(system.stations) if s.room != 0 and system.arrival_rate > 0]


def is_exact(system: System) -> bool:
    """With two open stations the relaxation is the problem itself, and should be to many digits."""
    return len(open_positions(system)) <= 2


def wanted_windows(system: System, caps: Caps | None = None) -> Windows:
    """Where the index policy spends its time, with room to spare; or from 0 to the `caps`."""
    arms, stations = arms_of(system.with_stand_ins_times(_LARGER_STAND_IN)), system.stations

    def filled(chance: float) -> Integers:
        counts = filling_caps(
            system.arrival_rate, stations, lambda m, n: arms[m].indices(n), chance
        )
        return np.minimum(counts, highs)

    empty = np.zeros(len(stations), dtype=int)
    if not open_positions(system):
        return Windows(system, empty, empty, empty, (0, 0))
    highs = np.array(caps or first_caps(arms, _RARE**2 if is_exact(system) else _RARE))
    usual, rare = filled(_USUAL), filled(_RARE)
    serving = np.minimum(usual, [station.service_places for station in stations])
    spread = math.ceil(_TOTAL_REACH * math.sqrt(serving.sum())) + _TOTAL_SPARE
    below = spread + int((usual - serving).sum())
    reach = below, max(spread, int((rare - usual).sum()) + _TOTAL_SPARE)
    lows = np.maximum(serving - np.ceil(_REACH * np.sqrt(serving)).astype(int) - _SPARE, 0)
    if caps is not None:
        return Windows(system, empty, usual, highs, reach, fixed=True)
    highs = np.array(caps_for(stations, (highs + _SPARE).tolist(), least=0))
    return Windows(system, empty if is_exact(system) else lows, usual, highs, reach)
