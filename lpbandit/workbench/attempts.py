"""Solve a linear program one way after another, until an answer passes its check."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from lpbandit.errors import CrossCheckError, InfeasibleError, SolverError
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.checking import Inspector, Roles
from lpbandit.workbench.highs import (
    Answer,
    Matrix,
    UnboundedError,
    optimum,
    row_sizes,
    tolerances,
    unit_of,
)
from lpbandit.workbench.scaling import fitted_units

Method = Callable[[Matrix], Answer]
_T = TypeVar("_T")

# A penalty is first tried at no more than this many times the usual cost.
_PENALTY_RANGE = 1e4
# One for each round of refinement. Limits at the very edge of what is attainable bear none.
_MAGNIFICATIONS = (2.0**10, 1.0, 2.0**10, 2.0**16, 1.0)
_COLD_STARTS: tuple[dict[str, Any], ...] = (
    {"solver": "ipm"},
    {**tolerances(1e-8), "simplex_scale_strategy": 2, "small_matrix_value": 1e-9},
)
# In a refinement, costs are cut off at this many times the largest one that points the wrong way.
_COST_RANGE = 1e4
# A bound this many units away is left out, since resting there would swamp the step.
_FAR = 1e6
_MOST_PIVOTS = 20_000


class Refutation(InfeasibleError):
    """A claim that no point meets the rows, with the nearest `values` and `duals` as proof."""

    values: Floats
    duals: Floats


class CheckError(SolverError):
    """No answer passed the check."""


def tried(solve: Callable[[], _T]) -> _T | None:
    """What a solve gives, or `None` if it finds no optimum.

    The end of the budget and a failed cross-check still raise.
    """
    try:
        return solve()
    except CrossCheckError:
        raise
    except (SolverError, InfeasibleError):
        budget.tick()
        return None


def solve_checked(
    matrix: Matrix, roles: Roles, method: Method, given: Answer | None = None
) -> Answer:
    """A checked optimum: the `given` answer, or else `method`'s, or else one from a cold start.

    Each is refined if it fails. Raises `InfeasibleError` only with a proof.
    """
    if not matrix.cost.size:
        return matrix.answer(np.zeros(0), np.zeros(matrix.coefficients.shape[0]))
    original, failures = Inspector(matrix, roles), list[SolverError]()
    for units in itertools.chain([original.units], fitted_units(original)):
        inspector = original if np.all(units == 1) else Inspector(in_units(matrix, units), roles)
        versions = mildest_first(inspector.matrix, _PENALTY_RANGE * inspector.usual_cost)
        ways = [partial(method, version) for version in versions]
        ways += [partial(optimum, inspector.matrix, **options) for options in _COLD_STARTS]
        if given is not None and not failures:
            ways.insert(0, partial(replace, given, values=given.values / units))
        try:
            answer = _first_to_pass(inspector, ways)
        except (CheckError, UnboundedError) as error:
            failures.append(error)
        else:
            return replace(answer, values=answer.values * units)
    # Poor units can make any program look unbounded.
    raise next((error for error in failures if isinstance(error, CheckError)), failures[0])


def in_units(matrix: Matrix, units: Floats) -> Matrix:
    """The same program, in multiples of each variable's unit."""
    lower, upper = matrix.column_bounds
    return replace(
        matrix,
        cost=matrix.cost * units,
        coefficients=sparse.csc_array(matrix.coefficients @ sparse.diags_array(units)),
        column_bounds=(lower / units, upper / units),
    )


def mildest_first(matrix: Matrix, largest: float) -> list[Matrix]:
    """The program with its penalties cut to `largest`, if any is larger, and then as it is.

    The first one's optimum is no lower, and is the same if none of those penalties is paid.
    """
    lower, upper = matrix.column_bounds
    free_of_penalty = np.where(matrix.cost > 0, upper, lower)
    is_cut = (np.abs(matrix.cost) > largest) & np.isfinite(free_of_penalty)
    cost = np.where(is_cut, np.sign(matrix.cost) * largest, matrix.cost)
    offset = matrix.offset + float((matrix.cost - cost)[is_cut] @ free_of_penalty[is_cut])
    return [replace(matrix, cost=cost, offset=offset), matrix] if is_cut.any() else [matrix]


def _first_to_pass(inspector: Inspector, ways: Sequence[Callable[[], Answer]]) -> Answer:
    last: Answer | None = None
    errors: list[Exception] = []
    for way in ways:
        try:
            last = inspector.tidied(way())
        except (SolverError, InfeasibleError) as error:
            budget.tick()
            if isinstance(error, InfeasibleError) and _is_infeasible(inspector, error):
                raise InfeasibleError(error.reason, remedy=error.remedy) from None
            errors.append(error)
            continue
        last, has_passed = _polished(inspector, last, errors)
        if has_passed and inspector.is_lost_in_rounding(last):
            raise CheckError(
                "The objective is a difference of terms so large that rounding would decide it.",
                "Use a smaller penalty, or a constraint in its place.",
            )
        if has_passed:
            return last
    # A cold start can call any program unbounded, so only the last word counts.
    if errors and isinstance(errors[-1], UnboundedError) and not inspector.shares.all():
        raise UnboundedError(
            "The objective of the linear program seems to have no limit.",
            "Bound the variables that you added.",
        )
    reason = "No way of solving the linear program gave an answer that passed the check against it."
    if last is not None and (row := inspector.missed_row(last.values)) is not None:
        reason += f" The last of them missed {inspector.roles.rows[row]}."
    raise CheckError(
        reason,
        "Bring big-M constants and penalties nearer to the other coefficients, and ease any limit "
        "that can only just be met.",
    ) from (errors[0] if errors else None)


