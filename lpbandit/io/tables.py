"""Tables of model keys, as people save them: find the header, then read each cell for its key.

Whatever could change a result is used or refused. Only titles, notes and row numbers are skipped.
"""

from __future__ import annotations

import datetime
import difflib
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.finding import MOST_TITLE_ROWS, find_header
from lpbandit.io.numerals import DECIMAL_MARKS, Numerals, list_items, numbers_in, readings
from lpbandit.io.sheets import Sheet, Unreadable
from lpbandit.io.text import MAY_BE_INFINITE
from lpbandit.io.writing import as_text, without_apostrophes
from lpbandit.model.changes import SETTINGS
from lpbandit.model.quantities import has_unit
from lpbandit.model.station import ABANDONMENT_RULES
from lpbandit.support import budget, checks
from lpbandit.support.durations import is_time_or_rate

_LABEL_KEYS = ("name", "scenario")
_TEXT_KEYS = (*_LABEL_KEYS, "abandons", ".stations", "skills")
LIST_KEYS = ("service_rates", "abandonment_rates", "holding_costs")
_WHOLE_KEYS = ("servers", "capacity", "count", "horizon", "start")
TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_NOTE_HEADING = re.compile(r"^#|(\b|_)(id|notes?|comments?|remarks?|description)$", re.IGNORECASE)
_NO_HEADING = re.compile(r"(Unnamed: \d+|index)?")
_QUANTITY = re.compile(r"[\[($€£+-]* ?[.,]?\d[\d\s.,;:'’eE+-]*[^\W\d]{0,8}[\])%$€£]?")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|average|mean|gesamt|summe)\W*", re.IGNORECASE)
_LONGEST_QUANTITY = 200
_MISSPELLING_LIKENESS = 0.75

Cell = tuple[int, int]


@dataclass(frozen=True)
class Table:
    """Each row's values by key, without the empty ones, and the cells that they came from."""

    keys: list[str]
    rows: list[dict[str, Any]]
    cells: list[dict[str, Cell]]
    sheet: Sheet

    def place(self, row: int, key: str) -> str:
        """The cell of `key` in this row or, if there is no such column, the row's first."""
        cells = self.cells[row]
        return self.sheet.place(*cells.get(key, next(iter(cells.values()))))

    @contextmanager
    def located(self, row: int, key: str) -> Iterator[None]:
        """Put that cell in front of any complaint about the input."""
        try:
            yield
        except ModelError as error:
            raise checks.placed(self.place(row, key), error) from None


class Headings:
    """The keys that a table may have, whatever their letter case and spacing."""

    keys_of_a_table = 2  # One stray key on a sheet of notes does not make a table.

    def __init__(self, keys: Sequence[str], aliases: Mapping[str, str] | None = None) -> None:
        self.keys = keys
        # A key with a station's name in it is also known as our own CSV files write it.
        self._exact = {as_text(key): key for key in keys} | {key: key for key in keys}
        self._loose: dict[str, str | None] = {}
        for heading, key in (self._exact | dict(aliases or {})).items():
            # Two stations whose names differ only in case must be spelt exactly.
            if self._loose.setdefault(squash(heading), key) != key:
                self._loose[squash(heading)] = None

    def key(self, heading: Any) -> str | None:
        if not isinstance(heading, str):
            return None
        return self._exact.get(heading) or self._loose.get(squash(heading))

    def count(self, row: Iterable[Any]) -> int:
        return len({self.key(heading) for heading in row} - {None})


def check_options(sheet: object, decimal: object) -> None:
    if sheet is not None and not isinstance(sheet, str):
        raise ModelError(
            f"sheet = {checks.shown(sheet)} is not a name.",
            "Give the name on its tab.",
            key="sheet",
        )
    if decimal is not None:
        checks.choice("decimal", decimal, DECIMAL_MARKS)


def read_table(sheet: Sheet, headings: Headings, decimal: str | None) -> Table:
    header, _, known = find_header(sheet.rows.items(), headings)
    if not known:
        raise ModelError(
            f"none of the first {MOST_TITLE_ROWS} rows names the columns.",
            "Add a row of keys, such as arrival_rate, service_rate and reward.",
        )
    body = [row for row in sheet.rows if row > header and not _is_comment(sheet.rows[row])]
    if not body:
        raise ModelError("there are no rows below the column names.", "Add at least one.")
    columns = _columns(sheet, header, body, headings)
    settings = dict(_settings(sheet, header, headings, columns))
    cells = [{key: (row, column) for key, column in columns.items()} | settings for row in body]
    raw = [{key: _at(sheet, cell) for key, cell in row.items()} for row in cells]
    numerals = Numerals(_number_texts(raw), decimal, sheet.points_may_group)
    table = Table([*columns, *settings], [], [], sheet)
    for places, values in zip(cells, raw, strict=True):
        budget.tick()
        if any(values[key] is not None for key in columns):
            table.cells.append(places)
            table.rows.append(dict(_read_row(sheet, places, values, numerals)))
    _refuse_summary(table)
    return table


