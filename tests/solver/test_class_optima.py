"""The optimum and the evaluation with classes, against a solver that tracks every customer."""

import json
from functools import partial
from pathlib import Path

import pytest
from plain_classes import Tracked, random_model

import lpbandit as lb

CASES = Path(__file__).parents[1] / "expected" / "classes"
SHAPES = [(2, 2, 3), (2, 3, 2), (3, 2, 2), (1, 3, 4)]


def case(name):
    return lb.System.from_dict(json.loads((CASES / f"{name}.json").read_text()))


@pytest.mark.parametrize("seed", range(16))
def test_random_optima_and_their_measures(seed):
    model = random_model(seed, *SHAPES[seed % 4], tables=seed % 3 == 0)
    system, tracked = lb.System.from_dict(model), Tracked(model, time=0.4)
    expected = tracked.optimum()
    for method in ("lp", "iteration"):
        best = lb.optimize(system, method=method, tolerance=1e-10)
        assert best.reward_rate == pytest.approx(expected, abs=1e-8)
    measures = tracked.evaluate(lambda n, name: best.policy.probabilities(n, customer=name))
    found = lb.evaluate(system, best.policy, service_level_time=0.4)
    for name in system.class_names:
        assert found.classes.loc[name].to_dict() == pytest.approx(measures[name], abs=1e-10)
    assert {key: getattr(found, key) for key in measures[None]} == pytest.approx(measures[None])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("two_stations", 4.336246854),
        ("two_sites", 37.555739621),
        ("two_sites_with_skills", 36.415985568),
    ],
)
def test_known_optima(name, expected):
    best = lb.optimize(case(name), method="iteration", tolerance=1e-9)
    assert best.reward_rate == pytest.approx(expected, abs=1e-9)
    assert best.lower - 1e-9 <= expected <= best.upper + 1e-9


def without_capacities(model):
    stations = [{k: v for k, v in own.items() if k != "capacity"} for own in model["stations"]]
    return lb.System.from_dict(model | {"stations": stations})


@pytest.mark.parametrize("seed", range(8))
def test_short_caps_still_bound_the_untruncated_optimum(seed):
    """A capacity of 40 needs no tail, and no policy with one can beat the bound without."""
    model = random_model(seed, 2, 3, tables=seed % 2 == 0)
    for station in model["stations"]:
        station.get("holding_costs", []).sort()
    system = without_capacities(model)
    roomy = lb.optimize(system.with_changes({"capacity": 40}), method="iteration", caps=40)
    for caps in (1, 3):
        assert lb.optimize(system, method="iteration", caps=caps).upper >= roomy.lower
    best = lb.optimize(system, method="iteration")
    assert best.lower == pytest.approx(roomy.lower, abs=2e-6 * system.scale_of(best.upper))


def test_like_classes_change_no_figure():
    whole = lb.example("two_stations")
    halves = [{"name": "a", "arrival_rate": 0.5}, {"name": "b", "arrival_rate": 1.5}]
    split = lb.System.from_dict(whole.to_dict() | {"classes": halves})
    ours, theirs = lb.optimize(split), lb.optimize(whole)
    assert (ours.reward_rate, ours.upper) == (theirs.reward_rate, theirs.upper)
    run = lb.evaluate(whole, theirs.policy)
    assert ours.classes["mean_wait"].tolist() == pytest.approx([run.mean_wait] * 2)
    assert ours.classes.loc["a", "reward_rate"] == pytest.approx(run.reward_rate / 4)


def test_a_policy_without_classes_keeps_to_each_ones_stations():
    model = random_model(3, 3, 2, 2)
    model["classes"][0]["stations"] = ["s1", "s2"]
    model["classes"][1].pop("stations", None)
    system, tracked = lb.System.from_dict(model), Tracked(model)
    capacities = [station["capacity"] for station in model["stations"]]

    def shortest(counts, name):
        options = [m for m in range(name == "c0", 3) if counts[m] < capacities[m]]
        return {min(options, key=counts.__getitem__, default=None): 1.0}

    found = lb.evaluate(system, lb.policies.shortest_queue(system, ties="first"))
    assert found.reward_rate == pytest.approx(tracked.evaluate(shortest)[None]["reward_rate"])
    asked = lb.evaluate(system, lambda counts, customer: shortest(counts, customer))
    assert asked.reward_rate == pytest.approx(found.reward_rate)


