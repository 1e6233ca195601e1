"""The system that a fit describes: the log gives the times, and the user's teams the rest.

The teams' own values outrank the log's, but for the arrival rates.
"""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from lpbandit.errors import ModelError
from lpbandit.io import bundled, models
from lpbandit.model.quantities import in_seconds, warn_of_unlikely_wages
from lpbandit.model.station import REWARD_OF_A_TEAM, STATION_KEYS, Station
from lpbandit.model.system import System
from lpbandit.planning.fitting import classes
from lpbandit.planning.fitting.plausibility import warn_of_unlikely_times
from lpbandit.planning.fitting.skills import Entry, among, assign_teams, class_named, stations_of
from lpbandit.results import wording
from lpbandit.support import checks
from lpbandit.support.checks import warn

_SERVICE, _PATIENCE = "mean_service_time", "mean_patience"
_KEYS_THAT_GIVE = {
    _SERVICE: {"service_rate", _SERVICE, "service_rates"},
    _PATIENCE: {"abandonment_rate", _PATIENCE, "abandonment_rates", "service_rates"},
}
_TEAM_ENDING = "_team"


def fitted_system(
    fitted: Any, teams: Any, by_class: bool | None, for_profit: bool = False
) -> System:
    """The system at the arrival rates of a `Fit`'s busiest period."""
    rate = float(fitted.periods["arrival_rate"].max())
    if by_class and fitted.classes is None:
        remedy = "Name its column of classes with the option columns."
        raise ModelError("by_class is set, but the log has no classes.", remedy, key="by_class")

    def seen_for(model: Entry) -> Any:
        is_asked = _asks_for_classes(fitted, model) if by_class is None else by_class
        return fitted if is_asked else fitted.one_stream

    def complete(model: Entry) -> Entry:
        return _completed(seen_for(model), model, rate, for_profit)

    if isinstance(teams, System) and seen_for(teams.to_dict()).classes is None:
        system = System.from_dict(in_seconds(teams.to_dict())).with_changes({"arrival_rate": rate})
    elif isinstance(teams, System):
        system = System.from_dict(complete(teams.to_dict()))
    elif isinstance(teams, list | tuple | None):
        given = _teams_in_log(fitted, rate) if teams is None else teams
        entries = [team.to_dict() if isinstance(team, Station) else team for team in given]
        system = System.from_dict(complete({"stations": entries}))
    else:
        system = models.read_completed(bundled.or_planning_example(teams), complete, rate)
    warn_of_unlikely_times(fitted, system)
    if not system.classes and fitted.classes is not None and by_class is None:
        warn(
            "The log has classes, but this model has one stream of calls, with one mix all day. "
            "To have the classes, give by_class=True, or name their column: --column class=NAME. "
            "To simulate it as it is, take the samples from the fit's one_stream."
        )
    if not system.classes and (unlike := fitted.one_stream.unlike_teams):
        warn(on_unlike_teams(fitted.stations, unlike))
    return system


def _asks_for_classes(fitted: Any, model: Entry) -> bool:
    """Whether the user named the column, or the teams have classes, skills or a class's target."""
    if fitted.classes is None or fitted._names_classes or model.get("classes"):
        return True
    stations, targets = model.get("stations"), model.get("targets")
    teams = [t for t in stations if isinstance(t, dict)] if isinstance(stations, list) else []
    owners = [str(key).rsplit(".", 1)[0] for key in targets] if isinstance(targets, dict) else []
    names = [team.get("name") for team in teams]
    return any(models.SKILLS in team for team in teams) or any(
        among(owner, fitted.classes.index) for owner in owners if owner not in names
    )


def on_unlike_teams(stations: pd.DataFrame, names: tuple[str, str]) -> str:
    quick, slow = (f"{wording.number(stations[_SERVICE][n], 3)} s at {n!r}" for n in names)
    pace = "that team's pace, and may then have far too few servers"
    if classes.unlike_teams(stations, classes.RATIO_OF_SPECIALISTS):
        pace = f"the mean time of all calls, unless the team is given its own {_SERVICE}"
    return (
        f"Calls take {quick} and {slow}, so these teams may do different work. A plan without "
        f"classes gives any call to any team, at {pace}. To plan by class, name the column that "
        "has the type of call, or else that of the team: columns={'class': NAME}, or "
        "--column class=NAME."
    )


