"""The part of a log to fit: which days, which hours, and how they are cut into periods."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.results.wording import listed
from lpbandit.support import checks
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY, HOUR, seconds_in

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_FIRST_WEEKDAY_OF_1970 = _WEEKDAYS.index("thursday")
_RANGE = r"\s*(?:[-–]|\bto\b)\s*"


class Window:
    """Times are seconds after midnight. If the hours run past midnight, `closes` is over a day,
    and the small hours belong to the day before.
    """

    def __init__(self, period: Any, weekdays: Any, hours: Any, skip_dates: Any) -> None:
        self.period = _period_seconds(period)
        self.has_hours = hours is not None
        self.opens, self.closes = (0, DAY) if hours is None else _hours(hours)
        self._weekdays = list(range(7)) if weekdays is None else _weekdays(weekdays)
        self._skipped = [_day_number(date) for date in _items(skip_dates)]

    def split(self, local: Floats) -> tuple[Floats, Floats]:
        """Each time's day, counted from 1970, and its seconds after that day's midnight."""
        day = np.floor((local - max(0, self.closes - DAY)) / DAY)
        return day, local - day * DAY

    def on_weekdays(self, day: Floats) -> np.ndarray:
        return np.isin((day + _FIRST_WEEKDAY_OF_1970) % 7, self._weekdays)

    def skips(self, day: Floats) -> np.ndarray:
        return np.isin(day, self._skipped)

    def in_hours(self, clock: Floats) -> np.ndarray:
        return (self.opens <= clock) & (clock < self.closes)

    def doubts(self, day: Floats) -> Iterator[str]:
        """Choices that may be slips, given the day of each row."""
        if self.has_hours and self.opens < 13 * HOUR and self.closes >= DAY + HOUR:
            opens, closes = clock_text(self.opens), clock_text(self.closes)
            yield (
                f"The hours run from {opens} through the night to {closes}. If you meant the "
                f"afternoon, write '{opens}-{clock_text(self.closes + DAY / 2)}'."
            )
        if absent := [np.datetime64(date, "D") for date in self._skipped if date not in day]:
            yield f"skip_dates: the log has no calls on {listed(absent)}, so check for a slip."

    def hold_whole(self, interval: int, start: int) -> None:
        """Make each period a whole number of a report's intervals, one of which is at `start`."""
        self.period = -(-self.period // interval) * interval
        if not self.has_hours:
            self.opens = start % interval
            self.closes = self.opens + DAY
        elif (self.opens - start) % interval or (self.closes - start) % interval:
            raise ModelError(
                f"the hours cut through the report's intervals of {interval // 60} minutes.",
                "Start and end them where an interval does.",
                key="hours",
            )

    def edges(self, clock: Floats) -> np.ndarray:
        """Where the periods meet. Unless hours were chosen, they span the calls and no more."""
        edges = np.append(np.arange(self.opens, self.closes, self.period), self.closes)
        if self.has_hours:
            return edges
        first, last = np.searchsorted(edges, [clock.min(), clock.max()], side="right")
        return edges[first - 1 : last + 1]


def clock_text(seconds: float) -> str:
    return f"{int(seconds) % DAY // HOUR:02}:{int(seconds) % HOUR // 60:02}"


def _items(given: Any) -> list[Any]:
    if isinstance(given, str):
        return [item for item in re.split(r"\s*[,;]\s*", given.strip()) if item]
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) else [given]


def _period_seconds(period: Any) -> int:
    if isinstance(period, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        seconds = pd.Timedelta(period).total_seconds()
    elif isinstance(period, numbers.Real) or str(period).isdecimal():
        seconds = float(period)
    else:
        with checks.located("period"):
            seconds = round(seconds_in(str(period)) or 0, 6)
    if not 60 <= seconds <= DAY or seconds % 60:
        raise ModelError(
            f"period = {checks.shown(period)} is not a whole number of minutes, up to a day.",
            "Write, for example, '15min' or '1h'. A plain number is seconds.",
            key="period",
        )
    return int(seconds)


def _hours(hours: Any) -> tuple[int, int]:
    ends = re.split(_RANGE, hours.strip()) if isinstance(hours, str) else _items(hours)
    seconds = [_clock_seconds(end) for end in ends]
    if len(seconds) != 2 or not all(0 <= s <= DAY for s in seconds) or seconds[0] == seconds[1]:
        raise ModelError(
            f"hours = {checks.shown(hours)} is not a stretch of the day.",
            "Write, for example, '07:00-24:00' or (7, 24).",
            key="hours",
        )
    opens, closes = int(seconds[0]) % DAY, int(seconds[1])
    return opens, closes if closes > opens else closes + DAY


def _clock_seconds(value: Any) -> float:
    if found := re.fullmatch(r"(\d\d?):([0-5]\d)(:00)?", str(value).strip()):
        return HOUR * int(found[1]) + 60 * int(found[2])
    if re.fullmatch(r"\d\d?", str(value)) or isinstance(value, float):
        return 60 * np.round(60 * float(value))
    return np.nan


def _weekdays(weekdays: Any) -> list[int]:
    chosen = []
    for item in _items(weekdays):
        ends = [_weekday(end) for end in re.split(_RANGE, str(item).strip(), maxsplit=1)]
        chosen += [(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)]
    return chosen


def _weekday(name: str) -> int:
    for number, weekday in enumerate(_WEEKDAYS):
        if name == str(number) or (len(name) > 1 and weekday.startswith(name.lower())):
            return number
    raise ModelError(
        f"weekdays: {checks.shown(name)} is not a weekday.",
        "Write, for example, 'Mon-Fri' or 'Sat,Sun'. As numbers, Monday is 0 and Sunday is 6.",
        key="weekdays",
    )


def _day_number(date: Any) -> int:
    try:
        return (datetime.date.fromisoformat(str(date)[:10]) - datetime.date(1970, 1, 1)).days
    except ValueError:
        raise ModelError(
            f"skip_dates: {checks.shown(date)} is not a date.",
            "Write the year first, as in '2025-12-25'.",
            key="skip_dates",
        ) from None
