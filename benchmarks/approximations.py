"""How narrow `approximate` gets at the default effort, and how long `compare` takes.

    python benchmarks/approximations.py [NAME ...] [--compare]
    python benchmarks/approximations.py --random [FIRST_SEED]

The peer is what the paper offers: the index policy against REL, measured in the same run. With
classes, the policy that REL's prices give takes its place. `--random` runs seeded random sites,
and then some with a target on the service level. Seeds below 100 were used for tuning.
"""

from __future__ import annotations

import argparse
import math
import statistics
import time
from pathlib import Path

import numpy as np
from problems import sites_with_classes, unequal_servers

import lpbandit as lb
from lpbandit.policies.pooling import PooledPolicy

SITES = Path(__file__).parent.parent / "tests" / "sites"
CLASSES = SITES.parent / "expected" / "classes"
# Sites and servers.
SIZES = ((4, 300), (8, 300), (6, 1200))
EXAMPLES = ("ten_stations", "hundred_stations")
COLUMNS = (
    *("System", "Servers", "Policy", "Bound", "Width", "Seconds"),
    *("Index policy to REL", "Times narrower", "`compare`, seconds"),
)
RANDOM_SYSTEMS, WITH_TARGETS = 12, 4
# In the units of `random_sites`, which are minutes.
PROMPT = 1 / 3


def random_sites(seed: int) -> lb.System:
    """Three to twelve sites with 300 to 1,000 servers in all, at a load of 0.8 to 1.2.

    The most patient site's customers wait 10 to 30 times as long as the least patient's.
    """
    random = np.random.default_rng(seed)
    sites, servers = int(random.integers(3, 13)), 300 * (10 / 3) ** random.random() ** 2
    sizes, places = random.uniform(1, 3, sites), random.random(sites)
    patience = random.uniform(10, 30) ** ((places - places.min()) / np.ptp(places))
    patience *= random.uniform(0.5, 2)
    penalty = random.uniform(2, 6)
    stations = [
        {
            "servers": math.ceil(servers * size / sizes.sum()),
            "mean_service_time": random.uniform(3.5, 6),
            "mean_patience": mean_patience,
            "abandons": "while_waiting",
            "reward": random.uniform(3.5, 6),
            "abandonment_penalty": penalty,
        }
        for size, mean_patience in zip(sizes.tolist(), patience.tolist(), strict=True)
    ]
    service = sum(site["servers"] / site["mean_service_time"] for site in stations)
    return lb.System(random.uniform(0.8, 1.2) * service, stations, random.uniform(0.5, 1.5))


def row(name: str, system: lb.System, with_compare: bool) -> list[str]:
    started = time.perf_counter()
    found = lb.approximate(system, progress=False)
    seconds = time.perf_counter() - started
    relaxation = lb.relax(system, method="formula")
    index = lb.simulate(system, relaxation.policy, seed=0, progress=False).interval[0]
    relaxed = relaxation.bound
    peer = system.percent_of_gain(relaxed - index, relaxed)
    started = time.perf_counter()
    if with_compare:
        lb.compare(system, progress=False)
    return [
        *(name, str(sum(station.service_places for station in system.stations))),
        *(found.policy_name, found.bound_name, f"{found.width_percent:.2f}%", f"{seconds:.1f}"),
        f"{peer:.2f}%",
        f"{peer / found.width_percent:.0f}" if found.policy_name != "optimal" else "",
        f"{time.perf_counter() - started:.0f}" if with_compare else "",
    ]


def with_service_level(system: lb.System) -> lb.System:
    """Two thirds of the way from the pooled policy's level to that of admitting only as many
    as there are servers, if that is higher. It is at most 99.5%."""
    timed = system.with_targets({"service_level_time": PROMPT})
    servers = sum(station.service_places for station in system.stations)
    usual, strict = (
        lb.simulate(timed, policy, seed=0, progress=False).service_level
        for policy in (lb.policies.pooled(system), PooledPolicy(system, servers))
    )
    level = min(round(usual + max(strict - usual, 0) * 2 / 3, 3), 0.995)
    return system.with_targets({"min_service_level": level, "service_level_time": PROMPT})


def random_section(systems: dict[int, lb.System]) -> None:
    columns = (
        "Seed",
        "Sites",
        "Servers",
        "Load",
        "Service level",
        "Policy",
        "Bound",
        "Width",
        "Seconds",
    )
    print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    widths = []
    for seed, system in systems.items():
        started, stations = time.perf_counter(), system.stations
        found = lb.approximate(system, progress=False)
        widths.append(found.width_percent)
        load = system.arrival_rate / sum(station.top_service for station in stations)
        cells = (
            *(seed, len(stations), sum(station.service_places for station in stations)),
            *(f"{load:.2f}", "".join(f"{target.limit:g}" for target in system.targets.limits)),
            *(found.policy_name, found.bound_name, f"{found.width_percent:.3f}%"),
            f"{time.perf_counter() - started:.1f}",
        )
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print(f"\nMedian width {statistics.median(widths):.3f}%, worst {max(widths):.3f}%.\n")


def main() -> None:
    systems = {path.stem: lb.read(path) for path in sorted(SITES.glob("*.json"))}
    systems |= {name: lb.example(name) for name in EXAMPLES}
    systems |= {path.stem: lb.read(path) for path in sorted(CLASSES.glob("four_sites*.json"))}
    for sites, servers in SIZES:
        systems[f"classes_{sites}x{servers}"] = sites_with_classes(sites, servers)
        systems[f"skills_{sites}x{servers}"] = sites_with_classes(sites, servers, skills=True)
    systems["no_discards_41"] = unequal_servers(40)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(systems)}; default all")
    parser.add_argument("--compare", action="store_true", help="time compare too")
    parser.add_argument("--random", nargs="?", type=int, const=1000, metavar="FIRST_SEED")
    options = parser.parse_args()
    lb.approximate(systems["ten_stations"], effort=2, progress=False)  # Loads the compiled kernels.
    if options.random is not None:
        seeds = range(options.random, options.random + RANDOM_SYSTEMS)
        random_section({seed: random_sites(seed) for seed in seeds})
        random_section({x: with_service_level(random_sites(x)) for x in seeds[:WITH_TARGETS]})
        return
    print(f"| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}")
    for name in options.names or systems:
        print(f"| {' | '.join(row(name, systems[name], options.compare))} |", flush=True)


if __name__ == "__main__":
    main()
