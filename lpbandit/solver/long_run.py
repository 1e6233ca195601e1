"""Where a policy spends its time: the one evaluation of its long run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from lpbandit.errors import DiscardsError, TooLargeError, UnstableError
from lpbandit.model import measures
from lpbandit.model.station import MOST_CAPACITY, Station
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.solver.caps import CapSearch
from lpbandit.solver.spaces import BoxSpace, CellSpace, Space, space_of
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import DISCARD, Caps
from lpbandit.spaces.cells import Cells, Decisions, Kinds, kinds_of, station_kinds
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats, ratio

# The fraction of arrivals that the caps may turn away: what each solver can resolve.
_DIRECT_SPILL, _ITERATIVE_SPILL = 1e-15, 1e-10
# The first box leaves out states this rare, for up to three stations and for more.
_RARE, _RARE_AMONG_MANY = 1e-16, 1e-12
_FUNCTION_BYTES_PER_STATE, _BYTES_PER_CLASS = 300, 30
_BY_STATION = "Exact evaluation, station by station,"
# A box takes a second or two at this many states times stations.
_QUICK_ENTRIES = 4_000_000
# A sparse LU takes about half a second at this many states, times those across its longest axis;
# never fewer than these count.
_QUICK_FILL, _LEAST_ACROSS = 15_000_000, 200
# A first box of more states than this is cut to what shows whether the policy is stable.
_MOST_UNTESTED = 100_000
# A queue this long is tested for growing without limit, and again this many times as long.
_DEEP_QUEUE, _FAR_OUT = 128, 1000


@dataclass(frozen=True, eq=False)
class LongRun:
    """Each station's head-count distribution, and the fraction of arrivals turned away.

    The stations of each kind in `averaged` all have the average of their distributions. If the
    policy tells classes apart, `discarded_by_class` has each one's part, and `mixes` are as in
    `measures.average_tallies`.
    """

    system: System
    marginals: list[Floats]
    discarded: float
    averaged: Kinds = field(default=(), kw_only=True)
    mixes: list[Floats] | None = field(default=None, kw_only=True)
    discarded_by_class: Floats | None = field(default=None, kw_only=True)

    @cached_property
    def tallies(self) -> dict[str, Floats]:
        system, rate = self.system, self.system.arrival_rate
        discards = measures.shared_out(system, {"discarded": np.array([rate * self.discarded])})
        if self.discarded_by_class is not None:
            discards["discarded"] = rate * self.discarded_by_class[:, None]
        return measures.average_tallies(system, self.marginals, self.mixes) | discards

    @property
    def reward_rate(self) -> float:
        return measures.reward_rate(self.system, self.tallies)


@dataclass(frozen=True, eq=False)
class JointLongRun(LongRun):
    """With the joint `distribution` over a `space`, and the policy's `routing` there."""

    space: Space
    routing: Decisions
    distribution: Floats

    @property
    def met(self) -> Floats:
        """The fraction of arrivals that meet each of the routing's decisions."""
        return self.routing.met(self.distribution, self.system.streams.shares)

    @classmethod
    def of(
        cls,
        system: System,
        routing: Decisions,
        visits: Floats | None = None,
        refused: Floats | float = 0.0,
    ) -> JointLongRun:
        """The long run of these decisions, whose distribution is `visits` if that is known.

        `refused` is the fraction of arrivals that the policy sends to a full station, by class if
        the decisions are.
        """
        space = space_of(routing)
        visits = space.stationary(system, routing) if visits is None else visits
        met = routing.met(visits, system.streams.shares).reshape(routing.actions.shape)
        discarded = _total(routing, routing.chance(DISCARD) * met) + refused
        discarded = discarded * bool(system.arrival_rate)
        twins = tuple(own for own in space.cells.members if len(own) > 1)
        marginals = space.cells.marginals(visits)
        run = cls(
            system, marginals, float(np.sum(discarded)), space, routing, visits, averaged=twins
        )
        if not routing.by_class:
            return run
        return replace(run, mixes=_mixes(routing, met), discarded_by_class=np.asarray(discarded))


def _total(routing: Decisions, amounts: Floats) -> Floats | float:
    """The sum over the states, for each class if the decisions are by class."""
    return amounts.reshape(len(amounts), -1).sum(1) if routing.by_class else float(amounts.sum())


def _mixes(routing: Decisions, met: Floats) -> list[Floats]:
    mixes = []
    for m in range(met.ndim - 1):
        others = tuple(axis for axis in range(1, met.ndim) if axis != m + 1)
        # Those who join n others raise the head count to n + 1.
        joining = np.roll((routing.chance(m) * met).sum(axis=others), 1, axis=1)
        mixes.append(ratio(joining, joining.sum(axis=0)))
    return mixes


