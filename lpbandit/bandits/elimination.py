"""Solve a Markov chain without subtracting (Grassmann, Taksar and Heyman, 1985).

States are taken out one at a time, and their moves passed on to those that remain. The rate of
leaving a state is summed afresh each time, so a chance of 1e-50 keeps all its digits. Each class of
states that communicate is done by itself, within its band.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from lpbandit.engines.compiling import Records, record_type
from lpbandit.engines.iteration.compiled import summing_kernel
from lpbandit.errors import require_at_most
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# A state's row of the table has columns `low` to `high`, and column j is at `at` + j. Its class
# starts at the state `first`.
_ROW = record_type(at=int, low=int, high=int, first=int)
_SMALL_CLASS, _STEPS_PER_CALL = 32, 2 * 10**8
# What stands for a rate that has underflowed, and the size past which times are scaled down.
_LEAST_RATE, _LARGE = 1e-200, 1e50


class Elimination:
    """For the `rates` between different states, and the rates of `exits` from them all."""

    def __init__(self, rates: sparse.csr_array, exits: Floats) -> None:
        _, classes = connected_components(rates, connection="strong")
        order = np.arange(len(classes))
        if np.bincount(classes).max() > _SMALL_CLASS:
            order = reverse_cuthill_mckee(sparse.csr_matrix(rates))
        # SciPy numbers a class after those that it leads to, so they are solved before it.
        self._order = order = order[np.argsort(classes[order], kind="stable")]
        self._places, moves = np.argsort(order), rates.tocoo()
        sources, targets = self._places[moves.row], self._places[moves.col]
        firsts = np.searchsorted(classes[order], classes[order])
        is_inner = targets >= firsts[sources]
        require_at_most("the order of classes", np.sum(firsts[targets] > firsts[sources]), 0, 0)
        self._rows = rows = _profile(sources[is_inner], targets[is_inner], firsts)
        lengths = rows["high"] - rows["low"]
        budget.require_memory(len(order), 8 * int(lengths.mean() + 1), "Solving this chain")
        self._table = np.zeros(lengths.sum())
        self._table[rows["at"][sources[is_inner]] + targets[is_inner]] = moves.data[is_inner]
        places = sources[~is_inner], targets[~is_inner]
        self._outer = sparse.csr_array((moves.data[~is_inner], places), shape=rates.shape)
        self._leaving, exits = np.empty(len(order)), exits[order] + self._outer.sum(axis=1)
        costs = np.cumsum(work.ELIMINATION * lengths**2.0 / 4)
        budget.spend(work.SPARSE_CALL + work.LAYOUT * 4 * rates.nnz)
        cuts = np.searchsorted(costs, np.arange(0, costs[-1], _STEPS_PER_CALL))
        for first, last in itertools.pairwise([0, *cuts[1:], len(order)]):
            budget.spend(min(costs[-1], _STEPS_PER_CALL))
            _eliminate(rows, self._table, exits, self._leaving, first, last)

    def totals(self, amounts: Floats) -> Floats:
        """From each state, what is earned until an exit, at each column of rates in `amounts`."""
        found, outer = np.ascontiguousarray(amounts[self._order].T), self._outer
        moves = outer.indptr.astype(int), outer.indices.astype(int), outer.data
        budget.spend(work.KERNEL_CALL + work.MOVE_PASS * len(found) * len(self._table))
        for column in found:
            _substitute(self._rows, self._table, self._leaving, *moves, column)
        return found.T[self._places]

    def shares(self) -> tuple[Floats, Integers]:
        """Where no class is ever left: each state's share of its class's time, and that class."""
        times = np.zeros(len(self._order))
        _times(self._rows, self._table, times)
        classes = np.unique(self._rows["first"], return_inverse=True)[1]
        return (times / np.bincount(classes, times)[classes])[self._places], classes[self._places]


def _profile(sources: Integers, targets: Integers, firsts: Integers) -> Records:
    """The columns that elimination may fill."""
    rows, each = np.empty(len(firsts), _ROW), np.arange(len(firsts))
    low, high = each.copy(), each + 1
    np.minimum.at(low, sources, targets)
    np.maximum.at(high, sources, targets + 1)
    rows["low"], rows["high"], rows["first"] = low, np.maximum.accumulate(high), firsts
    lengths = rows["high"] - low
    rows["at"] = np.cumsum(lengths) - lengths - low
    return rows


@summing_kernel
def _eliminate(
    rows: Records, table: Floats, exits: Floats, leaving: Floats, first: int, last: int
) -> None:
    """Leaves, left of the diagonal, the time at each earlier state for a unit of time at this."""
    for i in range(first, last):
        at = rows[i].at
        for k in range(rows[i].low, i):
            if table[at + k] > 0:
                time = table[at + k] / leaving[k]
                table[at + k] = time
                exits[i] += time * exits[k]
                ours, theirs = table[at + k + 1 :], table[rows[k].at + k + 1 :]
                for j in range(rows[k].high - k - 1):
                    ours[j] += time * theirs[j]
        total = exits[i]
        for j in range(at + i + 1, at + rows[i].high):
            total += table[j]
        leaving[i] = max(total, _LEAST_RATE)


@summing_kernel
def _substitute(
    rows: Records,
    table: Floats,
    leaving: Floats,
    first_moves: Integers,
    targets: Integers,
    rates: Floats,
    x: Floats,
) -> None:
    for i in range(len(x)):
        total = x[i]
        for move in range(first_moves[i], first_moves[i + 1]):
            total += rates[move] * x[targets[move]]
        for k in range(rows[i].low, i):
            total += table[rows[i].at + k] * x[k]
        x[i] = total
        if i + 1 == len(x) or rows[i + 1].first > i:
            for state in range(i, rows[i].first - 1, -1):
                earned = x[state]
                for j in range(state + 1, rows[state].high):
                    earned += table[rows[state].at + j] * x[j]
                x[state] = earned / leaving[state]


@summing_kernel
def _times(rows: Records, table: Floats, times: Floats) -> None:
    end = len(times)
    for i in range(len(times) - 1, -1, -1):
        if i + 1 == len(times) or rows[i + 1].first > i:
            times[i], end = 1.0, i + 1
        if times[i] > _LARGE:
            size = times[i]
            for j in range(rows[i].first, end):
                times[j] /= size
        for k in range(rows[i].low, i):
            times[k] += times[i] * table[rows[i].at + k]
