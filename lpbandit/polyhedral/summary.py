"""The index policy's true gap, and every bound on it, side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

from lpbandit.errors import ModelError, TooLargeError
from lpbandit.model.system import System, as_system
from lpbandit.policies.priority import index_policy
from lpbandit.polyhedral import guarantees
from lpbandit.polyhedral.guarantees import SuboptimalityBound
from lpbandit.polyhedral.infima import MOST_STATES
from lpbandit.polyhedral.ordering import require_theorem_2
from lpbandit.polyhedral.regimes import heavy_traffic_limit
from lpbandit.polyhedral.usage import HeadCounts, head_counts_under
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.optimum import optimize
from lpbandit.support import budget
from lpbandit.support.results import EXACT, LOWER, UPPER, Result, figure
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import arms_of

_MOST_SOLVED_STATES = 2 * MOST_STATES


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Result):
    """Every figure but the two reward rates is about R^opt − R^index.

    One that does not apply or is out of reach is `None`, and `notes` says why. `suboptimality`
    is the whole result behind `theorem_4`, with its terms.
    """

    title: ClassVar[str] = "What the index policy can lose"

    index: float | None = figure("what the index policy earns", EXACT, default=None)
    gap: float | None = figure("the true gap is at least this", LOWER, default=None)
    gap_upper: float | None = figure("and at most this", UPPER, default=None)
    theorem_4: float | None = figure("(37), from the least α(n, v)", UPPER, default=None)
    relaxation: float | None = figure("REL less the index policy's reward", UPPER, default=None)
    corollary_5: float | None = figure("at its best n̄", UPPER, default=None)
    light_traffic: float | None = figure("(43)", UPPER, default=None)
    heavy_traffic: float | None = figure("from the limiting reward (49)", UPPER, default=None)
    notes: tuple[str, ...] = ()
    suboptimality: SuboptimalityBound | None = None

    def _notes(self) -> Sequence[str]:
        return self.notes


def all_bounds(
    system: System,
    *,
    ties: str = "fastest",
    tolerance: float = guarantees.TOLERANCE,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Bounds:
    """The gap R^opt − R^index, to `tolerance`, and every bound on it. Targets are ignored."""
    system, tolerance = as_system(system), checked_tolerance(tolerance)
    policy = index_policy(system, ties)
    found: dict[str, Any] = {}
    notes = ["The model's targets are ignored here."] * bool(system.targets)
    counts = None
    with budget.job("bounds", time_limit, progress):
        try:
            with budget.part(states=_MOST_SOLVED_STATES):
                counts = head_counts_under(system, policy)
        except TooLargeError:
            notes.append(_too_large_note(system))
        else:
            found |= _against_optimum(system, counts, tolerance, notes)
        with _noting(notes, "Theorem 4, Corollary 5 and (43) do not apply", ModelError):
            require_theorem_2(system, "each")
            light = guarantees.light_traffic_bound(system)
            found["light_traffic"] = light.bound
            notes += light._notes()
            if counts is not None:
                found["corollary_5"] = guarantees.corollary_of(system, counts).bound
                with _noting(notes, "Theorem 4 is out of reach", TooLargeError):
                    result = guarantees.bound_within(system, counts, tolerance)
                    found |= {"theorem_4": result.bound, "suboptimality": result}
                    notes += result._notes()
    return Bounds(**found, notes=tuple(notes))


def _against_optimum(
    system: System, counts: HeadCounts, tolerance: float, notes: list[str]
) -> dict[str, float]:
    """The figures that subtract the index policy's reward rate from a bound on the optimum."""
    index = counts.gain(system) - system.discard_cost_rate
    heavy = heavy_traffic_limit(system)
    notes += heavy._notes()
    limits = {"relaxation": _relaxation(system), "heavy_traffic": heavy.bound}
    with _noting(notes, "The true gap is out of reach", TooLargeError):
        with budget.part(states=_MOST_SOLVED_STATES):
            optimum = optimize(system, tolerance=tolerance, targets={})
        limits |= {"gap": optimum.lower, "gap_upper": optimum.upper}
    gaps = {name: max(top - index, 0.0) for name, top in limits.items() if math.isfinite(top)}
    return {"index": index, **gaps}


def _relaxation(system: System) -> float:
    arms = arms_of(system)
    return lagrangian.relaxed_gain(arms) - system.discard_cost_rate


def _too_large_note(system: System) -> str:
    return (
        "The system is too large to evaluate the index policy exactly, which the true gap and all "
        f"bounds but (43) need. No policy earns more than REL = {_relaxation(system):.8g}; "
        "compare sets that against a simulated value of the index policy."
    )


@contextmanager
def _noting(notes: list[str], heading: str, failure: type[Exception]) -> Iterator[None]:
    try:
        yield
    except failure as error:
        notes.append(f"{heading}: {error}")
