"""The commands, on classes, tables of costs and infinite penalties."""

import json
import shlex

import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main

# One place. Admitting all, it is free half the time and earns 16. Keeping it for gold earns 20.
DESK = {
    "stations": [{"name": "desk", "service_rate": 2, "reward": 2, "capacity": 1}],
    "classes": [
        {"name": "gold", "arrival_rate": 1, "reward": 30},
        {"name": "rest", "arrival_rate": 1},
    ],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "desk.json").write_text(json.dumps(DESK))
    (tmp_path / "one.csv").write_text("service_rate,reward,holding_cost\n2,0,1\n")


def run(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def as_json(line):
    result = run(f"{line} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("given", "changes"),
    [
        ("gold.arrival_rate=1.5", {"gold.arrival_rate": 1.5}),
        ("gold.discard_penalty=Inf", {"gold.discard_penalty": "inf"}),
        ("holding_costs=1,4,9", {"holding_costs": [1, 4, 9]}),
        ("'fast.holding_costs = [0.5, 2]'", {"fast.holding_costs": [0.5, 2]}),
        ("local.stations=fast,slow", {"local.stations": ["fast", "slow"]}),
        ("""'local.stations=["fast"]'""", {"local.stations": ["fast"]}),
        ("'gold.reward={fast = 6, slow = 4}'", {"gold.reward": {"fast": 6, "slow": 4}}),
        ("abandons=while_waiting", {"abandons": "while_waiting"}),
        ("gold.arrival_rate=1 --set arrival_rate=3", {"arrival_rate": 3, "gold.arrival_rate": 1}),
    ],
)
def test_set(given, changes):
    used = as_json(f"relax classes --set {given}")["provenance"]["system"]
    assert lb.System.from_dict(used) == lb.example("classes").with_changes(changes)


def test_solve_shows_each_class_and_evaluate_reads_its_policy():
    solved = as_json("solve desk.json --table t.csv --save p.json")
    assert solved["reward_rate"] == pytest.approx(20)
    lost = {row["class"]: row["discard_fraction"] for row in solved["classes"]}
    assert lost == pytest.approx({"gold": 1 / 3, "rest": 1})
    assert run("solve desk.json").stdout.count("\nClasses") == 1
    table = pd.read_csv("t.csv").set_index(["class", "desk"])["decision"]
    assert (table["gold", 0], table["rest", 0]) == ("desk", "discard")
    measured = as_json("evaluate desk.json --policy p.json --set gold.arrival_rate=2")
    assert measured["reward_rate"] == pytest.approx(30)


def test_a_target_for_one_class():
    solved = as_json("solve desk.json --target rest.max_discard_fraction=0.5")
    assert solved["reward_rate"] == pytest.approx(16)


def test_relax_gives_a_price_for_each_class():
    relaxed = as_json("relax classes --save p.json")
    assert relaxed["bound"] == pytest.approx(4.536616857)
    assert list(relaxed["multipliers"]) == ["gold", "standard", "local"]
    assert lb.policies.load("p.json").name == "priced"


def test_the_default_policy_suits_each_scenario():
    assert as_json("evaluate desk.json")["reward_rate"] == pytest.approx(20)
    rows = as_json("sweep desk.json --function evaluate --vary gold.reward=2,30")["rows"]
    assert [row["reward_rate"] for row in rows] == pytest.approx([2, 20])
    assert "(exact): rest\n" in run("sweep desk.json --function evaluate --vary reward=2").stdout


def test_indices_leave_out_an_infinite_penalty():
    line = "indices one.csv --set arrival_rate=1 --set discard_penalty=inf --up-to 0"
    assert as_json(line)["indices"] == {"station_1": [pytest.approx(-0.5)]}
    assert "penalty is left out" in " ".join(run(line).stdout.split())


def test_a_sweep_over_lists_and_infinity():
    line = "sweep one.csv --arrival-rate 1 --function relax --vary discard_penalty=0,inf"
    rows = as_json(f"{line} --vary holding_costs=[1,2],[3]")["rows"]
    assert [row["discard_penalty"] for row in rows] == [0, 0, "inf", "inf"]
    assert [row["bound"] for row in rows] == pytest.approx([0, 0, -1, -3], abs=1e-5)
    assert "less that penalty" in run(line).stdout


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve classes --set gold", "lacks a key or a value"),
        ("solve classes --set glod.reward=1", "Did you mean 'gold'"),
        ("solve classes --set gold.reward=1,5", "decimal point"),
        ("solve classes --set reward=1 --set reward=2", "given twice"),
        ("solve classes --set arrival_rate=1 --arrival-rate 2", "Keep one"),
        ("solve classes --target glod.max_mean_wait=1", "Did you mean 'gold'"),
        ("sweep classes --vary holding_costs=1,4,9", "square brackets"),
        ("indices classes", "the command relax"),
        ("evaluate classes --policy index", "--policy priced"),
        ("export classes a.lp --program pairwise", "--program relaxation"),
        ("bounds classes", "Use compare"),
    ],
)
def test_bad_input_gets_a_remedy_in_the_commands_own_words(line, words):
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr
