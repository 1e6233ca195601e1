"""Relative values h(n) = F(t) + Σ g_m(n_m) + Σ φ_m(t, n_m), and the bound that they prove.

The residual of a state with total t is split into a term for each station, which depends on that
station's level alone, and each term is taken at its largest. Rents, prices and transfers move money
between the terms and leave their sum no smaller. So any numbers give a true bound, which owes
nothing to the solver that found them, nor to the levels that it listed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpbandit.bounds.balance.layout import Layout
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats

# The flows of `Rest.parts`, which come after the classes' and so count from the end.
LIKELY, ABOVE, BELOW = -3, -2, -1


@dataclass(frozen=True, eq=False)
class _Changes:
    """What an event adds to h, by total and level, as far as one station accounts for it.

    The station's own events change F, its g and its φ. The others' change only its φ.
    """

    leaving: Floats
    joining: Floats
    other_joining: Floats
    other_leaving: Floats


@dataclass(frozen=True, eq=False)
class Values:
    """`rises` are F's steps, and each kind has `slopes` at its knots and φ in `links`.

    By total: `prices` of each class, `rents` of a place in the total, and `transfers` for each kind
    and flow. The flows are the classes' admissions, and then the three parts of `Rest`.
    """

    layout: Layout
    rises: Floats
    slopes: Sequence[Floats]
    links: Sequence[Floats]
    prices: Floats
    rents: Floats
    transfers: Floats

    def largest_residual(self) -> float:
        """At least that of every state, however large, and so at least the optimal gain."""
        layout, rates = self.layout, self.layout.rates
        prices, rents = np.maximum(self.prices, 0.0), self.rents.copy()
        # An end stands for the totals beyond it, so only one sign of its rent is safe.
        rents[0], rents[-1] = max(rents[0], 0.0), min(rents[-1], 0.0)
        residuals = prices @ rates + rents * layout.totals
        for number, kind in enumerate(layout.kinds):
            budget.spend(layout.checking_steps / len(layout.kinds))
            changes = self._changes(number)
            terms = self._departing(number, changes) - rents[:, None] * kind.counted
            for k in np.flatnonzero(rates).tolist():
                joins = kind.worths[k] + changes.joining - prices[:, k, None]
                joins += (kind.head_counts < kind.top) * self._from_others(number, k)
                sees = changes.other_joining - self._transfers[:, number, k, None]
                terms += rates[k] * np.maximum(np.maximum(joins, sees), 0.0)
            is_possible = layout.possible(kind, kind.head_counts)
            residuals += kind.copies * np.where(is_possible, terms, -np.inf).max(axis=1)
        return float(residuals.max()) + self._rounding()

    def _changes(self, number: int) -> _Changes:
        layout, kind = self.layout, self.layout.kinds[number]
        t, n = np.arange(len(layout.totals))[:, None], kind.head_counts

        def linked(rise: int, own_rise: int) -> Floats:
            links = self.links[number]
            return (
                links[layout.row(t + rise), kind.link(n + own_rise)]
                - links[layout.row(t), kind.link(n)]
            )

        down, up = (
            (self.slopes[number][knots] * weights).sum(axis=0)
            for knots, weights in map(kind.between, (n, n + 1))
        )
        lowered = linked(-1, -1) - self.rises.take(t - 1, mode="clip")
        raised = linked(1, 1) + self.rises.take(t, mode="clip")
        return _Changes(
            (n <= kind.top) * lowered - down,
            (n < kind.top) * raised + kind.fading * up,
            linked(1, 0),
            linked(-1, 0),
        )

    @cached_property
    def _transfers(self) -> Floats:
        """An unlikely departure, or the lack of one, is charged the most that it can add to φ."""
        layout, classes = self.layout, len(self.layout.rates)
        if layout.paces is None:
            return np.zeros((len(layout.totals), len(layout.kinds), classes))
        transfers, t = self.transfers.copy(), np.arange(len(layout.totals))
        for number, links in enumerate(self.links):
            falls = links[layout.row(t - 1)] - links[layout.row(t)]
            transfers[:, number, [ABOVE, BELOW]] = np.transpose(
                [falls.max(axis=1), -falls.min(axis=1)]
            )
        return transfers

    def _from_others(self, number: int, flow: int) -> Floats:
        """By total, what the other stations pay one of this kind for each unit of its own flow."""
        transfers = self._transfers[:, :, flow]
        paid = (transfers * [kind.copies for kind in self.layout.kinds]).sum(axis=1)
        return (paid - transfers[:, number])[:, None]

    def _departing(self, number: int, changes: _Changes) -> Floats:
        layout = self.layout
        terms = layout.kinds[number].departures * changes.leaving
        if layout.paces is not None:
            rest = layout.rest(number, layout.paces)
            likely = np.maximum(
                changes.other_leaving - self._transfers[:, number, LIKELY, None], 0.0
            )
            terms += rest.base * changes.other_leaving + rest.span * likely
            for flow, part in enumerate(rest.parts, LIKELY):
                terms += part * self._from_others(number, flow)
        return terms

    def _rounding(self) -> float:
        """Far more than rounding can have taken off a residual: every rate times every amount."""
        layout, kinds = self.layout, self.layout.kinds
        stations = sum(kind.copies for kind in kinds)
        rate = layout.rates.sum() + sum(kind.copies * kind.departures.max() for kind in kinds)
        if (paces := layout.paces) is not None:
            rate += np.abs(paces.each).max() * layout.largest
            rate += stations * np.abs([paces.least, paces.most]).max()
        tables = self.rises, self.prices, self._transfers, *self.slopes, *self.links
        amount = max(max(np.abs(table).max() for table in tables), layout.best_worth)
        size = stations * rate * amount + np.abs(self.rents).max() * layout.largest
        return float(32 * (len(kinds) + len(layout.rates)) * EPSILON * size)
