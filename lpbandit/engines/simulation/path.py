"""One sample path: feeds the kernel random numbers, longer tables and a function's answers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from lpbandit.engines.routing.router import Router, tree_over
from lpbandit.engines.simulation import kernel
from lpbandit.engines.simulation.control import pooled_control, pooled_rewards
from lpbandit.engines.simulation.kernel import ADDED_AT, DEPARTURE
from lpbandit.errors import DiscardsError, UnstableError
from lpbandit.model import measures
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.lanes import Lane
from lpbandit.policies.rules import Asked, Ranked, Rule
from lpbandit.results.wording import counted
from lpbandit.spaces.boxes import DISCARD
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

_NUMBERS_AT_ONCE = 2**14
# The queue that the tables first have rows for. Up to `_CHEAP_ROWS`, all stations' grow together.
_FIRST_QUEUE, _CHEAP_ROWS = 16, 2**20
_BYTES_PER_ROW, _BYTES_PER_KEY = 150, 16
# The work that several streams add to an event, apart from their rules.
_BOOKING = work.EVENT / 4


class UnstablePolicyError(UnstableError):
    """Says which `copy` of a path is unstable."""

    copy = 0

    def in_copy(self, copy: int) -> UnstablePolicyError:
        self.copy = copy
        return self


class DiscardingPolicyError(UnstablePolicyError, DiscardsError):
    """Says which `copy` turned away a customer who must be admitted."""


def by_station(system: System, number: Callable[[Station], float]) -> Floats:
    """A number for each station, worked out once for all those of one entry."""
    numbers = [number(entry) for entry in budget.paced(system.declared)]
    return np.repeat(numbers, [entry.count for entry in system.declared])


def _steps_to_decide(rule: Rule, stations: int) -> float:
    """The work that following this rule adds to an event, on average."""
    if isinstance(rule, Asked):
        return work.ASKING
    looks_at_all = not isinstance(rule, Ranked)
    return work.LOOK * (stations if looks_at_all else math.log2(stations))


class Path:
    """A copy of the system for each policy, all starting empty and driven by the same numbers.

    Like classes that no policy tells apart are played as one stream, and `system` then has none.
    `lanes` has a list for each copy, with a lane for each stream. With classes, `pooled_rewards`
    are one more tally, after those of `tally_names`.
    """

    def __init__(self, system: System, policies: Sequence[Policy], seed: int) -> None:
        self.lanes = [policy.lanes(system) for policy in policies]
        if system.classes and system.streams.are_alike and not any(self.tells_apart):
            system, self.lanes = system.seen_by(0), [own[:1] for own in self.lanes]
        self.system, self.policies = system, policies
        self.tally_names = measures.TALLIES + measures.TABLE_TALLIES * system.has_cost_tables
        self.elapsed, self.events, self._arrivals_asked_for = 0.0, 0, 0
        self.queue_starts = by_station(system, lambda s: s.queue_start).astype(np.int64)
        self._generator = np.random.default_rng(seed)
        self._numbers = self._generator.random(_NUMBERS_AT_ONCE)
        copies, (streams, stations) = len(policies), system.streams.allowed.shape
        self._totals = np.zeros(
            (copies, stations, len(self.tally_names) + 1 + bool(system.classes))
        )
        self._tally_columns = np.delete(np.arange(self._totals.shape[-1]), ADDED_AT)
        self._booked = np.zeros((copies, streams, *self._totals.shape[1:]))
        self._run, self._copies = np.zeros(1, kernel.RUN), np.zeros(copies, kernel.COPY)
        self._copies["joined"] = DISCARD
        self._control = pooled_control(system)
        self.drifts = np.zeros(copies)
        self._queue_room = np.full(stations, _FIRST_QUEUE)
        edges = np.append(0.0, np.cumsum(system.streams.rates))
        extras = kernel.Extras(edges, self._number_rules(), self._booked)
        is_plain = streams == 1 and all(lane.is_plain for _, lane in self._rules)
        self._extras = None if is_plain and not system.has_cost_tables else extras
        self._rate = float(edges[-1])
        self._lay_out(np.zeros((copies, stations), dtype=np.int64))
        self._run["must_ask"] = self.asks_python = bool(self._router.deciders)
        deciding = sum(_steps_to_decide(rule, stations) for rule in self._rules.values())
        self._steps_per_event = copies * (work.EVENT + _BOOKING * (streams > 1)) + deciding

    @property
    def tells_apart(self) -> list[bool]:
        """For each copy, whether its classes meet more than one lane."""
        return [len(set(own)) > 1 for own in self.lanes]

    def _number_rules(self) -> Integers:
        """A rule for each distinct lane of each copy. The copies' first lanes come first.

        Returns the `next_rules` of `kernel.Extras`.
        """
        met = [
            (copy, own[k]) for k in range(len(self.lanes[0])) for copy, own in enumerate(self.lanes)
        ]
        numbers = {key: number for number, key in enumerate(dict.fromkeys(met))}
        self._rules: dict[tuple[int, Lane], Rule] = {key: key[1].policy.rule() for key in numbers}
        self._tables = sum(1 if lane.is_plain else 2 for _, lane in numbers)
        table = np.reshape([numbers[key] for key in met], (-1, len(self.lanes)))
        self._lanes, self._rules_by_stream = np.zeros(table.T.shape, kernel.LANE), table.tolist()
        self._lanes["rule"] = table.T
        next_rules = np.full(len(numbers), kernel.NO_RULE)
        for own in map(np.unique, table.T):
            next_rules[own[:-1]] = own[1:]
        return next_rules

    @property
    def head_counts(self) -> Integers:
        return self._head_counts.copy()

    def found_by_arrival(self, copy: int) -> Integers:
        """The head counts that the latest arrival found, which are typical of all time."""
        counts = self.head_counts[copy]
        return counts - (np.arange(len(counts)) == self._copies["joined"][copy])

    @property
    def arrivals(self) -> int:
        return self._arrivals_asked_for - self._run["arrivals_left"].item()

    def advance(self, arrivals: int) -> tuple[float, Floats, Integers]:
        """Play this many arrivals: the time taken, the integrals of `tally_names`, and the
        discards of each stream.

        `drifts` then holds each copy's integral of the pooled values' drift; see `control`.
        """
        self._run["arrivals_left"] = arrivals
        self._arrivals_asked_for += arrivals
        status = None
        while status != kernel.DONE:
            first = self._run["next_number"].item()
            status = kernel.advance(
                self._rate, self._numbers, self._queues, self._router.rules, self._extras
            )
            events = self._run["next_number"].item() - first
            self.events += events
            if status == kernel.ASKING:
                self._answer()
            elif status == kernel.OUT_OF_ROWS:
                self._lengthen()
            elif status == kernel.OUT_OF_NUMBERS:
                self._generator.random(out=self._numbers)
                self._run["next_number"] = 0
            budget.spend(events * self._steps_per_event)
        budget.spend(work.STRETCH + work.STRETCH_STATION * self._head_counts.size)
        time, totals = self._run["time"].item(), self._totals
        discards = self._lanes["discards"].copy()
        rows = self._queues.stations["first_row"] + self._head_counts
        current = self._queues.rates.take(rows, axis=0)
        integrals = totals + (time - totals[..., ADDED_AT, None]) * current
        self._close_drifts(time, current[..., DEPARTURE].sum(axis=1))
        self._run["time"] = totals[...] = self._lanes["discards"] = 0
        self.elapsed += time
        if self.system.forbids_discards:
            self._require_nobody_discarded(discards)
        return time, integrals.take(self._tally_columns, axis=-1), discards

    def take_booked(self) -> Floats:
        """[copy, stream, station, tally]: what was booked on joining since the last call."""
        booked = self._booked.take(self._tally_columns, axis=-1)
        self._booked[...] = 0
        return booked

    def _require_nobody_discarded(self, discards: Integers) -> None:
        for copy, row in np.argwhere(discards * self.system.streams.must_admit).tolist():
            name, how_many = self.policies[copy].name, counted(discards[copy, row], "customer")
            error = DiscardingPolicyError.of(name, how_many, self.system.class_names, row)
            raise error.in_copy(copy)

    def _close_drifts(self, time: float, departures: Floats) -> None:
        """Add the time since the last change, and start afresh from exact `departures`."""
        copies, control = self._copies, self._control
        present = self._router.rules.plans["total"][: len(copies)]
        leaving = departures * control.worths.take(present - 1, mode="clip")
        drift = control.hope_rates.take(present, mode="clip") - leaving
        self.drifts = copies["drift"] + (time - copies["drift_added_at"]) * drift
        copies["departure_rate"] = departures
        copies["drift_added_at"] = copies["drift"] = 0

    def _answer(self) -> None:
        counts, draw = self._head_counts.tolist(), self._run["draw"].item()
        for copy, rule in enumerate(self._rules_by_stream[self._run["stream"].item()]):
            if rule in self._router.deciders:
                self._router.ask(rule, counts[copy], draw)
        self._run["is_answered"][0] = 1

    def _lengthen(self) -> None:
        """Make room for longer queues: at every station, while that is cheap."""
        counts = self.head_counts
        queues = counts.max(axis=0) - self.queue_starts
        growth = 2 if len(self._queues.rates) < _CHEAP_ROWS else 1
        self._queue_room = np.maximum(growth * self._queue_room, 3 * queues)
        self._lay_out(counts)

    def _lay_out(self, counts: Integers) -> None:
        stations, time = self.system.stations, self.system.targets.service_level_time
        wanted = (self.queue_starts + self._queue_room).tolist()
        caps = tuple(s.within_capacity(n) for s, n in zip(stations, wanted, strict=True))
        ends = np.cumsum(np.add(caps, 1))
        row_bytes = _BYTES_PER_ROW + _BYTES_PER_KEY * self._tables
        budget.require_memory(int(ends[-1]), row_bytes, "Simulating queues this long")
        budget.spend(work.TABLE_ROW * ends[-1] * self._tables)
        sites = np.zeros(len(caps), kernel.STATION)
        sites["first_row"], sites["last_listed"] = ends - 1 - caps, caps
        sites["room"] = [
            cap if cap == s.room else -1 for s, cap in zip(stations, caps, strict=True)
        ]
        rates, position = np.zeros((ends[-1], self._totals.shape[-1])), 0
        for entry in self.system.declared:
            twins = sites[position : position + entry.count].tolist()
            longest = max(cap for _, cap, _ in twins)
            columns = [
                measures.tally(entry, name, longest, time)
                if name != "prompt" or time is not None
                else np.zeros(longest + 1)
                for name in self.tally_names
            ]
            columns.insert(DEPARTURE, entry.departure(longest))
            own = np.column_stack(columns)
            for first, cap, _ in twins:
                budget.tick()
                rates[first : first + cap + 1, : len(columns)] = own[: cap + 1]
            position += entry.count
        if self.system.classes:
            rates[:, -1] = pooled_rewards(self.system, caps)
        tree = tree_over(rates[sites["first_row"] + counts, DEPARTURE].max(axis=0), np.add)
        self._queues = kernel.Queues(
            self._run, sites, self._copies, self._lanes, rates, self._totals, tree, self._control
        )
        self._router = Router(len(caps))
        for (_, lane), rule in self._rules.items():
            self._router.add(lane, rule, caps)
        kernel.set_head_counts(self._router.rules, counts[[copy for copy, _ in self._rules]])
        self._head_counts = self._router.rules.stations["head_count"][: len(counts)]
