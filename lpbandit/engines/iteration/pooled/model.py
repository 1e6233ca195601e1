"""The pooled-overflow model, as the arrays that the kernels read.

A state is a cell (see `spaces.cells`) and the number e of customers beyond the caps, who share
one *pool*. Only a cell with a station at its cap has a pool, listed up to `depth`. Past that, the
values go on in a straight line of `slope`. With depth 0 nobody may pass a cap, which is the capped
model. docs/pooling.md has the residual and the proof.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpbandit.queues.arms import StationArm
from lpbandit.queues.pool import Steps
from lpbandit.spaces.boxes import has_short_sides
from lpbandit.spaces.cells import Cells
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

_MOST_STATES = 2**31 - 1
# A state takes this much, and this much more for each move out of it.
_BYTES_PER_STATE, _BYTES_PER_MOVE = 150, 12


class Layout(NamedTuple):
    """Where the states are. Cell c holds those from `offsets[c]` on, one for each size of pool."""

    offsets: Integers
    goes_deeper: NDArray[np.bool_]  # [cell]: whether the pool can exceed what is listed
    ranks: Integers  # [kind]: how many it has
    first_ranks: Integers  # [kind]: where its part of `group_starts` begins
    group_starts: Integers
    groups: Integers  # [group]: its slot, its size, and the moves down and up in cells


class Rates(NamedTuple):
    """What the stations do. Steps past a cap are listed by the slot at that cap."""

    arrival_rate: float
    departures: Floats  # [slot]
    rewards: Floats
    step_starts: Integers  # [slot]
    # [step]: the reward, departures and count. A slot's first row has the rates at K + 1 instead.
    steps: Floats
    slope: float


class Model:
    """`arms[k]` is kind k's. Raises `TooLargeError` before it builds what would not fit."""

    def __init__(
        self, arms: Sequence[StationArm], cells: Cells, depth: int = 0, slope: float = 0.0
    ) -> None:
        self.cells, self.depth = cells, depth
        self.most_groups = cells.most_groups
        require_room(cells, depth)
        self.kinds = pairs = list(zip(arms, cells.caps, strict=True))
        beyond = [_steps_beyond(arm, cap, depth) for arm, cap in pairs]
        departures, rewards = zip(*(arm.rates(cap) for arm, cap in pairs), strict=True)
        step_counts = np.zeros(cells.first_slots[-1] + 1, dtype=np.int64)
        step_counts[cells.first_slots[1:]] = [len(steps) for steps in beyond]
        self.rates = Rates(
            float(arms[0].arrival_rate),
            np.concatenate(departures),
            np.concatenate(rewards),
            np.cumsum(step_counts),
            np.concatenate(beyond),
            float(slope),
        )
        # By kind and head count, the places in the pool that one station offers.
        places = [np.zeros(cap + 1) for cap in cells.caps]
        for own, steps in zip(places, beyond, strict=True):
            own[-1] = min(steps[:, 2].sum(), depth + 1)
        room = cells.summed(places)
        self.layout = _layout(cells, np.minimum(room, depth).astype(np.int64), room > depth)
        self.states = int(self.layout.offsets[-1])
        budget.spend(work.LAYOUT * self.states * len(arms))

    @property
    def is_whole(self) -> bool:
        """Whether every cap is a capacity."""
        return all(cap == arm.station.room for arm, cap in self.kinds)

    @property
    def least_rate(self) -> float:
        """The slowest rate at which a lone customer leaves, or arrives."""
        rates = (float(arm.rates(1)[0][1]) for arm, _ in self.kinds if arm.station.room != 0)
        return min(self.rates.arrival_rate, *rates, math.inf)

    @property
    def most_worth(self) -> float:
        """The most that one customer is worth, at any station."""
        return max(float(arm.curve(1).indices.max(initial=0.0)) for arm, _ in self.kinds)

    def largest_rates(self) -> tuple[float, float]:
        """Bounds on the sum of all rates of moving in one state, and of all rates of earning."""
        moving, earning = self.rates.arrival_rate, 0.0
        for own, (arm, cap) in zip(self.cells.members, self.kinds, strict=True):
            departures, rewards = arm.rates(arm.station.within_capacity(cap + bool(self.depth)))
            moving += len(own) * float(departures[-1])
            earning += len(own) * float(np.abs(rewards).max())
        # The pool takes one step more than its depth, and beyond that every step that pays.
        firsts = self.rates.step_starts[:-1][np.diff(self.rates.step_starts) > 0]
        rewards, departures, counts = np.delete(self.rates.steps, firsts, axis=0).T
        pays = (rewards > self.rates.slope * departures) & (counts < np.inf)
        paying = max(map(len, self.cells.members)) * counts[pays]
        moving += paying @ departures[pays] + (self.depth + 1) * departures.max(initial=0.0)
        earning += paying @ rewards[pays] + (self.depth + 1) * np.abs(rewards).max(initial=0.0)
        return float(moving), float(earning)

    def steps_of(self, kind: int) -> Floats:
        """This kind's rows of `Rates.steps`."""
        first, last = self.rates.step_starts[self.cells.first_slots[kind : kind + 2]]
        return self.rates.steps[first:last]

    def pool_sizes(self) -> Integers:
        """e in every state."""
        return np.arange(self.states) - self.by_state(self.layout.offsets[:-1])

    def totals(self) -> Integers:
        """The total head count in every state."""
        return self.by_state(self.cells.totals()) + self.pool_sizes()

    def by_state(self, by_cell: np.ndarray) -> np.ndarray:
        return np.repeat(by_cell, np.diff(self.layout.offsets))


