"""One station on its own, admitting everyone below a threshold."""

from __future__ import annotations

import numpy as np

from lpbandit.support.states import Floats


def log_weights(arrival_rate: float, departures: Floats) -> Floats:
    """log(λⁿ / M(n)) in (15), for the head counts of `departures`."""
    return np.append(0.0, np.cumsum(np.log(arrival_rate / departures[1:])))


def distribution(arrival_rate: float, departures: Floats) -> Floats:
    """The stationary distribution (15) when the threshold is the last head count given."""
    logs = log_weights(arrival_rate, departures)
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


def log_blocking(arrival_rate: float, departures: Floats) -> Floats:
    """log Π_N^N, the chance that threshold N turns a customer away, for each N."""
    logs = log_weights(arrival_rate, departures)
    return logs - np.logaddexp.accumulate(logs)
