"""Small systems that are hard to certify: their values, and the counted work that they take."""

import re

import numpy as np
import plain_solver as plain
import pytest

import lpbandit as lb
from lpbandit.engines.lp.pivoting import Pivoter
from lpbandit.queues.arms import arms_of
from lpbandit.solver import prospects
from lpbandit.solver.certificate import certify
from lpbandit.solver.choice import EngineChoice
from lpbandit.studies.ties import Ties
from lpbandit.support import budget
from lpbandit.support.work import STEPS_PER_EFFORT

FREE = {"name": "free", "servers": 2, "service_rate": 0.5, "reward": 5}
COSTLY = {"name": "costly", "service_rate": 2.4, "reward": 2.1, "holding_cost": 0.34}
WAITS = {"abandons": "while_waiting", "abandonment_penalty": 1}


def with_effort(call, *arguments, **options):
    before = budget.steps_done()
    return call(*arguments, **options), (budget.steps_done() - before) / STEPS_PER_EFFORT


def plain_model(system):
    return system.to_dict() | {"stations": [s.to_dict() for s in system.stations]}


def beside_a_full_free_queue(rate):
    """The free servers never idle. The other takes the rest, by a mixture of two thresholds."""
    flows, rewards = [], []
    for threshold in range(12):
        times = (rate / 2.4) ** np.arange(threshold + 1)
        times /= times.sum()
        flows.append(rate * (1 - times[-1]))
        rewards.append(2.1 * flows[-1] - 0.34 * times @ np.arange(threshold + 1))
    return 5 + np.interp(rate - 1, flows, rewards)


@pytest.mark.parametrize("rate", [1.6, 2.2, 2.7])
def test_a_free_queue_beside_a_costly_one_is_certified(rate):
    system, expected = lb.System(rate, [COSTLY, FREE], 0.82), beside_a_full_free_queue(rate)
    found, effort = with_effort(lb.optimize, system)
    assert found.lower <= expected <= found.upper <= found.lower + 1e-6 * (expected + 0.82 * rate)
    assert effort < 1
    assert lb.pooled_bound(system, 1).bound == pytest.approx(expected, abs=1e-6)


def test_two_free_queues_need_only_one_to_be_long():
    system = lb.System(2.2, [COSTLY, FREE | {"servers": 1, "count": 2}], 0.82)
    found = lb.optimize(system, tolerance=1e-4)
    assert found.lower <= beside_a_full_free_queue(2.2) <= found.upper
    assert sorted(found.caps)[1] < 30


def test_an_overloaded_free_queue_leaves_the_others_to_themselves():
    others = [WAITS | {"service_rate": 1, "abandonment_rate": 3, "reward": r} for r in (1, 4)]
    found, effort = with_effort(lb.optimize, lb.System(12, [*others, FREE], 0.6))
    expected = 5.6 + plain.optimum(plain_model(lb.System(12, others, 0.6)), [8, 8])
    assert found.lower - 1e-9 <= expected <= found.upper + 1e-9
    assert effort < 0.5


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_from_a_price_agrees_with_a_long_box(seed):
    """Given caps, the solver uses no price."""
    drawn = lb.random_system(2, seed, load=1.3, holding_cost=0.2, classes=1 + seed % 3)
    system = drawn.with_changes({"station_1.abandonment_rate": 0, "station_1.holding_cost": 0})
    found = lb.optimize(system, method="iteration")
    long = lb.optimize(system, method="iteration", tolerance=1e-9, caps=(1500, 14))
    assert long.lower <= found.upper <= long.lower + 1e-5
    assert found.lower == pytest.approx(long.lower, abs=1e-5)


def test_the_pooled_bound_beside_a_free_queue():
    slow = {"service_rate": 0.24, "abandonment_rate": 6.3, "capacity": 3, "reward": 1}
    best = {"service_rate": 1.2, "abandonment_rate": 0.16, "holding_cost": 0.51, "reward": 4}
    free = {"servers": 2, "service_rate": 1.6, "reward": 1}
    waits = {"abandons": "while_waiting"}
    system = lb.System(2.1, [best | waits, free, slow | waits], 0.14)
    found, effort = with_effort(lb.pooled_bound, system, 1)
    optimum = plain.optimum(plain_model(system), [6, 30, 1])
    assert optimum <= found.bound <= optimum + 1e-6
    assert effort < 0.3


