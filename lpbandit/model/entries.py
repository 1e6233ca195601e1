"""The entries of a model's `stations`, and the named stations that they stand for."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.model.customers import CustomerClass
from lpbandit.model.quantities import in_units
from lpbandit.model.station import MOST_STATIONS, REWARD_OF_A_TEAM, Station
from lpbandit.support import budget, checks

# The station keys that classes may bring instead: the class's key, and what to give otherwise.
BROUGHT = {
    "reward": ("reward", "Give what one completed service earns."),
    "service_rate": ("mean_service_time", "Give it, or mean_service_time."),
}
_PACE_KEYS = {"service_rate", "mean_service_time", "service_rates", "abandonment_rates"}


def declare(
    stations: object, classes: Sequence[CustomerClass], time_unit: str | None
) -> tuple[Station, ...]:
    """The entries. A key that is left to the classes gets a placeholder, as does the reward of a
    model for staffing that gives none at all.
    """
    if isinstance(stations, str | Mapping) or not isinstance(stations, Iterable):
        raise ModelError(
            "stations must be a list.",
            "In TOML, start each with [[stations]], in double brackets.",
            key="stations",
        )
    entries = [_as_given(entry) for entry in budget.paced(stations)]
    is_rewarded, declared = has_rewards(entries, classes), []
    for number, entry in enumerate(budget.paced(entries), 1):
        try:
            unused = _placeholders(entry, bool(classes), is_rewarded)
            if isinstance(entry, Mapping):
                entry = in_units(entry, time_unit) | unused
            station = entry if isinstance(entry, Station) else Station.from_dict(entry)
            if station.lacks:
                raise ModelError("reward is missing.", BROUGHT["reward"][1], key="reward")
        except ModelError as error:
            name = entry.get("name") if isinstance(entry, Mapping) else None
            named = isinstance(name, str)
            error.entry, error.station = number - 1, name if named else f"station_{number}"
            place = f"station {number} ({name!r})" if named else f"station {number}"
            raise checks.placed(place, error) from None
        name = station.name or f"station_{number}"
        declared.append(altered(station, name=name, _lacks=tuple(unused)))
    if not declared:
        raise ModelError(
            "there are no stations.", "Add at least one under [[stations]].", key="stations"
        )
    return tuple(declared)


def has_rewards(entries: Sequence[Any], classes: Sequence[CustomerClass]) -> bool:
    """Only a model for staffing may give no reward at all."""
    return (
        any(own.reward is not None for own in classes)
        or not all(isinstance(entry, Mapping) and "reward" not in entry for entry in entries)
        or not any("server_cost" in entry for entry in entries)
    )


def _as_given(entry: object) -> Any:
    """A `Station` that lacks a key counts as the entry that it was made from."""
    return entry.to_dict() if isinstance(entry, Station) and entry.lacks else entry


def _placeholders(entry: object, has_classes: bool, is_rewarded: bool) -> dict[str, float]:
    if not isinstance(entry, Mapping):
        return {}
    unused = {}
    if "reward" not in entry and (has_classes or not is_rewarded):
        unused["reward"] = 0.0 if is_rewarded else REWARD_OF_A_TEAM
    if has_classes and not _PACE_KEYS & entry.keys():
        unused["service_rate"] = 1.0
    return unused


def altered(station: Station, **values: Any) -> Station:
    """A copy that skips the checks, which would take seconds over 100,000 stations."""
    other = object.__new__(Station)
    lacks = tuple(key for key in station.lacks if key not in values)
    vars(other).update(vars(station) | {"_lacks": lacks} | values)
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
