"""Staffing against exhaustive search, Erlang's formulas and a published check."""

import functools
import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.planning.staffing import judge, search
from lpbandit.planning.staffing.bounds import Relaxation
from lpbandit.planning.staffing.problem import StaffingProblem

TARGETS = {"min_service_level": 0.8, "service_level_time": 20, "max_abandon_fraction": 0.05}
IMPATIENT = {"mean_patience": 392, "abandons": "while_waiting", "reward": 1}
TEAMS = {"fast": (170, 30, 4), "middle": (210, 24, 4), "slow": (245, 20, 6)}
CENTRE = lb.System(
    68 / 1800,
    [
        {"name": name, "mean_service_time": mean, "server_cost": cost, "max_servers": most}
        | IMPATIENT
        for name, (mean, cost, most) in TEAMS.items()
    ],
    targets=TARGETS,
)


def staffed(system, plan):
    return system.with_changes({f"{n}.servers": s for n, s in zip(system.names, plan, strict=True)})


def meets(found, system):
    for target in system.targets.limits:
        if target.station is None:
            value = getattr(found, target.measure)
        else:
            value = found.stations[target.measure].iloc[target.station]
        if (value - target.limit) * (1 if target.is_maximum else -1) > 1e-7:
            return False
    return True


@functools.cache
def every_plan(system, policy):
    """Each plan that meets the targets, with its cost and its reward rate."""
    result = {}
    for plan in itertools.product(*(range(s.max_servers + 1) for s in system.stations)):
        one = staffed(system, plan)
        try:
            if policy == "shared_queue":
                found = lb.shared_queue(one)
            elif policy == "optimal":
                found = lb.optimize(one, method="iteration")
            else:
                found = lb.evaluate(one, lb.policies.NAMED[policy](one))
        except (lb.InfeasibleError, lb.UnstableError):
            continue
        if meets(found, system):
            cost = np.dot(plan, [s.server_cost for s in system.stations])
            cost += found.stations["served_rate"] @ [s.call_cost or 0 for s in system.stations]
            result[plan] = cost, found.reward_rate
    return result


def random_case(seed, policy):
    rng = np.random.default_rng(seed)
    is_shared = policy == "shared_queue"
    patience = rng.choice([0.3, 2.0, 0.0] if is_shared else [0.5, 2.0])
    rule = str(rng.choice(["while_waiting", "any_time"], p=[0.8, 0.2]))
    stations = [
        {
            "service_rate": rng.uniform(0.7, 2),
            "abandonment_rate": patience * (1 if is_shared else rng.uniform(0.5, 1.5)),
            "abandons": rule,
            "reward": rng.uniform(1, 4),
            "abandonment_penalty": rng.uniform(0, 2),
            "holding_cost": rng.choice([0, 0.3]),
            "server_cost": rng.uniform(0.5, 2),
            "max_servers": 3,
        }
        for _ in range(3 if is_shared else 2)
    ]
    if policy != "optimal" and seed % 3 == 0:
        stations[0] |= {"call_cost": 0.9, "server_cost": 0.05}
    targets = [
        {"max_abandon_fraction": 0.65 if rule == "any_time" else 0.1},
        {"min_service_level": 0.8, "service_level_time": 0.1},
        {"max_mean_wait": 0.1},
        {"max_mean_wait": 0.3, "station_1.max_utilisation": 0.5},
    ][seed % 4]
    targets["max_discard_fraction"] = 0.1 if policy == "index" or seed % 5 == 0 else 0
    return lb.System(rng.uniform(1, 3), stations, 1.0, targets)


@pytest.mark.parametrize("objective", ["cost", "profit"])
@pytest.mark.parametrize(
    ("policy", "seed"),
    [
        *(("shared_queue", seed) for seed in range(12)),
        *(("index", seed) for seed in range(4)),
        *(("optimal", seed) for seed in (0, 1, 3)),
    ],
)
def test_it_equals_exhaustive_search(policy, seed, objective):
    system = random_case(seed, policy)
    plans = every_plan(system, policy).items()
    expected = {plan: cost - reward * (objective == "profit") for plan, (cost, reward) in plans}
    if not expected:
        with pytest.raises(lb.InfeasibleError):
            lb.staff(system, None, policy, objective)
        return
    found = lb.staff(system, None, policy, objective)
    outlay = found.cost if objective == "cost" else -found.profit
    assert outlay == pytest.approx(min(expected.values()), abs=1e-5)
    assert found.proven
    if policy != "shared_queue":
        assert meets(lb.evaluate(found.system, found.policy), system)
    problem = StaffingProblem(system, policy, objective)
    bounds = Relaxation(problem)
    for plan, value in expected.items():
        boxes = [(plan, plan), (problem.fewest, plan), (plan, problem.most)]
        assert max(bounds.pooled(plan), *(bounds.of_box(*box) for box in boxes)) <= value + 1e-5


