"""The rounds of policy iteration, whatever the states are.

A round evaluates the greedy policy, perhaps roughly, and then makes Gauss–Seidel sweeps that let a
better action travel across the states. It solves for the *change* in the values, so earlier errors,
rounding included, are put right.

A policy on the way may trap the system somewhere for an astronomically long time, and its true
values would then swamp all others. So the change is discounted a little. That leaves the
solution where it is, and the discount falls whenever it is what holds progress back.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

from lpbandit.engines.box import Earning
from lpbandit.engines.iteration import bellman
from lpbandit.engines.iteration.sweeps import Sweeps
from lpbandit.errors import SolverError, StoppedEarly
from lpbandit.spaces.boxes import Caps
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats, Integers

# The restart rate of the chain whose times weigh the states, as a share of the slowest rate.
RESTARTS = 0.2
# A rough evaluation shrinks the span of the residual by this factor, or stops at so many cycles.
_REDUCTION, _MOST_CYCLES = 0.1, 20
# A round that needed more cycles than this suggests poor weights.
FEW_CYCLES = 4
# The reduction is raised to at most this power, and the goal kept within these multiples of the
# least span so far and of the accuracy wanted.
_MOST_POWER, _GOAL_PER_SPAN, _GOAL_PER_ACCURACY = 4, 3, 5
# A round stalls unless it shrinks the span to this share. After so many, sweeps are suspected.
_PROGRESS, _STALLS_BEFORE_SKIPPING = 0.7, 3
# The discount moves by this factor, and falls no lower than this share of the first.
_DISCOUNT_STEP, _LEAST_DISCOUNT = 10, 1e-12
# The discount's bias is noticed above these shares of the last span and of the least one.
_BIAS_OF_LAST, _BIAS_OF_LEAST = 0.03, 0.02
# Value iteration's clock is a little faster than any state's, so that it cannot oscillate.
_APERIODIC = 1.01
_MOST_RESCUES, _MOST_CARE, _FIRST_RESCUE_STEPS = 10, 4, 10
# A round is idle unless it shrinks the bracket to this share.
_CLOSING = 0.9
# Idle rounds allowed: in a thin box, in any other, and when rounding can explain the bracket.
_THIN_PATIENCE, _PATIENCE, _ROUNDING_PATIENCE = 24, 10, 8
# A change of policy crosses about this many head counts a round, and shows no gain until done.
_HEAD_COUNTS_PER_ROUND = 4


class Rounds(ABC):
    """Relative values, and the means to improve them.

    `thin` says that evaluations are exact, and `longest` is the most head counts along an axis.
    """

    values: Floats
    thin: bool
    longest: int
    # The last bracket's greedy actions, its residuals, their range, and a margin for rounding.
    actions: Integers
    _residuals: Floats
    _lowest: float
    _highest: float
    _margin: float
    _total_rate: float
    _first_discount: float
    # What the sweeps have still to propose. They start at the first round.
    _proposals: Iterator[Floats] | None = None
    # Those sweeps, until they have no more to propose.
    _sweeps: Sweeps | None = None

    @abstractmethod
    def bracket(self) -> tuple[float, float]:
        """The smallest and largest residual, widened to cover rounding."""

    @abstractmethod
    def routing(self, actions: Integers) -> Decisions:
        """The decisions that such `actions` stand for."""

    def leaking_bracket(self) -> tuple[float, float]:
        """The range of the residuals in the model that is being solved."""
        return self.bracket()

    @property
    def likely_misses_goal(self) -> bool:
        """Whether the sweeps have settled on a gain above their goal, which proves nothing."""
        return self._sweeps is not None and self._sweeps.misses_goal

    def take_care(self, care: int) -> None:
        """Start the rounds afresh. With more `care` they are more exact, and more discounted."""
        self._care, self._discount = care, self._first_discount * _DISCOUNT_STEP**care
        self._stalls, self._most_cycles = 0, _MOST_CYCLES * (1 + care)
        self._bias = self._last_bias = 0.0
        self._last_span = self._least_span = math.inf

    def resolution(self) -> float:
        """A width of the bracket that rounding alone may account for."""
        largest = max(map(abs, bellman.extremes(self.values)))
        return 2 * self._margin + 4 * EPSILON * self._total_rate * largest

    def improve(self, accuracy: float) -> None:
        """One round, for the policy of the last bracket. `accuracy` is the width wanted."""
        self._proposals = self._proposals or self._propose(accuracy)
        if (proposed := next(self._proposals, None)) is not None:
            self.values = proposed
            return
        self._sweeps = None
        span = self._highest - self._lowest
        self._learn_from(span)
        self._residuals -= self._lowest
        # Rounds that get nowhere are answered with more exact evaluations.
        reduction = _REDUCTION ** min(max(1, self._stalls / 2) + self._care / 2, _MOST_POWER)
        # A burst of large residuals must not excuse errors everywhere else.
        usual_span = min(span, _GOAL_PER_SPAN * self._least_span)
        goal = reduction * max(usual_span, _GOAL_PER_ACCURACY * accuracy)
        change, gain = self._evaluate(span, goal)
        smallest, largest = bellman.extremes(change)
        self._bias = self._discount * (largest - smallest)
        change -= change[0] + self.values[0]
        self.values += change
        # Sweeps with too low a gain can hold the policy back, so every other stall skips them.
        if self._stalls < _STALLS_BEFORE_SKIPPING or self._stalls % 2 == 0:
            self._sweep(self._lowest + min(max(gain, 0.0), span))

    def iterate_values(self, steps: int) -> None:
        """Plain value iteration: slow, but it never widens the bracket and always closes it."""
        for _ in range(steps):
            self.leaking_bracket()
            self._residuals -= self._residuals[0]
            self._residuals /= _APERIODIC * self._total_rate
            self.values += self._residuals

    @abstractmethod
    def _propose(self, accuracy: float) -> Iterator[Floats]:
        """Values from `sweeps`, if they suit the model. Each stands in for a round."""

    @abstractmethod
    def _evaluate(self, span: float, goal: float) -> tuple[Floats, float]:
        """The change that shrinks the residuals' span to `goal`, and their long-run average."""

    @abstractmethod
    def _sweep(self, gain: float) -> None:
        """Move each value in turn, there and back, to where its residual is `gain`."""

    def _learn_from(self, span: float) -> None:
        """Note the span that the last round left, and lower the discount if it is to blame."""
        bias_mattered = self._bias > max(_BIAS_OF_LAST * self._last_span, span / 3)
        diverging = not span < 1.5 * self._last_span
        # A bias that falls by less than half belongs to an error slower than the discount.
        noticed = self._bias > _BIAS_OF_LEAST * self._least_span
        creeping = noticed and self._last_bias / 2 < self._bias < self._last_bias
        if creeping or (bias_mattered and not diverging):
            lowest = _LEAST_DISCOUNT * self._first_discount
            self._discount = max(self._discount / _DISCOUNT_STEP, lowest)
        self._stalls = 0 if span < _PROGRESS * self._least_span else self._stalls + 1
        self._last_span, self._least_span = span, min(self._least_span, span)
        self._last_bias = self._bias


