"""Classes, skills and the pace of each period, from logs whose truth is known."""

import io
import math

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.planning.periods import read_periods

pytestmark = pytest.mark.filterwarnings("ignore:Who serves whom")
NINE = pd.Timestamp("2025-03-03 09:00")


def log_of(*groups):
    """Each group is (calls, class, station, service, wait), spread over an hour. Those with no
    service abandoned.
    """
    parts = [
        pd.DataFrame(
            {
                "arrival": NINE + pd.to_timedelta((np.arange(calls) + 0.5) * 3600 / calls, "s"),
                **{"class": name, "station": station, "service": service, "wait": wait},
                "outcome": "abandoned" if service is None else "served",
            }
        )
        for calls, name, station, service, wait in groups
    ]
    return pd.concat(parts, ignore_index=True)


# The team `new` is 1.5 times as slow as `old` at the one class that both take.
MIXED = log_of(
    (200, "bills", "old", 100, 10),
    (100, "bills", "new", 150, 10),
    (100, "faults", "old", 400, 30),
    (2, "faults", "new", 20, 30),
    (20, "bills", None, None, 50),
    (10, "faults", None, None, 94),
)
SPECIALISTS = log_of(
    (60, None, "sales", 60, 20), (60, None, "tech", 600, 20), (6, None, None, None, 60)
).drop(columns="class")
TEAMS = [{"name": "old"}, {"name": "new"}]


@pytest.fixture(scope="module")
def mixed():
    return lb.fit(MIXED)


def classes_of(system):
    return {own.name: own for own in system.classes}


def test_the_tables_by_hand(mixed):
    table = mixed.classes
    assert table[["calls", "abandoned"]].T.to_dict("list") == {
        "bills": [320, 20],
        "faults": [112, 10],
    }
    assert list(table["share"]) == pytest.approx([320 / 432, 112 / 432])
    assert list(table["mean_service_time"]) == pytest.approx([35_000 / 300, 40_040 / 102])
    assert list(table["mean_patience"]) == pytest.approx([4000 / 20, 4000 / 10])
    assert mixed.skills.loc["bills", "new"][["calls", "mean_service_time"]].tolist() == [100, 150]
    assert list(mixed.skills.query("not skill").index) == [("faults", "new")]
    assert list(mixed.periods["faults.arrival_rate"]) == pytest.approx([56 / 1800] * 2)
    rates = mixed.periods["bills.arrival_rate"] + mixed.periods["faults.arrival_rate"]
    assert list(rates) == pytest.approx(list(mixed.periods["arrival_rate"]))
    # Every call takes just what its class does at its team, so nothing is left to vary.
    assert mixed.service_times == pytest.approx(mixed.mean_service_time)


def test_what_happened(mixed):
    happened = mixed.observed(20)
    assert happened.loc["all", "all"].tolist() == pytest.approx(
        [432, 30 / 432, 8000 / 432, 300 / 432]
    )
    assert happened.loc["class", "faults"].tolist() == pytest.approx([112, 10 / 112, 4000 / 112, 0])
    assert happened.loc["period", "09:30"]["calls"] == 216
    assert mixed.observed("20 s").equals(happened)
    assert mixed.observed().loc["all", "all"]["service_level"] is None


def test_the_log_says_who_serves_whom(mixed, tmp_path):
    with pytest.warns(
        UserWarning, match="from the log: 'old' takes bills and faults; 'new' takes bills"
    ):
        system = mixed.to_system(TEAMS, by_class=True)
    bills, faults = system.classes
    assert (bills.stations, faults.stations) == (("new", "old"), ("old",))
    assert (bills.mean_service_time, faults.mean_service_time) == (
        {"old": 100, "new": 150},
        {"old": 400},
    )
    assert (bills.mean_patience, faults.mean_patience) == pytest.approx((200, 400))
    mixed.write_model(tmp_path / "model.toml", TEAMS, by_class=True)
    mixed.write_periods(tmp_path / "periods.csv")
    period = read_periods(lb.read(tmp_path / "model.toml"), tmp_path / "periods.csv")[1]
    assert period.system.classes[1].arrival_rate == pytest.approx(56 / 1800)


