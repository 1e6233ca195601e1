"""The slope of the optimal reward rate in each number of the model, from one solve.

By the envelope theorem, a change too small to alter the best policy moves the optimum as it moves
that policy's own reward, with any targets priced in. Where policies tie, each direction has its
own best policy, and so its own slope. Those are found by solving again just to either side.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lpbandit.errors import InfeasibleError, ModelError, SolverError, TooLargeError, UnstableError
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.model.targets import SERVICE_LEVEL_TIME
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import Steps
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.long_run import LongRun
from lpbandit.solver.margins import Margins, margins_at, stake_of
from lpbandit.solver.optimum import Optimum, optimize
from lpbandit.studies.model_numbers import (
    RATE_TABLES,
    Number,
    class_amounts,
    numbers_of,
    rate_keys,
    units_of,
)
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd

NEARBY, ENDLESS = "exact nearby", "none: endless queue"
TOO_LARGE, UNRESOLVED = "none: too large", "none: rounding"
# The tally that each amount of money multiplies, and whether it is earned or paid.
_MONEY = {
    "reward": ("served", 1),
    "abandonment_penalty": ("abandoned", -1),
    "holding_cost": ("present", -1),
}
# Each is tried in turn until one is reached: for the system itself, and to either side of a tie.
_TOLERANCES, _NEARBY_TOLERANCES = (1e-8, 1e-7, 1e-6), (1e-11, 1e-10, 1e-9, 1e-6, 1e-3)
# The loosest are for a gain near 0: a solve beside a tie must be within this share of the money.
_NEARBY_WIDTH = 1e-8
# How far to either side: this share of the value, but enough to move the gain by this share of it.
_NUDGE, _VISIBLE = 3e-7, 3e-11
# A nudge of more than this share gives no slope worth the name.
_LARGEST_NUDGE = 1e-3
# A discard penalty is cut to this many times the most that a customer can earn or cost.
_AMPLE_PENALTY = 100
# The two sides' slopes differ only by curvature if they are within this many nudges.
_SAME_SLOPE = 10
# If the optimum moves by this share more than the slope explains, it has jumped and has no slope.
_JUMP = 1e-5
# The relative step of the difference that gives the slope of the service level's tally.
_PROMPT_STEP = 1e-5
# A station without abandonment that is idle less than this needs a queue without end.
_NEVER_IDLE = 1e-6


@recorded
def sensitivity(
    system: System,
    *,
    targets: Mapping[str, Any] | None = None,
    method: str = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The optimal reward rate's slope in each rate, reward, penalty, cost and target.

    The rows are keys of `with_changes`. A station's key moves every station of its entry, and a
    table's key, such as `holding_costs`, is a factor on the whole table. With classes,
    `arrival_rate` scales all their rates. An infinite penalty has no row.

    `slope_up` holds as the value rises and `slope_down` as it falls; `slope` is the first, or the
    second if the value cannot rise. `sides` is `"both"` where they are equal, and otherwise
    `"tie"`, `"up only"`, `"down only"` or `"none"`.

    `kind` is `"exact"` for the slope of a policy that is optimal to within `tolerance` (1e-8 if
    that can be reached), and `"exact nearby"` for one taken just to the side. `"none: ..."` says
    why there is no slope.
    """
    given = taken_by("sensitivity", system).with_targets(targets)
    system = _without_idle_penalty(given)
    tolerances = _TOLERANCES if tolerance is None else (checked_tolerance(tolerance),)
    with budget.job("sensitivity", time_limit, progress):
        optimum = _optimum(system, method, tolerances)
        numbers = numbers_of(system, stake_of(system, optimum))
        slopes, tied = _slopes(system, optimum, method)
        rows = {}
        for number in (number for number in numbers if number.is_free):
            budget.tick(number.key)
            if math.isnan(slopes.get(number.key, 0.0)):
                rows[number.key] = _row(number.value, math.nan, math.nan, ENDLESS)
            elif number.key in tied:
                rows[number.key] = _row_at_tie(system, optimum, numbers, number, method)
            else:
                slope = slopes.get(number.key, 0.0)
                up = slope if number.value < number.most else math.nan
                rows[number.key] = _row(
                    number.value, up, slope if number.value else math.nan, EXACT
                )
    for key, penalty in _penalties(given).items():
        if penalty != _penalties(system)[key]:
            rows[key] = _row(penalty, 0.0, 0.0, EXACT)
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("key")
    frame.attrs["reward_rate"] = optimum.reward_rate
    return frame


