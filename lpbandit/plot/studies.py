"""Pictures of many solves: a sweep, and a trade-off curve."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from lpbandit.errors import ModelError
from lpbandit.plot import style
from lpbandit.support import checks

if TYPE_CHECKING:
    import pandas as pd

_OUTCOMES = ("gap_percent", "max_gap_percent", "reward_rate", "bound", "value")


def sweep(
    frame: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    by: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Column `y` of a sweep against column `x`, with a line for each value of column `by`.

    The defaults are the gap, the first thing varied and the second. Where further things vary,
    each point is a dot and the line follows their median.
    """
    varied = frame.attrs.get("varied", list(frame.columns[:1]))
    outcomes = [name for name in _OUTCOMES if name in frame and frame[name].notna().any()]
    if y is None and not outcomes:
        raise ModelError("the sweep has no gap or reward rate to draw. Name a column with y=.")
    x, y = x or varied[0], y or outcomes[0]
    by = by or next((name for name in varied if name != x), None)
    checks.known_keys([x, y, *([by] if by else [])], list(frame.columns))
    label = {"gap_percent": "gap to the optimum (%)"}.get(y, _words(y))
    ax = style.axes(ax, f"{label[0].upper()}{label[1:]} by {_words(x)}", _words(x), label)
    groups = list(frame.groupby(by)) if by else [("", frame)]
    lines = []
    for number, (_, rows) in enumerate(groups):
        look, middle = style.series(number), rows.groupby(x)[y].median()
        lines += ax.plot(middle.index, middle, **look)
        if len(middle) < len(rows):
            ax.scatter(rows[x], rows[y], 8, look["color"], alpha=0.4, linewidths=0)
    if by:
        style.legend(ax, lines, [value for value, _ in groups], _words(by))
    return ax


def trade_off(curve: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The reward rate against a target's limit, from `lpbandit.trade_off`."""
    target = curve.columns[0]
    ax = style.axes(ax, "What the target costs", f"limit: {target}", "optimal reward rate")
    met = curve[curve["feasible"]].sort_values(target)
    handles = ax.plot(met[target], met["reward_rate"], **style.series(0))
    for limit in curve.loc[~curve["feasible"], target]:
        handles[1:] = [ax.axvline(limit, color=style.COLOURS[5], linestyle=":")]
    if len(handles) > 1:
        style.legend(ax, handles, ["optimum", "cannot be met"])
    ax.grid(color=style.PALE)
    return ax


def _words(column: str) -> str:
    owner, dot, key = column.rpartition(".")
    return f"{owner}{': ' if dot else ''}{key.replace('_', ' ')}"
