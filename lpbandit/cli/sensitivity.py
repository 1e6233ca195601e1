"""`lpbandit sensitivity`."""

from __future__ import annotations

from typing import Any

import click

import lpbandit
from lpbandit.cli import options


@click.command()
@options.model_argument
@options.target_option
@options.method_option
@click.option("--tolerance", type=float, help="That of the optimum.  [default: 1e-8 if it can]")
@options.time_limit_option
@options.plot_option("the largest slopes")
@options.json_option
@options.progress_option
def sensitivity(
    system: Any, targets: tuple[str, ...], plot: str | None, as_json: bool, **settings: Any
) -> None:
    """Print the optimum's slope in each rate, reward and limit."""
    frame = lpbandit.sensitivity(options.with_targets(system, targets), **settings)
    title = f"Slopes of the optimal reward rate, {frame.attrs['reward_rate']:.8g}"
    options.show_table("slopes", frame, as_json, title, **frame.attrs)
    options.save_plot(plot, "sensitivity", frame, system=system)
