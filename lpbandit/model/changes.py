"""Change some values of a model, by paths such as `north.servers` and `gold.arrival_rate`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.model.customers import BY_STATION_KEYS, CLASS_KEYS, scaled_rates
from lpbandit.model.quantities import in_units
from lpbandit.model.station import RATE_OF_MEAN, STATION_KEYS
from lpbandit.support import checks

SETTINGS = ("arrival_rate", "discard_penalty")
UNIT_KEYS = ("time_unit", "money_unit")
# Keys that say the same thing, so that setting one removes the other.
_PAIRS = RATE_OF_MEAN | {"holding_costs": "holding_cost"}
_SAME_QUANTITY = _PAIRS | {second: first for first, second in _PAIRS.items()}


def changed(model: dict[str, Any], changes: object) -> dict[str, Any]:
    """The keys of a model file, with the changes made in place and not yet checked."""
    if not isinstance(changes, Mapping):
        raise ModelError(
            f"{checks.shown(changes)} is not a dict of changes.",
            "Write, for example, {'arrival_rate': 2}.",
        )
    entries = {entry["name"]: entry for entry in model["stations"]}
    classes = {entry["name"]: entry for entry in model.get("classes", ())}
    # A value for one wins over a value for all, in whichever order they come.
    for path in sorted(changes, key=lambda path: str(path).count(".")):
        (owner, _, key), value = str(path).rpartition("."), changes[path]
        if path == "arrival_rate" and classes:
            rates = {name: entry[path] for name, entry in classes.items()}
            total = checks.number(path, in_units(value, model.get("time_unit"), path))
            for name, rate in scaled_rates(rates, total).items():
                classes[name][path] = rate
        elif path in SETTINGS + UNIT_KEYS:
            model[path] = value
        elif str(path).startswith("targets.") and key not in STATION_KEYS + CLASS_KEYS:
            model.setdefault("targets", {})[path.removeprefix("targets.")] = value
        elif owner in classes:
            classes[owner][key] = value
        elif whose := _amount_at_station(str(path), classes):
            own, key, station = whose
            if not isinstance(own.get(key), dict):
                own[key] = dict.fromkeys(entries, own[key]) if key in own else {}
            own[key][station] = value
        elif owner and owner not in entries:
            what = "class or station entry" if classes else "station entry"
            hint = checks.suggestion(owner, entries | classes)
            raise ModelError(f"{path}: no {what} is named {owner!r}.", hint, station=owner, key=key)
        else:
            checks.known_keys(
                [key if owner else path], STATION_KEYS if owner else SETTINGS + STATION_KEYS
            )
            twin = path.removesuffix(key) + _SAME_QUANTITY.get(key, "")
            if key in _SAME_QUANTITY and twin in changes:
                raise ModelError(
                    f"{path} and {twin} say the same thing.",
                    "Keep one of them.",
                    station=owner or None,
                    key=key,
                )
            for entry in [entries[owner]] if owner else entries.values():
                entry.pop(_SAME_QUANTITY.get(key, key), None)
                entry[key] = value
    return model


def slowed(model: dict[str, Any], factor: float) -> dict[str, Any]:
    """What `System.to_dict` gave, with every service time multiplied in place by `factor`."""
    for entry in model["stations"]:
        if "service_rate" in entry:
            entry["service_rate"] /= factor
        if "service_rates" in entry:
            entry["service_rates"] = [rate / factor for rate in entry["service_rates"]]
    for entry in model.get("classes", ()):
        if isinstance(time := entry.get("mean_service_time"), dict):
            entry["mean_service_time"] = {name: x * factor for name, x in time.items()}
        elif time is not None:
            entry["mean_service_time"] = time * factor
    return model


def _amount_at_station(
    path: str, classes: Mapping[str, dict[str, Any]]
) -> tuple[dict[str, Any], str, str] | None:
    """The class, key and station of a path such as `gold.reward.fast`."""
    for key in BY_STATION_KEYS:
        owner, found, station = path.partition(f".{key}.")
        if found and owner in classes:
            return classes[owner], key, station
    return None
