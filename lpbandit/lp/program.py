"""What the routing programs share: the named measures, the objective and the targets' rows."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import numpy as np
import pyomo.core as pyo

from lpbandit.errors import TooLargeError
from lpbandit.lp.formulas import algebra_of
from lpbandit.model import measures
from lpbandit.model.measures import Form
from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.solver.targets.problem import Problem
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.algebra import Description, describe, numeral
from lpbandit.workbench.built_in import mark_as_built
from lpbandit.workbench.edits import Ratio
from lpbandit.workbench.program import Program, SolutionType

# The memory that one variable or head count takes in a model, with its rows.
_BYTES_EACH = 3_000


class RoutingProgram(Program[SolutionType]):
    """A program over the shares of time that a system spends in each state."""

    system: System
    _structural: ClassVar[tuple[str, ...]] = ("balance", "total", "same_time", "class_tail")

    def __init__(self, system: System, model: Any) -> None:
        name = model.local_name
        is_equal = name == "relaxation" and system.forbids_discards
        algebra = algebra_of(name, by_class=bool(system.classes), has_equal_admissions=is_equal)
        super().__init__(model, algebra, system)

    def describe(self) -> Description:
        return describe(self.model, self._algebra, {"target": _worded} if self._targets() else {})

    def _targets(self) -> dict[str, Any]:
        """The targets' rows by name. In a model that has none, `target` may be the user's own."""
        is_built_in = hasattr(self.model, "target") and hasattr(self.model, "limit")
        return dict(self.model.target.items()) if is_built_in else {}

    def _ratios(self) -> list[Ratio]:
        model, rows, found = self.model, self._targets(), []
        for target in self.system.targets.limits if rows else ():
            row = rows.get(target.name)
            below = measures.target_ratio(self.system, target)[1]
            if below.weights and row is not None and row.active:
                limit = pyo.value(model.limit[target.name])
                found.append(Ratio(row, limit, form_expression(model, below)))
        return found

    @contextlib.contextmanager
    def _without_lifted_rows(self, varied: Any = None) -> Iterator[None]:
        """A target is lifted by a `limit` that is infinite on the side that it allows.

        The mean wait's limit multiplies a variable, where no solver takes an infinite number.
        """
        model = self.model
        lifted = [
            row
            for name, row in self._targets().items()
            if row.active
            and name in model.limit
            and model.limit[name] is not varied
            and pyo.value(model.limit[name]) == (math.inf if row.lower is None else -math.inf)
        ]
        for row in lifted:
            row.deactivate()
        try:
            yield
        finally:
            for row in lifted:
                row.activate()


def _worded(target: Any) -> str:
    """A target's row, such as "slow.share ≥ 0.2" for `slow.min_share`."""
    name = target.index()
    measure = re.sub(r"(max|min)_(?=[a-z_]+$)", "", name, count=1)
    limit = target.model().limit[name].value
    return f"{measure} {'≤' if target.lower is None else '≥'} {numeral(limit)}"


def require_practical(program: str, count: int, things: str, most: int, remedy: str) -> None:
    """Refuse a program that would take minutes to build, or too much memory."""
    if count > most:
        needs = f"{program} needs {budget.count_text(count)} {things}"
        raise TooLargeError(f"{needs}, and is practical up to {most:,}.", remedy)
    budget.require_memory(count, _BYTES_EACH, program)


def declare(model: Any, variables: Iterable[str], rows: Iterable[str]) -> None:
    """Add empty blocks that take any index: of variables from 0 up, and of constraints."""
    for name in variables:
        model.add_component(name, pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeReals))
    for name in rows:
        model.add_component(name, pyo.Constraint(pyo.Any))


def per_customer(station: Station, name: str, up_to: int, time: float | None) -> Floats:
    """What one who joins n others can expect to add to a tally, for n below `up_to`."""
    return measures.tally(station, name, up_to, time)[1:] / station.departure(up_to)[1:]


