"""Times in the teams' model that are so far from a call's that their unit is in doubt."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lpbandit.model.station import RATE_OF_MEAN
from lpbandit.model.system import System
from lpbandit.planning.fitting.skills import warn
from lpbandit.results.wording import number

# A time in minutes or in hours is 60 times too small. No team is this far from the log's times.
_TIMES_THE_LOGS = {"mean_service_time": 5, "mean_patience": 15}
# In seconds, where the log cannot say.
_LIKELY: dict[str, tuple[float, float]] = {
    "mean_service_time": (20, 7200),
    "mean_patience": (15, 36_000),
    "wrap_up_time": (3, 1500),
    "service_level_time": (3, 7200),
    "max_mean_wait": (2, 7200),
}


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Lists the warnings about the user's input, for a result to carry, and gives each once."""
    noted: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield noted
    finally:
        for text, warning in {str(warning.message): warning for warning in caught}.items():
            noted += [text] * (warning.category is UserWarning)
            warnings.warn(warning.message, stacklevel=4)


def warn_of_unlikely_times(fitted: Any, system: System) -> None:
    for owner, key, time in _times(system):
        (least, most), doubt = _LIKELY[key], "which is unlikely for calls"
        if logged := _logged(fitted, key):
            least, most = min(logged) / _TIMES_THE_LOGS[key], max(logged) * _TIMES_THE_LOGS[key]
            doubt = f"where the log shows {number(getattr(fitted, key), 3)}"
        if 0 < time < least or most < time < math.inf:
            warn(
                f"The {key} of {owner} is {number(time)} seconds, {doubt}. If another unit was "
                "meant, write it, as in '3 min' or '0:03:00'."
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
