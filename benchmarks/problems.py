"""The systems that the benchmarks share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import lpbandit as lb

# By the number of stations, the least and largest capacity of the testbed.
_CAPACITIES = {4: (15, 25), 5: (9, 13), 6: (6, 9)}


def family(stations: int, capacity: int | None = None, abandonment_rate: float = 0.1) -> lb.System:
    """Single servers that get faster and pay less down the list, at 95% load."""
    sites = [
        _site(1 + m / 4, 2 - m / 5, capacity, abandonment_rate=abandonment_rate)
        for m in range(stations)
    ]
    return _system(0.95 * sum(site["service_rate"] for site in sites), sites)


def testbed(seed: int) -> lb.System:
    """Four to six stations at a load of 0.8 to 1.2. Every twelve seeds in a row hold each mix of
    that number, with capacities or none, and of patience that is alike or differs up to tenfold."""
    rng = np.random.default_rng(seed)
    stations, has_capacities, is_alike = 4 + seed % 3, seed // 3 % 2 == 0, seed // 6 % 2 == 0

    def spread(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    common_rate, most_servers = spread(0.05, 0.5), rng.choice([1, 1, 3])
    sites = [
        _site(
            spread(0.5, 2.5),
            rng.uniform(1, 3),
            int(rng.integers(*_CAPACITIES[stations], endpoint=True)) if has_capacities else None,
            servers=int(rng.integers(1, most_servers, endpoint=True)),
            abandonment_rate=common_rate if is_alike else spread(0.05, 0.5),
            abandonment_penalty=rng.uniform(0.7, 1.5),
        )
        for _ in range(stations)
    ]
    service = sum(site["servers"] * site["service_rate"] for site in sites)
    return _system(rng.uniform(0.8, 1.2) * service, sites)


def patient_customers() -> lb.System:
    """Three stations whose long queues mix slowly."""
    return family(3, 50, abandonment_rate=0.003)


def identical(count: int) -> lb.System:
    """Like single servers at 95% load."""
    return _system(0.95 * count, [_site(1.0, 1.0, None, abandonment_rate=0.3, count=count)])


def many_servers() -> lb.System:
    """Two sites of 100 and 80 servers at full load."""
    return _system(164.0, [_site(1.0, 2.0, 250, servers=100), _site(0.8, 1.8, 250, servers=80)])


def sites_with_classes(sites: int, servers: int, skills: bool = False) -> lb.System:
    """Three classes at 102% load, on unlike sites that have about so many `servers` in all.

    With `skills`, gold may use only the first half of the sites, and basic all but the first.
    """
    sizes = [1 + 0.25 * math.cos(2.4 * m) for m in range(sites)]
    stations = [
        _site(
            0.27 + 0.05 * math.sin(1.7 * m - 1.5),
            4.2 + 0.7 * math.cos(2 * m),
            None,
            name=f"s{m}",
            servers=math.ceil(servers * size / sum(sizes)),
            abandonment_rate=0.4,
            abandonment_penalty=6.0,
        )
        for m, size in enumerate(sizes)
    ]
    rate = 1.02 * sum(site["servers"] * site["service_rate"] for site in stations)
    names = [site["name"] for site in stations]
    gold: dict[str, Any] = {"reward": 12.0, "abandonment_penalty": 20.0, "discard_penalty": 8.0}
    basic: dict[str, Any] = {"reward": 2.0, "abandonment_penalty": 2.0, "discard_penalty": 0.5}
    if skills:
        gold["stations"], basic["stations"] = names[: sites // 2], names[1:]
    classes = [
        {"name": "gold", "arrival_rate": 0.2 * rate, **gold},
        {"name": "standard", "arrival_rate": 0.55 * rate},
        {"name": "basic", "arrival_rate": 0.25 * rate, **basic},
    ]
    return lb.System(stations=stations, discard_penalty=1.5, classes=classes)


def unequal_servers(slow: int, load: float = 0.9) -> lb.System:
    """Nobody abandons or is turned away, at `slow` servers and one nine times as fast."""
    station = {"reward": 0.0, "holding_cost": 1.0}
    stations = [station | {"service_rate": 1.0, "count": slow}, station | {"service_rate": 9.0}]
    return lb.System(load * (slow + 9), stations, math.inf)


def table4_system(
    reward: float, service_rate: float, abandonment_rate: float, arrival_rate: float
) -> lb.System:
    """One of the paper's 720 problems, given the first station's reward and service rate."""
    pairs = (service_rate, reward), (1.0, 1.0)
    return _system(
        arrival_rate, [_site(*pair, None, abandonment_rate=abandonment_rate) for pair in pairs]
    )


def _site(
    service_rate: float, reward: float, capacity: int | None, **others: float
) -> dict[str, Any]:
    limit = {} if capacity is None else {"capacity": capacity}
    return {
        "service_rate": service_rate,
        "reward": reward,
        "abandonment_rate": 0.1,
        "abandons": "while_waiting",
        "abandonment_penalty": 1.0,
        **limit,
        **others,
    }


def _system(arrival_rate: float, sites: list[dict[str, Any]]) -> lb.System:
    return lb.System.from_dict(
        {"arrival_rate": arrival_rate, "discard_penalty": 0.5, "stations": sites}
    )
