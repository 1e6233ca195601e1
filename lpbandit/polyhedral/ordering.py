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

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.frames import unused_label
from lpbandit.policies.priority import speed_tiers, speeds, tiers_of
from lpbandit.policies.ties import Ties, checked_ties, tie_order_of
from lpbandit.queues.arms import NEGLIGIBLE, StationArm, arms_of
from lpbandit.results.provenance import recorded
from lpbandit.spaces.boxes import DISCARD
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd

# How many states a station keeps only so that later states get their true positions.
_MOST_SPARE = 1024
_MOST_POSITIONS, _MOST_MATRIX_POSITIONS = 10**6, 5000
_BYTES_PER_POSITION = 200
# A position used by a smaller share of the arrivals goes into a table's remainder.
_UNUSED = 1e-14


@dataclass(frozen=True, eq=False)
class Ladder:
    """One station's kept states. Entry x is the step from threshold x to x + 1.

    With T_x the throughput of threshold x: `departures` is d_{x+1}, `spare` is d_{x+1} − T_x,
    `throughputs` is T_{x+1} − T_x, and `blocking` is Π_{x+1}^{x+1}. None is found by subtraction.
    """

    indices: Floats
    net_indices: Floats
    roundings: Floats
    speeds: Floats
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
        owners = self.owners[:rows]
        names = np.array([*self.system.names, unused_label(self.system, "discard")], dtype=object)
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
        wanted = (used > _UNUSED) | (self.owners == DISCARD)
        rows = int(np.flatnonzero(wanted[: self.numbered]).max(initial=0)) + 1
        frame = self.frame(rows, {**columns, **{name: own for name, (own, _) in sums.items()}})
        frame = frame.reindex(frame.index.union([rows + 1]).rename("position"))
        frame.loc[rows + 1, "station"] = unused_label(self.system, "remainder")
        for name, (own, beyond) in sums.items():
            frame.loc[rows + 1, name] = own[rows:].sum() + beyond
        return frame


def require_theorem_2(system: System, what: str) -> None:
    system.require_c1(what)
    arms = arms_of(system)
    for arm in budget.paced(dict.fromkeys(arms)):
        if not arm.has_decreasing_slopes():
            name = system.names[arms.index(arm)]
            raise ModelError(
                f"station {name!r} is outside Theorem 2's hypothesis: its slopes (25) do not "
                f"decrease with the head count. {what} needs that.",
                "relax and optimize bound the optimum without it.",
                station=name,
            )


def ordering_of(system: System, depths: Sequence[int], ties: Ties = "fastest") -> Ordering:
    """The ordering, keeping at least the head counts below each station's depth."""
    arms = arms_of(system)
    pairs = [(a, a.station.within_capacity(n)) for a, n in zip(arms, depths, strict=True)]
    distinct = dict.fromkeys(pairs)
    floor = min([0.0, *(float(arm.indices(n - 1)[-1]) for arm, n in budget.paced(distinct) if n)])
    shared = {(arm, n): _ladder(arm, _length(arm, n, floor)) for arm, n in budget.paced(distinct)}
    ladders = tuple(shared[pair] for pair in pairs)
    lengths = np.array([len(ladder.indices) for ladder in ladders])
    budget.require_memory(int(lengths.sum()), _BYTES_PER_POSITION, "The index ordering")

    owners = np.repeat(np.arange(-1, len(arms)), [1, *lengths])
    head_counts = np.concatenate([[0], *map(np.arange, lengths)])
    # Ties are judged net of D, as the index policy judges them. The discard option stands at −D.
    penalty = system.discard_penalty
    net = np.concatenate([[-penalty], *(ladder.net_indices for ladder in ladders)])
    roundings = np.concatenate([[0.0], *(ladder.roundings for ladder in ladders)])
    net[np.abs(net + penalty) <= roundings] = -penalty
    tiers = tiers_of(net, roundings)
    # The last of these sorts first.
    criteria = [np.take(tie_order_of(system, ties), owners), owners != DISCARD, tiers]
    if ties == "fastest":
        criteria.insert(1, speed_tiers(np.concatenate([[1.0], *(x.speeds for x in ladders)])))
    order = np.lexsort(criteria)
    levels = np.unique(net)[::-1][tiers[order]] + penalty

    goes_on = [n != arm.station.room for arm, n in zip(arms, lengths, strict=True)]
    last_kept = np.argsort(order)[np.cumsum(lengths)[goes_on]]
    numbered = int(last_kept.min(initial=len(order) - 1)) + 1
    return Ordering(system, ladders, owners[order], head_counts[order], levels, numbered)