def test_the_check_of_three_teams():
    found = lb.staff(CENTRE, policy="shared_queue")
    assert (found.servers, found.cost) == ({"fast": 4, "middle": 1, "slow": 5}, 244)
    assert found.service_level == pytest.approx(0.804809, abs=5e-7)
    assert found.abandon_fraction == pytest.approx(0.032533, abs=5e-7)
    assert found.to_dict()["kinds"]["lower_bound"] == "lower bound"


def erlang(load, servers, patience):
    """The chance of waiting, and the mean queue, of M/M/s+M with a service rate of 1."""
    counts = np.arange(1, 2000)
    leaving = np.minimum(counts, servers) + patience * np.maximum(counts - servers, 0)
    logs = np.append(0, np.cumsum(np.log(load / leaving)))
    chances = np.exp(logs - logs.max())
    queue = chances[servers:] / chances.sum()
    return queue.sum(), queue @ np.arange(len(queue))


@pytest.mark.parametrize("policy", ["optimal", "shared_queue", "index"])
def test_one_team_gets_the_erlang_answers(policy):
    team = {"service_rate": 1, "reward": 1, "server_cost": 2, "abandonment_penalty": 5}
    erlang_c = next(
        s for s in range(101, 200) if erlang(100, s, 0)[0] * math.exp((100 - s) * 0.1) <= 0.2
    )
    targets = {"min_service_level": 0.8, "service_level_time": 0.1}
    assert lb.staff(lb.System(100, [team]), targets, policy).cost == 2 * erlang_c
    erlang_a = next(s for s in range(1, 200) if 0.5 * erlang(100, s, 0.5)[1] <= 2)
    team |= {"abandonment_rate": 0.5, "abandons": "while_waiting"}
    found = lb.staff(lb.System(100, [team]), {"max_abandon_fraction": 0.02}, policy)
    assert (found.cost, found.discard_fraction, found.proven) == (2 * erlang_a, 0, True)


def test_nobody_is_turned_away_unless_a_target_allows_it():
    system = CENTRE.with_changes({"middle.max_servers": 0, "arrival_rate": 0.02})
    strict = lb.staff(system)
    assert lb.evaluate(strict.system, strict.policy).discard_fraction < 1e-12
    assert strict.policy((900, 0, 900)) is not None
    lenient = lb.staff(system, TARGETS | {"max_discard_fraction": 0.2})
    assert lenient.cost < strict.cost
    assert 0 < lenient.discard_fraction <= 0.2 + 1e-7


@pytest.mark.parametrize("policy", ["optimal", "shared_queue"])
def test_an_outsourcer_is_used_only_while_it_is_cheap(policy):
    own = {"name": "own", "service_rate": 1, "server_cost": 1, "max_servers": 6}
    partner = {"name": "partner", "service_rate": 0.9, "servers": 6}
    shared = {"abandonment_rate": 1, "abandons": "while_waiting", "reward": 1}
    plans = {}
    for fee in (0.1, 30):
        system = lb.System(2, [own | shared, partner | shared | {"call_cost": fee}])
        plans[fee] = found = lb.staff(system, {"max_abandon_fraction": 0.02}, policy)
        run = (
            lb.evaluate(found.system, found.policy)
            if policy == "optimal"
            else lb.shared_queue(found.system)
        )
        fees = fee * run.stations.loc["partner", "served_rate"]
        assert found.cost == pytest.approx(found.servers["own"] + fees)
        assert found.proven
    assert plans[0.1].servers == {"own": 0, "partner": 6}
    assert plans[30].servers["own"] >= 5


def test_a_plan_is_not_refused_for_discards_that_only_the_solver_makes():
    team = {"reward": 2, "abandonment_rate": 0.5, "abandons": "while_waiting", "max_servers": 4}
    own = team | {"name": "own", "service_rate": 1, "server_cost": 1}
    hired = team | {"name": "hired", "service_rate": 0.7, "server_cost": 0.3, "call_cost": 0.4}
    system = lb.System(2, [own, hired], 0.5, {"min_service_level": 0.6, "service_level_time": 0.3})
    found = lb.staff(system)
    run = lb.evaluate(staffed(system, (1, 2)), found.policy)
    assert found.proven
    assert run.service_level >= 0.6 - 1e-6
    assert found.cost == pytest.approx(1 + 2 * 0.3 + 0.4 * run.stations["served_rate"]["hired"])


