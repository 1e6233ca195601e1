"""A proven bound on the outlay of any plan that meets the targets: the fluid program, tightened.

In any steady state, let y be the share of a class that starts service at a station, and z the share
that abandons the queue and is counted there. By Little's law, each mean tally is linear in them:

    busy = λy / (μ + θ if customers leave service),   waiting = λz / θ,   prompt ≤ λy.

A station has no more busy servers than it has servers, and each target and all money is linear in
the tallies. So the cheapest whole numbers of servers for which such y and z exist give a bound. It
lets as many be late or lost as the targets do. A class that never abandons has z = 0, and is taken
not to wait. If volumes vary, the same holds for the averages over each slice of the days.

That ignores chance. So some classes must also have as many servers as they would need with those
servers to themselves, all as fast as the fastest; see `_least_servers`.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit

from lpbandit.errors import InfeasibleError, TooLargeError
from lpbandit.model import measures
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import room
from lpbandit.planning.staffing.problem import Plan, StaffingProblem
from lpbandit.planning.variation import volume_slices
from lpbandit.queues.shared import is_overloaded, log_overflows, queue_behind, queue_patience
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, ratio
from lpbandit.workbench import branching, highs
from lpbandit.workbench.attempts import solve_checked
from lpbandit.workbench.checking import Roles

_FLUID_SLICES, _ERLANG_SLICES = 6, 8
# A target rules servers out only if it is missed by more than rounding.
_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class Fluid:
    """No plan that meets the targets has less outlay than `bound`, or has `teams @ plan` below
    `least`. The search starts from `plan`.
    """

    bound: float
    plan: Plan
    teams: Floats
    least: Floats


def fluid_bound(problem: StaffingProblem, effort: float) -> Fluid | None:
    """`None` if no plan can meet the targets. Whole numbers are sought within the `effort`."""
    program = _Program(problem)
    needs = list(program.needs())
    teams = np.array([row for row, _ in needs]).reshape(len(needs), len(problem.most))
    least = np.array([servers for _, servers in needs], dtype=float)
    matrix = program.matrix(teams, least)
    rows = len(matrix.row_bounds[0])
    roles = Roles(range(rows), np.zeros(rows, dtype=bool), np.zeros(rows))
    search = branching.Search(matrix, roles, highs.optimum)
    # HiGHS's own search is neither counted nor checked.
    search.has_many_integers = np.False_
    try:
        relaxed = solve_checked(replace(matrix, integers=None), roles, highs.optimum)
        whole = budget.attempt(search.run, effort=effort)
    except InfeasibleError:
        return None
    ceiling = (
        min(search.ceiling, relaxed.objective) if isinstance(whole, Exception) else whole.objective
    )
    servers = (search.best or relaxed).values[: len(problem.most)]
    plan = np.clip(np.ceil(servers - _MARGIN), problem.fewest, problem.most).astype(int)
    return Fluid(0.0 - ceiling, tuple(plan.tolist()), teams, least)


class _Program:
    """Its columns are the servers of each entry, and then y and z by slice, class and station."""

    def __init__(self, problem: StaffingProblem) -> None:
        self._problem, self._system = problem, problem.staffed(problem.most)
        streams, stations = self._system.streams, self._system.stations
        self._patience = queue_patience(self._system)
        self._leaving = np.outer(self._patience, [s.leaves_service for s in stations])
        self._exits = streams.service_rates + self._leaving
        self._is_usable = streams.allowed & [station.room != 0 for station in stations]
        # By station and entry.
        self._entries = np.repeat(np.eye(len(problem.most)), problem.copies, axis=0)

    def _tallies(self) -> dict[str, Floats]:
        """What one unit of y, and of z, adds to each at the mean volume, by class and station."""
        streams = self._system.streams
        rates = np.broadcast_to(streams.rates[:, None], self._exits.shape)
        busy, waiting, none = rates / self._exits, ratio(rates, self._patience[:, None]), 0 * rates
        return {
            "served": np.array([busy * streams.service_rates, none]),
            "abandoned": np.array([busy * self._leaving, rates]),
            "prompt": np.array([rates, none]),
            "busy": np.array([busy, none]),
            "waiting": np.array([none, waiting]),
            "present": np.array([busy, waiting]),
        }

    def matrix(self, teams: Floats, least: Floats) -> highs.Matrix:
        problem, system, tallies = self._problem, self._system, self._tallies()
        streams, entries = system.streams, len(problem.most)
        chances, volumes, _ = volume_slices(problem.volumes, _FLUID_SLICES)
        if peak := problem.peak_to_keep_up_with:
            chances, volumes = np.append(chances, 0.0), np.append(volumes, peak)
        arrives = streams.rates[:, None] > 0
        may_abandon = streams.allowed & (self._patience[:, None] > 0)
        exists = np.array([self._is_usable, may_abandon]) & arrives
        _, row_of, station_of = np.nonzero(exists)

        def mean(form: measures.Form) -> Floats:
            weighted = sum(weight * tallies[name] for name, weight in form.weights.items())
            return np.kron(chances * volumes, np.broadcast_to(weighted, exists.shape)[exists])

        fates = sparse.kron(sparse.eye_array(len(chances)), row_of == np.argwhere(arrives[:, 0]))
        busy = tallies["busy"][exists] * (station_of == np.arange(len(system.stations))[:, None])
        duty = sparse.kron(sparse.diags_array(volumes), busy)
        blocks = [[None, fates], [-np.tile(self._entries, (len(chances), 1)), duty], [-teams, None]]
        limits = [np.ones(fates.shape[0]), np.zeros(duty.shape[0]), -least]
        for target in problem.judged:
            form, servers = measures.excess_form(system, target), np.zeros(entries)
            if target.measure == "utilisation":
                sign = -1 if target.is_maximum else 1
                servers = sign * target.limit * self._entries[target.station]
                form = measures.Form(0.0, form.weights)
            blocks.append([servers[None], mean(form)[None]])
            limits.append(np.array([_MARGIN * abs(form.constant) - form.constant]))
        upper, flows = np.concatenate(limits), duty.shape[1]
        lower = np.where(np.arange(len(upper)) < fates.shape[0], 1.0, -np.inf)
        return highs.Matrix(
            np.concatenate([-problem.server_costs, mean(problem.simulated_earnings)]),
            sparse.block_array(
                [[x if x is None else sparse.coo_array(x, dtype=float) for x in r] for r in blocks],
                format="csc",
            ),
            (lower, upper),
            (np.append(problem.fewest, np.zeros(flows)), np.append(problem.most, np.ones(flows))),
            integers=np.arange(entries + flows) < entries,
        )

    def needs(self) -> Iterator[tuple[Floats, int]]:
        """For each class, and for all together: its stations in each entry, and their servers."""
        rows = np.flatnonzero(self._system.streams.rates).tolist()
        for group in [[row] for row in rows] + [rows] * (len(rows) > 1):
            teams = self._is_usable[group].any(axis=0) @ self._entries
            yield teams, self._least_servers(group, int(teams @ self._problem.most))

    def _least_servers(self, group: list[int], most: int) -> int:
        """By Erlang's formulas, for the classes of this group. `most` + 1 if so many are too few.

        No rule starts more of their services than one pool of their own, with their greatest speed
        and patience. And for one class, its waiting customers and the busy servers at its stations
        are in law no fewer than in such a pool, if that has the greatest speed of any class there.
        It is served in order, so it waits no less.
        """
        streams, time = self._system.streams, self._system.targets.service_level_time or 0.0
        rate, patience = float(streams.rates[group].sum()), self._patience[group]
        speeds = self._exits * self._is_usable * (streams.rates[:, None] > 0)
        own_speed = speeds[group].max()
        any_speed = speeds[:, self._is_usable[group].any(axis=0)].max(initial=0.0)
        chances, volumes, lowest = volume_slices(self._problem.volumes, _ERLANG_SLICES)
        # Everyone's targets bear on any group, and a class's only on that class alone.
        customers = [None, *group] if len(group) == 1 else [None]
        targets = [
            target
            for target in self._problem.judged
            if target.station is None and target.customer in customers
        ]

        def suffice(servers: int) -> bool:
            def pool(speed: float) -> Floats:
                # Busier days are worse, so each slice does no better than its quietest day.
                days = [_erlang(rate * x, servers, speed, patience.min(), time) for x in lowest]
                return (chances * volumes) @ np.array(days)

            lost, late, wait = pool(own_speed)
            if len(group) > 1:
                late, wait = lost, float(ratio(lost, patience.max()))
            elif any_speed > own_speed:
                _, late, wait = pool(any_speed)
            bad = {"service_level": max(late, lost), "mean_wait": wait}
            return all(
                bad.get(t.measure, lost) * self._part(t, rate) <= room(t) + _MARGIN * t.limit
                for t in targets
            )

        if not targets:
            return 0
        return bisect.bisect_left(range(most + 1), True, key=suffice)

    def _part(self, target: Target, rate: float) -> float:
        """The part of the target's customers who arrive at this rate."""
        return 1.0 if target.customer is not None else rate / self._system.arrival_rate


def _erlang(
    rate: float, servers: int, speed: float, patience: float, time: float
) -> tuple[float, float, float]:
    """In one pool: the fractions who abandon the queue and who are not in time, and the wait."""
    capacity = servers * speed
    if rate == 0:
        return 0.0, 0.0, 0.0
    if patience == 0 and is_overloaded(rate, capacity):
        return 0.0, 1.0, math.inf
    try:
        queue = queue_behind(rate, capacity, patience, time)
    except TooLargeError:
        return 0.0, 0.0, 0.0  # No pool does better, so the bound stands.
    all_busy = 1.0
    if capacity:
        log_blocked = log_overflows(rate, [(servers, speed)])[-1]
        all_busy = expit(queue.log_time + log_blocked - math.log(-math.expm1(log_blocked)))
    wait = all_busy * queue.length / rate
    return patience * wait, all_busy * (1 - queue.prompt), wait
