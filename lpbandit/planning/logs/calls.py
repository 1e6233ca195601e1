"""From a log's cells to its calls."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.planning.logs.durations import Durations, row_name
from lpbandit.planning.logs.files import RawLog
from lpbandit.planning.logs.names import as_classes, names_in
from lpbandit.planning.logs.rows import ABANDONED, read_outcomes, sound_rows
from lpbandit.planning.logs.times import Calendar, clock_changes
from lpbandit.planning.logs.timings import Timings, read_timings, report_interval
from lpbandit.planning.logs.window import Window
from lpbandit.results import wording
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY, HOUR, SECONDS_IN

LIKELY_SECONDS = {"service": (20, 2 * HOUR), "wait": (0.5, 2 * HOUR)}
# Identical rows are doubted if their pairs pass this many, plus twice what chance would give.
_HARMLESS_REPEATS = 10
_TIMES_THE_MEDIAN_OF_A_STRAY = 100
_USUAL_INTERVAL = 900


@dataclasses.dataclass(frozen=True)
class Calls:
    """An entry for each row that is kept. It stands for `count` calls, of which `abandoned` left
    the queue. In a report, whose rows cover an `interval`, `wait` and `service` are their means.

    `day` is a position in `dates`, and `clock` is seconds after that midnight. A duration that the
    log does not show is NaN. `faults` are sentences to warn with, and `notes` to print.
    `coarse` names the durations that are known only to the minute. `unclassed` has the rows whose
    empty cell put them in the class of the others.
    """

    day: np.ndarray
    clock: Floats
    count: Floats
    abandoned: Floats
    wait: Floats
    service: Floats
    station: pd.Categorical | None
    customer: pd.Categorical | None
    has_outcomes: bool
    interval: int | None
    coarse: tuple[str, ...]
    unclassed: pd.Index
    dates: Floats
    clock_changes: list[tuple[float, float]]
    dropped: dict[str, int]
    faults: list[str]
    notes: list[str]

    @property
    def timed(self) -> Floats:
        """How many calls each `service` stands for."""
        return np.where(np.isnan(self.service), 0, self.count - self.abandoned)

    def shows_shape(self, key: str) -> bool:
        """Whether the log has single values of this duration, and fine enough ones."""
        return not self.interval and key not in self.coarse

    def subset(self, rows: np.ndarray) -> Calls:
        by_row = ("day", "clock", "count", "abandoned", "wait", "service")
        picked = {key: getattr(self, key)[rows] for key in by_row}
        return dataclasses.replace(self, station=None, customer=None, **picked)

    def periods(self, edges: np.ndarray) -> np.ndarray:
        return np.searchsorted(edges, self.clock, side="right") - 1


def read_calls(
    raw: RawLog,
    calendar: Calendar,
    durations: Durations,
    window: Window,
    outcomes: Mapping[Any, str] | None,
    drop_unqueued: bool,
) -> Calls:
    cells, is_report = raw.cells, "calls" in raw.cells
    outcome = read_outcomes(cells, outcomes)
    times = read_timings(cells, calendar, durations, outcome == ABANDONED)
    count = durations.numbers(cells["calls"]) if is_report else np.ones(len(cells))
    # An empty count is 0, unless the interval's service time shows that there were calls.
    count = np.where(np.isnan(count) & ~(times.service > 0), 0, count)
    abandoned = np.where(outcome == ABANDONED, count, 0)
    if "abandoned" in cells:
        abandoned = np.nan_to_num(durations.numbers(cells["abandoned"]), posinf=np.inf)
    sieve = sound_rows(raw, outcome, times, count, abandoned)
    starts, interval = times.stamps.local[sieve.kept], None
    _require_times_of_day(starts)
    if is_report and len(starts):
        interval = report_interval(starts, cells.index[sieve.kept], window.period)
        window.hold_whole(interval, round(starts[0] % DAY))

    day, clock = window.split(np.round(times.arrival) if is_report else times.arrival)
    sieve.drop("no calls in the interval", count == 0)
    sieve.drop("other weekday", ~window.on_weekdays(day))
    sieve.drop("skipped date", window.skips(day))
    if drop_unqueued:
        sieve.drop("abandoned without queueing", (outcome == ABANDONED) & (times.wait == 0))
    # A day with calls only at other hours was open, and counts as a day without any.
    dates = np.unique(day[sieve.kept])
    sieve.drop("outside the hours", ~window.in_hours(clock))
    kept = sieve.kept
    if not kept.any():
        reasons = ", ".join(f"{reason} {count:,}" for reason, count in sieve.dropped.items())
        raise ModelError(
            f"no calls are left (dropped: {reasons})." if reasons else "the log has no calls.",
            "Check the log, and the options weekdays, hours and outcomes.",
        )
    served, notes = (abandoned < count)[kept], list(_readings(cells, times, interval))
    station, customer = (
        names_in(cells[key][kept], served) if key in cells else None for key in ("station", "class")
    )
    classes = None if customer is None else as_classes(customer, served, station, notes)
    is_unclassed = np.zeros(len(served), bool)
    if customer is not None and classes is not None:
        is_unclassed = customer.isna() & ~classes.isna()
    is_timed = served & (times.service[kept] > 0)
    if "service" in times.coarse:
        is_timed = served & _among_timed(is_timed, [station, classes])
    calls = Calls(
        day=np.searchsorted(dates, day[kept]),
        clock=clock[kept],
        count=count[kept],
        abandoned=abandoned[kept],
        wait=times.wait[kept],
        service=np.where(is_timed, times.service[kept], np.nan),
        station=station,
        customer=classes,
        has_outcomes=bool({"outcome", "answered", "abandoned"} & set(cells))
        and (times.key != "answered" or "outcome" in cells),
        interval=interval,
        coarse=times.coarse,
        unclassed=cells.index[kept][is_unclassed],
        dates=dates,
        clock_changes=clock_changes(times.stamps),
        dropped=sieve.dropped,
        faults=[f"Dropped {fault}" for fault in sieve.faults.values()],
        notes=notes,
    )
    calls.faults.extend(_doubts(calls, cells.index[kept]))
    unlikely = [
        *_unlikely_times(calls, cells.index[kept], durations.unit),
        *_on_coarse_stamps(times.coarse, drop_unqueued),
        *(() if interval else _on_repeats(calls, cells.index[kept])),
        *window.doubts(day),
    ]
    calls.notes.extend(unlikely)
    calls.faults.extend(unlikely)
    return calls


def _among_timed(is_timed: np.ndarray, owners: list[pd.Categorical | None]) -> np.ndarray:
    """The rows whose team and class have any time above 0.

    Stamps without seconds lengthen as many calls as they shorten, so the mean needs their zeros.
    """
    groups = [np.zeros(len(is_timed)), *(names.codes for names in owners if names is not None)]
    return pd.Series(is_timed).groupby(groups).transform("any").to_numpy()


def _on_coarse_stamps(coarse: tuple[str, ...], drop_unqueued: bool) -> Iterator[str]:
    if not coarse:
        return
    text = (
        f"The timestamps are all on whole minutes, so each {' and '.join(coarse)} may be up to a "
        "minute out. Zeros count in the means, and exponential times are assumed."
    )
    if "wait" in coarse:
        text += " The log's waits are too coarse to show a service level."
        text += " Most of those that drop_unqueued left out may have queued." * drop_unqueued
    yield f"{text} Export the log with its seconds, which Excel cuts off on saving a CSV."


def _on_repeats(calls: Calls, rows: pd.Index) -> Iterator[str]:
    """By chance, a row is as likely to match another a tick of the log's clock later as at once."""
    times = calls.day * DAY + calls.clock
    if not len(steps := np.diff(np.unique(times.round(3)))):
        return
    owners = [names.codes for names in (calls.station, calls.customer) if names is not None]
    rest = pd.DataFrame(dict(enumerate([calls.wait, calls.service, calls.abandoned, *owners])))
    ticks = np.round((times - times.min()) / steps.min().round(3)).astype(np.uint64)
    keys = pd.util.hash_pandas_object(rest, index=False).to_numpy() + ticks
    unique, counts = np.unique(keys, return_counts=True)
    by_chance = (counts[1:] * counts[:-1])[np.diff(unique) == 1].sum() / 2
    if counts @ (counts - 1) / 2 > _HARMLESS_REPEATS + 2 * by_chance:
        yield (
            f"{row_name(rows[pd.Index(keys).duplicated().argmax()])}: an earlier row has the same "
            f"call. There are {len(keys) - len(unique):,} such repeats in {len(keys):,} rows, far "
            "more than chance would give. Each counts as a call, so delete them if exports overlap."
        )


