"""Choose the grids that an allowance can pay for, and solve them.

A sample of a good policy's states says which totals are likely, and which stations take up the
swings. It can make a bound tighter or looser, but not false.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from lpbandit.bounds.balance.layout import Levels, paying_top
from lpbandit.bounds.two_totals.grid import Grid, Kind, Limit
from lpbandit.bounds.two_totals.program import Program, iteration_steps
from lpbandit.errors import Error, SolverError
from lpbandit.queues.arms import StationArm
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.effort import Allowance
from lpbandit.support.threads import one_thread
from lpbandit.support.work import STEPS_PER_EFFORT

MOST_KINDS = 40
# The share of the sample that is left beyond each end of a span, for one total and for two.
_RARE_ALONE, _RARE_TOGETHER, _SPARE_POINTS = 5e-4, 2e-3, 3
# A relaxation queues more than a policy does, so q goes further by this share of its span.
_FURTHER, _SPACING = 0.25, 2.0
# Between knots a worth may exceed its line by this share of the best worth, given so many knots.
_BULGE, _MOST_ADDED_KNOTS = 3e-4, 12
# From many inner grids to none: the share of the arrivals that the stations outside each one serve.
_LEFT_OUT = ((0.02, 0.05, 0.12, 0.2, 0.3, 0.45), (0.04, 0.12, 0.2, 0.32), (0.06, 0.2), (0.12,), ())
# A station is a reserve if it has more servers than this idle on average.
_RESERVE = 3
# Two totals are tried if they alone would take this share of the effort. Wider spans gain less.
_SPLIT_SHARE = 0.35
# The solver takes about so many steps, and one more for every few points of the longest span.
_LIKELY_ITERATIONS, _POINTS_PER_ITERATION, _MOST_ITERATIONS, _TOLERANCE = 52, 5, 110, 5e-5
_MOST_ENTRIES, _BYTES_PER_ENTRY = 10**7, 100


def gain_bounds(
    arms: Sequence[StationArm], states: Integers, allowance: Allowance, limits: Sequence[Limit] = ()
) -> Iterator[tuple[float, Floats]]:
    """Proven bounds on the gain of one stream; perhaps none. `states` has a row for each.

    The first follows the total head count, and the second the idle and the waiting apart. Each
    comes with the multipliers of the `limits`, which have an arm for each station.
    """
    sample = _Sample(arms, states, limits)
    if not any(levels.worths.max() > 0 for levels in sample.levels):
        return
    everyone = range(len(sample.levels))
    inner = [sample.inner_grids(shares) for shares in _LEFT_OUT]
    # Where some station is a reserve, the idle are mostly there, and a second total adds little.
    for is_split in (False,) if sample.has_reserves else (False, True):
        first = replace(sample.grid(everyone, is_split=is_split), limits=sample.limits)
        if is_split and not _affordable([[first]], _SPLIT_SHARE * allowance.size):
            return
        grids = _affordable(([first, *others] for others in inner), allowance.plannable)
        if grids is not None:
            bound = allowance.attempt(partial(_solved, grids, allowance))
            if not isinstance(bound, Error):
                yield bound


class _Sample:
    """The open kinds of station, and the head counts of each one's members in the sample."""

    def __init__(
        self, arms: Sequence[StationArm], states: Integers, limits: Sequence[Limit]
    ) -> None:
        copies = Counter(arm for arm in arms if arm.station.room != 0)
        most = 2 * int(states.sum(axis=1).max()) + _SPARE_POINTS
        self.limits = [
            Limit(limit.constant, [limit.arms[arms.index(arm)] for arm in copies])
            for limit in limits
        ]
        self.levels = [
            _levels_of(arm, count, most, [limit.arms[number] for limit in self.limits])
            for number, (arm, count) in enumerate(copies.items())
        ]
        self._counts = [states[:, [own is arm for own in arms]] for arm in copies]
        pairs = list(zip(copies, self._counts, strict=True))
        self._flows = np.array([arm.rates(n.max())[0][n].sum(axis=1).mean() for arm, n in pairs])
        self._flows /= arms[0].arrival_rate
        strays = [np.mean((n - arm.station.service_places) ** 2) for arm, n in pairs]
        self._least_steady = np.argsort(strays, kind="stable")[::-1]
        idle = [np.maximum(arm.station.service_places - n, 0).mean() for arm, n in pairs]
        self.has_reserves = max(idle) > _RESERVE

    def grid(self, members: Iterable[int], *, is_split: bool) -> Grid:
        """Split at their servers, or else at 0, so that q is their whole head count."""
        kinds, totals = [], np.zeros((len(self._counts[0]), 2), dtype=np.int64)
        for member in members:
            levels = self.levels[member]
            kinds.append(
                Kind(levels, is_split * min(levels.arm.station.service_places, levels.top))
            )
            for n in np.minimum(self._counts[member], levels.last).T:
                totals += kinds[-1].counts(n)
        idle, waiting = totals.T
        if is_split:
            return Grid(
                kinds, (_span(idle, _RARE_TOGETHER), _span(waiting, _RARE_TOGETHER, _FURTHER))
            )
        return Grid(kinds, (range(1), _span(waiting, _RARE_ALONE)))

    def inner_grids(self, shares: Sequence[float]) -> list[Grid]:
        """Ever smaller sets of the steadiest stations, each of which has a total of its own."""
        left_out = np.cumsum(self._flows[self._least_steady])[:-1]
        firsts = {int(np.abs(left_out - x).argmin()) + 1 for x in shares if left_out.size}
        sets = [sorted(self._least_steady[first:].tolist()) for first in sorted(firsts)]
        return [
            replace(self.grid(members, is_split=False), earns=False)
            for members in sets
            if sum(self.levels[member].copies for member in members) > 1
        ]


