"""The indices and thresholds at the two ends of the range of arrival rates.

As λ → 0 the Whittle index tends to the individually optimal index r_{n+1} / d_{n+1} of (29). As
λ → ∞ it tends to (r_{n+1} − r_n) / (d_{n+1} − d_n) of (45), and a policy can hold each station
at the head count where r_n is greatest, (49). Here r_n includes any holding cost.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model.system import System, as_system
from lpbandit.policies import frames, individual
from lpbandit.policies.priority import IndexPolicy
from lpbandit.support import budget, checks
from lpbandit.support.results import EXACT, UPPER, Result, figure, table
from lpbandit.support.states import Floats
from lpbandit.whittle.arms import LONGEST, ROUNDING, Arm, arms_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class HeavyTrafficLimit(Result):
    """In `stations`, `threshold` is (44) and `heavy_traffic_threshold` is (47).

    Each is the last head count whose index is not negative: −1 if there is none, and ∞ if there
    is no last. (47) is NaN where (45) does not decrease. `gain` is the station's maximum (49).
    """

    title: ClassVar[str] = "Heavy-traffic limit"

    gain: float = figure("the limit of R^opt + λD as λ grows", EXACT)
    bound: float = figure("on every policy's reward rate at this λ", UPPER)
    stations: pd.DataFrame = table("Stations (exact)")

    def _notes(self) -> Sequence[str]:
        endless = self.stations.index[np.isinf(self.stations["gain"])]
        return [
            f"There is no heavy-traffic limit: at station {name!r} an abandonment costs less than "
            "a discard, so its gain grows with its queue (condition C5 fails)."
            for name in endless[:1]
        ]


def individual_indices(system: System, up_to: int = 10) -> pd.DataFrame:
    """The index (29), what an arrival expects to gain for itself, laid out as `whittle_indices`.

    `lpbandit.policies.individually_optimal` routes by it.
    """
    system, up_to = as_system(system), _checked_length(system, up_to)
    positions = range(len(system.stations))
    return _table(system, [individual.individual_indices(system, m, up_to) for m in positions])


def heavy_traffic_indices(system: System, up_to: int = 10) -> pd.DataFrame:
    """The index (45), the Whittle index's limit as λ grows, laid out as `whittle_indices`."""
    system, up_to = as_system(system), _checked_length(system, up_to)
    arms = arms_of(system)
    for name, arm in zip(system.names, arms, strict=True):
        if not _decreases(arm):
            raise ModelError(
                f"station {name!r} is outside Theorem 2's hypothesis in heavy traffic: (45) does "
                "not decrease with the head count, so it is not the limit of the Whittle index. "
                "Use whittle_indices with a large arrival_rate."
            )
    return _table(system, [_heavy_indices(arm, up_to + 1) for arm in arms])


def heavy_traffic_limit(system: System) -> HeavyTrafficLimit:
    """The thresholds (44) and (47), and the limiting reward (49), in closed form at any size."""
    import pandas as pd

    system = as_system(system)
    arms, policy = arms_of(system), IndexPolicy(system)
    rows = {
        arm: (_threshold(policy, arm, m), _heavy_threshold(arm), _peak_gain(arm))
        for arm, m in {arm: m for m, arm in enumerate(arms)}.items()
    }
    stations = pd.DataFrame(
        [rows[arm] for arm in arms],
        pd.Index(system.names, name="station"),
        ["threshold", "heavy_traffic_threshold", "gain"],
        dtype=float,
    )
    gain = math.fsum(stations["gain"])
    return HeavyTrafficLimit(gain, gain - system.discard_cost_rate, stations)


def _checked_length(system: System, up_to: int) -> int:
    up_to = checks.whole("up_to", up_to, least=0, most=LONGEST // 2)
    budget.require_memory((up_to + 1) * len(as_system(system).stations), 32, "The table of indices")
    return up_to


def _table(system: System, columns: list[Floats]) -> pd.DataFrame:
    for column, station in zip(columns, system.stations, strict=True):
        column[station.within_capacity(len(column)) :] = np.nan
    return frames.by_head_count(system, columns)


def _heavy_indices(arm: Arm, length: int) -> Floats:
    flows, gains = arm.steps(length)
    ratios = np.divide(gains, flows, out=np.full(length, -np.inf), where=flows > 0)
    # Where neither rate moves, (25) keeps the value it had.
    moving = np.where((flows > 0) | (gains != 0), np.arange(length), 0)
    return ratios[np.maximum.accumulate(moving)]


def _before_tail(arm: Arm) -> Floats:
    """(45) up to the head count from which it is constant, or to the last with room."""
    return _heavy_indices(arm, arm.station.within_capacity(arm.station.tail_start + 1))


def _decreases(arm: Arm) -> bool:
    indices = np.maximum(_before_tail(arm), -1e300)
    # Steps of tabulated rates carry the rounding of the totals.
    slack = 1e3 * ROUNDING * (arm.money_scale + np.abs(indices[:-1]))
    return bool(np.all(indices[1:] <= indices[:-1] + slack))


def _last_head_count(arm: Arm) -> float:
    return (arm.station.room or math.inf) - 1


def _heavy_threshold(arm: Arm) -> float:
    if not _decreases(arm):
        return math.nan
    negative = _before_tail(arm) < -ROUNDING * arm.money_scale
    return int(negative.argmax()) - 1 if negative.any() else _last_head_count(arm)


def _threshold(policy: IndexPolicy, arm: Arm, position: int) -> float:
    def is_negative(head_count: int) -> bool:
        return policy.distant_score(position, head_count) < -ROUNDING * arm.money_scale

    last, far = _last_head_count(arm), arm.station.within_capacity(arm.station.tail_start + 1) - 1
    while not is_negative(far):
        if far == last or arm.tail_reward_step >= -ROUNDING * _tail_money(arm):
            return last
        far = int(min(2 * far + 1, last))
    return bisect_left(range(far), True, key=is_negative) - 1


def _tail_money(arm: Arm) -> float:
    return arm.money_scale * arm.station.tail_abandonment_step


def _peak_gain(arm: Arm) -> float:
    station = arm.station
    peak = float(arm.rates(station.within_capacity(station.tail_start))[1].max())
    if arm.tail_reward_step <= ROUNDING * _tail_money(arm):
        return peak
    if station.room is None:
        return math.inf
    return max(peak, float(arm.rates_between(station.room, station.room)[1][0]))
