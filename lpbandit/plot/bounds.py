"""Pictures of bounds on the optimum."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lpbandit.model.system import System, as_system
from lpbandit.plot import style
from lpbandit.studies.comparison import Comparison, compare
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import arms_of

_MOST_TERMS = 15


def relaxation(system: System, *, ax: Axes | None = None) -> Axes:
    """R^opt(W) against the multiplier W, with its minimum REL at W*."""
    arms, offset = arms_of(as_system(system)), system.discard_cost_rate
    system.require_c1("The Lagrangian bound")
    best = lagrangian.best_price(arms)
    top = 1.1 * max(float(arm.indices(0)[0]) for arm in set(arms))
    prices = np.union1d(np.linspace(0, top if top > 0 else 1.0, 300), [best])
    ax = style.axes(ax, "The Lagrangian bound", "multiplier W", "bound on the reward rate")
    curve = ax.plot(
        prices, [lagrangian.dual_gain(arms, w) - offset for w in prices], color=style.COLOURS[0]
    )
    bound = lagrangian.dual_gain(arms, best) - offset
    level = ax.axhline(bound, color=style.GREY, linestyle="--", linewidth=1)
    point = ax.plot(best, bound, "o", color=style.COLOURS[5], clip_on=False)
    labels = ["Rᵒᵖᵗ(W)", f"REL = {bound:.5g}", f"W* = {best:.5g}"]
    style.legend(ax, [*curve, level, *point], labels)
    return ax


def ladder(comparison: Comparison | System, *, ax: Axes | None = None) -> Axes:
    """INDEX, OPT, the bounds and REL on one scale. Given a system, it compares first."""
    result = (
        comparison if isinstance(comparison, Comparison) else compare(comparison, pairwise=True)
    )
    simulated = result.index_interval is not None
    rungs = [
        ("INDEX", result.index, "estimate" if simulated else "exact"),
        ("OPT", result.optimum, "exact"),
        ("best found", result.best, result._kinds.get("best")),
        ("pairwise", result.pairwise, "upper bound"),
        ("pooled", result.pooled, "upper bound"),
        ("REL", result.relaxation, "upper bound"),
    ]
    known = [(name, value, kind) for name, value, kind in rungs if value is not None]
    drawn = sorted(known, key=lambda rung: rung[1])
    ax = style.axes(ax, "From the index policy to the relaxation", "reward rate", "")
    for height, (_, value, kind) in enumerate(drawn):
        is_bound = kind == "upper bound"
        ax.hlines(height, result.index, value, color=style.PALE, linewidth=4)
        ax.plot(
            value, height, "<" if is_bound else "o", color=style.COLOURS[is_bound], markersize=10
        )
        ax.annotate(
            f"{value:.6g} ({kind})",
            (value, height),
            (0, 10),
            textcoords="offset points",
            ha="center",
        )
    if result.index_interval is not None:
        ax.hlines(
            [rung[0] for rung in drawn].index("INDEX"),
            *result.index_interval,
            color=style.COLOURS[0],
        )
    ax.set_yticks(range(len(drawn)), [name for name, _, _ in drawn])
    ax.margins(x=0.22, y=0.2)
    ax.ticklabel_format(axis="x", useOffset=False)
    return ax


def terms(bound: Any, *, ax: Axes | None = None) -> Axes:
    """The largest terms of a `suboptimality_bound`, in the order of the indices."""
    import pandas as pd

    table = bound.terms[bound.terms["term"] > 1e-9 * bound.bound].reset_index(drop=True)
    largest = table.nlargest(_MOST_TERMS, "term").sort_index()
    labels = [
        str(station) if pd.isna(count) else f"{station} at {int(count)}"
        for station, count in zip(largest["station"], largest["head_count"], strict=True)
    ]
    sizes = largest["term"].tolist()
    if len(largest) < len(table):
        labels.append("all others")
        sizes.append(table["term"].sum() - sum(sizes))
    title = f"Theorem 4: the policy loses at most {bound.bound:.4g}"
    ax = style.axes(ax, title, "part of the bound, in reward rate", "station and head count")
    bars = ax.barh(range(len(sizes)), sizes, color=style.COLOURS[0])
    ax.bar_label(bars, fmt="{:.3g}", padding=3)
    ax.set_yticks(range(len(sizes)), map(style.text, labels))
    ax.invert_yaxis()
    ax.margins(x=0.15)
    return ax
