"""What the solution of every program holds: its value, and tables of every variable and row."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.component_namer import index_repr

from lpbandit.errors import ModelError
from lpbandit.results.result import EXACT, LOWER, UPPER, Result, Summary, figure, table
from lpbandit.results.wording import DOWN, UP, number
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.ranges import Ranging
from lpbandit.workbench.transfer import Compiled, active_parts, picked
from lpbandit.workbench.written import exact_slacks, exact_value

OF_THIS_PROGRAM = "exact for this program"


class Listing:
    """Columns of figures for a model's `blocks` of parts, which later changes leave alone."""

    def __init__(self, noun: str, blocks: Mapping[str, list[Any]], **columns: Floats) -> None:
        self._noun, self._columns = noun, columns
        self._keys = [(name, [part.index() for part in own]) for name, own in blocks.items()]

    def frame(self, without: Collection[str] = ()) -> pd.DataFrame:
        """By Pyomo name, for all the blocks but these. Names are slow to make, so they wait."""
        names = [
            name if key is None else name + index_repr(key)
            for name, keys in self._keys
            if name not in without
            for key in keys
        ]
        kept = np.array([name not in without for name, keys in self._keys for _ in keys], bool)
        return pd.DataFrame(self._columns)[kept].set_axis(pd.Index(names, name=self._noun))


def list_variables(model: Any, compiled: Compiled, answer: Answer) -> Listing:
    blocks = active_parts(model, pyo.Var)
    variables = [variable for own in blocks.values() for variable in own]
    columns, reduced_costs = compiled.locate(variables), np.full(len(variables), np.nan)
    if answer.duals is not None:
        reduced_costs = picked(compiled.reduced_costs(answer), columns)
        reduced_costs[[i for i in np.flatnonzero(columns < 0) if variables[i].fixed]] = np.nan
    values = np.array([variable.value for variable in variables], dtype=float)
    return Listing("variable", blocks, value=values, reduced_cost=reduced_costs)


def list_rows(blocks: Mapping[str, list[Any]], compiled: Compiled, answer: Answer) -> Listing:
    constraints = [row for own in blocks.values() for row in own]
    matrix, rows = compiled.matrix, compiled.locate(constraints)
    sums, (lower, upper) = matrix.coefficients @ answer.values, matrix.row_bounds
    # The answer has passed its check, so a slack below 0 is rounding.
    slacks = picked(np.maximum(np.minimum(sums - lower, upper - sums), 0.0), rows)
    activities, duals = picked(sums, rows) + compiled.constants(rows), np.full(len(rows), np.nan)
    # The compiler leaves out rows that have no variable or no finite bound, and rounds others.
    for position in np.flatnonzero((rows < 0) | np.isin(rows, compiled.locate(compiled.delicate))):
        row = constraints[position]
        activities[position] = exact_value(row.body)
        slacks[position] = max(min(exact_slacks(row)), 0.0)
    if answer.duals is not None:
        duals = picked(compiled.sign * answer.duals, rows) + 0.0
    return Listing("constraint", blocks, activity=activities, slack=slacks, dual=duals)


class Solution(Result, title="Solution of the linear program"):
    """An optimum of a program. The model holds every variable, and every dual in `model.dual`.

    A dual is the change in the objective for each unit by which the constraint's bound rises,
    and a reduced cost the change for each unit by which the variable is forced up.
    """

    # What to tell the reader if the value is only a bound.
    _if_bound: ClassVar[str] = ""

    value: float = figure("the objective", EXACT)
    constraints: pd.DataFrame | None = table("Side constraints")
    _variable_listing: Listing
    _row_listing: Listing
    _ranging: Ranging
    _denominators: Mapping[str, float]

    def _summary(self) -> Summary:
        kind, value = self._figure("value").kind, number(self.value, 6)
        if kind.startswith(UPPER):
            value = f"at most {number(self.value, 6, UP)}"
        elif kind.startswith(LOWER):
            value = f"at least {number(self.value, 6, DOWN)}"
        return [("Answer", f"The best value of the model's objective is {value}.")]

    def _notes(self) -> Sequence[str]:
        is_bound = bool(self._if_bound) and self._figure("value").kind != EXACT
        return [self._if_bound] * is_bound + self._notes_on_ratios()

    def _notes_on_ratios(self) -> list[str]:
        return [
            f"The row {name} is a ratio multiplied out by {number(below, 6)}. In the limit's own "
            "units, divide its slack by that, and multiply its dual."
            for name, below in self._denominators.items()
        ]

    @cached_property
    def variables(self) -> pd.DataFrame:
        """The `value` and `reduced_cost` of every variable, by its Pyomo name."""
        return self._variable_listing.frame()

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The `activity`, `slack` and `dual` of every active constraint, by its Pyomo name."""
        return self._row_listing.frame()

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """For each of `constraints`, the `low` and `high` limit between which its dual holds.

        Each end takes a solve or a few, of the program as it was when this was solved.
        """
        if self._ranging.solved.answer.duals is None:
            raise ModelError(
                "A program with integer variables has no duals, and so no ranges.",
                "Fix them at their values, and solve again.",
            )
        names = pd.Index(
            [] if self.constraints is None else self.constraints.index, name="constraint"
        )
        with budget.job("ranges"):
            ends = pd.Index(["low", "high"], name=OF_THIS_PROGRAM)
            return pd.DataFrame(self._ranging.ranges(), names, ends)
