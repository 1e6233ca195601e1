"""The commands that lead from a call log to the servers in each period."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.cli.output import Output, require_distinct
from lpbandit.errors import Error, TimeLimitError
from lpbandit.io.writing import csv_text, write_csv
from lpbandit.support import budget
from lpbandit.support.durations import SECONDS_IN
from lpbandit.support.lazy import pd

_objective_option = click.option(
    "--objective",
    type=click.Choice(["cost", "profit"]),
    default="cost",
    show_default=True,
    help="The least cost that meets the targets, or the most profit.",
)
_report_option = options.file_option(
    "--report", *options.PAGES, help="Write the plan as one HTML page."
)
_days_option = click.option(
    "--days", type=int, default=500, show_default=True, help="Simulate at least these."
)
_seed_option = click.option(
    "--seed", type=int, default=1, show_default=True, help="Of the simulation."
)
_LOG_PARAMETERS = (
    click.argument("log"),
    click.option("--period", default="30min", show_default=True, help="Its length."),
    click.option("--weekdays", help="Keep these, such as Mon-Fri or Sat,Sun."),
    click.option("--hours", help="Keep these, such as 07:00-24:00."),
    click.option("--skip-dates", help="Such as 2025-12-25,2025-12-26."),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="KEY=NAME",
        help="The log's name for arrival, wait, service, outcome, station, class, answered or "
        "ended; or in a report by interval, calls or abandoned. For a date and a time in two "
        "columns, write arrival=DATE+TIME. To ignore a column, give no NAME, as in class=.",
    ),
    click.option("--header", metavar="NAME,NAME,...", help="The columns, if no row names them."),
    click.option(
        "--where",
        multiple=True,
        metavar="COLUMN=VALUE",
        help="Keep only such rows. Repeat a column to allow several values.",
    ),
    click.option(
        "--outcome",
        "outcomes",
        multiple=True,
        metavar="NAME=MEANING",
        help="What one of the log's outcomes means: served, abandoned or drop.",
    ),
    click.option(
        "--drop-unqueued", is_flag=True, help="Leave out those who abandoned with no wait."
    ),
    click.option("--date-format", help="Such as %d/%m/%Y, if dates are ambiguous."),
    click.option("--timezone", help="The clock to plan by, such as Europe/London."),
    click.option(
        "--unit",
        type=click.Choice(list(SECONDS_IN)),
        help="Of the log's durations.  [default: seconds]",
    ),
    click.option("--sheet", help="The workbook's sheet that holds the log."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The log's mark."),
)


def _log_argument(command: options.Command) -> options.Command:
    """LOG and the options for reading it, which the command passes on to `_fitted`."""
    for parameter in reversed(_LOG_PARAMETERS):
        command = parameter(command)
    return command


def _fitted(log: str, header: str | None, **reading: Any) -> Any:
    where: dict[str, list[str]] = {}
    for name, value in _pairs("--where", reading["where"], "leg=Queue"):
        where.setdefault(name, []).append(value)
    reading["where"] = where or None
    reading["outcomes"] = dict(_pairs("--outcome", reading["outcomes"], "HANG=abandoned"))
    reading["columns"] = {
        key: name.split("+") if name and key in ("arrival", "answered", "ended") else name or None
        for key, name in _pairs("--column", reading["columns"], "wait=q_time")
    }
    return lpbandit.fit(log, header=header.split(",") if header else None, **reading)


def _pairs(option: str, given: Iterable[str], example: str) -> Iterator[tuple[str, str]]:
    for text in given:
        name, equals, value = text.partition("=")
        if not equals:
            raise click.UsageError(f"{option} {text} has no '='. Write, for example, {example}.")
        yield name.strip(), value.strip()


@options.command
@_log_argument
@options.confidence_option
@click.option("--teams", metavar="FILE", help="The stations for --model; the log fills in times.")
@options.file_option("--model", help="Write the busiest period's model, as TOML or JSON.")
@options.file_option("--periods", help="Write the table of periods, as CSV.")
@options.plot_option("the log beside the fitted model")
@options.json_option
def fit(
    out: Output, log: str, teams: str | None, model: str | None, periods: str | None, **reading: Any
) -> None:
    """Estimate arrival rates, service times and patience from a call log.

    LOG is a CSV, TSV or xlsx file, perhaps gzipped, with the column arrival and any of wait,
    service, outcome, station and class. With a column calls, it is a report by interval. Try
    example_calls.
    """
    if teams and not model:
        raise click.UsageError("--teams only shapes the model file. Add --model FILE.")
    require_distinct([log, teams], [model, periods, out.plot])
    fitted = _fitted(log, **reading)
    if model:
        fitted.write_model(model, teams)
    if periods:
        fitted.write_periods(periods)
    out.show(fitted)
    if out.plot:
        out.draw("fit", fitted, size=lpbandit.plot.fitting.SIZE)


@options.command
@options.model_argument
@options.target_option
@options.policy_name_option("optimal", "or shared_queue.")
@_objective_option
@click.option("--periods", metavar="FILE", help="A table with a row for each period of a day.")
@click.option(
    "--volume-cv",
    type=float,
    metavar="CV",
    help="Meet the targets over days whose volume has this coefficient of variation.",
)
@click.option("--seed", type=int, default=1, help="For plans that are checked by simulation.")
@options.file_option(
    "--output", ".csv", help="Write the servers as CSV, with a row for each period."
)
@_report_option
@options.effort_option
@options.job_options
def staff(
    system: Any, out: Output, output: str | None, report: str | None, **settings: Any
) -> None:
    """Choose the servers that meet the targets at least cost."""
    require_distinct([click.get_current_context().params["model"], settings["periods"]], [output])
    with _keeping_finished_periods(out, output):
        result = lpbandit.staff(system, **settings)
    out.show(result)
    if output is not None:
        write_csv(_one_row(result) if result.periods is None else result.periods, output)
    if report is not None:
        lpbandit.report(result, report)


@contextmanager
def _keeping_finished_periods(out: Output, output: str | None) -> Iterator[None]:
    """If time runs out, write the periods that were staffed, but not over an earlier plan."""
    try:
        yield
    except TimeLimitError as error:
        if error.rows is None:
            raise
        if output is None and out.as_json:
            out.show({"rows": error.rows})
        elif output is None:
            out.echo(csv_text(error.rows).rstrip("\n"))
        else:
            if os.path.exists(os.path.expanduser(output)):
                output = str(Path(output).with_suffix(".partial.csv"))
            write_csv(error.rows, output)
        kept = f"The finished periods, {len(error.rows):,} in all, are in {output or 'the output'}."
        raise Error(f"{error.reason} {kept}", error.remedy) from None


def _one_row(result: Any) -> pd.DataFrame:
    from lpbandit.planning.hours import with_paid

    row = pd.DataFrame({f"{e.name}.servers": [e.servers] for e in result.system.declared})
    return row if result.paid is None else with_paid(row, result.system)


@options.command
@_log_argument
@click.argument("teams")
@options.target_option
@options.policy_name_option("shared_queue", "or shared_queue.")
@_objective_option
@click.option("--average-day", is_flag=True, help="Staff as if the daily volume never varied.")
@_days_option
@_seed_option
@options.file_option("--output", help="Write the CSV here, not to standard output.")
@_report_option
@options.effort_option
@options.job_options
def plan(
    out: Output,
    log: str,
    teams: str,
    targets: tuple[str, ...],
    output: str | None,
    report: str | None,
    **given: Any,
) -> None:
    """Go from a call log to the servers in each period, and simulate the result.

    LOG is as for the command fit. TEAMS is a model file or a table of stations, with a
    server_cost for each, such as 32.40/hour; the log supplies the service times, patience and
    skills that it leaves out. If the log has classes, the plan is by class.
    Without --output, the CSV goes to standard output and the summary to standard error. Try:

    \b
        lpbandit plan example_calls example_teams --output plan.csv
    """
    from lpbandit.planning.fitting.plausibility import noting_warnings
    from lpbandit.planning.plans import plan_day
    from lpbandit.planning.rehearsal import fit_and_system

    require_distinct([log, teams], [output])
    own = ("policy", "objective", "average_day", "days", "seed", "effort")
    settings = {key: given.pop(key) for key in own}
    job = budget.job("plan", given.pop("time_limit"), given.pop("progress"))
    with _keeping_finished_periods(out, output), job:
        fitted = _fitted(log, **given)
        with noting_warnings() as doubts:
            goals = options.targets_in(targets)
            fitted, system = fit_and_system(
                fitted, teams, goals, settings["policy"], settings["objective"] == "profit"
            )
        result = plan_day(fitted, system, **settings, doubts=doubts)
    if output is not None:
        write_csv(result.periods, output)
    if output is not None or out.as_json:
        out.show(result)
    else:
        click.echo(f"{result!r}\n", err=True)
        out.echo(csv_text(result.periods).rstrip("\n"))
    if report is not None:
        lpbandit.report(result, report)


@options.command
@click.argument("plan")
@_log_argument
@click.argument("teams")
@options.target_option
@options.policy_name_option("shared_queue", "or shared_queue.")
@_days_option
@_seed_option
@options.file_option("--output", ".csv", help="Write the comparison as CSV, by period.")
@options.job_options
def check(
    out: Output,
    plan: str,
    log: str,
    teams: str,
    targets: tuple[str, ...],
    output: str | None,
    **given: Any,
) -> None:
    """Simulate a plan that you have edited, beside what the log says happened.

    PLAN is the CSV of the command plan, or any table with a start and each team's NAME.servers.
    Servers are the people who are taking calls, not those on the roster. LOG and TEAMS are as for
    plan.
    """
    from lpbandit.planning.fitting.plausibility import noting_warnings

    require_distinct([plan, log, teams], [output])
    settings = {key: given.pop(key) for key in ("policy", "days", "seed")}
    with budget.job("check", given.pop("time_limit"), given.pop("progress")):
        fitted = _fitted(log, **given)
        with noting_warnings(are_shown=not out.as_json):
            result = lpbandit.check(plan, fitted, teams, options.targets_in(targets), **settings)
    if output is not None:
        write_csv(result.periods, output)
    out.show(result)
