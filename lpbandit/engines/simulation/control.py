"""The values of "The pooled control" in docs/simulation.md, whose drift the kernel integrates."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from lpbandit.engines.simulation.kernel import Control
from lpbandit.errors import Error
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies.pooling import pool_size
from lpbandit.queues.arms import StationArm, arms_of
from lpbandit.queues.class_excesses import evened
from lpbandit.queues.pool import Pool, solve_pool
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# The `pool_size` beyond which the pool would take about as long as a usual run. The
# limit is not in seconds, so that a seed gives the same result on any machine.
_MOST_WORK = 100_000
# A pool whose queue may cost nothing is long at any load above this.
_FULL_LOAD = 0.99


def pooled_control(system: System) -> Control:
    """Any worths and hopes give a drift of mean zero. Without a pool they are all 0."""
    streams, pool = system.streams, _pool_of(system)
    if pool is None:
        return Control(np.zeros(1), np.zeros((1, len(streams.rates))), np.zeros(1))
    worths, hopes = pool.worths, pool.worths[:, None] + pool.excesses
    hopes = np.where(streams.must_admit, hopes, np.maximum(hopes, 0.0))
    if system.classes:
        # What is booked on joining does not count the penalty saved.
        hopes -= system.working_penalties
    elif system.forbids_discards:
        # Everyone is admitted, so the stand-in would only add noise.
        worths, hopes = worths - system.working_penalties, hopes - system.working_penalties
    return Control(worths, hopes, hopes @ streams.rates)


def pooled_rewards(system: System, caps: Sequence[int]) -> Floats:
    """The reward rates that the pool counts on for classes: station after station, up to `caps`."""
    pool, arms = _pool_of(system), arms_of(system)
    made = {arm: evened([arm], pool.excesses) if pool else () for arm in dict.fromkeys(arms)}
    pairs = budget.paced(zip(map(made.__getitem__, arms), caps, strict=True))
    return np.concatenate(
        [own[0].rates(cap)[1] if own else np.zeros(cap + 1) for own, cap in pairs]
    )


def _pool_of(system: System) -> Pool | None:
    """`None` if it would take long to solve."""
    if pool_size(system) > _MOST_WORK or pool_size(system, _queue(system)) > _MOST_WORK:
        return None
    with budget.uncounted():
        pool = budget.attempt(lambda: _solved(arms_of(system)))
    return None if isinstance(pool, Error) else pool


def _queue(system: System) -> float:
    """Roughly the longest queue that the pool could want."""
    service = sum(entry.count * entry.top_service for entry in system.declared)
    excess = system.arrival_rate - _FULL_LOAD * service
    if excess <= 0:
        return 0.0
    money = system.streams.money
    rewards = (money["reward"] + system.working_penalties[:, None]).max(axis=0)
    costs = money["holding_cost"].min(axis=0)

    def longest(station: Station, position: int) -> float:
        limits = [np.inf if station.room is None else station.count * station.room]
        if station.tail_abandonment_step > 0:
            limits.append(excess / station.tail_abandonment_step)
        if (cost := costs[position] + station.table_step) > 0:
            limits.append(service * rewards[position] / cost)
        return min(limits)

    return max(longest(entry, positions[0]) for entry, positions in system.entries())


@lru_cache(maxsize=16)
def _solved(arms: tuple[StationArm, ...]) -> Pool:
    return solve_pool(arms)
