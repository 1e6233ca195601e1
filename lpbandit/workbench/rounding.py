"""What rounding took from the user's rows and objective, and whether an answer survives it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.errors import InfeasibleError
from lpbandit.support.arrays import EPSILON, Floats
from lpbandit.workbench.attempts import CheckError
from lpbandit.workbench.checking import Inspector, most_rounding
from lpbandit.workbench.highs import Answer, Matrix
from lpbandit.workbench.transfer import Compiled
from lpbandit.workbench.written import (
    exact_form,
    exact_slacks,
    exact_value,
    is_delicate,
    is_met_by_constants,
    sizes_in,
)

# A continuous variable's coefficient must survive to this share of itself.
_INTACT = 1e-9
# A loss is visible if it is this share of the smallest number beside it.
_VISIBLE = 1e-6
# Rounding is excused in terms of up to this many times a row's limit, or 1.
_MOST_OF_LIMIT = 1e7


def with_losses(compiled: Compiled, side: Sequence[Any]) -> Compiled:
    """The same, knowing which of the `side` rows are delicate and what they and the objective lost.

    Raises if a coefficient that only a solver could use did not survive.
    """
    places, matrix = compiled.locate(side), compiled.matrix
    delicate = [row for row in side if is_delicate(row.body, row.lower, row.upper)]
    for row in (side[i] for i in np.flatnonzero(places < 0).tolist()):
        if (row.has_lb() or row.has_ub()) and not row.body.is_fixed():
            _lost_weights(compiled, row, row.body, {})
        if not is_met_by_constants(row):
            raise InfeasibleError(f"{row.name} has no free variable left, and does not hold.")
    delicate = [row for row, at in zip(delicate, compiled.locate(delicate), strict=True) if at >= 0]
    is_objective_delicate = is_delicate(compiled.objective.expr)
    if not delicate and not is_objective_delicate:
        return compiled
    by_row, weights = (
        sparse.csr_array(matrix.coefficients),
        sparse.dok_array(matrix.coefficients.shape),
    )
    limits, cost, offset = np.zeros_like(matrix.row_bounds), np.zeros_like(matrix.cost), 0.0
    for row, at in zip(delicate, compiled.locate(delicate).tolist(), strict=True):
        (lower, body, upper), own = row.to_bounded_expression(), by_row[[at]]
        kept = dict(zip(own.indices.tolist(), own.data.tolist(), strict=True))
        lost, constant = _lost_weights(compiled, row, body, kept)
        for column, weight in lost.items():
            weights[at, column] = weight
        for end, limit in enumerate((lower, upper)):
            if np.isfinite(rounded := matrix.row_bounds[end][at]):
                limits[end, at] = exact_value(limit) - constant - Fraction(rounded)
    if is_objective_delicate:
        objective, sign = compiled.objective, compiled.sign
        kept = dict(enumerate((sign * matrix.cost).tolist()))
        lost, constant = _lost_weights(compiled, objective, objective.expr, kept)
        cost[list(lost)] = sign * np.array(list(lost.values()))
        offset = sign * float(constant - Fraction(sign * matrix.offset))
    losses = Matrix(cost, weights.tocsc(), (limits[0], limits[1]), matrix.column_bounds, offset)
    return replace(compiled, delicate=delicate, losses=losses)


def _lost_weights(
    compiled: Compiled, part: Any, expression: Any, kept: dict[int, float]
) -> tuple[dict[int, float], Fraction]:
    """What the `kept` weights of integer columns lack, and the expression's constant."""
    exact, constant = exact_form(expression)
    integers, lost, largest = compiled.matrix.integers, {}, 0.0
    for key, weight in exact.items():
        column = compiled.positions.get(key, -1)
        missing = float(weight - Fraction(kept.get(column, 0.0)))
        if integers is not None and column >= 0 and integers[column]:
            lost[column] = missing
        elif abs(missing) > _INTACT * abs(weight):
            largest = max(largest, abs(missing))
    # Terms that cancel leave noise, which is harmless beside the smallest number written.
    if largest and largest > _INTACT * sizes_in(expression)[0]:
        raise rounded_away(part)
    return lost, constant


def require_as_written(compiled: Compiled, inspector: Inspector, answer: Answer) -> None:
    """Check an answer, which the model now holds, against the delicate rows in exact arithmetic.

    A variable that cannot move is as good as a constant, so its term excuses no rounding.
    """
    assert compiled.losses is not None
    free = np.where(_is_pinned(compiled.matrix, answer.values), 0.0, answer.values)
    tolerances, terms = inspector.row_tolerances(free), inspector.sizes @ np.abs(free)
    # A variable that rests on a row is that row's limit, rounded.
    is_on_bound = np.any(np.array(compiled.matrix.column_bounds) == answer.values, axis=0)
    inexact = inspector.sizes @ np.where(is_on_bound, 0.0, np.abs(answer.values))
    inexact = np.minimum(inexact, _MOST_OF_LIMIT * np.maximum(inspector.roles.limits, 1.0))
    for row, at in zip(compiled.delicate, compiled.locate(compiled.delicate), strict=True):
        above, below = exact_slacks(row)
        dual = 0.0 if answer.duals is None else answer.duals[at]
        room = abs(below if dual > 0 else above) - 4 * EPSILON * terms[at] if dual else 0.0
        is_missed = min(above, below) < -tolerances[at] - 4 * EPSILON * inexact[at]
        if is_missed or abs(dual) * room > inspector.tolerance(answer):
            raise rounded_away(row)
    if compiled.losses.offset or compiled.losses.cost.any():
        written = compiled.sign * float(exact_value(compiled.objective.expr))
        if abs(written - answer.objective) > most_rounding(answer):
            raise rounded_away(compiled.objective)


def visible_loss(compiled: Compiled) -> Any:
    """A row or objective that lost a visible part of one of its numbers, if any did."""
    if (losses := compiled.losses) is None:
        return None
    by_row = np.abs(losses.row_bounds).max(axis=0) + abs(losses.coefficients).sum(axis=1)
    parts = [(row, row.body) for row in compiled.delicate]
    parts.append((compiled.objective, compiled.objective.expr))
    sizes = [
        *by_row[compiled.locate(compiled.delicate)],
        abs(losses.offset) + np.abs(losses.cost).sum(),
    ]
    for (part, expression), lost in zip(parts, sizes, strict=True):
        if lost > _VISIBLE * sizes_in(expression)[0]:
            return part
    return None


def _is_pinned(matrix: Matrix, values: Floats) -> Any:
    """Whether each variable rests on a bound, or on a row that holds nothing else."""
    entries, sums = sparse.coo_array(matrix.coefficients), matrix.coefficients @ values
    is_alone = np.bincount(entries.row, minlength=len(sums)) == 1
    is_tight = np.isclose(matrix.row_bounds, sums, rtol=1e-9, atol=0).any(axis=0)
    is_pinned = np.any(np.array(matrix.column_bounds) == values, axis=0)
    is_pinned[entries.col[(is_alone & is_tight)[entries.row]]] = True
    return is_pinned


def rounded_away(part: Any) -> CheckError:
    return CheckError(
        f"{part.name} holds numbers so far apart that rounding loses the smaller ones.",
        "Use a smaller big-M constant, or leave out the large terms that cancel.",
    )
