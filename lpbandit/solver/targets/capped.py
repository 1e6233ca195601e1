"""The constrained optimum within given caps, by column generation with either engine.

`engines.lp.decomposition` mixes policies. This module finds the policies for it to mix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lpbandit.engines.box import Engine
from lpbandit.engines.lp import decomposition
from lpbandit.engines.lp.decomposition import Column, Mixture
from lpbandit.queues.arms import StationArm, arms_for
from lpbandit.solver.booking import booked, for_each_class
from lpbandit.solver.boundary import box_for
from lpbandit.solver.long_run import JointLongRun
from lpbandit.solver.softening import solved_softly
from lpbandit.solver.spaces import Space
from lpbandit.solver.targets import lotteries
from lpbandit.solver.targets.problem import Problem, decides_by_class
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# The weight of the objective while only feasibility is sought, as a fraction of its scale.
_HINT = 1e-3
# Feasibility is sought to this share of the rewards, and nothing to fewer roundings than this.
_FINEST_SHARE, _ROUNDINGS = 1e-9, 100
_COARSER = 1e3
# Actions whose worths are within this many accuracies are tied.
_TIED = 100


@dataclass(frozen=True, eq=False)
class Attained:
    """A policy that meets the targets, and the multipliers at which it is best.

    `mixture` holds the deterministic policies that it blends.
    """

    run: JointLongRun
    multipliers: Floats
    mixture: Mixture


class CappedSolver:
    """One problem within a `space`, to `accuracy`. Each column's `policy` is a `JointLongRun`."""

    def __init__(
        self, problem: Problem, space: Space, engine: Engine, method: str, accuracy: float
    ) -> None:
        self._problem, self.space, self._accuracy = problem, space, accuracy
        self._caps, self._engine = space.caps, engine
        self.method = method
        self._columns: dict[bytes, Column] = {}
        self._values: Floats | None = None
        self._visits: Floats | None = None
        self.best_so_far: Mixture | None = None

    def solve(self, start: Sequence[Decisions], *, fewest_lotteries: bool) -> Attained:
        """Begin with these policies. Raises `UnmetError` if none in the caps meets the targets."""
        problem = self._problem
        side = decomposition.rows_at_most_zero(len(problem.targets))
        columns = [self._column(routing) for routing in start]
        columns = columns or [self._best_column(1.0, np.zeros(len(problem.targets)))]
        for mixture in decomposition.improving_mixtures(
            side, problem.sizes, columns, self._price, self._accuracy
        ):
            self.best_so_far = mixture
        multipliers = np.maximum(mixture.duals, 0)
        mixture = decomposition.drawn_together(
            side, problem.sizes, mixture, partial(self._between, multipliers)
        )
        run = self._evaluate(lotteries.blend(mixture))
        if fewest_lotteries:
            run = lotteries.with_fewest(problem, run, self._evaluate, self._accuracy)
        return Attained(run, multipliers, mixture)

    def modest_multipliers(self, attained: Attained, slack: float) -> Floats:
        """Multipliers that prove as much within the caps, but for `slack`, and may be far smaller.

        At the edge of what is attainable, such as no discards at all, any large multiplier is
        optimal. But the larger it is, the longer the queues that its certificate must rule out.
        """
        problem, optimal = self._problem, attained.multipliers
        goal = problem.value(attained.run) + slack
        while True:
            known = list(self._columns.values())
            least = decomposition.least_duals(known, problem.sizes, goal)
            if least is None or least @ problem.sizes >= optimal @ problem.sizes / 2:
                return optimal
            if self._best_column(1.0, least).merit(least) <= goal + slack:
                return least
            if len(self._columns) == len(known):
                return optimal

    def _price(self, weight: float, multipliers: Floats) -> tuple[Column, bool]:
        # Without rewards most states are ties, and arbitrary choices there make chains that
        # barely mix. So a hint of the rewards goes first, for as long as it finds anything.
        if weight == 0:
            seen = len(self._columns)
            hinted = self._best_column(_HINT / self._problem.scale, multipliers)
            if len(self._columns) > seen:
                return hinted, False
        return self._best_column(weight, multipliers), True

    def _best_column(self, weight: float, multipliers: Floats) -> Column:
        problem = self._problem
        if not any(self._caps):
            return self._column(self.space.discarding())
        arms = arms_for(problem.system, problem.lagrangian(multipliers, weight))
        solve = partial(self._solved, accuracy=weight * self._accuracy)
        return solved_softly(solve, arms, self._caps, weight * problem.scale)

    def _solved(self, arms: Sequence[StationArm], accuracy: float) -> tuple[Column, JointLongRun]:
        box = box_for(arms, self._caps)
        rewards = sum(float(np.abs(r).max()) for r in box.rewards) or 1.0
        worth = max(float(index.max(initial=0.0)) for index in box.indices)
        accuracy = max(accuracy or _FINEST_SHARE * rewards, _ROUNDINGS * box.rounding(worth))
        if self._values is None:
            self._values = self.space.summed(box.own_index_values())
        solve = partial(self.space.solve, arms, self._engine, self._values)
        solution = budget.attempt(partial(solve, accuracy))
        if isinstance(solution, Exception):
            # A slow chain loses more to rounding. The bound does not rest on this solve.
            solution = solve(_COARSER * accuracy)
        self._values = solution.values
        column = self._column(self.space.routing(solution.actions))
        return column, column.policy

    def _column(self, routing: Decisions) -> Column:
        problem = self._problem
        # Some prices happen to treat all classes alike, but the columns must have one shape.
        if decides_by_class(problem.system):
            routing = for_each_class(routing, len(problem.system.classes))
        key = routing.actions.tobytes()
        if key not in self._columns:
            run = self._evaluate(routing)
            self._columns[key] = Column(problem.value(run), problem.excess_values(run), run)
        return self._columns[key]

    def _evaluate(self, routing: Decisions) -> JointLongRun:
        system = self._problem.system
        budget.tick()
        is_loaded = self.method == "iteration" and any(self._caps)
        self._visits = self.space.stationary(system, routing, self._visits, compiled=is_loaded)
        return JointLongRun.of(system, routing, self._visits)

    def _between(self, multipliers: Floats, first: Column, second: Column) -> Column | None:
        """A policy halfway between two, corrected where either chooses badly."""
        one, other, space, cells = first.policy, second.policy, self.space, self.space.cells
        follows_first = decomposition.halfway(
            one.distribution.reshape(cells.shape),
            other.distribution.reshape(cells.shape),
            cells.totals_by_kind(),
        )
        if follows_first is None:
            return None
        follows_first = follows_first.reshape(one.distribution.shape)
        actions = np.where(follows_first, one.routing.actions, other.routing.actions)
        best = self._best_column(1.0, multipliers).policy.routing.actions
        assert self._values is not None
        values, system = self._values.ravel(), self._problem.system
        arms = arms_for(system, self._problem.lagrangian(multipliers))
        loss = values[space.following(best)] - values[space.following(actions)]
        loss += booked(arms, space.caps, best) - booked(arms, space.caps, actions)
        tied = system.arrival_rate * loss <= _TIED * self._accuracy
        return self._column(space.routing(np.where(tied, actions, best)))
