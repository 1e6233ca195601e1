"""What one more customer is worth at an optimum, averaged over where its policy spends its time.

With p the stationary distribution and h the relative values, a small change of the model moves the
gain by Σ p(n)·(the change in the residual at n), with p and h held fixed. A residual is a sum over
stations, so a few sums for each station hold all that any slope needs. With classes, what a
customer books on joining counts with the step in h that it brings.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from lpbandit.engines.box import CappedSolution
from lpbandit.model import stand_ins
from lpbandit.model.measures import Form
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.policies.table import decisions_of
from lpbandit.queues.arms import StationArm, arms_for, arms_of, has_classes
from lpbandit.solver.booking import for_each_class
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.long_run import JointLongRun, LongRun, joint_long_run, long_run
from lpbandit.solver.optimum import ConstrainedOptimum, Optimum, money_at_stake
from lpbandit.solver.softening import solved_softly
from lpbandit.solver.spaces import Space, discarding_solution, space_of
from lpbandit.solver.targets.problem import Problem, forbidden_discards
from lpbandit.spaces.boxes import DISCARD
from lpbandit.spaces.cells import Decisions, Kinds, Places, kinds_of, station_kinds
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# The accuracies tried for the relative values, as shares of the money at stake.
_ACCURACIES = (1e-12, 1e-10, 1e-8, 1e-6)
# No solve is asked for less than this share of the gain, most of which may be λD.
_ROUNDING = 1e-14
# Two choices tie if they differ by less than this many times the accuracy, for each arrival.
_TIED = 1e4
# Ties, lotteries and caps that take up less of the time than this move no slope.
_RARE = 1e-7
_BYTES_PER_MOVE, _FEW_STATES = 120, 5000
# Stand-ins for infinite penalties grow until so few arrivals pay them.
_AS_GOOD_AS_NONE = 3e-10


@dataclass(frozen=True, eq=False)
class Margins:
    """The policy maximises `objective`: the gain, with any targets priced in by `multipliers`.

    `arrival_worths[k]` is the mean rise in h that an arrival of stream k brings, less its discard
    penalty. `departure_worths[m][n]` is the mean fall in h as a customer leaves station m at head
    count n, times the chance of that count. `is_unique` says that no other policy or price is as
    good, but for the order of like stations and the prices of targets at the edge.
    """

    run: LongRun
    objective: Form
    multipliers: Floats
    arrival_worths: Floats
    departure_worths: list[Floats]
    is_unique: bool


def stake_of(system: System, optimum: Optimum) -> float:
    """The money that changes hands, or without rewards, at least the least of the costs."""
    return max(money_at_stake(system, optimum.reward_rate), Problem.of_rewards(system, ()).scale)


def margins_at(system: System, optimum: Optimum, method: str) -> Margins:
    """The margins of a system that has arrivals, given its optimum."""
    # Once the compiled engine is loaded, it is the quicker at any size.
    method = optimum.method if optimum.method == "iteration" else method
    if not system.forbids_discards:
        return _margins(system, optimum, space_of(decisions_of(optimum.policy)), method)[0]
    # The policy admits past its caps. The values must be those of a solve that does so too.
    space = joint_long_run(system, optimum.policy, may_count=True).space
    growths = stand_ins.growths("The solve for the slopes")
    while True:
        system = system.with_stand_ins_times(next(growths))
        margins, greedy = _margins(system, optimum, space, method)
        if forbidden_discards(greedy) <= _AS_GOOD_AS_NONE * system.arrival_rate:
            return margins


def _margins(
    system: System, optimum: Optimum, space: Space, method: str
) -> tuple[Margins, LongRun]:
    """At the system's working penalties. Also the long run of the policy that the values give."""
    problem = Problem.of_rewards(system, system.targets.limits)
    stake = stake_of(system, optimum)
    multipliers, arms, known = np.zeros(0), arms_of(system), None
    binding: list[Target] = []
    if isinstance(optimum, ConstrainedOptimum):
        known = optimum.policy
        tallies = long_run(system, known).tallies
        multipliers = problem.multipliers(optimum.shadow_prices, tallies)
        arms = arms_for(system, problem.lagrangian(multipliers))
        binding = [t for t in problem.targets if not optimum.slacks[t.name]]
        stake += float(multipliers @ problem.sizes)

    def chain_in(space: Space, start: Floats | None = None) -> _Chain:
        def solve(priced: Sequence[StationArm]) -> tuple[_Chain, LongRun]:
            solution, accuracy = _solved(system, priced, space, method, stake, start)
            routing = space.laid_out(known, system) if known else space.routing(solution.actions)
            if has_classes(priced):
                routing = for_each_class(routing, len(system.classes))
            run = _run_of(system, space, routing, method)
            margin = _TIED * accuracy / system.arrival_rate
            return _Chain(run, priced, solution, margin), run

        return solved_softly(solve, arms, space.caps, stake)

    pairs = zip(system.stations, space.caps, strict=True)
    space = space.within(tuple(station.within_capacity(max(cap, 1)) for station, cap in pairs))
    chain = chain_in(space)
    # A station that is often at its cap may tie with the place beyond it.
    triples = zip(arms, space.caps, chain.run.marginals, strict=True)
    roomier = tuple(arm.station.within_capacity(k + int(p[-1] > _RARE)) for arm, k, p in triples)
    if roomier != space.caps:
        larger = space.within(roomier)
        chain = chain_in(larger, larger.values_from(space, chain.solution.values))
    singled, streams = {target.station for target in binding}, system.streams
    terms = map(tuple, np.vstack([streams.allowed, *streams.money.values()]).T.tolist())
    labels = zip((station.kind for station in system.stations), terms, strict=True)
    alike = [m if m in singled else label for m, label in enumerate(labels)]
    free = chain.free_choices(kinds_of(alike))
    # Each binding target sets one chance, except at the edge, where it only forbids choices.
    prices = dict(zip(problem.targets, multipliers, strict=True))
    inner = [prices[target] for target in binding if not target.is_at_edge]
    is_unique = free == len(inner) and all(inner)
    objective = problem.lagrangian(multipliers)
    margins = Margins(chain.run, objective, multipliers, *chain.worths(), bool(is_unique))
    is_other = known is not None and system.forbids_discards
    return margins, JointLongRun.of(system, chain.greedy) if is_other else chain.run


