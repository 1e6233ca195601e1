"""The exact bound where customers may wait without end at no cost; see docs/mathematics.md.

Such a station stores customers, so only how many it gets matters, and not when. Let it buy them
at a price W, and let the other stations pay W for each one that they admit. No policy gains more than

    λW + Σ over the free stations of top rate × (worth − W)⁺ + the optimum of the others,

and the least of these is what ever longer queues approach. No box is long enough to show that.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lpbandit.queues import lagrangian
from lpbandit.queues.arms import ROUNDING, StationArm, has_classes
from lpbandit.solver.caps import first_caps, without_ruinous_queues
from lpbandit.spaces.boxes import Caps
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats

_MOST_PRICES, _FIRST_QUEUE = 40, 24
_MARGIN = 32 * EPSILON


@dataclass(frozen=True)
class Others:
    """The other stations gain at most `upper`. A policy that stays within `caps`, or all but does,
    gains `lower` by admitting at the rate `flow`."""

    lower: float = 0.0
    upper: float = 0.0
    flow: float = 0.0
    caps: Caps = ()


@dataclass(frozen=True)
class FreeBound:
    """No policy gains more than `upper`. To come close takes long queues at the stations `used`,
    and these `caps` at those that are not free, by position."""

    upper: float
    used: list[int]
    caps: dict[int, int]

    def first_caps(self, arms: Sequence[StationArm], tolerance: float, given: Caps | None) -> Caps:
        """Where to start. A place to spare lets the others keep a free queue off its ends."""
        caps = list(given or first_caps(arms, tolerance))
        for m, arm in enumerate(arms):
            if m in self.caps:
                caps[m] = arm.station.within_capacity(self.caps[m] + 1)
            elif m not in self.used:
                caps[m] = min(caps[m], arm.station.queue_start + 1)
            elif given is None:
                caps[m] = arm.station.queue_start + _FIRST_QUEUE
        return without_ruinous_queues(arms, tuple(caps))


def free_worths(arms: Sequence[StationArm]) -> dict[int, float]:
    """By position, what a customer is worth at each station where no wait makes that any less."""
    worths = {}
    for m, arm in enumerate(() if has_classes(arms) else arms):
        if arm.has_free_queue and arm.station.room is None:
            departures, rewards = arm.rates(arm.station.tail_start + 1)
            each = rewards[1:] / departures[1:]
            if 0 < each.max() <= each[-1] * (1 + ROUNDING):
                worths[m] = float(each.max())
    return worths


def free_bound(
    arms: Sequence[StationArm], solve: Callable[[list[StationArm]], Others], accuracy: float
) -> FreeBound:
    """The least bound, to within `accuracy` and that of `solve`, which is given the other stations.

    Each of their policies gives a line below their optimum, and the next price tried is the best
    for the lines so far.
    """
    free = free_worths(arms)
    positions, rate = [m for m in range(len(arms)) if m not in free], arms[0].arrival_rate
    worths = np.array([*free.values()])
    tops = np.array([arms[m].station.top_departure for m in free])

    def bought(prices: Floats) -> Floats:
        return rate * prices + np.maximum(worths - prices[..., None], 0) @ tops

    tried: dict[float, Others] = {}
    price = min(lagrangian.best_price(arms), worths.max())
    # The engines' reports are of another problem, which the job in force must not hear.
    with budget.job("free queues"):
        while price not in tried and len(tried) < _MOST_PRICES:
            charged = {arms[m]: arms[m].charged(price) for m in positions}
            tried[price] = solve([charged[arms[m]] for m in positions]) if positions else Others()
            lines = [(own.lower + own.flow * at, own.flow) for at, own in tried.items()]
            prices = _corners([*lines, (0.0, 0.0)], worths)
            heights, flows = np.array(lines).T
            below = bought(prices) + np.max(heights - prices[:, None] * flows, axis=1, initial=0.0)
            price = float(prices[below.argmin()])
            earned = {at: bought(np.array(at)) + own.lower for at, own in tried.items()}
            if min(earned.values()) <= below.min() + accuracy:
                break
    upper = min(float(bought(np.array(at))) + own.upper for at, own in tried.items())
    # The best policy may mix in one from just under the best price, which admits more.
    best = min(earned, key=earned.__getitem__)
    under = max((at for at in tried if at < best), default=best)
    caps = map(max, tried[best].caps, tried[under].caps)
    return FreeBound(
        upper + _MARGIN * (upper + rate * worths.max()),
        [m for m, worth in free.items() if worth >= min(best, price) * (1 - ROUNDING)],
        dict(zip(positions, caps, strict=True)),
    )


def _corners(lines: Sequence[tuple[float, float]], worths: Floats) -> Floats:
    """The prices at which the least bound can lie: 0, the worths, and where two lines cross."""
    crossings = [(a - b) / (x - y) for (a, x), (b, y) in combinations(lines, 2) if x != y]
    return np.clip([0.0, *worths, *crossings], 0.0, worths.max())
