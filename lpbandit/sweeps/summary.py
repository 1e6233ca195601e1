"""A sweep as curves: figures against one key, with the scenarios that share a point taken together.

`sweep_summary` tabulates them and `plot.sweep` draws them, so the two always agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from lpbandit.errors import ModelError
from lpbandit.results import result
from lpbandit.results.provenance import Origin, attach
from lpbandit.results.wording import counted, listed
from lpbandit.support import checks

_SEED, RELATIVE = "seed", "relative_gap_percent"
# The first that a sweep has is its usual figure. The last two are for bandits without indices.
_OUTCOMES = ("gap_percent", "max_gap_percent", "reward_rate", "bound", "value", "optimum", "best")
_STATISTICS = ("median", "mean", "min", "max")
_NUMBERS = ("floating", "integer", "mixed-integer-float", "boolean", "empty")


@dataclass(frozen=True)
class Curves:
    """`values` has a column for each figure and a row for each of the sweep's.

    Of the other keys that vary, `along` are fixed once `x` and `by` are, and `over` names the rest.
    It is empty only if no two rows share a point.
    """

    x: str
    by: str | None
    values: pd.DataFrame
    along: list[str]
    over: list[str]
    notes: list[str]


def curves_of(
    frame: pd.DataFrame,
    x: str | None,
    y: str | Sequence[str] | None,
    by: str | None,
    relative_to: str | None,
) -> Curves:
    """By default `x` is the first key that varies, and `by` the next that does not just follow it.

    Neither is the seed, whose draws are for taking together.
    """
    y = _usual_figures(frame, relative_to) if y is None else y
    names = list(dict.fromkeys(y)) if np.iterable(y) and not isinstance(y, str) else [y]
    if not names:
        raise ModelError("y is empty.", "Name one column or more.", key="y")
    for key, name in [("x", x), ("by", by), ("relative_to", relative_to)]:
        if np.ndim(name):  # type: ignore[arg-type]
            raise ModelError(f"{key} = {checks.shown(name)} is a list.", "Name one.", key=key)
    checks.known_keys([*filter(None, [x, by, relative_to]), *names], list(frame.columns))
    varied = [key for key in frame.attrs.get("varied", frame.columns[:1]) if key in frame]
    keys = [key for key in varied if key != _SEED]
    x = x or next((key for key in (*keys, *varied) if key != by), frame.columns[0])
    by = by or next((key for key in keys if not _follows(frame, key, [x])), None)
    others = [key for key in varied if key not in (x, by) and frame[key].map(repr).nunique() > 1]
    along = [key for key in others if _follows(frame, key, [x, *filter(None, [by])])]
    values = pd.DataFrame({name: _numbers(frame, name) for name in names})
    notes = []
    if relative_to is not None:
        reference = _numbers(frame, relative_to)
        is_unfit = (reference == 0) | np.isinf(reference)
        if relative_to == "optimum" and {"lower", "upper"} <= set(frame):
            is_unfit |= (frame["lower"] <= 0) & (frame["upper"] >= 0) & reference.notna()
        values = 100 * values.sub(reference, axis=0).div(reference.abs().mask(is_unfit), axis=0)
        if unfit := int(is_unfit.sum()):
            reason = f"{relative_to} may be 0 or is infinite"
            notes.append(f"There is no percentage for {counted(unfit, 'scenario')}, where {reason}")
    notes += _gaps(values) + _estimates(frame, [*names, *filter(None, [relative_to])])
    over = [key for key in others if key not in along]
    if frame[list({x, by or x})].astype(str).duplicated().any():
        over = over or ["the rows at each point"]
    return Curves(x, by, values, along, over, notes)


def _follows(frame: pd.DataFrame, key: str, leaders: list[str]) -> bool:
    """Whether rows that agree in the `leaders` agree in `key`. As text, since dicts do not hash."""
    text = frame[list(dict.fromkeys([*leaders, key]))].astype(str)
    return len(text.drop_duplicates()) == len(text.drop_duplicates(leaders))


def _numbers(frame: pd.DataFrame, name: str) -> pd.Series:
    if infer_dtype(frame[name]) not in _NUMBERS:
        raise ModelError(f"the column {name!r} is not of numbers.", "Name one that is.", key=name)
    return frame[name].astype(float)


def _gaps(values: pd.DataFrame) -> list[str]:
    missing, total = values.isna().sum(), counted(len(values), "scenario")
    if missing.nunique() == 1:
        return [f"No value for {missing.iloc[0]:,} of {total}"] * bool(missing.iloc[0])
    each = listed(f"{name} in {count:,}" for name, count in missing.items() if count)
    return [f"Of {total}, there is no {each}"]


def _estimates(frame: pd.DataFrame, names: list[str]) -> list[str]:
    kinds = {name: frame.get(f"kinds.{name}", ()) for name in names}
    counts = {name: list(own).count(result.ESTIMATE) for name, own in kinds.items()}
    return [f"In {counted(n, 'scenario')}, {k} is an estimate" for k, n in counts.items() if n]


def _usual_figures(frame: pd.DataFrame, relative_to: str | None) -> list[str]:
    def present(names: Sequence[str]) -> list[str]:
        return [name for name in names if name in frame and frame[name].notna().any()]

    if relative_to is None:
        outcomes = present(_OUTCOMES)[:1]
    else:
        outcomes = present(("index", "best", "optimum", "pairwise", "pooled", "relaxation"))
    if not outcomes:
        raise ModelError("the sweep has no gap or reward rate.", "Name a column with y=.")
    # The gain hides the loss where it makes the gaps look less than half their relative size.
    if relative_to is None and {RELATIVE, "gap_percent"} <= set(frame):
        is_hidden = 2 * frame["gap_percent"].max() < frame[RELATIVE].max() < np.inf
        # Beside an infinite penalty, only the relative gaps are on one scale.
        is_mixed = outcomes == ["gap_percent"] and has_infinite_penalty(frame)
        return [RELATIVE] if is_hidden or is_mixed else outcomes
    return outcomes


def model_of(frame: pd.DataFrame) -> dict[str, Any]:
    return frame.attrs.get("first_model", frame.attrs.get("provenance", {})).get("system") or {}


def has_infinite_penalty(frame: pd.DataFrame) -> bool:
    """Whether a discard penalty of the sweep's system, or of a scenario, is infinite."""
    model = model_of(frame)
    given = [own.get("discard_penalty", 0) for own in (model, *model.get("classes", ()))]
    varied = frame.filter(regex=r"(^|\.)discard_penalty$").to_numpy().ravel()
    return any(str(penalty) == "inf" for penalty in (*given, *varied))


