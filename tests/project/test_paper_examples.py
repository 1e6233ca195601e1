"""Examples 3 to 11, Corollary 5, and the light- and heavy-traffic limits."""

import math
from itertools import pairwise

import numpy as np
import pytest
from cases import random_system, reference_system, table1_system

import lpbandit as lb
from lpbandit import polyhedral


def example_2(arrival_rate, service=(0.5, 1.0), rewards=(1.01, 1.0), patience=0.5, discard=0.5):
    """Two single servers whose customers abandon while waiting, by default from Table 2."""
    shared = {"abandonment_rate": patience, "abandons": "while_waiting", "abandonment_penalty": 1}
    stations = [
        shared | {"service_rate": m, "reward": r} for m, r in zip(service, rewards, strict=True)
    ]
    return lb.System(arrival_rate, stations, discard)


def index_value(system, ties="fastest"):
    return lb.evaluate(system, lb.index_policy(system, ties)).reward_rate


def relaxation_gap(system):
    """REL − INDEX, as a fraction of REL + λD."""
    most = lb.relax(system, method="formula").bound
    return (most - index_value(system)) / (most + system.discard_cost_rate)


def assert_vanishes(values, last):
    assert all(later < earlier for earlier, later in pairwise(values))
    assert -1e-12 < values[-1] < last


def test_example_3_one_station_with_a_level_index_takes_everyone():
    rising = {"service_rates": [1, 2.5, 5], "abandonment_rates": [1, 1, 1], "reward": 3}
    other = {"service_rate": 4, "reward": 1}
    system = lb.System(2, [rising, other], 0.5)
    indices = lb.whittle_indices(system, 30)
    assert np.ptp(indices["station_1"].to_numpy()) < 1e-12
    assert indices["station_1"].min() > indices["station_2"].max()
    assert lb.evaluate(system, lb.index_policy(system)).stations["share"].tolist() == pytest.approx(
        [1, 0]
    )
    assert relaxation_gap(system) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    "systems",
    [
        pytest.param([example_2(rate) for rate in (0.3, 0.03, 0.003)], id="4 light traffic"),
        pytest.param([example_2(rate) for rate in (3, 30, 300)], id="5 heavy traffic"),
        pytest.param([example_2(1, (m, 2 * m)) for m in (0.1, 0.01, 0.001)], id="6 slow service"),
        pytest.param([example_2(2, (m, 1)) for m in (2, 10, 100)], id="7 fast first station"),
    ],
)
def test_examples_4_to_7_the_relaxation_becomes_tight(systems):
    assert_vanishes([relaxation_gap(system) for system in systems], 1e-3)


def test_example_6_slow_stations_admit_only_when_empty():
    stations = polyhedral.heavy_traffic_limit(example_2(1, (0.01, 0.02))).stations
    assert stations["threshold"].tolist() == [0, 0]


def test_example_7_revisited_corollary_5_vanishes_with_a_fast_first_station():
    systems = [table1_system().with_changes({"fast.service_rate": m}) for m in (5, 50, 500)]
    assert_vanishes([polyhedral.corollary_bound(system).bound for system in systems], 0.01)


def discarded_under_ordered_entry(first, second):
    """Two servers, no queue, λ = 1. The states are: empty, first busy, second busy, both."""
    rates = np.array(
        [[0, 1, 0, 0], [first, 0, 0, 1], [second, 0, 0, 1], [0, second, first, 0]], dtype=float
    )
    balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T[:-1], np.ones(4)])
    return np.linalg.solve(balance, [0, 0, 0, 1])[-1]


def test_example_8_the_two_tie_breaks():
    system = example_2(1, (0.263, 1.737), (1, 1), patience=10)
    order = polyhedral.index_ordering(system, 3)
    assert order["whittle_index"].tolist() == pytest.approx([1.5, 1.5, 0])
    assert order.loc[3, "station"] == "discard"
    fast_first = discarded_under_ordered_entry(1.737, 0.263)
    slow_first = discarded_under_ordered_entry(0.263, 1.737)
    better, worse = index_value(system, "fastest"), index_value(system, "first")
    assert (better, worse) == pytest.approx((1 - 1.5 * fast_first, 1 - 1.5 * slow_first))  # (39)
    assert 100 * (better - worse) / better == pytest.approx(10.81, abs=0.005)
    assert lb.optimize(system).reward_rate == pytest.approx(better)

    policy = lb.index_policy(system, "first")
    third = polyhedral.exact_gap(system, policy).terms.loc[3]
    assert (third["alpha"], third["optimal_alpha"]) == pytest.approx((slow_first, fast_first))
    # The bound is exact among policies that never queue; a policy that queues has a smaller α.
    no_queues = system.with_changes({"capacity": 1})
    assert lb.suboptimality_bound(no_queues, policy).bound == pytest.approx(better - worse)
    assert lb.suboptimality_bound(system, policy).bound == pytest.approx(0.07329, abs=5e-6)


