"""Grow the caps until a constrained optimum, or its infeasibility, holds without them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from lpbandit.engines.lp.decomposition import UnmetError
from lpbandit.errors import InfeasibleError, SolverError
from lpbandit.model.measures import Form
from lpbandit.model.system import System
from lpbandit.solver.caps import first_caps, larger_caps
from lpbandit.solver.certificate import certify
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.targets.capped import Attained, CappedSolver
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget
from lpbandit.support.states import Caps, Floats
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import arms_for, arms_of


@dataclass(frozen=True, eq=False)
class Certified:
    """`attained` earns `value`, and no policy that meets the targets earns more than `upper`."""

    attained: Attained
    value: float
    upper: float
    method: str


class TargetSolver:
    """Solves constrained problems on one system, keeping its caps and its last policies."""

    def __init__(
        self, system: System, method: str, tolerance: float, caps: Caps | None = None
    ) -> None:
        self._system, self._tolerance = system, tolerance
        self._engines = EngineChoice(method)
        self._capped = CappedSolver(system)
        self._may_grow = caps is None
        self._caps = caps or first_caps(arms_of(system), tolerance)

    def tallies(self, problem: Problem) -> dict[str, Floats]:
        return self.solve(problem).attained.tallies

    def solve(self, problem: Problem, job: budget.Job | None = None) -> Certified:
        """Raises a bare `InfeasibleError` once that is proven for the untruncated problem.

        A `job` is told of each interval of reward rates.
        """
        shortfall = width = math.inf
        while True:
            caps = self._caps
            try:
                attained, method = self._within_caps(problem)
            except UnmetError as error:
                if self._is_final(problem, error, shortfall):
                    raise InfeasibleError("No policy meets the targets.") from None
                shortfall = error.shortfall
                continue
            value = problem.objective.value(attained.tallies)
            allowed = self._tolerance * max(abs(value), 1e-2 * problem.scale)
            upper = self._bound(problem.lagrangian(attained.multipliers), allowed / 2)
            if job is not None:
                offset = self._system.discard_cost_rate
                job.record(value - offset, max(upper, value) - offset)
            if upper - value <= allowed or not self._may_grow:
                return Certified(attained, value, max(upper, value), method)
            earlier_width, width = width, upper - value
            if not self._go_on(caps, width, earlier_width):
                raise SolverError(
                    f"With these targets the optimum could be certified only to within "
                    f"{width:.3g}. Use a larger tolerance, or loosen a target slightly."
                )

    def _is_final(self, problem: Problem, error: UnmetError, earlier_shortfall: float) -> bool:
        """Whether longer queues cannot help either. If they may, the caps have grown."""
        caps, broken = self._caps, problem.lagrangian(error.duals, weight=0.0)
        if not self._may_grow or self._bound(broken, error.shortfall / 4) < 0:
            return True
        return not self._go_on(caps, error.shortfall, earlier_shortfall)

    def _go_on(self, caps: Caps, error: float, earlier_error: float) -> bool:
        """Whether there are larger caps to try.

        A limit at the edge of what is attainable has multipliers too large for the bound to
        resolve. Then every queue is lengthened for as long as the error keeps halving.
        """
        if self._caps == caps and error < earlier_error / 2:
            self._caps = larger_caps(self._system.stations, caps)
        return self._caps != caps

    def _within_caps(self, problem: Problem) -> tuple[Attained, str]:
        caps = self._caps
        budget.tick(f"targets, caps {caps}")
        self._engines.for_box(caps)
        if self._engines.used == "lp":
            return self._capped.by_program(problem, caps), "lp"
        budget.require_box(caps, "The optimum with targets", extra_bytes=250)
        accuracy = 1e-3 * self._tolerance * problem.scale
        return self._capped.by_iteration(problem, caps, accuracy), "iteration"

    def _bound(self, form: Form, accuracy: float) -> float:
        """The most that any policy gets from `form`. Grows the caps as far as that needs."""
        arms = arms_for(self._system, form)
        gain = lagrangian.relaxed_gain(arms)
        if gain <= accuracy:
            return gain + form.constant
        tolerance = min(max(accuracy / gain, 1e-10), 0.1)
        found = certify(arms, self._engines, tolerance, self._caps, grow=self._may_grow)
        self._caps = tuple(map(max, self._caps, found.caps))
        return found.upper + form.constant
