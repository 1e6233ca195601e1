"""Units for a program's variables that do not depend on those it was written in.

Each coefficient, limit, bound and cost votes for the units that would make it 1, and the votes are
fitted in logarithms (Curtis and Reid, 1972). A big-M or a far limit is an outlier, so the fit is
also given with less weight on the votes that disagree.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats
from lpbandit.workbench.checking import Inspector, nearest_bounds
from lpbandit.workbench.highs import row_sizes

_REWEIGHTINGS, _MOST_ITERATIONS = 6, 300
# A vote that is off by this many doublings has half the weight.
_NEAR = 3.0


def fitted_units(inspector: Inspector) -> Iterator[Floats]:
    """Powers of two. The shares keep their unit of 1."""
    matrix, is_free = inspector.matrix, ~inspector.shares
    if not is_free.any():
        return
    # The objective and each bound are rows too.
    own = sparse.eye_array(len(is_free), format="csr")[np.flatnonzero(is_free)]
    sizes = sparse.vstack([inspector.sizes, np.abs(matrix.cost)[None], own], format="csc")
    bounds = np.nan_to_num(np.abs(matrix.column_bounds), posinf=0.0).max(axis=0)[is_free]
    limits = np.concatenate([nearest_bounds(matrix.row_bounds), [0.0], bounds])
    # Two columns of known size stand for all the shares, and for the limits.
    known = np.column_stack([row_sizes(sizes, ~is_free), limits])
    entries = sparse.coo_array(sparse.hstack([known, sizes[:, is_free]]))
    entries.eliminate_zeros()
    each, (rows, columns) = np.arange(entries.nnz), entries.shape
    by_row = sparse.csr_array((np.ones(entries.nnz), (each, entries.row)), (len(each), rows))
    by_column = sparse.csr_array((np.ones(entries.nnz), (each, entries.col)), (len(each), columns))
    votes, logs = sparse.hstack([by_column[:, 2:], -by_row], format="csr"), -np.log2(entries.data)
    weights, fit = np.ones(len(logs)), None
    for reweighting in range(_REWEIGHTINGS + 1):
        budget.spend(work.SPARSE_CALL + work.MOVE_PASS * _MOST_ITERATIONS * votes.nnz)
        weighted = sparse.diags_array(weights) @ votes
        fit = lsqr(weighted, weights * logs, x0=fit, iter_lim=_MOST_ITERATIONS)[0]
        weights = 1 / np.sqrt(1 + np.abs(votes @ fit - logs) / _NEAR)
        if reweighting in (0, _REWEIGHTINGS):
            units = np.ones(len(is_free))
            units[is_free] = 2.0 ** np.rint(fit[: columns - 2])
            yield units
