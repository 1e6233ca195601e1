"""The pictures show the right data, and are labelled."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import reference_system, table1_system
from matplotlib.figure import Figure
from scipy.stats import poisson

import lpbandit as lb
from lpbandit.plot import long_run
from lpbandit.support import budget

SITES = Path(__file__).parents[1] / "sites"


@pytest.fixture
def ax():
    axes = Figure(lb.plot.style.SIZE, layout="constrained").add_subplot()
    yield axes
    axes.figure.draw_without_rendering()
    assert axes.get_xlabel()
    assert axes.get_title("left")


def legend_of(axes):
    return [text.get_text().replace("\n", " ") for text in axes.get_legend().get_texts()]


def note_of(axes):
    return axes.texts[0].get_text().replace("\n", " ")


def test_indices_keep_names_as_text(ax):
    system = table1_system().with_changes({"fast.name": r"$\bad{$", "slow.name": "_slow"})
    assert lb.plot.indices(system, ax=ax) is ax
    assert ax.lines[0].get_ydata()[:2] == pytest.approx([1.84375, 1.554795], abs=1e-6)
    assert legend_of(ax)[:2] == [r"\$\bad{\$", "_slow"]


def test_policy_marks_the_states_where_another_differs(ax):
    system = reference_system("tied indices")
    lb.plot.policy(lb.index_policy(system), lb.index_policy(system, "first"), ax=ax)
    assert ax.collections[-1].get_offsets().tolist() == [[0, 0]]
    assert legend_of(ax)[-2:] == ["The index policy instead", "sends to s1"]


def test_policy_slices_beyond_two_stations(ax):
    system = reference_system("three stations")
    lb.plot.policy(lambda n: n[0] % 3, system=system, stations=["s3", 1], at={"s1": 5}, ax=ax)
    assert note_of(ax) == "With 5 at s1"
    assert (ax.get_xlabel(), legend_of(ax)[0]) == ("customers at s3", "sends to s3")


def test_policy_of_one_station(ax):
    system = lb.System(0.8, [{"service_rate": 1, "reward": 10, "holding_cost": 1}])
    lb.plot.policy(lb.optimize(system).policy, up_to=5, ax=ax)
    assert ax.collections[0].get_array().ravel().tolist() == [0, 0, 0, 0, 1, 1]


def test_distribution(ax):
    system = lb.System(3, [{"servers": 2, "service_rate": 2, "capacity": 5, "reward": 1}])
    heights = [bar.get_height() for bar in lb.plot.distribution(system, lambda _: 0, ax=ax).patches]
    assert ax.get_yscale() == "log"
    assert (heights[0], heights[5]) == pytest.approx((0.179334, 0.085113), abs=1e-6)


def test_relaxation_bottoms_out_at_rel(ax):
    curve = lb.plot.relaxation(table1_system(), ax=ax).lines[0]
    assert min(curve.get_ydata()) == pytest.approx(2.1703912424)


def test_ladder_writes_each_gap_clear_of_the_others(ax):
    rungs = [line.get_xdata()[0] for line in lb.plot.ladder(table1_system(), ax=ax).lines]
    assert np.round(rungs, 4)[[0, 1, 2, 4]].tolist() == [2.0644, 2.0658, 2.0658, 2.1704]
    assert ax.get_yticklabels()[3].get_text() == "pooled bound"
    ax.figure.draw_without_rendering()
    figures = ax.child_axes[0].get_yticklabels()
    # Table 1's figures: 100 (2.1704 − 2.0658) / (2.0658 + 1).
    assert figures[-1].get_text().endswith("3.41% above")
    boxes = [label.get_window_extent() for label in figures]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_terms_add_up_to_the_bound(ax):
    lb.plot.terms(lb.suboptimality_bound(table1_system(2, 0.3)), ax=ax)
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(0.019656, abs=1e-6)


def test_the_bound_in_a_title_is_rounded_up(ax):
    bound = replace(lb.suboptimality_bound(table1_system()), bound=0.012341)
    assert "at most 0.01235 " in lb.plot.terms(bound, ax=ax).get_title("left")


def test_ladder_shades_where_an_unknown_optimum_lies(ax):
    with budget.part(states=1):
        found = lb.compare(table1_system(), effort=0)
    (shaded,) = lb.plot.ladder(found, ax=ax).patches
    assert shaded.get_x() < 2.0658 < shaded.get_x() + shaded.get_width()
    assert note_of(ax).startswith("The optimum lies in the shaded range")


def test_policy_stars_the_states_that_draw_lots(ax):
    system = lb.System(1, [{"service_rate": 1, "reward": 1, "capacity": 1}])
    best = lb.optimize(system, targets={"station_1.max_share": 0.2})
    assert lb.plot.policy(best.policy, ax=ax).collections[-1].get_offsets().tolist() == [[0, 0]]
    assert "draws lots" in legend_of(ax)[-1]


def test_sweep_has_a_line_for_each_value(ax):
    grid = {"arrival_rate": [1, 2], "abandonment_rate": [0.1, 0.3]}
    lb.plot.sweep(lb.sweep(lb.compare, table1_system(), grid), ax=ax)
    assert legend_of(ax) == ["0.1", "0.3"]
    assert ax.lines[1].get_ydata()[1] == pytest.approx(100 * 0.012025 / 2.4707, abs=1e-4)


def test_trade_off(ax):
    lb.plot.trade_off(lb.trade_off(table1_system(), "max_lost_fraction", [0.2, 0.05]), ax=ax)
    assert legend_of(ax) == ["optimum", "cannot be met"]


def cells_of(axes):
    """The mesh's entries by head counts."""
    mesh = axes.collections[0]
    corners, values = mesh.get_coordinates()[:-1, :-1] + 0.5, mesh.get_array()
    return {tuple(corners[cell].astype(int)): values[cell] for cell in np.ndindex(values.shape)}


