"""The best decision in every joint state.

A state is *doomed* if no actions meet the budgets there, or if all that do may lead to such a
state. Giving those a value of −∞ keeps every other state from risking them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from lpbandit.bandits.budgets import unaffordable
from lpbandit.bandits.chains import TIE, chain_values, policy_iteration
from lpbandit.bandits.joint.drifts import Drifts
from lpbandit.bandits.joint.iteration import Bracket, narrowed
from lpbandit.bandits.joint.space import Space
from lpbandit.bandits.joint.steps import Steps
from lpbandit.bandits.occupation import recurring_slots
from lpbandit.bandits.stack import Stack, generator_of
from lpbandit.errors import ModelError
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

NO_ACTION = -1


class _Viable:
    """The joint problem over the states that are not doomed."""

    def __init__(self, space: Space) -> None:
        stack, self.space = space.stack, space
        self.equation = Drifts(space) if stack.bandit.is_continuous else Steps(space)
        self.rate, self.usual = space.rate, len(space.arms) * stack.usual_reward
        is_viable = np.ones(space.size, dtype=bool)
        while not stack.is_always_affordable:
            is_safe = self.equation.best(np.where(is_viable, 0.0, -np.inf))[0] > -np.inf
            if is_safe[is_viable].all():
                break
            is_viable &= is_safe
        if not is_viable[space.start]:
            raise _doomed(space, self.equation)
        self.states = np.flatnonzero(is_viable)
        self.start = int(np.searchsorted(self.states, space.start))

    def best(self, values: Floats, with_rewards: bool = True) -> tuple[Floats, Integers]:
        if len(values) == self.space.size:
            return self.equation.best(values, with_rewards)
        everywhere = np.full(self.space.size, -np.inf)
        everywhere[self.states] = values
        worths, choice = self.equation.best(everywhere, with_rewards)
        return worths[self.states], choice[self.states]

    def solved_directly(self, choice: Integers) -> Bracket:
        """Each state's rounding counts for the share of time that the policy spends there."""
        decay = self.space.stack.bandit.decay
        solved = policy_iteration(self, choice, decay, self._may_recur)
        gains, totals = chain_values(self.chain(solved.choice)[0], solved.terms[:, None], decay)
        rounding = TIE * float((totals if decay else gains)[self.start, 0])
        value = float((solved.values if decay else solved.gains)[self.start])
        upper = value + rounding + float(solved.excess.max()) / (decay or 1.0)
        return Bracket(value - rounding, upper, solved.choice, "policy iteration")

    def _may_recur(self) -> Any:
        return self.space.sums(~recurring_slots(self.space.stack))[self.states] == 0

    def chain(self, choice: Integers) -> tuple[Any, Floats]:
        plays, stack = self.equation.plays(choice), self.space.stack
        moves = self.space.moves(plays)[:, self.states]
        generator = generator_of(moves, np.arange(len(plays)), stack.bandit)
        return generator, stack.rewards[plays].sum(axis=1)


def action_type(stack: Stack) -> np.dtype:
    return np.min_scalar_type(-stack.width)


def optimal_actions(
    space: Space, guess: Callable[[], Floats], tolerance: float
) -> tuple[Bracket, Integers]:
    """The optimum, and every arm's action by step and joint state. `guess` gives values by slot."""
    steps = space.stack.bandit.horizon
    each = 150 + len(space.arms) * (16 + (steps or 1))
    space.require_memory(space.size, each, "The optimum")
    actions = np.full(
        (steps or 1, space.size, len(space.arms)), NO_ACTION, action_type(space.stack)
    )
    if steps is not None:
        return _by_backward_induction(space, actions), actions
    problem = _Viable(space)
    found = narrowed(problem, space.sums(guess())[problem.states], tolerance)
    actions[0, problem.states] = problem.equation.actions(found.choice)
    return found, actions


def _by_backward_induction(space: Space, actions: Integers) -> Bracket:
    equation, values, sizes = Steps(space), np.zeros(space.size), 0.0
    for step in reversed(range(len(actions))):
        budget.tick(f"step {step}")
        values, choice = equation.totals(values)
        is_viable = values > -np.inf
        sizes += abs(float(values[space.start]))
        actions[step, is_viable] = equation.actions(choice[is_viable])
    if not is_viable[space.start]:
        raise _doomed(space, equation)
    value = float(values[space.start])
    # Each step rounds at about the size of the values that count from the start.
    rounding = TIE * (sizes + len(actions) * space.usual_value)
    return Bracket(value - rounding, value + rounding, choice, "backward induction")


def _doomed(space: Space, equation: Drifts | Steps) -> ModelError:
    """Name a state that the arms can reach, and in which no actions meet the budgets."""
    is_stuck = np.isinf(equation.best(np.zeros(space.size))[0])
    seen, frontier = {space.start}, np.array([space.start])
    while not is_stuck[frontier].any():
        _, plays = space.choices(space.slots(frontier))
        frontier = np.array(sorted(set(space.moves(plays).indices.tolist()) - seen))
        seen.update(frontier.tolist())
    slots = np.empty(len(space.arms), dtype=int)
    slots[space.arms] = space.slots(frontier[is_stuck[frontier]][:1])[0]
    return unaffordable(space.stack, slots, "for good under any policy. The arms may come to this")
