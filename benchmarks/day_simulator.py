"""The day simulator's speed against Ciw, on a day that has no exact value.

Run it on a quiet machine: python benchmarks/day_simulator.py. Times are CPU seconds. The day has
34 half hours of changing arrival rates, lognormal service and gamma patience. Both times include
drawing the arrivals and adding up the results.

Ciw has priorities and each class's own times, but no teams that share a queue by skill. So it plays
the classes before one team, and lpbandit plays both that and three teams of overlapping skills.
"""

from __future__ import annotations

import argparse
import math
import time
from typing import Any, NamedTuple

import ciw
import numpy as np
import pandas as pd
from scipy import stats

import lpbandit as lb

TARGET = 100
SERVERS, MEAN_SERVICE, MEAN_PATIENCE = 9, 185.0, 410.0
SERVICE_SIGMA, PATIENCE_SHAPE = 0.9, 2.0
LENGTH = 1800.0
RATES = (25 + 60 * np.sin(np.linspace(0, math.pi, 34))) / LENGTH


class Kind(NamedTuple):
    share: float
    mean_service_time: float
    mean_patience: float
    priority: int
    teams: tuple[str, ...] = ()


ALIKE = {"everyone": Kind(1.0, MEAN_SERVICE, MEAN_PATIENCE, 0)}
CLASSES = {
    "urgent": Kind(0.2, 120.0, 200.0, 1, ("team_1", "team_3")),
    "usual": Kind(0.5, 160.0, 410.0, 0, ("team_1", "team_2", "team_3")),
    "long": Kind(0.3, 270.0, 600.0, 0, ("team_2", "team_3")),
}
# The two must agree within this many standard errors of Ciw's shorter run.
AGREEMENT = 4


def ciw_run(kinds: dict[str, Kind], days: int) -> tuple[float, float]:
    """Customers a second, and the fraction who abandon."""
    ends = (LENGTH * np.arange(1, len(RATES) + 1)).tolist()
    highest = max(kind.priority for kind in kinds.values())
    services = {
        name: [
            ciw.dists.Lognormal(
                math.log(own.mean_service_time) - SERVICE_SIGMA**2 / 2, SERVICE_SIGMA
            )
        ]
        for name, own in kinds.items()
    }
    patience = {
        name: [ciw.dists.Gamma(PATIENCE_SHAPE, own.mean_patience / PATIENCE_SHAPE)]
        for name, own in kinds.items()
    }
    started, counts = time.process_time(), []
    for day in range(days):
        ciw.seed(day)
        network = ciw.create_network(
            arrival_distributions={
                name: [ciw.dists.PoissonIntervals((own.share * RATES).tolist(), ends, ends[-1])]
                for name, own in kinds.items()
            },
            service_distributions=services,
            reneging_time_distributions=patience,
            priority_classes={name: highest - own.priority for name, own in kinds.items()},
            number_of_servers=[SERVERS],
        )
        run = ciw.Simulation(network)
        run.simulate_until_max_time(2 * ends[-1])
        records = run.get_all_records()
        counts.append((len(records), sum(r.record_type == "renege" for r in records)))
    arrivals, abandoned = np.sum(counts, axis=0)
    return arrivals / (time.process_time() - started), abandoned / arrivals


def own_run(kinds: dict[str, Kind], teams: int, policy: Any, days: int) -> tuple[float, Any]:
    """Customers a second, and the result."""
    team = {
        "name": "team",
        "servers": SERVERS // teams,
        "count": teams,
        "mean_service_time": MEAN_SERVICE,
        "mean_patience": MEAN_PATIENCE,
        "abandons": "while_waiting",
        "reward": 1.0,
    }
    classes = [
        {"name": name, "arrival_rate": own.share * RATES.mean(), "priority": own.priority}
        | {"mean_service_time": own.mean_service_time, "mean_patience": own.mean_patience}
        | ({"stations": own.teams} if teams > 1 else {})
        for name, own in kinds.items()
    ]
    system = lb.System(RATES.mean(), [team], classes=classes if len(kinds) > 1 else None)
    periods = pd.DataFrame({"length": LENGTH, "arrival_rate": RATES})
    service, patience = stats.lognorm(SERVICE_SIGMA), stats.gamma(PATIENCE_SHAPE)
    started = time.process_time()
    result = lb.simulate_days(system, policy, periods, days, service, patience, progress=False)
    return result.arrivals / (time.process_time() - started), result


def race(kinds: dict[str, Kind], ciw_days: int) -> float:
    """Print both speeds before one team, and return Ciw's."""
    theirs, their_fraction = ciw_run(kinds, ciw_days)
    ours, result = own_run(kinds, 1, "shared_queue", TARGET * ciw_days)
    # The longer run shows better how much days differ.
    fraction = result.abandon_fraction
    error = result.by_day["abandon_fraction"].std() / math.sqrt(ciw_days)
    if abs(fraction - their_fraction) > AGREEMENT * error:
        raise SystemExit(f"The models differ: {fraction} and {their_fraction} ± {error} abandon")
    print(f"  Ciw       {theirs:11,.0f} customers a second, {their_fraction:.4f} abandon")
    print(f"  lpbandit  {ours:11,.0f} customers a second, {fraction:.4f} abandon")
    print(f"  {ours / theirs:.0f} times as many; the target is {TARGET}")
    return theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ciw-days", type=int, default=40, help="lpbandit plays 100 times as many")
    ciw_days = parser.parse_args().ciw_days
    days = TARGET * ciw_days
    own_run(ALIKE, 1, "shared_queue", 2)  # Loads the compiled kernel.
    print(f"One queue before {SERVERS} servers, {LENGTH * RATES.sum():,.0f} customers a day")
    race(ALIKE, ciw_days)
    print("The same servers in three teams")
    policies = {"index": "index", "a Python function": lambda counts: counts.index(min(counts))}
    for name, policy in policies.items():
        print(f"  {name:18}{own_run(ALIKE, 3, policy, days)[0]:11,.0f} customers a second")
    print("Three classes with priorities and their own times, before one team")
    theirs, ours = race(CLASSES, ciw_days), own_run(CLASSES, 3, "shared_queue", days)[0]
    print("The same before three teams of overlapping skills")
    print(f"  lpbandit  {ours:11,.0f} customers a second, {ours / theirs:.0f} times as many")


if __name__ == "__main__":
    main()
