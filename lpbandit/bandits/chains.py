"""The values of a Markov chain, and policy iteration, for any number of recurrent classes.

Rewards and values may differ by many powers of ten from state to state, so what counts as rounding
is judged in each state by its own terms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lpbandit.bandits.elimination import Elimination
from lpbandit.errors import SolverError
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# A difference below this share of the numbers that make it is rounding.
TIE = 2e-13
# Relative values this many times the rewards leave too few digits to compare actions.
_LARGEST_VALUES = 1e9
# Discount rates, as shares of the fastest rate, whose best policies lead round a trap.
_DETOURS = (1e-3, 1e-6, 1e-9)
_MOST_ROUNDS = 2000


class Trapped(SolverError):
    """A policy leaves some states too rarely for floating point."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "Under the best policy, a group of states is left so rarely that floating point cannot "
            "tell which actions are best in the long run.",
            "Give a discount, or fewer states.",
        )


def chain_values(generator: Any, rewards: Floats, decay: float) -> tuple[Floats, Floats]:
    """The gain g and the values h of each state, for each column of `rewards`.

    They solve g + ρh = r + Gh and Gg = 0. With a `decay` ρ, g is 0. Without, h averages 0 over
    each recurrent class.
    """
    rates, size = _rates_of(generator), len(rewards)
    if decay:
        return np.zeros_like(rewards), Elimination(rates, np.full(size, decay)).totals(rewards)
    kept, shares, owners = _recurrent(rates)
    mean = sparse.csr_array((shares, (owners, kept)), shape=(owners.max() + 1, size))
    # Values are counted until the likeliest state of a class, which is soon reached.
    order = np.lexsort((-shares, owners))
    homes = kept[order[np.unique(owners[order], return_index=True)[1]]]
    is_home = np.isin(np.arange(size), homes)
    until_home = Elimination(
        sparse.diags_array(~is_home, dtype=float) @ rates, is_home.astype(float)
    )

    def of_class_reached(by_class: Floats) -> Floats:
        at_homes = np.zeros_like(rewards)
        at_homes[homes] = by_class
        found = until_home.totals(at_homes) if len(kept) < size else at_homes
        found[kept] = by_class[owners]
        return found

    gains = of_class_reached(mean @ rewards)
    values = until_home.totals(np.where(is_home[:, None], 0.0, rewards - gains))
    with np.errstate(invalid="ignore", over="ignore"):
        return gains, values - of_class_reached(mean @ values)


def chain_shares(generator: Any, start: int, decay: float) -> Floats:
    """The long-run share of time in each state, from `start`. With a `decay`, of discounted time.

    Every state must be reached from there.
    """
    rates, size = _rates_of(generator), generator.shape[0]
    if decay:
        # Discounting weighs time as a chain does that starts afresh at that rate.
        others = np.delete(np.arange(size), start)
        places = others, np.full(size - 1, start)
        rates = rates + sparse.csr_array((np.full(size - 1, decay), places), rates.shape)
    kept, shares, owners = _recurrent(rates)
    result = np.zeros(size)
    if owners.any():
        budget.require_memory(size, 32 * int(owners.max()), "Following this chain")
        is_in_class = np.zeros((size, owners.max() + 1))
        is_in_class[kept, owners] = 1.0
        shares = shares * chain_values(generator, is_in_class, 0.0)[0][start, owners]
    result[kept] = shares
    return result


def _rates_of(generator: Any) -> sparse.csr_array:
    rates = sparse.csr_array(generator.maximum(0), copy=True)
    rates.eliminate_zeros()
    return rates


def _recurrent(rates: sparse.csr_array) -> tuple[Integers, Floats, Integers]:
    """The recurrent states, each one's share of its class's time, and that class."""
    _, classes = connected_components(rates, connection="strong")
    sources, targets = (classes[ends] for ends in rates.nonzero())
    kept = np.flatnonzero(~np.isin(classes, sources[sources != targets]))
    return kept, *Elimination(rates[kept][:, kept], np.zeros(len(kept))).shares()


