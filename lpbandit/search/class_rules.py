"""Where the search for a simple rule starts, and what it may change, for unlike classes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from lpbandit.model.system import System
from lpbandit.policies.simple_terms import ClassTerms, NamedTerms, Own, PlainTerms, station_of
from lpbandit.queues.arms import StationArm, arms_of
from lpbandit.queues.in_order import solve_in_order

# A class that the rough model never refuses is also tried with this queue for each station.
_LONG_QUEUE = 20


def starts(system: System, shared: Sequence[PlainTerms]) -> Iterator[ClassTerms]:
    """With the limits of `queues.in_order`, and last with as few as possible, which is shorter."""
    suggested, musts = solve_in_order(arms_of(system)).limits, system.streams.must_admit.tolist()
    longest = sum(s.within_capacity(s.service_places + _LONG_QUEUE) for s in system.stations)
    finite = [longest if n is None else n for n in suggested]
    options = dict.fromkeys([tuple(suggested), tuple(finite), (max(finite),) * len(finite)])
    for limits, terms in product(options, shared):
        by_class = (Own(None if must else n) for n, must in zip(limits, musts, strict=True))
        yield ClassTerms(replace(terms, limit=None), tuple(by_class))


def orders(system: System, arms: Sequence[StationArm]) -> list[list[int]]:
    """Orders of these arms: by worth, and with those last that valuable classes depend on."""
    found, streams = solve_in_order(arms_of(system)), system.streams
    sizes = np.array([station.top_service for station in system.stations])
    needs = streams.rates * found.prices / np.maximum(streams.allowed @ sizes, 1e-300)
    needed = [sum(x for x, own in zip(needs, arm.by_class, strict=True) if own) for arm in arms]
    worths = [found.places[arm].scores.max(initial=-np.inf) for arm in arms]
    by_worth = sorted(range(len(arms)), key=lambda k: -worths[k])
    return [by_worth, sorted(by_worth, key=needed.__getitem__)]


def moves(
    system: System, terms: ClassTerms, row: int, limits: Iterable[int]
) -> Iterator[tuple[Any, Callable[[ClassTerms], ClassTerms]]]:
    """One class's changes, each under a key that it shares with those that exclude it."""
    own = terms.by_class[row]
    servers = sum(station.service_places for station in system.stations)
    # A limit that is hardly ever reached shows no gain from a small step.
    leaps = [(own.limit + servers) // 2] if own.limit else []
    for limit in (*limits, *leaps):
        yield (row, "limit"), partial(_changed, row, limit=limit)
    if not isinstance(terms.shared, NamedTerms):
        return
    allowed = dict(zip(system.names, system.streams.allowed[row], strict=True))
    usable = [place for place in terms.shared.listed if any(map(allowed.get, place.names))]
    for first in [(), *(place.names for place in usable[1:])]:
        if first != own.first:
            yield (row, "first"), partial(_changed, row, first=first)
    for place in usable:
        most, servers = own.most_at(place), station_of(system, place).service_places
        near = [servers + k for k in (-3, -1, 0, 3)] if most is None else [most - 1, most + 1, None]
        for n in near:
            if n is None or n >= 0:
                yield (row, place.names), partial(_with_most, row, place.names, n)


def with_shared(move: Callable[[Any], Any], terms: ClassTerms) -> ClassTerms:
    return replace(terms, shared=move(terms.shared))


def tidied(terms: ClassTerms, most: float) -> ClassTerms:
    """Without limits that `most` customers cannot pass, or exceptions at stations left out."""
    listed = terms.shared.listed if isinstance(terms.shared, NamedTerms) else ()
    names = [place.names for place in listed]
    by_class = []
    for limit, first, mosts in terms.by_class:
        kept = tuple(pair for pair in mosts if pair[0] in names)
        is_idle = limit and limit >= most
        by_class.append(Own(None if is_idle else limit, first if first in names[1:] else (), kept))
    return replace(terms, by_class=tuple(by_class))


def _changed(row: int, terms: ClassTerms, **change: Any) -> ClassTerms:
    by_class = list(terms.by_class)
    by_class[row] = by_class[row]._replace(**change)
    return replace(terms, by_class=tuple(by_class))


def _with_most(row: int, names: tuple[str, ...], most: int | None, terms: ClassTerms) -> ClassTerms:
    mosts = dict(terms.by_class[row].mosts) | {names: most}
    return _changed(row, terms, mosts=tuple(sorted(x for x in mosts.items() if x[1] is not None)))
