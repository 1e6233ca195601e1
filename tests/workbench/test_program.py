"""A plain Pyomo model is solved, dualised, described and written."""

import subprocess
import sys
from typing import ClassVar

import highspy
import long_simplex
import numpy as np
import pyomo.environ as pyo
import pytest
from plain_models import best_packing, knapsack, workshop
from pyomo.gdp import Disjunction

from lpbandit.errors import InfeasibleError, ModelError, SolverError, TooLargeError
from lpbandit.results.result import EXACT, figure
from lpbandit.results.wording import Units
from lpbandit.workbench.algebra import Algebra
from lpbandit.workbench.program import Program
from lpbandit.workbench.solution import Solution


@pytest.mark.parametrize("solver", [None, "highs"])
def test_values_duals_and_slacks(solver):
    model = workshop()
    solution = Program(model).solve(solver)
    assert (solution.value, model.doors.value, model.windows.value) == pytest.approx((36, 2, 6))
    table = solution.constraints
    assert table["dual"].to_dict() == pytest.approx({"frames": 0, "wood": 1.5, "glass": 1})
    assert table["slack"].to_dict() == pytest.approx({"frames": 2, "wood": 0, "glass": 0})
    assert model.dual[model.wood] == pytest.approx(1.5)
    assert solution.to_dict()["kinds"] == {"value": "exact"}
    assert solution.provenance["system"] is None
    assert "objective is 36." in repr(solution)


def test_the_dual_has_the_prices_as_variables_and_the_plan_as_duals():
    dual = Program(workshop()).dual()
    solution = dual.solve()
    assert solution.value == pytest.approx(36)
    prices = solution.variables["value"].to_dict()
    assert prices == pytest.approx({"frames": 0, "wood": 1.5, "glass": 1})
    assert solution.rows["dual"].to_dict() == pytest.approx({"doors": 2, "windows": 6})
    assert "4·frames + 12·wood + 18·glass" in dual.describe()


def test_the_description_is_the_model():
    assert Program(workshop()).describe().splitlines() == [
        "workshop: 2 variables, 3 constraints",
        "maximise    profit   3·doors + 5·windows",
        "subject to  frames   doors ≤ 4  (1 row)",
        "            wood     2·windows ≤ 12  (1 row)",
        "            glass    3·doors + 2·windows ≤ 18  (1 row)",
        "over        doors    ≥ 0  (1 variable)",
        "            windows  ≥ 0  (1 variable)",
    ]


@pytest.mark.parametrize(("suffix", "expected"), [("lp", 36), ("mps", -36)])
def test_a_written_file_has_the_same_optimum(tmp_path, suffix, expected):
    Program(workshop()).write(path := tmp_path / f"workshop.{suffix}")
    reader = highspy.Highs()
    reader.silent()
    reader.readModel(str(path))
    reader.run()
    assert reader.getObjectiveValue() == pytest.approx(expected)


@pytest.mark.parametrize("items", [5, 20], ids=["every bound checked", "searched by HiGHS"])
def test_integer_variables(items):
    worths, weights = np.random.default_rng(items).integers(5, 40, (2, items)).tolist()
    problem = worths, weights, sum(weights) // 2
    assert Program(knapsack(*problem)).solve().value == pytest.approx(best_packing(*problem))


@pytest.mark.parametrize("seed", range(20))
def test_random_models_and_their_duals(seed):
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    units = 10.0 ** random.integers(-3, 4, 5)
    model.x = pyo.Var(range(5), bounds=lambda _, i: (-2 * units[i], 7 * units[i]))

    def mixture():
        return sum(random.normal() / unit * model.x[i] for i, unit in enumerate(units))

    model.rows = pyo.ConstraintList()
    for limit in random.normal(-2, 3, 7):
        model.rows.add(mixture() <= limit)
    model.cost = pyo.Objective(expr=mixture() + 1)
    program, expected = Program(model), long_simplex.optimum(model)
    if expected is None:
        with pytest.raises(InfeasibleError):
            program.solve()
    else:
        assert program.solve().value == pytest.approx(expected, rel=1e-7)
        assert program.dual().solve().value == pytest.approx(expected, rel=1e-7)


def test_no_name_of_a_row_means_anything():
    model = workshop()
    model.limit = pyo.Param(initialize=7, mutable=True)
    model.total = pyo.Constraint(expr=model.doors + model.windows <= model.limit)
    model.balance = pyo.Constraint(expr=model.doors == model.windows)
    model.target = pyo.Constraint(expr=model.doors >= 1)
    solution = Program(model).solve()
    assert solution.value == pytest.approx(8 * 3.5)
    assert {"total", "balance", "target"} < set(solution.constraints.index)
    assert "doors ≥ 1" in Program(model).describe()


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda m: m.frames.set_value(m.doors >= 7), InfeasibleError, "^Nothing meets"),
        (lambda m: m.profit.set_value(m.doors / m.windows), ModelError, "write x <= 2"),
        (lambda m: m.profit.deactivate(), ModelError, "0 active objectives"),
        (lambda m: m.doors.setub(-1), InfeasibleError, "bounds of doors cross"),
        (lambda m: m.add_component("spare", pyo.Var(bounds=(2, 1))), InfeasibleError, "spare"),
        (lambda m: m.profit.set_value(np.inf * m.doors), ModelError, "objective.*not finite"),
        (lambda m: m.wood.set_value(np.inf * m.doors <= 1), ModelError, "wood.*not finite"),
        (lambda m: (m.wood.deactivate(), m.glass.deactivate()), SolverError, "no limit"),
    ],
)
def test_errors_speak_of_the_model_alone(spoil, error, words):
    program = Program(workshop())
    spoil(program.model)
    with pytest.raises(error, match=words):
        program.solve()


