"""Other ways to the optimum of a capped system. Each returns the gain R + λD."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import optimize, sparse

import lpbandit as lb
from lpbandit.queues.arms import arms_of
from lpbandit.spaces.boxes import above_empty, along, below_cap, strides_of
from lpbandit.support.arrays import Floats

# Modified policy iteration follows each greedy step with this many products under its policy.
PRODUCTS = 30
# QuantEcon solves only discounted problems. This little discount moves no gain by 1e-9.
_DISCOUNT = 1e-12


@dataclass(frozen=True)
class Rates:
    """Each station's departure and reward rates, at head counts 0 to its cap."""

    arrival_rate: float
    departures: tuple[Floats, ...]
    rewards: tuple[Floats, ...]

    @classmethod
    def of(cls, system: lb.System, caps: Sequence[int]) -> Rates:
        pairs = [arm.rates(cap) for arm, cap in zip(arms_of(system), caps, strict=True)]
        return cls(system.arrival_rate, *zip(*pairs, strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.departures))

    @property
    def uniform_rate(self) -> float:
        return self.arrival_rate + sum(d[-1] for d in self.departures)

    def moves(self) -> list[tuple[int, Floats, np.ndarray]]:
        """For each station: its stride, and by state its departure rate and whether it has room."""
        counts = np.indices(self.shape).reshape(len(self.shape), -1)
        parts = zip(strides_of([n - 1 for n in self.shape]), self.departures, counts, strict=True)
        return [(stride, rates[n], n < len(rates) - 1) for stride, rates, n in parts]

    def discarding(self) -> sparse.csr_array:
        """The rates between states, with the diagonal, if nobody is admitted."""
        stay = sparse.eye_array(math.prod(self.shape), format="csr")
        return sum(
            sparse.diags_array(leaving) @ (sparse.eye_array(stay.shape[0], k=-stride) - stay)
            for stride, leaving, _ in self.moves()
        )

    def choices(self) -> tuple[np.ndarray, sparse.csr_array]:
        """The state of each pair of a state and an action, and its row of rates."""
        discarding = self.discarding()
        states = np.arange(discarding.shape[0])
        stay, owners, rows = sparse.eye_array(len(states)), [states], [discarding]
        for stride, _, has_room in self.moves():
            admitting = self.arrival_rate * (sparse.eye_array(len(states), k=stride) - stay)
            owners.append(states[has_room])
            rows.append((discarding + admitting).tocsr()[has_room])
        return np.concatenate(owners), sparse.vstack(rows, format="csr")

    def total_rewards(self) -> Floats:
        return sum(along(r, m, len(self.shape)) for m, r in enumerate(self.rewards))


def numpy_solver(rates: Rates, accuracy: float) -> Callable[[], float]:
    return partial(_value_iteration, rates, accuracy)


def _value_iteration(rates: Rates, accuracy: float) -> float:
    """Relative value iteration in NumPy: views made once, and nothing allocated in the loop."""
    uniform_rate, rewards = rates.uniform_rate, rates.total_rewards()
    values, residuals, best = (np.zeros(rates.shape) for _ in range(3))
    spare = np.empty(values.size)
    views = []
    for m, departures in enumerate(rates.departures):
        upper, lower = values[above_empty(m)], values[below_cap(m)]
        step = spare[: upper.size].reshape(upper.shape)
        leaving = along(departures[1:], m, values.ndim)
        views.append((upper, lower, step, leaving, best[below_cap(m)], residuals[above_empty(m)]))
    while True:
        for _ in range(10):  # Testing less often saves two passes in most iterations.
            np.copyto(residuals, rewards)
            best.fill(0.0)
            for upper, lower, step, leaving, own_best, own_residuals in views:
                np.subtract(upper, lower, out=step)
                np.maximum(own_best, step, out=own_best)
                step *= leaving
                own_residuals -= step
            best *= rates.arrival_rate
            residuals += best
            residuals *= 1 / uniform_rate
            values += residuals
        smallest, largest = residuals.min(), residuals.max()
        if uniform_rate * (largest - smallest) <= accuracy:
            return float(uniform_rate * (smallest + largest) / 2)
        values -= values.flat[0]


