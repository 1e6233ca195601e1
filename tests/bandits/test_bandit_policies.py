"""Policies of a bandit: their decisions, files, simulation and race."""

import json
import pickle

import numpy as np
import pytest
from plain_bandits import CRITERIA, SHAPES, Joint, dense_arm, published, random_case
from scipy import stats

import lpbandit as lb

MAKERS = {
    "lp_priority": lb.policies.lp_priority,
    "myopic": lb.policies.myopic,
    "lp_update": lambda bandit: lb.policies.lp_update(bandit, 3),
    "optimal": lambda bandit: lb.optimize(bandit).policy,
}
SMALL = {"arms": [dense_arm(0, 3, count=2), dense_arm(1, 2)], "budget": 1}


def first_broken(states, time=0):
    return [int(k == np.argmax(states)) for k in range(len(states))]


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("criterion", ["average", "horizon", "continuous discounted"])
def test_a_policy_keeps_to_the_budgets_and_decides_alike_once_saved(name, criterion, tmp_path):
    for shape in ("dense", "two budgets"):
        case = random_case([1, SHAPES.index(shape)], criterion, shape)
        case["exactly"] = shape == "dense"
        bandit, joint = lb.Bandit(**case), Joint(case)
        policy = MAKERS[name](bandit)
        policy.save(tmp_path / "policy.json")
        loaded, copied = (
            lb.policies.load(tmp_path / "policy.json"),
            pickle.loads(pickle.dumps(policy)),
        )
        assert (loaded.bandit, loaded.name) == (bandit, name)
        decided = {state: policy(state, 2) for state in joint.states[:20]}
        for state, options in reversed(list(zip(decided, joint.options, strict=False))):
            assert decided[state] in options
            assert loaded(state, time=2) == copied(state, 2) == decided[state]


def test_an_exact_budget_that_greed_would_miss():
    """The best action uses 3, but only 2 + 2 makes 4."""
    arm = lb.Arm([[[1]]] * 3, [0, 1, 9], usage=[0, 2, 3], count=2)
    bandit = lb.Bandit([arm], 4, exactly=True)
    for make in MAKERS.values():
        assert make(bandit)([0, 0]) == (1, 1)
    assert lb.simulate(bandit, lb.policies.myopic(bandit), seed=0).value == pytest.approx(2)


def test_the_index_policy_acts_on_the_largest_indices():
    case = published("three_states", 5)
    exact, at_most = (lb.index_policy(lb.Bandit(**case | {"exactly": x})) for x in (True, False))
    assert exact([2, 1, 0, 1, 2]) == at_most([2, 1, 0, 1, 2]) == (0, 1, 1, 0, 0)
    assert (exact([2, 2, 2, 1, 2]), at_most([2, 2, 2, 1, 2])) == ((1, 0, 0, 1, 0), (0, 0, 0, 1, 0))
    table = exact.to_frame()
    assert table["priority"].tolist() == pytest.approx([0.37401552, 0.18199423, -0.02115716])
    assert table["wanted"].tolist() == [True, True, False]


def test_myopic_ties_go_to_the_next_reward():
    mend = [[1, 0], [1, 0]]
    arm = lb.Arm([np.eye(2), mend], [[1, 0], [1, 0]], count=2, states=["up", "down"])
    assert lb.policies.myopic(lb.Bandit([arm], 2))(["up", "down"]) == (0, 1)


def test_the_optimal_table_lists_what_the_policy_does():
    policy = lb.optimize(lb.Bandit(**SMALL)).policy
    table = policy.to_frame()
    assert len(table) == 12
    for row in table.to_numpy():
        assert policy(row[::2]) == tuple(row[1::2])


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.8}, {"horizon": 5}])
def test_a_function_may_tell_identical_arms_apart(criterion):
    def favourite(states, time=0):
        return [int(states[0] == time % 2), 0, int(states[0] == 2)]

    case = SMALL | criterion
    bandit, value = lb.Bandit(**case), Joint(case).value(favourite)
    assert lb.evaluate(bandit, favourite).value == pytest.approx(value, rel=1e-8)
    length = {"runs": 120} if criterion else {"runs": 20, "steps": 300}
    low, high = lb.simulate(bandit, favourite, seed=0, confidence=0.99, **length).interval
    assert low < value < high < 1.15 * low


