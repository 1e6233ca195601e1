"""Whittle's indices of an arm with two actions, and a test of whether it has any.

The price of acting rises from −∞, and one state at a time turns passive: its index is the price at
which it does. The arm is indexable if no passive state ever turns active again. Under each policy,
a state's advantage of acting is `earned` − price × `used`. Both change by a multiple of one column
of X = (G₁ − G₀)A⁻¹, where A is the policy's matrix, and X changes by a matrix of rank one (Gast,
Gaujal and Khun, 2023). Those changes are held back, and applied many at a time.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from lpbandit.bandits.arm import Arm
from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.chains import TIE
from lpbandit.bandits.matrices import as_dense
from lpbandit.bandits.prices import PricedArms
from lpbandit.engines.iteration.compiled import Team
from lpbandit.errors import ModelError, NotIndexableError, SolverError
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats, Integers
from lpbandit.support.threads import one_thread

_HELD_BACK, _ROWS_A_TASK = 64, 500
# An index is refused if rounding may have moved it by this share of its size or of the rewards.
_MOST_ERROR = 1e-7
# Prices closer than this share are one price.
_TIE = 1e-9
# A matrix this near to singular belongs to a policy with several recurrent classes, or nearly so.
_SINGULAR = 1e-10
# The share of the fastest rate by which to discount, to see past such a policy.
_SLIGHT_DISCOUNT = 1e-6


class _Singular(Exception):
    """Rounding decides what follows from this policy."""


def indices_by_slot(bandit: Bandit) -> Floats:
    """The index of every slot: +∞ where the arm must act, and −∞ where it may not."""
    if reason := why_no_indices(bandit):
        raise ModelError(
            f"This bandit has no Whittle indices, since {reason}.",
            "Use policies.lp_priority, which ranks the actions of any bandit.",
        )
    stack = bandit.stack
    usage = np.split(stack.usage.reshape(-1, 2), stack.firsts[1:])
    with one_thread:
        found = [_indices(bandit, arm, own.T) for arm, own in zip(stack.kinds, usage, strict=True)]
    return np.concatenate(found)


def why_no_indices(bandit: Bandit) -> str | None:
    """What rules them out by the bandit's shape alone."""
    stack = bandit.stack
    if bandit.horizon is not None:
        return "it has a horizon"
    if len(bandit.resources) > 1:
        return "it has several budgets"
    for arm in bandit.arms:
        if len(arm.actions) != 2:
            return f"arm {arm.name!r} does not have two actions"
    has_choice = stack.allowed.reshape(-1, 2).all(axis=1)
    for slot in np.flatnonzero(has_choice & (stack.usage[1::2, 0] <= stack.usage[::2, 0]))[:1]:
        name, state, action = stack.labels(2 * slot + 1)
        return f"action {action!r} of arm {name!r} uses no more than the other in state {state!r}"
    return None


def _indices(bandit: Bandit, arm: Arm, usage: Floats) -> Floats:
    size = len(arm.states)
    budget.require_memory(size, 48 * size, f"Finding the indices of arm {arm.name!r}")
    try:
        return _Rise(bandit, arm, usage, bandit.decay).indices()
    except _Singular:
        pass
    if bandit.is_average:
        rate = max(-m.diagonal().min() for m in arm.matrices) if bandit.is_continuous else 1.0
        # A state that then turns active again is still tested under the average itself.
        with contextlib.suppress(_Singular):
            _Rise(bandit, arm, usage, _SLIGHT_DISCOUNT * rate).indices()
        raise ModelError(
            f"arm {arm.name!r} has no Whittle indices that can be computed for the long-run "
            "average: at some price its best policy has several recurrent classes, or leaves some "
            "states too rarely for floating point.",
            "Give a discount, or use policies.lp_priority.",
        )
    raise SolverError(
        f"Rounding would decide the indices of arm {arm.name!r}.", "Discount more heavily."
    )


