"""One point of a sweep, computed alike in this process, in a worker and on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lpbandit.support import budget
from lpbandit.support.threads import one_thread
from lpbandit.sweeps import rows, scenarios


@dataclass(frozen=True)
class Job:
    """What all the points share. Calling it gives a scenario's rows, or a row with its error."""

    function: Callable[..., Any]
    system: Any
    options: Mapping[str, Any]
    scenario_keys: Sequence[str]

    def __call__(self, scenario: scenarios.Scenario) -> list[rows.Row]:
        with one_thread, budget.job("sweep", progress=False):
            try:
                value = self.function(scenarios.changed(self.system, scenario), **self.options)
                return rows.rows_of(value, self.scenario_keys)
            except Exception as error:
                return rows.failure(error)
