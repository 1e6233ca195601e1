"""`optimize` against the fastest peer, on random systems of four to six stations.

    python benchmarks/testbed.py [--first SEED] [--count N]

The solver was tuned on seeds below 200, so the default ones are new to it. All programs solve to
the same absolute accuracy, and must agree. Compiling and the peers' building of their matrices are
left out. A peer cannot do without capacities, so where there are none it solves a smaller problem.
"""

from __future__ import annotations

import argparse
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from unittest import mock

import peers
import problems
from large_systems import TOLERANCE, print_heading, print_row, verdict

import lpbandit as lb
from lpbandit.engines.iteration.grid import Grid
from lpbandit.queues import arms

# By the number of stations, the capacity that the peers get if the system has none.
PEERS_CAPACITY = {4: 20, 5: 11, 6: 8}
_T = TypeVar("_T")


@dataclass(frozen=True)
class Race:
    """`passes` counts the states swept in all boxes, as a multiple of the peers' states."""

    stations: int
    has_capacities: bool
    speed: float
    passes: float
    pass_nanoseconds: float
    share_in_passes: float


def best_time(solve: Callable[[], _T]) -> tuple[float, _T]:
    """Short runs are noisy, so whoever makes them gets the best of several."""
    seconds: list[float] = []
    while sum(seconds) < 1.0 and len(seconds) < 3:
        started = time.perf_counter()
        answer = solve()
        seconds.append(time.perf_counter() - started)
    return min(seconds), answer


def optimum(system: lb.System) -> Any:
    arms._own_arms.cache_clear()
    return lb.optimize(system, tolerance=TOLERANCE, progress=False)


def sweeps_of(system: lb.System) -> tuple[int, float, float]:
    """The states that one solve sweeps, the seconds that takes, and the seconds of the solve."""
    swept, seconds, sweep = 0, 0.0, Grid.sweep

    def counted(grid: Grid, *arguments: Any, **options: Any) -> None:
        nonlocal swept, seconds
        started = time.perf_counter()
        sweep(grid, *arguments, **options)
        swept, seconds = swept + grid.states, seconds + time.perf_counter() - started

    with mock.patch.object(Grid, "sweep", counted):
        started = time.perf_counter()
        optimum(system)
        return swept, seconds, time.perf_counter() - started


def race(seed: int) -> Race:
    system = problems.testbed(seed)
    stations, has_capacities = len(system.stations), system.stations[0].capacity is not None
    caps = [station.capacity or PEERS_CAPACITY[stations] for station in system.stations]
    rates, offset = peers.Rates.of(system, caps), system.discard_cost_rate
    # This run also compiles whatever the system needs.
    accuracy = TOLERANCE * (optimum(system).lower + offset)
    ours, found = best_time(lambda: optimum(system))
    theirs = {}
    for name, solver in peers.SOLVERS.items():
        theirs[name], gain = best_time(solver(rates, accuracy))
        least = found.lower - accuracy if has_capacities else -math.inf
        if not least <= gain - offset <= found.upper + accuracy:
            raise SystemExit(f"{name} gets {gain - offset} on seed {seed}, against:\n{found}")
    states, (swept, sweeping, solving) = math.prod(rates.shape), sweeps_of(system)
    speed = min(theirs.values()) / ours
    result = Race(
        stations, has_capacities, speed, swept / states, 1e9 * sweeping / swept, sweeping / solving
    )
    print_row(
        *(seed, stations, "yes" if has_capacities else "no", f"{states:,}"),
        *(f"{seconds:.3g} s" for seconds in (ours, *theirs.values())),
        *(f"{speed:.1f}", f"{result.passes:.0f}", f"{result.pass_nanoseconds:.1f}"),
        f"{1 - gain / (found.lower + offset):.0e}",
    )
    return result


def summarise(name: str, races: list[Race], median: int = 0, worst: int = 0) -> None:
    if not races:
        return
    speeds = [race.speed for race in races]
    met = statistics.median(speeds) >= median and min(speeds) >= worst
    print_row(
        *(name, len(races), f"{statistics.median(speeds):.1f}", f"{min(speeds):.1f}"),
        f"{statistics.median(race.passes for race in races):.0f}",
        f"{statistics.median(race.pass_nanoseconds for race in races):.1f}",
        f"{statistics.median(race.share_in_passes for race in races):.0%}",
        f"{median}×, {worst}×: {verdict(met)}" if median else "",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1200, help="the first seed")
    parser.add_argument("--count", type=int, default=36, help="how many; best a multiple of 12")
    options = parser.parse_args()
    for solver in peers.SOLVERS.values():
        solver(peers.Rates.of(problems.family(2), (3, 3)), TOLERANCE)()
    print_heading(
        "The testbed", "Seed", "Stations", "Capacities", "Peers' states", "lpbandit",
        *peers.SOLVERS, "Times faster", "Passes", "ns a state", "Peers' shortfall",
    )  # fmt: skip
    races = [race(seed) for seed in range(options.first, options.first + options.count)]
    print_heading(
        "Against the fastest peer", "Systems", "Count", "Median", "Worst", "Passes", "ns a state",
        "Time in passes", "Target for the median and the worst",
    )  # fmt: skip
    summarise("All", races, 20, 10)
    summarise("With capacities", [race for race in races if race.has_capacities], 20, 10)
    for stations, target in ((4, 0), (5, 10), (6, 0)):
        unlimited = [r for r in races if not r.has_capacities and r.stations == stations]
        summarise(f"{stations} stations, no capacities", unlimited, target, target)


if __name__ == "__main__":
    main()
