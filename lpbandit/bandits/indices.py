"""Whittle's indices of an arm with two actions, and a test of whether it has any.

The price of acting rises from −∞, and a state's index is the price at which it turns passive. The
arm is indexable if no passive state ever turns active again. `rank_one` makes the plain turns
quickly, and the rest are made here, by policy iteration just above each price.

For the long-run average, best means best at every small enough discount (Blackwell). A policy's
values are a series in that discount, whose first terms are its gain and its relative values, and
the first term in which two actions differ decides between them. So an arm may have several
recurrent classes, and its indices are the limits of the discounted ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpbandit.bandits.arm import Arm
from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.chains import chain_values
from lpbandit.bandits.rank_one import MOST_ERROR, plain_turns
from lpbandit.bandits.stack import usual_size
from lpbandit.errors import ModelError, NotIndexableError, SolverError
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats
from lpbandit.support.threads import one_blas_thread

# A share of its terms below which an advantage is 0, and within which two prices are one.
_ZERO, _TIE = 1e-12, 1e-9
# Actions that agree in so many terms of the series are taken to be equally good.
_MOST_TERMS = 8


def indices_by_slot(bandit: Bandit) -> Floats:
    """The index of every slot: +∞ where the arm must act, and −∞ where it may not."""
    if reason := why_no_indices(bandit):
        raise ModelError(
            f"This bandit has no Whittle indices, since {reason}.",
            "Use policies.lp_priority, which ranks the actions of any bandit.",
        )
    stack = bandit.stack
    usage = np.split(stack.usage.reshape(-1, 2), stack.firsts[1:])
    with one_blas_thread:
        found = [_indices(bandit, arm, own.T) for arm, own in zip(stack.kinds, usage, strict=True)]
    return np.concatenate(found)


def why_no_indices(bandit: Bandit) -> str | None:
    """What rules them out by the bandit's shape alone."""
    stack = bandit.stack
    if bandit.horizon is not None:
        return "it has a horizon"
    if len(bandit.resources) > 1:
        return "it has several budgets"
    for arm in bandit.arms:
        if len(arm.actions) != 2:
            return f"arm {arm.name!r} does not have two actions"
    has_choice = stack.allowed.reshape(-1, 2).all(axis=1)
    for slot in np.flatnonzero(has_choice & (stack.usage[1::2, 0] <= stack.usage[::2, 0]))[:1]:
        name, state, action = stack.labels(2 * slot + 1)
        return f"action {action!r} of arm {name!r} uses no more than the other in state {state!r}"
    return None


def _indices(bandit: Bandit, arm: Arm, usage: Floats) -> Floats:
    size, unit = len(arm.states), usual_size(arm.rewards[arm.allowed]) / (usage.max() or 1.0)
    budget.require_memory(size, 40 * size, f"Finding the indices of arm {arm.name!r}")
    is_active, price, careful = arm.allowed[1].copy(), -np.inf, None
    indices = np.where(is_active, np.inf, -np.inf)
    for careful_turns in itertools.count():
        # The quick way has a dear start, so it is tried only after 0, 1, 2, 4, … other turns.
        if careful_turns.bit_count() <= 1:
            turns, is_finished = plain_turns(bandit, arm, usage, is_active, price, unit)
            for state, price in turns:
                indices[state], is_active[state] = price, False
            if is_finished:
                break
        careful = careful or _ByPolicyIteration(bandit, arm, unit)
        # A tie may have left the policy short of the best at this price.
        if np.array_equal(acts := careful.best_above(is_active, price), is_active):
            if (price := careful.next_price(is_active, price)) == np.inf:
                break
            acts = careful.best_above(is_active, price)
        for state in np.flatnonzero(acts & ~is_active).tolist():
            if price > -np.inf and price - indices[state] > _TIE * careful.size_of(price):
                raise careful.refutation(acts, state, indices[state], price)
        indices[is_active & ~acts], indices[acts], is_active = price, np.inf, acts
        if careful_turns > 4 * size:
            raise _rounding_decides(arm)
    return indices + 0.0


