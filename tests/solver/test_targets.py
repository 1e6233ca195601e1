"""Service targets: published values, finite differences, and simulation."""

import numpy as np
import pytest
from cases import random_system, reference_system, table1_system
from hypothesis import given, settings
from hypothesis import strategies as st

import lpbandit as lb

both_methods = pytest.mark.parametrize("method", ["lp", "iteration"])
BINDING = [
    (lb.optimize, "max_abandon_fraction", 0.07),
    (lb.optimize, "max_discard_fraction", 0.01),
    (lb.optimize, "max_lost_fraction", 0.231),
    (lb.optimize, "max_mean_wait", 0.3),
    (lb.optimize, "min_service_level", 0.5),
    (lb.optimize, "fast.max_utilisation", 0.6),
    (lb.optimize, "slow.min_utilisation", 0.95),
    (lb.optimize, "fast.max_share", 0.4),
    (lb.optimize, "slow.min_share", 0.45),
    (lb.relax, "max_abandon_fraction", 0.07),
    (lb.relax, "max_mean_wait", 0.3),
    (lb.relax, "min_service_level", 0.5),
    (lb.relax, "fast.max_utilisation", 0.6),
    (lb.relax, "slow.min_share", 0.45),
]


@both_methods
def test_abandonment_under_eight_per_cent(method):
    result = lb.optimize(table1_system(), method=method, targets={"max_abandon_fraction": 0.08})
    assert result.reward_rate == pytest.approx(1.758536, abs=5e-7)
    assert result.shadow_prices["max_abandon_fraction"] == pytest.approx(9.7064, abs=5e-5)
    assert result.upper - result.lower <= 3e-6
    assert (result.randomised_states, result.slacks) == (1, {"max_abandon_fraction": 0})
    assert result.policy((500, 500)) is None


@both_methods
def test_infeasible_target_names_the_best_attainable(method):
    targets = {"max_mean_wait": 50, "max_lost_fraction": 0.05}
    with pytest.raises(lb.InfeasibleError, match=r"least attainable is .*12\.718%") as caught:
        lb.optimize(table1_system(), method=method, targets=targets)
    assert caught.value.conflict == ("max_lost_fraction",)


def test_conflict_gives_limits_that_just_work():
    system, targets = table1_system(), {"max_mean_wait": 0.1, "max_discard_fraction": 0.05}
    with pytest.raises(lb.InfeasibleError, match="conflict") as caught:
        lb.optimize(system, targets=targets | {"fast.max_share": 0.9})
    assert set(caught.value.conflict) == set(targets)
    for name, best in caught.value.attainable.items():
        met = lb.optimize(system, targets=targets | {name: best + 1e-4})
        assert 0 <= met.slacks[name] <= 1.01e-4
        with pytest.raises(lb.InfeasibleError):
            lb.optimize(system, targets=targets | {name: best - 1e-4})


