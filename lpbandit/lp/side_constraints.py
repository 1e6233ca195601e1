"""Solve the full program together with whatever rows and variables were added to it."""

from __future__ import annotations

import numpy as np

from lpbandit.engines.lp import decomposition
from lpbandit.engines.lp.decomposition import Column, Mixture, UnmetError, halfway
from lpbandit.engines.lp.occupation import Polytope
from lpbandit.engines.lp.pivoting import Pivoter
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.attempts import Refutation, tried
from lpbandit.workbench.checking import nearest_bounds
from lpbandit.workbench.highs import Answer, Matrix, optimum, row_sizes
from lpbandit.workbench.transfer import Compiled

# Column generation needs more rounds with every row; past this the simplex method does better.
_MOST_SIDE_ROWS = 40
_FINISHING_PIVOTS = 500
# Rewards closer than this share of the largest are tied.
_TIE = 1e-9
# A row is measured in units of at least this share of its largest coefficient.
_LEAST_UNIT = 1e-4


class SplitProgram:
    """A compiled full program, split into the polytope of policies and the *side* part: the rows
    and variables that were added to it.

    `usable` numbers the pivoter's columns in the polytope, and `columns` in the whole matrix.
    The pivoter starts at the index policy.
    """

    def __init__(
        self, polytope: Polytope, compiled: Compiled, pivoter: Pivoter, usable: Integers
    ) -> None:
        self.matrix = matrix = compiled.matrix
        everything = compiled.locate(polytope.variables)
        self.pivoter, self.usable, self.columns = pivoter, usable, everything[usable]
        pivoter.adopt(pivoter.best_columns(polytope.merits(polytope.box.index_values())[usable]))
        self._shape, self._rows = polytope.box.shape, compiled.locate(polytope.rows)
        bounded = np.flatnonzero(np.isfinite(matrix.row_bounds).any(axis=0))
        self._side_rows = np.setdiff1d(bounded, self._rows)
        self._free_rows = np.setdiff1d(np.arange(len(compiled.constraints)), bounded)
        self._side_columns = np.setdiff1d(np.arange(len(compiled.variables)), everything)
        self._side = matrix.coefficients[self._side_rows]
        self._usage = self._side[:, self.columns].tocsr()
        self._cost = matrix.cost[self.columns]
        self._tie = _TIE * float(np.abs(self._cost).max())
        lower, upper = (bound[self.columns] for bound in matrix.column_bounds)
        self.has_free_choice = bool(np.all(lower == 0) and np.all(upper >= 1))

    def priced_cost(self, duals: Floats) -> Floats:
        """The objective less the side rows, each at its dual."""
        return self._cost - self._usage.T @ duals[self._side_rows]

    def settle(self, duals: Floats) -> Floats:
        """Pivot to the best policy at the side rows' duals, and return that policy's own duals.

        Those prices make some actions tie exactly, so their rounding must not break the ties.
        """
        slack = self._tie if duals[self._side_rows].any() else 0.0
        return self.pivoter.optimise(self.priced_cost(duals), slack)

    def solve(self) -> Answer:
        """An optimum, from the pivoter's present policy."""
        side_rows = self._side_rows
        if self.has_free_choice and 0 < len(side_rows) <= _MOST_SIDE_ROWS:
            return self._vertex_near(self._mix())
        duals = self.pivoter.optimise(self._cost)
        if self.has_free_choice and side_rows.size == 0 and self._side_columns.size == 0:
            return self._of_policy(duals)
        slacks = np.append(side_rows, self._free_rows)
        return optimum(self.matrix, (self.columns[self.pivoter.choice], slacks))

    def _of_policy(self, own_duals: Floats) -> Answer:
        """The pivoter's policy. Its values are refined, where HiGHS would drop the tiny ones."""
        matrix = self.matrix
        duals, values = (np.zeros(size) for size in matrix.coefficients.shape)
        duals[self._rows], values[self.columns] = own_duals, self.pivoter.values()
        return matrix.answer(values, duals)

    def _mix(self) -> Mixture:
        pivoter, matrix, rows = self.pivoter, self.matrix, self._side_rows

        def current() -> Column:
            values = pivoter.values()
            record = pivoter.choice, values[pivoter.choice]
            return Column(float(self._cost @ values), self._usage @ values, record)

        def price(weight: float, duals: Floats) -> tuple[Column, bool]:
            # One round of pivots is enough to make progress, and costs one factorisation.
            _, moved = pivoter.step(weight * self._cost - self._usage.T @ duals)
            return current(), not moved

        def between(first: Column, second: Column) -> Column | None:
            # With classes, each has a column in every state, and all have the same time there.
            times = (c.policy[1].reshape(-1, *self._shape)[0] for c in (first, second))
            follows_first = halfway(*times)
            if follows_first is None:
                return None
            follows = np.resize(follows_first, len(first.policy[0]))
            hybrid = np.where(follows, first.policy[0], second.policy[0])
            # Each of the two may choose badly where it never goes.
            duals = self._spread(mixture.duals)
            prices = self.settle(duals)
            reduced = self.priced_cost(duals) - pivoter.solver.matrix.coefficients.T @ prices
            pivoter.adopt(np.where(reduced[hybrid] >= -self._tie, hybrid, pivoter.choice))
            return current()

        own, (lowest, highest) = self._side_columns, matrix.column_bounds
        row_bounds = matrix.row_bounds[0][rows], matrix.row_bounds[1][rows]
        side = Matrix(matrix.cost[own], self._side[:, own], row_bounds, (lowest[own], highest[own]))
        usage, largest = abs(self._usage), row_sizes(self._side)
        # A limit beyond the row's reach, such as the far end of a range, says nothing of its size.
        limits = np.minimum(nearest_bounds(row_bounds), largest)
        sizes = np.max([usage @ pivoter.values(), limits, _LEAST_UNIT * largest], axis=0)
        try:
            *_, mixture = decomposition.improving_mixtures(side, sizes, [current()], price)
        except UnmetError as error:
            raise self._refutation(self._spread(error.duals)) from None
        return decomposition.drawn_together(side, sizes, mixture, between)

    def _refutation(self, duals: Floats) -> Refutation:
        """The point that comes closest to the side rows at these weights, and all its duals."""
        error = Refutation("No policy within the caps meets the constraints.")
        weights = duals[self._side_rows]
        duals[self._rows] = self.pivoter.optimise(-self._usage.T @ weights)
        lower, upper = self.matrix.column_bounds
        best = np.where(self._side.T @ weights < 0, upper, lower)
        error.values, error.duals = np.where(np.isfinite(best), best, 0.0), duals
        error.values[self.columns] = self.pivoter.values()
        return error

    def _spread(self, side_duals: Floats) -> Floats:
        duals = np.zeros(self.matrix.coefficients.shape[0])
        duals[self._side_rows] = side_duals
        return duals

    def _vertex_near(self, mixture: Mixture) -> Answer:
        """Let HiGHS finish at a vertex, which randomises in at most one state for each row.

        The mixture is optimal too, and stands if the last pivots fail or wander off among ties.
        """
        matrix, pivoter = self.matrix, self.pivoter
        values, duals = np.zeros(len(matrix.cost)), self._spread(mixture.duals)
        values[self._side_columns] = mixture.side_values
        for weight, column in zip(mixture.weights, mixture.columns, strict=True):
            choice, masses = column.policy
            values[self.columns[choice]] += weight * masses
        pivoter.adopt(mixture.columns[mixture.weights.argmax()].policy[0])
        duals[self._rows] = self.settle(duals)
        mixed = matrix.answer(values, duals)

        chosen = self.columns[pivoter.choice]
        loose = self._side_rows[mixture.duals == 0]
        lower, upper = (bound[self._side_columns] for bound in matrix.column_bounds)
        inside = self._side_columns[(lower < mixture.side_values) & (mixture.side_values < upper)]
        others = np.setdiff1d(self.columns, chosen)
        wanted = max(len(self._side_rows) - len(loose) - len(inside), 0)
        extra = others[np.argsort(-values[others], kind="stable")[:wanted]]
        basis = np.concatenate([chosen, inside, extra]), np.append(loose, self._free_rows)
        finished = tried(lambda: optimum(matrix, basis, simplex_iteration_limit=_FINISHING_PIVOTS))
        vertex = finished or mixed
        scale = np.abs(matrix.cost) @ np.abs(values)
        is_near = np.abs(vertex.values - values)[self.columns].sum() < 0.5
        is_equal = abs(vertex.objective - mixed.objective) <= _TIE * scale
        return vertex if is_near and is_equal else mixed
