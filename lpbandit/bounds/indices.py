"""The table of Whittle indices."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.frames import by_head_count
from lpbandit.queues.arms import LONGEST, StationArm, arms_for, arms_of
from lpbandit.results.provenance import recorded
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.lazy import pd

_BYTES_PER_INDEX = 32


@or_for_bandits("solving")
@recorded
def whittle_indices(system: System, up_to: int = 10, method: str = "formula") -> pd.DataFrame:
    """W_m(n) at head counts 0 to `up_to`, with a column for each station; NaN where it is full.

    `method="formula"` uses (25), or (21)–(24) where Theorem 2 fails. `"lp"` recovers the same
    numbers from linear programs. Both are exact.

    An infinite `discard_penalty` would add the same infinity to every index. The table then holds
    the indices less the penalty, and its `attrs["less_penalty"]` is true. Those of a station slower
    than the arrivals fall exponentially, and read −∞ once they leave floating point.
    """
    system = taken_by("whittle_indices", system)
    system.require_c1("The table of Whittle indices")
    up_to = checked_length(system, up_to)
    arms = arms_of(system)
    if checks.choice("method", method, ("formula", "lp")) == "lp":
        from lpbandit.engines.lp.index_program import ProgramArm

        penalty = arms[0].discard_penalty
        arms = arms_for(system, measures.gain_form(system, 0.0), ProgramArm, penalty)
    is_net = system.forbids_discards
    table = index_table(system, arms, lambda arm: (arm.net if is_net else arm).indices(up_to))
    table.attrs["less_penalty"] = is_net
    return table


def checked_length(system: System, up_to: int) -> int:
    up_to = checks.whole("up_to", up_to, least=0, most=LONGEST // 2)
    budget.require_memory(
        (up_to + 1) * len(system.stations), _BYTES_PER_INDEX, "The table of indices"
    )
    return up_to


def index_table(
    system: System, arms: Sequence[StationArm], indices: Callable[[StationArm], Floats]
) -> pd.DataFrame:
    """Each arm's `indices` by head count, and NaN where its station is full."""
    columns = {arm: indices(arm) for arm in budget.paced(dict.fromkeys(arms))}
    for arm, column in columns.items():
        column[arm.station.within_capacity(len(column)) :] = np.nan
    return by_head_count(system, [columns[arm] for arm in arms])
