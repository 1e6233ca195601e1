"""The sweeps that propose values. A fault in them only slows a solve, so they are tested alone."""

import numpy as np
import pytest
from cases import random_system
from iteration_cases import box_of, family, station

from lpbandit.engines.box import Tail
from lpbandit.engines.iteration import compiled, sweeps
from lpbandit.engines.iteration.pooled import engine as pooled_engine
from lpbandit.engines.iteration.pooled.as_box import PooledBox
from lpbandit.engines.iteration.pooled.model import Model
from lpbandit.engines.iteration.sweeps import Axis, Sweeps
from lpbandit.queues.arms import arms_of
from lpbandit.solver.pooled import holders
from lpbandit.spaces.cells import Cells, kinds_of

ACCURACY = 1e-8


def proposed(box, goal=None):
    axes = [
        Axis(*rates) if tail is None else Axis.with_tail(*rates, tail.slope, tail.reward)
        for *rates, tail in zip(box.departures, box.rewards, box.tails, strict=True)
    ]
    with compiled.Team() as team:
        found = Sweeps(box.arrival_rate, box.shape, axes, team)
        start = box.index_values().ravel()
        values = next(found.proposals(start, box.arrival_rate, ACCURACY, goal))
    return values.reshape(box.shape), found


def random_box(seed, has_tails):
    """Three to seven axes, some with a single head count. Staying at a cap does not pay."""
    rng = np.random.default_rng(seed)
    caps = rng.integers(0, 5, 3 + seed % 5) + (seed % 5 < 2) * 3
    stations = [station(cap, *rng.uniform(0.5, 2, 2), 0.4, rng.integers(1, 3)) for cap in caps]
    tails = [
        Tail(rng.uniform(0, 0.5), 0.3 * rewards[-1], 0.0, 0.0) if has_tails and m % 2 else None
        for m, (_, rewards) in enumerate(stations)
    ]
    return box_of(float(len(caps)), stations, tuple(tails))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("has_tails", [False, True])
def test_the_residuals_of_proposed_values_are_level_at_the_gain(seed, has_tails):
    box = random_box(seed, has_tails)
    values, found = proposed(box)
    residuals = box.residuals(values, boundary=has_tails)
    assert residuals == pytest.approx(found.gain, abs=5 * ACCURACY, rel=0)


def test_a_goal_is_judged_before_the_values_settle():
    # Value iteration and Storm give this optimum.
    box, optimum = family(3, 20), 5.401865720 + 0.5 * 0.95 * 3.75
    for goal, is_missed in ((optimum - 0.01, True), (optimum + 0.01, False)):
        values, found = proposed(box, goal)
        assert found.misses_goal == is_missed
        assert np.ptp(box.residuals(values)) > 1000 * ACCURACY


def test_sweeps_give_up_on_a_slow_chain():
    box = family(3, 39, abandonment_rate=1e-4, load=1.0)
    assert np.ptp(box.residuals(proposed(box)[0])) > 1000 * ACCURACY


def test_threads_do_not_change_a_digit(monkeypatch):
    box = family(5, 5)
    alone = proposed(box)[0]
    monkeypatch.setattr(compiled.numba.config, "NUMBA_NUM_THREADS", 3)
    monkeypatch.setattr(compiled.Team, "threads_for", lambda *_: 3)
    np.testing.assert_array_equal(proposed(box)[0], alone)


def test_a_slow_solve_gets_values_on_the_way(monkeypatch):
    box = family(4, 6)
    settled = proposed(box)[0]
    monkeypatch.setattr(sweeps, "_SLOW_STATES", 0)
    early = proposed(box)[0]
    assert np.ptp(box.residuals(early)) > 1000 * np.ptp(box.residuals(settled))


def pooled_model(seed):
    system = random_system(seed, stations=4, plain=True)
    arms = arms_of(system.with_changes({"capacity": 6}) if seed % 2 else system)
    # Where the best holder is passed over, the pool moves to another station.
    holder = holders(arms, (4,) * 4)[seed // 2 % 2]
    caps = tuple((m != holder) * (s.servers + 1) for m, s in enumerate(system.stations))
    slope = max(arm.curve(1).best_index for arm in arms) / 2
    return Model(arms, Cells.within(kinds_of(arms), caps), 12, slope)


def test_values_that_suit_the_box_suit_the_pooled_model():
    """The box may overstate the model's residuals, but never understates them."""
    excesses = []
    for model in map(pooled_model, range(16)):
        with compiled.Team() as team:
            box = PooledBox.of(model, team)
            *earlier, values = box.proposals(np.zeros(model.states), 1.0, ACCURACY, None)
        # Sweeps that give up propose only once.
        if earlier:
            bound = pooled_engine.bound_untruncated(model, values, accuracy=np.inf).bound
            excesses.append(bound - box.sweeps.gain)
    assert len(excesses) >= 12
    assert max(excesses) <= 5 * ACCURACY
