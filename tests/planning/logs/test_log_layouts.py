"""Logs in the layouts that centres export. Most hold 8 calls on two days, with a mean service time
of 300 s and a patience of 100 s.
"""

import json
import math
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import lpbandit as lb
from lpbandit.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAYOUTS = Path(__file__).with_name("layouts")
NAMES = ["arrival", "wait", "service", "outcome"]
LOG = pd.read_csv(LAYOUTS / "no_header.csv", names=NAMES, parse_dates=["arrival"])
REST, SERVED = LOG.drop(columns="arrival"), LOG["outcome"] == "served"
ANSWERED = LOG["arrival"] + pd.to_timedelta(LOG["wait"], unit="s")
ENDED = ANSWERED + pd.to_timedelta(LOG["service"], unit="s")
SERIALS = (LOG["arrival"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
EPOCH = (LOG["arrival"] - pd.Timestamp(0)).dt.total_seconds().astype(int)
REPORT = (LAYOUTS / "intervals.csv").read_text()


def assert_fit(fitted, service=300, patience=100, last=4):
    assert (fitted.mean_service_time, fitted.mean_patience) == pytest.approx((service, patience))
    assert list(fitted.daily_volumes) == ["2025-03-17", "2025-03-18"]
    busy = fitted.periods.query("calls > 0").set_index("start")["calls"]
    assert dict(busy) == {"09:00": 2, "09:30": 2, "14:00": last}


def from_command(name, options):
    result = CliRunner().invoke(main, ["fit", str(LAYOUTS / name), "--json", *options.split()])
    return json.loads(result.stdout)


@pytest.fixture
def fit_text(tmp_path):
    def fit(content, **options):
        (tmp_path / "log.csv").write_text(content)
        return lb.fit(tmp_path / "log.csv", **options)

    return fit


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("compact_stamp.csv", {}, {}),
        ("pm.csv", {}, {}),
        ("pm.csv", {"date_format": "%m/%d/%Y %H:%M:%S %p"}, {}),
        ("day_fractions.csv", {"unit": "days"}, {}),
        ("hhmm.csv", {"date_format": "%d%m%Y %H%M"}, {}),
        ("no_header.csv", {"header": NAMES}, {}),
        ("stamped_at_end.csv", {}, {"service": 600}),
        ("only_duration.csv", {}, {"patience": None, "last": 2}),
        ("no_outcome.csv", {}, {"patience": None, "last": 2}),
    ],
    ids=str,
)
def test_layouts(name, options, expected):
    assert_fit(lb.fit(LAYOUTS / name, **options), **expected)


@pytest.mark.parametrize(
    ("name", "warning", "expected"),
    [
        ("over_24h.xlsx", "row 2: a wait of 90,010 seconds", {"patience": 45_100}),
        ("abandoned_no_wait.csv", "row 5: missing wait", {"patience": None}),
        ("day_fractions.csv", "unit .* days", {"service": 300 / 86400, "patience": 100 / 86400}),
    ],
)
def test_layouts_that_warn(name, warning, expected):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        assert_fit(lb.fit(LAYOUTS / name), **expected)
    assert pd.Series([str(w.message) for w in caught]).str.contains(warning).any()


@pytest.mark.parametrize("factor", [1 / 60, 1 / 3600, 1000])
def test_minutes_hours_and_milliseconds_do_not_pass_for_seconds(factor):
    with pytest.warns(UserWarning, match="typical service reads as .* option unit"):
        fitted = lb.fit(LOG.assign(service=LOG["service"] * factor))
    assert "unlikely for a call" in " ".join(fitted.findings)


def test_na_is_a_team_only_if_it_served():
    stations = lb.fit(LAYOUTS / "station_na.csv").stations
    assert dict(stations["mean_service_time"]) == {"NA": 600, "EU": 150}
    gaps = LOG.assign(station=np.where(SERVED, "EU", "NA"))
    assert list(lb.fit(gaps, columns={"class": "station"}).classes.index) == ["EU_calls"]


def test_the_flags_for_a_header_and_for_rows():
    fitted = from_command("no_header.csv", "--header arrival,wait,service,outcome --column wait=")
    assert (fitted["calls"], fitted["mean_service_time"], fitted["mean_patience"]) == (8, 300, None)
    options = (
        "--where leg=queue --column arrival=start --column wait=talk --column outcome=status "
        "--outcome Waiting=served --outcome Unanswered=abandoned"
    )
    fitted = from_command("legs.csv", options)
    assert (fitted["calls"], fitted["mean_service_time"], fitted["mean_patience"]) == (8, None, 100)
    assert fitted["dropped"] == {"not chosen by where": 8}
    assert from_command("legs.csv", options + " --where id=0 --where id=3")["mean_patience"] == 50


