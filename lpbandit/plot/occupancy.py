"""Where a policy spends its time, seen along one or two stations: exactly, or by simulation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpbandit.errors import TooLargeError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.polyhedral.graphs import visited_states
from lpbandit.solver.long_run import joint_long_run
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# Looking at every few arrivals costs little more than looking at each, and sees more.
_ARRIVALS_PER_LOOK = 10
_LEAST_WARM_UP, _MOST_WARM_UP, _MOST_WARM_UP_IN_PYTHON = 2**13, 2**22, 2**18


@dataclass(frozen=True, eq=False)
class Occupancy:
    """The shown stations' `head_counts` (a row for each state), and the share of time in each.

    If it `is_complete`, no other state is ever reached. `looks` is the number of moments at which
    a simulation was observed, and 0 for an exact distribution.
    """

    head_counts: Integers
    shares: Floats
    is_complete: bool = False
    looks: int = 0
    has_filled: bool = True

    def span(self, axis: int, tail: float) -> tuple[int, int]:
        """The least and the greatest head count, leaving out this share of time at either end."""
        below = np.cumsum(np.bincount(self.head_counts[:, axis], self.shares))
        low, high = np.searchsorted(below, [tail * below[-1], (1 - tail) * below[-1]])
        return int(low), int(high)

    def over(self, window: Sequence[range]) -> Floats:
        """The share of time in each cell of the window: NaN where no listed state lies."""
        edges = [np.arange(side.start, side.stop + 1) - 0.5 for side in window]
        shares = np.histogramdd(self.head_counts, edges, weights=self.shares)[0]
        return np.where(np.histogramdd(self.head_counts, edges)[0], shares, np.nan)


def occupancy(
    system: System, policy: Policy, shown: Sequence[int], most_states: int, looks: int, seed: int
) -> Occupancy:
    """Exact within `most_states`, and otherwise from a simulation observed `looks` times."""
    try:
        with budget.part(states=most_states):
            return _exact(system, policy, shown)
    except TooLargeError:
        return _simulated(system, policy, list(shown), looks, seed)


def _exact(system: System, policy: Policy, shown: Sequence[int]) -> Occupancy:
    if system.classes or system.forbids_discards:
        # There is no graph of the states that are reached, so none is proven never to be.
        shares = joint_long_run(system, policy).distribution
        counts = np.argwhere(shares > 0)[:, list(shown)]
        return Occupancy(counts, shares[shares > 0])
    visited = visited_states(system, policy, progress=False)
    counts = np.column_stack([visited.index.get_level_values(m) for m in shown])
    shares = np.maximum(visited["probability"].to_numpy(), 0.0)
    return Occupancy(counts, shares, is_complete=not visited["cut_off"].any())


def _simulated(
    system: System, policy: Policy, shown: list[int], looks: int, seed: int
) -> Occupancy:
    """Poisson arrivals see the system as it is over time, so what they find is a fair sample."""
    if not system.arrival_rate:
        return Occupancy(np.zeros((1, len(shown)), dtype=np.int64), np.ones(1), is_complete=True)
    from lpbandit.engines.simulation.batches import warm_up
    from lpbandit.engines.simulation.path import Path

    path = Path(system, [policy], seed)
    most = _MOST_WARM_UP_IN_PYTHON if path.asks_python else _MOST_WARM_UP
    has_filled = warm_up(path, _LEAST_WARM_UP, most)
    found = np.empty((looks, len(shown)), dtype=np.int64)
    for look in range(looks):
        path.advance(1 if path.asks_python else _ARRIVALS_PER_LOOK)
        found[look] = path.found_by_arrival(0)[shown]
    return Occupancy(found, np.full(looks, 1 / looks), looks=looks, has_filled=has_filled)
