"""A Gauss–Seidel sweep that chooses the best actions, laid out for vector instructions.

Every move changes the total head count by one, so states of equal total never wait for each other.
The last three axes form a block, which is stored in *planes*: plane t holds the states whose three
head counts sum to t, modulo the size of the first. All of a state's neighbours in the block then
lie at fixed distances in the planes before and after its own, and a whole plane moves at once.

Nothing here is trusted. It only proposes values, whose residuals are then worked out elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpbandit.engines.iteration.compiled import helper, kernel
from lpbandit.support.arrays import Floats, Integers

INNER_AXES, SCRATCH_ROWS = 3, 2
# What happens past an axis' cap: nothing, a `box.Tail`, or the customers join the last axis.
WALL, TAIL, POOL = range(3)
# Columns of `Stencil.beyond`. The first two are a tail's. The others are a pooled station's reward
# and departure rates just past its cap, what each further customer adds to them, and how many may.
SLOPE, REWARD, DEPARTURES, REWARD_STEP, DEPARTURE_STEP, PLACES = range(6)


class Stencil(NamedTuple):
    """A box's rates. The values have a margin of `sizes[-1]` entries before the first block.

    `departures` and `rewards` run over axes and head counts, and go one past a tail's cap. The
    fields named `inner` have a row for each inner axis, and run over a block: its rate down, 0 or
    else −∞ at its cap, and where the state below is. `faces` lists each axis' places in a block
    that can be at its cap, from `face_starts[axis]` on.
    """

    sizes: Integers
    strides: Integers
    counts: Integers
    arrival_rate: float
    departures: Floats
    rewards: Floats
    block_rewards: Floats
    inner_rates: Floats
    inner_walls: Floats
    inner_below: Integers
    last_counts: Integers
    edges: Integers
    beyond: Floats
    faces: Integers
    face_starts: Integers
    pool_servers: int


@kernel
def sweep(
    stencil: Stencil,
    values: Floats,
    gain: float,
    overshoot: float,
    least_rate: float,
    blocks: Integers,
    scratch: Floats,
) -> None:
    """Move each value `overshoot` times as far as brings its residual to `gain`.

    Customers are taken to leave at `least_rate` or more.
    """
    sizes, arrival_rate, outer_axes = stencil.sizes, stencil.arrival_rate, len(stencil.counts)
    planes, columns = sizes[outer_axes], sizes[outer_axes + 2]
    size, plane = len(stencil.block_rewards), sizes[outer_axes + 1] * columns
    inflows, tops = scratch[0], scratch[1]
    # A helper is compiled again for each plain constant that it is given.
    first_axis, second_axis = np.int64(0), np.int64(1)
    for block in blocks:
        start = columns + block * size
        # The first two outer axes share a loop, which saves much of its loading and storing.
        rate, reward, below, above = _outer(stencil, first_axis, block, values, start)
        next_rate, next_reward, next_below, next_above = _outer(
            stencil, second_axis, block, values, start
        )
        outer_rate, outer_reward = rate + next_rate, reward + next_reward - gain
        for i in range(size):
            inflows[i] = stencil.block_rewards[i] + rate * below[i] + next_rate * next_below[i]
            tops[i] = max(above[i], next_above[i])
        for axis in range(2, outer_axes):
            rate, reward, below, above = _outer(stencil, axis, block, values, start)
            outer_rate, outer_reward = outer_rate + rate, outer_reward + reward
            for i in range(size):
                inflows[i] += rate * below[i]
                # Adding 0 keeps the compiler from storing under a mask, which is slow.
                tops[i] = max(tops[i] + 0.0, above[i])
        for axis in range(len(sizes)):
            is_reached = axis >= outer_axes or stencil.counts[axis, block] == sizes[axis] - 1
            if is_reached and stencil.edges[axis] != WALL:
                _add_edge(stencil, axis, values, start, inflows, tops)
        for t in range(planes):
            first = t * plane
            before = start + (t - 1 if t else planes - 1) * plane
            after = start + (t + 1 if t < planes - 1 else 0) * plane
            own, inflow, top = values[start + first :], inflows[first:], tops[first:]
            down_a, down_b, down_c = (
                values[before:],
                values[before - columns :],
                values[before - 1 :],
            )
            up_a, up_b, up_c = values[after:], values[after + columns :], values[after + 1 :]
            # The last two axes' tables are the same in every plane.
            rates, walls = stencil.inner_rates, stencil.inner_walls
            rate_a, rate_b, rate_c = rates[0, first:], rates[1], rates[2]
            wall_a, wall_b, wall_c = walls[0, first:], walls[1], walls[2]
            for i in range(plane):
                value, leaving = own[i], outer_rate + rate_a[i] + rate_b[i] + rate_c[i]
                excess = outer_reward + inflow[i] - leaving * value
                excess += rate_a[i] * down_a[i] + rate_b[i] * down_b[i] + rate_c[i] * down_c[i]
                best = max(top[i], up_a[i] + wall_a[i], up_b[i] + wall_b[i], up_c[i] + wall_c[i])
                rise, leaving = best - value, max(leaving, least_rate)
                # Admit if that still pays once the value has moved.
                admits = rise * leaving > excess
                excess += arrival_rate * rise if admits else 0.0
                own[i] = value + overshoot * excess / (leaving + (arrival_rate if admits else 0.0))


@helper
def _outer(
    stencil: Stencil, axis: int, block: int, values: Floats, start: int
) -> tuple[float, float, Floats, Floats]:
    """A block's departure and reward rates on an outer axis, and the values below and above it.

    The block stands in for a neighbour that it lacks, and for both if there is no such axis.
    """
    rate, reward, below, above = 0.0, 0.0, start, start
    if axis < len(stencil.counts):
        count, stride = stencil.counts[axis, block], stencil.strides[axis]
        rate, reward = stencil.departures[axis, count], stencil.rewards[axis, count]
        below -= stride * (count > 0)
        above += stride * (count < stencil.sizes[axis] - 1)
    return rate, reward, values[below:], values[above:]


@helper
def _add_edge(
    stencil: Stencil, axis: int, values: Floats, start: int, inflows: Floats, tops: Floats
) -> None:
    """Add what the head counts past its cap offer, to a block's states with `axis` at that cap."""
    cap, row = stencil.sizes[axis] - 1, axis - len(stencil.counts)
    reward, rate = stencil.rewards[axis, cap], stencil.departures[axis, cap]
    own, beyond, last = values[start:], stencil.beyond[axis], len(stencil.sizes) - 1
    # Along an outer axis the states below are another block, unless the cap is 0.
    lower = values[start - (stencil.strides[axis] if row < 0 and cap > 0 else 0) :]
    for face in range(stencil.face_starts[axis], stencil.face_starts[axis + 1]):
        i = np.uint64(stencil.faces[face])
        below = i if row < 0 else np.uint64(stencil.inner_below[row, i])
        term, pool = reward - rate * (own[i] - lower[below]), stencil.last_counts[i]
        if stencil.edges[axis] == TAIL:
            inflows[i] += max(beyond[REWARD] - term, 0.0)
            tops[i] = max(tops[i], own[i] + beyond[SLOPE])
        elif pool > 0:
            price, gained = own[i] - own[np.uint64(stencil.inner_below[2, i])], 0.0
            # The deepest pool also stands for a deeper one, whose price is its tail's slope.
            for total in range(pool, pool + 1 + (pool == stencil.sizes[last] - 1)):
                waiting = total - stencil.pool_servers if total > stencil.pool_servers else total
                given_up = stencil.rewards[last, total] - stencil.rewards[last, total - 1]
                given_up -= price * (
                    stencil.departures[last, total] - stencil.departures[last, total - 1]
                )
                first = beyond[REWARD] - price * beyond[DEPARTURES] - term - given_up
                further = max(beyond[REWARD_STEP] - price * beyond[DEPARTURE_STEP] - given_up, 0.0)
                places = min(beyond[PLACES], waiting)
                first -= further if places == waiting else 0.0
                gained = max(gained, places * further + max(first, 0.0))
                price = stencil.beyond[last, SLOPE]
            inflows[i] += gained
