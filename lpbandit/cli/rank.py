"""`lpbandit rank`."""

from __future__ import annotations

from typing import Any

import click

from lpbandit.cli import options
from lpbandit.cli.simulate import run_options


@click.command()
@options.model_argument
@click.option(
    "--include", multiple=True, metavar="FILE", help="Rank this saved policy too. May be repeated."
)
@click.option("--optimum/--no-optimum", default=True, help="Solve for the optimum if it is quick.")
@click.option("--pairwise/--no-pairwise", default=True, help="Add the pairwise bound and policy.")
@run_options
@click.option("--seed", type=int, default=0, show_default=True, help="Of the simulation.")
@options.time_limit_option
@options.json_option
@options.progress_option
def rank(system: Any, include: tuple[str, ...], as_json: bool, **settings: Any) -> None:
    """Rank the policies, with the most that each can lose."""
    from lpbandit import policies
    from lpbandit.studies import ranking

    own = {path: policies.load(path) for path in include}
    frame = ranking.rank_policies(system.with_targets({}), own, **settings)
    notes = frame.attrs["notes"]
    if system.targets:
        notes = [ranking.IGNORES_TARGETS, *notes]
    if as_json:
        options.show_table("policies", frame, as_json, **frame.attrs | {"notes": notes})
        return
    title = f"No policy earns more than {frame['bound'][0]:.8g} (bound: {frame['bound_name'][0]})"
    shown = frame.set_index("policy").loc[:, :"greatest_loss_percent"]
    options.show_table("policies", shown, as_json, title)
    if (shared := frame.attrs["shared_queue"]) is not None:
        options.echo(
            f"shared_queue earns {shared:.6g} (exact). It is one queue before all the stations, "
            "not a way to route, so the bound does not apply to it."
        )
    for note in notes:
        options.echo(note)
