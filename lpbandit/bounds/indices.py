"""The table of Whittle indices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lpbandit.model import measures
from lpbandit.model.system import System, as_system
from lpbandit.support import budget, checks
from lpbandit.whittle.arms import LONGEST, arms_for, arms_of

if TYPE_CHECKING:
    import pandas as pd


def whittle_indices(system: System, up_to: int = 10, method: str = "formula") -> pd.DataFrame:
    """W_m(n) at head counts 0 to `up_to`, with a column for each station; NaN where it is full.

    `method="formula"` uses (25), or (21)–(24) where Theorem 2 fails. `"lp"` recovers the same
    numbers from linear programs. Both are exact.
    """
    import pandas as pd

    system = as_system(system)
    system.require_c1("The table of Whittle indices")
    up_to = checks.whole("up_to", up_to, least=0, most=LONGEST // 2)
    budget.require_memory((up_to + 1) * len(system.stations), 32, "The table of indices")
    arms = arms_of(system)
    if checks.choice("method", method, ("formula", "lp")) == "lp":
        from lpbandit.engines.lp.index_program import ProgramArm

        arms = arms_for(system, measures.gain_form(system, 0.0), ProgramArm, system.discard_penalty)
    table = np.column_stack([arm.indices(up_to) for arm in arms])
    for column, station in zip(table.T, system.stations, strict=True):
        column[station.within_capacity(up_to + 1) :] = np.nan
    return pd.DataFrame(table, columns=list(system.names)).rename_axis("head_count")
