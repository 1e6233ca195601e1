"""The commands, given a bandit."""

import json
import re

import highspy
import pandas as pd
import pytest
from bandit_examples import plain_example
from click.testing import CliRunner
from plain_bandits import Joint, plain_relaxation

import lpbandit as lb
from lpbandit.cli import main, solving

SMALL = "machine_repair --set count=1"
CASE = plain_example("machine_repair", count=1)
OPTIMUM, REL = Joint(CASE).optimum(), plain_relaxation(CASE)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def printed(line):
    result = run(line)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def as_json(line):
    return json.loads(printed(f"{line} --json"))


def test_compare(tmp_path):
    found = as_json(f"compare {SMALL} --plot ladder.svg")
    assert (found["optimum"], found["relaxation"]) == pytest.approx((OPTIMUM, REL))
    assert "optimal policy" in (tmp_path / "ladder.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "line",
    [
        *(f"{name} {SMALL}" for name in ("compare", "indices", "solve", "relax", "evaluate")),
        f"simulate {SMALL} --runs 2 --steps 999 --seed 0",
        f"rank {SMALL} --effort 0.1",
        f"sweep {SMALL} --vary budget=1,2",
    ],
)
def test_a_printout_has_no_words_of_routing(line):
    text = printed(line)
    assert re.search(r"\d\.\d", text)
    assert not re.search("station|head count|customer|arrival|queue|reward rate", text)


def test_indices_tell_an_infinite_index_from_a_missing_state():
    found = as_json("indices age_of_information --set near.states=[a,b,c,d,e,f,g,h]")
    assert found["state"][:9] == [*"abcdefgh", 1]
    # An age h that a report resets with chance p has the index p·h·(h + (2 − p)/p)/2.
    assert found["indices"]["far"][8:10] == pytest.approx([1, 2.6], rel=0.01)
    assert found["indices"]["far"][0] is None
    assert as_json("indices impatient_classes")["indices"]["urgent"][0] == "-inf"


def test_a_solved_policy_is_saved_tabled_evaluated_and_ranked():
    assert as_json(f"solve {SMALL} --save p.json --table p.csv")["value"] == pytest.approx(OPTIMUM)
    table = pd.read_csv("p.csv").set_index(["press.state", "lathe.state"])
    assert table.loc["new", "worn"].tolist() == ["run", "overhaul"]
    assert as_json(f"evaluate {SMALL} --policy p.json")["value"] == pytest.approx(OPTIMUM)
    rows = as_json(f"rank {SMALL} --include p.json --effort 0.1")["policies"]
    assert {row["policy"]: row["value"] for row in rows}["p.json"] == pytest.approx(OPTIMUM)
    assert "p.json holds the policy of a bandit" in run("evaluate clinics --policy p.json").stderr


def test_solve_approximates_what_takes_too_long_unless_told_not_to(monkeypatch):
    monkeypatch.setattr(solving, "_BANDIT_EFFORT", 0)
    found = as_json(f"solve {SMALL} --effort 0")
    assert found["lower"] - 1e-6 <= OPTIMUM <= found["upper"] + 1e-6
    assert found["notes"][0].endswith("--exact insists on the optimum.")
    assert as_json(f"solve {SMALL} --exact")["value"] == pytest.approx(OPTIMUM)


@pytest.mark.parametrize("name", ["index", "lp_priority", "lp_update", "myopic", "optimal"])
def test_each_named_policy_has_the_plain_solvers_value(name):
    found = as_json(f"evaluate {SMALL} --policy {name} --save p.json")
    policy = lb.policies.load("p.json")
    assert policy.name == name
    assert found["value"] == pytest.approx(Joint(CASE).value(policy), abs=1e-5)


def test_the_default_policy_needs_no_indices():
    # The first pull earns 1/2. The second earns 2/3 after a cure, or else 1/2 from the other arm.
    assert as_json("evaluate bernoulli_arms --set horizon=2")["value"] == pytest.approx(13 / 12)


