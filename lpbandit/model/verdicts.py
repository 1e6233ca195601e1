"""Whether a measured value meets a target. Every judgement of that is made here."""

from __future__ import annotations

from typing import NamedTuple

from lpbandit.model.targets import Target
from lpbandit.support.arrays import Floats

MET, TOO_CLOSE, MISSED = "met", "too close to tell", "missed"
# How far rounding may carry an exact measure past its limit, in the measure's `unit`.
_ROUNDING = 1e-12


class Reading(NamedTuple):
    """A value and the ends of its interval, which are the value itself if it is exact."""

    value: float
    low: float
    high: float

    @classmethod
    def exact(cls, value: float) -> Reading:
        return cls(value, value, value)


def unit(target: Target) -> float:
    """The size against which a miss is weighed. Every measure but the wait is a fraction."""
    return max(target.limit, 1e-300) if target.measure == "mean_wait" else 1.0


def room(target: Target) -> float:
    """How far the limit is from perfection."""
    return target.limit if target.is_maximum else 1 - target.limit


def miss(target: Target, value: float) -> float:
    """By how much the value is on the wrong side of the limit; negative if it is not."""
    return value - target.limit if target.is_maximum else target.limit - value


def excess(target: Target, limits: Floats, amounts: Floats, bases: Floats) -> Floats:
    """For measures `amounts / bases`, each with a limit of its own: at most 0 where that is met.

    A sum of these is at most 0 if the parts meet the target when taken together.
    """
    return (amounts - limits * bases) * (1 if target.is_maximum else -1) - _ROUNDING * amounts


def verdict(target: Target, reading: Reading, slack: float = 0.0) -> str:
    """`MET` or `MISSED` only if the whole interval says so. A miss within `slack` is none."""
    # No interval can show that something never happens, but seeing it happen shows that it does.
    ends = [reading.value] if target.limit == 0 else [reading.low, reading.high]
    are_met = [miss(target, end) <= max(_ROUNDING * unit(target), slack) for end in ends]
    if all(are_met):
        return MET
    return TOO_CLOSE if any(are_met) else MISSED
