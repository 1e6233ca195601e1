"""Classes, tables of costs and infinite penalties in the model, and its messages about them."""

import json
import math
import pickle

import pytest

import lpbandit as lb

SYSTEM = lb.example("classes")
TEAM = {"name": "team", "service_rate": 1, "reward": 1}
GOLD = {"name": "gold", "arrival_rate": 1}


def refusal(make):
    with pytest.raises(lb.ModelError) as caught:
        make()
    assert caught.value.remedy
    return str(caught.value)


def test_a_class_falls_back_on_the_stations_and_the_system():
    streams = SYSTEM.with_changes({"standard.reward": {"slow": 3}}).streams
    assert streams.money["reward"].tolist() == [[6, 6], [1.5, 3], [1.5, 1]]
    assert streams.penalties.tolist() == [2, 0.5, 0.5]
    assert streams.allowed.tolist() == [[True, True], [True, True], [False, True]]


def test_one_station_outranks_its_entry():
    own = GOLD | {"reward": {"team_2": 5, "team": 2}, "stations": ["team"]}
    system = lb.System(stations=[TEAM | {"count": 3}], classes=[own])
    assert system.streams.money["reward"].tolist() == [[2, 5, 2]]
    assert system.streams.allowed.all()


@pytest.mark.parametrize("total", [0.1, 0.3, 7.7, 1e-3])
def test_scaling_gives_the_total_to_the_last_digit(total):
    scaled = SYSTEM.with_changes({"arrival_rate": total})
    assert scaled.arrival_rate == total
    assert scaled.streams.shares.tolist() == pytest.approx([3 / 11, 6 / 11, 2 / 11])


def test_one_rate_is_set_after_the_scaling():
    changed = SYSTEM.with_changes({"gold.arrival_rate": 5, "arrival_rate": 4.4})
    assert changed.streams.rates.tolist() == pytest.approx([5, 2.4, 0.8])


def test_a_table_and_a_rate_of_cost_replace_each_other():
    tabled = SYSTEM.with_changes({"holding_cost": 2}).with_changes({"holding_costs": [1, 4]})
    assert tabled.stations[0].table_costs(4).tolist() == [0, 1, 4, 7, 10]
    assert tabled.stations[0].holding_cost == 0
    assert tabled.with_changes({"holding_cost": 0}) == SYSTEM


def test_it_survives_json_and_pickle():
    changes = {"gold.discard_penalty": math.inf, "gold.reward": {"fast": 2}}
    system = SYSTEM.with_changes(changes | {"holding_costs": [1, 4], "discard_penalty": "inf"})
    assert lb.System.from_dict(json.loads(json.dumps(system.to_dict(), allow_nan=False))) == system
    assert pickle.loads(pickle.dumps(system)) == system != SYSTEM


@pytest.mark.parametrize(
    ("classes", "words"),
    [
        ([GOLD, GOLD], ["class 2", "'gold'", "already taken by class 1"]),
        ([GOLD | {"name": "team"}], ["class 'team'", "a station has the same name"]),
        ([{"arrival_rate": 1}], ["class 1", "name is missing"]),
        ([{"name": "gold"}], ["class 'gold'", "arrival_rate is missing"]),
        ([GOLD | {"arrival_rate": -1}], ["class 'gold'", "arrival_rate = -1"]),
        ([GOLD | {"stations": []}], ["class 'gold'", "no station to join"]),
        ([GOLD | {"stations": ["taem"]}], ["class 'gold'", "'taem'", "Did you mean 'team'"]),
        ([GOLD | {"stations": ["team", "team"]}], ["class 'gold'", "'team' twice"]),
        ([GOLD | {"reward": {"taem": 1}}], ["class 'gold'", "reward", "Did you mean 'team'"]),
        ([GOLD | {"reward": {"team": -2}}], ["class 'gold'", "reward at team = -2"]),
        ([GOLD | {"reward": math.inf}], ["class 'gold'", "reward = inf"]),
        ([GOLD | {"discard_penalty": -math.inf}], ["class 'gold'", "discard_penalty = -inf"]),
        ([GOLD | {"rewrad": 1}], ["class 'gold'", "Did you mean 'reward'"]),
        ([GOLD | {"servers": 1}], ["class 'gold'", "belongs to a station"]),
        ([GOLD | {"service_rate": 1}], ["class 'gold'", "Give the class a mean_service_time"]),
        ([GOLD | {"mean_service_time": 0}], ["class 'gold'", "mean_service_time = 0"]),
        ([GOLD | {"mean_service_time": {"x": 1}}], ["class 'gold'", "no station is named 'x'"]),
        ([GOLD | {"mean_patience": -1}], ["class 'gold'", "mean_patience = -1"]),
        ([GOLD | {"priority": "high"}], ["class 'gold'", "priority = 'high'"]),
        ([GOLD | {"time_unit": "hour"}], ["class 'gold'", "whole system"]),
        ([GOLD | {"max_mean_wait": 1}], ["class 'gold'", "[targets]"]),
        (["gold"], ["class 1", "'gold' is not a class"]),
    ],
)
def test_a_bad_class_is_named_with_its_fault(classes, words):
    message = refusal(lambda: lb.System(stations=[TEAM], classes=classes))
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"glod.arrival_rate": 1}, "Did you mean 'gold'"),
        ({"targets.glod.max_mean_wait": 1}, "Did you mean 'gold'"),
        ({"targets.gold.max_abandon_fraction": 5}, "gold.max_abandon_fraction = 5 is above 1"),
        ({"targets.gold.min_service_level": 0.8}, "needs service_level_time"),
        ({"fast.holding_costs": [1, 4, 3]}, "from 4 to 3"),
        ({"fast.holding_costs": [1, -4]}, "holding_costs at head count 2 = -4"),
        ({"holding_costs": [1], "holding_cost": 1}, "Keep one"),
    ],
)
def test_a_bad_change_is_refused(changes, words):
    assert words in refusal(lambda: SYSTEM.with_changes(changes))


