"""Describing a bandit: its forms, its files and its faults."""

import json

import numpy as np
import pandas as pd
import pytest
from plain_bandits import dense_arm
from scipy import sparse

import lpbandit as lb

REST, ACT = [[0.9, 0.1], [0, 1]], [[1, 0], [0.8, 0.2]]
PUMP = {
    "name": "pump",
    "states": ["up", "down"],
    "actions": ["run", "mend"],
    "transitions": [REST, ACT],
    "rewards": [[1, 0], -0.2],
}
RATES = {"transitions": None, "rates": [[[-1, 1], [0, 0]], [[0, 0], [2, -2]]]}


@pytest.mark.parametrize("form", [np.array, sparse.csc_matrix, sparse.coo_array, pd.DataFrame])
def test_the_form_of_a_matrix_changes_nothing(form):
    ring = np.roll(np.eye(40), 1, axis=1)
    for matrices in ([REST, ACT], [ring.tolist(), ring.T.tolist()]):
        assert lb.Arm(list(map(form, matrices)), [0, 1]) == lb.Arm(matrices, [0, 1])


def test_an_arm_keeps_its_own_copy():
    given = dense_arm(0, 2)
    arm = lb.Arm(**given)
    given["transitions"][:] = given["rewards"][:] = 0
    assert arm == lb.Arm(**dense_arm(0, 2))
    with pytest.raises(ValueError, match="read-only"):
        arm.transitions[0][0, 0] = 1


def test_rows_typed_to_four_decimals_are_made_to_add_up():
    arm = lb.Arm([[[0.3333] * 3] * 3, [[0.6667, 0.1667, 0.1667]] * 3], [0, 1])
    np.testing.assert_allclose(arm.transitions[0], 1 / 3, rtol=1e-15)
    np.testing.assert_allclose(arm.transitions[1][0], np.array([6667, 1667, 1667]) / 10001)
    timed = lb.Arm(rates=[[[-0.6667, 0.3333, 0.3333], [0, 0, 0], [0, 0, 0]]], rewards=[0])
    assert timed.rates[0][0].tolist() == pytest.approx([-0.6666, 0.3333, 0.3333], rel=1e-15)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": [REST, [[1, 0], [0.8, 0.199]]]}, "action 'mend' in state 'down'.* 0.999"),
        ({"transitions": [np.transpose(REST), ACT]}, "transpose"),
        ({"transitions": RATES["rates"]}, "action 'run' in state 'up'.*is -1"),
        ({"transitions": [REST, [[1, 0], [np.nan, 1]]]}, "action 'mend' in state 'down'.*nan"),
        ({"transitions": [REST, [[1, 0], [1]]]}, "action 'mend' in state 'down' has 1 number"),
        ({"transitions": [REST, np.eye(3)]}, "action 'mend' has 3 states"),
        ({"transitions": REST}, r"action 'run' has the shape \(2,\)"),
        ({"transitions": [REST, [[1, 0], ["0.8", 0.2]]]}, "'down'.*'0.8' is not a number"),
        ({"transitions": [REST, {"size": 2, "entries": [[0, 2, 1]]}]}, "names no state"),
        ({"rates": RATES["rates"]}, "both transitions and rates"),
        (RATES | {"rates": [REST, ACT]}, "action 'run' in state 'up'.*give it as transitions"),
        ({"rewards": [[1, np.nan], 0]}, "rewards of action 'run' in state 'down' is nan"),
        ({"rewards": [[1, 0, 0], 0]}, r"rewards of action 'run' has the shape \(3,\)"),
        ({"rewards": [[1, -np.inf]] * 2}, "every action is forbidden in state 'down'"),
        ({"rewards": None}, "rewards is missing"),
        ({"usage": [0, [1, -1]]}, "usage of action 'mend' in state 'down' is -1"),
        ({"usage": {"crew": [0, 1]}}, "usage names 'crew', which has no budget"),
        ({"start": "dwon"}, "Did you mean 'down'"),
        ({"start": ["up", "up"]}, "lists 2 for a count of 1"),
        ({"states": ["up", "up"]}, "'up' is there 2 times"),
        ({"reward": 1}, "Did you mean 'rewards'"),
    ],
)
def test_a_fault_names_the_arm_and_where_it_is(changes, message):
    with pytest.raises(lb.ModelError, match=f"arm 'pump': .*{message}"):
        lb.Bandit([PUMP | changes], 1)


