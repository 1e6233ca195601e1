"""The pooled bound at caps 0, as a linear program over the total head count N.

A *run* is a station's neighbouring places that add the same to every rate. docs/open-models.md
lists the variables and rows.

Nothing says which places are filled first, so customers may be rearranged at will. The last total
stands for all larger ones: at least that many places are filled there, and its own arrivals and
departures leave the total where it is. Every policy has a feasible point of the same value, so the
optimum is an upper bound wherever the list ends.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from lpbandit.lp.edited_policy import ProgramWithPolicy
from lpbandit.lp.program import (
    RoutingProgram,
    add_measures,
    declare,
    maximise,
    require_practical,
)
from lpbandit.lp.single_stations import ADMIT, REFUSE, place_tallies
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system
from lpbandit.queues.arms import StationArm, arms_of
from lpbandit.queues.pool import Pool, affordable_pool
from lpbandit.solver.prices import without_stand_ins
from lpbandit.spaces.cells import kinds_of
from lpbandit.support import budget, checks
from lpbandit.workbench.edits import SolutionWithPolicy
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.transfer import Compiled, Terms, linear

# By default, the totals end this many past where the pool spends next to no time.
_NEGLIGIBLE_TIME, _SPARE_TOTALS = 1e-13, 8
# A patient pool at full load spends time everywhere. By default its queue is listed this far.
_LONGEST_QUEUE = 5_000
# Where the pool is no guide, this many totals are listed for each server.
_TOTALS_PER_SERVER = 2
_MOST_VARIABLES = 1_000_000


@dataclass(frozen=True, eq=False)
class _Run:
    """`length` places from the `first` on, at each of some identical stations."""

    members: tuple[int, ...]
    first: int
    length: float
    reward: float
    departure: float
    tallies: Mapping[str, float]

    @property
    def places(self) -> float:
        return len(self.members) * self.length


def _runs_of(arm: StationArm, members: tuple[int, ...]) -> list[_Run]:
    station = arm.station
    listed = station.within_capacity(station.tail_start + 1)
    costs, table = np.full(listed, station.table_step), station.holding_costs or ()
    costs[: len(table)] = np.diff(table, prepend=0.0)[:listed]
    steps = np.array([*station.steps(listed), np.arange(listed) >= station.service_places, costs])
    starts = np.flatnonzero(np.diff(steps, prepend=np.nan).any(axis=0)).tolist()
    ends = [*starts[1:], math.inf if station.room is None else station.room]
    rewards, departures = arm.steps(listed)[1], steps[0] + steps[1]
    return [
        _Run(members, n + 1, end - n, rewards[n], departures[n], place_tallies(*steps[:, n]))
        for n, end in zip(starts, ends, strict=False)
    ]


class PooledProgram(ProgramWithPolicy[SolutionWithPolicy]):
    """See the module for the variables and `lp.program` for the named measures.

    The birth–death solution in `queues.pool` suggests only where to end the totals and where to
    start the simplex method. The program is built and solved without it if it fails.
    """

    _structural = (*RoutingProgram._structural, "count", "within", "sharing")

    def __init__(self, system: System, last_total: int | None = None) -> None:
        system = taken_by("lp.pooled", system)
        arms = arms_of(system)
        self._runs = runs = [run for own in kinds_of(arms) for run in _runs_of(arms[own[0]], own)]
        self._pool, room = affordable_pool(arms), sum(run.places for run in runs)
        self._keys = [(system.names[run.members[0]], run.first) for run in runs]
        if last_total is None:
            last_total = _likely_last(system, self._pool)
        self._last = int(min(last_total + 1, room))
        self._has_tail = self._last < room
        size = (self._last + 1) * (len(runs) + 2)
        remedy = "Without targets, pooled_bound gives its value at far larger sizes."
        require_practical("The pooled program", size, "variables", _MOST_VARIABLES, remedy)
        super().__init__(system, pyo.ConcreteModel("pooled"))
        model = self.model
        declare(model, ("occupation", "held", "filled"), ("balance", "count", "within", "sharing"))
        with PauseGC():
            self._add_chain()
            self._add_stations()
        for total in range(self._last + self._has_tail) if system.forbids_discards else ():
            model.occupation[total, REFUSE].fix(0.0)
        self._note_built_in_bounds()
        maximise(model, model.reward_rate, system)

    def _time(self, total: int, weight: float) -> Terms:
        is_full = total == self._last and not self._has_tail
        actions = (REFUSE,) if is_full else (REFUSE, ADMIT)
        return [(weight, self.model.occupation[total, action]) for action in actions]

    def _add_chain(self) -> None:
        model, last, rate = self.model, self._last, self.system.arrival_rate
        unit, keys = rate or 1.0, self._keys
        # For each total, how much more often it falls to the one below than it rises from there.
        cuts: list[Terms] = [[]]
        for total in range(1, last + 1):
            budget.tick()
            held = [model.held[*key, total] for key in keys]
            excess = linear([(1.0, x) for x in held] + self._time(total, -total))
            is_tail = total == last and self._has_tail
            model.count[total] = (0.0, excess, None if is_tail else 0.0)
            for run, key, x in zip(self._runs, keys, held, strict=True):
                if self._is_limited(run, total):
                    spare = linear([(1.0, x), *self._time(total, -run.places)])
                    model.within[*key, total] = (None, spare, 0.0)
            cut = [(run.departure / unit, x) for run, x in zip(self._runs, held, strict=True)]
            rising = (total - 1, total) if is_tail else (total - 1,)
            cuts.append(cut + [(-rate / unit, model.occupation[n, ADMIT]) for n in rising])
        # The cuts would do as rows, but elimination along them is unstable.
        for total in range(last):
            net = cuts[total] + [(-weight, x) for weight, x in cuts[total + 1]]
            model.balance[total] = (linear(net), 0.0)
        times = [term for total in range(last + 1) for term in self._time(total, 1.0)]
        model.total = pyo.Constraint(expr=(linear(times), 1.0))

    def _is_limited(self, run: _Run, total: int) -> bool:
        """Whether the run could be overfilled at this total."""
        return run.places < (math.inf if total == self._last else total)

    def _add_stations(self) -> None:
        model, names = self.model, self.system.names
        own: list[list[tuple[_Run, Any]]] = [[] for _ in names]
        for run, key in zip(self._runs, self._keys, strict=True):
            budget.tick()
            terms = [(-1.0, model.held[*key, total]) for total in range(1, self._last + 1)]
            for m in run.members:
                filled = model.filled[names[m], run.first]
                if run.members[1:] and run.length < math.inf:
                    filled.setub(run.length)
                own[m].append((run, filled))
                terms.append((1.0, filled))
            model.sharing[key] = (linear(terms), 0.0)
        bare = without_stand_ins(self.system)
        add_measures(model, bare, lambda t, m: linear((r.tallies[t], x) for r, x in own[m]))

    def _basis(self) -> tuple[list[Any], list[Any]]:
        """At each total one action, and the runs that are best at the pool's slope there."""
        model, runs, keys = self.model, self._runs, self._keys
        worths = np.zeros(1) if self._pool is None else self._pool.worths
        listed = [(run.reward, run.departure, run.places) for run in runs]
        rewards, departures, places = np.reshape(listed, (-1, 3)).T
        columns, rows = [model.filled[key] for key in keys], self._side_constraints()
        for total in range(self._last + 1):
            budget.tick()
            slope, worth = worths.take([total - 1, total], mode="clip")
            admits = worth > 0 and total < self._last
            admits |= self.system.forbids_discards and self._has_tail
            columns.append(model.occupation[total, ADMIT if admits else REFUSE])
            if total:
                order = np.argsort(slope * departures - rewards, kind="stable").tolist()
                full = int(np.searchsorted(np.cumsum(places[order]), total))
                columns += [model.held[*keys[j], total] for j in order[: full + 1]]
                loose = [j for j in order[full:] if self._is_limited(runs[j], total)]
                rows += [model.within[*keys[j], total] for j in loose]
        return columns, rows

    def _bias(self, compiled: Compiled, answer: Answer) -> int:
        return 1


def _likely_last(system: System, pool: Pool | None) -> int:
    in_service = sum(station.within_capacity(station.queue_start) for station in system.stations)
    # A target can keep every server busy where the rewards alone would not.
    likely = _TOTALS_PER_SERVER * in_service if pool is None or system.targets else 0
    if pool is not None:
        beyond = np.cumsum(pool.times[::-1])
        likely = max(likely, int(np.sum(beyond > _NEGLIGIBLE_TIME)))
    return min(likely + _SPARE_TOTALS, in_service + _LONGEST_QUEUE)


def pooled(
    system: System, *, last_total: int | None = None, targets: Mapping[str, Any] | None = None
) -> PooledProgram:
    """The linear program whose value is the pooled bound at caps 0.

    `last_total` is the largest total head count that it tells apart. Any gives a bound on the
    untruncated problem, and the default loses nothing. `targets` replaces the system's own.
    """
    system = as_system(system).with_targets(targets)
    system.require_c1("The pooled program")
    last = None if last_total is None else checks.whole("last_total", last_total, least=0)
    return PooledProgram(system, last)
