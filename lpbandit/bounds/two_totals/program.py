"""The linear program whose duals are the best values h = Φ(i, q) + Σ g_m(n_m).

Its variables are the time x at each point, and the time that a station spends there at each listed
level, admitting or not: a *column*. Its rows, and their duals:

    each station's times at a point add up to x         its largest term
    its levels add up to i and to q                     `rents`
    at most one station admits                          `prices`
    each point is entered as often as it is left        `table`
    flow from n − 1 to n = flow back                    `slopes`, weighted by knot
    Σ x = 1                                             the gain

A column has the same coefficients at every point. So the products of an interior-point method are
dense, and a point's own rows are eliminated at all points at once, which leaves a band for Φ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpbandit.bounds.balance import interior
from lpbandit.bounds.balance.program import LEAST_WORTH
from lpbandit.bounds.two_totals.grid import MOVES, Grid, Kind, Values
from lpbandit.support import work
from lpbandit.support.arrays import Floats

# The duals that all stations meet at a point: two rents and the price, and then the rises of Φ.
_OWN = 3
_SHARED = _OWN + len(MOVES)
_FIRST_SLACK, _RIDGE = 0.1, 1e-12


@dataclass(frozen=True, eq=False)
class Solution:
    """`gain` is within about `gap` of the program's."""

    values: Values
    gain: float
    gap: float


def iteration_steps(grid: Grid) -> float:
    """The work of one step of the solver."""
    listed = sum(len(kind.levels.listed) for kind in grid.kinds)
    knots = sum(len(kind.levels.knots) for kind in grid.kinds)
    across = knots + 2 * min(map(len, grid.spans))
    each = work.TOTALS_LEVEL * listed + work.TOTALS_KNOT * knots
    each += work.TOTALS_ELIMINATION * across**2
    return work.BALANCE_CALL + 20 * work.KERNEL_CALL * len(grid.kinds) + grid.size * each


class _Columns:
    """One kind's. `entries` has a row for each, with the shared duals first and then the knots."""

    def __init__(self, grid: Grid, kind: Kind, unit: float) -> None:
        levels, listed = kind.levels, kind.levels.listed
        may_join = np.isfinite(levels.worths[0, listed])
        places = np.append(np.arange(len(listed)), np.flatnonzero(may_join))
        n, admits = listed[places], np.arange(len(places))[:, None] >= len(listed)
        leaving, moves = levels.departures[n, None] / grid.arrival_rate, kind.moves(n)
        slopes = leaving * kind.slopes(n) - admits * levels.fading[n, None] * kind.slopes(n + 1)
        flows = -1.0 * admits * moves[:, :2], -leaving * moves[:, 2:]
        self.entries = levels.copies * np.hstack([kind.counts(n), admits, *flows, slopes])
        worths = np.maximum(levels.worths[0, n] / unit, LEAST_WORTH)
        self.rewards = levels.copies * admits[:, 0] * worths
        # A listed level also stands for the unlisted ones on its way to the split.
        below, above = np.append(listed[1:] - 1, listed[-1]), np.append(0, listed[:-1] + 1)
        nearest = np.clip(kind.split, np.minimum(above, listed), np.maximum(below, listed))
        self.allowed = grid.allows(kind.counts(nearest[places]))
        self.products = (self.entries[:, :_SHARED, None] * self.entries[:, None]).reshape(len(n), -1)


