"""Checks of single input values, with messages that name the field, value and remedy."""

from __future__ import annotations

import datetime
import difflib
import math
import numbers
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal

import numpy as np

from lpbandit.errors import ModelError

# Products of a rate and a sum of money must stay well inside floating point.
SMALLEST, LARGEST = 1e-100, 1e100
_LONGEST_SHOWN = 60
_MOST_LISTED = 20
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_INFINITY_WORDS = ("inf", "+inf", "infinity", "infinite", "unlimited", "∞")


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def shown(value: object) -> str:
    """A value as the user typed it, cut short if it is long."""
    try:
        text = repr(value) if isinstance(value, str) else str(value)
    except (ValueError, RecursionError):
        return "(too long to show)"
    return text if len(text) <= _LONGEST_SHOWN else text[: _LONGEST_SHOWN - 3] + "..."


def real(field: str, value: object, *, example: float = 1.5) -> float:
    """A finite number of either sign."""
    # NumPy counts a duration as an integer, in whatever unit it happens to have.
    if isinstance(value, _TIMES):
        raise ModelError(
            f"{field} = {shown(value)} is not a number but a date or a time.",
            "Write a plain number in the model's unit of time, such as 1.5.",
            key=field,
        )
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        remedy = "Write a number without quotes" if isinstance(value, str) else "Write a number"
        raise ModelError(
            f"{field} = {shown(value)} is not a number.", f"{remedy}, such as {example}.", key=field
        )
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    except ValueError:
        result = math.nan
    if not math.isfinite(result):
        raise ModelError(f"{field} = {result} is not finite.", "Write a finite number.", key=field)
    return result


def is_infinite(value: object) -> bool:
    """Whether this is plus infinity, as a number or, for JSON and tables, as a word."""
    if isinstance(value, str):
        return value.strip().lower() in _INFINITY_WORDS
    return isinstance(value, float | np.floating | Decimal) and str(value) in ("inf", "Infinity")


def number(field: str, value: object, *, positive: bool = False) -> float:
    """A finite number that is not negative or, if `positive`, is above zero."""
    result = real(field, value)
    if result < 0 or (positive and result == 0):
        wanted = "above 0" if positive else "of 0 or more"
        fault = "is negative" if result < 0 else "is zero"
        raise ModelError(f"{field} = {shown(value)} {fault}.", f"Use a number {wanted}.", key=field)
    if result != 0 and not SMALLEST <= result <= LARGEST:
        raise ModelError(
            f"{field} = {shown(value)} is outside {SMALLEST:g} to {LARGEST:g}.",
            "Use other units.",
            key=field,
        )
    return result + 0.0


def whole(field: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """A whole number from `least` to `most`. 3.0 counts as 3."""
    result = real(field, value, example=max(least, 1))
    if result != int(result) or result < least or (most is not None and result > most):
        wanted = f"of {least} or more" if most is None else f"from {least} to {most:,}"
        raise ModelError(
            f"{field} = {shown(value)} is not allowed.", f"Use a whole number {wanted}.", key=field
        )
    return int(value) if isinstance(value, numbers.Integral) else int(result)


def fraction(field: str, value: object) -> float:
    """A number from 0 to 1."""
    if (result := number(field, value)) > 1:
        raise ModelError(f"{field} = {shown(value)} is above 1.", "Write 40% as 0.4.", key=field)
    return result


def flag(field: str, value: object) -> bool:
    """True or false, and not just anything that Python takes for one."""
    if not isinstance(value, bool | np.bool_):
        raise ModelError(
            f"{field} = {shown(value)} is not allowed.", "Use True or False.", key=field
        )
    return bool(value)


def format_version(value: object, newest: int) -> None:
    """Refuse a file that a later lpbandit wrote."""
    if whole("format_version", value) > newest:
        reason = f"format_version = {value} is newer than this lpbandit reads ({newest})."
        raise ModelError(reason, "Upgrade lpbandit.", key="format_version")


def confidence(value: object) -> float:
    if not 0 < (result := real("confidence", value)) < 1:
        remedy = "Write a fraction: 95% is 0.95."
        raise ModelError(f"confidence = {value} is not between 0 and 1.", remedy, key="confidence")
    return result


def choice(field: str, value: object, options: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in options:
        listed = " or ".join(repr(option) for option in options)
        raise ModelError(f"{field} = {shown(value)} is not known.", f"Use {listed}.", key=field)
    return value


def suggestion(word: object, known: Iterable[str]) -> str:
    """The remedy for a word that is not among `known`."""
    options = list(known)
    lowered = {option.lower(): option for option in options}
    close = difflib.get_close_matches(str(word).strip().lower(), lowered, n=1)
    if close:
        return f"Did you mean {lowered[close[0]]!r}?"
    more = ", ..." if len(options) > _MOST_LISTED else ""
    return f"Use one of: {', '.join(options[:_MOST_LISTED])}{more}."


def known_keys(keys: Iterable[object], known: Collection[str]) -> None:
    """Refuse a misspelt key, which would otherwise leave a default silently in force."""
    for key in keys:
        if key not in known:
            raise ModelError(f"unknown key {shown(key)}.", suggestion(key, known), key=str(key))


def placed(place: str, error: ModelError) -> ModelError:
    """The same error, with `place` in front of its reason."""
    moved = ModelError(
        f"{place}: {error.reason}", error.remedy, station=error.station, key=error.key
    )
    moved.entry = error.entry
    return moved


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any complaint about the input."""
    try:
        yield
    except ModelError as error:
        raise placed(place, error) from None


@contextmanager
def keyed(key: str) -> Iterator[None]:
    """Name `key` as the input at fault in any complaint about one of its parts."""
    try:
        yield
    except ModelError as error:
        error.key = key
        raise
