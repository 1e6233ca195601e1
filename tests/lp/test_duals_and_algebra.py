"""Each program's dual has its value, and each program describes itself briefly."""

import re

import highspy
import pyomo.environ as pyo
import pytest
from cases import random_system

import lpbandit as lb

SYSTEM = lb.example("two_stations")
PROGRAMS = {
    "full": lb.lp.full,
    "relaxation": lb.lp.relaxation,
    "station": lambda system: lb.lp.station(system, 0, 0.7),
    "pairwise": lambda system: lb.lp.pairwise(system, caps=3),
    "pooled": lb.lp.pooled,
}


def add_every_kind_of_row_and_bound(model):
    crowd = model.mean_head_count
    crowd = crowd["fast"] if crowd.is_indexed() else crowd
    model.extra = pyo.Var(bounds=(0.1, 0.3))
    model.debt = pyo.Var(bounds=(None, 0))
    model.side = pyo.Block()
    model.side.level = pyo.Var()
    model.side.link = pyo.Constraint(expr=model.side.level == crowd - model.extra)
    model.band = pyo.Constraint(expr=(0.2, model.side.level, 0.5))
    model.floor = pyo.Constraint(expr=model.debt - crowd >= -2)
    model.objective.expr += -0.1 * model.extra - 0.05 * model.debt + 3


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_dual_has_the_same_value_before_and_after_additions(name):
    program = PROGRAMS[name](SYSTEM)
    plain = program.solve().value
    assert program.dual().solve().value == pytest.approx(plain, rel=1e-7)
    add_every_kind_of_row_and_bound(program.model)
    primal, dual = program.solve(), program.dual()
    prices = dual.solve()
    assert prices.value == pytest.approx(primal.value, rel=1e-7)
    assert prices.constraints is None
    band = dual.model.band_lower.value + dual.model.band_upper.value
    assert band == pytest.approx(primal.rows.loc["band", "dual"], abs=1e-6)
    assert band > 0
    assert prices.rows.loc["debt", "dual"] == pytest.approx(program.model.debt.value, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["full", "relaxation", "pooled"])
def test_random_systems_with_a_target(name, seed):
    program = PROGRAMS[name](random_system(seed, 2).with_targets({"max_mean_wait": 0.05}))
    assert program.dual().solve().value == pytest.approx(program.solve().value, rel=1e-7, abs=1e-9)


def test_a_minimum_with_fixed_variables_and_the_dual_of_its_dual():
    program = lb.lp.full(SYSTEM, caps=4)
    model = program.model
    model.occupation[0, 0, "fast"].fix(0)
    model.occupation[0, 0, "discard"].setub(0.01)
    model.occupation[0, 1, "fast"].setub(0)
    model.earning = pyo.Constraint(expr=model.reward_rate >= 1.5)
    model.objective.deactivate()
    model.rest = pyo.Objective(expr=model.waiting + 1)
    value, dual = program.solve().value, program.dual()
    assert dual.solve().value == pytest.approx(value)
    assert dual.model.earning.value == pytest.approx(model.dual[model.earning])
    again = dual.dual()
    assert again.solve().value == pytest.approx(value)
    here = 1, 0, "slow"
    assert again.model.occupation[here].value == pytest.approx(model.occupation[here].value)


