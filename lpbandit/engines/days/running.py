"""Plays the days, a batch at a time, and serves the kernel's requests."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from lpbandit.engines.days import kernel
from lpbandit.engines.routing.router import UNLIMITED, Router
from lpbandit.model.measures import TABLE_TALLIES
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.lanes import Lane
from lpbandit.queues.shared import queue_patience
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers, ratio

# An event may look at every station. A pause after this many looks keeps the clock ticking.
_LOOKS_BETWEEN_TICKS = 2**22
# A rule's ranks are listed this far past the servers, or past twice a queue that outgrew them.
_RANKED_QUEUE = 64


def schedule_of(systems: Sequence[System], lengths: Floats) -> kernel.Schedule:
    """The kernel's tables for one system in each period."""
    rows = [*systems, systems[-1]]

    def by_station(value: Callable[[Station], object], dtype: type) -> np.ndarray:
        return np.array([[value(s) for s in system.stations] for system in rows], dtype=dtype)

    room = by_station(lambda s: UNLIMITED if s.room is None else s.room, np.int64)
    # A site that is closed by its capacity has no servers for the shared queue either.
    servers = by_station(lambda s: 0 if s.room == 0 else s.servers, np.int64)
    streams = [system.streams for system in rows]
    ranks = np.array([own.ranks for own in streams])
    allowed, priorities = ranks < ranks.shape[2], np.array([own.priorities for own in streams])
    is_one_line = (allowed == allowed[:, :1]).all() and (priorities == priorities[:, :1]).all()
    abandonment_rates = [
        np.column_stack([system.streams.abandonment_rates, queue_patience(system)])
        for system in rows
    ]
    tables = list(
        {s.holding_costs: None for system in systems for s in system.declared if s.holding_costs}
    )
    starts = dict(zip(tables, np.cumsum([0, *map(len, tables)]).tolist(), strict=False))
    return kernel.Schedule(
        ends=np.append(np.cumsum(lengths), np.inf),
        in_time=np.array([system.targets.service_level_time or 0.0 for system in rows]),
        servers=servers,
        room=np.column_stack([room, np.full(len(rows), UNLIMITED)]),
        service_rates=np.array([own.service_rates for own in streams]),
        abandonment_rates=np.array(abandonment_rates),
        leaves_service=by_station(lambda s: s.leaves_service, np.int64),
        ranks=ranks,
        preferred=np.argsort(ranks, kind="stable"),
        turns=np.argsort(ratio((ranks * allowed).sum(axis=1), allowed.sum(axis=1)), kind="stable"),
        priorities=priorities[:, :1].copy() if is_one_line else priorities,
        rules=np.full((len(systems), len(systems[0].streams.rates)), kernel.SHARED),
        table_starts=by_station(lambda s: starts.get(s.holding_costs or (), 0), np.int64),
        table_lengths=by_station(lambda s: len(s.holding_costs or ()), np.int64),
        table_steps=np.concatenate([[], *(np.diff(table, prepend=0.0) for table in tables)]),
    )


class _Routes:
    """The periods' lanes, each compiled once. `numbers` has the rule of each period and class."""

    def __init__(
        self, stations: int, systems: Sequence[System], policies: Sequence[Policy]
    ) -> None:
        self.router = Router(stations, lists_dicts=True)
        self._lanes: list[Lane] = []
        compiled: dict[object, list[int]] = {}
        numbers = []
        for system, policy in zip(systems, policies, strict=False):
            lanes = policy.lanes(system)
            # The quickest station depends on the period's servers.
            staffed = () if all(lane.is_plain for lane in lanes) else system.declared
            key = policy, system.streams.allowed.tobytes(), staffed
            if key not in compiled:
                places = np.array([station.service_places for station in policy.system.stations])
                rules = {lane: self._add(lane, places) for lane in dict.fromkeys(lanes)}
                compiled[key] = [rules[lane] for lane in lanes]
            numbers.append(compiled[key])
        self.numbers = np.array(numbers, dtype=np.int64)

    def rank_further(self, rule: int, head_counts: Integers) -> None:
        """Compile a rule again, with ranks well past the head counts."""
        longer = np.maximum(self.router.rules.stations["ranked_to"][rule], 2 * head_counts)
        self.numbers[self.numbers == rule] = self._add(self._lanes[rule], longer)

    def _add(self, lane: Lane, head_counts: Integers) -> int:
        self._lanes.append(lane)
        ranked_to = tuple((head_counts + _RANKED_QUEUE).tolist())
        return self.router.add(lane, lane.policy.rule(), ranked_to)


def play_days(
    schedule: kernel.Schedule,
    batches: Iterable[kernel.Customers],
    systems: Sequence[System] = (),
    policies: Sequence[Policy] | None = None,
) -> Iterator[dict[str, Floats]]:
    """For each batch of days, every tally by day, period, class and station (see `kernel`).

    `systems` and `policies` have one for each period. The shared queue needs neither.
    """
    stations = schedule.servers.shape[1]
    names = kernel.TALLIES + (TABLE_TALLIES if schedule.table_steps.size else ())
    steps = _LOOKS_BETWEEN_TICKS // stations
    routes = _Routes(stations, systems, policies or ())
    if policies is not None:
        schedule = schedule._replace(rules=routes.numbers)
    for customers in batches:
        floor = _empty_floor(schedule, customers, len(names))
        cursor, head_counts = floor.cursor[0], floor.present[:stations]
        while status := kernel.play(schedule, customers, routes.router.rules, floor, steps):
            budget.tick()
            if status == kernel.PAUSED:
                continue
            customer = cursor["customer"]
            rule = routes.numbers[cursor["period"], customers.stream[customer]]
            if status == kernel.NEEDS_ANSWER:
                routes.router.ask(rule, head_counts.tolist(), customers.lottery[customer])
                cursor["is_answered"] = 1
            else:
                routes.rank_further(rule, head_counts)
        yield {name: floor.tallies[..., k] for k, name in enumerate(names)}


def _empty_floor(
    schedule: kernel.Schedule, customers: kernel.Customers, tallies: int
) -> kernel.Floor:
    _, classes, stations = schedule.ranks.shape
    count, places, lines = len(customers.arrival), stations + 1, stations + classes
    linked = count if tallies > kernel.HELD else 0
    return kernel.Floor(
        cursor=np.zeros(1, kernel.CURSOR),
        present=np.zeros(places, dtype=np.int64),
        busy=np.zeros(stations, dtype=np.int64),
        counted_to=np.zeros(places),
        front=np.full(lines, kernel.NOBODY),
        back=np.full(lines, kernel.NOBODY),
        behind=np.empty(count, dtype=np.int64),
        waits_at=np.empty(count, dtype=np.int64),
        newest=np.full(stations, kernel.NOBODY),
        ahead=np.empty(linked, dtype=np.int64),
        paid_to=np.empty(linked),
        deadline=np.empty(count),
        # A customer has at most two events: the end of patience and the end of service.
        event_times=np.empty(2 * count),
        events=np.empty(2 * count, dtype=np.int64),
        tallies=np.zeros((*customers.stops.shape, classes, places, tallies)),
    )
