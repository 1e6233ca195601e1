"""π(n, u) and α(n, u) of a policy, from each station's head-count distribution.

As many customers raise a head count to x + 1 as leave it, so λπ(m, x) = d_{x+1} P(N_m = x + 1).
Put into (33), this makes α(n, u) a sum over the positions from n on of

    λ · usage(m, x) = (d_{x+1} − T_x) P(N_m = x + 1) + (T_{x+1} − T_x) P(N_m > x + 1),

where T_x is the throughput of threshold x. The discard option's usage is the fraction discarded.
The reward rate is then a sum over the index ordering, (34) and (35), and so is the exact gap (36).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lpbandit.errors import require_at_most
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.policies.priority import IndexPolicy, index_policy
from lpbandit.polyhedral.ordering import Ordering, ordering_of, require_theorem_2
from lpbandit.queues.arms import arms_of
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT, UPPER, Result, Summary, figure, table
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.long_run import LongRun, long_run
from lpbandit.solver.optimum import optimize
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd

# The largest chain that is evaluated or solved on the way to something else.
MOST_CHAIN_STATES = 2_000_000
# An evaluation and a solve agree on a share of the arrivals, or of the gain, to within this.
_AGREEMENT = 1e-6


@dataclass(frozen=True, eq=False)
class Usage:
    """π(n, u) and α(n, u) by position, and the gain (never positive) from states not kept."""

    active: Floats
    alpha: Floats
    gain_beyond: float


def policy_or_index(system: System, policy: PolicyLike | None) -> Policy:
    """A policy may tell even like classes apart, so `system` keeps them here and when it is run."""
    return index_policy(system) if policy is None else as_policy(system, policy)


def require_within_rounding(check: str, excess: Floats | float, scale: float = 1.0) -> None:
    """Raise unless an `excess` that theory rules out is too small, next to `scale`, to be real."""
    require_at_most(check, float(np.max(excess, initial=0.0)), 0.0, _AGREEMENT * scale)


def gap_below(system: System, top: float, earned: float) -> float:
    """By how much a reward rate falls short of `top`, which no policy's can exceed."""
    rewards = max(station.reward for station in system.declared) + system.discard_penalty
    scale = system.arrival_rate * rewards + abs(earned)
    require_within_rounding("a policy earns no more than a bound", earned - top, scale)
    return max(top - earned, 0.0)


def ordering_for(policy: Policy, *runs: LongRun) -> Ordering:
    """An ordering that holds every state these runs use, with the tie rule of an index `policy`."""
    reaches = [[np.flatnonzero(p).max() for p in run.marginals] for run in runs]
    ties = policy.ties if isinstance(policy, IndexPolicy) else "fastest"
    return ordering_of(runs[0].system.as_one_stream(), np.max(reaches, axis=0).tolist(), ties)


def usage_of(ordering: Ordering, run: LongRun) -> Usage:
    # With no arrivals, every share of them is taken as 0.
    rate, beyond = ordering.system.arrival_rate or 1.0, 0.0
    active, usage, tied_usage = [], [], []
    stations = arms_of(ordering.system), ordering.ladders, ordering.entries, run.marginals
    for arm, ladder, entries, marginal in budget.paced(zip(*stations, strict=True)):
        length = len(entries)
        chances = np.pad(marginal, (0, max(length + 2 - len(marginal), 0)))
        joined, deeper = chances[1 : length + 1], _sums_from(chances)[2 : length + 2]
        active.append(ladder.departures * joined / rate)
        usage.append((ladder.spare * joined + ladder.throughputs * deeper) / rate)
        thresholds = np.searchsorted(entries, ordering.tie_starts[entries])
        tied_usage.append(ladder.weights(thresholds, np.arange(length)) * active[-1])
        rewards = arm.rates(len(chances) - 1)[1] - ladder.indices @ ladder.throughputs
        beyond += float(rewards[length + 1 :] @ chances[length + 1 :])

    # Within a tie the paper keeps each threshold z where it was at the start of the tie.
    starts = ordering.tie_starts
    at_starts = _sums_from(ordering.merged(usage, run.discarded))[starts]
    passed = _sums_from(ordering.merged(tied_usage, run.discarded))
    alpha = at_starts - (passed[starts] - passed)
    require_within_rounding("α lies between 0 and 1", np.maximum(-alpha, alpha - 1))
    return Usage(ordering.merged(active, run.discarded), np.clip(alpha, 0, 1), beyond)


