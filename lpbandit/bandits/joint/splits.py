"""The joint actions of discrete time, as a tree of how many arms of each axis take each action.

Such a *split* leaves open which arms they are. Its *allotments* are an array with an axis for each
action, which lists the multisets of the states of the arms that take it. A *leaf* of the tree has a
split for every axis, and all of their allotments together. A *code* numbers one allotment of one
leaf, and so gives a joint state and a joint action.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from lpbandit.bandits.joint.space import AT_ANY_SIZE, Axis, Space
from lpbandit.bandits.stack import Stack
from lpbandit.errors import TooLargeError
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# One pass over more would take minutes.
_MOST_ALLOTMENTS, _MOST_LEAVES, _MOST_AXES = 2 * 10**10, 200_000, 100


class Split:
    """`counts[a]` arms of the axis take action a. They use from `least` to `most`."""

    def __init__(self, stack: Stack, axis: Axis, counts: Integers, usage: Floats) -> None:
        self._stack, self._axis, self.counts = stack, axis, tuple(counts.tolist())
        # The most common action comes first, since that one is applied arm by arm.
        self.order = tuple(a for a in np.argsort(-counts, kind="stable").tolist() if counts[a])
        self.shape = tuple(axis.sets.count(self.counts[a]) for a in reversed(self.order))
        self.size, (self.least, self.most) = math.prod(self.shape), usage

    @cached_property
    def positions(self) -> Integers:
        return np.arange(self.size)

    @cached_property
    def ranks(self) -> Integers:
        """The state of the axis in each allotment."""
        sets, (first, *others) = self._axis.sets, self.order
        ranks: Integers = np.arange(self.shape[-1])
        placed = self.counts[first]
        for action in others:
            ranks = ranks.reshape(1, -1)
            for size in range(self.counts[action]):
                added = sets.added(placed + size)
                ranks = sets.grown(ranks, size, lambda rows, s, added=added: added[rows, s])  # type: ignore[misc]
            placed += self.counts[action]
        return ranks.ravel()

    @cached_property
    def rewards(self) -> Floats:
        return self._sums(self._stack.by_slot(self._stack.rewards).reshape(-1, 1)).ravel()

    @cached_property
    def usage(self) -> Floats:
        return self._sums(self._stack.usage)

    def _sums(self, by_play: Floats) -> Floats:
        total = np.zeros((1, by_play.shape[1]))
        for action, size in zip(reversed(self.order), self.shape, strict=True):
            own = by_play[self._plays(action, np.arange(size))].sum(axis=1)
            total = (total[:, None] + own).reshape(-1, by_play.shape[1])
        return total

    def _plays(self, action: int, ranks: Integers) -> Integers:
        members = self._axis.sets.members(ranks, self.counts[action])
        return (self._axis.first + members) * self._stack.width + action

    def plays(self, allotments: Integers) -> Integers:
        """In ascending order."""
        ranks = np.unravel_index(allotments, self.shape)
        return np.sort(np.hstack(list(map(self._plays, reversed(self.order), ranks))), axis=1)

    def allotments(self, plays: Integers) -> Integers:
        """The inverse of `plays`."""
        slots, actions = np.divmod(np.sort(plays, axis=1), self._stack.width)
        members = [slots[actions == a].reshape(len(plays), -1) for a in reversed(self.order)]
        ranks = [self._axis.sets.ranks(own - self._axis.first) for own in members]
        return np.ravel_multi_index(ranks, self.shape)


class Tree:
    """The `leaves` that may meet the budgets. `root` nests their splits, down to their numbers."""

    def __init__(self, space: Space) -> None:
        self._space, stack = space, space.stack
        if len(space.axes) > _MOST_AXES:
            raise TooLargeError(f"There are over {_MOST_AXES} kinds of arm.", AT_ANY_SIZE)
        ranges = [_usage_ranges(stack, axis) for axis in space.axes]
        # The least and the most that the arms of each axis use.
        spans = np.array([[own[:, 0].min(0), own[:, 1].max(0)] for _, own in ranges])
        spans *= np.array([axis.count for axis in space.axes])[:, None, None]
        self._later = spans[::-1].cumsum(axis=0)[::-1] - spans
        self.splits = [
            list(self._splits(axis, *own, spans.sum(axis=0) - span))
            for axis, own, span in zip(space.axes, ranges, spans, strict=True)
        ]
        self.leaves: list[tuple[Split, ...]] = []
        self.offsets = [0]
        self.root = self._branch((), np.zeros_like(spans[0]))

    def _may_fit(self, span: Floats) -> Any:
        stack = self._space.stack
        return np.all((span[..., 0, :] <= stack.most) & (span[..., 1, :] >= stack.least), axis=-1)

    def _splits(
        self, axis: Axis, actions: Integers, ranges: Floats, others: Floats
    ) -> Iterator[Split]:
        _require_few(math.comb(axis.count + len(actions) - 1, axis.count), 0)
        # A split is where the bars stand between the actions, in a row of arms.
        places = axis.count + len(actions) - 1
        for bars in budget.paced(itertools.combinations(range(places), len(actions) - 1)):
            counts = np.zeros(self._space.stack.width, dtype=int)
            counts[actions] = np.diff([-1, *bars, places]) - 1
            span = np.tensordot(counts[actions], ranges, 1)
            if self._may_fit(span + others):
                yield Split(self._space.stack, axis, counts, span)

    def _branch(self, path: tuple[Split, ...], span: Floats) -> Any:
        if len(path) == len(self.splits):
            self.leaves.append(path)
            self.offsets.append(self.offsets[-1] + math.prod(split.size for split in path))
            _require_few(len(self.leaves), self.offsets[-1])
            return len(self.leaves) - 1
        budget.tick()
        spans = {
            split: span + np.array([split.least, split.most]) for split in self.splits[len(path)]
        }
        branches = {
            split: self._branch((*path, split), own)
            for split, own in spans.items()
            if self._may_fit(own + self._later[len(path)])
        }
        return {split: branch for split, branch in branches.items() if branch != {}}

    def plays(self, codes: Integers) -> Integers:
        leaves = np.searchsorted(self.offsets, codes, "right") - 1
        plays = np.empty((len(codes), len(self._space.arms)), dtype=np.int32)
        budget.spend(work.JOINT_ENTRY * plays.size)
        for leaf, rows in positions_by_value(leaves):
            splits = self.leaves[leaf]
            own = np.unravel_index(codes[rows] - self.offsets[leaf], [s.size for s in splits])
            plays[rows] = np.hstack([s.plays(x) for s, x in zip(splits, own, strict=True)])
        return plays

    def codes(self, plays: Integers) -> Integers:
        """Of joint actions that meet the budgets."""
        space, codes = self._space, np.empty(len(plays), dtype=np.int64)

        def descend(branch: Any, depth: int, rows: Integers, allotments: Integers) -> None:
            if depth == len(space.axes):
                codes[rows] = self.offsets[branch] + allotments
                return
            own = plays[rows, space.axes[depth].columns]
            actions = np.sort(own % space.stack.width, axis=1)
            for split, later in branch.items():
                is_split = (actions == np.repeat(range(len(split.counts)), split.counts)).all(
                    axis=1
                )
                if is_split.any():
                    further = allotments[is_split] * split.size + split.allotments(own[is_split])
                    descend(later, depth + 1, rows[is_split], further)

        descend(self.root, 0, np.arange(len(plays)), np.zeros_like(codes))
        return codes


def positions_by_value(values: Integers) -> Iterator[tuple[int, Integers]]:
    """Each distinct value, with where it stands."""
    order = np.argsort(values, kind="stable")
    cuts = np.flatnonzero(np.diff(values[order])) + 1
    return ((int(values[rows[0]]), rows) for rows in np.split(order, cuts) if len(rows))


def _usage_ranges(stack: Stack, axis: Axis) -> tuple[Integers, Floats]:
    """The actions that are allowed somewhere, and for each the least and the most that it uses."""
    slots = slice(axis.first, axis.first + axis.sets.states)
    is_allowed = stack.allowed_actions[slots]
    usage = stack.usage.reshape(stack.size, stack.width, -1)[slots]
    actions = np.flatnonzero(is_allowed.any(axis=0))
    used = [usage[is_allowed[:, action], action] for action in actions]
    return actions, np.array([[own.min(axis=0), own.max(axis=0)] for own in used])


def _require_few(leaves: int, allotments: int) -> None:
    if leaves > _MOST_LEAVES or allotments > _MOST_ALLOTMENTS:
        raise TooLargeError(
            f"The arms have over {_MOST_LEAVES:,} joint actions, or over {_MOST_ALLOTMENTS:.0e} "
            "pairs of a joint state and a joint action.",
            AT_ANY_SIZE,
        )
