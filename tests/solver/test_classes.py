"""The optimum and the evaluation with classes, against a solver that tracks every customer."""

import json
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
