"""A program as an MPS or LP file that every common solver reads alike."""

from __future__ import annotations

import itertools
import re
import tempfile
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import pyomo.core as pyo
from pyomo.opt import ProblemFormat

from lpbandit.errors import ModelError
from lpbandit.io.writing import PathLike, replacing
from lpbandit.results.provenance import as_comments, versions
from lpbandit.support import budget
from lpbandit.workbench.built_in import is_built_in
from lpbandit.workbench.highs import row_sizes
from lpbandit.workbench.rounding import rounded_away, visible_loss
from lpbandit.workbench.transfer import Compiled, row_sums, weighted_sum
from lpbandit.workbench.written import is_delicate

# Other solvers' tolerances swamp an objective whose coefficients are all below this, and a row too.
_SMALL_OBJECTIVE, _SMALL_ROW = 1e-3, 1e-5
# Characters of a name in a file: of one word, and of the whole. CBC reads up to 100, and Pyomo
# adds a few.
_LONGEST_WORD, _LONGEST_NAME = 32, 84
# What either format reads as a section, a kind of bound or a number, in any case of letters.
_KEYWORDS_TEXT = """
    max maximize maximise maximum min minimize minimise minimum st subject such that to bound
    bounds free inf infinity nan gen general generals int integer integers bin binary binaries
    semi semis sos sos1 sos2 s1 s2 lazy user name objsense objsence rows columns rhs ranges
    marker one_var_constant
"""
_KEYWORDS = frozenset(_KEYWORDS_TEXT.split())
_OPEN_BOUNDS = {b" LI ": b" MI ", b" UI ": b" PL "}
NEGATED = "MPS cannot say 'maximise' to every solver, so this file minimises minus the objective."


def is_negated(model: Any, path: PathLike) -> bool:
    """Whether the file's objective is minus the model's."""
    objectives = model.component_data_objects(pyo.Objective, active=True)
    return Path(path).suffix.lower() == ".mps" and any(o.sense == pyo.maximize for o in objectives)


def write_model(model: Any, compiled: Compiled, path: PathLike) -> None:
    """Write the model, under comments that explain its sign and any name that had to change."""
    import pyomo.environ  # noqa: F401  Registers the writers.

    suffix = Path(path).suffix.lower()
    if suffix not in (".mps", ".lp"):
        raise ModelError(f"{path}: the format is not known.", "End the name with .mps or .lp.")
    largest = abs(compiled.matrix.cost).max(initial=0.0)
    if 0 < largest < _SMALL_OBJECTIVE:
        warnings.warn(
            f"{path}: no objective coefficient exceeds {largest:.1g}, which is near the "
            "tolerances of solvers, so they may call a wrong value optimal. Scale it up, as by a "
            "longer unit of time or a smaller unit of money.",
            stacklevel=3,
        )
    if (part := visible_loss(compiled)) is not None:
        warnings.warn(f"{path}: {rounded_away(part)}", stacklevel=3)
    elif (part := _badly_scaled(compiled)) is not None:
        warnings.warn(
            f"{path}: the numbers in {part.name} are very small or far apart, so other solvers may "
            "call a wrong value optimal. Bring them nearer to 1.",
            stacklevel=3,
        )
    labeler, negate = _Labeler(compiled), is_negated(model, path)
    plain = _plain_model(compiled, model.local_name, negate)
    options: dict[str, Any] = {"labeler": labeler}
    with replacing(path) as scratch, tempfile.TemporaryDirectory() as folder:
        body, mark = Path(folder, f"body{suffix}"), "*" if suffix == ".mps" else "\\"
        if suffix == ".mps":
            options |= {"skip_objective_sense": True}
            plain.write(str(body), ProblemFormat.mps, io_options=options, int_marker=True)
        else:
            plain.write(str(body), ProblemFormat.cpxlp, io_options=options)
        comments = [NEGATED] if negate else []
        comments += as_comments({"versions": dict(versions())})
        with scratch.open("wb") as file, body.open("rb") as rest:
            file.writelines(f"{mark} {line}\n".encode() for line in comments + labeler.legend())
            file.writelines(map(_with_open_bounds, rest))


