"""A program as an MPS or LP file."""

from __future__ import annotations

import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any

from pyomo.opt import ProblemFormat

from lpbandit.engines.lp.transfer import compile_model
from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, replacing

_FORMATS = {".mps": ProblemFormat.mps, ".lp": ProblemFormat.cpxlp}
# Other solvers' tolerances swamp an objective whose coefficients are all below this.
_SMALL_OBJECTIVE = 1e-3
# Characters of a name in a file: of one word, and of its whole index.
_LONGEST_WORD, _LONGEST_INDEX = 40, 150


def write_model(model: Any, path: PathLike) -> None:
    import pyomo.environ  # noqa: F401  Registers the writers.

    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ModelError(f"{path}: the format is not known.", "End the name with .mps or .lp.")
    largest = abs(compile_model(model).matrix.cost).max()
    if 0 < largest < _SMALL_OBJECTIVE:
        warnings.warn(
            f"{path}: no objective coefficient exceeds {largest:.1g}, which is near the "
            "tolerances of solvers, so they may call a wrong value optimal. Use a longer unit "
            "of time or a smaller unit of money.",
            stacklevel=3,
        )
    with replacing(path) as scratch:
        _, labels = model.write(str(scratch), kind, io_options={"labeler": _Labeler()})
    model.solutions.delete_symbol_map(labels)


class _Labeler:
    """Readable names that every LP and MPS reader accepts, whatever the stations are called."""

    def __init__(self) -> None:
        self._uses: dict[str, int] = {}

    def __call__(self, component: Any) -> str:
        index = component.index() if hasattr(component, "index") else None
        parts = () if index is None else index if isinstance(index, tuple) else (index,)
        label = _word(component.parent_component().name)
        # In an LP file, a name that starts with a digit or an e reads as part of a number.
        label = label if re.match("[a-df-zA-DF-Z]", label) else f"x_{label}"
        label += f"({','.join(map(_word, parts))})"[:_LONGEST_INDEX] if parts else ""
        self._uses[label] = uses = self._uses.get(label, 0) + 1
        return label if uses == 1 else f"{label}#{uses}"


def _word(part: object) -> str:
    bare = unicodedata.normalize("NFKD", str(part)).encode("ascii", "ignore").decode()
    return re.sub(r"\W", "_", bare)[:_LONGEST_WORD]
