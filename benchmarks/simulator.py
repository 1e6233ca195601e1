"""The simulator's speed against SimPy, its cost an event as stations are added, and its coverage.

Run it on a quiet machine: python benchmarks/simulator.py. Times are CPU seconds. An event is an
arrival, a completed service or an abandonment, in both simulators.
"""

from __future__ import annotations

import argparse
import random
import time
import warnings
from collections.abc import Generator
from typing import Any

import numpy as np
import simpy
from problems import family

import lpbandit as lb

TARGET = 100


def simpy_run(system: lb.System, arrivals: int, seed: int) -> tuple[float, float]:
    """Events a second, and the reward rate, of a lean SimPy model under the index policy.

    Decisions are looked up in lists, and a customer who need not wait starts no patience timer.
    """
    draws, clock = random.Random(seed), simpy.Environment()
    stations: Any = system.stations
    servers = [simpy.Resource(clock, station.servers) for station in stations]
    ranks = [own.tolist() for own in lb.index_policy(system).ranks((500,) * len(stations))]
    present, events, reward = [0] * len(stations), 0, 0.0

    def customer(m: int) -> Generator[simpy.Event, Any, None]:
        nonlocal events, reward
        with servers[m].request() as turn:
            if not turn.triggered:
                yield turn | clock.timeout(draws.expovariate(stations[m].abandonment_rate))
            if turn.triggered:
                yield clock.timeout(draws.expovariate(stations[m].service_rate))
                reward += stations[m].reward
            else:
                reward -= stations[m].abandonment_penalty
        present[m] -= 1
        events += 1

    def source() -> Generator[simpy.Event, Any, None]:
        nonlocal events, reward
        for _ in range(arrivals):
            yield clock.timeout(draws.expovariate(system.arrival_rate))
            events += 1
            current = [own[n] for own, n in zip(ranks, present, strict=True)]
            if (best := max(current)) > 0:
                m = current.index(best)
                present[m] += 1
                clock.process(customer(m))
            else:
                reward -= system.discard_penalty

    started = time.process_time()
    clock.run(clock.process(source()))
    return events / (time.process_time() - started), reward / clock.now


def own_run(system: lb.System, arrivals: int) -> tuple[float, Any]:
    """Events a second over a whole call, with its set-up, warm-up and intervals."""
    policy = lb.index_policy(system)
    started = time.process_time()
    result = lb.simulate(system, policy, arrivals=arrivals, seed=1, progress=False)
    return result.events / (time.process_time() - started), result


def race() -> None:
    system = family(3)
    own_run(system, 10**5)  # Loads the compiled kernel.
    theirs, their_reward = simpy_run(system, 300_000, seed=1)
    ours, result = own_run(system, 3 * 10**7)
    exact = lb.evaluate(system, lb.index_policy(system)).reward_rate
    if max(abs(their_reward - exact), abs(result.reward_rate - exact)) > 0.01 * exact:
        raise SystemExit(f"The models differ: {their_reward}, {result.reward_rate}, exact {exact}")
    print(f"Three stations, exact reward rate {exact:.4f}")
    print(f"  SimPy     {theirs:13,.0f} events a second, reward rate {their_reward:.4f}")
    print(f"  lpbandit  {ours:13,.0f} events a second, reward rate {result.reward_rate:.4f}")
    print(f"  {ours / theirs:.0f} times as many; the target is {TARGET}")


def scaling() -> None:
    print("Stations  ns an event (index policy, five kinds of station)")
    kinds = family(5)
    for stations in (10, 100, 1000, 10_000):
        count = stations // 5
        system = kinds.with_changes({"count": count, "arrival_rate": count * kinds.arrival_rate})
        print(f"{stations:8,}  {1e9 / own_run(system, 3 * 10**7)[0]:.0f}")


def coverage(seeds: int) -> None:
    queue = {"service_rate": 1.0, "reward": 2.0}
    impatience = {"abandonment_rate": 0.5, "abandons": "while_waiting"}
    cases = {
        "three stations": (family(3), 100_000),
        "200 servers": (lb.System(200.0, [queue | impatience | {"servers": 200}], 0.5), 200_000),
        "one queue at 90% load": (lb.System(0.9, [queue | {"capacity": 1000}]), 500_000),
    }
    print(f"Coverage of the 95% intervals over {seeds} seeds")
    for name, (system, arrivals) in cases.items():
        policy = lb.index_policy(system)
        exact = lb.evaluate(system, policy)
        runs = [lb.simulate(system, policy, arrivals=arrivals, seed=s) for s in range(seeds)]
        print(f"  {name}: {np.mean([run.settled for run in runs]):.1%} of runs settled")
        for measure in runs[0].intervals.index:
            low, high = np.array([run.intervals.loc[measure] for run in runs]).T
            value = getattr(exact, measure)
            print(f"    {measure:18}{np.mean((low <= value) & (value <= high)):.1%}")


def pooled_control(seeds: int) -> None:
    site = {"abandons": "while_waiting", "abandonment_penalty": 6.0}
    stations = [
        site | {"servers": 30, "service_rate": 1.0, "reward": 4.0, "abandonment_rate": 2.0},
        site | {"servers": 50, "service_rate": 0.8, "reward": 3.5, "abandonment_rate": 0.4},
    ]
    print("The reward rate of two sites under the pooled policy\nLoad  Coverage  Width")
    for load in (0.75, 1.0, 1.5):
        system = lb.System(70 * load, stations, 1.5)
        policy = lb.policies.pooled(system)
        exact = lb.evaluate(system, policy).reward_rate
        runs = (lb.simulate(system, policy, arrivals=100_000, seed=s) for s in range(seeds))
        low, high = np.array([run.interval for run in runs]).T
        covered = np.mean((low <= exact) & (exact <= high))
        print(f"{load:4}  {covered:8.1%}  {np.mean(high - low) / exact:.3%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=400, help="runs for each coverage figure")
    seeds = parser.parse_args().seeds
    # Runs that are too short are counted, so their warnings would only repeat that.
    warnings.filterwarnings("ignore", "The run is too short")
    race()
    scaling()
    coverage(seeds)
    pooled_control(seeds)


if __name__ == "__main__":
    main()
