"""Solve each station against all the others as one pool, and route by the answers.

A station's problem has two coordinates: the total head count and its own. Only the totals at which
the pool spends time are listed, and only the head counts that go with them, so the problem is a
narrow band that policy iteration solves directly. The values guide a policy and prove nothing.

Unlike classes cannot be rearranged at will, so with them the rest are `queues.in_order`'s station,
and every reward is booked on joining. With two stations the problem is then the true one.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgbsv

from lpbandit.errors import SolverError, TooLargeError
from lpbandit.model.system import System
from lpbandit.policies.against_the_rest import AgainstTheRestPolicy
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.rules import Outlook
from lpbandit.queues.arms import StationArm, has_classes
from lpbandit.queues.filling import Filling
from lpbandit.queues.in_order import as_one_station, solve_in_order
from lpbandit.queues.pool import Pool, Steps, solve_pool
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, Integers

# Totals are listed while the pool spends this share of its peak time there, and a few further.
_RARE, _SPARE_TOTALS = 1e-4, 4
# A station's head counts go so many square roots below and above those that the indices give it.
_SPREAD_BELOW, _SPREAD_ABOVE, _SPARE_PLACES = 2, 1, 2
# With classes, they start no higher than so many below this share of its servers.
_LEAST_BUSY = 0.9
# A discount this small, beside the rate of events, gives every policy values and changes none.
_DISCOUNT = 1e-9
# Enough of a tilt in the starting values to break their ties.
_TILT = 1e-5
# Policy iteration stops once a round adds less than this share to the gain.
_LEAST_PROGRESS, _MOST_ROUNDS = 1e-5, 12
# States times the band's width squared: one elimination then takes about a second.
_MOST_WORK = 6 * 10**9
# The actions; 0 discards.
_TO_REST, _TO_OWN = 1, 2


@dataclass(frozen=True, eq=False)
class _Side:
    """A station or the rest, by head count. `payoffs[k]` is booked when class k joins.

    Past the end, the last entries stand. Nobody joins once it holds `room`.
    """

    rewards: Floats
    departures: Floats
    payoffs: Floats
    room: float = math.inf


class _Rearranged:
    """The stations of one stream, as the pooled bound sees them."""

    def __init__(self, arms: Sequence[StationArm], pool: Pool) -> None:
        self.gain, self.slopes, self.totals = pool.bound, pool.worths, _likely(pool.times)
        self._copies, last = Counter(arms), int(self.totals[-1])
        lengths = {a: a.station.within_capacity(last // n + 1) for a, n in self._copies.items()}
        self.scores = [arm.indices(n)[:n] for arm, n in budget.paced(lengths.items())]

    def sides(self, arm: StationArm, cap: int, typical: Floats) -> tuple[_Side, _Side]:
        """The rest are rearranged at the pool's price for the `typical` total of each number."""
        others = np.arange(float(len(typical)))
        prices = self.slopes.take(typical.astype(np.int64) - 1, mode="clip")
        rest = Steps.of_stations(list((self._copies - Counter([arm])).elements()))
        earned, leaving = rest.largest(others, prices) if rest.counts.size else (0 * others,) * 2
        (departures, rewards), nothing = arm.rates(cap), np.zeros((1, 1))
        room = float(rest.counts.sum())
        return _Side(rewards, departures, nothing), _Side(earned, leaving, nothing, room)


class _InOrder:
    """The stations of unlike classes, with their places filled in order."""

    def __init__(self, arms: Sequence[StationArm], prices: Floats | None) -> None:
        found = solve_in_order(arms, prices)
        self.gain, self.totals = found.gain, _likely(found.times)
        self.slopes = np.append(found.slopes, 0.0)
        self.scores = [own.scores for own in found.places.values()]
        self._places, self._copies = found.places, Counter(found.places[arm] for arm in arms)

    def sides(self, arm: StationArm, cap: int, typical: Floats) -> tuple[_Side, _Side]:
        departures, payoffs = arm.rates(cap + 1)[0], arm.worths(cap)
        leaving, there = as_one_station(self._copies - Counter([self._places[arm]]), len(payoffs))
        there = np.column_stack([there, np.full(len(there), -np.inf)])
        return _Side(np.zeros(1), departures, payoffs), _Side(np.zeros(1), leaving, there)


def against_the_rest(
    system: System,
    arms: Sequence[StationArm],
    pool: Pool | None = None,
    prices: Floats | None = None,
) -> Policy:
    """Send an arrival where joining the station gains most over joining the rest.

    It is admitted if that pays in the stations' problems on average. With classes, it must also pay
    in that of the station it joins. `pool` is that of `arms` if known, and `prices` are as in
    `solve_in_order`.
    """
    by_class = has_classes(arms)
    whole = _InOrder(arms, prices) if by_class else _Rearranged(arms, pool or solve_pool(arms))
    copies, totals = Counter(arms), whole.totals
    least_progress = _LEAST_PROGRESS * system.scale_of(whole.gain - system.discard_cost_rate)
    filling = Filling(whole.scores, list(copies.values()))
    filled, outlooks = filling.totals, dict[StationArm, list[Outlook]]()
    for kind, arm in enumerate(copies):
        budget.tick(f"station {kind + 1} of {len(copies)} against the rest")
        held = np.cumsum(filling.owners == kind)
        fewest, most = np.append(0, held)[filled.searchsorted(totals[[0, -1]], "right")].tolist()
        if by_class:
            # Some classes need the stations that come late in the order, and others keep off those
            # that come early.
            fewest = min(fewest, int(arm.station.service_places * _LEAST_BUSY))
            most = max(most, arm.station.service_places)
        first = min(fewest, arm.station.queue_start) - _SPREAD_BELOW * math.sqrt(fewest) - 1
        cap = most + int(_SPREAD_ABOVE * math.sqrt(most)) + _SPARE_PLACES
        counts = np.arange(max(int(first), 0), arm.station.within_capacity(cap) + 1)
        _require_room(arm, len(totals), len(counts))
        others = np.arange(totals[-1] + 1.0)
        typical = np.interp(others, np.append(0, filled - held), np.append(0, filled))
        problem = _Problem(arm, whole, counts, *whole.sides(arm, int(counts[-1]), typical))
        own, to_rest = problem.rises(problem.solve(least_progress))
        to_rest = np.where(to_rest > -np.inf, to_rest, 0.0)
        scores = np.where(own > 0, own - to_rest, -np.inf) if by_class else own - to_rest
        worths = np.maximum(own, to_rest) / len(arms)
        outlooks[arm] = [
            Outlook(int(counts[0]), *pair) for pair in zip(scores, worths, strict=True)
        ]

    def part(seen: System, k: int) -> Policy:
        return AgainstTheRestPolicy(seen, int(totals[0]), tuple(outlooks[arm][k] for arm in arms))

    return ClassPolicy.of(system, part, AgainstTheRestPolicy.kind) if by_class else part(system, 0)


