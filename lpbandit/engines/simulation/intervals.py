"""Estimates and confidence intervals from batches.

Every arrival is served, abandons or is discarded, so the three rates less λ have mean zero. The
batches are weighted to make that hold exactly, which is a control variate. The measures of
`measures` are then taken of the weighted tallies, and their errors come from the jackknife.

Batch means know nothing of what never happened. So no interval is narrower than the effect of a
few unseen bursts of customers: as many as a Poisson count of zero allows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from lpbandit.engines.simulation.batches import Batches, grouped, skewness
from lpbandit.engines.simulation.options import BATCHES
from lpbandit.model import measures
from lpbandit.model.system import System
from lpbandit.support.states import Floats

_BATCHES_OF_A_SHORT_RUN = 4
_AT_MOST_ONE = ("fraction", "service_level", "share", "utilisation", "probability")


@dataclass(frozen=True, eq=False)
class Estimate:
    """`values[0]` is the estimate, and each later row leaves out one batch.

    `burst` is what one unseen burst of customers could change it by.
    """

    values: Floats
    burst: Floats | float
    degrees: int
    inflation: float

    def __sub__(self, other: Estimate) -> Estimate:
        return Estimate(
            self.values - other.values,
            np.maximum(self.burst, other.burst),
            min(self.degrees, other.degrees),
            max(self.inflation, other.inflation),
        )

    @property
    def value(self) -> float:
        return float(self.values[0])

    def interval(self, confidence: float) -> tuple[float, float]:
        """For one number of either sign."""
        below, above = self._margins(confidence)
        return self.value - float(below), self.value + float(above)

    def measure(self, name: str, confidence: float) -> tuple[Floats, Floats, Floats]:
        """The estimate and its interval, for a measure that is never negative.

        A small value is a count of bursts, with a variance in proportion to its mean, so the
        interval reaches at least to the largest mean that could have given the estimate.
        """
        top = 1.0 if name.endswith(_AT_MOST_ONE) else math.inf
        value, half = np.clip(self.values[0], 0, top), self._quantile(confidence) * self.error
        lean = np.divide(half**2, 2 * value, out=np.zeros_like(half), where=value > 0)
        below, above = self._margins(confidence)
        above = np.maximum(above, lean + np.hypot(half, lean))
        return value, np.maximum(value - below, 0), np.minimum(value + above, top)

    @property
    def error(self) -> Floats:
        """The standard error."""
        return np.sqrt(self.inflation * (len(self.values) - 2) * self.values[1:].var(axis=0))

    def _quantile(self, confidence: float) -> float:
        return -float(stdtrit(self.degrees, (1 - confidence) / 2))

    def _margins(self, confidence: float) -> tuple[Floats, Floats]:
        """Student's t, widened on the side of the longer tail by the first Edgeworth term."""
        quantile, size = self._quantile(confidence), len(self.values) - 1
        lean = -skewness(self.values[1:]) * (2 * quantile**2 + 1) / (6 * math.sqrt(size))
        unseen = -math.log((1 - confidence) / 2) * np.asarray(self.burst)
        below, above = (quantile + np.maximum(side * lean, 0) for side in (-1, 1))
        return np.maximum(below * self.error, unseen), np.maximum(above * self.error, unseen)


