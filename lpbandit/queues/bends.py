"""Where a station's rates and costs stop bending.

`Station.tail_start` lies past the end of `holding_costs`, which may be far beyond any queue that
occurs. A guess at a size, and a bound on a convex cost, can start sooner.
"""

from __future__ import annotations

import numpy as np

from lpbandit.model.station import Station
from lpbandit.support.arrays import EPSILON, Floats

# A step of a table carries a few roundings of its entries.
_STEP_ROUNDING = 8 * EPSILON


def queue_start(station: Station) -> int:
    """From this head count on, service is constant and abandonment grows evenly."""
    return max(1, station.service_places, len(station.abandonment_rates or ()))


def convex_start(station: Station) -> int:
    """From this head count on, `queue_start` is past and the steps of the costs never shrink.

    They are not negative there either, so going on by the next step never overstates a cost.
    """
    if station.holding_costs is None or station.table_step < 0:
        return station.tail_start
    steps, shrinking = _cost_steps(station)
    return max(
        queue_start(station), int(np.flatnonzero(shrinking | (steps < 0)).max(initial=0)) + 1
    )


def has_convex_costs(station: Station) -> bool:
    """Whether each customer adds at least as much to the holding cost as the one before."""
    return station.holding_costs is None or not _cost_steps(station)[1].any()


def _cost_steps(station: Station) -> tuple[Floats, np.ndarray]:
    """The table's steps up from head count 0, and whether each exceeds some later one."""
    costs = station.table_costs(len(station.holding_costs or ()))
    steps = np.diff(costs)
    least_later = np.minimum.accumulate((steps + _STEP_ROUNDING * costs[1:])[::-1])[::-1]
    return steps, steps > least_later
