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

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lpbandit.queues import birth_death
from lpbandit.queues.arms import StationArm
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.highs import Matrix, Solver

# The programs of this many head counts are solved as one.
_BATCH = 100
# Head counts whose coefficients are this many e-folds below the largest are left out.
_DEPTH = 45.0
# Past this many head counts, neighbours share a variable, in the proportions of the flow rows.
_MOST_VARIABLES = 200


class ProgramArm(StationArm):
    """An arm whose slopes come from linear programs."""

    def _slopes(self, length: int) -> tuple[Floats, Floats, Floats, Floats]:
        slopes, gains, flows = slopes_by_program(self, range(length))
        log_blocking = birth_death.log_blocking(self.arrival_rate, self.rates(length)[0])
        return slopes, gains, flows, log_blocking[1:]


def slopes_by_program(arm: StationArm, head_counts: Sequence[int]) -> Floats:
    """A row each: the slope at each head count, and its gain and flow over Σ q_x, for pooling."""
    batches = range(0, len(head_counts), _BATCH)
    solved = [_solve(arm, head_counts[first : first + _BATCH]) for first in batches]
    return np.hstack(solved)


def _solve(arm: StationArm, head_counts: Sequence[int]) -> Floats:
    top = max(head_counts) + 1
    flow_steps, gain_steps = arm.steps(top)
    # Each q_x is measured in units of its stationary weight, which brings it near 1.
    log_units = birth_death.log_weights(arm.arrival_rate, arm.rates(top)[0])
    blocks, objectives, masses, log_scales = [], [], [], []
    for n in head_counts:
        budget.tick()
        flows, gains = (np.cumsum(steps[n::-1])[::-1] for steps in (flow_steps, gain_steps))
        weights = np.array([flows, gains, np.ones(n + 1)])
        (throughput, objective, mass), log_scale = _coefficients(weights, log_units[: n + 1])
        # In these units, each flow row says that two neighbours are equal.
        shape = len(mass) - 1, len(mass)
        flow = sparse.eye_array(*shape) - sparse.eye_array(*shape, k=1) if shape[0] else None
        blocks.append(sparse.block_array([[flow], [sparse.coo_array(throughput[None])]]))
        objectives.append(objective)
        masses.append(mass)
        log_scales.append(log_scale)
    ends = np.cumsum([len(mass) for mass in masses])
    right, size = np.zeros(ends[-1]), ends[-1]
    right[ends - 1] = 1.0
    cost, rows = np.concatenate(objectives), sparse.block_diag(blocks, format="csc")
    solver = Solver(Matrix(cost, rows, (right, right), (np.zeros(size), np.full(size, np.inf))))
    solver.set_basis(np.arange(size))
    values, starts = solver.run().values, np.append(0, ends[:-1])
    gain, mass = (np.add.reduceat(x * values, starts) for x in (cost, np.concatenate(masses)))
    log_flow, log_gain, log_mass = np.transpose(log_scales)
    with np.errstate(over="ignore"):
        slopes = gain * np.exp(log_gain - log_flow)
    # The gain counts even where the flow underflows.
    sums = gain * np.exp(log_gain - log_mass), np.exp(log_flow - log_mass)
    return np.vstack([slopes, np.divide(sums, mass)])


def _coefficients(weights: Floats, log_units: Floats) -> tuple[Floats, Floats]:
    """Each row of weights × units over the head counts that matter, and the log of its scale."""
    with np.errstate(divide="ignore"):
        logs = np.log(np.abs(weights)) + log_units
    log_scales = logs.max(axis=1, initial=-1e300)
    logs -= log_scales[:, None]
    kept = np.flatnonzero((logs > -_DEPTH).any(axis=0))
    scaled = np.sign(weights[:, kept]) * np.exp(logs[:, kept])
    starts = np.arange(0, len(kept), math.ceil(len(kept) / _MOST_VARIABLES))
    return np.add.reduceat(scaled, starts, axis=1), log_scales
