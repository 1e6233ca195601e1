"""A plan tried on days like a log's: what `plan` and `check` share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lpbandit.model.measures import SERVICE
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import MISSED, Reading, verdict
from lpbandit.planning import hours
from lpbandit.planning.days.simulation import SimulatedDays, simulate_days
from lpbandit.planning.fitting.classes import patience_by_class
from lpbandit.planning.fitting.fit import Fit
from lpbandit.planning.fitting.models import fitted_system
from lpbandit.planning.fitting.plausibility import warn_of_unlikely_times
from lpbandit.results import wording
from lpbandit.results.result import (
    ESTIMATE,
    EXACT,
    Figure,
    Result,
    Summary,
    figure,
    table,
    with_ends,
)
from lpbandit.summaries import outcomes
from lpbandit.support import checks

SERVERS_TAKE_CALLS = (
    "Servers are the people who are taking calls, or free to. Anyone on a break or at other work "
    "does not count, so a roster of the same size will serve worse."
)


class Rehearsal(Result):
    """The cost and hours of a day's plan, and its service on simulated days."""

    _most_rows: ClassVar[int] = hours.MOST_PERIODS_PRINTED

    policy: str = figure("how calls reach the teams")
    cost: float = figure("of the day: paid time, and any fees for calls")
    agent_hours: float = figure(hours.AGENT_HOURS, EXACT)
    paid_hours: float = figure(hours.PAID_HOURS, EXACT)
    occupancy: float | None = figure("agent-hours spent on calls and their wrap-up", default=None)
    service_level: float | None = figure("arrivals who start service in time", default=None)
    abandon_fraction: float = figure("arrivals who abandon")
    discard_fraction: float = figure("arrivals turned away")
    mean_wait: float = figure("seconds until service or abandonment")
    share_meeting_targets: float | None = figure("days that meet every target", default=None)
    days: int = figure("simulated with the log's service times, patience and volumes")
    seed: int = figure("gives the same run again")
    intervals: pd.DataFrame = table("95% confidence intervals")
    classes: pd.DataFrame | None = None
    periods: pd.DataFrame
    fit: Fit
    warnings: tuple[str, ...]
    _system: System

    def _account(self) -> Summary:
        """The lines of the summary that follow the cost."""
        system, worked = self._system, hours.hours_in_words(self.agent_hours, self.paid_hours)
        if self.occupancy is not None:
            worked += f" Occupancy is {wording.share(self.occupancy)} of the agent-hours."
        overall = {name: getattr(self, name) for name in SERVICE}
        served = outcomes.service(system.units, overall, system.targets.service_level_time, True)
        return [
            ("Hours", worked),
            ("Service", served),
            ("Targets", outcomes.days_meeting_targets(self.share_meeting_targets)),
            *(("Warning", warning) for warning in self.warnings),
            ("Servers", SERVERS_TAKE_CALLS),
        ]

    def _notes(self) -> Sequence[str]:
        fit, seconds = self.fit, wording.Units("second")
        calls, days = wording.counted(fit.calls, "call"), wording.counted(fit.days, "day")
        service, patience = "no service time", "no patience"
        if fit.mean_service_time is not None:
            service = f"a mean service time of {seconds.duration(fit.mean_service_time)}"
        if fit.mean_patience == math.inf:
            patience = "no abandonment"
        elif fit.mean_patience is not None:
            patience = f"a mean patience of {seconds.duration(fit.mean_patience)}"
        fitted = f"Fitted to {calls} on {days}: {service}, and {patience}."
        return (fitted, *(note for note in fit._notes() if note not in self.warnings))


def fit_and_system(
    fitted: Fit,
    teams: Any,
    targets: Mapping[str, Any] | None,
    policy: str,
    for_profit: bool = False,
) -> tuple[Fit, System]:
    """The fit and the model to plan with. `targets` are added to the teams' own.

    Only the shared queue can take a log's classes. For routing, they go unless asked for.
    """
    if fitted.classes is not None and policy != "shared_queue" and not fitted._names_classes:
        checks.warn(
            f"The policy {policy} cannot tell the log's classes apart, so any team may take any "
            "call. To plan by class, use the policy shared_queue."
        )
        fitted = fitted.one_stream
    system = fitted_system(fitted, teams, fitted.classes is not None, for_profit)
    if targets:
        system = system.with_targets(system.targets.to_dict() | dict(targets))
        warn_of_unlikely_times(fitted, system)
    return fitted, system


def whole_rounds(fitted: Fit, days: int) -> int:
    """At least these days, in whole rounds of the log's, so that each counts equally."""
    return math.ceil(checks.whole("days", days) / fitted.days) * fitted.days


def rehearse(
    fitted: Fit, system: System, policy: Any, periods: pd.DataFrame, days: int, seed: int
) -> SimulatedDays:
    times = fitted.service_times, fitted.patience_times
    system = _with_sampled_patience(system, fitted)
    return simulate_days(system, policy, periods, days, *times, seed, volumes=fitted.volume_factors)


