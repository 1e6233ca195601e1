"""Why a program is infeasible: some of the user's rows and bounds, none of which can be left out.

Ever smaller groups are left out in turn, and stay out if the rest still cannot hold. So whenever
the search ends, what remains is proven infeasible.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyomo.core as pyo

from lpbandit.errors import InfeasibleError, ModelError, SolverError, StoppedEarly
from lpbandit.results.wording import listed
from lpbandit.support import budget, work
from lpbandit.workbench.transfer import clear

# Past so many solves, the search goes on only within this effort.
_SURE_SOLVES, _EFFORT = 40, 30
_MOST_NAMED = 8


class Demand(NamedTuple):
    """A row if it has no `suffix`, and otherwise a variable's `.lb`, `.ub` or `.fixed` value."""

    part: Any
    suffix: str = ""
    limit: float = 0.0

    @property
    def key(self) -> tuple[int, str, float]:
        return id(self.part), self.suffix, self.limit

    @property
    def name(self) -> str:
        return self.part.name + self.suffix

    @property
    def ends(self) -> tuple[float | None, float | None]:
        """Of a variable's bound or fixed value."""
        return (
            None if self.suffix == ".ub" else self.limit,
            None if self.suffix == ".lb" else self.limit,
        )

    def lift(self, until: contextlib.ExitStack) -> None:
        part = self.part
        if self.suffix == ".lb":
            until.callback(part.setlb, part.lower)
            part.setlb(None)
        elif self.suffix == ".ub":
            until.callback(part.setub, part.upper)
            part.setub(None)
        elif self.suffix == ".fixed":
            until.callback(part.fix, part.value, skip_validation=True)
            part.unfix()
        else:
            until.callback(part.activate)
            part.deactivate()


@contextlib.contextmanager
def without_objective(model: Any) -> Iterator[None]:
    """Any point will do for a while, and none is left in the model afterwards."""
    with contextlib.ExitStack() as until:
        until.callback(clear, model)
        for objective in model.component_data_objects(pyo.Objective, active=True):
            until.callback(objective.set_value, objective.expr)
            objective.set_value(0.0)
        yield


def bounds_of(variables: Iterable[Any]) -> Iterator[Demand]:
    """What limits the variables beyond their domains."""
    domains: dict[int, Any] = {}
    for variable in budget.paced(variables):
        if variable.fixed:
            yield Demand(variable, ".fixed", variable.value)
        if id(variable.domain) not in domains:
            domains[id(variable.domain)] = variable.domain.bounds()
        ends = zip((".lb", ".ub"), variable.bounds, domains[id(variable.domain)], strict=True)
        yield from (Demand(variable, suffix, own) for suffix, own, usual in ends if own != usual)


def explained(
    reason: str, or_else: str, solve: Callable[[], object], *groups: Sequence[Demand]
) -> InfeasibleError:
    """The error for a model that `solve` finds infeasible. Its conflict is from the first of the
    `groups` that the infeasibility needs."""
    with contextlib.ExitStack() as left_out:
        for demands in groups:
            conflict, is_least = _reduced(list(demands), solve, left_out)
            if conflict:
                break
    names = [demand.name for demand in conflict]
    shown = listed(names, _MOST_NAMED)
    if not names:
        return InfeasibleError(reason, remedy="Undo any change to its built-in rows and bounds.")
    if len(names) == 1:
        return InfeasibleError(
            f"{reason} {shown} cannot hold.", names, remedy=f"Loosen it{or_else}."
        )
    fewer = "though any fewer can" if is_least else "and it was not settled whether fewer can"
    finding = f"{reason} {shown} cannot hold together, {fewer}."
    return InfeasibleError(finding, names, remedy=f"Loosen one of them{or_else}.")


def _reduced(
    kept: list[Demand], solve: Callable[[], object], left_out: contextlib.ExitStack
) -> tuple[list[Demand], bool]:
    """Those that are needed, and whether each is proven to be. The rest stay `left_out`."""
    size, solves, is_least = len(kept), 0, True
    last_step = budget.steps_done() + _EFFORT * work.STEPS_PER_EFFORT
    is_last_pass = not kept
    while not is_last_pass:
        size, position = (size + 1) // 2, 0
        is_last_pass = size == 1
        while position < len(kept):
            if solves >= _SURE_SOLVES and budget.steps_done() > last_step:
                return kept, False
            solves += 1
            with contextlib.ExitStack() as trial:
                for demand in kept[position : position + size]:
                    demand.lift(trial)
                try:
                    solve()
                except InfeasibleError:
                    left_out.push(trial.pop_all())
                    del kept[position : position + size]
                    continue
                except StoppedEarly:
                    return kept, False
                except (SolverError, ModelError):
                    # A variable that is unfixed may make a product nonlinear.
                    is_least = is_least and not is_last_pass
            position += size
    return kept, is_least
