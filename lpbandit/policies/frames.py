"""Policies as tables for people and spreadsheets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpbandit.errors import TooLargeError
from lpbandit.model.system import System
from lpbandit.spaces.boxes import MOST_AXES, Caps, Routing, count_states
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd

HEAD_COUNT = "head_count"
# What a spreadsheet can open.
MOST_ROWS = 2**20 - 1
# A table leaves out states as rare as the first, and chances as small as the second.
RARE, NO_CHANCE = 1e-9, 1e-15


def fits(caps: Caps) -> bool:
    """Whether a row for each state within `caps` makes a table of a usable size."""
    return len(caps) <= MOST_AXES and count_states(caps) <= MOST_ROWS


def require_fit(rows: int, stations: int, axes: int = 0) -> None:
    """Refuse a table with too many rows, or one over a box with too many `axes`."""
    if rows > MOST_ROWS or axes > MOST_AXES:
        raise TooLargeError(
            f"A routing table over these {stations} stations needs {budget.count_text(rows)} rows; "
            f"a table holds at most {MOST_ROWS:,} rows and {MOST_AXES} stations.",
            "Give smaller caps, or save the policy as JSON, which holds all of it.",
            key="caps",
        )


def routing_table(system: System, routing: Routing) -> pd.DataFrame:
    """A row for each state and each decision that is possible there, by class if need be."""
    numbers, actions, chances = listed_decisions(routing)
    require_fit(len(numbers), len(routing.caps))
    counts, names = list(np.unravel_index(numbers, routing.actions.shape)), list(system.names)
    if routing.by_class:
        counts[0] = np.array(system.class_names, dtype=object)[counts[0]]
        names.insert(0, unused_label(system, "class"))
    frame = decision_table(system, system.names, actions, chances)
    return frame.set_axis(pd.MultiIndex.from_arrays(counts, names=names))


def listed_decisions(routing: Decisions) -> tuple[Integers, Integers, Floats]:
    """The state's number, the action and the chance of all that can happen, state by state."""
    pure = np.setdiff1d(np.arange(routing.actions.size), routing.mixed_states, assume_unique=True)
    lotteries = routing.lotteries
    lotteries[lotteries[:, 0] <= NO_CHANCE, 0] = 0.0
    rows, columns = np.nonzero(lotteries)
    numbers = np.append(pure, routing.mixed_states[rows])
    actions = np.append(routing.actions.ravel()[pure], columns - 1)
    chances = np.append(np.ones(len(pure)), lotteries[rows, columns])
    order = np.argsort(numbers, kind="stable")
    return numbers[order], actions[order], chances[order]


def decision_table(
    system: System, labels: Sequence[str], actions: Integers, chances: Floats
) -> pd.DataFrame:
    """`labels` name the actions other than discarding."""
    decisions = np.array([*labels, unused_label(system, "discard")], dtype=object)
    return pd.DataFrame({"decision": decisions[actions], "chance": chances})


def unused_label(system: System, word: str) -> str:
    """The word, in brackets if a station has it as its name."""
    while word in system.names:
        word = f"({word})"
    return word


def by_head_count(system: System, columns: Sequence[Floats]) -> pd.DataFrame:
    return pd.DataFrame(np.column_stack(columns), columns=system.names).rename_axis(HEAD_COUNT)
