"""Sentences on what a log does not show, and on what in it may mislead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lpbandit.planning.logs.calls import Calls
from lpbandit.planning.logs.window import clock_text
from lpbandit.results.wording import listed

# A first or last day with no calls where this many are usual was probably cut short.
_MISSING_CALLS_OF_A_PART_DAY = 20
_NOTABLE_UNQUEUED_SHARE = 0.05
_SHARE_OF_A_QUIET_DAY = 0.25
_MOST_DATES_SHOWN = 3
_TIMES_THE_MEAN_OF_A_VAGUE_END = 10


def on_unknown_means(calls: Calls, service: float | None, patience: float | None) -> Iterator[str]:
    remedy = "Name the column with the option columns if there is one, or give your teams a"
    if service is None:
        yield f"No served call has a service time above 0. {remedy} mean_service_time."
    if patience is None:
        lack = "who abandoned" if not calls.has_outcomes else "the waits"
        if calls.has_outcomes and (calls.wait[calls.abandoned == 0] >= 0).all():
            lack = "how long those who abandoned had waited"
        yield f"The log does not show {lack}, so the patience is unknown. {remedy} mean_patience."
    elif calls.interval and calls.abandoned.any():
        yield (
            "The patience takes the report's wait as the mean over all callers. If it is only that "
            "of the answered ones, the patience is a rough figure."
        )


def on_few_calls(stations: pd.DataFrame | None) -> Iterator[str]:
    if stations is not None:
        reach = stations["mean_service_time_high"] / stations["mean_service_time"]
        if vague := [repr(name) for name in reach.index[reach > _TIMES_THE_MEAN_OF_A_VAGUE_END]]:
            yield (
                f"The log has too few calls, or days, to show the service time of {listed(vague)}. "
                "That is why the interval reaches so high."
            )


def cautions(
    calls: Calls, counts: np.ndarray, edges: np.ndarray, dates: list[str]
) -> Iterator[str]:
    if untimed := int((calls.count - calls.abandoned - calls.timed).sum() * calls.timed.any()):
        yield f"Served calls with no service time count as arrivals only: there are {untimed:,}."
    unqueued = int(calls.abandoned[calls.wait == 0].sum()) if calls.shows_shape("wait") else 0
    if unqueued > _NOTABLE_UNQUEUED_SHARE * calls.abandoned.sum():
        yield (
            f"Of those who abandoned, {unqueued:,} did not wait at all. If they never joined the "
            "queue, leave them out with the option drop_unqueued."
        )
    volumes = counts.sum(axis=1)
    quiet = [
        dates[day] for day in np.flatnonzero(volumes < _SHARE_OF_A_QUIET_DAY * np.median(volumes))
    ]
    if quiet:
        more = " and others" if len(quiet) > _MOST_DATES_SHOWN else ""
        yield (
            f"Far fewer calls than usual came on {', '.join(quiet[:_MOST_DATES_SHOWN])}{more}. "
            "That lowers the rates, so leave out unusual days with weekdays or skip_dates."
        )
    usual = np.median(counts, axis=0)
    for day, verb, step in ((0, "starts", 1), (-1, "ends", -1)):
        silent = np.cumsum(counts[day][::step]) == 0
        if usual[::step][silent].sum() >= _MISSING_CALLS_OF_A_PART_DAY:
            yield (
                f"The log seems to cover only part of {dates[day]}: it {verb} at about "
                f"{clock_text(edges[::step][silent.sum()])}. That lowers the rates, so leave the "
                "day out with the option skip_dates."
            )
