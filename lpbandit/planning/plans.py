"""The whole job behind `lpbandit plan`: staff a fitted day, then try the plan on the log's days."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.model.measures import SYSTEM_MEASURES
from lpbandit.model.system import System
from lpbandit.model.verdicts import MISSED, Reading, verdict
from lpbandit.planning.days.simulation import SimulatedDays, simulate_days
from lpbandit.planning.fitting.fit import Fit
from lpbandit.planning.staffing import plan_summaries
from lpbandit.planning.staffing.result import Staffing
from lpbandit.planning.staffing.staff import staff
from lpbandit.results import wording
from lpbandit.results.provenance import recorded
from lpbandit.results.result import Result, Summary, figure, table
from lpbandit.summaries import outcomes
from lpbandit.support import checks

_SIMULATED = ("service_level", "abandon_fraction", "discard_fraction", "mean_wait", "utilisation")
_SHOWN = ("service_level", "abandon_fraction")


class DayPlan(Result, title="Plan"):
    """`periods` has the servers, what each period's steady state promises (`planned_`), and what
    the simulated days gave (`simulated_`). It can be read again as a table of periods.
    """

    policy: str = figure("how calls reach the teams")
    cost: float = figure("of the day")
    lower_bound: float | None = figure("on any plan's cost", default=None)
    profit: float | None = figure("the day's net reward less its cost", default=None)
    upper_bound: float | None = figure("on any plan's profit", default=None)
    proven: bool = figure("whether no plan is better, period by period")
    service_level: float | None = figure("arrivals who start service in time", default=None)
    abandon_fraction: float = figure("arrivals who abandon")
    discard_fraction: float = figure("arrivals turned away")
    mean_wait: float = figure("seconds until service or abandonment")
    share_meeting_targets: float | None = figure("days that meet every target", default=None)
    days: int = figure("simulated with the log's service times, patience and volumes")
    seed: int = figure("gives the same run again")
    intervals: pd.DataFrame = table("95% confidence intervals")
    periods: pd.DataFrame
    fit: Fit
    warnings: tuple[str, ...]
    _staffing: Staffing

    def _summary(self) -> Summary:
        staffing, days = self._staffing, wording.counted(self.days, "simulated day")
        served = outcomes.service(
            self._units, vars(self), staffing.system.targets.service_level_time, has_arrivals=True
        )
        estimated = f"The service is estimated from {days} like the log's."
        return [
            ("What to do", plan_summaries.what_to_do(staffing)),
            ("Cost", plan_summaries.money(staffing)),
            ("Service", served),
            ("Targets", outcomes.days_meeting_targets(self.share_meeting_targets)),
            ("Warning", " ".join(self.warnings)),
            ("How sure", f"{plan_summaries.proof(staffing)} {estimated}"),
        ]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        names = {name: name.removesuffix(".servers") for name in _server_columns(self.periods)}
        names |= {f"simulated_{name}": name for name in _SHOWN}
        with_calls = self.periods[self.periods["arrival_rate"] > 0]
        shown = with_calls.filter(["start", *names]).rename(columns=names)
        return [*super()._tables(), ("Servers, and the simulated service (estimates)", shown)]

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
        return (fitted, *fit._notes())


@recorded
def plan_day(
    fitted: Fit,
    system: System,
    policy: str,
    objective: str,
    average_day: bool,
    days: int,
    seed: int,
) -> DayPlan:
    """Staff for gamma volumes with the log's spread, or for its average day, and simulate."""
    # Whole rounds of the log's days, so that each counts equally.
    days = math.ceil(checks.whole("days", days) / fitted.days) * fitted.days
    varies = fitted.days > 1 and not average_day
    staffing = staff(
        system,
        policy=policy,
        objective=objective,
        periods=fitted.periods,
        volume_cv=float(np.std(fitted.volume_factors, ddof=1)) if varies else 0.0,
        seed=seed,
    )
    simulated = simulate_days(
        _with_sampled_patience(system, fitted),
        staffing.policy,
        staffing.periods,
        days,
        fitted.service_times,
        fitted.patience_times,
        seed,
        volumes=fitted.volume_factors,
    )
    sources = {
        staffing: ("cost", "lower_bound", "profit", "upper_bound"),
        simulated: (*_SHOWN, "discard_fraction", "mean_wait", "share_meeting_targets"),
    }
    figures: dict[str, Any] = {
        name: result._figure(name)
        for result, names in sources.items()
        for name in names
        if getattr(result, name) is not None
    }
    return DayPlan(
        **figures,
        policy=policy,
        proven=staffing.proven,
        days=days,
        seed=seed,
        intervals=simulated.intervals.filter(_SIMULATED, axis=0).rename_axis("measure"),
        periods=_period_table(staffing, simulated),
        fit=fitted,
        _staffing=staffing,
        warnings=(*_missed_targets(system, simulated), *simulated._notes()),
    )


def _with_sampled_patience(system: System, fitted: Fit) -> System:
    """The simulator scales a sample to each station's mean, which must not distort the log's."""
    if (sample := fitted.patience_times) is None or fitted.mean_patience is None:
        return system
    from_log = [s for s in system.declared if s.abandonment_rate == 1 / fitted.mean_patience]
    return system.with_changes({f"{s.name}.mean_patience": sample.mean() for s in from_log})


def _server_columns(periods: pd.DataFrame) -> list[str]:
    return [name for name in periods if name.endswith(".servers")]


def _period_table(staffing: Staffing, simulated: SimulatedDays) -> pd.DataFrame:
    planned = pd.DataFrame(staffing.periods)
    servers = _server_columns(planned)
    played = simulated.periods.set_axis(planned.index)
    outcomes = [name + end for name in _SIMULATED for end in ("", "_low", "_high")]
    service = played.filter([*outcomes, "share_meeting_targets"]).add_prefix("simulated_")
    # A period without calls has no service to report, which is not a service level of 0.
    service.loc[played["arrivals"] == 0, ~service.columns.str.contains("utilisation")] = np.nan
    parts = [
        planned[["start", "length", "arrival_rate", *servers]],
        played["total_servers"],
        planned.filter(["cost", "profit", "proven"]),
        planned.filter([*SYSTEM_MEASURES, "kind"]).add_prefix("planned_"),
        service,
        planned.filter(regex=r"^(mean|usual)_service_time$|\.arrival_rate$"),
    ]
    return pd.concat(parts, axis=1)


def _missed_targets(system: System, simulated: SimulatedDays) -> list[str]:
    missed = []
    for target in (t for t in system.targets.limits if t.station is None):
        value = getattr(simulated, target.measure)
        # The warning is about these days themselves, so their interval has no part in it.
        if verdict(target, Reading.exact(value)) == MISSED:
            # Rounded away from the limit, so that the miss shows.
            shown = wording.number(value, side=wording.UP if target.is_maximum else wording.DOWN)
            missed.append(
                f"The simulated days miss a target: {target.measure} is {shown}, against "
                f"a limit of {target.limit:g}. Plan for a stricter one to make up for it."
            )
    return missed