def _badly_scaled(compiled: Compiled) -> Any:
    """The objective or a row of the user's, if there is such a one."""
    sizes = row_sizes(compiled.matrix.coefficients)
    small = itertools.compress(compiled.constraints, (sizes > 0) & (sizes < _SMALL_ROW))
    objective = [compiled.objective] * is_delicate(compiled.objective.expr)
    parts = itertools.chain(objective, compiled.delicate, small)
    return next(itertools.filterfalse(is_built_in, parts), None)


def _plain_model(compiled: Compiled, title: str, negate: bool) -> Any:
    """The program that `solve` would solve, without the parts that trouble Pyomo's writers.

    CBC ignores an MPS file's OBJSENSE section and GLPK refuses it, hence `negate`.
    """
    matrix, plain = compiled.matrix, pyo.ConcreteModel("".join(map(_spelt, title)))
    plain.columns = pyo.Var(range(len(compiled.variables)))
    variables = list(plain.columns.values())
    for variable, own in budget.paced(zip(variables, compiled.variables, strict=True)):
        variable.domain = pyo.Integers if own.is_integer() else pyo.Reals
        variable.bounds = (own.value, own.value) if own.fixed else own.bounds
    lower, upper = (own.tolist() for own in matrix.row_bounds)
    listed = zip(lower, row_sums(matrix.coefficients, variables), upper, strict=True)
    rows = [(body, low) if low == high else (low, body, high) for low, body, high in listed]
    plain.rows = pyo.Constraint(range(len(rows)), rule=dict(enumerate(rows)))
    sign = -1.0 if negate else compiled.sign
    plain.objective = pyo.Objective(
        expr=weighted_sum(sign * matrix.cost, variables) + sign * matrix.offset,
        sense=pyo.maximize if sign > 0 else pyo.minimize,
    )
    return plain


def _with_open_bounds(line: bytes) -> bytes:
    """Pyomo bounds a free integer by 10E20, which leads GLPK to a wrong optimum."""
    if line.endswith(b"10E20\n") and (kind := _OPEN_BOUNDS.get(line[:4])):
        return kind + line[4:].rsplit(maxsplit=1)[0] + b"\n"
    return line


class _Labeler:
    """Readable names that every LP and MPS reader accepts, whatever letters the model's have."""

    def __init__(self, compiled: Compiled) -> None:
        self._originals = {"columns": compiled.variables, "rows": compiled.constraints}
        self._objective = compiled.objective
        self._uses: dict[str, int] = {}
        self._words: dict[str, str] = {}
        self._word_uses: dict[str, int] = {}

    def __call__(self, part: Any) -> str:
        """The name of whatever this part of the plain model stands for."""
        originals = self._originals.get(part.parent_component().local_name)
        component = originals[part.index()] if originals else part
        component = self._objective if part.ctype is pyo.Objective else component
        index = component.index()
        parts = index if isinstance(index, tuple) else (index,)
        label = self._word(component.parent_component().name)
        # In an LP file, a name that starts with a digit or an e reads as part of a number.
        if not re.match("[a-df-zA-DF-Z]", label) or label.lower() in _KEYWORDS:
            label = f"x_{label}"
        if index is not None:
            label += f"({','.join(map(self._word, parts))})"
        return _numbered(label[:_LONGEST_NAME], self._uses)

    def legend(self) -> list[str]:
        """What each word that differs from its text stands for."""
        changed = {word: text for text, word in self._words.items() if word != text}
        # Readers have a limit on the length of a line, even of a comment.
        return [f"{word} is {text[:_LONGEST_NAME]!r}" for word, text in changed.items()]

    def _word(self, part: object) -> str:
        text = str(part)
        if text not in self._words:
            spelt = "".join(map(_spelt, text))[:_LONGEST_WORD]
            self._words[text] = _numbered(spelt, self._word_uses)
        return self._words[text]


def _numbered(name: str, uses: dict[str, int]) -> str:
    uses[name] = count = uses.get(name, 0) + 1
    return name if count == 1 else f"{name}#{count}"


def _spelt(character: str) -> str:
    """A Latin letter without its accents, any other letter as its code, and the rest as `_`."""
    bare = unicodedata.normalize("NFKD", character)[0]
    if bare.isascii():
        return bare if bare.isalnum() else "_"
    return f"u{ord(character):04x}" if character.isalnum() else "_"
