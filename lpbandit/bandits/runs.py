"""Estimate a policy's value from independent runs, each from the start states.

Independent runs give a sound interval even where chance decides which recurrent class the arms end
in. For the long-run average, the first quarter of each run is left out. What is added up is not the
reward, but the residual under the relaxation's values: it has the same mean, and far less noise.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from lpbandit.bandits import kernel
from lpbandit.bandits.chains import chain_values
from lpbandit.bandits.occupation import ones_at
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.bandits.prices import Priced
from lpbandit.bandits.stack import Stack
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers, ratio

# Runs of the long-run average: the usual number, and that where a decision is slow.
_RUNS, _FEW_RUNS, _SLOW_DECISION = 32, 8, 20_000
_FIRST_STEPS, _GROWTH = 32, 1.25
# A run of the long-run average must last this many times as long as an arm remembers its start.
_MEMORIES = 20
# A discounted run ends once the rest of it weighs this little.
_LAST_WEIGHT = 1e-8
_NUMBERS_AT_ONCE, _STEPS_PER_CALL, _MOST_REMEMBERED, _MOST_CELLS = 2**16, 10**8, 10**7, 10**6


class Estimate(NamedTuple):
    """`is_settled` is false if the average was still drifting. `steps` is each run's length.

    A value that was not simulated has no `runs`.
    """

    value: float
    low: float
    high: float
    is_settled: bool
    runs: int
    steps: int

    @classmethod
    def exact(cls, value: float) -> Estimate:
        return cls(value, value, value, True, 0, 0)


class _Player:
    """Feeds the kernel its tables, random numbers, and the decisions that only Python can make."""

    def __init__(self, priced: Priced, policy: BanditPolicy, seed: int) -> None:
        stack, bandit, self._policy = priced.stack, priced.stack.bandit, policy
        self._stack, moves, firsts = stack, stack.moves, stack.first_of_arm
        slot_of_cell, self.start = np.arange(stack.size), stack.start_counts
        if policy.tells_arms_apart:
            sizes = stack.sizes[stack.kind_of_arm]
            budget.require_memory(int(sizes.sum()), 64 * stack.width, "Following each arm")
            shifts = np.cumsum(sizes) - sizes - firsts
            slot_of_cell = np.arange(sizes.sum()) - np.repeat(shifts, sizes)
            self.start = np.bincount(stack.start + shifts, minlength=len(slot_of_cell))
        self._motion = kernel.Motion(
            *(slot_of_cell, moves.indptr.astype(int), moves.indices.astype(int)),
            *(_sums_to_row_ends(moves), np.ascontiguousarray(priced.residuals())),
            *(bandit.is_continuous, bandit.decay),
        )
        no_rows = np.zeros((0, 0), dtype=int), np.zeros((0, 0, 4), dtype=int)
        self._rule = policy.rule or kernel.Priorities(
            *no_rows, stack.usage, stack.least, stack.most
        )
        self._made = np.zeros((len(slot_of_cell), stack.width), dtype=int)
        self.played = np.zeros(len(stack.rewards))
        # One decision takes a random number for each arm, but at most two for each move that is
        # shared, or three in continuous time.
        arms = len(stack.start)
        self._spare = (arms if policy.tells_arms_apart else min(arms, 2 * moves.nnz)) + 3
        self._generator = np.random.default_rng(seed)
        self._numbers = self._generator.random(_NUMBERS_AT_ONCE + 2 * self._spare)
        self._cursor = np.zeros(1, kernel.CURSOR)
        self._remembered: dict[tuple[bytes, int], Integers] = {}
        self.decision_work = work.SLOT_LOOK * (self._made.size + 10)

    def play(self, counts: Integers, since: float, until: float) -> Floats:
        """What each run, a row of `counts`, earns between two times."""
        cursor, used = self._cursor[0], np.empty(len(self._stack.most))
        clocks, totals = np.full(len(counts), float(since)), np.zeros(len(counts))
        cursor["run"], most_decisions = 0, int(_STEPS_PER_CALL / self.decision_work) + 1
        while True:
            cursor["decisions"], drawn = 0, int(cursor["used"])
            outcome = kernel.play(
                self._motion,
                self._rule,
                counts,
                clocks,
                totals,
                float(until),
                self._made,
                self.played,
                used,
                self._numbers,
                self._spare,
                most_decisions,
                self._cursor,
            )
            drawing = work.DRAW * (cursor["used"] - drawn)
            budget.spend(work.KERNEL_CALL + self.decision_work * cursor["decisions"] + drawing)
            if outcome == kernel.DONE:
                return totals
            if outcome == kernel.ASK:
                step = int(clocks[cursor["run"]]) if self._stack.bandit.horizon else 0
                self._decide(counts[cursor["run"]], step)
                cursor["is_given"] = 1
            else:
                self._generator.random(out=self._numbers[: cursor["used"]])
                cursor["used"] = 0

    def _decide(self, counts: Integers, step: int) -> None:
        if self._policy.tells_arms_apart:
            # A user's function may draw lots, so it is asked every time.
            cells = np.flatnonzero(counts)
            plays = self._policy.plays(self._motion.slot_of_cell[cells][None], step)[0]
            self._made[:] = 0
            self._made[cells, plays % self._stack.width] = 1
            return
        if (made := self._remembered.get(key := (counts.tobytes(), step))) is None:
            made = self._policy.tally(counts, step).reshape(self._made.shape)
            if len(self._remembered) * (made.size + 30) < _MOST_REMEMBERED:
                self._remembered[key] = made
        self._made[:] = made


def _sums_to_row_ends(moves: Any) -> Floats:
    """Row by row, since a sum over all rows would swamp a small chance."""
    sums, lengths = moves.data.copy(), np.diff(moves.indptr)
    for back in range(1, lengths.max(initial=0)):
        places = moves.indptr[1:][lengths > back] - back
        sums[places - 1] += sums[places]
    return sums


class Experiment:
    """Runs that grow: in length for the long-run average, and otherwise in number.

    For the average, `runs` fixes their number.
    """

    def __init__(
        self, priced: Priced, policy: BanditPolicy, seed: int, runs: int | None = None
    ) -> None:
        self._priced, self._player = priced, _Player(priced, policy, seed)
        stack = priced.stack
        self._bandit, self._time_step = stack.bandit, 1 / (float(stack.fastest.max()) or 1.0)
        is_slow = policy.rule is None or self._player.decision_work > _SLOW_DECISION
        self._memories: dict[int, float] = {}
        self._first_runs = runs or (_FEW_RUNS if is_slow else _RUNS)
        # For the average, the times reached and each run's totals by then; or else all the totals.
        self._times, self._totals = [0.0], [np.zeros(self._first_runs * self._bandit.is_average)]
        if self._bandit.is_average:
            budget.require_memory(self._first_runs, 8 * len(self._player.start), "So many runs")
            self._counts = np.tile(self._player.start, (self._first_runs, 1))

    def grow(self, steps: int | None = None) -> None:
        """By a quarter. `steps` is the most that a run of the long-run average may reach."""
        if self._bandit.is_average:
            done = round(self._times[-1] / self._time_step)
            reached = min(math.ceil(_GROWTH * done) + 1, steps or math.inf)
            self._times.append(reached * self._time_step)
            self._totals.append(
                self._totals[-1] + self._player.play(self._counts, *self._times[-2:])
            )
            return
        start, done = self._player.start, sum(map(len, self._totals))
        wanted = math.ceil((_GROWTH - 1) * done) or self._first_runs
        for first in range(0, wanted, at_once := _MOST_CELLS // len(start) + 1):
            counts = np.tile(start, (min(at_once, wanted - first), 1))
            self._totals.append(self._player.play(counts, 0.0, self._length))

    @property
    def steps(self) -> int:
        """The length of a run. In continuous time, a step is the shortest mean stay of one arm."""
        return round(
            (self._times[-1] if self._bandit.is_average else self._length) / self._time_step
        )

    @property
    def has_estimate(self) -> bool:
        return self.steps >= _FIRST_STEPS if self._bandit.is_average else len(self._totals) > 1

    @property
    def _length(self) -> float:
        bandit = self._bandit
        if bandit.discount is not None:
            return math.ceil(math.log(_LAST_WEIGHT, bandit.discount))
        return bandit.horizon or -math.log(_LAST_WEIGHT) / bandit.decay

    def estimate(self, confidence: float) -> Estimate:
        """The interval allows for three more losses of a usual size, since a rare one may have been
        missed altogether. It also allows for what a discounted run leaves out, and any drift."""
        priced, stack, drift, unseen = self._priced, self._priced.stack, 0.0, 3 * self._usual_loss
        if self._bandit.is_average:
            end = self._times[-1]
            early, middle = (int(np.abs(np.array(self._times) - end / n).argmin()) for n in (4, 2))
            means, unseen = self._means(early, -1), unseen / (0.75 * self.steps)
            changes = self._means(middle, -1) - self._means(early, middle)
            drift = max(abs(float(changes.mean())) - _half_width(changes, 0.99), 0.0)
        else:
            means = np.concatenate(self._totals) + stack.start_counts @ priced.values[0]
        half = _half_width(means, confidence) + unseen / len(means)
        if self._bandit.decay:
            half += _LAST_WEIGHT * (
                abs(means.mean()) + len(stack.start) * stack.usual_reward / self._bandit.decay
            )
        value, reach = float(means.mean()), float(half + drift)
        return Estimate(
            value,
            value - reach,
            value + reach,
            drift <= half and self._has_forgotten_start(),
            len(means),
            self.steps,
        )

    def _means(self, first: int, last: int) -> Floats:
        return (self._totals[last] - self._totals[first]) / (self._times[last] - self._times[first])

    def _has_forgotten_start(self) -> bool:
        """The memory is worked out again each time that the runs have doubled."""
        if not self._bandit.is_average:
            return True
        if (doublings := self.steps.bit_length()) not in self._memories:
            self._memories[doublings] = _memory(self._priced.stack, self._player.played)
        return self._times[-1] >= _MEMORIES * self._memories[doublings]

    @cached_property
    def _usual_loss(self) -> float:
        """What an arm loses by one action that is not its best, or by leaving budget unused."""
        priced, stack = self._priced, self._priced.stack
        losses = np.append(priced.losses(), np.abs(priced.prices @ stack.usage.T))
        noise = 1e-9 * stack.usual_reward
        each = (
            float(np.quantile(losses[losses > noise], 0.5, method="lower"))
            if losses.max() > noise
            else 0.0
        )
        return each * (1.0 if self._bandit.is_average else self._time_step) + noise


def _memory(stack: Stack, played: Floats) -> float:
    """About how long an arm remembers its start, if it takes each action as often as was `played`.

    A run cannot show this of a change that it has hardly seen. It is how much more of its reward,
    or of its state's position, an arm gathers for starting there, over the range of that.
    """
    slots = stack.slot_of_play
    weights = np.where(np.bincount(slots, played)[slots] > 0, played, stack.allowed)
    mean = ones_at(slots, stack.size).T * (weights / np.bincount(slots, weights)[slots])
    probes = np.column_stack([mean @ stack.rewards, np.arange(stack.size)])
    ranges = np.maximum.reduceat(probes, stack.firsts) - np.minimum.reduceat(probes, stack.firsts)
    _, extra = chain_values(sparse.csr_array(mean @ stack.generator), probes, 0.0)
    return float(np.abs(ratio(extra, ranges[stack.kind_of_slot])[stack.start]).max())


def _half_width(samples: Floats, confidence: float) -> float:
    quantile = stdtrit(len(samples) - 1, (1 + confidence) / 2)
    return float(quantile * samples.std(ddof=1) / math.sqrt(len(samples)))
