"""A picture of the indices of stations, or of a bandit's arms."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lpbandit.bounds.indices import whittle_indices
from lpbandit.errors import ModelError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.plot import style
from lpbandit.queues.alone import alone
from lpbandit.solver.prices import at_best_prices, stand_ins_of
from lpbandit.support import checks
from lpbandit.support.dispatch import is_bandit

_MOST_NAMED, _MOST_MARKERS, _MOST_SCORES = 12, 25, 100_000
_LEAST_QUEUE_SHOWN, _REFUSED_SHOWN = 9, 4
# An index counts as level until it has moved by this share of the largest.
_LEVEL = 0.01
# Scores are worked out this far past those shown, so that the end of the list does not bend them.
_BEYOND = 256
# Indices that fall to this many times their highest are drawn on a logarithmic scale.
_STEEP = 100
_PILE_STEP = 0.03
_EDGES = ((np.inf, 1, "^", "+∞: always acts"), (-np.inf, 0, "v", "−∞: never acts"))
_RING: dict[str, Any] = {"marker": "o", "ms": 10, "mfc": "none", "mew": 1.1, "linestyle": "none"}


def indices(
    system: Any, up_to: int | None = None, *, customer: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each station's Whittle index by head count. Identical stations share a line.

    Without `up_to`, it shows the head counts over which the indices fall to zero. Unlike classes
    have no indices, so each gets a panel of its scores at REL's prices, unless `customer` names
    one. The first panel is returned.

    A `Bandit` gets a line by state for each distinct arm, with infinite indices at the edges.
    """
    if is_bandit(system):
        for key in [k for k, x in {"up_to": up_to, "customer": customer}.items() if x is not None]:
            raise ModelError(f"plot.indices takes no {key} for a Bandit.", "Leave it out.", key=key)
        return _of_arms(system, ax)
    system, is_zoomed = taken_by("plot.indices", system), up_to is None
    rows = style.chosen_classes(system, customer)
    if up_to is None:
        servers = max(entry.service_places for entry in system.declared)
        up_to = servers + max(_LEAST_QUEUE_SHOWN, 2 * math.isqrt(servers))
    if system.streams.are_alike:
        title = "What one more customer is worth to each station"
        note = "The index policy sends an arrival to the station with the highest index"
        table, ax = whittle_indices(system.with_targets({}), up_to), ax or style.new_axes()
        _curves(ax, system, table, is_zoomed, title, "Whittle index", note)
        return ax
    up_to = checks.whole("up_to", up_to, least=0, most=_MOST_SCORES)
    system.require_c1("The scores at REL's prices")
    found = at_best_prices(system.with_targets({}))
    stations = {arm: alone(arm, found.prices, up_to + _BEYOND) for arm in set(found.arms)}
    note = "Scores at REL's prices, not Whittle indices. The priced policy picks the highest"
    panels = style.panels(ax, len(rows))
    for panel, row in zip(panels, rows, strict=True):
        columns = [pd.Series(stations[arm].scores[row, : up_to + 1]) for arm in found.arms]
        table = pd.concat(columns, axis=1) - stand_ins_of(found.system)[row]
        title = f"What one more of {style.name(system.class_names[row])} is worth to each station"
        _curves(panel, system.seen_by(row), table, is_zoomed, title, "score", note)
    return panels[0]


