"""The best static split: maximise Σ_m g_m(x_m) over rates x ≥ 0 that add up to at most λ.

Each g is known at sample rates. With every g replaced by its concave envelope, filling the
steepest segments first is optimal, and the last segment's slope is a price. Samples are added
around the peaks of g(x) − price·x until they are sharp. If that last segment bridges a stretch
where g is not concave, branch and bound splits the station's range there.
"""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import dataclass

import numpy as np

from lpbandit.errors import UnstableError
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.queues import stream
from lpbandit.queues.arms import StationArm, arms_of
from lpbandit.queues.bends import has_convex_costs
from lpbandit.spaces.cells import kinds_of
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats

# All relative: the rounding in a gain, the closest that samples get, and the gap that is accepted.
_VALUE_NOISE, _RATE_RESOLUTION, _GAP = 1e-13, 1e-7, 1e-9
# The highest load on a patient station. A holding cost keeps it lower; without one, none is best.
_MOST_LOAD, _MOST_FREE_LOAD = 1 - 1e-9, 1 - 1e-4
# The first samples: evenly up to twice what the servers can do, and so many an e-fold beyond.
_NEAR_SAMPLES, _FAR_SAMPLES = 33, 3
# Branchings times kinds of station. Stopping early loses at most one station's dent below its
# envelope, which matters less the more stations there are.
_MOST_WORK = 5000
# Where new samples go between two old ones.
_INSIDE = np.linspace(0, 1, 9)[1:-1]
# For an infinite penalty. It is kept out of g, so it only has to outweigh every slope of g.
_FORBIDDING = 1e100


class _Samples:
    """One kind of station's g, at ever more rates. Turning a customer away costs `penalty`."""

    def __init__(self, arm: StationArm, penalty: float, free_load: float) -> None:
        self.arm, self.penalty, station = arm, penalty, arm.station
        top = arm.arrival_rate
        if station.room is None and station.top_departure <= top:
            top = station.top_departure * max(free_load, _MOST_LOAD * (arm.tail_reward_step < 0))
        self.knee = min(top, float(arm.rates(station.within_capacity(station.queue_start))[0][-1]))
        near = np.linspace(0, min(2 * self.knee, top), _NEAR_SAMPLES)
        far = np.geomspace(near[-1], top, 2 + int(_FAR_SAMPLES * math.log(top / near[-1])))[1:-1]
        dents = np.zeros(0) if has_convex_costs(station) else _rates_along_table(station)
        self.rates = np.unique(np.concatenate([near, far, dents[dents < top], [top]]))
        self.gains = stream.gains(arm, self.rates)
        self._envelopes: dict[tuple[float, float], tuple[Floats, Floats]] = {}

    def add(self, rates: Floats) -> None:
        gains = np.append(self.gains, stream.gains(self.arm, rates))
        self.rates, first = np.unique(np.append(self.rates, rates), return_index=True)
        self.gains = gains[first]
        self._envelopes.clear()

    def between(self, low: float, high: float) -> tuple[Floats, Floats]:
        inside = (low <= self.rates) & (self.rates <= high)
        return self.rates[inside], self.gains[inside]

    def envelope(self, low: float, high: float) -> tuple[Floats, Floats]:
        """The corners of the concave envelope, up to its highest."""
        if (low, high) not in self._envelopes:
            rates, gains = self.between(low, high)
            highest = (gains + self.penalty * rates).argmax()
            rates, gains = rates[: highest + 1], gains[: highest + 1]
            while (dents := np.diff(np.diff(gains) / np.diff(rates)) >= 0).any():
                kept = np.concatenate([[True], ~dents, [True]])
                rates, gains = rates[kept], gains[kept]
            self._envelopes[low, high] = rates, gains
        return self._envelopes[low, high]

    def sharpen(self, low: float, high: float, price: float) -> bool:
        """Sample around each peak of g − price·x that might be the highest. False if none is."""
        rates, gains = self.between(low, high)
        net = gains - price * rates
        padded = np.concatenate([net[:1], net, net[-1:]])
        left, right = net - padded[:-2], net - padded[2:]
        drop = np.maximum(left, right)
        noise = _VALUE_NOISE * (np.abs(gains) + abs(price) * rates)
        peaks = (np.minimum(left, right) >= -noise) & (drop > noise) & (net + drop >= net.max())
        widths = np.diff(rates)
        coarse = (peaks[:-1] | peaks[1:]) & (widths > _RATE_RESOLUTION * (self.knee + rates[1:]))
        if coarse.any():
            self.add((rates[:-1][coarse, None] + widths[coarse, None] * _INSIDE).ravel())
        return bool(coarse.any())


def _rates_along_table(station: Station) -> Floats:
    """Rates that hold the queue near each part of its table, where g may have a peak of its own."""
    length = station.within_capacity(len(station.holding_costs or ()))
    counts = np.arange(2, 2 * math.isqrt(length) + 3) ** 2 // 4
    departures = station.departure(int(counts[-1]))[counts]
    return np.append(departures * counts / (counts + 1), departures * (counts + 1) / counts)


@dataclass(frozen=True)
class _Group:
    """Identical stations, whose rates are all kept from `low` to `high`."""

    samples: _Samples
    members: tuple[int, ...]
    low: float = 0.0
    high: float = math.inf


@dataclass(frozen=True, eq=False)
class _Plan:
    """Rates that earn `gain`, a `bound` on all that the groups allow, and how to narrow them."""

    rates: Floats
    gain: float
    bound: float
    branches: tuple[list[_Group], ...] = ()


