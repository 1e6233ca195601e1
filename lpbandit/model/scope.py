"""Which function takes which kind of model. docs/limits.md shows this table."""

from __future__ import annotations

from collections.abc import Container

from lpbandit.errors import ModelError
from lpbandit.model.system import System, as_system

CLASSES, TABLES, NO_DISCARDS = "unlike classes", "holding_costs", "discard_penalty = inf"
OWN_TIMES = "a class's own mean_service_time, mean_patience or priority"
WRAP_UP = "wrap_up_time"
_PRICES = {CLASSES: "relax(system).policy"}
_THEOREM_4 = {CLASSES: "compare", NO_DISCARDS: "compare"}
_TAKE_ALL = (
    *("optimize", "evaluate", "compare", "relax", "pooled_bound", "approximate", "simple_rule"),
    *("simulate", "simulate_difference", "rank_policies", "best_policy"),
    *("trade_off", "report", "lp.full", "lp.relaxation", "lp.station"),
    *("policies.from_indices", "policies.individually_optimal", "policies.pooled"),
    *("policies.shortest_expected_delay", "policies.shortest_queue"),
    *("plot.distribution", "plot.indices", "plot.policy", "plot.relaxation"),
)
_POLYHEDRAL = (
    *("activity", "activity_weights", "all_bounds", "corollary_bound", "exact_gap"),
    *("heavy_traffic_indices", "heavy_traffic_limit", "index_ordering", "individual_indices"),
    "light_traffic_bound",
)
# Those of the functions that refuse unlike classes which apply the targets.
_APPLY_TARGETS = ("relax(order=2)", "lp.pairwise", "lp.pooled", "staff", "shared_queue")

_BY_HEAD_COUNTS: dict[str, dict[str, str]] = {
    **{name: {} for name in _TAKE_ALL},
    "whittle_indices": _PRICES,
    "index_policy": _PRICES,
    "check_conditions": _PRICES,
    "policies.static_split": _PRICES,
    "policies.improved_split": _PRICES,
    "relax(order=2)": {CLASSES: "approximate"},
    "pooled_bound(caps > 0)": {CLASSES: "approximate"},
    "lp.pairwise": {CLASSES: "lp.relaxation"},
    "lp.pooled": {CLASSES: "lp.relaxation"},
    "suboptimality_bound": _THEOREM_4,
    "transition_graph": {CLASSES: "evaluate", NO_DISCARDS: "evaluate"},
    "visited_states": {CLASSES: "evaluate", NO_DISCARDS: "evaluate"},
    **{f"polyhedral.{name}": _THEOREM_4 for name in _POLYHEDRAL},
    "sensitivity": {WRAP_UP: "a mean_service_time that includes it"},
    "to_bandit": {NO_DISCARDS: "a finite discard_penalty"},
    "shared_queue": {CLASSES: "simulate_days", TABLES: "evaluate"},
    "staff": {
        CLASSES: "the policy 'shared_queue'",
        NO_DISCARDS: "the target max_discard_fraction = 0",
    },
}
_FOLLOW_CUSTOMERS = {OWN_TIMES: "simulate_days or staff with the shared queue"}
# Every public function of a system: the kinds that it refuses, each with what to use instead.
SCOPE: dict[str, dict[str, str]] = {
    **{name: _FOLLOW_CUSTOMERS | refused for name, refused in _BY_HEAD_COUNTS.items()},
    "simulate_days": _FOLLOW_CUSTOMERS,
    "sweep": {},
}


def kinds_in(system: System) -> list[str]:
    """What the system has beyond the paper's model. Classes with a target count as unlike."""
    has_class_targets = any(target.customer is not None for target in system.targets.limits)
    found = {
        OWN_TIMES: system.streams.have_own_times,
        CLASSES: has_class_targets or not system.streams.are_alike,
        TABLES: system.has_cost_tables,
        NO_DISCARDS: system.forbids_discards,
        WRAP_UP: any(entry.wrap_up_time for entry in system.declared),
    }
    return [kind for kind, is_there in found.items() if is_there]


def tells_classes_apart(system: System) -> bool:
    """Whether the classes are unlike, if only in the order in which they try the stations."""
    if not system.classes or CLASSES in kinds_in(system):
        return bool(system.classes)
    return bool((system.streams.ranks != system.as_one_stream().streams.ranks).any())


def refused_by(function: str, system: System, besides: Container[str] = ()) -> str | None:
    """The kind of model for which `function` cannot take this system, if there is one."""
    relevant = system if function in _APPLY_TARGETS else system.with_targets({})
    return next((k for k in kinds_in(relevant) if k in SCOPE[function] and k not in besides), None)


def require_taken(function: str, system: System, besides: Container[str] = ()) -> None:
    """`besides` has the kinds that the function does take with the options in hand."""
    if kind := refused_by(function, system, besides):
        raise ModelError(
            f"{function} cannot take a system with {kind}.",
            f"Use {SCOPE[function][kind]} instead.",
            key="classes" if kind in (CLASSES, OWN_TIMES) else kind.split()[0],
        )


def taken_by(function: str, system: object) -> System:
    """The system, unless `function` cannot take it or it is overloaded.

    A function that refuses unlike classes gets like ones as the one stream that they are.
    """
    checked = as_system(system)
    require_taken(function, checked)
    checked.require_stable()
    return checked.as_one_stream() if CLASSES in SCOPE[function] else checked
