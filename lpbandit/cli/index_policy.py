"""The commands about the paper's index policy: its indices, what it loses, and the tables."""

from __future__ import annotations

import math
from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.cli.output import Output
from lpbandit.errors import ModelError, TooLargeError
from lpbandit.results.result import summary_text
from lpbandit.support.dispatch import is_bandit

_QUEUE_SHOWN = 9
_HOW_SURE = "The indices are exact. The rule is not always the best: compare says what it loses."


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
def indices(system: Any, out: Output, method: str, up_to: int | None = None) -> None:
    """Print each station's Whittle index by head count, or each arm's by state."""
    if is_bandit(system):
        _show_arms(system, out, lpbandit.whittle_indices(system, method=method))
        out.draw("indices", system)
        return
    if up_to is None:
        up_to = max(station.service_places for station in system.stations) + _QUEUE_SHOWN
    frame = lpbandit.whittle_indices(system, up_to, method)
    if out.as_json:
        columns = {name: frame[name].to_numpy() for name in frame}
        out.show({"head_count": frame.index.to_numpy(), "indices": columns} | frame.attrs)
    else:
        out.show_table("indices", frame, _indices_title(system))
    out.draw("indices", system, up_to=up_to)


def _show_arms(bandit: Any, out: Output, frame: Any) -> None:
    if out.as_json:
        # JSON's null is for a state that the arm does not have.
        columns = {name: [str(x) if math.isinf(x) else x for x in frame[name]] for name in frame}
        out.show({"state": frame.index.tolist(), "indices": columns} | frame.attrs)
        return
    action = "Give the budget to the arms whose indices are highest in their present states"
    action += "." if bandit.is_exact.all() else ", but to none whose index is not positive."
    meaning = "An index is the most that an arm would pay for a unit of budget, in the state on "
    meaning += "the left. At inf it always acts, and at -inf never."
    lines = [("What to do", action), ("Meaning", meaning), ("How sure", _HOW_SURE)]
    title = f"Whittle indices (- where an arm has no such state)\n{summary_text(lines)}\n"
    out.show_table("indices", frame.rename(index=str), title)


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
    lines = [("What to do", action), ("Meaning", meaning), ("How sure", _HOW_SURE)]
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
