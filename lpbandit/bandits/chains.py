"""The values of a Markov chain, and policy iteration, for any number of recurrent classes."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lpbandit.errors import SolverError
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# A difference below this share of the numbers that make it is rounding.
TIE = 2e-13
# Relative values this many times the rewards leave too few digits.
_LARGEST_VALUES = 1e11
_ALWAYS_DENSE, _DENSE_SHARE, _SMALL_CLASS = 200, 0.05, 200
# Discount rates, as shares of the fastest rate, whose best policies lead round a trap.
_DETOURS = (1e-3, 1e-6, 1e-9)
_MOST_ROUNDS = 10_000


class Trapped(SolverError):
    """A policy leaves some states too rarely for floating point."""

    def __init__(self) -> None:
        super().__init__(
            "Under some policy, a group of states is left so rarely that floating point cannot "
            "tell the long-run average.",
            "Give a discount, or fewer states.",
        )


def solver(matrix: Any, order: str = "COLAMD") -> Callable[..., Floats]:
    """Factorise a square matrix. The function solves with it or, given "T", its transpose."""
    size = matrix.shape[0]
    if size <= _ALWAYS_DENSE or matrix.nnz > _DENSE_SHARE * size**2:
        budget.require_memory(size, 16 * size, "Solving this chain")
        budget.spend(work.KERNEL_CALL + work.DENSE_PRODUCT * size**3)
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            factors = linalg.lu_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
        return lambda b, way="N": linalg.lu_solve(factors, b, int(way == "T"), check_finite=False)
    try:
        lu = splu(sparse.csc_array(matrix), order)
    except RuntimeError:
        raise Trapped from None
    budget.spend(work.SPARSE_CALL + work.SPARSE_ENTRY * lu.nnz)
    return lu.solve


def chain_values(generator: Any, rewards: Floats, decay: float) -> tuple[Floats, Floats]:
    """The gain g and the values h of each state, for each column of `rewards`.

    They solve g + ρh = r + Gh and Gg = 0. With a `decay` ρ, g is 0. Without, h averages 0 over
    each recurrent class.
    """
    links = generator > 0
    _, classes = connected_components(links, connection="strong")
    # SciPy numbers a class after those that it leads to, so in this order little fills in.
    order = np.argsort(classes, kind="stable")
    ordering = "NATURAL" if np.bincount(classes).max() <= _SMALL_CLASS else "COLAMD"
    gains, values = np.zeros_like(rewards), np.zeros_like(rewards)
    is_transient = np.ones(len(order), dtype=bool)
    if not decay:
        sources, targets = (classes[ends] for ends in links.nonzero())
        is_transient = np.isin(classes, sources[sources != targets])
        kept = order[~is_transient[order]]
        inner = generator[kept][:, kept]
        gains[kept], values[kept] = _recurrent(inner, rewards[kept], classes[kept], ordering)
    if len(passing := order[is_transient[order]]):
        rows = generator[passing]
        solve = solver(decay * sparse.eye_array(len(passing)) - rows[:, passing], ordering)
        if not decay:
            gains[passing] = solve(rows @ gains)
        values[passing] = solve(rewards[passing] - gains[passing] + rows @ values)
    rate = -generator.diagonal().min()
    if not decay and not np.all(np.abs(values) * rate <= _LARGEST_VALUES * np.abs(rewards).max(0)):
        raise Trapped
    return gains, values


def _recurrent(
    generator: Any, rewards: Floats, classes: Integers, ordering: str
) -> tuple[Floats, Floats]:
    """Each class's gain takes the place of its last state's value, which is first set to 0."""
    size = len(classes)
    is_last = np.append(classes[1:] != classes[:-1], True)
    last = np.flatnonzero(is_last)[np.cumsum(is_last) - is_last]
    rate = -generator.diagonal().min() or 1.0
    in_class = sparse.csr_array((np.ones(size), (np.arange(size), last)), shape=(size, size))
    solve = solver(in_class - generator @ sparse.diags_array(~is_last / rate), ordering)
    unknowns, times = solve(rewards), solve(is_last * 1.0, "T")
    values = np.where(is_last[:, None], 0.0, unknowns / rate)
    return unknowns[last], values - (in_class.T @ (times[:, None] * values))[last]


class Decisions(Protocol):
    """A decision process. A *choice* has a row for each state."""

    # No state is left faster than `rate`, and no reward is larger than `scale`.
    rate: float
    scale: float

    def best(self, values: Floats, with_rewards: bool = True) -> tuple[Floats, Integers]:
        """The greatest r + Gh in each state, and the choice that gives it."""

    def chain(self, choice: Integers) -> tuple[Any, Floats]:
        """The generator and the rewards of a choice."""


class Solved(NamedTuple):
    """An optimal choice, with its g and h. `excess` is what r + Gh − ρh − g still reaches."""

    choice: Integers
    gains: Floats
    values: Floats
    excess: Floats


Evaluator = Callable[[Integers, float], tuple[Floats, Floats]]


def policy_iteration(
    process: Decisions, choice: Integers, decay: float, evaluate: Evaluator | None = None
) -> Solved:
    """Howard's method, from this choice. `evaluate` may give g and h faster than afresh."""

    def afresh(choice: Integers, decay: float) -> tuple[Floats, Floats]:
        generator, rewards = process.chain(choice)
        gains, values = chain_values(generator, rewards[:, None], decay)
        return gains.ravel(), values.ravel()

    try:
        return _improved(process, choice, decay, evaluate or afresh)
    except Trapped:
        for share in _DETOURS:
            choice = _improved(process, choice, share * process.rate, afresh).choice
        return _improved(process, choice, decay, evaluate or afresh)


def _improved(process: Decisions, choice: Integers, decay: float, evaluate: Evaluator) -> Solved:
    """Where gains differ, a better gain comes first. Adding a multiple of g to h, its `weight`,
    makes one maximum do for both, and leaves values that solve the optimality equation."""
    weight, seen = 0.0, set()
    for _ in range(_MOST_ROUNDS):
        gains, relative = evaluate(choice, decay)
        seen.add(hash(choice.tobytes()))
        noise = TIE * process.rate * (process.scale + process.rate * np.abs(relative).max())
        rises, other = (
            process.best(gains, with_rewards=False) if np.ptp(gains) else (0 * gains, choice)
        )
        is_better = rises > noise
        while not is_better.any():
            values = relative + weight * gains
            best, other = process.best(values)
            excess = best - decay * values - gains
            is_better = excess > TIE * (process.scale + process.rate * np.abs(values).max())
            if not is_better.any():
                return Solved(choice, gains, values, excess)
            if np.ptp(gains) and np.any((process.chain(other)[0] @ gains < -noise) & is_better):
                weight, is_better = 4 * weight + 1 / process.rate, np.zeros_like(is_better)
            elif hash(_mixed(choice, other, is_better).tobytes()) in seen:
                # It is better only by rounding, which leads round in a circle.
                return Solved(choice, gains, values, excess)
        choice = _mixed(choice, other, is_better)
    raise SolverError(f"Policy iteration did not settle in {_MOST_ROUNDS:,} rounds.")


def _mixed(choice: Integers, other: Integers, takes_other: Any) -> Integers:
    mixed = choice.copy()
    mixed[takes_other] = other[takes_other]
    return mixed
