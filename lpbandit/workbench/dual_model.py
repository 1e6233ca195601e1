"""The dual of a program, as a Pyomo model of its own.

Each row of the primal becomes a variable of the same name and index, and each variable a row.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse

from lpbandit.errors import ModelError
from lpbandit.support import budget
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.transfer import Compiled, row_sums, weighted_sum

_RESERVED = ("objective", "dual")
_DOMAINS = {0: pyo.Reals, 1: pyo.NonNegativeReals, -1: pyo.NonPositiveReals}
_BYTES_PER_TERM = 300


class DualModel:
    """Builds `model` from the primal as it stands, its parameters and fixed variables as numbers.

    `prices_in` has the name of each block of rows, with the blocks of prices that it holds.
    """

    def __init__(self, compiled: Compiled, title: str) -> None:
        self.primal = compiled
        if compiled.matrix.integers is not None:
            name = compiled.variables[int(compiled.matrix.integers.argmax())].name
            raise ModelError(
                f"The model has integer variables, such as {name}, so no dual has the same value.",
                "Fix them at their values, or make them continuous for a bound.",
            )
        budget.require_memory(compiled.matrix.coefficients.nnz, _BYTES_PER_TERM, "The dual program")
        self.model: Any = pyo.ConcreteModel(f"dual of {title}")
        self.prices_in: dict[str, list[str]] = {}
        # Each price with its row and its sign, and each row with its column, in the primal.
        self._prices: list[tuple[Any, int, int]] = []
        self._rows: list[tuple[Any, int]] = []
        self._blocks: dict[tuple[int, str], Any] = {}
        with PauseGC():
            self._build(compiled)

    def has_shape_of(self, compiled: Compiled) -> bool:
        """Whether the compiled dual has gained no variable or row."""
        prices = compiled.locate(price for price, _, _ in self._prices)
        rows = compiled.locate(row for row, _ in self._rows)
        return (np.sum(rows >= 0), np.sum(prices >= 0)) == compiled.matrix.coefficients.shape

    def mirrored(self, answer: Answer, compiled: Compiled) -> Answer:
        """An answer to the primal as one to the `compiled` dual: values and duals change places."""
        matrix = self.primal.matrix
        assert answer.duals is not None
        worths = np.append(answer.duals, matrix.cost - matrix.coefficients.T @ answer.duals)
        prices, rows, sides = zip(*self._prices, strict=True)
        own = worths[list(rows)]
        own = self.primal.sign * np.where(own * sides < 0, 0.0, own)
        # One spare place takes whatever the compiler left out.
        duals, values = (np.zeros(size + 1) for size in compiled.matrix.coefficients.shape)
        values[compiled.locate(prices)] = own
        constraints, columns = zip(*self._rows, strict=True)
        duals[compiled.locate(constraints)] = compiled.sign * answer.values[list(columns)]
        return compiled.matrix.answer(values[:-1], duals[:-1])

    def _build(self, compiled: Compiled) -> None:
        matrix, sign = compiled.matrix, compiled.sign
        # A bound on a variable is one more row, except that a bound of 0 only shapes its own row.
        lower, upper = matrix.column_bounds
        bounds = np.where(lower == 0, -np.inf, lower), np.where(upper == 0, np.inf, upper)
        terms = sparse.vstack([matrix.coefficients, sparse.eye_array(len(lower))], format="csr")
        floors, ceilings = np.hstack([matrix.row_bounds, bounds])
        parts = [*compiled.constraints, *compiled.variables]
        limits = []
        for row in budget.paced(
            np.flatnonzero(np.isfinite(floors) | np.isfinite(ceilings)).tolist()
        ):
            is_bound = row >= len(compiled.constraints)
            for suffix, limit, side in _sides(floors[row], ceilings[row], is_bound=is_bound):
                price = self._block(parts[row], suffix, pyo.Var)[parts[row].index()]
                price.domain = _DOMAINS[side * int(sign)]
                self._prices.append((price, row, side))
                limits.append(limit)
        prices = [price for price, _, _ in self._prices]
        columns = sparse.csr_array(terms[[row for _, row, _ in self._prices]].T)
        self._add_rows(compiled, columns, prices)
        self.model.objective = pyo.Objective(
            expr=weighted_sum(np.array(limits), prices) + sign * matrix.offset,
            sense=pyo.minimize if sign > 0 else pyo.maximize,
        )

    def _add_rows(self, compiled: Compiled, columns: sparse.csr_array, prices: list[Any]) -> None:
        """At the prices, no variable may gain by moving in a direction that is open to it."""
        matrix, sign = compiled.matrix, compiled.sign
        bodies, (lower, upper) = row_sums(columns, prices), matrix.column_bounds
        members: dict[str, list[int]] = {}
        for column, variable in enumerate(budget.paced(compiled.variables)):
            if lower[column] == upper[column] == 0:
                continue
            cost = float(sign * matrix.cost[column])
            limits = [cost if upper[column] else None, cost if lower[column] else None]
            floor, ceiling = limits if sign > 0 else limits[::-1]
            block = self._block(variable, "", pyo.Constraint)
            block[variable.index()] = (
                (bodies[column], cost) if floor == ceiling else (floor, bodies[column], ceiling)
            )
            self._rows.append((block[variable.index()], column))
            members.setdefault(block.local_name, []).append(column)
        owners = np.array([price.parent_component().local_name for price in prices])
        for name, own in members.items():
            held = owners[np.unique(columns[own].indices)]
            self.prices_in[name] = list(dict.fromkeys(held.tolist()))

    def _block(self, part: Any, suffix: str, kind: Any) -> Any:
        """The component that mirrors the one that `part` belongs to."""
        source = part.parent_component()
        if (id(source), suffix) not in self._blocks:
            name = re.sub(r"\W+", "_", source.name).strip("_") + suffix
            while name in _RESERVED or hasattr(self.model, name):
                name += "_"
            options = {"dense": False} if kind is pyo.Var else {}
            block = kind(pyo.Any, **options) if source.is_indexed() else kind()
            self.model.add_component(name, block)
            self._blocks[id(source), suffix] = block
        return self._blocks[id(source), suffix]


def _sides(floor: float, ceiling: float, *, is_bound: bool) -> Iterator[tuple[str, float, int]]:
    """Each price of one row: the end of its name, its limit, and its sign when maximising."""
    if floor == ceiling and not is_bound:
        yield "", floor, 0
        return
    is_named = is_bound or math.isfinite(ceiling - floor)
    for suffix, limit, side in (("_lower", floor, -1), ("_upper", ceiling, 1)):
        if math.isfinite(limit):
            yield suffix if is_named else "", limit, side
