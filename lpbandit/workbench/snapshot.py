"""A solved program as it then was, for the questions that take further solves."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from lpbandit.workbench.attempts import Method, solve_checked
from lpbandit.workbench.big_m import restricted
from lpbandit.workbench.checking import Roles
from lpbandit.workbench.highs import Answer, Matrix, optimum


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Later changes to the model leave it alone. `losses` are as in `Compiled`."""

    matrix: Matrix
    losses: Matrix | None
    roles: Roles
    method: Method
    answer: Answer

    def solve(self, changed: Matrix) -> Answer:
        """A checked optimum of a program with the same rows and columns."""
        return solve_checked(changed, self.roles, self.method)

    def with_duals(self) -> Snapshot:
        """The same or, if it has integer variables, the program with those fixed as solved."""
        if self.matrix.integers is None:
            return self
        whole = self.answer.values[self.matrix.integers]
        fixed = restricted(self.matrix, whole, whole, self.losses)
        return replace(self, matrix=fixed, answer=self.solve(fixed))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle does without the Pyomo model, and so starts its solves cold."""
        roles = replace(self.roles, rows=range(len(self.roles.rows)))
        return vars(self) | {"roles": roles, "method": optimum}
