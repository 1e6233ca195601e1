"""Give up a certificate of a few stations whose ends close too slowly for the work that it takes.

Each round costs several times the last. Counted work and the widths so far say what the rest would
cost, so no clock decides.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from lpbandit.errors import Error, TimeLimitError, TooLargeError
from lpbandit.model.station import Station
from lpbandit.solver.upper_bounds import Certificate, Ends
from lpbandit.spaces.boxes import Caps, count_states
from lpbandit.support import budget
from lpbandit.support.work import STEPS_PER_EFFORT

# A box is large for its queues, and not its servers, if they multiply its states by this much.
_MOSTLY_QUEUES = 10
# More stations are slow for their number, and one round shows no trend.
_MOST_STATIONS, _LEAST_ROUNDS = 3, 2
# In efforts: what any certificate may take, and one whose end is in sight.
_ALWAYS_WORTH, _WORTH_FINISHING = 6, 8
# A round's cost goes as this power of its states. It gains this many times the last one's digits.
_COST_POWER, _BETTER = 1.15, 1.6
# The tolerance that is offered leaves this much room.
_ROOM = 2
_T = TypeVar("_T")


class TooSlowError(TooLargeError):
    """The certificate `found` is `excess` times as wide as was asked."""

    found: Certificate
    excess: float

    def at_tolerance(self, tolerance: float) -> TooLargeError:
        """The same for the user, who asked for this tolerance."""
        reachable = 10.0 ** math.ceil(math.log10(min(_ROOM * self.excess * tolerance, 1.0)))
        reason, remedy = self.reason, "Use approximate, or give larger caps."
        if self.lower is not None and self.upper is not None:
            reason += f" The optimum is proven to lie in [{self.lower:.9g}, {self.upper:.9g}]."
        if reachable <= 0.1:
            remedy = f"Use tolerance={reachable:g}, which can be reached, or give larger caps."
        error = TooLargeError(reason, remedy, key="tolerance")
        error.lower, error.upper, error.policy = self.lower, self.upper, self.policy
        return error


class Prospects:
    """Follows the rounds of one certificate. One that `may_overrun` goes on if its end is near."""

    def __init__(self, stations: Sequence[Station], ends: Ends, *, may_overrun: bool) -> None:
        self._ends, self._first_step = ends, budget.steps_done()
        self._most = _WORTH_FINISHING if may_overrun else _ALWAYS_WORTH
        self._in_service = count_states([s.within_capacity(s.service_places) for s in stations])
        self._efforts, self._widths = [0.0], [math.inf]
        # What to raise if the round under way runs out of effort, once the rounds are judged.
        self._giving_up: TooSlowError | None = None

    def within_reason(self, step: Callable[[], _T]) -> _T:
        """Part of a round, which near a load of 1 can cost far more than was foreseen."""
        if self._giving_up is None:
            return step()
        outcome = budget.attempt(step, effort=max(_WORTH_FINISHING - self._spent(), 0))
        if isinstance(outcome, Error):
            raise self._giving_up if isinstance(outcome, TimeLimitError) else outcome
        return outcome

    def require_hope(self, found: Certificate, next_caps: Caps) -> None:
        """After a round that missed the goal. A job with an effort of its own may spend it all."""
        ends, efforts, widths = self._ends, self._efforts, self._widths
        efforts.append(self._spent())
        widths.append(ends.upper - ends.lower)
        is_judged = len(found.caps) <= _MOST_STATIONS and budget.steps_left() == math.inf
        is_judged &= count_states(next_caps) > _MOSTLY_QUEUES * self._in_service
        self._giving_up = self._error(found) if is_judged else None
        dearer = (count_states(next_caps) / count_states(found.caps)) ** _COST_POWER
        spent, cost = efforts[-1], dearer * (efforts[-1] - efforts[-2])
        if self._giving_up is None or len(widths) <= _LEAST_ROUNDS or spent + cost <= _ALWAYS_WORTH:
            return
        width, shrinking, allowed = widths[-1], widths[-1] / widths[-2], ends.goal - ends.lower
        while (spent := spent + cost) <= self._most:
            shrinking, cost = shrinking**_BETTER, cost * dearer
            if (width := width * shrinking) <= allowed:
                return
        raise self._giving_up

    def _spent(self) -> float:
        return (budget.steps_done() - self._first_step) / STEPS_PER_EFFORT

    def _error(self, found: Certificate) -> TooSlowError:
        ends = self._ends
        width, allowed = ends.upper - ends.lower, ends.goal - ends.lower
        error = TooSlowError(
            f"The bounds on the optimum close too slowly: at caps {found.caps} they are still "
            f"{width:.2g} apart, and it would take far longer queues to bring that to "
            f"{allowed:.2g}.",
            "Use a larger tolerance.",
        )
        error.found = replace(found, upper=ends.upper)
        error.excess = width / allowed if allowed else math.inf
        return error