def _polished(inspector: Inspector, answer: Answer, errors: list[Exception]) -> tuple[Answer, bool]:
    """The answer after as much refinement as it needs, and whether it then passed."""
    failures = 0
    for magnification in _MAGNIFICATIONS:
        if inspector.is_solved_by(answer):
            return answer, True
        try:
            answer = inspector.tidied(refined(inspector.matrix, answer, magnification))
        except (SolverError, InfeasibleError) as error:
            budget.tick()
            errors.append(error)
            failures += 1
            if failures == 2:
                break
    return answer, inspector.is_solved_by(answer)


def refined(matrix: Matrix, answer: Answer, magnification: float) -> Answer:
    """A better answer, from one within its bounds (Gleixner, Steffy and Wolter, 2016).

    The program is posed again in the step from this answer, with the rows' misses magnified and the
    reduced costs as the costs. What a penalty hid from the solver is then the largest thing there.
    """
    coefficients, (row_lower, row_upper) = matrix.coefficients, matrix.row_bounds
    rows, columns = coefficients.shape
    duals = np.zeros(rows) if answer.duals is None else answer.duals
    units = unit_of(row_sizes(coefficients))
    sums = coefficients @ answer.values
    met = np.clip(sums, row_lower, row_upper)

    # Each inequality gets a column for its sum, which carries the row's dual as its cost.
    loose = np.flatnonzero(row_lower < row_upper)
    slacks = sparse.csc_array((-units[loose], (loose, np.arange(len(loose)))), (rows, len(loose)))
    extended = sparse.hstack([coefficients, slacks], format="csc")
    cost = np.append(matrix.cost - coefficients.T @ duals, (duals * units)[loose])
    down, up = (
        np.append(own - answer.values, ((row - met) / units)[loose])
        for own, row in zip(matrix.column_bounds, matrix.row_bounds, strict=True)
    )
    wrong = np.abs(cost) * np.minimum(np.where(cost > 0, up, -down), 1.0)
    largest = _COST_RANGE * wrong.max() or np.inf
    down[(down < -_FAR) & ~((cost < 0) & (wrong * _COST_RANGE**2 > largest))] = -np.inf
    up[(up > _FAR) & ~((cost > 0) & (wrong * _COST_RANGE**2 > largest))] = np.inf

    misses = magnification * (met - sums)
    step = Matrix(
        np.clip(cost, -largest, largest),
        extended,
        (misses, misses),
        (magnification * down, magnification * up),
    )
    # The answer's own basis: what lies between its bounds, and then what costs least to move.
    is_inside = np.minimum(-down, up) > 0
    order = np.lexsort((np.abs(cost), ~is_inside, down == up))
    found = optimum(step, (order[:rows], order[:0]), simplex_iteration_limit=_MOST_PIVOTS)
    assert found.duals is not None
    values = answer.values + found.values[:columns] / magnification
    return matrix.answer(values, duals + found.duals)


def _is_infeasible(inspector: Inspector, claim: InfeasibleError) -> bool:
    """Check the claim's own proof, or else find one: miss some rows as little as possible."""
    if isinstance(claim, Refutation) and inspector.is_refuted_by(claim.values, claim.duals):
        return True
    matrix, is_structural = inspector.matrix, inspector.roles.is_structural
    rows, columns = matrix.coefficients.shape
    sizes = row_sizes(matrix.coefficients)
    each_row = sparse.diags_array(np.where(sizes > 0, sizes, 1.0), format="csc")
    # The structural rows give way only if they cannot hold even on their own.
    for giving in (np.flatnonzero(~is_structural), np.arange(rows)):
        easier = elastic(matrix, sparse.hstack([each_row[:, giving], -each_row[:, giving]]))
        for options in _COLD_STARTS:
            if nearest := tried(partial(optimum, easier, **options)):
                assert nearest.duals is not None
                return inspector.is_refuted_by(nearest.values[:columns], nearest.duals)
    return False


def elastic(matrix: Matrix, give: Any) -> Matrix:
    """The program that meets the same rows by using the columns of `give` as little as it can."""
    nothing, (lower, upper) = np.zeros(give.shape[1]), matrix.column_bounds
    return Matrix(
        np.append(np.zeros_like(matrix.cost), nothing - 1),
        sparse.hstack([matrix.coefficients, sparse.csc_array(give)], format="csc"),
        matrix.row_bounds,
        (np.append(lower, nothing), np.append(upper, nothing + np.inf)),
    )
