"""The file in which a sweep keeps its finished points.

It is JSON Lines. The first line says which sweep it belongs to, and each later line is appended
whole as a point finishes. A line torn by a kill is not valid JSON, so its point is just run again.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Self

from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, replacing
from lpbandit.model.system import System
from lpbandit.results.provenance import Origin, versions
from lpbandit.support import checks
from lpbandit.support.dispatch import is_bandit
from lpbandit.sweeps.fingerprints import fingerprint
from lpbandit.sweeps.rows import Row
from lpbandit.sweeps.scenarios import Scenario

FORMAT, FORMAT_VERSION = "lpbandit sweep checkpoint", 1
_START = json.dumps({"format": FORMAT})[:-1].encode()
_SECONDS_BETWEEN_SYNCS = 5.0
_FIRST_VERSION = "0.1.0"
_DIFFERENCES = {
    "system": "another system",
    "grid": "another grid",
    "options": "other options",
    "function": "another function, or one whose code or variables have changed",
}


class Checkpoint:
    """Use it in a `with` block. `finished` has the rows of earlier runs, by scenario number."""

    def __init__(
        self,
        path: PathLike,
        function: Callable[..., Any],
        system: Any,
        scenarios: Sequence[Scenario],
        options: Mapping[str, Any],
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"checkpoint = {checks.shown(path)} is not a path.", "Name a file.")
        self._path = Path(os.path.expanduser(path))
        self._system, self._count = system, len(scenarios)
        self._call = {"function": function, "options": sorted(options.items())}
        if callable(system):
            self._call["system"] = system
        self._prints = self._call_prints() | {"grid": fingerprint(repr(list(scenarios)))}
        if is_bandit(system):  # It may be too large to write out.
            self._prints["system"] = fingerprint(system)
        self._synced = time.monotonic()
        self.finished: dict[int, list[Row]] = {}

    def __enter__(self) -> Self:
        if not (self._path.is_file() and self._path.stat().st_size):
            header: dict[str, Any] = {"format": FORMAT, "format_version": FORMAT_VERSION}
            header["provenance"] = {"versions": dict(versions())}
            model = Origin(system=self._system).provenance()["system"]
            header |= {"system": model, "fingerprints": self._prints}
            with replacing(self._path) as scratch:
                scratch.write_bytes(_line(header))
        try:
            with checks.located(str(self._path)), self._path.open("rb") as stream:
                torn = self._load(stream)
            self._file = self._path.open("ab", buffering=0)
        except OSError as error:
            raise self._unusable(error) from None
        if torn:
            self._append(b"\n")
        return self

    def __exit__(self, *_: object) -> None:
        # A function may change its own variables, such as a cache. It is still the same function.
        with self._file:
            prints = self._call_prints()
            if not prints.items() <= self._prints.items():
                self._append(_line({"fingerprints": prints}))

    def add(self, number: int, rows: list[Row]) -> None:
        self._append(_line({"point": number, "rows": rows}))

    def _call_prints(self, as_released: bool = False) -> dict[str, str]:
        return {name: fingerprint(x, as_released=as_released) for name, x in self._call.items()}

    def _append(self, line: bytes) -> None:
        try:
            while line:
                line = line[self._file.write(line) :]
            if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise self._unusable(error) from None

    def _unusable(self, error: OSError) -> ModelError:
        return ModelError(
            f"{self._path}: the checkpoint cannot be used: {error.strerror}.",
            "Check the permissions and the free space, then run the sweep again.",
        )

    def _load(self, stream: BinaryIO) -> bool:
        """Read the finished points, and say whether the last line is torn."""
        line = stream.read(len(_START))
        if line == _START:  # Another kind of file may be one enormous line.
            line += stream.readline()
        header = _record(line)
        if not {"format_version", "system", "fingerprints"} <= header.keys():
            raise ModelError("this is not a sweep's checkpoint.", "Name a new file.")
        if header["format_version"] != FORMAT_VERSION:
            raise ModelError(
                f"format_version = {header['format_version']} is not one that this lpbandit reads "
                f"({FORMAT_VERSION}).",
                "Upgrade lpbandit.",
            )
        accepted = [header["fingerprints"]]
        for line in stream:
            record = _record(line)
            if "fingerprints" in record:
                accepted.append(record["fingerprints"])
            elif record.get("point") in range(self._count) and _are_rows(record.get("rows")):
                self.finished[record["point"]] = record["rows"]
        self._require_same_sweep(header, accepted)
        return not line.endswith(b"\n")

    def _require_same_sweep(self, header: Mapping[str, Any], accepted: list[Any]) -> None:
        is_old = _version(header) == _FIRST_VERSION
        released = self._call_prints(as_released=True) if is_old else {}
        written = [prints for prints in accepted if isinstance(prints, dict)]
        same = {
            name: any(prints.get(name) in (own, released.get(name, own)) for prints in written)
            for name, own in self._prints.items()
        }
        if isinstance(self._system, System):
            was_other = any("system" in prints for prints in written)
            same["system"] = not was_other and (
                System.from_dict(header["system"]).to_dict(units=False)
                == self._system.to_dict(units=False)
            )
        differences = [words for name, words in _DIFFERENCES.items() if not same[name]]
        if not differences:
            return
        remedy = "Name a new file, or delete this one to start again."
        if is_old and same["system"] and same["grid"]:
            remedy += (
                " Version 0.1.0 wrote it, and did not always recognise a policy or a result that "
                "had been used. If you are sure that nothing has changed, add this line to the "
                f"file: {json.dumps({'fingerprints': self._call_prints()})}"
            )
        raise ModelError(
            f"this checkpoint belongs to a sweep with {' and '.join(differences)}.", remedy
        )


def _version(header: Mapping[str, Any]) -> object:
    """Of the lpbandit that wrote the file. The earliest files do not say."""
    match header:
        case {"provenance": {"versions": {"lpbandit": version}}}:
            return version
    return _FIRST_VERSION


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _record(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _are_rows(rows: Any) -> bool:
    return bool(rows) and isinstance(rows, list) and all(isinstance(row, dict) for row in rows)
