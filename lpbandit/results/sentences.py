"""Sentences about what a policy earns and how sure that is, for a model of any kind.

An amount that a sentence calls a bound is rounded to its safe side.
"""

from __future__ import annotations

import math
from typing import Any

from lpbandit.results.result import Summary
from lpbandit.results.wording import DOWN, UP, Units, counted, listed, share

Interval = tuple[float, float]
EXACT_AVERAGES = "Exact long-run averages."
TOO_SHORT = (
    "The run is too short for how slowly this system forgets its past, so its intervals may be "
    "too narrow."
)
RUN_LONGER = "Simulate for longer, or ask for a precision."
SHADOW_PRICES = (
    "A shadow price is the slope of the reward rate in the limit: positive for a maximum, negative "
    "for a minimum, and 0 where there is slack. It holds for small changes only."
)
ADDED_ROWS = "The program's added rows under this policy (exact; a negative slack is a miss)"
NO_STATES = "Only a result that comes straight from evaluate has states."


def rows_met(rows: Any) -> list[str]:
    """A note on the table of a program's added rows under a policy, if there is one."""
    if rows is None:
        return []
    missed, unknown = (list(rows.index[x]) for x in (rows["slack"] < 0, rows["slack"].isna()))
    notes = [f"The policy misses {listed(missed, 8)}."] if missed else []
    if unknown:
        notes.append(f"What the policy makes of {listed(unknown, 8)} is not known.")
    return notes or ["The policy meets every added row."]


def rivals(has_targets: bool) -> str:
    """The policies that a bound covers."""
    return "policy that meets the targets" if has_targets else "policy"


def earnings(units: Units, rate: float, interval: Interval | None = None, digits: int = 4) -> str:
    """A reward rate, with the further end of its interval if it is an estimate."""
    amount = units.money_rate(rate, digits)
    if interval is None or interval[0] == interval[1]:
        return amount
    half = max(rate - interval[0], interval[1] - rate)
    if math.isinf(half):
        return f"{amount}, give or take an unknown amount"
    if units.time_unit is None:
        return f"{amount}, give or take {units.money(half, 2, UP)}"
    return f"{amount}, give or take {units.money_rate(half, 2, hourly=False, side=UP)}"


def earns(units: Units, who: str, rate: float, interval: Interval | None = None) -> str:
    return f"{who[0].upper()}{who[1:]} earns {earnings(units, rate, interval)}, net of penalties."


def earns_within(units: Units, lower: float, upper: float) -> str:
    """Of a policy whose reward rate is known only to lie between two bounds."""
    if units.money_rate(lower) == units.money_rate(upper):
        return earns(units, "this policy", lower)
    return f"This policy earns at least {units.money_rate(lower, side=DOWN)}, net of penalties."


def proven_within(units: Units, who: str, room: float, has_targets: bool = False) -> str:
    """No policy earns `room` more than `who`."""
    if room <= 0:
        return f"Proven: no {rivals(has_targets)} earns more than {who}."
    amount = units.money_rate(room, 2, hourly=False, side=UP)
    return f"Proven: no {rivals(has_targets)} beats {who} by more than {amount}."


def ceiling(units: Units, bound: float, how: str, has_targets: bool = False) -> Summary:
    """The summary of an upper bound on every policy."""
    most = units.money_rate(bound, side=UP)
    return [
        ("Answer", f"No {rivals(has_targets)} earns more than {most}."),
        ("How sure", f"Proven, {how}. The best policy may earn less; optimize finds it."),
    ]


def loss_at_most(units: Units, bound: float, who: str) -> Summary:
    """The summary of a bound on what one policy loses."""
    amount = units.money_rate(bound, 3, side=UP)
    return [("Answer", f"{who} earns at most {amount} less than the best policy. This is proven.")]


def simulated(count: int, noun: str, confidence: float, is_settled: bool = True) -> str:
    """How sure the estimates are from `count` of something, such as days."""
    text = (
        f"These are estimates from {counted(count, f'simulated {noun}')}; 'give or take' is at "
        f"{share(confidence)} confidence."
    )
    return text if is_settled else f"{text} {TOO_SHORT} {RUN_LONGER}"


def preference(units: Units, lead: float, interval: Interval) -> str:
    """Which of two policies to prefer, if the first earns `lead` more in a simulation of both."""
    low, high = interval
    if low <= 0 <= high:
        amount = earnings(units, lead, interval, 3)
        return f"The run does not tell them apart. The first less the second is {amount}."
    better = "first"
    if high < 0:
        better, lead, interval = "second", -lead, (-high, -low)
    return f"Prefer the {better} policy: it earns more by {earnings(units, lead, interval, 3)}."
