"""How version 0.1.0 saw lpbandit's own objects, so that its checkpoints are still recognised.

It knew an object by its class's name and its attributes, caches included. These are the attributes
of an object that had just been made or loaded. They are a record: never change or add to them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from lpbandit.model.station import STAFFING_KEYS
from lpbandit.model.system import System

_STATION = "name servers service_rate abandonment_rate abandons service_rates abandonment_rates"
_PRIORITY = "system name ties _listed"
_ATTRIBUTES = {
    "Station": f"{_STATION} reward abandonment_penalty holding_cost capacity count",
    "Routing": "actions mixed_states mixed_chances",
    "TablePolicy": "system name decisions",
    "FunctionPolicy": "system name function",
    "SplitPolicy": "system name shares",
    "PairwisePolicy": "system name singles pairs _links",
    "PooledPolicy": "system name ties limit chance tables",
    "SimpleRule": "system name terms",
    "ShortestQueuePolicy": _PRIORITY,
    "ShortestDelayPolicy": _PRIORITY,
    "ListedPolicy": f"{_PRIORITY} tables",
    "IndexPolicy": f"{_PRIORITY} _arms",
    "IndividualPolicy": f"{_PRIORITY} _arms",
    "ImprovedSplitPolicy": f"{_PRIORITY} shares _streams _worths",
    "CountsPolicy": "system name tie_order decisions",
    "CellRouting": "cells actions mixed_states mixed_chances",
    "Cells": "members caps shape groups",
    "OverflowPolicy": "system name tie_order cells offsets actions",
    "AgainstTheRestPolicy": "system name tie_order first_total outlooks last_total",
    "Outlook": "first scores worths",
}


def _stand_in(class_name: str, attributes: dict[str, Any]) -> object:
    """A plain object with these attributes, whose class counts as a library's of this name."""
    plain = type(class_name, (), {"__module__": "lpbandit"})()
    vars(plain).update(attributes)
    return plain


def released_form(value: Any) -> object:
    """A stand-in for one of our objects; `None` for any other, or if its class has none."""
    class_name = type(value).__qualname__
    if class_name not in _ATTRIBUTES or not type(value).__module__.startswith("lpbandit."):
        return None
    names = _ATTRIBUTES[class_name].split()
    if class_name == "Station":
        # It must not pass for the station without them.
        if value.wrap_up_time or value.holding_costs is not None or value.overflow is not None:
            return None
        names += [key for key in STAFFING_KEYS if getattr(value, key) is not None]
    return _stand_in(class_name, {name: _attribute(value, name) for name in names})


def _attribute(value: Any, name: str) -> Any:
    """A public attribute as it is, and a private one as it follows from the public ones."""
    match name:
        case "cells" if hasattr(value, "offsets") and value._origin.versions is not None:
            # An overflow policy that came from a file had not worked out its cells' groups.
            names = ("members", "caps", "shape")
            return _stand_in("Cells", {name: getattr(value.cells, name) for name in names})
        case "_listed":
            return [[] for _ in value.system.stations]
        case "_worths":
            return {}
        case "_arms":
            return _arms(value.system)
        case "_streams":
            system, first_of_kind = value.system, dict[Any, object]()
            pairs = zip(system.stations, _arms(system), strict=True)
            arms = [first_of_kind.setdefault(station.kind, arm) for station, arm in pairs]
            return list(zip(arms, (system.arrival_rate * value.shares).tolist(), strict=True))
        case "_links":
            links: list[list[Any]] = [[] for _ in value.singles]
            for (first, second), table in sorted(value.pairs.items()):
                links[first].append((second, table))
                links[second].append((first, table.T))
            return links
    return getattr(value, name)


def _arms(system: System) -> list[object]:
    arms = []
    for entry in system.declared:
        weights = {
            "served": entry.reward + system.discard_penalty,
            "abandoned": system.discard_penalty - entry.abandonment_penalty,
            "present": -entry.holding_cost,
        }
        attributes = {
            "station": entry,
            "arrival_rate": system.arrival_rate,
            "_weights": {name: weight for name, weight in weights.items() if weight},
            "_time": system.targets.service_level_time,
            "_curve": None,
            "_rates": (np.zeros(0), np.zeros(0)),
        }
        arms += [_stand_in("Arm", attributes)] * entry.count
    return arms
