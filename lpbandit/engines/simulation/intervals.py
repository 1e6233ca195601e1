"""Estimates and confidence intervals from batches.

Every arrival is served, abandons or is discarded, so the three rates less λ have mean zero. The
batches are weighted to make that hold exactly, which is a control variate. The measures of
`measures` are then taken of the weighted tallies, and their errors come from the jackknife.

With several streams, a class's tallies are its arrival rate times the average that was booked for
its arrivals, and the system's are their sum.

Each interval also allows for as many unseen episodes as a Poisson count of zero allows. In one, a
head count strays some *depth* past where it has been, for depth² arrivals, and changes the fate of
depth customers. "Rare events" in docs/simulation.md says why.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from lpbandit.engines.simulation.batches import ROUNDING, Batches, grouped, skewness
from lpbandit.engines.simulation.options import BATCHES
from lpbandit.engines.simulation.path import Path, by_station
from lpbandit.model import measures
from lpbandit.model.station import Station
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, ratio

_BATCHES_OF_A_SHORT_RUN = 4
# A control this many standard errors from zero is ruled by something too rare to have been seen.
_MOST_DEVIATIONS = 5
# Episodes of congestion count as well sampled once the run has lost customers enough for so many.
_MANY_EPISODES = 10
# The pooled control must narrow an interval to this share, so that luck seldom makes the choice.
_CLEARLY_NARROWER = 0.8
_FATES = ("served", "abandoned", "discarded")
_AT_MOST_ONE = ("fraction", "service_level", "share", "utilisation", "probability", "past_table")


@dataclass(frozen=True, eq=False)
class Estimate:
    """`values[0]` is the estimate, and each later row leaves out one batch.

    `episode` is what one unseen episode could change it by.
    """

    values: Floats
    episode: Floats | float
    degrees: int
    inflation: float

    def __sub__(self, other: Estimate) -> Estimate:
        return Estimate(
            self.values - other.values,
            np.maximum(self.episode, other.episode),
            min(self.degrees, other.degrees),
            max(self.inflation, other.inflation),
        )

    def times(self, factors: Floats) -> Estimate:
        """One number's multiples, by factors of 0 or more."""
        return replace(self, values=np.outer(self.values, factors), episode=self.episode * factors)

    @property
    def value(self) -> float:
        return float(self.values[0])

    def interval(self, confidence: float) -> tuple[float, float]:
        """For one number of either sign."""
        below, above = self._margins(confidence)
        return self.value - float(below), self.value + float(above)

    def measure(self, name: str, confidence: float) -> tuple[Floats, Floats, Floats]:
        """The estimate and its interval. Only the reward rate is ever negative.

        Otherwise a small value is a count of episodes, with a variance in proportion to its mean,
        so the interval reaches at least to the largest mean that could have given the estimate.
        """
        below, above = self._margins(confidence)
        if name == "reward_rate":
            return self.values[0], self.values[0] - below, self.values[0] + above
        top = 1.0 if name.endswith(_AT_MOST_ONE) else math.inf
        value, half = np.clip(self.values[0], 0, top), self._quantile(confidence) * self.error
        lean = ratio(half**2, 2 * value)
        above = np.maximum(above, lean + np.hypot(half, lean))
        return value, np.maximum(value - below, 0), np.minimum(value + above, top)

    @cached_property
    def error(self) -> Floats:
        """The standard error."""
        return np.sqrt(self.inflation * (len(self.values) - 2) * self.values[1:].var(axis=0))

    def _quantile(self, confidence: float) -> float:
        return -float(stdtrit(self.degrees, (1 - confidence) / 2))

    def _margins(self, confidence: float) -> tuple[Floats, Floats]:
        """Student's t, widened on the side of the longer tail by the first Edgeworth term."""
        quantile, size = self._quantile(confidence), len(self.values) - 1
        lean = -skewness(self.values[1:]) * (2 * quantile**2 + 1) / (6 * math.sqrt(size))
        unseen = -math.log((1 - confidence) / 2) * np.asarray(self.episode)
        below, above = (self.error * (quantile + np.maximum(side * lean, 0)) for side in (-1, 1))
        return np.hypot(below, unseen), np.hypot(above, unseen)


