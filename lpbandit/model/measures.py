"""Every performance measure, defined once.

A *tally* is a function of one station's head count, averaged over time:

    served     μ_n                       abandoned  θ_n
    present    n                         waiting    (n − s)⁺
    busy       min(n, s)                 delayed    d_n for n > s
    prompt     d_n · P(one who joins as the n-th starts service within the set time)
    held       `holding_costs` at n      past_table 1 for n past the end of `holding_costs`

with d_n = μ_n + θ_n. `delayed` and `prompt` count admissions: as many customers a unit of time
raise the head count to n as leave it, so a rate of admissions is a tally too.

Nobody's fate depends on those behind, so one who raises the head count to n can expect to add
tally(n) / d_n. A class therefore owns the same share of each tally at n as of the admissions that
lead there. With classes, each array of tallies has a row for each class.

The reward is the sum of `prices` times tallies, and every other measure is one of `_RATIOS`. Both
need the rate of those `discarded`. Whatever runs a policy counts them directly and gives that with
its tallies, since λ less the admissions would lose the digits of a small rate. In a linear program
they are λ less the admissions, which makes each measure a ratio of two linear forms.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpbandit.model.station import Station
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, ratio

TALLIES = ("served", "abandoned", "present", "waiting", "busy", "delayed", "prompt")
# Only a system that has `holding_costs` needs these.
TABLE_TALLIES = ("held", "past_table")
SYSTEM_MEASURES = (
    "abandon_fraction",
    "discard_fraction",
    "lost_fraction",
    "mean_wait",
    "service_level",
)
# What an account of the service gives, in this order.
SERVICE = ("service_level", "abandon_fraction", "discard_fraction", "mean_wait")
STATION_MEASURES = (
    "admitted_rate",
    "served_rate",
    "abandoned_rate",
    "share",
    "utilisation",
    "mean_head_count",
    "wait_probability",
    "mean_wait",
)
_ADMITTED = ("served", "abandoned")
# The amounts that add up to each measure's numerator, and to its denominator.
_RATIOS = {
    "abandon_fraction": (("abandoned",), ("arrivals",)),
    "discard_fraction": (("discarded",), ("arrivals",)),
    "lost_fraction": (("abandoned", "discarded"), ("arrivals",)),
    "mean_wait": (("waiting",), _ADMITTED),
    "service_level": (("prompt",), ("arrivals",)),
    "admitted_rate": (_ADMITTED, ("time",)),
    "served_rate": (("served",), ("time",)),
    "abandoned_rate": (("abandoned",), ("time",)),
    "share": (_ADMITTED, ("arrivals",)),
    "utilisation": (("busy",), ("servers",)),
    "mean_head_count": (("present",), ("time",)),
    "wait_probability": (("delayed",), _ADMITTED),
}
# `_prompt` sums over a Poisson count, up to its mean plus this many deviations and extra terms.
_POISSON_DEVIATIONS, _POISSON_EXTRA_TERMS = 10, 40
_TERMS_AT_ONCE = 1024
_NEGLIGIBLE_CHANCE = 1e-18


def tally(station: Station, name: str, up_to: int, time: float | None = None) -> Floats:
    """One tally at head counts 0 to `up_to`. `time` is the service level's."""
    counts, places = np.arange(up_to + 1.0), station.service_places
    match name:
        case "served":
            return station.service(up_to)
        case "abandoned":
            return station.abandonment(up_to)
        case "present":
            return counts
        case "waiting":
            return np.maximum(counts - places, 0)
        case "busy":
            return np.minimum(counts, places)
        case "delayed":
            return station.departure(up_to) * (counts > places)
        case "held":
            return station.table_costs(up_to)
        case "past_table":
            return (counts > (len(station.holding_costs or ()) or np.inf)).astype(np.float64)
    return _prompt(station, up_to, time or 0.0)


def tally_names(system: System) -> list[str]:
    """The tallies that this system's measures need. `prompt` needs a `service_level_time`."""
    is_timed = system.targets.service_level_time is not None
    names = [name for name in TALLIES if is_timed or name != "prompt"]
    return [*names, *TABLE_TALLIES] if system.has_cost_tables else names


