"""The page of a system: the simple rule, its service, and the alternatives."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

import numpy as np

from lpbandit import plot
from lpbandit.errors import Error
from lpbandit.model.measures import SERVICE
from lpbandit.model.system import System
from lpbandit.model.verdicts import MET, TOO_CLOSE, verdict
from lpbandit.policies.listed import PRICED
from lpbandit.policies.simple import SimpleRule
from lpbandit.policies.simple_terms import NUMBERED
from lpbandit.reporting import parts, pictures
from lpbandit.reporting.page import Cell, Page
from lpbandit.results import wording
from lpbandit.results.wording import number, percent, share
from lpbandit.search import alternatives
from lpbandit.search.alternatives import Alternatives
from lpbandit.search.candidates import INDEX, OPTIMAL
from lpbandit.search.measuring import reading, target_readings
from lpbandit.solver.simulation import Simulation
from lpbandit.summaries import outcomes
from lpbandit.support import budget
from lpbandit.support.effort import Effort

_POLICIES = {
    alternatives.RULE: ("The rule", "as above"),
    OPTIMAL: ("The best policy", "a table of every situation"),
    alternatives.BEST_FOUND: ("Best other policy found", "needs software to run"),
    alternatives.WITH_TARGETS: ("Best within the targets", "of those found"),
    INDEX: ("Index policy", "each station scores its own queue"),
    PRICED: ("Priced policy", "each station scores its own queue, for each class"),
    alternatives.SHARED_QUEUE: ("One shared queue", "turns nobody away"),
}
_STATION_MEASURES = ("share", "utilisation", "wait_probability", "mean_wait")
_MONEY_DIGITS = 5
# Where arrivals go is drawn for this many stations; with more, a slice says too little.
_MOST_MAPPED = 3


def write_system(page: Page, system: System, seed: int, effort: Effort) -> None:
    found = alternatives.alternatives(system, seed, effort)
    rule, run = found.rule, found.runs[alternatives.RULE]
    # The classes get a table below.
    served = outcomes.service_in(system, vars(run) | {"classes": None})
    if isinstance(run, Simulation):
        served += " These figures are estimates from a simulation."
    page.lead([_earnings(system, found), served, *_misses(system, run)])
    page.heading("The rule")
    page.steps(_steps(rule))
    if NUMBERED in rule.steps():
        page.note(f"{NUMBERED} The table of stations below is in that order.")
    page.heading("Its service")
    parts.service_table(page, system, run)
    _classes(page, system, run)
    _targets(page, system, run)
    _stations(page, system, run)
    page.heading("The alternatives")
    _alternatives(page, system, found)
    page.heading("The system")
    _description(page, system)
    _maps(page, system, found)
    _method(page, found, seed)


def _steps(rule: SimpleRule) -> list[str]:
    """The rule's numbered steps, without the line breaks of a terminal."""
    steps: list[str] = []
    for line in rule.steps():
        if line.startswith(" "):
            steps[-1] += f" {line.strip()}"
        elif line != NUMBERED:
            steps.append(re.sub(r"^\d\. ", "", line))
    return steps


def _earnings(system: System, found: Alternatives) -> str:
    units, loss, run = system.units, found.loss, found.runs[alternatives.RULE]
    earns = f"{'' if loss.is_exact else 'about '}{units.money_rate(run.reward_rate)}"
    gap = units.money_rate(loss.amount, 2, side=wording.UP)
    # A ceiling below 0 is a cost, which is the measure where the penalties would hide the loss.
    if loss.upper > 0 or (loss.upper < 0 and outcomes.gain_hides_loss(system, loss.upper)):
        part = percent(100 * loss.amount / abs(loss.upper), wording.UP)
        base = "most that could be earned" if loss.upper > 0 else "least that any could cost"
        gap += f", which is {part} of the {base}"
    sure = "It is proven that" if loss.is_exact else "With 95% confidence,"
    return (
        f"Follow the rule below. After penalties, it earns {earns}. "
        f"{sure} no policy beats the rule by more than {gap}."
    )


def _misses(system: System, run: Any) -> list[str]:
    if not (targets := system.targets.limits):
        return []
    verdicts = [verdict(*pair) for pair in target_readings(system, run).items()]
    text = f"It meets {verdicts.count(MET)} of {len(targets)}"
    if unsure := verdicts.count(TOO_CLOSE):
        text += f", and perhaps {unsure} more"
    return [f"The rule is tuned for money and ignores the targets. {text}."]


def _cell(run: Any, measure: str, station: int | None = None, customer: int | None = None) -> Cell:
    value, *ends = reading(run, measure, station, customer)
    return parts.measure_cell(measure, value, ends if isinstance(run, Simulation) else ())


def _classes(page: Page, system: System, run: Any) -> None:
    if not system.classes:
        return
    measures = [m for m in SERVICE if m in run.classes]
    rows = [
        [name, *(_cell(run, measure, customer=row) for measure in measures)]
        for row, name in enumerate(system.class_names)
    ]
    page.table(["Class", *(parts.header(system, measure) for measure in measures)], rows)
    page.note("A class's percentages are of its own arrivals.")


def _targets(page: Page, system: System, run: Any) -> None:
    rows = [
        [parts.target_words(system, t), _cell(run, t.measure, t.station, t.customer), verdict(t, x)]
        for t, x in target_readings(system, run).items()
    ]
    if rows:
        page.table(["Target", "Under the rule", "Verdict"], rows)


