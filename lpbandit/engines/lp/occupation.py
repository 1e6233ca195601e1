"""The occupation-measure polytope of a box, as a Pyomo model.

`occupation[n_1, ..., n_M, action]` is the fraction of time spent in state n while an arrival
would get that action. The constraints are

    balance[n]:  (rate out of n − rate into n) / λ = 0
    total:       Σ occupation = 1.

One balance row follows from the rest and is left out. The duals of the others are λ·h(n).

With classes, `occupation[n_1, ..., n_M, class, action]` is that time for an arrival of this class.
The first class's columns carry the state's own rewards and departures, and make up the total. Each
other class adds only its admissions, and must share the first's time in every state:

    same_time[n, class]:  Σ over its actions of occupation − Σ over the first class's = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from lpbandit.engines.box import Box
from lpbandit.engines.lp.pivoting import Pivoter
from lpbandit.errors import TooLargeError
from lpbandit.queues.filling import Filling
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import DISCARD, Caps
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.highs import Matrix
from lpbandit.workbench.transfer import Compiled, row_sums

MOST_STATES = 300_000
# In `boxes.factor_work`. HiGHS cannot be interrupted while it factorises.
_MOST_WORK = 2 * 10**12
_BYTES_PER_TERM = 300


def require_room(caps: Caps, classes: int = 1) -> None:
    """Raise `TooLargeError` unless the linear program over this box is practical."""
    count = boxes.count_states(caps)
    if len(caps) > boxes.MOST_AXES or count > MOST_STATES or boxes.factor_work(caps) > _MOST_WORK:
        raise TooLargeError(
            f"The linear program needs {budget.count_text(count)} states over {len(caps)} "
            f"stations. It is practical up to {MOST_STATES:,} states, and fewer with five or more "
            "stations.",
            f"Without targets, method='iteration' goes much further. {budget.STILL_WORKS}",
        )
    actions, terms_per_action = classes * (len(caps) + 1), len(caps) + 8
    budget.require_memory(count, _BYTES_PER_TERM * actions * terms_per_action, "The linear program")


class Polytope:
    """Builds `model` and remembers what each of its columns means.

    With `boundary`, it is the boundary model's: a column may admit at a cap, and the last index
    of `occupation` has a bit set for each station that swaps its own terms for its tail's.

    A column is for one of `owners`, which are states, and one of `streams`. Its entry in `choices`
    numbers the two together, as the flat position in `Box.action_shape`.
    """

    def __init__(
        self, box: Box, names: Sequence[str], classes: Sequence[str] = (), *, boundary: bool = False
    ) -> None:
        self.box = box
        # The balance rows are divided by this. Without arrivals, any unit will do.
        self._unit = box.arrival_rate or 1.0
        self.size = boxes.count_states(box.caps)
        self._counts = np.indices(box.shape).reshape(len(box.shape), -1)
        self.choices, self.actions, self._swaps = self._options(boundary)
        self.streams, self.owners = np.divmod(self.choices, self.size)
        self.rewards, self.flows = self._columns()
        self._dropped = _busy_state(box)
        with PauseGC():
            self.model = self._build(names, classes, boundary)

    def reprice(self, box: Box) -> None:
        """Take the rewards of a box with the same flows. `model` keeps its old objective."""
        self.box = box
        self.rewards = self._columns()[0]

    def head_counts(self, position: int) -> Integers:
        """One station's head count in each column."""
        return self._counts[position][self.owners]

    def merits(self, values: Floats) -> Floats:
        """Each column's residual under relative values."""
        return self.rewards - self._unit * (self.flows.T @ values.ravel())

    def relative_values(self, duals: Floats) -> Floats:
        """h, from the duals of `rows`."""
        return (
            np.insert(duals[: self.size - 1], self._dropped, 0.0).reshape(self.box.shape)
            / self._unit
        )

    def reached(self, columns: Integers) -> Integers:
        """The states that the empty one leads to, if just these columns are used."""
        moves = sparse.coo_array(self.flows[:, columns])
        sources = self.owners[columns][moves.col]
        graph = sparse.csr_array((np.ones(moves.nnz), (sources, moves.row)), (self.size,) * 2)
        return breadth_first_order(graph, 0, return_predecessors=False)

    def pivoter(self, compiled: Compiled) -> tuple[Pivoter, Integers] | None:
        """A pivoter over the columns still in use, and their numbers.

        `None` if the model was changed so that policies are no longer bases.
        """
        columns, rows = compiled.locate(self.variables), compiled.locate(self.rows)
        present = columns >= 0
        if rows.min() < 0:
            return None
        usable = np.flatnonzero(present & (compiled.matrix.column_bounds[1][columns] > 0))
        lower, upper = (bound[rows] for bound in compiled.matrix.row_bounds)
        right = np.append(np.zeros(len(rows) - 1), 1.0)
        intact = np.array_equal(lower, right) and np.array_equal(upper, right)
        if not intact or len(np.unique(self.choices[usable])) < len(rows):
            return None
        columns = columns[usable]
        matrix = Matrix(
            compiled.matrix.cost[columns],
            compiled.matrix.coefficients[:, columns][rows],
            (right, right),
            (np.zeros(len(columns)), np.full(len(columns), np.inf)),
        )
        owners = self.owners[usable]
        own_rows = np.where(owners == self._dropped, -1, owners - (owners > self._dropped))
        own_rows[self.streams[usable] > 0] = -1
        return Pivoter(matrix, self.choices[usable], own_rows), usable

    def _options(self, boundary: bool) -> tuple[Integers, Integers, Integers]:
        """Every column's choice, action and swaps."""
        box = self.box
        full = self._counts == np.array(box.caps)[:, None]
        has_tail = np.array([boundary and tail is not None for tail in box.tails])
        may_join = np.array([box.excess(m)[:, 0] > -np.inf for m in range(len(full))]).T
        allowed = np.ones((len(may_join), self.size, len(full) + 1), dtype=bool)
        allowed[..., 1:] = may_join[:, None] & (~full | has_tail[:, None]).T
        choices, actions = np.nonzero(allowed.reshape(-1, len(full) + 1))
        columns = np.vstack([choices, actions - 1, np.zeros_like(choices)])
        for m in np.flatnonzero(has_tail):
            may_swap = (columns[0] < self.size) & full[m][columns[0] % self.size]
            columns = np.hstack([columns, columns[:, may_swap] + [[0], [0], [1 << int(m)]]])
        choices, actions, swaps = columns[:, np.argsort(columns[0], kind="stable")]
        return choices, actions, swaps

    def _columns(self) -> tuple[Floats, sparse.csc_array]:
        """Every column's reward rate, and its coefficients in all the balance rows."""
        box, rewards, moves = self.box, np.zeros(len(self.owners)), []
        is_first, arriving = self.streams == 0, box.stream_rates[self.streams]
        for m, stride in enumerate(boxes.strides_of(box.caps)):
            counts, tail, sent = self.head_counts(m), box.tails[m], self.actions == m
            own, leaving = box.rewards[m][counts] * is_first, box.departures[m][counts] * is_first
            joining = sent & (counts < box.caps[m])
            if tail is not None:
                swapped = (self._swaps >> m & 1).astype(bool)
                own[swapped], leaving[swapped] = tail.leak_reward, tail.leak_rate
                own += arriving * tail.slope * (sent & ~joining)
            own[sent] += arriving[sent] * box.excess(m)[self.streams[sent], counts[sent]]
            rewards += own
            for rates, shift in ((leaving, -stride), (arriving * joining, stride)):
                moving = np.flatnonzero(rates)
                moves.append((rates[moving] / self._unit, self.owners[moving], moving))
                moves.append((-rates[moving] / self._unit, self.owners[moving] + shift, moving))
        rates, rows, columns = (np.concatenate(part) for part in zip(*moves, strict=True))
        return rewards, sparse.csc_array((rates, (rows, columns)), (self.size, len(rewards)))

    def _build(self, names: Sequence[str], classes: Sequence[str], boundary: bool) -> Any:
        labels = {DISCARD: "discard", **dict(enumerate(names))}
        while labels[DISCARD] in names:
            labels[DISCARD] += "_"
        classes = classes or [str(k) for k in range(len(self.box.shares))]
        keys: list[Any] = self._counts[:, self.owners].tolist()
        keys += [map(classes.__getitem__, self.streams.tolist())] if self.box.by_class else []
        keys.append(map(labels.get, self.actions.tolist()))
        keys += [self._swaps.tolist()] if boundary else []
        model = pyo.ConcreteModel("full linear program")
        model.choices = pyo.Set(initialize=budget.paced(zip(*keys, strict=True)), dimen=len(keys))
        model.occupation = pyo.Var(model.choices, domain=pyo.NonNegativeReals, dense=False)
        self.variables = [model.occupation[key] for key in budget.paced(model.choices)]
        every_state = budget.paced(zip(*self._counts.tolist(), strict=True))
        model.states = pyo.Set(initialize=every_state, dimen=len(names))
        model.balance = pyo.Constraint(model.states)
        flows = zip(model.states, row_sums(self.flows, self.variables), strict=True)
        for number, (state, net) in enumerate(budget.paced(flows)):
            if number != self._dropped:
                model.balance[state] = (net, 0.0)
        self.rows = [*model.balance.values(), *self._same_times(model, classes[1:])]
        first = self.variables[: np.count_nonzero(self.streams == 0)]
        model.total = pyo.Constraint(expr=pyo.expr.LinearExpression(first) == 1.0)
        self.rows.append(model.total)
        return model

    def _same_times(self, model: Any, later_classes: Sequence[str]) -> list[Any]:
        if not later_classes:
            return []
        ones, columns = np.ones(len(self.choices)), np.arange(len(self.choices))
        times = sparse.csr_array((ones, (self.choices, columns)))
        differences = times[self.size :] - sparse.vstack([times[: self.size]] * len(later_classes))
        model.same_time = pyo.Constraint(model.states, later_classes)
        keys = ((*state, name) for name in later_classes for state in self._counts.T.tolist())
        return [
            model.same_time.add(key, (difference, 0.0))
            for key, difference in budget.paced(
                zip(keys, row_sums(differences, self.variables), strict=True)
            )
        ]


def _busy_state(box: Box) -> int:
    """A state that good policies visit often: fill by index until departures match arrivals.

    Leaving out its row, and not a rare state's, keeps the rest well conditioned.
    """
    filling = Filling(box.indices)
    departures = np.cumsum(filling.in_order([np.diff(d) for d in box.departures]))
    taken = int(np.sum((departures <= box.arrival_rate) & (filling.scores > 0)))
    return int(np.dot(filling.head_counts(taken), boxes.strides_of(box.caps)))
