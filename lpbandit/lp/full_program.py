"""The full linear program over the joint head counts, open to a user's additions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from lpbandit.engines.lp.occupation import MOST_STATES, Polytope, require_room
from lpbandit.errors import SolverError
from lpbandit.lp.program import (
    RoutingProgram,
    add_measures,
    maximise,
    per_customer,
)
from lpbandit.lp.side_constraints import SplitProgram
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system
from lpbandit.policies.base import Policy
from lpbandit.policies.table import table_policy
from lpbandit.queues.arms import arms_by_class, arms_of
from lpbandit.queues.filling import filling_caps
from lpbandit.results.result import EXACT, Figure, figure
from lpbandit.solver.boundary import box_for
from lpbandit.solver.caps import checked_caps, first_caps
from lpbandit.solver.certificate import as_far_as_quick
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.no_discards import admitting_optimum
from lpbandit.solver.prices import without_stand_ins
from lpbandit.solver.states import states_table
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import DISCARD, Caps, Routing
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.lazy import pd
from lpbandit.workbench.big_m import restricted
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.solution import Solution
from lpbandit.workbench.transfer import Compiled, weighted_sum

# Below this, an occupation is rounding error.
_VISIBLE = 1e-13
# A program of up to this many states is quick, so its default caps may have room to spare.
_ROOMY_STATES = 10_000
# The accuracy that default caps allow the optimum: in a small program, and in any other.
_FINE_TOLERANCE, _TOLERANCE = 1e-8, 1e-6
# Spare room reaches head counts this rare under a policy that never discards.
_RARE = 1e-9
# The share of time by which a solution may disagree with its policy.
_AGREEMENT = 1e-6
_WITHIN_CAPS = "exact for these caps"


class FullSolution(Solution):
    """The optimum among policies that stay within `caps`.

    `policy` has an action in every state, and `relative_values` holds h over the box.
    """

    _if_bound = (
        "Only policies within the caps compete: without caps the optimum is at least this good. "
        "Pass larger caps if at_caps is not small."
    )

    reward_rate: float = figure("what the policy earns", EXACT)
    caps: Caps = figure("the longest each queue may get")
    at_caps: float = figure("fraction of time that a queue stands at a cap", EXACT)
    no_room: float | None = figure(
        "fraction of arrivals that must be admitted, but find no room", EXACT, default=None
    )
    policy: Policy
    relative_values: Floats | None
    _probabilities: Floats
    _names: tuple[str, ...]

    def _notes(self) -> Sequence[str]:
        if self.no_room is None:
            return super()._notes()
        return [
            "A customer who may not be turned away, but finds every allowed station at its cap, "
            "leaves this model at no cost. So the value is no bound on the problem without caps. "
            "Pass larger caps if no_room is not small.",
            *self._notes_on_ratios(),
        ]

    @cached_property
    def states(self) -> pd.DataFrame:
        """Each state's `probability` and `relative_value`, by the stations' head counts."""
        values = np.nan if self.relative_values is None else self.relative_values
        return states_table(self._names, self._probabilities, values)


class FullProgram(RoutingProgram[FullSolution]):
    """See `engines.lp.occupation` for the variables and `lp.program` for the named measures."""

    _if_infeasible = "No policy within the caps meets the constraints."

    def __init__(self, system: System, caps: Caps, *, holds_optimum: bool = False) -> None:
        require_room(caps, len(system.streams.rates))
        # Whether the caps are proven to cost nothing, for the model as built.
        self.caps, self._holds_optimum = caps, holds_optimum
        self._bare = bare = without_stand_ins(system)
        box = box_for(arms_by_class(bare, arms_of(bare)), caps)
        if system.forbids_discards:
            # Indices only suggest where to start, and without a penalty they would admit too few.
            box = replace(box, indices=box_for(arms_of(system), caps).indices)
        self.polytope = polytope = Polytope(box, system.names, system.class_names)
        super().__init__(system, polytope.model)
        self._or_else = ", or pass larger caps" * any(box.tails)
        self._split: SplitProgram | None = None
        is_barred = system.streams.must_admit[polytope.streams] & (polytope.actions == DISCARD)
        self._has_no_room = is_barred & (np.bincount(polytope.choices)[polytope.choices] == 1)
        for column in np.flatnonzero(is_barred & ~self._has_no_room).tolist():
            polytope.variables[column].fix(0.0)
        if system.forbids_discards:
            self._note_built_in_bounds()
        with PauseGC():
            self._add_measures()
        maximise(self.model, self.model.reward_rate, bare)

    def _add_measures(self) -> None:
        model, system, polytope = self.model, self._bare, self.polytope
        time, names = system.targets.service_level_time, system.names
        levels = {
            (name, n): own
            for m, name in enumerate(names)
            for n, own in enumerate(self._by_head_count(m, polytope.streams == 0))
        }
        model.head_count_probability = pyo.Expression(list(levels), initialize=levels)
        # For each class and station, the time in which one of them would join, by head count.
        joining = {
            (k, m): self._by_head_count(m, (polytope.streams == k) & (polytope.actions == m))[:-1]
            for k in range(len(system.classes))
            for m in range(len(names))
        }

        def tally(name: str, m: int) -> Any:
            weights = measures.tally(system.stations[m], name, self.caps[m], time).tolist()
            level = model.head_count_probability
            return pyo.quicksum(w * level[names[m], n] for n, w in enumerate(weights) if w)

        def class_tally(name: str, k: int, m: int) -> Any:
            each = per_customer(system.stations[m], name, self.caps[m], time)
            terms = zip((system.streams.rates[k] * each).tolist(), joining[k, m], strict=True)
            return pyo.quicksum(weight * own for weight, own in terms if weight)

        add_measures(model, system, tally, class_tally)
        # The same sum, written flat: every solve compiles it.
        gain = weighted_sum(polytope.rewards, polytope.variables)
        model.reward_rate.set_value(gain - system.discard_cost_rate)

    def _by_head_count(self, position: int, chosen: np.ndarray) -> list[Any]:
        """The sum of the `chosen` variables at each of one station's head counts."""
        groups: list[list[Any]] = [[] for _ in range(self.caps[position] + 1)]
        counts, variables = self.polytope.head_counts(position).tolist(), self.polytope.variables
        for column in budget.paced(np.flatnonzero(chosen).tolist()):
            groups[counts[column]].append(variables[column])
        return [pyo.expr.LinearExpression(group) for group in groups]

    def _optimise(self, compiled: Compiled) -> Answer:
        self._split = split = self._start(compiled)
        return super()._optimise(compiled) if split is None else split.solve()

    def _bias(self, compiled: Compiled, answer: Answer) -> int:
        if all(tail is None for tail in self.polytope.box.tails) or not self.system.arrival_rate:
            return 0
        matrix, columns = compiled.matrix, compiled.locate(self.polytope.variables)
        is_as_built = (
            matrix.coefficients.shape == (len(self.polytope.rows), len(columns))
            and not self._side_constraints()
            and np.array_equal(matrix.cost[columns], self.polytope.rewards)
            and not matrix.column_bounds[0].any()
            and matrix.column_bounds[1].min() >= 1
        )
        return 0 if self._holds_optimum and is_as_built else -1

    def _kind_of_value(self, compiled: Compiled, answer: Answer) -> str:
        is_own = self.system.forbids_discards
        return _WITHIN_CAPS if is_own else super()._kind_of_value(compiled, answer)

    def _start(self, compiled: Compiled) -> SplitProgram | None:
        """The program split for pivoting, unless it was changed too much for that."""
        found = self.polytope.pivoter(compiled)
        return None if found is None else SplitProgram(self.polytope, compiled, *found)

    def _split_for(self, compiled: Compiled, answer: Answer) -> SplitProgram | None:
        """The program as this answer solves it, without the actions that its integers forbid."""
        matrix, latest, self._split = compiled.matrix, self._split, None
        if matrix.integers is not None:
            whole = answer.values[matrix.integers]
            return self._start(
                compiled.with_matrix(restricted(matrix, whole, whole, compiled.losses))
            )
        # The solve's own pivoter is already at or near the best policy.
        return latest if latest is not None and latest.matrix is matrix else self._start(compiled)

    def _decode(self, compiled: Compiled, answer: Answer) -> FullSolution:
        polytope, box = self.polytope, self.polytope.box
        masses = np.array([variable.value or 0.0 for variable in polytope.variables])
        split, values = self._split_for(compiled, answer), None
        unvisited = box.greedy(box.index_values())
        if split is not None and answer.duals is not None:
            # The duals know the best action also where the primal has no mass.
            duals = split.settle(answer.duals)
            values = compiled.sign * polytope.relative_values(duals)
        if split is not None:
            unvisited = polytope.actions[split.usable[split.pivoter.choice]].astype(np.int8)
        # A row for each stream and state. The last column is for discards, since that action is −1.
        by_action = np.zeros((unvisited.size, len(self.caps) + 1))
        by_action[polytope.choices, polytope.actions] = np.where(masses > _VISIBLE, masses, 0.0)
        visits = by_action[: polytope.size].sum(axis=1)
        empty = np.flatnonzero(by_action.sum(axis=1) == 0)
        by_action[empty, unvisited.ravel()[empty]] = 1.0
        if box.by_class and values is not None:
            # A class that never comes earns nothing by any column, so the values decide for it.
            absent = np.flatnonzero(np.repeat(box.shares == 0, polytope.size))
            by_action[absent] = np.eye(len(self.caps) + 1)[box.greedy(values).flat[absent]]
        used = np.flatnonzero(by_action[polytope.choices, polytope.actions])
        if split is not None and visits[polytope.reached(used)].sum() < visits.sum() - _AGREEMENT:
            raise SolverError(
                "The solution spends time in states that its policy never reaches, by way of "
                "states too rare for the solver to see.",
                "Move a limit slightly, to break the tie.",
            )
        chances = (by_action / by_action.sum(axis=1, keepdims=True))[:, :-1]
        at_caps = np.zeros(box.shape, dtype=bool)
        for m, tail in enumerate(box.tails):
            at_caps[boxes.at_cap(m)] |= tail is not None
        routing = Routing.from_chances(
            chances.reshape(*box.action_shape, -1), by_class=box.by_class
        )
        fields, no_room = self._fields(compiled, answer), None
        earned = float(polytope.rewards @ masses) - self._bare.discard_cost_rate
        if self.system.forbids_discards:
            no_room = float((box.shares[polytope.streams] * masses) @ self._has_no_room)
            earned = Figure(earned, _WITHIN_CAPS)
        return FullSolution(
            **fields,
            reward_rate=earned,
            no_room=no_room,
            caps=self.caps,
            at_caps=float(visits @ at_caps.ravel()),
            policy=table_policy(self.system, routing, "optimal"),
            relative_values=values,
            _probabilities=visits.reshape(box.shape),
            _names=self.system.names,
        )


