"""Turn a mixture of deterministic policies into one policy that draws lots in few states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from lpbandit.engines.lp.decomposition import FEASIBLE, SAME_REGION, Mixture
from lpbandit.solver.long_run import JointLongRun
from lpbandit.solver.targets.problem import Problem
from lpbandit.spaces.cells import Decisions
from lpbandit.support.arrays import Floats
from lpbandit.workbench.attempts import tried
from lpbandit.workbench.highs import Matrix, Solver, tolerances

# A smaller share of time, or a smaller chance, is rounding error.
_VISIBLE, _LEAST_CHANCE = 1e-13, 1e-10
# Removing lotteries takes one evaluation for each, so it is tried only within these limits.
_MOST_LOTTERIES, _MOST_STATES_EVALUATED = 400, 500_000
_LONGEST_STEP = 1e3
# A state with this share of the time is visited often.
_OFTEN = 1e-3

Evaluate = Callable[[Decisions], JointLongRun]


def blend(mixture: Mixture) -> Decisions:
    """The stationary policy that spends its time as the mixture does."""
    runs = [column.policy for column in mixture.columns]
    choices = np.array([run.routing.actions.ravel() for run in runs])
    # A rare class's decisions matter as much to its own targets as a common one's do.
    arrives = np.sign(runs[0].system.streams.shares)
    times = np.array([run.routing.met(run.distribution, arrives).ravel() for run in runs])
    masses = mixture.weights[:, None] * times
    actions = np.take_along_axis(choices, masses.argmax(axis=0)[None], axis=0)[0]
    unvisited = masses.sum(axis=0) <= _VISIBLE
    actions[unvisited] = choices[mixture.weights.argmax(), unvisited]
    mixed = np.flatnonzero(((choices != actions) & (masses > _VISIBLE)).any(axis=0))
    shares = masses[:, mixed] / masses[:, mixed].sum(axis=0)
    like, options = runs[0].routing, range(runs[0].space.options)
    chances = np.column_stack([(shares * (choices[:, mixed] == a)).sum(axis=0) for a in options])
    actions = actions.reshape(like.actions.shape)
    return replace(like, actions=actions, mixed_states=mixed, mixed_chances=chances)


def with_fewest(
    problem: Problem, run: JointLongRun, evaluate: Evaluate, accuracy: float
) -> JointLongRun:
    """An equally good policy with at most one lottery for each target, or else `run` itself."""
    count = run.routing.mixed_states.size
    most = min(_MOST_LOTTERIES, _MOST_STATES_EVALUATED // run.distribution.size)
    if not len(problem.targets) < count <= most:
        return run
    if (fewer := tried(lambda: _at_vertex(problem, run, evaluate))) is None:
        return run
    room = np.maximum(problem.excess_values(run), 0) + FEASIBLE * problem.sizes
    # Otherwise it may cross between far-apart regions once in an age; see `drawn_together`.
    is_near = np.minimum(fewer.distribution, run.distribution).sum() > SAME_REGION / 2
    is_as_good = (
        problem.value(fewer) >= problem.value(run) - accuracy
        and np.all(problem.excess_values(fewer) <= room)
        and (is_near or np.all(fewer.met.flat[fewer.routing.mixed_states] > _OFTEN))
    )
    return fewer if is_as_good else run


def _at_vertex(problem: Problem, run: JointLongRun, evaluate: Evaluate) -> JointLongRun:
    """Settling one lottery moves the occupation measure along a line. Combine those moves by a
    linear program, whose vertex leaves at most one lottery for each target."""
    lots, chances = run.routing.mixed_states, run.routing.lotteries
    visits = run.met.ravel()[lots]

    def summary(other: JointLongRun) -> Floats:
        """Its value, its excesses, and the time given to each option, relative to `visits`."""
        times = other.routing.lotteries * (other.met.ravel()[lots] / visits)[:, None]
        excesses = problem.excess_values(other) / problem.sizes
        return np.concatenate([[problem.value(other)], excesses, -times.ravel()])

    now, moves = summary(run), []
    for lot, option in np.argwhere(chances > _LEAST_CHANCE):
        if option != chances[lot].argmax():
            settled = chances.copy()
            settled[lot] = np.arange(chances.shape[1]) == option
            routing = replace(run.routing, mixed_chances=settled[:, 1:])
            moves.append(summary(evaluate(routing)) - now)
    changes, longest = np.array(moves).reshape(-1, len(now)).T, np.full(len(moves), _LONGEST_STEP)
    rows = np.full(len(now) - 1, -np.inf), np.maximum(-now[1:], 0)
    program = Matrix(changes[0], sparse.csc_array(changes[1:]), rows, (-longest, longest))
    steps = Solver(program, presolve="off", **tolerances(_LEAST_CHANCE)).run().values
    times = -(now + changes @ steps)[-chances.size :].reshape(chances.shape)
    times[times <= _LEAST_CHANCE] = 0.0
    actions, mixed = run.routing.actions.copy(), np.count_nonzero(times, axis=1) > 1
    actions.flat[lots] = times.argmax(axis=1) - 1
    shares = times[mixed, 1:] / times[mixed].sum(axis=1, keepdims=True)
    return evaluate(
        replace(run.routing, actions=actions, mixed_states=lots[mixed], mixed_chances=shares)
    )
