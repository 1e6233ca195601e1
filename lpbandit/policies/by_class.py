"""A policy that is another policy for each class of customer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpbandit.errors import ModelError
from lpbandit.model.system import System
from lpbandit.policies import display
from lpbandit.policies.base import Policy
from lpbandit.policies.rules import Decision
from lpbandit.results import notebook
from lpbandit.spaces.boxes import Caps, Routing
from lpbandit.support import checks

_MOST_SHOWN = 3


class ClassPolicy(Policy):
    """`parts[k]` decides for the system's class k, and knows nothing of classes itself.

    A part that is to be saved must have been made for `system.seen_by(k)`.
    """

    kind = "by_class"
    saved_keys = ("parts",)

    def __init__(self, system: System, parts: Sequence[Policy], name: str = "by class") -> None:
        super().__init__(system, name)
        self.parts = tuple(parts)

    @classmethod
    def of(
        cls, system: System, make: Callable[[System, int], Policy], name: str = "by class"
    ) -> ClassPolicy:
        """`make` gives each part, from the system as its class sees it and that class's row."""
        return cls(system, [make(system.seen_by(k), k) for k in range(len(system.classes))], name)

    def part(self, customer: str | None, allowed: NDArray[np.bool_]) -> Policy:
        names = self.system.class_names
        if customer is None:
            raise ModelError(
                f"the policy {self.name!r} decides by the customer's class, and none is given.",
                f"Pass customer={names[0]!r}, say, or use it on a system with these classes.",
                key="customer",
            )
        with checks.located(f"the policy {self.name!r}"):
            row = self.system.class_row(customer)
        return self.parts[row].part(None, allowed)

    def routing(self, caps: Caps) -> Routing:
        return Routing.stacked([part.routing(caps) for part in self.parts])

    def likely_caps(self, chance: float) -> Caps:
        return tuple(np.max([part.likely_caps(chance) for part in self.parts], axis=0).tolist())

    def _html(self, chances: display.Chances) -> str:
        names, parts = self.system.class_names, []
        for name, allowed in zip(names[:_MOST_SHOWN], self.system.streams.allowed, strict=False):
            own = self.part(name, allowed)._html(partial(self.probabilities, customer=name))
            parts.append(notebook.heading(f"Class {name}") + own)
        return "".join(parts) + notebook.part_of(len(parts), len(names), "classes")

    def _saved(self) -> dict[str, Any]:
        contents = (part._contents() for part in self.parts)
        return {"parts": [{k: v for k, v in own.items() if k != "system"} for own in contents]}

    def _decision(self, state: Caps) -> Decision:
        return self.part(None, self.system.streams.allowed[0])._decision(state)
