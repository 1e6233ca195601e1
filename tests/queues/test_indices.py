"""Whittle indices against the paper's definitions, worked in multiple precision."""

import mpmath
import numpy as np
import pytest
from cases import REFERENCE, random_system, reference_system, table1_system
from hypothesis import given
from hypothesis import strategies as st

import lpbandit as lb
from lpbandit.queues.arms import arms_of
from lpbandit.solver.class_prices import relaxed_gain


def by_definition(system, up_to, horizon=None, digits=400):
    """(21)–(24) for the first station: the steepest chord from each threshold in turn."""
    station, entry = system.stations[0], system.stations[0].to_dict()
    horizon = station.within_capacity(horizon or up_to + 1)
    with mpmath.workdps(digits):
        number = mpmath.mpf

        def rates(n):
            if "service_rates" in entry:
                mu, theta = entry["service_rates"], [0, *entry["abandonment_rates"]]
                last = min(n, len(theta) - 1)
                step = number(theta[-1]) - theta[-2]
                return number(mu[min(n, len(mu)) - 1]), theta[last] + (n - last) * step
            safe = entry["servers"] * (entry.get("abandons") == "while_waiting")
            mu, theta = number(entry["service_rate"]), number(entry["abandonment_rate"])
            return mu * min(n, entry["servers"]), theta * max(n - safe, 0)

        weight, mass, flow, gain, points = number(1), number(1), 0, 0, [(0, 0)]
        for n in range(1, horizon + 1):
            mu, theta = rates(n)
            weight *= system.arrival_rate / (mu + theta)
            mass += weight
            flow += weight * (mu + theta)
            gain += weight * (station.reward * mu - station.abandonment_penalty * theta)
            gain -= weight * station.holding_cost * n
            points.append((flow / mass, gain / mass))
        indices = []
        while len(indices) < min(up_to + 1, horizon):
            x, y = points[len(indices)]
            later = points[len(indices) + 1 :]
            slope, length = max(((b - y) / (a - x), k) for k, (a, b) in enumerate(later, 1))
            indices += [float(slope + system.discard_penalty)] * length
    return indices[: up_to + 1]


def first_column(system, up_to, method="formula"):
    return lb.whittle_indices(system, up_to, method).iloc[:, 0].dropna().to_numpy()


@pytest.mark.parametrize("method", ["formula", "lp"])
@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_reference_indices(case, method):
    expected = case["expected"]["first_station_indices"]
    found = first_column(lb.System.from_dict(case["system"]), len(expected) - 1, method)
    assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("abandons", ["any_time", "while_waiting"])
@pytest.mark.parametrize("load", [1e-3, 0.5, 1.0, 30.0])
@pytest.mark.parametrize(("servers", "patience"), [(1, 0.1), (3, 1e-5), (150, 0.5)])
def test_any_head_count_load_and_number_of_servers(servers, patience, load, abandons):
    station = {"servers": servers, "service_rate": 1.5, "abandonment_rate": patience}
    station |= {"abandons": abandons, "reward": 1.5, "abandonment_penalty": 1}
    system = lb.System(load * 1.5 * servers, [station], 0.5)
    up_to = servers + 60
    expected = by_definition(system, up_to, digits=1200)
    assert first_column(system, up_to) == pytest.approx(expected, abs=1e-12)


@given(st.integers(0, 10**6))
def test_both_routes_match_the_definition_on_any_station(seed):
    system = random_system(seed, stations=1)
    expected = by_definition(system, 25, horizon=90, digits=200)
    assert first_column(system, 25) == pytest.approx(expected, rel=1e-10, abs=1e-10)
    assert first_column(system, 100, "lp") == pytest.approx(first_column(system, 100), 1e-9, 1e-9)


def test_slopes_that_rise_for_ever_pool_into_one_index():
    station = {"service_rate": 0.2, "abandonment_rate": 2, "abandons": "while_waiting"}
    system = lb.System(3, [station | {"reward": 1, "holding_cost": 1}], 2)
    assert first_column(system, 5) == pytest.approx(by_definition(system, 5, 80), abs=1e-12)
    assert np.ptp(first_column(system, 500)) < 1e-12
    assert not lb.check_conditions(system)["theorem_2"].item()


