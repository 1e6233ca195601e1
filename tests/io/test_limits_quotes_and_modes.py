"""Infinite limits in each kind of file, quoted cells, and files that are written over."""

import csv
import json
import math
import os

import pandas as pd
import pytest

import lpbandit as lb
from lpbandit.io import finding, tables, writing

PLAIN = {"service_rate": 1, "reward": 1}
ENDLESS = PLAIN | {"capacity": math.inf, "mean_patience": math.inf}
HEADER = "arrival_rate,service_rate,reward,capacity,mean_patience\n"


@pytest.mark.parametrize(
    "content",
    [
        "arrival_rate = 0\n[[stations]]\n" + "\n".join(f"{k} = {v}" for k, v in ENDLESS.items()),
        json.dumps({"arrival_rate": 0, "stations": [ENDLESS]}),
        json.dumps({"arrival_rate": 0, "stations": [PLAIN | {"mean_patience": "inf"}]}),
        HEADER + "0,1,1,inf,Infinity",
        HEADER + "0,1,1,Unlimited,∞",
    ],
)
def test_a_file_may_have_no_arrivals_and_infinite_limits(tmp_path, content):
    (tmp_path / "model").write_text(content, encoding="utf-8")
    assert lb.read(tmp_path / "model") == lb.System(0, [PLAIN])


def test_a_data_frame_may_have_infinite_limits_but_no_durations():
    assert lb.read(pd.DataFrame([ENDLESS]), arrival_rate=0) == lb.System(0, [PLAIN])
    sites = pd.DataFrame(
        {"name": ["north"], "mean_service_time": pd.Timedelta("3min"), "reward": 1}
    )
    with pytest.raises(lb.ModelError, match="unit of time is not known") as caught:
        lb.read(sites, arrival_rate=1)
    assert (caught.value.station, caught.value.key) == ("north", "mean_service_time")


def test_the_cell_is_found_whatever_the_station_is_called(tmp_path):
    (tmp_path / "a.csv").write_text("name,service_rate,reward\nok,1,1\nx'): name,1,-1\n")
    with pytest.raises(lb.ModelError, match="cell C3") as caught:
        lb.read(tmp_path / "a.csv", arrival_rate=1)
    assert (caught.value.station, caught.value.key) == ("x'): name", "reward")


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "cell", ['12" , big', 'a" ;b', 'a" \tb', 'a"  \nb', 'a,"b" ,c', 'a\n"b" ,c']
)
def test_quoted_cells_come_back_as_written(tmp_path, separator, cell):
    with (tmp_path / "a.csv").open("w", newline="") as file:
        csv.writer(file, delimiter=separator).writerows([["name", "id"], [cell, cell]])
    sheet = finding.sheet_in(
        (tmp_path / "a.csv").read_bytes(), tables.Headings(["name", "id"]), None
    )
    assert sheet.rows[1] == [cell, cell]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_written_over_keeps_its_mode(tmp_path, mode):
    path = tmp_path / "table.csv"
    path.write_text("old")
    path.chmod(mode)
    writing.require_writable(path)
    assert path.read_text() == "old"
    writing.write_csv(pd.DataFrame({"new": [1]}), path)
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new\n1\n", mode)
    assert list(tmp_path.iterdir()) == [path]
