"""The table of periods."""

import datetime

import pandas as pd
import pytest

import lpbandit as lb
from lpbandit.planning.periods import read_periods

SYSTEM = lb.example("call_centre")


def test_each_period_gets_its_system(tmp_path):
    table = pd.DataFrame(
        {
            "Start": [datetime.time(9), "9:30"],
            "length": [1800, 900],
            "arrival_rate": [0.1, 0],
            "arrival_rate_low": [0.05, 0],
            "city.servers": [None, 0],
            "cost": [12, 0],
            "service_level": [0.8, 1],
        }
    )
    table.to_csv(tmp_path / "day.csv", sep=";", decimal=",", index=False)
    table.to_excel(tmp_path / "day.xlsx")
    for source in (table, table.set_index("Start"), tmp_path / "day.csv", tmp_path / "day.xlsx"):
        found = [
            (p.start, p.length, p.system.arrival_rate, p.system.stations[0].servers)
            for p in read_periods(SYSTEM, source)
        ]
        assert found == [("09:00", 1800, 0.1, 20), ("09:30", 900, 0, 0)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("length,arrival_rate,city.server\n1,1,3", "cell C1: .* Did you mean 'city.servers'"),
        ("length,arrival_rate,city.servers\n1,1,3\n1,1,2.5", "cell C3: .*2.5"),
        ("length,arrival_rate\n0,1", "cell A2: length = 0"),
        ("length,arrival_rate\n1,", "cell B2: arrival_rate is empty"),
        ("start,arrival_rate\n9:00,1", "no column length"),
        ("start,length,arrival_rate\n9:00,1,1\n9:30,,\n10:00,1,1", "cell B3: length is empty"),
        ("start,length,arrival_rate\n9:00,1,1\n9:30,1,2\nTotal,2,3", "cell A4: .* totals"),
    ],
)
def test_a_fault_names_its_cell(tmp_path, content, message):
    (tmp_path / "day.csv").write_text(content)
    with pytest.raises(lb.ModelError, match=message):
        read_periods(SYSTEM, tmp_path / "day.csv")


def test_a_usual_service_time_scales_those_of_stations_and_classes():
    system = lb.System(
        stations=[{"name": "a", "mean_service_time": 100, "reward": 1}, {"name": "b", "reward": 1}],
        classes=[
            {"name": "x", "arrival_rate": 1, "mean_service_time": 40},
            {"name": "y", "arrival_rate": 1, "mean_service_time": {"b": 60}},
        ],
    )
    table = pd.DataFrame({"length": 1, "arrival_rate": 2, "mean_service_time": [300, None]})
    scaled = read_periods(system, table.assign(usual_service_time=200, mean_service_time_low=1))
    times = [(1 / p.system.streams.service_rates).ravel() for p in scaled]
    assert times[0] == pytest.approx([60, 60, 150, 90])
    assert times[1] == pytest.approx([40, 40, 100, 60])
    assert scaled[0].changes["usual_service_time"] == 200
    plain = read_periods(system, table)[0].system
    assert (1 / plain.streams.service_rates).ravel() == pytest.approx([40, 40, 300, 60])
    with pytest.raises(lb.ModelError, match="usual_service_time is empty"):
        read_periods(system, table.assign(usual_service_time=[None, 200]))


def test_a_mean_service_time_alone_scales_classes_that_all_have_their_own():
    classes = [
        {"name": "x", "arrival_rate": 1, "mean_service_time": 40},
        {"name": "y", "arrival_rate": 1, "mean_service_time": 80},
    ]
    system = lb.System(stations=[{"name": n, "reward": 1} for n in "ab"], classes=classes)
    table = pd.DataFrame({"length": [1], "x.arrival_rate": 3, "mean_service_time": 100})
    times = 1 / read_periods(system, table)[0].system.streams.service_rates
    assert times.ravel() == pytest.approx([80, 80, 160, 160])
    with pytest.raises(lb.ModelError, match="Add a column usual_service_time"):
        read_periods(system.with_changes({"x.mean_service_time.b": 50}), table)
