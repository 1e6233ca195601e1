"""A policy's stationary distribution and relative values, state by state."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import bicgstab, splu

from lpbandit.errors import SolverError
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.queues.arms import arms_of, has_classes
from lpbandit.solver.long_run import joint_long_run
from lpbandit.solver.prices import without_stand_ins
from lpbandit.solver.spaces import BoxSpace
from lpbandit.spaces import boxes
from lpbandit.spaces.boxes import Caps
from lpbandit.support import budget, work
from lpbandit.support.arrays import Floats
from lpbandit.support.lazy import pd

# As shares of the largest value: what wider caps may change, and what an equation may miss by.
_SETTLED, _SOLVED = 1e-9, 1e-13
_FIRST_MARGIN, _MOST_WIDENINGS, _MOST_RESTARTS, _ITERATIONS = 4, 12, 8, 1000
_BYTES_PER_STATE_AND_STATION = 100


def states_of(system: System, policy: Policy) -> pd.DataFrame:
    """Over a box that the policy as good as never leaves.

    From a rare state at its edge the policy may well go further, so values come from wider boxes,
    until they settle.
    """
    run = joint_long_run(system, policy)
    shape, caps = run.distribution.shape, run.space.caps
    home = tuple(map(int, np.unravel_index(run.distribution.argmax(), shape)))
    values, spilling = _values(system, policy, caps, home)
    for widening in range(_MOST_WIDENINGS):
        if not spilling:
            return states_table(system.names, run.distribution, values)
        margin = _FIRST_MARGIN * 2**widening
        caps = tuple(
            s.within_capacity(k + margin * (m in spilling))
            for m, (s, k) in enumerate(zip(system.stations, caps, strict=True))
        )
        wider, spilling = _values(system, policy, caps, home)
        earlier, values = values, wider[tuple(map(slice, shape))]
        if np.nanmax(np.abs(values - earlier)) <= _SETTLED * np.nanmax(np.abs(values)):
            spilling = []
    raise SolverError("The relative values did not settle.", "Give the stations a capacity.")


def states_table(names: tuple[str, ...], chances: Floats, values: Floats | float) -> pd.DataFrame:
    """Each state's `probability` and `relative_value`, by the stations' head counts."""
    index = pd.MultiIndex.from_product(list(map(range, chances.shape)), names=names)
    values = np.broadcast_to(values, chances.shape)
    return pd.DataFrame({"probability": chances.ravel(), "relative_value": values.ravel()}, index)


def _values(system: System, policy: Policy, caps: Caps, home: Caps) -> tuple[Floats, list[int]]:
    """h, which is 0 when empty, and the stations that the policy would take past these caps.

    It is not a number in a state that a function was not asked about.
    """
    boxes.require_box(caps, "The relative values", _BYTES_PER_STATE_AND_STATION * len(caps))
    space, bare = BoxSpace(caps), without_stand_ins(system)
    routing = space.laid_out(policy, system)
    rates, shape = space.rates(system, routing), boxes.shape_of(caps)
    arms = arms_of(bare)
    rewards = boxes.summed([arm.rates(cap)[1] for arm, cap in zip(arms, caps, strict=True)])
    spilling = []
    for m, (arm, cap) in enumerate(zip(arms, caps, strict=True)):
        chances = routing.chance(m)
        if cap != arm.station.room and chances[boxes.at_cap(m + routing.by_class)].any():
            spilling.append(m)
        if has_classes(arms):
            booked = np.nan_to_num(arm.excesses(cap), neginf=0.0) * system.streams.rates[:, None]
            booked[:, -1] = 0.0
            others = [axis + 1 for axis in range(len(caps)) if axis != m]
            rewards = rewards + np.sum(chances * np.expand_dims(booked, others), axis=0)
    start = int(np.ravel_multi_index(home, shape))
    values = _until_home(rates, rewards.ravel(), start, is_small=space.can_factorise)
    values -= values[0]
    if any(lane.policy.is_asked for lane in policy.lanes(system)):
        reached = breadth_first_order(rates, 0, return_predecessors=False)
        values[~np.isin(np.arange(len(values)), reached)] = np.nan
    return values.reshape(shape), spilling


def _until_home(rates: sparse.csr_array, rewards: Floats, home: int, *, is_small: bool) -> Floats:
    """Solves g − Qh = r, with the gain g in the place of h at `home`, which is then 0."""
    size, exits = len(rewards), rates.sum(axis=1)
    usual = float(exits.max()) or 1.0
    elsewhere = sparse.diags_array((np.arange(size) != home).astype(float))
    gain = sparse.csr_array(
        (np.full(size, usual), (np.arange(size), np.full(size, home))), rates.shape
    )
    matrix = (sparse.diags_array(exits) - rates) @ elsewhere + gain
    if is_small:
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    scaling, values = sparse.diags_array(1 / matrix.diagonal()), np.zeros(size)

    def count(_: Floats) -> None:
        budget.spend(2 * work.MOVE_PASS * matrix.nnz)

    for _ in range(_MOST_RESTARTS):
        missed = rewards - matrix @ values
        if np.abs(missed).max() <= _SOLVED * (usual * np.abs(values).max()):
            values[home] = 0.0
            return values
        if is_small:
            values += factors.solve(missed)
        else:
            options = {"rtol": 1e-8, "maxiter": _ITERATIONS, "M": scaling, "callback": count}
            values += bicgstab(matrix, missed, **options)[0]
    raise SolverError("The relative values did not converge.", "Give the stations a capacity.")
