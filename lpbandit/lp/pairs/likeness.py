"""Which stations are identical, and which are similar."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy

from lpbandit.model.system import System
from lpbandit.support.states import Floats
from lpbandit.whittle.arms import arms_of

Teams = Sequence[Sequence[int]]
# A difference in worth counts this much more than the same relative difference in a rate.
_WORTH_WEIGHT = 3


class Likeness:
    """`kinds` lists the positions of identical stations. One that a target names stands alone."""

    def __init__(self, system: System) -> None:
        self._system = system
        singled_out = {target.station for target in system.targets.limits}
        kinds: dict[str, list[int]] = {}
        for m, station in enumerate(system.stations):
            keys = station.to_dict() | {"name": m if m in singled_out else None}
            kinds.setdefault(repr(keys), []).append(m)
        self.kinds: Teams = list(kinds.values())

    def teams(self, most: int) -> Teams:
        """The stations in at most `most` teams of similar ones."""
        if len(self.kinds) <= most:
            return self.kinds
        teams: dict[int, list[int]] = {}
        labels = hierarchy.fcluster(self._tree, most, "maxclust")
        for kind, label in zip(self.kinds, labels, strict=True):
            teams.setdefault(label, []).extend(kind)
        return list(teams.values())

    def order(self) -> list[int]:
        """The numbers of two or more kinds, with similar ones side by side."""
        return hierarchy.leaves_list(self._tree).tolist()

    @cached_property
    def _tree(self) -> Floats:
        """Ward's clustering, by how quickly stations empty and how much they are wanted."""
        arms, traits = arms_of(self._system), []
        scale = max(arm.money_scale for arm in arms) or 1.0
        for arm in (arms[kind[0]] for kind in self.kinds):
            places = arm.station.service_places
            full, queued = arm.station.departure(places + 1)[-2:]
            rates = np.log([full / places, full / places + queued - full])
            worth = np.maximum(arm.indices(places)[[0, -1]], 0) / scale
            traits.append([*rates, *(_WORTH_WEIGHT * worth)])
        return hierarchy.ward(np.array(traits))
