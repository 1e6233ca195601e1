"""A constrained optimum in the user's terms, confirmed by an independent evaluation."""

from __future__ import annotations

from typing import Any

from lpbandit.errors import CrossCheckError, InfeasibleError
from lpbandit.model.measures import SYSTEM_MEASURES
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.policies.counts import table_policy
from lpbandit.solver.evaluation import Evaluation, evaluate
from lpbandit.solver.targets.certified import POLICY_NAME, TargetSolver
from lpbandit.solver.targets.conflicts import explain
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget

# How far the evaluation may differ from the solver, or miss a limit, as a fraction.
_AGREEMENT = 1e-7
# A smaller slack means that the target binds.
_NO_SLACK = 1e-10


def constrained_optimum(
    system: System, solver: TargetSolver, job: budget.Job, scope: str = ""
) -> dict[str, Any]:
    """The fields of an `Optimum` under the system's targets."""
    problem, offset = Problem.of_rewards(system, system.targets.limits), system.discard_cost_rate
    try:
        found = solver.solve(problem, job, fewest_lotteries=True)
    except InfeasibleError:
        raise explain(solver.tallies, system, scope) from None
    attained = found.attained
    run, routing = attained.run, attained.run.routing
    policy = table_policy(system, routing, POLICY_NAME)
    evaluation = evaluate(system, policy)
    earned, claimed = evaluation.reward_rate, attained.mixture.objective - offset
    if abs(earned - claimed) > _AGREEMENT * max(problem.scale, abs(claimed + offset)):
        raise CrossCheckError.of(
            "the optimum and its policy", f"{claimed:.12g} against {earned:.12g}"
        )
    prices = problem.shadow_prices(attained.multipliers, run.tallies)
    return {
        **performance_of(system, evaluation, prices),
        "lower": earned,
        # The solver has checked that only rounding can put these two out of order.
        "upper": max(found.upper - offset, earned),
        "caps": routing.caps,
        "method": found.method,
        "policy": policy,
        "randomised_states": int(routing.mixed_states.size),
    }


def performance_of(
    system: System, evaluation: Evaluation, prices: dict[str, float]
) -> dict[str, Any]:
    """The fields that say what a policy achieves. Raises if it misses a target."""
    import pandas as pd

    targets = system.targets.limits
    achieved = {target.name: _achieved(evaluation, target) for target in targets}
    slacks = {t.name: _slack(system, t, achieved[t.name]) for t in targets}
    limits = {target.name: target.limit for target in targets}
    columns = {"limit": limits, "achieved": achieved, "slack": slacks, "shadow_price": prices}
    return {
        **{
            name: getattr(evaluation, name)
            for name in (*SYSTEM_MEASURES, "stations", "averaged_stations")
        },
        "reward_rate": evaluation.reward_rate,
        "shadow_prices": prices,
        "slacks": slacks,
        "targets": pd.DataFrame(columns).rename_axis("target"),
    }


def _achieved(evaluation: Evaluation, target: Target) -> float:
    if target.station is None:
        return getattr(evaluation, target.measure)
    return float(evaluation.stations[target.measure].iloc[target.station])


def _slack(system: System, target: Target, achieved: float) -> float:
    slack = target.limit - achieved if target.is_maximum else achieved - target.limit
    unit = target.limit + 1 / (system.arrival_rate or 1) if target.measure == "mean_wait" else 1.0
    if slack < -_AGREEMENT * unit:
        raise CrossCheckError.of(target.name, f"the policy achieves {achieved:.12g}")
    return slack if slack > _NO_SLACK * unit else 0.0
