"""From the servers who take calls to those who are paid, and their hours by day."""

from __future__ import annotations

from lpbandit.model.quantities import seconds_of
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.planning.starts import days_of
from lpbandit.results.wording import number
from lpbandit.support.durations import HOUR
from lpbandit.support.lazy import pd

AGENT_HOURS = "of servers taking calls"
PAID_HOURS = "with shrinkage; the cost is of these"
# A table of periods is printed whole up to this many rows, lest its busy hours be the ones cut.
MOST_PERIODS_PRINTED = 300


def is_on_payroll(entry: Station) -> bool:
    """The servers of an outsourcer, who is paid only by the call, are lines and not people."""
    return bool(entry.server_cost) or not entry.call_cost


def with_paid(periods: pd.DataFrame, system: System) -> pd.DataFrame:
    """With `NAME.paid` after each `NAME.servers`. A period's own shrinkage outranks the team's."""
    table = periods.copy()
    for entry in system.declared:
        shrinkage = pd.Series(entry.shrinkage or 0.0, table.index)
        for key in (key for key in ("shrinkage", f"{entry.name}.shrinkage") if key in table):
            shrinkage = table[key].fillna(shrinkage)
        servers = f"{entry.name}.servers"
        # Rounded, so that 7 over 0.7 is 10 to whoever rounds it up.
        paid = (table[servers] / (1 - shrinkage)).round(10)
        table.insert(list(table).index(servers) + 1, f"{entry.name}.paid", paid)
    return table


def on_payroll(periods: pd.DataFrame, system: System, key: str) -> pd.Series:
    """In each period, the `servers` or the `paid` of all teams but an outsourcer's."""
    teams = filter(is_on_payroll, system.declared)
    nobody = 0 * periods["length"]
    return sum((team.count * periods[f"{team.name}.{key}"] for team in teams), start=nobody)


def totals_by_day(periods: pd.DataFrame, system: System) -> pd.DataFrame:
    """A row for each day of a plan. It has hours only if the model's unit of time is known."""
    amounts = periods.filter(["cost", "profit"])
    if seconds := seconds_of(system.time_unit):
        for name, key in (("agent_hours", "servers"), ("paid_hours", "paid")):
            people = on_payroll(periods, system, key)
            amounts = amounts.assign(**{name: people * periods["length"] * seconds / HOUR})
    days = amounts.groupby(days_of(periods, system.time_unit), sort=False)
    return days.sum().assign(periods=days.size())[["periods", *amounts]]


def total_hours(by_day: pd.DataFrame) -> dict[str, float]:
    """The hours in a table from `totals_by_day`, if it has any, over all its days."""
    return {name: float(amount) for name, amount in by_day.filter(like="_hours").sum().items()}


def hours_in_words(agent_hours: float | None, paid_hours: float | None) -> str:
    if not agent_hours or not paid_hours:
        return ""
    text = (
        f"The plan has {number(agent_hours)} agent-hour{'s' * (agent_hours != 1)} of taking calls"
    )
    if paid_hours > agent_hours:
        return (
            f"{text}, or {number(paid_hours)} paid hours with shrinkage. The cost is of paid time."
        )
    return f"{text}, and pays for no others. Give the teams a shrinkage for breaks and absence."
