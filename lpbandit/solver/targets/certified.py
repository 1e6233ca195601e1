"""Grow the caps until a constrained optimum, or its infeasibility, holds without them.

Where some customers may never be turned away, the solve still may, at a finite price. Its bounds
then hold all the more. The price and the caps grow until its policy does as well admitting them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpbandit.engines.lp.decomposition import Mixture, UnmetError
from lpbandit.errors import (
    CrossCheckError,
    InfeasibleError,
    SolverError,
    StoppedEarly,
    require_at_most,
)
from lpbandit.model.measures import Form
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.table import table_policy
from lpbandit.queues import lagrangian
from lpbandit.queues.arms import StationArm, arms_for, arms_of, has_classes
from lpbandit.queues.pool import affordable_pool
from lpbandit.solver.caps import CapSearch, first_caps
from lpbandit.solver.certificate import certify
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.class_prices import relaxed_gain
from lpbandit.solver.long_run import LongRun, identical_stations, joint_long_run
from lpbandit.solver.pooled import capped_guess
from lpbandit.solver.prospects import TooSlowError
from lpbandit.solver.spaces import BoxSpace, CellSpace, Space
from lpbandit.solver.stopping import UNFINISHED
from lpbandit.solver.targets.capped import Attained, CappedSolver
from lpbandit.solver.targets.lotteries import blend
from lpbandit.solver.targets.problem import (
    Problem,
    decides_by_class,
    folded,
    forbidden_discards,
    no_discards,
)
from lpbandit.spaces.boxes import MOST_AXES, Caps
from lpbandit.spaces.cells import Cells, kinds_of, station_kinds
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

POLICY_NAME = "optimal with targets"
# Column generation prices about this many policies for each target, and as many to begin.
_SOLVES_PER_TARGET = 5
# The share of the tolerance left to the solve within the caps.
_CAPPED_SHARE = 1e-3
# Relative to the terms of a sum: what rounding may hide, and what it certainly cannot.
_ROUNDING, _BEYOND_ROUNDING = 2e-12, 1e-9
_LOOSENING = 4
# With classes, REL's prices take a search, which stops within this share of the best.
_ROUGH_REL = 3e-3
# A quick refutation must miss the targets by this share of their weighted size.
_REFUTING_SHARE = 1e-4
# A patient queue is lengthened while a round leaves less than this share of the shortfall.
_STILL_FALLING = 0.9
_FIRST_PATIENT_QUEUE, _LONGEST_PATIENT_QUEUE = 2, 20_000
# Forbidden discards, as shares of the arrivals: few enough to certify, and to try admitting.
_RARELY, _SELDOM = 1e-9, 1e-6
# Admitting them may carry a measure past its limit by this share of its size.
_OVERSTEP = 2e-9
_SURCHARGE_GROWTH, _MOST_SURCHARGES = 8, 12
# A queue is in the way if it is at its cap this often, relative to those discards.
_IN_THE_WAY = 1e-2


@dataclass(frozen=True, eq=False)
class Certified:
    """`attained` earns `value`, and no policy that meets the targets earns more than `upper`.

    The policy may overstep a limit by rounding, and so `value` may overstep `upper`. `run` is its
    long run once it admits, even past the caps, all who may not be turned away.
    """

    attained: Attained
    run: LongRun
    value: float
    upper: float
    multipliers: Floats
    method: str


class TargetSolver:
    """Solves about `problems` problems, each starting from the last.

    They must be posed on its own `system`, in which like classes are `folded` into one stream.
    """

    def __init__(
        self,
        system: System,
        method: str,
        tolerance: float,
        caps: Caps | None = None,
        problems: int = 1,
    ) -> None:
        self.system = system = folded(system)
        # Admitting past the caps may use up the other half.
        self._tolerance = tolerance / 2 if system.forbids_discards else tolerance
        self._may_grow = caps is None
        self._engines = EngineChoice(method, len(system.streams.rates))
        self._problems_left = problems
        self._planned_caps: Caps | None = None
        self._policies: list[Policy] = []
        if not system.arrival_rate or all(s.room == 0 for s in system.stations):
            caps, self._may_grow = (0,) * len(system.stations), False
        self._kinds = identical_stations(system)
        if decides_by_class(system):
            self._kinds = kinds_of(range(len(system.stations)))
        if caps is not None:
            self._kinds = kinds_of(list(zip(station_kinds(self._kinds), caps, strict=True)))
        # With no arrivals there is one state, but an array cannot have an axis for every station.
        self._is_counting = not system.arrival_rate and len(system.stations) > MOST_AXES
        self.refuting_prices: Floats | None = None
        caps = caps or self._first_caps()
        self._search = CapSearch(system.stations, caps, "the optimum with targets")

    def tallies(self, problem: Problem) -> dict[str, Floats]:
        return self.solve(problem).run.tallies

    def is_refuted_by(self, problem: Problem, prices: Floats) -> bool:
        """Whether every policy misses the targets when they are weighted so. It takes one solve."""
        accuracy = _REFUTING_SHARE * float(prices @ problem.sizes)
        return self._bound(problem.lagrangian(prices, weight=0.0), -accuracy, accuracy) < -accuracy

    def priced_bound(self, problem: Problem, prices: Floats, goal: float, accuracy: float) -> float:
        """No policy that meets the targets earns more, whatever their `prices`. It takes one solve,
        which ends early if the bound is at most `goal`."""
        return self._bound(problem.lagrangian(prices), goal, accuracy)

    def solve(
        self, problem: Problem, job: budget.Job | None = None, *, fewest_lotteries: bool = False
    ) -> Certified:
        """Raises a bare `InfeasibleError` once that is proven for the untruncated problem.

        A `job` is told of each interval of reward rates, and each policy that meets the targets.
        `fewest_lotteries` is worth its time only if the policy itself is wanted.
        """
        job, offset = job or budget.Job(None), self.system.discard_cost_rate
        job.record(upper=self._relaxed_bound(problem.objective) - offset)
        self._problems_left -= 1
        solve = partial(self._solve, job=job, fewest_lotteries=fewest_lotteries)
        if self.system.forbids_discards and self.system.arrival_rate:
            return self._admitting(problem, solve)
        return solve(problem)

    def _admitting(self, problem: Problem, solve: Callable[[Problem], Certified]) -> Certified:
        """The optimum among policies that turn away none of those who must be admitted."""
        system, earlier, may_be_infeasible = self.system, math.inf, self._may_grow
        for _ in range(_MOST_SURCHARGES):
            found = solve(problem)
            discards = forbidden_discards(found.run) / system.arrival_rate
            is_stuck, earlier = discards > earlier / 2, discards
            # Fixed caps force some discards at any price, and promise no accuracy.
            will_do = is_stuck and not self._may_grow
            if discards <= _SELDOM or will_do:
                policy = table_policy(system, found.attained.run.routing)
                run = joint_long_run(system, policy, may_count=True)
                room = np.maximum(problem.excess_values(found.run), 0) + _OVERSTEP * problem.sizes
                is_close = found.value - problem.value(run) <= self._allowed(problem, run)
                if np.all(problem.excess_values(run) <= room) and (is_close or will_do):
                    _require_below(problem, run, found.multipliers, found.upper)
                    return replace(found, run=run, value=problem.value(run))
            if will_do:
                break
            if self._lengthens_full_queues(found.run) and not is_stuck:
                continue
            if is_stuck and may_be_infeasible:
                # A price cannot prove that the targets need discards, but a limit of 0 on them can.
                strict = replace(problem, targets=problem.targets + no_discards(system))
                budget.attempt(partial(self._solve, strict, budget.Job(None), False))
                may_be_infeasible = False
            price = max(problem.scale, system.discard_cost_rate) / system.arrival_rate
            problem = replace(problem, surcharge=_SURCHARGE_GROWTH * (problem.surcharge or price))
        raise SolverError(
            "No policy was found that meets the targets while it admits all whose "
            "discard_penalty is inf, though one may exist.",
            "Loosen a target slightly." if self._may_grow else "Give larger caps, or none.",
        )

    def _lengthens_full_queues(self, run: LongRun) -> bool:
        """Whether some caps grew, which may be why customers who must be admitted were not."""
        often = _IN_THE_WAY * forbidden_discards(run) / self.system.arrival_rate
        is_open = self.system.streams.must_admit @ self.system.streams.allowed
        full = [m for m, chances in enumerate(run.marginals) if is_open[m] and chances[-1] > often]
        return self._may_grow and self._search.lengthen(full)

    def _solve(self, problem: Problem, job: budget.Job, fewest_lotteries: bool) -> Certified:
        """At the problem's own price for every discard."""
        offset, rare = self.system.discard_cost_rate, _RARELY * self.system.arrival_rate
        shortfall = width = discards = math.inf
        value = -math.inf
        for caps in self._search:
            capped = self._capped_solver(problem, caps)
            caps = self._search.caps = capped.space.caps
            start = [capped.space.laid_out(p) for p in self._policies if capped.space.can_hold(p)]
            try:
                attained = capped.solve(start, fewest_lotteries=fewest_lotteries)
            except UnmetError as error:
                if not self._grows_towards_feasible(problem, error, shortfall):
                    self.refuting_prices = error.duals
                    raise InfeasibleError("No policy meets the targets.") from None
                shortfall = error.shortfall
                continue
            except StoppedEarly:
                self._record(job, capped.best_so_far)
                raise
            self._record(job, attained.mixture)
            runs = [column.policy for column in attained.mixture.columns]
            self._policies = [table_policy(self.system, run.routing) for run in runs]
            earlier_value, value = value, problem.value(attained.run)
            if self._lengthens_patient_queues(problem, attained, earlier_value):
                continue
            earlier_discards, discards = discards, forbidden_discards(attained.run)
            if rare < discards < earlier_discards / 2 and self._lengthens_full_queues(attained.run):
                continue
            upper, allowed, multipliers = self._certificate(problem, capped, attained, job)
            job.record(upper=upper - offset)
            if upper - value <= allowed or not self._may_grow:
                break
            if not self._grows(caps, upper - value, width):
                raise SolverError(
                    f"With these targets the optimum could be certified only to within "
                    f"{upper - value:.3g}.",
                    "Use a larger tolerance, or loosen a target slightly.",
                )
            width = upper - value
        return Certified(attained, attained.run, value, upper, multipliers, capped.method)

    def _lengthens_patient_queues(
        self, problem: Problem, attained: Attained, earlier: float
    ) -> bool:
        """Grow cells while that pays and nothing deters a queue, for a target may yet come to bind.

        A certificate would follow such a queue far out, where cells are too many.
        """
        if not (self._is_counting and self._may_grow):
            return False
        form, value = problem.lagrangian(attained.multipliers), problem.value(attained.run)
        patient = [m for m, arm in enumerate(arms_for(self.system, form)) if _is_undeterred(arm)]
        if not patient:
            return False
        may_gain = min(value - earlier, self._relaxed_bound(form) - value)
        allowed = self._tolerance * problem.magnitude(attained.run)
        return may_gain > allowed and self._search.lengthen(patient)

    def _certificate(
        self, problem: Problem, capped: CappedSolver, attained: Attained, job: budget.Job
    ) -> tuple[float, float, Floats]:
        """A bound on the untruncated optimum, how far above the value attained it may be, and the
        multipliers that prove it."""
        value, allowed = problem.value(attained.run), self._allowed(problem, attained.run)
        multipliers = capped.modest_multipliers(attained, allowed / 8)
        form = problem.lagrangian(multipliers)
        loosest = _turnover(problem, attained.run) * min(self._tolerance, _BEYOND_ROUNDING)
        while True:
            try:
                upper = self._bound(form, value + allowed, allowed / 2)
                break
            except TooSlowError as error:
                job.record(upper=error.found.upper + form.constant - self.system.discard_cost_rate)
                raise
            except SolverError as error:
                # Beside a huge penalty, an engine may be unable to resolve the rewards so finely.
                allowed *= _LOOSENING
                if allowed > loosest or isinstance(error, StoppedEarly | CrossCheckError):
                    raise
        _require_below(problem, attained.run, multipliers, upper)
        return upper, allowed, multipliers

    def _allowed(self, problem: Problem, run: LongRun) -> float:
        return max(self._tolerance * problem.magnitude(run), _ROUNDING * _turnover(problem, run))

    def _first_caps(self) -> Caps:
        """Cells multiply so fast with their caps that they start with no places to spare."""
        arms = arms_of(self.system)
        caps = first_caps(arms, self._tolerance)
        if not self._space(caps).is_counted:
            return caps
        if pool := affordable_pool(arms):
            caps = capped_guess(arms, pool, self._tolerance)
        # Only the targets may ever deter a patient queue, so its free length says nothing.
        return tuple(
            min(cap, arm.station.queue_start + _FIRST_PATIENT_QUEUE) if _is_undeterred(arm) else cap
            for arm, cap in zip(arms, caps, strict=True)
        )

    def _space(self, caps: Caps) -> Space:
        """Once identical stations are counted, they stay so."""
        if len(self._kinds) == len(caps) or len(self._kinds) > MOST_AXES:
            return BoxSpace(caps)
        self._is_counting = self._is_counting or self._engines.space(self._kinds, caps).is_counted
        return CellSpace(Cells.within(self._kinds, caps)) if self._is_counting else BoxSpace(caps)

    def _capped_solver(self, problem: Problem, caps: Caps) -> CappedSolver:
        # The engine is told of all the solves to come at these caps, and only once.
        solves = _SOLVES_PER_TARGET * (len(problem.targets) + 1)
        if self._problems_left > 0:
            solves = 1 if caps == self._planned_caps else solves * (self._problems_left + 1)
        self._planned_caps = caps
        space = self._space(caps)
        engine = self._engines.for_space(space, solves)
        space.require_room("The optimum with targets")
        accuracy = _CAPPED_SHARE * self._tolerance * problem.scale
        return CappedSolver(problem, space, engine, self._engines.used, accuracy)

    def _record(self, job: budget.Job, mixture: Mixture | None) -> None:
        """A mixture that may have turned away those who must be admitted proves nothing."""
        if mixture is not None and not self.system.forbids_discards:
            earned = mixture.objective - self.system.discard_cost_rate
            if earned > job.lower:
                job.record(earned, policy=table_policy(self.system, blend(mixture), UNFINISHED))

    def _grows_towards_feasible(self, problem: Problem, error: UnmetError, earlier: float) -> bool:
        """Lengthen the queues, unless it is proven that no length meets the targets."""
        if not self._may_grow:
            return False
        caps, excess = self._search.caps, problem.lagrangian(error.duals, weight=0.0)
        # Where nothing deters a patient queue, the proof would have to follow it far out.
        pairs = zip(arms_for(self.system, excess), caps, strict=True)
        queues = [cap - arm.station.queue_start for arm, cap in pairs if _is_undeterred(arm)]
        if queues and error.shortfall < _STILL_FALLING * earlier:
            if max(queues) > _LONGEST_PATIENT_QUEUE:
                raise SolverError(
                    f"Queues of {_LONGEST_PATIENT_QUEUE:,} do not meet the targets, though each "
                    "longer queue comes closer.",
                    "Loosen a target, or add servers.",
                )
            return self._search.lengthen()
        if self._bound(excess, -error.shortfall / 2, error.shortfall / 4) < 0:
            return False
        return self._grows(caps, error.shortfall, earlier)

    def _grows(self, tried: Caps, error: float, earlier_error: float) -> bool:
        """Whether there are larger caps to try. If the bound asked for none, every queue is
        lengthened for as long as the error keeps halving."""
        return self._search.caps != tried or (error < earlier_error / 2 and self._search.lengthen())

    def _relaxed_bound(self, form: Form) -> float:
        """Whittle's bound on `form`, which takes no solve."""
        system = self.system
        if not system.arrival_rate:
            return form.constant
        arms = arms_for(system, form)
        if has_classes(arms):
            return relaxed_gain(arms, _ROUGH_REL) + form.constant
        # A station that can just keep up with all arrivals has steps without end at one index.
        endless = [
            float(arm.curve(1).indices[-1])
            for arm in arms
            if _is_undeterred(arm) and arm.station.top_departure == system.arrival_rate
        ]
        price = max(endless) if endless else lagrangian.best_price(arms)
        return lagrangian.dual_gain(arms, price) + form.constant

    def _bound(self, form: Form, goal: float, accuracy: float) -> float:
        """The most that any policy gets from `form`: at most `goal`, or else within `accuracy`
        of the truth. Grows the caps as far as that needs."""
        relaxed, search = self._relaxed_bound(form), self._search
        gain = relaxed - form.constant
        if relaxed <= goal or gain <= accuracy:
            return relaxed
        arms, tolerance = arms_for(self.system, form), float(np.clip(accuracy / gain, 1e-12, 0.1))
        found = certify(arms, self._engines, tolerance, search.caps, grow=self._may_grow)
        # Cells are dear, so the next solve gets more only if these have not been enough.
        if not self._is_counting or found.upper + form.constant > goal:
            search.caps = tuple(map(max, search.caps, found.caps))
        return found.upper + form.constant


def _is_undeterred(arm: StationArm) -> bool:
    """Whether the station gains from admitting, and its queue can grow for ever at no cost."""
    is_patient = arm.station.room is None and arm.station.top_departure < math.inf
    return is_patient and arm.tail_reward_step == 0 and bool(arm.curve(1).indices[-1] > 0)


def _turnover(problem: Problem, run: LongRun) -> float:
    """The size of the sums that make the problem's value, which sets their rounding."""
    return abs(problem.value(run)) + problem.surcharge * problem.system.arrival_rate


def _require_below(problem: Problem, run: LongRun, multipliers: Floats, upper: float) -> None:
    """`upper` bounds what every policy earns at these multipliers, this one included."""
    priced = problem.value(run) - float(multipliers @ problem.excess_values(run))
    terms = _turnover(problem, run) + problem.scale + float(multipliers @ problem.sizes)
    require_at_most("a policy and the bound under targets", priced, upper, _BEYOND_ROUNDING * terms)
