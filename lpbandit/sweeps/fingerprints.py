"""A digest of a value that is the same in every process, and changes when the value does.

A pickle will not do: it names a function without its code, and its bytes depend on the order of
sets and on which objects are shared. Here a function is its code with the defaults, enclosed
values and globals that it uses, but not its name, comments or place in a file. A policy is what its
file holds, whatever its class keeps besides.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import hashlib
import inspect
import json
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.policies.files import Packed
from lpbandit.policies.function import FunctionPolicy
from lpbandit.policies.kinds import KINDS
from lpbandit.results.provenance import Traced, without_origin
from lpbandit.support.dispatch import from_bandits, is_bandit, is_instance
from lpbandit.sweeps.released_forms import released_form

_PACKAGE = __name__.partition(".")[0]
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def fingerprint(value: Any, *, as_released: bool = False) -> str:
    """With `as_released`, the one that version 0.1.0 gave."""
    try:
        return _Digests(as_released).of(value)
    except RecursionError:
        raise ModelError(
            "the function uses an object too deeply nested for a checkpoint to recognise.",
            "Build that object inside the function.",
        ) from None


class _Digests:
    def __init__(self, as_released: bool) -> None:
        self._as_released = as_released
        # Holding each value keeps its id from being used again.
        self._known: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any) -> str:
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return _digest(repr(value.item() if isinstance(value, np.generic) else value))
        if id(value) not in self._known:
            self._known[id(value)] = (value, "a cycle")
            parts = " ".join(self.of(part) for part in self._parts(value))
            self._known[id(value)] = (value, _digest(parts))
        return self._known[id(value)][1]

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, list | tuple):
            yield from ("sequence", *value)
        elif isinstance(value, dict):
            yield from ("dict", *value.items())
        elif isinstance(value, set | frozenset):
            yield from ("set", *sorted(map(self.of, value)))
        elif isinstance(value, np.ndarray):
            contents = value.tolist() if value.dtype.hasobject else _digest(value.tobytes())
            yield from (str(value.dtype), value.shape, contents)
        elif isinstance(value, pd.DataFrame | pd.Series):
            yield from (value.to_numpy(), *(axis.tolist() for axis in value.axes))
        elif isinstance(value, System):
            yield value.to_dict(units=False)
        elif is_bandit(value):
            yield _text(value.to_dict(units=False))
        elif is_instance(value, "arm", "Arm"):
            yield _text(value.to_dict())
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, types.CodeType):
            yield from (value.co_code, value.co_names, value.co_consts, value.co_exceptiontable)
            yield value.co_varnames[: value.co_argcount + value.co_kwonlyargcount]
        elif isinstance(value, types.FunctionType):
            yield from _function_parts(value)
        elif isinstance(value, type):
            yield from _class_parts(value)
        elif self._as_released and (form := released_form(value)):
            yield from _object_parts(form)
        elif isinstance(value, Station):
            yield value.to_dict()
        elif type(value) in KINDS.values():
            system = value.system.to_dict(units=False)
            yield _text(value._contents() | {"system": system, "words": None})
        elif _is_saved_bandit_policy(value):
            yield from (value.bandit, _text(value._contents() | {"bandit": None}))
        elif type(value) is FunctionPolicy:
            yield from (value.system, value.name, value.function)
        elif isinstance(value, Traced):
            yield from _object_parts(without_origin(value))
        else:
            yield from _object_parts(value)


def _digest(data: str | bytes) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:32]


def _is_saved_bandit_policy(value: Any) -> bool:
    is_policy = is_instance(value, "policies.base", "BanditPolicy")
    return is_policy and type(value) in from_bandits("policies.kinds", "KINDS").values()


def _text(contents: dict[str, Any]) -> str:
    """What a file holds. The callers leave out what is there for people: the units and words."""

    def written(value: Any) -> Any:
        # Another zlib may pack the same entries differently.
        return _digest(value.data) if isinstance(value, Packed) else np.asarray(value).tolist()

    text = json.dumps(contents, default=written, sort_keys=True)
    # A weight of 5 is loaded as 5.0.
    return json.dumps(json.loads(text, parse_int=float))


def _is_ours(module_name: object) -> bool:
    return str(module_name).partition(".")[0] == _PACKAGE


def is_users_code(module_name: str | None) -> bool:
    """Whether a module is the user's, as opposed to Python's, ours or an installed library's."""
    name = module_name or "__main__"
    if name.partition(".")[0] in (_PACKAGE, *sys.stdlib_module_names):
        return False
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    return name == "__main__" or _LIBRARY_FOLDERS.isdisjoint(Path(file).parts)


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    used = list(_enclosed(function))
    # A decorator may copy another function's __module__, but its globals are its own.
    home = function.__globals__.get("__name__")
    if _is_ours(home):
        # By name alone, so that a checkpoint outlives an upgrade. Only a function that was made
        # inside another encloses the user's values.
        yield function.__qualname__
        if "<locals>" in function.__qualname__:
            yield from used
        return
    if is_users_code(home):
        used += [*(function.__defaults__ or ()), function.__kwdefaults__]
        used += _named(function.__globals__, function.__code__, ("LOAD_GLOBAL", "LOAD_NAME"))
    # Of the user's own modules, whatever the code may reach as an attribute counts too.
    opened = set()
    for value in used:
        own_module = isinstance(value, types.ModuleType) and is_users_code(value.__name__)
        if own_module and value not in opened:
            opened.add(value)
            used += _named(vars(value), function.__code__, ("LOAD_ATTR", "LOAD_METHOD"))
    yield from (function.__code__, *used)


def _enclosed(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
            yield cell.cell_contents


def _named(scope: dict[str, Any], code: types.CodeType, loads: tuple[str, ...]) -> list[Any]:
    names = {step.argval for step in _instructions(code) if step.opname in loads}
    return [scope[name] for name in sorted(names) if name in scope]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__qualname__
    if is_users_code(kind.__module__):
        yield kind.__bases__
        for name, member in sorted(vars(kind).items()):
            if inspect.isfunction(member) or not name.startswith(("__", "_abc_")):
                yield name, member


def _object_parts(value: Any) -> Iterator[Any]:
    # Caches, compiled functions, static methods and properties stand for the function inside.
    if isinstance(value, functools.cached_property):
        yield value.func
        return
    for attribute in ("__wrapped__", "fget"):
        if inspect.getattr_static(value, attribute, None) is not None:
            yield getattr(value, attribute)
            return
    yield type(value)
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # Locks, open files and the like have no value to compare.
        return
    if isinstance(reduced, str):
        yield reduced
    else:
        yield from (list(part) if isinstance(part, Iterator) else part for part in reduced[1:])
