"""Stations that each face the whole arrival stream: the part shared by P(m, W) and REL.

`occupation[station, n, action]`, for n up to a cap K, is the fraction of time at head count n
with action "admit" or "discard". Nothing is truncated: level K + 1 stands for every larger
head count, and `overflow[station]` is the mean excess over K + 1. Rates are linear out there, so
those two give every average. Balance holds at each n < K, and the last row says that as many
customers join at K or above as leave from above K. Every policy has a feasible point of the same
value, so the optimum is an upper bound whatever K is, and exact once the tail is empty.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from lpbandit.engines.lp.transfer import weighted_sum
from lpbandit.model import measures
from lpbandit.model.station import Station
from lpbandit.whittle.arms import Arm

ADMIT, REFUSE = "admit", "discard"


def tail_step(station: Station, tally: str) -> float:
    """What one more customer in the tail adds to a tally. `prompt` can only fall: 0 is generous."""
    growth = station.tail_abandonment_step
    return {"abandoned": growth, "delayed": growth, "present": 1.0, "waiting": 1.0}.get(tally, 0.0)


def exact_cap(arm: Arm, price: float) -> int:
    """A cap at which the tail has nothing to offer at this price."""
    slack = 1e-11 * arm.money_scale
    if arm.tail_slope >= price - slack:
        if arm.station.room is not None or arm.curve(1).slopes[-1] < arm.tail_slope - slack:
            # The tail would tempt, wrongly, at any cap that the station can reach.
            return len(arm.curve_down_to(-np.inf).slopes) + 1
        # The index levels off at or above the price, and from there on the tail is exact.
        price = arm.tail_slope + slack
    curve = arm.curve_down_to(np.nextafter(price, -np.inf))
    # The tail is judged by its own slope, which pooling may have left above the index.
    while not curve.complete and curve.slopes[-1] >= price:
        curve = arm.curve(len(curve.slopes) + 1)
    tempting = np.flatnonzero(np.maximum(curve.slopes, curve.indices) >= price)
    return int(tempting.max(initial=-1)) + 2


class SingleStations:
    """Builds `model`. `admits[m]` and `refuses[m]` list a station's variables by head count."""

    def __init__(
        self, title: str, arrival_rate: float, stations: Sequence[Station], caps: Sequence[int]
    ) -> None:
        self.stations = stations
        self.caps = [
            s.within_capacity(max(k, s.tail_start)) for s, k in zip(stations, caps, strict=True)
        ]
        self._arrival_rate = arrival_rate
        self.model = model = pyo.ConcreteModel(title)
        self.has_tail = [cap != s.room for s, cap in zip(stations, self.caps, strict=True)]
        layout = list(zip(stations, self.caps, self.has_tail, strict=True))
        # A full station cannot admit; an open one has the level K + 1.
        admits = [[(s.name, n, ADMIT) for n in range(k + 2 * tail)] for s, k, tail in layout]
        refuses = [[(s.name, n, REFUSE) for n in range(k + 1 + tail)] for s, k, tail in layout]
        with PauseGC():
            keys = [key for a, b in zip(admits, refuses, strict=True) for key in sorted(a + b)]
            model.occupation = pyo.Var(pyo.Set(initialize=keys), domain=pyo.NonNegativeReals)
            model.overflow = pyo.Var([s.name for s, _, tail in layout if tail], bounds=(0, None))
            self.admits = [[model.occupation[key] for key in own] for own in admits]
            self.refuses = [[model.occupation[key] for key in own] for own in refuses]
            model.balance, model.total = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
            for m in range(len(stations)):
                self._add_rows(m)

    def tally(self, name: str, position: int, time: float | None = None) -> Any:
        """A station's average tally, as an expression."""
        station, admits = self.stations[position], self.admits[position]
        weights = measures.tally(station, name, len(self.refuses[position]) - 1, time)
        tail = self._overflow(position)
        return weighted_sum(
            np.concatenate(
                [weights[: len(admits)], weights, [tail_step(station, name)] * len(tail)]
            ),
            admits + self.refuses[position] + tail,
        )

    def tail_mass(self, position: int) -> float:
        """How much of the last solution lies past the cap."""
        beyond = self.caps[position] + 1
        tail = self.admits[position][beyond:] + self.refuses[position][beyond:]
        return sum(variable.value or 0.0 for variable in tail + self._overflow(position))

    def threshold_basis(self, position: int, threshold: int) -> list[Any]:
        """The basic variables of the policy that admits below `threshold`."""
        admits, refuses = self.admits[position], self.refuses[position]
        admitting = min(threshold, len(admits))
        return admits[:admitting] + refuses[admitting:]

    def _overflow(self, position: int) -> list[Any]:
        return (
            [self.model.overflow[self.stations[position].name]] if self.has_tail[position] else []
        )

    def _add_rows(self, position: int) -> None:
        model, station, cap = self.model, self.stations[position], self.caps[position]
        admits, refuses = self.admits[position], self.refuses[position]
        leaving = (station.departure(cap + 1) / self._arrival_rate).tolist()

        def level(n: int, weight: float, admitting: float = 0.0) -> list[tuple[float, Any]]:
            return [(weight, refuses[n]), *[(weight + admitting, x) for x in admits[n : n + 1]]]

        rows = [
            level(n, leaving[n], 1.0)
            + level(n + 1, -leaving[n + 1])
            + [(-1.0, x) for x in admits[max(n - 1, 0) : n]]
            for n in range(cap)
        ]
        for overflow in self._overflow(position):
            growth = station.tail_abandonment_step / self._arrival_rate
            rows.append(
                [(1.0, admits[cap]), *level(cap + 1, -leaving[-1], 1.0), (-growth, overflow)]
            )
        for n, terms in enumerate(rows):
            weights, variables = zip(*terms, strict=True)
            model.balance[station.name, n] = (weighted_sum(np.array(weights), variables), 0.0)
        model.total[station.name] = (pyo.expr.LinearExpression(admits + refuses), 1.0)
