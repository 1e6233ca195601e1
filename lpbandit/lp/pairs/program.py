"""The pairwise relaxation: Whittle's, with a joint measure for pairs of stations.

docs/pairwise.md lists the variables and rows, and says why the optimum is an upper bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from lpbandit.lp.edited_policy import ProgramWithPolicy
from lpbandit.lp.formulas import TOTAL_LEGEND
from lpbandit.lp.pairs.layout import Layout, checked_pairs, layout_for
from lpbandit.lp.pairs.measures import DESTINATIONS, NEITHER, Joint, count_pairs, joining
from lpbandit.lp.pairs.total import TOTAL_ROWS, Total, group_sums
from lpbandit.lp.pairs.windows import Group, wanted_windows
from lpbandit.lp.program import RoutingProgram, declare
from lpbandit.lp.relaxation_program import add_relaxation
from lpbandit.lp.single_stations import ADMIT, REFUSE, SingleStations
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system
from lpbandit.solver.caps import checked_caps
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats, Integers
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.workbench.attempts import tried
from lpbandit.workbench.edits import SolutionWithPolicy
from lpbandit.workbench.highs import Answer, Matrix, optimum, tolerances
from lpbandit.workbench.transfer import Compiled, linear, row_sums

_PAIR_ROWS = ("average", "pair_balance", "agreement", "one_place", "same_total", "all_unseen")
# The simplex method is far slower here, and presolve cannot undo itself without a vertex.
_INTERIOR = {"solver": "ipm", "presolve": "off", "ipm_optimality_tolerance": 1e-9}
WITHOUT_VERTEX: dict[str, Any] = _INTERIOR | {"run_crossover": "off"}
WITH_VERTEX: dict[str, Any] = _INTERIOR | {"run_crossover": "on"}
LAST_RESORT: dict[str, Any] = {"solver": "ipm", **tolerances(1e-7)}
# Roundings that a coefficient may carry from the model's own numbers.
_INHERITED_ROUNDINGS = 64
# Columns without a limit, and an equation in which they all have the same weight.
Tail = tuple[Integers, int]


class PairwiseProgram(ProgramWithPolicy[SolutionWithPolicy]):
    """See docs/pairwise.md for the variables and `lp.program` for the named measures."""

    part: SingleStations
    _structural = (*RoutingProgram._structural, *_PAIR_ROWS, *TOTAL_ROWS)

    def __init__(self, system: System, layout: Layout) -> None:
        self.layout, rate = layout, system.arrival_rate
        self.part = part = SingleStations("pairwise", rate, system.stations, layout.caps)
        super().__init__(system, part.model)
        declare(self.model, ("marginal", "joint", "unseen"), _PAIR_ROWS)
        # Lists of variables whose sum is at most 1, and each joint measure's balance rows.
        self._measures = [a[0] + b[0] for a, b in zip(part.joins, part.passes, strict=True)]
        self._pair_rows: list[list[Any]] = []
        self._marginals: dict[Group, dict[tuple[int, str], Any]] = {}
        self._sides: dict[Group, list[tuple[Joint, int, list[Any]]]] = {}
        self._unseen: list[tuple[list[Any], Any]] = []
        self.total = None
        with PauseGC():
            for group in layout.paired:
                self._add_marginal(group)
            for first, second in layout.pairs:
                self._add_joint(Joint(first, second))
                budget.tick()
            if layout.pooled:
                self.total = Total(part, rate, layout.pooled, layout.totals)
                self._measures += self.total.measures
                self._algebra = replace(
                    self._algebra, legend=(*self._algebra.legend, *TOTAL_LEGEND)
                )
            for group in layout.paired:
                budget.tick()
                self._add_one_place(group)
                if self.total is not None and group in layout.pooled:
                    self._add_same_total(group, self.total)
        add_relaxation(part, system)

    def bound_from(self, compiled: Compiled, duals: Floats, *, earning: bool = True) -> float:
        """What any `duals` prove of the model as built. Without `earning`, the objective is 0."""
        matrix, model = compiled.matrix, self.model
        if not earning:
            matrix = replace(matrix, cost=np.zeros_like(matrix.cost), offset=0.0)
        caps = dict(zip(self.system.names, self.part.caps, strict=True))
        own = [([x], model.balance[name, caps[name]]) for name, x in model.overflow.items()]
        stages = [
            [(compiled.locate(columns), compiled.locate([row])[0]) for columns, row in tails]
            for tails in (self._unseen, self.total.tails if self.total else [], own)
        ]
        # The compiler drops a tail's length where no row or reward depends on it.
        stages = [[tail for tail in tails if tail[0][0] >= 0] for tails in stages]
        measures = [found[found >= 0] for found in map(compiled.locate, self._measures)]
        return proven_bound(matrix, duals, measures, *stages)

    def relative_values(
        self, compiled: Compiled, duals: Floats
    ) -> tuple[list[Floats], list[Floats], Floats]:
        """The terms of h: each station's by head count, each joint measure's by state, and the
        rise of the total's from each total to the next."""
        values, model = duals / self.part.unit, self.model
        singles = [
            np.append(values[compiled.locate(model.balance[name, n] for n in range(cap))], 0.0)
            for name, cap in zip(self.system.names, self.part.caps, strict=True)
        ]
        joints = [
            np.pad(values[compiled.locate(rows)].reshape(first.steps, second.steps), (1, 0))
            for (first, second), rows in zip(self.layout.pairs, self._pair_rows, strict=True)
        ]
        cuts = compiled.locate(model.total_balance[t] for t in self.layout.totals[:-1])
        return singles, joints, -values[cuts]

    def inflows(self, compiled: Compiled, states: Integers) -> Floats:
        """What each row's bound would gain if the system also entered `states`, a row of head
        counts each, from outside, at λ in all."""
        model, totals = self.model, self.layout.totals
        result = np.zeros(len(compiled.constraints))
        for name, cap, counts in zip(self.system.names, self.part.caps, states.T, strict=True):
            own = compiled.locate(model.balance[name, n] for n in range(cap))
            result[own] = np.bincount(counts, minlength=cap)[:cap]

        def within(group: Group) -> Integers:
            return np.clip(states[:, group.members] - group.low, 0, group.steps)

        # How many of a group's members are in each of its states but 0.
        filled = {
            group: (within(group)[..., None] == np.arange(1, group.steps + 1)).sum(axis=1)
            for group in self.layout.paired
        }
        for (first, second), rows in zip(self.layout.pairs, self._pair_rows, strict=True):
            together = filled[first].T.astype(np.float64) @ filled[second]
            if first is second:
                together -= np.diag(filled[first].sum(axis=0))
            result[compiled.locate(rows)] = together.ravel() / count_pairs(first, second)
        if totals:
            counted = [
                np.clip(states[:, g.members] - g.low, 0, g.top_state) for g in self.layout.pooled
            ]
            total = np.hstack(counted).sum(axis=1)
            for t in totals[:-1]:
                ends = (-np.inf if t == totals[0] else 0), (np.inf if t == totals[-2] else 1)
                result[compiled.locate([model.total_balance[t]])] = -np.clip(total - t, *ends).sum()
        return result / len(states)

    def _optimise(self, compiled: Compiled) -> Answer:
        first = tried(lambda: optimum(compiled.matrix, **WITH_VERTEX))
        return first or optimum(compiled.matrix, **LAST_RESORT)

    def _bias(self, compiled: Compiled, answer: Answer) -> int:
        return 1

    def _add_marginal(self, group: Group) -> None:
        self._marginals[group], self._sides[group] = {}, []
        for (place, action), singles in group_sums(self.part, group).items():
            key = group.name, group.labels[place], action
            mean = self._marginals[group][place, action] = self.model.marginal[key]
            self.model.average[key] = (linear([(-float(len(group.members)), mean), *singles]), 0.0)
        self._measures.append(list(self._marginals[group].values()))

    def _add_joint(self, joint: Joint) -> None:
        model, (first, second) = self.model, joint.groups
        names = first.name, second.name
        cells = [(*names, a, b) for a in first.labels for b in second.labels]
        variables = [
            model.joint[*cells[cell], destination]
            for destination, part in zip(DESTINATIONS, joint.parts, strict=True)
            for cell in part.tolist()
        ]
        self._measures.append(variables)
        inner = [range(g.low + 1, g.low + g.steps + 1) for g in joint.groups]
        keys = [(*names, a, b) for a in inner[0] for b in inner[1]]
        flows = zip(keys, row_sums(joint.balance(self.system.arrival_rate), variables), strict=True)
        self._pair_rows.append([model.pair_balance.add(key, (flow, 0.0)) for key, flow in flows])
        for side, group in enumerate(joint.groups):
            self._sides[group].append((joint, side, variables))
            sums = {
                action: row_sums(joint.by_level(side, parts), variables)
                for action, parts in _parts(side).items()
            }
            for (place, action), mean in self._marginals[group].items():
                # The first side already fixes the total mass.
                if (side, place, action) != (1, 0, REFUSE):
                    key = *names, DESTINATIONS[joining(side)], group.labels[place], action
                    model.agreement[key] = (sums[action][place] - mean, 0.0)

    def _over_partners(self, group: Group, rows: Callable[[Joint, int], Any]) -> list[Any]:
        """By level, the sum over all of a station's partners of `rows(joint, its side)`."""
        sides = self._sides[group]
        matrix = sparse.hstack(
            [joint.partners(side) * rows(joint, side) for joint, side, _ in sides]
        )
        matrix.eliminate_zeros()
        return row_sums(matrix, [variable for *_, own in sides for variable in own])

    def _add_one_place(self, group: Group) -> None:
        elsewhere = self._over_partners(group, lambda j, s: j.by_level(s, [joining(1 - s)]))
        for place, label in enumerate(group.labels):
            excess = elsewhere[place] - self._marginals[group][place, REFUSE]
            self.model.one_place[group.name, label] = (None, excess, 0.0)

    def _add_same_total(self, group: Group, total: Total) -> None:
        def held(action: str) -> list[Any]:
            return self._over_partners(
                group, lambda joint, s: joint.by_level(s, _parts(s)[action], times_other=True)
            )

        model, unseen = self.model, []
        by_pairs = {action: held(action) for action in (REFUSE, ADMIT)}
        for place, action in self._marginals[group]:
            key, others = (group.name, group.labels[place], action), by_pairs[action][place]
            least, most = map(linear, total.others(group, place, action))
            model.same_total[*key, "most"] = (None, others - most, 0.0)
            if total.past_levels:
                unseen.append(model.unseen[key])
                others = others + unseen[-1]
            model.same_total[*key, "least"] = (0.0, others - least, None)
        if unseen:
            excess = linear([*total.past_levels, *((-1.0, x) for x in unseen)])
            self._unseen.append((unseen, model.all_unseen.add(group.name, (excess, 0.0))))


