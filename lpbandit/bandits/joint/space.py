"""The joint states of some arms, and the rows of their matrix where those are asked for.

Each *axis* holds identical arms, which go by their counts. A joint state is written as the slot of
every arm, axis by axis and ascending within each, and a joint action as the play of every arm.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpbandit.bandits.joint.multisets import Multisets
from lpbandit.bandits.occupation import Process, require_coefficients
from lpbandit.bandits.stack import Stack
from lpbandit.errors import TooLargeError
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

AT_ANY_SIZE = "relax, simulate, approximate and compare work at any size."
_MOST_STATES, _MOST_LISTED_ARMS, _BYTES_PER_ENTRY = 2**50, 2000, 80


class Axis(NamedTuple):
    """`count` arms of a kind whose slots start at `first`. They are these `columns` of a state."""

    kind: int
    first: int
    count: int  # type: ignore[assignment]
    sets: Multisets
    columns: slice
    size: int
    stride: int


class Space:
    """`groups` lists the arms of each axis. By default, they are all the arms of each kind."""

    def __init__(self, stack: Stack, groups: Any = None) -> None:
        if groups is None:
            by_kind = np.argsort(stack.kind_of_arm, kind="stable")
            groups = np.split(by_kind, np.cumsum(stack.counts)[:-1])
        self.stack, self.arms = stack, np.concatenate(groups)
        kinds = [int(stack.kind_of_arm[group[0]]) for group in groups]
        shapes = [(int(stack.sizes[k]), len(group)) for k, group in zip(kinds, groups, strict=True)]
        logarithm = sum(math.lgamma(s + n) - math.lgamma(s) - math.lgamma(n + 1) for s, n in shapes)
        if logarithm > math.log(_MOST_STATES):
            reason = f"The arms have about 10^{logarithm / math.log(10):.0f} joint states."
            raise TooLargeError(reason, AT_ANY_SIZE)
        sizes = [math.comb(states + count - 1, count) for states, count in shapes]
        self.size, self.axes, column = math.prod(sizes), list[Axis](), 0
        for k, (kind, (states, count)) in enumerate(zip(kinds, shapes, strict=True)):
            own = count, Multisets(states, count), slice(column, column + count)
            stride = math.prod(sizes[k + 1 :])
            self.axes.append(Axis(kind, int(stack.firsts[kind]), *own, sizes[k], stride))
            column += count
        # The entries of the tables that add one more arm to a multiset.
        self.table_entries = sum(s * math.comb(s + n - 1, n - 1) for s, n in shapes)

    def require_memory(self, states: int, bytes_per_state: int, task: str) -> None:
        needs = f"{task} needs {budget.count_text(states)} joint states and"
        size = states * bytes_per_state + 24 * self.table_entries
        budget.require_bytes(size, needs, AT_ANY_SIZE)

    def slots(self, numbers: Integers) -> Integers:
        """The joint states that have these numbers."""
        parts = [
            axis.first + axis.sets.members(numbers // axis.stride % axis.size, axis.count)
            for axis in self.axes
        ]
        return np.hstack(parts)

    def numbers(self, slots: Integers) -> Integers:
        """Of joint states whose arms are in any order within each axis."""
        numbers = np.zeros(len(slots), dtype=np.int64)
        for axis in self.axes:
            members = np.sort(slots[:, axis.columns], axis=1) - axis.first
            numbers += axis.stride * axis.sets.ranks(members)
        return numbers

    @property
    def start(self) -> int:
        return int(self.numbers(self.stack.start[self.arms][None])[0])

    @property
    def usual_value(self) -> float:
        """A size for the value, where that is itself next to nothing."""
        bandit = self.stack.bandit
        return len(self.arms) * self.stack.usual_reward / (bandit.decay or 1.0)

    @property
    def rate(self) -> float:
        """No joint state is left faster; 1 in discrete time."""
        stack = self.stack
        return float(stack.counts @ stack.fastest or 1) if stack.bandit.is_continuous else 1.0

    @property
    def row_entries(self) -> float:
        """About how many joint states can follow one."""
        stack = self.stack
        each = np.maximum.reduceat(np.diff(stack.moves.indptr), stack.firsts * stack.width)
        if stack.bandit.is_continuous:
            return float(each[stack.kind_of_arm[self.arms]].sum())
        return math.prod(min(int(each[axis.kind]) ** axis.count, axis.size) for axis in self.axes)

    def sums(self, by_slot: Floats) -> Floats:
        """In every joint state, the sum over its arms."""
        total = np.zeros(1)
        for axis in self.axes:
            members = axis.first + axis.sets.members(np.arange(axis.size), axis.count)
            total = np.add.outer(total, by_slot[members].sum(axis=1)).ravel()
        return total

    def moves(self, plays: Integers) -> sparse.csr_array:
        """A row for each joint action: the chances of the next joint state, or the rates to it."""
        self.require_memory(len(plays), _BYTES_PER_ENTRY * plays.shape[1], "Listing the moves")
        shape = len(plays), self.size
        if self.stack.bandit.is_continuous:
            return self._rates(plays)
        rows, numbers, chances = (
            np.arange(len(plays)),
            np.zeros(len(plays), int),
            np.ones(len(plays)),
        )
        for axis in self.axes:
            numbers = numbers * axis.size
            for moved, column in enumerate(plays[:, axis.columns].T):
                origins, slots, own = self._outcomes(column[rows])
                ranks = (numbers % axis.size)[origins]
                numbers = (
                    numbers[origins] - ranks + axis.sets.added(moved)[ranks, slots - axis.first]
                )
                rows, chances = rows[origins], chances[origins] * own
                if moved:
                    merged = sparse.csr_array((chances, (rows, numbers)), shape=shape).tocoo()
                    rows, numbers, chances = merged.row, merged.col.astype(int), merged.data
        return sparse.csr_array((chances, (rows, numbers)), shape=shape)

    def _rates(self, plays: Integers) -> sparse.csr_array:
        slots, parts = plays // self.stack.width, []
        numbers = self.numbers(slots)
        for axis in self.axes:
            own = np.sort(plays[:, axis.columns], axis=1)
            others = axis.sets.ranks_without(own // self.stack.width - axis.first)
            origins, targets, rates = self._outcomes(own.ravel())
            ranks = axis.sets.added(axis.count - 1)[others.ravel()[origins], targets - axis.first]
            rows = origins // axis.count
            shifts = axis.stride * (ranks - numbers[rows] // axis.stride % axis.size)
            parts.append((rates, rows, numbers[rows] + shifts))
        rates, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((rates, tuple(places)), shape=(len(plays), self.size))

    def _outcomes(self, plays: Integers) -> tuple[Integers, Integers, Floats]:
        """Every move of each play: the play's position, the slot it leads to, and its chance."""
        moves = self.stack.moves
        entries = int((moves.indptr[plays + 1] - moves.indptr[plays]).sum(dtype=np.int64))
        _require_entries(entries)
        budget.spend(20 * work.KERNEL_CALL + work.JOINT_ENTRY * entries)
        rows = moves[plays]
        return np.repeat(np.arange(len(plays)), np.diff(rows.indptr)), rows.indices, rows.data

    def choices(self, slots: Integers) -> tuple[Integers, Integers]:
        """Every joint action that the budgets allow in these states, with the row of its state.

        If these are only some of the arms, the others may use any part of an exact budget.
        """
        stack, everyone = self.stack, len(self.stack.start)
        rows, plays = np.arange(len(slots)), np.zeros((len(slots), 0), dtype=np.int32)
        used, most_each = np.zeros((len(slots), len(stack.most))), stack.usage.max(axis=0)
        firsts = {axis.columns.start for axis in self.axes}
        for column in range(slots.shape[1]):
            self.require_memory(len(rows), 16 * stack.width * (column + 8), "Listing the actions")
            offered = slots[rows, column, None] * stack.width + np.arange(stack.width)
            totals = used[:, None] + stack.usage[offered]
            could_reach = totals + (everyone - column - 1) * most_each >= stack.least
            is_kept = stack.allowed[offered] & np.all(could_reach & (totals <= stack.most), axis=2)
            if column not in firsts:
                # Identical arms in one state are interchangeable, so their plays ascend.
                is_kept &= offered >= plays[:, -1:]
            earlier = np.nonzero(is_kept)[0]
            rows, used = rows[earlier], totals[is_kept]
            plays = np.column_stack([plays[earlier], offered[is_kept].astype(np.int32)])
        return rows, plays


