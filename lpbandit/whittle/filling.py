"""How far queues fill under a priority policy: a quick guess, along one path."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from lpbandit.model.station import Station
from lpbandit.support.states import Caps, Floats

# Guesses stop here; whoever uses them grows the caps further if it must.
_LONGEST_GUESS = 2048


def filling_caps(
    arrival_rate: float,
    stations: Sequence[Station],
    scores: Callable[[int, int], Floats],
    chance: float,
) -> Caps:
    """Where each queue stands once the system is as full as it gets with probability `chance`.

    A priority policy fills places in order of their positive scores. Along that one path the
    total head count is a birth–death chain, whose tail is close to the true one.
    """
    extra = 16
    while True:
        lengths = [s.within_capacity(s.tail_start + extra) for s in stations]
        own = [np.minimum.accumulate(scores(m, n - 1)) for m, n in enumerate(lengths)]
        owners = np.repeat(np.arange(len(stations)), lengths)
        steps = np.concatenate([sum(s.steps(n)) for s, n in zip(stations, lengths, strict=True)])
        merged = np.concatenate(own)
        # Among equal scores, take turns.
        order = np.lexsort([np.concatenate([np.arange(n) for n in lengths]), -merged])
        order = order[merged[order] > 0]
        logs = np.cumsum(np.log(arrival_rate / np.cumsum(steps[order])))
        rare = logs < math.log(chance) + logs.max(initial=0.0)
        rare &= np.arange(len(logs)) >= (logs.argmax() if len(logs) else 0)
        filled = order[: rare.argmax() + 1] if rare.any() else order
        caps = np.bincount(owners[filled], minlength=len(stations)).tolist()
        ran_out = any(c == n != s.room for c, n, s in zip(caps, lengths, stations, strict=True))
        if not ran_out or extra >= _LONGEST_GUESS ** (1 / max(len(stations) - 1, 1)):
            return tuple(caps)
        extra *= 2
