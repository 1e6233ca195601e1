"""The limits between which a dual holds, checked by solving again on both sides of each end."""

import math
import pickle

import numpy as np
import pyomo.core as pyo
import pytest
from open_programs import PROGRAMS, TWO, edited, value_or_none
from plain_models import workshop

import lpbandit as lb
from lpbandit.workbench.program import Program

STEP = 1e-4


def checked_ends(name, seed):
    """How many finite ends there were. It fails the test if one is wrong."""
    program = edited(name, seed)
    if value_or_none(program) is None:
        return 0
    solution, ends = program.solve(), 0
    for k, level in program.model.level.items():
        low, high = solution.ranges.loc[f"added[{k}]"]
        dual, limit = solution.constraints.loc[f"added[{k}]", "dual"], level.value
        assert low <= limit <= high

        def shortfall(at, level=level, dual=dual, limit=limit):
            level.set_value(at)
            value = value_or_none(program)
            return math.inf if value is None else solution.value + dual * (at - limit) - value

        for side, end in ((-1, low), (1, high)):
            inside = limit + 10 * side if math.isinf(end) else end + 1e-6 * (limit - end)
            assert abs(shortfall(inside)) < 1e-8
            if math.isfinite(end):
                assert shortfall(end + side * STEP) > 1e-10
                ends += 1
        level.set_value(limit)
    return ends


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_dual_holds_just_inside_its_range_and_not_just_outside(name):
    seeds = iter(range(20))
    ends = 0
    while ends < 3:
        ends += checked_ends(name, next(seeds))


def test_the_ranges_of_a_textbook_program():
    # Hillier and Lieberman's Wyndor Glass problem, and their allowable ranges.
    ranges = Program(workshop()).solve().ranges
    np.testing.assert_allclose(ranges, [[2, math.inf], [6, 18], [12, 24]], rtol=1e-12)


def test_a_range_spans_every_basis_that_has_its_dual():
    # Ten like items are filled in turn, so one basis holds for a tenth of the range.
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(11), bounds=(0, 1))
    model.room = pyo.Constraint(expr=sum(model.x.values()) <= 4.5)
    model.worth = pyo.Objective(expr=sum(model.x.values()) + model.x[0], sense=pyo.maximize)
    assert Program(model).solve().ranges.loc["room"].tolist() == pytest.approx([1, 11])


def test_a_target_has_the_range_of_its_limit():
    program = lb.lp.full(TWO, caps=6, targets={"max_abandon_fraction": 0.12})
    solution, name = program.solve(), "target[max_abandon_fraction]"
    low, high = solution.ranges.loc[name]
    assert low < 0.12 < high
    for at, is_same in ((low + 1e-7, True), (high - 1e-7, True), (high + 1e-7, False)):
        program.model.limit["max_abandon_fraction"] = at
        duals = (own.constraints.loc[name, "dual"] for own in (solution, program.solve()))
        assert math.isclose(*duals, rel_tol=1e-7) == is_same


def test_the_mean_wait_has_no_range_since_its_limit_multiplies_a_variable():
    solution = lb.lp.full(TWO, caps=6, targets={"max_mean_wait": 0.5}).solve()
    assert solution.ranges.loc["target[max_mean_wait]"].isna().all()


def test_ranges_are_of_the_program_as_it_was_solved():
    expected = edited("full", 1).solve().ranges
    program = edited("full", 1)
    solution = program.solve()
    program.model.added.deactivate()
    program.solve()
    for late in (pickle.loads(pickle.dumps(solution)), solution):
        np.testing.assert_allclose(late.ranges, expected, rtol=1e-9)


def test_a_program_with_integers_has_no_ranges():
    model = workshop()
    model.doors.domain = pyo.NonNegativeIntegers
    with pytest.raises(lb.ModelError, match="no duals"):
        _ = Program(model).solve().ranges
