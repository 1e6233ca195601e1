"""Policies that look their decisions up, as the optimal policy does: over a box, or over cells."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from lpbandit.model.system import System
from lpbandit.policies import files, frames
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.rules import Counted, Decision, Table
from lpbandit.spaces.boxes import (
    DISCARD,
    MOST_AXES,
    Caps,
    Routing,
    count_states,
    in_chunks,
    shape_of,
)
from lpbandit.spaces.cells import CellRouting, Cells, Decisions, Kinds
from lpbandit.support import checks
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd

_Decisions = TypeVar("_Decisions", Routing, CellRouting)


class _LookUp(Policy, Generic[_Decisions]):
    """Decisions up to `caps`. A head count past its cap is read as the cap."""

    def __init__(self, system: System, decisions: _Decisions, name: str = "table") -> None:
        super().__init__(system, name)
        self.decisions: _Decisions = decisions
        self.caps: Caps = decisions.caps
        decisions.actions.setflags(write=False)

    def likely_caps(self, chance: float) -> Caps:
        return self.caps


class TablePolicy(_LookUp[Routing]):
    """A decision for every state of a box."""

    kind = "table"
    saved_keys = ("caps", "actions", *files.LOTTERY_KEYS)

    def rule(self) -> Table:
        return Table(self.decisions)

    def routing(self, caps: Caps) -> Routing:
        table = self.decisions
        if tuple(caps) == self.caps:
            return table
        pairs = zip(shape_of(caps), self.caps, strict=True)
        grid = np.ix_(*(np.minimum(np.arange(size), cap) for size, cap in pairs))
        if not table.mixed_states.size:
            return Routing(table.actions[grid])
        rows = np.full(table.actions.size, -1, dtype=np.int32)
        rows[table.mixed_states] = np.arange(table.mixed_states.size)
        rows = rows.reshape(table.actions.shape)[grid].ravel()
        mixed = np.flatnonzero(rows >= 0)
        return Routing(table.actions[grid], mixed, table.mixed_chances[rows[mixed]])

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        table = self.decisions
        # The last entry renames DISCARD, which is −1.
        renamed = np.append(np.argsort(order), DISCARD).astype(np.int8)
        actions = np.ascontiguousarray(renamed[table.actions].transpose(order))
        if not table.mixed_states.size:
            return TablePolicy(system, Routing(actions))
        counts = np.unravel_index(table.mixed_states, table.actions.shape)
        mixed = np.ravel_multi_index([counts[m] for m in order], actions.shape)
        rows = np.argsort(mixed)
        return TablePolicy(
            system, Routing(actions, mixed[rows], table.mixed_chances[rows].take(order, axis=1))
        )

    def _saved(self) -> dict[str, Any]:
        return {
            "caps": self.caps,
            "actions": files.Packed(self.decisions.actions, "i1"),
            **files.packed_lotteries(self.decisions),
        }

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        stations = len(system.stations)
        files.require(stations <= MOST_AXES, f"a table cannot cover {stations} stations")
        listed = files.read_list("caps", saved["caps"], stations)
        caps = [checks.whole("caps", cap, least=0) for cap in listed]
        actions = files.unpacked("actions", saved["actions"], "i1", count_states(caps))
        files.require_actions(actions, stations)
        mixed = files.read_lotteries(actions.size, stations, saved)
        return cls(system, Routing(actions.reshape(shape_of(caps)), *mixed))

    def _decision(self, state: Caps) -> Decision:
        table, inside = self.decisions, tuple(map(min, state, self.caps))
        number = np.ravel_multi_index(inside, table.actions.shape)
        row = bisect_left(table.mixed_states, number)
        is_mixed = row < table.mixed_states.size and table.mixed_states[row] == number
        return table.mixed_chances[row] if is_mixed else int(table.actions[inside])


class CountsPolicy(_LookUp[CellRouting]):
    """A decision for every cell: a kind of station and a head count. The first such is chosen."""

    kind = "counts"
    saved_keys = ("kinds", "caps", "actions", *files.LOTTERY_KEYS)

    def twins(self, kinds: Kinds, caps: Caps) -> Kinds | None:
        kind_of = {m: k for k, own in enumerate(kinds) for m in own}
        members = self.decisions.cells.members
        return members if all(len({kind_of[m] for m in own}) == 1 for own in members) else None

    def routing_by_counts(self, cells: Cells) -> CellRouting:
        return self.decisions.on(cells)

    def rule(self) -> Counted:
        return Counted(self.decisions, self.tie_order)

    def routing(self, caps: Caps) -> Routing:
        actions, mixed, chances = np.empty(shape_of(caps), np.int8), [], []
        for states, head_counts in in_chunks(caps):
            actions.flat[states], lots, drawn = self._decisions(head_counts)
            mixed.append(states[lots])
            chances.append(drawn)
        return Routing(actions, np.hstack(mixed), np.vstack(chances))

    def _short_table(self, caps: Caps) -> pd.DataFrame:
        return self.counts_table()

    def counts_table(self) -> pd.DataFrame:
        """How many stations of each kind hold each head count, the `decision` and its `chance`.

        "like A with 2" stands for the stations identical to A that hold 2 customers. A station
        that has no twin is listed by its own head count.
        """
        table, cells, names = self.decisions, self.decisions.cells, self.system.names
        frames.require_fit(cells.size + int(np.count_nonzero(table.mixed_chances)), len(names))
        numbers, actions, chances = frames.listed_decisions(table)
        counts, labels = {}, []
        for k, ranks in enumerate(np.unravel_index(numbers, cells.shape)):
            (first, *twins), groups = cells.members[k], cells.groups[k]
            if not twins:
                counts[names[first]] = ranks
                labels += [names[first]] * (cells.caps[k] + 1)
                continue
            sizes = np.zeros((cells.caps[k] + 1, cells.shape[k]), dtype=np.int64)
            sizes[groups.head_counts, groups.owners] = groups.sizes
            for n, by_rank in enumerate(sizes):
                labels.append(frames.unused_label(self.system, f"like {names[first]} with {n}"))
                counts[labels[-1]] = by_rank[ranks]
        index = pd.MultiIndex.from_arrays(list(counts.values()), names=list(counts))
        return frames.decision_table(self.system, labels, actions, chances).set_axis(index)

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        table, moved = self.decisions, np.argsort(order).tolist()
        members = tuple(tuple(sorted(moved[m] for m in own)) for own in table.cells.members)
        return CountsPolicy(system, replace(table, cells=Cells(members, table.cells.caps)))

    def _saved(self) -> dict[str, Any]:
        table = self.decisions
        return {
            "kinds": table.cells.members,
            "caps": table.cells.caps,
            "actions": files.Packed(table.actions, "<i4"),
            **files.packed_lotteries(table),
        }

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        kinds = files.read_kinds(system, files.read_list("kinds", saved["kinds"]))
        files.require(len(kinds) <= MOST_AXES, f"a table cannot cover {len(kinds)} kinds")
        cells = files.read_cells(kinds, saved["caps"])
        actions = files.unpacked("actions", saved["actions"], "<i4", cells.size)
        cells.require_numbering("Loading this policy")
        slots = int(cells.first_slots[-1])
        files.require_actions(actions, slots)
        mixed = files.read_lotteries(cells.size, slots, saved)
        routing = CellRouting(cells, actions, *mixed)
        numbers, joined, _ = routing.admissions()
        files.require(
            np.all(cells.after_joining(numbers, joined) != numbers),
            "a decision names a head count that is a cap, or that no station has",
        )
        return cls(system, routing)

    def _decision(self, state: Caps) -> Decision:
        (station,), lots, drawn = self._decisions(np.array([list(map(min, state, self.caps))]))
        return drawn[0] if lots.size else int(station)

    def _decisions(self, head_counts: Integers) -> tuple[Integers, Integers, Floats]:
        """For rows of head counts: each one's station, those that draw lots, and their chances."""
        table, turns = self.decisions, np.argsort(self.tie_order)
        numbers = table.cells.numbers(head_counts)
        # With the stations in their turns, a slot's customer goes to the first that is in it.
        slots, wanted = table.cells.slots(head_counts)[:, turns], table.actions[numbers]
        chosen = turns[(slots == wanted[:, None]).argmax(axis=1)]
        lots = np.flatnonzero(np.isin(numbers, table.mixed_states))
        by_slot = table.mixed_chances[table.mixed_states.searchsorted(numbers[lots])]
        is_repeat = np.tril(slots[lots, :, None] == slots[lots, None, :], -1).any(axis=2)
        drawn = np.take_along_axis(by_slot, slots[lots], axis=1) * ~is_repeat
        return np.where(wanted == DISCARD, DISCARD, chosen), lots, drawn[:, np.argsort(turns)]


def table_policy(system: System, decisions: Decisions, name: str = "table") -> Policy:
    """The policy that looks up these decisions, over a box or over cells."""
    if isinstance(decisions, CellRouting):
        return CountsPolicy(system, decisions, name)
    if decisions.by_class:
        parts = decisions.parts
        return ClassPolicy.of(system, lambda seen, k: TablePolicy(seen, parts[k], name), name)
    return TablePolicy(system, decisions, name)


def decisions_of(policy: Policy) -> Decisions:
    """The decisions that a policy from `table_policy` was made of."""
    if isinstance(policy, _LookUp):
        return policy.decisions
    return policy.routing(policy.likely_caps(0.0))
