"""The states of identical arms, numbered by how many arms are in each.

A multiset is listed as its members in ascending order, x₀ ≤ x₁ ≤ …, and its rank is the sum of
C(x_j + j, j + 1). So those whose members are all at most s come first, and the multisets that end
in s are those of one member fewer, up to that point, with s added. One arm's rank is its state.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from lpbandit.support import budget
from lpbandit.support.arrays import Integers


class Multisets:
    """Of up to `most` members, each one of so many `states`."""

    def __init__(self, states: int, most: int) -> None:
        self.states, self._most = states, most
        self._added = [np.arange(states)[None]]

    @cached_property
    def starts(self) -> Integers:
        """Row j has the rank at which each state starts as member j, and then their number."""
        starts = np.empty((self._most, self.states + 1), dtype=np.int64)
        starts[0] = np.arange(self.states + 1)
        for j in budget.paced(range(1, self._most)):
            starts[j] = np.cumsum(starts[j - 1])
        return starts

    def count(self, size: int) -> int:
        return math.comb(size + self.states - 1, size)

    def terms(self, members: Integers, shift: int = 0) -> Integers:
        """What each member adds to the rank, if it stands `shift` places earlier."""
        return self.starts[np.arange(members.shape[1]) - shift, members]

    def ranks(self, members: Integers) -> Integers:
        return self.terms(members).sum(axis=1)

    def ranks_without(self, members: Integers) -> Integers:
        """For each member, the rank of the others."""
        staying, moved = self.terms(members), self.terms(members, 1)
        later = moved.sum(axis=1, keepdims=True) - moved.cumsum(axis=1)
        return staying.cumsum(axis=1) - staying + later

    def members(self, ranks: Integers, size: int) -> Integers:
        found = np.empty((size, len(ranks)), dtype=np.int32)
        for j in range(size - 1, 0, -1):
            found[j] = np.searchsorted(self.starts[j], ranks, "right") - 1
            ranks = ranks - self.starts[j, found[j]]
        found[:1] = ranks
        return found.T

    def added(self, size: int) -> Integers:
        """By the rank of a multiset of this size and by state, the rank once that is added."""
        while (j := len(self._added)) <= size:
            ranks, starts = np.arange(self.count(j)), self.starts
            last = np.searchsorted(starts[j - 1], ranks, "right") - 1
            within = self._added[-1][ranks - starts[j - 1, last]] + starts[j, last][:, None]
            is_new_last = np.arange(self.states) >= last[:, None]
            self._added.append(np.where(is_new_last, ranks[:, None] + starts[j, :-1], within))
        return self._added[size]

    def grown(self, rows: Any, size: int, add: Callable[[Any, int], Any]) -> Any:
        """From a row for each multiset of this size, one for each of the next. `add` takes some
        rows and a state."""
        lengths = np.diff(self.starts[size]).tolist()
        return np.concatenate([add(rows[:length], state) for state, length in enumerate(lengths)])