def _readings(cells: pd.DataFrame, times: Timings, interval: int | None) -> Iterator[str]:
    """What was taken for granted in reading the log."""
    if interval:
        yield (
            f"This is a report by intervals of {interval // 60} minutes, so no period is shorter. "
            "It cannot show the shapes of arrivals and times: Poisson and exponential are assumed."
        )
    if "answered" in cells and "outcome" not in cells and times.key != "answered":
        yield "A call with no time of answer, or with a no for it, counts as abandoned."
    needed = {"wait": times.wait} | ({"service": times.service} if times.key == "ended" else {})
    lacking = [key for key, seconds in needed.items() if np.isnan(seconds).all()]
    if lacking and times.key != "arrival":
        yield (
            f"The log shows no arrival and no {' or '.join(lacking)}, so each call counts as "
            "arriving later than it did."
        )


def _doubts(calls: Calls, rows: pd.Index) -> Iterator[str]:
    """Warnings of rows that are kept, but may not mean what they seem to."""
    if calls.station is not None and (unnamed := (calls.timed > 0) & calls.station.isna()).any():
        yield (
            f"{row_name(rows[unnamed.argmax()])}: the station has no name. Such served calls "
            f"count for no station, and there are {unnamed.sum():,}. Give their team a name."
        )
    if (no_wait := np.isnan(calls.wait)).any() and not no_wait.all():
        yield (
            f"{row_name(rows[no_wait.argmax()])}: missing wait. Such calls count as arrivals whose "
            f"wait is unknown, and there are {no_wait.sum():,}. Write 0 only if there was none."
        )
    if calls.interval:
        owners = [names.codes for names in (calls.station, calls.customer) if names is not None]
        keys = pd.DataFrame(np.column_stack([calls.day, calls.clock, *owners]))
        if (again := keys.duplicated().to_numpy()).any():
            yield (
                f"{row_name(rows[again.argmax()])}: an earlier row has the same interval. The "
                "calls of such rows are added up, so delete any repeats or subtotals."
            )
    elif not calls.has_outcomes and len(rows) > 1 and not (calls.clock % _USUAL_INTERVAL).any():
        yield (
            "Every row is on a quarter hour, and counts as one call. If this is a report by "
            "interval, name its column of calls with the option columns."
        )


