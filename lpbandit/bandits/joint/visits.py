"""Where a policy spends its time from the start states, and what each joint state is worth."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpbandit.bandits.chains import chain_shares, chain_values
from lpbandit.bandits.joint.following import Rule, listed_chain
from lpbandit.bandits.joint.iteration import direct_work
from lpbandit.bandits.joint.space import AT_ANY_SIZE, Space
from lpbandit.errors import TooLargeError
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd

# About a minute.
_MOST_WORK = 2 * 10**11


class Visits(NamedTuple):
    """A row for each joint state that is reached and, with a horizon, for each step.

    `plays` has a column for each arm, in the order of the bandit's names.
    """

    steps: Integers
    plays: Integers
    chances: Floats
    values: Floats


def visits_of(space: Space, rule: Rule) -> Visits:
    found = _for_ever(space, rule) if space.stack.bandit.horizon is None else _by_step(space, rule)
    return found._replace(plays=found.plays[:, np.argsort(space.arms)])


def _for_ever(space: Space, rule: Rule) -> Visits:
    generator, plays, start = listed_chain(space, rule)
    if direct_work(space, len(plays)) > _MOST_WORK:
        reason = f"The policy reaches {len(plays):,} joint states, too many to solve for each."
        raise TooLargeError(reason, AT_ANY_SIZE)
    decay, rewards = space.stack.bandit.decay, space.stack.rewards[plays].sum(axis=1)
    _, values = chain_values(generator, rewards[:, None], decay)
    chances = chain_shares(generator, start, decay)
    return Visits(np.zeros(len(plays), dtype=int), plays, chances, values.ravel())


def _by_step(space: Space, rule: Rule) -> Visits:
    numbers, chances, listed = np.array([space.start]), np.ones(1), 0
    steps: list[tuple[Integers, Floats, Any]] = []
    for step in range(space.stack.bandit.horizon or 0):
        plays = rule(space.slots(numbers), step)
        moves = space.moves(plays)
        listed += moves.nnz + plays.size
        space.require_memory(listed, 16, "Listing the states of every step")
        numbers, columns = np.unique(moves.indices, return_inverse=True)
        moves = sparse.csr_array((moves.data, columns, moves.indptr), (len(plays), len(numbers)))
        steps.append((plays, chances, moves))
        chances = chances @ moves
    values, parts = np.zeros(len(numbers)), []
    for step, (plays, chances, moves) in reversed(list(enumerate(steps))):
        values = space.stack.rewards[plays].sum(axis=1) + moves @ values
        parts.append((np.full(len(plays), step), plays, chances, values))
    return Visits(*map(np.concatenate, zip(*reversed(parts), strict=True)))


def states_table(bandit: Any, visits: Visits) -> pd.DataFrame:
    stack = bandit.stack
    positions = (visits.plays // stack.width - stack.first_of_arm).T
    states = [pd.Index(arm.states, tupleize_cols=False) for arm in bandit.arms]
    labels = [states[entry][own] for entry, own in zip(bandit.entry_of, positions, strict=True)]
    names = list(bandit.names)
    if bandit.horizon is not None:
        labels, names = [visits.steps, *labels], ["time", *names]
    columns = {"probability": visits.chances, "relative_value": visits.values}
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays(labels, names=names))
