"""`check`: a plan that the user has edited, simulated, beside what the log says happened."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io.tables import Table
from lpbandit.model.system import System
from lpbandit.planning import hours, rehearsal
from lpbandit.planning.days.simulation import SimulatedDays
from lpbandit.planning.fitting.fit import Fit, fit
from lpbandit.planning.fitting.plausibility import noting_warnings
from lpbandit.planning.periods import (
    FINISH_THE_PLAN,
    MEAN_TIME,
    PARTIAL_PLAN,
    USUAL_TIME,
    Period,
    read_periods,
)
from lpbandit.planning.starts import day_and_clock
from lpbandit.results import wording
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, EXACT, Figure, Summary, figure
from lpbandit.support import budget, checks
from lpbandit.support.durations import DAY
from lpbandit.sweeps.scenarios import LABEL

_COMPARED = ("service_level", "abandon_fraction", "mean_wait")
# A plan's own arrival rates count as the log's if its calls are within this share of them.
_SAME_VOLUME = 0.01


class Check(rehearsal.Rehearsal, title="Plan and log"):
    """The simulated service, with the log's own as `logged_…` where the log shows it.

    `periods` and `classes` have both, in the columns `simulated_…` and `logged_…`. Calls are those
    of an average day.
    """

    logged_service_level: float | None = figure("the log's own, in the plan's hours", EXACT)
    logged_abandon_fraction: float | None = figure("the log's own, in the plan's hours", EXACT)
    logged_mean_wait: float | None = figure("the log's own, in the plan's hours", EXACT)

    def _summary(self) -> Summary:
        cost = self._system.units.money(self.cost)
        about = "about " * (self._figure("cost").kind == ESTIMATE)
        words = {
            "abandon_fraction": lambda x: f"{wording.share(x)} abandoned",
            "mean_wait": lambda x: f"the mean wait was {self._system.units.duration(x)}",
            "service_level": lambda x: f"{wording.share(x)} started service in time",
        }
        logged = {name: getattr(self, f"logged_{name}") for name in words}
        happened = wording.listed(words[n](x) for n, x in logged.items() if x is not None)
        account = self._account()
        past = f"With the servers that were really there, {happened}."
        account.insert(2, ("The log", past if happened else "It does not show how calls fared."))
        sure = (
            f"The service is estimated from {wording.counted(self.days, 'simulated day')} like the "
            "log's. The two should agree only if the plan has those who really took the calls."
        )
        return [
            ("Cost", f"The plan costs {about}{cost} for the day."),
            *account,
            ("How sure", sure),
        ]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        def paired(frame: pd.DataFrame) -> pd.DataFrame:
            names = {"calls": "calls", "logged_calls": "(log)"}
            for name in _COMPARED:
                names |= {f"simulated_{name}": name, f"logged_{name}": "(log)"}
            digits = {name: 1 if name.endswith(("calls", "wait")) else 3 for name in names}
            return frame.filter(["total_servers", *names]).round(digits).rename(columns=names)

        tables = super()._tables()
        if self.classes is not None:
            tables.append(("By class: the plan (estimates) and the log", paired(self.classes)))
        by_period = paired(self.periods.set_index("start"))
        by_period = by_period.rename(columns={"total_servers": "servers"})
        return [*tables, ("By period: the plan (estimates) and the log", by_period)]


@recorded
def check(
    plan: Any,
    log: Any,
    teams: Any,
    targets: Mapping[str, Any] | None = None,
    policy: str = "shared_queue",
    *,
    days: int = 500,
    seed: int = 1,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Check:
    """Simulate a day's plan on days like the log's, and set it beside what the log says happened.

    `plan` is a table of periods with a `start` and each team's `NAME.servers`: the people who are
    taking calls, not those on the roster. The log supplies any arrival rates and handling times
    that it leaves out. `log` is a result of `fit`, or what `fit` takes; `teams` is as in its
    `to_system`. `targets` are added to the teams' own.
    """
    with budget.job("check", time_limit, progress), noting_warnings() as doubts:
        fitted = log if isinstance(log, Fit) else fit(log)
        fitted, system = rehearsal.fit_and_system(fitted, teams, targets, policy)
        day = _LoggedDay(fitted, system)
        rows = read_periods(system, plan, day.complete)
        given = pd.DataFrame([{"start": r.start, "length": r.length, **r.changes} for r in rows])
        days = rehearsal.whole_rounds(fitted, days)
        simulated = rehearsal.rehearse(fitted, system, policy, given, days, seed)
    planned = hours.with_paid(given, system)
    figures = rehearsal.figures_of(system, planned, simulated)
    logged = fitted._observed_in(day.edges, system.targets.service_level_time)
    figures |= {f"logged_{name}": logged[name]["all", "all"] for name in _COMPARED}
    logged = logged.astype(float).assign(calls=logged["calls"].astype(float) / fitted.days)
    logged = logged.filter(["calls", *(name for name in _COMPARED if name in figures)])
    beside = logged.add_prefix("logged_")
    calls = np.array([row.length * row.system.streams.rates for row in rows])
    if "classes" in figures:
        by_class = figures["classes"].add_prefix("simulated_").assign(calls=calls.sum(axis=0))
        figures["classes"] = (
            by_class.join(beside.loc["class"]) if fitted.classes is not None else by_class
        )
    parts = [
        planned.assign(total_servers=simulated.periods["total_servers"].to_numpy()),
        pd.Series(calls.sum(axis=1), name="calls"),
        rehearsal.service_by_period(system, simulated),
        beside.loc["period"].reset_index(drop=True),
    ]
    periods = rehearsal.blank_absent_classes(pd.concat(parts, axis=1), system)
    warnings = (
        *rehearsal.missed_targets(system, simulated),
        *rehearsal.missed_by_period(system, periods),
        *_on_volume(calls.sum(), logged["calls"]["all", "all"], fitted),
        *simulated._notes(),
        *doubts,
    )
    return Check(
        **figures,
        policy=policy,
        cost=_cost(system, rows, simulated),
        periods=periods,
        fit=fitted,
        warnings=warnings,
        _system=system,
    )


class _LoggedDay:
    """Fits the log to a plan's own periods, which meet at `edges` once it has been completed."""

    edges: np.ndarray

    def __init__(self, fitted: Fit, system: System) -> None:
        self._fitted, self._system = fitted, system

    def complete(self, table: Table, is_partial: bool) -> None:
        _require_servers(table, self._system)
        self.edges = _edges(table, self._fitted, is_partial)
        logged = self._fitted._periods_in(self.edges)
        rates = [f"{name}.arrival_rate" for name in self._system.class_names]
        has_rates = any(key in table.keys for key in rates)
        pace = [MEAN_TIME, USUAL_TIME] if MEAN_TIME in logged else []
        pace = [] if MEAN_TIME in table.keys else pace
        for values, own in zip(table.rows, logged.to_dict("records"), strict=True):
            values.setdefault("length", own["length"])
            values |= {key: own[key] for key in pace}
            if not has_rates:
                total = values.setdefault("arrival_rate", own["arrival_rate"])
                if own["arrival_rate"] and self._fitted.classes is not None:
                    values |= {key: own[key] * total / own["arrival_rate"] for key in rates}
        table.keys.extend(["length", "arrival_rate", *pace])


