"""The claims of plans, simulated days, fitted logs, commands and report pages."""

import itertools
import re

import numpy as np
import pytest
from claims import check_ceiling, estimate, is_met, penalties_saved, plain_optimum, sentence
from reading import (
    DOWN,
    NEAREST,
    UP,
    check_count,
    check_duration,
    check_money,
    check_number,
    check_percent,
    items,
    number,
)

import lpbandit as lb

SECONDS = lb.System(1, [{"service_rate": 1, "reward": 1}], time_unit="second")


@sentence(
    "The table gives each period's service.",
    "Plan for a stricter one to make up for it.",
    "`lpbandit plan` staffs this day, and `lpbandit fit --model` writes a model file.",
    "The notes at the end say where the log departs from the model.",
    "Send each arrival to the station whose index is highest at its present head count. If none is "
    "positive, turn the arrival away.",
    "The indices are exact. The rule is not always the best: compare says what it loses.",
    "A slope is the change in earnings for each unit that the value rises, with the policy kept at "
    "its best. It holds for small changes; for large ones, sweep.",
    "It is one queue before all the stations, not a way to route, so the bound does not apply.",
    "Follow the rule below.",
    "Percentages of customers are of all arrivals. The wait is that of those admitted, until their "
    "service starts or they give up.",
    "Servers are the people who are taking calls, or free to. Anyone on a break or at other work "
    "does not count, so a roster of the same size will serve worse.",
    "The last two columns are over those whom the station admits.",
    "A shared queue lets a customer wait for all stations at once, and the fastest free server "
    "answers. That changes the system, so it can earn more than the ceiling.",
    "The percentage of each station's servers that are busy under the rule, on average.",
    "How much less than the ceiling each policy earns. Shorter is better.",
    "Where the rule sends an arrival, by the customers present at two stations.",
    "How much of its time the system spends with each number of customers present.",
    "The servers at each station.",
    "Here #1 is the first station that the model lists, #2 the second, and so on. The table of "
    "stations below is in that order.",
    "The servers who take calls in each period, stacked by station.",
    "The model has random (Poisson) arrivals at a steady rate, and exponential service times and "
    "patience. Its figures are long-run averages.",
    "The rule's limit, order and weights were tuned step by step, keeping each change that earned "
    "more.",
    "Plans were tried against the targets in a model with random (Poisson) arrivals, and "
    "exponential service times and patience.",
    "An exact figure is computed from the model, with no sampling. A proven bound is one that "
    "nothing can beat. An estimate comes from a simulation, and 19 of 20 such 95% intervals hold "
    "the true value. None of them allows for errors in the model's own figures.",
    "The model of routing is that of Glazebrook, Kirkbride and Ouenniche (Operations Research, "
    "2009).",
)
def no_claim_about_a_figure(s):
    """There is nothing to compare with. That some case says it is still checked."""


# Plans.


@sentence("Staff {count} server{s}: {phrase}.")
def _(s, total, plural, places):
    servers = {station.name: station.servers for station in s.result.system.stations}
    check_count(total, plural, sum(servers.values()))
    assert items(places) == [f"{count} at {name}" for name, count in servers.items()]


def busy_periods(s):
    periods = s.result.periods[s.result.periods["arrival_rate"] > 0]
    return periods, sum(e.count * periods[f"{e.name}.servers"] for e in s.system.declared)


@sentence(
    "Staff the {count} period{s} as in the table below: {phrase}.",
    "Staff the {count} period{s} as in the table below. Nobody arrives in {count} of them, and the "
    "others have {phrase}.",
)
def _(s, count, plural, *rest):
    (periods, totals), (*quiet, servers) = busy_periods(s), rest
    check_count(count, plural, len(s.result.periods))
    assert sum(map(number, quiet)) == len(s.result.periods) - len(periods)
    if even := re.fullmatch(r"(\d+) server(s?) throughout", servers):
        for total in totals:
            check_count(*even.groups(), total)
        return
    span = re.fullmatch(r"from (\d+) server(s?) up to (\d+) (?:at|in period) (.+)", servers)
    fewest, plural, most, when = span.groups()
    check_count(fewest, plural, totals.min())
    peak = periods.index[periods["start"] == when][0] if "start" in periods else int(when) - 1
    assert number(most) == totals[peak] == totals.max()


