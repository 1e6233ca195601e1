"""The exact value of one policy, from the start states.

The policy is asked only about the states that it reaches, and their chain is listed. In discrete
time that chain may be far too dense. Expected values are then taken arm by arm, in all states.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lpbandit.bandits.chains import chain_values
from lpbandit.bandits.joint.iteration import FINEST, Bracket, direct_work, narrowed
from lpbandit.bandits.joint.space import Space, explore
from lpbandit.bandits.joint.steps import Steps
from lpbandit.bandits.stack import generator_of
from lpbandit.errors import ModelError
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# From joint states and a step, the joint actions.
Rule = Callable[[Integers, int], Integers]
# The least effort for listing a chain, and the steps of work within which one is solved at once.
_LISTING, _AT_ONCE = 0.3, 3 * 10**8
_STATES_AT_ONCE = 2**16


class _Followed:
    """A process with one choice in each state. `listed` gives its generator, if that is needed."""

    def __init__(
        self,
        space: Space,
        start: int,
        rewards: Floats,
        drift: Callable[[Floats], Floats],
        listed: Callable[[], Any],
    ) -> None:
        self.space, self.start, self.choice = space, start, np.zeros(len(rewards), np.int8)
        self._rewards, self._drift, self._listed = rewards, drift, listed

    def best(self, values: Floats) -> tuple[Floats, Integers]:
        return self._rewards + self._drift(values), self.choice

    def solved_directly(self, choice: Integers) -> Bracket:
        """Elimination needs no check of the residuals, which a rare state would spoil."""
        decay = self.space.stack.bandit.decay
        gains, totals = chain_values(self._listed(), self._rewards[:, None], decay)
        value = float((totals if decay else gains)[self.start, 0])
        return Bracket(value, value, choice, "elimination")


def value_of(space: Space, rule: Rule) -> float:
    bandit = space.stack.bandit
    over_states = _reached if bandit.horizon is None else _forwards
    if bandit.is_continuous:
        return over_states(space, rule)
    # Listing is given about as much work as the other way would take.
    everywhere = work.JOINT_ENTRY * space.size * len(space.arms) * (bandit.horizon or 10)
    effort = _LISTING + everywhere / work.STEPS_PER_EFFORT
    if work.JOINT_ENTRY * space.row_entries**2 < effort * work.STEPS_PER_EFFORT:
        found = budget.attempt(lambda: over_states(space, rule), effort=effort)
        if isinstance(found, float):
            return found
    try:
        return _everywhere(space, rule)
    except ModelError:
        # The policy may fail only in states that it never reaches.
        return over_states(space, rule)


def listed_chain(space: Space, rule: Rule) -> tuple[Any, Integers, int]:
    """Over the joint states that the rule reaches: the generator, the plays, and which is first."""
    process, plays = explore(space, lambda slots: (np.arange(len(slots)), rule(slots, 0)))
    order = np.argsort(process.owners)
    generator = generator_of(process.moves[order], np.arange(len(order)), space.stack.bandit)
    return generator, plays[order], int(process.start.argmax())


def _reached(space: Space, rule: Rule) -> float:
    generator, plays, start = listed_chain(space, rule)

    def drift(values: Floats) -> Floats:
        budget.spend(work.KERNEL_CALL + work.MOVE_PASS * generator.nnz)
        return generator @ values

    rewards = space.stack.rewards[plays].sum(axis=1)
    problem = _Followed(space, start, rewards, drift, lambda: generator)
    if direct_work(space, len(plays)) <= _AT_ONCE:
        return problem.solved_directly(problem.choice).middle
    return narrowed(problem, np.zeros(len(plays)), FINEST).middle


def _forwards(space: Space, rule: Rule) -> float:
    numbers, total = np.array([space.start]), 0.0
    chances: Any = np.ones(1)
    steps = space.stack.bandit.horizon or 0
    for step in range(steps):
        plays = rule(space.slots(numbers), step)
        total += float(chances @ space.stack.rewards[plays].sum(axis=1))
        if step + 1 < steps:
            moves = space.moves(plays).tocoo()
            numbers, positions = np.unique(moves.col, return_inverse=True)
            chances = np.bincount(positions, chances[moves.row] * moves.data)
    return total


def _everywhere(space: Space, rule: Rule) -> float:
    stack = space.stack
    space.require_memory(space.size, 150 + 24 * len(space.arms), "Evaluating this policy")
    equation = Steps(space)

    def plays_at(step: int) -> Integers:
        parts = np.array_split(np.arange(space.size), space.size // _STATES_AT_ONCE + 1)
        return np.vstack([rule(space.slots(numbers), step) for numbers in parts])

    if stack.bandit.horizon is not None:
        values = np.zeros(space.size)
        for step in reversed(range(stack.bandit.horizon)):
            plays = plays_at(step)
            values = values + stack.rewards[plays].sum(axis=1) + equation.following(plays)(values)
        return float(values[space.start])
    plays = plays_at(0)
    problem = _Followed(
        *(space, space.start, stack.rewards[plays].sum(axis=1), equation.following(plays)),
        lambda: generator_of(space.moves(plays), np.arange(space.size), stack.bandit),
    )
    return narrowed(problem, np.zeros(space.size), FINEST).middle
