"""Who serves whom: as the classes say, or else as the teams say, or else as the log shows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io import models
from lpbandit.planning.logs.durations import row_name
from lpbandit.planning.logs.names import CLASS_ENDING, OTHER
from lpbandit.results import wording
from lpbandit.support import checks
from lpbandit.support.checks import warn

Entry = dict[str, Any]


def among(name: Any, known: Iterable[str]) -> str | None:
    """The spelling of this name in `known`, where a class may have been given an ending."""
    spellings = {other.casefold(): other for other in known}
    return spellings.get(str(name).casefold()) or spellings.get(f"{name}{CLASS_ENDING}".casefold())


def stations_of(kind: Entry, default: list[str]) -> list[Any]:
    given = kind.get("stations", default)
    return list(given) if isinstance(given, list | tuple) else [given]


def class_named(name: Any, known: Iterable[str], whose: str) -> str:
    if found := among(name, known):
        return found
    reason = f"{whose} has no class {checks.shown(name)}."
    raise ModelError(reason, checks.suggestion(name, known), key="classes")


def assign_teams(fitted: Any, teams: list[Entry], kinds: list[Entry]) -> None:
    """Give each class its `stations`: its own, or else from the teams' `skills` or the log."""
    names = [str(kind.get("name")) for kind in kinds]
    stated = {str(t["name"]): t.pop(models.SKILLS) for t in teams if models.SKILLS in t}
    if stated and not kinds:
        warn(
            "The teams' skills are skipped, as the log has no classes. Name its column of "
            "classes with the option columns."
        )
        return
    skills: dict[str, set[str]] = {}
    for team, given in stated.items():
        with checks.located(f"team {team!r}: {models.SKILLS}"):
            listed = given if isinstance(given, list | tuple) else [given]
            skills[team] = {class_named(name, names, "the model") for name in listed}
    served: dict[tuple[str, str], int] = {}
    everyone = [str(team["name"]) for team in teams]
    if fitted.skills is not None and not all("stations" in kind for kind in kinds):
        served = _add_logged_skills(fitted.skills, everyone, names, skills)
    # An arrival tries the most specialised team first, and an outsourcer last.
    ranks = {
        str(t["name"]): (bool(t.get("call_cost")), len(skills.get(str(t["name"]), names)))
        for t in teams
    }
    for name, kind in zip(names, kinds, strict=True):
        able = [team for team in everyone if name in skills.get(team, names)]
        if "stations" in kind:
            if odd := [t for t in stated if (t in able) != (t in stations_of(kind, []))]:
                raise ModelError(
                    f"the skills of team {odd[0]!r} and the stations of class {name!r} disagree.",
                    "Say who serves whom in only one of these ways.",
                    key="stations",
                )
        elif not able and among(OTHER, [name]) and len(blank := fitted._calls.unclassed):
            raise ModelError(
                f"{row_name(blank[0])} of the log has no class. Such rows, {len(blank):,} in all, "
                f"count as the class {name!r}, which none of the teams serves.",
                f"Fill in the blank cells, add {name!r} to a team's skills, or keep only the named "
                "classes with the option where.",
                key=models.SKILLS,
            )
        elif not able:
            raise ModelError(
                f"none of the teams serves the class {name!r}.",
                "Add it to a team's skills, or leave its calls out with the option where.",
                key=models.SKILLS,
            )
        elif skills:
            calls = [served.get((name, team), 0) for team in able]
            order = sorted(range(len(able)), key=lambda n: (ranks[able[n]], -calls[n]))
            kind["stations"] = [able[n] for n in order]


def _add_logged_skills(
    table: pd.DataFrame, teams: list[str], names: list[str], skills: dict[str, set[str]]
) -> dict[tuple[str, str], int]:
    """Add the log's skills for the teams that state none, and return the calls of each pair."""
    unplaced = set(names) - set(table.index.unique("class"))
    served: dict[tuple[str, str], int] = {}
    shown = []
    for team in (team for team in teams if team not in skills):
        taken = names
        if logged := among(team, table.index.unique("station")):
            own = table.xs(logged, level="station")
            taken = [*own.index[own["skill"]], *sorted(unplaced)]
            served |= {(name, team): calls for name, calls in own["calls"].items()}
        skills[team] = set(taken)
        shown.append(f"{team!r} takes {wording.listed(taken) if logged else 'every class'}")
    if shown:
        warn(
            f"Who serves whom is taken from the log: {'; '.join(shown)}. To change it, give a team "
            "its skills, or a class its stations."
        )
    return served
