"""Multigrid by aggregation, for a chain on a box.

Neighbouring head counts are merged, level after level, until a banded solve is cheap. A coarse
state's rates are the averages of its members', weighted by the time spent in each. Gauss–Seidel
sweeps remove the rough part of an error, and the coarser chains the smooth part, which is what
makes patient customers and many servers slow for value iteration.

The weights w solve  s + wQ = εw,  the time spent by a chain that restarts at rate ε. Values x
and a gain g solve  b − g + Qx = δx,  for rewards b and a discount rate δ.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lpbandit.engines.iteration import chain as any_chain
from lpbandit.engines.iteration import pure_policy
from lpbandit.engines.iteration.banded import Factors, elimination_work
from lpbandit.engines.iteration.chain import NOTHING, Aggregation, Chain
from lpbandit.engines.iteration.grid import Grid
from lpbandit.spaces.boxes import summed
from lpbandit.support.arrays import Floats

# An axis this much slower than the fastest is not smoothed by a sweep, so it is not yet merged.
_WEAK_AXIS = 5.0
# What the first coarse level may take: this for each finest state, and a little to spare.
_COARSE_BYTES, _SPARE_BYTES = 16, 10e6
# Likewise the work of eliminating the last level.
_BOTTOM_WORK, _SPARE_WORK = 10, 100_000
# Two coarse cycles beat one while the levels' work still falls geometrically: the coarse level
# must be this many times smaller than the finest, and more so by this power of its visits.
_LEAST_SHRINKAGE, _VISITS_POWER = 2.5, 1.6
_SMOOTHING_SWEEPS = 2


class Bottom:
    """A level that is solved directly. Its methods are those of `Level`."""

    def __init__(self, grid: Grid, chain: Chain) -> None:
        self.grid, self.chain = grid, chain
        self.weights = NOTHING

    def settle(self, source: Floats | float, restarts: float, *, thoroughness: int) -> None:
        self.weights = Factors(self.chain, restarts, source).chances

    def prepare(self, discount: float) -> None:
        self._factors = Factors(self.chain, discount)

    def gain(self, rewards: Floats) -> float:
        return self._factors.average(rewards)

    def solve(self, rewards: Floats, cycles: int = 1) -> tuple[Floats, float]:
        return self._factors.relative_values(rewards)


class Level:
    """A chain and the coarser ones below it. `speeds` holds a typical rate along each axis.

    A cycle of the finest level, which has `finest_states`, visits this one `visits` times.
    """

    def __init__(
        self,
        grid: Grid,
        chain: Chain,
        speeds: Sequence[float],
        finest_states: int | None = None,
        visits: int = 1,
    ) -> None:
        self.grid, self.chain = grid, chain
        self.weights = np.full(grid.states, 1 / grid.states)
        finest_states = finest_states or grid.states
        merged = _merging(grid.shape, speeds, _COARSE_BYTES * finest_states + _SPARE_BYTES)
        targets = [np.arange(size) // k for size, k in zip(grid.shape, merged, strict=True)]
        coarse = Grid([int(target[-1]) + 1 for target in targets], grid.team)
        offsets = [target * stride for target, stride in zip(targets, coarse.strides, strict=True)]
        outer, inner = offsets[: grid.outer_axes], offsets[grid.outer_axes :]
        self._aggregation = Aggregation(summed(outer).ravel(), summed(inner).ravel())
        self._shares = grid.shares_by(self._aggregation.of_block)
        affordable = _LEAST_SHRINKAGE * visits**_VISITS_POWER * coarse.states <= finest_states
        self._coarse_cycles = 2 if affordable else 1
        coarse_chain = any_chain.stored_chain(coarse)
        self.coarse: Level | Bottom
        if elimination_work(coarse.shape) <= _BOTTOM_WORK * finest_states / visits + _SPARE_WORK:
            self.coarse, self._coarse_cycles = Bottom(coarse, coarse_chain), 1
        else:
            coarse_speeds = [speed / k for speed, k in zip(speeds, merged, strict=True)]
            coarse_visits = visits * self._coarse_cycles
            self.coarse = Level(coarse, coarse_chain, coarse_speeds, finest_states, coarse_visits)

    def settle(self, source: Floats | float, restarts: float, *, thoroughness: int) -> None:
        """Improve `weights`, and rebuild the coarser chains.

        `thoroughness` counts the sweeps on either side of the coarse levels. At 0 there is one
        before and none after, and only then do the coarser chains match the new weights.
        """
        self.balance(source, restarts, max(thoroughness, 1))
        coarse, flows = self.coarse, self.coarse.chain.stored
        before = self._restrict(self.weights, NOTHING)
        flows.fill(0.0)
        self._by_aggregate(any_chain.add_flows, self.chain, self._aggregation, self.weights, flows)
        flows /= before
        coarse.weights = before.copy()
        if isinstance(source, np.ndarray):
            coarse_source = self._restrict(source, NOTHING)
        else:
            coarse_source = source * self._members()
        for _ in range(self._coarse_cycles if thoroughness else 1):
            coarse.settle(coarse_source, restarts, thoroughness=thoroughness)
        self.grid.each(
            any_chain.prolong, self._aggregation, self.weights, coarse.weights / before, True
        )
        self.balance(source, restarts, thoroughness)
        self._restarts = restarts

    def balance(self, source: Floats | float, restarts: float, sweeps: int = 1) -> None:
        """Improve `weights` by sweeps alone."""
        varied, even = (source, 0.0) if isinstance(source, np.ndarray) else (NOTHING, source)
        terms = self.chain, self.weights, varied, even, restarts, 0.0, True
        for _ in range(sweeps):
            self.grid.sweep_both_ways(any_chain.relax, *terms)

    def prepare(self, discount: float) -> None:
        """Get ready to find values at this discount rate, once the weights are settled."""
        self._discount = discount
        self.coarse.prepare(discount)

    def gain(self, rewards: Floats) -> float:
        """An estimate of the long-run average of `rewards`."""
        return self.coarse.gain(self.averages(rewards))

    def solve(self, rewards: Floats, cycles: int) -> tuple[Floats, float]:
        """Rough values and gain."""
        values = np.zeros(self.grid.states)
        gain = self.correct(values, rewards, self.averages(rewards))
        for _ in range(cycles - 1):
            gain = self.correct(values, rewards, self.residual(values, rewards)[0])
        return values, gain

    def correct(self, values: Floats, rewards: Floats, averages: Floats) -> float:
        """Improve `values`, given the `averages` of their residual. Returns the gain."""
        correction, gain = self.coarse.solve(averages, self._coarse_cycles)
        self.grid.each(any_chain.prolong, self._aggregation, values, correction, False)
        # A state that is hardly ever left would magnify an error in the gain without limit.
        terms = self.chain, values, rewards, -gain, self._discount, 2 * self._restarts
        for _ in range(_SMOOTHING_SWEEPS):
            if len(self.chain.actions) != 1:
                self.grid.sweep_both_ways(any_chain.relax, *terms, False)
            else:
                self.grid.sweep_both_ways(pure_policy.relax, *terms)
        return gain

    def residual(self, values: Floats, rewards: Floats) -> tuple[Floats, float]:
        """The average of b + Qx − δx in each aggregate, and its span over all states."""
        kernels = pure_policy if len(self.chain.actions) == 1 else any_chain
        sums = np.zeros(self.coarse.grid.states)
        terms = self.chain, self._aggregation, values, rewards, self._discount, self.weights, sums
        smallest, largest = zip(*self._by_aggregate(kernels.restrict_residual, *terms), strict=True)
        sums /= self.coarse.weights
        return sums, max(largest) - min(smallest)

    def averages(self, x: Floats) -> Floats:
        """The weighted average of `x` in each aggregate."""
        return self._restrict(x, self.weights) / self.coarse.weights

    def _restrict(self, x: Floats, weights: Floats) -> Floats:
        sums = np.zeros(self.coarse.grid.states)
        self._by_aggregate(any_chain.restrict, self._aggregation, x, weights, sums)
        return sums

    def _members(self) -> Floats:
        """How many states each aggregate has."""
        inner = np.bincount(self._aggregation.in_block)
        outer = np.bincount(self._aggregation.of_block // len(inner))
        return np.outer(outer, inner).ravel().astype(float)

    def _by_aggregate(self, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Share out `work` so that no two threads add to the same aggregate."""
        return self.grid.each(work, *arguments, shares=self._shares)


def _merging(shape: Sequence[int], speeds: Sequence[float], allowed_bytes: float) -> list[int]:
    """How many head counts to merge along each axis."""
    merged = [1] * len(shape)
    while True:
        unfinished = {m: speeds[m] / k for m, k in enumerate(merged) if k < shape[m]}
        for m, speed in unfinished.items():
            if speed * _WEAK_AXIS >= max(unfinished.values()):
                merged[m] *= 2
        states = math.prod(-(-size // k) for size, k in zip(shape, merged, strict=True))
        # Two rates an axis, and six vectors.
        if states * 8 * (2 * len(shape) + 6) <= allowed_bytes:
            return merged
