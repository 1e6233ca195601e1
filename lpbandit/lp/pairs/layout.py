"""Which joint measures the pairwise program gets, within a budget of variables.

"Choosing the pairs" in docs/pairwise.md lists the choices. The total comes first: it adds the most.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpbandit.errors import ModelError, TooLargeError
from lpbandit.lp.pairs.measures import DESTINATIONS
from lpbandit.lp.pairs.windows import Group, Windows, open_positions
from lpbandit.lp.single_stations import exact_caps
from lpbandit.model.system import System
from lpbandit.queues import lagrangian
from lpbandit.queues.arms import StationArm, arms_of
from lpbandit.queues.bends import convex_start
from lpbandit.solver.long_run import identical_stations
from lpbandit.solver.prices import at_best_prices
from lpbandit.spaces.boxes import Caps
from lpbandit.spaces.cells import Kinds
from lpbandit.support import budget, checks

Pairs = Sequence[tuple[int, int]]

# Budgets of variables, set so that a solve takes seconds, and at most about half a minute.
_EVERYTHING = 18_000  # every pair and the total
_TOTAL_BY_KIND = 95_000  # the total, with a coarse measure for each kind
_PAIRS_BESIDE = 8_000  # pairs added to that
# Past these a solve would take many minutes.
_MOST_JOINT_VARIABLES, _MOST_OWN_VARIABLES, _MOST_STATIONS = 120_000, 100_000, 2_500
# The steps of the narrowest window, and the levels that a pair needs to be worth having when
# all pairs are taken, and when only similar stations are paired.
_LEAST_STEPS, _LEVELS_OF_ALL, _LEVELS_OF_SIMILAR = 2, 6, 5
# Each try keeps this share of a window. Below the second, a total of clamped counts tells nothing.
_NARROWING, _LEAST_SHARE_FOR_TOTAL = 0.93, 0.7
# With more kinds than this, the total adds next to nothing to the pooled bound.
_MOST_KINDS_FOR_TOTAL = 100
# A program of 10,000 variables takes about this effort without pairs and with them, and the effort
# grows by this power of its size.
_TOTAL_EFFORT, _PAIRS_EFFORT, _EFFORT_POWER = 0.7, 2.0, 1.4


@dataclass(frozen=True, eq=False)
class Layout:
    """`pairs` get joint measures, and each of the `pooled` groups one with the `totals`.

    `caps` are those of the stations' own measures, which reach past every window. `narrowed`
    says that windows were cut to fit the budget, so wider ones would be cut again.
    """

    pairs: Sequence[tuple[Group, Group]]
    pooled: Sequence[Group] = ()
    totals: range = range(0)
    caps: Caps = ()
    narrowed: bool = False

    @property
    def paired(self) -> list[Group]:
        return list(dict.fromkeys(group for pair in self.pairs for group in pair))

    @property
    def variables(self) -> int:
        """About how many the joint measures have."""
        cells = sum(len(first.levels) * len(second.levels) for first, second in self.pairs)
        with_total = len(self.totals) * sum(len(group.levels) for group in self.pooled)
        return len(DESTINATIONS) * cells + 2 * with_total  # to admit, and to refuse

    @property
    def likely_effort(self) -> float:
        size = (self.variables + 2 * sum(self.caps)) / 10_000
        return (_PAIRS_EFFORT if self.pairs else _TOTAL_EFFORT) * size**_EFFORT_POWER


def checked_pairs(system: System, pairs: object) -> Pairs | None:
    """A user's pairs as positions, in order and without repeats, if the system is not too large."""
    if len(system.stations) > _MOST_STATIONS:
        raise TooLargeError(
            f"The pairwise relaxation would take too long for {len(system.stations):,} stations; "
            f"it takes at most {_MOST_STATIONS:,}.",
            "Use order=1, which is close at this size.",
        )
    if pairs is None:
        return None
    remedy = f"Write, say, pairs=[({system.names[0]!r}, {system.names[-1]!r})]."
    if isinstance(pairs, str | Mapping) or not isinstance(pairs, Iterable):
        raise ModelError(f"pairs = {checks.shown(pairs)} is not a list.", remedy, key="pairs")
    found = set()
    for pair in pairs:
        with checks.located(f"pairs: {checks.shown(pair)}"):
            listed = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
            positions = sorted(system.position(station) for station in listed)
            if len(positions) != 2 or positions[0] == positions[1]:
                raise ModelError("this is not a pair of two different stations.", remedy)
        found.add((positions[0], positions[1]))
    return sorted(found)


def layout_for(windows: Windows, pairs: Pairs | None) -> Layout:
    """The tightest layout that is affordable, for the given `pairs` or else a default choice."""
    system, caps = windows.system, _own_caps(windows)
    kinds, usable = _open_kinds(system), set(open_positions(system))
    if pairs is not None:
        pairs = [pair for pair in pairs if usable.issuperset(pair)]
    if pairs is not None and len(pairs) < math.comb(len(usable), 2):
        layout = _pairs_only(windows, tuple((m,) for m in range(len(caps))), pairs, _EVERYTHING)
    elif len(usable) <= 2:
        layout = _pairs_only(windows, kinds, _all_links(kinds), _EVERYTHING)
    else:
        layout = _everything(windows, kinds) or _total_first(windows, kinds, pairs)
    _require_joint(layout.variables)
    return _with_caps(layout, caps)


def total_layout(windows: Windows) -> Layout:
    """The total through coarse levels, and no pairs: most of the gain for little of the work."""
    return _with_caps(_coarse_total(windows, _open_kinds(windows.system)), _own_caps(windows))


