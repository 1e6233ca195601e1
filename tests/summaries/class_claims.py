"""The claims about classes, tables of costs, and systems that turn nobody away."""

import itertools
import math

import pytest
from claims import (
    REAL_SHARE,
    check_order_of_use,
    estimate,
    penalties_saved,
    plain_optimum,
    sentence,
)
from reading import check_duration, check_percent, items


def penalties(system):
    """By class name, or under `None` for a system without classes."""
    usual = system.discard_penalty
    own = {
        c.name: usual if c.discard_penalty is None else c.discard_penalty for c in system.classes
    }
    return own or {None: usual}


@sentence(
    "Each class is described as if it alone filled the empty system.",
    "A class's percentages are of its own arrivals.",
    "A class has its own amounts and times where the table below gives any.",
)
def _(s):
    assert s.system.classes


# What to do.


@sentence("For {phrase}, use {phrase}.", "For {phrase}, use {phrase} first, then also {phrase}.")
def _(s, names, *stations):
    for s.customer in items(names):
        check_order_of_use(s, *stations)


@sentence("For {phrase}, turn arrivals away, even when the system is empty.")
def _(s, names):
    for name in items(names):
        assert s.policy([0] * len(s.system.stations), customer=name) is None


@sentence("That leaves out {phrase}.")
def _(s, names):
    described = {name for name in s.system.class_names if f"For {name}," in s.line}
    assert set(items(names)) == {c.name for c in s.system.classes if c.arrival_rate} - described


@sentence("Turn none away.")
def _(s):
    run = s.run.classes.loc[s.customer] if s.customer else vars(s.run)
    assert run["discard_fraction"] == 0
    assert all(sum(chances) > 1 - REAL_SHARE for _, chances in itertools.islice(s.burst(), 100))


@sentence(
    "In the index policy's place, the policy that REL's prices give (send each arrival to the "
    "station with its class's highest score, if any is positive) earns {phrase}.",
    "In the index policy's place, the policy that REL's prices give (send each arrival to the "
    "station with its class's highest score) earns {phrase}.",
    "The paper's rule (send each arrival to the station with the highest index) earns {phrase}.",
)
def _(s, amount):
    assert ("if any is positive" in s.line) == (math.inf not in penalties(s.system).values())
    estimate.read(amount, s, s.earned, s.interval, 4)


@sentence(
    "In the index policy's place, the policy that REL's prices give (send each arrival to the "
    "station with its class's highest score, if any is positive, but admit all who must be) earns "
    "{phrase}."
)
def _(s, amount):
    musts = [name for name, penalty in penalties(s.system).items() if penalty == math.inf]
    assert musts
    assert not s.run.classes.loc[musts, "discard_fraction"].any()
    estimate.read(amount, s, s.earned, s.interval, 4)


# Service.


@sentence(
    "Of {name}, {percent} abandon, {phrase} are turned away and the wait is {duration}.",
    "Of {name}, {percent} abandon, {phrase} are turned away, {percent} start in time and the wait "
    "is {duration}.",
)
def _(s, name, abandon, away, *rest):
    *level, wait = rest
    own = s.run.classes.loc[name]
    check_percent(abandon, own["abandon_fraction"])
    check_percent(away.replace("none", "0%"), own["discard_fraction"])
    check_duration(wait, s.system, own["mean_wait"])
    if level:
        check_percent(*level, own["service_level"])


@sentence("Of {name}, all are turned away.")
def _(s, name):
    assert s.run.classes.loc[name, "discard_fraction"] == 1


@sentence("The table of classes in an evaluation has the rest.")
def _(s):
    assert len(s.run.classes) > s.line.count(" Of ")


@sentence(
    "One station spends {percent} of its time past the end of its holding_costs, where the cost is "
    "taken to grow by its last step."
)
def _(s, time):
    assert s.run.past_table >= 0.001
    check_percent(time, s.run.past_table)


@sentence(
    "Where nobody may be turned away, a price is given less the discard penalty, and may be "
    "negative.",
    "Send each arrival to the station whose index is highest at its present head count, whatever "
    "its sign.",
    "Nobody may be turned away, so the discard penalty is left out.",
)
def _(s):
    assert math.inf in penalties(s.system).values()


@sentence("It is -inf if they have one station, which admits them all at no finite price.")
def _(s):
    prices = getattr(s.result, "multipliers", None) or {None: getattr(s.result, "multiplier", None)}
    stations = {c.name: c.stations or s.system.names for c in s.system.classes}
    for name, price in prices.items():
        assert price != -math.inf or len(stations.get(name, s.system.names)) == 1


@sentence("Unlike classes have no index policy, so over_index is the lead over the priced one.")
def _(s):
    earned = s.result.set_index("policy")["reward_rate"]
    assert "index" not in earned
    assert s.result["over_index"].iloc[0] == pytest.approx(earned.iloc[0] - earned["priced"])


@sentence(
    "A customer who may not be turned away, but finds every allowed station at its cap, leaves "
    "this model at no cost. So the value is no bound on the problem without caps. Pass larger caps "
    "if no_room is not small."
)
def _(s):
    assert s.result.no_room > 0
    assert "bound" not in s.result.to_dict()["kinds"]["value"]


# The page.


@sentence(
    "Nobody may be turned away, so each is sent for good to one station: a group of servers with "
    "its own queue."
)
def _(s):
    assert set(penalties(s.system).values()) == {math.inf}


@sentence(
    "Each is turned away, if its class may be and at its class's cost, or sent for good to one "
    "station: a group of servers with its own queue."
)
def _(s):
    assert len(set(penalties(s.system).values())) > 1


@sentence("Against the optimum it loses {percent} (exact) of the optimum's absolute value.")
def _(s, percent):
    assert math.inf in penalties(s.system).values()
    check_percent(percent, s.policy.loss_percent / 100)
    best = plain_optimum(s.system)
    assert s.policy.loss_percent / 100 * abs(best) == pytest.approx(best - s.earned, abs=1e-5)


@sentence(
    "Against the optimum it loses {percent} (exact) of the optimum's absolute value, and {percent} "
    "of the gain."
)
def _(s, of_optimum, of_gain):
    best = plain_optimum(s.system.with_targets({}))
    gain, loss = best + penalties_saved(s.system), s.policy.loss
    assert 2 * abs(best) < gain
    assert loss.amount == pytest.approx(best - s.earned, abs=1e-5)
    check_percent(of_optimum, loss.amount / abs(loss.upper))
    check_percent(of_gain, loss.amount / gain)
