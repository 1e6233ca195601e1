"""The simple rule beside what else could be done, each measured in the same way."""

from __future__ import annotations

from dataclasses import dataclass

from lpbandit.errors import Error, InfeasibleError, UnstableError
from lpbandit.model.system import System
from lpbandit.policies import Policy
from lpbandit.policies.simple import Loss, SimpleRule
from lpbandit.queues.shared import why_not_shared
from lpbandit.results.sentences import TOO_SHORT
from lpbandit.search import race
from lpbandit.search.approximation import within_targets
from lpbandit.search.candidates import OPTIMAL, Candidates
from lpbandit.search.heuristics import takes
from lpbandit.search.simple_rule import measure_like_the_rule, measured_rule
from lpbandit.solver.evaluation import Evaluation
from lpbandit.solver.shared_queue import shared_queue
from lpbandit.solver.simulation import Simulation
from lpbandit.support import budget
from lpbandit.support.effort import Effort

RULE, BEST_FOUND, WITH_TARGETS = "simple_rule", "best_found", "with_targets"
SHARED_QUEUE = "shared_queue"
# Shares of the effort: for better policies and bounds, for picking one, and for the targets.
_SEARCH_SHARE, _RACE_SHARE, _TARGET_SHARE = 0.5, 0.1, 0.8


@dataclass(frozen=True)
class Alternatives:
    """`runs` has the measures of each policy, the rule first. `notes` says what is left out."""

    rule: SimpleRule
    loss: Loss
    runs: dict[str, Evaluation | Simulation]
    notes: list[str]


def alternatives(system: System, seed: int, effort: Effort) -> Alternatives:
    rule, measured, found = measured_rule(system, seed, effort, _SEARCH_SHARE)
    assert rule.loss is not None
    runs, notes = {RULE: measured.result}, []
    policies = _best(system, found, seed, effort)
    if system.targets.limits:
        try:
            best = budget.attempt(lambda: within_targets(system, seed, effort.allow(_TARGET_SHARE)))
        except InfeasibleError as error:
            notes.append(f"The targets cannot be met. {error.reason}")
        else:
            if isinstance(best, Error):
                notes.append(f"No policy for the targets is shown. {best.reason}")
            else:
                policies[WITH_TARGETS] = best.policy
    policies[found.heuristic] = found.makers[found.heuristic](found.system)
    for name, policy in policies.items():
        try:
            runs[name] = measure_like_the_rule(system, policy, seed, effort).result
        except UnstableError:
            notes.append(f"Under the {name.replace('_', ' ')} policy a queue grows without limit.")
    is_open = any(s.room != 0 for s in system.stations)
    if is_open and takes("shared_queue", system) and why_not_shared(system) is None:
        try:
            runs[SHARED_QUEUE] = shared_queue(system)
        except UnstableError:
            notes.append("One shared queue would grow without limit.")
    if any(isinstance(run, Simulation) and not run.settled for run in runs.values()):
        notes.append(TOO_SHORT)
    return Alternatives(rule, rule.loss, runs, [*notes, *effort.notes])


def _best(system: System, found: Candidates, seed: int, effort: Effort) -> dict[str, Policy]:
    if OPTIMAL in found.policies:
        return {OPTIMAL: found.policies[OPTIMAL]}
    name = race.winner(system, found.policies, seed, effort.allow(_RACE_SHARE))
    return {BEST_FOUND: found.policies[name]}
