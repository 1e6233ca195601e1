"""What the balance bound lists: some head counts of each kind of station, and a range of totals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lpbandit.queues.arms import StationArm
from lpbandit.support import work
from lpbandit.support.arrays import Floats, Integers

# Worths bend in the queue, so knots further apart would let the residual bulge between them.
_QUEUE_SPACING = 1.0


@dataclass(frozen=True, eq=False)
class Levels:
    """The head counts of `copies` like stations. Each adds at most `top` to the total.

    Level n is head count n, up to `last`. Without a capacity there, one more level stands for the
    limit of an endless queue. The station's slope δ(n) = g(n) − g(n − 1) is free at the `knots`,
    and straight between them. Past `last`, d(n)·δ(n) stays as it is. The values φ(t, n) are free
    at the `linked` head counts, which lie at or below `top`, and level on either side of them.
    """

    arm: StationArm
    copies: int
    top: int
    knots: Integers
    linked: range = range(1)

    @classmethod
    def spaced(cls, arm: StationArm, copies: int, top: int, spacing: float) -> Levels:
        """Knots that lie this multiple of their distance from the servers apart, or else adjoin."""
        last = arm.station.within_capacity(max(top + 1, arm.station.tail_start))
        top = min(top, last)
        servers = min(arm.station.service_places, last)
        below, above = _offsets(last, spacing), _offsets(last, min(spacing, _QUEUE_SPACING))
        knots = [servers - below, servers + above, np.array([top, top + 1])]
        return cls(arm, copies, top, np.unique(np.clip(np.concatenate(knots), 1, last)))

    def with_links(self, linked: range) -> Levels:
        """φ can take any shape at the `linked` head counts, so g needs no knots among them."""
        inside = (linked.start + 1 < self.knots) & (self.knots < linked[-1])
        ends = np.clip([linked.start + 1, linked[-1]], 1, self.last)
        return replace(self, knots=np.union1d(self.knots[~inside], ends), linked=linked)

    @property
    def last(self) -> int:
        return int(self.knots[-1])

    @property
    def is_endless(self) -> bool:
        return self.arm.station.room != self.last

    @cached_property
    def head_counts(self) -> Integers:
        return np.arange(self.last + 1 + self.is_endless)

    @cached_property
    def counted(self) -> Integers:
        """What each level adds to the total."""
        return np.minimum(self.head_counts, self.top)

    @cached_property
    def listed(self) -> Integers:
        """The levels at the ends and the middle of each straight stretch, and the linked ones."""
        middles = (self.knots[:-1] + self.knots[1:] - 1) // 2
        linked = self.head_counts[max(self.linked.start - 1, 0) : self.linked.stop + 1]
        levels = self.knots - 1, self.knots, middles, self.head_counts[-1:], linked
        return np.unique(np.concatenate(levels))

    def link(self, levels: Integers) -> Integers:
        """Each level's place among the `linked` ones."""
        return np.clip(levels - self.linked.start, 0, len(self.linked) - 1)

    @cached_property
    def lowering(self) -> Floats:
        """The rate of the departures that lower the total."""
        return self.departures * (self.head_counts <= self.top)

    @cached_property
    def departures(self) -> Floats:
        """d(n), but that the endless level has the last one's, since it has the same d·δ."""
        return self.arm.rates(self.last)[0].take(self.head_counts, mode="clip")

    @cached_property
    def worths(self) -> Floats:
        """[k, n]: what one of class k gains by joining n others; −∞ if that is not allowed."""
        ends = [own.tail_slope if own and self.is_endless else -np.inf for own in self.arm.by_class]
        return np.column_stack([self.arm.worths(len(self.head_counts) - 2), ends])

    @cached_property
    def fading(self) -> Floats:
        """δ(n + 1) / δ(last) at the last two levels of an endless queue, and 1 elsewhere."""
        fading = np.ones(len(self.head_counts))
        if self.is_endless:
            before, after = self.arm.rates(self.last + 1)[0][-2:]
            fading[-2:] = before / after, 0.0
        return fading

    def between(self, counts: Integers) -> tuple[Integers, Floats]:
        """The knots on either side of each head count, as two rows, and their weights.

        In the queue it is d(n)·δ(n) that is straight, as it is where nobody joins.
        """
        start, counts = min(self.arm.station.queue_start, self.last), np.clip(counts, 1, self.last)
        at, knots_at = (
            np.where(
                n > start, start + (n - start) * self.departures[start] / self.departures[n], n
            )
            for n in (counts, self.knots)
        )
        parts, lower = np.modf(np.interp(at, knots_at, np.arange(len(self.knots))))
        knots = np.minimum([lower, lower + 1], len(self.knots) - 1).astype(np.int64)
        return knots, np.array([1 - parts, parts])


