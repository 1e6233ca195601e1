"""The day simulator's speed against Ciw, on a day that has no exact value.

Run it on a quiet machine: python benchmarks/day_simulator.py. Times are CPU seconds. The day has
34 half hours of changing arrival rates, lognormal service and gamma patience. Both times include
drawing the arrivals and adding up the results.
"""

from __future__ import annotations

import argparse
import math
import time
from typing import Any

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
# The two must agree within this many standard errors of Ciw's shorter run.
AGREEMENT = 4


def ciw_run(days: int) -> tuple[float, float]:
    """Customers a second, and the fraction who abandon."""
    ends = (LENGTH * np.arange(1, len(RATES) + 1)).tolist()
    log_mean = math.log(MEAN_SERVICE) - SERVICE_SIGMA**2 / 2
    patience = ciw.dists.Gamma(PATIENCE_SHAPE, MEAN_PATIENCE / PATIENCE_SHAPE)
    started, counts = time.process_time(), []
    for day in range(days):
        ciw.seed(day)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.PoissonIntervals(RATES.tolist(), ends, ends[-1])],
            service_distributions=[ciw.dists.Lognormal(log_mean, SERVICE_SIGMA)],
            reneging_time_distributions=[patience],
            number_of_servers=[SERVERS],
        )
        run = ciw.Simulation(network)
        run.simulate_until_max_time(2 * ends[-1])
        records = run.get_all_records()
        counts.append((len(records), sum(r.record_type == "renege" for r in records)))
    arrivals, abandoned = np.sum(counts, axis=0)
    return arrivals / (time.process_time() - started), abandoned / arrivals


def own_run(teams: int, policy: Any, days: int) -> tuple[float, Any]:
    """Customers a second, and the result."""
    team = {
        "servers": SERVERS // teams,
        "count": teams,
        "mean_service_time": MEAN_SERVICE,
        "mean_patience": MEAN_PATIENCE,
        "abandons": "while_waiting",
        "reward": 1.0,
    }
    system = lb.System(RATES.mean(), [team])
    periods = pd.DataFrame({"length": LENGTH, "arrival_rate": RATES})
    service, patience = stats.lognorm(SERVICE_SIGMA), stats.gamma(PATIENCE_SHAPE)
    started = time.process_time()
    result = lb.simulate_days(system, policy, periods, days, service, patience, progress=False)
    return result.arrivals / (time.process_time() - started), result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ciw-days", type=int, default=40, help="lpbandit plays 100 times as many")
    ciw_days = parser.parse_args().ciw_days
    days = TARGET * ciw_days
    own_run(1, "shared_queue", 2)  # Loads the compiled kernel.
    theirs, their_fraction = ciw_run(ciw_days)
    ours, result = own_run(1, "shared_queue", days)
    # The longer run shows better how much days differ.
    fraction = result.abandon_fraction
    error = result.by_day["abandon_fraction"].std() / math.sqrt(ciw_days)
    if abs(fraction - their_fraction) > AGREEMENT * error:
        raise SystemExit(f"The models differ: {fraction} and {their_fraction} ± {error} abandon")
    print(f"One queue before {SERVERS} servers, {LENGTH * RATES.sum():,.0f} customers a day")
    print(f"  Ciw       {theirs:11,.0f} customers a second, {their_fraction:.4f} abandon")
    print(f"  lpbandit  {ours:11,.0f} customers a second, {fraction:.4f} abandon")
    print(f"  {ours / theirs:.0f} times as many; the target is {TARGET}")
    print("The same servers in three teams")
    policies = {"index": "index", "a Python function": lambda counts: counts.index(min(counts))}
    for name, policy in policies.items():
        print(f"  {name:18}{own_run(3, policy, days)[0]:11,.0f} customers a second")


if __name__ == "__main__":
    main()
