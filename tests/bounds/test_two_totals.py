"""The bound by two totals: its proof, and its distance from exact optima."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from cases import random_system

import lpbandit as lb
from lpbandit.bounds.balance.layout import Levels
from lpbandit.bounds.balance.rounds import one_stream_bounds
from lpbandit.bounds.two_totals.grid import Grid, Kind
from lpbandit.bounds.two_totals.program import Program
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import solve_pool
from lpbandit.search.tighter_bounds import bounds_by_totals
from lpbandit.support.effort import Allowance


def sites(load, listed=((4, 1.0, 2.0, 10), (5, 0.9, 0.2, 9), (6, 1.1, 0.6, 7)), **more):
    queue = {"abandons": "while_waiting", "abandonment_penalty": 2, **more}
    stations = [
        {"servers": s, "service_rate": mu, "abandonment_rate": theta, "reward": reward, **queue}
        for s, mu, theta, reward in listed
    ]
    return lb.System(load * sum(s * mu for s, mu, *_ in listed), stations, 1.0)


def least_bound(system):
    guide = lb.policies.pooled(system.with_targets({}))
    return min(bounds_by_totals(system, [guide], Allowance(3)), key=lambda pair: pair[0])


def plain_residual(parts, state):
    """From h itself, with no split among the stations or the grids."""
    levels = [kind.levels for kind in parts[0].grid.kinds]

    def h(counts):
        value = 0.0
        for part in parts:
            idle = waiting = 0
            for kind, slopes in zip(part.grid.kinds, part.slopes, strict=True):
                own = kind.levels
                n = counts[levels.index(own)]
                idle += max(kind.split - n, 0)
                waiting += max(min(n, own.top) - kind.split, 0)
                departures, below = own.arm.station.departure(n + own.last), np.arange(1, n + 1)
                knots, weights = own.between(below)
                fading = departures[np.minimum(below, own.last)] / departures[below]
                value += (slopes[knots] * weights * fading).sum()
            inner = [span[span[0] > 0 : -1] or span for span in part.grid.spans]
            shape = [len(span) for span in inner]
            table = part.table.reshape(shape, order="C" if shape[1] <= shape[0] else "F")
            i, q = np.clip([idle - inner[0][0], waiting - inner[1][0]], 0, np.subtract(shape, 1))
            value += table[i, q]
        return value

    here, leaving, best = h(state), 0.0, 0.0
    for n, own, step in zip(state, levels, np.eye(len(levels), dtype=int), strict=True):
        departures, rewards = own.arm.rates(n + 1)
        leaving += departures[n] * (h(state - step) - here) if n else 0.0
        best = max(best, rewards[-1] / departures[-1] + h(state + step) - here)
    return leaving + levels[0].arm.arrival_rate * best


@pytest.mark.parametrize("spans", [(range(4), range(3)), (range(1, 5), range(1, 6))])
@pytest.mark.parametrize("steps", [3, 25])
def test_the_bound_covers_the_residual_of_every_state(spans, steps):
    """So little is listed that every edge matters, and the solver need not have finished."""
    system = sites(1.0, ((2, 1.0, 2.0, 10), (1, 0.9, 0.2, 9), (2, 1.1, 0.6, 7)))
    levels = [Levels.spaced(arm, 1, 4, 4.0) for arm in arms_of(system)]
    first = Grid([Kind(own, own.arm.station.servers) for own in levels], spans)
    inner = Grid([Kind(own, 0) for own in levels[:2]], (range(1), range(1, 6)), earns=False)
    *_, found = itertools.islice(Program([first, inner]).solutions(), steps)
    states = itertools.product((0, 1, 2, 3, 4, 5, 40), repeat=3)
    largest = max(plain_residual(found.values, np.array(state)) for state in states)
    assert largest <= found.proven_gain()
    assert steps < 25 or found.proven_gain() <= 1.02 * largest


def test_unsafe_rents_and_prices_cannot_lower_the_bound():
    system = sites(1.1, ((2, 1.0, 2.0, 10), (2, 1.1, 0.6, 7)))
    kinds = [Kind(Levels.spaced(arm, 1, 6, 0.0), 2) for arm in arms_of(system)]
    *_, found = itertools.islice(Program([Grid(kinds, (range(1, 4), range(3)))]).solutions(), 20)
    (values,), optimum = found.values, lb.optimize(system).lower + system.discard_cost_rate
    for shift in (0.1, 1.0, 10.0):
        moved = replace(values, rents=values.rents - shift * values.grid.ends)
        assert replace(moved, prices=values.prices - shift).largest_residual() >= optimum


@pytest.mark.parametrize("seed", range(10, 15))
def test_it_stays_above_the_optimum_of_any_small_system(seed):
    system = random_system(seed, 3)
    found = list(bounds_by_totals(system, [lb.policies.pooled(system)], Allowance(1)))
    assert found
    assert min(bound for bound, _ in found) >= lb.optimize(system, tolerance=1e-5).lower


@pytest.mark.parametrize("load", [0.6, 1.0, 1.3])
def test_it_closes_most_of_the_pooled_bounds_gap_where_patience_differs(load):
    system = sites(load)
    optimum = lb.optimize(system, tolerance=1e-5).lower
    assert 0 <= least_bound(system)[0] - optimum < (lb.pooled_bound(system).bound - optimum) / 2


def test_the_balance_bound_of_one_stream_gains_by_its_links():
    system = sites(1.0)
    plain, linked = one_stream_bounds(system, solve_pool(arms_of(system)), Allowance(3))
    optimum = lb.optimize(system, tolerance=1e-5).lower
    assert 0 <= linked - optimum < 0.8 * (plain - optimum)


def test_it_is_near_the_optimum_of_identical_single_servers():
    desks = sites(0.95 * 12, ((1, 1.0, 0.2, 1),), count=12)
    optimum = lb.optimize(desks, tolerance=1e-5).lower
    assert 0 <= desks.percent_of_gain(least_bound(desks)[0] - optimum, optimum) < 0.2


@pytest.mark.parametrize(
    "targets",
    [
        {"min_service_level": 0.78, "service_level_time": 0.2},
        {"max_mean_wait": 0.01},
        {"max_abandon_fraction": 0.004, "max_discard_fraction": 0.3},
    ],
)
@pytest.mark.parametrize("limit", [{"capacity": 10}, {}], ids=["capacity", "endless"])
def test_it_prices_targets(targets, limit):
    free = sites(1.0, **limit)
    system = free.with_targets(targets)
    optimum, (bound, multipliers) = lb.optimize(system).lower, least_bound(system)
    assert 0 <= bound - optimum < (lb.optimize(free).lower - optimum) / 2
    assert multipliers.max() > 0.01
