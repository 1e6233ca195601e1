"""What each sentence about a policy, a bound or a plan claims, and the check of that claim.

A check gets a `Subject`, and then the words in each slot of its template.
"""

import itertools
import math
import re
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import plain_classes
import plain_solver
import pytest
from reading import (
    DOWN,
    NEAREST,
    UP,
    Templates,
    check_count,
    check_duration,
    check_money,
    check_number,
    check_percent,
    items,
    number,
)

import lpbandit as lb

sentence, estimate, loss = Templates("(?: |$)"), Templates(), Templates()
REAL_SHARE = 0.01
# The plain solver's room to queue, and how far that and its rounding may leave it from the truth.
PLAIN_QUEUE, PLAIN_ERROR = 30, 1e-8
# Systems that no plain solver takes, each with its optimum from elsewhere.
KNOWN_OPTIMA = {}


@dataclass
class Subject:
    """What one line of a printout is about. `run` has the measures of the policy in question."""

    system: lb.System
    result: Any = None
    policy: Any = None
    run: Any = None
    earned: float | None = None
    interval: tuple[float, float] | None = None
    upper: float | None = None
    # The names that the line may give to the policy in question.
    called: tuple[str, ...] = ("this policy",)
    line: str = ""
    # The class that the line has come to.
    customer: str | None = None
    extra: dict = field(default_factory=dict)

    @property
    def is_estimate(self):
        return self.interval is not None and self.interval[0] != self.interval[1]

    @property
    def least_earned(self):
        return self.earned if self.interval is None else self.interval[0]

    @cached_property
    def entries(self):
        """How advice names each station."""
        labels = (
            e.name if e.count == 1 else f"the {e.name} stations" for e in self.system.declared
        )
        pairs = zip(labels, self.system.declared, strict=True)
        return [label for label, entry in pairs for _ in range(entry.count)]

    def burst(self):
        """The head counts and chances of admission, as arrivals join their likeliest station."""
        stations = self.system.stations
        counts = [0] * len(stations)
        while True:
            options = self.policy.probabilities(counts, customer=self.customer)
            chances = [options.get(m, 0.0) * (counts[m] != s.room) for m, s in enumerate(stations)]
            yield list(counts), chances
            counts[int(np.argmax(chances))] += 1

    def after(self, arrivals):
        return next(itertools.islice(self.burst(), int(number(arrivals)), None))


@cache
def plain_optimum(system):
    """With no targets. Systems that differ only in their units are equal, and share it."""
    if not system.arrival_rate:
        return 0.0
    if system in KNOWN_OPTIMA:
        return KNOWN_OPTIMA[system]
    if system.classes:
        return plain_classes.Tracked(system.to_dict()).optimum()
    stations = [station.to_dict() for station in system.stations]
    caps = [station.service_places + PLAIN_QUEUE for station in system.stations]
    return plain_solver.optimum(system.to_dict() | {"stations": stations}, caps)


def check_ceiling(s, rivals, bound):
    """No policy among the `rivals` earns more than `bound`."""
    if rivals == "policy":
        best = plain_optimum(s.system.with_targets({}))
    else:
        assert s.system.targets
        best = lb.optimize(s.system).reward_rate
    assert best <= bound + PLAIN_ERROR


def check_called(s, who):
    assert who[0].lower() + who[1:] in s.called


# Signposts, and sentences that only define a word.


@sentence(
    "`lpbandit solve` with --table or --plot gives this policy in full.",
    "To see what a better policy would earn, rank the policies.",
    "The best policy may earn less; optimize finds it.",
    "The terms split that by head count.",
    "The terms show at which head counts.",
    "The numbers in brackets below are the paper's equations.",
    "It holds for small changes only.",
    "To see who abandons, who is turned away and the wait, evaluate the policy.",
    "Simulate for longer, or ask for a precision.",
    "Give caps= to suboptimality_bound to go further.",
    "Try approximate or best_policy.",
    "That time is past_cap in the model, and no part of head_count_probability, so what you write "
    "with those leaves it out.",
    "Pass larger caps.",
    "Pass larger caps if at_caps is not small.",
    "A program built at a lower multiplier lists more of them.",
    "Give a policy's name, or one for each period, to follow the servers.",
    "Proven, by letting each station pick from all arrivals, at a price for each one it admits.",
    "Proven, by following the stations in pairs, and not all together.",
    "Proven, from the most that each station could earn with unlimited arrivals.",
    "This is proven.",
    "So it is approximated instead; --exact insists on the optimum.",
    "The figures above hold all the same.",
)
def no_claim_about_a_figure(s):
    """There is nothing to compare with. That some case says it is still checked."""


