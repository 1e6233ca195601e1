"""Routing policies, all behind the interface of `Policy`, and the policies of a bandit."""

from lpbandit.policies.base import Policy
from lpbandit.policies.individual import individually_optimal
from lpbandit.policies.kinds import NAMED
from lpbandit.policies.listed import from_indices
from lpbandit.policies.loading import load
from lpbandit.policies.pairwise import PairwisePolicy
from lpbandit.policies.pooling import pooled
from lpbandit.policies.priority import index_policy
from lpbandit.policies.shortest import shortest_expected_delay, shortest_queue
from lpbandit.policies.split import improved_split, static_split
from lpbandit.support.dispatch import names_on_first_use

__all__ = [
    "NAMED",
    "PairwisePolicy",
    "Policy",
    "from_indices",
    "improved_split",
    "index_policy",
    "individually_optimal",
    "load",
    "lp_priority",
    "lp_update",
    "myopic",
    "pooled",
    "shortest_expected_delay",
    "shortest_queue",
    "static_split",
]
__getattr__ = names_on_first_use(
    __name__,
    {
        "lp_priority": "policies.priority",
        "lp_update": "policies.resolving",
        "myopic": "policies.priority",
    },
)


def __dir__() -> list[str]:
    return __all__
