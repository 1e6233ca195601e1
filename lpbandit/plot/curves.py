"""A program's value against one of its parameters."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

from lpbandit.errors import ModelError
from lpbandit.plot import style
from lpbandit.results.wording import counted


def parametric(curve: Any, *, ax: Axes | None = None) -> Axes:
    """The result of a program's `parametric`, with a mark at each breakpoint."""
    if not {"at", "value", "slope"} <= set(getattr(curve, "columns", ())):
        raise ModelError(
            "plot.parametric takes a table with the columns at, value and slope.",
            "Give it the result of program.parametric(param, low, high).",
            key="curve",
        )
    name, kind = style.name(curve.attrs.get("parameter", "the parameter")), curve.attrs.get("kind")
    inner = curve.iloc[1:-1]
    note = f"Straight between {counted(len(inner), 'breakpoint')}." if len(inner) else "Straight."
    value = f"value ({kind})" if kind else "value"
    ax = style.axes(ax, f"The program's value as {name} changes", name, value, note)
    # A second curve on the same axes gets the next colour.
    look = style.series(len(ax.lines))
    ax.plot(curve["at"], curve["value"], markevery=slice(1, -1), **look)
    return ax
