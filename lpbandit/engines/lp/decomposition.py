"""Side constraints by column generation (Dantzig–Wolfe).

An occupation measure that meets k side constraints is a mixture of at most k + 1 deterministic
policies. A small master program mixes the policies found so far; its duals price the side
constraints into the rewards; and the best policy at those prices joins the master. This never
pivots on a state too rare to see, which is where the simplex method on the whole program fails.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lpbandit.engines.lp.highs import Matrix, Solver, tolerances, unit_of
from lpbandit.errors import InfeasibleError, SolverError
from lpbandit.support.states import Floats, along, marginals

MOST_ROUNDS = 3000
_MOST_HALVINGS = 60
# How far a side constraint may be missed, as a fraction of its size.
FEASIBLE = 2e-10
_GRACES = (0.0, 2e-10, 1e-9, 5e-9)


@dataclass(frozen=True, eq=False)
class Column:
    """One policy: what it earns, what it adds to each side row, and the caller's record of it."""

    objective: float
    activity: Floats
    policy: Any


@dataclass(frozen=True, eq=False)
class Mixture:
    """Weights on `columns`, values of the side variables, and duals of the side rows."""

    columns: list[Column]
    weights: Floats
    side_values: Floats
    duals: Floats


class UnmetError(InfeasibleError):
    """No mixture meets the side rows. Weighted by `duals`, every policy misses by `shortfall`."""

    duals: Floats
    shortfall: float


# Given the objective's weight and the rows' duals: a good policy, and whether it is the best.
Pricing = Callable[[float, Floats], tuple[Column, bool]]
# A policy halfway between two, or `None` if they are close enough.
Between = Callable[[Column, Column], Column | None]


def best_mixture(
    side: Matrix,
    sizes: Floats,
    start: Sequence[Column],
    price: Pricing,
    slack: float = 0.0,
) -> Mixture:
    """Mix policies to maximise the objective within the `side` rows.

    `side` holds those rows' bounds, and any variables other than the occupation measure.
    `sizes` is how large each row's activity can be. A gain below `slack` is not pursued.
    """
    master = _Master(side, unit_of(sizes), list(start))
    for weight in (0.0, 1.0):
        for _ in range(MOST_ROUNDS):
            mixture, to_beat = master.solve(weight)
            if weight == 0 and master.shortfall.sum() <= 1e-14:
                break
            column, is_best = price(weight, mixture.duals)
            merit = weight * column.objective - mixture.duals @ column.activity
            noise = 1e-13 * (weight * abs(column.objective) + float(np.abs(mixture.duals) @ sizes))
            is_new = merit > to_beat + max(noise, weight * slack) and master.add(column)
            if is_best and not is_new:
                break
        else:
            raise SolverError(f"The constraints were not settled in {MOST_ROUNDS} rounds.")
        if weight == 0 and master.shortfall.sum() > FEASIBLE:
            error = UnmetError("No policy within the caps meets the constraints.")
            error.duals, error.shortfall = mixture.duals, float(master.shortfall.sum())
            raise error
    return mixture


def drawn_together(side: Matrix, sizes: Floats, mixture: Mixture, between: Between) -> Mixture:
    """An equally good mixture of policies that visit the same states.

    Where many policies tie, the master may mix two that hold the system in far-apart regions. The
    stationary policy for that mixture would cross between them once in an age, and meet the
    constraints only on paper. So policies halfway between replace them, for as long as they tie.
    """
    duals, units = mixture.duals, unit_of(sizes)
    stake = float(np.abs(duals) @ units)
    centre = mixture.weights @ np.array([column.activity for column in mixture.columns])

    def merit(column: Column) -> float:
        return column.objective - float(duals @ column.activity)

    def nearness(column: Column) -> Column:
        distance = float(np.sum(((column.activity - centre) / units) ** 2))
        return Column(
            float(duals @ column.activity) - 1e-3 * stake * distance, column.activity, column
        )

    tie = min(map(merit, mixture.columns)) - 1e-8 * stake
    master = _Master(side, units, [nearness(column) for column in mixture.columns])
    for _ in range(_MOST_HALVINGS):
        halves = (between(*pair) for pair in itertools.combinations(mixture.columns, 2))
        if not any(h is not None and merit(h) >= tie and master.add(nearness(h)) for h in halves):
            break
        master.solve(0.0)
        closer = master.solve(1.0)[0]
        mixture = replace(closer, columns=[column.policy for column in closer.columns], duals=duals)
    return mixture


