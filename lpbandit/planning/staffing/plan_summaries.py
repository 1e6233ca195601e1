"""A `Staffing` in plain words, for the console and the report alike."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from lpbandit.model.system import System
from lpbandit.planning.staffing.problem import OPTIMAL, SHARED_QUEUE, allows_discards
from lpbandit.results.result import ESTIMATE
from lpbandit.results.wording import DOWN, UP, counted, listed, number
from lpbandit.summaries import advice

OVERLOADED_DAYS = (
    "Nobody abandons, so on the busiest days the queue grows all day. Those days' calls count as "
    "late, and the mean wait has no limit."
)
_MOST_NAMED = 8
_SAFE_SIDES = {"lower_bound": DOWN, "upper_bound": UP}


def what_to_do(plan: Any) -> str:
    """The servers, and the routing that the plan was tried with."""
    policies = plan.policy if isinstance(plan.policy, list) else [plan.policy]
    if plan.periods is None:
        places = listed((f"{n:,} at {name}" for name, n in plan.servers.items()), _MOST_NAMED)
        staff = f"Staff {counted(sum(plan.servers.values()), 'server')}: {places}."
    elif not plan.periods["arrival_rate"].any():
        return "Nobody arrives in any period."
    else:
        staff = _servers_by_period(plan)
        if len(policies) > 1:
            policies = [policies[row] for row in plan.periods.query("arrival_rate > 0").index]
    names = dict.fromkeys(getattr(policy, "name", policy) for policy in policies)
    routing = " or ".join(_named(name, plan) for name in names)
    text = f"{staff} Route by {routing}{', depending on the period' * (len(names) > 1)}."
    is_named_rule = plan._origin.options.get("policy") not in (OPTIMAL, SHARED_QUEUE)
    if not is_named_rule or allows_discards(plan.system):
        return text
    return f"{text} The plan changes that policy, so that it turns nobody away."


def _named(policy: object, plan: Any) -> str:
    return advice.policy_named(policy, system=plan.system if policy == SHARED_QUEUE else None)


def notes_on_teams(plan: Any) -> list[str]:
    """Where the plan may not cost what the planner would expect."""
    system, notes = plan.system, []
    entries = [entry for entry in system.declared if entry.max_servers != 0]
    is_free = [e.server_cost is None and e.call_cost is None and e.room != 0 for e in entries]
    if free := [str(entry.name) for entry in itertools.compress(entries, is_free)]:
        notes.append(
            f"There is no server_cost for {listed(free, _MOST_NAMED)}, whose servers are kept as "
            "the model has them, and cost nothing."
        )
    if plan.policy == SHARED_QUEUE:
        ranks, has_fee = (
            system.streams.ranks,
            np.array([bool(s.call_cost) for s in system.stations]),
        )
        last_own = np.where(system.streams.allowed & ~has_fee, ranks, -1).max(axis=1, keepdims=True)
        is_early = has_fee & (ranks <= last_own).any(axis=0)
        if early := [str(entry.name) for entry, own in system.entries() if is_early[own].any()]:
            notes.append(
                f"Calls may go to {listed(early, _MOST_NAMED)} for a fee while a server without "
                "one is free. To keep a station for overflow, give it overflow = 1."
            )
    return notes


def unserved_classes(staffed: Iterable[tuple[str, System]]) -> tuple[str, ...]:
    """The classes that call when no server can take them. Each system has its period's label."""
    labels: dict[str, list[str]] = {}
    for label, system in staffed:
        is_open = np.array([station.service_places > 0 for station in system.stations])
        is_unserved = (system.streams.rates > 0) & ~(system.streams.allowed & is_open).any(axis=1)
        for name in itertools.compress(system.class_names, is_unserved):
            labels.setdefault(name, []).append(label)
    return tuple(
        f"No server takes the class {name!r}{f' in {listed(own, len(own))}' * any(own)}, so none "
        f"of its calls is answered{' then' * any(own)}. To have it served, give it a target, such "
        f"as {name}.max_abandon_fraction=0.05."
        for name, own in labels.items()
    )


def _servers_by_period(plan: Any) -> str:
    periods = plan.periods.query("arrival_rate > 0")
    quiet = len(plan.periods) - len(periods)
    copies = {f"{entry.name}.servers": entry.count for entry in plan.system.declared}
    totals = periods[list(copies)] @ list(copies.values())
    text = f"Staff the {counted(len(plan.periods), 'period')} as in the table below"
    if len(plan.by_day) > 1:
        text = f"Staff the {len(plan.periods):,} periods of {len(plan.by_day):,} days"
    text += f". Nobody arrives in {quiet:,} of them, and the others have" if quiet else ":"
    fewest, most, peak = int(totals.min()), int(totals.max()), totals.idxmax()
    if fewest == most:
        return f"{text} {counted(most, 'server')} throughout."
    start = periods["start"][peak] if "start" in periods else None
    when = f"at {start}" if isinstance(start, str) else f"in period {peak + 1}"
    return f"{text} from {counted(fewest, 'server')} up to {most:,} {when}."


def money(plan: Any) -> str:
    """The cost, and the profit if that was the objective."""
    text = f"The plan costs {amount(plan, 'cost')}."
    if plan.paid is not None:
        text += f" It pays for {number(sum(plan.paid.values()))} servers, with shrinkage."
    if plan.profit is not None:
        text += f" After that cost, the profit is {amount(plan, 'profit')}."
    return text


def proof(plan: Any) -> str:
    """Whether another plan could be better, and which plans that covers."""
    better, bound = "costs less", "lower_bound"
    if plan.profit is not None:
        better, bound = "makes more profit", "upper_bound"
    is_optimal = plan._origin.options.get("policy") == OPTIMAL
    scope = "any routing to separate queues" if is_optimal else "this routing"
    if is_optimal and not allows_discards(plan.system):
        scope += " that turns nobody away"
    if plan.proven:
        text = f"Proven for {scope}: no plan that meets the targets {better}."
    else:
        text = (
            f"A better plan may exist, but with {scope}, none that meets the targets {better} than "
            f"{amount(plan, bound)}."
        )
    if plan._peak:
        text += (
            f" That covers plans that keep up with {number(plan._peak, 3, UP)} times the usual "
            "volume, since some callers never abandon."
        )
    if not is_optimal:
        text += " Another routing may do better."
    if plan.periods is not None:
        text += " Each period is planned as if its arrival rate lasted."
    return text


def amount(plan: Any, name: str) -> str:
    """The cost, the profit or the bound on one of them."""
    units, value = plan.system.units, getattr(plan, name)
    about = "about " if plan._figure(name).kind == ESTIMATE else ""
    # A bound that the plan attains is written as the plan's own figure is.
    side = 0 if plan.proven else _SAFE_SIDES.get(name, 0)
    if plan.periods is None:
        return about + units.money_rate(value, side=side)
    span = "the day" if len(plan.by_day) == 1 else f"the {len(plan.by_day):,} days together"
    return f"{about}{units.money(value, side=side)} for {span}"