def test_a_function_gets_the_numbers_that_the_states_were_given():
    seen = set()
    bandit = lb.Bandit([dense_arm(0, 2, states=[5, 7], actions=["rest", "act"], start=7)], 1)
    lb.evaluate(bandit, lambda states: seen.add(states) or ["act"])
    assert (seen, bandit.start) == ({(5,), (7,)}, (7,))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda _: [1, 1, 0], "uses 2, against the budget of at most 1"),
        (lambda _: [0, 0], "not an action for each arm"),
        (lambda _: 1, "not an action for each arm"),
        (lambda _: [0, 0, 2], "gives arm 'arm_2' the action 2, which it may not take in state 0"),
        (lambda _: [0, 0.5, 0], "gives arm 'arm_1_2' the unknown action 0.5"),
        ("index", "is not a policy of a bandit"),
        (lb.policies.myopic(lb.Bandit([dense_arm(0, 3)], 1)), "made for other arms"),
    ],
)
@pytest.mark.parametrize("call", [lb.evaluate, lb.simulate])
def test_a_faulty_policy_is_named(call, function, message):
    with pytest.raises(lb.ModelError, match=message):
        call(lb.Bandit(**SMALL), function)


def test_a_function_that_draws_lots_has_no_exact_value():
    rng = np.random.default_rng(0)
    with pytest.raises(lb.ModelError, match="Use simulate"):
        lb.evaluate(lb.Bandit(**SMALL), lambda _: rng.permutation([1, 0, 0]))


