"""The figures of "Tail, swap and leak" in docs/mathematics.md."""

from dataclasses import astuple, replace

import numpy as np
import plain_solver
import pytest

import lpbandit as lb
from lpbandit.queues.arms import arms_of
from lpbandit.solver import boundary

WAITS = {"abandonment_rate": 1, "abandons": "while_waiting", "abandonment_penalty": 1}
SYSTEM = lb.System(1, [WAITS | {"service_rate": k, "reward": k} for k in (2, 1)])


def test_the_tails_and_the_table_of_residuals():
    a, b = arms = arms_of(SYSTEM)
    tails = boundary._tails(a, 1)(0.75), boundary._tails(b, 1)(0.0)
    assert astuple(tails[0])[:4] == pytest.approx((0.75, 0.75, 0.0002, 0.7504))
    assert (tails[1].slope, tails[1].reward) == (0, 0)
    box = replace(boundary.box_for(arms, (1, 1)), tails=tails)
    values = np.array([[0, 0.95], [1.65, 2.55]])
    assert box.residuals(values, boundary=True) == pytest.approx(np.full((2, 2), 1.65))


def test_the_ends_and_the_slope_that_is_chosen():
    model = SYSTEM.to_dict()
    assert plain_solver.optimum(model, [1, 1]) == pytest.approx(14 / 9)
    assert plain_solver.optimum(model, [12, 12]) == pytest.approx(1.622, abs=5e-4)
    relaxed = plain_solver.relaxation(model, [12, 12])
    tails = boundary.tuned_tails(arms_of(SYSTEM), (1, 1), 14 / 9, relaxed)
    assert [tail.slope for tail in tails] == pytest.approx([0.787, 0], abs=5e-4)