def best_rates(system: System) -> Floats:
    """The arrival rate that the best static split sends to each station.

    Where nobody may be turned away they add up to λ, and a station that can be full gets none.
    """
    arms, free_load = arms_of(system), _MOST_FREE_LOAD
    members = {arms[own[0]]: own for own in kinds_of(arms) if arms[own[0]].station.room != 0}
    if system.forbids_discards:
        members = {arm: own for arm, own in members.items() if arm.station.room is None}
        free_load = max(free_load, (1 + _load_without_discards(system)) / 2)
    if not members:
        return np.zeros(len(system.stations))
    # If no station is ever full, D can be kept out of g, where a huge one would cost digits.
    penalty = _FORBIDDING if system.forbids_discards else arms[0].discard_penalty
    penalty *= all(arm.station.room is None for arm in members)
    groups = [
        _Group(_Samples(arm.net if penalty else arm, penalty, free_load), positions)
        for arm, positions in budget.paced(members.items())
    ]
    best = _plan(groups, system)
    waiting, numbers = [(-best.bound, 0, best)], itertools.count(1)
    for _ in range(_MOST_WORK // (len(groups) + 10)):
        if not waiting or -waiting[0][0] <= best.gain + _GAP * abs(best.gain):
            break
        for branch in heapq.heappop(waiting)[2].branches:
            if sum(group.low * len(group.members) for group in branch) <= system.arrival_rate:
                plan = _plan(branch, system)
                best = plan if plan.gain > best.gain else best
                heapq.heappush(waiting, (-plan.bound, next(numbers), plan))
    return best.rates


def _load_without_discards(system: System) -> float:
    """The load on the stations that are never full. Raises `UnstableError` unless it is below 1."""
    top = math.fsum(station.top_departure for station in system.stations if station.room is None)
    if system.arrival_rate >= top:
        raise UnstableError(
            "No static split is stable with discard_penalty = inf: it cannot see that a station is "
            f"full, and those without a capacity let through at most {top:g} of the "
            f"{system.arrival_rate:g} arrivals a unit of time.",
            "Use index_policy, which looks at the head counts, or remove a capacity.",
            key="discard_penalty",
        )
    return system.arrival_rate / top


def _plan(groups: list[_Group], system: System) -> _Plan:
    counts = np.array([len(group.members) for group in groups])
    available = system.arrival_rate - sum(group.low * len(group.members) for group in groups)
    penalty = groups[0].samples.penalty
    while True:
        budget.spend(work.SPLIT_ROUND * len(groups))
        corners = [group.samples.envelope(group.low, group.high) for group in budget.paced(groups)]
        owners = np.repeat(np.arange(len(groups)), [len(rates) - 1 for rates, _ in corners])
        widths, rises = (np.concatenate([np.diff(c[k]) for c in corners]) for k in (0, 1))
        order = np.argsort(-rises / widths, kind="stable")
        used = np.append(0.0, np.cumsum((widths * counts[owners])[order]))
        whole = int(np.searchsorted(used, available, side="right")) - 1
        price = float((rises / widths)[order[whole]]) if whole < len(order) else -penalty
        if not sum(
            group.samples.sharpen(group.low, group.high, price) for group in budget.paced(groups)
        ):
            break
    reached = np.bincount(owners[order[:whole]], minlength=len(groups))
    rates, gain = np.zeros(len(system.stations)), 0.0
    for group, corner, (own_rates, own_gains) in zip(groups, reached, corners, strict=True):
        rates[list(group.members)] = own_rates[corner]
        gain += len(group.members) * own_gains[corner]
    if whole == len(order):
        gain -= penalty * (available - used[-1])
        return _Plan(rates, gain, gain)
    last, left = owners[order[whole]], available - used[whole]
    ends = corners[last][0][reached[last] : reached[last] + 2]
    group, bound = groups[last], gain + price * left
    shared, extra = _share(group, ends, left, _VALUE_NOISE * abs(bound))
    rates[list(group.members)] = shared
    others = groups[:last] + groups[last + 1 :]
    branches = tuple(others + parts for parts in _branches(group, ends, left))
    return _Plan(rates, gain + extra, bound, branches)


def _share(group: _Group, ends: Floats, left: float, noise: float) -> tuple[Floats, float]:
    """Rates for twins at `ends[0]` who may take `left` more in all, and what that adds.

    They share it equally, unless taking it one by one up to `ends[1]` earns more, or leaving it.
    """
    count = len(group.members)
    one_by_one = np.clip(left - np.arange(count) * (ends[1] - ends[0]), 0, ends[1] - ends[0])
    options = ends[0] + np.array([np.full(count, left / count), one_by_one, np.zeros(count)])
    distinct, inverse = np.unique(options, return_inverse=True)
    totals = stream.gains(group.samples.arm, distinct)[inverse.reshape(3, count)].sum(axis=1)
    added = totals - totals[2] - [0.0, 0.0, group.samples.penalty * left]
    choice = int(np.argmax(added >= added.max() - noise))
    return options[choice], float(added[choice])


def _branches(group: _Group, ends: Floats, left: float) -> list[list[_Group]]:
    """If k twins fit at `ends[1]`: more than k are above some cut, or all but k are below it."""
    samples, members = group.samples, group.members
    inside = samples.between(*ends)[0][1:-1]
    if not inside.size:
        return []
    full, part = divmod(left / (ends[1] - ends[0]), 1.0)
    k = min(int(full), len(members) - 1)
    wanted = ends[0] + (ends[1] - ends[0]) * min(max(part, 0.1), 0.9)
    cut = float(inside[np.abs(inside - wanted).argmin()])
    above = [(members[: k + 1], cut, group.high), (members[k + 1 :], group.low, group.high)]
    below = [(members[:k], group.low, group.high), (members[k:], group.low, cut)]
    return [[_Group(samples, *part) for part in side if part[0]] for side in (above, below)]
