"""Policies that spend the budgets down a fixed list: Whittle's, the LP's and the myopic one.

Each gives every play a score. All arms start at their cheapest action, and then take dearer ones in
the order of the score that this adds for each unit of the budgets. Where that greedy pass misses a
budget, an integer program finds the greatest total score that meets it.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from lpbandit.bandits import kernel
from lpbandit.bandits.bandit import Bandit, as_bandit
from lpbandit.bandits.budgets import best_within_budgets, unaffordable
from lpbandit.bandits.indices import indices_by_slot
from lpbandit.bandits.kernel import Priorities
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.bandits.prices import Priced, at_best_prices
from lpbandit.bandits.stack import Stack
from lpbandit.policies import files
from lpbandit.results import notebook
from lpbandit.results.provenance import recorded
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd

INDEX, LP_PRIORITY, MYOPIC = "index", "lp_priority", "myopic"
# Ratios that agree to so many binary digits are tied, and this share of the scores counts as 0.
_DIGITS, _ROUNDING = 36, 1e-12
# What a resource weighs if its price is 0, beside the dearest.
_FREE = 1e-3
_RANKED_BY = {
    INDEX: "their Whittle indices",
    LP_PRIORITY: "what acting is worth to them at the relaxation's prices",
    MYOPIC: "what acting earns at once",
}


class PriorityPolicy(BanditPolicy):
    """`scores` and the `ties` between them are by row and play, with a row for each step of a
    horizon or else one. `weights` add the resources up to one cost."""

    kind = "priority"
    saved_keys = ("rows", "scores", "ties", "weights")

    def __init__(
        self, bandit: Bandit, name: str, scores: Floats, ties: Floats, weights: Floats
    ) -> None:
        super().__init__(bandit, name)
        self.scores, self.ties, self.weights = scores, ties, weights

    @cached_property
    def rule(self) -> Priorities:  # type: ignore[override]
        return priorities(self.bandit.stack, self.scores, self.ties, self.weights)

    def tally(self, counts: Integers, step: int) -> Integers:
        stack, row = self.bandit.stack, step if len(self.scores) > 1 else 0
        made = filled(stack, self.rule, row, counts)
        if made is None and (made := best_within_budgets(stack, counts, self.scores[row])) is None:
            raise unaffordable(
                stack, stack.slots_of(counts), f"in a state that {self.name!r} reaches"
            )
        return made

    def plays(self, slots: Integers, step: int) -> Integers:
        stack, rule, row = self.bandit.stack, self.rule, step if len(self.scores) > 1 else 0
        budget.spend(
            work.KERNEL_CALL + work.SLOT_LOOK * len(slots) * (len(stack.rewards) + slots.shape[1])
        )
        plays, counts = np.empty(slots.shape, dtype=int), np.zeros(stack.size, dtype=int)
        slots = np.ascontiguousarray(slots, dtype=int)
        kernel.fill_each(rule, row, slots, counts, *_scratch(stack), plays)
        for failed in np.flatnonzero(plays[:, 0] < 0):
            plays[failed] = plays_by_tally(self, slots[failed], step)
        return plays

    def to_frame(self) -> pd.DataFrame:
        """The changes of action, in the order in which they get the budget.

        `priority` is the score that one adds for each unit of budget. One that is not `wanted` is
        made only to use up an exact budget. Identical arms stand under the first one's name.
        """
        return self._frame(self.rule.changes)

    def _html(self) -> str:
        # With a long horizon, ranking every step would take a while.
        changes = priorities(
            self.bandit.stack, self.scores[:1], self.ties[:1], self.weights
        ).changes
        first = self._frame(changes[:, : notebook.MOST_ROWS]).to_dict("records")
        plural = "changes of action" + " at the first step" * (len(self.scores) > 1)
        return notebook.records(first, changes.shape[1], plural)

    def _frame(self, changes: Integers) -> pd.DataFrame:
        stack = self.bandit.stack
        slots, old, new, wanted = changes.reshape(-1, 4).T
        sources, targets = slots * stack.width + old, slots * stack.width + new
        rows, costs = (
            np.repeat(np.arange(len(changes)), changes.shape[1]),
            stack.usage @ self.weights,
        )
        frame = pd.DataFrame(map(stack.labels, sources), columns=["arm", "state", "instead_of"])
        frame.insert(2, "action", [stack.labels(play)[2] for play in targets])
        gains = self.scores[rows, targets] - self.scores[rows, sources]
        frame = frame.assign(priority=gains / (costs[targets] - costs[sources]), wanted=wanted > 0)
        if len(self.scores) > 1:
            frame.insert(0, "time", rows)
        return frame

    @property
    def advice(self) -> str:
        ranked = _RANKED_BY.get(self.name, "a fixed list")
        return f"Give the budget to the arms in the order of {ranked}. The policy's table lists it."

    def _saved(self) -> dict[str, Any]:
        packed = {key: files.Packed(getattr(self, key), "<f8") for key in self.saved_keys[1:]}
        return {"rows": len(self.scores), **packed}

    @classmethod
    def _loaded(cls, bandit: Bandit, saved: Mapping[str, Any]) -> PriorityPolicy:
        files.require(saved["rows"] in (1, bandit.horizon), "rows does not fit the horizon")
        shape = int(saved["rows"]), len(bandit.stack.rewards)
        scores, ties = (saved_numbers(saved, key, shape) for key in ("scores", "ties"))
        weights = saved_numbers(saved, "weights", (len(bandit.limits),))
        return cls(bandit, saved["name"], scores, ties, weights)


def saved_numbers(saved: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Floats:
    numbers = files.unpacked(key, saved[key], "<f8", int(np.prod(shape)))
    files.require(np.isfinite(numbers).all(), f"{key} are not finite")
    return numbers.reshape(shape)


def priorities(stack: Stack, scores: Floats, ties: Floats, weights: Floats) -> Priorities:
    """The rule that these scores give."""
    budget.require_memory(scores.size * stack.width, 100, "Ranking the actions")
    is_allowed = stack.allowed_actions
    costs = np.where(is_allowed, (stack.usage @ weights).reshape(stack.size, -1), np.inf)
    slots, old, new = np.nonzero((costs[:, :, None] < costs[:, None]) & is_allowed[:, None])
    dearer = costs[slots, new] - costs[slots, old]
    resting, changes = [], []
    for own in zip(stack.by_slot(scores), stack.by_slot(ties), strict=True):
        resting.append(np.lexsort((-own[1], -own[0], costs), axis=1)[:, 0])
        first, second = (_ratios(x[slots, new], x[slots, old], dearer) for x in own)
        is_wanted = np.where(first == 0, second, first) > 0
        changes.append(np.column_stack([slots, old, new, is_wanted])[np.lexsort((-second, -first))])
    return Priorities(np.array(resting), np.array(changes), stack.usage, stack.least, stack.most)


def _ratios(new: Floats, old: Floats, costs: Floats) -> Floats:
    """Rounded, so that what ties in theory ties here."""
    gains = np.where(np.abs(new - old) > _ROUNDING * (np.abs(new) + np.abs(old)), new - old, 0.0)
    fractions, exponents = np.frexp(gains / costs)
    return np.ldexp(np.rint(np.ldexp(fractions, _DIGITS)), exponents - _DIGITS)


def filled(stack: Stack, rule: Priorities, row: int, counts: Integers) -> Integers | None:
    """How many arms make each play under the rule; `None` if it misses a budget."""
    made, used = _scratch(stack)
    return made.ravel() if kernel.fill(rule, row, counts, made, used) else None


def _scratch(stack: Stack) -> tuple[Integers, Floats]:
    return np.empty((stack.size, stack.width), dtype=int), np.empty(len(stack.most))


def plays_by_tally(policy: BanditPolicy, slots: Integers, step: int) -> Integers:
    """In one joint state. Of identical arms in one state, the first get the later actions."""
    made = policy.tally(np.bincount(slots, minlength=policy.bandit.stack.size), step)
    plays = np.empty(len(slots), dtype=int)
    plays[np.lexsort((-np.arange(len(slots)), slots))] = np.repeat(np.arange(len(made)), made)
    return plays


def _weights(stack: Stack, prices: Floats | float = 0.0) -> Floats:
    """Several resources weigh by their prices, and otherwise as shares of their budgets."""
    limits = np.where(stack.most > 0, stack.bandit.limits, 1.0)
    worths = np.abs(prices) * limits
    return (worths / (worths.max() or 1.0) + _FREE) / limits if len(limits) > 1 else np.ones(1)


def by_prices(priced: Priced) -> PriorityPolicy:
    stack, scores = priced.stack, priced.worths()
    weights = _weights(stack, priced.prices.mean(axis=0))
    return PriorityPolicy(stack.bandit, LP_PRIORITY, scores, 0 * scores + stack.rewards, weights)


@recorded
def lp_priority(bandit: Bandit, *, time_limit: float | None = None) -> PriorityPolicy:
    """Rank the actions by what each is worth to its arm at the relaxation's prices.

    It takes any bandit, indexable or not. With a horizon, the ranking changes from step to step.
    """
    with budget.job("lp_priority", time_limit):
        return by_prices(at_best_prices(as_bandit(bandit).stack))


@recorded
def myopic(bandit: Bandit) -> PriorityPolicy:
    """Rank the actions by the reward that each earns at once, and ties by the best to follow."""
    stack = as_bandit(bandit).stack
    following = stack.generator @ stack.by_slot(stack.rewards).max(axis=1)
    return PriorityPolicy(bandit, MYOPIC, stack.rewards[None], following[None], _weights(stack))


@recorded
def index_policy(bandit: Bandit) -> PriorityPolicy:
    """Act on the arms with the largest Whittle indices. Unless the budget is exact, only on those
    whose index is positive. A tie goes to what earns more at once, then to the first listed."""
    stack, indices = bandit.stack, indices_by_slot(bandit)
    largest = 2 * np.abs(indices[np.isfinite(indices)]).max(initial=0.0) + 1
    scores = np.zeros((1, len(stack.rewards)))
    scores[0, 1::2] = indices.clip(-largest, largest) * (stack.usage[1::2] - stack.usage[::2])[:, 0]
    return PriorityPolicy(bandit, INDEX, scores, stack.rewards[None], np.ones(1))
