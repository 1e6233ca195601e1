"""`simulate`, `simulate_difference` and their results."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lpbandit.engines.simulation.options import RunOptions
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, with_service_level_time
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.results import sentences
from lpbandit.results.provenance import recorded
from lpbandit.results.result import (
    ESTIMATE,
    Figure,
    Result,
    Summary,
    figure,
    intervals_of,
    table,
    with_ends,
)
from lpbandit.solver.evaluation import Performance
from lpbandit.summaries import advice, outcomes
from lpbandit.support import budget
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.lazy import pd

if TYPE_CHECKING:
    from lpbandit.engines.simulation.experiment import Experiment
    from lpbandit.engines.simulation.intervals import Estimate, Estimator

# By measure: its value, and the low and high ends of its interval.
Estimates = Mapping[str, Sequence[Any]]
CLASS_ESTIMATES = "Classes (estimates; see class_intervals. Fractions are of each one's own)"


class Simulation(Performance, title="Simulation"):
    """Estimates of a policy's long-run averages. Fractions are of all arrivals.

    `station_intervals` has the columns of `stations`, each ending in `_low` and in `_high`, and
    `class_intervals` has those of `classes`.
    """

    interval: tuple[float, float] = figure("confidence interval of the reward rate")
    service_level_time: float | None = figure("the time that counts as in time")
    confidence: float = figure("how often each interval holds the true value")
    settled: bool = figure("whether the run was long enough for that")
    arrivals: int = figure("arrivals measured")
    warm_up: int = figure("arrivals played before those")
    seed: int = figure("gives the same run again")
    events: int
    intervals: pd.DataFrame = table("Confidence intervals")
    stations: pd.DataFrame = table("Stations (estimates; see station_intervals)")
    station_intervals: pd.DataFrame
    classes: pd.DataFrame | None = table(CLASS_ESTIMATES, default=None)
    class_intervals: pd.DataFrame | None = None

    def _summary(self) -> Summary:
        sure = sentences.simulated(self.arrivals, "arrival", self.confidence, self.settled)
        return [*self._performance(self._given_policy, self.interval), ("How sure", sure)]


class Difference(Result, title="Simulated difference"):
    """The first policy less the second. `first` and `second` hold each one's own estimates."""

    difference: float = figure("the first reward rate less the second", ESTIMATE)
    interval: tuple[float, float] = figure("confidence interval of the difference")
    confidence: float = figure("how often each interval holds the true value")
    settled: bool = figure("whether the run was long enough for that")
    arrivals: int = figure("arrivals measured")
    seed: int = figure("gives the same run again")
    measures: pd.DataFrame = table("Measures (estimates), and the interval of each difference")
    first: Simulation
    second: Simulation

    def _summary(self) -> Summary:
        units, options = self._units, self._origin.options
        answer = sentences.preference(units, self.difference, self.interval)
        lines = [("Answer", answer)]
        for which, run in (("first", self.first), ("second", self.second)):
            who = advice.policy_named(options.get(which), f"{which} policy")
            earned = sentences.earns(units, who, run.reward_rate, run.interval)
            lines.append((which.title(), f"{earned} {outcomes.service_of(units, run)}"))
        sure = sentences.simulated(self.arrivals, "arrival", self.confidence, self.settled)
        return [*lines, ("How sure", sure)]


