"""One station on its own, admitting everyone below a threshold."""

from __future__ import annotations

import numpy as np

from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# From this many terms on, a compiled recurrence is worth the time that SciPy takes to load.
_LONG_RECURRENCE = 4096


def recurrence(factors: Floats, terms: Floats) -> Floats:
    """x_n = factors[n] · x_{n−1} + terms[n], starting from x_0 = terms[0]."""
    if len(terms) < _LONG_RECURRENCE:
        x, pairs = 0.0, zip(factors.tolist(), terms.tolist(), strict=True)
        return np.array([x := factor * x + term for factor, term in pairs])
    from scipy.linalg.blas import dtbsv

    budget.tick()
    # These are the equations of a triangular matrix with a unit diagonal and one band below it.
    bands = np.ones((2, len(terms)), order="F")
    bands[1, :-1] = -factors[1:]
    return dtbsv(1, bands, terms, lower=1, diag=1)


def log_weights(arrival_rate: float, departures: Floats) -> Floats:
    """log(λⁿ / M(n)) in (15), for the head counts of `departures`."""
    with np.errstate(divide="ignore"):
        return np.concatenate([[0.0], np.log(arrival_rate / departures[1:]).cumsum()])


def distribution(arrival_rate: float, departures: Floats) -> Floats:
    """The stationary distribution (15) when the threshold is the last head count given."""
    logs = log_weights(arrival_rate, departures)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def log_blocking(arrival_rate: float, departures: Floats) -> Floats:
    """log Π_N^N, the chance that threshold N turns a customer away, for each N."""
    return admission_chances(arrival_rate, departures)[1]


def admission_chances(arrival_rate: float, departures: Floats) -> tuple[Floats, Floats]:
    """1 − Π_N^N and log Π_N^N for each N, by Erlang's recursion, which subtracts nothing."""
    with np.errstate(all="ignore"):
        growth = departures / arrival_rate
        growth[0] = 0.0
        blocking = 1 / recurrence(growth, np.ones(len(growth)))
        totals = departures + arrival_rate * np.concatenate([[1.0], blocking[:-1]])
        admitted, shrinkage = departures / totals, arrival_rate / totals
        admitted[0], shrinkage[0] = 0.0, 1.0
        return admitted, np.log(shrinkage).cumsum()


def evaluate(joining: Floats, departures: Floats, rewards: Floats) -> tuple[float, Floats, Floats]:
    """The gain, slopes and stationary distribution of a chain with these rates by head count.

    The slopes obey  r_n − d_n·p_n + joining_n·p_{n+1} = gain.  Errors grow in either recursion once
    it passes the likeliest head count, so the two start at the ends and meet there.
    """
    from scipy.linalg.lapack import dtbtrs

    leaving = np.maximum(departures, 1e-200 * (joining.max() or 1.0))
    # An admission at the last head count is worth its own slope, which offsets a departure.
    leaving[-1] -= joining[-1]
    with np.errstate(divide="ignore"):
        logs = np.append(0.0, np.cumsum(np.log(joining[:-1] / leaving[1:])))
    mode = int(logs.argmax())
    times = np.exp(logs - logs[mode])
    times /= times.sum()
    gain = float(times @ rewards)
    parts = [np.zeros(0)]
    if mode > 0:
        band = np.array([joining[:mode], -leaving[1 : mode + 1]])
        parts.append(dtbtrs(band, gain - rewards[:mode], uplo="L")[0])
    if mode < len(rewards) - 1:
        band = np.array([joining[mode:-1], -leaving[mode + 1 :]])
        parts.append(dtbtrs(band, gain - rewards[mode + 1 :], uplo="U")[0])
    return gain, np.clip(np.nan_to_num(np.concatenate(parts)), -1e150, 1e150), times
