"""The scenarios of a sweep: each is a dict of changes to the system, perhaps with a label."""

from __future__ import annotations

import inspect
import itertools
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.io import finding, sheets, tables, text
from lpbandit.io.writing import PathLike
from lpbandit.model.changes import SETTINGS, UNIT_KEYS
from lpbandit.model.customers import BY_STATION_KEYS, CLASS_KEYS
from lpbandit.model.station import STATION_KEYS
from lpbandit.model.system import as_system
from lpbandit.model.targets import SERVICE_LEVEL_TIME, STATION_TARGETS, SYSTEM_TARGETS
from lpbandit.results.result import has_labels
from lpbandit.support import checks
from lpbandit.support.dispatch import from_bandits, is_bandit

LABEL = "scenario"
MOST_SCENARIOS = 1_000_000
Scenario = dict[str, Any]


def list_scenarios(system: Any, grid: Any) -> list[Scenario]:
    """Every scenario of a grid or a table, in order. A misspelt key is refused here."""
    if isinstance(grid, str | os.PathLike):
        if callable(system):
            reason = "grid is a file, whose cells are read as a model's keys and not a function's."
            raise ModelError(reason, "Read it with pandas, and give the DataFrame.", key="grid")
        return read_scenarios(system, grid)
    if isinstance(grid, Mapping):
        keys, scenarios = list(grid), _product(grid)
    elif sheets.is_frame(grid):
        keys, scenarios = _frame_rows(grid)
    else:
        scenarios = _listed(grid)
        keys = list({key: None for scenario in scenarios for key in scenario})
    if not (callable(system) and inspect.getfullargspec(system).varkw):
        with checks.located("grid"):
            checks.known_keys(keys, dict.fromkeys(scenario_keys(system)))
    _require_count(len(scenarios))
    return [{key: _tidy(key, value) for key, value in row.items()} for row in scenarios]


def read_scenarios(
    system: Any, path: PathLike, sheet: str | None = None, decimal: str | None = None
) -> list[Scenario]:
    """The rows of a CSV or xlsx file. An empty cell keeps the system's own value."""
    tables.check_options(sheet, decimal)
    headings = tables.Headings(scenario_keys(system), {"name": LABEL, "label": LABEL})
    with checks.located(str(path)):
        found = finding.sheet_in(text.read_bytes(path), headings, sheet)
        table = tables.read_table(found, headings, decimal)
        if table.keys == [LABEL]:
            remedy = f"Add one, such as {headings.keys[0]}."
            raise ModelError("no column changes the system.", remedy)
        _require_count(len(table.rows))
    return table.rows


def changed(system: Any, scenario: Scenario) -> Any:
    """The scenario's model: the system with these changes, or what a function makes of them."""
    values = {key: value for key, value in scenario.items() if key != LABEL}
    if not callable(system):
        return system.with_changes(values)
    made = system(**values)
    return made if is_bandit(made) else as_system(made)


def scenario_keys(system: Any) -> list[str]:
    """What `with_changes` takes, and the label. The names and the units stay as they are.

    A function that makes the models takes its own arguments instead.
    """
    if callable(system):
        taken = inspect.signature(system).parameters.values()
        return [
            *(p.name for p in taken if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)),
            LABEL,
        ]
    if is_bandit(system):
        arm_keys = [key for key in from_bandits("arm", "ARM_KEYS") if key != "name"]
        return [
            *(key for key in from_bandits("bandit", "SETTINGS") if key not in UNIT_KEYS),
            *(f"budget.{name}" for name in system.resources if isinstance(system.budget, Mapping)),
            *arm_keys,
            *(f"{arm.name}.{key}" for arm in system.arms for key in arm_keys),
            LABEL,
        ]
    station_keys = [key for key in STATION_KEYS if key != "name"]
    sites = dict.fromkeys([*(entry.name for entry in system.declared), *system.names])
    return [
        *SETTINGS,
        *station_keys,
        *(f"{station.name}.{key}" for station in system.declared for key in station_keys),
        *(f"{name}.{key}" for name in system.class_names for key in CLASS_KEYS if key != "name"),
        *(
            f"{name}.{key}.{at}"
            for name in system.class_names
            for key in BY_STATION_KEYS
            for at in sites
        ),
        *(f"targets.{key}" for key in (*SYSTEM_TARGETS, SERVICE_LEVEL_TIME)),
        *(f"targets.{name}.{key}" for name in system.names for key in STATION_TARGETS),
        *(f"targets.{name}.{key}" for name in system.class_names for key in SYSTEM_TARGETS),
        LABEL,
    ]


def _product(grid: Mapping[str, Any]) -> list[Scenario]:
    axes = []
    for key, values in grid.items():
        if isinstance(values, Mapping | set | frozenset):
            raise ModelError(
                f"grid: {key} = {checks.shown(values)} has no order.", "Give a list.", key=key
            )
        several = np.iterable(values) and not isinstance(values, str)
        axes.append(list(itertools.islice(values, MOST_SCENARIOS + 1)) if several else [values])
        if not axes[-1]:
            raise ModelError(f"grid: {key} has no values.", "Give at least one.", key=key)
    _require_count(math.prod(map(len, axes)) if axes else 0)
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _frame_rows(frame: Any) -> tuple[list[str], list[Scenario]]:
    """A missing value keeps the system's own. An index with a name, or of text, is a column."""
    _require_count(len(frame))
    if has_labels(frame):
        frame = frame.reset_index(allow_duplicates=True)
    elif LABEL not in frame and all(isinstance(label, str) for label in frame.index):
        frame = frame.rename_axis(LABEL).reset_index()
    if frame.columns.has_duplicates:
        key = frame.columns[frame.columns.duplicated()][0]
        raise ModelError(f"grid: {key} is given twice.", "Keep one.", key=key)
    rows = zip(frame.to_dict("records"), frame.notna().to_dict("records"), strict=True)
    return list(frame.columns), [{k: v for k, v in row.items() if has[k]} for row, has in rows]


def _listed(grid: Any) -> list[Scenario]:
    rows = itertools.islice(grid, MOST_SCENARIOS + 1) if isinstance(grid, Iterable) else [grid]
    scenarios = list(rows)
    if not all(isinstance(scenario, Mapping) for scenario in scenarios):
        raise ModelError(
            f"grid = {checks.shown(grid)} is not a grid.",
            "Give a dict of lists, a list of dicts, a DataFrame, or the path of a CSV or xlsx "
            "file.",
        )
    return scenarios


def _require_count(count: int) -> None:
    if count == 0:
        raise ModelError(
            "the grid is empty.", "Give at least one value, as in {'arrival_rate': [1]}."
        )
    if count > MOST_SCENARIOS:
        raise ModelError(f"the grid has over {MOST_SCENARIOS:,} scenarios.", "Split the sweep.")


def _tidy(key: str, value: Any) -> Any:
    """The word "inf" becomes a number, so that a column of penalties can be sorted and drawn."""
    is_infinite = key.endswith("discard_penalty") and checks.is_infinite(value)
    return math.inf if is_infinite else _plain(value)


def _plain(value: Any) -> Any:
    """NumPy's values as Python's, and a list as a tuple, which pandas can group by."""
    if hasattr(value, "tocoo"):  # A sparse matrix prints only its size, so two would look alike.
        return from_bandits("matrices", "written")(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if sheets.is_frame(value):
        value = value.to_numpy()
    # A date or a duration would turn into nanoseconds, and pass for a number.
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind not in "mM":
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value
