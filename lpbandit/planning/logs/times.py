"""A log's timestamps, as seconds since 1970 on the local clock. What is unreadable is NaN."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.planning.logs.durations import distinct, row_name
from lpbandit.planning.logs.files import ROWS_AT_ONCE, RawLog
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY, HOUR

_EPOCH = pd.Timestamp(0).as_unit("s")
_SPREADSHEET_EPOCH_DAYS, _DAYS_TO_1904 = 25_569, 1462
# The years 1982 to 2064, as a spreadsheet counts days.
_SPREADSHEET_DAYS = (30_000, 60_000)
# The years 1990 to 2060, in seconds since 1970.
_LIKELY_EPOCH = (20 * 365 * DAY, 90 * 365 * DAY)
_LEAST_MILLISECONDS = 1e11
_LEAST_TO_TELL_CLOCKS = 20
_EARLIEST, _LATEST = -70 * 365 * DAY, 230 * 365 * DAY
_LONGEST_LIKELY_SPAN = 2 * 366 * DAY
_LONGEST_STAMP = 80
_USUAL_HOUR_OF_CHANGE = 2
_LEAST_BETWEEN_CHANGES = 7 * DAY

_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:^|[\sT,_]+)(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.IGNORECASE)
# Each date has its parts joined by hyphens before these are tried.
_CLEAR_FORMATS = (
    *("%Y-%m-%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%Y-%b-%d", "%d-%b-%y"),
)
_RIVAL_FORMATS = (
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y", "%m%d%y"),
)
_CLEAR_DIGITS = ("%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d")
_DOUBTFUL_DIGITS = ("%Y%m%d%H", "%y%m%d%H%M", "%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")


@dataclass(frozen=True)
class Stamps:
    """`offsets` are the local clock's lead over UTC, in seconds, or NaN where it is not known."""

    local: Floats
    offsets: Floats

    def since(self, earlier: Stamps) -> Floats:
        """The seconds that passed, whether or not the clock changed."""
        return np.round(
            self.local - earlier.local - np.nan_to_num(self.offsets - earlier.offsets), 6
        )


class Calendar:
    """Reads the timestamps of one log."""

    def __init__(self, raw: RawLog, date_format: str | None, timezone: str | None) -> None:
        if not isinstance(date_format, str | None):
            raise ModelError(
                f"date_format = {checks.shown(date_format)} is not text.",
                "Write, for example, '%d/%m/%Y'.",
                key="date_format",
            )
        if date_format and "%I" in date_format and "%p" not in date_format:
            raise ModelError(
                f"date_format = {date_format!r} has a 12-hour clock, but no AM or PM.",
                "Add %p, or write %H for a 24-hour clock.",
                key="date_format",
            )
        self._format, self._zone = date_format, _zone(timezone)
        self._day_of_1970 = _SPREADSHEET_EPOCH_DAYS - _DAYS_TO_1904 * raw.counts_from_1904

    def read(self, cells: pd.DataFrame, key: str, after: Floats | None = None) -> Stamps:
        """From the column `key`, and `KEY_clock` if the time of day stands apart.

        Times without any date are the nearest such times to those that they come `after`.
        """
        column = cells[key]
        if f"{key}_clock" in cells:
            date_format, *clock_format = re.split(
                r"[\sT,_]*(?=%[HI])", self._format or "", maxsplit=1
            )
            if date_format == "spreadsheet":
                dates, _ = self._stamps(column)
            else:
                dates, _ = _from_texts(column, date_format or None)
            clocks, offsets = _clocks(cells[f"{key}_clock"], *clock_format)
            local = dates // DAY * DAY + clocks
        elif after is not None and _sample(column).map(_CLOCK.match).notna().mean() > 0.5:
            clocks, offsets = _clocks(column)
            local = clocks + DAY * np.round((after - clocks) / DAY)
        else:
            local, offsets = self._stamps(column)
        local = np.where((local > _EARLIEST) & (local < _LATEST), local, np.nan)
        return (
            Stamps(local, offsets) if self._zone is None else _in_zone(local, offsets, self._zone)
        )

    def _stamps(self, column: pd.Series) -> tuple[Floats, Floats]:
        if column.dtype.kind == "M":
            return _local_and_offsets(column)
        if column.dtype.kind == "m":
            column = column.dt.total_seconds()
        if self._format not in (None, "seconds", "spreadsheet"):
            return _from_texts(column, self._format)
        sample = _sample(column)
        if _numbers(sample).notna().mean() > 0.5:
            return self._from_numbers(_numbers(column))
        if column.dtype.kind == "O" and sample.map(_ISO.fullmatch).notna().mean() > 0.5:
            return _from_iso(column)
        return _from_texts(column, None)

    def _from_numbers(self, column: pd.Series) -> tuple[Floats, Floats]:
        """A date's digits, or seconds since 1970 in UTC or since the log's first midnight."""
        values = column.to_numpy(float, na_value=np.nan)
        if self._format == "spreadsheet":
            return np.round((values - self._day_of_1970) * DAY, 3), np.full(len(values), np.nan)
        if self._format is None and (form := _format_of_digits(column, _CLEAR_DIGITS)):
            return _from_texts(column, form)
        middle = column.median()
        while middle > _LEAST_MILLISECONDS and np.isfinite(middle):
            values, middle = values / 1000, middle / 1000
        if self._format is None and (rival := _rival_of_seconds(column, middle)):
            raise ModelError(
                f"{row_name(column.idxmin())}: {column.name} = {column.min():.15g} could be "
                f"seconds, or {rival}.",
                "Set the option date_format to 'seconds', to 'spreadsheet' or to a format such as "
                "'%d%m%Y%H%M'. If the date and the time stand apart, name both columns.",
                key="date_format",
            )
        is_stray = (values < _LONGEST_LIKELY_SPAN) & (middle > _LIKELY_EPOCH[0])
        return np.where(is_stray, np.nan, values), np.zeros(len(values))


