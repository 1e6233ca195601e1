"""Stations that each face the whole arrival stream: the part shared by P(m, W) and REL.

`occupation[station, n, action]`, for n up to a cap K, is the fraction of time at head count n
with action "admit" or "discard". Nothing is truncated: level K + 1 stands for every larger
head count, and `overflow[station]` is the mean excess over K + 1. Rates are linear out there, so
those two give every average. Balance holds at each n < K, and the last row says that as many
customers join at K or above as leave from above K. Every policy has a feasible point of the same
value, so the optimum is an upper bound whatever K is, and exact once the tail is empty.

With classes it is `occupation[station, n, class, action]`, the time at n while an arrival of that
class would get the action. The first class's make up the time, and `same_time` ties the others to
it. A class owns the share of each level that its admissions bring about. So `overflow` is by class
too, and `class_tail` says that no more abandon from a class's excess than it sends into the tail.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC

from lpbandit.lp.program import per_customer, require_practical
from lpbandit.model import measures
from lpbandit.model.customers import CustomerClass
from lpbandit.model.station import Station
from lpbandit.queues import birth_death
from lpbandit.queues.alone import alone
from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.queues.bends import convex_start
from lpbandit.solver.class_prices import relaxed
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.transfer import Terms, linear, weighted_sum

ADMIT, REFUSE = "admit", "discard"
_MOST_HEAD_COUNTS = 2_000_000
# Slopes closer than this, as a share of the money at stake, count as equal.
_TIE = 1e-11
# Default caps may have this many head counts to spare in all, to reach those this rare.
_MOST_SPARE_HEAD_COUNTS, _UNREACHED = 1_000, 1e-13
# A tail that holds less of the time than this changes nothing.
_NEGLIGIBLE_TIME = 1e-11
_SAME_VALUE = 1e-9


def place_tallies(
    service: float, abandonment: float, is_queue: bool, cost: float = 0.0
) -> dict[str, float]:
    """What one more customer adds to each tally, in a place that adds these rates and cost.

    `prompt` and `delayed` depend on the order of the queue, so they get their most hopeful values.
    """
    waits, leaves = float(is_queue), service + abandonment
    return {
        "served": service,
        "abandoned": abandonment,
        "present": 1.0,
        "waiting": waits,
        "busy": 1 - waits,
        "delayed": waits * leaves,
        "prompt": (1 - waits) * leaves,
        "held": cost,
    }


def exact_caps(arms: Sequence[StationArm], price: float) -> list[int]:
    """Caps at which the tails have nothing to offer at this price."""
    needed = {arm: _exact_cap(arm, price) for arm in set(arms)}
    return [needed[arm] for arm in arms]


def default_caps(arms: Sequence[StationArm], prices: Floats) -> list[int]:
    """`exact_caps` for arms of any kind, and past the end of every table of costs."""
    if has_classes(arms):
        needed = {arm: len(alone(arm, prices).times) - 1 for arm in set(arms)}
        return [needed[arm] for arm in arms]
    caps = exact_caps(arms, float(prices[0]))
    return [max(cap, arm.station.tail_start) for arm, cap in zip(arms, caps, strict=True)]


def _exact_cap(arm: StationArm, price: float) -> int:
    budget.tick()
    if arm.station.room == 0 or arm.arrival_rate == 0:
        return 0
    slack = _TIE * arm.money_scale
    if arm.tail_slope >= price - slack:
        if arm.station.room is not None or arm.curve(1).slopes[-1] < arm.tail_slope - slack:
            # A linear tail overestimates the reward here, so model every reachable head count.
            return len(arm.curve_down_to(-np.inf).slopes) + 1
        # The index levels off at or above the price, and from there on the tail is exact.
        price = arm.tail_slope + slack
    curve = arm.curve_down_to(np.nextafter(price, -np.inf))
    # The tail is judged by its own slope, which pooling may have left above the index.
    while not curve.complete and curve.slopes[-1] >= price:
        curve = arm.curve(len(curve.slopes) + 1)
    worthwhile = np.flatnonzero(np.maximum(curve.slopes, curve.indices) >= price)
    return int(worthwhile.max(initial=-1)) + 2


def roomy_caps(arms: Sequence[StationArm], caps: Sequence[int]) -> list[int] | None:
    """These caps, lengthened until a station that admits everyone next to never passes them.

    Such caps lose nothing, whatever is added to the program. `None` if they would make it slow.
    """
    spare, result = _MOST_SPARE_HEAD_COUNTS, []
    for arm, cap in zip(arms, caps, strict=True):
        budget.tick()
        station, rate = arm.station, arm.arrival_rate
        longest = station.within_capacity(cap + spare + 1)
        if rate and station.room != 0:
            chances = birth_death.distribution(rate, station.departure(longest))
            reached = int(np.flatnonzero(chances > _UNREACHED)[-1])
            if reached - cap > spare:
                return None
            spare, cap = spare - max(reached - cap, 0), max(cap, reached)
        result.append(cap)
    return result


def is_closed_form(
    value: float, arms: Sequence[StationArm], prices: Floats, constant: float
) -> bool:
    """Whether a value, less the objective's `constant`, is what the arms gain at these prices."""
    gain = relaxed(arms, prices).gain
    return abs(value - constant - gain) <= _SAME_VALUE * (abs(gain) + abs(constant))


