"""Classes of customer: each has its own arrival rate, money, stations, times and priority."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from lpbandit.console import readable
from lpbandit.errors import ModelError
from lpbandit.model.quantities import in_units
from lpbandit.model.station import RATE_OF_MEAN, STATION_KEYS, checked_name
from lpbandit.model.targets import SYSTEM_TARGETS
from lpbandit.support import checks

MOST_CLASSES = 100
# The station keys that a class may set for its own customers.
MONEY_KEYS = ("reward", "abandonment_penalty", "holding_cost")
BY_STATION_KEYS = (*MONEY_KEYS, "mean_service_time")
# One amount or time for all stations, or one by station name.
Money = float | Mapping[str, float]
# The classes' rates may differ from the system's `arrival_rate` by this share of it.
_ROUNDING = 1e-9


@dataclass(frozen=True, init=False, repr=False)
class CustomerClass:
    """Customers who arrive at `arrival_rate`. The arguments are the model file's class keys.

    `reward`, `abandonment_penalty`, `holding_cost` and `mean_service_time` are each one number,
    or a dict by station name. They and `mean_patience` default to each station's own.
    `discard_penalty` defaults to the system's, and `stations`, those that the class may join, to
    all. A larger `priority` goes first. It and the two times are only for the shared queue of
    `simulate_days` and `staff`.
    """

    name: str
    arrival_rate: float
    discard_penalty: float | None
    reward: Money | None = field(hash=False)
    abandonment_penalty: Money | None = field(hash=False)
    holding_cost: Money | None = field(hash=False)
    stations: tuple[str, ...] | None
    mean_service_time: Money | None = field(hash=False)
    mean_patience: float | None
    priority: float | None

    def __init__(
        self,
        name: str | None = None,
        arrival_rate: float | None = None,
        *,
        discard_penalty: float | None = None,
        reward: Money | None = None,
        abandonment_penalty: Money | None = None,
        holding_cost: Money | None = None,
        stations: Iterable[str] | None = None,
        mean_service_time: Money | None = None,
        mean_patience: float | None = None,
        priority: float | None = None,
        **unknown: object,
    ) -> None:
        _refuse_unknown(unknown)
        for key, value, example in (("name", name, '"gold"'), ("arrival_rate", arrival_rate, 0.6)):
            if value is None:
                raise ModelError(f"{key} is missing.", f"Give one, such as {example}.", key=key)
        vars(self).update(
            name=checked_name(name),
            arrival_rate=checks.number("arrival_rate", arrival_rate),
            discard_penalty=None if discard_penalty is None else checked_penalty(discard_penalty),
            reward=_by_station("reward", reward),
            abandonment_penalty=_by_station("abandonment_penalty", abandonment_penalty),
            holding_cost=_by_station("holding_cost", holding_cost),
            stations=None if stations is None else _checked_stations(stations),
            mean_service_time=_by_station("mean_service_time", mean_service_time),
            mean_patience=None if mean_patience is None else _checked_patience(mean_patience),
            priority=None if priority is None else _checked_priority(priority),
        )

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> CustomerClass:
        """From a model file's keys."""
        if not isinstance(entry, Mapping):
            raise ModelError(
                f"{checks.shown(entry)} is not a class.",
                "Give a table of keys, such as name and arrival_rate.",
            )
        _refuse_unknown(entry)
        for key in entry:
            if entry[key] is None:
                raise ModelError(f"{key} has no value.", "Give one, or leave the key out.", key=key)
        return cls(**entry)

    def to_dict(self) -> dict[str, Any]:
        """The model file's keys."""
        entry = {key: value for key, value in vars(self).items() if value is not None}
        entry |= {key: dict(value) for key, value in entry.items() if isinstance(value, dict)}
        if self.stations is not None:
            entry["stations"] = list(self.stations)
        return entry | {key: written_penalty(x) for key, x in entry.items() if isinstance(x, float)}

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self.to_dict().items())
        return readable(f"CustomerClass({keys})")

    def require_stations_among(self, known: Mapping[str, object]) -> None:
        """Refuse a station's name that is not among those `known`."""
        for key in ("stations", *BY_STATION_KEYS):
            given = getattr(self, key)
            for name in given if isinstance(given, tuple | Mapping) else ():
                if name not in known:
                    raise ModelError(
                        f"class {self.name!r}: {key}: no station is named {name!r}.",
                        checks.suggestion(name, known),
                        key=key,
                    )
        if self.name in known:
            raise ModelError(
                f"class {self.name!r}: a station has the same name.",
                "Rename one, so that a target or a change can tell them apart.",
                key="name",
            )


CLASS_KEYS = tuple(key.name for key in fields(CustomerClass))


def checked_penalty(value: object) -> float:
    """A discard penalty, which is infinite if nobody may be turned away."""
    if checks.is_infinite(value):
        return math.inf
    try:
        return checks.number("discard_penalty", value)
    except ModelError as error:
        remedy = f"{error.remedy} To turn nobody away, write inf."
        raise ModelError(error.reason, remedy, key=error.key) from None


def written_penalty(number: float) -> float | str:
    """JSON has no infinite number."""
    return "inf" if number == math.inf else number


