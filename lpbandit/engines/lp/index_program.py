"""Whittle indices from linear programs, without the closed form.

The index at n is the slope between the occupation measures of thresholds n and n + 1. Their
difference has zero mass and satisfies the flow rows; scaled to unit throughput, its objective
is that slope. With q_x the mass that leaves head count x ≤ n for n + 1:

    maximise    Σ q_x (r_{n+1} − r_x)
    flow[x]:    λ q_x = d_{x+1} q_{x+1},  x < n
    throughput: Σ q_x (d_{n+1} − d_x) = 1.

Bisecting on W in P(m, W) cannot do this: it is blind to states rarer than the tolerances.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from lpbandit.engines.lp.highs import Solver
from lpbandit.engines.lp.transfer import compile_model, weighted_sum
from lpbandit.support.states import Floats
from lpbandit.whittle import birth_death
from lpbandit.whittle.arms import Arm

_BATCH = 100
# Head counts whose coefficients are this many e-folds below the largest are left out.
_DEPTH = 45.0


class ProgramArm(Arm):
    """An arm whose slopes come from linear programs."""

    def _slopes(self, length: int) -> tuple[Floats, Floats, Floats, Floats]:
        slopes, flows = slopes_by_program(self, range(length))
        log_blocking = birth_death.log_blocking(self.arrival_rate, self.rates(length)[0])
        return slopes, np.nan_to_num(slopes) * flows, flows, log_blocking[1:]


def slopes_by_program(arm: Arm, head_counts: Sequence[int]) -> tuple[Floats, Floats]:
    """The slope at each head count, and 1 / Σ q_x, which weighs it in pooling."""
    batches = range(0, len(head_counts), _BATCH)
    solved = [_solve(arm, head_counts[first : first + _BATCH]) for first in batches]
    slopes, flows = np.hstack(solved)
    return slopes, flows


def _solve(arm: Arm, head_counts: Sequence[int]) -> Floats:
    """One model holds a separate program for each head count."""
    model = pyo.ConcreteModel("indices")
    # `mass` is q in units that bring it near 1; the units do not change the program's value.
    model.mass = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeReals)
    model.flow, model.throughput = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    top = max(head_counts) + 1
    departures, (flow_steps, gain_steps) = arm.rates(top)[0], arm.steps(top)
    logs = birth_death.log_weights(arm.arrival_rate, departures)
    objectives, readers = [], []
    with PauseGC():
        for n in head_counts:
            flows, gains = (np.cumsum(steps[n::-1])[::-1] for steps in (flow_steps, gain_steps))
            with np.errstate(divide="ignore"):
                log_flows, log_gains = (np.log(np.abs(x)) + logs[: n + 1] for x in (flows, gains))
            peaks = [max(column.max(), -1e300) for column in (log_flows, log_gains, logs[: n + 1])]
            near = (log_flows > peaks[0] - _DEPTH) | (log_gains > peaks[1] - _DEPTH)
            kept = np.flatnonzero(near | (logs[: n + 1] > peaks[2] - _DEPTH))
            window = slice(kept[0], kept[-1] + 1)
            masses = [model.mass[n, x] for x in range(window.start, window.stop)]
            ratios = departures[1 : n + 1] / arm.arrival_rate * np.exp(np.diff(logs[: n + 1]))
            for x in range(window.start, window.stop - 1):
                pair = model.mass[n, x], model.mass[n, x + 1]
                model.flow[n, x] = (weighted_sum(np.array([1.0, -ratios[x]]), pair), 0.0)
            model.throughput[n] = (weighted_sum(np.exp(log_flows - peaks[0])[window], masses), 1.0)
            objective = (np.sign(gains) * np.exp(log_gains - peaks[1]))[window]
            objectives.append(weighted_sum(objective, masses))
            readers.append((masses, objective, np.exp(logs[window] - peaks[2]), peaks))
        model.objective = pyo.Objective(expr=pyo.quicksum(objectives), sense=pyo.maximize)
    compiled = compile_model(model)
    solver = Solver(compiled.matrix)
    solver.set_basis(np.arange(len(compiled.variables)))
    values, rows = solver.run().values, []
    for masses, objective, units, (flow_peak, gain_peak, mass_peak) in readers:
        own = values[compiled.locate(masses)]
        with np.errstate(over="ignore"):
            slope = objective @ own * np.exp(gain_peak - flow_peak)
        rows.append((slope, np.exp(flow_peak - mass_peak) / (units @ own)))
    return np.array(rows).T
