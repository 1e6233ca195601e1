"""Two ways to write one system give the same figures, in every function that takes both."""

import numpy as np
import pandas as pd
import pytest

import lpbandit as lb
from lpbandit.model.scope import CLASSES, SCOPE

_WAITING = {"abandonment_rate": 0.5, "abandons": "while_waiting", "abandonment_penalty": 1}
_STATIONS = [
    {"name": "fast", "service_rate": 1.5, "reward": 2, "holding_cost": 0.75, **_WAITING},
    {"name": "slow", "service_rate": 1.25, "servers": 2, "reward": 1, "holding_cost": 1.125},
]
LINEAR = lb.System(2, _STATIONS, 0.5)
# One table ends within the queues that occur, and one far beyond them.
TABLED = LINEAR.with_changes(
    {"fast.holding_costs": [0.75, 1.5], "slow.holding_costs": 1.125 * np.arange(1, 41)}
)
# The classes' own penalty stands, and not the system's.
ALIKE = lb.System(
    stations=_STATIONS,
    discard_penalty=7,
    classes=[
        {"name": name, "arrival_rate": rate, "discard_penalty": 0.5}
        for name, rate in [("a", 0.5), ("b", 1.5)]
    ],
)
_DAY = pd.DataFrame({"length": [20], "arrival_rate": [2]})
_SHORT = {"arrivals": 5000, "seed": 1}


def _shortest(head_counts):
    return None if min(head_counts) > 2 else int(np.argmin(head_counts))


def _earned(policy):
    return lb.evaluate(LINEAR, policy).reward_rate


def _edges(graph):
    return [(*a, *b, rate) for a, b, rate in graph.edges(data="rate")]


CALLS = {
    "evaluate": lambda s: lb.evaluate(s, _shortest),
    "optimize": lb.optimize,
    "compare": lb.compare,
    "relax": lb.relax,
    "relax(order=2)": lambda s: lb.relax(s, order=2),
    "pooled_bound": lb.pooled_bound,
    "pooled_bound(caps > 0)": lambda s: lb.pooled_bound(s, 2),
    "approximate": lambda s: lb.approximate(s, effort=1),
    "simple_rule": lambda s: _earned(lb.simple_rule(s, effort=1)),
    "simulate": lambda s: lb.simulate(s, _shortest, **_SHORT),
    "simulate_difference": lambda s: lb.simulate_difference(
        s, _shortest, lb.index_policy(s), **_SHORT
    ),
    "simulate_days": lambda s: lb.simulate_days(s, lb.index_policy(s), _DAY, days=50),
    "rank_policies": lambda s: lb.rank_policies(s, pairwise=False).sort_index().reward_rate,
    "best_policy": lambda s: _earned(lb.best_policy(s, pairwise=False)),
    "sensitivity": lambda s: lb.sensitivity(s).loc[["arrival_rate", "slow.service_rate"]],
    "trade_off": lambda s: lb.trade_off(s, "max_discard_fraction", [0.1]).reward_rate,
    "to_bandit": lambda s: lb.optimize(s.to_bandit(4)).value,
    "sweep": lambda s: lb.sweep(lb.relax, s, {"arrival_rate": [1]}),
    "staff": lambda s: lb.staff(
        s.with_changes({"max_servers": 2, "server_cost": 0.5}), policy="index", objective="profit"
    ),
    "lp.full": lambda s: lb.lp.full(s, 6).solve().value,
    "lp.relaxation": lambda s: lb.lp.relaxation(s).solve().value,
    "lp.station": lambda s: lb.lp.station(s, "slow", 0.2).solve().value,
    "lp.pairwise": lambda s: lb.lp.pairwise(s).solve().value,
    "lp.pooled": lambda s: lb.lp.pooled(s).solve().value,
    "whittle_indices": lambda s: [lb.whittle_indices(s, 50, way) for way in ("formula", "lp")],
    "index_policy": lambda s: lb.index_policy(s).score_table(50),
    "check_conditions": lb.check_conditions,
    "policies.individually_optimal": lambda s: lb.policies.individually_optimal(s).score_table(50),
    "policies.pooled": lambda s: _earned(lb.policies.pooled(s)),
    "policies.static_split": lambda s: lb.policies.static_split(s).shares,
    "policies.improved_split": lambda s: lb.policies.improved_split(s).score_table(50),
    "suboptimality_bound": lambda s: lb.suboptimality_bound(s, _shortest, tolerance=1e-3),
    "transition_graph": lambda s: _edges(lb.transition_graph(s)),
    "visited_states": lambda s: lb.visited_states(s, _shortest),
    **{name: getattr(lb.polyhedral, name[11:]) for name in SCOPE if name.startswith("polyhedral.")},
    "polyhedral.all_bounds": lambda s: lb.polyhedral.all_bounds(s, tolerance=1e-3),
}
# These read no cost, only show the figures of others, or refuse a table.
_LEFT_OUT = ("plot.", "report", "policies.from_indices", "policies.shortest_", "shared_queue")


def _figures(result, path=""):
    """Every number in a result, by where it stands."""
    if isinstance(result, pd.DataFrame | pd.Series):
        result = result.reset_index().to_dict()
    elif hasattr(result, "provenance"):
        result = {} if callable(result) else result.to_dict()
    elif isinstance(result, list | tuple | np.ndarray):
        result = dict(enumerate(result))
    if isinstance(result, dict):
        parts = (_figures(part, f"{path}/{key}") for key, part in result.items())
        return {key: number for part in parts for key, number in part.items()}
    return {path: float(result)} if isinstance(result, int | float) else {}


def _assert_same(found, wanted):
    found, wanted = _figures(found), _figures(wanted)
    assert wanted
    shared = {key: found.get(key) for key in wanted}
    assert shared == pytest.approx(wanted, rel=2e-6, abs=2e-6, nan_ok=True)


def test_the_calls_cover_every_public_function():
    assert {name for name in SCOPE if not name.startswith(_LEFT_OUT)} == set(CALLS)


@pytest.mark.parametrize("name", CALLS)
def test_a_straight_table_is_a_holding_cost_and_like_classes_are_one_stream(name):
    wanted = CALLS[name](LINEAR)
    _assert_same(CALLS[name](TABLED), wanted)
    if CLASSES in SCOPE[name]:
        _assert_same(CALLS[name](ALIKE), wanted)


@pytest.mark.parametrize(
    "call",
    [
        lambda system, policy: lb.suboptimality_bound(system, policy, tolerance=1e-3),
        lb.polyhedral.activity,
        lb.polyhedral.exact_gap,
        lb.visited_states,
        lambda system, policy: _edges(lb.transition_graph(system, policy)),
    ],
)
def test_a_policy_that_tells_like_classes_apart_is_one_that_draws_lots(call):
    def by_class(head_counts, customer):
        position = "ab".index(customer)
        return position if head_counts[position] < 9 else None

    def by_lots(head_counts):
        chances = {m: share for m, share in enumerate([0.25, 0.75]) if head_counts[m] < 9}
        return chances | {None: 1 - sum(chances.values())}

    _assert_same(call(ALIKE, by_class), call(LINEAR, by_lots))
