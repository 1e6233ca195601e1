"""Every policy that can be asked for by name: those of `policies.NAMED`, and those from a solve."""

from __future__ import annotations

from collections.abc import Callable

from lpbandit.model.system import System
from lpbandit.policies import NAMED, Policy
from lpbandit.policies.listed import PRICED
from lpbandit.search.heuristics import priced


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