class SingleStations:
    """Builds `model`. `joins[m][k]` and `passes[m][k]` list the variables of a station and a stream
    by head count. The first stream's make up the time.

    `allowed[k, m]` says where each of the `classes` may join.
    """

    def __init__(
        self,
        title: str,
        arrival_rate: float,
        stations: Sequence[Station],
        caps: Sequence[int],
        classes: Sequence[CustomerClass] = (),
        allowed: NDArray[np.bool_] | None = None,
    ) -> None:
        self.stations = stations
        self.caps = [
            s.within_capacity(max(k, convex_start(s))) for s, k in zip(stations, caps, strict=True)
        ]
        # Each stream's rate, and its part of an index.
        self._rates = [own.arrival_rate for own in classes] or [arrival_rate]
        self._labels: list[tuple[str, ...]] = [(own.name,) for own in classes] or [()]
        self._allowed = np.ones((1, len(stations)), bool) if allowed is None else allowed
        size = (sum(self.caps) + len(stations)) * len(self._rates)
        things = "head counts over its stations" + (" and classes" if classes else "")
        remedy = "Without targets, relax gives REL at any size."
        require_practical("The linear program", size, things, _MOST_HEAD_COUNTS, remedy)
        # The balance rows are divided by `unit`. Without arrivals, any unit will do.
        self.unit = arrival_rate or 1.0
        self.has_tail = [cap != s.room for s, cap in zip(stations, self.caps, strict=True)]
        self.joins: list[list[list[Any]]] = []
        self.passes: list[list[list[Any]]] = []
        self.model = model = pyo.ConcreteModel(title)
        keys = pyo.Set(dimen=4 if classes else 3)
        model.occupation = pyo.Var(keys, dense=False, domain=pyo.NonNegativeReals)
        tailed = [key for m in range(len(stations)) for key in self._tail_keys(m).values()]
        model.overflow = pyo.Var(tailed, domain=pyo.NonNegativeReals)
        for name in ("balance", "total", *(("same_time", "class_tail") if classes else ())):
            model.add_component(name, pyo.Constraint(pyo.Any))
        levels = {}
        with PauseGC():
            for m, station in enumerate(stations):
                budget.tick()
                self._add_variables(m)
                self._add_rows(m)
                if classes:
                    self._add_class_rows(m)
                for n in budget.paced(range(self.caps[m] + 1)):
                    times = [*self.joins[m][0][n : n + 1], self.passes[m][0][n]]
                    levels[station.name, n] = pyo.expr.LinearExpression(times)
            model.head_count_probability = pyo.Expression(list(levels), initialize=levels)
            past = {
                station.name: linear((1.0, x) for x in self.past_cap(m))
                for m, station in enumerate(stations)
            }
            model.past_cap = pyo.Expression(list(past), initialize=past)

    def admitted_rate(self, row: int = 0) -> Any:
        """One stream's rate of admissions to all the stations together, as an expression."""
        admitting = [variable for own in self.joins for variable in own[row]]
        return weighted_sum(np.full(len(admitting), self._rates[row]), admitting)

    def tally(self, name: str, position: int, time: float | None = None) -> Any:
        """A station's average tally, as an expression."""
        station, admits = self.stations[position], self.joins[position][0]
        weights = measures.tally(station, name, len(self.passes[position][0]) - 1, time)
        tail = self.excess(position)
        steps = [self._tail_step(name, position)] * len(tail)
        variables = admits + self.passes[position][0] + tail
        return weighted_sum(np.concatenate([weights[: len(admits)], weights, steps]), variables)

    def class_tally(self, name: str, row: int, position: int, time: float | None = None) -> Any:
        """One class's part of a `tally`, which its customers bring about as they join."""
        station, joins = self.stations[position], self.joins[position][row]
        if not joins:
            return 0.0
        each = per_customer(station, name, len(self.passes[position][0]) - 1, time)
        weights = self._rates[row] * each.take(np.arange(len(joins)), mode="clip")
        if not self.has_tail[position]:
            return weighted_sum(weights, joins)
        # All who join the tail were counted as if at its first level, those of the excess too.
        further = self._tail_step(name, position) - station.tail_abandonment_step * each[-1]
        excess = self.model.overflow[self._tail_keys(position)[row]]
        return weighted_sum(np.append(weights, further), [*joins, excess])

    def leaning(self) -> list[int]:
        """The stations at which the last solution spends time past the cap."""
        tails = [self.past_cap(m) + self.excess(m) for m in range(len(self.caps))]
        masses = [sum(variable.value or 0.0 for variable in tail) for tail in tails]
        return [m for m, mass in enumerate(masses) if mass > _NEGLIGIBLE_TIME]

    def threshold_basis(self, position: int, threshold: int) -> list[Any]:
        """The basic variables of the policy that admits below `threshold`."""
        basis = []
        for joins, passes in zip(self.joins[position], self.passes[position], strict=True):
            admitting = min(threshold, len(joins))
            basis += joins[:admitting] + passes[admitting:]
        return basis

    def merit_basis(self, position: int, merits: Floats) -> list[Any]:
        """The same for the policy that admits class k at n if `merits[k, n]` is listed, and > 0."""
        streams = zip(self.joins[position], self.passes[position], merits.tolist(), strict=True)
        return [
            joins[n] if n < min(len(joins), len(own)) and own[n] > 0 else passing
            for joins, passes, own in streams
            for n, passing in enumerate(passes)
        ]

    def tail_rows(self) -> list[Any]:
        """The rows whose slacks are basic under any policy that stays within the caps."""
        return list(self.model.class_tail.values()) if self._labels[0] else []

    def excess(self, position: int) -> list[Any]:
        """The station's `overflow` variables, if it has a tail."""
        return [self.model.overflow[key] for key in self._tail_keys(position).values()]

    def past_cap(self, position: int) -> list[Any]:
        """The variables of the level that stands for all head counts past the cap."""
        last = self.caps[position] + 1
        return self.joins[position][0][last:] + self.passes[position][0][last:]

    def _tail_keys(self, position: int) -> dict[int, Any]:
        """The index in `overflow` of each stream that may join the station's tail."""
        name, may = self.stations[position].name, self._allowed[:, position]
        keys = [(name, *label) if label else name for label in self._labels]
        return {k: key for k, key in enumerate(keys) if may[k] and self.has_tail[position]}

    def _tail_step(self, name: str, position: int) -> float:
        """What each customer in the excess adds to a tally. No later step of the costs is less."""
        station, cost = self.stations[position], 0.0
        if name == "held":
            cost = float(np.diff(station.table_costs(self.caps[position] + 2))[-1])
        return place_tallies(0.0, station.tail_abandonment_step, True, cost)[name]

    def _new(self, *key: object) -> Any:
        self.model.occupation.index_set().add(key)
        return self.model.occupation[key]

    def _add_variables(self, position: int) -> None:
        name, cap = self.stations[position].name, self.caps[position]
        has_tail, allowed = self.has_tail[position], self._allowed[:, position].tolist()
        joins, passes = ([list[Any]() for _ in allowed] for _ in range(2))
        # A station with a tail has the level K + 1. One without is full at K, and cannot admit.
        for n in budget.paced(range(cap + 2 if has_tail else cap + 1)):
            for k, label in enumerate(self._labels):
                if allowed[k] and (has_tail or n < cap):
                    joins[k].append(self._new(name, n, *label, ADMIT))
                passes[k].append(self._new(name, n, *label, REFUSE))
        self.joins.append(joins)
        self.passes.append(passes)

    def _add_rows(self, position: int) -> None:
        model, station, cap = self.model, self.stations[position], self.caps[position]
        admits, refuses = self.joins[position][0], self.passes[position][0]
        streams = [
            (x / self.unit, own) for x, own in zip(self._rates, self.joins[position], strict=True)
        ]
        leaving = (station.departure(cap + 1) / self.unit).tolist()

        def joining(n: int, sign: float, first: int = 0) -> Terms:
            return [(sign * rate, x) for rate, own in streams[first:] for x in own[n : n + 1]]

        def level(n: int, weight: float, *, admitting: bool = False) -> Terms:
            own = [(weight + admitting * streams[0][0], x) for x in admits[n : n + 1]]
            return [(weight, refuses[n]), *own, *(joining(n, 1.0, 1) if admitting else [])]

        for n in budget.paced(range(cap)):
            net = level(n, leaving[n], admitting=True) + level(n + 1, -leaving[n + 1])
            net += joining(n - 1, -1.0) if n > 0 else []
            model.balance[station.name, n] = (linear(net), 0.0)
        if self.has_tail[position]:
            net = joining(cap, 1.0) + level(cap + 1, -leaving[-1], admitting=True)
            net += [(-station.tail_abandonment_step / self.unit, z) for z in self.excess(position)]
            model.balance[station.name, cap] = (linear(net), 0.0)
        model.total[station.name] = (pyo.expr.LinearExpression(admits + refuses), 1.0)

    def _add_class_rows(self, position: int) -> None:
        model, station, cap = self.model, self.stations[position], self.caps[position]
        joins, passes = self.joins[position], self.passes[position]
        for k, label in enumerate(self._labels[1:], 1):
            for n in budget.paced(range(len(passes[k]))):
                terms = [(1.0, x) for x in (*joins[k][n : n + 1], passes[k][n])]
                terms += [(-1.0, x) for x in (*joins[0][n : n + 1], passes[0][n])]
                model.same_time[station.name, n, *label] = (linear(terms), 0.0)
        for k, key in self._tail_keys(position).items() if station.tail_abandonment_step else ():
            terms = [(-self._rates[k] / self.unit, x) for x in joins[k][cap:]]
            terms.append((station.tail_abandonment_step / self.unit, model.overflow[key]))
            model.class_tail[key] = (None, linear(terms), 0.0)
