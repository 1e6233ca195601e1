"""The policies that need no joint state space, as far as they take a system."""

from __future__ import annotations

from collections.abc import Callable

from lpbandit.model.scope import refused_by
from lpbandit.model.system import System, as_system
from lpbandit.policies import NAMED, Policy, index_policy
from lpbandit.policies.listed import PRICED

INDEX = "index"


def takes(function: str, system: System) -> bool:
    return refused_by(function, system) is None


def heuristic_name(system: System) -> str:
    """The policy that REL gives, against which others are judged."""
    return INDEX if system.streams.are_alike else PRICED


def heuristics(system: System) -> dict[str, Callable[[System], Policy]]:
    """Those of `NAMED` that take this system, which has no targets. `priced` replaces `index`."""
    if system.streams.are_alike:
        return NAMED
    others = {n: make for n, make in NAMED.items() if n != INDEX and takes(f"policies.{n}", system)}
    return {PRICED: priced, **others}


def priced(system: System) -> Policy:
    """What REL's prices give. For one stream that is the index policy."""
    from lpbandit.solver.prices import at_best_prices

    if as_system(system).streams.are_alike:
        return index_policy(system.with_targets({}))
    system.require_stable()
    return at_best_prices(system).policy()
