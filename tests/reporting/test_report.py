"""The page is self-contained, its figures are the library's own, and users' text stays text."""

import base64
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pandas as pd
import pytest
from click.testing import CliRunner

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.reporting import pictures

TWO = lb.example("two_stations")
TEAM = {"service_rate": 1, "abandonment_rate": 0.5, "abandons": "while_waiting", "reward": 1}
TEAMS = lb.System(3, [TEAM | {"name": "desk", "server_cost": 2, "max_servers": 20}])
TARGETS = {"max_abandon_fraction": 0.1}
TAGS = "html head meta title style body h1 h2 p div ol li table thead tbody tr th td small"
ATTRIBUTES = {"lang", "charset", "http-equiv", "content", "name", "class", "alt", "src"}


class Read(HTMLParser):
    """A page's text, its table rows by their first words, and the words in each picture."""

    def __init__(self, path):
        super().__init__()
        self.text, self.pictures, self._rows, self._row = "", [], [], None
        self.feed(path.read_text(encoding="utf-8"))
        self.rows = {row[0]: row[1:] for row in self._rows}

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        assert tag in (*TAGS.split(), "figure", "figcaption", "img")
        assert set(attrs) <= ATTRIBUTES
        if tag == "tr":
            self._rows.append(row := [])
            self._row = row
        if tag == "img":
            picture = base64.b64decode(attrs["src"].removeprefix("data:image/svg+xml;base64,"))
            assert not re.search(rb'<script|href="(?!#|data:)', picture)
            self.pictures.append(" ".join(ElementTree.fromstring(picture).itertext()))

    def handle_endtag(self, tag):
        self._row = None if tag == "tr" else self._row

    def handle_data(self, data):
        self.text += data + " "
        if self._row is not None:
            self._row.append(data)


@pytest.fixture
def page(tmp_path):
    return tmp_path / "page.html"


def written(subject, page, **options):
    lb.report(subject, page, **options)
    return Read(page)


def test_a_small_system_shows_its_rule_and_exact_alternatives(page):
    read = written(TWO, page)
    for line in lb.simple_rule(TWO).steps():
        assert line[3:] in read.text
    expected = {
        "Index policy": lb.evaluate(TWO, lb.index_policy(TWO)).reward_rate,
        "The best policy": lb.optimize(TWO).reward_rate,
        "One shared queue": lb.shared_queue(TWO).reward_rate,
    }
    for name, value in expected.items():
        assert float(read.rows[name][1]) == pytest.approx(value, rel=1e-4)
        assert read.rows[name][-1] == "exact"
    assert read.rows["The ceiling"][-1] == "proven bound"
    assert len(read.pictures) == 4


def test_a_large_system_shows_estimates_with_intervals(page):
    read = written(lb.example("hundred_stations"), page, effort=0.3)
    _, value, interval, *_, kind = read.rows["Index policy"]
    low, high = map(float, interval.split(" to "))
    assert low < float(value) < high < float(read.rows["The ceiling"][1])
    assert kind == "estimate"
    assert "With 95% confidence" in read.text
    assert "The best policy" not in read.rows


def test_a_missed_target_is_said_first(page):
    read = written(TWO.with_targets({"max_abandon_fraction": 0.08}), page)
    assert "ignores the targets. It meets 0 of 1." in read.text
    assert read.rows["Give up: at most 8%"][-1] == "missed"
    assert read.rows["Best within the targets"][2] == "8%"


def test_users_text_stays_text(page):
    names, title = ["<b>a</b> & $x^$", '東京 "$\\frac{$'], "</title><script>1</script>"
    stations = [s.to_dict() | {"name": name} for s, name in zip(TWO.stations, names, strict=True)]
    system = lb.System(2, stations, 0.5, time_unit="<i>$", money_unit="$_<u>")
    read = written(system, page, title=title)
    assert all(text in read.text for text in (*names, title, "<i>$", "$_<u>"))
    assert all(name in read.pictures[0] for name in names)
    assert "$_<u> per <i>$" in read.pictures[1]


