"""The best policy and the best bound that a given effort allows, for a system of any size."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any

from lpbandit.errors import Error, SolverError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.model.verdicts import MISSED, TOO_CLOSE, Reading, verdict
from lpbandit.policies import Policy
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, EXACT, LOWER, UPPER, Figure, Summary, figure, table
from lpbandit.results.sentences import TOO_SHORT
from lpbandit.results.wording import listed
from lpbandit.search import race
from lpbandit.search.candidates import OPTIMAL, Candidates
from lpbandit.search.measuring import Exact, Measured, measure_closely, most_lost, target_readings
from lpbandit.solver.evaluation import Performance
from lpbandit.solver.long_run import long_run
from lpbandit.solver.optimum import optimize
from lpbandit.summaries import advice, outcomes
from lpbandit.support import budget, checks
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.effort import Allowance, Effort
from lpbandit.support.lazy import pd

_QUICK_STATES, _SLOW_STATES, _SOLVES_UNDER_TARGETS = 3_000_000, 20_000_000, 10
# Shares of the effort: for a certified optimum, for picking the best policy, and for measuring it.
_OPTIMUM_SHARE, _RACE_SHARE, _MEASURE_SHARE = 0.5, 0.1, 0.15
# Under targets, shares of what is left: for the first bounds, for a tighter one once the policy is
# chosen, and for one that comes before the search.
_BOUNDS_SHARE, _SOLE_BOUND_SHARE, _TOTALS_SHARE = 0.3, 0.75, 0.5
# States of a solve under targets that a unit of effort buys.
_TARGET_STATES_PER_EFFORT = 10_000
_TOO_SHORT = f"{TOO_SHORT} Allow more effort."


class Approximation(Performance, title="The best policy found"):
    """`policy` earns `reward_rate`, and no policy that meets the targets earns more than `upper`.

    `interval` is a point where the policy was evaluated exactly. `width_percent` runs from its low
    end to `upper`, as a percentage of `upper` + λD, or of |`upper`| if some may not be turned away.
    `bounds` holds every bound that was proven.
    `cut_short` says that a time limit was reached before the effort given with it was spent.
    """

    interval: tuple[float, float] = figure("95% confidence interval of the reward rate")
    lower: float = figure("on the optimum: the low end of the interval", LOWER)
    upper: float = figure("on every policy's reward rate", UPPER)
    width_percent: float = figure("the most that the policy can lose", UPPER)
    policy_name: str = figure("the method that found the policy")
    bound_name: str = figure("the method that proved the bound")
    seed: int = figure("of the simulations")
    cut_short: bool
    policy: Policy
    bounds: dict[str, float]
    targets: pd.DataFrame | None = table("Targets, with the interval of what is achieved")
    stations: pd.DataFrame = table("Stations")
    notes: tuple[str, ...]
    # A policy for like classes may have been made for their one stream.
    _system: System

    def _summary(self) -> Summary:
        system = self._system
        return [
            ("What to do", advice.what_to_do(self.policy, self.stations["share"])),
            *self._performance("this policy", self.interval, system),
            ("Targets", self._verdicts()),
            ("How sure", outcomes.below_bound(system, "this policy", self.interval, self.upper)),
        ]

    def _verdicts(self) -> str:
        if self.targets is None:
            return ""
        if self.interval[0] == self.interval[1]:
            return "All are met."
        reached = self.targets[["achieved", "low", "high"]]
        unsure = [
            target.name
            for target in self._system.targets.limits
            if verdict(target, Reading(*reached.loc[target.name])) == TOO_CLOSE
        ]
        if not unsure:
            return "The simulation finds them all met."
        return f"The simulation finds none missed, but is too close to tell for {listed(unsure)}."


@or_for_bandits("search")
@recorded
def approximate(
    system: System,
    time_limit: float | None = None,
    targets: Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    effort: float | None = None,
    progress: bool | None = None,
) -> Approximation:
    """A good policy and a proven bound on all policies, for a system of any size.

    `effort` is counted work, 10 by default, and a unit takes about a second. The same call then
    gives the same answer under any load. A `time_limit` given alone is seconds to spend instead,
    compiling aside. Given with `effort` it is a backstop, and `cut_short` says if it cut in.

    A system that can be solved with that effort gets its optimum. Any other gets the best of the
    pooled policies, a capped optimum and the heuristics, measured by a simulation of its own. With
    `targets`, which replace the system's own, the policy meets them within its intervals.
    """
    system, seed = taken_by("approximate", system), checks.whole("seed", seed, least=0)
    system = system.with_targets(targets)
    with budget.job("approximate", None, progress):
        allowance = Effort(effort, time_limit).allow()
        if system.targets:
            return within_targets(system, seed, allowance)
        found = Candidates(system)
        found.add_optimum(allowance.part(_OPTIMUM_SHARE * allowance.size))
        return best_of(found, seed, allowance)


def most_solved_states(method: str, has_targets: bool = False) -> int:
    """The size past which `compare` and the `solve` command approximate instead.

    Whoever names a method wants the optimum, and gets minutes for it instead of seconds.
    """
    most = _QUICK_STATES if method == "auto" else _SLOW_STATES
    return most // _SOLVES_UNDER_TARGETS if has_targets else most


def best_of(found: Candidates, seed: int, allowance: Allowance) -> Approximation:
    """Unless the optimum is among them, add more candidates. Then pick one, and measure it."""
    system, name, size = found.system, OPTIMAL, allowance.size
    if name not in found.policies:
        kept = (_RACE_SHARE + _MEASURE_SHARE) * size
        found.add_for_large_system(allowance.part(allowance.left - kept))
        heats = allowance.part(min(allowance.left / 2, 2 * _RACE_SHARE * size))
        name = race.winner(system, found.policies, seed, heats)
    policy, upper = found.policies[name], found.least_bound[1]
    exactly = allowance.part(allowance.left if name == OPTIMAL else allowance.left / 2)
    # Fresh random numbers, since the winner of a race is flattered by its luck.
    measured = measure_closely(system, policy, seed + 1, allowance, exactly, upper)
    found.require_below_bounds(name, measured)
    return _result(system, name, policy, measured, found.bounds, seed, allowance)


def within_targets(system: System, seed: int, allowance: Allowance) -> Approximation:
    """The optimum under the targets, or else a tuned policy that a fresh run does not refute."""
    from lpbandit.search.target_search import (
        Trial,
        bound_by_totals,
        bounds_at,
        bounds_under_targets,
        search_for,
        suits_two_totals,
        usual_policy,
    )

    solving = allowance.part(_OPTIMUM_SHARE * allowance.size)
    best = solving.attempt(partial(optimize, system), _TARGET_STATES_PER_EFFORT * solving.size)
    if not isinstance(best, Error):
        exact, bounds = Exact(long_run(system, best.policy)), {"optimum": best.upper}
        return _result(system, OPTIMAL, best.policy, exact, bounds, seed, allowance)
    bounding = allowance.part(_BOUNDS_SHARE * allowance.left)
    bounds, multipliers = bounds_under_targets(system, bounding)
    free = Candidates(system.with_targets({}))
    trials, usual = list[Trial](), None
    if suits_two_totals(system):
        usual = usual_policy(system, allowance.part(_MEASURE_SHARE * allowance.left))
        # Where the targets do not bind there is nothing to tune, and the bound has the effort.
        trials = search_for(system, seed, allowance.part(allowance.left / 4)).trial_of(usual)
        size = (_SOLE_BOUND_SHARE if trials else _TOTALS_SHARE) * allowance.left
        tighter, prices = bound_by_totals(system, usual, allowance.part(size))
        bounds, multipliers = bounds | tighter, multipliers if prices is None else prices
    searching = allowance.part(allowance.left * (1 - 2 * _MEASURE_SHARE))
    trials = trials or search_for(system, seed, searching, usual).run(multipliers)
    if trials:
        bounds |= bounds_at(system, trials[0].multipliers, allowance.part(allowance.left / 4))
    if trials and not system.streams.are_alike:
        # The pooled bound is loose with classes, so even this one may well be the least.
        free.add_tighter_bounds(allowance.part(_SOLE_BOUND_SHARE * allowance.left))
    # A bound without the targets holds with them too.
    bounds["without the targets"] = free.least_bound[1]
    missed = [target.name for target in system.targets.limits]
    for place, trial in enumerate(trials):
        share = allowance.part(allowance.left / min(len(trials) - place, 2))
        measured = measure_closely(system, trial.policy, seed + 2 + place, share)
        readings = target_readings(system, measured.result).items()
        missed = [target.name for target, found in readings if verdict(target, found) == MISSED]
        if not missed:
            policy = trial.policy
            return _result(system, policy.name, policy, measured, bounds, seed, allowance)
    raise SolverError(
        f"No policy was found that meets {' and '.join(missed)}, though none is ruled out.",
        "Allow more effort, loosen a limit, or add servers.",
        key=missed[0],
    )


def _result(
    system: System,
    name: str,
    policy: Policy,
    measured: Measured,
    bounds: dict[str, float],
    seed: int,
    allowance: Allowance,
) -> Approximation:
    bound_name, upper = min(bounds.items(), key=lambda item: item[1])
    run, is_exact = measured.result, isinstance(measured, Exact)
    earned, low, high = measured.reward
    measures = [f.name for f in fields(Performance) if "meaning" in f.metadata]
    figures: dict[str, Any] = {
        key: Figure(value, EXACT if is_exact else ESTIMATE)
        for key in measures
        if (value := getattr(run, key)) is not None
    }
    rows = {t.name: (t.limit, *found) for t, found in target_readings(system, run).items()}
    reached = pd.DataFrame.from_dict(rows, "index", columns=["limit", "achieved", "low", "high"])
    return Approximation(
        **figures,
        interval=(low, high),
        lower=Figure(low, LOWER if is_exact else f"{LOWER}, at 95% confidence"),
        upper=max(upper, earned) if is_exact else upper,
        width_percent=most_lost(system, measured.reward, upper),
        policy_name=name,
        bound_name=bound_name,
        seed=seed,
        cut_short=allowance.effort.was_cut_short,
        policy=policy,
        bounds=dict(bounds),
        targets=reached.rename_axis("target") if rows else None,
        stations=run.stations,
        classes=run.classes,
        _system=system,
        notes=(*allowance.effort.notes, *(() if measured.is_settled else (_TOO_SHORT,))),
    )
