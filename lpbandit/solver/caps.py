"""Choose caps on the head counts, and the one loop that grows them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from lpbandit.errors import SolverError
from lpbandit.model.station import Station
from lpbandit.model.system import caps_for
from lpbandit.queues.alone import alone
from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.queues.filling import filling_caps
from lpbandit.spaces.boxes import Caps, count_states
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats

# A loss this many times what a customer can earn is never worth risking.
RUINOUS = 1e4
# An overloaded queue without abandonment fills any capacity, but one this long does as well.
_PATIENT_QUEUE = 48
# Places added to a guess, for one or two stations and for more.
_SPARE_PLACES, _FEWER_SPARE_PLACES = 4, 2
# One round multiplies the states by at most about this, and a queue by at most one plus this.
_BOX_GROWTH, _QUEUE_GROWTH = 4, 0.75
# A capacity within this factor of a cap replaces it.
_NEAR_CAPACITY = 1.1
# Between these sizes a larger box costs only in proportion: no linear program, and ample memory.
_FEW_STATES, _MANY_STATES = 12_000, 12_000_000
_Limits = TypeVar("_Limits")


class CapSearch(Generic[_Limits]):
    """The cap-growing loop. Iterate to get each round's caps, and leave once they are enough.

    A round that goes on must first say how the caps grow, by `lengthen` or by setting `caps`.
    The search may be entered again for a related problem, and resumes at its last caps.
    Limits other than `Caps`, such as the pairwise program's windows, grow only by being set.
    """

    def __init__(self, stations: Sequence[Station], caps: _Limits, task: str) -> None:
        self.stations, self.caps, self._task = stations, caps, task

    def __iter__(self) -> Iterator[_Limits]:
        while True:
            tried = self.caps
            budget.tick(f"caps {checks.shown(tried)} for {self._task}")
            yield tried
            if self.caps == tried:
                raise SolverError(
                    f"Longer queues cannot help, and {self._task} did not reach its accuracy at "
                    f"caps {checks.shown(tried)}.",
                    "Use a larger tolerance.",
                )

    def lengthen(
        self: CapSearch[Caps], positions: Iterable[int] | None = None, share: float = 1.0
    ) -> bool:
        """Lengthen these stations' queues, or all. Returns whether any had room to grow."""
        earlier, self.caps = self.caps, larger_caps(self.stations, self.caps, positions, share)
        return self.caps != earlier


def first_caps(arms: Sequence[StationArm], tolerance: float) -> Caps:
    """A guess: a little past where the index policy goes, or where going on gains nothing."""
    small = tolerance * max(best_index(arm) for arm in set(arms))

    # Where abandonment is cheaper than discarding, one station takes everyone who is left over.
    floors = [arm.tail_slope if arm.station.room is None else 0.0 for arm in arms]
    sink, floor = int(np.argmax(floors)), max(*floors, 0.0)

    def worth(position: int, up_to: int) -> Floats:
        surplus = arms[position].indices(up_to) - floor - small
        return np.maximum(surplus, 1e-300) if position == sink and floor > small else surplus

    stations = [arm.station for arm in arms]
    filled = filling_caps(arms[0].arrival_rate, stations, worth, tolerance)
    if has_classes(arms):
        filled = tuple(map(min, filled, (_reach_alone(arm, tolerance) for arm in arms)))
    if len(arms) > 1:
        filled = tuple(map(among_others, stations, filled))
    spare = _SPARE_PLACES if len(arms) <= 2 else _FEWER_SPARE_PLACES
    return tuple(_rounded_up(s, cap + spare) for s, cap in zip(stations, filled, strict=True))


def among_others(station: Station, cap: int) -> int:
    """A first cap, cut short if nobody abandons and there are other stations to go to."""
    is_patient = station.top_departure < math.inf
    return min(cap, station.queue_start + _PATIENT_QUEUE) if is_patient else cap


def _reach_alone(arm: StationArm, chance: float) -> int:
    """The head count that a station passes this rarely if no other helps it."""
    times = alone(arm, np.zeros(len(arm.shares))).times
    return int(np.count_nonzero(np.cumsum(times[::-1]) > chance))


def without_ruinous_queues(arms: Sequence[StationArm], caps: Caps) -> Caps:
    """Leave out head counts that lose far more than any customer earns.

    No good policy goes there, and their huge rewards would swamp the others in rounding. The
    boundary model still accounts for them, so nothing is assumed.
    """
    ruin = -RUINOUS * max(best_index(arm) for arm in set(arms))
    kept = []
    for arm, cap in zip(arms, caps, strict=True):
        departures, rewards = arm.rates(cap)
        kept.append(int(np.flatnonzero(rewards >= ruin * departures)[-1]))
    return tuple(kept)


def best_index(arm: StationArm) -> float:
    """The most that one customer is worth at this station, or 0."""
    return arm.curve(1).best_index


def larger_caps(
    stations: Sequence[Station],
    caps: Caps,
    positions: Iterable[int] | None = None,
    share: float = 1.0,
) -> Caps:
    """Lengthen the queues at `positions`, or all. At a `share` of 1 the box grows fourfold."""
    wanted = range(len(caps)) if positions is None else positions
    growing = [m for m in wanted if caps[m] != stations[m].room]
    larger = list(caps)
    for m in growing:
        rate = min(_BOX_GROWTH ** (1 / len(growing)) - 1, _QUEUE_GROWTH)
        queue = caps[m] - stations[m].service_places
        step = math.ceil(share * rate * (max(queue, caps[m] / 4) if queue > 0 else caps[m]))
        larger[m] = _rounded_up(stations[m], caps[m] + max(step, 1 if len(growing) > 3 else 3))
    return tuple(larger)


def _rounded_up(station: Station, cap: int) -> int:
    """A cap close to the capacity becomes the capacity, which needs no boundary model."""
    room = station.room
    return room if room is not None and room <= _NEAR_CAPACITY * cap else cap


def capacities_if_near(stations: Sequence[Station], caps: Caps) -> Caps:
    """The capacities, if they are near: one solve is then sure to do, where two might not."""
    capacities = tuple(s.room for s in stations if s.room is not None)
    if len(capacities) < len(caps) or count_states(caps) < _FEW_STATES:
        return caps
    near = 6 if count_states(capacities) <= _MANY_STATES else 2
    return capacities if count_states(capacities) <= near * count_states(caps) else caps


def checked_caps(stations: Sequence[Station], caps: Sequence[int] | int | None) -> Caps | None:
    """A user's caps, one for all stations or one for each, cut down to the capacities."""
    return None if caps is None else caps_for(stations, caps)
