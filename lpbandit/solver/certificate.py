"""Grow the caps until the optimum of the untruncated problem is certified.

Each round solves the capped model, which gives a policy and the lower end. The upper end starts at
the Lagrangian relaxation, which costs nothing, and `solver.upper_bounds` brings it down.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lpbandit.engines.box import Earning, Engine
from lpbandit.errors import CrossCheckError, ModelError, SolverError, StoppedEarly, require_at_most
from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.solver.caps import (
    CapSearch,
    first_caps,
    larger_caps,
    without_ruinous_queues,
)
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.class_prices import relaxed_gain
from lpbandit.solver.free_queues import FreeBound, Others, free_bound, free_worths
from lpbandit.solver.prospects import Prospects, TooSlowError
from lpbandit.solver.spaces import BoxSpace, CellSpace, Space, discarding_solution
from lpbandit.solver.upper_bounds import BoundChoice, Certificate, Ends
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import DISCARD, MOST_AXES, Caps, count_states
from lpbandit.spaces.cells import Cells, kinds_of
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats

# A round on more states than this takes seconds.
_SLOW_STATES = 1_000_000
# REL is rarely so far above the optimum that this share of it is too much.
_LIKELY_SHARE_OF_REL = 0.8
# The capped solve may use this share of the tolerance, which leaves the rest to the truncation.
_CAPPED_SHARE = 0.4
_ROUNDING = 1e-12
# A round that is aimed at the goal grows by at most this many usual ones.
_MOST_SHARE = 1.5
# What rounding lets a certificate reach.
FINEST_TOLERANCE = 1e-13
# Beside free queues: the share of the tolerance for the price, and as much for the other stations.
_FREE_SHARE, _ROUGHLY = 0.1, 0.5
# Those get caps that they pass with a chance of this share of the tolerance.
_PASSING = 0.01
# A queue that grows alone does so by this many usual rounds. Only the free ones grow for as long as
# that leaves this share of the width or less.
_LONE_GROWTH, _STILL_CLOSING = 2.0, 0.8
# Up to here identical stations are not counted if some queue is free.
_FEW_STATIONS = 3
# A cap is in the way if it is reached this often, relative to the one that is reached most.
_IN_THE_WAY = 1e-2
# Nobody asks which caps are in the way while a round leaves this share of the width or less.
_QUICK = 0.1


def certify(
    arms: Sequence[StationArm],
    engines: EngineChoice,
    tolerance: float,
    caps: Caps | None = None,
    *,
    grow: bool = True,
) -> Certificate:
    """Grow `caps` until upper − lower ≤ `tolerance` × the optimal gain, or just solve at them."""
    ends, stations = Ends(arms, tolerance, grow), [arm.station for arm in arms]
    engines.classes = max(engines.classes, len(arms[0].shares))
    budget.narrow(ends.lower * (1 - _ROUNDING), ends.upper)
    if ends.upper == 0:
        # No station is worth a single customer.
        empty = _empty_space(arms)
        return Certificate(empty, discarding_solution(empty), 0)
    bounds = BoundChoice(arms, ends)
    capped, free = _CappedModels(arms, engines, ends, bounds), _free_bound(arms, engines, ends)
    # A very long free queue costs far more than its states suggest.
    prospects = Prospects(stations, ends, may_overrun=free is None)
    first = capped.first_caps(caps) if free is None else free.first_caps(arms, tolerance, caps)
    search, earlier_width = CapSearch(stations, first, "the optimum"), math.inf
    for caps in search:
        found, engine = prospects.within_reason(partial(capped.solve, caps))
        is_whole = _holds_every_capacity(arms, caps)
        if is_whole:
            ends.bring_down(found.solution.upper)
        if is_whole or ends.goal_met:
            break
        if better := bounds.better_caps(found):
            search.caps = bounds.or_capacities(found.space, better)
            continue
        # The bound beside free queues needs no help for as long as the lower end closes in on it.
        nears_free = free is not None and ends.upper - ends.lower < _STILL_CLOSING * earlier_width
        close_in = partial(bounds.close_in, found, engine)
        pressed = None if nears_free else prospects.within_reason(close_in)
        if ends.goal_met or not grow:
            break
        width = ends.upper - ends.lower
        is_short = ends.is_rising and width > _QUICK * earlier_width
        if free and nears_free:
            search.lengthen(free.used, _LONE_GROWTH if len(free.used) == 1 else 1.0)
        elif is_short and (full := _often_full(arms, found, engines)):
            search.lengthen(full, _LONE_GROWTH if len(full) == 1 else 1.0)
        elif width > earlier_width / 2:
            search.lengthen()
        else:
            # With classes the last round is most of the work, so it is aimed at the goal.
            search.lengthen(
                pressed, _share_to_go(ends, earlier_width) if has_classes(arms) else 1.0
            )
        earlier_width = width
        search.caps = bounds.or_capacities(found.space, search.caps)
        prospects.require_hope(found, search.caps)
    require_at_most("lower ≤ upper", ends.lower, ends.upper, _ROUNDING * abs(ends.upper))
    return replace(found, upper=max(ends.upper, found.solution.gain))


def as_far_as_quick(
    arms: Sequence[StationArm], engines: EngineChoice, tolerance: float
) -> Certificate:
    """`certify` at a tolerance that is not the user's, so that one given up on will do."""
    try:
        return certify(arms, engines, tolerance)
    except TooSlowError as error:
        return error.found


