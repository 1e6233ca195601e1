"""Soften prohibitive costs, whose rounding would swamp the rewards.

Softening only flatters policies that pay such a cost. So a policy that is best once they are
softened, and still never pays one, is best for the true costs too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from lpbandit.queues.arms import ClassArm, Curve, StationArm, has_classes
from lpbandit.solver.long_run import LongRun
from lpbandit.spaces.boxes import Caps
from lpbandit.support.arrays import Floats

# A cost this many times the highest reward keeps a policy out of a state as well as any greater.
_PROHIBITIVE = 1e3
_T = TypeVar("_T")


def solved_softly(
    solve: Callable[[Sequence[StationArm]], tuple[_T, LongRun]],
    arms: Sequence[StationArm],
    caps: Caps,
    stake: float,
) -> _T:
    """What `solve` finds for these arms, if possible without their prohibitive costs.

    `solve` also gives the long run of its policy. `stake` is a typical reward rate.
    """
    rewards = [_by_class(arm, cap) for arm, cap in zip(arms, caps, strict=True)]
    floor = -_PROHIBITIVE * max(stake, max(float(own.max()) for own in rewards))
    if min(own.min() for own in rewards) < floor < 0:
        kind = _ClassesWithFloor if has_classes(arms) else _WithFloor
        softer = {arm: kind(arm, floor) for arm in arms}
        found, run = solve([softer[arm] for arm in arms])
        mixes = run.mixes or [np.ones(1)] * len(arms)
        triples = zip(run.marginals, mixes, rewards, strict=True)
        if not any(np.any(chances * mix * (own < floor)) for chances, mix, own in triples):
            return found
    return solve(arms)[0]


def _by_class(arm: StationArm, cap: int) -> Floats:
    """[k, n]: the reward rate if all customers were of class k, or 0 if it may not join."""
    return np.array([own.rates(cap)[1] if own else np.zeros(cap + 1) for own in arm.by_class])


class _WithFloor(StationArm):
    """An arm whose reward rate is never below `floor`, and which keeps its own indices."""

    def __init__(self, arm: StationArm, floor: float) -> None:
        vars(self).update(vars(arm))
        self._original, self._floor = arm, floor

    def rates(self, up_to: int) -> tuple[Floats, Floats]:
        departures, rewards = self._original.rates(up_to)
        return departures, np.maximum(rewards, self._floor)

    def curve(self, length: int) -> Curve:
        return self._original.curve(length)


class _ClassesWithFloor(ClassArm):
    """The same for each class, so that what is booked on joining is softened too."""

    def __init__(self, arm: StationArm, floor: float) -> None:
        softer = [own and _WithFloor(own, floor) for own in arm.by_class]
        super().__init__(arm.station, arm.arrival_rate, arm.shares, softer)
        self._original = arm

    def curve(self, length: int) -> Curve:
        return self._original.curve(length)
