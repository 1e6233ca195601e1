"""Whittle's relaxation: an arrival may join any set of stations, at a total rate of at most λ.

The stations are tied by one row, `admissions`, whose dual is W*. Given a multiplier W instead,
that row moves into the objective, which is then R^opt(W) of (8). With classes, each has such a row
and a price. A class that may not be turned away is admitted at exactly its rate.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from lpbandit.lp.edited_policy import ProgramWithPolicy
from lpbandit.lp.program import (
    add_measures,
    add_multipliers,
    maximise,
    present_multipliers,
)
from lpbandit.lp.single_stations import SingleStations, default_caps, is_closed_form, roomy_caps
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system
from lpbandit.queues.alone import alone
from lpbandit.queues.arms import ROUNDING
from lpbandit.results.result import EXACT, figure
from lpbandit.solver.caps import CapSearch, checked_caps
from lpbandit.solver.prices import (
    LESS_THE_PENALTY,
    Priced,
    at_multipliers,
    checked_multipliers,
    without_stand_ins,
)
from lpbandit.support.arrays import Floats
from lpbandit.support.budget import paced
from lpbandit.support.dispatch import or_for_bandits
from lpbandit.workbench.attempts import tried
from lpbandit.workbench.edits import SolutionWithPolicy, values_in
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.transfer import Compiled

# Of default caps under targets. A tail that is still in use after them makes the value a bound.
_MOST_DOUBLINGS = 6
# Like classes have one price if their duals are this close.
_SAME_PRICE = 1e-8


class RelaxationSolution(SolutionWithPolicy):
    """`value` is REL, or R^opt(W) if the program was given a multiplier."""

    _if_bound = (
        "The solution spends time past its caps. That time is past_cap in the model, and no part "
        "of head_count_probability, so what you write with those leaves it out. Pass larger caps."
    )

    past_caps: dict[str, float] | None = figure("share of time past each cap", EXACT, default=None)
    multiplier: float | None = figure("W*, the price of an admission", EXACT)
    multipliers: dict[str, float] | None = figure("W*, the price by class", EXACT, default=None)
    _forbids_discards: bool = False

    def _notes(self) -> Sequence[str]:
        return [*super()._notes(), *([LESS_THE_PENALTY] if self._forbids_discards else [])]


def add_relaxation(part: SingleStations, system: System, multipliers: Floats | None = None) -> None:
    """Add the measures, the objective, the targets, and `admissions` or its `multiplier`.

    An infinite penalty needs no stand-in here, since its row of `admissions` is an equality.
    """
    system = without_stand_ins(system)
    model, streams, time = part.model, system.streams, system.targets.service_level_time
    rates = streams.rates.tolist()
    with PauseGC():
        add_measures(
            model, system, partial(part.tally, time=time), partial(part.class_tally, time=time)
        )
        admitted = [part.admitted_rate(row) for row in range(len(rates))]
    objective = model.reward_rate
    if multipliers is None:
        rows = [
            (x, rate) if exact else (None, x, rate)
            for x, rate, exact in zip(admitted, rates, streams.must_admit, strict=True)
        ]
        by_name = dict(zip(streams.names, rows, strict=True))
        model.admissions = (
            pyo.Constraint(model.classes, rule=lambda _, name: by_name[name])
            if system.classes
            else pyo.Constraint(expr=rows[0])
        )
    else:
        prices = add_multipliers(model, system, multipliers)
        for price, rate, own in zip(prices, rates, admitted, strict=True):
            objective = objective + price * (rate - own)
    maximise(model, objective, system)


class RelaxationProgram(ProgramWithPolicy[RelaxationSolution]):
    """See `lp.single_stations` for the variables and `lp.program` for the named measures."""

    part: SingleStations

    def __init__(
        self, system: System, multipliers: Floats | None = None, caps: Sequence[int] | None = None
    ) -> None:
        self._priced = priced = at_multipliers(system, multipliers)
        caps = default_caps(priced.arms, priced.prices) if caps is None else caps
        rate, allowed = system.arrival_rate, system.streams.allowed
        self.part = SingleStations(
            "relaxation", rate, system.stations, caps, system.classes, allowed
        )
        super().__init__(system, self.part.model)
        add_relaxation(self.part, system, multipliers)
        self._built_admissions = self._admissions
        self._multipliers = [] if multipliers is None else list(self.model.multiplier.values())

    @property
    def _admissions(self) -> list[Any]:
        """The rows that tie the stations together. There are none if multipliers stand for them."""
        block = self.model.component("admissions")
        return [] if block is None else list(block.values())

    def _at_present_prices(self) -> Priced:
        if self.model.component("multiplier") is None or self._admissions:
            return self._priced
        return at_multipliers(self.system, present_multipliers(self.model))

    def _basis(self) -> tuple[list[Any], list[Any]]:
        """The stations' best policies at the prices, and lotteries that admit exactly λ."""
        priced = self._at_present_prices()
        columns, binding = self._by_merit(priced) if priced.by_class else self._by_index(priced)
        loose = [row for row in self._side_constraints() if not any(row is x for x in binding)]
        return columns, loose + self.part.tail_rows()

    def _by_index(self, priced: Priced) -> tuple[list[Any], list[Any]]:
        """For one stream: thresholds, and one station that randomises. Also the rows that bind."""
        part, price = self.part, priced.prices[0]
        listed = paced(zip(priced.arms, part.caps, strict=True))
        thresholds = [int(np.sum(arm.indices(cap + 1) > price)) for arm, cap in listed]
        marginal = self._fill(thresholds) if self._admissions and price > 0 else []
        columns = [x for m, n in enumerate(thresholds) for x in part.threshold_basis(m, n)]
        return columns + marginal, self._admissions if marginal else []

    def _by_merit(self, priced: Priced) -> tuple[list[Any], list[Any]]:
        """For classes: each that has a price randomises where it is nearest to a tie."""
        part, prices, columns = self.part, priced.prices, []
        nearest: dict[int, tuple[float, Any]] = {}
        pairs = list(zip(priced.arms, part.caps, strict=True))
        found = {(arm, cap): alone(arm, prices, cap) for arm, cap in paced(set(pairs))}
        for m, (arm, cap) in enumerate(paced(pairs)):
            merits = found[arm, cap].scores[:, :cap] - prices[:, None]
            columns += part.merit_basis(m, merits)
            distances = np.where(found[arm, cap].times[:cap] > ROUNDING, np.abs(merits), np.inf)
            for k in np.flatnonzero(prices > 0).tolist() if cap and self._admissions else ():
                n = int(distances[k].argmin())
                if distances[k, n] < nearest.get(k, (np.inf,))[0]:
                    other = part.passes if merits[k, n] > 0 else part.joins
                    nearest[k] = distances[k, n], other[m][k][n]
        return columns + [x for _, x in nearest.values()], [self._admissions[k] for k in nearest]

    def _fill(self, thresholds: list[int]) -> list[Any]:
        """Raise thresholds over steps whose index is W* until λ is reached, and return the
        variables that make the last of them random."""
        arms, part, price = self._priced.arms, self.part, self._priced.prices[0]
        curves = [arm.curve(cap + 2) for arm, cap in zip(arms, part.caps, strict=True)]
        taken = sum(c.throughputs[:n].sum() for c, n in zip(curves, thresholds, strict=True))
        room = self.system.arrival_rate - taken
        for m, curve in enumerate(curves):
            first, last = thresholds[m], int(np.sum(curve.indices[: part.caps[m]] >= price))
            # Within a pooled block, only its ends are optimal thresholds.
            stride = 1 if arms[m].has_decreasing_slopes() else max(last - first, 1)
            for n in range(first, last, stride):
                room -= curve.throughputs[n : n + stride].sum()
                thresholds[m] = n + stride
                if room <= 0:
                    return [passes[n] for passes in part.passes[m]]
        return []

    def _bias(self, compiled: Compiled, answer: Answer) -> int:
        """A tail may be generous, unless the closed form for the model as built agrees."""
        if not self.part.leaning():
            return 0
        if len(self._side_constraints()) > sum(row.active for row in self._admissions):
            return 1
        value, priced = compiled.sign * answer.objective, self._at_present_prices()
        return 0 if is_closed_form(value, priced.arms, priced.prices, -priced.offset) else 1

    def _past_caps(self) -> dict[str, float]:
        part, names = self.part, self.system.names
        return {names[m]: sum(x.value or 0.0 for x in part.past_cap(m)) for m in part.leaning()}

    def _decode(self, compiled: Compiled, answer: Answer) -> RelaxationSolution:
        model, system, rows = self.model, self.system, self._admissions
        prices = [model.dual.get(row) for row in rows] or present_multipliers(model).tolist()
        fields = self._fields(compiled, answer)
        is_bound = fields["value"].kind != EXACT
        one, each, kinds = None, None, {}
        if any(price is not None for price in prices):
            # A row without arrivals, or switched off, has no dual.
            prices = [price or 0.0 for price in prices]
            coming = np.array(prices)[system.streams.shares > 0]
            if system.streams.are_alike and np.ptp(coming) <= _SAME_PRICE * np.abs(coming).max():
                one = float(coming[0])
            each = dict(zip(system.class_names, prices, strict=False)) or None
            if rows and is_bound:
                kinds = dict.fromkeys(("multiplier", "multipliers"), "of this bound")
        pricing = self._pricing(compiled, answer)
        if self._multipliers:
            pricing = replace(pricing, multipliers=values_in(compiled.objective, self._multipliers))
        else:
            pricing = replace(pricing, admissions=compiled.locate(self._built_admissions))
        return RelaxationSolution(
            **fields,
            past_caps=self._past_caps() if is_bound else None,
            _pricing=pricing,
            multiplier=one,
            multipliers=each,
            _kinds=kinds,
            _forbids_discards=system.forbids_discards,
        )


