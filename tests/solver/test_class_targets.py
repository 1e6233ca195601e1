"""Targets with classes, cost tables and infinite penalties."""

import math

import pytest
from plain_classes import Tracked, random_model

import lpbandit as lb

TIME = {"service_level_time": 0.4}
# Each is a seed, a shape, and limits as factors on what the optimum achieves anyway.
CASES = [
    (16, (2, 2, 3), {"c0.max_abandon_fraction": 0.8}),
    (2, (3, 2, 2), {"c1.max_lost_fraction": 0.97, "max_mean_wait": 0.9}),
    (4, (2, 2, 3), {"c0.max_mean_wait": 0.7, "c1.min_service_level": 1.02}),
    (9, (2, 3, 2), {"max_abandon_fraction": 0.8, "c2.max_discard_fraction": 1.0}),
]


def posed(seed, shape, factors):
    model = random_model(seed, *shape, tables=seed % 3 == 0)
    system = lb.System.from_dict(model)
    free = lb.evaluate(system, lb.optimize(system).policy, **TIME)
    targets = {}
    for name, factor in factors.items():
        owner, _, key = name.rpartition(".")
        anyway = free.classes.loc[owner, key[4:]] if owner else getattr(free, key[4:])
        targets[name] = factor * anyway + 1e-4
    return system.with_targets(targets | TIME), Tracked(model, time=0.4), targets


def achieved(tracked, policy):
    return tracked.evaluate(lambda n, name: policy.probabilities(n, customer=name))


@pytest.mark.parametrize("case", CASES)
def test_optima_and_prices_match_a_solver_that_tracks_everyone(case):
    system, tracked, targets = posed(*case)
    expected, step = tracked.optimum(targets), 1e-6
    slopes = {
        name: (tracked.optimum(targets | {name: limit + step}) - expected) / step
        for name, limit in targets.items()
    }
    assert any(abs(slope) > 0.01 for slope in slopes.values())
    for method in ("lp", "iteration"):
        best = lb.optimize(system, method=method, tolerance=1e-9)
        assert (best.lower, best.upper) == pytest.approx((expected, expected), abs=1e-7)
        assert best.shadow_prices == pytest.approx(slopes, rel=1e-3, abs=1e-5)
        assert 1 <= best.randomised_states <= len(targets)
    measures = achieved(tracked, best.policy)
    for name in system.class_names:
        assert best.classes.loc[name].to_dict() == pytest.approx(measures[name], abs=1e-9)


def test_a_policy_by_class_without_lotteries_meets_its_target():
    system, tracked, targets = posed(*CASES[0])
    fixed = lb.optimize(system, deterministic=True)
    measures = achieved(tracked, fixed.policy)
    assert fixed.randomised_states == 0
    assert measures["c0"]["abandon_fraction"] <= targets["c0.max_abandon_fraction"] + 1e-12
    assert fixed.reward_rate == pytest.approx(measures[None]["reward_rate"])
    assert fixed.upper == pytest.approx(tracked.optimum(targets), abs=1e-5)


def test_a_conflict_between_classes_says_how_far_each_can_go():
    model = random_model(3, 1, 2, 3)
    targets = {"c0.max_discard_fraction": 0.45, "c1.max_discard_fraction": 0.45}
    for own in model["classes"]:
        own["arrival_rate"] = 3.0
    with pytest.raises(lb.InfeasibleError) as caught:
        lb.optimize(lb.System.from_dict(model), targets=targets)
    assert set(caught.value.conflict) == set(targets)
    for name, best in caught.value.attainable.items():
        assert Tracked(model).optimum(targets | {name: best + 1e-6}) is not None
        assert Tracked(model).optimum(targets | {name: best - 1e-6}) is None


def test_one_class_with_a_prohibitive_cost_blurs_nothing():
    model = random_model(16)
    model["classes"][1]["abandonment_penalty"] = 1e9
    targets = {"c0.max_abandon_fraction": 0.1}
    found = lb.optimize(lb.System.from_dict(model), targets=targets)
    model["classes"][1]["abandonment_penalty"] = 1e3
    assert found.reward_rate == pytest.approx(Tracked(model).optimum(targets), abs=1e-6)


