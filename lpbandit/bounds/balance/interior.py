"""An interior-point method for linear programs of times z, and of choices y made during them.

    maximise c·(z, y)   subject to   A·(z, y) = b,   y ≥ 0,   z ≥ 0,
    and for each event:   the sum of its one or two choices ≤ the time that owns it

It is Mehrotra's method. The events' rows are eliminated by hand, and what is left is a band with a
dense border, which is many times quicker than a general solver. Nothing is promised of the answer:
the caller must prove what it needs from the duals.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import blas, lapack

from lpbandit.support.arrays import Floats, Integers

# A step goes this share of the way to the nearest bound.
_STRIDE = 0.95
_FIRST_SLACK = 0.1
# Some rows repeat others. The first of these shares of the diagonal that allows a factor is added.
_RIDGES = (1e-13, 1e-10, 1e-7)


@dataclass(frozen=True, eq=False)
class Program:
    """`events` has each choice's event, in order, and `owners` each event's time.

    All rows but the last `border` make a band.
    """

    times: sparse.csr_array
    choices: sparse.csr_array
    events: Integers
    owners: Integers
    rewards: Floats
    sides: Floats
    border: int


@dataclass(frozen=True, eq=False)
class Iterate:
    """`gap` is about how far the duals are from the optimum."""

    times: Floats
    duals: Floats
    gap: float


def iterates(program: Program, start: Floats) -> Iterator[Iterate]:
    """Ever better answers from the positive times `start`, until rounding allows no more."""
    size, owners, events = len(start), program.owners, program.events
    matrix = sparse.hstack([program.times, program.choices], format="csc")
    width = matrix.shape[1]
    # All that must stay positive: z, y, and what each event leaves of z. Each has a dual slack.
    part = start[owners] / (1 + np.bincount(events))
    amounts = np.concatenate([start, part[events], part])
    slacks, duals = _FIRST_SLACK * amounts.mean() / amounts, np.zeros(len(program.sides))
    while newton := _newton(program, matrix, *np.split(amounts / slacks, [size, width])):
        unmet, unpriced = program.sides - matrix @ amounts[:width], program.rewards - duals @ matrix
        pull, mean = np.zeros(len(amounts)), (amounts * slacks).mean()
        for is_corrector in (False, True):
            passed = np.append(np.bincount(owners, pull[width:], size), -pull[width:][events])
            change, dual_change = newton(unpriced + pull[:width] + passed, unmet)
            change = np.append(change, change[owners] - np.bincount(events, change[size:]))
            slack_change = pull - slacks * (1 + change / amounts)
            reach, dual_reach = _reach(change / amounts), _reach(slack_change / slacks)
            if not is_corrector:
                hoped = ((amounts + reach * change) * (slacks + dual_reach * slack_change)).mean()
                pull = (min(hoped / mean, 1.0) ** 2 * mean - change * slack_change) / amounts
        amounts = amounts + reach * change
        slacks, duals = slacks + dual_reach * slack_change, duals + dual_reach * dual_change
        if not np.isfinite(duals).all():
            return
        yield Iterate(amounts[:size], duals, float((amounts * slacks).sum()))


class Matrix(Protocol):
    """A matrix A that knows a quick way to its products."""

    def rows(self, amounts: Floats) -> Floats:
        """A·x."""

    def costs(self, duals: Floats) -> Floats:
        """Aᵀ·y."""

    def sides(self, duals: Floats) -> Floats:
        """b + R·y, where yᵀ·R·y / 2 is a slight charge on the duals."""

    def solver(self, weights: Floats) -> Callable[[Floats], Floats] | None:
        """Solves A·diag(`weights`)·Aᵀ + R, unless rounding has spoilt that."""


def plain_iterates(matrix: Matrix, rewards: Floats, start: Floats, rows: int) -> Iterator[Iterate]:
    """As `iterates`, for a program of times alone."""
    amounts, duals = start.copy(), np.zeros(rows)
    slacks = _FIRST_SLACK * amounts.mean() / amounts
    unpriced = rewards + slacks
    while solve := matrix.solver(weights := amounts / slacks):
        products, sides = amounts * slacks, matrix.sides(duals)
        forces, mean = weights * unpriced, products.mean()
        # Both changes are kept as shares of what they change.
        falls = matrix.costs(solve(matrix.rows(forces) - sides))
        falls -= unpriced
        falls /= slacks
        changes = -1 - falls
        reach, dual_reach = _reach(changes), _reach(falls)
        second = changes * falls
        moved = (dual_reach - reach) * (products @ falls) + reach * dual_reach * (products @ second)
        hoped = (1 - reach) * mean + moved / len(falls)
        pull = np.divide(min(hoped / mean, 1.0) ** 2 * mean, products, out=products)
        pull -= second
        forces += amounts * pull
        dual_change = solve(matrix.rows(forces) - sides)
        falls = matrix.costs(dual_change)
        falls -= unpriced
        falls /= slacks
        pull -= falls
        pull -= 1
        reach, dual_reach = _reach(pull), _reach(falls)
        amounts *= 1 + reach * pull
        slacks *= 1 + dual_reach * falls
        unpriced *= 1 - dual_reach
        duals = duals + dual_reach * dual_change
        if not np.isfinite(duals).all():
            return
        yield Iterate(amounts, duals, float(amounts @ slacks))


def _reach(changes: Floats) -> float:
    """How far to go along these changes, which are shares of what must stay positive."""
    return _STRIDE / max(-float(changes.min()), _STRIDE)


def _newton(
    program: Program,
    matrix: sparse.csc_array,
    of_times: Floats,
    of_choices: Floats,
    of_left: Floats,
) -> Callable[[Floats, Floats], tuple[Floats, Floats]] | None:
    """Solves H·x + Aᵀ·μ = g and A·x = r. The arrays are 1 / the barrier's curvatures."""
    size, events = len(of_times), program.events
    total = of_left + np.bincount(events, of_choices)
    joint = 1 / (1 / of_times + np.bincount(program.owners, 1 / total, size))
    # A change of z takes each y along by its share. `free` is how the y move when z stays.
    shares = of_choices / total[events]
    along = sparse.csr_array(
        (shares, program.owners[events], np.arange(len(events) + 1)), (len(events), size)
    )
    rivals = np.append(0.0, (events[1:] == events[:-1]) * shares[1:] * of_choices[:-1])
    alone = shares * of_left[events] + rivals + np.roll(rivals, -1)
    free = sparse.diags_array([-rivals[1:], alone, -rivals[1:]], offsets=[-1, 0, 1], format="csr")
    columns = program.times + program.choices @ along
    normal = columns @ (columns * joint).T + program.choices @ (free @ program.choices.T)
    solve = _factored(normal, program.border)
    if solve is None:
        return None

    def moved(forces: Floats) -> Floats:
        times = joint * (forces[:size] + forces[size:] @ along)
        return np.append(times, along @ times + free @ forces[size:])

    def newton(forces: Floats, unmet: Floats) -> tuple[Floats, Floats]:
        duals = solve(matrix @ moved(forces) - unmet)
        return moved(forces - duals @ matrix), duals

    return newton


