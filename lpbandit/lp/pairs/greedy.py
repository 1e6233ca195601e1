"""The greedy policy for the relative values h that the duals of the balance rows add up to."""

from __future__ import annotations

import itertools

import numpy as np

from lpbandit.lp.pairs.measures import count_pairs
from lpbandit.lp.pairs.solving import Solved
from lpbandit.lp.pairs.windows import Group
from lpbandit.policies.pairwise import PairwisePolicy
from lpbandit.support.arrays import Floats, Integers

# Past this many cells, a table for every pair of stations is too much to keep or to simulate.
_MOST_CELLS = 3_000


def greedy_policy(solved: Solved) -> PairwisePolicy:
    """With too many cells, each station meets the others only through their mean."""
    layout = solved.program.layout
    own, joints, rises = solved.program.relative_values(solved.compiled, solved.duals)
    values = _Values(solved, own)
    if layout.pooled:
        values.add_total(rises)
    for (first, second), joint in zip(layout.pairs, joints, strict=True):
        values.add_pair(first, second, joint)
        values.add_pair(second, first, joint.T)
    return values.policy()


class _Values:
    """h = Σ singles[c] + Σ over pairs of square[c, c′], for the stations' present cells.

    A cell is a station and a head count up to its cap, numbered station by station.
    """

    def __init__(self, solved: Solved, own: list[Floats]) -> None:
        self._solved, caps = solved, solved.windows.highs
        self._owners = np.repeat(np.arange(len(caps)), caps + 1)
        self._cells = np.split(np.arange(len(self._owners)), np.cumsum(caps + 1)[:-1])
        self._singles = np.concatenate([h[: k + 1] for h, k in zip(own, caps, strict=True)])
        self._chances = np.concatenate(
            [np.append(p[:k], p[k:].sum()) for p, k in zip(solved.head_counts, caps, strict=True)]
        )
        size = len(self._owners)
        self._square = np.zeros((size, size)) if size <= _MOST_CELLS else None

    def add_total(self, rises: Floats) -> None:
        """Add the parabola nearest to the total's term, since a square is a sum over pairs."""
        layout, states = self._solved.program.layout, np.zeros(len(self._singles))
        for cells, group_states in map(self._states, layout.pooled):
            states[cells] = group_states
        means = np.bincount(self._owners, states * self._chances)
        positions = np.array(layout.totals[:-1]) + 0.5 - means.sum()
        weights = np.sqrt(np.maximum(self._solved.total_times[:-1], 1e-12))
        lines = np.column_stack([weights, weights * positions])
        slope, curvature = np.linalg.lstsq(lines, weights * rises)[0]
        centred = states - means[self._owners]
        self._singles += slope * centred + curvature * centred**2 / 2
        if self._square is not None:
            self._square += curvature * np.outer(centred, centred)

    def add_pair(self, first: Group, second: Group, joint: Floats) -> None:
        """Add a joint measure's term, as the stations of `first` see it."""
        (cells, rows), (others, columns) = self._states(first), self._states(second)
        if self._square is None:
            chances = np.bincount(columns, self._chances[others], joint.shape[1])
            mean = joint @ chances / len(second.members)
            self._singles[cells] += mean[rows] / len(first.members)
        else:
            each = joint / count_pairs(first, second)
            self._square[np.ix_(cells, others)] += each[np.ix_(rows, columns)]

    def policy(self) -> PairwisePolicy:
        cells, pairs = self._cells, {}
        if self._square is not None:
            for i, j in itertools.combinations(range(len(cells)), 2):
                if (table := self._square[np.ix_(cells[i], cells[j])]).any():
                    pairs[i, j] = table
        singles = [self._singles[own] for own in cells]
        system = self._solved.program.system
        if system.forbids_discards:
            # The duals rank the stations, but price no discard. So make h rise at every admission.
            fall = np.ptp(self._singles) + sum(np.ptp(table) for table in pairs.values())
            singles = [own + (2 * fall or 1.0) * np.arange(len(own)) for own in singles]
        return PairwisePolicy(system, singles, pairs)

    def _states(self, group: Group) -> tuple[Integers, Integers]:
        """The members' cells, and the state in each."""
        cells = [self._cells[m] for m in group.members]
        levels = [np.arange(len(own)) - group.low for own in cells]
        return np.concatenate(cells), np.clip(np.concatenate(levels), 0, group.steps)
