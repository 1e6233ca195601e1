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

    def recurring(self) -> tuple[Process, Integers]:
        """The pairs that a policy can take for ever, and for each, the set of states it roams."""
        process = self
        while True:
            budget.tick()
            _, classes = connected_components(process.leaving @ process.moves, connection="strong")
            pairs, targets = process.moves.nonzero()
            exits = pairs[classes[process.owners[pairs]] != classes[targets]]
            if not len(exits):
                return process, classes[process.owners]
            process = process.only(~np.isin(np.arange(len(process.owners)), exits))


def recurring_slots(stack: Stack) -> Any:
    """Whether some policy can return to each slot for ever."""
    return np.isin(np.arange(stack.size), Process.of_arms(stack).recurring()[0].owners)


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
