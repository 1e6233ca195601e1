"""One station fed by a Poisson stream of its own, at rate x.

It is a birth–death chain with gain g(x) = E r. The worth of one more customer,
Δ_n = h_{n+1} − h_n, solves

    r_n − g + x Δ_n − d_n Δ_{n−1} = 0,   with Δ = 0 at the capacity.

Errors shrink when this is run upward while d_n < x, and downward from there on.
"""

from __future__ import annotations

import math
from bisect import bisect_left

import numpy as np

from lpbandit.errors import TooLargeError, UnstableError
from lpbandit.model.station import Station
from lpbandit.queues import birth_death
from lpbandit.queues.arms import LONGEST, StationArm
from lpbandit.support.arrays import Floats
from lpbandit.support.budget import paced

# Chances below e to the minus this are left out.
_DEPTH = 50.0
# With more head counts than this, each rate sums over its own likely ones alone.
_FEW_HEAD_COUNTS = 4096
# Below this decay over all places, the closed form for a geometric mean cancels.
_NEARLY_EVEN = 1e-3


def require_stable(station: Station, rate: float) -> None:
    if station.room is None and rate >= station.top_departure:
        raise UnstableError(
            f"The split makes the system unstable: it sends station {station.name!r} {rate:g} "
            f"customers a unit of time, and at most {station.top_departure:g} can leave.",
            "Send fewer there, or give it a capacity.",
            station=station.name,
        )


def distribution(station: Station, rate: float) -> Floats:
    """The chance of each head count, as far as any is worth counting."""
    require_stable(station, rate)
    if rate == 0 or station.room == 0:
        return np.ones(1)
    return birth_death.distribution(rate, station.departure(_reach(station, rate)))


def gains(arm: StationArm, rates: Floats) -> Floats:
    """g at each of `rates`, under all of which the station must be stable."""
    station, result = arm.station, np.zeros(len(rates))
    step, start = station.tail_abandonment_step, station.tail_start
    summed = rates > 0
    if step > 0:
        # Where the head count stays within the tail, r is a straight line in d, and E d = x.
        departure, reward = (column[-1] for column in arm.rates(start))
        ceiling = departure + step * ((station.room or math.inf) - start)
        spread = np.sqrt(2 * _DEPTH * step * rates) + _DEPTH * step
        straight = (rates - spread > departure) & (rates + spread < ceiling)
        result[straight] = reward + arm.tail_slope * (rates[straight] - departure)
        summed &= ~straight
    if summed.any():
        last = _reach(station, rates[summed].max()) if step else station.within_capacity(start)
        result[summed] = _summed_gains(arm, rates[summed], last)
    return result


def _summed_gains(arm: StationArm, rates: Floats, last: int) -> Floats:
    """Sum over the head counts up to `last`, and over a geometric tail if one follows."""
    station, (departures, rewards) = arm.station, arm.rates(last)
    top = departures[-1]
    logs_at_top = birth_death.log_weights(top, departures)

    def over(rates: Floats, first: int, end: int) -> Floats:
        logs = np.log(rates / top)[:, None] * np.arange(first, end) + logs_at_top[first:end]
        further = np.zeros(len(rates))
        if end > last and station.tail_abandonment_step == 0 and last != station.room:
            places = (station.room or math.inf) - last + 1
            log_mass, further = _geometric(np.log(top / rates), places)
            logs[:, -1] += log_mass
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        beyond = weights[:, -1] * further * arm.tail_reward_step
        return (weights @ rewards[first:end] + beyond) / weights.sum(axis=1)

    def likely(rate: float) -> tuple[int, int]:
        mode, tilt = int(departures.searchsorted(rate)) - 1, math.log(rate / top)

        def is_rare(n: int) -> bool:
            return logs_at_top[n] - logs_at_top[mode] + tilt * (n - mode) < -_DEPTH

        first = bisect_left(range(mode), True, key=lambda n: not is_rare(n))
        return first, bisect_left(range(last + 1), True, lo=mode, key=is_rare)

    if last < _FEW_HEAD_COUNTS:
        return over(rates, 0, last + 1)
    return np.concatenate([over(np.array([x]), *likely(x)) for x in paced(rates.tolist())])


