"""Which stations are identical, and which are similar."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.cluster import hierarchy

from lpbandit.model.system import System
from lpbandit.whittle.arms import arms_of

Kinds = Sequence[Sequence[int]]
# A difference in worth counts this much more than the same relative difference in a rate.
_WORTH_WEIGHT = 3


def open_positions(system: System) -> list[int]:
    """The stations that a customer can ever join. The rest need no joint measure."""
    return [m for m, s in enumerate(system.stations) if s.room != 0 and system.arrival_rate > 0]


class Likeness:
    """`kinds` lists the positions of identical open stations; one that a target names is alone."""

    def __init__(self, system: System) -> None:
        self._system = system
        singled_out = {target.station for target in system.targets.limits}
        kinds: dict[object, list[int]] = {}
        for m in open_positions(system):
            kinds.setdefault(m if m in singled_out else system.stations[m].kind, []).append(m)
        self.kinds: Kinds = list(kinds.values())

    def order(self) -> list[int]:
        """The numbers of two or more kinds, with similar ones side by side.

        This is Ward's clustering, by how quickly stations empty and how much they are wanted.
        """
        arms, traits = arms_of(self._system), []
        scale = max(arm.money_scale for arm in arms) or 1.0
        for arm in (arms[kind[0]] for kind in self.kinds):
            places = arm.station.service_places
            full, queued = arm.station.departure(places + 1)[-2:]
            rates = np.log([full / places, full / places + queued - full])
            worth = np.maximum(arm.indices(places)[[0, -1]], 0) / scale
            traits.append([*rates, *(_WORTH_WEIGHT * worth)])
        return hierarchy.leaves_list(hierarchy.ward(np.array(traits))).tolist()