def test_a_lottery_for_a_barred_station_goes_to_an_allowed_one():
    model = random_model(5, 2, 2, 3)
    model["classes"][0]["stations"] = ["s1"]
    model["classes"][1].pop("stations", None)
    lottery = {0: 0.5, 1: 0.3, None: 0.2}
    meant = {"c0": {1: 0.8, None: 0.2}, "c1": lottery}
    expected = Tracked(model).evaluate(lambda _, name: meant[name])
    found = lb.evaluate(lb.System.from_dict(model), lambda _: lottery)
    assert found.classes.loc["c0", "reward_rate"] == pytest.approx(expected["c0"]["reward_rate"])


def test_policies_that_do_not_fit_the_classes_are_refused():
    system = case("two_stations")
    best = lb.optimize(system, method="iteration").policy
    assert best([0, 0], customer="local") == 1
    with pytest.raises(lb.ModelError, match="decides by the customer's class"):
        best([0, 0])
    with pytest.raises(lb.ModelError, match=r"no class is named 'gould'\. Did you mean 'gold'"):
        best([0, 0], customer="gould")
    with pytest.raises(lb.ModelError, match="decides by the customer's class"):
        lb.evaluate(lb.example("two_stations"), best)
    with pytest.raises(lb.ModelError, match="sent class 'local' to 'fast'"):
        lb.evaluate(system, lambda counts, customer: 0)
    with pytest.raises(lb.ModelError, match="no entry for class 'local'"):
        lb.evaluate(system, {"gold": best, "standard": best})


def test_rate_tables_leave_open_who_is_served():
    station = {"service_rates": [1.0, 1.5], "reward": 1, "capacity": 2}
    classes = [{"name": name, "arrival_rate": 1} for name in "ab"]
    system = lb.System(stations=[station], classes=classes)
    found = lb.evaluate(system, {"a": lambda _: 0, "b": lambda n: None if n[0] else 0})
    # The head counts 0, 1 and 2 have weights 1, 2 and 4/3.
    assert found.classes["discard_fraction"].tolist() == pytest.approx([4 / 13, 10 / 13])
    assert found.classes["mean_wait"].isna().all()


def test_a_class_that_is_cheaper_to_lose_than_to_discard_is_certified():
    """The capped model turns it away at the caps, which must not set the tails."""
    waits = {"abandons": "while_waiting", "abandonment_penalty": 2.5, "reward": 2}
    stations = [
        waits | {"name": "a", "servers": 5, "service_rate": 0.6, "abandonment_rate": 0.95},
        waits | {"name": "b", "service_rate": 1.1, "abandonment_rate": 0.36},
    ]
    classes = [
        {"name": "kept", "arrival_rate": 1.3, "discard_penalty": 25, "stations": ["b"]},
        {"name": "other", "arrival_rate": 2.4, "discard_penalty": 1.9},
    ]
    system = lb.System(stations=stations, classes=classes)
    best = lb.optimize(system, method="iteration", time_limit=60)
    roomy = lb.optimize(system.with_changes({"capacity": 60}), method="iteration", caps=60)
    assert best.reward_rate == pytest.approx(roomy.reward_rate, abs=1e-4)
    assert max(best.caps) < 120


@pytest.mark.parametrize(
    "solve",
    [lb.optimize, partial(lb.optimize, method="iteration"), lambda s: lb.lp.full(s).solve()],
)
def test_a_class_that_never_comes_gets_the_decisions_of_a_rare_one(solve):
    def decisions(rate):
        changes = {"gold.arrival_rate": rate, "capacity": 4}
        policy = solve(case("two_stations").with_changes(changes)).policy
        return [policy([n, 1], customer="gold") for n in range(5)]

    assert decisions(0) == decisions(1e-5)
    assert None not in decisions(0)


def test_a_function_is_told_the_class_that_its_default_names():
    system = case("two_stations").with_changes({"capacity": 3})
    named = lb.evaluate(system, lambda counts, customer: int(customer != "gold"))
    default = lb.evaluate(system, lambda counts, spare=3, kind="standard": int(kind != "gold"))
    assert default.reward_rate == named.reward_rate


def test_money_at_a_barred_station_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="class 'local' gives its reward at 'fast'"):
        case("two_stations").with_changes({"local.reward": {"fast": 9}})


def test_a_table_that_dips_is_certified_where_abandoning_is_the_cheaper():
    leaves = {"abandonment_rate": 1, "abandons": "any_time", "reward": 1, "abandonment_penalty": 1}
    stations = [
        leaves | {"service_rate": 1, "holding_costs": [5, 2, 3]},
        leaves | {"servers": 2, "service_rate": 2, "reward": 4, "holding_cost": 2, "capacity": 3},
    ]
    system = lb.System(0.8, stations, 10)
    roomy = lb.optimize(system.with_changes({"station_1.capacity": 30}), caps=30)
    best = lb.optimize(system, method="iteration", time_limit=60)
    assert best.reward_rate == pytest.approx(roomy.reward_rate, abs=1e-5)
