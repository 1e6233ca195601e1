"""The model's own checks, from Python."""

import copy
import datetime
import json
import math
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import lpbandit as lb
from lpbandit.model import measures
from lpbandit.model.system import with_service_level_time
from lpbandit.support import budget

STATION = {"name": "north", "service_rate": 3.0, "reward": 1.0}
STATION_NUMBERS = [
    "servers",
    "service_rate",
    "abandonment_rate",
    "mean_patience",
    "reward",
    "abandonment_penalty",
    "holding_cost",
    "capacity",
    "count",
]
NOT_NUMBERS = [
    (math.nan, "is not finite"),
    (math.inf, "is not finite"),
    (10**400, "is not finite"),
    (-1, "is negative|is not allowed"),
    (True, "is not a number"),
    (np.True_, "is not a number"),
    ("2", "without quotes"),
    ([2], "is not a number"),
    (2j, "is not a number"),
    (np.timedelta64(3, "ns"), "a date or a time"),
    (np.datetime64(3, "ns"), "a date or a time"),
    (pd.Timedelta(minutes=3), "a date or a time|unit of time is not known"),
    (datetime.timedelta(minutes=3), "a date or a time|unit of time is not known"),
    (datetime.date(2020, 1, 1), "a date or a time"),
    (Decimal("sNaN"), "is not finite"),
]


def model(station=None, **top):
    return {"arrival_rate": 2.0, "stations": [STATION | (station or {})]} | top


def refusal(given):
    with pytest.raises(lb.ModelError) as caught:
        lb.System.from_dict(given)
    return str(caught.value)


@pytest.mark.parametrize(("value", "fault"), NOT_NUMBERS, ids=lambda value: str(value)[:14])
def test_every_number_is_checked_and_named(value, fault):
    for key in STATION_NUMBERS:
        if value is math.inf and key in ("capacity", "mean_patience"):
            continue
        with pytest.raises(lb.ModelError, match=rf"^station 1 \('north'\): {key} = .*({fault})"):
            lb.System.from_dict(model({key: value, "abandons": "any_time"}))
    for key in ("arrival_rate", "discard_penalty"):
        if value is math.inf and key == "discard_penalty":
            continue
        with pytest.raises(lb.ModelError, match=rf"^{key} = .*({fault})"):
            lb.System.from_dict(model(**{key: value}))
    with pytest.raises(lb.ModelError, match=rf"^targets: max_mean_wait = .*({fault})"):
        lb.System.from_dict(model(targets={"max_mean_wait": value}))
    with pytest.raises(lb.ModelError, match=rf"service_rates at head count 2 = .*({fault})"):
        lb.Station(service_rates=[1, value], reward=1)