class _ByPolicyIteration:
    """One arm, whose every policy is solved afresh."""

    def __init__(self, bandit: Bandit, arm: Arm, unit: float) -> None:
        self._arm, self._stack, self._unit = arm, bandit.alone(arm).stack, unit
        self._amounts = np.column_stack([self._stack.rewards, self._stack.usage])
        self._has_choice, self._known = arm.allowed.all(axis=0), (b"", np.zeros((0, 2)))

    def size_of(self, price: float) -> float:
        return abs(price) + self._unit

    def _margins(self, is_active: Any) -> tuple[Floats, Floats]:
        """In each state, acting beats resting if the first exceeds the price times the second."""
        if self._known[0] != is_active.tobytes():
            margins, is_open = np.zeros((len(is_active), 2)), self._has_choice.copy()
            for term, sizes in itertools.islice(self._terms(is_active), _MOST_TERMS):
                term = np.where(np.abs(term) > _ZERO * sizes, term, 0.0) * is_open[:, None]
                used, is_lost = np.abs(term[:, 1]), ~np.isfinite(sizes).all(axis=1)
                if np.any(is_lost | ((used > 0) & (used * MOST_ERROR < EPSILON * sizes[:, 1]))):
                    raise _rounding_decides(self._arm)
                margins, is_open = margins + term, is_open & ~term.any(axis=1)
                if not is_open.any():
                    break
            self._known = is_active.tobytes(), margins
        return self._known[1][:, 0], self._known[1][:, 1]

    def _terms(self, is_active: Any) -> Iterator[tuple[Floats, Floats]]:
        """Of the series for the margins, each with the size of the numbers that make it."""
        stack, plays, own = self._stack, 2 * np.arange(len(is_active)) + is_active, self._amounts
        generator, change = stack.generator[plays], stack.generator[1::2] - stack.generator[::2]
        both, rate = (
            abs(stack.generator[1::2]) + abs(stack.generator[::2]),
            float(stack.fastest[0]) or 1.0,
        )
        gains, values = chain_values(generator, own[plays], stack.bandit.decay)
        yield change @ gains, both @ np.abs(gains)
        sizes = np.abs(own[1::2]) + np.abs(own[::2]) + np.abs(gains) + both @ np.abs(values)
        yield own[1::2] - own[::2] + change @ values, sizes
        while stack.bandit.is_average:
            _, values = chain_values(generator, -rate * values, 0.0)
            sizes = sizes + both @ np.abs(values)
            yield change @ values, sizes

    def next_price(self, is_active: Any, price: float) -> float:
        """At which some state's best action changes; +∞ if none ever does."""
        earned, used = self._margins(is_active)
        turns = np.where(is_active, used > 0, used < 0)
        return max(price, float(np.min(earned[turns] / used[turns], initial=np.inf)))

    def best_above(self, is_active: Any, price: float) -> Any:
        """The best policy at prices just above this one. Where the actions tie, it rests."""
        for _ in range(4 * len(is_active)):
            earned, used = self._margins(is_active)
            if price == -np.inf:
                leads = np.where(used == 0, earned, used)
            else:
                leads = earned - (price + _TIE * self.size_of(price)) * used
            acts = np.where(self._has_choice, leads > 0, is_active)
            if np.array_equal(acts, is_active):
                return acts
            is_active = acts
        raise _rounding_decides(self._arm)

    def refutation(self, acts: Any, state: int, index: float, price: float) -> NotIndexableError:
        """This state has rested from `index` to `price`, above which the policy `acts` is best."""
        step = self.size_of(price)
        low = (max(index, price - step) + price) / 2
        high = (price + min(self.next_price(acts, price), price + step)) / 2
        return NotIndexableError.of(str(self._arm.name), self._arm.states[state], float(low), high)


def _rounding_decides(arm: Arm) -> SolverError:
    return SolverError(
        f"Rounding would decide the indices of arm {arm.name!r}, since some states are reached or "
        "left too rarely.",
        "Discount more heavily, give it fewer states, or use policies.lp_priority.",
    )
