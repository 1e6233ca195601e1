"""A constrained optimum in the user's terms, confirmed by an independent evaluation."""

from __future__ import annotations

from typing import Any

from lpbandit.errors import CrossCheckError, InfeasibleError
from lpbandit.model.measures import SYSTEM_MEASURES
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.policies.table import TablePolicy
from lpbandit.solver.evaluation import Evaluation, evaluate
from lpbandit.solver.targets.certified import TargetSolver
from lpbandit.solver.targets.conflicts import explain
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget

# How far the evaluation may differ from the solver, or miss a limit, as a fraction.
_AGREEMENT = 1e-7


def constrained_optimum(
    system: System, solver: TargetSolver, job: budget.Job, scope: str = ""
) -> dict[str, Any]:
    """The fields of an `Optimum` under the system's targets."""
    import pandas as pd

    problem, offset = Problem.of_rewards(system, system.targets.limits), system.discard_cost_rate
    try:
        found = solver.solve(problem, job)
    except InfeasibleError:
        raise explain(solver.tallies, system, scope) from None
    attained = found.attained
    policy = TablePolicy(system, attained.routing, "optimal with targets")
    evaluation = evaluate(system, policy)
    earned, claimed = evaluation.reward_rate, found.value - offset
    if abs(earned - claimed) > _AGREEMENT * problem.scale:
        raise CrossCheckError.of(
            "the optimum and its policy", f"{claimed:.12g} against {earned:.12g}"
        )
    prices = problem.shadow_prices(attained.multipliers, attained.tallies)
    achieved = {target.name: achieved_value(evaluation, target) for target in problem.targets}
    slacks = {t.name: _slack(system, t, achieved[t.name]) for t in problem.targets}
    limits = {target.name: target.limit for target in problem.targets}
    columns = {"limit": limits, "achieved": achieved, "slack": slacks, "shadow_price": prices}
    return {
        **{name: getattr(evaluation, name) for name in (*SYSTEM_MEASURES, "stations")},
        "reward_rate": earned,
        "lower": earned,
        "upper": max(found.upper - offset, earned),
        "caps": attained.routing.caps,
        "method": found.method,
        "policy": policy,
        "randomised_states": int(attained.routing.mixed_states.size),
        "shadow_prices": prices,
        "slacks": slacks,
        "targets": pd.DataFrame(columns).rename_axis("target"),
    }


def achieved_value(evaluation: Evaluation, target: Target) -> float:
    """The measure that the target limits."""
    if target.station is None:
        return getattr(evaluation, target.measure)
    return float(evaluation.stations[target.measure].iloc[target.station])


def _slack(system: System, target: Target, achieved: float) -> float:
    slack = target.limit - achieved if target.is_maximum else achieved - target.limit
    unit = target.limit + 1 / system.arrival_rate if target.measure == "mean_wait" else 1.0
    if slack < -_AGREEMENT * unit:
        raise CrossCheckError.of(target.name, f"the policy achieves {achieved:.12g}")
    return slack if slack > 1e-10 * unit else 0.0
