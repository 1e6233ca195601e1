"""States of identical stations, numbered by their counts.

Stations of one *kind* are interchangeable, so a *cell* records only how many of each kind stand at
each head count. With one station of each kind, the cells are the states of a box, in its order.

A *slot* is a kind and a head count up to its cap, numbered kind by kind. Within a kind, let t_j
stations hold j customers or more. Then t_1 ≥ … ≥ t_K, and these lists are ranked in dictionary
order, so a departure always leads to a lower number.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpbandit.support.states import Caps, Floats, Integers, along, marginals, strides_of

# A cell costs as much as this many states of a box, and a box of few states is quick anyway.
_COST_IN_STATES, _FEW_STATES = 8, 20_000


class Groups(NamedTuple):
    """One kind's stations that share a head count, listed rank by rank from `starts[rank]`.

    `downs` and `ups` move the rank when one of them loses or gains a customer; 0 if it cannot.
    """

    starts: Integers
    head_counts: Integers
    sizes: Integers
    downs: Integers
    ups: Integers


def kinds_of(labels: Sequence[Hashable]) -> tuple[tuple[int, ...], ...]:
    """The positions that share each label, in order of first appearance."""
    members: dict[Hashable, list[int]] = {}
    for position, label in enumerate(labels):
        members.setdefault(label, []).append(position)
    return tuple(map(tuple, members.values()))


@dataclass(frozen=True)
class Cells:
    """`members[k]` lists the positions of kind k's stations, which share the cap `caps[k]`."""

    members: tuple[tuple[int, ...], ...]
    caps: Caps

    @classmethod
    def within(cls, members: tuple[tuple[int, ...], ...], station_caps: Caps) -> Cells:
        """Each kind gets the largest of its stations' caps."""
        return cls(members, tuple(max(station_caps[m] for m in own) for own in members))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """How many ranks each kind has. A cell's number is its flat position in this shape."""
        pairs = zip(self.members, self.caps, strict=True)
        return tuple(math.comb(len(own) + cap, cap) for own, cap in pairs)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> tuple[int, ...]:
        return strides_of([ranks - 1 for ranks in self.shape])

    @property
    def first_slots(self) -> Integers:
        """Each kind's slot for head count 0, and then the number of slots."""
        return np.cumsum([0, *(cap + 1 for cap in self.caps)])

    @property
    def station_caps(self) -> Caps:
        by_position = {m: k for own, k in zip(self.members, self.caps, strict=True) for m in own}
        return tuple(cap for _, cap in sorted(by_position.items()))

    def is_worthwhile(self) -> bool:
        """Whether solving over these cells beats solving over the box with the same caps."""
        pairs = zip(self.members, self.caps, strict=True)
        log_states = sum(len(own) * math.log(cap + 1) for own, cap in pairs)
        return log_states > math.log(max(_COST_IN_STATES * self.size, _FEW_STATES))

    @cached_property
    def groups(self) -> tuple[Groups, ...]:
        return tuple(_groups(self.at_least(k), len(own)) for k, own in enumerate(self.members))

    def at_least(self, kind: int) -> Integers:
        """t_1 to t_K of every rank of one kind, a row each."""
        count, cap = len(self.members[kind]), self.caps[kind]
        rows = np.full((1, 1), count, dtype=np.min_scalar_type(-count - 1))
        if count == 1:
            return np.tri(cap + 1, cap, -1, dtype=np.int8)
        for _ in range(cap):
            choices = rows[:, -1].astype(np.int64) + 1
            column = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - choices, choices)
            rows = np.column_stack([np.repeat(rows, choices, axis=0), column.astype(rows.dtype)])
        return rows[:, 1:]

    def ranks(self, kind: int, at_least: Integers) -> Integers:
        """The ranks of rows of t_1 to t_K."""
        cap = self.caps[kind]
        earlier = _earlier_lists(len(self.members[kind]), cap)
        ranks = np.zeros(len(at_least), dtype=np.int64)
        for j in range(cap):
            ranks += earlier[j, at_least[:, j]]
        return ranks

    def numbers(self, head_counts: Integers) -> Integers:
        """The cell of each row of head counts. One past its cap is read as the cap."""
        numbers = np.zeros(len(head_counts), dtype=np.int64)
        for k, (own, stride) in enumerate(zip(self.members, self.strides, strict=True)):
            at_least = (head_counts[:, own, None] > np.arange(self.caps[k])).sum(axis=1)
            numbers += stride * self.ranks(k, at_least)
        return numbers

    def head_counts(self) -> Integers:
        """One state of each cell, a row each: the one whose longest queues are listed first."""
        columns = {}
        for k, own in enumerate(self.members):
            at_least = self.at_least(k)
            for place, position in enumerate(own):
                by_rank = along((at_least > place).sum(axis=1), k, len(self.shape))
                columns[position] = np.broadcast_to(by_rank, self.shape).ravel()
        return np.column_stack([column for _, column in sorted(columns.items())])

    def nearest_in(self, other: Cells) -> Integers:
        """For each cell, the one that has the same head counts under `other`'s caps, if it can."""
        numbers = np.zeros(1, dtype=np.int64)
        for k, (cap, stride) in enumerate(zip(other.caps, other.strides, strict=True)):
            at_least = self.at_least(k)[:, :cap]
            at_least = np.pad(at_least, [(0, 0), (0, cap - at_least.shape[1])])
            numbers = np.add.outer(numbers, stride * other.ranks(k, at_least)).ravel()
        return numbers

    def summed(self, tables: Sequence[Floats]) -> Floats:
        """Σ over stations of their kind's table at their head count, in every cell."""
        total = np.zeros(1)
        for groups, table in zip(self.groups, tables, strict=True):
            by_rank = np.add.reduceat(groups.sizes * table[groups.head_counts], groups.starts[:-1])
            total = np.add.outer(total, by_rank).ravel()
        return total

    def marginals(self, distribution: Floats) -> list[Floats]:
        """Each station's head-count distribution, as the average over its kind."""
        by_position: dict[int, Floats] = {}
        by_rank = marginals(distribution.reshape(self.shape))
        for own, groups, chances in zip(self.members, self.groups, by_rank, strict=True):
            weights = groups.sizes * np.repeat(chances, np.diff(groups.starts)) / len(own)
            by_position |= dict.fromkeys(
                own, np.bincount(groups.head_counts, weights).astype(float)
            )
        return [chances for _, chances in sorted(by_position.items())]