@sentence(
    "The plan has {number} agent-hour{s} of taking calls, and pays for no others. Give the teams a "
    "shrinkage for breaks and absence."
)
def _(s, hours, _plural):
    assert not any(entry.shrinkage for entry in s.system.declared)
    periods, totals = busy_periods(s)
    in_an_hour = {"second": 3600, "minute": 60, "hour": 1}[s.system.units.time_name]
    check_number(hours, totals @ periods["length"] / in_an_hour, 4)


@sentence("Occupancy is {percent} of the agent-hours.")
def _(s, occupancy):
    periods = s.result.periods
    weights = periods["total_servers"] * periods["length"]
    check_percent(occupancy, np.average(periods["simulated_utilisation"], weights=weights))


@sentence("Nobody arrives in any period.")
def _(s):
    assert busy_periods(s)[0].empty


@sentence("Route by {phrase}.", "Route by {phrase}, depending on the period.")
def _(s, routing):
    used = s.result.policy
    used = [used[row] for row in busy_periods(s)[0].index] if isinstance(used, list) else [used]
    assert set(re.findall("the policy '(.+?)'", routing)) == set(map(str, used))


@sentence("The plan changes that policy, so that it turns nobody away.")
def _(s):
    measures = vars(s.result) if s.result.periods is None else busy_periods(s)[0]
    assert np.all(measures["discard_fraction"] == 0)


def check_amount(s, text, name, side=NEAREST):
    assert text.startswith("about") == (s.result.to_dict()["kinds"][name] == "estimate")
    assert text.endswith("for the day") == (s.result.periods is not None)
    check_money(text, s.system, getattr(s.result, name), side=side)


@sentence("The plan costs {phrase}.")
def _(s, cost):
    check_amount(s, cost, "cost")


@sentence("After that cost, the profit is {phrase}.")
def _(s, profit):
    check_amount(s, profit, "profit")


def check_scope(s, scope):
    expected = "any routing to separate queues" if s.extra["asked"] == "optimal" else "this routing"
    may_discard = {"max_discard_fraction", "max_lost_fraction"} & set(s.system.targets.to_dict())
    if s.extra["asked"] == "optimal" and not may_discard:
        expected += " that turns nobody away"
    assert scope == expected


@sentence("Proven for {phrase}: no plan that meets the targets costs less.")
def _(s, scope):
    check_scope(s, scope)
    assert s.result.proven
    assert s.result.cost == pytest.approx(s.result.lower_bound)


@sentence("Proven for {phrase}: no plan that meets the targets makes more profit.")
def _(s, scope):
    check_scope(s, scope)
    assert s.result.proven
    assert s.result.profit == pytest.approx(s.result.upper_bound, rel=1e-5, abs=1e-5)


@sentence(
    "A better plan may exist, but with {phrase}, none that meets the targets costs less than "
    "{phrase}."
)
def _(s, scope, bound):
    check_scope(s, scope)
    assert not s.result.proven
    check_amount(s, bound, "lower_bound", DOWN)


@sentence(
    "A better plan may exist, but with {phrase}, none that meets the targets makes more profit "
    "than {phrase}."
)
def _(s, scope, bound):
    check_scope(s, scope)
    assert not s.result.proven
    check_amount(s, bound, "upper_bound", UP)


@sentence(
    "That covers plans that keep up with {number} times the usual volume, since some callers never "
    "abandon."
)
def _(s, peak):
    assert s.extra["varies"]
    assert any(not station.abandonment_rate for station in s.system.stations)
    assert float(peak) > 1


@sentence("Another routing may do better.")
def _(s):
    plan = s.result
    assert s.extra["asked"] != "optimal"
    is_plain = plan.periods is None and plan.profit is None and not s.extra.get("varies")
    if plan.policy != "shared_queue" or not is_plain:
        return
    entries = s.system.declared
    for servers in itertools.product(*(range(entry.max_servers + 1) for entry in entries)):
        pairs = list(zip(entries, servers, strict=True))
        if sum(e.count * e.server_cost * n for e, n in pairs) < plan.lower_bound - 1e-9:
            cheaper = s.system.with_changes({f"{e.name}.servers": n for e, n in pairs})
            other = type(s)(cheaper, run=lb.shared_queue(cheaper))
            assert not all(is_met(other, target) for target in cheaper.targets.limits)


