"""Several figures of a sweep in one picture."""

import math

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import lpbandit as lb
from lpbandit.cli import main

NAN = math.nan


def drawn(frame, **options):
    ax = Figure(lb.plot.style.SIZE, layout="constrained").add_subplot()
    lb.plot.sweep(frame, ax=ax, **options).figure.draw_without_rendering()
    return ax


def swept(varied, **columns):
    frame = pd.DataFrame(columns)
    frame.attrs["varied"] = varied
    return frame


def words(labels):
    return [" ".join(label.get_text().split()) for label in labels]


def heights(ax):
    return np.array([line.get_ydata() for line in ax.lines])


def test_keys_that_vary_together_give_lines():
    bandit = lb.example("machine_repair")
    frame = lb.sweep(lb.relax, bandit, [{"count": n, "budget": n} for n in (1, 2, 3)])
    for options in ({}, {"x": "budget"}):
        (line,) = drawn(frame, **options).lines
        assert line.get_xydata().tolist() == frame[["count", "bound"]].to_numpy().tolist()
    ax = drawn(frame.assign(index=1.0), y=["index", "bound"], system=bandit)
    assert words(ax.get_legend().get_texts()) == ["index", "bound"]
    assert ax.get_ylabel() == "value (per day in the long run)"
    assert words(ax.texts) == ["Also changing from point to point: budget"]


def test_relative_figures_keep_their_order_and_need_a_reference():
    optimum = [10, -10, 0, NAN, 1e-17, math.inf]
    frame = swept(["n"], n=range(6), optimum=optimum, index=[9, -12, 1, 1, 1, 1])
    frame = frame.assign(lower=frame.optimum - 1e-9, upper=frame.optimum + 1e-9)
    ax = drawn(frame, y=["index", "optimum"], relative_to="optimum")
    np.testing.assert_equal(heights(ax), [[-10, -20, *[NAN] * 4], [0, 0, *[NAN] * 4]])
    assert ax.get_ylabel() == "difference from optimum (% of |optimum|)"
    assert "no percentage for 3 scenarios" in words(ax.texts)[0]
    assert "No value for 4 of 6" in words(ax.texts)[0]


def test_seeds_give_a_median_and_a_band_for_each_figure_and_group():
    def figures(system):
        return {"index": system.arrival_rate, "bound": 2 * system.arrival_rate}

    def make(seed, n, load):
        return lb.random_system(n, service_rate=seed, load=load)

    frame = lb.sweep(figures, make, {"seed": [1, 2, 6], "n": [1, 2], "load": [1, 10]})
    ax = drawn(frame, y=["index", "bound"])
    assert heights(ax).tolist() == [[2, 4], [4, 8], [20, 40], [40, 80]]
    band = {tuple(point) for point in ax.collections[0].get_paths()[0].vertices}
    assert band == {(1, 1), (1, 6), (2, 2), (2, 12)}
    assert words(ax.get_legend().get_texts()) == ["index", "bound", "load", "1", "10"]
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 4
    assert lb.sweep_summary(frame, y="bound").table["bound"].tolist() == [4, 8, 40, 80]


def test_a_testbed_says_what_its_gap_is_a_share_of():
    for make, base in [(lb.random_bandit, "optimum's size"), (lb.random_system, "everyone away")]:
        frame = lb.sweep(lambda _: {"gap_percent": 1}, make, {"count": [1, 2]})
        assert words(drawn(frame).texts)[0].endswith(base)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": ["index", "optimun"]}, "unknown key 'optimun'"),
        ({"y": []}, "y is empty"),
        ({"x": ["n"], "y": "index"}, "is a list"),
        ({"y": "index", "relative_to": "best"}, "unknown key 'best'"),
    ],
)
def test_a_bad_column_is_named(options, message):
    with pytest.raises(lb.ModelError, match=message):
        drawn(swept(["n"], n=[1], index=[1.0], optimum=[1.0]), **options)


def test_the_command_draws_several_figures(tmp_path):
    call = "sweep two_stations --vary arrival_rate=1,2 --draw index,pooled --relative-to optimum"
    assert "Add --plot" in CliRunner().invoke(main, call).output
    path = tmp_path / "figures.svg"
    assert CliRunner().invoke(main, [*call.split(), "--plot", str(path)]).exit_code == 0
    for text in ("Index and pooled by arrival rate", "(% of |optimum|)"):
        assert text in path.read_text(encoding="utf-8")
