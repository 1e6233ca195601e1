"""The best static split, and one step of policy improvement on it.

A split sends each arrival to station m with a fixed chance, whatever the state. The stations are
then independent birth–death chains, so its relative values add up over the stations, and the
policy that is greedy for them is a priority policy that earns at least as much.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies import display, files, frames
from lpbandit.policies.base import Policy
from lpbandit.policies.priority import IndexPolicy, PriorityPolicy
from lpbandit.policies.rules import Table
from lpbandit.policies.ties import Ties, checked_ties
from lpbandit.queues import stream
from lpbandit.queues.allocation import best_rates
from lpbandit.queues.arms import doubled_to
from lpbandit.results import notebook
from lpbandit.spaces.boxes import Caps, Routing, shape_of
from lpbandit.support.arrays import Floats
from lpbandit.support.budget import paced
from lpbandit.support.lazy import pd

_FIRST_QUEUE, _ROUNDING = 64, 1e-12


class SplitPolicy(Policy):
    """Sends `shares[m]` of the arrivals to station m at random, and discards the rest."""

    kind = "static_split"
    saved_keys = ("shares",)

    def __init__(self, system: System, shares: Floats) -> None:
        super().__init__(system, self.kind)
        self.shares = shares
        shares.setflags(write=False)

    def rule(self) -> Table:
        return Table(self._lottery())

    def routing(self, caps: Caps) -> Routing:
        return Routing.from_chances(np.broadcast_to(self.shares, (*shape_of(caps), len(caps))))

    def likely_caps(self, chance: float) -> Caps:
        tails = (np.cumsum(marginal[::-1]) for marginal in self.known_marginals(self.system))
        return tuple(int(np.count_nonzero(tail > chance)) for tail in tails)

    def known_marginals(self, system: System) -> list[Floats]:
        rates = (system.arrival_rate * self.shares).tolist()
        return [
            stream.distribution(s, x) for s, x in paced(zip(system.stations, rates, strict=True))
        ]

    def to_frame(self, caps: int | Sequence[int] | None = None) -> pd.DataFrame:
        """Each `decision` and its `chance`: once, or for every state within `caps`."""
        if caps is not None:
            return super().to_frame(caps)
        _, actions, chances = frames.listed_decisions(self._lottery())
        return frames.decision_table(self.system, self.system.names, actions, chances)

    def _html(self, chances: display.Chances) -> str:
        frame = self.to_frame()
        first = frame.head(notebook.MOST_ROWS).to_dict("records")
        return notebook.records(first, len(frame), "decisions")

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        return SplitPolicy(system, self.shares.take(order))

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        return cls(system, _read_shares(system, saved["shares"]))

    def _decision(self, state: Caps) -> Floats:
        return self.shares

    def _lottery(self) -> Routing:
        """The decisions as a table with a single state."""
        return Routing(np.array([0]), np.array([0]), self.shares[None])


class ImprovedSplitPolicy(PriorityPolicy):
    """The score is what one more customer is worth if the split `shares` is followed after."""

    kind = "improved_split"
    saved_keys = ("shares", "ties")

    def __init__(self, system: System, shares: Floats, ties: Ties = "fastest") -> None:
        super().__init__(system, ties)
        self.shares = shares
        self._streams = list(zip(self._arms, (system.arrival_rate * shares).tolist(), strict=True))
        self._worths: dict[Hashable, Floats] = {}

    def net_scores(self, position: int, first: int, last: int) -> Floats:
        arm, rate = self._streams[position]
        if first == last > arm.station.tail_start:
            return stream.net_worths(arm, rate, first, last)
        size = doubled_to(last, arm.station.tail_start + _FIRST_QUEUE)
        if (arm, rate, size) not in self._worths:
            self._worths[arm, rate, size] = stream.net_worths(arm, rate, 0, size)
        return self._worths[arm, rate, size][first : last + 1]

    def reordered(self, system: System, order: Sequence[int]) -> Policy:
        return ImprovedSplitPolicy(system, self.shares.take(order), self.ties)

    @classmethod
    def _loaded(cls, system: System, saved: Mapping[str, Any]) -> Policy:
        shares = _read_shares(system, saved["shares"])
        for station, rate in zip(system.stations, system.arrival_rate * shares, strict=True):
            is_stable = station.room is not None or rate < station.top_departure
            files.require(is_stable, f"shares overload station {station.name!r}")
        return cls(system, shares, saved["ties"])

    def _likeness(self, position: int) -> Hashable:
        return self._streams[position]


def static_split(system: System) -> SplitPolicy:
    """The best policy that never looks at the head counts. `.shares` holds its chances.

    If nobody may be turned away, it uses no station that has a capacity, and raises `UnstableError`
    if the others cannot keep up.
    """
    system = taken_by("policies.static_split", system)
    if system.arrival_rate == 0:
        # In the limit, every arrival finds the system empty.
        best = IndexPolicy(system)([0] * len(system.stations))
        return SplitPolicy(system, (np.arange(len(system.stations)) == best).astype(np.float64))
    rates = best_rates(system)
    admits_all = rates.sum() > system.arrival_rate * (1 - _ROUNDING)
    return SplitPolicy(system, rates / (rates.sum() if admits_all else system.arrival_rate))


def improved_split(system: System, ties: Ties = "fastest") -> ImprovedSplitPolicy:
    """One step of policy improvement on `static_split`; it never earns less."""
    system, ties = taken_by("policies.improved_split", system), checked_ties(system, ties)
    return ImprovedSplitPolicy(system, static_split(system).shares, ties)


def _read_shares(system: System, saved: Any) -> Floats:
    shares = files.read_numbers("shares", saved, len(system.stations))
    files.require_chances("shares", shares)
    return shares
