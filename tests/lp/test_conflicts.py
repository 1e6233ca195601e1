"""An infeasible program names rows and bounds, none of which can be left out."""

import copy
import math

import pyomo.core as pyo
import pytest
from open_programs import PROGRAMS, TWO, edited, value_or_none

import lpbandit as lb


def conflict_of(program):
    with pytest.raises(lb.InfeasibleError) as raised:
        program.solve()
    assert all(name in str(raised.value) for name in raised.value.conflict)
    return raised.value.conflict


def checked_size(name, seed):
    program = edited(name, seed, rows=5, reach=0.25)
    if value_or_none(program) is not None:
        return 0
    conflict, model = conflict_of(program), program.model
    assert all(row.active for row in model.added.values())
    rows = [model.find_component(own) for own in conflict]
    model.added.deactivate()
    for row in rows:
        row.activate()
    assert value_or_none(program) is None
    for row in rows:
        row.deactivate()
        assert value_or_none(program) is not None
        row.activate()
    return len(rows)


@pytest.mark.parametrize("name", PROGRAMS)
def test_without_any_one_row_of_a_conflict_the_rest_is_feasible(name):
    assert any(checked_size(name, seed) > 1 for seed in range(60))


def test_two_rows_that_cannot_hold_together_are_both_named():
    program = lb.lp.full(TWO)
    m = program.model
    m.harmless = pyo.Constraint(expr=m.share["slow"] <= 0.9)
    m.busy = pyo.Constraint(expr=m.share["fast"] >= 0.8)
    m.rested = pyo.Constraint(expr=m.utilisation["fast"] <= 0.5)
    assert conflict_of(program) == ("busy", "rested")


def test_bounds_fixed_values_and_targets_are_named():
    program = lb.lp.relaxation(TWO, targets={"fast.min_share": 0.4})
    m = program.model
    m.room = pyo.Var(bounds=(0, 0.2))
    m.extra = pyo.Var(domain=pyo.Binary)
    m.extra.fix(0)
    m.link = pyo.Constraint(expr=m.share["fast"] <= m.room + m.extra)
    target = m.target["fast.min_share"].name
    assert set(conflict_of(program)) == {"room.ub", "extra.fixed", "link", target}
    assert (m.room.ub, m.extra.fixed, m.extra.value) == (0.2, True, 0)


def test_a_copy_of_a_program_knows_which_bounds_are_built_in():
    program = copy.deepcopy(lb.lp.pooled(TWO.with_changes({"discard_penalty": math.inf})))
    program.model.few = pyo.Constraint(expr=program.model.admitted <= 1)
    assert conflict_of(program) == ("few",)


def test_the_remedy_fits_the_program():
    program = lb.lp.full(TWO, caps=3)
    program.model.few = pyo.Constraint(expr=program.model.discard_fraction <= 0.01)
    with pytest.raises(lb.InfeasibleError, match="or pass larger caps"):
        program.solve()
    with pytest.raises(lb.SolverError, match="Solve the primal"):
        program.dual().solve()
