"""The periods of a day: a table with a row for each, read and checked in this one place.

They follow each other without gaps, so `start` is only a label.
"""

from __future__ import annotations

import dataclasses
import math
import os
import re
import statistics
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io import finding, sheets, tables, text
from lpbandit.model.changes import slowed
from lpbandit.model.measures import SYSTEM_MEASURES
from lpbandit.model.quantities import in_units, seconds_of, warn_of_unlikely_wages
from lpbandit.model.station import RATE_OF_MEAN
from lpbandit.model.system import System
from lpbandit.planning.fitting.pace import TEAM_TIME
from lpbandit.planning.fitting.plausibility import warn_of_unlikely_changes
from lpbandit.planning.starts import start_label, usual_step
from lpbandit.solver.evaluation import Performance
from lpbandit.support import budget, checks
from lpbandit.sweeps.scenarios import LABEL, scenario_keys

MOST_PERIODS = 10_000
# With both columns, the first over the second multiplies every service time of the period. Alone,
# the first is the time of every station, or else the mean of the classes' own.
MEAN_TIME, USUAL_TIME = "mean_service_time", "usual_service_time"
PARTIAL_PLAN = "The plan is partial: a time limit stopped it before every period was staffed."
FINISH_THE_PLAN = "Plan again with more time, or add the rest and delete the column partial."
# The classes' rates may be rounded in a table, and so miss its arrival_rate by this share.
_ROUNDED_RATES = 1e-3
# A table may leave periods out, but a length this far from its starts is in another unit.
_MOST_STRETCH, _MOST_LIKELY_LOAD = 10, 2000
_TIMES_THE_USUAL_WAGE = 5
_SET_BY = {rate: [mean] for mean, rate in RATE_OF_MEAN.items()}
_SET_BY["abandons"] = ["mean_patience", "abandonment_rate"]
_DAY_COLUMNS = tables.Headings(("date", "day", "weekday"))
# What `fit`, `staff` and `simulate_days` write about a period, beside what defines it.
INFORMATIVE_COLUMNS = (
    *("period", "name", "end", "days", "calls", "arrivals", "served", "abandoned", "dispersion"),
    *("cost", "cost_rate", "profit", "total_servers", "lower_bound", "upper_bound", "proven"),
    *("kind", "method", "meets_targets", "share_meeting_targets", "utilisation", "partial"),
    *(field.name for field in dataclasses.fields(Performance) if field.name[0] != "_"),
)
_INFORMATIVE_PATTERN = re.compile(
    r"(simulated|planned|logged)[_ ].+|.+[_ ](low|high)", re.IGNORECASE
)


@dataclasses.dataclass(frozen=True)
class Period:
    """One row. `system` is the day's system with the row's `changes`, its arrival rate included.

    `number` counts from 1, and `start` is `None` if the table has none.
    """

    number: int
    start: str | None
    length: float
    changes: dict[str, Any]
    system: System

    @property
    def label(self) -> str:
        """How a message names the period."""
        return f"period {self.number}" + (f" ({self.start})" if self.start else "")


