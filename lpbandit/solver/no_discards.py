"""The certified optimum where some customers may never be turned away.

The upper end is the certificate at a finite stand-in for the infinite penalty. The lower end is
what that certificate's policy earns once it admits those customers everywhere, even past its caps.
If the ends are too far apart, discarding was too cheap, and the stand-in grows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from lpbandit.errors import SolverError, require_at_most
from lpbandit.model import stand_ins
from lpbandit.model.measures import ADMITTED, Form
from lpbandit.model.stability import require_throughput
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.table import table_policy
from lpbandit.queues.arms import arms_for, arms_of
from lpbandit.solver.certificate import FINEST_TOLERANCE, as_far_as_quick, certify
from lpbandit.solver.choice import EngineChoice
from lpbandit.solver.class_prices import relaxed_gain
from lpbandit.solver.long_run import LongRun, long_run
from lpbandit.solver.prospects import TooSlowError
from lpbandit.solver.stopping import UNFINISHED
from lpbandit.spaces.boxes import Caps
from lpbandit.support import budget

_MOST_ROUNDS = 10
_THROUGHPUT_TOLERANCE = 1e-7
# The certificate at the stand-in may use this share of the tolerance.
_CERTIFIED_SHARE = 0.5
# An optimum below this share of the rewards is only found to the accuracy of one that large.
_NEAR_ZERO = 1e-2
# An evaluation leaves out about this share of the arrivals at most, each worth up to a stand-in.
_LEFT_OUT = 1e-9
# What a solve that has given up may still spend on evaluating its policy.
_LAST_EFFORT = 2


@dataclass(frozen=True, eq=False)
class Admitting:
    """`policy` has the long `run`. No policy that admits whom it must earns more than `upper`."""

    policy: Policy
    run: LongRun
    upper: float
    caps: Caps


def admitting_optimum(
    system: System, engines: EngineChoice, tolerance: float, caps: Caps | None, job: budget.Job
) -> Admitting:
    """Unless `caps` are given, the two ends are within `tolerance` × |the optimum|."""
    rewards = float(system.streams.rates @ system.streams.money["reward"].max(axis=1))
    working, start = system, caps
    likely = relaxed_gain(arms_of(system)) - system.discard_cost_rate
    for _ in range(_MOST_ROUNDS):
        arms, offset = arms_of(working), working.discard_cost_rate
        size = max(abs(likely), _NEAR_ZERO * rewards)
        size = size if size > _LEFT_OUT * offset else _NEAR_ZERO * offset
        finer = max(
            _CERTIFIED_SHARE * tolerance * size / (abs(likely + offset) or 1), FINEST_TOLERANCE
        )
        try:
            found = certify(arms, engines, min(finer, tolerance), start, grow=caps is None)
        except TooSlowError as error:
            policy = table_policy(system, error.found.decisions, UNFINISHED)
            run = budget.attempt(partial(long_run, system, policy), effort=_LAST_EFFORT)
            job.record(upper=error.found.upper - offset)
            if isinstance(run, LongRun) and run.reward_rate > job.lower:
                job.record(run.reward_rate, policy=policy)
            raise
        policy = table_policy(system, found.decisions, "optimal")
        run, upper = long_run(system, policy), found.upper - offset
        likely = run.reward_rate
        size = max(abs(likely), _NEAR_ZERO * rewards) or offset
        slack = min(_LEFT_OUT * offset, tolerance * size)
        require_at_most("a policy that admits all, and its bound", likely, upper, slack)
        job.record(likely, upper, policy if likely > job.lower else None)
        if caps is not None or upper - likely <= tolerance * size:
            return Admitting(policy, run, max(upper, likely), found.caps)
        if found.solution.lower - offset - likely > (upper - likely) / 4:
            working = working.with_stand_ins_times(stand_ins.GROWTH)
        start = found.caps
    raise SolverError(
        "With nobody turned away, the optimum could be certified only to within "
        f"{upper - likely:.3g}.",
        "Use a larger tolerance. If the stations can barely keep up, add servers.",
    )


def require_room_together(system: System, engines: EngineChoice) -> None:
    """Raise `UnstableError` if stations with capacities cannot take what the patient rest leave.

    `System.require_stable` offers each of them every arrival. Together they let fewer through, and
    it takes a solve to find how many.
    """
    streams, stations = system.streams, system.stations
    tops = np.array([s.top_departure if s.room is None else 0.0 for s in stations])
    is_limited = streams.must_admit & (streams.rates > 0)
    is_limited &= ~(streams.allowed & (tops == np.inf)).any(axis=1)
    usable = streams.allowed[is_limited].any(axis=0)
    is_finite, endless = usable & np.array([bool(s.room) for s in stations]), tops[usable].sum()
    if is_finite.sum() < 2 or streams.rates[is_limited].sum() < endless:
        return
    closed = {f"{entry.name}.capacity": 0 for entry in system.declared if entry.room is None}
    counted = np.outer(is_limited, is_finite).astype(float)
    admitted = Form(0.0, dict.fromkeys(ADMITTED.weights, counted if system.classes else counted[0]))
    arms = arms_for(system.with_changes(closed), admitted)
    most = as_far_as_quick(arms, engines, _THROUGHPUT_TOLERANCE)
    require_throughput(streams, np.flatnonzero(is_limited).tolist(), endless + most.upper)
