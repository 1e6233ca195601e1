"""The pictures that only a report has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lpbandit.plot import style

_MOST_TIME_LABELS = 9
_BAR_INCHES, _FRAME_INCHES = 0.28, 1.1


def bars_height(count: int) -> float:
    return _FRAME_INCHES + _BAR_INCHES * count


def bars(
    title: str,
    axis: str,
    labels: Sequence[str],
    values: Sequence[float],
    words: Sequence[str],
    *,
    ax: Axes,
) -> None:
    """A bar for each label, with its `words` at its end."""
    style.axes(ax, title, axis, "")
    drawn = ax.barh(range(len(labels)), values, 0.65, color=style.COLOURS[0])
    ax.bar_label(drawn, [style.text(text) for text in words], padding=4)
    ax.set_yticks(range(len(labels)), [style.text(style.name(label)) for label in labels])
    ax.invert_yaxis()
    if all(isinstance(value, int) for value in values):
        style.count_ticks(ax.xaxis)
    ax.margins(x=0.18)
    ax.use_sticky_edges = min(values) >= 0


def _day_axes(ax: Axes, title: str, y: str, periods: Any, time: str) -> Any:
    """Label the axes, and return the edges of the periods."""
    edges = np.append(0, np.cumsum(periods["length"]))
    style.axes(ax, title, "time of day" if "start" in periods else f"time ({time})", y)
    ax.set_xlim(0, edges[-1])
    if "start" in periods:
        every = -(-len(periods) // _MOST_TIME_LABELS)
        labels = [
            style.text(style.name(start)) for start in periods["start"].fillna("").iloc[::every]
        ]
        ax.set_xticks(edges[:-1:every], labels)
    return edges


def servers_by_period(periods: Any, servers: Mapping[str, Any], time: str, *, ax: Axes) -> None:
    edges = _day_axes(ax, "Servers through the day", "servers", periods, time)
    if len(servers) > len(style.COLOURS):
        servers = {"all stations": sum(servers.values())}
    below, drawn = np.zeros(len(periods)), []
    for colour, counts in zip(style.COLOURS, servers.values(), strict=False):
        drawn.append(ax.stairs(below + counts, edges, baseline=below, fill=True, color=colour))
        below = below + counts
    style.count_ticks(ax.yaxis)
    style.legend(ax, drawn[::-1], [style.name(name) for name in reversed(list(servers))])


def measure_by_period(
    periods: Any, column: str, title: str, limit: float | None, time: str, *, ax: Axes
) -> None:
    """A column of fractions, with its intervals if it has any, and its target."""
    edges = _day_axes(ax, title, "of the period's arrivals", periods, time)
    colour = style.COLOURS[0]
    line = ax.stairs(periods[column], edges, baseline=None, color=colour, lw=2)
    drawn: dict[str, Any] = {"this plan": line}
    if f"{column}_low" in periods:
        low, high = (periods[column + end].fillna(periods[column]) for end in ("_low", "_high"))
        look: dict[str, Any] = {"fill": True, "color": colour, "alpha": 0.25, "lw": 0}
        drawn["95% interval"] = ax.stairs(high, edges, baseline=low, **look)
    if limit is not None:
        drawn["target"] = ax.axhline(limit, color=style.COLOURS[5], linestyle="--")
    ax.use_sticky_edges = False
    ax.autoscale(axis="y")
    style.percent_ticks(ax.yaxis)
    style.legend(ax, list(drawn.values()), list(drawn))
