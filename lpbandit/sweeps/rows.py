"""What a function returns, as flat rows, and those rows as the sweep's table.

Rows hold only numbers, text, booleans and `None`, which JSON keeps to the last digit. So the table
is the same whether a row comes from this process, a worker or a checkpoint.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.results.result import Result
from lpbandit.sweeps.frames import show_in_brief
from lpbandit.sweeps.scenarios import LABEL, Scenario

ERROR = "error"
Row = dict[str, Any]
_INTERVAL_ENDS = ("low", "high")
_LARGEST_EXACT_FLOAT = 2**53


def rows_of(value: Any, scenario_keys: Sequence[str]) -> list[Row]:
    """One row or, for a DataFrame, one for each of its rows."""
    if isinstance(value, pd.DataFrame):
        numbered = value.index.names == [None] and value.index.equals(pd.RangeIndex(len(value)))
        frame = value if numbered else value.reset_index(allow_duplicates=True)
        rows = [zip(frame.columns, row, strict=True) for row in frame.itertuples(index=False)]
        flat = [[pair for key, item in row for pair in _flat(_name(key), item)] for row in rows]
    else:
        flat = [[] if value is None else list(_flat("", value))]
    return [_without_clashes(pairs, [*scenario_keys, ERROR]) for pairs in flat or [[]]]


def failure(error: BaseException) -> list[Row]:
    return [{ERROR: f"{type(error).__name__}: {error}"}]


def to_frame(scenarios: Sequence[Scenario], results: Sequence[list[Row]]) -> pd.DataFrame:
    """The scenarios' columns, then the results', then `error`. Plots read `attrs["varied"]`."""
    rows = [scenario | row for scenario, own in zip(scenarios, results, strict=True) for row in own]
    names = {name: None for row in (*scenarios, *rows) for name in row if name != ERROR}
    columns = {name: _column([row.get(name) for row in rows]) for name in names}
    # An interval that only some rows have is already there, as its parts.
    split = {name.partition(".")[0] for name in names if "." in name}
    empty = {name for name in split & names.keys() if columns[name].isna().all()}
    frame = pd.DataFrame({name: column for name, column in columns.items() if name not in empty})
    frame[ERROR] = pd.Series([row.get(ERROR) for row in rows], dtype="str")
    keys = list({key: None for scenario in scenarios for key in scenario if key in frame})
    varied = [key for key in keys if frame[key].astype(str).nunique(dropna=False) > 1]
    frame.attrs["varied"] = [LABEL] if LABEL in varied else varied or keys
    show_in_brief(frame, [name for name in frame if name not in keys])
    return frame


def _column(values: list[Any]) -> pd.Series:
    if all(value is None for value in values):
        return pd.Series(np.nan, index=range(len(values)))
    column = pd.Series(values)
    # Beside a gap whole numbers become floats, which would round a long one, such as a seed.
    has_long = any(type(value) is int and abs(value) > _LARGEST_EXACT_FLOAT for value in values)
    return pd.Series(values, dtype=object) if has_long and column.dtype.kind == "f" else column


def _flat(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Columns for a value, with dotted names for its parts."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    parts = _parts(name, value)
    if parts is None:
        yield name or "value", _scalar(value)
        return
    unnamed = not name and isinstance(value, list | tuple) and not hasattr(value, "_fields")
    owner = "value" if unnamed else name
    for key, part in parts:
        yield from _flat(f"{owner}.{_name(key)}" if owner else _name(key), part)


def _parts(name: str, value: Any) -> list[tuple[Any, Any]] | None:
    if isinstance(value, Result):
        return _attributes(value)
    if isinstance(value, Mapping | pd.Series):
        return list(value.items())
    if isinstance(value, pd.DataFrame):
        return list(value.iterrows())
    if isinstance(value, list | tuple):
        interval = len(value) == 2 and "interval" in name
        keys = getattr(value, "_fields", _INTERVAL_ENDS if interval else range(len(value)))
        return list(zip(keys, value, strict=True))
    if is_dataclass(value):
        return [(field.name, getattr(value, field.name)) for field in fields(value)]
    return None


def _attributes(result: Result) -> list[tuple[str, Any]]:
    """A result's numbers, words, intervals, dicts and classes, and the kinds if those can vary."""
    kept = numbers.Real | np.generic | str | tuple | Mapping
    attributes = []
    for field in fields(result):
        value = getattr(result, field.name)
        absent_figure = value is None and "meaning" in field.metadata
        wanted = absent_figure or field.name == "intervals" or isinstance(value, kept)
        if wanted and not field.name.startswith("_"):
            attributes.append((field.name, value))
    if result._kinds:
        attributes.append(("kinds", {name: kind for name, _, kind, _ in result._rows() if kind}))
    by_class = [(name, getattr(result, name, None)) for name in ("classes", "class_intervals")]
    return attributes + [pair for pair in by_class if isinstance(pair[1], pd.DataFrame)]


def _scalar(value: Any) -> Any:
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real | Decimal) else str(value)


def _name(key: Any) -> str:
    return ".".join(filter(None, map(str, key))) if isinstance(key, tuple) else str(key)


def _without_clashes(pairs: list[tuple[str, Any]], reserved: Sequence[str]) -> Row:
    row: Row = {}
    for name, value in pairs:
        while name in row or name in reserved:
            name = f"result.{name}"
        row[name] = value
    return row