# What to do.


@sentence("Nothing: nobody arrives.", "Nobody arrives.")
def _(s):
    assert s.system.arrival_rate == 0


@sentence("Turn arrivals away, even when the system is empty.", "Every arrival is turned away.")
def _(s):
    assert s.run.discard_fraction == pytest.approx(1, abs=1e-12)


@sentence("Follow the best policy found.")
def _(s):
    assert s.policy is s.result.policy


@sentence(
    "As the system fills from empty, use {phrase}.",
    "As the system fills from empty, use {phrase} first, then also {phrase}.",
)
def check_order_of_use(s, first, later=""):
    starts = dict.fromkeys(items(first), 0)
    if unnamed := re.search(r"(\d+) more$", first):
        del starts[unnamed[0]]
        rest = [e for e, chance in zip(s.entries, s.after("0")[1], strict=True) if chance]
        assert len(set(rest) - set(starts)) == int(unnamed[1])
        return
    for item in items(later) if later else ():
        entry, total = re.fullmatch(r"(.+) \(from (\d+) present\)", item).groups()
        starts[entry] = int(total)
    for total, (_, chances) in enumerate(itertools.islice(s.burst(), max(starts.values()) + 1)):
        used = {e for e, chance in zip(s.entries, chances, strict=True) if chance}
        real = {e for e, chance in zip(s.entries, chances, strict=True) if chance >= REAL_SHARE}
        assert {entry for entry in starts if starts[entry] == total} <= used
        assert all(starts[entry] <= total for entry in real)
    for entry, share in zip(s.entries, s.run.stations["share"], strict=True):
        assert share < REAL_SHARE or re.search(rf"\b{entry}\b", s.line)


@sentence("In other states, also use {phrase}.", "Some arrivals also join {phrase}.")
def _(s, others):
    shares = s.run.stations["share"].groupby(np.array(s.entries)).sum()
    assert (shares[items(others)] >= REAL_SHARE).all()


@sentence("With {count} present, turn {percent} of arrivals away by lot.")
def _(s, total, away):
    check_percent(away, 1 - sum(s.after(total)[1]))


@sentence("Keep admitting up to at least {count} customer{s} present.")
def _(s, total, plural):
    check_count(total, plural, number(total))
    assert all(any(chances) for _, chances in itertools.islice(s.burst(), int(number(total))))


@sentence(
    "Turn arrivals away at about {count} customer{s} present ({count} waiting).",
    "Turn arrivals away at about {count} customer{s} present ({phrase}; {count} waiting).",
)
def _(s, total, plural, *details):
    *places, waiting = details
    counts, chances = s.after(total)
    check_count(total, plural, sum(counts))
    assert sum(chances) < REAL_SHARE
    assert any(s.after(str(sum(counts) - 1))[1])
    servers = [station.service_places for station in s.system.stations]
    assert number(waiting) == np.maximum(np.subtract(counts, servers), 0).sum()
    held = {f"{name} {n}" for name, n in zip(s.system.names, counts, strict=True) if n}
    assert set(items(places[0])) == held if places else len(held) == 1


@sentence("In {count} state{s} it draws lots; --deterministic looks for a policy that does not.")
def _(s, states, plural):
    check_count(states, plural, s.result.randomised_states)
    box = itertools.product(*(range(cap + 1) for cap in s.result.caps))
    cases = itertools.product(box, s.system.class_names or [None])
    assert any(len(s.policy.probabilities(state, customer=name)) > 1 for state, name in cases)


@sentence("`lpbandit rule` (lb.simple_rule) gives a simpler one in ten lines.")
def _(s):
    assert not s.policy.system.targets


# Earnings and service.


@estimate("{rate}")
def _(s, truth, interval, digits, rate):
    assert interval is None or interval[0] == interval[1]
    check_money(rate, s.system, truth, digits)


@estimate("{rate}, give or take {rate}", "{rate}, give or take {money}")
def _(s, truth, interval, digits, rate, margin):
    check_money(rate, s.system, truth, digits)
    check_money(margin, s.system, max(truth - interval[0], interval[1] - truth), 2, UP)


@estimate("{rate}, give or take an unknown amount")
def _(s, truth, interval, digits, rate):
    check_money(rate, s.system, truth, digits)
    assert math.inf in np.abs(interval)