def _of_arms(bandit: Any, ax: Axes | None) -> Axes:
    # Identical arms that name their states differently have different lines.
    firsts, counts = dict[Any, str](), Counter[str]()
    for arm, kind in zip(bandit.arms, bandit.stack.kind_of_entry, strict=True):
        counts[firsts.setdefault((kind, tuple(arm.states)), arm.name)] += arm.count
    table = whittle_indices(bandit)[list(counts)]
    title = "What a unit of budget is worth to each arm"
    note = "The index policy gives the budget to the arms with the highest indices"
    ax = style.axes(ax, title, "state", style.in_money("Whittle index", bandit.units), note)
    if all(isinstance(state, int | float) for state in table.index):
        table = table.sort_index()
        if all(isinstance(state, int) for state in table.index):
            style.count_ticks(ax.xaxis)
    else:
        style.label_some(ax, range(len(table)), table.index, _MOST_NAMED, rotation=20, ha="right")
        table = table.reset_index(drop=True)
    keys = _lines(ax, [table[name].dropna() for name in table], list(counts.items()))
    for index, height, marker, meaning in _EDGES:
        look: dict[str, Any] = {"marker": marker, "ms": 8, "linestyle": "none", "clip_on": False}
        is_there = table.to_numpy() == index
        # The first few arms in one state stand in a pile, so that each can be seen.
        heights = abs(height - _PILE_STEP * (is_there.cumsum(axis=1) - 1).clip(max=3))
        for number in np.flatnonzero(is_there.any(axis=0)).tolist():
            own = table.index[is_there[:, number]], heights[is_there[:, number], number]
            colour = style.series(number)["color"] if number < _MOST_NAMED else style.FAINT
            ax.plot(*own, color=colour, transform=ax.get_xaxis_transform(), **look)
        if is_there.any():
            keys.append((meaning, Line2D([], [], color="black", **look)))
            ax.margins(y=0.15)
    if not bandit.is_exact.all():
        keys.append(("rests below this", ax.axhline(0, color=style.GREY, ls="--", lw=1)))
    style.legend(ax, keys)
    return ax


def _lines(
    ax: Axes, curves: Sequence[pd.Series], owners: Sequence[tuple[str, int] | None]
) -> list[tuple[str, Any]]:
    """A line for each name and count that is not `None`. Returns the entries of the legend."""
    keys: list[tuple[str, Any]] = []
    faint, others = [], 0
    for number, (curve, owner) in enumerate(zip(curves, owners, strict=True)):
        if owner is None:
            continue
        name, count = owner
        if number < _MOST_NAMED:
            every = math.ceil(len(curve) / _MOST_MARKERS)
            (line,) = ax.plot(curve, markevery=every, **style.series(number))
            keys.append((style.name(name) + f" (×{count:,})" * (count > 1), line))
        else:
            faint += ax.plot(curve, color=style.FAINT, lw=0.6, zorder=1)
            others += count
    return [*keys, (f"{others:,} more", faint[0])] if faint else keys


def _curves(
    ax: Axes, system: System, table: pd.DataFrame, is_zoomed: bool, title: str, y: str, note: str
) -> None:
    """`table` has a column for each station. Where none may be refused, 0 is no threshold."""
    entries, may_refuse = system.declared, not system.forbids_discards
    table = table.iloc[:, np.cumsum([0, *(entry.count for entry in entries[:-1])])]
    table = table.replace(-np.inf, np.nan)
    top = float(table.max().max())
    if is_zoomed:
        has_moved = ((table - table.iloc[0]).abs() > _LEVEL * abs(top)).any(axis=1)
        first = int(has_moved.to_numpy().argmax()) - _LEAST_QUEUE_SHOWN
        admitting = table.index[(table > 0).any(axis=1)] if may_refuse else table.index
        last = max(admitting, default=0) + _REFUSED_SHOWN
        table = table.loc[first if first > _LEAST_QUEUE_SHOWN else 0 : last]
    y = style.in_money(y if may_refuse else f"{y}, less the penalty", system.units)
    style.axes(ax, title, "customers at the station", y, note)
    curves, rings = [curve for _, curve in table.items()], []
    owners = [None if entry.room == 0 else (str(entry.name), entry.count) for entry in entries]
    keys = _lines(ax, curves, owners)
    for number, entry in enumerate(entries[:_MOST_NAMED]):
        all_busy = curves[number].get(entry.service_places, np.nan)
        if entry.room != 0 and np.isfinite(all_busy):
            colour = style.series(number)["color"]
            rings += ax.plot(entry.service_places, all_busy, color=colour, zorder=3, **_RING)
    if rings:
        keys.append(("all its servers are busy", Line2D([], [], color="black", **_RING)))
    if may_refuse:
        keys.append(("not admitted below this", ax.axhline(0, color=style.GREY, ls="--", lw=1)))
    elif table.min().min() < -_STEEP * abs(top) < 0:
        ax.set_yscale("symlog", linthresh=abs(top))
    if may_refuse and top > 0:
        # A holding cost sends the index to −∞, which would flatten the part that matters.
        bottom = ax.get_ylim()[0]
        ax.set_ylim(max(bottom, -top), 1.1 * top)
    style.legend(ax, keys)
    style.count_ticks(ax.xaxis)
