"""What a notebook shows of models, policies, results and sweeps."""

import html
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import lpbandit as lb
from lpbandit.policies.function import FunctionPolicy
from lpbandit.sweeps.summary import SweepSummary

ODD = "$5 <i>`a` --b $6"
SYSTEM = lb.example("two_stations")
NAMED = SYSTEM.with_changes({"fast.name": ODD})


def rows(shown):
    lines = re.findall(r"<tr.*?</tr>", shown._repr_html_(), re.DOTALL)
    return [list(map(html.unescape, re.findall(r"<t[hd]\b.*?>(.*?)</t", line))) for line in lines]


def test_a_system_lists_its_stations_classes_and_targets():
    stations = [{"name": "a", "service_rate": 1.5}, {"name": "b", "service_rate": 2, "reward": 3}]
    classes = [{"name": "gold", "arrival_rate": 2, "reward": {"a": 4}}]
    assert rows(lb.System(None, stations, 0.5, {"max_mean_wait": 7}, classes=classes)) == [
        ["arrival_rate", "2"],
        ["discard_penalty", "0.5"],
        ["station", "servers", "service_rate", "abandonment_rate", "reward"],
        ["a", "1", "1.5", "0", ""],
        ["b", "1", "2", "0", "3"],
        ["class", "arrival_rate", "reward"],
        ["gold", "2", "a: 4"],
        ["target", "limit"],
        ["max_mean_wait", "7"],
    ]


def test_an_arm_lists_its_moves():
    arm = lb.Arm([[[0.25, 0.75], [0, 1]], np.eye(2)], [[1, 2], [3, -np.inf]], states=["up", "down"])
    assert rows(arm)[2] == ["0", "up", "1", "0", "down: 0.75, up: 0.25"]
    assert rows(arm)[-1] == ["1", "down", "forbidden", "1", ""]


def test_a_routing_policy_shows_its_own_decisions_or_scores():
    best = lb.optimize(SYSTEM).policy
    top, *grid = rows(best)
    for down, *cells in grid:
        assert cells == [SYSTEM.names[best((int(down), int(k)))] for k in top[1:]]
    _, ties, _, *scores = rows(lb.index_policy(SYSTEM, ["slow"]))
    assert ties == ["a tie goes to", "the first of slow and fast"]
    expected = lb.whittle_indices(SYSTEM, 9).reset_index().to_numpy()
    assert np.array(scores, dtype=float) == pytest.approx(expected, rel=1e-5)


def test_a_refusal_at_the_solvers_cap_is_not_shown():
    capped = lb.lp.full(SYSTEM, caps=3).solve().policy
    assert "discard" not in capped._repr_html_()


def test_a_bandits_table_shows_its_own_decisions():
    bandit = lb.random_bandit(count=2, states=2, horizon=2)
    best = lb.optimize(bandit).policy
    top, *listed = rows(best)
    assert tuple(top[1:]) == bandit.names
    for _, *cells in listed:
        states, actions = zip(*(map(int, cell.split("→")) for cell in cells), strict=True)
        assert sorted(best(states)) == sorted(actions)


def test_a_users_function_is_not_run_for_a_display():
    assert rows(FunctionPolicy(SYSTEM, lambda _: 1 / 0))


def test_large_things_are_short():
    system, many = lb.random_system(300, classes=12), lb.random_bandit(300)
    long = lb.random_bandit(1, states=10**4, actions=6, structure="birth_death")
    policies = [lb.policies.individually_optimal(system), *map(lb.policies.myopic, (many, long))]
    for shown in (system, many, long.arms[0], *policies):
        assert len(rows(shown)) < 40
        assert max(map(len, rows(shown))) < 12
        assert "This shows" in shown._repr_html_()


