"""The linear program whose duals are the best values h = Φ(i, q) + Σ g_m(n_m).

Its variables are the time x at each point, and the time that a station spends there at each listed
level, admitting or not: a *column*. Its rows, and their duals:

    each station's times at a point add up to x         its largest term
    its levels add up to i and to q                     `rents`
    at most one station admits                          `prices`
    each point is entered as often as it is left        `table`
    flow from n − 1 to n = flow back                    `slopes`, weighted by knot
    Σ x = 1                                             the gain
    each limit's excess ≤ 0                             `multipliers`

A column has the same coefficients at every point. So the products of an interior-point method are
dense, and a point's own rows are eliminated at all points at once, which leaves a band for Φ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpbandit.bounds.balance import interior
from lpbandit.bounds.balance.layout import Levels
from lpbandit.bounds.balance.program import LEAST_WORTH
from lpbandit.bounds.two_totals.grid import MOVES, Grid, Values
from lpbandit.support.arrays import Floats, Integers

# The duals that all stations meet at a point: two rents and the price, and then the rises of Φ.
_OWN = 3
_SHARED = _OWN + len(MOVES)
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Reduced:
    """One grid's Newton equations, once only its far rows are left.

    `forward` takes the sides of the near rows. It gives what they add to those of the `corner`,
    and the way back from its solution.
    """

    corner: Floats
    sizes: Floats
    forward: Callable[[Floats], tuple[Floats, Callable[[Floats], Floats]]]


class _Columns:
    """One kind's. `entries` has a row for each, with the shared duals first and then the knots."""

    def __init__(self, grid: Grid, number: int, unit: float, has_fees: bool) -> None:
        kind = grid.kinds[number]
        levels, listed = kind.levels, kind.levels.listed
        may_join = np.isfinite(grid.worths(kind)[listed])
        places = np.append(np.arange(len(listed)), np.flatnonzero(may_join))
        n, admits = listed[places], np.arange(len(places))[:, None] >= len(listed)
        leaving, moves = levels.departures[n, None] / grid.arrival_rate, kind.moves(n)
        fees = leaving * kind.slopes(n)
        slopes = fees - admits * levels.fading[n, None] * kind.slopes(n + 1)
        flows = -1.0 * admits * moves[:, :2], -leaving * moves[:, 2:]
        entries = [kind.counts(n), admits, *flows, slopes, *[fees] * has_fees]
        entries.append(admits * grid.excesses(number)[n])
        worths = np.maximum(grid.worths(kind)[n] / unit, LEAST_WORTH)
        raising = levels.copies * _raised_middles(levels, n)
        self.entries, self.rewards = raising @ np.hstack(entries), raising @ (admits[:, 0] * worths)
        # A listed level also stands for the unlisted ones on its way to the split.
        below, above = np.append(listed[1:] - 1, listed[-1]), np.append(0, listed[:-1] + 1)
        nearest = np.clip(kind.split, np.minimum(above, listed), np.maximum(below, listed))
        self.allowed = grid.allows(kind.counts(nearest[places]))
        self.products = (self.entries[:, :_SHARED, None] * self.entries[:, None]).reshape(
            len(n), -1
        )


def _raised_middles(levels: Levels, n: Integers) -> Floats:
    """Doubles how far the column in the middle of a stretch lies from the line between its ends.

    A parabola lies below the point so made and its ends, so the unlisted levels hardly bulge.
    """
    raising = np.eye(len(n))
    is_end = np.isin(n, np.append(levels.knots, levels.knots - 1))
    for place in np.flatnonzero(~is_end[1:-1]) + 1:
        before, middle, after = n[place - 1 : place + 2]
        if before < middle < after and after - before > 2:
            share = (middle - before) / (after - before)
            raising[place, place - 1 : place + 2] = share - 1, 2.0, -share
    return raising


