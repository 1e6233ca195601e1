"""Whittle's relaxation: each arm alone pays a price for what it uses.

Any prices give an upper bound, and the least one is REL. Without a horizon it is found by column
generation: policy iteration answers for all arms at once, and a small linear program mixes the
answers so that they meet the budgets on average. The mixture earns no more than REL, so the two
ends prove it. With a horizon each step has its own prices, which come from one linear program.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.budgets import cannot_be_kept_up
from lpbandit.bandits.chains import Solved, Trapped, chain_values, policy_iteration
from lpbandit.bandits.lookahead import Lookahead
from lpbandit.bandits.occupation import recurring_slots
from lpbandit.bandits.stack import Stack
from lpbandit.errors import InfeasibleError, ModelError, SolverError, require_at_most
from lpbandit.support import budget, checks, work
from lpbandit.support.arrays import EPSILON, Floats, Integers
from lpbandit.workbench.attempts import mildest_first
from lpbandit.workbench.highs import Answer, Matrix, optimum

# The two ends must agree to this share of the value, and they are pursued to the second.
_AGREEMENT, _GOAL = 1e-7, 1e-12
_NUDGES = (0.0, 1e-9, -1e-9, 1e-8, -1e-8)
_MOST_COLUMNS, _MOST_FOR_SIMPLEX = 2000, 50_000
# A reward this many times the usual one would hide the others from HiGHS, so it is first cut.
PENALTY_RANGE = 1e5
# The most that a price may be grows by this factor, up to this multiple of the largest reward.
_GROWTH, _HIGHEST_PRICE = 8, 1e12


class PricedArms:
    """Every kind alone, at some `prices`. It remembers its last policy, and what that is worth."""

    def __init__(self, stack: Stack) -> None:
        self.stack, self.rate = stack, float(stack.fastest.max()) or 1.0
        self._amounts = np.column_stack([stack.rewards, stack.usage])
        self._choice = stack.by_slot(stack.rewards).argmax(axis=1)
        self._may_recur = functools.cache(lambda: recurring_slots(stack))
        self._evaluated = np.full(stack.size, -1)
        self._gains, self._values = np.zeros((2, stack.size, self._amounts.shape[1]))

    def solve(self, prices: Floats) -> Solved:
        self._weights = np.append(1.0, -prices)
        self.usual = self.stack.usual_reward + float(np.abs(prices) @ self.stack.usage.max(axis=0))
        self._rewards = self._amounts @ self._weights
        solved = policy_iteration(
            self, self._choice, self.stack.bandit.decay, self._may_recur, self._evaluate
        )
        self._choice, self.excess = solved.choice, float(solved.excess.max())
        return solved

    def totals(self) -> Floats:
        """What the last policy earns and uses from the start, as an average over time."""
        return self.stack.start_counts @ (self._gains + self.stack.bandit.decay * self._values)

    def best(self, values: Floats, with_rewards: bool = True) -> tuple[Floats, Integers]:
        generator = self.stack.generator
        budget.spend(4 * work.KERNEL_CALL + work.MOVE_PASS * generator.nnz)
        worths = self.stack.by_slot(with_rewards * self._rewards + generator @ values)
        return worths.max(axis=1), worths.argmax(axis=1)

    def chain(self, choice: Integers) -> tuple[Any, Floats]:
        plays = np.arange(len(choice)) * self.stack.width + choice
        return self.stack.generator[plays], self._rewards[plays]

    def _evaluate(self, choice: Integers, decay: float) -> tuple[Floats, Floats]:
        """Only the kinds whose policy has changed are solved again."""
        stack, kinds = self.stack, self.stack.kind_of_slot
        slots = np.flatnonzero(np.isin(kinds, kinds[choice != self._evaluated]))
        if len(slots):
            plays = slots * stack.width + choice[slots]
            found = chain_values(stack.generator[plays][:, slots], self._amounts[plays], decay)
            self._gains[slots], self._values[slots] = found
            self._evaluated = choice
        return self._gains @ self._weights, self._values @ self._weights


@dataclass(frozen=True, eq=False)
class Priced:
    """A `bound`, with the `prices` and the arms' `values` that prove it.

    `prices` have a row for each step of a horizon, and otherwise one row. `values` are by slot,
    before each of those steps and after the last.
    """

    stack: Stack
    bound: float
    prices: Floats
    values: Floats

    def worths(self) -> Floats:
        """By row and play: its reward, and the change that it is expected to make in the values."""
        return self.stack.rewards + (self.stack.generator @ self.values[1:].T).T

    def losses(self) -> Floats:
        """By row and play: how far it falls short of its slot's best action, at the prices."""
        stack = self.stack
        worths = stack.by_slot(self.worths() - self.prices @ stack.usage.T)
        short = (worths.max(axis=2, keepdims=True) - worths).reshape(len(worths), -1)
        return np.where(stack.allowed, short, 0.0)

    def residuals(self) -> Floats:
        """By row and play: what it earns beyond what the values had foreseen.

        Along any path, the sum of these and the first values has the same mean as the rewards.
        """
        stack, before = self.stack, self.values[:-1]
        unforeseen = self.values[1:] - before - stack.bandit.decay * before
        return self.worths() + unforeseen[:, stack.slot_of_play]


