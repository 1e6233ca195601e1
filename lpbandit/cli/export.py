"""`lpbandit export`."""

from __future__ import annotations

from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.cli.changes import amounts_of
from lpbandit.cli.output import Output
from lpbandit.results.provenance import Origin
from lpbandit.support.dispatch import is_bandit

_OF_BOTH, _OF_ROUTING = ("full", "relaxation", "pairwise"), ("pooled", "station")


@options.command
@options.model_argument
@click.argument("file", callback=options.writable())
@click.option(
    "--program",
    type=click.Choice([*_OF_BOTH, *_OF_ROUTING, "arm"]),
    default="full",
    show_default=True,
)
@options.target_option
@click.option("--caps", type=int, help="Truncate every station at this head count.")
@click.option("--station", help="The station's name, for --program station.")
@click.option("--arm", help="The name of a bandit's arm, for --program arm.")
@click.option(
    "--multiplier",
    metavar="W",
    callback=lambda _, __, text: None if text is None else amounts_of("--multiplier", text),
    help="For --program station, arm or relaxation. By class or resource, write {gold=2,other=1}.",
)
@options.json_option
def export(system: Any, out: Output, file: str, program: str, **given: Any) -> None:
    """Write a linear program to an .mps or .lp FILE."""
    if program not in (*_OF_BOTH, *(["arm"] if is_bandit(system) else _OF_ROUTING)):
        kind = "a bandit" if is_bandit(system) else "a routing system"
        raise click.UsageError(f"There is no --program {program} for {kind}.")
    takes = {
        "arm": ("arm", "multiplier"),
        "station": ("station", "multiplier"),
        "relaxation": ("caps", "multiplier"),
        "pooled": (),
    }
    settings = {key: value for key, value in given.items() if value is not None}
    if stray := sorted(settings.keys() - takes.get(program, ("caps",))):
        raise click.UsageError(f"--{stray[0]} does not go with --program {program}. Leave it out.")
    targets = click.get_current_context().params["targets"]
    if program == "station" and ("station" not in settings or targets):
        raise click.UsageError("--program station needs --station NAME, and takes no --target.")
    if program == "arm" and "arm" not in settings:
        raise click.UsageError("--program arm needs --arm NAME.")
    built = getattr(lpbandit.lp, program)(system, **settings)
    built.write(file)
    from lpbandit.workbench.files import NEGATED, is_negated

    negated = is_negated(built.model, file)
    if out.as_json:
        sizes = {"variables": built.model.nvariables(), "constraints": built.model.nconstraints()}
        written = {"file": file, "program": program, **sizes, "negated": negated}
        origin = Origin(f"lp.{program}", settings, system=built.system)
        out.show(written | {"provenance": origin.provenance()})
    else:
        out.echo(f"Wrote {built!r} to {file}")
        if negated:
            out.echo(NEGATED)
