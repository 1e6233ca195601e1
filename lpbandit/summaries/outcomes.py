"""How a policy serves, what it may lose, and what its targets cost, in words."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from lpbandit.model.system import System, percent_of
from lpbandit.model.targets import Target
from lpbandit.results import sentences
from lpbandit.results.wording import UP, Units, counted, number, percent, share

_MOST_NAMED = 5
# A policy is said to pass the end of a table if it spends this share of its time there.
_REAL_TIME = 0.001
_ROUNDING = 1e-11
NOT_EVALUATED = "To see who abandons, who is turned away and the wait, evaluate the policy."


def service(
    units: Units, figures: Mapping[str, Any], prompt_time: float | None, has_arrivals: bool
) -> str:
    """Who abandons, who is turned away, and the wait.

    If the figures have `classes` or `past_table`, it speaks of those too.
    """
    away = figures["discard_fraction"]
    if not has_arrivals:
        return "Nobody arrives."
    if away == 1:
        return "Every arrival is turned away."
    text = (
        f"{share(figures['abandon_fraction']).capitalize()} of arrivals abandon and "
        f"{share(away) if away else 'none'} are turned away."
    )
    if figures["mean_wait"] != math.inf:
        text += f" Those admitted wait {units.duration(figures['mean_wait'])} on average."
    if figures.get("service_level") is not None:
        when = "in time" if prompt_time is None else f"within {units.duration(prompt_time)}"
        text += f" {share(figures['service_level']).capitalize()} of arrivals start service {when}."
    more = _by_class(units, figures.get("classes")), past_table(figures.get("past_table"))
    return " ".join(filter(None, [text, *more]))


def _by_class(units: Units, classes: Any) -> str:
    """Nothing if all fare alike. A class with no figures, as when none arrive, is left out."""
    rows = [] if classes is None else classes[classes.any(axis=1)].iterrows()
    fates = {name: _fate(units, row) for name, row in rows if row.notna().all()}
    if len(set(fates.values())) < 2:
        return ""
    lines = [f"Of {name}, {fate}." for name, fate in fates.items()]
    if len(lines) > _MOST_NAMED:
        lines[_MOST_NAMED:] = ["The table of classes in an evaluation has the rest."]
    return " ".join(lines)


def _fate(units: Units, row: Mapping[str, float]) -> str:
    away = row["discard_fraction"]
    if away == 1:
        return "all are turned away"
    clauses = [
        f"{share(row['abandon_fraction'])} abandon",
        f"{share(away) if away else 'none'} are turned away",
        *([f"{share(row['service_level'])} start in time"] if "service_level" in row else []),
    ]
    return f"{', '.join(clauses)} and the wait is {units.duration(row['mean_wait'])}"


def past_table(fraction: float | None) -> str:
    """Of a policy's `past_table`: nothing, unless it spends real time there."""
    if fraction is None or fraction < _REAL_TIME:
        return ""
    return (
        f"One station spends {share(fraction)} of its time past the end of its holding_costs, "
        "where the cost is taken to grow by its last step."
    )


def service_in(system: System, figures: Mapping[str, Any]) -> str:
    """`service`, at the system's own arrival rate and with its own time for a prompt start."""
    time = system.targets.service_level_time
    return service(system.units, figures, time, has_arrivals=system.arrival_rate > 0)


def service_of(units: Units, run: Any) -> str:
    """`service` in an evaluation or a simulation."""
    has_arrivals = bool(run.discard_fraction or run.stations["share"].any())
    return service(units, vars(run), run.service_level_time, has_arrivals)


def days_meeting_targets(fraction: float | None, span: int = 1) -> str:
    """One simulated run covers `span` days."""
    runs = "days" if span == 1 else f"runs of all {span:,} days, each taken as a whole,"
    return (
        "" if fraction is None else f"{share(fraction).capitalize()} of {runs} meet every target."
    )


def gain_hides_loss(system: System, best: float) -> bool:
    """Whether a loss is over twice as large a share of |`best`| as of the gain, `best` + λD."""
    return system.forbids_discards or 2 * abs(best) < system.scale_of(best)


