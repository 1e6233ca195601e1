"""What a policy earns, and the service it gives, from its stationary distribution."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from lpbandit.errors import ModelError
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, with_service_level_time
from lpbandit.policies.base import Policy
from lpbandit.policies.function import PolicyLike, as_policy
from lpbandit.results import sentences
from lpbandit.results.provenance import recorded
from lpbandit.results.result import EXACT, Result, Summary, figure, table
from lpbandit.solver.long_run import LongRun, detailed_long_run
from lpbandit.spaces.cells import Kinds
from lpbandit.summaries import advice, outcomes
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.support.lazy import pd

AVERAGED = "stations whose row shows the average over the identical ones"
PAST_TABLE = "share of time past the end of holding_costs, at the station with most"


class Performance(Result):
    """The measures of a policy, which every result about one shares."""

    reward_rate: float = figure("net reward a unit of time", EXACT)
    abandon_fraction: float = figure("arrivals who abandon", EXACT)
    discard_fraction: float = figure("arrivals turned away", EXACT)
    lost_fraction: float = figure("both together", EXACT)
    mean_wait: float = figure("until service or abandonment, over those admitted", EXACT)
    service_level: float | None = figure("arrivals who start service in time", EXACT, default=None)
    past_table: float | None = figure(PAST_TABLE, EXACT, default=None)
    classes: pd.DataFrame | None = table("Classes (fractions are of each one's own)", default=None)

    def _performance(
        self, who: str, interval: sentences.Interval | None = None, system: System | None = None
    ) -> Summary:
        """What `who` earns, and the service. `system` is the one with the targets, if any."""
        units = self._units
        if system is None:
            served = outcomes.service_of(units, self)
        else:
            served = outcomes.service_in(system, vars(self))
        earned = sentences.earns(units, who, self.reward_rate, interval)
        return [("Earnings", earned), ("Service", served)]

    @property
    def _given_policy(self) -> str:
        return advice.policy_named(self._origin.options.get("policy"), system=self._origin.system)


class Evaluation(Performance, title="Evaluation"):
    """A policy's long-run averages. Fractions are of all arrivals."""

    service_level_time: float | None = figure("the time that counts as in time")
    averaged_stations: int | None = figure(AVERAGED, default=None)
    stations: pd.DataFrame = table("Stations (exact)")
    constraints: pd.DataFrame | None = table(sentences.ADDED_ROWS, default=None)

    _followed: tuple[System, Policy] | None = None

    @cached_property
    def states(self) -> pd.DataFrame:
        """Each state's `probability` and `relative_value`, by the stations' head counts.

        A relative value is how much more is gained from there than from the empty system.
        """
        from lpbandit.solver.states import states_of

        if self._followed is None:
            raise ModelError(sentences.NO_STATES)
        with budget.job("states"):
            return states_of(*self._followed)

    def __getstate__(self) -> dict[str, Any]:
        """A user's function may not pickle."""
        is_asked = self._followed is not None and self._followed[1].is_asked
        return vars(self) | ({"_followed": None} if is_asked else {})

    def _notes(self) -> Sequence[str]:
        return sentences.rows_met(self.constraints)

    def _summary(self) -> Summary:
        sure = f"{sentences.EXACT_AVERAGES} {advice.RANK_THE_POLICIES}"
        return [*self._performance(self._given_policy), ("How sure", sure)]


@or_for_bandits("measuring")
@recorded
def evaluate(
    system: System,
    policy: PolicyLike,
    *,
    service_level_time: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Evaluate a policy exactly.

    `policy` is a `Policy`, a function from the tuple of head counts to a station's position
    (`None` discards), a dict of such decisions, or an array of them (−1 discards).
    `service_level_time` defaults to that of the system's targets. Raises `UnstableError` if a
    queue grows without limit.

    With very many joint states, identical stations are evaluated by their counts. The system's
    measures stay exact, but `stations` shows each kind's average, and `averaged_stations` says so.
    For the policy of an edited program, `constraints` shows how near it comes to the added rows.
    """
    system = with_service_level_time(taken_by("evaluate", system), service_level_time)
    with budget.job("evaluate", time_limit, progress):
        followed = as_policy(system, policy)
        run, rows = detailed_long_run(system, followed), getattr(policy, "added_rows", None)
        found = evaluation_of(run)
        return replace(found, constraints=rows and rows.under(run), _followed=(system, followed))


def evaluation_of(run: LongRun) -> Evaluation:
    figures = figures_of(run.system, run.tallies, run.averaged, by_class=run.mixes is not None)
    return Evaluation(**figures, service_level_time=run.system.targets.service_level_time)


def figures_of(
    system: System, tallies: Mapping[str, Floats], averaged: Kinds, *, by_class: bool = False
) -> dict[str, Any]:
    """The measures of the system and of its stations, as the fields of a result.

    `by_class` says that the policy tells classes apart.
    """
    names = pd.Index(system.names, name="station")
    return {
        **measures.system_measures(system, tallies),
        "past_table": measures.time_past_table(tallies),
        "classes": _classes(system, tallies, by_class) if system.classes else None,
        "averaged_stations": sum(map(len, averaged)) or None,
        "stations": pd.DataFrame(measures.station_measures(system, tallies), index=names),
    }


def _classes(system: System, tallies: Mapping[str, Floats], by_class: bool) -> pd.DataFrame:
    names = pd.Index(system.class_names, name="class")
    frame = pd.DataFrame(measures.class_measures(system, tallies), index=names)
    return frame.mask(by_class & measures.unknown_measures(system, list(frame)))