def measure_names(is_timed: bool) -> list[str]:
    """The `SYSTEM_MEASURES` that are known. A service level needs a `service_level_time`."""
    return [name for name in SYSTEM_MEASURES if is_timed or name != "service_level"]


def _prompt(station: Station, up_to: int, time: float) -> Floats:
    """First come, first served, the j-th in the queue moves up at rate d_{s+j−1} and leaves that
    place at rate d_{s+j}. So the chances of not abandoning telescope, and the tally at s + j is
    d_s · P(exponential times of rates d_{s+1}, ..., d_{s+j} add up to at most `time`).
    """
    result, places = station.departure(up_to), station.service_places
    rates = result[places + 1 :].copy()
    if places == 0:
        return np.zeros(up_to + 1)
    if rates.size == 0:
        return result
    if station.service_rates is None:
        stages = np.arange(1.0, rates.size + 1)
        in_time = chance_in_time(stages, result[places], station.tail_abandonment_step, time)
        result[places + 1 :] = result[places] * in_time
        return result
    from scipy.stats import poisson

    # Uniformise the pure birth process that passes through these stages.
    jumps = rates[-1] * time
    unfinished, stage = np.zeros(rates.size), np.zeros(rates.size)
    stage[0] = 1.0
    last = int(jumps + _POISSON_DEVIATIONS * jumps**0.5 + _POISSON_EXTRA_TERMS)
    for first in range(0, last, _TERMS_AT_ONCE):
        for weight in poisson.pmf(np.arange(first, min(first + _TERMS_AT_ONCE, last)), jumps):
            budget.tick()
            unfinished += weight * stage
            moved = stage * (rates / rates[-1])
            stage -= moved
            stage[1:] += moved[:-1]
        if stage.sum() < _NEGLIGIBLE_CHANCE:
            break
    result[places + 1 :] = result[places] * np.maximum(1 - np.cumsum(unfinished), 0)
    return result


def chance_in_time(stages: Floats, rate: float, step: float, time: float) -> Floats:
    """For each j in `stages`, the chance that exponential times of rates `rate` + `step`, ...,
    `rate` + j·`step` add up to at most `time`."""
    from scipy.special import betainc, gammainc

    budget.tick()
    if step * stages[-1] <= _NEGLIGIBLE_CHANCE * rate:
        return gammainc(stages, rate * time)
    return betainc(stages, rate / step + 1, -np.expm1(-step * time))


@dataclass(frozen=True, eq=False)
class Form:
    """`constant` + Σ over tallies and stations of weight × tally.

    A weight is one number for all stations, an array with one for each, or an array with such a
    row for each class.
    """

    constant: float = 0.0
    weights: Mapping[str, Floats | float] = field(default_factory=dict)

    def __add__(self, other: Form) -> Form:
        names = [
            name
            for name in TALLIES + TABLE_TALLIES
            if name in self.weights or name in other.weights
        ]
        summed = {n: self.weights.get(n, 0.0) + other.weights.get(n, 0.0) for n in names}
        return Form(self.constant + other.constant, summed)

    def __mul__(self, factor: float) -> Form:
        return Form(self.constant * factor, {n: w * factor for n, w in self.weights.items()})

    @property
    def tells_classes_apart(self) -> bool:
        return any(np.ndim(w) == 2 and np.ptp(w, axis=0).any() for w in self.weights.values())

    def of_class(self, row: int) -> Form:
        """The form if every customer were of this class."""
        rows = {n: np.asarray(w)[row] for n, w in self.weights.items() if np.ndim(w) == 2}
        return Form(self.constant, {**self.weights, **rows})

    def of_station(self, position: int) -> dict[str, float]:
        """The nonzero weights of one station, in a form that has no rows for classes."""
        own = {n: w[position] if isinstance(w, np.ndarray) else w for n, w in self.weights.items()}
        return {name: float(weight) for name, weight in own.items() if weight != 0}

    def value(self, tallies: Mapping[str, Floats]) -> float:
        """Its value, given each tally's average at every station."""
        return self.constant + sum(float(np.sum(w * tallies[n])) for n, w in self.weights.items())


