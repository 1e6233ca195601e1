"""A policy as one class of customer meets it.

A policy that knows nothing of classes may name a station that the customer may not join, and one
that was solved within caps may have no place for a customer who must be admitted. Either customer
joins the *quickest* station instead: of those allowed and not full, the one with the least
expected stay, (n + 1) / d(n + 1), then with the fewest customers, then the first listed. That keeps
the queues stable wherever any rule can.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from lpbandit.errors import ModelError
from lpbandit.model.station import Station
from lpbandit.policies.frames import NO_CHANCE
from lpbandit.policies.rules import Decision, Rule
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, along, shape_of
from lpbandit.spaces.cells import CellRouting, Cells, twins_by_priority
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# The first answers are asked for twice, to catch a function that draws random numbers itself.
_REPEATED_CALLS = 2000
_CALLS_BETWEEN_TICKS = 1024
_Routing = TypeVar("_Routing", Routing, CellRouting)


class Decider(Protocol):
    """What a lane needs of a `Policy`."""

    is_asked: bool

    def _decision(self, state: Caps) -> Decision: ...

    def routing(self, caps: Caps) -> Routing: ...

    def routing_by_counts(self, cells: Cells) -> CellRouting: ...

    def rule(self) -> Rule: ...


@dataclass(frozen=True, eq=False)
class Lane:
    """`policy` decides, among the `allowed` stations. If it `insists`, nobody is turned away."""

    policy: Decider
    stations: Sequence[Station]
    allowed: NDArray[np.bool_]
    insists: bool

    @cached_property
    def is_plain(self) -> bool:
        """Whether the policy's own decisions always stand."""
        return not self.insists and bool(self.allowed.all())

    def decision(self, state: Caps) -> Decision:
        given = self.policy._decision(state)
        if self.is_plain:
            return given
        # Whether the choice of each station stands, and last that of `DISCARD`.
        has_room = [s.within_capacity(n + 1) > n for s, n in zip(self.stations, state, strict=True)]
        stands = np.append(self.allowed & (has_room if self.insists else True), not self.insists)
        if isinstance(given, int) and stands[given]:
            return given
        paces = np.array([self._paces(m, np.array([n]))[0] for m, n in enumerate(state)])
        quickest = int(np.lexsort([np.array(state), -paces])[0]) if paces.any() else DISCARD
        if isinstance(given, int):
            return quickest
        chances = np.append(given, 1 - given.sum())
        kept = chances * stands
        kept[quickest] += chances[~stands].sum()
        return kept[:-1]

    def probabilities(self, state: Caps) -> dict[int | None, float]:
        """The chance of each station that is possible, and of `None` for a discard."""
        decision = self.decision(state)
        if isinstance(decision, int):
            return {None if decision == DISCARD else decision: 1.0}
        options: dict[int | None, float] = {m: p for m, p in enumerate(decision.tolist()) if p > 0}
        rest = 1 - float(decision.sum())
        return options | ({None: rest} if rest > NO_CHANCE else {})

    def ranks(self, caps: Caps) -> list[Integers]:
        """For each station and head count up to its cap, a rank that is highest at the quickest.

        It is 0 where the customer may not join.
        """
        counts = [np.arange(cap + 1) for cap in caps]
        paces = np.concatenate([self._paces(m, own) for m, own in enumerate(counts)])
        order = np.lexsort([np.concatenate(counts), -paces])
        ranks = np.empty(len(paces), np.int32)
        ranks[order] = np.arange(len(paces), 0, -1)
        return np.split(ranks * (paces > 0), np.cumsum(shape_of(caps))[:-1])

    def routing(self, caps: Caps) -> Routing:
        given = self.policy.routing(caps)
        if self.is_plain:
            return given
        ranks = self.ranks(caps)
        open_to = [
            own > 0 if self.insists else np.full(len(own), may)
            for own, may in zip(ranks, self.allowed, strict=True)
        ]
        stands = [along(own, m, len(caps)) for m, own in enumerate(open_to)]
        return self._redirected(given, Routing.by_priority(ranks), stands)

    def routing_by_counts(self, cells: Cells) -> CellRouting:
        """For a lane that allows every station, and cells that `can_count`."""
        given = self.policy.routing_by_counts(cells)
        if self.is_plain:
            return given
        ranks = self.ranks(cells.station_caps)
        stands = np.concatenate([ranks[own[0]] > 0 for own in cells.members])
        return self._redirected(given, CellRouting.by_priority(cells, ranks), stands)

    def can_count(self, cells: Cells) -> bool:
        """Whether the quickest station depends only on the counts in these cells."""
        members = cells.members
        return (
            self.is_plain or twins_by_priority(members, self.ranks(cells.station_caps)) == members
        )

    def _redirected(self, given: _Routing, quickest: _Routing, stands: Iterable[Any]) -> _Routing:
        """The `given` decisions where they stand, which each option does in some or all states."""
        shape, lots = given.actions.shape, given.mixed_states
        options = [np.broadcast_to(own, shape) for own in (not self.insists, *stands)]
        is_kept = np.zeros(shape, dtype=bool)
        for action, own in enumerate(options, DISCARD):
            is_kept |= own & (given.actions == action)
        actions = np.where(is_kept, given.actions, quickest.actions)
        if not lots.size:
            return replace(given, actions=actions)
        chances = given.lotteries * np.column_stack([own.flat[lots] for own in options])
        moved = (given.lotteries - chances).sum(axis=1)
        chances[np.arange(lots.size), quickest.actions.flat[lots] - DISCARD] += moved
        return replace(given, actions=actions, mixed_chances=chances[:, 1:])

    def _paces(self, position: int, head_counts: NDArray[np.int64]) -> Floats:
        """One over the expected stay of a customer who joins so many; 0 if none may."""
        station, joined = self.stations[position], head_counts + 1
        listed = np.minimum(joined, station.tail_start)
        leaving = station.departure(int(listed.max()))[listed]
        leaving = leaving + (joined - listed) * station.tail_abandonment_step
        has_room = joined <= (np.inf if station.room is None else station.room)
        return leaving / joined * (has_room & self.allowed[position])


