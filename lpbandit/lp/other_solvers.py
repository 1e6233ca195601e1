"""A program solved by a Pyomo solver of the user's choice."""

from __future__ import annotations

from typing import Any

from lpbandit.errors import InfeasibleError, ModelError, SolverError
from lpbandit.support import budget


def solve_with(solver: Any, model: Any) -> None:
    from pyomo.environ import SolverFactory

    name = solver if isinstance(solver, str) else type(solver).__name__
    if isinstance(solver, str):
        solver = SolverFactory(name) if name in SolverFactory else None
        if solver is None or not solver.available(exception_flag=False):
            raise ModelError(
                f"solver = {name!r} is not installed.", "Install it, or leave it out.", key="solver"
            )
    if not hasattr(solver, "solve"):
        raise ModelError(
            f"solver = {solver!r} is not a solver.",
            "Give a Pyomo solver or its name.",
            key="solver",
        )
    limit = {"timelimit": budget.seconds_left()} if budget.seconds_left() < float("inf") else {}
    results = solver.solve(model, load_solutions=False, **limit)
    outcome = str(results.solver.termination_condition)
    if outcome != "optimal":
        budget.tick()
        reason = f"{name} found no optimum of the linear program: {outcome}."
        remedy = "A cold start can fail on these programs, so try without `solver`."
        failure = InfeasibleError if outcome == "infeasible" else SolverError
        raise failure(reason, remedy=remedy)
    model.solutions.load_from(results)
