import heapq
import itertools
import json
import pickle
import random
import warnings

import numpy as np
import pytest
from cases import reference_system, table1_system
from policy_cases import KINDS, policy_of_kind, three_sites

import lpbandit as lb
from lpbandit.policies.split import SplitPolicy

pytestmark = pytest.mark.filterwarnings("error")
SURE = 0.99999


def one_station(arrival_rate, discard_penalty=0.5, **keys):
    return lb.System(arrival_rate, [{"service_rate": 1.0, "reward": 2.0, **keys}], discard_penalty)


def holds(interval, value):
    low, high = interval
    return bool(np.all((low - 1e-12 <= value) & (value <= high + 1e-12)))


def assert_covers(result, exact):
    for name, interval in result.intervals.iterrows():
        assert holds(interval, getattr(exact, name)), name
        assert holds(interval, getattr(result, name)), name
    assert list(result.stations) == list(exact.stations)
    for name, values in exact.stations.items():
        assert holds([result.station_intervals[f"{name}_{end}"] for end in ("low", "high")], values)


@pytest.mark.parametrize("kind", KINDS)
def test_every_measure_agrees_with_the_exact_value(kind):
    system = three_sites()
    policy = policy_of_kind(kind, system)
    result = lb.simulate(system, policy, seed=1, confidence=SURE, service_level_time=0.4)
    assert_covers(result, lb.evaluate(system, policy, service_level_time=0.4))
    assert result.interval[1] - result.reward_rate < 0.02 * (result.reward_rate + 1.5)


@pytest.mark.parametrize("kind", KINDS)
def test_compiled_policies_decide_as_they_do_in_python(kind):
    system = three_sites()
    if not kind.endswith("table"):
        system = system.with_changes({"station_2.count": 5, "arrival_rate": 7.0})
    policy = policy_of_kind(kind, system)
    options = {"arrivals": 4000, "seed": 2}
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        compiled, asked = (
            lb.simulate(system, p, **options) for p in (policy, policy.probabilities)
        )
    assert compiled.stations.equals(asked.stations)


def test_a_function_may_draw_its_own_random_numbers():
    system, draws = table1_system(), random.Random(1)
    result = lb.simulate(
        system, lambda _: draws.choice([0, 0, 1, None]), arrivals=30_000, seed=1, confidence=SURE
    )
    assert_covers(result, lb.evaluate(system, SplitPolicy(system, np.array([0.5, 0.25]))))


@pytest.mark.parametrize("abandons", ["while_waiting", "any_time"])
def test_the_service_level_matches_a_run_customer_by_customer(abandons):
    rng, customers = np.random.default_rng(3), 200_000
    arrivals = np.cumsum(rng.exponential(1 / 3.5, customers))
    services, patiences = rng.exponential(1, customers), rng.exponential(2, customers)
    free_at, prompt, waited = [0.0] * 3, 0, 0.0
    for arrival, service, patience in zip(arrivals, services, patiences, strict=True):
        wait = max(free_at[0] - arrival, 0.0)
        waited += min(wait, patience)
        if wait < patience:
            prompt += wait <= 0.4
            stay = min(service, patience - wait) if abandons == "any_time" else service
            heapq.heapreplace(free_at, arrival + wait + stay)
    system = one_station(3.5, servers=3, abandonment_rate=0.5, abandons=abandons)
    result = lb.simulate(system, lb.policies.shortest_queue(system), seed=1, service_level_time=0.4)
    assert result.service_level == pytest.approx(prompt / customers, abs=0.008)
    assert result.mean_wait == pytest.approx(waited / customers, rel=0.03)


def test_intervals_cover_as_often_as_they_claim():
    system = table1_system()
    policy = lb.index_policy(system)
    exact = lb.evaluate(system, policy)
    runs = [lb.simulate(system, policy, arrivals=30_000, seed=seed) for seed in range(300)]
    # Three standard errors either side of 95%.
    for name in runs[0].intervals.index:
        covered = [holds(run.intervals.loc[name], getattr(exact, name)) for run in runs]
        assert 0.912 < np.mean(covered) < 0.988, name


def test_common_random_numbers_narrow_an_honest_interval():
    system = table1_system()
    policies = lb.index_policy(system), lb.policies.improved_split(system)
    first, second = (lb.evaluate(system, policy).reward_rate for policy in policies)
    runs = [lb.simulate_difference(system, *policies, arrivals=50_000, seed=s) for s in range(80)]
    assert np.mean([holds(run.interval, first - second) for run in runs]) > 0.87
    # The pooled control already takes most of the common noise out of the reward rates.
    assert np.std([run.difference for run in runs]) < (second - first)
    lost = np.array([r.measures.loc["lost_fraction", ["first", "second"]] for r in runs])
    assert np.diff(lost).var() < lost.var(axis=0).sum() / 10


@pytest.mark.parametrize("kinds", list(itertools.pairwise(KINDS[4:] + KINDS[:1])))
def test_policies_side_by_side_keep_their_own_values(kinds):
    system = three_sites()
    policies = [policy_of_kind(kind, system) for kind in kinds]
    result = lb.simulate_difference(system, *policies, arrivals=300_000, seed=1, confidence=SURE)
    for own, policy in zip((result.first, result.second), policies, strict=True):
        assert_covers(own, lb.evaluate(system, policy))
    twice = lb.simulate_difference(system, policies[0], policies[0], arrivals=20_000, seed=1)
    assert twice.difference == 0


