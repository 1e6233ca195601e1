"""The arrivals as arrays, with a row for each class. A system without classes has one row."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lpbandit.errors import ModelError
from lpbandit.model.customers import MONEY_KEYS, CustomerClass
from lpbandit.model.station import RATE_OF_MEAN, Station
from lpbandit.support.arrays import Floats, Integers

# The name of the one row of a system without classes.
EVERYONE = "everyone"
_UNUSED = "class {!r} gives its {} at {!r}, which is not among its stations and so is unused."


@dataclass(frozen=True, eq=False)
class Streams:
    """`allowed`, the two arrays of rates and each array of `money` have a column for each station.

    A penalty is infinite where nobody may be turned away. `is_own` says where an amount or a time
    is the class's own, in place of the station's.
    """

    names: tuple[str, ...]
    rates: Floats
    penalties: Floats
    allowed: NDArray[np.bool_]
    money: Mapping[str, Floats]
    is_own: Mapping[str, NDArray[np.bool_]]
    service_rates: Floats
    abandonment_rates: Floats
    priorities: Floats
    # What orders the stations for the shared queue, from the last word to the first.
    _preferences: tuple[Floats, Floats]

    @classmethod
    def of(
        cls,
        classes: Sequence[CustomerClass],
        stations: Sequence[Station],
        members: Mapping[str, range],
        penalty: float,
    ) -> Streams:
        """`members` has the positions that each name stands for, and `penalty` is the default."""
        shape = len(classes), len(stations)
        allowed, listed = np.ones(shape, dtype=bool), np.zeros(shape)
        tables = {
            key: np.array([[getattr(s, RATE_OF_MEAN.get(key, key)) or 0.0 for s in stations]])
            for key in (*MONEY_KEYS, *RATE_OF_MEAN)
        }
        tables = {key: table.repeat(shape[0], axis=0) for key, table in tables.items()}
        is_own = {key: np.zeros(shape, dtype=bool) for key in tables}
        for row, own in enumerate(classes):
            if own.stations is not None:
                for place, name in reversed(list(enumerate(own.stations, 1))):
                    listed[row, members[name]] = place
                allowed[row] = listed[row] > 0
            for key, table in tables.items():
                given = getattr(own, key)
                if isinstance(given, Mapping):
                    # An amount for one station wins over that for its whole entry.
                    for name in sorted(given, key=lambda name: -len(members[name])):
                        table[row, members[name]] = given[name]
                        is_own[key][row, members[name]] = True
                        if not allowed[row, members[name]].any():
                            warnings.warn(_UNUSED.format(own.name, key, name), stacklevel=2)
                elif given is not None:
                    table[row], is_own[key][row] = given, True
        for key in RATE_OF_MEAN:
            np.reciprocal(tables[key], out=tables[key], where=is_own[key])
        speeds = tables["mean_service_time"]
        speeds /= 1 + speeds * [station.wrap_up_time or 0.0 for station in stations]
        penalties = [penalty if c.discard_penalty is None else c.discard_penalty for c in classes]
        overflow = np.broadcast_to([station.overflow or 0.0 for station in stations], shape)
        return cls(
            names=tuple(own.name for own in classes),
            rates=np.array([own.arrival_rate for own in classes]),
            penalties=np.array(penalties),
            allowed=allowed,
            money={key: tables[key] for key in MONEY_KEYS},
            is_own=is_own,
            service_rates=tables["mean_service_time"],
            abandonment_rates=tables["mean_patience"],
            priorities=np.array([own.priority or 0.0 for own in classes]),
            _preferences=(np.where(listed, listed, -tables["mean_service_time"]), overflow),
        )

    @cached_property
    def ranks(self) -> Integers:
        """Where each row looks for a free server in the shared queue: at rank 0 first.

        `overflow` comes last. Otherwise a class follows its `stations`, or else takes the fastest.
        Stations that it may not join rank after all others.
        """
        keys = np.array([*self._preferences, ~self.allowed])
        order = np.lexsort(keys)
        in_order = np.take_along_axis(keys, order[None], axis=2)
        is_next = (np.diff(in_order, prepend=in_order[..., :1]) != 0).any(axis=0)
        ranks = np.take_along_axis(is_next.cumsum(axis=1), order.argsort(axis=1), axis=1)
        return np.where(self.allowed, ranks, self.allowed.shape[1])

    @cached_property
    def have_own_times(self) -> bool:
        """Whether a class has a time or a priority of its own."""
        return bool(self.priorities.any() or any(self.is_own[key].any() for key in RATE_OF_MEAN))

    @cached_property
    def shares(self) -> Floats:
        """Each row's fraction of the arrivals, or equal ones if there are none."""
        weights = self.rates if self.rates.any() else np.ones(len(self.rates))
        return weights / weights.sum()

    @cached_property
    def must_admit(self) -> NDArray[np.bool_]:
        """For each row, whether none of its customers may be turned away."""
        return self.penalties == math.inf

    @cached_property
    def are_alike(self) -> bool:
        """Whether all may join every station for the same money, and so are one stream."""
        tables = (self.penalties, *self.money.values()) if len(self.names) > 1 else ()
        is_open = bool(self.allowed.all()) and not self.have_own_times
        return is_open and all((table == table[0]).all() for table in tables)

    def sharing_tables(self, stations: Sequence[Station]) -> NDArray[np.bool_]:
        """Where a row shares a station with rate tables, which do not say whose customer leaves."""
        has_tables = np.array([s.service_rates is not None and s.room != 0 for s in stations])
        return self.allowed & has_tables & (self.allowed.sum(axis=0) > 1)

    def require_known_fates(self, stations: Sequence[Station], measured: Sequence[int]) -> None:
        """Refuse rate tables where it matters who leaves: to the money, or to `measured` rows."""
        shared = self.sharing_tables(stations)
        for m in np.flatnonzero(shared.any(axis=0)).tolist():
            rows = np.flatnonzero(shared[:, m])
            faults = [f"class {self.names[k]!r} has a target" for k in measured if shared[k, m]]
            faults += [
                f"classes {self.names[rows[0]]!r} and {self.names[k]!r} differ in {key}"
                for key, table in self.money.items()
                for k in rows
                if table[k, m] != table[rows[0], m]
            ]
            if faults:
                raise ModelError(
                    f"station {stations[m].name!r} has service_rates, which do not say whose "
                    f"customer leaves, but {faults[0]}.",
                    "Give it servers and a service_rate instead, or let only one class join it.",
                    station=stations[m].name,
                    key="service_rates",
                )
