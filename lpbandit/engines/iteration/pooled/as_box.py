"""A pooled model as a box whose last axis is the pool, so that `sweeps` can propose its values.

That takes stations that are listed one by one, and one with a cap of 0 to hold the pool. The box
gives that one no capacity, and lets each station at its cap draw on the pool as if no other did. So
its residuals are at least the model's, and values that suit it suit the model too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lpbandit.engines.iteration import sweeps
from lpbandit.engines.iteration.compiled import Team
from lpbandit.engines.iteration.grid import wide_order
from lpbandit.engines.iteration.pooled.model import Model, sole_holder, suits_sweeps
from lpbandit.engines.iteration.stencil import POOL
from lpbandit.support.arrays import Floats


class PooledBox:
    """Make one with `of`."""

    def __init__(self, model: Model, holder: int, team: Team) -> None:
        self._model, sides = model, model.cells.shape
        others = [kind for kind in wide_order(sides) if kind != holder]
        axes = [*(_axis(model, kind) for kind in others), _pool_axis(model, holder)]
        shape = [*(sides[kind] for kind in others), model.depth + 1]
        servers = model.kinds[holder][0].station.service_places
        self.sweeps = sweeps.Sweeps(model.rates.arrival_rate, shape, axes, team, servers)
        # The model's cell in each row of the box.
        self._cells = np.arange(model.cells.size).reshape(sides).transpose(*others, holder).ravel()

    @classmethod
    def of(cls, model: Model, team: Team) -> PooledBox | None:
        """`None` if the model is no box, or sweeps do not suit it."""
        arms = [arm for arm, _ in model.kinds]
        holder = sole_holder(arms, model.cells)
        if holder is None or not suits_sweeps(arms, model.cells, model.depth):
            return None
        return cls(model, holder, team)

    def proposals(
        self, start: Floats, gain: float, accuracy: float, goal: float | None
    ) -> Iterator[Floats]:
        """As `Sweeps.proposals`, over the model's states."""
        offsets, pools = self._model.layout.offsets, np.arange(self._model.depth + 1)
        depths = np.diff(offsets) - 1
        boxed = start[offsets[self._cells, None] + np.minimum(pools, depths[self._cells, None])]
        rows, is_listed = np.argsort(self._cells), pools <= depths[:, None]
        for values in self.sweeps.proposals(boxed.ravel(), gain, accuracy, goal):
            yield values.reshape(boxed.shape)[rows][is_listed]


def _axis(model: Model, kind: int) -> sweeps.Axis:
    (arm, cap), steps = model.kinds[kind], model.steps_of(kind)
    if not len(steps):
        return sweeps.Axis(*arm.rates(cap))
    run = steps[1] if len(steps) > 1 else np.zeros(3)
    return sweeps.Axis(*arm.rates(cap), POOL, (0.0, *steps[0, :2], *run))


def _pool_axis(model: Model, holder: int) -> sweeps.Axis:
    arm, slope = model.kinds[holder][0], model.rates.slope
    departures, rewards = arm.rates_between(0, model.depth + 1)
    return sweeps.Axis.with_tail(departures, rewards, slope, rewards[-1] - slope * departures[-1])
