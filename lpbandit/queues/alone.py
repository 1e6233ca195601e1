"""One station alone among classes, paying a price for each customer that it admits.

No threshold describes its best policy, since each class has its own, so this is policy iteration on
the birth–death chain. With slopes p_n = h(n + 1) − h(n) and the arm's excesses x, class k is
admitted at n if its *score* x_k(n) + p_n exceeds its price.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lpbandit.errors import SolverError, TooLargeError
from lpbandit.queues import birth_death
from lpbandit.queues.arms import LONGEST, NEGLIGIBLE, ROUNDING, Arm
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats

_FIRST_QUEUE, _MOST_ROUNDS = 24, 500
# A queue that costs nothing, at this load or more, is as good as a fluid. It gets so many places.
_FULL_LOAD, _FREE_PLACES = 0.999, 512
# Customers who are worth admitting however long the queue must leave this much faster at its end.
_DRAINING = 1.5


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


def alone(arm: Arm, prices: Floats, least_length: int = 0) -> Alone:
    """List ever more head counts, until the best policy as good as never reaches the last."""
    station, rates = arm.station, arm.arrival_rate * arm.shares
    length = max(station.tail_start + _FIRST_QUEUE, least_length)
    if station.room == 0:
        return Alone(0.0, 0.0, 0 * rates, np.zeros((len(rates), 0)), np.ones(1))
    limits = np.array([-np.inf if own is None else own.tail_slope for own in arm.by_class])
    while True:
        length = station.within_capacity(length)
        if length > LONGEST:
            raise TooLargeError(
                f"station {station.name!r} needs head counts beyond {LONGEST:,}.",
                "Give it a smaller capacity, or less patient customers.",
                station=station.name,
                key="capacity",
            )
        if _is_fluid(arm, prices, length):
            return _as_fluid(arm, prices, length + _FREE_PLACES)
        found = _within(arm, prices, length)
        drains = arm.rates(length)[0][-1] >= _DRAINING * rates[limits > prices].sum()
        if length == station.room or (drains and found.times[-1] <= NEGLIGIBLE):
            return found
        length *= 2


def _is_fluid(arm: Arm, prices: Floats, length: int) -> bool:
    """Whether a queue without end costs some classes nothing, and those who pay would fill it."""
    if arm.station.room is not None or arm.station.tail_abandonment_step:
        return False
    departures, rewards = arm.rates(length)
    is_free = [own is not None and own.tail_reward_step == 0 for own in arm.by_class]
    pays = arm.excesses(length - 1)[:, -1] + rewards[-1] / departures[-1] > prices
    return bool(arm.arrival_rate * arm.shares[pays & is_free].sum() >= _FULL_LOAD * departures[-1])


def _as_fluid(arm: Arm, prices: Floats, length: int) -> Alone:
    """The best policy within `length`, and the least bound from one slope for all head counts."""
    departures, rewards = arm.rates(length)
    net = arm.top_excesses(0) - prices
    slopes = np.append([0.0, rewards[-1] / departures[-1]], -net[net > -np.inf])[:, None]
    admitting = np.maximum(slopes + net, 0) @ (arm.arrival_rate * arm.shares)
    bound = float(((rewards - slopes * departures).max(axis=1) + admitting).min())
    return replace(_within(arm, prices, length), bound=bound)


def _within(arm: Arm, prices: Floats, length: int) -> Alone:
    """Policy iteration where nobody joins at head count `length`."""
    (departures, rewards), excesses = arm.rates(length), arm.excesses(length - 1)
    rates, net = (arm.arrival_rate * arm.shares)[:, None], excesses - prices[:, None]
    noise = ROUNDING * arm.money_scale
    # To start, each does what is best for itself, for as long as that leaves the station stable.
    admits = net + rewards[1:] / departures[1:] > 0
    admits &= np.arange(length) < arm.station.tail_start
    for _ in range(_MOST_ROUNDS):
        budget.spend(2 * work.KERNEL_CALL + work.POOL_ENTRY * admits.size)
        joining = np.append((rates * admits).sum(axis=0), 0.0)
        earning = rewards + np.append((rates * np.where(admits, net, 0.0)).sum(axis=0), 0.0)
        gain, slopes, times = birth_death.evaluate(joining, departures, earning)
        worths = net + slopes
        switches = np.where(admits, worths < -noise, worths > noise)
        if not switches.any():
            flows = (rates * admits) @ times[:-1]
            bound = gain + 2 * noise * float(min(rates.sum(), departures[-1])) * bool(gain)
            return Alone(gain, bound, flows, excesses + slopes, times)
        admits ^= switches
    raise SolverError(f"The best policy of station {arm.station.name!r} alone did not settle.")