@sentence("{phrase} earns {phrase}, net of penalties.")
def _(s, who, amount):
    check_called(s, re.sub(r" \(.*\)$", "", who))
    estimate.read(amount, s, s.earned, s.interval, 4)


@sentence("This policy earns at least {rate}, net of penalties.")
def _(s, rate):
    check_money(rate, s.system, s.result.lower, side=DOWN)
    assert s.earned >= number(rate) - PLAIN_ERROR


@sentence(
    "The paper's rule (send each arrival to the station with the highest index, if any is "
    "positive) earns {phrase}.",
    "The policy earns {phrase}.",
)
def _(s, amount):
    estimate.read(amount, s, s.earned, s.interval, 4)


@sentence(
    "{percent} of arrivals abandon and {percent} are turned away.",
    "{percent} of arrivals abandon and none are turned away.",
)
def _(s, abandon, away="0%"):
    check_percent(abandon, s.run.abandon_fraction)
    check_percent(away, s.run.discard_fraction)


@sentence("Those admitted wait {duration} on average.")
def _(s, wait):
    assert s.run.discard_fraction < 1 - 1e-12
    check_duration(wait, s.system, s.run.mean_wait)


@sentence("{percent} of arrivals start service within {duration}.")
def _(s, level, time):
    check_percent(level, s.run.service_level)
    check_duration(time, s.system, s.system.targets.service_level_time)


@sentence("{percent} of arrivals start service in time.")
def _(s, level):
    check_percent(level, s.run.service_level)
    assert s.run.service_level_time is None


@sentence(
    "Those who wait are counted at each station in proportion to the rate at which it frees places "
    "when all its servers are busy."
)
def _(s):
    servers = np.array([e.within_capacity(e.service_places) for e in s.system.stations])
    freed = np.array([e.departure(n)[-1] for e, n in zip(s.system.stations, servers, strict=True)])
    waiting = (s.run.stations["mean_wait"] * s.run.stations["admitted_rate"]).to_numpy()
    assert waiting * freed.sum() == pytest.approx(freed * waiting.sum())


# How sure.


@sentence("Exact long-run averages.")
def _(s):
    assert set(s.result.to_dict()["kinds"].values()) == {"exact"}


@sentence("Proven: no {rivals} beats {phrase} by more than {rate}.")
def _(s, rivals, who, room):
    check_called(s, who)
    is_exact = s.result.to_dict()["kinds"].get("reward_rate", "exact") == "exact"
    check_money(room, s.system, s.upper - (s.earned if is_exact else s.result.lower), 2, UP)
    check_ceiling(s, rivals, s.run.reward_rate + number(room))


@sentence("Proven: no {rivals} earns more than this policy.")
@sentence("Proven: no {rivals} earns more than the best policy found.")
def _(s, rivals):
    check_ceiling(s, rivals, s.run.reward_rate)


@sentence("No {rivals} earns more than {rate}.", "Proven: no {rivals} earns more than {rate}.")
def _(s, rivals, bound):
    check_money(bound, s.system, s.upper, side=UP)
    check_ceiling(s, rivals, number(bound))


@sentence(
    "These are estimates from {count} simulated arrival{s}; 'give or take' is at {percent} "
    "confidence."
)
def _(s, count, plural, confidence):
    check_count(count, plural, s.result.arrivals)
    check_percent(confidence, s.result.confidence)


@sentence(
    "These are estimates from {count} simulated day{s}; 'give or take' is at {percent} confidence."
)
def _(s, count, plural, confidence):
    check_count(count, plural, len(s.result.by_day))
    check_percent(confidence, s.result.confidence)


@sentence(
    "The run is too short for how slowly this system forgets its past, so its intervals may be too "
    "narrow.",
    "The run is too short for how slowly this system forgets its past, so its intervals may be too "
    "narrow. Allow more effort.",
)
def _(s):
    if hasattr(s.result, "settled"):
        assert not s.result.settled
    else:
        (station,) = s.system.stations
        assert station.service_rate == s.system.arrival_rate > 1e6 * station.abandonment_rate


@sentence(
    "The optimum needs {count} states, which is too many.",
    "The optimal policy is left out at this effort. The optimum needs {count} states, which is too "
    "many.",
)
def _(s, states):
    assert number(states) > s.extra["most_states"]


@sentence("Theorem 4 is out of reach: {sentences}")
def _(s, reason):
    assert s.result.theorem_4 is None


@sentence("So it is approximated instead.")
def _(s):
    assert s.result.optimum is None


