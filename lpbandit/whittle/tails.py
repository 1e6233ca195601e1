"""A station's rates at any head count, without listing all the smaller ones."""

from __future__ import annotations

import numpy as np

from lpbandit.support.states import Floats
from lpbandit.whittle.arms import Arm


def rates_between(arm: Arm, first: int, last: int) -> tuple[Floats, Floats]:
    """d_n and r_n for n = `first` to `last`. Both are straight lines past `tail_start`."""
    start = arm.station.tail_start
    departures, rewards = arm.rates(start)
    counts = float(first) + np.arange(last - first + 1)
    listed = np.minimum(counts, start).astype(np.int64)
    further = counts - listed
    return (
        departures[listed] + further * arm.station.tail_abandonment_step,
        rewards[listed] + further * arm.tail_reward_step,
    )
