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

import numpy as np
from scipy import sparse

from lpbandit.queues.alone import joining_worths
from lpbandit.queues.arms import Arm
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.attempts import solve_checked
from lpbandit.workbench.checking import Roles
from lpbandit.workbench.highs import Matrix, optimum

_UNLISTED_TIME = 1e-13


def class_gain_by_program(
    arms: Sequence[Arm], times: Mapping[Arm, Floats], prices: Floats, *, fixed_prices: bool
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
    matrix = Matrix(cost, sparse.block_array(rows, format="csc"), limits, bounds, rates @ prices)
    size = len(limits[0])
    roles = Roles(range(size), np.arange(size) < size - len(rates), np.ones(size))
    return solve_checked(matrix, roles, lambda posed: optimum(posed, presolve="off")).objective


def _kind(
    arm: Arm, count: int, times: Floats, prices: Floats
) -> tuple[Floats, sparse.csc_array, Floats, Floats, sparse.csc_array]:
    """The costs of x and y, their own rows with their limits, and their part of the shared rows."""
    rates, listed = arm.arrival_rate * arm.shares, np.flatnonzero(times > _UNLISTED_TIME)
    first, last = int(listed[0]), arm.station.within_capacity(int(listed[-1]) + 1)
    nets = joining_worths(arm, last - 1)[:, first:] - prices[:, None]
    (classes, levels), size = np.nonzero(nets > -np.inf), last - first + 1
    ones, columns = np.ones(len(levels)), np.arange(len(levels))
    at_level = sparse.csr_array((ones, (columns, levels)), (len(levels), size))
    leaving = sparse.diags_array(arm.rates(last)[0][first + 1 :], offsets=1, shape=(size - 1, size))
    joining = sparse.csr_array((rates[classes], (levels, columns)), (size - 1, len(levels)))
    rows = [
        [-at_level, sparse.eye_array(len(ones))],
        [-leaving, joining],
        [np.ones((1, size)), None],
    ]
    uppers = np.append(np.zeros(len(levels) + size - 1), 1.0)
    lowers = np.append(-np.inf * ones, uppers[len(levels) :])
    shape = len(rates), size + len(levels)
    shares = sparse.csc_array((count * ones, (classes, size + columns)), shape)
    cost = np.append(np.zeros(size), count * rates[classes] * nets[classes, levels])
    return cost, sparse.block_array(rows, format="csc"), lowers, uppers, shares
