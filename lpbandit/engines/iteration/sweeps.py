"""Propose relative values for a box of three axes or more, by accelerated sweeps alone.

Where queues are short, a hundred of the cheap sweeps in `stencil` take a third as long as policy
iteration does. Where they are long the sweeps are slow to settle, and soon give up.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from lpbandit.engines.iteration import stencil
from lpbandit.engines.iteration.anderson import Anderson
from lpbandit.engines.iteration.compiled import Team
from lpbandit.engines.iteration.grid import Grid, stack
from lpbandit.engines.iteration.stencil import INNER_AXES, POOL, TAIL, WALL, Stencil
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# These were set on seeds 0 to 35 of the benchmark's testbed.
# A step is so many sweeps, each of which moves a value this multiple of what it calls for.
_SWEEPS, _OVERSHOOT = 4, 1.1
# A state that is hardly ever left moves as if it were left at this share of the flow of customers.
_LEAST_RATE = 0.3
# A step corrects this share of the gain's error, which has this weight in the step's length.
_GAIN_SHARE, _GAIN_WEIGHT = 0.5, 0.6
# After the first so many steps, they must on average halve in length every so many.
_FIRST_STEPS, _STEPS_PER_HALVING = 8, 7
# If values fall short, the next must seem this many times better. That is tried at most so often.
_CAUTION, _MOST_RETRIES = 2, 4
# On more states than this, a solve may well be stopped early. So it also gets values each time
# that their residuals' range shrinks to this share.
_SLOW_STATES, _MILESTONE = 1_000_000, 0.01


class Axis(NamedTuple):
    """A station's rates by head count, and what happens past its cap, in the terms of `stencil`."""

    departures: Floats
    rewards: Floats
    edge: int = WALL
    beyond: tuple[float, ...] = ()

    @classmethod
    def with_tail(cls, departures: Floats, rewards: Floats, slope: float, reward: float) -> Axis:
        return cls(departures, rewards, TAIL, (slope, reward))


