"""Faster forms of `chain.relax` and `chain.restrict_residual` for one stream and no lotteries.

Such a policy moves up along one axis at most, so a state has one upper neighbour to look up,
and a block has one departure rate along each outer axis. Most of a solve is spent here.
"""

from __future__ import annotations

import numpy as np

from lpbandit.engines.iteration.chain import Aggregation, Chain
from lpbandit.engines.iteration.compiled import helper, kernel
from lpbandit.support.arrays import Floats, Integers


@helper
def _gather(
    chain: Chain, x: Floats, source: Floats, shift: float, block: int, scratch: Floats
) -> float:
    """Prepare a block in the scratch rows, and return a rate that all its states leave at.

    Row 0 is source + shift + the outer departures' terms. Rows 2 and 3 are the rates down the
    inner axes, and row 1 is any further rate of leaving. Arrivals are left out.
    """
    size, start, axes = chain.block, block * chain.block, len(chain.sizes)
    total, leaving, given, swaps = scratch[0], scratch[1], source[start:], chain.swaps[start:]
    for i in range(size):
        total[i] = shift + given[i]
    for row in range(2 if chain.swaps.size else 0):
        axis = max(axes - 2 + row, chain.outer_axes)
        usual, rates = chain.inner_departures[row], scratch[2 + row]
        bit, leak = 1 << axis if axis == axes - 2 + row else 0, chain.leak_rates[axis]
        for i in range(size):
            rates[i] = leak if swaps[i] & bit else usual[i]
            leaving[i] = 0.0
    common = 0.0
    for axis in range(chain.outer_axes):
        count = chain.counts[axis, block]
        if count == 0:
            continue
        rate, below = chain.departures[axis, count], x[start - chain.strides[axis] :]
        if chain.swaps.size and count == chain.sizes[axis] - 1:
            bit, leak = 1 << axis, chain.leak_rates[axis]
            for i in range(size):
                own_rate = leak if swaps[i] & bit else rate
                total[i] += own_rate * below[i]
                leaving[i] += own_rate
        else:
            common += rate
            for i in range(size):
                total[i] += rate * below[i]
    return common


@helper
def _add_inner_departures(chain: Chain, own: Floats, scratch: Floats) -> None:
    for row in range(2):
        stride = 1 if row else chain.sizes[-1]
        total, rates = scratch[0, stride:], scratch[2 + row, stride:]
        for i in range(chain.block - stride):
            total[i] += rates[i] * own[i]


@helper
def _begin(chain: Chain, scratch: Floats) -> None:
    for i in range(chain.block):
        scratch[1, i] = 0.0
        scratch[2, i], scratch[3, i] = chain.inner_departures[0, i], chain.inner_departures[1, i]


@kernel
def relax(
    chain: Chain,
    x: Floats,
    source: Floats,
    shift: float,
    discount: float,
    least_divisor: float,
    backward: bool,
    blocks: Integers,
    scratch: Floats,
) -> None:
    size, columns, arrival_rate = chain.block, chain.sizes[-1], chain.arrival_rate
    total, leaving, row_rates, column_rates = scratch[0], scratch[1], scratch[2], scratch[3]
    inverse, up_rates, jumps = scratch[4], scratch[5], chain.jumps
    _begin(chain, scratch)
    for k in range(len(blocks)):
        block = blocks[len(blocks) - 1 - k if backward else k]
        start = block * size
        common = discount + _gather(chain, x, source, shift, block, scratch)
        actions, own = chain.actions[0, start:], x[start:]
        for i in range(size):
            up_rates[i] = arrival_rate if actions[i] >= 0 else 0.0
        for i in range(size):
            divisor = common + leaving[i] + row_rates[i] + column_rates[i] + up_rates[i]
            total[i] += max(least_divisor - divisor, 0.0) * own[i]
            inverse[i] = 1.0 / max(divisor, least_divisor)
        if backward:
            _add_inner_departures(chain, own, scratch)
            for j in range(size):
                at = np.uint64(size - 1 - j)
                above = own[at + jumps[np.uint64(actions[at] + 1)]]
                own[at] = total[at] * inverse[at] + up_rates[at] * inverse[at] * above
        else:
            latest = 0.0
            for i in range(size):
                above = own[np.uint64(i) + jumps[np.uint64(actions[i] + 1)]]
                below = own[np.uint64(max(i - columns, 0))]
                rest = (total[i] + up_rates[i] * above + row_rates[i] * below) * inverse[i]
                own[i] = latest = rest + column_rates[i] * inverse[i] * latest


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
    size, arrival_rate = chain.block, chain.arrival_rate
    total, leaving, row_rates, column_rates = scratch[0], scratch[1], scratch[2], scratch[3]
    smallest, largest = np.inf, -np.inf
    _begin(chain, scratch)
    for block in blocks:
        start = block * size
        common = discount + _gather(chain, x, source, 0.0, block, scratch)
        actions, own, weight = chain.actions[0, start:], x[start:], weights[start:]
        for i in range(size):
            total[i] -= (common + leaving[i] + row_rates[i] + column_rates[i]) * own[i]
        _add_inner_departures(chain, own, scratch)
        sums = coarse[aggregation.of_block[block] :]
        for i in range(size):
            above = own[np.uint64(i) + chain.jumps[np.uint64(actions[i] + 1)]]
            residual = total[i] + arrival_rate * (above - own[i])
            sums[np.uint64(aggregation.in_block[i])] += weight[i] * residual
            smallest, largest = min(smallest, residual), max(largest, residual)
    return smallest, largest
