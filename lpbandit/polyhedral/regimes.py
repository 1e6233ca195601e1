"""The indices and thresholds at the two ends of the range of arrival rates.

As λ → 0 the Whittle index tends to the individually optimal index r_{n+1} / d_{n+1} of (29). As
λ → ∞ it tends to (r_{n+1} − r_n) / (d_{n+1} − d_n) of (45), and a policy can hold each station
at the head count where r_n is greatest, (49). Here r_n includes any holding cost.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from lpbandit.bounds.indices import checked_length, index_table
from lpbandit.errors import ModelError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.priority import IndexPolicy
from lpbandit.queues.arms import ROUNDING, StationArm, arms_of, ratios
from lpbandit.results import sentences
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT, UPPER, Result, Summary, figure, table
from lpbandit.support.arrays import Floats
from lpbandit.support.budget import paced
from lpbandit.support.lazy import pd

# Steps of tabulated rates carry the rounding of the totals, which may be this much larger.
_TABLE_ROUNDING = 1e3


class HeavyTrafficLimit(Result, title="Heavy-traffic limit"):
    """In `stations`, `threshold` is (44) and `heavy_traffic_threshold` is (47).

    Each is the last head count whose index is not negative: −1 if there is none, and ∞ if there
    is no last. (47) is NaN where (45) does not decrease. `gain` is the station's maximum (49).
    """

    gain: float = figure("the limit of R^opt + λD as λ grows", EXACT)
    bound: float = figure("on every policy's reward rate at this λ", UPPER)
    stations: pd.DataFrame = table("Stations (exact)")

    def _summary(self) -> Summary:
        if not np.isfinite(self.bound):
            return [("Answer", "As arrivals grow, so does the gain, without limit.")]
        how = "from the most that each station could earn with unlimited arrivals"
        return sentences.ceiling(self._units, self.bound, how)

    def _notes(self) -> Sequence[str]:
        endless = self.stations.index[np.isinf(self.stations["gain"])]
        return [
            f"There is no heavy-traffic limit: at station {name!r} an abandonment costs less than "
            "a discard, so its gain grows with its queue (condition C5 fails)."
            for name in endless[:1]
        ]


@recorded
def individual_indices(system: System, up_to: int = 10) -> pd.DataFrame:
    """The index (29), what an arrival expects to gain for itself, laid out as `whittle_indices`.

    `lpbandit.policies.individually_optimal` routes by it.
    """
    system = taken_by("polyhedral.individual_indices", system)
    up_to = checked_length(system, up_to)

    def own_gains(arm: StationArm) -> Floats:
        departures, rewards = arm.rates_between(1, up_to + 1)
        return ratios(rewards, departures, departures > 0)

    return index_table(system, arms_of(system), own_gains)


@recorded
def heavy_traffic_indices(system: System, up_to: int = 10) -> pd.DataFrame:
    """The index (45), the Whittle index's limit as λ grows, laid out as `whittle_indices`."""
    system = taken_by("polyhedral.heavy_traffic_indices", system)
    up_to = checked_length(system, up_to)
    arms = arms_of(system)
    for arm in dict.fromkeys(arms):
        if not _decreases(arm):
            name = system.names[arms.index(arm)]
            raise ModelError(
                f"station {name!r} is outside Theorem 2's hypothesis in heavy traffic: (45) does "
                "not decrease with the head count, so it is not the limit of the Whittle index.",
                "Use whittle_indices with a large arrival_rate.",
                station=name,
            )
    return index_table(system, arms, lambda arm: _heavy_indices(arm, up_to + 1))


@recorded
def heavy_traffic_limit(system: System) -> HeavyTrafficLimit:
    """The thresholds (44) and (47), and the limiting reward (49), in closed form at any size."""
    system = taken_by("polyhedral.heavy_traffic_limit", system)
    arms, policy = arms_of(system), IndexPolicy(system)
    rows = {
        arm: (_threshold(policy, arm, m), _heavy_threshold(arm), _peak_gain(arm))
        for arm, m in paced({arm: m for m, arm in enumerate(arms)}.items())
    }
    stations = pd.DataFrame(
        [rows[arm] for arm in arms],
        pd.Index(system.names, name="station"),
        ["threshold", "heavy_traffic_threshold", "gain"],
        dtype=float,
    )
    gain = math.fsum(stations["gain"])
    return HeavyTrafficLimit(gain=gain, bound=gain - system.discard_cost_rate, stations=stations)


def _heavy_indices(arm: StationArm, length: int) -> Floats:
    flows, gains = arm.steps(length)
    return ratios(gains, flows, np.logical_or(flows, gains))


def _before_tail(arm: StationArm) -> Floats:
    """(45) less D, up to the head count from which it is constant, or to the last with room."""
    return _heavy_indices(arm.net, arm.station.within_capacity(arm.station.tail_start + 1))


def _decreases(arm: StationArm) -> bool:
    net = _before_tail(arm)
    return bool(np.all(net[1:] <= net[:-1] + _TABLE_ROUNDING * arm.net.rounding(net[:-1])))


def _is_negative(arm: StationArm, net_indices: Floats) -> np.ndarray:
    return net_indices + arm.discard_penalty < -arm.net.rounding(net_indices)


def _last_head_count(arm: StationArm) -> float:
    return math.inf if arm.station.room is None else arm.station.room - 1


def _heavy_threshold(arm: StationArm) -> float:
    if not _decreases(arm):
        return math.nan
    negative = _is_negative(arm, _before_tail(arm))
    return int(negative.argmax()) - 1 if negative.any() else _last_head_count(arm)


def _threshold(policy: IndexPolicy, arm: StationArm, position: int) -> float:
    def is_negative(head_count: int) -> bool:
        return bool(_is_negative(arm, policy.net_scores(position, head_count, head_count))[0])

    last, far = _last_head_count(arm), arm.station.within_capacity(arm.station.tail_start + 1) - 1
    while far >= 0 and not is_negative(far):
        if far == last or arm.tail_reward_step >= -_tail_rounding(arm):
            return last
        far = int(min(2 * far + 1, last))
    return bisect_left(range(far), True, key=is_negative) - 1


def _tail_rounding(arm: StationArm) -> float:
    """The rounding in `tail_reward_step` where it is near 0, as D then offsets the costs."""
    return ROUNDING * arm.discard_penalty * arm.station.tail_abandonment_step


def _peak_gain(arm: StationArm) -> float:
    station = arm.station
    peak = float(arm.rates(station.within_capacity(station.tail_start))[1].max())
    if arm.tail_reward_step <= _tail_rounding(arm):
        return peak
    if station.room is None:
        return math.inf
    return max(peak, float(arm.rates_between(station.room, station.room)[1][0]))
