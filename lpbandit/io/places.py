"""Where in a file a complaint about the model points.

The model's checks know nothing of files, but each error carries the station entry and the key at
fault. The parsers keep no line numbers, so the n-th table that holds a key is matched with the
n-th time that the text writes it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.text import line_at


def line_of(error: ModelError, document: Any, text: str) -> int | None:
    """The line that `error` is about, in the TOML or JSON `text` that gave `document`."""
    position, key = error.entry, error.key or ""
    owner = document if position is None else document["stations"][position]
    if not isinstance(owner, dict) or not owner:
        return None
    if position is not None and key not in owner:
        key = next(iter(owner))
    holders = list(_tables_with(key, document))
    bare = re.sub(r"(?m)(^|\s)#.*", r"\1", text)
    written = list(re.finditer(rf"""(?<![\w-]){re.escape(key)}["']?\s*[=:]""", bare))
    if not holders or len(written) != len(holders):
        return None
    for holder, match in zip(holders, written, strict=True):
        if holder is owner or (position is None and len(holders) == 1):
            return line_at(bare, match.start())
    return None


def _tables_with(key: str, part: Any) -> Iterator[dict[str, Any]]:
    """The tables that hold `key`, in the order in which the file writes it."""
    if isinstance(part, dict):
        for name, value in part.items():
            if name == key:
                yield part
            yield from _tables_with(key, value)
    elif isinstance(part, list):
        for item in part:
            yield from _tables_with(key, item)