def scale_label(system: System, label: str) -> str:
    """A figure's label that has "OPT + λD" or the like, as `system.scale_of` has it."""
    if system.forbids_discards:
        return re.sub(r"(\S+) \+ λD", r"|\1|", label)
    return label if system.streams.are_alike else label.replace("+ λD", "+ each class's λD")


def loss(system: System, earned: float, best: float, *, is_bound: bool) -> str:
    """How much less than `best` a policy earns, and what percentage that is of `best` + λD.

    Where that would hide the loss, its percentage of |`best`| comes first.
    """
    # An estimate may lie above a bound by chance, and an exact value by rounding.
    units, amount, side = system.units, max(best - earned, 0.0), UP if is_bound else 0
    text = ("at most " if is_bound else "") + units.money_rate(amount, 3, side=side)
    whose = "a policy at the bound" if is_bound else "the best policy"
    bases, penalty = [], system.discard_cost_rate
    if not penalty or gain_hides_loss(system, best):
        # A size that is only the rounding of the gain is 0.
        size = abs(best) if penalty else best
        if size > _ROUNDING * penalty:
            bases.append((size, f"what {whose} {'earns' if best > 0 else 'costs'}"))
    if penalty and not system.forbids_discards and (gain := best + penalty) > 0:
        gained, who = units.money_rate(gain, hourly=False), "it" if bases else whose
        bases.append((gain, f"the {gained} that {who} gains over turning everyone away"))
    parts = [f"{percent(percent_of(amount, size), side)} of {words}" for size, words in bases]
    return f"{text}, which is {', and '.join(parts)}" if parts else text


def below_bound(system: System, who: str, interval: sentences.Interval, upper: float) -> str:
    """A bound on all policies, and so the most that `who`, which earns `interval`, can lose."""
    rivals, most = sentences.rivals(bool(system.targets)), system.units.money_rate(upper, side=UP)
    low, high = interval
    proven = f"Proven: no {rivals} earns more than {most}."
    if upper < low < high:
        return f"{proven} The estimate lies above that by chance, so it does not bound the loss."
    so = "So" if low == high else "So, at 95% confidence,"
    return f"{proven} {so} {who} loses {loss(system, low, upper, is_bound=True)}."


def cost_of_no_lots(system: System, earned: float, upper: float) -> str:
    lost = loss(system, earned, upper, is_bound=True)
    return f"Proven: by drawing no lots, this policy gives up {lost}."


def limit_of(units: Units, target: Target) -> str:
    """With the digits that the user gave, where a measure would be rounded."""
    if target.measure == "mean_wait":
        return units.duration(target.limit, digits=6)
    return f"{number(100 * target.limit, 6)}%"


def price_of_targets(system: System, optimum: Any, upper_without_targets: float) -> str:
    """The most that loosening each target that binds could add to a `ConstrainedOptimum`.

    The optimum is concave in a limit, so a step earns at most its shadow price times its size. Nor
    can it earn more than dropping every target would.
    """
    units, prices, slacks = system.units, optimum.shadow_prices, optimum.slacks
    binding = [t for t in system.targets.limits if prices[t.name] and not slacks[t.name]]
    lines = ["All are met."]
    for target in binding[:_MOST_NAMED]:
        text = f"{target.name} binds at {limit_of(units, target)}"
        if not target.is_at_edge:
            slope, step, change = abs(prices[target.name]), 0.01, "one percentage point"
            if target.measure == "mean_wait":
                # The price is for those admitted now, and a looser limit may admit everyone.
                away = optimum.discard_fraction
                if target.customer is not None:
                    away = optimum.classes["discard_fraction"].iloc[target.customer]
                slope /= 1 - away
                step, change = target.limit / 100, "a hundredth of that"
            best = min(optimum.upper + slope * step, upper_without_targets)
            most = units.money_rate(max(best - optimum.reward_rate, 0.0), 3, side=UP)
            text += f": loosening it by {change} earns at most {most}"
        lines.append(f"{text}.")
    if len(binding) > _MOST_NAMED:
        lines.append(f"The table has {counted(len(binding) - _MOST_NAMED, 'more such target')}.")
    return " ".join(lines)
