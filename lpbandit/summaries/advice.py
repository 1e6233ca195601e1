"""What a policy does, in words."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.lanes import Lane
from lpbandit.results.notebook import either
from lpbandit.results.wording import counted, listed, share

# A policy is described by following it from empty, for at most this many arrivals times stations.
_MOST_FOLLOWED = 20_000
_MOST_NAMED = 5
# A smaller share of the arrivals, in one state or in the long run, is not worth advice.
_REAL_SHARE = 0.01
SHARED_RULE = "one first-come queue, which the fastest free server answers"
_RULES = {
    "index": "send each arrival to the station with the highest index",
    "improved_split": "a random split, improved by a look at the queues",
    "individually_optimal": "each arrival goes where they alone expect most",
    "pooled": "route by a priority",
    "priced": "send each arrival to the station with its class's highest score",
    "quickest answer": "the cheapest, then fastest, free server, or else the shortest wait",
    "shortest_expected_delay": "join the station with the shortest expected delay",
    "shortest_queue": "join the shortest queue",
    "static_split": "split arrivals at random, in fixed shares",
    "shared_queue": SHARED_RULE,
}
# The ends of those rules that turn arrivals away.
_REFUSALS = {
    "index": "if any is positive",
    "pooled": "under a limit on the total present",
    "priced": "if any is positive",
}
RANK_THE_POLICIES = "To see what a better policy would earn, rank the policies."
SHARES_OF_THE_QUEUE = (
    "Those who wait are counted at each station in proportion to the rate at which it frees places "
    "when all its servers are busy."
)


def policy_named(name: object, role: str = "policy", system: System | None = None) -> str:
    """A policy that was given as an argument, from the way that provenance records it."""
    if not isinstance(name, str):
        return f"the {role} given"
    return f"the {role} {name!r}" + (f" ({rule_of(name, system)})" if name in _RULES else "")


def shared_rule(system: System) -> str:
    """Who answers in this system's shared queue, and whom."""
    streams = system.streams
    if streams.priorities.any() or any(own.stations for own in system.classes):
        rule = "one queue, served by skill, then by priority, then in order of arrival"
    else:
        rule = SHARED_RULE
    spare = [str(entry.name) for entry in system.declared if entry.overflow]
    return f"{rule}, with {listed(spare, _MOST_NAMED)} kept for overflow" if spare else rule


def rule_of(name: str, system: System | None = None) -> str:
    """What a named policy does, in a system where it may have to admit some or all arrivals."""
    if name == "shared_queue" and system is not None:
        return shared_rule(system)
    if name not in _REFUSALS or (system is not None and system.streams.must_admit.all()):
        return _RULES[name]
    rule = f"{_RULES[name]}, {_REFUSALS[name]}"
    return f"{rule}, but admit all who must be" if system and system.forbids_discards else rule


def what_to_do(policy: Policy, shares: Iterable[float] = (), randomised_states: int = 0) -> str:
    """What the policy does with a burst of arrivals to an empty system, and where to see it all.

    `shares` are the stations' long-run shares of the arrivals, if they are known.
    """
    system = policy.system
    if not system.arrival_rate:
        return "Nothing: nobody arrives."
    users: dict[Lane, list[str]] = defaultdict(list)
    streams = system.streams
    for name, rate, lane in zip(streams.names, streams.rates, policy.lanes(system), strict=True):
        if rate:
            users[lane].append(name)
    bursts = [_Burst.under(system, lane) for lane in list(users)[:_MOST_NAMED]]
    others = _also_used(system, bursts, shares)
    if len(users) > 1:
        sentences = _by_class(bursts, list(users.values()))
        sentences += [f"Some arrivals also join {others}."] if others else []
    elif (burst := bursts[0]).first_uses:
        sentences = [f"As the system fills from empty, {_order_of_use(burst)}."]
        sentences += [f"In other states, also use {others}."] if others else []
        sentences.append(_turning_away(burst))
    else:
        sentences = ["Turn arrivals away, even when the system is empty."]
    if randomised_states:
        option = either(printed="--deterministic", shown="the option deterministic=True")
        sentences.append(
            f"In {counted(randomised_states, 'state')} it draws lots; {option} looks for a policy "
            "that does not."
        )
    whole = either(
        printed="`lpbandit solve` with --table or --plot", shown="Calling policy.to_frame()"
    )
    sentences.append(f"{whole} gives this policy in full.")
    if not system.targets:  # The simple rule would ignore them.
        rule = either(
            printed="`lpbandit rule` (lb.simple_rule)", shown="The function lb.simple_rule"
        )
        sentences.append(f"{rule} gives a simpler one in ten lines.")
    return " ".join(sentences)


