"""How long a unit of effort takes, for each kind of work that `support/work.py` counts.

    python benchmarks/effort.py

Each job runs twice, and the second run is timed, so that compiling is left out.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from problems import family, identical, many_servers
from staffing import LARGE, SMALL

import lpbandit as lb
from lpbandit.support.effort import Allowance

SITES = Path(__file__).parent.parent / "tests" / "sites"


def jobs() -> dict[str, Callable[[], object]]:
    six, ten = lb.read(SITES / "six_small.json"), lb.example("ten_stations")
    hundred, box = lb.example("hundred_stations"), family(6, 9)
    simulate = partial(lb.simulate, seed=0)
    urgent = [{"name": f"rank {k}", "arrival_rate": 0.02, "priority": k} for k in range(2)]
    skilled = lb.System(stations=SMALL.declared, targets=SMALL.targets, classes=urgent)
    return {
        "optimize, six stations": partial(lb.optimize, box, caps=9),
        "optimize, two large sites": partial(lb.optimize, many_servers()),
        "optimize, pooled overflow": partial(lb.optimize, family(6)),
        "optimize, 64 identical": partial(lb.optimize, identical(64)),
        "optimize, by LP": partial(lb.optimize, family(3, 12), method="lp"),
        "optimize, with targets": partial(
            lb.optimize, lb.example("call_centre"), targets={"max_abandon_fraction": 0.01}
        ),
        "evaluate, six stations": partial(lb.evaluate, box, lb.policies.shortest_queue(box)),
        "evaluate, sparse LU": partial(lb.evaluate, family(3, 20), lambda _: 0),
        "pairwise, six sites": partial(lb.relax, six, 2),
        "pairwise, ten stations": partial(lb.relax, ten, 2),
        "simulate, six sites": partial(simulate, six, lb.policies.pooled(six), arrivals=10**7),
        "simulate, 100 stations": partial(
            simulate, hundred, lb.index_policy(hundred), arrivals=5 * 10**6
        ),
        "simulate, a function": partial(simulate, family(3, 5), lambda _: 0),
        "simple_rule, six sites": partial(lb.simple_rule, six),
        "staff, shared queue": partial(lb.staff, LARGE, policy="shared_queue"),
        "staff, with skills": partial(lb.staff, skilled, policy="shared_queue"),
        "staff, optimal routing": partial(lb.staff, SMALL),
    }


def main() -> None:
    print("| Job | Effort | Seconds | Seconds a unit |\n|---|--:|--:|--:|")
    for name, job in jobs().items():
        job()
        meter, started = Allowance(0), time.perf_counter()
        job()
        seconds = time.perf_counter() - started
        print(f"| {name} | {meter.spent:.2f} | {seconds:.2f} | {seconds / meter.spent:.1f} |")


if __name__ == "__main__":
    main()