ADMITTED = Form(0.0, dict.fromkeys(_ADMITTED, 1.0))


def prices(system: System) -> dict[str, Floats]:
    """What one unit of each amount adds to the reward, by station; discards have none."""
    money = system.streams.money
    by_stream = {
        "served": money["reward"],
        "abandoned": -money["abandonment_penalty"],
        "present": -money["holding_cost"],
        "discarded": -system.working_penalties[:, None],
    }
    if system.has_cost_tables:
        by_stream["held"] = np.full(system.streams.allowed.shape, -1.0)
    return by_stream if system.classes else {name: rows[0] for name, rows in by_stream.items()}


def gain_form(system: System, discard_penalty: float | None = None) -> Form:
    """The reward rate plus λD, as in (3), for the system's own D or another."""
    at_stations = prices(system)
    own_penalty = -at_stations.pop("discarded")
    saved = own_penalty if discard_penalty is None else discard_penalty
    return Form(0.0, at_stations | {name: at_stations[name] + saved for name in _ADMITTED})


def ratio_terms(measure: str, amounts: Mapping[str, Any]) -> tuple[Any, Any]:
    """A measure's numerator and denominator. The amounts may be numbers, arrays or forms."""

    def total(first: str, *others: str) -> Any:
        return sum((amounts[name] for name in others), start=amounts[first])

    above, below = _RATIOS[measure]
    return total(*above), total(*below)


def system_ratio(system: System, measure: str, row: int | None = None) -> tuple[Form, Form]:
    """The numerator and denominator of a measure, as forms: of everyone, or of one class."""
    only: Floats | float = 1.0
    arrivals = Form(system.arrival_rate if row is None else system.classes[row].arrival_rate)
    if row is not None:
        only = np.outer(np.arange(len(system.classes)) == row, np.ones(len(system.stations)))
    forms = {name: Form(0.0, {name: only}) for name in TALLIES}
    discarded = arrivals + Form(0.0, dict.fromkeys(_ADMITTED, -only))
    return ratio_terms(measure, forms | {"arrivals": arrivals, "discarded": discarded})


def _servers(station: Station) -> int:
    """At least 1, so that a closed station's utilisation is 0, in results and targets alike."""
    return max(station.service_places, 1)


def target_ratio(system: System, target: Target) -> tuple[Form, Form]:
    """The numerator and denominator of the measure that the target limits, as forms."""
    if target.station is None:
        return system_ratio(system, target.measure, target.customer)
    only = np.zeros(len(system.stations))
    only[target.station] = 1.0
    forms = {name: Form(0.0, {name: only}) for name in TALLIES}
    servers = Form(_servers(system.stations[target.station]))
    forms |= {"arrivals": Form(system.arrival_rate), "servers": servers}
    return ratio_terms(target.measure, forms)


def excess_form(system: System, target: Target) -> Form:
    """A form that is at most 0 exactly when the target is met. A share of no arrivals is 0."""
    numerator, denominator = target_ratio(system, target)
    if not (denominator.constant or denominator.weights):
        numerator, denominator = Form(0.0), Form(1.0)
    return (numerator + denominator * -target.limit) * (1.0 if target.is_maximum else -1.0)


def average_tallies(
    system: System, marginals: Sequence[Floats], mixes: Sequence[Floats] | None = None
) -> dict[str, Floats]:
    """Each of `tally_names` at every station, from the head-count distributions.

    `mixes[m][k, n]` is class k's share of those who raise station m's head count to n. By default
    it is the class's share of the arrivals.
    """
    time = system.targets.service_level_time
    if mixes is not None:
        marginals = [mix * chances for mix, chances in zip(mixes, marginals, strict=True)]
    pairs = list(zip(system.stations, marginals, strict=True))
    tallies = {
        name: np.array([p @ tally(s, name, p.shape[-1] - 1, time) for s, p in pairs]).T
        for name in tally_names(system)
    }
    return tallies if mixes is not None else shared_out(system, tallies)


