"""A map of a policy's decisions."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D

from lpbandit.errors import Error, ModelError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.plot import grid, style
from lpbandit.plot.occupancy import Occupancy, occupancy
from lpbandit.policies.base import Policy
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.policies.lanes import Lane
from lpbandit.results import wording
from lpbandit.spaces.boxes import DISCARD
from lpbandit.support import budget, checks


class _Look(NamedTuple):
    fill: str
    marker: str
    words: str


# The zoom leaves out this share of time at either end. It needs only a rough distribution.
_TAIL, _MOST_STATES, _LOOKS = 5e-4, 200_000, 6_000
_MOST_CELLS = 1_000_000
_USUAL_SHARE = 0.99
# Fills that also differ in grey: for the two stations on the axes, then for the commonest others.
_FILLS, _MARKERS = ("#2A7FB8", "#F2B035", "#00543D", "#CC79A7"), "os^D"
_ELSEWHERE = -2
_LOOK_OF = {
    DISCARD: _Look("#EDEDED", "X", "turns the customer away"),
    _ELSEWHERE: _Look("#1A1A1A", "v", "sends to another station"),
}
# In points: about how wide the map is, and the smallest and largest marker.
_MAP_WIDTH, _LEAST_MARKER, _MARKER_WIDTH = 250, 2.8, 7.0
# A lottery's star moves this far into its cell's corner, if the other policy has a marker there.
_ASIDE = 0.3
Chances = dict[int | None, float]
Map = dict[tuple[int, int], Chances]


def policy(
    policy: PolicyLike,
    other: PolicyLike | None = None,
    *,
    system: System | None = None,
    stations: grid.Stations | None = None,
    at: Mapping[int | str, int] | None = None,
    up_to: int | None = None,
    customer: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where an arrival goes in each state. Markers show what `other` does where it differs.

    `at` fixes the head counts of some stations. The axes are one or two `stations`, by default
    the first two that it leaves free, and any others have every server busy and no queue. The
    axes cover the head counts that the policy uses, or 0 to `up_to`. A function needs `system`.

    Classes that are treated differently get a panel each, unless `customer` names one. The first
    panel is returned.
    """
    style.refuse_bandit("policy", policy if system is None else system)
    if system is None:
        if not isinstance(policy, Policy):
            reason = "a function or table does not know its system."
            raise ModelError(reason, "Pass system= as well.", key="system")
        system = policy.system
    rule, fixed = as_policy(taken_by("plot.policy", system), policy), _fixed(system, at)
    rival = None if other is None else as_policy(system, other)
    shown = grid.positions(system, stations, fixed)
    # The classes that meet both policies alike share a panel.
    lanes, users = rule.lanes(system), defaultdict(list)
    rivals = lanes if rival is None else rival.lanes(system)
    for row in style.chosen_classes(system, customer):
        users[lanes[row], rivals[row]].append(style.name(system.streams.names[row]))
    with budget.job("plot", None, False):
        is_whole_map = len(shown) == len(system.stations) == 2
        visits = _visits(system, rule, shown) if up_to is None or is_whole_map else None
        window = _window(system, rule, shown, visits, up_to)
        maps = {lane: _decisions(lane, shown, window, fixed) for lane in set().union(*users)}

    choices = [_likeliest(chances) for ours, _ in users for chances in maps[ours].values()]
    changes = {(ours, theirs): _changes(maps[ours], maps[theirs]) for ours, theirs in users}
    looks = _looks(system, shown, [*choices, *(m for d in changes.values() for m in d.values())])
    panels, note = style.panels(ax, len(users)), _slice_words(system, shown, fixed)
    outlined = visits if is_whole_map and visits and not visits.looks else None
    for panel, (pair, names) in zip(panels, users.items(), strict=True):
        who = wording.listed(names, 3) if len(users) > 1 or customer else "an arrival"
        grid.axes(panel, f"Where {grid.policy_words(rule)} sends {who}", note, system, shown)
        entries = _paint(panel, maps[pair[0]], window, looks)
        if line := grid.mark_all_busy(panel, system, shown, window):
            entries.append((grid.ALL_BUSY, line))
        if outlined and (line := _outline(panel, outlined, window)):
            entries.append((f"the system is in here at least {_USUAL_SHARE:.0%} of the time", line))
        entries += _markers(panel, maps[pair[0]], changes[pair], rival, window, looks)
        style.legend(panel, entries)
    return panels[0]


