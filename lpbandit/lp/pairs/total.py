"""The joint measure of each station's level and the total of all stations' states.

Pairs alone see only the variance of the total, so with many stations they add little to REL.
These rows make the total a birth–death chain, whose swings cost what they really do:

    total_time[t]                     the time with the total at t; the first and last t stand
                                      for all totals beyond them too
    with_total[group, n, action, t]   a group's mean time at level n and total t

At each t the states add up to t, at most one station would take an arrival, and as many customers
raise the total past t as lower it again.

A group's stations may differ. A member's departure rate is then the group's slowest plus a few
terms w·f(level), where w in [0, 1] is the member's own and f in [0, 1] is common. The mean of
such a product is a variable, `faster`, between the bounds of McCormick (1976).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo

from lpbandit.engines.lp.transfer import Terms, linear
from lpbandit.lp.pairs.windows import Group
from lpbandit.lp.single_stations import ADMIT, REFUSE, SingleStations
from lpbandit.support import budget
from lpbandit.support.states import Floats

TOTAL_ROWS = ("total_agreement", "total_mass", "total_count", "total_admissions", "total_balance")
FASTER_ROWS = ("faster_mean", "faster_within")


@dataclass(frozen=True, eq=False)
class Difference:
    """Member k leaves a level at `size` × `weights[k]` × `shape[level]` above the slowest rate."""

    size: float
    weights: Floats
    shape: Floats


def departure_rates(group: Group) -> tuple[Floats, list[Difference]]:
    """The slowest rate at which each level lowers its state, and how the members differ."""
    rises, levels = group.rises, group.levels
    passed = (np.arange(1, group.steps + 1)[:, None] <= levels) & (levels <= group.steps)
    distinct, which = np.unique(rises, axis=1, return_inverse=True)
    differences = []
    for k, rise in enumerate(distinct.T):
        spread, count = float(np.ptp(rise)), passed[which.ravel() == k].sum(axis=0)
        if spread and count.any():
            most = int(count.max())
            differences.append(
                Difference(spread * most, (rise - rise.min()) / spread, count / most)
            )
    return rises.min(axis=0) @ passed, differences


def group_sums(part: SingleStations, group: Group) -> dict[tuple[int, str], Terms]:
    """The members' own occupations, by place in `group.levels` and action."""
    sums: dict[tuple[int, str], Terms] = {(a, REFUSE): [] for a in range(len(group.levels))}
    sums |= {(a, ADMIT): [] for a in group.has_room.tolist()}
    for k, m in enumerate(group.members):
        shares = group.split(k, len(part.refuses[m]))
        for action, own in ((REFUSE, part.refuses[m]), (ADMIT, part.admits[m])):
            for n, place in np.argwhere(shares[: len(own)]).tolist():
                sums.setdefault((place, action), []).append((shares[n, place], own[n]))
    return sums


