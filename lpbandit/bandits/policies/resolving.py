"""The policy that solves the relaxation again at every step (Gast and Narasimha, 2024).

It looks some steps ahead from the present counts, ends in the values of REL, and rounds the first
step. That steers the arms towards the relaxation's balance, which a fixed priority may never reach.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from lpbandit.bandits.bandit import Bandit, as_bandit
from lpbandit.bandits.budgets import best_within_budgets
from lpbandit.bandits.lookahead import Lookahead
from lpbandit.bandits.occupation import BYTES_PER_COEFFICIENT
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.bandits.policies.priority import (
    by_prices,
    filled,
    plays_by_tally,
    priorities,
    saved_numbers,
)
from lpbandit.bandits.prices import PENALTY_RANGE, Priced, at_best_prices
from lpbandit.errors import InfeasibleError
from lpbandit.policies import files
from lpbandit.results.provenance import recorded
from lpbandit.results.wording import counted
from lpbandit.support import budget, checks, work
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.attempts import tried
from lpbandit.workbench.highs import Solver, tolerances

LP_UPDATE = "lp_update"
# The usual look ahead is the longest of these whose program has at most so many coefficients.
_LOOKAHEADS, _USUAL_COEFFICIENTS = (20, 10, 5), 20_000
_LONGEST_LOOKAHEAD, _BYTES_A_SOLVER = 10_000, 200_000
# A count this near to a whole number is that number.
_WHOLE = 1e-6
# A solve takes few pivots, so exact weights for choosing them would be most of its time.
_OPTIONS = {**tolerances(1e-9), "simplex_dual_edge_weight_strategy": 1}


class ResolvingPolicy(BanditPolicy):
    kind = LP_UPDATE
    saved_keys = ("lookahead", "prices", "values")

    def __init__(self, priced: Priced, lookahead: int | None = None) -> None:
        super().__init__(priced.stack.bandit, LP_UPDATE)
        self._priced, self._fixed = priced, by_prices(priced)
        fitting = (n for n in _LOOKAHEADS if n * priced.stack.moves.nnz <= _USUAL_COEFFICIENTS)
        self.lookahead = lookahead or next(fitting, 2)
        self._programs: dict[tuple[int, bytes], tuple[Lookahead, Solver, Any]] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A solver cannot be pickled."""
        kept = {key: x for key, x in vars(self).items() if key in ("name", "_origin")}
        return type(self), (self._priced, self.lookahead), kept

    def plays(self, slots: Integers, step: int) -> Integers:
        return np.array([plays_by_tally(self, own, step) for own in slots])

    def tally(self, counts: Integers, step: int) -> Integers:
        """Where the budgets cannot be kept up over the look ahead, the LP's priorities decide."""
        planned = None
        with self._lock, contextlib.suppress(InfeasibleError):
            planned = self._planned(counts, step)
        made = None if planned is None else self._rounded(counts, planned, step)
        return self._fixed.tally(counts, step) if made is None else made

    def _planned(self, counts: Integers, step: int) -> Floats:
        """Every solve starts from one basis, so that a decision depends on the state alone."""
        stack, horizon = self.bandit.stack, self.bandit.horizon
        steps, occupied = self.lookahead, np.ones(stack.size, dtype=bool)
        if horizon is not None:
            steps, occupied = min(steps, horizon - step), self._reachable[step] | (counts > 0)
        if (key := (step, occupied.tobytes())) not in self._programs:
            with budget.uncounted():
                program = Lookahead(stack, occupied, steps, self._rewards[step : step + steps])
                each = _BYTES_A_SOLVER + BYTES_PER_COEFFICIENT * program.size
                needs = "Re-solving at every step needs"
                budget.require_bytes((horizon or 1) * each, needs, "Use policies.lp_priority.")
                solver = Solver(program.matrix(self._typical_counts(occupied)), **_OPTIONS)
                tried(solver.run)
                self._programs[key] = program, solver, solver.basis()
        program, solver, basis = self._programs[key]
        budget.spend(work.RESTART_COEFFICIENT * program.size)
        solver.restart(program.row_bounds(counts), basis)
        return program.first_step(solver.run())

    @cached_property
    def _rewards(self) -> Floats:
        """Counting losses, and not rewards, is the same as ending in REL's values."""
        priced, stack = self._priced, self._priced.stack
        losses = np.minimum(
            priced.losses(),
            PENALTY_RANGE * (stack.usual_reward + np.abs(priced.prices @ stack.usage.T).max()),
        )
        return priced.prices @ stack.usage.T - losses

    @cached_property
    def _reachable(self) -> list[Any]:
        """For each step of the horizon, the slots that an arm can then be in."""
        stack = self.bandit.stack
        found, entering = [stack.start_counts > 0], stack.moves.T.tocsr()
        for _ in budget.paced(range(1, self.bandit.horizon or 1)):
            found.append(entering @ (found[-1][stack.slot_of_play] & stack.allowed) > 0)
        return found

    def _typical_counts(self, occupied: Any) -> Floats:
        stack = self.bandit.stack
        slots = np.bincount(stack.kind_of_slot, occupied)
        return occupied * (stack.counts / slots)[stack.kind_of_slot]

    def _rounded(self, counts: Integers, planned: Floats, step: int) -> Integers | None:
        """Whole arms do as planned. The rest take the actions with the largest fractions."""
        stack, row = self.bandit.stack, min(step, len(self._fixed.scores) - 1)
        budget.spend(20 * work.KERNEL_CALL)
        whole = np.floor(planned + _WHOLE).astype(int)
        fractions = np.round(planned - whole, 6)
        rest, used = counts - whole.reshape(stack.size, -1).sum(axis=1), whole @ stack.usage
        if rest.min() >= 0:
            scores = np.where(stack.usage.any(axis=1), fractions, 0.0)[None]
            rule = priorities(stack, scores, self._fixed.scores[[row]], self._fixed.weights)
            rule = rule._replace(least=stack.least - used, most=stack.most - used)
            if (made := filled(stack, rule, 0, rest)) is not None:
                return whole + made
        return best_within_budgets(
            stack, counts, planned / np.maximum(counts, 1)[stack.slot_of_play]
        )

    @property
    def advice(self) -> str:
        reach = f"{counted(self.lookahead, 'step')} ahead"
        if (horizon := self.bandit.horizon) is not None:
            reach = "to the horizon" if horizon <= self.lookahead else f"up to {reach}"
        return (
            f"At each decision, solve the relaxation {reach} and round its first step. Calling "
            "the policy with the arms' states does that."
        )

    def _saved(self) -> dict[str, Any]:
        arrays = {
            key: files.Packed(getattr(self._priced, key), "<f8") for key in ("prices", "values")
        }
        return {"lookahead": self.lookahead, **arrays}

    @classmethod
    def _loaded(cls, bandit: Bandit, saved: Mapping[str, Any]) -> ResolvingPolicy:
        rows = bandit.horizon or 1
        prices = saved_numbers(saved, "prices", (rows, len(bandit.limits)))
        values = saved_numbers(saved, "values", (rows + 1, bandit.stack.size))
        return cls(Priced(bandit.stack, np.inf, prices, values), _checked(saved["lookahead"]))


def _checked(lookahead: object) -> int:
    return checks.whole("lookahead", lookahead, most=_LONGEST_LOOKAHEAD)


@recorded
def lp_update(
    bandit: Bandit, lookahead: int | None = None, *, time_limit: float | None = None
) -> ResolvingPolicy:
    """At each decision, solve the relaxation from the present states and round its first step.

    `lookahead` is its number of steps: by default 20, or fewer for large arms. A decision takes a
    millisecond or more.
    """
    steps = None if lookahead is None else _checked(lookahead)
    with budget.job("lp_update", time_limit):
        return ResolvingPolicy(at_best_prices(as_bandit(bandit).stack), steps)
