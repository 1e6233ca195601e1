"""The pooled bound, and the policy that goes with it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, caps_for
from lpbandit.policies.base import Policy
from lpbandit.policies.overflow import OverflowPolicy
from lpbandit.policies.pooling import pooled
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import solve_pool
from lpbandit.results import sentences
from lpbandit.results.provenance import recorded
from lpbandit.results.result import UPPER, Result, Summary, figure
from lpbandit.solver.free_queues import free_worths
from lpbandit.solver.pooled import bound_beside_free_queues, solve_overflow
from lpbandit.spaces.boxes import DISCARD, Caps
from lpbandit.support import budget

if TYPE_CHECKING:
    from lpbandit.engines.iteration.pooled.engine import Overflow

IGNORES_TARGETS = (
    "The system's targets are ignored. The bound holds with them too, but the policy may miss them."
)
UNSETTLED = "The iteration stopped short: the bound holds, but these caps may allow a lower one."
LOOSER = "These caps gave the looser bound {:.8g}, so the bound and policy are those of caps 0."
FREE_QUEUES = "Where waiting is free, a station needs no cap. The policy is that of caps 0."
_SAME_BOUND = 1e-7


class PooledBound(Result, title="Pooled bound"):
    """No policy earns more than `bound`. `policy` is greedy for the values that prove it."""

    bound: float = figure("on every policy's reward rate", UPPER)
    caps: Caps = figure("head counts past which the stations share one pool")
    policy: Policy = figure("lb.evaluate or lb.simulate gives its reward rate")
    notes: tuple[str, ...] = ()

    def _summary(self) -> Summary:
        how = "by letting customers move between the stations at will"
        how += ", once past the caps" if any(self.caps) else ""
        return sentences.ceiling(self._units, self.bound, how)


@recorded
def pooled_bound(
    system: System,
    caps: int | Sequence[int] = 0,
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> PooledBound:
    """An upper bound on the optimal reward rate, tightest where stations have many servers.

    Each station is exact up to its cap, and the customers beyond the caps form one pool in which
    they may be rearranged at will. `caps` is one number for all stations or one for each. At 0 the
    bound takes moments, and as the caps grow it falls to the optimum. Targets are ignored.
    Unlike classes take only caps of 0.
    """
    system = taken_by("pooled_bound", system)
    listed = caps_for(system.stations, caps, least=0)
    notes = [IGNORES_TARGETS] if system.targets else []
    if any(listed):
        system = taken_by("pooled_bound(caps > 0)", system)
    policy: Policy
    with budget.job("pooled_bound", time_limit, progress):
        arms = arms_of(system)
        pool = solve_pool(arms)
        # Where nobody comes, or nobody is worth admitting, caps have nothing to tighten.
        if pool.bound == 0 or not any(listed):
            gain, policy = pool.bound, pooled(system)
        elif free_worths(arms):
            gain = min(pool.bound, bound_beside_free_queues(arms, pool, listed))
            policy = pooled(system)
            notes.append(FREE_QUEUES)
        else:
            found = solve_overflow(arms, pool, listed)
            gain, policy = found.bound, overflow_policy(system, found)
            notes += [] if found.is_settled else [UNSETTLED]
            if gain > pool.bound * (1 + _SAME_BOUND):
                notes.append(LOOSER.format(gain - system.discard_cost_rate))
                gain, policy = pool.bound, pooled(system)
    bound = gain - system.discard_cost_rate
    return PooledBound(bound=bound, caps=listed, policy=policy, notes=tuple(notes))


def overflow_policy(system: System, found: Overflow) -> OverflowPolicy:
    """Past its deepest pool the bound assumes a slope that no policy earns, so nobody joins it."""
    cells, offsets = found.model.cells, found.model.layout.offsets
    actions, deepest = found.actions.copy(), offsets[1:] - 1
    actions[deepest] = np.where(
        actions[deepest] == cells.first_slots[-1], DISCARD, actions[deepest]
    )
    return OverflowPolicy(system, cells, offsets, actions)
