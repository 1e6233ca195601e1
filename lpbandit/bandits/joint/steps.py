"""The optimality equation of discrete time, without the joint matrix.

The expected value of the next state is taken one axis at a time, down the tree of splits, so joint
actions that begin alike share their work. Each product puts its axis last, which brings the next
one to the front. Within an axis, the arms that take one action move one at a time: with d the
multiset that is still to come and c that of the arms already moved back,

    W(d, c + s) = Σ_t P(s, t) · W(d + t, c).

For the last action, the matrix of all its arms together is used instead, where that is quicker.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lpbandit.bandits.joint.space import Axis, Space
from lpbandit.bandits.joint.splits import Split, Tree, positions_by_value
from lpbandit.engines.iteration.compiled import Team, kernel
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# A solve takes at least so many passes, and so many values stay in the processor's cache.
_FEWEST_PASSES, _IN_CACHE = 10, 2**17
# Each part reads all the values again.
_MOST_PARTS = 10


class Steps:
    """A *choice* is a code of the `Tree` for each joint state."""

    def __init__(self, space: Space) -> None:
        self._space, self._stack = space, space.stack
        self._tree = tree = Tree(space)
        self._keep = self._stack.bandit.discount or 1.0
        budget.require_effort(
            _FEWEST_PASSES * work.MOVE_PASS * tree.offsets[-1] / work.STEPS_PER_EFFORT
        )
        # The largest array is held at each depth, and every split keeps its tables.
        largest = max(np.diff(tree.offsets).tolist(), default=0)
        tables = sum(split.size for own in tree.splits for split in own)
        bytes_each = 8 * (len(space.axes) + 3) * largest + 32 * tables
        space.require_memory(space.size, 120 + bytes_each // space.size, "The expected values")
        # Only where usage depends on the state must it be followed through the allotments.
        varies = any(np.any(split.least < split.most) for own in tree.splits for split in own)
        self._resources_followed = len(self._stack.most) * varies
        self._movers = [_Mover(space, axis, may_be_dense=True) for axis in space.axes]

    @functools.cached_property
    def _sparse_movers(self) -> list[_Mover]:
        """For values of −∞, which a dense product would multiply by 0."""
        return [_Mover(self._space, axis, may_be_dense=False) for axis in self._space.axes]

    def best(self, values: Floats, with_rewards: bool = True) -> tuple[Floats, Integers]:
        """The greatest r + Gh in each state, or −∞ where no actions meet the budgets."""
        kept = values if self._keep == 1 else self._keep * values
        totals, codes = self.totals(kept, with_rewards)
        return np.subtract(totals, kept, out=totals, where=kept > -np.inf), codes

    def totals(self, values: Floats, with_rewards: bool = True) -> tuple[Floats, Integers]:
        """The same of r + Ph."""
        best, codes = np.full(len(values), -np.inf), np.zeros(len(values), dtype=np.int64)
        limits, axes = (self._stack.least, self._stack.most), self._space.axes
        movers = self._movers if values.min() > -np.inf else self._sparse_movers

        def descend(branch: Any, depth: int, array: Floats, earlier: _Allotments) -> None:
            axis = axes[depth]
            if array.size <= _IN_CACHE or axis.count > 1 or depth + 1 == len(axes):
                follow(branch, depth, array, earlier, slice(None))
                return
            # The states of one arm go their own ways, in parts that may fit in the cache.
            length = max(axis.size * _IN_CACHE // array.size, axis.size // _MOST_PARTS, 1)
            parts = [slice(first, first + length) for first in range(0, axis.size, length)]
            task = functools.partial(follow, branch, depth, array, earlier)
            if depth or any(own.count > 1 for own in axes):
                for part in parts:
                    task(part)
                return
            with Team() as team:
                budget.spend(sum(team.each(lambda part: _steps_of(lambda: task(part)), parts)))

        def follow(
            branch: Any, depth: int, array: Floats, earlier: _Allotments, part: slice
        ) -> None:
            size = axes[depth].size
            for split, after in movers[depth].expected(array, list(branch), part):
                own = self._allotments(split, with_rewards)
                if depth + 1 < len(axes):
                    descend(branch[split], depth + 1, after, earlier.followed_by(own, size, part))
                    continue
                budget.spend(work.KERNEL_CALL + work.MOVE_PASS * after.size)
                expected, offset = after.reshape(-1, split.size), self._tree.offsets[branch[split]]
                _keep_best(expected, earlier, own, size, *limits, offset, best, codes)

        zero = np.zeros(1, dtype=np.int64)
        nothing = _Allotments(zero, zero, np.zeros(1), np.zeros((1, self._resources_followed)))
        descend(self._tree.root, 0, values, nothing)
        return best, codes

    def _allotments(self, split: Split, with_rewards: bool) -> _Allotments:
        rewards = split.rewards if with_rewards else np.where(split.rewards > -np.inf, 0, -np.inf)
        usage = split.usage if self._resources_followed else np.zeros((split.size, 0))
        return _Allotments(split.positions, split.ranks, rewards, usage)

    def plays(self, choice: Integers) -> Integers:
        return self._tree.plays(choice)

    def actions(self, choice: Integers) -> Integers:
        """Where no arms are counted together, they are those of the leaf."""
        if len(self._space.arms) > len(self._space.axes):
            return self.plays(choice) % self._stack.width
        by_leaf = [[split.order[0] for split in leaf] for leaf in self._tree.leaves]
        return np.array(by_leaf, dtype=np.int32).reshape(-1, len(self._space.arms))[
            choice // self._space.size
        ]

    def following(self, plays: Integers) -> Callable[[Floats], Floats]:
        """The function that gives Gh under these joint actions, one for each state."""
        tree, codes = self._tree, self._tree.codes(plays)
        states_of = dict(positions_by_value(np.searchsorted(tree.offsets, codes, "right") - 1))
        used: dict[Split, Any] = {}
        for leaf in states_of:
            *earlier, last = tree.leaves[leaf]
            functools.reduce(lambda branch, s: branch.setdefault(s, {}), earlier, used)[last] = leaf

        def drift(values: Floats) -> Floats:
            expected = np.empty(len(values))

            def descend(branch: Any, depth: int, array: Floats) -> None:
                for split, after in self._movers[depth].expected(array, list(branch)):
                    if depth + 1 < len(self._movers):
                        descend(branch[split], depth + 1, after)
                    else:
                        states = states_of[branch[split]]
                        expected[states] = after.ravel()[
                            codes[states] - tree.offsets[branch[split]]
                        ]

            descend(used, 0, values)
            return self._keep * (expected - values)

        return drift


class _Allotments(NamedTuple):
    """Of some axes: each one's place among all of them, its state's number, reward and usage."""

    positions: Integers
    numbers: Integers
    rewards: Floats
    usage: Floats

    def followed_by(self, later: _Allotments, states: int, part: slice) -> _Allotments:
        """With this `part` of the allotments of one more axis, which has so many `states`."""
        positions = np.add.outer(self.positions * len(later.positions), later.positions[part])
        numbers = np.add.outer(self.numbers * states, later.numbers[part])
        rewards = np.add.outer(self.rewards, later.rewards[part])
        usage = (self.usage[:, None] + later.usage[part]).reshape(numbers.size, self.usage.shape[1])
        return _Allotments(positions.ravel(), numbers.ravel(), rewards.ravel(), usage)


def _steps_of(task: Callable[[], None]) -> int:
    """Do a task and give its work, which the thread that shared it out must count."""
    with budget.uncounted():
        before = budget.steps_done()
        task()
        return budget.steps_done() - before


class _Mover:
    """Takes expectations along one axis."""

    def __init__(self, space: Space, axis: Axis, *, may_be_dense: bool) -> None:
        self._sets, self._count, self._may_be_dense = axis.sets, axis.count, may_be_dense
        given = space.stack.kinds[axis.kind].matrices
        self._matrices = [matrix if may_be_dense else sparse.csr_array(matrix) for matrix in given]
        self._rows = [sparse.csr_array(matrix) for matrix in self._matrices if axis.count > 1]
        # By action, the matrices of no arms, one arm, two arms and so on.
        self._together: list[list[Any]] = [[np.ones((1, 1))] for _ in self._matrices]

    def expected(
        self, array: Floats, splits: Sequence[Split], part: slice = slice(None)
    ) -> Iterator[tuple[Split, Floats]]:
        """For each split, `array` with its first axis made into the allotments, and put last.

        An axis of one arm may be asked for only a `part` of them.
        """
        rows = array.reshape(self._sets.count(self._count), -1)
        for order in dict.fromkeys(split.order for split in splits):
            alike = [split for split in splits if split.order == order]
            if self._count == 1:
                matrix = self._matrices[order[0]]
                matrix = matrix if part == slice(None) else matrix[part]
                _count_product(matrix, rows)
                is_sparse = sparse.issparse(matrix)
                yield (
                    alike[0],
                    np.ascontiguousarray((matrix @ rows).T) if is_sparse else rows.T @ matrix.T,
                )
                continue
            for split, after in self._in_turn(rows, self._count, alike, order):
                yield split, np.ascontiguousarray(after.reshape(split.size, -1).T)

    def _in_turn(
        self, rows: Floats, left: int, splits: Sequence[Split], actions: Sequence[int]
    ) -> Iterator[tuple[Split, Floats]]:
        """`rows` are by the next states of the arms that are `left`, which take these `actions`."""
        action, *later = actions
        if not later and (matrix := self._matrix(action, left, rows.shape[1])) is not None:
            _count_product(matrix, rows)
            yield splits[0], matrix @ rows
            return
        sets, moves, rest = self._sets, self._rows[action], rows.shape[1]
        for moved in range(1, max(split.counts[action] for split in splits) + 1):
            after = np.empty((sets.count(left - moved), sets.count(moved) * rest))
            budget.spend(work.KERNEL_CALL + work.ARM_MOVE * after.size * moves.nnz / sets.states)
            tables = sets.added(left - moved), sets.starts[moved - 1] * rest
            _move_one(rows, *tables, moves.indptr, moves.indices, moves.data, after)
            rows = after
            if own := [split for split in splits if split.counts[action] == moved]:
                yield from (
                    self._in_turn(rows, left - moved, own, later) if later else [(own[0], rows)]
                )

    def _matrix(self, action: int, arms: int, columns: int) -> Any:
        """The matrix of so many arms that all take this action, unless moving them is quicker."""
        if arms == 1:
            return self._matrices[action]
        sets, moves, made = self._sets, self._rows[action], self._together[action]
        one_by_one = math.comb(arms + 2 * sets.states - 1, arms) * moves.nnz / sets.states
        size = sets.count(arms)
        is_quicker = work.DENSE_PRODUCT * size**2 < work.ARM_MOVE * one_by_one
        if not (self._may_be_dense and is_quicker and size <= columns):
            return None
        while (known := len(made) - 1) < arms:

            def with_one_more(rows: Floats, state: int, known: int = known) -> Floats:
                grown, own = np.zeros((len(rows), sets.count(known + 1))), moves[[state]]
                for target, chance in zip(own.indices, own.data, strict=True):
                    grown[:, sets.added(known)[:, target]] += chance * rows
                return grown

            budget.tick()
            made.append(sets.grown(made[-1], known, with_one_more))
        return made[arms]


def _count_product(matrix: Any, rows: Floats) -> None:
    each = work.MOVE_PASS if sparse.issparse(matrix) else work.DENSE_PRODUCT
    budget.spend(work.KERNEL_CALL + (matrix.shape[0] + each * matrix.size) * rows.shape[1])


@kernel
def _move_one(
    rows: Floats,
    added: Integers,
    starts: Integers,
    first_moves: Integers,
    targets: Integers,
    chances: Floats,
    after: Floats,
) -> None:
    """The recursion above. Columns from `starts[s]` are those whose last arm is in state s."""
    for row in range(len(after)):
        for state in range(len(starts) - 1):
            out = after[row, starts[state] : starts[state + 1]]
            for i in range(len(out)):
                out[i] = 0.0
            for move in range(first_moves[state], first_moves[state + 1]):
                chance, source = chances[move], rows[added[row, targets[move]]]
                for i in range(len(out)):
                    out[i] += chance * source[i]


@kernel
def _keep_best(
    expected: Floats,
    earlier: _Allotments,
    last: _Allotments,
    last_states: int,
    least: Floats,
    most: Floats,
    offset: int,
    best: Floats,
    codes: Integers,
) -> None:
    """Let one leaf compete. Its rows are the allotments of all axes but the last."""
    columns = len(last.numbers)
    for i in range(len(earlier.numbers)):
        first, code = earlier.numbers[i] * last_states, offset + earlier.positions[i] * columns
        row, reward, own_best, own_codes = (
            expected[i],
            earlier.rewards[i],
            best[first:],
            codes[first:],
        )
        for j in range(columns):
            state, worth = np.uint64(last.numbers[j]), row[j] + reward + last.rewards[j]
            is_better = worth > own_best[state]
            for resource in range(earlier.usage.shape[1]):
                used = earlier.usage[i, resource] + last.usage[j, resource]
                is_better &= least[resource] <= used <= most[resource]
            # Which is better is hard to foresee, so this does not branch.
            own_codes[state] += is_better * (code + j - own_codes[state])
            own_best[state] = max(own_best[state], worth if is_better else -np.inf)
