"""How the engines compile their kernels."""

from collections.abc import Callable
from typing import Any

import numba


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles on first use, and keeps the result on disk if it can."""
    options.update(nogil=True, error_model="numpy")

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # No folder can be written to, so each process compiles afresh.
            return numba.njit(**options)(function)

    return compile_lazily
