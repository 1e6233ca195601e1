"""The certificate's two upper bounds, and the choice between them.

Both start from a solution of the capped model. The boundary model (see `engines.box`) needs a box
with queues about twice as long as the optimal policy's. Pooled overflow (see `solver.pooled`) needs
shorter ones, and works over cells too, but each of its states costs more.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lpbandit.engines.box import CappedSolution, Engine, Tail
from lpbandit.engines.iteration.pooled.model import sole_holder, suits_sweeps
from lpbandit.model.system import caps_for
from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.queues.pool import solve_pool
from lpbandit.solver import pooled
from lpbandit.solver.boundary import box_for, pressed_stations, tails_from_values, tuned_tails
from lpbandit.solver.caps import CapSearch, capacities_if_near
from lpbandit.solver.class_prices import best_station_gain, relaxed_gain
from lpbandit.solver.filling_path import FillingPath
from lpbandit.solver.spaces import Space
from lpbandit.spaces.boxes import Caps, count_states, has_short_sides, shape_of, summed
from lpbandit.spaces.cells import Cells, Decisions, Kinds, kinds_of
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# REL only starts the upper end off, so with classes its prices need not be found closely.
_ROUGH_REL = 0.05
# These were set on the benchmark's family, its testbed's seeds 0 to 35, and identical stations.
# The pooled bound's first caps hold a total at which stopping would lose this many tolerances.
_OVERFLOW_LOSS = 10.0
# A guessed queue is at most this many times the index policy's.
_MOST_BEYOND_INDEX = 2.5
# The pooled bound needs caps at about this share of the optimal policy's queues.
_OVERFLOW_QUEUE = 0.5
# The share of the tolerance to which a pooled bound is solved, at most.
_OVERFLOW_ACCURACY = 0.02
# A pooled state costs this many of a box. Where sweeps cannot solve the model, it costs so many
# times that, and as much again for each axis this long.
_POOLED_STATE_COST, _LISTED_COST, _SLOW_AXIS = 3, 3, 12
# Where the policy's queues are known, the pool's is listed to this multiple of its holder's or of
# their sum, and so many places more.
_DEPTH_PER_QUEUE, _DEPTH_PER_WAITING, _SPARE_DEPTH = 1.2, 0.4, 9
# A cap that the policy reaches with a chance of this many tolerances loses about half of one.
_HARMLESS_REACH = 250
# A pooled bound within this many tolerances needs only half the usual growth.
_NEAR_MISS = 8
# Caps are fitted to the policy at most so often, since they may shrink as well as grow.
_MOST_FITTINGS = 6
# The boundary model needs queues this much longer again than the optimal policy's.
_BOUNDARY_QUEUE = 1.2
# With the rounds that lead there it costs this many solves, unless its box holds every capacity.
_BOUNDARY_SOLVES = 3


@dataclass(frozen=True, eq=False)
class Certificate:
    """The untruncated optimal gain lies in [`solution.lower`, `upper`]."""

    space: Space
    solution: CappedSolution
    upper: float

    @property
    def caps(self) -> Caps:
        return self.space.caps

    @property
    def decisions(self) -> Decisions:
        return self.space.routing(self.solution.actions)


class Ends:
    """The two ends of the interval for the optimal gain. Unless `may_grow`, the caps are fixed."""

    def __init__(self, arms: Sequence[StationArm], tolerance: float, may_grow: bool) -> None:
        self.tolerance, self.may_grow = tolerance, may_grow
        self.upper = self.relaxed = relaxed_gain(arms, _ROUGH_REL)
        self.lower = self.alone = best_station_gain(arms)
        # Whether the last round raised the lower end by more than the tolerance.
        self.is_rising = True

    @property
    def goal(self) -> float:
        """An upper end that would be close enough."""
        return self.lower + self.tolerance * max(self.lower, self.alone)

    @property
    def goal_met(self) -> bool:
        return self.upper <= self.goal

    def bring_down(self, bound: float) -> None:
        self.upper = min(self.upper, bound)
        budget.narrow(upper=self.upper)


class BoundaryModel:
    """The bound from the capped model's own box, with a tail past each cap."""

    def __init__(self, arms: Sequence[StationArm], ends: Ends) -> None:
        self._arms, self._ends = arms, ends
        self._stations = [arm.station for arm in arms]

    def close_in(self, capped: Certificate, engine: Engine) -> list[int]:
        """Bring the upper end to the goal if this box can. Returns the stations to lengthen."""
        ends = self._ends
        for tails in self._tails(capped):
            box = box_for(self._arms, capped.caps, tails)
            values, goal = capped.solution.values, ends.goal
            while ends.upper > goal:
                values, bound = engine.bound_untruncated(box, values, goal)
                ends.bring_down(bound)
                if ends.may_grow:
                    break
                # An engine gives up once a goal is out of reach, so offer it a looser one.
                goal = ends.lower + 10 * (goal - ends.lower)
            if ends.goal_met:
                return []
        return pressed_stations(box, values)

    def _tails(self, capped: Certificate) -> Iterator[tuple[Tail | None, ...]]:
        """A table of costs can need a slope beyond those that `tuned_tails` tries."""
        arms, ends = self._arms, self._ends
        if not has_classes(arms):
            yield tuned_tails(arms, capped.caps, ends.lower, ends.relaxed)
        if has_classes(arms) or any(station.holding_costs for station in self._stations):
            yield tails_from_values(arms, capped.caps, capped.solution.values)

    def caps_needed(self, capped: Caps) -> Caps:
        """About what it needs, if the optimal policy needs the caps `capped`."""
        needed = tuple(
            s.within_capacity(cap + math.ceil(_BOUNDARY_QUEUE * max(cap - s.service_places, 0)))
            for s, cap in zip(self._stations, capped, strict=True)
        )
        return capacities_if_near(self._stations, needed)

    def needs_every_capacity(self, capped: Caps) -> bool:
        return self.caps_needed(capped) == tuple(station.room for station in self._stations)

    def cost(self, capped: Caps, reach: Caps | None) -> int:
        """Its work, in states of a box. `reach` is where the policy goes, if that is known."""
        policy_needs = capped if reach is None else tuple(n + 1 for n in reach)
        needed = tuple(map(max, self.caps_needed(policy_needs), capped))
        is_whole = needed == tuple(station.room for station in self._stations)
        return (1 if is_whole else _BOUNDARY_SOLVES) * count_states(needed)