def test_users_text_stays_text():
    arm = lb.Arm([np.eye(2)[::-1], np.eye(2)], [0, 1], name=ODD, states=[ODD, "b"])
    bandit = lb.Bandit([arm], 1, discount=0.9, money_unit=ODD)
    classes = NAMED.to_dict() | {"classes": [{"name": f"{ODD}!", "arrival_rate": 2}]}
    results = [lb.optimize(model) for model in (NAMED, bandit, lb.System.from_dict(classes))]
    frame = lb.sweep(lambda _: {ODD: 1}, SYSTEM, {"scenario": [ODD], "servers": [1]})
    everything = [
        *(NAMED, arm, bandit, frame, lb.sweep_summary(frame, y=ODD), *results),
        *(result.policy for result in results),
        *(make(NAMED) for make in lb.policies.NAMED.values()),
        *(lb.relax(NAMED, order=2).policy, lb.simple_rule(NAMED, effort=0.1)),
        *(lb.policies.myopic(bandit), lb.policies.lp_update(bandit)),
    ]
    for shown in everything:
        page = shown._repr_html_()
        assert page.startswith("<div class='tex2jax_ignore mathjax_ignore'>")
        assert html.escape(ODD) in page
        assert "<i>" not in page


def test_a_result_has_its_figures_first_and_no_word_of_the_shell():
    limited = SYSTEM.with_targets({"max_abandon_fraction": 0.08})
    results = [lb.optimize(limited), lb.compare(limited), lb.approximate(SYSTEM, effort=0.1)]
    for result in results:
        page = result._repr_html_()
        assert page.index("</table>") < page.index("<p>")
        assert not re.search("`|--|lpbandit ", page)
        assert "policy.to_frame()" in page
        assert "`lpbandit solve`" in " ".join(str(result).split())
    assert "deterministic=True" in results[0]._repr_html_()


def test_a_sweep_shows_its_main_columns_and_keeps_all():
    frame = lb.sweep(lb.compare, SYSTEM, {"arrival_rate": [1, -1]})
    frame["mine"] = 1
    figures = ["index", "optimum", "lower", "upper", "pooled", "relaxation", "gap_percent"]
    assert rows(frame)[0] == ["", "arrival_rate", *figures, "error", "mine"]
    assert "Upper bound: upper, pooled, relaxation" in frame._repr_html_()
    assert type(frame) is pd.DataFrame
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(frame)), frame)
    assert rows(frame[["caps.0", "method"]])[0] == ["", "caps.0", "method"]


def test_a_sweep_never_hides_a_warning():
    wide = {f"figure_{k}": k for k in range(20)}
    for cut_short in (False, True):
        row = wide | {"cut_short": cut_short, "settled": not cut_short}
        top = rows(lb.sweep(lambda _, row=row: row, SYSTEM, {"servers": [1]}))[0]
        assert ("cut_short" in top, "settled" in top) == (cut_short, cut_short)


def test_solutions_fits_plans_and_bandits_have_figures_first_and_no_word_of_the_shell():
    bandit, fitted = lb.example("machine_repair"), lb.fit("example_calls", period="5h")
    teams = fitted.to_system("example_teams")
    plan = lb.staff(teams, policy="shared_queue", periods=fitted.periods)
    solutions = [lb.lp.full(SYSTEM, caps=3).solve(), lb.lp.relaxation(bandit).solve()]
    for result in (fitted, plan, lb.compare(bandit), lb.relax(bandit), *solutions):
        page = result._repr_html_()
        assert page.index("</table>") < page.index("<p>")
        assert not re.search("`|--|lpbandit ", page)


def test_a_results_table_has_one_heading_and_says_what_it_leaves_out():
    table = pd.DataFrame({"a": [1.5, np.nan] * 30, "b": ODD}, pd.RangeIndex(60, name="a"))
    summary = SweepSummary(table=table, notes=())
    assert rows(summary)[:3] == [["a", "a", "b"], ["0", "1.5", ODD], ["1", "", ODD]]
    assert "This shows 48 of 60 rows" in summary._repr_html_()
    assert rows(SweepSummary(table=table.reset_index(drop=True), notes=()))[1] == ["1.5", ODD]


def test_the_advice_to_look_ahead_stops_at_the_horizon():
    for horizon, words in [(2, "to the horizon"), (9, "up to 3 steps ahead"), (None, "n 3 steps")]:
        policy = lb.policies.lp_update(lb.random_bandit(horizon=horizon), lookahead=3)
        assert words in policy._repr_html_()
