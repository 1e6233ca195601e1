"""Skills and priorities in the day simulator's shared queue, against values from elsewhere."""

import numpy as np
import pandas as pd
import pytest
from plain_skills import plain_measures, small_centre

import lpbandit as lb

SURE = 0.999


def steady(system, length, days=40):
    """The classes' measures in the middle of a long day, once it has warmed up."""
    lengths = [length / 20, length, length / 20]
    periods = pd.DataFrame({"length": lengths, "arrival_rate": system.arrival_rate})
    return lb.simulate_days(system, "shared_queue", periods, days, confidence=SURE).periods.loc[2]


def check(row, name, expected, within):
    assert row[f"{name}_low"] <= expected <= row[f"{name}_high"]
    assert row[name] == pytest.approx(expected, rel=within)


def test_the_published_example_of_contact_centers():
    """From the examples of the ContactCenters library, by Buist and L'Ecuyer."""
    team = {"service_rate": 1, "abandons": "while_waiting", "reward": 1}
    skills = {"a": ["one"], "b": ["one", "two"], "c": ["two"]}
    system = lb.System(
        stations=[team | {"name": "one"}, team | {"name": "two"}],
        classes=[{"name": n, "arrival_rate": 1, "stations": own} for n, own in skills.items()],
    )
    periods = {
        "length": 120,
        "a.arrival_rate": [4.2, 5.3, 3.2],
        "b.arrival_rate": [5.1, 4.3, 4.8],
        "c.arrival_rate": [6.3, 5.2, 4.8],
        "service_rate": [0.5, 0.6, 0.4],
        "abandonment_rate": [0.3, 0.4, 0.2],
        "one.servers": [12, 18, 9],
        "two.servers": [15, 20, 11],
    }
    run = lb.simulate_days(
        system, "shared_queue", pd.DataFrame(periods), 1000, volume_cv=28.7**-0.5
    )
    # Their half-widths at 95%, times √2 since both runs are of 1,000 days.
    assert run.by_day["served"].mean() == pytest.approx(4297, abs=27 * 2**0.5)
    assert run.by_day["abandoned"].mean() == pytest.approx(910, abs=34 * 2**0.5)


def test_cobhams_waits():
    rates, times = np.array([0.2, 0.3, 0.15]), np.array([0.5, 1.0, 2.0])
    classes = [
        {"name": name, "arrival_rate": rate, "mean_service_time": time, "priority": -k}
        for k, (name, rate, time) in enumerate(zip("abc", rates, times, strict=True))
    ]
    row = steady(lb.System(stations=[{"reward": 1}], classes=classes), 100_000)
    free = 1 - np.cumsum([0, *(rates * times)])
    for name, wait in zip("abc", rates @ times**2 / (free[:-1] * free[1:]), strict=True):
        check(row, f"{name}.mean_wait", wait, 0.03)


@pytest.mark.parametrize("seed", range(6))
def test_two_classes_of_unlike_handling_time_follow_their_markov_chain(seed):
    model = small_centre(seed)
    for team in model["stations"]:
        team |= {"servers": 1, "abandons": "any_time" if seed == 4 else "while_waiting"}
    for own in model["classes"]:
        own["priority"] *= seed < 3
    exact = plain_measures(model, {team["name"]: 1 for team in model["stations"]}, 8)
    assert exact[""]["cut"] < 1e-4
    row = steady(lb.System.from_dict(model), 20_000)
    for name in "ab":
        for measure in ("abandon_fraction", "service_level", "mean_wait"):
            check(row, f"{name}.{measure}", exact[name][measure], 0.05)


def test_a_station_for_overflow_comes_last_though_it_is_faster():
    team = {"servers": 2, "mean_patience": 2, "abandons": "while_waiting", "reward": 1}
    times = {"own": 1.0, "spare": 0.5}
    stations = [team | {"name": name, "mean_service_time": time} for name, time in times.items()]
    everyone = {"name": "all", "arrival_rate": 2, "stations": list(times), "priority": 0}
    everyone |= {"mean_service_time": times, "mean_patience": 2}
    model = {"stations": stations, "classes": [everyone]}
    served = plain_measures(model, dict.fromkeys(times, 2), 30)[""]["served"]
    system = lb.System(2, stations).with_changes({"spare.overflow": True})
    exact = lb.shared_queue(system)
    assert exact.stations["served_rate"].to_dict() == pytest.approx(served, rel=1e-9)
    day = pd.DataFrame({"length": [10_000], "arrival_rate": 2})
    days = lb.simulate_days(system, "shared_queue", day, 20)
    assert days.stations["served_rate"].to_dict() == pytest.approx(served, rel=0.01)
    assert "spare kept for overflow" in " ".join(repr(exact).split())