def test_simulate_takes_runs_and_steps():
    found = as_json(f"simulate {SMALL} --policy optimal --runs 8 --steps 2000 --seed 1")
    assert (found["runs"], found["steps"]) == (8, 2000)
    assert found["value"] == pytest.approx(OPTIMUM, rel=0.03)


def test_set_takes_truths_names_lists_and_tables():
    changes = "exactly=true discount=0.9 start=worn budget={crew=2} usage={crew=[0,2]}"
    changes += " press.rewards=[[8,7,4,0],[-inf,-1,-2,-3]] press.start=1"
    found = as_json(f"solve {SMALL} --set {changes.replace(' ', ' --set ')}")
    case = plain_example("machine_repair", count=1, exactly=True, discount=0.9)
    case["arms"][0] |= {"start": 1, "rewards": [[8, 7, 4, 0], [float("-inf"), -1, -2, -3]]}
    case["arms"][1] |= {"start": 2}
    assert found["value"] == pytest.approx(Joint(case).optimum())


def test_sweep_varies_the_criterion_and_resumes():
    line = f"sweep {SMALL} --vary discount=none,0.9 --function evaluate --policy optimal"
    rows = as_json(f"{line} --checkpoint c.jsonl")["rows"]
    discounted = Joint(CASE | {"discount": 0.9}).optimum()
    assert [row["value"] for row in rows] == pytest.approx([OPTIMUM, discounted])
    assert as_json(f"{line} --checkpoint c.jsonl")["rows"] == rows


def test_sweep_prints_a_note_once_and_no_price_for_each_step():
    text = printed("sweep bernoulli_arms --vary horizon=1,2")
    assert "1.08333" in text
    assert text.count("since it has a horizon") == 1
    assert "multipliers" not in text


@pytest.mark.parametrize(
    ("program", "value"),
    # At such a price the arm is never mended, and ends up broken.
    [("full", OPTIMUM), ("relaxation", REL), ("arm --arm press --multiplier 1000", 0)],
)
def test_an_exported_program_solves_elsewhere(program, value):
    printed(f"export {SMALL} p.lp --program {program}")
    solver = highspy.Highs()
    solver.silent()
    solver.readModel("p.lp")
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(value, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("compare B --ties fastest", "compare takes no --ties for a bandit"),
        ("compare B --sheet one", "no --sheet"),
        ("compare B --decimal ,", "no --decimal"),
        ("compare B --arrival-rate 2", "no arrival_rate"),
        ("compare B --set discard_penalty=2", "no discard_penalty"),
        ("compare B --set budgt=2", "Did you mean 'budget'"),
        ("indices B --up-to 3", "no --up-to"),
        ("indices bernoulli_arms", "the command relax writes its --table"),
        ("solve B --target max_mean_wait=1", "no --target"),
        ("solve B --deterministic", "no --deterministic"),
        ("solve B --plot p.png", "no --plot"),
        ("evaluate B --service-level-time 1", "no --service-level-time"),
        ("evaluate B --policy priced", "lp_priority"),
        ("simulate B --versus index", "no --versus"),
        ("rank B --arrivals 9", "no --arrivals"),
        ("sweep B --vary budget=1 --function bounds", "only for routing"),
        ("sweep B --vary budget=1 --runs 3", "--runs does not go with --function compare"),
        ("export B p.lp --caps 3", "no --caps"),
        ("export B p.lp --program pooled", "no --program pooled for a bandit"),
        ("export B p.lp --program arm", "needs --arm"),
        ("export clinics p.lp --program arm", "no --program arm for a routing system"),
        ("simulate clinics --runs 3", "no --runs for a routing system"),
        *(
            (line, "is only for routing systems")
            for line in ("bounds B", "rule B", "sensitivity B", "staff B", "report B p.html")
        ),
    ],
)
def test_what_does_not_apply_is_refused_before_any_work(line, words):
    result = run(line.replace(" B", " machine_repair"))
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
