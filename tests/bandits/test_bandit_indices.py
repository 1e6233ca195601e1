"""Whittle's indices against formulas, and against every policy of small arms."""

import itertools
import pickle

import numpy as np
import pytest
from plain_bandits import bernoulli_arm, dense_arm, published, random_matrix

import lpbandit as lb
from lpbandit.bandits.lp.thresholds import check_indices

WEAR, MEND = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], [[1, 0, 0], [1, 0, 0], [0.5, 0, 0.5]]
PUMP = lb.Bandit([lb.Arm([WEAR, MEND], [[5, 3, 0], -1])], 1)


def advantages(arm, price, discount=1 - 1e-7):
    """Of acting over resting in each state, under the best of all the arm's policies."""
    matrices, size = np.array(arm["transitions"]), len(arm["rewards"][0])
    usage = np.broadcast_to(np.reshape(arm.get("usage", [0, 1]), (2, -1)), (2, size))
    rewards, values, each = np.array(arm["rewards"]) - price * usage, [], np.arange(size)
    for policy in itertools.product(*(np.flatnonzero(own > -np.inf) for own in rewards.T)):
        chain = np.eye(size) - discount * matrices[policy, each]
        values.append(np.linalg.solve(chain, rewards[policy, each]))
    best = np.max(values, axis=0)
    worths = rewards + discount * matrices @ (best - best[0])
    return worths[1] - worths[0]


def indices_of(arm, **criterion):
    return lb.whittle_indices(lb.Bandit([arm], 3, **criterion)).to_numpy().ravel()


def test_the_published_indices():
    found = lb.whittle_indices(lb.Bandit(**published("three_states")), method="lp")["arm"]
    assert found.tolist() == pytest.approx([0.37401552, 0.18199423, -0.02115716], abs=5e-9)
    (arm,) = published("ten_states")["arms"]
    for state, index in list(enumerate(indices_of(arm)))[::3]:
        assert advantages(arm, index)[state] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("name", ["not_indexable", "conveyor"])
def test_an_arm_that_is_not_indexable_comes_with_two_prices_that_show_it(name):
    case = published(name)
    with pytest.raises(lb.NotIndexableError, match="not indexable") as raised:
        lb.whittle_indices(lb.Bandit(**case))
    error = pickle.loads(pickle.dumps(raised.value))
    low, high = (advantages(case["arms"][0], price)[error.state] for price in error.prices)
    assert (error.arm, error.prices[0] < error.prices[1], low < 0 < high) == ("arm", True, True)


def test_gittins_indices_of_a_coin():
    """From the tests of GittinsIndices.jl."""
    found = lb.whittle_indices(lb.Bandit([bernoulli_arm(40)], 1, discount=0.9))["arm_1"].to_dict()
    own = [found[state] for state in [(1, 1), (2, 1), (1, 2), (2, 2)]]
    assert own == pytest.approx([0.7029, 0.8001, 0.5001, 0.6346], abs=1e-4)


