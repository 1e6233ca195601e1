"""The constrained optimum within given caps, by either engine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lpbandit.engines.lp.decomposition import (
    Column,
    Mixture,
    UnmetError,
    best_mixture,
    drawn_together,
    halfway,
)
from lpbandit.engines.lp.highs import Matrix
from lpbandit.engines.lp.transfer import compile_model
from lpbandit.lp import posing
from lpbandit.lp.full_program import VISIBLE, FullProgram
from lpbandit.model import measures
from lpbandit.model.system import System
from lpbandit.policies.table import TablePolicy
from lpbandit.solver.boundary import box_for
from lpbandit.solver.targets.problem import Problem, typical_size
from lpbandit.support import states
from lpbandit.support.states import Caps, Floats, Routing
from lpbandit.whittle.arms import arms_for


@dataclass(frozen=True, eq=False)
class Attained:
    """A policy that meets the targets, its tallies, and the multipliers at which it is best."""

    routing: Routing
    tallies: dict[str, Floats]
    multipliers: Floats


class CappedSolver:
    """Solves one system's problems, each starting from the policies mixed in the last.

    Both methods raise `UnmetError`, with the multipliers as its duals.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._program: FullProgram | None = None
        self._mixed: list[Routing] = []

    def by_program(self, problem: Problem, caps: Caps) -> Attained:
        if self._program is None or self._program.caps != caps:
            self._program = FullProgram(self._system, caps)
        program, model = self._program, self._program.model
        program.start_from(self._mixed)
        posing.pose(problem, model)
        try:
            solution = program.solve()
        except UnmetError as error:
            rows = compile_model(model).locate(model.target[t.name] for t in problem.targets)
            error.duals = posing.multipliers_from(
                problem, np.where(rows >= 0, error.duals[rows], 0.0)
            )
            raise
        self._mixed = program.mixed
        return Attained(
            solution.policy.decisions,
            posing.solved_tallies(model),
            posing.solved_multipliers(problem, model),
        )

    def by_iteration(self, problem: Problem, caps: Caps, accuracy: float) -> Attained:
        from lpbandit.engines.iteration.engine import solve_capped
        from lpbandit.engines.iteration.stationary import stationary

        system, excesses = self._system, problem.excesses
        departures = tuple(s.departure(cap) for s, cap in zip(system.stations, caps, strict=True))
        known: dict[bytes, Column] = {}
        values = visits = None

        def distribution(routing: Routing) -> Floats:
            nonlocal visits
            visits = stationary(system.arrival_rate, departures, routing, visits)
            return visits

        def tallies_of(routing: Routing) -> dict[str, Floats]:
            time = system.targets.service_level_time
            return measures.average_tallies(system, states.marginals(distribution(routing)), time)

        def column(routing: Routing) -> Column:
            key = routing.actions.tobytes()
            if key not in known:
                tallies = tallies_of(routing)
                activity = np.array([excess.value(tallies) for excess in excesses])
                known[key] = Column(problem.objective.value(tallies), activity, routing)
            return known[key]

        def price(weight: float, multipliers: Floats) -> tuple[Column, bool]:
            # Without rewards most states are ties, and arbitrary choices there make chains that
            # barely mix. So a hint of the rewards goes first, for as long as it finds anything.
            seen = len(known)
            if weight == 0:
                hinted = best_column(1e-3 / problem.scale, multipliers)
                if len(known) > seen:
                    return hinted, False
            return best_column(weight, multipliers), True

        def best_column(weight: float, multipliers: Floats) -> Column:
            nonlocal values
            box = box_for(arms_for(system, problem.lagrangian(multipliers, weight)), caps, 0.0)
            attainable = 1e-9 * sum(float(np.abs(rewards).max()) for rewards in box.rewards)
            worth = max(float(index.max(initial=0.0)) for index in box.indices)
            attainable = max(attainable, 1000 * box.rounding(worth))
            best = solve_capped(box, values, max(weight * accuracy, attainable, 1e-300))
            values = best.values
            return column(Routing(best.actions))

        def between(first: Column, second: Column) -> Column | None:
            follows_first = halfway(distribution(first.policy), distribution(second.policy))
            if follows_first is None:
                return None
            actions = np.where(follows_first, first.policy.actions, second.policy.actions)
            best = best_column(1.0, mixture.duals).policy.actions
            assert values is not None
            shortfall = _worths(values, best) - _worths(values, actions)
            tied = system.arrival_rate * shortfall <= 100 * accuracy
            return column(Routing(np.where(tied, actions, best)))

        count = len(excesses)
        start = [column(self._moved(routing, caps)) for routing in self._mixed]
        start = start or [best_column(1.0, np.zeros(count))]
        nothing, bounds = np.zeros(0), (np.full(count, -np.inf), np.zeros(count))
        side = Matrix(nothing, sparse.csc_array((count, 0)), bounds, (nothing, nothing))
        sizes = np.array([typical_size(system, target) for target in problem.targets])
        mixture = best_mixture(side, sizes, start, price, accuracy)
        mixture = drawn_together(side, sizes, mixture, between)
        self._mixed = [member.policy for member in mixture.columns]
        routing = _blend(mixture, [distribution(member) for member in self._mixed])
        return Attained(routing, tallies_of(routing), np.maximum(mixture.duals, 0))

    def _moved(self, routing: Routing, caps: Caps) -> Routing:
        return TablePolicy(self._system, routing).routing(caps)


def _worths(values: Floats, actions: NDArray[np.int8]) -> Floats:
    """The change in the relative values that each state's action makes."""
    worths = np.zeros(values.shape)
    for m in range(values.ndim):
        room = states.below_cap(m)
        np.copyto(worths[room], np.diff(values, axis=m), where=actions[room] == m)
    return worths


def _blend(mixture: Mixture, distributions: list[Floats]) -> Routing:
    """The stationary policy whose occupation measure is the mixture's."""
    choices = np.array([member.policy.actions.ravel() for member in mixture.columns])
    masses = mixture.weights[:, None] * np.array([d.ravel() for d in distributions])
    actions = np.take_along_axis(choices, masses.argmax(axis=0)[None], axis=0)[0]
    unvisited = masses.sum(axis=0) <= VISIBLE
    actions[unvisited] = choices[mixture.weights.argmax(), unvisited]
    mixed = np.flatnonzero(((choices != actions) & (masses > VISIBLE)).any(axis=0))
    shares = masses[:, mixed] / masses[:, mixed].sum(axis=0)
    shape = distributions[0].shape
    chances = [(shares * (choices[:, mixed] == m)).sum(axis=0) for m in range(len(shape))]
    return Routing(actions.reshape(shape), mixed, np.column_stack(chances))