@or_for_bandits("measuring")
@recorded
def simulate(
    system: System,
    policy: PolicyLike,
    *,
    arrivals: int | None = None,
    seed: int | None = None,
    precision: float | None = None,
    confidence: float = 0.95,
    service_level_time: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Estimate the measures of `evaluate`, each with a confidence interval, at any size.

    `arrivals` are measured after an automatic warm-up: by default a million, or more if the
    system is slow to settle. With `precision`, the run goes on until half the reward rate's
    interval is at most that fraction of the reward rate plus λD, or of its absolute value if a
    `discard_penalty` is infinite. Without a `seed`, a fresh one is drawn and reported. Raises
    `UnstableError` if a queue grows without limit, or if a customer with an infinite penalty is
    turned away. Warns if the run is too short to trust.
    """
    options = RunOptions.checked(arrivals, seed, confidence, precision)
    with budget.job("simulate", time_limit, progress):
        system = with_service_level_time(taken_by("simulate", system), service_level_time)
        experiment = _run(system, [policy], options)
        with experiment.reporting_progress():
            return simulation_of(experiment, *experiment.estimators(0))


@recorded
def simulate_difference(
    system: System,
    first: PolicyLike,
    second: PolicyLike,
    *,
    arrivals: int | None = None,
    seed: int | None = None,
    precision: float | None = None,
    confidence: float = 0.95,
    service_level_time: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Difference:
    """Estimate how much more `first` earns than `second`, on common random numbers.

    The options are those of `simulate`; `precision` applies to the difference's interval.
    """
    options = RunOptions.checked(arrivals, seed, confidence, precision)
    with budget.job("simulate", time_limit, progress):
        system = with_service_level_time(
            taken_by("simulate_difference", system), service_level_time
        )
        experiment = _run(system, [first, second], options)
        with experiment.reporting_progress():
            return _difference(experiment)


def _difference(experiment: Experiment) -> Difference:
    estimators = experiment.estimators(0, 1)
    ours, theirs = (estimator.of_system() for estimator in estimators)
    rows = {}
    for name, own in ours.items():
        gap = own - theirs[name]
        rows[name] = own.value, theirs[name].value, gap.value, *gap.interval(experiment.confidence)
    columns = ["first", "second", "difference", "low", "high"]
    return Difference(
        difference=rows["reward_rate"][2],
        interval=rows["reward_rate"][3:],
        confidence=experiment.confidence,
        settled=all(experiment.counts),
        arrivals=experiment.arrivals,
        seed=experiment.seed,
        measures=pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("measure"),
        first=simulation_of(experiment, estimators[0]),
        second=simulation_of(experiment, estimators[1]),
    )


def _run(system: System, policies: list[PolicyLike], options: RunOptions) -> Experiment:
    # Imported late, so that a ranking that needs no simulation does not wait for numba.
    from lpbandit.engines.simulation.experiment import Experiment

    experiment = Experiment(system, [as_policy(system, p) for p in policies], options)
    if not all(experiment.counts):
        warnings.warn(f"{sentences.TOO_SHORT} {sentences.RUN_LONGER}", RuntimeWarning, stacklevel=4)
    return experiment


def simulation_of(experiment: Experiment, estimator: Estimator) -> Simulation:
    system, confidence = experiment.system, experiment.confidence

    def measured(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
        return {name: own.measure(name, confidence) for name, own in estimates.items()}

    of_system = measured(estimator.of_system())
    if system.has_cost_tables:
        of_system["past_table"] = estimator.past_table(confidence)
    of_classes = measured(estimator.of_classes(system.streams.rates)) if system.classes else {}
    if estimator.tells_apart:
        unknown = zip(
            list(of_classes), measures.unknown_measures(system, list(of_classes)).T, strict=True
        )
        of_classes = {name: np.where(rows, np.nan, of_classes[name]) for name, rows in unknown}
    return Simulation(
        **estimated_figures(system, of_system, measured(estimator.of_stations()), of_classes),
        service_level_time=experiment.system.targets.service_level_time,
        confidence=confidence,
        settled=all(experiment.counts),
        arrivals=experiment.arrivals,
        warm_up=experiment.warm_up,
        seed=experiment.seed,
        events=experiment.path.events,
    )


def estimated_figures(
    system: System, of_system: Estimates, of_stations: Estimates, of_classes: Estimates
) -> dict[str, Any]:
    """The fields that the results of both simulators share."""
    stations = pd.DataFrame(with_intervals(of_stations), pd.Index(system.names, name="station"))
    figures = {
        **{name: Figure(float(value), ESTIMATE) for name, (value, _, _) in of_system.items()},
        "interval": tuple(map(float, of_system["reward_rate"][1:])),
        "intervals": intervals_of(of_system),
        "stations": stations[list(of_stations)],
        "station_intervals": stations.drop(columns=list(of_stations)),
    }
    if of_classes:
        classes = pd.DataFrame(
            with_intervals(of_classes), pd.Index(system.class_names, name="class")
        )
        figures["classes"] = classes[list(of_classes)]
        figures["class_intervals"] = classes.drop(columns=list(of_classes))
    return figures


def with_intervals(estimates: Estimates) -> dict[str, Any]:
    """Each estimate as three columns: its name, and that with `_low` and with `_high`."""
    return {
        column: values
        for name, estimate in estimates.items()
        for column, values in zip(with_ends(name), estimate, strict=True)
    }