def declared_classes(classes: object, time_unit: str | None) -> tuple[CustomerClass, ...]:
    """Check a list of classes, apart from the stations that they name."""
    if isinstance(classes, str | Mapping) or not isinstance(classes, Iterable):
        raise ModelError(
            "classes must be a list.",
            'In TOML, start each with [[classes]], in double brackets, and then name = "gold".',
            key="classes",
        )
    declared: dict[str, CustomerClass] = {}
    for number, entry in enumerate(classes, 1):
        if number > MOST_CLASSES:
            raise ModelError(
                f"there are over {MOST_CLASSES} classes.", "Merge similar ones.", key="classes"
            )
        name = entry.get("name") if isinstance(entry, Mapping) else None
        with checks.located(f"class {name!r}" if isinstance(name, str) else f"class {number}"):
            given = in_units(entry, time_unit)
            own = entry if isinstance(entry, CustomerClass) else CustomerClass.from_dict(given)
        if own.name in declared:
            raise ModelError(
                f"class {number}: name = {own.name!r} is already taken by class "
                f"{list(declared).index(own.name) + 1}.",
                "Give each class a name of its own.",
                key="name",
            )
        declared[own.name] = own
    return tuple(declared.values())


def total_rate(classes: Sequence[CustomerClass], given: object) -> float:
    """The system's arrival rate: the sum over its classes if it has any, or else the one given."""
    if not classes:
        if given is None:
            raise ModelError(
                "arrival_rate is missing.",
                "Give it above the first [[stations]].",
                key="arrival_rate",
            )
        return checks.number("arrival_rate", given)
    total = math.fsum(own.arrival_rate for own in classes)
    if given is not None and abs(checks.number("arrival_rate", given) - total) > _ROUNDING * total:
        each = " + ".join(f"{own.arrival_rate:g} ({own.name})" for own in classes)
        raise ModelError(
            f"arrival_rate = {given} is not the sum of the classes' rates: {each} = {total:.10g}.",
            "Leave it out, or correct the rate of a class.",
            key="arrival_rate",
        )
    return total


def scaled_rates(rates: Mapping[str, float], total: float) -> dict[str, float]:
    """The classes' rates by name, in the same proportions, with this `total`."""
    largest, before = max(rates, key=rates.__getitem__), math.fsum(rates.values())
    if total and not before:
        raise ModelError(
            f"arrival_rate = {total:g} cannot be shared among classes whose rates are all 0.",
            f"Change the rate of each, as in '{largest}.arrival_rate'.",
            key="arrival_rate",
        )
    scaled = {name: rate * (total / (before or 1.0)) for name, rate in rates.items()}
    # The largest takes up the rounding, so that the sum is the number that was asked for.
    scaled[largest] += math.fsum([total, *(-rate for rate in scaled.values())])
    return scaled


def _refuse_unknown(keys: Mapping[str, object]) -> None:
    for key in keys:
        for mean, rate in RATE_OF_MEAN.items():
            if key == rate:
                remedy = f"Give the class a {mean}, or move it under [[stations]]."
                raise ModelError(f"{key} belongs to a station.", remedy, key=key)
        if key in STATION_KEYS and key not in CLASS_KEYS:
            raise ModelError(
                f"{key} belongs to a station, and is the same for all classes there.",
                "Move it under [[stations]].",
                key=key,
            )
        if key in SYSTEM_TARGETS or key == "targets":
            raise ModelError(
                f"{key} is no key of a class.",
                'Put targets under [targets], named like "gold.max_abandon_fraction".',
                key=key,
            )
        if key in ("time_unit", "money_unit", "format_version"):
            remedy = "Move it above the first [[stations]] or [[classes]]."
            raise ModelError(f"{key} belongs to the whole system.", remedy, key=key)
    checks.known_keys(keys, CLASS_KEYS)


def _by_station(key: str, given: object) -> Money | None:
    if isinstance(given, list | tuple):
        raise ModelError(
            f"{key} = {checks.shown(given)} does not say which station gets which.",
            "Write one number, or name them, as in { fast = 6, slow = 4 }.",
            key=key,
        )
    checked = partial(checks.number, positive=key not in MONEY_KEYS)
    if not isinstance(given, Mapping):
        return None if given is None else checked(key, given)
    with checks.keyed(key):
        return {str(name): checked(f"{key} at {name}", x) for name, x in given.items()}


def _checked_patience(given: object) -> float:
    is_endless = checks.is_infinite(given)
    return math.inf if is_endless else checks.number("mean_patience", given, positive=True)


def _checked_priority(given: object) -> float:
    priority = checks.real("priority", given)
    if not math.isfinite(priority):
        remedy = "Give a number such as 1. A larger one goes first, and the default is 0."
        raise ModelError(f"priority = {priority} is not finite.", remedy, key="priority")
    return priority


def _checked_stations(given: object) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if isinstance(given, Mapping) or not all(isinstance(name, str) for name in listed):
        raise ModelError(
            f"stations = {checks.shown(given)} is not a list of names.",
            'Write, for example, ["north", "south"].',
            key="stations",
        )
    names = [str(name).strip() for name in listed]
    if not names:
        raise ModelError(
            "stations is empty, so the class has no station to join.",
            "Name at least one, or leave stations out to allow all.",
            key="stations",
        )
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"stations lists {repeated!r} twice.", "Keep one.", key="stations")
    # A set has no order of its own, and the same model must always be written alike.
    return tuple(sorted(names) if isinstance(given, set | frozenset) else names)
