"""Optima and bounds against published values, explicit joint matrices and the routing solver."""

import math

import numba
import numpy as np
import pytest
from plain_bandits import (
    CRITERIA,
    SHAPES,
    Joint,
    bernoulli_arm,
    dense_arm,
    plain_relaxation,
    published,
    random_case,
)

import lpbandit as lb
from lpbandit.bandits.joint import following, iteration, steps
from lpbandit.support import budget

SWAP, STAY = [[0, 1], [1, 0]], [[1, 0], [0, 1]]


def near(value):
    return pytest.approx(value, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("three_states", 0.12380017),
        ("conveyor", 0.01291667),
        ("ten_states", 0.1112391),
        ("eight_states", 1),
        ("not_indexable", 0.77630129),
    ],
)
def test_rel_of_the_published_arms(name, bound):
    found = lb.relax(lb.Bandit(**published(name)), method="lp")
    assert found.bound / 100 == pytest.approx(bound, abs=5e-8)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("three_states", (0.115621755, 0.118966667, 0.121411206)),
        ("not_indexable", (0.743887671, 0.755263048, 0.765417772)),
    ],
)
def test_optima_of_identical_arms(name, values):
    """From a separate prototype, which shares no code with lpbandit."""
    for count, value in zip((10, 20, 50), values, strict=True):
        found = lb.optimize(lb.Bandit(**published(name, count)), tolerance=1e-9)
        assert found.value / count == pytest.approx(value, abs=1e-9)
        assert found.states == math.comb(count + 2, 2)


@pytest.mark.parametrize(
    ("steps", "optimum", "bound"),
    [(10, 6.0217857143, 6.4064681752), (20, 12.4312649059, 13.4195987490)],
)
def test_two_bernoulli_arms(steps, optimum, bound):
    bandit = lb.Bandit([bernoulli_arm(steps) | {"count": 2}], 1, horizon=steps)
    found = lb.optimize(bandit)
    assert found.value == pytest.approx(optimum, abs=1e-10)
    assert lb.evaluate(bandit, found.policy).value == pytest.approx(optimum, abs=1e-10)
    assert lb.relax(bandit).bound == pytest.approx(bound, abs=1e-9)


