"""The whole job behind `lpbandit plan`: staff a fitted day, then try the plan on the log's days."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lpbandit.errors import TimeLimitError
from lpbandit.model.measures import SERVICE, SYSTEM_MEASURES
from lpbandit.model.system import System
from lpbandit.planning import hours, rehearsal
from lpbandit.planning.days.simulation import SimulatedDays
from lpbandit.planning.fitting.fit import Fit
from lpbandit.planning.fitting.skills import among
from lpbandit.planning.staffing import plan_summaries
from lpbandit.planning.staffing.result import Staffing
from lpbandit.planning.staffing.staff import staff
from lpbandit.results import wording
from lpbandit.results.provenance import recorded
from lpbandit.results.result import Summary, figure

_BOUNDS = ["lower_bound", "upper_bound"]
_SHOWN = {
    "simulated_service_level": "service_level",
    "simulated_abandon_fraction": "abandon_fraction",
    "simulated_utilisation": "occupancy",
}


class DayPlan(rehearsal.Rehearsal, title="Plan"):
    """`periods` has the servers, what each period's steady state promises (`planned_`), and what
    the simulated days gave (`simulated_`). It can be read again as a table of periods.
    """

    lower_bound: float | None = figure("on any plan's cost, with this policy", default=None)
    profit: float | None = figure("the day's net reward less its cost", default=None)
    upper_bound: float | None = figure("on any plan's profit, with this policy", default=None)
    proven: bool = figure("whether the plan reaches that bound in every period")
    _staffing: Staffing

    def _summary(self) -> Summary:
        staffing, days = self._staffing, wording.counted(self.days, "simulated day")
        sure = plan_summaries.proof(staffing)
        if _may_be_specialists(self.fit, self._system):
            sure = "Nothing is proven, since the teams may not be able to take each other's calls."
        return [
            ("What to do", plan_summaries.what_to_do(staffing)),
            ("Cost", plan_summaries.money(staffing)),
            *self._account(),
            ("How sure", f"{sure} The service is estimated from {days} like the log's."),
        ]

    def _notes(self) -> Sequence[str]:
        overloaded = [plan_summaries.OVERLOADED_DAYS] * self._staffing._may_overload
        return [*overloaded, *plan_summaries.notes_on_teams(self._staffing), *super()._notes()]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        periods, entries = self.periods, self._system.declared
        columns = [periods["start"], (periods["arrival_rate"] * periods["length"]).rename("calls")]
        columns += [periods[f"{entry.name}.servers"].rename(entry.name) for entry in entries]
        if self.paid_hours > self.agent_hours:
            columns.append(hours.on_payroll(periods, self._system, "paid").rename("paid"))
        service = periods.filter(list(_SHOWN)).rename(columns=_SHOWN).round(3)
        shown = pd.concat([pd.concat(columns, axis=1).round(1), service], axis=1)
        tables = super()._tables()
        if self.classes is not None:
            by_class = self.classes.filter(SERVICE)
            tables.append(("The simulated service by class (estimates)", by_class))
        return [*tables, ("Servers, and the simulated service (estimates)", shown)]


@recorded
def plan_day(
    fitted: Fit,
    system: System,
    policy: str,
    objective: str,
    average_day: bool,
    days: int,
    seed: int,
    effort: float | None = None,
    doubts: Sequence[str] = (),
) -> DayPlan:
    """Staff for gamma volumes with the log's spread, or for its average day, and simulate.

    `doubts` are the warnings about the log and the teams, for the plan to carry.
    """
    days, varies = rehearsal.whole_rounds(fitted, days), fitted.days > 1 and not average_day
    is_doubtful = _may_be_specialists(fitted, system)
    planned = None
    try:
        staffing = staff(
            system,
            policy=policy,
            objective=objective,
            periods=fitted.periods,
            volume_cv=float(np.std(fitted.volume_factors, ddof=1)) if varies else 0.0,
            seed=seed,
            effort=effort,
        )
        planned = pd.DataFrame(staffing.periods)
        simulated = rehearsal.rehearse(fitted, system, staffing.policy, planned, days, seed)
    except TimeLimitError as error:
        rows = error.rows if planned is None else planned
        error.rows = _unproven(rows) if is_doubtful and rows is not None else rows
        raise
    planned = _unproven(planned) if is_doubtful else planned
    money = [name for name in ("cost", "profit", *_BOUNDS) if name in planned]
    figures = rehearsal.figures_of(system, planned, simulated)
    figures |= {name: staffing._figure(name) for name in money}
    advice = " Plan for a stricter one to make up for it."
    missed = [miss + advice for miss in rehearsal.missed_targets(system, simulated)]
    periods = _period_table(system, planned, simulated)
    missed += [*rehearsal.missed_by_period(system, periods), *staffing._unserved]
    return DayPlan(
        **figures,
        policy=policy,
        proven=bool(planned["proven"].all()),
        periods=periods,
        fit=fitted,
        warnings=(*missed, *simulated._notes(), *doubts),
        _system=system,
        _staffing=staffing,
    )


def _may_be_specialists(fitted: Fit, system: System) -> bool:
    """Only one team for all calls, which is none of the log's, is free of that doubt."""
    if not fitted.unlike_teams or fitted.stations is None or system.classes:
        return False
    return len(system.declared) > 1 or bool(among(system.declared[0].name, fitted.stations.index))


def _unproven(periods: pd.DataFrame) -> pd.DataFrame:
    """A proof that rests on a doubtful model is none, and nor are its bounds."""
    return periods.drop(columns=_BOUNDS, errors="ignore").assign(proven=False)


def _period_table(system: System, planned: pd.DataFrame, simulated: SimulatedDays) -> pd.DataFrame:
    people = [f"{entry.name}.{key}" for entry in system.declared for key in ("servers", "paid")]
    rates = [f"{name}.arrival_rate" for name in system.class_names]
    parts = [
        planned[["start", "length", "arrival_rate", *people]],
        simulated.periods["total_servers"].set_axis(planned.index),
        planned.filter(["cost", "profit", "proven"]),
        planned.filter([*SYSTEM_MEASURES, "kind"]).add_prefix("planned_"),
        rehearsal.service_by_period(system, simulated),
        planned.filter(["mean_service_time", "usual_service_time", *rates]),
    ]
    return rehearsal.blank_absent_classes(pd.concat(parts, axis=1), system)