def read_periods(
    system: System, periods: Any, complete: Callable[[tables.Table, bool], None] | None = None
) -> list[Period]:
    """The periods in a DataFrame, or in a CSV, TSV or xlsx file, each with its own `System`.

    `complete` adds to the table what it may leave out, and is told if that is a partial plan.
    """
    is_path = isinstance(periods, str | os.PathLike)
    if not is_path and not sheets.is_frame(periods):
        raise ModelError(
            f"periods = {checks.shown(periods)} is not a DataFrame or the path of a table.",
            "Give one with the columns length and arrival_rate, such as fit(log).periods.",
            key="periods",
        )
    keys, aliases = ["length", USUAL_TIME, TEAM_TIME, *scenario_keys(system)], {"start": LABEL}
    headings = tables.Headings(keys, aliases)
    with checks.located(str(periods) if is_path else "periods"):
        if is_path:
            found = finding.sheet_in(text.read_bytes(periods), headings, None)
        else:
            found = sheets.from_frame(periods)
        if len(found.rows) > MOST_PERIODS + finding.MOST_TITLE_ROWS:
            raise ModelError(f"there are over {MOST_PERIODS:,} periods.", "Use longer ones.")
        names = list(map(str, finding.find_header(found.rows.items(), headings).cells))
        parts = [name for name in names if name.endswith(".arrival_rate") and not system.classes]
        headings = tables.Headings([*keys, *parts], aliases)
        _set_aside_labels(found, headings, system)
        table = tables.read_table(found, headings, None)
        _warn_of_wages(system, table)
        for row, values in enumerate(table.rows):
            for key in values:
                with table.located(row, key):
                    values[key] = in_units(values[key], system.time_unit, key)
            team_time = values.pop(TEAM_TIME, None)
            if team_time is not None and USUAL_TIME in values and not system.classes:
                values[USUAL_TIME] = team_time
        if complete is not None:
            complete(table, "partial" in names)
        if "partial" in names:
            checks.warn(f"{PARTIAL_PLAN} {FINISH_THE_PLAN}")
        for key in _needed(system, table.keys):
            if key not in table.keys:
                raise ModelError(
                    f"there is no column {key}.",
                    "Each period needs a length and an arrival_rate, in the model's unit of time.",
                    key=key,
                )
        if USUAL_TIME in table.keys and MEAN_TIME not in table.keys:
            remedy = f"Add each period's {MEAN_TIME}, or leave {USUAL_TIME} out."
            raise ModelError(f"{USUAL_TIME} has no column to go with.", remedy, key=USUAL_TIME)
        if not table.rows:
            raise ModelError("there are no periods.", "Add a row for each.")
        _merge_classes(table, parts)
        day = [_period(system, table, row) for row in range(len(table.rows))]
    for doubt in _doubts_of_units(day):
        checks.warn(doubt)
    warn_of_unlikely_changes(system, ((period.label, period.system) for period in day))
    return day


def _warn_of_wages(system: System, table: tables.Table) -> None:
    """Of the periods' plain costs, but not those that are like the model's own."""
    usual = _TIMES_THE_USUAL_WAGE * max(entry.server_cost or 0 for entry in system.declared)
    costs = [x for row in table.rows for key, x in row.items() if key.endswith("server_cost")]
    entries = [{"server_cost": x} for x in costs if isinstance(x, int | float) and x > usual]
    warn_of_unlikely_wages({"time_unit": system.time_unit, "stations": entries})


def _merge_classes(table: tables.Table, parts: Sequence[str]) -> None:
    """A model without classes goes by the arrival_rate, of which these columns are the `parts`."""
    doubts = []
    for row, values in enumerate(table.rows):
        if given := [key for key in parts if key in values]:
            with table.located(row, given[0]):
                total = sum(checks.number(key, values.pop(key)) for key in given)
                rate = values.get("arrival_rate")
                if isinstance(rate, int | float) and abs(total - rate) > _ROUNDED_RATES * rate:
                    reason = f"arrival_rate = {rate:g}, but the classes' add up to {total:g}."
                    if len(parts) == 1:
                        raise ModelError(f"{reason} The model has none.", "Leave the column out.")
                    doubts.append(f"In period {row + 1}, {reason}")
    if doubts:
        checks.warn(f"{doubts[0]} The model has no classes, so it goes by the arrival_rate.")


def _needed(system: System, keys: Container[str]) -> list[str]:
    """The rate of any class can stand for the `arrival_rate`."""
    by_class = [key for name in system.class_names if (key := f"{name}.arrival_rate") in keys]
    return ["length", *(by_class or ["arrival_rate"])]


def _set_aside_labels(sheet: sheets.Sheet, headings: tables.Headings, system: System) -> None:
    """Mark the informative columns as notes, and write each start as the text that labels a row."""
    header, names, _ = finding.find_header(sheet.rows.items(), headings)
    by_class = [f"{name}.{measure}" for name in system.class_names for measure in SYSTEM_MEASURES]
    paid = [f"{entry.name}.paid" for entry in system.declared]
    informative = tables.Headings([*INFORMATIVE_COLUMNS, *_DAY_COLUMNS.keys, *by_class, *paid])
    days = [column for column, heading in enumerate(names) if _DAY_COLUMNS.key(heading)][:1]
    for column, heading in enumerate(names):
        if headings.key(heading) == LABEL:
            day = None
            for number, cells in sheet.rows.items():
                if number > header and column < len(cells):
                    # A day may be named only in its first row.
                    day = next((cells[n] for n in days if n < len(cells) and cells[n]), day)
                    cells[column] = start_label(cells[column], day)
        elif headings.key(heading) is None and (
            informative.key(heading) or _INFORMATIVE_PATTERN.fullmatch(str(heading))
        ):
            sheet.rows[header][column] = f"#{heading}"


