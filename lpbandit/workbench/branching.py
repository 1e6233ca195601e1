"""Integer variables, by branch and bound over checked linear programs.

A solver calls 1e-9 a whole number, which times a big-M is anything at all. So a point counts only
once its integers are fixed exactly and the rest is solved and checked. HiGHS's own search goes
first where there are many integers, and its bound is believed if such a point reaches it.
"""

from __future__ import annotations

import contextlib
import heapq
import itertools
import math
from dataclasses import replace

import numpy as np

from lpbandit.errors import InfeasibleError, TooLargeError
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.attempts import CheckError, Method, in_units, mildest_first, solve_checked
from lpbandit.workbench.big_m import loosened, restricted, with_least_big_m
from lpbandit.workbench.checking import Inspector, Roles
from lpbandit.workbench.highs import Answer, Matrix, Solver

# Up to this many integer variables, every bound is checked.
FEW_INTEGERS = 8
_MOST_NODES = 20_000
# The search ends at this many times the tolerance of one linear program.
_GAP = 10
# HiGHS gets penalties of at most this many times the usual cost, and its bound is believed only if
# no cost is more than `_VISIBLE_RANGE` times the objective's terms. Terms that cancel count for no
# more than `_MOST_CANCELLING` times the objective, or 1.
_PENALTY_RANGE, _VISIBLE_RANGE, _MOST_CANCELLING = 1e2, 1e3, 10
# HiGHS gets this share of the time left, and the rest is for checking its point.
_SEARCH_SHARE = 0.9
_NEARLY_WHOLE = 1e-6


class Search:
    """`best` is the best checked point so far, and `ceiling` a bound on every point."""

    def __init__(
        self, matrix: Matrix, roles: Roles, method: Method, losses: Matrix | None = None
    ) -> None:
        assert matrix.integers is not None
        self._integers, self._roles, self._method = matrix.integers, roles, method
        lower, upper = matrix.column_bounds
        lower = np.where(self._integers, np.ceil(lower), lower)
        upper = np.where(self._integers, np.floor(upper), upper)
        self._matrix = replace(matrix, column_bounds=(lower, upper))
        self._lower, self._upper = lower[self._integers], upper[self._integers]
        self._inspector = Inspector(self._matrix, roles)
        self._least_m = with_least_big_m(loosened(self._matrix, losses), roles)
        self._losses = losses
        self._tried: set[bytes] = set()
        self.has_many_integers = np.count_nonzero(self._lower < self._upper) > FEW_INTEGERS
        self.best: Answer | None = None
        self.ceiling = math.inf

    def reaches(self, bound: float) -> bool:
        """Whether the best point is as good as this bound, to the tolerance."""
        best = self.best
        return best is not None and bound <= best.objective + _GAP * self._inspector.tolerance(best)

    def consider(self, values: Floats) -> None:
        """Round a point's integers, solve for the rest, and keep it if it is the best so far."""
        with contextlib.suppress(CheckError):
            self._settle(np.clip(np.round(values[self._integers]), self._lower, self._upper))

    def believe(self, bound: float, solved: Matrix) -> None:
        """Take a solver's bound for a version of the program, unless there is cause for doubt."""
        if self.best is None:
            return
        terms = float(np.abs(self._matrix.cost) @ np.abs(self.best.values))
        stake = min(terms, _MOST_CANCELLING * max(abs(self.best.objective), 1.0))
        is_visible = np.abs(solved.cost).max() <= _VISIBLE_RANGE * stake
        is_possible = bound >= self.best.objective - _GAP * self._inspector.tolerance(self.best)
        if is_visible and is_possible:
            self.ceiling = min(self.ceiling, bound)

    def run(self) -> Answer:
        """The optimum, which has no duals."""
        order = itertools.count()
        # The best bound comes first and, among equals, the latest node.
        nodes = [(-math.inf, 0, self._lower, self._upper)]
        for number in range(_MOST_NODES):
            budget.tick()
            if nodes:
                self.ceiling = min(self.ceiling, -nodes[0][0])
            if not nodes or self.reaches(self.ceiling):
                break
            inherited, _, lower, upper = heapq.heappop(nodes)
            bound, children = self._explore(-inherited, lower, upper, is_root=number == 0)
            for child in children:
                heapq.heappush(nodes, (-bound, -next(order), *child))
        else:
            raise TooLargeError(
                f"The integer variables were not settled in {_MOST_NODES:,} linear programs.",
                "Bring big-M constants and penalties nearer to the other coefficients.",
            )
        if self.best is None:
            raise InfeasibleError("No whole numbers meet the constraints of the program.")
        return self.best

    def _explore(
        self, bound: float, lower: Floats, upper: Floats, *, is_root: bool
    ) -> tuple[float, list[tuple[Floats, Floats]]]:
        """A node's bound, and the nodes that it splits into."""
        if np.all(lower == upper):
            self._settle(lower)
            return bound, []
        try:
            node = restricted(self._least_m, lower, upper)
            relaxed = solve_checked(node, self._roles, self._method)
        except InfeasibleError:
            return bound, []
        except CheckError:
            # Fixing more variables may remove the trouble, if there is an end to them.
            if not np.isfinite(upper - lower).all():
                raise
            point = (lower + upper) / 2
        else:
            bound, point = min(bound, relaxed.objective), relaxed.values[self._integers]
            if is_root:
                self.ceiling = min(self.ceiling, bound)
            if is_root or np.abs(point - np.round(point)).max() < _NEARLY_WHOLE:
                self.consider(relaxed.values)
        if is_root and self.has_many_integers and not self.reaches(bound):
            self._search_with_highs()
        if self.reaches(bound):
            return bound, []
        chosen = int(np.where(lower < upper, np.abs(point - np.round(point)), -1.0).argmax())
        below, above = upper.copy(), lower.copy()
        below[chosen] = min(math.floor(point[chosen]), upper[chosen] - 1)
        above[chosen] = below[chosen] + 1
        return bound, [(lower, below), (above, upper)]

    def _settle(self, whole: Floats) -> None:
        """Solve with every integer fixed."""
        key = (whole + 0.0).tobytes()
        if key in self._tried:
            return
        with contextlib.suppress(InfeasibleError):
            fixed = restricted(self._matrix, whole, whole, self._losses)
            answer = replace(solve_checked(fixed, self._roles, self._method), duals=None)
            if self.best is None or answer.objective > self.best.objective:
                self.best = answer
        self._tried.add(key)

    def _search_with_highs(self) -> None:
        inspector = Inspector(self._least_m, self._roles)
        units = np.where(self._integers, 1.0, inspector.units)
        matrix = in_units(self._least_m, units)
        for version in mildest_first(matrix, _PENALTY_RANGE * inspector.usual_cost):
            values, bound = Solver(version).search(_SEARCH_SHARE * budget.seconds_left())
            if values is not None:
                self.consider(values * units)
            self.believe(bound, version)
            if self.reaches(self.ceiling):
                return