def _geometric(decay: Floats, places: float) -> tuple[Floats, Floats]:
    """The log of the sum of e^(−decay·j) over 0 ≤ j < `places`, and the mean j so weighted."""
    size = np.maximum(np.abs(decay), 1e-200)
    log_mass = np.log(np.expm1(-size * places) / np.expm1(-size))
    with np.errstate(over="ignore"):
        mean = 1 / np.expm1(size)
        if places == math.inf:
            return log_mass, mean
        mean -= places / np.expm1(size * places)
    nearly_even = (places - 1) / 2 - size * (places**2 - 1) / 12
    mean = np.where(size * places < _NEARLY_EVEN, nearly_even, mean)
    rising = decay < 0
    return log_mass + rising * size * (places - 1), np.where(rising, places - 1 - mean, mean)


def net_worths(arm: StationArm, rate: float, first: int, last: int) -> Floats:
    """`worths` less the discard penalty, which only a station that can be full ever pays."""
    if arm.station.room is None or rate == 0:
        return worths(arm.net, rate, first, last)
    return worths(arm, rate, first, last) - arm.discard_penalty


def worths(arm: StationArm, rate: float, first: int, last: int) -> Floats:
    """Δ_n for n = `first` to `last`; −∞ where the station is full."""
    station, result = arm.station, np.full(last - first + 1, -np.inf)
    last = station.within_capacity(last + 1) - 1
    gain = float(gains(arm, np.array([rate]))[0])
    low = first if arm.rates_between(first, first)[0][0] > rate else 0
    if station.tail_abandonment_step == 0 and station.room is None:
        high = max(last + 1, station.tail_start)
    else:
        high = _reach(station, rate, last + 1, low)
    departures, rewards = arm.rates_between(low, high)
    turn = int(np.searchsorted(departures[:-1], rate))
    upward = birth_death.recurrence(departures[:turn] / rate, (gain - rewards[:turn]) / rate)
    furthest = 0.0
    if high != station.room:
        # Exact where d is constant. Elsewhere the error has died out by the time `last` is reached.
        spare, slope = departures[-1] - rate, arm.tail_reward_step
        drift = 0.0 if station.tail_abandonment_step else rate * slope / spare
        furthest = (rewards[-1] + slope - gain + drift) / (spare + station.tail_abandonment_step)
    leaving, earned = departures[:turn:-1], rewards[:turn:-1]
    factors, terms = np.append(0.0, rate / leaving), np.append(furthest, (earned - gain) / leaving)
    values = np.append(upward, birth_death.recurrence(factors, terms)[::-1])
    result[: max(last - first + 1, 0)] = values[first - low : last - low + 1]
    return result


def _reach(station: Station, rate: float, beyond: int = 0, listed_from: int = 0) -> int:
    """A head count that is vanishingly rare next to `beyond` or the likeliest, or the capacity."""
    step, start = station.tail_abandonment_step, station.tail_start
    beyond = max(beyond, start)
    departure = float(station.departure(start)[-1]) + step * (beyond - start)
    further = math.inf
    if departure > rate:
        further = _DEPTH / math.log(departure / rate) if rate else 0.0
    if step > 0:
        climb = max(rate - departure, 0.0) / step
        further = min(further, climb + math.sqrt(2 * _DEPTH * rate / step) + _DEPTH)
    last = station.within_capacity(beyond + 1 + int(min(further, 2 * LONGEST)))
    if last - listed_from > LONGEST:
        raise TooLargeError(
            f"Under a static split, station {station.name!r} can hold more than {LONGEST:,} "
            "customers.",
            "Give it a smaller capacity, or less patient customers.",
            station=station.name,
        )
    return last
