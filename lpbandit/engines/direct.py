"""Stationary distributions of small chains by sparse LU, with nothing to compile."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from lpbandit.errors import SolverError
from lpbandit.spaces.boxes import Routing, above_empty, along, below_cap, shape_of
from lpbandit.spaces.cells import CellRouting
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# In `boxes.factor_work`: about a second of factorising.
MOST_WORK = 4 * 10**8
_SHIFT = 1e-13
_MOST_ROUNDS, _SETTLED = 60, 1e-13
# The factors of a chain within `MOST_WORK` take up to this for each state. The BLAS beneath them
# takes buffers of its own, and where it cannot get them it spins, deaf to Ctrl-C.
_BYTES_PER_STATE, _BLAS_BYTES = 4000, 100_000_000
_FEW_STATES = 500


def work_by_totals(totals: Integers) -> float:
    """Roughly the operations in eliminating states with these total head counts, total by total."""
    return float(np.sum(np.bincount(totals).astype(float) ** 3))


def departure_moves(departures: Sequence[Floats]) -> sparse.csr_array:
    """The rates from each state of a box (rows) to those with one customer fewer."""
    numbers = _numbers([len(rates) for rates in departures])
    moves = [
        (numbers[above_empty(m)], numbers[below_cap(m)], along(rates[1:], m, numbers.ndim))
        for m, rates in enumerate(departures)
    ]
    return _matrix(moves, numbers.size)


def rate_matrix(
    arrival_rates: Floats | float, departures: Sequence[Floats], routing: Routing
) -> sparse.csr_array:
    """A policy's transition rates between different states. See `Routing.flow` for the rates."""
    numbers = _numbers(shape_of(routing.caps))
    moves = [
        (
            numbers[below_cap(m)],
            numbers[above_empty(m)],
            routing.flow(arrival_rates, m)[below_cap(m)],
        )
        for m in range(numbers.ndim)
    ]
    return departure_moves(departures) + _matrix(moves, numbers.size)


def rates_by_counts(
    arrival_rate: float, departures: Sequence[Floats], routing: CellRouting
) -> sparse.csr_array:
    """A policy's transition rates between different cells. `departures[k]` is kind k's."""
    cells = routing.cells
    sources, slots, chances = routing.admissions()
    targets = cells.after_joining(sources, slots)
    moves = [(sources, targets, arrival_rate * chances * (targets != sources))]
    for kind, rates in enumerate(departures):
        places = cells.places(kind)
        moves.append((places.states, places.below, places.sizes * rates[places.head_counts]))
    return _matrix(moves, cells.size)


def stationary_of(rates: sparse.csr_array) -> Floats:
    """The stationary distribution of a chain that returns to state 0 from everywhere.

    Inverse iteration on a slightly shifted generator. Fixing one state's probability instead
    fails when that state is rare, as the empty state is with many servers.
    """
    reached = np.sort(breadth_first_order(rates, 0, return_predecessors=False))
    result = np.zeros(rates.shape[0])
    if len(reached) == 1:
        result[0] = 1.0
        return result
    if len(reached) > _FEW_STATES:
        each = _BYTES_PER_STATE + _BLAS_BYTES // len(reached)
        budget.require_memory(len(reached), each, "The stationary distribution")
    inner = rates[reached][:, reached]
    exits = inner.sum(axis=1)
    jumps = sparse.diags_array(1 / exits) @ inner
    shifted = sparse.eye_array(len(reached)) * (1 + _SHIFT) - jumps
    # An M-matrix needs no pivoting, and without it small probabilities keep their digits.
    factors = splu(
        shifted.T.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    budget.spend(work.SPARSE_CALL + work.SPARSE_ENTRY * factors.nnz)
    visits = np.eye(1, len(reached)).ravel()
    for round_number in range(_MOST_ROUNDS):
        earlier, visits = visits, factors.solve(visits)
        visits /= visits.sum()
        if round_number >= 2 and np.abs(visits - earlier).sum() < _SETTLED:
            result[reached] = visits / exits
            return result / result.sum()
    raise SolverError(
        "The stationary distribution did not converge: under this policy the system moves between "
        "groups of states too rarely for floating point."
    )


def _numbers(shape: Sequence[int]) -> np.ndarray:
    return np.arange(np.prod(shape), dtype=np.int32).reshape(shape)


def _matrix(moves: list[tuple[np.ndarray, np.ndarray, Floats]], size: int) -> sparse.csr_array:
    flat = [[part.ravel() for part in np.broadcast_arrays(*move)] for move in moves]
    sources, targets, rates = (np.concatenate(column) for column in zip(*flat, strict=True))
    used = rates > 0
    return sparse.csr_array((rates[used], (sources[used], targets[used])), shape=(size, size))
