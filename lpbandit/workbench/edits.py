"""A solved program's objective and added rows, in terms of a few named blocks of its model.

Each added row's dual is a price. Charged to the objective, the prices leave a problem without those
rows, whose rewards a policy can follow. The rows then show how near that policy comes to them.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import identify_mutable_parameters
from scipy import sparse

from lpbandit.errors import ModelError
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd
from lpbandit.workbench.snapshot import Snapshot
from lpbandit.workbench.transfer import Compiled
from lpbandit.workbench.written import terms_in

# A block's name, and an index in it.
Key = tuple[str, Any]
# A miss by this share of a row's terms is rounding.
_ROUNDING = 1e-9
NEED_NOT_MEET = (
    "The policy follows the prices of the added rows, and need not meet them. Give it to evaluate "
    "to see how near it comes."
)


class Linear(NamedTuple):
    """`foreign` names a built-in variable that it also holds, of which a policy has no value."""

    weights: dict[Key, float]
    constant: float
    foreign: str | None


class AddedRow(NamedTuple):
    name: str
    body: Linear
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Edits:
    """The `objective` is maximised, and the `rows` are at `positions` in the solved program.

    `choices` are the shares of time in which a policy takes an action, at these `columns`.
    """

    solved: Snapshot
    objective: Linear
    rows: Sequence[AddedRow]
    positions: Integers
    choices: Sequence[Key]
    columns: Integers
    is_fixed_at_zero: Any

    @classmethod
    def of(
        cls,
        compiled: Compiled,
        solved: Snapshot,
        rows: Sequence[Any],
        blocks: Collection[Any],
        is_built_in: Callable[[str], bool],
        choices: Sequence[Any],
    ) -> Edits:
        """The model holds its solution, and the user's own variables count at their values."""
        names = {id(block): block.name for block in blocks}

        def is_known(part: Any) -> bool:
            return hasattr(part, "parent_component") and id(part.parent_component()) in names

        def read(expression: Any, sign: float = 1.0) -> Linear:
            weights: dict[Key, float] = defaultdict(float)
            constant, foreign = 0.0, None
            for weight, part in terms_in(expression, float, is_known):
                if is_known(part):
                    weights[names[id(part.parent_component())], part.index()] += sign * weight
                elif part is not None and is_built_in(part.parent_component().name):
                    foreign = foreign or part.name
                else:
                    constant += sign * weight * (1.0 if part is None else part.value or 0.0)
            return Linear(dict(weights), constant, foreign)

        def added(row: Any) -> AddedRow:
            lower, upper = (
                row.lb if row.has_lb() else -math.inf,
                row.ub if row.has_ub() else math.inf,
            )
            return AddedRow(row.name, read(row.body), lower, upper)

        return cls(
            solved,
            read(compiled.objective.expr, compiled.sign),
            [added(row) for row in rows],
            compiled.locate(rows),
            [(names[id(x.parent_component())], x.index()) for x in choices],
            compiled.locate(choices),
            np.array([x.fixed and not x.value for x in choices], dtype=bool),
        )

    def priced(self) -> Prices:
        solved = self.solved.with_duals()
        matrix, duals = solved.matrix, solved.answer.duals
        assert duals is not None
        weights: dict[Key, float] = defaultdict(float)
        prices = np.append(duals, 0.0)[self.positions].tolist()
        parts = [(row.name, row.body, -y) for row, y in zip(self.rows, prices, strict=True) if y]
        for name, linear, factor in [("The objective", self.objective, 1.0), *parts]:
            if linear.foreign:
                raise ModelError(
                    f"{name} holds {linear.foreign}, which is no part of one station or arm alone, "
                    "so its price gives no policy.",
                    "Write it with the named measures.",
                )
            for key, weight in linear.weights.items():
                weights[key] += factor * weight
        # A bound of the user's has a price too: the reduced cost of the variable that it holds.
        reduced, (lower, upper) = matrix.cost - matrix.coefficients.T @ duals, matrix.column_bounds
        pressed = np.where(reduced > 0, upper, lower)
        charges = np.append(np.where(np.isfinite(pressed) & (pressed > 0), reduced, 0), 0)
        for place in np.flatnonzero(charges[self.columns]).tolist():
            weights[self.choices[place]] -= charges[self.columns[place]]
        is_barred = np.append(self._must_be_zero(solved), False)[self.columns]
        barred = list(itertools.compress(self.choices, is_barred | self.is_fixed_at_zero))
        return Prices(dict(weights), barred, duals)

    def _must_be_zero(self, solved: Snapshot) -> Any:
        """By their bounds, or by a row such as a share ≤ 0. Its dual would only make them tie."""
        matrix, rows = solved.matrix, self.positions[self.positions >= 0]
        (lowest, highest), (floors, ceilings) = matrix.column_bounds, matrix.row_bounds
        is_zero, own = highest == 0, sparse.csr_array(matrix.coefficients)[rows]
        for sign, limits in ((1, ceilings[rows]), (-1, floors[rows])):
            may_fall = ((sign * own < 0).sum(axis=1) > 0) | (abs(own) @ (lowest < 0) > 0)
            is_zero |= abs(own).T @ ((limits == 0) & ~may_fall) > 0
        return is_zero


class Prices(NamedTuple):
    """The objective less what the rows charge, the choices that they rule out, and every dual."""

    weights: Mapping[Key, float]
    barred: Sequence[Key]
    duals: Floats


def values_in(objective: Any, parameters: Iterable[Any]) -> Floats:
    """The value of each, or 0 if the objective no longer holds it."""
    held = set(map(id, identify_mutable_parameters(objective.expr)))
    return np.array([own.value if id(own) in held else 0.0 for own in parameters], dtype=float)


def rows_table(rows: Sequence[AddedRow], activities: Iterable[float]) -> pd.DataFrame:
    """Each row's `activity` under a policy, its nearer `limit`, and a `slack`, < 0 if missed."""
    listed = []
    for row, activity in zip(rows, activities, strict=True):
        above, below = activity - row.lower, row.upper - activity
        is_upper = below <= above or math.isinf(row.lower)
        limit, slack = (row.upper, below) if is_upper else (row.lower, above)
        is_rounding = -_ROUNDING * (abs(activity) + abs(row.body.constant)) <= slack < 0
        listed.append((activity, limit, 0.0 if is_rounding else slack))
    names = pd.Index([row.name for row in rows], name="constraint")
    return pd.DataFrame(listed, names, ["activity", "limit", "slack"])
