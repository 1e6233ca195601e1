"""Policies and searches with classes, tables of costs and infinite penalties."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from plain_classes import Tracked, random_model

import lpbandit as lb
from lpbandit.engines.simulation.options import RunOptions
from lpbandit.policies.simple import SimpleRule
from lpbandit.queues.arms import arms_of
from lpbandit.search.measuring import measure_all
from lpbandit.search.simple_rule import fits, moves, starts
from lpbandit.solver.against_the_rest import against_the_rest
from lpbandit.support import budget

FOLDER = Path(__file__).parents[1] / "expected" / "classes"
CLASSES, PATIENT = lb.example("classes"), lb.example("no_discards")
GOLD_STAYS = CLASSES.with_changes({"gold.discard_penalty": math.inf})
# From a separate solver.
OPTIMA = {"two_sites": 37.555739621, "two_sites_with_skills": 36.415985568}
PATIENT_OPTIMUM = -10.199717


def sites(scale, name="four_sites"):
    system = lb.read(FOLDER / f"{name}.json")
    servers = {f"{s.name}.servers": round(scale * s.servers) for s in system.stations}
    return system.with_changes(servers | {"arrival_rate": scale * system.arrival_rate})


@pytest.mark.parametrize("name", OPTIMA)
def test_policies_keep_room_for_the_classes_that_matter(name, tmp_path):
    system = lb.read(FOLDER / f"{name}.json")
    for policy, most in [
        (against_the_rest(system, arms_of(system)), 0.005),
        (lb.policies.pooled(system), 0.25),
    ]:
        policy.save(tmp_path / "policy.json")
        earned = lb.evaluate(system, lb.policies.load(tmp_path / "policy.json")).reward_rate
        assert -1e-6 < system.percent_of_gain(OPTIMA[name] - earned, OPTIMA[name]) < most


def test_a_large_system_does_not_queue_at_the_stations_that_pay_best():
    system = sites(4)
    policies = {
        "ours": against_the_rest(system, arms_of(system)),
        "priced": lb.relax(system, method="formula").policy,
    }
    found = measure_all(system, policies, RunOptions.checked(200_000, 0))[0]
    assert found["ours"].reward.value > found["priced"].reward.value


def test_each_class_does_what_is_best_for_itself():
    stations = [{"name": name, "service_rate": 1, "reward": 0} for name in "ab"]
    classes = [
        {"name": "x", "arrival_rate": 1, "reward": {"a": 3.5, "b": 1.4}, "holding_cost": 1},
        {"name": "y", "arrival_rate": 1, "reward": 9.5, "holding_cost": 1, "stations": ["b"]},
    ]
    policy = lb.policies.individually_optimal(lb.System(stations=stations, classes=classes))
    # One who joins n others expects the reward less n + 1.
    assert [policy(state, customer="x") for state in [(2, 0), (3, 0), (3, 1)]] == [0, 1, None]
    assert [policy(state, customer="y") for state in [(0, 8), (0, 9)]] == [1, None]


def test_a_policy_for_a_dedicated_stream_loads(tmp_path):
    station = {"service_rate": 1, "reward": 2, "holding_cost": 0.5}
    classes = [
        {"name": "own", "arrival_rate": 0.5, "discard_penalty": math.inf, "stations": ["a"]},
        {"name": "rest", "arrival_rate": 3},
    ]
    system = lb.System(stations=[station | {"name": name} for name in "ab"], classes=classes)
    lb.policies.pooled(system).save(tmp_path / "policy.json")
    assert lb.policies.load(tmp_path / "policy.json")((500, 0), customer="own") == 0


def follow(words, system, counts, row):
    """What a person would do for one of this class, who had only the words and the model."""
    text, name = " ".join(words.split()), system.class_names[row]

    def found(pattern):
        match = re.search(pattern, text)
        return match[1] if match else ""

    def numbered(listing):
        return {label: int(n) for label, n in re.findall(r"(\w+) \((\d+)\)", listing)}

    limit = found(rf"limit or more: [^.]*?\b{name}\b[^(]*\((\w+)\)") or found(r"total (\d+) or")
    if limit.isdigit() and sum(counts) >= int(limit):
        return None
    held = dict(zip(system.names, counts, strict=True))
    levels = numbered(found(r"its level: (.*?)\.")) or {
        s: system.stations[system.position(s)].servers
        for s in found(r"(?:free server:|admitted to) (.*?)\.").split(", ")
    }
    order = sorted(levels, key=lambda s: s != found(rf"Class {name} tries (\w+) first"))
    for pattern in (rf"Class {name} [^.]*this many: (.*?)\.", r"Always [^.]*this many: (.*?)\."):
        order = [s for s in order if held[s] < numbered(found(pattern)).get(s, math.inf)]
    if "the class may not use" in text:
        order = [s for s in order if s in (system.classes[row].stations or order)]
    weights = numbered(found(r"Weights: (.*?)\."))
    free = [s for s in order if held[s] < levels[s]]
    queues = sorted(order, key=lambda s: (held[s] - levels[s] + 1) / weights.get(s, 1))
    return next(map(system.position, free + queues), None)


@pytest.mark.parametrize("system", [GOLD_STAYS, sites(0.25, "four_sites_with_skills")])
def test_the_words_of_a_rule_for_classes_are_its_decisions(system, tmp_path):
    rng, terms = np.random.default_rng(0), starts(system)[0]
    servers = np.array([station.servers for station in system.stations])
    for _ in range(25):
        options = [move for _, move in moves(system, terms)]
        changed = options[rng.integers(len(options))](terms)
        if not fits(system, changed) or "same order" in " ".join(changed.lines(system)):
            continue
        terms = changed
        SimpleRule(system, terms).save(tmp_path / "rule.json")
        rule = lb.policies.load(tmp_path / "rule.json")
        for counts in np.maximum(servers + rng.integers(-3, 5, (8, len(servers))), 0).tolist():
            for row, name in enumerate(system.class_names):
                assert rule(counts, customer=name) == follow(str(rule), system, counts, row)
    assert any(own.mosts for own in terms.by_class)


def test_a_rule_for_classes_states_its_true_loss():
    model = random_model(3)
    system, optimum = lb.System.from_dict(model), Tracked(model).optimum()
    rule = lb.simple_rule(system, effort=1)
    loss = optimum - lb.evaluate(system, rule).reward_rate
    assert rule.loss_percent == pytest.approx(system.percent_of_gain(loss, optimum), abs=1e-3)


def test_no_rule_speaks_of_turning_away_those_who_must_be_admitted():
    system = PATIENT.with_changes({"quick.capacity": 5})
    tried = [move(terms) for terms in starts(system) for _, move in moves(system, terms)]
    rules = [SimpleRule(system, terms) for terms in tried if fits(system, terms)]
    assert 0 < len(rules) < len(tried)
    for rule in rules:
        assert "away" not in str(rule)
        assert rule.router((900, 5)) == 0


def test_like_classes_get_the_rule_and_the_ranking_of_their_one_stream():
    plain = lb.example("two_stations").with_changes({"capacity": 4})
    classes = [{"name": name, "arrival_rate": plain.arrival_rate / 2} for name in "ab"]
    split = lb.System(None, plain.declared, plain.discard_penalty, classes=classes)
    assert str(lb.simple_rule(split, effort=1)) == str(lb.simple_rule(plain, effort=1))
    ours, theirs = (
        lb.rank_policies(system, pairwise=False).set_index("policy")["reward_rate"].to_dict()
        for system in (split, plain)
    )
    assert ours == pytest.approx(theirs, rel=1e-9)


def test_a_ranking_rules_out_a_policy_that_discards_whom_it_may_not():
    system = GOLD_STAYS.with_changes({"abandonment_rate": 1.0})
    own = {"mine": lambda counts: 0 if counts[0] < 2 else None}
    frame = lb.rank_policies(system, own, optimum=False).set_index("policy")
    assert frame.loc["mine", "kind"] == "ruled out, discards"
    assert frame.loc["priced", "over_index"] == 0
    assert not {"index", "static_split"} & set(frame.index)


@pytest.mark.parametrize(
    ("system", "optimum"),
    [(lb.read(FOLDER / "two_sites.json"), OPTIMA["two_sites"]), (PATIENT, PATIENT_OPTIMUM)],
)
def test_a_stopped_solve_proves_an_interval(system, optimum):
    with pytest.raises(lb.TimeLimitError) as caught:
        lb.optimize(system, time_limit=0)
    error = caught.value
    assert error.lower <= lb.evaluate(system, error.policy).reward_rate <= optimum + 1e-6
    assert optimum <= error.upper < optimum + 0.3 * abs(optimum)


def test_an_approximation_meets_a_class_target_and_stays_below_its_bound():
    system, targets = lb.read(FOLDER / "two_sites.json"), {"basic.max_discard_fraction": 0.3}
    best = lb.optimize(system, targets=targets, tolerance=1e-4)
    with budget.part(states=500):
        found = lb.approximate(system, targets=targets, effort=1)
    exact = lb.evaluate(system, found.policy)
    assert found.policy_name == "against_the_rest"
    assert found.classes.loc["basic", "discard_fraction"] == found.targets["achieved"].iloc[0]
    assert exact.classes.loc["basic", "discard_fraction"] < 0.305
    assert 0.97 * best.lower < exact.reward_rate
    assert best.lower <= found.upper


def test_a_rule_says_when_it_spends_time_past_a_table():
    """An M/M/1 queue at a load of 1/2 holds more than two for 1/8 of the time."""
    system = lb.System(0.5, [{"service_rate": 1, "reward": 0, "holding_costs": [1, 3]}], math.inf)
    with pytest.warns(RuntimeWarning, match=r"12\.5% of its time past the end"):
        lb.simple_rule(system, effort=1)