def _paint(
    ax: Axes, ours: Map, window: Sequence[range], looks: Mapping[int, _Look]
) -> list[tuple[str, Any]]:
    """Fill each cell by its likeliest decision, and return the entries for the legend."""
    choices = [m if m in looks else _ELSEWHERE for m in map(_likeliest, ours.values())]
    used = [m for m in looks if m in choices]
    fills = ListedColormap([looks[m].fill for m in used])
    codes = np.array([used.index(m) for m in choices])
    grid.paint(ax, window, codes, cmap=fills, vmin=-0.5, vmax=len(used) - 0.5)
    if len(window) == 1:
        ax.yaxis.set_visible(False)
        ax.spines["left"].set_visible(False)
        ax.set_box_aspect(0.2)
        ax.set_anchor("N")
    return [(looks[m].words, grid.swatch(looks[m].fill)) for m in used]


def _markers(
    ax: Axes,
    ours: Map,
    instead: Mapping[tuple[int, int], int],
    rival: Policy | None,
    window: Sequence[range],
    looks: Mapping[int, _Look],
) -> list[tuple[str, Any]]:
    """Mark the lotteries and what the `rival` does `instead`, and return the legend's entries."""
    entries: list[tuple[str, Any]] = []
    width = float(np.clip(0.7 * _MAP_WIDTH / max(map(len, window)), _LEAST_MARKER, _MARKER_WIDTH))
    if stars := [np.add(xy, _ASIDE * (xy in instead)) for xy in ours if len(ours[xy]) > 1]:
        key = _mark(ax, stars, "*", "white", 1.2 * width, edge=0.3)
        entries.append(("draws lots; the colour is its likeliest choice", key))
    if rival is not None:
        verb = "instead" if instead else "agrees everywhere here"
        entries.append((f"T{grid.policy_words(rival)[1:]} {verb}", None))
    for choice, (fill, marker, words) in looks.items():
        if marked := [c for c, m in instead.items() if (m if m in looks else _ELSEWHERE) == choice]:
            entries.append((words, _mark(ax, marked, marker, fill, width, edge=0.08 * width)))
    return entries


def _fixed(system: System, at: Mapping[int | str, int] | None) -> dict[int, int]:
    if at is not None and not isinstance(at, Mapping):
        raise ModelError(
            f"at = {checks.shown(at)} does not name stations.",
            f"Give head counts by station, such as at={{{system.names[-1]!r}: 1}}.",
            key="at",
        )
    fixed: dict[int, int] = {}
    for name, given in (at or {}).items():
        m, count = system.position(name), checks.whole(f"at[{name!r}]", given, least=0)
        room = system.stations[m].room
        if room is not None and count > room:
            reason = f"at[{name!r}] = {count} is more than the station can hold."
            raise ModelError(reason, f"Give at most {room}.", key="at")
        if fixed.setdefault(m, count) != count:
            reason = f"at= gives {system.names[m]!r} two head counts."
            raise ModelError(reason, "Give one.", key="at")
    return fixed


def _visits(system: System, rule: Policy, shown: Sequence[int]) -> Occupancy | None:
    try:
        return occupancy(system, rule, shown, _MOST_STATES, _LOOKS, seed=0)
    except Error:
        # An unstable policy, or a table with states missing, has no long run but still has a map.
        return None