def _require_entries(entries: int) -> None:
    needs = f"Listing the moves needs at least {budget.count_text(entries)} entries and"
    budget.require_bytes(entries * _BYTES_PER_ENTRY, needs, AT_ANY_SIZE)


class Explored(NamedTuple):
    """A `process` over some joint states, whose pairs make these `plays`."""

    process: Process
    plays: Integers


def explore(
    space: Space,
    choices: Callable[[Integers], tuple[Integers, Integers]],
    start: dict[int, float] | None = None,
    steps: float = math.inf,
    *,
    for_program: bool = False,
) -> Explored:
    """What can be reached in so many `steps`, by `choices` that answer as `Space.choices` does."""
    if for_program and len(space.arms) > _MOST_LISTED_ARMS:
        reason = f"A program lists the joint actions of at most {_MOST_LISTED_ARMS:,} arms."
        raise TooLargeError(reason, AT_ANY_SIZE)
    start = start or {space.start: 1.0}
    found, frontier = set(start), np.array(sorted(start))
    parts: list[tuple[Integers, Integers, Any]] = []
    entries = 0
    while len(frontier) and len(parts) < steps:
        rows, plays = choices(space.slots(frontier))
        if for_program:
            require_coefficients(
                entries + int(len(plays) * min(space.row_entries, space.size)) // 4
            )
        parts.append((frontier[rows], plays, moves := space.moves(plays)))
        entries += moves.nnz
        _require_entries(entries)
        frontier = np.array([n for n in np.unique(moves.indices).tolist() if n not in found], int)
        found.update(frontier.tolist())
    numbers = np.array(sorted(found))
    owners, all_plays, listed = zip(*parts, strict=True)
    moves = sparse.vstack(listed, format="csr")
    columns = np.searchsorted(numbers, moves.indices)
    moves = sparse.csr_array((moves.data, columns, moves.indptr), (moves.shape[0], len(numbers)))
    shares = np.zeros(len(numbers))
    shares[np.searchsorted(numbers, list(start))] = list(start.values())
    states = np.searchsorted(numbers, np.concatenate(owners))
    process = Process(states, moves, shares, np.zeros(len(numbers), int), np.arange(len(states)))
    return Explored(process, np.concatenate(all_plays))
