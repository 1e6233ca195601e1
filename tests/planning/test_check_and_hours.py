"""A planner's teams and periods, the hours of a plan, and `check`."""

import io
import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.planning.periods import read_periods
from lpbandit.planning.starts import days_of

pytestmark = pytest.mark.filterwarnings("ignore:Who serves whom")
TEAM = {"name": "desk", "server_cost": "36/hour"}
GOALS = {"min_service_level": 0.8, "service_level_time": 20}
# Two days alike, from 09:00 to 11:00. Each hour has 60 calls of each class, of 60 s and of 600 s.
# In the first hour all are answered after 10 s. In the second, a tenth abandon after 100 s.
_MINUTE = np.tile(np.arange(120), 4)
_LEFT = (_MINUTE >= 60) & (_MINUTE % 10 == 0)
LOG = pd.DataFrame(
    {
        "arrival": pd.Timestamp("2025-03-03 09:00:30")
        + pd.to_timedelta(_MINUTE + np.repeat([0, 1440], 240), "min"),
        "class": np.tile(np.repeat(["short", "long"], 120), 2),
        "service": np.tile(np.repeat([60, 600], 120), 2),
        "wait": np.where(_LEFT, 100, 10),
        "outcome": np.where(_LEFT, "abandoned", "served"),
    }
)
ROSTER = pd.DataFrame({"start": ["09:00", "10:00"], "desk.servers": [40, 0]})


@pytest.fixture(scope="module")
def fitted():
    return lb.fit(LOG.drop(columns="class"))


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_a_teams_table_with_units_and_decimal_commas(fitted, tmp_path):
    (tmp_path / "teams.csv").write_text(
        "Team;server_cost;mean_service_time;wrap_up_time;shrinkage\n"
        "a;32,40/hour;2,5 min;0:00:20;12,5%\nb;1.800/day;0:04:00;12;0,3\n"
    )
    teams = fitted.to_system(tmp_path / "teams.csv").stations
    found = [(t.server_cost, 1 / t.service_rate, t.wrap_up_time, t.shrinkage) for t in teams]
    assert np.array(found) == pytest.approx(
        np.array([(0.009, 150, 20, 0.125), (1 / 48, 240, 12, 0.3)])
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_teams_in_minutes(fitted, tmp_path):
    (tmp_path / "teams.toml").write_text(
        'time_unit = "minute"\ntargets = { max_mean_wait = 0.5 }\n'
        'stations = [{ server_cost = 0.6, mean_service_time = 2.8, mean_patience = "5 min" }]'
    )
    system = fitted.to_system(tmp_path / "teams.toml")
    team = system.stations[0]
    found = team.server_cost, 1 / team.service_rate, 1 / team.abandonment_rate, system.arrival_rate
    assert found == pytest.approx((0.01, 168, 300, 1 / 30))
    assert (system.time_unit, system.targets.to_dict()) == ("second", {"max_mean_wait": 30})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mean_service_time": 2.8}, "is 2.8 seconds, where the log shows 330"),
        ({"mean_service_time": "3:00:00"}, "is 10,800 seconds"),
        ({"mean_patience": 5}, "mean_patience of team 'desk' is 5 seconds"),
        ({"wrap_up_time": 0.5}, "wrap_up_time of team 'desk' is 0.5 seconds"),
        ({"server_cost": 32.4}, "116,640 an hour"),
    ],
)
def test_teams_in_the_wrong_unit_are_doubted(fitted, keys, message):
    with pytest.warns(UserWarning, match=message):
        fitted.to_system([TEAM | keys])


@pytest.mark.parametrize("cell", ["32.40/hour", "1m 30s", "PT3M", "30%"])
def test_a_misspelt_column_of_values_with_units_is_not_skipped(fitted, tmp_path, cell):
    (tmp_path / "teams.csv").write_text(f"name,max_servers,extra\ndesk,3,{cell}\n")
    with pytest.raises(lb.ModelError, match="unknown column 'extra'"):
        fitted.to_system(tmp_path / "teams.csv")


def test_a_team_whose_cost_is_blank_is_refused(fitted):
    with pytest.raises(lb.ModelError, match="'other' has no server_cost"):
        fitted.to_system([TEAM, {"name": "other"}])


