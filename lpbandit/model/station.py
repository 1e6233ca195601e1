"""One station: its rates, rewards and limits, checked once."""

from __future__ import annotations

import array
import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from lpbandit.console import readable
from lpbandit.errors import ModelError
from lpbandit.support import checks
from lpbandit.support.arrays import Floats

ABANDONMENT_RULES = ("any_time", "while_waiting")
MOST_SERVERS = 1_000_000
MOST_STATIONS = 100_000
MOST_CAPACITY = 10**15
# A table of costs that falls at its end is followed up to the capacity, one head count at a time.
_MOST_FALLING_CAPACITY = 10**6
MAY_BE_INFINITE = ("capacity", "mean_patience", "max_servers")
RATE_OF_MEAN = {"mean_service_time": "service_rate", "mean_patience": "abandonment_rate"}
# Only `staff` reads these. They are `None` unless given, and change no rate or reward.
STAFFING_KEYS = ("server_cost", "call_cost", "min_servers", "max_servers", "shrinkage")
# The reward of a team that has a cost and no reward, so that the reward rate counts its calls.
REWARD_OF_A_TEAM = 1.0
_MOST_OVERFLOW = 100


@dataclass(frozen=True, init=False, repr=False)
class Station:
    """A group of servers with a queue. The arguments are the model file's station keys.

    Give either `service_rate` (μ, per server) with `servers` (s), `abandonment_rate` (θ, per
    customer) and `abandons`, or the station totals `service_rates` and `abandonment_rates` at
    head counts 1, 2, .... `mean_service_time` and `mean_patience` may stand for 1/μ and 1/θ.
    `reward` is R and `abandonment_penalty` is C. `holding_costs` replaces `holding_cost` by the
    station's total at head counts 1, 2, ..., and goes on by its last step. A station with
    `servers=0` or `capacity=0` is closed. `wrap_up_time` is added to the mean service time.
    `server_cost`, `call_cost`, `min_servers`, `max_servers` and `shrinkage` matter only to `staff`.
    The shared queue offers an arrival to a station with an `overflow` of 1, or true, only if those
    with less have no free server.
    """

    name: str | None
    servers: int | None
    service_rate: float | None
    abandonment_rate: float | None
    abandons: str | None
    service_rates: Sequence[float] | None
    abandonment_rates: Sequence[float] | None
    reward: float
    abandonment_penalty: float
    holding_cost: float
    holding_costs: Sequence[float] | None
    capacity: int | None
    count: int
    server_cost: float | None
    call_cost: float | None
    min_servers: int | None
    max_servers: int | None
    overflow: int | None
    wrap_up_time: float | None
    shrinkage: float | None

    def __init__(
        self,
        *,
        name: str | None = None,
        servers: int | None = None,
        service_rate: float | None = None,
        mean_service_time: float | None = None,
        abandonment_rate: float | None = None,
        mean_patience: float | None = None,
        abandons: str | None = None,
        service_rates: Sequence[float] | None = None,
        abandonment_rates: Sequence[float] | None = None,
        reward: float | None = None,
        abandonment_penalty: float = 0.0,
        holding_cost: float = 0.0,
        holding_costs: Sequence[float] | None = None,
        capacity: float | None = None,
        count: int = 1,
        server_cost: float | None = None,
        call_cost: float | None = None,
        min_servers: int | None = None,
        max_servers: int | None = None,
        overflow: int | None = None,
        wrap_up_time: float | None = None,
        shrinkage: float | None = None,
        **unknown: object,
    ) -> None:
        _refuse_unknown(unknown)
        if reward is None and (server_cost, call_cost) != (None, None):
            reward, vars(self)["_lacks"] = REWARD_OF_A_TEAM, ("reward",)
        if reward is None:
            raise ModelError(
                "reward is missing.", "Give what one completed service earns.", key="reward"
            )
        _refuse_misplaced(
            reward=reward, abandonment_penalty=abandonment_penalty, holding_cost=holding_cost
        )
        per_server = {
            "servers": servers,
            "service_rate": _rate("mean_service_time", mean_service_time, service_rate),
            "abandonment_rate": _rate("mean_patience", mean_patience, abandonment_rate),
            "abandons": abandons,
        }
        if service_rates is None and abandonment_rates is None:
            per_server = _checked_servers(**per_server)
        else:
            _refuse_beside_totals(per_server)
            service_rates, abandonment_rates = _checked_totals(service_rates, abandonment_rates)
        vars(self).update(
            name=checked_name(name),
            **per_server,
            service_rates=service_rates,
            abandonment_rates=abandonment_rates,
            reward=checks.number("reward", reward),
            abandonment_penalty=checks.number("abandonment_penalty", abandonment_penalty),
            holding_cost=checks.number("holding_cost", holding_cost),
            holding_costs=None if holding_costs is None else _table("holding_costs", holding_costs),
            capacity=_checked_capacity(capacity),
            count=checks.whole("count", count, most=MOST_STATIONS),
            server_cost=None if server_cost is None else checks.number("server_cost", server_cost),
            call_cost=None if call_cost is None else checks.number("call_cost", call_cost),
            **_checked_range(min_servers=min_servers, max_servers=max_servers),
            overflow=None if overflow is None else _checked_overflow(overflow),
            wrap_up_time=None
            if wrap_up_time is None
            else _checked_wrap_up(wrap_up_time, per_server),
            shrinkage=None if shrinkage is None else _checked_shrinkage(shrinkage),
        )
        _require_sound_costs(self)

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> Station:
        """From a model file's keys."""
        if not isinstance(entry, Mapping):
            raise ModelError(
                f"{checks.shown(entry)} is not a station.",
                "Give a table of keys, such as service_rate and reward.",
            )
        _refuse_unknown(entry)
        # A null where a number belongs is more often a lost NaN than a wish for the default.
        for key in entry:
            if entry[key] is None and key not in ("name", "capacity", "abandons"):
                raise ModelError(f"{key} has no value.", "Give one, or leave the key out.", key=key)
        return cls(**entry)

    def to_dict(self) -> dict[str, Any]:
        """The model file's keys."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in values.items()
            if value is not None and key not in self.lacks
        }

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self.to_dict().items())
        return readable(f"Station({keys})")

    @property
    def lacks(self) -> tuple[str, ...]:
        """The keys that it was not given, whose attributes hold only a placeholder."""
        return vars(self).get("_lacks", ())

    @property
    def speed(self) -> float:
        """The rate at which one server gets through calls and their wrap-up; 0 for a table."""
        rate = self.service_rate or 0.0
        return rate / (1 + rate * (self.wrap_up_time or 0.0))

    @property
    def paid_per_server(self) -> float:
        """How many are paid for each who is taking calls."""
        return 1 / (1 - (self.shrinkage or 0.0))

    @property
    def cost_per_server(self) -> float:
        """For a unit of time. The `server_cost` is that of paid time, so shrinkage raises it."""
        return (self.server_cost or 0.0) * self.paid_per_server

    @property
    def service_places(self) -> int:
        """How many are served at once: for a table, the head count where service peaks."""
        if self.service_rates is None:
            return self.servers or 0
        return self.service_rates.index(self.service_rates[-1]) + 1

    @property
    def leaves_service(self) -> bool:
        """Whether customers abandon during their service too."""
        return self.abandons == "any_time"

    @property
    def queue_start(self) -> int:
        """From this head count on, service is constant and abandonment grows evenly."""
        return max(1, self.service_places, len(self.abandonment_rates or ()))

    @property
    def tail_start(self) -> int:
        """From this head count on, `queue_start` is past and the costs grow evenly too."""
        if self.holding_costs is None:
            return self.queue_start
        costs = self.capacity if self.table_step < 0 else len(self.holding_costs)
        return max(self.queue_start, costs or 0)

    @property
    def table_step(self) -> float:
        """What each further customer past the end of `holding_costs` adds to them; 0 if none."""
        return 0.0 if self.holding_costs is None else _last_step(self.holding_costs)

    @property
    def steepest_table_step(self) -> float:
        """The most that one customer changes `holding_costs` by."""
        costs = self.table_costs(self.within_capacity(len(self.holding_costs or ())))
        return float(np.abs(np.diff(costs)).max(initial=0.0))

    @property
    def top_service(self) -> float:
        """The station's total service rate in the tail."""
        if self.service_rates is None:
            return self.service_places * self.speed
        return self.service_rates[-1]

    @property
    def tail_abandonment_step(self) -> float:
        """What each further customer in the tail adds to the abandonment rate."""
        if self.abandonment_rates is None:
            return self.abandonment_rate or 0.0
        return _last_step(self.abandonment_rates)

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
        """Equal for stations that differ only in name, count, `overflow` and staffing keys."""
        return _kind_of(self)

    def service(self, up_to: int) -> Floats:
        """μ_n for n = 0 to `up_to`."""
        busy = np.minimum(np.arange(up_to + 1), self.service_places)
        if self.service_rates is None:
            return busy * self.speed
        return np.array([0.0, *self.service_rates])[busy]

    def abandonment(self, up_to: int) -> Floats:
        """θ_n for n = 0 to `up_to`."""
        if self.abandonment_rates is None:
            safe = self.service_places if self.abandons == "while_waiting" else 0
            return (
                np.maximum(np.arange(-safe, up_to + 1.0 - safe), 0.0) * self.tail_abandonment_step
            )
        return _continued(self.abandonment_rates, up_to)

    def table_costs(self, up_to: int) -> Floats:
        """`holding_costs` for n = 0 to `up_to`; 0 if it has none."""
        return _continued(self.holding_costs or (0.0,), up_to)

    def departure(self, up_to: int) -> Floats:
        """μ_n + θ_n for n = 0 to `up_to`."""
        return self.service(up_to) + self.abandonment(up_to)

    def steps(self, up_to: int) -> tuple[Floats, Floats]:
        """μ_{n+1} − μ_n and θ_{n+1} − θ_n for n below `up_to`, free of cancellation."""
        listed = min(up_to, max(self.service_places, 1))
        service, abandonment = np.zeros(up_to), np.full(up_to, self.tail_abandonment_step)
        if self.service_rates is None:
            service[:listed] = self.speed
            if self.abandons == "while_waiting":
                abandonment[:listed] = 0.0
        else:
            service[:listed] = np.diff(self.service(listed))
            known = min(up_to, len(self.abandonment_rates or ()))
            abandonment[:known] = np.diff(self.abandonment(known))
        return service, abandonment


