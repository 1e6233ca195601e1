"""A program in a dozen lines of algebra, as text and as LaTeX.

The built-in rows have a formula each. The objective, the sizes and a user's additions are read from
the model as it stands, and long sums are cut short.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import pyomo.core as pyo
from pyomo.core import expr

from lpbandit.console import readable, spelt
from lpbandit.results.wording import counted
from lpbandit.workbench.transfer import active_parts

_MOST_TERMS, _DEEPEST, _MOST_BLOCKS, _LONGEST_FORMULA = 4, 6, 12, 160
_LATEX = {
    "Σ": r"\sum",
    **{letter: rf"\{spelt(letter)} " for letter in "αβγδεζηθικλμνξπρστυφχψω"},
    "≤": r"\le ",
    "≥": r"\ge ",
    "∈": r"\in ",
    "′": "'",
    "−": "-",
    "·": r"\cdot ",
    "…": r"\ldots ",
}


@dataclass(frozen=True)
class Algebra:
    """A program's built-in blocks: the symbol of each variable, and the formula of each row.

    One spelling serves text and LaTeX: `Σ_m` and `Σ_{n,a}` mark subscripts. One formula may stand
    for all the blocks whose names match a pattern. `dual_rows` gives the left side of some rows of
    the dual, with the blocks of prices that it covers.
    """

    variables: Mapping[str, str] = field(default_factory=dict)
    rows: Mapping[str, str] = field(default_factory=dict)
    legend: Sequence[str] = ()
    dual_rows: Mapping[str, tuple[str, Collection[str]]] = field(default_factory=dict)
    dual_legend: Sequence[str] = ()


class _Line(NamedTuple):
    """A `formula` is algebra if `is_algebra`, and otherwise in the model's own names."""

    heading: str
    name: str
    formula: str
    size: str = ""
    is_algebra: bool = False


class Description(str):
    """A program's algebra. It is text, and shows as LaTeX in Jupyter."""

    latex: str

    def __new__(cls, text: str, latex: str = "") -> Self:
        description = super().__new__(cls, text)
        description.latex = latex
        return description

    def __str__(self) -> str:
        return readable(super().__str__())

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return self.latex


def describe(
    model: Any, algebra: Algebra, row_by_row: Mapping[str, Callable[[Any], str]]
) -> Description:
    """The model as it now stands. Whatever is not in its `algebra` is listed as added.

    `row_by_row` words each row of the built-in blocks that have no one formula.
    """
    rows, variables = active_parts(model, pyo.Constraint), active_parts(model, pyo.Var)
    sizes = [
        counted(sum(map(len, blocks.values())), noun)
        for blocks, noun in ((variables, "variable"), (rows, "constraint"))
    ]
    title = f"{model.local_name}: {', '.join(sizes)}"
    lines = [
        _Line("maximise" if o.sense == pyo.maximize else "minimise", o.name, _cut(_written(o.expr)))
        for o in model.component_data_objects(pyo.Objective, active=True)
    ][:_MOST_BLOCKS]
    own_rows = [
        _Line("subject to", name, formula, counted(len(parts), "row"), is_algebra=True)
        for name, formula, parts in _taken(rows, algebra.rows)
    ]
    for name, worded in row_by_row.items():
        if parts := rows.pop(name, []):
            formula = ", ".join(_first_few([worded(row) for row in parts]))
            own_rows.append(_Line("subject to", name, formula, counted(len(parts), "row")))
    own_variables = [
        _variables("over", name, parts, symbol)
        for name, symbol, parts in _taken(variables, algebra.variables)
    ]
    # With nothing built in, there is nothing to have added to.
    for_rows, for_variables = ("added", "added") if algebra.rows else ("subject to", "over")
    added = [_added_row(for_rows, *block) for block in list(rows.items())[:_MOST_BLOCKS]]
    added += [_variables(for_variables, *b) for b in list(variables.items())[:_MOST_BLOCKS]]
    notes = list(algebra.legend)
    if unlisted := len(rows) + len(variables) - len(added):
        notes.insert(0, f"Not shown: {counted(unlisted, 'more block')}.")
    blocks = model.component_objects(pyo.Constraint)
    if off := [b.name for b in blocks if not all(row.active for row in b.values())]:
        notes.insert(0, _cut(f"Switched off, in whole or part: {', '.join(off)}."))
    lines = list(_laid_out(lines + own_rows + own_variables + added))
    return Description(_as_text(title, lines, notes), _as_latex(title, lines, notes))


