"""A system as a notebook shows it."""

from __future__ import annotations

from typing import Any

from lpbandit.results import notebook
from lpbandit.results.wording import counted

# A column is left out if every station has this.
_USUAL = {"count": 1, "holding_cost": 0, "abandonment_penalty": 0}


def system_html(system: Any) -> str:
    model, keys = system.to_dict(), ("arrival_rate", "discard_penalty", "time_unit", "money_unit")
    idle = [k for k, usual in _USUAL.items() if all(own[k] == usual for own in model["stations"])]
    targets = [{"name": name, "limit": x} for name, x in model.get("targets", {}).items()]
    return notebook.panel(
        f"System of {counted(len(system.stations), 'station')}",
        notebook.facts({key: getattr(system, key) for key in keys}),
        _table(model["stations"], "station", "entries", *idle),
        _table(model.get("classes", []), "class", "classes"),
        _table(targets, "target", "targets"),
    )


def _table(entries: list[dict[str, Any]], noun: str, plural: str, *idle: str) -> str:
    rows = [
        {noun if key == "name" else key: value for key, value in entry.items() if key not in idle}
        for entry in entries[: notebook.MOST_ROWS]
    ]
    return notebook.records(rows, len(entries), plural)
