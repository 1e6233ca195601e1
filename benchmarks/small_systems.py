"""How long the exact calls take on random systems of one to three stations, of every kind.

python benchmarks/small_systems.py [--systems 1000] [--first-seed 0] [--limit 12] [--workers 2]
"""

from __future__ import annotations

import argparse
import math
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

import lpbandit as lb
from lpbandit.support import budget

CALLS = ("optimize", "evaluate", "pooled_bound", "sensitivity")
ANSWERED, REFUSED, STOPPED, FAILED, CUT_OFF = OUTCOMES = (
    "answered",
    "refused",
    "stopped early",
    "failed",
    "cut off",
)
SLOWEST_SHOWN = 4
# Two answers may be out of order by this share of the money that changes hands.
ROUNDING = 1e-8


def random_system(seed: int) -> lb.System:
    """At a load of 0.2 to 2. The unit of time spans four orders of magnitude, and within one
    system the service rates span one and the patience nearly three."""
    random = np.random.default_rng(seed)
    unit, left, stations = 10 ** random.uniform(-2, 2), 1 + seed % 3, []
    while left:
        count = int(random.integers(2, left + 1)) if left > 1 and random.random() < 0.15 else 1
        stations.append(random_station(random, unit) | {"name": f"s{left}", "count": count})
        left -= count
    service = sum(s["count"] * lb.Station(**s).top_service for s in stations)
    rate = service * spread(random, 0.2, 2)
    penalty = random.choice([0.0, random.uniform(0, 3), math.inf], p=[0.1, 0.8, 0.1])
    classes = random_classes(random, rate, stations) if random.random() < 0.2 else None
    system = lb.System(None if classes else rate, stations, penalty, classes=classes)
    return system.with_targets(random_targets(random, system, unit))


def spread(random: np.random.Generator, low: float, high: float) -> float:
    """Uniform in its logarithm."""
    return float(low * (high / low) ** random.random())


def random_station(random: np.random.Generator, unit: float) -> dict[str, Any]:
    servers = int(
        spread(random, 5, 40) if random.random() < 0.2 else random.choice([1, 1, 2, 3, 4])
    )
    speed = unit * spread(random, 0.3, 3)
    patience = 0.0 if random.random() < 0.3 else speed * spread(random, 0.02, 10)
    station: dict[str, Any] = {
        "reward": random.uniform(0.5, 5),
        "abandonment_penalty": random.uniform(0, 3),
    }
    if random.random() < 0.1:
        steps = np.arange(1, servers + 3)
        station["service_rates"] = speed * steps ** random.uniform(0.3, 1)
        station["abandonment_rates"] = patience * (steps - 1) ** random.uniform(1, 1.5)
    else:
        station |= {"servers": servers, "service_rate": speed, "abandonment_rate": patience}
        station["abandons"] = str(random.choice(["any_time", "while_waiting"]))
    if random.random() < 0.25:
        station["capacity"] = servers + int(spread(random, 1, 100)) - 1
    cost, shape = speed * spread(random, 0.02, 2), random.random()
    if shape < 0.4:
        station["holding_cost"] = cost
    elif shape < 0.5:
        counts = np.arange(1, servers + random.integers(2, 10))
        station["holding_costs"] = cost * counts ** random.uniform(0.5, 2)
    return station