def test_a_hopeless_tolerance_stops_with_one_that_can_be_reached(monkeypatch):
    monkeypatch.setattr(prospects, "_ALWAYS_WORTH", 0.002)
    # At this rate the free queue drifts neither up nor down, so the loss falls only as 1/cap.
    rate = 2.0
    system = lb.System(rate, [FREE, FREE | {"name": "other", "reward": 3}])
    with pytest.raises(lb.TooLargeError, match="close too slowly") as caught:
        lb.optimize(system, method="iteration")
    error = caught.value
    assert error.lower <= 8 <= error.upper
    assert lb.evaluate(system, error.policy).reward_rate >= error.lower
    offered = float(re.search(r"tolerance=([\d.e-]+),", str(error))[1])
    found = lb.optimize(system, method="iteration", tolerance=offered)
    assert 8 * (1 - offered) <= found.lower <= 8 <= found.upper


def test_only_the_queue_that_is_in_the_way_grows():
    """Abandoning costs less than a discard, so the first station takes all who are left over."""
    sink = {"name": "sink", "service_rate": 1, "abandonment_rate": 0.02, "reward": 2} | WAITS
    classes = [
        {"name": "stuck", "arrival_rate": 4, "stations": ["sink"]},
        {"name": "mobile", "arrival_rate": 1},
    ]
    system = lb.System(None, [sink, COSTLY], 2, classes=classes)
    found = lb.optimize(system, method="iteration")
    # The sink's server never idles, and the other class has an M/M/1 queue to itself.
    assert found.reward_rate == pytest.approx(2 - 3 + 2.1 - 0.34 / 1.4, abs=1e-3)
    assert found.caps[1] < 60 < found.caps[0]


def test_sixteen_stations_of_two_kinds_are_counted():
    each = WAITS | {"abandonment_rate": 0.3, "count": 8}
    kinds = [each | {"service_rate": speed, "reward": speed} for speed in (1.5, 1)]
    system = lb.System(20, kinds, 0.5)
    found, effort = with_effort(lb.evaluate, system, lb.index_policy(system))
    # From the chain of all 1.7 million states, station by station.
    assert found.reward_rate == pytest.approx(22.01598896323, abs=1e-8)
    assert effort < 0.1


def test_two_overloaded_patient_queues_are_soon_called_unstable():
    system = lb.System(2.5, [FREE | {"count": 2}])
    with pytest.raises(lb.UnstableError), budget.part(states=50_000):
        lb.evaluate(system, lb.index_policy(system))


