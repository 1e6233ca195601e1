"""Whittle's relaxation under targets."""

from __future__ import annotations

import math
from typing import Any

from lpbandit.errors import CrossCheckError, InfeasibleError, SolverError
from lpbandit.lp import posing
from lpbandit.lp.relaxation_program import RelaxationProgram
from lpbandit.model.system import System
from lpbandit.solver.targets.conflicts import explain, require_attainable
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget
from lpbandit.support.states import Floats
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import arms_for, arms_of


def relax_with_targets(system: System) -> dict[str, Any]:
    """The `bound`, `multiplier` and `shadow_prices` of a `Relaxation`."""
    program, arms = RelaxationProgram(system), arms_of(system)

    def solve(problem: Problem) -> tuple[dict[str, Floats], Floats]:
        """Lengthen the explicit part of each station that leans on its tail."""
        nonlocal program
        while True:
            posing.pose(problem, program.model)
            try:
                program.solve()
            except SolverError:
                budget.tick()
                require_attainable(lambda easier: solve(easier)[0], problem)
                raise
            part = program.part
            caps = [
                cap + max(8, cap // 2) if part.tail_mass(m) > 1e-11 and cap < reach(m) else cap
                for m, cap in enumerate(part.caps)
            ]
            if caps == part.caps:
                return posing.solved_tallies(program.model), posing.solved_multipliers(
                    problem, program.model
                )
            program = RelaxationProgram(system, caps=caps)

    def reach(position: int) -> int:
        return len(arms[position].curve_down_to(-math.inf).indices)

    problem = Problem.of_rewards(system, system.targets.limits)
    try:
        tallies, multipliers = solve(problem)
    except InfeasibleError:
        raise explain(lambda p: solve(p)[0], system, " even in the relaxation") from None
    # The closed form at the LP's multipliers is a bound that owes nothing to its tolerances.
    form = problem.lagrangian(multipliers)
    priced = arms_for(system, form)
    price = lagrangian.best_price(priced)
    gain, value = (
        lagrangian.dual_gain(priced, price) + form.constant,
        problem.objective.value(tallies),
    )
    if abs(gain - value) > 1e-6 * max(problem.scale, abs(form.constant)):
        raise CrossCheckError.of("REL with targets", f"{value:.12g} against {gain:.12g}")
    return {
        "bound": gain - system.discard_cost_rate,
        "multiplier": price,
        "shadow_prices": problem.shadow_prices(multipliers, tallies),
    }