@sentence("The pairwise relaxation is left out. It needs more effort than it was given.")
def _(s):
    assert s.result.pairwise is None


@sentence("Prefer the {name} policy: it earns more by {phrase}.")
def _(s, which, amount):
    sign = {"first": 1, "second": -1}[which]
    ends = sorted(sign * end for end in s.result.interval)
    assert ends[0] > 0
    estimate.read(amount, s, sign * s.result.difference, ends, 3)


@sentence("The run does not tell them apart. The first less the second is {phrase}.")
def _(s, amount):
    assert s.result.interval[0] <= 0 <= s.result.interval[1]
    estimate.read(amount, s, s.result.difference, s.result.interval, 3)


# Losses.


@loss(
    "{rate}, which is {percent} of what the best policy earns",
    "{rate}, which is {percent} of the {rate} that the best policy gains over turning everyone "
    "away",
)
def _(s, rate, percent, base=None):
    best = s.extra["optimum"]
    assert best == pytest.approx(plain_optimum(s.system.with_targets({})), rel=1e-5, abs=1e-5)
    check_loss(s, best, NEAREST, rate, percent, base)


@loss(
    "at most {rate}",
    "at most {rate}, which is {percent} of what a policy at the bound earns",
    "at most {rate}, which is {percent} of the {rate} that a policy at the bound gains over "
    "turning everyone away",
)
def _(s, rate, percent=None, base=None):
    check_loss(s, s.upper, UP, rate, percent, base)


@loss("{rate}")
def _(s, rate):
    check_loss(s, s.extra["optimum"], NEAREST, rate, None, None)


def penalties_saved(system):
    """λD, from the model's own keys."""
    usual = system.discard_penalty
    own = [(c.arrival_rate, c.discard_penalty) for c in system.classes]
    pairs = own or [(system.arrival_rate, None)]
    return sum(rate * (usual if penalty is None else penalty) for rate, penalty in pairs)


@loss(
    "{rate}, which is {percent} of what the best policy costs",
    "{rate}, which is {percent} of what the best policy {name}, and {percent} of the {rate} that "
    "it gains over turning everyone away",
)
def _(s, *slots):
    best = s.extra["optimum"]
    assert best == pytest.approx(plain_optimum(s.system.with_targets({})), rel=1e-5, abs=1e-5)
    check_hidden_loss(s, best, NEAREST, *slots)


@loss(
    "at most {rate}, which is {percent} of what a policy at the bound costs",
    "at most {rate}, which is {percent} of what a policy at the bound {name}, and {percent} of the "
    "{rate} that it gains over turning everyone away",
)
def _(s, *slots):
    check_hidden_loss(s, s.upper, UP, *slots)


def check_hidden_loss(s, best, side, rate, percent, verb="costs", of_gain=None, base=None):
    amount, gain = max(best - s.least_earned, 0.0), best + penalties_saved(s.system)
    assert 2 * abs(best) < gain
    assert verb == ("earns" if best > 0 else "costs")
    check_money(rate, s.system, amount, 3, side)
    check_percent(percent, amount / abs(best), side)
    assert (base is None) == (gain == math.inf)
    if base is not None:
        check_percent(of_gain, amount / gain, side)
        check_money(base, s.system, gain)


def check_loss(s, best, side, rate, percent, base):
    amount, saved = max(best - s.least_earned, 0.0), penalties_saved(s.system)
    saved = 0 if saved == math.inf else saved
    check_money(rate, s.system, amount, 3, side)
    assert (percent is None) == (best + saved <= 0)
    # Otherwise the share of the optimum itself would have come first.
    assert not saved or not best or 2 * abs(best) >= best + saved
    if percent is not None:
        check_percent(percent, amount / (best + saved), side)
        assert (base is None) == (saved == 0)
    if base is not None:
        check_money(base, s.system, best + saved)


@sentence(
    "It loses {phrase}.",
    "So this policy loses {phrase}.",
    "So the best policy found loses {phrase}.",
    "Proven: by drawing no lots, this policy gives up {phrase}.",
)
def _(s, amount):
    assert not s.is_estimate
    loss.read(amount, s)


@sentence(
    "So, at 95% confidence, this policy loses {phrase}.",
    "So, at 95% confidence, the best policy found loses {phrase}.",
    "At 95% confidence, it loses {phrase}.",
)
def _(s, amount):
    assert s.is_estimate
    loss.read(amount, s)


