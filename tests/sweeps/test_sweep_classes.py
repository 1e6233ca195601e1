"""Sweeps over classes, tables of costs and infinite penalties."""

import math

import pytest

import lpbandit as lb
from lpbandit.sweeps.fingerprints import fingerprint
from lpbandit.sweeps.scenarios import read_scenarios

SYSTEM = lb.example("classes")
# One place, so a class of rate r is turned away with Erlang's chance (r + 1) / (r + 3).
DESK = lb.System(
    stations=[{"name": "desk", "service_rate": 2, "reward": 1, "capacity": 1}],
    classes=[{"name": "gold", "arrival_rate": 1, "reward": 3}, {"name": "rest", "arrival_rate": 1}],
)
CHANGES = [
    {"gold.reward": {"fast": 6, "slow": 5}},
    {"gold.discard_penalty": math.inf},
    {"discard_penalty": math.inf},
    {"local.stations": ["fast"]},
    {"gold.arrival_rate": 0.4, "local.arrival_rate": 0.6},
    {"holding_costs": [1, 4]},
    {"holding_costs": [1, 5]},
]


def admit_all(system):
    return lb.evaluate(system, lambda _: 0)


def test_each_class_gets_columns():
    frame = lb.sweep(admit_all, DESK, {"gold.arrival_rate": [1, 5]})
    assert frame["classes.rest.discard_fraction"].tolist() == pytest.approx([2 / 4, 6 / 8])
    assert frame["classes.gold.reward_rate"].tolist() == pytest.approx([3 * 2 / 4, 15 * 2 / 8])


def test_a_target_of_one_class():
    grid = {"targets.rest.max_discard_fraction": [0.5], "gold.reward.desk": [30]}
    (row,) = lb.sweep(lb.optimize, DESK, grid).to_dict("records")
    assert row["classes.rest.discard_fraction"] == pytest.approx(0.5)
    assert row["shadow_prices.rest.max_discard_fraction"] > 0


def test_infinity_sorts_among_the_penalties_and_survives_a_checkpoint(tmp_path):
    system = lb.System(1, [{"service_rate": 2, "reward": 0, "holding_cost": 1}])
    for _ in range(2):
        grid = {"discard_penalty": [0, "inf"]}
        frame = lb.sweep(lb.optimize, system, grid, checkpoint=tmp_path / "points.jsonl")
        assert frame["discard_penalty"].tolist() == [0, math.inf]
        assert frame["reward_rate"].tolist() == pytest.approx([0, -1], abs=1e-5)


def test_a_table_of_scenarios(tmp_path):
    (tmp_path / "s.csv").write_text(
        "Gold.discard penalty;local.stations;holding_costs;targets.gold.max_mean_wait\n"
        "inf;fast, slow;0,5 2;\n"
        "2,5;['slow'];;0,25\n"
    )
    first, second = read_scenarios(SYSTEM, tmp_path / "s.csv")
    assert list(first.values()) == [math.inf, ("fast", "slow"), [0.5, 2]]
    assert list(second.values()) == [2.5, ("slow",), 0.25]


def test_a_misspelt_class_is_refused_before_any_work():
    with pytest.raises(lb.ModelError, match=r"Did you mean 'gold\.reward'"):
        lb.sweep(admit_all, SYSTEM, {"glod.reward": [1]})


@pytest.mark.parametrize("changes", CHANGES)
def test_a_checkpoint_refuses_another_system(tmp_path, changes):
    def run(system):
        return lb.sweep(repr, system, {"fast.servers": [1]}, checkpoint=tmp_path / "points.jsonl")

    other = SYSTEM.with_changes(changes)
    assert run(other).equals(run(other))
    with pytest.raises(lb.ModelError, match="another system"):
        run(SYSTEM)


@pytest.mark.parametrize("as_released", [False, True])
def test_fingerprints_tell_models_apart(as_released):
    systems = [SYSTEM, *map(SYSTEM.with_changes, CHANGES)]
    stations = [system.stations[0] for system in (SYSTEM, *systems[-2:])]
    for values in (systems, stations, SYSTEM.classes):
        assert len({fingerprint(x, as_released=as_released) for x in values}) == len(values)


def test_a_policy_by_class_is_known_by_its_file(tmp_path):
    policy = lb.optimize(DESK.with_changes({"gold.reward": 30})).policy
    policy.save(tmp_path / "policy.json")
    loaded = lb.policies.load(tmp_path / "policy.json")
    assert fingerprint(loaded) == fingerprint(policy)
    loaded.parts[1].decisions = loaded.parts[0].decisions
    assert fingerprint(loaded) != fingerprint(policy)
