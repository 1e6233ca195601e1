"""The Lagrangian relaxation (8)–(11) from the indices alone.

At price W each station takes every step whose index exceeds W, so

    R^opt(W) + λD = λW + Σ_m Σ_n throughput_m(n) · (W_m(n) − W)⁺.

This is convex in W, and smallest at the price W* where the stations together admit λ.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lpbandit.queues.arms import ROUNDING, StationArm, has_classes
from lpbandit.support.arrays import EPSILON
from lpbandit.support.budget import paced

# Throughputs that exceed λ by less than this share of it add up to λ, but for rounding.
_EXCESS = 1e-13
_TURNOVER_ROUNDING = 8 * EPSILON


def surplus(arm: StationArm, price: float) -> float:
    """The best the station can do on its own, paying `price` for each admission."""
    curve = arm.curve_for_surplus(price)
    return float(curve.throughputs @ np.maximum(curve.indices - price, 0))


def threshold(arm: StationArm, price: float) -> int:
    """The steps with an index above `price`, as far as they carry any throughput."""
    return int(np.count_nonzero(arm.curve_down_to(price).indices > price))


def dual_gain(arms: Sequence[StationArm], price: float) -> float:
    """R^opt(W) + λD. For W ≥ 0, no policy gains more."""
    terms, turnover = [arms[0].arrival_rate * price], 0.0
    for arm, count in paced(Counter(arms).items()):
        curve = arm.curve_for_surplus(price)
        terms.append(count * surplus(arm, price))
        # The indices come from the net arm, which earns more where admissions are charged for.
        earnings = max(arm.earnings, arm.net.earnings)
        turnover += count * earnings * float(curve.throughputs[curve.indices > price].sum())
    total = math.fsum(terms)
    # The bound errs upward, to cover rounding in the throughputs and indices. Where a station
    # barely breaks even, that is set by its turnover and not by the little that is left.
    return total + max(ROUNDING * abs(total), _TURNOVER_ROUNDING * turnover)


def best_price(arms: Sequence[StationArm]) -> float:
    """W*, the smallest minimiser of (30)."""
    assert not has_classes(arms), "classes have a price each; see solver.class_prices"
    counts = Counter(arms)
    curves = {arm: arm.curve_for_surplus(math.inf) for arm in paced(counts)}
    while True:
        indices = np.concatenate([curve.indices for curve in curves.values()])
        throughputs = np.concatenate([counts[a] * c.throughputs for a, c in curves.items()])
        order = np.argsort(-indices, kind="stable")
        crowded = np.cumsum(throughputs[order]) > arms[0].arrival_rate * (1 + _EXCESS)
        price = max(float(indices[order[crowded.argmax()]]), 0.0) if crowded.any() else 0.0
        short = [a for a, c in curves.items() if not c.complete and c.indices[-1] > price]
        if not short:
            return price
        for arm in paced(short):
            curves[arm] = arm.curve(len(curves[arm].indices) + 1)
