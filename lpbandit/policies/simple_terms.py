"""The terms of a simple rule, from which both its decisions and its words are made."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.results.wording import listed

WIDTH = 100
# Of a rule's ten lines, the other two say what it loses.
MOST_LINES = 8
# Joins the words of one name while a sentence is wrapped.
_GLUE = "\0"
_LONGEST_LABEL = 60
NUMBERED = "Here #1 is the first station that the model lists, #2 the second, and so on."


def _speed(station: Station) -> float:
    return station.top_service / max(station.service_places, 1)


def _patient_service(station: Station) -> float:
    step = station.tail_abandonment_step
    return station.top_service / step if step else math.inf


# What a rule that cannot name its stations may order them by, and weigh their queues by.
ORDERS: dict[str, Callable[[Station], float]] = {
    "reward": lambda station: station.reward,
    "service rate per server": _speed,
    "reward times service rate per server": lambda station: station.reward * _speed(station),
}
WEIGHTS: dict[str, Callable[[Station], float]] = {
    "total service rate": lambda station: station.top_service,
    "number of servers": lambda station: station.service_places,
    "total service rate times mean patience": _patient_service,
}


class Place(NamedTuple):
    """Stations that take their turn one after another, each on the same terms.

    One takes arrivals in its turn while it holds fewer than `level`, and after that by its
    `weight`. It takes none once it holds `most`.
    """

    names: tuple[str, ...]
    level: int
    weight: float
    most: int | None = None


@dataclass(frozen=True)
class NamedTerms:
    """A rule that names its stations. It never uses the others."""

    limit: int | None
    listed: tuple[Place, ...]

    def places(self, system: System) -> Sequence[Place]:
        return self.listed

    def lines(self, system: System, by_class: Sequence[Own] = ()) -> list[str]:
        """By name if that fits, and otherwise by number."""
        if not self.listed or self.limit == 0:
            return ["Turn every arrival away."]
        labels = [_label(system, place, by_name=True) for place in self.listed]
        if all(len(label) <= _LONGEST_LABEL and label.isprintable() for label in labels):
            glued = [label.replace(" ", _GLUE) for label in labels]
            for is_terse in (False, True):
                lines = _wrapped(self._steps(system, glued, by_class, is_terse))
                if len(lines) <= MOST_LINES:
                    return lines
        labels = [_label(system, place, by_name=False) for place in self.listed]
        return [*_wrapped(self._steps(system, labels, by_class, is_terse=True)), NUMBERED]

    def _steps(
        self, system: System, labels: list[str], by_class: Sequence[Own], is_terse: bool
    ) -> list[str]:
        def beside(values: Iterable[float | None]) -> str:
            pairs = zip(labels, values, strict=True)
            return ", ".join(f"{label}{_GLUE}({x:.15g})" for label, x in pairs if x is not None)

        steps = [_admission(system, self.limit, by_class)]
        if len(self.listed) == 1 == len(self.listed[0].names):
            steps.append(f"Send those admitted to {labels[0]}.")
        else:
            if self.uneven_levels(system):
                levels = beside(place.level for place in self.listed)
                steps.append(f"Use the first of these that holds fewer than its level: {levels}.")
                queue = "number over its level"
            else:
                steps.append(f"Use the first of these with a free server: {', '.join(labels)}.")
                queue = "number waiting"
            weights = [place.weight for place in self.listed]
            if len(set(weights)) == 1:
                choice = f"the lowest {queue}; the earlier wins a tie."
            else:
                choice = f"the lowest ({queue} + 1) / weight; the earlier wins a tie. Weights"
                if not is_terse:
                    choice += f": {beside(weights)}."
                else:
                    choice += f", in the same order: {', '.join(f'{x:.15g}' for x in weights)}."
            steps.append(f"Failing that, use the one with {choice}")
        exceptions, label_of = [], dict(zip((p.names for p in self.listed), labels, strict=True))
        for name, own in zip(_class_labels(system), by_class, strict=False):
            clauses = [f"tries {label_of[own.first]} first"] if own.first in label_of else []
            if mosts := beside(own.most_at(place) for place in self.listed):
                clauses.append(f"skips a station that holds this many: {mosts}")
            exceptions += [f"Class {name} {', and '.join(clauses)}."] if clauses else []
        skipped = ["is full"] * any(station_of(system, p).room is not None for p in self.listed)
        if mosts := beside(place.most for place in self.listed):
            skipped.append(f"holds this many: {mosts}")
        may_run_out = any(
            own.most_at(place) is not None for own in by_class for place in self.listed
        )
        return [
            *steps,
            *[" ".join(exceptions)] * bool(exceptions),
            *_skipping(system, skipped, may_run_out),
        ]

    def uneven_levels(self, system: System) -> int:
        """How many levels are other than a number of servers."""
        return sum(p.level != station_of(system, p).servers for p in self.listed)


@dataclass(frozen=True)
class RankedTerms:
    """A rule for more stations than ten lines can name. It uses the first `used` in its order."""

    limit: int | None
    order: str
    weight: str
    used: int
    most_waiting: int | None = None

    def places(self, system: System) -> Sequence[Place]:
        key, weight, waiting = ORDERS[self.order], WEIGHTS[self.weight], self.most_waiting
        # Twelve digits, so that figures which are equal on paper tie here too.
        ranked = sorted(open_stations(system), key=lambda s: (-float(f"{key(s):.12g}"), s.name))
        return [
            Place(
                (str(s.name),),
                s.service_places,
                weight(s),
                None if waiting is None else s.service_places + waiting,
            )
            for s in ranked[: self.used]
        ]

    def lines(self, system: System, by_class: Sequence[Own] = ()) -> list[str]:
        if not self.used or self.limit == 0:
            return ["Turn every arrival away."]
        order = f"Order the open stations by {self.order}, highest first, and then by name."
        if self.used < len(open_stations(system)):
            order += f" Keep only the first {self.used}."
        if any(entry.servers is None for entry in system.declared):
            order += " A table of rates has as many servers as the head count where service peaks."
        steps = [
            _admission(system, self.limit, by_class),
            order,
            "Use the first with a free server. Failing that, use the one with the lowest (number "
            f"waiting + 1) / ({self.weight}); the earlier wins a tie.",
        ]
        skipped = ["is full"] * any(entry.room for entry in system.declared)
        if self.most_waiting is not None:
            skipped.append(f"has no free server and {self.most_waiting} or more waiting")
        return _wrapped([*steps, *_skipping(system, skipped)])


PlainTerms = NamedTerms | RankedTerms


class Own(NamedTuple):
    """What one class does otherwise than the rest: its `limit` on the total, the stations that it
    tries `first`, and the `mosts` at which it skips others. Stations are given as in a `Place`."""

    limit: int | None
    first: tuple[str, ...] = ()
    mosts: tuple[tuple[tuple[str, ...], int], ...] = ()

    def most_at(self, place: Place) -> int | None:
        return dict(self.mosts).get(place.names)


@dataclass(frozen=True)
class ClassTerms:
    """A rule that keeps room for some classes. The `shared` terms have no limit of their own."""

    shared: PlainTerms
    by_class: tuple[Own, ...]

    @property
    def limit(self) -> int | None:
        """The total at which every class is turned away."""
        limits = [own.limit for own in self.by_class if own.limit is not None]
        return max(limits) if len(limits) == len(self.by_class) else None

    def places(self, system: System) -> Sequence[Place]:
        return self.shared.places(system)

    def lines(self, system: System) -> list[str]:
        return replace(self.shared, limit=self.limit).lines(system, self.by_class)

    def of_class(self, row: int) -> PlainTerms:
        own = self.by_class[row]
        if isinstance(self.shared, RankedTerms):
            return replace(self.shared, limit=own.limit)
        places = []
        for place in sorted(self.shared.listed, key=lambda place: place.names != own.first):
            mosts = [n for n in (place.most, own.most_at(place)) if n is not None]
            places.append(place._replace(most=min(mosts, default=None)))
        return NamedTerms(own.limit, tuple(places))


Terms = PlainTerms | ClassTerms


def open_stations(system: System) -> list[Station]:
    """Like classes may set their own rewards, which are then the stations'."""
    stations = (
        system.seen_by(0) if system.classes and system.streams.are_alike else system
    ).stations
    return [station for station in stations if station.room != 0]


