"""Lengths of time as people write them: `0:06:00`, `6 min`, `1m 30,5s` or `PT1.5M`."""

from __future__ import annotations

import datetime
import re

import isodate

from lpbandit.errors import ModelError

HOUR, DAY = 3600, 86_400
SECONDS_IN = {"milliseconds": 0.001, "seconds": 1.0, "minutes": 60.0, "hours": HOUR, "days": DAY}
SPELLINGS = {
    **{word: size for unit, size in SECONDS_IN.items() for word in (unit, unit[:-1])},
    **dict.fromkeys(("s", "sec", "secs"), 1.0),
    **dict.fromkeys(("m", "min", "mins"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs"), HOUR),
    **{"ms": 0.001, "us": 1e-6, "ns": 1e-9, "d": DAY},
}
_PART = re.compile(r"(\d{1,12}(?:[.,]\d+)?) *([a-z]+)\.?[ ,+]*", re.ASCII)
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?", re.ASCII)
# Not just any word may follow the amount: the k of 2k and the cents of 54 cents would change it.
_COUNTED = r"[$€£¥₹]|[A-Z]{3}|(?:call|customer|euro|dollar|pound)s?"
_RATE = re.compile(rf"[$€£¥₹]? ?([0-9]+(?:[.,][0-9]+)?) ?(?:{_COUNTED})? ?(?:/|per |an? ) ?(.+)")
_MAY_BE_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")


def seconds_in(text: str, unit: str | None = None, decimal: str | None = None) -> float | None:
    """The seconds in a duration that shows its units, or `None` if `text` is not one.

    A plain number shows none. `1:30` needs the `unit` of its last part, and `1,500 s` needs the
    `decimal` mark; without them, `ModelError` says so.
    """
    text = " ".join(text.lower().split())
    sign, rest = -1 if text.startswith("-") else 1, text.removeprefix("-")
    if rest.startswith("p"):
        try:
            span = isodate.parse_duration(rest.upper())
        except (ValueError, OverflowError):
            return None
        # Months and years have no fixed length, and come back as another type.
        return sign * span.total_seconds() if isinstance(span, datetime.timedelta) else None
    parts = []
    while (part := _PART.match(rest)) and part[2] in SPELLINGS:
        parts.append(_amount(part[1], decimal) * SPELLINGS[part[2]])
        rest = rest[part.end() :]
    if clock := _CLOCK.fullmatch(rest):
        return sign * (sum(parts) + _clock_seconds(clock, unit))
    return sign * sum(parts) if parts and not rest else None


def _amount(number: str, decimal: str | None) -> float:
    grouped = _MAY_BE_GROUPED.fullmatch(number)
    if not grouped or grouped[1] == (decimal or "."):
        return float(number.replace(",", "."))
    if decimal is None:
        raise ModelError(
            f"{number!r} could have a decimal comma, or its thousands grouped.",
            "Write it with a decimal point or none, or set the option decimal.",
            key="decimal",
        )
    return float(number.replace(grouped[1], ""))


def _clock_seconds(clock: re.Match[str], unit: str | None) -> float:
    first, second, third, fraction = clock.groups()
    total = 60.0 * int(first) + int(second)
    if third is not None:
        total = 60 * total + int(third)
    elif unit == "minutes" and not fraction:
        total *= 60
    elif unit != "seconds" and not fraction:
        raise ModelError(
            f"{clock[0]!r} could be minutes and seconds, or hours and minutes.",
            "Write all three parts, or set the option unit to that of its last part: 'seconds' or "
            "'minutes'.",
            key="unit",
        )
    return total + (float(f"0.{fraction[1:]}") if fraction else 0.0)


def per_second(text: str) -> float | None:
    """An amount for some time, such as `32.40/hour` or `68 calls per 30 min`, as that for a second.

    It is `None` if `text` is not one.
    """
    if not (found := _RATE.fullmatch(" ".join(text.split()))):
        return None
    seconds = SPELLINGS.get(found[2].lower()) or seconds_in(found[2])
    return _amount(found[1], None) / seconds if seconds else None


def is_time_or_rate(text: str) -> bool:
    try:
        return seconds_in(text) is not None or per_second(text) is not None
    except ModelError:  # It could be either of two.
        return True
