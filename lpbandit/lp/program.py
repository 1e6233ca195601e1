"""What every linear program offers: an open Pyomo model, `solve` and `write`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

import pyomo.core as pyo

from lpbandit.engines.lp.highs import Answer, Solver, tolerances
from lpbandit.engines.lp.transfer import Compiled, compile_model, ticking
from lpbandit.errors import InfeasibleError, SolverError
from lpbandit.io.writing import PathLike
from lpbandit.lp.files import write_model
from lpbandit.lp.other_solvers import solve_with
from lpbandit.lp.solution import Listing, Solution
from lpbandit.model.system import System
from lpbandit.support import budget

SolutionType = TypeVar("SolutionType", bound=Solution)


class Program(ABC, Generic[SolutionType]):
    """`model` is an ordinary Pyomo model: add to it or change it, and solve again."""

    # The constraints that only describe the flow of customers, which a solution does not list.
    _structural: ClassVar[tuple[str, ...]] = ("balance", "total")

    def __init__(self, system: System, model: Any) -> None:
        self.system = system
        self.model = model
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def solve(
        self, solver: Any = None, *, time_limit: float | None = None, progress: bool | None = None
    ) -> SolutionType:
        """Solve the model as it now stands, and load its variables and duals.

        `solver` may be any Pyomo solver, or its name, in place of HiGHS started from a good
        basis. Raises unless an optimum is found, and then leaves no stale values behind.
        """
        with budget.job("solve", time_limit, progress):
            self._clear()
            compiled = compile_model(self.model)
            try:
                if solver is None:
                    answer = self._optimise(compiled)
                    compiled.load(self.model, answer)
                else:
                    solve_with(solver, self.model)
                    answer = compiled.collect(self.model)
                self._fill_unused()
                return self._decode(compiled, answer)
            except BaseException:
                self._clear()
                raise

    def write(self, path: PathLike) -> None:
        """Write the model as it now stands to an `.mps` or `.lp` file."""
        write_model(self.model, path)

    def __repr__(self) -> str:
        sizes = f"{self.model.nvariables():,} variables, {self.model.nconstraints():,} constraints"
        return f"<{self.model.local_name}: {sizes}>"

    def _optimise(self, compiled: Compiled) -> Answer:
        """Simplex from `_basis`, and if that fails an interior point method from nothing."""
        solver = Solver(compiled.matrix)
        basis = self._basis(compiled)
        if basis is not None:
            columns, rows = (compiled.locate(components) for components in basis)
            solver.set_basis(columns[columns >= 0], rows[rows >= 0])
        try:
            return solver.run()
        except (SolverError, InfeasibleError):
            budget.tick()
            if compiled.matrix.integers is not None:
                raise
        try:
            return Solver(compiled.matrix, solver="ipm").run()
        except SolverError:
            # Limits at the very edge of what is attainable defeat the tightest tolerances.
            looser = {**tolerances(1e-8), "simplex_scale_strategy": 2, "small_matrix_value": 1e-9}
            return Solver(compiled.matrix, **looser).run()

    def _basis(self, compiled: Compiled) -> tuple[list[Any], list[Any]] | None:
        """The variables, and the constraints whose slacks, are basic at the start."""
        return None

    @abstractmethod
    def _decode(self, compiled: Compiled, answer: Answer) -> SolutionType:
        """Read the result off an answer; `_summary` gives the fields of `Solution`."""

    def _added_constraints(self) -> list[Any]:
        return [
            constraint
            for block in self.model.component_objects(pyo.Constraint, active=True)
            if block.name not in self._structural
            for constraint in block.values()
            if constraint.active
        ]

    def _summary(self, compiled: Compiled, answer: Answer) -> dict[str, Any]:
        listing, added = Listing(self.model, compiled, answer), self._added_constraints()
        return {
            "value": compiled.sign * answer.objective,
            "constraints": listing.row_frame(added) if added else None,
            "_listing": listing,
        }

    def _fill_unused(self) -> None:
        """A variable in no row may take any value, and expressions need it to have one."""
        for variable in ticking(self.model.component_data_objects(pyo.Var)):
            if variable.value is None:
                nearest = max(0.0, variable.lb or 0.0)
                variable.set_value(nearest if variable.ub is None else min(nearest, variable.ub))

    def _clear(self) -> None:
        for variable in self.model.component_data_objects(pyo.Var):
            if variable.value is not None and not variable.fixed:
                variable.set_value(None)
        getattr(self.model, "dual", {}).clear()
