"""The one file that talks to HiGHS.

Rows and the objective are scaled by powers of two on the way in and back on the way out, so
the solver's absolute tolerances mean the same in any units, and the scaling adds no rounding.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lpbandit.errors import InfeasibleError, SolverError
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers


def tolerances(size: float) -> dict[str, Any]:
    return {"primal_feasibility_tolerance": size, "dual_feasibility_tolerance": size}


_OPTIONS = {
    "output_flag": False,
    # Left to itself HiGHS takes half the machine's cores, and its path may depend on how many.
    "threads": 1,
    # The smallest values that HiGHS accepts.
    **tolerances(1e-10),
    "small_matrix_value": 1e-12,
    # HiGHS would take a limit of 1e20 for none.
    "infinite_bound": 1e200,
    # Probabilities span hundreds of orders of magnitude, so the LU needs careful pivots.
    "factor_pivot_threshold": 0.5,
    "simplex_scale_strategy": 0,
    "mip_rel_gap": 1e-7,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
}
_STATUS = highspy.HighsBasisStatus
# Seconds between looks at the clock while HiGHS runs, and seconds that it gets to stop.
_POLL_SECONDS, _STOP_SECONDS = 0.1, 5.0
# The same for an integer search whose time is up, which then soon stops by its own limit.
_OVERTIME_SECONDS = 0.1
# A program this small is solved again sooner than a thread can be started for it.
_QUICK_COEFFICIENTS = 50_000


class UnboundedError(SolverError):
    """HiGHS found no limit to the objective."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """Maximise cost·x + offset, with rows and columns between their (lower, upper) bounds."""

    cost: Floats
    coefficients: sparse.csc_array
    row_bounds: tuple[Floats, Floats]
    column_bounds: tuple[Floats, Floats]
    offset: float = 0.0
    integers: NDArray[np.bool_] | None = None

    def answer(self, values: Floats, duals: Floats | None) -> Answer:
        return Answer(float(self.cost @ values + self.offset), values, duals)


@dataclass(frozen=True, eq=False)
class Answer:
    """An optimum. `duals` is the objective's slope in each row's bound, where there is one."""

    objective: float
    values: Floats
    duals: Floats | None


def unit_of(sizes: Any) -> Any:
    """The power of two at or just above each size; 1 for a size of 0."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def row_sizes(coefficients: sparse.csc_array, weights: Floats | None = None) -> Floats:
    """The size of each row's largest entry, after its column's weight if there is one."""
    sizes, largest = np.abs(coefficients.data), np.zeros(coefficients.shape[0])
    if weights is not None:
        sizes *= np.repeat(weights, np.diff(coefficients.indptr))
    np.maximum.at(largest, coefficients.indices, sizes)
    return largest


def optimum(
    matrix: Matrix, basis: tuple[Integers, Integers] | None = None, **options: Any
) -> Answer:
    """Solve once, from a cold start or from a `basis` as `Solver.set_basis` takes it."""
    solver = Solver(matrix, **options)
    if basis is not None:
        solver.set_basis(*basis)
    return solver.run()


