"""General bandits against their peers: python benchmarks/bandits.py [SECTION ...]

Run it on a quiet machine. Times leave out imports and compiling, and include making the arms. Where
there is a peer, the two must agree.
"""

from __future__ import annotations

import argparse
import itertools
import json
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lpbandit as lb

PUBLISHED = Path(__file__).parent.parent / "tests" / "expected" / "bandits"
SEED, TOLERANCE = 2027, 1e-6


def random_arms(arms: int, states: int) -> list[dict[str, Any]]:
    """Dense, with uniform rewards."""
    rng = np.random.default_rng([SEED, arms, states])
    return [
        {
            "transitions": rng.dirichlet(np.ones(states), (2, states)),
            "rewards": rng.random((2, states)),
        }
        for _ in range(arms)
    ]


def published(name: str, count: int) -> lb.Bandit:
    model = json.loads((PUBLISHED / f"{name}.json").read_text())
    budget = model["budget"] * count // 100
    return lb.Bandit.from_dict(model).with_changes({"count": count, "budget": budget})


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least wall time."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return result, min(seconds)


def table(title: str, *columns: str) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def verdict(target: str, is_met: bool) -> str:
    return f"{target}: {'met' if is_met else '**missed**'}"


def indices() -> None:
    import markovianbandit

    def theirs(arm: dict[str, Any]) -> Any:
        made = markovianbandit.restless_bandit_from_P0P1_R0R1(*arm["transitions"], *arm["rewards"])
        return made.whittle_indices(check_indexability=True)

    def ours(arm: dict[str, Any]) -> Any:
        return lb.whittle_indices(lb.Bandit([arm], 1)).to_numpy().ravel()

    theirs(*random_arms(1, 50)), ours(*random_arms(1, 50))
    table(
        "Indices of a dense arm", "States", "lpbandit", "markovianbandit", "Times faster", "Target"
    )
    for states in (1000, 2000):
        (arm,) = random_arms(1, states)
        (found, own), (expected, peer) = (timed(partial(f, arm), 3) for f in (ours, theirs))
        np.testing.assert_allclose(found, expected, atol=1e-8)
        target = verdict("5×", peer >= 5 * own) if states == 2000 else ""
        row(states, f"{own:.2f} s", f"{peer:.2f} s", f"{peer / own:.1f}", target)


def numpy_optimum(arms: list[dict[str, Any]], active: int) -> float:
    """Relative value iteration, which applies each joint action's matrices arm by arm."""
    values = np.zeros([len(arm["rewards"][0]) for arm in arms])
    axes = range(len(arms))
    actions = [[int(k in chosen) for k in axes] for chosen in itertools.combinations(axes, active)]
    rewards = [
        sum(np.ix_(*(arm["rewards"][a] for arm, a in zip(arms, own, strict=True))))
        for own in actions
    ]
    while True:
        best = np.full_like(values, -np.inf)
        for own, reward in zip(actions, rewards, strict=True):
            expected = values
            for arm, action in zip(arms, own, strict=True):
                # Each product moves its axis to the end, so the last restores their order.
                expected = np.tensordot(expected, arm["transitions"][action], (0, 1))
            np.maximum(best, expected + reward, out=best)
        lower, upper = (best - values).min(), (best - values).max()
        if upper - lower <= TOLERANCE * abs(upper):
            return (lower + upper) / 2
        values = best - best.flat[0]


def our_optimum(arms: list[dict[str, Any]], active: int) -> Any:
    return lb.optimize(lb.Bandit(arms, active, exactly=True), tolerance=TOLERANCE, progress=False)


def optimum() -> None:
    table(
        "Unlike arms of ten states, two active",
        "Arms",
        "lpbandit",
        "NumPy",
        "Times faster",
        "Target",
    )
    for count in (5, 6):
        arms = random_arms(count, 10)
        (found, own), (expected, peer) = (
            timed(partial(f, arms, 2), 2) for f in (our_optimum, numpy_optimum)
        )
        np.testing.assert_allclose(found.value, expected, rtol=2 * TOLERANCE)
        target = verdict("3×", peer >= 3 * own) if count == 6 else ""
        row(count, f"{own:.2f} s", f"{peer:.2f} s", f"{peer / own:.1f}", target)


def scaling() -> None:
    table("Five unlike arms, two active", "Joint states", "Time", "µs a state", "Bytes a state")
    for states in (10, 16, 25):
        solve = partial(our_optimum, random_arms(5, states), 2)
        found, seconds = timed(solve)
        tracemalloc.start()
        solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        each = f"{1e6 * seconds / found.states:.2f}", f"{peak / found.states:.0f}"
        row(f"{found.states:,}", f"{seconds:.2f} s", *each)


def identical() -> None:
    table("100 identical arms of three states", "Arm", "Optimum for each arm", "Time", "Target")
    for name in ("three_states", "not_indexable"):
        found, seconds = timed(partial(lb.optimize, published(name, 100), progress=False))
        row(name, f"{found.value / 100:.7f}", f"{seconds:.1f} s", verdict("10 s", seconds <= 10))


def relaxation() -> None:
    table("REL for unlike arms of ten states, 30% active", "Arms", "Time", "Target")
    for count in (1000, 10_000):
        arms = random_arms(count, 10)
        _, seconds = timed(
            lambda arms=arms: lb.relax(lb.Bandit(arms, 0.3 * len(arms)), progress=False)
        )
        row(
            f"{count:,}", f"{seconds:.1f} s", verdict("10 s", seconds <= 10) if count > 1000 else ""
        )


def policies() -> None:
    table(
        "1,000 arms, as shares of REL",
        "Arm",
        "LP priority",
        "`approximate`",
        "Policy",
        "Time",
        "Target",
    )
    for name, target in (
        ("three_states", 98),
        ("conveyor", 98),
        ("ten_states", 98),
        ("eight_states", 96),
    ):
        bandit = published(name, 1000)
        fixed = lb.simulate(bandit, lb.policies.lp_priority(bandit), seed=SEED, progress=False)
        found, seconds = timed(partial(lb.approximate, bandit, seed=SEED, progress=False))
        scale = 100 / found.bounds["relaxation"]
        shares = [
            f"{scale * x.value:.2f} ± {scale * (x.interval[1] - x.value):.2f}%"
            for x in (fixed, found)
        ]
        is_met = scale * found.value >= target
        row(name, *shares, found.policy_name, f"{seconds:.0f} s", verdict(f"{target}%", is_met))


def main() -> None:
    sections = {f.__name__: f for f in (indices, optimum, scaling, identical, relaxation, policies)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default all")
    chosen = parser.parse_args().sections or sections
    lb.compare(published("three_states", 10), progress=False)  # Loads the compiled kernels.
    our_optimum(random_arms(3, 10), 2)
    for name in chosen:
        sections[name]()


if __name__ == "__main__":
    main()