def _teams_in_log(fitted: Any, rate: float) -> list[Entry]:
    """A log does not say how many were on duty, so each team gets enough for its share of work."""
    loads = {"agents": rate * (fitted.mean_service_time or 0)}
    if (stations := fitted.stations) is not None:
        shares = stations["calls"] / stations["calls"].sum()
        loads = dict(rate * shares * stations[_SERVICE])
    return [{"name": name, "servers": math.floor(load) + 1} for name, load in loads.items()]


def _completed(fitted: Any, model: Entry, rate: float, for_profit: bool) -> Entry:
    """The keys of a model file in seconds, with what the log adds. `model` is left as it is."""
    warn_of_unlikely_wages({"time_unit": "second"} | model)
    model = in_seconds(model) | {"arrival_rate": rate}
    lists = model.get("stations"), model.get("classes", [])
    if not all(isinstance(x, list) and all(isinstance(e, dict) for e in x) for x in lists):
        return model  # The model's own checks say what is wrong with it.
    # Here a missing reward is a real one, which a plan for profit goes by.
    teams = [
        {"name": f"station_{n}", "reward": REWARD_OF_A_TEAM, **x}
        for n, x in enumerate(model["stations"], 1)
    ]
    _require_costs_of_all(teams)
    kinds = [dict(kind) for kind in lists[1]]
    if fitted.classes is not None:
        kinds = _classes_in_log(fitted, kinds)
        _rename_namesakes(teams, kinds)
    assign_teams(fitted, teams, kinds)
    if for_profit:
        unpaid = [
            t["name"] for t, x in zip(teams, model["stations"], strict=True) if "reward" not in x
        ]
        _warn_of_rewards(unpaid, kinds)
    if fitted.classes is not None:
        _time_classes(fitted, teams, kinds)
    for team in teams:
        for key in (key for key, keys in _KEYS_THAT_GIVE.items() if not team.keys() & keys):
            team[key] = _mean_at(fitted, team["name"], key, kinds)
        if "service_rates" not in team:
            team.setdefault("abandons", "while_waiting")
    return model | {"stations": teams} | ({"classes": kinds} if kinds else {})


def _warn_of_rewards(teams: list[str], kinds: list[Entry]) -> None:
    """Of these teams, which give no reward, if they take calls whose class gives none either."""
    unpaid = [kind for kind in kinds or [{}] if "reward" not in kind]
    if named := [repr(t) for t in teams if any(t in stations_of(kind, teams) for kind in unpaid)]:
        warn(
            f"No reward is given for {wording.listed(named)}, so each call served there is taken "
            f"to earn {REWARD_OF_A_TEAM:g}. The plan, its profit and any proof rest on that "
            "made-up value. Give the real reward, or plan for the least cost."
        )


def _require_costs_of_all(teams: list[Entry]) -> None:
    """A team with no cost and no servers would be one server, for nothing."""
    known = {"server_cost", "servers", "max_servers", "service_rates"}
    costless = [t["name"] for t in teams if t.keys() <= {*STATION_KEYS, models.SKILLS} - known]
    if costless and any("server_cost" in team for team in teams):
        raise ModelError(
            f"team {costless[0]!r} has no server_cost, though others have.",
            "Give what one server costs, or else the servers that it always has.",
            station=costless[0],
            key="server_cost",
        )


