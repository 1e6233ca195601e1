"""Every public function against the table of which takes which kind of model."""

import inspect
import math
import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lpbandit as lb
from lpbandit.model.scope import CLASSES, NO_DISCARDS, OWN_TIMES, SCOPE, TABLES, WRAP_UP

LIMITS = Path(__file__).parents[2] / "docs" / "limits.md"
WAITS = {"abandonment_rate": 2.0, "abandons": "while_waiting", "abandonment_penalty": 1.5}
PLAIN = lb.System(
    2.0,
    [
        WAITS | {"name": "a", "service_rate": 1.5, "reward": 1.5, "server_cost": 0.5},
        WAITS | {"name": "b", "service_rate": 1.0, "reward": 1.0, "server_cost": 0.4},
    ],
    0.1,
)
MODELS = {
    CLASSES: lb.System(
        None,
        PLAIN.declared,
        0.1,
        classes=[
            {"name": "gold", "arrival_rate": 0.5, "reward": 9},
            {"name": "local", "arrival_rate": 1.5, "stations": ["b"]},
        ],
    ),
    TABLES: PLAIN.with_changes({"a.holding_costs": [2.0, 5.0]}),
    NO_DISCARDS: PLAIN.with_changes({"discard_penalty": math.inf}),
}


def public(name):
    if name == "to_bandit":
        return lb.System.to_bandit
    owner, _, own = name.partition("(")[0].rpartition(".")
    return getattr(getattr(lb, owner) if owner else lb, own)


def with_policy(name, **options):
    return lambda system: public(name)(system, lb.policies.pooled(system), **options)


def solved(name, *arguments):
    return lambda system: public(name)(system, *arguments).solve().value


def reported(system, path):
    lb.report(system, path, effort=0.1)
    return [float(x) for x in re.findall(r"earns (-?\d+\.\d+)", path.read_text(encoding="utf-8"))]


SHORT_RUN = {"arrivals": 2**14, "seed": 0}
DAY = pd.DataFrame({"length": [20.0], "arrival_rate": [2.0]})
CALLS = {
    "evaluate": with_policy("evaluate"),
    "simulate": with_policy("simulate", **SHORT_RUN),
    "simulate_difference": lambda s: lb.simulate_difference(
        s, lb.policies.pooled(s), lb.policies.shortest_queue(s), **SHORT_RUN
    ),
    "simulate_days": with_policy("simulate_days", periods=DAY, days=20, seed=0),
    "plot.distribution": with_policy("plot.distribution"),
    "plot.policy": lambda s: lb.plot.policy(lb.optimize(s).policy),
    "polyhedral.exact_gap": lambda s: lb.polyhedral.exact_gap(s, lb.policies.shortest_queue(s)),
    "relax(order=2)": partial(lb.relax, order=2),
    "pooled_bound(caps > 0)": partial(lb.pooled_bound, caps=1),
    "to_bandit": lambda s: lb.optimize(s.to_bandit(4)),
    "trade_off": lambda s: lb.trade_off(s, "max_mean_wait", [0.5]),
    "sweep": lambda s: lb.sweep(lb.optimize, s, {"arrival_rate": [1.0]}),
    "staff": lambda s: lb.staff(s.with_changes({"max_servers": 2}), objective="profit"),
    "policies.from_indices": lambda s: lb.policies.from_indices(s, [[2, 0], [1, 0]]),
    "lp.station": solved("lp.station", "a"),
    **{f"lp.{name}": solved(f"lp.{name}") for name in ("full", "relaxation", "pairwise", "pooled")},
    **{n: partial(public(n), effort=0.5) for n in ("simple_rule", "rank_policies", "best_policy")},
}
# These read no holding cost, or no penalty, of any kind.
BLIND = {
    TABLES: {"check_conditions", "policies.from_indices"},
    # With no capacity, a shared queue turns nobody away.
    NO_DISCARDS: {"shared_queue"},
    CLASSES: set(),
}
for blind in (BLIND[TABLES], BLIND[NO_DISCARDS]):
    blind |= {"policies.shortest_queue", "policies.shortest_expected_delay"}


def numbers(found):
    """What an answer says, apart from the model that it carries."""
    if isinstance(found, lb.Policy):
        names = found.system.class_names or [None]
        states = np.ndindex(4, 4)
        return [{str(found.probabilities(n, customer=name)) for name in names} for n in states]
    if hasattr(found, "get_figure"):
        found = found.get_figure() or found
        found.canvas.draw()
        pixels = bytes(found.canvas.buffer_rgba())
        plt.close(found)
        return pixels
    if hasattr(found, "_rows"):
        return [value for _, value, kind, _ in found._rows() if kind][:1]
    if isinstance(found, pd.DataFrame | pd.Series):
        return np.asarray(found).astype(str).tolist()
    return sorted(found.edges) if hasattr(found, "edges") else str(found)


