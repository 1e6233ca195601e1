"""Times of a team or a period that are so far from a call's that their unit is in doubt."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lpbandit.model.quantities import seconds_of
from lpbandit.model.station import RATE_OF_MEAN
from lpbandit.model.system import System
from lpbandit.planning.logs.calls import LIKELY_SECONDS
from lpbandit.results.wording import number
from lpbandit.support.checks import warn

# In seconds, where the log cannot say.
_LIKELY: dict[str, tuple[float, float]] = {
    "mean_service_time": LIKELY_SECONDS["service"],
    "mean_patience": (15, 36_000),
    "wrap_up_time": (3, 1500),
    "service_level_time": (3, 7200),
    "max_mean_wait": (2, 7200),
}
# A time in minutes or in hours is 60 times too small. None is this far from the usual ones.
_TIMES_THE_USUAL = dict.fromkeys(_LIKELY, 15) | {"mean_service_time": 5}


@contextmanager
def noting_warnings(are_shown: bool = False) -> Iterator[list[str]]:
    """Lists the warnings about the user's input, for a result to carry, and gives each once.

    If they `are_shown` with the result, they are given only where there is none.
    """
    noted: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield noted
        if are_shown:
            caught[:] = [warning for warning in caught if warning.category is not UserWarning]
    finally:
        for text, warning in {str(warning.message): warning for warning in caught}.items():
            noted += [text] * (warning.category is UserWarning)
            warnings.warn(warning.message, stacklevel=4)


def warn_of_unlikely_times(fitted: Any, system: System) -> None:
    for owner, key, time in _times(system):
        if doubt := _doubt(key, time, _logged(fitted, key), "the log shows"):
            warn(f"The {key} of {owner} {doubt}")


def warn_of_unlikely_changes(system: System, periods: Iterable[tuple[str, System]]) -> None:
    """Of each kind of time, the first that a period sets far from the model's own."""
    if not (seconds := seconds_of(system.time_unit)):
        return
    own, doubts = dict.fromkeys(_times(system)), dict[str, str]()
    usual = {
        key: [x * seconds for _, k, x in own if k == key and 0 < x < math.inf] for key in _LIKELY
    }
    for label, changed in periods:
        for owner, key, time in (entry for entry in _times(changed) if entry not in own):
            if doubt := _doubt(key, time * seconds, usual[key], "the model has"):
                doubts.setdefault(key, f"In {label}, the {key} of {owner} {doubt}")
    for doubt in doubts.values():
        warn(doubt)


def _doubt(key: str, time: float, usual: list[float], source: str) -> str:
    """The end of a sentence on this many seconds, or nothing if they are likely."""
    (least, most), reason = _LIKELY[key], "which is unlikely for calls"
    if usual:
        least, most = min(usual) / _TIMES_THE_USUAL[key], max(usual) * _TIMES_THE_USUAL[key]
        reason = f"where {source} {number(usual[0], 3)}"
    if not (0 < time < least or most < time < math.inf):
        return ""
    return (
        f"is {number(time)} seconds, {reason}. If another unit was meant, write it, as in '3 min' "
        "or '0:03:00'."
    )


def _logged(fitted: Any, key: str) -> list[float]:
    """The log's means of this time: of all calls, and of each team and class."""
    if not 0 < (getattr(fitted, key, None) or 0) < math.inf:
        return []
    tables = (fitted.stations, fitted.classes, fitted.skills)
    means = [mean for table in tables if table is not None and key in table for mean in table[key]]
    return [mean for mean in (getattr(fitted, key), *means) if 0 < mean < math.inf]


def _times(system: System) -> Iterator[tuple[str, str, float]]:
    model = system.to_dict()
    for team in model["stations"]:
        means = {mean: 1 / team[rate] for mean, rate in RATE_OF_MEAN.items() if team.get(rate)}
        for key, time in (means | {"wrap_up_time": team.get("wrap_up_time", 0)}).items():
            yield f"team {team['name']!r}", key, time
    for own in system.classes:
        for key in RATE_OF_MEAN:
            given = getattr(own, key) or 0
            for time in given.values() if isinstance(given, Mapping) else [given]:
                yield f"class {own.name!r}", key, time
    for name, limit in system.targets.to_dict().items():
        if (key := name.rpartition(".")[2]) in _LIKELY:
            yield "the targets", key, limit