@pytest.mark.parametrize(
    ("arms", "settings", "message"),
    [
        ([PUMP, PUMP | RATES | {"name": "b"}], {}, "arm 'b' has rates, and arm 'pump' transitions"),
        ([PUMP], {"discount_rate": 0.1}, "not for arms in discrete time"),
        ([PUMP | RATES], {"horizon": 3}, "not for arms in continuous time"),
        ([PUMP], {"discount": 0.9, "horizon": 3}, "Keep one"),
        ([PUMP], {"discount": 1}, "leave it out for the average"),
        ([PUMP], {"budget": {"a": 1, "b": 1}}, "does not say which resources"),
        ([PUMP], {"budget": 2, "exactly": True}, "'pump' in state 'up' may take action 'run'"),
        ([PUMP | {"usage": [0, 2], "count": 3}], {"exactly": True}, "exactly 1 cannot be met"),
        ([PUMP | {"rewards": [-np.inf, 0], "count": 2}], {}, r"may take action 'mend' \(using 1\)"),
        ([PUMP], {"exactly": "no"}, "without quotes"),
        ([PUMP, PUMP | {"rewards": [0, 0]}], {}, "'pump' is already taken"),
        ([], {}, "there are 0 arms"),
    ],
)
def test_a_fault_of_the_whole_is_named(arms, settings, message):
    with pytest.raises(lb.ModelError, match=message):
        lb.Bandit(arms, **{"budget": 1} | settings)


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_a_model_file_gives_the_same_bandit(suffix, tmp_path):
    ring, pairs = np.roll(np.eye(40), 1, axis=1), [(k, "x") for k in range(40)]
    arms = [
        PUMP
        | {"rewards": [[1, -np.inf], 0], "usage": {"crew": [0, 1]}, "count": 2, "start": [0, 1]},
        lb.Arm([ring, ring.T], [0, 1], states=pairs, start=(3, "x"), usage={"van": [0, 0.5]}),
    ]
    bandit = lb.Bandit(arms, {"crew": 2, "van": 1}, ["crew"], horizon=4, money_unit="€")
    bandit.save(path := tmp_path / f"model{suffix}")
    assert lb.read(path) == bandit
    assert lb.read(path).to_dict() == json.loads(json.dumps(bandit.to_dict(), allow_nan=False))
    assert (bandit.names, bandit.start) == (("pump_1", "pump_2", "arm_2"), (0, 1, 3))


def test_changes_reach_one_arm_or_all():
    bandit = lb.Bandit([PUMP, PUMP | {"name": "fan"}], {"crew": 1}, discount=0.9)
    changed = bandit.with_changes({"fan.count": 2, "count": 3, "budget.crew": 2, "horizon": 5})
    arms = [PUMP | {"count": 3}, PUMP | {"name": "fan", "count": 2}]
    assert changed == lb.Bandit(arms, {"crew": 2}, horizon=5) != bandit


def test_the_provenance_of_a_large_arm_is_a_digest():
    first, second = (lb.whittle_indices(lb.Bandit([dense_arm(k, 80)], 1)) for k in range(2))
    records = [frame.attrs["provenance"]["system"] for frame in (first, second)]
    assert records[0] != records[1]
    assert len(json.dumps(records[0])) < 200


def test_a_whole_number_among_names_is_a_name():
    bandit = lb.Bandit([dense_arm(0, 3, states=[1, 2, "failed"], start=2)], 1)
    assert lb.Bandit.from_dict(bandit.to_dict()).arms[0].start_positions() == [1]
    seen = set()
    lb.evaluate(bandit, lambda states: seen.update(states) or [0])
    assert seen == {1, 2, "failed"}


def test_a_bandit_that_could_not_be_read_back_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("lpbandit.io.text.MOST_BYTES", 1000)
    with pytest.raises(lb.ModelError, match="that read takes"):
        lb.Bandit([dense_arm(0, 10)], 1).save(tmp_path / "large.json")
    assert not list(tmp_path.iterdir())
