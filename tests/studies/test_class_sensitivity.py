"""Slopes with classes, cost tables and infinite penalties."""

import math

import pytest
from plain_classes import Tracked, random_model

import lpbandit as lb

STEP = 1e-6


def optimum(system):
    """By the solver that tracks every customer."""
    targets = system.targets.to_dict()
    time = targets.pop("service_level_time", 0.0)
    return Tracked(system.to_dict(), time).optimum(targets)


def moved(system, key, value, step):
    owner, _, name = key.partition(".")
    owners = {entry.name: entry for entry in system.declared}
    given = getattr(owners.get(owner), name, None)
    if isinstance(given, tuple):
        return system.with_changes({key: [x * (1 + step) for x in given]})
    return system.with_changes({key: value + step})


def difference(system, key, value, step=STEP):
    return (optimum(moved(system, key, value, step)) - optimum(system)) / step


@pytest.mark.parametrize(
    ("seed", "tables", "targets"),
    [
        (3, True, {}),
        (4, False, {"c1.min_service_level": 0.8, "service_level_time": 0.4}),
    ],
)
def test_every_slope_matches_a_difference(seed, tables, targets):
    system = lb.System.from_dict(random_model(seed, capacity=2, tables=tables))
    system = system.with_targets(targets)
    slopes = lb.sensitivity(system)
    assert {"arrival_rate", "c0.arrival_rate", "c1.discard_penalty"} <= set(slopes.index)
    assert ("s0.holding_costs" in slopes.index) == tables == ("s0.holding_cost" not in slopes.index)
    assert not targets or slopes.loc["targets.c1.min_service_level", "slope"] < 0
    expected = {key: difference(system, key, value) for key, value in slopes["value"].items()}
    assert slopes["slope_up"].to_dict() == pytest.approx(expected, rel=1e-4, abs=1e-5)


def two_classes(station, first, **more):
    classes = [{"name": "a", "arrival_rate": 0.5} | first, {"name": "b", "arrival_rate": 1}]
    station = {"name": "s", "reward": 2, "holding_cost": 0.3, "capacity": 3} | station
    return lb.System(stations=[station], classes=classes, **more)


def test_a_lottery_on_like_classes_is_a_tie_in_the_money_of_each():
    system = two_classes({"servers": 1, "service_rate": 1}, {}, targets={"max_mean_wait": 0.3})
    row = lb.sensitivity(system).loc["a.reward"]
    assert row["sides"] == "tie"
    expected = [difference(system, "a.reward", 2, step) for step in (STEP, -STEP)]
    assert [row["slope_up"], row["slope_down"]] == pytest.approx(expected, rel=1e-4)


def test_a_class_that_never_arrives_is_worth_its_best_use():
    system = two_classes({"servers": 1, "service_rate": 1}, {"arrival_rate": 0, "reward": 9})
    slope = lb.sensitivity(system).loc["a.arrival_rate", "slope"]
    assert slope == pytest.approx(difference(system, "a.arrival_rate", 0), rel=1e-4)


def test_rate_tables_leave_no_slope_in_the_money_of_one_class():
    tables = {"service_rates": [1, 1.5], "abandonment_rates": [0, 0.2]}
    keys = lb.sensitivity(two_classes(tables, {"discard_penalty": 2})).index
    assert [key for key in keys if key.startswith("a.")] == ["a.arrival_rate", "a.discard_penalty"]


def test_slopes_where_nobody_is_turned_away():
    """M/M/1 holds λ / (μ − λ) customers."""
    station = {"name": "s", "servers": 1, "service_rate": 1, "reward": 0, "holding_cost": 1}
    slopes = lb.sensitivity(lb.System(0.9, [station], math.inf))["slope"]
    expected = {"arrival_rate": -100, "s.service_rate": 90, "s.reward": 0.9, "s.holding_cost": -9}
    assert slopes.to_dict() == pytest.approx(expected | {"s.abandonment_penalty": 0}, rel=1e-7)
