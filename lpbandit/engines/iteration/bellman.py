"""Kernels for the residual of `engines.box`: the certificate, and sweeps that shrink it.

Everything is computed from differences of stored values, in strict floating point, so that
`Box.rounding` covers the error.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpbandit.engines.box import Tail
from lpbandit.engines.iteration.chain import Chain
from lpbandit.engines.iteration.compiled import strict_helper, strict_kernel
from lpbandit.engines.iteration.grid import Grid, stack
from lpbandit.spaces.boxes import DISCARD
from lpbandit.support.arrays import Floats, Integers


class Rewards(NamedTuple):
    """What each axis earns by head count, and at its cap.

    `swap_rewards` and `swap_rates` hold each station's `Tail`, with or without its leak; the first
    is −∞ where there is none. By stream and axis, `excesses` are −∞ at the cap, and `slopes` is
    what joining is worth there. The fields named `inner` run over a block, with a row for each
    inner axis.
    """

    by_count: Floats
    inner: Floats
    excesses: Floats
    inner_excesses: Floats
    slopes: Floats
    swap_rewards: Floats
    swap_rates: Floats

    @classmethod
    def on(
        cls,
        grid: Grid,
        rewards: Sequence[Floats],
        excesses: Sequence[Floats],
        tails: Sequence[Tail | None],
    ) -> Rewards:
        """For the stations along the axes of `grid`."""
        slopes = np.empty((len(excesses[0]), len(tails)))
        walled = np.full((*slopes.shape, max(grid.shape)), -np.inf)
        for axis, (own, tail) in enumerate(zip(excesses, tails, strict=True)):
            cap = grid.shape[axis] - 1
            walled[:, axis, :cap] = own[:, :cap]
            slopes[:, axis] = -np.inf if tail is None else tail.slope + own[:, cap]
        return cls(
            stack(rewards),
            grid.spread(rewards),
            walled,
            np.array([grid.spread(own, missing=-np.inf) for own in walled]),
            slopes,
            np.array([-np.inf if tail is None else tail.reward for tail in tails], float),
            np.zeros(len(tails)),
        )


# The scratch rows: the stations' terms, their departure rate, the swaps as a sum of powers of two,
# each inner axis' rate, a copy of the block's values between margins, and room for passing results.
_TERMS, _LEAVING, _SWAPS, _INNER_RATES, _LOCAL, _SPARE = 0, 1, 2, 3, 5, 6
# Then three for each stream: its best step up, that step's axis, and its best slope.
_BEST, _CHOICE, _SLOPE, _STREAM_ROWS = 7, 8, 9, 3


def scratch_rows(streams: int) -> int:
    return _BEST + _STREAM_ROWS * streams


@strict_helper
def _station_terms(
    chain: Chain, rewards: Rewards, values: Floats, block: int, scratch: Floats
) -> None:
    """Fill in a block's scratch rows, except those of the steps up."""
    size, start, axes = chain.block, block * chain.block, len(chain.sizes)
    terms, leaving = scratch[_TERMS], scratch[_LEAVING]
    swaps = scratch[_SWAPS]
    own, margin = values[start:], chain.sizes[-1]
    local = scratch[_LOCAL, margin:]
    common = 0.0
    for axis in range(chain.outer_axes):
        count = chain.counts[axis, block]
        capped = count == chain.sizes[axis] - 1
        if not capped or rewards.swap_rewards[axis] == -np.inf:
            common += chain.departures[axis, count]
    for i in range(size):
        local[i], terms[i], leaving[i] = own[i], 0.0, common
    for i in range(size):
        swaps[i] = 0.0
    for axis in range(chain.outer_axes):
        count = chain.counts[axis, block]
        rate, reward = chain.departures[axis, count], rewards.by_count[axis, count]
        below = values[start - chain.strides[axis] if count else start :]
        swap_rate, swap_reward = rewards.swap_rates[axis], rewards.swap_rewards[axis]
        if count < chain.sizes[axis] - 1 or swap_reward == -np.inf:
            for i in range(size):
                terms[i] += reward - rate * (own[i] - below[i])
            continue
        bit = float(1 << axis)
        for i in range(size):
            step = own[i] - below[i]
            kept, swapped = reward - rate * step, swap_reward - swap_rate * step
            terms[i] += max(kept, swapped)
            leaving[i] += swap_rate if swapped > kept else rate
            swaps[i] += bit if swapped > kept else 0.0
    for axis in range(chain.outer_axes, axes):
        row, stride = axis + 2 - axes, chain.strides[axis]
        usual, earned = chain.inner_departures[row], rewards.inner[row]
        rates = scratch[_INNER_RATES + row]
        below, kept_terms = scratch[_LOCAL, margin - stride :], scratch[_SPARE]
        for i in range(size):
            kept_terms[i] = earned[i] - usual[i] * (own[i] - below[i])
        for i in range(size):
            rates[i] = usual[i]
        swap_rate, swap_reward = rewards.swap_rates[axis], rewards.swap_rewards[axis]
        if swap_reward != -np.inf:
            span = stride * chain.sizes[axis]
            for first in range(span - stride, size, span):
                for i in range(first, first + stride):
                    swapped = swap_reward - swap_rate * (own[i] - below[i])
                    if swapped > kept_terms[i]:
                        kept_terms[i], rates[i] = swapped, swap_rate
                        swaps[i] += 1 << axis
        for i in range(size):
            terms[i] += kept_terms[i]
            leaving[i] += rates[i]


