"""The open programs with classes, with tables of costs, and where nobody may be turned away."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from plain_classes import Tracked, random_model

import lpbandit as lb

SHAPES = [(2, 2, 2), (2, 3, 2), (1, 3, 3)]
SERVER = {"service_rate": 1, "reward": 0, "holding_cost": 1}


def in_classes(system, **shares):
    classes = [{"name": k, "arrival_rate": x * system.arrival_rate} for k, x in shares.items()]
    return lb.System(None, system.declared, system.discard_penalty, classes=classes)


def without_capacities(seed):
    model = random_model(seed, 2, 3)
    for station in model["stations"]:
        del station["capacity"]
    return lb.System.from_dict(model)


@pytest.mark.parametrize("seed", range(3))
def test_the_full_program_agrees_with_tracking_every_customer(seed):
    model = random_model(seed, *SHAPES[seed], tables=seed != 1)
    tracked = Tracked(model, time=0.4)
    program = lb.lp.full(lb.System.from_dict(model), targets={"service_level_time": 0.4})
    assert program.solve().value == pytest.approx(tracked.optimum(), abs=1e-8)
    limit = 0.9 * pyo.value(program.model.class_mean_wait["c1"]) + 1e-3
    waiting, admitted = program.model.class_waiting["c1"], program.model.class_admitted["c1"]
    program.model.quick = pyo.Constraint(expr=waiting <= limit * admitted)
    solution = program.solve()
    assert solution.value == pytest.approx(tracked.optimum({"c1.max_mean_wait": limit}), abs=1e-8)
    measures = tracked.evaluate(lambda n, name: solution.policy.probabilities(n, customer=name))
    for name in ("c0", "c1"):
        for key in ("reward_rate", "abandon_fraction", "discard_fraction", "service_level"):
            named = program.model.component(f"class_{key}")[name]
            assert pyo.value(named) == pytest.approx(measures[name][key], abs=1e-8)


def test_a_target_on_one_of_two_like_classes_has_its_price():
    model = random_model(1, 2, 1, 2)
    model["classes"] = [{"name": "a", "arrival_rate": 1.0}, {"name": "b", "arrival_rate": 2.0}]
    system, tracked, name = lb.System.from_dict(model), Tracked(model), "a.max_discard_fraction"
    limit = 0.8 * lb.evaluate(system, lb.optimize(system).policy).discard_fraction
    solution = lb.lp.full(system, targets={name: limit}).solve()
    low, value, high = (tracked.optimum({name: limit + step}) for step in (-1e-5, 0, 1e-5))
    assert solution.value == pytest.approx(value, abs=1e-8)
    assert solution.constraints["dual"].item() == pytest.approx((high - low) / 2e-5, rel=1e-4)
    assert high > low + 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_the_relaxation_is_the_sum_of_its_stations_and_a_bound_at_any_caps(seed):
    system = without_capacities(seed)
    relaxed, streams = lb.relax(system, method="formula"), system.streams
    solution = lb.lp.relaxation(system).solve()
    assert solution.value == pytest.approx(relaxed.bound, abs=1e-8)
    assert lb.relax(system, multiplier=solution.multipliers).bound == pytest.approx(relaxed.bound)
    assert lb.lp.relaxation(system, caps=1).solve().value >= relaxed.bound - 1e-9
    paid = streams.rates @ (list(relaxed.multipliers.values()) - streams.penalties)
    values = [lb.lp.station(system, m, relaxed.multipliers).solve().value for m in range(2)]
    lost = streams.rates @ streams.money["abandonment_penalty"].sum(axis=1)
    assert sum(values) - paid - lost == pytest.approx(relaxed.bound, abs=1e-8)


def test_the_relaxation_of_one_station_is_exact_under_a_class_target():
    model = random_model(2, 1, 3, 3)
    system, tracked = lb.System.from_dict(model), Tracked(model)
    name, best = "c0.max_abandon_fraction", lb.optimize(system)
    limit = 0.7 * best.classes.loc["c0", "abandon_fraction"]
    low, value, high = (tracked.optimum({name: limit + step}) for step in (-1e-6, 0, 1e-6))
    assert value < best.reward_rate - 1e-4
    relaxed = lb.relax(system, targets={name: limit})
    assert relaxed.bound == pytest.approx(value, abs=1e-8)
    assert relaxed.shadow_prices[name] == pytest.approx((high - low) / 2e-6, rel=1e-4)


def test_a_tail_holds_each_class_its_share_of_an_endless_queue():
    """All join an infinite-server queue, in effect, so each class's mean head count is its rate."""
    station = {"service_rate": 1, "abandonment_rate": 1, "abandons": "while_waiting", "reward": 1}
    classes = [{"name": "a", "arrival_rate": 2, "reward": 3}, {"name": "b", "arrival_rate": 5}]
    system = lb.System(stations=[station], discard_penalty=math.inf, classes=classes)
    program = lb.lp.relaxation(system, caps=1)
    program.solve()
    counts = [pyo.value(each) for each in program.model.class_mean_head_count.values()]
    assert counts == pytest.approx([2, 5])


