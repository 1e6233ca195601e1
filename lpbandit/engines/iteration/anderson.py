"""Anderson acceleration of an iteration x → G(x).

The next point is the affine combination of the latest G(x) whose steps G(x) − x combine to the
shortest vector. The history holds only differences, so single precision loses nothing.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.iteration.compiled import Team, summing_kernel
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats

# The steps remembered, and the states handled at a time, which should stay in the cache.
DEPTH, _CHUNK = 5, 1024
# The ridge keeps nearly parallel steps solvable. A jump takes at most this share of a probability.
_RIDGE, _MOST_TAKEN = 1e-12, 0.9


class Anderson:
    """Call `restart` with the first point, then `advance` after each application of G.

    Points are probabilities, which stay `positive`, or else values, which matter only up to a
    constant.
    """

    def __init__(self, states: int, team: Team, *, positive: bool) -> None:
        self._team = team
        self._positive = positive
        # By slot: a step G(x) − x, and the jump from that G(x) to the next point.
        self._steps = np.empty((DEPTH, states), np.float32)
        self._jumps = np.empty((DEPTH, states), np.float32)
        self._point = np.empty(states)
        self._products = np.zeros((DEPTH, DEPTH))
        self._sums = np.zeros(DEPTH)
        self._ranges = team.ranges(states)
        self._taken = 0
        self._unit = 1.0

    def restart(self, x: Floats, unit: float) -> None:
        """Forget the history. `unit` is a rough size of the steps to come."""
        self._point[:] = x
        self._taken, self._unit = 0, unit

    def advance(self, x: Floats) -> float:
        """Replace `x`, which holds G(last point), by the next point. Returns the step's 1-norm."""
        slot, filled = self._taken % DEPTH, min(self._taken + 1, DEPTH)
        self._taken += 1
        budget.spend(5 * work.KERNEL_CALL + work.EXTRAPOLATION * len(x))
        steps = self._steps[:filled]

        def record(part: tuple[int, int]) -> Floats:
            sums = np.zeros(filled + 2)
            _record(x, self._point, 1 / self._unit, steps, slot, sums, *part)
            return sums

        sums = np.sum(self._team.each(record, self._ranges), axis=0)
        self._sums[slot] = 0.0 if self._positive else sums[-2] / np.sqrt(len(x))
        products = sums[:filled] - self._sums[slot] * self._sums[:filled]
        self._products[slot, :filled] = self._products[:filled, slot] = products
        weights = self._weights((slot + 1 + np.arange(filled)) % filled)
        self._team.each(
            lambda part: _combine(
                x, self._point, self._unit, steps, self._jumps, slot, weights, self._positive, *part
            ),
            self._ranges,
        )
        return float(sums[-1]) * self._unit

    def step_range(self, margin: int) -> tuple[float, float]:
        """The last step's least and largest entry, but for so many at either end."""
        step = self._steps[(self._taken - 1) % DEPTH, margin:-margin]
        return self._unit * float(step.min()), self._unit * float(step.max())

    def _weights(self, slots: NDArray[np.int64]) -> Floats:
        """The weights of the steps and jumps in the next jump; `slots` runs from old to new."""
        weights = np.zeros((2, len(slots)))
        products = self._products[np.ix_(slots, slots)]
        lengths = np.sqrt(np.abs(products.diagonal()))
        if len(slots) > 1 and np.isfinite(products).all() and lengths.min() > 0:
            angles = products / lengths / lengths[:, None] + _RIDGE * np.eye(len(slots))
            shares = np.linalg.solve(angles, 1 / lengths) / lengths
            # One G(x) differs from the one before by the earlier jump and the later step.
            weights[0, slots[1:]] = weights[1, slots[:-1]] = -np.cumsum(shares)[:-1] / shares.sum()
        return weights


@summing_kernel
def _record(
    x: Floats,
    point: Floats,
    scale: float,
    steps: NDArray[np.float32],
    slot: int,
    sums: Floats,
    first: int,
    last: int,
) -> None:
    """Store the step, and add up its products with all steps, its entries and their sizes."""
    for start in range(first, last, _CHUNK):
        size = min(_CHUNK, last - start)
        new, old, step = x[start:], point[start:], steps[slot, start:]
        total = length = 0.0
        for i in range(size):
            step[i] = (new[i] - old[i]) * scale
            total += step[i]
            length += abs(step[i])
        sums[-2] += total
        sums[-1] += length
        for j in range(len(steps)):
            other, product = steps[j, start:], 0.0
            for i in range(size):
                product += np.float64(step[i]) * other[i]
            sums[j] += product


@summing_kernel
def _combine(
    x: Floats,
    point: Floats,
    unit: float,
    steps: NDArray[np.float32],
    jumps: NDArray[np.float32],
    slot: int,
    weights: Floats,
    positive: bool,
    first: int,
    last: int,
) -> None:
    for start in range(first, last, _CHUNK):
        size = min(_CHUNK, last - start)
        new, total, jump = x[start:], point[start:], jumps[slot, start:]
        for i in range(size):
            total[i] = 0.0
        for kind in range(2):
            for j in range(len(steps)):
                weight = weights[kind, j]
                if weight != 0.0:
                    other = jumps[j, start:] if kind else steps[j, start:]
                    for i in range(size):
                        total[i] += weight * other[i]
        if positive:
            for i in range(size):
                total[i] = max(total[i], -_MOST_TAKEN / unit * new[i])
        for i in range(size):
            jump[i] = total[i]
            total[i] = new[i] = new[i] + unit * total[i]