def _mean_at(fitted: Any, team: str, key: str, kinds: list[Entry]) -> float:
    """A mean time that this team leaves out."""
    overall = getattr(fitted, key)
    if overall is None:
        given: list[Any] = [kind.get(key) for kind in kinds if team in stations_of(kind, [team])]
        given = [time.get(team) if isinstance(time, dict) else time for time in given]
        if given and None not in given:
            return given[0]  # Every call there has its class's, so this one is never used.
        endless = ", or inf if nobody abandons" * (key == _PATIENCE)
        raise ModelError(
            f"the log does not show the {key}, and team {team!r} has none.",
            f"Give each of your teams a {key}, such as '3 min'{endless}.",
            station=team,
            key=key,
        )
    if key == _PATIENCE or fitted.stations is None:
        return overall
    if fitted.classes is None and classes.unlike_teams(
        fitted.stations, classes.RATIO_OF_SPECIALISTS
    ):
        return overall
    if logged := among(team, fitted.stations.index):
        return fitted.stations[key][logged]
    warn(
        f"The log has no station {team!r}, so that team gets the mean service time of all calls"
        f"{' of each class' * (fitted.classes is not None)}. "
        f"{checks.suggestion(team, fitted.stations.index)} Or give it a {key}."
    )
    return overall


def _classes_in_log(fitted: Any, declared: list[Entry]) -> list[Entry]:
    """Every class of the log, with the keys that the teams' file gives it."""
    peak = fitted.periods.loc[fitted.periods["arrival_rate"].idxmax()]
    own: dict[str, Entry] = {}
    for kind in declared:
        name = class_named(kind.get("name"), fitted.classes.index, "the log")
        if own.setdefault(name, kind) is not kind:
            raise ModelError(f"class {name!r} is given twice.", "Keep one.", key="classes")
    return [
        own.get(name, {}) | {"name": name, "arrival_rate": float(peak[f"{name}.arrival_rate"])}
        for name in fitted.classes.index
    ]


def _rename_namesakes(teams: list[Entry], kinds: list[Entry]) -> None:
    """The table of periods already has the class's name, so it is the team's that changes."""
    for team in teams:
        if (name := team["name"]) in [kind["name"] for kind in kinds]:
            team["name"] = new = name + _TEAM_ENDING
            warn(f"The log has a class {name!r}, so the team of that name is called {new!r}.")
            for kind in kinds:
                if "stations" in kind:
                    kind["stations"] = [new if x == name else x for x in stations_of(kind, [])]
                for key in (key for key in kind if isinstance(kind[key], dict)):
                    kind[key] = {new if x == name else x: y for x, y in kind[key].items()}


def _time_classes(fitted: Any, teams: list[Entry], kinds: list[Entry]) -> None:
    """Give each class the log's times, except where it or a team has its own."""
    own = {
        key: [str(t["name"]) for t in teams if t.keys() & keys]
        for key, keys in _KEYS_THAT_GIVE.items()
    }
    for key in (key for key in own if own[key] and getattr(fitted, key) is not None):
        if len(kinds) > 1 and not all(key in kind for kind in kinds):
            warn(
                f"The {key} given for {wording.listed(own[key])} holds for every class alike. "
                "Leave it out to use each class's own from the log."
            )
    if fitted.mean_patience is not None and not own[_PATIENCE]:
        patience = classes.patience_by_class(fitted.classes, fitted.mean_patience)
        for kind in kinds:
            kind.setdefault(_PATIENCE, float(patience[kind["name"]]))
    if fitted.mean_service_time is None:
        return
    means, by_team = fitted.classes[_SERVICE], pd.DataFrame()
    if fitted.skills is not None:
        by_team = classes.times_by_team(fitted.classes, fitted.skills)
    everyone = [str(team["name"]) for team in teams]
    for kind in (kind for kind in kinds if isinstance(kind.get(_SERVICE, {}), dict)):
        name = kind["name"]
        if math.isnan(means[name]):
            if _SERVICE not in kind:
                warn(f"No call of class {name!r} was timed, so it gets each team's own mean.")
            continue
        times = {}
        for team in (
            t for t in stations_of(kind, everyone) if t in everyone and t not in own[_SERVICE]
        ):
            logged = among(team, by_team.columns)
            times[team] = float(by_team[logged][name] if logged else means[name])
        if times := times | kind.get(_SERVICE, {}):
            kind[_SERVICE] = times
