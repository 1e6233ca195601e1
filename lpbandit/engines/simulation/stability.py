"""Tell a queue that grows without limit from one that is only long.

Only a station with no capacity, whose departure rate stays at or below that of the arrivals who may
join it, can be unstable. It is declared so when its queue has outgrown any driftless random walk,
the policy would admit as readily to a queue a million times longer, and a further run confirms it;
or when the policy would send such queues all of some classes, who alone are too many.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.simulation.path import Path, UnstablePolicyError, by_station
from lpbandit.errors import ModelError, UnstableError
from lpbandit.policies.lanes import Lane
from lpbandit.policies.split import SplitPolicy
from lpbandit.queues.stream import require_stable
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# A queue is suspect from this length, and growing once it is so many standard deviations long.
_DEEP_QUEUE, _DEVIATIONS = 32, 5.0
# The policy is asked about queues `_FAR` times longer, at so many arrivals, at most so far apart.
_FAR, _PROBES, _WIDEST_SPACING = 10**6, 400, 1000
# The share of its admissions that it must keep up there: at first, and after the further run.
_KEPT_AT_FIRST, _KEPT_LATER = 0.9, 0.7
# That run's fewest arrivals, and the factor by which the backlog must grow in it.
_LEAST_CONFIRMATION, _CONFIRMING_GROWTH = 2**17, 1.5
# Arrivals enough for a slow drift to show.
_LONG_RUN, _LONG_RUN_IN_PYTHON = 2**20, 2**16


def require_stable_splits(path: Path) -> None:
    """A split's stability is known without simulating."""
    for copy, lanes in enumerate(path.lanes):
        # Other streams, and those whom a lane redirects, can only add to a split's load.
        loads = np.zeros(len(path.system.stations))
        for rate, lane in zip(path.system.streams.rates, lanes, strict=True):
            if isinstance(lane.policy, SplitPolicy):
                loads += rate * lane.policy.shares * lane.allowed
        for m in np.flatnonzero(loads):
            station = path.system.stations[m]
            try:
                require_stable(station, loads[m])
            except UnstableError as error:
                found = UnstablePolicyError(error.reason, error.remedy, station=station.name)
                raise found.in_copy(copy) from None


def require_bounded_queues(path: Path, wandering: bool = False) -> None:
    """Raise if a queue is seen to grow without limit. This may move the path on.

    `wandering` says that the run has not settled, so that a queue with no drift is suspect too.
    """
    rates, starts = path.system.streams.rates, path.queue_starts
    offered = rates @ path.system.streams.allowed
    tops = by_station(path.system, lambda s: s.top_departure if s.room is None else np.inf)
    if wandering and np.any(tops <= offered):
        long_run = _LONG_RUN_IN_PYTHON if path.asks_python else _LONG_RUN
        path.advance(max(long_run - path.arrivals, 1))
    for copy, policy in enumerate(path.policies):
        queues = np.where(tops <= offered, path.head_counts[copy] - starts, 0)
        deep = queues > _DEEP_QUEUE
        drain, backlog = tops[deep].sum(), queues[deep].sum()
        growing = backlog > _DEVIATIONS * np.sqrt(2 * drain * path.elapsed)
        if not deep.any() or not (growing or (wandering and drain <= rates.sum())):
            continue
        near, far = _probe(path, copy, deep)
        alone = _chances_of_joining(path.lanes[copy], deep * path.head_counts[copy] * _FAR, deep)
        always_joins = np.isclose(np.minimum(far, alone), 1, rtol=1e-9, atol=0)
        if not (always_joins.any() and drain <= rates[always_joins].sum()):
            if not (growing and _keeps_admitting(rates * near, rates * far, _KEPT_AT_FIRST)):
                continue
            # Arrivals that come in long bursts can build such a backlog and then clear it.
            path.advance(max(path.arrivals, _LEAST_CONFIRMATION))
            if (path.head_counts[copy] - starts)[deep].sum() < _CONFIRMING_GROWTH * backlog:
                continue
            near, far = _probe(path, copy, deep)
            if not _keeps_admitting(rates * near, rates * far, _KEPT_LATER):
                continue
        name = path.system.names[queues.argmax()]
        reason = (
            f"The policy {policy.name!r} makes the system unstable: station {name!r} has reached "
            f"{path.head_counts[copy, queues.argmax()]:,} customers, and is sent more at least as "
            "fast as they can leave."
        )
        remedy = "Send fewer there, or give it a capacity."
        raise UnstablePolicyError(reason, remedy, station=name).in_copy(copy)


def _keeps_admitting(near: Floats, far: Floats, share: float) -> bool:
    """Of every stream, since the queue may stop growing where a small one is cut off."""
    return bool(near.any() and np.all(far >= share * near))


def _probe(path: Path, copy: int, deep: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The fraction of each stream that joins the deep queues: as they are, and if far longer."""
    lanes = path.lanes[copy]
    near: list[Floats] = []
    far: list[Floats] = []
    # A system remembers for about as many arrivals as it holds customers.
    spacing = min(3 + int(path.head_counts[copy, ~deep].sum()) // 2, _WIDEST_SPACING)
    while len(far) < (_PROBES if np.any(far) else _PROBES // 4):
        budget.tick()
        path.advance(spacing)
        counts = path.found_by_arrival(copy)
        near.append(_chances_of_joining(lanes, counts, deep))
        far.append(_chances_of_joining(lanes, np.where(deep, counts * _FAR, counts), deep))
    return np.mean(near, axis=0), np.mean(far, axis=0)


def _chances_of_joining(lanes: list[Lane], counts: Integers, deep: NDArray[np.bool_]) -> Floats:
    joining = dict.fromkeys(lanes, 0.0)
    for lane in joining:
        # A user's table need not cover states that it never reaches.
        with suppress(ModelError, LookupError):
            chances = lane.probabilities(tuple(counts.tolist()))
            joining[lane] = sum(p for m, p in chances.items() if m is not None and deep[m])
    return np.array([joining[lane] for lane in lanes])