def add_measures(
    model: Any,
    system: System,
    tally: Callable[[str, int], Any],
    class_tally: Callable[[str, int, int], Any] | None = None,
) -> None:
    """Name the measures. `tally(name, position)` is a station's average tally, as an expression.

    Adds `reward_rate`, the fractions and `service_level`; `waiting` and `admitted`, whose ratio
    is `mean_wait`; and by station `admitted_rate`, `share`, `utilisation` and `mean_head_count`.
    With classes, `class_tally(name, row, position)` is one class's part of a tally.
    """
    known = [name for name in measures.tally_names(system) if name != "past_table"]
    model.stations = pyo.Set(initialize=system.names)
    tallies = {(t, s): tally(t, m) for t in known for m, s in enumerate(budget.paced(system.names))}
    model.tally = pyo.Expression(known, model.stations, initialize=tallies)
    if system.classes:
        assert class_tally is not None
        _add_class_measures(model, system, known, class_tally)

    def at_station(measure: str, station: Station) -> Any:
        amounts = {name: model.tally[name, station.name] for name in known}
        # Without arrivals or servers the tally is 0, and so is its share of them.
        amounts |= {"arrivals": system.arrival_rate or 1.0, "servers": station.service_places or 1}
        above, below = measures.ratio_terms(measure, amounts | {"time": 1})
        return above / below

    for measure, value in _measures_of(model, system, None).items():
        model.add_component(measure, pyo.Expression(expr=value))
    for measure in ("admitted_rate", "share", "utilisation", "mean_head_count"):
        values = {s.name: at_station(measure, s) for s in budget.paced(system.stations)}
        model.add_component(measure, pyo.Expression(model.stations, initialize=values))


def _measures_of(model: Any, system: System, row: int | None) -> dict[str, Any]:
    """The measures of the whole system, for everyone or for one class."""
    gain, lost = measures.gain_form(system), system.discard_cost_rate
    if row is not None:
        only = np.eye(len(system.classes))[:, [row]]
        gain = Form(0.0, {name: weights * only for name, weights in gain.weights.items()})
        lost = float(system.streams.rates[row] * system.working_penalties[row])
    values = {"reward_rate": form_expression(model, gain) - lost}
    for measure in measures.measure_names(system.targets.service_level_time is not None):
        values[measure] = _ratio(model, *measures.system_ratio(system, measure, row))
    forms = zip(
        ("waiting", "admitted"), measures.system_ratio(system, "mean_wait", row), strict=True
    )
    return values | {name: form_expression(model, form) for name, form in forms}


def _add_class_measures(
    model: Any, system: System, known: list[str], class_tally: Callable[[str, int, int], Any]
) -> None:
    """`class_NAME[class]` for each measure of the system, and two by class and station."""
    names = system.class_names
    model.classes = pyo.Set(initialize=names)
    places = [(k, m) for k in range(len(names)) for m in range(len(system.names))]
    own = {
        (t, names[k], system.names[m]): class_tally(t, k, m)
        for k, m in budget.paced(places)
        for t in known
    }
    model.class_tally = tallies = pyo.Expression(list(own), initialize=own)
    values: dict[str, dict[Any, Any]] = defaultdict(dict)
    # Rate tables do not say whose customer leaves, so only the admissions there are known by class.
    is_unknown = system.streams.sharing_tables(system.stations)
    for k, name in enumerate(names):
        for measure, value in _measures_of(model, system, k).items():
            if measure in ("admitted", "discard_fraction") or not is_unknown[k].any():
                values[measure][name] = value
    for k, m in budget.paced(places):
        key = names[k], system.names[m]
        values["admitted_rate"][key] = tallies["served", *key] + tallies["abandoned", *key]
        if not is_unknown[k, m]:
            values["mean_head_count"][key] = tallies["present", *key]
    for measure, each in values.items():
        model.add_component(f"class_{measure}", pyo.Expression(list(each), initialize=each))


