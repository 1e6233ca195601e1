"""Models from files, tables and the bundled examples."""

from __future__ import annotations

import json
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from lpbandit.errors import ModelError
from lpbandit.io import bundled, finding, places, sheets, tables, text, workbooks
from lpbandit.io.writing import PathLike, replacing
from lpbandit.model.changes import SETTINGS
from lpbandit.model.customers import checked_penalty
from lpbandit.model.quantities import has_unit, warn_of_unlikely_wages
from lpbandit.model.station import MOST_STATIONS, RATE_OF_MEAN, STATION_KEYS
from lpbandit.model.system import System
from lpbandit.results.provenance import Subject
from lpbandit.support import checks
from lpbandit.support.dispatch import from_bandits, is_bandit
from lpbandit.support.lazy import pd

Completion = Callable[[dict[str, Any]], dict[str, Any]]
_EXAMPLE_SUFFIXES = (".toml", ".json", ".csv")
_TOML_LINE = re.compile(
    r"^[ \t]*(\[+(stations|arms)\]|(arrival_rate|stations|arms)[ \t]*=)", re.MULTILINE
)
# The key under which a team for a fitted log lists the classes that it serves.
SKILLS = "skills"
_NAMES = dict.fromkeys(("station", "station name", "site", "site name"), "name")
_HEADINGS = tables.Headings((*STATION_KEYS, *SETTINGS), _NAMES)
_TEAM_HEADINGS = tables.Headings(
    (*_HEADINGS.keys, SKILLS),
    _NAMES
    | {"team": "name", "team name": "name"}
    | dict.fromkeys(("skill", "class", "classes"), SKILLS),
)
_ABOUT_CLASSES = re.compile(r"(customer|allowed)?class(es)?(name|served|allowed)?:?")


