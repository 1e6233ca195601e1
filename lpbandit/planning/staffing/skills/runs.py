"""One period's steady state under a plan, estimated with the day simulator.

A *run* is some independent *groups* of simulated days. Each day warms up, is measured, and goes on
for a while, since later arrivals can overtake. If volumes vary, a group has one day from each of
some equally likely slices of their distribution. Each *level* has about four times the customers of
the last, and all plans meet the same customers in runs of one level and one seed.

A rare class is measured through probes as well, who meet its fate and delay nobody.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpbandit.engines.days import draws, ratios, running
from lpbandit.engines.days.kernel import Customers
from lpbandit.errors import TooLargeError
from lpbandit.model import measures
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import Reading
from lpbandit.planning.days.totals import with_queue_shared_out
from lpbandit.planning.staffing.problem import Plan, StaffingProblem
from lpbandit.planning.variation import shape_of_times, volume_quantiles
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, ratio

# The parts of a day: warming up, measured, and going on.
_PARTS, _MEASURED = np.array([2, 9, 1]) / 12, 1
_FIRST_RUN, _USUAL_LONGEST_DAY, _LONGEST_FIRST_DAY = 2**13, 2**16, 500_000
_MOST_SLICES, _MOST_KEPT_CUSTOMERS = 64, 2_500_000
# A day warms up for at least this many of the longest service times. It has settled if that is
# `_MEMORIES` times as long as any class's queue takes to forget its past.
_LEAST_WARM_UP, _MEMORIES = 5, 3
# Probes bring a class up to this share of the arrivals.
_LEAST_SHARE = 0.1


class _Size(NamedTuple):
    groups: int
    slices: int
    day: float  # its expected customers


@dataclass(frozen=True, eq=False)
class Run:
    """`tallies` are by group, class and station, and count the probes. `real` is the part of each
    class that is none. `unsettled` is the warm-up that the queues need, over the one they had.
    """

    plan: Plan
    tallies: Mapping[str, Floats]
    real: Floats
    servers: Floats
    time: float  # measured, in each group
    unsettled: float

    def terms(
        self, measure: str, customer: int | None = None, station: int | None = None
    ) -> tuple[Floats, Floats]:
        """A measure's numerator and denominator in each group."""
        return measures.ratio_terms(measure, self._amounts(customer, station))

    def _amounts(self, customer: int | None, station: int | None) -> dict[str, Floats]:
        weights = self.real if customer is None else np.arange(len(self.real)) == customer
        by_station = weights @ np.array(list(self.tallies.values()))
        totals = dict(zip(self.tallies, by_station.sum(axis=2), strict=True))
        arrivals = totals["served"] + totals["abandoned"]
        if station is not None:
            totals = dict(zip(self.tallies, by_station[..., station], strict=True))
            totals["servers"] = np.full(len(arrivals), self.servers[station] * self.time)
        return totals | {"arrivals": arrivals, "discarded": 0 * arrivals}

    def rate_of(self, form: measures.Form) -> Floats:
        """A form's value in each group."""
        weighted = (self.tallies[n] * self.real[:, None] * w for n, w in form.weights.items())
        return form.constant + np.sum(list(weighted), axis=(0, 2, 3)) / self.time


