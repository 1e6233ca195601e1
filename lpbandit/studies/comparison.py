"""The main job: the index policy against the optimum and its bounds, with every route checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.bounds.relaxation import AGREEMENT, Relaxation, relax
from lpbandit.engines.simulation.options import RunOptions
from lpbandit.errors import CrossCheckError, Error, ModelError, TooLargeError
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system
from lpbandit.model.verdicts import Reading
from lpbandit.policies import index_policy
from lpbandit.policies.ties import Ties, checked_ties
from lpbandit.queues.arms import ROUNDING, arms_of
from lpbandit.queues.conditions import check_conditions
from lpbandit.queues.pool import affordable_pool
from lpbandit.results.provenance import recorded, unwrapped
from lpbandit.results.result import ESTIMATE, EXACT, UPPER, Figure
from lpbandit.results.sentences import TOO_SHORT
from lpbandit.search.affordable import has_few_servers
from lpbandit.search.approximation import Approximation, best_of, most_solved_states
from lpbandit.search.candidates import MOST_TOTALS, Candidates
from lpbandit.search.measuring import Exact, measure, most_lost
from lpbandit.search.tighter_bounds import BALANCE
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.evaluation import evaluation_of
from lpbandit.solver.long_run import LongRun, long_run
from lpbandit.solver.optimum import Optimum, money_at_stake, optimize
from lpbandit.solver.prices import at_best_prices
from lpbandit.studies.comparison_result import ClassComparison, Comparison
from lpbandit.support import budget
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.effort import USUAL_EFFORT, Allowance, Effort

# Multiples of the effort: past the first, evaluating the index policy takes longer than a good
# simulation, and past the second the pairwise bound is given up unless it was asked for.
_EVALUATION_SHARE, _PAIRWISE_SHARE = 1.5, 1.2
_STANDS_IN = (
    "With so many servers the pairs are slow, so the pooled bound with each station's balance "
    "stands in for the pairwise one. pairwise=True (--pairwise) solves that, which may be "
    "higher or lower."
)
# What rounding alone may do to a figure, as a share of the gain, and of a gain that is made of
# stand-ins for infinite penalties. Those are not money, so they excuse only their last digits.
_ROUNDING, _STAND_IN_ROUNDING = 1e-11, 1e-14
# The two routes to the indices are compared at so many stations, and places past their servers.
_CHECKED_STATIONS, _CHECKED_PLACES = 20, 10


@or_for_bandits("comparison")
@recorded
def compare(
    system: System,
    *,
    method: str = "auto",
    tolerance: float = 1e-6,
    ties: Ties = "fastest",
    pairwise: bool | None = None,
    seed: int = 0,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Compare the index policy with the certified optimum and REL, ignoring any targets.

    Raises `CrossCheckError` if two routes to a number disagree. Where the system is too large to
    solve, it turns to `approximate`, adds the pairwise bound, and simulates with `seed` if it must.
    On stations of many servers, a quicker bound stands in. `pairwise=True` or `False` adds the
    pairwise bound or leaves it out, at any size. `method` and `tolerance` are as in `optimize`,
    `ties` as in `index_policy`, and `effort` as in `approximate`.

    Unlike classes have no index policy. Its place goes to the policy that REL's prices give, and
    there is no pairwise bound.
    """
    remarks = []
    if as_system(system).targets:
        remarks.append(
            "The model's targets are left aside. Solving for the optimum alone applies them."
        )
    system, tolerance = taken_by("compare", system.with_targets({})), checked_tolerance(tolerance)
    has_indices, ties = system.streams.are_alike, checked_ties(system, ties)
    if pairwise and not has_indices:
        raise ModelError(
            "pairwise = True cannot go with unlike classes, which have no pairwise bound.",
            "Leave it out. For a tighter bound at any size, use approximate.",
            key="pairwise",
        )
    system.require_c1("Comparing the index policy with the optimum")
    with budget.job("compare", time_limit, progress) as job:
        heuristic = (
            index_policy(system, ties) if has_indices else at_best_prices(system).policy(ties)
        )
        granted, options = Effort(effort), RunOptions.checked(None, seed)
        best = _optimum(system, method, tolerance, job, remarks)
        relaxed, pool = relax(system), affordable_pool(arms_of(system), MOST_TOTALS)
        pooled = None if pool is None else pool.bound - system.discard_cost_rate
        found = best or _approximation(system, options.seed, granted, job)
        # A system that could be solved gets its exact figures, however little effort was asked for.
        evaluating = _EVALUATION_SHARE * max(granted.amount, USUAL_EFFORT if best else 0)
        measured = measure(system, heuristic, options, Allowance(evaluating))
        index, is_exact = measured.reward, isinstance(measured, Exact)
        if not measured.is_settled:
            remarks.append(TOO_SHORT)
        tighter = None
        if pairwise:
            tighter = _pairwise_bound(system, Allowance(math.inf), remarks)
        elif pairwise is None and isinstance(found, Approximation) and has_indices:
            if BALANCE in found.bounds and not has_few_servers(arms_of(system)):
                tighter = min(found.bounds[BALANCE], relaxed.bound)
                remarks.append(_STANDS_IN)
            else:
                tighter = _pairwise_bound(system, granted.allow(_PAIRWISE_SHARE), remarks)

        audit = _Audit(system, relaxed.bound)
        if has_indices:
            audit.add("indices: LP and closed form", _index_difference(system), scale=1.0)
        other_route = "closed form" if has_indices else "each station alone"
        # The program for classes is only a check, and HiGHS solves it to a share of its own gain.
        scale = None if has_indices else relaxed._priced.gain
        difference = float(np.ptp(relaxed._by_route))
        audit.add(f"REL: LP and {other_route}", difference, scale, _route_margin(relaxed))
        if isinstance(found, Approximation):
            earned, service = Reading(found.reward_rate, *found.interval), vars(found)
        else:
            run = _audited_run(system, found, audit)
            earned, service = Reading.exact(run.reward_rate), vars(evaluation_of(run))
        if is_exact:
            audit.add("INDEX ≤ OPT" if has_indices else "PRICED ≤ OPT", index.value - job.upper)
            job.record(lower=index.value)
        # The index policy may beat a solve that stopped at the tolerance, or a short search.
        policy = found.policy
        if index.low > earned.high and (is_exact or best is None):
            earned, policy, service = index, heuristic, vars(measured.result)
        ceiling = relaxed.bound if tighter is None else tighter
        audit.add("OPT ≤ REL" if tighter is None else "OPT ≤ pairwise", job.lower - ceiling)
        if pooled is not None:
            audit.require("OPT ≤ pooled", job.lower - pooled)
            job.record(upper=pooled)
        job.record(upper=ceiling)
        conditions = unwrapped(check_conditions)(system) if has_indices else None

    # The audit has shown that these ends cross, or miss the optimum, by rounding at most.
    lower, upper = job.lower, max(job.upper, job.lower)
    relative: float | None
    optimum, gap, kind = None, None, EXACT if earned.low == earned.high else ESTIMATE
    if best is not None:
        optimum = earned.value
        lower, upper = min(lower, optimum), max(upper, optimum)
        loss = optimum - index.value
        relative = _percent_of_size(loss, optimum, lower - audit.rounding, upper + audit.rounding)
        gap = relative if system.forbids_discards else system.percent_of_gain(loss, optimum)
        if not is_exact:
            gap, relative = Figure(gap, ESTIMATE), Figure(relative, ESTIMATE)
    else:
        relative = _most_percent_of_size(index, lower, upper)
    its_service = vars(measured.result)
    checks = pd.DataFrame(audit.rows, columns=["check", "result", "difference"])
    return (Comparison if has_indices else ClassComparison)(
        index=Figure(index.value, EXACT if is_exact else ESTIMATE),
        index_interval=None if is_exact else (index.low, index.high),
        optimum=optimum,
        best=None if best else Figure(earned.value, kind),
        best_interval=None if best else (earned.low, earned.high),
        lower=lower,
        upper=upper,
        pairwise=tighter,
        pooled=pooled,
        relaxation=relaxed.bound,
        gap_percent=gap,
        relative_gap_percent=relative,
        max_gap_percent=None if best else most_lost(system, index, upper),
        width_percent=None if best else most_lost(system, earned, upper),
        multiplier=relaxed.multiplier,
        multipliers=relaxed.multipliers,
        both_admit=relaxed.both_admit,
        method="bounds" if best is None else best.method,
        caps=None if best is None else best.caps,
        past_table=_past_table(service, earned),
        index_past_table=_past_table(its_service, index),
        classes=service["classes"],
        checks=checks.set_index("check"),
        conditions=conditions,
        policy=policy,
        cut_short=granted.was_cut_short,
        _remarks=(*remarks, *granted.notes),
        _service=service,
    )


