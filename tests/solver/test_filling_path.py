"""Caps that are fitted to the policy, and the certificates that they lead to."""

import numpy as np
import plain_solver
import pytest
from cases import family, random_system

import lpbandit as lb
from lpbandit.queues.arms import arms_of
from lpbandit.solver.filling_path import FillingPath
from lpbandit.spaces.boxes import DISCARD
from lpbandit.support import budget, work


def waiting(service_rate, abandonment_rate, reward, abandonment_penalty, **others):
    return {
        "service_rate": service_rate,
        "abandonment_rate": abandonment_rate,
        "abandons": "while_waiting",
        "reward": reward,
        "abandonment_penalty": abandonment_penalty,
        **others,
    }


def path_of(caps, limits):
    """Two M/M/∞ stations at λ = μ = 1, which are filled in turn up to `limits`."""
    station = {"service_rate": 1, "servers": 50}
    system = lb.System(1, [station | {"reward": 1}, station | {"reward": 2}])
    first, second = np.indices(np.add(caps, 1))
    actions = np.where(first < limits[0], 0, np.where(second < limits[1], 1, DISCARD))
    return FillingPath(arms_of(system), actions)


def test_the_reach_is_a_quantile_of_the_total():
    # The total is Poisson with mean 1: 5 or more has a chance of 0.0037, and 6 or more 0.0006.
    assert path_of((3, 20), (3, 20)).reach(1e-3) == (3, 2)


def test_only_a_cap_that_is_often_reached_grows():
    assert path_of((4, 20), (3, 20)).better_caps((4, 20), 1e-3) is None
    first, second = path_of((3, 20), (3, 20)).better_caps((3, 20), 1e-3)
    assert first > 3
    assert second < 20


@pytest.mark.parametrize("seed", range(8))
def test_longer_queues_stay_within_the_certificate(seed):
    system = random_system(seed, stations=4, plain=seed % 2 == 0)
    found = lb.optimize(system, method="iteration")
    caps = [s.within_capacity(cap + 1) for s, cap in zip(system.stations, found.caps, strict=True)]
    longer = lb.optimize(system, method="iteration", caps=caps, tolerance=1e-9)
    assert found.lower <= longer.lower + 1e-9 * (found.upper + system.discard_cost_rate)
    assert longer.lower <= found.upper
    assert found.lower <= lb.evaluate(system, found.policy).reward_rate + 1e-10


def test_a_pooled_certificate_holds_the_plain_solvers_optimum():
    stations = [
        waiting(1.9, 0.5, 1.3, 0.9),
        waiting(1.5, 0.6, 2.7, 1.5),
        waiting(1.1, 0.7, 1.7, 1.3),
        waiting(0.6, 0.4, 2.8, 1.4),
    ]
    system = lb.System(5.2, stations, 0.5)
    found = lb.optimize(system, method="iteration")
    assert found.lower <= plain_solver.optimum(system.to_dict(), (9, 5, 4, 4)) <= found.upper


@pytest.mark.parametrize(
    "system",
    [
        family(5),
        # The indices send few customers to the fourth station, where the optimum keeps most.
        lb.System(
            7.2,
            [
                waiting(1.9, 0.16, 1.3, 0.81),
                waiting(1.52, 0.13, 2.68, 1.47),
                waiting(1.89, 0.19, 1.68, 1.3),
                waiting(1.89, 0.07, 2.87, 1.3),
                waiting(0.63, 0.08, 2.81, 1.38),
            ],
            0.5,
        ),
    ],
    ids=["alike", "unlike"],
)
def test_five_stations_take_little_work_whatever_their_patience(system):
    before = budget.steps_done()
    lb.optimize(system)
    assert budget.steps_done() - before < 0.3 * work.STEPS_PER_EFFORT
