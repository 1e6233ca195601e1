"""The main job: the index policy against the optimum and its bounds, with every route checked."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from lpbandit.bounds.relaxation import AGREEMENT, relax
from lpbandit.errors import CrossCheckError, TooLargeError
from lpbandit.model.system import System, as_system
from lpbandit.policies import Policy, index_policy
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.evaluation import evaluate
from lpbandit.solver.optimum import Optimum, optimize
from lpbandit.support import budget
from lpbandit.support.results import ESTIMATE, EXACT, LOWER, UPPER, Figure, Result, figure, table
from lpbandit.support.states import Caps
from lpbandit.whittle.arms import arms_of
from lpbandit.whittle.conditions import check_conditions

if TYPE_CHECKING:
    import pandas as pd

# Past this a solve takes many minutes, and bounds serve better. `optimize` goes on regardless.
MOST_STATES = 20_000_000
_CHECKED_STATIONS = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """INDEX, OPT and REL. For a system too large to solve, `optimum` and `gap_percent` are `None`.

    Gaps are percentages of R^opt + λD.
    """

    title: ClassVar[str] = "Index policy, optimum and relaxation"

    index: float = figure("INDEX: what the index policy earns", EXACT)
    index_interval: tuple[float, float] | None = figure("95% confidence interval", ESTIMATE)
    optimum: float | None = figure("OPT: what the best policy found earns", EXACT)
    lower: float = figure("on the optimum, with no truncation", LOWER)
    upper: float = figure("on the optimum, with no truncation", UPPER)
    pairwise: float | None = figure("the pairwise relaxation", UPPER)
    relaxation: float = figure("REL: the Lagrangian relaxation", UPPER)
    gap_percent: float | None = figure("what the index policy loses", "within the tolerance")
    max_gap_percent: float | None = figure("the most the index policy can lose", UPPER)
    multiplier: float = figure("W*: REL's price of an admission", EXACT)
    both_admit: float | None = figure("π₂: arrivals that REL admits twice or more", EXACT)
    method: str = figure("how the optimum was reached")
    caps: Caps | None = figure("the longest each queue gets under the best policy")
    checks: pd.DataFrame = table("Cross-checks (differences relative to the gain)")
    conditions: pd.DataFrame = table("The paper's conditions")
    policy: Policy | None
    _remarks: tuple[str, ...] = ()

    def _notes(self) -> Sequence[str]:
        return self._remarks


def compare(
    system: System,
    *,
    method: str = "auto",
    tolerance: float = 1e-6,
    ties: str = "fastest",
    pairwise: bool | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Compare the index policy with the certified optimum and REL, ignoring any targets.

    Raises `CrossCheckError` if two routes to a number disagree. Where the system is too large to
    solve, it gives bounds, among them the pairwise one, and simulates with `seed` if it must.
    `pairwise=True` or `False` adds or leaves out that bound at any size. `method` and
    `tolerance` are as in `optimize`, and `ties` as in `index_policy`.
    """
    remarks = []
    if as_system(system).targets:
        remarks.append("The model's targets are left aside; `solve` and `optimize` apply them.")
    system, tolerance = system.with_targets({}), checked_tolerance(tolerance)
    system.require_c1("Comparing the index policy with the optimum")
    heuristic = index_policy(system, ties)
    offset = system.discard_cost_rate
    with budget.job("compare", time_limit, progress) as job:
        try:
            with budget.part(states=MOST_STATES):
                best = optimize(system, method=method, tolerance=tolerance)
            lower, upper = best.lower, best.upper
        except TooLargeError as error:
            best, lower, upper = None, error.lower or 0.0, error.upper or 0.0
            remarks.append(f"{error.reason} So only its bounds are given.")
        job.record(lower, upper)
        relaxed = relax(system)
        index, interval = _index_value(system, heuristic, seed, remarks)
        tighter = None
        if pairwise or (pairwise is None and best is None):
            tighter = _pairwise_bound(system, remarks)
        audit = _Audit(relaxed.bound + offset)
        audit.add("indices: LP and closed form", _index_difference(system), 1.0)
        audit.add("REL: LP and closed form", float(np.ptp(relaxed._by_route)))
        optimum = None if best is None else _audited_optimum(system, best, audit)
        if interval is None:
            audit.add("INDEX ≤ OPT", index - upper)
            # The index policy is a policy too, and may beat one that was stopped at the tolerance.
            lower = max(lower, min(index, upper))
        ceiling = relaxed.bound if tighter is None else tighter
        audit.add("OPT ≤ REL" if tighter is None else "OPT ≤ pairwise", lower - ceiling)
    upper = max(min(upper, ceiling), lower)
    policy = None if best is None else best.policy
    if optimum is not None and interval is None and index > optimum:
        optimum, policy = index, heuristic
    most_lost = max(upper - (index if interval is None else interval[0]), 0.0)
    return Comparison(
        index=Figure(index, EXACT if interval is None else ESTIMATE),
        index_interval=interval,
        optimum=optimum,
        lower=lower if optimum is None else min(lower, optimum),
        upper=upper if optimum is None else max(upper, optimum),
        pairwise=tighter,
        relaxation=relaxed.bound,
        gap_percent=None if optimum is None else system.percent_of_gain(optimum - index, optimum),
        max_gap_percent=system.percent_of_gain(most_lost, upper) if optimum is None else None,
        multiplier=relaxed.multiplier,
        both_admit=relaxed.both_admit,
        method="bounds" if best is None else best.method,
        caps=None if best is None else best.caps,
        checks=audit.to_frame(),
        conditions=check_conditions(system),
        policy=policy,
        _remarks=tuple(remarks),
    )


