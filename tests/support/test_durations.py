"""Durations as people write them."""

import pytest

from lpbandit import ModelError
from lpbandit.support.durations import seconds_in


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        *((text, 360) for text in ("0:06:00", "6 min", "6 Minutes", "0,1h", "PT6M", "5m 60s")),
        *(("PT1.5M", 90), ("PT1,5M", 90), ("1m 30,5s", 90.5), ("1:30.5", 90.5), ("-2 s", -2)),
        *(("25:00:10", 90_010), ("1 day, 1:00:10", 90_010), ("0 days 00:01:30", 90)),
        *((text, None) for text in ("", "6", "min", "6 moons", "1h 30", "P1M", "PT30", "0:61:00")),
    ],
)
def test_forms(text, seconds):
    assert seconds_in(text) == pytest.approx(seconds)


def test_two_readings_need_an_option():
    assert [seconds_in("1:30", unit) for unit in ("seconds", "minutes")] == [90, 5400]
    assert [seconds_in("1,500 s", decimal=mark) for mark in ".,"] == [1500, 1.5]
    for text in ("1:30", "1,500 s"):
        with pytest.raises(ModelError, match="could"):
            seconds_in(text)
