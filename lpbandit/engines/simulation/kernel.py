"""The compiled event loop, for one or more copies of a system that differ in their policy.

All copies see the same arrivals, of the same classes. A station fires at the largest of the copies'
departure rates, and each copy loses a customer with the chance that makes its own rate right. So
copies in the same state move together, and one copy alone wastes no events. The clock moves by the
mean time to the next event, which leaves long-run averages as they are and takes out some noise.

A binary tree sums the stations' rates, so an event costs O(log M). Copy c follows rule c, and
one more for each further lane of its policy.

With several streams, a customer's expected tallies are booked on joining, as in `model.measures`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpbandit.engines.compiling import Records, compiler, helper, record_type
from lpbandit.engines.routing import kernel as routing
from lpbandit.engines.routing.kernel import NO_STATION, Rules
from lpbandit.support.arrays import Floats, Integers

# Why `advance` returned.
DONE, OUT_OF_NUMBERS, OUT_OF_ROWS, ASKING = range(4)
# Seven tallies and one more number fill a cache line: in `rates` the departure rate, and in
# `totals` when they were last added to. Any further tallies come after it.
TALLY_COUNT = DEPARTURE = ADDED_AT = 7

RUN = record_type(
    time=float,
    next_number=int,
    arrivals_left=int,
    must_ask=int,  # whether some rule is Python code
    is_answered=int,  # whether Python has decided on the next arrival
    stream=int,  # of that arrival
    draw=float,  # the uniform with which it may randomise
)
# `room` is the head count at which the station is full, or −1 if that is past its last row.
STATION = record_type(first_row=int, last_listed=int, room=int)
COPY = record_type(
    joined=int,  # the station that the latest arrival joined
    departure_rate=float,  # of all its stations
    drift=float,  # the integral of the pooled values' drift
    drift_added_at=float,
)
LANE = record_type(rule=int, discards=int)
NO_RULE = -1


class Control(NamedTuple):
    """By total head count, where the last entry stands for all larger totals."""

    worths: Floats  # what one more customer adds to the pooled values
    hopes: Floats  # [total, stream]: what an arrival is expected to bring
    hope_rates: Floats  # what all arrivals are expected to bring in a unit of time


class Queues(NamedTuple):
    """The state, apart from the head counts, which the rules hold."""

    run: Records  # one record
    stations: Records
    copies: Records
    lanes: Records  # [copy, stream]
    rates: Floats  # [row]: the tallies, at every head count of every station
    totals: Floats  # [copy, station]: the tallies' integrals
    rate_tree: Floats
    control: Control


class Extras(NamedTuple):
    """What one stream without tables does not need, if all its lanes are plain.

    It then passes `None`, for which numba compiles a loop without these branches, a fifth faster.
    """

    edges: Floats  # the streams' cumulative arrival rates, from 0
    next_rules: Integers  # [rule]: another rule of the same copy, or `NO_RULE`
    booked: Floats  # [copy, stream, station]: what those who joined can expect to add to `totals`


@compiler(calls=[routing])
def set_head_counts(rules: Rules, head_counts: Integers) -> None:
    """Bring rules that were compiled afresh to these head counts, a row for each."""
    for rule in range(head_counts.shape[0]):
        for station in range(head_counts.shape[1]):
            routing.set_head_count(rules, rule, station, head_counts[rule, station])


@compiler(calls=[routing])
def advance(
    arrival_rate: float, numbers: Floats, queues: Queues, rules: Rules, extras: Extras | None
) -> int:
    """Play events, one for each uniform in `numbers`, until something needs Python."""
    run, rates, totals = queues.run[0], queues.rates, queues.totals
    rate_tree, (worths, hopes, hope_rates) = queues.rate_tree, queues.control
    (copies, stations, columns), streams = totals.shape, hopes.shape[1]
    leaves, last_worth = len(rate_tree) // 2, len(worths) - 1
    now, used, left, must_ask = run.time, run.next_number, run.arrivals_left, run.must_ask
    status = DONE
    while left > 0 and status == DONE:
        if used == len(numbers):
            status = OUT_OF_NUMBERS
            break
        total = arrival_rate + rate_tree[1]
        point = numbers[used] * total
        arriving = point < arrival_rate
        station, stream, draw = 0, 0, 0.0
        if arriving:
            if extras is not None:
                stream, draw = _stream_at(extras.edges, point)
            if must_ask:
                if not run.is_answered:
                    run.stream, run.draw = stream, point / arrival_rate if extras is None else draw
                    status = ASKING
                    break
                run.is_answered = 0
            left -= 1
        else:
            point -= arrival_rate
            node = 1
            while node < leaves:
                below = rate_tree[2 * node]
                right = point >= below
                point -= below * right
                node = 2 * node + right
            station = min(node - leaves, stations - 1)
        used += 1
        now += 1 / total

        for copy in range(copies):
            own, present = queues.copies[copy], rules.plans[copy].total
            # An unsigned index is spared the test for counting from the end.
            level = np.uint64(min(present, last_worth))
            if arriving:
                lane = queues.lanes[copy, stream]
                if extras is None:
                    station = routing.own_choice(rules, copy, point / arrival_rate)
                else:
                    station = routing.decide(rules, lane.rule, draw)
                if station == NO_STATION or (
                    rules.stations[copy, station].head_count == queues.stations[station].room
                ):
                    lane.discards += 1
                    own.joined = NO_STATION
                    own.drift -= hopes[level, stream]
                    continue
                own.joined = station
                own.drift += worths[level] - hopes[level, stream]
                site, before = queues.stations[station], rules.stations[copy, station].head_count
                after = before + 1
                if after == site.last_listed and after != site.room:
                    status = OUT_OF_ROWS
                if extras is not None and streams > 1:
                    row = site.first_row + after
                    stay = 1 / rates[row, DEPARTURE]
                    for tally in range(columns):
                        extras.booked[copy, stream, station, tally] += stay * rates[row, tally]
            else:
                site, before = queues.stations[station], rules.stations[copy, station].head_count
                if point >= rates[site.first_row + before, DEPARTURE]:
                    continue
                after = before - 1
            old, new = np.uint64(site.first_row + before), np.uint64(site.first_row + after)

            # The drift counts on the hopes. Each arrival corrects it, above.
            leaving = own.departure_rate * worths[min(max(present - 1, 0), last_worth)]
            own.drift += (now - own.drift_added_at) * (hope_rates[level] - leaving)
            own.drift_added_at = now
            own.departure_rate += rates[new, DEPARTURE] - rates[old, DEPARTURE]

            stay = now - totals[copy, station, ADDED_AT]
            for tally in range(TALLY_COUNT):
                totals[copy, station, tally] += stay * rates[old, tally]
            totals[copy, station, ADDED_AT] = now
            if extras is None:
                routing.set_head_count(rules, copy, station, after)
            else:
                for tally in range(ADDED_AT + 1, columns):
                    totals[copy, station, tally] += stay * rates[old, tally]
                rule = copy
                while rule != NO_RULE:
                    routing.set_head_count(rules, rule, station, after)
                    rule = extras.next_rules[rule]

            rate = rates[new, DEPARTURE]
            for other in range(copies):
                if other != copy:
                    row = site.first_row + rules.stations[other, station].head_count
                    rate = max(rate, rates[row, DEPARTURE])
            node = leaves + station
            rate_tree[node] = rate
            while node > 1:
                rate += rate_tree[node ^ 1]
                node >>= 1
                rate_tree[node] = rate

    run.time, run.next_number, run.arrivals_left = now, used, left
    return status


@helper
def _stream_at(edges: Floats, point: float) -> tuple[int, float]:
    """The stream in whose stretch the point lies, and how far along it, which is uniform."""
    stream = 0
    for later in range(1, len(edges) - 1):
        stream += point >= edges[later]
    return stream, (point - edges[stream]) / (edges[stream + 1] - edges[stream])