@pytest.mark.parametrize(("steps", "bound"), [(15, 3.5161962865), (20, 4.8143118264)])
def test_a_third_of_the_bernoulli_arms(steps, bound):
    """From Zhang and Frazier."""
    bandit = lb.Bandit([bernoulli_arm(steps) | {"count": 300}], 100, True, horizon=steps)
    assert lb.relax(bandit).bound / 300 == pytest.approx(bound, abs=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("seed", [10, 12, 14])
def test_random_bandits_agree_with_explicit_matrices(seed, criterion, shape):
    case = random_case([seed, CRITERIA.index(criterion), SHAPES.index(shape)], criterion, shape)
    joint = Joint(case)
    if (optimum := joint.optimum()) is None:
        with pytest.raises(lb.ModelError, match="cannot be met"):
            lb.optimize(lb.Bandit(**case))
        return
    bandit = lb.Bandit(**case)
    found, bound = lb.optimize(bandit), lb.relax(bandit).bound
    assert found.lower - 2e-8 <= optimum <= found.upper + 2e-8
    assert found.value == near(optimum)
    assert joint.value(found.policy) == near(optimum)
    assert lb.lp.full(bandit).solve().value == near(optimum)
    assert bound == near(plain_relaxation(case))
    assert lb.lp.relaxation(bandit).solve().value == near(bound)
    if criterion != "horizon":
        pairwise = lb.lp.pairwise(bandit).solve().value
        assert optimum - 1e-7 <= pairwise <= bound + 1e-7
        assert len(bandit.names) > 2 or pairwise == near(optimum)
    policy = (lb.policies.lp_priority, lb.policies.myopic)[seed % 4 // 2](bandit)
    if (value := joint.value(policy)) is None:
        with pytest.raises(lb.ModelError, match="cannot be met"):
            lb.evaluate(bandit, policy)
    else:
        assert lb.evaluate(bandit, policy).value == near(value)
        assert value <= optimum + 1e-7


@pytest.mark.parametrize("criterion", ["average", "discounted", "horizon"])
@pytest.mark.parametrize("shape", ["dense", "sized", "two budgets"])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_ways_for_large_bandits_agree_too(seed, shape, criterion, monkeypatch):
    monkeypatch.setattr(steps, "_IN_CACHE", 1)
    monkeypatch.setattr(following, "_LISTING", -1)
    monkeypatch.setattr(iteration, "direct_work", lambda *_: 1e12)
    case = random_case([seed, 7, SHAPES.index(shape)], criterion, shape) | {"exactly": False}
    bandit, joint = lb.Bandit(**case), Joint(case)
    found, policy = lb.optimize(bandit), lb.policies.myopic(bandit)
    assert found.value == near(joint.optimum())
    assert joint.value(found.policy) == near(found.value)
    assert lb.evaluate(bandit, policy).value == near(joint.value(policy))


def test_counting_identical_arms_changes_no_value():
    arm = dense_arm(0, 3)
    apart = [arm | {"rewards": arm["rewards"] + 1e-13 * k} for k in range(7)]
    counted, listed = (lb.optimize(lb.Bandit(arms, 3)) for arms in ([arm] * 7, apart))
    assert (counted.states, listed.states) == (36, 3**7)
    assert counted.value == pytest.approx(listed.value, rel=1e-6)


@pytest.mark.parametrize(("starts", "value"), [([0, 0], 0.5), ([0, 1], 1.0)])
def test_periodic_arms_keep_their_phase(starts, value):
    """Acting pays only in state 1, so two arms in step take turns to waste the budget."""
    bandit = lb.Bandit([lb.Arm([SWAP, SWAP], [0, [0, 1]], count=2, start=starts)], 1)
    found = lb.compare(bandit, pairwise=True)
    assert (found.optimum, found.pairwise, found.relaxation) == near((value, value, 1.0))
    assert lb.simulate(bandit, found.policy, seed=0).value == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(("start", "value"), [(0, 4.0), (1, 1.0), (2, 5.0)])
def test_an_arm_that_falls_into_one_of_two_classes(start, value):
    gamble = [[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]
    bandit = lb.Bandit([lb.Arm([np.eye(3), gamble], [[2, 1, 5]] * 2, start=start)], 1)
    found = lb.optimize(bandit, method="lp")
    assert (found.value, lb.relax(bandit, method="lp").bound) == near((value, value))
    low, high = lb.simulate(bandit, found.policy, seed=0, runs=400, steps=200).interval
    assert low <= value <= high < low + 0.8


def test_a_value_that_depends_on_the_start_is_refused_if_too_large_to_solve(monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_DIRECT_WORK", 0)
    with pytest.raises(lb.TooLargeError, match="depends on the start"):
        lb.optimize(lb.Bandit([lb.Arm([STAY, STAY], [[0, 1], [0, 2]], count=2)], 1))


def test_a_repair_that_cannot_be_left_keeps_the_budget():
    """No policy can have two under way at once, so that state's lack of actions is no fault."""
    arm = {
        "transitions": [
            [[0.8, 0.2, 0], [0, 1, 0], [0, 0, 0]],
            [[0.8, 0.2, 0], [0, 0, 1], [0.5, 0, 0.5]],
        ],
        "rewards": np.array([[1, 0, -np.inf], [1, 0, 0]]),
        "count": 3,
    }
    case = {"arms": [arm], "budget": 1}
    found = lb.optimize(lb.Bandit(**case), method="lp")
    assert found.value == near(Joint(case).optimum())
    with pytest.raises(lb.ModelError, match="no policy can keep to"):
        found.policy((2, 2, 0))


def test_a_budget_that_the_arms_outgrow_names_the_state():
    arm = lb.Arm([SWAP, SWAP], [[0, -np.inf], 0], count=2, states=["up", "down"], name="pump")
    with pytest.raises(
        lb.ModelError, match=r"'pump' \(2 of them\) in state 'down' may take action 1"
    ):
        lb.optimize(lb.Bandit([arm], 1))


def test_a_long_queue_that_a_poor_policy_never_leaves():
    """M/M/1 at load 1/2 has a mean of 1. Resting only at the top traps it there for 2^200."""
    size = 200
    rates = [np.diag(np.ones(size - 1), 1) + np.diag(np.full(size - 1, mu), -1) for mu in (0, 2)]
    arm = lb.Arm(rates=[q - np.diag(q.sum(axis=1)) for q in rates], rewards=[-np.arange(size)] * 2)
    bandit = lb.Bandit([arm], 1)
    assert (lb.optimize(bandit).value, lb.relax(bandit).bound) == near((-1, -1))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_do_not_matter(scale):
    case = random_case(3, "continuous", "dense") | {"exactly": False}
    arms = [
        arm | {"rates": np.array(arm["rates"]) / scale, "rewards": arm["rewards"] * scale}
        for arm in case["arms"]
    ]
    found = lb.compare(lb.Bandit(arms, case["budget"]))
    assert found.optimum / scale == near(Joint(case).optimum())
    assert found.relaxation / scale == near(plain_relaxation(case))


@pytest.mark.parametrize("name", ["two_stations", "classes"])
def test_a_routing_system_has_the_same_optimum_and_rel_as_its_bandit(name):
    system = lb.example(name).with_targets({}).with_changes({"capacity": 5})
    bandit = system.to_bandit()
    assert lb.optimize(bandit).value == near(lb.optimize(system, tolerance=1e-9).reward_rate)
    assert lb.relax(bandit).bound == near(lb.relax(system).bound)


def test_a_station_has_the_same_indices_as_its_arm():
    system = lb.example("two_stations")
    expected = lb.whittle_indices(system, up_to=5) * system.arrival_rate
    np.testing.assert_allclose(lb.whittle_indices(system.to_bandit(12)).iloc[:6], expected, 1e-9)


def test_a_discounted_station_by_hand():
    """Admitting gives ρv₀ = λ(v₁ − v₀) and ρv₁ = μR − λD + μ(v₀ − v₁), so v₀ = 5/(ρ(ρ + 3))."""
    system = lb.System(1.0, [lb.Station(service_rate=2.0, reward=3.0, capacity=1)], 1.0)
    found = lb.optimize(system.to_bandit(discount_rate=0.5))
    assert found.value == near((6 - 1) / (0.5 * 3.5))


def test_to_bandit_refuses_what_it_would_drop():
    system = lb.example("two_stations")
    with pytest.raises(lb.ModelError, match="targets"):
        system.with_targets({"max_mean_wait": 1}).to_bandit(3)
    with pytest.raises(lb.ModelError, match="caps is missing"):
        system.to_bandit()


@pytest.mark.parametrize("solve", [lb.optimize, lb.lp.full])
@pytest.mark.parametrize(("arms", "count"), [(12, 1), (40, 1), (1, 10**5)])
def test_what_is_too_large_is_refused(solve, arms, count):
    with pytest.raises(lb.TooLargeError):
        solve(lb.Bandit([dense_arm(k, 10, count=count) for k in range(arms)], 3))


def test_a_time_limit_leaves_the_interval_so_far(fake_clock):
    bandit = lb.Bandit(**published("three_states", 20))
    fake_clock.step = 0.001
    with pytest.raises(lb.TimeLimitError) as stopped:
        lb.optimize(bandit, time_limit=0.2)
    assert stopped.value.lower <= 20 * 0.118966667 <= stopped.value.upper


def test_arms_that_differ_only_in_which_action_is_still_are_not_one_kind():
    ring, still = np.roll(np.eye(17), 1, axis=1) - np.eye(17), np.zeros((17, 17))
    arms = [
        {"rates": own, "rewards": [np.arange(17.0)] * 2} for own in ([still, ring], [ring, still])
    ]
    case = {"arms": arms, "budget": 0, "discount_rate": 0.1}
    assert lb.optimize(lb.Bandit(**case)).value == near(Joint(case).optimum())


@pytest.mark.parametrize("criterion", [{"horizon": 2}, {"discount": 0.5}])
def test_a_dead_end_counts_however_unlikely_it_is(criterion):
    """All 150 may fail at once, with a chance of 1e-450, and then none can act."""
    fails = [[0.999, 0.001], [1, 0]]
    arm = lb.Arm([fails, fails], [0, [1, -np.inf]], count=150)
    with pytest.raises(lb.ModelError, match=r"\(150 of them\) in state 1"):
        lb.optimize(lb.Bandit([arm], 1, exactly=True, **criterion))


def sensors(costs, chances):
    """Each age costs so much a step, and a poll resets it with its sensor's chance."""
    size = len(costs)
    older, fresh = np.eye(size)[np.minimum(np.arange(1, size + 1), size - 1)], np.eye(size)[0]
    arms = [lb.Arm([older, (1 - p) * older + p * fresh], [-costs] * 2) for p in chances]
    return lb.Bandit(arms, 1)


@pytest.mark.parametrize("cap", [75, 200])
def test_ages_that_a_poor_policy_would_reach_after_2_to_the_75(cap):
    """Polling each until it succeeds gives a mean age of 3, and a threshold of 3 gives 11/4."""
    found = lb.compare(sensors(np.arange(1.0, cap + 1), [0.5, 0.5]), method="iteration")
    assert (found.index, found.optimum, found.relaxation) == pytest.approx((-6, -6, -5.5), rel=1e-6)


def test_huge_costs_in_rare_states_take_no_digits():
    short, long = (lb.compare(sensors(2.0 ** np.arange(cap), [0.95, 0.95])) for cap in (14, 60))
    for name in ("index", "optimum", "relaxation"):
        assert getattr(long, name) == pytest.approx(getattr(short, name), rel=1e-8)


@pytest.mark.parametrize("penalty", [1e9, 1e15, 1e30])
@pytest.mark.parametrize("criterion", [{}, {"discount": 0.9}, {"horizon": 5}])
def test_a_penalty_that_is_never_paid_changes_nothing(criterion, penalty):
    def case(size):
        arm = dense_arm(3, 3, count=3)
        arm["rewards"][1, 0] = -size
        return {"arms": [arm], "budget": 1, **criterion}

    bandit, joint = lb.Bandit(**case(penalty)), Joint(case(np.inf))
    found = lb.optimize(bandit)
    assert (found.lower, found.upper) == near((joint.optimum(),) * 2)
    assert lb.relax(bandit).bound == near(plain_relaxation(case(np.inf)))
    assert joint.value(lb.policies.lp_update(bandit)) > 0.99 * found.value


def test_machines_that_are_scrapped_in_the_end_earn_nothing_in_the_long_run():
    wear = np.diag([0.95] * 11 + [1]) + np.diag([0.05] * 11, 1)
    mend = np.vstack([(0.1 * wear + 0.9 * np.eye(12)[0])[:-1], wear[-1]])
    bandit = lb.Bandit([lb.Arm([wear, mend], [np.linspace(10, 0, 12), -1], count=2)], 1)
    solved = (lb.lp.full(bandit).solve().value, lb.relax(bandit).bound, lb.optimize(bandit).value)
    assert solved == (0, 0, 0)


def test_the_number_of_threads_changes_no_digit_and_no_work(monkeypatch):
    monkeypatch.setattr(steps, "_IN_CACHE", 10)
    bandit, answers = lb.Bandit([dense_arm(k, 4) for k in range(4)], 2), set()
    for threads in (1, 3):
        monkeypatch.setitem(vars(numba.config), "NUMBA_NUM_THREADS", threads)
        before, found = budget.steps_done(), lb.optimize(bandit)
        answers.add((found.lower, found.upper, budget.steps_done() - before))
    assert len(answers) == 1