@pytest.mark.parametrize(("solve", "name", "limit"), BINDING)
def test_shadow_price_is_the_slope(name, limit, solve):
    system = table1_system(3.0).with_targets({"service_level_time": 0.5})

    def at(shift):
        result = solve(system, targets={name: limit + shift})
        return result.bound if solve is lb.relax else result.reward_rate, result.shadow_prices[name]

    price = at(0)[1]
    assert price * (1 if "max_" in name else -1) > 0
    assert price == pytest.approx((at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-3)


def test_target_with_slack_costs_nothing():
    result = lb.optimize(table1_system(), targets={"max_abandon_fraction": 0.5}, tolerance=1e-8)
    assert result.reward_rate == pytest.approx(2.0658004698, abs=1e-7)
    assert result.shadow_prices == {"max_abandon_fraction": 0}
    assert result.slacks["max_abandon_fraction"] == pytest.approx(0.5 - result.abandon_fraction)


@both_methods
def test_never_discarding_needs_longer_queues_than_the_first_caps(method):
    result = lb.optimize(table1_system(3.0), method=method, targets={"max_discard_fraction": 0})
    assert result.discard_fraction < 1e-8
    assert result.upper - result.lower < 4e-6


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_bounds_hold_and_engines_agree(seed):
    system = random_system(seed, stations=2, plain=True)
    free = lb.optimize(system)
    usual = lb.evaluate(system, free.policy)
    targets = {"max_mean_wait": 0.5 * usual.mean_wait, "station_1.max_utilisation": 0.5}
    first, second = (lb.optimize(system, targets=targets, method=m) for m in ("lp", "iteration"))
    assert max(first.lower, second.lower) <= min(first.upper, second.upper, free.upper) + 1e-8
    assert first.lower <= lb.relax(system, targets=targets).bound + 1e-8
    assert first.randomised_states <= 2


def test_simulated_call_centre_meets_its_targets():
    system = lb.example("call_centre")
    targets = {"min_service_level": 0.9, "max_discard_fraction": 0.07, "partner.max_share": 0.14}
    result = lb.optimize(system, targets=targets)
    run = lb.simulate(system, result.policy, arrivals=10**6, seed=1, confidence=0.999)
    assert result.service_level >= 0.9 - 1e-8
    assert result.stations.loc["partner", "share"] == pytest.approx(0.14)
    for measure in ("reward_rate", "service_level", "discard_fraction"):
        low, high = run.intervals.loc[measure, ["low", "high"]]
        assert low <= getattr(result, measure) <= high


def test_many_servers_by_linear_program():
    system, targets = reference_system("two call"), {"max_abandon_fraction": 0.01}
    first, second = (lb.optimize(system, targets=targets, method=m) for m in ("lp", "iteration"))
    assert first.reward_rate == pytest.approx(second.reward_rate, abs=1e-6)
    assert first.abandon_fraction == pytest.approx(0.01)


@both_methods
@pytest.mark.parametrize("others", [0, 1])
@pytest.mark.parametrize(("servers", "arrival_rate"), [(50, 48), (200, 200), (30, 300)])
def test_tied_policies_give_one_that_meets_the_target_in_practice(
    servers, arrival_rate, others, method
):
    """Every threshold below the number of servers earns the same for each customer."""
    site = {"service_rate": 1, "abandonment_rate": 0.5, "abandons": "while_waiting"}
    stations = [site | {"servers": servers, "reward": 1}, site | {"reward": 0.5, "capacity": 1}]
    system = lb.System(arrival_rate, stations[: 1 + others])
    result = lb.optimize(system, method=method, targets={"station_1.max_utilisation": 0.43})
    assert result.reward_rate == pytest.approx(
        0.43 * servers + 0.5 * others, abs=0.02 * others + 1e-6
    )
    run = lb.simulate(system, result.policy, arrivals=10**6, seed=1)
    assert run.stations["utilisation"].iloc[0] == pytest.approx(0.43, abs=0.003)


def test_targets_come_from_the_model_unless_replaced():
    system = table1_system().with_targets({"max_abandon_fraction": 0.08})
    assert lb.optimize(system).reward_rate == pytest.approx(1.758536, abs=1e-6)
    assert lb.optimize(system, targets={}).reward_rate == pytest.approx(2.0658, abs=1e-4)
    assert "left aside" in repr(lb.compare(system))


def test_relaxation_reports_infeasible_targets():
    with pytest.raises(lb.InfeasibleError, match="even in the relaxation") as caught:
        lb.relax(table1_system(), targets={"max_lost_fraction": 0.05})
    assert 0.05 < caught.value.attainable["max_lost_fraction"] <= 0.12718


def test_trade_off_is_concave_and_passes_through_known_points():
    system = table1_system()
    curve = lb.trade_off(system, "max_abandon_fraction", points=6).iloc[::-1]
    assert curve["reward_rate"].iloc[-1] == pytest.approx(2.0658005, abs=1e-5)
    chords = np.diff(curve["reward_rate"]) / np.diff(curve["max_abandon_fraction"])
    prices = curve["shadow_price"].to_numpy()
    assert np.all((prices[1:] <= chords + 1e-6) & (chords <= prices[:-1] + 1e-6))
    known = lb.trade_off(system, "max_abandon_fraction", [0.1, 0.08])
    assert known["reward_rate"].iloc[1] == pytest.approx(1.758536, abs=5e-7)
    assert lb.trade_off(system, "max_lost_fraction", [0.2, 0.05])["feasible"].tolist() == [
        True,
        False,
    ]
