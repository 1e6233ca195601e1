"""Rates and means, with intervals that allow for days differing.

Each estimate is a ratio of two sums over the days, Σy / Σx. The days are taken as independent, but
the calls within one are not, so the variance comes from the days' residuals y − ratio · x and gets
Student's t. It is never taken to be less than independent calls would give. The interval is then
the exact one for a Poisson count, or an exponential mean, from a sample with that variance.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from lpbandit.planning.logs.calls import Calls
from lpbandit.planning.logs.window import clock_text
from lpbandit.results.result import with_ends
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY

Estimate = tuple[float, float, float]
_MOST_UNKNOWN_SHARE = 0.25


def rate(counts: np.ndarray, exposures: np.ndarray, confidence: float) -> Estimate:
    """Events a unit of exposure, with the low and high ends, from each day's totals."""
    count, exposure, tail = float(counts.sum()), float(exposures.sum()), (1 - confidence) / 2
    if exposure == 0:
        return 0.0, 0.0, math.inf
    if count == 0:
        return 0.0, 0.0, -math.log(tail) / exposure
    inflation = max(1.0, _variance_of_total(counts, exposures, confidence) / count)
    low = special.gammaincinv(count / inflation, tail)
    high = special.gammaincinv(count / inflation + 1, 1 - tail)
    return count / exposure, float(low * inflation / exposure), float(high * inflation / exposure)


def service_time(calls: Calls, confidence: float) -> Estimate | None:
    """The mean over the calls that were timed, with the low and high ends."""
    weights = calls.timed
    if not (timed := weights > 0).any():
        return None
    weights, day, tail = weights[timed], calls.day[timed], (1 - confidence) / 2
    values = weights * calls.service[timed]
    total, count = float(values.sum()), float(weights.sum())
    variance = max(
        _variance_of_total(np.bincount(day, values), np.bincount(day, weights), confidence),
        _variance_of_total(values, weights, confidence),
        # A report shows no single call, so its calls are taken to vary as exponential ones.
        total**2 / count if calls.interval else 0,
    )
    average = total / count
    if variance == 0 and len(values) > 1:
        return average, average, average
    size = total**2 / variance if variance else 1.0
    high, low = average * size / special.gammaincinv(size, [tail, 1 - tail])
    return average, float(low), float(high)


def filled(values: Floats, calls: Calls) -> Floats:
    """Gaps take the mean of the calls that ended in the same way, unless there are too many."""
    values, gaps = values.copy(), np.isnan(values)
    for alike in (calls.abandoned > 0, calls.abandoned == 0) if gaps.any() else ():
        known, unknown = alike & ~gaps, alike & gaps
        if 0 < calls.count[unknown].sum() <= _MOST_UNKNOWN_SHARE * calls.count[alike].sum():
            values[unknown] = np.average(values[known], weights=calls.count[known])
    return values


def patience(calls: Calls, confidence: float) -> Estimate | None:
    """All waiting over the abandonments: whoever was served would have waited at least so long."""
    waits, left = filled(calls.wait, calls) * calls.count, calls.abandoned > 0
    if not calls.has_outcomes or (left.any() and (np.isnan(waits).any() or not waits[left].any())):
        return None
    abandoned, waited = (np.bincount(calls.day, x) for x in (calls.abandoned, np.nan_to_num(waits)))
    middle, high, low = (1 / x if x else math.inf for x in rate(abandoned, waited, confidence))
    return middle, low, high


def _variance_of_total(totals: np.ndarray, sizes: np.ndarray, confidence: float) -> float:
    """From independent groups, scaled up by Student's t over the normal quantile, squared."""
    groups = int(((sizes > 0) | (totals > 0)).sum())
    if groups < 2:
        return 0.0
    residuals = totals - totals.sum() / sizes.sum() * sizes
    level = (1 + confidence) / 2
    widening = special.stdtrit(groups - 1, level) / special.ndtri(level)
    return float(widening**2 * groups / (groups - 1) * (residuals**2).sum())


def counts_and_exposures(calls: Calls, edges: np.ndarray) -> tuple[np.ndarray, Floats]:
    """By day and period: the calls, and the seconds for which the clock stood in that period."""
    shape = len(calls.dates), len(edges) - 1
    cells = calls.day * shape[1] + calls.periods(edges)
    counts = np.bincount(cells, calls.count, math.prod(shape)).reshape(shape).astype(int)
    exposures = np.tile(np.diff(edges).astype(float), (shape[0], 1))
    local_edges = calls.dates[:, None] * DAY + edges
    for before, after in calls.clock_changes:
        overlap = np.diff(np.clip(local_edges, min(before, after), max(before, after)))
        exposures += overlap if after < before else -overlap
    return counts, exposures


def period_table(
    counts: np.ndarray, exposures: Floats, edges: np.ndarray, confidence: float
) -> pd.DataFrame:
    rates = [rate(*days, confidence) for days in zip(counts.T, exposures.T, strict=True)]
    table = pd.DataFrame(rates, columns=with_ends("arrival_rate"))
    table.insert(0, "start", [clock_text(edge) for edge in edges[:-1]])
    table.insert(1, "length", np.diff(edges).astype(float))
    return table.assign(calls=counts.sum(axis=0))


def service_table(
    calls: Calls, owners: Mapping[str, pd.Categorical | None], counts: Floats, confidence: float
) -> pd.DataFrame | None:
    """The calls and the service time of each of the `owners` that has any of these `counts`."""
    if any(names is None for names in owners.values()):
        return None
    counted, rows = np.flatnonzero(counts), []
    names = pd.DataFrame(owners).iloc[counted]
    for positions in names.groupby(list(owners), observed=True).indices.values():
        own = counted[positions]
        mean = service_time(calls.subset(own), confidence) or [np.nan] * 3
        rows.append((*names.iloc[positions[0]], int(counts[own].sum()), *mean))
    table = pd.DataFrame(rows, columns=[*owners, "calls", *with_ends("mean_service_time")])
    table = table.dropna(subset=list(owners)).set_index(list(owners)).sort_index()
    return table if len(table) else None


def volume_factors(counts: np.ndarray, exposures: Floats) -> Floats:
    """Each day's rate over the average, shrunk so that Poisson arrivals restore the spread seen.

    Replaying the raw counts would add Poisson noise to figures that already hold it.
    """
    expected = exposures @ (counts.sum(axis=0) / np.maximum(exposures.sum(axis=0), 1))
    ratios = counts.sum(axis=1) / expected
    spread = ratios.var(ddof=1) if len(ratios) > 1 else 0.0
    real_share = max(0.0, 1 - (1 / expected).mean() / spread) if spread else 0.0
    return 1 + math.sqrt(real_share) * (ratios / ratios.mean() - 1)
