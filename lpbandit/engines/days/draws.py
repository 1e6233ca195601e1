"""All the randomness of a day: its volume, and each one's arrival, class, work and patience.

Each has a stream of its own, and none depends on the servers or the policy. So two plans that are
simulated with one seed meet the very same customers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from lpbandit.engines.days.kernel import Customers
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers

# Draws this many amounts of mean 1.
Shape = Callable[[np.random.Generator, int], Floats]
_DRAWS_BETWEEN_TICKS = 2**16
# A batch has about this many customers, so that its arrays stay in the processor's cache.
_BATCH_CUSTOMERS, _BATCH_CELLS = 2**15, 2**17


class Source:
    """The customers of `days` days.

    `expected` is each period's mean number of arrivals. A day multiplies them all by its entry of
    `volumes`, taken in turn. One number is instead the variation of a gamma factor of mean 1.
    `shares` has each class's part of the arrivals, with a row for each period. `probes` has the
    part of each class that are probes; see `kernel`.
    """

    def __init__(
        self,
        lengths: Floats,
        expected: Floats,
        shares: Floats,
        days: int,
        service: Shape,
        patience: Shape,
        volumes: float | Floats,
        seed: int | tuple[int, ...],
        probes: Floats | None = None,
    ) -> None:
        self.lengths, self.expected, self.days = lengths, expected, days
        self._service, self._patience, self._probes = service, patience, probes
        sums = np.cumsum(shares, axis=1)
        self._class_ends = sums[:, :-1] / sums[:, -1:]
        names = ("volume", "count", "arrival", "work", "patience", "lottery", "class", "probe")
        self._streams = dict(zip(names, np.random.default_rng(seed).spawn(len(names)), strict=True))
        if not isinstance(volumes, float):
            self.volumes = np.resize(volumes, days)
        elif volumes > 0:
            self.volumes = self._streams["volume"].gamma(volumes**-2, volumes**2, days)
        else:
            self.volumes = np.ones(days)

    def batches(self, cells: int) -> Iterator[Customers]:
        """All the days, a few at a time. A day is tallied in this many `cells`."""
        most = min(_BATCH_CUSTOMERS / max(self.expected.sum(), 1), _BATCH_CELLS / cells)
        batch = max(int(most), 1)
        for first in range(0, self.days, batch):
            budget.tick(f"day {first + 1:,} of {self.days:,}")
            yield self.customers(first, min(first + batch, self.days))

    def customers(self, first_day: int, last_day: int) -> Customers:
        """The next days' customers. `last_day` is not included."""
        streams = self._streams
        counts = streams["count"].poisson(np.outer(self.volumes[first_day:last_day], self.expected))
        cells = np.repeat(np.arange(counts.size), counts.ravel())
        # Given their number, a period's Poisson arrivals are uniform over it.
        fractions = np.sort(cells + streams["arrival"].random(len(cells))) - cells
        period = np.repeat(np.resize(np.arange(len(self.lengths)), counts.size), counts.ravel())
        starts = np.concatenate([[0.0], np.cumsum(self.lengths)])
        stream, is_probe = self._classes(period), np.zeros(len(cells), dtype=bool)
        if self._probes is not None:
            is_probe = streams["probe"].random(len(cells)) < self._probes[stream]
        return Customers(
            stops=np.cumsum(counts).reshape(counts.shape),
            arrival=starts[period] + fractions * self.lengths[period],
            period=period,
            stream=stream,
            work=_draw(self._service, streams["work"], len(cells)),
            patience=_draw(self._patience, streams["patience"], len(cells)),
            lottery=streams["lottery"].random(len(cells)),
            is_probe=is_probe,
        )

    def _classes(self, period: Integers) -> Integers:
        rows = np.zeros(len(period), dtype=np.int64)
        if self._class_ends.size:
            draws = self._streams["class"].random(len(period))
            for ends in budget.paced(self._class_ends.T):
                rows += draws >= ends[period]
        return rows


def _draw(shape: Shape, generator: np.random.Generator, count: int) -> Floats:
    amounts = np.empty(count)
    for first in range(0, count, _DRAWS_BETWEEN_TICKS):
        budget.tick()
        block = amounts[first : first + _DRAWS_BETWEEN_TICKS]
        block[:] = shape(generator, len(block))
    return amounts
