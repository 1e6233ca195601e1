"""A value by its breakpoints, checked by solving again between them, and against indices."""

import warnings

import numpy as np
import plain_bandits
import plain_solver
import pyomo.core as pyo
import pytest
from matplotlib.figure import Figure
from open_programs import PROGRAMS, TWO, edited, measures_of, value_or_none
from plain_models import workshop

import lpbandit as lb
from lpbandit.workbench.program import Program


def assert_is_the_curve(program, param, frame):
    at, value, slope = frame.to_numpy().T
    np.testing.assert_allclose(np.diff(value), slope[:-1] * np.diff(at), atol=1e-9)
    assert np.all(np.diff(at) > 0)
    assert np.all(np.diff(slope[:-1]) != 0)
    for share in (0.02, 0.98):
        for point in (at[:-1] + share * np.diff(at))[:: len(at) // 4 + 1]:
            param.set_value(point)
            assert program.solve().value == pytest.approx(np.interp(point, at, value), abs=1e-8)


def checked_limit(name, seed):
    """How many pieces there were."""
    program = edited(name, seed, rows=2)
    if value_or_none(program) is None:
        return 0
    level = program.model.level[0]
    ends = level.value - 0.3, level.value + 0.3
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = program.parametric(level, *ends)
    found = frame["at"].iloc[[0, -1]].tolist()
    assert any("feasible only" in str(w.message) for w in caught) == (found != list(ends))
    for side, end, own in zip((-1, 1), ends, found, strict=True):
        level.set_value(own + side * 1e-5)
        assert own == end or value_or_none(program) is None
    assert_is_the_curve(program, level, frame)
    return len(frame) - 1


def checked_objective(name, seed):
    program = PROGRAMS[name](seed)
    model = program.model
    model.weight = pyo.Param(initialize=0.0, mutable=True, within=pyo.Reals)
    measures, sign = measures_of(model), (-1) ** seed
    objective = model.objective.expr + model.weight * (measures[seed % len(measures)] - 0.1)
    model.objective.set_value(sign * objective)
    model.objective.set_sense(pyo.maximize if sign > 0 else pyo.minimize)
    frame = program.parametric(model.weight, -4, 4)
    assert frame["at"].iloc[[0, -1]].tolist() == [-4, 4]
    assert_is_the_curve(program, model.weight, frame)
    return len(frame) - 1


@pytest.mark.filterwarnings("ignore:.*the value is not exact")
@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("checked", [checked_limit, checked_objective])
def test_solving_between_the_breakpoints_agrees(name, checked):
    first = list(PROGRAMS).index(name)
    assert any(checked(name, seed) > 1 for seed in range(first, first + 20))


def test_the_breakpoints_of_a_station_are_its_whittle_indices():
    system = TWO.with_changes({"capacity": 8})
    for m, indices in enumerate(plain_solver.indices(system.to_dict(), [8, 8])):
        program = lb.lp.station(system, m)
        breakpoints = program.parametric(program.model.multiplier, -5, 5)["at"].iloc[1:-1]
        np.testing.assert_allclose(breakpoints, np.sort(np.array(indices[:8], float)), rtol=1e-8)


def test_the_breakpoints_of_an_arm_are_its_whittle_indices():
    bandit = lb.Bandit([plain_bandits.dense_arm(3, 6, count=2)], budget=1, discount=0.9)
    breakpoints = lb.lp.arm(bandit, 0).parametric("multiplier", -9, 9)["at"].iloc[1:-1]
    indices = np.sort(lb.whittle_indices(bandit).to_numpy().ravel())
    np.testing.assert_allclose(breakpoints, indices, rtol=1e-8)


def test_the_least_value_of_the_relaxation_is_rel():
    program = lb.lp.relaxation(TWO, multiplier=0.0)
    frame = program.parametric(program.model.multiplier, 0, 3)
    rel = plain_solver.relaxation(TWO.to_dict(), [40, 40])
    assert frame["value"].min() == pytest.approx(rel, rel=1e-10)
    assert frame["at"][frame["value"].idxmin()] == pytest.approx(lb.relax(TWO).multiplier)


def test_the_least_value_of_a_bandits_relaxation_is_rel():
    case = plain_bandits.random_case(1, "average", "dense") | {"exactly": False}
    rel = plain_bandits.plain_relaxation(case)
    bandit = lb.Bandit([lb.Arm(**arm) for arm in case.pop("arms")], **case)
    frame = lb.lp.relaxation(bandit, 0.0).parametric("multiplier", 0, 20)
    assert frame["value"].min() == pytest.approx(rel, rel=1e-8)


def with_parameter():
    model = workshop()
    model.p = pyo.Param(initialize=3.0, mutable=True, within=pyo.Reals)
    return model


def test_a_bound_of_a_variable_may_be_the_parameter_and_the_model_is_left_alone():
    model = with_parameter()
    model.doors.setub(model.p)
    program = Program(model)
    program.solve()
    before = model.doors.value, dict(model.dual.items()), model.p.value
    frame = program.parametric("p", 0, 5)
    np.testing.assert_allclose(frame, [[0, 30, 3], [2, 36, 0], [5, 36, 0]])
    assert (model.doors.value, dict(model.dual.items()), model.p.value) == before


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (lambda m: m.p * m.doors <= 4, "multiplies a variable in extra"),
        (lambda m: m.doors <= m.p**2, "not linear in p"),
        (lambda m: m.doors <= m.p.value, "in no active limit"),
    ],
)
def test_a_parameter_that_gives_no_straight_pieces_is_refused(row, message):
    model = with_parameter()
    model.extra = pyo.Constraint(expr=row(model))
    with pytest.raises(lb.ModelError, match=message):
        Program(model).parametric(model.p, 1, 2)
    assert model.p.value == 3