@sentence(
    "Each period is planned as if its arrival rate lasted.",
    "Each period was staffed on its own, as if its arrival rate lasted. Shifts, rosters and "
    "forecasts are not part of the plan.",
)
def _(s):
    assert s.result.periods is not None


@sentence("Service that has an interval below is simulated.")
def _(s):
    plan = s.result
    assert (
        plan.intervals is not None
        if plan.periods is None
        else "estimate" in set(plan.periods["kind"])
    )


@sentence("The figures are averages over the daily volumes.")
def _(s):
    assert s.extra["varies"]


# Simulated days.


@sentence("{percent} of days meet every target.")
def _(s, share):
    check_percent(share, s.run.share_meeting_targets)


@sentence(
    "The policy sent {count} customer{s} to a closed station, which counts as discarding.",
)
def _(s, count, plural):
    check_count(count, plural, s.result.misrouted)
    assert s.result.by_day["discarded"].sum() >= s.result.misrouted


@sentence(
    "{count} customer{s} of unlimited patience had no server for the rest of the day, which counts "
    "as abandoning when the last period ends."
)
def _(s, count, plural):
    check_count(count, plural, s.result.stranded)
    assert s.result.by_day["abandoned"].sum() >= s.result.stranded


@sentence(
    "The service is estimated from {count} simulated day{s} like the log's.",
    "Estimates from {count} simulated day{s}, with their 95% intervals.",
)
def _(s, days, plural):
    check_count(days, plural, s.result.days)


@sentence(
    "The simulated days miss a target: {name} is {number}, against a limit of {number}.",
)
def _(s, measure, value, limit):
    target = next(target for target in s.system.targets.limits if target.measure == measure)
    check_number(limit, target.limit, 6)
    # Rounded away from the limit, so that the miss shows.
    check_number(value, getattr(s.run, measure), 4, UP if target.is_maximum else DOWN)
    assert not is_met(s, target)


# Fitted logs. `extra["log"]` has the rows.


@sentence("{count} call{s} on {count} day{s}, of which {percent} abandoned.")
def _(s, calls, calls_plural, days, days_plural, abandoned):
    log = s.extra["log"]
    check_count(calls, calls_plural, len(log))
    check_count(days, days_plural, log["arrival"].dt.date.nunique())
    check_percent(abandoned, (log["outcome"] == "abandoned").mean())


@sentence("The busiest period starts at {name}, with {number} calls per hour.")
def _(s, start, calls):
    rates = s.result.periods.set_index("start")["arrival_rate"]
    assert rates[start] == rates.max()
    check_number(calls, 3600 * rates.max(), 3)


@sentence("Service takes {duration} on average.")
def check_service(s, time):
    check_duration(time, SECONDS, s.extra["log"]["service"].mean())


@sentence("Callers' patience averages {duration}.")
def check_patience(s, time):
    log = s.extra["log"]
    check_duration(time, SECONDS, log["wait"].sum() / (log["outcome"] == "abandoned").sum())


@sentence(
    "Fitted to {count} call{s} on {count} day{s}: a mean service time of {duration}, and a mean "
    "patience of {duration}.",
    "Fitted to {count} call{s} on {count} day{s}: a mean service time of {duration}, and no "
    "abandonment.",
)
def _(s, calls, calls_plural, days, days_plural, service, patience=None):
    log = s.extra["log"]
    check_count(calls, calls_plural, len(log))
    check_count(days, days_plural, log["arrival"].dt.date.nunique())
    check_service(s, service)
    assert (patience is None) == (log["outcome"] == "served").all()
    if patience is not None:
        check_patience(s, patience)


def fit_of(s):
    return getattr(s.result, "fit", s.result)


@sentence("These are estimates, with {percent} intervals below.")
def _(s, confidence):
    check_percent(confidence, s.result.confidence)


