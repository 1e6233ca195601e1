"""The optimal policy and its reward rate, certified for the untruncated problem."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

from lpbandit.errors import SolverError, StoppedEarly
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.table import table_policy
from lpbandit.queues.arms import arms_of
from lpbandit.results import sentences
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT, LOWER, UPPER, Figure, Result, Summary, figure, table
from lpbandit.solver.caps import checked_caps, first_caps
from lpbandit.solver.certificate import FINEST_TOLERANCE, certify, checked_tolerance
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.evaluation import AVERAGED, PAST_TABLE, Performance, evaluation_of
from lpbandit.solver.long_run import long_run
from lpbandit.solver.no_discards import admitting_optimum, require_room_together
from lpbandit.solver.prospects import TooSlowError
from lpbandit.solver.stopping import BestSoFar
from lpbandit.solver.upper_bounds import Certificate
from lpbandit.spaces.boxes import Caps, count_states
from lpbandit.summaries import advice, outcomes
from lpbandit.support import budget
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.lazy import pd

# Below this share of the gain, the money at stake sets the accuracy instead.
_SMALL_STAKE = 0.01
# The least chance that caps are chosen for.
_RAREST = 1e-24
# A sharper solve may take this many times the states of its first box.
_MOST_SHARPENING = 20
_T = TypeVar("_T")
_PRINTING_STATES, _PRINTING_EFFORT, _TOLERANCE = 200_000, 3, 1e-6


class Optimum(Result, title="Optimum"):
    """`policy` earns `reward_rate`, and no policy earns more than `upper`."""

    reward_rate: float = figure("what the policy earns", EXACT)
    lower: float = figure("on the optimum, with no truncation", LOWER)
    upper: float = figure("on the optimum, with no truncation", UPPER)
    caps: Caps = figure("the head counts at which the solve was cut off")
    method: str = figure("the engine that solved it")
    past_table: float | None = figure(PAST_TABLE, EXACT, default=None)
    policy: Policy

    @cached_property
    def classes(self) -> pd.DataFrame | None:
        """The measures of each class under `policy`, which are worked out on first use."""
        system = self.policy.system
        return evaluation_of(long_run(system, self.policy)).classes if system.classes else None

    def _summary(self) -> Summary:
        system = self.policy.system
        if self._figure("reward_rate").kind == EXACT:
            least = self.reward_rate
            earned = sentences.earns(system.units, "this policy", least)
        else:
            least, earned = self.lower, sentences.earns_within(system.units, self.lower, self.upper)
        shares, served = [], outcomes.NOT_EVALUATED
        if run := _if_quick(lambda: long_run(system, self.policy)):
            shares = list(measures.station_measures(system, run.tallies)["share"])
            served = outcomes.service_in(system, vars(evaluation_of(run)))
        return [
            ("What to do", advice.what_to_do(self.policy, shares)),
            ("Earnings", earned),
            ("Service", served),
            ("How sure", sentences.proven_within(system.units, "this policy", self.upper - least)),
        ]


class ConstrainedOptimum(Performance, Optimum, title="Optimum with targets"):
    """The best policy that meets the targets, with the measures of `evaluate`.

    `shadow_prices` and `slacks` are by target name. `max_gap` is given if `deterministic` was set;
    the prices are then still those of the optimum with lotteries.
    """

    randomised_states: int = figure("states in which the policy draws lots")
    averaged_stations: int | None = figure(AVERAGED, default=None)
    max_gap: float | None = figure("upper − reward_rate: the cost of no lots", UPPER, default=None)
    max_gap_percent: float | None = figure("the same, in % of upper + λD", UPPER, default=None)
    shadow_prices: dict[str, float]
    slacks: dict[str, float]
    targets: pd.DataFrame = table("Targets")
    stations: pd.DataFrame = table("Stations (exact)")

    def _summary(self) -> Summary:
        system, shares = self.policy.system, self.stations["share"]
        if self.max_gap is None:
            room = self.upper - self.reward_rate
            sure = sentences.proven_within(system.units, "this policy", room, has_targets=True)
        else:
            sure = outcomes.cost_of_no_lots(system, self.reward_rate, self.upper)
        return [
            ("What to do", advice.what_to_do(self.policy, shares, self.randomised_states)),
            *self._performance("this policy", system=system),
            ("Targets", outcomes.price_of_targets(system, self, self._upper_without_targets())),
            ("How sure", sure),
        ]

    def _upper_without_targets(self) -> float:
        system = self.policy.system.with_targets({})
        if not any(self.shadow_prices.values()):
            return math.inf
        free = _if_quick(lambda: certify(arms_of(system), EngineChoice("auto"), _TOLERANCE))
        return math.inf if free is None else free.upper - system.discard_cost_rate

    def _label(self, meaning: str) -> str:
        return outcomes.scale_label(self.policy.system, meaning)

    def _notes(self) -> Sequence[str]:
        return [sentences.SHADOW_PRICES]


def _if_quick(work: Callable[[], _T]) -> _T | None:
    """What only a printout needs, or `None` if it would be slow. No clock decides that."""
    try:
        with budget.part(states=_PRINTING_STATES, effort=_PRINTING_EFFORT, quiet=True):
            return work()
    except (StoppedEarly, SolverError):
        return None


@or_for_bandits("solving")
@recorded
def optimize(
    system: System,
    *,
    method: str = "auto",
    tolerance: float = 1e-6,
    targets: Mapping[str, Any] | None = None,
    deterministic: bool = False,
    caps: Sequence[int] | int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Optimum:
    """Find the optimal policy, with bounds at most `tolerance` × (R^opt + λD) apart.

    `method` is `"lp"`, `"iteration"`, or `"auto"` for the first while the problem is small.
    `targets` replaces the system's own; with any, the result also has `shadow_prices`.
    `deterministic` asks for a policy that meets them without drawing lots, and may earn less.
    `caps` fixes the truncation, which is otherwise chosen for you; the bounds still hold, but
    may be further apart. After `time_limit` seconds, `TimeLimitError` carries the bounds so far
    and a policy that earns the lower one. Where a discard penalty is infinite, the tolerance is
    a fraction of |R^opt|.
    """
    system = taken_by("optimize", system).with_targets(targets)
    tolerance, fixed = checked_tolerance(tolerance), checked_caps(system.stations, caps)
    so_far = BestSoFar(system)
    try:
        with budget.job("optimize", time_limit, progress) as job:
            if system.forbids_discards:
                require_room_together(system, EngineChoice(method))
                if not system.targets:
                    return _without_discards(system, method, tolerance, fixed, job)
            if not system.targets:
                job.follow(system.discard_cost_rate, tolerance, so_far.hear)
                return _without_targets(system, method, tolerance, fixed)
            if deterministic:
                from lpbandit.solver.targets.deterministic import without_lotteries

                solve = partial(optimize, method=method, tolerance=tolerance, caps=fixed)
                return without_lotteries(system, solve, tolerance, job)
            from lpbandit.solver.targets.certified import TargetSolver
            from lpbandit.solver.targets.report import constrained_optimum

            solver = TargetSolver(system, method, tolerance, fixed)
            scope = "" if fixed is None else " within the caps"
            return ConstrainedOptimum(**constrained_optimum(system, solver, job, scope))
    except StoppedEarly as error:
        if not system.targets:
            so_far.complete(error)
        if isinstance(error, TooSlowError):
            raise error.at_tolerance(tolerance) from None
        raise


def _without_targets(system: System, method: str, tolerance: float, caps: Caps | None) -> Optimum:
    engines, offset = EngineChoice(method), system.discard_cost_rate
    found = certify(arms_of(system), engines, tolerance, caps, grow=caps is None)
    is_mostly_penalty = money_at_stake(system, found.upper - offset) < _SMALL_STAKE * found.upper
    if is_mostly_penalty:
        found = _sharpened(system, engines, tolerance, found, caps)
    policy = table_policy(system, found.decisions, "optimal")
    reward_rate = found.solution.gain.shifted(-offset)
    past_table = None
    # Where it is mostly penalty, the gain less λD has lost most of its digits.
    if is_mostly_penalty or system.has_cost_tables:
        run = long_run(system, policy)
        reward_rate = Figure(run.reward_rate, EXACT)
        past_table = measures.time_past_table(run.tallies)
    return Optimum(
        reward_rate=reward_rate,
        lower=found.solution.lower - offset,
        upper=found.upper - offset,
        caps=found.caps,
        method=engines.used,
        past_table=past_table,
        policy=policy,
    )


def _without_discards(
    system: System, method: str, tolerance: float, caps: Caps | None, job: budget.Job
) -> Optimum:
    engines = EngineChoice(method)
    found = admitting_optimum(system, engines, tolerance, caps, job)
    return Optimum(
        reward_rate=found.run.reward_rate,
        lower=found.run.reward_rate,
        upper=found.upper,
        caps=found.caps,
        method=engines.used,
        past_table=measures.time_past_table(found.run.tallies),
        policy=found.policy,
    )


def money_at_stake(system: System, reward_rate: float) -> float:
    """About how much is earned and paid a unit of time. Unlike the gain, it leaves out λD."""
    streams = system.streams
    return abs(reward_rate) + float(streams.rates @ streams.money["reward"].max(axis=1))


def _sharpened(
    system: System, engines: EngineChoice, tolerance: float, found: Certificate, caps: Caps | None
) -> Certificate:
    """Solve again where λD is most of the gain, though hardly anyone is discarded.

    The tolerance then applies to the money that changes hands, as far as rounding allows.
    """
    arms, stake = arms_of(system), money_at_stake(system, found.upper - system.discard_cost_rate)
    wanted = tolerance * stake / found.upper
    first = caps or tuple(map(max, found.caps, first_caps(arms, max(wanted, _RAREST))))
    finer = max(wanted, FINEST_TOLERANCE)
    while finer < tolerance:
        solve = partial(certify, arms, engines, finer, first, grow=caps is None)
        sharper = budget.attempt(solve, states=_MOST_SHARPENING * count_states(first))
        if isinstance(sharper, Certificate):
            return sharper
        finer *= 10
    return found