def test_fixing_the_first_station_moves_the_axes_to_the_others(ax):
    centre = lb.example("call_centre")
    lb.plot.policy(lb.index_policy(centre), at={"city": 1}, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("customers at coast", "customers at partner")
    assert [words for words in legend_of(ax) if "sends" in words] == ["sends to city"]
    assert (ax.lines[0].get_xdata()[0], ax.lines[1].get_ydata()[0]) == (15.5, 11.5)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"at": {"fast": 1}, "stations": ["fast", "slow"]}, "on an axis"),
        ({"at": {"fast": 1, "slow": 1}}, "every station"),
        ({"at": {"fast": 1, 0: 2}}, "two head counts"),
        ({"at": {"slow": 4}}, "more than the station can hold"),
        ({"at": [1]}, "does not name stations"),
        ({"up_to": 10**7}, "too large to draw"),
    ],
)
def test_a_slice_that_cannot_be_drawn_is_refused(options, reason):
    policy = lb.index_policy(table1_system().with_changes({"slow.capacity": 3}))
    with pytest.raises(lb.ModelError, match=reason):
        lb.plot.policy(policy, **options)


def test_a_policy_with_no_long_run_still_has_a_map(ax):
    system = lb.System(3, [{"service_rate": 1, "reward": 1, "count": 2}])
    assert set(cells_of(lb.plot.policy(lambda _: 0, system=system, ax=ax)).values()) == {0}


def test_a_large_site_is_zoomed_to_where_it_lives(ax):
    lb.plot.policy(lb.policies.pooled(lb.read(SITES / "three_large.json")), ax=ax)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert 50 < left < 100 < right < 150
    assert 80 < bottom < 200 < top < 260


def test_rare_states_are_not_drawn_as_never(ax):
    def overflow(counts):
        return 0 if counts[0] < 4 else 1 if counts[1] < 3 else None

    system = lb.System(0.4, [{"service_rate": 1, "reward": 1}, {"service_rate": 9, "reward": 1}])
    cells = cells_of(lb.plot.distribution(system, overflow, ax=ax))
    never = {state for state, share in cells.items() if share is np.ma.masked}
    assert never == {state for state in cells if state[0] > 4 or state[1] > 3}
    assert cells[0, 3] < 1e-6
    assert legend_of(ax)[:2] == ["under 0.0001% of the time", "never"]


def test_nothing_is_never_where_the_queues_have_no_end(ax):
    system = table1_system(0.5)
    lb.plot.distribution(system, lambda counts: int(counts[1] < counts[0]), ax=ax)
    assert "never" not in legend_of(ax)


def test_a_simulated_distribution_says_so_and_is_true(ax, monkeypatch):
    monkeypatch.setattr(long_run, "_LOOKS", 5000)
    # Patience as long as service makes each head count Poisson, here with mean 2.
    station = {"service_rate": 1, "abandonment_rate": 1, "abandons": "while_waiting", "reward": 9}
    system = lb.System(80, [station | {"count": 40}])
    split = lb.policies.split.SplitPolicy(system, np.full(40, 1 / 40))
    lb.plot.distribution(system, split, stations=[7], ax=ax)
    assert note_of(ax).startswith("Simulated (5,000 observations, seed 0)")
    heights = [bar.get_height() for bar in ax.patches[:5]]
    assert heights == pytest.approx(poisson.pmf(range(5), 2), abs=0.05)


def test_legends_survive_a_hundred_stations(ax):
    station = {"abandonment_rate": 1, "abandons": "any_time", "reward": 1}
    stations = [station | {"name": f"{'x' * 80}{m}", "service_rate": 1 + m} for m in range(100)]
    lb.plot.indices(lb.System(50, stations), ax=ax).figure.draw_without_rendering()
    assert "88 more" in legend_of(ax)
    assert len(set(legend_of(ax))) == len(legend_of(ax))
    assert ax.figure.bbox.contains(*ax.get_legend().get_window_extent().min)
    assert ax.get_position().width > 0.5


