"""Arms on which unlike classes differ by one number each, so that their stations can be pooled.

For any numbers e_k, let a station's reward rate be the largest r_k(n) − e_k·d(n) of the classes
that may join it. Nobody of class k then earns more than e_k beyond that, wherever they join. Any e
gives a true bound. It is tight where e_k is the price of class k if customers flowed like a fluid.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lpbandit.queues.arms import ClassArm, StationArm, has_classes
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats

# The fluid chooses among so many head counts of each station, and two more.
_LEVELS = 16
# The prices are found to this share of the largest worth, within so many cuts.
_ACCURACY, _MOST_CUTS = 1e-6, 3000


def evened(arms: Sequence[StationArm], excesses: Floats) -> Sequence[StationArm]:
    """The arms that earn what is left once each class k is paid `excesses[k]` on joining.

    Classes that never come are left out, and so are stations that only those may join.
    """
    if not has_classes(arms):
        return arms
    made: dict[StationArm, StationArm] = {}
    for arm in budget.paced(dict.fromkeys(arms)):
        by_class = [
            type(own)(own.station, own.arrival_rate, own._weights, own._time, -excess)
            if own and share
            else None
            for own, share, excess in zip(arm.by_class, arm.shares, excesses.tolist(), strict=True)
        ]
        if any(by_class):
            made[arm] = ClassArm(arm.station, arm.arrival_rate, arm.shares, by_class)
    return [made[arm] for arm in arms if arm in made]


def fluid_excesses(arms: Sequence[StationArm]) -> Floats:
    """What one more customer of each class is worth to a fluid, less the most that any is."""
    shares, copies = arms[0].shares, Counter(arm for arm in arms if arm.station.room != 0)
    if len(shares) == 1 or not copies:
        return np.zeros(len(shares))
    # By station, class and level.
    departures, rewards = map(np.array, zip(*map(_levels, budget.paced(copies)), strict=True))
    arriving = np.where(shares[:, None] > 0, rewards, -np.inf)
    counts, rates = np.array(list(copies.values())), arms[0].arrival_rate * shares
    prices = _fluid_prices(rates, counts, departures, arriving)
    surpluses = (arriving - prices[:, None] * departures).max(axis=(1, 2), initial=0.0)
    # A class that the fluid refuses has the price 0, and is worth less than that.
    worths = ((rewards - surpluses[:, None, None]) / departures).max(axis=(0, 2))
    worths = np.where(worths > -np.inf, worths, 0.0)
    return worths - worths[shares > 0].max()


def _levels(arm: StationArm) -> tuple[Floats, Floats]:
    """Departure and reward rates by class at some head counts; −∞ for a class that is barred."""
    station = arm.station
    growth, last = station.tail_abandonment_step, station.within_capacity(station.queue_start)
    far = station.within_capacity(last + (int(arm.arrival_rate / growth) if growth else 0))
    counts = [*np.linspace(1, last, _LEVELS).astype(int), min(station.service_places, last)]
    rewards = np.full((len(arm.shares), len(counts) + 1), -np.inf)
    for row, own in zip(rewards, arm.by_class, strict=True):
        if own is not None:
            row[:] = np.append(own.rates(last)[1][counts], own.rates_between(far, far)[1])
    departures = np.append(arm.rates(last)[0][counts], arm.rates_between(far, far)[0])
    return np.tile(departures, (len(rewards), 1)), rewards


def _fluid_prices(rates: Floats, counts: Floats, departures: Floats, rewards: Floats) -> Floats:
    """The least point of Σ λ_k·W_k⁺ + Σ_m max (r − W_k·d)⁺, by the ellipsoid method."""
    size, stations = len(rates), np.arange(len(counts))
    top = float((rewards / departures).max(initial=0.0))
    prices, axes = np.full(size, top / 2), np.eye(size) * top * math.sqrt(size)
    stretch, squeeze = size / math.sqrt(size**2 - 1), 1 - math.sqrt((size - 1) / (size + 1))
    best, least = prices, math.inf
    for _ in range(min(int(-2 * size * (size + 1) * math.log(_ACCURACY)), _MOST_CUTS)):
        budget.spend(3 * work.KERNEL_CALL + work.EXTRAPOLATION * rewards.size)
        surpluses = (rewards - prices[:, None] * departures).reshape(len(counts), -1)
        chosen = surpluses.argmax(axis=1)
        rows, levels = np.divmod(chosen, rewards.shape[2])
        used = counts * (surpluses[stations, chosen] > 0)
        gain = rates @ np.maximum(prices, 0) + used @ np.maximum(surpluses[stations, chosen], 0)
        if gain < least:
            best, least = prices, gain
        flows = np.bincount(rows, used * departures[stations, rows, levels], size)
        slope = axes.T @ (rates * (prices > 0) - flows)
        if not (length := math.hypot(*slope)):
            break
        cut = axes @ slope / length
        prices = prices - cut / (size + 1)
        axes = stretch * (axes - squeeze * np.outer(cut, slope / length))
    return np.maximum(best, 0.0)