def test_periods_in_the_wrong_unit_are_doubted(fitted):
    system = fitted.to_system([TEAM])
    day = pd.DataFrame(
        {"start": ["09:00", "09:30"], "length": "30 min", "arrival_rate": "90/30min"}
    )
    assert [(p.length, p.system.arrival_rate) for p in read_periods(system, day)] == [
        (1800, 0.05)
    ] * 2
    for model, changes, message in (
        (system, {"length": 30}, "30 minutes apart, but length = 30 is in seconds"),
        (
            system,
            {"mean_service_time": 2.8},
            r"period 1 \(09:00\).* 2.8 seconds, where the model has 330",
        ),
        (system, {"mean_service_time": 3, "usual_service_time": 330}, "is 3 seconds"),
        (system, {"desk.wrap_up_time": 0.5}, "wrap_up_time of team 'desk' is 0.5 seconds"),
        (system, {"server_cost": 32.4}, "116,640 an hour"),
        (system, {"arrival_rate": 90}, "work for 29,700 servers"),
        (
            system.with_changes({"time_unit": None}),
            {"length": 30, "arrival_rate": 0.05},
            "less than one service",
        ),
    ):
        with pytest.warns(UserWarning, match=message):
            read_periods(model, day.assign(**changes))


@pytest.mark.parametrize(
    ("starts", "expected"),
    [
        (["09:00", "10:00", "08:00", "09:00"], ["day 1", "day 1", "day 2", "day 2"]),
        (["22:00", "23:00", "00:00", "01:00"], ["day 1"] * 4),
        (["00:00", "12:00", "00:00", "12:00"], ["day 1", "day 1", "day 2", "day 2"]),
        (["11:30 AM", "12:30 PM", "1:30 PM"], ["day 1"] * 3),
        (["SAT 09:00", "SAT 10:00", "SUN 09:00", "SAT 09:00"], ["SAT", "SAT", "SUN", "SAT (2)"]),
        (["a", "b", "c"], ["day 1", "day 1", "day 2"]),
    ],
)
def test_where_days_begin(starts, expected):
    assert list(days_of(pd.DataFrame({"start": starts, "length": 12}), "hour")) == expected


def test_five_days_have_a_total_and_each_its_own(tmp_path):
    team = TEAM | {"mean_service_time": "3 min", "shrinkage": 0.2}
    system = lb.System(0, [team], targets=GOALS, time_unit="second")
    dates = [f"2025-03-0{day}" for day in range(3, 8)]
    cells = itertools.product(dates, [f"{hour:02}:00" for hour in range(8, 18)])
    week = pd.DataFrame(cells, columns=["date", "start"]).assign(length="1h", arrival_rate="400/h")
    week.loc[week["date"] == dates[4], "shrinkage"] = 0.5
    plan = lb.staff(system, policy="shared_queue", periods=week)
    # Erlang C needs 24 in every hour, for whom 30 are paid, or 48 on the last day.
    assert list(plan.periods["desk.paid"]) == [30] * 40 + [48] * 10
    assert dict(plan.by_day["cost"]) == pytest.approx(
        dict(zip(dates, [10_800] * 4 + [17_280], strict=True))
    )
    assert (plan.agent_hours, plan.paid_hours) == (1200, 1680)
    assert "60,480 for the 5 days together" in repr(plan)
    lb.report(plan, tmp_path / "week.html")
    assert "<th>All days</th><td>50</td><td>60,480</td>" in (tmp_path / "week.html").read_text(
        "utf-8"
    )
    ax = lb.plot.day(lb.simulate_days(system, "shared_queue", plan.periods, 2))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert [label.get_text() for label in ax.get_xticklabels()] == dates
    assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
    pyplot.close("all")


