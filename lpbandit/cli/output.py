"""Where a command's results go: the console, and the files that its options name."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from typing import Any

import click

import lpbandit
from lpbandit import console
from lpbandit.errors import ModelError
from lpbandit.io.writing import replacing
from lpbandit.results.provenance import Origin, Traced
from lpbandit.results.result import frame_text, plain

_PICTURE_DPI = 150


@dataclass
class Output:
    """Each field but `failure` holds the option of its name, if the command has one."""

    as_json: bool = False
    save: str | None = None
    table: str | None = None
    plot: str | None = None
    failure: OSError | None = None

    def echo(self, text: str) -> None:
        """Print. If that fails, the command still writes its files, and then says so."""
        try:
            click.echo(console.readable(text))
        except OSError as error:
            self.failure = error
            console.drop_output()

    def show(self, result: Any, **tables: Any) -> None:
        """Print a result and any further tables: for people, or as one JSON object."""
        if not self.as_json:
            self.echo(repr(result))
            for name, frame in tables.items():
                self.show_table(name, frame, f"\n{name.capitalize()}")
            return
        if hasattr(result, "provenance"):
            result = result.to_dict() | tables | {"provenance": result.provenance}
        self.echo(json.dumps(plain(result), indent=2, allow_nan=False))

    def show_table(self, name: str, frame: Any, title: str, **extra: Any) -> None:
        """Print a whole DataFrame. In JSON its rows stand under `name`, beside `extra`."""
        if self.as_json:
            self.show({name: frame, "provenance": frame.attrs.get("provenance"), **extra})
        else:
            self.echo(f"{title}\n{frame_text(frame)}")

    def write_policy(self, policy: Any) -> None:
        if self.save is not None:
            policy.save(self.save)
        if self.table is not None:
            policy.to_csv(self.table)

    def draw(self, name: str, *subjects: Any, size: Any = None, **options: Any) -> None:
        """With `--plot`, draw `lpbandit.plot.NAME(*subjects)` to that file."""
        if self.plot is None:
            return
        from matplotlib.figure import Figure

        picture = Figure(figsize=size or lpbandit.plot.style.SIZE, layout="constrained")
        getattr(lpbandit.plot, name)(*subjects, ax=picture.add_subplot(), **options)
        made = json.dumps(_provenance(subjects[0]))
        with replacing(self.plot) as scratch:
            key = "Subject" if scratch.suffix.lower() == ".pdf" else "Description"
            picture.savefig(scratch, dpi=_PICTURE_DPI, metadata={key: made})


def _provenance(subject: Any) -> Any:
    """Of a result, a policy, a DataFrame or a system."""
    if isinstance(subject, Traced):
        return subject.provenance
    if hasattr(subject, "attrs"):
        return subject.attrs["provenance"]
    return Origin(system=subject).provenance()


def require_distinct(inputs: list[str | None], outputs: list[str | None]) -> None:
    """Refuse to write over an input, or to write one file twice."""
    taken = {os.path.realpath(os.path.expanduser(path)) for path in inputs if path}
    for path in filter(None, outputs):
        if (real := os.path.realpath(os.path.expanduser(path))) in taken:
            raise ModelError(f"{path} would be overwritten.", "Name another file to write.")
        taken.add(real)