def _run_of(system: System, space: Space, routing: Decisions, method: str) -> JointLongRun:
    """By iteration if that is loaded and the quicker, unless the chain mixes too slowly."""
    if method == "iteration" and not space.is_counted and space.cells.size > _FEW_STATES:
        visits = budget.attempt(partial(space.stationary, system, routing, compiled=True))
        if not isinstance(visits, Exception):
            return JointLongRun.of(system, routing, visits)
    return JointLongRun.of(system, routing)


def _solved(
    system: System,
    arms: Sequence[StationArm],
    space: Space,
    method: str,
    stake: float,
    start: Floats | None,
) -> tuple[CappedSolution, float]:
    """The capped model's solution, as accurate as rounding allows, and that accuracy."""
    if not any(space.caps):
        return discarding_solution(space), 0.0
    engine = EngineChoice(method, len(arms[0].shares)).for_space(space)
    for share in _ACCURACIES:
        accuracy = share * max(stake, _ROUNDING / _ACCURACIES[0] * system.discard_cost_rate)
        solution = budget.attempt(partial(space.solve, arms, engine, start, accuracy))
        if not isinstance(solution, Exception):
            return solution, accuracy
        failure = solution
    raise failure


class _Chain:
    """The optimal policy's `run`, and the `solution` for these arms. Choices within `margin` tie.

    Arrays have a first axis for the class, or of length 1 if the policy treats all alike.
    """

    def __init__(
        self, run: JointLongRun, arms: Sequence[StationArm], solution: CappedSolution, margin: float
    ) -> None:
        self.run, self.solution, self._arms, self._margin = run, solution, arms, margin
        self.greedy = run.space.routing(solution.actions)
        self._values, self._times = solution.values.ravel(), run.distribution.ravel()
        self._shares = run.system.streams.shares if run.routing.by_class else np.ones(1)
        # The number of each class's decision in the first state.
        self._firsts = np.arange(len(self._shares)) * len(self._times)

    def worths(self) -> tuple[Floats, list[Floats]]:
        """`Margins.arrival_worths` and `Margins.departure_worths`."""
        run, values = self.run, self._values
        admissions, departures = np.zeros(len(self._shares)), []
        for own, places, chances, rises in self._kinds():
            times, here = self._times[places.states], values[places.states]
            admissions += np.sum(times * chances * np.where(chances, rises, 0.0), axis=(1, 2, 3))
            falls = (times * places.sizes * (here - values[places.below])).sum(axis=(0, 2))
            departures.append(np.bincount(places.head_counts.ravel(), falls) / len(own))
        # A class that never arrives has had no reason to be routed well.
        for row in np.flatnonzero(self._shares == 0):
            admissions[row] = self._times @ self._best()[row]
        by_station = [departures[k] for k in station_kinds(run.space.cells.members)]
        for m, mix in enumerate(run.mixes or ()):
            # What was booked on joining is in inverse proportion to the rate of leaving.
            booked = np.roll(self._arms[m].excesses(run.space.caps[m]), 1, axis=1)
            by_station[m] += run.marginals[m] * np.sum(mix * np.where(mix, booked, 0.0), axis=0)
        return admissions - run.system.working_penalties, by_station

    def free_choices(self, alike: Kinds) -> float:
        """How many chances the policy's lotteries set, or ∞ if other choices are as good.

        Choices that differ only by exchanging `alike` stations count as one.
        """
        decisions, labels, is_tied, times = self._options(alike)
        rows, states = np.divmod(decisions, len(self._times))
        unordered = self.run.space.up_to_order(states, alike)
        _, cell = np.unique(unordered * len(self._shares) + rows, return_inverse=True)
        _, first, option = np.unique(
            cell * (labels.max() + 1) + labels, return_index=True, return_inverse=True
        )
        used, offered = np.bincount(option, times[0]), np.bincount(option, times[1] * is_tied)
        is_used = used > _RARE
        # In each state, the option with the most time is the policy's own choice.
        order = np.lexsort([used, cell[first]])
        is_used[order[np.append(np.diff(cell[first][order]) > 0, True)]] = True
        if offered[~is_used].sum() > _RARE:
            return math.inf
        return int(is_used.sum()) - len(np.unique(cell[first][is_used]))

    def _options(self, alike: Kinds) -> tuple[Integers, Integers, NDArray[np.bool_], Floats]:
        """Each choice that is taken or tied in a decision that arrivals meet: that decision, a
        label for the choice, whether it ties, and two rows of the time that each is given."""
        best, margin = self._best(), self._margin
        # A rare class's choices matter as much to its own slopes as a common one's do.
        times = np.outer(self._shares > 0, self._times).ravel()
        everywhere, discards = np.arange(best.size), self.run.routing.chance(DISCARD).ravel()
        may_discard = ~self.run.system.streams.must_admit[: len(best), None]
        is_tied = (may_discard & (best <= margin)).ravel()
        listed = [(everywhere, np.zeros_like(everywhere), is_tied, discards)]
        kind_of = station_kinds(alike)
        for own, places, chances, rises in self._kinds():
            is_tied = (rises >= best[:, places.states] - margin) & (places.above != places.states)
            label = 1 + kind_of[own[0]] + len(alike) * places.head_counts
            kept, decisions = is_tied | (chances > 0), np.add.outer(self._firsts, places.states)
            parts = np.broadcast_arrays(decisions, label, is_tied, chances)
            listed.append((parts[0][kept], parts[1][kept], parts[2][kept], parts[3][kept]))
        decisions, labels, is_tied, chances = map(np.concatenate, zip(*listed, strict=True))
        kept = (is_tied | (chances > 0)) & (times[decisions] > 0)
        spent = np.array([times[decisions] * chances, times[decisions]])
        return decisions[kept], labels[kept], is_tied[kept], spent[:, kept]

    def _best(self) -> Floats:
        """In every state, the most that an arrival can add."""
        best = np.zeros((len(self._shares), len(self._times)))
        for _, places, _, rises in self._kinds():
            np.maximum.at(best.ravel(), np.add.outer(self._firsts, places.states), rises)
        return best

    def _kinds(self) -> Iterator[tuple[tuple[int, ...], Places, Floats, Floats]]:
        """Each kind's stations, its places, the chance that an arrival takes each place, and what
        that adds."""
        space, cells = self.run.space, self.run.space.cells
        for k, own in enumerate(cells.members):
            budget.tick()
            count = cells.size // cells.shape[k] * len(cells.groups[k].sizes)
            budget.require_memory(count * len(self._shares), _BYTES_PER_MOVE, "A slope")
            places = cells.places(k)
            decisions = np.add.outer(self._firsts, places.states)
            chances = self.run.routing.chances_at(decisions, space.joining(k, places.head_counts))
            excesses = self._arms[own[0]].excesses(cells.caps[k])
            excesses[:, -1] = 0.0
            steps = self._values[places.above] - self._values[places.states]
            rises = steps + excesses[:, None, places.head_counts]
            yield own, places, chances, np.broadcast_to(rises, chances.shape)