def halfway(first: Floats, second: Floats) -> NDArray[np.bool_] | None:
    """Given two policies' distributions over a box, the states in which a policy halfway between
    them follows the first. `None` if they already share most of their time."""
    if np.minimum(first, second).sum() > 0.8:
        return None
    means = np.array([[p @ np.arange(len(p)) for p in marginals(d)] for d in (first, second)])
    axis = int(np.abs(means[0] - means[1]).argmax())
    low = along(np.arange(first.shape[axis]), axis, first.ndim) < means[:, axis].mean()
    # The policy that keeps the longer queue acts below the midpoint, and the other above it.
    return np.broadcast_to(low == (means[0, axis] > means[1, axis]), first.shape)


class _Master:
    """Variables: the side variables, a shortfall either way for each row, then the weights."""

    def __init__(self, side: Matrix, units: Floats, columns: list[Column]) -> None:
        self._side, self._units, self._columns = side, units, columns
        self.shortfall = np.full(2 * len(units), np.inf)

    def add(self, column: Column) -> bool:
        """Whether the column is new, beyond what the solver can tell apart."""
        for known in self._columns:
            same = np.all(np.abs(known.activity - column.activity) <= 1e-13 * self._units)
            if same and column.objective - known.objective <= 1e-13 * abs(known.objective):
                return False
        self._columns.append(column)
        return True

    def solve(self, weight: float) -> tuple[Mixture, float]:
        """With weight 0, minimise the shortfall; with 1, keep it and maximise the objective.

        Also returns the merit that a new column must exceed.
        """
        # A limit at the very edge of what is attainable is met only to rounding.
        for grace in _GRACES[:-1]:
            with contextlib.suppress(InfeasibleError, SolverError):
                return self._solve(weight, grace)
        return self._solve(weight, _GRACES[-1])

    def _solve(self, weight: float, grace: float) -> tuple[Mixture, float]:
        side, rows, count = self._side, len(self._units), len(self._columns)
        activities = np.array([column.activity for column in self._columns]).T
        objectives = np.array([column.objective for column in self._columns])
        elastic = np.diag(self._units)
        coefficients = sparse.block_array(
            [
                [side.coefficients, np.hstack([elastic, -elastic]), activities],
                [None, None, np.ones((1, count))],
            ],
            format="csc",
        )
        room = self.shortfall + grace if weight else np.full(2 * rows, np.inf)
        matrix = Matrix(
            np.concatenate(
                [weight * side.cost, np.full(2 * rows, weight - 1), weight * objectives]
            ),
            coefficients,
            (np.append(side.row_bounds[0], 1.0), np.append(side.row_bounds[1], 1.0)),
            (
                np.concatenate([side.column_bounds[0], np.zeros(2 * rows + count)]),
                np.concatenate([side.column_bounds[1], room, np.full(count, np.inf)]),
            ),
        )
        answer = Solver(matrix, presolve="off", **tolerances(max(grace, 1e-10))).run()
        assert answer.duals is not None
        side_values, shortfall, weights = np.split(answer.values, [len(side.cost), -count])
        if weight == 0:
            self.shortfall = np.maximum(shortfall, 0)
        used = np.flatnonzero(weights > 0)
        duals = answer.duals[:-1]
        mixture = Mixture(
            [self._columns[i] for i in used],
            weights[used] / weights[used].sum(),
            side_values,
            duals,
        )
        return mixture, float(np.max(weight * objectives - duals @ activities))