def _period(system: System, table: tables.Table, row: int) -> Period:
    budget.tick()
    changes = dict(table.rows[row])
    needed = _needed(system, changes)
    pace = [MEAN_TIME, USUAL_TIME] if USUAL_TIME in table.keys else []
    is_paced = bool(pace) and MEAN_TIME in changes
    for key in needed + pace if is_paced else needed:
        with table.located(row, key):
            if key not in changes:
                raise ModelError(f"{key} is empty.", "Give one for every period.", key=key)
            checks.number(key, changes[key], positive=key in ("length", *pace))
    start, length = changes.pop(LABEL, None), float(changes.pop("length"))
    # Beside the rates of classes, the total is only checked.
    applied = {k: x for k, x in changes.items() if k != "arrival_rate" or k in needed}
    is_scaled = MEAN_TIME in changes and system.classes_override(MEAN_TIME)
    applied = {k: x for k, x in applied.items() if k not in pace + [MEAN_TIME] * is_scaled}
    try:
        changed = system.with_changes(applied)
        if is_paced:
            factor = changes[MEAN_TIME] / changes[USUAL_TIME]
            changed = System.from_dict(slowed(changed.to_dict(), factor))
        elif is_scaled:
            mean = checks.number(MEAN_TIME, changes[MEAN_TIME], positive=True)
            changed = _with_mean_time(changed, mean)
        total = checks.number("arrival_rate", changes.get("arrival_rate", changed.arrival_rate))
        if not math.isclose(total, changed.arrival_rate, rel_tol=_ROUNDED_RATES):
            raise ModelError(
                f"arrival_rate = {total:g}, but the classes' add up to {changed.arrival_rate:g}.",
                "Give the rate of every class, or leave arrival_rate out.",
                key="arrival_rate",
            )
    except ModelError as error:
        # A station complains of the rate or the rule that follows from the column at fault.
        keys = [error.key or "", *_SET_BY.get(error.key or "", ())]
        paths = [owner + key for key in keys for owner in (f"{error.station}.", "")]
        column = next((path for path in paths if path in changes), keys[0])
        raise checks.placed(table.place(row, column), error) from None
    return Period(row + 1, start, length, changes, changed)


def _with_mean_time(system: System, mean: float) -> System:
    """Where no class goes by a station's time, the classes' own are scaled to this mean."""
    without_wrap_up = {f"{e.name}.wrap_up_time": 0 for e in system.declared if e.wrap_up_time}
    streams = (system.with_changes(without_wrap_up) if without_wrap_up else system).streams
    times = [
        set(1 / rates[may])
        for rates, may in zip(streams.service_rates, streams.allowed, strict=True)
    ]
    if any(len(own) > 1 for own in times):
        raise ModelError(
            f"the classes' times differ by station, so {MEAN_TIME} does not say what they become.",
            f"Add a column {USUAL_TIME}, the mean that goes with the model's own times.",
            key=MEAN_TIME,
        )
    usual = float(streams.shares @ [own.pop() for own in times])
    return System.from_dict(slowed(system.to_dict(), mean / usual))


def _doubts_of_units(day: Sequence[Period]) -> Iterator[str]:
    """Starts that are times of day show how long a period is, whatever its `length` says."""
    if (step := usual_step([period.start for period in day])) is None:
        return
    busiest = max(day, key=lambda period: period.system.arrival_rate)
    system, length = busiest.system, statistics.median_low(period.length for period in day)
    seconds, speed = seconds_of(system.time_unit), system.streams.service_rates.max()
    stated = f"The starts are {step // 60} minutes apart, but length = {length:g}"
    if seconds and not 1 / _MOST_STRETCH <= length * seconds / step <= _MOST_STRETCH:
        yield (
            f"{stated} is in {system.units.times}, and costs and totals go by the length. Write "
            f"{step / seconds:g}, or '{step // 60} min'."
        )
    elif not seconds and 0 < length * speed < 1:
        yield (
            f"{stated} is less than one service, of {1 / speed:.4g}. Give the length in the same "
            "unit of time as the model's other numbers."
        )
    elif seconds and seconds < step and system.arrival_rate > _MOST_LIKELY_LOAD * speed > 0:
        yield (
            f"In {busiest.label}, arrival_rate = {system.arrival_rate:g} is for one "
            f"{system.units.time_name}, which is work for {system.arrival_rate / speed:,.0f} "
            f"servers. If it counts the period's calls, write '{system.arrival_rate:g}/"
            f"{step // 60} min'."
        )
