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
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lpbandit.lp.pairs.likeness import open_positions
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.solver.caps import first_caps
from lpbandit.support.states import Caps, Floats, Integers
from lpbandit.whittle.arms import arms_of
from lpbandit.whittle.filling import filling_caps

# Chances, against the likeliest state, of the usual head counts and of the highest that matter.
_USUAL, _RARE = 0.999, 1e-4
# A solution may spend this much of its time outside a window before the window is widened.
_STRAY = 1e-3
# How many standard deviations of the number in service a window reaches.
_REACH, _TOTAL_REACH = 4, 3
# Head counts added to each end of a window and of the totals, and the least that a window grows.
_SPARE, _TOTAL_SPARE, _LEAST_GROWTH = 2, 4, 3


@dataclass(frozen=True, eq=False)
class Group:
    """Stations that share a measure. Member k's window is `lows[k]` to that plus `steps`.

    Given `knots`, only those levels are kept, and time at any other is split between the two
    nearest in linear proportion. That keeps the mean of whatever is linear between knots.
    """

    members: tuple[int, ...]
    stations: Sequence[Station]
    lows: tuple[int, ...]
    steps: int
    knots: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return str(self.stations[0].name)

    @cached_property
    def levels(self) -> Integers:
        if self.knots:
            return np.array(self.knots)
        return np.arange(-1 if max(self.lows) > 0 else 0, min(self._fullest, self.steps + 1) + 1)

    @cached_property
    def labels(self) -> list[int]:
        """The levels as head counts of the first member."""
        return (self.levels + self.lows[0]).tolist()

    @cached_property
    def states(self) -> Integers:
        return np.clip(self.levels, 0, self.steps)

    @cached_property
    def has_room(self) -> Integers:
        """Which of `levels` can admit at some member."""
        return np.flatnonzero(self.levels < self._fullest)

    @cached_property
    def rises(self) -> Floats:
        """Each member's departure rate at level 1, then its rise to each level up to `steps`.

        Rates continue in a straight line below head count 0, where nobody ever is.
        """
        rises = np.zeros((len(self.members), self.steps))
        for row, station, low in zip(rises, self.stations, self.lows, strict=True):
            own = np.add(*station.steps(max(low + self.steps, 1)))
            row[:] = own[np.maximum(np.arange(low, low + self.steps), 0)]
            row[0] = station.departure(low + 1)[-1] if low >= 0 else (low + 1) * own[0]
        return rises

    def split(self, member: int, count: int) -> Floats:
        """For a member's first `count` head counts, a row of the share at each of `levels`."""
        own = np.arange(count) - self.lows[member]
        return np.column_stack([np.interp(own, self.levels, x) for x in np.eye(len(self.levels))])

    @cached_property
    def _fullest(self) -> int:
        """The highest level within a capacity, looking just past the last level."""
        windows = zip(self.stations, self.lows, strict=True)
        return max(station.within_capacity(low + self.steps + 2) - low for station, low in windows)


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

    @property
    def widest(self) -> int:
        return max(int((self.highs - self.lows).max()), 1)

    def group(self, twins: Sequence[int], most_steps: int) -> Group:
        """Identical stations, with every level of a window round their usual head count."""
        lows, usual, highs = (counts[list(twins)] for counts in (self.lows, self.usual, self.highs))
        low, high = int(lows.min()), int(highs.max())
        steps = min(max(high - low, 1), most_steps)
        low = max(min(round(usual.mean()) - (steps + 1) // 2, high - steps), low)
        stations = [self.system.stations[m] for m in twins]
        return Group(tuple(twins), stations, (low,) * len(twins), steps)

    def coarse_group(self, team: Sequence[int], ratio: int) -> Group:
        """Any stations, in line where their servers fill up, with knots at powers of `ratio` from
        there and wherever a rate bends."""
        stations = [self.system.stations[m] for m in team]
        places = np.array([s.within_capacity(s.service_places) for s in stations])
        full = int(places.max())
        steps = full + max(int((self.highs[list(team)] - places).max()), 0)
        group = Group(tuple(team), stations, tuple((places - full).tolist()), steps)
        bends = np.flatnonzero(np.diff(group.rises).any(axis=0)) + 1
        powers = ratio ** np.arange(math.ceil(math.log(steps + 1, ratio)))
        knots = np.r_[0, bends, full - powers, full, full + powers, steps - 1, steps, steps + 1]
        return replace(group, knots=tuple(np.intersect1d(knots, group.levels).tolist()))

    def totals(self, groups: Sequence[Group]) -> range:
        """The sums of these groups' states that are worth telling apart."""
        usual = sum(np.clip(self.usual[list(g.members)] - g.lows, 0, g.steps).sum() for g in groups)
        largest = sum(len(group.members) * group.steps for group in groups)
        below, above = self.total_reach
        return range(max(usual - below, 0), min(usual + above, largest) + 1)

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
        highs = _within_capacities(stations, highs)
        usual = np.minimum(usual, highs)
        reaches = zip(self.total_reach, ends, strict=True)
        below, above = (2 * reach if time > stray else reach for reach, time in reaches)
        if np.array_equal([lows, highs], [self.lows, self.highs]) and max(ends) <= stray:
            return None
        return Windows(self.system, lows, usual, highs, (below, above))


def is_exact(system: System) -> bool:
    """With two open stations the relaxation is the problem itself, and should be to many digits."""
    return len(open_positions(system)) <= 2


def wanted_windows(system: System, caps: Caps | None = None) -> Windows:
    """Where the index policy spends its time, with room to spare; or from 0 to the `caps`."""
    arms, stations = arms_of(system), system.stations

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
    highs = _within_capacities(stations, highs + _SPARE)
    return Windows(system, empty if is_exact(system) else lows, usual, highs, reach)


def _within_capacities(stations: Sequence[Station], head_counts: Integers) -> Integers:
    listed = zip(stations, head_counts.tolist(), strict=True)
    return np.array([station.within_capacity(n) for station, n in listed])
