"""The linear program whose duals are the best values h = F(t) + Σ g_m(n_m) + Σ φ_m(t, n_m).

Its variables are the time x(t) at each total, the time z(t, m, n) that a station spends there at
each level, and the part y(t, k, m, n) of that in which class k would join it. Its rows, and duals:

    Σ_t x(t) = 1
    Σ_n z(t, m, n) = x(t)
    Σ_m,n counted(n)·z(t, m, n) = t·x(t)        `rents`
    Σ_m,n y(t, k, m, n) ≤ x(t)                  `prices`
    flow from t to t + 1 = flow back            `rises`, of F
    flow from n − 1 to n = flow back            `slopes`, of g, weighted by knot

With φ, each station also chooses when it sees the others admit each class and lose customers:

    flow into (t, n) = flow out                 `links`, which are φ
    what it sees + its own = all stations' own  `transfers`, for each class and part of `Rest`
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lpbandit.bounds.balance import interior
from lpbandit.bounds.balance.layout import Layout
from lpbandit.bounds.balance.values import ABOVE, BELOW, LIKELY, Values
from lpbandit.support import work
from lpbandit.support.arrays import Floats, Integers

# A row for each of some columns, or `_NO_ROW`, and their weights there.
_Entry = tuple[Any, Any]
_NO_ROW = -1
# Nobody joins for so little, and much less would cost the solver its digits.
LEAST_WORTH = -1e3


@dataclass(frozen=True, eq=False)
class Solution:
    """`gain` is within about `gap` of the program's. `times` has each kind's z, by total and
    by listed level.
    """

    values: Values
    times: list[Floats]
    gain: float
    gap: float


class _Rows:
    """Row numbers. Those of one total lie together, which makes them a band."""

    def __init__(self, layout: Layout) -> None:
        kinds, classes, count = layout.kinds, len(layout.rates), len(layout.totals)
        flows = 0 if layout.paces is None else classes + 3
        sizes = [1, 1, len(kinds), classes, flows, flows * len(kinds)]
        sizes += [len(kind.linked) - 1 for kind in kinds]
        band = np.arange(count * sum(sizes)).reshape(count, -1)
        rises, rents, self.masses, self.prices, self.sums, seen, *links = np.split(
            band, np.cumsum(sizes)[:-1], axis=1
        )
        self.rises, self.rents = rises[:-1, 0], rents[:, 0]
        self.seen = seen.reshape(count, len(kinds), flows)
        # F already holds φ's first column.
        self.links = [
            np.pad(own[1 : max(count - 1, 2)], [(0, 0), (1, 0)], constant_values=_NO_ROW)
            for own in links
        ]
        self.knots = band.size + np.cumsum([0, *(len(kind.knots) for kind in kinds)])
        self.count, self.width = int(self.knots[-1]) + 1, sum(sizes)
        self.border = self.count - band.size


def iteration_steps(layout: Layout) -> float:
    """The work of one step of the solver. Building the program takes about as long as two."""
    rows, choices = _Rows(layout), len(layout.rates) + 1
    cells = len(layout.totals) * sum(len(kind.listed) for kind in layout.kinds)
    each = work.BALANCE_CHOICE if layout.paces is None else work.BALANCE_LINKED_CHOICE
    across = 2 * rows.width + rows.border
    eliminating = rows.count * across * (work.BALANCE_ENTRY + work.BALANCE_ELIMINATION * across)
    return work.BALANCE_CALL + each * cells * choices + eliminating


class Balance:
    """Money is counted so that the best worth is 1, and time so that the arrival rate is."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.rows, arm = layout, _Rows(layout), layout.kinds[0].arm
        self._unit = layout.best_worth
        self._rate, self._shares = arm.arrival_rate, arm.shares
        self._times: list[sparse.csr_array] = []
        self._choices: list[sparse.csr_array] = []
        self._starts: list[Floats] = []
        self._rewards: list[Floats] = []
        # An event's key is its time's column and its class, or one more than that for departures.
        self._keys: list[Integers] = []
        self._cells = [self._add_kind(number) for number in range(len(layout.kinds))]
        self._add_totals()

    def solutions(self) -> Iterator[Solution]:
        """Ever better ones."""
        keys, start = np.concatenate(self._keys), np.concatenate(self._starts)
        order = np.argsort(keys, kind="stable")
        keys, events = np.unique(keys[order], return_inverse=True)
        program = interior.Program(
            sparse.hstack(self._times, format="csr"),
            sparse.hstack(self._choices, format="csr")[:, order],
            events,
            keys // (len(self._shares) + 1),
            np.append(0 * start, np.concatenate(self._rewards)[order]),
            1.0 * (np.arange(self.rows.count) == self.rows.count - 1),
            self.rows.border,
        )
        return map(self._decoded, interior.iterates(program, start))

    def _decoded(self, found: interior.Iterate) -> Solution:
        rows, duals, times = self.rows, np.append(self._unit * found.duals, 0.0), []
        for is_possible, columns in self._cells:
            times.append(np.zeros(is_possible.shape))
            times[-1][is_possible] = found.times[columns]
        values = Values(
            self.layout,
            -duals[rows.rises],
            [-own for own in np.split(duals, rows.knots)[1:-1]],
            [-duals[own] for own in rows.links],
            duals[rows.prices] / np.where(self._shares > 0, self._shares, 1.0),
            duals[rows.rents] * self._rate,
            duals[rows.seen],
        )
        return Solution(values, times, duals[-2] * self._rate, self._unit * self._rate * found.gap)

    def _add_kind(self, number: int) -> tuple[NDArray[np.bool_], Integers]:
        """Returns which totals and listed levels have a z, and the columns of those."""
        layout, rows, kind = self.layout, self.rows, self.layout.kinds[number]
        is_possible = layout.possible(kind, kind.listed)
        t, places = np.nonzero(is_possible)
        n, copies = kind.listed[places], kind.copies
        leaving, lowering = (
            copies * own[n] / self._rate for own in (kind.departures, kind.lowering)
        )
        entries = [
            (rows.masses[t, number], 1.0),
            (rows.rents[t], copies * kind.counted[n]),
            (rows.rises.take(t - 1, mode="clip"), -lowering),
            *self._slopes(number, n, -leaving),
        ]
        columns = sum(map(len, self._starts)) + np.arange(len(t))
        keys, seen = columns * (len(self._shares) + 1), rows.seen[:, number]
        if layout.paces is not None:
            rest = layout.rest(number, layout.paces)
            entries += self._move(number, t, n, (-1, -1), lowering)
            entries += self._move(number, t, n, (-1, 0), copies * rest.base[t, n] / self._rate)
            for flow, part in enumerate(rest.parts, LIKELY):
                entries += self._own(number, t, flow, part[t, n] / self._rate)
        self._add_times(entries, 1 / (len(rows.rents) * np.bincount(t)[t]))
        for k in np.flatnonzero(self._shares).tolist():
            may, share = np.isfinite(kind.worths[k, n]), self._shares[k]
            at, level, raises = t[may], n[may], n[may] < kind.top
            entries = [
                (rows.prices[at, k], copies),
                (rows.rises.take(at, mode="clip"), copies * share * raises),
                *self._slopes(number, level + 1, copies * share * kind.fading[level]),
            ]
            if layout.paces is not None:
                entries += self._move(number, at, level, (1, 1), copies * share * raises)
                entries += self._own(number, at, k, share * raises)
                moves = self._move(number, t, n, (1, 0), copies * share)
                self._add_choices([(seen[t, k], copies * share), *moves], keys + k)
            worths = np.maximum(kind.worths[k, level] / self._unit, LEAST_WORTH)
            self._add_choices(entries, keys[may] + k, copies * share * worths)
        if layout.paces is not None:
            span = copies * rest.span[t, 0] / self._rate
            moves = self._move(number, t, n, (-1, 0), span)
            self._add_choices([(seen[t, LIKELY], span), *moves], keys + len(self._shares))
            self._add_unlikely(number)
        return is_possible, columns

    def _add_unlikely(self, number: int) -> None:
        """The others' unlikely departures, or lack of them, may fall wherever they help most."""
        linked, count = self.layout.kinds[number].linked, len(self.rows.rents)
        t, n = (axis.ravel() for axis in np.meshgrid(np.arange(1, count - 1), linked))
        for flow, sign in ((ABOVE, 1.0), (BELOW, -1.0)):
            entries = [
                (self.rows.seen[t, number, flow], 1.0),
                *self._move(number, t, n, (-1, 0), sign),
            ]
            self._add_times(entries, np.full(len(t), 1 / len(t)))

    def _add_totals(self) -> None:
        """The times x(t), the slacks of the inequalities, and all stations' own flows."""
        rows, count = self.rows, len(self.rows.rents)
        copies = [kind.copies for kind in self.layout.kinds]
        totals = [(rows.rents, -self.layout.totals), (np.full(count, rows.count - 1), 1.0)]
        seen = [(rows.seen[:, m].ravel(), -size) for m, size in enumerate(copies)]
        for entries in (
            [*totals, *((own, -1.0) for own in (*rows.masses.T, *rows.prices.T))],
            [(rows.prices.ravel(), 1.0)],
            [(rows.rents[[0, -1]], np.array([1.0, -1.0]))],
            [(rows.sums.ravel(), -1.0), *seen],
        ):
            self._add_times(entries, np.full(len(entries[0][0]), 1 / count))

    def _own(self, number: int, t: Integers, flow: int, rates: Floats) -> list[_Entry]:
        rates = self.layout.kinds[number].copies * rates
        return [(self.rows.seen[t, number, flow], rates), (self.rows.sums[t, flow], rates)]

    def _move(
        self, number: int, t: Integers, n: Integers, step: tuple[int, int], rates: Any
    ) -> list[_Entry]:
        """A flow from (t, n), by this step."""
        links, row, link = self.rows.links[number], self.layout.row, self.layout.kinds[number].link
        before, after = links[row(t), link(n)], links[row(t + step[0]), link(n + step[1])]
        return [(before, -rates * (before != after)), (after, rates * (before != after))]

    def _slopes(self, number: int, n: Integers, rates: Any) -> list[_Entry]:
        """A flow between the head counts n − 1 and n."""
        knots, weights = self.layout.kinds[number].between(n)
        return list(zip(self.rows.knots[number] + knots, rates * weights, strict=True))

    def _add_times(self, entries: list[_Entry], start: Floats) -> None:
        self._times.append(self._columns(entries))
        self._starts.append(start)

    def _add_choices(self, entries: list[_Entry], keys: Integers, rewards: Any = 0.0) -> None:
        self._choices.append(self._columns(entries))
        self._keys.append(keys)
        self._rewards.append(np.broadcast_to(rewards, len(keys)))

    def _columns(self, entries: list[_Entry]) -> sparse.csr_array:
        size = len(entries[0][0])
        rows = np.array([rows for rows, _ in entries])
        weights = np.array([np.broadcast_to(weights, size) for _, weights in entries], float)
        kept = np.nonzero((rows != _NO_ROW) & (weights != 0))
        return sparse.csr_array((weights[kept], (rows[kept], kept[1])), (self.rows.count, size))
