"""What a policy achieves: exactly where the effort allows that, and otherwise by simulation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar

from lpbandit.engines.simulation.options import MOST_ARRIVALS, RunOptions
from lpbandit.errors import Error, ModelError, UnstableError
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import Reading
from lpbandit.policies import Policy
from lpbandit.results.result import UPPER, Figure
from lpbandit.solver.evaluation import Evaluation, evaluation_of
from lpbandit.solver.long_run import LongRun, long_run
from lpbandit.solver.simulation import Simulation, simulation_of
from lpbandit.support.effort import Allowance, affordable_growth

if TYPE_CHECKING:
    from lpbandit.engines.simulation.experiment import Experiment

# A chain is not evaluated if it has more states than this for each unit of effort.
STATES_PER_EFFORT = 200_000
# A run that is to be lengthened starts this short, and grows by at most this factor a time.
FIRST_ARRIVALS, MOST_GROWTH = 2**15, 8
# A run that would grow by less is not worth playing again.
LEAST_GROWTH = 1.4
# A run is long enough once its interval is this share of the distance to the bound.
_NEGLIGIBLE_WIDTH = 0.04


@dataclass(frozen=True, eq=False)
class Exact:
    is_settled: ClassVar[bool] = True

    run: LongRun

    @property
    def reward(self) -> Reading:
        return Reading.exact(self.run.reward_rate)

    @cached_property
    def result(self) -> Evaluation:
        return evaluation_of(self.run)


@dataclass(frozen=True, eq=False)
class Simulated:
    """One `copy` of an experiment, whose other copies saw the same random numbers."""

    experiment: Experiment
    copy: int

    @property
    def is_settled(self) -> bool:
        return bool(self.experiment.counts[self.copy])

    @cached_property
    def reward(self) -> Reading:
        (estimate,) = self.experiment.rewards(self.copy)
        return Reading(estimate.value, *estimate.interval(self.experiment.confidence))

    @cached_property
    def result(self) -> Simulation:
        return simulation_of(self.experiment, *self.experiment.estimators(self.copy))


Measured = Exact | Simulated


def measure(
    system: System, policy: Policy, options: RunOptions, allowance: Allowance | None = None
) -> Measured:
    """Exactly if the allowance covers that, and otherwise by a simulation with these `options`.

    Raises `UnstableError` if a queue grows without limit.
    """
    stable, unstable = measure_all(system, {"": policy}, options, allowance)
    if unstable:
        raise unstable[""]
    return stable[""]


def measure_all(
    system: System,
    policies: Mapping[str, Policy],
    options: RunOptions,
    allowance: Allowance | None = None,
    most_growth: int = 64,
) -> tuple[dict[str, Measured], dict[str, UnstableError]]:
    """`measure` for each policy: the stable ones in the order given, and the others.

    They share the allowance, and those that are simulated share their random numbers. A run of no
    stated length may grow `most_growth` times in order to settle.
    """
    found: dict[str, Measured] = {}
    unstable: dict[str, UnstableError] = {}
    if allowance is not None:
        states = STATES_PER_EFFORT * allowance.size / len(policies)
        found, unstable = evaluate_all(system, policies, allowance, states)
    rest = [name for name in policies if name not in found and name not in unstable]
    while rest:
        # Imported late, so that a job that needs no simulation does not wait for numba.
        from lpbandit.engines.simulation.experiment import Experiment
        from lpbandit.engines.simulation.stability import UnstablePolicyError

        try:
            experiment = Experiment(system, [policies[n] for n in rest], options, most_growth)
        except UnstablePolicyError as error:
            unstable[rest.pop(error.copy)] = error
        else:
            found |= {name: Simulated(experiment, copy) for copy, name in enumerate(rest)}
            break
    return {name: found[name] for name in policies if name in found}, unstable


def evaluate_all(
    system: System, policies: Mapping[str, Policy], allowance: Allowance, states: float
) -> tuple[dict[str, Measured], dict[str, UnstableError]]:
    """The exact half of `measure_all`. A policy whose chain is too large is in neither dict."""
    found: dict[str, Measured] = {}
    unstable: dict[str, UnstableError] = {}
    for name, policy in policies.items():
        try:
            run = allowance.attempt(partial(long_run, system, policy), states)
        except UnstableError as error:
            unstable[name] = error
        except ModelError:
            # A function that draws its own random numbers can still be simulated. Any other
            # fault in it comes up again there.
            continue
        else:
            if not isinstance(run, Error):
                found[name] = Exact(run)
    return found, unstable


def measure_closely(
    system: System,
    policy: Policy,
    seed: int,
    allowance: Allowance,
    exactly: Allowance | None = None,
    bound: float | None = None,
) -> Measured:
    """`measure` within the allowance `exactly`, and then lengthen a simulation within the other.

    It stops once the interval is slight beside the gap to `bound`. The first, short run is made
    even if no effort is left.
    """
    options = RunOptions.checked(FIRST_ARRIVALS, seed)
    found = measure(system, policy, options, exactly)
    enough = 0.0 if bound is None else _NEGLIGIBLE_WIDTH * (bound - found.reward.value)
    arrivals, cost = FIRST_ARRIVALS, None
    while isinstance(found, Simulated):
        if found.is_settled and found.reward.high - found.reward.low <= enough:
            break
        # The first run's cost is not known apart from that of the evaluation that was tried.
        growth = MOST_GROWTH if cost is None else affordable_growth(cost, allowance.plannable)
        # A last run as long as possible beats two of half its length.
        growth = growth if growth < 3 * MOST_GROWTH else MOST_GROWTH
        arrivals, trying = int(arrivals * growth), allowance.part(allowance.left)
        if growth < LEAST_GROWTH or arrivals > MOST_ARRIVALS or not trying.size:
            break
        longer = trying.attempt(
            partial(measure, system, policy, replace(options, arrivals=arrivals))
        )
        if isinstance(longer, Error):
            break
        found, cost = longer, trying.spent
    return found


def lead(ours: Measured, theirs: Measured, confidence: float) -> Reading:
    """How much more one policy earns than another that `measure_all` measured with it."""
    if isinstance(ours, Simulated) and isinstance(theirs, Simulated):
        gap = ours.experiment.difference(ours.copy, theirs.copy)
        return Reading(gap.value, *gap.interval(confidence))
    first, second = ours.reward, theirs.reward
    return Reading(first.value - second.value, first.low - second.high, first.high - second.low)


def most_lost(system: System, earned: Reading, upper: float) -> Figure:
    """As a percentage of the bound's `scale_of`. An estimate may lie above the bound by chance."""
    percent = system.percent_of_gain(max(upper - earned.low, 0.0), upper)
    return Figure(percent, UPPER if earned.low == earned.high else f"{UPPER}, at 95% confidence")


def reading(
    result: Evaluation | Simulation, name: str, station: int | None = None, row: int | None = None
) -> Reading:
    """One measure: of the system, of the station at a position, or of the class in a `row`."""
    if station is None and row is None:
        value = getattr(result, name)
        ends = result.intervals.loc[name] if isinstance(result, Simulation) else (value, value)
        return Reading(*map(float, (value, *ends)))
    values, position = (result.stations, station) if row is None else (result.classes, row)
    assert values is not None
    value = float(values[name].iloc[position])
    if not isinstance(result, Simulation):
        return Reading.exact(value)
    intervals = result.station_intervals if row is None else result.class_intervals
    assert intervals is not None
    return Reading(value, *map(float, intervals[[f"{name}_low", f"{name}_high"]].iloc[position]))


def target_readings(system: System, result: Evaluation | Simulation) -> dict[Target, Reading]:
    """The measure that each of the system's targets limits."""
    return {t: reading(result, t.measure, t.station, t.customer) for t in system.targets.limits}