def _share_to_go(ends: Ends, earlier_width: float) -> float:
    """The share of a usual round's growth that should do, as widths fall geometrically."""
    width, allowed = ends.upper - ends.lower, ends.goal - ends.lower
    if earlier_width == math.inf or allowed <= 0:
        return 1.0
    return min(math.log(width / allowed) / math.log(earlier_width / width), _MOST_SHARE)


def _visits(arms: Sequence[StationArm], found: Certificate, engines: EngineChoice) -> Floats:
    """The stationary distribution under the policy of a box."""
    space, rate = BoxSpace(found.caps), arms[0].arrival_rate
    routing = space.routing(found.solution.actions)
    departures = [arm.rates(cap)[0] for arm, cap in zip(arms, found.caps, strict=True)]
    rates = rate * arms[0].shares if routing.by_class else rate
    compiled = engines.used == "iteration"
    return space.stationary_at(rates, departures, routing, compiled=compiled)


def _often_full(arms: Sequence[StationArm], found: Certificate, engines: EngineChoice) -> list[int]:
    """Of a few stations, those whose caps hold the policy back, unless that is all of them."""
    unfinished = [m for m, arm in enumerate(arms) if found.caps[m] != arm.station.room]
    if found.space.is_counted or len(arms) > _FEW_STATIONS or len(unfinished) < 2:
        return []
    visits = budget.attempt(partial(_visits, arms, found, engines))
    if isinstance(visits, Exception):
        return []
    times = boxes.marginals(visits)
    often = _IN_THE_WAY * max(times[m][-1] for m in unfinished)
    full = [m for m in unfinished if times[m][-1] >= often]
    return [] if full == unfinished else full


def _free_bound(arms: Sequence[StationArm], engines: EngineChoice, ends: Ends) -> FreeBound | None:
    """Where waiting is free, `solver.free_queues` gives the upper end once and for all."""
    is_box = len(arms) <= _FEW_STATIONS or len(set(arms)) == len(arms) <= MOST_AXES
    if not (ends.may_grow and is_box and len(arms) > 1 and free_worths(arms)):
        return None
    accuracy = _FREE_SHARE * (ends.goal - ends.lower)

    def solve(others: list[StationArm]) -> Others:
        relaxed = relaxed_gain(others, _ROUGHLY)
        if relaxed <= accuracy:
            # What is left to them at this price may be no more than rounding.
            return Others(0.0, relaxed, 0 * others[0].shares, (0,) * len(others))
        tolerance = accuracy / max(relaxed, 10 * accuracy)
        found = certify(others, engines, max(tolerance, FINEST_TOLERANCE))
        rates = others[0].arrival_rate * others[0].shares
        if not any(found.caps):
            return Others(0.0, found.upper, 0 * rates, found.caps)
        visits, rare = _visits(others, found, engines), _PASSING * ends.tolerance
        admits = found.solution.actions.reshape(-1, visits.size) != DISCARD
        beyond = (times[:0:-1].cumsum() for times in boxes.marginals(visits))
        reach = tuple(int(np.count_nonzero(chances > rare)) for chances in beyond)
        return Others(found.solution.lower, found.upper, rates * (admits @ visits.ravel()), reach)

    bound = budget.attempt(partial(free_bound, arms, solve, accuracy))
    if not isinstance(bound, FreeBound):
        return None
    ends.bring_down(bound.upper)
    return bound


