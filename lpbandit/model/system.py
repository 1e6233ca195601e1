"""The whole model: the arrivals, and the stations that share them."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from lpbandit.console import readable
from lpbandit.errors import ModelError
from lpbandit.model import customers, display, stability, stand_ins
from lpbandit.model.changes import SETTINGS, UNIT_KEYS, changed
from lpbandit.model.customers import BY_STATION_KEYS, MONEY_KEYS, CustomerClass
from lpbandit.model.entries import BROUGHT, altered, declare, expand, has_rewards
from lpbandit.model.quantities import has_unit, in_units
from lpbandit.model.station import RATE_OF_MEAN, STATION_KEYS, Station
from lpbandit.model.streams import EVERYONE, Streams
from lpbandit.model.targets import SERVICE_LEVEL_TIME, Targets, parse_targets
from lpbandit.results.wording import Units
from lpbandit.spaces.boxes import Caps
from lpbandit.support import checks
from lpbandit.support.arrays import Floats
from lpbandit.support.dispatch import from_bandits, is_bandit

FORMAT_VERSION = 1
_MOST_ENTRIES_SHOWN = 12
_LONGEST_UNIT = 30
_T = TypeVar("_T")
SYSTEM_KEYS = (*SETTINGS, *UNIT_KEYS, "stations", "classes", "targets", "format_version")


@dataclass(frozen=True, init=False, repr=False)
class System:
    """Poisson arrivals at `arrival_rate` (λ), each routed to a station or discarded (cost D).

    `stations` has one named entry for each station, so an entry with a `count` of 3 becomes
    `pool_1` to `pool_3`. Policies refer to a station by its position there. `declared` keeps
    the entries as they were given.

    With `classes`, `arrival_rate` is the sum of theirs and may be left out. A `discard_penalty` of
    `inf` means that nobody is turned away.

    `time_unit` and `money_unit`, such as "second" and "euros", word the results. They change no
    plain number, and systems that differ only in them are equal. A value with a unit of its own,
    such as "3 min" or "32.40/hour", is turned into the `time_unit`.
    """

    arrival_rate: float
    stations: tuple[Station, ...]
    discard_penalty: float
    targets: Targets
    classes: tuple[CustomerClass, ...]
    time_unit: str | None = field(default=None, compare=False)
    money_unit: str | None = field(default=None, compare=False)

    def __init__(
        self,
        arrival_rate: float | None = None,
        stations: Iterable[Station | Mapping[str, Any]] = (),
        discard_penalty: float = 0.0,
        targets: Mapping[str, Any] | Targets | None = None,
        *,
        classes: Iterable[CustomerClass | Mapping[str, Any]] | None = None,
        time_unit: str | None = None,
        money_unit: str | None = None,
    ) -> None:
        time_unit = checked_unit("time_unit", time_unit)
        kinds = () if classes is None else customers.declared_classes(classes, time_unit)
        rate = customers.total_rate(kinds, in_units(arrival_rate, time_unit, "arrival_rate"))
        penalty = customers.checked_penalty(discard_penalty)
        declared = declare(stations, kinds, time_unit)
        expanded = expand(declared)
        vars(self).update(
            arrival_rate=rate,
            discard_penalty=penalty,
            stations=expanded,
            classes=kinds,
            time_unit=time_unit,
            money_unit=checked_unit("money_unit", money_unit),
            _declared=declared,
            _names=tuple(str(station.name) for station in expanded),
        )
        for own in kinds:
            own.require_stations_among(self._members)
        for position, entry in enumerate(declared):
            for key in entry.lacks:
                if key != "reward" or self.has_rewards:
                    self._require_brought(position, key)
        given = targets.to_dict() if isinstance(targets, Targets) else targets
        self._set_targets({} if given is None else given, None)

    def _require_brought(self, position: int, key: str) -> None:
        """An entry that lacks this key needs a value from every class that may join it."""
        name, (class_key, remedy) = str(self.declared[position].name), BROUGHT[key]
        is_lacking = self.streams.allowed & ~self.streams.is_own[class_key]
        for row in np.flatnonzero(is_lacking[:, self._members[name]].any(axis=1)):
            error = ModelError(
                f"station {position + 1} ({name!r}): {key} is missing, and class "
                f"{self.class_names[row]!r} has none of its own there.",
                remedy,
                station=name,
                key=key,
            )
            error.entry = position
            raise error

    def _set_targets(self, given: Mapping[str, Any], time: float | None) -> None:
        with checks.located("targets"):
            given = in_units(given, self.time_unit)
        vars(self)["targets"] = parse_targets(given, self.names, time, self.class_names)
        if self.classes:
            measured = [t.customer for t in self.targets.limits if t.customer is not None]
            self.streams.require_known_fates(self.stations, measured)

    @property
    def declared(self) -> tuple[Station, ...]:
        return vars(self)["_declared"]

    @functools.cached_property
    def has_rewards(self) -> bool:
        """False for a model that is only for least cost, in which each service counts as 1."""
        return has_rewards([entry.to_dict() for entry in self.declared], self.classes)

    @property
    def names(self) -> tuple[str, ...]:
        return vars(self)["_names"]

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(own.name for own in self.classes)

    def entries(self) -> Iterator[tuple[Station, range]]:
        """Each declared entry, with the positions of its stations."""
        ends = itertools.accumulate(entry.count for entry in self.declared)
        return ((e, range(end - e.count, end)) for e, end in zip(self.declared, ends, strict=True))

    @property
    def units(self) -> Units:
        """Words amounts in this system's units."""
        return Units(self.time_unit, self.money_unit)

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    @functools.cached_property
    def _members(self) -> dict[str, range]:
        """The positions that the name of a station, or of an entry, stands for."""
        alone = {name: range(m, m + 1) for name, m in self._positions.items()}
        return {str(entry.name): positions for entry, positions in self.entries()} | alone

    @functools.cached_property
    def streams(self) -> Streams:
        """The arrivals as arrays, with a row for each class, or one row if there are none."""
        if self.classes:
            return Streams.of(self.classes, self.stations, self._members, self.discard_penalty)
        everyone = CustomerClass(EVERYONE, self.arrival_rate)
        return Streams.of([everyone], self.stations, {}, self.discard_penalty)

    @functools.cached_property
    def working_penalties(self) -> Floats:
        """Each stream's discard penalty as solvers use it; see `model.stand_ins`."""
        return stand_ins.working_penalties(self.streams, self.stations)

    def with_stand_ins_times(self, factor: float) -> System:
        """The same system, to be solved with larger stand-ins for its infinite penalties."""
        other = copy.copy(self)
        scales = np.where(self.streams.must_admit, factor, 1.0)
        vars(other)["working_penalties"] = self.working_penalties * scales
        return other

    @functools.cached_property
    def has_cost_tables(self) -> bool:
        return any(entry.holding_costs is not None for entry in self.declared)

    @functools.cached_property
    def forbids_discards(self) -> bool:
        """Whether some customers may not be turned away."""
        return bool(self.streams.must_admit.any())

    @property
    def discard_cost_rate(self) -> float:
        """λD, at the `working_penalties`. A reward rate plus this is its *gain*."""
        return float(self.streams.rates @ self.working_penalties)

    def scale_of(self, reward_rate: float) -> float:
        """The scale of tolerances and gaps: the gain, or where λD is infinite, |reward_rate|."""
        return abs(reward_rate) if self.forbids_discards else reward_rate + self.discard_cost_rate

    def percent_of_gain(self, loss: float, reward_rate: float) -> float:
        """`loss` as a percentage of `scale_of(reward_rate)`, as in the paper's tables."""
        return percent_of(loss, self.scale_of(reward_rate))

    def seen_by(self, row: int) -> System:
        """A system without classes or targets, in which every arrival is of this class.

        The stations that the class may not join are closed.
        """
        if not self.classes:
            return self.with_targets({})
        streams, entries = self.streams, []
        table = np.vstack([streams.allowed[row], *(streams.money[k][row] for k in MONEY_KEYS)])
        for entry, positions in self.entries():
            is_even = (table[:, positions[0]] == table[:, positions].T).all()
            for m in positions[:1] if is_even else positions:
                allowed, *money = table[:, m].tolist()
                values: dict[str, Any] = dict(zip(MONEY_KEYS, money, strict=True))
                if entry.holding_costs is not None:
                    each, costs = values["holding_cost"], enumerate(entry.holding_costs, 1)
                    summed = tuple(cost + each * n for n, cost in costs)
                    values |= {"holding_cost": 0.0, "holding_costs": summed}
                values |= {} if allowed else {"capacity": 0}
                entries.append(altered(entry if is_even else self.stations[m], **values))
        timed = Targets((), self.targets.service_level_time)
        other = System(self.arrival_rate, entries, streams.penalties[row], timed)
        vars(other).update(self._named_units())
        vars(other)["working_penalties"] = self.working_penalties[row : row + 1]
        return other

    def as_one_stream(self) -> System:
        """Without its classes, which must be alike, and without their own targets."""
        kept = {t.name: t.limit for t in self.targets.limits if t.customer is None}
        return self.seen_by(0).with_targets(kept) if self.classes else self

    def reordered(self, order: Sequence[int]) -> System:
        """Without targets, and with station `order[m]` at position m."""
        streams, classes = self.streams, []
        for row, own in enumerate(self.classes):
            allowed = {self.names[m]: m for m in np.flatnonzero(streams.allowed[row]).tolist()}
            money = {
                key: {name: table[row, m] for name, m in allowed.items()}
                for key, table in streams.money.items()
            }
            classes.append(own.to_dict() | money | {"stations": list(allowed)})
        stations = [self.stations[m] for m in order]
        return System(self.arrival_rate, stations, self.discard_penalty, classes=classes)

    @functools.cached_property
    def bottomless(self) -> tuple[int, ...]:
        """The stations whose queue costs nothing, and would grow for ever if all came who may."""
        streams = self.streams
        rates = streams.rates @ (streams.allowed & (streams.money["holding_cost"] == 0))
        return tuple(
            m
            for entry, positions in self.entries()
            if entry.room is None and entry.table_step == 0
            for m in np.array(positions)[entry.top_departure <= rates[positions]].tolist()
        )

    @property
    def meets_c1(self) -> bool:
        return not self.bottomless

    def require_stable(self) -> None:
        """Raise `UnstableError` if no policy can admit all who may not be turned away."""
        if self.forbids_discards:
            stability.require_stable(self.streams, self.stations)

    def require_c1(self, purpose: str) -> None:
        """Refuse the system unless it `meets_c1`."""
        if self.bottomless:
            station = next(e for e, positions in self.entries() if self.bottomless[0] in positions)
            raise ModelError(
                f"station {station.name!r} is unstable on its own: its service and abandonment "
                f"rates add up to at most {station.top_departure:g}, not above arrival_rate = "
                f"{self.arrival_rate:g}. {purpose} needs that (condition C1).",
                "Give it an abandonment_rate, a capacity or a holding_cost.",
                station=station.name,
                key="abandonment_rate",
            )

    def position(self, station: int | str) -> int:
        """The position of a station given by name or position."""
        if not isinstance(station, str):
            return checks.whole("station", station, least=0, most=len(self.stations) - 1)
        if station not in self._positions:
            hint = checks.suggestion(station, self.names)
            raise ModelError(f"no station is named {station!r}.", hint, station=station)
        return self._positions[station]

    def class_row(self, customer: object, key: str = "customer") -> int:
        """The position of the class with this name, which was given as the argument `key`."""
        if customer not in self.class_names:
            hint = checks.suggestion(customer, self.class_names)
            remedy = hint if self.classes else "This system has no classes."
            raise ModelError(f"no class is named {checks.shown(customer)}.", remedy, key=key)
        return self.class_names.index(customer)

    def by_class(self, given: Mapping[str, _T], key: str) -> list[_T]:
        """The entries of a dict by class name, in order. It must have one for each class."""
        with checks.located(key):
            rows = {self.class_row(name, key): entry for name, entry in given.items()}
        if missing := [name for name in self.class_names if name not in given]:
            raise ModelError(f"{key} has no entry for class {missing[0]!r}.", "Add one.", key=key)
        return [rows[row] for row in range(len(rows))]

    def with_targets(self, targets: Mapping[str, Any] | None) -> System:
        """A copy with these targets in place of its own. `None` keeps them, `{}` drops them."""
        drops_nothing = isinstance(targets, Mapping) and not targets and not self.targets
        if targets is None or drops_nothing:
            return self
        other = copy.copy(self)
        other._set_targets(targets, self.targets.service_level_time)
        return other

    def with_changes(self, changes: Mapping[str, Any]) -> System:
        """A copy with some values changed.

        Keys are `arrival_rate`, `discard_penalty`, the two units, `NAME.KEY` for one station
        entry or class, a bare station key for every station, and `targets.KEY`. With classes,
        `arrival_rate` scales the rates of all, and `gold.reward.fast` is one class's at a station.
        """
        other = System.from_dict(changed(self.to_dict(), changes))
        if other.classes:
            for path in changes:
                other._require_in_use(path)
        return other

    def classes_override(self, mean: str, name: str | None = None) -> bool:
        """Whether every call at this entry, or at all, has its class's own mean time."""
        columns = slice(None) if name is None else self._members.get(name, range(0))
        is_own = self.streams.is_own[mean][:, columns][self.streams.allowed[:, columns]]
        return bool(is_own.size and is_own.all())

    def _require_in_use(self, path: str) -> None:
        """Refuse a change to a station's time that would change nothing."""
        owner, _, key = path.rpartition(".")
        for mean, rate in RATE_OF_MEAN.items():
            if key in (mean, rate) and self.classes_override(mean, owner or None):
                row = self.streams.allowed[:, self._members.get(owner, slice(None))].any(axis=1)
                at = f".{owner}" if owner and mean in BY_STATION_KEYS else ""
                raise ModelError(
                    f"{path} would change nothing, since every class there has its own {mean}.",
                    f"Change a class's, as in {self.class_names[row.argmax()]}.{mean}{at}.",
                    station=owner or None,
                    key=key,
                )

    def to_bandit(
        self, caps: Sequence[int] | int | None = None, *, discount_rate: float | None = None
    ) -> Any:
        """The problem in which nobody joins a station at its cap, as a `Bandit`.

        It has the same optimum. `caps` is one number or one for each station, and by default the
        capacities. A `discount_rate` gives the discounted problem, from empty stations.
        """
        return from_bandits("routing", "to_bandit")(self, caps, discount_rate)

    @classmethod
    def from_dict(cls, model: Mapping[str, Any]) -> System:
        """From the keys of a model file."""
        if not isinstance(model, Mapping):
            raise ModelError(
                f"{checks.shown(model)} is not a model.",
                "Give a table of arrival_rate and stations.",
            )
        for key in model:
            if key in STATION_KEYS:
                raise ModelError(
                    f"{key} belongs to a station.", "Move it under [[stations]].", key=key
                )
        checks.known_keys(model, SYSTEM_KEYS)
        checks.format_version(model.get("format_version", 1), FORMAT_VERSION)
        if "arrival_rate" in model and not has_unit("arrival_rate", model["arrival_rate"]):
            checks.number("arrival_rate", model["arrival_rate"])
        return cls(**{key: value for key, value in model.items() if key != "format_version"})

    def to_dict(self, *, units: bool = True) -> dict[str, Any]:
        """The keys of a model file, ready for `json.dump` or `from_dict`.

        `units=False` leaves out the units' names, on which no number depends.
        """
        model = {
            "format_version": FORMAT_VERSION,
            **({} if self.classes else {"arrival_rate": self.arrival_rate}),
            "discard_penalty": customers.written_penalty(self.discard_penalty),
            **(self._named_units() if units else {}),
            "stations": [station.to_dict() for station in self.declared],
            **({"classes": [own.to_dict() for own in self.classes]} if self.classes else {}),
        }
        return model | ({"targets": self.targets.to_dict()} if self.targets.to_dict() else {})

    def _named_units(self) -> dict[str, str]:
        return {key: getattr(self, key) for key in UNIT_KEYS if getattr(self, key) is not None}

    def _repr_html_(self) -> str:
        return display.system_html(self)

    def __repr__(self) -> str:
        lines = [f"    {station!r}," for station in self.declared[:_MOST_ENTRIES_SHOWN]]
        if len(self.declared) > _MOST_ENTRIES_SHOWN:
            lines.append("    ...")
        if self.classes:
            lines += ["], classes=[", *(f"    {own!r}," for own in self.classes)]
        targets = f", targets={self.targets.to_dict()}" if self.targets.to_dict() else ""
        head = f"System(arrival_rate={self.arrival_rate}, discard_penalty={self.discard_penalty}"
        units = "".join(f", {key}={name!r}" for key, name in self._named_units().items())
        return readable("\n".join([f"{head}{units}{targets}, stations=[", *lines, "])"]))