def dual_algebra(primal: Algebra, model: Any, prices_in: Mapping[str, Sequence[str]]) -> Algebra:
    """For a dual that has just been built. `prices_in` lists the prices in each block of rows."""
    rows, is_explained = {}, False
    for name, prices in list(prices_in.items())[:_MOST_BLOCKS]:
        left, covered = primal.dual_rows.get(name, ("", ()))
        is_known = bool(left) and set(covered) <= set(prices)
        others = _first_few([f"A·{p}" for p in prices if not is_known or p not in covered])
        relations = set(map(_relation, model.component(name).values()))
        body = " + ".join([left, *others] if is_known else others) or "0"
        rows[re.escape(name)] = f"{body} {' or '.join(sorted(relations))} c"
        is_explained |= is_known
    prices = [re.escape(block.name) for block in model.component_objects(pyo.Var)]
    later_rows = [re.escape(name) for name in list(prices_in)[_MOST_BLOCKS:]]
    if later_rows:
        rows["|".join(later_rows)] = "likewise"
    last = _MOST_BLOCKS // 2
    variables = dict.fromkeys(filter(None, [*prices[:last], "|".join(prices[last:])]), "")
    legend = (
        "Each row is a variable of the primal, with c its coefficient in the objective there and A",
        "its coefficients in the rows. Each variable is the price of the row of that name.",
        *(primal.dual_legend if is_explained else ()),
    )
    return Algebra(variables, rows, legend)


def _taken(
    blocks: dict[str, list[Any]], formulas: Mapping[str, str]
) -> Iterator[tuple[str, str, list[Any]]]:
    """Remove the blocks that have a formula, and give each formula with its name and parts."""
    for pattern, formula in formulas.items():
        if names := [name for name in blocks if re.fullmatch(pattern, name)]:
            parts = [part for name in names for part in blocks.pop(name)]
            yield names[0] + (", …" if names[1:] else ""), formula, parts


def _added_row(heading: str, name: str, rows: list[Any]) -> _Line:
    """The first row stands for its block."""
    row = rows[0]
    body = _cut(_written(row.body))
    if row.equality or not row.has_lb() or not row.has_ub():
        limit = row.lb if row.has_lb() else row.ub
        formula = body if limit is None else f"{body} {_relation(row)} {numeral(limit)}"
    else:
        formula = f"{numeral(row.lb)} ≤ {body} ≤ {numeral(row.ub)}"
    return _Line(heading, name, formula + (", …" if rows[1:] else ""), counted(len(rows), "row"))


def _variables(heading: str, name: str, parts: list[Any], symbol: str = "") -> _Line:
    formula = f"{symbol} {_domains(parts)}".strip()
    return _Line(heading, name, formula, counted(len(parts), "variable"), is_algebra=True)


def _domains(variables: list[Any]) -> str:
    def domain(variable: Any) -> str:
        if variable.fixed:
            return "fixed"
        lower, upper = variable.bounds
        if variable.is_binary() and (lower, upper) == (0, 1):
            return "binary"
        ends = [f"{sign} {numeral(x)}" for sign, x in (("≥", lower), ("≤", upper)) if x is not None]
        return (" and ".join(ends) or "free") + (" integer" if variable.is_integer() else "")

    (usual, _), *others = Counter(map(domain, variables)).most_common()
    shown = _first_few([f"{count:,} {name}" for name, count in others], most=2)
    return f"{usual}, but {', '.join(shown)}" if others else usual