def test_targets_hold_over_uncertain_volume():
    system = CENTRE.with_changes({"max_servers": 6})

    def level(plan, factors):
        one = staffed(system, plan)
        days = [one.with_changes({"arrival_rate": f * system.arrival_rate}) for f in factors]
        return np.average([lb.shared_queue(day).service_level for day in days], weights=factors)

    observed = lb.staff(system, policy="shared_queue", volumes=[700, 1000, 1000, 1300])
    assert observed.cost > lb.staff(system, policy="shared_queue").cost
    assert observed.service_level == pytest.approx(
        level(observed.servers.values(), [0.7, 1, 1, 1.3])
    )
    varied = lb.staff(system, policy="shared_queue", volume_cv=0.2)
    quantiles = stats.gamma(25, scale=1 / 25).ppf((np.arange(100) + 0.5) / 100)
    assert varied.service_level == pytest.approx(
        level(varied.servers.values(), quantiles), abs=1e-3
    )
    assert min(observed.service_level, varied.service_level) >= 0.8


def test_a_plan_too_large_to_solve_is_simulated_and_bounded(monkeypatch):
    system = CENTRE.with_changes({"middle.max_servers": 0, "arrival_rate": 0.03})
    best = lb.staff(system)
    monkeypatch.setattr(judge, "_MOST_STATES", 0)
    found = lb.staff(system)
    assert found.lower_bound <= best.cost <= found.cost
    assert found.to_dict()["kinds"]["service_level"] == "estimate"
    low, high = found.intervals.loc["service_level"]
    assert 0.8 <= low <= lb.evaluate(found.system, found.policy).service_level <= high


def test_a_simulated_period_has_its_intervals(monkeypatch):
    system = CENTRE.with_changes({"middle.max_servers": 0, "arrival_rate": 0.03})
    monkeypatch.setattr(judge, "_MOST_STATES", 0)
    periods = pd.DataFrame({"length": [1], "arrival_rate": 0.03})
    day = lb.staff(system, policy="shortest_queue", periods=periods)
    row = day.periods.iloc[0]
    exact = lb.evaluate(staffed(system, row.filter(like=".servers")), day.policy[0])
    assert row["kind"] == "estimate"
    assert 0.8 <= row["service_level_low"] <= exact.service_level <= row["service_level_high"]


@pytest.mark.parametrize("policy", ["optimal", "index"])
def test_a_period_without_arrivals_keeps_the_fewest_servers_however_many(policy):
    periods = pd.DataFrame({"length": [2], "arrival_rate": 0})
    day = lb.staff(
        CENTRE.with_changes({"min_servers": 40, "max_servers": 50}), policy=policy, periods=periods
    )
    assert day.periods.filter(like=".servers").iloc[0].tolist() == [40, 40, 40]
    assert (day.cost, day.proven) == (2 * 40 * (30 + 24 + 20), True)


@pytest.mark.parametrize("policy", ["optimal", "shared_queue"])
def test_a_day_is_its_periods(policy):
    system = CENTRE.with_changes({"middle.max_servers": 0})
    rates = [0.02, 0, 0.005, 0.02, 0.018]
    day = lb.staff(
        system, policy=policy, periods=pd.DataFrame({"length": 9, "arrival_rate": rates})
    )
    alone = [lb.staff(system.with_changes({"arrival_rate": r}), policy=policy).cost for r in rates]
    assert list(day.periods["cost"]) == [9 * cost for cost in alone]
    assert (day.cost, day.proven) == (9 * sum(alone), True)
    assert day.periods.filter(like=".servers").iloc[1].tolist() == [0, 0, 0]
    assert lb.staff(system, policy=policy, periods=day.periods).cost == day.cost


@pytest.mark.parametrize("policy", ["optimal", "shared_queue", "index"])
def test_targets_out_of_reach_name_the_period(policy):
    periods = pd.DataFrame(
        {"start": ["9:00", "9:30"], "length": 1800, "arrival_rate": [0.001, 0.1]}
    )
    with pytest.raises(lb.InfeasibleError, match=r"period 2 \(09:30\).*Raise max_servers") as error:
        lb.staff(CENTRE, policy=policy, periods=periods)
    assert "max_abandon_fraction" in error.value.conflict


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"targets": {}}, "targets"),
        ({"policy": "best"}, "policy"),
        ({"volume_cv": 18}, "volume_cv"),
        ({"volumes": [1, -1]}, "volumes"),
        ({"volumes": [1], "volume_cv": 0.1}, "volumes"),
        ({"system": lb.example("two_stations")}, "server_cost"),
    ],
)
def test_bad_input_names_its_key(options, key):
    with pytest.raises(lb.ModelError) as error:
        lb.staff(**{"system": CENTRE, **options})
    assert error.value.key == key


