"""Relative values h(n) = Φ(i, q) + Σ g_m(n_m), and the bound that they prove.

Each station has a *split*, which is usually its number of servers. The total i counts the free
places below the splits, and q the customers above them. A *point* is a pair (i, q). As in
`balance.values`, rents and a price split the residual there into a term for each station.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lpbandit.bounds.balance.layout import Levels
from lpbandit.queues.arms import StationArm
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats, Integers

# What each move adds to (i, q): joining below and above the split, and leaving from there.
MOVES = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])


@dataclass(frozen=True, eq=False)
class Kind:
    """Like stations, whose customers count towards q from `split` up to their `levels.top`."""

    levels: Levels
    split: int

    def counts(self, n: Integers) -> Integers:
        """[level, total]: what these levels add to i and q."""
        above = self.levels.counted[n] - self.split
        return np.column_stack([np.maximum(-above, 0), np.maximum(above, 0)])

    def moves(self, n: Integers) -> NDArray[np.bool_]:
        """[level, move]: which of `MOVES` an arrival and a departure make."""
        split, top = self.split, self.levels.top
        return np.column_stack(
            [n < split, (split <= n) & (n < top), n <= split, (split < n) & (n <= top)]
        )

    def slopes(self, n: Integers) -> Floats:
        """[level, knot]: the weights that make δ(n) of the slopes at the knots."""
        knots, weights = self.levels.between(n)
        return (weights[..., None] * (knots[..., None] == range(len(self.levels.knots)))).sum(0)


@dataclass(frozen=True, eq=False)
class Limit:
    """A target: `constant` plus what these arms earn must be at most 0. One for each kind."""

    constant: float
    arms: Sequence[StationArm]


@dataclass(frozen=True, eq=False)
class Grid:
    """`spans` has the values of i and of q, or just 0 where a total is always that.

    The last of a span stands for all beyond it too, and so does the first unless it is 0. Φ is
    level from such an end's neighbour outwards. The grid sees only its `kinds`, and has their
    rewards only if it `earns`. Only such a grid has `limits`.
    """

    kinds: Sequence[Kind]
    spans: tuple[range, range]
    earns: bool = True
    limits: Sequence[Limit] = ()

    @property
    def size(self) -> int:
        return len(self.spans[0]) * len(self.spans[1])

    @property
    def arrival_rate(self) -> float:
        return self.kinds[0].levels.arm.arrival_rate

    @cached_property
    def points(self) -> Integers:
        return np.stack(np.meshgrid(*self.spans, indexing="ij"), axis=-1).reshape(-1, 2)

    @cached_property
    def ends(self) -> Integers:
        """[point, total]: 1 if it stands for smaller totals too, −1 if for larger, and else 0."""
        first, last = self.points[[0, -1]]
        return 1 * ((self.points == first) & (first > 0)) - ((self.points == last) & (last > 0))

    @cached_property
    def rises(self) -> sparse.csr_array:
        """From the entries of Φ to its rise with each move at each point.

        The shorter span runs fastest, so that neighbouring entries lie in a narrow band.
        """
        first, last = self.points[[0, -1]]
        first, last = first + (first > 0), last - (last > 0)
        shape = last - first + 1

        def chosen(points: Integers) -> sparse.csr_array:
            places = np.clip(points.reshape(-1, 2), first, last) - first
            entries = places @ ((shape[1], 1) if shape[1] <= shape[0] else (1, shape[0]))
            rows = np.arange(len(entries))
            return sparse.csr_array(
                (np.ones(len(rows)), (rows, entries)), (len(rows), shape.prod())
            )

        before = self.points[:, None].repeat(len(MOVES), axis=1)
        return chosen(before + MOVES) - chosen(before)

    def worths(self, kind: Kind) -> Floats:
        """By level, what is booked on joining; −∞ where nobody may."""
        worths = kind.levels.worths[0]
        return worths if self.earns else np.where(np.isfinite(worths), 0.0, -np.inf)

    def excesses(self, number: int) -> Floats:
        """[level, limit]: what one who joins a station of this kind adds to each limit's excess."""
        levels = self.kinds[number].levels
        worths = [replace(levels, arm=limit.arms[number]).worths[0] for limit in self.limits]
        return np.nan_to_num(np.reshape(worths, (-1, len(levels.head_counts))).T, neginf=0.0)

    def allows(self, counts: Integers) -> NDArray[np.bool_]:
        """[point, level]: whether one station can add these `counts` to the totals."""
        most = np.where(self.ends < 0, np.inf, self.points)
        return (counts[:, 0] <= most[:, :1]) & (counts[:, 1] <= most[:, 1:])

    @property
    def checking_steps(self) -> float:
        """The work of one pass over all levels at all points."""
        levels = sum(len(kind.levels.head_counts) for kind in self.kinds)
        return 20 * work.KERNEL_CALL * len(self.kinds) + work.BALANCE_TERM * self.size * levels


@dataclass(frozen=True, eq=False)
class Values:
    """`table` is Φ. By point there are two `rents`, and `prices`.

    At its knots each kind has `slopes`, and the `fees` that it pays other grids for a departure.
    The limits' excesses are charged at the `multipliers`, none of which is negative.
    """

    grid: Grid
    table: Floats
    slopes: Sequence[Floats]
    fees: Sequence[Floats]
    rents: Floats
    prices: Floats
    multipliers: Floats

    def largest_residual(self) -> float:
        """At least that of every state, however large."""
        grid, rate = self.grid, self.grid.arrival_rate
        rises, prices = (grid.rises @ self.table).reshape(grid.size, -1), np.maximum(self.prices, 0)
        # At an end that stands for further totals, only one sign of the rent is safe.
        rents = np.where(grid.ends * self.rents < 0, 0.0, self.rents)
        residuals = rate * prices + (rents * grid.points).sum(axis=1)
        residuals -= self.multipliers @ [limit.constant for limit in grid.limits]
        for number, kind in enumerate(grid.kinds):
            slopes, fees = self.slopes[number], self.fees[number]
            budget.spend(grid.checking_steps / len(grid.kinds))
            levels, n = kind.levels, kind.levels.head_counts
            moves, counts = kind.moves(n).T, kind.counts(n)
            joining = grid.worths(kind) + levels.fading * (kind.slopes(n + 1) @ slopes)
            joining -= grid.excesses(number) @ self.multipliers
            terms = rate * np.maximum(joining + rises[:, :2] @ moves[:2] - prices[:, None], 0.0)
            terms += levels.departures * (
                rises[:, 2:] @ moves[2:] - kind.slopes(n) @ (slopes + fees)
            )
            terms -= rents @ counts.T
            residuals += levels.copies * terms.max(
                axis=1, where=grid.allows(counts), initial=-np.inf
            )
        return float(residuals.max()) + self._rounding()

    def _rounding(self) -> float:
        """Far more than rounding can have taken off a residual: every rate times every amount."""
        kinds = [kind.levels for kind in self.grid.kinds]
        rate = sum(own.copies * (self.grid.arrival_rate + own.departures.max()) for own in kinds)
        amount = max(
            np.abs(table).max() for table in (self.table, self.prices, *self.slopes, *self.fees)
        )
        amount = max(amount, *(own.worths.max() for own in kinds))
        for number in range(len(kinds)):
            amount += np.abs(self.grid.excesses(number)).max(axis=0) @ self.multipliers
        counted = self.grid.points.max() + sum(own.copies * own.top for own in kinds)
        size = rate * amount + np.abs(self.rents).max() * counted
        size += self.multipliers @ np.abs([limit.constant for limit in self.grid.limits])
        return float(32 * (len(kinds) + 1) * EPSILON * size)