def clock_changes(stamps: Stamps) -> list[tuple[float, float]]:
    """What the local clock showed just before and just after each change.

    A change lies between two calls, on a whole hour. Where that leaves a choice, it is taken to
    be the one nearest to 02:00.
    """
    known = np.isfinite(stamps.local + stamps.offsets)
    offsets = stamps.offsets[known]
    if len(offsets) == 0 or offsets.min() == offsets.max():
        return []
    order = np.argsort(stamps.local[known] - offsets, kind="stable")
    local, offsets = stamps.local[known][order], offsets[order]
    steps = np.flatnonzero(np.diff(offsets))
    if (np.diff(local[steps]) < _LEAST_BETWEEN_CHANGES).any():
        raise ModelError(
            "the arrivals are in several time zones.",
            "Name the one to plan in with the option timezone, such as 'Europe/London'.",
            key="timezone",
        )
    changes = []
    for step in steps:
        shift = offsets[step + 1] - offsets[step]
        hours = np.arange(local[step] // HOUR + 1, (local[step + 1] - shift) // HOUR + 1)
        if len(hours):
            before = HOUR * hours[np.argmin(abs(hours % 24 - _USUAL_HOUR_OF_CHANGE))]
            changes.append((before, before + shift))
    return changes


def _zone(name: Any) -> zoneinfo.ZoneInfo | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(str(name))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ModelError(
            f"timezone = {checks.shown(name)} is not known.",
            "Use a name such as 'Europe/London' or 'America/New_York'.",
            key="timezone",
        ) from None


def _seconds(stamps: Any) -> Floats:
    return np.array((pd.DatetimeIndex(stamps) - _EPOCH).total_seconds(), float)


def _local_and_offsets(stamps: Any) -> tuple[Floats, Floats]:
    stamps = pd.DatetimeIndex(stamps)
    if stamps.tz is None:
        return _seconds(stamps), np.full(len(stamps), np.nan)
    local = _seconds(stamps.tz_localize(None))
    return local, np.round(local - _seconds(stamps.tz_convert(None)))


def _in_zone(local: Floats, offsets: Floats, zone: zoneinfo.ZoneInfo) -> Stamps:
    """Move the times that state an offset to `zone`. The others are on its clock already."""
    bare = np.isnan(offsets)
    stamps = pd.to_datetime(np.floor(local - np.where(bare, 0, offsets)), unit="s")
    _, moved = _local_and_offsets(stamps.tz_localize("UTC").tz_convert(zone))
    in_summer = np.ones(len(stamps), bool)
    _, own = _local_and_offsets(stamps.tz_localize(zone, ambiguous=in_summer, nonexistent="NaT"))
    return Stamps(np.where(bare, local, local - offsets + moved), np.where(bare, own, moved))


def _sample(column: pd.Series) -> pd.Series:
    return column.dropna().iloc[:: max(1, len(column) // 100)].astype(object).map(str)


def _numbers(column: pd.Series) -> pd.Series:
    """No timestamp groups its thousands, so a comma is a decimal one."""
    if column.dtype.kind not in "iuf":
        column = column.astype(object).map(lambda value: str(value).replace(",", "."))
    return pd.to_numeric(column, errors="coerce").astype(float)


def _format_of_digits(column: pd.Series, formats: tuple[str, ...]) -> str | None:
    """The first format in which nearly all these numbers are the digits of a likely date."""
    texts = [text.removesuffix(".0") for text in _sample(column)]
    for form in formats:
        seconds = _in_format(np.array(texts, object), np.ones(len(texts), bool), form)
        if ((seconds > _LIKELY_EPOCH[0]) & (seconds < _LIKELY_EPOCH[1])).mean() > 0.9:
            return form
    return None


def _rival_of_seconds(column: pd.Series, middle: float) -> str | None:
    """What else these numbers may well be. `middle` is their median, read as seconds."""
    least, most, last_digits = column.min(), column.max(), column.dropna().unique() % 100
    could_be_days = _SPREADSHEET_DAYS[0] < least <= most < _SPREADSHEET_DAYS[1]
    if could_be_days and (most - least) * DAY < _LONGEST_LIKELY_SPAN:
        return "a spreadsheet's count of days"
    if form := _format_of_digits(column, _DOUBTFUL_DIGITS):
        return f"a date in the format {form!r}"
    if most <= 1 or (
        np.count_nonzero(last_digits) > _LEAST_TO_TELL_CLOCKS and last_digits.max() < 60
    ):
        return "a time on the clock"
    if middle > _LONGEST_LIKELY_SPAN and not _LIKELY_EPOCH[0] < middle < _LIKELY_EPOCH[1]:
        return "something else, since as seconds it is not between 1990 and 2060"
    return None


def _clocks(column: pd.Series, clock_format: str | None = None) -> tuple[Floats, Floats]:
    """Times of day and their offsets: on a clock, in `clock_format`, or as fractions of a day."""
    codes, values = distinct(column)
    clocks, offsets = np.array([_split(str(value), np.nan)[1:] for value in values]).T
    left = np.isnan(clocks)
    if clock_format:
        clocks[left] = _parsed(_texts(values[left]), clock_format)[0] % DAY
    elif ((shares := _numbers(pd.Series(values[left])).to_numpy()) % 1 > 0).any():
        clocks[left] = np.where((shares >= 0) & (shares < 1), np.round(shares * DAY, 3), np.nan)
    return clocks[codes], offsets[codes]


def _texts(values: np.ndarray) -> list[str]:
    """A column of dates such as 990701 turns into floats if it has a gap."""
    return [str(v).removesuffix(".0") if isinstance(v, float) else str(v) for v in values]


def _from_iso(column: pd.Series) -> tuple[Floats, Floats]:
    """The usual case, all at once. Only what it leaves is read cell by cell."""
    usual = np.array([isinstance(v, str) and bool(_ISO.fullmatch(v)) for v in column.to_numpy()])
    local, offsets = np.full((2, len(column)), np.nan)
    local[usual] = _seconds(pd.to_datetime(column[usual], format="ISO8601", errors="coerce"))
    if not usual.all():
        local[~usual], offsets[~usual] = _from_texts(column[~usual], None)
    return local, offsets


def _from_texts(column: pd.Series, date_format: str | None) -> tuple[Floats, Floats]:
    codes, values = distinct(column)
    texts = _texts(values)
    if date_format and re.search("%[HI]", date_format):
        local, offsets = _parsed([text.strip() for text in texts], date_format)
        return local[codes], offsets[codes]
    parts = []
    for start in range(0, len(texts), ROWS_AT_ONCE):
        budget.tick()
        parts += [_split(text, 0.0) for text in texts[start : start + ROWS_AT_ONCE]]
    table = pd.DataFrame(parts, columns=["date", "clock", "offset"])
    date_codes, dates = pd.factorize(table["date"])
    date_codes = date_codes[codes]
    if date_format:
        days, _ = _parsed(list(dates), date_format)
    else:
        days = _guessed_dates(list(dates), pd.Series(date_codes, column.index))
    return days[date_codes] + table["clock"].to_numpy()[codes], table["offset"].to_numpy()[codes]


def _split(text: str, no_clock: float) -> tuple[str, float, float]:
    """A timestamp's date as text, its seconds since midnight, and its offset from UTC."""
    text = text.strip().removeprefix("'")[:_LONGEST_STAMP]
    found = _CLOCK.search(text)
    if not found:
        return ("" if ":" in text else text), no_clock, np.nan
    hour, minute, second, half, zone = found.groups()
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    clock = HOUR * hours + 60 * int(minute) + (float(second.replace(",", ".")) if second else 0)
    offset = np.nan
    if zone:
        digits = zone.upper().lstrip("ZUTCGM+-").replace(":", "").ljust(4, "0")
        offset = (HOUR * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in zone else 1)
    return text[: found.start()], clock if clock <= DAY else np.nan, offset


def _parsed(texts: list[str], date_format: str) -> tuple[Floats, Floats]:
    """The local times and their offsets."""
    if "%p" in date_format and "%H" in date_format:
        # Beside %H the PM would be ignored, so only hours past 12 are read that way.
        half = _parsed(texts, date_format.replace("%H", "%I"))
        whole = _parsed(
            [re.sub("(?i)[ap]m", "", text) for text in texts], date_format.replace("%p", "")
        )
        return np.where(np.isnan(half[0]), whole[0], half[0]), np.fmax(half[1], whole[1])
    if re.fullmatch("(%[YymdHMS])+", date_format):
        # A spreadsheet drops the zero that starts 0910.
        texts = [t.zfill(_digits(date_format)) if t.isdecimal() else t for t in texts]
    # In any format, pandas would take these words for the machine's own time.
    texts = ["" if text in ("today", "now") else text for text in texts]
    try:
        stamps = pd.to_datetime(texts, format=date_format, errors="coerce", utc="%z" in date_format)
        if "%z" not in date_format:
            return _local_and_offsets(stamps)
        # One index cannot hold two offsets, so the local times are read again without them.
        bare = [re.sub(r"(Z|[+-]\d\d:?(\d\d)?)(?!.*(Z|[+-]\d))", "", text) for text in texts]
        local, _ = _parsed(bare, date_format.replace("%z", ""))
        return local, np.round(local - _seconds(stamps.tz_convert(None)))
    except (ValueError, re.error) as error:
        raise ModelError(
            f"date_format = {date_format!r} cannot be used ({error}).",
            "Give the format of the date alone, such as '%d/%m/%Y'.",
            key="date_format",
        ) from None


def _guessed_dates(dates: list[str], codes: pd.Series) -> Floats:
    """Read dates in the one order of day, month and year that fits, or ask for it."""
    tidy = np.array([re.sub(r"\W+", "-", _WEEKDAY.sub("", d)).strip("-") for d in dates], object)
    days = np.full(len(dates), np.nan)
    for date_format in _CLEAR_FORMATS:
        left = np.isnan(days)
        days[left] = _parsed(list(tidy[left]), date_format)[0]
    left = np.isnan(days)
    rivals = {form: _in_format(tidy, left, form) for form in _RIVAL_FORMATS}
    most = max(np.isfinite(reading).sum() for reading in rivals.values())
    if most == 0:
        return days
    fitting = {form: r for form, r in rivals.items() if np.isfinite(r).sum() == most}
    # Taking the day for the year spreads a few weeks over many years.
    likely = {
        f: r for f, r in fitting.items() if np.nanmax(r) - np.nanmin(r) < _LONGEST_LIKELY_SPAN
    }
    (form, reading), *others = (likely or fitting).items()
    for other_form, other in others:
        if (differ := np.flatnonzero(np.nan_to_num(reading) != np.nan_to_num(other))).size:
            date = dates[differ[0]]
            mark = next(iter(re.findall(r"\W", date)), "")
            raise ModelError(
                f"{row_name((codes == differ[0]).idxmax())}: the date {date!r} is ambiguous, and "
                "no other row settles the order of day, month and year.",
                f"Set the option date_format to {form.replace('-', mark)!r} or "
                f"{other_form.replace('-', mark)!r}.",
                key="date_format",
            )
    return np.where(left, reading, days)


def _digits(date_format: str) -> int:
    return len(datetime.date(2000, 1, 1).strftime(date_format))


def _in_format(dates: np.ndarray, wanted: np.ndarray, date_format: str) -> Floats:
    if "-" not in date_format:
        # Without separators, only the full count of digits has one reading.
        digits = _digits(date_format)
        wanted = wanted & np.array([len(date) == digits for date in dates])
    days = np.full(len(dates), np.nan)
    days[wanted] = _parsed(list(dates[wanted]), date_format)[0]
    return np.where((days > _EARLIEST) & (days < _LATEST), days, np.nan)
