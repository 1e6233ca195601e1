"""Put the occupation measure of a process into a Pyomo model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.occupation import Flow, Process, ones_at, require_coefficients
from lpbandit.bandits.stack import generator_of
from lpbandit.support.arrays import Floats, Integers
from lpbandit.workbench.transfer import row_sums

Key = tuple[Hashable, ...]


class Measure(NamedTuple):
    """Each variable has a pair of the process and, with a horizon, a step."""

    variables: list[Any]
    pairs: Integers
    steps: Integers


class Keys(NamedTuple):
    """What indexes the variable of a pair, and the rows of a state and of a block."""

    pair: Callable[[int], Key]
    state: Callable[[int], Key]
    block: Callable[[int], Key]


def add_measure(
    model: Any, name: str, prefix: str, process: Process, bandit: Bandit, keys: Keys
) -> Measure:
    """Add the variables `name`, and the rows that make them shares of time from the start.

    With a horizon they are chances at each step, and with a discount, shares of discounted time.
    For the long-run average they are in balance. That alone would let an arm with several recurrent
    classes sit in its best one. So there, `passing` is the time spent on the way from the start,
    and must lead to the same shares (Hordijk and Kallenberg, 1979).
    """
    if bandit.horizon is not None:
        flow = Flow.over(process, bandit.horizon)
        pairs = process.pairs[flow.pairs]
        variables = add_variables(model, name, _timed(flow.steps, pairs, keys.pair))
        rows = _timed(flow.row_steps, flow.row_states, keys.state)
        add_rows(model, f"{prefix}balance", rows, flow.matrix, variables, flow.right(process.start))
        return Measure(variables, pairs, flow.steps)
    require_coefficients(process.moves.nnz)
    variables = add_variables(model, name, map(keys.pair, process.pairs.tolist()))
    states, leaving = np.unique(process.owners), process.leaving
    inflows = generator_of(process.moves, process.owners, bandit).T.tocsr()
    balance, right = (
        (bandit.decay * leaving - inflows)[states],
        bandit.decay * process.start[states],
    )
    add_rows(model, f"{prefix}balance", map(keys.state, states.tolist()), balance, variables, right)
    if bandit.is_average:
        blocks = process.blocks[process.owners]
        listed = np.unique(blocks)
        totals = ones_at(np.searchsorted(listed, blocks), len(listed)).T
        add_rows(model, f"{prefix}total", map(keys.block, listed.tolist()), totals, variables, 1.0)
        recurring, classes = process.recurring()
        # Balance implies this, but a solver's tolerance would hide a small leak.
        for pair in np.flatnonzero(~np.isin(process.pairs, recurring.pairs)):
            variables[pair].setub(0)
        firsts = recurring.owners[np.unique(classes, return_index=True)[1]]
        choices = np.bincount(process.blocks[firsts], minlength=blocks.max() + 1)
        if len(split := np.flatnonzero(choices[blocks] > 1)):
            own, rate = np.unique(process.owners[split]), abs(inflows).max() or 1.0
            names = map(keys.pair, process.pairs[split].tolist())
            both = variables + add_variables(model, f"{prefix}passing", names)
            matrix = sparse.hstack([leaving[own], -inflows[own][:, split] / rate])
            add_rows(
                model,
                f"{prefix}start",
                map(keys.state, own.tolist()),
                matrix,
                both,
                process.start[own],
            )
    return Measure(variables, process.pairs, np.zeros(len(variables), dtype=int))


def _timed(steps: Integers, items: Integers, key: Callable[[int], Key]) -> list[Key]:
    return [(step, *key(item)) for step, item in zip(steps.tolist(), items.tolist(), strict=True)]


def _plain(keys: Iterable[Key]) -> list[Any]:
    return [key[0] if len(key) == 1 else key for key in keys]


def add_variables(model: Any, name: str, keys: Iterable[Key]) -> list[Any]:
    model.add_component(name, block := pyo.Var(_plain(keys), domain=pyo.NonNegativeReals))
    return list(block.values())


def add_expressions(
    model: Any, name: str, keys: Iterable[Key], matrix: Any, parts: Sequence[Any]
) -> list[Any]:
    """The rows of `matrix`, times variables."""
    sums = dict(zip(_plain(keys), row_sums(matrix, parts), strict=True))
    model.add_component(name, block := pyo.Expression(list(sums), initialize=sums))
    return list(block.values())


def add_rows(
    model: Any,
    name: str,
    keys: Iterable[Key],
    matrix: Any,
    variables: Sequence[Any],
    most: Floats | float,
    is_exact: Any = True,
) -> None:
    """`matrix` times the variables equals `most` or, where it is not exact, is at most that."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    limits, are_exact = (np.broadcast_to(x, matrix.shape[0]).tolist() for x in (most, is_exact))
    described = zip(_plain(keys), row_sums(matrix, variables), limits, are_exact, strict=True)
    rows = {
        key: body == limit if exact else body <= limit
        for key, body, limit, exact in described
        if body.nargs()
    }
    model.add_component(name, pyo.Constraint(list(rows), rule=rows))
