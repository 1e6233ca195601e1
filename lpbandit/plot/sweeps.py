"""The picture of a sweep: one figure or several, against what was varied."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from lpbandit.plot import style
from lpbandit.results import wording
from lpbandit.results.result import cell
from lpbandit.support.dispatch import is_bandit
from lpbandit.sweeps.summary import RELATIVE, Curves, curves_of, has_infinite_penalty, model_of

_VALUES = ("value", "index", "optimum", "best", "lower", "upper", "bound", "relaxation", "pairwise")
_REWARD_RATES = (*_VALUES[1:], "reward_rate", "pooled")
_OUTCOME_WORDS = {
    "gap_percent": "gap to the optimum",
    RELATIVE: "relative gap to the optimum",
    "max_gap_percent": "greatest possible gap",
}
_MOST_NAMED, _MOST_IN_TITLE = 10, 3
_UNNAMED: dict[str, Any] = {"color": style.FAINT, "zorder": 1}


def sweep(
    frame: pd.DataFrame,
    x: str | None = None,
    y: str | Sequence[str] | None = None,
    by: str | None = None,
    *,
    relative_to: str | None = None,
    system: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The columns `y` of a sweep against column `x`, with lines for each value of column `by`.

    The defaults are the gap, the first thing varied, and the next that is neither the seed nor tied
    to `x`. With `relative_to`, each value is drawn as 100 (value − that column) / |that column|.
    Where further things vary, a line follows the median: among dots if there is one figure, and
    otherwise in a band from the least to the greatest. Given the `system`, labels use its units.
    """
    is_of_bandit = is_bandit(system) or "arms" in model_of(frame)
    curves = curves_of(frame, x, y, by, relative_to)
    x, by, figures = curves.x, curves.by, list(curves.values)
    units = wording.Units() if is_of_bandit else style.units_of(system)
    subject = wording.listed(_OUTCOME_WORDS.get(name) or style.words(name) for name in figures)
    if relative_to is None:
        y_label = _y_label(frame, figures, subject, system, is_of_bandit)
    else:
        reference = style.words(relative_to)
        y_label = f"difference from {reference} (% of |{reference}|)"
    if len(figures) > _MOST_IN_TITLE:
        subject = f"difference from {reference}" if relative_to else f"{len(figures)} figures"
    ax = style.axes(
        ax,
        f"{subject[0].upper()}{subject[1:]} by {style.words(x)}",
        style.quantity(x, units),
        y_label,
        _note(frame, curves, figures if relative_to is None else [], is_of_bandit),
    )
    if is_of_bandit or "first_model" in frame.attrs:
        varied = frame.attrs.get("varied", frame.columns[:1])
        frame = frame.assign(**{key: _as_labels(frame[key]) for key in varied if key in (x, by)})
    _draw(ax, frame, curves, style.quantity(by, units) if by else "")
    ax.grid(color=style.PALE)
    ax.set_axisbelow(True)
    return ax


def _y_label(
    frame: pd.DataFrame, figures: list[str], subject: str, system: Any, is_of_bandit: bool
) -> str:
    """Several figures have a unit only if it is the same for all."""
    if all(name in _OUTCOME_WORDS for name in figures):
        return f"{subject if len(figures) == 1 else 'gap'} (%)"
    if is_of_bandit and all(name in _VALUES for name in figures):
        label = subject if len(figures) == 1 else "value"
        if system is None:
            return label
        is_one_basis = {"horizon", "discount", "discount_rate"}.isdisjoint(frame)
        return (
            style.in_value(label, system) if is_one_basis else style.in_money(label, system.units)
        )
    units = wording.Units() if is_of_bandit else style.units_of(system)
    if len(figures) > 1 and all(name in _REWARD_RATES for name in figures):
        return style.in_money_rate("reward rate", units)
    return wording.listed(style.quantity(name, units) for name in figures)


