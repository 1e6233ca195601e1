"""The individually optimal index (29): what an arrival expects to gain for itself.

First come, first served, the customer in place k is served at rate μ_k − μ_{k−1}, abandons at
rate θ_k − θ_{k−1} and moves up at rate d_{k−1}. Its expected gain V_k over being discarded obeys

    d_k V_k = (r_k − r_{k−1}) + d_{k−1} V_{k−1},

which telescopes to V_k = r_k / d_k for every kind of station.
"""

from __future__ import annotations

import numpy as np

from lpbandit.model.system import System, as_system
from lpbandit.policies.priority import PriorityPolicy
from lpbandit.support import checks
from lpbandit.support.states import Floats
from lpbandit.whittle.arms import LONGEST, Arm, arms_of


def individual_indices(system: System, position: int | str, up_to: int) -> Floats:
    """The gain of an arrival who finds 0 to `up_to` customers there; −∞ where it is full."""
    arm = arms_of(as_system(system))[system.position(position)]
    return _own_gains(arm, 0, checks.whole("up_to", up_to, least=0, most=LONGEST))


def _own_gains(arm: Arm, first: int, last: int) -> Floats:
    departures, rewards = arm.rates_between(first + 1, last + 1)
    gains = rewards / departures
    gains[max(arm.station.within_capacity(last + 1) - first, 0) :] = -np.inf
    return gains


class IndividualPolicy(PriorityPolicy):
    """The score is the arrival's own expected gain."""

    def __init__(self, system: System, ties: str = "fastest") -> None:
        super().__init__(system, "individually_optimal", ties)
        self._arms = arms_of(system)

    def scores(self, position: int, up_to: int) -> Floats:
        return _own_gains(self._arms[position], 0, up_to)

    def distant_score(self, position: int, head_count: int) -> float:
        return float(_own_gains(self._arms[position], head_count, head_count)[0])


def individually_optimal(system: System, ties: str = "fastest") -> IndividualPolicy:
    """Each arrival does what is best for itself, whatever that costs those who come later."""
    return IndividualPolicy(system, ties)