def read(
    source: PathLike | pd.DataFrame,
    *,
    arrival_rate: float | None = None,
    discard_penalty: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Read a model from a TOML or JSON file, or from a table with a row for each station.

    A file with `arms` gives a `Bandit`, and any other a `System`.

    The table is a CSV, TSV or xlsx file, or a DataFrame. `arrival_rate` and `discard_penalty`
    supply or override those values; with classes, the first scales their rates, and the second
    holds for those that have none of their own. `sheet` names a workbook's sheet, and `decimal` is
    "." or ","; both are needed only where the file leaves it open.
    """
    return read_completed(source, None, arrival_rate, discard_penalty, sheet, decimal)


def read_completed(
    source: PathLike | pd.DataFrame,
    complete: Completion | None,
    arrival_rate: float | None = None,
    discard_penalty: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> System:
    """`read`, or with `complete`, the teams for a log: it adds the keys that they leave out."""
    tables.check_options(sheet, decimal)
    options = {"arrival_rate": arrival_rate, "discard_penalty": discard_penalty}
    overrides = {key: _checked(key, value) for key, value in options.items() if value is not None}
    if sheets.is_frame(source):
        return _from_table(sheets.from_frame(source), decimal, overrides, complete)
    if is_bandit(source):
        _require_nothing_of_routing(overrides, for_teams=complete is not None)
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"{checks.shown(source)} is not a path or a DataFrame.",
            "For a dict, use System.from_dict.",
        )
    with checks.located(str(source)):
        data = text.read_bytes(source)
        parse = _parser(Path(source).suffix.lower(), data)
        if parse is None:
            found = finding.sheet_in(data, _HEADINGS, sheet, _warn_if_about_classes)
            return _from_table(found, decimal, overrides, complete)
        # Some systems store an accent apart from its letter; the name is the same.
        content = unicodedata.normalize("NFC", text.decode(data))
        return _from_document(parse(content), content, overrides, complete)


def _checked(setting: str, value: Any) -> Any:
    if has_unit(setting, value):
        return value  # The model knows the unit to turn it into.
    return checked_penalty(value) if setting == "discard_penalty" else checks.number(setting, value)


def _parser(suffix: str, data: bytes) -> Callable[[str], Any] | None:
    """The parser of a TOML or JSON file, or `None` for a table. The contents outrank the name."""
    if workbooks.is_workbook(data):
        return None
    content = text.decode(data)
    if content.lstrip().startswith("{"):
        return text.parse_json
    if _TOML_LINE.search(content) and suffix not in (".csv", ".tsv"):
        return text.parse_toml
    return {".toml": text.parse_toml, ".json": text.parse_json}.get(suffix)


def _from_document(
    document: Any, content: str, overrides: Mapping[str, float], complete: Completion | None
) -> System:
    model = {**document, **overrides} if isinstance(document, dict) else document
    kind = System
    keys = set(model) if isinstance(model, dict) else set()
    # By its budget, a bandit whose [[arms]] is misspelt is still known for one.
    if "arms" in keys or keys & {"budget", "stations"} == {"budget"}:
        _require_nothing_of_routing(overrides, for_teams=complete is not None)
        kind = from_bandits("bandit", "Bandit")
    model = complete(model) if complete and isinstance(model, dict) else model
    # The classes' rates must be checked before they can be scaled.
    scales = isinstance(model, dict) and model.get("classes") and "arrival_rate" in overrides
    scaling = {"arrival_rate": model.pop("arrival_rate")} if scales else {}
    try:
        system = kind.from_dict(model)
    except ModelError as error:
        line = places.line_of(error, document, content)
        raise (checks.placed(f"line {line}", error) if line else error) from None
    if complete is None:  # A completion has warned already, before it changed the units.
        warn_of_unlikely_wages(model)
    return system.with_changes(scaling) if scaling else system


def _require_nothing_of_routing(overrides: Mapping[str, float], *, for_teams: bool) -> None:
    if for_teams:
        raise ModelError("this is a bandit, which has no teams.", "Give a file with stations.")
    if key := next(iter(overrides), ""):
        raise ModelError(f"this is a bandit, which has no {key}.", "Leave it out.", key=key)


def _from_table(
    sheet: sheets.Sheet,
    decimal: str | None,
    overrides: Mapping[str, float],
    complete: Completion | None,
) -> System:
    if len(sheet.rows) > MOST_STATIONS + finding.MOST_TITLE_ROWS:
        raise ModelError(f"there are {len(sheet.rows):,} rows.", f"Use at most {MOST_STATIONS:,}.")
    headings = _TEAM_HEADINGS if complete else _HEADINGS
    header = finding.find_header(sheet.rows.items(), headings).row
    for heading in (cell for row in sheet.rows if row <= header for cell in sheet.rows[row]):
        if headings.key(heading) is None:
            _warn_if_about_classes(heading)
    table = tables.read_table(sheet, headings, decimal)
    rate, penalty = (overrides[k] if k in overrides else _setting(table, k) for k in SETTINGS)
    if rate is None:
        raise ModelError(
            "arrival_rate is missing.", "Give it as a column, or as an option.", key="arrival_rate"
        )
    entries = [{k: v for k, v in row.items() if k not in SETTINGS} for row in table.rows]
    rows = [row for row, entry in enumerate(entries) if entry]
    model: dict[str, Any] = dict(zip(SETTINGS, (rate, penalty or 0.0), strict=True))
    model["stations"] = [entries[row] for row in rows]
    try:
        return System.from_dict(complete(model) if complete else model)
    except ModelError as error:
        if error.entry is None:
            raise
        key = error.key or ""
        if key not in table.keys:
            key = next((mean for mean, rate in RATE_OF_MEAN.items() if rate == key), key)
        raise checks.placed(table.place(rows[error.entry], key), error) from None


def _warn_if_about_classes(name: object) -> None:
    """Other sheets, titles and columns of words are skipped as notes, so say that this one is."""
    if _ABOUT_CLASSES.fullmatch(tables.squash(str(name))):
        warnings.warn(
            f"{name!r} is skipped, since a table cannot hold classes of customer. To have classes, "
            "write the model as TOML or JSON, like the example 'classes'.",
            stacklevel=2,
        )


def _setting(table: tables.Table, key: str) -> float | None:
    """The one value in a column that describes the whole system."""
    first = None
    for row, values in enumerate(table.rows):
        if key in values:
            with table.located(row, key):
                value = _checked(key, values[key])
                if first not in (None, value):
                    raise ModelError(
                        f"{key} = {value} differs from the {first} above it.",
                        "It belongs to the whole system: give it once, or the same in every row.",
                        key=key,
                    )
            first = value
    return first


def write(system: Subject, path: PathLike, comment: str = "") -> None:
    """Write a model file: JSON if the name says so, or else TOML with `comment` on top."""
    model = system.to_dict()
    suffix = Path(path).suffix.lower()
    if suffix in (".csv", ".tsv", ".xlsx"):
        raise ModelError(f"{path}: a model is not written as a table.", "End the name with .toml.")
    if suffix == ".json":
        content = json.dumps(model, indent=2, ensure_ascii=False) + "\n"
    else:
        content = "".join(f"# {line}\n" for line in comment.splitlines()) + tomli_w.dumps(model)
    if is_bandit(system) and len(content.encode()) > text.MOST_BYTES:
        raise ModelError(
            f"{path}: this bandit would be over the {text.MOST_BYTES // 10**6} MB that read takes.",
            "Keep its matrices with numpy.save or scipy.sparse.save_npz, and make it in Python.",
        )
    with replacing(path) as scratch:
        scratch.write_text(content, encoding="utf-8")


def examples() -> list[str]:
    """The names of the bundled example models."""
    return sorted(_example_files())


def example(name: str) -> Any:
    """A bundled example model. `examples()` lists them."""
    files = _example_files()
    if not isinstance(name, str) or name not in files:
        hint = checks.suggestion(name, sorted(files))
        raise ModelError(f"no example is named {checks.shown(name)}.", hint)
    return read(files[name])


def read_or_example(model: str, **options: Any) -> Any:
    """Read the file at this path or, if there is none, the bundled example of this name."""
    path, files = os.path.expanduser(model), _example_files()
    if model in files and not os.path.isfile(path):
        return read(files[model], **options)
    if not os.path.lexists(path):
        raise ModelError(
            f"{checks.shown(model)} is neither a file nor a bundled example.",
            f"Check the path, or use one of: {', '.join(sorted(files))}.",
        )
    return read(model, **options)


def _example_files() -> dict[str, Path]:
    files = bundled.folder("models").iterdir()
    return {file.stem: file for file in files if file.suffix in _EXAMPLE_SUFFIXES}