@pytest.mark.parametrize(
    "log",
    [
        {"arrival": LOG["arrival"], "answered": ANSWERED.where(SERVED), "ended": ENDED},
        {"arrival": LOG["arrival"], "ended": ENDED, **LOG[["wait", "outcome"]]},
        {"arrival": LOG["arrival"], "ended": ENDED, **LOG[["service", "outcome"]]},
        {"answered": ANSWERED.where(SERVED), "ended": ENDED, "wait": LOG["wait"]},
        {
            "arrival": LOG["arrival"].astype(str),
            "answered": ANSWERED.dt.strftime("%H:%M:%S").where(SERVED, "0:00:00"),
            "ended": ENDED.dt.strftime("%H:%M:%S"),
        },
        *({"arrival": EPOCH * scale, **REST} for scale in (1, 10**3, 10**6, 10**9)),
        {"arrival": LOG["arrival"].dt.strftime("%Y%m%d%H%M%S").astype(int), **REST},
        {"date": LOG["arrival"].dt.date, "time": SERIALS % 1, **REST},
    ],
)
def test_timestamps(log):
    assert_fit(lb.fit(pd.DataFrame(log)))


def test_durations_span_midnight_and_a_clock_change():
    log = pd.DataFrame(
        {"arrival": ["2025-03-17 23:59:30"], "answered": "0:00:10", "ended": "0:03:10"}
    )
    fitted = lb.fit(log)
    assert (fitted.mean_service_time, fitted.observed()["mean_wait"].iloc[0]) == (180, 40)
    log = pd.DataFrame({"arrival": ["2025-03-30 01:58"], "wait": 0, "ended": "2025-03-30 03:01"})
    assert lb.fit(log, timezone="Europe/Berlin").mean_service_time == 180