class Estimator:
    """Estimates for one copy, from `count` batches; 0 means that the run was too short.

    With `is_pooled`, the reward rate also has the control variate of `control`.
    """

    def __init__(self, path: Path, batches: Batches, copy: int, count: int) -> None:
        self._system = system = path.system
        self.is_pooled, self.tells_apart = False, path.tells_apart[copy]
        size = count or _BATCHES_OF_A_SHORT_RUN
        times, refused = grouped(batches.times, size), grouped(batches.discards[:, copy], size)
        discards, sums = refused.sum(axis=1), grouped(batches.integrals[:, copy], size).T
        columns = {name: path.tally_names.index(name) for name in measures.tally_names(system)}
        integrals = {name: sums[column] for name, column in columns.items()}
        admitted = integrals["served"] + integrals["abandoned"]
        imbalance = admitted.sum(axis=0) + discards - system.arrival_rate * times
        self._time, self._admitted = float(times.sum()), admitted.sum(axis=1)
        self._arrivals = max(system.arrival_rate * self._time, 1.0)
        head_counts = batches.mean_head_counts(copy, BATCHES)
        is_open = by_station(system, lambda s: s.room != 0 and system.arrival_rate > 0)
        self._depths = is_open * _depth(head_counts, self._admitted)
        self._depth = is_open.any() * float(_depth(head_counts.sum(axis=1), self._arrivals))
        noise = ROUNDING * self._arrivals / size if count else math.inf
        weights, self._degrees, self._inflation = _weights(imbalance, noise, self._depth / size)
        weights /= (weights @ times)[:, None]
        self._drift = weights @ grouped(batches.drifts[:, copy], size)
        self._lost = float(discards.sum() + integrals["abandoned"].sum())
        # How long a lone customer stays, and how long the first in the queue waits.
        self._stays = by_station(system, lambda s: _time_to_leave(s, 1))
        self._waits = by_station(system, lambda s: _time_to_leave(s, s.service_places + 1))
        if system.classes:
            booked = grouped(batches.booked[:, copy], size)
            by_class = {name: booked[..., column] for name, column in columns.items()}
            self._average_classes(weights, by_class | {"discarded": refused[..., None]})
            # The pool's rewards count as time passes, and only the rest of each one's on joining.
            self._drift += weights @ (sums[-1].sum(axis=0) - booked[..., -1].sum(axis=(1, 2)))
            return
        self._averages = {name: np.maximum(weights @ sums.T, 0) for name, sums in integrals.items()}
        # As a part of the arrivals seen, so that none and all of them come out exactly.
        discarded = np.maximum(weights @ discards, 0)
        seen = discarded + np.maximum(weights @ admitted.sum(axis=0), 0)
        self._averages["discarded"] = system.arrival_rate * ratio(discarded, seen)[:, None]
        # What one customer of each stream stands for, where the run had too many or too few.
        self._scales: Floats = np.ones(1)

    def _average_classes(self, weights: Floats, booked: Mapping[str, Floats]) -> None:
        """`booked` has the axes batch, class and station."""
        rates = self._system.streams.rates
        flows = {name: np.maximum(np.tensordot(weights, own, 1), 0) for name, own in booked.items()}
        seen = np.sum([flows[name].sum(axis=2, keepdims=True) for name in _FATES], axis=0)
        self._averages = {name: rates[:, None] * ratio(own, seen) for name, own in flows.items()}
        served, abandoned, discarded = (booked[name].sum(axis=(0, 2)) for name in _FATES)
        self._joined, self._seen = served + abandoned, np.maximum(served + abandoned + discarded, 1)
        self._scales = rates * self._time / self._seen
        # The control allows for the number of each class's arrivals in its own way.
        prices = measures.prices(self._system).items()
        self._drift += sum((p * (flows[n] - self._averages[n])).sum(axis=(1, 2)) for n, p in prices)
        # A class that was hardly seen may well stay and wait as long as the others.
        stays, waits = (booked[name].sum(axis=(0, 1)) for name in ("present", "waiting"))
        self._usual_stays = np.maximum(self._stays, ratio(stays, self._admitted))
        self._usual_wait = float(ratio(waits, self._admitted).max())

    def of_system(self) -> dict[str, Estimate]:
        """The reward rate, and the `SYSTEM_MEASURES` that are known."""
        return self._of_system | {"reward_rate": self.reward(is_pooled=self.is_pooled)}

    def reward(self, *, is_pooled: bool) -> Estimate:
        """The pooled control shrinks unseen episodes as it does the others, if enough were seen."""
        plain = self._of_system["reward_rate"]
        if not is_pooled:
            return plain
        values = self._measures["reward_rate"] + self._drift
        left = float(self._estimate(values, 0.0).error) / (float(plain.error) or 1.0)
        share = min(max(left, _MANY_EPISODES * self._depth / max(self._lost, 1.0)), 1.0)
        return self._estimate(values, self._at_stake(max(share * self._depth, 1.0)).max())

    @cached_property
    def _measures(self) -> dict[str, Floats]:
        return self._weighted(measures.system_measures)

    @cached_property
    def _of_system(self) -> dict[str, Estimate]:
        values = self._measures
        episodes = dict.fromkeys(values, self._depth / self._arrivals) | {
            "reward_rate": self._at_stake(self._depth).max(),
            "mean_wait": self._episode_waiting / max(self._admitted.sum(), 1.0),
            "service_level": self._depth**2 / self._arrivals,
        }
        return {name: self._estimate(values[name], episodes[name]) for name in values}

    def of_classes(self, rates: Floats) -> dict[str, Estimate]:
        """The estimates of `of_system`, each over the classes, which arrive at these `rates`."""
        if not self._system.classes:
            parts = dict.fromkeys(self._measures, np.sign(rates))
            parts["reward_rate"] = ratio(rates, rates.sum())
            return {name: whole.times(parts[name]) for name, whole in self.of_system().items()}
        values, depth = self._weighted(measures.class_measures), self._depth
        delayed = self._hit(depth**2)
        waiting = np.maximum(delayed * self._episode_waiting / max(depth**2, 1), self._usual_wait)
        episodes = dict.fromkeys(values, self._hit(depth) / self._seen) | {
            "reward_rate": self._at_stake(depth),
            "mean_wait": waiting / np.maximum(self._joined, 1),
            "service_level": delayed / self._seen,
        }
        if self.is_pooled:
            # The noisiest classes take most of the control, so that the rewards still add up.
            errors = self._estimate(values["reward_rate"], 0.0).error
            values["reward_rate"] += np.outer(self._drift, ratio(errors, errors.sum()))
        return {name: self._estimate(values[name], episodes[name] * (rates > 0)) for name in values}

    def past_table(self, confidence: float) -> tuple[float, float, float]:
        """The largest share of time past a table, and its interval."""
        shares = self._averages["past_table"]
        shares = shares.sum(axis=1) if self._system.classes else shares
        has_table = by_station(self._system, lambda s: s.holding_costs is not None)
        estimate = self._estimate(shares, has_table * self._depths**2 / self._arrivals)
        value, _, high = estimate.measure("past_table", confidence)
        # Any one of the stations may be too high by chance.
        _, low, _ = estimate.measure("past_table", 1 - (1 - confidence) / has_table.sum())
        return value.max(), low.max(), high.max()

    def of_stations(self) -> dict[str, Estimate]:
        """The `STATION_MEASURES`, each over all the stations."""
        values, depths = self._weighted(measures.station_measures), self._depths
        present = depths * self._stays / self._time
        delayed = depths**2 / np.maximum(self._admitted, 1.0)
        episodes = dict.fromkeys(values, depths / self._time) | {
            "share": depths / max(self._admitted.sum(), 1.0),
            "utilisation": present / by_station(self._system, lambda s: s.service_places or 1),
            "mean_head_count": present,
            "wait_probability": delayed,
            "mean_wait": delayed * depths * self._waits,
        }
        return {name: self._estimate(values[name], episodes[name]) for name in values}

    def _weighted(self, measured: Callable[..., Mapping[str, Any]]) -> dict[str, Floats]:
        """Each known measure, with a row for each row of `_weights`."""
        rows = []
        for i in range(len(self._drift)):
            budget.tick()
            rows.append(measured(self._system, {n: own[i] for n, own in self._averages.items()}))
        return {n: np.array([row[n] for row in rows]) for n in rows[0] if rows[0][n] is not None}

    def _estimate(self, values: Floats, episode: Floats | float) -> Estimate:
        """An episode acts on a measure directly, and through the balance that the control holds."""
        effect = np.maximum(episode, np.abs(values[-1] - values[0]))
        return Estimate(values[:-1], effect, self._degrees, self._inflation)

    @cached_property
    def _episode_waiting(self) -> float:
        return (self._depths**3 * self._waits).max(initial=0.0, where=self._admitted > 0)

    def _hit(self, customers: float) -> Floats:
        """How many of so many customers in an episode may be of each stream."""
        arriving = self._depth**2 * self._system.streams.shares
        return np.minimum(np.maximum(arriving, 1.0), customers)

    def _at_stake(self, customers: float) -> Floats:
        """For each stream, what the fates of so many in an episode can do to its reward rate."""
        return self._hit(customers) * self._stakes * self._scales / self._time

    @cached_property
    def _stakes(self) -> Floats:
        """For each stream, the most that one customer's fate changes the reward by.

        One stream counts only the stations in use. A class may be too rare to show which it uses.
        """
        system, streams = self._system, self._system.streams
        used, stays = self._admitted > 0, self._stays
        if system.classes:
            used, stays = streams.allowed & (self._depths > 0), self._usual_stays
        abandons = by_station(system, lambda s: s.top_departure > s.top_service)
        costs = streams.money["holding_cost"] + by_station(system, lambda s: s.steepest_table_step)
        amounts = (
            streams.money["reward"],
            streams.money["abandonment_penalty"] * abandons,
            costs * stays,
        )
        reward, loss, holding = ((own * used).max(axis=1) for own in amounts)
        penalties = np.where(streams.must_admit, 0.0, streams.penalties)
        return reward + np.maximum(penalties, loss) + holding