@pytest.mark.parametrize("arms", [[dense_arm(2, 3, count=2)], [dense_arm(2, 3), dense_arm(3, 3)]])
def test_a_policy_can_be_tried_on_other_chances(arms):
    case = {"arms": [*arms, dense_arm(4, 2)], "budget": 1, "discount": 0.9}
    policy = lb.optimize(lb.Bandit(**SMALL)).policy
    value = lb.evaluate(lb.Bandit(**case), policy).value
    assert value == pytest.approx(Joint(case).value(policy), rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"actions": "AAAA"}, "does not unpack"), ({"kind": "x"}, "kind"), ({"rows": 1}, "unknown")],
)
def test_a_damaged_policy_file_is_refused(changes, message, tmp_path):
    lb.optimize(lb.Bandit(**SMALL)).policy.save(path := tmp_path / "policy.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    with pytest.raises(lb.ModelError, match=f"policy.json.*{message}"):
        lb.policies.load(path)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_intervals_cover_as_often_as_they_claim(criterion):
    case = random_case(5, criterion, "dense") | {"exactly": False}
    bandit = lb.Bandit(**case)
    policy = lb.policies.myopic(bandit)
    value, length = (
        Joint(case).value(policy),
        {"steps": 200} if bandit.is_average else {"runs": 200},
    )
    found = [lb.simulate(bandit, policy, seed=seed, confidence=0.8, **length) for seed in range(20)]
    assert sum(run.interval[0] <= value <= run.interval[1] for run in found) >= 13
    assert stats.ttest_1samp([run.value for run in found], value).pvalue > 0.001
    assert lb.simulate(bandit, policy, seed=0, confidence=0.8, **length).value == found[0].value


def test_many_identical_arms_move_by_the_multinomial():
    bandit = lb.Bandit(**published("three_states", 20))
    policy = lb.index_policy(bandit)
    found = lb.simulate(bandit, policy, seed=0, precision=3e-4, confidence=0.999)
    assert found.interval[0] < lb.evaluate(bandit, policy).value < found.interval[1]
    assert found.interval[1] - found.value <= 3e-4 * found.value


def test_a_run_that_is_still_drifting_says_so():
    climb = np.eye(300)[np.minimum(np.arange(1, 301), 299)]
    bandit = lb.Bandit([lb.Arm([climb, climb], [1e3, np.arange(300)])], 1)
    with pytest.warns(RuntimeWarning, match="too short"):
        assert not lb.simulate(bandit, lambda _: [1], seed=0, steps=100, runs=30).is_settled


@pytest.mark.parametrize(
    ("name", "fixed", "share"),
    [("three_states", 0.93, 0.98), ("conveyor", 0.1, 0.97), ("eight_states", 0.97, 0.96)],
)
def test_re_solving_earns_what_fixed_priorities_lose(name, fixed, share):
    bandit = lb.Bandit(**published(name, 1000))
    bound = lb.relax(bandit).bound
    found = lb.simulate(bandit, lb.policies.lp_update(bandit), seed=0, runs=3, steps=250)
    assert share * bound < found.value < bound
    run = lb.simulate(bandit, lb.policies.lp_priority(bandit), seed=0, runs=4, steps=5000)
    assert run.value < fixed * bound


def test_approximate_races_the_policies_of_a_large_bandit():
    bandit = lb.Bandit(**published("three_states", 1000))
    found = lb.approximate(bandit, effort=2)
    assert (found.policy_name, found.policy.name) == ("lp_update", "lp_update")
    assert 0.98 * 123.80017 < found.interval[0] < found.value < found.upper <= 123.80018
    assert found.width_percent == pytest.approx(100 * (1 - found.lower / found.upper))
    assert found.to_dict()["kinds"]["lower"] == "lower bound, at 95% confidence"
    assert "At 95% confidence, this policy is within" in " ".join(str(found).split())


def test_the_same_call_gives_the_same_answer():
    bandit = lb.Bandit([dense_arm(k, 4, count=30) for k in range(3)], 20)
    first, second = (lb.compare(bandit, effort=0.3) for _ in range(2))
    assert first.to_dict() == second.to_dict()
    assert (first.optimum, first.gap_percent) == (None, None)
    assert first.index_interval[0] < first.upper <= first.relaxation


def test_a_small_bandit_gets_its_optimum_and_exact_ranks():
    bandit, joint = lb.Bandit(**SMALL), Joint(SMALL)
    found = lb.approximate(bandit)
    assert (found.policy_name, lb.best_policy(bandit).name) == ("optimal", "optimal")
    assert found.value == pytest.approx(joint.optimum(), rel=1e-8)
    table = lb.rank_policies(bandit, {"mine": first_broken}).set_index("policy")
    assert set(table.index) == {"optimal", "index", "lp_priority", "lp_update", "myopic", "mine"}
    assert (table.index[0], table.loc["mine", "kind"]) == ("optimal", "exact")
    loss = joint.optimum() - joint.value(first_broken)
    assert table.loc["mine", "greatest_loss"] == pytest.approx(loss, abs=1e-8)


def test_a_comparison_states_its_figures():
    case = published("three_states", 5)
    bandit, joint = lb.Bandit(**case, money_unit="euros"), Joint(case)
    found = lb.compare(bandit)
    optimum, index = joint.optimum(), joint.value(lb.index_policy(bandit))
    assert found.gap_percent == pytest.approx(100 * (1 - index / optimum), abs=1e-6)
    text = " ".join(str(found).split())
    assert f"The best policy earns {optimum:.4g} euros per step in the long run." in text
    assert f"Whittle's policy earns {index:.4g} euros per step in the long run." in text
    assert f"It loses {100 * (1 - index / optimum):.2g}% of the optimum's size." in text
    assert len(found.checks) == 3
    assert found.provenance["system"] == bandit.to_dict()


def test_approximate_does_without_rel_if_that_outlasts_its_time(fake_clock):
    case = SMALL | {"horizon": 3}
    found = lb.approximate(lb.Bandit(**case), time_limit=0.001)
    assert "prices of 0" in found.notes[0]
    assert found.upper == pytest.approx(Joint(case | {"budget": 3}).optimum())


def test_a_run_is_not_settled_while_an_arm_remembers_its_start():
    slow = [[1 - 1e-6, 1e-6], [1e-6, 1 - 1e-6]]
    bandit = lb.Bandit([lb.Arm([slow, [[1, 0], [1, 0]]], [[1, 0], 0], count=2, start=[0, 1])], 0)
    with pytest.warns(RuntimeWarning, match="too short"):
        assert not lb.simulate(bandit, lb.policies.myopic(bandit), seed=0, steps=1000).is_settled
