"""One first-come queue before all the stations, where the fastest free server answers.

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
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import expit, gammaln

from lpbandit.errors import ModelError, SolverError, TooLargeError, UnstableError
from lpbandit.model import measures
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats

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


class Queue(NamedTuple):
    """The queue while every server is busy.

    `log_time` is the time spent so, against that with every server busy and nobody waiting.
    `length` is the mean number waiting, and `prompt` the fraction of arrivals who start in time.
    """

    log_time: float
    length: float
    prompt: float


def why_not_shared(system: System) -> ModelError | None:
    """`None` if the stations can share a queue, or else the error that says why they cannot."""
    if not system.streams.are_alike:
        return ModelError(
            "the classes differ in their money or their stations, so they cannot share a queue.",
            "Use a routing policy, such as 'shortest_expected_delay'.",
            key="classes",
        )
    stations = _in_use(system)
    first = stations[0]
    for station in (*stations, *(s for s in system.declared if s.holding_costs)):
        if station.holding_costs is not None:
            key, fault = "holding_costs", "has holding_costs, which need a head count of its own"
            remedy = "Give it a holding_cost instead, or use a routing policy."
        elif station.service_rates is not None:
            key, fault = "service_rates", "has a table of rates"
            remedy = "Give it servers and a service_rate."
        elif station.capacity:
            key, fault = "capacity", f"has capacity = {station.capacity}"
            remedy = "Remove it, since a shared queue turns nobody away."
        elif not math.isclose(station.tail_abandonment_step, first.tail_abandonment_step):
            key, fault = "abandonment_rate", f"differs from {first.name!r} in its patience"
            remedy = "Give every station the same."
        elif station.abandonment_rate and station.abandons != first.abandons:
            key, fault = "abandons", f"differs from {first.name!r} in when customers abandon"
            remedy = "Give every station the same abandons."
        else:
            continue
        reason = f"station {station.name!r} {fault}, so it cannot share a queue."
        return ModelError(reason, remedy, station=station.name, key=key)
    return None


def _in_use(system: System) -> Sequence[Station]:
    """The open stations. With none, all of them say how patient the customers are."""
    return [station for station in system.declared if station.room != 0] or system.declared


def shared_tallies(system: System, arrival_rate: float) -> dict[str, Floats]:
    """The tallies of `measures` at this arrival rate, for stations that can share a queue."""
    first, time = _in_use(system)[0], system.targets.service_level_time
    abandonment = first.tail_abandonment_step
    in_service = abandonment if first.abandons == "any_time" else 0.0
    servers = np.array([0 if s.room == 0 else s.service_places for s in system.stations])
    speeds = np.array([s.service_rate or 0.0 for s in system.stations])
    budget.spend(work.SHARED_CALL + work.SHARED_SERVER * servers.sum())
    exits = speeds + in_service
    capacity = float(servers @ exits)
    if arrival_rate == 0:
        names = measures.tally_names(system)
        return {name: np.zeros(len(servers)) for name in names} | {"discarded": np.zeros(1)}
    if abandonment == 0 and arrival_rate >= capacity:
        raise UnstableError(
            f"The shared queue grows without limit: nobody abandons, and the servers finish "
            f"{capacity:g} a unit of time, which is not above arrival_rate = {arrival_rate:g}.",
            "Add servers, or give the customers a mean_patience.",
        )
    answered, log_blocked = _loss_system(arrival_rate, servers, exits)
    queue = queue_behind(arrival_rate, capacity, abandonment, time or 0.0)
    # Time with a queue, against time without one.
    with np.errstate(divide="ignore"):
        log_odds = log_blocked + queue.log_time + np.log(-np.expm1(-queue.log_time))
    queued, unqueued = expit(log_odds), expit(-log_odds)
    all_busy = queued + unqueued * math.exp(log_blocked)
    shares = queue_shares(servers * exits)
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


def queue_shares(freed: Floats) -> Floats:
    """Each station's part of the queue, from the rate at which it frees places when it is full.

    The first in the queue takes the first place that is freed, by service or by abandonment. With
    no servers anywhere, the parts are equal.
    """
    return freed / freed.sum() if freed.any() else np.full(len(freed), 1 / len(freed))


def _loss_system(arrival_rate: float, servers: Any, exits: Floats) -> tuple[Floats, float]:
    """If nobody could wait: each station's rate of answers, and the log of the fraction lost."""
    stations = list(zip(servers.tolist(), exits.tolist(), strict=True))
    sizes: Counter[float] = Counter()
    for count, rate in stations:
        sizes[rate] += count
    teams = [(sizes[rate], rate) for rate in sorted(+sizes, reverse=True)]
    past = np.append(0.0, log_overflows(arrival_rate, teams))
    answers = arrival_rate * np.exp(past[:-1]) * -np.expm1(np.diff(past))
    each = {rate: answer / count for (count, rate), answer in zip(teams, answers, strict=True)}
    return np.array([count * each.get(rate, 0.0) for count, rate in stations]), float(past[-1])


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
