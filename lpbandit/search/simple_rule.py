"""Tune a rule of ten lines, and measure what it loses."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lpbandit.engines.simulation.options import MOST_ARRIVALS, RunOptions
from lpbandit.model.scope import taken_by
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies import Policy
from lpbandit.policies.pooling import pooled_alike
from lpbandit.policies.simple import OPTIMUM, Loss, SimpleRule
from lpbandit.policies.simple_terms import (
    MOST_LINES,
    ORDERS,
    WEIGHTS,
    ClassTerms,
    NamedTerms,
    Place,
    PlainTerms,
    RankedTerms,
    Terms,
    admits_whom_it_must,
    open_stations,
    station_of,
)
from lpbandit.queues.arms import arms_of, has_classes
from lpbandit.results.provenance import recorded
from lpbandit.search import class_rules
from lpbandit.search.candidates import OPTIMAL, Candidates
from lpbandit.search.measuring import Exact, Measured, evaluate_all, measure, measure_all
from lpbandit.solver.optimum import money_at_stake
from lpbandit.spaces.boxes import count_states
from lpbandit.summaries import outcomes
from lpbandit.support import budget, checks
from lpbandit.support.effort import Allowance, Effort

# Rules are tuned exactly if their likely states are this few, and none is tried above the second.
_FEW_STATES, _MOST_TUNED_STATES, _RARE = 1_000, 20_000, 1e-12
# Shares of the effort: for tuning, for evaluating the last rule, and for the optimum.
_TUNING_SHARE, _EVALUATION_SHARE, _SOLVE_SHARE = 0.3, 0.15, 2.0
# For each unit of effort: the states of the optimum, the arrivals of all the rules in one round,
# and those that measure the last rule.
_SOLVED_STATES, _ROUND_ARRIVALS, _LAST_ARRIVALS = 30_000, 600_000, 400_000
_FEWEST_ARRIVALS = 2**16
_MOST_ROUNDS, _RULES_AT_ONCE = 12, 32
# As shares of the money at stake: what a change must earn, and what an exception must.
_LEAST_STEP, _CLAUSE_PRICE = 2e-5, 2e-4
# A loss above this percentage may be the bound's fault, so this share goes on a tighter one.
_SMALL_LOSS, _BOUND_SHARE = 0.35, 0.4
# A change, under a key that it shares with the changes that it cannot be combined with.
Move = tuple[Any, Callable[[Any], Terms]]

# Ten lines can name this many entries of a model.
_MOST_NAMED = 16
_ROUND_WEIGHTS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 70, 100)
# With this many servers or fewer, one place more or less in a station's turn can matter.
_FEW_SERVERS = 8
# A start looks this far into a station's queue for the place where its index stops paying.
_LONGEST_QUEUE = 200
# A queue that could grow for ever at no cost is stopped, at first at this length.
_FREE_QUEUE = 20


@recorded
def simple_rule(
    system: System,
    *,
    seed: int = 0,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> SimpleRule:
    """A policy whose `str()` is a rule of at most ten lines, tuned to earn the most.

    It has a limit on the total, an order of stations, and weights that pick a queue when all are
    busy. Unlike classes each have a limit, and may leave a station's last places to the others.
    `.loss_percent` is what it loses, as a percentage of the best reward rate plus λD.
    `.loss_against` is "optimum" or the name of a bound, and `.loss_kind` says how sure that is.
    A large system is tuned by simulation from `seed`. Targets are ignored, and the words say so.
    `effort` is as in `approximate`. A warning says if `time_limit` cut it short, or if the rule
    spends real time past the end of a station's `holding_costs`.
    """
    system, seed = taken_by("simple_rule", system), checks.whole("seed", seed, least=0)
    with budget.job("simple_rule", time_limit, progress):
        granted = Effort(effort)
        rule, measured, _ = measured_rule(system, seed, granted)
    granted.warn_of_notes()
    if system.has_cost_tables and (note := outcomes.past_table(measured.result.past_table)):
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return rule


def measured_rule(
    system: System, seed: int, effort: Effort, search_share: float = 0.0
) -> tuple[SimpleRule, Measured, Candidates]:
    """The rule, its measures, and the policies and bounds that were found on the way.

    A `search_share` of the effort goes on better policies and bounds however little the rule loses.
    """
    found = Candidates(system.with_targets({}))
    tuned = found.system.as_one_stream() if system.classes and system.streams.are_alike else system
    terms = tidied(system, _Search(tuned, seed, found.least_bound[1], effort.amount).best())
    measured = measure_like_the_rule(system, SimpleRule(system, terms), seed, effort)
    budget.tick("bounding")
    found.add_optimum(effort.allow(_SOLVE_SHARE), _SOLVED_STATES * effort.amount)
    rule = SimpleRule(system, terms, _loss(measured, found))
    if OPTIMAL not in found.policies and (search_share or rule.loss_percent > _SMALL_LOSS):
        found.add_for_large_system(effort.allow(search_share or _BOUND_SHARE))
        rule = SimpleRule(system, terms, _loss(measured, found))
    return rule, measured, found


def measure_like_the_rule(system: System, policy: Policy, seed: int, effort: Effort) -> Measured:
    budget.tick("measuring")
    # Not the search's random numbers, since its winner is flattered by its luck.
    options = _options(_LAST_ARRIVALS * effort.amount, seed + _MOST_ROUNDS + 1)
    return measure(system, policy, options, Allowance(_EVALUATION_SHARE * effort.amount))


def _options(arrivals: float, seed: int) -> RunOptions:
    return RunOptions.checked(int(min(max(arrivals, _FEWEST_ARRIVALS), MOST_ARRIVALS)), seed)


def _loss(measured: Measured, found: Candidates) -> Loss:
    found.require_below_bounds(SimpleRule.kind, measured)
    name, upper = found.least_bound
    name = OPTIMUM if OPTIMAL in found.policies else name
    _, low, high = measured.reward
    return Loss(low, high, upper, name, is_exact=isinstance(measured, Exact))


class _Search:
    """Try every small change, then the helpful ones together, until none helps.

    A time limit has no say in it, so the rule is the same with one and without.
    """

    def __init__(self, system: System, seed: int, upper: float, effort: float) -> None:
        self._system, self._seed = system, seed
        self._allowance = Allowance(_TUNING_SHARE * effort)
        self._round_arrivals, self._arrivals = _ROUND_ARRIVALS * effort, 0.0
        self._starts = starts(system)
        self._scale = money_at_stake(system, upper)
        caps = SimpleRule(system, self._starts[0]).likely_caps(_RARE)
        self._is_exact = not system.arrival_rate or count_states(caps) <= _FEW_STATES
        self._scores: dict[Terms, float] = {}

    def best(self) -> Terms:
        if not self._system.arrival_rate or self._starts[0].limit == 0:
            return self._starts[0]
        best = self._best_of(self._starts)
        for _ in range(_MOST_ROUNDS):
            earlier, best = best, self._improved(best)
            if best == earlier or not self._allowance.left:
                break
        return best

    def _improved(self, terms: Terms) -> Terms:
        options = [(key, move, move(terms)) for key, move in moves(self._system, terms)]
        if not self._is_exact:
            # New random numbers for each round, or the search would learn one sample's accidents.
            self._seed, self._scores = self._seed + 1, {}
            self._arrivals = self._round_arrivals / len(options)
        self._score([terms, *(changed for _, _, changed in options)])
        least = self._scores[terms] + _LEAST_STEP * self._scale
        combined, keys = [terms], set()
        for key, move, changed in sorted(options, key=lambda option: -self._scores[option[2]]):
            if self._scores[changed] > least and key not in keys:
                keys.add(key)
                combined.append(move(combined[-1]))
        return self._best_of(combined)

    def _best_of(self, rules: Sequence[Terms]) -> Terms:
        self._score(rules)
        return max(rules, key=self._scores.__getitem__)

    def _score(self, rules: Iterable[Terms]) -> None:
        """A rule that is unstable, or too long to say, scores −∞."""
        system = self._system
        new = [terms for terms in dict.fromkeys(rules) if terms not in self._scores]
        self._scores |= dict.fromkeys(new, -math.inf)
        new = [terms for terms in new if fits(system, terms)]
        for first in range(0, len(new), _RULES_AT_ONCE):
            for terms, reward in self._rewards(new[first : first + _RULES_AT_ONCE]).items():
                self._scores[terms] = reward - _CLAUSE_PRICE * self._scale * clauses(system, terms)

    def _rewards(self, rules: Sequence[Terms]) -> dict[Terms, float]:
        """All exact or all simulated, since a lucky estimate would beat an exact value."""
        budget.tick("tuning")
        system = self._system
        policies = {str(k): SimpleRule(system, terms) for k, terms in enumerate(rules)}
        if self._is_exact:
            found = evaluate_all(system, policies, Allowance(math.inf), _MOST_TUNED_STATES)[0]
        else:
            found = measure_all(system, policies, _options(self._arrivals, self._seed))[0]
        return {rules[int(k)]: measured.reward.value for k, measured in found.items()}


def starts(system: System) -> list[Terms]:
    if not system.streams.are_alike:
        found: list[Terms] = []
        # The classes' limits may take up lines that names would need.
        for plain in _plain_starts(system, None):
            found += class_rules.starts(system, plain)
            if fitting := [terms for terms in found if fits(system, terms)]:
                return fitting
        return found[-1:]
    limit = pooled_alike(system).limit
    servers = sum(station.service_places for station in open_stations(system))
    # Without a limit, a queue of patient customers might grow for ever.
    is_safe = limit is not None or system.forbids_discards
    named, ranked = _plain_starts(system, limit, *[2 * servers + _LONGEST_QUEUE] * (not is_safe))
    return [*(named or ranked)]


def _plain_starts(
    system: System, *limits: int | None
) -> tuple[Sequence[PlainTerms], Sequence[PlainTerms]]:
    """Rules that name the stations and fit, and rules that name none."""
    arms, stations = arms_of(system), open_stations(system)
    entries = [
        tuple(system.names[m] for m in positions)
        for entry, positions in system.entries()
        if entry.room != 0 and any(arms[m].indices(0)[0] > 0 for m in positions)
    ]
    if not entries:
        return [NamedTerms(0, ())], []
    lists = _lists(system, entries) if len(entries) <= _MOST_NAMED else ()
    named = [NamedTerms(n, listed) for listed in lists for n in limits]
    ranked = [
        RankedTerms(n, order, name, len(stations))
        for order in _orders(system)
        for name, weight in WEIGHTS.items()
        if all(weight(station) < math.inf for station in stations)
        for n in limits
    ]
    return [*dict.fromkeys(terms for terms in named if fits(system, terms))], ranked


def _orders(system: System) -> list[str]:
    """Unlike classes give a station no one reward."""
    return [order for order in ORDERS if system.streams.are_alike or "reward" not in order]


def fits(system: System, terms: Terms) -> bool:
    return len(terms.lines(system)) <= MOST_LINES and admits_whom_it_must(system, terms)


def _lists(system: System, entries: Sequence[tuple[str, ...]]) -> Iterator[tuple[Place, ...]]:
    arms = [arms_of(system)[system.position(names[0])] for names in entries]
    stations = [arm.station for arm in arms]
    levels = [station.service_places for station in stations]
    indices = [arm.indices(n + _LONGEST_QUEUE) for arm, n in zip(arms, levels, strict=True)]
    keys = [[key(station) for station in stations] for key in ORDERS.values()]
    keys.append([own[0] for own in indices])
    orders = [sorted(range(len(arms)), key=lambda k: -key[k]) for key in keys]
    if has_classes(arms):
        orders += class_rules.orders(system, arms)
    weighings = [_rounded([weight(station) for station in stations]) for weight in WEIGHTS.values()]
    # The most that each station may hold: always if its queue is free, or where its index ends.
    needed, paying = [], []
    for station, level, own in zip(stations, levels, indices, strict=True):
        is_capped = _is_bottomless(system, station) and not system.forbids_discards
        needed.append(level + _FREE_QUEUE if is_capped else None)
        places = None if own[-1] > 0 or system.forbids_discards else int((own > 0).sum())
        paying.append(needed[-1] or (None if places == station.room else places))
    for order in orders:
        for weights in weighings:
            yield tuple(Place(entries[k], levels[k], weights[k], needed[k]) for k in order)
        yield tuple(Place(entries[k], levels[k], weighings[0][k], paying[k]) for k in order)


def _rounded(weights: Sequence[float]) -> list[int]:
    """Round numbers in about these proportions, the largest being 10."""
    largest = max((x for x in weights if 0 < x < math.inf), default=1.0)
    shares = [min(10 * x / largest, _ROUND_WEIGHTS[-1]) for x in weights]
    nearest = [min(_ROUND_WEIGHTS, key=lambda w: abs(w - share)) for share in shares]
    return [w // math.gcd(*nearest) for w in nearest]


def clauses(system: System, terms: Terms) -> int:
    """How many exceptions the rule makes. Each has to earn its place."""
    if isinstance(terms, ClassTerms):
        exceptions = sum(bool(own.first) + len(own.mosts) for own in terms.by_class)
        return clauses(system, terms.shared) + exceptions
    if isinstance(terms, RankedTerms):
        return (terms.most_waiting is not None) + (terms.used < len(open_stations(system)))
    weighs = len({place.weight for place in terms.listed}) > 1
    return weighs + terms.uneven_levels(system) + sum(p.most is not None for p in terms.listed)


def tidied(system: System, terms: Terms) -> Terms:
    """Without a limit on the total that the stations' own limits never let it reach."""
    most = 0.0
    for place in terms.places(system):
        own = [n for n in (place.most, station_of(system, place).room) if n is not None]
        most += len(place.names) * min(own, default=math.inf)
    if isinstance(terms, ClassTerms):
        return class_rules.tidied(terms, most)
    return replace(terms, limit=None) if terms.limit and terms.limit >= most else terms


