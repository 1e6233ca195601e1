"""REL with a price for each class, and where nobody may be turned away."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

import lpbandit as lb
from lpbandit.queues.alone import alone
from lpbandit.queues.arms import arms_of
from lpbandit.search.candidates import Candidates
from lpbandit.solver import class_prices

CASES = Path(__file__).parents[1] / "expected" / "classes"
SERVER = {"service_rate": 1, "reward": 0, "holding_cost": 1}


def case(name):
    return lb.System.from_dict(json.loads((CASES / f"{name}.json").read_text()))


# The last three are from policy iteration in 150 digits, with a feasible mixture of equal value.
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("two_stations", 4.536616857),
        ("two_sites", 39.54523499646),
        ("two_sites_with_skills", 37.99808907714),
        ("four_sites_with_skills", 102.25033977108),
    ],
)
def test_known_values(name, expected):
    system = case(name)
    relaxed = lb.relax(system, method="formula")
    assert expected <= relaxed.bound <= expected + 1e-9
    assert relaxed.multiplier is None
    assert list(relaxed.multipliers) == list(system.class_names)
    assert lb.relax(system).bound == pytest.approx(expected, abs=1e-8)
    assert lb.relax(system, multiplier=relaxed.multipliers).bound == pytest.approx(expected)


def test_like_classes_share_the_price_and_the_index_policy():
    system = lb.example("two_stations")
    classes = [{"name": "a", "arrival_rate": 0.5}, {"name": "b", "arrival_rate": 1.5}]
    split = lb.System(None, system.declared, system.discard_penalty, classes=classes)
    whole, parts = lb.relax(system), lb.relax(split)
    assert whole.multipliers is None
    assert (parts.bound, parts.multiplier) == (whole.bound, whole.multiplier)
    assert parts.multipliers == dict.fromkeys("ab", whole.multiplier)
    assert parts.policy.kind == whole.policy.kind == "index"
    assert lb.relax(split, multiplier={"a": 0.2, "b": 2}).bound > whole.bound


def test_a_class_that_never_comes_has_the_price_of_a_rare_one():
    system = case("two_stations")
    never, rare = (system.with_changes({"gold.arrival_rate": rate}) for rate in (0, 1e-5))
    assert lb.relax(never).multipliers == pytest.approx(lb.relax(rare).multipliers, rel=1e-3)


@pytest.mark.parametrize(
    ("given", "words"),
    [({"glod": 1}, "no class is named 'glod'"), ({"gold": 1}, "no entry for class 'standard'")],
)
def test_multipliers_by_name_are_checked(given, words):
    with pytest.raises(lb.ModelError, match=words):
        lb.relax(case("two_stations"), multiplier=given)


def test_dedicated_streams_are_m_m_1_queues_with_no_finite_price():
    classes = [
        {"name": "a", "arrival_rate": 0.9, "stations": ["x"]},
        {"name": "b", "arrival_rate": 0.5, "stations": ["y"]},
    ]
    stations = [SERVER | {"name": name} for name in "xy"]
    relaxed = lb.relax(lb.System(None, stations, math.inf, classes=classes))
    assert -10 <= relaxed.bound <= -10 + 1e-7
    assert relaxed.multipliers == {"a": -math.inf, "b": -math.inf}
    assert "less the discard penalty" in str(relaxed)


def test_no_stand_in_shows_without_arrivals():
    assert lb.relax(lb.System(0, [SERVER, SERVER], math.inf)).multiplier == -math.inf


def test_a_stand_in_that_is_too_small_is_raised():
    """Two servers share λ = 1.8, each by a threshold. A penalty of 10,000 turns nobody away."""
    stations = [SERVER | {"count": 2}]
    finite = lb.relax(lb.System(1.8, stations, 1e4))
    relaxed = lb.relax(lb.System(1.8, stations, math.inf).with_stand_ins_times(1e-5))
    assert relaxed.bound == pytest.approx(finite.bound, abs=1e-7)
    assert relaxed.multiplier == pytest.approx(finite.multiplier - 1e4)


def test_a_free_queue_is_bounded_as_a_fluid():
    """The server does all of the dear class's 0.4, and fills its other 0.6 with the cheap one."""
    classes = [{"name": "a", "arrival_rate": 0.4, "reward": 5}, {"name": "b", "arrival_rate": 3}]
    system = lb.System(stations=[{"service_rate": 1, "reward": 1}], classes=classes)
    found = alone(arms_of(system)[0], np.zeros(2))
    assert 2.6 - 1e-9 <= found.surplus <= 2.6 + 1e-12 <= found.bound + 1e-12 <= 2.6 + 1e-9


def test_bisection_finds_what_policy_iteration_does(monkeypatch):
    arm, prices = arms_of(case("two_stations"))[1], np.array([2.0, 0.5, 0.0])
    expected = alone(arm, prices)
    monkeypatch.setattr("lpbandit.queues.alone._MOST_ROUNDS", 0)
    found = alone(arm, prices)
    assert (found.surplus, found.bound) == pytest.approx((expected.surplus,) * 2, rel=1e-11)
    assert found.flows == pytest.approx(expected.flows)


def test_a_chain_that_lingers_at_both_ends_is_solved():
    """Class a earns only in a short queue, and class b also by abandoning a long one."""
    station = {"servers": 3, "service_rate": 2, "reward": 1, "capacity": 1003}
    station |= {"abandonment_rate": 0.001, "abandons": "while_waiting"}
    classes = [
        {"name": "a", "arrival_rate": 100, "reward": 6, "abandonment_penalty": 9},
        {"name": "b", "arrival_rate": 200, "discard_penalty": 5},
    ]
    found = alone(arms_of(lb.System(stations=[station], classes=classes))[0], np.zeros(2))
    # No customer is worth more than 6 if served, or 5 if not.
    assert 40.5 < found.surplus <= found.bound <= 6 * 6 + 5 * 1
    assert found.bound == pytest.approx(found.surplus, rel=1e-10)


def test_thousands_of_overloaded_servers_come_near_the_fluid_limit():
    stations = [
        {"servers": n, "service_rate": 1, "reward": 2, "holding_cost": 1} for n in (900, 1100)
    ]
    classes = [{"name": "a", "arrival_rate": 500, "reward": 6}, {"name": "b", "arrival_rate": 6000}]
    relaxed = lb.relax(lb.System(stations=stations, classes=classes), method="formula")
    assert 0.999 * 4000 < relaxed.bound < 4000 + 1e-6


def test_prices_that_stall_far_from_the_least_bound_are_refused(monkeypatch):
    add = class_prices._Planes.add
    monkeypatch.setattr(class_prices._Planes, "add", lambda *given: add(*given) and False)
    with pytest.raises(lb.SolverError, match="did not settle"):
        lb.relax(case("two_stations"), method="formula")


def test_the_search_raises_a_small_stand_in_as_relax_does():
    stations = [SERVER | {"count": 2}]
    found = Candidates(lb.System(1.8, stations, math.inf).with_stand_ins_times(1e-5))
    expected = lb.relax(lb.System(1.8, stations, 1e4)).bound
    assert found.bounds["relaxation"] == pytest.approx(expected, abs=1e-7)
