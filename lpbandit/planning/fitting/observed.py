"""What the log says happened, to set beside a simulated plan."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lpbandit.planning.fitting.estimates import filled
from lpbandit.planning.logs.calls import Calls
from lpbandit.planning.logs.window import clock_text


def observed(calls: Calls, edges: np.ndarray, service_level_time: float | None) -> pd.DataFrame:
    """Of the calls between the first and the last of the `edges`."""
    inside = (edges[0] <= calls.clock) & (calls.clock < edges[-1])
    unknown = np.full(len(calls.count), np.nan)
    in_time = unknown
    if service_level_time is not None and calls.has_outcomes and not calls.interval:
        waited_little = np.where(np.isnan(calls.wait), np.nan, calls.wait <= service_level_time)
        in_time = filled(np.where(calls.abandoned, 0, waited_little), calls)
    totals = {
        "abandon_fraction": calls.abandoned if calls.has_outcomes else unknown,
        "mean_wait": filled(calls.wait, calls) * calls.count,
        "service_level": in_time,
    }

    def by(groups: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        # A call of no class has the code -1, and its place is left off.
        sums = {
            name: np.bincount(groups[inside].astype(int) + 1, values[inside], len(names) + 1)[1:]
            for name, values in {"calls": calls.count, **totals}.items()
        }
        table = pd.DataFrame(sums, names).astype({"calls": int})
        shares = table[list(totals)].div(table["calls"], axis=0)
        # If those who abandoned have no class, a class's served calls would flatter it.
        return table[["calls"]].join(shares if (groups[inside] >= 0).all() else shares * np.nan)

    parts = {
        "all": by(np.zeros_like(calls.day), ["all"]),
        "period": by(calls.periods(edges), [clock_text(edge) for edge in edges[:-1]]),
    }
    if calls.customer is not None:
        parts["class"] = by(calls.customer.codes, list(calls.customer.categories))
    table = pd.concat(parts, names=["by", "name"])
    return table.astype(object).where(table.notna(), None)
