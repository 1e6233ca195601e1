"""Results read without the paper, in the model's units, on any console."""

import io
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.results import wording
from lpbandit.support import budget

# One server with room for one, and λ = μ: half are turned away and nobody waits. It earns
# 0.5 × 6 − 0.5 × 2 = 2 a minute.
DESK = {"name": "desk", "service_rate": 1, "capacity": 1, "reward": 6}
LOSS_SYSTEM = lb.System(1, [DESK], 2, time_unit="minute", money_unit="euros")
GREEK = lb.System(1, [DESK | {"name": "Αθήνα"}, DESK | {"name": "Malmö"}], money_unit="€")


def words(result):
    """What comes before the figures, as one line."""
    return " ".join(str(result).partition("\nFigures\n")[0].split())


@pytest.mark.parametrize(
    "solve",
    [
        lb.compare,
        lb.optimize,
        lb.approximate,
        lambda system: lb.optimize(system, targets={"max_mean_wait": 1}),
        lambda system: lb.evaluate(system, lb.index_policy(system)),
    ],
)
def test_the_answer_comes_first_in_the_models_units(solve):
    result = solve(LOSS_SYSTEM)
    for text in (words(result), result._repr_html_()):
        assert "earns 2 euros per minute (120 per hour)" in text
        assert "0% of arrivals abandon and 50% are turned away" in text
        assert "wait 0 minutes" in text
    assert not any(symbol in words(result) for symbol in ("REL", "W*", "lambda", "C1"))


def test_what_to_do_follows_the_policy():
    slow = DESK | {"name": "slow", "reward": 1, "servers": 2, "capacity": 2}
    text = words(lb.optimize(lb.System(1, [slow, DESK])))
    assert "use desk first, then also slow (from 1 present)" in text
    assert "away at about 3 customers present (desk 1, slow 2; 0 waiting)" in text
    harmful = LOSS_SYSTEM.with_changes({"holding_cost": 100})
    assert "Turn arrivals away, even when the system is empty" in words(lb.optimize(harmful))


def test_a_cap_is_not_given_as_advice():
    text = words(lb.optimize(lb.example("two_stations"), caps=2))
    assert "Keep admitting up to at least 4" in text


def test_a_gap_says_what_it_is_a_percentage_of():
    # The paper's Table 1 has 2.0644 and 2.0658 here, and λD = 1.
    text = words(lb.compare(lb.example("two_stations")))
    assert "0.047% of the 3.066 per unit of time that the best policy gains over turning" in text


def test_advice_names_every_station_that_gets_a_real_share():
    # Each gets less than the 28% who are turned away, and together they get 72%.
    entries = [{"name": name, "service_rate": 100, "reward": 1, "capacity": 1} for name in "abc"]
    system = lb.System(1, entries, targets={f"{name}.max_share": 0.24 for name in "abc"})
    text = words(lb.optimize(system))
    assert "As the system fills from empty, use a, b and c." in text
    assert "28% are turned away" in text
    assert "even when the system is empty" not in text


def test_loosening_a_target_earns_no_more_than_dropping_it():
    best = lb.optimize(lb.example("two_stations"), targets={"max_abandon_fraction": 0.134})
    promised = re.search(r"by one percentage point earns at most (\S+)", words(best))[1]
    # Table 1's optimum is 2.0658. The shadow price alone would promise 0.015.
    assert float(promised) == pytest.approx(2.0658 - best.reward_rate, abs=6e-5)


def test_a_comparison_says_which_policy_each_line_is_about():
    best, _, index = words(lb.compare(lb.example("two_stations"))).partition(" Index policy The ")
    assert "The best policy found earns 2.066" in best
    assert "no policy beats the best policy found by" in best
    assert "loses" not in best
    assert re.match(r"paper's rule \(.*\) earns 2.064 per unit of time. It loses 0.00144", index)
    assert "beats" not in index


def test_the_code_of_results_has_no_word_about_queues():
    about_queues = re.compile("queue|station|server|servic|customer|arriv|abandon|discard|wait")
    texts = [file.read_text("utf-8") for file in Path(wording.__file__).parent.glob("*.py")]
    assert not about_queues.findall(" ".join(texts).lower())


def test_printing_survives_a_deadline_that_has_passed():
    result = lb.optimize(lb.example("two_stations"))
    with budget.part(0):
        assert "evaluate the policy" in words(result)


@pytest.mark.parametrize("changes", [{"arrival_rate": 0}, {"servers": 0}, {"reward": 0}])
def test_degenerate_systems_print(changes):
    system = lb.example("two_stations").with_changes(changes)
    for solve in (lb.compare, lb.optimize, lb.relax, lb.pooled_bound, lb.polyhedral.all_bounds):
        assert "nan" not in words(solve(system))


