"""Narrow the bracket on the value of a decision process, or of one policy.

For any values h, the residuals r + Gh − ρh bound the long-run average from every start: it lies
between the least and the greatest. With a discount, the value is within that range over ρ of h.
Accelerated value iteration closes the bracket. Where it is slow, or cannot close it because the
average depends on the start, policy iteration solves each policy's chain instead.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple, Protocol

import numpy as np

from lpbandit.bandits.chains import Decisions, policy_iteration
from lpbandit.bandits.joint.space import Space
from lpbandit.engines.iteration.anderson import Anderson
from lpbandit.engines.iteration.compiled import Team
from lpbandit.errors import SolverError, TooLargeError
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats, Integers

# A problem that is cheap goes on to this tolerance, until it has taken so many steps of work.
FINEST, _CHEAP = 1e-11, 5 * 10**7
# Rounds without a narrower bracket: before acceleration is dropped, and before all stops.
_PATIENCE, _STALL = 15, 150
# The step of plain iteration, which is short so that a periodic chain does not oscillate.
_DAMPED = 0.7
_FEWEST_ROUNDS, _MOST_DIRECT_WORK = 20, 3 * 10**12


class Bracket(NamedTuple):
    """Proven ends of the value from the start, and a choice that earns at least the lower one."""

    lower: float
    upper: float
    choice: Integers
    method: str

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2


class Problem(Decisions, Protocol):
    space: Space
    start: int


def narrowed(problem: Problem, values: Floats, tolerance: float) -> Bracket:
    """A bracket no wider than `tolerance` of the value, or than rounding allows."""
    with Team() as team:
        found, is_closed = _iterated(problem, values, tolerance, team)
    if is_closed:
        return found
    try:
        if direct_work(problem.space, len(values)) > _MOST_DIRECT_WORK:
            raise TooLargeError
        return solved_directly(problem, found.choice, tolerance)
    except TooLargeError:
        error = TooLargeError(
            "Iteration could not narrow the value's interval. Either the value depends on the "
            "start, as where arms have several recurrent classes, or the arms forget it very "
            f"slowly. And {len(values):,} joint states are too many to solve directly.",
            "Give a discount, or use approximate or simulate, which run from the start states.",
        )
        error.lower, error.upper = found.lower, found.upper
        raise error from None


def solved_directly(problem: Problem, choice: Integers, tolerance: float) -> Bracket:
    budget.tick("policy iteration")
    decay, start = problem.space.stack.bandit.decay, problem.start
    solved = policy_iteration(problem, choice, decay)
    generator, rewards = problem.chain(solved.choice)
    own = rewards + generator @ solved.values - decay * solved.values - solved.gains
    ends = solved.gains[start] + np.array([own.min(), solved.excess.max()])
    found = _bracket(problem, solved.values, ends, solved.choice, "policy iteration")
    if not found.upper - found.lower <= max(tolerance, 1e-9) * _size(problem, found):
        raise SolverError(
            f"Rounding leaves the value anywhere from {found.lower:.9g} to {found.upper:.9g}.",
            "Allow a larger tolerance, or discount more heavily.",
        )
    return found


def direct_work(space: Space, states: int) -> float:
    """Roughly the steps in solving a few chains, which are banded unless arms may jump far."""
    dimensions = sum(min(axis.count, axis.sets.states - 1) for axis in space.axes)
    band = max(states ** (1 - 1 / max(dimensions, 1)), min(states, space.row_entries))
    return 5 * work.DENSE_PRODUCT * states * band**2 + work.JOINT_ENTRY * states * min(
        states, space.row_entries
    ) * len(space.arms)


def _rounding(problem: Problem, values: Floats) -> float:
    """What rounding may do to a residual."""
    terms = len(problem.space.arms) + math.sqrt(problem.space.stack.sizes.max())
    return 2 * terms * EPSILON * (problem.scale + problem.rate * float(np.abs(values).max()))


def _size(problem: Problem, found: Bracket) -> float:
    """What a tolerance is a share of: the value, unless that is next to nothing."""
    least = 1e-3 * problem.scale / (problem.space.stack.bandit.decay or 1.0)
    return max(abs(found.lower), abs(found.upper), least * (found.lower <= 0 <= found.upper))


def _bracket(problem: Problem, values: Floats, ends: Floats, choice: Integers, how: str) -> Bracket:
    ends = ends + _rounding(problem, values) * np.array([-1, 1])
    if decay := problem.space.stack.bandit.decay:
        ends = values[problem.start] + ends / decay
    return Bracket(float(ends[0]), float(ends[1]), choice, how)


def _iterated(
    problem: Problem, values: Floats, tolerance: float, team: Team
) -> tuple[Bracket, bool]:
    """The narrowest bracket, and whether that is narrow enough."""
    decay, began = problem.space.stack.bandit.decay, budget.steps_done()
    allowed = direct_work(problem.space, len(values))
    anderson, values = Anderson(len(values), team, positive=False), values - values[problem.start]
    best, best_values, step = None, values.copy(), 1.0
    # The last round that narrowed the bracket at all, and the last that did so by a tenth.
    improved = progressed = plain_until = 0
    milestone = math.inf
    for number in itertools.count():
        worths, choice = problem.best(values)
        residuals = worths - decay * values
        ends = np.array([residuals.min(), residuals.max()])
        found = _bracket(problem, values, ends, choice, "value iteration")
        width, spent = found.upper - found.lower, budget.steps_done() - began
        if best is None or width < best.upper - best.lower:
            best, best_values[:], improved = found, values, number
            budget.narrow(found.lower, found.upper)
        if width < 0.9 * milestone:
            milestone, progressed = width, number
        if np.ptp(ends) <= 2 * _rounding(problem, values) and width <= 1e-6 * _size(problem, found):
            return found, True
        narrowest = (best.upper - best.lower) / (_size(problem, best) or 1.0)
        is_stalled = number - progressed > max(_STALL, number // 2)
        is_slow = number >= _FEWEST_ROUNDS and spent > allowed
        if narrowest <= (tolerance if spent > _CHEAP else min(tolerance, FINEST)):
            return best, True
        if is_stalled or is_slow:
            return best, narrowest <= tolerance and allowed > _CHEAP
        if number - max(improved, plain_until) > _PATIENCE:
            # Acceleration has led astray. Plain steps never widen the bracket.
            values[:], plain_until, step = (
                best_values,
                number + max(_PATIENCE, number // 4),
                _DAMPED,
            )
            continue
        if number <= plain_until:
            anderson.restart(values, float(np.ptp(ends)) / problem.rate or 1.0)
        values += (residuals - residuals[problem.start]) * (step / (problem.rate + decay))
        anderson.advance(values)
    raise AssertionError
