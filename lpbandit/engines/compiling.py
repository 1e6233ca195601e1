"""How the engines compile their kernels."""

import time
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

from lpbandit.support import budget

NOTICE = "lpbandit is compiling its fast routines. This is slow only the first time each is used."


class _Stopwatch(event.Listener):
    """Says once that we are compiling, and adds up the time. Loading from disk raises no event."""

    def __init__(self) -> None:
        self._starts: list[float] = []
        self._has_announced = False

    def on_start(self, compilation: Any) -> None:
        home = compilation.data["dispatcher"].py_func.__module__ or ""
        if not self._has_announced and home.startswith("lpbandit."):
            self._has_announced = budget.announce(NOTICE)
        self._starts.append(time.monotonic())

    def on_end(self, _: Any) -> None:
        started = self._starts.pop()
        if not self._starts:
            budget.compiling.seconds += time.monotonic() - started


event.register("numba:compile", _Stopwatch())


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles on first use, and keeps the result on disk if it can."""
    options.update(nogil=True, error_model="numpy")

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # No folder can be written to, so each process compiles afresh.
            return numba.njit(**options)(function)

    return compile_lazily
