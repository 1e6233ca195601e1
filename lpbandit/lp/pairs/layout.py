"""Which joint measures the pairwise program gets, within a budget of variables.

Where it fits: every pair, and every station with the total, all through full windows. Identical
stations share their measures, so only the number of kinds counts. Otherwise the total comes
first, as it adds the most: similar stations share it, through coarse levels. What is left goes to
every pair through narrow windows or, failing that, to pairs of the most similar stations.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpbandit.errors import ModelError, TooLargeError
from lpbandit.lp.pairs.likeness import Likeness, Teams
from lpbandit.lp.pairs.windows import Group, Windows
from lpbandit.model.system import System
from lpbandit.support import checks
from lpbandit.support.states import Caps
from lpbandit.whittle import lagrangian
from lpbandit.whittle.arms import arms_of

Pairs = Sequence[tuple[int, int]]

# Counts of variables, set so that a solve takes seconds, and at most about half a minute.
_EVERYTHING, _TOTAL_BY_KIND, _TOTAL_BY_TEAM, _PAIRS_BESIDE = 18_000, 95_000, 14_000, 8_000
# Past these it would take many minutes.
_MOST_JOINT, _MOST_OWN, _MOST_STATIONS = 120_000, 100_000, 2_500
_LEAST_STEPS, _USEFUL_STEPS = 2, 4
_MOST_UNSHARED = 100
_TEAM_COUNTS = (12, 9, 6, 4, 3, 2, 1)
_KNOT_RATIO = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """`pairs` get joint measures, and each of the `pooled` groups one with the `totals`.

    `caps` are those of the stations' own measures, which reach past every window. `narrowed`
    says that the budget is spent.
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
        return 3 * cells + 2 * len(self.totals) * sum(len(group.levels) for group in self.pooled)


def checked_pairs(system: System, pairs: object) -> Pairs | None:
    """A user's pairs as positions, in order and without repeats."""
    if pairs is None:
        return None
    example = f"[({system.names[0]!r}, {system.names[-1]!r})]"
    if isinstance(pairs, str | Mapping) or not isinstance(pairs, Iterable):
        raise ModelError(f"pairs = {checks.shown(pairs)} is not a list. Write, say, {example}.")
    found = set()
    for pair in pairs:
        with checks.located(f"pairs: {checks.shown(pair)}"):
            listed = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
            positions = sorted(system.position(station) for station in listed)
            if len(positions) != 2 or positions[0] == positions[1]:
                raise ModelError(
                    f"this is not a pair of two different stations. Write, say, pairs={example}."
                )
        found.add((positions[0], positions[1]))
    return sorted(found)


def require_few_enough(system: System) -> None:
    if len(system.stations) > _MOST_STATIONS:
        raise TooLargeError(
            f"The pairwise relaxation would take too long for {len(system.stations):,} stations; "
            f"it takes at most {_MOST_STATIONS:,}. Use order=1, which is close at this size."
        )


def layout_for(windows: Windows, pairs: Pairs | None) -> Layout:
    """The tightest layout that is affordable, for the given `pairs` or else a default choice."""
    system, count = windows.system, len(windows.system.stations)
    caps = _own_caps(windows)
    _require(2 * sum(caps), _MOST_OWN, "for the stations' own measures. Use order=1")
    if pairs is not None and len(pairs) < math.comb(count, 2):
        layout = _pairs_only(windows, [[m] for m in range(count)], pairs, _EVERYTHING)
    elif count <= 2:
        kinds = Likeness(system).kinds
        layout = _pairs_only(windows, kinds, _all_links(kinds), _EVERYTHING)
    else:
        layout = _everything(windows) or _economical(windows, every_pair=pairs is not None)
    _require(layout.variables, _MOST_JOINT, "for joint measures. Give fewer pairs or lower caps")
    for group in (*layout.paired, *layout.pooled):
        for m, station, low in zip(group.members, group.stations, group.lows, strict=True):
            caps[m] = max(caps[m], station.within_capacity(low + group.steps))
    return replace(layout, caps=tuple(caps))