def test_an_outsourcers_lines_are_not_among_the_paid(tmp_path):
    lines = {"name": "lines", "call_cost": 2, "mean_service_time": 300, "servers": 7}
    team = TEAM | {"mean_service_time": 300, "shrinkage": 0.3}
    system = lb.System(0, [team, lines], targets=GOALS, time_unit="second")
    hours = pd.DataFrame({"length": [3600, 3600], "arrival_rate": [0.03, 0.04]})
    plan = lb.staff(system, policy="shared_queue", periods=hours)
    lb.report(plan, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text("utf-8")
    for desk, outsourced in plan.periods[["desk.servers", "lines.servers"]].to_numpy():
        assert min(desk, outsourced) > 0
        assert f"<td>{desk + outsourced}</td><td>{round(desk / 0.7, 1):g}</td>" in page


def test_check_sets_the_plan_beside_the_log():
    team = TEAM | {"shrinkage": 0.2, "wrap_up_time": 30}
    checked = lb.check(ROSTER, LOG, [team], GOALS, days=100)
    assert (checked.agent_hours, checked.paid_hours, checked.cost) == pytest.approx((40, 50, 1800))
    logged = checked.logged_service_level, checked.logged_abandon_fraction, checked.logged_mean_wait
    assert logged == pytest.approx((0.95, 0.05, 14.5))
    periods = checked.periods
    assert list(periods["logged_abandon_fraction"]) == pytest.approx([0, 0.1])
    assert list(periods["calls"]) == list(periods["logged_calls"]) == pytest.approx([120, 120])
    # Forty servers answer everyone at once, and none answer nobody.
    assert list(periods["simulated_service_level"]) == [1, 0]
    assert checked.classes[["calls", "logged_service_level"]].to_numpy().ravel() == pytest.approx(
        [120, 0.95] * 2
    )
    # The calls bring 12 Erlangs, less what is unfinished when the hour ends.
    assert checked.occupancy == pytest.approx((12 - (90**2 + 630**2) / 120 / 3600) / 40, rel=0.03)
    assert "miss a target: service_level" in checked.warnings[0]
    assert "people who are taking calls" in " ".join(repr(checked).split())


def test_check_says_where_the_plan_and_the_log_differ(fitted):
    first = ROSTER[:1].assign(length="1h", arrival_rate="240/h")
    checked = lb.check(first, fitted, [TEAM], days=2)
    assert (checked.logged_abandon_fraction, checked.logged_service_level) == (0, None)
    assert "240 calls a day, where the log has 120" in checked.warnings[0]
    assert "leave out 240 of the log's 480" in checked.warnings[1]
    assert "does not show how calls fared" in repr(
        lb.check(ROSTER, LOG[["arrival", "service"]], [TEAM | {"mean_patience": 99}], days=2)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"desk.servers": [4, None]}, "row 1, column 'desk.servers': desk.servers is empty"),
        ({"start": ["am", "pm"]}, "not a time of day"),
        ({"start": ["09:00", "09:00"]}, "begins a second day"),
        ({"start": ["10:00", "09:00"]}, "out of order"),
        ({"start": ["23:00", "00:00"]}, "option hours to '23:00-01:00'"),
        ({"length": 60}, "length = 60 seconds, but the next period starts 60 minutes later"),
    ],
)
def test_plans_that_cannot_be_checked(fitted, changes, message):
    with pytest.raises(lb.ModelError, match=message):
        lb.check(ROSTER.assign(**changes), fitted, [TEAM])


@pytest.fixture
def files(tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "teams.csv").write_text(
        "name,server_cost,skills\nsales,20/h,short\ntech,30/h,long\n"
    )
    options = "--period 2h --hours 9-11 --days 20 --target service_level_time=20s"
    options += " --target min_service_level=80%"
    return tmp_path / "log.csv", tmp_path / "teams.csv", *options.split()


def test_a_plan_by_class_meets_a_classs_target_and_checks_as_it_was_simulated(files, tmp_path):
    options = "--target", "long.min_service_level=0.9", "--json"
    plan = json.loads(
        run("plan", *files, *options, "--effort", 1, "--output", tmp_path / "p.csv").stdout
    )
    assert plan["periods"][0]["tech.servers"] > 10
    assert {row["class"]: row["service_level"] for row in plan["classes"]}["long"] > 0.88
    checked = json.loads(run("check", tmp_path / "p.csv", *files, *options).stdout)
    for name in ("cost", "service_level", "occupancy", "share_meeting_targets"):
        assert checked[name] == pytest.approx(plan[name])


def test_specialists_without_classes_get_no_proof(files):
    LOG.rename(columns={"class": "station"}).replace({"short": "sales", "long": "tech"}).to_csv(
        files[0], index=False
    )
    page = files[0].with_suffix(".html")
    plan = json.loads(run("plan", *files, "--json", "--report", page).stdout)
    assert (plan["proven"], plan.get("lower_bound")) == (False, None)
    assert "covered by the proof" not in page.read_text("utf-8")
    files[1].write_text("name,server_cost\nsales,20/h\n")
    alone = run("plan", *files)
    assert "Nothing is proven" in alone.stderr
    assert pd.read_csv(io.StringIO(alone.stdout))["sales.servers"].min() >= 11
    assert "--column class=NAME" in " ".join(plan["warnings"])


def test_routing_leaves_a_logs_classes_out_and_says_so(files):
    files[1].write_text("name,server_cost\ndesk,20/h\n")
    result = run("plan", *files, "--policy", "shortest_queue")
    assert "cannot tell the log's classes apart" in result.stderr
    assert pd.read_csv(io.StringIO(result.stdout))["desk.servers"][0] > 11
    with pytest.warns(UserWarning, match="cannot tell the log's classes apart"):
        checked = lb.check(
            ROSTER.assign(**{"desk.servers": 40}), LOG, [TEAM], None, "index", days=2
        )
    assert (checked.classes, checked.agent_hours, len(checked.warnings)) == (None, 80, 1)


