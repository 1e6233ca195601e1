"""`lpbandit solve`."""

from __future__ import annotations

from typing import Any

import click

import lpbandit
from lpbandit.cli import options


@click.command()
@options.model_argument
@options.target_option
@click.option("--deterministic", is_flag=True, help="Meet the targets without drawing lots.")
@options.method_option
@options.tolerance_option
@options.time_limit_option
@options.save_option
@options.table_option
@options.plot_option("the policy")
@options.json_option
@options.progress_option
def solve(
    system: Any,
    targets: tuple[str, ...],
    save: str | None,
    table: str | None,
    plot: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Find the optimal policy, with proven bounds."""
    result = lpbandit.optimize(options.with_targets(system, targets), **settings)
    options.show(result, as_json)
    options.write_policy(result.policy, save, table)
    options.save_plot(plot, "policy", result.policy)
