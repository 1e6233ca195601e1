"""`staff`: the servers that meet the targets at least cost, or earn most profit."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lpbandit.errors import Error, TimeLimitError
from lpbandit.model.measures import SYSTEM_MEASURES
from lpbandit.model.system import System, as_system
from lpbandit.model.verdicts import Reading
from lpbandit.planning.periods import Period, read_periods
from lpbandit.planning.staffing.judge import Failures, Judge
from lpbandit.planning.staffing.plan_summaries import unserved_classes
from lpbandit.planning.staffing.problem import OPTIMAL, SHARED_QUEUE, StaffingProblem, has_skills
from lpbandit.planning.staffing.result import Staffing
from lpbandit.planning.staffing.search import Found, Search
from lpbandit.planning.variation import checked_volumes
from lpbandit.policies import Policy
from lpbandit.queues.shared import why_not_shared
from lpbandit.results.provenance import recorded
from lpbandit.results.result import ESTIMATE, EXACT, LOWER, UPPER, Figure, intervals_of
from lpbandit.search.policy_names import makers
from lpbandit.solver.simulation import with_intervals
from lpbandit.support import budget, checks
from lpbandit.support.effort import Effort
from lpbandit.support.lazy import pd

# With skills, or where routing moves money, the periods of a day share this multiple of the effort.
# Each has at least the second multiple.
_DAY_EFFORT, _LEAST_PERIOD_EFFORT = 3, 0.06

_UNKNOWN = Reading.exact(math.nan)


@recorded
def staff(
    system: System,
    targets: Mapping[str, Any] | None = None,
    policy: str = OPTIMAL,
    objective: str = "cost",
    *,
    periods: Any = None,
    volume_cv: float = 0.0,
    volumes: Any = None,
    seed: int = 1,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Staffing:
    """Choose each station's servers, from `min_servers` to `max_servers`, to meet the targets.

    `objective` is `"cost"` or `"profit"`. `policy` is `"shared_queue"` or a policy's name, such
    as `"optimal"`. `targets` replaces the system's own; nobody is turned away unless one of them
    allows it. `periods` is a table with a row for each period of a day. With `volume_cv`, the
    coefficient of variation of a day's volume, or with the `volumes` of observed days, the targets
    hold over the customers of all days. Unlike classes need the shared queue, and are staffed by
    simulation. `seed` matters only to them, and to plans too large to solve. `effort` scales how
    long each period's search tries, as in `approximate`. If a day's `time_limit` runs out, the
    error's `rows` has the periods that were finished.
    """
    system = as_system(system).with_targets(targets)
    checks.choice("policy", policy, (SHARED_QUEUE, *makers()))
    has_skills(system, policy)
    checks.choice("objective", objective, ("cost", "profit"))
    seed = checks.whole("seed", seed, least=0)
    amount = Effort(effort).amount
    volumes = checked_volumes(volume_cv, volumes)

    def posed(system: System) -> StaffingProblem:
        problem = StaffingProblem(system, policy, objective, volumes)
        if policy == SHARED_QUEUE:
            largest = problem.staffed(problem.most)
            if objection := why_not_shared(largest, simulated=problem.has_skills):
                raise objection
        return problem

    with budget.job("staff", time_limit, progress):
        if periods is None:
            problem = posed(system)
            return _one_period(problem, _search(problem, Failures(), {}, seed, amount, 1))
        day, problems = read_periods(system, periods), []
        for period in day:
            with _during(period):
                problems.append(posed(period.system))
        return _whole_day(system, day, problems, _search_day(day, problems, seed, amount))


def _search(
    problem: StaffingProblem,
    failures: Failures,
    prices: dict[str, float],
    seed: int,
    effort: float,
    periods: int,
) -> Found:
    """For one of this many `periods` that are searched."""
    share = min(max(_DAY_EFFORT / periods, _LEAST_PERIOD_EFFORT), 1)
    if not problem.has_skills:
        effort *= share if problem.policy == OPTIMAL and problem.outlay_varies else 1
        return Search(problem, Judge(problem, failures, prices, seed, effort), effort).run()
    # Imported late, so that planning that simulates nothing does not wait for numba.
    from lpbandit.planning.staffing.skills.search import SkillsSearch

    return SkillsSearch(problem, seed, share * effort).run()


def _search_day(
    day: list[Period], problems: list[StaffingProblem], seed: int, effort: float
) -> list[Found]:
    """Quiet periods go first, since a plan that fails in one also fails in a busier one."""
    failures: dict[str, Failures] = {}
    prices: dict[str, float] = {}
    found: dict[tuple[str, float], Found] = {}
    keys = [
        (repr(problem.system.to_dict() | {"arrival_rate": None}), problem.system.arrival_rate)
        for problem in problems
    ]
    busy = len({key for key in keys if key[1]}) or 1
    try:
        for row in sorted(range(len(day)), key=lambda row: keys[row][1]):
            if keys[row] not in found:
                with _during(day[row]):
                    failed = failures.setdefault(keys[row][0], Failures())
                    found[keys[row]] = _search(problems[row], failed, prices, seed, effort, busy)
    except TimeLimitError as error:
        error.lower = error.upper = error.policy = None  # They would be of one trial's solve.
        rows = [
            {"period": period.number, "partial": True} | _row(period, problem, found[key])
            for period, problem, key in zip(day, problems, keys, strict=True)
            if key in found
        ]
        error.rows = pd.DataFrame(rows) if rows else None
        raise
    return [found[key] for key in keys]


@contextmanager
def _during(period: Period) -> Iterator[None]:
    """Name the period in the progress bar, and in any error."""
    budget.tick(period.label)
    try:
        yield
    except Error as error:
        error.reason = f"{period.label}: {error.reason}"
        error.args = (f"{error.reason} {error.remedy}".strip(),)
        raise


def _money(problem: StaffingProblem, found: Found, length: float = 1.0) -> dict[str, Figure]:
    """The cost, the profit if that is the objective, and the bound, over this length of time."""
    trial = found.trial
    cost, profit = (length * trial.readings[name].value for name in ("cost", "profit"))
    money = {"cost": Figure(cost, trial.kind if problem.has_fees else EXACT)}
    if not problem.for_profit:
        return money | {"lower_bound": Figure(length * found.bound, LOWER)}
    upper_bound = Figure(0.0 - length * found.bound, UPPER)
    return money | {"profit": Figure(profit, trial.kind), "upper_bound": upper_bound}


def _one_period(problem: StaffingProblem, found: Found) -> Staffing:
    trial = found.trial
    system = problem.asked.with_changes(problem.changes(trial.plan))
    unknown = () if system.has_rewards else ("profit", "reward_rate")
    overall = {n: x for n, x in trial.readings.items() if "." not in n and n not in unknown}
    measured = {name: x for name, x in overall.items() if name not in ("cost", "profit")}
    figures: dict[str, Any] = {name: Figure(x.value, trial.kind) for name, x in measured.items()}
    figures |= _money(problem, found)
    if not trial.is_exact:
        figures["intervals"] = intervals_of(overall)
    if problem.has_skills and not trial.is_exact:
        names = [name for name in SYSTEM_MEASURES if name in overall]
        rows = [
            with_intervals({n: trial.readings.get(f"{own}.{n}", _UNKNOWN) for n in names})
            for own in system.class_names
        ]
        classes = pd.DataFrame(rows, pd.Index(system.class_names, name="class"))
        figures |= {"classes": classes[names], "class_intervals": classes.drop(columns=names)}
    return Staffing(
        servers={str(station.name): station.service_places for station in system.stations},
        **figures,
        proven=found.is_proven,
        system=system,
        policy=trial.policy,
        _volume_varies=len(problem.rates) > 1,
        _has_skills=problem.has_skills,
        _may_overload=problem.may_overload,
        _unserved=unserved_classes([("", system)]),
        _peak=problem.peak_to_keep_up_with,
    )


def _row(period: Period, problem: StaffingProblem, found: Found) -> dict[str, Any]:
    trial = found.trial
    row: dict[str, Any] = {} if period.start is None else {"start": period.start}
    row |= {"length": period.length, **period.changes, **problem.changes(trial.plan)}
    row.setdefault("arrival_rate", period.system.arrival_rate)
    for name, amount in _money(problem, found, period.length).items():
        row[name] = float(amount)
        if amount.kind == ESTIMATE:
            row |= with_intervals({name: [period.length * x for x in trial.readings[name]]})
    row |= {"proven": found.is_proven, "kind": trial.kind}
    names = [name for name in (*SYSTEM_MEASURES, "past_table") if name in trial.readings]
    names += [f"{own}.{name}" for own in problem.system.class_names for name in names]
    for name in names:
        reading = trial.readings.get(name, _UNKNOWN) if period.system.arrival_rate else _UNKNOWN
        row |= {name: reading.value} if trial.is_exact else with_intervals({name: reading})
    return row


def _whole_day(
    system: System, day: list[Period], problems: list[StaffingProblem], plans: list[Found]
) -> Staffing:
    periods = list(zip(day, problems, plans, strict=True))
    amounts = [_money(problem, found, period.length) for period, problem, found in periods]
    totals: dict[str, Any] = {}
    for name, first in amounts[0].items():
        kind = ESTIMATE if any(row[name].kind == ESTIMATE for row in amounts) else first.kind
        totals[name] = Figure(sum(row[name] for row in amounts), kind)
    policies = [p for found in plans if isinstance(p := found.trial.policy, Policy)]
    return Staffing(
        **totals,
        proven=all(found.is_proven for found in plans),
        periods=pd.DataFrame([_row(*period) for period in periods]),
        system=system,
        policy=policies or SHARED_QUEUE,
        _volume_varies=any(len(problem.rates) > 1 for problem in problems),
        _may_overload=any(problem.may_overload for problem in problems),
        _unserved=unserved_classes(
            (period.label, problem.asked.with_changes(problem.changes(found.trial.plan)))
            for period, problem, found in periods
            if system.classes
        ),
        _peak=max(problem.peak_to_keep_up_with for problem in problems),
        _has_skills=any(problem.has_skills for problem in problems),
    )