def random_classes(
    random: np.random.Generator, rate: float, stations: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Classes that share a table of rates must have the same money there."""
    names, classes = [station["name"] for station in stations], []
    may_differ = [station["name"] for station in stations if "servers" in station]
    for k, share in enumerate(random.dirichlet([2.0] * random.integers(2, 4))):
        skills = [name for name in names if random.random() < 0.7] or names
        own: dict[str, Any] = {"name": f"c{k}", "arrival_rate": rate * share, "stations": skills}
        if rewards := {name: random.uniform(0.5, 5) for name in skills if name in may_differ}:
            own["reward"] = rewards
        if random.random() < 0.4:
            own["discard_penalty"] = math.inf if random.random() < 0.2 else random.uniform(0, 3)
        classes.append(own)
    return classes


def random_targets(random: np.random.Generator, system: lb.System, unit: float) -> dict[str, float]:
    """One system in ten has one or two, which may be slack, binding or out of reach."""
    options = [
        {"max_abandon_fraction": spread(random, 0.01, 0.2)},
        {"max_discard_fraction": spread(random, 0.02, 0.5)},
        {"max_lost_fraction": spread(random, 0.05, 0.6)},
        {f"{system.names[0]}.max_utilisation": random.uniform(0.5, 0.95)},
    ]
    if all(station.service_rates is None for station in system.stations):
        options += [
            {"max_mean_wait": spread(random, 0.05, 2) / unit},
            {"min_service_level": random.uniform(0.4, 0.9), "service_level_time": 0.3 / unit},
        ]
    how_many = random.choice(3, p=[0.9, 0.07, 0.03])
    return {
        k: x for n in random.permutation(len(options))[:how_many] for k, x in options[n].items()
    }


def policy_for(system: lb.System) -> lb.Policy:
    if system.streams.are_alike:
        return lb.index_policy(system)
    return lb.policies.individually_optimal(system)


def calls_on(seed: int, limit: float) -> dict[str, Callable[[], Any]]:
    """Each call builds the system anew, so that none gains from what another has cached."""
    build, options = partial(random_system, seed), {"time_limit": limit, "progress": False}
    caps = seed // 3 % 4 if build().streams.are_alike else 0
    return {
        "optimize": lambda: lb.optimize(build(), **options),
        "evaluate": lambda: lb.evaluate(system := build(), policy_for(system), **options),
        "pooled_bound": lambda: lb.pooled_bound(build(), caps, **options),
        "sensitivity": lambda: lb.sensitivity(build(), **options),
    }


@dataclass(frozen=True)
class Timing:
    seed: int
    seconds: float
    outcome: str
    answer: Any


def timed(seed: int, call: Callable[[], Any]) -> Timing:
    """In processor time. A call that had to compile is made again."""
    compiled, start = budget.compiling.seconds, time.process_time()
    try:
        answer, outcome = call(), ANSWERED
    except (lb.ModelError, lb.UnstableError, lb.InfeasibleError) as error:
        answer, outcome = error, REFUSED
    except lb.CrossCheckError:
        raise
    except lb.TimeLimitError as error:
        answer, outcome = error, CUT_OFF
    except (lb.SolverError, lb.TooLargeError) as error:
        answer, outcome = error, FAILED if getattr(error, "upper", None) is None else STOPPED
    if budget.compiling.seconds > compiled:
        return timed(seed, call)
    return Timing(seed, time.process_time() - start, outcome, answer)


def cross_check(system: lb.System, found: dict[str, Timing]) -> None:
    """No policy earns more than a bound. Targets lower the optimum, but not the other two."""
    lows, highs = {}, {}
    for name, timing in found.items():
        answer = timing.answer
        if name == "optimize" and timing.outcome in (ANSWERED, STOPPED):
            lows[name] = -math.inf if answer.lower is None else answer.lower
            highs[name] = math.inf if system.targets else answer.upper
        elif timing.outcome != ANSWERED:
            continue
        elif name == "pooled_bound":
            highs[name] = answer.bound
        else:
            lows[name] = answer.reward_rate if name == "evaluate" else answer.attrs["reward_rate"]
    for low, value in lows.items():
        for high, bound in highs.items():
            if value > bound + ROUNDING * (abs(bound) + system.arrival_rate):
                raise lb.CrossCheckError(f"{low} gave {value} and {high} {bound} for {system!r}")


def measure(seed: int, limit: float) -> dict[str, Timing]:
    found = {name: timed(seed, call) for name, call in calls_on(seed, limit).items()}
    cross_check(random_system(seed), found)
    return {name: replace(timing, answer=None) for name, timing in found.items()}


def row(name: str, timings: list[Timing]) -> str:
    seconds = np.array([timing.seconds for timing in timings])
    counts = Counter(timing.outcome for timing in timings)
    slowest = sorted(timings, key=lambda timing: -timing.seconds)[:SLOWEST_SHOWN]
    cells = [
        f"`{name}`",
        f"{np.mean(seconds < 1):.1%}",
        f"{np.median(seconds):.3f} s",
        f"{np.percentile(seconds, 99):.2f} s",
        *(str(counts[outcome]) for outcome in OUTCOMES[1:]),
        ", ".join(f"{t.seconds:.1f} s ({t.seed}, {t.outcome})" for t in slowest),
    ]
    return f"| {' | '.join(cells)} |"


def load_everything() -> None:
    """Import, and load the kernels, before anything is timed."""
    system = lb.example("two_stations")
    for method in ("lp", "iteration"):
        lb.optimize(system, method=method, targets={"max_abandon_fraction": 0.1})
    lb.optimize(lb.random_system(3), method="iteration")
    lb.pooled_bound(system, 1)
    lb.sensitivity(system)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=12, help="cut a call off after this long")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.systems)
    with ProcessPoolExecutor(arguments.workers, initializer=load_everything) as pool:
        timings = list(pool.map(partial(measure, limit=arguments.limit), seeds))
    heads = ["Call", "Under 1 s", "Median", "99%", *map(str.capitalize, OUTCOMES[1:])]
    print(f"| {' | '.join(heads)} | Slowest (seed) |\n{'|---' * (len(heads) + 1)}|")
    print(*(row(name, [own[name] for own in timings]) for name in CALLS), sep="\n")


if __name__ == "__main__":
    main()
