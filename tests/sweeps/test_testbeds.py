"""Random systems and bandits, sweeps over them, and their summaries."""

import hashlib
import json
import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import lpbandit as lb

STRUCTURES = ("dense", "sparse", "birth_death")


def uniform(label, place):
    """The documented source, without NumPy."""
    data = hashlib.shake_256(label.encode()).digest(4 * place + 4)
    return (int.from_bytes(data[-4:], "little") + 0.5) / 2**32


def test_the_numbers_are_those_of_the_hash():
    assert lb.random_system(3, 7).stations[2].reward == 1 + uniform("7/station/reward", 2)
    cut = uniform("7/arm/2/1/moves", 3)
    assert lb.random_bandit(2, 7, states=2).arms[1].transitions[1][1].tolist() == [cut, 1 - cut]


def test_a_testbed_never_changes():
    """Users' published studies name only the call."""
    models = [lb.random_system(), lb.random_system(4, 1, servers=(1, 9), classes=3, skills=0.5)]
    for structure in STRUCTURES:
        models += [lb.random_bandit(structure=structure, continuous=c) for c in (False, True)]
    text = json.dumps([model.to_dict() for model in models], sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "e2e06020f69fb37c"


def test_a_system_has_the_stated_distributions():
    system = lb.random_system(1500, 1, servers=(2, 4), load=0.7, count=2, classes=2, skills=0.25)
    frame = pd.DataFrame([station.to_dict() for station in system.declared])
    ranges = {"service_rate": (0.5, 1.5), "abandonment_rate": (0.2, 0.8), "reward": (1, 1)}
    for key, (low, width) in ranges.items():
        assert stats.kstest(frame[key], stats.uniform(low, width).cdf).pvalue > 0.01
    assert np.abs(frame[[*ranges, "servers"]].corr() - np.eye(4)).max(axis=None) < 0.1
    shares = frame["servers"].value_counts(normalize=True).to_dict()
    assert shares == pytest.approx(dict.fromkeys((2, 3, 4), 1 / 3), abs=0.04)
    assert system.arrival_rate == pytest.approx(0.7 * 2 * (frame.servers @ frame.service_rate))
    assert len(system.classes[1].stations) == pytest.approx(375, abs=50)


def test_an_arm_has_the_stated_distributions():
    (arm,) = lb.random_bandit(1, states=60, reward=(-1, 3), passive_reward=0).arms
    assert stats.kstest(arm.transitions[1][:, :5].ravel(), stats.beta(1, 59).cdf).pvalue > 0.01
    assert stats.kstest(arm.rewards[1], stats.uniform(-1, 4).cdf).pvalue > 0.01
    assert not arm.rewards[0].any()
    (arm,) = lb.random_bandit(1, states=300, structure="birth_death", continuous=True).arms
    assert stats.kstest(arm.rates[0].diagonal(1), stats.uniform.cdf).pvalue > 0.01
    assert np.abs(np.subtract(*arm.rates[0].nonzero())).max() == 1


@pytest.mark.parametrize("structure", STRUCTURES)
def test_rows_add_up_exactly_and_every_state_reaches_every_other(structure):
    for states in (1, 2, 200):
        (arm,) = lb.random_bandit(1, states=states, structure=structure).arms
        assert all((matrix.sum(axis=1) == 1).all() for matrix in arm.transitions)
        under_both = arm.transitions[0] * arm.transitions[1]
        assert sparse.csgraph.connected_components(under_both, connection="strong")[0] == 1


def test_a_model_grows_and_an_option_changes_only_its_own_numbers():
    assert lb.random_system(5, 3).declared[:2] == lb.random_system(2, 3).declared
    assert lb.random_system(2, 3) != lb.random_system(2, 4)
    base = [station.to_dict() for station in lb.random_system().declared]
    alike = lb.random_system(capacity=4, same_patience=True, classes=2, load=2).declared
    same = {"capacity": 4, "abandonment_rate": base[0]["abandonment_rate"]}
    assert [station.to_dict() for station in alike] == [own | same for own in base]
    small, large = (lb.random_system(n, classes=k, skills=0.5) for n, k in ((4, 1), (9, 2)))
    assert small.classes[0].reward.items() <= large.classes[0].reward.items()
    assert lb.random_bandit(5, 3).arms[:2] == lb.random_bandit(2, 3, horizon=4).arms
    two, three = (lb.random_bandit(actions=a, count=a).arms[1] for a in (2, 3))
    assert np.array_equal(two.transitions, three.transitions[:2])
    assert np.array_equal(two.rewards, lb.random_bandit(structure="sparse").arms[1].rewards)


def test_the_budget():
    options = [{}, {"count": 7}, {"actions": 3}, {"budget_share": 0.5}, {"budget": 2.5}]
    assert [lb.random_bandit(**own).budget for own in options] == [1, 7, 2, 2, 2.5]


@pytest.mark.parametrize("make", [lb.random_system, lb.random_bandit])
def test_default_draws_are_solved(make):
    frame = lb.sweep(lb.compare, make, {"seed": range(3)})
    assert frame["error"].isna().all()
    assert frame["optimum"].nunique() == 3


@pytest.mark.parametrize(
    ("make", "options"),
    [
        *[(lb.random_system, {"servers": x}) for x in ((3, 1), (1, 2, 3), 1.5, "2")],
        *[(lb.random_system, {key: -1}) for key in ("stations", "seed", "load", "classes")],
        (lb.random_system, {"service_rate": (0, 1)}),
        (lb.random_system, {"skills": 0.5}),
        (lb.random_system, {"same_patience": "no"}),
        (lb.random_bandit, {"structure": "banded"}),
        (lb.random_bandit, {"budget_share": 40}),
        (lb.random_bandit, {"budget": 1, "budget_share": 0.5}),
        (lb.random_bandit, {"discount": 0.9, "continuous": True}),
    ],
)
def test_a_bad_option_is_named(make, options):
    with pytest.raises(lb.ModelError, match=next(iter(options))):
        make(**options)


def test_a_bandit_that_cannot_fit_is_refused():
    with pytest.raises(lb.TooLargeError, match="structure='sparse'"):
        lb.random_bandit(states=10**6)


def test_a_testbed_is_swept_in_parallel_and_resumed(tmp_path):
    path, grid = tmp_path / "points.jsonl", {"stations": [0, 2], "seed": range(2)}

    def run(load, **options):
        make = partial(lb.random_system, load=load)
        return lb.sweep(lambda s: s.arrival_rate, make, grid, checkpoint=path, **options)

    frame = run(2, jobs=2)
    assert list(frame) == ["stations", "seed", "value", "error"]
    assert frame["error"].notna().tolist() == [True, True, False, False]
    assert frame["value"][3] == lb.random_system(2, 1, load=2).arrival_rate
    made = frame.attrs["provenance"]["options"]["system"]
    assert (made["function"], made["load"]) == ("random_system", 2)
    written = path.read_bytes()
    pd.testing.assert_frame_equal(run(2), frame)
    assert path.read_bytes() == written
    with pytest.raises(lb.ModelError, match="another system"):
        run(3)
    with pytest.raises(lb.ModelError, match="another system"):
        lb.sweep(len, lb.random_system(), {"servers": [1]}, checkpoint=path)


def test_a_maker_is_checked_before_any_work():
    for make, grid, message in [
        (lb.random_system, {"station": [2]}, "Did you mean 'stations'"),
        (lb.random_system, "grid.csv", "pandas"),
        (lambda size: size, {"size": [2]}, "not a System"),
        (lambda **keys: lb.random_bandit(**keys), {"arms": [2]}, "argument 'ties'"),
    ]:
        with pytest.raises(lb.ModelError, match=message):
            lb.sweep(lb.compare, make, grid, ties="first")


def test_a_summary_takes_the_seeds_together_and_counts_what_is_missing():
    frame = pd.DataFrame({"seed": [0, 1, 2] * 2, "size_%": [9] * 3 + [2] * 3})
    frame["optimum"], frame["index"] = [10, -10, 20, 0, math.nan, 4], [9, -12, 10, 1, 1, 3]
    frame["kinds.index"] = ["estimate", *["exact"] * 5]
    frame.attrs["varied"] = ["seed", "size_%"]
    summary = lb.sweep_summary(
        frame, y="index", relative_to="optimum", statistics=["min", "median"]
    )
    assert summary.to_latex().splitlines()[-7:-2] == [
        r"\hline",
        r"size\_\% & scenarios & min index (\%) & median index (\%) & with index \\",
        r"\hline",
        r"2 & 3 & $-25$ & $-25$ & 1 \\",
        r"9 & 3 & $-50$ & $-20$ & 3 \\",
    ]
    for words in ("over seed", "for 1 scenario, where", "2 of 6", "index is an estimate"):
        assert words in summary.to_latex()
    with pytest.raises(lb.ModelError, match="not of numbers"):
        lb.sweep_summary(frame, y="kinds.index")


def test_a_summary_rounds_to_decimals():
    frame = pd.DataFrame({"n": [1, 2], "gap_percent": [-1e-12, 12.346]})
    lines = lb.sweep_summary(frame, decimals=2).to_latex().splitlines()
    assert lines[-4:-2] == [r"1 & $0$ \\", r"2 & $12.35$ \\"]


def test_the_table_has_the_pictures_usual_figures():
    frame = lb.sweep(lb.compare, lb.example("two_stations"), {"arrival_rate": [1, 3]})
    table = lb.sweep_summary(frame, relative_to="optimum").table
    expected = 100 * (frame["index"] / frame["optimum"] - 1)
    assert table["index (%)"].tolist() == pytest.approx(expected.tolist())


def test_a_budgets_share_is_rounded_half_up():
    assert lb.random_bandit(arms=45, budget_share=0.7).budget == 32