def _open_kinds(system: System) -> Kinds:
    usable = set(open_positions(system))
    return tuple(twins for twins in identical_stations(system) if twins[0] in usable)


def _with_caps(layout: Layout, caps: list[int]) -> Layout:
    for group in (*layout.paired, *layout.pooled):
        for m in group.members:
            caps[m] = max(caps[m], group.station.within_capacity(group.low + group.steps))
    return replace(layout, caps=tuple(caps))


def _own_caps(windows: Windows) -> list[int]:
    """Far enough that the stations' own measures give REL, and show how long each queue grows."""
    priced = at_best_prices(windows.system)
    arms, price = priced.arms, float(priced.prices[0])
    just_below = math.nextafter(price, -math.inf)
    longest = {
        arm: max(lagrangian.threshold(arm, just_below) + 1, _unrewarding_tail(arm, price))
        for arm in set(arms)
    }
    listed = zip(arms, exact_caps(arms, price), windows.highs.tolist(), strict=True)
    caps = [
        arm.station.within_capacity(max(longest[arm], exact, high)) for arm, exact, high in listed
    ]
    _require(2 * sum(caps), _MOST_OWN_VARIABLES, "the stations' own measures", "Use order=1.")
    return caps


def _unrewarding_tail(arm: StationArm, price: float) -> int:
    """Where a tail may start. One within a table goes on by its first step, which must not pay."""
    departures, rewards = arm.steps(arm.station.tail_start)
    paying = np.flatnonzero(rewards > price * departures)
    return max(convex_start(arm.station), int(paying.max(initial=0)) + 1)


def _require(variables: int, most: int, purpose: str, remedy: str) -> None:
    if variables > most:
        raise TooLargeError(
            f"The pairwise relaxation would take too long: it needs about {variables:,} "
            f"variables, and at most {most:,} are allowed for {purpose}.",
            remedy,
        )


def _require_joint(variables: int) -> None:
    _require(variables, _MOST_JOINT_VARIABLES, "joint measures", "Give fewer pairs or lower caps.")


def _pair_variables(pairs: int, levels: int) -> int:
    """The variables of so many joint measures, with so many levels on each side."""
    return pairs * len(DESTINATIONS) * levels**2


def _everything(windows: Windows, kinds: Kinds) -> Layout | None:
    """Every pair and the total, if they fit through windows that are nearly whole."""
    if _pair_variables(math.comb(len(kinds), 2), _LEAST_STEPS + 1) > _EVERYTHING:
        return None

    def through(steps: int) -> Layout:
        layout = _paired(windows, kinds, _all_links(kinds), steps)
        return replace(layout, pooled=layout.paired, totals=windows.totals(layout.paired))

    least_steps = math.ceil(_LEAST_SHARE_FOR_TOTAL * windows.widest)
    layout = _narrowed(windows, through, _EVERYTHING, least_steps)
    return layout if layout.variables <= _EVERYTHING else None


def _coarse_total(windows: Windows, kinds: Kinds) -> Layout:
    groups = [windows.coarse_group(twins) for twins in kinds]
    return Layout((), groups, windows.totals(groups), narrowed=True)


def _total_first(windows: Windows, kinds: Kinds, asked: Pairs | None) -> Layout:
    """The total through coarse levels, then every pair if `asked` or affordable, or else some."""
    layout = _coarse_total(windows, kinds)
    if len(kinds) > _MOST_KINDS_FOR_TOTAL or layout.variables > _TOTAL_BY_KIND:
        layout = Layout((), narrowed=True)
    all_fit = _pair_variables(math.comb(len(kinds), 2), _LEVELS_OF_ALL) <= _PAIRS_BESIDE
    if asked is not None or all_fit:
        links = _all_links(kinds)
        _require_joint(_pair_variables(len(links), _LEAST_STEPS + 1))
    else:
        arms = arms_of(windows.system)
        order = sorted(range(len(kinds)), key=lambda k: arms[kinds[k][0]].indices(0)[0])
        links = [(min(pair), max(pair)) for pair in zip(order[::2], order[1::2], strict=False)]
        stride = 1 + _pair_variables(len(links), _LEVELS_OF_SIMILAR) // _PAIRS_BESIDE
        links = sorted(links[::stride])
    return replace(layout, pairs=_pairs_only(windows, kinds, links, _PAIRS_BESIDE).pairs)


def _pairs_only(windows: Windows, kinds: Kinds, links: Pairs, most: int) -> Layout:
    return _narrowed(windows, partial(_paired, windows, kinds, links), most, _LEAST_STEPS)


def _narrowed(windows: Windows, make: Callable[[int], Layout], most: int, least: int) -> Layout:
    """`make(steps)` for the widest windows within `most` variables, but at least `least` steps."""
    steps = windows.widest
    while (layout := make(steps)).variables > most and steps > least and not windows.fixed:
        budget.tick()
        steps = max(min(steps - 1, math.ceil(_NARROWING * steps)), least)
    return replace(layout, narrowed=steps < windows.widest)


def _paired(windows: Windows, kinds: Kinds, links: Pairs, steps: int) -> Layout:
    """A joint measure for each link, which is a pair of positions in `kinds`."""
    groups = {k: windows.group(kinds[k], steps) for k in {k for link in links for k in link}}
    return Layout([(groups[a], groups[b]) for a, b in links])


def _all_links(kinds: Kinds) -> Pairs:
    both = itertools.combinations_with_replacement(range(len(kinds)), 2)
    return [(a, b) for a, b in both if a != b or len(kinds[a]) > 1]
