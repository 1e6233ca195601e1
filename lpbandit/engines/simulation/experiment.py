"""Run a path for as long as its estimates need."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from lpbandit.engines.simulation import stability
from lpbandit.engines.simulation.batches import Batches, play, warm_up
from lpbandit.engines.simulation.intervals import Estimate, Estimator, choose_controls
from lpbandit.engines.simulation.options import MOST_ARRIVALS, RunOptions
from lpbandit.engines.simulation.path import Path
from lpbandit.errors import TimeLimitError, TooLargeError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy

_USUAL_ARRIVALS, _USUAL_ARRIVALS_IN_PYTHON = 10**6, 10**5
# A run that has not settled grows by this factor, up to so many times the usual length.
_GROWTH, _MOST_GROWTH = 4, 64
# The warm-up is at least this share of the run, and gives up at so many times the usual length.
_LEAST_WARM_UP, _MOST_WARM_UP = 1 / 32, 16


class Experiment:
    """Policies simulated side by side on common random numbers.

    Without `arrivals`, or with a precision, a run that is too short becomes more warm-up for a
    longer one. `counts` holds each copy's number of independent batches, or 0 if unsettled.
    """

    def __init__(
        self,
        system: System,
        policies: Sequence[Policy],
        options: RunOptions,
        most_growth: int = _MOST_GROWTH,
    ) -> None:
        self.system, self.seed, self.confidence = system, options.seed, options.confidence
        self._latest_interval = ""
        with self.reporting_progress():
            self.path = Path(system, policies, self.seed)
            if system.arrival_rate > 0:
                self._run(options.arrivals, options.precision, most_growth)
            else:
                self.arrivals = self.warm_up = 0
                self._judge(play(self.path, 0))

    @contextmanager
    def reporting_progress(self) -> Iterator[None]:
        """Let a time-out say how far the run had got."""
        try:
            yield
        except TimeLimitError as error:
            played = self.path.arrivals if hasattr(self, "path") else 0
            reached = f"The simulation had played {played:,} arrivals. {self._latest_interval}"
            raise TimeLimitError(f"{error.reason} {reached}".strip(), remedy=error.remedy) from None

    def estimators(self, *copies: int) -> list[Estimator]:
        """Estimators that share their batches, so that their estimates can be subtracted."""
        count = min(self.counts[copy] for copy in copies)
        estimators = [Estimator(self.path, self._batches, copy, count) for copy in copies]
        if count and self._batches.drifts.any():
            choose_controls(estimators, self.confidence)
        return estimators

    def rewards(self, *copies: int) -> list[Estimate]:
        return [estimator.of_system()["reward_rate"] for estimator in self.estimators(*copies)]

    def difference(self, first: int, second: int) -> Estimate:
        ours, theirs = self.rewards(first, second)
        return ours - theirs

    def _run(self, arrivals: int | None, precision: float | None, most_growth: int) -> None:
        usual = _USUAL_ARRIVALS_IN_PYTHON if self.path.asks_python else _USUAL_ARRIVALS
        self.arrivals = arrivals or usual
        longest = max(self.arrivals, most_growth * usual)
        may_grow = arrivals is None or precision is not None
        least = int(_LEAST_WARM_UP * self.arrivals)
        filled = warm_up(self.path, least, max(self.arrivals, _MOST_WARM_UP * usual))
        while True:
            self.warm_up = self.path.arrivals
            self._judge(play(self.path, self.arrivals), filled)
            if all(self.counts) or not may_grow or _GROWTH * self.arrivals > longest:
                break
            self.arrivals, filled = _GROWTH * self.arrivals, True
        if precision is not None:
            self._sharpen(precision, longest)

    def _judge(self, batches: Batches, filled: bool = True) -> None:
        """Take these batches as the run. It cannot have settled unless the system had `filled`."""
        self._batches, copies = batches, range(len(self.path.policies))
        self.counts = [batches.independent_count(copy) if filled else 0 for copy in copies]
        stability.require_bounded_queues(self.path, wandering=not all(self.counts))

    def _sharpen(self, precision: float, longest: int) -> None:
        """Double the run until the first reward, less the second if any, is this precise.

        Past `longest`, it is not doubled merely in order to settle.
        """
        while True:
            first, *others = self.rewards(*range(len(self.counts)))
            subject = first - others[0] if others else first
            low, high = subject.interval(self.confidence)
            scale = max(abs(self.system.scale_of(r.value)) for r in (first, *others))
            # Discarding everyone gains nothing, and leaves only λD as a scale.
            wanted = precision * (scale or self.system.scale_of(0.0))
            if (high - low) / 2 <= wanted and (all(self.counts) or self.arrivals > longest):
                return
            so_far = f"After {self.arrivals:,} arrivals the interval was [{low:.8g}, {high:.8g}]."
            self._latest_interval = so_far
            # The standard error shrinks like 1/√n, and the allowance for unseen events like 1/n.
            shrink = self.arrivals / MOST_ARRIVALS
            narrowest = max(float(subject.error) * math.sqrt(shrink), (high - low) / 2 * shrink)
            if narrowest > wanted:
                raise TooLargeError(
                    f"precision = {precision:g} needs over {MOST_ARRIVALS:,} arrivals. {so_far}",
                    "Ask for a larger precision.",
                    key="precision",
                )
            self._judge(self._batches.followed_by(play(self.path, self.arrivals)))
            self.arrivals *= 2
