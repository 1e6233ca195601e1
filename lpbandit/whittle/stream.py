"""One station fed by a Poisson stream of its own, at rate x.

It is a birth–death chain with gain g(x) = E r. The worth of one more customer,
Δ_n = h_{n+1} − h_n, solves

    r_n − g + x Δ_n − d_n Δ_{n−1} = 0,   with Δ = 0 at the capacity.

Errors shrink when this is run upward while d_n < x, and downward from there on.
"""

from __future__ import annotations

import math

import numpy as np

from lpbandit.errors import TooLargeError, UnstableError
from lpbandit.model.station import Station
from lpbandit.support.states import Floats
from lpbandit.whittle import birth_death
from lpbandit.whittle.arms import LONGEST, Arm

# Chances below e to the minus this are left out.
_DEPTH = 50.0
_CELLS_AT_ONCE = 2**21


def require_stable(station: Station, rate: float) -> None:
    if station.room is None and rate >= station.top_departure:
        raise UnstableError(
            f"The split makes the system unstable: it sends station {station.name!r} {rate:g} "
            f"customers a unit of time, and at most {station.top_departure:g} can leave. Send "
            "fewer there, or give it a capacity."
        )


def distribution(station: Station, rate: float) -> Floats:
    """The chance of each head count, as far as any is worth counting."""
    require_stable(station, rate)
    if rate == 0:
        return np.ones(1)
    return birth_death.distribution(rate, station.departure(_reach(station, rate)))


def gains(arm: Arm, rates: Floats) -> Floats:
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
        parts = np.array_split(rates[summed], 1 + summed.sum() * last // _CELLS_AT_ONCE)
        result[summed] = np.concatenate([_summed_gains(arm, part, last) for part in parts])
    return result


def _summed_gains(arm: Arm, rates: Floats, last: int) -> Floats:
    departures, rewards = arm.rates(last)
    scale = departures[-1]
    logs: Floats = np.log(rates / scale)[:, None] * np.arange(last + 1.0)
    logs += birth_death.log_weights(scale, departures)
    further = np.zeros(len(rates))
    if arm.station.tail_abandonment_step == 0 and last != arm.station.room:
        places = (arm.station.room or math.inf) - last + 1
        log_mass, further = _geometric(np.log(scale / rates), places)
        logs[:, -1] += log_mass
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return (weights @ rewards + weights[:, -1] * further * arm.tail_reward_step) / weights.sum(1)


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
    mean = np.where(size * places < 1e-3, nearly_even, mean)
    rising = decay < 0
    return log_mass + rising * size * (places - 1), np.where(rising, places - 1 - mean, mean)


def worths(arm: Arm, rate: float, first: int, last: int) -> Floats:
    """Δ_n for n = `first` to `last`; −∞ where the station is full."""
    station, result = arm.station, np.full(last - first + 1, -np.inf)
    last = station.within_capacity(last + 1) - 1
    gain = float(gains(arm, np.array([rate]))[0])
    low = first if arm.rates_between(first, first)[0][0] > rate else 0
    if station.tail_abandonment_step == 0 and station.room is None:
        high = max(last + 1, station.tail_start)
    else:
        high = _reach(station, rate, last + 1, low)
    departures, rewards = (column.tolist() for column in arm.rates_between(low, high))
    values = [0.0] * (high - low + 1)
    turn = int(np.searchsorted(departures[:-1], rate)) if rate else 0
    for i in range(turn):
        values[i] = (gain - rewards[i] + departures[i] * values[i - 1]) / rate
    if high != station.room:
        # Exact where d is constant. Elsewhere the error has died out by the time `last` is reached.
        spare, slope = departures[-1] - rate, arm.tail_reward_step
        drift = 0.0 if station.tail_abandonment_step else rate * slope / spare
        values[-1] = (rewards[-1] + slope - gain + drift) / (spare + station.tail_abandonment_step)
    for i in range(high - low, turn, -1):
        values[i - 1] = (rewards[i] - gain + rate * values[i]) / departures[i]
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
            "customers. Give it a smaller capacity, or less patient customers."
        )
    return last
