"""Finite penalties that stand in for infinite ones while solving.

A policy that turns nobody away earns the same at any penalty. So every upper bound at a finite
penalty holds at an infinite one, and it is as tight once the penalty exceeds what one more customer
can cost in any state that matters.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpbandit.errors import UnstableError
from lpbandit.model.station import Station
from lpbandit.model.streams import Streams
from lpbandit.support.arrays import Floats


def working_penalties(streams: Streams, stations: Sequence[Station]) -> Floats:
    """Each row's penalty, with a stand-in for an infinite one."""
    if not streams.must_admit.any():
        return streams.penalties
    stake = sum(float(table.max()) for table in streams.money.values())
    stake += max(station.table_step for station in stations)
    return np.where(streams.must_admit, 200 * stake or 1.0, streams.penalties)


def require_stable(streams: Streams, stations: Sequence[Station]) -> None:
    """Raise `UnstableError` if those who must be admitted outnumber what can leave."""
    usable = streams.allowed[streams.must_admit].any(axis=0)
    top = sum(
        s.top_departure for s, may in zip(stations, usable, strict=True) if may and s.room != 0
    )
    if streams.rates[streams.must_admit].sum() >= top:
        raise UnstableError("No policy is stable.", "Add servers.", key="discard_penalty")
