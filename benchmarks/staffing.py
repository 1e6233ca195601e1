"""Staffing a day of small teams, and one period of large sites.

    python benchmarks/staffing.py [day] [sites] [alone]

The day is also staffed by exhaustive search in the same run: every period with the shared queue,
and one period with optimal routing, where the search takes far longer. `alone` leaves that out.
"""

import contextlib
import itertools
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import lpbandit as lb

TARGETS = {"min_service_level": 0.8, "service_level_time": 20, "max_abandon_fraction": 0.05}


def centre(
    arrival_rate: float, service_times: Sequence[float], costs: Sequence[float], most: int
) -> lb.System:
    shared = {"mean_patience": 392, "abandons": "while_waiting", "reward": 1, "max_servers": most}
    pairs = zip(service_times, costs, strict=True)
    teams = [{"mean_service_time": mean, "server_cost": cost, **shared} for mean, cost in pairs]
    return lb.System(arrival_rate, teams, targets=TARGETS)


SMALL = centre(68 / 1800, (170, 210, 245), (30, 24, 20), 6)
LARGE = centre(1.9, (170, 210, 245, 280, 320), (34, 26, 20, 19, 16), 150)
CALLS = 8 + 78 * np.sin(np.linspace(0.05, 3.0, 34)) ** 2
DAY = pd.DataFrame({"length": 1800, "arrival_rate": CALLS / 1800})


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return work(*arguments, **options), time.process_time() - started


def meets_targets(system: lb.System, policy: str) -> bool:
    if policy == "shared_queue":
        found = lb.shared_queue(system)
        return found.service_level >= 0.8 and found.abandon_fraction <= 0.05
    with contextlib.suppress(lb.InfeasibleError):
        return bool(lb.optimize(system, targets=TARGETS | {"max_discard_fraction": 0}))
    return False


def exhaustive(rates: Sequence[float], policy: str) -> float:
    """The day's least cost, by trying every plan from the cheapest up."""
    costs = [station.server_cost for station in SMALL.stations]
    plans = sorted(itertools.product(range(7), repeat=3), key=lambda plan: np.dot(costs, plan))
    total = 0.0
    for rate in rates:
        for plan in plans:
            servers = {f"{name}.servers": n for name, n in zip(SMALL.names, plan, strict=True)}
            if meets_targets(SMALL.with_changes({"arrival_rate": rate, **servers}), policy):
                total += 1800 * np.dot(costs, plan)
                break
    return total


def day() -> None:
    for policy, compared in (("shared_queue", DAY), ("optimal", DAY.iloc[[8]])):
        plan, seconds = timed(lb.staff, SMALL, policy=policy, periods=DAY)
        print(f"34 periods, {policy}: {seconds:.1f} s, cost {plan.cost:.0f}, proven {plan.proven}")
        if "alone" not in sys.argv:
            plan, seconds = timed(lb.staff, SMALL, policy=policy, periods=compared)
            cost, slow = timed(exhaustive, compared["arrival_rate"], policy)
            assert cost == plan.cost, (cost, plan.cost)
            print(
                f"  {len(compared)} of them exhaustively: same cost, {slow / seconds:.0f}x slower"
            )


def sites() -> None:
    for policy in ("shared_queue", "optimal"):
        plan, seconds = timed(lb.staff, LARGE, policy=policy)
        print(
            f"five sites, {policy}: {seconds:.1f} s, {list(plan.servers.values())}, "
            f"cost {plan.cost:.0f}, lower bound {plan.lower_bound:.0f}"
        )


if __name__ == "__main__":
    lb.staff(SMALL)  # Loads the compiled engine.
    for case in (day, sites):
        if case.__name__ in sys.argv or not {"day", "sites"} & set(sys.argv):
            case()
