"""The compiled loops: decide by a fixed priority, and play the arms forward.

The simulator counts the arms in each *cell*. A cell is a slot or, where a policy tells identical
arms apart, one arm's own copy of a slot. Rows of `made` are cells, and its columns actions.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from lpbandit.engines.compiling import Records, compiler, helper, record_type
from lpbandit.support.arrays import Floats, Integers

kernel = compiler()
DONE, ASK, PAUSE = range(3)
# The run in hand, the random numbers used, the decisions made, and whether Python made the next.
CURSOR = record_type(run=int, used=int, decisions=int, is_given=int)


class Priorities(NamedTuple):
    """A rule, with a row for each step of a horizon or else one row.

    Every arm starts at its slot's `resting` action. Then each of the `changes` in turn is made by
    as many arms as fit within `most`. It is a slot, the old action, the new one, and whether it is
    wanted: if not, it is made only to reach `least`.
    """

    resting: Integers
    changes: Integers
    usage: Floats
    least: Floats
    most: Floats


class Motion(NamedTuple):
    """The moves of each play, with the sums of their chances or rates from each to the last.

    `earnings` are by row and play. `decay` is ρ.
    """

    slot_of_cell: Integers
    first_moves: Integers
    targets: Integers
    remaining: Floats
    earnings: Floats
    is_continuous: bool
    decay: float


@helper
def _change(rule: Priorities, change: Integers, made: Integers, used: Floats) -> None:
    slot, old, new, is_wanted = change[0], change[1], change[2], change[3] > 0
    before, after = rule.usage[slot * made.shape[1] + old], rule.usage[slot * made.shape[1] + new]
    arms = float(made[slot, old])
    for r in range(len(used)):
        if after[r] > before[r]:
            arms = min(arms, max((rule.most[r] - used[r]) // (after[r] - before[r]), 0.0))
            is_wanted |= used[r] < rule.least[r]
    if is_wanted:
        made[slot, old] -= int(arms)
        made[slot, new] += int(arms)
        for r in range(len(used)):
            used[r] += arms * (after[r] - before[r])


@helper
def _fill(rule: Priorities, row: int, counts: Integers, made: Integers, used: Floats) -> bool:
    """Says whether the result meets the budgets."""
    width, fits = made.shape[1], True
    for r in range(len(used)):
        used[r] = 0.0
    for slot in range(len(counts)):
        for action in range(width):
            made[slot, action] = 0
        if counts[slot]:
            made[slot, rule.resting[row, slot]] = counts[slot]
            for r in range(len(used)):
                used[r] += counts[slot] * rule.usage[slot * width + rule.resting[row, slot], r]
    changes = rule.changes[row]
    for k in range(len(changes)):
        if made[changes[k, 0], changes[k, 1]]:
            _change(rule, changes[k], made, used)
    for r in range(len(used)):
        fits &= rule.least[r] <= used[r] <= rule.most[r]
    return fits


@kernel
def fill(rule: Priorities, row: int, counts: Integers, made: Integers, used: Floats) -> bool:
    return _fill(rule, row, counts, made, used)


@kernel
def fill_each(
    rule: Priorities,
    row: int,
    slots: Integers,
    counts: Integers,
    made: Integers,
    used: Floats,
    plays: Integers,
) -> None:
    """The plays in each joint state, or −1 where the rule fails. `counts` start and end at 0."""
    width = made.shape[1]
    for state in range(len(slots)):
        for slot in slots[state]:
            counts[slot] += 1
        fits = _fill(rule, row, counts, made, used)
        for arm, slot in enumerate(slots[state]):
            action = width - 1
            while not made[slot, action]:
                action -= 1
            made[slot, action] -= 1
            counts[slot], plays[state, arm] = 0, slot * width + action if fits else -1


@helper
def _binomial(trials: int, chance: float, uniform: float) -> int:
    """By inversion, outwards from the likeliest count, so that one random number is enough."""
    if chance >= 1:
        return trials
    low = high = min(int((trials + 1) * chance), trials)
    ways = math.lgamma(trials + 1) - math.lgamma(low + 1) - math.lgamma(trials - low + 1)
    at_low = at_high = math.exp(
        ways + low * math.log(chance) + (trials - low) * math.log1p(-chance)
    )
    likeliest, odds = low, chance / (1 - chance)
    uniform -= at_low
    while uniform > 0 and at_low + at_high > 1e-18:
        at_low *= low / ((trials - low + 1) * odds)
        at_high *= (trials - high) * odds / (high + 1)
        low, high = max(low - 1, 0), min(high + 1, trials)
        if uniform <= at_low + at_high:
            return low if uniform <= at_low else high
        uniform -= at_low + at_high
    return likeliest


@helper
def _target(motion: Motion, play: int, share: float) -> int:
    """The move whose part of the play's chances, or rates, holds this `share` of them."""
    low, high = motion.first_moves[play], motion.first_moves[play + 1]
    level = share * motion.remaining[low]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if motion.remaining[middle] > level else (low, middle)
    return motion.targets[low]


