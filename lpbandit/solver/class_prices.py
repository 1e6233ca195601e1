"""REL for any arms. With classes it has a price for each, found by cutting planes.

At prices W ≥ 0 no policy gains more than Σ λ_k·W_k plus each station's surplus. A surplus is convex
in W, and each policy of the station gives a plane below it. A small linear program finds the least
point of the planes so far, where the stations' best policies then give new ones.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lpbandit.errors import SolverError
from lpbandit.queues import lagrangian
from lpbandit.queues.alone import Alone, alone
from lpbandit.queues.arms import ROUNDING, StationArm, has_classes
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

_MOST_ROUNDS = 2000
# More kinds of station than this share their planes, which keeps the program small.
_MOST_GROUPS = 32
# The program's unit of money, as a share of the best bound so far.
_UNIT = 1e-3
# HiGHS may balk at planes that are nearly parallel. It then gets this tolerance.
_LOOSER = 1e-8
# Rounding may stall the search short of its accuracy, but by no more than this share of the bound.
_STALLED = 1e-7
# Prices far too low can make for vast queues. These are listed only once the search has stalled.
_FIRST_QUEUE, _QUEUE_GROWTH = 300, 4


@dataclass(frozen=True, eq=False)
class AtPrices:
    """No policy gains more than `gain`. `stations` has each distinct arm alone at the `prices`.

    `times` are the arms' distributions. At the best prices, they are of the mixture of tied
    policies that admits no class more often than it arrives. `margin` is the part of `gain` that
    the stations' policies fall short of, since a free queue may be worth filling without end.
    """

    gain: float
    margin: float
    prices: Floats
    stations: Mapping[StationArm, Alone]
    times: Mapping[StationArm, Floats]

    @property
    def is_cut_short(self) -> bool:
        return any(own.is_cut_short for own in self.stations.values())


def usable_stations(arms: Sequence[StationArm]) -> Floats:
    """For each of the arms' classes, how many open stations it may join."""
    counts = Counter(arm for arm in arms if arm.station.room != 0)
    rows = (count * np.array([bool(own) for own in arm.by_class]) for arm, count in counts.items())
    return sum(rows, np.zeros(len(arms[0].shares)))


def at_prices(arms: Sequence[StationArm], prices: Floats, most_queue: float = math.inf) -> AtPrices:
    """R^opt(W) + λD, with a price W for each of the arms' classes."""
    counts, payments = Counter(arms), arms[0].arrival_rate * arms[0].shares * prices
    stations = {arm: alone(arm, prices, 0, most_queue) for arm in budget.paced(counts)}
    terms = np.append(payments, [count * stations[arm].bound for arm, count in counts.items()])
    gain = float(terms.sum() + ROUNDING * np.abs(terms).sum())
    margin = sum(counts[arm] * (own.bound - own.surplus) for arm, own in stations.items())
    times = {arm: own.times for arm, own in stations.items()}
    return AtPrices(gain, margin, prices, stations, times)


def best_prices(arms: Sequence[StationArm], accuracy: float = ROUNDING) -> AtPrices:
    """The prices of the least bound, to within the share `accuracy` of it."""
    planes, prices, most_queue = _Planes(arms), np.zeros(len(arms[0].shares)), _FIRST_QUEUE
    if not planes.is_priced.any():
        return at_prices(arms, prices)
    best = latest = at_prices(arms, prices, most_queue)
    for _ in range(_MOST_ROUNDS):
        budget.tick()
        if best.gain == 0:
            return best
        is_new = planes.add(latest)
        prices, saving, weights = planes.least(best)
        if saving <= accuracy * best.gain or not is_new:
            if not (best.is_cut_short or latest.is_cut_short):
                if saving > (accuracy + _STALLED) * best.gain + latest.margin:
                    break
                return replace(best, times=planes.mixed(weights, best))
            most_queue *= _QUEUE_GROWTH
            best = at_prices(arms, best.prices, most_queue) if best.is_cut_short else best
            planes.add(best)
        latest = at_prices(arms, prices, most_queue)
        best = min(best, latest, key=lambda found: found.gain)
    raise SolverError("The prices of the relaxation did not settle.", "Use pooled_bound instead.")