def long_run(system: System, policy: Policy, *, by_station: bool = False) -> LongRun:
    """In closed form if the policy has one, and otherwise from the joint chain.

    Where it is much cheaper, identical stations are counted, and so averaged. `by_station`
    forbids that.
    """
    marginals = policy.known_marginals(system) if _is_blind(system, policy) else None
    if marginals is None or _is_ever_redirected(system, policy):
        return joint_long_run(system, policy, may_count=not by_station)
    # Such a policy has the same chances in every state. A full station turns its share away.
    chances = policy.probabilities([0] * len(marginals))
    full = {m: p[-1] for m, p in enumerate(marginals) if len(p) - 1 == system.stations[m].room}
    discarded = chances.get(None, 0.0) + sum(chances.get(m, 0.0) * p for m, p in full.items())
    run = LongRun(system, marginals, float(discarded) if system.arrival_rate else 0.0)
    _require_nobody_discarded(policy, run)
    return run


def _is_blind(system: System, policy: Policy) -> bool:
    """Whether all classes meet the policy alike, and may join any station."""
    lane, *others = set(policy.lanes(system))
    return not others and lane.policy is policy and bool(lane.allowed.all())


def _is_ever_redirected(system: System, policy: Policy) -> bool:
    """For a policy with the same chances in every state: whether it ever has to insist."""
    lane = policy.lanes(system)[0]
    options = replace(lane, insists=False).probabilities((0,) * len(system.stations))
    return lane.insists and any(m is None or system.stations[m].room is not None for m in options)


def _require_nobody_discarded(policy: Policy, run: LongRun) -> None:
    """Of those with an infinite penalty, no more than an evaluation can tell from none."""
    system = run.system
    for row in np.flatnonzero(system.streams.must_admit & (system.streams.rates > 0)).tolist():
        fraction = run.tallies["discarded"].flat[row] / system.streams.rates[row]
        if fraction > _ITERATIVE_SPILL:
            how_many = f"{fraction:.3g} of the arrivals"
            raise DiscardsError.of(policy.name, how_many, system.class_names, row)


