"""A constrained problem, and its Lagrangian.

Each target is `excess ≤ 0` for a form in the tallies. For any multipliers y ≥ 0, no policy that
meets the targets beats the best unconstrained policy for `objective − Σ y·excess`. That is a
problem of the ordinary kind with other rewards, so the ordinary certificate bounds it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lpbandit.model import measures
from lpbandit.model.measures import Form
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.support.states import Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise `objective`, whose typical size is `scale`, subject to `targets`."""

    system: System
    objective: Form
    targets: tuple[Target, ...]
    scale: float

    @classmethod
    def of_rewards(cls, system: System, targets: tuple[Target, ...]) -> Problem:
        """The user's own problem. Its objective is the gain."""
        stake = max(s.reward + s.abandonment_penalty for s in system.stations)
        money = (stake + system.discard_penalty) or 1.0
        service = sum(s.top_service for s in system.stations) or system.arrival_rate
        return cls(
            system, measures.gain_form(system), targets, money * min(system.arrival_rate, service)
        )

    @property
    def excesses(self) -> list[Form]:
        return [measures.excess_form(self.system, target) for target in self.targets]

    def lagrangian(self, multipliers: Floats, weight: float = 1.0) -> Form:
        """`weight` × objective − Σ multiplier × excess."""
        priced = zip(self.excesses, np.maximum(multipliers, 0).tolist(), strict=True)
        return sum((excess * -price for excess, price in priced), self.objective * weight)

    def shadow_prices(self, multipliers: Floats, tallies: Mapping[str, Floats]) -> dict[str, float]:
        """The optimum's slope in each limit."""
        prices = {}
        for target, multiplier in zip(self.targets, multipliers.tolist(), strict=True):
            size = multiplier * measures.target_ratio(self.system, target)[1].value(tallies)
            prices[target.name] = (size if target.is_maximum else -size) + 0.0
        return prices


def typical_size(system: System, target: Target) -> float:
    """About how large the target's excess can be: a flow of customers, or a number of them."""
    if target.measure == "mean_wait":
        return 1.0 + system.arrival_rate * target.limit
    return measures.target_ratio(system, target)[1].constant