def test_a_new_skill_gets_the_teams_speed_and_not_its_mix(mixed, tmp_path):
    (tmp_path / "teams.csv").write_text("name,skills\nold,faults\nnew,Bills; faults\n")
    bills, faults = mixed.to_system(tmp_path / "teams.csv").classes
    assert (bills.stations, faults.stations) == (("new",), ("old", "new"))
    # The two stray calls of 20 s count only as two calls of their class.
    slow = 1.5 * 40_040 / (100 + 2 * 1.5)
    assert faults.mean_service_time == pytest.approx({"old": 400, "new": slow})


def test_the_teams_own_values_outrank_the_logs(mixed, tmp_path):
    (tmp_path / "teams.toml").write_text(
        """
        stations = [{ name = "old" }, { name = "new", mean_service_time = 500 }]
        targets = { "faults.max_abandon_fraction" = 0.1 }
        [[classes]]
        name = "faults"
        stations = ["new", "old"]
        priority = 2
        mean_patience = 77
        mean_service_time = { new = 900 }
        """
    )
    with pytest.warns(UserWarning, match="given for new holds for every class"):
        system = mixed.to_system(tmp_path / "teams.toml")
    bills, faults = system.classes
    assert (faults.stations, faults.priority, faults.mean_patience) == (("new", "old"), 2, 77)
    assert (bills.mean_service_time, faults.mean_service_time) == (
        {"old": 100},
        {"old": 400, "new": 900},
    )
    assert faults.arrival_rate == pytest.approx(56 / 1800)
    assert system.targets.to_dict() == {"faults.max_abandon_fraction": 0.1}


@pytest.mark.parametrize(
    ("teams", "message"),
    [
        ('stations = [{name = "new"}]', "none of the teams serves the class 'faults'"),
        ('stations = [{name = "old", skills = ["bils"]}]', "team 'old'.*Did you mean 'bills'"),
        ('stations = [{name = "old"}]\nclasses = [{name = "fault"}]', "Did you mean 'faults'"),
        (
            'stations = [{name = "old", skills = "bills"}]\n'
            'classes = [{name = "faults", stations = ["old"]}]',
            "disagree",
        ),
    ],
)
def test_teams_that_do_not_fit_the_log(mixed, tmp_path, teams, message):
    (tmp_path / "teams.toml").write_text(teams)
    with pytest.raises(lb.ModelError, match=message):
        mixed.to_system(tmp_path / "teams.toml", by_class=True)


def test_specialists_are_pointed_out_and_can_be_planned_by_class():
    fitted = lb.fit(SPECIALISTS)
    assert fitted.unlike_teams == ("sales", "tech")
    assert "may do different work" in " ".join(fitted.findings)
    with pytest.warns(UserWarning, match="60 s at 'sales' and 600 s at 'tech'"):
        fitted.to_system()
    assert lb.fit("example_calls").unlike_teams is None

    fitted = lb.fit(SPECIALISTS, columns={"class": "station"})
    kinds = classes_of(fitted.to_system([{"name": "sales"}, {"name": "tech"}]))
    assert kinds["tech_calls"].mean_service_time == {"tech": 600}
    assert kinds["tech_calls"].stations == ("tech",)
    assert kinds["sales_calls"].arrival_rate == pytest.approx(63 / 3600)
    assert kinds["sales_calls"].mean_patience == pytest.approx((120 * 20 + 6 * 60) / 6)
    assert fitted.observed(20).loc["class", "tech_calls"].tolist() == [60, None, None, None]


def test_rare_blank_and_numbered_classes():
    groups = (
        (100, 1, "a", 100, 10),
        (20, 1, None, None, 50),
        (2, 2, "a", 300, 5),
        (1, 3, None, None, 9),
    )
    fitted = lb.fit(log_of(*groups, (4, None, "a", 50, 0)))
    assert dict(fitted.classes["calls"]) == {"1": 120, "2": 2, "3": 1, "other": 4}
    assert fitted.classes.loc["2", "mean_patience"] == math.inf
    with pytest.warns(UserWarning, match="No call of class '3' was timed"):
        kinds = classes_of(fitted.to_system([{"name": "a", "skills": [1, 2, 3, "other"]}]))
    assert kinds["2"].mean_patience == pytest.approx(2019 / 21)
    assert (kinds["3"].mean_service_time, kinds["other"].mean_service_time) == (None, {"a": 50})


