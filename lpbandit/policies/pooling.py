"""Index routing with pooled admission.

An index prices a place as if its station faced every arrival alone, so with many servers it routes
well and discards too soon. Here the total head count decides who is admitted. Unlike classes each
have a limit of their own, which keeps room for those that matter most.
"""

from __future__ import annotations

import copy
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from lpbandit.errors import ModelError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system
from lpbandit.policies import display, frames
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.listed import ListedPolicy, as_loaded
from lpbandit.policies.priority import IndexPolicy, PriorityPolicy
from lpbandit.policies.rules import Decision, Ranked
from lpbandit.policies.ties import Ties, checked_ties, tie_order_of
from lpbandit.queues.alone import alone
from lpbandit.queues.arms import StationArm, arms_of, has_classes
from lpbandit.queues.birth_death import log_weights
from lpbandit.queues.filling import Filling
from lpbandit.queues.in_order import solve_in_order
from lpbandit.queues.pool import affordable_pool
from lpbandit.results import notebook
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, shape_of
from lpbandit.spaces.cells import CellRouting, Cells, Kinds
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd

_Routing = TypeVar("_Routing", Routing, CellRouting)


# Past this `pool_size`, solving the pool takes over a second, and a rougher limit is used.
_LARGEST_POOL = 10**6


class _AnyIndex(IndexPolicy):
    needs_positive = False


class _AnyListed(ListedPolicy):
    needs_positive = False


def router_for(
    system: System, tables: Sequence[Floats] | None = None, ties: Ties = "fastest"
) -> PriorityPolicy:
    """Routes to the highest score, positive or not. Without `tables` that is the Whittle index."""
    return _AnyIndex(system, ties) if tables is None else _AnyListed(system, tables, ties)


class PooledPolicy(Policy):
    """Admits while fewer than `limit` customers are present in all, and with `chance` at `limit`.

    With no `limit` it admits whenever there is room. The customer joins the highest score, positive
    or not. `tables` lists each station's scores from head count 0, where the last one stands and
    −∞ refuses; by default they are the Whittle indices.
    """

    kind = "pooled"
    saved_keys: ClassVar[tuple[str, ...]] = ("limit", "chance", "indices", "ties")

    def __init__(
        self,
        system: System,
        limit: int | None,
        chance: float = 0.0,
        tables: Sequence[Floats] | None = None,
        ties: Ties = "fastest",
    ) -> None:
        self.tables = None if tables is None else tuple(np.array(t, dtype=float) for t in tables)
        self.router = router_for(as_system(system), self.tables, ties)
        super().__init__(system, self.kind)
        self.tie_order = tie_order_of(system, self.router.ties)
        self.ties, self.chance = self.router.ties, checks.real("chance", chance)
        self.limit = limit if limit is None else checks.whole("limit", limit, least=0)
        if not 0 <= self.chance <= 1:
            raise ModelError(
                f"chance = {chance} is not a chance.", "Give one from 0 to 1.", key="chance"
            )

    @property
    def tie_order(self) -> Sequence[int]:
        return self.router.tie_order

    @tie_order.setter
    def tie_order(self, order: Sequence[int]) -> None:
        self.router.tie_order = order

    def part(self, customer: str | None, allowed: NDArray[np.bool_]) -> Policy:
        if allowed.all():
            return self
        other = copy.copy(self)
        vars(other).update(router=self.router.part(customer, allowed), _own_lanes={})
        return other

    def score_table(self, up_to: int) -> pd.DataFrame:
        """The scores at head counts 0 to `up_to`, a column a station; −∞ where it is full."""
        return self.router.score_table(up_to)

    def _short_table(self, caps: Caps) -> pd.DataFrame | None:
        table = self.router._short_table(caps)
        limit = np.inf if self.limit is None else self.limit
        table[frames.unused_label(self.system, "total_limit")] = limit
        table[frames.unused_label(self.system, "chance_at_limit")] = self.chance
        return table

    def _html(self, chances: display.Chances) -> str:
        words = "Admit whenever there is room."
        if self.limit is not None:
            lottery = f", and with chance {self.chance:.6g} at that total" * (self.chance > 0)
            words = f"Admit while fewer than {self.limit:,} are present in all{lottery}."
        return notebook.paragraph(words) + self.router._html(chances)

    def rule(self) -> Ranked:
        limit = math.inf if self.limit is None else self.limit + self.chance
        return Ranked(self.router.ranks, limit)

    def routing(self, caps: Caps) -> Routing:
        routing = self.router.routing(caps)
        if self.limit is None or self.limit > sum(caps):
            return routing
        totals = sum(np.indices(shape_of(caps), np.int32, sparse=True))
        return self._limited(routing, totals, len(caps))

    def twins(self, kinds: Kinds, caps: Caps) -> Kinds | None:
        return self.router.twins(kinds, caps)

    def routing_by_counts(self, cells: Cells) -> CellRouting:
        routing = self.router.routing_by_counts(cells)
        return self._limited(routing, cells.totals(), cells.first_slots[-1])

    def _limited(self, routing: _Routing, totals: Any, options: int) -> _Routing:
        """The router's decisions among so many `options`, where the `totals` allow them."""
        if self.limit is None:
            return routing
        actions = routing.actions
        mixed = np.flatnonzero((totals == self.limit) & (actions != DISCARD))
        chances = self.chance * np.eye(options)[actions.ravel()[mixed]]
        actions[totals >= self.limit + (self.chance > 0.5)] = DISCARD
        if 0 < self.chance < 1:
            return replace(routing, mixed_states=mixed, mixed_chances=chances)
        return routing

    def likely_caps(self, chance: float) -> Caps:
        most = None if self.limit is None else self.limit + (self.chance > 0)
        return self.router.likely_caps(chance, most)

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        tables = None if self.tables is None else [self.tables[m] for m in order]
        return PooledPolicy(system, self.limit, self.chance, tables, self.ties)

    def _saved(self) -> dict[str, Any]:
        return {
            "limit": "none" if self.limit is None else self.limit,
            "chance": self.chance,
            "indices": "whittle" if self.tables is None else self.tables,
            "ties": self.ties,
        }

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        limit, tables = None, None
        if saved["limit"] != "none":
            limit = checks.whole("limit", saved["limit"], least=0)
        if saved["indices"] != "whittle":
            tables = ListedPolicy._loaded(system, saved).tables
        return cls(system, limit, saved["chance"], tables, saved["ties"])

    def _decision(self, state: Caps) -> Decision:
        choice, total = self.router._decision(state), sum(state)
        if self.limit is None or total < self.limit:
            return choice
        return self.chance * (np.arange(len(state)) == choice) if total == self.limit else DISCARD