def moves(system: System, terms: Terms) -> Iterator[Move]:
    if isinstance(terms, ClassTerms):
        for key, move in _station_moves(system, terms.shared):
            yield key, partial(class_rules.with_shared, move)
        for row, own in enumerate(terms.by_class):
            limits = (
                [] if system.streams.must_admit[row] else _limits_near(system, terms, own.limit)
            )
            yield from class_rules.moves(system, terms, row, limits)
        return
    if not system.forbids_discards:
        for limit in _limits_near(system, terms, terms.limit):
            yield "limit", partial(replace, limit=limit)
    yield from _station_moves(system, terms)


def _limits_near(system: System, terms: Terms, limit: int | None) -> list[int]:
    servers = sum(place.level * len(place.names) for place in terms.places(system))
    spread = max(math.isqrt(servers), 4)
    if limit is None:
        return sorted({servers + k * spread for k in (0, 1, 4)}, key=str)
    steps = {1, 2, spread // 2, spread, 3 * spread}
    return sorted({max(limit + sign * step, 1) for step in steps for sign in (-1, 1)}, key=str)


def _station_moves(system: System, terms: PlainTerms) -> Iterator[Move]:
    if isinstance(terms, RankedTerms):
        yield from _ranked_moves(system, terms)
        return
    for turn, place in enumerate(terms.listed):
        for field, value in _changes(system, place, len(terms.listed)):
            yield (place.names, field), partial(_changed, place.names, {field: value})
        for new in sorted({0, turn + 1, len(terms.listed) - 1} - {turn, len(terms.listed)}):
            yield (place.names, "turn"), partial(_moved, place.names, new)
        if len(terms.listed) > 1:
            yield (place.names, "turn"), partial(_moved, place.names, None)


def _ranked_moves(system: System, terms: RankedTerms) -> Iterator[Move]:
    for order in _orders(system):
        yield "order", partial(replace, order=order)
    for waiting in (None, 0, 1, 2, 3, 5, 10):
        yield "waiting", partial(replace, most_waiting=waiting)
    for share in (0.5, 0.8, 0.95, 1.1):
        used = min(math.ceil(share * terms.used), len(open_stations(system)))
        yield "used", partial(replace, used=used)


def _changes(system: System, place: Place, places: int) -> Iterator[tuple[str, int | None]]:
    station = station_of(system, place)
    if places > 1:
        rung = _ROUND_WEIGHTS.index(min(_ROUND_WEIGHTS, key=lambda w: abs(w - place.weight)))
        for step in (-3, -1, 1, 3):
            yield "weight", _ROUND_WEIGHTS[min(max(rung + step, 0), len(_ROUND_WEIGHTS) - 1)]
    servers = station.service_places
    if servers <= _FEW_SERVERS or station.servers is None or place.level != servers:
        for level in (place.level - 1, place.level + 1, place.level + 3, place.level // 2):
            yield "level", max(level, 0)
    else:
        yield "level", servers + math.isqrt(servers) // 2
    if place.most is None:
        queues = (0, 1, 3) if servers <= _FEW_SERVERS else (0,)
        mosts = [place.level + queue for queue in queues]
    else:
        mosts = [place.most + step for step in (-2, -1, 1, 2)]
        yield "most", (place.most + _FREE_QUEUE if _is_bottomless(system, station) else None)
    yield from (("most", n) for n in mosts if 0 < n < (station.room or math.inf))


def _changed(names: tuple[str, ...], change: dict[str, Any], terms: NamedTerms) -> NamedTerms:
    listed = (p._replace(**change) if p.names == names else p for p in terms.listed)
    return replace(terms, listed=tuple(listed))


def _moved(names: tuple[str, ...], turn: int | None, terms: NamedTerms) -> NamedTerms:
    """With these stations at another turn, or left out."""
    listed = [place for place in terms.listed if place.names != names]
    if turn is not None:
        listed[turn:turn] = [place for place in terms.listed if place.names == names]
    return replace(terms, listed=tuple(listed))


def _is_bottomless(system: System, station: Station) -> bool:
    return any(system.stations[m].kind == station.kind for m in system.bottomless)
