"""Random rows, ranges, binaries and penalties over twelve decades: the optimum, or our error."""

import long_simplex
import numpy as np
import pyomo.core as pyo
import pytest

import lpbandit as lb

# Rates that are exact in binary, so that rows which depend on each other do so in the oracle too.
SYSTEM = lb.example("two_stations").with_changes({"abandonment_rate": 0.125})
PROGRAMS = {
    "full": lambda: lb.lp.full(SYSTEM, caps=2),
    "relaxation": lambda: lb.lp.relaxation(SYSTEM, caps=3),
    "station": lambda: lb.lp.station(SYSTEM.with_changes({"capacity": 6}), 0, 0.5),
    "pairwise": lambda: lb.lp.pairwise(SYSTEM, caps=1),
    "pooled": lambda: lb.lp.pooled(SYSTEM, last_total=2),
}
SEEDS = range(12)


def add_at_random(model, seed):
    random = np.random.default_rng(seed)
    if hasattr(model, "utilisation"):
        measures = [*model.utilisation.values(), *model.share.values(), model.discard_fraction]
    else:
        measures = [model.served_rate / 2, model.admitted_rate / 2, model.mean_head_count / 4]
    model.rows = pyo.ConstraintList()
    model.extra = pyo.VarList(domain=pyo.NonNegativeReals)
    model.switch = pyo.VarList(domain=pyo.Binary)
    objective = model.objective.expr

    def decades(first, last):
        return 10 ** random.uniform(first, last)

    for kind in random.choice(["row", "range", "soft", "switch", "waiver"], random.integers(1, 5)):
        first, second = (measures[i] for i in random.choice(len(measures), 2, replace=False))
        scale, limit = decades(-6, 6), random.uniform(0.1, 0.8)
        side = random.choice([-1, 1])
        if kind == "row":
            mix = first + random.choice([0, -1, 1]) * decades(-3, 0) * second
            model.rows.add(side * scale * mix <= side * scale * limit)
        elif kind == "range":
            far = decades(0, 12)
            model.rows.add((limit, first, far) if side > 0 else (-far, first, limit))
        elif kind == "soft":
            miss, unit = model.extra.add(), decades(-6, 6)
            model.rows.add(scale * (side * (first - limit) - unit * miss) <= 0)
            objective -= decades(-2, 10) * unit * miss
        elif kind == "switch":
            is_open = model.switch.add()
            model.rows.add(first <= decades(0, 12) * is_open)
            objective -= decades(-2, 0.5) * is_open
        else:
            waived = model.switch.add()
            model.rows.add(side * (first - limit) <= decades(0, 12) * waived)
            objective -= decades(-2, 10) * waived
    sense = random.choice([-1, 1])
    model.objective.set_value(sense * objective)
    model.objective.set_sense(pyo.maximize if sense > 0 else pyo.minimize)


def outcome(name, seed):
    """Whether the product answered. It fails the test if the answer is wrong."""
    program = PROGRAMS[name]()
    add_at_random(program.model, seed)
    expected = long_simplex.optimum(program.model)
    try:
        value = program.solve().value
    except lb.InfeasibleError:
        value = None
    except lb.SolverError:
        return False
    assert value == (None if expected is None else pytest.approx(expected, rel=1e-6, abs=1e-8))
    for row in program.model.rows.values() if value is not None else ():
        assert row.slack() >= -1e-7 * max(abs(pyo.value(row.body)), 1), row.name
    return True


@pytest.mark.parametrize("name", PROGRAMS)
def test_random_additions_give_the_optimum_or_an_error(name):
    first = 1000 * list(PROGRAMS).index(name)
    answered = [outcome(name, first + seed) for seed in SEEDS]
    # Raising is allowed, but it must not be the way to pass.
    assert answered.count(False) <= 1
