"""Numbers as people type them into tables, with a decimal point or a decimal comma.

Each text is read both ways. Most have one valid reading, and so show which mark the table uses.
That settles the few, such as 1,234, that have two. Otherwise they are refused.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.support import checks

DECIMAL_MARKS = (".", ",")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '’])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
# In a list that falls, 1 200 2 400 is more likely two numbers than four.
_GROUPED = re.compile(r"(?<![\d.])\d{1,3}[\s,]\d{3}(?!\d)")
# A number with a mark in it, inside a text such as `32,40/hour`, and not as part of a clock.
_MARKED = re.compile(r"(?<![\d:.,])\d+(?:[.,]\d+)+", re.ASCII)


def readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that makes it a number."""
    if not text.isascii():
        # Only wide digits and spaces are made plain: NFKC would also turn 10² into 102.
        text = re.sub(r"[\s\uff01-\uff5e]", lambda c: unicodedata.normalize("NFKC", c[0]), text)
        text = text.replace("−", "-")
    values: dict[str, float] = {}
    for mark, pattern in _NUMBER.items():
        if found := pattern.fullmatch(text):
            digits = text.replace(found[1], "") if found[1] else text
            values[mark] = float(digits.replace(mark, "."))
    return values


def marks_shown(cells: Iterable[object]) -> Iterator[str]:
    """The decimal mark of each distinct text that is a number in only one way."""
    seen = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell) and cell not in seen:
            seen.add(cell)
            found = readings(cell.strip())
            if len(found) == 1:
                yield from found


def unaided_reading(key: str, text: str, points_may_group: bool) -> float:
    """A number in a table that does not settle its decimal mark."""
    found = readings(text)
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if "." in text and not points_may_group:
        return found["."]
    raise ModelError(
        f"{key} = {checks.shown(text)} could be {found['.']:g} or {found[',']:g}.",
        "Set the option decimal to '.' or ',', or retype it: 1234 if it is whole, 1.2340 if "
        "it is not.",
        key="decimal",
    )


def numbers_in(text: str) -> list[str]:
    """Those numbers in a value with a unit that have a point or a comma."""
    return _MARKED.findall(text)


def list_items(text: str) -> list[str]:
    """The items of a list in one cell: `1.0 1.8`, `[1.0, 1.8]` or `1,0; 1,8`."""
    inner = text.strip("[]() ")
    if ";" in inner:
        return [item.strip() for item in inner.rstrip(";").split(";")]
    items = re.split(r",?\s+", inner.rstrip(","))
    return inner.split(",") if len(items) == 1 and not readings(text) else items


class Numerals:
    """Reads the numbers of one table, given all its texts that should be numbers."""

    def __init__(self, texts: Iterable[str], decimal: str | None, points_may_group: bool) -> None:
        self._decimal = decimal
        self._marks = set(marks_shown(texts))
        self._points_may_group = points_may_group or "," in self._marks

    def number(self, key: str, text: str) -> float:
        found = readings(text)
        given = f"{key} = {checks.shown(text)}"
        if not found:
            raise ModelError(f"{given} is not a number.", "Write a plain one, such as 1.5.")
        if self._decimal is not None:
            if self._decimal not in found:
                raise ModelError(
                    f"{given} does not fit decimal = {self._decimal!r}.", "Change one of them."
                )
            return found[self._decimal]
        if len(self._marks) == 1 and self._marks <= found.keys():
            return found[next(iter(self._marks))]
        return unaided_reading(key, text, self._points_may_group)

    def with_points(self, key: str, text: str) -> str:
        """A value with a unit, whose numbers now have a decimal point and no grouping."""
        return _MARKED.sub(
            lambda n: np.format_float_positional(self.number(key, n[0]), trim="-"), text
        )

    def numbers(self, key: str, text: str) -> list[float]:
        items = list_items(text)
        if items == [text] and "," in text and self._decimal != ",":
            raise ModelError(
                f"{key} = {checks.shown(text)} could be one number or a list.",
                "Put spaces between the items of a list, or set the option decimal to ','.",
            )
        values = [self.number(key, item) for item in items]
        if values != sorted(values) and ";" not in text and _GROUPED.search(text):
            raise ModelError(
                f"{key} = {checks.shown(text)} may have its thousands grouped.",
                "Put semicolons between the items of this list.",
            )
        return values
