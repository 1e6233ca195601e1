"""`approximate`: its policy, its interval and its bounds."""

import json

import pytest
from cases import ROOT, table1_system
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.search import approximation, candidates, measuring


def site(name):
    return lb.read(ROOT / "tests" / "sites" / f"{name}.json")


@pytest.fixture
def nothing_solved(monkeypatch):
    monkeypatch.setattr(candidates, "_CERTIFIED_STATES_PER_EFFORT", 0)
    monkeypatch.setattr(approximation, "_TARGET_STATES_PER_EFFORT", 0)
    monkeypatch.setattr(measuring, "STATES_PER_EFFORT", 0)


def test_a_small_system_gets_its_optimum_exactly():
    found = lb.approximate(table1_system())
    assert found.interval == (found.reward_rate,) * 2 == pytest.approx((2.0658005,) * 2)
    assert found.reward_rate <= found.upper
    assert found.width_percent < 1e-4
    assert found.to_dict()["kinds"]["reward_rate"] == "exact"


def test_a_small_system_meets_its_targets_exactly():
    found = lb.approximate(table1_system(), targets={"max_abandon_fraction": 0.08})
    assert (found.reward_rate, found.abandon_fraction) == pytest.approx((1.758536, 0.08), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "pooled", "width"),
    [("six_small", 143.6297, 0.4), ("five_overloaded", 12.365706, 0.15)],
)
def test_large_sites_get_a_narrow_interval(name, pooled, width):
    system = site(name)
    found = lb.approximate(system, effort=3)
    assert found.bounds["pooled"] == pytest.approx(pooled, rel=1e-7)
    assert (
        found.interval[0]
        < found.reward_rate
        < found.interval[1]
        < found.upper
        <= pooled * (1 + 1e-7)
    )
    gain = found.upper + system.discard_cost_rate
    assert found.width_percent == pytest.approx(100 * (found.upper - found.interval[0]) / gain)
    assert found.width_percent <= width
    assert found.to_dict()["kinds"]["reward_rate"] == "estimate"


@pytest.mark.usefixtures("nothing_solved")
def test_every_bound_and_the_interval_hold_where_the_truth_is_known():
    system = lb.example("call_centre")
    found, best = lb.approximate(system, effort=3), lb.optimize(system)
    assert min(found.bounds.values()) >= best.lower
    assert found.interval[0] <= lb.evaluate(system, found.policy).reward_rate <= found.interval[1]
    assert found.reward_rate >= best.reward_rate - 0.002 * (best.upper + system.discard_cost_rate)


@pytest.mark.usefixtures("nothing_solved")
@pytest.mark.parametrize(
    "targets",
    [
        {"max_abandon_fraction": 0.01},
        {"min_service_level": 0.9, "service_level_time": 20},
        {"max_discard_fraction": 0, "city.max_utilisation": 0.8},
    ],
)
def test_a_simulated_policy_meets_its_targets_and_the_bound_holds(targets):
    system = lb.example("call_centre").with_targets(targets)
    found, best = lb.approximate(system, effort=4), lb.optimize(system, tolerance=1e-4)
    exact = lb.evaluate(system, found.policy)
    for target in system.targets.limits:
        on_station = target.station is not None
        value = (
            exact.stations[target.measure].iloc[target.station]
            if on_station
            else getattr(exact, target.measure)
        )
        low, high = found.targets.loc[target.name, ["low", "high"]]
        miss = value - target.limit if target.is_maximum else target.limit - value
        assert miss <= high - low
        is_named = target.name in dict(found._summary())["Targets"]
        assert is_named == (low < target.limit < high)
    assert found.upper >= best.lower
    assert exact.reward_rate >= best.lower - 0.06 * (best.upper + system.discard_cost_rate)


def test_targets_that_even_a_relaxation_misses_are_infeasible():
    with pytest.raises(lb.InfeasibleError) as refused:
        lb.approximate(site("six_small"), targets={"max_lost_fraction": 1e-4})
    assert refused.value.conflict == ("max_lost_fraction",)


@pytest.mark.parametrize(
    "system",
    [
        lambda: site("twelve"),
        lambda: lb.example("hundred_stations"),
        lambda: lb.System(1.5, [{"service_rate": 1, "reward": 1, "count": 2}]),
        lambda: table1_system().with_changes({"servers": 0}),
    ],
)
@pytest.mark.parametrize("limit", ["effort", "time_limit"])
def test_no_effort_or_time_at_all_is_no_error(system, limit):
    found = lb.approximate(system(), **{limit: 0})
    assert found.interval[0] <= found.upper
    assert isinstance(found.policy, lb.Policy)


def test_solve_falls_back_and_says_so(tmp_path):
    model, saved = ROOT / "tests" / "sites" / "twelve.json", tmp_path / "policy.json"
    done = CliRunner().invoke(
        main, ["solve", str(model), "--json", "--effort=0", "--save", str(saved)]
    )
    result = json.loads(done.stdout)
    assert "approximated instead" in result["notes"][0]
    assert result["lower"] < result["upper"] <= 699.43183
    assert lb.policies.load(saved).system == site("twelve")
    assert CliRunner().invoke(main, ["solve", str(model), "--exact"]).exit_code == 1


def test_a_time_out_carries_the_best_policy_so_far(fake_clock):
    with pytest.raises(lb.TimeLimitError) as stopped:
        lb.best_policy(site("six_small"), pairwise=False, time_limit=6, arrivals=10**12)
    assert stopped.value.policy.name in ("against_the_rest", "pooled")
    assert stopped.value.lower < stopped.value.upper <= 143.62971


def test_sites_where_waiting_is_free_are_filled_in_order_of_reward():
    sites = [{"service_rate": 1, "reward": reward, "servers": 40} for reward in (1, 2, 3, 4)]
    found = lb.approximate(lb.System(150, sites), effort=1)
    # At best the three better sites never idle, and the fourth takes the other 30 arrivals.
    best = 40 * (4 + 3 + 2) + 30
    assert found.upper == pytest.approx(best)
    assert 0.98 * best < found.interval[0] <= best


def test_a_policy_that_seldom_discards_is_not_taken_for_one_that_never_does():
    queue = {"abandonment_rate": 0.3, "abandons": "while_waiting", "abandonment_penalty": 2}
    stations = [
        {"servers": 20 + 3 * m, "service_rate": 1 + m / 20, "reward": 2 + m / 5, **queue}
        for m in range(8)
    ]
    system = lb.System(270, stations, 0.5)
    found = lb.approximate(system, targets={"max_discard_fraction": 0}, effort=2)
    assert found.discard_fraction == 0
    assert found.policy.limit is None
