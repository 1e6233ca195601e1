"""Days, the shared queue and staffing with classes, tables of costs and infinite penalties."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from plain_classes import Tracked, random_model

import lpbandit as lb
from lpbandit.errors import DiscardsError

TEAM = {"service_rate": 1.0, "abandonment_rate": 0.5, "abandons": "while_waiting", "reward": 3.0}
TEAMS = [TEAM | {"name": "a", "servers": 2}, TEAM | {"name": "b", "service_rate": 0.7}]
LIKE = [{"name": "gold", "arrival_rate": 0.5}, {"name": "rest", "arrival_rate": 1.5}]
DAY = pd.DataFrame({"length": 20.0, "arrival_rate": [1.0, 4.0, 2.0], "b.servers": [1, 2, 0]})


@pytest.mark.parametrize("seed", range(3))
def test_long_days_agree_with_a_solver_that_tracks_customers(seed):
    model = random_model(seed, tables=seed != 1)
    system = lb.System.from_dict(model)
    policy = lb.policies.shortest_queue(system) if seed else lb.optimize(system).policy
    expected = Tracked(model, 0.4).evaluate(lambda n, k: policy.probabilities(n, customer=k))
    day = pd.DataFrame({"length": [3000.0], "arrival_rate": system.arrival_rate})
    run = lb.simulate_days(system, policy, day, 20, confidence=0.9999, service_level_time=0.4)
    for customer in system.class_names:
        for name, value in expected[customer].items():
            low, high = run.class_intervals.loc[customer, [f"{name}_low", f"{name}_high"]]
            assert low <= value <= high, (customer, name)


@pytest.mark.parametrize("policy", ["index", "shared_queue"])
def test_like_classes_change_no_figure(policy):
    whole, split = lb.System(2.0, TEAMS), lb.System(None, TEAMS, classes=LIKE)
    one, two = (lb.simulate_days(system, policy, DAY, 30) for system in (whole, split))
    pd.testing.assert_frame_equal(two.periods, one.periods)
    assert two.classes["reward_rate"].sum() == pytest.approx(one.reward_rate)


def test_a_straight_table_costs_what_holding_cost_does():
    """Team b closes with its patient queue stranded."""
    patient = lb.System(2.0, TEAMS).with_changes({"abandonment_rate": 0.0})
    day = DAY.assign(arrival_rate=[1.0, 9.0, 0.0], length=[20.0, 20.0, 0.1])
    line, table = (
        lb.simulate_days(patient.with_changes(costs), "shortest_queue", day, 10)
        for costs in ({"holding_cost": 2.0}, {"holding_costs": [2.0, 4.0]})
    )
    assert line.stranded > 0
    assert table.reward_rate == pytest.approx(line.reward_rate)


def test_the_time_past_a_table():
    """M/M/1 at load ½ holds over two customers an eighth of the time."""
    station = {"service_rate": 1.0, "reward": 0.0, "holding_costs": [1.0, 5.0]}
    day = pd.DataFrame({"length": [5000.0], "arrival_rate": 0.5})
    run = lb.simulate_days(lb.System(0.5, [station]), "shortest_queue", day, 20, confidence=0.999)
    for name, value in {"past_table": 1 / 8, "reward_rate": -(1 / 2 + 4 / 2)}.items():
        assert run.intervals["low"][name] < value < run.intervals["high"][name]


def test_periods_give_each_class_its_rate_and_targets_are_judged_by_class():
    targets = {f"{name}.max_discard_fraction": 0.0 for name in ("gold", "rest")}
    system = lb.System(None, TEAMS, targets=targets, classes=LIKE)
    day = pd.DataFrame({"length": 50.0, "gold.arrival_rate": [2, 0], "rest.arrival_rate": [0, 1]})
    run = lb.simulate_days(system, {"gold": [[0]], "rest": [[-1]]}, day, 10)
    assert list(run.periods["discard_fraction"]) == [0.0, 1.0]
    assert list(run.targets["share_of_days"]) == [1.0, 0.0, 0.0]
    with pytest.raises(lb.ModelError, match="add up to 2"):
        lb.simulate_days(system, "index", day.assign(arrival_rate=5.0))


def test_a_day_may_be_overloaded_where_nobody_is_turned_away():
    system = lb.System(9.0, TEAMS, math.inf).with_changes({"abandonment_rate": 0.0})
    busy = DAY.assign(arrival_rate=[1.0, 40.0, 1.0])
    assert lb.simulate_days(system, "shortest_queue", busy, 3).discard_fraction == 0
    with pytest.raises(lb.UnstableError, match="period 2 has no steady state"):
        lb.simulate_days(system, "optimal", busy, 3)
    with pytest.raises(DiscardsError, match="period 3"):
        lb.simulate_days(system, np.ones((1, 1), int), busy, 3)


def test_a_policy_that_admits_everyone_goes_round_a_station_that_has_closed():
    system = lb.System(2.0, TEAMS, math.inf)
    run = lb.simulate_days(system, lb.policies.shortest_queue(system), DAY, 10)
    assert run.discard_fraction == 0


def test_the_shared_queue_refuses_tables():
    system = lb.System(None, TEAMS, classes=LIKE).with_changes({"a.holding_costs": [1.0]})
    with pytest.raises(lb.ModelError, match="cannot share a queue"):
        lb.simulate_days(system, "shared_queue", DAY)


def test_like_classes_share_a_queue_and_are_staffed_as_one_stream():
    teams = [team | {"server_cost": 1.0} for team in TEAMS]
    whole, split = lb.System(2.0, teams), lb.System(None, teams, classes=LIKE)
    wait = lb.shared_queue(whole).mean_wait
    assert list(lb.shared_queue(split).classes["mean_wait"]) == pytest.approx([wait, wait])
    one, two = (lb.staff(s, {"max_mean_wait": 0.1}, "shared_queue") for s in (whole, split))
    assert two.servers == one.servers
    assert two.system.class_names == ("gold", "rest")
    with pytest.raises(lb.ModelError, match=r"period 1: staff cannot take .* unlike classes"):
        lb.staff(split, {"max_mean_wait": 0.1}, periods=DAY.assign(**{"gold.reward": 9.0}))


@pytest.mark.parametrize("costs", [[0.1, 0.5, 2.0], [3.0, 3.1], [2.0, 1.0, 0.0]])
def test_staffing_for_profit_with_a_table_finds_the_best_of_all_plans(costs):
    changes = {"server_cost": 0.8, "max_servers": 3, "holding_costs": costs, "capacity": 6}
    system = lb.System(2.0, TEAMS).with_changes(changes)

    def profit(a, b):
        staffed = system.with_changes({"a.servers": a, "b.servers": b})
        return lb.evaluate(staffed, lb.policies.shortest_queue(staffed)).reward_rate - 0.8 * (a + b)

    plan = lb.staff(system, {"max_discard_fraction": 1.0}, "shortest_queue", "profit")
    best = max(itertools.starmap(profit, itertools.product(range(4), repeat=2)))
    assert plan.proven
    assert plan.profit == pytest.approx(best)