def _unlikely_times(calls: Calls, rows: pd.Index, unit: str | None) -> Iterator[str]:
    for key, (least, most) in LIKELY_SECONDS.items():
        seconds = getattr(calls, key)
        if not (seconds > 0).any():
            continue
        usual, longest = np.median(seconds[seconds > 0]), np.nanargmax(seconds)
        is_stray = seconds[longest] > max(most, _TIMES_THE_MEDIAN_OF_A_STRAY * usual)
        if not is_stray and usual <= most < np.nanmean(seconds):
            usual = np.nanmean(seconds)
        if not least <= usual <= most and unit != "seconds":
            hint = " Or a spreadsheet may have turned 2:30 into 02:30:00, which is hours."
            yield (
                f"A typical {key} reads as {wording.number(usual, 3)} seconds, which is unlikely "
                "for a call. Set the option unit to that of the log's numbers: "
                f"{', '.join(SECONDS_IN)}.{hint * bool(usual > most)}"
            )
        elif is_stray:
            yield (
                f"{row_name(rows[longest])}: a {key} of {seconds[longest]:,.0f} seconds counts in "
                f"the mean, where {usual:.6g} is typical. Correct it if it is a slip."
            )


def _require_times_of_day(local: Floats) -> None:
    if len(local) > 1 and not (local % DAY).any():
        raise ModelError(
            "the arrivals have dates but no times of day.",
            "If those stand apart, name both columns: columns={'arrival': (DATE, TIME)}, or "
            "--column arrival=DATE+TIME.",
            key="arrival",
        )