@sentence("Rows dropped: {phrase}.")
def _(s, reasons):
    dropped = [] if reasons == "none" else [int(r.split(", ")[-1]) for r in reasons.split("; ")]
    assert fit_of(s).calls + sum(dropped) == len(s.extra["log"])


@sentence(
    "Within a day, arrivals are {phrase}: from one five minutes to the next, their variance is "
    "{number} times Poisson's."
)
def _(s, verdict, ratio):
    dispersion = fit_of(s).dispersion
    assert number(ratio) == round(dispersion, 2)
    assert verdict.startswith(("close", "burstier" if dispersion > 1 else "more regular"))


@sentence("There are too few calls to judge whether arrivals are Poisson.")
def _(s):
    assert fit_of(s).dispersion is None


@sentence(
    "The daily volume runs from {count} to {count} calls. It varies by {percent} of its mean, "
    "where Poisson arrivals alone would give {percent}. That may be chance.",
    "The daily volume runs from {count} to {count} calls. It varies by {percent} of its mean, "
    "where Poisson arrivals alone would give {percent}. So days differ, and a plan for the average "
    "day will miss on busy ones.",
)
def _(s, fewest, most, spread, poisson):
    volumes = s.extra["log"]["arrival"].dt.date.value_counts()
    assert (number(fewest), number(most)) == (volumes.min(), volumes.max())
    assert number(spread) == round(100 * volumes.std() / volumes.mean(), 1)
    assert number(poisson) == round(100 / volumes.mean() ** 0.5, 1)
    assert "may be chance" in s.line or number(spread) > number(poisson)


@sentence(
    "The log has one day, so the intervals cannot allow for days differing, and are too narrow for "
    "any other day."
)
def _(s):
    assert s.extra["log"]["arrival"].dt.date.nunique() == 1


@sentence(
    "Service times are {phrase} exponential: the share of calls over by a given time is off by up "
    "to {number} points, against {number} for a lognormal.",
    "Service times are {phrase} exponential: the share of calls over by a given time is off by up "
    "to {number} points, against {number} for a lognormal, which fits better.",
)
def _(s, verdict, exponential, lognormal):
    from scipy import stats

    times = s.extra["log"]["service"].dropna()
    gap = stats.kstest(times, stats.expon(scale=times.mean()).cdf).statistic
    assert number(exponential) == round(100 * gap, 1)
    assert (verdict == "close to") == s.extra["is_exponential"]
    assert (number(lognormal) < number(exponential)) == ("fits better" in s.line)


@sentence("There are too few service times to judge their shape.")
def _(s):
    assert s.extra["log"]["service"].count() < 30


@sentence("There are too few abandonments to judge the shape of the patience.")
def _(s):
    assert 0 < (s.extra["log"]["outcome"] == "abandoned").sum() < 30


@sentence(
    "Nobody abandoned, so the patience is taken to be endless. The log shows only that it is above "
    "the low end of its interval."
)
def _(s):
    assert (s.extra["log"]["outcome"] == "served").all()


@sentence(
    "Patience is {phrase} exponential: the share who would still wait is off by up to {number} "
    "points over the first {count} s. The log says little about longer waits."
)
def _(s, verdict, gap, time):
    assert verdict == s.extra.get("patience", "close to")
    assert number(time) <= s.extra["log"]["wait"].max() + 0.5


@sentence("Served calls with no service time count as arrivals only: there are {count}.")
def _(s, count):
    assert number(count) == s.extra["log"].query("outcome == 'served'")["service"].isna().sum()


@sentence(
    "Of those who abandoned, {count} did not wait at all. If they never joined the queue, leave "
    "them out with the option drop_unqueued."
)
def _(s, count):
    assert number(count) == len(s.extra["log"].query("outcome == 'abandoned' and wait == 0"))


@sentence(
    "Far fewer calls than usual came on {phrase}. That lowers the rates, so leave out unusual days "
    "with weekdays or skip_dates."
)
def _(s, dates):
    volumes = s.extra["log"]["arrival"].dt.strftime("%Y-%m-%d").value_counts()
    assert (volumes[items(dates)] < volumes.median() / 2).all()


