"""Run a path for as long as its estimates need."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lpbandit.engines.simulation import stability
from lpbandit.engines.simulation.batches import play, warm_up
from lpbandit.engines.simulation.intervals import Estimate, Estimator
from lpbandit.engines.simulation.options import MOST_ARRIVALS, RunOptions
from lpbandit.engines.simulation.path import Path
from lpbandit.errors import TimeLimitError, TooLargeError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy

_USUAL_ARRIVALS, _USUAL_ARRIVALS_IN_PYTHON = 10**6, 10**5
# How many times the usual length a run may grow to, unasked, in order to settle.
_MOST_GROWTH = 64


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
        arrivals, precision = options.arrivals, options.precision
        self.path = Path(system, policies, self.seed)
        usual = _USUAL_ARRIVALS_IN_PYTHON if self.path.asks_python else _USUAL_ARRIVALS
        self.arrivals = arrivals or usual
        longest = max(self.arrivals, most_growth * usual)
        filled = warm_up(self.path, self.arrivals // 32, max(self.arrivals, 16 * usual))
        while True:
            self.warm_up = self.path.arrivals
            self._batches = play(self.path, self.arrivals)
            self._judge()
            if not filled:
                self.counts, filled = [0] * len(policies), True
            stability.require_bounded_queues(self.path, wandering=not all(self.counts))
            if all(self.counts) or (arrivals and not precision) or 4 * self.arrivals > longest:
                break
            self.arrivals *= 4
        if precision is not None:
            self._sharpen(precision, longest)

    def estimators(self, *copies: int) -> list[Estimator]:
        """Estimators that share their batches, so that their estimates can be subtracted."""
        count = min(self.counts[copy] for copy in copies)
        return [Estimator(self.system, self._batches, copy, count) for copy in copies]

    def rewards(self, *copies: int) -> list[Estimate]:
        return [estimator.of_system()["reward_rate"] for estimator in self.estimators(*copies)]

    def difference(self, first: int, second: int) -> Estimate:
        ours, theirs = self.rewards(first, second)
        return ours - theirs

    def _judge(self) -> None:
        copies = range(len(self.path.policies))
        self.counts = [self._batches.independent_count(copy) for copy in copies]

    def _sharpen(self, precision: float, longest: int) -> None:
        """Double the run until the first reward, less the second if any, is this precise.

        Past `longest`, it is not doubled merely in order to settle.
        """
        while True:
            first, *others = self.rewards(*range(len(self.counts)))
            subject = first - others[0] if others else first
            low, high = subject.interval(self.confidence)
            gain = max(abs(r.value + self.system.discard_cost_rate) for r in (first, *others))
            # Discarding everyone gains nothing, and leaves only λD as a scale.
            wanted = precision * (gain or self.system.discard_cost_rate)
            if (high - low) / 2 <= wanted and (all(self.counts) or self.arrivals > longest):
                return
            so_far = f"After {self.arrivals:,} arrivals the interval was [{low:.8g}, {high:.8g}]."
            # The standard error shrinks like 1/√n, and the allowance for unseen events like 1/n.
            shrink = self.arrivals / MOST_ARRIVALS
            narrowest = max(float(subject.error) * math.sqrt(shrink), (high - low) / 2 * shrink)
            if narrowest > wanted:
                raise TooLargeError(
                    f"precision = {precision:g} needs over {MOST_ARRIVALS:,} arrivals. {so_far} "
                    "Ask for a larger precision."
                )
            try:
                self._batches = self._batches.followed_by(play(self.path, self.arrivals))
            except TimeLimitError as error:
                raise TimeLimitError(f"{error} {so_far}") from None
            self.arrivals *= 2
            self._judge()
            stability.require_bounded_queues(self.path, wandering=not all(self.counts))