@helper
def _scatter(
    motion: Motion, play: int, arms: int, shift: int, counts: Integers, numbers: Floats
) -> int:
    """Move the arms that make one play, to cells that lie `shift` past their slots.

    Returns how many of the `numbers` that took.
    """
    first, end = motion.first_moves[play], motion.first_moves[play + 1]
    if arms <= 2 * (end - first):
        for k in range(arms):
            counts[shift + _target(motion, play, numbers[k])] += 1
        return arms
    for move in range(first, end - 1):
        goes_further = motion.remaining[move + 1] / motion.remaining[move]
        others = _binomial(arms, goes_further, numbers[move - first])
        counts[shift + motion.targets[move]] += arms - others
        arms = others
    counts[shift + motion.targets[end - 1]] += arms
    return end - 1 - first


@helper
def _step(motion: Motion, made: Integers, counts: Integers, numbers: Floats, used: int) -> int:
    """Move every arm. Returns how many random numbers have been used."""
    width = made.shape[1]
    for k in range(len(counts)):
        counts[k] = 0
    for cell, slot in enumerate(motion.slot_of_cell):
        for action in range(width):
            if made[cell, action]:
                play, arms = slot * width + action, made[cell, action]
                used += _scatter(motion, play, arms, cell - slot, counts, numbers[used:])
    return used


@helper
def _leaving(motion: Motion, play: int) -> float:
    move = motion.first_moves[play]
    return motion.remaining[move] if move < motion.first_moves[play + 1] else 0.0


@helper
def _jump(motion: Motion, made: Integers, counts: Integers, level: float, share: float) -> None:
    """Move the arm at which the sum of the rates passes `level`."""
    width, mover, play = made.shape[1], 0, 0
    for cell, slot in enumerate(motion.slot_of_cell):
        for action in range(width if counts[cell] and level >= 0 else 0):
            rate = made[cell, action] * _leaving(motion, slot * width + action)
            if rate > 0 and level >= 0:
                mover, play, level = cell, slot * width + action, level - rate
    counts[mover] -= 1
    counts[mover - play // width + _target(motion, play, share)] += 1


@kernel
def play(
    motion: Motion,
    rule: Priorities,
    counts: Integers,
    clocks: Floats,
    totals: Floats,
    until: float,
    made: Integers,
    played: Floats,
    used: Floats,
    numbers: Floats,
    spare_numbers: int,
    last_decision: int,
    cursors: Records,
) -> int:
    """Play each run, a row of `counts`, to the time `until`, and add its earnings to `totals`.

    `played` counts the plays. It returns to `ASK` for a decision if the rule has no rows or fails,
    and to `PAUSE` when only the `spare_numbers` are left, or at the `last_decision`.
    """
    at, width = cursors[0], made.shape[1]
    while at.run < len(counts):
        own, clock = counts[at.run], clocks[at.run]
        if clock >= until:
            at.run += 1
            continue
        if at.used + spare_numbers > len(numbers) or at.decisions >= last_decision:
            return PAUSE
        row = int(clock) if len(rule.resting) > 1 else 0
        if not at.is_given and not (len(rule.resting) and _fill(rule, row, own, made, used)):
            return ASK
        at.is_given, at.decisions = 0, at.decisions + 1
        earnings = motion.earnings[int(clock) if len(motion.earnings) > 1 else 0]
        earned = rate = 0.0
        for cell, slot in enumerate(motion.slot_of_cell):
            for action in range(width if own[cell] else 0):
                played[slot * width + action] += made[cell, action]
                earned += made[cell, action] * earnings[slot * width + action]
                if motion.is_continuous:
                    rate += made[cell, action] * _leaving(motion, slot * width + action)
        if not motion.is_continuous:
            totals[at.run] += earned * (1 - motion.decay) ** clock
            clocks[at.run], at.used = clock + 1, _step(motion, made, own, numbers, at.used)
            continue
        stay = -math.log1p(-numbers[at.used]) / rate if rate else math.inf
        clocks[at.run] = min(clock + stay, until)
        span, decay = clocks[at.run] - clock, motion.decay
        weight = -math.exp(-decay * clock) * math.expm1(-decay * span) / decay if decay else span
        totals[at.run] += earned * weight
        if clock + stay < until:
            _jump(motion, made, own, rate * numbers[at.used + 1], numbers[at.used + 2])
        at.used += 3
    return DONE
