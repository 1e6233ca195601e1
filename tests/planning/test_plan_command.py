"""From the example log to a plan."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.io.bundled import or_planning_example
from lpbandit.planning.periods import read_periods

EXAMPLE = ["example_calls", "example_teams", "--period", "2h", "--days", "100"]


def run(*arguments):
    return CliRunner().invoke(main, ["plan", *map(str, arguments)])


def erlang_a_abandonment(rate, service, patience, servers):
    counts = np.arange(1, 200)
    leaving = np.maximum(counts - servers, 0) / patience
    weights = np.cumprod(rate / (np.minimum(counts, servers) / service + leaving))
    return weights @ leaving / (1 + weights.sum()) / rate


def test_one_team_gets_the_erlang_a_staffing(tmp_path):
    (tmp_path / "teams.csv").write_text("name,server_cost\nsenior,2\n")
    options = ["--average-day", "--target", "max_abandon_fraction=0.03", *EXAMPLE[2:]]
    result = run("example_calls", tmp_path / "teams.csv", *options)
    table = pd.read_csv(io.StringIO(result.stdout))
    log = pd.read_csv(or_planning_example("example_calls"), parse_dates=["arrival"])
    service = log["service"][log["station"] == "senior"].mean()
    patience = log["wait"].sum() / (log["outcome"] == "abandoned").sum()
    rates = log.groupby(log["arrival"].dt.hour // 2).size() / (20 * 7200)
    expected = [
        next(s for s in range(1, 20) if erlang_a_abandonment(rate, service, patience, s) <= 0.03)
        for rate in rates
    ]
    assert list(table["senior.servers"]) == expected
    assert list(table["cost"]) == [2 * 7200 * servers for servers in expected]


def test_the_plan_survives_the_logs_days_and_reads_back(tmp_path):
    plan = json.loads(run(*EXAMPLE, "--json", "--output", tmp_path / "plan.csv").stdout)
    assert plan["service_level"] > 0.8
    assert (plan["kinds"]["cost"], plan["kinds"]["service_level"]) == ("exact", "estimate")
    assert plan["cost"] > json.loads(run(*EXAMPLE, "--json", "--average-day").stdout)["cost"]
    system = lb.fit("example_calls").to_system("example_teams")
    periods = read_periods(system, tmp_path / "plan.csv")
    servers = [period.system.stations[1].servers for period in periods]
    assert servers == [row["junior.servers"] for row in plan["periods"]]


def test_a_routed_plan_with_a_closed_period():
    options = ["--policy", "shortest_queue", "--average-day", "--hours", "6-10"]
    table = pd.read_csv(io.StringIO(run(*EXAMPLE, *options).stdout))
    assert list(table["total_servers"] > 0) == [False, True]
    assert list(table["simulated_service_level"].isna()) == [True, False]


def test_a_target_that_the_logs_own_patience_misses_is_reported(tmp_path):
    # Half hang up within moments, which the fitted exponential cannot show.
    random, size = np.random.default_rng(1), 3000
    offered = random.exponential(600, size) * (random.random(size) < 0.5)
    patience = np.where(random.random(size) < 0.5, 1, 10**6)
    log = pd.DataFrame(
        {
            "arrival": random.uniform(9 * 3600, 15 * 3600, size),
            "wait": np.minimum(offered, patience),
            "service": 60,
            "outcome": np.where(patience < offered, "abandoned", "served"),
        }
    )
    log.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "teams.csv").write_text("name,server_cost\nall,1\n")
    options = ["--target", "max_abandon_fraction=0.03", "--period", "3h", "--days", "5", "--json"]
    plan = json.loads(run(tmp_path / "log.csv", tmp_path / "teams.csv", *options).stdout)
    assert "miss a target: abandon_fraction" in plan["warnings"][0]


@pytest.mark.parametrize(
    ("teams", "status", "message"),
    [
        ("name,server_cost,max_servers\nsenior,1,2\n", 1, "period"),
        ("name,server_cots\nsenior,1\n", 2, "Did you mean 'server_cost'"),
    ],
)
def test_a_failure_writes_nothing(tmp_path, teams, status, message):
    (tmp_path / "teams.csv").write_text(teams)
    options = ["--target", "max_abandon_fraction=0.03", "--output", tmp_path / "plan.csv"]
    result = run("example_calls", tmp_path / "teams.csv", *options)
    assert (result.exit_code, message in result.stderr) == (status, True)
    assert not (tmp_path / "plan.csv").exists()
