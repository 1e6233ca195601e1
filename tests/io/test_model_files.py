"""TOML and JSON model files, and the bundled examples."""

import codecs
import json
import subprocess
import sys
import unicodedata

import pytest
from cases import ROOT

import lpbandit as lb
from lpbandit.io import text
from lpbandit.io.models import read_or_example

TOML = """arrival_rate = 2.0  # reward = 3

[[stations]]
name = "Orléans"
service_rate = 3.0
reward = 1.5

[[stations]]
name = "south"
mean_service_time = 0.25
reward = 1.0

[targets]
max_mean_wait = 4
"""
MODEL = {
    "arrival_rate": 2.0,
    "stations": [
        {"name": "Orléans", "service_rate": 3.0, "reward": 1.5},
        {"name": "south", "service_rate": 4.0, "reward": 1.0},
    ],
    "targets": {"max_mean_wait": 4},
}
JSON = json.dumps(MODEL, indent=1, ensure_ascii=False)
EXPECTED = lb.System.from_dict(MODEL)


@pytest.fixture
def read(tmp_path):
    def save_and_read(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return lb.read(path, **options)

    return save_and_read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_make_no_difference(read, encoding, line_end):
    assert read("m.toml", TOML.replace("\n", line_end).encode(encoding)) == EXPECTED
    assert read("m.json", JSON.replace("\n", line_end).encode(encoding)) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("names", [("€ desk", "Œuvre"), ("n°1", "Genève"), ("«VIP»", "Évry")])
def test_a_short_table_full_of_punctuation_keeps_its_names(read, encoding, names):
    rows = "".join(f"{name};1,5;2\n" for name in names)
    for content in (rows, rows.replace(";", "\t") + "\t\t\n" * 30):
        header = content[len(names[0])].join(["name", "service_rate", "reward"])
        assert read("m.csv", f"{header}\n{content}".encode(encoding), arrival_rate=1).names == names


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["€5", "½", "ÉÈ"])
@pytest.mark.parametrize("rows_before", [0, 100_000])
def test_one_sign_beyond_ascii_is_not_taken_for_another_encoding(encoding, name, rows_before):
    content = "a\tb\n" + "x\t1\n" * rows_before + f"{name}\t0.51\n"
    assert text.decode(content.encode(encoding)) == content


@pytest.mark.parametrize("name", ["m.TOML", "m.JSON", "m.toml.txt", "m"])
def test_the_contents_outrank_the_suffix(read, name):
    assert read(name, TOML) == read(name, JSON) == EXPECTED


def test_padding_or_an_accent_stored_apart_gives_the_same_name(read):
    assert read("m.json", JSON.replace("south", " south ")) == EXPECTED
    assert read("m.toml", unicodedata.normalize("NFD", TOML)) == EXPECTED


def test_options_supply_and_override(read):
    system = read("m.toml", TOML, arrival_rate=1, discard_penalty=0.5)
    assert (system.arrival_rate, system.discard_penalty) == (1, 0.5)
    assert read("m.toml", TOML.partition("\n")[2], arrival_rate=2) == EXPECTED