def _with_sampled_patience(system: System, fitted: Fit) -> System:
    """The simulator scales a sample to each mean patience, which must not distort the log's."""
    if (sample := fitted.patience_times) is None or (mean := fitted.mean_patience) is None:
        return system
    from_log = {s.name: mean for s in system.declared if s.abandonment_rate == 1 / mean}
    if fitted.classes is not None:
        own = patience_by_class(fitted.classes, mean)
        from_log |= {c.name: own[c.name] for c in system.classes if c.mean_patience == own[c.name]}
    from_log = {
        n: x for n, x in from_log.items() if not system.classes_override("mean_patience", n)
    }
    stretch = sample.mean() / mean
    return system.with_changes({f"{n}.mean_patience": x * stretch for n, x in from_log.items()})


def figures_of(system: System, plan: pd.DataFrame, simulated: SimulatedDays) -> dict[str, Any]:
    """The fields of a `Rehearsal` that follow from a plan with its `NAME.paid`, and its days."""
    names = [n for n in (*SERVICE, "share_meeting_targets") if getattr(simulated, n) is not None]
    figures: dict[str, Any] = {name: simulated._figure(name) for name in names}
    intervals = simulated.intervals.filter(SERVICE, axis=0).rename_axis("measure")
    seconds = [
        plan[f"{entry.name}.servers"] @ plan["length"] * hours.is_on_payroll(entry)
        for entry in system.declared
        for _ in range(entry.count)
    ]
    if any(seconds):
        busy = simulated.stations.join(simulated.station_intervals)
        value, *ends = np.average(busy[with_ends("utilisation")], axis=0, weights=seconds)
        figures["occupancy"], intervals.loc["occupancy"] = Figure(value, ESTIMATE), ends
    if simulated.targets is not None:
        share = simulated.targets.loc["all", with_ends("share_of_days")[1:]]
        intervals.loc["share_meeting_targets"] = share.to_numpy()
    if simulated.classes is not None:
        figures["classes"] = simulated.classes.join(simulated.class_intervals).filter(
            with_ends(*SERVICE)
        )
    figures |= hours.total_hours(hours.totals_by_day(plan, system))
    return figures | {"intervals": intervals, "days": simulated.days, "seed": simulated.seed}


def service_by_period(system: System, simulated: SimulatedDays) -> pd.DataFrame:
    """The columns `simulated_…`, for all calls and for each class."""
    played = simulated.periods.reset_index(drop=True)
    by_class = [f"{name}.{measure}" for name in system.class_names for measure in SERVICE[:2]]
    names = [*with_ends(*SERVICE, "utilisation"), "share_meeting_targets", *with_ends(*by_class)]
    service = played.filter(names)
    # A period without calls has no service to report, which is not a service level of 0.
    service.loc[played["arrivals"] == 0, ~service.columns.str.startswith("utilisation")] = np.nan
    return service.add_prefix("simulated_")


def blank_absent_classes(periods: pd.DataFrame, system: System) -> pd.DataFrame:
    """Nor has a class any service in a period in which it never calls."""
    for name in (name for name in system.class_names if f"{name}.arrival_rate" in periods):
        own = [f"simulated_{name}.{column}" for column in with_ends(*SERVICE)]
        periods.loc[periods[f"{name}.arrival_rate"] == 0, periods.columns.isin(own)] = np.nan
    return periods


def missed_targets(system: System, simulated: SimulatedDays) -> Iterator[str]:
    for target in system.targets.limits:
        if target.station is not None:
            value = simulated.stations[target.measure].iloc[target.station]
        elif target.customer is not None and simulated.classes is not None:
            value = simulated.classes[target.measure].iloc[target.customer]
        else:
            value = getattr(simulated, target.measure)
        # The warning is about these days themselves, so their interval has no part in it.
        if verdict(target, Reading.exact(value)) == MISSED:
            # Rounded away from the limit, so that the miss shows.
            shown = wording.number(value, side=wording.UP if target.is_maximum else wording.DOWN)
            yield (
                f"The simulated days miss a target: {_measured(target)} is {shown}, against a "
                f"limit of {target.limit:g}."
            )


def missed_by_period(system: System, periods: pd.DataFrame) -> Iterator[str]:
    """The periods in which the whole simulated interval misses a target, and the worst of them."""
    for target in system.targets.limits:
        columns = with_ends(f"simulated_{_measured(target)}")
        if columns[0] not in periods:
            continue
        rows = periods.set_index("start")[columns].dropna().itertuples()
        missed = {start: x for start, *x in rows if verdict(target, Reading(*x)) == MISSED}
        if missed:
            worst = (max if target.is_maximum else min)(missed, key=missed.__getitem__)
            side = wording.UP if target.is_maximum else wording.DOWN
            value, low, high = (wording.number(x, 3, side) for x in missed[worst])
            at_worst = f" at {worst}," * (len(missed) > 1)
            yield (
                f"A target is clearly missed at {wording.listed(missed)}:{at_worst} the "
                f"simulated {_measured(target)} is {value} ({low} to {high}), against a limit of "
                f"{target.limit:g}."
            )


def _measured(target: Target) -> str:
    return target.name.rpartition(".")[0] + "." * ("." in target.name) + target.measure
