"""`lpbandit fit`."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable
from typing import Any

import click

import lpbandit
from lpbandit.cli import options

_LOG_OPTIONS = {
    "period": click.option("--period", default="30min", show_default=True, help="Its length."),
    "weekdays": click.option("--weekdays", help="Keep these, such as Mon-Fri or Sat,Sun."),
    "hours": click.option("--hours", help="Keep these, such as 07:00-24:00."),
    "skip_dates": click.option("--skip-dates", help="Such as 2025-12-25,2025-12-26."),
    "columns": click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="KEY=NAME",
        help="The log's name for arrival, wait, service, outcome or station. For a date and a "
        "time in two columns, write arrival=DATE+TIME.",
    ),
    "outcomes": click.option(
        "--outcome",
        "outcomes",
        multiple=True,
        metavar="NAME=MEANING",
        help="What one of the log's outcomes means: served, abandoned or drop.",
    ),
    "drop_unqueued": click.option(
        "--drop-unqueued", is_flag=True, help="Leave out those who abandoned with no wait."
    ),
    "date_format": click.option("--date-format", help="Such as %d/%m/%Y, if dates are ambiguous."),
    "timezone": click.option("--timezone", help="The clock to plan by, such as Europe/London."),
    "unit": click.option(
        "--unit",
        type=click.Choice(["milliseconds", "seconds", "minutes", "hours"]),
        help="Of the log's durations.  [default: seconds]",
    ),
    "sheet": click.option("--sheet", help="The workbook's sheet that holds the log."),
    "decimal": click.option("--decimal", type=click.Choice([".", ","]), help="The log's mark."),
}


def log_argument(command: options.Command) -> options.Command:
    """LOG and the options for reading it. The command gets the keywords of `fit` as `reading`."""

    @functools.wraps(command)
    def gathering(**given: Any) -> None:
        reading = {key: given.pop(key) for key in _LOG_OPTIONS}
        reading["outcomes"] = _pairs("--outcome", reading["outcomes"], "HANG=abandoned")
        columns: dict[str, Any] = _pairs("--column", reading["columns"], "wait=q_time")
        if "arrival" in columns:
            columns["arrival"] = columns["arrival"].split("+")
        command(reading=reading | {"columns": columns}, **given)

    decorated: options.Command = gathering
    for option in reversed(_LOG_OPTIONS.values()):
        decorated = option(decorated)
    return click.argument("log")(decorated)


def _pairs(option: str, given: Iterable[str], example: str) -> dict[str, str]:
    pairs = {}
    for text in given:
        name, equals, value = text.partition("=")
        if not equals:
            raise click.UsageError(f"{option} {text} has no '='. Write, for example, {example}.")
        pairs[name.strip()] = value.strip()
    return pairs


def require_distinct(inputs: Iterable[str | None], outputs: Iterable[str | None]) -> None:
    """Refuse to write over the log or the teams, or to write one file twice."""
    taken = {os.path.realpath(os.path.expanduser(path)) for path in inputs if path}
    for path in filter(None, outputs):
        if (real := os.path.realpath(os.path.expanduser(path))) in taken:
            raise click.UsageError(f"{path} would be overwritten. Name another file to write.")
        taken.add(real)


@click.command()
@log_argument
@click.option("--confidence", type=float, default=0.95, show_default=True, help="Of each interval.")
@click.option("--teams", metavar="FILE", help="The stations for --model; the log fills in times.")
@options.file_option("--model", help="Write the busiest period's model, as TOML or JSON.")
@options.file_option("--periods", help="Write the table of periods, as CSV.")
@options.plot_option("the log beside the fitted model")
@options.json_option
def fit(
    log: str,
    reading: dict[str, Any],
    confidence: float,
    teams: str | None,
    model: str | None,
    periods: str | None,
    plot: str | None,
    as_json: bool,
) -> None:
    """Estimate arrival rates, service times and patience from a call log.

    LOG is a CSV, TSV or xlsx file, perhaps gzipped, with the columns arrival, wait, service,
    outcome and perhaps station. Try example_calls.
    """
    if teams and not model:
        raise click.UsageError("--teams only shapes the model file. Add --model FILE.")
    require_distinct([log, teams], [model, periods, plot])
    fitted = lpbandit.fit(log, confidence=confidence, **reading)
    if model:
        fitted.write_model(model, teams)
    if periods:
        fitted.write_periods(periods)
    options.show(fitted, as_json)
    if plot:
        options.save_plot(plot, "fit", fitted, size=lpbandit.plot.fitting.SIZE)
