"""Logs as people save them give the clean log's answer, or a message that names the row."""

import datetime
import gzip
import json

import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.planning.logs import files

CLEAN = """arrival,wait,service,outcome
2025-03-13 09:05:00,0,100.5,served
2025-03-13 13:40:00,30,,abandoned
2025-03-14 09:10:00,90,1200,served
2025-03-14 09:20:00,0,199.5,served
"""
FRAME = pd.DataFrame([line.split(",") for line in CLEAN.splitlines()[1:]])
FRAME.columns = ["arrival", "wait", "service", "outcome"]


def assert_clean(fitted):
    assert (fitted.mean_service_time, fitted.mean_patience) == pytest.approx((500, 120))
    assert fitted.daily_volumes == {"2025-03-13": 2, "2025-03-14": 2}
    busy = fitted.periods[fitted.periods["calls"] > 0]
    assert dict(zip(busy["start"], busy["calls"], strict=True)) == {"09:00": 3, "13:30": 1}


@pytest.fixture
def fit_text(tmp_path):
    def fit(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return lb.fit(path, **options)

    return fit


SAVED = {
    "gzip": gzip.compress(CLEAN.encode()),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "title and gaps": "Calls, March\n\n" + CLEAN.replace("served\n", "served\n\n,,,\n"),
    "runs of blank lines": CLEAN.replace("served\n", "served" + "\n" * 300),
    "quoted": FRAME.assign(note='a "b",\nc').to_csv(quoting=1),
    "padded capitals": CLEAN.upper().replace(",", " , "),
    "units in the header": "# " + CLEAN.replace("wait", "Wait (s)"),
    "full stops": CLEAN.replace("served", "Served."),
    "trailing separators": CLEAN.replace("ed\n", "ed,,\n"),
    "empty last cell left off": FRAME.iloc[:, [0, 1, 3, 2]]
    .to_csv(index=False)
    .replace(",\n", "\n"),
    "ISO durations": CLEAN.replace(",90,1200", ",PT1.5M,P0Y0M0DT20M").replace(",30,", ",PT30S,"),
    "a very long note": FRAME.assign(note="a, " * 50_000).to_csv(),
    "clock durations": CLEAN.replace(",90,1200", ",0:01:30,00:20:00").replace(",30,", ",30 s,N/A"),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms(fit_text, name):
    fitted = fit_text(SAVED[name])
    assert_clean(fitted)
    assert fitted.dropped == {}


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%Y%m%d %H:%M"),
        *("%a, %d %b %Y %H:%M", "%B %d, %Y %I:%M %p", "%Y-%m-%dT%H:%M:%S.%f+02:00"),
    ],
)
def test_date_forms(form):
    assert_clean(lb.fit(FRAME.assign(arrival=pd.to_datetime(FRAME["arrival"]).dt.strftime(form))))


def test_typed_columns_and_numbers():
    stamps, wait = pd.to_datetime(FRAME["arrival"]), FRAME["wait"].astype(float)
    typed = FRAME.assign(arrival=stamps, wait=pd.to_timedelta(wait, unit="s"))
    assert_clean(lb.fit(typed.set_index("arrival")))
    assert_clean(lb.fit(FRAME.astype("category")))
    seconds = (stamps - pd.Timestamp(0)).dt.total_seconds()
    assert_clean(lb.fit(FRAME.assign(arrival=seconds)))
    minutes = FRAME.assign(wait=wait / 60, service=pd.to_numeric(FRAME["service"]) / 60)
    assert_clean(lb.fit(minutes, unit="minutes"))
    days = FRAME.assign(arrival=25_569 + seconds / 86_400)
    assert_clean(lb.fit(days, date_format="spreadsheet"))
    with pytest.raises(lb.ModelError, match="count of days"):
        lb.fit(days)


def test_a_workbook_with_dates_and_times_apart(tmp_path):
    stamps = pd.to_datetime(FRAME["arrival"])
    log = FRAME.drop(columns="arrival").assign(date=stamps.dt.date, time=stamps.dt.time)
    log["wait"] = [0, datetime.time(0, 0, 30), 90.0, "0"]
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"about": ["March"]}).to_excel(book, sheet_name="Notes")
        log.to_excel(book, sheet_name="Calls", startrow=2)
    assert_clean(lb.fit(tmp_path / "log.xlsx"))


