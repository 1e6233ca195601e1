"""The policy in which each station looks at its own head count and at the total."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lpbandit.model.system import System
from lpbandit.policies import files
from lpbandit.policies.base import Policy
from lpbandit.policies.rules import Outlook, Outlooks
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, shape_of
from lpbandit.spaces.cells import kinds_of
from lpbandit.support import checks


class AgainstTheRestPolicy(Policy):
    """Sends an arrival to the highest score, if the stations' worths have a positive sum.

    Row 0 of every outlook is for the total `first_total`. A score of −∞ refuses.
    """

    kind = "against_the_rest"
    saved_keys = ("totals", "outlooks")

    def __init__(self, system: System, first_total: int, outlooks: Sequence[Outlook]) -> None:
        super().__init__(system, self.kind)
        self.first_total, self.outlooks = first_total, tuple(outlooks)
        self.last_total = first_total + len(outlooks[0].scores) - 1

    def likely_caps(self, chance: float) -> Caps:
        return tuple(outlook.cap for outlook in self.outlooks)

    def limited(self, limit: int) -> AgainstTheRestPolicy:
        """The same, but admitting nobody once there are `limit` customers in all."""
        first = max(min(self.first_total, limit - 1), 0)
        totals = np.arange(first, max(min(limit, self.last_total), first) + 1)
        rows, admits = np.maximum(totals - self.first_total, 0), totals[:, None] < limit
        made = {
            own: Outlook(own.first, own.scores[rows], admits * own.worths[rows])
            for own in dict.fromkeys(self.outlooks)
        }
        return AgainstTheRestPolicy(self.system, first, [made[own] for own in self.outlooks])

    def rule(self) -> Outlooks:
        return Outlooks(self.first_total, self.outlooks, self.tie_order)

    def routing(self, caps: Caps) -> Routing:
        return Routing(self._stations(np.indices(shape_of(caps), sparse=True)).astype(np.int8))

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        return AgainstTheRestPolicy(system, self.first_total, [self.outlooks[m] for m in order])

    def _saved(self) -> dict[str, Any]:
        shared = [(own, self.outlooks[own[0]]) for own in kinds_of(self.outlooks)]
        return {
            "totals": (self.first_total, self.last_total),
            "outlooks": [
                (own, o.first, o.cap, files.Packed([o.scores, o.worths], "<f8"))
                for own, o in shared
            ],
        }

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        first_total, rows = _read_span("totals", saved["totals"])
        listed = files.read_list("outlooks", saved["outlooks"])
        entries = [files.read_list("an outlook", entry, 4) for entry in listed]
        kinds = files.read_kinds(system, [entry[0] for entry in entries])
        by_station: dict[int, Outlook] = {}
        for own, (_, *ends, text) in zip(kinds, entries, strict=True):
            first, columns = _read_span("an outlook's head counts", ends)
            both = files.unpacked("an outlook", text, "<f8", 2 * rows * columns)
            scores, worths = both.reshape(2, rows, columns)
            is_whole = np.all(scores < np.inf) and np.all(np.isfinite(worths))
            files.require(is_whole, "an outlook has a gap")
            by_station |= dict.fromkeys(own, Outlook(first, scores, worths))
        return cls(system, first_total, [by_station[m] for m in sorted(by_station)])

    def _decision(self, state: Caps) -> int:
        most = max(self.last_total, *self.likely_caps(0.0))
        return int(self._stations([min(n, most) for n in state]))

    def _stations(self, head_counts: Sequence[Any]) -> Any:
        """The decisions, from each station's head count or array of them."""
        row = np.clip(sum(head_counts), self.first_total, self.last_total) - self.first_total
        best, worth = np.full(row.shape, -np.inf), np.zeros(row.shape)
        chosen = np.full(row.shape, DISCARD)
        for m in np.argsort(self.tie_order).tolist():
            score, own = self.outlooks[m].at(row, head_counts[m])
            chosen, best = np.where(score > best, m, chosen), np.maximum(score, best)
            worth += own
        return np.where(worth > 0, chosen, DISCARD)


def _read_span(field: str, ends: Any) -> tuple[int, int]:
    """The first of a range of head counts, and how many it holds."""
    ends = files.read_list(field, ends, 2)
    first, last = (checks.whole(field, end, least=0, most=2**31) for end in ends)
    files.require(first <= last, f"{field} end before they start")
    return first, last - first + 1
