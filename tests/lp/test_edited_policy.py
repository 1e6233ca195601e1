"""The policy of an edited relaxation, and what `evaluate` says of the added rows."""

import itertools
import pickle
import re

import numpy as np
import plain_bandits
import plain_classes
import pyomo.core as pyo
import pytest
from open_programs import TWO

import lpbandit as lb

STATES = list(itertools.product(range(9), repeat=2))
RELAXATIONS = [lb.lp.relaxation, lb.lp.pairwise, lb.lp.pooled]


def decisions(policy, **who):
    return [policy(state, **who) for state in STATES]


@pytest.mark.parametrize("build", [*RELAXATIONS, lambda system: lb.lp.relaxation(system, 1.0)])
def test_without_edits_that_cost_anything_it_is_the_index_policy(build):
    program = build(TWO)
    program.model.idle = pyo.Constraint(expr=program.model.share["fast"] <= 2)
    assert decisions(program.solve().policy) == decisions(lb.index_policy(TWO))


def test_a_target_written_as_a_row_gives_the_policy_of_relax():
    program = lb.lp.relaxation(TWO, caps=30)
    program.model.few = pyo.Constraint(expr=program.model.abandon_fraction <= 0.06)
    expected = lb.relax(TWO, targets={"max_abandon_fraction": 0.06}).policy
    policy = program.solve().policy
    # They differ only where a score of 0 is made just positive, so as to admit.
    for m in range(2):
        np.testing.assert_allclose(policy.scores(m, 8), expected.scores(m, 8), atol=1e-6)
    assert decisions(policy) != decisions(lb.index_policy(TWO))


def test_for_one_station_it_is_the_best_policy_at_the_rows_price():
    system = lb.System(arrival_rate=2, discard_penalty=0.5, stations=TWO.stations[:1])
    program = lb.lp.relaxation(system, caps=25)
    m = program.model
    squares = sum(n**2 * p for (_, n), p in m.head_count_probability.items())
    m.calm = pyo.Constraint(expr=squares <= 5)
    solution = program.solve()
    price = solution.constraints.loc["calm", "dual"]
    costly = system.with_changes({"holding_costs": [price * n**2 for n in range(1, 40)]})
    earned = lb.evaluate(costly, solution.policy).reward_rate
    assert price > 0
    assert earned == pytest.approx(lb.optimize(costly, tolerance=1e-9).reward_rate, abs=1e-7)


@pytest.mark.parametrize("build", RELAXATIONS)
def test_a_priced_row_moves_the_policy_towards_it(build):
    program = build(TWO)
    program.model.rest = pyo.Constraint(expr=program.model.utilisation["fast"] <= 0.4)
    solution = program.solve()
    result, plain = (lb.evaluate(TWO, own) for own in (solution.policy, lb.index_policy(TWO)))
    busy = result.stations.loc["fast", "utilisation"]
    assert result.constraints.loc["rest"].tolist() == pytest.approx([busy, 0.4, 0.4 - busy])
    assert abs(busy - 0.4) < plain.stations.loc["fast", "utilisation"] - 0.4
    assert "need not meet" in " ".join(str(solution).split())
    assert ("misses rest" in str(result)) == (busy > 0.4)
    assert plain.constraints is None
    assert lb.evaluate(TWO.with_changes({"arrival_rate": 1}), solution.policy).constraints is None


