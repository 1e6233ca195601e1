"""Grow the caps until the optimum of the untruncated problem is certified.

The capped model gives a lower bound and the boundary model an upper one (see `engines.box`). The
Lagrangian relaxation is an upper bound too, and costs nothing, so it is tried first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpbandit.engines.box import Box, CappedSolution, Engine
from lpbandit.errors import CrossCheckError, ModelError
from lpbandit.solver.boundary import box_for, extended, pressed_stations, with_tuned_tails
from lpbandit.solver.caps import (
    CapSearch,
    capacities_if_near,
    first_caps,
    larger_caps,
    without_ruinous_queues,
)
from lpbandit.solver.choice import EngineChoice
from lpbandit.support import budget, checks
from lpbandit.support.results import EXACT, Figure
from lpbandit.support.states import DISCARD, Caps, Floats, Routing, count_states
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import Arm

# A round on more states than this takes seconds.
_SLOW_STATES = 1_000_000
# REL is rarely so far above the optimum that this share of it is too much.
_LIKELY_SHARE_OF_REL = 0.8
# The capped solve may use this share of the tolerance, which leaves the rest to the truncation.
_CAPPED_SHARE = 0.4
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Certificate:
    """The untruncated optimal gain lies in [`solution.lower`, `upper`]."""

    caps: Caps
    solution: CappedSolution
    upper: float


def certify(
    arms: Sequence[Arm],
    engines: EngineChoice,
    tolerance: float,
    caps: Caps | None = None,
    *,
    grow: bool = True,
) -> Certificate:
    """Grow `caps` until upper − lower ≤ `tolerance` × the optimal gain, or just solve at them."""
    ends = _Ends(arms, tolerance)
    if ends.upper == 0:
        return _discarding(len(arms))
    stations = [arm.station for arm in arms]
    first = without_ruinous_queues(arms, caps or first_caps(arms, tolerance))
    search = CapSearch(stations, first, "the optimum")
    earlier_width, earlier_lower, is_rising = math.inf, ends.lower, True
    for caps in search:
        later = larger_caps(stations, larger_caps(stations, caps)) if grow else caps
        if is_rising and count_states(caps) > _SLOW_STATES:
            # The upper end closes rounds after the lower one. Refuse now, not after minutes.
            budget.require_box(later, "The optimum")
        # With three stations or more, boxes grow fast enough for the later ones to decide.
        engine = engines.for_box(caps, later=later if len(arms) > 2 else None)
        box = box_for(arms, caps, ends.price)
        solution = ends.raise_lower(engine, box)
        values = ends.lower_upper(engine, box, solution, is_last=not grow)
        if not any(box.tails) or ends.upper <= ends.goal or not grow:
            break
        width = ends.upper - ends.lower
        is_rising = ends.lower > earlier_lower + (ends.goal - ends.lower)
        is_stuck = width > earlier_width / 2
        search.lengthen(None if is_stuck else pressed_stations(box, values))
        search.caps = capacities_if_near(stations, search.caps)
        earlier_width, earlier_lower = width, ends.lower
    if solution.lower > ends.upper + _ROUNDING * abs(ends.upper):
        raise CrossCheckError.of("lower ≤ upper", f"{solution.lower:.12g} > {ends.upper:.12g}")
    return Certificate(search.caps, solution, max(ends.upper, solution.gain))


class _Ends:
    """The two ends of the interval for the optimal gain, as they close in."""

    def __init__(self, arms: Sequence[Arm], tolerance: float) -> None:
        self._arms, self._tolerance = arms, tolerance
        self.price = lagrangian.best_price(arms)
        self.upper = self._relaxed = lagrangian.dual_gain(arms, self.price)
        # Using the best station alone is a policy, so the gain is at least this.
        self.lower = self._alone = max(lagrangian.surplus(arm, 0.0) for arm in set(arms))
        self._likely_gain = max(self.lower, _LIKELY_SHARE_OF_REL * self.upper)
        self._values: Floats | None = None
        budget.narrow(self.lower * (1 - _ROUNDING), self.upper)

    @property
    def goal(self) -> float:
        """An upper end that would be close enough."""
        return self.lower + self._tolerance * max(self.lower, self._alone)

    def raise_lower(self, engine: Engine, box: Box) -> CappedSolution:
        """Solve the capped model, starting from the last round's values."""
        share = self._tolerance * (_CAPPED_SHARE if any(box.tails) else 1.0)
        start = None if self._values is None else extended(self._values, box.caps)
        while True:
            solution = engine.solve_capped(box, start, share * self._likely_gain)
            start = self._values = solution.values
            gain = max(solution.lower, self._alone)
            if solution.upper - solution.lower <= share * gain:
                break
            # The gain is smaller than was guessed, so the solve has to be more accurate.
            self._likely_gain = 0.99 * min(self._likely_gain, gain)
        self.lower = solution.lower
        budget.narrow(self.lower, decisions=Routing(solution.actions))
        return solution

    def lower_upper(
        self, engine: Engine, box: Box, solution: CappedSolution, *, is_last: bool
    ) -> Floats:
        """Bring the upper end to the goal if this box can. Returns the values that tried."""
        values, goal = solution.values, self.goal
        if not any(box.tails):
            self.upper = min(self.upper, solution.upper)
        elif self.upper > goal:
            box = with_tuned_tails(box, self._arms, self.lower, self._relaxed)
            while self.upper > goal:
                values, bound = engine.bound_untruncated(box, values, goal)
                self.upper = min(self.upper, bound)
                if not is_last:
                    break
                # An engine gives up once a goal is out of reach, so offer it a looser one.
                goal = self.lower + 10 * (goal - self.lower)
        budget.narrow(upper=self.upper)
        return values


def _discarding(stations: int) -> Certificate:
    """For a system in which no station is worth a single customer."""
    values = np.zeros([1] * stations)
    actions = np.full(values.shape, DISCARD, np.int8)
    return Certificate((0,) * stations, CappedSolution(values, actions, Figure(0, EXACT), 0, 0), 0)


def checked_tolerance(tolerance: object) -> float:
    result = checks.number("tolerance", tolerance, positive=True)
    if not 1e-12 <= result <= 0.1:
        raise ModelError(
            f"tolerance = {result:g} is out of range.", "Use 1e-12 to 0.1.", key="tolerance"
        )
    return result
