"""The kernel for the pooled model's residuals, and for the chain of their greedy policy.

Residuals are computed from differences of stored values, in strict floating point, and the kernel
reports the size of the terms so that the caller can bound their rounding.
"""

from __future__ import annotations

import numpy as np

from lpbandit.engines.iteration.compiled import strict_helper, strict_kernel
from lpbandit.engines.iteration.pooled.chain import Moves
from lpbandit.engines.iteration.pooled.model import Layout, Rates
from lpbandit.spaces.boxes import DISCARD
from lpbandit.support.arrays import Floats, Integers

# Columns of `Layout.groups` and of `Rates.steps`.
_SLOT, _SIZE, _DOWN, _UP = range(4)
_REWARD, _DEPARTURES, _COUNT = range(3)
# Scratch rows of whole numbers. By group of the cell: its number, its first state after a
# departure and after an admission, and the last state of the former. By step on offer to the
# pool: its number, and its group if it is a station's first.
_GROUP, _BELOW, _ABOVE, _LAST_BELOW, _STEP, _OWNER = range(6)
# Scratch rows of floats. By group: its rates, its stations' own term, and how many hold part of
# the pool. By step: how many are on offer, and what each is worth.
_RATE, _EARNED, _OWN, _HOLDING, _OFFERED, _WORTH = range(6)
SCRATCH_ROWS = 6


@strict_helper
def _list_groups(
    layout: Layout, rates: Rates, cell: int, places: Integers, sums: Floats
) -> tuple[int, int]:
    """Fill in the scratch rows that hold for the whole cell. Returns its groups and its steps."""
    offsets, rest, groups, steps = layout.offsets, cell, 0, 0
    for kind in range(len(layout.ranks) - 1, -1, -1):
        rest, rank = divmod(rest, layout.ranks[kind])
        at = layout.first_ranks[kind] + rank
        for group in range(layout.group_starts[at], layout.group_starts[at + 1]):
            slot, size = layout.groups[group, _SLOT], layout.groups[group, _SIZE]
            down, up = cell + layout.groups[group, _DOWN], cell + layout.groups[group, _UP]
            places[_GROUP, groups], places[_BELOW, groups] = group, offsets[down]
            places[_ABOVE, groups], places[_LAST_BELOW, groups] = offsets[up], offsets[down + 1] - 1
            sums[_RATE, groups], sums[_EARNED, groups] = rates.departures[slot], rates.rewards[slot]
            for step in range(rates.step_starts[slot], rates.step_starts[slot + 1]):
                places[_STEP, steps] = step
                places[_OWNER, steps] = groups if step == rates.step_starts[slot] else -1
                sums[_OFFERED, steps] = size * rates.steps[step, _COUNT]
                steps += 1
            groups += 1
    return groups, steps


@strict_helper
def _share_pool(
    rates: Rates,
    pool: int,
    price: float,
    is_open: bool,
    steps: int,
    places: Integers,
    sums: Floats,
) -> tuple[float, float]:
    """Take the `pool` largest steps at this `price`, and if `is_open` at least one more and all
    that pay. Returns what they add to the residual, and the rate at which the pool drains."""
    left, total, draining = float(pool + is_open), 0.0, 0.0
    for i in range(steps):
        step, owner = places[_STEP, i], places[_OWNER, i]
        worth = rates.steps[step, _REWARD] - price * rates.steps[step, _DEPARTURES]
        if owner >= 0:
            # A station's first step replaces its own term.
            worth -= sums[_OWN, owner]
            sums[_HOLDING, owner] = 0.0
            if places[_BELOW, owner] + pool > places[_LAST_BELOW, owner]:
                # The others have no room for the whole pool, so these stations hold some of it.
                taken = sums[_HOLDING, owner] = sums[_OFFERED, i]
                left, total = left - taken, total + taken * worth
                draining += taken * rates.steps[step, _DEPARTURES]
                worth = -np.inf
        sums[_WORTH, i] = worth
    while left > 0 or is_open:
        best, worth = 0, sums[_WORTH, 0]
        for i in range(1, steps):
            if sums[_WORTH, i] > worth:
                best, worth = i, sums[_WORTH, i]
        pays = is_open and worth > 0
        if worth == -np.inf or (left <= 0 and not pays):
            break
        taken = sums[_OFFERED, best] if pays else min(left, sums[_OFFERED, best])
        left, total = left - taken, total + taken * worth
        draining += taken * rates.steps[places[_STEP, best], _DEPARTURES]
        sums[_WORTH, best] = -np.inf
        if places[_OWNER, best] >= 0:
            sums[_HOLDING, places[_OWNER, best]] = taken
    return total, draining


