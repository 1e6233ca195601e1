"""The compiled event loop: customers arrive, queue, are served or abandon, and periods change.

It draws no random numbers. Each customer brings an amount of work and of patience, both of mean 1,
which are used up at its class's rates in whichever period it is. So with exponential amounts
the day is exactly the Markov model with changing rates.

With M stations and P periods, column M stands for the shared queue, or for no station at all,
and row P for the time after the last period, whose servers and rates stay in force.

The shared queue has a *line* for each class, or one for all if no server tells them apart. A
*probe* is a customer who meets the fate of any other but holds no server, so it delays nobody.

Of `holding_costs`, a customer pays the step of the place that it holds among those present, in
the order of their arrival.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.compiling import Records, compiler, helper, record_type
from lpbandit.engines.routing import kernel as routing
from lpbandit.engines.routing.kernel import NO_STATION, Rules
from lpbandit.support.arrays import Floats, Integers

# What is added up for each day, period of arrival, class and station. ON_DUTY is the time that
# scheduled servers spend serving. It and PAST_TABLE belong to the period in which they pass, and
# are kept with the first class.
TALLIES = (
    *("served", "abandoned", "discarded", "prompt", "delayed", "waiting", "busy", "on_duty"),
    *("stranded", "misrouted"),
)
SERVED, ABANDONED, DISCARDED, PROMPT, DELAYED, WAITING, BUSY, ON_DUTY, STRANDED, MISROUTED = range(
    len(TALLIES)
)
# Only a day with `holding_costs` has these, which are `measures.TABLE_TALLIES`.
HELD, PAST_TABLE = len(TALLIES), len(TALLIES) + 1
# Why `play` returned.
FINISHED, PAUSED, NEEDS_ANSWER, NEEDS_RANKS = range(4)
NOBODY = -1
_PLACES = 2**20  # more than a system may have stations
# In place of a rule's number.
SHARED = -1
CURSOR = record_type(
    day=int,
    period=int,
    customer=int,  # the next to arrive
    events=int,  # how many the heap holds
    is_answered=int,  # whether Python has decided on that customer
)


class Schedule(NamedTuple):
    """By period, and then by station. Rates, `ranks` and `preferred` have the class in between."""

    ends: Floats
    in_time: Floats
    servers: Integers
    room: Integers
    service_rates: Floats
    abandonment_rates: Floats
    leaves_service: Integers
    ranks: Integers  # as `Streams.ranks`
    preferred: Integers  # the stations in order of rank
    turns: Integers  # the order in which stations take from the queue when a period starts
    priorities: Floats  # by period and line
    rules: Integers  # by period and class
    table_starts: Integers  # in `table_steps`
    table_lengths: Integers  # 0 without a table
    table_steps: Floats  # the steps of all `holding_costs`, end to end


class Customers(NamedTuple):
    """Some days' customers in order. `stops[day, period]` is one past that period's last."""

    stops: Integers
    arrival: Floats
    period: Integers
    stream: Integers
    work: Floats
    patience: Floats
    lottery: Floats
    is_probe: NDArray[np.bool_]


class Floor(NamedTuple):
    """Where a run stands. Queues are linked lists, and future events a binary heap.

    An event is a customer whose patience ends, or −1 − (c·`_PLACES` + m) for the end of customer
    c's service at station m. With `holding_costs`, all at a station are linked from its `newest`.
    """

    cursor: Records  # one record
    present: Integers
    busy: Integers
    counted_to: Floats
    front: Integers
    back: Integers
    behind: Integers
    waits_at: Integers
    newest: Integers
    ahead: Integers
    paid_to: Floats
    deadline: Floats
    event_times: Floats
    events: Integers
    tallies: Floats


@compiler(calls=[routing])
def play(schedule: Schedule, customers: Customers, rules: Rules, floor: Floor, steps: int) -> int:
    """Play at most `steps` events from where the run stands, and say why it stopped."""
    cursor, busy = floor.cursor[0], floor.busy
    days, periods = customers.stops.shape
    stations, has_tables = len(busy), len(schedule.table_steps) > 0
    is_shared, has_lines = schedule.rules[0, 0] == SHARED, schedule.priorities.shape[1] > 1
    for _ in range(steps):
        day, period, customer = cursor.day, cursor.period, cursor.customer
        if day == days:
            return FINISHED
        arrives = period < periods and customer < customers.stops[day, period]
        now = customers.arrival[customer] if arrives else schedule.ends[period]
        joined = NOBODY
        if cursor.events > 0 and floor.event_times[0] <= now:
            now, event = floor.event_times[0], floor.events[0]
            _pop(floor)
            if event >= 0:
                if floor.waits_at[event] != NO_STATION:
                    _give_up(schedule, customers, floor, event, now)
                continue
            place = (-1 - event) % _PLACES
            _count_duty(schedule, floor, place, now)
            if has_tables:
                _vacate(schedule, customers, floor, (-1 - event) // _PLACES, place, now)
            busy[place] -= 1
            floor.present[place] -= 1
        elif arrives:
            stream = customers.stream[customer]
            rule, place = schedule.rules[period, stream], stations
            if rule != SHARED:
                if not _show_head_counts(rules, rule, floor):
                    return NEEDS_RANKS
                if routing.must_ask(rules, rule) and not cursor.is_answered:
                    return NEEDS_ANSWER
                place = routing.decide(rules, rule, customers.lottery[customer])
            cursor.customer += 1
            cursor.is_answered = 0
            if place == NO_STATION or floor.present[place] >= schedule.room[period, place]:
                refused = floor.tallies[_cell(customers, floor, customer, stations)]
                refused[DISCARDED] += 1
                if place != NO_STATION and schedule.room[period, place] == 0:
                    refused[MISROUTED] += 1
                continue
            joined, patience = customer, customers.patience[customer]
            floor.deadline[joined] = _used_up(
                schedule.abandonment_rates, schedule.ends, period, stream, place, now, patience
            )
            if has_tables:
                _count_duty(schedule, floor, place, now)
                floor.ahead[joined], floor.paid_to[joined] = floor.newest[place], now
                floor.newest[place] = joined
            _join(floor, joined, place, place + stream if is_shared and has_lines else place)
            if place == stations:
                place = _first_free(schedule, floor, period, stream, customers.lottery[joined])
        elif period < periods:
            for station in range(stations):
                _count_duty(schedule, floor, station, now)
            period += 1
            cursor.period, place = period, stations
        else:
            _close_day(schedule, customers, floor)
            continue

        # One station's free servers now take waiting customers; or all do, in turn.
        for turn in range(stations if place == stations else 1):
            station = schedule.turns[period, turn] if place == stations else place
            while busy[station] < schedule.servers[period, station]:
                if is_shared:
                    first = _most_urgent(schedule, floor, period, station)
                else:
                    first = _first_waiting(floor, station)
                if first == NOBODY:
                    break
                _serve(schedule, customers, floor, first, station, now)
        still_waits = joined != NOBODY and floor.waits_at[joined] != NO_STATION
        if still_waits and floor.deadline[joined] < np.inf:
            _push(floor, floor.deadline[joined], joined)
    return PAUSED


@helper
def _used_up(
    rates: Floats, ends: Floats, period: int, stream: int, place: int, now: float, amount: float
) -> float:
    """When `amount` runs out, at the rates of this period and the later ones."""
    while period < len(ends) - 1:
        possible = rates[period, stream, place] * (ends[period] - now)
        if amount < possible:
            break
        amount, now, period = amount - possible, ends[period], period + 1
    rate = rates[period, stream, place]
    return now + amount / rate if rate > 0 else np.inf


@helper
def _first_free(schedule: Schedule, floor: Floor, period: int, stream: int, lottery: float) -> int:
    """The station of the best-ranked free server, drawn from among equals; any if none is free."""
    order, servers = schedule.preferred[period, stream], schedule.servers[period]
    free, worst_rank = 0, len(order) - 1
    for station in order:
        if schedule.ranks[period, stream, station] > worst_rank:
            break
        if floor.busy[station] < servers[station]:
            free += servers[station] - floor.busy[station]
            worst_rank = schedule.ranks[period, stream, station]
    drawn = int(lottery * free)
    for station in order:
        drawn -= max(servers[station] - floor.busy[station], 0)
        if drawn < 0:
            return station
    return 0


@helper
def _most_urgent(schedule: Schedule, floor: Floor, period: int, station: int) -> int:
    """Of those whom the station may serve, the highest priority, and then the first to arrive."""
    stations, chosen, highest = len(floor.busy), NOBODY, -np.inf
    for line in range(schedule.priorities.shape[1]):
        first = _first_waiting(floor, stations + line)
        if first != NOBODY and schedule.ranks[period, line, station] < stations:
            priority = schedule.priorities[period, line]
            if priority > highest or (priority == highest and first < chosen):
                chosen, highest = first, priority
    return chosen


@helper
def _join(floor: Floor, customer: int, place: int, line: int) -> None:
    floor.present[place] += 1
    floor.waits_at[customer], floor.behind[customer] = place, NOBODY
    if floor.front[line] == NOBODY:
        floor.front[line] = customer
    else:
        floor.behind[floor.back[line]] = customer
    floor.back[line] = customer


@helper
def _first_waiting(floor: Floor, line: int) -> int:
    """Those who have left the queue stay linked in it until they reach its front."""
    first = floor.front[line]
    while first != NOBODY and floor.waits_at[first] == NO_STATION:
        first = floor.behind[first]
    floor.front[line] = first
    return first


@helper
def _cell(customers: Customers, floor: Floor, customer: int, place: int) -> tuple[int, ...]:
    """Where this customer's tallies go."""
    return floor.cursor[0].day, customers.period[customer], customers.stream[customer], place


