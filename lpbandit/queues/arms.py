"""A station as one arm of the restless bandit, and its Whittle indices.

Raising the admission threshold from n to n + 1 adds some throughput and some reward. Their
ratio is the slope (25):

    Σ_x p_x (r_{n+1} − r_x) / Σ_x p_x (d_{n+1} − d_x),   p the distribution under threshold n.

Both sums obey  sum(n) = (1 − blocking(n)) · sum(n − 1) + step(n),  which neither cancels nor
overflows. Where the slopes decrease they are the indices (Theorem 2). Elsewhere (21)–(24) take
the concave envelope of reward against throughput, which is pooling of adjacent violators.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from lpbandit.errors import TooLargeError
from lpbandit.model import measures
from lpbandit.model.customers import CustomerClass
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.queues import birth_death
from lpbandit.support.arrays import Floats
from lpbandit.support.budget import paced

LONGEST = 2**23
# Numbers closer than this, as a fraction of the sums that make them, differ only by rounding.
ROUNDING = 1e-12
# A share of the throughput this small changes no result.
NEGLIGIBLE = 1e-18
# The shortest curve goes this far into the tail, and each longer one is twice the last.
_FIRST_QUEUE = 24
# Within this share of a load of 1, a free queue's steps count beyond the longest curve.
_CRITICAL = 1e-5
_POOLED_AT_ONCE = 2048
_EMPTY = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Curve:
    """Reward against throughput, over the thresholds 0 to `len(indices)`.

    Step n adds `throughputs[n]`, at the `slopes[n]` of (25) and the index `indices[n]`. That is
    `spare[n]`, by which d_{n+1} exceeds the throughput of threshold n, times `blocking[n]`, the
    chance that threshold n + 1 is reached. `complete` says that later steps add next to nothing.
    """

    slopes: Floats
    indices: Floats
    throughputs: Floats
    spare: Floats
    blocking: Floats
    complete: bool

    @cached_property
    def best_index(self) -> float:
        return float(self.indices.max(initial=0.0))


class StationArm:
    """A station facing all arrivals, earning a weighted sum of its tallies.

    Each admission also saves `discard_penalty`, which adds just that to every index. So the
    indices come from `net`, the arm without it, and a huge penalty costs them no digits.

    Its customers are one stream. `shares`, `by_class` and `excesses` say so in the terms of
    `ClassArm`, so that a solver treats the two alike.
    """

    shares: Floats = np.ones(1)

    def __init__(
        self,
        station: Station,
        arrival_rate: float,
        weights: Mapping[str, float],
        time: float | None = None,
        discard_penalty: float = 0.0,
    ) -> None:
        self.station, self.arrival_rate = station, arrival_rate
        self.discard_penalty = discard_penalty
        self.net = type(self)(station, arrival_rate, weights, time) if discard_penalty else self
        self._weights = dict(weights)
        for name in ("served", "abandoned"):
            self._weights[name] = weights.get(name, 0.0) + discard_penalty
        self._time, self._shortest = time, station.tail_start + _FIRST_QUEUE
        # Both are kept by size, so that no answer depends on what was asked before.
        self._curves: dict[int, Curve] = {}
        self._rates: dict[int, tuple[Floats, Floats]] = {}

    def charged(self, prices: Floats) -> StationArm:
        """The same arm, if it pays each stream's price for each of its admissions."""
        terms = self.station, self.arrival_rate, self.net._weights, self._time
        return StationArm(*terms, self.discard_penalty - float(prices[0]))

    @property
    def by_class(self) -> tuple[StationArm | None, ...]:
        """For each class, the arm if all customers were of it; `None` if it may not join."""
        return (self,)

    def excesses(self, up_to: int) -> Floats:
        """[k, n]: what one of class k who joins n others adds to the reward, beyond `rates`."""
        return np.zeros((1, up_to + 1))

    def worths(self, up_to: int, beyond: Floats | float = 0.0) -> Floats:
        """[k, n]: what one of class k expects on joining n others; −∞ if it may not join.

        Only the part of its reward rate that is `beyond` these rates, from head count 1, counts.
        """
        worths = np.full((len(self.shares), up_to + 1), -np.inf)
        for row, own in zip(worths, self.by_class, strict=True):
            if own is not None:
                departures, rewards = (rates[1:] for rates in own.rates(up_to + 1))
                # A station without servers has no departures, and no room either.
                row[:] = (rewards - beyond) / np.where(departures, departures, 1)
        return worths

    def rates(self, up_to: int) -> tuple[Floats, Floats]:
        """Departure rates d_n and reward rates r_n, for n = 0 to `up_to`."""
        last = doubled_to(up_to, 64)
        if last not in self._rates:
            rewards = np.zeros(last + 1)
            for name, weight in self._weights.items():
                rewards += weight * measures.tally(self.station, name, last, self._time)
            self._rates[last] = self.station.departure(last), rewards
        departures, rewards = self._rates[last]
        return departures[: up_to + 1], rewards[: up_to + 1]

    def rates_between(self, first: int, last: int) -> tuple[Floats, Floats]:
        """d_n and r_n for n = `first` to `last`, however far out: the tail is a straight line."""
        start = min(self.station.tail_start, last)
        departures, rewards = self.rates(start)
        counts = float(first) + np.arange(last - first + 1)
        listed = np.minimum(counts, start).astype(np.int64)
        further = counts - listed
        return (
            departures[listed] + further * self.station.tail_abandonment_step,
            rewards[listed] + further * self.tail_reward_step,
        )

    def steps(self, up_to: int) -> tuple[Floats, Floats]:
        """d_{n+1} − d_n and r_{n+1} − r_n for n below `up_to`."""
        service, abandonment = self.station.steps(up_to)
        exact = {"served": service, "abandoned": abandonment}
        rewards = np.zeros(up_to)
        for name, weight in self._weights.items():
            if name not in exact:
                exact[name] = np.diff(measures.tally(self.station, name, up_to, self._time))
            rewards += weight * exact[name]
        return service + abandonment, rewards

    @property
    def money_scale(self) -> float:
        """The most that one departure earns or costs, however rarely it happens."""
        return max(abs(self._weights["served"]), abs(self._weights["abandoned"]))

    @property
    def earnings(self) -> float:
        """The most that one departure earns."""
        return max(abs(self._weights["served"]), self._weights["abandoned"])

    def rounding(self, indices: Floats | float) -> Floats:
        """How far rounding can have moved each of these indices, or slopes; 0 for −∞.

        An index is what an admission earns less what it costs. The first is at most one
        departure's earnings, so the two together exceed the index's size by at most twice that.
        """
        return np.where(np.isfinite(indices), ROUNDING * (self.earnings + np.abs(indices)), 0.0)

    @property
    def tail_reward_step(self) -> float:
        """r_{n+1} − r_n far out. Past `tail_start` no step is larger."""
        weight = self._weights.get
        growth = weight("abandoned", 0.0) * self.station.tail_abandonment_step
        growth += weight("held", 0.0) * self.station.table_step
        return growth + weight("present", 0.0) + weight("waiting", 0.0)

    @property
    def has_free_queue(self) -> bool:
        """Whether some customers may queue without end, at no cost."""
        return self.tail_reward_step == 0 and self.station.tail_abandonment_step == 0

    @property
    def stores_freely(self) -> bool:
        """Whether no wait, however long, costs anything. A long one spoils a service level."""
        return self.station.room is None and self.has_free_queue and not self._weights.get("prompt")

    @property
    def is_critical(self) -> bool:
        """Whether its free queue only just keeps up with all arrivals, so no threshold is best."""
        top = self.station.top_departure
        return self.stores_freely and math.isclose(top, self.arrival_rate, rel_tol=_CRITICAL)

    @property
    def tail_slope(self) -> float:
        """The limit of the slopes where abandonment keeps growing, and −∞ where it does not."""
        step = self.station.tail_abandonment_step
        return self.tail_reward_step / step if step > 0 else -math.inf

    def indices(self, up_to: int) -> Floats:
        """W(n) for n = 0 to `up_to`; −∞ where the station is full."""
        known, result = self.curve(up_to + 1).indices[: up_to + 1], np.empty(up_to + 1)
        result[: len(known)], result[len(known) :] = known, -np.inf
        return result

    def curve(self, length: int) -> Curve:
        """At least `length` steps, or as many as the station has room for."""
        size = doubled_to(length, self._shortest)
        size = self.station.within_capacity(max(min(size, LONGEST), length))
        if size not in self._curves:
            if self.net is self:
                self._curves[size] = self._trace(size)
            else:
                net, saved = self.net.curve(size), self.discard_penalty
                unmoved = net.throughputs, net.spare, net.blocking, net.complete
                self._curves[size] = Curve(net.slopes + saved, net.indices + saved, *unmoved)
        return self._curves[size]

    def curve_down_to(self, price: float) -> Curve:
        """Enough steps to hold every one that counts and has an index above `price`."""
        curve = self.curve(1)
        while not curve.complete and curve.indices[-1] > price:
            curve = self.curve(len(curve.indices) + 1)
        return curve

    def curve_for_surplus(self, price: float) -> Curve:
        """`curve_down_to`, for a caller that only adds up throughputs times indices.

        A critical queue's steps go on without end at one index, so its last stands for them all.
        """
        if not self.is_critical:
            return self.curve_down_to(price)
        curve = self.curve(1)
        rest = min(self.arrival_rate, self.station.top_departure) - curve.throughputs[:-1].sum()
        return replace(curve, throughputs=np.append(curve.throughputs[:-1], rest), complete=True)

    def has_decreasing_slopes(self) -> bool:
        """Theorem 2's hypothesis."""
        slopes = self.net.curve(1).slopes
        if len(slopes) != self.station.room:
            slopes = np.append(slopes, self.net.tail_slope)
        return not self.net._rises(slopes[:-1], slopes[1:])

    def _rises(self, earlier: Floats | float, later: Floats | float) -> bool:
        rises = np.greater(later, earlier).any()
        return bool(rises and (later > earlier + self.rounding(earlier)).any())

    def _trace(self, wanted: int) -> Curve:
        """The first `wanted` steps, looking as far past them as pooling can reach."""
        if wanted == 0:
            return Curve(_EMPTY, _EMPTY, _EMPTY, _EMPTY, _EMPTY, complete=True)
        station, length = self.station, wanted
        while True:
            if length > LONGEST:
                raise TooLargeError(
                    f"station {station.name!r} needs indices beyond head count {LONGEST:,}.",
                    "Give it a smaller capacity, or less patient customers.",
                    station=station.name,
                    key="capacity",
                )
            slopes, gains, spare, log_blocking = self._slopes(length)
            if self.arrival_rate and self._rises(slopes[:-1], slopes[1:]):
                flat = int(np.argmax(np.abs(slopes - slopes[0]) > self.rounding(slopes[0])))
                indices = _pooled(slopes, gains, spare, log_blocking, max(flat, 1))
            else:
                indices = np.minimum.accumulate(slopes)
            # Later steps add at most the arrivals now turned away, and the departures now unused.
            with np.errstate(divide="ignore"):
                log_throughputs = log_blocking + np.log(spare)
                log_left = log_blocking + np.log(self.arrival_rate)
                if station.tail_abandonment_step == 0:
                    log_left = np.minimum(log_left, np.log(spare + 1e-300))
            negligible, last = math.log(NEGLIGIBLE), indices[wanted - 1]
            if (
                length == station.room
                or not self._rises(last, max(slopes[-1], self.tail_slope))
                or log_left[-1] <= negligible + log_throughputs[indices == last].max()
            ):
                break
            length = station.within_capacity(2 * length)
        spent = log_left[wanted - 1] <= negligible + log_throughputs[0]
        return Curve(
            slopes[:wanted],
            indices[:wanted],
            np.exp(log_throughputs[:wanted]),
            spare[:wanted],
            np.exp(log_blocking[:wanted]),
            bool(spent or wanted == station.room),
        )

    def _slopes(self, length: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Each step's slope, its two sums, and the log of the blocking chance that scales them."""
        departures = self.station.departure(length)
        admitted, log_blocking = birth_death.admission_chances(self.arrival_rate, departures)
        flow_steps, gain_steps = self.steps(length)
        gains = birth_death.recurrence(admitted[:-1], gain_steps)
        spare = birth_death.recurrence(admitted[:-1], flow_steps)
        slopes = ratios(gains, spare, np.logical_or(flow_steps, gain_steps))
        return slopes, gains, spare, log_blocking[1:]


class ClassArm(StationArm):
    """A station that unlike classes share.

    With r_k the reward rate if all customers were of class k, one of that class who joins n others
    can expect r_k(n + 1) / d(n + 1), whoever they are. So the state is still the head count. The
    arm's `rates` are the largest r_k, and what a class falls short of that is booked on joining, as
    its `excesses`. Its indices are those of customers who all earned the most: they bound what any
    class is worth, and route none.
    """

    def __init__(
        self,
        station: Station,
        arrival_rate: float,
        shares: Floats,
        by_class: Sequence[StationArm | None],
    ) -> None:
        super().__init__(station, arrival_rate, {})
        self.shares, self._by_class = shares, tuple(by_class)
        # No customer ever joins a station that no class may use, so any rewards will do for it.
        self._allowed = [arm for arm in by_class if arm] or [StationArm(station, arrival_rate, {})]
        self._weights = {
            name: max(arm._weights[name] for arm in self._allowed) for name in self._weights
        }

    @property
    def by_class(self) -> tuple[StationArm | None, ...]:
        return self._by_class

    def charged(self, prices: Floats) -> StationArm:
        by_class = [own and own.charged(prices[k:]) for k, own in enumerate(self._by_class)]
        return ClassArm(self.station, self.arrival_rate, self.shares, by_class)

    def excesses(self, up_to: int) -> Floats:
        return self.worths(up_to, beyond=self.rates(up_to + 1)[1][1:])

    def rates(self, up_to: int) -> tuple[Floats, Floats]:
        departures, rewards = zip(*(arm.rates(up_to) for arm in self._allowed), strict=True)
        return departures[0], np.max(rewards, axis=0)

    def rates_between(self, first: int, last: int) -> tuple[Floats, Floats]:
        pairs = (arm.rates_between(first, last) for arm in self._allowed)
        departures, rewards = zip(*pairs, strict=True)
        return departures[0], np.max(rewards, axis=0)

    def steps(self, up_to: int) -> tuple[Floats, Floats]:
        departures, steps = zip(*(arm.steps(up_to) for arm in self._allowed), strict=True)
        rewards = np.array([arm.rates(up_to)[1] for arm in self._allowed])
        # While one class stays the best, its own steps are free of cancellation.
        best = rewards.argmax(axis=0)
        own = np.take_along_axis(np.array(steps), best[None, 1:], axis=0)[0]
        return departures[0], np.where(best[1:] == best[:-1], own, np.diff(rewards.max(axis=0)))

    @property
    def money_scale(self) -> float:
        return max(arm.money_scale for arm in self._allowed)

    @property
    def tail_reward_step(self) -> float:
        return max(arm.tail_reward_step for arm in self._allowed)


def ratios(gains: Floats, flows: Floats, moving: np.ndarray) -> Floats:
    """gains / flows. Where no rate is `moving` the last ratio stands, even if both underflow."""
    with np.errstate(all="ignore"):
        slopes = np.where(flows > 0, gains / flows, np.copysign(np.inf, gains))
    return slopes[np.maximum.accumulate(moving * np.arange(len(moving)))]


def doubled_to(needed: int, size: int) -> int:
    """The first of `size`, twice that, four times that, ... that is at least `needed`."""
    while size < needed:
        size *= 2
    return size


def _pooled(slopes: Floats, gains: Floats, flows: Floats, log_scales: Floats, flat: int) -> Floats:
    """Pool adjacent violators, with weights that span more than floating point can.

    The first `flat` slopes, one for each server, are equal and so start as one block.
    """
    shrinks = np.exp(log_scales[:flat] - log_scales[0])
    first = slopes[0], gains[:flat] @ shrinks, flows[:flat] @ shrinks, log_scales[0]
    blocks: list[tuple] = [(*map(float, first), flat)]
    columns = np.array([slopes, gains, flows, log_scales])
    for start in paced(range(flat, len(slopes), _POOLED_AT_ONCE)):
        part = columns[:, start : start + _POOLED_AT_ONCE].tolist()
        for slope, gain, flow, scale in zip(*part, strict=True):
            size = 1
            while blocks and blocks[-1][0] < slope:
                _, earlier_gain, earlier_flow, earlier_scale, earlier_size = blocks.pop()
                shrink = math.exp(scale - earlier_scale)
                gain, flow = earlier_gain + shrink * gain, earlier_flow + shrink * flow
                # Where the flows have underflowed, the sign of the gain is all that is known.
                slope = gain / flow if flow else math.copysign(math.inf, gain) if gain else slope
                scale, size = earlier_scale, size + earlier_size
            blocks.append((slope, gain, flow, scale, size))
    return np.repeat([block[0] for block in blocks], [block[4] for block in blocks])


def arms_for(
    system: System,
    objective: measures.Form,
    kind: type[StationArm] = StationArm,
    discard_penalty: float = 0.0,
) -> tuple[StationArm, ...]:
    """An arm for each station that earns `objective`, less its constant. Like ones share one.

    They are `ClassArm`s if the objective, or the stations allowed, tell some classes apart.
    """
    if not system.classes:
        return _like_arms(system, objective, kind, discard_penalty)
    streams = system.streams
    if streams.allowed.all() and not objective.tells_classes_apart:
        return _like_arms(system, objective.of_class(0), kind, discard_penalty)
    rows = [
        _like_arms(system, objective.of_class(k), kind, discard_penalty)
        for k in range(len(system.classes))
    ]
    columns = [
        tuple(arm if may else None for arm, may in zip(own, allowed, strict=True))
        for own, allowed in zip(zip(*rows, strict=True), streams.allowed.T, strict=True)
    ]
    keys = list(zip(rows[0], columns, strict=True))
    rate = system.arrival_rate
    made = {
        key: ClassArm(key[0].station, rate, streams.shares, key[1]) for key in dict.fromkeys(keys)
    }
    return tuple(made[key] for key in keys)


def _like_arms(
    system: System, objective: measures.Form, kind: type[StationArm], discard_penalty: float
) -> tuple[StationArm, ...]:
    arms: list[StationArm] = []
    shared: dict[tuple, StationArm] = {}
    rate, time = system.arrival_rate, system.targets.service_level_time
    count, given = len(system.stations), objective.weights.values()
    columns = [w.tolist() if isinstance(w, np.ndarray) else [w] * count for w in given]
    rows = list(zip(*columns, strict=True)) or [()] * count
    for entry in paced(system.declared):
        station_kind = entry.kind
        for row in rows[len(arms) : len(arms) + entry.count]:
            if (station_kind, row) not in shared:
                weights = objective.of_station(len(arms))
                shared[station_kind, row] = kind(entry, rate, weights, time, discard_penalty)
            arms.append(shared[station_kind, row])
    return tuple(arms)


@dataclass(frozen=True)
class _Key:
    """What the arms of a system depend on. It is quick to hash, even with a large `count`."""

    declared: tuple[Station, ...]
    classes: tuple[CustomerClass, ...]
    arrival_rate: float
    penalties: tuple[float, ...]
    system: System = field(compare=False)


def arms_of(system: System) -> tuple[StationArm, ...]:
    """The arms that earn the system's own rewards."""
    penalties = tuple(system.working_penalties.tolist())
    return _own_arms(_Key(system.declared, system.classes, system.arrival_rate, penalties, system))


@lru_cache(maxsize=16)
def _own_arms(key: _Key) -> tuple[StationArm, ...]:
    system = key.system
    if not system.streams.are_alike:
        return arms_by_class(system, arms_for(system, measures.gain_form(system)))
    return arms_for(system, measures.gain_form(system, 0.0), StationArm, key.penalties[0])


def arms_by_class(system: System, arms: Sequence[StationArm]) -> tuple[StationArm, ...]:
    """Arms with a row for each of the system's classes, even where those are alike."""
    if has_classes(arms) or not system.classes:
        return tuple(arms)
    rate, shares = system.arrival_rate, system.streams.shares
    made = {arm: ClassArm(arm.station, rate, shares, [arm] * len(shares)) for arm in set(arms)}
    return tuple(made[arm] for arm in arms)


def has_classes(arms: Sequence[StationArm]) -> bool:
    """Whether these arms tell classes apart."""
    return isinstance(arms[0], ClassArm)
