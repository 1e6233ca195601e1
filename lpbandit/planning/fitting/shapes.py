"""How well Poisson arrivals and exponential times describe a log, in figures and in words.

With thousands of calls a test rejects any model, so the words go by the size of the misfit. They
call it one only if it is also more than chance would give.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from lpbandit.planning.logs.calls import Calls
from lpbandit.support.arrays import Floats
from lpbandit.support.durations import DAY

_SLOT_SECONDS = 300
_CLOSE_DISPERSION = 0.25
_CLOSE_GAP = 0.05
# The 99% points of the normal and of Kolmogorov's distribution.
_NORMAL_POINT, _KOLMOGOROV_POINT = 2.58, 1.63
_CHANCE_LEVEL = 0.01
_LEAST_TO_JUDGE = 30
_PATIENCE_QUANTILES = 2000


def arrival_dispersion(calls: Calls, edges: np.ndarray) -> tuple[float | None, str]:
    """The variance of arrivals over what Poisson gives, between neighbouring five minutes.

    Counts a and b at one rate have E[(a − b)² / (a + b)] = 1 whatever that rate is, so neither
    the day's volume nor the time of day enters.
    """
    slot = ((calls.clock - edges[0]) // _SLOT_SECONDS).astype(int)
    whole = slot // 2 < (edges[-1] - edges[0]) // (2 * _SLOT_SECONDS)
    _, pair = np.unique((calls.day * DAY + slot // 2)[whole], return_inverse=True)
    totals, differences = np.bincount(pair), np.bincount(pair, 1 - 2 * (slot[whole] % 2))
    terms = (differences**2 / totals)[totals > 1]
    if len(terms) < _LEAST_TO_JUDGE:
        return None, "There are too few calls to judge whether arrivals are Poisson."
    dispersion = float(terms.mean())
    if abs(dispersion - 1) <= max(_CLOSE_DISPERSION, _NORMAL_POINT * math.sqrt(2 / len(terms))):
        verdict = "close to Poisson"
    elif dispersion > 1:
        verdict = "burstier than Poisson, so real waits will be longer than the model's"
    else:
        verdict = "more regular than Poisson, so real waits will be shorter than the model's"
    return dispersion, (
        f"Within a day, arrivals are {verdict}: from one five minutes to the next, their "
        f"variance is {dispersion:.2f} times Poisson's."
    )


def volume_spread(volumes: np.ndarray) -> tuple[float | None, str]:
    """The coefficient of variation of the calls a day."""
    if len(volumes) < 2:
        return None, (
            "The log has one day, so the intervals cannot allow for days differing, and are too "
            "narrow for any other day."
        )
    spread, poisson = float(volumes.std(ddof=1) / volumes.mean()), volumes.mean() ** -0.5
    freedom = len(volumes) - 1
    words = (
        f"The daily volume runs from {volumes.min():,} to {volumes.max():,} calls. It varies by "
        f"{spread:.1%} of its mean, where Poisson arrivals alone would give {poisson:.1%}. "
    )
    if special.chdtrc(freedom, freedom * (spread / poisson) ** 2) > _CHANCE_LEVEL:
        return spread, words + "That may be chance."
    return spread, words + "So days differ, and a plan for the average day will miss on busy ones."


def lognormal_share_below(times: Floats, sample: Floats) -> Floats:
    """The distribution function, at `times`, of the lognormal fitted to `sample`."""
    logs = np.log(sample)
    return special.ndtr((np.log(times) - logs.mean()) / max(logs.std(), np.finfo(float).eps))


def service_shape(times: Floats) -> tuple[float | None, str]:
    """The coefficient of variation of sorted service times."""
    spread = float(times.std(ddof=1) / times.mean()) if len(times) > 1 else None
    if len(times) < _LEAST_TO_JUDGE:
        return spread, "There are too few service times to judge their shape."
    steps = np.arange(len(times) + 1) / len(times)
    exponential, lognormal = (
        max((steps[1:] - fitted).max(), (fitted - steps[:-1]).max())
        for fitted in (-np.expm1(-times / times.mean()), lognormal_share_below(times, times))
    )
    close = exponential <= max(_CLOSE_GAP, _KOLMOGOROV_POINT / math.sqrt(len(times)))
    better = ", which fits better" if lognormal < exponential else ""
    return spread, (
        f"Service times are {'close to' if close else 'not'} exponential: the share of calls over "
        f"by a given time is off by up to {100 * exponential:.1f} points, against "
        f"{100 * lognormal:.1f} for a lognormal{better}."
    )


@dataclass(frozen=True)
class PatienceCurve:
    """Kaplan and Meier's estimate of the share who would still wait after each of `times`.

    It ends where too few customers waited that long to tell. `errors` are Greenwood's.
    """

    times: Floats
    still_waiting: Floats
    errors: Floats

    @classmethod
    def of(cls, waits: Floats, abandoned: np.ndarray) -> PatienceCurve:
        waits, abandoned = waits[~np.isnan(waits)], abandoned[~np.isnan(waits)]
        times, leaving = np.unique(waits[abandoned], return_counts=True)
        at_risk = len(waits) - np.searchsorted(np.sort(waits), times)
        known = at_risk >= _LEAST_TO_JUDGE
        times, leaving, at_risk = times[known], leaving[known], at_risk[known]
        share = np.cumprod(1 - leaving / at_risk, dtype=float)
        variances = np.cumsum(leaving / (at_risk * np.maximum(at_risk - leaving, 1.0)))
        return cls(times, share, share * np.sqrt(variances))

    def verdict(self, mean_patience: float, abandoned: int) -> str:
        if abandoned == 0:
            return (
                "Nobody abandoned, so the patience is taken to be endless. The log shows only that "
                "it is above the low end of its interval."
            )
        if abandoned < _LEAST_TO_JUDGE or not len(self.times):
            return "There are too few abandonments to judge the shape of the patience."
        gaps = abs(self.still_waiting - np.exp(-self.times / mean_patience))
        close = (gaps <= np.maximum(_CLOSE_GAP, _NORMAL_POINT * self.errors)).all()
        return (
            f"Patience is {'close to' if close else 'not'} exponential: the share who would still "
            f"wait is off by up to {100 * gaps.max():.1f} points over the first "
            f"{self.times[-1]:.0f} s. The log says little about longer waits."
        )

    def sample(self, mean_patience: float) -> Floats | None:
        """Evenly spaced quantiles of the curve, continued by an exponential tail.

        No log shows the tail. It is sized to give `mean_patience` in all, where that is possible,
        so that scaling the sample to the fitted mean leaves the known part in place.
        """
        if not len(self.times):
            return None
        shares = 1 - (np.arange(_PATIENCE_QUANTILES) + 0.5) / _PATIENCE_QUANTILES
        steps = np.searchsorted(-self.still_waiting, -shares)
        beyond = steps == len(self.times)
        sample = self.times[np.minimum(steps, len(self.times) - 1)]
        if beyond.any():
            tail = np.log(self.still_waiting[-1] / shares[beyond])
            missing = _PATIENCE_QUANTILES * mean_patience - sample.sum()
            sample[beyond] += tail * (missing / tail.sum() if missing > 0 else sample.mean())
        return sample