def _likely(times: Floats) -> Integers:
    likely = np.flatnonzero(times > _RARE * times.max())
    return np.arange(likely[0], likely[-1] + _SPARE_TOTALS + 1)


def _require_room(arm: StationArm, totals: int, counts: int) -> None:
    if totals * counts**3 > _MOST_WORK:
        raise TooLargeError(
            f"Solving station {arm.station.name!r} against the rest needs {counts:,} of its head "
            f"counts at each of {totals:,} totals, which is too many.",
            "The pooled policy works at any size.",
            station=arm.station.name,
        )
    budget.require_memory(totals * counts, 24 * counts + 200, "Solving against the rest")


class _Problem:
    """One station against the rest, with a row for each total and a column for each own count."""

    def __init__(
        self,
        arm: StationArm,
        whole: _Rearranged | _InOrder,
        counts: Integers,
        own: _Side,
        rest: _Side,
    ) -> None:
        totals = whole.totals
        others = totals[:, None] - counts
        self._rates = arm.arrival_rate * arm.shares
        self._own_payoffs = own.payoffs.take(counts[None], axis=1, mode="clip")
        self._rest_payoffs = rest.payoffs.take(others, axis=1, mode="clip")
        self._rest_payoffs[:, others >= rest.room] = -np.inf
        self._own_down = np.tile(own.departures[counts], (len(totals), 1))
        self._rest_down = rest.departures.take(others, mode="clip")
        rewards = own.rewards.take(counts, mode="clip") + rest.rewards.take(others, mode="clip")
        self._excess = rewards - whole.gain
        leaving = self._own_down + self._rest_down
        self._discount = _DISCOUNT * (arm.arrival_rate + leaving.max() or 1.0)
        # To start: the pool's values, tilted slightly towards the best arrangement at each total.
        flows = self._excess - whole.slopes.take(totals - 1, mode="clip")[:, None] * leaving
        tilt = _TILT * flows / (arm.arrival_rate or 1.0)
        values = np.append(0.0, np.cumsum(whole.slopes.take(np.arange(totals[-1]), mode="clip")))
        self._start = values[totals, None] + tilt
        # The rest refill a station at its first count, and the pool values going below row 0.
        self._rest_down[:, 0], self._own_down[:, 0] = leaving[:, 0], 0.0
        self._excess[0] = flows[0]
        self._own_down[0] = self._rest_down[0] = 0.0

    def rises(self, values: Floats) -> tuple[Floats, Floats]:
        """By class, what joining the station and the rest are worth; −∞ where it may not."""
        own, rest = np.full((2, *values.shape), -np.inf)
        own[:-1, :-1] = values[1:, 1:] - values[:-1, :-1]
        rest[:-1] = np.diff(values, axis=0)
        return own + self._own_payoffs, rest + self._rest_payoffs

    def solve(self, least_progress: float) -> Floats:
        values, shortfall = self._start, math.inf
        for _ in range(_MOST_ROUNDS):
            budget.tick()
            own, rest = self.rises(values)
            values = self._evaluate(np.argmax([np.zeros(own.shape), rest, own], axis=0))
            # Under a tiny discount, any value is about the gain's excess divided by it.
            earlier, shortfall = shortfall, -self._discount * values[0, 0]
            if earlier - shortfall <= least_progress:
                break
        return values

    def _evaluate(self, actions: Integers) -> Floats:
        shape, size = self._excess.shape, self._excess.size
        row, band = shape[1], shape[1] + 1
        budget.spend(work.KERNEL_CALL + work.ELIMINATION * size * band**2)
        booked = np.choose(actions, [0.0, self._rest_payoffs, self._own_payoffs])
        earned = self._excess + np.tensordot(self._rates, booked, 1)
        moves = {
            row + 1: np.tensordot(self._rates, actions == _TO_OWN, 1),
            row: np.tensordot(self._rates, actions == _TO_REST, 1),
            -row: self._rest_down,
            -row - 1: self._own_down,
        }
        # LAPACK's layout: a row for each diagonal, below `band` spare rows.
        matrix = np.zeros((3 * band + 1, size), order="F")
        matrix[2 * band] = self._discount + np.ravel(sum(moves.values()))
        for shift, rates in moves.items():
            matrix[2 * band - shift] = -np.roll(rates.ravel(), shift)
        *_, values, failure = dgbsv(band, band, matrix, earned.ravel(), overwrite_ab=True)
        if failure or not np.isfinite(values).all():
            raise SolverError("A station against the rest has no values.", "Use the pooled policy.")
        return values.reshape(shape)