@helper
def _vacate(
    schedule: Schedule, customers: Customers, floor: Floor, leaver: int, station: int, now: float
) -> None:
    """Before the head count falls: the leaver, and all who move up, pay for their places so far."""
    customer, later, position = floor.newest[station], NOBODY, floor.present[station]
    is_closed, closing_time = schedule.servers[-1, station] == 0, schedule.ends[-2]
    while True:
        length = schedule.table_lengths[customers.period[customer], station]
        if length:
            first = schedule.table_starts[customers.period[customer], station]
            step = schedule.table_steps[first + min(position, length) - 1]
            never_leaves = (
                floor.waits_at[customer] != NO_STATION and floor.deadline[customer] == np.inf
            )
            until = min(now, closing_time) if is_closed and never_leaves else now
            own = floor.tallies[_cell(customers, floor, customer, station)]
            own[HELD] += step * (until - floor.paid_to[customer])
            floor.paid_to[customer] = until
        if customer == leaver:
            break
        customer, later, position = floor.ahead[customer], customer, position - 1
    if later == NOBODY:
        floor.newest[station] = floor.ahead[leaver]
    else:
        floor.ahead[later] = floor.ahead[leaver]


@helper
def _stop_waiting(customers: Customers, floor: Floor, customer: int, now: float) -> float:
    """Take a customer out of the queue, and return the wait."""
    place, wait = floor.waits_at[customer], now - customers.arrival[customer]
    floor.waits_at[customer] = NO_STATION
    floor.present[place] -= 1
    floor.tallies[_cell(customers, floor, customer, place)][WAITING] += wait
    return wait