def choose_controls(estimators: Sequence[Estimator], confidence: float) -> None:
    """Use the pooled control if it narrows the one reward rate, or the first's lead over others.

    All use it or none, since otherwise their common noise would no longer cancel.
    """

    def width(is_pooled: bool) -> float:
        first, *others = (own.reward(is_pooled=is_pooled) for own in estimators)
        subjects = [first - other for other in others] or [first]
        return float(np.diff([subject.interval(confidence) for subject in subjects]).sum())

    is_pooled = width(True) < _CLEARLY_NARROWER * width(False)
    for estimator in estimators:
        estimator.is_pooled = is_pooled


def _time_to_leave(station: Station, head_count: int) -> float:
    return 0.0 if station.room == 0 else 1 / station.departure(head_count)[-1]


def _weights(control: Floats, noise: float, shift: float) -> tuple[Floats, int, float]:
    """Weights for the batches, the degrees of freedom, and the factor by which fitting the control
    makes the jackknife understate the variance.

    The rows take all batches, then leave out each, then take all with the control's mean `shift`.
    """
    size = len(control)
    even = np.full(size, 1 / size)
    plain = np.vstack([even, (1 - np.eye(size)) / (size - 1), even])
    centred = control - control.mean()
    squares = float(centred @ centred)
    if centred.std() <= noise or abs(control.mean()) * size > _MOST_DEVIATIONS * math.sqrt(squares):
        return plain, size - 1, 1.0
    inflation = (size - 1) / (size - 2) * (1 + size * control.mean() ** 2 / squares)
    excess = plain @ control
    excess[-1] -= shift
    return plain - np.outer(excess, centred / squares), size - 2, float(inflation)


def _depth(head_counts: Floats, arrivals: Floats | float) -> Floats:
    """About how deep a rare episode goes, from the batches' mean head counts.

    A head count that moves in unit steps and forgets in τ arrivals has means over n arrivals
    with a variance near τ²/n, and overshoots a distant level by about √τ.
    """
    return 1 + (head_counts.var(axis=0) * arrivals / len(head_counts)) ** 0.25
