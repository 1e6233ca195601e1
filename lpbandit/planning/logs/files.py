"""Find a log's columns in a file or DataFrame, and hand over their cells as they stand."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io import finding, sheets, text, workbooks
from lpbandit.io.writing import PathLike
from lpbandit.planning.logs.layout import Layout
from lpbandit.results.result import has_labels
from lpbandit.support import budget

MOST_ROWS = 10_000_000
MOST_BYTES = 1000 * 10**6
MOST_WORKBOOK_BYTES = 500 * 10**6
MOST_WORKBOOK_CELLS = 20_000_000
ROWS_AT_ONCE = 100_000
# The peak of a whole fit, from benchmarks/planning_logs.py, for the costliest layout.
_BYTES_PER_ROW = 800


@dataclasses.dataclass(frozen=True)
class RawLog:
    """The cells of the needed columns, indexed by the row numbers or labels that the user sees.

    `surplus` is the number of cells that each row has beyond the header's, and is negative for a
    short row.
    """

    cells: pd.DataFrame
    positions: dict[str, int]
    surplus: np.ndarray
    header: Sequence[Any]
    points_may_group: bool = False
    counts_from_1904: bool = False


def from_frame(frame: pd.DataFrame, layout: Layout) -> RawLog:
    _require_size(len(frame))
    labels = frame.index
    if has_labels(frame) and not any(name in frame.columns for name in labels.names):
        frame, labels = frame.reset_index(), pd.RangeIndex(len(frame))
    header = _header(layout, finding.Header(0, list(frame.columns), 0)).cells
    positions = layout.positions(header)
    cells = frame.iloc[:, list(positions.values())].set_axis(list(positions), axis=1)
    return RawLog(cells.set_axis(labels), positions, np.zeros(len(frame), int), header)


def _header(layout: Layout, found: finding.Header) -> finding.Header:
    """The user's header, which stands before the first row, or else the one that was found."""
    if not layout.header:
        return found
    if not found.filled <= len(layout.header) <= len(found.cells):
        raise ModelError(
            f"header has {len(layout.header)} names, but the rows have {len(found.cells)} cells.",
            "Give each column a name, even one that is not needed.",
            key="header",
        )
    return finding.Header(-1, layout.header, found.known)


def from_file(path: PathLike, layout: Layout, sheet: str | None) -> RawLog:
    data = text.unzipped(text.read_bytes(path, MOST_BYTES), MOST_BYTES)
    if workbooks.is_workbook(data):
        return _from_workbook(data, layout, sheet)
    _require_size(max(data.count(b"\n"), data.count(b"\r")) - 1)
    content = text.decode(data)
    del data
    return _from_text(content, layout)


def _require_size(rows: int) -> None:
    if rows > MOST_ROWS:
        raise ModelError(
            f"the log has {rows:,} rows, over the limit of {MOST_ROWS:,}.",
            "Keep the recent weeks, which say most about the coming ones.",
        )
    budget.require_memory(rows, _BYTES_PER_ROW, "Reading the log")


def _from_workbook(data: bytes, layout: Layout, title: str | None) -> RawLog:
    found = workbooks.read_sheets(data, title, MOST_WORKBOOK_BYTES, MOST_WORKBOOK_CELLS)
    sheet = finding.find_sheet(found, layout)
    header = _header(layout, finding.find_header(sheet.rows.items(), layout))
    positions = layout.positions(header.cells)
    body = {number + 1: row for number, row in sheet.rows.items() if number > header.row}
    columns = {
        key: [row[position] if position < len(row) else None for row in body.values()]
        for key, position in positions.items()
    }
    cells = pd.DataFrame(columns, index=list(body), dtype=object)
    surplus = np.zeros(len(body), int)
    may_group, from_1904 = sheet.points_may_group, sheet.counts_from_1904
    return RawLog(cells, positions, surplus, header.cells, may_group, from_1904)


def _from_text(content: str, layout: Layout) -> RawLog:
    separator, header = finding.find_separator(content, layout)
    header = _header(layout, header)
    positions = layout.positions(header.cells)
    width = max(column + 1 for column, name in enumerate(header.cells) if name is not None)
    body = islice(sheets.split_rows(content, separator, strict=True), header.row + 1, None)
    picked, surplus = _pick(body, list(positions.values()), width)
    cells = pd.DataFrame(picked, columns=list(positions), dtype=object, copy=False)
    cells.index += header.row + 2
    filled = surplus > -width
    may_group = sheets.points_may_group(content, separator)
    return RawLog(cells[filled], positions, surplus[filled], header.cells, may_group)


def _pick(
    rows: Iterator[list[str]], wanted: list[int], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The wanted cells of each row, and its surplus."""
    # Given one position, itemgetter would return the cell and not a sequence of one.
    items: list[Any] = wanted if len(wanted) > 1 else [slice(wanted[0], wanted[0] + 1)]
    pick, padding = operator.itemgetter(*items), [""] * width
    # One flat list, since millions of small ones would keep the garbage collector busy.
    cells: list[str] = []
    surplus: dict[int, int] = {}
    for number, row in enumerate(rows):
        if len(row) != width or not row[0].strip():
            surplus[number] = _length(row, width) - width
            row += padding
        cells += pick(row)
        if number % ROWS_AT_ONCE == 0:
            budget.tick()
    picked = np.fromiter(cells, object, len(cells)).reshape(-1, len(wanted))
    surpluses = np.zeros(len(picked), int)
    surpluses[list(surplus)] = list(surplus.values())
    return picked, surpluses


def _length(row: list[str], width: int) -> int:
    """The number of cells, without empty ones past the last heading. An empty row has none."""
    filled = len(row)
    while filled and not row[filled - 1].strip():
        filled -= 1
    return max(filled, min(len(row), width)) if filled else 0
