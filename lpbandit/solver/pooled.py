"""Pose the pooled-overflow bound: its caps, the depth of its pool, and where its values start."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lpbandit.engines.iteration.pooled.model import Model, sole_holder
from lpbandit.queues import lagrangian
from lpbandit.queues.arms import StationArm
from lpbandit.queues.bends import has_convex_costs
from lpbandit.queues.filling import Filling
from lpbandit.queues.pool import Pool, Steps, affordable_pool
from lpbandit.solver.boundary import tuned_tails
from lpbandit.solver.caps import best_index
from lpbandit.solver.class_prices import best_station_gain, relaxed_gain
from lpbandit.solver.free_queues import Others, free_bound, free_worths
from lpbandit.spaces.boxes import Caps
from lpbandit.spaces.cells import Cells, kinds_of
from lpbandit.support.arrays import Floats

if TYPE_CHECKING:
    from lpbandit.engines.iteration.pooled.engine import Overflow

# These were set on the benchmark's family, and on identical stations.
# Truncating the pool's total in the capped model may lose this share of the tolerance.
_CAPPED_LOSS = 0.1
# A pool is listed this many times as deep as a queue gets, and never less deep than this.
_DEPTH_PER_QUEUE, _LEAST_DEPTH = 3, 8
# A guessed queue is at most this many fair shares.
_MOST_FAIR_SHARES = 4
# A slope is safe if staying in the deepest pool earns at most this share of the optimum.
_SLOPE_GRID, _CLEARANCE = 64, 0.9
# Waiting is priced as if one more customer were worth this share of the most that one can be.
_USUAL_PRICE = 0.05
# At given caps, the pool starts as deep as this tolerance calls for.
_FIRST_DEPTH_LOSS = 1e-3
# A deeper pool is pointless once it lowers the bound by less than this share.
_SETTLED, _MOST_DEEPENINGS = 1e-8, 8
# The slope of a bound in the price of admission is taken over this share of a customer's worth.
_PRICE_STEP = 1e-5


def likely_total(arms: Sequence[StationArm], pool: Pool, loss: float) -> int:
    """The total head count at which stopping loses about this share of the gain."""
    losses = pool.times * arms[0].arrival_rate * pool.worths
    return int(np.flatnonzero(losses > loss * pool.bound).max(initial=0))


def filled_to(arms: Sequence[StationArm], total: int, of_kind: Callable[[int, int], int]) -> Caps:
    """The head counts once `total` customers have taken the places of highest index.

    Identical stations all get the least or the largest of theirs, as `of_kind` says.
    """
    copies = Counter(arms)
    servers = sum(count * arm.station.service_places for arm, count in copies.items())
    # No queue takes more than a few fair shares, since customers cannot really be rearranged.
    longest = _MOST_FAIR_SHARES * math.ceil(max(total - servers, 0) / len(arms)) + 1
    lengths = [arm.station.within_capacity(arm.station.queue_start + longest) for arm in copies]
    indices = [arm.indices(n)[:n] for arm, n in zip(copies, lengths, strict=True)]
    filling = Filling(indices, list(copies.values()))
    least = filling.head_counts(int(np.count_nonzero(filling.totals <= total)))
    largest = filling.head_counts(int(np.count_nonzero(filling.totals - filling.copies < total)))
    caps = dict(zip(copies, map(of_kind, least, largest), strict=True))
    return tuple(caps[arm] for arm in arms)


def capped_guess(arms: Sequence[StationArm], pool: Pool, tolerance: float) -> Caps:
    """Caps that hold the optimal policy, with a place to spare since queues are uneven."""
    caps = filled_to(arms, likely_total(arms, pool, _CAPPED_LOSS * tolerance), min)
    return tuple(arm.station.within_capacity(cap + 1) for arm, cap in zip(arms, caps, strict=True))


def holders(arms: Sequence[StationArm], reach: Caps) -> list[int]:
    """The stations that may hold the pool, best first. `reach` is where the optimal policy goes.

    A pool that only one station can hold is exact. So a plain station can be given a cap of 0,
    which takes its axis out of the cells and costs only a deeper pool. The pool waits wherever that
    is cheapest, so the bound is tightest if that is where its customers really are.
    """
    price = _USUAL_PRICE * max(map(best_index, set(arms)))

    def merit(m: int) -> tuple[float, int, int]:
        arm, station = arms[m], arms[m].station
        waiting = arm.tail_reward_step - price * station.tail_abandonment_step
        return waiting, reach[m] - station.service_places, m

    plain = {arm: _is_plain(arm, cap) for arm, cap in dict(zip(arms, reach, strict=True)).items()}
    return sorted((m for m, arm in enumerate(arms) if plain[arm]), key=merit, reverse=True)


def _is_plain(arm: StationArm, cap: int) -> bool:
    """Whether its largest steps are its true ones: so many servers, and then a queue whose steps
    fall while its costs are tabled and are even after that."""
    station, steps = arm.station, arm.steps(cap + 1)[1]
    tabled, further = steps[station.queue_start : station.tail_start], steps[station.tail_start :]
    falls = np.allclose(tabled, np.minimum.accumulate(tabled), rtol=1e-9, atol=0)
    is_even = np.allclose(further, arm.tail_reward_step, rtol=1e-9, atol=0)
    return station.service_rates is None and has_convex_costs(station) and falls and is_even


def depth_for(arms: Sequence[StationArm], cells: Cells, capped: Caps) -> int:
    """How far to list the pool, if the optimal policy stays within the caps `capped`."""
    in_service = np.minimum([arm.station.service_places for arm in arms], capped)
    queues = capped - in_service
    pooled_servers = np.maximum(in_service - cells.station_caps, 0).sum()
    waiting = max(_DEPTH_PER_QUEUE * queues.max(), queues.sum() // _DEPTH_PER_QUEUE, _LEAST_DEPTH)
    return int(pooled_servers + waiting)


def bound_at_depth(
    arms: Sequence[StationArm],
    cells: Cells,
    depth: int,
    start: Callable[[Model], Floats],
    accuracy: float,
    lower: float = -math.inf,
    goal: float | None = None,
    ceiling: float = math.inf,
) -> Overflow:
    """The bound at the first slope that works. `lower` is near the optimal gain, if known."""
    from lpbandit.engines.iteration.pooled.engine import bound_untruncated

    model, tried = Model([arms[own[0]] for own in cells.members], cells, depth), []
    slopes = _slopes_to_try(arms, cells, depth, lower)
    # Only a lower bound can show that a shallow slope has not been held up by the deepest pool.
    for slope in slopes if lower > -math.inf else list(slopes)[-1:]:
        model.rates = model.rates._replace(slope=slope)
        tried.append(bound_untruncated(model, start(model), accuracy, goal, ceiling))
        if tried[-1].is_settled:
            break
    return min(tried, key=lambda found: found.bound)


def _slopes_to_try(
    arms: Sequence[StationArm], cells: Cells, depth: int, lower: float
) -> Iterator[float]:
    """Slopes past the pool's depth, from shallow to steep.

    A steep slope overpays every visit to that depth, and a shallow one makes it pay to stay there.
    The first suits the stations that can stay. The last is safe even if all stations stay.
    """
    steps = Steps.of_stations(arms)
    if lower > -math.inf and (holder := sole_holder(arms, cells)) is not None:
        shallow = _slope_for_holder(arms, cells.caps, holder, depth, lower)
    else:
        pairs = zip(arms, cells.station_caps, strict=True)
        reach = tuple(arm.station.within_capacity(cap + depth) for arm, cap in pairs)
        tails = tuned_tails(arms, reach, lower, relaxed_gain(arms))
        shallow = max((tail.slope for tail in tails if tail), default=0.0)
    shallow = max(shallow, steps.least_slope)
    yield shallow
    slopes = np.linspace(shallow, max(shallow, *map(best_index, set(arms))), _SLOPE_GRID)
    staying = arms[0].arrival_rate * slopes + steps.best_from(depth + 1, slopes)
    level = max(lower, best_station_gain(arms))
    safe = float(slopes[np.maximum(staying, _CLEARANCE * level).argmin()])
    if safe > shallow:
        yield from ((3 * shallow + safe) / 4, safe)


def _slope_for_holder(
    arms: Sequence[StationArm], caps: Caps, holder: int, depth: int, lower: float
) -> float:
    """The shallowest slope at which keeping the pool at its deepest earns at most `lower`.

    The pool then waits where that is cheapest, and feeds each station that gains by sitting at its
    cap. The others earn at most their surplus.
    """
    least = max(0.0, *(arm.tail_slope for arm in arms))
    slopes = np.linspace(least, max(least, *map(best_index, arms)), _SLOPE_GRID // 2)
    staying, waiting = arms[0].arrival_rate * slopes, {}
    for m, (arm, cap) in enumerate(zip(arms, caps, strict=True)):
        earned = np.array([lagrangian.surplus(arm, slope) for slope in slopes])
        if cap != arm.station.room:
            head_count = 1 + (depth if m == holder else cap)
            departures, rewards = arm.rates_between(head_count, head_count)
            fed = rewards - slopes * departures
            earned = fed if m == holder else np.maximum(earned, fed)
            waiting[m] = arm.tail_reward_step - slopes * arm.station.tail_abandonment_step
        staying += earned
    queue = max(depth + 1 - arms[holder].station.service_places, 0)
    staying += queue * (np.max(list(waiting.values()), axis=0) - waiting[holder])
    return float(slopes[np.maximum(staying, lower).argmin()])


def starting_values(model: Model, pool: Pool, known: tuple[Cells, Floats] | None = None) -> Floats:
    """The pool's values, with the detail of any values `known` on other cells of the same kinds."""
    totals = model.totals()
    by_total = pool.values(int(totals.max()))
    if known is None:
        return by_total[totals]
    cells, values = known
    if cells.members != model.cells.members:
        # A box lists identical stations one by one, so take the first order of each cell.
        merged = Cells.within(model.cells.members, cells.station_caps)
        cells, values = merged, values[tuple(np.minimum(merged.head_counts(), cells.caps).T)]
    counts = cells.totals()
    detail = values.ravel() - pool.values(int(counts.max()))[counts]
    nearest = model.by_state(model.cells.nearest_in(cells))
    for kind, own in enumerate(cells.members):
        if model.cells.caps[kind] == 0 and len(own) == 1:
            # This station mostly holds the pool.
            nearest += cells.strides[kind] * np.minimum(model.pool_sizes(), cells.caps[kind])
            break
    return by_total[totals] + detail[nearest]