def percent_of(loss: float, size: float) -> float:
    """Of a size of 0, any loss is infinitely many percent."""
    if size <= 0:
        return 0.0 if loss <= 0 else float("inf")
    return 100 * loss / size


def as_system(system: object) -> System:
    """Refuse a path or a dict where a `System` belongs."""
    if is_bandit(system):
        raise ModelError(
            "This is for routing systems, and cannot take a Bandit.",
            "Use compare, optimize, relax, approximate, evaluate, simulate or rank_policies.",
        )
    if not isinstance(system, System):
        raise ModelError(
            f"{checks.shown(system)} is not a System.",
            "Make one with lpbandit.read, lpbandit.example or lpbandit.System.from_dict.",
        )
    return system


def with_service_level_time(system: object, time: float | None) -> System:
    """`as_system`, with the argument `service_level_time` in place of its own if that is given."""
    checked = as_system(system)
    if time is None:
        return checked
    time = in_units(time, checked.time_unit, SERVICE_LEVEL_TIME)
    timed = {SERVICE_LEVEL_TIME: checks.number(SERVICE_LEVEL_TIME, time)}
    return checked.with_targets(checked.targets.to_dict() | timed)


def caps_for(stations: Sequence[Station], caps: Sequence[int] | int, least: int = 1) -> Caps:
    """One cap for all stations or one for each, cut down to the capacities."""
    listed = list(caps) if isinstance(caps, Iterable) else [caps] * len(stations)
    if len(listed) != len(stations):
        raise ModelError(
            f"caps = {checks.shown(caps)} does not fit.",
            f"Give one number, or one for each of the {len(stations)} stations.",
            key="caps",
        )
    return tuple(
        s.within_capacity(checks.whole("caps", cap, least=s.within_capacity(least)))
        for s, cap in zip(stations, listed, strict=True)
    )


def checked_unit(key: str, name: object) -> str | None:
    if name is None:
        return None
    if isinstance(name, str) and name.isprintable() and 0 < len(name.strip()) <= _LONGEST_UNIT:
        return name.strip()
    example = "second" if key == "time_unit" else "euros"
    raise ModelError(
        f"{key} = {checks.shown(name)} is not the name of a unit.",
        f'Give up to {_LONGEST_UNIT} characters in quotes, such as "{example}".',
        key=key,
    )
