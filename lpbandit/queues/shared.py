"""One first-come queue before all the stations, where the fastest free server answers.

More exactly, the first free one in the order of `Streams.ranks` does, and any order will do here.

A queue forms only above the one state in which every server is busy, and drains back to it. So the
chain is a loss system, with a birth–death queue attached at that state.

In the loss system, what overflows a team of exponential servers fed by a renewal stream is again a
renewal stream (Palm). Write g = 1/φ − 1, where φ is the Laplace transform of the time between its
customers, so g(s) = s/λ for Poisson arrivals. Past c servers of rate μ, by Takács's formula,

    g(s) becomes g(s)·D(s + μ)/D(s),   where D(s) = Σ_j C(c, j)·g(s)·g(s + μ)···g(s + (j − 1)μ),

and the fraction who get past is 1/D(μ). Every term is positive, so no digits cancel, and no joint
state is listed. Each team multiplies the points at which the one before it is needed. So where
they would be many, log g is interpolated in log s, in which it is smooth enough to be reproduced
to rounding from a few dozen points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.typing import NDArray
from scipy.special import expit, gammaln

from lpbandit.errors import ModelError, SolverError, TooLargeError, UnstableError
from lpbandit.model import measures
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# Queue lengths are summed until their chance has fallen by e to this power.
_NEGLIGIBLE_LOG, _LONGEST_QUEUE = 45, 5_000_000
# Gives log g at an array of points.
Stream = Callable[[Floats], Floats]
_MOST_DIRECT_POINTS, _ENTRIES_AT_ONCE = 200, 2**17
# Servers ahead of the slowest team. This many take about a minute.
_MOST_SERVERS_AHEAD = 1_000_000
# log g is singular only at negative s, which is π from the real axis of log s.
_SMOOTH_WITHIN, _LOG_ACCURACY, _SPARE_DEGREES = 0.9 * math.pi, 37, 4
_ACCEPTABLE_TAIL = 1e-10
# A load this close to the capacity is the capacity, but for rounding.
_ROUNDING = 1e-14


class Queue(NamedTuple):
    """The queue while every server is busy.

    `log_time` is the time spent so, against that with every server busy and nobody waiting.
    `length` is the mean number waiting, and `prompt` the fraction of arrivals who start in time.
    """

    log_time: float
    length: float
    prompt: float


def why_not_shared(system: System, *, simulated: bool = False) -> ModelError | None:
    """`None` if the stations can share a queue, or else the error that says why they cannot.

    Unlike classes can only if the queue is `simulated`.
    """
    streams = system.streams
    if not simulated and not (streams.are_alike and (streams.ranks == streams.ranks[0]).all()):
        return ModelError(
            "the classes differ in their money or their stations, or in the order of those, so "
            "their shared queue has no exact measures.",
            "Use simulate_days with the shared queue.",
            key="classes",
        )
    for station, key, fault, remedy in _faults(system):
        reason = f"station {station.name!r} {fault}, so it cannot share a queue."
        return ModelError(reason, remedy, station=station.name, key=key)
    return None


def _faults(system: System) -> Iterator[tuple[Station, str, str, str]]:
    """Each station that cannot share a queue, with its key, what is wrong, and the remedy."""
    is_any_open = any(station.room != 0 for station in system.declared)
    for station in system.declared:
        if station.holding_costs is not None:
            fault = "has holding_costs, which need a head count of its own"
            remedy = "Give it a holding_cost instead, or use a routing policy."
            yield station, "holding_costs", fault, remedy
        elif station.room == 0 and is_any_open:
            continue
        elif station.service_rates is not None:
            remedy = "Give it servers and a service_rate."
            yield station, "service_rates", "has a table of rates", remedy
        elif station.capacity:
            remedy = "Remove it, since a shared queue turns nobody away."
            yield station, "capacity", f"has capacity = {station.capacity}", remedy
    entries = [entry for entry in system.declared for _ in range(entry.count)]
    for in_use, rates in zip(
        stations_in_use(system), system.streams.abandonment_rates, strict=True
    ):
        first = int(in_use.argmax())
        differs = f"differs from {entries[first].name!r} in"
        for m in np.flatnonzero(in_use).tolist():
            if not math.isclose(rates[m], rates[first]):
                remedy = "Give every station the same."
                yield entries[m], "abandonment_rate", f"{differs} its patience", remedy
            elif rates[m] and entries[m].leaves_service != entries[first].leaves_service:
                remedy = "Give every station the same abandons."
                yield entries[m], "abandons", f"{differs} when customers abandon", remedy


def stations_in_use(system: System) -> NDArray[np.bool_]:
    """By class, its open stations. With none, all of its stations say how patient it is."""
    allowed = system.streams.allowed
    is_open = allowed & [station.room != 0 for station in system.stations]
    return np.where(is_open.any(axis=1, keepdims=True), is_open, allowed)


def queue_patience(system: System) -> Floats:
    """By class, the abandonment rate in the shared queue."""
    rates = system.streams.abandonment_rates
    return rates[np.arange(len(rates)), stations_in_use(system).argmax(axis=1)]


def shared_tallies(
    system: System, arrival_rate: float, *, may_overload: bool = False
) -> dict[str, Floats]:
    """The tallies of `measures` at this arrival rate, for stations that can share a queue.

    If it `may_overload` and does, all are served late, and the endless queue is left uncounted.
    """
    first = system.stations[stations_in_use(system)[0].argmax()]
    time = system.targets.service_level_time
    abandonment = first.tail_abandonment_step
    in_service = abandonment * first.leaves_service
    servers = np.array([0 if s.room == 0 else s.service_places for s in system.stations])
    speeds = np.array([s.speed for s in system.stations])
    budget.spend(work.SHARED_CALL + work.SHARED_SERVER * servers.sum())
    exits = speeds + in_service
    capacity = float(servers @ exits)
    nothing = {name: np.zeros(len(servers)) for name in measures.tally_names(system)}
    nothing["discarded"] = np.zeros(1)
    if arrival_rate == 0:
        return nothing
    shares = queue_shares(servers * exits, system.streams.allowed[0])
    if abandonment == 0 and is_overloaded(arrival_rate, capacity):
        if may_overload:
            late, busy = arrival_rate * shares, servers.astype(float)
            return nothing | {"served": late, "delayed": late, "busy": busy, "present": busy}
        raise UnstableError(
            f"The shared queue grows without limit: nobody abandons, and the servers finish "
            f"{capacity:g} a unit of time, which is not above arrival_rate = {arrival_rate:g}.",
            "Add servers, or give the customers a mean_patience.",
        )
    answered, log_blocked = _loss_system(arrival_rate, servers, exits, system.streams.ranks[0])
    queue = queue_behind(arrival_rate, capacity, abandonment, time or 0.0)
    # Time with a queue, against time without one.
    with np.errstate(divide="ignore"):
        log_odds = log_blocked + queue.log_time + np.log(-np.expm1(-queue.log_time))
    queued, unqueued = expit(log_odds), expit(-log_odds)
    all_busy = queued + unqueued * math.exp(log_blocked)
    at_once = unqueued * answered
    busy = queued * servers + np.divide(at_once, exits, out=0 * exits, where=servers > 0)
    waiting = all_busy * queue.length * shares
    tallies = {
        "served": busy * speeds,
        "abandoned": abandonment * waiting + in_service * busy,
        "present": busy + waiting,
        "waiting": waiting,
        "busy": busy,
        "delayed": arrival_rate * all_busy * shares,
        "discarded": np.zeros(1),
    }
    if time is not None:
        tallies["prompt"] = at_once + queue.prompt * tallies["delayed"]
    return tallies


def is_overloaded(arrival_rate: float, capacity: float) -> bool:
    """Whether a queue that nobody abandons would grow without limit."""
    return arrival_rate >= capacity * (1 - _ROUNDING)


def queue_shares(freed: Floats, allowed: NDArray[np.bool_]) -> Floats:
    """Each station's part of the queue, from the rate at which it frees places when it is full.

    The first in the queue takes the first place that is freed, by service or by abandonment. With
    no servers at any station that is `allowed`, their parts are equal. Stations are the last axis.
    """
    freed = np.where((freed * allowed).any(axis=-1, keepdims=True), freed, 1.0) * allowed
    return freed / freed.sum(axis=-1, keepdims=True)


def _loss_system(
    arrival_rate: float, servers: Integers, exits: Floats, ranks: Integers
) -> tuple[Floats, float]:
    """If nobody could wait: each station's rate of answers, and the log of the fraction lost."""
    sizes, rates = np.bincount(ranks, servers), np.zeros(ranks.max() + 1)
    rates[ranks] = exits
    used = np.flatnonzero(sizes)
    teams = [(int(sizes[rank]), float(rates[rank])) for rank in used]
    past = np.append(0.0, log_overflows(arrival_rate, teams))
    each = np.zeros(len(sizes))
    each[used] = arrival_rate * np.exp(past[:-1]) * -np.expm1(np.diff(past)) / sizes[used]
    return servers * each[ranks], float(past[-1])


