"""What a target costs: the optimal reward rate as one limit tightens."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpbandit.errors import InfeasibleError, ModelError
from lpbandit.model import measures
from lpbandit.model.system import System, as_system
from lpbandit.model.targets import SERVICE_LEVEL_TIME
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.targets.certified import TargetSolver
from lpbandit.solver.targets.conflicts import best_attainable, explain
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget, checks

if TYPE_CHECKING:
    import pandas as pd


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
    met, `feasible` is false. Each solve starts from the last.
    """
    import pandas as pd

    base = as_system(system).with_targets(targets)
    if not isinstance(target, str) or target == SERVICE_LEVEL_TIME:
        raise ModelError(f"target = {target!r} is not a limit. Use one such as 'max_mean_wait'.")
    offset = base.discard_cost_rate
    rows: list[dict[str, Any]] = []

    def limited(limit: float) -> System:
        return base.with_targets(base.targets.to_dict() | {target: limit})

    system = limited(0.0)
    with budget.job("trade_off", time_limit, progress):
        solver = TargetSolver(system, method, checked_tolerance(tolerance))
        if limits is None:
            limits = _whole_range(solver, system, target, checks.whole("points", points, least=2))
        elif not isinstance(limits, Iterable):
            raise ModelError(f"limits = {limits!r} is not a list. Give the limits to try.")
        for posed in [limited(limit) for limit in limits]:
            problem = Problem.of_rewards(system, posed.targets.limits)
            rows.append({target: posed.targets.to_dict()[target], "feasible": False})
            try:
                found = solver.solve(problem)
            except InfeasibleError:
                continue
            tallies, multipliers = found.attained.tallies, found.attained.multipliers
            rows[-1] |= {
                "feasible": True,
                "upper": found.upper - offset,
                "shadow_price": problem.shadow_prices(multipliers, tallies)[target],
                **measures.system_measures(system, tallies),
            }
    timed = system.targets.service_level_time is not None
    shown = [name for name in measures.SYSTEM_MEASURES if timed or name != "service_level"]
    columns = [target, "feasible", "reward_rate", "upper", "shadow_price", *shown]
    return pd.DataFrame(rows, columns=columns)


def _whole_range(solver: TargetSolver, system: System, name: str, points: int) -> list[float]:
    varied = next(target for target in system.targets.limits if target.name == name)
    others = tuple(target for target in system.targets.limits if target is not varied)
    try:
        free = solver.tallies(Problem.of_rewards(system, others))
    except InfeasibleError:
        raise explain(
            solver.tallies, system.with_targets({t.name: t.limit for t in others})
        ) from None
    loosest = measures.ratio_value(measures.target_ratio(system, varied), free)
    tightest = best_attainable(solver.tallies, system, varied, others)
    # At the very end the shadow price is unbounded.
    limits = loosest + np.linspace(0, 0.98, points) * (tightest - loosest)
    return (limits if varied.measure == "mean_wait" else np.minimum(limits, 1.0)).tolist()
