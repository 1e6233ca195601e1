"""Whether any policy can admit all who may not be turned away, and who comes nearest to not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from lpbandit.errors import UnstableError
from lpbandit.model.station import Station
from lpbandit.model.streams import EVERYONE, Streams
from lpbandit.results.wording import listed
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import nx

# A queue matters up to the length that it reaches with this chance.
_RARE = 1e-9
# A capacity this far into the tail lets through as many as an endless queue would.
_ENDLESS_QUEUE = 10**6
# A load this close to 1 may be 1 but for rounding, and could not be solved in any case.
_FULL_LOAD = 1 - 1e-12


@dataclass(frozen=True)
class Bottleneck:
    """Streams, by row, that arrive at `rate` in all, at stations that let through at most `top`."""

    rows: tuple[int, ...]
    rate: float
    top: float

    @property
    def load(self) -> float:
        return self.rate / self.top if self.top else math.inf

    @property
    def rare_queue(self) -> Floats:
        """The length of a rare queue, whose chance falls geometrically, and its time to drain."""
        if self.load >= _FULL_LOAD:
            return np.full(2, np.inf)
        return -math.log(_RARE) / (1 - self.load) * np.array([1, 1 / (self.top - self.rate)])


def require_stable(streams: Streams, stations: Sequence[Station]) -> None:
    """Raise `UnstableError` if those who must be admitted cannot be, even with no others there."""
    rows = np.flatnonzero(streams.must_admit & (streams.rates > 0)).tolist()
    is_endless = np.array([station.room is None for station in stations])
    for row in rows:
        if not (streams.allowed[row] & is_endless).any():
            raise UnstableError(
                f"No policy can admit {_who(streams, [row])}, as discard_penalty = inf demands: "
                "each of their stations is closed or has a capacity, so at times all are full.",
                "Give them one with servers and no capacity, or a finite discard_penalty.",
                key="discard_penalty",
            )
    worst = bottleneck(streams, stations, rows, [s.top_departure for s in stations])
    require_throughput(streams, worst.rows, worst.top)


def require_throughput(streams: Streams, rows: Sequence[int], top: float) -> None:
    """Raise unless these rows arrive more slowly than `top`, the most that can be let through."""
    rate = streams.rates[list(rows)].sum()
    if rate >= _FULL_LOAD * top:
        raise UnstableError(
            f"No policy is stable with discard_penalty = inf: {_who(streams, rows)} come at rate "
            f"{rate:.6g}, and their stations can let through at most {top:.6g}.",
            "Add servers, let customers abandon, or give a finite discard_penalty.",
            key="discard_penalty",
        )


def bottleneck(
    streams: Streams, stations: Sequence[Station], rows: Sequence[int], tops: Sequence[float]
) -> Bottleneck:
    """Of these rows, the set with the highest load. Endless queues let through their `tops`."""
    offered = streams.rates[list(rows)] @ streams.allowed[list(rows)]
    triples = zip(stations, tops, offered.tolist(), strict=True)
    through = np.array([top if s.room is None else _throughput(s, x) for s, top, x in triples])

    def of(some: Sequence[int]) -> Bottleneck:
        usable = streams.allowed[list(some)].any(axis=0)
        return Bottleneck(tuple(some), streams.rates[list(some)].sum(), through[usable].sum())

    limited = [row for row in rows if of([row]).top < math.inf]
    if not limited:
        return Bottleneck((), 0.0, math.inf)
    worst = of(limited)
    while 0 < worst.load < math.inf and len(np.unique(streams.allowed[limited], axis=0)) > 1:
        overloaded = _overloaded(streams, limited, through * worst.load)
        if not overloaded or of(overloaded).load <= worst.load:
            break
        worst = of(overloaded)
    return worst


def _overloaded(streams: Streams, rows: Sequence[int], through: Floats) -> list[int]:
    """The rows that together exceed by most what their stations let through: a minimum cut."""
    graph = nx.DiGraph()
    patterns, kinds = np.unique(streams.allowed[list(rows)].T, axis=0, return_inverse=True)
    for row in rows:
        graph.add_edge("in", row, capacity=Fraction(streams.rates[row]))
    for kind, pattern in enumerate(patterns):
        if pattern.any():
            total = Fraction(through[kinds.ravel() == kind].sum())
            graph.add_edge((kind,), "out", capacity=total)
            graph.add_edges_from((row, (kind,)) for row in np.compress(pattern, rows).tolist())
    reached = nx.minimum_cut(graph, "in", "out")[1][0]
    return [row for row in rows if row in reached]


def _throughput(station: Station, rate: float) -> float:
    """What a station with a capacity lets through if it is offered arrivals at this rate."""
    if not station.room or not rate:
        return 0.0
    if station.room > station.tail_start + _ENDLESS_QUEUE:
        return min(rate, station.top_departure)
    departures = station.departure(station.room)
    logs = np.append(0.0, np.cumsum(np.log(rate / departures[1:])))
    weights = np.exp(logs - logs.max())
    return float(weights @ departures / weights.sum())


def _who(streams: Streams, rows: Sequence[int]) -> str:
    if streams.names == (EVERYONE,):
        return "the customers"
    names = listed([repr(streams.names[row]) for row in rows])
    return f"the customers of {'class' if len(rows) == 1 else 'classes'} {names}"
