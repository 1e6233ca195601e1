"""Every failure that lpbandit reports."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from lpbandit.console import readable


class Error(Exception):
    """The base of every lpbandit failure.

    `reason` says what went wrong and `remedy` what to do; the message is the two together.
    `station` and `key` name the station and the input at fault, or are `None`. `rows` holds
    what `trade_off` had finished.
    """

    rows: Any = None

    def __init__(
        self,
        reason: str = "",
        remedy: str = "",
        *,
        station: str | None = None,
        key: str | None = None,
    ) -> None:
        super().__init__(f"{reason} {remedy}".strip())
        self.reason, self.remedy = reason, remedy
        self.station, self.key = station, key

    def __str__(self) -> str:
        return readable(super().__str__())


class ModelError(Error, ValueError):
    """Bad input: a model, a file, a policy or an argument.

    `entry` is the position, from 0, of the entry of `stations` that is at fault, or `None`.
    """

    entry: int | None = None


class NotIndexableError(ModelError):
    """An arm of a bandit has no Whittle indices.

    In this `state` of this `arm`, resting is best at the first of the two `prices`, and acting is
    best at the second, although that is higher.
    """

    arm: str
    state: Any
    prices: tuple[float, float]

    @classmethod
    def of(cls, arm: str, state: Any, low: float, high: float) -> Self:
        error = cls(
            f"arm {arm!r} is not indexable: in state {state!r}, resting is best at a price of "
            f"{low:.10g}, but acting is best at the higher price of {high:.10g}.",
            "Use policies.lp_priority or approximate, which need no indices.",
        )
        error.arm, error.state, error.prices = arm, state, (low, high)
        return error


class SolverError(Error):
    """A solve failed, or did not reach the accuracy asked for."""


class CrossCheckError(SolverError):
    """Two independent routes to one number disagree."""

    @classmethod
    def of(cls, check: str, finding: str) -> CrossCheckError:
        return cls(
            f"Cross-check failed ({check}): {finding}.",
            "This is a fault in lpbandit; please report it with the model.",
        )


class UnstableError(Error):
    """Under this policy a queue grows without limit, so no long-run averages exist."""


class DiscardsError(UnstableError, ModelError):
    """This policy turns away customers whose `discard_penalty` is infinite."""

    @classmethod
    def of(cls, policy: str, how_many: str, classes: Sequence[str], row: int) -> Self:
        """They are of the class at this `row`, if there are any `classes`."""
        whom = f" of class {classes[row]!r}" if classes else ""
        return cls(
            f"The policy {policy!r} turns away {how_many}{whom}, whose discard_penalty is inf, so "
            "it has no reward rate.",
            "Send every one to a station that is open and has room, or give a finite "
            "discard_penalty.",
            key="discard_penalty",
        )


class StoppedEarly(Error):
    """The budget ran out.

    `lower` and `upper` hold the best proven interval for the optimum so far, and `policy` the
    best policy so far. Each is `None` if there is none yet.
    """

    lower: float | None = None
    upper: float | None = None
    policy: Any = None
    # Of an open program with integer variables: the best solution so far.
    solution: Any = None


class TooLargeError(StoppedEarly):
    """The problem does not fit in memory, or is beyond the method asked for."""


class TimeLimitError(StoppedEarly, SolverError):
    """Time ran out. `lower`, `upper` and `policy` hold the best so far, if any."""

    def __init__(
        self,
        message: str,
        lower: float | None = None,
        upper: float | None = None,
        *,
        remedy: str = "",
    ) -> None:
        super().__init__(message, remedy)
        self.lower, self.upper = lower, upper

    def __str__(self) -> str:
        if self.lower is None or self.upper is None or not self.remedy:
            return super().__str__()
        interval = f"The optimum is proven to lie in [{self.lower:.9g}, {self.upper:.9g}]."
        return f"{self.reason} {interval} {self.remedy}"


class InfeasibleError(Error):
    """No policy meets the constraints.

    `conflict` names targets that cannot hold together. `attainable` gives, for each of them,
    the best value it can reach while the rest of the conflict holds.
    """

    def __init__(
        self,
        message: str,
        conflict: Sequence[str] = (),
        attainable: Mapping[str, float] | None = None,
        *,
        remedy: str = "",
    ) -> None:
        super().__init__(message, remedy)
        self.conflict = tuple(conflict)
        self.attainable = dict(attainable or {})


def require_at_most(check: str, value: float, bound: float, slack: float) -> None:
    """A cross-check: theory says that `value` ≤ `bound`, and `slack` is what rounding may add."""
    if not value <= bound + slack:
        raise CrossCheckError.of(check, f"{value:.12g} against {bound:.12g}")


def require_equal(check: str, first: float, second: float, slack: float) -> None:
    if not abs(first - second) <= slack:
        raise CrossCheckError.of(check, f"{first:.12g} against {second:.12g}")
