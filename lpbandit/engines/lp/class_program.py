"""REL with classes by one linear program, as a check on the prices from cutting planes.

Each kind of station spends a share x(n) of its time at head count n, and for y(n, k) of it would
admit class k. With w_k(n) what that customer earns, the relaxation is

    maximise  Σ count · λ_k · w_k(n) · y(n, k)
    with      y(n, k) ≤ x(n),   Σ_k λ_k·y(n, k) = d(n + 1)·x(n + 1),   Σ_n x(n) = 1,
    and       Σ count · y(n, k) ≤ 1 for each class.

The other route only says which head counts are common enough to list, so the size does not grow
with the `count`, and only as the square root of the servers.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpbandit.queues.arms import StationArm
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.attempts import solve_checked
from lpbandit.workbench.checking import Roles
from lpbandit.workbench.highs import Matrix, optimum

_UNLISTED_TIME = 1e-13


def class_gain_by_program(
    arms: Sequence[StationArm],
    times: Mapping[StationArm, Floats],
    prices: Floats,
    *,
    fixed_prices: bool,
) -> float:
    """REL + λD; or, if the `prices` are fixed, R^opt(W) + λD. `times` are likely distributions."""
    rates = arms[0].arrival_rate * arms[0].shares
    counts = {arm: n for arm, n in Counter(arms).items() if arm.station.room != 0}
    if not counts or not rates.any():
        return float(rates @ prices)
    kinds = [_kind(arm, n, times[arm], prices) for arm, n in budget.paced(counts.items())]
    costs, blocks, lowers, uppers, shares = zip(*kinds, strict=True)
    # A last column for each class takes the arrivals that no station admits. The objective counts
    # from what the prices would bring in, so that a large penalty hides nothing from the solver.
    cost, ones = np.concatenate([*costs, 0 * rates]), np.ones(len(rates))
    rows = [[sparse.block_diag(blocks), None], [sparse.hstack(shares), sparse.eye_array(len(ones))]]
    cost[-len(rates) :] = 0.0 if fixed_prices else -rates * prices
    least = np.zeros(len(cost))
    least[-len(rates) :] = -np.inf if fixed_prices else 0.0
    limits = np.concatenate([*lowers, ones]), np.concatenate([*uppers, ones])
    bounds = least, np.full(len(cost), np.inf)
    paid = float(rates @ prices)
    matrix = Matrix(cost, sparse.block_array(rows, format="csc"), limits, bounds, paid)
    size = len(limits[0])
    roles = Roles(range(size), np.arange(size) < size - len(rates), np.ones(size))
    return solve_checked(matrix, roles, lambda posed: optimum(posed, presolve="off")).objective


class _Kind(NamedTuple):
    """The columns x and y of some identical stations, their rows, and their part of others."""

    cost: Floats
    rows: sparse.csc_array
    lowers: Floats
    uppers: Floats
    shared_rows: sparse.csc_array


def _kind(arm: StationArm, count: int, times: Floats, prices: Floats) -> _Kind:
    rates, common = arm.arrival_rate * arm.shares, np.flatnonzero(times > _UNLISTED_TIME)
    counts = np.union1d(common, np.minimum(common + 1, arm.station.within_capacity(len(times))))
    # The listed head counts may fall into stretches. Customers join at all but the last of each.
    size, below = len(counts), np.flatnonzero(np.diff(counts) == 1)
    nets = arm.worths(counts[-1])[:, counts[below]] - prices[:, None]
    classes, cuts = np.nonzero(nets > -np.inf)
    ones, columns, every = np.ones(len(cuts)), np.arange(len(cuts)), sparse.eye_array(size).tocsr()
    leaving = sparse.diags_array(arm.rates(counts[-1])[0][counts]).tocsr()[below + 1]
    joining = sparse.csr_array((rates[classes], (cuts, columns)), (len(below), len(cuts)))
    rows = [
        [-every[below[cuts]], sparse.eye_array(len(cuts))],
        [-leaving, joining],
        [np.ones((1, size)), None],
    ]
    uppers = np.append(np.zeros(len(cuts) + len(below)), 1.0)
    lowers = np.append(-np.inf * ones, uppers[len(cuts) :])
    shape = len(rates), size + len(cuts)
    shares = sparse.csc_array((count * ones, (classes, size + columns)), shape)
    cost = np.append(np.zeros(size), count * rates[classes] * nets[classes, cuts])
    return _Kind(cost, sparse.block_array(rows, format="csc"), lowers, uppers, shares)