STATION_KEYS = (*(field.name for field in fields(Station)), *RATE_OF_MEAN)
_kind_of = operator.attrgetter(
    *(
        f.name
        for f in fields(Station)
        if f.name not in ("name", "count", "overflow", *STAFFING_KEYS)
    )
)


def _last_step(table: Sequence[float]) -> float:
    return table[-1] - (table[-2] if len(table) > 1 else 0.0)


def _continued(table: Sequence[float], up_to: int) -> Floats:
    """A table that starts at head count 1, for n = 0 to `up_to`. It goes on by its last step."""
    counts = np.arange(up_to + 1)
    listed = np.minimum(counts, len(table))
    return np.array([0.0, *table[:up_to]])[listed] + (counts - listed) * _last_step(table)


def _require_sound_costs(station: Station) -> None:
    if station.holding_costs is None:
        return
    if station.holding_cost:
        raise ModelError(
            f"holding_cost = {station.holding_cost:g} cannot go with holding_costs, which are the "
            "station's totals.",
            "Keep one of them.",
            key="holding_costs",
        )
    is_limited = station.capacity is not None and station.capacity <= _MOST_FALLING_CAPACITY
    if station.table_step < 0 and not is_limited:
        before, last = station.holding_costs[-2:]
        raise ModelError(
            f"holding_costs falls at its end, from {before:g} to {last:g}. It goes on by its last "
            "step, so long queues would earn without limit.",
            f"End it level or rising, or give a capacity of at most {_MOST_FALLING_CAPACITY:,}.",
            key="holding_costs",
        )


