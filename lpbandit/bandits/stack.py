"""All the arms as one set of arrays.

Identical arms are one *kind*. A *slot* is a kind and one of its states, and a *play* is a slot and
an action: play = slot × `width` + action. Kinds with fewer actions are padded with forbidden ones.

In both kinds of time, and with or without a discount, one arm's optimality equation reads

    g + ρ·h(s) = max over a of  r(s, a) + (G h)(s, a),

where the `generator` G is Q in continuous time, and β(P − I) in discrete time with discount β.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.bandits.matrices import entries_of
from lpbandit.spaces.cells import kinds_of, station_kinds
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# Usage may pass a budget by this share of it, since 0.1 + 0.2 exceeds 0.3 in floating point.
SLACK = 1e-9
_BYTES_PER_ENTRY, _USUAL_QUANTILE = 80, 0.2


class Stack:
    """Of a `Bandit`. With `by_entry`, each entry of `arms` is its own kind, for open programs."""

    def __init__(self, bandit: Any, *, by_entry: bool = False) -> None:
        self.bandit = bandit
        described = zip(bandit.arms, bandit.usages, strict=True)
        alike = kinds_of([a.name if by_entry else (a.digest, u.tobytes()) for a, u in described])
        self.kinds = [bandit.arms[entries[0]] for entries in alike]
        self.kind_of_entry = np.array(station_kinds(alike))
        self.kind_of_arm = self.kind_of_entry[bandit.entry_of]
        self.counts = np.bincount(self.kind_of_arm)
        self.sizes = np.array([len(arm.states) for arm in self.kinds])
        self.firsts = np.cumsum(self.sizes) - self.sizes
        self.kind_of_slot = np.repeat(np.arange(len(self.kinds)), self.sizes)
        self.size, self.width = len(self.kind_of_slot), max(len(a.actions) for a in self.kinds)
        rewards = np.full((self.size, self.width), -np.inf)
        usage = np.zeros((self.size, self.width, len(bandit.resources)))
        for arm, entries, first in zip(self.kinds, alike, self.firsts.tolist(), strict=True):
            own = np.s_[first : first + len(arm.states), : len(arm.actions)]
            rewards[own], usage[own] = arm.rewards.T, bandit.usages[entries[0]].swapaxes(0, 1)
        self.allowed = rewards.ravel() > -np.inf
        self.allowed_actions = self.allowed.reshape(rewards.shape)
        # By play. That of a forbidden one is 0.
        self.rewards = np.where(self.allowed, rewards.ravel(), 0.0)
        self.usage = usage.reshape(len(self.rewards), -1)
        # The least and the most of each resource that all the arms may use together.
        self.most = bandit.limits * (1 + SLACK)
        self.least = np.where(bandit.is_exact, bandit.limits * (1 - SLACK), 0.0)
        positions = np.concatenate([arm.start_positions() for arm in bandit.arms])
        # Every arm's first slot, and its slot at the start.
        self.first_of_arm = self.firsts[self.kind_of_arm]
        self.start: Integers = self.first_of_arm + positions

    @property
    def start_counts(self) -> Integers:
        return np.bincount(self.start, minlength=self.size)

    @cached_property
    def slot_of_play(self) -> Integers:
        return np.repeat(np.arange(self.size), self.width)

    @cached_property
    def moves(self) -> sparse.csr_array:
        """From plays to slots: the chances, or in continuous time the rates to other slots."""
        entries = sum(matrix.size for arm in self.kinds for matrix in arm.matrices)
        budget.require_memory(entries, _BYTES_PER_ENTRY, "Listing the arms' moves")
        parts = []
        for arm, first in budget.paced(zip(self.kinds, self.firsts.tolist(), strict=True)):
            for action, matrix in enumerate(arm.matrices):
                rows, columns, values = entries_of(matrix)
                parts.append(((first + rows) * self.width + action, first + columns, values))
        plays, slots, values = map(np.concatenate, zip(*parts, strict=True))
        # Only the diagonal of a generator is negative.
        kept = values > 0
        shape = len(self.rewards), self.size
        return sparse.csr_array((values[kept], (plays[kept], slots[kept])), shape=shape)

    @cached_property
    def generator(self) -> sparse.csr_array:
        return generator_of(self.moves, self.slot_of_play, self.bandit)

    @cached_property
    def fastest(self) -> Floats:
        """For each kind, the greatest rate at which an arm leaves a state; 1 in discrete time."""
        if not self.bandit.is_continuous:
            return np.ones(len(self.kinds))
        return np.maximum.reduceat(self.moves.sum(axis=1), self.firsts * self.width)

    @cached_property
    def is_always_affordable(self) -> bool:
        """Whether the budgets plainly can be met in every joint state.

        They can if every arm can always rest and, for an exact budget, act for one unit.
        """
        usage, bandit = self.usage.reshape(self.size, self.width, -1), self.bandit
        is_allowed = self.allowed_actions
        can_rest, can_act = ((is_allowed & (usage == n).all(axis=2)).any(1).all() for n in (0, 1))
        limit, *others = bandit.limits.tolist()
        is_whole = not others and limit.is_integer() and limit <= len(self.start)
        return bool(can_rest and (not bandit.is_exact.any() or (can_act and is_whole)))

    @cached_property
    def usual_reward(self) -> float:
        return usual_size(self.rewards)

    def by_slot(self, by_play: Floats) -> Floats:
        """A row for each slot and a column for each action, with −∞ where that is forbidden."""
        return np.where(self.allowed, by_play, -np.inf).reshape(*by_play.shape[:-1], -1, self.width)

    def fits(self, used: Floats) -> Any:
        """Whether totals, with the resource as the last axis, meet the budgets."""
        return np.all((used >= self.least) & (used <= self.most), axis=-1)

    def slots_of(self, counts: Integers) -> Integers:
        """A slot for every arm, with these `counts` in each."""
        slots = np.empty(len(self.start), dtype=int)
        slots[np.argsort(self.kind_of_arm, kind="stable")] = np.repeat(np.arange(self.size), counts)
        return slots

    def labels(self, play: int) -> tuple[Any, Any, Any]:
        """The names of a play's kind, state and action."""
        slot, action = divmod(int(play), self.width)
        kind = self.kind_of_slot[slot]
        arm = self.kinds[kind]
        return arm.name, arm.states[slot - self.firsts[kind]], arm.actions[action]


def usual_size(rewards: Floats) -> float:
    """A size for one arm's rewards that some huge ones do not change."""
    sizes = np.abs(rewards[rewards != 0])
    return float(np.quantile(sizes, _USUAL_QUANTILE, method="lower")) if len(sizes) else 1.0


def generator_of(moves: sparse.csr_array, sources: Integers, bandit: Any) -> sparse.csr_array:
    """G, for rows of chances or rates that start from these states.

    What leaves a state is summed, and not taken from 1, so that a small chance keeps its digits.
    """
    listed, each = moves.tocoo(), np.arange(len(sources))
    leaves = listed.col != sources[listed.row]
    rows, columns, rates = listed.row[leaves], listed.col[leaves], listed.data[leaves]
    leaving = np.bincount(rows, rates, minlength=len(sources))
    values = np.append(rates, -leaving) * (bandit.discount or 1.0)
    places = np.append(rows, each), np.append(columns, sources)
    return sparse.csr_array((values, places), shape=moves.shape)