def test_the_staffing_keys_change_nothing_else():
    plain = lb.Station(service_rate=1, reward=2)
    keys = {"server_cost": 3.0, "call_cost": 1.0, "min_servers": 1, "max_servers": 2}
    priced = lb.Station(service_rate=1, reward=2, **keys)
    assert priced.kind == plain.kind
    assert priced.to_dict() == plain.to_dict() | keys
    assert not set(keys) & set(plain.to_dict())
    table = pd.DataFrame({"Service rate": 1, "Reward": 2, "Max servers": [2, None, math.inf]})
    assert [s.max_servers for s in lb.read(table, arrival_rate=1).stations] == [2, None, None]
    with pytest.raises(lb.ModelError, match="above max_servers"):
        lb.Station(service_rate=1, reward=2, min_servers=3, max_servers=2)


def test_the_command(tmp_path):
    model, output = tmp_path / "teams.json", tmp_path / "plan.csv"
    model.write_text(json.dumps(CENTRE.to_dict()))
    arguments = ["staff", str(model), "--policy", "shared_queue", "--json", "--output"]
    assert json.loads(CliRunner().invoke(main, [*arguments, str(output)]).stdout)["cost"] == 244
    assert pd.read_csv(output).iloc[0].tolist() == [4, 1, 5]


def test_more_effort_lets_the_search_open_more_boxes(monkeypatch):
    monkeypatch.setattr(search, "_BOXES_PER_EFFORT", 0.1)
    assert not lb.staff(CENTRE, policy="shared_queue").proven
    assert lb.staff(CENTRE, policy="shared_queue", effort=10_000).proven


def test_a_rule_that_must_admit_everyone_says_so_and_what_that_loses():
    team = {"abandons": "while_waiting", "abandonment_rate": 0.5, "abandonment_penalty": 3}
    team |= {"reward": 1, "server_cost": 1}
    teams = [{"service_rate": 1, "max_servers": 6}, {"service_rate": 1.5, "max_servers": 1}]
    system = lb.System(4, [team | own for own in teams])
    plan = lb.staff(system, {"max_abandon_fraction": 0.2}, policy="simple_rule", effort=0.5)
    free = plan.system.with_targets({})
    best, earned = lb.optimize(free).reward_rate, lb.evaluate(free, plan.policy).reward_rate
    assert plan.policy.loss_percent >= 100 * (1 - earned / best) > 30
    assert plan.policy.loss_kind == "upper bound"
    assert "so that it turns nobody away" in " ".join(repr(plan).split())


@pytest.mark.parametrize("calls", [400, 399.999])
@pytest.mark.parametrize("policy", ["optimal", "shortest_queue"])
def test_a_patient_team_is_proven_by_its_formula(policy, calls, monkeypatch):
    """Twenty servers can just keep up, or just not, and no simulation could settle that."""
    monkeypatch.delattr("lpbandit.planning.staffing.trials.measure")
    team = {"mean_service_time": 180, "reward": 1, "server_cost": 1}
    targets = {"min_service_level": 0.8, "service_level_time": 20}
    found = lb.staff(lb.System(calls / 3600, [team]), targets, policy)
    assert (found.cost, found.proven) == (24, True)


def test_servers_without_a_cost_are_never_chosen_and_never_free_in_silence():
    model = CENTRE.to_dict()
    del model["stations"][1]["server_cost"]
    with pytest.raises(lb.ModelError, match="'middle' has no server_cost"):
        lb.staff(lb.System.from_dict(model), policy="shared_queue")
    del model["stations"][1]["max_servers"]
    found = lb.staff(lb.System.from_dict(model), policy="shared_queue")
    assert "There is no server_cost for middle" in repr(found)


def with_outsourcer(*teams):
    hired = {"name": "hired", "mean_service_time": 169, "servers": 2, "call_cost": 6000}
    own = [entry for entry in CENTRE.to_dict()["stations"] if entry["name"] in teams]
    return lb.System(25 / 1800, [*own, hired | IMPATIENT], targets=TARGETS)


def test_the_shared_queue_can_keep_a_faster_outsourcer_for_overflow():
    system = with_outsourcer("fast")
    first = lb.staff(system, policy="shared_queue")
    assert "Another routing may do better" in " ".join(repr(first).split())
    assert "give it overflow = 1" in " ".join(repr(first).split())
    last = lb.staff(system.with_changes({"hired.overflow": 1}), policy="shared_queue")
    slower = lb.staff(system.with_changes({"hired.mean_service_time": 171}), policy="shared_queue")
    assert last.cost == pytest.approx(slower.cost, rel=0.005)
    assert last.proven
    assert last.cost < first.cost
    assert "overflow = 1" not in repr(last)