def test_a_bound_is_rounded_to_its_safe_side():
    assert wording.number(2.17039, side=wording.UP) == "2.171"
    assert wording.number(-2.17039, side=wording.UP) == "-2.17"
    assert wording.number(12345.9, side=wording.DOWN) == "12,345"
    assert wording.number(0.1 + 0.2, side=wording.UP) == "0.3"
    assert wording.number(1.01e-9, 2, wording.UP) == "1.1e-09"
    assert wording.number(math.inf, side=wording.UP) == "inf"
    assert "more than 2.171 " in words(lb.relax(lb.example("two_stations")))


def test_amounts_in_units():
    units = wording.Units("s", "$")
    assert units.money_rate(-0.5) == "-$0.5 per second (-1,800 per hour)"
    assert (units.duration(1), units.duration(2)) == ("1 second", "2 seconds")
    assert wording.Units("days").per_time == "per day"
    assert wording.share(0.99999) == "over 99.9%"


def test_units_are_kept_and_change_nothing_else():
    changed = LOSS_SYSTEM.with_changes({"servers": 1})
    assert (changed.time_unit, changed.money_unit) == ("minute", "euros")
    bare = lb.System(1, [DESK], 2)
    assert changed == bare
    assert not {"time_unit", "money_unit"} & bare.to_dict().keys()
    for bad in (3, "", "a\nb", "x" * 31):
        with pytest.raises(lb.ModelError, match="time_unit"):
            lb.System(1, [DESK], time_unit=bad)


def test_a_fitted_model_is_in_seconds():
    fitted = lb.fit("example_calls")
    assert fitted.to_system().time_unit == "second"
    assert fitted.to_system(LOSS_SYSTEM).time_unit == "second"


def test_our_own_words_are_ascii_and_the_users_are_kept():
    assert str(lb.compare(LOSS_SYSTEM)).isascii()
    assert "use Αθήνα first" in words(lb.compare(GREEK))


@pytest.mark.parametrize(("encoding", "city"), [("cp1252", "Malmö"), ("ascii", "Malmo")])
def test_print_on_a_narrow_console(monkeypatch, encoding, city):
    console = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    monkeypatch.setattr(sys, "stdout", console)
    policy = lb.index_policy(GREEK)
    policy.name = "λ rule"
    with pytest.raises(lb.ModelError) as caught:
        GREEK.position("Πάτρα")
    print(lb.compare(GREEK), lb.evaluate(GREEK, policy), lb.polyhedral.all_bounds(GREEK))
    print(GREEK, policy, caught.value, lb.lp.full(GREEK).describe(), lb.simple_rule(GREEK))
    console.seek(0)
    text = console.read()
    assert city in text
    assert "lambda rule" in text
    assert "pi_2" in text


def test_help_is_ascii():
    for name in main.list_commands(click.Context(main)):
        assert CliRunner().invoke(main, [name, "--help"]).stdout.isascii(), name


def test_a_command_on_an_ascii_console(tmp_path):
    model = tmp_path / "a.csv"
    model.write_text("arrival_rate,name,service_rate,reward,capacity\n1,Malmö,1,1,1", "utf-8")
    command = [sys.executable, "-m", "lpbandit", "indices", model]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert "Malmo" in done.stdout.decode("ascii")


@pytest.mark.parametrize("command", ["solve", "sweep --function solve --vary reward=1,2"])
def test_no_progress_bar_in_a_log_unless_asked_for(monkeypatch, command):
    monkeypatch.setattr(budget, "QUIET_SECONDS", -1)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    arguments = [*command.split(), "two_stations"]
    assert CliRunner().invoke(main, arguments).stderr == ""
    if command == "solve":
        assert "\r" in CliRunner().invoke(main, [*arguments, "--progress"]).stderr


def test_compiling_is_announced_once_unless_quiet(capsys):
    from types import SimpleNamespace

    from lpbandit.engines import compiling

    def compile_(listener, function):
        event = SimpleNamespace(data={"dispatcher": SimpleNamespace(py_func=function)})
        listener.on_start(event)
        listener.on_end(event)

    listener = compiling._Stopwatch()
    compile_(listener, words)  # A user's own kernel.
    with budget.job("outer", progress=False), budget.job("inner"):
        compile_(listener, wording.number)
    assert capsys.readouterr().err == ""
    compile_(listener, wording.number)
    compile_(listener, wording.share)
    assert capsys.readouterr() == ("", f"{compiling.NOTICE}\n")
