"""The types of arrays that signatures name, the precision of their numbers, and their ratio."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
EPSILON = float(np.finfo(np.float64).eps)


def ratio(amounts: ArrayLike, bases: ArrayLike) -> Floats:
    """An average over nothing at all is 0."""
    shape = np.broadcast(amounts, bases).shape
    return np.divide(amounts, bases, out=np.zeros(shape), where=np.greater(bases, 0))
