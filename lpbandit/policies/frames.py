"""Policies as tables for people and spreadsheets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpbandit.errors import ModelError, TooLargeError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.support import budget, checks
from lpbandit.support.states import MOST_AXES, Caps, Floats, Integers, count_states, shape_of

if TYPE_CHECKING:
    import pandas as pd

HEAD_COUNT = "head_count"
# What a spreadsheet can open.
MOST_ROWS = 2**20 - 1
RARE = 1e-9


def fits(caps: Caps) -> bool:
    """Whether a row for each state within `caps` makes a table of a usable size."""
    return len(caps) <= MOST_AXES and count_states(caps) <= MOST_ROWS


def routing_table(policy: Policy, given: int | Sequence[int] | None) -> pd.DataFrame:
    """A row for each state and each decision that is possible there."""
    import pandas as pd

    system = policy.system
    caps = policy.likely_caps(RARE) if given is None else _caps(system, given)
    caps = tuple(s.within_capacity(cap) for s, cap in zip(system.stations, caps, strict=True))
    if not fits(caps):
        raise _too_long(count_states(caps), len(caps))
    routing = policy.routing(caps)
    pure = np.setdiff1d(np.arange(routing.actions.size), routing.mixed_states, assume_unique=True)
    numbers, actions, chances = pure, routing.actions.ravel()[pure], np.ones(len(pure))
    if routing.mixed_states.size:
        rows, options, mixed = possible_decisions(routing.mixed_chances)
        numbers = np.append(numbers, routing.mixed_states[rows])
        actions, chances = np.append(actions, options), np.append(chances, mixed)
    if len(numbers) > MOST_ROWS:
        raise _too_long(len(numbers), len(caps))
    order = np.argsort(numbers, kind="stable")
    counts = np.unravel_index(numbers[order], shape_of(caps))
    frame = decision_table(system, actions[order], chances[order])
    return frame.set_axis(pd.MultiIndex.from_arrays(counts, names=system.names))


def possible_decisions(chances: Floats) -> tuple[Integers, Integers, Floats]:
    """From rows of each station's chance: the row, action and chance of all that can happen."""
    rest = 1 - chances.sum(axis=1)
    options = np.column_stack([np.where(rest > 1e-15, rest, 0.0), chances])
    rows, columns = np.nonzero(options)
    return rows, columns - 1, options[rows, columns]


def decision_table(system: System, actions: Integers, chances: Floats) -> pd.DataFrame:
    import pandas as pd

    discard = "discard"
    while discard in system.names:
        discard = f"({discard})"
    labels = np.array([*system.names, discard], dtype=object)
    return pd.DataFrame({"decision": labels[actions], "chance": chances})


def by_head_count(system: System, columns: Sequence[Floats]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(np.column_stack(columns), columns=system.names).rename_axis(HEAD_COUNT)


def _caps(system: System, given: int | Sequence[int]) -> Caps:
    stations = len(system.stations)
    caps = list(given) if isinstance(given, Iterable) else [given] * stations
    if len(caps) != stations:
        raise ModelError(
            f"caps = {checks.shown(given)} does not fit the system. Give one head count, or one "
            f"for each of its {stations} stations."
        )
    return tuple(checks.whole("caps", cap, least=0) for cap in caps)


def _too_long(rows: int, stations: int) -> TooLargeError:
    return TooLargeError(
        f"A routing table over these {stations} stations needs {budget.count_text(rows)} rows; a "
        f"table holds at most {MOST_ROWS:,} rows and {MOST_AXES} stations. Give smaller caps, or "
        "save the policy as JSON, which holds all of it."
    )
