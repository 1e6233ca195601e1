"""Seeded random routing systems. Users' studies rest on these numbers, so they never change."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.model.station import MOST_STATIONS
from lpbandit.model.system import System
from lpbandit.support import checks
from lpbandit.support.draws import Spread, between, ends_of, uniforms

_MOST_CLASSES = 1000
_CLASS_WEIGHTS = (0.5, 1.5)


def random_system(
    stations: int = 3,
    seed: int = 0,
    *,
    load: float = 1.0,
    servers: Spread = 1,
    service_rate: Spread = (0.5, 2.0),
    abandonment_rate: Spread = (0.2, 1.0),
    same_patience: bool = False,
    abandons: str = "while_waiting",
    reward: Spread = (1.0, 2.0),
    abandonment_penalty: Spread = 1.0,
    holding_cost: Spread = 0.0,
    capacity: Spread | None = None,
    count: int = 1,
    discard_penalty: float = 0.5,
    classes: int | None = None,
    skills: float = 1.0,
) -> System:
    """A system of so many `stations`, each with `count` copies. A seed always gives the same one.

    A station's key is one number for all, or a pair (low, high) between which each station's is
    uniform. With `same_patience`, all take the first one's `abandonment_rate`. The arrival rate is
    `load` times the total rate of all servers.

    Each of the `classes` draws its own reward at each station, and its share of the arrivals in
    proportion to a weight from 0.5 to 1.5. It may join the first station, and each other one with
    chance `skills`. No draw depends on another option, so a larger system starts with the smaller.
    """
    size = checks.whole("stations", stations, most=MOST_STATIONS)
    seed, count = checks.whole("seed", seed, least=0), checks.whole("count", count)
    ranges = {
        "servers": ends_of("servers", servers, checks.whole),
        "service_rate": ends_of(
            "service_rate", service_rate, partial(checks.number, positive=True)
        ),
        "abandonment_rate": ends_of("abandonment_rate", abandonment_rate),
        "reward": ends_of("reward", reward),
        "abandonment_penalty": ends_of("abandonment_penalty", abandonment_penalty),
        "holding_cost": ends_of("holding_cost", holding_cost),
    }
    if capacity is not None and not checks.is_infinite(capacity):
        ranges["capacity"] = ends_of("capacity", capacity, checks.whole)
    columns = {key: uniforms(size, seed, "station", key).tolist() for key in ranges}
    if checks.flag("same_patience", same_patience):
        columns["abandonment_rate"] = columns["abandonment_rate"][:1] * size
    entries: list[dict[str, Any]] = [
        {"name": f"station_{m + 1}", "count": count, "abandons": abandons}
        | {key: between(ends, columns[key][m]) for key, ends in ranges.items()}
        for m in range(size)
    ]
    service = count * math.fsum(entry["servers"] * entry["service_rate"] for entry in entries)
    rate, skills = checks.number("load", load) * service, checks.fraction("skills", skills)
    if classes is None:
        if skills < 1:
            raise ModelError(f"skills = {skills} needs classes.", "Give classes=2.", key="skills")
        return System(rate, entries, discard_penalty)
    names = [entry["name"] for entry in entries]
    drawn = _classes(classes, seed, rate, names, ranges["reward"], skills)
    return System(None, entries, discard_penalty, classes=drawn)


def _classes(
    classes: int, seed: int, rate: float, names: list[str], rewards: list[float], skills: float
) -> list[dict[str, Any]]:
    size = checks.whole("classes", classes, most=_MOST_CLASSES)
    weights = between(_CLASS_WEIGHTS, uniforms(size, seed, "class", "weight")).tolist()
    drawn = []
    for k, weight in enumerate(weights, 1):
        amounts = between(rewards, uniforms(len(names), seed, "class", k, "reward")).tolist()
        may_join = uniforms(len(names), seed, "class", k, "skills") < skills
        own = {name: amounts[m] for m, name in enumerate(names) if m == 0 or may_join[m]}
        share = weight / math.fsum(weights)
        drawn.append(
            {"name": f"class_{k}", "arrival_rate": rate * share, "reward": own, "stations": [*own]}
        )
    return drawn
