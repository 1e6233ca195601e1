"""The policies, volumes, closings and bad input of `simulate_days`, and its picture."""

import itertools
import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from policy_cases import policy_of_kind
from scipy import stats

import lpbandit as lb
from lpbandit.engines.routing.router import Router
from lpbandit.policies.pooling import PooledPolicy
from lpbandit.policies.table import CountsPolicy, TablePolicy
from lpbandit.search.policy_names import makers
from lpbandit.spaces.boxes import Routing
from lpbandit.spaces.cells import CellRouting, Cells
from lpbandit.support import memory

TEAM = {"service_rate": 1, "reward": 2, "abandonment_rate": 0.5, "abandons": "while_waiting"}
TEAMS = [
    TEAM | {"name": "north", "servers": 2, "abandonment_penalty": 3},
    TEAM | {"name": "south", "service_rate": 0.7, "abandonment_penalty": 1},
    TEAM | {"name": "east", "service_rate": 1.2, "abandonment_penalty": 2},
]
TARGETS = {"min_service_level": 0.6, "service_level_time": 0.3, "north.max_utilisation": 0.8}
SYSTEM = lb.System(4, TEAMS, 0.5, TARGETS)
PLAIN = SYSTEM.with_targets({})
DAY = pd.DataFrame({"start": ["09:00", "09:30"], "length": 30, "arrival_rate": [3, 5]})


def days_of(policy, system=SYSTEM, periods=DAY, days=20, **options):
    return lb.simulate_days(system, policy, periods, days, **options).by_day


def randomised_table(system):
    chances = np.random.default_rng(0).dirichlet([1] * 4, (3, 3, 3))[..., :3]
    chances[0] = [1, 0, 0]
    return TablePolicy(system, Routing.from_chances(chances))


def counts_with_lotteries(system):
    """Each cell draws between one open slot of each kind, so slots keep the stations' order."""
    cells = Cells(((1, 0), (2,)), (3, 2))
    numbers, slots = np.indices((cells.size, 7)).reshape(2, -1)
    can_join = (cells.after_joining(numbers, slots) != numbers).reshape(cells.size, 7)
    can_join[:, :4] &= can_join[:, :4].cumsum(axis=1) == 1
    chances = can_join * np.random.default_rng(0).random(can_join.shape) / 3
    actions = np.full(cells.size, -1)
    return CountsPolicy(system, CellRouting(cells, actions, np.arange(cells.size), chances))


MAKERS = lb.policies.NAMED | {
    "optimal": lambda system: lb.optimize(system, tolerance=1e-3).policy,
    "pairwise": lambda system: lb.relax(system, 2).policy,
    "randomised": randomised_table,
    "pooled by lot": lambda system: PooledPolicy(system, 4, 0.3),
    "against the rest": partial(policy_of_kind, "against_the_rest"),
    "overflow": partial(policy_of_kind, "overflow"),
    "counts": counts_with_lotteries,
}


@pytest.mark.parametrize("name", MAKERS)
def test_a_compiled_policy_decides_as_its_own_interface_does(name, monkeypatch):
    policy = MAKERS[name](PLAIN)
    asked = days_of(policy.probabilities, days=10)
    monkeypatch.delattr(Router, "ask")
    assert days_of(policy, days=10).equals(asked)


def test_a_dict_is_asked_only_where_it_draws_lots_or_has_no_entry(monkeypatch):
    states = itertools.product(range(3), repeat=3)
    table = {n: n.index(min(n)) if min(n) < 2 else None for n in states}
    table |= {(1, 1, 1): {"east": 0.4, None: 0.6}, (9, 9, 9): "never reached", "note": 0}
    expected, asked, ask = days_of(lambda counts: table[counts]), set(), Router.ask

    def noting(router, rule, counts, draw):
        asked.add(tuple(counts))
        ask(router, rule, counts, draw)

    monkeypatch.setattr(Router, "ask", noting)
    assert days_of(table).equals(expected)
    assert asked == {(1, 1, 1)}
    with pytest.raises(lb.ModelError, match=r"no entry for head counts \(2, 0, 0\)"):
        days_of({(0, 0, 0): 0, (1, 0, 0): 0})


def test_ranks_are_listed_as_far_as_a_queue_grows():
    system = lb.System(9, [{"service_rate": 1, "reward": 1}, {"service_rate": 2, "reward": 1}])
    policy, rush = lb.policies.shortest_expected_delay(system), DAY.assign(arrival_rate=15)
    assert days_of(policy, system, rush, 2).equals(days_of(policy.probabilities, system, rush, 2))


def test_a_function_that_keeps_notes_is_asked_every_time():
    turns = itertools.cycle([0, 0, 0, None])
    by_day = days_of(lambda counts: next(turns), days=50)
    assert by_day["discarded"].sum() == by_day["arrivals"].sum() // 4


