"""When each call arrived, how long it waited and how long it was served.

A log may give these as they are, or as timestamps from which they follow.
"""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io.tables import label
from lpbandit.planning.logs.durations import UNREADABLE, Durations, distinct, is_empty, row_name
from lpbandit.planning.logs.layout import STAMPS
from lpbandit.planning.logs.times import Calendar, Stamps
from lpbandit.planning.logs.window import clock_text
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY, HOUR

# Databases and spreadsheets write their day zero for an empty timestamp, perhaps in a time zone.
_YEAR_ZERO = re.compile(r"\b(?:0001|1753|1899|1900|1969|1970)\b")
_DAY_ZERO = (
    rf"(?:{_YEAR_ZERO.pattern}(?:[-/.]\d\d?){{2}}|(?:\w{{1,3}}[-/.]){{2}}{_YEAR_ZERO.pattern})"
    r"(?:[ T]\d\d?:[03]0(?::00[.0]*)?(?: ?[ap]m)? ?(?:Z|UTC|[+-][\d:]+)?)?"
)
_NEVER = re.compile(rf"[0:./ -]*|no?|f(?:alse)?|abandoned|{_DAY_ZERO}", re.IGNORECASE)
_YES = re.compile(r"y(es)?|t(rue)?|1|answered|served", re.IGNORECASE)
# A column with more different values than this holds times, not words.
_MOST_WORDS = 100
_LONGEST_CALL, _LONGEST_CLOCK_CHANGE = 365 * DAY, 2 * HOUR
# Fewer rows than this may all be on whole minutes because they were typed in.
_LEAST_TO_TELL_MINUTES = 20
# The stamp from which the others are measured is the first of these that the log has.
_BASES = ("arrival", "ended", "answered")
_END_OF_INTERVAL = r"^(\s*\d\d?:\d\d)\s*(?:[-–]|to)\s*\d\d?:\d\d\s*$"


@dataclass(frozen=True)
class Timings:
    """`stamps` are as the column `key` has them. A duration is NaN where the log shows none.

    `is_unclear` marks the rows whose `answered` does not say whether they were. `coarse` names
    the durations that follow from stamps without seconds.
    """

    key: str
    stamps: Stamps
    arrival: Floats
    wait: Floats
    service: Floats
    is_unclear: np.ndarray
    coarse: tuple[str, ...]


def is_never(cells: pd.DataFrame, key: str) -> np.ndarray:
    """The rows in which this did not happen: its timestamp is empty, a placeholder, or a no."""
    codes, values = distinct(cells.get(f"{key}_clock", cells[key]))
    never = np.array([is_empty(v) or bool(_NEVER.fullmatch(str(v).strip())) for v in values])
    # Times without dates may all have been put on a day zero, which then marks nothing.
    first = cells[next(stamp for stamp in _BASES if stamp in cells)].iloc[len(cells) // 2]
    if _YEAR_ZERO.search(str(first)):
        never[never] = [not _YEAR_ZERO.search(str(value)) for value in values[never]]
    return never[codes]


def _is_yes(cells: pd.DataFrame, key: str) -> np.ndarray:
    """The rows which say only that this happened. Among other numbers, a 1 is a time."""
    codes, values = distinct(cells[key])
    words = [label(value) if len(values) <= _MOST_WORDS else "" for value in values]
    has_times = any(re.search("[2-9]", word) for word in words)
    return np.array([bool(_YES.fullmatch(word)) and not has_times for word in words])[codes]


def read_timings(
    cells: pd.DataFrame, calendar: Calendar, durations: Durations, abandoned: np.ndarray
) -> Timings:
    unknown = np.full(len(cells), np.nan)
    wait, service = (
        durations.seconds(cells[key]) if key in cells else unknown for key in ("wait", "service")
    )
    if "calls" in cells and "arrival_clock" in cells:
        starts = cells["arrival_clock"].astype(object).replace(_END_OF_INTERVAL, r"\1", regex=True)
        cells = cells.assign(arrival_clock=starts)
    key = next(key for key in _BASES if key in cells)
    stamps = calendar.read(cells, key)

    @functools.cache
    def until(other: str) -> Floats:
        """The seconds from `stamps` to this other timestamp."""
        if other not in cells:
            return unknown
        seconds, given = unknown.copy(), ~is_never(cells, other) & ~_is_yes(cells, other)
        if given.any():
            own = Stamps(stamps.local[given], stamps.offsets[given])
            later = calendar.read(cells[given], other, own.local)
            seconds[given] = np.nan_to_num(later.since(own), nan=UNREADABLE)
        return seconds

    is_unclear = np.zeros(len(cells), bool)
    if "answered" in cells and "outcome" not in cells and key != "answered":
        if (is_yes := _is_yes(cells, "answered")).any():
            is_unclear = ~is_yes & ~abandoned
        elif {"wait", "service"} <= set(cells):
            is_unclear = abs(until("answered")) > _LONGEST_CALL
        elif not abandoned.any():
            # An impossible time may be this log's way to say that a call was never answered.
            earliest = -_LONGEST_CLOCK_CHANGE if key == "arrival" else -_LONGEST_CALL
            is_unclear = (until("answered") < earliest) | (until("answered") > _LONGEST_CALL)
            is_unclear &= ~np.isnan(stamps.local)
    arrival = stamps.local
    # An unreadable cell is infinite, and so is whatever follows from it.
    with np.errstate(invalid="ignore"):
        if key != "arrival":
            if "service" not in cells and key == "ended":
                service = -until("answered")
            serving = np.where(abandoned | (key == "answered"), 0, service)
            arrival = arrival - np.nan_to_num([wait, serving], posinf=0, neginf=0).sum(axis=0)
        elif not {"wait", "service"} <= set(cells):
            answered, ended = map(until, STAMPS[1:])
            if "wait" not in cells:
                answered = np.where(np.isnan(answered), ended - service, answered)
                wait = np.where(abandoned, ended, answered)
            if "service" not in cells:
                service = ended - np.where(np.isnan(answered), wait, answered)
    derived = {"wait": wait, "service": service}
    coarse = tuple(k for k, x in derived.items() if k not in cells and np.isfinite(x).any())
    if coarse and not _are_whole_minutes(stamps.local, *(until(k) for k in STAMPS if k != key)):
        coarse = ()
    return Timings(key, stamps, arrival, wait, service, is_unclear, coarse)


def _are_whole_minutes(*columns: Floats) -> bool:
    has_seconds = any((column[np.isfinite(column)] % 60).any() for column in columns)
    return len(columns[0]) >= _LEAST_TO_TELL_MINUTES and not has_seconds


def report_interval(starts: Floats, rows: pd.Index, period: int) -> int:
    """The seconds that each row of a report covers: the least step from one start to another."""
    clocks = np.round(starts % DAY)
    times = np.unique(clocks)
    if len(times) == 1:
        return period
    # The last step leads round to the next day's first start.
    steps = np.diff(times, append=times[0] + DAY)
    step = int(steps.min())
    if step % 60 or (steps % step).any():
        first = times[steps.argmin()]
        raise ModelError(
            f"{row_name(rows[np.argmax(clocks == (first + step) % DAY)])}: this start is {step:,} "
            f"seconds after {clock_text(first)}, which is out of step with the others. A column of "
            "calls makes this a report by equal intervals.",
            "Correct the starts or, if each row is one call, set the column calls to None.",
            key="arrival",
        )
    return step
