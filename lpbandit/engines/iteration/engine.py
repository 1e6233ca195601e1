"""The compiled engine: policy iteration without a matrix, certified by its residuals.

The bounds hold for any values, so no shortcut on the way can make an answer wrong. One could
keep it from converging; then `Safeguard` falls back on steps that always converge.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.box import Box, CappedSolution
from lpbandit.engines.iteration import bellman, sweeps
from lpbandit.engines.iteration.anderson import Anderson
from lpbandit.engines.iteration.banded import Factors, is_thin
from lpbandit.engines.iteration.bellman import Rewards
from lpbandit.engines.iteration.chain import policy_chain
from lpbandit.engines.iteration.compiled import Team
from lpbandit.engines.iteration.grid import Grid, narrow_order, wide_order
from lpbandit.engines.iteration.multigrid import Level
from lpbandit.engines.iteration.rounds import FEW_CYCLES, RESTARTS, Rounds, Safeguard, converge
from lpbandit.results.result import EXACT, WITHIN_BOUNDS, Figure
from lpbandit.spaces.boxes import DISCARD, Routing, has_short_sides
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# A leak raises the bound, so each tail's is retried at these shares while the goal is missed.
_LEAKS = (1.0, 1e-3, 1e-6)
# A leak is given up once its model's bracket is this share of its distance from the goal.
_DECISIVE = 0.1
# Up to here a banded solve is cheaper than multigrid.
_WIDEST_BAND = 48
# Up to so many states times stations, NumPy checks the sweeps in a millisecond, and saves seconds
# of compiling.
_SMALL_BOX = 40_000
# The first discount rate, times the time that the slowest station takes to drain.
_THIN_DISCOUNT, _DISCOUNT = 1e-6, 0.05
# A rough margin for rounding will do below these shares of the bracket's width and of its top.
_MARGIN_OF_WIDTH, _MARGIN_OF_TOP = 1e-3, 1e-12
# The share of the first discount that leaves a policy's average exact to rounding.
_NEGLIGIBLE_DISCOUNT = 1e-9


def solve_capped(box: Box, start: Floats | None, accuracy: float) -> CappedSolution:
    """Solve the capped model until upper − lower ≤ `accuracy`, or raise `SolverError`."""
    # A round may overflow; its bracket then says so, and the safeguard undoes it.
    with Team() as team, np.errstate(all="ignore"):
        iteration = PolicyIteration(box, start, team)
        lower, upper = converge(iteration, accuracy, box.caps, is_whole=not any(box.tails))
        gain = iteration.finish()
        actions = iteration.routing(iteration.actions).actions
        return CappedSolution(iteration.box_values(), actions, gain, lower, upper)


def bound_untruncated(box: Box, start: Floats, goal: float) -> tuple[Floats, float]:
    """Values for the boundary model and their largest residual, at most `goal` if it can be.

    The smallest residual of any values bounds the largest residual of all others from below,
    so once it exceeds the goal, the goal is out of reach.
    """
    with Team() as team, np.errstate(all="ignore"):
        iteration = PolicyIteration(box, start, team, goal)
        for leak in _LEAKS:
            iteration.set_leak(leak)
            safeguard = Safeguard(iteration)
            while True:
                lower, upper = iteration.bracket()
                budget.narrow(upper=upper)
                if upper <= goal:
                    return iteration.box_values(), upper
                goal_unreachable = lower > goal or iteration.trapped_gain() > goal
                if goal_unreachable or iteration.likely_misses_goal:
                    return iteration.box_values(), upper
                low, high = iteration.leaking_bracket()
                # Either the leaking model misses the goal, or its values suit the true one badly.
                leak_harm = max(low - goal, upper - high)
                leak_is_too_large = high - low < _DECISIVE * leak_harm < math.inf
                if leak_is_too_large or not safeguard.advance(low, high, 0.0):
                    break
        return iteration.box_values(), iteration.bracket()[1]


class PolicyIteration(Rounds):
    """For the capped or the boundary model: exact rounds in a thin box, and else multigrid."""

    def __init__(
        self, box: Box, start: Floats | None, team: Team, goal: float | None = None
    ) -> None:
        """With a `goal` for the largest residual, the model is the boundary model."""
        self._box, self._goal, shape = box, goal, box.shape
        self.thin, self.longest = is_thin(shape, _WIDEST_BAND), max(shape)
        self._order = order = narrow_order(shape) if self.thin else wide_order(shape)
        streams = len(box.shares)
        self._grid = grid = Grid([shape[m] for m in order], team, bellman.scratch_rows(streams))
        start = box.index_values() if start is None else np.asarray(start, dtype=float)
        self.values = start.transpose(order).flatten()
        self.values -= self.values[0]
        self._residuals = np.empty(grid.states)
        departures = [box.departures[m] for m in order]
        self.actions = np.empty((streams, grid.states), np.int8)
        self._chain = policy_chain(grid, box.stream_rates, departures, self.actions)
        self._tails = [None if goal is None else box.tails[m] for m in order]
        if any(self._tails):
            swaps, leak_rates = np.empty(grid.states, np.uint32), np.zeros(len(shape))
            self._chain = self._chain._replace(swaps=swaps, leak_rates=leak_rates)
        rewards, excesses = [box.rewards[m] for m in order], [box.excess(m) for m in order]
        self._true = self._leaking = Rewards.on(grid, rewards, excesses, self._tails)
        moving = [rates[1:].tolist() for rates in departures if len(rates) > 1] or [[1.0]]
        self._total_rate = box.arrival_rate + sum(rates[-1] for rates in moving)
        self._least_rate = min(rates[0] for rates in moving)
        drain_time = max(sum(1 / rate for rate in rates) for rates in moving)
        self._first_discount = (_THIN_DISCOUNT if self.thin else _DISCOUNT) / drain_time
        self._multigrid: tuple[Level, Anderson] | None = None
        self._suits_sweeps = not (self.thin or box.by_class) and has_short_sides(shape)
        is_small = grid.states * len(shape) <= _SMALL_BOX
        self._is_uncompiled = self._suits_sweeps and is_small and goal is None
        self._cycles = 0
        self._range = math.inf
        self.take_care(0)

    def set_leak(self, share: float) -> None:
        """Solve with this share of each `Tail`'s leak."""
        swap_rewards, leak_rates = self._true.swap_rewards.copy(), self._chain.leak_rates
        for axis, tail in enumerate(self._tails):
            if tail is not None and self._grid.shape[axis] > 1:
                leak_rates[axis] = share * tail.leak_rate
                swap_rewards[axis] += share * (tail.leak_reward - tail.reward)
        if leak_rates.size:
            self._leaking = self._true._replace(swap_rewards=swap_rewards, swap_rates=leak_rates)
        self.take_care(0)

    def bracket(self) -> tuple[float, float]:
        lowest, highest = self._visit(self._true)
        smallest, largest = bellman.extremes(self.values)
        # No step exceeds the range of the values, which is far quicker to find.
        if not self._range / 4 <= largest - smallest <= self._range < math.inf:
            self._range = 2 * (largest - smallest)
            self._rough_margin = self._rounding(self._range)
        self._margin = self._rough_margin
        if self._margin > _MARGIN_OF_WIDTH * (highest - lowest) + _MARGIN_OF_TOP * abs(highest):
            values = self._in_box_order(self.values)
            steps = (np.abs(np.diff(values, axis=m)).max(initial=0.0) for m in range(values.ndim))
            self._margin = self._rounding(float(max(steps)))
        return lowest - self._margin, highest + self._margin

    def leaking_bracket(self) -> tuple[float, float]:
        return self._visit(self._leaking)

    def trapped_gain(self) -> float:
        """A lower bound on the largest residual of any values, from the last `bracket`.

        A station that always swaps (see `Tail`) never leaves its cap, so the states with it there
        form a smaller model, whose smallest residual is such a bound. This takes the stations that
        swap where the residual is largest. Those states may be so hard to reach that the smallest
        residual of the whole box would never show what they earn.
        """
        swaps = int(self._chain.swaps[self._residuals.argmax()]) if self._chain.swaps.size else 0
        if not swaps or self._last_span == math.inf:  # The first round usually makes this needless.
            return -math.inf
        departures, rewards = list(self._box.departures), list(self._box.rewards)
        for axis, (m, tail) in enumerate(zip(self._order, self._tails, strict=True)):
            if tail is not None and swaps >> axis & 1:
                departures[m], rewards[m] = np.zeros(1), np.array([tail.reward])
        face = tuple(slice(-len(rates), None) for rates in departures)
        excesses = tuple(own[:, part] for own, part in zip(self._box.excesses, face, strict=False))
        smaller = replace(
            self._box, departures=tuple(departures), rewards=tuple(rewards), excesses=excesses
        )
        return smaller.bracket(self._in_box_order(self.values)[face], boundary=True)[0]

    def finish(self) -> Figure:
        """End the rounds, and return what the last bracket's policy earns.

        That is the policy's average residual, which is only estimated unless the box is thin.
        """
        span = self._highest - self._lowest
        self._residuals -= self._lowest
        multigrid, self._multigrid = self._multigrid, None
        if self.thin and span > self._margin:
            discount = _NEGLIGIBLE_DISCOUNT * self._first_discount
            excess = Factors(self._chain, discount).average(self._residuals)
        elif self._sweeps is not None:
            excess = self._sweeps.gain - self._lowest
        else:
            excess = span / 2 if multigrid is None else multigrid[0].gain(self._residuals)
        gain = self._lowest + min(max(excess, 0.0), span)
        return Figure(gain, EXACT if self.thin else WITHIN_BOUNDS)

    def box_values(self) -> Floats:
        return np.ascontiguousarray(self._in_box_order(self.values))

    def routing(self, actions: Integers) -> Routing:
        stations = np.array([*self._order, DISCARD], dtype=np.int8)
        parts = np.array([self._in_box_order(stations[own]) for own in actions], order="C")
        return Routing(parts.reshape(self._box.action_shape), by_class=self._box.by_class)

    def _rounding(self, largest_step: float) -> float:
        return self._box.rounding(largest_step, boundary=any(self._tails))

    def _in_box_order(self, flat: NDArray[Any]) -> NDArray[Any]:
        axes = [self._order.index(m) for m in range(len(self._order))]
        return flat.reshape(self._grid.shape).transpose(axes)

    def _visit(self, rewards: Rewards) -> tuple[float, float]:
        if self._is_uncompiled:
            values, axes = self._in_box_order(self.values), np.argsort(self._order)
            self._in_box_order(self._residuals)[...] = self._box.residuals(values)
            self._in_box_order(self.actions[0])[...] = np.append(axes, DISCARD)[
                self._box.greedy(values)
            ]
            budget.spend(values.ndim * (3 * work.KERNEL_CALL + work.LAYOUT * values.size))
        else:
            self._grid.each(bellman.visit, self._chain, rewards, self.values, self._residuals)
        self._lowest, self._highest = bellman.extremes(self._residuals)
        return self._lowest, self._highest

    def _propose(self, accuracy: float) -> Iterator[Floats]:
        box, shape = self._box, self._grid.shape
        if not self._suits_sweeps:
            return iter(())
        axes = [
            sweeps.Axis(box.departures[m], box.rewards[m])
            if tail is None
            else sweeps.Axis.with_tail(box.departures[m], box.rewards[m], tail.slope, tail.reward)
            for m, tail in zip(self._order, self._tails, strict=True)
        ]
        self._sweeps = sweeps.Sweeps(box.arrival_rate, shape, axes, self._grid.team)
        return self._sweeps.proposals(self.values, self._residuals[0], accuracy, self._goal)

    def _evaluate(self, span: float, goal: float) -> tuple[Floats, float]:
        if self.thin:
            return Factors(self._chain, self._discount).relative_values(self._residuals)
        if self._multigrid is None:
            speeds = [float(self._box.departures[m].mean()) for m in self._order]
            anderson = Anderson(self._grid.states, self._grid.team, positive=False)
            self._multigrid = Level(self._grid, self._chain, speeds), anderson
        level, anderson = self._multigrid
        self._reweigh(level)
        change, rewards = np.zeros(len(self.values)), self._residuals
        averages = level.averages(rewards)
        anderson.restart(change, span / self._total_rate or 1.0)
        self._cycles, left = 0, math.inf
        while left > goal and self._cycles < self._most_cycles:
            self._cycles += 1
            level.correct(change, rewards, averages)
            anderson.advance(change)
            averages, left = level.residual(change, rewards)
        return change, level.coarse.gain(averages)

    def _reweigh(self, level: Level) -> None:
        """Bring the multigrid's weights up to date with the policy of this round."""
        restarts = max(RESTARTS * min(self._least_rate, self._box.arrival_rate), self._discount)
        source, has_poor_weights = restarts / len(self.values), self._cycles > FEW_CYCLES
        for _ in range(self._care + has_poor_weights):
            level.settle(source, restarts, thoroughness=1)
        level.settle(source, restarts, thoroughness=0)
        level.prepare(self._discount)

    def _sweep(self, gain: float) -> None:
        terms = self._chain, self._leaking, self.values, gain, self._least_rate
        self._grid.sweep_both_ways(bellman.sweep, *terms)
