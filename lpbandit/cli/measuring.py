"""The commands that measure given policies: exactly, by simulation, or against each other."""

from __future__ import annotations

import math
from typing import Any

import click

import lpbandit
from lpbandit.cli import options
from lpbandit.cli.output import Output
from lpbandit.results import sentences
from lpbandit.results.result import ESTIMATE, EXACT, Summary, summary_text
from lpbandit.results.wording import UP
from lpbandit.support.dispatch import from_bandits, is_bandit

_arrivals_option = click.option(
    "--arrivals",
    type=float,
    metavar="COUNT",
    help="How many to simulate after the warm-up.  [default: 1e6, or more if needed]",
)
_service_level_option = click.option(
    "--service-level-time",
    type=options.Amount(),
    help="Report who starts service within this time.",
)


@options.command
@options.model_argument
@options.policy_option
@_service_level_option
@options.save_option
@options.table_option
@options.plot_option("the stationary distribution")
@options.job_options
def evaluate(system: Any, out: Output, policy: str | None, **settings: Any) -> None:
    """Work out exactly what a policy earns, and its service."""
    rule = options.chosen_policy(system, policy, settings["progress"])
    out.show(lpbandit.evaluate(system, rule, **settings))
    out.write_policy(rule)
    out.draw("distribution", system, rule)


@options.command
@options.model_argument
@options.policy_option
@click.option("--versus", metavar="NAME|FILE", help="Estimate the lead over this second policy.")
@_arrivals_option
@options.runs_option
@options.steps_option
@options.confidence_option
@click.option(
    "--precision",
    type=float,
    help="Go on until half the interval is this fraction of the gain, or of a bandit's value.",
)
@click.option("--seed", type=int, help="Repeat an earlier run.  [default: a fresh one]")
@_service_level_option
@options.save_option
@options.table_option
@options.job_options
def simulate(
    system: Any, out: Output, policy: str | None, versus: str | None = None, **settings: Any
) -> None:
    """Estimate what a policy earns, and its service, at any size."""
    names = [policy] if versus is None else [policy, versus]
    rules = [options.chosen_policy(system, name, settings["progress"]) for name in names]
    run = lpbandit.simulate if versus is None else lpbandit.simulate_difference
    out.show(run(system, *rules, **settings))
    out.write_policy(rules[0])


@options.command
@options.model_argument
@click.option(
    "--include", multiple=True, metavar="FILE", help="Rank this saved policy too. May be repeated."
)
@click.option("--optimum/--no-optimum", default=True, help="Solve for the optimum if it is quick.")
@click.option("--pairwise/--no-pairwise", default=True, help="Add the pairwise bound and policy.")
@_arrivals_option
@options.confidence_option
@click.option("--seed", type=int, default=0, show_default=True, help="Of the simulation.")
@options.effort_option
@options.job_options
def rank(system: Any, out: Output, include: tuple[str, ...], **settings: Any) -> None:
    """Rank the policies, with the most that each can lose."""
    from lpbandit.search.ranking import IGNORES_TARGETS

    own = {path: options.saved_policy(system, path) for path in include}
    has_targets = not is_bandit(system) and system.targets
    frame = lpbandit.rank_policies(
        system.with_targets({}) if has_targets else system, own, **settings
    )
    notes = frame.attrs["notes"]
    if has_targets:
        notes = [IGNORES_TARGETS, *notes]
    if out.as_json:
        out.show_table("policies", frame, "", **frame.attrs | {"notes": notes})
        return
    shown = frame.set_index("policy").loc[:, :"greatest_loss_percent"]
    summary = (_bandit_summary if is_bandit(system) else _routing_summary)(system, frame)
    title = (
        f"Policies, best first (bound: {frame['bound_name'].iloc[0]})\n{summary_text(summary)}\n"
    )
    out.show_table("policies", shown, title)
    if (shared := frame.attrs.get("shared_queue")) is not None:
        out.echo(
            f"shared_queue earns {system.units.money_rate(shared)}, exactly.\n"
            "It is one queue before all the stations, not a way to route, so the bound does "
            "not apply."
        )
    for note in notes:
        out.echo(note)


def _bandit_summary(bandit: Any, frame: Any) -> Summary:
    units, first = from_bandits("results", "Amounts").of(bandit), frame.iloc[0]
    interval = (first["low"], first["high"]) if first["kind"].startswith(ESTIMATE) else None
    amount = sentences.earnings(units, first["value"], interval)
    action = f"Use the policy {first['policy']!r}, which earns {amount}."
    sure = f"Proven: no policy earns more than {units.money_rate(first['bound'], side=UP)}."
    return [("What to do", action + _overlaps(frame) * bool(interval)), ("How sure", sure)]


def _overlaps(frame: Any) -> str:
    close = frame["policy"][1:][frame["high"][1:] >= frame["low"].iloc[0]]
    return f" Its interval overlaps that of {', '.join(close)}." if len(close) else ""


def _routing_summary(system: Any, frame: Any) -> Summary:
    from lpbandit.search.heuristics import INDEX, heuristic_name
    from lpbandit.summaries import advice, outcomes

    units, first = system.units, frame.iloc[0]
    if math.isnan(first["reward_rate"]):
        bound = units.money_rate(first["bound"], side=UP)
        aim = "keeps the queues from growing without limit"
        aim += " while admitting all who must be" if system.forbids_discards else ""
        lines = [
            ("What to do", f"None of these policies {aim}."),
            ("How sure", f"Proven: no policy earns more than {bound}."),
        ]
    else:
        interval = first["low"], first["high"]
        amount = sentences.earnings(units, first["reward_rate"], interval)
        action = f"Use {advice.policy_named(first['policy'], system=system)}, which earns {amount}."
        if first["kind"] != EXACT:
            action += _overlaps(frame)
        # The ranking ignores any targets, and so does its bound.
        sure = outcomes.below_bound(
            system.with_targets({}), "this policy", interval, first["bound"]
        )
        lines = [("What to do", action), ("Service", outcomes.NOT_EVALUATED), ("How sure", sure)]
        heuristic = heuristic_name(system)
        if first["policy"] != heuristic and math.isfinite(first["over_index"]):
            ends = first["over_index_low"], first["over_index_high"]
            lead = sentences.earnings(units, first["over_index"], ends)
            rival = "the paper's rule" if heuristic == INDEX else "the priced policy"
            label = f"{heuristic.capitalize()} policy"
            lines.append((label, f"This policy's lead over {rival} is {lead}."))
    return lines
