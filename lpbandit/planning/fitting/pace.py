"""How the time that a call takes moves through the day.

A call's *usual* time is the all-day mean of its class at its team, and a period's *pace* is the
time that its calls took over their usual time. Few calls measure a pace badly. So its logarithm is
taken to be a Gaussian process over the day, seen through each period's sampling error, and each
estimate draws on its neighbours and on the whole day as far as that error warrants. The size and
the duration of the swings are unknown, so a grid of them is averaged, each by its likelihood.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from lpbandit.planning.fitting.estimates import Estimate
from lpbandit.planning.logs.calls import Calls
from lpbandit.results.result import with_ends
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import HOUR

# The usual time by team alone, for a model that does not know the period's mix of classes.
TEAM_TIME = "usual_team_time"
_SWING_SIZES = np.geomspace(0.01, 2, 24)
# The first is so short that every period stands alone.
_SWING_DURATIONS = (1, HOUR, 4 * HOUR)
# The pace stays at 1 unless swings make the log this many times as likely.
_EVIDENCE_OF_A_SWING = 10
_LEAST_SPREAD = 1e-6


def service_by_period(
    calls: Calls, edges: np.ndarray, overall: Estimate, confidence: float
) -> tuple[pd.DataFrame, Floats]:
    """The columns for the table of periods, and the times with class, team and pace taken out."""
    timed, size = calls.timed > 0, len(edges) - 1
    weight, service, period = calls.timed[timed], calls.service[timed], calls.periods(edges)[timed]
    usual = _usual(calls, calls.customer, calls.station)
    counts, taken, expected, squares = (
        np.bincount(period, weight * x, size) for x in (1, service, usual, usual**2)
    )
    seen = taken > 0
    own = np.divide(taken, expected, out=np.ones(size), where=seen)
    residuals = service / own[period] - usual
    spread = _spread(residuals, usual, weight, period, calls.day[timed])
    # A report shows no single call, so its calls are taken to vary at least as exponential ones.
    spread = max(spread, 1.0 if calls.interval else _LEAST_SPREAD)
    # A mean of calls is close to a gamma variable, whose logarithm has this bias and variance.
    shape = expected[seen] ** 2 / squares[seen] / spread
    logs, precisions = np.zeros((2, size))
    logs[seen] = np.log(own[seen] * shape) - special.digamma(shape)
    precisions[seen] = 1 / special.polygamma(1, shape)
    log_pace, variances = _smoothed(logs, precisions, (edges[1:] + edges[:-1]) / 2)
    pace = np.exp(log_pace)
    pace /= np.average(pace, weights=expected)

    mean, low, high = overall
    usual_times = np.divide(expected, counts, out=np.full(size, mean), where=counts > 0)
    # The period's mix of calls and the level of the whole day are uncertain too.
    of_mix = np.average((usual / mean - 1) ** 2, weights=weight) / np.maximum(counts, 1)
    variances += of_mix
    margin = special.ndtri((1 + confidence) / 2) * np.sqrt(variances)
    below, above = (np.hypot(margin, np.log(end / mean)) for end in (low, high))
    times = pace * usual_times * np.exp([np.zeros(size), -below, above])
    # Pooling misses a short swing, so each interval also holds that of the period's calls alone.
    shape, tail = 1 / (1 / shape + of_mix[seen]), (1 - confidence) / 2
    own_ends = (own * usual_times)[seen] * shape / special.gammaincinv(shape, [[1 - tail], [tail]])
    times[1, seen] = np.minimum(times[1, seen], own_ends[0])
    times[2, seen] = np.maximum(times[2, seen], own_ends[1])
    table = pd.DataFrame(times.T, columns=with_ends("mean_service_time")).assign(
        usual_service_time=usual_times
    )
    if calls.customer is not None:
        by_team = np.bincount(period, weight * _usual(calls, calls.station), size)
        table[TEAM_TIME] = np.divide(by_team, counts, out=np.full(size, mean), where=counts > 0)
    return table, service * mean / (usual * pace[period])


def _usual(calls: Calls, *owners: pd.Categorical | None) -> Floats:
    """For each timed row, the all-day mean of those that have the same `owners`."""
    timed = calls.timed > 0
    weight, group = calls.timed[timed], np.zeros(timed.sum(), int)
    for names in (names for names in owners if names is not None):
        group = group * (len(names.categories) + 1) + names.codes[timed] + 1
    totals = np.bincount(group, weight * calls.service[timed])
    return (totals / np.maximum(np.bincount(group, weight), 1))[group]


def _spread(
    residuals: Floats, usual: Floats, weight: Floats, period: np.ndarray, day: np.ndarray
) -> float:
    """A call's squared coefficient of variation, from single calls or from whole days' shares of a
    period, whichever is larger. The second allows for calls on one day being alike.
    """
    periods, spreads = np.count_nonzero(np.bincount(period)), []
    cell = pd.factorize(day * (period.max() + 1) + period)[0]
    for totals in (weight * residuals, np.bincount(cell, weight * residuals)):
        if len(totals) > periods:
            spreads.append(totals @ totals / (weight @ usual**2) / (1 - periods / len(totals)))
    return float(max(spreads, default=1.0))


def _smoothed(logs: Floats, precisions: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The estimate of each logarithm, and its mean squared error."""
    roots, sizes = np.sqrt(precisions), _SWING_SIZES[:, None] ** 2
    evidence, means, variances = [], [], []
    for duration in _SWING_DURATIONS:
        likeness = np.exp(-abs(times - times[:, None]) / duration)
        # In this basis the periods are independent, whatever the size of the swings.
        strengths, basis = np.linalg.eigh(roots[:, None] * likeness * roots)
        observed, influence = (roots * logs) @ basis, (likeness * roots) @ basis
        kept = 1 / (1 + sizes * np.maximum(strengths, 0))
        evidence += list((np.log(kept) + observed**2 * (1 - kept)).sum(axis=1) / 2)
        means += list(sizes * (kept * observed) @ influence.T)
        variances += list(np.maximum(sizes - sizes**2 * kept @ influence.T**2, 0))
    chances = special.softmax(evidence)
    swings = special.logsumexp(evidence) > np.log(_EVIDENCE_OF_A_SWING * len(evidence))
    estimate = chances @ np.array(means) * swings
    return estimate, chances @ (np.array(variances) + (np.array(means) - estimate) ** 2)