def solve_overflow(arms: Sequence[StationArm], pool: Pool, caps: Caps) -> Overflow:
    """The pooled bound at these caps, with a pool so deep that a deeper one is pointless."""
    cells = Cells.within(kinds_of(list(zip(arms, caps, strict=True))), caps)
    capped = capped_guess(arms, pool, _FIRST_DEPTH_LOSS)
    depth, best = depth_for(arms, cells, capped), None
    for _ in range(_MOST_DEEPENINGS):
        start = partial(starting_values, pool=pool)
        if best is not None and best.is_settled:
            start = partial(_deepened, shallow=best, pool=pool)
        found = bound_at_depth(arms, cells, depth, start, _SETTLED * pool.bound / 4)
        lowered = math.inf if best is None else best.bound - found.bound
        # Past a settled pool, a deeper one can be higher only by its larger margin for rounding.
        change = lowered if best is not None and best.is_settled else abs(lowered)
        has_converged = change < _SETTLED * pool.bound
        if best is None or found.bound < best.bound:
            best = found
        if (found.is_settled and has_converged) or not found.model.layout.goes_deeper.any():
            break
        depth += depth // 2
    assert best is not None
    return best


def bound_beside_free_queues(arms: Sequence[StationArm], pool: Pool, caps: Caps) -> float:
    """Free queues hold no part of the pool: they are priced, and the other stations pooled.

    A pool that could wait for nothing would never run dry, however deep it was listed.
    """
    free = free_worths(arms)
    own_caps = tuple(cap for m, cap in enumerate(caps) if m not in free)
    step = _PRICE_STEP * np.max([*free.values()], axis=0)

    def bound(others: Sequence[StationArm]) -> float:
        # The pool may not converge at a price that leaves next to nothing to gain.
        if (own := affordable_pool(others)) is None:
            return relaxed_gain(others)
        if own.bound == 0 or not any(own_caps):
            return own.bound
        return min(own.bound, solve_overflow(others, own, own_caps).bound)

    def solve(others: list[StationArm]) -> Others:
        dearer = {arm: arm.charged(step) for arm in others}
        here, there = bound(others), bound([dearer[arm] for arm in others])
        return Others(here, here, (here - there) / step, own_caps)

    return free_bound(arms, solve, _SETTLED * pool.bound).upper


def _deepened(model: Model, shallow: Overflow, pool: Pool) -> Floats:
    """Values for a deeper pool on the same cells, continued as the pool's own values go on."""
    offsets, totals = shallow.model.layout.offsets, model.totals()
    by_total = pool.values(int(totals.max()))
    detail = shallow.values - by_total[shallow.model.totals()]
    nearest = np.minimum(
        model.by_state(offsets[:-1]) + model.pool_sizes(), model.by_state(offsets[1:] - 1)
    )
    return by_total[totals] + detail[nearest]
