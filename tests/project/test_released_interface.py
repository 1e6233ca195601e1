"""Every name, argument and command flag of version 0.1.0 is still there."""

import inspect
import json
import operator

import click
import pytest
from cases import EXPECTED

import lpbandit as lb
from lpbandit.cli import main

RELEASED = json.loads((EXPECTED / "interface_0.1.0.json").read_text())


@pytest.mark.parametrize(
    ("name", "arguments"), RELEASED["names"].items(), ids=list(RELEASED["names"])
)
def test_a_released_name_takes_its_released_arguments(name, arguments):
    found = operator.attrgetter(name)(lb)
    if not arguments:
        return
    positional, keywords = (part.split() for part in arguments.split("*"))
    parameters = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
    in_order = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert in_order[: len(positional)] == positional
    assert set(keywords) <= {p.name for p in parameters}
    added = [p for p in parameters if p.name not in positional + keywords]
    assert all(
        p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in added
    )


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_released_command_takes_its_released_flags(name):
    flags = set()
    for option in main.get_command(click.Context(main), name).params:
        for flag in option.opts + option.secondary_opts:
            flags |= {flag, *(f"{flag}={choice}" for choice in getattr(option.type, "choices", ()))}
    assert set(RELEASED["commands"][name].split()) <= flags
