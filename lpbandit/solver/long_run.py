"""Where a policy spends its time: the one evaluation of its long run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpbandit.engines import direct
from lpbandit.errors import UnstableError
from lpbandit.model import measures
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.function import FunctionPolicy
from lpbandit.solver.caps import CapSearch
from lpbandit.support import budget, states
from lpbandit.support.states import DISCARD, Caps, Floats, Routing, at_cap

# The fraction of arrivals that the caps may turn away: what each solver can resolve.
_DIRECT_SPILL, _ITERATIVE_SPILL = 1e-15, 1e-10
# The first box leaves out states this rare, for up to three stations and for more.
_RARE, _RARE_AMONG_MANY = 1e-16, 1e-12
_FUNCTION_BYTES_PER_STATE = 300
# A queue this long is tested for growing without limit.
_DEEP_QUEUE = 128


@dataclass(frozen=True, eq=False)
class LongRun:
    """Each station's head-count distribution, and the fraction of arrivals turned away."""

    system: System
    marginals: list[Floats]
    discarded: float

    @cached_property
    def tallies(self) -> dict[str, Floats]:
        time = self.system.targets.service_level_time
        return measures.average_tallies(self.system, self.marginals, time)

    @property
    def reward_rate(self) -> float:
        """Summed from what is paid, so that a large discard penalty cancels no digits."""
        system = self.system
        earned = measures.gain_form(system, discard_penalty=0.0).value(self.tallies)
        return earned - system.discard_cost_rate * self.discarded


@dataclass(frozen=True, eq=False)
class JointLongRun(LongRun):
    """With the joint `distribution` over a box, and the policy's `routing` there."""

    routing: Routing
    distribution: Floats

    @property
    def caps(self) -> Caps:
        return self.routing.caps


def long_run(system: System, policy: Policy) -> LongRun:
    """In closed form if the policy has one, and otherwise from the joint chain."""
    marginals = policy.known_marginals(system)
    if marginals is None:
        return joint_long_run(system, policy)
    pairs = zip(system.stations, marginals, strict=True)
    admitted = sum(float(station.departure(len(p) - 1) @ p) for station, p in pairs)
    rate = system.arrival_rate
    return LongRun(system, marginals, max(1 - admitted / rate, 0.0) if rate else 0.0)


def joint_long_run(system: System, policy: Policy) -> JointLongRun:
    """Grow the box until the policy as good as never leaves it."""
    stations = system.stations
    budget.require_box((0,) * len(stations), "Exact evaluation")
    guess = policy.likely_caps(_RARE if len(stations) <= 3 else _RARE_AMONG_MANY)
    first = tuple(s.within_capacity(cap) for s, cap in zip(stations, guess, strict=True))
    extra_bytes = _FUNCTION_BYTES_PER_STATE if isinstance(policy, FunctionPolicy) else 0
    search = CapSearch(stations, first if system.arrival_rate else (0,) * len(first), "evaluation")
    start = None
    for caps in search:
        budget.require_box(caps, "Exact evaluation", extra_bytes)
        routing = policy.routing(caps)
        if start is not None:
            start = np.pad(start, [(0, c + 1 - n) for c, n in zip(caps, start.shape, strict=True)])
        start = stationary(system, routing, start)
        spills = [_spill(routing, start, m) for m in range(len(caps))]
        allowed = _DIRECT_SPILL if is_direct(caps) else _ITERATIVE_SPILL
        full = [m for m, station in enumerate(stations) if caps[m] == station.room]
        growing = [m for m, spill in enumerate(spills) if spill > allowed and m not in full]
        if not growing or not system.arrival_rate:
            break
        for m in growing:
            _require_stable(system, policy, routing, start, m)
        search.lengthen(growing)
    assert start is not None
    discarded = float(np.vdot(routing.chance(DISCARD), start)) + sum(spills[m] for m in full)
    discarded = discarded if system.arrival_rate else 0.0
    return JointLongRun(system, states.marginals(start), discarded, routing, start)


def stationary(
    system: System,
    routing: Routing,
    start: Floats | None = None,
    *,
    compiled_is_loaded: bool = False,
) -> Floats:
    """The stationary distribution within a box. The direct solver only saves loading the other."""
    departures = [s.departure(cap) for s, cap in zip(system.stations, routing.caps, strict=True)]
    if is_direct(routing.caps) and not compiled_is_loaded:
        return direct.stationary(system.arrival_rate, departures, routing)
    from lpbandit.engines.iteration import stationary as compiled

    return compiled.stationary(system.arrival_rate, tuple(departures), routing, start)


def is_direct(caps: Caps) -> bool:
    return states.factor_work(caps) <= direct.MOST_WORK


def _spill(routing: Routing, distribution: Floats, position: int) -> float:
    """The fraction of arrivals sent to a station at its cap."""
    face = at_cap(position)
    sent = (
        routing.chance(position)[face]
        if routing.mixed_states.size
        else routing.actions[face] == position
    )
    return float(np.sum(distribution[face] * sent))


def _require_stable(
    system: System, policy: Policy, routing: Routing, distribution: Floats, position: int
) -> None:
    """Raise if a deep queue gets customers as fast as they can leave, and would however deep."""
    station, cap = system.stations[position], routing.caps[position]
    top = station.top_departure
    if (
        station.room is not None
        or top > system.arrival_rate
        or cap < station.tail_start + _DEEP_QUEUE
    ):
        return
    levels = states.marginals(distribution)[position][cap // 2 :]
    # By flow balance, the queue is fed at least as fast as it drains where its levels do not fall.
    if levels[-1] < levels[0] * (1 - 1e-7) or levels[-1] < 1e-6:
        return
    fullest = distribution[at_cap(position)]
    state = [int(n) for n in np.unravel_index(fullest.argmax(), fullest.shape)]
    state[position] = cap
    deep = [
        n > s.tail_start + _DEEP_QUEUE // 2 for n, s in zip(state, system.stations, strict=True)
    ]
    if _admits_far_out(policy, routing, fullest, position, deep):
        raise UnstableError(
            f"The policy makes the system unstable: it keeps sending customers to station "
            f"{station.name!r} at least as fast as they can leave ({top:g} a unit of time), so "
            "the queue grows without limit.",
            "Send fewer there, or give it a capacity.",
            station=station.name,
        )


def _admits_far_out(
    policy: Policy, routing: Routing, fullest: Floats, position: int, deep: list[bool]
) -> bool:
    """Whether the likeliest admitting state at the cap still admits with its long queues far
    longer. This tells an unstable policy from one whose threshold the box has yet to reach."""
    admitting = fullest * routing.chance(position)[at_cap(position)]
    state = [int(n) for n in np.unravel_index(admitting.argmax(), admitting.shape)]
    state[position] = routing.caps[position]
    far = [n * 1000 if is_deep else n for n, is_deep in zip(state, deep, strict=True)]
    return any(m is not None and deep[m] for m in policy.probabilities(far))
