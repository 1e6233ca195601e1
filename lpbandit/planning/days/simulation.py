"""`simulate_days` and its result."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.engines.days.ratios import Estimate, share_of_days
from lpbandit.engines.simulation.options import RunOptions
from lpbandit.errors import DiscardsError, TooLargeError
from lpbandit.model.measures import ratio_terms
from lpbandit.model.scope import tells_classes_apart
from lpbandit.model.system import System, with_service_level_time
from lpbandit.planning.days.policies import policies_by_period, require_individual_customers
from lpbandit.planning.days.totals import Totals
from lpbandit.planning.periods import Period, read_periods
from lpbandit.planning.starts import days_of
from lpbandit.planning.variation import checked_volumes, shape_of_times
from lpbandit.policies import Policy
from lpbandit.results import sentences, wording
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, Figure, Summary, figure, table
from lpbandit.solver.evaluation import Performance
from lpbandit.solver.simulation import CLASS_ESTIMATES, estimated_figures, with_intervals
from lpbandit.summaries import outcomes
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats, ratio

MOST_DAYS = 10_000_000
_SHOWN_BY_PERIOD = (
    *("start", "arrivals", "total_servers", "service_level", "abandon_fraction"),
    *("discard_fraction", "mean_wait", "utilisation", "share_meeting_targets"),
)
# A day's customers are held at once. So are its tallies by period and station, and every day's
# sums by period and by station.
_BYTES_A_CUSTOMER, _BYTES_A_TALLIED_CELL, _BYTES_A_SUM = 155, 320, 360


class SimulatedDays(Performance, title="Simulated days"):
    """Estimates over all the days' customers together. Fractions are of all arrivals.

    `periods` and `targets` have each estimate's interval in columns ending in `_low` and `_high`,
    as `station_intervals` has for `stations`, and `class_intervals` for `classes`. Unless the
    classes are alike, `periods` also has each one's measures, as in `gold.service_level`.
    `by_day` has what happened on each day.
    """

    interval: tuple[float, float] = figure("confidence interval of the reward rate")
    share_meeting_targets: float | None = figure("days that meet every target", default=None)
    service_level_time: float | None = figure("the time that counts as in time")
    confidence: float = figure("how often each interval holds the true value")
    days: int = figure("days simulated")
    arrivals: int = figure("customers on all of them")
    seed: int = figure("gives the same run again")
    stranded: int
    misrouted: int
    intervals: pd.DataFrame = table("Confidence intervals")
    targets: pd.DataFrame | None = table("Days that meet each target (estimates)")
    stations: pd.DataFrame = table("Stations (estimates; see station_intervals)")
    station_intervals: pd.DataFrame
    classes: pd.DataFrame | None = table(CLASS_ESTIMATES, default=None)
    class_intervals: pd.DataFrame | None = None
    periods: pd.DataFrame
    by_day: pd.DataFrame
    # By measure, each period's target; NaN where it has none.
    _limits: Mapping[str, Floats]
    # The days that the table of periods covers.
    _span: int = 1

    def _summary(self) -> Summary:
        return [
            *self._performance(self._given_policy, self.interval),
            ("Targets", outcomes.days_meeting_targets(self.share_meeting_targets, self._span)),
            ("How sure", sentences.simulated(self.days, "day", self.confidence)),
        ]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        shown = self.periods[[name for name in _SHOWN_BY_PERIOD if name in self.periods]]
        return [*super()._tables(), ("Periods (estimates; see periods for intervals)", shown)]

    def _notes(self) -> Sequence[str]:
        notes = []
        if self._span > 1:
            notes.append(
                f"The periods cover {self._span:,} days. So each simulated day, here and in "
                "by_day, is one run through them all. The periods show where service falls short."
            )
        if self.misrouted:
            notes.append(
                f"The policy sent {wording.counted(self.misrouted, 'customer')} to a closed "
                "station, which counts as discarding. Give a policy's name, or one for each "
                "period, to follow the servers."
            )
        if self.stranded:
            notes.append(
                f"{wording.counted(self.stranded, 'customer')} of unlimited patience had no server "
                "for the rest of the day, which counts as abandoning when the last period ends."
            )
        return notes


@recorded
def simulate_days(
    system: System,
    policy: Any,
    periods: Any,
    days: int = 200,
    service: Any = None,
    patience: Any = None,
    seed: int | None = 1,
    *,
    volume_cv: float = 0.0,
    volumes: Any = None,
    confidence: float = 0.95,
    service_level_time: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> SimulatedDays:
    """Follow individual customers through `days` days, and estimate the measures of `simulate`.

    A day starts empty, goes through the `periods`, and runs on until all have left. `policy` is
    a policy, a name such as "index" or "optimal" (made afresh for each period), a list with
    one for each period, or "shared_queue". `service` and `patience` are frozen SciPy distributions
    or samples, scaled to each station's or class's mean; `None` is exponential.

    A day's arrival rates are all multiplied by one factor of mean 1: gamma distributed with the
    coefficient of variation `volume_cv`, or each of `volumes` in turn, divided by their mean.
    Raises `DiscardsError` if a customer whose `discard_penalty` is infinite is turned away.
    """
    # Not `taken_by`, which refuses an overload: a day may have one, since it ends.
    system = with_service_level_time(system, service_level_time)
    days = checks.whole("days", days, most=MOST_DAYS)
    run = RunOptions.checked(None, seed, confidence)
    volumes = checked_volumes(volume_cv, volumes)

    # Imported late, so that planning that simulates nothing does not wait for numba.
    from lpbandit.engines.days import draws, running

    with budget.job("simulate_days", time_limit, progress), _explaining_lack_of_memory():
        shapes = shape_of_times("service", service), shape_of_times("patience", patience)
        rows = read_periods(system, periods)
        require_individual_customers(system, rows)
        lengths = np.array([row.length for row in rows])
        systems = [row.system for row in rows]
        expected = lengths * [own.arrival_rate for own in systems]
        shares = np.array([own.streams.shares for own in systems])
        source = draws.Source(lengths, expected, shares, days, *shapes, volumes, run.seed)
        by_class = any(map(tells_classes_apart, systems))
        _require_room(rows, days, float(source.volumes.max()), by_class)
        policies = policies_by_period(policy, rows)
        schedule = running.schedule_of(systems, lengths)
        customers = source.batches(schedule.rules.size * (len(system.stations) + 1))
        batches = running.play_days(schedule, customers, systems, policies)
        totals = Totals(rows, schedule, policies is None, batches, by_class)
        _require_nobody_discarded(totals, policies or ())
        return _result(system, totals, source.volumes, run.confidence, run.seed)


def _require_nobody_discarded(totals: Totals, policies: Sequence[Policy]) -> None:
    for number, row in np.argwhere(totals.forbidden).tolist():
        period, count = totals.periods[number], int(totals.forbidden[number, row])
        how_many, names = wording.counted(count, "customer"), period.system.class_names
        error = DiscardsError.of(policies[number].name, how_many, names, row)
        raise DiscardsError(f"{period.label}: {error.reason}", error.remedy, key=error.key)


def _require_room(
    periods: Sequence[Period], days: int, largest_volume: float, by_class: bool
) -> None:
    """Refuse days too large for memory, in the planner's terms. The busiest has this volume."""
    busiest = max(periods, key=_arrivals)
    expected = largest_volume * sum(map(_arrivals, periods))
    customers = math.ceil(min(expected, sys.float_info.max))
    budget.require_bytes(
        customers * _BYTES_A_CUSTOMER,
        f"{busiest.label} has a length of {busiest.length:,.10g} and an arrival rate of "
        f"{busiest.system.arrival_rate:,.10g}. A day of {budget.count_text(customers)} customers "
        "needs",
        "Check that the length and the rate are in the same unit of time, or shorten the day.",
        key="periods",
    )
    classes, stations = busiest.system.streams.allowed.shape
    budget.require_bytes(
        len(periods) * classes * (stations + 1) * _BYTES_A_TALLIED_CELL,
        f"A day of {len(periods):,} periods at {stations:,} stations needs",
        "Use fewer, longer periods.",
        key="periods",
    )
    sums = days * (len(periods) * (1 + classes * by_class) + classes + stations) * _BYTES_A_SUM
    budget.require_bytes(sums, f"The table of {days:,} days needs", "Simulate fewer days.", "days")


