"""Tables of holding costs, of any shape, against the plain solver."""

import numpy as np
import plain_solver
import pytest

import lpbandit as lb
from lpbandit.queues.bends import convex_start, has_convex_costs

_COUNTS = np.arange(1.0, 1001)
SHAPES = {
    "convex": 0.05 * _COUNTS[:60] ** 2,
    "doubling": 0.02 * 2 ** _COUNTS[:60],
    "concave": np.sqrt(_COUNTS[:9]).round(2),
    "cheap later": [0.2, 1.5, 1.5, 0.1, 0.1, 0.7],
    "level": [0.3, 0.6, 0.9, 0.9],
    "falling": [0.5, 1.0, 1.5, 1.2],
}


def model_with(shape, count=1):
    """A patient station and `count` impatient ones. Only a free queue needs impatience."""
    shared = {"holding_costs": list(map(float, SHAPES[shape])), "abandons": "while_waiting"}
    shared |= {"capacity": 7} if shape == "falling" else {}
    first = {"service_rate": 1.0, "reward": 2, "abandonment_rate": 0.4 * (shape == "level")}
    other = {"service_rate": 0.7, "reward": 1.5, "abandonment_rate": 0.6, "abandonment_penalty": 1}
    stations = [first | shared] + [other | shared] * count
    return {"arrival_rate": 1.1 + 0.5 * count, "discard_penalty": 0.5, "stations": stations}


def test_quadratic_costs_on_two_stations():
    system = lb.example("two_stations").with_changes({"holding_costs": SHAPES["convex"]})
    found = lb.compare(system, tolerance=1e-10)
    expected = 1.764077562, 1.726728643, 1.993803170
    assert (found.optimum, found.index, found.relaxation) == pytest.approx(expected, abs=1e-9)
    indices = [1.8125, 1.34246575, 0.60709505, -0.29570053]
    assert list(lb.whittle_indices(system, 3)["fast"]) == pytest.approx(indices, abs=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
def test_indices_optimum_and_bounds_agree_with_the_plain_solver(shape):
    model, caps = model_with(shape), [14, 14] if shape == "doubling" else [24, 24]
    system, indices = lb.System.from_dict(model), plain_solver.indices(model, caps)
    for method in "formula", "lp":
        found = lb.whittle_indices(system, 6, method).to_numpy().T
        assert found == pytest.approx(np.array(indices, dtype=float)[:, :7], rel=1e-9)
    best = plain_solver.optimum(model, caps)
    earned = plain_solver.evaluate(model, caps, plain_solver.priority_policy(model, indices))
    bounds, gap = lb.polyhedral.all_bounds(system, tolerance=1e-3), best - earned["reward_rate"]
    assert bounds.index == pytest.approx(earned["reward_rate"], abs=1e-9)
    assert bounds.gap - 1e-9 <= gap <= bounds.gap_upper + 1e-9
    tops = [
        bounds.relaxation,
        bounds.pooled,
        lb.polyhedral.heavy_traffic_limit(system).bound - bounds.index,
    ]
    if lb.check_conditions(system)["theorem_2"].all():
        tops += [bounds.theorem_4, bounds.corollary_5, bounds.light_traffic]
    assert min(tops) >= gap - 1e-9
    assert lb.pooled_bound(system, 2).bound >= best - 1e-9


@pytest.mark.parametrize("shape", ["convex", "concave", "cheap later"])
def test_bounds_on_identical_stations_hold_the_plain_optimum(shape):
    model = model_with(shape, count=2)
    system, best = lb.System.from_dict(model), plain_solver.optimum(model, [12, 9, 9])
    assert best - 1e-9 <= lb.relax(system, order=2).bound < lb.relax(system).bound
    assert best - 1e-9 <= lb.pooled_bound(system, 9).bound <= best + 1e-5


def test_the_far_end_of_a_convex_table_changes_no_cap():
    def solved(length):
        costs = 0.05 * _COUNTS[:length] ** 2
        station = {"service_rate": 1, "reward": 2, "holding_costs": costs, "count": 8}
        system = lb.System(7.5, [station], 0.5)
        return lb.optimize(system).caps, lb.lp.pairwise(system).part.caps

    assert solved(1000) == solved(20)


@pytest.mark.parametrize("method", ["formula", "lp"])
@pytest.mark.parametrize("costs", [[0] * 120 + [1, 2, 2, 1, 1.5], [1] * 120 + [0, 0, 1]])
def test_a_table_counts_where_its_places_add_too_little_throughput_for_floats(costs, method):
    station = {"service_rate": 1, "reward": 2, "holding_costs": costs}
    model = {"arrival_rate": 1000, "stations": [station]}
    expected = [float(index) for index in plain_solver.indices(model, [130])[0][:4]]
    found = lb.whittle_indices(lb.System.from_dict(model), 3, method)
    assert list(found["station_1"]) == pytest.approx(expected, rel=1e-9)


def test_the_best_split_finds_a_narrow_peak_far_along_a_table():
    # Only a load just below 1 spreads the head count over the free stretch from 20 to 400.
    costs = np.r_[np.full(19, 5.0), np.zeros(381), 1.0].tolist()
    system = lb.System(3, [{"service_rate": 1, "reward": 1.5, "holding_costs": costs}])
    loads, counts = np.linspace(0.98, 0.996, 100)[:, None], np.arange(1, 8000)
    table = np.r_[costs, 1.0 + np.arange(1, len(counts) - len(costs) + 1)]
    best = (1.5 * loads[:, 0] - (1 - loads) * loads**counts @ table).max()
    assert lb.evaluate(system, lb.policies.static_split(system)).reward_rate >= best


@pytest.mark.parametrize(
    ("costs", "start", "is_convex"),
    [(0.1 * _COUNTS, 1, True), ([1, 5, 2, 3, 5], 3, False), ([1, 2, 2], 2, False)],
)
def test_where_a_table_turns_convex(costs, start, is_convex):
    station = lb.Station(service_rate=1, reward=1, holding_costs=costs)
    assert (convex_start(station), has_convex_costs(station)) == (start, is_convex)
