"""The states that a solve runs over: a box, or the cells of identical stations.

Whatever the solver does differently for the two is a method of `Space`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from lpbandit.engines import direct
from lpbandit.engines.box import CappedSolution, Engine
from lpbandit.model.system import System
from lpbandit.policies import lanes
from lpbandit.policies.base import Policy
from lpbandit.queues.arms import StationArm
from lpbandit.queues.pool import solve_pool
from lpbandit.results.result import EXACT, Figure
from lpbandit.solver.boundary import box_for
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, at_cap, below_cap
from lpbandit.spaces.cells import CellRouting, Cells, Decisions, Kinds, kinds_of
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# A cell takes this much memory, and this much more for each move out of it.
_BYTES_PER_CELL, _BYTES_PER_MOVE = 200, 90


class Space(ABC):
    """Values, actions and distributions are arrays over its states.

    `cells` numbers the states; in a box, each station is a kind of its own. An action is
    `DISCARD` or one of `options`: a station in a box, and a slot over cells.
    """

    is_counted: ClassVar[bool]
    cells: Cells
    caps: Caps

    @abstractmethod
    def within(self, caps: Caps) -> Space:
        """The same sort of space under other caps."""

    def is_like(self, other: Space) -> bool:
        """Whether the two differ in their caps at most."""
        return self.within(other.caps) == other

    @abstractmethod
    def require_room(self, task: str) -> None:
        """Raise `TooLargeError` unless a policy can be evaluated here."""

    def summed(self, tables: Sequence[Floats]) -> Floats:
        """In every state, the sum over stations of their table at their head count."""
        total = self.cells.summed([tables[own[0]] for own in self.cells.members])
        return total if self.is_counted else total.reshape(self.cells.shape)

    def up_to_order(self, states: Integers, alike: Kinds) -> Integers:
        """A label for each state, shared by those that only reorder stations that are `alike`."""
        return states

    # Decisions

    @property
    @abstractmethod
    def options(self) -> int: ...

    @abstractmethod
    def routing(self, actions: Integers) -> Decisions: ...

    @abstractmethod
    def discarding(self) -> Decisions: ...

    def can_hold(self, policy: Policy) -> bool:
        """Whether these states are enough to tell the policy's decisions."""
        return True

    @abstractmethod
    def laid_out(self, policy: Policy, system: System | None = None) -> Decisions:
        """The policy's own decisions or, given a `system`, those that its customers meet."""

    @abstractmethod
    def joining(self, kind: int, head_counts: Any) -> Any:
        """The action that joins a station of this kind, at each of these head counts."""

    @abstractmethod
    def following(self, actions: Integers) -> Integers:
        """The number of the state that each state's action leads to; its own if nobody joins."""

    # A policy's long run

    @property
    @abstractmethod
    def factor_work(self) -> float:
        """Roughly the operations in a sparse LU over these states."""

    @property
    def can_factorise(self) -> bool:
        """Whether that takes about a second at most."""
        return self.factor_work <= direct.MOST_WORK

    @abstractmethod
    def rates(self, system: System, routing: Any) -> sparse.csr_array:
        """The policy's transition rates between different states."""

    @abstractmethod
    def stationary(
        self, system: System, routing: Any, start: Floats | None = None, *, compiled: bool = False
    ) -> Floats:
        """The policy's distribution. `compiled` says that the compiled engine is loaded already."""

    @abstractmethod
    def spilling(self, routing: Decisions, visits: Floats, kind: int) -> Floats:
        """In each state, the fraction of all arrivals sent to a station of this kind at its cap.

        `visits` is the fraction of arrivals that meet each decision.
        """

    @abstractmethod
    def visits_from(self, smaller: Any, visits: Floats) -> Floats:
        """A distribution over a `smaller` space like this one, laid out here."""

    def _departures(self, system: System) -> list[Floats]:
        kinds = zip(self.cells.members, self.cells.caps, strict=True)
        return [system.stations[own[0]].departure(cap) for own, cap in kinds]

    # The best policy

    @abstractmethod
    def solve(
        self, arms: Sequence[StationArm], engine: Engine, start: Floats | None, accuracy: float
    ) -> CappedSolution:
        """The capped model of these arms, from the values `start` if there are any."""

    @abstractmethod
    def values_from(self, smaller: Any, values: Floats) -> Floats:
        """Relative values over a `smaller` space like this one, continued over this one."""