def at_prices(
    stack: Stack, prices: Floats, arms: PricedArms | None = None, extra: Floats | float = 0.0
) -> Priced:
    """The bound that these prices give. They have a row for each step of a horizon, or one row.

    With a horizon, each play may earn something `extra` at each step.
    """
    bandit, charges = stack.bandit, float(np.sum(prices @ stack.bandit.limits))
    if bandit.horizon is not None:
        budget.require_memory(bandit.horizon * len(stack.rewards), 64, "This horizon")
        rewards = np.broadcast_to(stack.rewards + extra, (bandit.horizon, len(stack.rewards)))
        values = np.zeros((bandit.horizon + 1, stack.size))
        for step in budget.paced(reversed(range(bandit.horizon))):
            worths = rewards[step] - stack.usage @ prices[step] + stack.moves @ values[step + 1]
            values[step] = stack.by_slot(worths).max(axis=1)
        return Priced(stack, float(stack.start_counts @ values[0]) + charges, prices, values)
    solved = (arms or PricedArms(stack)).solve(prices[0])
    excess = np.maximum.reduceat(solved.excess, stack.firsts)
    level = stack.start_counts @ (solved.gains + bandit.decay * solved.values)
    bound = (level + stack.counts @ excess + charges) / (bandit.decay or 1.0)
    return Priced(stack, float(bound), prices, np.stack([solved.values] * 2))


def at_best_prices(stack: Stack) -> Priced:
    """REL. Raises `ModelError` if the budgets cannot be met even on average."""
    budget.tick("pricing the budgets")
    try:
        priced, earned = _by_columns(stack) if stack.bandit.horizon is None else _by_steps(stack)
    except InfeasibleError:
        raise cannot_be_kept_up(stack) from None
    slack = agreement(stack, earned)
    require_at_most("the two ends of REL", earned, priced.bound, slack)
    if priced.bound > earned + slack:
        raise SolverError(
            f"Rounding leaves REL anywhere from {earned:.12g} to {priced.bound:.12g}.",
            "Write -inf in place of a huge penalty, or discount more heavily.",
        )
    return priced


def checked_prices(bandit: Bandit, given: Any, *, for_bound: bool = False) -> Floats:
    """By step and resource: from a number, a list by step, or a dict of those by resource."""
    named = given if isinstance(given, Mapping) else dict.fromkeys(bandit.resources, given)
    prices, steps = np.empty((bandit.horizon or 1, len(bandit.limits))), bandit.horizon
    with checks.keyed("multiplier"), checks.located("multiplier"):
        checks.known_keys(named, bandit.resources)
        for column, name in enumerate(bandit.resources):
            own = named.get(name)
            listed = list(own) if steps and isinstance(own, Iterable) else [own] * len(prices)
            if own is None or len(listed) != len(prices):
                each = f", or a list of {steps}" * bool(steps)
                raise ModelError(f"{name} has no price that fits.", f"Give a number{each}.")
            # A bound holds at a price below 0 only if the budget must be used up.
            check = checks.number if for_bound and not bandit.is_exact[column] else checks.real
            prices[:, column] = [check(name, price) for price in listed]
    return prices