class Decisions(Protocol):
    """A decision process. A *choice* has a row for each state."""

    # No state is left faster than `rate`. Rewards are sums of numbers of about the `usual` size.
    rate: float
    usual: float

    def best(self, values: Floats, with_rewards: bool = True) -> tuple[Floats, Integers]:
        """The greatest r + Gh in each state, and the choice that gives it."""

    def chain(self, choice: Integers) -> tuple[Any, Floats]:
        """The generator and the rewards of a choice."""


class Solved(NamedTuple):
    """An optimal choice, with its g and h.

    `excess` is what r + Gh − ρh − g still reaches, beyond the `terms` whose rounding may make it.
    """

    choice: Integers
    gains: Floats
    values: Floats
    excess: Floats
    terms: Floats


Evaluator = Callable[[Integers, float], tuple[Floats, Floats]]


def policy_iteration(
    process: Decisions,
    choice: Integers,
    decay: float,
    may_recur: Callable[[], Any],
    evaluate: Evaluator | None = None,
) -> Solved:
    """Howard's method, from this choice. `evaluate` may give g and h faster than afresh.

    No long-run average depends on a state that no policy can return to for ever. So rounding is
    excused outside the states that `may_recur`.
    """

    def afresh(choice: Integers, decay: float) -> tuple[Floats, Floats]:
        generator, rewards = process.chain(choice)
        gains, values = chain_values(generator, rewards[:, None], decay)
        return gains.ravel(), values.ravel()

    def is_trapped(solved: Solved) -> bool:
        largest = process.usual + np.abs(process.chain(solved.choice)[1]).max()
        is_huge = solved.terms > _LARGEST_VALUES * largest
        return bool(not decay and is_huge.any() and np.any(is_huge & may_recur()))

    try:
        solved = _improved(process, choice, decay, evaluate or afresh)
        if is_trapped(solved):
            raise Trapped
    except Trapped:
        for share in _DETOURS:
            choice = _improved(process, choice, decay + share * process.rate, afresh).choice
        if is_trapped(solved := _improved(process, choice, decay, evaluate or afresh)):
            raise
    if decay or not solved.excess.any():
        return solved
    return solved._replace(excess=solved.excess * may_recur())


def _improved(process: Decisions, choice: Integers, decay: float, evaluate: Evaluator) -> Solved:
    """Where gains differ, a better gain comes first. Adding a multiple of g to h, its `weight`,
    makes one maximum do for both, and leaves values that solve the optimality equation."""
    weight, seen = 0.0, set()
    for _ in range(_MOST_ROUNDS):
        gains, relative = evaluate(choice, decay)
        if not np.all(np.abs(relative) < 1e250):
            raise Trapped
        seen.add(hash(choice.tobytes()))
        other, is_better = choice, np.zeros(len(gains), dtype=bool)
        gain_noise = TIE * (np.abs(gains) + process.usual)
        if has_classes := bool(np.ptp(gains) > gain_noise.min()):
            rises, other = process.best(gains, with_rewards=False)
            if np.any(is_better := rises > process.rate * gain_noise):
                is_better &= rises > abs(process.chain(other)[0]) @ gain_noise
        while not is_better.any():
            values = relative + weight * gains
            best, other = process.best(values)
            generator, rewards = process.chain(other)
            sizes, level = abs(generator), gains + decay * values
            terms = process.usual + np.abs(rewards) + np.abs(level) + sizes @ np.abs(values)
            excess = np.maximum(best - level - TIE * terms, 0.0)
            is_better = excess > 0
            if has_classes and np.any(is_better & (generator @ gains < -(sizes @ gain_noise))):
                weight, is_better = 4 * weight + 1 / process.rate, np.zeros_like(is_better)
            elif hash(_mixed(choice, other, is_better).tobytes()) in seen:
                # Nothing is better, or only by rounding, which leads round in a circle.
                return Solved(choice, gains, values, excess, terms)
        choice = _mixed(choice, other, is_better)
    raise Trapped


def _mixed(choice: Integers, other: Integers, takes_other: Any) -> Integers:
    mixed = choice.copy()
    mixed[takes_other] = other[takes_other]
    return mixed
