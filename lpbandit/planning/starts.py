"""What the labels of a table's periods show: their times of day, and where a new day begins."""

from __future__ import annotations

import datetime
import itertools
import re
import statistics
from collections import Counter
from collections.abc import Sequence
from typing import Any

from lpbandit.model.quantities import seconds_of
from lpbandit.support.durations import DAY
from lpbandit.support.lazy import pd

_START = re.compile(r"(.{0,80}?)(?<![\d:])(\d\d?):([0-5]\d)(?::00)? ?(?:([ap])\.?m\b)?", re.I)


def start_label(value: Any, day: Any = None) -> str | None:
    """A spreadsheet turns the text 10:00 into a time, and saves that as 10:00:00."""
    if isinstance(value, datetime.timedelta):
        value = (datetime.datetime.min + value).time()
    if clock := re.fullmatch(r"(\d?\d):(\d\d)(:00)?", str(value)):
        value = f"{int(clock[1]):02}:{clock[2]}"
        if day is not None:
            return f"{str(day).removesuffix(' 00:00:00')} {value}"
    return None if value is None else str(value)


def day_and_clock(label: object) -> tuple[str, int] | None:
    """What stands before the time of day, as in `Mon 08:30`, and the seconds since midnight."""
    if not (found := _START.match(str(label))):
        return None
    day, hour, minute, half = found.groups()
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    return re.sub(r"(?<=\d)T$", "", day).strip(" ,"), 3600 * hours + 60 * int(minute)


def usual_step(labels: Sequence[object]) -> int | None:
    """The seconds from one start to the next, if the starts are times and there are several."""
    clocks = [start[1] for start in map(day_and_clock, labels) if start]
    steps = [step for a, b in itertools.pairwise(clocks) if (step := (b - a) % DAY)]
    return statistics.median_low(steps) if steps and len(clocks) == len(labels) else None


def days_of(periods: pd.DataFrame, time_unit: str | None) -> pd.Series:
    """The name of each period's day. A night that runs on past midnight is one day."""
    labels = list(periods["start"]) if "start" in periods else [None]
    starts = [start for start in map(day_and_clock, labels) if start]
    if len(starts) < len(labels):
        middles = periods["length"].cumsum() - periods["length"] / 2
        is_short = periods["length"].max() * (seconds := seconds_of(time_unit) or 0) <= DAY
        return (middles * seconds * is_short // DAY).map(lambda n: f"day {n + 1:.0f}").rename("day")
    names, number, elapsed, usual = [], 0, 0, usual_step(labels) or 0
    runs: Counter[str] = Counter()
    for before, (day, clock) in zip([None, *starts], starts, strict=False):
        step = DAY if before is None else (clock - before[1]) % DAY or DAY
        elapsed += step
        if before is None or elapsed >= DAY or (clock < before[1] and step > usual):
            number, elapsed = number + 1, 0
        # A table of two weeks has two Mondays.
        runs[day] += before is None or day != before[0]
        names.append(f"{day} ({runs[day]})" if day and runs[day] > 1 else day or f"day {number}")
    return pd.Series(names, periods.index, name="day")