@dataclass
class _Burst:
    """Arrivals to an empty system while nobody leaves, each joining its likeliest station.

    `first_uses` has the total present when each station first has a real chance, and
    `first_lottery` the total and the chance when some arrivals, but not all, are first turned away.
    """

    system: System
    lane: Lane
    counts: list[int]
    first_uses: dict[int, int]
    first_lottery: tuple[int, float] | None = None
    is_refused: bool = False

    @classmethod
    def under(cls, system: System, lane: Lane) -> _Burst:
        stations = system.stations
        burst = cls(system, lane, [0] * len(stations), {})
        usable = sum(may and s.room != 0 for may, s in zip(lane.allowed, stations, strict=True))
        for total in range(max(_MOST_FOLLOWED // (len(stations) + 3), _MOST_NAMED)):
            chances = {
                m: chance
                for m, chance in lane.probabilities(tuple(burst.counts)).items()
                if m is not None and burst.counts[m] != stations[m].room
            }
            admitted = sum(chances.values())
            # However few an empty system admits, they are the only ones that it ever serves.
            if not chances or (total and admitted < _REAL_SHARE):
                burst.is_refused = True
                break
            if 1 - admitted >= _REAL_SHARE and burst.first_lottery is None:
                burst.first_lottery = total, 1 - admitted
            likeliest = max(chances, key=chances.__getitem__)
            for m, chance in chances.items():
                if m == likeliest or chance >= _REAL_SHARE:
                    burst.first_uses.setdefault(m, total)
            burst.counts[likeliest] += 1
            if lane.insists and len(burst.first_uses) == usable:
                break
        return burst


def _by_class(bursts: Sequence[_Burst], users: Sequence[Sequence[str]]) -> list[str]:
    """`users` has the names of the classes in each lane, and `bursts` follow the first few."""
    sentences = ["Each class is described as if it alone filled the empty system."]
    for burst, names in zip(bursts, users, strict=False):
        who = f"For {listed(names, _MOST_NAMED)},"
        if burst.first_uses:
            sentences += [f"{who} {_order_of_use(burst)}.", _turning_away(burst)]
        else:
            sentences.append(f"{who} turn arrivals away, even when the system is empty.")
    if rest := [name for names in users[len(bursts) :] for name in names]:
        sentences.append(f"That leaves out {listed(rest, _MOST_NAMED)}.")
    return sentences


def _entries(system: System) -> list[str]:
    """Each station's name in advice. The copies of one entry are named together."""
    return [
        str(entry.name) if entry.count == 1 else f"the {entry.name} stations"
        for entry in system.declared
        for _ in range(entry.count)
    ]


def _order_of_use(burst: _Burst) -> str:
    entries, starts = _entries(burst.system), dict[str, int]()
    for m, total in burst.first_uses.items():
        starts.setdefault(entries[m], total)
    first = [entry for entry, total in starts.items() if not total]
    later = [f"{entry} (from {total:,} present)" for entry, total in starts.items() if total]
    text = f"use {listed(first, _MOST_NAMED)}"
    return f"{text} first, then also {listed(later, _MOST_NAMED)}" if later else text


def _also_used(system: System, bursts: Sequence[_Burst], shares: Iterable[float]) -> str:
    """The stations that have a real share in the long run, though no burst reached them."""
    entries, long_run = _entries(system), defaultdict[str, float](float)
    for entry, part in zip(entries, shares, strict=False):
        long_run[entry] += part
    reached = {entries[m] for burst in bursts for m in burst.first_uses}
    others = [e for e, part in long_run.items() if part >= _REAL_SHARE and e not in reached]
    return listed(others, _MOST_NAMED)


def _turning_away(burst: _Burst) -> str:
    system, counts = burst.system, burst.counts
    if burst.lane.insists:
        return "Turn none away."
    text, present = "", f"{counted(sum(counts), 'customer')} present"
    if burst.first_lottery is not None:
        total, chance = burst.first_lottery
        text = f"With {total:,} present, turn {share(chance)} of arrivals away by lot. "
    # A cap is where the solve was cut off, so a refusal there is no advice, unless lots led to it.
    caps = getattr(burst.lane.policy, "caps", None) or [None] * len(counts)
    used = [m for m in burst.first_uses if counts[m]]
    is_cut_off = any(counts[m] == caps[m] != system.stations[m].room for m in used)
    if (is_cut_off and burst.first_lottery is None) or not burst.is_refused:
        return f"{text}Keep admitting up to at least {present}."
    waiting = sum(max(counts[m] - system.stations[m].service_places, 0) for m in used)
    places = ", ".join(f"{system.names[m]} {counts[m]:,}" for m in used)
    where = f"{places}; " if len(burst.first_uses) > 1 and len(used) <= _MOST_NAMED else ""
    return f"{text}Turn arrivals away at about {present} ({where}{waiting:,} waiting)."
