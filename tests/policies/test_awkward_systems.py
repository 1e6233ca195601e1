"""Reordered stations, closed stations, no arrivals, huge penalties and huge stations."""

import itertools

import numpy as np
import pytest
from policy_cases import KINDS, policy_of_kind, three_sites

import lpbandit as lb
from lpbandit import polyhedral
from lpbandit.policies.function import FunctionPolicy, as_policy

TWO = lb.example("two_stations")


def reordered(system, order):
    stations = [system.stations[m] for m in order]
    return lb.System(system.arrival_rate, stations, system.discard_penalty)


def named(policy, state):
    """The chances by station name, in a state given by name."""
    names = policy.system.names
    chances = policy.probabilities([state[name] for name in names])
    return {None if m is None else names[m]: chance for m, chance in chances.items()}


def test_a_policy_follows_its_stations_by_name():
    policy = lb.optimize(TWO).policy
    earned = lb.evaluate(reordered(TWO, [1, 0]), policy).reward_rate
    assert earned == pytest.approx(2.0658005, abs=1e-7)
    renamed = TWO.with_changes({"fast.name": "quick"})
    with pytest.warns(UserWarning, match="matched by position"):
        assert lb.evaluate(renamed, policy).reward_rate == pytest.approx(earned)


@pytest.mark.parametrize("kind", [*KINDS, "function"])
def test_reordering_keeps_the_class_and_every_decision(kind, tmp_path):
    twins = lb.System(3.0, [three_sites().stations[1].to_dict() | {"count": 3}], 0.5)
    for system in three_sites(), twins:
        if kind == "function":
            policy = FunctionPolicy(system, lambda n: {int(np.argmin(n)): 0.75, None: 0.25})
        else:
            policy = policy_of_kind(kind, system)
        moved = as_policy(reordered(system, [2, 0, 1]), policy)
        assert type(moved) is type(policy)
        if kind != "function":
            moved.save(tmp_path / "moved.json")
            moved = lb.policies.load(tmp_path / "moved.json")
        for counts in itertools.product(range(5), repeat=3):
            state = dict(zip(system.names, counts, strict=True))
            assert named(moved, state) == pytest.approx(named(policy, state))


@pytest.mark.parametrize("kind", ["index", "pairwise"])
def test_reordering_keeps_ties_in_evaluation_and_simulation(kind):
    twins = lb.System(1.0, [{"service_rate": 1, "reward": 1, "capacity": 1, "count": 2}])
    policy = lb.index_policy(twins)
    if kind == "pairwise":
        policy = lb.policies.PairwisePolicy(twins, [np.arange(2.0)] * 2, {})
    # By Erlang's loss formula, the first choice carries 1/2 and the second 3/10.
    for value, tolerance in (lb.evaluate, 1e-12), (lb.simulate, 0.02):
        options = {"seed": 1, "arrivals": 100_000} if value is lb.simulate else {}
        stations = value(reordered(twins, [1, 0]), policy, **options).stations
        assert stations["utilisation"].tolist() == pytest.approx([0.3, 0.5], abs=tolerance)


@pytest.mark.parametrize("name", lb.policies.NAMED)
def test_a_closed_station_is_as_good_as_absent(name):
    make, closed = lb.policies.NAMED[name], TWO.with_changes({"fast.servers": 0})
    alone = reordered(TWO, [1])
    expected = lb.evaluate(alone, make(alone)).reward_rate
    assert lb.evaluate(closed, make(closed)).reward_rate == pytest.approx(expected)
    assert "fast" not in make(closed).to_frame()["decision"].tolist()
    assert make(TWO.with_changes({"servers": 0}))((0, 0)) is None


@pytest.mark.parametrize("name", lb.policies.NAMED)
def test_without_arrivals_the_first_would_go_to_the_better_station(name):
    idle = TWO.with_changes({"arrival_rate": 0})
    policy = lb.policies.NAMED[name](idle)
    assert policy.to_frame()["decision"].tolist() == ["fast"]
    assert lb.evaluate(idle, policy).reward_rate == 0


