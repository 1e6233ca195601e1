"""Pictures of a day, period by period."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.planning.days.simulation import SimulatedDays
from lpbandit.planning.starts import days_of
from lpbandit.plot import style
from lpbandit.results import wording
from lpbandit.results.result import with_ends
from lpbandit.support import checks
from lpbandit.support.arrays import Floats

_MOST_TIME_LABELS = 9
# The servers are drawn in this lower part of the picture, under the measure.
_SERVERS_HEIGHT = 0.25


def day(
    result: SimulatedDays,
    measure: str | None = None,
    *,
    system: System | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A measure through the day from `lpbandit.simulate_days`, with its target and the servers.

    The default is the service level or, without one, the fraction lost. Given the `system`, the
    labels use its units.
    """
    style.refuse_bandit("day", result)
    if not isinstance(result, SimulatedDays):
        raise ModelError(
            f"a {type(result).__name__} is not a simulated day.",
            "Give the result of lpbandit.simulate_days.",
        )
    table = result.periods
    measure = measure or ("service_level" if "service_level" in table else "lost_fraction")
    checks.known_keys([measure], [name for name in table if f"{name}_low" in table])
    words = measure.replace("_", " ")
    title = f"{words.capitalize()} by period, over {wording.counted(result.days, 'simulated day')}"
    units, share = style.units_of(system), style.SHARES.get(measure)
    ax, edges = day_axes(ax, title, share or style.quantity(measure, units), table, units)
    if share:
        style.percent_ticks(ax.yaxis)

    # An average over customers says nothing of a period that has none.
    is_shown = (table["arrivals"] > 0) | (measure in ("utilisation", "reward_rate"))
    value, low, high = (table[column].where(is_shown) for column in with_ends(measure))
    band = (result.confidence, low, high) if result.days > 1 else None
    drawn = steps(ax, edges, words, value, band, result._limits.get(measure))
    bottom, top = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if bottom <= tick <= top])
    ax.set_ylim(top - (top - bottom) / (1 - _SERVERS_HEIGHT), top)

    behind = ax.twinx()
    servers = table["total_servers"]
    drawn["servers"] = behind.stairs(servers, edges, fill=True, color=style.PALE)
    most = max(servers.max(), 1)
    behind.set_ylim(0, most / _SERVERS_HEIGHT)
    behind.set_yticks(sorted({0, most // 2, most}))
    behind.set_ylabel("servers", color=style.GREY, y=_SERVERS_HEIGHT / 2)
    behind.spines[["top", "right"]].set_visible(False)
    ax.set_zorder(behind.get_zorder() + 1)
    ax.patch.set_visible(False)
    style.legend(ax, drawn.items())
    return ax


def day_axes(
    ax: Axes | None,
    title: str,
    y: str,
    periods: pd.DataFrame,
    units: wording.Units,
    most_labels: int = _MOST_TIME_LABELS,
) -> tuple[Axes, Floats]:
    """Labelled Axes that span the periods, and the times at which the periods meet."""
    edges = np.append(0, np.cumsum(periods["length"]))
    clock = "time of day" if "start" in periods else style.quantity("elapsed_time", units)
    ax = style.axes(ax, title, clock, y)
    ax.set_xlim(0, edges[-1])
    days = days_of(periods, units.time_unit).reset_index(drop=True).drop_duplicates()
    if len(days) > 1:
        ax.set_xlabel("day, from its first period")
        places, labels = edges[days.index], list(days)
        ax.vlines(places[1:], 0, 1, style.GREY, lw=0.6, transform=ax.get_xaxis_transform())
    elif "start" in periods:
        places, labels = edges, list(periods["start"].fillna(""))
    else:
        return ax, edges
    # The room is that of `most_labels` times of day, with a little to spare.
    widest = max(len(style.name(label)) for label in labels)
    style.label_some(ax, places, labels, min(most_labels, max(most_labels * 8 // (widest + 2), 2)))
    return ax, edges


def steps(
    ax: Axes, edges: Floats, label: str, values: Any, band: Any = None, limits: Any = None
) -> dict[str, Any]:
    """Draw a value for each period, and return the legend's entries.

    `band` is a confidence with the low and high ends of the intervals, and `limits` the target.
    """
    colour = style.COLOURS[0]
    drawn = {label: ax.stairs(values, edges, baseline=None, color=colour, lw=2)}
    if band is not None:
        confidence, low, high = band
        shaded = ax.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.25, lw=0)
        drawn[f"{100 * confidence:g}% interval"] = shaded
    if limits is not None:
        drawn["target"] = ax.stairs(limits, edges, baseline=None, color=style.COLOURS[5], ls="--")
    ax.use_sticky_edges = False
    ax.autoscale(axis="y")
    return drawn
