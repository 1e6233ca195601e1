"""The simulator on rare episodes, closed sites, no arrivals and short time limits."""

import os
import pickle
import subprocess
import sys

import numpy as np
import plain_solver
import pytest
from cases import table1_system

import lpbandit as lb
from lpbandit.solver.evaluation import Performance

SURE = 0.99999
MEASURES = ("reward_rate", "abandon_fraction", "discard_fraction", "lost_fraction", "mean_wait")


def call_centre(arrival_rate, servers):
    station = {"servers": servers, "service_rate": 1, "reward": 1}
    return lb.System(
        arrival_rate, [station | {"abandonment_rate": 0.5, "abandons": "while_waiting"}]
    )


def assert_covers(result, expected):
    for name in MEASURES:
        low, high = result.intervals.loc[name]
        assert low - 1e-12 <= expected[name] <= high + 1e-12, name


@pytest.mark.parametrize("seed", range(1, 4))
def test_the_mean_wait_allows_for_idle_spells_that_the_run_missed(seed):
    system = call_centre(5100, 5000)
    result = lb.simulate(system, lb.policies.shortest_queue(system), seed=seed)
    low, high = result.intervals.loc["mean_wait"]
    assert low <= 0.0394832 <= high < 1.05 * low


@pytest.mark.filterwarnings("ignore:The run is too short")
@pytest.mark.parametrize("arrival_rate", [165, 225], ids=["rarely full", "rarely idle"])
def test_settled_runs_cover_measures_that_rare_episodes_rule(arrival_rate):
    system = call_centre(arrival_rate, 200)
    policy, options = lb.policies.shortest_queue(system), {"service_level_time": 0.05}
    exact = lb.evaluate(system, policy, **options)
    runs = [lb.simulate(system, policy, arrivals=50_000, seed=s, **options) for s in range(60)]
    covered = []
    for run in (run for run in runs if run.settled):
        ends = [(*row, getattr(exact, name)) for name, row in run.intervals.iterrows()]
        station = run.station_intervals.iloc[0]
        for name, value in exact.stations.iloc[0].items():
            ends.append((station[f"{name}_low"], station[f"{name}_high"], value))
        covered.append([low - 1e-12 <= value <= high + 1e-12 for low, high, value in ends])
    assert len(covered) >= 20
    assert np.mean(covered, axis=0).min() >= 0.9


def test_a_simulation_is_a_performance_of_estimates():
    result = lb.simulate(table1_system(), lambda _: None, arrivals=999, service_level_time=1)
    assert isinstance(result, Performance)
    assert result.to_dict()["kinds"] == dict.fromkeys((*MEASURES, "service_level"), "estimate")


def test_a_closed_station_takes_nobody():
    system = table1_system().with_changes({"fast.servers": 0})
    result = lb.simulate_difference(
        system, lb.index_policy(system), lambda _: 0, seed=1, confidence=SURE, service_level_time=1
    )
    assert result.first.interval[0] <= 0.2713962 <= result.first.interval[1]
    assert result.second.discard_fraction == pytest.approx(1)
    assert not result.first.station_intervals.loc["fast"].any()


@pytest.mark.parametrize("changes", [{"arrival_rate": 0}, {"servers": 0}])
def test_a_system_that_stays_empty(changes):
    system = table1_system().with_changes(changes)
    policies = lb.policies.shortest_queue(system), lambda _: 0
    result = lb.simulate_difference(system, *policies, seed=1, precision=0.01)
    assert result.settled
    assert (result.difference, result.interval) == (0, (0, 0))
    assert result.first.reward_rate == pytest.approx(-system.discard_cost_rate)
    assert not result.first.stations.to_numpy().any()
    assert not result.first.station_intervals.to_numpy().any()


def test_stations_that_are_stable_only_together():
    system = lb.System(1.5, [{"service_rate": 1, "reward": 1}] * 2)
    policies = lb.policies.shortest_queue(system), lambda _: {0: 0.5, 1: 0.5}
    result = lb.simulate_difference(system, *policies, arrivals=10**5, seed=1, confidence=SURE)
    expected = plain_solver.evaluate(system.to_dict(), [50, 50], lambda n: int(n[1] < n[0]))
    assert_covers(result.first, expected)
    # Each half is M/M/1 at load 3/4.
    assert_covers(result.second, expected | {"mean_wait": 3.0})


def test_an_unstable_station_is_a_field_of_the_error():
    system = lb.System(1.5, [{"service_rate": 1, "reward": 1}] * 2)
    with pytest.raises(lb.UnstableError) as caught:
        lb.simulate(system, lambda _: 1, seed=1)
    assert pickle.loads(pickle.dumps(caught.value)).station == "station_2"


def test_a_slow_policy_is_stopped_between_two_calls(fake_clock):
    def slow(_):
        fake_clock.now += 1
        return 0

    fake_clock.step = 0
    with pytest.raises(lb.TimeLimitError, match="had played 4 arrivals") as caught:
        lb.simulate(table1_system(), slow, time_limit=4.5)
    assert fake_clock.now == 5
    assert caught.value.remedy
    assert caught.value.lower is None


def test_a_time_out_gives_the_interval_so_far(fake_clock):
    system = table1_system()
    with pytest.raises(lb.TimeLimitError, match=r"the interval was \[2\.0"):
        lb.simulate(
            system, lb.index_policy(system), arrivals=10**5, precision=1e-5, seed=1, time_limit=10
        )


def test_the_set_up_of_many_stations_is_stopped(fake_clock):
    system = table1_system().with_changes({"count": 5000})
    with pytest.raises(lb.TimeLimitError, match="had played 0 arrivals"):
        lb.simulate(system, lambda _: 0, time_limit=1)


def test_the_kernel_loads_where_no_cache_can_be_written():
    # With only the locator for zip files, numba finds no folder for its cache.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "ZipCacheLocator"}
    code = "from lpbandit.engines.simulation.kernel import advance; print(advance.stats.cache_path)"
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.strip() == b"None", done.stderr
