"""The examples and the paper's tables that come with the package."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parent.parent
_PLANNING_EXAMPLES = {
    "example_calls": "example_calls.csv.gz",
    "example_teams": "example_teams.toml",
}


def folder(name: str) -> Path:
    """`models` or `data`: inside an installed package, and beside it in a checkout."""
    installed = _PACKAGE / "bundled_files" / name
    return installed if installed.is_dir() else _PACKAGE.parent / name


def or_planning_example(source: Any) -> Any:
    """The bundled log or teams file of this name, unless the user has a file of that name."""
    if isinstance(source, str) and source in _PLANNING_EXAMPLES and not os.path.isfile(source):
        return folder("data") / _PLANNING_EXAMPLES[source]
    return source