def queue_behind(arrival_rate: float, capacity: float, abandonment: float, time: float) -> Queue:
    """The queue behind servers who together free `capacity` places a unit of time."""
    if abandonment == 0:
        spare = capacity - arrival_rate
        return Queue(math.log(capacity / spare), arrival_rate / spare, -math.expm1(-spare * time))
    likeliest = max(arrival_rate - capacity, 0.0) / abandonment
    longest = likeliest + math.sqrt(2 * _NEGLIGIBLE_LOG * arrival_rate / abandonment)
    if capacity > arrival_rate:
        longest = min(longest, _NEGLIGIBLE_LOG / math.log(capacity / arrival_rate))
    if longest > _LONGEST_QUEUE:
        raise TooLargeError(
            f"The shared queue would hold over {_LONGEST_QUEUE:,} customers.",
            "Add servers, or check that the patience and the rates use one unit of time.",
        )
    places = np.arange(1.0, longest + _NEGLIGIBLE_LOG)
    logs = np.cumsum(np.log(arrival_rate / (capacity + abandonment * places)))
    largest = max(float(logs.max()), 0.0)
    weights = np.exp(logs - largest)
    log_time = float(np.logaddexp(0.0, largest + math.log(weights.sum())))
    chances = weights * math.exp(largest - log_time)
    prompt = 0.0
    if time and capacity:
        in_time = measures.chance_in_time(places, capacity, abandonment, time)
        prompt = capacity / arrival_rate * float(chances @ in_time)
    return Queue(log_time, float(chances @ places), prompt)


