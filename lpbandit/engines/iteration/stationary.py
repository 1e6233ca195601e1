"""The stationary distribution of a policy's chain, by multigrid and without a matrix.

A small residual says little about a slow chain's error. So the error is judged from the steps
of the iteration, whose coarse levels move slow and fast errors alike, and the answer is then
put to two tests. It must balance, because sweeps and coarse levels can undo each other's work.
And once it is tilted, the iteration must find its way back to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.iteration.anderson import Anderson
from lpbandit.engines.iteration.banded import Factors, is_thin
from lpbandit.engines.iteration.chain import Chain, mark_reachable, policy_chain
from lpbandit.engines.iteration.compiled import Team
from lpbandit.engines.iteration.grid import Grid, narrow_order, wide_order
from lpbandit.engines.iteration.multigrid import Level
from lpbandit.errors import SolverError
from lpbandit.spaces.boxes import DISCARD, Routing, along, at_cap, marginals, shape_of, strides_of
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# In total variation.
ACCURACY = 1e-11
# Restarts at this share of the slowest rate keep every weight positive, and change nothing else.
RESTARTS = 1e-200
# Up to here a banded solve is cheaper than multigrid.
_WIDEST_BAND = 100
# This share of an even distribution is added to a guess, so that no weight is zero.
EVEN_SHARE = 1e-9
# Each attempt's sweeps a level, and the step at which it stops, as a share of the accuracy.
_ATTEMPTS = ((1, 0.1), (2, 1e-2), (4, 1e-3), (8, 1e-4))
# The tilt as a multiple of the accuracy, and its ratio from one axis to the next.
_TILT, _TILT_RATIO = 120.0, -0.8
# Rounding alone makes steps of about this length.
_SHORTEST_STEP = 4e-15
# An attempt ends after so many cycles in which no step shrinks to this share of the shortest.
_PATIENCE, _PROGRESS = 30, 0.7


def stationary(
    arrival_rates: Floats | float,
    departures: Sequence[Floats],
    routing: Routing,
    start: Floats | None = None,
) -> Floats:
    """Each state's long-run probability, to about `ACCURACY`, or else `SolverError`.

    `arrival_rates` are as in `Routing.flow`, and `start` is a guess.
    """
    rates = np.array(arrival_rates, dtype=float, ndmin=1)
    with Team() as team, np.errstate(all="ignore"):
        reached = _reachable(rates, departures, routing, team)
        # Departures can empty all other stations, so each station's reach shows on its own axis.
        along_axes = zip(reached.shape, strides_of(routing.caps), strict=True)
        sizes = [int(reached.flat[: size * stride : stride].sum()) for size, stride in along_axes]
        corner = tuple(slice(size) for size in sizes)
        thin = is_thin(sizes, _WIDEST_BAND)
        order = narrow_order(sizes) if thin else wide_order(sizes)
        grid = Grid([sizes[m] for m in order], team)
        chain = _chain(grid, order, rates, departures, routing)
        restarts = RESTARTS * min([chain.arrival_rate, *(d[1] for d in departures if len(d) > 1)])
        if thin:
            found = Factors(chain, restarts).chances
        else:
            speeds = [float(departures[m][: sizes[m]].mean()) for m in order]
            level = Level(grid, chain, speeds)
            guess = level.weights.reshape(grid.shape).transpose(np.argsort(order))
            if start is not None:
                guess[...] = start[corner] + EVEN_SHARE * guess
            guess *= reached[corner]
            found = _by_multigrid(level, restarts)
            del level
    distribution = np.zeros(reached.shape)
    found = found.reshape(grid.shape).transpose(np.argsort(order))
    np.copyto(distribution[corner], found, where=reached[corner])
    distribution /= distribution.sum()
    return distribution


def _reachable(
    rates: Floats, departures: Sequence[Floats], routing: Routing, team: Team
) -> NDArray[np.bool_]:
    grid = Grid(shape_of(routing.caps), team)
    chain = _chain(grid, list(range(len(grid.shape))), rates, departures, routing)
    reached, pending = np.zeros(grid.states, dtype=bool), np.zeros(grid.states, dtype=np.int64)
    reached[0], waiting = True, 1
    while waiting:
        budget.tick()
        waiting = mark_reachable(chain, reached, pending, waiting)
    return reached.reshape(grid.shape)


def _chain(
    grid: Grid,
    order: list[int],
    rates: Floats,
    departures: Sequence[Floats],
    routing: Routing,
) -> Chain:
    """The chain on `grid`: a corner of the routing's box, with the stations in `order`."""
    axes = np.array([*np.argsort(order), DISCARD], dtype=np.int8)
    corner = tuple(slice(size) for size in grid.shape)
    parts, shape = routing.parts, shape_of(routing.caps)
    actions = np.array([axes[own.actions.transpose(order)[corner]] for own in parts], order="C")
    for axis in range(len(order)):
        full = actions[at_cap(axis + 1)]
        full[full == axis] = DISCARD
    tables = [departures[m][:size] for m, size in zip(order, grid.shape, strict=True)]
    chain = policy_chain(grid, rates, tables, actions.reshape(len(parts), -1))
    if not routing.mixed_states.size:
        return chain

    def head_counts(numbers: NDArray[np.int64], station: int) -> NDArray[np.int64]:
        return numbers // strides_of(routing.caps)[station] % shape[station]

    given, lotteries = routing.mixed_states.astype(np.int64), routing.mixed_chances
    if routing.by_class:
        # Where any class draws lots, the chain takes the chances of all classes together.
        given, stations = np.unique(given % math.prod(shape)), np.arange(len(order))
        everywhere = np.repeat(given[:, None], len(order), axis=1)
        each = [own.chances_at(everywhere, stations) for own in parts]
        lotteries = np.tensordot(rates / (rates.sum() or 1.0), each, axes=1)
    states = np.zeros(len(given), np.int64)
    for m, size, stride in zip(order, grid.shape, grid.strides, strict=True):
        counts = head_counts(given, m)
        states += np.where(counts < size, counts * stride, grid.states)
    rows = np.argsort(states, kind="stable")[: np.count_nonzero(states < grid.states)]
    given, states = given[rows], states[rows]
    chances = np.empty((len(rows), len(order)))
    for axis, m in enumerate(order):
        has_room = head_counts(given, m) < grid.shape[axis] - 1
        chances[:, axis] = lotteries[rows, m] * has_room
    starts = np.searchsorted(states, np.arange(0, grid.states + 1, grid.block))
    return chain._replace(mixed_states=states, mixed_starts=starts, mixed_chances=chances)


