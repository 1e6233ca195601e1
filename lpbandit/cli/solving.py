"""The commands that find a policy: the best, that of the prices, or a few lines and their page."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.cli.output import Output
from lpbandit.errors import Error, TooLargeError
from lpbandit.results.provenance import attach
from lpbandit.support import budget
from lpbandit.support.dispatch import is_bandit

# What a bandit's optimum may take before it is approximated instead: as much as in compare.
_BANDIT_EFFORT = 30


@options.command
@options.model_argument
@options.target_option
@click.option("--deterministic", is_flag=True, help="Meet the targets without drawing lots.")
@click.option("--exact", is_flag=True, help="Never approximate, however long the optimum takes.")
@options.method_option
@options.tolerance_option
@options.effort_option
@options.save_option
@options.table_option
@options.plot_option("the policy")
@options.job_options
def solve(system: Any, out: Output, exact: bool, effort: float | None, **settings: Any) -> None:
    """Find the optimal policy, with proven bounds.

    A system too large to solve soon gets the best policy and bound that --effort allows.
    """
    if exact or settings.get("deterministic") or settings["method"] != "auto":
        result = lpbandit.optimize(system, **settings)
    else:
        result = _optimum_or_approximation(system, effort, settings)
    # An optimum without targets works out its classes only when asked.
    is_apart = not is_bandit(system) and system.classes and "classes" not in result.to_dict()
    out.show(result, **({"classes": result.classes} if is_apart else {}))
    out.write_policy(result.policy)
    out.draw("policy", result.policy)


def _optimum_or_approximation(system: Any, effort: float | None, settings: dict[str, Any]) -> Any:
    from lpbandit.search.approximation import most_solved_states

    optimize = partial(lpbandit.optimize, system, **settings)
    if is_bandit(system):
        optimum = budget.attempt(optimize, effort=_BANDIT_EFFORT)
    else:
        try:
            with budget.part(states=most_solved_states("auto", bool(system.targets))):
                optimum = optimize()
        except TooLargeError as error:
            optimum = error
    if not isinstance(optimum, Error):
        return optimum
    remark = f"{optimum.reason} So it is approximated instead; --exact insists on the optimum."
    with budget.job("solve", settings["time_limit"], settings["progress"]):
        found = lpbandit.approximate(system, effort=effort)
    others = [note for note in found.notes if not note.startswith("The optimum is left out")]
    return attach(replace(found, notes=(remark, *others)), found._origin)


@options.command
@options.model_argument
@options.target_option
@click.option("--order", type=click.IntRange(1, 2), default=1, help="2 gives the pairwise bound.")
@options.save_option
@options.table_option
@options.job_options
def relax(system: Any, out: Output, **settings: Any) -> None:
    """Bound the optimum at any size, by a price for each class, or each budget."""
    result = lpbandit.relax(system, **settings)
    out.show(result)
    if out.save or out.table:
        out.write_policy(result.policy)


@options.command
@options.model_argument
@click.option("--seed", type=int, default=0, help="For a system that is tuned by simulation.")
@options.effort_option
@options.save_option
@options.table_option
@options.job_options
def rule(system: Any, out: Output, **settings: Any) -> None:
    """Print a routing rule of at most ten lines, and what it loses."""
    found = lpbandit.simple_rule(system, **settings)
    if out.as_json:
        out.show(found)
    else:
        out.echo(str(found))
    out.write_policy(found)


@options.command
@options.model_argument
@click.argument("page", callback=options.writable(*options.PAGES))
@options.target_option
@click.option("--title", help="The page's heading.")
@click.option("--seed", type=int, default=0, help="For what has to be simulated.")
@options.effort_option
@options.time_limit_option
@options.progress_option
def report(system: Any, out: Output, page: str, **settings: Any) -> None:
    """Write one HTML page for a manager: a simple rule, its service and the alternatives.

    PAGE is the file to write, such as page.html. For a staffing plan, use staff --report.
    """
    lpbandit.report(system, page, **settings)
    out.echo(f"Wrote {page}. Open it in a browser; it needs no other file.")
