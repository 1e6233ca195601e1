"""Where a table is in a file: its sheet, its separator and its header.

Each is found in the same way, as the choice that reveals the most known column names.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple, Protocol

from lpbandit.errors import ModelError
from lpbandit.io import sheets, text, workbooks
from lpbandit.io.sheets import Sheet

MOST_TITLE_ROWS = 100
_SAMPLE_CHARACTERS = 200_000
# On a tie there is one column, in which a comma can only be part of a number.
_SEPARATORS = ";,\t|"


class Vocabulary(Protocol):
    """The column names of one kind of table."""

    # A sheet with this many holds such a table, even if another sheet has more.
    keys_of_a_table: int

    def count(self, row: Sequence[Any]) -> int:
        """How many different columns this row names."""


class Header(NamedTuple):
    row: int
    cells: list[Any]
    known: int

    @property
    def filled(self) -> int:
        return sum(cell is not None for cell in self.cells)


def find_header(rows: Iterable[tuple[int, list[Any]]], vocabulary: Vocabulary) -> Header:
    """The first row that names the most columns. If none does, the fullest, to show in an error."""
    top = [
        Header(row, cells, vocabulary.count(cells)) for row, cells in islice(rows, MOST_TITLE_ROWS)
    ]
    if any(header.known for header in top):
        return max(top, key=lambda header: header.known)
    return max(top, key=lambda header: header.filled, default=Header(0, [], 0))


def find_separator(content: str, vocabulary: Vocabulary) -> tuple[str, Header]:
    """The separator of delimited text, and the header that it reveals."""
    headers = {}
    for separator in _SEPARATORS:
        rows = sheets.split_rows(content[:_SAMPLE_CHARACTERS], separator, strict=False)
        headers[separator] = find_header(sheets.filled_rows(rows), vocabulary)
    return max(headers.items(), key=lambda item: (item[1].known, item[1].filled))


def find_sheet(found: list[Sheet], vocabulary: Vocabulary) -> Sheet:
    """The one sheet of a workbook that holds the table."""
    found = [sheet for sheet in found if sheet.rows]
    if not found:
        raise ModelError("the workbook is empty.", "Check that it was saved.")
    known = [find_header(sheet.rows.items(), vocabulary).known for sheet in found]
    enough = min(vocabulary.keys_of_a_table, max(known))
    tables = [sheet for sheet, count in zip(found, known, strict=True) if count >= enough]
    if enough and len(tables) > 1:
        titles = " and ".join(repr(sheet.title) for sheet in tables)
        raise ModelError(
            f"the sheets {titles} each hold a table.",
            "Name one with the option sheet, or join them in one sheet.",
        )
    return tables[0]


def sheet_in(
    data: bytes,
    vocabulary: Vocabulary,
    title: str | None,
    check_title: Callable[[str], None] | None = None,
) -> Sheet:
    """The sheet with the table, in the bytes of a workbook or of delimited text."""
    if workbooks.is_workbook(data):
        return find_sheet(workbooks.read_sheets(data, title, check_title=check_title), vocabulary)
    content = text.decode(data)
    separator, _ = find_separator(content, vocabulary)
    return sheets.from_text(content, separator)
