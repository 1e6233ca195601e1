"""Which parts of a model came with its program, and which the user added, whatever their names."""

from __future__ import annotations

from typing import Any

import pyomo.core as pyo

_MARK = "_is_built_in"


def mark_as_built(model: Any) -> None:
    """Whatever is added from now on is the user's."""
    for block in model.component_objects((pyo.Var, pyo.Constraint, pyo.Expression, pyo.Param)):
        setattr(block, _MARK, True)


def is_built_in(part: Any) -> bool:
    return hasattr(part, "parent_component") and hasattr(part.parent_component(), _MARK)