@dataclass(frozen=True)
class BoxSpace(Space):
    caps: Caps
    is_counted = False

    @cached_property
    def cells(self) -> Cells:  # type: ignore[override]
        return Cells(kinds_of(range(len(self.caps))), self.caps)

    def within(self, caps: Caps) -> BoxSpace:
        return BoxSpace(caps)

    def require_room(self, task: str) -> None:
        boxes.require_box(self.caps, task)

    def up_to_order(self, states: Integers, alike: Kinds) -> Integers:
        counts = np.array(np.unravel_index(states, self.cells.shape))
        ordered = np.vstack([np.sort(counts[list(own)], axis=0) for own in alike])
        return np.ravel_multi_index(tuple(ordered), ordered.max(axis=1, initial=0) + 1)

    @property
    def options(self) -> int:
        return len(self.caps)

    def routing(self, actions: Integers) -> Routing:
        return Routing(actions, by_class=actions.ndim > len(self.caps))

    def discarding(self) -> Routing:
        return Routing(np.full(self.cells.shape, DISCARD, np.int8))

    def laid_out(self, policy: Policy, system: System | None = None) -> Routing:
        if system is None:
            return policy.routing(self.caps)
        return lanes.laid_out(policy.lanes(system), self.caps)

    def joining(self, kind: int, head_counts: Any) -> int:
        return kind

    def following(self, actions: Integers) -> Integers:
        numbers = np.arange(actions.size).reshape(actions.shape) % self.cells.size
        for m, stride in enumerate(self.cells.strides):
            has_room = below_cap(m + actions.ndim - len(self.caps))
            numbers[has_room] += stride * (actions[has_room] == m)
        return numbers

    @property
    def factor_work(self) -> float:
        return boxes.factor_work(self.caps)

    def rates(self, system: System, routing: Routing) -> sparse.csr_array:
        return direct.rate_matrix(
            _arrival_rates(system, routing), self._departures(system), routing
        )

    def stationary(
        self, system: System, routing: Any, start: Floats | None = None, *, compiled: bool = False
    ) -> Floats:
        rates = _arrival_rates(system, routing), self._departures(system)
        return self.stationary_at(*rates, routing, start, compiled=compiled)

    def stationary_at(
        self,
        arrival_rates: Floats | float,
        departures: Sequence[Floats],
        routing: Routing,
        start: Floats | None = None,
        *,
        compiled: bool = False,
    ) -> Floats:
        """The same from the rates alone."""
        # The direct solver only saves loading the compiled one.
        if self.can_factorise and not compiled:
            rates = direct.rate_matrix(arrival_rates, departures, routing)
            return direct.stationary_of(rates).reshape(self.cells.shape)
        from lpbandit.engines.iteration.stationary import stationary

        return stationary(arrival_rates, departures, routing, start)

    def spilling(self, routing: Decisions, visits: Floats, kind: int) -> Floats:
        face, spilled = at_cap(kind + routing.by_class), np.zeros(visits.shape)
        if routing.mixed_states.size:
            spilled[face] = visits[face] * routing.chance(kind)[face]
        else:
            spilled[face] = visits[face] * (routing.actions[face] == kind)
        return spilled

    def visits_from(self, smaller: BoxSpace, visits: Floats) -> Floats:
        return np.pad(visits, [(0, added) for added in np.subtract(self.caps, smaller.caps)])

    def solve(
        self, arms: Sequence[StationArm], engine: Engine, start: Floats | None, accuracy: float
    ) -> CappedSolution:
        return engine.solve_capped(box_for(arms, self.caps), start, accuracy)

    def values_from(self, smaller: BoxSpace, values: Floats) -> Floats:
        # Values that went on rising would draw customers past the old caps, and unsettle the rest.
        pairs = zip(self.caps, smaller.caps, strict=True)
        return values[np.ix_(*(np.minimum(np.arange(cap + 1), last) for cap, last in pairs))]


