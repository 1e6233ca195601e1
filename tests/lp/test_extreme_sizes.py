"""Coefficients and limits from 1e-15 to 1e20: each value is right, or refused."""

import math

import long_simplex
import numpy as np
import pyomo.core as pyo
import pytest

import lpbandit as lb

TWO = lb.example("two_stations")
# Rates that are exact in binary, so that rows which depend on each other do so in the oracle too.
SYSTEM = TWO.with_changes({"abandonment_rate": 0.125})
OPTIMUM_AT_CAPS_3 = 1.98491


def with_extremes(seed):
    random = np.random.default_rng(seed)
    program = (lb.lp.full, lb.lp.relaxation)[seed % 2](SYSTEM, caps=2)
    model = program.model
    measures = [*model.utilisation.values(), *model.share.values(), model.discard_fraction]
    model.rows, model.extra = pyo.ConstraintList(), pyo.VarList(domain=pyo.NonNegativeReals)
    objective = model.objective.expr

    def size():
        return 10 ** random.uniform(-15, 20)

    for kind in random.choice(["row", "bounded", "limited", "soft", "tied"], random.integers(1, 4)):
        measure, limit = measures[random.integers(len(measures))], random.uniform(0.2, 0.7)
        scale, unit = size(), size()
        if kind == "row":
            model.rows.add(scale * measure <= scale * limit)
            continue
        x = model.extra.add()
        if kind == "bounded":
            x.setub(unit)
        elif kind == "limited":
            model.rows.add(scale * x <= scale * unit)
        elif kind == "soft":
            model.rows.add(scale * (measure - limit) <= scale / unit * x)
        else:
            model.rows.add(x <= unit * measure)
        worth = random.uniform(0.1, 3) if random.random() < 0.7 else size()
        objective += (-1 if kind == "soft" else 1) * worth * x / unit
    model.objective.set_value(objective)
    return program


def assert_duals_bound_the_value(model, solution):
    """With one row's limit moved, the optimum lies on or below that dual's line."""
    for row in model.rows.values():
        lower, body, upper = row.to_bounded_expression()
        dual, terms = solution.constraints.loc[row.name, "dual"], long_simplex.row_size(body)
        for step in (-1e-3 * terms, 1e-3 * terms):
            row.set_value(
                tuple(x if x is None or x is body else x + step for x in (lower, body, upper))
            )
            moved = long_simplex.optimum(model)
            line = solution.value + dual * step
            assert moved is None or moved <= line + 1e-6 * (abs(solution.value) + abs(line))
        row.set_value((lower, body, upper))


def answers(seed):
    """Whether the primal and the dual answered. It fails the test if either is wrong."""
    program, answered = with_extremes(seed), []
    expected = long_simplex.optimum(program.model)
    for build in (lambda: program, program.dual):
        try:
            solution = build().solve()
        except lb.InfeasibleError:
            assert expected is None
        except lb.SolverError:
            answered.append(expected is None)
            continue
        else:
            assert solution.value == pytest.approx(expected, rel=1e-6)
            if not answered:
                assert_duals_bound_the_value(program.model, solution)
        answered.append(True)
    return answered


def test_random_extremes_are_right_or_refused():
    primal, dual = np.sum([answers(seed) for seed in range(12)], axis=0)
    # Refusing is allowed, but it must not be the way to pass.
    assert primal >= 11
    assert dual >= 9


@pytest.mark.parametrize("big_m", [1e3, 1e12, 1e15, 1e16, 1e20])
def test_a_big_m_does_not_round_its_row_away(big_m):
    station = {"service_rate": 1, "reward": 0, "holding_cost": 1, "capacity": 1}
    program = lb.lp.full(lb.System(arrival_rate=1, stations=[station]))
    m = program.model
    m.on = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=sum(m.share.values()) >= 0.3 - big_m * (1 - m.on))
    m.objective.set_value(m.reward_rate + m.on)
    assert program.solve().value == pytest.approx(0.7, rel=1e-9)


@pytest.mark.parametrize("size", [1e-15, 1e12, 1e20])
def test_a_variable_of_any_size_counts_in_the_primal_and_the_dual(size):
    program = lb.lp.full(TWO, caps=3)
    m = program.model
    m.x = pyo.Var(bounds=(0, size))
    m.objective.set_value(m.reward_rate + m.x / size)
    for own in (program, program.dual()):
        assert own.solve().value == pytest.approx(OPTIMUM_AT_CAPS_3 + 1, abs=1e-5)


def test_rows_of_constants_hold_to_rounding():
    program = lb.lp.full(TWO, caps=3)
    m = program.model
    m.parts = pyo.Var([0.1, 0.2])
    for amount, part in m.parts.items():
        part.fix(amount)
    m.both = pyo.Constraint(expr=sum(m.parts.values()) <= 0.3)
    assert math.isclose(program.solve().value, OPTIMUM_AT_CAPS_3, abs_tol=1e-5)
    m.occupation.fix()
    assert math.isclose(program.solve().value, OPTIMUM_AT_CAPS_3, abs_tol=1e-5)
    m.parts[0.1].fix(0.10001)
    with pytest.raises(lb.InfeasibleError, match="both"):
        program.solve()