def laid_out(lanes: Sequence[Lane], caps: Caps) -> Routing:
    """The decisions over a box: by class, unless all share one lane."""
    distinct = list(dict.fromkeys(lanes))
    if any(lane.policy.is_asked for lane in distinct):
        routings = explored([lane.decision for lane in distinct], caps)
    else:
        routings = [lane.routing(caps) for lane in distinct]
    if len(distinct) == 1:
        return routings[0]
    return Routing.stacked([routings[distinct.index(lane)] for lane in lanes])


def explored(deciders: Sequence[Callable[[Caps], Decision]], caps: Caps) -> list[Routing]:
    """Each one's decisions, in the states that they reach together. The other states discard."""
    actions = np.full((len(deciders), *shape_of(caps)), DISCARD, dtype=np.int8)
    mixed: list[dict[int, Floats]] = [{} for _ in deciders]
    waiting = [(0,) * len(caps)]
    seen, asked = set(waiting), 0
    while waiting:
        state, joins = waiting.pop(), list[int]()
        asked += 1
        if asked % _CALLS_BETWEEN_TICKS == 0:
            budget.tick()
        for decide, table, lots in zip(deciders, actions, mixed, strict=True):
            decision = decide(state)
            if asked <= _REPEATED_CALLS:
                _require_same(state, decision, decide(state))
            if isinstance(decision, int):
                table[state] = decision
                joins += [decision] if decision != DISCARD else []
            else:
                table[state] = np.argmax([1 - decision.sum(), *decision]) - 1
                lots[int(np.ravel_multi_index(state, table.shape))] = decision
                joins += np.flatnonzero(decision).tolist()
        moves = [(m, -1) for m, n in enumerate(state) if n]
        for m, step in moves + [(m, 1) for m in joins if state[m] < caps[m]]:
            after = (*state[:m], state[m] + step, *state[m + 1 :])
            if after not in seen:
                seen.add(after)
                waiting.append(after)
    return [_with_lotteries(table, lots) for table, lots in zip(actions, mixed, strict=True)]


def _with_lotteries(actions: NDArray[np.int8], lots: dict[int, Floats]) -> Routing:
    numbers = sorted(lots)
    chances = np.reshape([lots[number] for number in numbers], (-1, actions.ndim))
    return Routing(actions, np.array(numbers, dtype=int), chances)


def _require_same(state: Caps, decision: Decision, again: Decision) -> None:
    if again is not decision and not np.array_equal(again, decision):
        raise ModelError(
            f"the policy gave two different answers at head counts {state}, so it has no exact "
            "value.",
            "Return a dict of chances, such as {0: 0.3, 1: 0.7}, or simulate it.",
        )
