"""A row or an objective as the user wrote it, in exact arithmetic.

Pyomo adds up a row's constants in floating point, so `0.3 - M * (1 - on)` loses the 0.3 beside a
large M, although M then cancels. Only rows whose numbers differ widely in size are read this way.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

from pyomo.core import expr, value
from pyomo.repn import generate_standard_repn

from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON
from lpbandit.workbench.built_in import is_built_in
from lpbandit.workbench.checking import FEASIBLE, IN_OWN_UNITS

# A sum of numbers within this factor of each other keeps ten digits of the smallest.
_DELICATE = 1e6


def sizes_in(*parts: Any) -> tuple[float, float]:
    """The smallest and the largest number in these expressions, other than 0.

    A built-in measure counts as one term.
    """
    terms = (term for part in parts for term in terms_in(part, float, is_built_in))
    sizes = [abs(_worth(weight, x) if _is_constant(x) else weight) for weight, x in terms]
    sizes = [size for size in sizes if 0 < size < math.inf] or [1.0]
    return min(sizes), max(sizes)


def is_delicate(body: Any, *limits: Any) -> bool:
    """Beside nothing but the program's own measures and variables, no limit is rounded away."""
    is_plain = all(is_built_in(x) for _, x in terms_in(body, float, is_built_in))
    smallest, largest = sizes_in(body, *(() if is_plain else limits))
    return largest > _DELICATE * smallest


def exact_form(expression: Any) -> tuple[dict[int, Fraction], Fraction]:
    """The weight of each free variable, by its `id`, and the constant."""
    weights: dict[int, Fraction] = defaultdict(Fraction)
    constant = Fraction()
    for weight, variable in terms_in(expression, Fraction):
        if _is_constant(variable):
            constant += _worth(weight, variable)
        else:
            weights[id(variable)] += weight
    return weights, constant


def exact_value(expression: Any) -> Fraction:
    """At the variables' present values."""
    terms = terms_in(expression, Fraction, is_built_in)
    return sum((_worth(*term) for term in terms), Fraction())


def exact_slacks(row: Any) -> tuple[float, float]:
    """How far a row lies above its lower limit, and below its upper one."""
    lower, body, upper = row.to_bounded_expression()
    activity = exact_value(body)
    return (
        float(activity - exact_value(lower)) if row.has_lb() else math.inf,
        float(exact_value(upper) - activity) if row.has_ub() else math.inf,
    )


def is_met_by_constants(row: Any) -> bool:
    """For a row with no free variable, to the tolerance of any other: 0.1 + 0.2 ≤ 0.3 holds."""
    limits = [abs(limit) for limit in (row.lb, row.ub) if limit is not None]
    terms = [(weight, x) for weight, x in terms_in(row.body, float) if _is_constant(x)]
    sizes = [abs(_worth(*term)) for term in terms] + limits
    if not all(map(math.isfinite, sizes)):
        return bool(row.slack() >= 0)
    floor = min((abs(weight) for weight, x in terms if weight and x is not None), default=0.0)
    # A whole number is just what the user meant, however large.
    rounding = 4 * EPSILON * sum(size for size in sizes if size % 1)
    own = max(IN_OWN_UNITS * max(min(limits, default=0.0), 1.0), rounding)
    return min(exact_slacks(row)) >= -min(FEASIBLE * (sum(sizes) + floor), own)


def _is_constant(variable: Any) -> bool:
    return variable is None or getattr(variable, "fixed", False)


def _worth(weight: Any, part: Any) -> Any:
    return weight if part is None else weight * type(weight)(float(part(exception=False) or 0.0))


def terms_in(
    expression: Any,
    number: Callable[[float], Any],
    is_kept: Callable[[Any], bool] = lambda _: False,
) -> Iterator[tuple[Any, Any]]:
    """Each (weight, variable) of a linear expression, with none added to another.

    A constant has the variable `None`. A named expression that `is_kept` stands as a variable.
    """

    def worth(fixed: Any) -> Any:
        return sum((_worth(*term) for term in terms_in(fixed, number)), number(0.0))

    def opened() -> Iterator[tuple[Any, Any]]:
        while pending:
            weight, node = pending.pop()
            if node is None or not weight:
                continue
            if not hasattr(node, "is_expression_type"):
                yield weight * number(float(node)), None
            elif node.is_variable_type():
                yield weight, node
            elif not node.is_expression_type():
                yield weight * number(float(value(node))), None
            elif node.is_named_expression_type() and is_kept(node):
                yield weight, node
            elif node.is_named_expression_type():
                pending.append((weight, node.expr))
            elif isinstance(node, expr.SumExpression):
                pending.extend((weight, part) for part in node.args)
            elif isinstance(node, expr.NegationExpression):
                pending.append((-weight, node.arg(0)))
            elif isinstance(node, expr.ProductExpression) and (pair := _factor_first(node)):
                pending.append((weight * worth(pair[0]), pair[1]))
            elif isinstance(node, expr.DivisionExpression) and expr.is_fixed(node.arg(1)):
                pending.append((weight / worth(node.arg(1)), node.arg(0)))
            else:
                form = generate_standard_repn(node)
                parts = zip(
                    [form.constant, *form.linear_coefs], [None, *form.linear_vars], strict=True
                )
                yield from ((weight * number(float(own)), x) for own, x in parts)

    pending = [(number(1.0), expression)]
    return budget.paced(opened())


def _factor_first(product: Any) -> tuple[Any, Any] | None:
    """A plain number is the factor even beside a fixed variable, which then keeps its weight."""
    for is_factor in (lambda part: not expr.is_potentially_variable(part), expr.is_fixed):
        for factor, rest in (product.args, product.args[::-1]):
            if is_factor(factor):
                return factor, rest
    return None
