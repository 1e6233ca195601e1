"""One station alone among classes, paying a price W_k for each customer that it admits.

No threshold describes its best policy, since each class has its own, so this is policy iteration on
the birth–death chain. One of class k who joins n others earns w_k(n) = r_k(n + 1) / d(n + 1), and
changes by q_n what later ones earn. The sum is its *score*. For any q, no policy is left with more
than the largest residual,

    −d(n)·q_{n−1} + Σ_k λ_k·(w_k(n) + q_n − W_k)⁺.

Past the listed head counts q_n = −rent / d(n + 1): the station pays a rent for its time out there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lpbandit.errors import TooLargeError
from lpbandit.queues import birth_death
from lpbandit.queues.arms import LONGEST, ROUNDING, StationArm
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats

_FIRST_QUEUE, _MOST_ROUNDS = 24, 30
# A queue that costs nothing may be worth filling without end. It gets so many places at most.
_FREE_PLACES = 2**14
# A switch must gain this share of its terms, and bisection ends at this share of the gain.
_NOISE = ROUNDING / 10
# The work of one class at one head count, in a loop of Python.
_SWEEP_STEP = 300


@dataclass(frozen=True, eq=False)
class Alone:
    """A policy that admits `flows[k]` of class k and is left with `surplus`, once it has paid.

    No policy is left with more than `bound`, which differs only by rounding unless a queue is free.
    `scores[k, n]` is what admitting class k at n is worth before the price, or −∞ if it may not
    join. `times` is the distribution of the head count, and goes one further than the scores.
    """

    surplus: float
    bound: float
    flows: Floats
    scores: Floats
    times: Floats
    is_cut_short: bool = False


def alone(
    arm: StationArm, prices: Floats, least_length: int = 0, most_queue: float = math.inf
) -> Alone:
    """List ever more head counts, until longer queues are proven to add nothing.

    Past `most_queue`, the result `is_cut_short`: its bound holds, but may be far above its surplus.
    """
    station, rates = arm.station, arm.arrival_rate * arm.shares
    if station.room == 0:
        return Alone(0.0, 0.0, 0 * rates, np.zeros((len(rates), 0)), np.ones(1))
    length = station.within_capacity(max(station.tail_start + _FIRST_QUEUE, least_length))
    while length <= LONGEST:
        found, is_enough = _within(arm, prices, length)
        if is_enough or (arm.has_free_queue and length > station.tail_start + _FREE_PLACES):
            return found
        if length > station.tail_start + most_queue:
            return replace(found, is_cut_short=True)
        length = station.within_capacity(2 * length - station.tail_start)
    raise TooLargeError(
        f"station {station.name!r} needs head counts beyond {LONGEST:,}.",
        "Give it a smaller capacity, or less patient customers.",
        station=station.name,
        key="capacity",
    )


def _within(arm: StationArm, prices: Floats, length: int) -> tuple[Alone, bool]:
    """The best policy where nobody joins at head count `length`, and whether none is better."""
    rates, worths = arm.arrival_rate * arm.shares, arm.worths(length)
    chain = Chain(rates, arm.rates(length)[0], worths[:, :-1], prices)
    gain, slopes, times, proof = chain.optimise(0.0)
    flows, scores = (rates[:, None] * chain.admits) @ times[:-1], worths[:, :-1] + slopes
    rent, bonus = (0.0, 0.0)
    if length != arm.station.room:
        rent, bonus = _tail(arm, worths[:, -1], prices, gain, length)
    enough = gain + ROUNDING * (gain + float(flows @ np.abs(prices))) + 4 * EPSILON * bonus
    most = rent + bonus
    # Where the tail alone earns too much, a longer list is needed, and a rough bound will do.
    if bonus and (most <= enough or arm.has_free_queue):
        most, _, _, proof = chain.optimise(bonus)
    bound = max(chain.largest_residual(proof, bonus), rent + bonus + 4 * EPSILON * bonus)
    found = Alone(gain, max(bound, gain), flows, scores, times)
    return found, max(most, rent + bonus) <= enough


def _tail(
    arm: StationArm, worths: Floats, prices: Floats, gain: float, cap: int
) -> tuple[float, float]:
    """A rent, and the most that arrivals then earn in a unit of time at any head count from `cap`.

    Their sum bounds the residuals past the cap. The rent is the highest that keeps the sum down to
    `gain`, or else the one that makes it least. `worths` are the classes' w(cap).
    """
    leaving, rates = float(arm.rates(cap + 1)[0][-1]), arm.arrival_rate * arm.shares
    # (r − rent) / d is a ratio of two lines, so it is largest at the cap or in the limit.
    limits = np.array([-np.inf if own is None else own.tail_slope for own in arm.by_class])
    at_least = float(rates @ np.maximum(limits - prices, 0))
    # Below its kink, each unit off the rent adds a class's load to what arrivals earn.
    kinks = np.where(worths > -np.inf, leaving * (worths - np.maximum(limits, prices)), -np.inf)
    rent, load, earned = gain - at_least, 0.0, at_least
    for k in np.argsort(-kinks).tolist():
        if kinks[k] <= rent:
            break
        load, earned = load + rates[k] / leaving, earned + kinks[k] * rates[k] / leaving
        if load >= 1:
            rent = float(kinks[k])
            break
        rent = (gain - earned) / (1 - load)
    return rent, at_least + float(rates @ np.maximum(kinks - rent, 0)) / leaving


class Chain:
    """The listed head counts. At the last, nobody joins and the station earns a `bonus` instead.

    Class k arrives at `rates[k]`, and on joining n others earns `worths[k, n]` less `prices[k]`.
    """

    def __init__(self, rates: Floats, departures: Floats, worths: Floats, prices: Floats) -> None:
        self._rates, self._departures, self._nets = rates, departures, worths - prices[:, None]
        # Only an admission that nearly pays is in doubt, and then its price and slope size it.
        self._sizes = np.abs(prices)[:, None] + np.abs(worths.clip(0))
        self.admits = self._fluid_policy() if worths.size else worths > 0

    def _fluid_policy(self) -> NDArray[np.bool_]:
        """A start: hold the head count where the best arrivals that it can let through earn most.

        From a poor policy, an overloaded station's limits would move by one place a round.
        """
        nets, leaving = self._nets, self._departures[1:]
        order = np.argsort(-nets, axis=0)
        ranked, rates = np.take_along_axis(nets.clip(0), order, axis=0), self._rates[order]
        offered = rates.cumsum(axis=0)
        best = int((ranked * (leaving - offered + rates).clip(0, rates)).sum(axis=0).argmax())
        marginal = ranked[offered[:, best] >= leaving[best], best].max(initial=0.0)
        # The marginal class joins up to there. Its worth may be level, but for rounding.
        sides = np.where(np.arange(len(leaving)) <= best, -ROUNDING, ROUNDING)
        return nets > np.maximum(marginal + sides * self._sizes, 0)

    def optimise(self, bonus: float) -> tuple[float, Floats, Floats, Floats]:
        """Make `admits` best. Returns its gain, slopes and times, and slopes that prove it best."""
        for _ in range(_MOST_ROUNDS):
            gain, slopes, times = self._evaluate(bonus)
            merits, noise = self._nets + slopes, _NOISE * (self._sizes + np.abs(slopes))
            switches = np.where(self.admits, merits < -noise, merits > noise)
            if not switches.any():
                return gain, slopes, times, slopes
            self.admits ^= switches
        below, above = self._bisected(bonus)
        self.admits = self._nets + below > 0
        return *self._evaluate(bonus), above

    def _evaluate(self, bonus: float) -> tuple[float, Floats, Floats]:
        budget.spend(2 * work.KERNEL_CALL + work.POOL_ENTRY * self.admits.size)
        joining = np.append(self._rates @ self.admits, 0.0)
        earning = np.append(self._rates @ np.where(self.admits, self._nets, 0.0), bonus)
        return birth_death.evaluate(joining, self._departures, earning)

    def _bisected(self, bonus: float) -> tuple[Floats, Floats]:
        """Slopes for a gain just below the best, whose policy earns it, and for one just above.

        This is slow but sure, where a chain that lingers in two places defeats policy iteration.
        Going down, each slope makes one residual the trial gain, and that at 0 says which it is.
        """
        rates, leaving = self._rates.tolist(), self._departures[:0:-1].tolist()
        nets = self._nets.T[::-1].tolist()

        def swept(gain: float) -> tuple[Floats, bool]:
            budget.spend(_SWEEP_STEP * self._nets.size)
            slopes, arriving = [], bonus
            for rate, own in zip(leaving, nets, strict=True):
                slopes.append(slope := min((arriving - gain) / rate, 1e150))
                pairs = zip(rates, own, strict=True)
                arriving = sum(x * (net + slope) for x, net in pairs if net + slope > 0)
            return np.array(slopes[::-1]), arriving > gain

        low, high = 0.0, bonus + float(self._rates @ self._nets.max(axis=1, initial=0.0))
        least = EPSILON**2 * high
        while high - low > max(_NOISE * high, least):
            middle = (low + high) / 2
            low, high = (middle, high) if swept(middle)[1] else (low, middle)
        return swept(low)[0], swept(high)[0]

    def largest_residual(self, slopes: Floats, bonus: float) -> float:
        """It errs upward, to cover rounding."""
        margins = 8 * EPSILON * (self._sizes + np.abs(slopes))
        arriving = np.append(self._rates @ np.maximum(self._nets + slopes + margins, 0), bonus)
        leaving = self._departures * np.append(0.0, slopes)
        return float((arriving - leaving + 8 * EPSILON * (arriving + np.abs(leaving))).max())
