"""The slope of the optimal reward rate in each number of the model, from one solve.

By the envelope theorem, a change too small to alter the best policy moves the optimum as it moves
that policy's own reward, with any targets priced in. Where policies tie, each direction has its
own best policy, and so its own slope. Those are found by solving again just to either side.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from lpbandit.errors import StoppedEarly
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.queues.arms import arms_of
from lpbandit.queues.pool import Steps
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT
from lpbandit.solver.certificate import checked_tolerance
from lpbandit.solver.margins import stake_of
from lpbandit.solver.optimum import Optimum
from lpbandit.studies.model_numbers import (
    numbers_of,
)
from lpbandit.studies.slopes import slopes_of
from lpbandit.studies.ties import TOO_LARGE, Sides, Ties, first_reached
from lpbandit.support import budget
from lpbandit.support.lazy import pd
from lpbandit.support.work import STEPS_PER_EFFORT

ENDLESS = "none: endless queue"
# Each is tried in turn until one is reached.
_TOLERANCES = (1e-8, 1e-7, 1e-6)
# A tolerance that was missed after this effort was too slow, and not beyond rounding.
_GIVING_UP = 4
# A discard penalty is cut to this many times the most that a customer can earn or cost.
_AMPLE_PENALTY = 100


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
    with budget.job("sensitivity", time_limit, progress), ExitStack() as later:
        first_step = budget.steps_done()
        optimum, reached = first_reached(system, method, tolerances)
        later.enter_context(_reporting(optimum))
        effort = (budget.steps_done() - first_step) / STEPS_PER_EFFORT
        numbers = numbers_of(system, stake_of(system, optimum))
        slopes, tied = slopes_of(system, optimum, method)
        free = [number for number in numbers if number.is_free]
        endless = {key for key, slope in slopes.items() if math.isnan(slope)}
        unsure, rows = [number for number in free if number.key in tied - endless], {}
        if reached > tolerances[0] and effort > _GIVING_UP:
            # A solve beside a tie needs a finer tolerance than the one that was too slow.
            sides = {number.key: Sides(math.nan, math.nan, TOO_LARGE) for number in unsure}
        else:
            sides = Ties(system, optimum, numbers, method, effort).sides(unsure)
        for number in free:
            if number.key in endless:
                rows[number.key] = _row(number.value, math.nan, math.nan, ENDLESS)
            elif number.key in tied:
                rows[number.key] = _row(number.value, *sides[number.key])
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


@contextmanager
def _reporting(optimum: Optimum) -> Iterator[None]:
    """An early stop gives the system's own bounds, and not those of a solve beside it."""
    try:
        yield
    except StoppedEarly as error:
        error.lower, error.upper, error.policy = optimum.lower, optimum.upper, optimum.policy
        raise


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


def _row(value: float, up: float, down: float, kind: str) -> dict[str, Any]:
    if math.isnan(up):
        sides = "none" if math.isnan(down) else "down only"
    else:
        sides = "up only" if math.isnan(down) else "both" if up == down else "tie"
    # Adding 0 turns −0 into 0.
    slopes = {"slope": down if math.isnan(up) else up, "slope_up": up, "slope_down": down}
    slopes = {name: slope + 0.0 for name, slope in slopes.items()}
    return {"value": value, **slopes, "sides": sides, "kind": kind}
