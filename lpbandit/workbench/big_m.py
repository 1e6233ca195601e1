"""Rewrite a program with integer variables so that a big-M is no larger than it has to be."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from lpbandit.errors import InfeasibleError
from lpbandit.support.arrays import EPSILON, Floats, Integers
from lpbandit.workbench.checking import Roles
from lpbandit.workbench.highs import Matrix

# What rounding may leave of a sum, as a share of its terms.
_ROUNDING = 1e-12
# Terms within this factor of their sum lose too few of its digits to matter.
_WIDE = 1e4


def restricted(
    matrix: Matrix, lower: Floats, upper: Floats, losses: Matrix | None = None
) -> Matrix:
    """The continuous program with the integer variables between these bounds.

    Those that are thus fixed leave the rows and the objective. A row that they leave with one
    variable becomes a bound on it, which a solver meets exactly. Nothing is renumbered.
    `losses` are what rounding took from the matrix, which shows once a big-M has cancelled.
    """
    assert matrix.integers is not None
    lowest, highest = (bound.copy() for bound in matrix.column_bounds)
    lowest[matrix.integers], highest[matrix.integers] = lower, upper
    is_fixed = matrix.integers & (lowest == highest)
    fixed, sizes = np.where(is_fixed, lowest, 0.0), abs(matrix.coefficients)
    floors, ceilings, offset = _less_the_fixed(matrix, fixed, losses)
    rest = sparse.csr_array(matrix.coefficients @ sparse.diags_array(1.0 - is_fixed))
    rest.eliminate_zeros()

    counts, is_touched = np.diff(rest.indptr), sizes @ is_fixed > 0
    empty, single = (np.flatnonzero(is_touched & (counts == count)) for count in (0, 1))
    columns, weights = rest.indices[rest.indptr[single]], rest.data[rest.indptr[single]]
    ends = np.sort([floors[single] / weights, ceilings[single] / weights], axis=0)
    np.maximum.at(lowest, columns, ends[0])
    np.minimum.at(highest, columns, ends[1])
    # A whole number is just what the user meant, however large.
    sizes.data *= sizes.data % 1 > 0
    misses = np.maximum(floors, -ceilings) - _ROUNDING * (sizes @ np.abs(fixed))
    if np.any(misses[empty] > 0) or np.any(lowest - highest > _ROUNDING * np.abs(lowest)):
        raise InfeasibleError("No whole numbers meet the constraints of the program.")
    settled = np.append(empty, single)
    floors[settled], ceilings[settled] = -np.inf, np.inf
    return Matrix(
        np.where(is_fixed, 0.0, matrix.cost),
        sparse.csc_array(rest),
        (floors, ceilings),
        (np.minimum(lowest, highest), highest),
        offset,
    )


def _less_the_fixed(
    matrix: Matrix, fixed: Floats, losses: Matrix | None
) -> tuple[Floats, Floats, float]:
    """The rows' bounds and the offset, with these values moved into them. Where large terms may
    cancel, the sums are exact."""

    def stacked(own: Matrix) -> tuple[Floats, sparse.csr_array]:
        used = np.flatnonzero(fixed)
        rows = sparse.vstack([own.coefficients[:, used], own.cost[None, used]], format="csr")
        return np.column_stack([own.row_bounds, [-own.offset] * 2]), sparse.csr_array(rows)

    parts, values = [stacked(own) for own in (matrix, losses) if own], fixed[fixed != 0]
    limits, rows = parts[0]
    left = limits - rows @ values
    smallest = np.maximum(np.abs(left).min(axis=0), 1.0)
    is_delicate = abs(rows) @ np.abs(values) > _WIDE * smallest
    for lost_limits, lost_rows in parts[1:]:
        is_delicate |= lost_limits.any(axis=0) | (np.diff(lost_rows.indptr) > 0)
    for end, row in np.argwhere(is_delicate & np.isfinite(left)).tolist():
        exact = Fraction()
        for own_limits, own_rows in parts:
            listed = slice(*own_rows.indptr[row : row + 2])
            terms = zip(own_rows.data[listed], values[own_rows.indices[listed]], strict=True)
            exact += Fraction(own_limits[end, row])
            exact -= sum(Fraction(weight) * Fraction(value) for weight, value in terms)
        left[end, row] = exact
    return left[0, :-1], left[1, :-1], -float(left[0, -1])


def loosened(matrix: Matrix, losses: Matrix | None) -> Matrix:
    """A program that allows and earns at least as much as this one did before its `losses`."""
    if losses is None:
        return matrix
    reach = np.abs(matrix.column_bounds).max(axis=0)
    with np.errstate(invalid="ignore"):
        lost = np.abs(losses.row_bounds).max(axis=0) + abs(losses.coefficients) @ reach
        floors, ceilings = (
            np.where(lost > 0, bound + side * (lost + 2 * EPSILON * np.abs(bound)), bound)
            for side, bound in zip((-1, 1), matrix.row_bounds, strict=True)
        )
    missed = abs(losses.offset) + np.abs(losses.cost[losses.cost != 0]) @ reach[losses.cost != 0]
    offset = matrix.offset + missed + 2 * EPSILON * abs(matrix.offset) * (missed > 0)
    return replace(matrix, row_bounds=(floors, ceilings), offset=float(offset))


def with_least_big_m(matrix: Matrix, roles: Roles) -> Matrix:
    """The same integer points, with no integer variable's coefficient in a one-sided row larger
    than the most by which that row could be missed."""
    assert matrix.integers is not None
    floors, ceilings = matrix.row_bounds
    signs = np.isfinite(ceilings) * 1.0 - np.isfinite(floors)
    # Each one-sided row as `entries ≤ limits`; the others are empty here.
    entries = sparse.coo_array(sparse.diags_array(signs) @ matrix.coefficients)
    entries.eliminate_zeros()
    limits = np.where(signs > 0, ceilings, np.where(signs < 0, -floors, 0.0))
    lowest, highest = matrix.column_bounds
    worst = np.where(entries.data > 0, highest[entries.col], lowest[entries.col])
    excess = _largest_sums(entries, worst, _measures(matrix, roles)) - limits

    sizes = np.abs(entries.data)
    enough = np.maximum(excess[entries.row], 0.0) + _ROUNDING * sizes
    cut = np.flatnonzero(matrix.integers[entries.col] & (sizes > 2 * enough))
    rows, old, new = entries.row[cut], entries.data[cut], np.sign(entries.data[cut]) * enough[cut]
    # The old terms go first and the new come after, so that a big-M cancels without rounding.
    np.subtract.at(limits, rows, old * worst[cut])
    np.add.at(limits, rows, new * worst[cut])
    before, after = (
        sparse.csc_array((signs[rows] * data, (rows, entries.col[cut])), entries.shape)
        for data in (old, new)
    )
    return replace(
        matrix,
        coefficients=sparse.csc_array(matrix.coefficients - before + after),
        row_bounds=(np.where(signs < 0, -limits, floors), np.where(signs > 0, limits, ceilings)),
    )


def _measures(matrix: Matrix, roles: Roles) -> Integers:
    """For each column, a row which says that it and others like it add up to 1; or −1."""
    coefficients, (floors, ceilings) = matrix.coefficients, matrix.row_bounds
    entries = sparse.coo_array(coefficients)
    is_unlike = (entries.data != 1) | (matrix.column_bounds[0][entries.col] < 0)
    is_total = roles.is_structural & (floors == 1) & (ceilings == 1)
    is_total[entries.row[is_unlike]] = False
    measures, listed = np.full(coefficients.shape[1], -1), is_total[entries.row]
    measures[entries.col[listed]] = entries.row[listed]
    assert matrix.integers is not None
    return np.where(matrix.integers, -1, measures)


def _largest_sums(entries: sparse.coo_array, worst: Floats, measures: Integers) -> Floats:
    """The most that each row can add up to. A measure adds at most its largest coefficient."""
    count, is_alone = entries.shape[0], measures[entries.col] < 0
    sums = np.zeros(count)
    np.add.at(sums, entries.row[is_alone], (entries.data * worst)[is_alone])
    rows, own = entries.row[~is_alone].astype(np.int64), measures[entries.col[~is_alone]]
    pairs, positions = np.unique(rows * count + own, return_inverse=True)
    largest = np.zeros(len(pairs))
    np.maximum.at(largest, positions, entries.data[~is_alone])
    np.add.at(sums, pairs // count, largest)
    return sums
