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
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyomo.core.expr import identify_mutable_parameters
from scipy import sparse

from lpbandit.errors import ModelError
from lpbandit.results.provenance import attach
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd
from lpbandit.workbench.built_in import is_built_in
from lpbandit.workbench.conflicts import Demand
from lpbandit.workbench.snapshot import Snapshot
from lpbandit.workbench.solution import Solution
from lpbandit.workbench.transfer import Compiled, picked
from lpbandit.workbench.written import terms_in

# A block's name, and an index in it.
Key = tuple[str, Any]
# A miss by this share of a row's terms is rounding.
_ROUNDING = 1e-9
_NEED_NOT_MEET = (
    "The policy follows the prices of the added rows, and need not meet them. Give it to evaluate "
    "to see how near it comes."
)


class Linear(NamedTuple):
    """`foreign` names a built-in variable that it also holds, of which a policy has no value."""

    weights: dict[Key, float]
    constant: float
    foreign: str | None


class Ratio(NamedTuple):
    """A `row` that limits a ratio, multiplied out: its numerator − `limit` × `denominator`."""

    row: Any
    limit: float
    denominator: Any


class AddedRow(NamedTuple):
    """For a `Ratio`, `per` is its limit and its denominator."""

    name: str
    body: Linear
    lower: float
    upper: float
    per: tuple[float, Linear] | None = None


@dataclass(frozen=True, eq=False)
class Edits:
    """The `objective` is maximised. The `rows` are the user's, and then their bounds.

    `positions` are the rows' in the solved program, and `bounded` the columns of the bounds.
    `choices` are the shares of time in which a policy takes an action, at these `columns`.
    """

    solved: Snapshot
    objective: Linear
    rows: Sequence[AddedRow]
    positions: Integers
    bounded: Integers
    choices: Sequence[Key]
    columns: Integers

    @classmethod
    def of(
        cls,
        compiled: Compiled,
        solved: Snapshot,
        rows: Sequence[Any],
        bounds: Sequence[Demand],
        blocks: Collection[Any],
        choices: Any,
        ratios: Sequence[Ratio],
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
                elif is_built_in(part):
                    foreign = foreign or part.name
                else:
                    constant += sign * weight * (1.0 if part is None else part.value or 0.0)
            return Linear(dict(weights), constant, foreign)

        def added(name: str, body: Any, lower: float | None, upper: float | None) -> AddedRow:
            ends = -math.inf if lower is None else lower, math.inf if upper is None else upper
            return AddedRow(name, read(body), *ends)

        per = {id(own.row): (own.limit, read(own.denominator)) for own in ratios}
        return cls(
            solved,
            read(compiled.objective.expr, compiled.sign),
            [
                added(row.name, row.body, row.lb, row.ub)._replace(per=per.get(id(row)))
                for row in rows
            ]
            + [added(bound.name, bound.part, *bound.ends) for bound in bounds],
            compiled.locate(rows),
            compiled.locate(bound.part for bound in bounds),
            list(zip(itertools.repeat(names.get(id(choices), "")), choices.keys())),
            compiled.locate(choices.values()),
        )

    def priced(self) -> Prices:
        solved = self.solved.with_duals()
        duals, values = solved.answer.duals, solved.answer.values
        assert duals is not None
        barred = set(
            itertools.compress(self.choices, picked(self._must_be_zero(solved), self.columns))
        )
        prices = picked(duals, self.positions).tolist()
        # A bound's price is the reduced cost of the variable that rests on it.
        reduced = solved.matrix.cost - solved.matrix.coefficients.T @ duals
        for row, column in zip(self.rows[len(prices) :], self.bounded.tolist(), strict=True):
            if row.upper == 0 and not row.body.foreign:
                barred.update(row.body.weights)
            elif column < 0:
                raise ModelError(
                    f"{row.name} has no dual, so it gives no policy.",
                    "Unfix it, and write it as a row in the named measures.",
                )
            is_resting = column >= 0 and values[column] in (row.lower, row.upper)
            prices.append(reduced[column] if is_resting else 0.0)
        weights, sizes = (defaultdict[Key, float](float) for _ in range(2))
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
                sizes[key] += abs(factor * weight)
        times = dict(zip(self.choices, picked(values, self.columns).tolist(), strict=True))
        return Prices(dict(weights), dict(sizes), barred, times, duals)

    def _must_be_zero(self, solved: Snapshot) -> Any:
        """By a row such as a share ≤ 0, whose dual would only make the actions tie."""
        matrix, rows = solved.matrix, self.positions[self.positions >= 0]
        (lowest, highest), (floors, ceilings) = matrix.column_bounds, matrix.row_bounds
        # Once the integers are fixed, a row of one variable becomes its bound.
        is_zero = (highest == 0) & (self.solved.matrix.column_bounds[1] > 0)
        own = sparse.csr_array(matrix.coefficients)[rows]
        for sign, limits in ((1, ceilings[rows]), (-1, floors[rows])):
            may_fall = ((sign * own < 0).sum(axis=1) > 0) | (abs(own) @ (lowest < 0) > 0)
            is_zero |= abs(own).T @ ((limits == 0) & ~may_fall) > 0
        return is_zero


class Prices(NamedTuple):
    """`weights` are the objective less what the rows charge, and `sizes` those of their terms.

    The edits rule out the `barred` choices. `times` and `duals` are the solution's.
    """

    weights: Mapping[Key, float]
    sizes: Mapping[Key, float]
    barred: Collection[Key]
    times: Mapping[Key, float]
    duals: Floats


class Pricing(Protocol):
    """A solved relaxation, with all that its kind of model needs to make a policy of its prices."""

    @property
    def edits(self) -> Edits: ...

    def policy(self) -> Any: ...


class SolutionWithPolicy(Solution):
    """Of a relaxation, whose prices suggest what to do."""

    _pricing: Pricing

    @cached_property
    def policy(self) -> Any:
        """The policy that the duals give. It need not meet the targets or the added rows."""
        with budget.job("policy"):
            return attach(self._pricing.policy(), self._origin)

    def _notes(self) -> Sequence[str]:
        return [*super()._notes(), *([_NEED_NOT_MEET] if self._pricing.edits.rows else [])]


def values_in(objective: Any, parameters: Iterable[Any]) -> Floats:
    """The value of each, or 0 if the objective no longer holds it."""
    held = set(map(id, identify_mutable_parameters(objective.expr)))
    return np.array([own.value if id(own) in held else 0.0 for own in parameters], dtype=float)


def rows_table(rows: Sequence[AddedRow], mean: Callable[[Linear], float]) -> pd.DataFrame:
    """Each row's `activity` under a policy, its nearer `limit`, and a `slack`, < 0 if missed."""
    listed = []
    for row in budget.paced(rows):
        activity = math.nan if row.body.foreign else mean(row.body)
        above, below = activity - row.lower, row.upper - activity
        is_upper = below <= above or math.isinf(row.lower)
        limit, slack = (row.upper, below) if is_upper else (row.lower, above)
        if -_ROUNDING * (abs(activity) + abs(row.body.constant)) <= slack < 0:
            slack = 0.0
        if row.per is not None:
            # A ratio of nothing to nothing counts as 0.
            limit, denominator = row.per[0], mean(row.per[1])
            slack = slack / denominator if denominator else limit
            activity = limit - slack if is_upper else limit + slack
        listed.append((activity, limit, slack))
    names = pd.Index([row.name for row in rows], name="constraint")
    return pd.DataFrame(listed, names, ["activity", "limit", "slack"])
