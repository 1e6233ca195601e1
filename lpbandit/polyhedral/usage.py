"""π(n, u) and α(n, u) of a policy, from each station's head-count distribution.

As many customers raise a head count to x + 1 as leave it, so λπ(m, x) = d_{x+1} P(N_m = x + 1).
Put into (33), this makes α(n, u) a sum over the positions from n on of

    λ · usage(m, x) = (d_{x+1} − T_x) P(N_m = x + 1) + (T_{x+1} − T_x) P(N_m > x + 1),

where T_x is the throughput of threshold x. The discard option's usage is the fraction discarded.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lpbandit.model import measures
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.policies.priority import IndexPolicy, index_policy
from lpbandit.polyhedral.ordering import Ordering, ordering_of
from lpbandit.solver.long_run import long_run
from lpbandit.support.states import Floats
from lpbandit.whittle.arms import arms_of


@dataclass(frozen=True, eq=False)
class HeadCounts:
    """What a policy does in the long run, station by station."""

    marginals: list[Floats]
    discarded: float
    ties: str

    def gain(self, system: System) -> float:
        """R^u + λD, by (3)."""
        return measures.gain_form(system).value(measures.average_tallies(system, self.marginals))


@dataclass(frozen=True, eq=False)
class Usage:
    """π(n, u) and α(n, u) by position, and the gain (never positive) from states not kept."""

    active: Floats
    alpha: Floats
    gain_beyond: float


def policy_or_index(system: System, policy: PolicyLike | None) -> Policy:
    return index_policy(system) if policy is None else as_policy(system, policy)


def head_counts_under(system: System, policy: Policy) -> HeadCounts:
    run = long_run(system, policy)
    return HeadCounts(
        run.marginals, run.discarded, policy.ties if isinstance(policy, IndexPolicy) else "fastest"
    )


def ordering_for(system: System, *policies: HeadCounts) -> Ordering:
    """An ordering that holds every state these policies use, with the first one's tie rule."""
    reaches = [[np.flatnonzero(p).max() for p in policy.marginals] for policy in policies]
    return ordering_of(system, np.max(reaches, axis=0).tolist(), policies[0].ties)


def usage_of(ordering: Ordering, policy: HeadCounts) -> Usage:
    rate, beyond = ordering.system.arrival_rate, 0.0
    active, usage, tied_usage = [], [], []
    stations = arms_of(ordering.system), ordering.ladders, ordering.entries, policy.marginals
    for arm, ladder, entries, marginal in zip(*stations, strict=True):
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
    at_starts = _sums_from(ordering.merged(usage, policy.discarded))[starts]
    passed = _sums_from(ordering.merged(tied_usage, policy.discarded))
    alpha = np.clip(at_starts - (passed[starts] - passed), 0, 1)
    return Usage(ordering.merged(active, policy.discarded), alpha, beyond)


def _sums_from(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]