def _length(arm: StationArm, depth: int, floor: float) -> int:
    """How many states to keep: all that count, and if they are few, all down to `floor`."""
    curve = arm.curve_down_to(0.0)
    counting = (curve.throughputs > NEGLIGIBLE * curve.throughputs[:1]) & (curve.indices > 0)
    length = max(int(np.flatnonzero(counting).max(initial=0)) + 2, depth + 1)
    most = length + _MOST_SPARE
    lowest = floor - arm.net.rounding(floor - arm.discard_penalty)
    while length < most and arm.indices(length - 1)[-1] > lowest:
        length = min(2 * length, most)
    return arm.station.within_capacity(length)


def _ladder(arm: StationArm, length: int) -> Ladder:
    curve, net = arm.curve(length), arm.net.curve(length).indices
    departures = arm.rates(length)[0][1:]
    # An overloaded station with a holding cost has indices that fall exponentially. Stop while
    # they, and the spare capacity that they multiply, are still within floating point.
    vanishing = (curve.indices[:length] < 0) & (curve.spare[:length] < 1e-100 * departures)
    kept = int(vanishing.argmax()) if vanishing.any() else length
    return Ladder(
        indices=curve.indices[:kept],
        net_indices=net[:kept],
        roundings=arm.net.rounding(net[:kept]),
        # A station's own states must stay in order, even where its speed rises.
        speeds=np.minimum.accumulate(speeds(arm.station, 0, kept - 1)),
        departures=departures[:kept],
        spare=curve.spare[:kept],
        throughputs=curve.throughputs[:kept],
        blocking=curve.blocking[:kept],
    )


def _first_positions(system: System, up_to: int, ties: Ties) -> tuple[Ordering, int]:
    budget.require_memory(up_to * len(system.stations), _BYTES_PER_POSITION, "The index ordering")
    system.require_c1("The index ordering")
    ties = checked_ties(system, ties)
    ordering = ordering_of(system, [up_to] * len(system.stations), ties)
    return ordering, min(up_to, ordering.numbered)


@recorded
def index_ordering(system: System, up_to: int = 20, *, ties: Ties = "fastest") -> pd.DataFrame:
    """Positions 1 to `up_to` of (32): the `station`, `head_count` and `whittle_index` W̄(n).

    Tied states come in the order that `index_policy(system, ties)` prefers them, and the discard
    option comes before any state of index 0. With capacities there may be fewer positions.
    """
    up_to = checks.whole("up_to", up_to, most=_MOST_POSITIONS)
    ordering, rows = _first_positions(taken_by("polyhedral.index_ordering", system), up_to, ties)
    return ordering.frame(rows, {})


@recorded
def activity_weights(system: System, up_to: int = 20, *, ties: Ties = "fastest") -> pd.DataFrame:
    """𝒜(n, n′) of (33), for positions n (rows) and n′ (columns) to `up_to`; 0 where n′ < n."""
    up_to = checks.whole("up_to", up_to, most=_MOST_MATRIX_POSITIONS)
    ordering, size = _first_positions(taken_by("polyhedral.activity_weights", system), up_to, ties)
    matrix = np.triu(np.ones((size, size)))
    for column in np.flatnonzero(ordering.owners[:size] != DISCARD):
        owner = ordering.owners[column]
        thresholds = np.searchsorted(ordering.entries[owner], ordering.tie_starts[: column + 1])
        weights = ordering.ladders[owner].weights(thresholds, ordering.head_counts[column])
        matrix[: column + 1, column] = weights
    positions = pd.RangeIndex(1, size + 1, name="position")
    return pd.DataFrame(matrix, positions, positions.rename("active_position"))
