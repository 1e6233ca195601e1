"""Every sentence of every kind of printout, on seeded random systems, against the figures.

A sentence with no template in `claims` or `plan_claims` fails, and so does a template that no
printout used.
"""

import copy
import json
import warnings
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain
from types import SimpleNamespace
from unittest import mock

import class_claims  # noqa: F401
import numpy as np
import pandas as pd
import plain_classes
import plan_claims  # noqa: F401
import pytest
from cases import family, identical
from claims import KNOWN_OPTIMA, Subject, estimate, loss, plain_optimum, sentence
from click.testing import CliRunner
from reading import Paragraphs, labelled_lines

import lpbandit as lb
from lpbandit.cli import main
from lpbandit.model.quantities import seconds_of
from lpbandit.planning.plans import plan_day
from lpbandit.policies.function import as_policy
from lpbandit.reporting.page import Page
from lpbandit.search.alternatives import RULE, alternatives
from lpbandit.summaries import advice, outcomes
from lpbandit.support import budget
from lpbandit.support.effort import Effort

SEEDS = 12
UNITS = [(None, None), ("second", "$"), ("minute", "euros"), ("hour", None)]
NAMES = ("north", "south", "east")
PATIENCE = {"abandonment_rate": 0.5, "abandons": "while_waiting"}
TWO = lb.example("two_stations")


def random_system(seed):
    """Small enough for the plain solver. Some lose money, and some have nothing to do."""
    rng = np.random.default_rng(seed)
    abandons = str(rng.choice(["any_time", "while_waiting"]))
    entries = [
        {
            "name": name,
            "servers": int(rng.choice([0, 1, 1, 1, 2, 2, 3])),
            "service_rate": round(rng.uniform(0.4, 2), 2),
            "abandonment_rate": 0.8,
            "abandons": abandons,
            "reward": round(rng.uniform(0, 3), 2),
            "abandonment_penalty": round(rng.uniform(0, 3), 2),
            "holding_cost": float(rng.choice([0, 0, 0, 0.4, 9])),
        }
        for name in NAMES[: rng.choice([1, 2, 2, 2, 3])]
    ]
    if len(entries) == 3 or rng.random() < 0.4:
        entries = [entry | {"capacity": int(rng.integers(1, 4))} for entry in entries]
        entries[0]["count"] = int(rng.choice([1, 2]))
    rate = 0.0 if seed % 12 == 5 else round(rng.uniform(0.3, 3), 2)
    timed = {"service_level_time": 0.25} if rng.random() < 0.5 else None
    time_unit, money_unit = UNITS[seed % len(UNITS)]
    penalty = float(rng.choice([0, 0, 0.5, 2.5]))
    return lb.System(rate, entries, penalty, timed, time_unit=time_unit, money_unit=money_unit)


def with_random_targets(system, seed):
    """Limits that the free optimum misses, but that turning more arrivals away meets."""
    rng = np.random.default_rng(seed)
    free = lb.evaluate(system, lb.optimize(system).policy)
    limits = {"max_abandon_fraction": free.abandon_fraction, "max_mean_wait": free.mean_wait}
    limits |= {f"{name}.max_share": share for name, share in free.stations["share"].items()}
    chosen = rng.choice(list(limits), size=min(rng.integers(1, 4), len(limits)), replace=False)
    return system.with_targets(
        {str(name): round(limits[name] * rng.choice([0, 0.5, 0.8, 0.99]), 4) for name in chosen}
    )


def altered(result, **figures):
    """The result with figures that only a long computation would give."""
    other = copy.copy(result)
    vars(other).update(figures)
    return other


def printed(result, subject, **by_label):
    """Each line with its subject, which is `subject` unless its label has another."""
    text = " ".join(str(result).split())
    with mock.patch("lpbandit.results.notebook.wording", nullcontext):
        as_printed = result._repr_html_()
    for label, line in Paragraphs(as_printed).found:
        assert line in text or not line.isascii()
        yield line, replace(by_label.get(label.replace(" ", "_"), subject), result=result)


