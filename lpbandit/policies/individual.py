"""The individually optimal index (29): what an arrival expects to gain for itself.

First come, first served, the customer in place k is served at rate μ_k − μ_{k−1}, abandons at
rate θ_k − θ_{k−1} and moves up at rate d_{k−1}. Its expected gain V_k over being discarded obeys

    d_k V_k = (r_k − r_{k−1}) + d_{k−1} V_{k−1},

which telescopes to V_k = r_k / d_k for every kind of station.
"""

from __future__ import annotations

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.priority import PriorityPolicy
from lpbandit.policies.ties import Ties, checked_ties
from lpbandit.support.arrays import Floats


class IndividualPolicy(PriorityPolicy):
    """The score is the arrival's own expected gain."""

    kind = "individually_optimal"

    def net_scores(self, position: int, first: int, last: int) -> Floats:
        departures, rewards = self._arms[position].net.rates_between(first + 1, last + 1)
        return rewards / departures


def individually_optimal(system: System, ties: Ties = "fastest") -> Policy:
    """Each arrival does what is best for itself, whatever that costs those who come later."""
    system, ties = taken_by("policies.individually_optimal", system), checked_ties(system, ties)
    if system.streams.are_alike:
        return IndividualPolicy(system, ties)
    return ClassPolicy.of(
        system, lambda seen, _: IndividualPolicy(seen, ties), IndividualPolicy.kind
    )