class PooledOverflow:
    """The bound with one pool past caps of its own, which grow from one try to the next."""

    def __init__(self, arms: Sequence[StationArm], ends: Ends, by_index: Caps) -> None:
        """`by_index` are the caps that the index policy suggests."""
        self._arms, self._ends, self._pool = arms, ends, solve_pool(arms)
        ends.bring_down(self._pool.bound)
        self._servers = servers = np.array([arm.station.service_places for arm in arms])
        # The pool piles up where waiting is cheapest, far beyond what real customers would.
        longest = servers + np.ceil(_MOST_BEYOND_INDEX * np.maximum(by_index - servers, 2))

        def limited(caps: Caps) -> Caps:
            return tuple(np.minimum(caps, longest).astype(int).tolist())

        self.capped_guess = limited(pooled.capped_guess(arms, self._pool, ends.tolerance))
        total = pooled.likely_total(arms, self._pool, _OVERFLOW_LOSS * ends.tolerance)
        first = pooled.filled_to(arms, total, max)
        self._search = CapSearch([arm.station for arm in arms], limited(first), "the pooled bound")
        self._least_depth = self._spent = 0
        self._holders = pooled.holders(arms, self.capped_guess)
        self.list_by(kinds_of(arms))

    def list_by(self, kinds: Kinds) -> None:
        """Count together the stations of each kind, and forget any path that was followed."""
        self._kinds = kinds
        # The head counts that a solved policy reaches.
        self.reach: Caps | None = None

    def values_over(self, caps: Caps) -> Floats:
        """The pool's relative values over a box, which are a better start than the indices'."""
        return self._pool.values(sum(caps))[summed([np.arange(cap + 1) for cap in caps])]

    def follow(self, path: FillingPath) -> None:
        """Put the caps just past where a solved policy often goes, so that they are seldom met.

        A pool helps only a station at its cap, so the bound's error is of the second order.
        """
        tolerance = self._ends.tolerance
        self.reach = path.reach(tolerance)
        wanted = np.maximum(np.add(path.reach(math.sqrt(tolerance)), 1), self._servers - 1)
        if self._spent:
            wanted = np.maximum(wanted, self._search.caps)
        self._search.caps = caps_for(self._search.stations, wanted.tolist())

    def keep_up_with(self, capped: Caps) -> None:
        """Start from caps in proportion to those of a capped model that was not guessed here."""
        queues = np.maximum(capped - self._servers, 0)
        least = capped - np.ceil((1 - _OVERFLOW_QUEUE) * queues).astype(int)
        self._search.caps = tuple(np.maximum(self._search.caps, least).tolist())

    def close_in(self, capped: Certificate, budget_in_states: float) -> None:
        """Try ever larger caps for as long as that pays, and its `cost` is within the budget."""
        ends = self._ends
        for bound in self._bounds(capped):
            is_closing = bound - ends.lower < (ends.upper - ends.lower) / 2
            ends.bring_down(bound)
            # The capped model is short if this end does not fall, or if the lower end still rises
            # and the caps were not fitted to the policy.
            capped_is_short = not is_closing or (ends.is_rising and self.reach is None)
            is_too_dear = self.cost(capped.caps) >= budget_in_states
            if ends.goal_met or not ends.may_grow or capped_is_short or is_too_dear:
                return

    def cost(self, capped: Caps) -> int:
        """The work of its tries so far and the next one, in states of a box."""
        return self._spent + self.next_cost(capped)

    def next_cost(self, capped: Caps) -> int:
        cells = self._cells(self._search.caps)
        depth = self._depth(cells, capped)
        is_swept = suits_sweeps(self._arms, cells, depth)
        slowness = 1 if is_swept else _LISTED_COST * (1 + max(cells.caps) // _SLOW_AXIS)
        return _POOLED_STATE_COST * slowness * cells.pooled_size(depth)

    def _bounds(self, capped: Certificate) -> Iterator[float]:
        """Upper bounds that aim for the goal, each at larger caps and with a deeper pool."""
        arms, ends, pool = self._arms, self._ends, self._pool
        known = capped.space.cells, capped.solution.values
        start = partial(pooled.starting_values, pool=pool, known=known)
        accuracy = _OVERFLOW_ACCURACY * ends.tolerance * pool.bound
        goal = ends.goal if ends.may_grow else None
        for caps in self._search:
            allowed = caps if ends.may_grow else tuple(map(min, caps, capped.caps))
            cells = self._cells(allowed)
            depth = self._depth(cells, capped.caps)
            found = pooled.bound_at_depth(
                arms, cells, depth, start, accuracy, ends.lower, goal, pool.bound
            )
            self._spent += self.next_cost(capped.caps)
            self._least_depth = depth + depth // 2
            is_near = found.bound - ends.lower < _NEAR_MISS * (ends.goal - ends.lower)
            can_grow = self._search.lengthen(share=0.5 if is_near else 1.0)
            yield found.bound
            if not can_grow:
                return

    def _cells(self, caps: Caps) -> Cells:
        """Of the holders that are listed alone and do not fill up, the best gets a cap of 0."""
        reach, stations = self.reach or caps, self._search.stations
        with_room = (m for m in self._holders if stations[m].room not in (caps[m], reach[m]))
        holder = next((m for m in with_room if (m,) in self._kinds), None)
        zeroed = tuple(0 if m == holder else cap for m, cap in enumerate(caps))
        return Cells.within(self._kinds, zeroed)

    def _depth(self, cells: Cells, capped: Caps) -> int:
        holder = sole_holder(self._arms, cells)
        if self.reach is None or holder is None:
            return max(pooled.depth_for(self._arms, cells, capped), self._least_depth)
        queues = np.maximum(self.reach - self._servers, 0)
        queue = max(_DEPTH_PER_QUEUE * queues[holder], _DEPTH_PER_WAITING * queues.sum())
        depth = self._servers[holder] + queue + _SPARE_DEPTH
        return max(int(depth), self._least_depth)


class BoundChoice:
    """Which of the two bounds a round gets.

    Cells always get pooled overflow. A box gets it while it is the cheaper, counting what it has
    cost so far, and otherwise gets the boundary model.
    """

    def __init__(self, arms: Sequence[StationArm], ends: Ends) -> None:
        self._arms, self._ends = arms, ends
        self.boundary = BoundaryModel(arms, ends)
        self.overflow: PooledOverflow | None = None
        self._may_pool = self._boxes_pool = False
        self._fittings_left = 0

    def offer_pooling(self, by_index: Caps, given: Caps | None) -> Caps | None:
        """Returns the caps that the capped model likely needs, or `None` if the pool has failed."""
        overflow = budget.attempt(partial(PooledOverflow, self._arms, self._ends, by_index))
        if not isinstance(overflow, PooledOverflow):
            return None
        self.overflow, guess = overflow, given or overflow.capped_guess
        if given is not None:
            overflow.keep_up_with(given)
        # Caps handed on from a related problem may already suit the boundary model, and with three
        # stations that is then the cheaper.
        suits_boundary = given is not None and len(given) <= 3
        self._may_pool = self._ends.may_grow and not suits_boundary
        self._fittings_left = _MOST_FITTINGS if given is None else 0
        self._choose(guess)
        return guess

    def better_caps(self, capped: Certificate) -> Caps | None:
        """Other caps for the capped model, if its policy shows that no bound is worth trying."""
        if self.overflow is None or not self._may_pool:
            return None
        # In a box, identical stations are listed one by one, and any of them may hold the pool.
        self.overflow.list_by(capped.space.cells.members)
        if capped.space.is_counted:
            return None
        path = FillingPath(self._arms, capped.solution.actions)
        self.overflow.follow(path)
        self._choose(capped.caps)
        # On long sides each solve is dear, and the indices' guess has the right shape anyway.
        if self._fittings_left and has_short_sides(shape_of(capped.caps)):
            self._fittings_left -= 1
            if better := path.better_caps(capped.caps, _HARMLESS_REACH * self._ends.tolerance):
                return better
        whole = self.or_capacities(capped.space, capped.caps)
        return None if self._boxes_pool or whole == capped.caps else whole

    def or_capacities(self, space: Space, caps: Caps) -> Caps:
        """The capacities, if one solve there is cheaper than one at `caps` and then a bound."""
        stations = [arm.station for arm in self._arms]
        rooms = tuple(station.room for station in stations if station.room is not None)
        if space.is_counted or len(rooms) < len(caps):
            return caps
        if self.overflow is not None and self._boxes_pool:
            by_pooling = count_states(caps) + self.overflow.next_cost(caps)
            return rooms if count_states(rooms) <= by_pooling else caps
        if self._may_pool and self.boundary.needs_every_capacity(caps):
            return rooms
        return capacities_if_near(stations, caps)

    def _choose(self, caps: Caps) -> None:
        assert self.overflow is not None
        self._boxes_pool = self._may_pool and self.overflow.cost(caps) < self._rival(caps)

    def _rival(self, caps: Caps) -> int:
        assert self.overflow is not None
        return self.boundary.cost(caps, self.overflow.reach)

    def pools(self, space: Space) -> bool:
        return space.is_counted or self._boxes_pool

    def close_in(self, capped: Certificate, engine: Engine) -> list[int] | None:
        """Bring the upper end down. Returns the stations to lengthen next, or `None` for all."""
        if not self.pools(capped.space):
            return self.boundary.close_in(capped, engine)
        assert self.overflow is not None
        rival = math.inf if capped.space.is_counted else self._rival(capped.caps)
        self.overflow.close_in(capped, rival)
        self._choose(capped.caps)
        return None
