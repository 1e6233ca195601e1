"""The sheets of an xlsx workbook, with the values that its formulas last gave."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.sheets import MOST_CELLS, Sheet, Unreadable, filled_rows, too_many_cells
from lpbandit.io.text import MOST_BYTES, require_size
from lpbandit.support import checks

_ZIP_MARK, _OLD_OFFICE_MARK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_NO_VALUE = Unreadable(
    "the formula has no stored value.",
    "Open the workbook in a spreadsheet program, recalculate and save it, or type the value.",
)


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP_MARK, _OLD_OFFICE_MARK))


def read_sheets(
    data: bytes,
    title: str | None,
    most_bytes: int = MOST_BYTES,
    most_cells: int = MOST_CELLS,
    check_title: Callable[[str], None] | None = None,
) -> list[Sheet]:
    """The sheet of this title or, without one, every visible sheet.

    `check_title` sees the title of every sheet, whether it is read or not.
    """
    if data.startswith(_OLD_OFFICE_MARK):
        raise ModelError(
            "this is an old .xls workbook, or one with a password.",
            "Save it as .xlsx or CSV, without a password.",
        )
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; only the values matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            size = sum(part.file_size for part in archive.infolist())
            remedy = "Copy the table to a new workbook, or save it as CSV."
            require_size("unpacked, the workbook", size, most_bytes, remedy)
            return list(_sheets(data, archive, title, most_cells, check_title))
    except ModelError:
        raise
    except Exception:  # A damaged part can raise nearly anything inside openpyxl.
        raise ModelError(
            "this is not an xlsx workbook, or it is damaged.", "Save it again as .xlsx or CSV."
        ) from None


def _sheets(
    data: bytes,
    archive: zipfile.ZipFile,
    title: str | None,
    most_cells: int,
    check_title: Callable[[str], None] | None,
) -> Iterator[Sheet]:
    from openpyxl import load_workbook

    def load(values: bool) -> Any:
        return load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)

    # Programs that write formulas without calculating them store 0, and leave this flag.
    zero_is_blank = any(
        _NOT_CALCULATED.search(archive.read(part))
        for part in archive.namelist()
        if part.endswith("workbook.xml")
    )
    formulas, sheets = None, load(values=True).worksheets
    if check_title is not None:
        for sheet in sheets:
            check_title(sheet.title)
    for sheet in _chosen(sheets, title):
        source = archive.read(sheet._worksheet_path)
        rows = dict(filled_rows((map(_value, row) for row in _cells(sheet)), most_cells))
        if _FORMULA.search(source):
            formulas = formulas or load(values=False)
            for row, column in _uncalculated(sheet, formulas[sheet.title], zero_is_blank):
                _put(rows, row, column, _NO_VALUE)
        _fill_merged(rows, _MERGED.findall(source))
        rows, from_1904 = dict(sorted(rows.items())), sheet.parent.epoch.year == 1904
        yield Sheet(rows, sheet.title, points_may_group=True, counts_from_1904=from_1904)


def _chosen(sheets: list[Any], title: str | None) -> list[Any]:
    if title is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    named = [s for s in sheets if s.title.strip().casefold() == title.strip().casefold()]
    if not named:
        hint = checks.suggestion(title, [sheet.title for sheet in sheets])
        raise ModelError(f"no sheet is named {title!r}.", hint)
    return named


def _cells(sheet: Any) -> Any:
    """The rows that are really there, whatever size the sheet claims."""
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _value(cell: Any) -> Any:
    if cell.data_type == "e":
        return Unreadable(
            f"it shows the error {cell.value}.", "Correct the formula, or type a value."
        )
    return cell.value


def _uncalculated(values: Any, formulas: Any, zero_is_blank: bool) -> Iterator[tuple[int, int]]:
    for row, pair in enumerate(zip(_cells(values), _cells(formulas), strict=True)):
        for column, (stored, written) in enumerate(zip(*pair, strict=True)):
            # A formula that gave "" has no value either, but its type is text.
            blank = stored.value is None and stored.data_type != "str"
            if written.data_type == "f" and (blank or (zero_is_blank and stored.value == 0)):
                yield row, column


def _fill_merged(rows: dict[int, list[Any]], ranges: list[bytes]) -> None:
    """A cell merged down several rows holds for each of them, though only the first stores it."""
    from openpyxl.utils import range_boundaries

    filled = 0
    for cells in ranges:
        left, top, right, bottom = (edge - 1 for edge in range_boundaries(cells.decode()))
        value = next(iter(rows.get(top, [])[left : left + 1]), None)
        if value is None:
            continue
        # A title merged across the columns stays one cell; a number holds for each column.
        columns = range(left, (left if isinstance(value, str) else right) + 1)
        filled += (bottom - top + 1) * len(columns)
        if filled > MOST_CELLS:
            raise too_many_cells()
        for row in filter(rows.__contains__, range(top, bottom + 1)):
            for column in columns:
                _put(rows, row, column, value)


def _put(rows: dict[int, list[Any]], row: int, column: int, value: Any) -> None:
    cells = rows.setdefault(row, [])
    cells += [None] * (column + 1 - len(cells))
    cells[column] = value
