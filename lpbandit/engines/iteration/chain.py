"""Kernels for a Markov chain that moves one step at a time along the axes of a box.

With generator Q they relax b − g + Qx = δx, which gives relative values, and
s + wQ = εw, which gives the time spent in each state. The same kernels serve a policy's
chain, whose rates are never stored, and the coarser chains made from it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.iteration.compiled import helper, kernel
from lpbandit.engines.iteration.grid import Grid, stack
from lpbandit.support.arrays import Floats, Integers

DOWN, UP = 0, 1
NOTHING = np.zeros(0)


class Chain(NamedTuple):
    """Rates are `stored`[direction, axis, state] or, if that is empty, follow from a policy.

    A policy admits along the axis in `actions`, never at a cap, and so moves on by
    `jumps[action + 1]` states. The states in `mixed_states` use `mixed_chances` instead; those of
    block i start at `mixed_starts[i]`. Where bit m of `swaps` is set, station m swaps (see
    `box.Tail`), and so loses customers at `leak_rates[m]`.

    `actions` has a row for each stream, whose rates add up to `arrival_rate`. `mixed_chances` are
    fractions of all arrivals.
    """

    sizes: Integers
    strides: Integers
    outer_axes: int
    block: int
    counts: Integers
    stored: Floats
    arrival_rate: float = 0.0
    stream_rates: Floats = NOTHING
    departures: Floats = np.zeros((0, 0))
    inner_departures: Floats = np.zeros((0, 0))
    actions: NDArray[np.int8] = np.zeros((0, 0), np.int8)
    jumps: NDArray[np.uint64] = np.zeros(0, np.uint64)
    swaps: NDArray[np.uint32] = np.zeros(0, np.uint32)
    leak_rates: Floats = NOTHING
    mixed_states: Integers = np.zeros(0, np.int64)
    mixed_starts: Integers = np.zeros(0, np.int64)
    mixed_chances: Floats = np.zeros((0, 0))


class Aggregation(NamedTuple):
    """State i of block k belongs to coarse state `of_block[k] + in_block[i]`."""

    of_block: Integers
    in_block: Integers


def stored_chain(grid: Grid) -> Chain:
    rates = np.zeros((2, len(grid.shape), grid.states))
    return Chain(grid.sizes, grid.strides, grid.outer_axes, grid.block, grid.counts, rates)


def policy_chain(
    grid: Grid, stream_rates: Floats, departures: Sequence[Floats], actions: NDArray[np.int8]
) -> Chain:
    arrivals = float(stream_rates.sum()), stream_rates
    layout = grid.sizes, grid.strides, grid.outer_axes, grid.block, grid.counts
    jumps = np.array([0, *grid.strides.tolist()], dtype=np.uint64)
    tables = stack(departures), grid.spread(departures)
    return Chain(*layout, np.zeros((0, 0, 0)), *arrivals, *tables, actions, jumps)


@helper
def _down_rates(chain: Chain, axis: int, block: int, out: Floats) -> None:
    """A block's rates down `axis`."""
    size, start = chain.block, block * chain.block
    inner = axis >= chain.outer_axes
    count = 0 if inner else chain.counts[axis, block]
    if chain.stored.size or inner:
        source = (
            chain.stored[DOWN, axis, start:]
            if chain.stored.size
            else chain.inner_departures[axis + 2 - len(chain.sizes)]
        )
        for i in range(size):
            out[i] = source[i]
    else:
        rate = chain.departures[axis, count]
        for i in range(size):
            out[i] = rate
    if chain.swaps.size and (inner or count == chain.sizes[axis] - 1):
        swaps, leak = chain.swaps[start:], chain.leak_rates[axis]
        for i in range(size):
            out[i] = leak if swaps[i] >> axis & 1 else out[i]


@helper
def _up_rates(chain: Chain, axis: int, block: int, out: Floats) -> None:
    size, start = chain.block, block * chain.block
    if chain.stored.size:
        source = chain.stored[UP, axis, start:]
        for i in range(size):
            out[i] = source[i]
        return
    actions, rate = chain.actions[0, start:], chain.stream_rates[0]
    for i in range(size):
        out[i] = rate if actions[i] == axis else 0.0
    for stream in range(1, len(chain.stream_rates)):
        actions, rate = chain.actions[stream, start:], chain.stream_rates[stream]
        for i in range(size):
            out[i] += rate if actions[i] == axis else 0.0
    if chain.mixed_states.size:
        rate = chain.arrival_rate
        for row in range(chain.mixed_starts[block], chain.mixed_starts[block + 1]):
            out[chain.mixed_states[row] - start] = rate * chain.mixed_chances[row, axis]


@helper
def _add_products(total: Floats, rates: Floats, x: Floats, size: int) -> None:
    for i in range(size):
        total[i] += rates[i] * x[i]


@helper
def _add(total: Floats, rates: Floats, size: int) -> None:
    for i in range(size):
        total[i] += rates[i]