class _CappedModels:
    """The lower end: the capped model at ever larger caps, each solved from the last's values."""

    def __init__(
        self, arms: Sequence[StationArm], engines: EngineChoice, ends: Ends, bounds: BoundChoice
    ) -> None:
        self._arms, self._engines, self._ends, self._bounds = arms, engines, ends, bounds
        self._stations = [arm.station for arm in arms]
        self._likely_gain = max(ends.lower, _LIKELY_SHARE_OF_REL * ends.upper)
        self._last: Certificate | None = None

    def first_caps(self, given: Caps | None) -> Caps:
        """Where to start. With the compiled engine, three stations or more may be pooled."""
        arms, bounds = self._arms, self._bounds
        caps = given or first_caps(arms, self._ends.tolerance)
        may_pool = len(arms) > 2 and not has_classes(arms)
        if may_pool and not self._engines.stays_linear(self._later(caps)):
            busy = tuple(map(min, caps, (s.service_places for s in self._stations)))
            fewest_states = Cells.within(kinds_of(arms), busy).size
            budget.require_states(fewest_states, budget.BYTES_PER_STATE, "The optimum")
            caps = bounds.offer_pooling(caps, given) or caps
        return without_ruinous_queues(arms, caps)

    def solve(self, caps: Caps) -> tuple[Certificate, Engine]:
        """Raise the lower end. Also returns the engine that did it."""
        ends, space = self._ends, self._space(caps)
        engine = self._engine(space)
        share = ends.tolerance * (1.0 if _holds_every_capacity(self._arms, caps) else _CAPPED_SHARE)
        while True:
            last, start = self._last, None
            if last is not None and space.is_like(last.space):
                start = space.values_from(last.space, last.solution.values)
            elif self._bounds.overflow is not None and not space.is_counted:
                start = self._bounds.overflow.values_over(space.caps)
            try:
                solution = space.solve(self._arms, engine, start, share * self._likely_gain)
            except SolverError as error:
                # Iteration puts its own rounding right, and so reaches finer tolerances.
                is_final = isinstance(error, StoppedEarly | CrossCheckError)
                if is_final or not self._engines.turns_to_iteration():
                    raise
                engine = self._engine(space)
                continue
            self._last = Certificate(space, solution, ends.upper)
            gain = max(solution.lower, ends.alone)
            if solution.upper - solution.lower <= share * gain:
                break
            # The gain is smaller than was guessed, so the solve has to be more accurate.
            self._likely_gain = 0.99 * min(self._likely_gain, gain)
        ends.is_rising, ends.lower = solution.lower > ends.goal, solution.lower
        Earning(ends.lower, self._last.decisions).report()
        return self._last, engine

    def _space(self, caps: Caps) -> Space:
        """Only pooled overflow can bound cells. Stations that were counted stay so."""
        if self._bounds.overflow is None:
            return BoxSpace(caps)
        if self._last is not None and self._last.space.is_counted:
            return self._last.space.within(caps)
        alike = self._arms if self._ends.may_grow else list(zip(self._arms, caps, strict=True))
        return self._engines.space(kinds_of(alike), caps)

    def _engine(self, space: Space) -> Engine:
        later = self._later(space.caps)
        is_slow = count_states(space.caps) > _SLOW_STATES
        if is_slow and self._ends.is_rising and not self._bounds.pools(space):
            # Refuse now, not after minutes.
            boxes.require_box(later, "The optimum")
        # With three stations or more, boxes grow fast enough for the later ones to decide.
        return self._engines.for_space(space, later=later if len(later) > 2 else None)

    def _later(self, caps: Caps) -> Caps:
        """The upper end of the boundary model closes about two rounds after the lower one."""
        if not self._ends.may_grow:
            return caps
        return larger_caps(self._stations, larger_caps(self._stations, caps))


def _empty_space(arms: Sequence[StationArm]) -> Space:
    """The one state in which nobody is present. Too many stations for a box are counted."""
    if len(arms) <= MOST_AXES:
        return BoxSpace((0,) * len(arms))
    kinds = kinds_of(arms)
    members = kinds if len(kinds) <= MOST_AXES else (tuple(range(len(arms))),)
    return CellSpace(Cells.within(members, (0,) * len(arms)))


def _holds_every_capacity(arms: Sequence[StationArm], caps: Caps) -> bool:
    return all(arm.station.room == cap for arm, cap in zip(arms, caps, strict=True))


def checked_tolerance(tolerance: object) -> float:
    result = checks.number("tolerance", tolerance, positive=True)
    if not 1e-12 <= result <= 0.1:
        raise ModelError(
            f"tolerance = {result:g} is out of range.", "Use 1e-12 to 0.1.", key="tolerance"
        )
    return result
