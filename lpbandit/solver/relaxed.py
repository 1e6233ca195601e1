"""REL for any arms. With classes it has a price for each, found by cutting planes.

At prices W ≥ 0 no policy gains more than Σ λ_k·W_k plus each station's surplus. A surplus is convex
in W, and each policy of the station gives a plane below it. A small linear program finds the least
point of the planes so far, where the stations' best policies then give new ones.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpbandit.errors import SolverError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.listed import ListedPolicy
from lpbandit.queues import lagrangian
from lpbandit.queues.alone import Alone, alone
from lpbandit.queues.arms import ROUNDING, Arm, arms_of, has_classes
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

PRICED = "priced"
_MOST_ROUNDS, _TOLERANCE = 2000, 1e-10


@dataclass(frozen=True, eq=False)
class AtPrices:
    """No policy gains more than `gain`. `stations` has each distinct arm alone at the `prices`."""

    gain: float
    prices: Floats
    stations: Mapping[Arm, Alone]


def at_prices(arms: Sequence[Arm], prices: Floats) -> AtPrices:
    """R^opt(W) + λD, with a price W for each of the arms' classes."""
    counts, paid = Counter(arms), arms[0].arrival_rate * float(arms[0].shares @ prices)
    stations = {arm: alone(arm, prices) for arm in counts}
    gain = paid + sum(count * stations[arm].bound for arm, count in counts.items())
    return AtPrices(gain + ROUNDING * abs(paid), prices, stations)


def best_prices(arms: Sequence[Arm], accuracy: float = ROUNDING) -> AtPrices:
    """The prices of the least bound, to within the share `accuracy` of it."""
    from lpbandit.workbench.highs import Matrix, optimum, tolerances

    counts, shares = Counter(arms), arms[0].shares
    best = latest = at_prices(arms, np.zeros(len(shares)))
    if best.gain == 0 or len(arms) == 1:
        return best
    # The program's units: a gain of 1, and flows as shares of all arrivals.
    unit, rate, size = best.gain, arms[0].arrival_rate, len(shares) + len(counts)
    cost, planes = -np.append(shares, list(counts.values())), dict[tuple[float, ...], float]()
    for _ in range(_MOST_ROUNDS):
        budget.tick()
        known = len(planes)
        for own, found in zip(np.eye(len(counts)), latest.stations.values(), strict=True):
            earned = found.surplus + float(found.flows @ latest.prices)
            planes.setdefault((*found.flows / rate, *own), earned / unit)
        if len(planes) == known:
            return best
        rows = np.array(list(planes.values())), np.full(len(planes), np.inf)
        bounds = np.zeros(size), np.full(size, np.inf)
        program = Matrix(cost, sparse.csc_array(np.array(list(planes))), rows, bounds)
        least = optimum(program, presolve="off", **tolerances(_TOLERANCE))
        if best.gain + unit * least.objective <= accuracy * best.gain:
            return best
        latest = at_prices(arms, np.maximum(least.values[: len(shares)], 0) * unit / rate)
        best = min(best, latest, key=lambda found: found.gain)
    raise SolverError("The prices of the relaxation did not settle.", "Use pooled_bound instead.")


def relaxed_gain(arms: Sequence[Arm], accuracy: float = ROUNDING) -> float:
    """REL + λD. With classes, a bound that is within the share `accuracy` of that."""
    return best_prices(arms, accuracy).gain if has_classes(arms) else lagrangian.relaxed_gain(arms)


def best_station_gain(arms: Sequence[Arm]) -> float:
    """What the best station gains alone. That is a policy, so the optimum gains as much."""
    if has_classes(arms):
        return max(alone(arm, np.zeros(len(arm.shares))).surplus for arm in set(arms))
    return max(lagrangian.surplus(arm, 0.0) for arm in set(arms))


def priced_policy(system: System, found: AtPrices | None = None, ties: str = "fastest") -> Policy:
    """The policy that REL's prices give, for a system with unlike classes.

    An arrival joins the station with the highest score for its class, if that is positive. A score
    is what the customer earns there, less what it costs those who come later at the prices `found`.
    """
    arms, parts = arms_of(system), []
    found = found or best_prices(arms)
    for row in range(len(system.classes)):
        tables = [_to_the_end(found.stations[arm].scores[row]) for arm in arms]
        parts.append(ListedPolicy(system.seen_by(row), tables, ties))
    return ClassPolicy(system, parts, PRICED)


def _to_the_end(scores: Floats) -> Floats:
    """Nobody joins past the head counts that were listed."""
    return np.append(scores, -np.inf)