def _refuse_unknown(keys: Mapping[str, object]) -> None:
    for key in keys:
        if key == "classes":
            raise ModelError(
                "a station does not list its classes.",
                "Give each under [[classes]], and list the station among its stations.",
                key=key,
            )
        if key in ("arrival_rate", "discard_penalty"):
            raise ModelError(
                f"{key} belongs to the whole system.",
                "Move it above the first [[stations]].",
                key=key,
            )
    checks.known_keys(keys, STATION_KEYS)


def _refuse_misplaced(**money: object) -> None:
    for key, value in money.items():
        if isinstance(value, Mapping):
            remedy = f"For one class, give its own {key} under [[classes]]."
        elif key == "holding_cost" and isinstance(value, list | tuple):
            remedy = "For the station's totals by head count, use holding_costs."
        else:
            continue
        raise ModelError(f"{key} = {checks.shown(value)} is not a number.", remedy, key=key)


def checked_name(name: object) -> str | None:
    if name is None:
        return None
    # JSON can spell half of a character, which cannot be printed or saved.
    if not isinstance(name, str) or not name.strip() or re.search("[\ud800-\udfff]", name):
        raise ModelError(
            f"name = {checks.shown(name)} is not a name.",
            'Write text, such as "north".',
            key="name",
        )
    return name.strip()


def _checked_capacity(capacity: object) -> int | None:
    if capacity is None or checks.is_infinite(capacity):
        return None
    return checks.whole("capacity", capacity, least=0, most=MOST_CAPACITY)


def _checked_overflow(given: object) -> int:
    level = int(given) if isinstance(given, bool | np.bool_) else given
    return checks.whole("overflow", level, least=0, most=_MOST_OVERFLOW)


def _checked_wrap_up(given: object, per_server: Mapping[str, Any]) -> float:
    time = checks.number("wrap_up_time", given)
    if per_server["service_rate"] is None:
        fault, remedy = "service_rates, which time no one call", "Give servers and a service_rate."
    elif time and per_server["abandons"] == "any_time":
        fault = "abandons = 'any_time', since nobody abandons a call that is over"
        remedy = "Use 'while_waiting', or leave wrap_up_time out."
    else:
        return time
    raise ModelError(f"wrap_up_time = {time:g} cannot go with {fault}.", remedy, key="wrap_up_time")


