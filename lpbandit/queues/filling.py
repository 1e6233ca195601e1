"""Fill places in index order, and guess from that how far queues get."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from lpbandit.model.station import Station
from lpbandit.queues.arms import doubled_to
from lpbandit.queues.birth_death import log_weights
from lpbandit.spaces.boxes import Caps
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# Guesses stop here; whoever uses them grows the caps further if it must.
_FIRST_QUEUE, _LONGEST_GUESS = 16, 2048


class Filling:
    """Places from the highest score down. Among equal scores the stations take turns.

    `scores[k][n]` is for the place that customer n + 1 takes at a station of kind k, and must not
    rise with n. There are `copies[k]` such stations, and by default one.
    """

    def __init__(self, scores: Sequence[Floats], copies: Sequence[int] | None = None) -> None:
        lengths = [len(own) for own in scores]
        head_counts = np.concatenate([np.arange(length) for length in lengths])
        self._order = np.lexsort([head_counts, -np.concatenate(scores)])
        self._kinds = len(scores)
        self.scores = self.in_order(scores)
        # For each place, its kind and how many stations have it.
        self.owners = np.repeat(np.arange(self._kinds), lengths)[self._order]
        self.copies = np.ones_like(self.owners) if copies is None else np.take(copies, self.owners)

    def in_order(self, tables: Sequence[Floats]) -> Floats:
        """Each place's entry, from tables that are laid out as the scores were."""
        return np.concatenate(tables)[self._order]

    @property
    def totals(self) -> Integers:
        """The customers present once each place is taken, at all the stations that have it."""
        return np.cumsum(self.copies)

    def head_counts(self, places: int) -> Caps:
        """Each kind's head count once the first so many places are taken."""
        return tuple(np.bincount(self.owners[:places], minlength=self._kinds).tolist())


def filling_caps(
    arrival_rate: float,
    stations: Sequence[Station],
    scores: Callable[[int, int], Floats],
    chance: float,
    most: int | None = None,
    floor: float = 0.0,
) -> Caps:
    """Where each queue stands once the system is as full as it gets with probability `chance`.

    A priority policy fills places in order of their scores above `floor`, up to `most` in all.
    Along that path the total head count is a birth–death chain, with a tail close to the true one.
    """
    if arrival_rate == 0:
        return (0,) * len(stations)
    longest = _LONGEST_GUESS ** (1 / max(len(stations) - 1, 1))
    # A busy station's queue is about the square root of its servers.
    usual = math.sqrt(max(station.queue_start for station in stations))
    extra = doubled_to(int(min(usual, longest)), _FIRST_QUEUE)
    while True:
        lengths = [s.within_capacity(s.queue_start + extra) for s in stations]
        own_scores, own_steps = [], []
        for m, (station, length) in enumerate(budget.paced(zip(stations, lengths, strict=True))):
            own_scores.append(np.minimum.accumulate(scores(m, max(length - 1, 0))[:length]))
            own_steps.append(np.add(*station.steps(length)))
        filling = Filling(own_scores)
        steps = filling.in_order(own_steps)[filling.scores > floor][:most]
        logs = log_weights(arrival_rate, np.append(0.0, np.cumsum(steps)))[1:]
        rare = logs < math.log(chance) + logs.max(initial=0.0)
        rare &= np.arange(len(logs)) >= (logs.argmax() if len(logs) else 0)
        caps = filling.head_counts(int(rare.argmax()) + 1 if rare.any() else len(steps))
        ran_out = any(c == n != s.room for c, n, s in zip(caps, lengths, stations, strict=True))
        if not ran_out or extra >= longest:
            return caps
        if sum(lengths) > _LONGEST_GUESS * len(stations):
            budget.tick()
        extra *= 2