def test_check_gives_a_doubt_once(fitted):
    with pytest.warns(UserWarning, match="mean_service_time of team 'desk' is 3 seconds") as given:
        checked = lb.check(ROSTER.assign(mean_service_time=3), fitted, [TEAM], days=2)
    assert [str(warning.message) for warning in given] == list(checked.warnings)
    assert len(given) == 1


OWN_TIMES = lb.System(
    stations=[TEAM, TEAM | {"name": "spare"}],
    classes=[
        {"name": "buy", "arrival_rate": 0.01, "mean_service_time": 100, "mean_patience": 200},
        {"name": "fix", "arrival_rate": 0.01, "mean_service_time": 300, "mean_patience": 400},
    ],
    targets=GOALS,
    time_unit="second",
).with_changes({"abandons": "while_waiting"})


@pytest.mark.parametrize(
    ("key", "remedy", "row"),
    [
        ("desk.mean_service_time", "buy.mean_service_time.desk", "service_rates"),
        ("service_rate", "buy.mean_service_time", "service_rates"),
        ("mean_patience", "buy.mean_patience", "abandonment_rates"),
        ("desk.abandonment_rate", "buy.mean_patience", "abandonment_rates"),
    ],
)
def test_a_time_that_no_class_uses_is_refused_for_one_that_works(key, remedy, row):
    day = pd.DataFrame({"length": [1800], "arrival_rate": 0.02})
    with pytest.raises(lb.ModelError, match=f"column '{key}'.*change nothing.*as in {remedy}.$"):
        read_periods(OWN_TIMES, day.assign(**{key: 50}))
    (period,) = read_periods(OWN_TIMES, day.assign(**{remedy: 50}))
    assert getattr(period.system.streams, row)[0, 0] == pytest.approx(1 / 50)


def test_a_fault_is_placed_at_the_column_that_causes_it():
    day = pd.DataFrame({"length": [1], "arrival_rate": 1, "mean_patience": 5})
    with pytest.raises(lb.ModelError, match=r"column 'mean_patience'.*abandons is missing"):
        read_periods(lb.System(1, [{"service_rate": 1, "reward": 1}]), day)


def test_placeholders_are_not_shown(tmp_path):
    assert not re.search("service_rate|reward", repr(OWN_TIMES) + OWN_TIMES._repr_html_())
    plan = lb.staff(OWN_TIMES, policy="shared_queue", effort=0.1)
    assert plan.reward_rate is None
    assert not {"profit", "reward_rate"} & set(plan.intervals.index)
    lb.report(plan, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text("utf-8")
    counts = [page.count(words) for words in ("Average service", "Average patience", "Earned by")]
    assert counts == [1, 1, 0]


def test_the_console_and_the_page_give_one_account(tmp_path):
    options = "--hours", "0-24", "--days", 20, "--average-day", "--report", tmp_path / "p.html"
    console = run("plan", "example_calls", "example_teams", *options).stderr
    page = (tmp_path / "p.html").read_text("utf-8")
    on_console = re.findall(r"(?m)^(\d\d:\d\d) +\S+ +(\d+) +(\d+)", console)
    on_page = re.findall(r"<th>(\d\d:\d\d)</th><td>.*?</td><td>(\d+)</td><td>(\d+)</td>", page)
    assert len(on_console) == 48
    assert on_console == on_page
    hours = sum(int(a) + int(b) for _, a, b in on_page) / 2
    for words in ("the 48 periods", f"{hours:g} agent-hours", "Occupancy is", "of days meet every"):
        assert words in page
        assert words in " ".join(console.split())


def test_finished_periods_are_kept_but_not_over_a_plan(tmp_path, monkeypatch):
    def out_of_time(*_):
        raise lb.TimeLimitError("Time ran out.")

    monkeypatch.setattr("lpbandit.planning.rehearsal.rehearse", out_of_time)
    for name in ("p.csv", "p.partial.csv"):
        result = run(
            "plan",
            "example_calls",
            "example_teams",
            "--period",
            "2h",
            "--output",
            tmp_path / "p.csv",
        )
        assert (result.exit_code, f"are in {tmp_path / name}" in result.stderr) == (1, True)
        assert len(pd.read_csv(tmp_path / name)) == 5
