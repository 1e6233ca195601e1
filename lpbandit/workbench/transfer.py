"""Between a Pyomo model and plain arrays.

Pyomo's standard-form compiler is several times faster than its solver plug-ins, leaves file
descriptors alone, and lets us choose the starting basis.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.core.expr import LinearExpression, MonomialTermExpression, is_fixed
from pyomo.repn.plugins import standard_form
from scipy import sparse

from lpbandit.errors import InfeasibleError, ModelError
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.highs import Answer, Matrix
from lpbandit.workbench.written import is_met_by_constants

# Pyomo 6.11 renamed the option.
_MIXED_FORM = (
    {"format": standard_form.StandardFormFormat.MIXED_STANDARD_FORM}
    if hasattr(standard_form, "StandardFormFormat")
    else {"mixed_form": True}
)
_FINITE = "To lift a limit, make its bound infinite or deactivate its row."
_BY_BIG_M = "Apply pyo.TransformationFactory('gdp.bigm') to the model first."
# For the kinds of component that Pyomo's compiler does not take.
_REMEDIES = {
    "SOSConstraint": "Give each of its variables a binary one, with x <= M * on, and limit those.",
    "Disjunct": _BY_BIG_M,
    "Disjunction": _BY_BIG_M,
    "LogicalConstraint": "Apply pyo.TransformationFactory('core.logical_to_linear') first.",
}
# A linear expression, as (weight, variable) pairs.
Terms = list[tuple[float, Any]]


class _TickingModel:
    """A model whose rows come through `paced`, since Pyomo's compiler has no callback."""

    def __init__(self, model: Any, hidden: Collection[int]) -> None:
        self._model, self._hidden = model, hidden

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def component_data_objects(self, *kinds: Any, **options: Any) -> Iterator[Any]:
        parts = budget.paced(self._model.component_data_objects(*kinds, **options))
        return (x for x in parts if id(x) not in self._hidden) if self._hidden else parts


def linear(terms: Iterable[tuple[float, Any]]) -> Any:
    """Σ weight × variable, built several times faster than `sum` builds it."""
    return LinearExpression([MonomialTermExpression((float(w), x)) for w, x in terms if w])


def weighted_sum(weights: Floats, variables: Iterable[Any]) -> Any:
    """`linear`, for a long array of weights."""
    return linear(budget.paced(zip(weights.tolist(), variables, strict=True)))


def row_sums(matrix: Any, variables: Sequence[Any]) -> list[Any]:
    """Each row of a sparse matrix, times the variables."""
    rows = sparse.csr_array(matrix)
    chosen = map(variables.__getitem__, budget.paced(rows.indices.tolist()))
    terms = list(map(MonomialTermExpression, zip(rows.data.tolist(), chosen, strict=True)))
    starts = rows.indptr.tolist()
    return [
        LinearExpression(terms[starts[i] : starts[i + 1]])
        for i in budget.paced(range(rows.shape[0]))
    ]


def picked(figures: Any, positions: Any) -> Any:
    """The figures at positions that `Compiled.locate` gave, and 0 at position −1."""
    return np.append(figures, np.zeros(1, np.asarray(figures).dtype))[positions]