def form_expression(model: Any, form: Form) -> Any:
    """A form in the tallies that `add_measures` named: by class only where the weights differ."""
    apart = {n: w for n, w in form.weights.items() if Form(0.0, {n: w}).tells_classes_apart}
    common = Form(0.0, {n: w for n, w in form.weights.items() if n not in apart}).of_class(0)
    terms = [
        weight * model.tally[name, station]
        for position, station in enumerate(budget.paced(model.stations))
        for name, weight in common.of_station(position).items()
    ]
    for name, weights in apart.items():
        keys = itertools.product(model.classes, model.stations)
        listed = zip(np.ravel(weights).tolist(), keys, strict=True)
        terms += [weight * model.class_tally[name, *key] for weight, key in listed if weight]
    return pyo.quicksum(terms, start=form.constant)


def add_multipliers(model: Any, system: System, multipliers: Floats) -> list[Any]:
    """Add the mutable `multiplier`, by class if there are any, and return each stream's."""
    index = [system.class_names] if system.classes else []
    values = dict(zip(system.class_names or [None], multipliers.tolist(), strict=True))
    model.multiplier = pyo.Param(*index, initialize=values, mutable=True, within=pyo.Reals)
    return list(model.multiplier.values())


def present_multipliers(model: Any) -> Floats:
    return np.array([each.value for each in model.multiplier.values()], dtype=float)


def _ratio(model: Any, numerator: Form, denominator: Form) -> Any:
    """Without arrivals a fraction of them is 0 / 0, and counts as 0."""
    if not denominator.weights and denominator.constant == 0:
        return form_expression(model, numerator)
    return form_expression(model, numerator) / form_expression(model, denominator)


def maximise(model: Any, objective: Any, system: System) -> None:
    """Add the `objective`, and for each target a row `target[name]` and a mutable `limit[name]`.

    The mean wait's row is `waiting − limit × admitted ≤ 0`; the others bound the measure itself.
    This ends the building, and the targets count as the user's rows.
    """
    model.objective = pyo.Objective(expr=objective, sense=pyo.maximize)
    mark_as_built(model)
    targets = {target.name: target for target in system.targets.limits}
    if not targets:
        return
    limits = {name: target.limit for name, target in targets.items()}
    model.limit = pyo.Param(list(targets), initialize=limits, mutable=True, within=pyo.Reals)

    def constraint(_: Any, name: str) -> Any:
        numerator, denominator = measures.target_ratio(system, targets[name])
        body, bound = _ratio(model, numerator, denominator), model.limit[name]
        if denominator.weights:
            top, bottom = form_expression(model, numerator), form_expression(model, denominator)
            body, bound = top - model.limit[name] * bottom, 0.0
        return (None, body, bound) if targets[name].is_maximum else (bound, body, None)

    model.target = pyo.Constraint(list(targets), rule=constraint)


def pose(problem: Problem, model: Any) -> None:
    """Set the model's objective and limits, and switch off the targets that `problem` lacks."""
    limits = {target.name: target.limit for target in problem.targets}
    for name, constraint in model.target.items():
        if name in limits:
            constraint.activate()
        else:
            constraint.deactivate()
    model.limit.store_values(limits)
    model.objective.set_value(form_expression(model, problem.objective))


def multipliers_from(problem: Problem, row_duals: Floats) -> Floats:
    """The multipliers of the problem's excesses, from the duals of the model's `target` rows."""
    # The rows bound each measure itself, except the mean wait's, which is its excess.
    sizes = [
        (measures.target_ratio(problem.system, target)[1].constant or 1.0)
        * (1 if target.is_maximum else -1)
        for target in problem.targets
    ]
    return np.maximum(row_duals / np.array(sizes), 0)


def solved_tallies(model: Any) -> dict[str, Floats]:
    names = dict.fromkeys(name for name, _ in model.tally)
    if hasattr(model, "class_tally"):
        keys = list(itertools.product(model.classes, model.stations))
        rows = {n: [pyo.value(model.class_tally[n, *key]) for key in keys] for n in names}
        return {n: np.reshape(values, (len(model.classes), -1)) for n, values in rows.items()}
    return {n: np.array([pyo.value(model.tally[n, s]) for s in model.stations]) for n in names}


def solved_multipliers(problem: Problem, model: Any) -> Floats:
    duals = [model.dual.get(model.target[target.name], 0.0) for target in problem.targets]
    return multipliers_from(problem, np.array(duals))
