"""States in a box of head counts, and decisions laid out over it.

A box with caps K holds the states 0 ≤ n[m] ≤ K[m]. Arrays over it have one axis a station,
in C order, and a state's number is its flat position.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpbandit.errors import TooLargeError
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

Caps = tuple[int, ...]

DISCARD = -1
# NumPy allows an array 64 axes, and a box of even 32 stations is beyond any memory.
MOST_AXES = 32
_STATES_AT_ONCE = 2**15
_SHORT_SIDE = 40


def shape_of(caps: Sequence[int]) -> tuple[int, ...]:
    return tuple(int(cap) + 1 for cap in caps)


def count_states(caps: Sequence[int]) -> int:
    return math.prod(shape_of(caps))


def require_box(caps: Caps, task: str, extra_bytes: int = 0) -> None:
    """`budget.require_states` for the box within `caps`."""
    if len(caps) > MOST_AXES:
        raise TooLargeError(
            f"{task} needs the joint states of {len(caps):,} stations, which are too many.",
            budget.STILL_WORKS,
        )
    budget.require_states(count_states(caps), budget.BYTES_PER_STATE + extra_bytes, task)


def in_chunks(caps: Caps) -> Iterator[tuple[Integers, Integers]]:
    """The numbers of a box's states and their rows of head counts, a bounded number at a time."""
    size = count_states(caps)
    for first in range(0, size, _STATES_AT_ONCE):
        budget.tick()
        states = np.arange(first, min(first + _STATES_AT_ONCE, size))
        yield states, np.column_stack(np.unravel_index(states, shape_of(caps)))


def strides_of(caps: Sequence[int]) -> tuple[int, ...]:
    """How far a state's number moves when each station gains a customer."""
    return tuple(count_states(caps[m + 1 :]) for m in range(len(caps)))