@pytest.mark.parametrize("call", ["solve", "dual", "write"])
def test_a_violated_row_with_no_free_variable_is_named(call, tmp_path):
    program = Program(workshop())
    program.model.doors.fix(5)
    with pytest.raises(InfeasibleError, match=r"'frames'.*(unfix a variable|doors.fixed)"):
        getattr(program, call)(*([tmp_path / "model.lp"] if call == "write" else []))
    program.model.doors.fix(4)
    assert program.solve().value == pytest.approx(3 * 4 + 5 * 3)


def test_a_solver_that_crashes_is_named_and_leaves_no_values():
    class Brittle:
        def solve(self, *_, **__):
            raise OSError("no licence")

    program = Program(workshop())
    program.solve()
    with pytest.raises(SolverError, match=r"Brittle failed.*no licence"):
        program.solve(Brittle())
    assert program.model.doors.value is None


def test_an_integer_search_that_is_too_long_keeps_its_bounds(monkeypatch):
    monkeypatch.setattr("lpbandit.workbench.branching._MOST_NODES", 1)
    problem = [10, 6, 5], [5, 4, 4], 6
    with pytest.raises(TooLargeError, match="not settled") as stopped:
        Program(knapsack(*problem)).solve()
    # The relaxation takes the first item and a quarter of the second.
    assert (stopped.value.lower, stopped.value.upper) == pytest.approx((10, 11.5))
    assert stopped.value.solution.to_dict()["kinds"] == {"value": "lower bound"}


class Machine:
    """A subject with only what a result may ask of one."""

    names, units = ("Fräse",), Units("day", "€")

    def to_dict(self):
        return {"machine": "Fräse"}


class Upkeep(Solution):
    repairs: float = figure("share of days that the Fräse is repaired, π", EXACT)


class UpkeepProgram(Program[Upkeep]):
    """A machine earns 6 a day until it wears, which it does with chance 1/4. Then it earns 1 a
    day, unless it has a day's repair that costs 2."""

    _structural: ClassVar = ("balance", "total")

    def __init__(self):
        model = pyo.ConcreteModel("upkeep")
        x = model.x = pyo.Var(["good", "worn", "repair"], domain=pyo.NonNegativeReals)
        model.balance = pyo.Constraint(expr=x["good"] / 4 == x["repair"])
        model.total = pyo.Constraint(expr=sum(x.values()) == 1)
        earned = 6 * x["good"] + x["worn"] - 2 * x["repair"]
        model.objective = pyo.Objective(expr=earned, sense=pyo.maximize)
        rows = {"balance": "β x(good) = x(repair)", "total": "Σ_s x(s) = 1"}
        super().__init__(model, Algebra({"x": "x(s)"}, rows), Machine())

    def _decode(self, compiled, answer):
        return Upkeep(**self._fields(compiled, answer), repairs=self.model.x["repair"].value)


def test_another_kind_of_program_has_its_own_rows_algebra_and_solution():
    program = UpkeepProgram()
    solution = program.solve()
    assert (solution.value, solution.repairs) == pytest.approx((0.8 * 6 - 0.2 * 2, 0.2))
    assert solution.constraints is None
    assert solution.provenance["system"] == {"machine": "Fräse"}
    assert "the Fräse is repaired, pi" in repr(solution)

    program.model.fitters = pyo.Constraint(expr=program.model.x["repair"] <= 0.1)
    solution = program.solve()
    assert solution.value == pytest.approx(0.4 * 6 + 0.5 * 1 - 0.1 * 2)
    assert solution.constraints["dual"].to_dict() == pytest.approx({"fitters": 4 * 6 - 5 - 2})
    assert program.dual().solve().value == pytest.approx(solution.value)
    text = program.describe()
    assert "added       fitters" in text
    assert r"\beta " in text.latex


def test_none_of_this_loads_a_queue(tmp_path):
    script = """
import sys
import pyomo.core as pyo
from lpbandit.workbench.program import Program
model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(1, 2))
model.cost = pyo.Objective(expr=model.x)
program = Program(model)
repr(program.solve()), program.dual().solve().to_latex(), program.describe()
program.write(sys.argv[1])
print(*{name.split(".")[1] for name in sys.modules if name.startswith("lpbandit.")})
"""
    command = [sys.executable, "-c", script, tmp_path / "model.lp"]
    loaded = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()
    assert set(loaded) == {"workbench", "results", "io", "support", "errors", "console"}


def with_a_disjunction(m):
    m.either = Disjunction(expr=[[m.doors <= 0], [m.windows <= 0]])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda m: m.doors.fix(), "doors is fixed, but has no value"),
        (lambda m: m.wood.set_value(pyo.Expr_if(m.doors >= 1, m.windows, 0) <= 1), "Expr_if"),
        (
            lambda m: m.add_component("one", pyo.SOSConstraint(var=m.x, sos=1)),
            "one is a SOS.*binary",
        ),
        (with_a_disjunction, "gdp.bigm"),
    ],
)
def test_what_no_linear_program_holds_has_its_own_remedy(spoil, words, tmp_path):
    program = Program(workshop())
    program.model.x = pyo.Var([0, 1], bounds=(0, 1))
    spoil(program.model)
    for call in (program.solve, program.dual, lambda: program.write(tmp_path / "model.lp")):
        with pytest.raises(ModelError, match=words):
            call()
    assert not list(tmp_path.iterdir())