def _checked_shrinkage(given: object) -> float:
    if (share := checks.number("shrinkage", given)) >= 1:
        raise ModelError(
            f"shrinkage = {share:g} leaves no paid time for calls.",
            "Write a fraction below 1: 30% is 0.3.",
            key="shrinkage",
        )
    return share


def _checked_range(**given: object) -> dict[str, int | None]:
    if checks.is_infinite(given["max_servers"]):
        given["max_servers"] = None
    checked = {
        key: None if value is None else checks.whole(key, value, least=0, most=MOST_SERVERS)
        for key, value in given.items()
    }
    least, most = checked["min_servers"], checked["max_servers"]
    if least is not None and most is not None and least > most:
        raise ModelError(
            f"min_servers = {least} is above max_servers = {most}.",
            "Lower the one or raise the other.",
            key="min_servers",
        )
    return checked


def _rate(mean_key: str, mean: object, rate: object) -> Any:
    """The rate that was given, or the one that its mean time stands for."""
    if mean is None:
        return rate
    if rate is not None:
        raise ModelError(
            f"{mean_key} and {RATE_OF_MEAN[mean_key]} say the same thing.",
            "Keep one of them.",
            key=mean_key,
        )
    if mean_key in MAY_BE_INFINITE and checks.is_infinite(mean):
        return 0.0
    return 1 / checks.number(mean_key, mean, positive=True)


def _checked_servers(
    servers: Any, service_rate: Any, abandonment_rate: Any, abandons: Any
) -> dict[str, Any]:
    if service_rate is None:
        raise ModelError(
            "service_rate is missing.", "Give it, or mean_service_time.", key="service_rate"
        )
    servers = 1 if servers is None else servers
    abandonment_rate = 0.0 if abandonment_rate is None else abandonment_rate
    checked = {
        "servers": checks.whole("servers", servers, least=0, most=MOST_SERVERS),
        "service_rate": checks.number("service_rate", service_rate, positive=True),
        "abandonment_rate": checks.number("abandonment_rate", abandonment_rate),
    }
    if abandons is not None:
        checks.choice("abandons", abandons, ABANDONMENT_RULES)
    elif abandonment_rate > 0:
        raise ModelError(
            f"abandons is missing, though abandonment_rate = {abandonment_rate}.",
            "Use 'while_waiting', or 'any_time' if customers also leave during service.",
            key="abandons",
        )
    return checked | {"abandons": abandons}


def _refuse_beside_totals(per_server: Mapping[str, Any]) -> None:
    for key, value in per_server.items():
        if value is not None:
            raise ModelError(
                f"{key} = {checks.shown(value)} cannot go with service_rates or "
                "abandonment_rates, which are station totals.",
                "Remove one or the other. To close the station, set capacity = 0.",
                key=key,
            )


def _checked_totals(service_rates: object, abandonment_rates: object) -> tuple[Any, Any]:
    if service_rates is None:
        raise ModelError(
            "service_rates is missing.", "It must go with abandonment_rates.", key="service_rates"
        )
    service = _rate_table("service_rates", service_rates)
    given = (0.0,) if abandonment_rates is None else abandonment_rates
    abandonment = _rate_table("abandonment_rates", given)
    if service[0] + abandonment[0] == 0:
        raise ModelError(
            "service_rates and abandonment_rates both start at 0, so a lone customer would never "
            "leave.",
            "Make one of them start above 0.",
            key="service_rates",
        )
    return service, abandonment


def _table(key: str, given: object) -> tuple[float, ...]:
    # Not `tolist`, which would turn an array of durations into whole nanoseconds.
    listed = list(np.asarray(given)) if getattr(given, "ndim", 0) == 1 else given
    if not isinstance(listed, list | tuple | range | array.array) or not listed:
        raise ModelError(
            f"{key} = {checks.shown(given)} is not a list of {key.rpartition('_')[2]}.",
            "Give the station's total at head counts 1, 2, ..., such as [1.0, 1.8].",
            key=key,
        )
    with checks.keyed(key):
        return tuple(checks.number(f"{key} at head count {n}", v) for n, v in enumerate(listed, 1))


def _rate_table(key: str, given: object) -> tuple[float, ...]:
    rates = _table(key, given)
    for n in range(1, len(rates)):
        if rates[n] < rates[n - 1]:
            raise ModelError(
                f"{key} decreases from {rates[n - 1]:g} to {rates[n]:g} at head count {n + 1}.",
                "Give station totals, which must not decrease.",
                key=key,
            )
    return rates
