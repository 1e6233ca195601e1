"""The policy of an edited relaxation, and how near it comes to the added rows."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.joint.visits import Visits
from lpbandit.bandits.policies.priority import PriorityPolicy, by_prices
from lpbandit.bandits.prices import at_best_prices, at_prices
from lpbandit.bandits.stack import Stack, usual_size
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd
from lpbandit.workbench.edits import AddedRow, Edits, Key, rows_table
from lpbandit.workbench.transfer import picked

# A barred action costs this many times the largest reward.
_BARRED = 1e3


@dataclass(frozen=True, eq=False)
class RowsOfBandit:
    """What a policy keeps of its program, for `evaluate`.

    Each of the `keys` of `x` has one of `steps`, and one of `plays` in a stack by entry.
    """

    bandit: Bandit
    keys: Sequence[Key]
    steps: Integers
    plays: Integers
    rows: Sequence[AddedRow]

    @cached_property
    def stack(self) -> Stack:
        return Stack(self.bandit, by_entry=True)

    def under(self, visits: Visits) -> pd.DataFrame:
        stack, bandit = self.stack, self.bandit
        plays = visits.plays + (stack.first_of_arm - bandit.stack.first_of_arm) * stack.width
        shares = np.zeros((bandit.horizon or 1, len(stack.rewards)))
        each = visits.chances[:, None] / stack.counts[stack.kind_of_arm]
        np.add.at(shares, (visits.steps[:, None], plays), each)
        x = dict(zip(self.keys, shares[self.steps, self.plays].tolist(), strict=True))
        return rows_table(
            self.rows, lambda own: own.constant + sum(w * x[key] for key, w in own.weights.items())
        )


@dataclass(frozen=True, eq=False)
class BanditPricing:
    """A solved program. The budgets are priced by the duals of the rows at `budgets`, or by the
    `multipliers` in its objective, by step and resource. With neither, they get their best."""

    added: RowsOfBandit
    edits: Edits
    budgets: Integers | None
    multipliers: Floats | None

    def policy(self) -> PriorityPolicy:
        """`lp_priority`, for the rewards less what the added rows charge."""
        bandit, priced = self.added.bandit, self.edits.priced()
        stack, prices = copy.copy(self.added.stack), self.multipliers
        rewards = self._rewards(priced.weights)
        fine = _BARRED * (np.abs(rewards).max() or 1.0)
        is_barred = np.array([key in priced.barred for key in self.added.keys], dtype=bool)
        rewards[self.added.steps[is_barred], self.added.plays[is_barred]] -= fine
        stack.rewards = rewards.mean(axis=0)
        stack.usual_reward = usual_size(rewards)
        if self.budgets is not None:
            prices = picked(priced.duals, self.budgets) * (bandit.decay or 1.0)
        extra = rewards - stack.rewards
        found = by_prices(
            at_best_prices(stack) if prices is None else at_prices(stack, prices, extra=extra)
        )
        found.scores += extra
        policy = _with_kinds_merged(found, stack, rewards)
        policy.added_rows = self.added if self.edits.rows else None
        return policy

    def _rewards(self, weights: Mapping[Key, float]) -> Floats:
        """By step and play, for one arm. A play that the program never reaches keeps its own."""
        added, stack = self.added, self.added.stack
        copies = stack.counts[stack.kind_of_slot[stack.slot_of_play[added.plays]]]
        own = np.array([weights.get(key, 0.0) for key in added.keys])
        own *= (added.bandit.decay or 1.0) / copies
        if self.multipliers is not None:
            own += np.sum(self.multipliers[added.steps] * stack.usage[added.plays], axis=1)
        rewards = np.tile(stack.rewards, (added.bandit.horizon or 1, 1))
        rewards[added.steps, added.plays] = own
        return rewards


def _with_kinds_merged(policy: PriorityPolicy, by_entry: Stack, rewards: Floats) -> PriorityPolicy:
    """A policy has one list for identical entries. Where the edits tell such entries apart, it is
    made for a bandit that has the priced rewards, in which they differ."""
    bandit, entries = policy.bandit, by_entry.kind_of_slot[by_entry.slot_of_play]

    def firsts(own: Bandit) -> Integers:
        """For each entry, the first that is identical to it."""
        kinds = own.stack.kind_of_entry
        return np.unique(kinds, return_index=True)[1][kinds]

    own = [rewards[:, entries == entry] for entry in range(len(bandit.arms))]
    if not all(
        np.allclose(x, own[first], 1e-12, 0) for x, first in zip(own, firsts(bandit), strict=True)
    ):
        table = by_entry.by_slot(by_entry.rewards)
        bandit = bandit.with_changes(
            {
                f"{arm.name}.rewards": table[by_entry.kind_of_slot == k, : len(arm.actions)].T
                for k, arm in enumerate(bandit.arms)
            }
        )
    kept = firsts(bandit)[entries] == entries
    scores, ties = policy.scores[:, kept], policy.ties[:, kept]
    return PriorityPolicy(bandit, policy.name, scores, ties, policy.weights)
