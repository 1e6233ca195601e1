"""Read, check and write the matrices of an arm.

A matrix is kept dense or sparse by what it holds, and not by how it was given, so that the form of
the input changes no result.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.errors import ModelError
from lpbandit.results.wording import counted
from lpbandit.support import checks
from lpbandit.support.arrays import Floats

# A NumPy array, or a SciPy array in rows.
Matrix = Any
_ALWAYS_DENSE, _DENSE_SHARE = 16, 0.25
# What rounding to four decimals does to one entry, and the most that is excused in a whole row.
_FOUR_DECIMALS, _MOST_EXCUSED = 5.0001e-5, 0.01
_ROUNDING = 1e-12
_SPARSE_KEYS = ("size", "entries")
MOST_STATES = 10**7


def numbers(field: str, given: object) -> Floats:
    """An array of any shape. A file may write minus infinity as the text "-inf"."""
    with contextlib.suppress(ValueError):
        if (array := np.asarray(given)).dtype.kind in "iufb":
            return array.astype(float)
    with checks.located(field):
        return np.vectorize(_number, otypes=[float])(np.array(given, dtype=object))


def _number(entry: object) -> float:
    if isinstance(entry, float):
        return entry
    is_minus_infinity = isinstance(entry, str) and entry.strip().lower() in ("-inf", "-infinity")
    return -np.inf if is_minus_infinity else checks.real("an entry", entry)


def square(given: Any, place: Callable[..., str]) -> Matrix:
    """From rows, an array, a sparse matrix, or a table of `size` and `entries`.

    `place` names the matrix or, given a position, one of its rows.
    """
    field = place()
    if isinstance(given, Mapping):
        given = _from_entries(field, given)
    if isinstance(given, list | tuple) and any(isinstance(row, list | tuple) for row in given):
        given = [numbers(place(position), row) for position, row in enumerate(given)]
        for position, row in enumerate(given):
            if row.shape != (len(given),):
                raise ModelError(
                    f"{place(position)} has {counted(row.size, 'number')}, in {len(given)} rows.",
                    "Give a row for each state, with a number for each state.",
                )
    is_sparse = sparse.issparse(given)
    matrix = sparse.csr_array(given, dtype=float, copy=True) if is_sparse else numbers(field, given)
    size = matrix.shape[0] if matrix.ndim else 0
    if matrix.shape != (size, size) or not size:
        raise ModelError(
            f"{field} has the shape {matrix.shape}.",
            "Give a square matrix for each action, with a row and a column for each state.",
        )
    return matrix


def _from_entries(field: str, given: Mapping[str, Any]) -> Matrix:
    with checks.located(field):
        checks.known_keys(given, _SPARSE_KEYS)
        size = checks.whole("size", given.get("size"), most=MOST_STATES)
    entries = numbers(field, given.get("entries", []))
    remedy = f"Write each entry as [from, to, value], with states from 0 to {size - 1}."
    if entries.size and entries.shape[1:] != (3,):
        raise ModelError(f"{field}: entries has the shape {entries.shape}.", remedy)
    places, values = np.hsplit(entries.reshape(-1, 3), [2])
    for entry in entries[~np.isin(places, np.arange(size)).all(axis=1)][:1]:
        raise ModelError(f"{field}: the entry {entry.tolist()} names no state.", remedy)
    return sparse.coo_array((values.ravel(), tuple(places.T.astype(int))), shape=(size, size))


def checked(
    matrix: Matrix, is_allowed: Any, are_rates: bool, row_name: Callable[[int], str]
) -> Matrix:
    """The matrix with rows that add up exactly. Where the action is forbidden, nothing moves."""
    if not is_allowed.all():
        kept = sparse.csr_array(matrix)
        kept.data[~np.repeat(is_allowed, np.diff(kept.indptr))] = 0.0
        matrix = kept if are_rates else kept + sparse.diags_array(~is_allowed, dtype=float)
    matrix = _in_its_form(matrix)
    _require_valid_entries(matrix, are_rates, row_name)
    sums, diagonal = matrix.sum(axis=1), matrix.diagonal()
    sizes, misses = (sums - diagonal, np.abs(sums)) if are_rates else (1.0, np.abs(sums - 1))
    is_off = misses > _ROUNDING * sizes
    if not is_off.any():
        return matrix
    excused = np.minimum(_FOUR_DECIMALS * ((matrix != 0).sum(axis=1) + 1), _MOST_EXCUSED * sizes)
    for row in np.flatnonzero(is_off & (misses > excused))[:1]:
        remedy = (
            "Make each row add up to 0: its diagonal entry is minus the sum of the others."
            if are_rates
            else "Make each row add up to 1: it holds the chances of the next state."
        )
        if np.allclose(matrix.sum(axis=0), 0.0 if are_rates else 1.0, atol=1e-3):
            remedy = "The columns add up instead, so transpose the matrix."
        elif np.allclose(sums, 1.0 if are_rates else 0.0, atol=1e-3):
            remedy += f" Or, as it stands, give it as {'transitions' if are_rates else 'rates'}."
        raise ModelError(f"{row_name(row)}: the row adds up to {sums[row]:.10g}.", remedy)
    if are_rates:
        return _in_its_form(matrix - sparse.diags_array(np.where(is_off, sums, 0.0)))
    return _in_its_form(sparse.diags_array(np.where(is_off, 1 / sums, 1.0)) @ matrix)


def _require_valid_entries(matrix: Matrix, are_rates: bool, row_name: Callable[[int], str]) -> None:
    if matrix.min() >= 0 and matrix.max() <= checks.LARGEST:
        return
    rows, columns, values = entries_of(matrix)
    is_bad = ~(np.abs(values) <= checks.LARGEST) | ((values < 0) & ~((rows == columns) & are_rates))
    for bad in np.flatnonzero(is_bad)[:1]:
        raise ModelError(
            f"{row_name(rows[bad])}: the entry in column {columns[bad]} is {values[bad]:g}.",
            f"Use a finite {'rate' if are_rates else 'chance'} of 0 or more.",
        )


def _in_its_form(matrix: Matrix) -> Matrix:
    size, is_sparse = matrix.shape[0], sparse.issparse(matrix)
    filled = matrix.count_nonzero() if is_sparse else np.count_nonzero(matrix)
    if size <= _ALWAYS_DENSE or filled > _DENSE_SHARE * size**2:
        return np.ascontiguousarray(as_dense(matrix))
    rows = sparse.csr_array(matrix)
    rows.eliminate_zeros()
    rows.sum_duplicates()
    return rows


def as_dense(matrix: Matrix) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def entries_of(matrix: Matrix) -> tuple[Any, Any, Floats]:
    """The rows, columns and values of the entries that are not 0, row by row."""
    if sparse.issparse(matrix):
        listed = matrix.tocoo()
        return listed.row.astype(np.int64), listed.col.astype(np.int64), listed.data
    rows, columns = np.nonzero(matrix)
    return rows, columns, matrix[rows, columns]


def written(matrix: Matrix) -> Any:
    """As a model file holds it."""
    if not sparse.issparse(matrix):
        return matrix.tolist()
    entries = zip(*(part.tolist() for part in entries_of(matrix)), strict=True)
    return {"size": matrix.shape[0], "entries": [list(entry) for entry in entries]}
