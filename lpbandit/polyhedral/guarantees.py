"""Bounds on what a policy loses: Theorem 4, Corollary 5 and the light-traffic bound (43)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.function import PolicyLike
from lpbandit.policies.priority import index_policy
from lpbandit.policies.ties import Ties
from lpbandit.polyhedral import infima
from lpbandit.polyhedral.ordering import Ordering, ordering_of, require_theorem_2
from lpbandit.polyhedral.usage import (
    ordering_for,
    policy_or_index,
    require_within_rounding,
    usage_of,
)
from lpbandit.queues.arms import arms_of
from lpbandit.results import sentences
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT, UPPER, Result, Summary, figure, table
from lpbandit.results.wording import UP, number
from lpbandit.solver.caps import checked_caps
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.choice import METHODS
from lpbandit.solver.long_run import LongRun, long_run
from lpbandit.spaces.boxes import Caps
from lpbandit.support import budget, checks
from lpbandit.support.lazy import pd

TOLERANCE = 1e-7
# The rounding in a sum over the ordering, as a share of the relaxation's gain.
_SUM_ROUNDING = 1e-13


class SuboptimalityBound(Result, title="Suboptimality bound (Theorem 4)"):
    """No policy earns more than `reward_rate` + `bound`, and `terms.term` adds up to `bound`.

    In `terms`, `least_alpha` is the proven lower bound on inf α(n, v); it is left out where the
    index does not step down, since the term is then 0.
    """

    bound: float = figure("on the optimum less the policy's reward rate", UPPER)
    reward_rate: float = figure("what the policy earns", EXACT)
    slack: float = figure("on how far the bound lies above (37) with exact infima", UPPER)
    settled: bool = figure("whether the slack is within the tolerance")
    caps: Caps | None = figure("the longest each queue got in any box solved")
    terms: pd.DataFrame = table("Terms")

    def _summary(self) -> Summary:
        return sentences.loss_at_most(self._units, self.bound, "The policy")

    def _notes(self) -> Sequence[str]:
        if self.settled:
            return []
        return [
            "Theorem 4's bound holds, but larger caps might lower it, by at most "
            f"{number(self.slack, 3, UP)}. Give caps= to suboptimality_bound to go further."
        ]


class CorollaryBound(Result, title="Corollary 5"):
    """λW̄(1)(ε + δ) at the n̄ that makes it smallest."""

    bound: float = figure("on the optimum less the index policy's reward rate", UPPER)
    position: int = figure("n̄, in the index ordering")
    delta: float = figure("δ, how far W̄(n̄) lies below W̄(1), as a fraction", EXACT)
    epsilon: float = figure("ε, which is α(n̄ + 1, index)", EXACT)

    def _summary(self) -> Summary:
        return sentences.loss_at_most(self._units, self.bound, "The index policy")


class LightTrafficBound(Result, title="Light-traffic bound (43)"):
    """λW̄(1) × `load`."""

    bound: float = figure("on the optimum less the index policy's reward rate", UPPER)
    load: float = figure("λ over the slowest rate at which a lone customer leaves", EXACT)

    def _summary(self) -> Summary:
        return sentences.loss_at_most(self._units, self.bound, "The index policy")

    def _notes(self) -> Sequence[str]:
        if self.load < 1:
            return []
        return [
            "The light-traffic bound (43) holds but says nothing here: it needs arrivals to be "
            "slower than a lone customer leaves any station."
        ]


@recorded
def suboptimality_bound(
    system: System,
    policy: PolicyLike | None = None,
    *,
    method: str = "auto",
    tolerance: float = TOLERANCE,
    caps: Sequence[int] | int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> SuboptimalityBound:
    """Theorem 4's bound (37) on R^opt less a policy's reward rate, with no truncation.

    `policy` is anything that `evaluate` takes, by default the index policy. The bound holds at
    any `tolerance`, and lies within `tolerance` × (R^opt + λD) of (37) if `settled`. `method` is
    `"lp"`, `"iteration"`, or `"auto"` for the first while the box is small. `caps` fixes the
    box, which is otherwise chosen for you; the bound still holds. Targets are ignored.
    """
    stream, tolerance = taken_by("suboptimality_bound", system), checked_tolerance(tolerance)
    rule, fixed = policy_or_index(system, policy), checked_caps(stream.stations, caps)
    checks.choice("method", method, METHODS)
    with budget.job("suboptimality_bound", time_limit, progress):
        require_theorem_2(stream, "Theorem 4")
        # Refuse too large a box before the policy is evaluated, which may itself take long.
        ordering = ordering_of(stream, [0] * len(stream.stations))
        unaided = infima.station_by_station(ordering, tolerance)
        if unaided.unsettled.size:
            infima.require_box(fixed or infima.starting_caps(unaided))
        return theorem_4_of(rule, long_run(system, rule, by_station=True), tolerance, method, fixed)


def theorem_4_of(
    policy: Policy, run: LongRun, tolerance: float, method: str = "auto", caps: Caps | None = None
) -> SuboptimalityBound:
    """`suboptimality_bound` of a policy that has been evaluated."""
    ordering = ordering_for(policy, run)
    usage, weights = usage_of(ordering, run), run.system.arrival_rate * ordering.steps
    known = infima.station_by_station(ordering, tolerance)
    found = infima.settled(known, usage.alpha, method, caps)
    require_within_rounding("no α is below the least", (found.lower - found.upper)[weights > 0])
    least = np.minimum(found.lower, usage.alpha)
    terms = weights * (usage.alpha - least)
    beyond = _rounding_allowance(ordering) - usage.gain_beyond
    return SuboptimalityBound(
        bound=float(terms.sum() + beyond),
        reward_rate=run.reward_rate,
        slack=found.slack,
        settled=found.slack <= found.allowed or not found.unsettled.size,
        caps=found.caps,
        terms=ordering.sum_table(
            usage.active,
            {"alpha": usage.alpha, "least_alpha": np.where(weights > 0, least, np.nan)},
            {"term": (terms, beyond)},
        ),
    )


def _rounding_allowance(ordering: Ordering) -> float:
    """Covers the sums' rounding, and the levelling of indices that tie only to within rounding."""
    indices = ordering.merged([ladder.indices for ladder in ordering.ladders], 0.0)
    throughputs = ordering.merged([ladder.throughputs for ladder in ordering.ladders], 0.0)
    admitted = np.minimum(np.cumsum(throughputs), ordering.system.arrival_rate)
    relaxed_gain = np.diff(admitted, prepend=0.0) @ np.maximum(ordering.levels, 0)
    return float(np.abs(ordering.levels - indices) @ throughputs + _SUM_ROUNDING * relaxed_gain)