@dataclass(frozen=True)
class CellSpace(Space):
    """Rewards and targets that treat identical stations alike have a best policy that does too."""

    cells: Cells
    is_counted = True

    @cached_property
    def caps(self) -> Caps:  # type: ignore[override]
        return self.cells.station_caps

    def within(self, caps: Caps) -> CellSpace:
        return CellSpace(Cells.within(self.cells.members, caps))

    def require_room(self, task: str) -> None:
        each = _BYTES_PER_CELL + _BYTES_PER_MOVE * self.cells.most_groups
        budget.require_states(self.cells.size, each, task)
        self.cells.require_numbering(task)

    @property
    def options(self) -> int:
        return int(self.cells.first_slots[-1])

    def routing(self, actions: Integers) -> CellRouting:
        return CellRouting(self.cells, actions)

    def discarding(self) -> CellRouting:
        return self.routing(np.full(self.cells.size, DISCARD, np.int32))

    def can_hold(self, policy: Policy) -> bool:
        return policy.twins(self.cells.members, self.caps) == self.cells.members

    def laid_out(self, policy: Policy, system: System | None = None) -> CellRouting:
        return (policy if system is None else policy.lanes(system)[0]).routing_by_counts(self.cells)

    def joining(self, kind: int, head_counts: Any) -> Any:
        return self.cells.first_slots[kind] + head_counts

    def following(self, actions: Integers) -> Integers:
        return self.cells.after_joining(np.arange(len(actions)), actions)

    @property
    def factor_work(self) -> float:
        return direct.work_by_totals(self.cells.totals())

    def rates(self, system: System, routing: CellRouting) -> sparse.csr_array:
        return direct.rates_by_counts(system.arrival_rate, self._departures(system), routing)

    def stationary(
        self, system: System, routing: Any, start: Floats | None = None, *, compiled: bool = False
    ) -> Floats:
        from lpbandit.engines.iteration.pooled.stationary import stationary

        return stationary(system.arrival_rate, self._departures(system), routing, start)

    def spilling(self, routing: Decisions, visits: Floats, kind: int) -> Floats:
        return visits * routing.chance(self.joining(kind, self.cells.caps[kind]))

    def visits_from(self, smaller: CellSpace, visits: Floats) -> Floats:
        places = smaller.cells.nearest_in(self.cells)
        return np.bincount(places, visits, self.cells.size).astype(float)

    def solve(
        self, arms: Sequence[StationArm], engine: Engine, start: Floats | None, accuracy: float
    ) -> CappedSolution:
        """Whatever the `engine`, only the compiled one knows cells. It starts from the pool."""
        from lpbandit.engines.iteration.pooled.engine import solve_capped
        from lpbandit.engines.iteration.pooled.model import Model

        model = Model([arms[own[0]] for own in self.cells.members], self.cells)
        if start is None:
            totals = model.totals()
            start = solve_pool(arms).values(int(totals.max()))[totals]
        return solve_capped(model, start, accuracy)

    def values_from(self, smaller: CellSpace, values: Floats) -> Floats:
        from lpbandit.engines.iteration.pooled.model import require_room

        require_room(self.cells, depth=0)
        return values[self.cells.nearest_in(smaller.cells)]


def _arrival_rates(system: System, routing: Routing) -> Floats | float:
    return system.streams.rates if routing.by_class else system.arrival_rate


def discarding_solution(space: Space) -> CappedSolution:
    """The solution where no customer is worth admitting, or none can be."""
    actions = space.discarding().actions
    return CappedSolution(np.zeros(actions.shape), actions, Figure(0, EXACT), 0, 0)


def space_of(routing: Decisions) -> Space:
    """The states that these decisions are laid out over."""
    return CellSpace(routing.cells) if isinstance(routing, CellRouting) else BoxSpace(routing.caps)
