"""The bundled bandits, and what is said of a faulty bandit file."""

import json
import tomllib

import pytest
from bandit_examples import plain_example
from cases import ROOT
from plain_bandits import plain_relaxation

import lpbandit as lb

PATH = ROOT / "models" / "machine_repair.toml"
REPAIR = PATH.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["machine_repair", "age_of_information", "impatient_classes"])
def test_an_example_has_the_plain_relaxation(name):
    assert lb.relax(lb.example(name)).bound == pytest.approx(plain_relaxation(plain_example(name)))


def test_the_bernoulli_arms_have_the_known_values():
    bandit = lb.example("bernoulli_arms")
    assert lb.optimize(bandit).value == pytest.approx(6.0217857143, abs=1e-9)
    assert lb.relax(bandit).bound == pytest.approx(6.4064681752, abs=1e-9)


def test_the_workshop_shows_both_gaps():
    found = lb.compare(lb.example("machine_repair"))
    assert 1.05 * found.index < found.optimum < found.relaxation / 1.05


def line_with(text, part):
    return text[: text.rindex(part)].count("\n") + 1


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_bad_row_is_named_by_file_line_arm_action_and_state(tmp_path, suffix):
    text = REPAIR.replace("[0, 0.5, 0.4, 0.1]", "[0, 0.5, 0.4, 0.2]")
    text = text if suffix == "toml" else json.dumps(tomllib.loads(text), indent=1)
    (path := tmp_path / f"shop.{suffix}").write_text(text, encoding="utf-8")
    with pytest.raises(lb.ModelError) as caught:
        lb.read(path)
    assert str(caught.value).startswith(
        f"{path}: line {line_with(text, 'transitions')}: arm 'lathe': transitions of action 'run' "
        "in state 'used': the row adds up to 1.1."
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[[arms]]", "[[arm]]", "unknown key 'arm'. Did you mean 'arms'"),
        ("[[arms]]", "[arms]", r"Start each arm with its own \[\[arms"),
        ("budget = 1", "budget = 1\nexactly = True", "writes true, and not True"),
        ("[7, 6, 2, 0]", "[7, 6, 2, -Inf]", "writes inf, and not Inf"),
        ("[0.65, 0.3,", "[.65, .3,", "writes 0.65, and not .65"),
    ],
)
def test_a_slip_in_typing_is_named(tmp_path, old, new, words):
    (path := tmp_path / "shop.toml").write_text(REPAIR.replace(old, new), encoding="utf-8")
    with pytest.raises(lb.ModelError, match=rf"shop.toml: line \d+: .*{words}"):
        lb.read(path)


def test_a_file_saved_on_windows_is_the_same_bandit(tmp_path):
    (path := tmp_path / "shop.txt").write_bytes(REPAIR.replace("\n", "\r\n").encode("utf-16"))
    assert lb.read(path) == lb.read(PATH)


@pytest.mark.parametrize("key", ["arrival_rate", "discard_penalty"])
def test_a_bandit_takes_no_setting_of_routing(key):
    with pytest.raises(lb.ModelError, match=f"repair.toml: this is a bandit, which has no {key}"):
        lb.read(PATH, **{key: 2})


def test_a_bandit_is_not_staffed():
    fitted = lb.fit("example_calls")
    for teams in (PATH, lb.read(PATH)):
        with pytest.raises(lb.ModelError, match="this is a bandit, which has no teams"):
            fitted.to_system(teams)
    with pytest.raises(lb.ModelError, match="cannot take a Bandit"):
        lb.staff(lb.read(PATH))
