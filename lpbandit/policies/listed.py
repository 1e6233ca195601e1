"""A priority policy from the user's own index tables."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.io.writing import without_apostrophes
from lpbandit.model.scope import taken_by
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies import files
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.frames import HEAD_COUNT
from lpbandit.policies.priority import PriorityPolicy
from lpbandit.policies.ties import Ties
from lpbandit.queues.arms import ROUNDING, arms_of
from lpbandit.support import checks
from lpbandit.support.arrays import Floats

# The name of the policy whose lists come from REL's prices.
PRICED = "priced"


class ListedPolicy(PriorityPolicy):
    """Each station's scores are listed from head count 0. Past the end, the last one stands."""

    kind, in_money = "own_indices", False
    saved_keys = ("indices", "ties")

    def __init__(self, system: System, tables: Sequence[Floats], ties: Ties = "fastest") -> None:
        super().__init__(system, ties)
        self.tables = tuple(tables)
        # The scores may be money, or on a far smaller scale.
        largest = max(float(table.max(initial=0)) for table in self.tables)
        self._scale = min(largest, float(system.streams.money["reward"].max()))

    def net_scores(self, position: int, first: int, last: int) -> Floats:
        return self.tables[position].take(np.arange(first, last + 1), mode="clip")

    def reordered(self, system: System, order: Sequence[int]) -> ListedPolicy:
        return ListedPolicy(system, [self.tables[m] for m in order], self.ties)

    def _saved(self) -> dict[str, Any]:
        return {"indices": self.tables, "ties": self.ties}

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> ListedPolicy:
        listed = files.read_list("indices", saved["indices"], len(system.stations))
        rows = [files.read_list("indices", row) for row in listed]
        tables = [[-math.inf if index is None else index for index in row] for row in rows]
        return _checked(system, tables, saved["ties"])

    def _rounding(self, position: int, net_scores: Floats) -> Floats:
        return np.full(len(net_scores), ROUNDING * self._scale)

    def _likeness(self, position: int) -> Hashable:
        return position


def from_indices(system: System, tables: Any, ties: Ties = "fastest") -> ListedPolicy:
    """Route to the station with the largest of your own indices if it is positive, else discard.

    `tables` gives each station's indices at head counts 0, 1, ...: a list of lists, a dict by
    name or position, or a DataFrame laid out as `whittle_indices` does. The name of an entry
    with a `count` stands for all its stations. Past the end of a list, its last index stands.
    All classes get the same indices, each within its own stations. If nobody may be turned away,
    the largest index need not be positive.
    """
    return _checked(taken_by("policies.from_indices", system), tables, ties)


def _checked(system: System, tables: Any, ties: Ties) -> ListedPolicy:
    if hasattr(tables, "columns"):
        tables = _columns(tables)
    if isinstance(tables, Mapping):
        tables = _in_order(system, tables)
    tables = tables.tolist() if isinstance(tables, np.ndarray) else tables
    if not isinstance(tables, list | tuple) or len(tables) != len(system.stations):
        raise ModelError(
            f"tables = {checks.shown(tables)} does not fit the system.",
            f"Give one list of indices for each of its {len(system.stations)} stations.",
            key="tables",
        )
    clean = []
    for station, table in zip(system.stations, tables, strict=True):
        with checks.located(f"the indices of station {station.name!r}"):
            clean.append(_clean(station, table))
    return ListedPolicy(system, clean, ties)


def index_within(system: System, caps: Sequence[int], name: str) -> Policy:
    """The index policy, but that nobody joins a station at its cap. Each class has its own."""
    if not system.streams.are_alike:
        return ClassPolicy.of(system, lambda seen, _: index_within(seen, caps, name), name)
    arms = [arm.net if system.forbids_discards else arm for arm in arms_of(system)]
    pairs = list(zip(arms, caps, strict=True))
    tables = {(arm, cap): np.append(arm.indices(cap)[:cap], -np.inf) for arm, cap in set(pairs)}
    policy = ListedPolicy(system, [tables[pair] for pair in pairs])
    policy.name = name
    return policy


def as_loaded(system: System, tables: Sequence[Floats]) -> list[Floats]:
    """Cut to the stations' room, as loading them would, so that a checkpoint knows either."""
    pairs = zip(system.stations, tables, strict=True)
    return [np.array([-np.inf]) if s.room == 0 else table[: s.room] for s, table in pairs]


def _columns(frame: Any) -> dict[Any, list[Any]]:
    if HEAD_COUNT in frame.columns and frame.index.name != HEAD_COUNT:
        frame = frame.set_index(HEAD_COUNT)
    if frame.index.tolist() != list(range(len(frame))) or not frame.columns.is_unique:
        raise ModelError(
            "the table of indices is not laid out as expected.",
            "Give it a row for each head count 0, 1, 2, ..., and a column for each station.",
        )
    names = [without_apostrophes(name) if isinstance(name, str) else name for name in frame.columns]
    return {name: frame[heading].tolist() for name, heading in zip(names, frame, strict=True)}


def _in_order(system: System, tables: Mapping[Any, Any]) -> list[Any]:
    members = {entry.name: positions for entry, positions in system.entries()}
    found: dict[int, Any] = {}
    for key, table in tables.items():
        for m in members.get(key) or [system.position(key)]:
            if m in found:
                raise ModelError(
                    f"station {system.names[m]!r} has two lists of indices.",
                    "Keep one.",
                    station=system.names[m],
                )
            found[m] = table
    for m, name in enumerate(system.names):
        if m not in found and system.stations[m].room != 0:
            never = "-inf" if system.streams.must_admit.all() else "0"
            remedy = f"Add some; [{never}] never uses it."
            raise ModelError(f"station {name!r} has no indices.", remedy, station=name)
    return [found.get(m) for m in range(len(system.names))]


def _clean(station: Station, table: Any) -> Floats:
    if station.room == 0:
        return np.array([-math.inf])
    listed = table.tolist() if hasattr(table, "tolist") else table
    if not isinstance(listed, list | tuple | range) or not listed:
        raise ModelError(
            f"{checks.shown(table)} is not a list of indices.",
            "Give them at head counts 0, 1, ..., such as [2.0, 0.5, 0].",
            station=station.name,
        )
    return np.array(
        [
            -math.inf
            if isinstance(value, numbers.Real) and value == -math.inf
            else checks.real(f"the index at head count {n}", value)
            for n, value in enumerate(listed[: station.room])
        ]
    )
