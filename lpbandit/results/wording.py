"""Amounts as a sentence gives them, in the units that a model names."""

from __future__ import annotations

import decimal
import math
from collections.abc import Iterable
from dataclasses import dataclass

from lpbandit.support.durations import SPELLINGS

UP, DOWN = 1, -1
_LONG_NAMES: dict[float, str] = {1: "second", 60: "minute", 3600: "hour"}
_SIGNS_IN_FRONT = ("$", "€", "£", "¥", "₹")
_LONGEST_ABBREVIATION = 2
_MOST_LISTED = 6


def rounded(value: float, digits: int, side: int) -> float:
    """A bound to `digits` significant figures, on its safe `side`. With 0 it is left as it is."""
    if not side or not math.isfinite(value):
        return value
    context = decimal.Context(digits, decimal.ROUND_CEILING if side == UP else decimal.ROUND_FLOOR)
    # Past the fifteenth digit there is only the noise of binary arithmetic.
    return float(context.create_decimal(f"{value:.{max(digits, 15)}g}"))


def number(value: float, digits: int = 4, side: int = 0) -> str:
    """`digits` significant figures, with commas, and an exponent only at the extremes.

    A bound is rounded to its safe `side`, `UP` or `DOWN`, so that it is still a bound.
    """
    if not value or not math.isfinite(value):
        return f"{value + 0.0:g}"
    is_extreme = not 1e-5 <= abs(value) < 1e15
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    if not is_extreme and decimals < 0:
        digits, decimals = digits - decimals, 0
    value = rounded(value, digits, side)
    if is_extreme:
        return f"{value:.{digits}g}"
    text = f"{value:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def percent(value: float, side: int = 0) -> str:
    """A number that is already a percentage. Rounding never turns it into 0% or 100%."""
    if 0 < value < 0.001:
        return "under 0.001%"
    if 99.9 < value < 100 - 1e-10:
        return "over 99.9%"
    return f"{number(value, 2 if abs(value) < 1 else 3, side)}%"


def share(fraction: float) -> str:
    """A fraction, as a percentage."""
    return percent(100 * fraction)


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = _MOST_LISTED) -> str:
    """Such as "a, b and c", or "a, b and 7 more"."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


@dataclass(frozen=True)
class Units:
    """The units that a model names. Either may be unnamed."""

    time_unit: str | None = None
    money_unit: str | None = None

    @property
    def per_time(self) -> str:
        """Such as "per second"."""
        return f"per {self.time_name or 'unit of time'}"

    def money(self, amount: float, digits: int = 4, side: int = 0) -> str:
        """Such as "12.5 euros" or "$12.5". The unit is written as the model gives it."""
        text = number(amount, digits, side)
        if self.money_unit in _SIGNS_IN_FRONT:
            return f"{'-' if amount < 0 else ''}{self.money_unit}{text.lstrip('-')}"
        return f"{text} {self.money_unit or ''}".rstrip()

    def money_rate(self, rate: float, digits: int = 4, hourly: bool = True, side: int = 0) -> str:
        """Such as "0.85 euros per second (3,060 per hour)". `hourly=False` omits the brackets."""
        text = f"{self.money(rate, digits, side)} {self.per_time}"
        return text + self._by_the_hour(rate, digits, side) if hourly else text

    def rate(self, rate: float, noun: str) -> str:
        """Such as "0.21 orders per second (756 per hour)"."""
        return f"{number(rate)} {noun} {self.per_time}{self._by_the_hour(rate, 4)}"

    def duration(self, time: float, digits: int = 3) -> str:
        """Such as "12.5 seconds"."""
        amount, one = number(time, digits), self.time_name or "unit of time"
        return f"{amount} {one if amount == '1' else self.times}"

    @property
    def _seconds(self) -> float | None:
        name = (self.time_unit or "").lower()
        # With no amount before it, an m could as well be a month.
        return SPELLINGS[name] if SPELLINGS.get(name) in _LONG_NAMES and name != "m" else None

    @property
    def time_name(self) -> str | None:
        if self._seconds:
            return _LONG_NAMES[self._seconds]
        plurals = ("days", "weeks", "months", "years", "shifts", "milliseconds")
        return self.time_unit[:-1] if self.time_unit in plurals else self.time_unit

    @property
    def times(self) -> str:
        """The plural, such as "seconds"."""
        name = self.time_name
        if name is None:
            return "units of time"
        is_word = name.isascii() and name.isalpha() and len(name) > _LONGEST_ABBREVIATION
        return f"{name.removesuffix('s')}s" if is_word else name

    def _by_the_hour(self, rate: float, digits: int, side: int = 0) -> str:
        if self._seconds in (None, 3600) or not rate or not math.isfinite(rate):
            return ""
        return f" ({number(rate * 3600 / (self._seconds or 1), digits, side)} per hour)"
