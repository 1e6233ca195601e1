"""Between a Pyomo model and plain arrays.

Pyomo's standard-form compiler is several times faster than its solver plug-ins, leaves file
descriptors alone, and lets us choose the starting basis.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.errors import InfeasibleConstraintException, PyomoException
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler, StandardFormFormat
from scipy import sparse

from lpbandit.engines.lp.highs import Answer, Matrix
from lpbandit.errors import InfeasibleError, ModelError
from lpbandit.support.states import Floats, Integers


def weighted_sum(weights: Floats, variables: Iterable[Any]) -> Any:
    """Σ weight × variable, built several times faster than `sum` builds it."""
    terms = zip(weights.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0]])


def row_sums(matrix: Any, variables: Sequence[Any]) -> list[Any]:
    """Each row of a sparse matrix, times the variables."""
    rows = sparse.csr_array(matrix)
    picked = map(variables.__getitem__, rows.indices.tolist())
    terms = list(map(MonomialTermExpression, zip(rows.data.tolist(), picked, strict=True)))
    starts = rows.indptr.tolist()
    return [LinearExpression(terms[starts[i] : starts[i + 1]]) for i in range(rows.shape[0])]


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
        for variable, value in zip(self.variables, answer.values.tolist(), strict=True):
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
    try:
        with PauseGC():
            form = LinearStandardFormCompiler().write(model, format=extended, set_sense=None)
    except InfeasibleConstraintException as error:
        raise InfeasibleError(f"No policy meets the constraints: the {error}.") from None
    except (PyomoException, ValueError) as error:
        raise ModelError(
            f"The model is not a linear program: {error} Multiply a ratio out, as in "
            "model.waiting <= 2 * model.admitted."
        ) from None
    if len(form.objectives) != 1:
        raise ModelError(
            f"The model has {len(form.objectives)} active objectives. Keep one: call "
            "model.objective.deactivate() before adding your own."
        )
    sign = 1.0 if form.objectives[0].sense == pyo.maximize else -1.0
    right = np.asarray(form.rhs, dtype=float)
    is_floor = np.array([row.bound_type.name == "LOWER" for row in form.rows], dtype=bool)
    rows = np.where(is_floor, right, right - form.rhs_range), np.where(is_floor, np.inf, right)
    bounds = np.array([variable.bounds for variable in form.columns], dtype=float).reshape(-1, 2).T
    integers = np.array([variable.is_integer() for variable in form.columns], dtype=bool)
    matrix = Matrix(
        sign * form.c.toarray().ravel().astype(float),
        sparse.csc_array(form.A, dtype=float),
        rows,
        (
            np.where(np.isnan(bounds[0]), -np.inf, bounds[0]),
            np.where(np.isnan(bounds[1]), np.inf, bounds[1]),
        ),
        sign * float(form.c_offset[0]),
        integers if integers.any() else None,
    )
    return Compiled(matrix, form.columns, [row.constraint for row in form.rows], sign)
