"""What `optimize` hands over when it is stopped early."""

import plain_solver
import pytest
from cases import REFERENCE, family, identical

import lpbandit as lb
from lpbandit.support import budget


def stopped(system, **options):
    with pytest.raises((lb.TimeLimitError, lb.TooLargeError)) as caught:
        lb.optimize(system, **options)
    return caught.value


def test_it_gives_the_index_policy_and_the_pooled_bound_at_once():
    changes = {"arrival_rate": 76, "servers": 32, "abandons": "while_waiting"}
    system = lb.example("two_stations").with_changes(changes)
    error, model, caps = stopped(system, time_limit=0), system.to_dict(), [100, 100]
    index = plain_solver.priority_policy(model, plain_solver.indices(model, caps))
    earned = plain_solver.evaluate(model, caps, index)["reward_rate"]
    assert error.lower == pytest.approx(earned, abs=1e-6)
    assert error.upper == pytest.approx(plain_solver.pooled_bound(model, 0, 400), rel=1e-9)
    assert "[96.6353" in str(error)


@pytest.mark.parametrize("readings", [0, 5, 15])
@pytest.mark.parametrize("method", ["lp", "iteration"])
@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_the_interval_holds_the_optimum_wherever_it_stops(case, method, readings, fake_clock):
    system, optimum = lb.System.from_dict(case["system"]), case["expected"]["optimum"]
    try:
        found = lb.optimize(system, method=method, time_limit=readings * fake_clock.step)
    except lb.TimeLimitError as error:
        found = error
    rounding = 2e-9 * (optimum + system.discard_cost_rate)
    assert found.lower - rounding <= lb.evaluate(system, found.policy).reward_rate
    assert found.lower - rounding <= optimum <= found.upper + rounding


@pytest.mark.parametrize(
    ("system", "optimum"), [(family(5), 9.79789616), (identical(64), 56.72625)]
)
def test_a_system_that_is_too_large_gets_an_interval_too(system, optimum):
    with budget.part(states=10):
        error = stopped(system)
    assert isinstance(error, lb.TooLargeError)
    assert 0.8 * optimum < error.lower <= optimum <= error.upper < 1.05 * optimum
    assert error.lower <= lb.evaluate(system, error.policy).reward_rate


def test_a_failed_cross_check_is_not_taken_for_a_slow_policy(monkeypatch):
    def disagree(*_):
        raise lb.CrossCheckError.of("two routes", "off by 1")

    monkeypatch.setattr("lpbandit.solver.stopping.long_run", disagree)
    with pytest.raises(lb.CrossCheckError, match="two routes"):
        lb.optimize(lb.example("no_discards"), time_limit=0)
