"""The numbers of a model in which the optimum may have a slope, by their keys in `with_changes`."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lpbandit.model.customers import MONEY_KEYS
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.model.targets import SERVICE_LEVEL_TIME
from lpbandit.support import checks

RATE_TABLES = ("service_rates", "abandonment_rates")


@dataclass(frozen=True)
class Number:
    """One number of the model, or a factor on a whole `table`.

    `typical` is its typical size, and `unit` a power of two for numbers of its dimension. Unless it
    `is_given`, the model takes it from other numbers. One that is not `is_free` cannot move alone.
    """

    key: str
    value: float
    typical: float
    unit: float
    most: float = math.inf
    table: tuple[float, ...] | None = None
    is_given: bool = True
    is_free: bool = True

    def in_units(self, value: float) -> float | list[float]:
        """What a model measured in `unit`s would give for this value."""
        if self.table is not None:
            return [value * rate / self.unit for rate in self.table]
        return value / self.unit if value / self.unit >= checks.SMALLEST else 0.0


class ClassAmount(NamedTuple):
    """What a class earns or pays under `key`, at the stations in `positions`."""

    path: str
    key: str
    positions: list[int]
    is_given: bool


def units_of(system: System, stake: float) -> tuple[float, float]:
    """Powers of two near a typical rate and a customer's worth. Dividing by them rounds nothing."""
    rate = _typical_rate(system)
    return 2.0 ** round(math.log2(rate)), 2.0 ** round(math.log2(stake / rate))


def numbers_of(system: System, stake: float) -> list[Number]:
    """Every finite number that is not a whole one, in the order of a model file."""
    rate, (rate_unit, money_unit) = _typical_rate(system), units_of(system, stake)
    money, streams = stake / rate, system.streams
    # Where rate tables do not say whose customer leaves, the classes' money must stay equal.
    is_sharing = streams.sharing_tables(system.stations)
    has_own = system.streams.is_own

    def amount(path: str, key: str, value: Any, speed: float = rate) -> Number:
        is_rate = key == "holding_cost"
        unit = money_unit * rate_unit if is_rate else money_unit
        if isinstance(value, tuple):
            return Number(path, 1.0, 1.0, unit, table=value)
        return Number(path, value, money * speed if is_rate else money, unit)

    total = Number("arrival_rate", system.arrival_rate, rate, rate_unit)
    numbers = [
        replace(total, is_given=False, is_free=total.value > 0) if system.classes else total,
        Number("discard_penalty", system.discard_penalty, money, money_unit),
    ]
    for entry, positions in system.entries():
        speed = float(entry.departure(1)[1]) or rate
        for key in rate_keys(entry):
            path, value = f"{entry.name}.{key}", getattr(entry, key)
            if key in RATE_TABLES:
                numbers.append(Number(path, 1.0, 1.0, rate_unit, table=value))
            else:
                numbers.append(Number(path, value, speed, rate_unit))
        for key in MONEY_KEYS:
            if key == "holding_cost" and entry.holding_costs is not None:
                numbers.append(amount(f"{entry.name}.holding_costs", key, entry.holding_costs))
            else:
                sharing, own = is_sharing[:, positions], has_own[key][:, positions]
                is_split = ((sharing & own).any(axis=0) & (sharing & ~own).any(axis=0)).any()
                number = amount(f"{entry.name}.{key}", key, getattr(entry, key), speed)
                numbers.append(replace(number, is_free=not is_split))
    for row, kind in enumerate(system.classes):
        numbers.append(Number(f"{kind.name}.arrival_rate", kind.arrival_rate, rate, rate_unit))
        penalty = Number(
            f"{kind.name}.discard_penalty", float(streams.penalties[row]), money, money_unit
        )
        numbers.append(replace(penalty, is_given=kind.discard_penalty is not None))
        for path, key, at, is_given in class_amounts(system, row):
            number = amount(path, key, float(streams.money[key][row, at[0]]))
            numbers.append(
                replace(number, is_given=is_given, is_free=not is_sharing[row, at].any())
            )
    for target in system.targets.limits:
        path = f"targets.{target.name}"
        if target.measure == "mean_wait":
            numbers.append(Number(path, target.limit, 1 / rate, 1 / rate_unit))
        else:
            numbers.append(Number(path, target.limit, 1.0, 1.0, most=1.0))
        if target.measure == "service_level":
            time = system.targets.service_level_time or 0.0
            numbers.append(Number(f"targets.{SERVICE_LEVEL_TIME}", time, 1 / rate, 1 / rate_unit))
    return [number for number in numbers if number.value < math.inf]


def rate_keys(station: Station) -> tuple[str, ...]:
    if station.service_rates is not None:
        return RATE_TABLES
    # Without `abandons`, the model does not say who would leave.
    return ("service_rate", "abandonment_rate") if station.abandons else ("service_rate",)


def class_amounts(system: System, row: int) -> Iterator[ClassAmount]:
    """A class's money, by station wherever it is given so or its stations' own amounts differ."""
    kind, allowed = system.classes[row], np.flatnonzero(system.streams.allowed[row]).tolist()
    entries = [entry.name for entry in system.declared for _ in range(entry.count)]
    for key in MONEY_KEYS:
        given, path = getattr(kind, key), f"{kind.name}.{key}"
        if not (isinstance(given, Mapping) or np.ptp(system.streams.money[key][row, allowed])):
            yield ClassAmount(path, key, allowed, given is not None)
            continue
        named, places = given or {}, defaultdict(list)
        for m in allowed:
            places[system.names[m] if system.names[m] in named else entries[m]].append(m)
        for name, positions in places.items():
            yield ClassAmount(f"{path}.{name}", key, positions, name in named)


def _typical_rate(system: System) -> float:
    return system.arrival_rate or float(system.stations[0].departure(1)[1]) or 1.0