@pytest.mark.parametrize("simulator", ["days", "long run"])
def test_a_function_that_randomises_only_late_is_still_asked_at_every_arrival(simulator):
    calls = []

    def admit(counts):
        calls.append(counts)
        return None if len(calls) > 5000 and len(calls) % 10 == 0 else 0

    system = lb.System(1, [TEAM | {"servers": 3}])
    if simulator == "days":
        by_day = days_of(admit, system, days=100)
        assert len(calls) == by_day["arrivals"].sum()
        assert by_day["discarded"].sum() == (len(calls) - 5000) // 10
    else:
        result = lb.simulate(system, admit, arrivals=20_000, seed=1)
        assert len(calls) == result.warm_up + result.arrivals
        assert 0.07 < result.discard_fraction <= 0.1


@pytest.mark.parametrize("name", makers())
def test_every_name_in_the_one_list_is_taken(name):
    system = lb.example("two_stations")
    made = {own: partial(make, system) for own, make in lb.policies.NAMED.items()} | {
        "optimal": lambda: lb.optimize(system).policy,
        "pairwise": lambda: lb.relax(system, 2).policy,
        "priced": lambda: lb.relax(system).policy,
        "simple_rule": lambda: lb.simple_rule(system),
    }
    day = DAY.assign(arrival_rate=system.arrival_rate)
    assert days_of(name, system, day).equals(days_of(made[name](), system, day))


def test_policies_are_matched_by_name_and_made_for_each_period():
    backwards = lb.System(4, TEAMS[::-1], 0.5)
    assert days_of(lb.index_policy(backwards)).equals(days_of(lb.index_policy(SYSTEM)))
    periods = DAY.assign(**{"north.servers": [0, 4]})
    own = [{"arrival_rate": 3, "north.servers": 0}, {"arrival_rate": 5, "north.servers": 4}]
    listed = [lb.index_policy(SYSTEM.with_changes(changes)) for changes in own]
    assert days_of(listed, periods=periods).equals(days_of("index", periods=periods))
    stale = lb.simulate_days(SYSTEM, lambda counts: 0, periods, 20)
    assert stale.misrouted == round(20 * stale.periods.loc[1, "arrivals"])
    assert "closed station" in repr(stale)


def test_a_seed_fixes_the_customers_whatever_the_plan():
    assert days_of("index").equals(days_of("index"))
    assert not days_of("index").equals(days_of("index", seed=2))
    other = days_of("shared_queue", periods=DAY.assign(servers=5))
    assert other["arrivals"].equals(days_of("index")["arrivals"])


def test_volumes_are_drawn_or_replayed():
    arrivals = days_of("index", days=2000, volume_cv=0.2)["arrivals"]
    assert arrivals.mean() == pytest.approx(240, rel=0.015)
    assert arrivals.var() == pytest.approx(240 + (0.2 * 240) ** 2, rel=0.1)
    replayed = days_of("index", days=300, volumes=[0, 1000, 2000])
    assert replayed["volume"].tolist() == [0, 1, 2] * 100
    means = replayed.groupby("volume")["arrivals"].mean().tolist()
    assert means == pytest.approx([0, 240, 480], rel=0.02)


def test_the_share_of_days_counts_the_days_that_meet_every_target():
    system = SYSTEM.with_targets({"min_service_level": 0.7, "max_mean_wait": 0.2})
    result = lb.simulate_days(system, "index", DAY)
    met = (result.by_day["service_level"] >= 0.7) & (result.by_day["mean_wait"] <= 0.2)
    assert 0 < met.mean() < 1
    assert result.share_meeting_targets == met.mean()
    exact = stats.binomtest(int(met.sum()), 200).proportion_ci()
    assert result.targets.loc["all"].tolist() == pytest.approx([met.mean(), *exact])
    assert json.loads(json.dumps(result.to_dict()))["periods"][1]["start"] == "09:30"


def test_a_day_exactly_at_its_limit_meets_it_whatever_the_rounding():
    # Floating point puts 0.7 × 90 below 63.
    turns = itertools.cycle([None] * 7 + [0] * 3)
    system, day = SYSTEM.with_targets({"max_discard_fraction": 0.7}), DAY[:1]
    by_day = days_of(lambda counts: next(turns), system, day, 300)
    assert ((by_day["arrivals"] == 90) & (by_day["discarded"] == 63)).any()
    assert by_day["meets_targets"].equals(10 * by_day["discarded"] <= 7 * by_day["arrivals"])


def test_a_station_target_is_judged_at_its_station():
    system = SYSTEM.with_targets({"south.min_share": 1, "north.max_utilisation": 0})
    assert lb.simulate_days(system, lambda counts: 1, DAY, 5).share_meeting_targets == 1
    assert lb.simulate_days(system, lambda counts: 0, DAY, 5).targets["share_of_days"].eq(0).all()


