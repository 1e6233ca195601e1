"""Warm a path up, cut its run into batches, and judge whether those are long enough.

Batch means give honest intervals only if a batch is much longer than the system's memory. Each
batch is therefore played in eight slices, and the batches count as long enough when the mean head
counts of neighbouring slices are already only weakly correlated.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from lpbandit.engines.simulation import stability
from lpbandit.engines.simulation.options import BATCHES, FEWEST_ARRIVALS, SLICES
from lpbandit.engines.simulation.path import Path
from lpbandit.model import measures
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

_PRESENT = measures.TALLIES.index("present")
# A number of batches, and the correlation it allows between its slices: in the whole system, at
# any one station, and between the shortest slices if the head count has a long upper tail. Such
# a system needs a longer run, because one that misses its rare peaks also looks calm.
_LADDER = ((32, 0.3, 0.6, 0.1), (16, 0.3, 0.65, 0.2), (8, 0.35, 0.75, 0.33))
_LONG_TAIL_SKEWNESS = 0.7
# The warm-up's first stage, the pieces of each, and the standard errors that count as a rise.
_FIRST_STAGE, _PIECES, _DEVIATIONS = 2**12, 16, 3
_BYTES_PER_STATION, _BYTES_PER_BOOK = 16_000, 12_000
ROUNDING, _TINY = 1e-9, 1e-300


@dataclass(frozen=True, eq=False)
class Batches:
    """Sums over consecutive stretches of a run. The axes are stretch, copy, station and tally.

    `discards` and `booked` have an axis for the stream, after that for the copy.
    """

    times: Floats
    integrals: Floats
    booked: Floats
    discards: Floats
    drifts: Floats
    slice_times: Floats
    slice_present: Floats

    def followed_by(self, later: Batches) -> Batches:
        """Both runs as one, in as many batches as before."""
        joined = (np.concatenate([vars(self)[f.name], vars(later)[f.name]]) for f in fields(self))
        return Batches(*(grouped(values, len(values) // 2) for values in joined))

    def independent_count(self, copy: int) -> int:
        """Into how many nearly independent batches this copy's run can be cut; 0 if too short."""
        finest = (self.slice_present[:, copy].sum(axis=1) / self.slice_times)[:, None]
        peaks = _correlations(finest)[0] if skewness(finest) > _LONG_TAIL_SKEWNESS else 0.0
        for count, overall, anywhere, with_long_tail in _LADDER:
            counts = self.mean_head_counts(copy, count * SLICES)
            total = _correlations(counts.sum(axis=1, keepdims=True))[0]
            pooled, worst = _correlations(counts)
            if max(total, pooled) < overall and worst < anywhere and peaks < with_long_tail:
                return count
        return 0

    def mean_head_counts(self, copy: int, stretches: int) -> Floats:
        budget.tick()
        present = grouped(self.slice_present[:, copy], stretches)
        present /= grouped(self.slice_times, stretches)[:, None]
        return present


def grouped(values: Floats, groups: int) -> Floats:
    """Sums of consecutive entries."""
    return values.reshape(groups, len(values) // groups, *values.shape[1:]).sum(axis=1)


def skewness(values: Floats) -> Floats:
    """Of each column; 0 where it is constant."""
    centred = values - values.mean(axis=0)
    scaled = centred / (np.abs(centred).max(axis=0) + _TINY)
    return np.mean(scaled**3, axis=0) / (np.mean(scaled**2, axis=0) ** 1.5 + _TINY)


def _correlations(series: Floats) -> tuple[float, float]:
    """The correlation between neighbouring rows: over all the columns, and in the worst."""
    budget.tick()
    mean = series.mean(axis=0)
    centred = series - mean
    together = np.einsum("ij,ij->j", centred[1:], centred[:-1])
    # A head count that never moves varies only by rounding.
    spread = np.einsum("ij,ij->j", centred, centred) + len(series) * (ROUNDING * mean) ** 2 + _TINY
    return float(together.sum() / spread.sum()), float((together / spread).max())


def warm_up(path: Path, least: int, most: int) -> bool:
    """Play stages of doubling length until the system has stopped filling. False if it has not."""
    stability.require_stable_splits(path)
    stage = min(max(least, FEWEST_ARRIVALS), _FIRST_STAGE)
    while True:
        budget.tick(f"warming up, {path.arrivals:,} arrivals")
        pieces = [path.advance(stage // _PIECES) for _ in range(_PIECES)]
        present = np.array([totals[..., _PRESENT].sum(axis=1) / time for time, totals, _ in pieces])
        stability.require_bounded_queues(path)
        earlier, later = grouped(present, 2) / (_PIECES / 2)
        # The standard error of later − earlier, from the steps between neighbouring pieces.
        noise = np.sqrt(np.mean(np.diff(present, axis=0) ** 2, axis=0) * 2 / _PIECES)
        level = bool(np.all(later - earlier <= _DEVIATIONS * noise + ROUNDING))
        if (level and path.arrivals >= least) or path.arrivals >= most:
            return level
        stage *= 2


def play(path: Path, arrivals: int) -> Batches:
    """The next `arrivals` arrivals of the path."""
    copies, streams, stations, tallies = path.take_booked().shape
    # One stream's tallies are the integrals themselves.
    books = streams if streams > 1 else 0
    size = _BYTES_PER_STATION + _BYTES_PER_BOOK * books
    budget.require_memory(copies * stations, size, "Simulating this many stations")
    times, discards = np.zeros(FEWEST_ARRIVALS), np.zeros((FEWEST_ARRIVALS, copies, streams))
    integrals = np.zeros((BATCHES, copies, stations, tallies))
    booked = np.zeros((BATCHES, copies, books, stations, tallies))
    present = np.zeros((FEWEST_ARRIVALS, copies, stations))
    drifts = np.zeros((BATCHES, copies))
    for i in range(FEWEST_ARRIVALS):
        budget.tick(f"{i / FEWEST_ARRIVALS:.0%} of {arrivals:,} arrivals")
        times[i], totals, discards[i] = path.advance((arrivals + i) // FEWEST_ARRIVALS)
        integrals[i // SLICES] += totals
        drifts[i // SLICES] += path.drifts
        present[i] = totals[..., _PRESENT]
        if books and (i + 1) % SLICES == 0:
            booked[i // SLICES] = path.take_booked()
    if not arrivals:
        times[:] = 1.0  # A system that nobody comes to looks the same over any stretch of time.
    discards = grouped(discards, BATCHES)
    return Batches(grouped(times, BATCHES), integrals, booked, discards, drifts, times, present)