@pytest.mark.parametrize(("first", "second"), [(1.737, 0.263), (0.999, 0.999)])
def test_example_8_how_often_the_relaxation_admits_to_both(first, second):
    relaxed = lb.relax(example_2(1, (first, second), (1, 1), patience=10), method="formula")
    total = first + second
    both = first * second * (2 + total) / ((1 + first) * (1 + second) * (1 + total))  # (40)
    assert (relaxed.multiplier, relaxed.both_admit) == pytest.approx((0, both))


def test_example_8_an_optimal_index_policy_with_a_loose_relaxation():
    system = example_2(1, (0.999, 0.999), (1, 1), patience=10)
    assert lb.optimize(system).upper == pytest.approx(index_value(system, "first"), abs=2e-6)
    assert relaxation_gap(system) > 0.15


def test_example_9_many_indices_near_the_top():
    system = example_2(1, (2, 2), patience=0.001, discard=0.9)
    found = polyhedral.corollary_bound(system)
    assert found.position > 4
    assert found.delta + found.epsilon < 0.01


def test_example_10_a_slow_top_station_is_hard_and_more_so_with_impatience():
    cases = [((2, 1), 1.0), ((0.5, 1), 0.1), ((0.5, 1), 1.0)]
    found = [polyhedral.all_bounds(example_2(1, m, patience=t), tolerance=1e-5) for m, t in cases]
    assert found[0].gap < found[1].gap < found[2].gap
    assert found[0].theorem_4 < found[1].theorem_4 < found[2].theorem_4


def test_example_11_the_gap_vanishes_with_impatience():
    systems = [example_2(1, (0.5, 1), (5, 1), patience=rate) for rate in (0.1, 0.01, 0.001)]
    bounds = [lb.suboptimality_bound(system, tolerance=1e-4).bound for system in systems]
    assert_vanishes(bounds, 0.005)
    assert_vanishes([polyhedral.exact_gap(s, tolerance=1e-6).gap for s in systems], 0.001)


@pytest.mark.parametrize("seed", range(5))
def test_corollary_5_takes_the_best_position_and_is_below_43(seed):
    system = random_system(seed, 2, plain=True).with_changes({"abandonment_penalty": 1.5})
    terms, found = polyhedral.activity(system).terms, polyhedral.corollary_bound(system)
    levels, alpha = terms["whittle_index"], terms["alpha"].fillna(0)
    bounds = {
        n: system.arrival_rate * (levels[1] - levels[n] + levels[1] * alpha[n + 1])
        for n in terms.index[levels >= 0]
    }
    assert (
        found.bound == pytest.approx(min(bounds.values())) == pytest.approx(bounds[found.position])
    )
    assert found.bound <= polyhedral.light_traffic_bound(system).bound


def test_theorem_6_light_traffic():
    shares = []
    for rate in (0.1, 0.01, 0.001):
        system = example_2(rate)
        found = polyhedral.all_bounds(system)
        assert found.light_traffic == pytest.approx(rate**2 * 1.51 / 0.5)  # (43)
        assert found.gap <= found.theorem_4 <= found.corollary_5 <= found.light_traffic
        shares.append(found.light_traffic / found.index)
    assert_vanishes(shares, 0.004)


def test_theorem_7_heavy_traffic():
    gaps = []
    for rate in (10, 100, 10_000):
        system = example_2(rate, patience=0.05)
        limit = polyhedral.heavy_traffic_limit(system)
        assert limit.gain == pytest.approx(
            1.51 * 0.5 + 1.5 * 1
        )  # (49): both servers busy, no queue
        assert lb.optimize(system).lower <= limit.bound
        gaps.append(limit.bound - index_value(system))
    assert_vanishes(gaps, 1e-3)
    assert limit.stations["threshold"].tolist() == [0, 0]  # (50)
    assert limit.stations["heavy_traffic_threshold"].tolist() == [0, 0]