@helper
def _give_up(
    schedule: Schedule, customers: Customers, floor: Floor, customer: int, now: float
) -> None:
    place = floor.waits_at[customer]
    if len(schedule.table_steps):
        _count_duty(schedule, floor, place, now)
        _vacate(schedule, customers, floor, customer, place, now)
    own = floor.tallies[_cell(customers, floor, customer, place)]
    own[ABANDONED] += 1
    own[DELAYED] += 1
    _stop_waiting(customers, floor, customer, now)


@helper
def _serve(
    schedule: Schedule, customers: Customers, floor: Floor, customer: int, station: int, now: float
) -> None:
    period, came_in = floor.cursor[0].period, customers.period[customer]
    _count_duty(schedule, floor, station, now)
    wait = _stop_waiting(customers, floor, customer, now)
    work, stream, outcome = customers.work[customer], customers.stream[customer], SERVED
    end = _used_up(schedule.service_rates, schedule.ends, period, stream, station, now, work)
    if schedule.leaves_service[period, station] and floor.deadline[customer] < end:
        end, outcome = floor.deadline[customer], ABANDONED
    own = floor.tallies[_cell(customers, floor, customer, station)]
    own[outcome] += 1
    own[BUSY] += end - now
    own[DELAYED] += wait > 0
    own[PROMPT] += wait <= schedule.in_time[came_in]
    if not customers.is_probe[customer]:
        floor.busy[station] += 1
        floor.present[station] += 1
        _push(floor, end, -1 - (customer * _PLACES + station))


