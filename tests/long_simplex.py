"""A textbook simplex method in 200 digits, which shares nothing with the product's solvers."""

import decimal
import itertools
from decimal import Decimal

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn

TINY = Decimal("1e-120")


def optimum(model):
    """The optimum of a bounded Pyomo model, or `None` if it is infeasible.

    Integer variables are enumerated, and the others need a lower bound.
    """
    integers = [x for x in model.component_data_objects(pyo.Var) if x.is_integer()]
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    sign, found = (1 if objective.sense == pyo.maximize else -1), []
    with decimal.localcontext(prec=200):
        for whole in itertools.product(*(range(x.lb, x.ub + 1) for x in integers)):
            fixed = {id(x): value for x, value in zip(integers, whole, strict=True)}
            found.append(maximum(model, sign * objective.expr, fixed))
    values = [float(value) for value in found if value is not None]
    return sign * max(values) if values else None


def row_size(body):
    """The largest term of a row at the variables' values, or else its smallest coefficient."""
    linear = generate_standard_repn(body)
    terms = zip(linear.linear_coefs, linear.linear_vars, strict=True)
    return max(abs(weight * x.value) for weight, x in terms) or min(map(abs, linear.linear_coefs))


def digits(number):
    return Decimal(repr(float(number)))


def maximum(model, objective, fixed):
    variables = [x for x in model.component_data_objects(pyo.Var) if id(x) not in fixed]
    columns = {id(x): j for j, x in enumerate(variables)}

    def terms(expression):
        """Coefficients of each variable's excess over its lower bound, and the constant."""
        linear = generate_standard_repn(expression)
        row, constant = np.full(len(columns), Decimal(0)), digits(linear.constant)
        for x, weight in zip(linear.linear_vars, linear.linear_coefs, strict=True):
            constant += digits(weight) * digits(fixed.get(id(x), x.lb))
            if id(x) in columns:
                row[columns[id(x)]] += digits(weight)
        return row, constant

    limits = [(c.body, c.lb, c.ub) for c in model.component_data_objects(pyo.Constraint, True)]
    limits += [(x, None, x.ub) for x in variables if x.ub is not None]
    rows = []
    for body, lower, upper in limits:
        row, constant = terms(body)
        sides = [(upper, 0)] if lower == upper else [(lower, -1), (upper, 1)]
        rows += [(row, slack, digits(end) - constant) for end, slack in sides if end is not None]
    cost, constant = terms(objective)
    best = two_phases(rows, cost)
    return None if best is None else best + constant


def two_phases(rows, cost):
    count, width = len(rows), len(cost) + len(rows)
    table = np.full((count + 2, width + 1), Decimal(0))
    for i, (row, slack, right) in enumerate(rows):
        table[i, : len(cost)], table[i, len(cost) + i], table[i, -1] = row, Decimal(slack), right
        table[i] *= -1 if right < 0 else 1
    # The last two rows are the reduced costs of the objective, and of the artificial variables.
    table[-2, : len(cost)], table[-1] = cost, table[:count].sum(axis=0)
    basis = [-1 - i for i in range(count)]

    def pivot(i, j):
        used = np.flatnonzero(table[i])
        table[i, used] /= table[i, j]
        for other in np.flatnonzero(table[:, j]):
            if other != i:
                changed = table[other, used] - table[other, j] * table[i, used]
                table[other, used] = np.where(np.abs(changed) < TINY, Decimal(0), changed)
        basis[i] = j

    def climb(goal):
        """Bland's rule, which cannot cycle."""
        while (rising := np.flatnonzero(table[goal, :-1] > 0)).size:
            j = rising[0]
            blocking = np.flatnonzero(table[:count, j] > 0)
            pivot(min(blocking, key=lambda i: (table[i, -1] / table[i, j], basis[i])), j)

    climb(-1)
    if table[-1, -1] > 0:
        return None
    for i in range(count):
        if basis[i] < 0 and (others := np.flatnonzero(table[i, :-1])).size:
            pivot(i, others[0])
    climb(-2)
    return -table[-2, -1]