def _by_multigrid(level: Level, restarts: float) -> Floats:
    source, distribution = restarts / level.grid.states, level.weights.reshape(level.grid.shape)

    def tilt() -> None:
        for axis, chances in enumerate(marginals(distribution)):
            distribution[...] *= along(tilts(chances, axis), axis, distribution.ndim)

    return settled(
        level.weights,
        level.grid.team,
        cycle=lambda sweeps: level.settle(source, restarts, thoroughness=sweeps),
        balance=lambda: level.balance(source, restarts),
        tilt=tilt,
    )


def settled(
    weights: Floats,
    team: Team,
    *,
    cycle: Callable[[int], None],
    balance: Callable[[], None],
    tilt: Callable[[], None],
) -> Floats:
    """Bring a chain's `weights` to its stationary distribution, by three means that work in place.

    `cycle` improves them with so many sweeps a level, and `balance` by the balance equations
    alone. `tilt` moves a little probability smoothly across the states.
    """
    anderson = Anderson(len(weights), team, positive=True)
    weights /= weights.sum()
    for sweeps, share in _ATTEMPTS:
        step, enough = partial(cycle, sweeps), max(share * ACCURACY, _SHORTEST_STEP)
        if not _iterate(weights, step, anderson, enough):
            continue
        answer = weights.copy()
        balance()
        if not _is_near(weights, answer):
            continue
        tilt()
        if _iterate(weights, step, anderson, enough) and _is_near(weights, answer):
            return weights
    raise SolverError(
        f"The stationary distribution over {len(weights):,} states did not settle to "
        f"{ACCURACY:.3g}. The policy may hold the system in separate regimes that it "
        "almost never moves between.",
        "Use simulate to see how it behaves from empty.",
    )


def _iterate(weights: Floats, cycle: Callable[[], None], anderson: Anderson, enough: float) -> bool:
    """Cycle until a step's 1-norm is at most `enough`. False if the steps stop shrinking."""
    if not weights.sum() < math.inf:
        weights.fill(1 / len(weights))
    anderson.restart(weights, 1 / len(weights))
    shortest, idle = math.inf, 0
    while idle < _PATIENCE:
        cycle()
        weights /= weights.sum()
        step = anderson.advance(weights)
        if step <= enough:
            return True
        shortest, idle = (step, 0) if step < _PROGRESS * shortest else (shortest, idle + 1)
    return False


def _is_near(weights: Floats, answer: Floats) -> bool:
    differences = weights * (answer.sum() / weights.sum())
    differences -= answer
    return bool(np.abs(differences, out=differences).sum() / 2 <= ACCURACY)


def tilts(chances: Floats, axis: int) -> Floats:
    """Factors that move probability along one axis, by a different amount for each axis."""
    ranks = np.cumsum(chances) - chances / 2 - 0.5
    return 1 + _TILT * ACCURACY * _TILT_RATIO**axis * ranks
