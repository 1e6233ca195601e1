"""The relaxation of a system at its prices, with those as the user sees them.

Where nobody may be turned away, the relaxation admits a class exactly as often as it arrives. It
does so at any stand-in that leaves the class a positive price. The user's price is that less the
stand-in, and may have either sign.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model import measures, stand_ins
from lpbandit.model.measures import Form
from lpbandit.model.system import System
from lpbandit.policies.base import Policy
from lpbandit.policies.by_class import ClassPolicy
from lpbandit.policies.listed import PRICED, ListedPolicy, as_loaded
from lpbandit.policies.priority import IndexPolicy
from lpbandit.policies.ties import Ties
from lpbandit.queues.alone import alone
from lpbandit.queues.arms import ROUNDING, StationArm, arms_by_class, arms_for, arms_of, has_classes
from lpbandit.solver.class_prices import AtPrices, at_prices, relaxed, usable_stations
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats

LESS_THE_PENALTY = (
    "Where nobody may be turned away, a price is given less the discard penalty, and may be "
    "negative. It is -inf if they have one station, which admits them all at no finite price."
)
# A policy lists its scores this far into a queue, unless they have all turned negative by then.
SCORED_QUEUE = 256


@dataclass(frozen=True, eq=False)
class Priced:
    """The `arms` of `system`, which earn its gain plus `extra`, at a price for each of their rows.

    `by_class` is `None` for one stream, which needs only its indices.
    """

    system: System
    extra: Form | None
    arms: Sequence[StationArm]
    prices: Floats
    gain: float
    by_class: AtPrices | None

    @property
    def offset(self) -> float:
        """What the arms' gain exceeds the reward rate by."""
        return self.system.discard_cost_rate - (self.extra.constant if self.extra else 0.0)

    @property
    def bound(self) -> float:
        return self.gain - self.offset

    @property
    def margin(self) -> float:
        """What `gain` allows for free queues, beyond any program that lists only part of them."""
        return self.by_class.margin if self.by_class else 0.0

    @property
    def net_prices(self) -> Floats:
        """Each stream's price, less its stand-in if it has one."""
        return self.prices - stand_ins_of(self.system)

    def best_multipliers(self) -> Floats:
        """`net_prices`, if they are the best, made definite for streams that do not move the bound.

        A class that never comes gets the price that its first customers would pay. One that must be
        admitted, and has only one station, joins it always only at −∞.
        """
        streams, result = self.system.streams, self.net_prices
        for row in np.flatnonzero(streams.rates == 0).tolist() if self.by_class else ():
            least = -np.inf if streams.must_admit[row] else 0.0
            result[row] += max(self._marginal_score(row), least) - self.prices[row]
        is_unpriced = usable_stations(self.arms) < 2 if self.by_class else self.prices == 0
        return np.where(streams.must_admit & is_unpriced, -np.inf, result)

    def policy(self, ties: Ties = "fastest") -> Policy:
        """The index policy, or where indices would not do, the one that the prices give."""
        if self.by_class is None and self.extra is None:
            return IndexPolicy(self.system, ties)
        return _priced_policy(
            self.system, self.arms, self.by_class or at_prices(self.arms, self.prices), ties
        )

    def _marginal_score(self, row: int) -> float:
        """The score above which the stations together would take each arrival once, on average."""
        assert self.by_class is not None
        scores, chances = [np.array([-np.inf])], [np.array([np.inf])]
        for arm, count in Counter(self.arms).items():
            scores.append(self.by_class.stations[arm].scores[row])
            chances.append(count * self.by_class.times[arm][: len(scores[-1])])
        order = np.argsort(-np.concatenate(scores), kind="stable")
        is_crowded = np.cumsum(np.concatenate(chances)[order]) > 1 + ROUNDING
        return float(np.concatenate(scores)[order[is_crowded.argmax()]])


def _priced_policy(
    system: System, arms: Sequence[StationArm], found: AtPrices, ties: Ties
) -> Policy:
    """An arrival joins the station with the highest score for its class, if that is positive.

    A score is what the customer earns there, less what it costs those who come later.
    """
    scores = {arm: own.scores for arm, own in found.stations.items()}
    for arm, own in budget.paced(scores.items()):
        # The policy charges no price, so it goes further than a station that pays one.
        if own[:, -1:].max(initial=0.0) > 0 or system.forbids_discards:
            scores[arm] = alone(arm, found.prices, arm.station.tail_start + SCORED_QUEUE).scores
    return scored_policy(system, [scores[arm] for arm in arms], ties, by_class=has_classes(arms))