def _sums_from(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]


class Activity(Result, title="Activity in index order"):
    """In `terms`, `active` is π(n, u) and `alpha` is α(n, u).

    `term` adds up to λ(W̄(1) − D) − R^u, as in (34), and `usage_term` to R^u + λD, as in (35).
    """

    reward_rate: float = figure("by (34)", EXACT)
    reward_rate_by_usage: float = figure("by (35)", EXACT)
    terms: pd.DataFrame = table("Terms (exact)")

    def _summary(self) -> Summary:
        amount = self._units.money_rate(self.reward_rate)
        return [("Answer", f"The policy earns {amount}. The terms split that by head count.")]


class ExactGap(Result, title="Gap to the optimum"):
    """`terms` adds up to `gap`. A term is negative where the policy beats the optimal one."""

    gap: float = figure("(36), to the best policy found", EXACT)
    upper: float = figure("on the gap to any policy, with no truncation", UPPER)
    terms: pd.DataFrame = table("Terms (exact)")

    def _summary(self) -> Summary:
        amount, side = self._units.money_rate(abs(self.gap), 3), "more" if self.gap < 0 else "less"
        answer = f"The policy earns {amount} {side} than the best policy found."
        return [("Answer", f"{answer} The terms show at which head counts.")]


@recorded
def activity(
    system: System,
    policy: PolicyLike | None = None,
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Activity:
    """π(n, u) and α(n, u) of a policy (by default the index policy), and its reward from them."""
    stream = taken_by("polyhedral.activity", system)
    rule, rate = policy_or_index(system, policy), stream.arrival_rate
    with budget.job("activity", time_limit, progress):
        require_theorem_2(stream, "The identity (34)")
        run = long_run(system, rule, by_station=True)
        ordering = ordering_for(rule, run)
        usage = usage_of(ordering, run)
    losses = rate * ordering.steps * usage.alpha
    gains = rate * ordering.levels * (usage.alpha - np.append(usage.alpha[1:], 0.0))
    offset = usage.gain_beyond - stream.discard_cost_rate
    return Activity(
        reward_rate=float(rate * ordering.levels[0] - losses.sum() + offset),
        reward_rate_by_usage=float(gains.sum() + offset),
        terms=ordering.sum_table(
            usage.active,
            {"active": usage.active, "alpha": usage.alpha},
            {"term": (losses, -usage.gain_beyond), "usage_term": (gains, usage.gain_beyond)},
        ),
    )


@recorded
def exact_gap(
    system: System,
    policy: PolicyLike | None = None,
    *,
    tolerance: float = 1e-8,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> ExactGap:
    """R^opt less a policy's reward rate, term by term. It solves for the optimum to `tolerance`."""
    stream, tolerance = taken_by("polyhedral.exact_gap", system), checked_tolerance(tolerance)
    rule = policy_or_index(system, policy)
    with budget.job("exact_gap", time_limit, progress):
        require_theorem_2(stream, "The identity (36)")
        run = long_run(system, rule, by_station=True)
        optimum = optimize(stream, tolerance=tolerance, targets={})
        optimal_run = long_run(stream, optimum.policy, by_station=True)
        ordering = ordering_for(rule, run, optimal_run)
        own, best = usage_of(ordering, run), usage_of(ordering, optimal_run)
    terms = stream.arrival_rate * ordering.steps * (own.alpha - best.alpha)
    beyond = best.gain_beyond - own.gain_beyond
    gap = float(terms.sum() + beyond)
    return ExactGap(
        gap=gap,
        upper=gap_below(stream, optimum.upper, optimum.lower - gap),
        terms=ordering.sum_table(
            own.active + best.active,
            {"alpha": own.alpha, "optimal_alpha": best.alpha},
            {"term": (terms, beyond)},
        ),
    )