def test_values_of_the_markovianbandit_package():
    expected = [1.84375, 1.554795, 1.206827, 0.872361, 0.590125]
    assert first_column(table1_system(), 4) == pytest.approx(expected, abs=5e-7)


def test_index_holds_where_its_sums_underflow():
    system = lb.System(50, [{"service_rate": 1, "reward": 2, "capacity": 3000}], 0.5)
    table = lb.whittle_indices(system, 3000).iloc[:, 0]
    assert (table[:3000] == 2.5).all()
    assert np.isnan(table[3000])


def test_tie_rules():
    system = reference_system("tied indices")
    assert lb.index_policy(system)((0, 0)) == 1
    assert lb.index_policy(system, ties="first")((0, 0)) == 0
    assert lb.index_policy(system)((1, 1)) is None


def test_rounding_neither_breaks_a_tie_nor_makes_zero_positive():
    slow, fast = ({"service_rate": mu, "capacity": 2} for mu in (0.7, 3))
    tied = lb.System(1, [slow | {"reward": 0.1 + 0.2}, fast | {"reward": 0.3}])
    assert lb.index_policy(tied)((0, 0)) == 1
    # W(0) = (Rμ − Cθ) / (μ + θ), and 3 × 0.1 is just above 0.3 in floating point.
    even = {"service_rate": 0.1, "abandonment_rate": 0.3, "abandons": "any_time"}
    assert (
        lb.index_policy(lb.System(1, [even | {"reward": 3, "abandonment_penalty": 1}]))([0]) is None
    )


@pytest.mark.parametrize(
    ("name", "failing"),
    [
        ("table 1", []),
        ("pure reward", ["C5"]),
        ("no abandonment", ["C1", "C4", "C5"]),
        ("rate tables", ["C3", "theorem_2"]),
    ],
)
def test_conditions(name, failing):
    verdicts = lb.check_conditions(reference_system(name)).iloc[0]
    assert list(verdicts.index[~verdicts]) == failing


def test_service_that_pauses_and_rises_again_breaks_c2():
    station = {"service_rates": [1, 1, 2], "abandonment_rates": [1], "reward": 1}
    assert not lb.check_conditions(lb.System(1, [station]))["C2"].item()


def test_a_curve_does_not_depend_on_earlier_calls():
    arm = arms_of(table1_system().with_changes({"discard_penalty": 1.5}))[0]
    before = arm.curve(3).indices.copy()
    arm.curve(20_000)
    assert np.array_equal(arm.curve(3).indices, before)


def test_thousands_of_servers_match_the_definition():
    station = {"servers": 4200, "service_rate": 1, "abandonment_rate": 0.5, "reward": 1.5}
    system = lb.System(4250, [station | {"abandons": "while_waiting", "holding_cost": 0.1}], 0.5)
    with mpmath.workdps(40):
        blocking = mpmath.mpf(1)
        for n in range(1, 4201):
            blocking = 4250 * blocking / (n + 4250 * blocking)
    curve = arms_of(system)[0].curve(4200)
    assert curve.throughputs[:4200].sum() == pytest.approx(4250 * float(1 - blocking), rel=1e-13)
    assert curve.indices[:4200] == pytest.approx(1.9, rel=1e-13)


def test_closed_stations_and_no_arrivals():
    idle = table1_system().with_changes({"arrival_rate": 0})
    # Alone in the station, a customer is served before abandoning with chance μ / (μ + nθ).
    expected = [-0.5 + 2.5 * 1.5 / (1.5 + 0.1 * n) for n in (1, 2, 3)]
    assert first_column(idle, 2) == pytest.approx(expected)
    assert relaxed_gain(arms_of(idle)) == 0
    closed = table1_system().with_changes({"servers": 0})
    assert lb.whittle_indices(closed).isna().all(axis=None)
    assert relaxed_gain(arms_of(closed)) == 0
