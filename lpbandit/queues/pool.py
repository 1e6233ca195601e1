"""All stations as one pool: the pooled bound at caps 0.

Let the relative values depend on the total head count N alone, with slopes p_N = f(N) − f(N − 1).
Over all states of total N, the residual is then at most

    (the sum of the N largest steps Δr − p_N·Δd of any stations) + Σ λ_k·max(0, p_{N+1} + e_k),

as if customers could be rearranged at will. The excess e_k is 0 for one stream; for classes, see
`class_excesses`. The best slopes solve a birth–death decision process. Any slopes give a true
bound, so it is computed from them and owes nothing to their accuracy. See docs/pooling.md for the
proof.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpbandit.errors import SolverError, TooLargeError
from lpbandit.queues import birth_death
from lpbandit.queues.arms import StationArm
from lpbandit.queues.bends import hopeful_steps
from lpbandit.queues.class_excesses import evened, fluid_excesses
from lpbandit.support import budget, work
from lpbandit.support.arrays import EPSILON, Floats

# Totals are listed up to where the pool refuses, or far past where it spends any time.
_FIRST_LENGTH, _NEGLIGIBLE_TIME = 64, 1e-14
# A patient pool at exactly full load spends time everywhere. This far out, little is left to gain.
_LONGEST_QUEUE = 2**17
# A queue that costs nothing is given this many places, and so many for each root of the servers.
_FREE_PLACES, _FREE_SPREADS = 512, 16
# Totals times kinds of step: in one array, and in all.
_ENTRIES_AT_ONCE, _MOST_ENTRIES = 2**18, 4 * 10**7
_BYTES_PER_TOTAL = 200
_MOST_ROUNDS, _CONVERGED, _ACCEPTABLE = 100, 1e-12, 1e-7
# Convergence is judged against the gain, or this share of the best step if that is more.
_LEAST_STAKE = 1e-6
_UNSETTLED = "The pooled bound did not converge.", "Use REL, from relax, instead."


@dataclass(frozen=True, eq=False)
class Steps:
    """What further customers add to the reward and departure rates, in runs of equal steps.

    A count is infinite where a queue has no limit.
    """

    rewards: Floats
    departures: Floats
    counts: Floats

    @classmethod
    def of_station(cls, arm: StationArm, first: int = 0) -> Steps:
        """The steps up from head count `first`. In the queue they may overstate the rewards."""
        station = arm.station
        departures, rewards, tail_step = hopeful_steps(arm, first)
        is_new = np.diff(rewards, prepend=np.nan) != 0
        starts = np.flatnonzero(is_new | (np.diff(departures, prepend=np.nan) != 0))
        tail = math.inf if station.room is None else station.room - first - len(rewards)
        runs = np.array(
            [
                np.append(rewards[starts], tail_step),
                np.append(departures[starts], station.tail_abandonment_step),
                np.append(np.diff(starts, append=len(rewards)), tail),
            ]
        )
        return cls(*runs[:, runs[2] > 0])

    @classmethod
    def of_stations(cls, arms: Sequence[StationArm]) -> Steps:
        """The steps of all these stations together."""
        counts: Counter[tuple[float, float]] = Counter()
        for arm, copies in Counter(arms).items():
            budget.tick()
            own = cls.of_station(arm)
            for reward, departure, count in zip(*vars(own).values(), strict=True):
                counts[reward, departure] += copies * count
        return cls(*np.array([(*step, count) for step, count in counts.items()]).reshape(-1, 3).T)

    @property
    def least_slope(self) -> float:
        """The least slope, from 0 up, at which no endless run of steps pays."""
        endless = (self.counts == math.inf) & (self.departures > 0)
        ratio = (self.rewards[endless] / self.departures[endless]).max(initial=0.0)
        return float(ratio) * (1 + 4 * EPSILON)

    def best_from(self, total: int, slopes: Floats) -> Floats:
        """At each slope, the greatest sum of `total` steps or more. It takes all that pay."""
        pays = self.rewards > slopes[:, None] * self.departures
        totals = np.maximum(np.where(pays, self.counts, 0.0).sum(axis=1), total)
        rewards, departures = self.largest(totals, slopes)
        return rewards - slopes * departures

    def largest(self, totals: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """The reward and departure rates of the `totals` largest steps at these `slopes`."""
        result = np.empty((2, len(totals)))
        rows = max(_ENTRIES_AT_ONCE // len(self.counts), 1)
        for first in range(0, len(totals), rows):
            part = slice(first, first + rows)
            budget.spend(
                5 * work.KERNEL_CALL + work.POOL_ENTRY * len(totals[part]) * len(self.counts)
            )
            # Sorting is quick from an order that is nearly right.
            near = np.argsort(slopes[first] * self.departures - self.rewards)
            losses = slopes[part, None] * self.departures[near] - self.rewards[near]
            order = near[np.argsort(losses, axis=1, kind="stable")]
            reached = np.minimum(np.cumsum(self.counts[order], axis=1), totals[part, None])
            taken = np.diff(reached, axis=1, prepend=0.0)
            result[0, part] = (taken * self.rewards[order]).sum(axis=1)
            result[1, part] = (taken * self.departures[order]).sum(axis=1)
        return result[0], result[1]


@dataclass(frozen=True, eq=False)
class _Arrivals:
    """Each class's rate, and its excess, which is 0 for the best of those that come."""

    rates: Floats
    excesses: Floats

    def admitting(self, worths: Floats) -> Floats:
        """What the arrivals earn a unit of time, for each of these worths of a place."""
        return self.rates @ np.maximum(worths + self.excesses[:, None], 0)

    def rate_at(self, worth: float) -> float:
        """The rate of the best class, and of any others that it pays to admit."""
        return float(self.rates[self.excesses >= min(-worth, 0.0)].sum())


