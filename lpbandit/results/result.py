"""What every result shares: it is frozen, says what kind each number is, and prints its answer."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np

from lpbandit.console import readable, without_symbols
from lpbandit.errors import ModelError
from lpbandit.results import notebook
from lpbandit.results.provenance import Traced, as_comments
from lpbandit.results.wording import DOWN, UP, Units, rounded
from lpbandit.support import checks
from lpbandit.support.lazy import pd

EXACT, LOWER, UPPER, ESTIMATE = "exact", "lower bound", "upper bound", "estimate"
WITHIN_BOUNDS = "within the bounds"
_MOST_ROWS, _MOST_IN_CELL, _WIDTH = 24, 8, 96
# A notebook has room for a whole day of half hours.
_MOST_SHOWN = 48
# The answer in plain words: each line is a short label and a sentence or two.
Summary = list[tuple[str, str]]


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


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(field,))
@dataclass(frozen=True, eq=False, repr=False)
class Result(Traced):
    """Each subclass is a frozen dataclass, as in `class Optimum(Result, title="Optimum")`.

    `_summary` is printed first, then the fields made by `figure` and `table` that are not `None`.
    Other fields are not, and `to_dict` leaves out those whose names start with an underscore.
    """

    title: ClassVar[str] = ""
    # A longer table is printed without its middle.
    _most_rows: ClassVar[int] = _MOST_ROWS

    # The kinds of the fields that were given a `Figure`.
    _kinds: Mapping[str, str] = field(default_factory=dict, kw_only=True)

    def __init_subclass__(cls, title: str = "") -> None:
        cls.title = title or cls.title
        dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)

    def __post_init__(self) -> None:
        given = {name: x for name, x in vars(self).items() if isinstance(x, Figure)}
        kinds = {**self._kinds, **{name: x.kind for name, x in given.items()}}
        vars(self).update({name: float(x) for name, x in given.items()}, _kinds=kinds)

    def _figure(self, name: str) -> Figure:
        """One figure with its kind, to pass on to another result."""
        return next(Figure(value, kind) for key, value, kind, _ in self._rows() if key == name)

    @property
    def _units(self) -> Units:
        system = self._origin.system
        return Units() if system is None else system.units

    def _summary(self) -> Summary:
        """The answer, for someone who has not read the paper. It is worked out only to print."""
        return []

    def _notes(self) -> Sequence[str]:
        """Sentences to print at the end: by default its `notes`, if it has that field."""
        return getattr(self, "notes", ())

    def _label(self, meaning: str) -> str:
        """A figure's usual meaning, reworded where the model makes it untrue."""
        return meaning

    def _rows(self) -> list[tuple[str, Any, str, str]]:
        described = ((f.name, f.metadata) for f in fields(self) if "meaning" in f.metadata)
        return [
            (name, value, self._kinds.get(name, usual["kind"]), self._label(usual["meaning"]))
            for name, usual in described
            if (value := getattr(self, name)) is not None
        ]

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        return [
            (f.metadata["table"], frame)
            for f in fields(self)
            if "table" in f.metadata and (frame := getattr(self, f.name)) is not None
        ]

    def to_frame(self) -> pd.DataFrame:
        """A row for each figure: its value, its kind and its meaning."""
        from lpbandit.results.latex import FigureFrame

        columns = ["figure", "value", "kind", "meaning"]
        frame = FigureFrame(self._rows(), columns=columns).set_index("figure")
        frame.attrs["provenance"] = self.provenance
        return frame

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values that JSON can hold, and `kinds` for the figures."""
        public = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        return plain(public | {"kinds": {name: kind for name, _, kind, _ in self._rows() if kind}})

    def to_latex(self, table: str | None = None, *, digits: int = 6) -> str:
        """The figures as a LaTeX `tabular` that needs no package, with the provenance in comments.

        `table` names one of the result's tables to give instead. Numbers have `digits`
        significant digits, and a figure that is a bound is rounded to its safe side.
        """
        from lpbandit.results.latex import tabular

        frames = {name: x for name, x in vars(self).items() if hasattr(x, "columns")}
        if table is not None and table not in list(frames):
            raise ModelError(
                f"this result has no table named {checks.shown(table)}.",
                f"Leave it out for the figures. Its tables are: {', '.join(frames) or 'none'}.",
                key="table",
            )
        digits = checks.whole("digits", digits, most=17)
        frame = self.to_frame() if table is None else frames[table]
        if table is None:
            frame["value"] = [_outward(x, kind, digits) for _, x, kind, _ in self._rows()]
        flat = frame.reset_index(allow_duplicates=True) if has_labels(frame) else frame
        return tabular(flat, digits, as_comments(self.provenance))

    def _own_letters(self) -> set[str]:
        """The runs of letters beyond ASCII in the user's names, to keep if the console has them."""
        system, units = self._origin.system, self._units
        words = [units.time_unit, units.money_unit, *self._origin.options.values()]
        words += [] if system is None else [*system.names, *getattr(system, "class_names", ())]
        words.append(getattr(vars(self).get("policy"), "name", None))
        text = " ".join(word for word in words if isinstance(word, str))
        return set(re.findall(r"[^\x00-\x7f]+", text))

    def __repr__(self) -> str:
        own = self._own_letters()

        def spell(text: str) -> str:
            return without_symbols(text, own)

        rows = [
            (n, readable(cell(x)), kind, spell(meaning)) for n, x, kind, meaning in self._rows()
        ]
        # A dict may be long, so it overruns its own row and does not widen the others.
        narrow = [row for row in rows if not isinstance(getattr(self, row[0], None), Mapping)]
        widths = [max(map(len, column)) for column in zip(*narrow or rows, strict=True)]
        lines = [spell(self.title)]
        if summary := self._summary():
            lines += [summary_text(summary, spell), "", "Figures"]
        lines += ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows]
        for title, frame in self._tables():
            lines += ["", *[spell(title)] * bool(title), frame_text(frame, self._most_rows)]
        notes = [textwrap.fill(spell(note), _WIDTH) for note in self._notes()]
        return "\n".join([*lines, *([""] if notes else []), *notes])

    def _repr_html_(self) -> str:
        with notebook.wording():
            summary = self._summary()
            notes = self._notes()
        rows = [(name, cell(value), kind, meaning) for name, value, kind, meaning in self._rows()]
        parts = [notebook.table((), rows, left=[2, 3])]
        parts += [notebook.paragraph(text, label) for label, text in summary]
        for title, frame in self._tables():
            if len(frame):
                parts += [notebook.heading(title), notebook.frame_table(frame, _MOST_SHOWN)]
        return notebook.panel(self.title, *parts, *map(notebook.paragraph, notes))


