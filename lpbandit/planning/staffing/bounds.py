"""Proven lower bounds on the outlay of every plan within a box of server counts.

No rule serves more than one pool in which the most patient queue feeds all the servers, and the
idle ones are always the slowest. That pool is a birth–death chain like Erlang A, and it only
improves with its capacity S. So the targets rule out every S below some level, and the cheapest
way to buy the rest is a fractional knapsack. The same chain limits what a plan can earn.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from lpbandit.errors import TooLargeError
from lpbandit.model.station import Station
from lpbandit.planning.staffing.problem import SHARED_QUEUE, Plan, StaffingProblem
from lpbandit.queues.arms import arms_for
from lpbandit.queues.pool import affordable_pool
from lpbandit.queues.shared import is_overloaded, queue_behind
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# A box's range of capacities is cut into at most this many cells.
_CELLS = 16
# A target rules a plan out only if it is missed by more than rounding.
_MARGIN = 1e-9
# Where nobody may be turned away, any discard penalty gives a bound. This many times the money at
# stake in a call gives nearly the best.
_DETERRENT = 100


class Relaxation:
    """The bounds for one period."""

    def __init__(self, problem: StaffingProblem) -> None:
        self._problem, system = problem, problem.system
        self._is_shared = problem.policy == SHARED_QUEUE
        entries = system.declared
        self._patience = np.array([entry.tail_abandonment_step for entry in entries])
        in_service = self._patience * [entry.abandons == "any_time" for entry in entries]
        usable = np.array([e.capacity != 0 for e in entries]) & (np.array(problem.most) > 0)
        rates = self._patience[usable] if usable.any() else self._patience
        self._slowest_loss, self._quickest_loss = float(rates.min()), float(rates.max())
        self._leave_in_service = bool(in_service.any())
        self._finishing = problem.speeds / (problem.speeds + in_service)
        self._speeds = (problem.speeds + in_service * self._is_shared) * usable
        self._capacities = self._speeds * problem.copies
        self._slowest_first = np.argsort(self._speeds)
        self._least_served = system.arrival_rate * (1 - self._most_lost())
        self._queues = functools.cache(self._queues_at)
        self._set_prices()

    def _most_lost(self) -> float:
        """The largest fraction of arrivals that the targets let go unserved."""
        limit = self._problem.limits.get
        discarded = limit("max_discard_fraction", 1.0) * self._problem.may_discard
        abandoned = limit("max_abandon_fraction", 1.0) * (self._quickest_loss > 0)
        lost = limit("max_lost_fraction", 1.0)
        if not self._leave_in_service:
            lost = min(lost, 1 - limit("min_service_level", 0.0))
            if (wait := limit("max_mean_wait")) is not None:
                abandoned = min(abandoned, self._quickest_loss * wait)
        return min(lost, discarded + abandoned)

    def _set_prices(self) -> None:
        """What a service is worth at each team, and the least that a loss or a wait costs."""
        problem, entries = self._problem, self._problem.system.declared
        self._worths = -np.array([entry.call_cost or 0.0 for entry in entries])
        self._loss_cost = self._waiting_cost = self._rebate = 0.0
        if problem.for_profit:
            holding, rebates = np.array([_line_below_costs(entry) for entry in entries]).T
            self._rebate = float(problem.copies @ rebates)
            penalties = [entry.abandonment_penalty for entry in entries]
            penalties += [problem.system.discard_penalty] * problem.may_discard
            self._loss_cost, self._waiting_cost = min(penalties), float(holding.min())
            rewards = np.array([entry.reward for entry in entries])
            self._worths += rewards - holding / problem.speeds + self._loss_cost
        self._prices = sorted({0.0, *self._worths.tolist()})

    def of_box(self, fewest: Plan, most: Plan) -> float:
        """No plan in the box meets the targets with less outlay. Infinite if none meets them."""
        budget.tick()
        low, high = np.array(fewest), np.array(most)
        edges = _edges(float(self._capacities @ low), float(self._capacities @ high))
        served, waiting, allowed = self._best_service(edges[1:], high)
        if not allowed.any():
            return math.inf
        bounds = np.full(len(served), -np.inf)
        for price in self._prices:
            # Each service is credited `price`, and each server its surplus at full stretch.
            surplus = np.maximum(self._worths - price, 0) * self._capacities
            bought = self._knapsack(self._problem.server_costs - surplus, low, high, edges)
            credit = price * (served if price > 0 else self._least_served)
            bounds = np.maximum(bounds, bought - credit)
        bounds += self._waiting_cost * waiting + self._loss_cost * self._problem.system.arrival_rate
        return float(bounds[allowed].min()) - self._rebate

    def _knapsack(self, costs: Floats, low: Integers, high: Integers, edges: Floats) -> Floats:
        """The least cost of a capacity within each cell, if servers could be split."""
        useful = np.flatnonzero(self._capacities)
        order = useful[np.argsort(costs[useful] / self._capacities[useful])]
        extra = (high - low)[order]
        capacities = np.cumsum([edges[0], *(extra * self._capacities[order])])
        totals = np.cumsum([costs @ low, *(extra * costs[order])])
        cheapest = np.clip(capacities[totals.argmin()], edges[:-1], edges[1:])
        return np.interp(cheapest, capacities, totals)

    def _best_service(
        self, capacities: Floats, high: Integers
    ) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """By capacity: the most served, the fewest waiting, and whether the targets allow it."""
        problem, order = self._problem, self._slowest_first
        rate, limit = problem.system.arrival_rate, problem.limits.get
        rates, chances = problem.rates, problem.chances
        servers = (high * problem.copies * (self._speeds > 0))[order]
        log_time, length, prompt = np.stack([self._queues(s) for s in capacities.tolist()], 1)
        log_idle = _log_idle_time(capacities, np.repeat(self._speeds[order], servers), rates)
        is_stable = np.isfinite(log_time)
        all_busy = np.where(is_stable, expit(np.where(is_stable, log_time, 0) - log_idle), 1.0)
        queue = all_busy * length
        lost = np.maximum(self._slowest_loss * queue, rates - capacities[:, None]) @ chances
        finishing = self._finishing[high > 0].max(initial=0.0)
        served = rate - lost
        served = served * finishing if self._is_shared else np.minimum(served, rate * finishing)
        allowed = served >= self._least_served - _MARGIN * rate
        if self._is_shared or (self._quickest_loss == 0 and not problem.may_discard):
            waiting = queue @ chances
            allowed &= is_stable.all(axis=1) | (self._quickest_loss > 0)
        elif problem.may_discard or self._leave_in_service:
            waiting = np.zeros(len(capacities))
        else:
            waiting = lost / self._quickest_loss
        if problem.may_overload:
            allowed[:] = True
        allowed &= waiting <= limit("max_mean_wait", math.inf) * rate * (1 + _MARGIN)
        if self._is_shared:
            late = all_busy * (1 - prompt) @ (chances * problem.factors)
            allowed &= late <= 1 - limit("min_service_level", 0.0) + _MARGIN
        return served, waiting, allowed

    def _queues_at(self, capacity: float) -> Floats:
        """The fields of `Queue` (rows) at each volume. One that never drains counts as empty."""
        time = self._problem.system.targets.service_level_time if self._is_shared else None
        queues = np.zeros((3, len(self._problem.rates)))
        for day, rate in enumerate(self._problem.rates.tolist()):
            budget.tick()
            if rate > 0 and self._slowest_loss == 0 and is_overloaded(rate, capacity):
                queues[0, day] = np.inf
            elif rate > 0:
                try:
                    queues[:, day] = queue_behind(rate, capacity, self._slowest_loss, time or 0.0)
                except TooLargeError:
                    # Too long to list. What the servers cannot take still abandons.
                    queues[:, day] = np.inf, max(rate - capacity, 0) / self._slowest_loss, 1.0
        return queues

    def pooled(self, plan: Plan) -> float:
        """A closer bound on one plan, where routing moves the outlay: the pooled bound."""
        problem = self._problem
        if self._is_shared or not problem.outlay_varies or len(problem.rates) > 1 or not any(plan):
            return -math.inf
        form = problem.earnings(
            None if problem.may_discard else _DETERRENT * problem.money_per_call
        )
        pool = affordable_pool(arms_for(problem.staffed(plan), form))
        if pool is None:
            return -math.inf
        return problem.wages(plan) - pool.bound - form.constant


def _line_below_costs(station: Station) -> tuple[float, float]:
    """h ≥ 0 and a rebate, such that holding n customers costs at least h·n less the rebate."""
    if station.holding_costs is None:
        return station.holding_cost, 0.0
    costs = station.table_costs(station.tail_start)[1:]
    # Past the table, the cost for each customer moves steadily towards the last step.
    slope = min(float((costs / np.arange(1, len(costs) + 1)).min()), station.table_step)
    return max(slope, 0.0), max(-float(costs.min()), 0.0)


def _edges(low: float, high: float) -> Floats:
    """Cuts at multiples of a power of two, so that boxes share the queues worked out there."""
    if high <= low:
        return np.array([low, high])
    step = 2.0 ** math.ceil(math.log2((high - low) / _CELLS))
    inner = step * np.arange(math.floor(low / step) + 1, math.ceil(high / step))
    return np.concatenate([[low], inner, [high]])


def _log_idle_time(capacities: Floats, speeds: Floats, rates: Floats) -> Floats:
    """Time with a server idle, against time with none idle and no queue, by capacity and rate.

    `speeds` are those of the servers in the order in which they go idle.
    """
    if not len(speeds):
        return np.full((len(capacities), len(rates)), -np.inf)
    working = capacities[:, None] - (np.cumsum(speeds) - speeds)
    tiny, idle = np.finfo(float).tiny, np.arange(1, len(speeds) + 1)
    logs = np.cumsum(np.log(np.maximum(working, tiny)), axis=1)
    result = np.empty((len(capacities), len(rates)))
    for day, log_rate in enumerate(np.log(np.maximum(rates, tiny))):
        terms = logs - idle * log_rate
        largest = terms.max(axis=1)
        result[:, day] = largest + np.log(np.exp(terms - largest[:, None]).sum(axis=1))
    return result
