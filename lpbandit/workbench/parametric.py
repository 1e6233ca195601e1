"""A program's value as a function of one parameter, by its breakpoints.

In a parameter of the objective the value is convex, and in one of the limits concave. Either way
it is piecewise linear, and each solve gives a tangent. Where two tangents cross there is either a
breakpoint or a new tangent between them (Eisner and Severance, 1976).
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from lpbandit.errors import InfeasibleError, ModelError, TooLargeError, require_at_most
from lpbandit.results.result import EXACT
from lpbandit.support import budget, checks
from lpbandit.support.arrays import EPSILON, Floats
from lpbandit.support.lazy import pd
from lpbandit.workbench.attempts import CheckError
from lpbandit.workbench.checking import OPTIMAL
from lpbandit.workbench.highs import Answer, Matrix, UnboundedError
from lpbandit.workbench.transfer import Compiled, picked

# The model is also read this far from `low` to `high`, where no coefficient is likely to vanish.
_INSIDE = (math.sqrt(5) - 1) / 2
# Numbers that differ by this share are the same: of the model, and the slopes of two pieces.
_SAME_NUMBER, _SAME_SLOPE = 1e-12, 1e-9
# As shares of the interval: steps back from an edge that is too sharp to solve, and past its end.
_INWARDS, _BEYOND = (0.0, 1e-10, 1e-8, 1e-6), 1e-6
_MOST_BREAKPOINTS = 5_000


class Point(NamedTuple):
    """A value that is maximised, its slope, and the size of its terms."""

    at: float
    value: float
    slope: float
    terms: float

    def line(self, at: float) -> float:
        return self.value + self.slope * (at - self.at)


def checked_parameter(model: Any, given: Any) -> Any:
    """One mutable `Param` of the model, given as itself or by name."""
    param = _named(model, given) if isinstance(given, str) else given
    is_param = getattr(param, "ctype", None) is pyo.Param
    if is_param and param.is_indexed() and len(param) == 1 and param.mutable:
        (param,) = param.values()
    if is_param and param.is_indexed():
        example = f"{param.name}[{next(iter(param), '...')!r}]"
        reason = f"{param.name} holds several parameters."
        raise ModelError(reason, f"Give one of them, such as model.{example}.", key="param")
    if not is_param or param.is_constant() or param.model() is not model:
        raise ModelError(
            f"param = {getattr(given, 'name', None) or checks.shown(given)} is not a mutable "
            "parameter of this model.",
            "Add one, as in model.p = pyo.Param(initialize=0, mutable=True), and write the limit "
            "or the objective with it.",
            key="param",
        )
    return param


def _named(model: Any, name: str) -> Any:
    """By its name, with or without Pyomo's quotes, or a limit by the name of its target."""
    for block in model.component_objects(pyo.Param):
        if name == block.name:
            return block
        for index, own in block.items() if block.mutable and block.is_indexed() else ():
            if name in (own.name, own.name.replace("'", "")):
                return own
            if block.name == "limit" and name == index:
                return own
    return None


@contextlib.contextmanager
def kept_as_it_is(model: Any, param: Any) -> Iterator[None]:
    """Afterwards the parameter, the variables and the duals have their present values again."""
    at, values = param.value, [(x, x.value) for x in model.component_data_objects(pyo.Var)]
    suffixes = [(suffix, list(suffix.items())) for suffix in model.component_objects(pyo.Suffix)]
    try:
        yield
    finally:
        param.set_value(at)
        for variable, value in values:
            variable.set_value(value, skip_validation=True)
        for suffix, entries in suffixes:
            suffix.clear()
            suffix.update(entries)


def as_frame(name: str, points: list[Point], kinds: dict[float, str]) -> pd.DataFrame:
    """`kinds` has that of the value wherever it was solved. The weakest heads the table."""
    bounded = [at for at, kind in kinds.items() if kind != EXACT]
    kind = kinds[bounded[0]] if bounded else EXACT
    if 0 < len(bounded) < len(kinds):
        warnings.warn(
            f"At {name} = {bounded[0]:.6g} the value is not exact ({kind}), so some breakpoints "
            "may belong to the program's caps. Solve it there, to see what tightens it.",
            stacklevel=4,
        )
    frame = pd.DataFrame(points)[["at", "value", "slope"]].rename_axis(columns=kind)
    frame.attrs.update(parameter=name, kind=kind)
    return frame


