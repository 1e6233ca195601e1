"""The commands about the paper's index policy: its indices, what it loses, and the tables."""

from __future__ import annotations

from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.cli.output import Output
from lpbandit.errors import ModelError, TooLargeError
from lpbandit.results.result import summary_text

_QUEUE_SHOWN = 9


@options.command
@options.model_argument
@options.method_option
@options.tolerance_option
@options.ties_option
@click.option("--pairwise/--no-pairwise", default=None, help="Add or leave out the pairwise bound.")
@click.option("--seed", type=int, default=0, help="For a system that has to be simulated.")
@options.effort_option
@options.plot_option("the ladder from INDEX to REL")
@options.job_options
def compare(system: Any, out: Output, **settings: Any) -> None:
    """Compare the index policy with the optimum and its bounds."""
    result = lpbandit.compare(system, **settings)
    out.show(result)
    out.draw("ladder", result)


@options.command
@options.model_argument
@click.option("--up-to", type=int, help="The last head count.  [default: the most servers + 9]")
@click.option("--method", type=click.Choice(["formula", "lp"]), default="formula")
@options.plot_option("the indices")
@options.json_option
def indices(system: Any, out: Output, up_to: int | None, method: str) -> None:
    """Print each station's Whittle index by head count."""
    if up_to is None:
        up_to = max(station.service_places for station in system.stations) + _QUEUE_SHOWN
    frame = lpbandit.whittle_indices(system, up_to, method)
    if out.as_json:
        columns = {name: frame[name].to_numpy() for name in frame}
        out.show({"head_count": frame.index.to_numpy(), "indices": columns} | frame.attrs)
    else:
        out.show_table("indices", frame, _indices_title(system))
    out.draw("indices", system, up_to=up_to)


def _indices_title(system: Any) -> str:
    money = f", in {system.money_unit}" if system.money_unit else ""
    meaning = (
        f"An index is the most that a station would pay for one more customer{money}, when it "
        "already holds the head count on the left. "
    )
    action = "Send each arrival to the station whose index is highest at its present head count"
    if system.forbids_discards:
        meaning += "Nobody may be turned away, so the discard penalty is left out."
        action += ", whatever its sign."
    else:
        meaning += "Admitting saves the discard penalty."
        action += ". If none is positive, turn the arrival away."
    sure = "The indices are exact. The rule is not always the best: compare says what it loses."
    lines = [("What to do", action), ("Meaning", meaning), ("How sure", sure)]
    return f"Whittle indices (- where full)\n{summary_text(lines)}\n"


@options.command
@options.model_argument
@options.ties_option
@click.option("--terms", is_flag=True, help="Also list Theorem 4's terms, state by state.")
@options.plot_option("Theorem 4's terms")
@options.job_options
def bounds(system: Any, out: Output, terms: bool, **settings: Any) -> None:
    """Bound what the index policy loses, beside the true gap."""
    result = lpbandit.polyhedral.all_bounds(system, **settings)
    out.show(result)
    if result.suboptimality is not None:
        if terms and not out.as_json:
            out.show_table("terms", result.suboptimality.terms, "\nTheorem 4's terms")
        out.draw("terms", result.suboptimality, system=system)
    elif out.plot is not None:
        failure = TooLargeError if result.light_traffic is not None else ModelError
        reason = "there is no Theorem 4 bound, as the notes explain."
        raise failure(f"{out.plot} was not drawn: {reason}")


@options.command
@click.argument("tables", nargs=-1, type=click.IntRange(1, 4))
@click.option("--as-printed", is_flag=True, help="Use the misprinted index (28), as the paper did.")
@options.method_option
@options.json_option
@options.progress_option
def paper(out: Output, tables: tuple[int, ...], **settings: Any) -> None:
    """Recompute the paper's tables beside the printed values.

    TABLES are numbers from 1 to 4; the default is all four.
    """
    frames = {n: lpbandit.paper.table(n, **settings) for n in tables or range(1, 5)}
    if out.as_json:
        made = next(iter(frames.values())).attrs["provenance"]
        made["options"]["number"] = list(frames)
        named = {f"table_{n}": frame for n, frame in frames.items()}
        out.show(named | {"provenance": made})
        return
    for n, frame in frames.items():
        out.echo(f"Table {n}: {lpbandit.paper.TITLES[n]}")
        out.echo(frame.to_string(index=False, float_format="{:.4f}".format) + "\n")
    if not settings["as_printed"] and set(frames) != {1}:
        out.echo("The printed Tables 2 to 4 follow a misprint in (28); --as-printed repeats it.")
