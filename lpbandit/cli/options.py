"""The arguments and options that the commands share."""

from __future__ import annotations

import csv
import functools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

import lpbandit
from lpbandit.cli.changes import set_texts, value_of
from lpbandit.cli.output import Output
from lpbandit.errors import Error, ModelError
from lpbandit.io.writing import require_writable
from lpbandit.model.changes import SETTINGS
from lpbandit.model.quantities import has_unit
from lpbandit.model.station import STATION_KEYS
from lpbandit.model.system import System
from lpbandit.support import budget, checks
from lpbandit.support.dispatch import from_bandits, is_bandit

Command = Callable[..., None]
PAGES = (".html", ".htm")
_PICTURES = (".png", ".pdf", ".svg")
# The commands that take a bandit, each with whether its --plot draws one.
_FOR_BANDITS = {
    **dict.fromkeys(("compare", "indices", "sweep"), True),
    **dict.fromkeys(("solve", "relax", "evaluate", "simulate", "rank", "export"), False),
}
# The options that mean something for only one kind of model.
_OF_ROUTING = (
    *("sheet", "decimal", "targets", "ties", "up_to", "deterministic", "service_level_time"),
    *("versus", "arrivals", "caps", "station"),
)
_OF_BANDITS = ("runs", "steps", "arm")
BANDIT_POLICY = "lp_priority"


def command(function: Command) -> click.Command:
    """A command that gets --json, --save, --table and --plot together, as `out`."""

    @functools.wraps(function)
    def running(**given: Any) -> None:
        out = Output(**{key: given.pop(key) for key in given.keys() & vars(Output())})
        function(out=out, **given)
        if out.failure:
            raise Error(f"standard output cannot be written: {out.failure.strerror}.")

    return click.command()(running)


def writable(*suffixes: str) -> Callable[..., str | None]:
    """A callback that finds a file that cannot be written before the work, not after it."""

    def check(_: click.Context, __: click.Parameter, path: str | None) -> str | None:
        if path is not None:
            if suffixes and not path.lower().endswith(suffixes):
                remedy = f"End its name with {' or '.join(suffixes)}."
                raise ModelError(f"{path} is not the kind of file that is written here.", remedy)
            require_writable(path)
        return path

    return check


def file_option(name: str, *suffixes: str, help: str) -> Callable[[Command], Command]:
    """An option that names a file to write, which must end in one of any `suffixes`."""
    return click.option(name, metavar="FILE", callback=writable(*suffixes), help=help)


def plot_option(picture: str) -> Callable[[Command], Command]:
    return file_option("--plot", *_PICTURES, help=f"Draw {picture} to a PNG, PDF or SVG file.")


class _PolicyOption(click.Option):
    """Its help starts with the policies' names, which are imported only if it is shown."""

    def get_help_record(self, ctx: click.Context) -> tuple[str, str] | None:
        from lpbandit.search.policy_names import makers

        record = super().get_help_record(ctx)
        return record and (record[0], ", ".join([*makers(), record[1]]))


def policy_name_option(
    default: str | None, besides: str, metavar: str = "NAME"
) -> Callable[[Command], Command]:
    """`--policy`, which takes a policy's name and what `besides` says."""
    return click.option(
        "--policy",
        cls=_PolicyOption,
        default=default,
        show_default=True,
        metavar=metavar,
        help=besides,
    )