def active_parts(model: Any, kind: Any) -> dict[str, list[Any]]:
    """The active variables or constraints, by the name of each block that has any."""
    # A variable counts even on a block that is switched off, and a `Reference` is only a name.
    everything = model.component_objects(kind, active=None if kind is pyo.Var else True)
    blocks = (block for block in everything if not block.is_reference())
    listed = {block.name: [part for part in block.values() if part.active] for block in blocks}
    return {name: parts for name, parts in listed.items() if parts}


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model as a `Matrix`, which always maximises: `sign` is −1 if the model minimises.

    `workbench.rounding` adds the `delicate` rows, and what the matrix's numbers lack as `losses`.
    """

    matrix: Matrix
    variables: list[Any]
    constraints: list[Any]
    objective: Any
    sign: float
    delicate: Sequence[Any] = ()
    losses: Matrix | None = None

    @cached_property
    def positions(self) -> dict[int, int]:
        """Each variable's column and each constraint's row, by its `id`."""
        return {id(x): i for part in (self.variables, self.constraints) for i, x in enumerate(part)}

    def with_matrix(self, matrix: Matrix) -> Compiled:
        """The same rows and columns, with other numbers."""
        other = replace(self, matrix=matrix)
        vars(other)["positions"] = self.positions
        return other

    def locate(self, components: Iterable[Any]) -> Integers:
        """The columns of variables or rows of constraints; −1 for one that is fixed or inactive."""
        return np.fromiter(map(self.positions.get, map(id, components), repeat(-1)), dtype=int)

    def constants(self, rows: Integers) -> Floats:
        """What the compiler moved from each row's body to its bounds; 0 at position −1."""
        result, own = np.zeros(len(rows)), rows[rows >= 0]
        lower, upper = (bound[own] for bound in self.matrix.row_bounds)
        # The smaller bound shows it best.
        by_upper = np.abs(upper) <= np.abs(lower)
        listed = zip(
            map(self.constraints.__getitem__, own.tolist()), by_upper.tolist(), strict=True
        )
        written = [row.ub if is_upper else row.lb for row, is_upper in budget.paced(listed)]
        result[rows >= 0] = np.array(written, dtype=float) - np.where(by_upper, upper, lower)
        return result

    def load(self, model: Any, answer: Answer) -> None:
        """Put an answer into the model's variables and its `dual` and `rc` suffixes."""
        for variable, value in budget.paced(
            zip(self.variables, answer.values.tolist(), strict=True)
        ):
            variable.set_value(value, skip_validation=True)
        self._fill_unused(model)
        if answer.duals is not None and isinstance(getattr(model, "dual", None), pyo.Suffix):
            duals = (self.sign * answer.duals + 0.0).tolist()
            model.dual.update(zip(self.constraints, duals, strict=True))
        if answer.duals is not None and isinstance(getattr(model, "rc", None), pyo.Suffix):
            model.rc.update(zip(self.variables, self.reduced_costs(answer).tolist(), strict=True))

    def reduced_costs(self, answer: Answer) -> Floats:
        """The change in the model's objective for each unit by which a variable is forced up."""
        return self.sign * (self.matrix.cost - self.matrix.coefficients.T @ answer.duals) + 0.0

    def collect(self, given: Any) -> Answer:
        """The answer that another solver has put into the variables, with the duals it gave."""
        values = np.array([variable.value or 0.0 for variable in self.variables], dtype=float)
        duals = np.array([given.get(row, 0.0) for row in self.constraints]) if given else None
        return self.matrix.answer(values, None if duals is None else self.sign * duals)

    def _fill_unused(self, model: Any) -> None:
        """A variable in no row may take any value, and expressions need it to have one."""
        every = list(budget.paced(model.component_data_objects(pyo.Var)))
        for position in np.flatnonzero(self.locate(every) < 0):
            variable = every[position]
            if variable.fixed:
                continue
            lower = -np.inf if variable.lb is None else variable.lb
            upper = np.inf if variable.ub is None else variable.ub
            if variable.is_integer():
                lower, upper = np.ceil(lower), np.floor(upper)
            if lower > upper:
                raise InfeasibleError(f"Nothing lies within the bounds of {variable.name}.")
            nearest = float(min(max(0.0, lower), upper))
            variable.set_value(nearest if nearest in variable.domain else lower)


def clear(model: Any) -> None:
    """Take an earlier answer out of the model's variables and suffixes."""
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is not None and not variable.fixed:
            variable.set_value(None)
    for suffix in model.component_objects(pyo.Suffix):
        if suffix.import_enabled():
            suffix.clear()


def compile_model(model: Any, *, is_checked: bool = True) -> Compiled:
    """The active, linear part of a model with one objective.

    Unless it `is_checked`, bounds may cross, and a row of constants is left out even if it fails.
    """
    rows = () if is_checked else model.component_data_objects(pyo.Constraint, active=True)
    form = _standard_form(model, {id(row) for row in rows if is_fixed(row.body)})
    if len(form.objectives) != 1:
        raise ModelError(
            f"The model has {len(form.objectives)} active objectives.",
            "Keep exactly one: call deactivate() on any other.",
        )
    sign = 1.0 if form.objectives[0].sense == pyo.maximize else -1.0
    # Older releases of Pyomo leave some fixed variables among the columns.
    ends = [(x.value, x.value) if x.fixed else x.bounds for x in budget.paced(form.columns)]
    bounds = np.array(ends, dtype=float).reshape(-1, 2)
    lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T.copy()
    for crossed in np.flatnonzero((lower > upper) & is_checked):
        raise InfeasibleError(f"The bounds of {form.columns[crossed].name} cross.")
    integers = _integers(form.columns)
    constraints, coefficients, (floors, ceilings) = _rows(form)
    is_empty = (floors > ceilings) | (floors == np.inf) | (ceilings == -np.inf)
    for row in np.flatnonzero(is_empty & is_checked):
        raise InfeasibleError(f"Nothing lies within the bounds of {constraints[row].name}.")
    budget.spend(work.COEFFICIENT * coefficients.nnz)
    matrix = Matrix(
        sign * form.c.toarray().ravel().astype(float),
        coefficients,
        (floors, ceilings),
        (lower, upper),
        sign * float(form.c_offset[0]),
        integers if integers.any() else None,
    )
    if not (np.isfinite(matrix.cost).all() and np.isfinite(matrix.offset)):
        raise ModelError("The objective has a coefficient that is not finite.", _FINITE)
    return Compiled(matrix, form.columns, constraints, form.objectives[0], sign)


