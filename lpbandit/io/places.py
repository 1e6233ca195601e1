"""Where in a file a complaint about the model points.

The model's checks know nothing of files, but each error names the station or class, and the key at
fault. The parsers keep no line numbers. So the key is looked for below that entry's heading or,
where there is none, the n-th table that holds it is matched with the n-th time that it is written.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.text import line_at


def line_of(error: ModelError, document: Any, text: str) -> int | None:
    """The line that `error` is about, in the TOML or JSON `text` that gave `document`."""
    (section, position), key = _entry_at_fault(error, document), error.key or ""
    owner = document if position is None else document[section][position]
    if not isinstance(owner, dict) or not owner or (section == "classes" and position is None):
        return None
    if position is not None and key not in owner:
        key = next(iter(owner))
    bare = re.sub(r"(?m)(^|\s)#.*", r"\1", text)
    # A key may also be written as a heading, as in [classes.gold] or [classes.reward].
    name = re.escape(key)
    writes = re.compile(rf"""(?<![\w-]){name}["']?\s*[=:]|^[ \t]*\[+(\w+\.)?{name}[].]""", re.M)
    headings = list(re.finditer(r"(?m)^[ \t]*\[\[\s*(\w+)\s*]]", bare))
    own = [n for n, heading in enumerate(headings) if heading[1] == section]
    if position is not None and len(own) == len(document[section]):
        heading, *later = headings[own[position] :]
        found = writes.search(bare, heading.end(), later[0].start() if later else len(bare))
        return line_at(bare, (found or heading).start())
    holders, written = list(_tables_with(key, document)), list(writes.finditer(bare))
    if written and written[0][0].lstrip().startswith("[") and holders == [owner]:
        return line_at(bare, written[0].start())
    if not holders or len(written) != len(holders):
        return None
    for holder, match in zip(holders, written, strict=True):
        if holder is owner or (position is None and len(holders) == 1):
            return line_at(bare, match.start())
    return None


def _entry_at_fault(error: ModelError, document: Any) -> tuple[str, int | None]:
    """Its list and its position there. Of two classes with one name, neither is blamed."""
    if isinstance(document, dict) and "arms" in document:
        return "arms", error.entry
    classes = document.get("classes") if isinstance(document, dict) else None
    if not error.reason.startswith("class ") or not isinstance(classes, list):
        return "stations", error.entry
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in classes]
    blamed = [
        position
        for position, name in enumerate(names)
        if error.reason.startswith((f"class {position + 1}:", f"class {name!r}:"))
    ]
    return "classes", blamed[0] if len(blamed) == 1 else None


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
