"""The slopes of what an optimum's own policy earns, with any targets priced in."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model import measures
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.model.targets import SERVICE_LEVEL_TIME
from lpbandit.queues.arms import arms_of
from lpbandit.solver.long_run import LongRun
from lpbandit.solver.margins import Margins, margins_at
from lpbandit.solver.optimum import Optimum
from lpbandit.studies.model_numbers import (
    RATE_TABLES,
    class_amounts,
    rate_keys,
)
from lpbandit.support import budget
from lpbandit.support.arrays import Floats

# The tally that each amount of money multiplies, and whether it is earned or paid.
_MONEY = {
    "reward": ("served", 1),
    "abandonment_penalty": ("abandoned", -1),
    "holding_cost": ("present", -1),
}
# The relative step of the difference that gives the slope of the service level's tally.
_PROMPT_STEP = 1e-5
# A station without abandonment that is idle less than this needs a queue without end.
_NEVER_IDLE = 1e-6


def slopes_of(system: System, optimum: Optimum, method: str) -> tuple[dict[str, float], set[str]]:
    """The slopes under the optimum's own policy, and the keys for which another may do better."""
    if not system.arrival_rate:
        return _slopes_without_arrivals(system), set()
    margins = margins_at(system, optimum, method)
    arrivals, discards = _arrival_slopes(system, margins), margins.run.tallies["discarded"].ravel()
    pays_the_systems = [kind.discard_penalty is None for kind in system.classes] or [True]
    slopes = {
        "arrival_rate": float(system.streams.shares @ arrivals),
        "discard_penalty": -float(discards @ pays_the_systems),
    }
    for name, arrival, discarded in zip(system.class_names, arrivals, discards, strict=False):
        slopes |= {f"{name}.arrival_rate": arrival, f"{name}.discard_penalty": -discarded}
    slopes |= _money_slopes(system, margins.run)
    copies = Counter(entry.kind for entry in system.declared if entry.room != 0)
    tied = _tied_by_classes(system, optimum)
    for entry, positions in system.entries():
        budget.tick()
        own = [_rate_slopes(system, margins, m) for m in positions]
        slopes |= {f"{entry.name}.{key}": sum(each[key] for each in own) for key in own[0]}
        if copies[entry.kind] > 1:
            tied |= {f"{entry.name}.{key}" for key in (*own[0], *_MONEY, "holding_costs")}
    for name, price in getattr(optimum, "shadow_prices", {}).items():
        slopes[f"targets.{name}"] = price
    if edges := [target.name for target in system.targets.limits if target.is_at_edge]:
        # Any high enough price holds such a target, which may hold only because nobody abandons.
        tied |= {f"targets.{name}" for name in edges}
        tied |= {f"{e.name}.abandonment_rate" for e in system.declared if e.abandonment_rate == 0}
    if "prompt" in margins.objective.weights:
        slopes[f"targets.{SERVICE_LEVEL_TIME}"] = _service_level_time_slope(system, margins)
    return slopes, (tied if margins.is_unique else set(slopes)) - _never_paid(system)


def _never_paid(system: System) -> set[str]:
    """The penalties for abandoning stations that nobody abandons, under any policy."""
    is_patient = [s.top_departure == s.top_service for s in system.stations]
    places = {f"{entry.name}.abandonment_penalty": own for entry, own in system.entries()}
    amounts = (own for row in range(len(system.classes)) for own in class_amounts(system, row))
    owns = {own.path: own.positions for own in amounts if own.key == "abandonment_penalty"}
    return {key for key, at in (places | owns).items() if all(is_patient[m] for m in at)}


def _slopes_without_arrivals(system: System) -> dict[str, float]:
    """The first customers would each find the system empty. All other slopes are 0."""
    if system.targets:
        raise ModelError(
            "arrival_rate = 0 leaves the targets without slopes, since they limit averages over "
            "customers.",
            "Give an arrival_rate above 0, or targets={}.",
            key="arrival_rate",
        )
    # With no arrivals, an index is what one customer earns from joining to leaving.
    slopes = {}
    for row, key in enumerate(
        [f"{n}.arrival_rate" for n in system.class_names] or ["arrival_rate"]
    ):
        worths = [float(arm.net.indices(0)[0]) for arm in set(arms_of(system.seen_by(row)))]
        slopes[key] = max(-float(system.streams.penalties[row]), *worths)
    return slopes


def _tied_by_classes(system: System, optimum: Optimum) -> set[str]:
    """The keys that would tell apart classes, or stations, which the optimum treats alike."""
    names, streams, tied = system.class_names, system.streams, set()
    # A lottery that falls on all classes would fall on one, if it earned less than the rest.
    lotteries = getattr(optimum, "randomised_states", 0)
    shares_lots = len(names) > 1 and streams.are_alike and lotteries > 0
    if shares_lots:
        tied |= {f"{name}.discard_penalty" for name in names}
        if len({kind.discard_penalty is None for kind in system.classes}) > 1:
            tied.add("discard_penalty")
    for row in range(len(names)):
        usable = [system.stations[m].kind for m in np.flatnonzero(streams.allowed[row])]
        for own in class_amounts(system, row):
            moved = Counter(system.stations[m].kind for m in own.positions)
            if shares_lots or moved.keys() & (Counter(usable) - moved).keys():
                tied.add(own.path)
    for key in _MONEY if names else ():
        has_own = system.streams.is_own[key]
        for entry, positions in system.entries():
            uses = has_own[:, positions]
            if (uses != uses[:, :1]).any() or (shares_lots and (uses != uses[0]).any()):
                tied.add(f"{entry.name}.{key}")
    measured = {target.customer for target in system.targets.limits}
    for row in np.flatnonzero(streams.rates == 0).tolist():
        # With its first arrivals, a class's targets or its infinite penalty begin to count.
        if row in measured or streams.must_admit[row]:
            tied.add(f"{names[row]}.arrival_rate")
    return tied


