"""Two rules of thumb that ignore money, and discard only when no station can take the arrival."""

from __future__ import annotations

import numpy as np

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.priority import PriorityPolicy, speeds
from lpbandit.policies.ties import Ties
from lpbandit.support.arrays import Floats

# A speed is one product and one quotient, so only its last few bits can be wrong.
_SPEED_ROUNDING = 2e-15


class ShortestQueuePolicy(PriorityPolicy):
    """The score is 1 / (n + 1)."""

    kind, in_money = "shortest_queue", False

    def net_scores(self, position: int, first: int, last: int) -> Floats:
        return 1 / np.arange(first + 1, last + 2)

    def _rounding(self, position: int, net_scores: Floats) -> Floats:
        return np.zeros(len(net_scores))


class ShortestDelayPolicy(PriorityPolicy):
    """The score is μ_{n+1} / (n + 1), one over the expected stay if nobody abandoned."""

    kind, in_money = "shortest_expected_delay", False

    def net_scores(self, position: int, first: int, last: int) -> Floats:
        return speeds(self.system.stations[position], first, last)

    def _rounding(self, position: int, net_scores: Floats) -> Floats:
        return _SPEED_ROUNDING * np.maximum(net_scores, 0)


def shortest_queue(system: System, ties: Ties = "fastest") -> ShortestQueuePolicy:
    """Route to the station with the fewest customers, waiting or in service."""
    return ShortestQueuePolicy(taken_by("policies.shortest_queue", system), ties)


def shortest_expected_delay(system: System, ties: Ties = "fastest") -> ShortestDelayPolicy:
    """Route to the station where waiting and service would end soonest, if nobody abandoned."""
    return ShortestDelayPolicy(taken_by("policies.shortest_expected_delay", system), ties)
