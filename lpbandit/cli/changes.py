"""Changes to a model, as `--set` and `--vary` write them."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.tables import LIST_KEYS, TRUTHS, listed_names
from lpbandit.model.changes import UNIT_KEYS
from lpbandit.model.quantities import has_unit
from lpbandit.support import checks

_WORD_KEYS = ("abandons", "name", *UNIT_KEYS)
_WORDS: dict[str, Any] = {**TRUTHS, "none": None}
# A name may itself hold an equals sign, so the value is what is in braces or follows the last one.
_KEY_AND_VALUE = re.compile(r"(.+?)=([^=]*|[^={]*\{.*)", re.DOTALL)


def set_texts(given: Iterable[str]) -> dict[str, str]:
    """Each `--set KEY=VALUE`. What a value means depends on the model, which is read later."""
    return _by_key("--set", given, "arrival_rate=2", "Keep one.")


def grid_of(given: Iterable[str], for_bandit: bool) -> dict[str, list[Any]]:
    """The axes in each `--vary KEY=V1,V2`."""
    grid = {}
    texts = _by_key("--vary", given, "arrival_rate=1,2,3", "List all its values at once.")
    for key, text in texts.items():
        values = _items(text)
        if key.endswith(LIST_KEYS) and not all(value.startswith("[") for value in values):
            raise ModelError(
                f"--vary {key}={text} could be one list or several.",
                "Put each in square brackets, as in [1,4,9],[1,2,3].",
            )
        grid[key] = [value_of("--vary", key, value, for_bandit) for value in values]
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


def _items(text: str) -> list[str]:
    """What stands between the commas that are outside all brackets."""
    items, depth = [""], 0
    for character in text:
        depth += (character in "[{") - (character in "]}")
        if character == "," and depth == 0:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]


def _bandit_value(place: str, text: str, is_named: bool) -> Any:
    """Numbers and names in any nesting of [lists] and {NAME=VALUE}. The bandit checks them."""
    if text[:1] + text[-1:] == "[]":
        return [_bandit_value(place, item, is_named) for item in _items(text[1:-1])]
    if text[:1] + text[-1:] == "{}":
        texts = _by_key(place, _items(text[1:-1]), "{NAME=6,NAME=4}", "Keep one.")
        return {key.strip("'\""): _bandit_value(place, x, is_named) for key, x in texts.items()}
    with contextlib.suppress(ModelError):
        return _number(place, text)
    word = text.strip("'\"")
    return word if is_named else _WORDS.get(text.lower(), word)


def value_of(option: str, key: str, text: str, for_bandit: bool = False) -> Any:
    place = f"{option} {key}"
    if key.endswith(_WORD_KEYS):
        return text
    if for_bandit:
        return _bandit_value(place, text, is_named=key.endswith(("start", "states", "actions")))
    if has_unit(key, text) and not key.endswith(LIST_KEYS) and not text.startswith("{"):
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
