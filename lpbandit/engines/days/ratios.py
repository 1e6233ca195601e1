"""Estimates and intervals from independent days.

A measure is a ratio of totals, Σ y / Σ x over the days, and its variance comes from the days'
residuals y − ratio · x. A few bad days often make up most of a total, and then a symmetric interval
is too low. So a total is taken to be gamma distributed, with the variance of Student's interval,
and the upper end allows for one more day at least as bad as the worst.

Arrays have the days along their first axis, and every other entry is estimated on its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from lpbandit.support.arrays import Floats, ratio

_TINY = 1e-300
# With less, the intervals of rare waits on days of uncertain volume covered too seldom.
_TAIL_REACH = 1.5


class Estimate(NamedTuple):
    value: Floats
    low: Floats
    high: Floats


def unseen_episode(counts: Floats, customers: Floats) -> Floats:
    """How many events a bad day that the run missed may hold, such as abandonments.

    They come in clusters, taken to be as large as the spread of a day's number of customers. The
    more days had such events, the better the days themselves show the clusters.
    """
    size = np.sqrt(np.maximum(customers.mean(axis=0), 1))
    return size / (1 + np.count_nonzero(counts > 0, axis=0))


def positive(amounts: Floats, bases: Floats, unseen: Floats | float, confidence: float) -> Estimate:
    """A ratio of amounts of 0 or more, to which a day not seen may add `unseen`."""
    bases = np.broadcast_to(bases, amounts.shape)
    value, total, base = _totals(amounts, bases)
    if len(amounts) == 1:
        return Estimate(value, np.zeros_like(value), np.full_like(value, np.inf))
    residuals, tail = amounts - value * bases, (1 - confidence) / 2
    variance = (_half_width(residuals, confidence) / special.ndtri(tail)) ** 2
    worst = _missed_day(residuals, unseen)
    low = _gamma_quantile(total, variance, tail)
    high = _gamma_quantile(total + worst, variance + worst**2, 1 - tail)
    return Estimate(
        value, np.minimum(ratio(low, base), value), np.maximum(ratio(high, base), value)
    )


def fraction(
    parts: Floats, wholes: Floats, confidence: float, unit: Floats | float = 1.0
) -> Estimate:
    """A ratio between 0 and 1, either of which may be near. One event adds about `unit`."""
    wholes = np.broadcast_to(wholes, parts.shape)
    rest, customers = np.maximum(wholes - parts, 0), ratio(wholes, unit)
    direct = positive(parts, wholes, unit * unseen_episode(parts, customers), confidence)
    opposite = positive(rest, wholes, unit * unseen_episode(rest, customers), confidence)
    is_small = direct.value <= 0.5
    low = np.where(is_small, direct.low, np.clip(1 - opposite.high, 0, direct.value))
    high = np.where(is_small, direct.high, np.maximum(1 - opposite.low, direct.value))
    return Estimate(direct.value, low, np.minimum(high, np.maximum(direct.value, 1)))


def signed(
    amounts: Floats, bases: Floats, loss: Floats, gain: Floats, confidence: float
) -> Estimate:
    """A ratio of amounts of either sign. A day not seen may take `loss` off, or add `gain`."""
    bases = np.broadcast_to(bases, amounts.shape)
    value, _, base = _totals(amounts, bases)
    if len(amounts) == 1:
        return Estimate(value, np.full_like(value, -np.inf), np.full_like(value, np.inf))
    residuals = amounts - value * bases
    half_width, missed_days = _half_width(residuals, confidence), -np.log((1 - confidence) / 2)

    def reach(deviations: Floats, unseen: Floats) -> Floats:
        return ratio(np.hypot(half_width, missed_days * _missed_day(deviations, unseen)), base)

    return Estimate(value, value - reach(-residuals, loss), value + reach(residuals, gain))


def share_of_days(happened: np.ndarray, confidence: float) -> Estimate:
    """Clopper and Pearson's interval, which never covers less often than it says."""
    days, count, tail = len(happened), happened.sum(axis=0), (1 - confidence) / 2
    low = special.betaincinv(np.maximum(count, 1), days - count + 1, tail)
    high = special.betaincinv(count + 1, np.maximum(days - count, 1), 1 - tail)
    return Estimate(count / days, np.where(count > 0, low, 0.0), np.where(count < days, high, 1.0))


def _missed_day(residuals: Floats, unseen: Floats | float) -> Floats:
    """The residual of a day that the run missed. A long tail goes on past the worst day seen."""
    worst = residuals.max(axis=0)
    lean = np.maximum(worst + residuals.min(axis=0), 0)
    return np.maximum(worst + _TAIL_REACH * lean, unseen)


def _totals(amounts: Floats, bases: Floats) -> tuple[Floats, Floats, Floats]:
    total, base = amounts.sum(axis=0), bases.sum(axis=0)
    return ratio(total, base), total, base


def _half_width(residuals: Floats, confidence: float) -> Floats:
    """Half of Student's interval for the total."""
    days = len(residuals)
    spread = np.sqrt((residuals**2).sum(axis=0) * days / (days - 1))
    return special.stdtrit(days - 1, (1 + confidence) / 2) * spread


def _gamma_quantile(mean: Floats, variance: Floats, chance: float) -> Floats:
    scale = ratio(variance, mean)
    shape = np.maximum(ratio(mean, scale), _TINY)
    return np.where(scale > 0, special.gammaincinv(shape, chance) * scale, mean)
