"""What every result shares: it is frozen, says what kind each number is, and prints as a table."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

EXACT, LOWER, UPPER, ESTIMATE = "exact", "lower bound", "upper bound", "estimate"
WITHIN_BOUNDS = "within the bounds"
_MOST_ROWS = 24


class Figure(float):
    """A number that knows its kind, so that the kind is set where the number is computed.

    Given to a result, it overrides the field's usual kind. Arithmetic gives plain floats, since
    it may change the kind; `shifted` adds a constant and keeps it.
    """

    kind: str

    def __new__(cls, value: float, kind: str) -> Self:
        number = super().__new__(cls, value)
        number.kind = kind
        return number

    def __getnewargs__(self) -> tuple[float, str]:  # type: ignore[override]
        return float(self), self.kind

    def shifted(self, constant: float) -> Figure:
        return Figure(self + constant, self.kind)


def figure(meaning: str, kind: str = "", **options: Any) -> Any:
    """A field that prints as a row: its value, its usual kind and a few words on what it means."""
    return field(metadata={"meaning": meaning, "kind": kind}, **options)


def table(title: str, **options: Any) -> Any:
    """A DataFrame field that prints below the rows."""
    return field(metadata={"table": title}, **options)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Subclasses are `@dataclass(frozen=True, eq=False, repr=False)` and set `title`.

    Fields made by `figure` and `table` are printed, unless they are `None`. Other fields are
    not, and `to_dict` leaves out those whose names start with an underscore.
    """

    title: ClassVar[str] = ""

    # The kinds of the fields that were given a `Figure`.
    _kinds: Mapping[str, str] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        given = {name: x for name, x in vars(self).items() if isinstance(x, Figure)}
        kinds = {**self._kinds, **{name: x.kind for name, x in given.items()}}
        vars(self).update({name: float(x) for name, x in given.items()}, _kinds=kinds)

    def _figure(self, name: str) -> Figure:
        """One figure with its kind, to pass on to another result."""
        return next(Figure(value, kind) for key, value, kind, _ in self._rows() if key == name)

    def _notes(self) -> Sequence[str]:
        """Sentences to print at the end."""
        return ()

    def _rows(self) -> list[tuple[str, Any, str, str]]:
        return [
            (f.name, value, self._kinds.get(f.name, f.metadata["kind"]), f.metadata["meaning"])
            for f in fields(self)
            if "meaning" in f.metadata and (value := getattr(self, f.name)) is not None
        ]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        return [
            (f.metadata["table"], frame)
            for f in fields(self)
            if "table" in f.metadata and (frame := getattr(self, f.name)) is not None
        ]

    def to_frame(self) -> pd.DataFrame:
        """A row for each figure: its value, its kind and its meaning."""
        import pandas as pd

        columns = ["figure", "value", "kind", "meaning"]
        return pd.DataFrame(self._rows(), columns=columns).set_index("figure")

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values that JSON can hold, and `kinds` for the figures."""
        public = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        return plain(public | {"kinds": {name: kind for name, _, kind, _ in self._rows() if kind}})

    def __repr__(self) -> str:
        rows = [(name, cell(value), kind, meaning) for name, value, kind, meaning in self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows]
        for title, frame in self._tables():
            lines += ["", title, frame_text(frame, _MOST_ROWS)]
        notes = [textwrap.fill(note, 96) for note in self._notes()]
        return "\n".join([self.title, *lines, *([""] if notes else []), *notes])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(cell(value))}</td><td>{html.escape(kind)}</td>"
            f"<td style='text-align:left'>{html.escape(meaning)}</td></tr>"
            for name, value, kind, meaning in self._rows()
        )
        parts = [f"<b>{html.escape(self.title)}</b><table>{rows}</table>"]
        for title, frame in self._tables():
            shown = frame.to_html(max_rows=_MOST_ROWS, float_format="{:.6g}".format, na_rep="")
            parts.append(f"<b>{html.escape(title)}</b>{shown}")
        return "".join(parts + [f"<p>{html.escape(note)}</p>" for note in self._notes()])


def has_labels(frame: pd.DataFrame) -> bool:
    """Whether the index has a name, and so counts as a column."""
    return any(name is not None for name in frame.index.names)


def cell(value: Any) -> str:
    """A value as a table shows it."""
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {cell(item)}" for key, item in value.items())
    if isinstance(value, tuple):
        return f"({', '.join([*map(cell, value[:8]), *['...'] * (len(value) > 8)])})"
    return str(value)


def frame_text(frame: pd.DataFrame, most_rows: int | None = None) -> str:
    """A DataFrame as a terminal shows it."""
    if frame.empty:
        return "(none)"
    shown = frame.rename_axis(index=None, columns=frame.index.name) if frame.index.name else frame
    return shown.to_string(
        index=has_labels(frame), max_rows=most_rows, float_format="{:.6g}".format, na_rep="-"
    )


def plain(value: Any) -> Any:
    """Anything in a result, as JSON can hold it. A number that is not finite becomes `None`."""
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "columns"):
        return plain((value.reset_index() if has_labels(value) else value).to_dict("records"))
    return None if type(value).__name__ == "NAType" else str(value)