@sentence("The estimate lies above that by chance, so it does not bound the loss.")
def _(s):
    assert s.is_estimate
    assert s.least_earned > s.upper


@sentence("It is as good as the best policy, to the accuracy of the solve.")
def _(s):
    check_ceiling(s, "policy", s.earned + s.result.upper - s.result.lower)


@sentence("{phrase} earns at most {rate} less than the best policy.")
def _(s, who, amount):
    check_called(s, who)
    check_money(amount, s.system, s.result.bound, 3, UP)
    check_ceiling(s, "policy", s.earned + number(amount))


@sentence("The policy earns {rate} {name} than the best policy found.")
def _(s, amount, side):
    check_money(amount, s.system, {"less": 1, "more": -1}[side] * s.result.gap, 3)
    gap = plain_optimum(s.system.with_targets({})) - s.earned
    assert s.result.gap == pytest.approx(gap, abs=1e-6)


# Targets.


def achieved(s, target):
    if target.customer is not None:
        return s.run.classes[target.measure].iloc[target.customer]
    if target.station is None:
        return getattr(s.run, target.measure)
    return s.run.stations[target.measure].iloc[target.station]


def is_met(s, target):
    return (achieved(s, target) - target.limit) * (1 if target.is_maximum else -1) <= 1e-8


@sentence("All are met.")
def _(s):
    assert s.system.targets
    assert all(is_met(s, target) for target in s.system.targets.limits)


@sentence(
    "The simulation finds them all met.",
    "The simulation finds none missed, but is too close to tell for {phrase}.",
)
def _(s, unsure=""):
    for target in s.system.targets.limits:
        limit, _, low, high = s.result.targets.loc[target.name]
        best, worst = (
            (low - limit, high - limit) if target.is_maximum else (limit - high, limit - low)
        )
        assert best <= 0
        assert (worst > 0) == (target.name in items(unsure))


@sentence(
    "{name} binds at {percent}: loosening it by one percentage point earns at most {rate}.",
    "{name} binds at {duration}: loosening it by a hundredth of that earns at most {rate}.",
)
def _(s, name, limit, most):
    target = check_binds(s, name, limit)
    step = target.limit / 100 if target.measure == "mean_wait" else 0.01
    looser = target.limit + step if target.is_maximum else max(target.limit - step, 0)
    looser = looser if target.measure == "mean_wait" else min(looser, 1)
    found = lb.optimize(s.system.with_changes({f"targets.{name}": looser}))
    assert found.reward_rate - s.earned <= number(most) + PLAIN_ERROR
    # Nor may it promise more than dropping every target earns, but for its rounding.
    dropped = plain_optimum(s.system.with_targets({})) - s.earned
    assert number(most) <= 1.01 * dropped + 1e-5 * abs(s.upper + s.system.discard_cost_rate)


@sentence("{name} binds at {percent}.", "{name} binds at {duration}.")
def check_binds(s, name, limit):
    target = next(target for target in s.system.targets.limits if target.name == name)
    check_number(limit, target.limit * (100 if "%" in limit else 1), 6)
    assert achieved(s, target) == pytest.approx(target.limit, abs=1e-6)
    return target


@sentence("The table has {count} more such target{s}.")
def _(s, count, plural):
    binding = np.count_nonzero(s.result.targets["shadow_price"])
    check_count(count, plural, binding - s.line.count(" binds at "))


@sentence(
    "A shadow price is the slope of the reward rate in the limit: positive for a maximum, negative "
    "for a minimum, and 0 where there is slack."
)
def _(s):
    for target in s.system.targets.limits:
        price = s.result.shadow_prices[target.name]
        assert price * (1 if target.is_maximum else -1) >= 0
        # A policy without lots keeps the prices of the optimum with them.
        assert s.result.max_gap is not None or abs(price * s.result.slacks[target.name]) < 1e-6


@sentence(
    "The model's targets are left aside. Solving for the optimum alone applies them.",
    "The model's targets are ignored here.",
    "The system's targets are ignored. The bound holds with them too, but the policy may miss "
    "them.",
    "The policy weighs the targets by these prices, and may miss them.",
    "The ranking ignores the system's targets, so its policies may miss them. To meet them, "
    "optimize the system.",
)
def _(s):
    assert s.system.targets


# Bounds and programs.


@sentence(
    "Proven, by letting customers move between the stations at will.",
    "Proven, by letting customers move between the stations at will, once past the caps.",
)
def _(s):
    assert any(s.result.caps) == ("past the caps" in s.line)


