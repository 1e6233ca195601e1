"""The compiled engine: policy iteration without a matrix, certified by its residuals.

The bounds hold for any values, so no shortcut on the way can make an answer wrong. One could
keep it from converging; then `_Safeguard` falls back on steps that always converge.
"""

from __future__ import annotations

import math

import numpy as np

from lpbandit.engines.box import Box, CappedSolution
from lpbandit.engines.iteration.compiled import Team
from lpbandit.engines.iteration.improvement import PolicyIteration
from lpbandit.errors import SolverError
from lpbandit.support import budget
from lpbandit.support.states import Floats

_MOST_RESCUES, _MOST_CARE, _FIRST_RESCUE_STEPS = 10, 4, 10
# A leak raises the bound, so each tail's is retried at these shares while the goal is missed.
_LEAKS = (1.0, 1e-3, 1e-6)
# A leak is given up once its model's bracket is this share of its distance from the goal.
_DECISIVE = 0.1
# A round is idle unless it shrinks the bracket to this share.
_PROGRESS = 0.9
# Idle rounds allowed: in a thin box, in any other, and when rounding can explain the bracket.
_THIN_PATIENCE, _PATIENCE, _ROUNDING_PATIENCE = 24, 10, 8
# A change of policy crosses about this many head counts a round, and shows no gain until done.
_HEAD_COUNTS_PER_ROUND = 4


def solve_capped(box: Box, start: Floats | None, accuracy: float) -> CappedSolution:
    """Solve the capped model until upper − lower ≤ `accuracy`, or raise `SolverError`."""
    # A round may overflow; its bracket then says so, and the safeguard undoes it.
    with Team() as team, np.errstate(all="ignore"):
        iteration = PolicyIteration(box, start, team, boundary=False)
        safeguard = _Safeguard(iteration)
        while True:
            lower, upper = iteration.bracket()
            budget.narrow(lower, math.inf if any(box.tails) else upper)
            if upper - lower <= accuracy:
                break
            if not safeguard.advance(lower, upper, accuracy):
                raise SolverError(
                    f"Iteration at caps {box.caps} could not narrow the optimum's interval to "
                    f"{accuracy:.3g}; it stopped at {safeguard.narrowest:.3g}.",
                    "Allow a larger tolerance.",
                )
        gain = iteration.finish()
        return CappedSolution(iteration.box_values(), iteration.box_actions(), gain, lower, upper)


def bound_untruncated(box: Box, start: Floats, goal: float) -> tuple[Floats, float]:
    """Values for the boundary model and their largest residual, at most `goal` if it can be.

    The smallest residual of any values bounds the largest residual of all others from below,
    so once it exceeds the goal, the goal is out of reach.
    """
    with Team() as team, np.errstate(all="ignore"):
        iteration = PolicyIteration(box, start, team, boundary=True)
        for leak in _LEAKS:
            iteration.set_leak(leak)
            safeguard = _Safeguard(iteration)
            while True:
                lower, upper = iteration.bracket()
                budget.narrow(upper=upper)
                if upper <= goal or lower > goal or iteration.trapped_gain() > goal:
                    return iteration.box_values(), upper
                low, high = iteration.leaking_bracket()
                decided = high - low < _DECISIVE * max(low - goal, upper - high) < math.inf
                if decided or not safeguard.advance(low, high, 0.0):
                    break
        return iteration.box_values(), iteration.bracket()[1]


class _Safeguard:
    """Runs rounds of policy iteration, and rescues them when the bracket stops closing.

    A rescue returns to the best values so far and runs value iteration from there. Each one
    runs longer than the last, and makes the later rounds more careful and more patient.
    """

    def __init__(self, iteration: PolicyIteration) -> None:
        self._iteration = iteration
        self._best = iteration.values.copy()
        self.narrowest = self._upper = math.inf
        self._lower = -math.inf
        self._idle_rounds = self._rescues = 0
        crossing = iteration.longest // _HEAD_COUNTS_PER_ROUND
        self._patience = _THIN_PATIENCE if iteration.thin else _PATIENCE + crossing

    def advance(self, lower: float, upper: float, accuracy: float) -> bool:
        """Improve on values that have this bracket. False means that nothing more can be done."""
        iteration, width = self._iteration, upper - lower
        gap = self._upper - self._lower
        self._lower, self._upper = max(self._lower, lower), min(self._upper, upper)
        closing = self._upper - self._lower < _PROGRESS * gap or width < _PROGRESS * self.narrowest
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
        iteration.values[:] = self._best
        if rounded or self._rescues == _MOST_RESCUES:
            return False
        iteration.iterate_values(_FIRST_RESCUE_STEPS * 2**self._rescues)
        self._rescues, self._idle_rounds = self._rescues + 1, 0
        iteration.take_care(min(self._rescues, _MOST_CARE))
        return True
