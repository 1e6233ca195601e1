"""The ordering (32) of all (station, head count) pairs and the discard option, and 𝒜(n, n′).

The ordering is infinite, and need not even reach every state: all of one station's indices may
lie above the discard option's. So only a finite part of each station's states is kept, enough
that the rest add no throughput at a positive index and that no policy in question uses them.
Sums over the kept states are then complete. The first `numbered` of them have their true
positions; tables show those, and gather the others in a last row, the remainder.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model.system import System, as_system
from lpbandit.policies.priority import TIE_RULES, tiers_of
from lpbandit.support import budget, checks
from lpbandit.support.states import DISCARD, Floats, Integers
from lpbandit.whittle import birth_death
from lpbandit.whittle.arms import ROUNDING, Arm, arms_of

if TYPE_CHECKING:
    import pandas as pd

# How many states a station keeps only so that later states get their true positions.
_MOST_SPARE = 1024
_NEGLIGIBLE = 1e-18
_MOST_POSITIONS, _MOST_MATRIX_POSITIONS = 10**6, 5000


@dataclass(frozen=True, eq=False)
class Ladder:
    """One station's kept states. Entry x is the step from threshold x to x + 1.

    With T_x the throughput of threshold x: `departures` is d_{x+1}, `spare` is d_{x+1} − T_x,
    `throughputs` is T_{x+1} − T_x, and `blocking` is Π_{x+1}^{x+1}. None is found by subtraction.
    """

    indices: Floats
    departures: Floats
    spare: Floats
    throughputs: Floats
    blocking: Floats

    def weights(self, thresholds: Integers, head_counts: Integers) -> Floats:
        """1 − T_z / d_{x+1}, for thresholds z and head counts x ≥ z."""
        leaving = self.departures[head_counts]
        return (leaving - self.departures[thresholds] + self.spare[thresholds]) / leaving


@dataclass(frozen=True, eq=False)
class Ordering:
    """Entry i of each array is position i + 1. `owners` holds `DISCARD` for the discard option.

    `levels` is W̄: the indices, made equal where they tie to within rounding.
    """

    system: System
    ladders: tuple[Ladder, ...]
    owners: Integers
    head_counts: Integers
    levels: Floats
    numbered: int

    @cached_property
    def discard(self) -> int:
        """The entry of the discard option."""
        return int(np.argmin(self.owners))

    @cached_property
    def steps(self) -> Floats:
        """W̄(n − 1) − W̄(n), and 0 at the first position."""
        return np.append(0.0, self.levels[:-1] - self.levels[1:])

    @cached_property
    def tie_starts(self) -> Integers:
        """For each entry, the first one that it ties with."""
        return np.maximum.accumulate(np.where(self.steps > 0, np.arange(len(self.steps)), 0))

    @cached_property
    def entries(self) -> Sequence[Integers]:
        """Each station's entries, by head count."""
        ends = np.cumsum([1, *(len(ladder.indices) for ladder in self.ladders)])
        return np.split(np.argsort(self.owners, kind="stable"), ends)[1:-1]

    def merged(self, columns: Sequence[Floats], discard: float) -> Floats:
        """Each station's values by head count, and the discard option's, by position."""
        result = np.full(len(self.owners), discard)
        result[np.concatenate(self.entries)] = np.concatenate(columns)
        return result

    def thresholds(self, entry: int) -> tuple[int, ...]:
        """How many states of each station come before an entry."""
        return tuple(int(np.searchsorted(own, entry)) for own in self.entries)

    def frame(self, rows: int, columns: Mapping[str, Floats]) -> pd.DataFrame:
        """The first `rows` positions, labelled."""
        import pandas as pd

        owners = self.owners[:rows]
        names = np.array([*self.system.names, self._label("discard")], dtype=object)
        counts = pd.arrays.IntegerArray(self.head_counts[:rows].copy(), owners == DISCARD)
        labels = {"station": names[owners], "head_count": counts}
        values = {"whittle_index": self.levels, **columns}
        positions = pd.RangeIndex(1, len(owners) + 1, name="position")
        return pd.DataFrame(labels | {k: v[:rows] for k, v in values.items()}, positions)

    def sum_table(
        self, used: Floats, columns: Mapping[str, Floats], sums: Mapping[str, tuple[Floats, float]]
    ) -> pd.DataFrame:
        """Rows as far as the discard option and the last state `used`, then the remainder.

        `sums` gives each column that is to add up, and what it holds beyond the kept states.
        """
        wanted = (used > 1e-14) | (self.owners == DISCARD)
        rows = int(np.flatnonzero(wanted[: self.numbered]).max(initial=0)) + 1
        frame = self.frame(rows, {**columns, **{name: own for name, (own, _) in sums.items()}})
        frame = frame.reindex(frame.index.union([rows + 1]).rename("position"))
        frame.loc[rows + 1, "station"] = self._label("remainder")
        for name, (own, beyond) in sums.items():
            frame.loc[rows + 1, name] = own[rows:].sum() + beyond
        return frame

    def _label(self, word: str) -> str:
        while word in self.system.names:
            word = f"({word})"
        return word


def require_theorem_2(system: System, what: str) -> None:
    arms = arms_of(system)
    for arm in dict.fromkeys(arms):
        if not arm.has_decreasing_slopes():
            raise ModelError(
                f"station {system.names[arms.index(arm)]!r} is outside Theorem 2's hypothesis, "
                f"which {what} needs: its slopes (25) do not decrease with the head count. relax "
                "and optimize bound the optimum without it."
            )


