"""The format of policy files: writing one, and reading the parts that several kinds share.

A file holds the system, the kind of policy and whatever else that kind needs. A rule is saved as
a rule and not as a table of states, so the loaded policy decides alike at any head count.
"""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, replacing
from lpbandit.model.system import System
from lpbandit.queues.arms import LONGEST
from lpbandit.results.result import plain
from lpbandit.spaces.boxes import DISCARD
from lpbandit.spaces.cells import Cells, Decisions, Kinds
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats, Integers

FORMAT, FORMAT_VERSION = "lpbandit policy", 1
LOTTERY_KEYS = ("mixed_count", "mixed_states", "mixed_chances")


def write(path: PathLike, values: Mapping[str, Any]) -> None:
    """JSON with one key a line."""
    document = plain({"format": FORMAT, "format_version": FORMAT_VERSION, **values})
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in document.items()]
    with replacing(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


class Packed:
    """Millions of entries, which a file holds as a short text with a checksum."""

    def __init__(self, array: Any, dtype: str) -> None:
        self.data = np.asarray(array, dtype=dtype).tobytes()

    def __str__(self) -> str:
        return base64.b64encode(zlib.compress(self.data)).decode()


def packed_lotteries(decisions: Decisions) -> dict[str, Any]:
    return {
        "mixed_count": len(decisions.mixed_states),
        "mixed_states": Packed(decisions.mixed_states, "<i8"),
        "mixed_chances": Packed(decisions.mixed_chances, "<f8"),
    }


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise ModelError(f"{fault}.", "The file is damaged; save the policy again.")


def require_keys(saved: Mapping[str, Any], own: Sequence[str], others: Sequence[str]) -> None:
    """A policy has a kind, a name and its `own` keys, and may have the `others`."""
    checks.known_keys(saved, ("kind", "name", *own, *others))
    for key in ("name", *own):
        require(key in saved, f"{key} is missing")
    require(isinstance(saved["name"], str), "name is not text")


def read_list(field: str, value: Any, length: int | None = None) -> list[Any]:
    require(isinstance(value, list), f"{field} = {checks.shown(value)} is not a list")
    require(length in (None, len(value)), f"{field} has {len(value)} entries and not {length}")
    return value


def read_numbers(field: str, value: Any, length: int | None = None) -> Floats:
    return np.array([checks.real(field, item) for item in read_list(field, value, length)])


def require_chances(field: str, chances: Floats) -> None:
    valid = np.all(chances >= 0) and np.all(chances.sum(axis=-1) <= 1 + 1e-9)
    require(valid, f"{field} are not chances of 0 or more that add up to at most 1")


def unpacked(field: str, text: Any, dtype: str, length: int) -> Any:
    size, stream = length * np.dtype(dtype).itemsize, zlib.decompressobj()
    budget.require_memory(length, 2 * np.dtype(dtype).itemsize, "Loading this policy")
    try:
        data = stream.decompress(base64.b64decode(text, validate=True), size + 1)
    except (TypeError, ValueError, zlib.error):
        data = b""
    require(stream.eof and len(data) == size, f"{field} does not unpack to {length:,} entries")
    return np.frombuffer(data, dtype=dtype).astype(dtype.lstrip("<"))


def require_actions(actions: Integers, options: int) -> None:
    require(DISCARD <= actions.min() <= actions.max() < options, "actions name unknown stations")


def read_lotteries(size: int, options: int, saved: Mapping[str, Any]) -> tuple[Integers, Floats]:
    """The states that randomise, out of `size`, and the chance of each option there."""
    count = checks.whole("mixed_count", saved["mixed_count"], least=0, most=size)
    states = unpacked("mixed_states", saved["mixed_states"], "<i8", count)
    in_order = np.all(np.diff(states, prepend=-1, append=size) > 0)
    require(in_order and np.all(states >= 0), "mixed_states are not states in ascending order")
    chances = unpacked("mixed_chances", saved["mixed_chances"], "<f8", count * options)
    chances = chances.reshape(count, options)
    require_chances("mixed_chances", chances)
    return states, chances


def read_kinds(system: System, saved: list[Any]) -> Kinds:
    members = tuple(tuple(map(system.position, read_list("a kind", own))) for own in saved)
    listed = sorted(m for own in members for m in own)
    is_whole = all(members) and listed == list(range(len(system.stations)))
    require(is_whole, "kinds does not list each station once")
    return members


def read_cells(kinds: Kinds, caps: Any) -> Cells:
    caps = read_list("caps", caps, len(kinds))
    return Cells(kinds, tuple(checks.whole("caps", cap, least=0, most=LONGEST) for cap in caps))