def test_ties_between_patient_servers_take_few_solves():
    system = lb.System(1.5, [{"name": f"r{r}", "service_rate": 1, "reward": r} for r in (1, 2)])
    found, effort = with_effort(lb.sensitivity, system)
    # The optimum is 2μ₂ + (λ − μ₂), since the better server never idles.
    expected = {"arrival_rate": 1, "r1.service_rate": 0, "r2.service_rate": 1}
    expected |= {"r1.reward": 0.5, "r2.reward": 1, "r1.abandonment_penalty": 0}
    assert found["slope"][list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
    assert effort < 5 * with_effort(lb.optimize, system, tolerance=1e-8)[1]


def test_pivoting_among_tied_policies_does_not_go_in_a_circle(monkeypatch):
    """The circle comes of rounding, so it takes every digit of these numbers."""
    speeds = [
        2.324329255841127, 4.223705144227038, 5.990050622433264, 7.67519709203769,
        9.302429313878049, 10.884949954732695, 12.431230771623653, 13.947150283949199,
        15.437015375142558, 16.904110486109513, 18.351018750555323, 19.77982207250625,
    ]  # fmt: skip
    costs = [
        0.6780595894436914, 1.4305760948878348, 2.2140173457019205, 3.018242047050173,
        3.838283321208289, 4.671153299412498, 5.514845229246476, 6.367913658794835,
    ]  # fmt: skip
    free = {"service_rates": speeds, "reward": 4.4358457007549195}
    costly = {"servers": 2, "service_rate": 2.559080085731621, "reward": 2.277097912740514}
    costly["holding_costs"] = costs
    rounds, step = [], Pivoter.step
    monkeypatch.setattr(Pivoter, "step", lambda *terms: rounds.append(1) or step(*terms))
    system = lb.System(29.282570825190515, [free, costly], 1.2407980723931114)
    found = lb.optimize(system)
    assert found.lower == pytest.approx(plain.optimum(plain_model(system), [200, 6]), abs=2e-4)
    assert len(rounds) < 300


def test_at_a_tie_a_number_still_moves_the_classes_that_take_it():
    classes = [{"name": name, "arrival_rate": 2, "reward": r} for name, r in (("a", 3), ("b", 1))]
    system = lb.System(None, [FREE, COSTLY], 0.5, classes=classes)
    found = lb.sensitivity(system)
    assert found.loc["discard_penalty", "kind"] == "exact nearby"
    for key, parts in [
        ("discard_penalty", "{}.discard_penalty"),
        ("costly.holding_cost", "{}.holding_cost.costly"),
    ]:
        total = sum(found.loc[parts.format(name), "slope"] for name in "ab")
        assert found.loc[key, "slope"] == pytest.approx(total)
        assert total < -0.1


def test_a_queue_under_a_generous_service_level_is_not_free():
    stations = [
        {"servers": 3, "service_rate": 1, "reward": 5},
        {"servers": 2, "service_rate": 1, "reward": 2, "holding_cost": 0.5},
    ]
    goals = {"min_service_level": 0.95, "service_level_time": 10}
    found, effort = with_effort(lb.optimize, lb.System(3.5, stations, 0.5, targets=goals))
    assert found.reward_rate == pytest.approx(
        lb.lp.full(found.policy.system, (120, 12)).solve().value
    )
    assert effort < 3


def test_a_long_patient_queue_beside_a_free_one_starts_short():
    free = {"servers": 3, "service_rate": 0.6, "reward": 4}
    system = lb.System(4.8, [free, {"service_rate": 1.7, "reward": 2.2, "capacity": 3000}], 1)
    found, effort = with_effort(lb.optimize, system)
    # Both are all but always busy, and the other 1.3 of the arrivals are turned away.
    assert found.reward_rate == pytest.approx(1.8 * 4 + 1.7 * 2.2 - 1.3, abs=2e-5)
    assert effort < 1


def single_servers(*rates):
    return [{"name": f"s{m}", "service_rate": rate, "reward": 1} for m, rate in enumerate(rates)]


@pytest.mark.parametrize("rate", [1, 1 + 1e-9])
def test_a_free_queue_may_just_keep_up_with_all_arrivals(rate):
    phone = WAITS | {"service_rate": 2, "reward": 3, "abandonment_rate": 0.5}
    system = lb.System(rate, [*single_servers(1), phone])
    found = lb.optimize(system)
    assert found.lower - 1e-9 <= plain.optimum(plain_model(system), [40, 12]) <= found.upper


def test_a_price_that_leaves_the_others_only_rounding_is_no_disagreement():
    slopes = lb.sensitivity(lb.System(0.5, single_servers(2, 1), 100)).loc["s1.reward"]
    assert (slopes["slope_up"], slopes["slope_down"]) == pytest.approx((0.5, 0), abs=1e-3)


def test_the_slopes_beside_tied_free_queues_are_those_of_a_fluid():
    classes = [
        {"name": "a", "arrival_rate": 1.4 * 0.3, "reward": 1},
        {"name": "b", "arrival_rate": 1.4 * 0.7},
    ]
    system = lb.System(stations=single_servers(2, 1), classes=classes, discard_penalty=5)
    slopes = lb.sensitivity(system).loc["s0.reward"]
    assert (slopes["slope_up"], slopes["slope_down"]) == pytest.approx((0.98, 0), abs=1e-3)


def test_a_sensitivity_that_stops_beside_a_tie_gives_the_systems_own_bounds(monkeypatch):
    def stop(*_):
        error = lb.TimeLimitError("Stopped.", "Allow more time.")
        error.lower = error.upper = -1.0
        raise error

    monkeypatch.setattr(Ties, "sides", stop)
    with pytest.raises(lb.TimeLimitError) as stopped:
        lb.sensitivity(lb.System(0.5, single_servers(2, 1)))
    assert stopped.value.lower <= 0.5 <= stopped.value.upper


@pytest.mark.parametrize("seed", [4, 9, 10, 13])
def test_a_station_charged_nearly_all_its_worth_keeps_its_bound_above_rounding(seed):
    reward, arrival_rate, service_rate = np.random.default_rng(seed).uniform(
        [1, 0.5, 0.5], [5, 3, 3]
    )
    station = {"service_rate": service_rate, "reward": reward, "holding_cost": 0.3}
    (arm,) = arms_of(lb.System(arrival_rate, [station], 1))
    charged = arm.charged(np.array([reward + 1 - 0.3 / service_rate - 2e-6]))
    # Only a customer who finds the server idle is worth anything, and that is 2e-6.
    gain = 2e-6 * arrival_rate * service_rate / (arrival_rate + service_rate)
    assert certify([charged], EngineChoice("lp"), 1e-6).upper == pytest.approx(gain, rel=1e-6)
