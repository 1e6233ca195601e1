"""Text files as people save them: any usual encoding, a size limit, and strict JSON and TOML."""

from __future__ import annotations

import gzip
import io
import json
import os
import re
import string
import tomllib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import chardet

from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike
from lpbandit.model import station
from lpbandit.support import checks

MOST_BYTES = 20 * 10**6
MOST_SAVED_BYTES = 500 * 10**6
MOST_DEPTH = 30
MAY_BE_INFINITE = (*station.MAY_BE_INFINITE, "discard_penalty")
# By word, the keys that JSON may give it to. An arm's own checks say where it has a NaN.
_NOT_FINITE = {
    "Infinity": MAY_BE_INFINITE,
    "-Infinity": ("rewards",),
    "NaN": ("rewards", "transitions", "rates"),
}
_BLOCK_BYTES = 2**20
_GZIP_MARK = b"\x1f\x8b"

_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
# Byte-order marks as Windows-1252 shows them. Such a file is damaged, and not in that encoding.
_MISREAD_MARKS = ("ï»¿", "ÿþ", "þÿ")
_CONTROL_CHARACTERS = [chr(code) for code in range(32) if chr(code) not in string.whitespace]
_JSON_TOKEN = re.compile(r'(?P<string>"(?:[^"\\]|\\.)*+")(?P<colon>\s*:)?|[{}]|NaN|-?Infinity')
_PYTHON_SPELLING = re.compile(r"(?<=[\s=,\[-])(True|False|Inf|\.\d+)(?=\s*([],}]|$))")
# tomllib takes quadratic time over a dotted key.
_LONG_DOTTED_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MOST_DEPTH}}}"""
)
_TOO_DEEP = f"it is nested more than {MOST_DEPTH} levels deep.", "Check that it is the right file."


def read_json(path: PathLike) -> Any:
    """The contents of a JSON file. Any fault is a `ModelError` that names the file."""
    with checks.located(str(path)):
        return parse_json(decode(read_bytes(path, MOST_SAVED_BYTES)))


def read_bytes(path: PathLike, most_bytes: int = MOST_BYTES) -> bytes:
    """The contents of a file or pipe, which must not be longer than `most_bytes`."""
    try:
        file = Path(os.path.expanduser(path))
        if file.is_dir():
            raise ModelError("this is a folder.", "Name a file.")
        require_size("the file", file.stat().st_size, most_bytes)
        data = bytearray()
        with file.open("rb") as stream:
            while block := stream.read(_BLOCK_BYTES):
                data += block
                require_size("the file", len(data), most_bytes)
    except ModelError:
        raise
    except FileNotFoundError:
        raise ModelError("there is no such file.", "Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot be read: {reason}.", "Check the path and permissions.") from None
    return bytes(data)


def unzipped(data: bytes, most_bytes: int) -> bytes:
    """What a gzip file holds, which must not be longer than `most_bytes`. Other data stay as is."""
    if not data.startswith(_GZIP_MARK):
        return data
    try:
        # Measure before keeping anything, so that a small file cannot fill the memory.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while stream.read(_BLOCK_BYTES):
                require_size("unpacked, the file", stream.tell(), most_bytes)
            stream.seek(0)
            return stream.read()
    except (OSError, EOFError, zlib.error):
        raise ModelError("the gzip file is damaged or cut short.", "Copy it again.") from None


def require_size(what: str, size: int, most_bytes: int, remedy: str = "Use a smaller one.") -> None:
    if size > most_bytes:
        raise ModelError(f"{what} is over the limit of {most_bytes / 1e6:g} MB.", remedy)


def decode(data: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    not_text = ModelError("this is not text in one known encoding.", "Save it as UTF-8 text.")
    # Padding at the end would mislead the detector, but wide characters must stay whole.
    sample = data.rstrip(b"\x1a\0")
    sample = data[: (len(sample) + 3) // 4 * 4] if b"\0" in sample else sample
    found = chardet.detect(sample, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    try:
        text = data.decode(found["encoding"] or "utf-8").lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeError:
        raise not_text from None
    if text.startswith(_MISREAD_MARKS):
        raise not_text
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # A search for each is ten times as fast as one regular expression.
    if places := [text.index(code) for code in _CONTROL_CHARACTERS if code in text]:
        first = min(places)
        raise ModelError(
            f"line {line_at(text, first)}: the control character {text[first]!r} is not text.",
            "Remove it, or save the file as UTF-8 text.",
        )
    if not text or text.isspace():
        raise ModelError("the file is empty.", "Check that it was saved.")
    return text


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def parse_json(text: str) -> Any:
    """JSON without the repeated keys, NaN and misplaced Infinity that Python would let through."""
    has_repeats = False

    def table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        nonlocal has_repeats
        result = dict(pairs)
        has_repeats = has_repeats or len(result) < len(pairs)
        return result

    try:
        document = _bounded(lambda: json.loads(text, object_pairs_hook=table))
    except json.JSONDecodeError as error:
        raise ModelError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}).",
            "Check the commas, brackets and double quotes there; JSON has no comments.",
        ) from None
    if has_repeats or "NaN" in text or "Infinity" in text:
        _refuse_lapses(text)
    return document


def _refuse_lapses(text: str) -> None:
    """Find a repeated key or a non-finite number, whose place `json` does not tell."""
    open_tables: list[set[str]] = []
    key = "a value"
    for token in _JSON_TOKEN.finditer(text):
        fault = None
        if token[0] == "{":
            open_tables.append(set())
        elif token[0] == "}":
            open_tables.pop()
        elif token["colon"]:
            key = json.loads(token["string"])
            if key in open_tables[-1]:
                fault = f"{key} is given twice.", "Keep one."
            open_tables[-1].add(key)
        elif not token["string"] and key not in _NOT_FINITE.get(token[0], ()):
            fault = f"{key} = {token[0]} is not finite.", "Write a finite number."
        if fault:
            raise ModelError(f"line {line_at(text, token.start())}: {fault[0]}", fault[1], key=key)


def parse_toml(text: str) -> dict[str, Any]:
    if _LONG_DOTTED_KEY.search(text):
        raise ModelError(*_TOO_DEEP)
    try:
        return _bounded(lambda: tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise _toml_fault(text, str(error)) from None


def _toml_fault(text: str, message: str) -> ModelError:
    reason, _, place = message.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    stated = re.search(r"line (\d+)", place)
    number = min(int(stated[1]), len(lines)) if stated else len(lines)
    line = lines[number - 1].strip()
    if reason.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        parts = "station with its own [[stations]] and each class with its own [[classes]]"
        parts = "arm with its own [[arms]]" if "[arms]" in text else parts
        return ModelError(
            f"line {number}: {checks.shown(line)} repeats a key that is already given.",
            f"Keep one. Start each {parts}, in double brackets, and put the system's keys above "
            "them all.",
        )
    if checks.is_infinite(value := line.partition("#")[0].partition("=")[2].strip()):
        reason = f"TOML spells infinity inf, and not {value}" if value != "inf" else reason
    elif found := _PYTHON_SPELLING.search(line.partition("#")[0]):
        spelt = f"0{found[0]}" if found[0].startswith(".") else found[0].lower()
        reason = f"TOML writes {spelt}, and not {found[0]}"
    if "\N{NO-BREAK SPACE}" in lines[number - 1]:
        reason = "it has a no-break space"
    return ModelError(
        f"line {number}: {checks.shown(line)} is not valid TOML ({reason}).",
        'Write key = value, with text in straight quotes ("north") and numbers with a decimal '
        "point (0.5).",
    )


def _bounded(parse: Callable[[], Any]) -> Any:
    """The parsed document, unless its depth or its digits are more than Python can handle."""
    try:
        document = parse()
    except RecursionError:
        raise ModelError(*_TOO_DEEP) from None
    except (ModelError, json.JSONDecodeError, tomllib.TOMLDecodeError):
        raise
    except ValueError:
        raise ModelError("a number has thousands of digits.", "Write a shorter one.") from None
    level = [document]
    for _ in range(MOST_DEPTH + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return document
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
    raise ModelError(*_TOO_DEEP)
