"""What every linear program offers: an open Pyomo model, `solve` and `write`."""

from __future__ import annotations

import re
import unicodedata
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import pyomo.core as pyo
from pyomo.opt import ProblemFormat

from lpbandit.engines.lp.highs import Answer, Solver, tolerances
from lpbandit.engines.lp.transfer import Compiled, compile_model, ticking
from lpbandit.errors import InfeasibleError, ModelError, SolverError
from lpbandit.io.writing import PathLike, replacing
from lpbandit.model.system import System
from lpbandit.support import budget
from lpbandit.support.results import EXACT, Result, figure, table

if TYPE_CHECKING:
    import pandas as pd

_FORMATS = {".mps": ProblemFormat.mps, ".lp": ProblemFormat.cpxlp}
# Other solvers' tolerances swamp an objective whose coefficients are all below this.
_SMALL_OBJECTIVE = 1e-3
# A constraint missed by less than this share of its bound, or of 1, is met.
_ROUNDING = 1e-8
# Characters of a name in a file: of one word, and of its whole index.
_LONGEST_WORD, _LONGEST_INDEX = 40, 150


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """An optimum of a program. The model holds every variable, and every dual in `model.dual`.

    A dual is the change in the objective for each unit by which the constraint's bound rises.
    """

    title: ClassVar[str] = "Solution of the linear program"

    value: float = figure("the objective", EXACT)
    constraints: pd.DataFrame | None = table("Constraints beyond the flow of customers")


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
                    _solve_with(solver, self.model)
                    answer = compiled.collect(self.model)
                self._fill_unused()
                return self._decode(compiled, answer)
            except BaseException:
                self._clear()
                raise

    def write(self, path: PathLike) -> None:
        """Write the model as it now stands to an `.mps` or `.lp` file."""
        import pyomo.environ  # noqa: F401  Registers the writers.

        kind = _FORMATS.get(Path(path).suffix.lower())
        if kind is None:
            raise ModelError(f"{path}: the format is not known.", "End the name with .mps or .lp.")
        largest = abs(compile_model(self.model).matrix.cost).max()
        if 0 < largest < _SMALL_OBJECTIVE:
            warnings.warn(
                f"{path}: no objective coefficient exceeds {largest:.1g}, which is near the "
                "tolerances of solvers, so they may call a wrong value optimal. Use a longer unit "
                "of time or a smaller unit of money.",
                stacklevel=2,
            )
        with replacing(path) as scratch:
            _, labels = self.model.write(str(scratch), kind, io_options={"labeler": _Labeler()})
        self.model.solutions.delete_symbol_map(labels)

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
        import pandas as pd

        listed = self._added_constraints()
        duals = getattr(self.model, "dual", {})
        rows = [(c.name, _slack(c), duals.get(c, float("nan"))) for c in listed]
        frame = pd.DataFrame(rows, columns=["constraint", "slack", "dual"]).set_index("constraint")
        return {"value": compiled.sign * answer.objective, "constraints": frame if rows else None}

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


def _slack(constraint: Any) -> float:
    """Negative only if the solution misses the constraint by more than rounding."""
    slack, body = constraint.slack(), pyo.value(constraint.body)
    return 0.0 if -_ROUNDING * max(abs(body), 1.0) < slack < 0 else slack


def _solve_with(solver: Any, model: Any) -> None:
    from pyomo.environ import SolverFactory

    name = solver if isinstance(solver, str) else type(solver).__name__
    if isinstance(solver, str):
        solver = SolverFactory(name) if name in SolverFactory else None
        if solver is None or not solver.available(exception_flag=False):
            raise ModelError(
                f"solver = {name!r} is not installed.", "Install it, or leave it out.", key="solver"
            )
    if not hasattr(solver, "solve"):
        raise ModelError(
            f"solver = {solver!r} is not a solver.",
            "Give a Pyomo solver or its name.",
            key="solver",
        )
    limit = {"timelimit": budget.seconds_left()} if budget.seconds_left() < float("inf") else {}
    results = solver.solve(model, load_solutions=False, **limit)
    outcome = str(results.solver.termination_condition)
    if outcome != "optimal":
        budget.tick()
        reason = f"{name} found no optimum of the linear program: {outcome}."
        remedy = "A cold start can fail on these programs, so try without `solver`."
        failure = InfeasibleError if outcome == "infeasible" else SolverError
        raise failure(reason, remedy=remedy)
    model.solutions.load_from(results)


class _Labeler:
    """Readable names that every LP and MPS reader accepts, whatever the stations are called."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def __call__(self, component: Any) -> str:
        index = component.index() if hasattr(component, "index") else None
        parts = () if index is None else index if isinstance(index, tuple) else (index,)
        label = _word(component.parent_component().name)
        # In an LP file, a name that starts with a digit or an e reads as part of a number.
        label = label if re.match("[a-df-zA-DF-Z]", label) else f"x_{label}"
        label += f"({','.join(map(_word, parts))})"[:_LONGEST_INDEX] if parts else ""
        self._uses[label] = uses = self._uses.get(label, 0) + 1
        return label if uses == 1 else f"{label}#{uses}"


def _word(part: object) -> str:
    bare = unicodedata.normalize("NFKD", str(part)).encode("ascii", "ignore").decode()
    return re.sub(r"\W", "_", bare)[:_LONGEST_WORD]
