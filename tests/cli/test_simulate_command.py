import json

import pytest
from cases import REFERENCE
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main

TABLE_1 = REFERENCE[0]["expected"]
SLOW_QUEUE = """
arrival_rate = 0.99
stations = [{service_rate = 1.0, reward = 1.0, holding_cost = 0.001}]
targets = {max_mean_wait = 1.0}
"""


def run(command, *more):
    return CliRunner().invoke(main, [*command.split(), *map(str, more)])


@pytest.fixture
def slow_queue(tmp_path):
    (tmp_path / "slow.toml").write_text(SLOW_QUEUE)
    return tmp_path / "slow.toml"


def test_simulate_and_compare_with_the_saved_policy(tmp_path):
    file = tmp_path / "index.json"
    printed = run(
        "simulate two_stations --arrivals 1e5 --seed 1 --confidence 0.9999 --json --save", file
    )
    result = json.loads(printed.stdout)
    assert result["interval"][0] < TABLE_1["index"] < result["interval"][1]
    assert (result["arrivals"], result["kinds"]["reward_rate"]) == (100_000, "estimate")
    assert json.loads(run("simulate two_stations --json --versus", file).stdout)["difference"] == 0


def test_simulate_warns_and_fails_on_standard_error(slow_queue):
    short = run("simulate --policy shortest_queue --arrivals 5000 --seed 1 --json", slow_queue)
    assert json.loads(short.stdout)["settled"] is False
    assert "too short" in short.stderr
    unstable = run("simulate --policy shortest_queue --arrival-rate 2", slow_queue)
    assert (unstable.exit_code, unstable.stdout) == (1, "")
    assert "unstable" in unstable.stderr
    assert run("simulate two_stations --confidence 95").exit_code == 2


def test_rank_with_a_saved_policy(tmp_path):
    lb.index_policy(lb.example("two_stations")).save(tmp_path / "mine.json")
    printed = run("rank two_stations --no-pairwise --json --include", tmp_path / "mine.json")
    rates = {row["policy"]: row["reward_rate"] for row in json.loads(printed.stdout)["policies"]}
    assert rates["optimal"] == pytest.approx(TABLE_1["optimum"], abs=4e-6)
    assert rates[str(tmp_path / "mine.json")] == pytest.approx(TABLE_1["index"], abs=1e-8)


def test_rank_says_what_is_unstable_and_what_it_ignores(slow_queue):
    text = run("rank --no-optimum --arrival-rate 2", slow_queue).stdout
    # With one station the two bounds are equal, so rounding picks the name.
    assert "bound: relaxation" in text or "bound: pooled" in text
    for words in ["unstable", "ignores the system's targets"]:
        assert words in text