@strict_helper
def _change(
    moves: Moves,
    state: int,
    excess: float,
    admitting: float,
    arrival_rate: float,
    least_rate: float,
) -> float:
    """The change in a value that removes its residual's `excess`, `admitting` or not."""
    leaving = 0.0
    for j in range(moves.down_rates.shape[1]):
        leaving += moves.down_rates[state, j]
    leaving = max(leaving, least_rate)
    return max(excess / (leaving + arrival_rate), (excess - admitting) / leaving)


@strict_kernel
def visit(
    layout: Layout,
    rates: Rates,
    leak: tuple[float, float],
    values: Floats,
    residuals: Floats,
    actions: Integers,
    moves: Moves,
    cells: tuple[int, int, int],
    gain: float,
    least_rate: float,
    places: Integers,
    sums: Floats,
) -> tuple[float, float]:
    """Write the residuals, and the greedy policy's `moves` and `actions` (slots), for some cells.

    `cells` is a range: start, stop and step. With a `least_rate` above 0 this is a Gauss–Seidel
    sweep instead, in which each value moves to where its residual is `gain`.

    The last listed size of a pool also stands for all larger ones. A policy that stayed there
    would trap the chain, so the written residuals give that choice the `leak`, a rate and a worth;
    see `box.Tail`. Returns the largest residual without it, and the largest step in the values.
    """
    arrival_rate, pool_column = rates.arrival_rate, moves.down_rates.shape[1] - 1
    highest, largest_step = -np.inf, 0.0
    for cell in range(cells[0], cells[1], cells[2]):
        groups, steps = _list_groups(layout, rates, cell, places, sums)
        first, last = layout.offsets[cell], layout.offsets[cell + 1] - 1
        for visited in range(last + 1 - first):
            state = first + visited if cells[2] > 0 else last - visited
            pool, value = state - first, values[state]
            total, best, target, chosen = 0.0, 0.0, state, -1
            for j in range(groups):
                below = min(places[_BELOW, j] + pool, places[_LAST_BELOW, j])
                step = value - values[below]
                sums[_OWN, j] = own = sums[_EARNED, j] - sums[_RATE, j] * step
                size = layout.groups[places[_GROUP, j], _SIZE]
                total += size * own
                moves.down_states[state, j], moves.down_rates[state, j] = (
                    below,
                    size * sums[_RATE, j],
                )
                largest_step = max(largest_step, abs(step))
                rise = values[places[_ABOVE, j] + pool] - value
                if rise > 0 and rise >= best:
                    best, target, chosen = rise, places[_ABOVE, j] + pool, j
            for j in range(groups, pool_column + 1):
                moves.down_states[state, j], moves.down_rates[state, j] = state, 0.0
            action = DISCARD if chosen < 0 else layout.groups[places[_GROUP, chosen], _SLOT]
            is_edge = state == last and layout.goes_deeper[cell]
            joining = values[state + 1] - value if state < last else rates.slope * is_edge
            if joining > best:
                best, target, action = joining, min(state + 1, last), len(rates.departures)
            residual = true_residual = total + arrival_rate * best
            if pool > 0:
                price, far, leaking = value - values[state - 1], -np.inf, -np.inf
                largest_step = max(largest_step, abs(price))
                if is_edge:
                    far = _share_pool(rates, pool, rates.slope, is_edge, steps, places, sums)[0]
                    leaking = far + leak[0] * max(leak[1] - price, 0.0)
                # A plain False would have the helper compiled a second time.
                near, draining = _share_pool(
                    rates, pool, price, np.bool_(False), steps, places, sums
                )
                if leaking > near:
                    _share_pool(rates, pool, rates.slope, is_edge, steps, places, sums)
                    draining = leak[0] * (leak[1] > price)
                true_residual += max(near, far)
                residual += max(near, leaking)
                moves.down_states[state, pool_column] = state - 1
                moves.down_rates[state, pool_column] = draining
                for i in range(steps):
                    j = places[_OWNER, i]
                    if j >= 0:
                        kept = sums[_OFFERED, i] - sums[_HOLDING, j]
                        moves.down_rates[state, j] = kept * sums[_RATE, j]
            if least_rate > 0:
                moving = arrival_rate * best * (target != state)
                values[state] += _change(
                    moves, state, residual - gain, moving, arrival_rate, least_rate
                )
            residuals[state], actions[state] = residual, action
            moves.up_states[state, 0] = target
            moves.up_rates[state, 0] = arrival_rate if target != state else 0.0
            highest = true_residual if true_residual > highest else highest
    return highest, largest_step
