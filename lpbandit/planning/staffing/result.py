"""What `staff` returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from lpbandit.model.system import System
from lpbandit.planning import hours
from lpbandit.planning.staffing import plan_summaries
from lpbandit.planning.starts import days_of
from lpbandit.policies import Policy
from lpbandit.results.result import ESTIMATE, EXACT, LOWER, UPPER, Result, Summary, figure, table
from lpbandit.solver.simulation import CLASS_ESTIMATES
from lpbandit.summaries import outcomes
from lpbandit.support.lazy import pd


class Staffing(Result, title="Staffing"):
    """A plan. Money is for a unit of time or, with `periods`, for all of them.

    For one period, `system` has the plan's servers. For a day, `periods` has them, with each
    period's measures, and `policy` is `"shared_queue"` or a list with one for each period.
    Servers are those taking calls. `paid`, or `NAME.paid` in `periods`, adds their shrinkage, and
    the cost is of paid time. `by_day` has the totals of each day that the periods cover.
    """

    _most_rows: ClassVar[int] = hours.MOST_PERIODS_PRINTED

    servers: dict[str, int] | None = figure("at each station", default=None)
    paid: dict[str, float] | None = figure("with shrinkage", default=None)
    agent_hours: float | None = figure(hours.AGENT_HOURS, EXACT, default=None)
    paid_hours: float | None = figure(hours.PAID_HOURS, EXACT, default=None)
    cost: float = figure("of paid time, and of the calls that carry a fee", EXACT)
    lower_bound: float | None = figure(
        "on any plan's cost, with the policy asked for", LOWER, default=None
    )
    profit: float | None = figure("the net reward less the cost", EXACT, default=None)
    upper_bound: float | None = figure(
        "on any plan's profit, with the policy asked for", UPPER, default=None
    )
    proven: bool = figure("whether the plan reaches that bound")
    reward_rate: float | None = figure("net reward a unit of time", default=None)
    abandon_fraction: float | None = figure("arrivals who abandon", default=None)
    discard_fraction: float | None = figure("arrivals turned away", default=None)
    lost_fraction: float | None = figure("both together", default=None)
    mean_wait: float | None = figure("until service or abandonment", default=None)
    service_level: float | None = figure("arrivals who start service in time", default=None)
    past_table: float | None = figure(
        "time past the end of holding_costs, at the station with most", default=None
    )
    intervals: pd.DataFrame | None = table("95% confidence intervals", default=None)
    classes: pd.DataFrame | None = table(CLASS_ESTIMATES, default=None)
    class_intervals: pd.DataFrame | None = None
    periods: pd.DataFrame | None = None
    by_day: pd.DataFrame | None = None
    system: System
    policy: Policy | str | list[Policy]

    _volume_varies: bool = False
    _has_skills: bool = False
    _peak: float = 0.0
    _may_overload: bool = False
    _unserved: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Add what follows from the servers."""
        super().__post_init__()
        stations = self.system.stations
        if self.periods is not None and self.by_day is None:
            periods = hours.with_paid(self.periods, self.system)
            by_day = hours.totals_by_day(periods, self.system)
            vars(self).update(hours.total_hours(by_day), periods=periods, by_day=by_day)
        elif self.servers is not None and any(station.shrinkage for station in stations):
            vars(self)["paid"] = {
                str(s.name): round(s.service_places * s.paid_per_server, 10)
                for s in filter(hours.is_on_payroll, stations)
            }

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        if self.periods is None or self.by_day is None:
            return super()._tables()
        tables, shown, whose = super()._tables(), self.periods, ""
        if self.paid_hours == self.agent_hours and not any(
            s.shrinkage for s in self.system.declared
        ):
            shown = shown.drop(columns=[f"{entry.name}.paid" for entry in self.system.declared])
        if len(self.by_day) > 1:
            dearest = self.by_day["cost"].idxmax()
            tables, whose = [*tables, ("Days", self.by_day)], f" of the dearest day ({dearest})"
            shown = shown[days_of(shown, self.system.time_unit) == dearest]
        title = f"Periods{whose}, each in its steady state"
        if self._has_skills:
            asked = [
                f"{self.system.class_names[target.customer]}.{target.measure}"
                for target in self.system.targets.limits
                if target.customer is not None
            ]
            usual = [
                "cost",
                "lower_bound",
                "profit",
                "upper_bound",
                "service_level",
                "abandon_fraction",
            ]
            servers = [name for name in shown if name.endswith((".servers", ".paid"))]
            shown = shown.filter(["start", "arrival_rate", *servers, *usual, *asked])
            title += " (service is estimated; see periods for intervals and classes)"
        return [*tables, (title, shown)]

    def _summary(self) -> Summary:
        if self.periods is None:
            served = outcomes.service_in(self.system, vars(self))
            is_simulated = self.intervals is not None
        else:
            served = "The table gives each period's service."
            is_simulated = ESTIMATE in set(self.periods["kind"])
        caveat = " Service that has an interval below is simulated." if is_simulated else ""
        if self._has_skills and is_simulated:
            caveat = (
                " The service is estimated from a fresh simulation, which confirmed each target."
            )
        return [
            ("What to do", plan_summaries.what_to_do(self)),
            ("Cost", plan_summaries.money(self)),
            ("Hours", hours.hours_in_words(self.agent_hours, self.paid_hours)),
            ("Service", served),
            ("How sure", plan_summaries.proof(self) + caveat),
        ]

    def _notes(self) -> Sequence[str]:
        averaged = ["The figures are averages over the daily volumes."] * self._volume_varies
        overloaded = [plan_summaries.OVERLOADED_DAYS] * self._may_overload
        return [*self._unserved, *averaged, *overloaded, *plan_summaries.notes_on_teams(self)]
