"""Boxes for the engines, and their tails; see "Tail, swap and leak" in docs/mathematics.md."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lpbandit.engines.box import Box, Tail
from lpbandit.queues import lagrangian
from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.solver.caps import RUINOUS, best_index
from lpbandit.spaces.boxes import Caps, below_cap, layers
from lpbandit.support.arrays import Floats

# A tail's leak, as a share of the station's departure rate at its cap.
_LEAK = 1e-4
# Staying at a cap should earn this share of REL − OPT less than the optimum; more costs states.
_CLEARANCE = 0.2
_SLOPE_GRID = np.linspace(0, 1, 64)
# A tail from values earns a share of the station's least term over its longer queues, which start
# at a share of the cap. A free queue may be worth keeping long for ever, so its tail gets all of
# it.
_TERM_SHARE, _LONG_SHARE = 0.95, 0.75
_FREE_TERM_SHARE, _FREE_LONG_SHARE = 1.0, 0.5


def box_for(arms: Sequence[StationArm], caps: Caps, tails: tuple[Tail | None, ...] = ()) -> Box:
    """The problem within `caps`, with these tails past them, or else the shallowest."""
    pairs = list(zip(arms, caps, strict=True))
    departures, rewards = zip(*(arm.rates(cap) for arm, cap in pairs), strict=True)
    indices = tuple(arm.indices(cap)[:-1] for arm, cap in pairs)
    tails = tails or tuple(
        None if cap == arm.station.room else _tails(arm, cap)(0.0) for arm, cap in pairs
    )
    excesses = tuple(arm.excesses(cap) for arm, cap in pairs) if has_classes(arms) else ()
    return Box(arms[0].arrival_rate, departures, rewards, indices, tails, arms[0].shares, excesses)


def _tails(arm: StationArm, cap: int) -> Callable[[float | None], Tail]:
    """For a cap below the capacity, the tail whose slope is as near to a price as is valid.

    Without a price, one more customer breaks even.
    """
    last = arm.station.within_capacity(max(cap, arm.station.tail_start) + 1)
    departures, rewards = arm.rates(last)
    break_even = float(rewards[cap + 1] / departures[cap + 1])
    index = 0.0 if has_classes([arm]) else float(arm.curve(cap + 1).indices[cap])
    # At or above tail_slope, r_n − slope·d_n stops rising by `last`, so its maximum is known.
    least_slope = max(0.0, arm.tail_slope, index)
    leak_rate = _LEAK * float(departures[cap])
    most_worth = best_index(arm)

    def at(price: float | None) -> Tail:
        slope = max(least_slope, break_even if price is None else price)
        reward = float((rewards[cap + 1 :] - slope * departures[cap + 1 :]).max())
        # A higher reward is as valid, and a ruinous one would only add to the rounding.
        reward = max(reward, -RUINOUS * most_worth * float(departures[cap + 1]))
        tail = Tail(slope, reward, leak_rate, reward + leak_rate * max(slope, most_worth))
        if not has_classes([arm]):
            return tail
        slopes = [_least_slope(own, cap, last, reward) for own in arm.by_class]
        return replace(tail, excesses=tuple(own - slope for own in slopes))

    return at


def _least_slope(arm: StationArm | None, cap: int, last: int, reward: float) -> float:
    """The most that one class's customer is worth past the cap, if the station earns `reward`."""
    if arm is None:
        return -math.inf
    departures, rewards = (rates[cap + 1 :] for rates in arm.rates(last))
    return max(float(((rewards - reward) / departures).max()), arm.tail_slope)


def tuned_tails(
    arms: Sequence[StationArm], caps: Caps, lower: float, relaxed: float
) -> tuple[Tail | None, ...]:
    """Choose the slopes past the caps, now that the optimum is known to be near `lower`.

    A steep slope overpays every visit to the cap. A shallow one lets the boundary model gain by
    staying there for good, which earns at most λ·slope + the tail's reward + the other stations'
    surplus at that price. So take the shallowest slope that puts this clearly below the optimum.
    """
    level, copies = lower - _CLEARANCE * (relaxed - lower), Counter(arms)
    pairs = dict.fromkeys(zip(arms, caps, strict=True))
    tail_at = {(arm, cap): _tails(arm, cap) for arm, cap in pairs if cap != arm.station.room}
    options = {
        (arm, cap): _slopes_worth_trying(at(0.0), at(None), arm, copies, level)
        for (arm, cap), at in tail_at.items()
    }
    # Stations may also stay together, and then all arrivals earn the steepest of their slopes.
    # A tail that beats its station's surplus at that price would gain by joining in.
    price = max((float(slopes[0]) for slopes, _ in options.values()), default=0.0)
    tails = {}
    for (arm, cap), (slopes, rewards) in options.items():
        beaten = lagrangian.surplus(arm, price) if slopes[0] < price else math.inf
        slope = float(slopes[np.maximum(rewards, beaten).argmin()])
        tails[arm, cap] = tail_at[arm, cap](min(slope, price))
    return tuple(map(tails.get, zip(arms, caps, strict=True)))


