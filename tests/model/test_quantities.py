"""Values with units, wrap-up, shrinkage, and models that have no reward."""

import datetime
import json

import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TEAM = {"name": "desk", "mean_service_time": 3, "server_cost": 0.5}
GOALS = {"min_service_level": 0.8, "service_level_time": "20 s"}


def in_minutes(**keys):
    return lb.System("400/hour", [TEAM | keys], targets=GOALS, time_unit="minute")


@pytest.mark.parametrize(
    ("key", "given", "expected"),
    [
        *(("wrap_up_time", x, 1.5) for x in ("90 s", "0:01:30", "1m 30s", "1,5 min", "0.025h")),
        ("wrap_up_time", datetime.time(0, 1, 30), 1.5),
        ("wrap_up_time", pd.Timedelta(seconds=90), 1.5),
        *(("server_cost", x, 0.54) for x in ("32.40/hour", "€32,40 an hour", "32.4 EUR per h")),
        ("server_cost", "16.2/30min", 0.54),
        ("service_rate", "20 calls/hour", 1 / 3),
        ("shrinkage", "12.5 %", 0.125),
    ],
)
def test_a_value_becomes_a_number_in_the_models_unit(key, given, expected):
    system = in_minutes().with_changes({f"desk.{key}": given})
    assert getattr(system.stations[0], key) == pytest.approx(expected)
    assert (system.arrival_rate, system.targets.service_level_time) == pytest.approx(
        (20 / 3, 1 / 3)
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"mean_service_time": "6:00"}, "minutes and seconds, or hours and minutes"),
        ({"mean_service_time": "3/hour"}, "like '3 min'"),
        ({"mean_service_time": "-3 min"}, "negative"),
        *(
            ({"server_cost": x}, "like '32.40/hour'")
            for x in ("3 min", "2k/day", "5/month", "5/0h")
        ),
        ({"server_cost": "1,500/day"}, "decimal comma"),
        ({"shrinkage": 30}, "30% is 0.3"),
        ({"shrinkage": "100%"}, "no paid time"),
        ({"wrap_up_time": 1, "abandons": "any_time"}, "nobody abandons a call that is over"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(lb.ModelError, match=f"station 1 .*{message}"):
        in_minutes(**keys)


def test_a_unit_needs_the_models_own():
    with pytest.raises(lb.ModelError, match="add time_unit"):
        lb.System(1, [TEAM | {"mean_service_time": "3 min"}])


def test_classes_and_flags_take_units(tmp_path):
    classes = [{"name": "a", "arrival_rate": "60/h", "mean_service_time": {"desk": "0:02:00"}}]
    system = lb.System(None, [TEAM], classes=classes, time_unit="minute")
    assert (system.arrival_rate, system.classes[0].mean_service_time) == (1, {"desk": 2})
    assert system.with_changes({"arrival_rate": "30/h"}).classes[0].arrival_rate == 0.5
    (tmp_path / "m.json").write_text(json.dumps(in_minutes().with_targets({}).to_dict()))
    flags = "--policy shared_queue --json --arrival-rate 400/hour --set desk.server_cost=60/h"
    flags += " --target min_service_level=80% --target service_level_time=0:00:20"
    plan = json.loads(
        CliRunner().invoke(main, ["staff", str(tmp_path / "m.json"), *flags.split()]).stdout
    )
    # Erlang C needs 24 for 20 Erlangs.
    assert (plan["servers"], plan["cost"]) == ({"desk": 24}, pytest.approx(24))


def test_a_plain_hourly_wage_in_a_model_in_seconds_is_doubted(tmp_path):
    text = 'arrival_rate = 0.1\ntime_unit = "s"\n[[stations]]\nmean_service_time = 00:03:00\n'
    (tmp_path / "m.toml").write_text(text + "server_cost = 32.40")
    with pytest.warns(UserWarning, match="costs 116,640 an hour.*'32.4/hour'"):
        assert lb.read(tmp_path / "m.toml").stations[0].server_cost == 32.4
    (tmp_path / "m.toml").write_text(text + 'server_cost = "3600/hour"')
    assert lb.read(tmp_path / "m.toml").stations[0].service_rate == 1 / 180


def test_least_cost_needs_no_reward():
    fixed = {"name": "fixed", "mean_service_time": 3, "servers": 4}
    system = lb.System(20 / 3, [lb.Station(**TEAM), fixed], targets=in_minutes().targets)
    assert lb.staff(system, policy="shared_queue").servers == {"desk": 20, "fixed": 4}
    assert "reward" not in system.with_changes({"servers": 2}).to_dict()["stations"][0]
    with pytest.raises(lb.ModelError, match="no station has a reward"):
        lb.staff(system, objective="profit")
    for stations in ([TEAM, fixed | {"reward": 5}], [fixed]):
        with pytest.raises(lb.ModelError, match="reward is missing"):
            lb.System(1, stations)


def test_shrinkage_is_paid_for_and_can_change_the_cheaper_team():
    other = TEAM | {"name": "other", "server_cost": 0.6, "shrinkage": 0.2}
    system = lb.System(20 / 3, [TEAM | {"shrinkage": 0.5}, other], targets=in_minutes().targets)
    plan = lb.staff(system, policy="shared_queue")
    assert (plan.servers["other"], plan.paid) == (24, {"desk": 0, "other": 30})
    assert (plan.cost, plan.lower_bound) == pytest.approx((18, 18))


def test_wrap_up_is_added_to_each_class_and_keeps_its_own_pace():
    classes = [{"name": "a", "arrival_rate": 1, "mean_service_time": 2}]
    classes += [{"name": "b", "arrival_rate": 1, "mean_service_time": 4}]
    system = lb.System(None, [TEAM | {"servers": 40, "wrap_up_time": 1}], classes=classes)
    for pace in ({"mean_service_time": [6]}, {"mean_service_time": [8], "usual_service_time": 4}):
        day = pd.DataFrame({"length": 5000, "arrival_rate": 2, **pace})
        busy = lb.simulate_days(system, "shared_queue", day, 5).stations["utilisation"]["desk"]
        assert 40 * busy == pytest.approx((2 * 2 + 1) + (2 * 4 + 1), rel=0.02)
