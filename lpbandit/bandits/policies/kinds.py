"""The kinds of policy that a file may hold, and the policies that can be asked for by name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.bandits.policies.priority import PriorityPolicy, index_policy, lp_priority, myopic
from lpbandit.bandits.policies.resolving import ResolvingPolicy, lp_update
from lpbandit.bandits.policies.table import TablePolicy
from lpbandit.policies import files
from lpbandit.support import checks

KINDS: dict[str, type[BanditPolicy]] = {
    own.kind: own for own in (PriorityPolicy, ResolvingPolicy, TablePolicy)
}
NAMED: dict[str, Callable[[Bandit], BanditPolicy]] = {
    "index": index_policy,
    "lp_priority": lp_priority,
    "lp_update": lp_update,
    "myopic": myopic,
}


def saved_policy(saved: Mapping[str, Any]) -> BanditPolicy:
    """From the keys of a policy file that holds a `bandit`."""
    with checks.located("bandit"):
        bandit = Bandit.from_dict(saved["bandit"])
    kind = KINDS[checks.choice("kind", saved.get("kind"), list(KINDS))]
    files.require_keys(saved, kind.saved_keys, ("bandit",))
    policy = kind._loaded(bandit, saved)
    policy.name = saved["name"]
    return policy
