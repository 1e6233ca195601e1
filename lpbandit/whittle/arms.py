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
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lpbandit.errors import TooLargeError
from lpbandit.model import measures
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.support.states import Floats

LONGEST = 2**23
# Indices closer than this, as a fraction of the money at stake, differ only by rounding.
ROUNDING = 1e-12
_NEGLIGIBLE = math.log(1e-18)


@dataclass(frozen=True, eq=False)
class Curve:
    """Reward against throughput, over the thresholds 0 to `len(indices)`.

    Step n adds `throughputs[n]`, at the `slopes[n]` of (25) and the index `indices[n]`.
    `complete` says that later steps add no throughput worth counting.
    """

    slopes: Floats
    indices: Floats
    throughputs: Floats
    complete: bool


class Arm:
    """A station facing all arrivals, earning a weighted sum of its tallies."""

    def __init__(
        self,
        station: Station,
        arrival_rate: float,
        weights: Mapping[str, float],
        time: float | None = None,
    ) -> None:
        self.station = station
        self.arrival_rate = arrival_rate
        self._weights = weights
        self._time = time
        self._curve: Curve | None = None
        self._rates = np.zeros(0), np.zeros(0)

    def rates(self, up_to: int) -> tuple[Floats, Floats]:
        """Departure rates d_n and reward rates r_n, for n = 0 to `up_to`."""
        departures, rewards = self._rates
        if len(departures) <= up_to:
            last = max(2 * up_to, 32)
            departures, rewards = self.station.departure(last), np.zeros(last + 1)
            for name, weight in self._weights.items():
                rewards += weight * measures.tally(self.station, name, last, self._time)
            self._rates = departures, rewards
        return departures[: up_to + 1], rewards[: up_to + 1]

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
        """The size of the sums whose rounding an index carries."""
        flows = [abs(self._weights.get(name, 0.0)) for name in ("served", "abandoned")]
        return max(flows)

    @property
    def tail_reward_step(self) -> float:
        """r_{n+1} − r_n far out. Past `tail_start` no step is larger."""
        weight = self._weights.get
        growth = weight("abandoned", 0.0) * self.station.tail_abandonment_step
        return growth + weight("present", 0.0) + weight("waiting", 0.0)

    @property
    def tail_slope(self) -> float:
        """The limit of the slopes where abandonment keeps growing, and −∞ where it does not."""
        step = self.station.tail_abandonment_step
        return self.tail_reward_step / step if step > 0 else -math.inf

    def indices(self, up_to: int) -> Floats:
        """W(n) for n = 0 to `up_to`; −∞ where the station is full."""
        known = self.curve(up_to + 1).indices[: up_to + 1]
        return np.append(known, np.full(up_to + 1 - len(known), -np.inf))

    def curve(self, length: int) -> Curve:
        """At least `length` steps, or as many as the capacity allows."""
        length = self.station.within_capacity(length)
        curve = self._curve
        if curve is None or len(curve.indices) < length:
            known = 0 if curve is None else len(curve.indices)
            curve = self._curve = self._trace(max(length, 2 * known, self.station.tail_start + 24))
        return curve

    def curve_down_to(self, price: float) -> Curve:
        """Enough steps to hold every one that counts and has an index above `price`."""
        curve = self.curve(1)
        while not curve.complete and curve.indices[-1] > price:
            curve = self.curve(len(curve.indices) + 1)
        return curve

    def has_decreasing_slopes(self) -> bool:
        """Theorem 2's hypothesis."""
        slopes = self.curve(1).slopes
        rises_later = len(slopes) != self.station.room and self._rises(slopes[-1], self.tail_slope)
        return not (rises_later or self._rises(slopes[:-1], slopes[1:]))

    def _rises(self, earlier: Floats | float, later: Floats | float) -> bool:
        slack = ROUNDING * (self.money_scale + np.abs(np.maximum(earlier, -1e300)))
        return bool(np.any(later > earlier + slack))

    def _trace(self, wanted: int) -> Curve:
        """The first `wanted` steps, looking as far past them as pooling can reach."""
        wanted = length = self.station.within_capacity(wanted)
        while True:
            if length > LONGEST:
                raise TooLargeError(
                    f"station {self.station.name!r} needs indices beyond head count {LONGEST:,}. "
                    "Give it a smaller capacity, or less patient customers."
                )
            slopes, gains, flows, log_scales = self._slopes(length)
            with np.errstate(divide="ignore"):
                log_throughputs = log_scales + np.log(flows)
            # Later steps add at most the arrivals now turned away, and the departures now unused.
            log_left = log_scales + math.log(self.arrival_rate)
            if self.station.tail_abandonment_step == 0:
                log_left = np.minimum(log_left, np.log(flows + 1e-300))
            ceiling = max(slopes[-1], self.tail_slope)
            if self._rises(slopes[:-1], slopes[1:]):
                indices = _pooled(slopes, gains, flows, log_scales)
            else:
                indices = np.minimum.accumulate(slopes)
            if (
                length == self.station.room
                or not self._rises(indices[wanted - 1], ceiling)
                or log_left[-1]
                < _NEGLIGIBLE + log_throughputs[indices == indices[wanted - 1]].max()
            ):
                spent = log_left[wanted - 1] < _NEGLIGIBLE + log_throughputs[0]
                return Curve(
                    slopes[:wanted],
                    indices[:wanted],
                    np.exp(log_throughputs[:wanted]),
                    bool(spent or wanted == self.station.room),
                )
            length = self.station.within_capacity(2 * length)

    def _slopes(self, length: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Each step's slope, its two sums, and the log of the blocking chance that scales them."""
        rate = self.arrival_rate
        columns = self.station.departure(length)[1:], *self.steps(length)
        gain = flow = slope = 0.0
        blocking = 1.0
        rows = []
        for departure, flow_step, gain_step in zip(*(c.tolist() for c in columns), strict=True):
            gain, flow = gain + gain_step, flow + flow_step
            # With both steps zero the slope stands, even after its sums have underflowed.
            if flow_step or gain_step:
                slope = gain / flow if flow else math.copysign(math.inf, gain)
            total = departure + rate * blocking
            rows.append((slope, gain, flow, rate / total))
            blocking *= rate / total
            gain, flow = gain * (departure / total), flow * (departure / total)
        slopes, gains, flows, ratios = np.array(rows).T
        return slopes, gains, flows, np.cumsum(np.log(ratios))


def _pooled(slopes: Floats, gains: Floats, flows: Floats, log_scales: Floats) -> Floats:
    """Pool adjacent violators, with weights that span more than floating point can."""
    blocks: list[tuple[float, float, float, float, int]] = []
    columns = (column.tolist() for column in (slopes, gains, flows, log_scales))
    for slope, gain, flow, scale in zip(*columns, strict=True):
        size = 1
        while blocks and blocks[-1][0] < slope:
            _, earlier_gain, earlier_flow, earlier_scale, earlier_size = blocks.pop()
            shrink = math.exp(scale - earlier_scale)
            gain, flow = earlier_gain + shrink * gain, earlier_flow + shrink * flow
            slope = gain / flow if flow else slope
            scale, size = earlier_scale, size + earlier_size
        blocks.append((slope, gain, flow, scale, size))
    return np.repeat([block[0] for block in blocks], [block[4] for block in blocks])


def arms_for(system: System, objective: measures.Form, kind: type[Arm] = Arm) -> tuple[Arm, ...]:
    """An arm for each station that earns `objective`, less its constant. Twins share one."""
    arms: list[Arm] = []
    time = system.targets.service_level_time
    for entry in system.declared:
        shared: dict[tuple[tuple[str, float], ...], Arm] = {}
        for _ in range(entry.count):
            weights = objective.of_station(len(arms))
            arm = kind(entry, system.arrival_rate, weights, time)
            arms.append(shared.setdefault(tuple(weights.items()), arm))
    return tuple(arms)


@lru_cache(maxsize=16)
def arms_of(system: System) -> tuple[Arm, ...]:
    """The arms that earn the system's own rewards."""
    return arms_for(system, measures.gain_form(system))
