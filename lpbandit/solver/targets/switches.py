"""Search among deterministic policies by changing one or two decisions at a time.

Changing the decision in state s acts like a reward paid in s, of λ times the change in the new
policy's relative values. So one factorisation gives a small table from which the exact effect of
any one or two changes can be read, on the objective and on every target. Making a change is a
rank-one update of that table, as in the simplex method.

With classes a decision is a class in a state. λ is then that class's rate, and what it books on
joining counts with the relative values.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lpbandit.model.measures import Form
from lpbandit.queues.arms import arms_for
from lpbandit.solver.booking import booked
from lpbandit.solver.long_run import JointLongRun
from lpbandit.spaces.boxes import DISCARD
from lpbandit.spaces.cells import Decisions
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# A change that makes its state this many times more or less frequent costs the table its digits.
_MOST_SHIFT = 1e5
# A board holds this many changes, and gets this many descents.
_CHANGES, _DESCENTS = 120, 60
# A descent takes at most this many steps, each gaining this share of what may be left to gain.
_MOST_STEPS, _LEAST_PROGRESS = 8, 1e-3
_MOST_RANDOM_CHANGES = 4
# A missed target costs its multiplier times a factor between 1 and 10 to this power.
_PENALTY_DECADES = 2.5
_BYTES_PER_STATE = 8000


def destinations_of(run: JointLongRun) -> Integers:
    """[a + 1, decision]: the state that follows action a, or the same one if nobody can join."""
    return np.array([run.space.following(actions).ravel() for actions in _everywhere(run)])


def _everywhere(run: JointLongRun) -> Iterator[Integers]:
    """Each action in turn for all decisions, but for the classes that may not take it."""
    for action in range(DISCARD, run.space.options):
        actions = np.full(run.routing.actions.shape, action)
        if run.routing.by_class and action != DISCARD:
            actions[~run.system.streams.allowed[:, action]] = DISCARD
        yield actions


class Evaluated:
    """A deterministic policy, with the averages and relative values of several forms."""

    def __init__(self, run: JointLongRun, forms: list[Form]) -> None:
        system, routing, streams = run.system, run.routing, run.system.streams
        self.routing, self.times = routing, run.distribution.ravel()
        numbers = np.arange(self.times.size)
        budget.require_memory(numbers.size, _BYTES_PER_STATE, "A policy without lotteries")
        self.destinations, self.actions = destinations_of(run), routing.actions.ravel()
        # By decision: its customers' arrival rate, and whether they may be turned away.
        self.arrival_rates = np.repeat(streams.rates, numbers.size)
        self.may_discard = np.repeat(~streams.must_admit, numbers.size)
        rates = run.space.rates(system, routing)
        # Values are measured from the likeliest state, which every other soon leads to.
        self._is_free = (numbers != self.times.argmax()).astype(float)
        outflows = sparse.diags_array(rates.sum(axis=1)) - rates
        pin = sparse.diags_array(1 - self._is_free)
        pinned = sparse.diags_array(self._is_free) @ outflows + pin
        self._factors = splu(pinned.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        arms = [arms_for(system, form) for form in forms]
        # [a + 1, decision, form]
        self.booked = np.zeros((*self.destinations.shape, len(forms)))
        for row, actions in zip(self.booked, _everywhere(run), strict=True):
            row[:] = np.transpose([booked(own, run.space.caps, actions).ravel() for own in arms])
        taken = self.booked[self.actions + 1, np.arange(self.actions.size)]
        rewards = np.tensordot(streams.rates, taken.reshape(-1, numbers.size, len(forms)), axes=1)
        for column, form, own in zip(rewards.T, forms, arms, strict=True):
            tables = [arm.rates(cap)[1] for arm, cap in zip(own, run.space.caps, strict=True)]
            column += form.constant + run.space.summed(tables).ravel()
        self.averages, self.values = self.times @ rewards, self.values_of(rewards)

    def values_of(self, rewards: Floats) -> Floats:
        """The relative values of each column of rewards."""
        budget.tick()
        return self._factors.solve((rewards - self.times @ rewards) * self._is_free[:, None])


class Switchboard:
    """The policies that differ from one by taking some of the actions `offers` in `places`.

    The table has a row of λh for each option and a last row of averages. Its columns are a unit
    reward in the state of each decision, and then the forms.
    """

    def __init__(self, policy: Evaluated, places: Integers, offers: Integers) -> None:
        self._policy = policy
        self._places, owners = np.unique(places, return_inverse=True)
        count = len(self._places)
        self._owners = np.append(np.arange(count), owners)
        self._offers = np.append(policy.actions[self._places], offers)
        self._chosen = np.arange(count)
        listed, states = self._places[self._owners], policy.destinations[0, self._places]
        following = policy.destinations[self._offers + 1, listed]
        units = np.zeros((len(policy.times), count))
        units[states, np.arange(count)] = 1.0
        worths = policy.values[following] + policy.booked[self._offers + 1, listed]
        values = np.hstack([policy.values_of(units)[following], worths])
        averages = np.append(policy.times[states], policy.averages)
        self._table = np.vstack([policy.arrival_rates[listed, None] * values, averages])

    @property
    def averages(self) -> Floats:
        return self._table[-1, len(self._places) :]

    @property
    def open_options(self) -> Integers:
        return np.flatnonzero(self._chosen[self._owners] != np.arange(len(self._owners)))

    def routing(self) -> Decisions:
        actions = self._policy.actions.copy()
        actions[self._places] = self._offers[self._chosen]
        start = self._policy.routing
        return replace(start, actions=actions.reshape(start.actions.shape))

    def after(self, *options: int) -> Switchboard:
        """The board once these options are taken, but for any that rounding rules out."""
        other = copy.copy(self)
        other._chosen = self._chosen.copy()
        for option in options:
            table, owner = other._table, self._owners[option]
            change = table[option] - table[other._chosen[owner]]
            if 1 / _MOST_SHIFT < 1 - change[owner] < _MOST_SHIFT:
                other._table = table + np.outer(table[:, owner], change / (1 - change[owner]))
                other._chosen[owner] = option
        return other

    def neighbours(self, options: Integers) -> Floats:
        """[form, a, b]: each average after options a and b, or just a if they are the same."""
        owners, count = self._owners[options], len(self._places)
        changes = self._table[options] - self._table[self._chosen[owners]]
        links, times = changes[:, owners], self._table[-1, owners]
        own = 1 - links.diagonal()
        with np.errstate(all="ignore"):
            # How often a's state is visited once both are changed.
            weights = np.outer(times, own) + links.T * times
            weights /= np.outer(own, own) - links * links.T
            weights[owners[:, None] == owners] = np.nan
            np.fill_diagonal(weights, times / own / 2)
            effects = weights * changes[:, count:].T[:, :, None]
            return self.averages[:, None, None] + effects + effects.transpose(0, 2, 1)


def promising_board(policy: Evaluated, prices: Floats, visits: Floats, power: float) -> Switchboard:
    """The changes that lose little at these `prices` of the forms, in states that matter.

    The higher the `power`, the more a state's `visits` count against what it loses.
    """
    worths = (policy.values @ prices)[policy.destinations] + policy.booked @ prices
    losses, visits = worths.max(axis=0) - worths, visits[policy.destinations[0]]
    is_open = policy.destinations != policy.destinations[0]
    is_open[0] = policy.may_discard
    is_open[policy.actions + 1, np.arange(policy.actions.size)] = False
    offers, places = np.nonzero(is_open & (visits > 0) & (policy.arrival_rates > 0))
    floor = np.abs(worths).max() * 1e-9 or 1.0
    scores = (losses[offers, places] + floor) / visits[places] ** power
    best = np.argsort(scores, kind="stable")[:_CHANGES]
    return Switchboard(policy, places[best], offers[best] + DISCARD)


def best_on_board(
    board: Switchboard, prices: Floats, upper: float, enough: float, seed: int
) -> Switchboard:
    """The best policy found, or the nearest miss. Every form but the first must be at most 0.

    Each descent starts a few random changes from the best so far, and weighs a missed target by a
    random multiple of its price. The search ends early within `enough` of `upper`.
    """
    rng, best = np.random.default_rng(seed), board

    def rank(other: Switchboard) -> tuple[float, float]:
        return -float(prices @ np.maximum(other.averages[1:], 0)), float(other.averages[0])

    for descent in range(_DESCENTS):
        options, (miss, value) = best.open_options, rank(best)
        if not options.size or (not miss and upper - value <= enough):
            break
        count = min(int(rng.integers(1, _MOST_RANDOM_CHANGES + 1)), options.size) if descent else 0
        here = best.after(*rng.choice(options, count, replace=False))
        penalties = prices * 10 ** rng.uniform(0, _PENALTY_DECADES)
        for _ in range(_MOST_STEPS):
            budget.tick()
            options = here.open_options
            averages = here.neighbours(options).reshape(len(prices) + 1, -1)
            costs = penalties @ np.maximum(averages[1:], 0)
            merits = np.nan_to_num(averages[0] - costs, nan=-np.inf, posinf=-np.inf)
            merit = here.averages[0] - penalties @ np.maximum(here.averages[1:], 0)
            moves = merits.argmax(), np.where(costs == 0, merits, -np.inf).argmax()
            boards = [here.after(*options[list(divmod(move, len(options)))]) for move in moves]
            best = max(best, here, *boards, key=rank)
            if merits[moves[0]] <= merit + _LEAST_PROGRESS * abs(upper - merit):
                break
            here = boards[0]
    return best