def names_in(text: str) -> list[str]:
    """Names with commas between them. One that has a comma of its own is in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [name.strip() for name in cells if name]


class Amount(click.ParamType):
    """A number, or one with a unit, which the model turns into its own."""

    name = "amount"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return value if has_unit(param.name, value) else click.FLOAT.convert(value, param, ctx)


class _Ties(click.Choice):
    """A rule, or else the names of stations."""

    def convert(self, value: Any, *_: Any, **__: Any) -> Any:
        return value if value in self.choices else names_in(value)


def ties_with_default(default: str | None) -> Callable[[Command], Command]:
    return click.option(
        "--ties",
        type=_Ties(["fastest", "first"]),
        default=default,
        metavar="fastest|first|A,B",
        help="Which of the stations with equal indices gets the arrival: the fastest, the first "
        "listed, or the first of those named here.  [default: fastest]",
    )


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
progress_option = click.option(
    "--progress/--quiet",
    default=None,
    help="Show or hide progress on standard error.  [default: show it at a terminal]",
)
effort_option = click.option(
    "--effort",
    type=click.FloatRange(min=0),
    metavar="UNITS",
    help="How much to try on a large system, in counted work of about a second.  [default: 10]",
)
time_limit_option = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Give up after this long in all."
)
method_option = click.option(
    "--method",
    type=click.Choice(["auto", "lp", "iteration"]),
    default="auto",
    help="The engine; auto takes the LP while the problem is small.",
)
tolerance_option = click.option(
    "--tolerance",
    type=float,
    default=1e-6,
    show_default=True,
    help="The width of the optimum's interval, as a fraction of its gain.",
)
ties_option = ties_with_default("fastest")
confidence_option = click.option(
    "--confidence", type=float, default=0.95, show_default=True, help="Of each interval."
)
policy_option = policy_name_option(
    None,
    "or a saved policy.  [default: index, or priced if the classes differ]  For a bandit: index, "
    "lp_priority, lp_update, myopic, optimal, or a saved policy.  [default: lp_priority]",
    "NAME|FILE",
)
runs_option = click.option("--runs", type=int, help="For a bandit: the runs to simulate.")
steps_option = click.option(
    "--steps", type=int, help="For a bandit's long-run average: the steps in each run."
)
save_option = file_option("--save", help="Save the policy as JSON, for --policy and policies.load.")
table_option = file_option("--table", help="Write the policy as a CSV table.")
target_option = click.option(
    "--target",
    "targets",
    multiple=True,
    metavar="NAME=LIMIT",
    help="A service target, such as max_abandon_fraction=0.08 or gold.max_mean_wait=1. Adds to "
    "the model's own.",
)


def job_options(command: Command) -> Command:
    """`--time-limit`, `--json` and `--progress`, which every command that may take long has."""
    return time_limit_option(json_option(progress_option(command)))


def model_argument(command: Command) -> Command:
    """MODEL and the options that shape it, with any `--target`. The command gets `system`.

    It does not get the options that belong to the other kind of model, which must not be given.
    A `--time-limit` starts here, so that it covers the reading and every step of the command.
    """

    @click.argument("model")
    @click.option("--arrival-rate", type=Amount(), help="Supply or override the model's.")
    @click.option("--discard-penalty", type=float, help="Likewise. With inf, all are admitted.")
    @click.option(
        "--set",
        "changes",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change the model, as in fast.servers=2, gold.arrival_rate=1, holding_costs=1,4,9 "
        "or, for a bandit, budget=2.",
    )
    @click.option("--sheet", help="The workbook's sheet that holds the stations.")
    @click.option("--decimal", type=click.Choice([".", ","]), help="A table's decimal mark.")
    @functools.wraps(command)
    def reading(model: str, **options: Any) -> None:
        own = ("changes", *SETTINGS, "sheet", "decimal")
        limit = options.get("time_limit")
        seconds = math.inf if limit is None else checks.number("time_limit", limit)
        with budget.part(seconds, quiet=options.get("progress") is False):
            system = _read(model, **{key: options.pop(key) for key in own})
            for key in _refuse_strays(model, system):
                options.pop(key, None)
            try:
                if not is_bandit(system):
                    system = with_targets(system, options.pop("targets", ()))
                command(system=system, **options)
            except ModelError as error:
                # Some faults of the model, such as breaking (C1), matter only to some commands.
                if error.station and error.key in STATION_KEYS and error.entry is None:
                    raise checks.placed(model, error) from None
                raise

    return reading


def _refuse_strays(model: str, system: Any) -> tuple[str, ...]:
    """Refuse a command or an option that is not for this kind of model. Returns such options."""
    context = click.get_current_context()
    strays: tuple[str, ...] = _OF_BANDITS
    kind, name = "a routing system", str(context.command.name)
    if is_bandit(system):
        if name not in _FOR_BANDITS:
            raise ModelError(
                f"{model} is a bandit, and the command {name} is only for routing systems.",
                f"Use one of: {', '.join(_FOR_BANDITS)}.",
            )
        kind, strays = "a bandit", _OF_ROUTING if _FOR_BANDITS[name] else (*_OF_ROUTING, "plot")
    for option in context.command.params:
        is_given = context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE
        is_for_scenarios = option.name == "decimal" and context.params.get("scenarios")
        if is_given and option.name in strays and not is_for_scenarios:
            raise ModelError(f"{name} takes no {option.opts[0]} for {kind}.", "Leave it out.")
    return strays


def _read(model: str, changes: Iterable[str], **options: Any) -> Any:
    from lpbandit.io.models import read_or_example

    texts = set_texts(changes)
    # These go to the reader, since a table may lack them.
    for key in texts.keys() & SETTINGS:
        if options[key] is not None:
            raise ModelError(f"{key} is given by --set and by its own option.", "Keep one.")
        options[key] = value_of("--set", key, texts.pop(key))
    system = read_or_example(model, **options)
    wanted = {key: value_of("--set", key, text, is_bandit(system)) for key, text in texts.items()}
    with checks.located("--set"):
        return system.with_changes(wanted) if wanted else system


def with_targets(system: System, given: Iterable[str]) -> System:
    """The system with each `--target NAME=LIMIT` added."""
    return system.with_targets(system.targets.to_dict() | targets_in(given))


def targets_in(given: Iterable[str]) -> dict[str, Any]:
    targets: dict[str, Any] = {}
    for text in given:
        name, _, limit = text.rpartition("=")
        try:
            targets[name.strip()] = limit if has_unit(name.strip(), limit) else float(limit)
        except ValueError:
            raise ModelError(
                f"--target {text} has no number.",
                "Write NAME=LIMIT, as in max_abandon_fraction=0.08.",
            ) from None
    return targets


def named_policies(system: Any, progress: bool | None = None) -> dict[str, Callable[[Any], Any]]:
    """By name, what makes the policy for a model of this kind."""
    from lpbandit.search.policy_names import makers

    named = makers(progress)
    if is_bandit(system):
        return {**from_bandits("policies.kinds", "NAMED"), "optimal": named["optimal"]}
    return named


def chosen_policy(system: Any, name: str | None, progress: bool | None) -> Any:
    """The policy that `--policy` names, or else the paper's or what takes its place."""
    from lpbandit.search.heuristics import heuristic_name

    if name is None:
        name = BANDIT_POLICY if is_bandit(system) else heuristic_name(system)
    named = named_policies(system, progress)
    if name in named:
        return named[name](system)
    if not Path(name).expanduser().exists():
        hint = checks.suggestion(name, named)
        raise ModelError(f"--policy {name} is neither a policy's name nor a file.", hint)
    return saved_policy(system, name)


def saved_policy(system: Any, path: str) -> Any:
    policy = lpbandit.policies.load(path)
    if is_bandit(policy.system) != is_bandit(system):
        kind = "a routing system" if is_bandit(system) else "a bandit"
        reason = f"{path} holds the policy of {kind}, and the model is not one."
        raise ModelError(reason, "Name a policy that was saved for this model.")
    return policy
