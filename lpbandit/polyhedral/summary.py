"""The index policy's true gap, and every bound on it, side by side."""

from __future__ import annotations

import math
from typing import Any

from lpbandit.errors import ModelError, TooLargeError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.priority import index_policy
from lpbandit.policies.ties import Ties
from lpbandit.polyhedral import guarantees
from lpbandit.polyhedral.guarantees import SuboptimalityBound
from lpbandit.polyhedral.regimes import heavy_traffic_limit
from lpbandit.polyhedral.usage import MOST_CHAIN_STATES, gap_below
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import affordable_pool
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT, LOWER, UPPER, Result, Summary, figure
from lpbandit.results.wording import UP, number
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.class_prices import relaxed_gain
from lpbandit.solver.long_run import long_run
from lpbandit.solver.optimum import optimize
from lpbandit.summaries import advice, outcomes
from lpbandit.support import budget


class Bounds(Result, title="What the index policy can lose"):
    """Every figure but the two reward rates is about R^opt − R^index.

    One that does not apply or is out of reach is `None`, and `notes` says why. `suboptimality`
    is the whole result behind `theorem_4`, with its terms.
    """

    index: float | None = figure("what the index policy earns", EXACT, default=None)
    gap: float | None = figure("the true gap is at least this", LOWER, default=None)
    gap_upper: float | None = figure("and at most this", UPPER, default=None)
    theorem_4: float | None = figure("(37), from the least α(n, v)", UPPER, default=None)
    relaxation: float | None = figure("REL less the index policy's reward", UPPER, default=None)
    pooled: float | None = figure("the pooled bound less the same", UPPER, default=None)
    corollary_5: float | None = figure("at its best n̄", UPPER, default=None)
    light_traffic: float | None = figure("(43)", UPPER, default=None)
    heavy_traffic: float | None = figure("from the limiting reward (49)", UPPER, default=None)
    notes: tuple[str, ...] = ()
    suboptimality: SuboptimalityBound | None = None

    def _summary(self) -> Summary:
        units, system = self._units, self._origin.system
        if self.index is None:
            remedy = "compare bounds the index policy's loss at any size."
            return [("Answer", f"The system is too large for the useful bounds here; {remedy}")]
        rule = advice.rule_of("index")
        earned = f"The paper's rule ({rule}) earns {units.money_rate(self.index)}."
        tops = {n: x for n, x, kind, _ in self._rows() if kind == UPPER and n != "gap_upper"}
        tightest = min(tops, key=tops.__getitem__)
        bound = (
            "Of the bounds that need no optimum, the tightest is "
            f"{tightest}: a loss of at most {units.money_rate(tops[tightest], 3, side=UP)}."
        )
        lost = ""
        if self.gap_upper is not None and system is not None:
            is_known = self.gap is not None and number(self.gap, 3) == number(self.gap_upper, 3)
            best = self.index + self.gap_upper
            lost = f"It loses {outcomes.loss(system, self.index, best, is_bound=not is_known)}."
        sure = "Every bound is proven. The numbers in brackets below are the paper's equations."
        return [("Index policy", earned), ("Loss", lost), ("Bounds", bound), ("How sure", sure)]


@recorded
def all_bounds(
    system: System,
    *,
    ties: Ties = "fastest",
    tolerance: float = guarantees.TOLERANCE,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Bounds:
    """The gap R^opt − R^index, to `tolerance`, and every bound on it. Targets are ignored."""
    system, tolerance = taken_by("polyhedral.all_bounds", system), checked_tolerance(tolerance)
    system.require_c1("A bound on what the index policy loses")
    policy, found = index_policy(system, ties), dict[str, Any]()
    notes = ["The model's targets are ignored here."] if system.targets else []
    with budget.job("bounds", time_limit, progress), budget.part(states=MOST_CHAIN_STATES):
        relaxation = relaxed_gain(arms_of(system)) - system.discard_cost_rate
        try:
            run = long_run(system, policy, by_station=True)
        except TooLargeError:
            run = None
            notes.append(
                "The system is too large to evaluate the index policy exactly, which the true gap "
                "and all bounds but (43) need. No policy earns more than REL = "
                f"{number(relaxation, 8, UP)}; compare sets that against a simulated value of the "
                "index policy."
            )
        if run is not None:
            found |= _gaps(system, run.reward_rate, relaxation, tolerance, notes)
        try:
            light = guarantees.light_traffic_bound(system)
            found["light_traffic"] = light.bound
            notes += light._notes()
            if run is not None:
                found["corollary_5"] = guarantees.corollary_of(policy, run).bound
                result = guarantees.theorem_4_of(policy, run, tolerance)
                found |= {"theorem_4": result.bound, "suboptimality": result}
                notes += result._notes()
        except ModelError as error:
            notes.append(f"Theorem 4, Corollary 5 and (43) do not apply: {error}")
        except TooLargeError as error:
            notes.append(f"Theorem 4 is out of reach: {error}")
    return Bounds(**found, notes=tuple(notes))


def _gaps(
    system: System, index: float, relaxation: float, tolerance: float, notes: list[str]
) -> dict[str, float]:
    """The figures that subtract the index policy's reward rate from a bound on the optimum."""
    heavy = heavy_traffic_limit(system)
    notes += heavy._notes()
    found, tops = {"index": index}, {"relaxation": relaxation, "heavy_traffic": heavy.bound}
    if pool := affordable_pool(arms_of(system)):
        tops["pooled"] = pool.bound - system.discard_cost_rate
    try:
        optimum = optimize(system, tolerance=tolerance, targets={})
    except TooLargeError as error:
        notes.append(f"The true gap is out of reach: {error}")
    else:
        # The policy found may trail the index policy by the tolerance, but no gap is negative.
        found["gap"], tops["gap_upper"] = max(optimum.lower - index, 0.0), optimum.upper
    return found | {
        k: gap_below(system, top, index) for k, top in tops.items() if math.isfinite(top)
    }
