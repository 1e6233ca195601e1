"""A picture of how well the model fits a call log."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lpbandit.errors import ModelError
from lpbandit.planning.fitting.fit import Fit
from lpbandit.planning.fitting.shapes import lognormal_share_below
from lpbandit.plot import days, style
from lpbandit.results.result import with_ends
from lpbandit.results.wording import Units
from lpbandit.support import checks

SIZE = (11.0, 7.5)
_LOG, _MODEL, _LOGNORMAL = style.COLOURS[0], style.COLOURS[5], style.COLOURS[2]
_MOST_TICKS, _POINTS, _BINS = 6, 300, 50
_MOST_DAYS_DRAWN = 60
_SHARE_OF_SERVICE_SHOWN = 0.98


def fit(fitted: Fit, panel: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The log beside the model: "arrivals", "volume", "service" and "patience".

    `panel` picks one. Otherwise all four take the place of `ax`, and the first is returned.
    """
    style.refuse_bandit("fit", fitted)
    if not isinstance(fitted, Fit):
        raise ModelError(f"{checks.shown(fitted)} is not a fit.", "Make one with lpbandit.fit.")
    panels = {"arrivals": _arrivals, "volume": _volume, "service": _service, "patience": _patience}
    if panel is not None:
        return panels[checks.choice("panel", panel, list(panels))](fitted, ax)
    ax = ax or style.new_axes(SIZE)
    place: Any = ax.get_subplotspec()
    figure, grid = ax.figure, place.subgridspec(2, 2)
    ax.set_subplotspec(grid[0])
    for number, draw in enumerate(panels.values()):
        draw(fitted, figure.add_subplot(grid[number]) if number else ax)
    return ax


def _arrivals(fitted: Fit, ax: Axes | None) -> Axes:
    periods, title = fitted.periods, "Arrivals through the day"
    ax, edges = days.day_axes(ax, title, "calls an hour", periods, Units("second"), _MOST_TICKS)
    hourly = 3600 * fitted._counts[-_MOST_DAYS_DRAWN:] / np.diff(edges)
    dots = ax.plot((edges[1:] + edges[:-1]) / 2, hourly.T, ".", color=style.FAINT, ms=2, zorder=0)
    rate, low, high = (3600 * periods[column] for column in with_ends("arrival_rate"))
    drawn = days.steps(ax, edges, "fitted rate", rate, (fitted.confidence, low, high))
    ax.set_ylim(bottom=0)
    ax.legend([*drawn.values(), dots[0]], [*drawn, "single days"], frameon=False)
    return ax


def _volume(fitted: Fit, ax: Axes | None) -> Axes:
    from scipy.stats import poisson

    ax = style.axes(ax, "Daily volume against Poisson", "day in the log", "calls")
    volumes = np.array(list(fitted.daily_volumes.values()))
    band = f"{fitted.confidence:.0%} of days, if Poisson"
    low, high = poisson.interval(fitted.confidence, volumes.mean())
    ax.axhspan(low, high, color=_MODEL, alpha=0.25, linewidth=0, label=band)
    ax.plot(volumes, "o", color=_LOG, markersize=4, label="the log")
    dates = [date[5:] for date in fitted.daily_volumes]
    style.label_some(ax, range(len(dates)), dates, _MOST_TICKS)
    ax.set_ylim(0, 1.1 * max(high, volumes.max()))
    ax.legend(frameon=False, loc="lower left")
    return ax


def _service(fitted: Fit, ax: Axes | None) -> Axes:
    ax = style.axes(ax, "Service times", "seconds", "share of calls")
    if (times := fitted.service_times) is None:
        return _blank(ax, "The log has no times of single calls")
    edges = np.linspace(0, np.quantile(times, _SHARE_OF_SERVICE_SHOWN), _BINS + 1)
    if edges[1] > 1:
        # Logs round to seconds, and bins that hold unequal numbers of them would look ragged.
        edges = np.arange(_BINS + 1) * round(edges[1])
    shares = np.histogram(times, edges)[0] / len(times)
    ax.stairs(shares, edges, fill=True, color=_LOG, alpha=0.4, label="the log")
    middles = (edges[1:] + edges[:-1]) / 2
    exponential = -np.diff(np.exp(-edges / times.mean()))
    lognormal = np.diff(lognormal_share_below(edges[1:], times), prepend=0)
    ax.plot(middles, exponential, color=_MODEL, label="exponential")
    ax.plot(middles, lognormal, "--", color=_LOGNORMAL, label="lognormal")
    ax.legend(frameon=False)
    return ax


def _patience(fitted: Fit, ax: Axes | None) -> Axes:
    ax = style.axes(ax, "Patience", "seconds waited", "share who would still wait")
    curve = fitted._patience_curve
    ax.set_ylim(0, 1.02)
    if fitted.mean_patience is None or fitted._calls.interval:
        return _blank(ax, "The log does not show its shape")
    if not len(curve.times):
        return _blank(ax, "Too few abandoned to draw it")
    times, shares = np.append(0, curve.times), np.append(1, curve.still_waiting)
    ax.step(times, shares, where="post", color=_LOG, label="the log (Kaplan–Meier)")
    grid = np.linspace(0, times[-1], _POINTS)
    ax.plot(grid, np.exp(-grid / fitted.mean_patience), "--", color=_MODEL, label="exponential")
    ax.legend(frameon=False, loc="lower left")
    return ax


def _blank(ax: Axes, reason: str) -> Axes:
    ax.text(0.5, 0.5, reason, ha="center", transform=ax.transAxes)
    return ax
