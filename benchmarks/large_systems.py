"""`optimize(method="iteration")` against each of `peers`, on the family and its kin.

Run it on a quiet machine: python benchmarks/large_systems.py [SECTION ...]. All solve the same
problems to the same accuracy, and must agree. Each figure comes from a new process: the wall
time of the solve, and the peak memory beyond what the process held before it. Imports,
compilation and the peers' building of their models are left out of the time.
"""

from __future__ import annotations

import argparse
import csv
import importlib.util
import math
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import peers
import problems
import psutil

import lpbandit as lb
from lpbandit.policies import shortest_queue
from lpbandit.queues import arms

TOLERANCE = 1e-6
LP_SECONDS = 20.0
TABLE_4_CAP = 30
MOST_BYTES_PER_STATE = 150
SMALLEST_BYTES = 10**6
GRID_720 = Path(__file__).parent.parent / "tests" / "expected" / "grid720_recomputed.csv"


@dataclass(frozen=True)
class Run:
    gains: list[float]
    seconds: float
    peak_bytes: int
    note: str = ""


def capacities(system: lb.System) -> list[int]:
    return [station.capacity or TABLE_4_CAP for station in system.stations]


def product(
    systems: list[lb.System], whole_box: bool, tolerance: float = TOLERANCE
) -> Callable[[], tuple[list[float], str]]:
    def solve() -> tuple[list[float], str]:
        arms._own_arms.cache_clear()
        gains = []
        for system in systems:
            caps = capacities(system) if whole_box else None
            found = lb.optimize(
                system, method="iteration", tolerance=tolerance, caps=caps, progress=False
            )
            gains.append(found.reward_rate + system.discard_cost_rate)
            if found.upper - found.lower > tolerance * gains[-1]:
                raise SystemExit(f"Not certified: {found}")
        return gains, "×".join(map(str, found.caps)) if len(systems) == 1 else ""

    return solve


def evaluation(systems: list[lb.System]) -> Callable[[], tuple[list[float], str]]:
    """A policy that visits every state, so that none can be left out."""
    (system,) = systems
    policy = shortest_queue(system)
    return lambda: ([lb.evaluate(system, policy, progress=False).reward_rate], "")


def peer(
    systems: list[lb.System], name: str, gains: list[float]
) -> Callable[[], tuple[list[float], str]]:
    """Each system is solved to the accuracy that the tolerance means at its gain."""
    solver = peers.storm_solver if name == "Storm" else peers.SOLVERS[name]
    solves = [
        solver(peers.Rates.of(system, capacities(system)), TOLERANCE * gain)
        for system, gain in zip(systems, gains, strict=True)
    ]
    return lambda: ([solve() for solve in solves], name)


def lp_peer(systems: list[lb.System]) -> Callable[[], tuple[list[float], str]]:
    rates = peers.Rates.of(systems[0], capacities(systems[0]))
    return lambda: ([peers.cold_lp(rates, LP_SECONDS)], "")


