"""The finite problem that an engine solves, and the check of its answer.

For relative values h, the residual in state n is

    Σ_m [r_m(n_m) − d_m(n_m)·(h(n) − h(n − e_m))] + λ·max(0, max_m h(n + e_m) − h(n)).

With classes the last term is a sum over them, of λ_k·max(0, max_m x_km(n_m) + h(n + e_m) − h(n)).
The *excess* x_km is what class k adds to the reward beyond r_m, or −∞ where it may not join.

In the *capped model* no customer joins a station at its cap. For any h, its optimal gain lies
between the smallest and largest residual, and the greedy policy earns at least the smallest.

The *boundary model* extends h past each cap with the slope of that station's `Tail`. Its
largest residual bounds the gain of every policy of the untruncated problem. Gains here are R + λD,
in the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from lpbandit.results.result import Figure
from lpbandit.spaces.boxes import (
    DISCARD,
    Caps,
    above_empty,
    along,
    at_cap,
    below_cap,
    shape_of,
    summed,
)
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import EPSILON, Floats


@dataclass(frozen=True)
class Tail:
    """What stands for a station's head counts past its cap.

    "Tail, swap and leak" in docs/mathematics.md explains the four numbers with an example. With
    classes, joining the queue is worth `slope` plus the class's entry in `excesses`.
    """

    slope: float
    reward: float
    leak_rate: float
    leak_reward: float
    excesses: tuple[float, ...] = (0.0,)


@dataclass(frozen=True, eq=False)
class Box:
    """Each station's rates at head counts 0 to its cap. Rewards may have any shape and sign.

    `indices[m][n]`, for n below the cap, are the Whittle indices, which suggest a start.
    `tails[m]` is `None` where the cap is the station's capacity.

    `shares` splits the arrivals into streams, and `excesses[m][k, n]` is stream k's excess.
    Without `excesses` there is one stream, with none.
    """

    arrival_rate: float
    departures: tuple[Floats, ...]
    rewards: tuple[Floats, ...]
    indices: tuple[Floats, ...]
    tails: tuple[Tail | None, ...]
    shares: Floats = field(default_factory=lambda: np.ones(1))
    excesses: tuple[Floats, ...] = ()

    @property
    def by_class(self) -> bool:
        return bool(self.excesses)

    @property
    def stream_rates(self) -> Floats:
        return self.arrival_rate * self.shares

    def excess(self, position: int) -> Floats:
        """One station's excesses, by stream and head count. At the cap they are its tail's."""
        if not self.by_class:
            return np.zeros((1, self.shape[position]))
        own, tail = self.excesses[position], self.tails[position]
        return own if tail is None else np.column_stack([own[:, :-1], tail.excesses])

    @cached_property
    def caps(self) -> Caps:
        return tuple(len(rates) - 1 for rates in self.departures)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.caps)

    @property
    def action_shape(self) -> tuple[int, ...]:
        return (len(self.shares), *self.shape) if self.by_class else self.shape

    def index_values(self) -> Floats:
        """Relative values whose greedy policy is an index policy."""
        return summed(self.own_index_values())

    def own_index_values(self) -> list[Floats]:
        """Each station's term of `index_values`, by its head count."""
        floor = -max(float(index.max(initial=0.0)) for index in self.indices)
        return [np.concatenate([[0.0], np.maximum(x, floor)]).cumsum() for x in self.indices]

    def greedy(self, values: Floats) -> NDArray[np.int8]:
        """The capped model's best action in every state, by class if there are any."""
        actions = np.full((len(self.shares), *self.shape), DISCARD, dtype=np.int8)
        for stream, own in enumerate(actions):
            best = np.zeros(self.shape)
            for m in range(values.ndim):
                worth = self.worths(values, m, stream)
                better = worth > best[below_cap(m)]
                np.copyto(own[below_cap(m)], m, where=better)
                np.copyto(best[below_cap(m)], worth, where=better)
        return actions.reshape(self.action_shape)

    def worths(self, values: Floats, position: int, stream: int) -> Floats:
        """What a customer adds by joining this station, in the states below its cap."""
        step = np.diff(values, axis=position)
        if self.by_class:
            step += along(self.excesses[position][stream, :-1], position, values.ndim)
        return step

    def residuals(self, values: Floats, *, boundary: bool = False) -> Floats:
        """The residual in every state, of the capped model or the boundary model."""
        total = np.zeros(self.shape)
        tails = [tail if boundary else None for tail in self.tails]
        for m, tail in enumerate(tails):
            own = np.zeros(self.shape) + along(self.rewards[m], m, total.ndim)
            leaving = along(self.departures[m][1:], m, total.ndim)
            own[above_empty(m)] -= leaving * np.diff(values, axis=m)
            if tail is not None:
                np.maximum(own[at_cap(m)], tail.reward, out=own[at_cap(m)])
            total += own
        for stream, rate in enumerate(self.stream_rates):
            best = np.zeros(self.shape)
            for m, tail in enumerate(tails):
                below, at = best[below_cap(m)], best[at_cap(m)]
                np.maximum(below, self.worths(values, m, stream), out=below)
                if tail is not None:
                    np.maximum(at, tail.slope + self.excess(m)[stream, -1], out=at)
            total += rate * best
        return total

    def rounding(self, largest_step: float, *, boundary: bool = False) -> float:
        """A bound on a residual's rounding error, given the largest |h(n + e_m) − h(n)|.

        A difference of two stored values is itself rounded only once, so the size of h does
        not enter.
        """
        rates = self.arrival_rate + sum(float(d[-1]) for d in self.departures)
        rewards = sum(float(np.abs(r).max()) for r in self.rewards)
        for tail in filter(None, self.tails if boundary else ()):
            rewards += abs(tail.reward) + self.arrival_rate * abs(tail.slope)
        # An excess counts only where a step outweighs it, so it adds no more than a step does.
        terms = len(self.departures) + 6 + 2 * len(self.shares) * self.by_class
        return terms * EPSILON * (rewards + rates * largest_step)

    def bracket(self, values: Floats, *, boundary: bool = False) -> tuple[float, float]:
        """The smallest and largest residual, widened to cover rounding."""
        residuals = self.residuals(values, boundary=boundary)
        steps = (np.abs(np.diff(values, axis=m)).max(initial=0.0) for m in range(values.ndim))
        margin = self.rounding(float(max(steps)), boundary=boundary)
        return float(residuals.min()) - margin, float(residuals.max()) + margin


@dataclass(frozen=True, eq=False)
class CappedSolution:
    """`actions` earns `gain`; that and the capped optimum both lie in [`lower`, `upper`]."""

    values: Floats
    actions: NDArray[Any]
    gain: Figure
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Earning:
    """A policy's `decisions`, which are proven to earn at least `gain`."""

    gain: float
    decisions: Decisions

    def report(self) -> None:
        """Tell the job, which hands the policy on if it is stopped early."""
        budget.narrow(self.gain, decisions=self)


class Engine(Protocol):
    """A solver of boxes: `lp.engine` and `iteration.engine` each provide one."""

    def solve_capped(self, box: Box, start: Floats | None, accuracy: float) -> CappedSolution:
        """Solve until upper − lower ≤ `accuracy`, or raise. `start` holds values to begin at."""

    def bound_untruncated(self, box: Box, start: Floats, goal: float) -> tuple[Floats, float]:
        """Values for the boundary model and their largest residual.

        Stops once that is at most `goal`, or once it is clear that it never will be.
        """