def test_hundreds_of_classes_become_as_many_as_a_model_holds():
    log = log_of((900, None, "a", 100, 10)).assign(**{"class": np.arange(900) // 3})
    fitted = lb.fit(log)
    assert (len(fitted.to_system(by_class=True).classes), fitted.classes.loc["other", "calls"]) == (
        100,
        603,
    )


def test_a_team_named_like_a_class_is_renamed():
    fitted = lb.fit(MIXED.drop(columns="station"))
    with pytest.warns(UserWarning, match="is called 'bills_team'"):
        system = fitted.to_system([{"name": "bills", "skills": "bills"}, {"name": "rest"}])
    assert [own.stations for own in system.classes] == [("bills_team", "rest"), ("rest",)]
    assert len(read_periods(system, fitted.periods)) == 2


def test_classes_can_be_left_out():
    assert not lb.fit(MIXED, columns={"class": None, "station": None}).to_system().classes


@pytest.mark.filterwarnings("ignore:The log has classes")
def test_a_model_has_the_logs_classes_only_if_asked(mixed, tmp_path):
    with pytest.warns(UserWarning, match="The log has classes.*by_class=True"):
        system = mixed.to_system(TEAMS[:1])
    assert not system.classes
    assert 1 / system.stations[0].service_rate == pytest.approx(60_000 / 300)
    assert 1 / system.stations[0].abandonment_rate == pytest.approx(8000 / 30)
    assert system == lb.fit(MIXED.drop(columns="class")).to_system(TEAMS[:1])
    assert not mixed.to_system(system, by_class=False).classes
    assert lb.fit(MIXED, columns={"class": "class"}).to_system(TEAMS).classes
    for target, classes in (("faults.max_abandon_fraction", 2), ("old.max_share", 0)):
        (tmp_path / "teams.toml").write_text(
            f'stations = [{{name = "old"}}]\ntargets = {{"{target}" = 1}}'
        )
        assert len(mixed.to_system(tmp_path / "teams.toml").classes) == classes
    with pytest.raises(lb.ModelError, match="the log has no classes"):
        lb.fit(SPECIALISTS).to_system(by_class=True)


def test_a_model_without_classes_takes_the_periods_of_a_log_with_them(mixed):
    own = lb.System(1, [{"service_rate": 0.01, "reward": 1}])
    rates = [period.system.arrival_rate for period in read_periods(own, mixed.periods)]
    assert rates == pytest.approx([432 / 3600] * 2)
    forecast = mixed.periods.assign(arrival_rate=0.2)
    with pytest.warns(UserWarning, match="add up to 0.12. The model has no classes"):
        assert read_periods(own, forecast)[0].system.arrival_rate == 0.2
    with pytest.raises(lb.ModelError, match="The model has none"):
        read_periods(own, forecast.drop(columns="bills.arrival_rate"))


@pytest.mark.parametrize("names", [["sales"], ["sales", "tech"]])
def test_teams_that_are_far_apart_are_staffed_for_the_whole_load(names):
    teams = [{"name": name, "server_cost": "20/hour"} for name in names]
    with pytest.warns(UserWarning, match="at the mean time of all calls"):
        system = lb.fit(SPECIALISTS).to_system(teams)
    assert [1 / team.service_rate for team in system.stations] == pytest.approx([330] * len(names))
    plan = lb.staff(system, {"service_level_time": 20, "min_service_level": 0.8}, "shared_queue")
    assert sum(plan.servers.values()) > 126 * 330 / 3600


@pytest.mark.parametrize(
    ("yes", "no"), [("yes", "no"), ("Y", "N"), (True, False), (1, 0), (1.0, None), ("TRUE ", "")]
)
def test_a_column_answered_of_yes_and_no_is_the_outcome(yes, no):
    answered = [yes if outcome == "served" else no for outcome in MIXED["outcome"]]
    log = MIXED.drop(columns="outcome").assign(answered=answered)
    for fitted in (lb.fit(log), lb.fit(log.drop(columns="service"))):
        assert (fitted.calls, fitted.abandoned) == (432, 30)
        assert fitted.mean_patience == pytest.approx(8000 / 30)


@pytest.mark.parametrize("usual", ["yes", "2025-03-03 10:00:00"])
def test_any_other_word_for_answered_is_refused_unless_there_is_an_outcome(usual):
    log = MIXED.assign(answered=np.where(MIXED["outcome"] == "served", usual, "hung up"))
    assert lb.fit(log).abandoned == 30
    with pytest.raises(lb.ModelError, match=r"unreadable answered \(answered = 'hung up'"):
        lb.fit(log.drop(columns="outcome"))


def test_a_team_with_three_calls_on_two_days_is_said_to_have_too_few():
    log = log_of((50, "a", "many", 100, 0), (2, "a", "few", 30, 0), (1, "a", "few", 400, 0))
    log.loc[[0, 52], "arrival"] += pd.Timedelta(days=1)
    assert "too few calls, or days, to show the service time of 'few'." in str(lb.fit(log).findings)


def day_of(means, calls, seed, days=10):
    """Lognormal calls of these means in each half hour from 09:00."""
    random = np.random.default_rng(seed)
    period = np.repeat(np.arange(len(means)), calls)
    seconds = 86_400 * random.integers(days, size=len(period)) + 1800 * period + 1
    service = np.array(means)[period] * random.lognormal(-0.32, 0.8, len(period))
    return pd.DataFrame({"arrival": NINE + pd.to_timedelta(seconds, "s"), "service": service})


def test_a_real_swing_is_kept_and_its_intervals_cover():
    truth = 173 - 51 * np.cos(np.linspace(0, 2 * np.pi, 25))
    calls, covered, errors = np.tile([600, 600, 600, 5, 600], 5), [], []
    for seed in range(20):
        periods = lb.fit(day_of(truth, calls, seed)).periods
        low, high = periods["mean_service_time_low"], periods["mean_service_time_high"]
        covered.append((low <= truth) & (truth <= high))
        errors.append(periods["mean_service_time"] / truth - 1)
    assert np.mean(covered) > 0.92
    assert abs(np.mean(errors, axis=0)).max() < 0.04
    # Five calls alone would miss by 42%.
    assert np.std(np.array(errors)[:, calls == 5]) < 0.06


def test_noise_is_not_taken_for_a_swing():
    for seed in range(10):
        fitted = lb.fit(day_of([180] * 20, [2, 10, 40, 200] * 5, seed))
        assert list(fitted.periods["mean_service_time"]) == pytest.approx(
            [fitted.mean_service_time] * 20
        )


def test_a_periods_mix_is_not_its_pace():
    log = log_of((40, "a", "x", 100, 0), (40, "b", "x", 300, 0)).query("index < 20 or index >= 40")
    periods = lb.fit(log).periods
    assert list(periods["usual_service_time"]) == pytest.approx([200, 300])
    assert list(periods["mean_service_time"]) == pytest.approx([200, 300])


def test_a_plan_staffs_each_period_for_its_own_pace(tmp_path):
    log = day_of([122, 224], 3000, 1)
    assert np.std(np.log(lb.fit(log).service_times)) == pytest.approx(0.8, abs=0.02)
    log.to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "teams.csv").write_text("name,server_cost,mean_patience\nall,0.01,300\n")
    arguments = [tmp_path / "log.csv", tmp_path / "teams.csv", "--days", 10, "--average-day"]
    arguments += ["--target", "max_abandon_fraction=0.05"]
    output = CliRunner().invoke(main, ["plan", *map(str, arguments)]).stdout
    plan = pd.read_csv(io.StringIO(output))
    # The loads are 20.3 and 37.3, and a twentieth of each abandons.
    assert list(plan["all.servers"]) == pytest.approx([21, 38], abs=1)
    periods = read_periods(lb.fit(log).to_system(tmp_path / "teams.csv"), plan)
    times = [1 / period.system.stations[0].service_rate for period in periods]
    assert times == pytest.approx([122, 224], rel=0.04)