@pytest.mark.parametrize("volume_cv", [0, 0.2])
def test_prices_and_guesses_skip_no_better_plan_with_fees(volume_cv):
    system = with_outsourcer("fast", "slow").with_changes(
        {"max_servers": 2, "hired.min_servers": 2}
    )
    found = lb.staff(system, volume_cv=volume_cv)
    problem = StaffingProblem(system, "optimal", "cost", float(volume_cv))
    each = judge.Judge(problem, judge.Failures(), {}, 1, 100)
    trials = {plan: each(plan).trial for plan in itertools.product(range(3), range(3), [2])}
    costs = {plan: t.outlay for plan, t in trials.items() if t is not None and t.meets_targets}
    assert tuple(found.servers.values()) == min(costs, key=costs.get)
    assert found.lower_bound <= found.cost <= min(costs.values()) * (1 + 1e-9)
    assert found.proven == (not volume_cv)
    each.prices |= {"min_service_level": 2000.0, "max_abandon_fraction": 3000.0}
    assert all(each.priced_bound(plan, math.inf) <= cost for plan, cost in costs.items())


def test_a_day_that_runs_out_of_time_keeps_its_finished_periods(monkeypatch):
    day = pd.DataFrame({"length": 1800, "arrival_rate": [0.01, 0.03, 0.02]})
    whole, run = lb.staff(CENTRE, policy="shared_queue", periods=day).periods, search.Search.run

    def run_unless_busiest(self):
        if self._problem.system.arrival_rate == 0.03:
            raise lb.TimeLimitError("Time ran out.")
        return run(self)

    monkeypatch.setattr(search.Search, "run", run_unless_busiest)
    with pytest.raises(lb.TimeLimitError, match="period 2") as stopped:
        lb.staff(CENTRE, policy="shared_queue", periods=day)
    rows = stopped.value.rows
    assert (list(rows["period"]), list(rows["partial"])) == ([1, 3], [True, True])
    assert list(rows["cost"]) == list(whole["cost"][[0, 2]])
    assert len(lb.simulate_days(CENTRE, "shared_queue", rows, 2).periods) == 2


@pytest.mark.parametrize(("variation", "servers"), [(0.1, 25), (0.185, 27)])
def test_overloaded_days_of_patient_callers_count_as_late(variation, servers):
    def service_level(n):
        """Erlang C, averaged over the calls of 4,000 equally likely days."""
        loads = 20 * stats.gamma(variation**-2, scale=variation**2).ppf(np.arange(0.5, 4e3) / 4e3)
        blocked = stats.poisson.pmf(n, loads) / stats.poisson.cdf(n, loads)
        late = blocked / (1 - loads / n * (1 - blocked)) * np.exp((loads - n) * 20 / 180)
        return np.average(np.where(loads < n, 1 - late, 0), weights=loads)

    system = lb.System(400 / 3600, [{"mean_service_time": 180, "server_cost": 1}])
    goals = {"min_service_level": 0.8, "service_level_time": 20}
    plan = lb.staff(system, goals, "shared_queue", volume_cv=variation)
    assert service_level(servers - 1) < 0.8 < service_level(servers)
    assert (plan.cost, plan.proven, plan.mean_wait) == (servers, True, np.inf)
    assert plan.service_level == pytest.approx(service_level(servers), abs=2e-3)
    assert "count as late" in " ".join(str(plan).split())


def test_an_outsourcers_lines_are_not_paid_servers():
    own = {"name": "own", "server_cost": 1, "shrinkage": 0.5, "min_servers": 2, "max_servers": 2}
    out = {"name": "out", "call_cost": 1, "servers": 5}
    system = lb.System(1, [team | {"service_rate": 1} for team in (own, out)])
    assert lb.staff(system, {"max_mean_wait": 1}, "shared_queue").paid == {"own": 4}


def test_a_simulated_week_is_not_called_a_day():
    team = {"mean_service_time": 180, "reward": 1, "servers": 4}
    system = lb.System(0.01, [team], targets={"max_mean_wait": 600}, time_unit="second")
    starts = [f"{day} {hour}:00" for day in ("Mon", "Tue", "Wed") for hour in (10, 11)]
    week = pd.DataFrame({"start": starts, "length": 3600, "arrival_rate": 0.01})
    words = " ".join(str(lb.simulate_days(system, "shared_queue", week, days=20)).split())
    assert "100% of runs of all 3 days" in words
