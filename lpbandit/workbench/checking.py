"""Whether an answer solves a linear program, judged from the program's own numbers.

A solver's tolerances are shares of the largest coefficient, so one big-M or penalty can hide an
error of any size. Here a row is judged by the terms that it holds at the answer, and optimality by
weak duality: for any duals y, with reduced costs d = c − Aᵀy, a better point can gain only by
moving a variable the way that its d points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lpbandit.support.arrays import EPSILON, Floats
from lpbandit.workbench.highs import Answer, Matrix, row_sizes, unit_of

Mask = NDArray[np.bool_]

# A row may be missed by this share of its terms, if that is also within `IN_OWN_UNITS` of its
# limit as the user wrote it, or of 1.
FEASIBLE, IN_OWN_UNITS = 1e-8, 1e-7
# The share of the objective by which a better point may exist.
OPTIMAL = 1e-7
# What rounding leaves of a sum, as a share of its terms, and of one reduced cost.
_ROUNDING, _COST_ROUNDING = 1e-13, 32 * EPSILON
# However much cancels, the objective must be right to this share of itself, or of 1.
_MOST_ROUNDING = 1e-5
# Rounding in the duals is excused only up to this share of the largest cost, or else wild duals
# would excuse anything.
_MOST_DUAL_ROUNDING = 1e-12
# A reduced cost above this share of its own terms is no accident of the solver's tolerance.
_REAL = 1e-9
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Roles:
    """Which of the `rows` are structural, and each other row's limit as the user wrote it.

    Structural rows make their variables *shares* of a fixed mass. A program need have none.
    """

    rows: Sequence[object]
    is_structural: Mask
    limits: Floats


def nearest_bounds(bounds: tuple[Floats, Floats]) -> Floats:
    """The size of the smaller of each two bounds, or 0 if neither is finite."""
    return np.nan_to_num(np.abs(bounds).min(axis=0), posinf=0.0)


class Inspector:
    """Judges answers to one matrix. Its `shares` are the columns of the structural rows."""

    def __init__(self, matrix: Matrix, roles: Roles) -> None:
        self.matrix, self.roles = matrix, roles
        self.sizes = abs(sparse.csc_array(matrix.coefficients))
        self.sizes.eliminate_zeros()
        self.shares = (self.sizes.T @ roles.is_structural > 0) & (matrix.column_bounds[0] >= 0)

    @cached_property
    def units(self) -> Floats:
        """A natural size for each variable: the one at which it matters in its rows."""
        units, is_known = np.ones(len(self.shares)), self.shares.copy()
        # First the variables that are in a row with a share, then those in a row with them.
        for _ in range(2):
            pending = np.flatnonzero(~is_known)
            if pending.size == 0:
                break
            rows = row_sizes(self.sizes, units * is_known)
            entries = sparse.coo_array(self.sizes[:, pending])
            sized = rows[entries.row] > 0
            ratios = rows[entries.row[sized]] / entries.data[sized]
            least, most = np.full(len(pending), np.inf), np.zeros(len(pending))
            np.minimum.at(least, entries.col[sized], ratios)
            np.maximum.at(most, entries.col[sized], ratios)
            found = most > 0
            units[pending[found]] = np.sqrt(least[found] * most[found])
            is_known[pending[found]] = True
            widest = np.abs(self.matrix.column_bounds).max(axis=0)
            units = np.where(self.shares | (widest == 0), 1.0, np.minimum(units, widest))
        return unit_of(units) / unit_of(1.0)

    @cached_property
    def usual_cost(self) -> float:
        """The largest cost of a share or, if those have none, the smallest of the others."""
        costs = np.abs(self.matrix.cost) * self.units
        if not costs.any():
            return 0.0
        return float(costs[self.shares].max(initial=0.0) or costs[costs > 0].min())

    def tidied(self, answer: Answer) -> Answer:
        """The answer with every variable within its bounds, so that the rows show what a bound's
        tolerance hid, and with no price on a row that has room."""
        matrix, duals = self.matrix, answer.duals
        values = np.clip(answer.values, *matrix.column_bounds)
        if duals is not None:
            sums, (lower, upper) = matrix.coefficients @ values, matrix.row_bounds
            room = np.where(duals > 0, upper - sums, sums - lower)
            has_room = room > IN_OWN_UNITS * self._terms(values)
            duals = np.where(has_room & (lower < upper), 0.0, duals)
        return matrix.answer(values, duals)

    def missed_row(self, values: Floats) -> int | None:
        """The row that is missed worst, if any is missed by more than its tolerance."""
        sums, (lower, upper) = self.matrix.coefficients @ values, self.matrix.row_bounds
        misses, tolerances = np.maximum(lower - sums, sums - upper), self.row_tolerances(values)
        if np.all(misses <= tolerances):
            return None
        return int(np.argmax(misses / (tolerances + EPSILON * np.abs(misses) + _TINY)))

    def tolerance(self, answer: Answer) -> float:
        """How far an objective may be from this answer's, and count as the same."""
        costs = np.abs(self.matrix.cost)
        least = (costs * self.units)[costs > 0].min() if costs.any() else 1.0
        rounding = min(_ROUNDING * float(self._gross(answer) + least), most_rounding(answer))
        return OPTIMAL * abs(answer.objective) + rounding

    def is_lost_in_rounding(self, answer: Answer) -> bool:
        """Whether the objective is too small a difference of its terms to be computed at all."""
        return EPSILON * self._gross(answer) > most_rounding(answer)

    def is_solved_by(self, answer: Answer) -> bool:
        """Whether a tidied answer meets every row, and its duals prove it optimal."""
        values, duals = answer.values, answer.duals
        if duals is None or not np.isfinite(duals).all() or self.missed_row(values) is not None:
            return False
        matrix, excused = self.matrix, _MOST_DUAL_ROUNDING * self.usual_cost
        worth_of_misses = abs(duals @ (_pressed(matrix, duals) - matrix.coefficients @ values))
        rounding = min(4 * EPSILON * np.abs(duals) @ (self.sizes @ np.abs(values)), excused)
        doubt = worth_of_misses + self._possible_gain(matrix.cost, values, duals, excused)
        return bool(doubt <= self.tolerance(answer) + rounding)

    def is_refuted_by(self, values: Floats, duals: Floats) -> bool:
        """Whether the rows, weighted by `duals`, are missed at `values` by more than any other
        point could make up. Then no point meets them all."""
        matrix = self.matrix
        values = np.clip(values, *matrix.column_bounds)
        duals = np.where(np.isfinite(_pressed(matrix, duals)), duals, 0.0)
        weights, nothing = np.abs(duals) * row_sizes(self.sizes), np.zeros(len(values))
        # Any weights may prove it, so try also without those that look like a solver's noise.
        for own in (duals, np.where(weights > _REAL * weights.max(initial=0.0), duals, 0.0)):
            miss = own @ (matrix.coefficients @ values - _pressed(matrix, own))
            rounding = _ROUNDING * np.abs(own) @ (self.sizes @ np.abs(values))
            if miss > self._possible_gain(nothing, values, own, np.inf) + rounding:
                return True
        return False

    def _gross(self, answer: Answer) -> float:
        return float(np.abs(self.matrix.cost) @ np.abs(answer.values)) + abs(self.matrix.offset)

    def _possible_gain(self, cost: Floats, values: Floats, duals: Floats, excused: float) -> float:
        """The most that moving the variables could add, at their reduced costs."""
        reduced = cost - self.matrix.coefficients.T @ duals
        terms = np.abs(cost) + self.sizes.T @ np.abs(duals)
        rounding = np.minimum(_COST_ROUNDING * terms, np.where(self.shares, excused, np.inf))
        pull = np.maximum(np.abs(reduced) - rounding, 0.0)
        lower, upper = self.matrix.column_bounds
        room = np.where(pull > 0, np.where(reduced > 0, upper - values, values - lower), 0.0)
        # All the shares together have a fixed sum, so only the best of them counts.
        rising = self.shares & (reduced > 0) & (room >= 1)
        gain = pull[rising].max(initial=0.0) * max(values[self.shares].sum(), 1.0)
        room[rising] = 0.0
        # Beside a real cost, all the terms of a variable that has none may be noise.
        is_minor = (pull < _REAL * terms) | ((cost == 0) & cost.any())
        is_noise = ~self.shares & (room > 0) & is_minor
        if is_noise.any():
            room[is_noise] = np.minimum(room, self._reach(values))[is_noise]
        return float(gain + pull @ room)

    def _reach(self, values: Floats) -> Floats:
        """How far each variable would have to move to outweigh the rest of every row it is in."""
        spans = row_sizes(self.sizes, np.maximum(np.abs(values), self.units))
        spans += nearest_bounds(self.matrix.row_bounds)
        inverse = sparse.csc_array(self.sizes.T, copy=True)
        inverse.data = 1 / inverse.data
        return row_sizes(inverse, spans)

    def _terms(self, values: Floats) -> Floats:
        return self.sizes @ np.abs(values) + self._floors

    def row_tolerances(self, values: Floats) -> Floats:
        terms = self._terms(values)
        own = np.maximum(IN_OWN_UNITS * np.maximum(self.roles.limits, 1.0), _ROUNDING * terms)
        return np.minimum(FEASIBLE * terms, np.where(self.roles.is_structural, np.inf, own))

    @cached_property
    def _floors(self) -> Floats:
        """A size for rows whose terms are all near 0, from their shares, whose unit is known: the
        largest coefficient in a structural row, and the smallest in any other."""
        of_shares = self.sizes[:, self.shares]
        smallest = np.full(self.sizes.shape[0], np.inf)
        np.minimum.at(smallest, of_shares.indices, of_shares.data)
        largest = row_sizes(self.sizes, self.units)
        return np.where(self.roles.is_structural, largest, np.nan_to_num(smallest, posinf=0.0))


def most_rounding(answer: Answer) -> float:
    return _MOST_ROUNDING * max(abs(answer.objective), 1.0)


def _pressed(matrix: Matrix, duals: Floats) -> Floats:
    """The bound that each row's dual presses on; 0 for a dual of 0."""
    lower, upper = matrix.row_bounds
    return np.where(duals > 0, upper, np.where(duals < 0, lower, 0.0))