def test_the_pure_reward_limit_keeps_every_server_busy():
    system = example_2(50, discard=0).with_changes({"abandonment_penalty": 0})
    limit = polyhedral.heavy_traffic_limit(system)
    assert (
        limit.gain == pytest.approx(1.01 * 0.5 + 1) == pytest.approx(index_value(system), rel=1e-9)
    )
    assert np.isinf(limit.stations[["threshold", "heavy_traffic_threshold"]]).all(axis=None)


def test_there_is_no_limit_where_abandoning_is_cheaper_than_discarding():
    system = reference_system("discarding")
    assert polyhedral.heavy_traffic_limit(system).gain == math.inf
    found = polyhedral.all_bounds(system, tolerance=1e-3)
    assert found.heavy_traffic is None
    assert "station 's1' an abandonment costs less" in " ".join(found.notes)
    # Full, it serves 1 at R + D = 3.5 and loses 0.2 × 10 at D − C = 0.5.
    stations = polyhedral.heavy_traffic_limit(system.with_changes({"capacity": 11})).stations
    assert stations.loc["s1"].tolist() == pytest.approx([10, 10, 4.5])


@pytest.mark.parametrize("seed", range(12))
def test_the_whittle_index_runs_from_the_individual_to_the_heavy_traffic_index(seed):
    system = random_system(seed, 2, plain=True).with_changes({"holding_cost": seed % 2 / 10})
    light, heavy = polyhedral.individual_indices(system), polyhedral.heavy_traffic_indices(system)
    for rate, limit in ((1e-9, light), (1e12, heavy)):
        indices = lb.whittle_indices(system.with_changes({"arrival_rate": rate}))
        assert indices.to_numpy() == pytest.approx(limit.to_numpy(), abs=1e-6)
    indices = lb.whittle_indices(system)
    assert ((heavy - 1e-12 <= indices) & (indices <= light + 1e-12)).all(axis=None)  # (46)


def test_the_limiting_indices_in_closed_form():
    system = table1_system().with_changes({"slow.capacity": 2})
    own = [-0.5 + 2.5 * 1.5 / (1.5 + 0.1 * (n + 1)) for n in range(4)]  # (29)
    light, heavy = (
        polyhedral.individual_indices(system, 3),
        polyhedral.heavy_traffic_indices(system, 3),
    )
    assert light["fast"].tolist() == pytest.approx(own)
    assert heavy["fast"].tolist() == pytest.approx([own[0], -0.5, -0.5, -0.5])  # (45)
    for table in (light, heavy):
        assert table["slow"].isna().tolist() == [False, False, True, True]


def test_heavy_traffic_indices_of_patient_customers():
    station = {"servers": 2, "service_rate": 1, "reward": 3, "capacity": 9}
    system = lb.System(1, [station, station | {"holding_cost": 1}])
    assert polyhedral.heavy_traffic_indices(system, 3).T.to_numpy().tolist() == [
        [3, 3, 3, 3],
        [2, 2, -math.inf, -math.inf],
    ]
    assert polyhedral.heavy_traffic_limit(system).stations["heavy_traffic_threshold"].tolist() == [
        8,
        1,
    ]


def test_heavy_traffic_indices_that_do_not_decrease_are_refused():
    system = reference_system("rate tables outside")
    with pytest.raises(lb.ModelError, match="station 's1'"):
        polyhedral.heavy_traffic_indices(system)
    assert math.isnan(polyhedral.heavy_traffic_limit(system).stations.iloc[0, 1])


@pytest.mark.parametrize("patience", [1, 0.1, 1e-3, 2e-5])
def test_the_threshold_44_is_the_last_index_that_is_not_negative(patience):
    system = table1_system(1.2, patience).with_changes({"slow.reward": 0, "discard_penalty": 0.4})
    expected = (lb.whittle_indices(system, 60_000) >= 0).sum() - 1
    assert expected.max() < 60_000
    assert (
        polyhedral.heavy_traffic_limit(system).stations["threshold"].tolist() == expected.tolist()
    )
