"""Policies that give each station a score by its own head count, and the tie rule."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from lpbandit.model.scope import taken_by
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies import display, frames
from lpbandit.policies.base import Policy
from lpbandit.policies.rules import Ranked
from lpbandit.policies.ties import Ties, checked_ties, tie_order_of
from lpbandit.queues.arms import NEGLIGIBLE, ROUNDING, arms_of
from lpbandit.queues.filling import filling_caps
from lpbandit.results import notebook, wording
from lpbandit.spaces.boxes import DISCARD, Caps, Routing, shape_of
from lpbandit.spaces.cells import CellRouting, Cells, Kinds, twins_by_priority
from lpbandit.support import checks
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.budget import paced
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.lazy import pd

# Past this many customers in its queue, a station's scores are worked out one at a time.
_LISTED_QUEUE = 2**14
_FIRST_LISTED = 20
_Key = tuple[float, float, float]


class PriorityPolicy(Policy):
    """Sends an arrival to the station with the highest score, if that is positive.

    Scores within rounding of each other are tied, and within rounding of zero are not positive.
    `ties="fastest"` prefers the most service per head once the customer has joined, then the
    first listed; `"first"` goes straight to the first listed, and a list of stations to the first
    in that list. Full stations are skipped.

    A score is `offset` plus a net score. Scores in money have the discard penalty as their offset,
    so that stations are compared without it and a huge one hides no difference between them.
    Where nobody may be turned away there is no offset, and the highest score need not be positive.
    """

    in_money, needs_positive = True, True
    saved_keys: ClassVar[tuple[str, ...]] = ("ties",)

    def __init__(self, system: System, ties: Ties = "fastest") -> None:
        super().__init__(system, self.kind)
        self.ties = checked_ties(system, ties)
        self.tie_order = tie_order_of(system, self.ties)
        self._arms = arms_of(system)
        admits_all = bool(system.streams.must_admit.all())
        self.offset = self._arms[0].discard_penalty if self.in_money and not admits_all else 0.0
        self.needs_positive &= not admits_all
        self._barred: frozenset[int] = frozenset()

    def part(self, customer: str | None, allowed: NDArray[np.bool_]) -> PriorityPolicy:
        if allowed.all():
            return self
        other = copy.copy(self)
        for cached in ("_models", "_listed", "_own_lanes"):
            vars(other).pop(cached, None)
        other._barred = frozenset(np.flatnonzero(~allowed).tolist())
        return other

    @abstractmethod
    def net_scores(self, position: int, first: int, last: int) -> Floats:
        """One station's scores less `offset`, at head counts `first` to `last`."""

    def scores(self, position: int, up_to: int) -> Floats:
        """One station's scores at head counts 0 to `up_to`; −∞ where it is full."""
        return self._with_room(position, 0, up_to) + self.offset

    def score_table(self, up_to: int) -> pd.DataFrame:
        """The scores at head counts 0 to `up_to`, a column a station; −∞ where it is full."""
        up_to = checks.whole("up_to", up_to, least=0, most=frames.MOST_ROWS)
        columns = [self.scores(m, up_to) for m in paced(range(len(self.system.stations)))]
        return frames.by_head_count(self.system, columns)

    def _short_table(self, caps: Caps) -> pd.DataFrame:
        return self.score_table(max(caps) + 10)

    def _html(self, chances: display.Chances) -> str:
        rule = "the highest score" + ", if that is positive" * self.needs_positive
        order = [self.system.names[m] for m in np.argsort(self.tie_order)]
        first = "the most service per head, and then " * (self.ties == "fastest")
        ties = f"{first}the first of {wording.listed(order)}"
        facts = notebook.facts({"an arrival joins": rule, "a tie goes to": ties})
        return facts + display.scores_html(self.system, self.scores)

    def ranks(self, caps: Caps) -> list[Integers]:
        """For each station and head count up to its cap, a rank: the highest gets the arrival.

        Different stations never share a positive rank. Rank 0 never gets an arrival.
        """
        wanted = list(zip(self._models, caps, strict=True))
        keys = {(model, cap): self._keys(model, 0, cap) for model, cap in paced(set(wanted))}
        parts = [keys[each] for each in wanted]
        scores, roundings, service = (np.concatenate(column) for column in zip(*parts, strict=True))
        usable = np.flatnonzero(scores > -np.inf)
        tiers = tiers_of(scores[usable], roundings[usable])
        # The last of these sorts first.
        criteria = [tiers]
        if np.bincount(tiers).max(initial=0) > 1:
            criteria.insert(0, np.repeat(self.tie_order, shape_of(caps))[usable])
            if self.ties == "fastest":
                criteria.insert(1, speed_tiers(service[usable]))
        ranks = np.zeros(len(scores), dtype=np.int32)
        ranks[usable[np.lexsort(criteria)]] = np.arange(len(usable), 0, -1)
        return np.split(ranks, np.cumsum(shape_of(caps))[:-1])

    def rule(self) -> Ranked:
        return Ranked(self.ranks)

    def routing(self, caps: Caps) -> Routing:
        return Routing.by_priority(self.ranks(caps))

    def twins(self, kinds: Kinds, caps: Caps) -> Kinds | None:
        return twins_by_priority(kinds, self.ranks(caps))

    def routing_by_counts(self, cells: Cells) -> CellRouting:
        return CellRouting.by_priority(cells, self.ranks(cells.station_caps))

    def likely_caps(self, chance: float, most: int | None = None) -> Caps:
        """With `most`, for a policy that never holds more customers than that in all."""
        of_model = cache(lambda model, up_to: self._keys(model, 0, up_to)[0])

        def wanted(position: int, up_to: int) -> Floats:
            return of_model(self._models[position], up_to)

        rate, stations = self.system.arrival_rate, self.system.stations
        return filling_caps(rate, stations, wanted, chance, most, -math.inf)

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        return type(self)(system, self.ties)

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        return cls(system, saved["ties"])

    def _rounding(self, position: int, net_scores: Floats) -> Floats:
        """How far rounding can have moved each of these."""
        return self._arms[position].net.rounding(net_scores)

    def _likeness(self, position: int) -> Hashable:
        """Equal for like stations with the same scores."""
        return self._arms[position]

    @cached_property
    def _models(self) -> list[int]:
        """For each station, the first that is like it. Only those have scores worked out."""
        firsts: dict[Hashable, int] = {}
        likes = ((self._likeness(m), m in self._barred) for m in range(len(self._arms)))
        return [firsts.setdefault(like, m) for m, like in enumerate(likes)]

    @cached_property
    def _listed(self) -> list[list[_Key]]:
        """Each station's `_keys` from head count 0, as far as they have been needed."""
        lists: dict[int, list[_Key]] = {}
        return [lists.setdefault(model, []) for model in self._models]

    def _decision(self, state: Caps) -> int:
        """`ranks` for one state, in plain Python: arrays this short cost more than they save."""
        keys = [
            listed[n] if n < len(listed) else self._key(m, n)
            for m, (n, listed) in enumerate(zip(state, self._listed, strict=True))
        ]
        return self._best(keys)

    def choose_among(self, positions: Sequence[int], state: Caps) -> int:
        """The decision if only these stations could be joined."""
        keys = [(-math.inf, 0.0, 0.0)] * len(state)
        for m in positions:
            keys[m] = self._key(m, state[m])
        return self._best(keys)

    def _best(self, keys: Sequence[_Key]) -> int:
        best, rounding, _ = max(keys)
        if best == -math.inf:
            return DISCARD
        least = best - rounding
        tied = [
            m for m, (score, own, _) in enumerate(keys) if score >= least or score + own >= best
        ]
        if len(tied) == 1:
            return tied[0]
        if self.ties == "fastest":
            fastest = max(keys[m][2] for m in tied)
            tied = [m for m in tied if keys[m][2] >= fastest * (1 - ROUNDING)]
        return min(tied, key=self.tie_order.__getitem__)

    def _key(self, position: int, head_count: int) -> _Key:
        def between(first: int, last: int) -> list[_Key]:
            return list(zip(*(x.tolist() for x in self._keys(position, first, last)), strict=True))

        if head_count > self.system.stations[position].tail_start + _LISTED_QUEUE:
            return between(head_count, head_count)[0]
        # The list grows in fixed stages, so that no entry depends on what was asked before.
        listed = self._listed[position]
        while (known := len(listed)) <= head_count:
            listed[known:] = between(known, 2 * known + _FIRST_LISTED)
        return listed[head_count]

    def _with_room(self, position: int, first: int, last: int) -> Floats:
        """Net scores, and −∞ where the station is full or barred."""
        scores = np.full(last - first + 1, -np.inf)
        last = self.system.stations[position].within_capacity(last + 1) - 1
        if first <= last and position not in self._barred:
            scores[: last - first + 1] = self.net_scores(position, first, last)
        return scores

    def _keys(self, position: int, first: int, last: int) -> tuple[Floats, Floats, Floats]:
        """Net scores (−∞ where no arrival may join), their rounding, and service per head."""
        scores = self._with_room(position, first, last)
        roundings = self._rounding(position, scores)
        if self.needs_positive:
            scores[scores + self.offset <= roundings] = -np.inf
        return scores, roundings, speeds(self.system.stations[position], first, last)


