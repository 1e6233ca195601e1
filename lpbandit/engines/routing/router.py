"""The one compiler of rules: it lays them out as the arrays that `kernel` reads."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lpbandit.engines.routing import kernel
from lpbandit.policies.lanes import Lane
from lpbandit.policies.rules import (
    UNLISTED,
    Asked,
    Counted,
    Decision,
    Outlooks,
    Paired,
    Ranked,
    Rule,
    Table,
    drawn,
)
from lpbandit.spaces.boxes import Caps, Routing, strides_of
from lpbandit.spaces.cells import Cells, Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

UNLIMITED = 2**62
# Keys are scaled to this many bits, so that adding `_NEVER` makes any of them negative.
_KEY_BITS, _NEVER = 60, -(2**62)


def leaves_for(stations: int) -> int:
    return 1 << max(stations - 1, 1).bit_length()


def tree_over(values: NDArray, combine: np.ufunc) -> NDArray:
    """A binary tree with its root at 1, and `values` and then zeros at its leaves."""
    level = np.pad(values, (0, leaves_for(len(values)) - len(values)))
    levels = [level]
    while len(level) > 1:
        level = combine(level[::2], level[1::2])
        levels.append(level)
    return np.concatenate([level, *reversed(levels)])


class _Column:
    """Arrays that will lie end to end."""

    def __init__(self, dtype: DTypeLike, *entry_shape: int) -> None:
        self._parts: list[NDArray] = [np.zeros((0, *entry_shape), dtype)]
        self.length = 0

    def add(self, values: Any) -> int:
        """Append these entries, and say where they start."""
        self._parts.append(np.asarray(values, self._parts[0].dtype))
        self.length += len(values)
        return self.length - len(values)

    def joined(self) -> NDArray:
        return np.concatenate(self._parts)


class Router:
    """Compiles rules for some `stations`. In `rules`, each starts with every head count at 0.

    A rule may settle a tie within rounding, or order a lottery, otherwise than its policy does.
    With `lists_dicts`, a policy that is a dict is asked only in the states that it leaves open.
    """

    def __init__(self, stations: int, *, lists_dicts: bool = False) -> None:
        self._count, self._leaves, self._lists_dicts = stations, leaves_for(stations), lists_dicts
        self.deciders: dict[int, Callable[[Caps], Decision]] = {}
        self._columns = {
            "plans": _Column(kernel.PLAN),
            "stations": _Column(kernel.STATION, stations),
            "turns": _Column(np.int64, stations),
            "keys": _Column(np.int64),
            "paces": _Column(np.int64),
            "key_trees": _Column(np.int64, 2 * self._leaves),
            "links": _Column(kernel.LINK),
            "link_keys": _Column(kernel.LINK_KEYS),
            "actions": _Column(np.int8),
            "cell_starts": _Column(np.int64),
            "cell_actions": _Column(np.int32),
            "levels": _Column(kernel.LEVEL),
            "level_rises": _Column(np.int64),
            "lottery_states": _Column(np.int64),
            "chances": _Column(np.float64),
            "outlooks": _Column(kernel.OUTLOOK),
        }

    @cached_property
    def rules(self) -> kernel.Rules:
        return kernel.Rules(**{name: column.joined() for name, column in self._columns.items()})

    def ask(self, rule: int, head_counts: Sequence[int], draw: float) -> None:
        """Get an `Asked` rule's answer for one arrival, and leave it for the kernel."""
        decision = self.deciders[rule](tuple(head_counts))
        self.rules.plans["answer"][rule] = drawn(decision, draw)

    def add(self, lane: Lane, rule: Rule, ranked_to: Caps) -> int:
        """Compile a lane's rule, with ranks listed up to these head counts. Returns its number."""
        budget.tick()
        vars(self).pop("rules", None)
        number = self._columns["plans"].length
        self._plan, self._stations = np.zeros(1, kernel.PLAN), np.zeros(self._count, kernel.STATION)
        self._plan["limit"], self._stations["ranked_to"] = math.inf, UNLIMITED
        self._keys_when_empty = np.zeros(self._count, dtype=np.int64)
        match rule:
            case Ranked():
                self._set_scores(rule.ranks(ranked_to))
                self._plan["limit"], self._stations["ranked_to"] = rule.limit, ranked_to
            case Paired():
                self._paired(rule)
            case Table():
                self._table(rule.decisions)
            case Counted():
                self._counted(rule, ranked_to)
            case Outlooks():
                self._outlooks(rule)
            case Asked():
                self.deciders[number] = rule.decide
                listed = rule.listed() if self._lists_dicts else None
                self._table(listed or Routing(np.array([UNLISTED])))
            case _:
                raise TypeError(f"{rule!r} is none of the kinds of rule in lpbandit.policies.rules")
        if not lane.is_plain:
            self._redirect(lane, ranked_to)
        self._add("plans", self._plan)
        self._add("stations", self._stations[None])
        self._add("turns", [np.argsort(getattr(rule, "tie_order", range(self._count)))])
        self._add("key_trees", [tree_over(self._keys_when_empty, np.maximum)])
        return number

    def _add(self, column: str, values: Any) -> int:
        return self._columns[column].add(values)

    def _redirect(self, lane: Lane, ranked_to: Caps) -> None:
        plan, stations = self._plan, self._stations
        plan["redirects"], plan["insists"], stations["ranked_to"] = True, lane.insists, ranked_to
        rooms = [s.within_capacity(UNLIMITED) if lane.insists else UNLIMITED for s in lane.stations]
        stations["stands_below"] = lane.allowed * rooms
        stations["first_pace"] = [self._add("paces", own) for own in lane.ranks(ranked_to)]

    def _set_keys(self, keys: Sequence[Integers]) -> None:
        self._stations["first_key"] = [self._add("keys", own) for own in keys]

    def _set_scores(self, scores: Sequence[Integers]) -> None:
        """Keys with the station in the low bits, so that the first listed wins a tie."""
        keys = [(own.astype(np.int64) + 1) * self._leaves - 1 - m for m, own in enumerate(scores)]
        self._set_keys(keys)
        self._keys_when_empty += [own[0] for own in keys]
        self._plan["kind"], self._stations["cap"] = kernel.HIGHEST_KEY, _caps_of(keys)

    def _paired(self, rule: Paired) -> None:
        """The steps of the values as whole numbers, whose running sums cannot drift."""
        largest = max(
            sum(float(np.abs(_steps(term)).max()) for term in (single, *dict(links).values()))
            for single, links in zip(rule.singles, rule.links, strict=True)
        )
        # Below the steps there is room for the order of ties, and below that for the station.
        leaves = self._leaves
        exponent = _KEY_BITS - 2 * leaves.bit_length() - math.frexp(largest)[1]

        def whole_steps(values: Floats) -> Integers:
            return np.rint(np.ldexp(_steps(values), exponent)).astype(np.int64) * leaves

        scores = []
        for m, (single, links) in enumerate(zip(rule.singles, rule.links, strict=True)):
            budget.tick()
            entries = []
            for partner, values in links:
                table = np.empty(values.shape, kernel.LINK_KEYS)
                table["own"] = whole_steps(values) * leaves
                table["partners"] = whole_steps(values.T).T * leaves
                self._keys_when_empty[m] += table["own"][0, 0]
                entries.append((partner, table.shape[1] - 1, self._add("link_keys", table.ravel())))
            first = self._stations["first_link"][m] = self._add("links", entries)
            self._stations["end_link"][m] = first + len(entries)
            below_cap = whole_steps(single)[:-1] - rule.tie_order[m]
            scores.append(np.append(below_cap, _NEVER // leaves))
        self._set_scores(scores)

    def _table(self, decisions: Routing) -> None:
        axes = zip(decisions.caps, strides_of(decisions.caps), strict=True)
        keys = [stride * np.arange(cap + 1) for cap, stride in axes]
        keys += [np.zeros(1, dtype=np.int64)] * (self._count - len(keys))
        self._set_keys(keys)
        self._plan["kind"], self._stations["cap"] = kernel.TABLE, _caps_of(keys)
        self._plan["state"] = self._add("actions", _marked_actions(decisions))
        self._set_lotteries(decisions, options=self._count)

    def _set_lotteries(self, decisions: Decisions, options: int) -> None:
        plan, states = self._plan, decisions.mixed_states
        plan["options"] = options
        plan["first_lottery"] = self._add("lottery_states", plan["state"] + states)
        plan["end_lottery"] = plan["first_lottery"] + len(states)
        plan["first_chance"] = self._add("chances", decisions.mixed_chances.cumsum(axis=-1).ravel())

    def _counted(self, rule: Counted, ranked_to: Caps) -> None:
        plan, stations, cells = self._plan, self._stations, rule.decisions.cells
        plan["kind"] = kernel.CELLS
        offsets = np.arange(cells.size + 1) if rule.offsets is None else rule.offsets
        first_action = self._add("cell_actions", _marked_actions(rule.decisions))
        plan["state"] = self._add("cell_starts", offsets.astype(np.int64) + first_action)
        self._set_lotteries(rule.decisions, options=cells.first_slots[-1])
        if rule.pool_ranks is not None:
            self._set_keys(rule.pool_ranks(ranked_to))
            stations["ranked_to"] = ranked_to
        stations["cap"] = cells.station_caps
        for kind, members in enumerate(map(list, cells.members)):
            levels = [(0, self._add("level_rises", own)) for own in _level_rises(cells, kind)]
            stations["first_level"][members] = self._add("levels", levels)
            stations["first_slot"][members] = cells.first_slots[kind]

    def _outlooks(self, rule: Outlooks) -> None:
        starts = {}
        for outlook in dict.fromkeys(rule.outlooks):
            table = np.empty(outlook.scores.shape, kernel.OUTLOOK)
            table["score"], table["worth"] = outlook.scores, outlook.worths
            starts[outlook] = self._add("outlooks", table.ravel())
        plan, stations = self._plan, self._stations
        plan["kind"], plan["first_total"] = kernel.OUTLOOKS, rule.first_total
        plan["last_total"] = rule.first_total + len(rule.outlooks[0].scores) - 1
        stations["first_outlook"] = [starts[outlook] for outlook in rule.outlooks]
        stations["least"] = [outlook.first for outlook in rule.outlooks]
        stations["cap"] = [outlook.cap for outlook in rule.outlooks]


def _caps_of(tables: Sequence[NDArray]) -> list[int]:
    return [len(table) - 1 for table in tables]


def _steps(values: Floats) -> Floats:
    """What one more customer adds, along the first axis. At the cap that is 0."""
    return np.diff(values, axis=0, append=values[-1:])


def _level_rises(cells: Cells, kind: int) -> Integers:
    """[j, t]: the rise in a cell's number if t stations hold over j customers, and then one more.

    The number has a term for each j, which is the rank of a row that is 0 except at j.
    """
    cap, holders = cells.caps[kind], np.arange(len(cells.members[kind]) + 1)
    rows = np.kron(np.eye(cap, dtype=np.int32), holders[:, None])
    return np.diff(cells.strides[kind] * cells.ranks(kind, rows).reshape(cap, len(holders)))


def _marked_actions(decisions: Decisions) -> Integers:
    actions = decisions.actions.flatten()
    actions[decisions.mixed_states] = kernel.LOTTERY
    return actions
