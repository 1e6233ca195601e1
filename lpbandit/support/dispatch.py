"""Let the public functions take a `Bandit`, whose code loads only once there is one."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, TypeVar, cast

from lpbandit.errors import ModelError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_FOLDER = "lpbandit.bandits"


def is_bandit(model: object) -> bool:
    return is_instance(model, "bandit", "Bandit")


def is_instance(value: object, module: str, name: str) -> bool:
    """Of a class of `bandits/`, which is not loaded in order to ask."""
    return isinstance(value, getattr(sys.modules.get(f"{_FOLDER}.{module}"), name, ()))


def from_bandits(module: str, name: str) -> Any:
    """A name of `bandits/`, for the layers that it stands on."""
    return getattr(import_module(f"{_FOLDER}.{module}"), name)


def names_on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A `__getattr__` for a public package, whose names in `homes` are in modules of `bandits/`."""

    def found(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return from_bandits(homes[name], name)

    return found


def version_for(model: object, function: Any) -> Any:
    """The function that does the work when this one is given the model."""
    is_ours = getattr(function, "__globals__", None) is globals()
    if is_ours and is_bandit(model):
        return from_bandits(function._module_for_bandits, function.__name__)
    return function


def or_for_bandits(module: str) -> Callable[[_Function], _Function]:
    """Given a `Bandit`, the function hands over to the one of its name in this module."""

    def decorate(function: _Function) -> _Function:
        @functools.wraps(function)
        def either(*args: Any, **options: Any) -> Any:
            key = "bandit" if "bandit" in options else "system"
            if not is_bandit(args[0] if args else options.get(key)):
                return function(*args, **options)
            args = args or (options.pop(key),)
            own = from_bandits(module, function.__name__)
            _, *others = inspect.signature(own).parameters.values()
            taken = [parameter.name for parameter in others]
            strays = [name for name in options if name not in taken]
            if len(args) - 1 > sum(p.kind != p.KEYWORD_ONLY for p in others):
                strays.append("further argument")
            if strays:
                raise ModelError(
                    f"{function.__name__} takes no {strays[0]} for a Bandit.",
                    f"Leave it out. It takes: {', '.join(taken) or 'nothing else'}.",
                    key=strays[0],
                )
            return own(*args, **options)

        see = f"It also takes a `Bandit`: see help({_FOLDER}.{module}.{function.__name__})."
        either.__doc__ = f"{inspect.getdoc(function)}\n\n{see}"
        vars(either)["_module_for_bandits"] = module
        return cast(_Function, either)

    return decorate
