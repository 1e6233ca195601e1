"""Pictures of bounds on the optimum."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system, percent_of
from lpbandit.plot import style
from lpbandit.results import wording
from lpbandit.solver.prices import Priced, at_best_prices, at_multipliers, stand_ins_of
from lpbandit.studies.comparison import compare
from lpbandit.studies.comparison_result import Comparison
from lpbandit.summaries.outcomes import gain_hides_loss
from lpbandit.support.arrays import Floats
from lpbandit.support.dispatch import is_bandit, is_instance

_MOST_TERMS = 15
_ROUNDING = 1e-9


def relaxation(system: System, *, ax: Axes | None = None) -> Axes:
    """The upper bound that each price W of an admission gives, and the least of them, REL.

    Unlike classes get a curve each, along which the others keep their best prices.
    """
    style.refuse_bandit("relaxation", system)
    system = taken_by("plot.relaxation", as_system(system).with_targets({}))
    system.require_c1("The Lagrangian bound")
    found = at_best_prices(system)
    note = "Each station may admit any arrival, whatever the others do, if it pays the price"
    note += ". Along a class's curve, the others keep their best prices" * bool(found.by_class)
    label = "price W of admitting a customer"
    label += ", less the penalty if that is infinite" * system.forbids_discards
    ax = style.axes(
        ax,
        "Whittle's relaxation: every price gives an upper bound",
        style.in_money(label, system.units),
        style.in_money_rate("bound on the reward rate", system.units),
        note,
    )
    # A class that never comes does not move the bound.
    rows = [0] if found.by_class is None else np.flatnonzero(system.streams.shares).tolist()
    drawn, best, least = rows[: len(style.COLOURS)], found.best_multipliers(), found.bound
    entries, points = list[tuple[str, Any]](), list[tuple[str, Any]]()
    for colour, row in zip(style.COLOURS, drawn, strict=False):
        prices = _prices_to_draw(found, row, best[row])
        bounds = [_bound_at(found, row, price) for price in prices]
        (curve,) = ax.plot(prices, bounds, color=colour)
        at = wording.number(best[row], 5).replace("-inf", "−∞")
        if found.by_class is None:
            entries.append(("bound at each price", curve))
            colour = style.COLOURS[5]
        (point,) = ax.plot(best[row], least, "o", color=colour, clip_on=False)
        who = "best price (W*)" if found.by_class is None else style.name(system.class_names[row])
        points.append((f"{who}: {at}", point))
    level = ax.axhline(least, color=style.GREY, linestyle="--", linewidth=1)
    entries.append((f"least bound (REL): {wording.number(least, 5)}", level))
    if found.by_class is not None:
        some = f" of the first {len(drawn)} classes" if len(drawn) < len(rows) else ""
        points.insert(0, (f"Best prices{some}", None))
    style.legend(ax, entries + points)
    return ax


def _prices_to_draw(found: Priced, row: int, best: float) -> Floats:
    """Up to where no station admits anyone. They start at 0, unless the penalty is infinite."""
    if found.by_class is None:
        count, scores = 300, [arm.indices(0)[0] for arm in set(found.arms)]
    else:
        stations = found.by_class.stations.values()
        count, scores = 40, [own.scores[row, :1].max(initial=-np.inf) for own in stations]
    top = float(max(scores) - stand_ins_of(found.system)[row])
    ends = 0.0, 1.1 * top if top > 0 else 1.0
    if found.system.streams.must_admit[row]:
        span = top - best if -math.inf < best < top else abs(top) or 1.0
        ends = top - 3 * span, top + 0.1 * span
    return np.union1d(np.linspace(*ends, count), [best] if best > -math.inf else [])


def _bound_at(found: Priced, row: int, price: float) -> float:
    prices = found.net_prices
    prices[row if found.by_class else slice(None)] = price
    return at_multipliers(found.system, prices).bound


def ladder(comparison: Any, *, ax: Axes | None = None) -> Axes:
    """The policies and the upper bounds on one scale, with the gaps written beside them.

    Gaps are to the optimum or, without one, to the best bound. Given a system or a bandit, it
    compares first.
    """
    found: Any
    if isinstance(comparison, Comparison) or is_instance(comparison, "results", "BanditComparison"):
        found = comparison
    elif is_bandit(comparison):
        found = compare(comparison)
    else:
        found = compare(comparison, pairwise=as_system(comparison).streams.are_alike)
    system, rungs = found.policy.system, _rungs(found)
    mark = found.upper if found.optimum is None else found.optimum
    level, note = "the optimum", ""
    simulated = [rung.interval[0] for rung in rungs if rung.interval]
    least = min(max([found.lower, *simulated]), found.upper)
    if found.optimum is None:
        # A bandit's own lower end may come from a simulation.
        is_estimate = least > found.lower or (is_bandit(system) and found.best_interval)
        sure = " (95% confidence)" if is_estimate else ""
        level, note = "the best bound", f"The optimum lies in the shaded range{sure}. "
    if found.index is None:
        note += "There is no index policy to show. "
    if is_bandit(system) or gain_hides_loss(system, mark):
        size, base = abs(mark), "its size"
    else:
        size = system.scale_of(mark)
        base = "it plus the cost of turning everyone away" if system.discard_cost_rate else "it"
    note += f"Gaps are to {level}, in % of {base}"
    if is_bandit(system):
        label = style.in_value("value", system)
    else:
        label = style.in_money_rate("reward rate", system.units)
    ax = style.axes(ax, "What the policies earn, and what none can beat", label, "", note)
    keys = {}
    for height, (_, value, interval, is_bound) in enumerate(rungs):
        kind = (
            "upper bound" if is_bound else "simulated, with 95% interval" if interval else "exact"
        )
        look: dict[str, Any] = {"color": style.COLOURS[is_bound], "markersize": 8}
        ax.hlines(height, mark, value, color=style.FAINT, linewidth=2)
        if interval:
            ax.hlines(height, *interval, color=look["color"], linewidth=4)
            look["markerfacecolor"] = "white"
        (keys[kind],) = ax.plot(value, height, "<" if is_bound else "o", **look)
    ax.vlines(mark, 0, 1, transform=ax.get_xaxis_transform(), color=style.GREY, lw=0.8, zorder=0)
    if found.optimum is None:
        ax.axvspan(least, mark, color=style.PALE, zorder=-1)
    heights = range(len(rungs))
    ax.set_yticks(heights, [rung.name for rung in rungs])
    # In a column of their own, the figures cannot overlap however near the rungs are.
    figures = ax.secondary_yaxis("right")
    gaps = [level if _same(r.value, mark) else _gap(r.value, mark, size) for r in rungs]
    written = [f"{wording.number(r.value, 6)}\n{gap}" for r, gap in zip(rungs, gaps, strict=True)]
    figures.set_yticks(heights, written, size=9)
    figures.tick_params(length=0, pad=8)
    figures.spines["right"].set_visible(False)
    ax.use_sticky_edges = False
    ax.margins(x=0.06)
    ax.set_ylim(-0.6, len(rungs) - 0.4)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4}
    ax.legend(keys.values(), keys, ncols=3, frameon=False, fontsize=9, handletextpad=0, **below)
    return ax


class _Rung(NamedTuple):
    name: str
    value: float
    interval: tuple[float, float] | None = None
    is_bound: bool = False


def _rungs(result: Any) -> list[_Rung]:
    """From the lowest to the highest."""
    heuristic = getattr(result, "heuristic", "index policy")
    rungs = [] if result.index is None else [_Rung(heuristic, result.index, result.index_interval)]
    if result.optimum is not None:
        rungs.append(_Rung("optimal policy", result.optimum))
    elif result.best is not None:
        span = result.best_interval or (result.best, result.best)
        rungs.append(_Rung("best policy found", result.best, span if np.ptp(span) else None))
    bounds = {
        "pairwise bound": result.pairwise,
        "pooled bound": getattr(result, "pooled", None),
        "Whittle's relaxation (REL)": result.relaxation,
    }
    known = {name: value for name, value in bounds.items() if value is not None}
    if result.optimum is None and not any(_same(result.upper, value) for value in known.values()):
        known["best bound found"] = result.upper
    rungs += [_Rung(name, value, is_bound=True) for name, value in known.items()]
    # A bound that meets the optimum may fall below it by rounding.
    return sorted(rungs, key=lambda rung: (rung.is_bound, rung.value))


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_ROUNDING)


def _gap(value: float, mark: float, size: float) -> str:
    gap, side = abs(value - mark), "above" if value > mark else "below"
    percent = percent_of(gap, size)
    amount = wording.percent(percent) if math.isfinite(percent) else wording.number(gap, 3)
    return f"{amount} {side}"


def terms(bound: Any, *, system: System | None = None, ax: Axes | None = None) -> Axes:
    """The largest terms of a `suboptimality_bound`, in the order of the indices.

    Given the `system`, the labels use its units.
    """
    style.refuse_bandit("terms", bound)
    table = bound.terms[bound.terms["term"] > _ROUNDING * bound.bound].reset_index(drop=True)
    largest = table.nlargest(_MOST_TERMS, "term").sort_index()
    labels = [
        str(station).replace("discard", "turning away")
        if pd.isna(count)
        else f"{style.name(station)} with {int(count):,} present"
        for station, count in zip(largest["station"], largest["head_count"], strict=True)
    ]
    sizes = largest["term"].tolist()
    if len(largest) < len(table):
        labels.append("all others")
        sizes.append(table["term"].sum() - sum(sizes))
    units = style.units_of(system)
    ax = style.axes(
        ax,
        f"The policy loses at most {units.money_rate(bound.bound, hourly=False, side=wording.UP)}",
        style.in_money_rate("part of that bound", units),
        "",
        "The bound (Theorem 4) by station and head count, from the highest index down",
    )
    style.bars(ax, labels, sizes, [wording.number(size, 3) for size in sizes])
    ax.locator_params(axis="x", nbins=5)
    return ax
