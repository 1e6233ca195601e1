"""Pictures of indices, of policies, and of where a policy spends its time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from lpbandit.bounds.indices import whittle_indices
from lpbandit.errors import ModelError
from lpbandit.model.system import System, as_system
from lpbandit.plot import style
from lpbandit.policies.base import Policy
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.solver.long_run import joint_long_run
from lpbandit.support import checks, states

_MOST_LINES = 12
# The axes end where states become this rare.
_RARE = 1e-4
Stations = Sequence[int | str]


def indices(system: System, up_to: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Each station's Whittle index by head count. Identical stations share a line."""
    entries = as_system(system).declared
    if up_to is None:
        up_to = max(entry.service_places for entry in entries) + 9
    table = whittle_indices(system, up_to)
    ax = style.axes(ax, "Whittle indices", "head count", "index: what one more customer is worth")
    firsts = np.cumsum([0, *(entry.count for entry in entries)])
    lines = []
    for number, first in enumerate(firsts[:-1]):
        look = style.series(number) if number < _MOST_LINES else {"color": style.PALE, "zorder": 1}
        lines += ax.plot(table.index, table.iloc[:, first], **look)
    names = [e.name if e.count == 1 else f"{e.name} (×{e.count})" for e in entries[:_MOST_LINES]]
    zero = ax.axhline(0, color=style.GREY, linestyle="--", linewidth=1)
    top = float(table.max().max())
    if top > 0:
        # A holding cost sends the index to −∞, which would flatten the part that matters.
        ax.set_ylim(max(ax.get_ylim()[0], -1.5 * top), 1.1 * top)
    style.legend(ax, [*lines[:_MOST_LINES], zero], [*names, "discard"])
    style.count_ticks(ax.xaxis)
    return ax


def policy(
    policy: PolicyLike,
    other: PolicyLike | None = None,
    *,
    system: System | None = None,
    stations: Stations | None = None,
    at: Mapping[int | str, int] | None = None,
    up_to: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Where an arrival goes in each state. Crosses mark the states where `other` differs.

    The axes are two `stations`, by default the first two. The rest stand at the head counts in
    `at`, by default with every server busy and no queue. A plain function needs `system`.
    """
    if system is None and not isinstance(policy, Policy):
        raise ModelError(
            "a function or table does not know its system.", "Pass system= as well.", key="system"
        )
    system = policy.system if system is None and isinstance(policy, Policy) else as_system(system)
    rule, shown = as_policy(system, policy), _positions(system, stations)
    state = [station.within_capacity(station.service_places) for station in system.stations]
    for name, count in (at or {}).items():
        state[system.position(name)] = checks.whole(f"at[{name!r}]", count, least=0)
    reach = [cap + 2 for cap in rule.likely_caps(_RARE)]
    if up_to is not None:
        reach = [checks.whole("up_to", up_to)] * len(state)
    sizes = [system.stations[m].within_capacity(reach[m]) + 1 for m in shown]
    rival = None if other is None else as_policy(system, other)

    choices = np.zeros((*sizes, 1)[:2], dtype=int)
    random, different = [], []
    for cell in np.ndindex(choices.shape):
        for m, count in zip(shown, cell, strict=False):
            state[m] = count
        chances = rule.probabilities(state)
        likeliest = max(chances, key=chances.__getitem__)
        choices[cell] = len(state) if likeliest is None else likeliest
        if len(chances) > 1:
            random.append(cell)
        if rival is not None and rival.probabilities(state) != chances:
            different.append(cell)

    rest = [f"{system.names[m]} at {n}" for m, n in enumerate(state) if m not in shown]
    if len(rest) > 3:
        rest[3:] = ["..."]
    slice_text = f" ({', '.join(rest)})" if rest else ""
    ax = _state_axes(ax, f"Where arrivals go: {rule}{slice_text}", system, shown)
    used, codes = np.unique(choices, return_inverse=True)
    order = [*shown, *(m for m in used.tolist() if m not in shown)]
    colours = [style.PALE if m == len(state) else style.COLOURS[order.index(m) % 7] for m in used]
    _grid(
        ax,
        codes.reshape(choices.shape),
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(used) - 0.5,
    )
    handles: list[object] = [Patch(color=colour) for colour in colours]
    labels = [(*system.names, "discard")[m] for m in used]
    size = min(40.0, 12_000 / max(sizes) ** 2)
    for cells, marker, label in ((random, "o", "at random"), (different, "x", f"{rival} differs")):
        if cells:
            across, up = zip(*cells, strict=True)
            handles.append(ax.scatter(across, up, s=size, c="black", marker=marker, lw=1))
            labels.append(label)
    style.legend(ax, handles, labels)
    return ax


def distribution(
    system: System, policy: PolicyLike, *, stations: Stations | None = None, ax: Axes | None = None
) -> Axes:
    """The joint stationary distribution of two `stations`' head counts, or bars for one."""
    rule, shown = as_policy(as_system(system), policy), _positions(system, stations)
    joint = joint_long_run(system, rule).distribution
    joint = np.moveaxis(joint, shown, range(len(shown)))
    joint = joint.sum(axis=tuple(range(len(shown), joint.ndim)))
    seen = [np.flatnonzero(p > _RARE * p.max())[-1] for p in states.marginals(joint)]
    joint = joint[tuple(slice(last + 2) for last in seen)]
    ax = _state_axes(ax, f"Time in each state: {rule}", system, shown)
    if joint.ndim == 1:
        ax.bar(np.arange(len(joint)), joint, color=style.COLOURS[0])
        ax.set_ylabel("fraction of time")
        ax.yaxis.set_visible(True)
    else:
        mesh = _grid(ax, np.ma.masked_less(joint, 1e-14), cmap="Blues", vmin=0)
        ax.set_facecolor(style.PALE)
        ax.figure.colorbar(mesh, ax=ax, label="fraction of time (grey: never)")
    return ax


def _positions(system: System, stations: Stations | None) -> list[int]:
    if stations is None:
        return list(range(min(2, len(system.stations))))
    shown = [system.position(s) for s in ([stations] if isinstance(stations, str) else stations)]
    if len(shown) not in (1, 2) or len(set(shown)) < len(shown):
        raise ModelError(
            f"stations = {stations!r} cannot be drawn.", "Name one or two.", key="stations"
        )
    return shown


def _state_axes(ax: Axes | None, title: str, system: System, shown: Sequence[int]) -> Axes:
    labels = [f"head count at {system.names[m]}" for m in shown]
    ax = style.axes(ax, title, labels[0], labels[1] if len(shown) > 1 else "")
    ax.yaxis.set_visible(len(shown) > 1)
    style.count_ticks(*(ax.xaxis, ax.yaxis)[: len(shown)])
    return ax


def _grid(ax: Axes, cells: np.ndarray, **colouring: Any) -> Any:
    edges = [np.arange(size + 1) - 0.5 for size in cells.shape]
    lines = 0.4 if max(cells.shape) <= 60 else 0.0
    return ax.pcolormesh(*edges, cells.T, edgecolors="white", linewidth=lines, **colouring)
