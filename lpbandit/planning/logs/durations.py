"""A log's durations, however they are written. Each distinct text is read once."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io.numerals import marks_shown, readings, unaided_reading
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import SECONDS_IN, seconds_in

_NO_VALUE = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "nat", "null", "none", r"\n"}
# A workbook gives a time of 24 hours or more as a date, just after one of its two days zero.
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
# A cell that holds something, but not a duration. An empty cell is NaN.
UNREADABLE = np.inf


def row_name(label: Any) -> str:
    return f"row {checks.shown(label)}"


def is_empty(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() in _NO_VALUE


def distinct(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row, and the values that they stand for. A missing value becomes ''."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # A cell holds a list.
        codes, values = pd.factorize(column.map(str))
    return codes, np.append(np.asarray(values, dtype=object), "")


class Durations:
    """Reads the numbers of one log, whose columns together show its decimal mark."""

    def __init__(
        self,
        columns: Iterable[pd.Series],
        unit: str | None,
        decimal: str | None,
        points_may_group: bool,
    ) -> None:
        self.unit = None if unit is None else checks.choice("unit", unit, [*SECONDS_IN])
        texts = (column.to_numpy(object) for column in columns if column.dtype.kind not in "iufm")
        self._mark = decimal or next(marks_shown(chain.from_iterable(texts)), None)
        self._points_may_group = points_may_group

    def seconds(self, column: pd.Series) -> Floats:
        """Each cell in seconds: NaN where it is empty, and `UNREADABLE` where it makes no sense."""
        if column.dtype.kind == "m":
            return column.dt.total_seconds().to_numpy(float, na_value=np.nan)
        return self.numbers(column, SECONDS_IN[self.unit or "seconds"])

    def numbers(self, column: pd.Series, scale: float = 1.0) -> Floats:
        """The same, with each plain number times `scale`."""
        if column.dtype.kind in "iuf":
            return column.to_numpy(float, na_value=np.nan) * scale
        codes, values = distinct(column)
        seconds = self._plain_numbers(values) * scale
        for position in np.flatnonzero(np.isnan(seconds)):
            budget.tick()
            try:
                seconds[position] = self._one(column.name, values[position], scale)
            except ModelError as error:
                row = column.index[np.argmax(codes == position)]
                raise checks.placed(row_name(row), error) from None
        return seconds[codes]

    def _plain_numbers(self, values: np.ndarray) -> Floats:
        """The usual case, all at once. Anything else is left as NaN."""
        # Any mark but the known decimal one leaves a number in doubt.
        doubtful = "," if self._mark == "." else "."
        plain = [v if isinstance(v, str) and doubtful not in v else "" for v in values]
        if self._mark == ",":
            plain = [text.replace(",", ".") for text in plain]
        return np.array(pd.to_numeric(np.array(plain, dtype=object), errors="coerce"), float)

    def _one(self, key: str, value: Any, scale: float) -> float:
        if type(value) is datetime.datetime and value.year in _DAY_ZERO:
            value -= _DAY_ZERO[value.year]
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return pd.Timedelta(value).total_seconds()
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            return float(value) * scale
        text = str(value).strip().removeprefix("'")
        if is_empty(text):
            return np.nan
        if found := readings(text):
            if self._mark is None:
                return unaided_reading(key, text, self._points_may_group) * scale
            return found.get(self._mark, UNREADABLE) * scale
        try:
            seconds = seconds_in(text, self.unit, self._mark)
        except ModelError as error:
            raise ModelError(f"{key} = {error.reason}", error.remedy, key=error.key) from None
        return UNREADABLE if seconds is None else seconds