def test_another_layout_from_the_command_line(tmp_path):
    rows = [
        "id day at queued result talk agent",
        "1 990714 9:10:00 90 AGENT 1200 x",
        "2 990713 13:40:00 30 HANG 0 none",
        "3 990713 9:05:00 0 AGENT 300 x",
        "4 990713 9:06:00 0 HANG 0 none",
        "5 990713 9:07:00 12 PHANTOM 3 none",
        "6990713 9:08:00 0 HANG 0 none",
        "7 990713 9:09:00 5 AGENT 0 x",
    ]
    (tmp_path / "log.txt").write_text("\n".join(rows).replace(" ", "\t"))
    options = (
        "--column arrival=day+at --column wait=queued --column service=talk --column "
        "outcome=result --outcome AGENT=served --outcome HANG=abandoned --outcome PHANTOM=drop "
        "--drop-unqueued --json"
    )
    result = CliRunner().invoke(main, ["fit", str(tmp_path / "log.txt"), *options.split()])
    fitted = json.loads(result.stdout)
    assert (fitted["calls"], fitted["mean_service_time"], fitted["mean_patience"]) == (4, 750, 125)
    assert fitted["dropped"] == dict.fromkeys(
        ["outcome set to drop", "wrong number of cells", "abandoned without queueing"], 1
    )


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("2025-03-14 09:30:00,-3570,10,served", "negative wait"),
        ("2025-03-14 09:30:00,long,10,served", "unreadable wait"),
        ("2025-03-14 09:30:00,P1M,10,served", "unreadable wait"),
        ("2025-03-14 09:30:00,PT30,10,served", "unreadable wait"),
        ("2025-03-14 09:30:00,1,-10,served", "negative service"),
        ("2025-03-14 09:30:00,1,inf,served", "unreadable service"),
        ("2025-02-30 09:30:00,1,10,served", "unreadable arrival"),
        ("2025-03-14 09:30:00,1,10,blocked", "unknown outcome"),
        ("2025-03-14 09:30:00,1,10,5,served", "wrong number of cells"),
        ("2025-03-14 09:30:00,999999999,10,served", "unreadable wait"),
        ("Total,120,1500,", "not a call"),
        ("2025-03-14 09:3", "wrong number of cells"),
    ],
)
def test_a_faulty_row_is_counted_and_named(fit_text, row, reason):
    with pytest.warns(UserWarning, match=f"row 7: {reason}"):
        fitted = fit_text(f"{CLEAN}\n{row}")
    assert_clean(fitted)
    assert fitted.dropped == {reason: 1}


def test_a_period_may_be_an_iso_duration():
    assert set(lb.fit(FRAME, period="PT0.25H").periods["length"]) == {900}


@pytest.mark.parametrize("dtype", [object, "string", "category", "arrow"])
def test_one_clear_number_settles_the_decimal_mark(dtype):
    if dtype == "arrow":
        dtype = pd.ArrowDtype(pytest.importorskip("pyarrow").string())
    log = FRAME.assign(service=pd.Series(["90,125", "", "9,5", "0,375"], dtype=dtype))
    assert lb.fit(log, unit="seconds").mean_service_time == pytest.approx(100 / 3)


def test_the_sheet_that_names_the_most_columns_holds_the_log(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        FRAME[["wait", "service"]].head(1).to_excel(book, sheet_name="Means")
        FRAME.to_excel(book, sheet_name="March")
    assert_clean(lb.fit(tmp_path / "log.xlsx"))
    with pd.ExcelWriter(tmp_path / "log.xlsx", mode="a") as book:
        FRAME.to_excel(book, sheet_name="April")
    with pytest.raises(lb.ModelError, match="'March' and 'April' each hold a table"):
        lb.fit(tmp_path / "log.xlsx")


def test_joined_exports(fit_text):
    assert fit_text(CLEAN * 2).dropped == {"repeated header": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("arrival", "q"), "no column 'arrival'; there are 'q', .*--column arrival="),
        (CLEAN.replace("outcome", "outcome,Wait"), "two columns"),
        (
            CLEAN.replace("2025-03-13", "03/04/2025").replace("2025-03-14", "04/04/2025"),
            "row 2.*%d",
        ),
        (CLEAN.replace("abandoned", "hung up"), "row 3: unknown outcome .*'hung up'"),
        (CLEAN.replace(",0,", ",-1,"), "row 2: negative wait .* 1 more"),
        (CLEAN.replace(",90,", ",1:30,"), "row 4: wait = '1:30' could be"),
        (CLEAN.replace(".5", "").replace("1200", '"1,200"'), "row 4: service .* 1200 or 1.2"),
        (CLEAN.replace(",30,", ',"30,'), "line 3"),
        (FRAME.assign(arrival="2025-03-13").to_csv(), "no times of day"),
        (CLEAN.splitlines()[0], "no rows"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        ("", "empty"),
    ],
    ids=lambda value: value[:20] if "\n" not in str(value) and isinstance(value, str) else "",
)
def test_refusals(fit_text, content, message):
    with pytest.raises(lb.ModelError, match=f"log.csv: .*{message}"):
        fit_text(content)


def test_date_format_settles_an_ambiguous_date():
    log = FRAME.assign(arrival="03/04/2025 09:00")
    assert list(lb.fit(log, date_format="%d/%m/%Y").daily_volumes) == ["2025-04-03"]
    assert list(lb.fit(log, date_format="%m/%d/%Y %H:%M").daily_volumes) == ["2025-03-04"]


def test_size_limits(fit_text, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 10**6)
    monkeypatch.setattr(files, "MOST_ROWS", 3)
    for content, message in [
        (gzip.compress(b"0" * 10**7), "unpacked, .* 1 MB"),
        (b"0" * (10**6 + 1), "limit of 1 MB"),
        (CLEAN, "4 rows, over the limit of 3"),
    ]:
        with pytest.raises(lb.ModelError, match=message):
            fit_text(content)


def test_served_calls_of_a_team_named_like_a_gap_are_pointed_out():
    log = FRAME.assign(station="EU")
    row = log.index[log["outcome"] == "served"][0]
    log.loc[row, "station"] = "null"
    with pytest.warns(UserWarning, match=f"row {row}: the station has no name.* are 1\\."):
        assert list(lb.fit(log).stations.index) == ["EU"]