@recorded
def corollary_bound(
    system: System,
    *,
    ties: Ties = "fastest",
    time_limit: float | None = None,
    progress: bool | None = None,
) -> CorollaryBound:
    """Corollary 5's bound on what the index policy loses, at its best n̄. It needs no optimising."""
    system = taken_by("polyhedral.corollary_bound", system)
    with budget.job("corollary_bound", time_limit, progress):
        require_theorem_2(system, "Corollary 5")
        policy = index_policy(system, ties)
        return corollary_of(policy, long_run(system, policy, by_station=True))


def corollary_of(policy: Policy, run: LongRun) -> CorollaryBound:
    """`corollary_bound` of an index policy that has been evaluated."""
    system, ordering = run.system, ordering_for(policy, run)
    top, choices = float(ordering.levels[0]), min(ordering.discard + 1, ordering.numbered)
    epsilons = np.append(usage_of(ordering, run).alpha[1:], 0.0)[:choices]
    deltas = 1 - ordering.levels[:choices] / top if top else np.zeros(1)
    best = int(np.argmin(epsilons + deltas))
    delta, epsilon = float(deltas[best]), float(epsilons[best])
    bound = system.arrival_rate * top * (epsilon + delta) + _rounding_allowance(ordering)
    return CorollaryBound(bound=bound, position=best + 1, delta=delta, epsilon=epsilon)


@recorded
def light_traffic_bound(system: System) -> LightTrafficBound:
    """The bound (43) on what the index policy loses, in closed form at any size."""
    system = taken_by("polyhedral.light_traffic_bound", system)
    require_theorem_2(system, "The bound (43)")
    arms = [arm for arm in set(arms_of(system)) if arm.station.room != 0]
    top = max([0.0, *(float(arm.indices(0)[0]) for arm in arms)])
    load = system.arrival_rate / min((float(arm.rates(1)[0][1]) for arm in arms), default=np.inf)
    return LightTrafficBound(bound=system.arrival_rate * top * load, load=load)
