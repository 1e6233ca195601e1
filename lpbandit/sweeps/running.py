"""`sweep`: check the call, run the points that are not yet finished, and make the table."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any

import pandas as pd

from lpbandit.errors import ModelError, SolverError
from lpbandit.io.writing import PathLike
from lpbandit.model.system import as_system
from lpbandit.results.provenance import Origin, recorded, unwrapped
from lpbandit.support import budget, checks
from lpbandit.support.dispatch import is_bandit, version_for
from lpbandit.sweeps import rows, workers
from lpbandit.sweeps.checkpoints import Checkpoint
from lpbandit.sweeps.points import Job
from lpbandit.sweeps.scenarios import Scenario, changed, list_scenarios

MOST_JOBS = 1024
_CRASH = SolverError("the worker process died, perhaps for lack of memory.")


@recorded
def sweep(
    function: Callable[..., Any],
    system: Any,
    grid: Any,
    *,
    jobs: int = 1,
    client: Any = None,
    checkpoint: PathLike | None = None,
    method: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Call `function(changed_system, **options)` for each scenario, and tabulate the results.

    `grid` is a dict of lists, of which every combination is run, or a table of scenarios: a
    DataFrame, a list of dicts, or a CSV or xlsx file. Its keys are those that `with_changes` takes
    for the system, which may be a `Bandit`. The table has the scenario's columns, then the
    result's, then `error`, which is missing unless that point failed.

    In place of the system may stand a function that makes one, such as `random_system`. Each
    scenario is then its keyword arguments.

    `jobs` is the number of processes, or −1 for one a core. `client` is a Dask client or a
    scheduler's address. A `checkpoint` file keeps each finished point, and the same call resumes
    from it. `method` goes to the function with the other options.
    """
    system = system if is_bandit(system) or callable(system) else as_system(system)
    options = options if method is None else options | {"method": method}
    jobs = _process_count(jobs, client)
    scenarios = list_scenarios(system, grid)
    model = _first_model(system, scenarios) if callable(system) else system
    _check_call(function, model, options)
    job = Job(function, system, options, sorted({key for keys in scenarios for key in keys}))
    with ExitStack() as stack:
        cluster = None if client is None else stack.enter_context(workers.connect(client))
        saved = None
        if checkpoint is not None:
            saved = stack.enter_context(
                Checkpoint(checkpoint, function, system, scenarios, options)
            )
        results = dict(saved.finished) if saved else {}
        pending = {n: scenario for n, scenario in enumerate(scenarios) if n not in results}
        outcomes = workers.run(job, pending, jobs, cluster)
        bar = stack.enter_context(_bar(len(scenarios), len(results), progress))
        for number, point_rows in stack.enter_context(closing(outcomes)):
            results[number] = point_rows or rows.failure(_CRASH)
            # A crash may have been the machine's fault, so the next run tries that point again.
            if saved and point_rows:
                saved.add(number, point_rows)
            bar.update()
    frame = rows.to_frame(scenarios, [results[number] for number in range(len(scenarios))])
    if callable(system):  # A plot must know the kind of model, to say what a gap is a share of.
        frame.attrs["first_model"] = Origin(system=model).provenance()
    return frame


def _first_model(make: Callable[..., Any], scenarios: Sequence[Scenario]) -> Any:
    """The first that can be made. If none can, the first one's error is raised."""
    for scenario in scenarios:
        with suppress(Exception):
            return changed(make, scenario)
    return changed(make, scenarios[0])


def _check_call(function: Any, system: Any, options: Mapping[str, Any]) -> None:
    """Refuse a call that would fail alike at every point."""
    if not callable(function):
        raise ModelError(
            f"function = {checks.shown(function)} cannot be called.",
            "Give a function of a system, such as lpbandit.compare.",
        )
    called = unwrapped(version_for(system, function))
    try:
        inspect.signature(called, follow_wrapped=False).bind(system, **options)
    except ValueError:
        return  # Some built-in functions do not tell their arguments.
    except TypeError as error:
        raise ModelError(
            f"{getattr(function, '__name__', 'the function')} cannot be called with a system and "
            f"these options: {error}.",
            "Correct them, or give a function of the system alone, such as lambda s: "
            "lb.evaluate(s, lb.index_policy(s)).",
        ) from None


def _process_count(jobs: object, client: object) -> int:
    if client is not None and jobs != 1:
        raise ModelError(f"jobs = {jobs} cannot go with a cluster, which has its own.", "Keep one.")
    if jobs == -1:
        import joblib

        return joblib.cpu_count()
    return checks.whole("jobs", jobs, most=MOST_JOBS)


def _bar(total: int, done: int, progress: bool | None) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc="sweep",
        unit="point",
        total=total,
        initial=done,
        file=sys.stderr,
        disable=not budget.shows_progress(progress),
        delay=0 if progress else budget.QUIET_SECONDS,
        leave=bool(progress),
    )
