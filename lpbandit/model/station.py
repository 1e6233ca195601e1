"""One station: its rates, rewards and limits, checked once."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.support import checks
from lpbandit.support.states import Floats

ABANDONMENT_RULES = ("any_time", "while_waiting")
MOST_SERVERS = 1_000_000
MOST_STATIONS = 100_000
RATE_OF_MEAN = {"mean_service_time": "service_rate", "mean_patience": "abandonment_rate"}


@dataclass(frozen=True, kw_only=True, repr=False)
class Station:
    """A group of servers with a queue. The arguments are the model file's station keys.

    Give either `service_rate` (μ, per server) with `servers` (s), `abandonment_rate` (θ, per
    customer) and `abandons`, or the station totals `service_rates` and `abandonment_rates` at
    head counts 1, 2, .... `reward` is R and `abandonment_penalty` is C.
    """

    name: str | None = None
    servers: int | None = None
    service_rate: float | None = None
    abandonment_rate: float | None = None
    abandons: str | None = None
    service_rates: Sequence[float] | None = None
    abandonment_rates: Sequence[float] | None = None
    reward: float
    abandonment_penalty: float = 0.0
    holding_cost: float = 0.0
    capacity: int | None = None
    count: int = 1

    def __post_init__(self) -> None:
        if self.name is not None and not _is_name(self.name):
            raise ModelError(
                f'name = {checks.shown(self.name)} is not a name. Write text, such as "north".'
            )
        tabulated = self.service_rates is not None or self.abandonment_rates is not None
        clean = self._clean_tables() if tabulated else self._clean_servers()
        for key in ("reward", "abandonment_penalty", "holding_cost"):
            clean[key] = checks.number(key, getattr(self, key))
        clean["name"] = self.name and self.name.strip()
        clean["count"] = checks.whole("count", self.count, most=MOST_STATIONS)
        if self.capacity is not None:
            clean["capacity"] = checks.whole("capacity", self.capacity, most=10**15)
        for key, value in clean.items():
            object.__setattr__(self, key, value)

    def _clean_servers(self) -> dict[str, Any]:
        if self.service_rate is None:
            raise ModelError("service_rate is missing. Give it, or mean_service_time.")
        servers = 1 if self.servers is None else self.servers
        abandonment = 0.0 if self.abandonment_rate is None else self.abandonment_rate
        clean = {
            "servers": checks.whole("servers", servers, least=0, most=MOST_SERVERS),
            "service_rate": checks.number("service_rate", self.service_rate, positive=True),
            "abandonment_rate": checks.number("abandonment_rate", abandonment),
        }
        if self.abandons is not None:
            checks.choice("abandons", self.abandons, ABANDONMENT_RULES)
        elif abandonment > 0:
            raise ModelError(
                f"abandons is missing, though abandonment_rate = {abandonment}. Use "
                "'while_waiting', or 'any_time' if customers also leave during service."
            )
        return clean

    def _clean_tables(self) -> dict[str, Any]:
        for key in ("servers", "service_rate", "abandonment_rate", "abandons"):
            if getattr(self, key) is not None:
                raise ModelError(
                    f"{key} = {checks.shown(getattr(self, key))} cannot go with service_rates "
                    "or abandonment_rates, which are station totals. Remove one or the other."
                )
        if self.service_rates is None:
            raise ModelError("service_rates is missing. It must go with abandonment_rates.")
        service = _rate_table("service_rates", self.service_rates)
        given = (0.0,) if self.abandonment_rates is None else self.abandonment_rates
        abandonment = _rate_table("abandonment_rates", given)
        if service[0] + abandonment[0] == 0:
            raise ModelError(
                "service_rates and abandonment_rates both start at 0, so a lone customer would "
                "never leave. Make one of them start above 0."
            )
        return {"service_rates": service, "abandonment_rates": abandonment}

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> Station:
        """From a model file's keys, which may give mean times in place of the rates."""
        if not isinstance(entry, Mapping):
            raise ModelError(
                f"{checks.shown(entry)} is not a station. Give a table of keys, such as "
                "service_rate and reward."
            )
        for key in entry.keys() & {"arrival_rate", "discard_penalty"}:
            raise ModelError(
                f"{key} belongs to the whole system. Move it above the first [[stations]]."
            )
        checks.known_keys(entry, STATION_KEYS)
        given = {key: value for key, value in entry.items() if value is not None}
        for mean, rate in RATE_OF_MEAN.items():
            if mean in given and rate in given:
                raise ModelError(f"{mean} and {rate} say the same thing. Keep one of them.")
            if mean in given:
                given[rate] = 1 / checks.number(mean, given.pop(mean), positive=True)
        # A null where a number belongs is more often a lost NaN than a wish for the default.
        for key in entry:
            if entry[key] is None and key not in ("name", "capacity", "abandons"):
                raise ModelError(f"{key} has no value. Give one, or leave the key out.")
        if "reward" not in given:
            raise ModelError("reward is missing. Give what one completed service earns.")
        return cls(**given)

    def to_dict(self) -> dict[str, Any]:
        """The model file's keys."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in values.items()
            if value is not None
        }

    def __repr__(self) -> str:
        return f"Station({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"

    @property
    def service_places(self) -> int:
        """How many are served at once: for a table, the head count where service peaks."""
        if self.service_rates is None:
            return self.servers or 1
        return self.service_rates.index(self.service_rates[-1]) + 1

    @property
    def tail_start(self) -> int:
        """From this head count on, service is constant and abandonment grows evenly."""
        return max(self.service_places, len(self.abandonment_rates or ()))

    @property
    def top_service(self) -> float:
        """The station's total service rate in the tail."""
        if self.service_rates is None:
            return self.service_places * (self.service_rate or 0.0)
        return self.service_rates[-1]

    @property
    def tail_abandonment_step(self) -> float:
        """What each further customer in the tail adds to the abandonment rate."""
        if self.abandonment_rates is None:
            return self.abandonment_rate or 0.0
        before, last = (0.0, *self.abandonment_rates)[-2:]
        return last - before

    @property
    def top_departure(self) -> float:
        """The limit of μ_n + θ_n."""
        if self.tail_abandonment_step > 0:
            return float("inf")
        return self.top_service + (self.abandonment_rates or (0.0,))[-1]

    @property
    def room(self) -> int | None:
        """The most customers it can hold: its capacity, 0 if it has no servers, or `None`."""
        return 0 if self.servers == 0 else self.capacity

    def within_capacity(self, head_count: int) -> int:
        """The head count, or the station's `room` if that is smaller."""
        return head_count if self.room is None else min(head_count, self.room)

    @property
    def kind(self) -> tuple[Any, ...]:
        """Equal for stations that differ only in their name and count."""
        ignored = ("name", "count")
        return tuple(getattr(self, f.name) for f in fields(self) if f.name not in ignored)

    def service(self, up_to: int) -> Floats:
        """μ_n for n = 0 to `up_to`."""
        busy = np.minimum(np.arange(up_to + 1), self.service_places)
        if self.service_rates is None:
            return busy * (self.service_rate or 0.0)
        return np.array([0.0, *self.service_rates])[busy]

    def abandonment(self, up_to: int) -> Floats:
        """θ_n for n = 0 to `up_to`."""
        counts = np.arange(up_to + 1)
        if self.abandonment_rates is None:
            safe = self.service_places if self.abandons == "while_waiting" else 0
            return np.maximum(counts - safe, 0) * self.tail_abandonment_step
        listed = np.minimum(counts, len(self.abandonment_rates))
        table = np.array([0.0, *self.abandonment_rates])
        return table[listed] + (counts - listed) * self.tail_abandonment_step

    def departure(self, up_to: int) -> Floats:
        """μ_n + θ_n for n = 0 to `up_to`."""
        return self.service(up_to) + self.abandonment(up_to)

    def steps(self, up_to: int) -> tuple[Floats, Floats]:
        """μ_{n+1} − μ_n and θ_{n+1} − θ_n for n below `up_to`, free of cancellation."""
        listed = min(up_to, self.tail_start)
        service, abandonment = np.zeros(up_to), np.full(up_to, self.tail_abandonment_step)
        if self.service_rates is None:
            service[:listed] = self.service_rate
            if self.abandons == "while_waiting":
                abandonment[:listed] = 0.0
        else:
            service[:listed] = np.diff(self.service(listed))
            known = min(up_to, len(self.abandonment_rates or ()))
            abandonment[:known] = np.diff(self.abandonment(known))
        return service, abandonment


STATION_KEYS = (*(field.name for field in fields(Station)), *RATE_OF_MEAN)


def _is_name(name: object) -> bool:
    """Text that can be printed and saved: JSON can spell half of a character, which cannot."""
    return isinstance(name, str) and bool(name.strip()) and not re.search("[\ud800-\udfff]", name)


def _rate_table(key: str, given: object) -> tuple[float, ...]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(listed, list | tuple | range) or not listed:
        raise ModelError(
            f"{key} = {checks.shown(given)} is not a list of rates. Give the station's total "
            "at head counts 1, 2, ..., such as [1.0, 1.8]."
        )
    rates = tuple(checks.number(f"{key} at head count {n}", v) for n, v in enumerate(listed, 1))
    for n in range(1, len(rates)):
        if rates[n] < rates[n - 1]:
            raise ModelError(
                f"{key} decreases from {rates[n - 1]:g} to {rates[n]:g} at head count {n + 1}. "
                "Give station totals, which must not decrease."
            )
    return rates
