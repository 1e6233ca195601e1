"""The compiled engine, against the plain NumPy certificate of `Box` and against other solvers."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
from iteration_cases import (
    average_reward,
    awkward_box,
    box_of,
    by_sparse_lu,
    family,
    reward_scale,
    station,
)

import lpbandit as lb
from lpbandit.engines.box import Tail
from lpbandit.engines.iteration import compiled
from lpbandit.engines.iteration.engine import PolicyIteration, bound_untruncated, solve_capped
from lpbandit.spaces.boxes import Routing
from lpbandit.support import budget

HARD = {
    "patient": family(3, 25, abandonment_rate=1e-4, load=1.0),
    "long and patient": family(2, 120, abandonment_rate=1e-4, load=1.0),
    "flooded": family(3, 20, load=1e4),
    "nearly idle": family(3, 20, abandonment_rate=0.0, load=1e-3),
    "many servers": box_of(330.0, [station(240, 1, 2, servers=200), station(180, 1, 1.8, 0, 150)]),
    "fast beside slow": box_of(
        50.0, [station(20, 60, 2, 1), station(20, 0.01, 4, 1e-4), station(20, 1, 3, 0.01)]
    ),
    "twelve stations": box_of(9.0, [station(1 + m % 2, 1 + m / 9, 2) for m in range(12)]),
    "no room": box_of(1.0, [station(0, 1, 2), station(0, 2, 1)]),
}


@pytest.fixture
def eager_threads(monkeypatch):
    """Three threads, even for a small box."""
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    monkeypatch.setattr(compiled, "STATES_PER_THREAD", 100)


def assert_certified(box, solution, accuracy):
    lower, upper = box.bracket(solution.values)
    slack = (upper - lower) / 100 + box.rounding(np.ptp(solution.values)) / 2
    assert solution.lower - slack <= lower <= upper <= solution.upper + slack
    assert solution.lower <= solution.gain <= solution.upper <= solution.lower + accuracy


def earned(box, solution):
    routing = Routing(solution.actions)
    return average_reward(box, by_sparse_lu(box, routing))


def solved_gain(box):
    return solve_capped(box, None, 1e-8).gain


@pytest.mark.parametrize(
    ("stations", "cap", "optimum"), [(3, 20, 5.401865720), (4, 15, 7.601427650)]
)
def test_optima_that_value_iteration_and_storm_give(stations, cap, optimum):
    box = family(stations, cap)
    assert solved_gain(box) - 0.5 * box.arrival_rate == pytest.approx(optimum, abs=2e-8)


@pytest.mark.parametrize("name", HARD)
def test_hard_models_reach_ten_digits(name):
    box = HARD[name]
    rough = solve_capped(box, None, 1e-4 * reward_scale(box))
    accuracy = (1e-9 if name == "flooded" else 1e-10) * rough.upper
    assert_certified(box, solve_capped(box, rough.values, accuracy), accuracy)


@pytest.mark.parametrize("seed", range(60))
def test_awkward_models_are_certified(seed):
    box = awkward_box(seed)
    accuracy = 1e-8 * reward_scale(box)
    solution = solve_capped(box, None, accuracy)
    assert_certified(box, solution, accuracy)
    values, upper = bound_untruncated(box, solution.values, solution.upper + accuracy)
    assert upper == pytest.approx(box.bracket(values, boundary=True)[1], rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("boundary", [False, True])
def test_the_bracket_of_any_values_holds_their_residuals(seed, boundary, eager_threads):
    box = awkward_box(seed, states=3000)
    step = reward_scale(box) / box.arrival_rate
    values = step * np.random.default_rng(seed).normal(size=box.shape)
    with compiled.Team() as team:
        solver = PolicyIteration(box, values, team, goal=0.0 if boundary else None)
        lower, upper = solver.bracket()
    residuals = box.residuals(solver.box_values(), boundary=boundary)
    assert lower < residuals.min() <= residuals.max() < upper
    assert upper - lower <= np.ptp(residuals) + 1e-11 * np.abs(residuals).max()
    if not boundary:
        np.testing.assert_array_equal(solver.routing(solver.actions).actions, box.greedy(values))


@pytest.mark.parametrize("seed", range(20))
def test_the_policy_earns_the_lower_bound_at_least(seed):
    box = awkward_box(seed, states=800)
    solution = solve_capped(box, None, 1e-3 * reward_scale(box))
    slack = 1e-12 * reward_scale(box)
    assert solution.lower - slack <= earned(box, solution) <= solution.upper + slack


def test_a_thin_box_reports_what_its_policy_earns_even_at_a_rough_accuracy():
    box = family(2, 25)
    solution = solve_capped(box, None, 0.5)
    assert solution.upper - solution.lower > 1e-4
    assert solution.gain == pytest.approx(earned(box, solution), rel=1e-13)


def test_the_start_is_left_alone_and_may_be_nonsense():
    box = family(3, 12)
    start = 1e9 * np.random.default_rng(1).normal(size=box.shape)
    start.flags.writeable = False
    assert_certified(box, solve_capped(box, start, 1e-8), 1e-8)


def with_tails(box, slope):
    tails = []
    for departures, rewards in zip(box.departures, box.rewards, strict=True):
        reward, leak = rewards[-1] - slope * departures[-1], 1e-4 * departures[-1]
        tails.append(Tail(slope, reward, leak, reward + 3 * leak))
    return replace(box, tails=tuple(tails))


@pytest.mark.parametrize(("stations", "cap"), [(1, 4), (2, 3), (3, 7)])
@pytest.mark.parametrize("slope", [0.0, 0.4, 1.5])
def test_a_goal_is_reached_exactly_when_it_can_be(stations, cap, slope):
    """At slope 0, staying at the caps for ever is best, and the leak overpays for it."""
    box = with_tails(family(stations, cap, abandonment_rate=0.5), slope)
    values, rate = np.zeros(box.shape), 2 * (box.arrival_rate + sum(d[-1] for d in box.departures))
    while np.ptp(residuals := box.residuals(values, boundary=True)) > 1e-9:
        values += (residuals - residuals.flat[0]) / rate
    best, start = residuals.max(), solve_capped(box, None, 1e-9).values
    assert best - 1e-9 <= bound_untruncated(box, start, best + 1e-7)[1] <= best + 1e-7
    assert bound_untruncated(box, start, best - 1e-3)[1] >= best - 1e-9


def test_a_good_place_to_stay_is_found_however_hard_it_is_to_reach(monkeypatch):
    box = with_tails(family(3, 20, abandonment_rate=0.0, load=0.01), 0.0)
    capped, rounds = solve_capped(box, None, 1e-9), []
    improve = PolicyIteration.improve
    monkeypatch.setattr(PolicyIteration, "improve", lambda *given: rounds.append(improve(*given)))
    upper = bound_untruncated(box, capped.values, capped.upper + 1e-6)[1]
    assert upper >= sum(tail.reward for tail in box.tails)
    assert len(rounds) < 10


@pytest.mark.parametrize("damage", [1e6, np.nan])
def test_value_iteration_takes_over_when_every_round_does_harm(monkeypatch, damage):
    rng = np.random.default_rng(1)

    def spoil(solver, accuracy):
        solver.values += damage * rng.normal(size=solver.values.shape)

    monkeypatch.setattr(PolicyIteration, "improve", spoil)
    box = family(2, 4)
    assert_certified(box, solve_capped(box, None, 1e-6), 1e-6)


@pytest.mark.parametrize("stations", [2, 3])
def test_an_accuracy_below_rounding_raises(stations):
    with pytest.raises(lb.SolverError, match="larger tolerance"):
        solve_capped(family(stations, 10), None, 1e-17)


def test_a_time_limit_stops_the_threads_and_keeps_the_interval(eager_threads, fake_clock):
    def solve():
        with budget.job("solve", time_limit=400 * fake_clock.step) as job:
            job.follow(0.0, 1e-6, as_policy=lambda decisions: None)
            solve_capped(box, None, 1e-10)

    box = family(4, 12, abandonment_rate=0.01)
    with pytest.raises(lb.TimeLimitError) as stopped:
        solve()
    assert stopped.value.lower < solved_gain(box) < stopped.value.upper


def test_threads_do_not_change_the_answer(request):
    boxes = [family(4, 9), family(3, 25), HARD["many servers"]]
    alone = [solve_capped(box, None, 1e-7) for box in boxes]
    request.getfixturevalue("eager_threads")
    for box, expected in zip(boxes, alone, strict=True):
        solution = solve_capped(box, None, 1e-7)
        assert_certified(box, solution, 1e-7)
        assert solution.gain == pytest.approx(expected.gain, abs=1e-7)


def test_several_solves_may_run_at_once(eager_threads):
    boxes = [family(4, cap) for cap in (6, 7, 8, 9)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solved_gain, boxes)) == [solved_gain(box) for box in boxes]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_a_forked_worker_can_solve_after_its_parent(eager_threads):
    box = family(4, 8)
    expected = solved_gain(box)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(solved_gain, [box]).get(timeout=120) == expected


def test_kernels_run_where_no_folder_can_hold_the_cache(tmp_path):
    package = tmp_path / "lpbandit"
    shutil.copytree(Path(lb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    blocked = package / "engines" / "iteration" / "__pycache__"
    blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "home"))
    script = (
        "import numpy; from lpbandit.engines.iteration.bellman import extremes\n"
        "print(extremes(numpy.ones(2)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | homes, capture_output=True
    )
    assert done.stdout.strip() == b"(1.0, 1.0)", done.stderr


def test_the_memory_estimate_holds():
    solved_gain(family(3, 10))
    box = with_tails(family(5, 11), 0.3)
    tracemalloc.start()
    try:
        earlier = box.index_values()
        solution = solve_capped(box, earlier, 1e-3)
        bound_untruncated(box, solution.values, solution.upper + 1e-3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= budget.BYTES_PER_STATE * earlier.size
