"""Policies that give each station a score by its own head count, and the tie rule."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lpbandit.model.system import System
from lpbandit.policies import frames
from lpbandit.policies.base import Policy
from lpbandit.support import budget, checks
from lpbandit.support.states import DISCARD, Caps, Floats, Integers, Routing, along, shape_of
from lpbandit.whittle.arms import ROUNDING, arms_of
from lpbandit.whittle.filling import filling_caps

if TYPE_CHECKING:
    import pandas as pd

TIE_RULES = ("fastest", "first")
# Past this many customers in its queue, a station's scores are worked out one at a time.
_LISTED_QUEUE = 2**14


class PriorityPolicy(Policy):
    """Sends an arrival to the station with the highest score, if that is positive.

    Scores within `rounding` of each other are tied, and within `rounding` of zero are not
    positive. `ties="fastest"` prefers the most service per head once the customer has joined,
    then the first listed; `"first"` goes straight to the first listed. Full stations are skipped.
    """

    def __init__(self, system: System, name: str, ties: str) -> None:
        super().__init__(system, name)
        self.ties = checks.choice("ties", ties, TIE_RULES)
        self._listed: list[list[tuple[float, float]]] = [[] for _ in self.system.stations]

    def __call__(
        self, head_counts: Iterable[int], rng: np.random.Generator | None = None
    ) -> int | None:
        """The decision: a station's position, or `None` to discard."""
        return self._choose(self._state(head_counts))

    @abstractmethod
    def scores(self, position: int, up_to: int) -> Floats:
        """One station's scores at head counts 0 to `up_to`."""

    def distant_score(self, position: int, head_count: int) -> float:
        """One score far out in the queue. Only its sign matters unless it is positive."""
        return float(self.scores(position, head_count)[-1])

    def score_table(self, up_to: int) -> pd.DataFrame:
        """The scores at head counts 0 to `up_to`, a column a station; −∞ where it is full."""
        up_to = checks.whole("up_to", up_to, least=0, most=frames.MOST_ROWS)
        columns = [self._keys(m, up_to)[0] for m in range(len(self.system.stations))]
        return frames.by_head_count(self.system, columns)

    def to_frame(self, caps: int | Sequence[int] | None = None) -> pd.DataFrame:
        """The routing table; or, without `caps` and with too many states, `score_table`."""
        if caps is None:
            caps = self.likely_caps(frames.RARE)
            if not frames.fits(caps):
                return self.score_table(max(caps) + 10)
        return super().to_frame(caps)

    @property
    def rounding(self) -> float:
        """How far apart equal scores can be. This default suits scores in money."""
        return ROUNDING * max(arm.money_scale for arm in arms_of(self.system))

    def ranks(self, caps: Caps) -> list[Integers]:
        """For each station and head count up to its cap, a rank: the highest gets the arrival.

        Different stations never share a positive rank. Rank 0 never gets an arrival.
        """
        parts = [self._keys(m, cap) for m, cap in enumerate(caps)]
        scores, speeds = (np.concatenate(column) for column in zip(*parts, strict=True))
        return np.split(self._rank(scores, speeds), np.cumsum(shape_of(caps))[:-1])

    def routing(self, caps: Caps) -> Routing:
        ranks = self.ranks(caps)
        owners = np.full(sum(shape_of(caps)) + 1, DISCARD, dtype=np.int8)
        best = np.zeros([1] * len(caps), dtype=np.int32)
        for m, own in enumerate(ranks):
            owners[own[own > 0]] = m
            best = np.maximum(best, along(own, m, len(caps)))
        return Routing(owners[best])

    def likely_caps(self, chance: float) -> Caps:
        def wanted(position: int, up_to: int) -> Floats:
            return self._keys(position, up_to)[0] - self.rounding

        return filling_caps(self.system.arrival_rate, self.system.stations, wanted, chance)

    def _chances(self, state: Caps) -> Floats:
        chances, choice = np.zeros(len(state)), self._choose(state)
        if choice is not None:
            chances[choice] = 1.0
        return chances

    @cached_property
    def _rounding(self) -> float:
        return self.rounding

    def _choose(self, state: Caps) -> int | None:
        """`_rank` for one state, in plain Python: arrays this short cost more than they save."""
        keys = [
            listed[n] if n < len(listed) else self._key(m, n)
            for m, (n, listed) in enumerate(zip(state, self._listed, strict=True))
        ]
        best, rounding = max(keys)[0], self._rounding
        tied = [m for m, key in enumerate(keys) if key[0] > rounding and best - key[0] <= rounding]
        if len(tied) > 1 and self.ties == "fastest":
            fastest = max(keys[m][1] for m in tied)
            return next(m for m in tied if keys[m][1] >= fastest * (1 - ROUNDING))
        return tied[0] if tied else None

    def _key(self, position: int, head_count: int) -> tuple[float, float]:
        station = self.system.stations[position]
        if station.within_capacity(head_count + 1) <= head_count:
            return -math.inf, 0.0
        if head_count > station.tail_start + _LISTED_QUEUE:
            return self.distant_score(position, head_count), station.top_service / (head_count + 1)
        scores, speeds = self._keys(position, 2 * head_count + 16)
        self._listed[position] = list(zip(scores.tolist(), speeds.tolist(), strict=True))
        return self._listed[position][head_count]

    def _keys(self, position: int, up_to: int) -> tuple[Floats, Floats]:
        """Scores, −∞ where the station is full, and service per head after joining."""
        budget.tick()
        station, counts = self.system.stations[position], np.arange(up_to + 1)
        has_room = counts < station.within_capacity(up_to + 1)
        scores = np.where(has_room, self.scores(position, up_to), -np.inf)
        return scores, station.service(up_to + 1)[1:] / (counts + 1)

    def _rank(self, scores: Floats, speeds: Floats) -> Integers:
        """Rank entries that are listed station by station."""
        rounding = self.rounding
        usable = np.flatnonzero(scores > rounding)
        keys = [usable, tiers_of(scores[usable], rounding)]
        if self.ties == "fastest":
            keys.insert(1, tiers_of(np.log(speeds[usable] + 1e-300), ROUNDING))
        ranks = np.zeros(len(scores), dtype=np.int32)
        ranks[usable[np.lexsort(keys)]] = np.arange(len(usable), 0, -1)
        return ranks


