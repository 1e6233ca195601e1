"""Solve the pairwise program, widen its windows where that pays, and prove its bound."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from lpbandit.errors import TooLargeError, require_at_most
from lpbandit.lp.pairs.greedy import greedy_policy
from lpbandit.lp.pairs.layout import Layout, Pairs, layout_for
from lpbandit.lp.pairs.solving import Solved, ever_wider, inexactness, solve
from lpbandit.lp.pairs.windows import Windows, is_exact, open_positions, wanted_windows
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.pairwise import PairwisePolicy
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import affordable_pool
from lpbandit.results import sentences
from lpbandit.results.result import ESTIMATE, UPPER, Result, Summary, figure
from lpbandit.solver.certificate import certify
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.optimum import optimize
from lpbandit.spaces.boxes import Caps
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.attempts import tried

# For two stations. With queues of thousands, rounding allows only the second.
_EXACT_TOLERANCE, _LONG_QUEUE_TOLERANCE = 1e-8, 1e-6
_MOST_EXACT_STATES = 10**6
# Widening stops once a round adds less than this share of the distance from REL.
_WORTHWHILE = 0.03
# Nor does it go past this many variables, since wide windows are the slowest to solve.
_MOST_WIDENED = 12_000
# A queue that spends this long past its cap would spoil the policy, and gets one more round anyway.
_FAR_ASTRAY = 0.25


class PairwiseRelaxation(Result, title="Pairwise relaxation"):
    """No policy earns more than `bound`, which lies between the optimum and REL.

    `pairs` names one pair for each joint measure. The identical stations in each of the `groups`
    share their measures, so a pair that names one of them covers them all.
    """

    bound: float = figure("on every policy's reward rate", UPPER)
    caps: Caps = figure("the longest each queue gets under the policy")
    pairs: tuple[tuple[str, str], ...]
    groups: tuple[tuple[str, ...], ...]
    policy: Policy
    shadow_prices: dict[str, float] | None = figure(
        "the bound's slope in each target's limit", ESTIMATE, default=None
    )

    _is_coarse: bool = False

    def _summary(self) -> Summary:
        how = "by following the stations in pairs, and not all together"
        return sentences.ceiling(self._units, self.bound, how, self.shadow_prices is not None)

    def _notes(self) -> list[str]:
        shared = " Identical stations share them." if self.groups else ""
        notes = [f"Joint measures of pairs: {len(self.pairs):,}.{shared}"]
        if self.shadow_prices is not None:
            notes.append("The policy weighs the targets by these prices, and may miss them.")
        elif self._is_coarse:
            notes.append(
                "The policy comes from coarse or partial measures, and is seldom the best one "
                "at this size. Try approximate or best_policy."
            )
        return notes


def relax_pairwise(
    system: System, pairs: Pairs | None, rel: float, rel_prices: dict[str, float] | None
) -> PairwiseRelaxation:
    """`relax` of order 2, given REL and, if there are targets, its shadow prices."""
    if not system.targets and is_exact(system) and pairs != []:
        try:
            with budget.part(states=_MOST_EXACT_STATES):
                return _from_optimum(system, rel)
        except TooLargeError:
            budget.tick("pairwise")
    best = guide = best_solve(system, pairs, rel)
    layout, names, prices = best.program.layout, system.names, None
    if system.targets:
        # Jumps would blur the shadow prices, so the policy gets a solve of its own.
        guide = solve(best.windows, layout, jumping=True)
        # A target can lean on a linear tail, which REL lengthens. So either bound may be lower.
        prices = best.shadow_prices() if best.bound <= rel else rel_prices
    elif best.bound > rel + 2 * inexactness(system):
        # Jumps loosen the bound a little. Without them, the program holds all of REL's rows.
        without_jumps = solve(best.windows, layout, jumping=False).bound
        require_at_most("pairwise ≤ REL", without_jumps, rel, 2 * inexactness(system))
    bound = min(best.bound, rel)
    if pairs is None and not system.targets and (pool := affordable_pool(arms_of(system))):
        # With very many kinds of station, this stands in for the total's measures.
        bound = min(bound, pool.bound - system.discard_cost_rate)
    return PairwiseRelaxation(
        bound=bound,
        caps=tuple(best.windows.highs.tolist()),
        pairs=tuple((a.name, names[b.members[1 if a is b else 0]]) for a, b in layout.pairs),
        groups=tuple(tuple(names[m] for m in g.members) for g in layout.paired if g.members[1:]),
        policy=greedy_policy(guide),
        shadow_prices=prices,
        _is_coarse=layout.narrowed or not layout.pooled,
    )


def _from_optimum(system: System, rel: float) -> PairwiseRelaxation:
    """With at most two open stations the relaxation is the problem itself, and h is one table."""
    if system.forbids_discards:
        # Only `optimize` makes sure that the stand-in is large enough.
        best = optimize(system, tolerance=_LONG_QUEUE_TOLERANCE)
        bound, caps, policy = best.upper, best.caps, best.policy
    else:
        within = partial(certify, arms_of(system), EngineChoice("auto"))
        found = tried(partial(within, _EXACT_TOLERANCE)) or within(_LONG_QUEUE_TOLERANCE)
        bound, caps = found.upper - system.discard_cost_rate, found.caps
        policy = _greedy_for(system, found.solution.values)
    require_at_most("pairwise ≤ REL", bound, rel, 2 * inexactness(system))
    pairs = itertools.combinations((system.names[m] for m in open_positions(system)), 2)
    return PairwiseRelaxation(
        bound=min(bound, rel), caps=caps, pairs=tuple(pairs), groups=(), policy=policy
    )


def _greedy_for(system: System, values: Floats) -> PairwisePolicy:
    used = open_positions(system)
    singles, tables = [np.zeros(size) for size in values.shape], {}
    if len(used) == 1:
        singles[used[0]] = values.ravel()
    elif len(used) == 2:
        tables[used[0], used[1]] = values.reshape([values.shape[m] for m in used])
    return PairwisePolicy(system, singles, tables)


def best_solve(system: System, pairs: Pairs | None, rel: float) -> Solved:
    """The lowest bound that wider windows give, for as long as widening them pays."""
    worthwhile = _EXACT_TOLERANCE if is_exact(system) else _WORTHWHILE
    solves = ever_wider(wanted_windows(system), partial(_affordable_layout, pairs))
    best = next(solves)
    for latest in solves:
        if best.program.layout.narrowed:
            # This round was for the policy's sake.
            return replace(latest, bound=min(best.bound, latest.bound))
        gained = best.bound - latest.bound
        best = latest if gained > 0 else best
        if gained <= worthwhile * abs(rel - best.bound):
            break
    return best


def _affordable_layout(pairs: Pairs | None, windows: Windows, last: Solved | None) -> Layout | None:
    """The next round's layout, unless it would be too slow or could add nothing."""
    if last is None:
        return layout_for(windows, pairs)
    was_narrowed = last.program.layout.narrowed
    if was_narrowed and last.beyond_caps < _FAR_ASTRAY:
        return None
    try:
        layout = layout_for(windows, pairs)
    except TooLargeError:
        return None
    is_needed = was_narrowed or is_exact(windows.system)
    return layout if is_needed or layout.variables <= _MOST_WIDENED else None