@helper
def _clear(scratch: Floats) -> None:
    for row in scratch:
        for i in range(len(row)):
            row[i] = 0.0


@helper
def _gather(chain: Chain, x: Floats, block: int, transposed: bool, scratch: Floats) -> None:
    """Prepare a block's rows of Q, or of its transpose, in the scratch rows.

    Row 0 gains the outer neighbours' terms, row 1 is the rate of leaving, rows 2 to 5 are the
    rates down and up the two inner axes, and row 6 is x. Rows 2 to 6 have a margin of zeros.
    """
    size, start, axes = chain.block, block * chain.block, len(chain.sizes)
    margin = chain.sizes[-1]
    total, leaving, local, rates = scratch[0], scratch[1], scratch[6, margin:], scratch[7]
    own = x[start:]
    for i in range(size):
        leaving[i] = 0.0
        local[i] = own[i]
    for axis in range(chain.outer_axes):
        stride = chain.strides[axis]
        count, apart = chain.counts[axis, block], stride // size
        if count > 0:
            _down_rates(chain, axis, block, rates)
            _add(leaving, rates, size)
            if transposed:
                _up_rates(chain, axis, block - apart, rates)
            _add_products(total, rates, x[start - stride :], size)
        if count < chain.sizes[axis] - 1:
            _up_rates(chain, axis, block, rates)
            _add(leaving, rates, size)
            if transposed:
                _down_rates(chain, axis, block + apart, rates)
            _add_products(total, rates, x[start + stride :], size)
    for axis in range(chain.outer_axes, axes):
        row = 2 * (axis + 3 - axes)
        down, up = scratch[row, margin:], scratch[row + 1, margin:]
        _down_rates(chain, axis, block, down)
        _up_rates(chain, axis, block, up)
        for i in range(size):
            leaving[i] += down[i] + up[i]


@kernel
def relax(
    chain: Chain,
    x: Floats,
    source: Floats,
    shift: float,
    discount: float,
    least_divisor: float,
    transposed: bool,
    backward: bool,
    blocks: Integers,
    scratch: Floats,
) -> None:
    """A Gauss–Seidel sweep.

    It relaxes source + shift + Qx = discount·x, with xQ if `transposed`. An empty `source` is
    zero. A state whose rates sum to less than `least_divisor` is moved only part of the way.
    """
    size, margin = chain.block, chain.sizes[-1]
    total, leaving, local = scratch[0], scratch[1], scratch[6]
    if transposed:
        below, above = scratch[3], scratch[2, 2 * margin :]
        left, right = scratch[5, margin - 1 :], scratch[4, margin + 1 :]
    else:
        below, above = scratch[2, margin:], scratch[3, margin:]
        left, right = scratch[4, margin:], scratch[5, margin:]
    own = local[margin:]
    _clear(scratch)
    if backward:
        near, far, next_near, next_far = right, above, left, below
        far_x, next_near_x, next_far_x = local[2 * margin :], local[margin - 1 :], local
    else:
        near, far, next_near, next_far = left, below, right, above
        far_x, next_near_x, next_far_x = local, local[margin + 1 :], local[2 * margin :]
    for k in range(len(blocks)):
        block = blocks[len(blocks) - 1 - k if backward else k]
        given, result = source[block * size :], x[block * size :]
        for i in range(size):
            total[i] = shift + (given[i] if source.size else 0.0)
        _gather(chain, x, block, transposed, scratch)
        for i in range(size):
            divisor = leaving[i] + discount
            total[i] += max(least_divisor - divisor, 0.0) * own[i]
            leaving[i] = 1.0 / max(divisor, least_divisor)
        for i in range(size):
            total[i] += next_near[i] * next_near_x[i] + next_far[i] * next_far_x[i]
        latest = 0.0
        for j in range(size):
            at = np.uint64(size - 1 - j if backward else j)
            rest = (total[at] + far[at] * far_x[at]) * leaving[at]
            latest = rest + near[at] * leaving[at] * latest
            own[at] = result[at] = latest


@kernel
def restrict_residual(
    chain: Chain,
    aggregation: Aggregation,
    x: Floats,
    source: Floats,
    discount: float,
    weights: Floats,
    coarse: Floats,
    blocks: Integers,
    scratch: Floats,
) -> tuple[float, float]:
    """Add up weights·(source + Qx − discount·x) by aggregate. Returns the residuals' range."""
    size, margin = chain.block, chain.sizes[-1]
    total, leaving, local = scratch[0], scratch[1], scratch[6]
    below, above = scratch[2, margin:], scratch[3, margin:]
    left, right = scratch[4, margin:], scratch[5, margin:]
    left_x, own, right_x = local[margin - 1 :], local[margin:], local[margin + 1 :]
    above_x = local[2 * margin :]
    smallest, largest = np.inf, -np.inf
    _clear(scratch)
    for block in blocks:
        given, weight = source[block * size :], weights[block * size :]
        for i in range(size):
            total[i] = given[i]
        _gather(chain, x, block, np.bool_(False), scratch)
        for i in range(size):
            total[i] += (
                below[i] * local[i] + above[i] * above_x[i] - (leaving[i] + discount) * own[i]
            )
        for i in range(size):
            total[i] += left[i] * left_x[i] + right[i] * right_x[i]
        sums = coarse[aggregation.of_block[block] :]
        for i in range(size):
            sums[np.uint64(aggregation.in_block[i])] += weight[i] * total[i]
            smallest, largest = min(smallest, total[i]), max(largest, total[i])
    return smallest, largest


