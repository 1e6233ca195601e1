"""Short tables and paragraphs for a notebook. All text is escaped, and the theme sets colours."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from itertools import islice
from numbers import Real
from typing import Any

from lpbandit.support.lazy import pd

MOST_ROWS, MOST_COLUMNS = 10, 8
_MOST_IN_CELL = 5
_is_shown = ContextVar("is_shown", default=False)


@contextmanager
def wording() -> Iterator[None]:
    """Sentences that are made within this block are for a notebook."""
    token = _is_shown.set(True)
    try:
        yield
    finally:
        _is_shown.reset(token)


def either(*, printed: str, shown: str) -> str:
    """A sentence as it is `printed`, where it may name a command, or as a notebook has it."""
    return shown if _is_shown.get() else printed


def panel(title: str, *parts: str) -> str:
    """The whole of what an object shows, from parts that are already HTML."""
    # These classes stop Jupyter from reading the text between two dollar signs as algebra.
    return f"<div class='tex2jax_ignore mathjax_ignore'>{heading(title)}{''.join(parts)}</div>"


def heading(text: str) -> str:
    return text and f"<div style='margin:0.5em 0'><b>{escape(text)}</b></div>"


def paragraph(text: str, label: str = "") -> str:
    return text and f"<p>{label and f'<b>{escape(label)}.</b> '}{escape(text)}</p>"


def facts(values: Mapping[str, Any]) -> str:
    """A row for each value that is not `None`."""
    return table((), [(name, x) for name, x in values.items() if x is not None], left=[1])


def table(
    headings: Sequence[Any], rows: Iterable[Sequence[Any]], *, left: Sequence[int] = ()
) -> str:
    """Each row starts with its own heading. The columns at `left` hold words."""

    def line(row: Sequence[Any], is_top: bool = False) -> str:
        cells = []
        for place, value in enumerate(row):
            tag = "th" if is_top or not place else "td"
            side = "left" if not place or place in left else "right"
            cells.append(f"<{tag} style='text-align:{side}'>{escape(short(value))}</{tag}>")
        return f"<tr>{''.join(cells)}</tr>"

    top = f"<thead>{line(headings, True)}</thead>" if headings else ""
    body = "".join(map(line, rows))
    return body and f"<table style='margin-left:0'>{top}<tbody>{body}</tbody></table>"


def records(entries: Sequence[Mapping[str, Any]], total: int, plural: str) -> str:
    """A row for each of the first few of `total` entries, and a column for each key in use."""
    keys = list({key: None for entry in entries for key in entry})
    rows = [[entry.get(key) for key in keys] for entry in entries]
    words = [k for k, key in enumerate(keys) if any(_is_wordy(own.get(key)) for own in entries)]
    return table(keys, rows, left=words) + part_of(len(entries), total, plural)


def frame_table(frame: pd.DataFrame, most_rows: int) -> str:
    """The first rows of a DataFrame, with its index if that is more than a numbering."""
    is_numbered = frame.index.names == [None] and isinstance(frame.index, pd.RangeIndex)
    first = frame.head(most_rows)
    if not is_numbered:
        names = [name or "" for name in frame.index.names]
        first = first.reset_index(names=names, allow_duplicates=True)
    rows = first.astype(object).where(first.notna(), None).to_numpy().tolist()
    words = [k for k, column in enumerate(zip(*rows, strict=True)) if any(map(_is_wordy, column))]
    return table(list(first), rows, left=words) + part_of(len(rows), len(frame), "rows")


def _is_wordy(value: Any) -> bool:
    return not isinstance(value, Real | None)


def part_of(count: int, total: int, plural: str) -> str:
    note = f"This shows {count:,} of {total:,} {plural}."
    return f"<div style='margin-bottom:1em'>{note}</div>" if count < total else ""


def short(value: Any) -> str:
    """A value in a cell. A long list is cut, but never a user's text."""
    if isinstance(value, Mapping | list | tuple):
        first = islice(value, _MOST_IN_CELL)
        is_named = isinstance(value, Mapping)
        items = [f"{key}: {short(value[key])}" if is_named else short(key) for key in first]
        return ", ".join(items + ["…"] * (len(value) > _MOST_IN_CELL))
    if isinstance(value, Real) and not isinstance(value, bool):
        return f"{value:,}" if isinstance(value, int) else f"{value + 0.0:.6g}"
    return "" if value is None else str(value)