def test_rows_are_measured_past_the_caps_as_the_policy_really_fares():
    system = TWO.with_targets({"service_level_time": 0.5, "min_service_level": 0.01})
    program = lb.lp.relaxation(system, caps=1)
    m = program.model
    m.spare = pyo.Var(bounds=(0.25, 0.25))
    m.empty = pyo.Constraint(expr=m.head_count_probability["slow", 0] + m.spare <= 9)
    m.taken = pyo.Constraint(expr=sum(m.occupation["fast", n, "admit"] for n in range(3)) <= 9)
    result = lb.evaluate(system, pickle.loads(pickle.dumps(program.solve())).policy)
    empty = result.states["probability"].xs(0, level="slow").sum()
    expected = [result.service_level, empty + 0.25, result.stations.loc["fast", "share"]]
    np.testing.assert_allclose(result.constraints["activity"], expected, rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_rows_by_class_are_measured_by_class(seed):
    system = lb.System(**plain_classes.random_model(seed))
    program, first = lb.lp.relaxation(system), system.class_names[0]
    m = program.model
    program.solve()
    limit = pyo.value(m.class_discard_fraction[first]) / 2 + 0.5
    m.fewer = pyo.Constraint(expr=m.class_discard_fraction[first] >= limit)
    m.paid = pyo.Constraint(expr=m.reward_rate <= 1e3)
    result = lb.evaluate(system, program.solve().policy)
    expected = [result.classes.loc[first, "discard_fraction"], result.reward_rate]
    np.testing.assert_allclose(result.constraints["activity"], expected, atol=1e-10)


@pytest.mark.parametrize("build", RELAXATIONS)
def test_a_station_that_the_integers_close_gets_nobody(build):
    program = build(TWO)
    m = program.model
    m.open = pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.share["slow"] <= m.open)
    m.objective.set_value(m.reward_rate - 5 * m.open)
    assert set(decisions(program.solve().policy)) - {None} == {0}


def test_an_action_that_is_fixed_at_zero_is_not_taken():
    program = lb.lp.relaxation(TWO)
    program.model.occupation["fast", 1, "admit"].fix(0)
    policy = program.solve().policy
    assert policy([0, 8]) == 0
    assert 0 not in {policy([1, n]) for n in range(9)}


@pytest.mark.parametrize("build", RELAXATIONS)
def test_where_nobody_may_be_turned_away_nobody_is(build):
    system = TWO.with_changes({"discard_penalty": np.inf})
    program = build(system)
    program.model.rest = pyo.Constraint(expr=program.model.share["fast"] <= 0.3)
    result, plain = (
        lb.evaluate(system, own) for own in (program.solve().policy, lb.index_policy(system))
    )
    assert result.discard_fraction < 1e-12
    assert result.stations.loc["fast", "share"] < plain.stations.loc["fast", "share"]


def test_a_priced_row_on_a_pairs_own_variables_gives_no_policy():
    program = lb.lp.pairwise(TWO, caps=2)
    m = program.model
    m.odd = pyo.Constraint(expr=sum(x for key, x in m.joint.items() if key[-1] == "first") <= 0.1)
    solution = program.solve()
    assert "odd" in str(solution)
    with pytest.raises(lb.ModelError, match=r"odd holds joint\["):
        _ = solution.policy


@pytest.mark.parametrize(
    ("build", "fix"),
    [
        (lb.lp.pooled, lambda m: m.occupation[1, "admit"].fix(0)),
        (lb.lp.pairwise, lambda m: m.marginal["fast", 1, "admit"].setub(0.01)),
        (lb.lp.relaxation, lambda m: m.occupation["fast", 0, "discard"].fix(0.8)),
    ],
)
def test_a_bound_that_cannot_be_priced_is_not_ignored(build, fix):
    program = build(TWO)
    fix(program.model)
    solution = program.solve()
    with pytest.raises(lb.ModelError, match="gives no policy"):
        _ = solution.policy


def test_a_bound_counts_as_the_row_that_says_the_same():
    bounded, limited = (lb.lp.relaxation(TWO, caps=20) for _ in range(2))
    bounded.model.occupation["fast", 0, "admit"].setub(0.05)
    limited.model.few = pyo.Constraint(expr=limited.model.occupation["fast", 0, "admit"] <= 0.05)
    first, second = (own.solve().policy for own in (bounded, limited))
    assert decisions(first) == decisions(second)
    np.testing.assert_allclose(*(lb.evaluate(TWO, own).constraints for own in (first, second)))


def test_a_row_may_have_a_name_that_other_programs_use():
    policies = []
    for name in ("mine", "admissions"):
        program = lb.lp.relaxation(TWO, 0.0, caps=20)
        program.model.add_component(name, pyo.Constraint(expr=program.model.admitted <= 1))
        policies.append(program.solve().policy)
    assert decisions(policies[0]) == decisions(policies[1]) != decisions(lb.index_policy(TWO))


def test_where_the_prices_leave_a_tie_the_solution_decides():
    program = lb.lp.relaxation(TWO, caps=20)
    m = program.model
    m.some = pyo.Constraint(expr=m.admitted >= 1)
    m.objective.set_value(-m.waiting - m.admitted)
    assert lb.evaluate(TWO, program.solve().policy).discard_fraction < 0.7