class Band:
    """Cholesky's method on the band of [[`banded`, `edge`], [`edge`ᵀ, corner]].

    That takes `links`ᵀ·`links` off the corner. Raises `LinAlgError` once rounding forbids it.
    """

    def __init__(self, banded: sparse.csr_array, edge: Floats) -> None:
        entries = sparse.tril(banded, format="coo")
        rows, columns = entries.row, entries.col
        band = np.zeros((int((rows - columns).max(initial=1)) + 1, len(edge)), order="F")
        band[rows - columns, columns] = entries.data

        def factor(raised: Floats) -> tuple[Floats, int]:
            ridged = band.copy(order="F")
            ridged[0] += raised
            return lapack.dpbtrf(ridged, lower=1, overwrite_ab=1)

        self._factor = _with_ridge(factor, band[0])
        self.links = _forward(self._factor, edge)

    def forward(self, sides: Floats) -> Floats:
        """Half a solve. It takes its product with `links` off the border's sides."""
        return lapack.dtbtrs(self._factor, sides, uplo="L")[0]

    def backward(self, half: Floats, border: Floats) -> Floats:
        """The other half, once the `border` is solved."""
        return lapack.dtbtrs(self._factor, half - self.links @ border, uplo="L", trans="T")[0]


def dense_solver(matrix: Floats, sizes: Floats) -> Callable[[Floats], Floats]:
    """`sizes` is the diagonal before anything was eliminated, which rounding is relative to."""

    def factor(raised: Floats) -> tuple[Floats, int]:
        ridged = matrix.copy().T
        ridged[np.diag_indices(len(matrix))] += raised
        return lapack.dpotrf(ridged, lower=1, clean=0, overwrite_a=1)

    lower = _with_ridge(factor, sizes)
    return lambda sides: lapack.dpotrs(lower, sides, lower=1)[0]


def _with_ridge(factor: Callable[[Floats], tuple[Floats, int]], diagonal: Floats) -> Floats:
    for ridge in _RIDGES:
        found, failed = factor(np.where(diagonal > 0, diagonal * ridge, 1.0))
        if not failed:
            return found
    raise np.linalg.LinAlgError


def _factored(normal: sparse.csr_array, border: int) -> Callable[[Floats], Floats] | None:
    """Solves the band, and then what that leaves of the border."""
    inner = normal.shape[0] - border
    edge = normal[inner:].toarray()
    try:
        band, corner = Band(normal[:inner, :inner], edge[:, :inner].T), edge[:, inner:]
        solve_border = dense_solver(corner - band.links.T @ band.links, corner.diagonal())
    except np.linalg.LinAlgError:
        return None

    def solve(sides: Floats) -> Floats:
        half = band.forward(sides[:inner])
        last = solve_border(sides[inner:] - half @ band.links)
        return np.append(band.backward(half, last), last)

    return solve


def _forward(factor: Floats, sides: Floats) -> Floats:
    """L⁻¹·sides for a band L. LAPACK would take one column at a time, which is far slower."""
    width, size = len(factor) - 1, len(sides)
    # Read as a square matrix, the band is right within its width.
    square = as_strided(factor, (size, size), (factor.itemsize, width * factor.itemsize))
    solved, is_within = sides.copy(), ~np.tri(width, k=-1, dtype=bool)
    for first in range(0, size, width):
        here, below = slice(first, first + width), slice(first + width, first + 2 * width)
        solved[here] = blas.dtrsm(
            1.0, square[here, here], solved[here].T, side=1, lower=1, trans_a=1
        ).T
        if len(block := square[below, here]):
            solved[below] -= (block * is_within[: len(block)]) @ solved[here]
    return solved