def _require_servers(table: Table, system: System) -> None:
    if key := next((key for key in table.keys if key.endswith("call_cost")), ""):
        raise ModelError(f"{key} cannot change by period here.", "Give it to the team.", key=key)
    for key in (LABEL, *(f"{entry.name}.servers" for entry in system.declared)):
        name = "start" if key == LABEL else key
        remedy = "Give each period its start, and the servers of every team, even if 0."
        if key not in table.keys:
            raise ModelError(f"there is no column {name}.", remedy, key=name)
        if empty := [row for row, values in enumerate(table.rows) if key not in values]:
            with table.located(empty[0], key):
                raise ModelError(f"{name} is empty.", remedy, key=name)


def _edges(table: Table, fitted: Fit, is_partial: bool) -> np.ndarray:
    """Where the plan's periods meet, on the log's clock."""
    edges: list[float] = []
    for row, values in enumerate(table.rows):
        with table.located(row, LABEL):
            if (start := day_and_clock(values[LABEL])) is None:
                reason = f"start = {values[LABEL]!r} is not a time of day."
                raise ModelError(reason, "Write it like 08:30.", key="start")
            # In a night's log, the small hours belong to the day before.
            earliest = edges[-1] + 1 if edges else max(0, fitted._edges[-1] - DAY)
            edges.append(earliest + (start[1] - earliest) % DAY)
            # Times that go back are those of a night only if the step across midnight is short.
            is_back = (
                len(edges) > 1 and start[1] < edges[-2] % DAY and edges[-1] - edges[-2] > DAY / 2
            )
            if is_back or edges[-1] - edges[0] >= DAY:
                raise ModelError(
                    f"start = {values[LABEL]!r} is out of order, or begins a second day.",
                    "Check one day at a time, and choose the log's days with the option weekdays.",
                    key="start",
                )
    lengths = list(np.diff(edges)) or [fitted.periods["length"].iloc[0]]
    for row, (values, length) in enumerate(zip(table.rows[:-1], lengths, strict=False)):
        with table.located(row, "length"):
            if is_partial and values.get("length", length) < length:
                reason = f"the period after {values[LABEL]} is missing. {PARTIAL_PLAN}"
                raise ModelError(reason, FINISH_THE_PLAN, key="start")
            if values.get("length", length) != length:
                raise ModelError(
                    f"length = {values['length']:g} seconds, but the next period starts "
                    f"{length / 60:g} minutes later.",
                    f"Write '{length / 60:g} min', or give any gap a row with 0 servers.",
                    key="length",
                )
    with table.located(len(edges) - 1, "length"):
        last = checks.number("length", table.rows[-1].get("length", lengths[-1]), positive=True)
    return np.array([*edges, edges[-1] + last])


def _cost(system: System, rows: Sequence[Period], simulated: SimulatedDays) -> Figure:
    wages = sum(
        row.length * station.service_places * station.cost_per_server
        for row in rows
        for station in row.system.stations
    )
    served = simulated.stations["served_rate"] * sum(row.length for row in rows)
    fees = [station.call_cost or 0.0 for station in system.stations]
    return Figure(wages + served @ fees, ESTIMATE if any(fees) else EXACT)


def _on_volume(planned: float, logged: float, fitted: Fit) -> Iterator[str]:
    if abs(planned - logged) > _SAME_VOLUME * logged:
        yield (
            f"The plan's own arrival rates give {planned:,.0f} calls a day, where the log has "
            f"{logged:,.0f}. To simulate the log's, delete the plan's columns of arrival rates."
        )
    if outside := fitted.calls - round(logged * fitted.days):
        yield f"The plan's hours leave out {outside:,} of the log's {fitted.calls:,} calls."
