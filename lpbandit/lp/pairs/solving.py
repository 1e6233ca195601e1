"""Solves of the pairwise program, each trusted only as far as its duals prove.

Rare jumps make the duals price every state; see "The policy" in docs/pairwise.md. They change only
the rows' bounds, so the duals stay feasible for the program itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lpbandit.errors import InfeasibleError, SolverError
from lpbandit.lp.pairs.layout import Layout
from lpbandit.lp.pairs.program import LAST_RESORT, WITH_VERTEX, WITHOUT_VERTEX, PairwiseProgram
from lpbandit.lp.pairs.windows import Windows, largest_total
from lpbandit.lp.program import multipliers_from, pose, solved_tallies
from lpbandit.model.measures import average_tallies
from lpbandit.model.system import System
from lpbandit.solver.caps import CapSearch
from lpbandit.solver.targets.conflicts import explain
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.attempts import elastic, tried
from lpbandit.workbench.highs import optimum
from lpbandit.workbench.transfer import Compiled, compile_model

# How far the proven bound may lie from the solver's value, as a share of the money at stake.
_CONVERGED = 1e-4
# Jumps for each arrival, times the sum of the caps. The bound gives up about a thousandth of
# what it gains on REL.
_JUMPS = 0.025
# The states that jumps lead to are a sample of this many, with at most this many head counts.
_SAMPLED_STATES, _SAMPLED_HEAD_COUNTS = 20_000, 10**6


@dataclass(frozen=True, eq=False)
class Solved:
    """`bound` is a reward rate, proven by the `duals`."""

    windows: Windows
    program: PairwiseProgram
    compiled: Compiled
    values: Floats
    duals: Floats
    bound: float

    @cached_property
    def head_counts(self) -> list[Floats]:
        """Each station's distribution; an entry past its cap is the whole tail."""
        result, part = [], self.program.part
        for (admits,), (refuses,) in zip(part.joins, part.passes, strict=True):
            result.append(self.values[self.compiled.locate(refuses)])
            result[-1][: len(admits)] += self.values[self.compiled.locate(admits)]
        return result

    @cached_property
    def total_times(self) -> Floats:
        """The time at each of the layout's totals."""
        total = self.program.total
        return self.values[self.compiled.locate([] if total is None else total.times)]

    @property
    def beyond_caps(self) -> float:
        """The most time that any station spends above its window."""
        listed = zip(self.head_counts, self.windows.highs, strict=True)
        return max(float(chances[high + 1 :].sum()) for chances, high in listed)

    @property
    def beyond_totals(self) -> tuple[float, float]:
        """The time at the first and at the last total, where those stand for further ones."""
        layout, times = self.program.layout, self.total_times
        if not layout.pooled:
            return 0.0, 0.0
        below = times[0] if layout.totals[0] > 0 else 0.0
        return below, times[-1] if layout.totals[-1] < largest_total(layout.pooled) else 0.0

    def shadow_prices(self) -> dict[str, float]:
        system, rows = self.program.system, _target_rows(self.program, self.compiled)
        tallies = average_tallies(system, self.head_counts)
        problem = Problem.of_rewards(system, system.targets.limits)
        multipliers = multipliers_from(problem, np.where(rows >= 0, self.duals[rows], 0))
        return problem.shadow_prices(multipliers, tallies)


def ever_wider(
    first: Windows, choose: Callable[[Windows, Solved | None], Layout | None]
) -> Iterator[Solved]:
    """Solve, and again through wider windows for as long as the solution strays outside them.

    `choose` gets each round's windows and the solve before, and gives a layout, or `None` to stop.
    Every round's bound is true, so the caller may leave at any time.
    """
    system, solved = first.system, None
    search = CapSearch(system.stations, first, "the pairwise relaxation")
    for windows in search:
        layout = choose(windows, solved)
        if layout is None:
            return
        solved = solve(windows, layout, jumping=not system.targets)
        yield solved
        wider = windows.widened(solved.head_counts, solved.beyond_totals)
        if wider is None:
            return
        search.caps = wider


def solve(windows: Windows, layout: Layout, *, jumping: bool) -> Solved:
    """Raises `InfeasibleError` only once it is proven that no policy meets the targets."""
    system = windows.system
    budget.tick(f"pairwise, {len(layout.pairs):,} joint measures")
    budget.require_effort(layout.likely_effort)
    program = PairwiseProgram(system, layout)
    compiled = compile_model(program.model)
    still = np.zeros(len(compiled.constraints))
    jumps = _jumps(program, compiled, windows) if jumping else still
    # Targets that can only just be met leave no room for jumps.
    for options, shift in (WITHOUT_VERTEX, jumps), (WITH_VERTEX, still), (LAST_RESORT, still):
        lower, upper = compiled.matrix.row_bounds
        shifted = replace(compiled.matrix, row_bounds=(lower + shift, upper + shift))
        try:
            answer = optimum(shifted, **options)
        except (SolverError, InfeasibleError):
            budget.tick()
            if system.targets and _is_proven_infeasible(program, compiled):
                raise _explained(program) from None
            continue
        if answer.duals is not None:
            bound = program.bound_from(compiled, answer.duals)
            gap = bound + shift @ answer.duals - answer.objective
            if abs(gap) <= inexactness(system):
                return Solved(windows, program, compiled, answer.values, answer.duals, bound)
    raise SolverError(
        "The pairwise relaxation did not converge.", "Give fewer pairs, or use order=1."
    )


def _jumps(program: PairwiseProgram, compiled: Compiled, windows: Windows) -> Floats:
    """The change in each row's bound. The jumps move anything from one station to all."""
    random, stations = np.random.default_rng(0), len(windows.usual)
    shape = min(_SAMPLED_STATES, _SAMPLED_HEAD_COUNTS // stations), stations
    moved = random.random(shape) < float(stations) ** -random.random((shape[0], 1))
    states = np.where(moved, random.integers(windows.highs + 1, size=shape), windows.usual)
    net = program.inflows(compiled, states) - program.inflows(compiled, windows.usual[None])
    return net * _JUMPS / max(windows.highs.sum(), 1)


def inexactness(system: System) -> float:
    """How far a proven bound may lie from the solver's own value."""
    return _CONVERGED * Problem.of_rewards(system, ()).scale


def _target_rows(program: PairwiseProgram, compiled: Compiled) -> Integers:
    return compiled.locate(program.model.target[t.name] for t in program.system.targets.limits)


def _is_proven_infeasible(program: PairwiseProgram, compiled: Compiled) -> bool:
    """Miss the targets by as little as possible. The duals then bound 0 by less than 0."""
    matrix, rows = compiled.matrix, _target_rows(program, compiled)
    rows = rows[rows >= 0]
    miss = np.zeros((matrix.coefficients.shape[0], 1))
    miss[rows, 0] = np.where(np.isfinite(matrix.row_bounds[1][rows]), -1.0, 1.0)
    duals = tried(lambda: optimum(elastic(matrix, miss), **WITHOUT_VERTEX).duals)
    return duals is not None and program.bound_from(compiled, duals, earning=False) < 0


def _explained(program: PairwiseProgram) -> InfeasibleError:
    def tallies(problem: Problem) -> dict[str, Floats]:
        pose(problem, program.model)
        program._solve_unexplained()
        return solved_tallies(program.model)

    where = " even in the pairwise relaxation"
    names = [target.name for target in program.system.targets.limits]
    return tried(lambda: explain(tallies, program.system, where)) or InfeasibleError(
        f"No policy meets the targets {' and '.join(names)},{where}.",
        names,
        remedy="Loosen them, or add servers.",
    )
