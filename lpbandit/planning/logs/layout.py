"""Which of a log's headings hold what, and which of its rows to keep."""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.io.tables import squash
from lpbandit.support import checks

STAMPS = ("arrival", "answered", "ended")
_MOST_HEADINGS_SHOWN = 30
# The headings that need no option, the preferred one first. A + joins a date and a time of day.
_OF_BOTH = {
    "arrival": "arrival arrival_time date+time",
    "wait": "wait wait_time waiting_time",
    "service": "service service_time",
    **{key: key for key in ("outcome", "station", "class")},
}
_OF_CALLS = _OF_BOTH | {"answered": "answered", "ended": "ended"}
_OF_REPORTS = _OF_BOTH | {
    "arrival": f"{_OF_BOTH['arrival']} date+start date+interval start interval interval_start",
    "wait": f"{_OF_BOTH['wait']} asa",
    "service": f"{_OF_BOTH['service']} aht",
    "calls": "calls offered calls_offered",
    "abandoned": "abandoned calls_abandoned",
}
_COMPLETE = {"arrival", "wait", "service", "outcome"}


@functools.lru_cache(maxsize=1024)
def plain(heading: str) -> str:
    """A heading without its case and spacing, a comment mark, or a note that it is in seconds."""
    return re.sub(r"^#|[(\[](s|secs?|seconds)[)\]]$", "", squash(heading))


def _names(header: Sequence[Any]) -> list[str]:
    return ["" if heading is None else plain(str(heading)) for heading in header]


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set) else [given]


class Layout:
    """`header` names the columns of a file that does not. `where` has the values to keep, under
    the key by which their column's cells are handed over.
    """

    keys_of_a_table = 5

    def __init__(self, columns: Any, header: Any, where: Any) -> None:
        for key, given, kind, example in (
            ("columns", columns, Mapping, {"wait": "q_time"}),
            ("where", where, Mapping, {"leg": "Queue"}),
            ("header", header, list | tuple, ["arrival", "wait", "service", "outcome"]),
        ):
            if given is not None and not isinstance(given, kind):
                reason = f"{key} = {checks.shown(given)} is not a {type(example).__name__}."
                raise ModelError(reason, f"Write, for example, {example}.", key=key)
        with checks.located("columns"):
            checks.known_keys(columns or {}, _OF_CALLS | _OF_REPORTS)
        self.header = list(header or ())
        self.where = {f"where {name}": _listed(kept) for name, kept in (where or {}).items()}
        self._given = {key: [key.removeprefix("where ")] for key in self.where}
        self._unwanted = {key for key, given in (columns or {}).items() if given is None}
        for key in (key for key in columns or {} if key not in self._unwanted):
            self._given[key] = list(map(str, _listed(columns[key])))
            if not 1 <= len(self._given[key]) <= (2 if key in STAMPS else 1):
                raise ModelError(
                    f"columns: {key} = {checks.shown(columns[key])} is not one column.",
                    "Only a timestamp may have two: a date and a time of day.",
                    key=key,
                )

    def _found(self, header: Sequence[Any]) -> dict[str, list[str]]:
        present = set(_names(header))

        def among(usual: Mapping[str, str]) -> dict[str, list[str]]:
            choices = {key: [c.split("+") for c in text.split()] for key, text in usual.items()}
            choices |= {k: [x] for k, x in self._given.items() if k in usual or k in self.where}
            return {
                key: names
                for key in choices
                for names in reversed(choices[key])
                if key not in self._unwanted and present.issuperset(map(plain, names))
            }

        calls, report = among(_OF_CALLS), among(_OF_REPORTS)
        # A log that lacks nothing needs no column that would stand in for another.
        if calls.keys() >= _COMPLETE and "calls" not in self._given:
            return {k: x for k, x in calls.items() if k not in STAMPS[1:] or k in self._given}
        return report if "calls" in report else calls

    def count(self, row: Sequence[Any]) -> int:
        if self.header:
            return int(len(row) == len(self.header))
        # The word "answered" is also an outcome, and does not make its row a header.
        return len(self._found(row).keys() - {"answered"})

    def positions(self, header: Sequence[Any]) -> dict[str, int]:
        """The column of each key. That of `KEY_clock` is the time of day, if it stands apart."""
        found, squashed = self._found(header), _names(header)
        for key, names in self._given.items():
            if not set(squashed).issuperset(map(plain, names)):
                raise _missing(key, names, header)
        if key := next((key for key in self._given if key not in found), ""):
            raise ModelError(
                f"columns: {key} has no place in this file.",
                "A report by interval has calls and abandoned, and a log of single calls has "
                "answered and ended.",
                key=key,
            )
        if not found.keys() & STAMPS:
            raise _missing("arrival", ["arrival"], header)
        positions = {}
        for key, names in found.items():
            for part, name in zip((key, f"{key}_clock"), names, strict=False):
                if squashed.count(plain(name)) > 1:
                    raise ModelError(f"two columns are named {name!r}.", "Keep one.", key=key)
                positions[part] = squashed.index(plain(name))
        return positions


def _missing(key: str, names: list[str], header: Sequence[Any]) -> ModelError:
    named = [checks.shown(heading) for heading in header if heading not in (None, "")]
    listed = ", ".join(named[:_MOST_HEADINGS_SHOWN]) or "none"
    more = ", ..." if len(named) > _MOST_HEADINGS_SHOWN else ""
    remedy = (
        f"Name the one that holds the {key}: columns={{{key!r}: NAME}}, or --column {key}=NAME."
    )
    if key.startswith("where "):
        key, remedy = "where", "Name one of them in the option where."
    return ModelError(
        f"there is no column {' and '.join(map(repr, names))}; there are {listed}{more}.",
        f"{remedy} If no row names the columns, list them in the option header.",
        key=key,
    )