class Runs:
    """The runs of one period."""

    def __init__(self, problem: StaffingProblem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        system = problem.staffed(problem.most)
        streams = system.streams
        self._schedule = running.schedule_of([system] * len(_PARTS), _PARTS)
        self._is_open = np.array([station.capacity != 0 for station in system.stations])
        self._patience = self._schedule.abandonment_rates[0, :, -1]
        arrives = streams.rates > 0
        self._rates = np.maximum(streams.rates, _LEAST_SHARE * system.arrival_rate * arrives)
        self._real = ratio(streams.rates, self._rates)
        self._service_time = 1 / streams.service_rates[streams.allowed & arrives[:, None]].min()
        self._shortest_day = _LEAST_WARM_UP * self._service_time * self._rates.sum() / _PARTS[0]
        if self._shortest_day > _LONGEST_FIRST_DAY:
            raise TooLargeError(
                f"{system.arrival_rate * self._service_time:,.0f} customers arrive during the "
                "longest mean service time, which is too many to staff by simulation.",
                "Check that the times and the rates use one unit of time, or split the centre.",
                key="arrival_rate",
            )
        self._varies = len(problem.rates) > 1
        self._peak = problem.peak_to_keep_up_with
        self._kept: dict[tuple[int, int], list[Customers]] = {}

    def _size(self, level: int) -> _Size:
        customers, groups = _FIRST_RUN * 4**level, 8 if level == 0 else 16 if level <= 2 else 32
        slices = min(2 << max(level, 1), _MOST_SLICES) if self._varies else 1
        day = min(customers / groups / slices, _USUAL_LONGEST_DAY)
        day = max(day, self._shortest_day * 2 ** (level / 2))
        return _Size(max(groups, int(customers / slices / day)), slices, day)

    def customers(self, level: int) -> float:
        return math.prod(self._size(level))

    def effort(self, level: int) -> float:
        """What a run takes, with its draws."""
        steps = work.DAY_CALL + self.customers(level) * (work.DAY_PLAY + work.DAY_DRAW)
        return steps / work.STEPS_PER_EFFORT

    def warm_up(self, level: int) -> float:
        return float(self._lengths(level)[0])

    def _lengths(self, level: int) -> Floats:
        return _PARTS * self._size(level).day / self._rates.sum()

    def _batches(self, level: int, draw: int) -> Iterable[Customers]:
        if (level, draw) in self._kept:
            return self._kept[level, draw]
        groups, slices, _ = self._size(level)
        lengths, seed, volumes = (
            self._lengths(level),
            (self._seed, draw, level),
            np.ones((groups, 1)),
        )
        if self._varies:
            chances = np.arange(slices) + np.random.default_rng(seed).random((groups, slices))
            volumes = volume_quantiles(self._problem.volumes, chances / slices)
        if self._peak:
            volumes = np.column_stack([volumes, np.full(groups, self._peak)])
        shares, exponential = np.tile(self._rates, (len(lengths), 1)), shape_of_times("", None)
        source = draws.Source(
            lengths,
            lengths * self._rates.sum(),
            shares,
            volumes.size,
            service=exponential,
            patience=exponential,
            volumes=volumes.ravel(),
            seed=seed,
            probes=1 - self._real,
        )
        budget.spend(work.DAY_DRAW * self.customers(level))
        batches = source.batches(self._schedule.ranks[0].size * len(lengths))
        if self.customers(level) > _MOST_KEPT_CUSTOMERS:
            return batches
        return self._kept.setdefault((level, draw), list(batches))

    def run(self, plan: Plan, level: int, draw: int = 0) -> Run:
        """Runs with different numbers for `draw` are independent."""
        (groups, slices, _), lengths = self._size(level), self._lengths(level)
        servers = np.repeat(plan, self._problem.copies) * self._is_open
        schedule = self._schedule._replace(
            ends=np.append(np.cumsum(lengths), np.inf),
            servers=np.tile(servers, (len(lengths) + 1, 1)),
        )
        parts = list(running.play_days(schedule, self._batches(level, draw)))
        budget.spend(work.DAY_CALL + work.DAY_PLAY * self.customers(level))
        names = ("served", "abandoned", "prompt", "delayed", "waiting", "busy")
        days = {name: np.concatenate([part[name] for part in parts]) for name in names}
        days = {
            name: values[:, _MEASURED, :, :-1].reshape(groups, -1, len(self._rates), len(servers))
            for name, values in with_queue_shared_out(days, schedule).items()
        }
        days["present"] = days["waiting"] + days["busy"]
        tallies = {name: values[:, :slices].sum(axis=1) for name, values in days.items()}
        busiest = {name: values[:, -1].sum(axis=(0, 2)) for name, values in days.items()}
        unsettled = _MEMORIES * self._memory(busiest) / lengths[0]
        return Run(plan, tallies, self._real, servers, slices * lengths[_MEASURED], unsettled)

    def _memory(self, by_class: Mapping[str, Floats]) -> float:
        """About how long the queues take to forget: a wait for each one waiting, or the patience.

        For a queue that grows without limit, this outgrows any warm-up.
        """
        waits = ratio(*measures.ratio_terms("mean_wait", by_class))
        memories = waits * (1 + waits * self._rates * self._real)
        return float((memories / np.maximum(memories * self._patience, 1)).max())

    def readings(
        self, run: Run, asked: Iterable[tuple[str, int | None, int | None]], confidence: float
    ) -> list[Reading]:
        """Of each measure, for its class or station if it has one."""
        asked = list(asked)
        if not asked:
            return []
        above, below = np.array([run.terms(*own) for own in asked]).transpose(1, 2, 0)
        # One customer adds about a service time to these, and 1 to the others.
        is_wait, is_duty = (
            np.array([m == own[0] for own in asked]) for m in ("mean_wait", "utilisation")
        )
        units = np.where(is_duty, self._service_time, 1.0)
        found = np.array(ratios.fraction(above, below, confidence, units))
        if is_wait.any():
            unseen = self._service_time * ratios.unseen_episode(above, below)
            found = np.where(is_wait, ratios.positive(above, below, unseen, confidence), found)
        return [
            Reading.exact(value) if self._never_happens(*own[:2]) else Reading(value, low, high)
            for own, (value, low, high) in zip(asked, found.T.tolist(), strict=True)
        ]

    def _never_happens(self, measure: str, customer: int | None) -> bool:
        may_abandon = self._patience * self._rates > 0
        if measure in ("abandon_fraction", "lost_fraction"):
            return not (may_abandon.any() if customer is None else may_abandon[customer])
        return measure == "discard_fraction"


def subject(target: Target) -> tuple[str, int | None, int | None]:
    """What `Runs.readings` is asked, for this target."""
    return target.measure, target.customer, target.station