def terms_of_class(terms: Terms, row: int) -> PlainTerms:
    return terms.of_class(row) if isinstance(terms, ClassTerms) else terms


def admits_whom_it_must(system: System, terms: Terms) -> bool:
    """Whether those who may not be turned away always find a station with an endless queue."""
    streams = system.streams
    for row in streams.must_admit.nonzero()[0].tolist():
        own = terms_of_class(terms, row)
        places = [place for place in own.places(system) if place.most is None and place.weight > 0]
        positions = [system.position(name) for place in places for name in place.names]
        endless = [m for m in positions if system.stations[m].room is None]
        if own.limit is not None or (
            streams.rates[row] and not streams.allowed[row, endless].any()
        ):
            return False
    return True


def station_of(system: System, place: Place) -> Station:
    return system.stations[system.position(place.names[0])]


def _admission(system: System, limit: int | None, by_class: Sequence[Own]) -> str:
    names: dict[int | None, list[str]] = {}
    for name, own in zip(_class_labels(system), by_class, strict=False):
        names.setdefault(own.limit, []).append(name)
    if system.streams.must_admit.all():
        return "Admit every arrival."
    if len(names) > 1:
        limits = [
            f"{listed(own, len(own))}{_GLUE}({'none' if n is None else n})"
            for n, own in names.items()
        ]
        return (
            "Turn an arrival away if those waiting or in service, of all classes, total its "
            f"class's limit or more: {', '.join(limits)}."
        )
    if limit is None:
        return "Set no limit on the total number of customers present."
    return f"Turn an arrival away if those waiting or in service total {limit} or more."


