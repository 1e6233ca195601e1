"""Tell a queue that grows without limit from one that is only long.

Only a station with no capacity, whose departure rate stays at or below λ, can be unstable. It is
declared so when its queue has outgrown any driftless random walk, the policy would admit as readily
to a queue a million times longer, and a further run confirms it; or when the policy would send
such queues everybody.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.simulation.path import Path
from lpbandit.errors import ModelError, UnstableError
from lpbandit.policies.base import Policy
from lpbandit.policies.split import SplitPolicy
from lpbandit.support.states import Integers
from lpbandit.whittle.stream import require_stable

_DEEP_QUEUE, _FAR, _DEVIATIONS, _PROBES = 32, 10**6, 5.0, 400
_LEAST_CONFIRMATION, _LONG_RUN = 2**17, 2**20


class UnstablePolicyError(UnstableError):
    """Says which `copy` of a path is unstable."""

    copy: int


def require_stable_splits(path: Path) -> None:
    """A split's stability is known without simulating."""
    for copy, policy in enumerate(path.policies):
        if isinstance(policy, SplitPolicy):
            try:
                for station, share in zip(path.system.stations, policy.shares, strict=True):
                    require_stable(station, share * path.system.arrival_rate)
            except UnstableError as error:
                raise _blame(copy, str(error)) from None


def require_bounded_queues(path: Path, wandering: bool = False) -> None:
    """Raise if a queue is seen to grow without limit. This may move the path on.

    `wandering` says that the run has not settled, so that a queue with no drift is suspect too.
    """
    stations, rate = path.system.stations, path.system.arrival_rate
    tops = np.array([np.inf if s.room else s.top_departure for s in stations])
    starts = np.array([station.tail_start for station in stations])
    if wandering and np.any(tops <= rate):
        # A short run leaves a slow drift no time to show.
        path.advance(max(_LONG_RUN // (16 if path.asks_python else 1) - path.arrivals, 1))
    for copy, policy in enumerate(path.policies):
        queues = np.where(tops <= rate, path.head_counts[copy] - starts, 0)
        deep = queues > _DEEP_QUEUE
        if not deep.any():
            continue
        drain, backlog = tops[deep].sum(), queues[deep].sum()
        growing = backlog > _DEVIATIONS * np.sqrt(2 * drain * path.elapsed)
        if not (growing or (wandering and drain <= rate)):
            continue
        near, far = _probe(path, copy, deep)
        alone = _chance_of_joining(policy, deep * path.head_counts[copy] * _FAR, deep)
        if not (drain <= rate and min(far, alone) > 1 - 1e-9):
            if not (growing and far >= 0.9 * near > 0):
                continue
            # Arrivals that come in long bursts can build such a backlog and then clear it.
            path.advance(max(path.arrivals, _LEAST_CONFIRMATION))
            if (path.head_counts[copy] - starts)[deep].sum() < 1.5 * backlog:
                continue
            near, far = _probe(path, copy, deep)
            if not far >= 0.7 * near > 0:
                continue
        longest = queues.argmax()
        raise _blame(
            copy,
            f"The policy {policy.name!r} makes the system unstable: station "
            f"{stations[longest].name!r} has reached {path.head_counts[copy, longest]:,} "
            "customers, and is sent more at least as fast as they can leave. Send fewer there, "
            "or give it a capacity.",
        )


def _probe(path: Path, copy: int, deep: NDArray[np.bool_]) -> tuple[float, float]:
    """The fraction of arrivals who join the deep queues: as they are, and if far longer."""
    policy = path.policies[copy]
    near: list[float] = []
    far: list[float] = []
    # A system remembers for about as many arrivals as it holds customers.
    spacing = min(3 + int(path.head_counts[copy, ~deep].sum()) // 2, 1000)
    while len(far) < (_PROBES if any(far) else _PROBES // 4):
        path.advance(spacing)
        counts = path.found_by_arrival(copy)
        near.append(_chance_of_joining(policy, counts, deep))
        far.append(_chance_of_joining(policy, np.where(deep, counts * _FAR, counts), deep))
    return float(np.mean(near)), float(np.mean(far))


def _chance_of_joining(policy: Policy, counts: Integers, deep: NDArray[np.bool_]) -> float:
    try:
        chances = policy.probabilities(counts.tolist())
    except (ModelError, LookupError):
        # A user's table need not cover states that it never reaches.
        return 0.0
    return sum(chance for m, chance in chances.items() if m is not None and deep[m])


def _blame(copy: int, message: str) -> UnstablePolicyError:
    error = UnstablePolicyError(message)
    error.copy = copy
    return error
