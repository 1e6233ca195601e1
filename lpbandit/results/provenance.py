"""How a result was made. `recorded` notes it on whatever a public function returns.

It holds no date and no folder, so the same call gives the same record on any machine that has the
same versions.
"""

from __future__ import annotations

import copy
import functools
import inspect
import json
import math
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from lpbandit import __version__
from lpbandit.results.wording import Units
from lpbandit.support import dispatch

_Function = TypeVar("_Function", bound=Callable[..., Any])
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "pyomo", "highspy")
# The system and the seed have their own keys. The rest change no figure.
_NOT_OPTIONS = ("self", "system", "bandit", "seed", "progress", "client")
_FILE_OPTIONS = ("log", "periods", "grid", "checkpoint")
# A list or table that is longer, or nested deeper, is recorded by its size.
_MOST_ITEMS, _DEEPEST = 500, 3
_ORIGIN = "_origin"


class Subject(Protocol):
    """All that a result may ask of the model that it is about, whatever its kind."""

    @property
    def names(self) -> Sequence[str]:
        """What the user calls its parts."""

    @property
    def units(self) -> Units: ...

    def to_dict(self) -> dict[str, Any]: ...


class Provenance(dict[str, Any]):
    """`versions`, `function`, `options`, `seed` and `system`, as plain values."""

    def __deepcopy__(self, _: Any) -> Provenance:
        """pandas copies `attrs` at every step, which is slow for a large system."""
        return self


@dataclass(frozen=True)
class Origin:
    """One call, about a `Subject` if any. `versions` are given only if read from a file."""

    function: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    seed: int | None = None
    system: Any = None
    versions: Mapping[str, Any] | None = None

    def provenance(self) -> Provenance:
        # A model that may be very large has a shorter `record`.
        record = getattr(self.system, "record", None) or getattr(self.system, "to_dict", None)
        return Provenance(
            versions=dict(self.versions or versions()),
            function=self.function,
            options=copy.deepcopy(dict(self.options)),
            seed=self.seed,
            system=record and record(),
        )


class Traced:
    """What has a `provenance`: every result and every policy."""

    _origin = Origin()

    @property
    def provenance(self) -> Provenance:
        """The `versions`, `function`, `options`, `seed` and `system` that made this."""
        origin = self._origin
        if origin.system is None:
            origin = replace(origin, system=getattr(self, "system", None))
        return origin.provenance()


@functools.cache
def versions() -> Mapping[str, str | None]:
    """Of lpbandit, Python and the libraries that compute, without importing them."""
    from importlib import metadata

    found: dict[str, str | None] = {"lpbandit": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = None
    return found


def as_comments(provenance: Mapping[str, Any]) -> list[str]:
    """A line of ASCII for each key that has a value, for a file that allows comments."""
    return [f"{key}: {json.dumps(x)}" for key, x in provenance.items() if x not in (None, {})]


def recorded(function: _Function) -> _Function:
    """Give the function's result a `provenance`, or if it is a DataFrame, put it in `attrs`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def recording(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        call = signature.bind(*args, **kwargs)
        call.apply_defaults()
        given = call.arguments
        options = {k: _option(k, value) for k, value in given.items() if k not in _NOT_OPTIONS}
        system = given.get(
            "system", given.get("bandit", getattr(given.get("self"), "system", None))
        )
        if callable(system):  # It made the models of a sweep.
            options["system"], system = _described(system), None
        # A seed that was drawn afresh is known only to the result.
        reported = vars(result) if isinstance(result, Traced) else result.attrs
        seed = _described(reported.get("seed", given.get("seed")))
        return attach(result, Origin(function.__qualname__, options, seed, system))

    return cast(_Function, recording)


def attach(result: Any, origin: Origin) -> Any:
    """Note the origin on a result and its policy, and on the results inside it that have none."""
    if not isinstance(result, Traced):
        result.attrs["provenance"] = origin.provenance()
        return result
    vars(result)[_ORIGIN] = origin
    for name, part in vars(result).items():
        for item in part if name == "policy" and isinstance(part, list) else [part]:
            if isinstance(item, Traced) and (name == "policy" or _ORIGIN not in vars(item)):
                vars(item)[_ORIGIN] = origin
    return result


def without_origin(value: Any) -> Any:
    """A copy of a result or policy that does not say how it was made."""
    other = copy.copy(value)
    vars(other).pop(_ORIGIN, None)
    return other


def unwrapped(function: Any) -> Any:
    """The function inside `recorded` and `or_for_bandits`. Any other is left as it is."""
    while getattr(function, "__globals__", {}).get("__name__") in (__name__, dispatch.__name__):
        function = function.__wrapped__
    return function


def _option(name: object, value: Any, depth: int = 0) -> Any:
    if name in _FILE_OPTIONS and isinstance(value, str):
        return os.path.basename(value)
    if name == "log" and hasattr(value, "columns"):
        # Its rows are about people, and a result is passed around.
        return f"a table of {len(value):,} rows"
    return _described(value, depth)


def _described(value: Any, depth: int = 0) -> Any:
    """An argument as JSON can hold it. What cannot be written out is named."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isabs(value)):
        return os.path.basename(value)
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, functools.partial):
        return _described({"function": value.func, "args": value.args, **value.keywords}, depth)
    if isinstance(value, Traced):
        return getattr(value, "name", None) or dict(value._origin.options)
    library = type(value).__module__.partition(".")[0]
    if library == "scipy" and hasattr(value, "kwds"):  # A frozen distribution.
        return _described({"distribution": value.dist.name, "args": value.args, **value.kwds})
    is_array = library in ("numpy", "pandas") and getattr(value, "shape", None)
    if not is_array and not isinstance(value, Mapping | list | tuple | range):
        return str(getattr(value, "__name__", type(value).__name__))
    size = value.size if isinstance(value, np.ndarray) else len(value)
    if size > _MOST_ITEMS or depth > _DEEPEST:
        return f"{type(value).__name__} of {size:,} entries"
    if isinstance(value, Mapping) or hasattr(value, "columns"):
        pairs = value.items()
        return {_described(str(key)): _option(key, item, depth + 1) for key, item in pairs}
    return [_described(item, depth + 1) for item in value]
