"""What one plan achieves under one rule: exactly where its chain is small, else by simulation."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpbandit.engines.simulation.options import RunOptions
from lpbandit.model import measures
from lpbandit.model.targets import Target
from lpbandit.model.verdicts import MET, Reading, verdict
from lpbandit.planning.staffing.problem import SHARED_QUEUE, Plan, StaffingProblem
from lpbandit.policies import Policy, from_indices
from lpbandit.policies.simple import SimpleRule
from lpbandit.queues.shared import shared_tallies, why_not_shared
from lpbandit.results.result import ESTIMATE, EXACT
from lpbandit.search.candidates import Candidates
from lpbandit.search.measuring import Exact, Measured, measure, reading
from lpbandit.search.policy_names import makers
from lpbandit.solver.long_run import joint_long_run
from lpbandit.support.arrays import Floats
from lpbandit.support.effort import Allowance

# A discard penalty of this many times the money at stake stops a rule from turning anyone away.
_DETERRENT = 1e6
# Discards this rare are the truncation of an exact evaluation, and not the rule's.
_TRUNCATION = 1e-8
_LEAST_LISTED_QUEUE = 200


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan under one policy. `readings` has the measures that are known, `cost` and `profit`.

    `missed` gives the value reached for each target that is not met.
    """

    plan: Plan
    policy: Policy | str
    outlay: float
    readings: Mapping[str, Reading]
    missed: Mapping[str, float]
    is_exact: bool = True
    is_settled: bool = True

    @property
    def kind(self) -> str:
        return EXACT if self.is_exact else ESTIMATE

    @property
    def meets_targets(self) -> bool:
        return self.is_settled and not self.missed


