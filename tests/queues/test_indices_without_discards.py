"""Indices, splits and bounds where nobody may be turned away."""

import math

import numpy as np
import plain_solver
import pytest

import lpbandit as lb

OPTIMA = {9.5: -4.142413, 15.2: -10.199717, 17.1: -15.917823}


def classical(arrival_rate, penalty=math.inf, **quick):
    """Ten servers of rate 1 and one of rate 9, for the least mean head count."""
    stations = [{"service_rate": 1, "servers": 10}, {"service_rate": 9, **quick}]
    return lb.System(
        arrival_rate, [s | {"reward": 0, "holding_cost": 1} for s in stations], penalty
    )


def patient(*rates, arrival_rate, count=1):
    shared = {"reward": 0, "holding_cost": 1, "count": count}
    return lb.System(arrival_rate, [{"service_rate": x, **shared} for x in rates], math.inf)


@pytest.mark.parametrize("method", ["formula", "lp"])
def test_the_indices_are_given_less_the_penalty(method):
    table = lb.whittle_indices(classical(15.2), 20, method)
    expected = plain_solver.indices(classical(15.2, 0).to_dict(), [21, 21])
    assert table.to_numpy() == pytest.approx(np.array(expected, dtype=float).T, rel=1e-9)
    assert table.attrs["less_penalty"]
    assert not lb.whittle_indices(classical(15.2, 5)).attrs["less_penalty"]
    assert lb.index_policy(classical(15.2)).score_table(20).to_numpy() == pytest.approx(table)


def test_the_index_policy_follows_the_indices_however_negative():
    model, caps = classical(15.2, 0).to_dict(), [90, 70]
    indices = plain_solver.indices(model, [cap + 1 for cap in caps])
    expected = plain_solver.evaluate(
        model, caps, lambda state: int(indices[1][state[1]] > indices[0][state[0]])
    )
    found = lb.evaluate(classical(15.2), lb.index_policy(classical(15.2)))
    assert found.reward_rate == pytest.approx(expected["reward_rate"], rel=1e-8)
    assert found.discard_fraction == 0


def test_the_index_policy_shuns_the_long_queue_however_long():
    policy = lb.index_policy(patient(1, 1.1, arrival_rate=2))
    assert lb.whittle_indices(policy.system, 2000).iloc[-1].max() == -math.inf
    for system in policy.system, patient(3, 4, arrival_rate=2), patient(2, 4, arrival_rate=2):
        for n in 2000, 10**5:
            assert [lb.index_policy(system)(state) for state in [(n, 0), (0, n)]] == [1, 0]
    assert [policy((2000, 9000)), policy((9000, 2000))] == [0, 1]
    fast = lb.index_policy(patient(3, 4, arrival_rate=2))
    assert [fast((10**5, 10**7)), fast((10**7, 10**5))] == [0, 1]


def test_no_cost_makes_the_heavy_traffic_index_negative_if_customers_abandon():
    system = classical(9.5, abandonment_rate=1e-6, abandons="while_waiting")
    assert list(lb.check_conditions(system)["C5"]) == [True, False]


def test_the_best_split_is_the_square_root_rule():
    rates, system = np.array([1, 4, 9]), patient(1, 4, 9, arrival_rate=13.9)
    spare = np.sqrt(rates) * 0.1 / 6
    split = lb.policies.static_split(system)
    assert 13.9 * split.shares == pytest.approx(rates - spare, rel=1e-6)
    expected = -((rates - spare) / spare).sum()
    assert lb.evaluate(system, split).reward_rate == pytest.approx(expected, rel=1e-8)


def test_a_split_keeps_clear_of_a_station_that_can_be_full():
    assert list(lb.policies.static_split(classical(9.5, capacity=5)).shares) == [1, 0]
    for make in lb.policies.static_split, lb.policies.improved_split:
        with pytest.raises(lb.UnstableError, match="No static split is stable"):
            make(classical(12, capacity=5))


def test_the_classical_problem_lies_between_its_policies_and_its_bounds():
    system, huge, best = classical(15.2), classical(15.2, 1e4), OPTIMA[15.2]
    split, improved = lb.policies.static_split(system), lb.policies.improved_split(system)
    earned = [lb.evaluate(system, policy).reward_rate for policy in (split, improved)]
    assert earned[0] < 1.02 * best < earned[1] < best
    assert best < lb.pooled_bound(system, 3).bound < lb.pooled_bound(huge, 3).bound + 1e-6
    paired = [lb.lp.pairwise(each, caps=16).solve().value for each in (system, huge)]
    assert best < paired[0] < paired[1] + 1e-6


def test_two_stations_have_their_optimum_as_the_pairwise_bound():
    assert lb.relax(classical(9.5), order=2).bound == pytest.approx(OPTIMA[9.5], abs=5e-6)


def test_many_identical_servers_are_counted_and_join_the_shortest_queue():
    system = patient(1, arrival_rate=4, count=12)
    best, found = lb.optimize(system), lb.evaluate(system, lb.index_policy(system))
    shortest = lb.evaluate(system, lb.policies.shortest_queue(system))
    assert found.averaged_stations == 12
    assert found.reward_rate == pytest.approx(shortest.reward_rate, rel=1e-9)
    assert best.lower - 1e-8 <= found.reward_rate <= best.upper + 1e-8
