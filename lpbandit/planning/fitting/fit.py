"""`fit`: from a call log to arrival rates by period, service times and patience."""

from __future__ import annotations

import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io import bundled, models, tables, writing
from lpbandit.io.writing import PathLike
from lpbandit.model.quantities import in_units
from lpbandit.model.system import System
from lpbandit.planning.fitting import classes, estimates, findings, pace, shapes
from lpbandit.planning.fitting.models import fitted_system, on_unlike_teams
from lpbandit.planning.fitting.observed import observed
from lpbandit.planning.hours import MOST_PERIODS_PRINTED
from lpbandit.planning.logs import files
from lpbandit.planning.logs.calls import Calls, read_calls
from lpbandit.planning.logs.durations import Durations
from lpbandit.planning.logs.layout import Layout
from lpbandit.planning.logs.rows import rows_where
from lpbandit.planning.logs.times import Calendar
from lpbandit.planning.logs.window import Window, clock_text
from lpbandit.results import wording
from lpbandit.results.notebook import either
from lpbandit.results.provenance import as_comments, recorded
from lpbandit.results.result import ESTIMATE, EXACT, Result, Summary, figure, intervals_of, table
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY

_MODEL_COMMENT = """\
Fitted to a call log. Time is in seconds, and arrival_rate is the busiest period's.
A log does not show servers, rewards or costs. Unless they came from your teams, set them here."""