class Estimator:
    """Estimates for one copy, from `count` batches; 0 means that the run was too short."""

    def __init__(self, system: System, batches: Batches, copy: int, count: int) -> None:
        self._system = system
        size = count or _BATCHES_OF_A_SHORT_RUN
        times, discards = grouped(batches.times, size), grouped(batches.discards[:, copy], size)
        integrals = dict(
            zip(measures.TALLIES, grouped(batches.integrals[:, copy], size).T, strict=True)
        )
        if system.targets.service_level_time is None:
            del integrals["prompt"]
        admitted = integrals["served"] + integrals["abandoned"]
        imbalance = admitted.sum(axis=0) + discards - system.arrival_rate * times
        noise = 1e-9 * system.arrival_rate * times.mean() if count else math.inf
        weights, self._degrees, self._inflation = _weights(imbalance, noise)
        weights /= (weights @ times)[:, None]
        averages = {name: np.maximum(weights @ sums.T, 0) for name, sums in integrals.items()}
        self._tallies = [{n: rows[i] for n, rows in averages.items()} for i in range(size + 1)]
        self._discarded = np.maximum(weights @ discards, 0) / system.arrival_rate
        self._time, self._admitted = float(times.sum()), admitted.sum(axis=1)
        self._head_counts = batches.mean_head_counts(copy, BATCHES)

    @property
    def money(self) -> float:
        """The most that one customer's fate changes the reward by, at the stations in use."""
        used = [s for s, n in zip(self._system.stations, self._admitted, strict=True) if n > 0]
        losses = [s.abandonment_penalty for s in used if s.top_departure > s.top_service]
        stays = [s.holding_cost / s.departure(1)[1] for s in used if s.holding_cost]
        loss = max([self._system.discard_penalty, *losses]) + max(stays, default=0.0)
        return max((s.reward for s in used), default=0.0) + loss

    def of_system(self) -> dict[str, Estimate]:
        """The reward rate, and the `SYSTEM_MEASURES` that are known."""
        rows = [measures.system_measures(self._system, tallies) for tallies in self._tallies]
        values = {n: np.array([row[n] for row in rows]) for n in rows[0] if rows[0][n] is not None}
        # Counted directly, no discards at all come out as exactly 0.
        values["discard_fraction"] = self._discarded
        values["lost_fraction"] = self._discarded + values["abandon_fraction"]
        arrivals = self._system.arrival_rate * self._time
        burst = float(_burst(self._head_counts.sum(axis=1), arrivals))
        waits = _burst(self._head_counts, self._admitted) * self._waits()
        wait = float(waits.max(initial=0.0, where=self._admitted > 0))
        bursts = dict.fromkeys(values, burst / arrivals) | {
            "reward_rate": burst * self.money / self._time,
            "mean_wait": burst * wait / max(self._admitted.sum(), 1.0),
        }
        return {name: self._estimate(values[name], bursts[name]) for name in values}

    def of_stations(self) -> dict[str, Estimate]:
        """The `STATION_MEASURES`, each over all the stations."""
        rows = [measures.station_measures(self._system, tallies) for tallies in self._tallies]
        stations, burst = self._system.stations, _burst(self._head_counts, self._admitted)
        present = burst / self._time / [station.departure(1)[1] for station in stations]
        fraction = burst / np.maximum(self._admitted, 1.0)
        bursts = dict.fromkeys(measures.STATION_MEASURES, burst / self._time) | {
            "share": burst / max(self._admitted.sum(), 1.0),
            "utilisation": present / [max(station.service_places, 1) for station in stations],
            "mean_head_count": present,
            "wait_probability": fraction,
            "mean_wait": fraction * burst * self._waits(),
        }
        return {n: self._estimate(np.array([row[n] for row in rows]), bursts[n]) for n in bursts}

    def _estimate(self, values: Floats, burst: Floats | float) -> Estimate:
        return Estimate(values, burst, self._degrees, self._inflation)

    def _waits(self) -> Floats:
        """How long the first in each station's queue waits."""
        entries = self._system.declared
        waits = [1 / entry.departure(entry.service_places + 1)[-1] for entry in entries]
        return np.repeat(waits, [entry.count for entry in entries])


def _weights(control: Floats, noise: float) -> tuple[Floats, int, float]:
    """Weights for the batches, with all and then without each; the degrees of freedom; and the
    factor by which fitting the control makes the jackknife understate the variance."""
    size = len(control)
    plain = np.vstack([np.full(size, 1 / size), (1 - np.eye(size)) / (size - 1)])
    centred = control - control.mean()
    squares = float(centred @ centred)
    # A control far from its mean of zero is ruled by something too rare to have been seen.
    if centred.std() <= noise or abs(control.mean()) * size > 5 * math.sqrt(squares):
        return plain, size - 1, 1.0
    inflation = (size - 1) / (size - 2) * (1 + size * control.mean() ** 2 / squares)
    return plain - np.outer(plain @ control, centred / squares), size - 2, float(inflation)


def _burst(head_counts: Floats, arrivals: Floats | float) -> Floats:
    """About how many customers a rare episode takes in, from the batches' mean head counts.

    A head count that moves in unit steps and forgets in τ arrivals has means over n arrivals
    with a variance near τ²/n, and overshoots a distant level by about √τ.
    """
    return 1 + (head_counts.var(axis=0) * arrivals / len(head_counts)) ** 0.25
