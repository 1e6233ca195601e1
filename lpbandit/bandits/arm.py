"""One arm: a finite Markov decision process whose actions use up budgets."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.bandits import matrices
from lpbandit.bandits.matrices import Matrix
from lpbandit.errors import ModelError
from lpbandit.results import notebook
from lpbandit.results.wording import counted
from lpbandit.support import checks
from lpbandit.support.arrays import Floats

_MATRIX_KEYS = ("transitions", "rates")
ARM_KEYS = ("name", "count", "states", "actions", "start", "usage", "rewards", *_MATRIX_KEYS)
MOST_ARMS = 10**6
_ACTIONS_SHOWN, _ROWS_SHOWN = 4, 12


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Arm:
    """An arm of a `Bandit`, or `count` identical ones.

    Give a matrix for each action, as lists, an array or a sparse matrix: `transitions` in discrete
    time, or generators as `rates` in continuous time. `rewards` has, for each action, a number for
    each state or one for all. It is earned each step, or each unit of time; −inf forbids the
    action in that state. `usage` has the same shape, or is a dict of such by resource. By default,
    action a uses a units of the budget.

    `states` and `actions` are names. A state's number is its position from 0, unless `states` has
    whole numbers: then each goes by its name alone. `start` is a state, or a list with one for each
    copy.
    """

    transitions: tuple[Matrix, ...] | None
    rates: tuple[Matrix, ...] | None
    rewards: Floats
    usage: Floats | Mapping[str, Floats] | None
    name: str | None
    count: int
    states: Sequence[Any]
    actions: Sequence[Any]
    start: Any

    def __init__(
        self,
        transitions: Any = None,
        rewards: Any = None,
        *,
        rates: Any = None,
        name: str | None = None,
        count: int = 1,
        states: Any = None,
        actions: Iterable[str] | None = None,
        usage: Any = None,
        start: Any = None,
    ) -> None:
        if name is not None and not (isinstance(name, str) and name.strip() and name.isprintable()):
            reason = f"name = {checks.shown(name)} is not a name."
            raise ModelError(reason, "Write one line of text, in quotes.", key="name")
        own = vars(self)
        own.update(name=name, transitions=None, rates=None)
        with checks.located("an arm" if name is None else f"arm {name!r}"):
            own["count"] = checks.whole("count", count, most=MOST_ARMS)
            key, given = _kind_of_time(transitions, rates)
            with checks.keyed(key):
                given = _by_action(key, given)
            own["actions"] = _names("actions", actions, len(given))
            # So far, only to name a faulty row: the matrices say how many there must be.
            own["states"] = states = list(states) if _is_list(states) else states
            with checks.keyed(key):
                squares = self._squares(key, given)
            own["states"] = _names("states", states, squares[0].shape[0])
            with checks.keyed("rewards"):
                own["rewards"] = self._checked_rewards(rewards)
            with checks.keyed(key):
                own[key] = tuple(
                    matrices.checked(matrix, allowed, key == "rates", partial(self._place, key, a))
                    for a, (matrix, allowed) in enumerate(zip(squares, self.allowed, strict=True))
                )
            with checks.keyed("usage"):
                own["usage"] = self._checked_usage(usage)
            with checks.keyed("start"), checks.located("start"):
                own["start"] = self._checked_start(start)
        for matrix in self.matrices:
            (matrix.data if sparse.issparse(matrix) else matrix).flags.writeable = False

    def _place(self, key: str, action: int, state: int | None = None) -> str:
        names = self.states if isinstance(self.states, list | tuple) else ()
        name = names[state] if state in range(len(names)) else state  # type: ignore[index]
        where = "" if state is None else f" in state {_label(name)!r}"
        return f"{key} of action {self.actions[action]!r}{where}"

    def _squares(self, key: str, given: Sequence[Any]) -> list[Matrix]:
        squares = [
            matrices.square(own, partial(self._place, key, a)) for a, own in enumerate(given)
        ]
        for action, matrix in enumerate(squares):
            if matrix.shape != squares[0].shape:
                raise ModelError(
                    f"{self._place(key, action)} has {matrix.shape[0]} states, and that of the "
                    f"first action {squares[0].shape[0]}.",
                    "Give every action the same states.",
                )
        return squares

    def _table(self, key: str, given: object) -> Floats:
        """A number for each action and state."""
        rows, size = _by_action(key, given), len(self.states)
        remedy = "For each action, give one number, or a list with one for each state."
        if len(rows) != len(self.actions):
            sizes = f"{len(rows)} entries, for {counted(len(self.actions), 'action')}"
            raise ModelError(f"{key} has {sizes}.", remedy)
        table = np.empty((len(rows), size))
        for action, row in enumerate(rows):
            if getattr(row, "dtype", None) == np.float32:
                # As it was typed, so that three times 0.1 fits a budget of 0.3.
                row = row.astype(str).astype(float)
            values = matrices.numbers(self._place(key, action), row)
            if values.shape not in ((), (size,)):
                sizes = f"the shape {values.shape}, for {counted(size, 'state')}"
                raise ModelError(f"{self._place(key, action)} has {sizes}.", remedy)
            table[action] = values + 0.0
        table.flags.writeable = False
        return table

    def _require(self, key: str, table: Floats, is_valid: Any, remedy: str) -> None:
        if not is_valid.all():
            action, state = np.argwhere(~is_valid)[0]
            value = table[action, state]
            raise ModelError(f"{self._place(key, action, state)} is {value:g}.", remedy)

    def _checked_rewards(self, given: object) -> Floats:
        table = self._table("rewards", given)
        is_valid = (np.abs(table) <= checks.LARGEST) | (table == -np.inf)
        self._require("rewards", table, is_valid, "Use a finite number, or -inf to forbid it.")
        for state in np.flatnonzero(np.isinf(table).all(axis=0))[:1]:
            reason = f"every action is forbidden in state {self.states[state]!r}."
            raise ModelError(reason, "Give at least one a finite reward.")
        return table

    def _checked_usage(self, given: object) -> Floats | dict[str, Floats] | None:
        def checked(key: str, own: object) -> Floats:
            table = self._table(key, own)
            is_valid = (table >= 0) & (table <= checks.LARGEST)
            self._require(key, table, is_valid, "Use a finite number of 0 or more.")
            return table

        if isinstance(given, Mapping):
            return {name: checked(f"usage of {name!r}", own) for name, own in given.items()}
        return None if given is None else checked("usage", given)

    def _checked_start(self, given: object) -> Any:
        if given is None:
            return self.states[0]
        if not _is_list(given) or _label(given) in self._positions:
            return self.states[self.position(given)]
        listed = _by_action("start", given)
        if len(listed) != self.count:
            raise ModelError(
                f"{checks.shown(given)} is no state, and lists {len(listed)} for a count of "
                f"{self.count}.",
                "Give one state, or a list with one for each copy.",
            )
        return [self.states[self.position(state)] for state in listed]

    @property
    def matrices(self) -> tuple[Matrix, ...]:
        """Whichever of `transitions` and `rates` it has."""
        return self.transitions or self.rates or ()

    @property
    def allowed(self) -> Any:
        """By action and state, whether the action may be taken."""
        return self.rewards > -np.inf

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {label: position for position, label in enumerate(self.states)}

    @cached_property
    def numbers(self) -> Sequence[Any]:
        """Each state's number: its position, unless some names are whole numbers themselves."""
        has_numbers = any(isinstance(label, int) for label in self.states)
        return self.states if has_numbers else range(len(self.states))

    def position(self, state: object) -> int:
        """Of a state that is given by its number or its name."""
        label = _label(state)
        if isinstance(label, int) and self.numbers is not self.states:
            return checks.whole("state", label, least=0, most=len(self.states) - 1)
        if label not in self._positions:
            hint = checks.suggestion(label, map(str, self.states))
            raise ModelError(f"there is no state {checks.shown(state)}.", hint)
        return self._positions[label]

    def start_positions(self) -> list[int]:
        """One for each copy."""
        if isinstance(self.start, list):
            return [self._positions[state] for state in self.start]
        return [self._positions[self.start]] * self.count

    @cached_property
    def digest(self) -> bytes:
        """The same for arms with the same matrices and rewards."""
        digest = hashlib.sha256(self.rewards.tobytes() + bytes([self.rates is None]))
        for matrix in self.matrices:
            for part in matrices.entries_of(matrix) if sparse.issparse(matrix) else [matrix]:
                digest.update(str(part.shape).encode())
                digest.update(part.data)
        return digest.digest()

    def arguments(self) -> dict[str, Any]:
        """What makes this arm again, less whatever has its default."""
        given = {key: getattr(self, key) for key in ARM_KEYS if getattr(self, key) is not None}
        if self.start == self.states[0]:
            del given["start"]
        return {key: value for key, value in given.items() if not isinstance(value, range)}

    def to_dict(self) -> dict[str, Any]:
        """The keys of a model file."""
        return {
            key: list(map(matrices.written, value)) if key in _MATRIX_KEYS else _written(value)
            for key, value in self.arguments().items()
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Arm) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self.digest)

    def _identity(self) -> tuple[Any, ...]:
        labels = self.name, self.count, tuple(self.states), tuple(self.actions), self.start
        return self.digest, labels, _written(self.usage)

    def _repr_html_(self) -> str:
        """The first states under each of the first actions, with their likeliest moves."""
        actions = range(min(len(self.actions), _ACTIONS_SHOWN))
        states = range(min(len(self.states), _ROWS_SHOWN // len(actions)))
        rows = [self._row(action, state) for action in actions for state in states]
        total = len(self.actions) * len(self.states)
        table = notebook.records(rows, total, "pairs of action and state")
        return notebook.panel(repr(self)[1:-1], notebook.facts({"start": self._start_words}), table)

    @property
    def _start_words(self) -> str:
        return notebook.short(
            [*map(str, self.start)] if type(self.start) is list else str(self.start)
        )

    def _row(self, action: int, state: int) -> dict[str, Any]:
        row: dict[str, Any] = {
            "action": str(self.actions[action]),
            "state": str(self.states[state]),
        }
        row["reward"] = self.rewards[action, state] if self.allowed[action, state] else "forbidden"
        usage = self.usage if isinstance(self.usage, Mapping) else {"": self.usage}
        for name, table in usage.items():
            row[f"usage {name}".strip()] = action if table is None else table[action, state]
        _, targets, values = matrices.entries_of(self.matrices[action][[state]])
        likeliest = np.argsort(-values, kind="stable")[: notebook.MOST_ROWS]
        moves = {self.states[targets[k]]: values[k] for k in likeliest if values[k] > 0}
        key = f"{'chances' if self.rates is None else 'rates'} of next states"
        return row | {key: moves if self.allowed[action, state] else None}

    def __repr__(self) -> str:
        time = "discrete" if self.rates is None else "continuous"
        sizes = counted(len(self.states), "state"), counted(len(self.actions), "action")
        name = "" if self.name is None else f" {self.name!r}"
        return f"<Arm{name}: count {self.count:,}, {', '.join(sizes)}, {time} time>"


def _kind_of_time(transitions: object, rates: object) -> tuple[str, Any]:
    if (transitions is None) == (rates is None):
        has = "neither transitions nor" if rates is None else "both transitions and"
        raise ModelError(
            f"it has {has} rates.",
            "Give transitions for discrete time, or rates for continuous time.",
            key="transitions",
        )
    return ("transitions", transitions) if rates is None else ("rates", rates)


def _is_list(given: object) -> bool:
    is_one_thing = isinstance(given, str | Mapping) or sparse.issparse(given)
    return isinstance(given, Iterable) and not is_one_thing and getattr(given, "ndim", 1) > 0


def _by_action(key: str, given: Any) -> list[Any]:
    # A DataFrame lists its headings, and not its rows.
    listed = (
        list(given.to_numpy() if hasattr(given, "columns") else given) if _is_list(given) else []
    )
    if not listed:
        fault = "is missing" if given is None else f"= {checks.shown(given)} is not a list"
        raise ModelError(f"{key} {fault}.", "Give a list with an entry for each action.", key=key)
    return listed


def _label(given: Any) -> Any:
    """A name as it is kept: text, a plain number, or a tuple of those."""
    if _is_list(given):
        return tuple(map(_label, given))
    if isinstance(given, Integral | str):
        return str(given) if isinstance(given, str) else int(given)
    return checks.real("a name", given)


def _names(key: str, given: Any, size: int) -> Sequence[Any]:
    if given is None:
        return range(size)
    with checks.keyed(key), checks.located(key):
        labels = _label(given) if _is_list(given) else ()
        if len(labels) != size:
            reason = f"{checks.shown(given)} is not a list of {counted(size, 'name')}."
            raise ModelError(reason, f"Give one for each of the {key}.")
        if any(isinstance(label, float) for label in labels):
            # Among fractions, a whole number is a name like the others, and no position.
            labels = tuple(float(x) if isinstance(x, int) else x for x in labels)
        label, times = Counter(labels).most_common(1)[0]
        if times > 1:
            raise ModelError(f"{label!r} is there {times} times.", "Give each its own name.")
    return labels


def _written(value: Any) -> Any:
    """With lists for tuples and arrays, and text for minus infinity, which JSON lacks."""
    if isinstance(value, np.ndarray):
        return [[x if x > -math.inf else "-inf" for x in row] for row in value.tolist()]
    if isinstance(value, dict):
        return {key: _written(x) for key, x in value.items()}
    return [_written(x) for x in value] if isinstance(value, tuple | list) else value
