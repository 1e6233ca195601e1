"""The joint measure of each station's level and the total of all stations' states.

Pairs alone see only the variance of the total, so with many stations they add little to REL.
These rows make the total a birth–death chain, whose swings cost what they really do. The first and
last total stand for all beyond them too. docs/pairwise.md lists the variables and rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from lpbandit.lp.pairs.windows import Group
from lpbandit.lp.program import declare
from lpbandit.lp.single_stations import ADMIT, REFUSE, SingleStations
from lpbandit.support import budget
from lpbandit.workbench.transfer import Terms, linear

TOTAL_ROWS = ("total_agreement", "total_mass", "total_count", "total_admissions", "total_balance")


def group_sums(part: SingleStations, group: Group) -> dict[tuple[int, str], Terms]:
    """The members' own occupations, by place in `group.levels` and action."""
    sums: dict[tuple[int, str], Terms] = {(a, REFUSE): [] for a in range(len(group.levels))}
    sums |= {(a, ADMIT): [] for a in group.has_room.tolist()}
    shares = group.split(max(len(part.passes[m][0]) for m in group.members))
    for m in group.members:
        for action, own in ((REFUSE, part.passes[m][0]), (ADMIT, part.joins[m][0])):
            for n, place in np.argwhere(shares[: len(own)]).tolist():
                sums.setdefault((place, action), []).append((shares[n, place], own[n]))
    return sums


class Total:
    """Adds the rows to `part.model`. `measures` lists sets of variables that sum to at most 1, and
    `tails` each group's `beyond` with the row that they share."""

    def __init__(
        self, part: SingleStations, arrival_rate: float, groups: Sequence[Group], totals: range
    ) -> None:
        self._part, self._arrival_rate, self.totals = part, arrival_rate, totals
        model = part.model
        model.total_time = pyo.Var(totals, domain=pyo.NonNegativeReals)
        declare(model, ("with_total", "beyond"), TOTAL_ROWS)
        self.times = [model.total_time[t] for t in totals]
        self.measures = [self.times]
        self.tails: list[tuple[list[Any], Any]] = []
        # The mean number of customers past their last level, over all stations.
        self.past_levels: Terms = []
        self._cells: dict[Group, dict[tuple[int, str], list[Any]]] = {}
        self._sums: dict[str, list[Terms]] = {
            name: [[] for _ in totals] for name in ("count", "admitted", "up", "down")
        }
        for group in groups:
            self._add_group(group)
        self._add_chain()

    def others(self, group: Group, place: int, action: str) -> tuple[Terms, Terms]:
        """The least and the most that the other stations' states add up to, times the time that
        a station of the group spends at this place and action. The least includes everyone past
        a last level, and the most need not."""
        cells, own = self._cells[group][place, action], int(group.states[place])
        largest = sum(len(other.members) * int(other.states[-1]) for other in self._cells)
        least, most = ([0, *self.totals[1:]], [*self.totals[:-1], largest])
        return (
            [(float(t - own), x) for t, x in zip(least, cells, strict=True)],
            [(float(t - own), x) for t, x in zip(most, cells, strict=True)],
        )

    def _add_group(self, group: Group) -> None:
        model, size, sums = self._part.model, float(len(group.members)), self._sums
        leaving = group.departures / self._arrival_rate
        cells = self._cells[group] = {}
        for (place, action), singles in group_sums(self._part, group).items():
            budget.tick()
            key = group.name, group.labels[place], action
            cells[place, action] = own = [model.with_total[*key, t] for t in self.totals]
            model.total_agreement[key] = (linear([(-size, x) for x in own] + singles), 0.0)
            admits, level = action == ADMIT, group.levels[place]
            weights = {
                "count": group.states[place],
                "admitted": admits,
                "up": admits and 0 <= level < group.top_state,
                "down": (0 < level <= group.top_state) * leaving[place],
            }
            for name, weight in weights.items():
                for terms, variable in zip(sums[name], own, strict=True):
                    terms.append((size * weight, variable))
        self.measures.append([x for own in cells.values() for x in own])
        for i, t in enumerate(self.totals):
            terms = [(1.0, own[i]) for own in cells.values()] + [(-1.0, self.times[i])]
            model.total_mass[group.name, t] = (linear(terms), 0.0)
        if group.is_unclamped:
            self._add_beyond(group)

    def _add_beyond(self, group: Group) -> None:
        part, size, last = self._part, float(len(group.members)), group.labels[-1]
        beyond = [part.model.beyond[group.name, t] for t in self.totals]
        leaving = size * group.station.tail_abandonment_step / self._arrival_rate
        for count, down, variable in zip(
            self._sums["count"], self._sums["down"], beyond, strict=True
        ):
            count.append((size, variable))
            down.append((leaving, variable))
        terms = [(-size, x) for x in beyond]
        for m in group.members:
            terms += [*enumerate(part.joins[m][0][last:]), *enumerate(part.passes[m][0][last:])]
            terms += [(1.0, excess) for excess in part.excess(m)]
        row = part.model.total_agreement.add((group.name, last, "beyond"), (linear(terms), 0.0))
        self.past_levels += [(size, x) for x in beyond]
        self.tails.append((beyond, row))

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