class Total:
    """Adds the rows to `part.model`. `measures` lists sets of variables that sum to at most 1."""

    def __init__(
        self, part: SingleStations, arrival_rate: float, groups: Sequence[Group], totals: range
    ) -> None:
        self._part, self._arrival_rate, self.totals = part, arrival_rate, totals
        self.largest = sum(len(group.members) * group.steps for group in groups)
        model = part.model
        model.total_time = pyo.Var(totals, bounds=(0, None))
        model.with_total, model.faster = (
            pyo.Var(pyo.Any, dense=False, bounds=(0, None)) for _ in range(2)
        )
        for name in TOTAL_ROWS + FASTER_ROWS:
            model.add_component(name, pyo.Constraint(pyo.Any))
        self.times = [model.total_time[t] for t in totals]
        self.measures = [self.times]
        self._cells: dict[Group, dict[tuple[int, str], list[Any]]] = {}
        self._sums: dict[str, list[Terms]] = {
            name: [[] for _ in totals] for name in ("count", "admitted", "up", "down")
        }
        for group in groups:
            self._add_group(group)
        self._add_chain()

    def others(self, group: Group, place: int, action: str) -> tuple[Terms, Terms]:
        """The least and the most that the other stations' states add up to, times the time that
        a station of the group spends at this place and action."""
        cells, own = self._cells[group][place, action], int(group.states[place])
        least, most = ([0, *self.totals[1:]], [*self.totals[:-1], self.largest])
        return (
            [(float(t - own), x) for t, x in zip(least, cells, strict=True)],
            [(float(t - own), x) for t, x in zip(most, cells, strict=True)],
        )

    def _add_group(self, group: Group) -> None:
        model, size, sums = self._part.model, float(len(group.members)), self._sums
        slowest, differences = departure_rates(group)
        cells = self._cells[group] = {}
        for (place, action), singles in group_sums(self._part, group).items():
            budget.tick()
            key = group.name, group.labels[place], action
            cells[place, action] = own = [model.with_total[*key, t] for t in self.totals]
            model.total_agreement[key] = (linear([(-size, x) for x in own] + singles), 0.0)
            admits = action == ADMIT
            weights = {
                "count": group.states[place],
                "admitted": admits,
                "up": admits and 0 <= group.levels[place] < group.steps,
                "down": slowest[place] / self._arrival_rate,
            }
            for name, weight in weights.items():
                for terms, variable in zip(sums[name], own, strict=True):
                    terms.append((size * weight, variable))
        self.measures.append([x for own in cells.values() for x in own])
        for i, t in enumerate(self.totals):
            terms = [(1.0, own[i]) for own in cells.values()] + [(-1.0, self.times[i])]
            model.total_mass[group.name, t] = (linear(terms), 0.0)
        for number, difference in enumerate(differences):
            self._add_difference(group, number, difference)

    def _add_difference(self, group: Group, number: int, difference: Difference) -> None:
        model, size, shape = self._part.model, float(len(group.members)), difference.shape
        budget.tick()
        faster = [model.faster[group.name, number, t] for t in self.totals]
        self.measures.append(faster)
        terms = [(-size, x) for x in faster]
        for k, m in enumerate(group.members):
            refuses, admits = self._part.refuses[m], self._part.admits[m]
            weights = (difference.weights[k] * group.split(k, len(refuses)) @ shape).tolist()
            terms += zip(weights + weights[: len(admits)], refuses + admits, strict=True)
        model.faster_mean[group.name, number] = (linear(terms), 0.0)
        mean, rest = float(difference.weights.mean()), float((1 - difference.weights).mean())
        for i, (t, time, product) in enumerate(zip(self.totals, self.times, faster, strict=True)):
            self._sums["down"][i].append((size * difference.size / self._arrival_rate, product))
            common = [(shape[place], own[i]) for (place, _), own in self._cells[group].items()]
            key = group.name, number, t
            model.faster_within[*key, "shape"] = (0.0, linear([*common, (-1.0, product)]), None)
            model.faster_within[*key, "weight"] = (None, product - mean * time, 0.0)
            both = linear([*common, (-1.0, product), (-rest, time)])
            model.faster_within[*key, "both"] = (None, both, 0.0)

    def _add_chain(self) -> None:
        model, sums, last = self._part.model, self._sums, len(self.totals) - 1
        for i, (t, time) in enumerate(zip(self.totals, self.times, strict=True)):
            count = linear([*sums["count"][i], (-float(t), time)])
            model.total_count[t] = (None if i == 0 else 0.0, count, None if i == last else 0.0)
            model.total_admissions[t] = (None, linear([*sums["admitted"][i], (-1.0, time)]), 0.0)
        for i, t in enumerate(self.totals[:-1]):
            # At either end, the flows among all the totals beyond it are added in.
            up = sums["up"][i] + (sums["up"][last] if i + 1 == last else [])
            down = sums["down"][i + 1] + (sums["down"][0] if i == 0 else [])
            model.total_balance[t] = (linear(up + [(-weight, x) for weight, x in down]), 0.0)
