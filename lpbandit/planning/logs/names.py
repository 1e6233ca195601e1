"""The teams and the classes that a log names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lpbandit.io.tables import label
from lpbandit.model.customers import MOST_CLASSES
from lpbandit.planning.logs.durations import distinct, is_empty

OTHER = "other"
# Ends the name of a class that would otherwise have a team's.
CLASS_ENDING = "_calls"


def name_in(value: Any) -> str:
    return "" if is_empty(value) else label(value)


def names_in(column: pd.Series, served: np.ndarray) -> pd.Categorical:
    """Names that differ only in letter case are one, spelt as it is most often.

    NA is a gap unless a served call has it, since it is also North America.
    """
    codes, values = distinct(column)
    codes %= len(values)
    names = np.array([name_in(value) for value in values], object)
    for code in np.flatnonzero(np.bincount(codes[served])):
        if label(values[code]).casefold() == "na":
            names[code] = label(values[code])
    spellings: dict[str, str] = {}
    for name in names[np.argsort(-np.bincount(codes, minlength=len(values)))]:
        spellings.setdefault(name.casefold(), name)
    return pd.Categorical([spellings[name.casefold()] or None for name in names])[codes]


def as_classes(
    names: pd.Categorical, served: np.ndarray, stations: pd.Categorical | None, notes: list[str]
) -> pd.Categorical | None:
    """Classes that a model can hold, the largest first. What is changed goes in `notes`.

    Where only an answer gives a call its class, those who abandoned are left with none.
    """
    ranked = list(names.value_counts().sort_values(ascending=False, kind="stable").index)
    if not ranked:
        notes.append("The column of classes is empty, so the fit has none.")
        return None
    unknown = ~served & names.isna()[~served].all()
    if unknown.any():
        notes.append(
            "No call that was abandoned has a class. They are shared among the classes in "
            "proportion to the others of their period, and all classes get one patience."
        )
    other = next((name for name in ranked if name.casefold() == OTHER), OTHER)
    classes = names.set_categories(ranked[: MOST_CLASSES - 1])
    if (rest := classes.isna() & ~unknown).any():
        classes = classes.set_categories(list(dict.fromkeys([*classes.categories, other])))
        classes[rest] = other
        rare = f", or not one of the {MOST_CLASSES - 1} largest," * (len(ranked) >= MOST_CLASSES)
        notes.append(f"Rows with no class{rare} count as {other!r}: there are {rest.sum():,}.")
    teams = set() if stations is None else {name.casefold() for name in stations.categories}
    renamed: dict[str, str] = {}
    for name in (name for name in classes.categories if name.casefold() in teams):
        renamed[name] = name + CLASS_ENDING
        while renamed[name] in classes.categories:
            renamed[name] += "_"
    if renamed:
        notes.append(f"A class with a team's name gets the ending {CLASS_ENDING}.")
    return classes.rename_categories(renamed)
