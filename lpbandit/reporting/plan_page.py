"""The page of a staffing plan, for one period or for a day."""

from __future__ import annotations

from typing import Any

import numpy as np

from lpbandit.model.system import System
from lpbandit.planning.plans import DayPlan
from lpbandit.planning.staffing import plan_summaries
from lpbandit.planning.staffing.result import Staffing
from lpbandit.reporting import parts, pictures
from lpbandit.reporting.page import Cell, Page
from lpbandit.results.result import EXACT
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
    _money(page, staffing)
    page.heading("What was asked for")
    targets = [parts.target_words(system, target) for target in system.targets.limits]
    if targets:
        page.table(["Targets" + " for each period" * (plan.periods is not None)], [*zip(targets)])
    if plan.periods is None:
        page.text(f"On average {system.units.rate(system.arrival_rate, 'customers')} arrive.")
    parts.describe_stations(page, system, staffing=True)
    _method(page, plan)


def _servers(system: System, plan: Any) -> dict[str, Any]:
    """For each entry of the model, its servers in each period, over all its stations."""
    return {
        str(entry.name): entry.count * plan.periods[f"{entry.name}.servers"].to_numpy(int)
        for entry in system.declared
    }


def _one_period(page: Page, system: System, plan: Any) -> None:
    words = {name: f"{count:,}" for name, count in plan.servers.items()}
    if 1 < len(words) <= pictures.MOST_BARS:
        caption = "The servers at each station."
        page.picture(caption, pictures.bars, "Servers", "", plan.servers, words.values())
    parts.station_table(page, list(words), [("Station", str), ("Servers", words.__getitem__)])
    page.heading("Its service")
    parts.service_table(page, system, plan)


def _day(page: Page, system: System, plan: Any) -> None:
    periods, servers, units = plan.periods, _servers(system, plan), system.units
    prefix = "simulated_" if isinstance(plan, DayPlan) else ""
    caption = "The servers in each period, stacked by station."
    page.picture(caption, pictures.servers_by_period, periods, servers, units)
    measures = [measure for measure in parts.SERVICE if prefix + measure in periods]
    limit = next((t.limit for t in system.targets.limits if t.measure == measures[0]), None)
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
        parts.service_table(page, system, plan)
    page.heading("Period by period")
    shown = servers if 1 < len(servers) <= _MOST_COLUMNS else {}
    totals = np.sum([*servers.values()], axis=0)
    # Nobody is turned away under most plans, and a column of zeros would only take up room.
    measures = [m for m in measures if m != "discard_fraction" or periods[prefix + m].any()]
    rows: list[list[Cell]] = []
    for k, row in enumerate(periods.to_dict("records")):
        cells: list[Cell] = [_period_name(row, k), number(row["arrival_rate"] * row["length"], 3)]
        cells += [f"{counts[k]:,}" for counts in (*shown.values(), totals)]
        cells.append(number(row["cost"]))
        for measure in measures:
            ends = [row.get(prefix + measure + end, np.nan) for end in ("_low", "_high")]
            cells.append(parts.measure_cell(measure, row[prefix + measure], ends))
        rows.append(cells)
    heads: list[Cell] = ["Period", "Expected arrivals", *((name, "servers") for name in shown)]
    heads += ["All servers", ("Cost", units.money_unit or "")]
    page.table([*heads, *(parts.header(system, measure) for measure in measures)], rows)
    page.note(source)
    names = list(servers)
    if len(names) > _MOST_COLUMNS:
        for first in range(0, len(names), 2 * _MOST_COLUMNS):
            some = names[first : first + 2 * _MOST_COLUMNS]
            lines = [[row[0], *(f"{servers[n][k]:,}" for n in some)] for k, row in enumerate(rows)]
            page.table(["Period", *((name, "servers") for name in some)], lines)


def _period_name(row: dict[str, Any], position: int) -> str:
    return row["start"] if isinstance(row.get("start"), str) else str(position + 1)


def _money(page: Page, plan: Staffing) -> None:
    meanings = {
        "cost": "This plan's servers and fees",
        "lower_bound": "The least that any plan covered by the proof can cost",
        "profit": "This plan's earnings less its cost",
        "upper_bound": "The most profit that any plan covered by the proof can leave",
    }
    rows = []
    for name, meaning in meanings.items():
        if getattr(plan, name) is not None:
            kind = plan._figure(name).kind
            words = "proven bound" if name.endswith("bound") else kind
            rows.append([meaning, plan_summaries.amount(plan, name), words])
    page.table(["", "Amount", "Kind of number"], rows)


def _method(page: Page, plan: Any) -> None:
    own = [
        "Plans were tried against the targets in a model with random (Poisson) arrivals, and "
        "exponential service times and patience."
    ]
    if plan.periods is not None:
        own.append(
            "Each period was staffed on its own, as if its arrival rate lasted. Shifts and breaks "
            "are not part of the plan."
        )
    if isinstance(plan, DayPlan):
        own.append(
            "Whole days were then simulated with the log's own service times, patience and daily "
            f"volumes, from seed {plan.seed}."
        )
    parts.method(page, " ".join(own), *plan._notes())