BAD_FILES = [
    ("toml", TOML.replace("reward = 1.0", "reward = -1"), r"line 11: station 2 \('south'\): rew"),
    ("toml", TOML.replace("reward = 1.0", "rewrad = 1"), "line 11: .*Did you mean 'reward'"),
    ("toml", TOML.replace("reward = 1.0", ""), "line 9: .*reward is missing"),
    ("toml", TOML.replace("1.5", "nan"), "line 6: .*reward = nan is not finite"),
    ("toml", TOML.replace("2.0", "inf"), "line 1: arrival_rate = inf is not finite"),
    ("toml", TOML.replace("3.0", "true"), "line 5: .*is not a number"),
    ("toml", TOML.replace("3.0", '"3"'), "line 5: .*without quotes"),
    ("toml", TOML.replace("= 4", "= -4"), "line 14: targets: max_mean_wait"),
    ("toml", TOML.replace("1.5", "1.5\nreward = 2"), "line 7: 'reward = 2' repeats a key"),
    ("toml", TOML.replace("1.5", "1,5"), "line 6: .*decimal point"),
    ("toml", TOML.replace(" 1.5", "\xa01.5"), "line 6: .*no-break space"),
    ("toml", TOML + "x = [", "line 15: .*not valid TOML"),
    ("toml", "arrival_rate = 1", "there are no stations"),
    ("toml", "a = " + "[" * 10**5, "nested"),
    ("toml", "a" + ".a" * 10**5 + " = 1", "nested"),
    ("toml", "a = " + "9" * 10**4, "thousands of digits"),
    ("toml", " \n", "empty"),
    ("toml", b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\x00\x00\x00\x01", "not text"),
    ("toml", codecs.BOM_UTF16_LE + b"a", "not text"),
    ("toml", TOML.encode("utf-8-sig") + b"# \xe9", "not text in one known encoding"),
    ("toml", TOML.encode("utf-8-sig") + b"# \xe9\n", "not text in one known encoding"),
    ("toml", TOML.encode("utf-16")[:-1], "not text in one known encoding"),
    ("toml", TOML.replace("south", "so\x01uth"), "line 9: the control character"),
    ("json", JSON.replace("1.0", "-1"), r"line 12: station 2 \('south'\): reward = -1"),
    ("json", JSON.replace("1.0", '1,\n"reward": 2'), "line 13: reward is given twice"),
    ("json", JSON.replace("1.5", "NaN"), "line 7: reward = NaN is not finite"),
    ("json", JSON.replace("1.5", "-Infinity"), "line 7: reward = -Infinity is not finite"),
    ("json", JSON.replace("1.5", "1e999"), "line 7: .*is not finite"),
    ("json", JSON.replace("1.5", "null"), "line 7: .*reward has no value"),
    ("json", JSON[:60], "line 5, column .*not valid JSON"),
    ("json", "[1]", "is not a model"),
    ("json", "[" * 10**5, "nested"),
    ("json", "[" * 500 + "]" * 500, "nested"),
    ("json", "9" * 10**4, "thousands of digits"),
]


@pytest.mark.parametrize(("suffix", "content", "words"), BAD_FILES, ids=range(len(BAD_FILES)))
def test_a_bad_file_gets_one_message_with_its_place(read, suffix, content, words):
    with pytest.raises(lb.ModelError, match=rf"m\.{suffix}: .*{words}"):
        read(f"m.{suffix}", content)


def test_what_is_not_a_readable_file_is_refused(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as huge:
        huge.truncate(text.MOST_BYTES + 1)
    for source, words in [
        (tmp_path / "huge.toml", "limit of 20 MB"),
        (tmp_path, "is a folder"),
        (tmp_path / "absent.toml", "no such file"),
        ("a\0b", "cannot be read"),
        (MODEL, "System.from_dict"),
    ]:
        with pytest.raises(lb.ModelError, match=words):
            lb.read(source)


def test_reading_a_text_file_loads_no_heavy_library(tmp_path):
    (tmp_path / "m.json").write_text(JSON, encoding="utf-8")
    script = (
        "import sys, lpbandit as lb; [*map(lb.example, lb.examples()), lb.read(sys.argv[1])];"
        "print({'pandas', 'openpyxl'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, tmp_path / "m.json"]
    assert subprocess.check_output(command, cwd=ROOT, text=True).strip() == "set()"


def test_every_bundled_example_reads():
    assert {"two_stations", "call_centre", "server_pool", "clinics"} <= set(lb.examples())
    assert all(lb.example(name).names for name in lb.examples())
    with pytest.raises(lb.ModelError, match="Did you mean 'two_stations'"):
        lb.example("two_station")


def test_a_file_wins_over_an_example_of_the_same_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "two_stations").write_text(TOML, encoding="utf-8")
    (tmp_path / "clinics").mkdir()
    assert read_or_example("two_stations") == EXPECTED
    assert read_or_example("clinics", arrival_rate=7).arrival_rate == 7
    with pytest.raises(lb.ModelError, match="neither a file nor a bundled example"):
        read_or_example("absent.toml")
