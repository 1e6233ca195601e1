"""Grow the caps until the optimum of the untruncated problem is certified.

The capped model gives a lower bound and the boundary model an upper one (see `engines.box`). The
Lagrangian relaxation is an upper bound too, and costs nothing, so it is tried first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpbandit.engines.box import CappedSolution
from lpbandit.errors import ModelError
from lpbandit.solver.boundary import box_for, extended, pressed_stations, with_tuned_tails
from lpbandit.solver.caps import CapSearch, capacities_if_near, first_caps, larger_caps
from lpbandit.solver.choice import EngineChoice
from lpbandit.support import budget, checks
from lpbandit.support.results import EXACT, Figure
from lpbandit.support.states import DISCARD, Caps, count_states
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import Arm

# A round on more states than this takes seconds.
_SLOW_STATES = 1_000_000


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
    price = lagrangian.best_price(arms)
    upper = relaxed = lagrangian.dual_gain(arms, price)
    # Using the best station alone is a policy, so the gain is at least this.
    floor = max(lagrangian.surplus(arm, 0.0) for arm in set(arms))
    budget.narrow(floor * (1 - 1e-12), upper)
    if upper == 0:
        # No station is worth a single customer.
        nothing = np.zeros([1] * len(arms))
        actions = np.full(nothing.shape, DISCARD, np.int8)
        discard = CappedSolution(nothing, actions, Figure(0.0, EXACT), 0.0, 0.0)
        return Certificate((0,) * len(arms), discard, 0.0)
    stations, start = [arm.station for arm in arms], None
    search = CapSearch(stations, caps or first_caps(arms, tolerance), "the optimum")
    earlier_width, earlier_lower, rising = math.inf, floor, True
    # REL is rarely more than 25% above the optimum, so it gives the scale before any solve.
    scale = max(floor, 0.8 * upper)
    for caps in search:
        later = larger_caps(stations, larger_caps(stations, caps)) if grow else caps
        if rising and count_states(caps) > _SLOW_STATES:
            budget.require_box(later, "The optimum")
        engine = engines.for_box(caps, later=later if len(arms) > 2 else None)
        box = box_for(arms, caps, price)
        whole = not any(box.tails)
        start = None if start is None else extended(start, caps)
        share = 1.0 if whole else 0.4
        while True:
            solution = engine.solve_capped(box, start, share * tolerance * scale)
            start = values = solution.values
            allowed = tolerance * max(solution.lower, floor)
            if solution.upper - solution.lower <= share * allowed:
                break
            scale = 0.99 * min(scale, allowed / tolerance)
        goal = solution.lower + allowed
        if whole:
            upper = min(upper, solution.upper)
        elif upper > goal:
            box = with_tuned_tails(box, arms, solution.lower, relaxed)
            values, bound = engine.bound_untruncated(box, values, goal)
            upper = min(upper, bound)
            # An engine may give up early. With caps that cannot grow, settle for a looser goal.
            while not grow and upper > (goal := solution.lower + 10 * (goal - solution.lower)):
                values, bound = engine.bound_untruncated(box, values, goal)
                upper = min(upper, bound)
        budget.narrow(solution.lower, upper)
        if whole or upper <= goal or not grow:
            break
        width = upper - solution.lower
        rising, earlier_lower = solution.lower > earlier_lower + allowed, solution.lower
        search.lengthen(pressed_stations(box, values, everyone=width > 0.5 * earlier_width))
        search.caps, earlier_width = capacities_if_near(stations, search.caps), width
    return Certificate(search.caps, solution, max(upper, solution.gain))


def checked_tolerance(tolerance: object) -> float:
    result = checks.number("tolerance", tolerance, positive=True)
    if not 1e-12 <= result <= 0.1:
        raise ModelError(f"tolerance = {result:g} is out of range. Use 1e-12 to 0.1.")
    return result
