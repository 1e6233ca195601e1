"""How far a row's limit can move before its dual changes.

The value is a concave, piecewise-linear function of the limit, and the dual is its slope. A basis
may change many times along one piece, so the piece's ends are found from the function itself. With
the row lifted and its activity priced at a slope s, the optimum is the corner where the function's
slope passes s. If that corner lies on the dual's line, it is the end. Otherwise the chord to it
gives the next s, and a nearer corner.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lpbandit.errors import SolverError
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.highs import Matrix, UnboundedError
from lpbandit.workbench.snapshot import Snapshot
from lpbandit.workbench.transfer import Compiled
from lpbandit.workbench.written import exact_slacks, exact_value

# The first slope differs from the dual by this share of a usual one. While the corner is at
# infinity, the next share is tried.
_GAPS = (1e-2, 1e-4, 1e-6)
# A corner is on the line if it misses by these shares of the line's rise, and of the value's terms.
_OF_RISE, _OF_TERMS = 1e-9, 1e-12
# The dual itself is known only to this share, so a piece whose slope is this near is its own.
_SAME_SLOPE = 1e-7
_MOST_CORNERS = 200


@dataclass(frozen=True, eq=False)
class Ranging:
    """A `solved` program, and the positions of the `rows` to range.

    The compiler moved `constants` from their bodies to their limits. A row that it left out, or
    that has no range, is at position −1, and its ends are in `idle`.
    """

    solved: Snapshot
    rows: Integers
    constants: Floats
    idle: Floats

    @classmethod
    def of(
        cls, compiled: Compiled, solved: Snapshot, shown: Sequence[Any], ratios: Sequence[Any]
    ) -> Ranging:
        """The limit of each of the `ratios` multiplies a variable, so no dual outlasts a change."""
        rows, idle = compiled.locate(shown), np.tile([-math.inf, math.inf], (len(shown), 1))
        for position, row in enumerate(shown):
            if any(row is ratio for ratio in ratios):
                rows[position], idle[position] = -1, math.nan
            elif rows[position] < 0 and (row.has_lb() or row.has_ub()):
                above, below = exact_slacks(row)
                is_closed = row.equality | np.array([below <= above, above < below])
                idle[position, is_closed] = float(exact_value(row.body))
        return cls(solved, rows, compiled.constants(rows), idle)

    def ranges(self) -> Floats:
        """The lowest and highest limit for each of the rows."""
        ends = self.idle.copy()
        for position in np.flatnonzero(self.rows >= 0):
            ends[position] = self.constants[position] + self._range(self.rows[position])
        return ends

    def _range(self, row: int) -> tuple[float, float]:
        matrix, answer = self.solved.matrix, self.solved.answer
        assert answer.duals is not None
        weights, dual = matrix.coefficients[[row]].toarray().ravel(), float(answer.duals[row])
        activity, bounds = float(weights @ answer.values), np.array(matrix.row_bounds)
        lower, upper = bounds[:, row]
        moves_upper = dual > 0 if dual else upper - activity <= activity - lower
        moving = (-1, 1) if lower == upper else (1,) if moves_upper else (-1,)
        for side in moving:
            bounds[int(side > 0), row] = side * math.inf
        lifted = replace(matrix, row_bounds=(bounds[0], bounds[1]))
        ends = [
            side * math.inf
            if not dual and moving == (side,)
            else self._end(lifted, weights, dual, side)
            for side in (-1, 1)
        ]
        # The answer shows that the dual holds at the present limit, whatever rounding says.
        limit = upper if moves_upper else lower
        return min(ends[0], limit), max(ends[1], limit)

    def _end(self, lifted: Matrix, weights: Floats, dual: float, side: int) -> float:
        """The last activity, going to this `side`, at which the value is on the dual's line."""
        start, cost = self.solved.answer.values, lifted.cost
        terms = float(np.abs(cost) @ np.abs(start)) or float(np.abs(cost).max()) or 1.0
        reach = float(np.abs(weights) @ np.abs(start)) or float(np.abs(weights).max())

        def corner(slope: float) -> Floats:
            budget.tick("ranges")
            priced = replace(lifted, cost=cost - slope * weights, offset=terms)
            return self.solved.solve(priced).values

        def excess(point: Floats, slope: float) -> float:
            """How far the point lies above the line from the start, beyond rounding."""
            rounding = _OF_TERMS * float(
                (np.abs(cost) + np.abs(slope * weights)) @ (abs(point) + abs(start))
            )
            above = float((cost - slope * weights) @ (point - start))
            return above if abs(above) > rounding else 0.0

        for gap in _GAPS:
            try:
                point = corner(dual - side * gap * (abs(dual) or terms / reach))
                break
            except UnboundedError:
                continue
        else:
            return side * math.inf
        for _ in range(_MOST_CORNERS):
            run = float(weights @ (point - start))
            if side * run <= 0:
                return float(weights @ start)
            if -excess(point, dual) <= _OF_RISE * abs(dual * run):
                return float(weights @ point)
            chord = float(cost @ (point - start)) / run
            nearer = corner(chord)
            if excess(nearer, chord) <= 0 or side * weights @ (point - nearer) <= 0:
                is_own = abs(chord - dual) <= _SAME_SLOPE * abs(dual)
                return float(weights @ (point if is_own else start))
            point = nearer
        raise SolverError("The range of a dual did not settle.", "Use parametric on its limit.")