class Curve:
    """`read` compiles the model as it stands, and `solve` also gives its answer.

    `optimum` solves any program that has the model's rows and columns first.
    """

    def __init__(
        self,
        param: Any,
        read: Callable[[], Compiled],
        solve: Callable[[], tuple[Compiled, Answer]],
        optimum: Callable[[Compiled], Answer],
    ) -> None:
        self._param, self._read, self._solve, self._optimum = param, read, solve, optimum

    def points(self, low: float, high: float, tolerance: float) -> list[Point]:
        """Both ends and each breakpoint, with the slope to its right, in the model's own sense."""
        self._base, self._rates = self._dependence(low, high)
        self._bend, self._tolerance = (1 if self._rates.cost.any() else -1), tolerance
        first, last = self._end(low, high), self._end(high, low)
        if (first.at, last.at) != (low, high):
            warnings.warn(
                f"The program is feasible only for {self._param.name} from {first.at:.9g} to "
                f"{last.at:.9g}, so the curve covers no more.",
                stacklevel=4,
            )
        points: list[Point] = []
        for point in self._pieces(first, last):
            if not points or not _is_parallel(points[-1], point):
                points.append(point)
        points.append(last._replace(slope=self._slope_past(last, _BEYOND * (high - low))))
        sign = self._base.sign
        return [p._replace(value=sign * p.value + 0.0, slope=sign * p.slope + 0.0) for p in points]

    def _set(self, at: float) -> None:
        if at not in self._param.parent_component().domain:
            reason = f"{at:g} is outside the domain of {self._param.name}."
            raise ModelError(reason, "Keep low and high within it.", key="param")
        self._param.set_value(at)

    def _dependence(self, low: float, high: float) -> tuple[Compiled, Matrix]:
        """The model at a point inside, and the rate at which each of its numbers changes."""
        name, self._inside = self._param.name, low + _INSIDE * (high - low)
        self._set(self._inside)
        base = self._read()
        if base.matrix.integers is not None:
            raise ModelError(
                "With integer variables the value is not convex or concave in a parameter.",
                "Fix them at their values, or solve at each value in a loop.",
            )
        before, inside, after = (
            self._read_at(base, low),
            _numbers(base, base),
            self._read_at(base, high),
        )
        is_open = np.isinf(inside)
        before, inside, after = (np.where(is_open, 0.0, x) for x in (before, inside, after))
        sizes = np.abs(before) + np.abs(after)
        if not np.all(np.abs(before + _INSIDE * (after - before) - inside) <= _SAME_NUMBER * sizes):
            raise ModelError(
                f"The model is not linear in {name}, so its value is not made of straight pieces.",
                "Vary a parameter that stands for the whole coefficient or limit.",
                key="param",
            )
        rows, columns = base.matrix.coefficients.shape
        rates = np.split((after - before) / (high - low), np.cumsum([columns] * 3 + [rows] * 2))
        cost, lower, upper, floors, ceilings, (offset,) = rates
        has_limits = np.concatenate(rates[1:-1]).any()
        if cost.any() and has_limits:
            raise ModelError(
                f"{name} is in both the objective and a limit, so the value is not made of "
                "straight pieces.",
                "Use a parameter for each.",
                key="param",
            )
        if not (cost.any() or has_limits or offset):
            raise ModelError(
                f"{name} is in no active limit, and not in the objective.",
                "Write one of them with the parameter itself, and not with its value.",
                key="param",
            )
        empty = sparse.csc_array((rows, columns))
        return base, Matrix(cost, empty, (floors, ceilings), (lower, upper), offset)

    def _read_at(self, base: Compiled, at: float) -> Floats:
        self._set(at)
        other = self._read()
        rows, columns = other.locate(base.constraints), other.locate(base.variables)
        # A spare row and column stand for those that the compiler left out.
        padded = sparse.block_diag([other.matrix.coefficients, [[0.0]]], format="csr")
        ours = base.matrix.coefficients
        changes = sparse.coo_array(abs(padded[rows][:, columns] - ours) > _SAME_NUMBER * abs(ours))
        for row in changes.row[:1]:
            raise ModelError(
                f"{self._param.name} multiplies a variable in {base.constraints[row].name}, so the "
                "value is not made of straight pieces.",
                "Vary one of a limit or of the objective, or solve at each value in a loop.",
                key="param",
            )
        return _numbers(base, other)

    def _at(self, at: float) -> Point:
        self._set(at)
        budget.tick(f"{self._param.name} = {at:.6g}")
        try:
            compiled, answer = self._solve()
        except UnboundedError as error:
            raise UnboundedError(f"At {self._param.name} = {at:g}: {error}") from None
        assert answer.duals is not None
        matrix, rates, base = compiled.matrix, self._rates, self._base
        reduced = matrix.cost - matrix.coefficients.T @ answer.duals
        columns, rows = compiled.locate(base.variables), compiled.locate(base.constraints)
        values = np.array([variable.value or 0.0 for variable in base.variables])
        slope = rates.offset + rates.cost @ values
        for prices, places, (lower, upper) in (
            (answer.duals, rows, rates.row_bounds),
            (reduced, columns, rates.column_bounds),
        ):
            own = picked(prices, places)
            slope += own @ np.where(own > 0, upper, lower)
        terms = np.abs(matrix.cost) @ np.abs(answer.values) + abs(matrix.offset)
        return Point(at, answer.objective, float(slope), float(terms))

    def _end(self, end: float, other: float) -> Point:
        """At this end or, if that is infeasible, at the nearest value that is not."""
        if self._bend > 0:
            return self._at(end)
        with contextlib.suppress(InfeasibleError, CheckError):
            return self._at(end)
        edge = self._edge(end, other)
        for share in _INWARDS[:-1]:
            with contextlib.suppress(InfeasibleError, CheckError):
                return self._at(edge + share * (other - edge))
        return self._at(edge + _INWARDS[-1] * (other - edge))

    def _edge(self, end: float, other: float) -> float:
        """By a program in which the parameter is a variable, and each bound that it moves a row."""
        matrix, rates = self._base.matrix, self._rates
        rows, columns = matrix.coefficients.shape
        terms = sparse.vstack([matrix.coefficients, sparse.eye_array(columns)], format="csr")
        bounds = np.hstack([matrix.row_bounds, matrix.column_bounds])
        speeds = np.hstack([rates.row_bounds, rates.column_bounds])
        sides, moved = np.nonzero(speeds)
        limits = np.outer([-np.inf, np.inf], np.ones(len(moved)))
        limits[sides, np.arange(len(moved))] = bounds[sides, moved]
        bounds[sides, moved] = np.where(sides, np.inf, -np.inf)
        steps = np.sort([end - self._inside, other - self._inside])
        blocks = [[matrix.coefficients, None], [terms[moved], -speeds[sides, moved, None]]]
        wider = Matrix(
            np.append(np.zeros(columns), np.sign(end - other)),
            sparse.block_array(blocks, format="csc"),
            tuple(np.hstack([bounds[:, :rows], limits])),
            tuple(np.column_stack([bounds[:, rows:], steps])),
            abs(end - other),
        )
        name = self._param.name
        constraints = self._base.constraints + [name] * len(moved)
        variables = [*self._base.variables, self._param]
        try:
            answer = self._optimum(
                replace(self._base, matrix=wider, variables=variables, constraints=constraints)
            )
        except InfeasibleError:
            raise InfeasibleError(
                f"The program is infeasible for every {name} from {min(end, other):g} to "
                f"{max(end, other):g}.",
                remedy="Solve it at one of them, to see which rows conflict.",
            ) from None
        return self._inside + float(answer.values[-1])

    def _pieces(self, first: Point, last: Point) -> Iterator[Point]:
        """From left to right, the start of each straight piece with its slope."""
        pending = [(first, last)] if first.at < last.at else []
        for _ in range(2 * _MOST_BREAKPOINTS):
            if not pending:
                return
            left, right = pending.pop()
            if _is_parallel(left, right) or self._is_on(left, right):
                yield left
            elif self._is_on(right, left):
                yield left._replace(slope=right.slope)
            else:
                rise = right.line(left.at) - left.value
                middle = self._at(left.at + rise / (left.slope - right.slope))
                if self._is_on(left, middle) or self._is_on(right, middle):
                    yield left
                    yield middle._replace(slope=right.slope)
                else:
                    pending += [(middle, right), (left, middle)]
        raise TooLargeError(
            f"The value has more than {_MOST_BREAKPOINTS:,} breakpoints.",
            "Give a shorter interval, or a larger tolerance.",
        )

    def _is_on(self, tangent: Point, point: Point) -> bool:
        """Whether the point lies on the tangent. It cannot lie on its wrong side."""
        gap = self._bend * (point.value - tangent.line(point.at))
        terms = point.terms + tangent.terms + abs(tangent.slope * (point.at - tangent.at))
        require_at_most("a tangent against the value", -gap, 0.0, 4 * OPTIMAL * terms)
        return gap <= self._tolerance * abs(point.value) + 64 * EPSILON * terms

    def _slope_past(self, last: Point, step: float) -> float:
        """Not a number if the program has no optimum there."""
        try:
            beyond = self._at(last.at + step)
        except (InfeasibleError, CheckError, UnboundedError, ModelError):
            return math.nan
        return next(self._pieces(last, beyond)).slope


def _numbers(base: Compiled, other: Compiled) -> Floats:
    """The costs, bounds and offset of `other`, in the order of `base`."""
    rows, columns = other.locate(base.constraints), other.locate(base.variables)
    matrix, bounds = other.matrix, np.array(base.matrix.column_bounds)
    # A variable is left out where its cost vanishes, if no row holds it.
    bounds[:, columns >= 0] = np.array(matrix.column_bounds)[:, columns[columns >= 0]]
    cost, limits = picked(matrix.cost, columns), np.array(matrix.row_bounds)[:, rows]
    return np.concatenate([cost, *bounds, *limits, [matrix.offset]])


def _is_parallel(first: Point, second: Point) -> bool:
    return math.isclose(first.slope, second.slope, rel_tol=_SAME_SLOPE)