def tails_from_values(
    arms: Sequence[StationArm], caps: Caps, values: Floats
) -> tuple[Tail | None, ...]:
    """The same choice with classes, where surpluses at a price are a poor guide.

    Staying at a cap cannot pay if it earns the station less than its own term of the residual does
    in every state near there, under the capped model's `values`. At the cap itself that term is too
    high if customers who are worth admitting are turned away.
    """
    tails: list[Tail | None] = []
    for m, (arm, cap) in enumerate(zip(arms, caps, strict=True)):
        if cap == arm.station.room:
            tails.append(None)
            continue
        share = _FREE_TERM_SHARE if arm.has_free_queue else _TERM_SHARE
        depth = _FREE_LONG_SHARE if arm.has_free_queue else _LONG_SHARE
        (departures, rewards), first = arm.rates(cap + 1), math.ceil(depth * cap)
        steps = np.moveaxis(np.diff(values[layers(m, slice(first - 1, None))], axis=m), m, 0)
        steepest = steps.max(axis=tuple(range(1, steps.ndim)))
        term = min(rewards[first:-1] - departures[first:-1] * steepest) if cap else 0.0
        reward = term - (1 - share) * abs(term)
        tails.append(_tails(arm, cap)((rewards[-1] - reward) / departures[-1]))
    return tuple(tails)


def _slopes_worth_trying(
    shallowest: Tail, steepest: Tail, arm: StationArm, copies: Counter[StationArm], level: float
) -> tuple[Floats, Floats]:
    """Slopes and their tails' rewards, from the first at which staying earns at most `level`."""
    low, high = ends = shallowest.slope, steepest.slope
    others = {other: n for other, count in copies.items() if (n := count - (other is arm))}
    curves = [other.curve_for_surplus(low) for other in others]
    # What staying earns has a kink at each index of the others, and is least at one of them.
    kinks = [np.minimum(curve.indices[curve.indices > low], high) for curve in curves]
    slopes = np.sort(np.concatenate([low + (high - low) * _SLOPE_GRID, *kinks]))
    rewards = np.interp(slopes, ends, (shallowest.reward, steepest.reward))
    staying = arm.arrival_rate * slopes + rewards
    for curve, count in zip(curves, others.values(), strict=True):
        steps_taken = (-curve.indices).searchsorted(-slopes)
        flows, gains = np.zeros((2, len(curve.indices) + 1))
        curve.throughputs.cumsum(out=flows[1:])
        (curve.throughputs * np.maximum(curve.indices, low)).cumsum(out=gains[1:])
        staying += count * (gains[steps_taken] - slopes * flows[steps_taken])
    first = np.maximum(staying, level).argmin()
    return slopes[first:], rewards[first:]


def pressed_stations(box: Box, values: Floats) -> list[int]:
    """The stations with room to grow whose cap the greedy policy for `values` runs into."""
    unfinished = [m for m, tail in enumerate(box.tails) if tail is not None]
    pressed, streams = [], np.flatnonzero(box.shares).tolist()
    for m in unfinished:
        if box.caps[m] == 0 or any(_takes_last_place(box, values, m, k) for k in streams):
            pressed.append(m)
    return pressed or unfinished


def _takes_last_place(box: Box, values: Floats, position: int, stream: int) -> bool:
    edge = values[layers(position, slice(-2, None))]
    worth = np.diff(edge, axis=position) + box.excess(position)[stream, -2]
    wins, before = worth > 0, edge[layers(position, slice(None, 1))]
    for other in set(range(values.ndim)) - {position}:
        room = below_cap(other)
        wins[room] &= worth[room] >= box.worths(before, other, stream)
    return bool(wins.any())
