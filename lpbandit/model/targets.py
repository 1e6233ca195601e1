"""Service targets as the user states them. `measures` defines what they limit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.support import checks

SYSTEM_TARGETS = (
    "max_abandon_fraction",
    "max_discard_fraction",
    "max_lost_fraction",
    "max_mean_wait",
    "min_service_level",
)
STATION_TARGETS = ("max_utilisation", "min_utilisation", "max_share", "min_share")
SERVICE_LEVEL_TIME = "service_level_time"


@dataclass(frozen=True)
class Target:
    """A limit on one measure: of the system, or of a `station` or `customer` class by position."""

    name: str
    measure: str
    limit: float
    is_maximum: bool
    station: int | None = None
    customer: int | None = None

    @property
    def is_at_edge(self) -> bool:
        """Whether it is a maximum of 0 or a minimum of 1, which no policy can better."""
        return self.limit == (0 if self.is_maximum else 1)


@dataclass(frozen=True)
class Targets:
    """A checked set of targets, and the time within which service counts as prompt."""

    limits: tuple[Target, ...] = ()
    service_level_time: float | None = None

    def __bool__(self) -> bool:
        return bool(self.limits)

    def to_dict(self) -> dict[str, float]:
        result = {target.name: target.limit for target in self.limits}
        if self.service_level_time is not None:
            result[SERVICE_LEVEL_TIME] = self.service_level_time
        return result


def parse_targets(
    given: object, names: Sequence[str], time: float | None = None, classes: Sequence[str] = ()
) -> Targets:
    """Check a `[targets]` table, for stations and `classes` with these names.

    `time` stands in for a `service_level_time` that it lacks.
    """
    with checks.located("targets"):
        if not isinstance(given, Mapping):
            raise ModelError(
                f"{checks.shown(given)} is not a table of targets.",
                "Write, for example, max_abandon_fraction = 0.08.",
                key="targets",
            )
        flat = _flatten(given)
        if SERVICE_LEVEL_TIME in flat:
            time = checks.number(SERVICE_LEVEL_TIME, flat.pop(SERVICE_LEVEL_TIME))
        positions = {name: position for position, name in enumerate(names)}
        limits = tuple(_target(name, value, positions, classes) for name, value in flat.items())
        timed = [target.name for target in limits if target.measure == "service_level"]
        if timed and time is None:
            raise ModelError(
                f"{timed[0]} needs {SERVICE_LEVEL_TIME}.",
                "Add the time within which service must start.",
                key="min_service_level",
            )
    return Targets(limits, time)


def _flatten(given: Mapping[Any, Any]) -> dict[str, Any]:
    """TOML reads `north.max_share` as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in given.items():
        nested = isinstance(value, Mapping) and len(value) > 0
        inner = {f"{key}.{k}": v for k, v in value.items()} if nested else {str(key): value}
        if repeated := [name for name in inner if name in flat]:
            raise ModelError(
                f"{repeated[0]} is given twice.", "Keep one.", key=repeated[0].rpartition(".")[2]
            )
        flat |= inner
    return flat


def _target(
    name: str, value: object, positions: Mapping[str, int], classes: Sequence[str]
) -> Target:
    owner, _, key = name.rpartition(".")
    try:
        if not owner and key in STATION_TARGETS:
            example = f"{next(iter(positions))}.{key}"
            raise ModelError(f"{key} limits one station.", f"Write '{example}', for example.")
        if owner and owner not in positions and owner not in classes:
            is_for_class = key in SYSTEM_TARGETS
            hint = checks.suggestion(owner, classes if is_for_class else positions)
            if is_for_class and not classes:
                hint = f"The system has no classes. For everyone, write {key} alone."
            what = "class" if is_for_class else "station"
            raise ModelError(f"{name}: no {what} is named {owner!r}.", hint)
        if owner in positions and key in SYSTEM_TARGETS:
            raise ModelError(
                f"{key} limits everyone or one class, and {owner!r} is a station.",
                f"For a station, use one of: {', '.join(STATION_TARGETS)}.",
            )
        known = STATION_TARGETS if owner in positions else SYSTEM_TARGETS
        checks.known_keys([key], known if owner else (*known, SERVICE_LEVEL_TIME))
        limit = checks.number(name, value)
        if limit > 1 and key != "max_mean_wait":
            raise ModelError(f"{name} = {value} is above 1.", "Write a fraction: 8% is 0.08.")
    except ModelError as error:
        error.station, error.key = None if owner in classes else owner or None, key
        raise
    side, _, measure = key.partition("_")
    customer = classes.index(owner) if owner in classes else None
    return Target(name, measure, limit, side == "max", positions.get(owner), customer)
