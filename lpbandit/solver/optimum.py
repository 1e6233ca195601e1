"""The optimal policy and its reward rate, certified for the untruncated problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from lpbandit.model.system import System, as_system
from lpbandit.policies.base import Policy
from lpbandit.policies.table import TablePolicy
from lpbandit.solver.caps import checked_caps
from lpbandit.solver.certificate import certify, checked_tolerance
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.evaluation import Performance
from lpbandit.support import budget
from lpbandit.support.results import EXACT, LOWER, UPPER, Result, figure, table
from lpbandit.support.states import Caps, Routing
from lpbandit.whittle.arms import arms_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum(Result):
    """`policy` earns `reward_rate`, and no policy earns more than `upper`."""

    title: ClassVar[str] = "Optimum"

    reward_rate: float = figure("what the policy earns", EXACT)
    lower: float = figure("on the optimum, with no truncation", LOWER)
    upper: float = figure("on the optimum, with no truncation", UPPER)
    caps: Caps = figure("the head counts at which the solve was cut off")
    method: str = figure("the engine that solved it")
    policy: Policy


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConstrainedOptimum(Performance, Optimum):
    """The best policy that meets the targets, with the measures of `evaluate`.

    `shadow_prices` and `slacks` are by target name.
    """

    title: ClassVar[str] = "Optimum with targets"

    randomised_states: int = figure("states in which the policy draws lots")
    shadow_prices: dict[str, float]
    slacks: dict[str, float]
    targets: pd.DataFrame = table("Targets")
    stations: pd.DataFrame = table("Stations (exact)")

    def _notes(self) -> Sequence[str]:
        return [
            "A shadow price is the change in reward rate for each unit that the limit rises: "
            "positive for a maximum, negative for a minimum, and 0 where there is slack. For one "
            "percentage point of a fraction, divide it by 100."
        ]


def optimize(
    system: System,
    *,
    method: str = "auto",
    tolerance: float = 1e-6,
    targets: Mapping[str, Any] | None = None,
    caps: Sequence[int] | int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Find the optimal policy, with bounds at most `tolerance` × (R^opt + λD) apart.

    `method` is `"lp"`, `"iteration"`, or `"auto"` for the first while the problem is small.
    `targets` replaces the system's own; with any, the result also has `shadow_prices`.
    `caps` fixes the truncation, which is otherwise chosen for you; the bounds still hold, but
    may be further apart. After `time_limit` seconds, `TimeLimitError` carries the bounds so far.
    """
    system = as_system(system).with_targets(targets)
    tolerance, fixed = checked_tolerance(tolerance), checked_caps(system.stations, caps)
    with budget.job("optimize", time_limit, progress) as job:
        if system.targets:
            from lpbandit.solver.targets.certified import TargetSolver
            from lpbandit.solver.targets.report import constrained_optimum

            solver = TargetSolver(system, method, tolerance, fixed)
            scope = "" if fixed is None else " within the caps"
            return ConstrainedOptimum(**constrained_optimum(system, solver, job, scope))
        job.follow(system.discard_cost_rate, tolerance)
        engines = EngineChoice(method)
        found = certify(arms_of(system), engines, tolerance, fixed, grow=fixed is None)
    solution, offset = found.solution, system.discard_cost_rate
    return Optimum(
        reward_rate=solution.gain.shifted(-offset),
        lower=solution.lower - offset,
        upper=found.upper - offset,
        caps=found.caps,
        method=engines.used,
        policy=TablePolicy(system, Routing(solution.actions), "optimal"),
    )