def test_labels_use_the_models_units(ax):
    lb.plot.relaxation(lb.example("call_centre"), ax=ax)
    assert ax.get_xlabel().endswith("(euros)")
    assert "euros per second" in ax.get_ylabel()


def test_a_sweep_keeps_labels_as_text_and_many_values_as_a_scale(ax):
    rows = [(case, k, k / 10) for case in (r"$\bad{$", "b") for k in range(30)]
    lb.plot.sweep(pd.DataFrame(rows, columns=["case", "k", "gap_percent"]), by="k", ax=ax)
    assert (len(ax.lines), ax.get_legend(), ax.figure.axes[1].get_ylabel()) == (30, None, "k")


CLASSES = lb.example("classes").with_changes({"capacity": 4})


def new_axes():
    return Figure(lb.plot.style.SIZE, layout="constrained").add_subplot()


def test_policy_has_a_panel_for_each_class_that_it_treats_apart():
    rules = {"gold": lambda n: 0, "standard": lambda n: None, "local": lambda n: 0}
    first = new_axes()
    assert lb.plot.policy(rules, system=CLASSES, ax=first) is first
    panels = {axes.get_title("left").split()[-1]: legend_of(axes)[0] for axes in first.figure.axes}
    # The third may not join the station that its rule names.
    assert panels == {
        "gold": "sends to fast",
        "standard": "turns the customer away",
        "local": "sends to slow",
    }
    blind = lb.plot.policy(lambda n: 0, system=CLASSES, ax=new_axes()).figure.axes
    assert [a.get_title("left").split("sends ")[1] for a in blind] == ["gold and standard", "local"]
    with pytest.raises(lb.ModelError, match="no class is named 'glod'"):
        lb.plot.policy(rules, system=CLASSES, customer="glod")


def test_scores_of_a_class_are_those_of_the_priced_policy(ax):
    lb.plot.indices(CLASSES, 3, customer="local", ax=ax)
    scores = lb.relax(CLASSES).policy.parts[2].scores(1, 3)
    assert ax.lines[0].get_ydata() == pytest.approx(scores)
    assert (legend_of(ax)[0], "REL's prices" in note_of(ax)) == ("slow", True)


def test_relaxation_has_a_curve_for_each_class_with_its_least_at_rel(ax):
    lb.plot.relaxation(lb.example("classes"), ax=ax)
    curves = ax.lines[:6:2]
    assert [min(curve.get_ydata()) for curve in curves] == pytest.approx([4.536616857] * 3)
    assert all(max(curve.get_ydata()) > 4.6 for curve in curves)


@pytest.mark.parametrize("name", ["relaxation", "indices"])
def test_no_stand_in_shows(name):
    system = lb.example("classes").with_changes({"gold.discard_penalty": "inf"})
    for subject in (system, lb.example("no_discards")):
        pair = subject, subject.with_stand_ins_times(3)
        usual, raised = (getattr(lb.plot, name)(each, ax=new_axes()) for each in pair)
        assert usual.lines[0].get_xydata() == pytest.approx(raised.lines[0].get_xydata(), abs=1e-6)
        assert "less the penalty" in usual.get_xlabel() + usual.get_ylabel()


def test_distribution_of_a_dedicated_stream(ax):
    """Its one server makes an M/M/1 queue at a load of a half."""
    stations = [{"name": name, "service_rate": 2, "reward": 1, "capacity": 2} for name in "ab"]
    stations[0] |= {"capacity": None, "holding_cost": 1}
    classes = [
        {"name": "own", "arrival_rate": 1, "stations": ["a"], "discard_penalty": "inf"},
        {"name": "other", "arrival_rate": 1, "stations": ["b"]},
    ]
    system = lb.System(stations=[lb.Station(**entry) for entry in stations], classes=classes)
    lb.plot.distribution(system, lb.policies.shortest_queue(system), stations=["a"], ax=ax)
    assert [bar.get_height() for bar in ax.patches[:3]] == pytest.approx([0.5, 0.25, 0.125])


def test_sweep_draws_an_infinite_penalty_and_the_gap_that_shows_the_loss(ax):
    gaps = {"gap_percent": [0.2, 3.0], "relative_gap_percent": [18.0, 3.0]}
    frame = pd.DataFrame({"discard_penalty": [1e3, np.inf], **gaps})
    lb.plot.sweep(frame, ax=ax)
    assert ax.lines[0].get_ydata().tolist() == [18, 3]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1000.0", "inf"]
    assert "infinite" in note_of(lb.plot.sweep(frame, y="gap_percent", ax=new_axes()))


def test_an_amount_of_a_class_at_one_station_is_named_in_words(ax):
    frame = pd.DataFrame({"gold.reward.fast": [1, 2], "reward_rate": [3, 4]})
    lb.plot.sweep(frame, system=CLASSES.with_changes({"money_unit": "euros"}), ax=ax)
    assert ax.get_xlabel() == "gold: reward at fast (euros)"