def squash(heading: str) -> str:
    """A name without its letter case and spacing."""
    return re.sub(r"[\s_\u200b\ufeff-]", "", unicodedata.normalize("NFKC", heading).casefold())


def _at(sheet: Sheet, cell: Cell) -> Any:
    row = sheet.rows[cell[0]]
    return row[cell[1]] if cell[1] < len(row) else None


def _is_quantity(value: Any) -> bool:
    if isinstance(value, str):
        text = value[:_LONGEST_QUANTITY]
        return bool(_QUANTITY.fullmatch(text)) or text.strip() == "inf" or is_time_or_rate(text)
    return not isinstance(value, bool | datetime.date | None)


def _is_comment(row: list[Any]) -> bool:
    return str(row[0]).startswith("# ") and not any(map(_is_quantity, row))


def _columns(sheet: Sheet, header: int, body: list[int], headings: Headings) -> dict[str, int]:
    """The column of each key. The others must be safe to skip."""
    entries: dict[int, list[Cell]] = {}
    for row in body:
        for column, value in enumerate(sheet.rows[row]):
            if value is not None:
                entries.setdefault(column, []).append((row, column))
    columns: dict[str, int] = {}
    for column, heading in enumerate(sheet.rows[header]):
        key = headings.key(heading)
        if key in columns:
            first = sheet.place(header, columns[key])
            raise ModelError(
                f"{sheet.place(header, column)}: {key} is given twice, also in {first}.",
                "Keep one.",
                key=key,
            )
        if key is not None:
            columns[key] = column
    for column in sorted(entries.keys() - columns.values()):
        _require_skippable(sheet, (header, column), entries[column], headings)
    needed = max(columns.values()) + 1
    for row in body:
        if sheet.delimited and len(sheet.rows[row]) < needed:
            raise ModelError(
                f"{sheet.place(row, len(sheet.rows[row]))}: the row ends before the columns do.",
                "Give it a separator for each column, even for an empty one, or delete it.",
            )
    return columns


def _require_skippable(sheet: Sheet, top: Cell, entries: list[Cell], headings: Headings) -> None:
    heading = str(_at(sheet, top) or "")
    values = [_at(sheet, cell) for cell in entries]
    quantities = [cell for cell in entries if _is_quantity(_at(sheet, cell))]
    if _NO_HEADING.fullmatch(heading):
        row_numbers = top[1] == 0 and all(str(value).isdigit() for value in values)
        spilt = sheet.delimited and top[1] >= len(sheet.rows[top[0]])
        if (quantities and not row_numbers) or spilt:
            raise ModelError(
                f"{sheet.place(*(quantities or entries)[0])}: this value has no column name above "
                "it.",
                "Add one, or check the row for a stray separator or an unquoted decimal comma.",
            )
    elif not _NOTE_HEADING.search(heading):
        text_keys = [key for key in headings.keys if key.endswith(_TEXT_KEYS)]
        misspelt = difflib.get_close_matches(
            heading.lower(), text_keys, cutoff=_MISSPELLING_LIKENESS
        )
        if quantities or misspelt or any(_rule(value) in ABANDONMENT_RULES for value in values):
            raise ModelError(
                f"{sheet.place(*top)}: unknown column {checks.shown(heading)}.",
                f"{checks.suggestion(heading, headings.keys)} To skip it, start its name with #.",
                key=heading,
            )


def _settings(
    sheet: Sheet, header: int, headings: Headings, columns: Mapping[str, int]
) -> Iterator[tuple[str, Cell]]:
    """Above the table, `arrival_rate` or `discard_penalty` may stand with its value beside it."""
    taken = set(columns)
    for row in takewhile(lambda row: row < header, sheet.rows):
        filled = [(c, value) for c, value in enumerate(sheet.rows[row]) if value is not None]
        for (column, value), (beside, after) in zip(filled, [*filled[1:], (0, None)], strict=True):
            heading, _, inline = str(value).replace("=", ":").partition(":")
            key = headings.key(heading)
            # An export may state its own count of rows.
            if key is None or key in (*_LABEL_KEYS, "count"):
                continue
            if key in SETTINGS and key not in taken and after is not None and not inline:
                taken.add(key)
                yield key, (row, beside)
            elif _is_quantity(inline.strip() or after):
                raise ModelError(
                    f"{sheet.place(row, column)}: {key} stands above the table, where it would be "
                    "lost.",
                    "Give it once, as a column.",
                    key=key,
                )