def agreement(stack: Stack, value: float) -> float:
    """How far two sound routes to a value of this bandit may differ."""
    bandit = stack.bandit
    steps = bandit.horizon or 1 / (bandit.decay or 1.0)
    return _AGREEMENT * abs(value) + 1e-9 * steps * len(stack.start) * stack.usual_reward


def _by_steps(stack: Stack) -> tuple[Priced, float]:
    assert stack.bandit.horizon is not None
    counts = stack.start_counts
    program = Lookahead(stack, counts > 0, stack.bandit.horizon, stack.rewards[None])
    is_large = program.size > _MOST_FOR_SIMPLEX
    for matrix in mildest_first(program.matrix(counts), PENALTY_RANGE * stack.usual_reward):
        answer = optimum(matrix, solver="ipm" if is_large else "simplex")
        priced, earned = (
            at_prices(stack, program.prices(answer)),
            answer.objective * len(stack.start),
        )
        if abs(priced.bound - earned) <= agreement(stack, earned):
            break
    return priced, earned


def _by_columns(stack: Stack) -> tuple[Priced, float]:
    bandit, arms = stack.bandit, PricedArms(stack)
    units = np.where(stack.usage.any(axis=0), stack.usage.max(axis=0), 1.0)
    ceiling, largest = stack.usual_reward / units, np.abs(stack.rewards).max() or 1.0
    best = at_prices(stack, np.zeros((1, len(units))), arms)
    columns, decay = [arms.totals()], bandit.decay or 1.0
    while len(columns) < _MOST_COLUMNS:
        mixture = _mixture(stack, np.array(columns), ceiling)
        assert mixture.duals is not None
        prices = np.where(bandit.is_exact, mixture.duals[1:], np.maximum(mixture.duals[1:], 0.0))
        priced, column = _near(arms, prices + 0.0), arms.totals()
        best = min(priced, best, key=lambda found: found.bound)
        is_new = not np.isclose(columns, column, rtol=64 * EPSILON, atol=0).all(axis=1).any()
        if is_new and best.bound - mixture.objective / decay > _GOAL * abs(best.bound):
            columns.append(column)
            continue
        misses = mixture.values[len(columns) :].reshape(2, -1).sum(axis=0)
        if np.all(misses <= 1e-10 * np.maximum(bandit.limits, units)):
            return best, mixture.objective / decay
        if np.all(ceiling * units > _HIGHEST_PRICE * largest):
            raise InfeasibleError("No mixture of the arms' policies meets the budgets.")
        ceiling = _GROWTH * ceiling
    raise SolverError("The prices of the budgets did not settle.", "Use lp.relaxation instead.")


def _near(arms: PricedArms, prices: Floats) -> Priced:
    """At these prices or, if rounding cannot settle the policies that tie there, beside them."""
    for nudge in _NUDGES:
        with contextlib.suppress(Trapped):
            priced = at_prices(arms.stack, (1 + nudge) * prices[None], arms)
            if not arms.excess:
                return priced
    return at_prices(arms.stack, prices[None], arms)


def _mixture(stack: Stack, columns: Floats, ceiling: Floats) -> Answer:
    """The best mixture of the `columns`. It may miss a budget, at the `ceiling` price."""
    bandit, missing = stack.bandit, np.eye(1 + len(ceiling))[:, 1:]
    # Only their differences matter, and those keep more digits.
    last = columns[-1]
    mixing = np.vstack([np.ones(len(columns)), (columns - last)[:, 1:].T])
    cost = np.concatenate([columns[:, 0] - last[0], -ceiling, -ceiling])
    least = np.where(bandit.is_exact, bandit.limits, -np.inf)
    rows = np.append(1.0, least - last[1:]), np.append(1.0, bandit.limits - last[1:])
    coefficients = sparse.csc_array(np.hstack([mixing, missing, -missing]))
    return optimum(Matrix(cost, coefficients, rows, (0 * cost, 0 * cost + np.inf), last[0]))