def _draw(ax: Axes, frame: pd.DataFrame, curves: Curves, by_label: str) -> None:
    """Colours tell the values of `by` apart, and then dashes and markers tell the figures."""
    by, places, is_several = curves.by, frame[curves.x], curves.values.shape[1] > 1
    if is_bool_dtype(places) or not is_numeric_dtype(places) or np.isinf(places).any():
        codes, names = places.astype(str).factorize()
        places = pd.Series(codes, frame.index)
        style.label_some(ax, range(len(names)), names, _MOST_NAMED, rotation=20, ha="right")
    elif (places % 1 == 0).all():
        style.count_ticks(ax.xaxis)
    rows = curves.values.set_axis(pd.Index(places))
    groups = list(rows.groupby(frame[by].to_numpy())) if by else [("", rows)]
    scale = None
    is_many = len(groups) > _MOST_NAMED
    if by and is_many and is_numeric_dtype(frame[by]) and not np.isinf(frame[by]).any():
        scale = ScalarMappable(Normalize(frame[by].min(), frame[by].max()), "viridis")
        side = "bottom" if is_several else "right"
        ax.figure.colorbar(scale, ax=ax, label=style.text(by_label), location=side)
    marks: list[dict[str, Any]] = [
        style.series(k) | {"linestyle": style.DASHES[k % len(style.DASHES)]}
        for k in range(rows.shape[1])
    ]
    named = []
    for number, (value, own) in enumerate(groups):
        look = style.series(number) if number < _MOST_NAMED else _UNNAMED
        if scale is not None:
            look = {"color": scale.to_rgba(np.array(value))}
        for name, mark in zip(own, marks, strict=True):
            mark = mark | {"color": look["color"]} if by else mark
            _line(ax, own[name], mark if is_several else look, has_band=is_several)
        label = f"{value:g}" if isinstance(value, float) else style.name(value)
        key = look | {"marker": "", "linestyle": "-"} if is_several else look
        named.append((label, Line2D([], [], **key)))
    if is_many:
        named[_MOST_NAMED:] = [(f"{len(named) - _MOST_NAMED:,} more", named[_MOST_NAMED][1])]
    named = named if by and scale is None else []
    if is_several:
        keys = [Line2D([], [], **dict(mark, color=style.GREY) if by else mark) for mark in marks]
        figures = zip(map(style.words, rows), keys, strict=True)
        style.legend(ax, [*figures, *[(by_label, None)] * bool(named), *named])
    elif named:
        style.legend(ax, named, by_label)


def _line(ax: Axes, values: pd.Series, look: dict[str, Any], has_band: bool) -> None:
    """`values` are indexed by their places. Where all at a place are missing, the line breaks."""
    at = values.groupby(level=0).agg(["median", "min", "max"])
    ax.plot(at.index, at["median"], **look)
    tint: dict[str, Any] = {"color": look["color"], "linewidths": 0}
    if len(at) < len(values) and has_band:
        ax.fill_between(at.index, at["min"], at["max"], alpha=0.13, **tint)
        # A band has no width at a place that stands alone.
        ax.vlines(at.index, at["min"], at["max"], look["color"], alpha=0.3, linewidth=1)
    elif len(at) < len(values):
        ax.scatter(values.index, values, 8, alpha=0.4, **tint)


def _as_labels(column: pd.Series) -> pd.Series:
    """Text, unless all are numbers. A bandit's keys also take dicts, and `None` for a criterion."""
    if is_numeric_dtype(column) and column.notna().all():
        return column
    return column.map(cell).where(column.notna(), "not given")


def _note(frame: pd.DataFrame, curves: Curves, drawn: list[str], is_of_bandit: bool) -> str:
    """`drawn` has the figures that are drawn as they stand."""
    gaps, notes = [name for name in drawn if name in _OUTCOME_WORDS], []
    for name in gaps:
        if name == RELATIVE or is_of_bandit:
            base = f"the {'best bound' if name == 'max_gap_percent' else 'optimum'}'s size"
        else:
            base = "the optimum plus the cost of turning everyone away"
            base += ", or of the optimum's size where that cost is infinite" * has_infinite_penalty(
                frame
            )
        start = "As" if len(drawn) == 1 else f"The {style.words(name)} is"
        notes.append(f"{start} a percentage of {base}")
    if along := wording.listed(map(style.words, curves.along)):
        notes.append(f"Also changing from point to point: {along}")
    if over := wording.listed(map(style.words, curves.over)):
        bands = ", and bands run from the least to the greatest" * (curves.values.shape[1] > 1)
        notes.append(f"Lines follow the median over {over}{bands}")
    return ". ".join(notes + curves.notes)