def factor_work(caps: Sequence[int]) -> int:
    """Roughly the operations in a sparse LU over the box: its widest separator, cubed."""
    states = count_states(caps)
    return (states // (max(caps) + 1)) ** 3 + 1000 * states


def has_short_sides(shape: Sequence[int]) -> bool:
    """Whether a box has three axes or more, and is short enough along them for sweeps to settle."""
    sides = [size for size in shape if size > 1]
    return len(sides) >= 3 and math.prod(sides) <= _SHORT_SIDE ** len(sides)


def along(vector: NDArray[Any], axis: int, axes: int) -> NDArray[Any]:
    """One station's vector, shaped to broadcast over the box."""
    return vector.reshape([-1 if m == axis else 1 for m in range(axes)])


def layers(axis: int, which: slice) -> tuple[slice, ...]:
    """The index that picks some head counts of one station."""
    return (*[slice(None)] * axis, which)


def below_cap(axis: int) -> tuple[slice, ...]:
    return layers(axis, slice(None, -1))


def above_empty(axis: int) -> tuple[slice, ...]:
    return layers(axis, slice(1, None))


def at_cap(axis: int) -> tuple[slice, ...]:
    return layers(axis, slice(-1, None))


def summed(tables: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """In every state, the sum over stations of their table at their head count."""
    return reduce(np.add.outer, tables, np.zeros((), np.int64))


def marginals(distribution: Floats) -> list[Floats]:
    """Each station's head-count distribution."""
    result = []
    rest = distribution
    for size in distribution.shape:
        rest = rest.reshape(size, -1)
        result.append(rest.sum(axis=1))
        rest = rest.sum(axis=0)
    return result


class Choices:
    """What routings over a box and over cells share: in each state an action, or a lottery."""

    actions: NDArray[Any]
    mixed_states: Integers
    mixed_chances: Floats
    # Whether `actions` has a first axis for the classes. A "state" then names the class too.
    by_class: bool = False

    def met(self, visits: Floats, shares: Floats) -> Floats:
        """The fraction of arrivals that meet each decision, given the classes' `shares`."""
        return np.multiply.outer(shares, visits) if self.by_class else visits

    @property
    def lotteries(self) -> Floats:
        """For each of `mixed_states`, the chance of discarding and then that of each action."""
        return np.column_stack([1 - self.mixed_chances.sum(axis=1), self.mixed_chances])

    def chance(self, action: int) -> Floats:
        """The chance of `action`, which may be `DISCARD`, in every state."""
        result = (self.actions == action).astype(np.float64, order="C")
        if self.mixed_states.size:
            rest = np.maximum(1 - self.mixed_chances.sum(axis=1), 0)
            mixed = rest if action == DISCARD else self.mixed_chances[:, action]
            result.reshape(-1)[self.mixed_states] = mixed
        return result

    def chances_at(self, states: Integers, actions: Integers | int) -> Floats:
        """The chance of each of `actions`, in the numbered state that goes with it."""
        chances = (self.actions.ravel()[states] == actions).astype(np.float64)
        if self.mixed_states.size:
            is_mixed = np.isin(states, self.mixed_states)
            rows = self.mixed_states.searchsorted(states[is_mixed])
            columns = np.broadcast_to(actions, states.shape)[is_mixed]
            chances[is_mixed] = self.mixed_chances[rows, columns]
        return chances


@dataclass(frozen=True, eq=False)
class Routing(Choices):
    """What happens to an arrival in each state of a box.

    `actions` (int8) holds a station's position or `DISCARD`. The states numbered in
    `mixed_states` (ascending) randomise instead: row i of `mixed_chances` gives each station's
    chance, the remainder is discarded, and `actions` holds the likeliest choice. A customer
    sent to a station at its cap leaves the state as it is.

    With `by_class` there is one such box for each class, along a first axis.
    """

    actions: NDArray[Any]
    mixed_states: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    mixed_chances: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    by_class: bool = False

    @classmethod
    def by_priority(cls, ranks: Sequence[Integers]) -> Routing:
        """Join the highest of the stations' `ranks`, by head count, unless that is 0."""
        owners = np.full(sum(map(len, ranks)) + 1, DISCARD, dtype=np.int8)
        best = np.zeros([1] * len(ranks), dtype=np.int32)
        for m, own in enumerate(ranks):
            owners[own[own > 0]] = m
            best = np.maximum(best, along(own, m, len(ranks)))
        return cls(owners[best])

    @classmethod
    def stacked(cls, parts: Sequence[Routing]) -> Routing:
        """From the decisions for each class."""
        size, stations = parts[0].actions.size, parts[0].actions.ndim
        mixed = np.concatenate([own.mixed_states + k * size for k, own in enumerate(parts)])
        chances = np.vstack([own.mixed_chances.reshape(-1, stations) for own in parts])
        return cls(np.array([own.actions for own in parts]), mixed, chances, by_class=True)

    @property
    def parts(self) -> list[Routing]:
        """The decisions for each class, or the one set for all."""
        if not self.by_class:
            return [self]
        owners, states = np.divmod(self.mixed_states, self.actions[0].size)
        return [
            Routing(actions, states[owners == k], self.mixed_chances[owners == k])
            for k, actions in enumerate(self.actions)
        ]

    def flow(self, rates: Floats | float, action: int) -> Floats:
        """In every state, the rate of the arrivals that get `action`.

        `rates` has each class's rate if the decisions are by class, and is otherwise their total.
        """
        return np.tensordot(rates, self.chance(action), axes=int(self.by_class))

    @classmethod
    def from_chances(cls, chances: Floats, *, by_class: bool = False) -> Routing:
        """From an array over the box with one more axis, of each station's chance."""
        rows = chances.reshape(-1, chances.shape[-1])
        options = np.column_stack([1 - rows.sum(axis=1), rows])
        actions = (options.argmax(axis=1) - 1).astype(np.int8).reshape(chances.shape[:-1])
        mixed = np.flatnonzero(options.max(axis=1) < 1)
        return cls(actions, mixed, rows[mixed], by_class)

    @property
    def caps(self) -> Caps:
        return tuple(size - 1 for size in self.actions.shape[self.by_class :])