def with_ends(*names: str) -> list[str]:
    """The columns of these estimates: each value, then the two ends of its interval."""
    return [name + end for name in names for end in ("", "_low", "_high")]


def intervals_of(estimates: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """A row for each measure, whose estimate is its value, its low end and its high end."""
    ends = {name: (float(low), float(high)) for name, (_, low, high) in estimates.items()}
    return pd.DataFrame(ends, index=["low", "high"]).T.rename_axis("measure")


def _outward(value: Any, kind: str, digits: int) -> Any:
    side = UP if kind.startswith(UPPER) else DOWN if kind.startswith(LOWER) else 0
    return rounded(value, digits, side) if isinstance(value, float) else value


def summary_text(summary: Summary, spell: Callable[[str], str] = readable) -> str:
    """The sentences beside their labels. An empty one is left out."""
    lines = [(label, spell(text)) for label, text in summary if text]
    indent = max(len(label) for label, _ in lines) + 4
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False, break_long_words=False
    )
    return "\n".join(wrapper.fill(f"  {label}".ljust(indent) + text) for label, text in lines)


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
        more = ", ..." if len(value) > _MOST_IN_CELL else ""
        return f"({', '.join(map(cell, value[:_MOST_IN_CELL]))}{more})"
    return str(value)


def frame_text(frame: pd.DataFrame, most_rows: int | None = None) -> str:
    """A DataFrame as a terminal shows it."""
    if frame.empty:
        return "(none)"
    shown = frame.rename_axis(index=None, columns=frame.index.name) if frame.index.name else frame
    shown = shown.rename(index=_readable_label, columns=_readable_label)
    text = shown.to_string(
        index=has_labels(frame), max_rows=most_rows, float_format="{:.6g}".format, na_rep="-"
    )
    return readable(text)


def _readable_label(label: Any) -> Any:
    """Spelt before the table is laid out, so that its columns stay in line."""
    return readable(label) if isinstance(label, str) else label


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
