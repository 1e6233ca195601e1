"""The relaxation over a few steps, as a matrix: for a horizon, and for re-solving."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.bandits.occupation import Flow, Process, ones_at
from lpbandit.bandits.stack import Stack
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.highs import Answer, Matrix


class Lookahead:
    """The relaxation over some steps, from arms in the `occupied` slots.

    `rewards` are by play, with a row for each step or one for all. The variables are shares of all
    the arms. In continuous time, a step is the mean stay in the state that is left fastest.
    """

    def __init__(self, stack: Stack, occupied: Any, steps: int, rewards: Floats) -> None:
        self._stack, bandit = stack, stack.bandit
        moves, discount = stack.moves, bandit.discount or 1.0
        if bandit.is_continuous:
            rate = float(stack.fastest.max()) or 1.0
            discount = rate / (rate + bandit.decay)
            moves = ones_at(stack.slot_of_play, stack.size) + stack.generator / rate
        process = replace(Process.of_arms(stack), moves=moves[stack.allowed], start=occupied)
        self._flow = flow = Flow.over(process, steps)
        self._plays = plays = process.pairs[flow.pairs]
        self._cost = discount**flow.steps * rewards[flow.steps % len(rewards), plays]
        in_step = ones_at(flow.steps, steps).T
        used = [in_step @ sparse.diags_array(own) for own in stack.usage[plays].T]
        self._coefficients = sparse.vstack([flow.matrix, *used], format="csc")
        self.size: int = self._coefficients.nnz
        self._most = np.repeat(bandit.limits / len(stack.start), steps)
        self._least = np.where(np.repeat(bandit.is_exact, steps), self._most, -np.inf)

    def row_bounds(self, counts: Floats | Integers) -> tuple[Floats, Floats]:
        right = self._flow.right(counts / len(self._stack.start))
        return np.append(right, self._least), np.append(right, self._most)

    def matrix(self, counts: Floats | Integers) -> Matrix:
        nothing = np.zeros(len(self._cost))
        bounds = nothing, nothing + np.inf
        return Matrix(self._cost, self._coefficients, self.row_bounds(counts), bounds)

    def prices(self, answer: Answer) -> Floats:
        """By step and resource."""
        assert answer.duals is not None
        duals = answer.duals[-len(self._most) :].reshape(len(self._stack.most), -1).T
        return np.where(self._stack.bandit.is_exact, duals, np.maximum(duals, 0.0)) + 0.0

    def first_step(self, answer: Answer) -> Floats:
        """How many arms make each play."""
        stack, is_first = self._stack, self._flow.steps == 0
        made = np.bincount(self._plays[is_first], answer.values[is_first], len(stack.rewards))
        return np.asarray(made * len(stack.start), dtype=float)
