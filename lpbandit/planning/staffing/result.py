"""What `staff` returns."""

from __future__ import annotations

from collections.abc import Sequence

from lpbandit.model.system import System
from lpbandit.planning.staffing import plan_summaries
from lpbandit.policies import Policy
from lpbandit.results.result import ESTIMATE, EXACT, LOWER, UPPER, Result, Summary, figure, table
from lpbandit.solver.simulation import CLASS_ESTIMATES
from lpbandit.summaries import outcomes
from lpbandit.support.lazy import pd


class Staffing(Result, title="Staffing"):
    """A plan. Money is for a unit of time or, with `periods`, for the whole day.

    For one period, `system` has the plan's servers. For a day, `periods` has them, with each
    period's measures, and `policy` is `"shared_queue"` or a list with one for each period.
    """

    servers: dict[str, int] | None = figure("at each station", default=None)
    cost: float = figure("of the servers, and of the calls that carry a fee", EXACT)
    lower_bound: float | None = figure("on any plan's cost", LOWER, default=None)
    profit: float | None = figure("the net reward less the cost", EXACT, default=None)
    upper_bound: float | None = figure("on any plan's profit", UPPER, default=None)
    proven: bool = figure("whether the bound shows that no plan is better")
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
    periods: pd.DataFrame | None = table("Periods, each in its steady state", default=None)
    system: System
    policy: Policy | str | list[Policy]

    _volume_varies: bool = False

    def _summary(self) -> Summary:
        if self.periods is None:
            served = outcomes.service_in(self.system, vars(self))
            is_simulated = self.intervals is not None
        else:
            served = "The table gives each period's service."
            is_simulated = ESTIMATE in set(self.periods["kind"])
        caveat = " Service that has an interval below is simulated." if is_simulated else ""
        return [
            ("What to do", plan_summaries.what_to_do(self)),
            ("Cost", plan_summaries.money(self)),
            ("Service", served),
            ("How sure", plan_summaries.proof(self) + caveat),
        ]

    def _notes(self) -> Sequence[str]:
        return ["The figures are averages over the daily volumes."] if self._volume_varies else []