class _Audit:
    """Collects the cross-checks, and raises at the first that fails."""

    def __init__(self, gain: float) -> None:
        self._gain = gain
        self._rows: list[tuple[str, str, float]] = []

    def add(self, check: str, excess: float, scale: float | None = None) -> None:
        scale = self._gain if scale is None else scale
        difference = max(excess, 0.0) / scale if scale > 0 else float(excess > 1e-300)
        if not difference <= AGREEMENT:
            raise CrossCheckError.of(check, f"off by {difference:.3g} of the gain")
        self._rows.append((check, "passed", float(f"{difference:.1g}")))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._rows, columns=["check", "result", "difference"]).set_index(
            "check"
        )


def _index_value(
    system: System, policy: Policy, seed: int, remarks: list[str]
) -> tuple[float, tuple[float, float] | None]:
    """The index policy's reward rate, and its confidence interval if it had to be simulated."""
    with contextlib.suppress(TooLargeError), budget.part(states=MOST_STATES // 4):
        return evaluate(system, policy).reward_rate, None
    from lpbandit.solver.simulation import simulate

    budget.tick("simulating")
    limit: dict[str, Any] = (
        {"time_limit": budget.seconds_left()} if np.isfinite(budget.seconds_left()) else {}
    )
    run = simulate(system, policy, seed=seed, progress=False, **limit)
    if not run.settled:
        remarks.append("The simulation was too short for its interval to be trusted.")
    return run.reward_rate, run.interval


def _pairwise_bound(system: System, remarks: list[str]) -> float | None:
    from lpbandit.bounds.pairwise import relax_pairwise

    try:
        return relax_pairwise(system, None).bound
    except TooLargeError:
        remarks.append("The pairwise relaxation is too large for this system.")
        return None


def _audited_optimum(system: System, best: Optimum, audit: _Audit) -> float:
    """What the optimal policy earns, by a route that shares nothing with the solver's."""
    earned = evaluate(system, best.policy).reward_rate
    if best.method == "lp":
        audit.add("LP value and its policy's", abs(earned - best.reward_rate))
    else:
        audit.add("bounds and their policy's value", max(best.lower - earned, earned - best.upper))
    return earned


def _index_difference(system: System) -> float:
    """The two routes' largest relative difference, where the indices start to fall."""
    from lpbandit.engines.lp.index_program import slopes_by_program

    worst = 0.0
    arms = list(dict.fromkeys(arms_of(system)))
    for arm in arms[:: -(-len(arms) // _CHECKED_STATIONS)]:
        station = arm.station
        last = station.within_capacity(station.service_places + 10)
        counts = sorted({0, *range(max(last - 12, 0), last)})
        formula = arm.curve(last).slopes[counts]
        program = slopes_by_program(arm, counts)[0]
        scale = np.maximum(arm.money_scale + np.abs(formula), 1e-300)
        worst = float(np.max(np.abs(program - formula) / scale, initial=worst))
    return worst