@or_for_bandits("lp.programs")
def relaxation(
    system: System,
    multiplier: float | Mapping[str, float] | None = None,
    *,
    caps: Sequence[int] | int | None = None,
    targets: Mapping[str, Any] | None = None,
) -> RelaxationProgram:
    """The linear program whose value is REL or, given a `multiplier` W, R^opt(W).

    It bounds the untruncated problem for any `caps`. The default ones make it exact as built;
    added rows may need larger ones, and the value's kind then says so. `targets` replaces the
    system's own. With classes, `multiplier` may be a dict by class name.
    """
    system = taken_by("lp.relaxation", as_system(system).with_targets(targets))
    system.require_c1("The relaxation")
    price = None if multiplier is None else checked_multipliers(system, multiplier)
    return RelaxationProgram(
        system, price, checked_caps(system.stations, caps) or _default_caps(system, price)
    )


def _default_caps(system: System, multipliers: Floats | None) -> Sequence[int]:
    priced = at_multipliers(system, multipliers)
    caps = default_caps(priced.arms, priced.prices)
    if not system.targets.limits:
        return caps
    if (roomy := roomy_caps(priced.arms, caps)) is not None:
        return roomy
    # Targets can fill a station that the rewards alone would not, and only a solve shows which.
    search = CapSearch(system.stations, tuple(caps), "the relaxation with targets")
    for longer in itertools.islice(search, _MOST_DOUBLINGS):
        trial = RelaxationProgram(system, multipliers, longer)
        leaning = set(trial.part.leaning()) if tried(trial._solve_unexplained) else set()
        if not leaning:
            break
        search.caps = tuple(2 * k + 1 if m in leaning else k for m, k in enumerate(trial.part.caps))
    return search.caps
