"""Classes, tables of costs and infinite penalties, as people write them in files."""

import json
import math
import tomllib

import openpyxl
import pandas as pd
import pytest
from cases import ROOT

import lpbandit as lb
from lpbandit.io import models

CLASSES = (ROOT / "models" / "classes.toml").read_text(encoding="utf-8")
STATIONS = CLASSES.partition("[[classes]]")[0]


@pytest.fixture
def read(tmp_path):
    def reading(text, name="model.toml", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return lb.read(tmp_path / name, **options)

    return reading


def blamed_line(read, text, name="model.toml"):
    with pytest.raises(lb.ModelError, match=rf"{name}: line \d+: ") as caught:
        read(text, name)
    number = int(caught.value.reason.partition(": line ")[2].partition(":")[0])
    return number, text.split("\n")[number - 1].strip(), str(caught.value)


def test_the_example_is_the_system_with_known_values():
    assert lb.example("classes") == lb.read(ROOT / "tests/expected/classes/two_stations.json")


def test_an_override_scales_the_classes_and_spares_their_own_penalties(read):
    system = read("arrival_rate = 2.2\n" + CLASSES, arrival_rate=11, discard_penalty=math.inf)
    assert system.streams.rates.tolist() == pytest.approx([3, 6, 2])
    assert system.streams.penalties.tolist() == [2, math.inf, math.inf]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.toml", "discard_penalty = inf\n[[stations]]\nservice_rate = 2\nreward = 0"),
        ("m.toml", 'discard_penalty = "inf"\n[[stations]]\nservice_rate = 2\nreward = 0'),
        ("m.json", '{"discard_penalty": Infinity, "stations": [{"service_rate": 2, "reward": 0}]}'),
        ("m.json", '{"discard_penalty": "inf", "stations": [{"service_rate": 2, "reward": 0}]}'),
        ("m.csv", "service_rate,reward,discard_penalty\n2,0,Inf\n2,0,∞\n"),
        ("m.csv", "Discard penalty;unlimited\nservice_rate;reward\n2;0\n"),
    ],
)
def test_ways_to_forbid_discards(read, name, text):
    assert read(text, name, arrival_rate=1).discard_penalty == math.inf


@pytest.mark.parametrize("cell", ["0.5 2 4.5", "[0.5, 2, 4.5]", "0,5; 2; 4,5", "0.5,2,4.5"])
def test_costs_in_one_cell(read, cell):
    system = read(f"service_rate\treward\tHolding costs\n2\t0\t{cell}\n", "m.tsv", arrival_rate=1)
    assert system.stations[0].holding_costs == (0.5, 2, 4.5)


def test_grouped_thousands_do_not_pass_for_more_costs(read):
    text = "arrival_rate\tservice_rate\treward\tholding_costs\n1\t2\t0\t{}\n"
    with pytest.raises(lb.ModelError, match=r"cell D2: .* semicolons"):
        read(text.format("1 200 2 400"), "m.tsv")
    assert read(text.format("1 200; 2 400"), "m.tsv").stations[0].holding_costs == (1200, 2400)


@pytest.mark.parametrize(
    "text",
    ["service_rate,reward,penalty\n2,0,inf\n", "discard_penalty: inf\nservice_rate,reward\n2,0\n"],
)
def test_a_misplaced_infinity_is_not_skipped_as_a_word(read, text):
    with pytest.raises(lb.ModelError, match=r"cell [AC]1: .*penalty"):
        read(text, "m.csv", arrival_rate=1)


def test_a_frame_holds_lists_and_infinity():
    columns = {"service_rate": 2, "reward": 0, "discard_penalty": math.inf}
    system = lb.read(pd.DataFrame({"holding_costs": [[1, 4], None], **columns}), arrival_rate=1)
    assert [station.holding_costs for station in system.stations] == [(1, 4), None]
    assert system.discard_penalty == math.inf