class Staffed:
    """A period's `system` with one plan's servers, to try rules on.

    A trial raises `UnstableError` if a queue grows without limit at some volume.
    """

    def __init__(self, problem: StaffingProblem, plan: Plan) -> None:
        self._problem, self.plan, self.system = problem, plan, problem.staffed(plan)
        self.open_stations = sum(station.room != 0 for station in self.system.stations)
        # A period that nobody comes to has no service to judge.
        self._targets = self.system.targets.limits if self.system.arrival_rate else ()

    def named_rule(self, name: str) -> Policy:
        """A named policy, which admits everyone unless a target lets it do otherwise."""
        if self._problem.may_discard:
            return makers()[name](self.system)
        system = self.system.with_targets({})
        penalty = _DETERRENT * (self._problem.money_per_call or 1.0)
        policy = makers()[name](system.with_changes({"discard_penalty": penalty}))
        if not isinstance(policy, SimpleRule) or policy.loss is None:
            return policy
        # It was measured against the best policy under that penalty, which is not the user's.
        against, upper = Candidates(system).least_bound
        return SimpleRule(system, policy.terms, replace(policy.loss, upper=upper, against=against))

    def quickest_answer(self) -> Policy:
        """The free server with the lowest fee, then the fastest; or else the shortest wait."""
        stations = self.system.stations
        merits = [(-(s.call_cost or 0.0), s.speed) for s in stations]
        ranks = {merit: rank for rank, merit in enumerate(sorted(set(merits)), 1)}
        total = sum(s.top_service for s in stations) or 1.0
        tables = []
        for station, merit in zip(stations, merits, strict=True):
            places = np.arange(1, station.service_places + _LEAST_LISTED_QUEUE)
            queued = station.top_service / total / places
            tables.append([1.0 + ranks[merit]] * station.service_places + queued.tolist())
        policy = from_indices(self.system, tables)
        policy.name = "quickest answer"
        return policy

    @property
    def is_one_queue(self) -> bool:
        """Whether all must join one station, which is then a shared queue under any policy."""
        is_alone = self.open_stations == 1 and not self._problem.may_discard
        return is_alone and why_not_shared(self.system) is None

    def shared_trial(self, policy: Policy | str) -> Trial:
        problem = self._problem
        tallies = partial(shared_tallies, self.system, may_overload=problem.may_overload)
        trial = self.exact_trial(policy, list(map(tallies, problem.rates.tolist())))
        if not (problem.may_overload and self.system.arrival_rate):
            return trial
        return replace(trial, readings={**trial.readings, "mean_wait": Reading.exact(math.inf)})

    def fees_last_trial(self) -> Trial:
        """The shared queue that tries the stations in the order of the quickest answer."""
        entries = self.system.declared
        fees = sorted({entry.call_cost or 0.0 for entry in entries})
        levels = {f"{e.name}.overflow": fees.index(e.call_cost or 0.0) for e in entries}
        system = self.system.with_changes(levels)
        days = [shared_tallies(system, rate) for rate in self._problem.rates.tolist()]
        return self.exact_trial(SHARED_QUEUE, days)

    def compiled_trial(self, policy: Policy) -> Trial:
        """Exact, for a plan whose many evaluations repay loading the compiled solver."""
        days = (self.system.with_changes({"arrival_rate": rate}) for rate in self._problem.rates)
        runs = (joint_long_run(day, policy, may_count=True, compiled=True) for day in days)
        return self.exact_trial(policy, [run.tallies for run in runs])

    def policy_trial(self, policy: Policy, seed: int, effort: float) -> Trial:
        """Exact if this `effort` covers an evaluation at each volume."""
        system, rates = self.system, self._problem.rates.tolist()
        days: list[Measured] = []
        for day, rate in enumerate(rates):
            # Once one day is simulated, the trial is an estimate whatever the others are.
            is_exact = effort > 0 and all(isinstance(earlier, Exact) for earlier in days)
            options = RunOptions.checked(None, seed * len(rates) + day)
            if rate != system.arrival_rate:
                system = system.with_changes({"arrival_rate": rate})
            days.append(measure(system, policy, options, Allowance(effort) if is_exact else None))
        tallies = [day.run.tallies for day in days if isinstance(day, Exact)]
        if len(tallies) == len(days):
            return self.exact_trial(policy, tallies)
        return self._estimated_trial(policy, days)

    def exact_trial(
        self,
        policy: Policy | str,
        days: Sequence[Mapping[str, Floats]],
        slack: Callable[[Target], float] = lambda target: 0.0,
    ) -> Trial:
        """From the tallies at each volume. A target may be missed by its `slack`."""
        problem, system = self._problem, self.system
        tallies = {n: problem.chances @ np.array([day[n] for day in days]) for n in days[0]}
        if tallies["discarded"].sum() < _TRUNCATION * system.arrival_rate:
            tallies["discarded"] = np.zeros(1)
        missed = {}
        for target in self._targets:
            value = measures.target_value(system, target, tallies)
            if verdict(target, Reading.exact(value), slack(target)) != MET:
                missed[target.name] = value
        values = measures.system_measures(system, tallies)
        values["past_table"] = measures.time_past_table(tallies)
        values["cost"] = problem.wages(self.plan) + problem.fees.value(tallies)
        readings = {name: Reading.exact(x) for name, x in values.items() if x is not None}
        return self._trial(policy, readings, missed)

    def _estimated_trial(self, policy: Policy, days: list[Measured]) -> Trial:
        """A target counts as met only if the whole of its measure's interval meets it."""
        chances, runs = self._problem.chances, [day.result for day in days]
        calls = chances * self._problem.factors
        admitted = calls * [1 - run.discard_fraction for run in runs]
        # A day counts by its chance in an average over time, and by its customers in the others.
        weights = dict.fromkeys(
            ("reward_rate", "utilisation", "served_rate", "past_table"), chances
        )
        weights["mean_wait"] = admitted / (admitted.sum() or 1.0)

        def averaged(name: str, station: int | None = None) -> Reading:
            rows = np.array([reading(run, name, station) for run in runs])
            shares = weights.get(name, calls)
            below, above = np.linalg.norm(shares * (rows[:, 1:] - rows[:, :1]).T, axis=1).tolist()
            value = float(shares @ rows[:, 0])
            return Reading(value, value - below, value + above)

        missed = {}
        for target in self._targets:
            reached = averaged(target.measure, target.station)
            if verdict(target, reached) != MET:
                missed[target.name] = reached.value
        cost = np.full(3, self._problem.wages(self.plan))
        for m, station in enumerate(self.system.stations):
            if station.call_cost:
                cost += station.call_cost * np.array(averaged("served_rate", m))
        names = ("reward_rate", *measures.SYSTEM_MEASURES, "past_table")
        readings = {name: averaged(name) for name in names if getattr(runs[0], name) is not None}
        readings["cost"] = Reading(*cost.tolist())
        is_settled = math.isclose(calls @ [day.is_settled for day in days], 1.0, rel_tol=1e-3)
        return replace(self._trial(policy, readings, missed), is_exact=False, is_settled=is_settled)

    def _trial(
        self, policy: Policy | str, readings: dict[str, Reading], missed: dict[str, float]
    ) -> Trial:
        reward, cost = readings["reward_rate"], readings["cost"]
        profit = Reading(reward.value - cost.value, reward.low - cost.high, reward.high - cost.low)
        outlay = -profit.value if self._problem.for_profit else cost.value
        return Trial(self.plan, policy, outlay, readings | {"profit": profit}, missed)
