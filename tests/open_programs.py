"""Every kind of open program, small, with random rows whose limits are mutable."""

import numpy as np
import plain_bandits
import plain_classes
import pyomo.core as pyo

import lpbandit as lb

TWO = lb.example("two_stations")


def _bandit(seed, criterion):
    case = plain_bandits.random_case(seed, criterion, "dense")
    return lb.Bandit([lb.Arm(**arm) for arm in case.pop("arms")], **case | {"exactly": False})


def _classes(seed):
    return lb.System(**plain_classes.random_model(seed))


PROGRAMS = {
    "full": lambda seed: lb.lp.full(TWO, caps=3),
    "full by class": lambda seed: lb.lp.full(_classes(seed)),
    "relaxation": lambda seed: lb.lp.relaxation(TWO, caps=4),
    "relaxation by class": lambda seed: lb.lp.relaxation(_classes(seed)),
    "station": lambda seed: lb.lp.station(TWO.with_changes({"capacity": 6}), 0, 0.5),
    "pairwise": lambda seed: lb.lp.pairwise(TWO, caps=2),
    "pooled": lambda seed: lb.lp.pooled(TWO, last_total=4),
    "arm": lambda seed: lb.lp.arm(_bandit(seed, "average"), 0, 0.1),
    "bandit relaxation": lambda seed: lb.lp.relaxation(_bandit(seed, "discounted")),
    "bandit over steps": lambda seed: lb.lp.relaxation(_bandit(seed, "horizon")),
    "bandit pairwise": lambda seed: lb.lp.pairwise(_bandit(seed, "average")),
    "bandit full": lambda seed: lb.lp.full(_bandit(seed, "continuous")),
}


def measures_of(model):
    """Expressions that lie between 0 and 1."""
    if hasattr(model, "x"):
        return list(model.x.values())
    if hasattr(model, "utilisation"):
        return [*model.utilisation.values(), *model.share.values(), model.discard_fraction]
    return [model.served_rate / 2, model.admitted_rate / 2, model.mean_head_count / 6]


def edited(name, seed, *, rows=3, reach=0.1):
    """A program with rows `added[k]`, whose limits `level[k]` lie within `reach` of its optimum."""
    program, random = PROGRAMS[name](seed), np.random.default_rng(seed)
    model = program.model
    program.solve()
    model.level = pyo.Param(range(rows), initialize=0.0, mutable=True, within=pyo.Reals)
    model.added, measures = pyo.Constraint(range(rows)), measures_of(model)
    for k in range(rows):
        first, second = (measures[i] for i in random.choice(len(measures), 2, replace=False))
        body = first + random.choice([0, 0.5, -0.5]) * second + random.choice([0, 2])
        model.level[k] = pyo.value(body) + random.uniform(-reach, reach)
        sense = random.choice(["<=", ">=", "=="], p=[0.45, 0.45, 0.1])
        level = model.level[k]
        model.added[k] = {"<=": body <= level, ">=": body >= level, "==": body == level}[sense]
    return program


def value_or_none(program):
    try:
        return program.solve().value
    except lb.InfeasibleError:
        return None
