"""A sweep's table, and which of its many columns a reader sees first."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial

import pandas as pd

from lpbandit.results import notebook
from lpbandit.results.wording import counted, listed

_DETAILS = ("caps.", "intervals.", "kinds.", "classes.", "class_intervals.")
# A bandit's columns that would swamp the table: its notes, and its prices step by step.
WIDE = r"^(notes|multipliers?)\.(.*\.)?\d+$"
# What a notebook gives up to stay narrow: how a figure was reached, and figures beside the answer.
_MINOR = (
    *("method", "states", "cut_short", "multiplier", "multipliers", "both_admit"),
    *("relative_gap_percent", "policy_name", "bound_name", "confidence", "bounds"),
    *("arrivals", "warm_up", "events", "runs", "steps"),
)
_WARNINGS = {"cut_short": True, "settled": False}
_FEW_RESULTS, _MOST_RESULTS = 8, 12


def in_brief(frame: pd.DataFrame) -> tuple[list[str], dict[str, list[str]]]:
    """The columns that are neither empty nor details, and the figures of each kind from which no
    row departs. A kind that varies keeps its column."""
    filled = frame.dropna(axis="columns", how="all")
    kinds = {name: filled[name].dropna().unique() for name in filled if name.startswith("kinds.")}
    shown = [name for name in filled if not name.startswith(_DETAILS)]
    shown += [name for name, found in kinds.items() if len(found) > 1]
    figures: dict[str, list[str]] = {}
    for name, found in kinds.items():
        if len(found) == 1:
            figures.setdefault(found[0], []).append(name.removeprefix("kinds."))
    return shown, figures


def show_in_brief(frame: pd.DataFrame, results: Collection[str]) -> None:
    """Make a notebook show the main columns among `results`, and all the others.

    This is set on the one object, and not by a subclass, so that the frame compares and pickles as
    any DataFrame does, and whatever is made from it shows all the columns that it was given.
    """
    vars(frame)["_repr_html_"] = partial(_html, frame, results)


def _html(frame: pd.DataFrame, names: Collection[str]) -> str:
    results = frame.loc[:, frame.columns.isin(names)]
    main, kinds = in_brief(results.drop(columns=list(results.filter(regex=WIDE))))
    if len(main) > _FEW_RESULTS:
        main = [name for name in main if name.partition(".")[0] not in _MINOR]
    figures = [name for name in main if not name.startswith("kinds.")][:_MOST_RESULTS]
    # Nothing that says how sure a shown figure is, or that a point failed, is left out.
    sure = [name for name in main if name == "error" or name.removeprefix("kinds.") in figures]
    sure += [n for n, warning in _WARNINGS.items() if n in results and results[n].eq(warning).any()]
    hidden = [name for name in results if name not in (*figures, *sure)]
    notes = [
        f"{kind.capitalize()}: {', '.join(own)}."
        for kind, of_kind in kinds.items()
        if (own := [name for name in of_kind if name in figures])
    ]
    if filled := [name for name in hidden if results[name].notna().any()]:
        notes.append(f"Not shown: {counted(len(filled), 'column')} ({listed(filled)}).")
    table = frame.drop(columns=hidden).to_html(
        notebook=True,
        max_rows=pd.get_option("display.max_rows"),
        na_rep="",
        show_dimensions="truncate",
    )
    return notebook.panel("", table, notebook.paragraph(" ".join(notes)))
