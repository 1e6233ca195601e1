"""Slopes where policies tie, from solves just to either side."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lpbandit.errors import (
    InfeasibleError,
    ModelError,
    SolverError,
    StoppedEarly,
    TimeLimitError,
    UnstableError,
)
from lpbandit.model.system import System
from lpbandit.solver.margins import stake_of
from lpbandit.solver.optimum import Optimum, optimize
from lpbandit.studies.model_numbers import Number, units_of
from lpbandit.studies.slopes import slopes_of
from lpbandit.support import budget
from lpbandit.support.draws import uniforms
from lpbandit.support.work import STEPS_PER_EFFORT

NEARBY, TOO_LARGE, UNRESOLVED = "exact nearby", "none: too large", "none: rounding"
# Each is tried in turn until one is reached.
_TOLERANCES = (1e-11, 1e-10, 1e-9, 1e-6, 1e-3)
# The loosest are for a gain near 0: a solve beside a tie must be within this share of the money.
_WIDTH = 1e-8
# How far to either side: this share of the value, but enough to move the gain by this share of it.
_NUDGE, _VISIBLE = 3e-7, 3e-11
# A nudge of more than this share gives no slope worth the name.
_LARGEST_NUDGE = 1e-3
# The two sides' slopes differ only by curvature if they are within this many nudges.
_SAME_SLOPE = 10
# If the optimum moves by this share more than the slope explains, it has jumped and has no slope.
_JUMP = 1e-5
# A solve may take this effort, or this many times that of the system's own.
_LEAST_EFFORT, _MOST_DEARER = 4, 10
# Where that comes to more than this, `optimize` is left to give up by itself.
_MOST_LIMIT = 6
# After this effort, loading the compiled engine is quicker than more linear programs.
_LINEAR_EFFORT = 0.2
# Moving all numbers at once takes two solves, so it is tried for this many or more.
_WORTH_TOGETHER = 3


class Sides(NamedTuple):
    """The slopes as a number rises and as it falls, and their kind."""

    up: float
    down: float
    kind: str


def first_reached(
    system: System, method: str, tolerances: Sequence[float], effort: float = math.inf
) -> tuple[Optimum, float]:
    """The optimum at the first of these tolerances that a solve reaches in `effort`, and which."""
    least = 0.0
    for tolerance in tolerances:
        if tolerance < least:
            continue
        solve = partial(optimize, system, method=method, tolerance=tolerance)
        found = budget.attempt(solve, effort=effort)
        if not isinstance(found, Exception):
            return found, tolerance
        failure = found
        if isinstance(found, TimeLimitError):
            # A looser solve may keep the wrong side's policy, and so give a wrong slope.
            break
        if isinstance(found, StoppedEarly) and found.upper is not None:
            # It gave up, and so would any solve that needs more than it reached.
            gain = abs(found.upper) + system.discard_cost_rate
            least = 0.0 if found.lower is None or not gain else (found.upper - found.lower) / gain
    raise failure


class Ties:
    """Solves beside an `optimum` that took this `effort`.

    They are in units that make the arrival rate and the stake about 1, since a nudge in the user's
    units may be beyond what a model can hold.
    """

    def __init__(
        self,
        system: System,
        optimum: Optimum,
        numbers: Sequence[Number],
        method: str,
        effort: float,
    ) -> None:
        self._system, self._optimum, self._numbers = system, optimum, numbers
        self._method = optimum.method if optimum.method == "iteration" else method
        self._stake = stake_of(system, optimum)
        self._money = self._stake + system.discard_cost_rate
        self._tolerances = list(_TOLERANCES)
        limit = max(_LEAST_EFFORT, _MOST_DEARER * effort)
        self._most_effort = limit if limit <= _MOST_LIMIT else math.inf
        self._last_linear_step = budget.steps_done() + (_LINEAR_EFFORT - effort) * STEPS_PER_EFFORT

    def sides(self, tied: Sequence[Number]) -> dict[str, Sides]:
        """By key. Most ties are between policies with the same slopes, which two solves show."""
        inner = [n for n in tied if self._step(n) * 2 <= min(n.value, n.most - n.value)]
        inner = [n for n in inner if self._nudge(n) <= _LARGEST_NUDGE]
        found: dict[str, Sides] = {}
        # Once a class's number has moved, it no longer follows the one that it was taken from.
        for group in ([n for n in inner if n.is_given], [n for n in inner if not n.is_given]):
            # Under targets the optimum is a saddle, whose kinks can hide from a pair of solves.
            if len(group) >= _WORTH_TOGETHER and not self._system.targets:
                found |= self._together(group)
        for number in tied:
            budget.tick(number.key)
            found[number.key] = found.get(number.key) or self._alone(number)
        return found

    def _together(self, numbers: Sequence[Number]) -> dict[str, Sides]:
        """Move them all by unrelated amounts, and then all the other way. That crosses any kink,
        so there is none if no slope changes. Otherwise this finds nothing."""
        draws = 2 * uniforms(len(numbers), "ties") - 1
        factors = (draws + np.sign(draws)) / 2
        moves = {
            n: float(factor) * self._step(n) for n, factor in zip(numbers, factors, strict=True)
        }
        found = budget.attempt(lambda: (self._slopes(moves, 1), self._slopes(moves, -1)))
        if isinstance(found, Exception):
            is_hopeless = isinstance(found, StoppedEarly) and self._is_one_box
            return {n.key: _none(found) for n in numbers if is_hopeless}
        sides = {n.key: self._merged(n, found[0][n], found[1][n]) for n in numbers}
        return sides if all(own.up == own.down for own in sides.values()) else {}

    @property
    def _is_one_box(self) -> bool:
        """Identical stations are solved by their counts, but not once one of them differs."""
        return len({entry.kind for entry in self._system.declared}) == len(self._system.declared)

    def _alone(self, number: Number) -> Sides:
        if self._nudge(number) > _LARGEST_NUDGE:
            return Sides(math.nan, math.nan, UNRESOLVED)
        move = {number: self._step(number)}
        found = budget.attempt(lambda: (self._slopes(move, 1), self._slopes(move, -1)))
        if isinstance(found, Exception):
            return _none(found)
        return self._merged(number, found[0][number], found[1][number])

    def _step(self, number: Number) -> float:
        visible = _VISIBLE * number.typical * self._money / self._stake
        return max(_NUDGE * (number.value or number.typical), visible)

    def _nudge(self, number: Number) -> float:
        return max(_NUDGE, self._step(number) / max(number.value, number.typical))

    def _merged(self, number: Number, up: float, down: float) -> Sides:
        typical_slope = abs(up) + abs(down) + self._stake / max(number.value, number.typical)
        if abs(up - down) <= _SAME_SLOPE * self._nudge(number) * typical_slope:
            up = down = (up + down) / 2
        return Sides(up, down, NEARBY)

    def _slopes(self, moves: Mapping[Number, float], sign: int) -> dict[Number, float]:
        """The slopes in these numbers once they have moved, or NaN if there are none that way."""
        system, values = self._system, {n: n.value + sign * move for n, move in moves.items()}
        nowhere = dict.fromkeys(moves, math.nan)
        if not all(0 <= value <= n.most for n, value in values.items()):
            return nowhere
        method, gain_unit = self._method, math.prod(units_of(system, self._stake))
        if method == "auto" and budget.steps_done() > self._last_linear_step:
            method = "iteration"
        try:
            given = {n.key: n.in_units(n.value) for n in self._numbers if n.is_given}
            nearby = system.with_changes(given)
            # One at a time, since the system's arrival rate scales those of its classes.
            for n, value in values.items():
                nearby = nearby.with_changes({n.key: n.in_units(value)})
            found, reached = first_reached(nearby, method, self._tolerances, self._most_effort)
        except (InfeasibleError, UnstableError):
            return nowhere
        except ModelError:
            raise SolverError("No one unit holds all the model's numbers.") from None
        if gain_unit * (found.upper - found.lower) > _WIDTH * self._money:
            raise SolverError("The two sides of the tie cannot be told apart.")
        if len(moves) > 1:
            # What is out of reach here is so for each number alone.
            self._tolerances = [each for each in self._tolerances if each >= reached]
        own = slopes_of(nearby, found, method)[0]
        slopes = {
            n: gain_unit * own.get(n.key, 0.0) / (n.unit if n.table is None else 1.0) for n in moves
        }
        moved = gain_unit * found.reward_rate - self._optimum.reward_rate
        explained = sign * sum(slopes[n] * move for n, move in moves.items())
        return nowhere if abs(moved - explained) > _JUMP * self._money else slopes


def _none(error: Exception) -> Sides:
    return Sides(math.nan, math.nan, TOO_LARGE if isinstance(error, StoppedEarly) else UNRESOLVED)