def proven_bound(
    matrix: Matrix, duals: Floats, measures: Sequence[Integers], *stages: Sequence[Tail]
) -> float:
    """An upper bound from any duals at all: step 4 of "Why it is a bound" in docs/pairwise.md.

    `measures` lists columns. The tails are mended stage by stage, as one may spoil the next.
    """
    lower, upper = matrix.row_bounds
    duals = np.where(np.isfinite(np.where(duals > 0, upper, lower)), duals, 0.0)
    for tails in stages:
        reduced, rounding = _reduced_costs(matrix, duals)
        for columns, row in tails:
            weight = matrix.coefficients[row, columns[0]]
            if weight and (reduced[columns] + rounding[columns]).max() > 0:
                duals[row] += 2 * (reduced[columns].max() + 2 * rounding[columns].max()) / weight
    highest = np.add(*_reduced_costs(matrix, duals))
    covered = np.zeros(len(highest), dtype=bool)
    covered[np.concatenate(measures)] = True
    if not (np.isfinite(highest).all() and np.all(highest[~covered] <= 0)):
        return math.inf
    priced = duals != 0
    terms = np.concatenate(
        [
            [matrix.offset],
            duals[priced] * np.where(duals > 0, upper, lower)[priced],
            [highest[columns].max(initial=0.0) for columns in measures],
        ]
    )
    return math.fsum(terms) + _INHERITED_ROUNDINGS * EPSILON * float(np.abs(terms).sum())