class _Rise:
    """The best policy of one arm, as the price rises."""

    def __init__(self, bandit: Bandit, arm: Arm, usage: Floats, decay: float) -> None:
        self._bandit, self._arm, self._decay = bandit, arm, decay
        self._amounts = np.stack([np.where(arm.allowed, arm.rewards, 0.0), usage], axis=2)
        self._scales = np.abs(self._amounts).max(axis=(0, 1))
        self._price_unit = self._scales[0] / self._scales[1] or 1.0
        self._has_choice = arm.allowed.all(axis=0)
        self._is_active = arm.allowed[1].copy()
        self._indices = np.where(self._is_active, np.inf, -np.inf)

    def indices(self) -> Floats:
        self._start()
        price = -np.inf
        # Ties may turn a state back, but not without end.
        for _ in range(4 * len(self._indices) + 1):
            state, crossing = self._next_change()
            if state is None:
                return self._indices + 0.0
            price = max(price, crossing)
            if self._is_active[state]:
                self._require_digits(state, price)
                self._indices[state] = price
                self._turn_passive(state)
            else:
                self._refute(state, price)
                self._indices[state], self._is_active[state] = np.inf, True
                self._factorise()
        raise _Singular

    def _start(self) -> None:
        """At a price of −∞, the best policy is the one that uses most."""
        for _ in range(len(self._indices) + 2):
            self._factorise()
            (earned, used), (_, noise) = self._margins, self._noise
            wanted = np.where(np.abs(used) > noise, used > 0, earned > 0)
            is_clear = (np.abs(self._margins) > self._noise).any(axis=0)
            changes = self._has_choice & is_clear & (wanted != self._is_active)
            if not changes.any():
                self._indices[~self._is_active] = -np.inf
                return
            self._is_active ^= changes
        raise _Singular

    def _factorise(self) -> None:
        """Work out X and the margins afresh. X is kept transposed, with active states first."""
        bandit, size, each = self._bandit, len(self._indices), np.arange(len(self._indices))
        passive, active = map(as_dense, self._arm.matrices)
        keep = bandit.discount or 1.0
        matrix = np.where(self._is_active[:, None], active, passive)
        matrix *= -keep
        matrix[each, each] = 0.0
        matrix[each, each] = self._decay - matrix.sum(axis=1)
        rate = matrix.diagonal().max() or 1.0
        # Only differences of values matter, so the first one's column stands for their level.
        matrix[:, 0] = rate
        change = active - passive
        change *= keep
        change[:, 0] = 0.0
        budget.spend(8 * work.KERNEL_CALL + 4 * work.DENSE_PRODUCT * size**3)
        with warnings.catch_warnings(action="ignore", category=linalg.LinAlgWarning):
            factors = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        closeness = lapack.dgecon(factors[0], 3 * rate)[0]
        if not closeness > _SINGULAR:
            raise _Singular
        columns = _solved(factors, change).T
        amounts = self._amounts[self._is_active.astype(int), each]
        self._margins = (self._amounts[1] - self._amounts[0]).T + amounts.T @ columns
        sizes = 1 + np.abs(columns).sum(axis=0) + 1 / closeness
        self._noise = 8 * EPSILON * np.outer(self._scales, sizes)
        self._owners = np.flatnonzero(self._is_active & self._has_choice)
        self._columns = np.ascontiguousarray(columns[self._owners])
        self._left, self._held = len(self._owners), 0
        self._updates = np.empty((min(_HELD_BACK, size), size))
        self._weights = np.empty((len(self._owners), len(self._updates)))

    def _next_change(self) -> tuple[int | None, float]:
        """The state whose best action changes first, and the price at which it does."""
        earned, used = self._margins
        noise = self._noise[1]
        will_change = self._has_choice & np.where(self._is_active, used > noise, used < -noise)
        if not will_change.any():
            if np.any(self._has_choice & self._is_active & (used >= -noise)):
                # Acting there costs nothing in the long run, or too little to tell.
                raise _Singular
            return None, np.inf
        crossings = np.divide(earned, used, out=np.full(len(used), np.inf), where=will_change)
        # Of changes at one price, turning passive comes first: it may undo the need for the other.
        lateness = _TIE * (np.abs(crossings) + self._price_unit)
        state = int(np.argmin(np.where(self._is_active, crossings, crossings + lateness)))
        return state, float(crossings[state])

    def _require_digits(self, state: int, price: float) -> None:
        error = self._noise[:, state] @ [1.0, abs(price)] / self._margins[1, state]
        if error > _MOST_ERROR * (abs(price) + self._price_unit):
            raise _Singular

    def _turn_passive(self, state: int) -> None:
        held, last = self._held, self._left - 1
        row = int(np.flatnonzero(self._owners[: last + 1] == state)[0])
        column = self._columns[row] - self._weights[row, :held] @ self._updates[:held]
        pivot = 1 + column[state]
        self._is_active[state] = False
        if not pivot > 1e-4:
            self._factorise()
            return
        for kept in (self._columns, self._weights, self._owners):
            kept[row] = kept[last]
        column /= pivot
        self._weights[:last, held] = (
            self._columns[:last, state] - self._weights[:last, :held] @ self._updates[:held, state]
        )
        self._updates[held], self._left, self._held = column, last, held + 1
        changes = np.outer(self._margins[:, state], column)
        self._margins -= changes
        self._noise += 8 * EPSILON * np.abs(changes) / min(pivot, 1.0)
        if self._held == len(self._updates) and last:
            budget.tick()
            pending = self._updates.T, self._weights[:last].T
            blas.dgemm(-1.0, *pending, 1.0, self._columns[:last].T, overwrite_c=True)
            self._held = 0

    def _refute(self, state: int, price: float) -> None:
        """Raise if policy iteration confirms that this passive state turns active at `price`.

        If not, it was passive only by a tie.
        """
        arm, unit, index = self._arm, abs(price) + self._price_unit, self._indices[state]
        low = (index + price) / 2 if index > -np.inf else price - unit
        lead = _leads(self._bandit, arm, state)
        if price - index > _TIE * unit and lead(low) < 0:
            for high in price + unit * 0.25 ** np.arange(1, 16):
                if lead(high) > 0:
                    raise NotIndexableError.of(str(arm.name), arm.states[state], low, float(high))


def _solved(factors: tuple[Floats, Integers], rows: Floats) -> Floats:
    """Solve for each row in place. Threads share fixed parts, so their number changes no digit."""

    def solve(part: Floats) -> None:
        # LAPACK's wrapper changes the pivots for a while.
        part.T[:] = lapack.dgetrs(factors[0], factors[1].copy(), part.T, overwrite_b=True)[0]

    with Team() as team:
        team.each(solve, np.array_split(rows, -(-len(rows) // _ROWS_A_TASK)))
    return rows


def _leads(bandit: Bandit, arm: Arm, state: int) -> Callable[[float], float]:
    """At any price, by how much acting beats resting in this state; 0 if rounding hides it."""
    stack = bandit.alone(arm).stack
    arms, plays = PricedArms(stack), [2 * state, 2 * state + 1]

    def lead(price: float) -> float:
        values = arms.solve(np.array([price])).values
        worths = (
            stack.rewards[plays] - price * stack.usage[plays, 0] + stack.generator[plays] @ values
        )
        noise = 10 * TIE * (arms.scale + arms.rate * np.abs(values).max())
        return float(worths[1] - worths[0]) if np.ptp(worths) > noise else 0.0

    return lead