@contextmanager
def _explaining_lack_of_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise TooLargeError("Memory ran out.", "Simulate fewer days, or shorter ones.") from None


def _arrivals(period: Period) -> float:
    return period.length * period.system.arrival_rate


def _result(
    system: System, totals: Totals, volumes: Floats, confidence: float, seed: int
) -> SimulatedDays:
    estimates, by_day = totals.measures(confidence, "day"), _day_table(totals, volumes)
    if "past_table" in totals.by_day:
        estimates["past_table"] = totals.past_table(confidence)
    of_classes = totals.measures(confidence, "class") if system.classes else {}
    figures = estimated_figures(system, estimates, totals.station_measures(confidence), of_classes)
    targets = None
    if totals.excess:
        met = {name: excess.sum(axis=1) <= 0 for name, excess in totals.excess.items()}
        by_day["meets_targets"] = met["all"] = np.all(list(met.values()), axis=0)
        shares = share_of_days(np.column_stack(list(met.values())), confidence)
        targets = pd.DataFrame(
            with_intervals({"share_of_days": shares}), index=pd.Index(list(met), name="target")
        )
        figures["share_meeting_targets"] = Figure(shares.value[-1], ESTIMATE)
    times = {period.system.targets.service_level_time for period in totals.periods}
    periods = _period_table(totals, confidence)
    return SimulatedDays(
        **figures,
        service_level_time=times.pop() if len(times) == 1 else None,
        confidence=confidence,
        days=len(volumes),
        arrivals=int(totals.by_day["arrivals"].sum()),
        seed=seed,
        stranded=int(totals.by_day["stranded"].sum()),
        misrouted=int(totals.by_day["misrouted"].sum()),
        targets=targets,
        periods=periods,
        _span=days_of(periods, system.time_unit).nunique(),
        by_day=by_day,
        _limits={
            t.measure: limits
            for t, limits in totals.targets.values()
            if t.station is None and t.customer is None
        },
    )


