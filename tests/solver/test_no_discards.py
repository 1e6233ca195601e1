"""The optimum where nobody may be turned away."""

import math

import pytest

import lpbandit as lb
from lpbandit.policies.function import as_policy

PATIENT = {"service_rate": 1, "reward": 0, "holding_cost": 1}


def classical(rate):
    return lb.System(rate, [PATIENT | {"servers": 10}, PATIENT | {"service_rate": 9}], math.inf)


@pytest.mark.parametrize(("rate", "expected"), [(9.5, -4.142413), (15.2, -10.199717)])
def test_the_classical_problem(rate, expected):
    best = lb.optimize(classical(rate), method="iteration")
    assert best.reward_rate == pytest.approx(expected, abs=1e-6)
    assert best.upper - best.lower <= 1e-6 * abs(expected)
    assert best.policy([10**6, 10**6]) is not None


@pytest.mark.parametrize("reward", [0, 5, 20])
def test_one_queue_costs_its_mean_length(reward):
    """At a reward of 5 the optimum is 0, of which no tolerance is a fraction."""
    best = lb.optimize(lb.System(0.8, [PATIENT | {"reward": reward}], math.inf))
    assert (best.lower, best.upper) == pytest.approx((0.8 * reward - 4,) * 2, abs=2e-5)


def test_like_servers_are_counted_and_join_the_shortest_queue():
    system = lb.System(4, [PATIENT | {"count": 10}], math.inf)
    shortest = lb.evaluate(system, lb.policies.shortest_queue(system))
    best = lb.optimize(system)
    assert best.reward_rate == pytest.approx(shortest.reward_rate, rel=1e-6)
    assert lb.evaluate(system, best.policy).discard_fraction == 0


def test_a_dedicated_stream_is_always_admitted():
    """Those who come too cost more than they bring, so it is an M/M/1 queue."""
    classes = [
        {"name": "own", "arrival_rate": 0.5, "stations": ["a"], "discard_penalty": math.inf},
        {"name": "other", "arrival_rate": 1, "discard_penalty": 0.1},
    ]
    system = lb.System(stations=[PATIENT | {"name": n} for n in "ab"], classes=classes)
    best = lb.optimize(system)
    assert best.reward_rate == pytest.approx(-1.1)
    assert best.classes["discard_fraction"].tolist() == pytest.approx([0, 1])


def test_a_policy_that_discards_has_no_reward_rate():
    with pytest.raises(lb.ModelError, match=r"turns away 0\.444 of the arrivals"):
        lb.evaluate(lb.System(0.8, [PATIENT], math.inf), lambda n: None if n[0] else 0)


def overlapping(rates):
    stations = [PATIENT | {"name": name} for name in "abcd"]
    skills = {"x": ["a", "b"], "y": ["b", "c"], "z": ["d"]}
    classes = [
        {"name": name, "arrival_rate": rate, "stations": skills[name]}
        for name, rate in zip(skills, rates, strict=True)
    ]
    return lb.System(stations=stations, classes=classes, discard_penalty=math.inf)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (classical(19), "come at rate 19, and their stations can let through at most 19"),
        (overlapping([1.6, 1.5, 0.1]), "classes 'x' and 'y' come at rate 3.1, .* at most 3"),
        (overlapping([0.5, 0.5, 1.2]), "class 'z' come at rate 1.2"),
        (lb.System(0.1, [PATIENT | {"capacity": 9}], math.inf), "is closed or has a capacity"),
        # A lone place that is offered 1.8 lets 1.8 / 2.8 through.
        (lb.System(1.8, [PATIENT, PATIENT | {"capacity": 1}], math.inf), "at most 1.64286"),
        # Two such places let 2.4 × (1 − Erlang's loss) = 1.29936 through, not twice 2.4 / 3.4.
        (lb.System(2.4, [PATIENT, PATIENT | {"capacity": 1, "count": 2}], math.inf), "2.29936"),
    ],
)
def test_no_policy_is_stable(system, cause):
    with pytest.raises(lb.UnstableError, match=cause):
        lb.optimize(system, time_limit=20)


def test_a_large_penalty_comes_to_the_same_by_linear_programs():
    """On the way, some policies' bases are singular to rounding."""
    stations = [PATIENT | {"service_rate": rate} for rate in (4, 1)]
    faked = lb.optimize(lb.System(3, stations, 100), method="lp")
    exact = lb.optimize(lb.System(3, stations, math.inf), method="iteration")
    assert faked.reward_rate == pytest.approx(exact.reward_rate, rel=1e-5)


def test_a_class_that_never_comes_needs_no_room():
    classes = [
        {"name": "absent", "arrival_rate": 0, "discard_penalty": math.inf},
        {"name": "other", "arrival_rate": 1, "reward": 3},
    ]
    system = lb.System(stations=[PATIENT | {"capacity": 1, "count": 2}], classes=classes)
    # Erlang's loss formula turns away a fifth.
    assert lb.optimize(system).reward_rate == pytest.approx(0.8 * 2)


def test_a_users_table_still_discards_once_saved(tmp_path):
    system = lb.System(0.8, [PATIENT], math.inf)
    as_policy(system, [0, -1]).save(tmp_path / "policy.json")
    with pytest.raises(lb.ModelError, match="turns away"):
        lb.evaluate(system, lb.policies.load(tmp_path / "policy.json"))


@pytest.mark.parametrize("rate", [0.4, 0.45])
def test_compare_takes_unlike_classes_in_one_busy_queue(rate):
    """Each class has half of an M/M/1 queue."""
    classes = [
        {"name": name, "arrival_rate": rate, "holding_cost": 1 + (name == "a")} for name in "ab"
    ]
    system = lb.System(stations=[PATIENT], discard_penalty=math.inf, classes=classes)
    found, expected = lb.compare(system), -3 * rate / (1 - 2 * rate)
    assert (found.optimum, found.relaxation) == pytest.approx((expected, expected), rel=1e-8)
    with pytest.raises(lb.ModelError, match="limit at which its one station would always admit"):
        lb.relax(system, multiplier=found.multipliers)