def scored_policy(
    system: System, scores: Sequence[Floats], ties: Ties = "fastest", *, by_class: bool
) -> Policy:
    """From each station's scores, by stream and head count."""

    def part(seen: System, row: int) -> Policy:
        # Where nobody is turned away only the order counts, so the lowest score is made 1.
        lowest = min(own[row][own[row] > -np.inf].min(initial=np.inf) for own in scores)
        shift = 1 - lowest if system.streams.must_admit[row] and lowest < np.inf else 0.0
        # Nobody joins past the head counts that were listed.
        tables = [np.append(own[row] + shift, -np.inf) for own in scores]
        policy = ListedPolicy(seen, as_loaded(seen, tables), ties)
        policy.name = PRICED
        return policy

    return ClassPolicy.of(system, part, PRICED) if by_class else part(system, 0)


def at_best_prices(system: System, extra: Form | None = None, accuracy: float = ROUNDING) -> Priced:
    """REL, with `extra` added to the rewards. Stand-ins rise until they no longer matter."""
    streams, found = system.streams, _least(system, extra, accuracy)
    must, growths = streams.must_admit & (streams.rates > 0), stand_ins.growths("The relaxation")
    while (is_unpriced := must & (found.prices == 0)).any():
        higher = _least(found.system.with_stand_ins_times(next(growths)), extra, accuracy)
        # A class with one station never gets a price, but is turned away ever more rarely.
        has_choice = usable_stations(found.arms) > 1
        if not (is_unpriced & has_choice).any() and higher.bound >= found.bound:
            break
        found = higher
    return found


def at_multipliers(system: System, multipliers: Floats | None) -> Priced:
    """R^opt(W), for a price for each stream, less its stand-in if it has one. `None` gives REL."""
    if multipliers is None:
        return at_best_prices(system)
    arms, prices = arms_of(system), multipliers + stand_ins_of(system)
    arms = arms_by_class(system, arms) if np.ptp(prices) else arms
    return Priced(system, None, arms, *relaxed(arms, prices))


def without_stand_ins(system: System) -> System:
    """What a program's rewards come from, if its rows keep those who must be admitted in."""
    return system.with_stand_ins_times(0.0) if system.forbids_discards else system


def stand_ins_of(system: System) -> Floats:
    """Each stream's stand-in, or 0 where its penalty is finite."""
    return np.where(system.streams.must_admit, system.working_penalties, 0.0)


def _least(system: System, extra: Form | None, accuracy: float) -> Priced:
    arms = arms_for(system, measures.gain_form(system) + extra) if extra else arms_of(system)
    return Priced(system, extra, arms, *relaxed(arms, None, accuracy))


def checked_multipliers(system: System, given: object) -> Floats:
    """A price for each stream, from one number for all or a dict by class name."""
    names = system.class_names
    if not (names and isinstance(given, Mapping)):
        return np.full(len(system.streams.rates), checks.real("multiplier", given))
    pairs = zip(names, system.by_class(given, "multiplier"), strict=True)
    return np.array([_checked_price(name, price) for name, price in pairs])


def _checked_price(name: str, price: object) -> float:
    if isinstance(price, float) and price == -np.inf:
        raise ModelError(
            f"the multiplier of class {name!r} is -inf. That is the limit at which its one station "
            "would always admit it, and not a price.",
            "Give a finite one. The lower it is, the nearer the bound comes to REL.",
            key="multiplier",
        )
    return checks.real(f"the multiplier of class {name!r}", price)


def named(system: System, multipliers: Floats) -> tuple[float | None, dict[str, float] | None]:
    """As results give them: the one price if the classes are alike, and the prices by class."""
    is_one = system.streams.are_alike and (multipliers == multipliers[0]).all()
    by_name = dict(zip(system.class_names, multipliers.tolist(), strict=False))
    return float(multipliers[0]) if is_one else None, by_name or None