def _period_table(totals: Totals, confidence: float) -> pd.DataFrame:
    periods, estimates = totals.periods, totals.measures(confidence, "period")
    if totals.excess:
        met = np.all([excess <= 0 for excess in totals.excess.values()], axis=0)
        estimates["share_meeting_targets"] = share_of_days(met, confidence)
    if totals.by_period_and_class:
        of_classes = totals.measures(confidence, "period and class")
        for row, customer in enumerate(periods[0].system.class_names):
            for name in totals.measure_names():
                estimates[f"{customer}.{name}"] = Estimate(*(x[:, row] for x in of_classes[name]))
    starts = [period.start for period in periods]
    columns = {
        **({"start": starts} if any(starts) else {}),
        "length": totals.lengths,
        "arrival_rate": [period.system.arrival_rate for period in periods],
        "total_servers": totals.total_servers,
        "arrivals": totals.by_period["arrivals"].mean(axis=0),
    }
    numbers = pd.RangeIndex(1, len(periods) + 1, name="period")
    return pd.DataFrame(columns | with_intervals(estimates), index=numbers)


def _day_table(totals: Totals, volumes: Floats) -> pd.DataFrame:
    sums = totals.by_day
    columns = {
        "volume": volumes,
        **{n: sums[n].astype(np.int64) for n in ("arrivals", "served", "abandoned", "discarded")},
        "reward_rate": sums["reward"] / totals.lengths.sum(),
        **{n: ratio(*ratio_terms(n, sums)) for n in (*totals.measure_names(), "utilisation")},
        "overtime": np.maximum(sums["overtime"], 0),
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(1, len(volumes) + 1, name="day"))
