"""Narrow the bracket on the value of a decision process, or of one policy.

For any values h, the residuals r + Gh − ρh bound the long-run average from every start: it lies
between the least and the greatest. With a discount, the value is within that range over ρ of h.
Accelerated value iteration closes the bracket. Where it is slow, or cannot close it because the
average depends on the start, policy iteration solves each policy's chain instead.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple, Protocol

import numpy as np

from lpbandit.bandits.joint.space import Space
from lpbandit.engines.iteration.anderson import Anderson
from lpbandit.engines.iteration.compiled import Team
from lpbandit.errors import SolverError, TooLargeError
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats, Integers

# A problem that is cheap goes on to this tolerance, until it has taken so many steps of work.
FINEST, _CHEAP = 1e-11, 5 * 10**7
# A value below this share of the usual rewards is judged as if it were that large.
_NEXT_TO_NOTHING = 1e-2
# What rounding may excuse, however fine the tolerance, and a bracket that counts as narrower.
_COARSEST, _PROGRESS = 1e-9, 0.9
# Rounds without a narrower bracket: before acceleration is dropped, and before all stops.
_PATIENCE, _STALL = 15, 150
# The step of plain iteration, which is short so that a periodic chain does not oscillate.
_DAMPED = 0.7
# A round is quick if it narrows the bracket to this share.
_QUICK = 0.35
# Chains are solved directly only after so many rounds, and within so many steps of work.
_FEWEST_ROUNDS, _MOST_DIRECT_WORK = 20, 3 * 10**12


class Bracket(NamedTuple):
    """Proven ends of the value from the start, and a choice that earns at least the lower one."""

    lower: float
    upper: float
    choice: Integers
    method: str

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @property
    def middle(self) -> float:
        """Or 0, if that is within it."""
        return 0.0 if self.lower <= 0 <= self.upper else (self.lower + self.upper) / 2


class Problem(Protocol):
    space: Space
    start: int

    def best(self, values: Floats) -> tuple[Floats, Integers]:
        """The greatest r + Gh in each state, and the choice that gives it."""

    def solved_directly(self, choice: Integers) -> Bracket:
        """From this choice, by listing chains."""


def narrowed(problem: Problem, values: Floats, tolerance: float) -> Bracket:
    """A bracket no wider than `tolerance` of the value, or than rounding allows."""
    with Team() as team:
        found, is_closed = _iterated(problem, values, tolerance, team)
    if is_closed:
        return found
    if direct_work(problem.space, len(values)) <= _MOST_DIRECT_WORK:
        with contextlib.suppress(TooLargeError):
            budget.tick("policy iteration")
            found = problem.solved_directly(found.choice)
            if found.width <= max(tolerance, _COARSEST) * _size(problem, found):
                return found
            raise SolverError(
                f"Rounding leaves the value between {found.lower:.12g} and {found.upper:.12g}.",
                "Write -inf in place of a huge penalty, or discount more heavily.",
            )
    error = TooLargeError(
        "Iteration could not narrow the value's interval. Either the value depends on the start, "
        "as where arms have several recurrent classes, or the arms forget it very slowly. And "
        f"{len(values):,} joint states are too many to solve directly.",
        "Give a discount, or use approximate or simulate, which run from the start states.",
    )
    error.lower, error.upper = found.lower, found.upper
    raise error


def direct_work(space: Space, states: int) -> float:
    """Roughly the steps in solving a few chains, which are banded unless arms may jump far."""
    dimensions = sum(min(axis.count, axis.sets.states - 1) for axis in space.axes)
    row = min(states, space.row_entries)
    band = max(states ** (1 - 1 / max(dimensions, 1)), row)
    return states * (3 * work.ELIMINATION * band**2 + work.JOINT_ENTRY * row * len(space.arms))


def _rounding(problem: Problem, values: Floats, ends: Floats) -> float:
    """What rounding may do to a residual. An action that is far from the best has no part in it."""
    terms = len(problem.space.arms) + math.sqrt(problem.space.stack.sizes.max())
    largest = max(values.max(), -values.min())
    return 2 * terms * EPSILON * float(np.abs(ends).max() + 3 * problem.space.rate * largest)


def _size(problem: Problem, found: Bracket) -> float:
    """What a tolerance is a share of: the value, unless that may be next to nothing."""
    least = 0.0 if found.lower <= 0 <= found.upper else min(abs(found.lower), abs(found.upper))
    return max(least, _NEXT_TO_NOTHING * problem.space.usual_value)


class _Progress:
    """The narrowest bracket so far, its values, and the rounds in which it last moved."""

    def __init__(self, first: Bracket, values: Floats) -> None:
        self.best, self.values, self._milestone = first, values.copy(), first.width
        self.rounds = self.narrowed_at = self._progressed_at = 0

    def note(self, found: Bracket, values: Floats) -> None:
        self.rounds += 1
        if found.width < self.best.width:
            self.best, self.values[:], self.narrowed_at = found, values, self.rounds
        if found.width < _PROGRESS * self._milestone:
            self._milestone, self._progressed_at = found.width, self.rounds
        budget.narrow(found.lower, found.upper)

    @property
    def has_stalled(self) -> bool:
        return self.rounds - self._progressed_at > max(_STALL, self.rounds // 2)


def _iterated(
    problem: Problem, values: Floats, tolerance: float, team: Team
) -> tuple[Bracket, bool]:
    """The narrowest bracket, and whether that is narrow enough."""
    decay, began = problem.space.stack.bandit.decay, budget.steps_done()
    direct = direct_work(problem.space, len(values))
    anderson, values = Anderson(len(values), team, positive=False), values - values[problem.start]
    progress, step, plain_until, is_quick = None, 1.0, 0, True
    while True:
        residuals, choice = problem.best(values)
        if decay:
            residuals -= decay * values
        ends = np.array([residuals.min(), residuals.max()])
        rounding = _rounding(problem, values, ends)
        proven = ends + np.array([-rounding, rounding])
        lower, upper = (values[problem.start] + proven / decay if decay else proven).tolist()
        found = Bracket(lower, upper, choice, "value iteration")
        is_quick &= progress is None or found.width < _QUICK * progress.best.width
        progress = progress or _Progress(found, values)
        progress.note(found, values)
        best, rounds, spent = progress.best, progress.rounds, budget.steps_done() - began
        is_within = best.width <= tolerance * _size(problem, best)
        is_rounding = np.ptp(ends) <= 2 * rounding
        is_finest = is_rounding or best.width <= FINEST * _size(problem, best)
        if is_within and (is_finest or spent > _CHEAP):
            return best, True
        if is_rounding or progress.has_stalled or (rounds >= _FEWEST_ROUNDS and spent > direct):
            is_enough = best.width <= max(tolerance, _COARSEST) * _size(problem, best)
            return best, (is_within and direct > _CHEAP) or (is_rounding and is_enough)
        if rounds - max(progress.narrowed_at, plain_until) > _PATIENCE:
            # Acceleration has led astray. Plain steps never widen the bracket.
            values[:], step = progress.values, _DAMPED
            plain_until = rounds + max(_PATIENCE, rounds // 4)
            continue
        # Plain steps are the cheaper, for as long as each narrows the bracket quickly.
        plain_until = rounds + 1 if is_quick else plain_until
        if rounds == plain_until:
            anderson.restart(values, float(np.ptp(ends)) / problem.space.rate or 1.0)
        residuals -= residuals[problem.start]
        residuals *= step / (problem.space.rate + decay)
        values += residuals
        if rounds >= plain_until:
            anderson.advance(values)