class Solver:
    """One linear program inside HiGHS, which keeps its basis between calls."""

    def __init__(self, matrix: Matrix, **options: Any) -> None:
        self.matrix = matrix
        self._highs = highspy.Highs()
        self.configure(**_OPTIONS | options)
        if not (np.isfinite(matrix.cost).all() and np.isfinite(matrix.coefficients.data).all()):
            raise SolverError("The linear program has a coefficient that is not finite.")
        scaled = sparse.csc_array(matrix.coefficients, copy=True)
        rows, columns = scaled.shape
        self._row_units = unit_of(row_sizes(scaled))
        scaled.data /= self._row_units[scaled.indices]
        self._scaled = scaled
        self._cost_unit = unit_of(np.abs(matrix.cost).max(initial=0.0))
        kinds = np.zeros(columns) if matrix.integers is None else matrix.integers
        self._check(
            self._highs.passModel(
                *(columns, rows, scaled.nnz, int(highspy.MatrixFormat.kColwise)),
                *(int(highspy.ObjSense.kMaximize), 0.0, matrix.cost / self._cost_unit),
                *matrix.column_bounds,
                *(bound / self._row_units for bound in matrix.row_bounds),
                *(scaled.indptr.astype(np.int32), scaled.indices.astype(np.int32), scaled.data),
                kinds.astype(np.int32),
            ),
            "accept the linear program",
        )
        self._is_restarted = False
        self._basic: Integers = np.zeros(0, dtype=int)
        self._basis_matrix: sparse.csc_array | None = None

    def configure(self, **options: Any) -> None:
        for name, value in options.items():
            self._check(self._highs.setOptionValue(name, value), f"set {name} = {value}")

    def set_basis(self, columns: Integers, rows: Integers | None = None) -> None:
        """Make these columns, and the slacks of these rows, basic."""
        basis = highspy.HighsBasis()
        basis.col_status = _statuses(self.matrix.column_bounds, columns)
        basis.row_status = _statuses(self.matrix.row_bounds, columns[:0] if rows is None else rows)
        # HiGHS repairs an "alien" basis, at the price of factorising it twice.
        basis.alien = rows is not None
        self._check(self._highs.setBasis(basis), "accept the starting basis")
        self._basis_matrix = None

    def basis(self) -> Any:
        """The present one, for `restart`."""
        return self._highs.getBasis()

    def restart(self, row_bounds: tuple[Floats, Floats], basis: Any) -> None:
        """Change the rows' bounds, and forget all but this basis, so no earlier solve matters."""
        rows = np.arange(len(self._row_units), dtype=np.int32)
        scaled = (bound / self._row_units for bound in row_bounds)
        self._highs.clearSolver()
        self._is_restarted = True
        self._check(self._highs.changeRowsBounds(len(rows), rows, *scaled), "change the bounds")
        self._check(self._highs.setBasis(basis), "accept the starting basis")

    def basis_duals(self, cost: Floats) -> Floats:
        """The duals at which no column of the basis gains under `cost`."""
        square = self._square()
        scaled = self._refined(self._highs.getBasisTransposeSolve, square.T, cost[self._basic])
        return scaled / self._row_units

    def basis_values(self) -> Floats:
        """The solution of equality rows in the columns of the basis."""
        square, values = self._square(), np.zeros(len(self.matrix.cost))
        right = self.matrix.row_bounds[0] / self._row_units
        values[self._basic] = self._refined(self._highs.getBasisSolve, square, right)
        return values

    def run(self) -> Answer:
        """Solve to optimality, or raise."""
        self._run_counted()
        self._basis_matrix = None
        status, outcomes = self._highs.getModelStatus(), highspy.HighsModelStatus
        if status == outcomes.kInfeasible:
            raise InfeasibleError("Nothing meets the constraints of the linear program.")
        if status != outcomes.kOptimal:
            outcome = self._highs.modelStatusToString(status).lower()
            failure = UnboundedError if "unbounded" in outcome else SolverError
            raise failure(f"HiGHS found no optimum of the linear program: {outcome}.")
        solution = self._highs.getSolution()
        duals = None
        if solution.dual_valid:
            duals = np.array(solution.row_dual) * self._cost_unit / self._row_units
        return self.matrix.answer(np.array(solution.col_value), duals)

    def search(self, seconds: float) -> tuple[Floats | None, float]:
        """The best point with integers that HiGHS finds in this time, if any, and its bound."""
        best, bound = None, np.inf

        # HiGHS may overstay its time, so its progress is noted as it goes.
        def note_point(event: Any) -> None:
            nonlocal best
            best = np.array(event.data_out.mip_solution)

        def note_bound(event: Any) -> None:
            nonlocal bound
            bound = event.data_out.mip_dual_bound

        highs = self._highs
        highs.cbMipImprovingSolution.subscribe(note_point)
        highs.cbMipInterrupt.subscribe(note_bound)
        self.configure(time_limit=max(seconds, 0.0))
        if budget.attempt(self._run_interruptibly, seconds) is None:
            if highs.getSolution().value_valid:
                best = np.array(highs.getSolution().col_value)
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                bound = highs.getInfo().mip_dual_bound
        return best, float(bound * self._cost_unit + self.matrix.offset)

    def _run_counted(self) -> None:
        """HiGHS stops by its own count of iterations, so that the clock has no part in where."""
        simplex = work.SIMPLEX_ROW * (1 + self._scaled.shape[0])
        interior = work.INTERIOR_COEFFICIENT * (1 + self._scaled.nnz)
        left = max(budget.steps_left(), 0)
        _, most_pivots = self._highs.getOptionValue("simplex_iteration_limit")
        self.configure(
            simplex_iteration_limit=int(min(left / simplex + 1, most_pivots)),
            ipm_iteration_limit=int(min(left / interior + 1, highspy.kHighsIInf)),
        )
        if self._is_restarted and self._scaled.nnz <= _QUICK_COEFFICIENTS:
            # The user's own HiGHS may have fixed this thread's count, and then refuses any other.
            self.configure(threads=0, parallel="off")
            self._highs.run()
        else:
            self._run_interruptibly()
        self.configure(simplex_iteration_limit=most_pivots)
        info = self._highs.getInfo()
        # A count is −1 where HiGHS has none.
        pivots = max(info.simplex_iteration_count, 0) + max(info.crossover_iteration_count, 0)
        budget.spend(
            work.HIGHS_CALL + simplex * pivots + interior * max(info.ipm_iteration_count, 0)
        )

    def _run_interruptibly(self) -> None:
        """HiGHS runs on its own thread, so that this one can take Ctrl-C and watch the clock."""
        highs, stop, done = self._highs, threading.Event(), threading.Event()

        def poll(event: Any) -> None:
            event.data_in.user_interrupt = stop.is_set()

        def run() -> None:
            try:
                highs.run()
                # The call was renamed in highspy 1.16.
                (getattr(highs, "resetThreadScheduler", None) or highs.resetGlobalScheduler)(False)
            finally:
                done.set()

        hooks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt)
        for hook in hooks:
            hook.subscribe(poll)
        budget.tick()
        # A search left to stop by itself calls back into Python, which must outlive it.
        threading.Thread(target=run, daemon=self.matrix.integers is None).start()
        try:
            while not done.wait(_POLL_SECONDS):
                budget.tick()
        finally:
            stop.set()
            is_late = self.matrix.integers is not None and budget.seconds_left() <= 0
            if done.wait(_OVERTIME_SECONDS if is_late else _STOP_SECONDS):
                for hook in hooks:
                    hook.unsubscribe(poll)

    def _square(self) -> sparse.csc_array:
        if self._basis_matrix is None:
            status, self._basic = self._highs.getBasicVariables()
            self._check(status, "factorise the basis")
            # A negative number is a row's slack, which HiGHS puts in to repair a basis.
            if np.any(self._basic < 0):
                raise SolverError("HiGHS found the basis singular.")
            self._basis_matrix = self._scaled[:, self._basic]
        return self._basis_matrix

    def _refined(self, solve: Any, square: Any, right: Floats) -> Floats:
        """Solve, then once more for the error. HiGHS drops tiny entries, hence the scaling."""
        result, error = np.zeros(len(right)), right
        for _ in range(2):
            unit = unit_of(np.abs(error).max())
            status, correction = solve(error / unit)
            self._check(status, "solve with the basis")
            result += unit * correction
            error = right - square @ result
        return result

    @staticmethod
    def _check(status: Any, action: str) -> None:
        if status == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS could not {action}.")


def _statuses(bounds: tuple[Floats, Floats], basic: Integers) -> list[Any]:
    """Whatever is not basic rests at a finite bound, or else at 0."""
    statuses = np.full(len(bounds[0]), _STATUS.kZero, dtype=object)
    statuses[np.isfinite(bounds[1])] = _STATUS.kUpper
    statuses[np.isfinite(bounds[0])] = _STATUS.kLower
    statuses[basic] = _STATUS.kBasic
    return statuses.tolist()
