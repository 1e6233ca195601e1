"""What the page of a system and that of a plan share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from lpbandit.model.customers import CustomerClass, Money
from lpbandit.model.measures import SERVICE
from lpbandit.model.quantities import seconds_of
from lpbandit.model.station import RATE_OF_MEAN, Station
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.reporting.page import Cell, Page
from lpbandit.results.provenance import versions
from lpbandit.results.wording import listed, number, share
from lpbandit.summaries import outcomes

# A table lists this many stations, and says how many more there are.
_MOST_STATIONS = 120
_MOST_COSTS = 4
_MEASURES = {
    "service_level": "Answered in time",
    "abandon_fraction": "Give up",
    "discard_fraction": "Turned away",
    "lost_fraction": "Lost either way",
    "mean_wait": "Average wait",
    "utilisation": "Servers busy",
    "share": "Share of arrivals",
    "wait_probability": "Have to wait",
    "occupancy": "Occupancy",
    "share_meeting_targets": "Days that meet every target",
}


def label(system: System, measure: str) -> str:
    time = system.targets.service_level_time
    if measure == "service_level" and time is not None:
        return f"Answered within {system.units.duration(time)}"
    return _MEASURES[measure]


def header(system: System, measure: str) -> Cell:
    return label(system, measure), system.units.times if measure == "mean_wait" else ""


def measure_cell(measure: str, value: float, interval: Sequence[float] = ()) -> Cell:
    """A measure without its unit, above its interval if it has one."""
    if math.isnan(value):
        return "–"
    shown = [number(x, 3) if measure == "mean_wait" else share(x) for x in (value, *interval)]
    return shown[0], "" if any(map(math.isnan, interval)) else " to ".join(shown[1:])


def service_table(page: Page, system: System, result: Any, *more: str) -> None:
    rows: list[list[Cell]] = []
    intervals = getattr(result, "intervals", None)
    for measure in (*SERVICE, *more):
        if (value := getattr(result, measure)) is not None:
            is_exact = intervals is None or measure not in intervals.index
            ends = () if is_exact else result.intervals.loc[measure, ["low", "high"]]
            kind = "exact" if is_exact else "estimate, with its 95% interval"
            rows.append([header(system, measure), measure_cell(measure, value, ends), kind])
    page.table(["Measure", "Value", "Kind of number"], rows)
    page.note(
        "Percentages of customers are of all arrivals. The wait is that of those admitted, until "
        "their service starts or they give up."
    )


def target_words(system: System, target: Target) -> str:
    where = "" if target.station is None else f" at {system.names[target.station]}"
    if target.customer is not None:
        where = f", of {system.class_names[target.customer]}"
    side = "at most" if target.is_maximum else "at least"
    limit = outcomes.limit_of(system.units, target)
    return f"{label(system, target.measure)}{where}: {side} {limit}"


def station_table(
    page: Page, stations: Sequence[Any], columns: Sequence[tuple[Cell, Callable[[Any], Cell]]]
) -> None:
    """Each column is a heading and what to write for a station. An empty one is left out."""
    cells = [(head, list(map(cell, stations[:_MOST_STATIONS]))) for head, cell in columns]
    filled = [[head, *(cell or "–" for cell in column)] for head, column in cells if any(column)]
    heads, *rows = zip(*filled, strict=True)
    page.table(heads, rows)
    if len(stations) > _MOST_STATIONS:
        page.note(f"These are the first {_MOST_STATIONS} rows of {len(stations):,}.")


def describe_stations(page: Page, system: System, *, staffing: bool = False) -> None:
    """A row for each entry of the model."""
    units = system.units
    time, money = units.times, units.money_unit or ""

    def mean(key: str) -> Callable[[Station], Cell]:
        rate = RATE_OF_MEAN[key]
        return lambda s: "" if system.classes_override(key, s.name) else _mean(getattr(s, rate))

    columns: list[tuple[Cell, Callable[[Station], Cell]]] = [
        ("Station", lambda s: (str(s.name), f"{s.count:,} alike, each with" * (s.count > 1))),
        ("Servers", lambda s: "" if staffing else _servers(s)),
        (("Average service", time), mean("mean_service_time")),
        (("Wrap-up", time), lambda s: _amount(s.wrap_up_time)),
        (("Average patience", time), mean("mean_patience")),
        ("Can give up in service", lambda s: "yes" * (s.abandons == "any_time")),
        ("Most present", lambda s: f"{s.capacity:,}" if s.capacity else ""),
        (("Earned by a service", money), lambda s: _amount(s.to_dict().get("reward"))),
        (("Cost if one gives up", money), lambda s: _amount(s.abandonment_penalty)),
        (("Cost of one present", f"{money} {units.per_time}"), lambda s: _amount(s.holding_cost)),
        (("Cost of 1, 2, … present", f"{money} {units.per_time}"), _cost_table),
    ]
    if staffing:
        seconds = seconds_of(system.time_unit)
        per, scale = ("per hour", 3600 / seconds) if seconds else (units.per_time, 1)
        columns += [
            (
                ("Cost of paid time", f"{money} {per}"),
                lambda s: _amount(scale * (s.server_cost or 0)),
            ),
            ("Shrinkage", lambda s: share(s.shrinkage) if s.shrinkage else ""),
            (("Fee for a call", money), lambda s: _amount(s.call_cost)),
            ("Fewest servers", lambda s: _amount(s.min_servers)),
            ("Most servers", lambda s: "" if s.max_servers is None else f"{s.max_servers:,}"),
        ]
    station_table(page, system.declared, columns)
    if system.classes:
        page.note("A class has its own amounts and times where the table below gives any.")
        _describe_classes(page, system)


def _describe_classes(page: Page, system: System) -> None:
    units, money = system.units, system.units.money_unit or ""
    penalties = dict(zip(system.classes, system.streams.penalties, strict=True))
    columns: list[tuple[Cell, Callable[[CustomerClass], Cell]]] = [
        ("Class", lambda c: c.name),
        (("Arrivals", units.per_time), lambda c: number(c.arrival_rate)),
        ("May join", lambda c: "all" if c.stations is None else listed(c.stations)),
        ("Priority", lambda c: _own(c.priority)),
        (("Average service", units.times), lambda c: _own(c.mean_service_time)),
        (("Average patience", units.times), lambda c: _own(c.mean_patience)),
        (("Earned by a service", money), lambda c: _own(c.reward)),
        (("Cost if one gives up", money), lambda c: _own(c.abandonment_penalty)),
        (("Cost of one present", f"{money} {units.per_time}"), lambda c: _own(c.holding_cost)),
        (("Cost if turned away", money), lambda c: _penalty(penalties[c])),
    ]
    station_table(page, system.classes, columns)


def _own(amount: Money | None) -> str:
    if isinstance(amount, Mapping):
        return listed(f"{number(value)} at {name}" for name, value in amount.items())
    return "" if amount is None else "unlimited" if amount == math.inf else number(amount)


def _penalty(penalty: float) -> str:
    return "not allowed" if penalty == math.inf else number(penalty)


def _cost_table(station: Station) -> Cell:
    if not (costs := station.holding_costs):
        return ""
    shown = [*map(number, costs[:_MOST_COSTS]), *["…"] * (len(costs) > _MOST_COSTS)]
    return "; ".join(shown), f"past {len(costs):,}, {number(station.table_step)} more for each"


def _servers(station: Station) -> str:
    return "closed" if station.room == 0 else f"{station.service_places:,}"


def _amount(value: float | None) -> str:
    return number(value) if value else ""


def _mean(rate: float | None) -> str:
    return "by a table" if rate is None else number(1 / rate) if rate else "unlimited"


def method(page: Page, *own: str) -> None:
    page.heading("How this was made")
    for paragraph in own:
        page.text(paragraph)
    page.text(
        "An exact figure is computed from the model, with no sampling. A proven bound is one that "
        "nothing can beat. An estimate comes from a simulation, and 19 of 20 such 95% intervals "
        "hold the true value. None of them allows for errors in the model's own figures."
    )
    made_with = ", ".join(f"{name} {version}" for name, version in versions().items() if version)
    page.note(
        f"Made with {made_with}. The model of routing is that of Glazebrook, Kirkbride "
        "and Ouenniche (Operations Research, 2009)."
    )