@pytest.mark.parametrize(
    ("changes", "reward_rate"),
    [({"fast.servers": 0}, 0.2713962), ({"servers": 0}, -2 * 0.5), ({"arrival_rate": 0}, 0.0)],
)
def test_bounds_and_plots_where_the_index_policy_is_plainly_optimal(changes, reward_rate):
    from matplotlib.figure import Figure

    system = TWO.with_changes(changes)
    bounds, policy = polyhedral.all_bounds(system), lb.index_policy(system)
    assert bounds.index == pytest.approx(reward_rate, abs=1e-7)
    assert bounds.theorem_4 == pytest.approx(0, abs=1e-7)
    assert polyhedral.activity(system).reward_rate == pytest.approx(reward_rate, abs=1e-7)
    assert polyhedral.exact_gap(system).gap == pytest.approx(0, abs=1e-7)
    assert polyhedral.visited_states(system)["probability"].sum() == pytest.approx(1)
    assert polyhedral.transition_graph(system).graph["complete"]
    assert polyhedral.activity_weights(system).iloc[0, 0] == 1
    is_closed = [station.room == 0 for station in system.stations]
    for table in (
        lb.whittle_indices,
        polyhedral.individual_indices,
        polyhedral.heavy_traffic_indices,
    ):
        assert table(system).isna().all().tolist() == is_closed
    copy = lb.policies.from_indices(system, lb.whittle_indices(system))
    assert copy((0, 0)) == policy((0, 0))
    for draw, *arguments in [
        (lb.plot.indices, system),
        (lb.plot.relaxation, system),
        (lb.plot.policy, policy),
        (lb.plot.distribution, system, policy),
        (lb.plot.terms, bounds.suboptimality),
    ]:
        assert draw(*arguments, ax=Figure().subplots()).get_title(loc="left")


@pytest.mark.parametrize("name", lb.policies.NAMED)
def test_patient_stations_that_are_stable_only_together(name):
    system = lb.System(1.5, [{"service_rate": 1, "reward": 2, "count": 2}])
    assert lb.evaluate(system, lb.policies.NAMED[name](system)).reward_rate == pytest.approx(3)
    with pytest.raises(lb.ModelError, match="C1"):
        polyhedral.suboptimality_bound(system)


@pytest.mark.parametrize("name", ["index", "individually_optimal"])
@pytest.mark.parametrize("penalty", [1e9, 1e13])
def test_a_huge_penalty_neither_ties_scores_nor_makes_them_zero(name, penalty):
    shared = {"abandonment_rate": 0.1, "abandons": "while_waiting"}
    sites = [{"service_rate": 2, "reward": 1e-4}, {"service_rate": 1, "reward": 1.1e-4}]
    for discard, abandon in (0, penalty), (penalty, 0):
        stations = [site | shared | {"abandonment_penalty": abandon} for site in sites]
        policy = lb.policies.NAMED[name](lb.System(1, stations, discard))
        assert [policy((0, 0)), policy((0, 1))] == [1, 0]
        assert policy.routing((1, 1)).actions[0].tolist() == [1, 0]


@pytest.mark.parametrize("name", ["index", "improved_split", "static_split"])
def test_a_discard_penalty_that_is_never_paid_changes_no_decision(name):
    systems = [TWO.with_changes({"discard_penalty": penalty}) for penalty in (2, 1e13)]
    modest, huge = map(lb.policies.NAMED[name], systems)
    for state in np.ndindex(12, 12):
        assert huge.probabilities(state) == pytest.approx(modest.probabilities(state), abs=1e-6)


def test_a_large_stations_split_is_where_its_gain_peaks():
    site = {"servers": 5000, "service_rate": 1, "reward": 1, "holding_cost": 0.5}
    system = lb.System(6000, [site])

    def gain(rate):
        blocking = 1.0
        for n in range(1, 5001):
            blocking = rate * blocking / (n + rate * blocking)
        waits = blocking / (1 - rate / 5000 * (1 - blocking))
        return rate - 0.5 * (rate + waits * rate / (5000 - rate))

    rate = 6000 * lb.policies.static_split(system).shares[0]
    assert gain(rate) > max(gain(rate - 0.05), gain(rate + 0.05))
