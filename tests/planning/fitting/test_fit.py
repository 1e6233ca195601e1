"""Estimates from logs whose answers are known: by hand, or because they are simulated here."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from scipy import stats

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.planning.periods import read_periods


def simulated_log(seed, days=10, calls=400, volume_cv=0.0, patience=None, service=None):
    """Two open hours a day. Offered waits are independent, so the true patience is known."""
    random = np.random.default_rng(seed)
    factors = random.gamma(volume_cv**-2, volume_cv**2, days) if volume_cv else np.ones(days)
    day = np.repeat(np.arange(days), random.poisson(calls * factors))
    size = len(day)
    seconds = 86_400 * day + 3600 * (9 + 2 * random.random(size))
    offered = random.exponential(150, size)
    limit = (patience or stats.expon(scale=300)).rvs(size, random_state=random)
    work = (service or stats.expon(scale=180)).rvs(size, random_state=random)
    return pd.DataFrame(
        {
            "arrival": pd.Timestamp("2025-03-03") + pd.to_timedelta(seconds, unit="s"),
            "wait": np.minimum(offered, limit),
            "service": np.where(limit < offered, np.nan, work * factors[day]),
            "outcome": np.where(limit < offered, "abandoned", "served"),
        }
    )


def log_of(arrivals, **columns):
    usual = {"wait": 10.0, "service": 100.0, "outcome": "served"}
    return pd.DataFrame({"arrival": arrivals, **usual, **columns})


@pytest.fixture(scope="module")
def example():
    return lb.fit("example_calls")


def test_a_small_log_by_hand():
    log = log_of(
        ["2025-03-04 09:10", "2025-03-03 09:00", "2025-03-03 09:29:59", "2025-03-03 10:00"],
        wait=[0, 30, 50, 20],
        service=[100, 200, None, 0],
        outcome=["served", "served", "abandoned", "served"],
        station=["a", "b", None, "a"],
    )
    fitted = lb.fit(log)
    assert (fitted.calls, fitted.days, fitted.abandoned, fitted.dropped) == (4, 2, 1, {})
    assert (fitted.mean_service_time, fitted.mean_patience) == (150, 100)
    assert list(fitted.periods["start"]) == ["09:00", "09:30", "10:00"]
    assert list(fitted.periods["arrival_rate"]) == [3 / 3600, 0, 1 / 3600]
    assert fitted.periods["arrival_rate_high"][1] == pytest.approx(-math.log(0.025) / 3600)
    assert dict(fitted.stations["mean_service_time"]) == {"a": 100, "b": 200}
    assert fitted.daily_volumes == {"2025-03-03": 3, "2025-03-04": 1}
    assert fitted.volume_cv == pytest.approx(math.sqrt(2) / 2)


def test_one_day_gets_the_exact_poisson_interval():
    fitted = lb.fit(log_of(["2025-03-03 09:10"] * 10))
    ends = fitted.periods.loc[0, ["arrival_rate_low", "arrival_rate_high"]] * 1800
    assert list(ends) == pytest.approx(stats.chi2.ppf([0.025, 0.975], [20, 22]) / 2)
    assert "one day" in " ".join(fitted.findings)


def test_intervals_cover_the_truth_when_days_differ():
    # Busy days have longer calls here, so the mean over calls is 180 (1 + 0.2²).
    runs, hits = 100, np.zeros(3)
    for seed in range(runs):
        fitted = lb.fit(simulated_log(seed, volume_cv=0.2), "2h", hours=(9, 11))
        rate = fitted.periods.loc[0, ["arrival_rate_low", "arrival_rate_high"]]
        ends = np.array([*fitted.intervals.to_numpy(), rate], float)
        truth = [180 * 1.04, 300, 400 / 7200]
        hits += (ends[:, 0] <= truth) & (truth <= ends[:, 1])
    assert (hits >= 0.88 * runs).all()


def test_the_example_gives_back_what_it_was_made_from(example):
    low, high = example.intervals.loc["mean_patience"]
    assert low < 300 < high
    for name, mean in {"senior": 170, "junior": 230}.items():
        row = example.stations.loc[name]
        assert row["mean_service_time_low"] < mean < row["mean_service_time_high"]
    assert example.service_cv == pytest.approx(0.8, abs=0.03)
    assert np.std(example.volume_factors, ddof=1) == pytest.approx(0.15, abs=0.03)


def test_the_words_follow_the_shapes():
    plain = " ".join(lb.fit(simulated_log(1)).findings)
    for words in ("close to Poisson", "times are close to", "Patience is close", "may be chance"):
        assert words in plain
    odd = simulated_log(
        2, volume_cv=0.2, patience=stats.uniform(100, 50), service=stats.lognorm(0.5, scale=150)
    )
    findings = " ".join(lb.fit(pd.concat([odd, odd])).findings)
    for words in ("burstier", "times are not", "fits better", "Patience is not", "days differ"):
        assert words in findings


def test_volume_factors_leave_out_the_poisson_noise():
    fitted = lb.fit(simulated_log(3, days=1500, calls=25, volume_cv=0.15))
    assert fitted.volume_cv == pytest.approx(math.hypot(0.15, 0.2), abs=0.015)
    assert np.std(fitted.volume_factors) == pytest.approx(0.15, abs=0.02)


def test_the_patience_sample_undoes_the_censoring():
    truth = stats.weibull_min(0.8, scale=300)
    fitted = lb.fit(simulated_log(4, calls=3000, patience=truth))
    for wait in (20, 100, 300):
        assert (fitted.patience_times <= wait).mean() == pytest.approx(truth.cdf(wait), abs=0.02)


def test_the_patience_sample_needs_no_rescaling(example):
    assert example.patience_times.mean() == pytest.approx(example.mean_patience)


def test_no_abandonment_is_endless_patience(tmp_path):
    fitted = lb.fit(log_of(["2025-03-03 09:10", "2025-03-03 09:20"]))
    assert fitted.mean_patience == math.inf
    assert fitted.intervals.loc["mean_patience", "low"] == pytest.approx(20 / -math.log(0.025))
    assert fitted.patience_times is None
    fitted.write_model(tmp_path / "model.toml")
    assert lb.read(tmp_path / "model.toml").stations[0].abandonment_rate == 0
    assert lb.plot.fit(fitted).get_title(loc="left")
    pyplot.close("all")


def test_weekdays_hours_and_dates_choose_the_calls():
    log = log_of(pd.date_range("2025-03-03", periods=7 * 24, freq="h") + pd.Timedelta("10min"))
    fitted = lb.fit(log, "2h", weekdays="Sun-Tue", hours="9:00-12:00", skip_dates="2025-03-04")
    assert list(fitted.daily_volumes) == ["2025-03-03", "2025-03-09"]
    assert fitted.dropped == {"other weekday": 96, "skipped date": 24, "outside the hours": 42}
    assert list(fitted.periods["length"]) == [7200, 3600]
    assert list(fitted.periods["arrival_rate"]) == [1 / 3600] * 2
    night = lb.fit(log, "1h", weekdays=[0], hours=(22, 2))
    assert list(night.periods["start"]) == ["22:00", "23:00", "00:00", "01:00"]
    assert night.daily_volumes == {"2025-03-03": 4}


@pytest.mark.parametrize("first", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London"])
@pytest.mark.parametrize("written", ["aware", "offsets", "utc", "bare"])
def test_a_clock_change_leaves_a_steady_rate_steady(first, zone, written):
    start = pd.Timestamp(first, tz=zone)
    stamps = pd.date_range(start, start + pd.DateOffset(days=3), freq="10min", inclusive="left")
    arrivals = {
        "aware": stamps,
        "offsets": [stamp.isoformat() for stamp in stamps],
        "utc": stamps.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"),
        "bare": stamps.tz_localize(None),
    }[written]
    fitted = lb.fit(log_of(arrivals), timezone=zone if written in ("utc", "bare") else None)
    assert list(fitted.periods["arrival_rate"]) == pytest.approx([1 / 600] * 48)


def test_a_mistyped_date_is_pointed_out():
    log = pd.concat([simulated_log(5), log_of([pd.Timestamp("2025-03-30 10:59")])])
    assert "than usual came on 2025-03-30" in " ".join(lb.fit(log).findings)


def test_a_day_cut_short_is_pointed_out():
    log = simulated_log(5)
    findings = lb.fit(log[log["arrival"] < "2025-03-12 10:00"]).findings
    assert "part of 2025-03-12: it ends at about 10:00" in findings[-1]


@pytest.mark.parametrize(
    "option",
    [
        *({"period": period} for period in ("soon", 30, "25h", None)),
        *({"hours": hours} for hours in ("9", (9, 9), "9-25")),
        *({"weekdays": weekdays} for weekdays in ("Mon-Fry", [7])),
        *({"skip_dates": "3/4/25"}, {"timezone": "Mars"}, {"unit": "weeks"}, {"confidence": 95}),
        *({"columns": {"wiat": "x"}}, {"outcomes": {"x": "lost"}}, {"date_format": "%Q"}),
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(lb.ModelError, match=next(iter(option))):
        lb.fit(log_of(["2025-03-03 09:10"]), **option)


def test_teams_take_from_the_log_what_they_leave_out(example, tmp_path):
    teams = tmp_path / "teams.csv"
    teams.write_text("name,servers,mean_service_time\nSenior,3,\njunior,2,500\nnew,1,\n")
    with pytest.warns(UserWarning, match="no station 'new'"):
        system = example.to_system(teams)
    senior = example.stations.loc["senior", "mean_service_time"]
    means = [1 / station.service_rate for station in system.stations]
    assert means == pytest.approx([senior, 500, example.mean_service_time])
    assert {s.abandonment_rate for s in system.stations} == {1 / example.mean_patience}


@pytest.mark.parametrize("name", ["model.toml", "model.json"])
def test_a_written_model_reads_back(example, tmp_path, name):
    station = lb.Station(name='Zoë "B"', service_rates=[1, 1.5], abandonment_rates=[0], reward=1)
    targets = {"max_abandon_fraction": 0.1, 'Zoë "B".max_share': 0.5}
    teams = lb.System(1, [station], targets=targets)
    example.write_model(tmp_path / name, teams)
    assert lb.read(tmp_path / name) == example.to_system(teams)


def test_the_command_writes_files_that_the_rest_can_read(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = ["--model", "m.toml", "--periods", "p.csv", "--plot", "f.png"]
    result = CliRunner().invoke(main, ["fit", "example_calls", "--json", *files])
    assert json.loads(result.stdout)["mean_patience"] == example.mean_patience
    periods = read_periods(lb.read("m.toml"), "p.csv")
    assert [p.system.arrival_rate for p in periods] == list(example.periods["arrival_rate"])
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    refused = CliRunner().invoke(main, ["fit", "p.csv", "--periods", "p.csv"])
    assert "would be overwritten" in refused.output
