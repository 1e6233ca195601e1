"""A constrained optimum in the user's terms, confirmed by an independent evaluation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from lpbandit.errors import CrossCheckError, InfeasibleError, require_equal
from lpbandit.model import measures
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import MISSED, Reading, miss, verdict
from lpbandit.policies.table import table_policy
from lpbandit.solver.evaluation import figures_of
from lpbandit.solver.long_run import LongRun, detailed_long_run
from lpbandit.solver.targets.certified import POLICY_NAME, TargetSolver
from lpbandit.solver.targets.conflicts import explain
from lpbandit.solver.targets.problem import Problem, folded
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.lazy import pd

# How far the evaluation may differ from the solver, or miss a limit, as a fraction.
_AGREEMENT = 1e-7
# A smaller slack means that the target binds. Admitting customers past the caps moves it a little.
_NO_SLACK, _AFTER_ADMITTING = 1e-10, 1e-8


def constrained_optimum(
    system: System, solver: TargetSolver, job: budget.Job, scope: str = ""
) -> dict[str, Any]:
    """The fields of an `Optimum` under the system's targets."""
    solved = solver.system
    problem, offset = Problem.of_rewards(solved, solved.targets.limits), solved.discard_cost_rate
    try:
        found = solver.solve(problem, job, fewest_lotteries=True)
    except InfeasibleError:
        raise explain(solver.tallies, solved, scope) from None
    attained = found.attained
    run, routing = found.run, attained.run.routing
    evaluated = evaluated_in(system, routing)
    # Removing lotteries may improve on the mixture, but must not lose.
    mixed = found.value if system.forbids_discards else attained.mixture.objective
    earned, claimed = evaluated.reward_rate, max(mixed, found.value) - offset
    slack = _AGREEMENT * max(problem.scale, abs(claimed + offset))
    require_equal("the optimum and its policy", claimed, earned, slack)
    prices = problem.shadow_prices(attained.multipliers, run.tallies)
    return {
        **performance_of(evaluated, prices),
        "lower": earned,
        # The solver has checked that only rounding can put these two out of order.
        "upper": max(float(found.upper) - offset, earned),
        "caps": routing.caps,
        "method": found.method,
        "policy": table_policy(system, routing, POLICY_NAME),
        "randomised_states": int(routing.mixed_states.size),
    }


def evaluated_in(system: System, routing: Decisions) -> LongRun:
    """The long run of decisions that were found for the `folded` system."""
    solved = folded(system)
    return replace(detailed_long_run(solved, table_policy(solved, routing)), system=system)


def performance_of(run: LongRun, prices: dict[str, float]) -> dict[str, Any]:
    """The fields that say what a policy achieves. Raises if it misses a target."""
    system, targets = run.system, run.system.targets.limits
    achieved = {t.name: measures.target_value(system, t, run.tallies) for t in targets}
    slacks = {t.name: _slack(system, t, achieved[t.name], prices.get(t.name, 0.0)) for t in targets}
    limits = {target.name: target.limit for target in targets}
    columns = {"limit": limits, "achieved": achieved, "slack": slacks, "shadow_price": prices}
    return {
        **figures_of(system, run.tallies, run.averaged, by_class=run.mixes is not None),
        "shadow_prices": prices,
        "slacks": slacks,
        "targets": pd.DataFrame(columns).rename_axis("target"),
    }


def _slack(system: System, target: Target, achieved: float, price: float) -> float:
    # The solver limits the number waiting, so a wait is also uncertain by a time between arrivals.
    size = target.limit + 1 / (system.arrival_rate or 1) if target.measure == "mean_wait" else 1.0
    if verdict(target, Reading.exact(achieved), slack=_AGREEMENT * size) == MISSED:
        raise CrossCheckError.of(target.name, f"the policy achieves {achieved:.12g}")
    slack = -miss(target, achieved)
    least = _AFTER_ADMITTING if price and system.forbids_discards else _NO_SLACK
    return slack if slack > least * size else 0.0
