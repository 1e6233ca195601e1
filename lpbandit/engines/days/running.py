"""Plays the days, a batch at a time, and serves the kernel's requests."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lpbandit.engines.days import kernel
from lpbandit.engines.days.draws import Source
from lpbandit.engines.routing.router import UNLIMITED, Router
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# A batch has about this many customers, so that its arrays stay in the processor's cache.
_BATCH_CUSTOMERS, _BATCH_CELLS = 2**15, 2**17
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
    service_rates = by_station(lambda s: s.service_rate, np.float64)
    abandonment_rates = by_station(lambda s: s.abandonment_rate, np.float64)
    shared_rates = abandonment_rates[np.arange(len(rows)), (servers > 0).argmax(axis=1)]
    return kernel.Schedule(
        ends=np.append(np.cumsum(lengths), np.inf),
        in_time=np.array([system.targets.service_level_time or 0.0 for system in rows]),
        servers=servers,
        room=np.column_stack([room, np.full(len(rows), UNLIMITED)]),
        service_rates=service_rates,
        abandonment_rates=np.column_stack([abandonment_rates, shared_rates]),
        leaves_service=by_station(lambda s: s.abandons == "any_time", np.int64),
        fastest_first=np.argsort(-service_rates, axis=1, kind="stable"),
        rules=np.full(len(systems), kernel.SHARED),
    )


class _Routes:
    """The periods' policies, each compiled once. `numbers` has the rule of each period."""

    def __init__(self, policies: Sequence[Policy], stations: int) -> None:
        self.router, self._policies = Router(stations, lists_dicts=True), policies
        compiled = {}
        for policy in dict.fromkeys(policies):
            places = np.array([station.service_places for station in policy.system.stations])
            compiled[policy] = self._add(policy, places)
        self.numbers = np.array([compiled[policy] for policy in policies], dtype=np.int64)

    def rank_further(self, period: int, head_counts: Integers) -> None:
        """Compile this period's rule again, with ranks well past the head counts."""
        old = self.numbers[period]
        longer = np.maximum(self.router.rules.stations["ranked_to"][old], 2 * head_counts)
        self.numbers[self.numbers == old] = self._add(self._policies[period], longer)

    def _add(self, policy: Policy, head_counts: Integers) -> int:
        return self.router.add(
            policy.lanes(policy.system)[0],
            policy.rule(),
            tuple((head_counts + _RANKED_QUEUE).tolist()),
        )


def play_days(
    schedule: kernel.Schedule, source: Source, policies: Sequence[Policy] | None
) -> Iterator[dict[str, Floats]]:
    """For each batch of days, every tally by day, period and station (see `kernel`).

    `policies` has one for each period, or is `None` for the shared queue.
    """
    periods, stations = len(source.lengths), schedule.servers.shape[1]
    cells = periods * (stations + 1)
    most_days = min(_BATCH_CUSTOMERS / max(source.expected.sum(), 1), _BATCH_CELLS / cells)
    batch, steps = max(int(most_days), 1), _LOOKS_BETWEEN_TICKS // stations
    routes = _Routes(policies or (), stations)
    if policies is not None:
        schedule = schedule._replace(rules=routes.numbers)
    for first in range(0, source.days, batch):
        budget.tick(f"day {first + 1:,} of {source.days:,}")
        customers = source.customers(first, min(first + batch, source.days))
        floor = _empty_floor(customers, stations)
        cursor, head_counts = floor.cursor[0], floor.present[:stations]
        while status := kernel.play(schedule, customers, routes.router.rules, floor, steps):
            budget.tick()
            if status == kernel.NEEDS_ANSWER:
                rule, draw = routes.numbers[cursor["period"]], customers.lottery[cursor["customer"]]
                routes.router.ask(rule, head_counts.tolist(), draw)
                cursor["is_answered"] = 1
            elif status == kernel.NEEDS_RANKS:
                routes.rank_further(cursor["period"], head_counts)
        yield {name: floor.tallies[..., k] for k, name in enumerate(kernel.TALLIES)}


def _empty_floor(customers: kernel.Customers, stations: int) -> kernel.Floor:
    count, places = len(customers.arrival), stations + 1
    return kernel.Floor(
        cursor=np.zeros(1, kernel.CURSOR),
        present=np.zeros(places, dtype=np.int64),
        busy=np.zeros(stations, dtype=np.int64),
        counted_to=np.zeros(places),
        front=np.full(places, kernel.NOBODY),
        back=np.full(places, kernel.NOBODY),
        behind=np.empty(count, dtype=np.int64),
        waits_at=np.empty(count, dtype=np.int64),
        deadline=np.empty(count),
        # A customer has at most two events: the end of patience and the end of service.
        event_times=np.empty(2 * count),
        events=np.empty(2 * count, dtype=np.int64),
        tallies=np.zeros((*customers.stops.shape, places, len(kernel.TALLIES))),
    )
