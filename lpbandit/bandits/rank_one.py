"""The quick way to an arm's indices, by updates of rank one (Gast, Gaujal and Khun, 2023).

Under a policy, a state's advantage of acting is `earned` − price × `used`. When one state turns
passive, both change by a multiple of one column of X = (G₁ − G₀)A⁻¹, where A is the policy's
matrix, and X changes by a matrix of rank one. Those are held back, and applied many at a time.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from lpbandit.bandits.arm import Arm
from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.matrices import as_dense
from lpbandit.engines.iteration.compiled import Team
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats

# Threads share tasks of a fixed size, so that their number changes no digit.
_ROWS_A_TASK, _FEW_ROWS = 1024, 200
_HELD_BACK = 96
# An index is not given if rounding may have moved it by this share of its size or of the rewards.
MOST_ERROR = 1e-7
# Below these, a policy's matrix or a pivot is as good as singular.
_SINGULAR, _LEAST_PIVOT = 1e-9, 1e-4


def plain_turns(
    bandit: Bandit, arm: Arm, usage: Floats, is_active: Any, price: float, unit: float
) -> tuple[list[tuple[int, float]], bool]:
    """From a policy that is best at this price, the states that turn passive, with their prices.

    It also says whether those are all. It stops at whatever is less plain: a state that turns
    active, actions that tie at all prices, several recurrent classes, or too few digits.
    """
    is_active, has_choice = is_active.copy(), arm.allowed.all(axis=0)
    amounts = np.stack([np.where(arm.allowed, arm.rewards, 0.0), usage], axis=2)
    scales = np.abs(amounts).max(axis=(0, 1))
    turns: list[tuple[int, float]] = []
    with Team() as team:
        columns, sizes, condition = _responses(bandit, arm, is_active, team)
        if not condition < 1 / _SINGULAR:
            return turns, False
        own = amounts[is_active.astype(int), np.arange(len(is_active))]
        margins = (amounts[1] - amounts[0]).T + own.T @ columns
        noise = 8 * EPSILON * np.outer(scales, 1 + condition + sizes)
        pending = _Pending(columns, np.flatnonzero(is_active & has_choice), team)
        # +1 where a rising price may end acting, and −1 where it may start it.
        signs = np.where(is_active, 1.0, -1.0) * has_choice
        if price == -np.inf and np.any(has_choice & (signs * margins[1] * is_active <= noise[1])):
            return turns, False
        while True:
            will_turn = signs * margins[1] > noise[1]
            crossings = np.full(len(signs), np.inf)
            np.divide(margins[0], margins[1], out=crossings, where=will_turn)
            state = int(crossings.argmin())
            is_tied = has_choice & (np.abs(margins) <= noise).all(axis=0)
            if not (will_turn[state] and signs[state] > 0) or is_tied.any():
                return turns, bool(np.all(~has_choice | (signs * margins[1] < -noise[1])))
            price = max(price, float(crossings[state]))
            error = (noise[0, state] + abs(price) * noise[1, state]) / margins[1, state]
            column = pending.column(state)
            if error > MOST_ERROR * (abs(price) + unit) or not 1 + column[state] > _LEAST_PIVOT:
                return turns, False
            budget.spend(3 * work.KERNEL_CALL)
            turns.append((state, price))
            signs[state], pivot = -1.0, 1 + column[state]
            column /= pivot
            changes = margins[:, state, None] * column
            margins -= changes
            noise += 8 * EPSILON / min(pivot, 1.0) * np.abs(changes)
            pending.update(state, column)


def _responses(
    bandit: Bandit, arm: Arm, is_active: Any, team: Team
) -> tuple[Floats, Floats, float]:
    """X transposed, the size of each of its rows, and the condition number of A."""
    passive, active = map(as_dense, arm.matrices)
    keep, each = bandit.discount or 1.0, np.arange(len(is_active))
    budget.spend(8 * work.KERNEL_CALL + 4 * work.DENSE_PRODUCT * len(each) ** 3)
    matrix = -keep * active
    matrix[~is_active] = -keep * passive[~is_active]
    matrix[each, each] = 0.0
    matrix[each, each] = bandit.decay - matrix.sum(axis=1)
    rate = matrix.diagonal().max() or 1.0
    # Only differences of values matter, so the first one's column stands for their level.
    matrix[:, 0] = rate
    with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
        factors, pivots = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    closeness = lapack.dgecon(factors, 3 * rate)[0]
    columns, sizes = np.empty_like(matrix), np.zeros(len(each))

    def solve(part: slice) -> None:
        change = active[part] - passive[part]
        change[:, 0] = 0.0
        # LAPACK's wrapper alters the pivots while it runs.
        solved = lapack.dgetrs(factors, pivots.copy(), change.T, overwrite_b=True)[0]
        np.multiply(solved, keep, out=columns[:, part])
        sizes[part] = keep * np.abs(solved, out=solved).sum(axis=0)

    if closeness > _SINGULAR:
        team.each(solve, _parts(len(each)))
    return columns, sizes, 1 / max(closeness, EPSILON)


def _parts(rows: int) -> list[slice]:
    """An even number of them, unless the rows are few."""
    count = 1 if rows < _FEW_ROWS else 2 * -(-rows // (2 * _ROWS_A_TASK))
    return [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]


class _Pending:
    """The columns of X for the states that may still turn passive, less the updates held back."""

    def __init__(self, columns: Floats, states: Any, team: Team) -> None:
        self._columns = columns if len(states) == len(columns) else columns[states]
        self._states, self._team = states.tolist(), team
        self._rows = {state: row for row, state in enumerate(self._states)}
        self._updates = np.empty((_HELD_BACK, len(columns)))
        self._weights, self._held = np.empty((len(states), _HELD_BACK)), 0

    def column(self, state: int) -> Floats:
        row, held = self._rows[state], self._held
        return self._columns[row] - self._weights[row, :held] @ self._updates[:held]

    def update(self, state: int, column: Floats) -> None:
        """Take this state out. Every other column loses `column` times its own entry there."""
        row, moved, held = self._rows[state], self._states.pop(), self._held
        last, columns, weights = len(self._states), self._columns, self._weights
        if row < last:
            self._states[row], self._rows[moved] = moved, row
            columns[row], weights[row] = columns[last], weights[last]
        weights[:last, held] = (
            columns[:last, state] - weights[:last, :held] @ self._updates[:held, state]
        )
        self._updates[held], self._held = column, (held + 1) % _HELD_BACK

        def apply(part: slice) -> None:
            columns[part] -= weights[part] @ self._updates

        if last and not self._held:
            self._team.each(apply, _parts(last))