@pytest.mark.parametrize(
    ("station", "words"),
    [
        ({"servcie_rate": 1}, "unknown key 'servcie_rate'. Did you mean 'service_rate'?"),
        ({"Reward": 1}, "Did you mean 'reward'?"),
        ({"discard_penalty": 1}, "discard_penalty belongs to the whole system"),
        ({"service_rate": 0}, "service_rate = 0 is zero"),
        ({"service_rate": 1e-200}, "Use other units"),
        ({"servers": 1.5}, "Use a whole number"),
        ({"servers": None}, "servers has no value"),
        ({"capacity": -1}, "capacity = -1 is not allowed"),
        ({"abandonment_rate": 0.1}, "abandons is missing"),
        ({"abandons": "waiting"}, "Use 'any_time' or 'while_waiting'"),
        ({"mean_service_time": 1}, "mean_service_time and service_rate say the same thing"),
        ({"service_rates": [1, 2]}, "cannot go with service_rates"),
        ({"name": 5}, "is not a name"),
        ({"name": " "}, "is not a name"),
        ({"name": "\ud800"}, "is not a name"),
        ({"name": 16**5000}, "is not a name"),
        ({"name": np.array([1, 2])}, "is not a name"),
    ],
)
def test_a_bad_station_is_refused_with_its_place_and_a_remedy(station, words):
    message = refusal(model(station))
    assert message.startswith("station 1")
    assert words in message


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ({"service_rates": [3, 2]}, "service_rates decreases from 3 to 2 at head count 2"),
        ({"service_rates": [3], "abandonment_rates": [1, 2, 1]}, "from 2 to 1 at head count 3"),
        ({"service_rates": []}, "is not a list of rates"),
        ({"service_rates": 3}, "is not a list of rates"),
        ({"abandonment_rates": [1]}, "service_rates is missing"),
        ({"service_rates": [0, 3]}, "would never leave"),
    ],
)
def test_bad_rate_lists_are_refused(rates, words):
    assert words in refusal(model(stations=[rates | {"reward": 1}]))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ([], "is not a model"),
        ({"stations": [STATION]}, "arrival_rate is missing"),
        ({"arrival_rate": 1}, "there are no stations"),
        (model(stations=[]), "there are no stations"),
        (model(stations=STATION), "double brackets"),
        (model(stations=[3]), "is not a station"),
        (model(stations=[{"service_rate": 3}]), "reward is missing"),
        (model(stations=[STATION, STATION]), "station 2: name = 'north' is already taken"),
        (model(stations=[STATION | {"count": 2}, STATION | {"name": "north_2"}]), "already taken"),
        (model(arival_rate=1), "Did you mean 'arrival_rate'?"),
        (model(reward=1), "belongs to a station"),
        (model(format_version=2), "Upgrade lpbandit"),
        (model(targets=[1]), "is not a table of targets"),
        (model(targets={"max_abandon": 0.1}), "Did you mean 'max_abandon_fraction'?"),
        (model(targets={"max_abandon_fraction": 8}), "8% is 0.08"),
        (model(targets={"min_service_level": 0.8}), "needs service_level_time"),
        (model(targets={"max_share": 0.5}), "Write 'north.max_share'"),
        (model(targets={"nort.max_share": 0.5}), "Did you mean 'north'?"),
        (model(targets={"north": {"max_share": 1}, "north.max_share": 1}), "given twice"),
        (model(targets={"max_mean_wait": {}}), "is not a number"),
    ],
)
def test_a_bad_model_is_refused(given, words):
    assert words in refusal(given)


@pytest.mark.parametrize("limit", [{"capacity": 4}, {"holding_cost": 0.1}])
def test_a_capacity_or_a_holding_cost_waives_stability(limit):
    assert lb.System.from_dict(model({"service_rate": 1} | limit)).stations[0].top_departure == 1


def test_any_kind_of_real_number_will_do():
    station = lb.Station(servers=np.float64(2), service_rate=Fraction(3, 2), reward=Decimal("0.5"))
    assert (station.servers, station.service_rate, station.reward) == (2, 1.5, 0.5)


def test_rates_follow_the_abandonment_rule_and_the_ends_of_lists():
    given = {"servers": 2, "mean_service_time": 0.5, "mean_patience": 4, "reward": 1}
    waiting = lb.Station.from_dict(given | {"abandons": "while_waiting"})
    assert waiting.service(4).tolist() == [0, 2, 4, 4, 4]
    assert waiting.abandonment(4).tolist() == [0, 0, 0, 0.25, 0.5]
    always = lb.Station.from_dict(given | {"abandons": "any_time"})
    assert always.abandonment(4).tolist() == [0, 0.25, 0.5, 0.75, 1]
    listed = lb.Station(service_rates=[1, 1.5], abandonment_rates=[1, 3], reward=1)
    assert listed.service(4).tolist() == [0, 1, 1.5, 1.5, 1.5]
    assert listed.abandonment(4).tolist() == [0, 1, 3, 5, 7]


def test_a_system_survives_a_dict_and_a_pickle():
    system = lb.example("server_pool").with_targets({"new_2.max_share": 0.3})
    assert system.names == ("new_1", "new_2", "old")
    assert lb.System.from_dict(system.to_dict()) == system
    assert pickle.loads(pickle.dumps(system)).to_dict() == system.to_dict()