def test_serial_dates(fit_text, tmp_path):
    commas = REST.assign(arrival=SERIALS).to_csv(sep=";", decimal=",")
    assert_fit(fit_text(commas, date_format="spreadsheet"))
    apart = REST.assign(date=SERIALS // 1, time=SERIALS % 1).to_csv(sep=";", decimal=",")
    assert_fit(fit_text(apart, date_format="spreadsheet"))
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in [NAMES, *LOG.assign(arrival=SERIALS - 1462).to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    assert_fit(lb.fit(tmp_path / "mac.xlsx", date_format="spreadsheet"))


def test_a_format_with_offsets_crosses_a_clock_change():
    stamps = pd.date_range("2025-03-29", "2025-03-31", freq="10min", tz="Europe/Berlin")[:-1]
    form = "%d/%m/%Y %H:%M %z"
    fitted = lb.fit(pd.DataFrame({"arrival": stamps.strftime(form)}), date_format=form)
    assert list(fitted.periods["arrival_rate"]) == pytest.approx([1 / 600] * 48)


def test_digits_that_lost_their_first_zero():
    log = pd.DataFrame({"date": [1032025, 1032025], "time": [110, 5]})
    fitted = lb.fit(log, date_format="%d%m%Y %H%M")
    assert fitted.daily_volumes == {"2025-03-01": 2}
    assert list(fitted.periods["calls"]) == [1, 0, 1]


@pytest.mark.parametrize(
    ("arrival", "options", "message"),
    [
        (LOG["arrival"].dt.strftime("%Y%m%d"), {}, "no times of day"),
        *(
            (LOG["arrival"].dt.strftime(form), {}, "could be seconds")
            for form in ("%Y%m%d%H", "%y%m%d%H%M", "%y%m%d", "%d%m%Y", "%y%m%d%H%M%S", "%d%m%Y%H%M")
        ),
        (SERIALS % 1, {}, "a time on the clock"),
        *(
            (text, {"date_format": form}, "unreadable arrival")
            for text in ("today 09:15", "now")
            for form in (None, "%d/%m/%Y", "%d/%m/%Y %H:%M")
        ),
        (LOG["arrival"], {"date_format": "%Y-%m-%d %I:%M"}, "no AM or PM"),
        (LOG["arrival"], {"where": {"outcome": "serve"}}, "no row has 'serve'.*'served'"),
        (LOG["arrival"], {"where": {"leg": "Queue"}}, "no column 'leg'"),
        (LOG["arrival"], {"columns": {"wait": "q"}}, "no column 'q'"),
        (LOG["arrival"], {"columns": {"abandoned": "wait"}}, "no place in this file"),
        (LOG["arrival"], {"header": NAMES[:3]}, "3 names, but the rows have 4"),
    ],
)
def test_refusals(arrival, options, message):
    with pytest.raises(lb.ModelError, match=message):
        lb.fit(LOG.assign(arrival=arrival), **options)


def test_dates_alone_are_refused():
    with pytest.raises(lb.ModelError, match="no times of day"):
        lb.fit(LAYOUTS / "compact_date.csv")


def test_a_period_with_a_decimal_comma():
    assert set(lb.fit(LOG, period="0,5h").periods["length"]) == {1800}


def test_arrivals_alone_give_rates_and_the_teams_give_the_rest(fit_text):
    fitted = fit_text(LOG[["arrival"]].to_csv(index=False))
    assert_fit(fitted, None, None)
    assert (fitted.abandoned, fitted.service_times, fitted.patience_times) == (None, None, None)
    assert "patience is unknown" in repr(fitted)
    assert fitted.observed(20).loc["all", "all"].tolist() == [8, None, None, None]
    team = {"name": "desk"}
    for key, value in {"mean_service_time": 200, "mean_patience": math.inf}.items():
        with pytest.raises(lb.ModelError, match=f"not show the {key}, and team 'desk'"):
            fitted.to_system([team])
        team[key] = value
    assert fitted.to_system([team]).stations[0].service_rate == 1 / 200
    lb.plot.fit(fitted)
    pyplot.close("all")


def test_patience_needs_the_waits_of_those_who_abandoned():
    assert lb.fit(LOG.assign(wait=LOG["wait"] * SERVED)).mean_patience is None
    assert lb.fit(LOG.drop(columns="wait")).mean_patience is None
    assert lb.fit(LOG[SERVED].drop(columns="wait")).mean_patience == math.inf
    # The second served call waited 20 s, which is the mean of the other served ones.
    with pytest.warns(UserWarning, match="row 1: missing wait"):
        assert_fit(lb.fit(LOG.assign(wait=LOG["wait"].mask(LOG.index == 1))))


def test_a_report_by_interval():
    fitted = lb.fit(LAYOUTS / "intervals.csv")
    assert list(fitted.periods["arrival_rate"] * 1800) == pytest.approx([100, 120])
    assert (fitted.calls, fitted.abandoned, fitted.mean_service_time) == (220, 13, 180)
    assert fitted.mean_patience == pytest.approx((100 * 15 + 120 * 20) / 13)
    assert (fitted.service_times, fitted.patience_times, fitted.dispersion) == (None, None, None)
    low, high = fitted.intervals.loc["mean_service_time"]
    assert high - low == pytest.approx(2 * 1.96 * 180 / math.sqrt(207), rel=0.02)
    assert fitted.observed(20).loc["period", "09:30"].tolist() == [120, 8 / 120, 20, None]


def test_a_reports_periods_hold_whole_intervals(fit_text):
    hourly = "date,interval,calls,aht\n2025-03-17,09:15-10:15,30,100\n2025-03-17,10:15-11:15,10,300"
    fitted = fit_text(hourly)
    assert fitted.periods[["start", "length", "calls"]].to_numpy().tolist() == [
        ["09:15", 3600, 30],
        ["10:15", 3600, 10],
    ]
    assert (fitted.mean_service_time, fitted.mean_patience) == (150, None)
    with pytest.raises(lb.ModelError, match="cut through"):
        fit_text(hourly, hours="9-11")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2025-03-17 10:00,many,0,180,5", "row 4: unreadable calls"),
        ("2025-03-17 10:00,,0,180,5", "row 4: unreadable calls"),
        ("2025-03-17 10:00,50,0.04,180,5", "row 4: unreadable abandoned"),
        ("2025-03-17 10:00,50,51,180,5", "row 4: unreadable abandoned"),
        ("2025-03-17 10:00,50", "row 4: wrong number of cells"),
        ("2025-03-17 09:37,50,0,180,5", "row 4: .* after 09:30, which is out of step"),
    ],
)
def test_a_report_loses_no_interval(fit_text, row, message):
    with pytest.raises(lb.ModelError, match=message):
        fit_text(REPORT + row)


def test_doubtful_reports_warn(fit_text):
    with pytest.warns(UserWarning, match="row 4: not a call"):
        assert fit_text(REPORT + "Total,220,13,180,18").calls == 220
    with pytest.warns(UserWarning, match="row 4: an earlier row has the same interval"):
        assert fit_text(REPORT + "2025-03-17 09:30,5,0,180,18").calls == 225
    with pytest.warns(UserWarning, match="If this is a report by interval"):
        fit_text(REPORT.replace("start,offered", "arrival,volume"))


def test_a_complete_log_keeps_its_meaning_beside_other_columns():
    fitted = lb.fit(LOG.assign(calls=7, abandoned="no", answered="yes", ended="x", type="a"))
    assert_fit(fitted)
    assert fitted.classes is None
