"""Routing policies, all behind the interface of `Policy`, and the policies of a bandit."""

from typing import Any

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
from lpbandit.support.dispatch import from_bandits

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
_OF_BANDITS = {"lp_priority": "priority", "lp_update": "resolving", "myopic": "priority"}


def __getattr__(name: str) -> Any:
    if name not in _OF_BANDITS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return from_bandits(f"policies.{_OF_BANDITS[name]}", name)


def __dir__() -> list[str]:
    return __all__
