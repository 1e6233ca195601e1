"""Several grids in one program, whose fees make them agree on each station's departures.

The first grid has all the kinds, and the rewards. It is paid the fees of the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpbandit.bounds.balance import interior
from lpbandit.bounds.two_totals.grid import Grid, Values
from lpbandit.bounds.two_totals.part import Part, slices
from lpbandit.support import work
from lpbandit.support.arrays import Floats

# Where no time is spent the slopes are free, and wild ones make the residual bulge between the
# listed levels. So each step from knot to knot is charged this much, times its square.
_ROUGHNESS = 2e-5


@dataclass(frozen=True, eq=False)
class Solution:
    """`gain` is within about `gap` of the program's."""

    values: Sequence[Values]
    gain: float
    gap: float

    def proven_gain(self) -> float:
        return sum(own.largest_residual() for own in self.values)


def iteration_steps(grids: Sequence[Grid]) -> float:
    """The work of one step of the solver."""
    steps, far = 0.0, 0
    for grid in grids:
        listed = sum(len(kind.levels.listed) for kind in grid.kinds)
        knots = sum(len(kind.levels.knots) for kind in grid.kinds) * min(len(grids), 2)
        each = work.TOTALS_LEVEL * listed + work.TOTALS_KNOT * knots
        each += work.TOTALS_ELIMINATION * (knots + 2 * min(map(len, grid.spans))) ** 2
        steps += grid.size * each + work.KERNEL_CALL * (100 + 5 * len(grid.kinds))
        far += knots
    return steps + work.TOTALS_BORDER * far**2 + work.TOTALS_ELIMINATION * far**3 / 20


class Program:
    """Its rows are each part's near ones, and then all the far ones but the first part's fees.

    The last rows are the limits', and the last variables their slacks.
    """

    def __init__(self, grids: Sequence[Grid]) -> None:
        unit = max(float(kind.levels.worths.max()) for kind in grids[0].kinds)
        self._scale, has_fees = unit * grids[0].arrival_rate, len(grids) > 1
        self._parts = [Part(grid, unit, has_fees=has_fees) for grid in grids]
        self._rewards = [part.rewards() for part in self._parts]
        self._columns = slices([len(own) for own in self._rewards])
        self._near = slices([part.near_rows for part in self._parts])
        self._far = slice(self._near[-1].stop, None)
        self._to_parts, self._sides, self._charges = _far_rows(grids)
        limits = len(grids[0].limits)
        self._slacks = sparse.eye_array(limits, len(self._sides), k=len(self._sides) - limits)

    def solutions(self) -> Iterator[Solution]:
        """Ever better ones."""
        slacks = np.ones(self._slacks.shape[0])
        start = np.concatenate([*(part.start() for part in self._parts), slacks])
        rewards = np.concatenate([*self._rewards, 0 * slacks])
        rows = self._far.start + len(self._sides)
        for found in interior.plain_iterates(self, rewards, start, rows):
            values = [part.values(*own) for part, *own in self._by_part(found.duals)]
            gain = float(self._sides @ found.duals[self._far])
            yield Solution(values, self._scale * gain, self._scale * found.gap)

    def _by_part(self, duals: Floats) -> Iterator[tuple[Part, Floats, Floats]]:
        for part, near, chosen in zip(self._parts, self._near, self._to_parts, strict=True):
            yield part, duals[near], chosen @ duals[self._far]

    def _gathered(self, far: Sequence[Floats]) -> Floats:
        return np.sum([own @ chosen for own, chosen in zip(far, self._to_parts, strict=True)], 0)

    def rows(self, amounts: Floats) -> Floats:
        pairs = zip(self._parts, self._columns, strict=True)
        near, far = zip(*(part.rows(amounts[own]) for part, own in pairs), strict=True)
        return np.concatenate(
            [*near, self._gathered(far) + amounts[self._columns[-1].stop :] @ self._slacks]
        )

    def costs(self, duals: Floats) -> Floats:
        costs = [part.costs(*own) for part, *own in self._by_part(duals)]
        return np.concatenate([*costs, self._slacks @ duals[self._far]])

    def sides(self, duals: Floats) -> Floats:
        return np.append(np.zeros(self._far.start), self._sides + self._charges @ duals[self._far])

    def solver(self, weights: Floats) -> Callable[[Floats], Floats] | None:
        corner = self._charges.toarray()
        corner[np.diag_indices(len(corner))] += weights[self._columns[-1].stop :] @ self._slacks
        sizes = corner.diagonal().copy()
        try:
            pairs = zip(self._parts, self._columns, strict=True)
            reduced = [part.reduced(weights[own]) for part, own in pairs]
            for own, chosen in zip(reduced, self._to_parts, strict=True):
                used = np.unique(chosen.indices)
                spread = chosen[:, used].T
                corner[np.ix_(used, used)] += spread @ (spread @ own.corner).T
                sizes += own.sizes @ abs(chosen)
            solve_far = interior.dense_solver(corner, sizes)
        except np.linalg.LinAlgError:
            return None

        def solve(sides: Floats) -> Floats:
            pairs = zip(reduced, self._near, strict=True)
            left, ways = zip(*(own.forward(sides[near]) for own, near in pairs), strict=True)
            far = solve_far(sides[self._far] + self._gathered(left))
            near = [back(chosen @ far) for back, chosen in zip(ways, self._to_parts, strict=True)]
            return np.concatenate([*near, far])

        return solve


def _far_rows(grids: Sequence[Grid]) -> tuple[list[sparse.csr_array], Floats, sparse.csr_array]:
    """From the far duals to each part's, their right sides, and the charge on roughness."""
    # A run of duals is a grid's number, a kind's levels and whether it is fees.
    runs = [
        (number, kind.levels, is_fee)
        for number, grid in enumerate(grids)
        for kind in grid.kinds
        for is_fee in (False, True)[: 1 + (number > 0)]
    ]
    places = slices([len(levels.knots) for _, levels, _ in runs])
    sides = [1.0] * len(grids) + [-x.constant / grids[0].arrival_rate for x in grids[0].limits]
    every = sparse.eye_array(places[-1].stop + len(sides), format="csr")
    chosen = {run: every[own] for run, own in zip(runs, places, strict=True)}
    for kind in grids[0].kinds if len(grids) > 1 else ():
        paid = (chosen.get((number, kind.levels, True)) for number in range(1, len(grids)))
        nothing = 0 * chosen[0, kind.levels, False]
        chosen[0, kind.levels, True] = nothing - sum((x for x in paid if x is not None), nothing)
    to_parts = []
    for number, grid in enumerate(grids):
        own = []
        for kind in grid.kinds:
            own += [chosen[number, kind.levels, x] for x in (False, True)[: len(grids)]]
            own.append(every[every.shape[0] - len(grid.limits) :])
        to_parts.append(sparse.vstack([*own, every[[places[-1].stop + number]]], format="csr"))
    steps = sparse.vstack([every[own][1:] - every[own][:-1] for own in places])
    return (
        to_parts,
        np.append(np.zeros(places[-1].stop), sides),
        sparse.csr_array(_ROUGHNESS * steps.T @ steps),
    )
