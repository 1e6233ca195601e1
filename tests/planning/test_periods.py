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
