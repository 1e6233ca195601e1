"""Which of the paper's conditions each station meets."""

from __future__ import annotations

import numpy as np

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.queues.arms import ROUNDING, StationArm, arms_of
from lpbandit.results.provenance import recorded
from lpbandit.support.budget import paced
from lpbandit.support.lazy import pd


@recorded
def check_conditions(system: System) -> pd.DataFrame:
    """A row for each station: whether (C1) to (C5) and Theorem 2's hypothesis hold.

    C1: departures come to outpace λ. C2: service, once level, stays level. C3: each step in
    service comes with ever more abandonment. C4: abandonment grows without limit. C5: the
    heavy-traffic index (45) ends negative. theorem_2: the slopes (25) decrease, so they are the
    indices. C1 to C5 look at the rates alone, whatever the capacity.
    """
    system = taken_by("check_conditions", system)
    arms = arms_of(system)
    verdicts = {arm: _verdicts(arm, system.forbids_discards) for arm in paced(set(arms))}
    return pd.DataFrame([verdicts[arm] for arm in arms], pd.Index(system.names, name="station"))


def _verdicts(arm: StationArm, forbids_discards: bool) -> dict[str, bool]:
    station = arm.station
    service, abandonment = station.steps(station.queue_start + 1)
    rising = service > 0
    ratios = abandonment[rising] / service[rising]
    # An abandonment saves a discard, and no cost outweighs an infinite one.
    always_pays = forbids_discards and station.tail_abandonment_step > 0
    return {
        "C1": station.room == 0 or station.top_departure > arm.arrival_rate,
        "C2": not np.any(rising[2:] & ~rising[1:-1]),
        "C3": bool(np.all(np.diff(ratios) >= -ROUNDING * ratios.max(initial=0.0))),
        "C4": station.tail_abandonment_step > 0,
        "C5": arm.tail_reward_step < 0 and not always_pays,
        "theorem_2": arm.has_decreasing_slopes(),
    }