def _reduced_costs(matrix: Matrix, duals: Floats) -> tuple[Floats, Floats]:
    """c − Aᵀy, and a bound on its rounding error."""
    sizes = np.abs(matrix.cost) + abs(matrix.coefficients).T @ np.abs(duals)
    roundings = np.diff(matrix.coefficients.indptr) + _INHERITED_ROUNDINGS
    return matrix.cost - matrix.coefficients.T @ duals, roundings * EPSILON * sizes


def _parts(side: int) -> dict[str, list[int]]:
    """The `DESTINATIONS` that make up each action of the station on one side."""
    return {REFUSE: [NEITHER, joining(1 - side)], ADMIT: [joining(side)]}


@or_for_bandits("lp.pairwise")
def pairwise(
    system: System,
    pairs: Iterable[Sequence[int | str]] | None = None,
    *,
    caps: Sequence[int] | int | None = None,
    targets: Mapping[str, Any] | None = None,
) -> PairwiseProgram:
    """The linear program of the pairwise relaxation, an upper bound for any `pairs` and `caps`.

    `pairs` lists pairs of stations, by name or position. By default they are all pairs or,
    where those are too many, pairs of similar stations. `caps` are the largest head
    counts that a joint measure tells apart. `targets` replaces the system's own.
    """
    system = taken_by("lp.pairwise", as_system(system).with_targets(targets))
    system.require_c1("The pairwise relaxation")
    chosen, fixed = checked_pairs(system, pairs), checked_caps(system.stations, caps)
    return PairwiseProgram(system, layout_for(wanted_windows(system, fixed), chosen))
