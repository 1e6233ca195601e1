"""The finite penalties that stand in for infinite ones.

A policy that turns nobody away earns the same at any penalty. So every upper bound at a finite
*stand-in* holds at an infinite penalty, and it is as tight once the stand-in exceeds what one more
customer can cost in the states that matter. No result rests on the estimate of that cost made here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lpbandit.errors import SolverError
from lpbandit.model.stability import bottleneck
from lpbandit.model.station import Station
from lpbandit.model.streams import Streams
from lpbandit.support.arrays import Floats

# A rare queue is about this many usual ones. A steeper step than this there would make a stand-in
# so large that its rounding swamped the rewards.
_USUAL, _STEEPEST = 20, 100
# A stand-in that proves too small grows by this factor, at most so many times.
GROWTH, _MOST_GROWTHS = 4.0, 12


def working_penalties(streams: Streams, stations: Sequence[Station]) -> Floats:
    """Each row's penalty, with a stand-in for an infinite one.

    One more customer may lose the dearest customer's reward and cost its penalty, and adds to the
    holding cost until the queue has drained or someone has abandoned.
    """
    if not streams.must_admit.any():
        return streams.penalties
    money, finite = streams.money, streams.penalties[~streams.must_admit]
    may_abandon = np.array([s.top_departure > s.top_service for s in stations])
    lost = max(finite.max(initial=0.0), (money["abandonment_penalty"] * may_abandon).max())
    queue, time = _rare_queue(streams, stations)
    steps = (_likely_step(station, queue) for station in stations if station.holding_costs)
    holding = money["holding_cost"].max() + max(steps, default=0.0)
    cost = 2 * (money["reward"].max() + lost) + holding * time
    return np.where(streams.must_admit, cost or 1.0, streams.penalties)


def growths(solve: str) -> Iterator[float]:
    """The factors by which this `solve` may raise the stand-ins in turn. One too many raises."""
    yield from [GROWTH] * _MOST_GROWTHS
    raise SolverError(
        f"{solve} kept turning away customers whose discard_penalty is inf.",
        "Add servers, or give a finite discard_penalty.",
    )


def _likely_step(station: Station, queue: int) -> float:
    """The table's largest step within this queue, but not far above that within a usual one."""
    last = min(station.service_places + queue, station.tail_start + 1)
    steps, usual = np.diff(station.table_costs(last)), station.service_places + queue // _USUAL + 1
    return min(steps.max(), _STEEPEST * steps[:usual].max() or math.inf)


def _rare_queue(streams: Streams, stations: Sequence[Station]) -> tuple[int, float]:
    """About the longest queue of those who must be admitted, and how long one more is felt."""
    rows = np.flatnonzero(streams.must_admit & (streams.rates > 0)).tolist()
    stay = max((1 / s.departure(1)[1] for s in stations if s.room != 0), default=0.0)
    # Service alone may drain the queues. If not, those who can abandon do, and the rest drain.
    by_service = bottleneck(streams, stations, rows, [s.top_service for s in stations])
    patient = bottleneck(streams, stations, rows, [s.top_departure for s in stations])
    patiences = (1 / s.tail_abandonment_step for s in stations if s.tail_abandonment_step)
    abandoning = max(patiences, default=0.0) * np.array([streams.rates[rows].sum(), 1])
    queue, time = np.minimum(by_service.rare_queue, patient.rare_queue + abandoning)
    # An unstable system is refused, but may still be described.
    return (math.ceil(queue), stay + time) if time < math.inf else (1, stay)
