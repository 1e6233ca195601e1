"""What a policy of a bandit earns: exactly, by simulation, or by whichever the effort allows."""

from __future__ import annotations

import contextlib
import warnings
from functools import partial
from typing import Any

import numpy as np

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.joint.following import Rule, value_of
from lpbandit.bandits.joint.space import Space
from lpbandit.bandits.joint.visits import Visits, visits_of
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.bandits.policies.function import as_policy
from lpbandit.bandits.prices import Priced
from lpbandit.bandits.results import BanditEvaluation, BanditSimulation
from lpbandit.bandits.runs import Estimate, Experiment
from lpbandit.bandits.solving import prices_as_help
from lpbandit.engines.simulation.options import RunOptions
from lpbandit.errors import Error, ModelError
from lpbandit.results.provenance import recorded
from lpbandit.results.sentences import RUN_LONGER, TOO_SHORT
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Integers
from lpbandit.support.effort import Allowance
from lpbandit.support.threads import one_blas_thread

# The effort of a simulation of no stated length, and what it may take in order to settle.
_USUAL_EFFORT, _SETTLING_EFFORT = 0.5, 8.0
# Growing by a quarter takes about this share of what has been spent.
_NEXT_GROWTH = 0.3
# An interval this narrow, as a share of the value or of its distance to the bound, is enough.
_NEGLIGIBLE, _SMALL_BESIDE_GAP = 1e-6, 0.02
_EFFORT_FOR_ROWS = 30
_MOST_RUNS, _MOST_STEPS = 10**8, 10**12


class RandomPolicyError(ModelError):
    """A function gave two answers in one state."""


def exact_value(bandit: Bandit, policy: BanditPolicy) -> float:
    with one_blas_thread:
        return value_of(*_followed(bandit, policy))


def _visits(bandit: Bandit, policy: BanditPolicy) -> Visits:
    """Only the copies of one entry go by their counts, since entries have names."""
    entries = [np.flatnonzero(bandit.entry_of == k) for k in range(len(bandit.arms))]
    return visits_of(*_followed(bandit, policy, entries))


def _followed(bandit: Bandit, policy: BanditPolicy, groups: Any = None) -> tuple[Space, Rule]:
    each_alone = np.arange(len(bandit.names))[:, None]
    space = Space(bandit.stack, each_alone if policy.tells_arms_apart else groups)
    by_arm = np.argsort(space.arms)

    def rule(slots: Integers, step: int) -> Integers:
        plays = policy.plays(slots[:, by_arm], step)
        if policy.tells_arms_apart and np.any(policy.plays(slots[:, by_arm], step) != plays):
            raise RandomPolicyError(
                f"the policy {policy.name!r} gives different actions in the same states.",
                "Use simulate for a policy that draws lots or remembers.",
                key="policy",
            )
        return plays[:, space.arms]

    return space, rule


@recorded
def evaluate(
    bandit: Bandit, policy: Any, *, time_limit: float | None = None, progress: bool | None = None
) -> BanditEvaluation:
    """The exact value of a policy from the start states.

    `policy` is one of lpbandit's, or a function from a tuple of the arms' states to their actions.
    With a horizon, a function that has a second argument, or one named `time`, gets the step.
    """
    with budget.job("evaluate", time_limit, progress):
        followed, rows = as_policy(bandit, policy), getattr(policy, "added_rows", None)
        value, visits = exact_value(bandit, followed), partial(_visits, bandit, followed)
        table, notes = None, list[str]()
        if rows is not None and rows.bandit == bandit:
            found = budget.attempt(visits, effort=_EFFORT_FOR_ROWS)
            if isinstance(found, Visits):
                table = rows.under(found)
            else:
                notes = ["The joint states are too many to check the program's added rows."]
        return BanditEvaluation(
            value=value, constraints=table, _notes_on_rows=notes, _visits=visits, _bandit=bandit
        )


@recorded
def simulate(
    bandit: Bandit,
    policy: Any,
    *,
    runs: int | None = None,
    steps: int | None = None,
    seed: int | None = None,
    precision: float | None = None,
    confidence: float = 0.95,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> BanditSimulation:
    """Estimate the value of `evaluate` with a confidence interval, at any number of arms.

    It plays independent `runs` from the start states. For the long-run average, each has so many
    `steps`. By default it works for about a second, or longer if the average has not settled. With
    `precision`, it goes on until half the interval is at most that fraction of the value.
    """
    options, rule = RunOptions.checked(None, seed, confidence, precision), as_policy(bandit, policy)
    runs = None if runs is None else checks.whole("runs", runs, least=2, most=_MOST_RUNS)
    if steps is not None and not bandit.is_average:
        raise ModelError("steps is only for the long-run average.", "Give runs.", key="steps")
    steps = None if steps is None else checks.whole("steps", steps, least=32, most=_MOST_STEPS)
    with budget.job("simulate", time_limit, progress):
        experiment = Experiment(prices_as_help(bandit), rule, options.seed, runs)
        allowance = Allowance(_SETTLING_EFFORT)
        experiment.grow(steps)
        while (steps and experiment.steps < steps) or not experiment.has_estimate:
            experiment.grow(steps)
        has_length = bool(steps if bandit.is_average else runs)
        while True:
            found = experiment.estimate(options.confidence)
            half = found.high - found.value
            if options.precision is not None:
                is_done = found.is_settled and half <= options.precision * _size(bandit, found)
            else:
                is_enough = allowance.spent >= _USUAL_EFFORT or half <= _NEGLIGIBLE * abs(
                    found.value
                )
                is_done = has_length or (is_enough and found.is_settled) or not allowance.left
            if is_done:
                break
            experiment.grow()
    if not found.is_settled:
        warnings.warn(f"{TOO_SHORT} {RUN_LONGER}", RuntimeWarning, stacklevel=4)
    return BanditSimulation(
        value=found.value,
        interval=(found.low, found.high),
        confidence=options.confidence,
        runs=found.runs,
        steps=found.steps,
        seed=options.seed,
        is_settled=found.is_settled,
        _bandit=bandit,
    )


def _size(bandit: Bandit, found: Estimate) -> float:
    """The value's size. One that may be 0 gets that of a reward, or no run could be long enough."""
    return max(abs(found.value), bandit.stack.usual_reward * (found.low <= 0 <= found.high))


def measure(
    priced: Priced,
    policy: BanditPolicy,
    seed: int,
    allowance: Allowance,
    *,
    confidence: float = 0.95,
    for_exact: Allowance | None = None,
) -> Estimate:
    """Exactly within the allowance `for_exact`, and otherwise by runs that grow within the other.

    The first, short runs are played even if no effort is left.
    """
    if for_exact is not None:
        with contextlib.suppress(RandomPolicyError):
            value = for_exact.attempt(lambda: exact_value(priced.stack.bandit, policy))
            if not isinstance(value, Error):
                return Estimate.exact(value)
    experiment, own = Experiment(priced, policy, seed), allowance.part(allowance.left)
    while True:
        experiment.grow()
        if experiment.has_estimate:
            found = experiment.estimate(confidence)
            enough = max(
                _SMALL_BESIDE_GAP * (priced.bound - found.high), _NEGLIGIBLE * abs(found.value)
            )
            if own.left < _NEXT_GROWTH * own.spent or (
                found.is_settled and found.high - found.low <= enough
            ):
                return found
