"""When each call arrived, how long it waited and how long it was served.

A log may give these as they are, or as timestamps from which they follow.
"""

from __future__ import annotations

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
from lpbandit.support.durations import DAY

_NEVER = re.compile(r"[0:./ -]*|no?|f(alse)?|abandoned", re.IGNORECASE)
_YES = re.compile(r"y(es)?|t(rue)?|1|answered|served", re.IGNORECASE)
# A column with more different values than this holds times, not words.
_MOST_WORDS = 100
_LONGEST_CALL = 365 * DAY
_END_OF_INTERVAL = r"^(\s*\d\d?:\d\d)\s*(?:[-–]|to)\s*\d\d?:\d\d\s*$"


@dataclass(frozen=True)
class Timings:
    """`stamps` are as the column `key` has them. A duration is NaN where the log shows none.

    `is_unclear` marks the rows whose `answered` does not say whether they were.
    """

    key: str
    stamps: Stamps
    arrival: Floats
    wait: Floats
    service: Floats
    is_unclear: np.ndarray


def is_never(cells: pd.DataFrame, key: str) -> np.ndarray:
    """The rows in which this did not happen: its timestamp is empty, all zeros, or a no."""
    codes, values = distinct(cells.get(f"{key}_clock", cells[key]))
    return np.array([is_empty(v) or bool(_NEVER.fullmatch(str(v).strip())) for v in values])[codes]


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
    key = next(key for key in ("arrival", "ended", "answered") if key in cells)
    stamps = calendar.read(cells, key)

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
    # An unreadable cell is infinite, and so is whatever follows from it.
    with np.errstate(invalid="ignore"):
        if key != "arrival":
            if "service" not in cells and key == "ended":
                service = -until("answered")
            serving = np.where(abandoned | (key == "answered"), 0, service)
            before = np.nan_to_num([wait, serving], posinf=0, neginf=0).sum(axis=0)
            return Timings(key, stamps, stamps.local - before, wait, service, is_unclear)
        if not {"wait", "service"} <= set(cells):
            answered, ended = map(until, STAMPS[1:])
            if "wait" not in cells:
                answered = np.where(np.isnan(answered), ended - service, answered)
                wait = np.where(abandoned, ended, answered)
            if "service" not in cells:
                service = ended - np.where(np.isnan(answered), wait, answered)
    return Timings(key, stamps, stamps.local, wait, service, is_unclear)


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