def test_the_index_of_an_age_of_information():
    ages, chance = np.arange(1, 151), 0.6
    older = np.eye(len(ages))[np.minimum(ages, len(ages) - 1)]
    polled = (1 - chance) * older + chance * np.eye(len(ages))[0]
    found = indices_of({"transitions": [older, polled], "rewards": [-ages, -ages]})
    expected = chance * ages * (ages + (2 - chance) / chance) / 2
    np.testing.assert_allclose(found[:100], expected[:100], rtol=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_random_arms_turn_passive_at_their_indices_and_stay_so(seed):
    rng = np.random.default_rng(seed)
    matrices = [random_matrix(rng, 4, "trapping" if seed % 2 else "sparse", False) for _ in "01"]
    arm = {"transitions": matrices, "rewards": rng.integers(5, size=(2, 4)) * 1.0}
    if seed % 3 == 0:
        arm["usage"] = [np.zeros(4), rng.integers(1, 4, size=4)]
    if seed % 5 == 0:
        arm["rewards"][seed // 5 % 2, 0] = -np.inf
    try:
        indices = indices_of(arm, discount=0.95)
    except lb.NotIndexableError as error:
        low, high = (advantages(arm, price, 0.95)[error.state] for price in error.prices)
        assert low < 0 < high
        return
    finite = indices[np.isfinite(indices)]
    for price in [-1e4, *(finite - 1e-6), *(finite + 1e-6), 1e4]:
        np.testing.assert_array_equal(advantages(arm, price, 0.95) > 0, indices > price)


def test_an_arm_with_more_states_than_updates_held_back():
    arm = dense_arm(0, 310)
    matrices, indices, each = arm["transitions"], indices_of(arm, discount=0.9), np.arange(310)
    for state in range(0, 310, 17):
        acts, rewards = (indices > indices[state]) * 1, arm["rewards"] - [[0], [indices[state]]]
        values = np.linalg.solve(np.eye(310) - 0.9 * matrices[acts, each], rewards[acts, each])
        worths = rewards + 0.9 * matrices @ values
        assert worths[1, state] == pytest.approx(worths[0, state], abs=1e-10)
        np.testing.assert_allclose(worths.max(axis=0), values, atol=1e-10)


@pytest.mark.parametrize(
    "wrong", [[-6, 15, 15], [np.inf] * 3, [-np.inf] * 3, [-6, np.inf, np.inf], [-6, 47 / 3, -1e3]]
)
def test_wrong_indices_fail_their_cross_check(wrong):
    with pytest.raises(lb.CrossCheckError):
        check_indices(PUMP.stack, np.array(wrong))


def test_a_machine_that_stays_broken_at_rest():
    """Mending when worn earns 5 for 10/3 steps and then costs 1 + price. It pays until 47/3."""
    found = lb.whittle_indices(PUMP, method="lp")["arm_1"]
    assert found.tolist() == pytest.approx([-6, 47 / 3, 47 / 3], rel=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_with_several_recurrent_classes_the_indices_are_limits_of_the_discounted(seed):
    rng = np.random.default_rng([1, seed])
    matrices = [random_matrix(rng, 4, "trapping", False) for _ in "01"]
    arm = {"transitions": [np.eye(4), matrices[1]] if seed % 4 == 0 else matrices}
    arm["rewards"] = rng.random((2, 4))
    try:
        indices = indices_of(arm)
    except lb.NotIndexableError as error:
        low, high = (advantages(arm, price, 1 - 1e-5)[error.state] for price in error.prices)
        assert low < 0 < high
        return
    finite = indices[np.isfinite(indices)]
    for price in [-30, *(finite - 0.01), *(finite + 0.01), 30]:
        np.testing.assert_array_equal(advantages(arm, price, 1 - 1e-5) > 0, indices > price)


def test_the_gittins_policy_is_optimal():
    arms = [dense_arm(k, 4) for k in range(3)]
    rested = [
        {"transitions": [np.eye(4), a["transitions"][1]], "rewards": [0, a["rewards"][1]]}
        for a in arms
    ]
    found = lb.compare(lb.Bandit(rested, 1, discount=0.9))
    assert found.index == pytest.approx(found.optimum, rel=1e-9)
    assert found.gap_percent == 0


def test_arms_with_unlike_states_share_a_table():
    arms = [dense_arm(0, 2, states=["a", "b"]), dense_arm(1, 3, states=["c", "b", "a"], name="x")]
    found = lb.whittle_indices(lb.Bandit(arms, 1))
    assert (list(found.index), list(found.columns)) == (["a", "b", "c"], ["arm_1", "x"])
    assert found["x"].tolist() == indices_of(arms[1])[::-1].tolist()
    assert np.isnan(found.loc["c", "arm_1"])


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"horizon": 3}, "has a horizon"),
        ({"usage": [1, 1]}, "uses no more than the other in state 0"),
        ({"usage": {"a": [0, 1]}, "budget": {"a": 1, "b": 1}}, "several budgets"),
    ],
)
def test_a_bandit_without_indices_says_why(changes, reason):
    bandit = lb.Bandit([dense_arm(0, 2)], 1).with_changes(changes)
    with pytest.raises(lb.ModelError, match=reason):
        lb.index_policy(bandit)
    found = lb.compare(bandit)
    assert (found.index, reason in found.notes[0]) == (None, True)


def test_actions_that_tie_in_gain_and_relative_value_go_by_the_next_term():
    """Resting for good in state 0 or in state 1 earns the same 3 at every price."""
    rng = np.random.default_rng(513)
    rng.integers(2, 7)
    rates = [random_matrix(rng, 6, rng.choice(["trapping", "sparse"]), True) for _ in "01"]
    arm = {"rates": rates, "rewards": [[3, 3, 1, 2, 2, 0], [3, 1, 1, 3, 3, 2]]}
    # From policy iteration in 90 digits, at a discount rate of 1e-25.
    expected = [-0.446834379, -0.823868840, np.inf, np.inf, 0.786312450, 7.375324834]
    np.testing.assert_allclose(indices_of(arm), expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_the_cross_check_passes_the_indices_of_arms_with_several_recurrent_classes(seed):
    rng = np.random.default_rng([2, seed])
    rested = [np.eye(4), random_matrix(rng, 4, "trapping", False)]
    bandit = lb.Bandit([lb.Arm(rested, [0, rng.integers(4, size=4)])], 1)
    limit = lb.whittle_indices(bandit.with_changes({"discount": 1 - 1e-6}))
    np.testing.assert_allclose(lb.whittle_indices(bandit, method="lp"), limit, atol=1e-3)
