"""A policy as one class of customer meets it.

A policy that knows nothing of classes may name a station that the customer may not join, and one
that was solved within caps may have no place for a customer who must be admitted. Either customer
joins the *quickest* station instead: of those allowed and not full, the first with the least
expected stay, (n + 1) / d(n + 1). That keeps the queues stable wherever any rule can.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from lpbandit.errors import ModelError
from lpbandit.model.station import Station
from lpbandit.policies.frames import NO_CHANCE
from lpbandit.policies.rules import Decision, Rule
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, along, shape_of
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# The first answers are asked for twice, to catch a function that draws random numbers itself.
_REPEATED_CALLS = 2000
_CALLS_BETWEEN_TICKS = 1024


class Decider(Protocol):
    """What a lane needs of a `Policy`."""

    is_asked: bool

    def _decision(self, state: Caps) -> Decision: ...

    def routing(self, caps: Caps) -> Routing: ...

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
        paces = [self._paces(m, np.array([n]))[0] for m, n in enumerate(state)]
        quickest = int(np.argmax(paces)) if max(paces) > 0 else DISCARD
        stands = self._standing(np.array(paces) > 0)
        if isinstance(given, int):
            return given if stands[given] else quickest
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

    def routing(self, caps: Caps) -> Routing:
        given = self.policy.routing(caps)
        if self.is_plain:
            return given
        shape = shape_of(caps)
        paces = [along(self._paces(m, np.arange(n)), m, len(shape)) for m, n in enumerate(shape)]
        best, quickest = np.zeros(shape), np.full(shape, DISCARD, np.int8)
        stands = (given.actions == DISCARD) & (not self.insists)
        for m, pace in enumerate(paces):
            np.copyto(quickest, m, where=pace > best)
            np.maximum(best, pace, out=best)
            stands |= (given.actions == m) & (pace > 0 if self.insists else self.allowed[m])
        actions, lots = np.where(stands, given.actions, quickest), given.mixed_states
        if not lots.size:
            return Routing(actions)
        has_room = np.column_stack([np.broadcast_to(pace, shape).flat[lots] > 0 for pace in paces])
        chances = np.roll(given.lotteries, -1, axis=1)
        kept = chances * self._standing(has_room)
        kept[np.arange(lots.size), quickest.flat[lots]] += (chances - kept).sum(axis=1)
        return Routing(actions, lots, kept[:, :-1])

    def _standing(self, has_room: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether the choice of each station stands, and last that of `DISCARD`."""
        stations = has_room if self.insists else np.broadcast_to(self.allowed, has_room.shape)
        discard = np.full((*has_room.shape[:-1], 1), not self.insists)
        return np.concatenate([stations, discard], axis=-1)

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
