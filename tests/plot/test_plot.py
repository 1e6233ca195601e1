"""The pictures show the right data, and are labelled."""

import numpy as np
import pytest
from cases import reference_system, table1_system
from matplotlib.figure import Figure

import lpbandit as lb


@pytest.fixture
def ax():
    axes = Figure().add_subplot()
    yield axes
    axes.figure.draw_without_rendering()
    assert axes.get_xlabel()
    assert axes.get_title("left")


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_indices_keep_names_as_text(ax):
    system = table1_system().with_changes({"fast.name": r"$\bad{$", "slow.name": "_slow"})
    assert lb.plot.indices(system, ax=ax) is ax
    assert ax.lines[0].get_ydata()[:2] == pytest.approx([1.84375, 1.554795], abs=1e-6)
    assert legend_of(ax) == [r"\$\bad{\$", "_slow", "discard"]


def test_policy_marks_the_states_where_another_differs(ax):
    system = reference_system("tied indices")
    lb.plot.policy(lb.index_policy(system), lb.index_policy(system, "first"), ax=ax)
    assert ax.collections[-1].get_offsets().tolist() == [[0, 0]]
    assert legend_of(ax) == ["s1", "s2", "discard", "index differs"]


def test_policy_slices_beyond_two_stations(ax):
    system = reference_system("three stations")
    lb.plot.policy(lambda n: n[0] % 3, system=system, stations=["s3", 1], at={"s1": 5}, ax=ax)
    assert "s1 at 5" in ax.get_title("left")
    assert (ax.get_xlabel(), legend_of(ax)) == ("head count at s3", ["s3"])


def test_policy_of_one_station(ax):
    system = lb.System(0.8, [{"service_rate": 1, "reward": 10, "holding_cost": 1}])
    lb.plot.policy(lb.optimize(system).policy, up_to=5, ax=ax)
    assert ax.collections[0].get_array().ravel().tolist() == [0, 0, 0, 0, 1, 1]


def test_distribution(ax):
    system = lb.System(3, [{"servers": 2, "service_rate": 2, "capacity": 5, "reward": 1}])
    heights = [bar.get_height() for bar in lb.plot.distribution(system, lambda _: 0, ax=ax).patches]
    assert (heights[0], heights[5]) == pytest.approx((0.179334, 0.085113), abs=1e-6)


def test_relaxation_bottoms_out_at_rel(ax):
    curve = lb.plot.relaxation(table1_system(), ax=ax).lines[0]
    assert min(curve.get_ydata()) == pytest.approx(2.1703912424)


def test_ladder(ax):
    rungs = [line.get_xdata()[0] for line in lb.plot.ladder(table1_system(), ax=ax).lines]
    assert np.round(rungs, 4).tolist() == [2.0644, 2.0658, 2.0658, 2.1704]


def test_terms_add_up_to_the_bound(ax):
    lb.plot.terms(lb.suboptimality_bound(table1_system(2, 0.3)), ax=ax)
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(0.019656, abs=1e-6)


def test_sweep_has_a_line_for_each_value(ax):
    grid = {"arrival_rate": [1, 2], "abandonment_rate": [0.1, 0.3]}
    lb.plot.sweep(lb.sweep(lb.compare, table1_system(), grid), ax=ax)
    assert legend_of(ax) == ["0.1", "0.3"]
    assert ax.lines[1].get_ydata()[1] == pytest.approx(100 * 0.012025 / 2.4707, abs=1e-4)


def test_trade_off(ax):
    lb.plot.trade_off(lb.trade_off(table1_system(), "max_lost_fraction", [0.2, 0.05]), ax=ax)
    assert legend_of(ax) == ["optimum", "cannot be met"]