@pytest.mark.parametrize("name", ["model.toml", "model.json"])
def test_what_is_written_is_read(tmp_path, name):
    changes = {"gold.discard_penalty": math.inf, "gold.reward": {"slow": 4}, "slow.count": 2}
    changes |= {"fast.holding_costs": [1, 4, 9], "targets.local.max_mean_wait": 1}
    system = lb.example("classes").with_changes(changes)
    models.write(system, tmp_path / name)
    assert lb.read(tmp_path / name) == system
    assert "Infinity" not in (tmp_path / name).read_text()


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("arrival_rate = 1.2", "arrival_rate = -1", "arrival_rate = -1", "class 'standard'"),
        ("arrival_rate = 1.2", "", 'name = "standard"', "arrival_rate is missing"),
        ('["slow"]', '["slo"]', 'stations = ["slo"]', "Did you mean 'slow'"),
        ('["slow"]', "[]", "stations = []", "class 'local'"),
        ("discard_penalty = 0.5", "arrival_rate = 2", "arrival_rate = 2", "0.4 (local) = 2.2"),
        ("discard_penalty = 0.5", "discard_penalty = Inf", "discard_penalty = Inf", "spells"),
        ("reward = 1.0", "reward = 1\nholding_costs = [4, 3]", "holding_costs", "from 4 to 3"),
        ("# [targets]", 'time_unit = "hour"', "time_unit", "class 'local'"),
        ("# [targets]", "arrival_rate = 2.2", "arrival_rate = 2.2", "above them all"),
        ("# [targets]", "[classes.reward]\nfsat = 1", "[classes.reward]", "Did you mean 'fast'"),
    ],
)
def test_a_fault_is_placed_on_its_line(read, old, new, line, words):
    _, blamed, message = blamed_line(read, CLASSES.replace(old, new, 1))
    assert blamed.startswith(line)
    assert words in message


@pytest.mark.parametrize("heading", ["[classes]", "[classes.gold]", "[[classes.gold]]"])
def test_classes_need_double_brackets(read, heading):
    _, blamed, message = blamed_line(read, f"{STATIONS}{heading}\narrival_rate = 1\n")
    assert blamed == heading
    assert "[[classes]], in double brackets" in message


def test_a_station_may_follow_the_classes(read):
    text = CLASSES + "[[stations]]\nservice_rate = 1\nreward = -1"
    assert blamed_line(read, text)[1] == "reward = -1"


def test_a_repeated_class_is_blamed_where_it_repeats(read):
    text = CLASSES.replace('"local"', '"gold"')
    for name, content in (("m.toml", text), ("m.json", json.dumps(tomllib.loads(text), indent=1))):
        number, _, message = blamed_line(read, content, name)
        assert "0.4" in content.split("\n")[number]
        assert "already taken by class 1" in message


def test_a_class_target_needs_no_quotes(read):
    system = read(CLASSES + "[targets]\ngold.max_abandon_fraction = 0.1")
    assert system.targets.to_dict() == {"gold.max_abandon_fraction": 0.1}


@pytest.mark.parametrize("heading", ["class", "Classes", "Customer class", "classes_served"])
def test_a_column_of_classes_opens_with_a_warning(read, heading):
    text = "arrival_rate,service_rate,reward,{}\n1,2,3,gold\n"
    with pytest.warns(UserWarning, match=rf"'{heading}' is skipped.* TOML or JSON"):
        system = read(text.format(heading), "m.csv")
    assert system == read(text.format(f"#{heading}"), "m.csv")


@pytest.mark.parametrize("sheet", [None, "Sheet"])
def test_a_sheet_of_classes_opens_with_a_warning(tmp_path, sheet):
    book, path = openpyxl.Workbook(), tmp_path / "m.xlsx"
    book.active.append(["arrival_rate", "service_rate", "reward", "discard_penalty"])
    book.active.append([1, 2, 3, "inf"])
    classes = book.create_sheet("Classes")
    classes.append(["gold", 0.6])
    book.save(path)
    with pytest.warns(UserWarning, match=r"'Classes' is skipped.* TOML or JSON"):
        assert lb.read(path, sheet=sheet).discard_penalty == math.inf
