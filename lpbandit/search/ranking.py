"""Every policy's reward rate next to the best proven bound, and the winner."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

from lpbandit.bounds.relaxation import relax
from lpbandit.engines.simulation.options import RunOptions
from lpbandit.errors import DiscardsError, Error, ModelError, UnstableError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.model.verdicts import Reading
from lpbandit.policies import Policy
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.queues.arms import arms_of
from lpbandit.queues.shared import why_not_shared
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, EXACT
from lpbandit.search import race
from lpbandit.search.candidates import OPTIMAL, Candidates
from lpbandit.search.heuristics import INDEX, takes
from lpbandit.search.measuring import Exact, Measured, lead, measure_all
from lpbandit.solver.class_prices import best_station_gain
from lpbandit.solver.shared_queue import shared_queue
from lpbandit.support import budget, checks
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.effort import Allowance, Effort
from lpbandit.support.lazy import pd

IGNORES_TARGETS = (
    "The ranking ignores the system's targets, so its policies may miss them. To meet them, "
    "optimize the system."
)
OVER_PRICED = "Unlike classes have no index policy, so over_index is the lead over the priced one."
UNSTABLE, UNSETTLED = "unstable", "estimate, run too short"
RULED_OUT = "ruled out, discards"
# Multiples of the effort: for the optimum, for what stands in for it, for the pairwise relaxation,
# and for each policy's exact evaluation.
_SOLVE_SHARE, _LARGE_SHARE, _PAIRWISE_SHARE, _EVALUATION_SHARE = 3.0, 0.7, 30.0, 0.5
_SOLVED_STATES_PER_EFFORT = 100_000
# Less than `simulate` allows: one poor policy's slow queues should not hold up the rest.
_MOST_GROWTH = 16
_COLUMNS = (
    *("policy", "reward_rate", "low", "high", "kind"),
    *("greatest_loss", "greatest_loss_percent", "bound", "bound_name"),
    *("over_index", "over_index_low", "over_index_high"),
)
_UNKNOWN = Reading.exact(math.nan)


class _Contest(Candidates):
    """The policies entered so far, the bounds proven so far, and what had to be left out."""

    def __init__(
        self, system: System, options: RunOptions, effort: float | None, job: budget.Job
    ) -> None:
        if system.targets:
            warnings.warn(IGNORES_TARGETS, UserWarning, stacklevel=4)
        self.options, self.effort, self._job = options, Effort(effort), job
        super().__init__(system.with_targets({}))
        self.notes += [IGNORES_TARGETS] if system.targets else []
        self.notes += [OVER_PRICED] if self.heuristic != INDEX else []
        self._failures: dict[str, UnstableError] = {}

    def enter(self, *, optimum: bool, pairwise: bool, all_others: bool = True) -> None:
        """The optimum, or what `approximate` would try in its place, and then the heuristics.

        Without `all_others`, only the `heuristic` joins an optimum that was found.
        """
        if optimum:
            states = _SOLVED_STATES_PER_EFFORT * self.effort.amount
            self.add_optimum(self.effort.allow(_SOLVE_SHARE), states)
            self._report()
        is_decided = OPTIMAL in self.policies and not all_others
        self.add_named([self.heuristic] if is_decided else self.makers, Allowance(math.inf))
        if optimum and OPTIMAL not in self.policies:
            self.add_for_large_system(self.effort.allow(_LARGE_SHARE), pairwise=False)
        self._report()
        if is_decided or not pairwise or len(self.system.stations) == 1:
            return
        if not takes("relax(order=2)", self.system):
            return
        try:
            found = self.effort.allow(_PAIRWISE_SHARE).attempt(lambda: relax(self.system, 2))
        except ModelError as lacking_c1:
            found = lacking_c1
        if isinstance(found, Error):
            self.notes.append(f"The pairwise bound and policy are left out. {found.reason}")
        else:
            self.policies["pairwise"], self.bounds["pairwise"] = found.policy, found.bound

    def _report(self) -> None:
        """Let a time-out carry the policy that is usually best, and the bounds so far."""
        lower = -math.inf
        # One station alone turns customers away.
        if not self.system.forbids_discards:
            alone = best_station_gain(arms_of(self.system))
            lower = alone * (1 - 1e-12) - self.system.discard_cost_rate
        self._job.record(lower, self.least_bound[1], self.usually_best)

    def standings(self) -> dict[str, Measured]:
        """The stable policies, best first."""
        allowance = self.effort.allow(_EVALUATION_SHARE * len(self.policies))
        found, self._failures = measure_all(
            self.system, self.policies, self.options, allowance, _MOST_GROWTH
        )
        for name, measured in found.items():
            self.require_below_bounds(name, measured)
        return {name: found[name] for name in race.best_first(found)}

    def beats_index_again(self, name: str, rematch: int) -> bool:
        pair = {key: self.policies[key] for key in (self.heuristic, name)}
        options = self.options.later(rematch)
        found = measure_all(self.system, pair, options, most_growth=_MOST_GROWTH)[0]
        return name in found and race.contenders(found)[0] == name

    def row(self, name: str, standings: Mapping[str, Measured]) -> tuple[Any, ...]:
        """In the order of `_COLUMNS`."""
        bound_name, bound = self.least_bound
        over_index = Reading.exact(0.0) if name == self.heuristic else _UNKNOWN
        if name not in standings:
            kind = RULED_OUT if isinstance(self._failures[name], DiscardsError) else UNSTABLE
            return name, *_UNKNOWN, kind, math.nan, math.nan, bound, bound_name, *over_index
        measured = standings[name]
        if name != self.heuristic and self.heuristic in standings:
            over_index = lead(measured, standings[self.heuristic], self.options.confidence)
        kind = ESTIMATE if measured.is_settled else UNSETTLED
        kind = EXACT if isinstance(measured, Exact) else kind
        loss = max(bound - measured.reward.low, 0.0)
        percent = self.system.percent_of_gain(loss, bound)
        return name, *measured.reward, kind, loss, percent, bound, bound_name, *over_index


@or_for_bandits("search")
@recorded
def rank_policies(
    system: System,
    policies: Mapping[str, PolicyLike] | None = None,
    *,
    optimum: bool = True,
    pairwise: bool = True,
    arrivals: int | None = None,
    seed: int | None = 0,
    confidence: float = 0.95,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """A row for each built-in policy and each of your own `policies`, best first.

    `reward_rate` is exact where that is affordable, and else simulated on common random numbers,
    with the interval `low` to `high`. `greatest_loss` is `bound` less `low`. The optimal policy
    and the pairwise one join, with their bounds, unless they are slow or turned off.
    The system's targets are ignored. `attrs["notes"]` says what was left out, and
    `attrs["shared_queue"]` is the exact reward rate of one queue before all the stations, if they
    can share one. That is no routing policy, so it may beat the bound. `effort` scales how much
    each step may try, as in `approximate`.

    With unlike classes, the `priced` policy takes the index policy's place. A policy that turns
    away customers whose penalty is infinite is listed as ruled out.
    """
    system = taken_by("rank_policies", system)
    with budget.job("rank_policies", time_limit, progress) as job:
        contest = _Contest(system, RunOptions.checked(arrivals, seed, confidence), effort, job)
        own = _own_policies(contest, policies)
        contest.enter(optimum=optimum, pairwise=pairwise)
        contest.policies.update(own)
        standings = contest.standings()
        shared = _shared_queue(contest.system)
    names = dict.fromkeys([*standings, *contest.policies])
    frame = pd.DataFrame([contest.row(name, standings) for name in names], columns=_COLUMNS)
    notes = [*contest.notes, *contest.effort.notes]
    frame.attrs = {"notes": notes, "seed": contest.options.seed, "shared_queue": shared}
    return frame


@or_for_bandits("search")
@recorded
def best_policy(
    system: System,
    *,
    optimum: bool = True,
    pairwise: bool = True,
    arrivals: int | None = None,
    seed: int | None = 0,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Policy:
    """The winner of `rank_policies`, which is never worse than the index policy beyond sampling
    error. The system's targets are ignored.

    The best of several estimates is flattered by its luck, so a simulated winner must beat the
    index policy again on fresh random numbers. A warning says if `time_limit` cut the `effort`
    short. With unlike classes, the `priced` policy takes the index policy's place.
    """
    system = taken_by("best_policy", system)
    with budget.job("best_policy", time_limit, progress) as job:
        contest = _Contest(system, RunOptions.checked(arrivals, seed), effort, job)
        contest.enter(optimum=optimum, pairwise=pairwise, all_others=False)
        name = _confirmed_winner(contest)
    contest.effort.warn_of_notes()
    return contest.policies[name]


def _confirmed_winner(contest: _Contest) -> str:
    standings, index = contest.standings(), contest.heuristic
    for rematch, (name, measured) in enumerate(standings.items(), 1):
        if name == index or index not in standings:
            return name
        is_certain = isinstance(measured, Exact) and isinstance(standings[index], Exact)
        if is_certain or contest.beats_index_again(name, rematch):
            return name
    raise UnstableError(
        "Under every policy that was tried, a queue grows without limit.",
        "Give the stations capacities, or a holding cost.",
    )


def _shared_queue(system: System) -> float | None:
    if not takes("shared_queue", system) or why_not_shared(system) is not None:
        return None
    try:
        found = budget.attempt(lambda: shared_queue(system))
    except UnstableError:
        return None
    return None if isinstance(found, Error) else found.reward_rate


def _own_policies(contest: _Contest, given: Mapping[str, PolicyLike] | None) -> dict[str, Policy]:
    if not isinstance(given, Mapping | None):
        raise ModelError(
            f"policies = {checks.shown(given)} has no names. Give a dict, such as "
            "{'today': policy}."
        )
    for name in map(str, given or {}):
        if name in (*contest.makers, OPTIMAL, "pairwise"):
            raise ModelError(f"{name!r} is the name of a built-in policy. Give yours another.")
    return {str(name): as_policy(contest.system, policy) for name, policy in (given or {}).items()}
