"""A limit on the total, put on the policy against the rest."""

import itertools

import pytest

import lpbandit as lb
from lpbandit.queues.arms import arms_of
from lpbandit.solver.against_the_rest import against_the_rest


@pytest.mark.parametrize("limit", [0, 1, 25, 42, 1000])
def test_a_limit_changes_only_the_decisions_from_that_total_on(limit):
    system = lb.example("two_stations").with_changes({"servers": 20, "arrival_rate": 50})
    policy = against_the_rest(system, arms_of(system))
    limited = policy.limited(limit)
    assert policy.first_total > 1
    for state in itertools.product(range(0, 31, 3), range(0, 26, 5)):
        assert limited(state) == (policy(state) if sum(state) < limit else None)