def scipy_solver(rates: Rates, accuracy: float) -> Callable[[], float]:
    """Modified policy iteration. One sparse matrix serves every policy: each row's last entry is
    its arrival, whose column is rewritten in place."""
    rate, rewards = rates.uniform_rate, rates.total_rewards().ravel() / rates.uniform_rate
    states, joining = np.arange(len(rewards), dtype=np.int32), rates.arrival_rate / rate
    leaving = (rates.discarding() / rate + (1 - joining) * sparse.eye_array(len(states))).tocsr()
    ends = leaving.indptr[1:]
    columns = np.insert(leaving.indices, ends, states).astype(np.int32)
    starts = (leaving.indptr + np.arange(len(states) + 1)).astype(np.int32)
    chain = sparse.csr_array((np.insert(leaving.data, ends, joining), columns, starts))
    arrivals, strides = starts[1:] - 1, strides_of([n - 1 for n in rates.shape])

    def solve() -> float:
        values = np.zeros(len(states))
        while True:
            box = values.reshape(rates.shape)
            best, jumps = box.copy(), np.zeros(rates.shape, np.int32)
            for m, stride in enumerate(strides):
                above, own_best = box[above_empty(m)], best[below_cap(m)]
                np.copyto(jumps[below_cap(m)], stride, where=above > own_best)
                np.maximum(own_best, above, out=own_best)
            chain.indices[arrivals] = states + jumps.ravel()
            stepped = rewards + chain @ values
            residuals = rate * (stepped - values)
            if residuals.max() - residuals.min() <= accuracy:
                return float(residuals.min() + residuals.max()) / 2
            values = stepped - stepped[0]
            for _ in range(PRODUCTS):
                values = chain @ values
                values += rewards

    return solve


def quantecon_solver(rates: Rates, accuracy: float) -> Callable[[], float]:
    """QuantEcon's modified policy iteration, over sparse pairs of a state and an action."""
    from quantecon.markov import DiscreteDP

    rate, (owners, rows) = rates.uniform_rate, rates.choices()
    order = np.argsort(owners, kind="stable")
    states, stay = owners[order], sparse.eye_array(rows.shape[1], format="csr")
    actions = np.arange(len(states)) - states.searchsorted(states)
    chances, rewards = sparse.csr_matrix(rows[order] / rate + stay[states]), rates.total_rewards()
    problem = DiscreteDP(rewards.ravel()[states] / rate, chances, 1 - _DISCOUNT, states, actions)
    start, discount = np.zeros(rewards.size), 1 - problem.beta

    def solve() -> float:
        epsilon = accuracy / rate / discount
        found = problem.modified_policy_iteration(start, epsilon, max_iter=10**9, k=PRODUCTS)
        return float(rate * discount * found.v[0])

    return solve


# The peers that need no more than the `benchmarks` extra.
SOLVERS = {"SciPy": scipy_solver, "QuantEcon": quantecon_solver, "NumPy": numpy_solver}


def storm_solver(rates: Rates, accuracy: float) -> Callable[[], float]:
    """Build a Markov automaton in Storm, and return the call that solves it to `accuracy`."""
    import stormpy
    from stormpy import developer

    developer.set_from_exploded_string(["--lra:absolute", "--lra:precision", f"{accuracy:.15f}"])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "system.prism")
        path.write_text(_prism_program(rates), encoding="utf-8")
        program = stormpy.parse_prism_program(str(path))
    question = stormpy.parse_property("Rmax=? [LRA]", program)
    model = stormpy.build_model(program, [question])
    environment = developer.EnvironmentBuilder.build_environment()

    def solve() -> float:
        result = stormpy.model_checking(model, question, environment=environment)
        return float(result.get_value(model.initial_states[0]))

    return solve


def _prism_program(rates: Rates) -> str:
    """Time passes until a customer arrives; the decision then takes no time."""
    variables = ["arrived : bool init false;"]
    moves = [
        f"<> !arrived -> {rates.arrival_rate!r} : (arrived'=true);",
        "[] arrived -> (arrived'=false);",
    ]
    rewards = []
    for m, departures in enumerate(rates.departures):
        name, cap = f"n{m}", len(departures) - 1
        variables.append(f"{name} : [0..{cap}] init 0;")
        moves.append(f"[] arrived & {name}<{cap} -> (arrived'=false) & ({name}'={name}+1);")
        for n in range(1, cap + 1):
            moves.append(f"<> !arrived & {name}={n} -> {departures[n]:.15f} : ({name}'={n - 1});")
            rewards.append(f"!arrived & {name}={n} : {rates.rewards[m][n]:.15f};")
    lines = ["ma", "module queues", *variables, *moves, "endmodule", "rewards", *rewards]
    return "\n".join([*lines, "endrewards", ""])


def cold_lp(rates: Rates, time_limit: float) -> float:
    """The textbook occupation-measure LP, by HiGHS as it comes. NaN if it finds no answer."""
    owners, rows = rates.choices()
    result = optimize.linprog(
        -rates.total_rewards().ravel()[owners],
        A_eq=sparse.vstack([rows.T, np.ones((1, len(owners)))]),
        b_eq=np.append(np.zeros(rows.shape[1]), 1.0),
        options={"time_limit": time_limit},
    )
    return -result.fun if result.success else math.nan