def ordering_of(system: System, depths: Sequence[int], ties: str = "fastest") -> Ordering:
    """The ordering, keeping at least the head counts below each station's depth."""
    arms = arms_of(system)
    rounding = ROUNDING * max(arm.money_scale for arm in arms)
    pairs = [(a, a.station.within_capacity(n)) for a, n in zip(arms, depths, strict=True)]
    floor = min([0.0, *(float(arm.indices(n - 1)[-1]) for arm, n in set(pairs) if n)])
    shared = {(arm, n): _ladder(arm, _length(arm, n, floor - rounding)) for arm, n in set(pairs)}
    ladders = tuple(shared[pair] for pair in pairs)
    lengths = np.array([len(ladder.indices) for ladder in ladders])
    budget.require_memory(int(lengths.sum()), 200, "The index ordering")

    owners = np.repeat(np.arange(-1, len(arms)), [1, *lengths])
    head_counts = np.concatenate([[0], *map(np.arange, lengths)])
    indices = np.concatenate([[0.0], *(ladder.indices for ladder in ladders)])
    indices[np.abs(indices) <= rounding] = 0.0
    tiers = tiers_of(indices, rounding)
    keys = [np.arange(len(owners)), owners != DISCARD, tiers]
    if ties == "fastest":
        # A station's own states must stay in order, even where its speed rises.
        speeds = [
            np.minimum.accumulate(arm.station.service(n)[1:] / np.arange(1, n + 1))
            for arm, n in zip(arms, lengths, strict=True)
        ]
        keys.insert(1, tiers_of(np.log(np.concatenate([[1.0], *speeds]) + 1e-300), ROUNDING))
    order = np.lexsort(keys)
    levels = np.unique(indices)[::-1][tiers[order]]

    goes_on = [n != arm.station.room for arm, n in zip(arms, lengths, strict=True)]
    last_kept = np.argsort(order)[np.cumsum(lengths)[goes_on]]
    numbered = int(last_kept.min(initial=len(order) - 1)) + 1
    return Ordering(system, ladders, owners[order], head_counts[order], levels, numbered)


def _length(arm: Arm, depth: int, floor: float) -> int:
    """How many states to keep: all that count, and if they are few, all down to `floor`."""
    curve = arm.curve_down_to(0.0)
    counting = (curve.throughputs > _NEGLIGIBLE * curve.throughputs[0]) & (curve.indices > 0)
    length = max(int(np.flatnonzero(counting).max(initial=0)) + 2, depth + 1)
    most = length + _MOST_SPARE
    while length < most and arm.indices(length - 1)[-1] >= max(floor, -1e300):
        length = min(2 * length, most)
    return arm.station.within_capacity(length)


def _ladder(arm: Arm, length: int) -> Ladder:
    departures, indices = arm.rates(length)[0], arm.indices(length - 1)
    logs = birth_death.log_weights(arm.arrival_rate, departures)
    totals = np.logaddexp.accumulate(logs)
    with np.errstate(divide="ignore"):
        weighted_steps = np.log(arm.steps(length)[0]) + totals[:-1]
    spare = np.exp(np.logaddexp.accumulate(weighted_steps) - totals[:-1])
    blocking = np.exp(logs - totals)[1:]
    # An overloaded station with a holding cost has indices that fall exponentially. Stop while
    # they, and the spare capacity that they multiply, are still within floating point.
    vanishing = (indices < 0) & (spare < 1e-100 * departures[1:])
    kept = slice(int(vanishing.argmax()) if vanishing.any() else length)
    columns = (indices, departures[1:], spare, spare * blocking, blocking)
    return Ladder(*(column[kept] for column in columns))


def _first_positions(system: System, up_to: int, ties: str) -> tuple[Ordering, int]:
    budget.require_memory(up_to * len(system.stations), 200, "The index ordering")
    ties = checks.choice("ties", ties, TIE_RULES)
    ordering = ordering_of(system, [up_to] * len(system.stations), ties)
    return ordering, min(up_to, ordering.numbered)


def index_ordering(system: System, up_to: int = 20, *, ties: str = "fastest") -> pd.DataFrame:
    """Positions 1 to `up_to` of (32): the `station`, `head_count` and `whittle_index` W̄(n).

    Tied states come in the order that `index_policy(system, ties)` prefers them, and the discard
    option comes before any state of index 0. With capacities there may be fewer positions.
    """
    up_to = checks.whole("up_to", up_to, most=_MOST_POSITIONS)
    ordering, rows = _first_positions(as_system(system), up_to, ties)
    return ordering.frame(rows, {})


def activity_weights(system: System, up_to: int = 20, *, ties: str = "fastest") -> pd.DataFrame:
    """𝒜(n, n′) of (33), for positions n (rows) and n′ (columns) to `up_to`; 0 where n′ < n."""
    import pandas as pd

    up_to = checks.whole("up_to", up_to, most=_MOST_MATRIX_POSITIONS)
    ordering, size = _first_positions(as_system(system), up_to, ties)
    matrix = np.triu(np.ones((size, size)))
    for column in np.flatnonzero(ordering.owners[:size] != DISCARD):
        owner = ordering.owners[column]
        thresholds = np.searchsorted(ordering.entries[owner], ordering.tie_starts[: column + 1])
        weights = ordering.ladders[owner].weights(thresholds, ordering.head_counts[column])
        matrix[: column + 1, column] = weights
    positions = pd.RangeIndex(1, size + 1, name="position")
    return pd.DataFrame(matrix, positions, positions.rename("active_position"))
