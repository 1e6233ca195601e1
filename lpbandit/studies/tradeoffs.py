"""What a target costs: the optimal reward rate as one limit tightens."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import InfeasibleError, ModelError, SolverError, StoppedEarly
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.model.targets import SERVICE_LEVEL_TIME
from lpbandit.results.provenance import recorded
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.targets.certified import TargetSolver
from lpbandit.solver.targets.conflicts import best_attainable, explain
from lpbandit.solver.targets.problem import Problem, folded
from lpbandit.support import budget, checks

# The default limits cover this share of the range: at its very end the shadow price is unbounded.
_COVERED = 0.98
# A range narrower than this is none.
_NO_RANGE = 1e-6


@recorded
def trade_off(
    system: System,
    target: str,
    limits: Iterable[float] | None = None,
    *,
    points: int = 9,
    targets: Mapping[str, Any] | None = None,
    method: str = "auto",
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The optimum at each of several `limits` on `target`, while the other targets hold.

    By default, `points` limits run from what the optimal policy achieves anyway to just short
    of the best attainable. A row has the limit, the exact `reward_rate` of a policy that meets
    it, a proven `upper` bound, the `shadow_price` and the measures. Where the limit cannot be
    met, `feasible` is false. Each solve starts from the last. If one fails or time runs out,
    the error's `rows` holds the finished rows.
    """
    base = taken_by("trade_off", system).with_targets(targets)
    if not isinstance(target, str) or target == SERVICE_LEVEL_TIME:
        raise ModelError(
            f"target = {target!r} is not a limit.", "Use one such as 'max_mean_wait'.", key="target"
        )
    if limits is not None and not isinstance(limits, Iterable):
        raise ModelError(
            f"limits = {limits!r} is not a list.", "Give the limits to try.", key="limits"
        )

    def limited(limit: float) -> System:
        return folded(base.with_targets(base.targets.to_dict() | {target: limit}))

    system, posed = limited(0.0), [] if limits is None else [limited(limit) for limit in limits]
    count = checks.whole("points", points, least=2) if limits is None else len(posed)
    shown = measures.measure_names(system.targets.service_level_time is not None)
    columns = [target, "feasible", "reward_rate", "upper", "shadow_price", *shown]
    rows = []
    try:
        with budget.job("trade_off", time_limit, progress):
            solver = TargetSolver(system, method, checked_tolerance(tolerance), problems=count)
            if limits is None:
                posed = [limited(limit) for limit in _whole_range(solver, system, target, count)]
            for each in posed:
                rows.append(_row(solver, each, target))
    except (StoppedEarly, SolverError) as error:
        error.rows = pd.DataFrame(rows, columns=columns)
        raise
    if limits is None and _costs_nothing(system, rows, tolerance):
        rows = rows[-1:]
        warnings.warn(
            f"{target} does not bind: even a limit of {rows[0][target]:.3g}, about the best "
            "attainable, costs nothing. So the table has one row.",
            stacklevel=3,
        )
    return pd.DataFrame(rows, columns=columns)


def _costs_nothing(system: System, rows: list[dict[str, Any]], tolerance: float) -> bool:
    loosest, tightest = (row.get("reward_rate", np.nan) for row in (rows[0], rows[-1]))
    return loosest - tightest <= tolerance * max(abs(loosest), Problem.of_rewards(system, ()).scale)


def _row(solver: TargetSolver, system: System, name: str) -> dict[str, Any]:
    problem = Problem.of_rewards(system, system.targets.limits)
    limit = system.targets.to_dict()[name]
    try:
        found = solver.solve(problem)
    except InfeasibleError:
        return {name: limit, "feasible": False}
    run = found.run
    return {
        name: limit,
        "feasible": True,
        **measures.system_measures(run.system, run.tallies),
        # The solver has checked that only rounding can put these two out of order.
        "upper": max(found.upper - system.discard_cost_rate, run.reward_rate),
        "shadow_price": problem.shadow_prices(found.attained.multipliers, run.tallies)[name],
    }


def _whole_range(solver: TargetSolver, system: System, name: str, points: int) -> list[float]:
    varied = next(target for target in system.targets.limits if target.name == name)
    others = tuple(target for target in system.targets.limits if target is not varied)
    try:
        free = solver.tallies(Problem.of_rewards(system, others))
    except InfeasibleError:
        rest = system.with_targets({target.name: target.limit for target in others})
        raise explain(solver.tallies, rest) from None
    loosest = measures.target_value(system, varied, free)
    tightest = best_attainable(solver.tallies, system, varied, others)
    if abs(tightest - loosest) <= _NO_RANGE * (loosest if varied.measure == "mean_wait" else 1):
        points = 1
    limits = loosest + np.linspace(0, _COVERED, points) * (tightest - loosest)
    return (limits if varied.measure == "mean_wait" else np.minimum(limits, 1.0)).tolist()