def test_like_classes_change_no_figure():
    system = lb.example("two_stations")
    split = in_classes(system, a=0.3, never=0, b=0.7)
    assert lb.lp.full(split, caps=6).solve().value == pytest.approx(
        lb.lp.full(system, caps=6).solve().value
    )
    whole, parts = (lb.lp.relaxation(each).solve() for each in (system, split))
    assert (parts.value, parts.multiplier) == pytest.approx((whole.value, whole.multiplier))
    whole, parts = (lb.lp.station(each, "fast", 0.5).solve() for each in (system, split))
    assert (parts.value, parts.threshold) == pytest.approx((whole.value, whole.threshold))
    listed = slice(0, whole.threshold)
    assert np.allclose(parts.duals.loc[listed, "b.advantage"], whole.duals.loc[listed, "advantage"])
    assert lb.lp.pooled(split).solve().value == pytest.approx(lb.lp.pooled(system).solve().value)


@pytest.mark.parametrize("build", [lb.lp.full, lb.lp.relaxation])
def test_a_program_with_classes_describes_dualises_and_writes(build, tmp_path):
    program = build(lb.System.from_dict(random_model(0, 2, 2, 2)))
    assert "same_time" in program.describe()
    assert "added" not in program.describe()
    assert program.dual().solve().value == pytest.approx(program.solve().value)
    program.write(tmp_path / "model.lp")
    assert "c1" in (tmp_path / "model.lp").read_text()


def test_rate_tables_leave_out_the_measures_that_they_do_not_determine():
    station = {"service_rates": [1, 1.5], "abandonment_rates": [0.2], "reward": 1, "capacity": 2}
    model = lb.lp.full(in_classes(lb.System(1, [station]), a=0.5, b=0.5)).model
    assert list(model.class_discard_fraction) == ["a", "b"]
    assert not hasattr(model, "class_abandon_fraction")


def test_a_table_of_costs_in_every_program():
    system = lb.example("two_stations")
    system = system.with_changes({"holding_costs": [0.05 * n**2 for n in range(1, 61)]})
    assert lb.lp.full(system).solve().value == pytest.approx(1.764077562, abs=1e-8)
    assert lb.lp.relaxation(system).solve().value == pytest.approx(1.993803170, abs=1e-8)
    assert lb.lp.relaxation(system, caps=1).solve().value >= 1.993803170
    assert lb.lp.station(system, "fast", 0.6).solve().threshold == 3
    assert lb.lp.pooled(system, last_total=1).solve().value >= lb.lp.pooled(system).solve().value
    assert lb.lp.pooled(system).solve().value >= 1.764077562


def test_without_discards_a_lone_server_is_an_m_m_1_queue():
    system = lb.System(0.5, [SERVER], math.inf)
    assert lb.lp.relaxation(system).solve().value == pytest.approx(-1, abs=1e-8)
    assert lb.lp.pooled(system).solve().value == pytest.approx(-1, abs=1e-8)
    assert lb.lp.full(system).solve().value == pytest.approx(-1, abs=1e-6)
    # Within a cap of 2, the chances are 4/7, 2/7 and 1/7.
    capped = lb.lp.full(system, caps=2).solve()
    assert (capped.value, capped.no_room) == pytest.approx((-4 / 7, 1 / 7))
    assert "no bound" in " ".join(str(capped).split())
    assert capped.policy([2]) == 0


def test_without_discards_a_price_is_less_the_penalty():
    """Each of two servers takes λ/2 = 1/2 by admitting only when idle, at a cost of 1 each."""
    system = lb.System(1, [SERVER | {"count": 2}], math.inf)
    program = lb.lp.relaxation(system)
    assert program.solve().value == pytest.approx(-1)
    assert program.model.admissions.equality
    assert lb.lp.relaxation(system, -1.5).solve().value == pytest.approx(-1)
    assert lb.lp.station(system, 0, -1.5).solve().threshold == 1


def test_the_programs_of_one_stream_refuse_unlike_classes():
    with pytest.raises(lb.ModelError, match=r"lp\.relaxation"):
        lb.lp.pooled(without_capacities(0))
