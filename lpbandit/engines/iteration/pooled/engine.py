"""Solve a pooled model: the capped one for a policy, and the one with a pool for a bound."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from lpbandit.engines.box import CappedSolution
from lpbandit.engines.iteration.anderson import Anderson
from lpbandit.engines.iteration.bellman import extremes
from lpbandit.engines.iteration.compiled import Team
from lpbandit.engines.iteration.pooled import bellman
from lpbandit.engines.iteration.pooled.as_box import PooledBox
from lpbandit.engines.iteration.pooled.chain import ListedChain, Moves
from lpbandit.engines.iteration.pooled.model import Model
from lpbandit.engines.iteration.rounds import FEW_CYCLES, RESTARTS, Rounds, Safeguard, converge
from lpbandit.results.result import WITHIN_BOUNDS, Figure
from lpbandit.spaces.cells import CellRouting
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats, Integers

# The first discount rate, times the time that the longest queue takes to drain.
_DISCOUNT = 0.01
# The leak from the deepest pool, as a share of the slowest rate; see `box.Tail`.
_LEAK = 1e-4
# The deepest pool holds the bound up if it is not lowered by this share of the bracket in so
# many rounds.
_PROGRESS, _MOST_HELD_ROUNDS = 0.1, 5
# A kernel call covers at most this many states, so that the clock is read often enough.
_STATES_AT_ONCE = 2_000_000
# Spare columns keep two threads' scratch rows out of one cache line.
_SPARE_COLUMNS = 16


@dataclass(frozen=True, eq=False)
class Overflow:
    """No policy gains more than `bound`. `values` and `actions` run over the model's states.

    An action is a slot, `DISCARD`, or the number of slots, which means joining the pool. Unless
    `is_settled`, the model may have a lower bound than was found.
    """

    model: Model
    values: Floats
    actions: Integers
    bound: float
    is_settled: bool


def solve_capped(model: Model, start: Floats, accuracy: float) -> CappedSolution:
    """Solve a model of depth 0 until upper − lower ≤ `accuracy`, or raise `SolverError`."""
    with Team() as team, np.errstate(all="ignore"):
        iteration = _PooledIteration(model, start, team)
        lower, upper = converge(iteration, accuracy, model.cells.caps, is_whole=model.is_whole)
    gain = Figure(iteration.gain(), WITHIN_BOUNDS)
    return CappedSolution(iteration.values, iteration.actions, gain, lower, upper)


def bound_untruncated(
    model: Model,
    start: Floats,
    accuracy: float,
    goal: float | None = None,
    ceiling: float = math.inf,
) -> Overflow:
    """The model's best bound, to within `accuracy` if rounding allows.

    Given a `goal`, it stops as soon as that is met or out of reach. It also stops where it pays to
    keep the pool at its deepest for good, since only a deeper or steeper model can mend that. A
    gain above the `ceiling`, a bound from smaller caps, is a sign of it.
    """
    with Team() as team, np.errstate(all="ignore"):
        iteration = _PooledIteration(model, start, team, goal)
        safeguard, bound, held_rounds = Safeguard(iteration, most_rescues=1), math.inf, 0
        lower, upper = -math.inf, math.inf
        while True:
            last_width = upper - lower
            lower, upper = iteration.bracket()
            has_progressed = iteration.bound < bound - _PROGRESS * (iteration.bound - lower)
            # Rounds that are quickly mending an overshoot elsewhere are not held.
            is_slow = upper - lower > last_width / 2
            if has_progressed:
                held_rounds = int(iteration.is_worst_at_depth())
            elif held_rounds and (is_slow or iteration.is_worst_at_depth()):
                held_rounds += 1
            bound = min(bound, iteration.bound)
            budget.narrow(upper=bound)
            goal_met = goal is not None and bound <= goal
            # No values of this model have a largest residual below `lower`.
            goal_unreachable = goal is not None and goal < lower < bound <= ceiling
            goal_unreachable |= iteration.likely_misses_goal
            is_close = upper - lower <= max(accuracy, iteration.resolution())
            is_settled = goal_met or goal_unreachable or (is_close and lower <= ceiling)
            if is_settled or held_rounds > _MOST_HELD_ROUNDS or lower > ceiling:
                break
            if not safeguard.advance(lower, upper, accuracy):
                break
        if not is_settled:
            safeguard.restore()
            iteration.bracket()
    return Overflow(model, iteration.values, iteration.actions, bound, is_settled)


class _PooledIteration(Rounds):
    """`bound` is the last bracket's largest residual without the leak."""

    def __init__(self, model: Model, start: Floats, team: Team, goal: float | None = None) -> None:
        self._model, self._team, self._goal = model, team, goal
        self.thin, self.longest = False, max(model.cells.caps) + model.depth + 1
        self.values, self.bound = start - start[0], math.inf
        self.actions, self._residuals = np.empty(model.states, np.int32), np.empty(model.states)
        self._moves = Moves.empty(model.states, model.most_groups + bool(model.depth), 1)
        self._least_rate = model.least_rate
        self._total_rate, self._total_reward = model.largest_rates()
        self._first_discount = _DISCOUNT * self._least_rate / self.longest
        self._leak = _LEAK * self._least_rate, model.most_worth
        self._cycles: int | None = None
        self._terms = model.most_groups + len(model.rates.steps)
        self._steps = 3 * work.KERNEL_CALL + work.POOLED_TERM * model.states * self._terms
        threads = team.threads_for(model.states)
        stages = math.ceil(model.states / (threads * _STATES_AT_ONCE))
        cuts = model.layout.offsets.searchsorted(np.linspace(0, model.states, stages * threads + 1))
        self._ranges = list(pairwise(cuts.tolist()))
        self._stages = [self._ranges[stage::stages] for stage in range(stages)]
        self.take_care(0)

    @cached_property
    def _chain(self) -> ListedChain:
        return ListedChain(self._moves, self._model.totals(), self._team)

    @cached_property
    def _anderson(self) -> Anderson:
        return Anderson(self._model.states, self._team, positive=False)

    def bracket(self) -> tuple[float, float]:
        budget.spend(self._steps)
        found = []
        for stage in self._stages:
            found += self._team.each(lambda cells: self._visit((*cells, 1)), stage)
        highest, largest_step = np.max(found, axis=0).tolist()
        self._lowest, self._highest = extremes(self._residuals)
        size = self._total_reward + self._total_rate * max(largest_step, self._model.rates.slope)
        self._margin = 2 * (self._terms + 6) * EPSILON * size
        self.bound = highest + self._margin if self._highest < math.inf else math.inf
        return self._lowest - self._margin, self._highest + self._margin

    def routing(self, actions: Integers) -> CellRouting:
        return CellRouting(self._model.cells, actions)

    def is_worst_at_depth(self) -> bool:
        """Whether the largest residual is in a state that stands for all deeper pools."""
        layout, state = self._model.layout, int(self._residuals.argmax())
        after = int(layout.offsets.searchsorted(state, side="right"))
        return bool(layout.goes_deeper[after - 1] and layout.offsets[after] == state + 1)

    def gain(self) -> float:
        """An estimate of what the last bracket's policy earns: its average residual."""
        return float(np.average(self._residuals, weights=self._chain.weights))

    def _propose(self, accuracy: float) -> Iterator[Floats]:
        if self._goal is None or (box := PooledBox.of(self._model, self._team)) is None:
            return iter(())
        self._sweeps = box.sweeps
        return box.proposals(self.values, self._residuals[0], accuracy, self._goal)

    def _evaluate(self, span: float, goal: float) -> tuple[Floats, float]:
        chain, restarts = self._chain, max(RESTARTS * self._least_rate, self._discount)
        chain.take_moves()
        has_poor_weights = self._cycles is None or self._cycles > FEW_CYCLES
        for _ in range(1 + self._care + has_poor_weights):
            chain.reweigh(restarts)
        chain.prepare(self._discount, 2 * restarts)
        change, gain = np.zeros(len(self.values)), chain.average(self._residuals)
        self._anderson.restart(change, span / self._total_rate or 1.0)
        for cycles in range(1, self._most_cycles + 1):
            gain, left = chain.cycle(change, self._residuals, gain)
            self._cycles = cycles
            if left <= goal:
                break
            self._anderson.advance(change)
        return change, gain

    def _sweep(self, gain: float) -> None:
        budget.spend(2 * self._steps)
        backward = [(last - 1, first - 1, -1) for first, last in reversed(self._ranges)]
        for cells in [(*cells, 1) for cells in self._ranges] + backward:
            budget.tick()
            self._visit(cells, gain, self._least_rate)

    def _visit(
        self, cells: tuple[int, int, int], gain: float = 0.0, least_rate: float = 0.0
    ) -> tuple[float, float]:
        model, shape = self._model, (bellman.SCRATCH_ROWS, self._terms + _SPARE_COLUMNS)
        return bellman.visit(
            *(model.layout, model.rates, self._leak, self.values),
            *(self._residuals, self.actions, self._moves, cells, gain, least_rate),
            *(np.zeros(shape, np.int64), np.zeros(shape)),
        )