def test_a_queue_waits_for_its_site_to_open_again():
    system = lb.System(1, [{"mean_service_time": 100, "reward": 1}])
    periods = pd.DataFrame(
        {"length": [1, 500, 1], "arrival_rate": [20, 0, 0], "servers": [1, 0, 99]}
    )
    by_day = days_of("shortest_queue", system, periods, service=[1])
    assert by_day["served"].equals(by_day["arrivals"])
    waits = by_day["mean_wait"] * by_day["arrivals"] / (by_day["arrivals"] - 1)
    assert waits.between(500, 501).all()

    closed = lb.simulate_days(system, "shortest_queue", periods[:2], 20, [1])
    assert closed.by_day["served"].eq(1).all()
    assert closed.stranded == closed.arrivals - 20 == closed.by_day["abandoned"].sum()
    assert closed.by_day["overtime"].between(99, 100).all()
    assert "no server" in repr(closed)


@pytest.mark.parametrize("days", [1, 5])
@pytest.mark.parametrize("changes", [{"arrival_rate": 0}, {"servers": 0}, {"arrival_rate": 1e-9}])
@pytest.mark.parametrize("policy", ["index", "shared_queue"])
def test_days_without_customers_or_servers_get_the_natural_answer(policy, changes, days):
    result = lb.simulate_days(SYSTEM, policy, DAY.assign(**changes), days)
    assert result.lost_fraction == ("servers" in changes)
    assert result.periods.notna().all(axis=None)
    assert result.station_intervals.notna().all(axis=None)
    for name, (low, high) in result.intervals.iterrows():
        assert low <= getattr(result, name) <= high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "indx"}, "Did you mean 'index'"),
        ({"policy": ["index"]}, "1 policies, and there are 2 periods"),
        ({"policy": ["index", "shared_queue"]}, r"period 2 \(09:30\) has the shared queue"),
        ({"policy": None}, "not a policy"),
        ({"days": 0}, "days = 0"),
        ({"seed": -1}, "seed = -1"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"service": stats.norm(5)}, "service can be negative"),
        ({"service": stats.lognorm}, "parameters"),
        ({"service": "lognormal"}, "frozen SciPy"),
        ({"service": 180}, "frozen SciPy"),
        ({"service": []}, "no value above 0"),
        ({"patience": stats.pareto(1)}, "mean of inf"),
        ({"patience": np.array([1, np.nan])}, r"patience\[1\]"),
        ({"volumes": [3, -1]}, r"volumes\[1\]"),
        ({"volumes": [1e308, 1e308]}, r"volumes\[0\].*other units"),
        ({"volume_cv": 18.5}, "18% is 0.18"),
        ({"volume_cv": 0.1, "volumes": [1]}, "Keep one"),
        ({"system": lb.System(1, [{"service_rates": [1], "reward": 1}])}, "any one customer"),
        ({"system": PLAIN, "periods": DAY.assign(count=[1, 2])}, "which stations"),
        (
            {"policy": "shared_queue", "periods": DAY.assign(**{"east.mean_patience": [2, 9]})},
            "period 2.*patience",
        ),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(lb.ModelError, match=message):
        lb.simulate_days(**{"system": SYSTEM, "policy": "index", "periods": DAY} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"periods": DAY.assign(length=1000, arrival_rate=[0, 1e6])},
            r"^period 2 \(09:30\) .* 1,000 .* 1,000,000\. A day of 1,000,000,000 customers .* unit",
        ),
        ({"days": 10**7}, "10,000,000 days .* fewer days"),
        (
            {"system": PLAIN.with_changes({"count": 1000}), "periods": pd.concat([DAY] * 60)},
            "120 per",
        ),
        (
            {
                "system": PLAIN.with_changes({"servers": 900}),
                "periods": DAY.assign(arrival_rate=2500),
                "policy": "optimal",
            },
            "^period 1",
        ),
    ],
)
def test_days_too_large_for_memory_are_refused_in_their_own_terms(options, message, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    with pytest.raises(lb.TooLargeError, match=message) as caught:
        lb.simulate_days(**{"system": SYSTEM, "policy": "index", "periods": DAY} | options)
    assert not re.search("states|relax", str(caught.value))


def test_samples_may_be_durations():
    durations = pd.Series(pd.to_timedelta([1, 3], unit="min"))
    assert days_of("index", service=durations).equals(days_of("index", service=[60, 180]))


def test_the_picture_shows_each_period_and_the_target():
    result = lb.simulate_days(SYSTEM, "index", DAY, 20)
    ax = lb.plot.day(result)
    steps = [patch.get_data().values for patch in ax.patches]
    assert any(np.array_equal(step, result.periods["service_level"]) for step in steps)
    assert any(np.array_equal(step, [0.6, 0.6]) for step in steps)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["09:00", "09:30"]
    with pytest.raises(lb.ModelError, match="mean_wait"):
        lb.plot.day(result, "mean_wiat")
    pyplot.close("all")
