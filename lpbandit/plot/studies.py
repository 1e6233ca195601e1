"""Pictures of many solves: a sweep, a trade-off curve, and the optimum's slopes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.plot import style
from lpbandit.results import wording
from lpbandit.results.result import cell
from lpbandit.studies import sensitivity as study
from lpbandit.support import checks
from lpbandit.support.dispatch import is_bandit

_OUTCOMES = ("gap_percent", "max_gap_percent", "reward_rate", "bound", "value")
# What a bandit's comparison has where there is no index policy.
_BANDIT_OUTCOMES = (*_OUTCOMES, "optimum", "best")
_VALUES = ("value", "index", "optimum", "best", "lower", "upper", "bound", "relaxation", "pairwise")
_RELATIVE = "relative_gap_percent"
_OUTCOME_WORDS = {
    "gap_percent": "gap to the optimum",
    _RELATIVE: "relative gap to the optimum",
    "max_gap_percent": "greatest possible gap",
}
_MOST_NAMED = 10


def sweep(
    frame: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    by: str | None = None,
    *,
    system: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Column `y` of a sweep against column `x`, with a line for each value of column `by`.

    The defaults are the gap, the first thing varied and the second. Where further things vary,
    each point is a dot and the line follows their median. Given the `system`, the labels use its
    units.
    """
    varied = frame.attrs.get("varied", list(frame.columns[:1]))
    is_of_bandit = is_bandit(system) or "arms" in _model_of(frame)
    usual = _BANDIT_OUTCOMES if is_of_bandit else _OUTCOMES
    outcomes = [name for name in usual if name in frame and frame[name].notna().any()]
    if y is None and not outcomes:
        raise ModelError("the sweep has no gap or reward rate to draw. Name a column with y=.")
    # The gain hides the loss where it makes the gaps look less than half their relative size.
    if {_RELATIVE, "gap_percent"} <= set(frame):
        is_hidden = 2 * frame["gap_percent"].max() < frame[_RELATIVE].max() < np.inf
        # Beside an infinite penalty, only the relative gaps are on one scale.
        is_mixed = outcomes[:1] == ["gap_percent"] and _has_inf(frame)
        outcomes = [_RELATIVE] if is_hidden or is_mixed else outcomes
    x, y = x or varied[0], y or outcomes[0]
    by = by or next((name for name in varied if name != x), None)
    checks.known_keys([x, y, *([by] if by else [])], list(frame.columns))
    units = wording.Units() if is_of_bandit else style.units_of(system)
    subject = _OUTCOME_WORDS.get(y) or style.words(y)
    y_label = f"{subject} (%)" if y in _OUTCOME_WORDS else style.quantity(y, units)
    if is_bandit(system) and y in _VALUES:
        is_one_basis = {"horizon", "discount", "discount_rate"}.isdisjoint(frame)
        y_label = style.in_value(y, system) if is_one_basis else style.in_money(y, system.units)
    ax = style.axes(
        ax,
        f"{subject[0].upper()}{subject[1:]} by {style.words(x)}",
        style.quantity(x, units),
        y_label,
        _sweep_note(frame, y, [name for name in varied if name not in (x, by)], is_of_bandit),
    )
    if is_of_bandit:
        frame = frame.assign(**{key: _as_labels(frame[key]) for key in varied if key in (x, by)})
    places = frame[x]
    if is_bool_dtype(places) or not is_numeric_dtype(places) or np.isinf(places).any():
        places, names = places.astype(str).factorize()
        style.label_some(ax, range(len(names)), names, _MOST_NAMED, rotation=20, ha="right")
    elif (places % 1 == 0).all():
        style.count_ticks(ax.xaxis)
    points = pd.DataFrame({"x": places, "y": frame[y]})
    groups = list(points.groupby(frame[by])) if by else [("", points)]
    scale = None
    if (
        by
        and len(groups) > _MOST_NAMED
        and is_numeric_dtype(frame[by])
        and not np.isinf(frame[by]).any()
    ):
        scale = ScalarMappable(Normalize(frame[by].min(), frame[by].max()), "viridis")
    lines = []
    for number, (value, rows) in enumerate(groups):
        look = style.series(number) if number < _MOST_NAMED else {"color": style.FAINT, "zorder": 1}
        if scale is not None:
            look = {"color": scale.to_rgba(np.array(value))}
        middle = rows.groupby("x")["y"].median()
        lines += ax.plot(middle.index, middle, **look)
        if len(middle) < len(rows):
            ax.scatter(rows["x"], rows["y"], 8, color=look["color"], alpha=0.4, linewidths=0)
    if by and scale is not None:
        ax.figure.colorbar(scale, ax=ax, label=style.text(style.quantity(by, units)))
    elif by:
        labels = [f"{v:g}" if isinstance(v, float) else style.name(v) for v, _ in groups]
        if len(labels) > _MOST_NAMED:
            labels[_MOST_NAMED:] = [f"{len(labels) - _MOST_NAMED:,} more"]
        style.legend(ax, zip(labels, lines, strict=False), style.quantity(by, units))
    ax.grid(color=style.PALE)
    ax.set_axisbelow(True)
    return ax


def _as_labels(column: pd.Series) -> pd.Series:
    """Text, unless all are numbers. A bandit's keys also take dicts, and `None` for a criterion."""
    if is_numeric_dtype(column) and column.notna().all():
        return column
    return column.map(cell).where(column.notna(), "not given")


def _sweep_note(frame: pd.DataFrame, y: str, also_varied: list[str], is_of_bandit: bool) -> str:
    notes = []
    if y == _RELATIVE or (is_of_bandit and y in _OUTCOME_WORDS):
        whole = "best bound" if y == "max_gap_percent" else "optimum"
        notes.append(f"As a percentage of the {whole}'s size")
    elif y in _OUTCOME_WORDS:
        base = "As a percentage of the optimum plus the cost of turning everyone away"
        other = ", or of the optimum's size where that cost is infinite"
        notes.append(base + other * _has_inf(frame))
    if others := wording.listed(map(style.words, also_varied)):
        notes.append(f"Lines follow the median over {others}")
    if missing := int(frame[y].isna().sum()):
        notes.append(f"No value for {missing:,} of {wording.counted(len(frame), 'scenario')}")
    return ". ".join(notes)


def _model_of(frame: pd.DataFrame) -> dict[str, Any]:
    return frame.attrs.get("provenance", {}).get("system") or {}


def _has_inf(frame: pd.DataFrame) -> bool:
    """Whether a discard penalty of the sweep's system, or of a scenario, is infinite."""
    model = _model_of(frame)
    given = [own.get("discard_penalty", 0) for own in (model, *model.get("classes", ()))]
    varied = frame.filter(regex=r"(^|\.)discard_penalty$").to_numpy().ravel()
    return any(str(penalty) == "inf" for penalty in (*given, *varied))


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