class Sweeps:
    """Values are flat arrays over the box of `shape`, whose longest axes should come last.

    If any axis overflows into a pool, the last axis is that pool. Its rates then go one past its
    cap, and it has `pool_servers`. `gain` estimates the gain of the values last proposed.
    """

    def __init__(
        self,
        arrival_rate: float,
        shape: Sequence[int],
        axes: Sequence[Axis],
        team: Team,
        pool_servers: int = 0,
    ) -> None:
        self._grid = grid = Grid(shape, team, stencil.SCRATCH_ROWS, INNER_AXES)
        self._stencil, self._in_planes = _stencil(arrival_rate, grid, axes, pool_servers)
        self._flow = min(arrival_rate, sum(float(axis.departures[-1]) for axis in axes))
        pools = any(axis.edge == POOL for axis in axes)
        self._work = work.KERNEL_CALL + grid.states * (work.POOL_SWEEP if pools else work.SWEEP)
        self.gain, self.misses_goal = math.nan, False

    def proposals(
        self, start: Floats, gain: float, accuracy: float, goal: float | None = None
    ) -> Iterator[Floats]:
        """Ever better values, whose residuals likely lie within `accuracy` of each other.

        Given a `goal`, they need only all lie on one side of it; `misses_goal` says if above.
        """
        grid, margin = self._grid, self._grid.shape[-1]
        values = np.zeros(grid.states + 2 * margin)
        blocks = values[margin:-margin].reshape(-1, grid.block)
        # In its usual mode, `take` would first write to an array of its own.
        start.reshape(blocks.shape).take(self._in_planes, axis=1, out=blocks, mode="clip")
        proposal = partial(blocks.take, np.argsort(self._in_planes), axis=1)
        retries, first_width, milestone = 0, math.nan, math.nan
        for step, (fall, rise) in enumerate(self._accelerate(values, gain)):
            caution = _CAUTION**retries
            width = caution * (rise - fall)
            if step == 0:
                first_width, milestone = width, _MILESTONE * width
            self.misses_goal = goal is not None and self.gain - width > goal
            meets_goal = goal is not None and self.gain + max(caution * rise, width / 4) <= goal
            if width <= accuracy or meets_goal or self.misses_goal:
                yield proposal().ravel()
                retries += 1
                if retries > _MOST_RETRIES:
                    return
            elif grid.states > _SLOW_STATES and width < milestone:
                yield proposal().ravel()
                milestone = _MILESTONE * width
        if width < first_width:
            yield proposal().ravel()

    def _accelerate(self, values: Floats, gain: float) -> Iterator[tuple[float, float]]:
        """Improve `values` step by step, for as long as that goes fast enough.

        After each step, yields about how far their residuals lie below and above `self.gain`.
        """
        grid, margin = self._grid, self._grid.shape[-1]
        # A sweep lets about one customer through, so an error in the gain makes the values drift
        # by this multiple of it in a step. The gain is accelerated with them, in their margin.
        step_time = _SWEEPS * _OVERSHOOT / (2 - _OVERSHOOT) / self._flow
        gain_unit = 1 / (_GAIN_WEIGHT * step_time * math.sqrt(grid.states))
        anderson = Anderson(len(values), grid.team, positive=False)
        anderson.restart(values, abs(gain) * step_time or 1.0)
        self.gain, allowed = gain, math.inf
        for step in count():
            when_empty = values[margin]
            terms = self._stencil, values, self.gain, _OVERSHOOT, _LEAST_RATE * self._flow
            for _ in range(_SWEEPS):
                budget.spend(self._work)
                grid.sweep(stencil.sweep, *terms)
            values[0] += _GAIN_SHARE * (values[margin] - when_empty) / step_time / gain_unit
            length = anderson.advance(values)
            self.gain = gain + gain_unit * float(values[0])
            fall, rise = anderson.step_range(margin)
            yield self._flow * min(fall, 0.0), self._flow * max(rise, 0.0)
            if step == 0:
                allowed = length * 2 ** (_FIRST_STEPS / _STEPS_PER_HALVING)
            allowed /= 2 ** (1 / _STEPS_PER_HALVING)
            if not length < allowed:
                return


def _stencil(
    arrival_rate: float, grid: Grid, axes: Sequence[Axis], pool_servers: int
) -> tuple[Stencil, Integers]:
    """Also returns, for each place in a block's planes, the number of the state that it holds."""
    sizes, strides, inner = grid.shape[-INNER_AXES:], grid.strides[-INNER_AXES:], axes[-INNER_AXES:]
    counts = np.indices(sizes).reshape(INNER_AXES, -1)
    counts[0] = (counts[0] - counts[1] - counts[2]) % sizes[0]
    in_planes = strides @ counts
    at_cap = counts == np.subtract(sizes, 1)[:, None]
    faces = [np.arange(grid.block)] * grid.outer_axes + [np.flatnonzero(row) for row in at_cap]
    beyond = np.zeros((len(axes), stencil.PLACES + 1))
    for row, axis in zip(beyond, axes, strict=True):
        row[: len(axis.beyond)] = axis.beyond
    made = Stencil(
        sizes=grid.sizes,
        strides=grid.strides,
        counts=grid.counts,
        arrival_rate=float(arrival_rate),
        departures=stack([axis.departures for axis in axes]),
        rewards=stack([axis.rewards for axis in axes]),
        block_rewards=np.sum([axis.rewards[n] for axis, n in zip(inner, counts, strict=True)], 0),
        inner_rates=np.array([axis.departures[n] for axis, n in zip(inner, counts, strict=True)]),
        inner_walls=np.where(at_cap, -np.inf, 0.0),
        inner_below=np.argsort(in_planes)[in_planes - strides[:, None] * (counts > 0)],
        last_counts=counts[-1],
        edges=np.array([axis.edge for axis in axes]),
        beyond=beyond,
        faces=np.concatenate(faces),
        face_starts=np.cumsum([0, *map(len, faces)]),
        pool_servers=pool_servers,
    )
    return made, in_planes