class Fit(Result, title="Fitted to the log"):
    """What a log shows, in seconds. What it cannot show is `None`, or NaN in a table.

    `dropped` counts the rows left out, by reason. `unlike_teams` names the quickest team and the
    slowest, if the log has no classes and their times suggest that they do different work.
    """

    _most_rows: ClassVar[int] = MOST_PERIODS_PRINTED

    calls: int = figure("in the rows kept", EXACT)
    days: int = figure("dates with any call", EXACT)
    abandoned: int | None = figure("calls that ended in the queue", EXACT)
    mean_service_time: float | None = figure("seconds, over the calls that have one", ESTIMATE)
    mean_patience: float | None = figure("seconds: all waiting over the abandonments", ESTIMATE)
    service_cv: float | None = figure("standard deviation over mean; 1 if exponential", ESTIMATE)
    dispersion: float | None = figure("of arrivals within a day; 1 if Poisson", ESTIMATE)
    volume_cv: float | None = figure("standard deviation over mean of the calls a day", ESTIMATE)
    confidence: float = figure("of each interval")
    intervals: pd.DataFrame = table("Intervals")
    stations: pd.DataFrame | None = table("Service by station")
    classes: pd.DataFrame | None = table("Classes", default=None)
    skills: pd.DataFrame | None = table("Served calls, by class and station", default=None)
    periods: pd.DataFrame
    dropped: dict[str, int] = field(default_factory=dict)
    daily_volumes: dict[str, int] = field(default_factory=dict)
    volume_factors: tuple[float, ...] = ()
    findings: tuple[str, ...] = ()
    unlike_teams: tuple[str, str] | None = None
    _calls: Any = None
    _edges: Any = None
    _counts: Any = None
    _service_times: Any = None
    _patience_curve: Any = None
    _names_classes: bool = False

    @property
    def one_stream(self) -> Fit:
        """The fit that the log would give without its column of classes.

        Its `service_times` and `patience_times` hold the variation that comes from the mix of
        calls, which a model without classes needs.
        """
        return self if self.classes is None else self._refitted

    @functools.cached_property
    def _refitted(self) -> Fit:
        other = _estimate(replace(self._calls, customer=None), self._edges, self.confidence)
        vars(other)["_origin"] = self._origin
        return other

    @property
    def service_times(self) -> Floats | None:
        """The log's service times, each rescaled from the mean of its class, team and period to
        that of all calls. Unlike means would otherwise pass for a more variable shape.
        """
        return None if self._service_times is None else self._service_times.copy()

    @property
    def patience_times(self) -> Floats | None:
        """A sample with the shape of the patience, or `None` if too few abandoned to show one.

        It allows for those who were served first. The waits of those who abandoned would not.
        Its mean is `mean_patience`, unless the waits in the log already show a longer one.
        """
        return self._patience_curve.sample(self.mean_patience)

    def observed(self, service_level_time: Any = None) -> pd.DataFrame:
        """The `calls`, `abandon_fraction`, `mean_wait` and `service_level` that the log records.

        The rows are `("all", "all")`, `("period", start)` and `("class", name)`. A value that the
        log cannot show is `None`.
        """
        if service_level_time is not None:
            time = in_units(service_level_time, "second", "service_level_time")
            service_level_time = checks.number("service_level_time", time)
        return self._observed_in(self._edges, service_level_time)

    def _observed_in(self, edges: np.ndarray, service_level_time: float | None) -> pd.DataFrame:
        """`observed`, for the calls of the periods that meet at these seconds after midnight."""
        return observed(self._calls, edges, service_level_time)

    def _periods_in(self, edges: np.ndarray) -> pd.DataFrame:
        """`periods`, cut at these times instead."""
        interval, (opens, *_, closes) = self._calls.interval, self._edges
        if interval and ((edges - opens) % interval).any():
            raise ModelError(
                f"the periods cut through the report's intervals of {interval // 60} minutes.",
                "Start and end each where an interval does.",
                key="start",
            )
        if edges[-1] > DAY >= closes:
            span = f"{clock_text(edges[0])}-{clock_text(edges[-1])}"
            reason = "the periods run past midnight, but the log was cut into days there."
            raise ModelError(reason, f"Set the option hours to {span!r}.", key="start")
        # The calls before and after them still count towards the usual times.
        wider = np.unique([min(opens, edges[0]), *edges, max(closes, edges[-1])])
        periods = _estimate(self._calls, wider, self.confidence).periods
        return periods[np.isin(wider[:-1], edges[:-1])]

    def to_system(self, teams: Any = None, *, by_class: bool | None = None) -> System:
        """The system in the busiest period.

        `teams` is a model file, a table of stations or a list of their keys. The log supplies any
        service times and patience that it leaves out, and a missing reward is 1.
        Without `teams`, each station in the log gets just enough servers for its share of the work.

        `by_class` says whether the model has the log's classes. By default it has them if `columns`
        named their column, or if `teams` has classes, skills or a target for a class.
        """
        return fitted_system(self, teams, by_class)

    def write_model(
        self, path: PathLike, teams: Any = None, *, by_class: bool | None = None
    ) -> None:
        """Write `to_system(teams)` as a TOML or JSON model file."""
        comment = "\n".join([_MODEL_COMMENT, *as_comments(self.provenance)])
        models.write(self.to_system(teams, by_class=by_class), path, comment)

    def write_periods(self, path: PathLike) -> None:
        """Write `periods` as CSV, for `staff` and `simulate_days`."""
        writing.write_csv(self.periods, path)

    def _summary(self) -> Summary:
        seconds = wording.Units("second")
        peak = self.periods.loc[self.periods["arrival_rate"].idxmax()]
        calls = f"{wording.counted(self.calls, 'call')} on {wording.counted(self.days, 'day')}"
        if self.abandoned is not None:
            calls += f", of which {wording.share(self.abandoned / self.calls)} abandoned"
        calls += (
            f". The busiest period starts at {peak['start']}, with "
            f"{wording.number(3600 * peak['arrival_rate'], 3)} calls per hour."
        )
        times = "The log does not show how long service takes."
        if self.mean_service_time is not None:
            times = f"Service takes {seconds.duration(self.mean_service_time)} on average."
        if self.mean_patience is None:
            times += " Callers' patience is unknown."
        elif np.isfinite(self.mean_patience):
            times += f" Callers' patience averages {seconds.duration(self.mean_patience)}."
        sure = (
            f"These are estimates, with {wording.share(self.confidence)} intervals below. The "
            "notes at the end say where the log departs from the model."
        )
        action = either(
            printed="`lpbandit plan` staffs this day, and `lpbandit fit --model` writes a model "
            "file.",
            shown="Calling to_system(teams) gives a model, and lb.staff plans its periods.",
        )
        return [("Calls", calls), ("Times", times), ("How sure", sure), ("What next", action)]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Without the columns that would make them too wide to read."""
        shown = [(title, frame) for title, frame in super()._tables() if len(frame)]
        shown = [
            (t, f.filter(regex="(?<!_low)(?<!_high)$") if t == "Classes" else f) for t, f in shown
        ]
        periods = self.periods.filter(
            regex="^(start|length|arrival_rate.*|calls|mean_service_time)$"
        )
        return [*shown, ("Arrivals a second, by period", periods)]

    def _notes(self) -> Sequence[str]:
        reasons = "; ".join(f"{reason}, {count:,}" for reason, count in self.dropped.items())
        return (f"Rows dropped: {reasons or 'none'}.", *self.findings)


@recorded
def fit(
    log: PathLike | pd.DataFrame,
    period: Any = "30min",
    *,
    weekdays: Any = None,
    hours: Any = None,
    skip_dates: Any = None,
    columns: Mapping[str, Any] | None = None,
    outcomes: Mapping[Any, str] | None = None,
    drop_unqueued: bool = False,
    date_format: str | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    header: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    confidence: float = 0.95,
) -> Fit:
    """Estimate the arrival rate by period, the service time and the patience from a call log.

    `log` is a CSV, TSV or xlsx file, perhaps gzipped, or a DataFrame; "example_calls" is a
    simulated one. It has a row for each customer, with `arrival` and any of `wait`, `service`,
    `outcome` (served or abandoned), `station` and `class`. The timestamps `answered` and `ended`
    can stand in for these. With a column `calls`, it is a report with a row for each interval. The
    result is in seconds, and a mean that the log cannot show is `None`.

    `weekdays` ("Mon-Fri"), `hours` ("08:00-18:00") and `skip_dates` choose what to fit.

    For another layout, `columns` names the log's own headings, as in {"wait": "q_time",
    "arrival": ("date", "time")}, and `outcomes` maps its words to "served", "abandoned" or
    "drop". `drop_unqueued` leaves out those who abandoned with no wait. `date_format`, such as
    "%d/%m/%Y", settles ambiguous dates. `timezone` is the clock to plan by, and `unit` that of
    plain durations, if not "seconds". `sheet` and `decimal` are as in `read`. `header` lists the
    columns of a file that does not name them, and `where`, as in {"leg": "Queue"}, keeps some rows.
    """
    tables.check_options(sheet, decimal)
    confidence = checks.confidence(confidence)
    window, layout = Window(period, weekdays, hours, skip_dates), Layout(columns, header, where)
    is_path = isinstance(log, str | os.PathLike)
    if not is_path and not isinstance(log, pd.DataFrame):
        raise ModelError(
            f"log = {checks.shown(log)} is not a path or a DataFrame.",
            "Give one with a row for each customer.",
            key="log",
        )
    with budget.job("fit"), checks.located(str(log) if is_path else "log"):
        if is_path:
            raw = files.from_file(bundled.or_planning_example(log), layout, sheet)
        else:
            raw = files.from_frame(log, layout)
        if raw.cells.empty:
            raise ModelError("there are no rows below the column names.", "Check the export.")
        rows = len(raw.cells)
        raw = rows_where(raw, layout.where) if layout.where else raw
        numbers = [raw.cells[key] for key in ("wait", "service", "calls") if key in raw.cells]
        durations = Durations(numbers, unit, decimal, raw.points_may_group)
        calendar = Calendar(raw, date_format, timezone)
        calls = read_calls(raw, calendar, durations, window, outcomes, drop_unqueued)
        if left_out := rows - len(raw.cells):
            calls.dropped["not chosen by where"] = left_out
        fitted = _estimate(calls, window.edges(calls.clock), confidence, "class" in (columns or {}))
    for fault in calls.faults:
        warnings.warn(fault, stacklevel=3)
    return fitted


def _estimate(
    calls: Calls, edges: np.ndarray, confidence: float, names_classes: bool = False
) -> Fit:
    counts, exposures = estimates.counts_and_exposures(calls, edges)
    periods = estimates.period_table(counts, exposures, edges, confidence)
    service = estimates.service_time(calls, confidence)
    patience = estimates.patience(calls, confidence)
    means = {"mean_service_time": service, "mean_patience": patience}
    mean_service, mean_patience = (x[0] if x else None for x in means.values())
    stations = estimates.service_table(calls, {"station": calls.station}, calls.timed, confidence)
    service_times = by_class = dispersion = service_cv = None
    if service is not None:
        by_period, times = pace.service_by_period(calls, edges, service, confidence)
        periods = periods.join(by_period)
        service_times = np.sort(times) if calls.shows_shape("service") else None
    if calls.customer is not None:
        rates = classes.class_rates(calls, edges, periods["arrival_rate"].to_numpy())
        by_class = classes.class_table(calls, rates, exposures.sum(axis=0), confidence)
        periods = periods.join(rates)

    volumes, abandoned = counts.sum(axis=1), int(calls.abandoned.sum())
    curve = shapes.PatienceCurve.of(
        _pooled_waits(calls, by_class, mean_patience), calls.abandoned > 0
    )
    volume_cv, on_volume = shapes.volume_spread(volumes)
    on_arrivals = on_service = on_patience = ""
    if not calls.interval:
        dispersion, on_arrivals = shapes.arrival_dispersion(calls, edges)
    if service_times is not None:
        service_cv, on_service = shapes.service_shape(service_times)
    if mean_patience is not None and (calls.shows_shape("wait") or not abandoned):
        on_patience = curve.verdict(mean_patience, abandoned)
    unlike = classes.unlike_teams(stations) if by_class is None else None
    dates = [str(date) for date in calls.dates.astype(int).astype("datetime64[D]")]
    return Fit(
        calls=int(volumes.sum()),
        days=len(dates),
        abandoned=abandoned if calls.has_outcomes else None,
        mean_service_time=mean_service,
        mean_patience=mean_patience,
        service_cv=service_cv,
        dispersion=dispersion,
        volume_cv=volume_cv,
        confidence=confidence,
        intervals=intervals_of({name: x for name, x in means.items() if x}),
        stations=stations,
        classes=by_class,
        skills=classes.skill_table(calls, confidence),
        periods=periods,
        dropped=calls.dropped,
        daily_volumes=dict(zip(dates, volumes.tolist(), strict=True)),
        volume_factors=tuple(estimates.volume_factors(counts, exposures).tolist()),
        findings=(
            *filter(None, (on_arrivals, on_volume, on_service, on_patience)),
            *findings.on_unknown_means(calls, mean_service, mean_patience),
            *calls.notes,
            *findings.on_few_calls(stations),
            *([on_unlike_teams(stations, unlike)] if unlike else []),
            *findings.cautions(calls, counts, edges, dates),
        ),
        unlike_teams=unlike,
        _calls=calls,
        _edges=edges,
        _counts=counts,
        _service_times=service_times,
        _patience_curve=curve,
        _names_classes=names_classes,
    )


def _pooled_waits(calls: Calls, by_class: pd.DataFrame | None, patience: float | None) -> Floats:
    """Each wait on the scale of the patience of all calls, or NaN where it shows no shape."""
    if patience is None or not calls.shows_shape("wait"):
        return np.full(len(calls.wait), np.nan)
    if by_class is None or calls.customer is None or np.isinf(patience):
        return calls.wait
    own = classes.patience_by_class(by_class, patience)
    # A call of no class has the code -1, and so gets the patience of all.
    return calls.wait * (patience / np.append(own, patience))[calls.customer.codes]