def _stations(page: Page, system: System, run: Any) -> None:
    names, busy = system.names, run.stations["utilisation"]
    if 1 < len(names) <= pictures.MOST_BARS:
        title, percentages = "How busy each station is", dict(100 * busy)
        text = "The percentage of each station's servers that are busy under the rule, on average."
        page.picture(text, pictures.bars, title, "", percentages, map(share, busy))
    columns = [(parts.header(system, m), partial(_cell, run, m)) for m in _STATION_MEASURES]
    parts.station_table(page, range(len(names)), [("Station", names.__getitem__), *columns])
    is_simulated = isinstance(run, Simulation)
    kind = "Estimates, with their 95% intervals." if is_simulated else "Exact figures."
    if getattr(run, "averaged_stations", None):
        kind += " Identical stations show their average."
    page.note(f"{kind} The last two columns are over those whom the station admits.")


def _alternatives(page: Page, system: System, found: Alternatives) -> None:
    units, loss = system.units, found.loss
    money = partial(number, digits=_MONEY_DIGITS)
    measures = [m for m in SERVICE if getattr(found.runs[alternatives.RULE], m) is not None]
    rows: list[list[Cell]] = []
    for name, run in found.runs.items():
        interval = " to ".join(map(money, run.interval)) if isinstance(run, Simulation) else ""
        cells = [_cell(run, measure) for measure in measures]
        kind = "estimate" if interval else "exact"
        rows.append([_POLICIES[name], (money(run.reward_rate), interval), *cells, kind])
    ceiling, most = ("The ceiling", "no routing earns more"), money(loss.upper, side=wording.UP)
    rows.append([ceiling, most, *["–"] * len(measures), "proven bound"])
    unit = f"{units.money_unit or ''} {units.per_time}".strip()
    heads = [parts.header(system, measure) for measure in measures]
    page.table(["Policy", ("Earns", unit), *heads, "Kind"], rows)
    notes = list(found.notes)
    if any(isinstance(run, Simulation) for run in found.runs.values()):
        notes.insert(0, "Under each estimate is its 95% interval.")
    if alternatives.SHARED_QUEUE in found.runs:
        notes.append(
            "A shared queue lets a customer wait for all stations at once, and the fastest free "
            "server answers. That changes the system, so it can earn more than the ceiling."
        )
    if notes:
        page.note(" ".join(notes))
    gaps = {_POLICIES[name][0]: loss.upper - run.reward_rate for name, run in found.runs.items()}
    # What is smaller than the table's last digit is only the solver's tolerance.
    noise = 10**-_MONEY_DIGITS * abs(loss.upper)
    gaps = {name: 0.0 if abs(gap) < noise else gap for name, gap in gaps.items()}
    if any(gaps.values()):
        words = [number(gap, 2) for gap in gaps.values()]
        caption = "How much less than the ceiling each policy earns. Shorter is better"
        caption += ", and a bar to the left is above it." if min(gaps.values()) < 0 else "."
        page.picture(caption, pictures.bars, "Shortfall from the ceiling", unit, gaps, words)


def _description(page: Page, system: System) -> None:
    units = system.units
    stations = wording.counted(len(system.names), "station")
    servers = sum(s.within_capacity(s.service_places) for s in system.stations)
    if system.streams.must_admit.all():
        fate = "Nobody may be turned away, so each is"
    elif np.ptp(penalties := system.streams.penalties) == 0:
        fate = f"Each is turned away, at a cost of {units.money(penalties[0])}, or"
    else:
        fate = "Each is turned away, if its class may be and at its class's cost, or"
    page.text(
        f"On average {units.rate(system.arrival_rate, 'customers')} arrive. {fate} sent for good "
        f"to one station: a group of servers with its own queue. The system has {stations} and "
        f"{wording.counted(servers, 'server')}."
    )
    parts.describe_stations(page, system)


def _maps(page: Page, system: System, found: Alternatives) -> None:
    if len(system.stations) > _MOST_MAPPED or not system.arrival_rate or found.rule.limit == 0:
        return
    page.heading("The rule in pictures")
    drawings = []
    if len(system.stations) > 1:
        caption = "Where the rule sends an arrival, by the customers present at two stations."
        drawings.append(partial(page.picture, caption, plot.policy, found.rule))
    if found.loss.is_exact:
        caption = "How much of its time the system spends with each number of customers present."
        drawings.append(partial(page.picture, caption, plot.distribution, system, found.rule))
    for draw in drawings:
        if isinstance(outcome := budget.attempt(draw), Error):
            page.note(f"A picture is left out. {outcome.reason}")


def _method(page: Page, found: Alternatives, seed: int) -> None:
    if OPTIMAL in found.runs:
        ceiling = "The ceiling comes from solving for the best policy over every situation."
    else:
        ceiling = (
            "The system is too large to solve outright, so the ceiling comes from an easier "
            f"problem whose answer cannot be lower (the bound named “{found.loss.against}”). The "
            "best policy lies somewhere between the best one here and that ceiling."
        )
    parts.method(
        page,
        "The model has random (Poisson) arrivals at a steady rate, and exponential service times "
        "and patience. Its figures are long-run averages.",
        "The rule's limit, order and weights were tuned step by step, keeping each change that "
        f"earned more. {ceiling} Any simulation started from seed {seed}.",
    )