def test_a_reward_that_nobody_needed_is_still_missing_after_a_change():
    stations = [{"name": "spare", "service_rate": 1}, TEAM]
    system = lb.System(stations=stations, classes=[GOLD | {"stations": ["team"]}])
    assert "reward is missing" in refusal(lambda: system.with_changes({"gold.stations": ["spare"]}))


def test_rates_must_add_up():
    assert "1 (gold) = 1" in refusal(lambda: lb.System(2, [TEAM], classes=[GOLD]))
    idle = SYSTEM.with_changes({"arrival_rate": 0})
    assert "all 0" in refusal(lambda: idle.with_changes({"arrival_rate": 1}))


def test_rate_tables_refuse_classes_that_differ_there():
    table = {"name": "team", "service_rates": [1, 2], "reward": 1}
    classes = [GOLD | {"reward": 2}, {"name": "rest", "arrival_rate": 1}]
    message = refusal(lambda: lb.System(stations=[table], classes=classes))
    assert "'gold' and 'rest' differ in reward" in message


def test_a_station_needs_a_reward_unless_each_of_its_classes_brings_one():
    unnamed = {"name": "g", "arrival_rate": 1, "stations": ["station_1"]}
    with pytest.raises(lb.ModelError, match="reward is missing, and class 'g' has none"):
        lb.System(stations=[{"service_rate": 1}], classes=[unnamed])
    each = {"name": "g", "arrival_rate": 1, "reward": {"a_1": 1, "a_2": 2}}
    system = lb.System(stations=[{"name": "a", "service_rate": 1, "count": 2}], classes=[each])
    assert system.streams.money["reward"].tolist() == [[1, 2]]


def test_a_class_target_stops_only_the_functions_that_would_apply_it():
    whole = lb.example("two_stations")
    halves = [{"name": name, "arrival_rate": 1} for name in "ab"]
    model = whole.to_dict() | {"classes": halves, "targets": {"a.max_mean_wait": 1}}
    assert lb.whittle_indices(lb.System.from_dict(model)).equals(lb.whittle_indices(whole))
    with pytest.raises(lb.ModelError, match="cannot take"):
        lb.relax(lb.System.from_dict(model), order=2)


def test_unlike_classes_with_one_gain_are_still_told_apart():
    """Each is worth 2 if served and nothing if lost, beside being turned away."""
    keys = ("name", "reward", "abandonment_penalty", "discard_penalty")
    rows = [("a", 2, 0, 0), ("b", 1, 1, 1)]
    classes = [dict(zip(keys, row, strict=True), arrival_rate=1) for row in rows]
    system = lb.System(stations=[{"service_rate": 1, "capacity": 1}], classes=classes)
    rule = lb.simple_rule(system, effort=1)
    assert lb.evaluate(system, rule).reward_rate == pytest.approx(2 / 3 * 2 - 1)


def test_a_class_may_bring_its_own_times_and_priority(tmp_path):
    gold = {"mean_service_time": 4, "mean_patience": math.inf, "priority": 2}
    system = lb.System(
        stations=[{"name": "a", "reward": 1}, {"name": "b", "service_rate": 2, "reward": 1}],
        classes=[
            {"name": "gold", "arrival_rate": 1} | gold,
            {"name": "rest", "arrival_rate": 1, "stations": ["b"], "mean_patience": 5},
        ],
    )
    assert lb.System.from_dict(json.loads(json.dumps(system.to_dict(), allow_nan=False))) == system
    changes = {"gold.mean_service_time.b": 8, "rest.priority": -1, "mean_service_time": 10}
    streams = system.with_changes(changes).streams
    assert streams.service_rates.tolist() == [[1 / 4, 1 / 8], [1 / 10, 1 / 10]]
    assert streams.abandonment_rates.tolist() == [[0, 0], [1 / 5, 1 / 5]]
    assert streams.priorities.tolist() == [2, -1]
    assert "service_rate is missing, and class 'rest'" in refusal(
        lambda: system.with_changes({"rest.stations": ["a"]})
    )
