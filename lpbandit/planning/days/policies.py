"""What `simulate_days` accepts as a policy, and the systems that it can play."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lpbandit.errors import ModelError, TooLargeError, UnstableError
from lpbandit.model.scope import require_taken
from lpbandit.model.system import System
from lpbandit.planning.periods import Period
from lpbandit.policies import Policy, shortest_expected_delay, shortest_queue
from lpbandit.policies.function import as_policy
from lpbandit.queues.shared import why_not_shared
from lpbandit.search.policy_names import makers
from lpbandit.solver.shared_queue import SharedQueue, shared_queue
from lpbandit.support import budget, checks

SHARED_QUEUE = "shared_queue"
_Maker = Callable[[System], Policy]


def require_individual_customers(system: System, periods: Sequence[Period]) -> None:
    """Refuse what has no meaning for customers who are followed one by one through a day."""
    for period in periods:
        if period.system.names != system.names:
            raise ModelError(
                f"{period.label} changes which stations there are, so queues cannot carry over.",
                "Keep each name and count all day, and close a station with servers = 0.",
                key="periods",
            )
        for station in period.system.declared:
            if station.service_rates is not None:
                raise ModelError(
                    f"station {station.name!r} has service_rates, which are totals and do not say "
                    "how long any one customer is served or will wait.",
                    "Give servers and service_rate, or use simulate for a steady period.",
                    station=station.name,
                    key="service_rates",
                )


def policies_by_period(given: Any, periods: Sequence[Period]) -> list[Policy] | None:
    """A policy for each period, or `None` for the shared queue."""
    entries = _one_for_each(given, len(periods))
    shared = [_is_shared_queue(entry) for entry in entries]
    if all(shared):
        for period in periods:
            if (objection := why_not_shared(period.system, simulated=True)) is not None:
                raise checks.placed(period.label, objection)
        return None
    if any(shared):
        raise ModelError(
            f"{periods[shared.index(True)].label} has the shared queue and "
            f"{periods[shared.index(False)].label} a routing policy.",
            "Use one shared queue all day, or a routing policy in every period.",
            key="policy",
        )
    named = makers()
    made: dict[Any, Policy] = {}
    policies = []
    for entry, period in zip(entries, periods, strict=True):
        budget.tick()
        require_taken("simulate_days", period.system)
        maker = _maker(entry, named)
        allowed = period.system.streams.allowed.tobytes()
        key = (id(entry), allowed) if maker is None else (maker, period.system)
        if key not in made:
            made[key] = as_policy(period.system, entry) if maker is None else _made(maker, period)
        policies.append(made[key])
    return policies


def _made(maker: _Maker, period: Period) -> Policy:
    system = period.system
    if system.forbids_discards and maker in (shortest_queue, shortest_expected_delay):
        # These ignore the arrival rate, so they can serve a period that is overloaded.
        system = system.with_changes({"arrival_rate": 0.0})
    try:
        with checks.located(period.label):
            # Without arrivals no policy is ever asked, so any one will do.
            return (maker if period.system.arrival_rate else shortest_queue)(system)
    except UnstableError as error:
        raise UnstableError(
            f"{period.label} has no steady state to work this policy out for. {error.reason}",
            "Name 'shortest_queue' or 'shortest_expected_delay', or give a policy that was made "
            "for a quieter period.",
            key="policy",
        ) from error
    except TooLargeError as error:
        raise TooLargeError(
            f"{period.label} is too large to work this policy out for.",
            "Name a simpler one, such as 'pooled' or 'shortest_queue'.",
            key="policy",
        ) from error


def _one_for_each(given: Any, periods: int) -> list[Any]:
    """A list of numbers, or of lists of them, is one policy's table."""
    is_list = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    if not (is_list or hasattr(given, "iloc")) or getattr(given, "ndim", 1) != 1:
        return [given] * periods
    entries = list(given)
    if entries and not any(
        callable(entry) or isinstance(entry, str | Mapping | np.ndarray) or _is_shared_queue(entry)
        for entry in entries
    ):
        return [given] * periods
    if len(entries) != periods:
        raise ModelError(
            f"policy lists {len(entries)} policies, and there are {periods} periods.",
            "Give one for each period, or a single policy for the whole day.",
            key="policy",
        )
    return entries


def _is_shared_queue(entry: Any) -> bool:
    if isinstance(entry, str):
        return entry == SHARED_QUEUE
    return entry is shared_queue or isinstance(entry, SharedQueue)


def _maker(entry: Any, named: Mapping[str, _Maker]) -> _Maker | None:
    """What makes this entry's policy from a period's system, if it is a name or such a function."""
    if not isinstance(entry, str):
        return next((maker for maker in named.values() if maker is entry), None)
    if entry not in named:
        hint = checks.suggestion(entry, [*named, SHARED_QUEUE])
        raise ModelError(f"no policy is named {checks.shown(entry)}.", hint, key="policy")
    return named[entry]