def log_overflows(arrival_rate: float, teams: Sequence[tuple[int, float]]) -> Floats:
    """The log of the fraction of arrivals who get past each team of (servers, rate), in order."""
    if sum(servers for servers, _ in teams[:-1]) > _MOST_SERVERS_AHEAD:
        raise TooLargeError(
            f"The shared queue has over {_MOST_SERVERS_AHEAD:,} servers ahead of its slowest team.",
            "Give teams of nearly equal speed the same speed, and they count as one.",
        )

    def poisson(points: Floats) -> Floats:
        return np.log(points / arrival_rate)

    stream: Stream = poisson
    # For each team, what it and those after it ask of the stream that reaches it.
    sizes, rates = np.array(teams, dtype=float).reshape(-1, 2)[::-1].T
    log_points = np.cumsum(np.log(sizes + 1))[::-1]
    lowest, highest = np.minimum.accumulate(rates)[::-1], np.cumsum((sizes + 1) * rates)[::-1]
    past = np.zeros(len(teams))
    for m, (servers, rate) in enumerate(teams):
        budget.tick()
        if m > 0 and log_points[m] > math.log(_MOST_DIRECT_POINTS):
            stream = _interpolated(stream, lowest[m], highest[m])
        past[m] = -_log_sum(stream(rate * np.arange(1.0, servers + 1)))
        stream = _overflow(stream, servers, rate)
    return np.cumsum(past)


def _log_sum(logs: Floats) -> Floats:
    """log D, from log g at c points a rate apart along the last axis."""
    servers = logs.shape[-1]
    taken = np.arange(1.0, servers + 1)
    ways = gammaln(servers + 1) - gammaln(taken + 1) - gammaln(servers - taken + 1)
    terms = ways + np.cumsum(logs, axis=-1)
    largest = terms.max(axis=-1)
    return np.logaddexp(0.0, largest + np.log(np.exp(terms - largest[..., None]).sum(axis=-1)))


def _overflow(stream: Stream, servers: int, rate: float) -> Stream:
    def beyond(points: Floats) -> Floats:
        flat, result = points.ravel(), np.empty(points.size)
        rows = max(_ENTRIES_AT_ONCE // servers, 1)
        for first in range(0, flat.size, rows):
            budget.tick()
            part = slice(first, first + rows)
            logs = stream(flat[part, None] + rate * np.arange(servers + 1.0))
            result[part] = logs[:, 0] + _log_sum(logs[:, 1:]) - _log_sum(logs[:, :-1])
        return result.reshape(points.shape)

    return beyond


def _interpolated(stream: Stream, lowest: float, highest: float) -> Stream:
    ends = math.log(lowest), math.log(highest)
    decay = math.asinh(2 * _SMOOTH_WITHIN / (ends[1] - ends[0]))
    degree = math.ceil(_LOG_ACCURACY / decay) + _SPARE_DEGREES
    series = Chebyshev.interpolate(lambda logs: stream(np.exp(logs)), degree, ends)
    sizes = np.abs(series.coef)
    # The sums behind each point carry rounding in proportion to the load and to their own size.
    rounding = _ACCEPTABLE_TAIL * (1 + sizes.max() + highest / lowest)
    if not sizes[-2:].max() <= rounding:
        raise SolverError(
            "The overflow between the shared queue's teams did not converge.",
            "Use simulate_days with the shared queue instead.",
        )
    return lambda points: series(np.log(points))