@kernel
def restrict(
    aggregation: Aggregation,
    x: Floats,
    weights: Floats,
    coarse: Floats,
    blocks: Integers,
    _: Floats,
) -> None:
    """Add weights·x up by aggregate. Empty `weights` are ones."""
    size = len(aggregation.in_block)
    for block in blocks:
        own, weight = x[block * size :], weights[block * size :]
        sums = coarse[aggregation.of_block[block] :]
        for i in range(size):
            sums[np.uint64(aggregation.in_block[i])] += own[i] * (weight[i] if weights.size else 1)


@kernel
def prolong(
    aggregation: Aggregation, x: Floats, coarse: Floats, multiply: bool, blocks: Integers, _: Floats
) -> None:
    """Add each aggregate's entry in `coarse` to its states, or multiply them by it."""
    size = len(aggregation.in_block)
    for block in blocks:
        own, changes = x[block * size :], coarse[aggregation.of_block[block] :]
        for i in range(size):
            change = changes[np.uint64(aggregation.in_block[i])]
            own[i] = own[i] * change if multiply else own[i] + change


@kernel
def add_flows(
    chain: Chain,
    aggregation: Aggregation,
    weights: Floats,
    flows: Floats,
    blocks: Integers,
    scratch: Floats,
) -> None:
    """Add up weights·rates over the moves that leave each aggregate, by direction and axis."""
    size, rates = chain.block, scratch[7]
    of_block, in_block = aggregation
    for block in blocks:
        weight = weights[block * size :]
        for axis in range(len(chain.sizes)):
            stride = chain.strides[axis]
            count = chain.counts[axis, block] if axis < chain.outer_axes else 0
            for direction in range(2):
                step = stride if direction == UP else -stride
                if axis < chain.outer_axes:
                    if not 0 <= count + 2 * direction - 1 < chain.sizes[axis]:
                        continue
                    if of_block[block + step // size] == of_block[block]:
                        continue
                if direction == UP:
                    _up_rates(chain, axis, block, rates)
                else:
                    _down_rates(chain, axis, block, rates)
                if axis >= chain.outer_axes:
                    for i in range(max(0, -step), min(size, size - step)):
                        rates[i] = 0.0 if in_block[i + step] == in_block[i] else rates[i]
                sums = flows[direction, axis, of_block[block] :]
                for i in range(size):
                    sums[np.uint64(in_block[i])] += weight[i] * rates[i]


@kernel
def fill_band(chain: Chain, band: Floats, rates: Floats) -> None:
    """Write the rate from state i to state j at `band`[i, width + j − i]."""
    size, width = chain.block, band.shape[1] // 2
    for block in range(len(band) // size):
        for axis in range(len(chain.sizes)):
            if chain.sizes[axis] > 1:
                stride = chain.strides[axis]
                _down_rates(chain, axis, block, rates)
                for i in range(size):
                    band[block * size + i, width - stride] = rates[i]
                _up_rates(chain, axis, block, rates)
                for i in range(size):
                    band[block * size + i, width + stride] = rates[i]


@kernel
def mark_reachable(chain: Chain, reached: NDArray[np.bool_], pending: Integers, count: int) -> int:
    """Take a search of a policy's chain some way further. Returns how many states still wait.

    The first `count` entries of `pending` are reached states whose moves are yet to be followed.
    """
    for _ in range(1_000_000):
        if count == 0:
            break
        count -= 1
        state = rest = pending[count]
        row = -1
        if chain.mixed_states.size:
            block = state // chain.block
            for candidate in range(chain.mixed_starts[block], chain.mixed_starts[block + 1]):
                row = candidate if chain.mixed_states[candidate] == state else row
        for axis in range(len(chain.sizes) - 1, -1, -1):
            rest, head_count = divmod(rest, chain.sizes[axis])
            stride = chain.strides[axis]
            admits = row >= 0 and chain.mixed_chances[row, axis] > 0
            for stream in range(len(chain.stream_rates) if row < 0 else 0):
                admits |= chain.actions[stream, state] == axis and chain.stream_rates[stream] > 0
            for moves, target in ((head_count > 0, state - stride), (admits, state + stride)):
                if moves and not reached[target]:
                    reached[target] = True
                    pending[count] = target
                    count += 1
    return count