class SweepSummary(result.Result, title="Summary of the sweep"):
    """`table` has a row for each value of `x` and `by`, and `notes` say what its figures are."""

    table: pd.DataFrame = result.table("")
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """The `table`."""
        return self.table

    def to_latex(self, table: str | None = "table", *, digits: int = 4) -> str:
        """The `table` as a `tabular` that needs no package, with the notes in comments."""
        comments = "".join(f"% {ascii(note)[1:-1]}\n" for note in self.notes)
        return comments + super().to_latex(table or "table", digits=digits)


def sweep_summary(
    frame: pd.DataFrame,
    x: str | None = None,
    y: str | Sequence[str] | None = None,
    by: str | None = None,
    *,
    relative_to: str | None = None,
    statistics: str | Sequence[str] = "median",
    decimals: int | None = None,
) -> SweepSummary:
    """What `plot.sweep` draws for these arguments, as a table with a `to_latex`.

    Where several scenarios share a row, as seeds do, it has the `statistics` of each figure: any of
    "median", "mean", "min" and "max". Missing values are left out, and then counted. `decimals`
    rounds the figures, so that one which is 0 but for rounding errors reads 0.
    """
    if not isinstance(frame, pd.DataFrame):
        raise ModelError(f"{checks.shown(frame)} is not a sweep.", "Give what sweep returns.")
    given = statistics if isinstance(statistics, list | tuple) and statistics else [statistics]
    wanted = list(dict.fromkeys(checks.choice("statistics", own, _STATISTICS) for own in given))
    curves = curves_of(frame, x, y, by, relative_to)
    keys = dict.fromkeys(filter(None, [curves.by, curves.x, *curves.along]))
    labels = [frame[k].map(result.cell) if frame[k].dtype == object else frame[k] for k in keys]
    groups = curves.values.groupby(labels, dropna=False, sort=False)
    sizes, notes = groups.size(), []
    is_pooled = bool((sizes > 1).any())
    columns = {"scenarios": sizes} if is_pooled else {}
    for name in curves.values:
        heading = f"{name}{' (%)' * bool(relative_to)}"
        for statistic in wanted if is_pooled else wanted[:1]:
            named = f"{statistic} {heading}" if is_pooled and len(wanted) > 1 else heading
            columns[named] = groups[name].agg(statistic)
        if not groups[name].count().equals(sizes) and is_pooled:
            columns[f"with {name}"] = groups[name].count()
    if relative_to is not None:
        notes.append(f"Each figure is 100 (value - {relative_to}) / |{relative_to}|")
    if is_pooled:
        notes.append(f"Each row has the {listed(wanted)} over {listed(curves.over)}")
    table = pd.DataFrame(columns).sort_index(key=_sortable)
    if decimals is not None:
        # Adding 0 turns -0.0 into 0.0.
        table = table.round(checks.whole("decimals", decimals, least=0, most=17)) + 0
    summary = SweepSummary(table=table, notes=tuple(f"{note}." for note in notes + curves.notes))
    made = dict(frame.attrs.get("provenance", {}))
    return attach(
        summary, Origin("sweep_summary", {"sweep": made}, versions=made.pop("versions", None))
    )


def _sortable(labels: pd.Index) -> pd.Index:
    """Numbers go by size, and words as the sweep has them."""
    return labels if is_numeric_dtype(labels) else pd.Index(labels.factorize()[0])