class _Planes:
    """Below the surplus of each group of stations: what one policy earns, less flows · prices."""

    def __init__(self, arms: Sequence[StationArm]) -> None:
        self._counts, self._rates = Counter(arms), arms[0].arrival_rate * arms[0].shares
        kinds = list(self._counts)
        self._groups = [kinds[g::_MOST_GROUPS] for g in range(min(len(kinds), _MOST_GROUPS))]
        # One station cannot admit a class more often than it arrives, so that needs no price.
        self.is_priced = (self._rates > 0) & (usable_stations(arms) > 1)
        self._planes: dict[tuple[float, ...], tuple[AtPrices, float]] = {}

    def add(self, found: AtPrices) -> bool:
        """Whether any of these policies is new."""
        known = len(self._planes)
        for g, surplus in enumerate(self._surpluses(found)):
            flows = np.sum([self._counts[a] * found.stations[a].flows for a in self._groups[g]], 0)
            self._planes.setdefault((g, *flows), (found, surplus))
        return len(self._planes) > known

    def least(self, best: AtPrices) -> tuple[Floats, float, Floats]:
        """The prices at the planes' lowest point, its depth below `best`, and the planes' weights.

        The variables are steps from `best`, so that HiGHS's tolerances cost the bound no digits.
        """
        from lpbandit.workbench.attempts import tried
        from lpbandit.workbench.highs import Matrix, optimum, tolerances

        keys, unit, priced = np.array(list(self._planes)), _UNIT * best.gain, self.is_priced
        groups, flows, rates = keys[:, 0].astype(int), keys[:, 1:], self._rates[priced]
        origins = np.array([found.prices for found, _ in self._planes.values()])
        heights = [surplus for _, surplus in self._planes.values()]
        heights += np.sum(flows * (origins - best.prices), axis=1)
        surpluses = np.array(self._surpluses(best))
        rows = np.hstack([flows[:, priced] / rates, np.eye(len(surpluses))[groups]])
        limits = (heights - surpluses[groups]) / unit, np.full(len(rows), np.inf)
        lowest = -np.append(best.prices[priced] * rates, surpluses) / unit
        bounds = lowest, np.full(len(lowest), np.inf)
        program = Matrix(-np.ones(len(lowest)), sparse.csc_array(rows), limits, bounds)
        answer = tried(lambda: optimum(program, presolve="off"))
        answer, prices = answer or optimum(program, **tolerances(_LOOSER)), np.zeros(len(priced))
        prices[priced] = np.maximum(answer.values - lowest, 0)[: len(rates)] * unit / rates
        assert answer.duals is not None
        return prices, unit * answer.objective, -answer.duals

    def mixed(self, weights: Floats, best: AtPrices) -> dict[StationArm, Floats]:
        """Each arm's distribution under these weights. The rest of its time, it admits nobody."""
        times = {arm: np.eye(1, len(own))[0] for arm, own in best.times.items()}
        for (key, (found, _)), weight in zip(self._planes.items(), weights, strict=True):
            for arm in self._groups[int(key[0])] if weight > 0 else ():
                own = found.times[arm]
                times[arm] = np.pad(times[arm], (0, max(len(own) - len(times[arm]), 0)))
                times[arm][: len(own)] += weight * own
                times[arm][0] -= weight
        return times

    def _surpluses(self, found: AtPrices) -> list[float]:
        counts, stations = self._counts, found.stations
        return [sum(counts[a] * stations[a].surplus for a in group) for group in self._groups]


class Relaxed(NamedTuple):
    """No policy gains more than `gain`. One stream has one price, and no `by_class`."""

    prices: Floats
    gain: float
    by_class: AtPrices | None


def relaxed(
    arms: Sequence[StationArm], prices: Floats | None = None, accuracy: float = ROUNDING
) -> Relaxed:
    """Any arms at these prices, or at the best. `accuracy` is as in `best_prices`."""
    if has_classes(arms):
        found = best_prices(arms, accuracy) if prices is None else at_prices(arms, prices)
        return Relaxed(found.prices, found.gain, found)
    price = lagrangian.best_price(arms) if prices is None else float(prices[0])
    return Relaxed(np.array([price]), lagrangian.dual_gain(arms, price), None)


def relaxed_gain(arms: Sequence[StationArm], accuracy: float = ROUNDING) -> float:
    """REL + λD. With classes, a bound that is within the share `accuracy` of that."""
    return relaxed(arms, None, accuracy).gain


def without_prices(arm: StationArm) -> Alone:
    """The station alone among classes, paying nothing, with a queue that is quick to list."""
    return alone(arm, np.zeros(len(arm.shares)), 0, _FIRST_QUEUE)


def gain_alone(arm: StationArm) -> float:
    return without_prices(arm).surplus if has_classes([arm]) else lagrangian.surplus(arm, 0.0)


def best_station_gain(arms: Sequence[StationArm]) -> float:
    """What the best station gains alone. That is a policy, so the optimum gains as much."""
    return max(map(gain_alone, set(arms)))
