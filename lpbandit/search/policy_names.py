"""Every policy that can be asked for by name: those of `policies.NAMED`, and those from a solve."""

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


def makers(progress: bool | None = None) -> dict[str, Callable[[System], Policy]]:
    """By name, what makes the policy for a system. A solver is imported only when it is used."""

    def optimal(system: System) -> Policy:
        from lpbandit.solver.optimum import optimize

        return optimize(system, progress=progress).policy

    def pairwise(system: System) -> Policy:
        from lpbandit.bounds.relaxation import relax

        return relax(system, order=2, progress=progress).policy

    def simple_rule(system: System) -> Policy:
        from lpbandit.search.simple_rule import simple_rule

        return simple_rule(system, progress=progress)

    solved = {"optimal": optimal, "pairwise": pairwise, "simple_rule": simple_rule}
    return {**NAMED, PRICED: priced, **solved}