def test_the_warm_up_fills_a_queue_of_thousands():
    system = one_station(250.0, servers=200, abandonment_rate=0.005, abandons="while_waiting")
    policy = lb.policies.shortest_queue(system)
    result = lb.simulate(system, policy, seed=1, confidence=SURE)
    # All servers are busy, so 50 a unit of time abandon from a queue of 50 / 0.005.
    assert holds(result.intervals.loc["mean_wait"], 10_000 / 250)
    assert result.mean_wait == pytest.approx(40, rel=0.01)


@pytest.mark.parametrize("size", ["servers", "stations"])
def test_large_systems_agree_with_exact_values(size):
    system = table1_system(110.0).with_changes({"count": 50})
    if size == "servers":
        system = reference_system("one station, 200 servers")
    policy = lb.policies.static_split(system)
    result = lb.simulate(system, policy, seed=1, confidence=SURE)
    assert_covers(result, lb.evaluate(system, policy))


def test_an_event_never_seen_is_not_called_impossible():
    system = one_station(0.5, discard_penalty=100.0, capacity=17)
    policy = lb.policies.shortest_queue(system)
    result = lb.simulate(system, policy, arrivals=20_000, seed=1)
    blocked = 0.5**18 / (1 - 0.5**18)
    assert result.discard_fraction == 0
    assert holds(result.intervals.loc["discard_fraction"], blocked)
    assert holds(result.interval, 0.5 * (2 - 102 * blocked))


def test_a_run_too_short_says_so_and_a_default_one_grows():
    system = one_station(0.98, holding_cost=0.01)
    policy = lb.policies.shortest_queue(system)
    with pytest.warns(RuntimeWarning, match="too short"):
        short = lb.simulate(system, policy, arrivals=50_000, seed=1)
    assert not short.settled
    assert "too short" in repr(short)
    result = lb.simulate(system, policy, seed=1, confidence=0.999)
    assert result.arrivals > 10**6
    assert holds(result.intervals.loc["mean_wait"], 0.98 / 0.02)


@pytest.mark.parametrize("arrival_rate", [2.0, 2.02, 5.0])
@pytest.mark.parametrize("rule", ["shortest_queue", "split", "function"])
def test_unstable_policies_raise(arrival_rate, rule):
    system = one_station(arrival_rate, holding_cost=1.0, count=2)
    policy = {
        "shortest_queue": lb.policies.shortest_queue(system),
        "split": SplitPolicy(system, np.array([0.5, 0.5])),
        "function": lambda state: 0 if state[1] else 1,
    }[rule]
    with pytest.raises(lb.UnstableError, match="station_1"):
        lb.simulate(system, policy, arrivals=50_000, seed=1)


def test_a_distant_threshold_is_not_instability():
    system = one_station(2.0, holding_cost=1e-4)
    result = lb.simulate(system, lb.policies.individually_optimal(system), seed=1)
    # Arrivals join while 2.5 > 1e-4 (n + 1), and one place is free on average.
    assert result.stations["mean_head_count"].iloc[0] == pytest.approx(24_998, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_nearly_critical_overflow_is_not_instability(seed):
    first = {"service_rate": 1.0, "reward": 1.0, "capacity": 1}
    # Two thirds of the arrivals find the first station busy.
    second = {"service_rate": 4 / 3 / 0.995, "reward": 1.0, "holding_cost": 1.0}
    system = lb.System(2.0, [first, second])
    with pytest.warns(RuntimeWarning, match="too short"):
        lb.simulate(system, lb.policies.shortest_queue(system), arrivals=50_000, seed=seed)
    overloaded = system.with_changes({"arrival_rate": 2.1})
    with pytest.raises(lb.UnstableError):
        lb.simulate(
            overloaded, lb.policies.from_indices(system, [[2], [1]]), arrivals=999, seed=seed
        )


def test_a_run_reaches_the_precision_asked_for():
    system = table1_system()
    policy = lb.index_policy(system)
    result = lb.simulate(system, policy, arrivals=1000, precision=1e-3, seed=1)
    half = (result.interval[1] - result.interval[0]) / 2
    assert 3e-4 < half / (result.reward_rate + 1.0) <= 1e-3
    with pytest.raises(lb.TimeLimitError):
        lb.simulate(system, policy, arrivals=10**11, time_limit=0.05)
    with pytest.raises(lb.TooLargeError, match="larger precision"):
        lb.simulate(system, policy, arrivals=10**4, precision=1e-9, seed=1)


def test_discarding_everyone():
    result = lb.simulate(table1_system(), [[-1]], arrivals=1000, seed=1)
    assert (result.reward_rate, result.mean_wait) == (-1.0, 0.0)
    assert result.discard_fraction == pytest.approx(1.0, abs=1e-12)


def test_the_reported_seed_repeats_the_run():
    system = table1_system()
    policy = lb.index_policy(system)
    result = pickle.loads(pickle.dumps(lb.simulate(system, policy, arrivals=10**5)))
    again, other = (lb.simulate(system, policy, arrivals=1e5, seed=result.seed + k) for k in (0, 1))
    assert json.dumps(again.to_dict()) == json.dumps(result.to_dict())
    assert other.reward_rate != result.reward_rate


@pytest.mark.parametrize(
    "options",
    [{"arrivals": 10}, {"seed": -1}, {"seed": "a"}, {"confidence": 95}, {"precision": 0}],
)
def test_bad_options_are_named(options):
    with pytest.raises(lb.ModelError, match=next(iter(options))):
        lb.simulate(table1_system(), lambda state: 0, **options)
