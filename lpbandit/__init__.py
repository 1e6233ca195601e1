"""Admission control and routing of impatient customers to unlike stations, and any other restless
bandit.

Start with `read` or `example`, then `compare`. Names load on first use, so that importing the
package does not wait for Pyomo, numba, pandas or matplotlib.
"""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

_SUBPACKAGES = ("lp", "paper", "plot", "policies", "polyhedral")
_HOMES = {
    "bandits.arm": ("Arm",),
    "bandits.bandit": ("Bandit",),
    "search.approximation": ("approximate",),
    "studies.comparison": ("compare",),
    "queues.conditions": ("check_conditions",),
    "errors": (
        "CrossCheckError",
        "Error",
        "InfeasibleError",
        "ModelError",
        "NotIndexableError",
        "SolverError",
        "TimeLimitError",
        "TooLargeError",
        "UnstableError",
    ),
    "solver.evaluation": ("evaluate",),
    "bounds.indices": ("whittle_indices",),
    "io.models": ("example", "examples", "read"),
    "solver.optimum": ("optimize",),
    "policies": ("Policy", "index_policy"),
    "polyhedral": ("suboptimality_bound", "transition_graph", "visited_states"),
    "bandits.random_bandits": ("random_bandit",),
    "model.random_systems": ("random_system",),
    "search.ranking": ("best_policy", "rank_policies"),
    "bounds.pooled": ("pooled_bound",),
    "bounds.relaxation": ("relax",),
    "reporting": ("report",),
    "planning.staffing.staff": ("staff",),
    "solver.shared_queue": ("shared_queue",),
    "studies.sensitivity": ("sensitivity",),
    "search.simple_rule": ("simple_rule",),
    "solver.simulation": ("simulate", "simulate_difference"),
    "planning.checking": ("check",),
    "planning.days.simulation": ("simulate_days",),
    "planning.fitting.fit": ("fit",),
    "model.customers": ("CustomerClass",),
    "model.station": ("Station",),
    "sweeps.running": ("sweep",),
    "sweeps.summary": ("sweep_summary",),
    "model.system": ("System",),
    "studies.tradeoffs": ("trade_off",),
}
_HOME_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted([*_SUBPACKAGES, *_HOME_OF])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
