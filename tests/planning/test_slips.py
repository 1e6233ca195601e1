"""Logs and plans that used to mislead without a word."""

import io
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.planning.periods import read_periods
from lpbandit.planning.rehearsal import missed_by_period

MONDAY = pd.Timestamp("2025-03-03")
TARGETS = ["--target", "min_service_level=80%", "--target", "service_level_time=20s"]


def log_of(size, seed=0, hours=(8, 12)):
    """Service takes 200 s on average, and a tenth abandon."""
    random = np.random.default_rng(seed)
    seconds = 86400 * random.integers(0, 10, size) + 3600 * random.uniform(*hours, size)
    return pd.DataFrame(
        {
            "arrival": MONDAY + pd.to_timedelta(np.sort(seconds).round(), unit="s"),
            "wait": random.exponential(30, size).round(),
            "service": random.exponential(200, size).round() + 1,
            "outcome": np.where(random.random(size) < 0.1, "abandoned", "served"),
        }
    )


def stamped(log):
    is_served = log["outcome"] == "served"
    answered = log["arrival"] + pd.to_timedelta(log["wait"], unit="s")
    ended = answered + pd.to_timedelta(log["service"] * is_served, unit="s")
    return log[["arrival"]].assign(answered=answered.where(is_served), ended=ended)