def _percent_of_size(loss: float, optimum: float, lower: float, upper: float) -> float:
    """Of an optimum that cannot be told from 0, any real loss is infinitely many percent."""
    if not lower <= 0 <= upper:
        return 100 * loss / abs(optimum)
    return math.inf if loss > upper - lower else 0.0


def _most_percent_of_size(index: Reading, lower: float, upper: float) -> Figure | None:
    """The most that the loss can be of an optimum within these bounds. `None` if that may be 0."""
    ends = min(max(lower, index.low), upper), upper
    if ends[0] <= 0 <= ends[1]:
        return None
    # On either side of 0, the percentage is monotone in the optimum.
    most = max(100 * max(end - index.low, 0.0) / abs(end) for end in ends)
    return Figure(most, UPPER if index.low == index.high else f"{UPPER}, at 95% confidence")


def _past_table(service: Mapping[str, Any], earned: Reading) -> Figure | None:
    fraction, kind = service["past_table"], EXACT if earned.low == earned.high else ESTIMATE
    return None if fraction is None else Figure(fraction, kind)


class _Audit:
    """Collects the cross-checks, and raises at the first that fails."""

    def __init__(self, system: System, reward_rate: float) -> None:
        gain, stake = reward_rate + system.discard_cost_rate, money_at_stake(system, reward_rate)
        self.rounding = gain * (_STAND_IN_ROUNDING if system.forbids_discards else _ROUNDING)
        # A large discard penalty that is hardly ever paid must not excuse a disagreement.
        allowed = max(AGREEMENT * min(gain, stake), self.rounding)
        self._size = max(stake, allowed) if system.forbids_discards else gain
        self._size_name = "the money at stake" if system.forbids_discards else "the gain"
        self._allowed_share = allowed / self._size if self._size > 0 else AGREEMENT
        self.rows: list[tuple[str, str, float]] = []

    def add(self, check: str, excess: float, scale: float | None = None, margin: float = 0) -> None:
        """`require` it of what exceeds the `margin`, and list the whole."""
        difference = self.require(check, excess, scale, margin)
        self.rows.append((check, "passed", float(f"{difference:.1g}")))

    def require(
        self, check: str, excess: float, scale: float | None = None, margin: float = 0
    ) -> float:
        """Raise unless `excess` is next to nothing, against the gain or another `scale`."""
        size, allowed = (self._size, self._allowed_share) if scale is None else (scale, AGREEMENT)
        difference = max(excess, 0.0) / size if size > 0 else float(excess > 1e-300)
        if not difference <= allowed + (margin / size if size > 0 else 0.0):
            raise CrossCheckError.of(check, f"off by {difference:.3g} of {self._size_name}")
        return difference


