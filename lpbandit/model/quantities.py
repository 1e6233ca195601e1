"""Values that are written with a unit, such as `3 min`, `32.40/hour` and `30%`.

They become plain numbers in the model's `time_unit` as the model is made.
"""

from __future__ import annotations

import datetime
import functools
import numbers
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.results.wording import Units, number
from lpbandit.support import checks
from lpbandit.support.durations import SECONDS_IN, per_second, seconds_in

# Each is the power of time in a value's unit.
TIME, SHARE, RATE = 1, 0, -1
_POWERS = {
    **dict.fromkeys(("mean_service_time", "usual_service_time", "wrap_up_time", "length"), TIME),
    **dict.fromkeys(("mean_patience", "service_level_time", "max_mean_wait"), TIME),
    **dict.fromkeys(("arrival_rate", "service_rate", "abandonment_rate"), RATE),
    **dict.fromkeys(("service_rates", "abandonment_rates"), RATE),
    **dict.fromkeys(("server_cost", "holding_cost", "holding_costs"), RATE),
}
_SHARES = ("shrinkage", "_fraction", "_service_level", "_utilisation", "_share")
_PERCENTAGE = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?%")
_EXAMPLES = {TIME: "'3 min' or '0:03:00'", RATE: "'32.40/hour'", SHARE: "'30%'"}
_BY_STATION = re.compile(r"\.(mean_service_time|holding_cost)\.")
_TIMES = (datetime.time, datetime.timedelta)
_MOST_LIKELY_HOURLY_WAGE = 500
# A class's time at one station lies deepest in a model.
_DEEPEST = 4


@functools.lru_cache(maxsize=1024)
def power_of(path: str) -> int | None:
    """`TIME`, `RATE` or `SHARE`, for a key or a path such as `north.server_cost`; else `None`."""
    by_station = _BY_STATION.search(path)
    key = by_station[1] if by_station else path.rpartition(".")[2]
    return SHARE if key.endswith(_SHARES) else _POWERS.get(key)


def has_unit(path: str, value: object) -> bool:
    """Whether this value of a time, a rate or a share is written as more than a number."""
    if isinstance(value, str) and power_of(path) is not None:
        return bool(re.search(r"[0-9]", value)) and bool(re.search(r"[^\d\s.,'’eE+−-]", value))
    return isinstance(value, _TIMES) and power_of(path) == TIME


def seconds_of(time_unit: str | None) -> float | None:
    """The seconds in a model's unit of time, if it is one of fixed length."""
    return SECONDS_IN.get(f"{Units(time_unit).time_name}s".lower())


def in_units(given: Any, time_unit: str | None, path: str = "") -> Any:
    """A value, or a table of keys, in which whatever has a unit has become a plain number."""

    def plain(path: str, value: Any) -> Any:
        return _plain(path, value, time_unit) if has_unit(path, value) else value

    return _each_value(given, path, plain)


def in_seconds(model: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of a model file, with its plain numbers moved from its `time_unit` to seconds."""
    seconds = seconds_of(str(model.get("time_unit") or "second"))
    if seconds is None:
        raise ModelError(
            f"time_unit = {checks.shown(model['time_unit'])} cannot be turned into seconds.",
            "Use 'second', 'minute' or 'hour'.",
            key="time_unit",
        )

    def moved(path: str, value: Any) -> Any:
        power = power_of(path)
        return value * seconds**power if power and seconds != 1 and _is_number(value) else value

    return _each_value(model, "", moved) | {"time_unit": "second"}


def warn_of_unlikely_wages(model: Any) -> None:
    """Of a model file's plain `server_cost`s, which are easily meant for an hour."""
    entries = model.get("stations") if isinstance(model, Mapping) else None
    seconds = seconds_of(str(model.get("time_unit"))) if isinstance(entries, list) else None
    if not entries or not seconds or seconds >= SECONDS_IN["hours"]:
        return
    costs = [entry.get("server_cost", 0) for entry in entries if isinstance(entry, Mapping)]
    cost = max(filter(_is_number, costs), default=0)
    if (hourly := cost * SECONDS_IN["hours"] / seconds) > _MOST_LIKELY_HOURLY_WAGE:
        warnings.warn(
            f"server_cost = {cost:g} is for one {Units(model['time_unit']).time_name}, so a server "
            f"costs {number(hourly)} an hour. Write it with its unit, as in '{cost:g}/hour'.",
            stacklevel=2,
        )


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _each_value(given: Any, path: str, change: Callable[[str, Any], Any], depth: int = 0) -> Any:
    if type(given) in (list, tuple) and depth < _DEEPEST:
        return type(given)(_each_value(x, path, change, depth + 1) for x in given)
    if type(given) not in (int, float, str) and isinstance(given, Mapping) and depth < _DEEPEST:
        return {key: _each_value(x, f"{path}.{key}", change, depth + 1) for key, x in given.items()}
    return change(path, given)


def _plain(path: str, value: Any, time_unit: str | None) -> float:
    power, name = power_of(path), path.lstrip(".")
    assert power is not None
    given, key = f"{name} = {checks.shown(value)}", name.rpartition(".")[2]
    remedy = f"Write a plain number, or one like {_EXAMPLES[power]}."
    try:
        amount = _amount(power, value)
    except ModelError as error:
        raise ModelError(f"{given}: {error.reason}", remedy, key=key) from None
    if amount is None:
        raise ModelError(f"{given} is not a number.", remedy, key=key)
    seconds = seconds_of(time_unit) if power else 1.0
    if seconds is None:
        raise ModelError(
            f"{given} has a unit, but the model's own unit of time is not known.",
            'Write a plain number or, in a TOML or JSON model, add time_unit = "second", "minute" '
            'or "hour".',
            key=key,
        )
    return amount / seconds**power


def _amount(power: int, value: Any) -> float | None:
    """In seconds, for a second, or as a fraction."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if power == SHARE:
        found = _PERCENTAGE.fullmatch(value.strip())
        return float(f"{found[1]}e-2") if found else None
    return seconds_in(str(value)) if power == TIME else per_second(value)