@strict_helper
def _best_steps(
    chain: Chain,
    rewards: Rewards,
    values: Floats,
    block: int,
    stream: int,
    axes: int,
    scratch: Floats,
) -> None:
    """A stream's best slope, and its best step up the first `axes` axes, after `_station_terms`."""
    size, start, first = chain.block, block * chain.block, _STREAM_ROWS * stream
    best, choice, slopes = scratch[first + _BEST], scratch[first + _CHOICE], scratch[first + _SLOPE]
    own, slope = values[start:], 0.0
    for i in range(size):
        best[i] = -np.inf
    for axis in range(axes):
        if axis >= chain.outer_axes:
            above = scratch[_LOCAL, chain.sizes[-1] + chain.strides[axis] :]
            excesses = rewards.inner_excesses[stream, axis + 2 - len(chain.sizes)]
            for i in range(size):
                step, so_far, chosen = above[i] - own[i] + excesses[i], best[i], choice[i]
                choice[i] = chosen + (axis - chosen) * (step > so_far)
                best[i] = step if step > so_far else so_far
        elif chain.counts[axis, block] < chain.sizes[axis] - 1:
            above = values[start + chain.strides[axis] :]
            excess = rewards.excesses[stream, axis, chain.counts[axis, block]]
            for i in range(size):
                step, so_far, chosen = above[i] - own[i] + excess, best[i], choice[i]
                choice[i] = chosen + (axis - chosen) * (step > so_far)
                best[i] = step if step > so_far else so_far
        else:
            slope = max(slope, rewards.slopes[stream, axis])
    for i in range(size):
        slopes[i] = slope
    for axis in range(chain.outer_axes, len(chain.sizes)):
        stride, at_cap = chain.strides[axis], rewards.slopes[stream, axis]
        span = stride * chain.sizes[axis]
        for first_capped in range(span - stride, size if at_cap > slope else 0, span):
            for i in range(first_capped, first_capped + stride):
                slopes[i] = max(slopes[i], at_cap)


@strict_kernel
def visit(
    chain: Chain,
    rewards: Rewards,
    values: Floats,
    residuals: Floats,
    blocks: Integers,
    scratch: Floats,
) -> None:
    """Write the residuals, and put the greedy policy in `chain`."""
    _clear(scratch)
    for block in blocks:
        _station_terms(chain, rewards, values, block, scratch)
        for stream in range(len(chain.stream_rates)):
            _best_steps(chain, rewards, values, block, stream, len(chain.sizes), scratch)
        _record(chain, residuals, block * chain.block, scratch)


@strict_kernel
def sweep(
    chain: Chain,
    rewards: Rewards,
    values: Floats,
    gain: float,
    least_rate: float,
    backward: bool,
    blocks: Integers,
    scratch: Floats,
) -> None:
    """Move each value to where its residual is `gain`, as if customers left at `least_rate` or
    more."""
    streams = len(chain.stream_rates)
    _clear(scratch)
    for k in range(len(blocks)):
        block = blocks[len(blocks) - 1 - k if backward else k]
        own = values[block * chain.block :]
        _station_terms(chain, rewards, values, block, scratch)
        # Going backward, the steps up the inner axes change as the sweep goes.
        axes = chain.outer_axes if backward else len(chain.sizes)
        for stream in range(streams):
            _best_steps(chain, rewards, values, block, stream, axes, scratch)
        if streams == 1:
            _move(chain, rewards, own, gain, least_rate, backward, scratch)
        else:
            _move_for_streams(chain, rewards, own, gain, least_rate, backward, scratch)


@strict_helper
def _clear(scratch: Floats) -> None:
    for row in scratch:
        for i in range(len(row)):
            row[i] = 0.0