@sentence(
    "The log seems to cover only part of {phrase}: it ends at about {name}. That lowers the rates, "
    "so leave the day out with the option skip_dates."
)
def _(s, date, time):
    assert s.extra["log"]["arrival"].max().ceil("30min") == np.datetime64(f"{date}T{time}")


# Commands. `result` is the table that the library gives for the same call.


@sentence(
    "An index is the most that a station would pay for one more customer, when it already holds "
    "the head count on the left.",
    "An index is the most that a station would pay for one more customer, in {phrase}, when it "
    "already holds the head count on the left.",
)
def _(s, unit=None):
    assert unit == s.system.money_unit


@sentence("Admitting saves the discard penalty.")
def _(s):
    assert penalties_saved(s.system) < np.inf


@sentence("At its slope, a rise of 1% in {name} {name} {rate}.")
def _(s, key, verb, amount):
    effects = (s.result["slope"] * s.result["value"] / 100).dropna()
    check_money(amount, s.system, {"adds": 1, "costs": -1}[verb] * effects[key], 2)
    assert (effects.abs() > abs(effects[key])).sum() < 3


@sentence("Use {phrase}, which earns {phrase}.")
def _(s, who, amount):
    best = s.result.set_index("policy")["reward_rate"]
    assert best[re.search("'(.+?)'", who)[1]] == best.max()
    estimate.read(amount, s, s.earned, s.interval, 4)


@sentence(
    "This policy's lead over the paper's rule is {phrase}.",
    "This policy's lead over the priced policy is {phrase}.",
)
def _(s, amount):
    first = s.result.iloc[0]
    ends = first["over_index_low"], first["over_index_high"]
    estimate.read(amount, s, first["over_index"], ends, 4)
    if not s.is_estimate:
        assert s.system.streams.are_alike == ("paper's" in s.line)
        index = lb.evaluate(s.system, lb.relax(s.system, targets={}).policy).reward_rate
        assert first["over_index"] == pytest.approx(s.earned - index, abs=1e-9)


@sentence("Its interval overlaps that of {phrase}.")
def _(s, names):
    rest = s.result.iloc[1:]
    assert items(names) == list(rest["policy"][rest["high"] >= s.least_earned])


@sentence("shared_queue earns {rate}, exactly.")
def _(s, rate):
    check_money(rate, s.system, lb.shared_queue(s.system).reward_rate)


# The simple rule, whose steps tests/search follows by hand, and its page.


@sentence(
    "Against the optimum it loses {percent} (exact) of the best reward rate.",
    "Against the optimum it loses {percent} (exact) of the gain, which is the best reward rate "
    "plus the cost of turning everyone away.",
)
def _(s, percent):
    saved = penalties_saved(s.system)
    assert bool(saved) == ("the gain" in s.line)
    check_percent(percent, s.policy.loss_percent / 100)
    best = plain_optimum(s.system.with_targets({}))
    assert s.policy.loss_percent / 100 * (best + saved) == pytest.approx(best - s.earned, abs=1e-5)


@sentence(
    "Against a proven bound it loses at most {percent} (at 95% confidence) of the gain, which is "
    "the best reward rate plus the cost of turning everyone away."
)
def _(s, percent):
    assert s.is_estimate
    gain = s.upper + s.system.arrival_rate * s.system.discard_penalty
    check_percent(percent, max(s.upper - s.least_earned, 0) / gain, UP)


@sentence("It ignores the model's targets.")
def _(s):
    assert s.system.targets


@sentence("After penalties, it earns {rate}.", "After penalties, it earns about {rate}.")
def _(s, rate):
    assert s.is_estimate == ("earns about" in s.line)
    check_money(rate, s.system, s.earned)


@sentence(
    "It is proven that no policy beats the rule by more than {rate}.",
    "It is proven that no policy beats the rule by more than {rate}, which is {percent} of the "
    "most that could be earned.",
    "It is proven that no policy beats the rule by more than {rate}, which is {percent} of the "
    "least that any could cost.",
    "With 95% confidence, no policy beats the rule by more than {rate}, which is {percent} of the "
    "most that could be earned.",
)
def _(s, room, percent=None):
    assert s.is_estimate != ("It is proven" in s.line)
    check_money(room, s.system, max(s.upper - s.policy.loss.low, 0.0), 2, UP)
    check_ceiling(s, "policy", s.earned + number(room))
    is_hidden = 0 < -2 * s.upper < s.upper + penalties_saved(s.system)
    assert (percent is None) == (s.upper <= 0 and not is_hidden)
    assert is_hidden == ("least that any could cost" in s.line)
    if percent is not None:
        check_percent(percent, max(s.upper - s.policy.loss.low, 0.0) / abs(s.upper), UP)


