"""One self-contained HTML page about a system or a staffing plan, for a manager."""

from __future__ import annotations

from pathlib import Path

from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, replacing, require_writable
from lpbandit.model.system import System
from lpbandit.planning.plans import DayPlan
from lpbandit.planning.staffing.result import Staffing
from lpbandit.reporting.page import Page
from lpbandit.reporting.plan_page import write_plan
from lpbandit.reporting.system_page import write_system
from lpbandit.support import budget, checks
from lpbandit.support.effort import Effort


def report(
    subject: System | Staffing | DayPlan,
    path: PathLike,
    *,
    title: str | None = None,
    seed: int = 0,
    effort: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> None:
    """Write one HTML page, with no scripts and its pictures inside it.

    For a system it has the `simple_rule`, its service and the alternatives, simulated from `seed`
    where they are too large to work out. For a result of `staff` it has the plan. `effort` is as in
    `approximate`.
    """
    seed = checks.whole("seed", seed, least=0)
    require_page_path(path)
    with budget.job("report", time_limit, progress):
        granted = Effort(effort)
        if isinstance(subject, System):
            page = Page("How to route arrivals" if title is None else str(title))
            write_system(page, subject, seed, granted)
        elif isinstance(subject, Staffing | DayPlan):
            page = Page("Staffing plan" if title is None else str(title))
            write_plan(page, subject)
        else:
            raise ModelError(
                f"a {type(subject).__name__} has no report.",
                "Give a System, such as lpbandit.read returns, or the result of lpbandit.staff.",
                key="subject",
            )
    with replacing(path) as scratch:
        scratch.write_text(page.document(), encoding="utf-8", errors="replace")


def require_page_path(path: PathLike) -> None:
    """Refuse, before the work, a path that cannot be written or might hold a model."""
    if not isinstance(path, str | Path) and not hasattr(path, "__fspath__"):
        raise ModelError(f"path = {checks.shown(path)} is not a file name.", 'Give "page.html".')
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ModelError(f"{path}: a report is written as HTML.", "End its name with .html.")
    require_writable(path)
