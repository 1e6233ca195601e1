"""The command line. Commands import what they need when they run, so `--help` is instant."""

from __future__ import annotations

import sys
import warnings
from importlib import import_module
from typing import Any

import click

from lpbandit import __version__, console
from lpbandit.errors import Error, ModelError

# By module, its commands. Each is the function of its name.
_COMMANDS = {
    "index_policy": ("compare", "indices", "bounds", "paper"),
    "solving": ("solve", "relax", "rule", "report"),
    "measuring": ("evaluate", "simulate", "rank"),
    "planning": ("fit", "staff", "plan", "check"),
    "sweep": ("sweep", "sensitivity"),
    "export": ("export",),
}
_MODULE_OF = {name: module for module, names in _COMMANDS.items() for name in names}
# A function that refuses a model names another, which has other words here.
_OWN_REMEDIES = {
    "Use relax(system).policy instead.": (
        "Use the policy that a price for each class gives: the command relax shows the prices and "
        "writes its --table, and --policy priced names it."
    ),
    "Use approximate instead.": "Use the command solve instead.",
    "Use lp.relaxation instead.": "Use --program relaxation instead.",
    "Use policies.lp_priority, which ranks the actions of any bandit.": (
        "The policy lp_priority ranks the actions of any bandit: the command relax writes its "
        "--table, and --policy names it."
    ),
    "Call it with the arms' states.": "Use --save, and call the loaded policy in Python.",
}


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULE_OF)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULE_OF:
            return None
        return getattr(import_module(f"{__name__}.{_MODULE_OF[cmd_name]}"), cmd_name)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        console.spell_on_standard_streams()
        try:
            return super().main(*args, **kwargs)
        except OSError as error:  # Such as --help sent to a full disk.
            console.drop_output()
            click.echo(f"Error: {error}", err=True)
            sys.exit(1)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_: click.echo(
                    console.readable(f"Warning: {message}"), err=True
                )
                super().invoke(ctx)
        except ModelError as error:
            remedy = _OWN_REMEDIES.get(error.remedy)
            raise _BadInput(str(error if remedy is None else Error(error.reason, remedy))) from None
        except (Error, MemoryError) as error:
            raise click.ClickException(str(error) or "Out of memory.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="lpbandit")
def main() -> None:
    """Admit and route impatient customers to unlike stations, or solve any restless bandit.

    MODEL is a TOML, JSON, CSV or xlsx file, or the name of a bundled example. Start with:

    \b
        lpbandit compare two_stations
        lpbandit compare machine_repair
    """
