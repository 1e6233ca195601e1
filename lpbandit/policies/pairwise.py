"""The greedy policy for relative values that are a sum over stations and pairs of stations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.support.states import DISCARD, Caps, Floats, Routing, along, shape_of


class PairwisePolicy(Policy):
    """Greedy for h(n) = Σ singles[m][n_m] + Σ pairs[i, j][n_i, n_j], where i < j.

    Station m's cap is `len(singles[m]) − 1` in all its tables, and a head count past it is read
    as the cap. An arrival joins the station below its cap where h rises most, the first of
    equals, and is discarded if h rises nowhere.
    """

    def __init__(
        self, system: System, singles: Sequence[Floats], pairs: Mapping[tuple[int, int], Floats]
    ) -> None:
        super().__init__(system, "pairwise")
        self.singles = tuple(singles)
        self.pairs = dict(pairs)
        # For each station, its partners and the tables they share, with its own axis first.
        self._links: list[list[tuple[int, Floats]]] = [[] for _ in self.singles]
        for (first, second), values in sorted(self.pairs.items()):
            self._links[first].append((second, values))
            self._links[second].append((first, values.T))

    @property
    def caps(self) -> Caps:
        return tuple(len(values) - 1 for values in self.singles)

    def likely_caps(self, chance: float) -> Caps:
        return self.caps

    def routing(self, caps: Caps) -> Routing:
        sizes = zip(shape_of(caps), self.caps, strict=True)
        counts = [
            along(np.minimum(np.arange(n), k), m, len(caps)) for m, (n, k) in enumerate(sizes)
        ]
        best = np.zeros(shape_of(caps))
        actions = np.full(best.shape, DISCARD, dtype=np.int8)
        for m, cap in enumerate(self.caps):
            # At the cap both head counts are the same, so h rises by exactly 0.
            now, after = counts[m], np.minimum(counts[m] + 1, cap)
            rise = self.singles[m][after] - self.singles[m][now]
            for other, values in self._links[m]:
                rise = rise + (values[after, counts[other]] - values[now, counts[other]])
            np.copyto(actions, m, where=rise > best)
            np.maximum(best, rise, out=best)
        return Routing(actions)

    def _chances(self, state: Caps) -> Floats:
        caps = self.caps
        counts = tuple(map(min, state, caps))
        rises = np.zeros(len(counts))
        for m, now in enumerate(counts):
            if now < caps[m]:
                rises[m] = self.singles[m][now + 1] - self.singles[m][now]
                for other, values in self._links[m]:
                    rises[m] += values[now + 1, counts[other]] - values[now, counts[other]]
        return ((np.arange(len(counts)) == rises.argmax()) & (rises > 0)).astype(np.float64)
