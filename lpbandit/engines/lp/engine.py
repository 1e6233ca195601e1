"""The linear-programming engine: Pyomo builds each box's program, and HiGHS solves it."""

from __future__ import annotations

import numpy as np
import pyomo.core as pyo

from lpbandit.engines.box import Box, CappedSolution
from lpbandit.engines.lp.occupation import Polytope
from lpbandit.engines.lp.pivoting import MOST_ROUNDS, Pivoter
from lpbandit.errors import SolverError
from lpbandit.results.result import EXACT, Figure
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.attempts import tried
from lpbandit.workbench.transfer import compile_model, weighted_sum

# A few more rounds tighten the bound, and show which caps are in the way.
_ROUNDS_PAST_HOPE = 6
# A new program pivots to its very optimum, unless that takes more rounds than this.
_USUAL_ROUNDS = 20
# HiGHS starts at the optimal basis, so it needs pivots only where it disagrees.
_CONFIRMING_PIVOTS = 50
# How closely HiGHS's own value, which carries its tolerances, must match the gain.
_AGREEMENT = 1e-8


class LinearEngine:
    """A `box.Engine`. A box that differs from the last only in its rewards reuses its program."""

    def __init__(self) -> None:
        self._programs: dict[bool, tuple[Polytope, Pivoter]] = {}

    def solve_capped(self, box: Box, start: Floats | None, accuracy: float) -> CappedSolution:
        """See `box.Engine`. A reused program starts at its last basis instead of `start`."""
        polytope, pivoter, is_new = self._load(box, boundary=False)
        if is_new:
            values = box.index_values() if start is None else start
            pivoter.adopt(pivoter.best_columns(polytope.merits(values)))
        seen: set[int] = set()
        for _ in range(MOST_ROUNDS):
            budget.tick()
            actions = polytope.actions[pivoter.choice].astype(np.int8).reshape(box.action_shape)
            duals, moved = pivoter.step(polytope.rewards)
            values = polytope.relative_values(duals)
            # The residuals check the solver's answer without trusting any of its arithmetic.
            lower, upper = box.bracket(values)
            # Among many tied policies, rounding alone can move the rounds on, or in a circle.
            is_enough = upper - lower <= accuracy and (not is_new or len(seen) > _USUAL_ROUNDS)
            if not moved or is_enough or (policy := hash(pivoter.choice.tobytes())) in seen:
                break
            seen.add(policy)
        gain = float(duals[-1])
        # A new program's value is also found without its duals.
        claims = [gain, _primal_value(polytope, pivoter)] if is_new else [gain]
        slack = max(accuracy, _AGREEMENT * abs(gain))
        for claim in claims:
            if not (upper - lower <= accuracy and lower - slack <= claim <= upper + slack):
                raise SolverError(
                    f"The linear program at caps {box.caps} gave a gain of {claim:.12g}, but its "
                    f"duals prove only [{lower:.12g}, {upper:.12g}].",
                    "Use a larger tolerance.",
                )
        if box.by_class:
            # A class that never comes earns nothing by any column, so the values decide for it.
            actions[box.shares == 0] = box.greedy(values)[box.shares == 0]
        return CappedSolution(values, actions, Figure(gain, EXACT), lower, upper)

    def bound_untruncated(self, box: Box, start: Floats, goal: float) -> tuple[Floats, float]:
        """See `box.Engine`."""
        polytope, pivoter, _ = self._load(box, boundary=True)
        pivoter.adopt(pivoter.best_columns(polytope.merits(start)))
        values, bound, hopeless = start, box.bracket(start, boundary=True)[1], 0
        for _ in range(MOST_ROUNDS):
            budget.tick()
            try:
                duals, moved = pivoter.step(polytope.rewards)
            except SolverError:
                # With small caps this model can be all but reducible; the caller then grows them.
                break
            values = polytope.relative_values(duals)
            bound = min(bound, box.bracket(values, boundary=True)[1])
            # Once a policy of this model gains more than the goal, no bound can meet it.
            if duals[-1] > goal:
                hopeless += 1
            if bound <= goal or not moved or hopeless > _ROUNDS_PAST_HOPE:
                break
        return values, bound

    def _load(self, box: Box, *, boundary: bool) -> tuple[Polytope, Pivoter, bool]:
        """The box's program inside HiGHS, and whether it had to be built."""
        if boundary in self._programs:
            polytope, pivoter = self._programs[boundary]
            if _flows(polytope.box, boundary) == _flows(box, boundary):
                polytope.reprice(box)
                return polytope, pivoter, False
        polytope = Polytope(box, [str(m) for m in range(len(box.caps))], boundary=boundary)
        budget.tick()
        gain = weighted_sum(polytope.rewards, polytope.variables)
        polytope.model.objective = pyo.Objective(expr=gain, sense=pyo.maximize)
        found = polytope.pivoter(compile_model(polytope.model))
        assert found is not None
        self._programs[boundary] = polytope, found[0]
        return polytope, found[0], True


def _flows(box: Box, boundary: bool) -> tuple[object, ...]:
    """All that a program's rows depend on."""
    leaks = [None if t is None else t.leak_rate for t in box.tails] if boundary else None
    allowed = [np.isfinite(excess[:, 0]).tolist() for excess in box.excesses]
    return box.stream_rates.tolist(), allowed, [rates.tobytes() for rates in box.departures], leaks


def _primal_value(polytope: Polytope, pivoter: Pivoter) -> float:
    """HiGHS's own optimum or, if it balks at an ill-conditioned basis, what the policy's
    occupation measure earns."""
    pivoter.solver.configure(simplex_iteration_limit=_CONFIRMING_PIVOTS)
    answer = tried(pivoter.solver.run)
    pivoter.adopt(pivoter.choice)
    return answer.objective if answer else float(polytope.rewards @ pivoter.values())
