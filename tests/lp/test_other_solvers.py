"""The programs in other solvers, through `solve` and through files."""

import re
import shutil
import subprocess
import warnings
from concurrent.futures import ThreadPoolExecutor

import highspy
import plain_bandits
import pyomo.environ as pyo
import pytest
from cases import reference_system, table1_system

import lpbandit as lb

TWO = lb.example("two_stations")


def needing(name, program):
    missing = shutil.which(program) is None
    return pytest.param(name, marks=pytest.mark.skipif(missing, reason=f"{program} is not on PATH"))


COMMAND_LINE = [needing("cbc", "cbc"), needing("glpk", "glpsol")]
PROGRAMS = {
    "full": lambda system: lb.lp.full(system, caps=8, targets={"max_mean_wait": 0.5}),
    "relaxation": lb.lp.relaxation,
    "station": lambda system: lb.lp.station(system, 0, 0.5),
    "pairwise": lambda system: lb.lp.pairwise(system, caps=4),
    "pooled": lb.lp.pooled,
    "integer": lambda system: with_integers(lb.lp.full(system, caps=4)),
}


def with_integers(program):
    model = program.model
    model.open = pyo.Var(model.stations, domain=pyo.Binary)
    model.link = pyo.Constraint(model.stations, rule=lambda m, s: m.share[s] <= m.open[s])
    model.desks = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.seats = pyo.Constraint(expr=(0, model.desks - 4 * model.waiting, 50))
    model.objective.set_value(model.reward_rate - 0.7 * sum(model.open.values()) - model.desks / 50)
    return program


def optimum_of_file(solver, path):
    report = path.with_suffix(".txt")
    command = ["cbc", path, "solve", "solution", report]
    if solver == "glpk":
        command = ["glpsol", "--lp" if path.suffix == ".lp" else "--freemps", path, "-o", report]
    subprocess.run(command, check=True, capture_output=True, timeout=60)
    found = r"(?:^Optimal - objective value|OPTIMAL\nObjective:.*=) +(\S+)"
    return float(re.search(found, report.read_text())[1])


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("solver", COMMAND_LINE)
def test_other_solvers_get_the_optimum(tmp_path, solver, name):
    names = {"fast.name": "東京の窓口" * 30, "slow.name": "Zürich: a+b <= 2"}
    program = PROGRAMS[name](TWO.with_changes(names))
    expected = program.solve().value
    for suffix, sign in (("lp", 1), ("mps", -1)):
        path = tmp_path / f"model.{suffix}"
        program.write(path)
        assert sign * optimum_of_file(solver, path) == pytest.approx(expected, abs=1e-5)
    # A warning would mean that the value is not the other solver's.
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert program.solve(solver, time_limit=20).value == pytest.approx(expected, rel=1e-7)


def solver_object(interface):
    if interface == "appsi":
        return pytest.importorskip("pyomo.contrib.appsi.solvers").Highs()
    if interface == "contrib":
        return pytest.importorskip("pyomo.contrib.solver.solvers.highs").Highs()
    return pyo.SolverFactory(interface)


@pytest.mark.parametrize("name", ["full", "integer"])
@pytest.mark.parametrize("interface", ["highs", "appsi_highs", "appsi", "contrib"])
def test_each_of_pyomos_interfaces(interface, name):
    program = PROGRAMS[name](TWO)
    expected = program.solve().value
    with warnings.catch_warnings(action="error", category=UserWarning):
        solution = program.solve(solver_object(interface), time_limit=20)
    assert solution.value == pytest.approx(expected, rel=1e-7)
    assert bool(program.model.dual) == (name == "full")


@pytest.mark.filterwarnings("ignore:highs")
def test_a_cold_start_that_fails_still_ends_in_the_optimum():
    patience = {"abandonment_rate": 0.5, "abandons": "while_waiting", "abandonment_penalty": 1}
    stations = [
        {"servers": 30, "service_rate": 1, "reward": 2, **patience},
        {"servers": 3, "service_rate": 0.8, "reward": 1.5, **patience},
    ]
    solution = lb.lp.full(lb.System(33, stations, 0.5)).solve("highs")
    assert solution.value == pytest.approx(58.415301, abs=1e-6)


def test_a_wrong_optimum_from_another_solver_is_put_right_with_a_warning():
    class Careless:
        """Solves the model without its last row."""

        def solve(self, model, **options):
            model.link.deactivate()
            results = pyo.SolverFactory("appsi_highs").solve(model, **options)
            model.link.activate()
            return results

    program = lb.lp.full(TWO, caps=8)
    model = program.model
    model.open = pyo.Var(model.stations, domain=pyo.Binary)
    model.link = pyo.Constraint(model.stations, rule=lambda m, s: m.share[s] <= 1e9 * m.open[s])
    model.objective.set_value(model.reward_rate - 0.7 * sum(model.open.values()))
    with pytest.warns(UserWarning, match="failed the check"):
        assert program.solve(Careless()).value == pytest.approx(0.8642, abs=5e-5)