def about(system, policy, **facts):
    run = lb.evaluate(system, policy)
    return Subject(system, policy=policy, run=run, **{"earned": run.reward_rate, **facts})


def optimum(system, **options):
    best = lb.optimize(system, **options)
    subject = about(system, best.policy, upper=best.upper)
    if best.to_dict()["kinds"]["reward_rate"] == "exact":
        assert best.reward_rate == pytest.approx(subject.earned, abs=1e-9)
        subject.earned = best.reward_rate
    return printed(best, subject)


def optima(system, constrained, seed):
    yield from optimum(system)
    yield from optimum(system, caps=2)
    yield from optimum(constrained)
    yield from optimum(constrained, deterministic=True)
    if seed % 8 == 0:
        yield from optimum(system, method="iteration", tolerance=1e-2)
    found = lb.approximate(constrained if seed % 2 else system)
    subject = about(found.policy.system, found.policy, upper=found.upper, earned=found.reward_rate)
    yield from printed(found, subject)


def comparison(system):
    found = lb.compare(system)
    best = about(system, found.policy, earned=found.optimum, upper=found.upper)
    best.called = ("the best policy found",)
    heuristic = lb.relax(system, targets={}).policy
    index = about(system, heuristic, earned=found.index, extra={"optimum": found.optimum})
    return printed(found, best, Index_policy=index, Priced_policy=index)


def evaluations(system, seed):
    name = list(lb.policies.NAMED)[seed % len(lb.policies.NAMED)]
    subject = about(system, lb.policies.NAMED[name](system), called=(f"the policy {name!r}",))
    yield from printed(subject.run, subject)
    if all(station.capacity is None for station in system.stations):
        shared = lb.shared_queue(system)
        called = ("one first-come queue, which the fastest free server answers,",)
        yield from printed(shared, simulated(system, shared, called))


def simulated(system, run, called):
    interval = getattr(run, "interval", None)
    return Subject(system, run=run, earned=run.reward_rate, interval=interval, called=called)


def simulations(system, seed):
    names = np.random.default_rng(seed).choice(["index", "shortest_queue", "static_split"], 2)
    first, second = (lb.policies.NAMED[name](system) for name in names)
    options = {"arrivals": [2000, 30_000][seed % 2], "seed": seed, "confidence": 0.9}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The run is too short")
        run = lb.simulate(system, first, **options)
        both = lb.simulate_difference(system, first, second, **options)
    yield from printed(run, simulated(system, run, (f"the policy {first.name!r}",)))
    yield from printed(
        both,
        Subject(system),
        First=simulated(system, both.first, (f"the first policy {first.name!r}",)),
        Second=simulated(system, both.second, (f"the second policy {second.name!r}",)),
    )


def bounds(system, constrained, seed):
    either = constrained if seed % 3 == 0 else system
    for found in (
        lb.relax(either),
        lb.relax(either, order=2),
        lb.relax(system, multiplier=0.3),
        lb.pooled_bound(either, caps=seed % 2),
        lb.polyhedral.heavy_traffic_limit(either),
    ):
        yield from printed(found, Subject(either, upper=found.bound))
    index = about(either, lb.index_policy(system), called=("the policy", "the index policy"))
    found = lb.polyhedral.all_bounds(either)
    best = found.index + found.gap_upper
    facts = {"earned": found.index, "upper": best, "extra": {"optimum": best}}
    yield from printed(found, replace(index, **facts))
    if found.suboptimality is not None:
        yield from printed(found.suboptimality, index)
        for work in ("corollary_bound", "light_traffic_bound", "activity", "exact_gap"):
            yield from printed(getattr(lb.polyhedral, work)(system), index)