def shared_out(system: System, tallies: dict[str, Floats]) -> dict[str, Floats]:
    """The tallies of a policy that treats all alike, with each class's share if there are any."""
    if not system.classes:
        return tallies
    return {name: np.outer(system.streams.shares, values) for name, values in tallies.items()}


def reward_rate(system: System, tallies: Mapping[str, Floats]) -> float:
    return sum(float(np.sum(price * tallies[name])) for name, price in prices(system).items())


def system_measures(system: System, tallies: Mapping[str, Floats]) -> dict[str, Any]:
    """The reward rate and `SYSTEM_MEASURES`; `service_level` is `None` without `prompt`."""
    tallies = _with_discards(system, tallies)
    totals = {name: values.sum() for name, values in tallies.items()}
    totals["arrivals"] = system.arrival_rate
    known = {name: float(_ratio(name, totals)) for name in measure_names("prompt" in tallies)}
    return {"reward_rate": reward_rate(system, tallies)} | dict.fromkeys(SYSTEM_MEASURES) | known


def class_measures(system: System, tallies: Mapping[str, Floats]) -> dict[str, Floats]:
    """The known `system_measures`, each an array over the classes.

    A class's fractions are of its own arrivals. Of `holding_costs`, it pays the step of each place
    that its customers hold. See `unknown_measures` for what rate tables leave open.
    """
    tallies = _with_discards(system, tallies)
    totals = {name: values.sum(axis=1) for name, values in tallies.items()}
    totals["arrivals"] = system.streams.rates
    earned = [(price * tallies[name]).sum(axis=1) for name, price in prices(system).items()]
    known = measure_names("prompt" in tallies)
    return {"reward_rate": np.sum(earned, axis=0)} | {name: _ratio(name, totals) for name in known}


def unknown_measures(system: System, names: Sequence[str]) -> NDArray[np.bool_]:
    """[class, measure]: what rate tables leave open if a policy tells classes apart."""
    is_sharing = system.streams.sharing_tables(system.stations).any(axis=1)
    return np.outer(is_sharing, [not name.startswith("discard_fraction") for name in names])


def station_measures(system: System, tallies: Mapping[str, Floats]) -> dict[str, Floats]:
    """`STATION_MEASURES`, each an array over the stations."""
    servers = np.array([_servers(station) for station in system.stations])
    amounts = {**_of_everyone(tallies), "arrivals": system.arrival_rate, "servers": servers}
    return {name: _ratio(name, amounts | {"time": 1.0}) for name in STATION_MEASURES}


def time_past_table(tallies: Mapping[str, Floats]) -> float | None:
    """The largest share of its time that a station spends past the end of its `holding_costs`."""
    return float(_of_everyone(tallies)["past_table"].max()) if "past_table" in tallies else None


def target_value(system: System, target: Target, tallies: Mapping[str, Floats]) -> float:
    """The measure that the target limits."""
    if target.customer is not None:
        return float(class_measures(system, tallies)[target.measure][target.customer])
    if target.station is not None:
        return float(station_measures(system, tallies)[target.measure][target.station])
    return system_measures(system, tallies)[target.measure]


def _of_everyone(tallies: Mapping[str, Floats]) -> dict[str, Floats]:
    return {name: x.sum(axis=0) if x.ndim == 2 else x for name, x in tallies.items()}


def _with_discards(system: System, tallies: Mapping[str, Floats]) -> Mapping[str, Floats]:
    """Where the discards were not counted, they are the arrivals less the admissions."""
    if "discarded" in tallies:
        return tallies
    arrivals = system.streams.rates[:, None] if system.classes else system.arrival_rate
    admitted = sum(tallies[name].sum(axis=-1, keepdims=True) for name in _ADMITTED)
    return {**tallies, "discarded": np.asarray(arrivals - admitted)}


def _ratio(measure: str, amounts: Mapping[str, Any]) -> Floats:
    above, below = ratio_terms(measure, amounts)
    return ratio(np.maximum(above, 0.0), below)
