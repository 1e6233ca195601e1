"""A sheet of raw cells, and the sheets that delimited text and DataFrames make."""

from __future__ import annotations

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.results.result import has_labels
from lpbandit.support.lazy import pd

MOST_CELLS = 2_000_000
_MOST_LETTERED_COLUMNS = 18_278  # Column ZZZ.
_MOST_CELL_CHARACTERS = 2**31 - 1


@dataclass(frozen=True)
class Unreadable:
    """A cell with no usable value. That is an error only if the table needs the cell."""

    reason: str
    remedy: str

    def __str__(self) -> str:
        return self.reason


@dataclass(frozen=True)
class Sheet:
    """The rows that hold something, by number from 0. An empty cell is `None`.

    `delimited` rows end where their line does, so a short one has lost a cell. Where
    `points_may_group`, the text 1.234 may be a thousand times what it seems.
    """

    rows: dict[int, list[Any]]
    title: str = ""
    delimited: bool = False
    points_may_group: bool = False
    frame_labels: list[Any] | None = None
    counts_from_1904: bool = False

    def place(self, row: int, column: int) -> str:
        """A cell, as its owner would look for it. Only for errors, since openpyxl loads slowly."""
        from openpyxl.utils import get_column_letter

        if self.frame_labels is not None:
            heading = f"column {self.rows[0][column] or column!r}"
            return f"row {self.frame_labels[row - 1]!r}, {heading}" if row else heading
        sheet = f"sheet {self.title!r}, " if self.title else ""
        if column >= _MOST_LETTERED_COLUMNS:
            return f"{sheet}row {row + 1}, column {column + 1:,}"
        return f"{sheet}cell {get_column_letter(column + 1)}{row + 1}"


def filled_rows(
    rows: Iterable[Iterable[Any]], most_cells: int = MOST_CELLS
) -> Iterator[tuple[int, list[Any]]]:
    """Number the rows, trim their text, and leave out the empty ones."""
    cells = 0
    for number, row in enumerate(rows):
        values = [(value.strip() or None) if isinstance(value, str) else value for value in row]
        cells += len(values) or 1
        if cells > most_cells:
            raise too_many_cells(most_cells)
        if any(value is not None for value in values):
            yield number, values


def too_many_cells(most_cells: int = MOST_CELLS) -> ModelError:
    return ModelError(
        f"the table is over the limit of {most_cells:,} cells, empty ones included.",
        "Copy what is needed to a new file.",
    )


def from_text(text: str, separator: str) -> Sheet:
    if text.count(separator) + text.count("\n") > MOST_CELLS:
        raise too_many_cells()
    rows = dict(filled_rows(split_rows(text, separator, strict=True)))
    return Sheet(rows, delimited=True, points_may_group=points_may_group(text, separator))


def points_may_group(text: str, separator: str) -> bool:
    """Where commas do not separate the cells, they may be the decimal mark."""
    return separator != "," and separator in text


def split_rows(text: str, separator: str, strict: bool) -> Iterator[list[str]]:
    """The cells of each row. At a stray quotation mark, raise if `strict`."""
    # People pad a closing quote with spaces, which a strict reader would refuse. Matching each
    # quoted field whole leaves alone whatever is inside one.
    start = rf"(?:^|(?<={re.escape(separator)}))"
    if '" ' in text:
        text = re.sub(rf'{start}( *+"(?:[^"]++|"")*+") *', r"\1", text, flags=re.MULTILINE)
    csv.field_size_limit(_MOST_CELL_CHARACTERS)
    # StringIO would take four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ModelError(
                f"line {line}: cannot be split into cells ({error}).", "Check its quotation marks."
            ) from None


def is_frame(value: object) -> bool:
    """Whether this is a DataFrame, found without importing pandas."""
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def from_frame(frame: pd.DataFrame) -> Sheet:
    """The column names, then the rows. An index with a name, or of text, is a column too."""
    if frame.size > MOST_CELLS:
        raise too_many_cells()
    labels = frame.index.tolist()
    has_names = any(str(column).strip().lower() == "name" for column in frame.columns)
    if has_labels(frame):
        drop = all(name in frame.columns for name in frame.index.names)
        frame = frame.reset_index(drop=drop, allow_duplicates=True)
    elif not has_names and all(isinstance(label, str) for label in labels):
        frame = frame.rename_axis("name").reset_index()
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    headings = [str(column) for column in frame.columns]
    rows = {0: list(headings)} | dict(filled_rows([headings, *values]))
    return Sheet(rows, frame_labels=labels)