def programs(system):
    for program in (lb.lp.full(system, caps=2), lb.lp.relaxation(system, caps=1)):
        yield from printed(program.solve(), Subject(system))


def command(system, folder, *words):
    path = folder / "model.json"
    path.write_text(json.dumps(system.to_dict()), encoding="utf-8")
    done = CliRunner().invoke(main, [words[0], str(path), *words[1:]])
    assert done.exit_code == 0, done.output
    return done.stdout


def commands(system, folder):
    for _, line in labelled_lines(command(system, folder, "indices")):
        yield line, Subject(system)
    slopes = lb.sensitivity(system)
    called = ("the best policy that meets the targets" if system.targets else "the best policy",)
    subject = Subject(system, slopes, earned=lb.optimize(system).reward_rate, called=called)
    for _, line in labelled_lines(command(system, folder, "sensitivity")):
        yield line, subject
    yield from ranking(system, folder, {})


def ranking(system, folder, facts, arrivals=20_000):
    table = lb.rank_policies(system.with_targets({}), pairwise=False, arrivals=arrivals)
    output = command(system, folder, "rank", "--no-pairwise", f"--arrivals={arrivals}")
    earned, low, high, bound = table.iloc[0][["reward_rate", "low", "high", "bound"]]
    subject = Subject(system, table, None, None, earned, (low, high), bound, extra=facts)
    under_the_table = output.partition("\n\n")[2].splitlines()[len(table) + 1 :]
    lines = [*(line for _, line in labelled_lines(output)), " ".join(under_the_table)]
    return [(line, subject) for line in lines]


def page(about_what, subject, folder, **options):
    lb.report(about_what, folder / "page.html", **options)
    read = Paragraphs((folder / "page.html").read_text(encoding="utf-8"))
    if subject.policy is not None:
        steps = " ".join(" ".join(subject.policy.steps()).split())
        assert all(step in steps for step in read.steps)
    return [(line, subject) for _, line in read.found]


def rule_and_page(system, seed, folder):
    rule = lb.simple_rule(system, seed=seed)
    subject = about(system, rule, upper=rule.loss.upper, extra={"seed": seed})
    yield " ".join(str(rule).splitlines()[len(rule.steps()) :]), subject
    yield from page(system, subject, folder, seed=seed)


def random_teams(seed):
    rng = np.random.default_rng(seed)
    entries = [
        {"name": name, "service_rate": speed, "server_cost": round(rng.uniform(0.2, 1), 2)}
        | {"reward": 2, "max_servers": 4, **PATIENCE}
        for name, speed in zip(NAMES, rng.choice([0.8, 1.0, 1.5], 2), strict=False)
    ]
    targets = {"max_abandon_fraction": round(rng.uniform(0.05, 0.2), 2), "service_level_time": 0.5}
    targets |= {"max_discard_fraction": 0.1} if seed % 4 == 1 else {}
    time_unit, money_unit = UNITS[seed % len(UNITS)]
    rate = round(rng.uniform(0.5, 2), 2)
    return lb.System(rate, entries, 1, targets, time_unit=time_unit, money_unit=money_unit)