class TwoTotals:
    """Money is counted so that the best worth is 1, and time so that the arrival rate is.

    The variables are a table with a row for each point, less what is not `_allowed`. After the
    kinds' columns come x, and a slack for each of the point's own rows that is an inequality.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid, self._unit = grid, max(float(k.levels.worths.max()) for k in grid.kinds)
        self._kinds = [_Columns(grid, kind, self._unit) for kind in grid.kinds]
        self._columns = _slices([len(own.rewards) for own in self._kinds])
        self._knots = _slices([len(kind.levels.knots) for kind in grid.kinds])
        count, self._time = len(self._kinds), self._columns[-1].stop
        self._signs = np.column_stack([grid.ends, np.ones(grid.size)])
        self._sides = np.column_stack([grid.points, np.ones(grid.size)])
        # The coefficients in a point's rows, and in those of the knots and the gain.
        self._near = np.zeros((self._time + 1 + _OWN, count + _SHARED))
        self._far = np.zeros((len(self._near), self._knots[-1].stop + 1))
        for number, own in enumerate(self._kinds):
            columns = self._columns[number]
            self._near[columns, number], self._near[columns, count:] = 1.0, own.entries[:, :_SHARED]
            self._far[columns, self._knots[number]] = own.entries[:, _SHARED:]
        self._near[self._time, :count], self._far[self._time, -1] = -1.0, 1.0
        allowed = [*(own.allowed for own in self._kinds), np.ones(grid.size, bool), self._signs != 0]
        self._table = np.zeros((grid.size, len(self._near)))
        self._allowed = np.column_stack(allowed)
        self._ends = np.cumsum([grid.size * count, grid.size * _OWN, grid.rises.shape[1]])

    def solutions(self) -> Iterator[Solution]:
        """Ever better ones."""
        rewards = np.concatenate([*(own.rewards for own in self._kinds), np.zeros(1 + _OWN)])
        shares = [own.allowed / own.allowed.sum(axis=1, keepdims=True) for own in self._kinds]
        start = np.column_stack([*shares, np.ones((self.grid.size, 1 + _OWN))]) / self.grid.size
        sides = np.zeros(self._ends[-1] + self._far.shape[1])
        sides[-1] = 1.0
        rewards = np.broadcast_to(rewards, start.shape)[self._allowed]
        rate, unit = self.grid.arrival_rate, self._unit
        for found in interior.plain_iterates(self, rewards, sides, start[self._allowed]):
            _, own, table, far = self._parts(unit * found.duals)
            values = Values(
                self.grid, table, [far[k] for k in self._knots], rate * own[:, :2], own[:, 2]
            )
            yield Solution(values, rate * far[-1], rate * unit * found.gap)

    def _parts(self, rows: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """By point and kind, by point and own row, by entry of Φ, and by knot with the gain."""
        masses, own, table, far = np.split(rows, self._ends)
        return masses.reshape(self.grid.size, -1), own.reshape(-1, _OWN), table, far

    def _spread(self, amounts: Floats) -> Floats:
        self._table[self._allowed] = amounts
        return self._table

    def rows(self, amounts: Floats) -> Floats:
        table = self._spread(amounts)
        masses, own, moves = np.split(table @ self._near, [-_SHARED, -len(MOVES)], axis=1)
        own = own + self._signs * table[:, -_OWN:] - self._sides * table[:, self._time, None]
        flows, far = moves.ravel() @ self.grid.rises, table.sum(axis=0) @ self._far
        return np.concatenate([masses.ravel(), own.ravel(), flows, far])

    def costs(self, duals: Floats) -> Floats:
        masses, own, values, far = self._parts(duals)
        rises = (self.grid.rises @ values).reshape(len(own), -1)
        table = np.column_stack([masses, own, rises, np.ones(len(own))]) @ np.vstack(
            [self._near.T, self._far @ far]
        )
        table[:, self._time] -= (self._sides * own).sum(axis=1)
        table[:, -_OWN:] = self._signs * own
        return table[self._allowed]

    def solver(self, weights: Floats) -> Callable[[Floats], Floats] | None:
        """Eliminates the kinds' rows, then each point's own, and factors what is left."""
        table, size, rises = self._spread(weights), self.grid.size, self.grid.rises
        far, time = self._far.shape[1], table[:, self._time, None].copy()
        masses = table @ self._near[:, : len(self._kinds)] + time
        # By point: each kind's mean coefficients, and their covariances with the shared ones.
        means, far_means = np.zeros((*masses.shape, _SHARED)), np.zeros((size, far))
        near_near, near_far = np.zeros((size, _SHARED, _SHARED)), np.zeros((size, _SHARED, far))
        corner = self._far[:-4].T @ (table[:, :-4].sum(axis=0)[:, None] * self._far[:-4])
        for number, (own, knots) in enumerate(zip(self._kinds, self._knots, strict=True)):
            part = table[:, self._columns[number]]
            masses[:, number] = part.sum(axis=1)
            sums = part @ own.entries
            mean = sums / masses[:, number, None]
            spread = (part @ own.products).reshape(size, _SHARED, -1)
            spread -= np.einsum("ij,ik->ijk", sums[:, :_SHARED], mean)
            means[:, number], far_means[:, knots] = mean[:, :_SHARED], mean[:, _SHARED:]
            near_near += spread[..., :_SHARED]
            near_far[..., knots] = spread[..., _SHARED:]
            corner[knots, knots] -= sums[:, _SHARED:].T @ mean[:, _SHARED:]
        # A change of x takes every kind along.
        along, far_means[:, -1] = means.sum(axis=1), 1.0
        along[:, :_OWN] -= self._sides
        joint = 1 / (1 / time + (1 / masses).sum(axis=1, keepdims=True))
        near_near += np.einsum("ij,ik->ijk", joint * along, along)
        near_far += np.einsum("ij,ik->ijk", joint * along, far_means)
        corner += (joint * far_means).T @ far_means
        diagonal = np.einsum("ijj->ij", near_near[:, :_OWN, :_OWN])
        diagonal += table[:, -_OWN:] + _RIDGE * masses.sum(axis=1, keepdims=True)
        inverse = np.linalg.inv(near_near[:, :_OWN, :_OWN])
        to_moves, to_far = inverse @ near_near[:, :_OWN, _OWN:], inverse @ near_far[:, :_OWN]
        back = near_near[:, _OWN:, :_OWN]
        blocks = near_near[:, _OWN:, _OWN:] - back @ to_moves
        blocks = sparse.bsr_array((blocks, np.arange(size), np.arange(size + 1)))
        edge = rises.T @ (near_far[:, _OWN:] - back @ to_far).reshape(-1, far)
        corner -= near_far[:, :_OWN].reshape(-1, far).T @ to_far.reshape(-1, far)
        solve_rest = interior.factored(rises.T @ blocks.tocsr() @ rises, edge, corner)
        if solve_rest is None:
            return None
        owners = np.repeat(np.arange(len(self._kinds)), [k.stop - k.start for k in self._knots])

        def solve(sides: Floats) -> Floats:
            of_masses, of_own, of_table, of_far = self._parts(sides)
            alone = of_masses / masses
            pulled = joint * alone.sum(axis=1, keepdims=True)
            near = pulled * along - np.einsum("ik,ikj->ij", of_masses, means)
            near[:, :_OWN] += of_own
            of_far = of_far + pulled[:, 0] @ far_means
            of_far[:-1] -= np.einsum("ij,ij->j", of_masses[:, owners], far_means[:, :-1])
            left = near[:, :_OWN]
            moves = near[:, _OWN:] - np.einsum("ij,ijk->ik", left, to_moves)
            of_far -= left.ravel() @ to_far.reshape(-1, far)
            rest = solve_rest(np.append(of_table + moves.ravel() @ rises, of_far))
            moves, slopes = (rises @ rest[:-far]).reshape(size, -1), rest[-far:]
            own = np.einsum("ijk,ik->ij", inverse, left) - np.einsum("ijk,ik->ij", to_moves, moves)
            own -= (to_far.reshape(-1, far) @ slopes).reshape(size, -1)
            near = np.hstack([own, moves])
            terms = np.einsum("ikj,ij->ik", means, near)
            terms += far_means[:, :-1] @ (np.eye(len(self._kinds))[owners] * slopes[:-1, None])
            pushed = joint * ((along * near).sum(axis=1) + far_means @ slopes)[:, None] - pulled
            return np.concatenate([(alone - terms + pushed / masses).ravel(), own.ravel(), rest])

        return solve


def _slices(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