@strict_helper
def _record(chain: Chain, residuals: Floats, start: int, scratch: Floats) -> None:
    """Write out a block's residuals and greedy policy."""
    size, result, swaps = chain.block, residuals[start:], chain.swaps[start:]
    for stream in range(len(chain.stream_rates)):
        first, rate = _STREAM_ROWS * stream, chain.stream_rates[stream]
        best, choice = scratch[first + _BEST], scratch[first + _CHOICE]
        slopes, actions = scratch[first + _SLOPE], chain.actions[stream, start:]
        terms = scratch[_TERMS]
        for i in range(size):
            result[i] = terms[i] = terms[i] + rate * max(best[i], slopes[i])
        for i in range(size):
            actions[i] = DISCARD + np.int32((choice[i] - DISCARD) * (best[i] > slopes[i]))
    for i in range(size if chain.swaps.size else 0):
        swaps[i] = np.int64(scratch[_SWAPS, i])


@strict_helper
def _move_for_streams(
    chain: Chain,
    rewards: Rewards,
    own: Floats,
    gain: float,
    least_rate: float,
    backward: bool,
    scratch: Floats,
) -> None:
    """`_move` for several streams, where those that now gain by joining go on doing so."""
    size, columns = chain.block, chain.sizes[-1]
    changes, changes_below = scratch[_SPARE, columns:], scratch[_SPARE]
    local, above = scratch[_LOCAL, columns:], scratch[_LOCAL, 2 * columns :]
    latest = 0.0
    for j in range(size):
        at = np.uint64(size - 1 - j if backward else j)
        value, excess = own[at], scratch[_TERMS, at] - gain
        if not backward:
            excess += scratch[_INNER_RATES, at] * changes_below[at]
            excess += scratch[_INNER_RATES + 1, at] * latest
        leaving, joining, gained = max(scratch[_LEAVING, at], least_rate), 0.0, 0.0
        for stream in range(len(chain.stream_rates)):
            first, rate = _STREAM_ROWS * stream, chain.stream_rates[stream]
            step, slope = scratch[first + _BEST, at], scratch[first + _SLOPE, at]
            if backward:
                step = max(step, above[at] - value + rewards.inner_excesses[stream, 0, at])
                step = max(step, latest - value + rewards.inner_excesses[stream, 1, at])
            excess += rate * slope
            gained += rate * max(step - slope, 0.0)
            joining += rate if step > slope else 0.0
        # A fall in the value may bring every stream in, which limits how far it should fall.
        total = excess + gained
        change = total / (leaving + (joining if total > 0 else chain.arrival_rate))
        change = max(change, excess / leaving)
        own[at] = value + change
        if backward:
            local[at] = latest = value + change
        else:
            changes[at] = latest = change


@strict_helper
def _move(
    chain: Chain,
    rewards: Rewards,
    own: Floats,
    gain: float,
    least_rate: float,
    backward: bool,
    scratch: Floats,
) -> None:
    """Move each of a block's values in turn, by the larger of what admitting or not calls for."""
    size, columns, arrival_rate = chain.block, chain.sizes[-1], chain.arrival_rate
    terms, best, slopes = scratch[_TERMS], scratch[_BEST], scratch[_SLOPE]
    staying, moving = scratch[_LEAVING], scratch[_CHOICE]
    for i in range(size):
        rate = max(staying[i], least_rate)
        staying[i], moving[i] = 1.0 / rate, 1.0 / (rate + arrival_rate)
    if backward:
        local, above = scratch[_LOCAL, columns:], scratch[_LOCAL, 2 * columns :]
        row_walls, column_walls = rewards.inner_excesses[0, 0], rewards.inner_excesses[0, 1]
        latest = 0.0
        for j in range(size):
            at = np.uint64(size - 1 - j)
            value, excess = own[at], terms[at] - gain
            step = max(best[at], above[at] - value + row_walls[at])
            step = max(step, latest + (column_walls[at] - value))
            stay = value + (excess + arrival_rate * slopes[at]) * staying[at]
            move = value + excess * moving[at] + arrival_rate * moving[at] * step
            own[at] = local[at] = latest = max(stay, move)
    else:
        changes, changes_below = scratch[_SPARE, columns:], scratch[_SPARE]
        row_rates, column_rates = scratch[_INNER_RATES], scratch[_INNER_RATES + 1]
        latest = 0.0
        for i in range(size):
            excess = terms[i] - gain + row_rates[i] * changes_below[i]
            pull = column_rates[i] * latest
            stay = (excess + arrival_rate * slopes[i] + pull) * staying[i]
            move = (excess + arrival_rate * best[i] + pull) * moving[i]
            changes[i] = latest = max(stay, move)
            own[i] += latest


@strict_kernel
def extremes(x: Floats) -> tuple[float, float]:
    """The smallest and largest entry, or −∞ and ∞ if any entry is not finite."""
    smallest, largest, finite = np.inf, -np.inf, True
    for entry in x:
        smallest, largest = min(smallest, entry), max(largest, entry)
        finite &= abs(entry) < np.inf
    return (smallest, largest) if finite else (-np.inf, np.inf)