@dataclass(frozen=True, eq=False)
class Pool:
    """No policy gains more than `bound`.

    The arrays run over the totals N = 0, 1, .... `worths[N]` is f(N + 1) − f(N), and the last one
    holds for all larger totals. `rewards` and `departures` are the rates of the rearranged
    customers, and `times` is the pool's stationary distribution. Admitting class k is worth
    `worths[N] + excesses[k]`, and `rewards` are those of `evened(arms, excesses)`.
    """

    bound: float
    worths: Floats
    rewards: Floats
    departures: Floats
    times: Floats
    excesses: Floats

    @property
    def limits(self) -> tuple[int | None, ...]:
        """For each class, the first total at which the pool refuses it, if there is one."""
        refuses = self.worths + self.excesses[:, None] <= 0
        return tuple(int(row.argmax()) if row.any() else None for row in refuses)

    def values(self, up_to: int) -> Floats:
        """f(N) for N = 0 to `up_to`."""
        return np.append(0.0, np.cumsum(self.worths.take(np.arange(up_to), mode="clip")))


def affordable_pool(arms: Sequence[StationArm], most_totals: float = math.inf) -> Pool | None:
    """`solve_pool`, or `None` if it is too large or fails."""
    pool = budget.attempt(lambda: solve_pool(arms), states=most_totals)
    return pool if isinstance(pool, Pool) else None


def solve_pool(arms: Sequence[StationArm]) -> Pool:
    """The pooled bound at caps 0, and the pool's own best policy."""
    excesses = fluid_excesses(arms)
    steps = Steps.of_stations(evened(arms, excesses))
    arrivals = _Arrivals(arms[0].arrival_rate * arms[0].shares, excesses)
    if not arrivals.rates.any() or not (steps.rewards > 0).any():
        return Pool(0.0, np.zeros(1), np.zeros(1), np.zeros(1), np.ones(1), excesses)
    servers, fluid = sum(arm.station.queue_start for arm in arms), _fluid_bound(steps, arrivals)
    is_free = (steps.rewards == 0) & (steps.departures == 0)
    places = _FREE_PLACES + _FREE_SPREADS * math.isqrt(servers)
    if (steps.counts[is_free] <= places).all():
        pool = _solve_steps(steps, arrivals, servers, _ACCEPTABLE)
        return replace(pool, bound=min(pool.bound, fluid))
    # Where waiting is free the pool never runs dry, so it earns what a fluid would. Its slopes are
    # then of no use to a policy, which gets the best found for a long but limited queue.
    limited = replace(steps, counts=np.where(is_free, places, steps.counts))
    return replace(_solve_steps(limited, arrivals, servers, math.inf), bound=fluid)


