"""Decisions by class, and what they book as a customer joins: its class's `StationArm.excesses`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.spaces.boxes import Caps, Routing
from lpbandit.spaces.cells import Decisions
from lpbandit.support.arrays import Floats, Integers


def for_each_class(routing: Decisions, classes: int) -> Decisions:
    """The same decisions with an axis for the class, even if they treat all alike."""
    return routing if routing.by_class else Routing.stacked([cast(Routing, routing)] * classes)


def booked(arms: Sequence[StationArm], caps: Caps, actions: Integers) -> Floats:
    """What each of these actions books. With classes, they are by class over the box of `caps`."""
    amounts = np.zeros(actions.shape)
    if has_classes(arms):
        for m, (arm, cap) in enumerate(zip(arms, caps, strict=True)):
            excesses = arm.excesses(cap)
            # Nobody joins at the cap, or where the class may not.
            excesses[:, -1] = excesses[np.isinf(excesses)] = 0.0
            others = [axis + 1 for axis in range(len(caps)) if axis != m]
            np.copyto(amounts, np.expand_dims(excesses, others), where=actions == m)
    return amounts
