"""A picture of where a policy spends its time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import NullLocator

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.plot import grid, style
from lpbandit.plot.occupancy import Occupancy, occupancy
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats

# Past this many states a simulation is quicker than the exact distribution.
_MOST_STATES, _LOOKS = 2_000_000, 50_000
# The axes leave out this share of time at either end, and the scale stops at the second.
_TAIL, _RARE = 1e-4, 1e-6
# From light to dark, so that it reads in grey. The lightest end is kept for the rare states.
_SCALE = ListedColormap(colormaps["YlGnBu"](np.linspace(0.15, 1, 256)))
_RARE_FILL = "#FFFFE0"
_NEVER: dict[str, Any] = {"facecolor": "white", "edgecolor": style.FAINT, "hatch": "////", "lw": 0}


def distribution(
    system: System,
    policy: PolicyLike,
    *,
    stations: grid.Stations | None = None,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The long-run share of time at each pair of two `stations`' head counts, or bars for one.

    The scale is logarithmic, and a state is drawn as never reached only where that is proven. A
    system too large for the exact distribution is simulated with `seed`, and the picture says so.
    """
    style.refuse_bandit("distribution", system)
    system = taken_by("plot.distribution", system)
    rule, shown = as_policy(system, policy), grid.positions(system, stations)
    seed = checks.whole("seed", seed, least=0)
    with budget.job("plot", None, False):
        visits = occupancy(system, rule, shown, _MOST_STATES, _LOOKS, seed)
    window = [grid.side(system.stations[m], *visits.span(k, _TAIL)) for k, m in enumerate(shown)]
    title = f"Time in each state under {grid.policy_words(rule)}"
    ax = grid.axes(ax, title, _note(system, visits, shown, seed), system, shown)
    draw = _bars if len(shown) == 1 else _map
    entries = draw(ax, visits, window, visits.over(window))
    if line := grid.mark_all_busy(ax, system, shown, window):
        entries[grid.ALL_BUSY] = line
    if entries:
        style.legend(ax, entries.items())
    return ax


def _note(system: System, visits: Occupancy, shown: Sequence[int], seed: int) -> str:
    how = "Exact"
    if visits.looks:
        how = f"Simulated ({visits.looks:,} observations, seed {seed})"
    rest = ", summed over other stations" if len(system.stations) > len(shown) else ""
    warning = "" if visits.has_filled else ". The system was still filling, so do not rely on it"
    return how + rest + warning


def _least(visits: Occupancy) -> float:
    """The bottom of the scale."""
    return 1 / visits.looks if visits.looks else _RARE


def _bars(ax: Axes, visits: Occupancy, window: Sequence[range], shares: Floats) -> dict[str, Any]:
    (counts,), bottom = window, _least(visits) / 2
    ax.bar(counts, np.nan_to_num(shares), color=style.COLOURS[0])
    ax.set_ylim(bottom, 1)
    ax.set_xlim(counts[0] - 0.6, counts[-1] + 0.6)
    ax.set(yscale="log", ylabel="share of time (log scale)")
    style.percent_ticks(ax.yaxis)
    never = np.array(counts)[np.isnan(shares) & visits.is_complete]
    for count in never:
        ax.axvspan(count - 0.5, count + 0.5, **_NEVER)
    return {"never": Patch(**_NEVER)} if len(never) else {}


def _map(ax: Axes, visits: Occupancy, window: Sequence[range], shares: Floats) -> dict[str, Any]:
    least = _least(visits)
    never = np.isnan(shares) & visits.is_complete
    rare = ~never & ~(shares >= least)
    cells = np.ma.masked_array(np.where(rare | never, least / 10, shares), never)
    norm = LogNorm(least, max(float(np.nanmax(shares)), 10 * least))
    mesh = grid.paint(ax, window, cells, cmap=_SCALE.with_extremes(under=_RARE_FILL), norm=norm)
    entries = {}
    if rare.any():
        words = "not seen in this run" if visits.looks else f"under {100 * least:g}% of the time"
        entries[words] = grid.swatch(_RARE_FILL)
    if never.any():
        ax.axvspan(*ax.get_xlim(), zorder=0, **_NEVER)
        entries["never"] = Patch(**_NEVER)
    scale = ax.inset_axes((1.04, 0.0, 0.04, 0.62))
    bar = ax.figure.colorbar(mesh, cax=scale, label="share of time (log scale)")
    style.percent_ticks(bar.ax.yaxis)
    bar.ax.yaxis.set_minor_locator(NullLocator())
    return entries