def test_the_limit_on_the_mean_wait_is_in_the_matrix():
    program = lb.lp.full(TWO, caps=3, targets={"max_mean_wait": 0.5})
    with pytest.raises(lb.ModelError, match="multiplies a variable"):
        program.parametric(program.model.limit["max_mean_wait"], 0.1, 1)


def test_a_curve_that_leans_on_the_caps_says_so():
    program = lb.lp.relaxation(TWO, multiplier=1.5)
    with pytest.warns(UserWarning, match="multiplier = 0 the value is not exact"):
        frame = program.parametric("multiplier", 0, 3)
    assert frame.attrs["kind"] == frame.columns.name == "upper bound"


def test_the_picture_marks_the_breakpoints():
    model = with_parameter()
    model.doors.setub(model.p)
    ax = lb.plot.parametric(Program(model).parametric("p", 0, 5), ax=Figure().subplots())
    (line,) = ax.lines
    np.testing.assert_allclose(line.get_xydata()[line.get_markevery()], [[2, 36]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p", "value (exact)")


@pytest.mark.parametrize(
    "limit", [lambda m: m.doors.setub(m.p), lambda m: m.frames.set_value((0, m.doors, m.p))]
)
def test_an_interval_in_which_bounds_cross_is_cut_to_the_rest(limit):
    model = with_parameter()
    limit(model)
    with pytest.warns(UserWarning, match="feasible only for p from 0 to 1"):
        frame = Program(model).parametric("p", -5, 1)
    np.testing.assert_allclose(frame, [[0, 30, 3], [1, 33, 3]], atol=1e-9)


@pytest.mark.parametrize("name", ["limit[fast.max_utilisation]", "fast.max_utilisation"])
def test_a_targets_limit_goes_by_its_plain_name(name):
    program = lb.lp.full(TWO, caps=3, targets={"fast.max_utilisation": 0.6})
    by_part = program.parametric(program.model.limit["fast.max_utilisation"], 0.5, 0.6)
    assert program.parametric(name, 0.5, 0.6).equals(by_part)