def converge(
    iteration: Rounds, accuracy: float, caps: Caps, *, is_whole: bool
) -> tuple[float, float]:
    """Narrow a capped model's bracket to `accuracy`. `is_whole` says that nothing is cut off."""
    safeguard, best_lower, best_actions = Safeguard(iteration), -math.inf, None
    try:
        while True:
            lower, upper = iteration.bracket()
            budget.narrow(lower, upper if is_whole else math.inf)
            if upper - lower <= accuracy:
                return lower, upper
            if lower > best_lower:
                best_lower, best_actions = lower, iteration.actions.copy()
            if not safeguard.advance(lower, upper, accuracy):
                raise SolverError(
                    f"Iteration at caps {caps} could not narrow the optimum's interval to "
                    f"{accuracy:.3g}; it stopped at {safeguard.narrowest:.3g}.",
                    "Allow a larger tolerance.",
                )
    except StoppedEarly:
        if best_actions is not None:
            Earning(best_lower, iteration.routing(best_actions)).report()
        raise


class Safeguard:
    """Runs rounds of policy iteration, and rescues them when the bracket stops closing.

    A rescue returns to the best values so far and runs value iteration from there. Each one
    runs longer than the last, and makes the later rounds more careful and more patient.
    """

    def __init__(self, iteration: Rounds, most_rescues: int = _MOST_RESCUES) -> None:
        self._iteration, self._most_rescues = iteration, most_rescues
        self._best = iteration.values.copy()
        self.narrowest = self._upper = math.inf
        self._lower = -math.inf
        self._idle_rounds = self._rescues = 0
        crossing = iteration.longest // _HEAD_COUNTS_PER_ROUND
        self._patience = _THIN_PATIENCE if iteration.thin else _PATIENCE + crossing

    def restore(self) -> None:
        """Go back to the values with the narrowest bracket."""
        self._iteration.values[:] = self._best

    def advance(self, lower: float, upper: float, accuracy: float) -> bool:
        """Improve on values that have this bracket. False means that nothing more can be done."""
        iteration, width = self._iteration, upper - lower
        gap = self._upper - self._lower
        self._lower, self._upper = max(self._lower, lower), min(self._upper, upper)
        closing = self._upper - self._lower < _CLOSING * gap or width < _CLOSING * self.narrowest
        self._idle_rounds = 0 if closing else self._idle_rounds + 1
        if width < self.narrowest:
            self._best[:], self.narrowest = iteration.values, width
        patience = self._patience * (1 + self._rescues)
        near_best = width <= 4 * self.narrowest
        stuck = self._idle_rounds > _ROUNDING_PATIENCE and near_best
        rounded = stuck and width <= iteration.resolution()
        if math.isfinite(width) and self._idle_rounds <= patience and not rounded:
            iteration.improve(accuracy)
            return True
        self.restore()
        if rounded or self._rescues == self._most_rescues:
            return False
        iteration.iterate_values(_FIRST_RESCUE_STEPS * 2**self._rescues)
        self._rescues, self._idle_rounds = self._rescues + 1, 0
        iteration.take_care(min(self._rescues, _MOST_CARE))
        return True
