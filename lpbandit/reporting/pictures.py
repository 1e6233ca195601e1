"""The pictures that only a report has. Each sets its own height."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lpbandit.plot import days, style
from lpbandit.results.result import with_ends
from lpbandit.results.wording import Units

MOST_BARS = 24
_BAR_INCHES, _FRAME_INCHES, _DAY_INCHES = 0.28, 1.1, 3.0


def bars(
    title: str, axis: str, values: Mapping[str, float], words: Iterable[str], *, ax: Any
) -> None:
    """A bar for each of the named values, with its `words` at its end."""
    ax.figure.set_figheight(_FRAME_INCHES + _BAR_INCHES * len(values))
    style.axes(ax, title, axis, "")
    style.bars(ax, list(map(style.name, values)), list(values.values()), words)
    if all(isinstance(value, int) for value in values.values()):
        style.count_ticks(ax.xaxis)
    ax.use_sticky_edges = min(values.values()) >= 0


def servers_by_period(periods: Any, servers: Mapping[str, Any], units: Units, *, ax: Any) -> None:
    ax.figure.set_figheight(_DAY_INCHES)
    _, edges = days.day_axes(ax, "Servers through the day", "servers", periods, units)
    if len(servers) > len(style.COLOURS):
        servers = {"all stations": sum(servers.values())}
    below, drawn = np.zeros(len(periods)), []
    for colour, (name, counts) in zip(style.COLOURS, servers.items(), strict=False):
        layer = ax.stairs(below + counts, edges, baseline=below, fill=True, color=colour)
        drawn.append((style.name(name), layer))
        below = below + counts
    style.count_ticks(ax.yaxis)
    style.legend(ax, reversed(drawn))


def measure_by_period(
    periods: Any, column: str, title: str, limit: float | None, units: Units, *, ax: Any
) -> None:
    """A column of fractions, with its intervals if it has any, and its target."""
    ax.figure.set_figheight(_DAY_INCHES)
    _, edges = days.day_axes(ax, title, "of the period's arrivals", periods, units)
    values, band = periods[column], None
    if f"{column}_low" in periods:
        band = 0.95, *(periods[end].fillna(values) for end in with_ends(column)[1:])
    limits = None if limit is None else np.full(len(periods), limit)
    style.legend(ax, days.steps(ax, edges, "this plan", values, band, limits).items())
    style.percent_ticks(ax.yaxis)