def _window(
    system: System, rule: Policy, shown: Sequence[int], visits: Occupancy | None, up_to: int | None
) -> list[range]:
    stations = [system.stations[m] for m in shown]
    if up_to is not None:
        window = [range(s.within_capacity(checks.whole("up_to", up_to)) + 1) for s in stations]
    elif visits is None:
        caps = rule.likely_caps(_TAIL)
        window = [grid.side(s, 0, caps[m]) for s, m in zip(stations, shown, strict=True)]
    else:
        window = [grid.side(s, *visits.span(axis, _TAIL)) for axis, s in enumerate(stations)]
    if (size := math.prod(map(len, window))) > _MOST_CELLS:
        raise ModelError(
            f"a map of {size:,} states is too large to draw.",
            "Give a smaller up_to=, or name one station in stations=.",
            key="up_to",
        )
    return window


def _decisions(
    lane: Lane, shown: Sequence[int], window: Sequence[range], fixed: Mapping[int, int]
) -> Map:
    """By the place of each state on the map. A strip for one station lies at y = 0."""
    busy = [station.within_capacity(station.service_places) for station in lane.stations]
    state, decisions = [fixed.get(m, count) for m, count in enumerate(busy)], {}
    for xy in itertools.product(*grid.sides(window)):
        budget.tick()
        for m, count in zip(shown, xy, strict=False):
            state[m] = count
        decisions[xy] = lane.probabilities(tuple(state))
    return decisions


def _likeliest(chances: Chances) -> int:
    choice = max(chances, key=chances.__getitem__)
    return DISCARD if choice is None else choice


def _changes(ours: Map, theirs: Map) -> dict[tuple[int, int], int]:
    """Where they differ, the decision that the other policy makes more often than this one."""
    return {
        xy: _likeliest({m: chance - own.get(m, 0.0) for m, chance in theirs[xy].items()})
        for xy, own in ours.items()
        if own != theirs[xy]
    }


def _looks(system: System, shown: Sequence[int], choices: Sequence[int]) -> dict[int, _Look]:
    """How each decision is drawn. Stations past the fills share one."""
    others = [m for m, _ in Counter(choices).most_common() if m != DISCARD and m not in shown]
    looks = {
        m: _Look(fill, marker, f"sends to {style.name(system.names[m])}")
        for m, fill, marker in zip([*shown, *others], _FILLS, _MARKERS, strict=False)
    }
    return looks | {m: _LOOK_OF[m] for m in (_ELSEWHERE, DISCARD)}


def _slice_words(system: System, shown: Sequence[int], fixed: Mapping[int, int]) -> str:
    held = [f"{count:,} at {style.name(system.names[m])}" for m, count in fixed.items()]
    rest = [style.name(n) for m, n in enumerate(system.names) if m not in shown and m not in fixed]
    parts = [wording.listed(held)] if held else []
    if rest:
        where = wording.listed(rest) if len(rest) <= 3 else f"the {len(rest):,} other stations"
        parts.append(f"every server busy and no queue at {where}")
    return f"With {', and '.join(parts)}" if parts else ""


def _outline(ax: Axes, visits: Occupancy, window: Sequence[range]) -> Any:
    """Draw round the fewest states that hold `_USUAL_SHARE` of the time, if the map has them."""
    shares = np.nan_to_num(visits.over(window))
    ranked = np.sort(shares, axis=None)[::-1]
    needed = int(np.searchsorted(np.cumsum(ranked), _USUAL_SHARE))
    if needed == len(ranked):
        return None
    inside = np.pad(shares >= ranked[needed], 1)
    corner = np.array([side.start for side in window]) - 0.5
    points = []
    for axis, along in enumerate(([0, 1], [1, 0])):
        for edge in np.argwhere(np.diff(inside, axis=axis)):
            points += [corner + edge - along, corner + edge, [np.nan, np.nan]]
    line = Line2D(*np.transpose(points), color="black", linewidth=1.6, clip_on=False)
    return ax.add_artist(line)


def _mark(ax: Axes, points: Any, marker: str, fill: str, width: float, edge: float) -> Line2D:
    """Draw the markers, and return one for the legend that is legible however small they are."""
    x, y = np.transpose(points)
    ax.scatter(x, y, s=width**2, c=fill, marker=marker, edgecolors="black", linewidths=edge)
    return Line2D([], [], marker=marker, ls="none", ms=_MARKER_WIDTH, mfc=fill, mec="k", mew=0.6)
