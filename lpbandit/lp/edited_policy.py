"""The policy of an edited relaxation, and how near it comes to the added rows.

In the long run as many customers raise a head count to n + 1 as leave from there. So anything that
a station earns at n + 1 may be booked, over the departure rate, to the customer who joins n others.
That turns a row or an objective into a *worth* for each station, class and head count.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from lpbandit.lp.program import RoutingProgram, per_customer
from lpbandit.lp.single_stations import ADMIT, SingleStations
from lpbandit.model import measures
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.queues.alone import Chain
from lpbandit.solver.long_run import LongRun
from lpbandit.solver.prices import SCORED_QUEUE, at_multipliers, scored_policy, without_stand_ins
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd
from lpbandit.workbench.edits import AddedRow, Edits, Key, Linear, SolutionWithPolicy, rows_table
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.program import SolutionType
from lpbandit.workbench.transfer import Compiled, picked

# As shares of the largest worth: a change that is none, and a score that the duals cannot tell
# from 0.
_SAME, _TIED = 1e-9, 1e-7
# A barred choice costs this many times the largest worth.
_BARRED = 1e4
_BISECTIONS = 45


class Booking:
    """Weights on a program's tallies and on its stations' variables, which end at `caps`."""

    def __init__(self, system: System, caps: Sequence[int], weights: Mapping[Key, float]) -> None:
        self._system, self._caps = system, caps
        rows = {name: k for k, name in enumerate(system.class_names)}
        positions = {name: m for m, name in enumerate(system.names)}
        streams = len(system.streams.rates)
        self.tallies: dict[str, Floats] = {}
        # By station: the weights on admitting and on passing, by stream and level, and on excess.
        self._joins, self._passes = ([np.zeros((streams, k + 2)) for k in caps] for _ in range(2))
        self._excess = np.zeros((streams, len(positions)))
        for (block, index), weight in weights.items():
            parts = index if isinstance(index, tuple) else (index,)
            if block == "occupation":
                name, n, *customer, action = parts
                own = (self._joins if action == ADMIT else self._passes)[positions[name]]
                own[rows[customer[0]] if customer else 0, n] += weight
            elif block == "overflow":
                self._excess[rows[parts[1]] if parts[1:] else 0, positions[parts[0]]] += weight
            else:
                tally, *customer, name = parts
                own = self.tallies.setdefault(tally, np.zeros_like(self._excess))
                own[rows[customer[0]] if customer else slice(None), positions[name]] += weight

    @property
    def when_empty(self) -> float:
        """What it comes to if nobody ever joins."""
        return sum(float(own[:, 0].sum()) for own in self._passes)

    def joining_states(self, position: int, length: int) -> Floats:
        """By stream, 1 up to the last head count where admitting has more weight than passing.

        The states below are too rare to show in a large station. With no variables, all are 1.
        """
        if not self._caps:
            return np.ones((1, length))
        is_more = self._joins[position] > self._passes[position]
        is_below = np.logical_or.accumulate(is_more[:, ::-1], axis=1)[:, ::-1]
        return is_below.take(np.arange(length), axis=1, mode="clip").astype(float)

    def worths(self, position: int, length: int) -> Floats:
        """By stream, what one adds who joins n others, for n below `length`."""
        system, station = self._system, self._system.stations[position]
        time, rates = system.targets.service_level_time, system.streams.rates
        result = np.zeros((len(rates), length))
        for name, weights in self.tallies.items():
            result += np.outer(weights[:, position], per_customer(station, name, length, time))
        if self._caps:
            # The level past the cap stands for all that are higher.
            counts, last = np.arange(length + 1), self._caps[position] + 1
            joins, passes = (
                own[position].take(counts, axis=1, mode="clip")
                for own in (self._joins, self._passes)
            )
            held = passes.sum(axis=0)[1:] - passes[:, 0].sum()
            held = held + np.outer(self._excess[:, position], (counts[1:] - last).clip(0))
            result += held / station.departure(length)[1:]
            result += (joins - passes)[:, :-1] / np.where(rates > 0, rates, np.inf)[:, None]
        return result


@dataclass(frozen=True, eq=False)
class RowsOfSystem:
    """What a policy keeps of its program, for `evaluate`."""

    system: System
    caps: Sequence[int]
    rows: Sequence[AddedRow]

    def under(self, run: LongRun) -> pd.DataFrame | None:
        """`None` on another system, since the rows' coefficients are this one's."""
        ours, theirs = self.system.with_targets({}), run.system.with_targets({})
        if ours != theirs and not (theirs.streams.are_alike and ours == theirs.as_one_stream()):
            return None
        return rows_table(self.rows, partial(self._mean, run))

    def _mean(self, run: LongRun, linear: Linear) -> float:
        booking, streams = Booking(self.system, self.caps, linear.weights), self.system.streams
        worths = [booking.worths(m, len(p) - 1) for m, p in enumerate(run.marginals)]
        is_uneven = any(np.any(worths[m] != worths[own[0]]) for own in run.averaged for m in own)
        if is_uneven:
            return np.nan
        total = linear.constant + booking.when_empty
        for m, (station, times) in enumerate(zip(self.system.stations, run.marginals, strict=True)):
            mix = run.mixes[m] if run.mixes and self.system.classes else streams.shares[:, None]
            joining = mix * times * station.departure(len(times) - 1)
            total += float(np.sum(joining[:, 1:] * worths[m]))
        return total


@dataclass(frozen=True, eq=False)
class StationPricing:
    """A solved program. An admission is priced by the duals of the rows at `admissions`, or by the
    `multipliers` in its objective. With neither, its price is that at which the stations admit λ.
    """

    system: System
    caps: Sequence[int]
    edits: Edits
    admissions: Integers | None = None
    multipliers: Floats | None = None

    def policy(self) -> Policy:
        """Each station alone meets its priced rewards, and an arrival joins the one that gains
        most by it. Where the edits cost nothing, that is the policy of `relax`."""
        system, priced = self.system, self.edits.priced()
        worths, as_built = self._worths(priced.weights), self._worths(_gain_weights(system))
        if self.multipliers is not None:
            worths = [own + self.multipliers[:, None] for own in worths]
        # Prices may cancel the rewards, so rounding is judged by the terms. Far into a queue, those
        # may dwarf the ones that decide anything.
        pairs = zip(self._worths(priced.sizes), system.stations, strict=True)
        size = max(np.abs(own[:, : s.service_places + 1]).max(initial=0.0) for own, s in pairs) or 1
        are_same = map(partial(np.allclose, rtol=_SAME, atol=_SAME * size), worths, as_built)
        if not priced.barred and all(are_same):
            policy = at_multipliers(system, self.multipliers).policy()
        else:
            fastest = max(s.departure(s.tail_start + 1).max() for s in system.stations)
            fine = -_BARRED * size * (system.arrival_rate + fastest)
            fines = self._worths(dict.fromkeys(priced.barred, fine))
            listed = zip(worths, fines, system.streams.allowed.T, strict=True)
            worths = [np.where(may[:, None], own + extra, -np.inf) for own, extra, may in listed]
            scores, _ = self._alone(worths, self._prices(worths, priced.duals, size))
            # A binding row leaves an admission worth nothing, and then the solution decides.
            solved = Booking(system, self.caps, priced.times)
            for m, own in enumerate(scores):
                tied = _TIED * size * solved.joining_states(m, own.shape[1])
                scores[m] = np.where(np.abs(own) > _TIED * size, own, tied)
            policy = scored_policy(system, scores, by_class=bool(system.classes))
        if self.edits.rows:
            policy.added_rows = RowsOfSystem(system, self.caps, self.edits.rows)
        return policy

    def _worths(self, weights: Mapping[Key, float]) -> list[Floats]:
        booking, stations = Booking(self.system, self.caps, weights), self.system.stations
        ends = zip(stations, self.caps or [0] * len(stations), strict=True)
        lengths = [s.within_capacity(max(s.tail_start, cap) + SCORED_QUEUE) for s, cap in ends]
        return [booking.worths(m, length) for m, length in enumerate(budget.paced(lengths))]

    def _alone(self, worths: Sequence[Floats], prices: Floats) -> tuple[list[Floats], float]:
        """Each station's scores under its best policy at these prices, and all that they admit."""
        rates, scores, admitted = self.system.streams.rates, [], 0.0
        solved: dict[tuple[bytes, bytes], tuple[Floats, float]] = {}
        for station, own in zip(self.system.stations, budget.paced(worths), strict=True):
            leaving = station.departure(own.shape[1])
            if (key := (own.tobytes(), leaving.tobytes())) not in solved:
                _, slopes, times, _ = Chain(rates, leaving, own, prices).optimise(0.0)
                solved[key] = own + slopes, float(times @ leaving)
            scores.append(solved[key][0])
            admitted += solved[key][1]
        return scores, admitted

    def _prices(self, worths: Sequence[Floats], duals: Floats, size: float) -> Floats:
        if self.multipliers is not None:
            return self.multipliers
        if self.admissions is not None:
            return picked(duals, self.admissions)
        high = max(float(own.max(initial=0.0)) for own in worths)
        low = -_BARRED * size if self.system.forbids_discards else 0.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_too_low = self._alone(worths, np.array([middle]))[1] > self.system.arrival_rate
            low, high = (middle, high) if is_too_low else (low, middle)
        return np.array([high])


def _gain_weights(system: System) -> dict[Key, float]:
    """The objective that the programs are built with, apart from its constant."""
    form, customers = measures.gain_form(without_stand_ins(system)), system.class_names
    return {
        ("tally", (tally, *customers[k : k + 1], name)): weight
        for k in range(len(system.streams.rates))
        for m, name in enumerate(system.names)
        for tally, weight in form.of_class(k).of_station(m).items()
    }


class ProgramWithPolicy(RoutingProgram[SolutionType]):
    """A relaxation. `part` has each station's own variables, if the program has any."""

    part: SingleStations | None = None

    def _decode(self, compiled: Compiled, answer: Answer) -> SolutionType:
        fields, pricing = self._fields(compiled, answer), self._pricing(compiled, answer)
        return cast(SolutionType, SolutionWithPolicy(**fields, _pricing=pricing))

    def _pricing(self, compiled: Compiled, answer: Answer) -> StationPricing:
        model, part = self.model, self.part
        blocks = [model.tally, *([model.class_tally] if self.system.classes else [])]
        blocks += [model.occupation, model.overflow] if part else []
        edits = self._edits(compiled, answer, blocks, model.occupation if part else {})
        return StationPricing(self.system, part.caps if part else (), edits)
