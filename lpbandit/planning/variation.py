"""How days and customers differ, as the user gives it: daily volumes, and the shapes of times."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.support import checks
from lpbandit.support.arrays import Floats

if TYPE_CHECKING:
    from lpbandit.engines.days.draws import Shape

# Past this, most days would be empty and a few would hold nearly every customer.
_MOST_VOLUME_CV = 3.0
# Below this, staffing takes every day to be the same.
LEAST_VARIATION = 1e-6
_SHAPE_REMEDY = (
    "Give a frozen SciPy distribution, such as scipy.stats.lognorm(0.8), a list of samples, or "
    "None for exponential times."
)


def checked_volumes(volume_cv: object, volumes: object) -> float | Floats:
    """The observed days' volumes over their mean, or else the coefficient of variation."""
    variation = 0.0 if volume_cv is None else checks.number("volume_cv", volume_cv)
    if variation > _MOST_VOLUME_CV:
        raise ModelError(
            f"volume_cv = {variation:g} is above {_MOST_VOLUME_CV:g}.",
            "Give the daily volume's standard deviation over its mean: 18% is 0.18.",
            key="volume_cv",
        )
    if volumes is None:
        return variation
    if variation:
        raise ModelError(
            "volume_cv and volumes both say how days differ.", "Keep one of them.", key="volumes"
        )
    remedy = "List each day's number of arrivals, such as [1480, 1710, 1325]."
    return _relative_to_mean("volumes", volumes, remedy)


def volume_quantiles(volumes: float | Floats, chances: Floats) -> Floats:
    """The volumes below which these shares of the days lie. `volumes` are checked, and vary."""
    from scipy.special import gammaincinv

    if isinstance(volumes, float):
        return gammaincinv(volumes**-2, chances) * volumes**2
    return np.quantile(volumes, chances, method="inverted_cdf")


def volume_slices(volumes: float | Floats, most: int) -> tuple[Floats, Floats, Floats]:
    """The days in order of volume, in slices: the chance, mean and least volume of each."""
    from scipy.special import gammainc

    if not isinstance(volumes, float):
        parts = np.array_split(np.sort(volumes), min(most, len(volumes)))
        chances, means, least = np.array([(len(x) / len(volumes), x.mean(), x[0]) for x in parts]).T
        return chances, means, least
    if volumes < LEAST_VARIATION:
        return np.ones(1), np.ones(1), np.ones(1)
    edges = volume_quantiles(volumes, np.linspace(0, 1, most + 1))
    means = most * np.diff(gammainc(volumes**-2 + 1, edges / volumes**2))
    return np.full(most, 1 / most), means, edges[:-1]


def shape_of_times(key: str, given: Any) -> Shape:
    """A distribution or samples of times, checked and scaled to a mean of 1."""
    if given is None:
        return lambda generator, count: generator.standard_exponential(count)
    if not hasattr(given, "support"):
        samples = _relative_to_mean(key, given, _SHAPE_REMEDY)
        return lambda generator, count: samples[generator.integers(len(samples), size=count)]
    try:
        mean, least = float(given.mean()), float(given.support()[0])
    except TypeError:
        raise ModelError(
            f"{key} is not one distribution with its parameters set.", _SHAPE_REMEDY, key=key
        ) from None
    if least < 0:
        raise ModelError(
            f"{key} can be negative: its distribution starts at {least:g}.",
            "Use one of times, such as scipy.stats.lognorm or gamma, with loc = 0.",
            key=key,
        )
    if not 0 < mean < math.inf:
        raise ModelError(
            f"{key} has a mean of {mean:g}, so it cannot be scaled to a station's mean.",
            "Use a distribution whose mean is finite and above 0.",
            key=key,
        )
    if hasattr(given, "rvs"):
        return lambda generator, count: given.rvs(size=count, random_state=generator) / mean
    return lambda generator, count: given.sample(count, rng=generator) / mean


def _relative_to_mean(key: str, given: Any, remedy: str) -> Floats:
    """A list of numbers or durations of 0 or more, divided by their mean."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    if not is_list or getattr(given, "ndim", 1) != 1:
        raise ModelError(f"{key} = {checks.shown(given)} is not a list.", remedy, key=key)
    with checks.keyed(key):
        if hasattr(given, "dtype") and (values := np.asarray(given)).dtype.kind in "iufm":
            values = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values
        else:
            values = np.array([checks.real(f"{key}[{i}]", x) for i, x in enumerate(given)])
        values = values.astype(np.float64)
        for i in np.flatnonzero(~((values >= 0) & (values <= checks.LARGEST)))[:1]:
            checks.number(f"{key}[{i}]", values[i])
    if not values.any():
        raise ModelError(f"{key} has no value above 0.", remedy, key=key)
    return values / values.mean()
