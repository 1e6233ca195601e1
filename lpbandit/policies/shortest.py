"""Two rules of thumb that ignore money, and discard only when no station can take the arrival."""

from __future__ import annotations

import numpy as np

from lpbandit.model.system import System
from lpbandit.policies.priority import PriorityPolicy
from lpbandit.support.states import Floats


class ShortestQueuePolicy(PriorityPolicy):
    """The score is 1 / (n + 1)."""

    def __init__(self, system: System, ties: str = "fastest") -> None:
        super().__init__(system, "shortest_queue", ties)

    @property
    def rounding(self) -> float:
        return 0.0

    def scores(self, position: int, up_to: int) -> Floats:
        return 1 / np.arange(1.0, up_to + 2)

    def distant_score(self, position: int, head_count: int) -> float:
        return 1 / (head_count + 1)


class ShortestDelayPolicy(PriorityPolicy):
    """The score is μ_{n+1} / (n + 1), one over the expected stay if nobody abandoned."""

    def __init__(self, system: System, ties: str = "fastest") -> None:
        super().__init__(system, "shortest_expected_delay", ties)

    @property
    def rounding(self) -> float:
        return 2e-15 * max(s.top_service / max(s.service_places, 1) for s in self.system.declared)

    def scores(self, position: int, up_to: int) -> Floats:
        return self.system.stations[position].service(up_to + 1)[1:] / np.arange(1, up_to + 2)

    def distant_score(self, position: int, head_count: int) -> float:
        return self.system.stations[position].top_service / (head_count + 1)


def shortest_queue(system: System, ties: str = "fastest") -> ShortestQueuePolicy:
    """Route to the station with the fewest customers, waiting or in service."""
    return ShortestQueuePolicy(system, ties)


def shortest_expected_delay(system: System, ties: str = "fastest") -> ShortestDelayPolicy:
    """Route to the station where waiting and service would end soonest, if nobody abandoned."""
    return ShortestDelayPolicy(system, ties)