def plans(seed, folder):
    system, asked = random_teams(seed), ["shared_queue", "optimal", "shortest_queue"][seed % 3]
    rates = [[0.1, 0, 2.5], [1, 1, 1], [0, 0, 0]][seed // 4 % 3]
    day = pd.DataFrame({"length": 4, "arrival_rate": rates})
    if seed % 2:
        length = 3600 / (seconds_of(system.time_unit) or 900)
        day = day.assign(start=["08:00", "09:00", "10:00"], length=length)
    objective, varies = "profit" if seed % 4 == 2 else "cost", seed == 3
    for periods in (None, day):
        plan = lb.staff(system, None, asked, objective, periods=periods, volume_cv=0.1 * varies)
        subject = Subject(system, plan, run=plan, extra={"asked": asked, "varies": varies})
        yield from printed(plan, subject)
        yield from page(plan, subject, folder)
    if varies:
        patient = system.with_changes({"abandonment_rate": 0})
        steady = lb.staff(patient, {"max_mean_wait": 9}, asked, volume_cv=0.1)
        yield from printed(steady, Subject(steady.system, steady, run=steady, extra=subject.extra))
    bound = {"lower_bound": plan.cost - 0.12345} if objective == "cost" else {"upper_bound": 98.761}
    yield from printed(altered(plan, proven=False, **bound), subject)


def days(seed):
    system = random_teams(seed).with_changes({"abandonment_rate": 0.5 * (seed % 2)})
    day = pd.DataFrame({"length": 9, "arrival_rate": [2, 1], "north.servers": [2, 0]})
    day = day.assign(**{"targets.service_level_time": [0.5, 1]}) if seed % 3 == 0 else day
    policy = "shared_queue" if seed % 4 == 3 else lb.policies.shortest_queue(system)
    run = lb.simulate_days(system, policy, day, days=1 + 9 * seed, seed=seed)
    return printed(run, simulated(system, run, (f"the policy {str(policy)!r}",)))


def logs(seed, folder):
    rng = np.random.default_rng(seed)
    volumes = [[20], [300, 310, 290], [150, 450], [200, 200]][seed]
    dates = np.repeat(pd.date_range("2025-03-03 09:00", periods=len(volumes)), volumes)
    size, is_exponential = len(dates), seed != 2
    patience = rng.exponential(np.inf if seed == 3 else 100, size)
    offered = rng.exponential(30, size)
    service = rng.exponential(180, size) if is_exponential else rng.lognormal(5, 0.3, size)
    log = pd.DataFrame(
        {
            "arrival": dates + pd.to_timedelta(rng.uniform(0, 7200, size), "s"),
            "wait": np.minimum(patience, offered),
            "outcome": np.where(patience < offered, "abandoned", "served"),
            "service": np.where(patience < offered, np.nan, service),
        }
    )
    fitted = lb.fit(log, period="1h")
    facts = {"log": log, "is_exponential": is_exponential, "seed": seed, "asked": "shared_queue"}
    yield from printed(fitted, Subject(fitted.to_system(), extra=facts))
    teams = fitted.to_system([{"name": "desk", "server_cost": 0.01}])
    system = teams.with_targets({"min_service_level": 0.8, "service_level_time": 20})
    plan = plan_day(fitted, system, "shared_queue", "cost", True, 6, seed)
    subject = Subject(system, plan, run=plan, extra=facts)
    yield from printed(plan, subject)
    yield from page(plan, subject, folder)


def lone_servers(count, share):
    """Each is so fast that it could take every arrival."""
    entry = {"service_rate": 100, "reward": 1, "capacity": 1}
    entries = [entry | {"name": f"s{m}"} for m in range(count)]
    return lb.System(1, entries, targets={f"s{m}.max_share": share for m in range(count)})


def rare_advice():
    yield from optimum(lone_servers(3, 0.24))
    yield from optimum(lone_servers(6, 0.1))
    yield from optimum(TWO.with_targets({"max_abandon_fraction": 0.134}))
    yield from optimum(TWO.with_targets({"max_mean_wait": 0.4}))
    yield from optimum(family(4, capacity=5), method="iteration", tolerance=1e-2)
    yield from chain(comparison(TWO), comparison(TWO.with_changes({"discard_penalty": 0})))
    # A burst never reaches the third station, which takes over when the first has emptied.
    system = lone_servers(3, 1).with_changes({"service_rate": 1})
    decisions = {(0, 0, 0): 0, (1, 0, 0): 1, (0, 1, 0): 2}
    subject = about(system, as_policy(system, decisions.get))
    yield advice.what_to_do(subject.policy, subject.run.stations["share"]), subject


def rare_bounds():
    yield from printed(lb.relax(TWO, multiplier=-0.5), Subject(TWO))
    pairwise = lb.relax(TWO, order=2)
    yield from printed(altered(pairwise, _is_coarse=True), Subject(TWO, upper=pairwise.bound))
    index = about(TWO, lb.index_policy(TWO), called=("the policy",))
    yield from printed(lb.polyhedral.suboptimality_bound(TWO, caps=2), index)
    yield from printed(lb.polyhedral.all_bounds(identical(40)), Subject(identical(40)))
    alone = lb.lp.station(TWO, "fast").solve()
    yield from printed(altered(alone, _kinds={"value": "upper bound"}), Subject(TWO))


def rare_pages(folder):
    hopeless = {"min_service_level": 1, "service_level_time": 0}
    yield from rule_and_page(TWO.with_targets(hopeless), 0, folder)
    # Between like stations, a shared queue beats every routing.
    yield from rule_and_page(identical(2), 0, folder)
    system = random_teams(0).with_changes({"max_servers": 2, "service_rate": 1})
    day = pd.DataFrame({"length": 1, "arrival_rate": [0.1, 2.2]})
    plan = lb.staff(system, periods=day)
    yield from printed(plan, Subject(system, extra={"asked": "optimal"}))
    plan = altered(lb.staff(system), intervals=pd.DataFrame())
    yield from printed(plan, Subject(system, run=plan, extra={"asked": "optimal"}))


def too_large(system, folder):
    """The printouts of a system that must be simulated, from one whose optimum is known."""
    facts, effort = {"most_states": 1, "seed": 0}, 0.1
    with budget.part(states=facts["most_states"]):
        rough = lb.approximate(system, effort=effort)
        found = lb.compare(system, effort=effort)
        others = alternatives(system, 0, Effort(effort))
        rule, run = others.rule, others.runs[RULE]
        ruled = Subject(system, None, rule, run, run.reward_rate, run.interval, rule.loss.upper)
        lines = page(system, replace(ruled, extra=facts), folder, effort=effort)
        lines += ranking(system, folder, facts)
    yield from lines
    yield " ".join(str(rule).splitlines()[len(rule.steps()) :]), ruled
    subject = Subject(
        system, None, rough.policy, rough, rough.reward_rate, rough.interval, rough.upper
    )
    yield from printed(rough, subject)
    if system.targets:
        wider = rough.targets.assign(high=1.1 * rough.targets["limit"])
        yield from printed(altered(rough, targets=wider), subject)
    run = SimpleNamespace(**found._service)
    called, free = ("the best policy found",), system.with_targets({})
    best = Subject(
        free, None, found.policy, run, found.best, found.best_interval, found.upper, called
    )
    index = replace(best, earned=found.index, interval=found.index_interval)
    yield from printed(
        found,
        Subject(system, extra=facts),
        Index_policy=index,
        **dict.fromkeys(("What_to_do", "Earnings", "Service", "How_sure"), best),
    )


def rare_estimates(folder):
    yield from too_large(TWO, folder)
    with budget.part(states=1):
        rule = lb.simple_rule(TWO, effort=0.1)
    # No simulation of the rule can tell whether it meets the second limit.
    limits = {"max_abandon_fraction": 0.1, "max_mean_wait": lb.evaluate(TWO, rule).mean_wait}
    yield from too_large(TWO.with_targets(limits), folder)
    lucky = Subject(TWO, earned=2.08, interval=(2.07, 2.09), upper=2.066)
    yield outcomes.below_bound(TWO, "this policy", lucky.interval, lucky.upper), lucky
    # A plan of one team would be exact.
    system = random_teams(0).with_changes({"min_servers": 1})
    day = pd.DataFrame({"length": 1, "arrival_rate": [1.5]})
    with budget.part(states=1):
        plan = lb.staff(system, None, "shortest_queue", periods=day, effort=0.2)
    yield from page(plan, Subject(system, plan, extra={"asked": "shortest_queue"}), folder)


def saying(lines, *phrases):
    """Only the lines with these phrases, where the others would need the optimum."""
    return [(line, subject) for line, subject in lines if any(part in line for part in phrases)]


def awkward_systems(folder):
    flooded = lb.System(3, [{"service_rate": 1, "reward": 1, "count": 2}])
    yield from saying(page(flooded, Subject(flooded), folder, effort=0.1), "without limit")
    crowd = identical(130)
    yield from saying(page(crowd, Subject(crowd), folder, effort=0), "the first 120")
    wordy = TWO.with_changes({"fast.name": "fast" * 20})
    yield from saying(page(wordy, Subject(wordy), folder), "Here #1")
    slow = lb.System(1, [{"service_rate": 1, "reward": 9} | PATIENCE | {"abandonment_rate": 1e-7}])
    with budget.part(states=1):
        rough = lb.approximate(slow, effort=0)
        lines = page(slow, Subject(slow, interval=rough.interval), folder, effort=0)
        remark = command(TWO, folder, "solve", "--effort=0").rpartition("\n\n")[2]
    yield from saying([*lines, *printed(rough, Subject(slow))], "too narrow")
    yield " ".join(remark.split()), Subject(TWO, extra={"most_states": 1})
    with budget.part(states=400):
        found = lb.polyhedral.all_bounds(TWO)
    yield from saying(printed(found, Subject(TWO)), "out of reach")
    found = lb.compare(TWO)
    exact = altered(found, optimum=None, best=found.index, best_interval=(found.index,) * 2)
    yield from saying(printed(exact, Subject(TWO, earned=found.index, upper=found.upper)), " loses")


def untidy_log():
    """The third day is quiet and ends early, and nobody gives up in the first 50 seconds."""
    rng = np.random.default_rng(0)
    dates = np.repeat(pd.date_range("2025-03-03 09:00", periods=3), [400, 400, 50])
    seconds = np.append(rng.uniform(0, 7200, 800), rng.uniform(0, 1800, 50))
    wait = rng.uniform(0, 60, 850) * (np.arange(850) % 20 > 0)
    gave_up = (wait > 50) | (wait == 0)
    log = pd.DataFrame({"arrival": dates + pd.to_timedelta(seconds, "s"), "wait": wait})
    log["outcome"] = np.where(gave_up, "abandoned", "served")
    log["service"] = np.where(gave_up | (wait < 1), np.nan, rng.exponential(180, 850))
    facts = {"log": log, "is_exponential": True, "patience": "not"}
    return printed(lb.fit(log), Subject(None, extra=facts))


def with_classes(folder):
    for seed in range(2):
        model = plain_classes.random_model(seed, classes=2, capacity=2, tables=seed % 2)
        system = lb.System.from_dict(model).with_targets(
            {"service_level_time": 0.5} if seed else {}
        )
        yield from comparison(system)
    yield from ranking(system, folder, {})
    free = lb.evaluate(system, lb.optimize(system).policy).classes["abandon_fraction"]
    limit = round(0.8 * free.max(), 4)
    yield from optimum(system.with_targets({f"{free.idxmax()}.max_abandon_fraction": limit}))
    # A burst never reaches the third station, and the first class is never admitted.
    classes = [{"name": f"c{k}", "arrival_rate": k % 7 / 10} for k in range(1, 8)]
    stations = lone_servers(3, 1).with_changes({"service_rate": 1}).declared
    system = lb.System(stations=stations, classes=classes)
    rules = {c["name"]: {(0, 0, 0): 0, (1, 0, 0): 1, (0, 1, 0): 2}.copy().get for c in classes}
    subject = about(system, as_policy(system, rules | {"c1": lambda _: None}))
    yield advice.what_to_do(subject.policy, subject.run.stations["share"]), subject
    yield outcomes.service_in(system, vars(subject.run)), subject


def dedicated(penalty):
    """Each class has a server of its own, at a load of 0.2, and so 0.25 customers on average."""
    stations = [{"name": name, "service_rate": 5, "holding_cost": 1, "reward": 0} for name in "ab"]
    classes = [{"name": f"to_{name}", "arrival_rate": 1, "stations": [name]} for name in "ab"]
    classes[0]["discard_penalty"] = penalty
    system = lb.System(stations=stations, classes=classes, discard_penalty="inf")
    KNOWN_OPTIMA[system] = -0.5
    return system


def without_discards(folder):
    servers = [{"service_rate": rate, "reward": 0, "holding_cost": 1} for rate in (2, 1)]
    faked, routing = (lb.System(0.6, servers, penalty) for penalty in (200, "inf"))
    # At this penalty, nobody is turned away from any queue that matters.
    KNOWN_OPTIMA[routing] = plain_optimum(faked)
    for system in (faked, routing):
        yield from comparison(system)
        index = about(system, lb.index_policy(system), upper=lb.relax(system).bound)
        yield outcomes.below_bound(system, "this policy", (index.earned,) * 2, index.upper), index
    yield from printed(lb.relax(routing), index)
    yield from printed(lb.lp.full(routing, caps=2).solve(), index)
    yield from ((line, index) for _, line in labelled_lines(command(routing, folder, "indices")))
    yield from chain(comparison(dedicated("inf")), comparison(dedicated(1e3)))


def pages_of_classes_and_costs(folder):
    server = {"service_rate": 5, "holding_cost": 1, "reward": 0}
    faked, alone = (lb.System(1, [server], penalty) for penalty in (50, "inf"))
    KNOWN_OPTIMA[alone] = -0.25
    yield from rule_and_page(alone, 0, folder)
    classes = [{"name": f"c{d}", "arrival_rate": 1, "discard_penalty": d} for d in (1, 2)]
    system = lb.System(stations=[server | {"capacity": 2}], classes=classes)
    yield from saying(page(system, Subject(system), folder, effort=0.1), "class's", "A class")
    rule = lb.simple_rule(faked)
    yield " ".join(str(rule).splitlines()[len(rule.steps()) :]), about(faked, rule)
    yield from optimum(TWO.with_changes({"holding_costs": [0.1, 0.4], "capacity": 4}))


def printouts(folder):
    for seed in range(SEEDS):
        system = random_system(seed)
        constrained = with_random_targets(system, seed)
        either = constrained if seed % 3 == 1 else system
        yield seed, optima(system, constrained, seed)
        yield seed, chain(comparison(either), evaluations(system, seed), simulations(system, seed))
        yield seed, chain(bounds(system, constrained, seed), programs(system))
        yield seed, plans(seed, folder)
        # Slopes under targets take seconds for more stations.
        if len(system.stations) <= 3:
            yield seed, chain(commands(either, folder), rule_and_page(either, seed, folder))
    for seed in range(4):
        yield seed, chain(days(seed), logs(seed, folder))
    yield None, chain(rare_advice(), rare_bounds(), rare_pages(folder))
    yield None, chain(rare_estimates(folder), awkward_systems(folder), untidy_log())
    yield (
        None,
        chain(with_classes(folder), without_discards(folder), pages_of_classes_and_costs(folder)),
    )


def test_every_sentence_is_true_and_every_template_is_used(tmp_path, monkeypatch):
    # Drawing would take most of the time, and only the captions are sentences.
    monkeypatch.setattr(Page, "picture", lambda page, caption, *_: page.note(caption))
    for seed, lines in printouts(tmp_path):
        for line, subject in lines:
            try:
                sentence.read(line, replace(subject, line=line))
            except AssertionError as error:
                error.add_note(f"Seed {seed}, {type(subject.result).__name__} of {subject.system}")
                raise
    assert sentence.unseen | estimate.unseen | loss.unseen == set()
