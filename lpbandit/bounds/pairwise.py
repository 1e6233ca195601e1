"""Solve the pairwise program, widen its windows where that pays, and prove its bound."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from lpbandit.errors import SolverError, TooLargeError
from lpbandit.lp.pairs import layout as pair_layout
from lpbandit.lp.pairs.greedy import greedy_policy
from lpbandit.lp.pairs.layout import Pairs
from lpbandit.lp.pairs.solving import Solved, solve
from lpbandit.lp.pairs.windows import wanted_windows
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.pairwise import PairwisePolicy
from lpbandit.solver.certificate import certify
from lpbandit.solver.choice import EngineChoice
from lpbandit.support import budget
from lpbandit.support.results import ESTIMATE, UPPER, Result, figure
from lpbandit.support.states import Caps
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import arms_of

_EXACT_TOLERANCE = 1e-8
_MOST_EXACT_STATES = 10**6
# Widening stops once a round adds less than this share of the distance from REL.
_WORTHWHILE = 0.03
# Nor does it go past this many variables, since wide windows are the slowest to solve.
_MOST_WIDENED = 12_000
# A queue that spends this long past its cap would spoil the policy, and gets one more round anyway.
_FAR_ASTRAY = 0.25


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PairwiseRelaxation(Result):
    """No policy earns more than `bound`, which lies between the optimum and REL.

    `pairs` names one pair for each joint measure. The identical stations in each of the `groups`
    share their measures, so a pair that names one of them covers them all.
    """

    title: ClassVar[str] = "Pairwise relaxation"

    bound: float = figure("on every policy's reward rate", UPPER)
    caps: Caps = figure("the longest each queue gets under the policy")
    pairs: tuple[tuple[str, str], ...]
    groups: tuple[tuple[str, ...], ...]
    policy: Policy
    shadow_prices: dict[str, float] | None = figure(
        "the bound's slope in each target's limit", ESTIMATE, default=None
    )

    def _notes(self) -> list[str]:
        shared = " Identical stations share them." if self.groups else ""
        notes = [f"Joint measures of pairs: {len(self.pairs):,}.{shared}"]
        if self.shadow_prices is not None:
            notes.append("The policy weighs the targets by these prices, and may miss them.")
        return notes


def relax_pairwise(system: System, pairs: object) -> PairwiseRelaxation:
    """`relax` of order 2, as part of a longer job."""
    pair_layout.require_few_enough(system)
    chosen, arms = pair_layout.checked_pairs(system, pairs), arms_of(system)
    if not system.targets and (len(arms) == 1 or (len(arms) == 2 and chosen != [])):
        try:
            with budget.part(states=_MOST_EXACT_STATES):
                return _from_optimum(system)
        except TooLargeError:
            budget.tick("pairwise")
    windows = wanted_windows(system)
    layout = pair_layout.layout_for(windows, chosen)
    first_order, prices = _first_order(system)
    # Jumps would blur the shadow prices, so with targets the policy gets a solve of its own.
    best = solve(windows, layout, jumping=not system.targets)
    best = guide = _widened(best, chosen, first_order)
    layout, names = best.program.layout, system.names
    if system.targets:
        guide = solve(best.windows, layout, jumping=True)
        prices = best.shadow_prices() if best.bound <= first_order else prices
    return PairwiseRelaxation(
        bound=min(best.bound, first_order),
        caps=tuple(best.windows.highs.tolist()),
        pairs=tuple((a.name, names[b.members[a is b]]) for a, b in layout.pairs),
        groups=tuple(tuple(names[m] for m in g.members) for g in layout.paired if g.members[1:]),
        policy=greedy_policy(guide),
        shadow_prices=prices,
    )


def _from_optimum(system: System) -> PairwiseRelaxation:
    """With one or two stations the relaxation is the problem itself, and h is one table."""
    engines = EngineChoice("auto")
    try:
        found = certify(arms_of(system), engines, _EXACT_TOLERANCE)
    except SolverError:
        # With queues of thousands, rounding forbids the tighter tolerance.
        budget.tick()
        found = certify(arms_of(system), engines, 100 * _EXACT_TOLERANCE)
    values, names = found.solution.values, system.names
    if len(names) == 1:
        policy = PairwisePolicy(system, [values], {})
    else:
        policy = PairwisePolicy(system, [np.zeros(size) for size in values.shape], {(0, 1): values})
    bound = min(found.upper - system.discard_cost_rate, _first_order(system)[0])
    pairs = tuple((names[i], names[j]) for i, j in policy.pairs)
    return PairwiseRelaxation(bound=bound, caps=found.caps, pairs=pairs, groups=(), policy=policy)


def _first_order(system: System) -> tuple[float, dict[str, float] | None]:
    """REL, and its shadow prices if there are targets."""
    if system.targets:
        from lpbandit.bounds.with_targets import relax_with_targets

        found = relax_with_targets(system)
        return found["bound"], found["shadow_prices"]
    arms = arms_of(system)
    return lagrangian.relaxed_gain(arms) - system.discard_cost_rate, None


def _widened(best: Solved, pairs: Pairs | None, first_order: float) -> Solved:
    """Solve again with wider windows while the solution strays outside them."""
    system = best.windows.system
    is_exact = len(system.stations) <= 2
    worthwhile = _EXACT_TOLERANCE if is_exact else _WORTHWHILE
    while (wider := best.windows.widened(best.head_counts, best.beyond_totals)) is not None:
        is_spent = best.program.layout.narrowed
        if is_spent and best.beyond_caps < _FAR_ASTRAY:
            break
        try:
            layout = pair_layout.layout_for(wider, pairs)
        except TooLargeError:
            break
        if layout.variables > _MOST_WIDENED and not (is_exact or is_spent):
            break
        latest = solve(wider, layout, jumping=not system.targets)
        gained = best.bound - latest.bound
        if is_spent:
            return replace(latest, bound=min(best.bound, latest.bound))
        best = latest if gained > 0 else best
        if gained <= worthwhile * abs(first_order - best.bound):
            break
    return best
