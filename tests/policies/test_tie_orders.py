"""`ties` as an order of stations."""

import itertools
import json

import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main

COMMON = {"abandonment_rate": 1.0, "abandons": "while_waiting", "reward": 1.0, "capacity": 2}
# An empty station's index is R + D whatever its speed, so all three tie there.
STATIONS = [
    COMMON | {"name": "pool", "service_rate": 1.0, "count": 2},
    COMMON | {"name": "fast, far", "service_rate": 3.0},
]
SYSTEM = lb.System(2.0, STATIONS, 0.5)
ORDERS = [
    (["fast, far"], [2, 0, 1]),
    (["pool_2", "fast, far", "pool"], [1, 2, 0]),
    (("pool_2", 0), [1, 0, 2]),
    (["pool"], [0, 1, 2]),
]
STATES = list(itertools.product(range(3), repeat=3))
MAKERS = [name for name in lb.policies.NAMED if name != "static_split"]


def shortest(order):
    return lambda n: min((m for m in order if n[m] < 2), key=n.__getitem__, default=None)


@pytest.mark.parametrize(("ties", "order"), ORDERS)
def test_an_order_holds_in_calls_evaluations_and_simulations(ties, order):
    policy, plain = lb.policies.shortest_queue(SYSTEM, ties), shortest(order)
    assert list(map(policy, STATES)) == list(map(plain, STATES))
    exact = lb.evaluate(SYSTEM, plain)
    assert lb.evaluate(SYSTEM, policy).reward_rate == pytest.approx(exact.reward_rate)
    shares = pytest.approx(exact.stations["share"].tolist(), abs=0.02)
    assert lb.evaluate(SYSTEM, policy).stations["share"].tolist() == shares
    assert lb.simulate(SYSTEM, policy, arrivals=2**16, seed=0).stations["share"].tolist() == shares
    day = pd.DataFrame({"length": [500.0], "arrival_rate": [2.0]})
    days = [lb.simulate_days(SYSTEM, p, day, days=4, seed=0) for p in (policy, plain)]
    assert days[0].to_frame().equals(days[1].to_frame())


@pytest.mark.parametrize("name", MAKERS)
def test_every_kind_takes_an_order_and_keeps_it_in_its_file(name, tmp_path):
    system = lb.System(2.0, [STATIONS[0] | {"count": 3}], 0.5)
    policy = lb.policies.NAMED[name](system, ["pool_2", "pool_3"])
    policy.save(tmp_path / "policy.json")
    for own in (policy, lb.policies.load(tmp_path / "policy.json")):
        assert [own(n) for n in [(0, 0, 0), (0, 1, 0), (0, 1, 1)]] == [1, 2, 0]
        shares = lb.evaluate(system.reordered([2, 0, 1]), own).stations["share"]
        assert shares["pool_2"] > shares["pool_3"] > shares["pool_1"]


def test_an_entry_can_be_named_where_a_class_may_join_only_one_copy():
    classes = [
        {"name": "a", "arrival_rate": 1, "stations": ["pool_2", "fast, far"]},
        {"name": "b", "arrival_rate": 1},
    ]
    system = lb.System(None, STATIONS, 0.5, classes=classes)
    policy = lb.policies.individually_optimal(system, ["pool"])
    assert [policy((0, 0, 0), customer=name) for name in "ab"] == [1, 0]
    assert lb.policies.pooled(system, ["pool"]).parts[0].ties == ("pool_1", "pool_2")
    assert lb.compare(system, ties=["pool"]).gap_percent >= 0


@pytest.mark.parametrize(("ties", "order"), ORDERS[:2])
def test_an_order_is_the_same_as_listing_the_stations_in_it(ties, order):
    listed = SYSTEM.reordered(order)
    first = lb.compare(listed, ties="first").index
    assert lb.compare(SYSTEM, ties=ties).index == pytest.approx(first)
    assert first != pytest.approx(lb.compare(SYSTEM, ties="first").index)
    ordering = lb.polyhedral.index_ordering
    assert ordering(SYSTEM, ties=ties).equals(ordering(listed, ties="first"))
    bounds = lb.polyhedral.all_bounds
    expected = bounds(listed, ties="first").theorem_4
    assert bounds(SYSTEM, ties=ties).theorem_4 == pytest.approx(expected)


def test_a_checkpoint_knows_the_order(tmp_path):
    def run(ties):
        grid, path = {"arrival_rate": [2.0]}, tmp_path / "points.jsonl"
        policy = lb.index_policy(SYSTEM, ties)
        return lb.sweep(lb.evaluate, SYSTEM, grid, checkpoint=path, policy=policy)

    assert run(["pool_2"]).equals(run([1]))
    with pytest.raises(lb.ModelError, match="other options"):
        run(["fast, far"])


@pytest.mark.parametrize("command", [["compare"], ["sweep", "--vary", "arrival_rate=2"]])
def test_the_flag_takes_names(command, tmp_path):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(SYSTEM.to_dict()))
    flags = [str(path), "--ties", 'pool_2, "fast, far"', "--json"]
    found = json.loads(CliRunner().invoke(main, [*command, *flags]).stdout)
    expected = lb.compare(SYSTEM.reordered([1, 2, 0]), ties="first").index
    assert found.get("rows", [found])[0]["index"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("ties", "message"),
    [
        *((ties, "neither a rule nor an order") for ties in ("pool", [], {"pool"}, None, 1)),
        (["pol"], "ties: no station is named 'pol'"),
        (["pool_1", 0], "'pool_1' is there 2 times"),
        ([3], "ties: station = 3"),
    ],
)
def test_a_bad_order_is_refused(ties, message):
    with pytest.raises(lb.ModelError, match=message):
        lb.index_policy(SYSTEM, ties)