def test_a_large_dual_starts_from_the_primal_but_heeds_its_own_changes(monkeypatch):
    program = lb.lp.full(SYSTEM, caps=5)
    add_every_kind_of_row_and_bound(program.model)
    value, dual = program.solve().value, program.dual()
    program.model.band.deactivate()
    monkeypatch.setattr("lpbandit.workbench.program._QUICK_DUAL_ROWS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(type(dual), "_optimise", None)
        assert dual.solve().value == pytest.approx(value, rel=1e-9)
    # A row whose price must be 0 is a row that the primal does not have.
    dual.model.band_upper.setub(0)
    assert dual.solve().value == pytest.approx(program.solve().value, rel=1e-7)


@pytest.mark.parametrize(("arrival_rate", "station"), [(3, "slow"), (5, "fast"), (5, "slow")])
def test_the_dual_of_an_overloaded_station(arrival_rate, station):
    system = lb.example("two_stations").with_changes({"arrival_rate": arrival_rate})
    program = lb.lp.station(system, station, 0.3)
    assert program.dual().solve().value == pytest.approx(program.solve().value, rel=1e-7)


def test_the_dual_is_open_and_can_be_written(tmp_path):
    dual = lb.lp.relaxation(SYSTEM).dual()
    dual.model.dear = pyo.Constraint(expr=dual.model.admissions >= 1.5)
    solution = dual.solve()
    assert solution.value == pytest.approx(lb.relax(SYSTEM, multiplier=1.5).bound)
    assert list(solution.constraints.index) == ["dear"]
    assert "admissions ≥ 1.5" in dual.describe()
    for ending in ("lp", "mps"):
        dual.write(path := tmp_path / f"dual.{ending}")
        reader = highspy.Highs()
        reader.silent()
        reader.readModel(str(path))
        reader.run()
        assert abs(reader.getObjectiveValue()) == pytest.approx(solution.value)
    dual.model.cheap = pyo.Constraint(expr=dual.model.admissions <= 1)
    with pytest.raises(lb.InfeasibleError, match="No prices"):
        dual.solve()


def test_an_integer_model_has_no_dual_until_its_integers_are_fixed():
    program = lb.lp.relaxation(SYSTEM)
    model = program.model
    model.open = pyo.Var(domain=pyo.Binary)
    model.use = pyo.Constraint(expr=model.share["slow"] <= model.open)
    with pytest.raises(lb.ModelError, match="integer variables, such as open"):
        program.dual()
    model.open.fix(1)
    assert program.dual().solve().value == pytest.approx(lb.relax(SYSTEM).bound)


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_description_is_short_and_knows_every_built_in_block(name):
    three = lb.System(
        3.0, [*SYSTEM.declared, SYSTEM.declared[0].to_dict() | {"name": "third"}], 0.5
    )
    program = PROGRAMS[name](three if name == "pairwise" else SYSTEM)
    for each in (program, program.dual()):
        text, model = each.describe(), each.model
        assert f"{model.nvariables():,} variables, {model.nconstraints():,} constraints" in text
        assert "added" not in text
        assert len(text.splitlines()) <= (40 if name == "pairwise" else 20)
        assert not re.search("and so on|likewise", program.describe())
        assert repr(text) == str(text)
        latex = text._repr_latex_()
        assert latex.count("{") == latex.count("}")
        assert latex.isascii()


def test_a_description_shows_what_was_changed():
    program = lb.lp.full(SYSTEM, caps=3, targets={"max_mean_wait": 0.4, "slow.min_share": 0.2})
    model = program.model
    model.limit["max_mean_wait"] = 0.5
    model.even = pyo.Constraint(
        expr=model.utilisation["fast"] - 2 * model.utilisation["slow"] <= 0.05
    )
    model.long = pyo.Constraint(expr=sum(model.occupation.values()) >= 1e-7)
    model.open = pyo.Var(model.stations, domain=pyo.Binary)
    model.occupation[0, 0, "fast"].fix(0)
    model.total.deactivate()
    model.objective.expr -= 3 * model.open["fast"]
    text = program.describe()
    for part in (
        " − 3·open[fast]",
        "mean_wait ≤ 0.5, slow.share ≥ 0.2",
        "utilisation[fast] − 2·utilisation[slow] ≤ 0.05",
        "… (37 more) + occupation[3,2,slow] + occupation[3,3,discard] ≥ 1e-07",
        "binary  (2 variables)",
        "≥ 0, but 1 fixed",
        "Switched off, in whole or part: total",
    ):
        assert part in text
    for number in range(500):
        model.add_component(f"row_{number}", pyo.Constraint(expr=model.waiting <= number))
    assert len(program.describe()) < 2500


def test_a_lifted_target_is_left_out_of_the_dual():
    program = lb.lp.full(SYSTEM, targets={"max_mean_wait": 0.1})
    program.model.limit["max_mean_wait"] = float("inf")
    assert program.dual().solve().value == pytest.approx(2.0658004698)
    assert program.model.target["max_mean_wait"].active


def test_without_targets_a_user_may_name_a_row_target():
    program = lb.lp.station(SYSTEM.with_targets({"max_mean_wait": 0.1}), 0)
    program.model.target = pyo.Constraint(expr=program.model.served_rate <= 1)
    assert "served_rate ≤ 1" in program.describe()
