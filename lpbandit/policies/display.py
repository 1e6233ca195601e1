"""The few rows of a routing policy that a notebook shows."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies.frames import unused_label
from lpbandit.results import notebook
from lpbandit.results.wording import listed, share
from lpbandit.spaces.boxes import Caps
from lpbandit.support.arrays import Floats

# What a policy does at some head counts: the chance of each station, or `None` to discard.
Chances = Callable[[Caps], Mapping[int | None, float]]
# A decision looks at every station, so with more than these, fewer decisions are shown.
_MANY_STATIONS, _FEW_ROWS = 200, 3


def _head_counts(station: Station, rows: int, cap: int | None = None) -> list[int]:
    """Evenly spaced, from empty to well into the queue. What happens at a cap is no advice."""
    last = station.within_capacity(station.service_places * 3 // 2 + notebook.MOST_ROWS - 2)
    if cap is not None and cap != station.room:
        last = min(last, max(cap - 1, 0))
    return list(range(0, last + 1, -(-(last + 1) // rows)))


def scores_html(system: System, scores: Callable[[int, int], Floats]) -> str:
    """`scores` gives a station's, up to a head count."""
    stations = system.stations[: notebook.MOST_COLUMNS]
    counts = max((_head_counts(own, notebook.MOST_ROWS) for own in stations), key=max)
    columns = [scores(m, counts[-1])[counts] for m in range(len(stations))]
    headings = ["head count", *system.names[: len(stations)]]
    table = notebook.table(headings, zip(counts, *columns, strict=True))
    closed = notebook.paragraph("At -inf a station takes nobody." * bool(np.isinf(columns).any()))
    return table + notebook.part_of(len(stations), len(system.stations), "stations") + closed


def decisions_html(system: System, chances: Chances, caps: Caps | None) -> str:
    """Over the head counts of the first two stations that are open."""
    stations, names, discard = system.stations, system.names, unused_label(system, "discard")
    axes = [m for m, station in enumerate(stations) if station.room != 0][:2] or [0]
    size = notebook.MOST_ROWS if len(stations) <= _MANY_STATIONS else _FEW_ROWS
    down, *across = (_head_counts(stations[m], size, caps[m] if caps else None) for m in axes)

    def decision(*counts: int) -> str:
        given = dict(zip(axes, counts, strict=False))
        found = chances(tuple(given.get(m, 0) for m in range(len(stations))))
        named = {discard if m is None else names[m]: chance for m, chance in found.items()}
        return listed(
            name if len(named) == 1 else f"{name} {share(x)}" for name, x in named.items()
        )

    words = f"Where an arrival goes, by the head count at {names[axes[0]]}"
    words += f" (down) and at {names[axes[1]]} (across)" if across else ""
    words += ", while the other stations are empty." if len(stations) > len(axes) else "."
    top = ["", *map(str, across[0])] if across else ["head count", "decision"]
    rows = [[n, *(decision(n, k) for k in (across[0] if across else [0]))] for n in down]
    return notebook.paragraph(words) + notebook.table(top, rows)