def _levels_of(arm: StationArm, copies: int, most: int, excesses: Sequence[StationArm]) -> Levels:
    """Customers count for as long as joining pays, up to `most` places: those who did not could
    be admitted unseen. Knots are added where the worth bends, as it does under a service level.
    """
    levels = Levels.spaced(arm, copies, paying_top(arm, most), _SPACING)
    # By head count. An excess is weighed as if its price were half the best worth.
    worths = np.append(0.0, levels.worths[0, : levels.last])
    pays = worths > 0
    worths /= worths.max() or 1.0
    for excess in excesses:
        worths[1:] -= np.clip(excess.worths(levels.last - 1)[0], -1, 1) / 2
    for _ in range(_MOST_ADDED_KNOTS):
        unlisted = np.setdiff1d(np.flatnonzero(pays), levels.listed + 1)
        knots, weights = levels.between(unlisted)
        bulges = worths[unlisted] - (weights * worths[levels.knots[knots]]).sum(axis=0)
        if bulges.max(initial=0.0) <= _BULGE:
            break
        levels = replace(levels, knots=np.union1d(levels.knots, unlisted[bulges.argmax()]))
    return levels


def _span(totals: Integers, rare: float, further: float = 0.0) -> range:
    low, high = np.quantile(totals, [rare, 1 - rare]).astype(np.int64).tolist()
    return range(
        max(low - _SPARE_POINTS, 0), high + int(further * (high - low)) + _SPARE_POINTS + 1
    )


def _entries(grids: Sequence[Grid]) -> int:
    """About the most numbers in one table: of the solver, or of the check of one kind."""
    listed = sum(grid.size * len(kind.levels.listed) for grid in grids for kind in grid.kinds)
    return max(2 * listed, *(g.size * (kind.levels.last + 2) for g in grids for kind in g.kinds))


def _affordable(choices: Iterable[list[Grid]], effort: float) -> list[Grid] | None:
    """The first that is likely to take no more than this."""
    for grids in choices:
        likely = _LIKELY_ITERATIONS + max(map(len, grids[0].spans)) / _POINTS_PER_ITERATION
        steps = likely * iteration_steps(grids) + sum(g.checking_steps for g in grids)
        if steps <= effort * STEPS_PER_EFFORT and _entries(grids) <= _MOST_ENTRIES:
            return grids
    return None


def _solved(grids: Sequence[Grid], allowance: Allowance) -> tuple[float, Floats]:
    """If the allowance runs short the solver stops early, which only loosens the bound."""
    budget.require_memory(_entries(grids), _BYTES_PER_ENTRY, "The bound by two totals")
    steps, checking, found = iteration_steps(grids), sum(g.checking_steps for g in grids), None
    budget.spend(steps)
    # Threads may round differently, and on blocks this small they only wait for each other.
    # A program with no answer overflows, which the proof then shows.
    with one_thread, np.errstate(all="ignore"):
        for found in islice(Program(grids).solutions(), _MOST_ITERATIONS):
            budget.spend(steps)
            is_close = found.gap <= _TOLERANCE * abs(found.gain)
            if is_close or allowance.left * STEPS_PER_EFFORT < steps + 2 * checking:
                break
        if found is None or not math.isfinite(gain := found.proven_gain()):
            raise SolverError("The bound by two totals found no values.", "Use pooled_bound.")
    return gain, found.values[0].multipliers
