"""The argument `ties`, which says who gets an arrival when stations have equal scores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.support import checks

TIE_RULES = ("fastest", "first")
Ties = str | Sequence[str | int]


def checked_ties(system: System, ties: object) -> str | tuple[str, ...]:
    """A rule, or the names of stations in order. An entry with a count stands for its copies."""
    if isinstance(ties, str) and ties in TIE_RULES:
        return ties
    is_list = isinstance(ties, Iterable) and not isinstance(ties, str | bytes | Mapping | Set)
    given = list(ties) if is_list else []  # type: ignore[call-overload]
    if not given:
        raise ModelError(
            f"ties = {checks.shown(ties)} is neither a rule nor an order of stations.",
            f"Use 'fastest' or 'first', or a list such as [{system.names[-1]!r}].",
            key="ties",
        )
    entries = {entry.name: positions for entry, positions in system.entries()}
    with checks.keyed("ties"), checks.located("ties"):
        names = [
            own if isinstance(own, str) and own in entries else system.names[system.position(own)]
            for own in given
        ]
        name, times = Counter(names).most_common(1)[0]
        if times > 1:
            raise ModelError(f"{name!r} is there {times} times.", "Name each station once.")
    order = (m for name in names for m in entries.get(name) or [system.position(name)])
    return tuple(system.names[m] for m in dict.fromkeys(order))


def tie_order_of(system: System, ties: Ties) -> Sequence[int]:
    """Each station's turn under checked `ties`. Those that are not named follow, as listed."""
    every = range(len(system.stations))
    if isinstance(ties, str):
        return every
    return np.argsort(list(dict.fromkeys([*map(system.position, ties), *every]))).tolist()