def quietly(log, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return lb.fit(log, **options)


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    return result, " ".join(result.output.split())


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = log_of(1233, hours=(8, 9))
    log.to_csv("log.csv", index=False)
    (tmp_path / "one.csv").write_text("name,server_cost\nall,25/hour\n")
    (tmp_path / "two.csv").write_text(
        "name,server_cost,skills\ngeneral,25/hour,bills\nexperts,90/hour,faults\n"
    )
    return log.assign(**{"class": np.where(log.index % 50, "bills", "faults")})


def test_stamps_cut_to_the_minute_keep_their_mean():
    log = log_of(6000)
    cut = stamped(log).apply(lambda column: column.dt.floor("min"))
    with pytest.warns(UserWarning, match="whole minutes.*too coarse") as caught:
        fitted = lb.fit(cut)
    truth = log.query("outcome == 'served'")["service"].mean()
    assert fitted.mean_service_time == pytest.approx(truth, abs=1.5)
    assert len(caught) == 1
    assert "drop_unqueued" not in repr(fitted)
    assert fitted.service_times is fitted.patience_times is None
    assert quietly(stamped(log)).mean_service_time == pytest.approx(truth)


@pytest.mark.parametrize(
    "empty",
    ["1970-01-01 00:00:00", "1899-12-30", "01/01/1900 00:00", "1970-01-01T01:00:00+01:00"],
)
def test_a_day_zero_is_no_answer(empty):
    log = log_of(300)
    texts = stamped(log).astype(object).fillna(empty).astype(str)
    fitted, left = quietly(texts), (log["outcome"] == "abandoned").sum()
    assert (fitted.calls, fitted.abandoned) == (300, left)
    assert fitted.mean_patience == pytest.approx(log["wait"].sum() / left)


def test_a_log_that_is_all_on_a_day_zero_has_no_placeholders():
    times = {"arrival": "08:59:50", "answered": "09:00:00", "ended": "09:02:00"}
    fitted = lb.fit(pd.DataFrame({key: [f"1970-01-01 {time}"] for key, time in times.items()}))
    assert (fitted.abandoned, fitted.mean_service_time) == (0, 120)


@pytest.mark.parametrize("empty", ["2000-01-01 00:00:00", "2099-12-31 00:00:00", "hung up"])
def test_losing_every_abandonment_is_an_error(empty):
    with pytest.raises(lb.ModelError, match=f"unreadable answered.*{empty}"):
        lb.fit(stamped(log_of(300)).astype(object).fillna(empty).astype(str))


def test_so_is_losing_them_to_a_surplus_cell(tmp_path):
    text = log_of(300)[["arrival", "outcome", "wait", "service"]].to_csv(index=False)
    (tmp_path / "log.csv").write_text(text.replace("abandoned,", "abandoned,7,"))
    with pytest.raises(lb.ModelError, match="wrong number of cells"):
        lb.fit(tmp_path / "log.csv")


def test_intervals_cover_a_short_swing():
    covered = []
    for seed in range(40):
        log = log_of(1500, seed, (8, 18))
        log["service"] *= np.where(log["arrival"].dt.hour == 12, 230, 170) / 201
        lunch = lb.fit(log).periods.iloc[8:10]
        covered += [*lunch.eval("mean_service_time_low <= 230 <= mean_service_time_high")]
    assert np.mean(covered) >= 0.9


def test_repeats_are_told_from_chance():
    log = log_of(9000)
    with pytest.warns(UserWarning, match="row 9000: .* 500 such repeats in 9,500 rows"):
        lb.fit(pd.concat([log, log[-500:]], ignore_index=True))
    for precision in ("s", "min", "5min"):
        quietly(log[["arrival"]].apply(lambda column, to=precision: column.dt.floor(to)))


def test_minutes_that_a_spreadsheet_took_for_hours():
    log = log_of(500)
    with pytest.warns(UserWarning, match="typical service.*02:30:00"):
        lb.fit(log.assign(service=pd.to_timedelta(log["service"] * 0.7, unit="min")))


def test_doubtful_hours_and_dates():
    log = log_of(300, hours=(0, 24))
    for hours in ("9-5", "9:00-5:00"):
        with pytest.warns(UserWarning, match="through the night to 05:00.*'09:00-17:00'"):
            assert len(lb.fit(log, hours=hours).periods) == 40
    assert len(quietly(log, hours="22:00-06:00").periods) == 16
    with pytest.warns(UserWarning, match="no calls on 2024-03-04, so"):
        assert lb.fit(log, skip_dates="2025-03-05,2024-03-04").days == 9


def test_one_stream_meets_each_periods_mix():
    log = log_of(2000, hours=(8, 9)).assign(outcome="served")
    is_long = (log["arrival"].dt.minute >= 30) & (log.index % 2 == 0)
    log = log.assign(service=np.where(is_long, 500, 100), **{"class": np.where(is_long, "b", "a")})
    fitted = lb.fit(log)
    day = read_periods(fitted.to_system(by_class=False), fitted.periods)
    truth = log.groupby(log["arrival"].dt.minute >= 30)["service"].mean()
    assert [1 / p.system.stations[0].service_rate for p in day] == pytest.approx(list(truth))
    by_class = read_periods(fitted.to_system(by_class=True), fitted.periods)[1].system
    assert list(1 / by_class.streams.service_rates[:, 0]) == pytest.approx([100, 500])
    assert fitted.one_stream.service_times.std() > 50 > fitted.service_times.std()


def test_a_class_with_no_server_is_named(files):
    files.to_csv("log.csv", index=False)
    options = ["--days", 10, "--effort", 0.1, "--average-day", "--output", "plan.csv"]
    _, text = run("plan", "log.csv", "two.csv", *TARGETS, *options)
    assert list(pd.read_csv("plan.csv")["experts.servers"]) == [0, 0]
    said = "No server takes the class 'faults' in period 1 (08:00) and period 2 (08:30)"
    assert said in text
    assert "faults.max_abandon_fraction=" in text
    assert "class 'bills'" not in text
    system = lb.fit(files).to_system("two.csv")
    notes = repr(lb.staff(system, {"max_abandon_fraction": 0.1}, "shared_queue", effort=0.1))
    assert "No server takes the class 'faults', so" in notes


def test_a_blank_class_is_named(files):
    files.loc[5, "class"] = None
    files.to_csv("log.csv", index=False)
    result, text = run("plan", "log.csv", "two.csv", *TARGETS)
    assert result.exit_code
    assert "row 7 of the log has no class. Such rows, 1 in all" in text


@pytest.mark.usefixtures("files")
def test_a_profit_without_rewards_is_doubted(tmp_path):
    options = [*TARGETS, "--days", 10, "--average-day", "--json"]
    (tmp_path / "paid.csv").write_text("name,server_cost,reward\nall,25/hour,1\n")
    plans = [
        json.loads(run("plan", "log.csv", teams, *options, "--objective", objective)[0].stdout)
        for teams, objective in [("one.csv", "profit"), ("paid.csv", "profit"), ("one.csv", "cost")]
    ]
    assert plans[0]["profit"] == plans[1]["profit"]
    doubted = ["No reward is given for 'all'" in str(plan["warnings"]) for plan in plans]
    assert doubted == [True, False, False]


@pytest.mark.usefixtures("files")
def test_check_names_a_partial_plan_and_warns_once(tmp_path):
    plan = tmp_path / "plan.csv"
    plan.write_text("partial,start,length,all.servers\nTrue,08:00,600,5\nTrue,08:40,600,5\n")
    result, text = run("check", plan, "log.csv", "one.csv")
    assert result.exit_code
    assert "after 08:00 is missing. The plan is partial" in text
    plan.write_text("start,all.servers,arrival_rate\n08:00,5,11\n08:30,5,11\n")
    assert run("check", plan, "log.csv", "one.csv", "--days", 1)[1].count("is for one second") == 1


def test_only_a_clear_miss_in_a_period_is_reported():
    system = lb.fit(log_of(100)).to_system()
    system = system.with_targets({"min_service_level": 0.8, "service_level_time": 20})
    table = "10:00,0.79,0.77,0.81\n10:30,,,\n11:00,0.75,0.625,0.78125\n11:30,0.78,0.77,0.79"
    names = ["start", *(f"simulated_service_level{end}" for end in ("", "_low", "_high"))]
    assert list(missed_by_period(system, pd.read_csv(io.StringIO(table), names=names))) == [
        "A target is clearly missed at 11:00 and 11:30: at 11:00, the simulated service_level is "
        "0.75 (0.625 to 0.781), against a limit of 0.8."
    ]


def test_the_page_has_the_consoles_calls_and_notes(files, tmp_path):
    # Nobody abandons and days differ, with 61.65 calls in an hour of the average one.
    days = np.where(files.index < 500, files.index % 5, files.index % 20)
    arrivals = MONDAY + pd.to_timedelta(days, unit="D") + pd.to_timedelta(28800 + files.index, "s")
    pd.DataFrame({"arrival": arrivals, "service": 200, "outcome": "served"}).to_csv("log.csv")
    options = ["--days", 20, "--period", "1h", "--output", "plan.csv", "--report", "plan.html"]
    _, text = run("plan", "log.csv", "one.csv", *TARGETS, *options)
    calls = re.search(r"08:00 (61\.\d) ", text)[1]
    assert f">{calls}<" in (tmp_path / "plan.html").read_text()
    assert pd.read_csv("plan.csv")["planned_mean_wait"][0] == np.inf
    assert "the mean wait has no limit" in text
