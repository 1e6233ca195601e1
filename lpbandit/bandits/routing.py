"""The routing problem as a bandit.

Each station is an arm in continuous time, whose state is its head count. Its action says whose
arrivals it would take, and each stream of arrivals has a budget of one.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.bandits.arm import Arm
from lpbandit.bandits.bandit import ONE_RESOURCE, Bandit
from lpbandit.errors import ModelError, TooLargeError
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, caps_for
from lpbandit.queues import arms
from lpbandit.support import budget

_MOST_CLASSES = 6


def to_bandit(
    system: System, caps: Sequence[int] | int | None, discount_rate: float | None
) -> Bandit:
    system = taken_by("to_bandit", system)
    if system.targets.limits:
        remedy = "Drop them with system.with_targets({})."
        raise ModelError("to_bandit cannot take a system with targets.", remedy, key="targets")
    if caps is None and None in (caps := [station.room for station in system.stations]):  # type: ignore[misc]
        raise ModelError(
            "caps is missing.", "Give the most that each station may hold.", key="caps"
        )
    listed = caps_for(system.stations, caps)
    budget.require_memory(sum(listed), 1000, "This bandit")
    stations = arms.arms_for(system, measures.gain_form(system, 0.0))
    if not system.streams.are_alike:
        stations = arms.arms_by_class(system, stations)
    streams = system.class_names if arms.has_classes(stations) else (ONE_RESOURCE,)
    if len(streams) > _MOST_CLASSES:
        raise TooLargeError(f"to_bandit takes at most {_MOST_CLASSES} classes.", "Merge some.")
    described = zip(system.names, stations, listed, strict=True)
    return Bandit(
        [Arm(name=name, **_station(system, streams, arm, cap)) for name, arm, cap in described],
        dict.fromkeys(streams, 1) if len(streams) > 1 else 1,
        discount_rate=discount_rate,
        time_unit=system.time_unit,
        money_unit=system.money_unit,
    )


def _station(
    system: System, streams: Sequence[str], arm: arms.StationArm, cap: int
) -> dict[str, Any]:
    """Every arrival is charged its discard penalty, and an admission pays that back at once.

    The stations share the charge evenly.
    """
    rates, (departures, earned) = system.arrival_rate * arm.shares, arm.rates(cap)
    on_joining = system.streams.penalties[: len(streams), None] + arm.excesses(cap)
    on_joining[:, cap] = -np.inf
    earned = earned - system.discard_cost_rate / len(system.stations)
    takes = np.array(list(itertools.product([False, True], repeat=len(streams))))[:, ::-1]
    generators, rewards = [], []
    for is_taken in takes:
        joining = np.append(np.full(cap, rates @ is_taken), 0.0)
        bands = [departures[1:], -departures - joining, joining[:-1]]
        generators.append(sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(cap + 1, cap + 1)))
        own = on_joining[is_taken]
        gains = rates[is_taken] @ np.where(np.isinf(own), 0.0, own)
        rewards.append(np.where(np.isinf(own).any(axis=0), -np.inf, earned + gains))
    if len(streams) == 1:
        return {"rates": generators, "rewards": rewards, "actions": ["refuse", "admit"]}
    actions = [" + ".join(itertools.compress(streams, own)) or "refuse" for own in takes]
    usage = dict(zip(streams, takes.T * 1.0, strict=True))
    return {"rates": generators, "rewards": rewards, "actions": actions, "usage": usage}
