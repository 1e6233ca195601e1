"""Random numbers for testbeds, each of which depends only on a seed and on what it is for.

They come from SHAKE-256, a fixed standard, since NumPy may change its generators. Each is a
multiple of 2⁻³³, so that sums of them are exact in whatever order a library adds.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.support import checks
from lpbandit.support.arrays import Floats

# One number for all, or the two ends between which each is drawn.
Spread = float | Sequence[float]


def uniforms(count: int, *label: object) -> Floats:
    """So many numbers strictly between 0 and 1. A longer list starts with the shorter."""
    data = hashlib.shake_256("/".join(map(str, label)).encode()).digest(4 * count)
    return (np.frombuffer(data, "<u4") + 0.5) / 2**32


def ends_of(key: str, given: Any, check: Callable[[str, Any], Any] = checks.number) -> Any:
    """The low and high end of a `Spread`, each of which passes `check`."""
    is_pair = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    ends = [check(key, end) for end in (given if is_pair else (given, given))]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ModelError(
            f"{key} = {checks.shown(given)} is not a range.",
            "Give one number, or a pair (low, high) to draw from.",
            key=key,
        )
    return ends


def between(ends: Sequence[float], uniform: Any) -> Any:
    """Uniform between the ends. If those are of type `int`, on the whole numbers."""
    low, high = ends
    if isinstance(low, int):
        return low + math.floor((high - low + 1) * uniform)
    return low + (high - low) * uniform
