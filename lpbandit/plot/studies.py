"""Pictures of many solves: a trade-off curve, and the optimum's slopes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.plot import style
from lpbandit.studies import sensitivity as study
from lpbandit.support import checks


def trade_off(curve: pd.DataFrame, *, system: System | None = None, ax: Axes | None = None) -> Axes:
    """The reward rate against a target's limit, from `lpbandit.trade_off`.

    Given the `system`, the labels use its units.
    """
    style.refuse_bandit("trade_off", curve)
    if not {"feasible", "reward_rate"} <= set(getattr(curve, "columns", ())):
        raise ModelError(
            f"{checks.shown(curve)} is not a trade-off.", "Give what lpbandit.trade_off returns."
        )
    target, units = curve.columns[0], style.units_of(system)
    owner, _, key = target.rpartition(".")
    end, _, measure = key.partition("_")
    share, side = style.SHARES.get(measure), "lower" if end == "min" else "upper"
    limit = f"{side} limit on {share or style.quantity(measure, units)}"
    ax = style.axes(
        ax,
        "What the target costs",
        f"{style.name(owner)}: {limit}" if owner else limit,
        style.in_money_rate("optimal reward rate", units),
    )
    if share:
        style.percent_ticks(ax.xaxis)
    met = curve[curve["feasible"]].sort_values(target)
    (line,) = ax.plot(met[target], met["reward_rate"], **style.series(0))
    unmet = curve.loc[~curve["feasible"], target]
    if marks := [ax.axvline(value, color=style.COLOURS[5], linestyle=":") for value in unmet]:
        style.legend(ax, [("optimum", line), ("cannot be met", marks[0])])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(color=style.PALE)
    return ax


def sensitivity(
    slopes: pd.DataFrame | System,
    most: int = 15,
    *,
    system: System | None = None,
    ax: Axes | None = None,
) -> Axes:
    """What a rise or fall of 1% in each number does to the optimum, for the `most` that do most.

    `slopes` comes from `lpbandit.sensitivity`, or is a system. At a tie, the two bars differ in
    length. A number that is 0 or infinite has no percentage, and is left out. Given the `system`
    as well as its slopes, the labels use its units.
    """
    style.refuse_bandit("sensitivity", slopes)
    most = checks.whole("most", most)
    frame = study.sensitivity(slopes) if isinstance(slopes, System) else slopes
    if not {"value", "slope_up", "slope_down", "sides"} <= set(getattr(frame, "columns", ())):
        raise ModelError(
            f"{checks.shown(slopes)} is not a table of slopes.",
            "Give a system, or what lpbandit.sensitivity returns.",
        )
    frame = frame[(frame["value"] != 0) & np.isfinite(frame["value"])]
    changes = frame[["slope_up", "slope_down"]].mul(frame["value"] / 100, axis=0) * [1, -1]
    order = changes.abs().max(axis=1).dropna().nlargest(most).index[::-1]
    units = style.units_of(slopes if isinstance(slopes, System) else system)
    label = style.in_money_rate("change in the optimal reward rate", units)
    note = "Each number is changed alone; the bars follow the optimum's slope"
    ax = style.axes(ax, "What moves the optimum most", label, "", note)
    places, (rise, fall) = np.arange(len(order)), changes.loc[order].fillna(0).to_numpy().T
    more = ax.barh(places + 0.19, rise, 0.38, color=style.COLOURS[0])
    less = ax.barh(places - 0.19, fall, 0.38, color=style.COLOURS[1])
    sides = frame.loc[order, "sides"].items()
    labels = [style.words(key) + ("" if side == "both" else f" ({side})") for key, side in sides]
    ax.set_yticks(places, map(style.text, labels))
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.grid(axis="x", color=style.PALE)
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=5)
    if len(order):
        style.legend(ax, [("1% more", more), ("1% less", less)])
    return ax