def _standard_form(model: Any, hidden: Collection[int] = ()) -> Any:
    compiler = standard_form.LinearStandardFormCompiler()
    try:
        form = compiler.write(_TickingModel(model, hidden), set_sense=None, **_MIXED_FORM)
        # A number that is missing fails only once it is read.
        np.asarray([*form.rhs, *form.c_offset], dtype=float)
    except InfeasibleConstraintException as error:
        # Pyomo allows a row of constants no rounding, so those are judged here and kept from it.
        rows = budget.paced(model.component_data_objects(pyo.Constraint, active=True))
        met = {id(row) for row in rows if is_fixed(row.body) and is_met_by_constants(row)}
        if met and not hidden:
            return _standard_form(model, met)
        raise InfeasibleError(
            f"Nothing meets the constraints: the {error}.",
            remedy="No free variable is left in it. Change it, deactivate it or unfix a variable.",
        ) from None
    except KeyError:
        raise ModelError(
            "A row holds a variable that is not part of the model, as happens when its name is "
            "given to something else.",
            "Build the program again, and give your own parts new names.",
        ) from None
    except (PyomoException, ValueError, TypeError, ArithmeticError, AttributeError) as error:
        raise _not_linear(model, error) from None
    return form


def _not_linear(model: Any, error: Exception) -> ModelError:
    """The refusal of a model that Pyomo could not compile, with the remedy for its cause."""
    for part in model.component_objects(active=True):
        if remedy := _REMEDIES.get(kind := part.ctype.__name__):
            return ModelError(f"{part.name} is a {kind}, which no linear program holds.", remedy)
    for variable in model.component_data_objects(pyo.Var):
        if variable.fixed and variable.value is None:
            return ModelError(f"{variable.name} is fixed, but has no value.", "Give fix() one.")
    for param in model.component_objects(pyo.Param):
        if param.mutable and not param.is_indexed() and param(exception=False) is None:
            return ModelError(f"The parameter {param.name} has no value.", "Give it one.")
    # Pyomo stumbles over a condition, and its words for that would help nobody.
    cause = "it may hold a condition." if isinstance(error, AttributeError) else error
    return ModelError(
        f"The model is not a linear program: {cause}",
        "Multiply a ratio out: for x / y <= 2, write x <= 2 * y. For abs or max, add a variable "
        "and bound it by linear rows. In place of Expr_if, use Python's if, or a binary variable.",
    )


def _rows(form: Any) -> tuple[list[Any], sparse.csc_array, tuple[Floats, Floats]]:
    """The constraints, their coefficients and their bounds. The compiler gives a range as two rows
    in a row, which keeps a small bound exact beside a huge one; here they become one again."""
    right = np.asarray(form.rhs, dtype=float)
    sides = np.array([int(row.bound_type) for row in form.rows], dtype=int)
    owners = np.array([id(row.constraint) for row in form.rows], dtype=np.uint64)
    lower, upper = np.where(sides > 0, -np.inf, right), np.where(sides < 0, np.inf, right)
    coefficients = sparse.csc_array(form.A, dtype=float)
    seconds = np.flatnonzero(owners[1:] == owners[:-1]) + 1
    lower[seconds - 1] = np.maximum(lower[seconds - 1], lower[seconds])
    upper[seconds - 1] = np.minimum(upper[seconds - 1], upper[seconds])
    kept = np.delete(np.arange(len(right)), seconds)
    constraints = [form.rows[row].constraint for row in kept.tolist()]
    if seconds.size:
        coefficients, lower, upper = sparse.csc_array(coefficients[kept]), lower[kept], upper[kept]
    not_finite = coefficients.indices[~np.isfinite(coefficients.data)]
    for row in [*not_finite, *np.flatnonzero(np.isnan(lower) | np.isnan(upper))]:
        raise ModelError(f"{constraints[row].name} holds a number that is not finite.", _FINITE)
    return constraints, coefficients, (lower, upper)


def _integers(variables: Sequence[Any]) -> NDArray[np.bool_]:
    """Which variables are whole numbers. Solvers would take any other domain for an interval."""
    kinds: dict[int, bool] = {}
    domains = [id(x.domain) for x in variables]
    for variable in dict(zip(domains, variables, strict=True)).values():
        start, _, step = variable.domain.get_interval() or (None, None, None)
        kinds[id(variable.domain)] = is_whole = step == 1 and (start is None or start % 1 == 0)
        if step != 0 and not is_whole:
            raise ModelError(
                f"The domain of {variable.name} is neither an interval nor all the whole numbers "
                "in one.",
                "Use a multiple of an integer variable, or a binary variable for each value.",
            )
    return np.fromiter(map(kinds.get, domains), dtype=bool)
