"""The open programs of a bandit."""

import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from plain_bandits import CRITERIA, Joint, dense_arm, plain_relaxation, random_case

import lpbandit as lb

ARMS = [dense_arm(0, 3, name="a", count=2), dense_arm(1, 2, name="b", actions=["rest", "act"])]
BANDIT = lb.Bandit(ARMS, 1)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_arms_at_the_best_prices_add_up_to_rel(criterion):
    case = random_case(2, criterion, "two budgets") | {"exactly": False}
    case["arms"] = [arm | {"start": 0} for arm in case["arms"]]
    bandit, bound = lb.Bandit(**case), plain_relaxation(case)
    prices = lb.relax(bandit).multipliers
    total = sum(a.count * lb.lp.arm(bandit, a.name, prices).solve().value for a in bandit.arms)
    paid = sum(np.sum(prices[name]) * limit for name, limit in case["budget"].items())
    assert total + paid / (bandit.decay or 1) == pytest.approx(bound, abs=1e-7)
    assert lb.relax(bandit, multiplier=prices, method="lp").bound == pytest.approx(bound, abs=1e-7)
    assert lb.relax(bandit, multiplier=5.0).bound > bound + 1


def test_the_dual_of_the_budget_is_its_multiplier_and_the_limit_can_change():
    program = lb.lp.relaxation(BANDIT)
    solution = program.solve()
    assert solution.constraints["dual"].item() == pytest.approx(lb.relax(BANDIT).multiplier)
    assert solution.shares.groupby("arm")["share"].sum().tolist() == pytest.approx([1, 1])
    assert solution.to_dict()["kinds"]["value"] == "upper bound"
    program.model.limit["budget"] = 0.5
    assert program.solve().value == pytest.approx(plain_relaxation({"arms": ARMS, "budget": 0.5}))


@pytest.mark.parametrize("build", [lb.lp.full, lb.lp.relaxation, lb.lp.pairwise])
@pytest.mark.parametrize("criterion", [{}, {"discount": 0.8}])
def test_a_row_that_bans_an_action_is_the_same_as_forbidding_it(build, criterion):
    program = build(lb.Bandit(ARMS, 1, **criterion))
    free, model = program.solve().value, program.model
    model.never = pyo.Constraint(
        expr=model.x["a", 2, 1] + model.x["a", 1, 1] + model.x["a", 0, 1] <= 0
    )
    banned = [ARMS[0] | {"rewards": ARMS[0]["rewards"] + [[0], [-np.inf]]}, ARMS[1]]
    expected = build(lb.Bandit(banned, 1, **criterion)).solve().value
    assert program.solve().value == pytest.approx(expected, rel=1e-8)
    assert program.dual().solve().value == pytest.approx(expected, rel=1e-7)
    assert expected < free - 1e-3
    assert "never" in program.describe()


def test_the_full_program_says_what_its_variables_are():
    program = lb.lp.full(BANDIT)
    value, model = program.solve().value, program.model
    assert value == pytest.approx(Joint({"arms": ARMS, "budget": 1}).optimum(), rel=1e-8)
    acting = program.choices.query("`b.action` == 'act'").index
    by_joint = sum(model.z[key].value for key in acting)
    assert by_joint == pytest.approx(pyo.value(model.x["b", 0, "act"] + model.x["b", 1, "act"]))
    assert pyo.value(model.reward["a"] + model.reward["b"]) == pytest.approx(value)


def test_identical_entries_stay_apart_in_a_program_and_share_a_pair_in_relax():
    bandit = lb.Bandit([dense_arm(0, 3)] * 4, 1)
    program = lb.lp.pairwise(bandit)
    assert len(program.model.pair_total) == 6
    assert program.solve().value == pytest.approx(lb.relax(bandit, 2).bound, rel=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.lp.arm(BANDIT, "c"), "no arm is named 'c'"),
        (lambda: lb.relax(BANDIT, multiplier=-1), "is negative"),
        (lambda: lb.relax(BANDIT.with_changes({"horizon": 2}), 2), "cannot take a horizon"),
        (lambda: lb.lp.full(BANDIT, caps=3), "takes no caps for a Bandit"),
        (lambda: lb.optimize(BANDIT, targets={}), "takes no targets for a Bandit"),
        (lambda: lb.whittle_indices(BANDIT, 5), "takes no further argument"),
        (lambda: lb.pooled_bound(BANDIT), "cannot take a Bandit"),
        (lambda: lb.policies.myopic(lb.example("two_stations")), "is not a Bandit"),
    ],
)
def test_what_does_not_apply_is_refused(call, message):
    with pytest.raises(lb.ModelError, match=message):
        call()


def test_a_routing_program_loads_neither_bandits_nor_numba():
    script = (
        "import sys, lpbandit as lb; lb.lp.full(lb.example('two_stations'), 4).solve(); "
        "print(sorted({'numba', 'lpbandit.bandits'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