def pool_size(system: System, queue: float = 0.0) -> float:
    """Totals times kinds of step, which the time to solve the pool grows with."""
    kinds = {entry.kind: entry for entry in budget.paced(system.declared)}.values()
    steps = sum(2 if s.service_rates is None else s.queue_start + 1 for s in kinds)
    steps += sum(len(s.holding_costs or ()) for s in kinds)
    return steps * (sum(entry.count * entry.queue_start for entry in system.declared) + queue)


def _limit_along_indices(arms: Sequence[StationArm]) -> int | None:
    """The best limit if customers always held the places of highest index: a quicker, rougher pool.

    With no arrivals, it is the number of places that are worth taking.
    """
    copies, indices, steps = Counter(arms), [], []
    for arm in budget.paced(copies):
        places_served = arm.station.queue_start
        indices.append(arm.curve(places_served + math.isqrt(places_served)).indices)
        steps.append(arm.steps(len(indices[-1])))
    filling = Filling(indices, list(copies.values()))
    if arms[0].arrival_rate == 0:
        return int(filling.copies[filling.scores > 0].sum())
    departures, rewards = (
        np.append(0.0, np.cumsum(np.repeat(filling.in_order(tables), filling.copies)))
        for tables in zip(*steps, strict=True)
    )
    logs, floor = log_weights(arms[0].arrival_rate, departures), rewards.min() - 1.0
    gains = np.logaddexp.accumulate(logs + np.log(rewards - floor)) - np.logaddexp.accumulate(logs)
    return int(gains.argmax())


def pooled_by_class(
    system: System, arms: Sequence[StationArm], prices: Floats | None = None, ties: Ties = "fastest"
) -> ClassPolicy:
    """A limit for each class, and the scores of each station alone at the classes' prices.

    The limits, and by default the `prices`, are those of `queues.in_order`.
    """
    found, streams = solve_in_order(arms), system.streams
    if prices is None:
        # A class with one station has nowhere else to be worth anything.
        is_open = np.array([station.room != 0 for station in system.stations])
        prices = found.prices * ((streams.allowed & is_open).sum(axis=1) > 1)
    scores = {arm: alone(arm, prices).scores for arm in budget.paced(dict.fromkeys(arms))}

    def part(seen: System, k: int) -> Policy:
        if streams.must_admit[k]:
            listed = {arm: own[k] - system.working_penalties[k] for arm, own in scores.items()}
        else:
            listed = {arm: np.where(own[k] > 0, own[k], -np.inf) for arm, own in scores.items()}
        tables = as_loaded(seen, [np.append(listed[arm], -np.inf) for arm in arms])
        return PooledPolicy(seen, found.limits[k], 0.0, tables, ties)

    return ClassPolicy.of(system, part, PooledPolicy.kind)


def pooled(system: System, ties: Ties = "fastest") -> Policy:
    """Admit while all stations as one pool would, and route to the largest Whittle index.

    `.limit` is the total head count at which it starts to discard. `ties` is as in `index_policy`.
    With unlike classes, `.parts` has such a policy for each, with its own limit and scores.
    """
    arms, ties = arms_of(taken_by("policies.pooled", system)), checked_ties(system, ties)
    if has_classes(arms):
        return pooled_by_class(system, arms, ties=ties)
    return pooled_alike(system, ties)


def pooled_alike(system: System, ties: Ties = "fastest") -> PooledPolicy:
    """`pooled`, for customers who are one stream."""
    arms = arms_of(system)
    if system.forbids_discards:
        return PooledPolicy(system, None, ties=ties)
    if not any(arm.indices(0)[0] > 0 for arm in budget.paced(dict.fromkeys(arms))):
        # Rearranged customers can seem to pay where no real ones do.
        return PooledPolicy(system, 0, ties=ties)
    is_quick = system.arrival_rate and pool_size(system) <= _LARGEST_POOL
    if is_quick and (pool := affordable_pool(arms)):
        return PooledPolicy(system, pool.limits[0], ties=ties)
    return PooledPolicy(system, _limit_along_indices(arms), ties=ties)
