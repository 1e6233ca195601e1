"""How much the daily volume may vary, for staffing and for simulated days alike."""

from __future__ import annotations

from lpbandit.errors import ModelError
from lpbandit.support import checks

# Past this, most days would be empty and a few would hold nearly every customer.
_MOST_VOLUME_CV = 3.0


def checked_variation(volume_cv: object) -> float:
    """A user's `volume_cv`. None means that every day is alike."""
    variation = 0.0 if volume_cv is None else checks.number("volume_cv", volume_cv)
    if variation > _MOST_VOLUME_CV:
        raise ModelError(
            f"volume_cv = {variation:g} is above {_MOST_VOLUME_CV:g}.",
            "Give the daily volume's standard deviation over its mean: 18% is 0.18.",
            key="volume_cv",
        )
    return variation
