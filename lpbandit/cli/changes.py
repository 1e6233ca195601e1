"""Changes to a model, as `--set` and `--vary` write them."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.tables import LIST_KEYS, listed_names
from lpbandit.model.changes import UNIT_KEYS
from lpbandit.support import checks

_WORD_KEYS = ("abandons", "name", *UNIT_KEYS)
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[{]*[\]}])")
# A name may itself hold an equals sign, so the value is what is in braces or follows the last one.
_KEY_AND_VALUE = re.compile(r"(.+?)=([^=]*|[^={]*\{.*)", re.DOTALL)


def changes_of(given: Iterable[str]) -> dict[str, Any]:
    """The changes in each `--set KEY=VALUE`."""
    texts = _by_key("--set", given, "arrival_rate=2", "Keep one.")
    return {key: _value("--set", key, text) for key, text in texts.items()}


def grid_of(given: Iterable[str]) -> dict[str, list[Any]]:
    """The axes in each `--vary KEY=V1,V2`."""
    grid = {}
    texts = _by_key("--vary", given, "arrival_rate=1,2,3", "List all its values at once.")
    for key, text in texts.items():
        values = [value.strip() for value in _COMMA_OUTSIDE_BRACKETS.split(text)]
        if key.endswith(LIST_KEYS) and not all(value.startswith("[") for value in values):
            raise ModelError(
                f"--vary {key}={text} could be one list or several.",
                "Put each in square brackets, as in [1,4,9],[1,2,3].",
            )
        grid[key] = [_value("--vary", key, value) for value in values]
    return grid


def amounts_of(place: str, text: str) -> float | dict[str, float]:
    """One number, or numbers by name, as in `{north=6,south=4}`."""
    if not text.startswith("{"):
        return _number(place, text)
    amounts = _by_key(place, text.strip("{}").split(","), "{NAME=6,NAME=4}", "Keep one.")
    return {name.strip("'\""): _number(place, amount) for name, amount in amounts.items()}


def _by_key(option: str, given: Iterable[str], example: str, if_repeated: str) -> dict[str, str]:
    texts: dict[str, str] = {}
    for text in given:
        found = _KEY_AND_VALUE.fullmatch(text.strip())
        if not found or not all(value.strip() for value in found[2].split(",")):
            raise ModelError(f"{option} {text} lacks a key or a value.", f"Write {example}.")
        if (key := found[1].strip()) in texts:
            raise ModelError(f"{option} {key} is given twice.", if_repeated)
        texts[key] = found[2].strip()
    return texts


def _value(option: str, key: str, text: str) -> Any:
    place = f"{option} {key}"
    if key.endswith(_WORD_KEYS):
        return text
    if key.endswith("stations"):
        return listed_names(text)
    if key.endswith(LIST_KEYS):
        return tuple(_number(place, x) for x in re.split(r"\s*,\s*|\s+", text.strip("[] ")))
    return None if key.endswith("capacity") and text.lower() == "none" else amounts_of(place, text)


def _number(place: str, text: str) -> float:
    if checks.is_infinite(text):
        return math.inf
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    raise ModelError(
        f"{place}: {text!r} is not a number.", "Write one with a decimal point, such as 0.5."
    )
