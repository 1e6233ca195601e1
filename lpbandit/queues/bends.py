"""Where a station's rates and costs stop bending.

`Station.tail_start` lies past the end of `holding_costs`, which may be far beyond any queue that
occurs. A guess at a size, and a bound on a convex cost, can start sooner.
"""

from __future__ import annotations

import numpy as np

from lpbandit.model.station import Station
from lpbandit.queues.arms import StationArm
from lpbandit.support.arrays import EPSILON, Floats

# A step of a table carries a few roundings of its entries.
_STEP_ROUNDING = 8 * EPSILON
# No bound gains by knowing that a place costs more than this many times a station's turnover.
_RUINOUS = 1e5


def convex_start(station: Station) -> int:
    """From this head count on, `queue_start` is past and the steps of the costs never shrink.

    They are not negative there either, so going on by the next step never overstates a cost.
    """
    if station.holding_costs is None or station.table_step < 0:
        return station.tail_start
    steps, shrinking = _cost_steps(station)
    return max(station.queue_start, int(np.flatnonzero(shrinking | (steps < 0)).max(initial=0)) + 1)


def has_convex_costs(station: Station) -> bool:
    """Whether each customer adds at least as much to the holding cost as the one before."""
    return station.holding_costs is None or not _cost_steps(station)[1].any()


def hopeful_steps(arm: StationArm, first: int) -> tuple[Floats, Floats, float]:
    """`arm.steps` from head count `first` to the tail, and the tail's step, for a pool.

    The first so many rewards add up to at least the true ones. In the queue they follow the concave
    envelope, so that a cheap stretch of a table cannot be had without the dear one before it. They
    stop short of ruinous, which would swamp the others in rounding.
    """
    station = arm.station
    listed = station.within_capacity(max(first, station.tail_start))
    departures, rewards = (steps[first:] for steps in arm.steps(listed))
    if station.holding_costs is None:
        return departures, rewards, arm.tail_reward_step
    from scipy.optimize import isotonic_regression

    queue = rewards[max(station.queue_start - first, 0) :]
    if queue.size:
        queue[:] = isotonic_regression(queue, increasing=False).x
    turnover = arm.money_scale * float(station.departure(station.queue_start)[-1])
    ruin = -_RUINOUS * (turnover + next(filter(None, station.holding_costs), np.inf))
    return departures, np.maximum(rewards, ruin), max(arm.tail_reward_step, ruin)


def _cost_steps(station: Station) -> tuple[Floats, np.ndarray]:
    """The table's steps up from head count 0, and whether each exceeds some later one."""
    costs = station.table_costs(len(station.holding_costs or ()))
    steps = np.diff(costs)
    least_later = np.minimum.accumulate((steps + _STEP_ROUNDING * costs[1:])[::-1])[::-1]
    return steps, steps > least_later
