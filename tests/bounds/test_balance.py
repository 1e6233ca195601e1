"""Bounds with classes: the pool, and each station's balance with the total."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from plain_classes import random_model

import lpbandit as lb
from lpbandit.bounds.balance.layout import Layout, Levels, Paces
from lpbandit.bounds.balance.program import Balance
from lpbandit.bounds.balance.values import Values
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import solve_pool
from lpbandit.search.tighter_bounds import tighter_bounds
from lpbandit.support.effort import Allowance

SYSTEMS = Path(__file__).parent.parent / "expected" / "classes"
OPTIMA = {
    "two_stations": 4.336246854,
    "two_sites_with_skills": 36.415985568,
}


def bounds(system, allowance):
    return [b.value for b in tighter_bounds(system, allowance, solve_pool(arms_of(system)))]


def tiny_layout(seed):
    """Three stations, two with endless queues, and so little listed that every edge matters."""
    rng, model = np.random.default_rng(seed), random_model(seed, 3, tables=seed % 3 == 0)
    for station in model["stations"][1:]:
        del station["capacity"]
        if "holding_costs" in station:
            station["holding_costs"].sort()
    kinds = [
        Levels.spaced(arm, 1, 3, 4.0).with_links(range(seed % 2, 3))
        for arm in arms_of(lb.System.from_dict(model))
    ]
    least = rng.normal(size=(3, 5))
    return Layout(kinds, np.arange(1, 6), Paces(rng.random(5), least, least + rng.random((3, 5))))


def plain_residual(values: Values, state):
    """From h itself, with no split among the stations."""
    kinds, totals = values.layout.kinds, values.layout.totals

    def h(counts):
        place = sum(min(n, kind.top) for n, kind in zip(counts, kinds, strict=True)) - totals[0]
        value = values.rises.take(np.arange(-totals[0], place), mode="clip").sum()
        for n, kind, slopes, links in zip(counts, kinds, values.slopes, values.links, strict=True):
            departures, below = kind.arm.station.departure(n + kind.last), np.arange(1, n + 1)
            knots, weights = kind.between(below)
            fading = departures[np.minimum(below, kind.last)] / departures[below]
            value += (slopes[knots] * weights * fading).sum()
            value += links[np.clip(place - 1, 0, len(links) - 1), kind.link(n)]
        return value

    here, leaving, best = h(state), 0.0, np.zeros(len(values.layout.rates))
    for n, kind, step in zip(state, kinds, np.eye(len(kinds), dtype=int), strict=True):
        if n:
            leaving += kind.arm.station.departure(n)[n] * (h(state - step) - here)
        if n != kind.arm.station.room:
            rise = h(state + step) - here
            for k, own in enumerate(kind.arm.by_class):
                if own is not None:
                    departures, rewards = own.rates(n + 1)
                    best[k] = max(best[k], rewards[-1] / departures[-1] + rise)
    return leaving + values.layout.rates @ best


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_covers_the_residual_of_every_state(seed):
    layout = tiny_layout(seed)
    *_, found = itertools.islice(Balance(layout).solutions(), 14)
    queue = (0, 1, 2, 3, 4, 30)
    states = itertools.product(range(layout.kinds[0].arm.station.room + 1), queue, queue)
    largest = max(plain_residual(found.values, np.array(state)) for state in states)
    assert largest <= found.values.largest_residual() <= 1.02 * largest


@pytest.mark.parametrize("name", OPTIMA)
def test_both_bounds_hold_and_two_stations_are_all_but_exact(name):
    system = lb.read(SYSTEMS / f"{name}.json")
    *_, last = found = bounds(system, Allowance(1))
    assert OPTIMA[name] <= last == min(found) < lb.pooled_bound(system).bound
    assert system.percent_of_gain(last - OPTIMA[name], last) < 0.2


def test_the_proof_agrees_with_the_program_though_it_skips_head_counts():
    arms = arms_of(lb.read(SYSTEMS / "two_sites_with_skills.json"))
    kinds = [Levels.spaced(arm, 1, arm.station.servers + 16, 2.0) for arm in arms]
    linked = [kind.with_links(range(9, 14)) for kind in kinds]
    paces = Paces(np.full(20, 0.25), np.full((2, 20), -0.5), np.full((2, 20), 0.5))
    for layout in Layout(kinds, np.arange(15, 35)), Layout(linked, np.arange(15, 35), paces):
        found = next(s for s in Balance(layout).solutions() if s.gap < 0.01)
        assert found.values.largest_residual() == pytest.approx(found.gain, rel=2e-3)


def test_the_allowance_is_kept_with_many_like_stations():
    model = lb.read(SYSTEMS / "four_sites.json").to_dict()
    for station in model["stations"]:
        station["count"] = 10
    for own in model["classes"]:
        own["arrival_rate"] *= 10
    system = lb.System.from_dict(model)
    pool, allowance = solve_pool(arms_of(system)), Allowance(0.5)
    assert list(tighter_bounds(system, allowance, pool))
    assert allowance.spent <= 0.5
    assert not list(tighter_bounds(system, Allowance(1e-3), pool))


def test_the_pool_prices_each_class_and_so_beats_rel_on_sites():
    system = lb.read(SYSTEMS / "four_sites.json")
    assert lb.pooled_bound(system).bound < 103.055845693
    gold, _, basic = solve_pool(arms_of(system)).limits
    assert gold is None
    assert basic >= 72


def test_the_pool_ignores_a_class_that_never_comes_and_the_station_kept_for_it():
    desk = {"name": "desk", "service_rate": 1, "reward": 1, "capacity": 1}
    spare = {"name": "spare", "service_rate": 5, "reward": 1}
    classes = [
        {"name": "real", "arrival_rate": 1, "stations": ["desk"]},
        {"name": "absent", "arrival_rate": 0, "reward": 100},
    ]
    system = lb.System(stations=[desk, spare], classes=classes, discard_penalty=0)
    # One server with no queue is busy half the time.
    assert lb.pooled_bound(system).bound == pytest.approx(0.5)
    assert min(bounds(system, Allowance(1))) == pytest.approx(0.5, rel=1e-3)


def test_caps_refuse_unlike_classes():
    with pytest.raises(lb.ModelError, match="approximate"):
        lb.pooled_bound(lb.read(SYSTEMS / "two_stations.json"), 2)