def _number_texts(rows: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    for row in rows:
        for key, value in row.items():
            if isinstance(value, str) and not key.endswith(_TEXT_KEYS):
                yield from list_items(value) if key.endswith(LIST_KEYS) else [value]
                yield from numbers_in(value) if has_unit(key, value) else ()


def _read_row(
    sheet: Sheet, cells: Mapping[str, Cell], values: Mapping[str, Any], numerals: Numerals
) -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        try:
            if value is not None:
                yield key, _read_cell(key, value, numerals)
        except ModelError as error:
            name = values.get("name")
            error.station, error.key = name if isinstance(name, str) else None, key
            raise checks.placed(sheet.place(*cells[key]), error) from None


def _read_cell(key: str, value: Any, numerals: Numerals) -> Any:
    if isinstance(value, Unreadable):
        raise ModelError(f"{key}: {value.reason}", value.remedy)
    if key.endswith(_LABEL_KEYS):
        return without_apostrophes(label(value))
    if has_unit(key, value) and not key.endswith(LIST_KEYS) and not readings(str(value)):
        return numerals.with_points(key, value) if isinstance(value, str) else value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        raise ModelError(
            f"{key} = {value} is a date or a time.",
            "Format the cell as a number, and type it again.",
        )
    if key.endswith("abandons"):
        return _rule(value)
    if key.endswith("overflow") and str(value).lower() in TRUTHS:
        return TRUTHS[str(value).lower()]
    if key == "exactly":
        return TRUTHS.get(str(value).lower(), value)
    if key.rpartition(".")[2] == "start" and not _is_quantity(value):
        return label(value)
    if key.endswith(MAY_BE_INFINITE) and checks.is_infinite(value):
        return math.inf
    if key.endswith(".stations") or key == "skills":
        return tuple(value) if isinstance(value, list | tuple) else listed_names(label(value))
    if key.endswith(LIST_KEYS):
        if isinstance(value, str):
            return numerals.numbers(key, value)
        return [value] if isinstance(value, numbers.Real) else value
    value = numerals.number(key, value) if isinstance(value, str) else value
    if type(value) not in (int, float):
        return value
    # Whether the file says 2 or 2.0, a sweep's column gets the same type.
    number = checks.real(key, value)
    return int(number) if key.endswith(_WHOLE_KEYS) and number.is_integer() else number


def label(value: Any) -> str:
    """A cell as a name, with single spaces. A spreadsheet turns the name 7 into 7.0."""
    whole = isinstance(value, float) and value.is_integer()
    return unicodedata.normalize("NFC", " ".join(str(int(value) if whole else value).split()))


def listed_names(text: str) -> tuple[str, ...]:
    """The names in `north, south`, `north; south` or `["north", "south"]`."""
    inner = text[1:-1] if text[:1] + text[-1:] in ("[]", "()") else text
    names = (name.strip(" '\"") for name in re.split("[,;]", inner))
    return tuple(name for name in names if name)


def _rule(value: Any) -> str:
    return next((rule for rule in ABANDONMENT_RULES if squash(rule) == squash(str(value))), value)


def _refuse_summary(table: Table) -> None:
    """A row of totals would pass for one more station or scenario."""
    labels = [next((row[k] for k in _LABEL_KEYS if k in row), "") for row in table.rows]
    suspects = [row for row in range(1, len(labels)) if _SUMMARY.fullmatch(labels[row])]
    if len(labels) > 2 and all(labels[:-1]) and not labels[-1] and _adds_up(table.rows):
        suspects.append(len(labels) - 1)
    if suspects:
        raise ModelError(
            f"{table.place(suspects[0], 'name')}: this looks like a row of totals.",
            "Delete it or, if it is not one, give it another name.",
        )


def _adds_up(rows: list[dict[str, Any]]) -> bool:
    """Whether some number in the last row is the sum of those above it."""
    for key in rows[-1]:
        *above, last = (row.get(key, 0) for row in rows)
        numeric = all(isinstance(value, int | float) for value in (*above, last))
        if numeric and last and math.isclose(sum(above), last):
            return True
    return False