def sole_holder(arms: Sequence[StationArm], cells: Cells) -> int | None:
    """The one station with a cap of 0 that can hold the pool, if each is listed on its own."""
    if any(len(own) > 1 for own in cells.members):
        return None
    found = [m for m, cap in enumerate(cells.caps) if cap == 0 and arms[m].station.room != 0]
    return found[0] if len(found) == 1 else None


def suits_sweeps(arms: Sequence[StationArm], cells: Cells, depth: int) -> bool:
    """Whether the model is a box that sweeps are likely to solve; see `as_box`."""
    if sole_holder(arms, cells) is None:
        return False
    # Past its cap, a station may have one first step and one run of equal ones.
    pairs = zip((arm.station for arm in arms), cells.caps, strict=True)
    is_even = all(cap in (0, own.room) or cap + 1 >= own.tail_start for own, cap in pairs)
    return is_even and has_short_sides([*cells.shape, depth + 1])


def require_room(cells: Cells, depth: int) -> None:
    task = "The pooled bound" if depth else "Solving by the counts of identical stations"
    with budget.part(states=_MOST_STATES):
        each = _BYTES_PER_STATE + _BYTES_PER_MOVE * (cells.most_groups + 2)
        budget.require_states(cells.pooled_size(depth), each, task)
    cells.require_numbering(task)


def _steps_beyond(arm: StationArm, cap: int, depth: int) -> Floats:
    if cap == arm.station.room or not depth:
        return np.zeros((0, 3))
    departures, rewards = arm.rates(cap + 1)
    further = Steps.of_station(arm, cap + 1)
    rows = np.column_stack([further.rewards, further.departures, further.counts])
    if arm.station.holding_costs is not None:
        in_queue = further.departures == arm.station.tail_abandonment_step
        rows = np.vstack([rows[~in_queue], _lumped(rows[in_queue], depth + 1)])
    return np.vstack([[rewards[-1], departures[-1], 1.0], rows])


def _lumped(rows: Floats, exact: int) -> Floats:
    """Steps of equal departures, of which a long table of costs has too many, in fewer runs.

    A listed pool takes only the `exact` largest. The others count only if they pay past its depth,
    so those that never do are left out, and the rest go in ever longer runs at their best reward.
    """
    rewards, departures, counts = rows[np.argsort(-rows[:, 0], kind="stable")].T
    before = np.append(0.0, np.cumsum(counts))[:-1]
    kept = (before < exact) | ((rewards > 0) & (before < np.inf))
    rewards, departures, counts, before = (x[kept] for x in (rewards, departures, counts, before))
    runs = np.where(
        before < exact, before, exact + np.floor(np.log2(np.maximum(before / exact, 1)))
    )
    # A step that stands for many, such as the tail's, never takes another's reward.
    starts = np.flatnonzero((np.diff(runs, prepend=-1) > 0) | (counts > exact))
    return np.column_stack([rewards[starts], departures[starts], np.add.reduceat(counts, starts)])


def _layout(cells: Cells, depths: Integers, goes_deeper: NDArray[np.bool_]) -> Layout:
    starts, groups, listed = [], [], 0
    for own, slot, stride in zip(cells.groups, cells.first_slots, cells.strides, strict=False):
        starts.append(listed + own.starts)
        columns = slot + own.head_counts, own.sizes, stride * own.downs, stride * own.ups
        groups.append(np.column_stack(columns))
        listed += len(own.sizes)
    return Layout(
        np.append(0, np.cumsum(depths + 1)),
        goes_deeper,
        np.array(cells.shape),
        np.cumsum([0, *map(len, starts[:-1])]),
        np.concatenate(starts),
        np.concatenate(groups),
    )