def _without_idle_penalty(system: System) -> System:
    """The same optimum and slopes, without a huge discard penalty whose rounding would hide ties.

    If some station takes any number of customers for less than the penalty each, nobody is ever
    discarded, and a higher penalty changes nothing. Under targets that need not be so.
    """
    if system.targets or system.forbids_discards or not system.streams.are_alike:
        return system
    costs = [math.inf]
    for arm in budget.paced(set(arms_of(system))):
        steps = Steps.of_station(arm.net)
        if arm.station.room is None and steps.departures.all():
            costs.append(float((-steps.rewards / steps.departures).max()))
    ample = _AMPLE_PENALTY * max(min(costs), float(system.streams.money["reward"].max()))
    if not 0 < ample < system.streams.penalties[0]:
        return system
    return system.with_changes({key: min(x, ample) for key, x in _penalties(system).items()})


def _penalties(system: System) -> dict[str, float]:
    """The finite discard penalties of the system and of each class, by key."""
    keys = ["discard_penalty", *(f"{name}.discard_penalty" for name in system.class_names)]
    penalties = zip(
        keys, [system.discard_penalty, *system.streams.penalties.tolist()], strict=False
    )
    return {key: penalty for key, penalty in penalties if penalty < math.inf}


def _optimum(system: System, method: str, tolerances: tuple[float, ...]) -> Optimum:
    for tolerance in tolerances:
        found = budget.attempt(partial(optimize, system, method=method, tolerance=tolerance))
        if not isinstance(found, Exception):
            return found
        failure = found
    raise failure


def _row(value: float, up: float, down: float, kind: str) -> dict[str, Any]:
    if math.isnan(up):
        sides = "none" if math.isnan(down) else "down only"
    else:
        sides = "up only" if math.isnan(down) else "both" if up == down else "tie"
    # Adding 0 turns −0 into 0.
    slopes = {"slope": down if math.isnan(up) else up, "slope_up": up, "slope_down": down}
    slopes = {name: slope + 0.0 for name, slope in slopes.items()}
    return {"value": value, **slopes, "sides": sides, "kind": kind}


def _row_at_tie(
    system: System, optimum: Optimum, numbers: Sequence[Number], number: Number, method: str
) -> dict[str, Any]:
    """From a solve to each side.

    Those are in units that make the arrival rate and the stake about 1, since a nudge in the
    user's units may be beyond what a model can hold.
    """
    stake, size = stake_of(system, optimum), number.value or number.typical
    money = stake + system.discard_cost_rate
    gain_unit = math.prod(units_of(system, stake))
    step = max(_NUDGE * size, _VISIBLE * number.typical * money / stake)
    nudge = max(_NUDGE, step / max(size, number.typical))
    if nudge > _LARGEST_NUDGE:
        return _row(number.value, math.nan, math.nan, UNRESOLVED)

    def slope_at(value: float) -> float:
        if not 0 <= value <= number.most:
            return math.nan
        changes = {n.key: n.in_units(n.value) for n in numbers if n.is_given}
        try:
            nearby = system.with_changes(changes).with_changes({number.key: number.in_units(value)})
            found = _optimum(nearby, method, _NEARBY_TOLERANCES)
        except (InfeasibleError, UnstableError):
            return math.nan
        except ModelError:
            raise SolverError("No one unit holds all the model's numbers.") from None
        if gain_unit * (found.upper - found.lower) > _NEARBY_WIDTH * money:
            raise SolverError("The two sides of the tie cannot be told apart.")
        slope = gain_unit * _slopes(nearby, found, method)[0].get(number.key, 0.0)
        slope /= number.unit if number.table is None else 1.0
        moved = gain_unit * found.reward_rate - optimum.reward_rate
        has_jumped = abs(moved - slope * (value - number.value)) > _JUMP * money
        return math.nan if has_jumped else slope

    found = budget.attempt(lambda: (slope_at(number.value + step), slope_at(number.value - step)))
    if isinstance(found, Exception):
        # Identical stations are solved by their counts, but not once one of them differs.
        kind = TOO_LARGE if isinstance(found, TooLargeError) else UNRESOLVED
        return _row(number.value, math.nan, math.nan, kind)
    up, down = found
    typical_slope = abs(up) + abs(down) + stake / max(size, number.typical)
    if abs(up - down) <= _SAME_SLOPE * nudge * typical_slope:
        up = down = (up + down) / 2
    return _row(number.value, up, down, NEARBY)


def _slopes(system: System, optimum: Optimum, method: str) -> tuple[dict[str, float], set[str]]:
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
    return slopes, tied if margins.is_unique else set(slopes)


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
