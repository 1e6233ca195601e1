"""A policy that looks its decisions up by how many identical stations hold each head count."""

from __future__ import annotations

import numpy as np

from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.support.cells import CellRouting
from lpbandit.support.states import DISCARD, Caps, Floats, Integers, Routing, shape_of


class CountsPolicy(Policy):
    """Each cell names a kind of station and a head count, and the first such station is chosen.

    A head count past its cap is read as the cap.
    """

    def __init__(self, system: System, decisions: CellRouting, name: str = "table") -> None:
        super().__init__(system, name)
        self.decisions = decisions

    @property
    def caps(self) -> Caps:
        return self.decisions.cells.station_caps

    def likely_caps(self, chance: float) -> Caps:
        return self.caps

    def routing(self, caps: Caps) -> Routing:
        head_counts = np.indices(shape_of(caps), np.int32).reshape(len(caps), -1).T
        return Routing(self._stations(head_counts).astype(np.int8).reshape(shape_of(caps)))

    def _chances(self, state: Caps) -> Floats:
        (station,) = self._stations(np.array([tuple(map(min, state, self.caps))]))
        return (np.arange(len(state)) == station).astype(np.float64)

    def _stations(self, head_counts: Integers) -> Integers:
        """The decision for each row of head counts."""
        cells = self.decisions.cells
        slots = np.minimum(head_counts, self.caps)
        for own, first in zip(cells.members, cells.first_slots, strict=False):
            slots[:, own] += first
        wanted = self.decisions.actions[cells.numbers(head_counts)]
        return np.where(wanted == DISCARD, DISCARD, (slots == wanted[:, None]).argmax(axis=1))
