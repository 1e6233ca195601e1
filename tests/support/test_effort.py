"""Counted work: with no time limit, neither the clock nor the threads change an answer."""

import json

import numba
import pytest
from cases import ROOT, family
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.engines.simulation import control
from lpbandit.queues import lagrangian
from lpbandit.support import budget, memory
from lpbandit.support.effort import CUT_SHORT, LOW_MEMORY, Allowance, Effort, affordable_growth
from lpbandit.support.work import STEPS_PER_EFFORT

TEN = lb.example("ten_stations")
SITES = lb.read(ROOT / "tests" / "sites" / "twelve.json")
TARGET = {"max_abandon_fraction": 0.02}
TEAMS = lb.example("call_centre").with_changes({"server_cost": 1, "arrival_rate": 0.03})


def page(**options):
    lb.report(TEN, "page.html", effort=0.2, **options)
    with open("page.html", encoding="utf-8") as file:
        return file.read()


CALLS = {
    "approximate": lambda: lb.approximate(TEN, effort=1).to_dict(),
    "approximate with targets": lambda: lb.approximate(SITES, targets=TARGET, effort=1).to_dict(),
    "compare": lambda: lb.compare(SITES, effort=0.3).to_dict(),
    "rank_policies": lambda: lb.rank_policies(
        TEN, pairwise=False, arrivals=10**4, effort=0.3
    ).to_csv(),
    "best_policy": lambda: lb.best_policy(TEN, pairwise=False, arrivals=10**4, effort=0.3).name,
    "simple_rule": lambda: str(lb.simple_rule(TEN, effort=0.2)),
    "staff": lambda: lb.staff(TEAMS, TARGET, effort=0.1).to_dict(),
    "report": page,
    "printing": lambda: repr(lb.optimize(lb.example("two_stations"))),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_machine_of_any_speed_does_the_same_work_for_the_same_answer(
    name, fake_clock, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    control._solved.cache_clear()  # The second call then finds what the first left.
    runs = []
    for fake_clock.step in (0.0, 1e6):
        before = budget.steps_done()
        runs.append((CALLS[name](), budget.steps_done() - before))
    assert runs[0] == runs[1]


def test_the_number_of_threads_changes_no_digit_and_no_count(monkeypatch):
    system, runs = family(5).with_changes({"capacity": 12}), []
    for threads in (1, 2, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        before = budget.steps_done()
        best = lb.optimize(system, caps=12)
        runs.append((best.lower, best.upper, budget.steps_done() - before))
    assert runs[0] == runs[1] == runs[2]


def test_ten_stations_get_a_narrow_width_within_the_usual_effort():
    allowance = Allowance(10)
    assert lb.approximate(TEN).width_percent < 0.4
    assert 5 < allowance.spent <= 10


def test_a_backstop_that_is_not_reached_changes_nothing(fake_clock):
    free, limited = (lb.approximate(TEN, limit, effort=0.5) for limit in (None, 1e9))
    assert limited.to_dict() == free.to_dict()
    assert not limited.cut_short


def test_a_backstop_that_cuts_in_is_no_error_and_says_so(fake_clock):
    found = lb.approximate(TEN, time_limit=0.3, effort=1000)
    assert found.cut_short
    assert CUT_SHORT in found.notes
    assert found.interval[0] < found.upper


def test_a_time_limit_alone_is_time_to_spend(fake_clock):
    work = []
    for fake_clock.step in (1.0, 0.001):
        allowance = Allowance(0)
        assert not lb.approximate(TEN, time_limit=3).cut_short
        work.append(allowance.spent)
    assert work[1] > 3 * work[0]


def test_a_step_that_can_be_done_without_leaves_half_a_job_s_time_to_the_rest(fake_clock):
    def endless():
        while True:
            budget.tick()

    with budget.job("test", time_limit=10):
        effort = Effort(1e4)
        assert effort.allow().attempt(endless).reason == "The time limit cut in."
        assert budget.seconds_left() == pytest.approx(5, abs=0.2)
    with pytest.warns(RuntimeWarning, match="time limit cut in"):
        effort.warn_of_notes()


def test_a_step_stops_at_its_effort_and_an_inner_one_never_gets_more():
    def endless():
        while True:
            budget.spend(STEPS_PER_EFFORT / 8)

    outer, returned = Allowance(1), []
    stopped = outer.attempt(lambda: returned.append(Allowance(5).attempt(endless)))
    assert isinstance(stopped, lb.TimeLimitError)
    assert (returned, outer.spent, outer.left) == ([], 1.125, 0)


def test_highs_stops_at_its_effort_and_counts_the_same_again():
    spent = []
    for _ in range(2):
        allowance = Allowance(0.25)
        assert isinstance(allowance.attempt(lb.lp.pairwise(TEN).solve), lb.TimeLimitError)
        spent.append(allowance.spent)
    assert 0.25 < spent[0] == spent[1] < 0.5


def test_a_pairwise_program_that_is_unlikely_to_finish_is_not_begun():
    allowance = Allowance(1)
    assert isinstance(allowance.attempt(lambda: lb.relax(TEN, 2)), lb.TimeLimitError)
    assert allowance.spent < 0.1


def test_growth_comes_in_steps_and_never_exceeds_what_is_allowed():
    growths = [affordable_growth(1, allowed) for allowed in (0, 0.9, 2.01, 2.7, 2.9)]
    assert growths == pytest.approx([0, 0.5**0.5, 2, 2, 8**0.5])


@pytest.mark.parametrize("bad", [-1, float("nan"), float("inf"), "much", True])
def test_a_bad_effort_is_named(bad):
    with pytest.raises(lb.ModelError, match="effort"):
        Effort(bad)


def test_the_command_takes_an_effort():
    done = CliRunner().invoke(main, ["compare", "ten_stations", "--effort=0", "--json"])
    result = json.loads(done.stdout)
    assert (result["provenance"]["options"]["effort"], result["pairwise"]) == (0, None)


def test_a_step_that_free_memory_ruled_out_is_noted(monkeypatch):
    assert LOW_MEMORY not in lb.approximate(TEN, effort=0.5).notes
    monkeypatch.setattr(memory, "available_bytes", lambda: 40e6)
    assert LOW_MEMORY in lb.approximate(TEN, effort=4).notes


def test_an_estimate_far_above_a_proven_bound_is_a_failed_cross_check(monkeypatch):
    monkeypatch.setattr(lagrangian, "dual_gain", lambda arms, price: 1.0)
    with pytest.raises(lb.CrossCheckError, match="relaxation bound"):
        lb.simple_rule(TEN, effort=0.1)
