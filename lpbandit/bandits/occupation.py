"""The rows of occupation-measure programs, as matrices.

A *pair* is a state and an action allowed there, and x(pair) is its share of time. Every program of
a bandit is made of these rows: for one arm, for two together, or for all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from lpbandit.bandits.stack import Stack
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.highs import Answer, Matrix

BYTES_PER_COEFFICIENT = 400


@dataclass(frozen=True, eq=False)
class Process:
    """A decision process, or several side by side as `blocks`.

    `owners` has each pair's state, and `moves` its chances, or its rates to other states. `start`
    and `blocks` are by state, and `start` adds up to 1 in each block. `pairs` are their numbers
    before any were dropped.
    """

    owners: Integers
    moves: sparse.csr_array
    start: Floats
    blocks: Integers
    pairs: Integers

    @classmethod
    def of_arms(cls, stack: Stack) -> Process:
        """Each kind is a block, and the pairs are the plays."""
        start = stack.start_counts / stack.counts[stack.kind_of_slot]
        plays = np.arange(len(stack.rewards))
        return cls(stack.slot_of_play, stack.moves, start, stack.kind_of_slot, plays).only(
            stack.allowed
        )

    def only(self, kept: Any) -> Process:
        return replace(
            self, owners=self.owners[kept], moves=self.moves[kept], pairs=self.pairs[kept]
        )

    @property
    def leaving(self) -> sparse.csr_array:
        """By state and pair, 1 where the pair is in that state."""
        return ones_at(self.owners, len(self.start)).T.tocsr()

    def reached(self) -> Process:
        """Without the pairs that may lead to a state with none, and then those never reached."""
        process = self
        while (risky := process.moves @ (process.leaving.sum(axis=1) == 0) > 0).any():
            budget.tick()
            process = process.only(~risky)
        graph, starts = process.leaving @ process.moves, np.flatnonzero(self.start)
        steps = dijkstra(graph, indices=starts, unweighted=True, min_only=True)
        return process.only(np.isfinite(steps)[process.owners])

    def end_components(self) -> Integers:
        """For each block, the sets of states in which a policy can stay for good, and roam."""
        process = self
        while True:
            budget.tick()
            _, classes = connected_components(process.leaving @ process.moves, connection="strong")
            pairs, targets = process.moves.nonzero()
            exits = pairs[classes[process.owners[pairs]] != classes[targets]]
            if not len(exits):
                _, firsts = np.unique(classes[process.owners], return_index=True)
                blocks = self.blocks[process.owners[firsts]]
                return np.bincount(blocks, minlength=self.blocks.max() + 1)
            process = process.only(~np.isin(np.arange(len(process.owners)), exits))


def ones_at(columns: Integers, width: int) -> sparse.csr_array:
    """A matrix with one 1 in each row."""
    rows = np.arange(len(columns) + 1)
    return sparse.csr_array((np.ones(len(columns)), columns, rows), shape=(len(columns), width))


@dataclass(frozen=True, eq=False)
class Flow:
    """Balance over a finite number of steps: `matrix` · x = the start, in the rows of step 0.

    Each column has a step and a pair, and each row a step and a state. Only what can happen by that
    step is listed.
    """

    matrix: sparse.csr_array
    steps: Integers
    pairs: Integers
    row_steps: Integers
    row_states: Integers

    @classmethod
    def over(cls, process: Process, steps: int) -> Flow:
        leaving, entering = process.leaving, process.moves.T.tocsr()
        states, entries = np.flatnonzero(process.start), 0
        rows: list[Integers] = []
        columns: list[Integers] = []
        for _ in budget.paced(range(steps)):
            rows.append(states)
            columns.append(leaving[states].indices)
            targets = process.moves[columns[-1]].indices
            states, entries = np.unique(targets), entries + len(targets)
            require_coefficients(entries)
        outflows = [leaving[r][:, c] for r, c in zip(rows, columns, strict=True)]
        inflows = [entering[r][:, c] for r, c in zip(rows[1:], columns, strict=False)]
        # An empty block at each end moves the inflows one step down.
        first, last = sparse.csr_array((len(rows[0]), 0)), sparse.csr_array((0, len(columns[-1])))
        matrix = sparse.block_diag(outflows) - sparse.block_diag([first, *inflows, last])
        return cls(sparse.csr_array(matrix), *_numbered(columns), *_numbered(rows))

    def right(self, start: Floats) -> Floats:
        return np.where(self.row_steps == 0, start[self.row_states], 0.0)


def _numbered(parts: list[Integers]) -> tuple[Integers, Integers]:
    return np.repeat(np.arange(len(parts)), list(map(len, parts))), np.concatenate(parts)


def require_coefficients(count: int, task: str = "This linear program") -> None:
    needs = f"{task} needs {budget.count_text(count)} coefficients and"
    budget.require_bytes(count * BYTES_PER_COEFFICIENT, needs, "Use fewer arms, states or steps.")


class Lookahead:
    """The relaxation over some steps, from arms in the `occupied` slots, ending in these values.

    Its variables are shares of all the arms. In continuous time, a step is the mean stay in the
    state that is left fastest.
    """

    def __init__(self, stack: Stack, occupied: Any, steps: int, ending: Floats) -> None:
        self._stack, bandit = stack, stack.bandit
        moves, length, discount = stack.moves, 1.0, bandit.discount or 1.0
        if bandit.is_continuous:
            rate = float(stack.fastest.max()) or 1.0
            length, discount = 1 / (rate + bandit.decay), rate / (rate + bandit.decay)
            moves = ones_at(stack.slot_of_play, stack.size) + stack.generator / rate
        process = replace(Process.of_arms(stack), moves=moves[stack.allowed], start=occupied)
        self._flow = flow = Flow.over(process, steps)
        self._plays = plays = process.pairs[flow.pairs]
        ends = np.where(flow.steps == steps - 1, discount * (moves @ ending)[plays], 0.0)
        self._cost = discount**flow.steps * (length * stack.rewards[plays] + ends)
        in_step = ones_at(flow.steps, steps).T
        used = [in_step @ sparse.diags_array(own) for own in stack.usage[plays].T]
        self._coefficients = sparse.vstack([flow.matrix, *used], format="csc")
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