@sentence("The relaxation earns {rate}. At a negative price it is no bound.")
def _(s, rate):
    assert s.result.multiplier < 0
    check_money(rate, s.system, s.result.bound)


@sentence(
    "Joint measures of pairs: {count}.",
    "Joint measures of pairs: {count}. Identical stations share them.",
)
def _(s, count):
    assert number(count) == len(s.result.pairs)
    assert bool(s.result.groups) == ("Identical" in s.line)


@sentence(
    "The policy comes from coarse or partial measures, and is seldom the best one at this size."
)
def _(s):
    assert s.result._is_coarse


@sentence("As arrivals grow, so does the gain, without limit.")
def _(s):
    assert s.result.gain == math.inf


@sentence(
    "There is no heavy-traffic limit: at station '{name}' an abandonment costs less than a "
    "discard, so its gain grows with its queue (condition C5 fails)."
)
def _(s, name):
    station = s.system.stations[s.system.position(name)]
    assert station.abandonment_penalty < s.system.discard_penalty
    assert station.room is None


@sentence(
    "The light-traffic bound (43) holds but says nothing here: it needs arrivals to be slower than "
    "a lone customer leaves any station."
)
def _(s):
    slowest = min(e.departure(1)[1] for e in s.system.stations if e.room != 0)
    assert s.system.arrival_rate >= slowest


@sentence("Theorem 4's bound holds, but larger caps might lower it, by at most {number}.")
def _(s, slack):
    check_number(slack, getattr(s.result, "suboptimality", s.result).slack, 3, UP)


@sentence("Theorem 4, Corollary 5 and (43) do not apply: {sentences}")
def _(s, reason):
    assert s.result.theorem_4 is None
    assert not lb.check_conditions(s.system)["theorem_2"].all()


@sentence(
    "The system is too large for the useful bounds here; compare bounds the index policy's loss at "
    "any size."
)
def _(s):
    assert s.result.index is None


@sentence(
    "The system is too large to evaluate the index policy exactly, which the true gap and all "
    "bounds but (43) need. No policy earns more than REL = {number}; compare sets that against a "
    "simulated value of the index policy."
)
def _(s, bound):
    check_number(bound, lb.relax(s.system).bound, 8, UP)


BOUNDS = ("theorem_4", "relaxation", "pooled", "corollary_5", "light_traffic", "heavy_traffic")


@sentence("Of the bounds that need no optimum, the tightest is {name}: a loss of at most {rate}.")
def _(s, name, amount):
    least = min(bound for key in BOUNDS if (bound := getattr(s.result, key)) is not None)
    assert getattr(s.result, name) == least
    check_money(amount, s.system, least, 3, UP)


@sentence("Every bound is proven.")
def _(s):
    for bound in (getattr(s.result, key) for key in BOUNDS):
        check_ceiling(s, "policy", math.inf if bound is None else s.earned + bound)


@sentence("Cross-checks passed: {phrase}. The largest relative difference is about {number}.")
def _(s, names, largest):
    assert names.split("; ") == list(s.result.checks.index)
    check_number(largest, s.result.checks["difference"].max(), 1)


@sentence(
    "The paper's conditions (C1 to C5, and that of Theorem 2) hold at every station.",
    "The paper's conditions (C1 to C5, and that of Theorem 2) hold at every station, except "
    "{phrase}.",
)
def _(s, failures=""):
    said = dict(failure.split(" at ") for failure in failures.split("; ") if failure)
    for condition, holds in lb.check_conditions(s.system).items():
        failing = list(holds.index[~holds])
        if len(failing) > 3:
            failing[2:] = [f"{len(failing) - 2} more"]
        assert (items(said[condition]) if condition in said else []) == failing


@sentence("The best value of the model's objective is {phrase}.")
def _(s, value):
    kind = s.result.to_dict()["kinds"]["value"]
    words, side = {"upper bound": ("at most ", UP), "lower bound": ("at least ", DOWN)}.get(
        kind, ("", NEAREST)
    )
    assert value.startswith(words)
    assert bool(words) == value.startswith("at")
    check_number(value, s.result.value, 6, side)


@sentence(
    "The solution spends time past its caps.",
    "The solution spends time past the last head count listed.",
)
def _(s):
    assert s.result.to_dict()["kinds"]["value"] == "upper bound"


@sentence("Only policies within the caps compete: without caps the optimum is at least this good.")
def _(s):
    assert s.result.value <= plain_optimum(s.system.with_targets({})) + PLAIN_ERROR
