"""`lpbandit bounds`."""

from __future__ import annotations

from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.errors import ModelError, TooLargeError


@click.command()
@options.model_argument
@options.ties_option
@click.option("--terms", is_flag=True, help="Also list Theorem 4's terms, state by state.")
@options.time_limit_option
@options.plot_option("Theorem 4's terms")
@options.json_option
@options.progress_option
def bounds(system: Any, terms: bool, plot: str | None, as_json: bool, **settings: Any) -> None:
    """Bound what the index policy loses, beside the true gap."""
    result = lpbandit.polyhedral.all_bounds(system, **settings)
    options.show(result, as_json)
    if result.suboptimality is not None:
        if terms and not as_json:
            options.show_table("terms", result.suboptimality.terms, False, "\nTheorem 4's terms")
        options.save_plot(plot, "terms", result.suboptimality, system=system)
    elif plot is not None:
        failure = TooLargeError if result.light_traffic is not None else ModelError
        raise failure(f"{plot} was not drawn: there is no Theorem 4 bound, as the notes explain.")
