"""The small programs that check the closed forms of REL and of the indices."""

import math

import pytest
from cases import REFERENCE, random_system

import lpbandit as lb
from lpbandit.engines.lp.index_program import slopes_by_program
from lpbandit.engines.lp.threshold_program import relaxed_gain_by_program
from lpbandit.queues.arms import arms_of


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_the_threshold_program_finds_rel_from_a_wrong_price(case):
    system, expected = lb.System.from_dict(case["system"]), case["expected"]["relaxation"]
    arms = arms_of(system)
    gain, _ = relaxed_gain_by_program(arms, 9 * arms[0].money_scale, fixed_price=False)
    assert gain == pytest.approx(expected + system.discard_cost_rate, rel=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_the_threshold_program_agrees_with_the_open_one(seed):
    system = random_system(seed)
    gain, _ = relaxed_gain_by_program(arms_of(system), 0.0, fixed_price=False)
    expected = lb.lp.relaxation(system).solve().value + system.discard_cost_rate
    assert gain == pytest.approx(expected, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("rate", "station"), [(0.999, {}), (9e4, {"servers": 10**5}), (0.5, {"count": 10_000})]
)
def test_the_checking_programs_on_long_queues_and_many_stations(rate, station):
    # Nobody is ever lost, so each arrival earns the reward.
    system = lb.System(rate, [{"service_rate": 1, "reward": 2, **station}])
    assert lb.relax(system, method="lp").bound == pytest.approx(2 * rate, rel=1e-9)
    slopes = slopes_by_program(arms_of(system)[0], [0, math.ceil(rate), 30_000])[0]
    assert slopes == pytest.approx(2)