def speeds(station: Station, first: int, last: int) -> Floats:
    """Service per head once a customer has joined, at head counts `first` to `last`."""
    counts = np.arange(first + 1, last + 2)
    places = min(station.service_places, last + 1)
    return station.service(places)[np.minimum(counts, places)] / counts


def speed_tiers(speeds: Floats) -> Integers:
    return tiers_of(np.log(speeds + 1e-300), np.full(len(speeds), ROUNDING))


def tiers_of(values: Floats, roundings: Floats) -> Integers:
    """Number groups from the top. A value joins a group if, within the rounding of either, it
    equals the group's largest."""
    distinct, inverse = np.unique(-values, return_inverse=True)
    if np.all(distinct[1:] > distinct[:-1] + roundings.max(initial=0.0)):
        return inverse
    tiers, widths = np.arange(len(distinct)), np.zeros(len(distinct))
    np.maximum.at(widths, inverse, roundings)
    for i in paced(np.flatnonzero(np.diff(distinct) <= np.maximum(widths[:-1], widths[1:])) + 1):
        top = tiers[i - 1]
        if distinct[i] - distinct[top] <= max(widths[i], widths[top]):
            tiers[i] = top
    return tiers[inverse]


class IndexPolicy(PriorityPolicy):
    """The paper's heuristic: the score is the Whittle index."""

    kind = "index"

    def net_scores(self, position: int, first: int, last: int) -> Floats:
        arm = self._arms[position].net
        known = arm.station.tail_start + _LISTED_QUEUE
        flow_step, gain_step = arm.station.tail_abandonment_step, arm.tail_reward_step
        while known < first == last:
            # One score far out in the queue, where only the sign of a negative one matters.
            curve = arm.curve(known + 1)
            index = curve.indices[known : known + 1]
            is_refused = index[0] + self.offset <= (0 if self.needs_positive else -np.inf)
            if is_refused or flow_step == gain_step == 0:
                return index
            # Once no arrival is blocked, (25) is (r_{n+1} − a constant) / (d_{n+1} − λ).
            spare = arm.rates_between(known + 1, known + 1)[0][0] - arm.arrival_rate
            if spare > 0 and curve.throughputs[known] <= NEGLIGIBLE * curve.throughputs[0]:
                steps = first - known
                return np.minimum(
                    index, (index * spare + steps * gain_step) / (spare + steps * flow_step)
                )
            known *= 2
        return arm.curve(last + 1).indices[first : last + 1]


@or_for_bandits("policies.priority")
def index_policy(system: System, ties: Ties = "fastest") -> IndexPolicy:
    """Route to the station with the largest Whittle index if it is positive, else discard.

    `ties` is `"fastest"` (the most service per head once the customer has joined, then the
    first listed), `"first"`, or a list of stations in order of preference, which the rest follow as
    they are listed. If nobody may be turned away, the largest index always gets the arrival.
    """
    return IndexPolicy(taken_by("index_policy", system), checked_ties(system, ties))