def with_classes(*classes):
    model = lb.example("two_stations").to_dict()
    del model["arrival_rate"]
    return lb.System.from_dict(model | {"classes": list(classes)})


def test_like_classes_change_no_figure():
    plain, targets = lb.example("two_stations"), {"max_abandon_fraction": 0.08}
    split = with_classes(*({"name": n, "arrival_rate": plain.arrival_rate / 2} for n in "ab"))
    one, two = (lb.optimize(system, targets=targets) for system in (plain, split))
    assert (two.caps, two.randomised_states) == (one.caps, one.randomised_states)
    assert (two.reward_rate, two.upper) == pytest.approx((one.reward_rate, one.upper), rel=1e-14)
    assert two.shadow_prices == pytest.approx(one.shadow_prices, rel=1e-12)
    assert two.classes["abandon_fraction"].tolist() == pytest.approx([0.08, 0.08])


def test_the_search_without_lotteries_keeps_a_lone_class_to_its_stations():
    system = with_classes({"name": "a", "arrival_rate": 2, "stations": ["fast"]})
    fixed = lb.optimize(system, targets={"max_abandon_fraction": 0.08}, deterministic=True)
    assert fixed.stations.loc["slow", "share"] == 0
    assert 0 < fixed.abandon_fraction <= 0.08


def test_a_trade_off_over_a_class_target():
    model, name = random_model(12), "c0.max_abandon_fraction"
    curve = lb.trade_off(lb.System.from_dict(model), name, points=3)
    expected = [Tracked(model).optimum({name: limit}) for limit in curve[name]]
    assert curve["reward_rate"].tolist() == pytest.approx(expected, abs=1e-5)
    assert expected[0] > expected[-1] + 0.01


def one_server(load):
    station = {"servers": 1, "service_rate": 1, "reward": 0, "holding_cost": 1}
    return lb.System(load, [station], math.inf)


def test_nobody_is_turned_away_to_meet_a_wait():
    """M/M/1 has a mean wait of ρ / (1 − ρ), and as many present."""
    met = lb.optimize(one_server(0.8), targets={"max_mean_wait": 4.5})
    assert (met.reward_rate, met.discard_fraction) == (pytest.approx(-4, abs=1e-9), 0)
    assert met.upper - met.lower <= 4e-6
    assert list(met.targets.index) == ["max_mean_wait"]
    with pytest.raises(lb.InfeasibleError) as caught:
        lb.optimize(one_server(0.8), targets={"max_mean_wait": 3.99})
    assert caught.value.attainable == pytest.approx({"max_mean_wait": 4})


def test_caps_that_force_discards_are_refused():
    with pytest.raises(lb.SolverError, match="larger caps"):
        lb.optimize(one_server(0.8), targets={"max_mean_wait": 3.9}, caps=10)


def test_others_are_turned_away_for_a_class_that_may_not_be():
    station = {"name": "s", "servers": 1, "service_rate": 1, "reward": 3, "holding_cost": 0.1}
    station |= {"abandonment_rate": 0.5, "abandons": "while_waiting"}
    classes = [{"name": "must", "arrival_rate": 0.05}, {"name": "may", "arrival_rate": 1}]
    targets = {"must.max_mean_wait": 0.45}
    # The plain solver needs a capacity, which the first class then all but never meets.
    model = {"stations": [station | {"capacity": 7}], "classes": classes}
    expected = Tracked(model).optimum(targets | {"must.max_discard_fraction": 1e-6})
    classes[0]["discard_penalty"] = math.inf
    system = lb.System(stations=[station], classes=classes, targets=targets)
    best, fixed = lb.optimize(system), lb.optimize(system, deterministic=True)
    assert best.reward_rate == pytest.approx(expected, abs=1e-5)
    assert best.slacks == {"must.max_mean_wait": 0}
    for found in (best, fixed):
        assert found.classes.loc["must", "discard_fraction"] == 0
        assert found.classes.loc["must", "mean_wait"] <= 0.45 + 1e-8
        assert found.policy([50], customer="must") == 0