def tiers_of(values: Floats, width: float) -> Integers:
    """Number groups from the top; a group holds what lies within `width` of its largest."""
    distinct, inverse = np.unique(-values, return_inverse=True)
    tiers = np.arange(len(distinct))
    for i in np.flatnonzero(np.diff(distinct) <= width) + 1:
        if distinct[i] - distinct[tiers[i - 1]] <= width:
            tiers[i] = tiers[i - 1]
    return tiers[inverse]


class IndexPolicy(PriorityPolicy):
    """The paper's heuristic: the score is the Whittle index."""

    def __init__(self, system: System, ties: str = "fastest") -> None:
        super().__init__(system, "index", ties)
        self._arms = arms_of(system)

    def scores(self, position: int, up_to: int) -> Floats:
        return self._arms[position].indices(up_to)

    def distant_score(self, position: int, head_count: int) -> float:
        """Once no arrival is blocked, (25) is (r_{n+1} − a constant) / (d_{n+1} − λ)."""
        arm, known = self._arms[position], self.system.stations[position].tail_start + _LISTED_QUEUE
        flow_step, gain_step = arm.station.tail_abandonment_step, arm.tail_reward_step
        while known < head_count:
            curve = arm.curve(known + 1)
            index = float(curve.indices[known])
            if index <= 0 or flow_step == gain_step == 0:
                return index
            spare = float(arm.rates_between(known + 1, known + 1)[0][0]) - arm.arrival_rate
            if spare > 0 and curve.throughputs[known] < 1e-18 * curve.throughputs[0]:
                steps = head_count - known
                return min(index, (index * spare + steps * gain_step) / (spare + steps * flow_step))
            known *= 2
        return super().distant_score(position, head_count)


def index_policy(system: System, ties: str = "fastest") -> IndexPolicy:
    """Route to the station with the largest Whittle index if it is positive, else discard.

    `ties` is `"fastest"` (the most service per head once the customer has joined, then the
    first listed) or `"first"`.
    """
    return IndexPolicy(system, ties)