def test_an_infeasible_model_is_infeasible_in_any_solver():
    program = lb.lp.full(TWO, caps=3)
    program.model.wish = pyo.Constraint(expr=program.model.reward_rate >= 3)
    with pytest.raises(lb.InfeasibleError):
        program.solve("highs")


def test_reduced_costs_are_those_of_the_latest_solve():
    program = lb.lp.full(TWO, caps=4)
    model = program.model
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    program.solve("highs")
    idle = model.occupation[0, 0, "discard"]
    before = model.rc[idle]
    model.rest = pyo.Constraint(expr=model.utilisation["fast"] <= 0.3)
    solution = program.solve()
    assert model.rc[idle] == solution.variables.loc[idle.name, "reduced_cost"]
    assert abs(model.rc[idle] - before) > 0.1


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_names_in_any_script_stay_identifiable(tmp_path, suffix):
    path = tmp_path / f"model.{suffix}"
    lb.lp.relaxation(TWO.with_changes({"fast.name": "東京", "slow.name": "大阪"})).write(path)
    text = path.read_text(encoding="utf-8")
    for word, name in (("u6771u4eac", "東京"), ("u5927u962a", "大阪")):
        assert f"occupation({word},0,admit)" in text
        assert f"{word} is '{name}'" in text


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("kind", ["full", "relaxation", "pairwise"])
def test_highs_reads_written_files_back(tmp_path, kind, suffix):
    names = {"fast.name": "Zürich: a+b <= 2", "slow.name": "Zurich  a b    2"}
    system = table1_system().with_changes(names).with_targets({"max_abandon_fraction": 0.08})
    program, path = getattr(lb.lp, kind)(system), tmp_path / f"model.{suffix}"
    program.write(path)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    sign = -1 if suffix == "mps" else 1
    assert sign * highs.getObjectiveValue() == pytest.approx(program.solve().value, abs=1e-6)


def test_writing_warns_of_units_that_other_solvers_get_wrong(tmp_path):
    program = lb.lp.full(reference_system("rates in a tiny"))
    with pytest.warns(UserWarning, match="longer unit of time"):
        program.write(tmp_path / "tiny.mps")
    with pytest.raises(lb.ModelError, match=r"\.mps or \.lp"):
        program.write(tmp_path / "tiny.txt")
    assert [path.name for path in tmp_path.iterdir()] == ["tiny.mps"]


def test_the_users_own_highs_does_not_change_a_re_solving_policy():
    bandit = lb.Bandit(**plain_bandits.published("conveyor"))

    def earned():
        return lb.simulate(bandit, lb.policies.lp_update(bandit), seed=0, runs=2, steps=32).value

    def use_highs_first():
        highs = highspy.Highs()
        highs.setOptionValue("threads", 2)
        highs.run()
        return earned()

    # HiGHS keeps a count of threads for each thread that calls it.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(1) as fresh:
        assert fresh.submit(use_highs_first).result() == earned()


def with_a_free_integer(m):
    m.v = pyo.Var(domain=pyo.Integers)
    m.near = pyo.Constraint(expr=(-7.5, m.v + m.share["fast"], 7.5))
    return -m.v, 8


def with_keywords_as_names(m):
    names = ["st", "subject", "Bounds", "free", "end", "general", "inf", "RHS", "e1", "max"]
    for name in names:
        m.add_component(name, pyo.Var(bounds=(0, 0.5)))
    m.ranges = pyo.Constraint(expr=sum(map(m.component, names)) <= 3)
    return m.ranges.body, 3


def with_a_variable_under_other_roofs(m):
    m.annex = pyo.Block()
    m.annex.x = pyo.Var([0], bounds=(0, 2))
    m.alias = pyo.Reference(m.annex.x)
    m.annex.deactivate()
    return m.alias[0], 2


@pytest.mark.parametrize("solver", COMMAND_LINE)
@pytest.mark.parametrize(
    "change", [with_a_free_integer, with_keywords_as_names, with_a_variable_under_other_roofs]
)
def test_awkward_models_mean_the_same_in_a_file(tmp_path, solver, change):
    program = lb.lp.full(TWO, caps=3)
    term, worth = change(program.model)
    program.model.objective.set_value(program.model.reward_rate + term)
    expected = pytest.approx(1.98491 + worth, abs=1e-5)
    assert program.solve().value == expected
    for suffix, sign in (("lp", 1), ("mps", -1)):
        program.write(path := tmp_path / f"model.{suffix}")
        assert sign * optimum_of_file(solver, path) == expected


@pytest.mark.parametrize(("scale", "penalty"), [(1e-12, 1), (1, 1e12)])
def test_writing_warns_of_numbers_that_other_solvers_get_wrong(tmp_path, scale, penalty):
    program = lb.lp.full(TWO, caps=3)
    m = program.model
    m.over = pyo.Var(bounds=(0, 1))
    m.rest = pyo.Constraint(expr=scale * (m.utilisation["fast"] - m.over) <= scale * 0.6)
    m.objective.set_value(m.reward_rate - penalty * m.over)
    with pytest.warns(UserWarning, match="very small or far apart"):
        program.write(tmp_path / "model.lp")
