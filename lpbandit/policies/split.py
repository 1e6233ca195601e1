"""The best static split, and one step of policy improvement on it.

A split sends each arrival to station m with a fixed chance, whatever the state. The stations are
then independent birth–death chains, so its relative values add up over the stations, and the
policy that is greedy for them is a priority policy that earns at least as much.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpbandit.model.system import System, as_system
from lpbandit.policies import frames
from lpbandit.policies.base import Policy
from lpbandit.policies.priority import PriorityPolicy
from lpbandit.support.states import Caps, Floats, Routing, shape_of
from lpbandit.whittle import stream
from lpbandit.whittle.allocation import best_rates
from lpbandit.whittle.arms import Arm, arms_of

if TYPE_CHECKING:
    import pandas as pd


class SplitPolicy(Policy):
    """Sends `shares[m]` of the arrivals to station m at random, and discards the rest."""

    def __init__(self, system: System, shares: Floats) -> None:
        super().__init__(system, "static_split")
        self.shares = shares
        shares.setflags(write=False)

    def routing(self, caps: Caps) -> Routing:
        return Routing.from_chances(np.broadcast_to(self.shares, (*shape_of(caps), len(caps))))

    def likely_caps(self, chance: float) -> Caps:
        tails = (np.cumsum(marginal[::-1]) for marginal in self.known_marginals(self.system))
        return tuple(int(np.count_nonzero(tail > chance)) for tail in tails)

    def known_marginals(self, system: System) -> list[Floats]:
        rates = (system.arrival_rate * self.shares).tolist()
        return [stream.distribution(s, x) for s, x in zip(system.stations, rates, strict=True)]

    def to_frame(self, caps: int | Sequence[int] | None = None) -> pd.DataFrame:
        """Each `decision` and its `chance`: once, or for every state within `caps`."""
        if caps is not None:
            return super().to_frame(caps)
        _, actions, chances = frames.possible_decisions(self.shares[None])
        return frames.decision_table(self.system, actions, chances)

    def _chances(self, state: Caps) -> Floats:
        return self.shares


class ImprovedSplitPolicy(PriorityPolicy):
    """The score is what one more customer is worth if the split `shares` is followed after."""

    def __init__(self, system: System, shares: Floats, ties: str = "fastest") -> None:
        super().__init__(system, "improved_split", ties)
        self.shares = shares
        rates = (system.arrival_rate * shares).tolist()
        self._streams = list(zip(arms_of(system), rates, strict=True))
        self._worths: dict[tuple[Arm, float], Floats] = {}

    def scores(self, position: int, up_to: int) -> Floats:
        key = self._streams[position]
        if len(self._worths.get(key, ())) <= up_to:
            self._worths[key] = stream.worths(*key, 0, up_to + up_to // 2 + 32)
        return self._worths[key][: up_to + 1].copy()

    def distant_score(self, position: int, head_count: int) -> float:
        return float(stream.worths(*self._streams[position], head_count, head_count)[0])


def static_split(system: System) -> SplitPolicy:
    """The best policy that never looks at the head counts. `.shares` holds its chances."""
    rates = best_rates(as_system(system))
    return SplitPolicy(system, rates / max(system.arrival_rate, rates.sum()))


def improved_split(system: System, ties: str = "fastest") -> ImprovedSplitPolicy:
    """One step of policy improvement on `static_split`; it never earns less."""
    return ImprovedSplitPolicy(system, static_split(system).shares, ties)
