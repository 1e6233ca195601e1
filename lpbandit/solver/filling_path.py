"""How far a solved policy's queues get, judged from how it fills the empty system."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lpbandit.model.system import caps_for
from lpbandit.queues import birth_death
from lpbandit.queues.arms import StationArm
from lpbandit.spaces.boxes import DISCARD, Caps
from lpbandit.spaces.cells import Cells, kinds_of
from lpbandit.support.arrays import Integers

# New caps are for a path this much rarer than the one that showed the old ones to be short.
_RARER = 0.1
# They allow for at least so many more customers.
_FEWEST_MORE = 3
# The first queue to reach its cap grows by at least this share, and these places.
_LEAST_GROWTH, _FEWEST_PLACES = 1 / 3, 2


class FillingPath:
    """The states that arrivals alone lead through, under one stream's `actions` over a box.

    Along it the total head count is a birth–death chain, with a tail close to the true one. This
    only suggests caps, and proves nothing.
    """

    def __init__(self, arms: Sequence[StationArm], actions: Integers) -> None:
        self._stations, states = [arm.station for arm in arms], [(0,) * len(arms)]
        while (chosen := int(actions[states[-1]])) != DISCARD:
            states.append(tuple(n + (m == chosen) for m, n in enumerate(states[-1])))
        self._head_counts, self._kinds = np.array(states), kinds_of(arms)
        pairs = zip(self._stations, self._head_counts.T, strict=True)
        departures = np.sum([station.departure(int(n[-1]))[n] for station, n in pairs], axis=0)
        chances = birth_death.distribution(arms[0].arrival_rate, departures)
        self._passing = np.cumsum(chances[::-1])[::-1]

    def reach(self, chance: float) -> Caps:
        """The head counts once the system is as full as it gets with this chance."""
        return self._evened(self._head_counts[self._last_step(chance)].tolist())

    def better_caps(self, caps: Caps, chance: float) -> Caps | None:
        """Caps that should be reached less often than this, or `None` if these already are.

        Once one station is at its cap, the others take its customers. So only the path up to there
        is believed, and it is continued as it was going.
        """
        path, often = self._head_counts, self._head_counts[self._last_step(chance)]
        full = [
            m for m, s in enumerate(self._stations) if often[m] == caps[m] and caps[m] != s.room
        ]
        if not full:
            return None
        hit, first = min((int(path[:, m].searchsorted(caps[m])), m) for m in full)
        end = self._last_step(_RARER * chance)
        queues = np.maximum(path[hit] - [station.service_places for station in self._stations], 0)
        recent = min(max(int(queues.sum()) // 2, 1), hit)
        shares = (path[hit] - path[hit - recent]) / max(recent, 1)
        # A path that fills every station would have gone on, and an unused place is given up.
        is_cut_short = end == len(path) - 1 and (path[end] == caps).all()
        more = max(end - hit, _FEWEST_MORE) + recent * is_cut_short
        wanted = np.maximum(np.ceil(path[hit] + more * shares), np.minimum(caps, path[end] + 1))
        growth = max(math.floor(_LEAST_GROWTH * queues[first]), _FEWEST_PLACES)
        wanted[first] = max(wanted[first], caps[first] + growth)
        return caps_for(self._stations, self._evened(wanted.astype(int).tolist()))

    def _evened(self, head_counts: list[int]) -> Caps:
        """Identical stations all get the largest of theirs, since any of them may go first."""
        return Cells.within(self._kinds, tuple(head_counts)).station_caps

    def _last_step(self, chance: float) -> int:
        return max(int(np.count_nonzero(self._passing > chance)) - 1, 0)
