"""Which of a log's rows are calls. Every other row is counted under one reason."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io.tables import label, squash
from lpbandit.planning.logs.durations import distinct, row_name
from lpbandit.planning.logs.files import RawLog
from lpbandit.planning.logs.layout import STAMPS, plain
from lpbandit.planning.logs.names import name_in
from lpbandit.planning.logs.timings import Timings, is_never
from lpbandit.support import checks
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY

_MEANINGS = ("served", "abandoned", "drop")
_SERVED, ABANDONED, _DROP, _EMPTY, _UNKNOWN = range(5)
_USUAL_OUTCOMES = {"served": _SERVED, "answered": _SERVED, "abandoned": ABANDONED}
# More faulty rows than this mean that the log is being misread, not that it has blemishes.
_MOST_FAULTY_SHARE = 0.25
# Anything longer is a placeholder such as 999999999, or a date in the wrong column.
_LONGEST_DURATION = 10 * 365 * DAY
_MOST_IN_AN_INTERVAL = 10**8
# Each fault's column, and its remedy.
_FAULTS = {
    "not a call": ("", "It has no arrival and no outcome. Delete any row of totals or units."),
    "wrong number of cells": ("", "Check the row's separators, and quote any decimal commas."),
    "unknown outcome": (
        "outcome",
        "Say what it means with outcomes={NAME: MEANING} or --outcome NAME=MEANING, where the "
        "meaning is served, abandoned or drop.",
    ),
    "unreadable arrival": (
        "arrival",
        "Write it like 2025-03-31 09:15:02, or set the option date_format. If the date and the "
        "time stand apart, name both columns.",
    ),
    "unreadable answered": (
        "answered",
        "Write yes, no or the time of the answer, which is empty if there was none; or name the "
        "column as the outcome with the option columns, and give its words their meanings with "
        "the option outcomes.",
    ),
    "unreadable calls": ("calls", "Write the number of calls that arrived in the interval."),
    "unreadable abandoned": ("abandoned", "Write how many of the calls abandoned, not a share."),
    "unreadable wait": ("wait", "Write a number of seconds, or a duration such as 0:01:30."),
    "negative wait": ("wait", "Correct it; a clock change can cause this."),
    "unreadable service": ("service", "Write a number of seconds, or a duration such as 0:01:30."),
    "negative service": ("service", "Correct it; a clock change can cause this."),
}


class _Sieve:
    """Drops rows, each for the first reason that applies."""

    def __init__(self, cells: pd.DataFrame) -> None:
        self.kept = np.ones(len(cells), bool)
        self.dropped: dict[str, int] = {}
        self.faults: dict[str, ModelError] = {}
        self._cells = cells
        self._faulty: dict[str, np.ndarray] = {}

    def drop(self, reason: str, rows: np.ndarray) -> None:
        rows = rows & self.kept
        if not rows.any():
            return
        self.kept &= ~rows
        self.dropped[reason] = count = int(rows.sum())
        if reason in _FAULTS:
            self._faulty[reason] = rows
            key, remedy = _FAULTS[reason]
            first = self._cells.iloc[np.argmax(rows)]
            sources = [k for k in first.index if k.removesuffix("_clock") == key]
            sources = sources or [k for k in first.index if k.startswith(STAMPS)]
            values = " ".join(checks.shown(first[k]) for k in sources)
            given = f" ({key if key in first else 'from timestamps'} = {values})" if key else ""
            others = f", and likewise {count - 1:,} more" if count > 1 else ""
            self.faults[reason] = ModelError(
                f"{row_name(first.name)}: {reason}{given}{others}.", remedy, key=key or None
            )

    def require_some(self, rows: np.ndarray, if_misaligned: bool) -> None:
        """Refuse to lose all of these rows to faults in their values, or also in their cells."""
        for reason, faulty in self._faulty.items():
            counts = if_misaligned or _FAULTS[reason][0]
            if counts and (rows & faulty).any() and not (rows & self.kept).any():
                raise self.faults[reason]

    def require_mostly_sound(self) -> None:
        faulty = sum(self.dropped[reason] for reason in self.faults)
        if faulty > _MOST_FAULTY_SHARE * (faulty + self.kept.sum()):
            raise self.faults[max(self.faults, key=self.dropped.__getitem__)]


def rows_where(raw: RawLog, where: Mapping[str, list[Any]]) -> RawLog:
    """Only the rows that have one of the wanted values in each of these columns."""
    kept = np.ones(len(raw.cells), bool)
    for key, wanted in where.items():
        codes, values = distinct(raw.cells[key])
        words = np.array([squash(label(value)) for value in values])
        chosen = [squash(label("" if value is None else value)) for value in wanted]
        for value, word in zip(wanted, chosen, strict=True):
            if word not in words:
                hint = checks.suggestion(value, map(label, values[:-1]))
                raise ModelError(f"{key}: no row has {checks.shown(value)}.", hint, key="where")
        kept &= np.isin(words, chosen)[codes]
    if not kept.any():
        raise ModelError("no row meets all of where.", "Loosen it.", key="where")
    return dataclasses.replace(raw, cells=raw.cells[kept], surplus=raw.surplus[kept])


def sound_rows(
    raw: RawLog, outcome: np.ndarray, times: Timings, count: Floats, abandoned: Floats
) -> _Sieve:
    sieve, served = _Sieve(raw.cells), outcome == _SERVED
    unstamped, is_report = np.isnan(times.stamps.local), "calls" in raw.cells
    heading = plain(str(raw.header[raw.positions[times.key]]))
    texts = raw.cells.filter(regex=f"^{times.key}")[unstamped].to_numpy(object).astype(str)
    is_heading, is_wordy = np.zeros((2, len(outcome)), bool)
    is_heading[unstamped] = [plain(row[0]) == heading for row in texts]
    is_wordy[unstamped] = [not any(map(str.isdigit, "".join(row))) for row in texts]
    sieve.drop("repeated header", is_heading)
    sieve.drop("outcome set to drop", outcome == _DROP)
    sieve.drop("wrong number of cells", _misaligned(raw, outcome) & ~(is_report & is_wordy))
    sieve.drop("not a call", is_wordy if is_report else (outcome == _EMPTY) & unstamped)
    sieve.drop("unknown outcome", outcome >= _EMPTY)
    sieve.drop("unreadable arrival", unstamped)
    sieve.drop("unreadable answered", times.is_unclear)
    for key, values, most in (
        ("calls", count, _MOST_IN_AN_INTERVAL),
        ("abandoned", abandoned, count),
    ):
        sieve.drop(f"unreadable {key}", (values != np.floor(abs(values))) | (values > most))
    sieve.drop("unreadable wait", abs(times.wait) > _LONGEST_DURATION)
    sieve.drop("negative wait", times.wait < 0)
    sieve.drop("unreadable service", served & (abs(times.service) > _LONGEST_DURATION))
    sieve.drop("negative service", served & (times.service < 0))
    for reason, fault in sieve.faults.items():
        # A report's lost row would pass for an interval in which nobody called, and an unknown
        # word may be the one for abandoning.
        if reason == "unreadable answered" or (is_report and reason != "not a call"):
            raise fault
    if not is_report or is_wordy.sum() > 1:
        sieve.require_mostly_sound()
    # Losing every abandonment would pass for endless patience.
    has_leavers = ABANDONED in outcome
    sieve.require_some(outcome == ABANDONED if has_leavers else outcome >= _EMPTY, has_leavers)
    return sieve


def _outcome_word(value: Any) -> str:
    return squash(name_in(value)).rstrip(".")


def read_outcomes(cells: pd.DataFrame, given: Mapping[Any, str] | None) -> np.ndarray:
    if not isinstance(given, Mapping | None):
        raise ModelError(
            f"outcomes = {checks.shown(given)} is not a dict.",
            "Write, for example, {'AGENT': 'served', 'HANG': 'abandoned', 'TEST': 'drop'}.",
            key="outcomes",
        )
    meanings = {"": _EMPTY, **_USUAL_OUTCOMES}
    for name, meaning in (given or {}).items():
        checks.choice(f"outcomes[{name!r}]", meaning, _MEANINGS)
        meanings[_outcome_word(name)] = _MEANINGS.index(meaning)
    if "outcome" not in cells:
        if given:
            remedy = "Name it: columns={'outcome': NAME}, or --column outcome=NAME."
            raise ModelError("outcomes is given, but no column holds them.", remedy, key="outcome")
        unanswered = is_never(cells, "answered") if "answered" in cells else np.zeros(len(cells))
        return np.where(unanswered, ABANDONED, _SERVED)
    codes, values = distinct(cells["outcome"])
    return np.array([meanings.get(_outcome_word(value), _UNKNOWN) for value in values])[codes]


def _misaligned(raw: RawLog, outcome: np.ndarray) -> np.ndarray:
    """Rows of the wrong length, unless what is needed of them is surely in its place.

    An outcome in its own column vouches for the columns before it. An abandoned call may also
    leave off its empty cells.
    """
    times = [position for key, position in raw.positions.items() if key not in ("station", "class")]
    if raw.positions.get("outcome") == max(times):
        return (raw.surplus != 0) & (outcome >= _EMPTY)
    return (raw.surplus > 0) | ((raw.surplus < 0) & (outcome != ABANDONED))
