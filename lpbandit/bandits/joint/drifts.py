"""The optimality equation of continuous time, without the joint matrix.

Only one arm moves at a time, so r + Gh is a sum over the arms, and the best joint action in a state
is a knapsack problem. It is solved exactly, arm by arm, over *nodes*: the totals that the arms so
far may have used.
"""

from __future__ import annotations

import numpy as np

from lpbandit.bandits.joint.space import AT_ANY_SIZE, Space
from lpbandit.bandits.stack import SLACK
from lpbandit.engines.compiling import Records, record_type
from lpbandit.engines.iteration.compiled import kernel
from lpbandit.errors import TooLargeError
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

_MOST_LINKS, _STEPS_PER_CALL = 10**7, 10**8
# Where an arm's tables start, and the shape of its axis.
_ARM = record_type(listed=int, added=int, first=int, states=int, size=int, stride=int)
# The best way to a node in the joint state for which it was last `seen`.
_NODE = record_type(seen=int, worth=float, earlier=int, play=int)


class Drifts:
    """A *choice* is the plays themselves."""

    def __init__(self, space: Space) -> None:
        self._space = space
        space.require_memory(space.size, 120 + 40 * len(space.arms), "The drifts")
        arms, slots, others, added = [], [], [], []
        listed = tabled = 0
        for axis in space.axes:
            members = axis.sets.members(np.arange(axis.size), axis.count)
            slots.append((axis.first + members).T.ravel())
            others.append(axis.sets.ranks_without(members).T.ravel())
            added.append(axis.sets.added(axis.count - 1).ravel())
            shape = tabled, axis.first, axis.sets.states, axis.size, axis.stride
            arms += [(listed + k * axis.size, *shape) for k in range(axis.count)]
            listed, tabled = listed + members.size, tabled + len(added[-1])
        self._tables = np.array(arms, _ARM), *map(np.concatenate, (slots, others, added))
        self._amount_of_play, self._links = _nodes(space)

    def best(self, values: Floats, with_rewards: bool = True) -> tuple[Floats, Integers]:
        """The greatest r + Gh in each state, or −∞ where no actions meet the budgets."""
        space, stack, moves = self._space, self._space.stack, self._space.stack.moves
        best, plays = np.empty(space.size), np.zeros((space.size, len(space.arms)), np.int32)
        nodes, queue = np.zeros(len(self._links), _NODE), np.empty(len(self._links), int)
        nodes["seen"] = -1
        rewards = stack.by_slot(with_rewards * stack.rewards)
        each = work.MOVE_PASS * (
            stack.width * len(nodes) + 4 * len(space.arms) * moves.nnz / stack.size
        )
        for first in range(0, space.size, length := max(int(_STEPS_PER_CALL / each), 1)):
            last = min(first + length, space.size)
            budget.spend(4 * work.KERNEL_CALL + each * (last - first))
            _best_in_each(
                *(values, first, last, rewards, moves.indptr, moves.indices, moves.data),
                *(*self._tables, self._amount_of_play, self._links, nodes, queue, best, plays),
            )
        return best, plays

    def plays(self, choice: Integers) -> Integers:
        return choice

    def actions(self, choice: Integers) -> Integers:
        return choice % self._space.stack.width


def _nodes(space: Space) -> tuple[Integers, Integers]:
    """Each play's number among its kind's distinct amounts; and by node and amount, the next node.

    That is −1 where the budgets cannot then be met. Node 0 is the start, and the last the end.
    """
    stack, amount_of_play, amounts = space.stack, np.zeros(len(space.stack.rewards), int), []
    for axis in space.axes:
        plays = slice(axis.first * stack.width, (axis.first + axis.sets.states) * stack.width)
        own, amount_of_play[plays] = np.unique(stack.usage[plays], axis=0, return_inverse=True)
        amounts += [own] * axis.count
    still_to_come = np.cumsum([own.max(axis=0) for own in amounts][::-1], axis=0)[::-1]
    grain = 1e-3 * SLACK * np.where(stack.most > 0, stack.most, 1.0)
    totals, layers, count = np.zeros((1, len(grain))), [], 1
    width = max(map(len, amounts))
    for arm, own in enumerate(amounts):
        if count * width > _MOST_LINKS:
            raise TooLargeError("The arms' usage adds up to too many totals.", AT_ANY_SIZE)
        sums = totals[:, None] + own
        may_fit = (sums <= stack.most) & (sums + still_to_come[arm] - own.max(0) >= stack.least)
        is_kept = may_fit.all(axis=2)
        keys = np.rint(sums[is_kept] / grain) * (arm + 1 < len(amounts))
        _, firsts, nodes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        layers.append(np.full((len(totals), width), -1))
        layers[-1][:, : len(own)][is_kept] = count + nodes
        totals, count = sums[is_kept][firsts], count + len(firsts)
    return amount_of_play, np.vstack([*layers, np.full((1, width), -1)])


@kernel
def _best_in_each(
    values: Floats,
    first: int,
    last: int,
    rewards: Floats,
    first_moves: Integers,
    targets: Integers,
    rates: Floats,
    arms: Records,
    slots: Integers,
    others: Integers,
    added: Integers,
    amount_of_play: Integers,
    links: Integers,
    nodes: Records,
    queue: Integers,
    best: Floats,
    plays: Integers,
) -> None:
    width, end = rewards.shape[1], len(nodes) - 1
    for state in range(first, last):
        # The nodes that the arms so far can reach are in `queue`, from `head` on.
        queue[0], head, tail, nodes[0].worth = 0, 0, 1, 0.0
        for k in range(len(arms)):
            arm, reached = arms[k], tail
            rank = state // arm.stride % arm.size
            slot = slots[arm.listed + rank]
            ranks = arm.added + others[arm.listed + rank] * arm.states - arm.first
            for action in range(width):
                play, worth = slot * width + action, rewards[slot, action]
                if worth == -np.inf:
                    continue
                for move in range(first_moves[play], first_moves[play + 1]):
                    target = state + (added[ranks + targets[move]] - rank) * arm.stride
                    worth += rates[move] * (values[target] - values[state])
                for earlier in queue[head:reached]:
                    following = links[earlier, amount_of_play[play]]
                    if following < 0:
                        continue
                    node, total = nodes[following], nodes[earlier].worth + worth
                    if node.seen != state:
                        queue[tail], node.seen, node.worth = following, state, -np.inf
                        tail += 1
                    if total > node.worth:
                        node.worth, node.earlier, node.play = total, earlier, play
            head = reached
        best[state], at = -np.inf, end
        if nodes[end].seen == state:
            best[state] = nodes[end].worth
            for k in range(len(arms) - 1, -1, -1):
                plays[state, k], at = nodes[at].play, nodes[at].earlier
