"""The entries of a model's `stations`, and the named stations that they stand for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.model.station import MOST_STATIONS, Station
from lpbandit.support import budget, checks

# The position of an entry, and a key that it lacks.
Lack = tuple[int, str]
# The station keys that classes may bring instead: the class's key, and what to give otherwise.
BROUGHT = {
    "reward": ("reward", "Give what one completed service earns."),
    "service_rate": ("mean_service_time", "Give it, or mean_service_time."),
}
_PACE_KEYS = {"service_rate", "mean_service_time", "service_rates", "abandonment_rates"}


def declare(stations: object, has_classes: bool) -> tuple[tuple[Station, ...], list[Lack]]:
    """The entries, and what they leave to the classes. An unused value stands in for that."""
    if isinstance(stations, str | Mapping) or not isinstance(stations, Iterable):
        raise ModelError(
            "stations must be a list.",
            "In TOML, start each with [[stations]], in double brackets.",
            key="stations",
        )
    declared, lacks = [], []
    for number, entry in enumerate(budget.paced(stations), 1):
        if has_classes and isinstance(entry, Mapping):
            unused = {} if "reward" in entry else {"reward": 0.0}
            unused |= {} if _PACE_KEYS & entry.keys() else {"service_rate": 1.0}
            lacks += [(number - 1, key) for key in unused]
            entry = {**entry, **unused}
        try:
            station = entry if isinstance(entry, Station) else Station.from_dict(entry)
        except ModelError as error:
            name = entry.get("name") if isinstance(entry, Mapping) else None
            named = isinstance(name, str)
            error.entry, error.station = number - 1, name if named else f"station_{number}"
            place = f"station {number} ({name!r})" if named else f"station {number}"
            raise checks.placed(place, error) from None
        declared.append(altered(station, name=station.name or f"station_{number}"))
    if not declared:
        raise ModelError(
            "there are no stations.", "Add at least one under [[stations]].", key="stations"
        )
    return tuple(declared), lacks


def altered(station: Station, **values: Any) -> Station:
    """A copy that skips the checks, which would take seconds over 100,000 stations."""
    other = object.__new__(Station)
    vars(other).update(vars(station), **values)
    return other


def expand(declared: tuple[Station, ...]) -> tuple[Station, ...]:
    total = sum(station.count for station in declared)
    if total > MOST_STATIONS:
        raise ModelError(
            f"there are {total:,} stations.", f"Use at most {MOST_STATIONS:,}.", key="count"
        )
    expanded: list[Station] = []
    owners: dict[str | None, int] = {}
    for number, station in enumerate(declared, 1):
        copies = range(1, station.count + 1) if station.count > 1 else ()
        group = [altered(station, name=f"{station.name}_{k}", count=1) for k in copies]
        for member in (station, *group):
            if owners.setdefault(member.name, number) != number:
                error = ModelError(
                    f"station {number}: name = {member.name!r} is already taken by station "
                    f"{owners[member.name]}.",
                    "Give each station a name of its own.",
                    station=station.name,
                    key="name",
                )
                error.entry = number - 1
                raise error
        expanded += group or [station]
    return tuple(expanded)
