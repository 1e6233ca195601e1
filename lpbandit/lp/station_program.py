"""P(m, W): one station faces every arrival, and is paid W − D + C for each it turns away."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo

from lpbandit.lp.program import (
    RoutingProgram,
    add_multipliers,
    present_multipliers,
)
from lpbandit.lp.single_stations import SingleStations, default_caps, is_closed_form, roomy_caps
from lpbandit.model import measures
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System
from lpbandit.queues import lagrangian
from lpbandit.queues.alone import alone
from lpbandit.queues.arms import StationArm, arms_by_class, arms_of, has_classes
from lpbandit.results.result import EXACT, figure, table
from lpbandit.solver.prices import (
    LESS_THE_PENALTY,
    checked_multipliers,
    stand_ins_of,
    without_stand_ins,
)
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.solution import Solution
from lpbandit.workbench.transfer import Compiled

# A threshold is sought this far past the last head count that carries any probability.
_LOOK_AHEAD = 4096
# An advantage below this share of the money at stake is rounding.
_TIE = 1e-9


class StationSolution(Solution):
    """`value` is R_m^opt(W) of (12), less any holding cost.

    `duals` has, by head count, the stationary `probability`, the `relative_value` h(n), and the
    `advantage` of admitting over turning away, per customer. With classes each has its own
    `NAME.advantage`, and there is a `threshold` only while they fare alike.
    """

    _if_bound = (
        "The solution spends time past the last head count listed. A program built at a lower "
        "multiplier lists more of them."
    )

    threshold: float | None = figure("admit below this head count; inf for always", EXACT)
    duals: pd.DataFrame = table("By head count")
    _forbids_discards: bool = False

    def _notes(self) -> Sequence[str]:
        notes = [LESS_THE_PENALTY, "The value leaves that penalty out."]
        return [*super()._notes(), *([" ".join(notes)] if self._forbids_discards else [])]


class StationProgram(RoutingProgram[StationSolution]):
    """See `lp.single_stations` for the variables. `model.multiplier` is W, and is mutable."""

    def __init__(self, system: System, position: int, multipliers: Floats) -> None:
        self.system, self._arm = system, arms_of(system)[position]
        prices = multipliers + stand_ins_of(system)
        arm = self._arm_at(prices)
        (cap,) = default_caps([arm], prices)
        if not has_classes([arm]):
            refusal = self._first_refusal(prices[0])
            cap = max(cap, lagrangian.threshold(arm, prices[0]) if refusal is None else refusal + 1)
        caps, allowed = roomy_caps([arm], [cap]) or [cap], system.streams.allowed[:, [position]]
        rate, stations = system.arrival_rate, [system.stations[position]]
        self._part = part = SingleStations("station", rate, stations, caps, system.classes, allowed)
        super().__init__(system, part.model)
        model, bare = self.model, without_stand_ins(system)
        self._constant = _constant(system, position)
        first, *others = add_multipliers(model, system, multipliers)
        model.served_rate = pyo.Expression(expr=part.tally("served", 0))
        model.admitted_rate = pyo.Expression(expr=model.served_rate + part.tally("abandoned", 0))
        model.mean_head_count = pyo.Expression(expr=part.tally("present", 0))
        # Everyone counts as of the first class, and each other class adds what it differs by.
        base, *rest = _weights(bare, position)
        gain = sum(weight * part.tally(name, 0) for name, weight in base.items())
        payments = first * (rate - model.admitted_rate)
        for k, (own, price) in enumerate(zip(rest, others, strict=True), 1):
            leads = {name: own.get(name, 0.0) - base.get(name, 0.0) for name in base | own}
            gain += sum(lead * part.class_tally(name, k, 0) for name, lead in leads.items() if lead)
            payments += (price - first) * (system.classes[k].arrival_rate - part.admitted_rate(k))
        if system.classes:
            self._add_class_measures(position)
        model.station_gain = pyo.Expression(expr=gain)
        objective = model.station_gain + payments + _constant(bare, position)
        model.objective = pyo.Objective(expr=objective, sense=pyo.maximize)

    def _add_class_measures(self, position: int) -> None:
        model, part, system = self.model, self._part, self.system
        model.classes = pyo.Set(initialize=system.class_names)
        rows = dict(enumerate(system.class_names))
        admitted = {name: part.admitted_rate(k) for k, name in rows.items()}
        model.class_admitted_rate = pyo.Expression(model.classes, initialize=admitted)
        if not system.streams.sharing_tables(system.stations)[:, position].any():
            for measure, tally in (("served_rate", "served"), ("mean_head_count", "present")):
                each = {name: part.class_tally(tally, k, 0) for k, name in rows.items()}
                model.add_component(
                    f"class_{measure}", pyo.Expression(model.classes, initialize=each)
                )

    @property
    def _prices(self) -> Floats:
        """The multipliers as they now stand, in the arm's own terms."""
        return present_multipliers(self.model) + stand_ins_of(self.system)

    def _arm_at(self, prices: Floats) -> StationArm:
        """Like classes are one stream only while they pay the same."""
        return arms_by_class(self.system, [self._arm])[0] if np.ptp(prices) else self._arm

    def _threshold(self) -> int:
        indices = self._arm.indices(self._part.caps[0] + 1)
        return int(np.count_nonzero(indices > self._prices[0]))

    def _basis(self) -> tuple[list[pyo.Var], list[pyo.Constraint]]:
        part, prices = self._part, self._prices
        loose, arm = self._side_constraints() + part.tail_rows(), self._arm_at(prices)
        if has_classes([arm]):
            merits = alone(arm, prices, part.caps[0] + 2).scores - prices[:, None]
            return part.merit_basis(0, merits[:, : part.caps[0] + 1]), loose
        return part.threshold_basis(0, self._threshold()), loose

    def _bias(self, compiled: Compiled, answer: Answer) -> int:
        """A tail may be generous, unless the closed form for the model as built agrees."""
        if not self._part.leaning():
            return 0
        if self._side_constraints():
            return 1
        value, prices = compiled.sign * answer.objective, self._prices
        return 0 if is_closed_form(value, [self._arm_at(prices)], prices, self._constant) else 1

    def _decode(self, compiled: Compiled, answer: Answer) -> StationSolution:
        part, rate, cap = self._part, self._part.unit, self._part.caps[0]
        name, duals = part.stations[0].name, self.model.dual
        rows = [self.model.balance[name, n] for n in range(cap + part.has_tail[0])]
        prices = np.array([duals.get(row, math.nan) for row in rows]) / rate
        # The row left out is the cap's, so h is 0 there, and the tail's row prices the next step.
        values = np.append(prices[:cap], 0.0)
        advantage = np.append(np.diff(values), -prices[cap] if part.has_tail[0] else math.nan)
        chances = [float(pyo.value(time)) for time in self.model.head_count_probability.values()]
        columns: dict[str, Any] = {"probability": chances, "relative_value": values - values[0]}
        is_apart = self.system.classes and self._side_constraints()
        threshold = None
        if not (is_apart or has_classes([self._arm_at(self._prices)])):
            columns["advantage"] = advantage
            threshold = self._read_threshold(advantage, self._bias(compiled, answer) != 0)
        for k, own in enumerate(self.system.class_names):
            columns[f"{own}.advantage"] = self._class_advantage(compiled, answer, k)
        return StationSolution(
            **self._fields(compiled, answer),
            threshold=threshold,
            duals=pd.DataFrame(columns).rename_axis("head_count"),
            _forbids_discards=self.system.forbids_discards,
        )

    def _class_advantage(self, compiled: Compiled, answer: Answer, row: int) -> Floats:
        """From the reduced costs. It is NaN where the class cannot join, or never comes."""
        part, rate = self._part, self.system.classes[row].arrival_rate
        result, joins = np.full(part.caps[0] + 1, np.nan), part.joins[0][row][: part.caps[0] + 1]
        if rate and joins and answer.duals is not None:
            # A fixed variable is at position −1.
            costs = np.append(compiled.reduced_costs(answer), np.nan)
            passes = part.passes[0][row][: len(joins)]
            result[: len(joins)] = costs[compiled.locate(joins)] - costs[compiled.locate(passes)]
        return result / (rate or 1.0)

    def _read_threshold(self, advantage: np.ndarray, is_bound: bool) -> float:
        """The duals' threshold. Where they show a tie to rounding, the index breaks it.

        It is not a number where there are no duals, or where a tail hides it under added rows.
        """
        multiplier, cap = self._prices[0], self._part.caps[0]
        is_changed = bool(self._side_constraints())
        if (np.isnan(advantage[0]) and cap > 0) or (is_bound and is_changed):
            return math.nan
        slack = _TIE * (self._arm.money_scale + abs(multiplier))
        tied = np.abs(advantage) <= slack
        admits = np.where(tied, np.arange(len(advantage)) < self._threshold(), advantage > 0)
        if not (is_bound or admits.all()):
            return int(admits.argmin())
        # The multiplier may have been lowered since the cap was chosen, so look past the cap.
        refusal = self._first_refusal(multiplier, cap)
        return math.inf if refusal is None or is_changed else refusal

    def _first_refusal(self, multiplier: float, cap: int = 0) -> int | None:
        """The first head count whose index is at most the multiplier, if one is in sight."""
        seen = max(cap, lagrangian.threshold(self._arm, multiplier))
        refusing = np.flatnonzero(self._arm.indices(seen + _LOOK_AHEAD) <= multiplier)
        return int(refusing[0]) if refusing.size else None


def _weights(system: System, position: int) -> list[dict[str, float]]:
    """For each stream, what the station gains for a unit of each tally."""
    form = measures.gain_form(system)
    return [form.of_class(k).of_station(position) for k in range(len(system.streams.rates))]


def _constant(system: System, position: int) -> float:
    """(12) counts from what the station would gain if every arrival joined and abandoned."""
    abandoning = [own.get("abandoned", 0.0) for own in _weights(system, position)]
    return -float(system.streams.rates @ abandoning)


def station(
    system: System, station: int | str, multiplier: float | Mapping[str, float] = 0.0
) -> StationProgram:
    """The program P(m, W) for a station, given by name or position, at multiplier W.

    With classes, `multiplier` may be a dict by class name.
    """
    system = taken_by("lp.station", system)
    system.require_c1("The program of one station")
    return StationProgram(system, system.position(station), checked_multipliers(system, multiplier))
