"""What every linear program offers: an open Pyomo model to solve, describe, dualise and write.

`Program(model)` serves any linear model as it is. A subclass may say more of its own kind: which
rows are `_structural`, a good starting `_basis` or a whole way to `_optimise`, the `_bias` of its
value, and how to `_decode` a solution.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pyomo.core as pyo

from lpbandit.errors import InfeasibleError, ModelError, SolverError, StoppedEarly, TimeLimitError
from lpbandit.io.writing import PathLike
from lpbandit.results.provenance import Subject, recorded
from lpbandit.results.result import EXACT, LOWER, UPPER, Figure
from lpbandit.support import budget, checks
from lpbandit.support.lazy import pd
from lpbandit.workbench.algebra import Algebra, Description, describe, dual_algebra
from lpbandit.workbench.attempts import CheckError, Method, solve_checked
from lpbandit.workbench.branching import Search
from lpbandit.workbench.built_in import is_built_in, mark_as_built
from lpbandit.workbench.checking import Inspector, Roles
from lpbandit.workbench.conflicts import Demand, bounds_of, explained, without_objective
from lpbandit.workbench.dual_model import DualModel
from lpbandit.workbench.edits import Edits, Ratio
from lpbandit.workbench.files import write_model
from lpbandit.workbench.highs import Answer, UnboundedError, optimum
from lpbandit.workbench.other_solvers import Claim, solve_with
from lpbandit.workbench.parametric import Curve, as_frame, checked_parameter, kept_as_it_is
from lpbandit.workbench.ranges import Ranging
from lpbandit.workbench.rounding import require_as_written, rounded_away, visible_loss, with_losses
from lpbandit.workbench.snapshot import Snapshot
from lpbandit.workbench.solution import OF_THIS_PROGRAM, Solution, list_rows, list_variables
from lpbandit.workbench.transfer import Compiled, active_parts, clear, compile_model

# An integer search gets this share of the time left, and the rest is for reading its best point.
_SEARCH_SHARE = 0.9
# A dual with more rows than this takes HiGHS seconds from a cold start.
_QUICK_DUAL_ROWS = 2500
SolutionType = TypeVar("SolutionType", bound=Solution)


class Program(Generic[SolutionType]):
    """`model` is an ordinary Pyomo model: add to it or change it, and solve again.

    `system` is what the model was built from, if anything, and goes in a solution's provenance.
    """

    # The blocks of rows that make some variables shares of a fixed whole, as probabilities are.
    # A solution lists only the others, which are its side constraints.
    _structural: ClassVar[tuple[str, ...]] = ()
    # How to say that nothing meets the rows, if the solver's words would mislead, and what may help
    # besides loosening them.
    _if_infeasible: ClassVar[str] = ""
    _or_else: str = ""
    _built_in_bounds: Sequence[Demand] = ()

    def __init__(
        self, model: Any, algebra: Algebra | None = None, system: Subject | None = None
    ) -> None:
        self.model, self._algebra, self.system = model, algebra or Algebra(), system
        if not hasattr(model, "dual"):
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    @recorded
    def solve(
        self, solver: Any = None, *, time_limit: float | None = None, progress: bool | None = None
    ) -> SolutionType:
        """Solve the model as it now stands, and load its variables and duals.

        `solver` may be any Pyomo solver, or its name, in place of HiGHS started from a good
        basis. Every answer is checked against the model. Raises unless an optimum is found, and
        then leaves no values behind but the best solution of an integer model that stopped early.
        """
        with budget.job("solve", time_limit, progress):
            try:
                return self._solve_unexplained(solver)
            except InfeasibleError as error:
                raise self._explained(error) from None

    def _solve_unexplained(self, solver: Any = None) -> SolutionType:
        """`solve`, for a caller that has no use for the conflict in an infeasible program."""
        with self._without_lifted_rows():
            try:
                compiled, answer, claim = self._solved(solver)
                solution = self._decode(compiled, answer)
            except BaseException as error:
                if getattr(error, "solution", None) is None:
                    clear(self.model)
                raise
        if claim is not None:
            claim.warn_unless_near(solution.value, compiled.sign)
        return solution

    @recorded
    def parametric(
        self,
        param: Any,
        low: float,
        high: float,
        *,
        tolerance: float = 1e-11,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The value as a mutable parameter of the limits or of the objective runs from `low` to
        `high`. The model is left as it was.

        There is a row for each end and each breakpoint: `at`, `value`, and the `slope` to its
        right. A breakpoint that moves the value by less than the share `tolerance` is left out.
        """
        param = checked_parameter(self.model, param)
        low, high = checks.real("low", low), checks.real("high", high)
        if low >= high:
            raise ModelError(f"low = {low:g} is not below high = {high:g}.", "Swap or widen them.")
        tolerance, kinds = checks.number("tolerance", tolerance, positive=True), dict[float, str]()

        def solve() -> tuple[Compiled, Answer]:
            compiled, answer, _ = self._solved()
            if low <= param.value <= high:
                kinds[param.value] = self._kind_of_value(compiled, answer)
            return compiled, answer

        curve = Curve(
            param,
            partial(compile_model, self.model, is_checked=False),
            solve,
            self._solve_continuous,
        )
        with (
            budget.job("parametric", time_limit, progress),
            kept_as_it_is(self.model, param),
            self._without_lifted_rows(param),
        ):
            points = curve.points(low, high, tolerance)
        return as_frame(param.name, points, kinds)

    def describe(self) -> Description:
        """The model as it now stands, in a dozen lines of algebra: text, and LaTeX in Jupyter."""
        return describe(self.model, self._algebra, {})

    def dual(self) -> DualProgram:
        """The dual of the model as it now stands, as an open program with the same value.

        It has a variable for each row and a row for each variable, under the same names.
        """
        with budget.job("dual"), self._without_lifted_rows():
            return DualProgram(self)

    def write(self, path: PathLike) -> None:
        """Write the model as it now stands to an `.mps` or `.lp` file."""
        with self._without_lifted_rows():
            write_model(self.model, self._compile(), path)

    def __repr__(self) -> str:
        sizes = f"{self.model.nvariables():,} variables, {self.model.nconstraints():,} constraints"
        return f"<{self.model.local_name}: {sizes}>"

    def _compile(self) -> Compiled:
        return with_losses(compile_model(self.model), self._side_constraints())

    def _solved(self, solver: Any = None) -> tuple[Compiled, Answer, Claim | None]:
        """A checked optimum, which the model then holds."""
        clear(self.model)
        compiled = self._compile()
        claim = None if solver is None else solve_with(solver, self.model, compiled)
        if compiled.matrix.integers is None:
            answer = self._solve_continuous(compiled, claim.answer if claim else None)
        else:
            answer = self._solve_integer(compiled, claim)
        compiled.load(self.model, answer)
        if compiled.losses is not None:
            inspector = Inspector(compiled.matrix, self._posed(compiled)[0])
            require_as_written(compiled, inspector, answer)
        return compiled, answer, claim

    def _note_built_in_bounds(self) -> None:
        """The variables' present bounds are not the user's, and so are named in no conflict."""
        self._built_in_bounds = list(bounds_of(self.model.component_data_objects(pyo.Var)))

    def _explained(self, error: InfeasibleError) -> InfeasibleError:
        """With a conflict of the user's rows and bounds or, if it needs none, of the program's."""
        with self._without_lifted_rows(), without_objective(self.model):
            rows = list(map(Demand, self._side_constraints()))
            users = [row for row in rows if not is_built_in(row.part)]
            users += self._users_bounds(self.model.component_data_objects(pyo.Var))
            built_in = [row for row in rows if is_built_in(row.part)]
            reason = self._if_infeasible or error.reason
            return explained(reason, self._or_else, self._solved, users, built_in)

    def _solve_continuous(self, compiled: Compiled, given: Answer | None = None) -> Answer:
        return solve_checked(compiled.matrix, *self._posed(compiled), given)

    def _solve_integer(self, compiled: Compiled, claim: Claim | None) -> Answer:
        search = Search(compiled.matrix, *self._posed(compiled), compiled.losses)
        try:
            with budget.part(_SEARCH_SHARE * budget.seconds_left()):
                if claim is not None and claim.answer is not None:
                    search.consider(claim.answer.values)
                    if claim.is_optimal and search.has_many_integers:
                        search.believe(claim.bound, compiled.matrix)
                return search.run()
        except StoppedEarly as error:
            # Name the caller's limit, and not the search's part of it.
            stopped = budget.out_of_time() if isinstance(error, TimeLimitError) else error
            self._add_progress(stopped, compiled, search)
            raise stopped from None

    def _add_progress(self, error: StoppedEarly, compiled: Compiled, search: Search) -> None:
        """Give the error of a search that stopped early its bounds and its best solution."""
        sign, best = compiled.sign, search.best
        reached = None if best is None else sign * best.objective
        limit = sign * search.ceiling if search.ceiling < math.inf else None
        error.lower, error.upper = (reached, limit) if sign > 0 else (limit, reached)
        if best is not None:
            with contextlib.suppress(SolverError):
                value = Figure(sign * best.objective, _kind(-sign))
                compiled.load(self.model, best)
                error.solution = replace(self._decode(compiled, best), value=value)
                error.policy = vars(error.solution).get("policy")

    def _posed(self, compiled: Compiled) -> tuple[Roles, Method]:
        """What the checked solvers need to know of this program, and its own way to solve."""
        side = self._side_constraints()
        rows, count = compiled.locate(side), len(compiled.constraints)
        written = np.array([(row.lb, row.ub) for row in side], dtype=float).reshape(-1, 2)
        nearest = np.nan_to_num(np.fmin(*np.abs(written).T))
        roles = Roles(compiled.constraints, np.ones(count, dtype=bool), np.zeros(count))
        is_compiled = rows >= 0
        roles.is_structural[rows[is_compiled]] = False
        roles.limits[rows[is_compiled]] = nearest[is_compiled]
        return roles, lambda matrix: self._optimise(compiled.with_matrix(matrix))

    def _optimise(self, compiled: Compiled) -> Answer:
        """A first try, by simplex from `_basis`. The matrix has no integers, and its own units."""
        if (basis := self._basis()) is None:
            return optimum(compiled.matrix)
        columns, rows = map(compiled.locate, basis)
        return optimum(compiled.matrix, (columns[columns >= 0], rows[rows >= 0]))

    def _basis(self) -> tuple[list[Any], list[Any]] | None:
        """The variables, and the constraints whose slacks, are basic at the start."""
        return None

    def _without_lifted_rows(self, varied: Any = None) -> contextlib.AbstractContextManager[None]:
        """Switches off, for a while, any rows that limit nothing and that no solver would take.

        A row whose limit is the `varied` parameter stays on.
        """
        return contextlib.nullcontext()

    def _ratios(self) -> list[Ratio]:
        """The built-in rows that limit a ratio, multiplied out."""
        return []

    def _decode(self, compiled: Compiled, answer: Answer) -> SolutionType:
        """Read the result off an answer. `_fields` gives those that every `Solution` has."""
        return cast(SolutionType, Solution(**self._fields(compiled, answer)))

    def _bias(self, compiled: Compiled, answer: Answer) -> int:
        """1 if the model may flatter the problem behind it, −1 if it may fall short, or else 0."""
        return 0

    def _kind_of_value(self, compiled: Compiled, answer: Answer) -> str:
        return _kind(compiled.sign * self._bias(compiled, answer))

    def _snapshot(self, compiled: Compiled, answer: Answer) -> Snapshot:
        return Snapshot(compiled.matrix, compiled.losses, *self._posed(compiled), answer)

    def _edits(
        self,
        compiled: Compiled,
        answer: Answer,
        blocks: Collection[Any],
        choices: Any,
        changed: Sequence[Any] = (),
    ) -> Edits:
        """In terms of these `blocks`. Built-in rows that were `changed` count as the user's."""
        rows = [row for row in self._side_constraints() if not is_built_in(row)]
        # Reading every variable's bounds would be slow, and nearly all are just 0 and up.
        lower, upper = compiled.matrix.column_bounds
        limited = itertools.compress(compiled.variables, (lower != 0) | (upper < np.inf))
        fixed = (x for x in self.model.component_data_objects(pyo.Var) if x.fixed)
        variables = {id(x): x for x in itertools.chain(limited, fixed) if is_built_in(x)}
        bounds = self._users_bounds(variables.values())
        solved = self._snapshot(compiled, answer)
        return Edits.of(
            compiled, solved, [*changed, *rows], bounds, blocks, choices, self._ratios()
        )

    def _users_bounds(self, variables: Iterable[Any]) -> list[Demand]:
        built_in = {bound.key for bound in self._built_in_bounds}
        return [bound for bound in bounds_of(variables) if bound.key not in built_in]

    def _side_constraints(self) -> list[Any]:
        blocks = active_parts(self.model, pyo.Constraint)
        return [row for name in blocks if name not in self._structural for row in blocks[name]]

    def _fields(
        self, compiled: Compiled, answer: Answer, built_in: Collection[str] = ()
    ) -> dict[str, Any]:
        """`constraints` leaves out the structural blocks of rows, and any others `built_in`."""
        blocks, hidden = active_parts(self.model, pyo.Constraint), {*self._structural, *built_in}
        rows = list_rows(blocks, compiled, answer)
        shown = [row for name in blocks if name not in hidden for row in blocks[name]]
        value, ratios = compiled.sign * answer.objective + 0.0, self._ratios()
        return {
            "_denominators": {own.row.name: pyo.value(own.denominator) for own in ratios},
            "value": Figure(value, self._kind_of_value(compiled, answer)),
            "constraints": rows.frame(hidden)[["slack", "dual"]] if shown else None,
            "_variable_listing": list_variables(self.model, compiled, answer),
            "_row_listing": rows,
            "_ranging": Ranging.of(
                compiled, self._snapshot(compiled, answer), shown, [own.row for own in ratios]
            ),
        }


