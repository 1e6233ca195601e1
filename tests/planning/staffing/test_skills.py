"""Staffing for unlike classes, against a plain Markov chain and queueing formulas."""

import itertools
import math
import re

import numpy as np
import pandas as pd
import pytest
from plain_skills import least_costs, margin, plain_measures, small_centre
from scipy.optimize import linprog

import lpbandit as lb

TEAM = {"server_cost": 1, "reward": 1}
SPECIALISTS = lb.System(
    stations=[TEAM | {"name": "sales"}, TEAM | {"name": "tech"}],
    classes=[
        {"name": "buy", "arrival_rate": 1 / 60, "mean_service_time": 60, "stations": ["sales"]},
        {"name": "fix", "arrival_rate": 1 / 60, "mean_service_time": 600, "stations": ["tech"]},
    ],
    targets={"service_level_time": 20, "buy.min_service_level": 0.8, "fix.min_service_level": 0.8},
)
IMPATIENT = SPECIALISTS.with_changes({"buy.mean_patience": 200, "fix.mean_patience": 400})


def staffed(system, effort=1, **options):
    system = lb.System.from_dict(system) if isinstance(system, dict) else system
    return lb.staff(system, policy="shared_queue", effort=effort, **options)


def words(result):
    return " ".join(repr(result).split())


def erlang_c_servers(load, time_in_services, level):
    for servers in itertools.count(math.floor(load) + 1):
        queued = load**servers / math.factorial(servers) / (1 - load / servers)
        waits = queued / (queued + sum(load**n / math.factorial(n) for n in range(servers)))
        if 1 - waits * math.exp((load - servers) * time_in_services) >= level:
            return servers


def plain_fluid_cost(model):
    """The servers busy with each class at each team, if each class loses all that it may."""
    a, b = model["classes"]
    costs = {team["name"]: team["server_cost"] for team in model["stations"]}
    pairs = [(own, team) for own in (a, b) for team in own["stations"]]
    starts = [[(own is k) / own["mean_service_time"][t] for own, t in pairs] for k in (a, b)]
    least = model["targets"]["a.min_service_level"], 1 - model["targets"]["b.max_abandon_fraction"]
    needed = np.multiply(least, [a["arrival_rate"], b["arrival_rate"]])
    return linprog([costs[team] for _, team in pairs], -np.array(starts), -needed).fun


@pytest.mark.parametrize("seed", [*range(1, 9), 102])
def test_no_plan_that_clearly_meets_the_targets_costs_less(seed):
    model = small_centre(seed)
    plan = staffed(model, effort=3)
    least, clear = least_costs(model, clear=0.02, longest=8)
    assert plain_fluid_cost(model) <= plan.lower_bound <= least <= plan.cost <= clear
    exact = plain_measures(model, plan.servers, 14)
    assert margin(model, exact) >= 0
    for name, measure in itertools.product("ab", ("service_level", "abandon_fraction")):
        low, high = plan.class_intervals.loc[name, [f"{measure}_low", f"{measure}_high"]]
        # A little wider than 95%, since there are many of these.
        assert abs(exact[name][measure] - (low + high) / 2) <= 0.75 * (high - low)


def test_specialists_get_erlangs_servers_with_a_proof():
    plan = staffed(SPECIALISTS)
    expected = erlang_c_servers(1, 20 / 60, 0.8), erlang_c_servers(10, 20 / 600, 0.8)
    assert (tuple(plan.servers.values()), plan.proven) == (expected, True)
    kinds = plan.to_dict()["kinds"]
    assert (kinds["cost"], kinds["service_level"]) == ("exact", "estimate")
    assert "Proven for this routing" in words(plan)
    assert "estimated from a fresh simulation" in words(plan)


def test_a_class_without_a_target_that_never_abandons_is_still_served():
    plan = staffed(SPECIALISTS, targets={"buy.min_service_level": 0.8})
    assert plan.servers["tech"] == 11


def test_the_bound_lets_customers_be_lost_as_the_targets_do():
    """Six servers for a load of ten lose under half of it."""
    plan = staffed(IMPATIENT, targets={"fix.max_abandon_fraction": 0.46})
    assert (plan.servers, plan.lower_bound) == ({"sales": 0, "tech": 6}, 6)
    assert plan.classes.loc["buy", "abandon_fraction"] == 1