@dataclass(frozen=True, eq=False)
class CellRouting:
    """What happens to an arrival in each cell: `actions` holds the slot it joins, or `DISCARD`."""

    cells: Cells
    actions: Integers


def _earlier_lists(count: int, cap: int) -> Integers:
    """[j, t]: how many lists agree before entry j, and have a smaller entry than t there."""
    table = np.empty((cap, count + 2), dtype=np.int64)
    row = np.arange(count + 2)
    for j in reversed(range(cap)):
        table[j], row = row, np.cumsum(row)
    return table


def _groups(at_least: Integers, count: int) -> Groups:
    ranks, cap = at_least.shape
    padded = np.pad(at_least, [(0, 0), (1, 1)], constant_values=[(0, 0), (count, 0)])
    owners, head_counts = np.nonzero(padded[:, :-1] - padded[:, 1:])
    here, above = (padded[owners, head_counts + j].astype(np.int64) for j in (0, 1))
    # [n, t]: the change of rank as t_n rises from t. The rows for 0 and K + 1 are zero.
    rises = np.pad(np.diff(_earlier_lists(count, cap), axis=1), [(1, 1), (0, 0)])
    starts = np.searchsorted(owners, np.arange(ranks + 1))
    downs, ups = -rises[head_counts, here - 1], rises[head_counts + 1, above]
    return Groups(starts, head_counts, here - above, downs, ups)
