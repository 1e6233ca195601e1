"""The commands that show how the answer moves with the model: by a sweep, or by its slopes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.cli.changes import grid_of
from lpbandit.cli.output import Output, require_distinct
from lpbandit.errors import Error, ModelError
from lpbandit.io.writing import write_csv
from lpbandit.model.customers import written_penalty
from lpbandit.results import sentences
from lpbandit.results.result import summary_text
from lpbandit.support import budget, checks
from lpbandit.support.dispatch import is_bandit, version_for

# What each choice of --function calls, and the title of its table.
_FUNCTIONS = {
    "compare": ("compare", "Index policy, optimum and relaxation"),
    "solve": ("optimize", "Optimum"),
    "relax": ("relax", "Lagrangian relaxation"),
    "evaluate": ("evaluate", "Evaluation (exact)"),
    "bounds": ("suboptimality_bound", "Upper bound on what the policy loses"),
    "simulate": ("simulate", "Simulation (estimates)"),
}
# These columns change their meaning within one table.
_AT_INFINITY = {
    "compare": "Where a discard penalty is inf, the price is given less that penalty, and "
    "percentages are of the optimum's absolute value.",
    "relax": "Where a discard penalty is inf, the price is given less that penalty.",
}
_MOST_NAMED = 3


@options.command
@options.model_argument
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=V1,V2",
    help="Values to try, as in arrival_rate=1,2 or fast.servers=1,3. Every combination is run.",
)
@click.option("--scenarios", metavar="FILE", help="A CSV or xlsx file with a row a scenario.")
@click.option("--scenarios-sheet", metavar="NAME", help="The sheet that holds the scenarios.")
@click.option(
    "--function",
    type=click.Choice(list(_FUNCTIONS)),
    default="compare",
    show_default=True,
    help="What to compute at each point.",
)
@click.option("--method", help="The function's method, such as lp.")
@click.option("--tolerance", type=float, help="For compare and solve.")
@options.ties_with_default(None)
@options.policy_name_option(
    None,
    "a bandit's lp_priority, lp_update or myopic, or a file. For evaluate, bounds and simulate "
    "[index, priced or lp_priority].",
    "NAME|FILE",
)
@click.option("--arrivals", type=int, help="For simulate.")
@options.runs_option
@options.steps_option
@click.option("--seed", type=int, help="For simulate and compare [0].")
@options.effort_option
@click.option(
    "--time-limit", "point_time_limit", type=float, metavar="SECONDS", help="For each point."
)
@options.target_option
@click.option("--jobs", type=int, default=1, help="Processes to use; -1 is one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--checkpoint", metavar="FILE", help="Keep finished points here, and resume from them."
)
@options.file_option("--output", ".csv", help="Write the table, with every column, as CSV.")
@options.plot_option("the gaps or reward rates")
@click.option("--draw", metavar="A,B", help="The columns for --plot, such as index,optimum.")
@click.option("--relative-to", metavar="COLUMN", help="Draw them as % above or below this one.")
@options.json_option
@options.progress_option
def sweep(
    system: Any,
    out: Output,
    vary: tuple[str, ...],
    scenarios: str | None,
    scenarios_sheet: str | None,
    function: str,
    jobs: int,
    scheduler: str | None,
    checkpoint: str | None,
    output: str | None,
    draw: str | None,
    relative_to: str | None,
    progress: bool | None,
    point_time_limit: float | None,
    **settings: Any,
) -> None:
    """Run a command over a grid or a table of scenarios."""
    from lpbandit.sweeps.frames import WIDE
    from lpbandit.sweeps.scenarios import read_scenarios

    given = click.get_current_context().params
    if bool(vary) == (scenarios is not None):
        raise ModelError("Give either --vary KEY=V1,V2 or --scenarios FILE.")
    if (draw or relative_to) and out.plot is None:
        raise ModelError("--draw and --relative-to are for a picture.", "Add --plot FILE.")
    require_distinct([given["model"], scenarios, checkpoint], [output])
    grid = read_scenarios(system, scenarios, scenarios_sheet, given["decimal"]) if scenarios else {}
    settings["time_limit"] = point_time_limit
    call, settings = _call(system, function, {k: v for k, v in settings.items() if v is not None})
    frame = lpbandit.sweep(
        call,
        system,
        grid or grid_of(vary, is_bandit(system)),
        jobs=jobs,
        client=scheduler,
        checkpoint=checkpoint,
        progress=progress,
        **settings,
    )
    # JSON's null would say that the scenario keeps the model's own penalty.
    penalties = frame.filter(regex=r"(^|\.)discard_penalty$").map(written_penalty)
    if out.as_json:
        out.show_table("rows", frame.assign(**penalties), "", varied=frame.attrs["varied"])
    elif is_bandit(system):
        _show_brief(
            out, frame.drop(columns=list(frame.filter(regex=WIDE))), _FUNCTIONS[function][1]
        )
        for note in dict.fromkeys(frame.filter(regex=r"^notes\.").stack().dropna()):
            out.echo(note)
    else:
        title = _FUNCTIONS[function][1]
        _show_brief(out, frame, title)
        if function == "compare" and system.classes:
            out.echo("Where the classes differ, index is the policy that REL's prices give.")
            title = "Under the best policy found"
        is_infinite = system.forbids_discards or (penalties == "inf").any(axis=None)
        if is_infinite and function in _AT_INFINITY:
            out.echo(_AT_INFINITY[function])
        _show_classes(out, frame, system.class_names, title)
    if output is not None:
        write_csv(frame, output)
    failures = frame["error"].dropna()
    if len(failures) == len(frame):
        raise Error("Every point failed.", f"The first: {failures.iloc[0]}")
    if len(failures):
        click.echo(f"{len(failures)} of {len(frame)} points failed; see `error`.", err=True)
    drawn = options.names_in(draw) if draw else None
    out.draw("sweep", frame, y=drawn, relative_to=relative_to, system=system)


def _call(
    system: Any, function: str, settings: dict[str, Any]
) -> tuple[Callable[..., Any], dict[str, Any]]:
    """The function of a system that `--function` names, and its options."""
    if function == "bounds" and is_bandit(system):
        raise ModelError("--function bounds is only for routing systems.", "Use compare.")
    name = _FUNCTIONS[function][0]
    takes = inspect.signature(version_for(system, getattr(lpbandit, name))).parameters
    for key in settings:
        if key not in takes:
            flag = key.replace("_", "-")
            raise ModelError(f"--{flag} does not go with --function {function}.", "Leave it out.")
    if "method" in settings and function in ("compare", "solve", "relax"):
        methods = ("lp", "formula") if function == "relax" else ("auto", "lp", "iteration")
        checks.choice("--method", settings["method"], methods)
    if "policy" not in takes:
        return getattr(lpbandit, name), settings
    if is_bandit(system):
        settings.setdefault("policy", options.BANDIT_POLICY)
    else:
        # In a scenario whose classes are alike, the priced policy is the index policy.
        settings.setdefault("policy", "priced" if system.classes else "index")
    if "seed" in takes:
        settings.setdefault("seed", 0)
    if settings["policy"] not in options.named_policies(system):
        # Read once, so that a checkpoint knows the saved policy itself and not just its path.
        settings["policy"] = options.chosen_policy(system, settings["policy"], False)
    return _with_policy, settings | {"name": name}


def _with_policy(system: Any, name: str, policy: Any, **settings: Any) -> Any:
    """A policy given by name is made afresh for each scenario, within the point's time limit.

    Checkpoints know this function by its name and its options, so those must not change.
    """
    with budget.job(name, settings.get("time_limit")):
        rule = options.chosen_policy(system, policy, False) if isinstance(policy, str) else policy
        return getattr(lpbandit, name)(system, rule, **settings)


def _show_brief(out: Output, frame: Any, title: str) -> None:
    """Leave out empty columns and details, and state once each kind that no row departs from."""
    from lpbandit.sweeps.frames import in_brief

    shown, figures = in_brief(frame)
    out.show_table("rows", frame[shown], title)
    for kind, names in figures.items():
        out.echo(f"{kind}: {', '.join(names)}")


def _show_classes(out: Output, frame: Any, names: Sequence[str], title: str) -> None:
    """A table for each class, if the function measured them."""
    for name in names:
        own = {
            key: key.rpartition(".")[2]
            for key in frame
            if key.rpartition(".")[0] == f"classes.{name}"
        }
        if own:
            shown = frame[[*frame.attrs["varied"], *own]].rename(columns=own)
            out.show_table("rows", shown.dropna(axis="columns", how="all"), f"\n{title}: {name}")


@options.command
@options.model_argument
@options.target_option
@options.method_option
@click.option("--tolerance", type=float, help="That of the optimum.  [default: 1e-8 if it can]")
@options.plot_option("the largest slopes")
@options.job_options
def sensitivity(system: Any, out: Output, **settings: Any) -> None:
    """Print the optimum's slope in each rate, reward and limit."""
    frame = lpbandit.sensitivity(system, **settings)
    out.show_table("slopes", frame, _slopes_title(system, frame), **frame.attrs)
    out.draw("sensitivity", frame, system=system)


def _slopes_title(system: Any, frame: Any) -> str:
    units = system.units
    effects = (frame["slope"] * frame["value"] / 100).dropna()
    largest = effects[effects != 0].sort_values(key=abs, ascending=False).head(_MOST_NAMED)
    moves = [
        f"At its slope, a rise of 1% in {key} {'adds' if effect > 0 else 'costs'} "
        f"{units.money_rate(abs(effect), 2)}."
        for key, effect in largest.items()
    ]
    who = f"the best {sentences.rivals(bool(system.targets))}"
    sure = (
        "A slope is the change in earnings for each unit that the value rises, with the policy "
        "kept at its best. It holds for small changes; for large ones, sweep."
    )
    lines = [
        ("Earnings", sentences.earns(units, who, frame.attrs["reward_rate"])),
        ("Matters most", " ".join(moves)),
        ("How sure", sure),
    ]
    return f"Slopes of the optimal reward rate\n{summary_text(lines)}\n"
