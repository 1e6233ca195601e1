"""Routing policies, all behind the interface of `Policy`."""

from collections.abc import Callable

from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.individual import individually_optimal
from lpbandit.policies.listed import from_indices
from lpbandit.policies.loading import load
from lpbandit.policies.pairwise import PairwisePolicy
from lpbandit.policies.pooling import pooled
from lpbandit.policies.priority import index_policy
from lpbandit.policies.shortest import shortest_expected_delay, shortest_queue
from lpbandit.policies.split import improved_split, static_split

# Every policy that needs nothing but the system, by the name that the command line takes.
NAMED: dict[str, Callable[[System], Policy]] = {
    "index": index_policy,
    "improved_split": improved_split,
    "individually_optimal": individually_optimal,
    "pooled": pooled,
    "shortest_expected_delay": shortest_expected_delay,
    "shortest_queue": shortest_queue,
    "static_split": static_split,
}

__all__ = [
    "NAMED",
    "PairwisePolicy",
    "Policy",
    "from_indices",
    "improved_split",
    "index_policy",
    "individually_optimal",
    "load",
    "pooled",
    "shortest_expected_delay",
    "shortest_queue",
    "static_split",
]
