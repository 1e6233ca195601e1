"""The commands, as a user runs them."""

import json
import os
import signal
import subprocess
import sys

import pytest
from cases import ROOT
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.support import budget

HEAVY = {"pyomo", "numba", "pandas", "matplotlib"}


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def as_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True
    )
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_and_import_load_nothing_heavy():
    assert not HEAVY & imported_by("-m", "lpbandit", "--help")
    assert not HEAVY & imported_by("-c", "import lpbandit; lpbandit.example('two_stations')")


def test_a_small_first_run_compiles_nothing():
    modules = imported_by("-m", "lpbandit", "compare", "two_stations")
    assert "highspy" in modules
    assert "numba" not in modules


def test_every_public_name_resolves():
    assert all(getattr(lb, name) is not None for name in lb.__all__)


def test_compare():
    result = as_json("compare", ROOT / "models" / "two_stations.toml")
    figures = [round(result[name], 4) for name in ("index", "optimum", "relaxation", "both_admit")]
    assert figures == [2.0644, 2.0658, 2.1704, 0.2742]
    assert result["kinds"]["relaxation"] == "upper bound"
    assert "passed" in run("compare", "two_stations", "--arrival-rate", 1).stdout


def test_indices():
    table = as_json("indices", "server_pool", "--up-to", 8)["indices"]
    assert table["new_1"][0] == pytest.approx(0.2 - 1 + 2 * 30 / 32)
    assert table["old"][8] is None
    assert "1.84375" in run("indices", "two_stations", "--method", "lp").stdout


def test_solve_saves_a_policy_that_evaluate_reads(tmp_path):
    saved, table = tmp_path / "policy.json", tmp_path / "policy.csv"
    target = "--target", "max_abandon_fraction=0.08"
    solved = as_json("solve", "two_stations", *target, "--save", saved, "--table", table)
    assert solved["shadow_prices"] == {"max_abandon_fraction": pytest.approx(9.7064, abs=1e-4)}
    measured = as_json("evaluate", "two_stations", "--policy", saved)
    assert measured["reward_rate"] == pytest.approx(1.758536, abs=1e-6)
    assert [row["station"] for row in measured["stations"]] == ["fast", "slow"]
    assert table.read_text().startswith("fast,slow,")


def test_paper():
    rows = as_json("paper", 3, "--as-printed")["table_3"]
    assert (rows[0]["gap_percent"], rows[0]["gap_percent_printed"]) == pytest.approx(
        (2.946,) * 2, abs=5e-4
    )


@pytest.mark.parametrize(
    "extra", [(), ("--program", "relaxation"), ("--program", "station", "--station", "slow")]
)
def test_export(tmp_path, extra):
    assert as_json("export", "two_stations", tmp_path / "a.lp", *extra)["variables"] > 5
    assert "occupation(" in (tmp_path / "a.lp").read_text()


@pytest.mark.parametrize("command", ["compare", "indices", "solve", "evaluate", "bounds"])
def test_plot(tmp_path, command):
    assert run(command, "two_stations", "--plot", tmp_path / "a.png").exit_code == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("compare nowhere.toml", 2, "neither a file nor a bundled example"),
        ("compare two_stations --arrival-rate nan", 2, "not finite"),
        ("solve two_stations --target max_abandon=0.1", 2, "Did you mean 'max_abandon_fraction'"),
        ("solve two_stations --target max_abandon_fraction=few", 2, "NAME=LIMIT"),
        ("solve two_stations --save no/such/folder.json", 2, "does not exist"),
        ("solve two_stations --plot a.jpg", 2, "End its name with .png or .pdf or .svg"),
        ("report two_stations a.toml", 2, "End its name with .html"),
        (
            "export two_stations a.lp --program station --station slow --target max_mean_wait=1",
            2,
            "takes no --target",
        ),
        ("evaluate two_stations --policy shortest", 2, "shortest_queue"),
        ("export two_stations a.lp --station slow", 2, "does not go with"),
        ("solve two_stations --target max_lost_fraction=0.05", 1, "12.718%"),
        ("solve two_stations --time-limit 0", 1, "proven to lie in"),
        ("solve hundred_stations --exact", 1, "states"),
    ],
)
def test_failures_get_one_message_and_their_status(arguments, status, message):
    result = run(*arguments.split())
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("method", ["lp", "iteration"])
def test_progress_shows_the_interval_and_ctrl_c_stops_the_solve(tmp_path, method):
    count, capacity = (3, 45) if method == "lp" else (5, 25)
    # Identical stations would be solved by their counts, before any progress is shown.
    stations = [
        {"service_rate": 1 + m / 100, "reward": 2, "capacity": capacity} for m in range(count)
    ]
    model = tmp_path / "slow.json"
    model.write_text(json.dumps({"arrival_rate": count, "stations": stations}))
    options = ["--method", method, "--exact", "--progress"]
    with subprocess.Popen(
        [sys.executable, "-m", "lpbandit", "solve", model, *options],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        shown = b""
        while b"]" not in shown and process.poll() is None:
            shown += process.stderr.read(1)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate()
    assert b"optimize caps" in shown
    assert (process.returncode, output) == (1, b"")
    assert b"Traceback" not in errors


@pytest.mark.parametrize(
    "arguments",
    [
        *(f"solve two_stations --{flag}" for flag in ("save", "table", "plot")),
        *(
            f"sweep two_stations --vary reward=1 --function solve --{flag}"
            for flag in ("output", "checkpoint")
        ),
    ],
)
def test_a_path_that_cannot_be_written_is_noticed_before_the_solve(
    tmp_path, monkeypatch, arguments
):
    monkeypatch.setattr(lb, "optimize", lambda *_, **__: pytest.fail("the solve began"))
    folder = tmp_path / ("a.png" if "plot" in arguments else "a.csv")
    folder.mkdir()
    result = run(*arguments.split(), folder)
    assert result.exit_code == 2
    assert "cannot be written" in result.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("fault", ["full disk", "closed pipe"])
def test_output_that_cannot_be_written_costs_one_line_and_no_file(tmp_path, fault):
    if fault == "full disk":
        output = os.open("/dev/full", os.O_WRONLY)
    else:
        reader, output = os.pipe()
        os.close(reader)
    command = ["-m", "lpbandit", "solve", "two_stations", "--quiet", "--save"]
    done = subprocess.run(
        [sys.executable, *command, tmp_path / "a.json"], stdout=output, stderr=subprocess.PIPE
    )
    os.close(output)
    assert (done.returncode, done.stderr.count(b"\n")) == (1, 1)
    assert b"standard output cannot be written" in done.stderr
    assert lb.policies.load(tmp_path / "a.json")((0, 0)) == 0


@pytest.mark.parametrize("command", ["evaluate", "simulate"])
def test_the_time_limit_covers_the_making_of_the_policy(monkeypatch, fake_clock, command):
    def endless(*_, **__):
        for _ in range(1000):
            budget.tick()
        pytest.fail("the time limit was not in force")

    monkeypatch.setattr("lpbandit.solver.optimum.optimize", endless)
    result = run(command, "two_stations", "--policy", "optimal", "--time-limit", 1)
    assert result.exit_code == 1
    assert "time limit of 1 s" in result.stderr


def test_a_fault_of_the_model_that_a_command_finds_names_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(lb, "compare", lambda system, **_: system.require_c1("This"))
    (tmp_path / "a.csv").write_text("arrival_rate,name,service_rate,reward\n2,north,1,1")
    result = run("compare", tmp_path / "a.csv")
    assert result.exit_code == 2
    assert "a.csv: station 'north' is unstable" in result.stderr
