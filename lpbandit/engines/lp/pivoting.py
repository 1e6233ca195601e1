"""Block pivoting: a policy is a basis, so the simplex method can switch many states at once.

Each round factorises one policy's basis inside HiGHS, prices every column, and moves each state
to its best one. This is policy iteration. It settles the states whose probability is too small
for the solver's tolerances to see, which a plain solve leaves at an arbitrary action.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from lpbandit.errors import SolverError
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats, Integers
from lpbandit.workbench.highs import Matrix, Solver

MOST_ROUNDS = 2000
# The damped chain jumps at this share of each state's rates, and its duals are refined this often.
_DAMPING, _REFINEMENTS = 1e-9, 2
# The duals' own error is believed only up to this share of the largest cost.
_MOST_DUAL_ERROR = 1e-12
# Past this share they point the wrong way, and the rounds can go in a circle.
_USABLE_DUAL_ERROR = 1e-3


class Pivoter:
    """Works on a matrix with one equality row a state, and columns grouped by state.

    `owners` gives each column's state, and `own_rows` that state's balance row (−1 for the one
    left out). `choice` holds the current policy's columns. With classes, each has a row and a
    group of columns in every state, and only the first class's own a balance row.
    """

    def __init__(self, matrix: Matrix, owners: Integers, own_rows: Integers) -> None:
        self.solver = Solver(matrix)
        self._own_rows = own_rows
        self._owners = owners
        self._starts = np.flatnonzero(np.diff(owners, prepend=-1))
        self._columns = matrix.coefficients.T
        self._sizes = abs(self._columns)
        self.choice: Integers = self._starts

    def adopt(self, choice: Integers) -> None:
        self.choice = choice
        self.solver.set_basis(choice)

    def best_columns(self, merits: Floats) -> Integers:
        """In each state, the first column of greatest merit."""
        tops = np.flatnonzero(merits == np.maximum.reduceat(merits, self._starts)[self._owners])
        return tops[np.diff(self._owners[tops], prepend=-1) > 0]

    def step(self, cost: Floats, slack: float = 0.0) -> tuple[Floats, bool]:
        """The current policy's duals, and whether it then moved to a better policy.

        A state switches only for a gain beyond `slack` and beyond rounding.
        """
        duals = self._duals(cost)
        reduced = cost - self._columns @ duals
        best = self.best_columns(reduced)
        rounding = 16 * EPSILON * (np.abs(cost) + self._sizes @ np.abs(duals))[best]
        # With exact duals, the current policy's own reduced costs would be 0.
        error = min(np.abs(reduced[self.choice]).max(), _MOST_DUAL_ERROR * np.abs(cost).max())
        least_gain = np.maximum(rounding, max(slack, 4 * error))
        improves = reduced[best] - reduced[self.choice] > least_gain
        if improves.any():
            self.adopt(np.where(improves, best, self.choice))
        return duals, bool(improves.any())

    def values(self) -> Floats:
        """The current policy's occupation measure."""
        with contextlib.suppress(SolverError):
            return self.solver.basis_values()
        self._damped.set_basis(self.choice)
        return self._damped.basis_values()

    def optimise(self, cost: Floats, slack: float = 0.0) -> Floats:
        """Pivot until no state improves, and return the duals."""
        for _ in range(MOST_ROUNDS):
            budget.tick()
            duals, moved = self.step(cost, slack)
            if not moved:
                return duals
        raise SolverError(f"Block pivoting did not settle in {MOST_ROUNDS} rounds.")

    def _duals(self, cost: Floats) -> Floats:
        with contextlib.suppress(SolverError):
            duals = self.solver.basis_duals(cost)
            error, size = (
                np.abs(cost - self._columns @ duals)[self.choice].max(),
                np.abs(cost).max(),
            )
            if np.abs(duals).max() * _DAMPING <= size and error <= _USABLE_DUAL_ERROR * size:
                return duals
        # Under a poor policy the chain can stay in one region for an astronomical time, and the
        # basis is singular to rounding. The damped chain still shows which way is better.
        self._damped.set_basis(self.choice)
        duals = self._damped.basis_duals(cost)
        for _ in range(_REFINEMENTS):
            duals += self._damped.basis_duals(cost - self._columns @ duals)
        return duals

    @cached_property
    def _damped(self) -> Solver:
        """The chain that now and then jumps to the state whose row is left out."""
        matrix, columns = self.solver.matrix, np.flatnonzero(self._own_rows >= 0)
        rates = _DAMPING * (1 + self._sizes.max(axis=1).toarray().ravel()[columns])
        jumps = sparse.csc_array(
            (rates, (self._own_rows[columns], columns)), matrix.coefficients.shape
        )
        return Solver(replace(matrix, coefficients=matrix.coefficients + jumps))