def detailed_long_run(system: System, policy: Policy) -> LongRun:
    """Station by station, unless that is slow and identical stations can be counted instead."""
    if len(identical_stations(system)) == len(system.stations) or not _is_blind(system, policy):
        return long_run(system, policy, by_station=True)
    try:
        with budget.part(states=_QUICK_ENTRIES // len(system.stations)):
            return long_run(system, policy, by_station=True)
    except TooLargeError:
        return long_run(system, policy)


def identical_stations(system: System) -> Kinds:
    """The positions of each kind of station. One with a target of its own is its own kind."""
    singled = {target.station for target in system.targets.limits}
    labels = [kind for entry in system.declared for kind in [entry.kind] * entry.count]
    return kinds_of([m if m in singled else label for m, label in enumerate(labels)])


def joint_long_run(
    system: System, policy: Policy, *, may_count: bool = False, compiled: bool = False
) -> JointLongRun:
    """Grow the caps until the policy as good as never passes them.

    The distribution runs over a box, unless it `may_count` identical stations. A job with many
    evaluations asks for the `compiled` solver, which is the faster once it is loaded.
    """
    stations, kinds = system.stations, identical_stations(system)
    may_count = may_count and len(kinds) < len(stations) and _is_blind(system, policy)
    if not may_count or len(kinds) > boxes.MOST_AXES:
        boxes.require_box((0,) * len(stations), _BY_STATION)
    guess = policy.likely_caps(_RARE if len(stations) <= 3 else _RARE_AMONG_MANY)
    first = likely = tuple(s.within_capacity(cap) for s, cap in zip(stations, guess, strict=True))
    if boxes.count_states(first) > _MOST_UNTESTED:
        first = tuple(map(min, first, map(partial(_testing_cap, system), stations)))
    search = CapSearch(stations, first if system.arrival_rate else (0,) * len(first), "evaluation")
    run = None
    for caps in search:
        space = space_for(system, policy, kinds if may_count else None, caps)
        routing, start = space.laid_out(policy, system), None
        if run is not None and space.is_like(run.space):
            start = space.visits_from(run.space, run.distribution)
        is_direct = not (space.is_counted or compiled) and _is_quick_to_factorise(space)
        visits = space.stationary(system, routing, start, compiled=not is_direct)
        budget.spend(work.LAYOUT * visits.size * len(kinds))
        allowed = _DIRECT_SPILL if is_direct else _ITERATIVE_SPILL
        refused: Floats | float = 0.0
        met, growing = routing.met(visits, system.streams.shares), list[int]()
        for kind, own in enumerate(space.cells.members):
            spill = _total(routing, space.spilling(routing, met, kind))
            if space.caps[own[0]] == stations[own[0]].room:
                refused = refused + spill
            elif np.sum(spill) > allowed:
                growing += own
        run = JointLongRun.of(system, routing, visits, refused)
        if not growing or not system.arrival_rate:
            break
        _require_stable(policy, run, growing)
        if run.averaged:
            _require_stable_together(system, policy, [growing])
        search.caps = space.caps
        # Of identical stations at their caps, only the one that wins ties is seen to spill.
        twins = (m for own in kinds if not set(own).isdisjoint(growing) for m in own)
        search.lengthen({*growing, *(m for m in twins if run.marginals[m][-1] > allowed)})
        pairs = enumerate(zip(search.caps, likely, strict=True))
        search.caps = tuple(max(own) if m in growing else own[0] for m, own in pairs)
    assert run is not None
    _require_nobody_discarded(policy, run)
    return run


def _is_quick_to_factorise(space: Space) -> bool:
    states = boxes.count_states(space.caps)
    across = max(states // (max(space.caps) + 1), _LEAST_ACROSS)
    return space.can_factorise and states * across <= _QUICK_FILL


def _testing_cap(system: System, station: Station) -> int:
    """The least cap at which `_require_stable` looks at this station, if it ever does."""
    can_overflow = station.room is None and station.top_departure <= system.arrival_rate
    return station.tail_start + _DEEP_QUEUE if can_overflow else MOST_CAPACITY


def space_for(system: System, policy: Policy, kinds: Kinds | None, caps: Caps) -> Space:
    """Cells, if the policy allows it and they are far fewer than the states of the box."""
    twins = None if kinds is None else policy.twins(kinds, Cells.within(kinds, caps).station_caps)
    if twins is not None and len(twins) <= boxes.MOST_AXES:
        counted = CellSpace(Cells.within(twins, caps))
        is_sound = counted.cells.is_worthwhile(caps) and counted.can_hold(policy)
        if is_sound and policy.lanes(system)[0].can_count(counted.cells):
            _require_stable_together(system, policy, [*twins, range(len(caps))])
            counted.require_room("Exact evaluation")
            return counted
    lanes = set(policy.lanes(system))
    extra_bytes = _FUNCTION_BYTES_PER_STATE if any(lane.policy.is_asked for lane in lanes) else 0
    boxes.require_box(
        caps, _BY_STATION, extra_bytes + _BYTES_PER_CLASS * (len(lanes) > 1) * len(system.classes)
    )
    return BoxSpace(caps)


def _likeliest_spill(run: JointLongRun, position: int) -> Caps:
    """The state in which most arrivals are sent to this station, or its kind, at its cap."""
    space, kind = run.space, station_kinds(run.space.cells.members)[position]
    return space.cells.state(
        int(space.spilling(run.routing, run.met, kind).argmax()) % space.cells.size
    )


def _require_stable(policy: Policy, run: JointLongRun, growing: Sequence[int]) -> None:
    """Raise if a deep queue gets customers as fast as they can leave, and would however deep.

    Otherwise the caps of the `growing` stations are only too small.
    """
    system = run.system
    for position in growing:
        station, levels = system.stations[position], run.marginals[position]
        cap = len(levels) - 1
        if cap < _testing_cap(system, station):
            continue
        # By flow balance, a queue is fed as fast as it drains where its levels do not fall.
        is_fed = levels[-1] >= max(levels[cap // 2] * (1 - 1e-7), 1e-6)
        if is_fed and _admits_far_out(system, policy, _likeliest_spill(run, position)):
            raise _unstable(station, f"station {station.name!r}", station.top_departure)


def _require_stable_together(
    system: System, policy: Policy, groups: Iterable[Iterable[int]]
) -> None:
    """Raise if one of these groups of stations is too slow for the arrivals, yet gets every one.

    Many identical queues can never be listed deep enough for `_require_stable`. A policy that
    goes by their counts fills them in turn, so it is asked at every common length instead.
    """
    stations = system.stations
    for group in map(set, groups):
        endless = {m for m in group if stations[m].room is None}
        tops = (stations[m].departure(stations[m].room or 0)[-1] for m in group - endless)
        top = sum(tops) + sum(stations[m].top_departure for m in endless)
        if len(group) == 1 or not endless or top > system.arrival_rate:
            continue
        deep = max(stations[m].tail_start for m in endless) + _DEEP_QUEUE
        states = (
            [s.within_capacity(n) if m in group else 0 for m, s in enumerate(stations)]
            for n in (_FAR_OUT * deep, *range(deep))
        )
        if all(_is_sent_to(group, system, policy, state) for state in states):
            first = stations[min(endless)]
            raise _unstable(first, f"station {first.name!r} and {len(group) - 1} others", top)


def _is_sent_to(group: set[int], system: System, policy: Policy, state: list[int]) -> bool:
    options = policy.lanes(system)[0].probabilities(tuple(state))
    return all(
        m is not None and m in group and state[m] != system.stations[m].room for m in options
    )


def _admits_far_out(system: System, policy: Policy, state: Caps) -> bool:
    """Whether the policy still adds to the long queues of this state once they are far longer.

    This tells an unstable policy from one whose threshold the caps have yet to reach.
    """
    pairs = zip(state, system.stations, strict=True)
    deep = [n > station.tail_start + _DEEP_QUEUE // 2 for n, station in pairs]
    far = [n * _FAR_OUT if is_deep else n for n, is_deep in zip(state, deep, strict=True)]
    options = {m for lane in policy.lanes(system) for m in lane.probabilities(tuple(far))}
    return any(m is not None and deep[m] for m in options)


def _unstable(station: Station, where: str, top: float) -> UnstableError:
    return UnstableError(
        f"The policy makes the system unstable: it keeps sending customers to {where} at least "
        f"as fast as they can leave ({top:g} a unit of time), so the queue grows without limit.",
        "Send fewer there, or give it a capacity.",
        station=station.name,
    )