def _solve_steps(steps: Steps, arrivals: _Arrivals, servers: int, acceptable: float) -> Pool:
    """List ever more totals, until further ones could not tighten the bound."""
    room, worths, length = float(steps.counts.sum()), np.zeros(1), _FIRST_LENGTH
    longest = min(room, servers + _LONGEST_QUEUE)
    while True:
        length = int(min(length, longest))
        if length * len(steps.counts) > _MOST_ENTRIES:
            raise TooLargeError(
                f"The pooled bound needs {length:,} totals over {len(steps.counts):,} kinds of "
                "step, which is too many.",
                "REL, from relax, is a bound at any size.",
            )
        budget.require_states(length, _BYTES_PER_TOTAL, "The pooled bound")
        start = worths.take(np.arange(length), mode="clip")
        pool, width = _solve_up_to(steps, arrivals, start, is_full=length == room)
        if length == longest or pool.times[3 * length // 4 :].sum() < _NEGLIGIBLE_TIME:
            # The shorter lists only gave this one its start, so they need not have converged.
            if width > acceptable:
                raise SolverError(*_UNSETTLED)
            return pool
        worths, length = pool.worths, 2 * length


def _fluid_bound(steps: Steps, arrivals: _Arrivals) -> float:
    """The bound from one slope for all totals."""
    moving = steps.departures > 0
    ratios = steps.rewards[moving] / steps.departures[moving]
    order = np.argsort(-ratios)
    # Serve the most rewarding first. The slope is what the last arrival so served is worth.
    served, bounds = np.cumsum((steps.counts[moving] * steps.departures[moving])[order]), []
    for lowest in np.unique(-arrivals.excesses[arrivals.rates > 0]):
        is_spare = served >= arrivals.rate_at(lowest)
        slope = max(ratios[order][is_spare].max(initial=lowest), steps.least_slope)
        bounds.append(_largest_residual(steps, arrivals, np.array([slope])))
    return min(bounds)


def _solve_up_to(
    steps: Steps, arrivals: _Arrivals, slopes: Floats, *, is_full: bool
) -> tuple[Pool, float]:
    """Policy iteration over the totals 0 to `len(slopes)`, where `slopes[N − 1]` is p_N.

    Also returns the share of the gain by which the residuals still exceed it.
    """
    totals, excesses = np.arange(1.0, len(slopes) + 1), arrivals.excesses[:, None]
    moving = steps.departures > 0
    # At a steeper slope the largest steps would serve nobody, and the chain would never drain.
    steepest = float((steps.rewards[moving] / steps.departures[moving]).max())
    steepest -= 1e-9 * abs(steepest)
    gain, best, width, goes_on = -math.inf, None, math.inf, not is_full
    for round_number in range(_MOST_ROUNDS):
        rates = steps.largest(totals, np.minimum(slopes, steepest))
        rewards, departures = (np.append(0.0, column) for column in rates)
        # Past the last total the slope stays as it is, for as long as the pool drains there.
        goes_on = goes_on and departures[-1] > arrivals.rate_at(slopes[-1])
        worths = np.append(slopes, slopes[-1] * goes_on)
        admits = worths + excesses > 0 if round_number else worths + excesses >= 0
        admits[:, -1] &= goes_on
        joining, booked = arrivals.rates @ admits, arrivals.rates @ (excesses * admits)
        residuals = rewards - np.append(0.0, slopes) * departures + joining * worths + booked
        if round_number:
            scale = max(abs(gain), _LEAST_STAKE * float(steps.rewards.max()))
            earlier_width, width = width, min(width, (residuals.max() - gain) / scale)
            if width < earlier_width:
                best = slopes, rewards, departures, joining
            if width <= _CONVERGED or earlier_width / 2 < width <= _ACCEPTABLE:
                break
        gain, slopes, _ = birth_death.evaluate(joining, departures, rewards + booked)
    if best is None:
        raise SolverError(*_UNSETTLED)
    slopes, rewards, departures, joining = best
    beyond = 0.0 if is_full else max(slopes[-1], steps.least_slope)
    worths = np.append(slopes, beyond)
    times = birth_death.evaluate(joining, departures, rewards)[2]
    bound = _largest_residual(steps, arrivals, worths)
    return Pool(bound, worths, rewards, departures, times, arrivals.excesses), width


def _largest_residual(steps: Steps, arrivals: _Arrivals, worths: Floats) -> float:
    """Over all totals, however large, with a margin for rounding. The last worth continues."""
    last = len(worths) - 1
    totals, slopes = np.arange(1.0, last + 1), worths[:-1]
    if steps.counts.sum() > last:
        # Further out, the best total takes every step that pays.
        paying = steps.counts[steps.rewards > worths[-1] * steps.departures].sum()
        totals, slopes = np.append(totals, max(last + 1, paying)), worths
    rewards, departures = steps.largest(totals, slopes)
    admitting = arrivals.admitting(worths.take(np.arange(len(totals) + 1), mode="clip"))
    residuals = np.append(0.0, rewards - slopes * departures) + admitting
    sizes = np.append(0.0, np.abs(rewards) + np.abs(slopes) * departures) + admitting
    sizes += arrivals.rates @ np.abs(arrivals.excesses)
    margins = (len(steps.counts) + 8) * EPSILON * (sizes + np.abs(rewards).max())
    return float((residuals + margins).max())
