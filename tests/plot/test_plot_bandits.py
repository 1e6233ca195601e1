"""The pictures of a bandit."""

import numpy as np
import pytest
from bandit_examples import plain_example
from matplotlib.figure import Figure
from plain_bandits import Joint, plain_relaxation, published

import lpbandit as lb

STAY = [np.eye(3)] * 2


@pytest.fixture
def ax():
    axes = Figure(lb.plot.style.SIZE, layout="constrained").add_subplot()
    yield axes
    axes.figure.draw_without_rendering()


def texts(labels):
    return [label.get_text().replace("\n", " ") for label in labels]


def rungs(ax):
    values = [line.get_xdata()[0] for line in ax.lines]
    return dict(zip(texts(ax.get_yticklabels()), values, strict=True))


def test_the_ladder_of_a_bandit(ax):
    bandit = lb.example("machine_repair").with_changes({"count": 1, "money_unit": "euros"})
    case = plain_example("machine_repair", count=1)
    assert rungs(lb.plot.ladder(bandit, ax=ax)) == pytest.approx(
        {
            "index policy": Joint(case).value(lb.index_policy(bandit)),
            "optimal policy": Joint(case).optimum(),
            "Whittle's relaxation (REL)": plain_relaxation(case),
        }
    )
    assert ax.get_xlabel() == "value (euros per day in the long run)"


def test_the_ladder_without_an_index_policy_or_an_optimum(ax):
    bandit = lb.example("bernoulli_arms").with_changes({"count": 90, "budget": 30, "horizon": 2})
    lb.plot.ladder(lb.compare(bandit, effort=0), ax=ax)
    # Thirty first pulls earn 1/2 each. Then the 15 cures earn 2/3 each, and 15 new arms 1/2.
    expected = {"best policy found": 32.5, "Whittle's relaxation (REL)": 32.5}
    assert rungs(ax) == pytest.approx(expected, rel=0.02)
    assert "(95% confidence). There is no index policy" in texts(ax.texts)[0]


def test_identical_arms_share_a_line_of_indices(ax):
    arm = published("three_states")["arms"][0] | {"states": ["low", "mid", "high"]}
    bandit = lb.Bandit([arm | {"name": "a"}, arm | {"name": "b"}], 40, exactly=True)
    (line,) = lb.plot.indices(bandit, ax=ax).lines
    assert line.get_ydata() == pytest.approx([0.37401552, 0.18199423, -0.02115716], abs=1e-7)
    assert texts(ax.get_xticklabels()) == ["low", "mid", "high"]
    assert texts(ax.get_legend().get_texts()) == ["a (×200)"]


def test_infinite_indices_stand_at_the_edges(ax):
    arm = lb.Arm(STAY, [[0, 0, -np.inf], [-np.inf, 2, 0]], states=[30, 20, 10])
    line, always, never, _ = lb.plot.indices(lb.Bandit([arm], 1, discount=0.5), ax=ax).lines
    assert line.get_xydata()[1] == pytest.approx([20, 2])
    assert (always.get_xydata().tolist(), never.get_xydata().tolist()) == ([[10, 1]], [[30, 0]])
    assert texts(ax.get_legend().get_texts())[1:3] == ["+∞: always acts", "−∞: never acts"]


def test_many_arms_are_counted_in_the_legend(ax):
    arms = [lb.Arm(STAY, [0, reward], count=2) for reward in range(20)]
    lb.plot.indices(lb.Bandit(arms, 1, exactly=True, discount=0.5), ax=ax)
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx(range(20))
    assert texts(ax.get_legend().get_texts())[-1] == "16 more"


def test_a_sweep_without_an_index_policy_shows_the_optimum(ax):
    bandit = lb.example("bernoulli_arms")
    grid = {"horizon": [1, 2], "budget": [{"beds": 1}, {"beds": 2}]}
    lb.plot.sweep(lb.sweep(lb.compare, bandit, grid), system=bandit, ax=ax)
    drawn = np.array([line.get_ydata() for line in ax.lines])
    assert drawn == pytest.approx(np.array([[1 / 2, 13 / 12], [1, 2]]))
    assert ax.get_ylabel() == "optimum"
    assert texts(ax.get_legend().get_texts()) == ["beds 1", "beds 2"]


def test_a_sweep_draws_the_gap_under_every_criterion(ax):
    bandit = lb.example("machine_repair").with_changes({"count": 1})
    lb.plot.sweep(lb.sweep(lb.compare, bandit, {"discount": [None, 0.9]}), ax=ax)
    joint = Joint(plain_example("machine_repair", count=1))
    gap = 100 * (1 - joint.value(lb.index_policy(bandit)) / joint.optimum())
    assert ax.lines[0].get_ydata()[0] == pytest.approx(gap, rel=1e-4)
    assert texts(ax.get_xticklabels()) == ["not given", "0.9"]
    assert texts(ax.texts) == ["As a percentage of the optimum's size"]


def test_the_pictures_of_routing_refuse_a_bandit():
    bandit = lb.example("machine_repair")
    policy = lb.policies.myopic(bandit)
    given = {"policy": [policy], "distribution": [bandit, policy], "terms": [lb.relax(bandit)]}
    for name in set(lb.plot.__all__) - {"indices", "ladder", "parametric", "sweep"}:
        with pytest.raises(lb.ModelError, match=f"plot.{name} is for routing systems"):
            getattr(lb.plot, name)(*given.get(name, [bandit]))
    with pytest.raises(lb.ModelError, match="takes no up_to for a Bandit"):
        lb.plot.indices(bandit, 3)