@pytest.mark.parametrize("changes", [{"servers": 0}, {"arrival_rate": 0}, {"fast.servers": 0}])
def test_an_idle_or_closed_system_has_a_page(changes, page):
    system = TWO.with_changes(changes)
    read = written(system, page)
    assert float(read.rows["The rule"][1]) == pytest.approx(lb.optimize(system).upper, abs=1e-3)
    assert not re.search(r"\b(nan|inf|None)\b(?! of)", read.text)


@pytest.mark.parametrize("policy", ["shared_queue", "optimal"])
def test_a_plan_for_one_period(policy, page):
    plan = lb.staff(TEAMS, TARGETS, policy)
    read, servers = written(plan, page), plan.servers["desk"]
    assert f"Staff {servers} servers" in read.text
    assert read.rows["This plan's paid time and fees"] == [
        f"{2 * servers} per unit of time",
        "exact",
    ]


def test_a_plan_for_a_day(page):
    day = pd.DataFrame({"start": ["$9$", "<10>", "11"], "length": 2, "arrival_rate": [3, 8, 0]})
    plan = lb.staff(TEAMS, TARGETS, "shared_queue", periods=day)
    read, servers = written(plan, page), plan.periods["desk.servers"][1]
    assert read.rows["<10>"][:3] == ["16", str(servers), str(4 * servers)]
    assert "$9$" in read.pictures[0]


def test_the_servers_of_many_teams_get_a_table_of_their_own(page):
    teams = [TEAM | {"server_cost": 1, "min_servers": n, "max_servers": n} for n in range(1, 10)]
    day = pd.DataFrame({"start": ["09:00"], "length": 2, "arrival_rate": [3]})
    read = written(lb.staff(lb.System(3, teams), TARGETS, "shared_queue", periods=day), page)
    assert read.rows["09:00"] == list("123456789")
    assert "all stations" in read.pictures[0]


def test_a_failure_leaves_the_old_page(page, monkeypatch):
    page.write_text("old")
    monkeypatch.setattr(pictures, "bars", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        lb.report(TWO, page)
    assert [file.read_text() for file in page.parent.iterdir()] == ["old"]


def test_bad_arguments_are_refused(page):
    for subject, path, words in [
        ("two_stations", page, "a str has no report"),
        (TWO, page.with_suffix(".toml"), "End its name with .html"),
        (TWO, page / "page.html", "folder does not exist"),
        (TWO, None, "not a file name"),
    ]:
        with pytest.raises(lb.ModelError, match=words):
            lb.report(subject, path)
    assert not list(page.parent.iterdir())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("report server_pool --title Ours", "Ours"),
        ("plan example_calls example_teams --days 20 --average-day --report", "20 simulated days"),
        ("staff TEAMS --target max_abandon_fraction=0.1 --report", "Give up: at most 10%"),
    ],
)
def test_the_commands_write_it(command, words, page):
    model = page.with_name("teams.json")
    model.write_text(json.dumps(TEAMS.to_dict()))
    arguments = [str(model) if word == "TEAMS" else word for word in command.split()]
    result = CliRunner().invoke(main, [*arguments, str(page)])
    assert result.exit_code == 0, result.output
    assert words in Read(page).text


def test_a_page_has_each_class_its_service_and_its_target(tmp_path):
    """Each class has one place of its own, so it loses ρ / (1 + ρ) of its arrivals."""
    stations = [{"name": name, "service_rate": 3, "reward": 2, "capacity": 1} for name in "ab"]
    stations[0]["holding_costs"] = [0.5]
    classes = [
        {"name": "<b>x", "arrival_rate": 1, "stations": ["a"], "discard_penalty": 7},
        {"name": "y", "arrival_rate": 3, "stations": ["b"], "reward": {"b": 4}},
    ]
    system = lb.System(stations=stations, classes=classes, targets={"y.max_discard_fraction": 0.6})
    lb.report(system, tmp_path / "page.html", effort=1)
    page = Read(tmp_path / "page.html")
    assert [row[1:] for row in page._rows if row[0] == "<b>x"] == [
        ["0%", "25%", "0"],
        ["1", "a", "–", "7"],
    ]
    assert page.rows["y"] == ["3", "b", "4 at b", "0"]
    assert page.rows["Turned away, of y: at most 60%"] == ["50%", "met"]
    assert "Priced policy" in page.rows
    assert "past 1, 0.5 more for each" in page.rows["a"]
    assert any("sends <b>x" in picture for picture in page.pictures)