@pytest.mark.filterwarnings("ignore:.*too short")
@pytest.mark.parametrize("name", SCOPE)
def test_a_function_refuses_a_kind_of_model_or_heeds_it(name, tmp_path):
    call = CALLS.get(name, public(name))
    call = partial(reported, path=tmp_path / "page.html") if name == "report" else call
    plain = numbers(call(PLAIN))
    for kind, system in MODELS.items():
        if kind in SCOPE[name]:
            message = f"cannot take a system with {kind}. Use {SCOPE[name][kind]} instead"
            with pytest.raises(lb.ModelError, match=re.escape(message)):
                call(system)
        else:
            assert (numbers(call(system)) == plain) == (name in BLIND[kind]), kind


@pytest.mark.parametrize("name", [n for n in SCOPE if OWN_TIMES in SCOPE[n]])
def test_only_the_shared_queue_of_a_plan_takes_a_class_with_times_of_its_own(name, tmp_path):
    call = CALLS.get(name, public(name))
    call = partial(reported, path=tmp_path / "page.html") if name == "report" else call
    if name in ("evaluate", "simulate", "simulate_days", "plot.distribution"):
        call = partial(public(name), policy=lambda counts: 0)
        call = partial(call, periods=DAY) if name == "simulate_days" else call
    for key in ("mean_service_time", "mean_patience", "priority"):
        classes = [{"name": "gold", "arrival_rate": 1, key: 2}, {"name": "rest", "arrival_rate": 1}]
        with pytest.raises(lb.ModelError, match=f"cannot take a system with {OWN_TIMES}"):
            call(lb.System(None, PLAIN.declared, classes=classes))


@pytest.mark.filterwarnings("ignore:.*too short")
@pytest.mark.parametrize("name", [n for n in SCOPE if not n.startswith("plot.") and n != "report"])
def test_a_function_adds_wrap_up_to_the_service_time_or_refuses_it(name):
    call = CALLS.get(name, public(name))
    # The sum, 2, is exact in floating point, and makes the other station the faster.
    wrapped = PLAIN.with_changes({"a.service_rate": 2, "a.wrap_up_time": 1.5, "a.reward": 3})
    if WRAP_UP in SCOPE[name]:
        with pytest.raises(lb.ModelError, match=f"cannot take a system with {WRAP_UP}"):
            call(wrapped)
    else:
        summed = PLAIN.with_changes({"a.service_rate": 0.5, "a.reward": 3})
        assert numbers(call(wrapped)) == numbers(call(summed))


def test_every_function_of_a_system_is_in_the_table():
    found = {lb.System.to_bandit}
    for prefix in ("", "lp", "plot", "policies", "polyhedral"):
        for name in (getattr(lb, prefix) if prefix else lb).__all__:
            function = public(f"{prefix}.{name}")
            if inspect.isfunction(function):
                system = inspect.signature(function).parameters.get("system")
                if function in (lb.report, lb.plot.policy) or (
                    system and system.default is system.empty
                ):
                    found.add(function)
    assert found == set(map(public, SCOPE))


def test_the_manual_shows_the_table():
    section = LIMITS.read_text(encoding="utf-8").split("## Which function")[1].split("\n## ")[0]
    shown = {}
    for row in re.findall(r"^\| (`.*) \|$", section, re.MULTILINE):
        names, *cells = row.split(" | ")
        pairs = zip((CLASSES, TABLES, NO_DISCARDS), cells, strict=True)
        refused = {kind: cell.removeprefix("No: use ") for kind, cell in pairs if cell != "Yes"}
        shown |= dict.fromkeys(re.findall("`(.*?)`", names), refused)
    apart = (OWN_TIMES, WRAP_UP)
    assert shown == {n: {k: x for k, x in SCOPE[n].items() if k not in apart} for n in SCOPE}


def test_a_function_that_the_manual_does_not_list_refuses_a_bandit(tmp_path):
    listed = LIMITS.read_text(encoding="utf-8").split("the rest refuse one:")[1].split("\n\n")[0]
    taking, bandit = re.findall("`(.*?)`", listed), PLAIN.to_bandit(2)
    for name in SCOPE.keys() - {"to_bandit", "plot.policy"}:
        function = public(name)
        needed = [
            p for p in inspect.signature(function).parameters.values() if p.default is p.empty
        ]
        others = [tmp_path / "page.html" for p in needed[1:] if p.kind is p.POSITIONAL_OR_KEYWORD]
        if name.partition("(")[0] not in taking:
            with pytest.raises(lb.ModelError, match=r"(?i)bandit"):
                function(bandit, *others)
        elif not others:
            assert function(bandit) is not None
    plt.close("all")