def _optimum(
    system: System, method: str, tolerance: float, job: budget.Job, remarks: list[str]
) -> Optimum | None:
    """The optimum, or `None` if it is too large. Either way the job gets its bounds."""
    try:
        with budget.part(states=most_solved_states(method)):
            best = optimize(system, method=method, tolerance=tolerance)
    except TooLargeError as error:
        if error.lower is None or error.upper is None:
            raise
        job.record(error.lower, error.upper, error.policy)
        remarks.append(f"{error.reason} So it is approximated instead.")
        return None
    job.record(best.lower, best.upper, best.policy)
    return best


def _approximation(system: System, seed: int, effort: Effort, job: budget.Job) -> Approximation:
    allowance, found = effort.allow(), Candidates(system)
    found.add_unfinished(job.policy, job.upper)
    rough = best_of(found, seed, allowance)
    is_exact = rough.interval[0] == rough.interval[1]
    job.record(rough.reward_rate if is_exact else -math.inf, rough.upper, rough.policy)
    return rough


def _pairwise_bound(system: System, allowance: Allowance, remarks: list[str]) -> float | None:
    found = allowance.attempt(lambda: relax(system, order=2))
    if isinstance(found, Error):
        remarks.append(f"The pairwise relaxation is left out. {found.reason}")
        return None
    return found.bound


def _audited_run(system: System, best: Optimum, audit: _Audit) -> LongRun:
    """What the optimal policy earns, by a route that shares nothing with the solver's."""
    run = long_run(system, best.policy)
    earned = run.reward_rate
    # With either of these, `optimize` has taken its reward rate from this same route.
    if best.method == "lp" and not (system.forbids_discards or system.has_cost_tables):
        audit.add("LP value and its policy's", abs(earned - best.reward_rate))
    else:
        audit.add("bounds and their policy's value", max(best.lower - earned, earned - best.upper))
    return run


def _route_margin(relaxed: Relaxation) -> float:
    """What only the route without an LP adds: for free queues, and for rounding at a stand-in."""
    found = relaxed._priced
    return found.margin + (2 * ROUNDING * found.gain if found.system.forbids_discards else 0.0)


def _index_difference(system: System) -> float:
    """The two routes' largest relative difference, where the indices start to fall."""
    from lpbandit.engines.lp.index_program import slopes_by_program

    worst = 0.0
    arms = [arm for arm in dict.fromkeys(arms_of(system)) if arm.station.room != 0]
    arms = [arm.net for arm in arms] if system.forbids_discards else arms
    stride = math.ceil(len(arms) / _CHECKED_STATIONS) or 1
    for arm in arms[::stride] if system.arrival_rate else []:
        station = arm.station
        last = station.within_capacity(station.service_places + _CHECKED_PLACES)
        counts = sorted({0, *range(max(last - _CHECKED_PLACES - 2, 0), last)})
        formula = arm.curve(last).slopes[counts]
        program = slopes_by_program(arm, counts)[0]
        scale = np.maximum(arm.money_scale + np.abs(formula), 1e-300)
        worst = float(np.max(np.abs(program - formula) / scale, initial=worst))
    return worst
