"""A constrained problem, and its Lagrangian.

Each target is `excess ≤ 0` for a form in the tallies. For any multipliers y ≥ 0, no policy that
meets the targets beats the best unconstrained policy for `objective − Σ y·excess`. That is a
problem of the ordinary kind with other rewards, so the ordinary certificate bounds it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lpbandit.model import measures
from lpbandit.model.measures import Form
from lpbandit.model.scope import CLASSES, kinds_in
from lpbandit.model.system import System
from lpbandit.model.targets import Target
from lpbandit.solver.long_run import LongRun
from lpbandit.support.arrays import Floats

# A value below this share of the scale is only found to the accuracy of one that large.
_NEAR_ZERO = 1e-2


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise `objective`, whose typical size is `scale`, subject to `targets`.

    A solver pays the `surcharge` too, for each customer whom it discards though it may not.
    """

    system: System
    objective: Form
    targets: tuple[Target, ...]
    scale: float
    surcharge: float = 0.0

    @staticmethod
    def of_rewards(system: System, targets: tuple[Target, ...]) -> Problem:
        """The user's own problem. Penalties may never be paid, so rewards set its scale."""
        streams, stations = system.streams, [s for s in system.stations if s.room != 0]
        flow = min(system.arrival_rate, sum(s.top_service for s in stations) or np.inf)
        flows = np.minimum(streams.rates, flow)
        is_used = streams.allowed & np.outer(flows > 0, [s.room != 0 for s in system.stations])
        money = {key: table * is_used for key, table in streams.money.items()}
        penalties = np.where(streams.must_admit, 0.0, streams.penalties)
        costs = [streams.rates @ penalties, *money["holding_cost"].flat]
        costs += [*(money["abandonment_penalty"] * flow).flat]
        costs += [cost for s in stations for cost in s.holding_costs or ()]
        best = money["reward"].max(axis=1)
        rewards = float(min(flows @ best, flow * best.max()))
        scale = rewards or min((float(cost) for cost in costs if cost > 0), default=1.0)
        return _RewardProblem(system, measures.gain_form(system), targets, scale)

    @cached_property
    def excesses(self) -> list[Form]:
        return [measures.excess_form(self.system, target) for target in self.targets]

    @cached_property
    def sizes(self) -> Floats:
        return np.array([typical_size(self.system, target) for target in self.targets])

    def value(self, run: LongRun) -> float:
        return self._earned(run) - self.surcharge * forbidden_discards(run)

    def _earned(self, run: LongRun) -> float:
        return self.objective.value(run.tallies)

    def excess_values(self, run: LongRun) -> Floats:
        return np.array([excess.value(run.tallies) for excess in self.excesses])

    def magnitude(self, run: LongRun) -> float:
        """What the tolerance is a fraction of."""
        return max(abs(self.value(run)), _NEAR_ZERO * self.scale)

    def lagrangian(self, multipliers: Floats, weight: float = 1.0) -> Form:
        """`weight` × objective − Σ multiplier × excess."""
        priced = zip(self.excesses, np.maximum(multipliers, 0).tolist(), strict=True)
        forms = [excess * -price for excess, price in priced]
        for target in no_discards(self.system) if self.surcharge else ():
            forms.append(measures.excess_form(self.system, target) * (-weight * self.surcharge))
        return sum(forms, self.objective * weight)

    def shadow_prices(self, multipliers: Floats, tallies: Mapping[str, Floats]) -> dict[str, float]:
        """The optimum's slope in each limit."""
        prices = {}
        for target, multiplier in zip(self.targets, multipliers.tolist(), strict=True):
            size = multiplier * measures.target_ratio(self.system, target)[1].value(tallies)
            prices[target.name] = size if target.is_maximum else 0.0 - size
        return prices

    def multipliers(self, prices: Mapping[str, float], tallies: Mapping[str, Floats]) -> Floats:
        """The multipliers behind these `shadow_prices`."""
        units = self.shadow_prices(np.ones(len(self.targets)), tallies)
        return np.array([prices[name] / unit if unit else 0.0 for name, unit in units.items()])


class _RewardProblem(Problem):
    """The objective is the gain: the reward rate plus the cost of discarding everyone."""

    def _earned(self, run: LongRun) -> float:
        return run.reward_rate + self.system.discard_cost_rate

    def magnitude(self, run: LongRun) -> float:
        """`System.scale_of` the reward rate, or if less, the money that actually changes hands."""
        rewards = float(np.vdot(run.tallies["served"], self.system.streams.money["reward"]))
        costs, size = rewards - run.reward_rate, abs(self.system.scale_of(run.reward_rate))
        return max(min(size, rewards + costs), _NEAR_ZERO * self.scale)


def folded(system: System) -> System:
    """The same problem without classes, unless their money, stations or targets tell them apart."""
    return system if CLASSES in kinds_in(system) else system.as_one_stream()


def decides_by_class(system: System) -> bool:
    """Whether a policy for this `folded` system has a decision for each class in each state."""
    return len(system.classes) > 1 or not system.streams.allowed.all()


def no_discards(system: System) -> tuple[Target, ...]:
    """The targets that say what the system's infinite penalties do."""
    rows = np.flatnonzero(system.streams.must_admit).tolist()
    owners = rows if system.classes else [None] * len(rows)
    return tuple(Target("no discards", "discard_fraction", 0.0, True, customer=k) for k in owners)


def forbidden_discards(run: LongRun) -> float:
    """The rate at which a run within caps turns away those who must be admitted."""
    return float(run.tallies["discarded"].ravel() @ run.system.streams.must_admit)


def typical_size(system: System, target: Target) -> float:
    """About how large the target's excess can be: a flow of customers, or a number of them."""
    if target.measure == "mean_wait":
        share = 1.0 if target.customer is None else float(system.streams.shares[target.customer])
        return (share or 1.0) * (1.0 + system.arrival_rate * target.limit)
    return measures.target_ratio(system, target)[1].constant or 1.0
