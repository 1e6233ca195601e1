"""Whittle's relaxation under targets."""

from __future__ import annotations

from lpbandit.errors import InfeasibleError, SolverError, require_equal
from lpbandit.lp.program import pose, solved_multipliers, solved_tallies
from lpbandit.lp.relaxation_program import RelaxationProgram
from lpbandit.model.measures import Form
from lpbandit.model.system import System
from lpbandit.queues.arms import arms_of, has_classes
from lpbandit.solver.caps import CapSearch
from lpbandit.solver.prices import Priced, at_best_prices, without_stand_ins
from lpbandit.solver.targets.certified import TargetSolver
from lpbandit.solver.targets.conflicts import explain, require_attainable
from lpbandit.solver.targets.problem import Problem
from lpbandit.solver.targets.report import constrained_optimum
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# A share of the arrivals, admitted past a cap, that is too small to count.
_NO_FLOW = 1e-18
_AGREEMENT = 1e-6
# Some classes alone may keep a queue long where all together would fill it. It is listed this far.
_CLASS_QUEUE = 500


def priced_with_targets(system: System) -> tuple[Priced, dict[str, float]]:
    """The relaxation with the targets priced into its rewards, and their shadow prices."""
    if not system.arrival_rate:
        # With nobody to route there is nothing to relax.
        idle = constrained_optimum(system, TargetSolver(system, "lp", _AGREEMENT), budget.Job(None))
        return at_best_prices(system, Form(0.0)), idle["shadow_prices"]
    program, arms = RelaxationProgram(system), arms_of(system)
    search = CapSearch(system.stations, tuple(program.part.caps), "the relaxation with targets")

    def solve(problem: Problem) -> dict[str, Floats]:
        """Lengthen the explicit part of each station that leans on its tail."""
        nonlocal program
        for caps in search:
            if caps != tuple(program.part.caps):
                program = RelaxationProgram(system, caps=caps)
            pose(problem, program.model)
            try:
                program._solve_unexplained()
            except SolverError:
                budget.tick()
                require_attainable(solve, problem)
                raise
            leaning = [m for m in program.part.leaning() if has_steps_past(m, caps[m])]
            if not search.lengthen(leaning):
                break
        return solved_tallies(program.model)

    def has_steps_past(position: int, cap: int) -> bool:
        if has_classes(arms) and cap < system.stations[position].tail_start + _CLASS_QUEUE:
            return True
        curve = arms[position].curve(cap + 1)
        return bool(curve.throughputs[cap:].sum() > _NO_FLOW * system.arrival_rate)

    bare = without_stand_ins(system)
    problem = Problem.of_rewards(bare, system.targets.limits)
    try:
        tallies = solve(problem)
    except InfeasibleError:
        raise explain(solve, bare, " even in the relaxation") from None
    multipliers = solved_multipliers(problem, program.model)
    # The closed form at the LP's multipliers is a bound that owes nothing to its tolerances.
    found = at_best_prices(system, problem.lagrangian(multipliers, weight=0.0))
    value = problem.objective.value(tallies)
    slack = _AGREEMENT * max(
        problem.scale, abs(value), abs(problem.lagrangian(multipliers).constant)
    )
    require_equal("REL with targets", value - bare.discard_cost_rate, found.bound, slack)
    return found, problem.shadow_prices(multipliers, tallies)
