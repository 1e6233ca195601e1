"""Pooled admission, the policies by cells in the simulator, and the pooled control."""

import numpy as np
import pytest

import lpbandit as lb
from lpbandit.engines.simulation import control
from lpbandit.policies import pooling
from lpbandit.policies.pooling import PooledPolicy
from lpbandit.policies.table import CountsPolicy
from lpbandit.spaces.cells import CellRouting, Cells

IMPATIENT = {"abandons": "while_waiting", "abandonment_penalty": 6.0, "abandonment_rate": 0.4}
SITE = {"servers": 30, "service_rate": 1.0, "reward": 4.0, **IMPATIENT}
SITES = lb.System(46.0, [SITE, SITE | {"servers": 20, "service_rate": 0.8, "reward": 3.5}], 1.5)


def test_a_chance_at_the_limit_gives_the_birth_and_death_value():
    system = lb.System(1.0, [{"service_rate": 1.0, "reward": 1.0}])
    policy = PooledPolicy(system, 1, 0.5, [[-3.0]])
    # The head counts 0, 1 and 2 have the weights 1, 1 and 0.5.
    assert lb.evaluate(system, policy).reward_rate == pytest.approx(1.5 / 2.5)
    with pytest.raises(lb.ModelError, match="chance"):
        PooledPolicy(system, 1, 1.5)


@pytest.mark.parametrize("largest_pool", [0, 10**6])
def test_one_station_gets_its_best_threshold_by_either_method(largest_pool, monkeypatch):
    monkeypatch.setattr(pooling, "_LARGEST_POOL", largest_pool)
    system = lb.System(31.0, [SITE], 1.5)
    indices = lb.index_policy(system).scores(0, 60)
    assert lb.policies.pooled(system).limit == np.sum(indices > 0)


def test_thousands_of_unlike_stations_get_a_policy_and_no_control():
    stations = [SITE | {"servers": 1, "reward": 2 + m / 1000} for m in range(1000)]
    system = lb.System(1000.0, stations, 0.5)
    policy = lb.policies.pooled(system)
    assert policy([0] * 1000) == 999
    assert policy([2] * 1000) is None
    assert policy.to_frame()["total_limit"][0] == policy.limit
    assert not control.pooled_control(system).worths.any()


@pytest.mark.parametrize("make", [lb.policies.pooled, lb.index_policy])
def test_the_pooled_control_narrows_an_honest_interval(make, monkeypatch):
    policy = make(SITES)
    exact = lb.evaluate(SITES, policy).reward_rate
    runs = [lb.simulate(SITES, policy, arrivals=100_000, seed=seed) for seed in range(40)]
    low, high = np.array([run.interval for run in runs]).T
    assert np.mean((low <= exact) & (exact <= high)) >= 0.85
    monkeypatch.setattr(control, "_MOST_WORK", 0)
    plain = lb.simulate(SITES, policy, arrivals=100_000, seed=0).interval
    assert np.median(high - low) < (plain[1] - plain[0]) / 2.5


@pytest.mark.parametrize("randomises", [False, True])
def test_a_policy_by_counts_runs_compiled(randomises):
    single = SITE | {"servers": 1}
    system = lb.System(4.0, [single | {"count": 3}, single | {"reward": 3, "count": 2}], 1.5)
    cells = Cells(((0, 1, 2), (3, 4)), (3, 2))
    table = CellRouting.by_priority(cells, [np.array([5, 3, 1, 0])] * 3 + [np.array([4, 2, 0])] * 2)
    if randomises:
        # When all are idle: the first of either kind, or nowhere.
        chances = np.array([[0.2, 0, 0, 0, 0.5, 0, 0]])
        table = CellRouting(cells, table.actions, np.array([0]), chances)
    policy, options = CountsPolicy(system, table), {"arrivals": 8000, "seed": 1}
    asked = lb.simulate(system, policy.probabilities, **options)
    policy._decision = None
    assert lb.simulate(system, policy, **options).stations.equals(asked.stations)