def _require(variables: int, most: int, remedy: str) -> None:
    if variables > most:
        raise TooLargeError(
            f"The pairwise relaxation would take too long: it needs about {variables:,} "
            f"variables, and at most {most:,} are allowed {remedy}."
        )


def _everything(windows: Windows) -> Layout | None:
    kinds = Likeness(windows.system).kinds
    if 3 * (_LEAST_STEPS + 1) ** 2 * math.comb(len(kinds), 2) > _EVERYTHING:
        return None
    links = _all_links(kinds)

    def through(steps: int) -> Layout:
        layout = Layout(_joined(windows, kinds, links, steps))
        return replace(layout, pooled=layout.paired, totals=windows.totals(layout.paired))

    # The total of head counts that are mostly clamped tells nothing.
    layout = _narrowed(windows, through, _EVERYTHING, math.ceil(0.7 * windows.widest))
    return layout if layout.variables <= _EVERYTHING else None


def _economical(windows: Windows, every_pair: bool) -> Layout:
    def pooled(teams: Teams) -> Layout:
        groups = [windows.coarse_group(team, _KNOT_RATIO) for team in teams]
        return Layout((), groups, windows.totals(groups), narrowed=True)

    likeness = Likeness(windows.system)
    kinds = likeness.kinds
    layout = pooled(likeness.teams(_MOST_UNSHARED))
    if len(kinds) > _MOST_UNSHARED or layout.variables > _TOTAL_BY_KIND:
        for most in _TEAM_COUNTS:
            if (layout := pooled(likeness.teams(most))).variables <= _TOTAL_BY_TEAM:
                break
    if every_pair or 3 * (_USEFUL_STEPS + 2) ** 2 * math.comb(len(kinds), 2) <= _PAIRS_BESIDE:
        links = _all_links(kinds)
        _require(27 * len(links), _MOST_JOINT, "for joint measures. Give fewer pairs")
    else:
        order = likeness.order()
        links = [(min(pair), max(pair)) for pair in zip(order[::2], order[1::2], strict=False)]
        links = sorted(links[:: 1 + 3 * (_LEAST_STEPS + 3) ** 2 * len(links) // _PAIRS_BESIDE])
    return replace(layout, pairs=_pairs_only(windows, kinds, links, _PAIRS_BESIDE).pairs)


def _pairs_only(windows: Windows, teams: Teams, links: Pairs, budget: int) -> Layout:
    def through(steps: int) -> Layout:
        return Layout(_joined(windows, teams, links, steps))

    return _narrowed(windows, through, budget, _LEAST_STEPS)


def _narrowed(windows: Windows, make: Callable[[int], Layout], budget: int, least: int) -> Layout:
    """`make(steps)` for about the most steps that the budget allows, and at least `least`."""
    steps = windows.widest
    while (layout := make(steps)).variables > budget and steps > least and not windows.fixed:
        steps = max(min(steps - 1, math.ceil(0.93 * steps)), least)
    return replace(layout, narrowed=steps < windows.widest)


def _joined(windows: Windows, teams: Teams, links: Pairs, steps: int) -> list[tuple[Group, Group]]:
    groups = {k: windows.group(teams[k], steps) for k in {k for link in links for k in link}}
    return [(groups[a], groups[b]) for a, b in links]


def _all_links(teams: Teams) -> Pairs:
    both = itertools.combinations_with_replacement(range(len(teams)), 2)
    return [(a, b) for a, b in both if a != b or len(teams[a]) > 1]


def _own_caps(windows: Windows) -> list[int]:
    """Far enough that the stations' own measures alone give REL."""
    arms = arms_of(windows.system)
    price = np.nextafter(lagrangian.best_price(arms), -np.inf)
    needed = {a: max(lagrangian.threshold(a, price) + 1, a.station.tail_start) for a in set(arms)}
    listed = zip(arms, windows.highs.tolist(), strict=True)
    return [arm.station.within_capacity(max(needed[arm], high)) for arm, high in listed]
