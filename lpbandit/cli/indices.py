"""`lpbandit indices`."""

from __future__ import annotations

from typing import Any

import click

import lpbandit
from lpbandit.cli import options

_QUEUE_SHOWN = 9


@click.command()
@options.model_argument
@click.option("--up-to", type=int, help="The last head count.  [default: the most servers + 9]")
@click.option("--method", type=click.Choice(["formula", "lp"]), default="formula")
@options.plot_option("the indices")
@options.json_option
def indices(system: Any, up_to: int | None, method: str, plot: str | None, as_json: bool) -> None:
    """Print each station's Whittle index by head count."""
    if up_to is None:
        up_to = max(station.service_places for station in system.stations) + _QUEUE_SHOWN
    frame = lpbandit.whittle_indices(system, up_to, method)
    if as_json:
        columns = {name: frame[name].to_numpy() for name in frame}
        options.show({"head_count": frame.index.to_numpy(), "indices": columns}, as_json)
    else:
        options.show_table("indices", frame, as_json, "Whittle indices (exact; - where full)")
    options.save_plot(plot, "indices", system, up_to=up_to)