def _skipping(system: System, reasons: list[str], may_run_out: bool = False) -> list[str]:
    """The last step, if any station is ever skipped."""
    streams = system.streams
    reasons = ["the class may not use"] * (not streams.allowed.all()) + reasons
    joint = " or " if streams.allowed.all() else ", or that "
    sentences = [f"Always skip a station that {joint.join(reasons)}."] if reasons else []
    if (reasons or may_run_out) and not streams.must_admit.all():
        sentences.append(f"If {'none' if reasons else 'no station'} is left, turn away.")
    return [" ".join(sentences)] if sentences else []


def _class_labels(system: System) -> list[str]:
    return [_quoted(name).replace(" ", _GLUE) for name in system.class_names]


def _label(system: System, place: Place, *, by_name: bool) -> str:
    positions = [system.position(name) for name in place.names]
    labels = (
        [_quoted(name) for name in place.names] if by_name else [f"#{m + 1}" for m in positions]
    )
    if len(labels) > 1 and positions == list(range(positions[0], positions[-1] + 1)):
        return f"{labels[0]}{' to ' if by_name else '-'}{labels[-1]}"
    return "/".join(labels)


def _quoted(name: str) -> str:
    """In quotes, if it could be read as part of the sentence."""
    return f'"{name}"' if any(mark in name for mark in (*",.:;()/#", " to ")) else name


def _wrapped(steps: Sequence[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="   ", break_on_hyphens=False)
    lines = (line for n, step in enumerate(steps, 1) for line in wrapper.wrap(f"{n}. {step}"))
    return [line.replace(_GLUE, " ") for line in lines]