@pytest.mark.parametrize("days", [{"volume_cv": 0.2}, {"volumes": [7, 10, 10, 14]}])
def test_days_of_unlike_volume_match_the_formulas_of_each_team(days):
    plan = staffed(IMPATIENT, effort=3, **days)
    for own in IMPATIENT.classes:
        team = TEAM | {"mean_service_time": own.mean_service_time, "abandons": "while_waiting"}
        alone = lb.System(own.arrival_rate, [team | {"mean_patience": own.mean_patience}])
        exact = staffed(alone, targets={"service_level_time": 20, "min_service_level": 0.8}, **days)
        assert plan.servers[own.stations[0]] == exact.cost
        low, high = plan.class_intervals.loc[own.name, ["service_level_low", "service_level_high"]]
        assert low <= exact.service_level <= high
    assert plan.lower_bound <= plan.cost


def test_a_class_too_rare_to_be_seen_is_measured_all_the_same():
    model = small_centre(1)
    model["classes"][0]["arrival_rate"] = 1e-9
    plan = staffed(model)
    exact = plain_measures(model, plan.servers, 14)
    assert plan.classes.loc["a", "service_level"] == pytest.approx(
        exact["a"]["service_level"], abs=0.01
    )
    assert plan.mean_wait == pytest.approx(exact[""]["mean_wait"], rel=0.1)


@pytest.mark.parametrize("objective", ["cost", "profit"])
def test_fees_and_rewards_are_weighed(objective):
    model = small_centre(1)
    own, hired = model["stations"]
    own["reward"], hired["reward"], hired["call_cost"] = 150, 150, 20
    outlays = {}
    for servers in itertools.product(range(1, 6), range(4)):
        exact = plain_measures(model, dict(zip(("both", "x"), servers, strict=True)), 10)
        served, wages = (
            exact[""]["served"],
            np.dot(servers, [own["server_cost"], hired["server_cost"]]),
        )
        if margin(model, exact) >= 0:
            earned = 150 * sum(served.values()) * (objective == "profit")
            outlays[servers] = wages + 20 * served["x"] - earned
    plan, least = staffed(model, effort=3, objective=objective), min(outlays.values())
    assert outlays[tuple(plan.servers.values())] == least
    outlay, bound = (
        (plan.cost, plan.lower_bound) if objective == "cost" else (-plan.profit, -plan.upper_bound)
    )
    assert bound <= least == pytest.approx(outlay, rel=0.02)
    assert (plan.to_dict()["kinds"][objective], plan.proven) == ("estimate", False)


def test_a_day_is_planned_with_each_periods_classes_and_pace(tmp_path):
    rates = {"buy.arrival_rate": [0, 0, 1 / 60], "fix.arrival_rate": [0, 1 / 60, 1 / 60]}
    periods = pd.DataFrame({"length": 1800, **rates, "mean_service_time": [600, 300, 330]})
    plan = staffed(SPECIALISTS, periods=periods)
    tech = [0, erlang_c_servers(5, 20 / 300, 0.8), erlang_c_servers(10, 20 / 600, 0.8)]
    assert list(plan.periods["tech.servers"]) == tech
    assert list(plan.periods["buy.service_level_low"] >= 0.8) == [False, False, True]
    pd.testing.assert_frame_equal(plan.periods, staffed(SPECIALISTS, periods=periods).periods)
    plan.periods.to_csv(tmp_path / "plan.csv", index=False)
    days = lb.simulate_days(SPECIALISTS, plan.policy, tmp_path / "plan.csv", 2)
    assert list(days.periods["total_servers"]) == [0, tech[1], tech[2] + 3]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"tech.max_servers": 9}, lb.InfeasibleError, r"up to \(sales \d+, tech 9\) meets"),
        ({"tech.max_servers": 13}, lb.InfeasibleError, "against fix.min_service_level = 0.8"),
        ({"targets.fix.min_service_level": 1}, lb.InfeasibleError, "sometimes busy"),
        ({"tech.capacity": 30}, lb.ModelError, "cannot share a queue"),
        ({"fix.arrival_rate": 1000}, lb.TooLargeError, "one unit of time"),
    ],
)
def test_what_cannot_be_staffed_says_why(changes, error, message):
    with pytest.raises(error, match=message):
        staffed(SPECIALISTS.with_changes(changes))


def test_patient_callers_on_uncertain_days_have_one_busiest_day_which_the_proof_names():
    teams = [
        {"name": name, "mean_service_time": mean, "server_cost": 1}
        for name, mean in (("a", 1), ("b", 4))
    ]
    targets = {"max_mean_wait": 9}
    callers = [{"name": "all", "arrival_rate": 8, "priority": 1}]
    for system in (lb.System(8, teams), lb.System(stations=teams, classes=callers)):
        plan = lb.staff(system, targets, "shared_queue", volume_cv=0.2, effort=2)
        peak = float(re.search(r"keep up with (\S+) times", " ".join(str(plan).split()))[1])
        assert math.ceil(8 * peak) == plan.lower_bound <= plan.cost
