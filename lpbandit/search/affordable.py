"""The best capped optimum and pooled bound that a given effort can afford."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from lpbandit.errors import Error
from lpbandit.model.system import System
from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.queues.pool import Pool
from lpbandit.solver import pooled
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.upper_bounds import Certificate
from lpbandit.spaces.boxes import MOST_AXES, Caps, count_states
from lpbandit.spaces.cells import Cells, kinds_of
from lpbandit.support.effort import Allowance

# As shares of the gain: caps that lose more than the first are useless, caps need not lose less
# than the second, and each solve is accurate to the third.
_MOST_LOSS, _LEAST_LOSS, _ACCURACY = 3e-2, 1e-6, 1e-4
# A bound is solved to this share of the gain, for which a pool this deep is mostly enough,
# or this many times as deep as the longest likely queue.
_BOUND_ACCURACY, _SHALLOW_POOL, _DEPTH_PER_QUEUE = 3e-4, 7, 2.5
# With more servers a station than this, pooled overflow is slow and adds little.
_FEW_SERVERS = 5
# A trial this many times smaller than planned comes first, at a guessed number of states for each
# unit of effort, and finds the true one.
_TRIAL_RATIO, _POOLED_STATES_PER_EFFORT, _MOST_STATES = 5, 120_000, 10**7
# A cell costs as much as this many states of a box.
_CELL_COST = 4
# Places to spare in each queue, with classes.
_CLASS_PLACES = 2
# A reward rate near 0 is only found to the accuracy of this share of the gain.
_FINEST = 1e-6


def capped_optimum(
    arms: Sequence[StationArm], pool: Pool, most_states: float, fineness: float = 1.0
) -> Certificate | None:
    """The best policy within the largest useful caps that fit, or `None` if none do.

    `fineness` is the share of the gain that losses are weighed against; see `fineness_of`.
    """
    classes = len(arms[0].shares)
    members = kinds_of(range(len(arms)) if has_classes(arms) else arms)

    def cost(caps: Caps) -> float:
        cells = Cells.within(members, caps)
        if cells.is_worthwhile():
            return _CELL_COST * cells.size
        return count_states(caps) * classes if len(caps) <= MOST_AXES else math.inf

    caps = _largest_caps(arms, pool, cost, most_states, fineness)
    if caps is None:
        return None
    engines, accuracy = EngineChoice("iteration", classes), _ACCURACY * fineness * pool.bound
    space = engines.space(members, caps)
    solution = space.solve(arms, engines.for_space(space), None, accuracy)
    return Certificate(space, solution, pool.bound)


def fineness_of(system: System, pool: Pool) -> float:
    """1, or less where much of the gain only stands in for an infinite penalty."""
    if not (system.forbids_discards and pool.bound):
        return 1.0
    stake = system.scale_of(pool.bound - system.discard_cost_rate)
    return min(max(stake / pool.bound, _FINEST), 1.0)


def has_few_servers(arms: Sequence[StationArm]) -> bool:
    return sum(arm.station.service_places for arm in arms) <= _FEW_SERVERS * len(arms)


def overflow_bounds(
    arms: Sequence[StationArm],
    pool: Pool,
    allowance: Allowance,
    capped: Certificate | None = None,
    fineness: float = 1.0,
) -> Iterator[float]:
    """The pooled bound at small caps, and then at the largest that the allowance covers.

    It yields nothing unless the stations have few servers, and few enough cells.
    """
    if not has_few_servers(arms):
        return
    members, enough = kinds_of(arms), pooled.likely_total(arms, pool, _ACCURACY * fineness)
    likely = zip(pooled.filled_to(arms, enough, max), arms, strict=True)
    longest_queue = max(cap - arm.station.service_places for cap, arm in likely)

    def depth(caps: Caps) -> int:
        return max(_SHALLOW_POOL, int(_DEPTH_PER_QUEUE * longest_queue), (enough - sum(caps)) // 2)

    def states(caps: Caps) -> int:
        return Cells.within(members, caps).pooled_size(depth(caps))

    known, lower = None, -math.inf
    if capped is not None:
        known, lower = (capped.space.cells, capped.solution.values), capped.solution.lower
    start = partial(pooled.starting_values, pool=pool, known=known)

    def bound_at(caps: Caps) -> float:
        cells, accuracy = Cells.within(members, caps), _BOUND_ACCURACY * fineness * pool.bound
        return pooled.bound_at_depth(
            arms, cells, depth(caps), start, accuracy, lower, None, pool.bound
        ).bound

    def largest(most_states: float) -> Caps | None:
        return _largest_caps(arms, pool, states, min(most_states, _MOST_STATES), fineness)

    planned = allowance.plannable * _POOLED_STATES_PER_EFFORT
    caps = largest(planned / _TRIAL_RATIO) or largest(planned)
    while caps is not None:
        step, solved = allowance.part(allowance.left), states(caps)
        bound = step.attempt(partial(bound_at, caps))
        if isinstance(bound, Error):
            return
        yield bound
        caps = largest(solved * allowance.plannable / max(step.spent, 1e-3))
        if caps is not None and states(caps) <= solved:
            return


def _largest_caps(
    arms: Sequence[StationArm],
    pool: Pool,
    cost: Callable[[Caps], float],
    most: float,
    fineness: float,
) -> Caps | None:
    least_total, most_total = (
        pooled.likely_total(arms, pool, x * fineness) for x in (_MOST_LOSS, _LEAST_LOSS)
    )
    servers = sum(arm.station.within_capacity(arm.station.service_places) for arm in arms)

    def caps_at(total: int) -> Caps:
        if not has_classes(arms):
            return pooled.filled_to(arms, total, max)
        # No index says where classes queue, so every station gets an equal part of the places.
        queue = max(math.ceil((total - servers) / len(arms)), 0) + _CLASS_PLACES
        return tuple(a.station.within_capacity(a.station.service_places + queue) for a in arms)

    # Caps that leave servers out lose more than the pool's total suggests.
    totals = range(max(least_total, min(servers, most_total)), most_total + 2)
    fitting = bisect.bisect_right(totals, most, key=lambda n: cost(caps_at(n)))
    caps = caps_at(totals[fitting - 1]) if fitting else ()
    return caps if any(caps) else None
