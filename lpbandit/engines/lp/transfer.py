"""Between a Pyomo model and plain arrays.

Pyomo's standard-form compiler is several times faster than its solver plug-ins, leaves file
descriptors alone, and lets us choose the starting basis.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from lpbandit.engines.lp.highs import Answer, Matrix
from lpbandit.errors import InfeasibleError, ModelError
from lpbandit.support import budget
from lpbandit.support.states import Floats, Integers

# Pyomo handles this many terms or rows in a few hundredths of a second.
_ITEMS_PER_TICK = 4096
_T = TypeVar("_T")
# A linear expression, as (weight, variable) pairs.
Terms = list[tuple[float, Any]]


def ticking(items: Iterable[_T]) -> Iterator[_T]:
    """The items, with a look at the clock every so often."""
    for number, item in enumerate(items, 1):
        if number % _ITEMS_PER_TICK == 0:
            budget.tick()
        yield item


class _TickingModel:
    """A model whose rows come through `ticking`, since Pyomo's compiler has no callback."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def component_data_objects(self, *kinds: Any, **options: Any) -> Iterator[Any]:
        return ticking(self._model.component_data_objects(*kinds, **options))


def linear(terms: Iterable[tuple[float, Any]]) -> Any:
    """Σ weight × variable, built several times faster than `sum` builds it."""
    return LinearExpression([MonomialTermExpression((float(w), x)) for w, x in terms if w])


def weighted_sum(weights: Floats, variables: Iterable[Any]) -> Any:
    """`linear`, for a long array of weights."""
    return linear(ticking(zip(weights.tolist(), variables, strict=True)))


def row_sums(matrix: Any, variables: Sequence[Any]) -> list[Any]:
    """Each row of a sparse matrix, times the variables."""
    rows = sparse.csr_array(matrix)
    picked = map(variables.__getitem__, ticking(rows.indices.tolist()))
    terms = list(map(MonomialTermExpression, zip(rows.data.tolist(), picked, strict=True)))
    starts = rows.indptr.tolist()
    return [
        LinearExpression(terms[starts[i] : starts[i + 1]]) for i in ticking(range(rows.shape[0]))
    ]


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model as a `Matrix`, which always maximises: `sign` is −1 if the model minimises."""

    matrix: Matrix
    variables: list[Any]
    constraints: list[Any]
    sign: float

    @cached_property
    def _positions(self) -> dict[int, int]:
        return {id(x): i for part in (self.variables, self.constraints) for i, x in enumerate(part)}

    def locate(self, components: Iterable[Any]) -> Integers:
        """The columns of variables or rows of constraints; −1 for one that is fixed or inactive."""
        positions = self._positions
        return np.array([positions.get(id(component), -1) for component in components], dtype=int)

    def load(self, model: Any, answer: Answer) -> None:
        """Put an answer into the model's variables and its `dual` suffix."""
        for variable, value in ticking(zip(self.variables, answer.values.tolist(), strict=True)):
            variable.set_value(value, skip_validation=True)
        if answer.duals is not None and hasattr(model, "dual"):
            duals = (self.sign * answer.duals + 0.0).tolist()
            model.dual.update(zip(self.constraints, duals, strict=True))

    def collect(self, model: Any) -> Answer:
        """The answer that another solver has put into the model."""
        values = np.array([variable.value or 0.0 for variable in self.variables], dtype=float)
        given = getattr(model, "dual", {})
        duals = np.array([given.get(row, 0.0) for row in self.constraints]) if given else None
        objective = float(self.matrix.cost @ values + self.matrix.offset)
        return Answer(objective, values, None if duals is None else self.sign * duals)


def compile_model(model: Any) -> Compiled:
    """The active, linear part of a model with one objective."""
    extended = StandardFormFormat.EXTENDED_MIXED_STANDARD_FORM
    compiler = LinearStandardFormCompiler()
    try:
        form = compiler.write(_TickingModel(model), format=extended, set_sense=None)
    except InfeasibleConstraintException as error:
        raise InfeasibleError(f"No policy meets the constraints: the {error}.") from None
    except (PyomoException, ValueError) as error:
        raise ModelError(
            f"The model is not a linear program: {error}",
            "Multiply a ratio out, as in model.waiting <= 2 * model.admitted.",
        ) from None
    if len(form.objectives) != 1:
        raise ModelError(
            f"The model has {len(form.objectives)} active objectives.",
            "Keep one: call model.objective.deactivate() before adding your own.",
        )
    sign = 1.0 if form.objectives[0].sense == pyo.maximize else -1.0
    right = np.asarray(form.rhs, dtype=float)
    is_floor = np.array([row.bound_type.name == "LOWER" for row in form.rows], dtype=bool)
    rows = np.where(is_floor, right, right - form.rhs_range), np.where(is_floor, np.inf, right)
    bounds = np.array([x.bounds for x in ticking(form.columns)], dtype=float).reshape(-1, 2)
    lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T.copy()
    integers = np.array([variable.is_integer() for variable in form.columns], dtype=bool)
    matrix = Matrix(
        sign * form.c.toarray().ravel().astype(float),
        sparse.csc_array(form.A, dtype=float),
        rows,
        (lower, upper),
        sign * float(form.c_offset[0]),
        integers if integers.any() else None,
    )
    return Compiled(matrix, form.columns, [row.constraint for row in form.rows], sign)