def _arrival_slopes(system: System, margins: Margins) -> Floats:
    """For each stream. A limit on a fraction of the arrivals also moves with them."""
    slopes, rates = margins.arrival_worths.copy(), system.streams.rates
    for target, multiplier in zip(system.targets.limits, margins.multipliers, strict=True):
        rows = slice(None) if target.customer is None else [target.customer]
        if target.measure != "utilisation" and rates[rows].any():
            slopes[rows] -= (
                multiplier * measures.excess_form(system, target).constant / rates[rows].sum()
            )
    return slopes


def _money_slopes(system: System, run: LongRun) -> dict[str, float]:
    """A station's amount counts only for the classes that bring none of their own."""
    slopes = {}
    is_endless = [_is_endless(system, run, m) for m in range(len(system.stations))]
    amounts = {key: sign * np.atleast_2d(run.tallies[name]) for key, (name, sign) in _MONEY.items()}
    amounts["holding_cost"][(amounts["holding_cost"] != 0) & is_endless] = math.nan
    for key in _MONEY:
        at_stations = np.where(system.streams.is_own[key], 0.0, amounts[key]).sum(axis=0)
        for entry, positions in system.entries():
            slopes[f"{entry.name}.{key}"] = float(at_stations[positions].sum())
    for row in range(len(system.classes)):
        for own in class_amounts(system, row):
            slopes[own.path] = float(amounts[own.key][row, own.positions].sum())
    for entry, positions in system.entries():
        if entry.holding_costs is not None:
            slopes[f"{entry.name}.holding_costs"] = -float(
                run.tallies["held"][..., positions].sum()
            )
    return slopes


def _is_endless(system: System, run: LongRun, position: int) -> bool:
    """Whether any cost of waiting would cut this queue short, and so at a slope without limit."""
    station, present = system.stations[position], run.tallies["present"][..., position]
    is_paid = (
        np.sum(present * (system.streams.money["holding_cost"][:, position] > 0)) > _NEVER_IDLE
    )
    is_patient = station.room is None and station.top_departure < math.inf
    is_full = run.marginals[position][: station.service_places].sum() < _NEVER_IDLE
    return bool(is_patient and is_full and not is_paid and not station.table_step)


def _rate_slopes(system: System, margins: Margins, position: int) -> dict[str, float]:
    station, worths, slopes = system.stations[position], margins.departure_worths[position], {}
    for key, name in zip(rate_keys(station), ("served", "abandoned"), strict=False):
        # The tally is proportional to the rate, so this is its slope.
        extra = measures.tally(_with_rate(station, key, 1.0), name, len(worths) - 1)
        slopes[key] = float(extra @ (_weighted(margins, name, position) - worths))
        if "prompt" in margins.objective.weights:
            slopes[key] += _prompt_slope(
                system, station, key, _weighted(margins, "prompt", position)
            )
    if "abandonment_rate" in slopes and _is_endless(system, margins.run, position):
        slopes["abandonment_rate"] = math.nan
    return slopes


def _weighted(margins: Margins, tally: str, position: int) -> Floats:
    """The chance of each head count, times the tally's weight for those who bring it about."""
    run, streams = margins.run, margins.run.system.streams
    weights = np.broadcast_to(margins.objective.weights.get(tally, 0.0), streams.allowed.shape)
    mix = streams.shares if run.mixes is None else run.mixes[position]
    return weights[:, position] @ mix * run.marginals[position]


def _with_rate(station: Station, key: str, value: float) -> Station:
    """With this rate, or this factor on a table."""
    given = tuple(value * rate for rate in getattr(station, key)) if key in RATE_TABLES else value
    return replace(station, **{key: given})  # type: ignore[arg-type]


def _prompt_slope(system: System, station: Station, key: str, chances: Floats) -> float:
    time, cap = system.targets.service_level_time, len(chances) - 1

    def prompt(value: float) -> float:
        return float(measures.tally(_with_rate(station, key, value), "prompt", cap, time) @ chances)

    value = 1.0 if key in RATE_TABLES else getattr(station, key)
    return _derivative(prompt, value, 1.0 if key in RATE_TABLES else station.service_rate or 1.0)


def _service_level_time_slope(system: System, margins: Margins) -> float:
    pairs = [(s, _weighted(margins, "prompt", m)) for m, s in enumerate(system.stations)]

    def priced(time: float) -> float:
        return float(sum(measures.tally(s, "prompt", len(p) - 1, time) @ p for s, p in pairs))

    return _derivative(priced, system.targets.service_level_time or 0.0, 1 / system.arrival_rate)


def _derivative(function: Callable[[float], float], value: float, unit: float) -> float:
    """A second-order difference that never goes below `value`, which may be 0."""
    step = _PROMPT_STEP * (value or unit)
    here, near, far = (function(value + k * step) for k in range(3))
    return (4 * near - 3 * here - far) / (2 * step)