@dataclass(frozen=True, eq=False)
class Paces:
    """By total: a station's `lowering` is likely to be `each` for every customer that it counts,
    plus something from `least[kind]` to `most[kind]`."""

    each: Floats
    least: Floats
    most: Floats


@dataclass(frozen=True, eq=False)
class Rest:
    """What one station knows of the others' `lowering`, by total and by its own level.

    It is `base`, plus the others' `parts`: one that is likely, whose sum lies from 0 to `span`,
    plus one above that, less one below it. `parts` has the station's own three.
    """

    base: Floats
    span: Floats
    parts: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """The first and last of the `totals` stand for all beyond them too.

    Without `paces` there is no φ.
    """

    kinds: Sequence[Levels]
    totals: Integers
    paces: Paces | None = None

    @cached_property
    def largest(self) -> int:
        return sum(kind.copies * kind.top for kind in self.kinds)

    @property
    def rates(self) -> Floats:
        return self.kinds[0].arm.arrival_rate * self.kinds[0].arm.shares

    @property
    def best_worth(self) -> float:
        return max(float(kind.worths.max()) for kind in self.kinds)

    @property
    def entries(self) -> int:
        return len(self.totals) * sum(kind.last + 2 for kind in self.kinds)

    @cached_property
    def checking_steps(self) -> float:
        """The work of one pass over all levels at all totals."""
        calls = 20 * work.KERNEL_CALL * len(self.kinds)
        return calls + work.BALANCE_TERM * self.entries * (len(self.rates) + 3)

    def possible(self, kind: Levels, levels: Integers) -> NDArray[np.bool_]:
        """By total and level: whether the total allows any level after the one before it."""
        most = np.append(self.totals[:-1], self.largest)
        return kind.counted[np.append(0, levels[:-1] + 1)] <= most[:, None]

    def row(self, rows: Integers) -> Integers:
        """The row of φ for each place in `totals`. It is level across the two at either end."""
        return np.clip(rows - 1, 0, max(len(self.totals) - 3, 0))

    def rest(self, number: int, paces: Paces) -> Rest:
        """For the kind of this number. At the two ends, where φ is level, it is all 0."""
        kind, copies = self.kinds[number], [kind.copies for kind in self.kinds]
        each, least, most = (
            x[:, None] for x in (paces.each, paces.least[number], paces.most[number])
        )
        base = (
            each * (self.totals[:, None] - kind.counted) + (copies @ paces.least)[:, None] - least
        )
        span = (copies @ (paces.most - paces.least))[:, None] - (most - least)
        own = kind.lowering - each * kind.counted
        parts = np.maximum([np.minimum(own, most) - least, own - most, least - own], 0.0)
        base[[0, -1]] = span[[0, -1]] = parts[:, [0, -1]] = 0.0
        return Rest(base, span, parts)


def paying_top(arm: StationArm, most: int) -> int:
    """The head count from which joining no longer pays one stream, with at most so many waiting."""
    servers = arm.station.service_places
    pays = arm.worths(arm.station.within_capacity(servers + most))[0, servers:] > 0
    return servers + int(np.flatnonzero(pays).max(initial=0)) + 1


def _offsets(last: int, spacing: float) -> Integers:
    offsets = [0]
    while offsets[-1] < last:
        step = int(spacing * offsets[-1])
        # A gap of three saves no level.
        offsets.append(offsets[-1] + (step if step > 3 else 1))
    return np.array(offsets)
