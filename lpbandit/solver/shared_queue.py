"""`shared_queue` and its result. The mathematics is in `queues.shared`."""

from __future__ import annotations

from collections.abc import Sequence

from lpbandit.model.measures import shared_out
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, with_service_level_time
from lpbandit.queues.shared import shared_tallies, why_not_shared
from lpbandit.results import sentences
from lpbandit.results.provenance import recorded
from lpbandit.results.result import Summary
from lpbandit.solver.evaluation import Evaluation, figures_of
from lpbandit.summaries import advice
from lpbandit.support import budget


class SharedQueue(Evaluation, title="Shared queue"):
    """The long-run averages of one queue before all the stations."""

    def _summary(self) -> Summary:
        who = f"{advice.shared_rule(self._origin.system)},"
        return [*self._performance(who), ("How sure", sentences.EXACT_AVERAGES)]

    def _notes(self) -> Sequence[str]:
        return [advice.SHARES_OF_THE_QUEUE]


@recorded
def shared_queue(
    system: System,
    *,
    service_level_time: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> SharedQueue:
    """The exact measures of `evaluate`, for one first-come queue before all the stations.

    The fastest free server answers, or one at random of several equally fast, and stations with
    `overflow` come last. Nobody is turned away. The stations must share one patience, and have no
    capacity. Raises `UnstableError` if nobody abandons and the servers cannot keep up.
    """
    taken_by("shared_queue", system)
    system = with_service_level_time(system, service_level_time)
    with budget.job("shared_queue", time_limit, progress):
        if (objection := why_not_shared(system)) is not None:
            raise objection
        budget.tick()
        tallies = shared_tallies(system, system.arrival_rate)
        budget.tick()
    figures = figures_of(system, shared_out(system, tallies), averaged=())
    return SharedQueue(**figures, service_level_time=system.targets.service_level_time)