def warm_up(solver: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    """Import and compile what `solver` needs."""
    if solver is peer and arguments[1] == "Storm":
        # Its accuracy can be set only once in a process.
        importlib.import_module("stormpy")
    elif solver is peer:
        peer([problems.family(1, 2)], arguments[1], [1.0])()
    elif solver is lp_peer:
        solver([problems.family(1, 2)])()
    else:
        for small in (problems.family(2, 60), problems.family(4, 6), problems.identical(4)):
            product([small], whole_box=False)()
        product([problems.family(4)], whole_box=False)()
        evaluation([problems.family(5, 6)])()


def timed(parent: Connection, solver: Callable[..., Any], *arguments: Any) -> None:
    warm_up(solver, arguments)
    parent.send(psutil.Process().memory_info().rss)
    solve, seconds = solver(*arguments), []
    # Short runs are noisy, so whoever makes them gets the best of several.
    while sum(seconds) < 4.0 and len(seconds) < 5:
        started = time.perf_counter()
        gains, note = solve()
        seconds.append(time.perf_counter() - started)
    parent.send((gains, min(seconds), note))


def measure(solver: Callable[..., Any], *arguments: Any) -> Run:
    """Run `solver` in a new process, and follow its memory from this one."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=timed, args=(theirs, solver, *arguments))
    child.start()
    theirs.close()
    try:
        before = peak = ours.recv()
        process = psutil.Process(child.pid)
        while not ours.poll(0.005):
            peak = max(peak, process.memory_info().rss)
        gains, seconds, note = ours.recv()
    except EOFError:
        raise SystemExit(f"{solver.__name__} failed") from None
    child.join()
    return Run(gains, seconds, peak - before, note)


def check_agreement(name: str, run: Run, reference: Run) -> None:
    if not np.allclose(run.gains, reference.gains, rtol=2 * TOLERANCE, atol=0):
        raise SystemExit(f"{name} disagrees: {run.gains[:5]} against {reference.gains[:5]}")


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def cost(run: Run) -> str:
    megabytes = f"{run.peak_bytes / 1e6:,.0f}" if run.peak_bytes >= SMALLEST_BYTES else "under 1"
    return f"{run.seconds:.3g} s, {megabytes} MB"


def memory_ratio(run: Run, rival: Run) -> str:
    measurable = min(run.peak_bytes, rival.peak_bytes) >= SMALLEST_BYTES
    return f"{run.peak_bytes / rival.peak_bytes:.2g}" if measurable else "n/a"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def rivals(systems: list[lb.System], gains: list[float], with_storm: bool = False) -> list[Run]:
    """The peers' runs, fastest first."""
    has_storm = with_storm and importlib.util.find_spec("stormpy") is not None
    names = [*peers.SOLVERS, *["Storm"] * has_storm]
    return sorted((measure(peer, systems, name, gains) for name in names), key=lambda r: r.seconds)


def listed(runs: Iterable[Run]) -> str:
    return "; ".join(f"{run.note} {cost(run)}" for run in runs)


def race(title: str, target: int, cases: Iterable[tuple[str, list[lb.System], str]]) -> None:
    """Each case has a name, its systems, and which of "storm" and "lp" are worth waiting for."""
    ratios = ("Times faster: caps chosen, whole box", "Memory, whole box ÷ each peer's")
    print_heading(
        title, "Problem", "States", "Caps chosen", "Whole box", "Peers", "Cold LP", *ratios,
        f"Target {target}×",
    )  # fmt: skip
    for name, systems, others in cases:
        chosen, whole = measure(product, systems, False), measure(product, systems, True)
        runs, lp = rivals(systems, whole.gains, "storm" in others), "not run"
        for run in (chosen, *runs):
            check_agreement(name, run, whole)
        if "lp" in others:
            run = measure(lp_peer, systems)
            lp = f"no answer in {run.seconds:.0f} s" if math.isnan(run.gains[0]) else cost(run)
            if abs(error := run.gains[0] / whole.gains[0] - 1) > 2 * TOLERANCE:
                lp += f", off by {error:.0e}"
        speeds = [runs[0].seconds / run.seconds for run in (chosen, whole)]
        print_row(
            name,
            f"{math.prod(cap + 1 for cap in capacities(systems[0])):,}",
            cost(chosen) + (f" ({chosen.note})" if chosen.note else ""),
            cost(whole),
            listed(runs),
            lp,
            ", ".join(f"{speed:.1f}" for speed in speeds),
            ", ".join(memory_ratio(whole, rival) for rival in runs),
            verdict(min(speeds) >= target),
        )


def small() -> None:
    sizes = ((2, 30), (3, 10), (3, 20))
    cases = [(f"M={m}, capacity {k}", [problems.family(m, k)], "storm lp") for m, k in sizes]
    race("Small systems", 1, cases)


def family() -> None:
    sizes = ((4, 15, "storm"), (5, 12, "storm"), (6, 9, ""))
    race(
        "The family",
        10,
        [(f"M={m}, capacity {k}", [problems.family(m, k)], o) for m, k, o in sizes],
    )
    print("\nAt M=6 Storm needs minutes and gigabytes, so it is not run.")


def unlimited() -> None:
    """The peers cannot do without capacities, so they get ones that keep their answer right."""
    print_heading(
        "The family with no capacities", "Stations", "Tolerance", "Certified",
        "Fastest peer, with a capacity", "Times faster", "Target",
    )  # fmt: skip
    for stations, capacity, target in ((5, 11, 10), (6, 9, 5)):
        ours = measure(product, [problems.family(stations)], False)
        rival = rivals([problems.family(stations, capacity)], ours.gains)[0]
        check_agreement(f"M={stations}", ours, rival)
        speed = rival.seconds / ours.seconds
        figures = f"{cost(ours)} ({ours.note})", f"{listed([rival])} ({capacity})", f"{speed:.1f}"
        print_row(stations, f"{TOLERANCE:g}", *figures, f"{target}×: {verdict(speed >= target)}")
    for stations, tolerance, seconds in ((7, TOLERANCE, 15), (8, 1e-4, None)):
        ours = measure(product, [problems.family(stations)], False, tolerance)
        met = "" if seconds is None else f"{seconds} s: {verdict(ours.seconds <= seconds)}"
        print_row(stations, f"{tolerance:g}", f"{cost(ours)} ({ours.note})", "not run", "", met)


def classes() -> None:
    """Three classes against one, on the same four servers with no capacities."""
    print_heading("Classes", "Three classes", "Certified", "One class", "Times as long", "Target")
    one = problems.family(4)
    for name, mix in _mixes(one).items():
        system = lb.System(None, one.declared, one.discard_penalty, classes=mix)
        ours, plain = measure(product, [system], False), measure(product, [one], False)
        ratio = ours.seconds / plain.seconds
        figures = f"{cost(ours)} ({ours.note})", f"{cost(plain)} ({plain.note})", f"{ratio:.1f}"
        print_row(name, *figures, f"5×: {verdict(ratio <= 5)}")


def _mixes(system: lb.System) -> dict[str, list[dict[str, Any]]]:
    def own(name: str, share: float, *money: float, **keys: Any) -> dict[str, Any]:
        amounts = zip(("reward", "abandonment_penalty", "discard_penalty"), money, strict=False)
        return {"name": name, "arrival_rate": share * system.arrival_rate, **dict(amounts), **keys}

    names = system.names
    return {
        "Three tiers": [own("a", 0.2, 4, 3, 1.5), own("b", 0.55), own("c", 0.25, 0.6, 0.5, 0.2)],
        "Tiers with skills": [
            own("a", 0.2, 4, 3, 1.5, stations=names[:2]),
            own("b", 0.55),
            own("c", 0.25, 0.6, 0.5, 0.2, stations=names[1:]),
        ],
        "Those of the example": [
            own("gold", 3 / 11, 6, 4, 2),
            own("standard", 6 / 11),
            own("local", 2 / 11, stations=names[-1:]),
        ],
        "Skills alone": [
            own("a", 0.3, stations=names[:2]),
            own("b", 0.4),
            own("c", 0.3, stations=names[2:]),
        ],
        "A rare, dear class": [own("a", 0.05, 20, 10, 5), own("b", 0.6), own("c", 0.35, 1)],
    }


def identical() -> None:
    print_heading("Identical stations", "Stations", "Optimum", "Certified")
    for count in (16, 64, 128):
        system = problems.identical(count)
        ours = measure(product, [system], False)
        print_row(count, f"{ours.gains[0] - system.discard_cost_rate:.5f}", cost(ours))


def slow() -> None:
    cases = [
        ("M=3, θ=0.003, capacity 50", [problems.patient_customers()], "storm"),
        ("100 and 80 servers, capacity 250", [problems.many_servers()], "storm"),
    ]
    race("Slow chains", 5, cases)


def table4() -> None:
    with GRID_720.open(encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    systems = [problems.table4_system(*map(float, row[:4])) for row in rows]
    ours = measure(product, systems, False)
    rival = rivals(systems, ours.gains)[0]
    expected = [float(row[4]) + s.discard_cost_rate for row, s in zip(rows, systems, strict=True)]
    check_agreement("Table 4", ours, Run(expected, 0.0, 0))
    # At fixed caps a peer solves a restricted problem, so it can only fall short.
    shortfall = 1 - np.divide(rival.gains, ours.gains)
    if shortfall.min() < -2 * TOLERANCE:
        raise SystemExit(f"{rival.note} beats a certified optimum by {-shortfall.min():.1e}")
    print_heading(
        f"The {len(systems)} optima behind Table 4", "Certified",
        f"{rival.note} at caps {TABLE_4_CAP}", "Its largest shortfall", "Times faster", "Target 5×",
    )  # fmt: skip
    speed = rival.seconds / ours.seconds
    times = (f"{run.seconds:.3g} s" for run in (ours, rival))
    print_row(*times, f"{shortfall.max():.0e}", f"{speed:.1f}", verdict(speed >= 5))


def scaling() -> None:
    print_heading(
        "Growth with the number of states, at capacity 9", "Stations", "States", "Job", "Cost",
        "µs a state", "Bytes a state", f"Target {MOST_BYTES_PER_STATE} bytes",
    )  # fmt: skip
    for stations in (5, 6, 7):
        systems, states = [problems.family(stations, 9)], 10**stations
        runs = {
            "optimize, whole box": measure(product, systems, True),
            "optimize, caps chosen": measure(product, systems, False),
            "evaluate shortest queue": measure(evaluation, systems),
        }
        check_agreement("Chosen caps", runs["optimize, caps chosen"], runs["optimize, whole box"])
        for job, run in runs.items():
            each = run.peak_bytes / states
            figures = f"{run.seconds / states * 1e6:.2f}", f"{each:.0f}"
            met = verdict(each <= MOST_BYTES_PER_STATE)
            print_row(stations, f"{states:,}", job, cost(run), *figures, met)


def main() -> None:
    runs = small, family, unlimited, classes, identical, slow, table4, scaling
    sections = {run.__name__: run for run in runs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"no section is called {', '.join(sorted(unknown))}")
    print(f"{os.cpu_count()} cores, tolerance {TOLERANCE:g}")
    # Compile in a process of its own, so that no measured one holds the compiler's memory.
    measure(product, [problems.family(1, 2)], True)
    for name in chosen:
        sections[name]()


if __name__ == "__main__":
    main()