def _kind(side: float) -> str:
    """The kind of a number that lies on this side of the truth."""
    return UPPER if side > 0 else LOWER if side < 0 else EXACT


class DualProgram(Program[Solution]):
    """See `dual_model`. Later changes to either program leave the other alone."""

    _if_infeasible = "No prices meet the constraints of the dual program."

    def __init__(self, primal: Program[Any]) -> None:
        self._primal, compiled = primal, primal._compile()
        if (part := visible_loss(compiled)) is not None:
            raise rounded_away(part)
        self._built = built = DualModel(compiled, primal.model.local_name)
        algebra = dual_algebra(primal._algebra, built.model, built.prices_in)
        super().__init__(built.model, algebra, primal.system)
        mark_as_built(built.model)

    def _solve_continuous(self, compiled: Compiled, given: Answer | None = None) -> Answer:
        """A dual that is large, or that fails on its own, starts from the primal's optimum."""
        built = self._built
        if built.has_shape_of(compiled):
            if given is not None or len(compiled.constraints) <= _QUICK_DUAL_ROWS:
                with contextlib.suppress(CheckError):
                    return super()._solve_continuous(compiled, given)
            with contextlib.suppress(InfeasibleError):
                answer = budget.attempt(lambda: self._primal._solve_continuous(built.primal))
                given = built.mirrored(answer, compiled) if isinstance(answer, Answer) else given
        return super()._solve_continuous(compiled, given)

    def _solved(self, solver: Any = None) -> tuple[Compiled, Answer, Claim | None]:
        try:
            return super()._solved(solver)
        except UnboundedError as error:
            remedy = "Solve the primal: if that is infeasible, it names the rows in conflict."
            raise UnboundedError(error.reason, remedy) from None

    def _decode(self, compiled: Compiled, answer: Answer) -> Solution:
        return Solution(**self._fields(compiled, answer, self._built.prices_in))

    def _kind_of_value(self, compiled: Compiled, answer: Answer) -> str:
        """Whether it is a bound on anything else is for the primal's solution to say."""
        return OF_THIS_PROGRAM