def test_a_change_for_one_station_outranks_one_for_all():
    system = lb.example("two_stations")
    before = copy.deepcopy(system.to_dict())
    other = system.with_changes({"fast.mean_patience": 2, "abandonment_rate": 0.25})
    assert [station.abandonment_rate for station in other.stations] == [0.5, 0.25]
    assert system.to_dict() == before


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fsat.reward": 1}, "Did you mean 'fast'"),
        ({"fast.rewrad": 1}, "Did you mean 'reward'"),
        ({"fast.service_rate": 1, "fast.mean_service_time": 2}, "say the same thing"),
        ({"targets.max_wait": 1}, "Did you mean 'max_mean_wait'"),
        ({".reward": 1}, "unknown key"),
        ([("reward", 1)], "is not a dict"),
    ],
)
def test_bad_changes_are_refused(changes, words):
    with pytest.raises(lb.ModelError, match=words):
        lb.example("two_stations").with_changes(changes)


def test_a_hint_keeps_the_case_of_a_name():
    system = lb.System(1, [STATION | {"name": "NORTH"}, STATION | {"name": "south"}])
    with pytest.raises(lb.ModelError, match="Did you mean 'NORTH'"):
        system.position("north")


def test_a_station_takes_every_key_of_the_file():
    station = lb.Station(mean_service_time=4, mean_patience=2, abandons="any_time", reward=1)
    assert (station.service_rate, station.abandonment_rate) == (0.25, 0.5)
    with pytest.raises(lb.ModelError, match="Did you mean 'reward'"):
        lb.Station(service_rate=1, rewrad=1)
    with pytest.raises(lb.ModelError, match="a date or a time"):
        lb.Station(service_rates=np.array([1, 2], dtype="timedelta64[ns]"), reward=1)


@pytest.mark.parametrize("endless", [math.inf, np.float32("inf"), Decimal("inf"), "inf"])
def test_infinite_capacity_and_patience_mean_no_limit(endless):
    system = lb.System.from_dict(model({"capacity": endless, "mean_patience": endless}))
    assert system == lb.System.from_dict(model())
    assert lb.System.from_dict(json.loads(json.dumps(system.to_dict(), allow_nan=False))) == system


@pytest.mark.parametrize(("key", "reopened"), [("servers", 1), ("capacity", math.inf)])
def test_a_site_closes_and_reopens(key, reopened):
    system = lb.example("two_stations")
    closed = system.with_changes({f"fast.{key}": 0})
    assert [station.room for station in closed.stations] == [0, None]
    assert closed.with_changes({f"fast.{key}": reopened}) == system


def test_fractions_of_no_arrivals_and_of_no_servers_are_zero():
    system = lb.System.from_dict(model({"servers": 0}, arrival_rate=0))
    assert system.stations[0].service(2).tolist() == [0, 0, 0]
    tallies = measures.average_tallies(with_service_level_time(system, 1.0), [np.array([1.0, 0.0])])
    assert set(measures.system_measures(system, tallies).values()) == {0}
    assert {value[0] for value in measures.station_measures(system, tallies).values()} == {0}


def test_the_service_level_heeds_the_time_limit(fake_clock):
    with pytest.raises(lb.TimeLimitError), budget.job("test", 1):
        measures.tally(lb.Station(service_rates=[1], reward=1), "prompt", 10_000, time=5000)


@pytest.mark.parametrize(
    ("given", "fields"),
    [
        (model({"reward": -1}), ("north", "reward", 0)),
        (model({"mean_patience": 0}), ("north", "mean_patience", 0)),
        (
            model(stations=[STATION, {"service_rates": [-1], "reward": 1}]),
            ("station_2", "service_rates", 1),
        ),
        (model(stations=[STATION, STATION]), ("north", "name", 1)),
        (model(arrival_rate="x"), (None, "arrival_rate", None)),
        (model(targets={"north.max_share": 2}), ("north", "max_share", None)),
    ],
)
def test_an_error_carries_its_station_and_key(given, fields):
    with pytest.raises(lb.ModelError) as caught:
        lb.System.from_dict(given)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.station, error.key, error.entry) == fields
    assert error.remedy
    assert str(error) == f"{error.reason} {error.remedy}"
