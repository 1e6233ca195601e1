"""The page of a staffing plan, for one period or for a day."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lpbandit.model.measures import SERVICE
from lpbandit.model.system import System
from lpbandit.planning.hours import on_payroll
from lpbandit.planning.plans import DayPlan
from lpbandit.planning.staffing import plan_summaries
from lpbandit.planning.staffing.result import Staffing
from lpbandit.planning.starts import days_of
from lpbandit.reporting import parts, pictures
from lpbandit.reporting.page import Cell, Page
from lpbandit.results.result import EXACT, with_ends
from lpbandit.results.wording import number

_MOST_COLUMNS = 5


def write_plan(page: Page, plan: Staffing | DayPlan) -> None:
    staffing = plan if isinstance(plan, Staffing) else plan._staffing
    system = staffing.system
    page.lead([text for _, text in plan._summary() if text])
    page.heading("The plan")
    if plan.periods is None:
        _one_period(page, system, plan)
    else:
        _day(page, system, plan)
    page.heading("What it costs")
    _money(page, plan, staffing)
    page.heading("What was asked for")
    targets = [parts.target_words(system, target) for target in system.targets.limits]
    if targets:
        page.table(["Targets" + " for each period" * (plan.periods is not None)], [*zip(targets)])
    if plan.periods is None:
        page.text(f"On average {system.units.rate(system.arrival_rate, 'customers')} arrive.")
    parts.describe_stations(page, system, staffing=True)
    _method(page, plan)


def _people(system: System, periods: pd.DataFrame) -> dict[str, Any]:
    """For each entry of the model, the servers in each period, over all its stations."""
    return {
        str(entry.name): entry.count * periods[f"{entry.name}.servers"].to_numpy()
        for entry in system.declared
    }


def _one_period(page: Page, system: System, plan: Any) -> None:
    words = {name: f"{count:,}" for name, count in plan.servers.items()}
    if 1 < len(words) <= pictures.MOST_BARS:
        caption = "The servers at each station."
        page.picture(caption, pictures.bars, "Servers", "", plan.servers, words.values())
    paid = {name: number(count) for name, count in (plan.paid or {}).items()}
    columns: list[Any] = [("Station", str), ("Servers", words.get), ("Paid", paid.get)]
    parts.station_table(page, list(words), columns)
    page.heading("Its service")
    parts.service_table(page, system, plan)
    if plan.classes is not None:
        _by_class(page, system, plan.classes.join(plan.class_intervals))


def _by_class(page: Page, system: System, classes: pd.DataFrame) -> None:
    measures = [measure for measure in SERVICE if measure in classes and classes[measure].any()]
    rows = [[str(name), *_measure_cells(row, measures, "")] for name, row in classes.iterrows()]
    page.table(["Class", *(parts.header(system, measure) for measure in measures)], rows)
    page.note("Estimates, with their 95% intervals.")


def _measure_cells(row: Any, measures: list[str], prefix: str) -> list[Cell]:
    cells = []
    for measure in measures:
        ends = [row.get(end, np.nan) for end in with_ends(prefix + measure)[1:]]
        cells.append(parts.measure_cell(measure, row[prefix + measure], ends))
    return cells


def _day(page: Page, system: System, plan: Any) -> None:
    periods, units = plan.periods, system.units
    prefix = "simulated_" if isinstance(plan, DayPlan) else ""
    caption = "The servers who take calls in each period, stacked by station."
    page.picture(caption, pictures.servers_by_period, periods, _people(system, periods), units)
    measures = [measure for measure in SERVICE if prefix + measure in periods]
    limit = system.targets.to_dict().get(
        f"{'min' if measures[0] == 'service_level' else 'max'}_{measures[0]}"
    )
    if prefix:
        source = f"Estimates from {plan.days:,} simulated days, with their 95% intervals."
    elif set(periods["kind"]) == {EXACT}:
        source = "Exact figures for each period, once it has settled."
    else:
        source = "For each period once it has settled: estimates where a 95% interval is given."
    column, title = prefix + measures[0], parts.label(system, measures[0])
    if periods[column].notna().any():
        page.picture(source, pictures.measure_by_period, periods, column, title, limit, units)
    if prefix:
        page.heading("Its service over the whole day")
        parts.service_table(page, system, plan, "occupancy", "share_meeting_targets")
        if plan.classes is not None:
            _by_class(page, system, plan.classes)
        measures = [*(measure for measure in measures if measure != "mean_wait"), "utilisation"]
    # Nobody is turned away under most plans, and a column of zeros would only take up room.
    measures = [m for m in measures if m != "discard_fraction" or periods[prefix + m].any()]
    days = periods.groupby(days_of(periods, system.time_unit), sort=False)
    if len(days) > 1:
        page.heading("Day by day")
        _day_totals(page, system, plan.by_day)
    for day, own in days:
        page.heading("Period by period" + f": {day}" * (len(days) > 1))
        _periods(page, system, own, measures, prefix)
        page.note(source)


def _day_totals(page: Page, system: System, by_day: pd.DataFrame) -> None:
    money = system.units.money_unit or ""
    heads: dict[str, Cell] = {"periods": "Periods", "cost": ("Cost", money)}
    heads |= {"profit": ("Profit", money), "agent_hours": "Agent-hours", "paid_hours": "Paid hours"}
    totals = [*by_day.iterrows(), ("All days", by_day.sum())]
    rows = [[str(day), *map(number, row)] for day, row in totals]
    page.table(["Day", *(heads[name] for name in by_day)], rows)


def _periods(
    page: Page, system: System, periods: pd.DataFrame, measures: list[str], prefix: str
) -> None:
    servers = _people(system, periods)
    totals, paid = sum(servers.values()), on_payroll(periods, system, "paid").to_numpy()
    has_shrinkage = np.any(paid != on_payroll(periods, system, "servers"))
    shown: dict[Cell, Any] = {(name, "servers"): counts for name, counts in servers.items()}
    shown = (shown if 1 < len(servers) <= _MOST_COLUMNS else {}) | {"All servers": totals}
    shown |= {("Paid", "with shrinkage"): np.round(paid, 1)} if has_shrinkage else {}
    rows: list[list[Cell]] = []
    for k, (position, row) in enumerate(periods.iterrows()):
        cells: list[Cell] = [_period_name(row, position)]
        arrivals = row["arrival_rate"] * row["length"]
        # A simulated plan's calls are rounded as on the console.
        cells.append(number(np.round(arrivals, 1), 8) if prefix else number(arrivals, 3))
        cells += [number(counts[k], 8) for counts in shown.values()]
        rows.append([*cells, number(row["cost"]), *_measure_cells(row, measures, prefix)])
    heads: list[Cell] = ["Period", "Expected arrivals", *shown]
    heads.append(("Cost", system.units.money_unit or ""))
    names = ["occupancy" if measure == "utilisation" else measure for measure in measures]
    page.table([*heads, *(parts.header(system, name) for name in names)], rows)
    names = list(servers)
    if len(names) > _MOST_COLUMNS:
        for first in range(0, len(names), 2 * _MOST_COLUMNS):
            some = names[first : first + 2 * _MOST_COLUMNS]
            lines = [[row[0], *(f"{servers[n][k]:,}" for n in some)] for k, row in enumerate(rows)]
            page.table(["Period", *((name, "servers") for name in some)], lines)


def _period_name(row: Any, position: Any) -> str:
    return row["start"] if isinstance(row.get("start"), str) else str(position + 1)


def _money(page: Page, plan: Staffing | DayPlan, staffing: Staffing) -> None:
    meanings = {
        "cost": "This plan's paid time and fees",
        "lower_bound": "The least that any plan covered by the proof can cost",
        "profit": "This plan's earnings less its cost",
        "upper_bound": "The most profit that any plan covered by the proof can leave",
    }
    rows = []
    for name, meaning in meanings.items():
        if getattr(plan, name) is not None:
            kind = plan._figure(name).kind
            words = "proven bound" if name.endswith("bound") else kind
            rows.append([meaning, plan_summaries.amount(staffing, name), words])
    for name, meaning in (("agent_hours", "Agent-hours"), ("paid_hours", "Paid hours")):
        if getattr(plan, name) is not None:
            rows.append([meaning, number(getattr(plan, name)), EXACT])
    page.table(["", "Amount", "Kind of number"], rows)


def _method(page: Page, plan: Any) -> None:
    own = [
        "Plans were tried against the targets in a model with random (Poisson) arrivals, and "
        "exponential service times and patience."
    ]
    if plan.periods is not None:
        own.append(
            "Each period was staffed on its own, as if its arrival rate lasted. Shifts, rosters "
            "and forecasts are not part of the plan."
        )
    if isinstance(plan, DayPlan):
        own.append(
            "Whole days were then simulated with the log's own service times, patience and daily "
            f"volumes, from seed {plan.seed}."
        )
    parts.method(page, " ".join(own), *plan._notes())
