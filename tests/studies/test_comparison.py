"""`compare`: its figures, its cross-checks, and systems too large to solve."""

import io
import math
from dataclasses import replace

import plain_classes
import pytest
from cases import REFERENCE, ROOT, table1_system

import lpbandit as lb
from lpbandit.engines.lp import index_program
from lpbandit.model.verdicts import Reading
from lpbandit.queues import lagrangian
from lpbandit.studies import comparison
from lpbandit.support import memory


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_reference_cases(case):
    system, expected = lb.System.from_dict(case["system"]), case["expected"]
    gain = expected["optimum"] + system.discard_cost_rate
    result = lb.compare(system, tolerance=1e-8)
    for name in ("index", "optimum", "relaxation"):
        assert getattr(result, name) == pytest.approx(expected[name], abs=2e-8 * gain)
    gap = 100 * (expected["optimum"] - expected["index"]) / gain
    assert result.gap_percent == pytest.approx(gap, abs=1e-5)
    relative = 100 * (expected["optimum"] - expected["index"]) / abs(expected["optimum"])
    assert result.relative_gap_percent == pytest.approx(relative, abs=1e-5, rel=1e-4)
    assert result.index <= result.optimum <= result.upper
    assert len(result.checks) == 5


def overstated(measured):
    vars(measured.run)["tallies"] = {k: 1.001 * x for k, x in measured.run.tallies.items()}
    return measured


def corrupt(monkeypatch, module, name, change):
    original = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **named: change(original(*given, **named)))


@pytest.mark.parametrize(
    ("module", "name", "change", "check"),
    [
        (index_program, "slopes_by_program", lambda r: (r[0] + 1e-6, r[1]), "indices"),
        (lagrangian, "dual_gain", lambda gain: gain + 1e-6, "REL by LP"),
        (comparison, "optimize", lambda r: replace(r, reward_rate=2.0659), "LP value"),
        (comparison, "measure", overstated, "INDEX ≤ OPT"),
        (comparison, "relax", lambda r: replace(r, bound=2.0657), "OPT ≤ REL"),
    ],
)
def test_each_cross_check_can_fail(monkeypatch, module, name, change, check):
    corrupt(monkeypatch, module, name, change)
    with pytest.raises(lb.CrossCheckError, match=check):
        lb.compare(table1_system())


def test_system_worth_nothing():
    result = lb.compare(table1_system().with_changes({"reward": 0, "abandonment_penalty": 50}))
    assert (result.index, result.optimum, result.gap_percent) == (-1, -1, 0)


def test_too_large_gives_a_policy_an_estimate_and_bounds():
    result = lb.compare(lb.read(ROOT / "tests" / "sites" / "six_small.json"), effort=5)
    assert (result.optimum, result.gap_percent, result.method) == (None, None, "bounds")
    assert result.index_interval[0] < result.index < result.index_interval[1] < result.best
    assert result.best < result.upper <= min(result.pairwise, result.pooled) < result.relaxation
    assert "stands in for the pairwise" in " ".join(repr(result).split())
    assert result.pooled == pytest.approx(143.62970, abs=1e-5)
    assert result.width_percent < 0.4 < result.max_gap_percent
    assert isinstance(result.policy, lb.Policy)
    assert result.to_frame().loc["index", "kind"] == "estimate"


def test_both_admit_is_left_out_where_memory_is_short(monkeypatch):
    sites = [{"servers": n, "service_rate": 1, "reward": 1, "capacity": n} for n in (8, 10, 12)]
    system = lb.System(35, sites)
    assert lb.relax(system).both_admit > 0
    monkeypatch.setattr(memory, "available_bytes", lambda: 60e6)
    assert lb.relax(system).both_admit is None


def test_the_best_policy_found_is_never_clearly_behind_the_index_policy():
    result = lb.compare(lb.example("hundred_stations"), effort=0, pairwise=False)
    assert result.best_interval[1] >= result.index_interval[0]
    assert result.width_percent < 5


# One server of rate 2 and one of rate 1. Only time costs, and nobody may be turned away.
SERVERS = [{"service_rate": rate, "reward": 0, "holding_cost": 1} for rate in (2, 1)]
ROUTING = lb.System(1.2, SERVERS, math.inf)