def test_the_time_past_the_caps_is_shown_with_its_remedy():
    def solved(**caps):
        program = lb.lp.relaxation(TWO, **caps)
        m = program.model
        squares = sum(n**2 * p for (_, n), p in m.head_count_probability.items())
        m.objective.set_value(m.reward_rate - 0.05 * squares)
        return m, program.solve()

    m, short = solved()
    listed = sum(map(pyo.value, m.head_count_probability.values()))
    assert sum(short.past_caps.values()) == pytest.approx(2 - listed)
    assert sum(map(pyo.value, m.past_cap.values())) == pytest.approx(2 - listed)
    assert "larger caps" in " ".join(str(short).split())
    _, long = solved(caps=40)
    assert (long.value, long.past_caps) == (pytest.approx(1.993803170), None)


def twins(**criterion):
    arms = [plain_bandits.dense_arm(1, 3, name=name) for name in "ab"]
    return lb.Bandit([*arms, plain_bandits.dense_arm(2, 4, name="c", count=2)], 2, **criterion)


CRITERIA = [{}, {"discount": 0.8}, {"horizon": 3}]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_an_unedited_bandit_gets_lp_priority(criterion):
    bandit = twins(**criterion)
    prices = lb.relax(bandit).multipliers
    expected = lb.evaluate(bandit, lb.policies.lp_priority(bandit)).value
    for program in (lb.lp.relaxation(bandit), lb.lp.relaxation(bandit, prices)):
        assert lb.evaluate(bandit, program.solve().policy).value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("build", "criterion"), [*((lb.lp.relaxation, own) for own in CRITERIA), (lb.lp.pairwise, {})]
)
def test_a_row_can_rest_one_of_two_identical_arms(build, criterion):
    bandit = twins(**criterion)
    program = build(bandit)
    m = program.model
    m.rest = pyo.Constraint(expr=sum(x for key, x in m.x.items() if key[-3::2] == ("b", 1)) <= 0)
    m.paid = pyo.Constraint(expr=m.total_reward <= 1e3)
    policy = program.solve().policy
    result = lb.evaluate(bandit, policy)
    actions = np.array([policy(states, 1) for states in itertools.product(range(3), repeat=4)])
    assert actions[:, 0].any()
    assert not actions[:, 1].any()
    assert result.constraints["activity"].tolist() == pytest.approx([0, result.value])


def test_a_budget_whose_limit_was_changed_counts_as_added():
    bandit = twins()
    program = lb.lp.relaxation(bandit)
    program.model.limit["budget"] = 0.2
    rows = lb.evaluate(bandit, program.solve().policy).constraints
    assert rows["limit"].to_dict() == {"budget[budget]": 0.2}


@pytest.mark.parametrize("build", RELAXATIONS)
def test_a_limit_that_takes_a_sites_whole_margin_does_not_shut_it(build):
    sites = [
        {"name": "a", "servers": 9, "service_rate": 1, "reward": 2},
        {"name": "b", "servers": 4, "service_rate": 0.9, "reward": 1.6},
    ]
    patience = {"abandonment_rate": 0.5, "abandons": "while_waiting", "abandonment_penalty": 1}
    system = lb.System(12, [site | patience for site in sites], 0.4)
    program = build(system)
    program.model.rest = pyo.Constraint(expr=program.model.utilisation["a"] <= 0.78)
    solution = program.solve()
    assert lb.evaluate(system, solution.policy).reward_rate > 0.8 * solution.value


def test_the_mean_wait_is_judged_in_its_own_units():
    system = TWO.with_targets({"max_mean_wait": 0.2})
    program = lb.lp.relaxation(system, caps=20)
    solution = program.solve()
    result = lb.evaluate(system, solution.policy)
    expected = [result.mean_wait, 0.2, 0.2 - result.mean_wait]
    assert result.constraints.iloc[0].tolist() == pytest.approx(expected)
    factor = float(re.search(r"multiplied out by ([.\d]+\d)", " ".join(str(solution).split()))[1])
    program.model.limit["max_mean_wait"] = 0.2 + 1e-6
    slope = (program.solve().value - solution.value) / 1e-6
    assert factor * solution.constraints["dual"].iloc[-1] == pytest.approx(slope, rel=1e-4)