class Part:
    """One grid's variables and rows. Money is counted in `unit`s, and the arrival rate is 1.

    The *far* rows are each kind's slopes, its fees if any and the limits, and last the gain.

    The variables are a table with a row for each point, less what is not `_allowed`. After the
    kinds' columns come x, and a slack for each of the point's own rows that is an inequality.
    """

    def __init__(self, grid: Grid, unit: float, *, has_fees: bool) -> None:
        self.grid, self._unit = grid, unit
        self._kinds = [_Columns(grid, m, unit, has_fees) for m in range(len(grid.kinds))]
        self._columns = slices([len(own.rewards) for own in self._kinds])
        self._knots = slices([own.entries.shape[1] - _SHARED for own in self._kinds])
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
        allowed = [
            *(own.allowed for own in self._kinds),
            np.ones(grid.size, bool),
            self._signs != 0,
        ]
        self._table = np.zeros((grid.size, len(self._near)))
        self._allowed = np.column_stack(allowed)
        self._ends = np.cumsum([grid.size * count, grid.size * _OWN])
        self.near_rows = int(self._ends[-1]) + grid.rises.shape[1]

    def rewards(self) -> Floats:
        rewards = np.concatenate([*(own.rewards for own in self._kinds), np.zeros(1 + _OWN)])
        return np.broadcast_to(rewards, self._allowed.shape)[self._allowed]

    def start(self) -> Floats:
        shares = [own.allowed / own.allowed.sum(axis=1, keepdims=True) for own in self._kinds]
        start = np.column_stack([*shares, np.ones((self.grid.size, 1 + _OWN))]) / self.grid.size
        return start[self._allowed]

    def values(self, near: Floats, far: Floats) -> Values:
        _, own, table = self._split(self._unit * near)
        slopes, fees, limits = [], [], len(self.grid.limits)
        for kind, rows in zip(self.grid.kinds, self._knots, strict=True):
            both = self._unit * far[rows.start : rows.stop - limits].reshape(
                -1, len(kind.levels.knots)
            )
            slopes.append(both[0])
            fees.append(both[1:].sum(axis=0))
        multipliers = self._unit * np.maximum(far[-1 - limits : -1], 0.0)
        return Values(
            self.grid,
            table,
            slopes,
            fees,
            self.grid.arrival_rate * own[:, :2],
            own[:, 2],
            multipliers,
        )

    def _split(self, near: Floats) -> tuple[Floats, Floats, Floats]:
        """By point and kind, by point and own row, and by entry of Φ."""
        masses, own, table = np.split(near, self._ends)
        return masses.reshape(self.grid.size, -1), own.reshape(-1, _OWN), table

    def _spread(self, amounts: Floats) -> Floats:
        self._table[self._allowed] = amounts
        return self._table

    def rows(self, amounts: Floats) -> tuple[Floats, Floats]:
        table = self._spread(amounts)
        masses, own, moves = np.split(table @ self._near, [-_SHARED, -len(MOVES)], axis=1)
        own = own + self._signs * table[:, -_OWN:] - self._sides * table[:, self._time, None]
        flows, far = moves.ravel() @ self.grid.rises, table.sum(axis=0) @ self._far
        return np.concatenate([masses.ravel(), own.ravel(), flows]), far

    def costs(self, near: Floats, far: Floats) -> Floats:
        masses, own, values = self._split(near)
        rises = (self.grid.rises @ values).reshape(len(own), -1)
        table = np.column_stack([masses, own, rises, np.ones(len(own))]) @ np.vstack(
            [self._near.T, self._far @ far]
        )
        table[:, self._time] -= (self._sides * own).sum(axis=1)
        table[:, -_OWN:] = self._signs * own
        return table[self._allowed]

    def reduced(self, weights: Floats) -> Reduced:
        """Eliminates the kinds' rows, then each point's own, and then those of Φ."""
        table, size, rises = self._spread(weights), self.grid.size, self.grid.rises
        far, time = self._far.shape[1], table[:, self._time, None].copy()
        masses = np.zeros((size, len(self._kinds)))
        # By point: each kind's mean coefficients, and their covariances with the shared ones.
        means, far_means = np.zeros((*masses.shape, _SHARED)), np.zeros((size, far))
        near_near, near_far = np.zeros((size, _SHARED, _SHARED)), np.zeros((size, _SHARED, far))
        corner = np.zeros((far, far))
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
            at_knots = own.entries[:, _SHARED:]
            corner[knots, knots] = (part.sum(axis=0) * at_knots.T) @ at_knots
            corner[knots, knots] -= sums[:, _SHARED:].T @ mean[:, _SHARED:]
        # A change of x takes every kind along.
        along, far_means[:, -1] = means.sum(axis=1), 1.0
        along[:, :_OWN] -= self._sides
        joint = 1 / (1 / time + (1 / masses).sum(axis=1, keepdims=True))
        near_near += np.einsum("ij,ik->ijk", joint * along, along)
        near_far += np.einsum("ij,ik->ijk", joint * along, far_means)
        scaled = np.sqrt(joint) * far_means
        corner += scaled.T @ scaled
        sizes = corner.diagonal().copy()
        diagonal = np.einsum("ijj->ij", near_near[:, :_OWN, :_OWN])
        diagonal += table[:, -_OWN:] + _RIDGE * masses.sum(axis=1, keepdims=True)
        inverse = np.linalg.inv(near_near[:, :_OWN, :_OWN])
        to_moves, to_far = inverse @ near_near[:, :_OWN, _OWN:], inverse @ near_far[:, :_OWN]
        back = near_near[:, _OWN:, :_OWN]
        blocks = near_near[:, _OWN:, _OWN:] - back @ to_moves
        blocks = sparse.bsr_array((blocks, np.arange(size), np.arange(size + 1)))
        edge = rises.T @ (near_far[:, _OWN:] - back @ to_far).reshape(-1, far)
        corner -= near_far[:, :_OWN].reshape(-1, far).T @ to_far.reshape(-1, far)
        band = interior.Band(rises.T @ blocks.tocsr() @ rises, edge)
        corner -= band.links.T @ band.links
        owners = np.repeat(np.arange(len(self._kinds)), [k.stop - k.start for k in self._knots])

        def forward(sides: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
            of_masses, of_own, of_table = self._split(sides)
            alone = of_masses / masses
            pulled = joint * alone.sum(axis=1, keepdims=True)
            near = pulled * along - np.einsum("ik,ikj->ij", of_masses, means)
            near[:, :_OWN] += of_own
            of_far = pulled[:, 0] @ far_means
            of_far[:-1] -= np.einsum("ij,ij->j", of_masses[:, owners], far_means[:, :-1])
            left = near[:, :_OWN]
            moves = near[:, _OWN:] - np.einsum("ij,ijk->ik", left, to_moves)
            of_far -= left.ravel() @ to_far.reshape(-1, far)
            half = band.forward(of_table + moves.ravel() @ rises)

            def backward(slopes: Floats) -> Floats:
                values = band.backward(half, slopes)
                moves = (rises @ values).reshape(size, -1)
                own = np.einsum("ijk,ik->ij", inverse, left) - np.einsum(
                    "ijk,ik->ij", to_moves, moves
                )
                own -= (to_far.reshape(-1, far) @ slopes).reshape(size, -1)
                near = np.hstack([own, moves])
                terms = np.einsum("ikj,ij->ik", means, near)
                terms += far_means[:, :-1] @ (np.eye(len(self._kinds))[owners] * slopes[:-1, None])
                pushed = joint * ((along * near).sum(axis=1) + far_means @ slopes)[:, None] - pulled
                return np.concatenate(
                    [(alone - terms + pushed / masses).ravel(), own.ravel(), values]
                )

            return of_far - half @ band.links, backward

        return Reduced(corner, sizes, forward)


def slices(sizes: list[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