@pytest.mark.parametrize("seed", range(3))
def test_unlike_classes_get_the_priced_policy(seed):
    model = plain_classes.random_model(seed, tables=seed == 2)
    system, plain = lb.System.from_dict(model), plain_classes.Tracked(model)
    result, relaxed = lb.compare(system), lb.relax(system)

    def measured(policy):
        return plain.evaluate(lambda counts, name: policy.probabilities(counts, customer=name))

    best, priced = plain.optimum(), measured(relaxed.policy)[None]["reward_rate"]
    assert (result.optimum, result.index) == pytest.approx((best, priced), abs=1e-8)
    assert result.relative_gap_percent == pytest.approx(100 * (best - priced) / abs(best), abs=1e-5)
    assert (result.multipliers, result.multiplier) == (relaxed.multipliers, None)
    assert (result.pairwise, result.conditions, len(result.checks)) == (None, None, 4)
    for name, row in result.classes.iterrows():
        assert row["mean_wait"] == pytest.approx(measured(result.policy)[name]["mean_wait"])
    assert "REL's prices" in result.title
    assert not any("index" in meaning.lower() for meaning in result.to_frame()["meaning"])
    with pytest.raises(lb.ModelError, match="no pairwise bound"):
        lb.compare(system, pairwise=True)


def test_like_classes_change_no_figure():
    whole = table1_system().with_changes({"capacity": 4})
    halves = [{"name": "a", "arrival_rate": 0.5}, {"name": "b", "arrival_rate": 1.5}]
    split = lb.System.from_dict(whole.to_dict() | {"classes": halves})
    plain, result = (lb.compare(system, pairwise=True) for system in (whole, split))
    figures = result.to_frame().drop("multipliers")
    for name, value in plain.to_frame()["value"].items():
        assert figures.loc[name, "value"] == pytest.approx(value, abs=1e-12)
    assert figures["meaning"].equals(plain.to_frame()["meaning"])
    assert result.multipliers == dict.fromkeys("ab", plain.multiplier)
    assert list(result.classes.index) == ["a", "b"]


def test_the_relative_gap_leads_where_the_gain_would_hide_the_loss():
    exact, faked = (lb.compare(ROUTING.with_changes({"discard_penalty": d})) for d in ("inf", 1e3))
    for result in (exact, faked):
        relative = 100 * (result.index / result.optimum - 1)
        assert result.relative_gap_percent == pytest.approx(relative)
        assert result.to_frame().index[0] == "relative_gap_percent"
    assert exact.gap_percent == exact.relative_gap_percent > 100 * faked.gap_percent > 0
    assert "λD" not in " ".join(exact.to_frame()["meaning"])
    assert exact.multiplier == pytest.approx(faked.multiplier - 1e3)


def test_a_stand_in_excuses_no_disagreement(monkeypatch):
    corrupt(monkeypatch, comparison, "relax", lambda r: replace(r, _by_route=(0, 1e-7)))
    with pytest.raises(lb.CrossCheckError, match="REL: LP"):
        lb.compare(ROUTING.with_stand_ins_times(1e3))


def test_an_optimum_of_zero():
    """A second customer earns nothing, and a reward of 1 pays exactly for the first one's stay."""
    even = lb.System(1, [{"service_rate": 1, "reward": 1, "holding_cost": 1}])
    assert lb.compare(even).relative_gap_percent == 0
    free = lb.System(1, [{"service_rate": 2, "reward": 0, "count": 2}], math.inf)
    assert lb.compare(free).gap_percent == 0
    assert comparison._percent_of_size(0.1, 1e-12, -1e-9, 1e-9) == math.inf


@pytest.mark.parametrize(
    ("index", "lower", "upper", "most"),
    [(8, 9, 10, 20), (-12, -11, -10, 20), (-1, 1, 4, 200), (-1, -1, 4, None), (8, -5, 10, 20)],
)
def test_the_relative_gap_is_bounded_over_all_that_the_optimum_may_be(index, lower, upper, most):
    assert comparison._most_percent_of_size(Reading.exact(index), lower, upper) == most


def test_class_names_stay_text(monkeypatch):
    model = plain_classes.random_model(0)
    model["classes"][0]["name"] = "<λ_ü>"
    result = lb.compare(lb.System.from_dict(model))
    assert "Of <λ_ü>," in str(result)
    assert "<λ" not in result._repr_html_()
    for latex in (result.to_latex(), result.to_latex("classes")):
        assert r"$<$$\lambda$\_\"{u}$>$" in latex
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert str(result).isascii()
