"""The exact bound where customers may wait without end at no cost; see docs/mathematics.md.

Such a station stores customers, so only how many it gets matters, and not when. Let every station
pay a price W for each one that it admits. Then no policy gains more than

    λW + Σ over the free stations of top rate × (worth − W)⁺ + the optimum of the others,

and the least of these is what ever longer queues approach. No box is long enough to show that.
A class that is worth less at the free stations has a price that is as much lower, down to 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lpbandit.queues import lagrangian
from lpbandit.queues.arms import ROUNDING, StationArm, has_classes
from lpbandit.solver.caps import among_others, first_caps, without_ruinous_queues
from lpbandit.spaces.boxes import Caps
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats

_MOST_PRICES, _FIRST_QUEUE = 40, 24
_MARGIN = 32 * EPSILON
# So many grids of so many points, each within two steps of the last, reach rounding.
_GRIDS, _POINTS = 11, 65
# A station whose worth is within this share of the price still gets customers.
_TIED = 1e-9
# Customers who are left over come in bursts, which take a queue this many times as long.
_BURSTS = 1.3
# Of more free queues than this, those that are fed first would be long too.
_MOST_FED = 3


@dataclass(frozen=True)
class Others:
    """The other stations gain at most `upper`. A policy that stays within `caps`, or all but does,
    gains `lower` by admitting each stream at the rates `flows`."""

    lower: float
    upper: float
    flows: Floats
    caps: Caps


@dataclass(frozen=True)
class FreeBound:
    """No policy gains more than `upper`. To come close takes long queues at the stations `used`,
    and these `caps` at those that are not free, by position. The free ones in `fed_first` need only
    short queues: their chance of running dry falls by the factor given with each place."""

    upper: float
    used: list[int]
    caps: dict[int, int]
    fed_first: dict[int, float]

    def first_caps(self, arms: Sequence[StationArm], tolerance: float, given: Caps | None) -> Caps:
        """Where to start. A place to spare lets the others keep a free queue off its ends."""
        caps = list(given or first_caps(arms, tolerance))
        for m, arm in enumerate(arms):
            if m in self.caps:
                caps[m] = arm.station.within_capacity(among_others(arm.station, self.caps[m]) + 1)
            elif m in self.fed_first:
                places = _BURSTS * math.log(tolerance) / math.log(self.fed_first[m])
                caps[m] = arm.station.queue_start + math.ceil(places)
            elif m not in self.used:
                caps[m] = min(caps[m], arm.station.queue_start + 1)
            elif given is None:
                caps[m] = arm.station.queue_start + _FIRST_QUEUE
        return without_ruinous_queues(arms, tuple(caps))


def free_worths(arms: Sequence[StationArm]) -> dict[int, Floats]:
    """By position, what each stream is worth at the stations where no wait makes that any less.

    Classes would need a price for each kind of such station, so they get none if there are several.
    """
    found = {}
    for m, arm in enumerate(arms):
        if arm.station.room is None and all(own.stores_freely for own in arm.by_class if own):
            worths = arm.worths(arm.station.tail_start)
            best = worths.max(axis=1)
            pays = best > 0
            if pays.any() and (best[pays] <= worths[pays, -1] * (1 + ROUNDING)).all():
                found[m] = best
    return {} if has_classes(arms) and len({arms[m] for m in found}) > 1 else found


def free_bound(
    arms: Sequence[StationArm], solve: Callable[[list[StationArm]], Others], accuracy: float
) -> FreeBound:
    """The least bound, to within `accuracy` and that of `solve`, which is given the other stations.

    Each of their policies gives a line below their optimum, and the next price tried is the best
    for the lines so far.
    """
    free, rates = free_worths(arms), arms[0].arrival_rate * arms[0].shares
    positions = [m for m in range(len(arms)) if m not in free]
    tops = np.array([arms[m].station.top_departure for m in free])
    worths = np.array([own.max() for own in free.values()])
    shortfalls = worths[0] - next(iter(free.values()))
    tried: dict[float, Others] = {}

    def by_stream(prices: Floats | float) -> Floats:
        return np.maximum(np.subtract.outer(prices, shortfalls), 0)

    def bought(prices: Floats | float) -> Floats:
        return by_stream(prices) @ rates + np.maximum(-np.subtract.outer(prices, worths), 0) @ tops

    def below(prices: Floats) -> Floats:
        charges = by_stream(prices)
        lines = [own.lower + (by_stream(at) - charges) @ own.flows for at, own in tried.items()]
        return bought(prices) + np.max(lines, axis=0, initial=0.0)

    price = worths.max() / 2 if has_classes(arms) else lagrangian.best_price(arms)
    # The engines' reports are of another problem, which the job in force must not hear.
    with budget.job("free queues"):
        while price not in tried and len(tried) < _MOST_PRICES:
            charged = {arms[m]: arms[m].charged(by_stream(price)) for m in positions}
            others = [charged[arms[m]] for m in positions]
            tried[price] = solve(others) if others else Others(0.0, 0.0, 0 * rates, ())
            price, least = _least(below, worths.max())
            earned, best = min((float(bought(at)) + own.lower, at) for at, own in tried.items())
            if earned <= least + accuracy:
                break
    upper = min(float(bought(at)) + own.upper for at, own in tried.items())
    # The best policy may mix in one from just under the best price, which admits more.
    under = max((at for at in tried if at < best), default=best)
    lowest = min(best, price) * (1 - _TIED)
    used, fed_first = [m for m in free if free[m].max() >= lowest], {}
    are_busy = all(free[m].max() > max(best, price) * (1 + _TIED) for m in used)
    if are_busy and len(used) <= _MOST_FED and not has_classes(arms):
        # None of them may idle. One long queue can even out the customers for all.
        speeds = {m: arms[m].station.top_departure for m in used}
        used = [max(used, key=speeds.__getitem__)]
        share = 1 - speeds[used[0]] / sum(speeds.values())
        fed_first = {m: share for m in speeds if m not in used}
    caps = dict(zip(positions, map(max, tried[best].caps, tried[under].caps), strict=True))
    upper += _MARGIN * (upper + float(rates.sum() * worths.max()))
    return FreeBound(upper, used, caps, fed_first)


def _least(convex: Callable[[Floats], Floats], high: float) -> tuple[float, float]:
    """Where a function with kinks is least from 0 to `high`, and its value there."""
    low = 0.0
    for _ in range(_GRIDS):
        points = np.linspace(low, high, _POINTS)
        values = convex(points)
        best = int(values.argmin())
        low, high = points[max(best - 1, 0)], points[min(best + 1, _POINTS - 1)]
    return float(points[best]), float(values[best])
