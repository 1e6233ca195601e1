"""`simulate` with classes, tables of costs and infinite penalties."""

import math

import numpy as np
import pytest
from plain_classes import Tracked, random_model

import lpbandit as lb
from lpbandit.engines.simulation import control
from lpbandit.errors import DiscardsError
from lpbandit.policies.function import as_policy

SERVER = {"service_rate": 1.0, "reward": 0.0, "holding_cost": 1.0}
SITE = {
    "servers": 12,
    "service_rate": 0.25,
    "abandonment_rate": 0.4,
    "abandons": "while_waiting",
    "reward": 4.0,
    "abandonment_penalty": 6.0,
}


def assert_covered(run, expected):
    """`expected` has the measures of each class by name, and everyone's under `None`."""
    for customer, measures in expected.items():
        for name, value in measures.items():
            if customer is None:
                low, high = run.intervals.loc[name]
            else:
                low, high = run.class_intervals.loc[customer, [f"{name}_low", f"{name}_high"]]
            assert low <= round(value, 12) <= high, (customer, name)


@pytest.mark.parametrize("seed", range(4))
def test_each_class_agrees_with_a_solver_that_tracks_customers(seed):
    model = random_model(seed, stations=2 + seed // 2, capacity=2, tables=seed % 2 == 0)
    system, tracked = lb.System.from_dict(model), Tracked(model, time=0.4)
    # The table knows nothing of classes, so those barred from its choice go to the quickest.
    blind = np.indices((3,) * len(system.stations)).argmin(axis=0)
    policy = as_policy(system, blind) if seed else lb.optimize(system).policy
    run = lb.simulate(
        system, policy, arrivals=200_000, seed=seed, confidence=0.9999, service_level_time=0.4
    )
    assert_covered(run, tracked.evaluate(lambda n, name: policy.probabilities(n, customer=name)))
    assert run.classes["reward_rate"].sum() == pytest.approx(run.reward_rate)
    assert system.streams.shares @ run.classes["lost_fraction"] == pytest.approx(run.lost_fraction)


def test_like_classes_change_no_digit():
    whole = lb.System(4.0, [SITE | {"count": 2}], 1.5)
    rates = {"a": 3.0, "b": 1.0, "absent": 0.0}
    classes = [{"name": name, "arrival_rate": rate} for name, rate in rates.items()]
    split = lb.System(None, whole.declared, 1.5, classes=classes)
    one, three = (
        lb.simulate(system, lb.index_policy(whole), arrivals=50_000, seed=1)
        for system in (whole, split)
    )
    assert three.intervals.equals(one.intervals)
    assert three.stations.equals(one.stations)
    assert list(three.classes["mean_wait"]) == [one.mean_wait, one.mean_wait, 0.0]
    assert three.classes["reward_rate"]["b"] == pytest.approx(one.reward_rate / 4)


def test_a_function_is_asked_only_about_the_class_that_arrives():
    classes = [{"name": "a", "arrival_rate": 0.9}, {"name": "b", "arrival_rate": 0.1}]
    system, asked = lb.System(None, [SITE], classes=classes), []

    def only_a(counts, customer):
        asked.append(customer)
        return 0 if customer == "a" else None

    lead = lb.simulate_difference(system, lb.index_policy(system), only_a, arrivals=8192, seed=1)
    assert asked.count("b") / len(asked) == pytest.approx(0.1, abs=0.02)
    assert list(lead.second.classes["discard_fraction"]) == [0.0, 1.0]


def test_a_class_that_was_never_seen_is_not_known():
    rare = {"name": "rare", "arrival_rate": 1e-9, "discard_penalty": 1e9}
    system = lb.System(None, [SITE], classes=[{"name": "usual", "arrival_rate": 2.0}, rare])
    policy = {"usual": np.zeros(1, int), "rare": np.full(1, -1)}
    run = lb.simulate(system, policy, arrivals=50_000, seed=1)
    assert run.class_intervals.loc["rare", "discard_fraction_high"] == 1
    assert run.interval[0] < lb.evaluate(system, policy).reward_rate < run.interval[1]


def test_a_table_of_costs_and_the_time_past_it():
    """M/M/1 at load ½ has P(N ≥ n) = 2⁻ⁿ, and the n-th place costs its step."""
    system = lb.System(0.5, [SERVER | {"holding_cost": 0, "holding_costs": [3, 2, 6]}], math.inf)
    run = lb.simulate(system, np.zeros(1, int), arrivals=200_000, seed=1, confidence=0.999)
    assert_covered(run, {None: {"reward_rate": -(3 / 2 - 1 / 4 + 4 / 4), "past_table": 1 / 16}})
    assert np.ptp(run.interval) < 0.01


def test_the_stand_in_widens_no_interval():
    system = lb.System(1.2, [SERVER | {"count": 2}], math.inf)
    policy = lb.policies.shortest_queue(system)
    usual, huge = (
        lb.simulate(own, policy, arrivals=100_000, seed=1).interval
        for own in (system, system.with_stand_ins_times(1e3))
    )
    assert huge == pytest.approx(usual, rel=1e-4)


def test_precision_is_of_the_reward_where_nobody_is_discarded():
    system = lb.System(1.2, [SERVER | {"count": 2}], math.inf)
    policy = lb.policies.shortest_queue(system)
    run = lb.simulate(system, policy, arrivals=20_000, seed=1, precision=0.003)
    assert np.ptp(run.interval) / 2 <= 0.003 * abs(run.reward_rate)


def test_a_policy_that_discards_one_who_must_be_admitted_is_refused():
    gold = {"name": "gold", "arrival_rate": 0.3, "discard_penalty": math.inf}
    system = lb.System(None, [SERVER], classes=[{"name": "rest", "arrival_rate": 0.3}, gold])
    with pytest.raises(DiscardsError, match="class 'gold'"):
        lb.simulate(system, np.array([0, 0, -1]), seed=1)


def test_one_class_can_overload_its_own_station():
    classes = [{"name": "own", "arrival_rate": 1.0, "stations": ["a"]}]
    classes.append({"name": "other", "arrival_rate": 0.2, "stations": ["b"]})
    system = lb.System(None, [SERVER | {"name": name} for name in "ab"], classes=classes)
    with pytest.raises(lb.UnstableError, match="station 'a'"):
        lb.simulate(system, lb.policies.shortest_queue(system), arrivals=100_000, seed=1)


def test_rate_tables_leave_open_whose_customer_waits():
    station = {"service_rates": [1.0, 1.5], "reward": 1.0, "capacity": 3}
    system = lb.System(None, [station], classes=[{"name": n, "arrival_rate": 1.0} for n in "ab"])
    run = lb.simulate(system, {"a": [0, 0, 0], "b": [0, -1]}, arrivals=20_000, seed=1)
    assert list(run.classes.dropna(axis=1, how="all")) == ["discard_fraction"]
    assert run.class_intervals["mean_wait_high"].isna().all()


def test_the_pooled_control_narrows_an_honest_interval_for_classes(monkeypatch):
    gold = {"name": "gold", "arrival_rate": 1.5, "reward": 12.0, "discard_penalty": 8.0}
    classes = [gold, {"name": "rest", "arrival_rate": 2.0}]
    system = lb.System(None, [SITE | {"capacity": 13}], 1.5, classes=classes)
    best = lb.optimize(system)
    low, high = lb.simulate(system, best.policy, arrivals=100_000, seed=1).interval
    monkeypatch.setattr(control, "_MOST_WORK", 0)
    plain = lb.simulate(system, best.policy, arrivals=100_000, seed=1).interval
    assert low <= best.reward_rate <= high
    assert high - low < np.ptp(plain) / 3