@helper
def _count_duty(schedule: Schedule, floor: Floor, station: int, now: float) -> None:
    """Bring ON_DUTY and PAST_TABLE up to date, before anything that they depend on changes."""
    day, period = floor.cursor[0].day, floor.cursor[0].period
    if period < len(schedule.ends) - 1:
        working = min(floor.busy[station], schedule.servers[period, station])
        own, time = floor.tallies[day, period, 0, station], now - floor.counted_to[station]
        own[ON_DUTY] += working * time
        if len(own) > PAST_TABLE:
            length = schedule.table_lengths[period, station]
            own[PAST_TABLE] += time * (0 < length < floor.present[station])
        floor.counted_to[station] = now


@helper
def _close_day(schedule: Schedule, customers: Customers, floor: Floor) -> None:
    """No event is left, so anyone still waiting would wait for ever: they left at closing time."""
    for line in range(len(floor.front)):
        first = _first_waiting(floor, line)
        while first != NOBODY:
            floor.tallies[_cell(customers, floor, first, floor.waits_at[first])][STRANDED] += 1
            _give_up(schedule, customers, floor, first, schedule.ends[-2])
            first = _first_waiting(floor, line)
    for place in range(len(floor.counted_to)):
        floor.counted_to[place] = 0.0
    floor.cursor[0].day += 1
    floor.cursor[0].period = 0


@helper
def _show_head_counts(rules: Rules, rule: int, floor: Floor) -> bool:
    """Tell a rule what has changed since it last decided. False if its ranks stop too short."""
    for station in range(len(floor.busy)):
        known, present = rules.stations[rule, station], floor.present[station]
        if present != known.head_count:
            if present > known.ranked_to:
                return False
            routing.set_head_count(rules, rule, station, present)
    return True


@helper
def _push(floor: Floor, time: float, event: int) -> None:
    times, events, hole = floor.event_times, floor.events, floor.cursor[0].events
    floor.cursor[0].events += 1
    while hole > 0 and times[(hole - 1) >> 1] > time:
        parent = (hole - 1) >> 1
        times[hole], events[hole], hole = times[parent], events[parent], parent
    times[hole], events[hole] = time, event


@helper
def _pop(floor: Floor) -> None:
    times, events, last = floor.event_times, floor.events, floor.cursor[0].events - 1
    floor.cursor[0].events = last
    hole, child = 0, 1
    while child < last:
        child += times[child + 1] < times[child]
        if times[child] >= times[last]:
            break
        times[hole], events[hole] = times[child], events[child]
        hole, child = child, 2 * child + 1
    times[hole], events[hole] = times[last], events[last]