def _written(node: Any, depth: int = 0) -> str:
    """An expression with its named parts left as names."""
    if not hasattr(node, "is_expression_type"):
        return numeral(node)
    if node.is_named_expression_type() or not node.is_expression_type():
        return numeral(node.value) if node.is_constant() else node.name
    if depth > _DEEPEST:
        return "…"

    def factor(part: Any) -> str:
        text = _written(part, depth + 1)
        return f"({text})" if isinstance(part, expr.SumExpression) and part.nargs() > 1 else text

    parts = node.args
    if isinstance(node, expr.SumExpression):
        # What a user has added to a long sum comes last.
        is_long = len(parts) > _MOST_TERMS
        shown = [parts[0], *parts[-2:]] if is_long else parts
        terms = [_written(part, depth + 1) for part in shown]
        if is_long:
            terms.insert(1, f"… ({len(parts) - len(terms):,} more)")
        return " + ".join(terms).replace("+ −", "− ") or "0"
    if isinstance(node, expr.NegationExpression):
        return f"−{factor(parts[0])}"
    if isinstance(node, expr.ProductExpression):
        left, right = map(factor, parts)
        return {"1": "", "−1": "−"}.get(left, f"{left}·") + right
    if isinstance(node, expr.DivisionExpression):
        return f"{factor(parts[0])}/({_written(parts[1], depth + 1)})"
    if isinstance(node, expr.RelationalExpression):
        return (" = " if isinstance(node, expr.EqualityExpression) else " ≤ ").join(
            map(factor, parts)
        )
    arguments = ", ".join(_written(part, depth + 1) for part in parts[:_MOST_TERMS])
    return f"{node.getname()}({arguments})"


def numeral(value: float) -> str:
    """A number as a formula shows it."""
    return f"{value:z.6g}".replace("-", "−", int(value < 0))


def _relation(row: Any) -> str:
    return "=" if row.equality else "≥" if row.has_lb() else "≤"


def _first_few(texts: list[str], most: int = _MOST_TERMS) -> list[str]:
    return texts if len(texts) <= most else [*texts[:most], "…"]


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_FORMULA else f"{text[:_LONGEST_FORMULA]}…"


def _laid_out(lines: list[_Line]) -> Iterator[_Line]:
    """Each heading stands once, and a formula of several lines has its name and size once."""
    for line, before in zip(lines, [None, *lines], strict=False):
        first, *others = line.formula.split("\n") if line.is_algebra else [line.formula]
        heading = "" if before and before.heading == line.heading else line.heading
        yield line._replace(heading=heading, formula=first, size="" if others else line.size)
        for count, formula in enumerate(others, 1):
            yield _Line("", "", formula, line.size * (count == len(others)), is_algebra=True)


def _as_text(title: str, lines: list[_Line], notes: list[str]) -> str:
    width = max((len(line.name) for line in lines), default=0)
    table = [
        f"{line.heading:<10}  {line.name:<{width}}  {line.formula}"
        + (f"  ({line.size})" if line.size else "")
        for line in lines
    ]
    return "\n".join([title, *table, *notes])


def _as_latex(title: str, lines: list[_Line], notes: list[str]) -> str:
    def row(line: _Line) -> str:
        formula = _algebra(line.formula) if line.is_algebra else _verbatim(line.formula)
        return (
            rf"\text{{{line.heading}}} & {_verbatim(line.name)} & {formula} & \text{{{line.size}}}"
        )

    table = r" \\ ".join(map(row, lines))
    above, *below = (rf"\mathsf{{{_escaped(text)}}}" for text in (title, *notes))
    blocks = r" \\ ".join([above, rf"\begin{{array}}{{lllr}} {table} \end{{array}}", *below])
    return rf"$$\begin{{array}}{{l}} {blocks} \end{{array}}$$"


def _algebra(formula: str) -> str:
    """Words stand upright, and single letters are symbols."""
    words = re.sub(
        r" ?\b[A-Za-z]{2}\w*(?: [A-Za-z]{2}\w*| a\b)* ?",
        lambda match: rf"\mathrm{{{_escaped(match[0])}}}",
        formula,
    )
    return words.translate(str.maketrans(_LATEX))


def _verbatim(text: str) -> str:
    return rf"\mathtt{{{_escaped(text)}}}"


def _escaped(text: str) -> str:
    """Any text, safe inside a formula."""
    special = {c: "\\" + c for c in "_&%#${} "} | {
        "\\": r"\backslash ",
        "^": r"\wedge ",
        "~": r"\sim ",
    }
    return text.translate(str.maketrans(special | _LATEX | {"<": r"\lt ", ">": r"\gt "}))