@sentence("The rule is tuned for money and ignores the targets. It meets {count} of {count}.")
def _(s, met, count):
    verdicts = [is_met(s, target) for target in s.system.targets.limits]
    assert (number(met), number(count)) == (sum(verdicts), len(verdicts))


@sentence(
    "The rule is tuned for money and ignores the targets. It meets {count} of {count}, and "
    "perhaps {count} more."
)
def _(s, met, count, unsure):
    ends = [(s.run.intervals.loc[t.measure], t.limit) for t in s.system.targets.limits]
    assert number(count) == len(ends)
    assert number(met) == sum(high <= limit for (_, high), limit in ends)
    assert number(unsure) == sum(low <= limit < high for (low, high), limit in ends)


@sentence(
    "These figures are estimates from a simulation.",
    "Estimates, with their 95% intervals.",
    "Under each estimate is its 95% interval.",
)
def _(s):
    assert s.is_estimate


@sentence(
    "The system is too large to solve outright, so the ceiling comes from an easier problem whose "
    "answer cannot be lower (the bound named “{phrase}”). The best policy lies somewhere between "
    "the best one here and that ceiling."
)
def _(s, name):
    assert name == s.policy.loss_against
    check_ceiling(s, "policy", s.upper)


@sentence("For each period once it has settled: estimates where a 95% interval is given.")
def _(s):
    assert "estimate" in set(s.result.periods["kind"])


@sentence(
    "Under the index policy a queue grows without limit.",
    "One shared queue would grow without limit.",
)
def _(s):
    assert not any(station.abandonment_rate for station in s.system.stations)
    assert s.system.arrival_rate > sum(e.servers * e.service_rate for e in s.system.stations)


@sentence("These are the first 120 rows of {count}.")
def _(s, count):
    assert number(count) == len(s.system.stations)


@sentence("The targets cannot be met. {sentences}")
def _(s, reason):
    with pytest.raises(lb.InfeasibleError):
        lb.optimize(s.system)


@sentence(
    "Exact figures.", "The ceiling comes from solving for the best policy over every situation."
)
def _(s):
    assert (s.policy.loss_kind, s.policy.loss_against) == ("exact", "optimum")


@sentence("Exact figures for each period, once it has settled.")
def _(s):
    assert set(s.result.periods["kind"]) == {"exact"}


@sentence(
    "How much less than the ceiling each policy earns. Shorter is better, and a bar to the left is "
    "above it."
)
def _(s):
    assert lb.shared_queue(s.system).reward_rate > s.upper


@sentence(
    "On average {number} customers per {phrase} arrive.",
)
def _(s, rate, per):
    check_number(rate, s.system.arrival_rate, 4)
    assert per.startswith(s.system.time_unit or "unit of time")


@sentence(
    "Each is turned away, at a cost of {money}, or sent for good to one station: a group of "
    "servers with its own queue."
)
def _(s, cost):
    check_money(cost, s.system, s.system.discard_penalty)


@sentence("The system has {count} station{s} and {count} server{s}.")
def _(s, stations, stations_plural, servers, servers_plural):
    check_count(stations, stations_plural, len(s.system.stations))
    usable = np.minimum(
        *zip(*((e.servers, e.capacity or np.inf) for e in s.system.stations), strict=True)
    )
    check_count(servers, servers_plural, usable.sum())


@sentence(
    "Any simulation started from seed {count}.",
    "Whole days were then simulated with the log's own service times, patience and daily volumes, "
    "from seed {count}.",
)
def _(s, seed):
    assert number(seed) == s.extra["seed"]


@sentence("Made with {phrase}.")
def _(s, versions):
    assert f"lpbandit {lb.__version__}" in versions.split(", ")