@or_for_bandits("lp.programs")
def full(
    system: System,
    caps: Sequence[int] | int | None = None,
    *,
    targets: Mapping[str, Any] | None = None,
) -> FullProgram:
    """The linear program whose value is the optimal reward rate.

    `caps` defaults to head counts that hold the optimal policy to a tolerance of 1e-6. A small
    program gets 1e-8, and room for constraints that admit more. `targets` replaces the
    system's own.
    """
    system = taken_by("lp.full", as_system(system).with_targets(targets))
    if caps is None:
        system.require_c1("Choosing the caps of the full program")
    given = checked_caps(system.stations, caps)
    return FullProgram(system, given or _roomy(system), holds_optimum=not given)


def _roomy(system: System) -> Caps:
    """Caps that hold the optimum, with room for constraints that admit more if that is cheap."""
    stations, arms = system.stations, arms_of(system)
    if system.arrival_rate == 0:
        return (0,) * len(stations)
    rooms = tuple(s.room for s in stations if s.room is not None)
    most = _ROOMY_STATES // len(system.streams.rates)
    if len(rooms) == len(stations) and boxes.count_states(rooms) <= most:
        return rooms
    with budget.job("choosing caps") as job, budget.part(states=MOST_STATES):
        # Refuse too many stations at once, since guessing their caps takes a while.
        require_room(tuple(s.within_capacity(1) for s in stations))
        is_small = boxes.count_states(first_caps(arms, _FINE_TOLERANCE)) <= most // 4
        engines, tolerance = EngineChoice("auto"), _FINE_TOLERANCE if is_small else _TOLERANCE
        if system.forbids_discards:
            caps = admitting_optimum(system, engines, tolerance, None, job).caps
        else:
            caps = as_far_as_quick(arms, engines, tolerance).caps
    needed = tuple(s.within_capacity(max(k, 1)) for s, k in zip(stations, caps, strict=True))

    def servers_per_customer(position: int, up_to: int) -> Floats:
        return stations[position].service_places / np.arange(1, up_to + 2)

    never_discarding = filling_caps(system.arrival_rate, stations, servers_per_customer, _RARE)
    roomy = tuple(map(max, needed, never_discarding))
    return roomy if boxes.count_states(roomy) <= most else needed
