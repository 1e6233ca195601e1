"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import doctest
import re
import shutil

import pytest
from cases import ROOT
from matplotlib import pyplot

import lpbandit as lb
from lpbandit.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
with_examples = [page for page in PAGES if ">>> " in page.read_text(encoding="utf-8")]


@pytest.mark.parametrize("page", with_examples, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    outcome = doctest.testfile(str(page), False, optionflags=flags, encoding="utf-8")
    pyplot.close("all")
    assert outcome.failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_reference_names_every_public_function_and_command():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [*lb.__all__, *lb.lp.__all__, *lb.plot.__all__, *lb.policies.__all__]
    names += [*lb.polyhedral.__all__, *main.list_commands(None)]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []
