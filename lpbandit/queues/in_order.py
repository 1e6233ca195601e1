"""All stations as one, whose customers always hold the best places: a rough model for classes.

The places are filled in one order, so the total head count N says which are taken, and one of class
k who joins N others expects r_k(N + 1) / d(N + 1). A class that may join only some stations finds
those as full as the whole is, and each class leans to the stations where it earns most beyond their
price. The model guides policies, and proves nothing.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lpbandit.queues.alone import Chain
from lpbandit.queues.arms import StationArm
from lpbandit.queues.class_excesses import fluid_excesses
from lpbandit.queues.filling import Filling
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats

# Queues are listed ever further, until their ends are this rare or they hold this many in all.
_FIRST_QUEUE, _RARE, _MOST_WAITING = 16, 1e-9, 2**13
# With more servers a class can be choosier. This over their root is the `blur` of its choice.
_SOFTNESS = 6.0


@dataclass(frozen=True, eq=False)
class Places:
    """One station's places: their `scores`, and what each adds to the departure and reward rates.

    `rewards` has an entry for each class, which is `None` if it may not join. A departure is
    worth the `premium`, which is the most that any class earns there beyond its own price.
    """

    servers: int
    scores: Floats
    departures: Floats
    rewards: Sequence[Floats | None]
    premium: float

    @classmethod
    def of(cls, arm: StationArm, queue: int, best: Floats, prices: Floats) -> Places:
        """A score is by how much the index falls short of each class's `best`, on average."""
        station, arriving = arm.station, arm.shares * (best > -np.inf)
        rows = [(k, own) for k, own in enumerate(arm.by_class) if own and arriving[k]]
        length = station.within_capacity(station.service_places + queue) if rows else 0
        scores = np.zeros(length)
        for k, own in rows:
            scores += arriving[k] * (own.indices(length)[:length] - best[k])
        return cls(
            min(max(station.service_places, 1), length),
            scores / (sum(arriving[k] for k, _ in rows) or 1.0),
            np.add(*station.steps(length)),
            [own.steps(length)[1] if own and length else None for own in arm.by_class],
            max((own.indices(0)[0] - prices[k] for k, own in rows), default=0.0),
        )


@dataclass(frozen=True, eq=False)
class InOrder:
    """The best admissions. `worths[k, N]` is what admitting class k at the total N is worth.

    `slopes[N]` is the part of that which falls on others, and `times` is the distribution of N.
    """

    gain: float
    worths: Floats
    slopes: Floats
    times: Floats
    places: Mapping[StationArm, Places]

    @property
    def prices(self) -> Floats:
        """What an arrival of each class is worth on average."""
        return np.maximum(self.worths, 0) @ self.times[:-1]

    @property
    def limits(self) -> list[int | None]:
        """For each class, the total from which it is always refused, if there is one."""
        ends = [int(np.flatnonzero(row > 0).max(initial=-1)) + 1 for row in self.worths]
        is_known = [(row > -np.inf).any() for row in self.worths]
        pairs = zip(ends, is_known, strict=True)
        return [end if known and end < len(self.slopes) else None for end, known in pairs]


def solve_in_order(arms: Sequence[StationArm], prices: Floats | None = None) -> InOrder:
    """List ever longer queues, until the best admissions as good as never reach their ends.

    Only the differences between the classes' `prices` matter. By default they are a fluid's.
    """
    prices = fluid_excesses(arms) if prices is None else prices
    copies, rates = Counter(arms), arms[0].arrival_rate * arms[0].shares
    firsts = [[own.indices(0)[0] if own else -np.inf for own in arm.by_class] for arm in copies]
    queue = _FIRST_QUEUE + 2 * math.isqrt(max(arm.station.service_places for arm in copies))
    best = np.max(firsts, axis=0)
    while True:
        places = {arm: Places.of(arm, queue, best, prices) for arm in budget.paced(copies)}
        counted = {places[arm]: count for arm, count in copies.items()}
        departures, payoffs = as_one_station(counted, len(rates))
        gain, slopes, times, _ = Chain(rates, departures, payoffs, 0 * rates).optimise(0.0)
        found = InOrder(gain, payoffs + slopes, slopes, times, places)
        filling = Filling([own.scores for own in counted], list(counted.values()))
        is_cut_off = [len(places[arm].scores) not in (0, arm.station.room) for arm in copies]
        ends = np.zeros(len(copies), dtype=np.int64)
        np.maximum.at(ends, filling.owners, filling.totals)
        end = ends[is_cut_off].min(initial=len(found.times))
        if found.times[end:].sum() < _RARE or queue * len(arms) > _MOST_WAITING:
            return found
        queue *= 2


def as_one_station(copies: Mapping[Places, int], classes: int) -> tuple[Floats, Floats]:
    """The departure rate by total, and [k, N]: what class k expects on joining N others, or −∞."""
    copies = {own: count for own, count in copies.items() if own.servers}
    departures = _summed(copies, [own.departures for own in copies])
    servers = sum(count * own.servers for own, count in copies.items())
    waiting = np.arange(1, len(departures) + 1) - servers
    payoffs = np.full((classes, len(departures)), -np.inf)
    for k, row in enumerate(payoffs):
        steps = {own: rewards for own in copies if (rewards := own.rewards[k]) is not None}
        if usable := {own: copies[own] for own in steps}:
            expected = _summed(usable, list(steps.values()))
            expected /= _summed(usable, [own.departures for own in usable])
            share = sum(count * own.servers for own, count in usable.items()) / max(servers, 1)
            # Those who cannot go elsewhere give these stations more than their share of a queue.
            held = share * servers + waiting * np.where(waiting > 0, math.sqrt(share), share)
            row[:] = np.interp(held, np.arange(1, len(expected) + 1), expected)
            row += _gain_by_choosing(copies, steps, _SOFTNESS / math.sqrt(servers))
    return np.append(0.0, departures), payoffs


def _gain_by_choosing(
    copies: Mapping[Places, int], rewards: Mapping[Places, Floats], blur: float
) -> float:
    """What a class with these steps earns over a random choice of its stations, at their premiums.

    The best may be busy, so the choice only leans its way: it hardly tells stations apart that
    differ by less than `blur` times the range of the premiums.
    """
    sizes = {own: count * own.departures[: own.servers].sum() for own, count in copies.items()}
    premiums, weights = np.array([(own.premium, sizes[own]) for own in rewards]).T
    earned = np.array([steps[0] / own.departures[0] for own, steps in rewards.items()])
    net, softness = earned - premiums, blur * np.ptp(premiums) or 1e-300
    with np.errstate(over="ignore"):
        leaning = weights * np.exp((net - net.max()) / softness)
    usual = np.average([own.premium for own in sizes], weights=list(sizes.values()))
    return float(np.average(net, weights=leaning) + usual - np.average(earned, weights=weights))


def _summed(copies: Mapping[Places, int], steps: Sequence[Floats]) -> Floats:
    """By total, the sum of these steps over the places that are taken."""
    if not copies:
        return np.zeros(0)
    budget.spend(3 * work.KERNEL_CALL + 3 * work.POOL_ENTRY * sum(map(len, steps)))
    filling = Filling([own.scores for own in copies], list(copies.values()))
    return np.cumsum(np.repeat(filling.in_order(steps), filling.copies))
