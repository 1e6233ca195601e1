"""The results of a bandit, and their sentences. Every `value` is of all the arms together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lpbandit.bandits.bandit import Bandit
from lpbandit.bandits.joint.visits import Visits, states_table
from lpbandit.bandits.policies.base import BanditPolicy
from lpbandit.errors import ModelError
from lpbandit.results import sentences
from lpbandit.results.result import (
    ESTIMATE,
    EXACT,
    LOWER,
    UPPER,
    WITHIN_BOUNDS,
    Result,
    Summary,
    figure,
    table,
)
from lpbandit.results.sentences import Interval
from lpbandit.results.wording import UP, Units, counted, percent
from lpbandit.support import budget
from lpbandit.support.lazy import pd

_PRICE = "what an arm pays in REL for one unit of a budget"


@dataclass(frozen=True)
class Amounts(Units):
    """Words a value as the bandit counts it: as an average, or in all."""

    basis: str = ""

    @classmethod
    def of(cls, bandit: Bandit) -> Amounts:
        units = bandit.units
        if bandit.is_average:
            is_timed = bandit.is_continuous or units.time_unit
            basis = f"{units.per_time if is_timed else 'per step'} in the long run"
        else:
            steps = bandit.horizon
            basis = "in all, discounted" if steps is None else f"in {counted(steps, 'step')}"
        return cls(None, units.money_unit, basis)

    def money_rate(self, rate: float, digits: int = 4, hourly: bool = True, side: int = 0) -> str:
        return f"{self.money(rate, digits, side)} {self.basis}"


class BanditResult(Result):
    _bandit: Bandit

    @property
    def _units(self) -> Units:
        return Amounts.of(self._bandit)

    def _earns(self, who: str, value: float, interval: Interval | None = None) -> str:
        return f"{who} earns {sentences.earnings(self._units, value, interval)}."

    def _below(self, who: str, interval: Interval, upper: float) -> str:
        """How much better any policy could do. An estimate may lie above the bound by chance."""
        if interval[0] == interval[1]:
            return sentences.proven_within(self._units, who, upper - interval[0])
        bound = self._units.money_rate(upper, side=UP)
        room = self._units.money(max(upper - interval[0], 0.0), 2, UP)
        return (
            f"Proven: no policy earns more than {bound}. At 95% confidence, {who} is within {room} "
            "of that."
        )


class BanditOptimum(BanditResult, title="Optimum of the bandit"):
    """No policy earns more than `upper`, and `policy` earns at least `lower`."""

    value: float = figure("the optimum", WITHIN_BOUNDS)
    lower: float = figure("on what the policy earns", LOWER)
    upper: float = figure("on what any policy earns", UPPER)
    states: int = figure("joint states, with identical arms by their counts")
    method: str = figure("how the optimum was reached")
    policy: BanditPolicy

    def _summary(self) -> Summary:
        return [
            ("What to do", self.policy.advice),
            ("Earnings", self._earns("The best policy", self.value)),
            ("How sure", sentences.proven_within(self._units, "it", self.upper - self.lower)),
        ]


class BanditRelaxation(BanditResult, title="Relaxation of the bandit"):
    """`multipliers` are by resource, and with a horizon each is a tuple by step. `multiplier` is
    the price if there is only one, and `prices` their table if there are more. `policy` ranks the
    actions at these prices.
    """

    bound: float = figure("on what any policy earns", UPPER)
    order: int = figure("1 for each arm alone (REL), 2 for pairs of arms")
    multiplier: float | None = figure(_PRICE, EXACT)
    multipliers: dict[str, float | tuple[float, ...]]
    prices: pd.DataFrame | None = table(f"Multipliers: {_PRICE}")
    policy: BanditPolicy

    def _summary(self) -> Summary:
        how = "by pricing the budgets" if self.order == 1 else "from every two arms together"
        return sentences.ceiling(self._units, self.bound, how)


class BanditEvaluation(BanditResult, title="Value of the policy"):
    value: float = figure("what the policy earns from the start states", EXACT)
    constraints: pd.DataFrame | None = table(sentences.ADDED_ROWS, default=None)

    _notes_on_rows: Sequence[str]
    _visits: Callable[[], Visits] | None

    @cached_property
    def states(self) -> pd.DataFrame:
        """The `probability` and `relative_value` of each joint state that the policy reaches.

        With a discount or a horizon, the value is all that is still to be earned from there.
        """
        if self._visits is None:
            raise ModelError(sentences.NO_STATES)
        with budget.job("states"):
            return states_table(self._bandit, self._visits())

    def __getstate__(self) -> dict[str, Any]:
        """A pickle does without the policy, which may be a user's function."""
        return vars(self) | {"_visits": None}

    def _notes(self) -> Sequence[str]:
        return [*self._notes_on_rows, *sentences.rows_met(self.constraints)]

    def _summary(self) -> Summary:
        return [("Earnings", self._earns("This policy", self.value)), ("How sure", "Exact.")]


class BanditSimulation(BanditResult, title="Simulated value of the policy"):
    """`is_settled` is false if the average was still drifting when the runs ended."""

    value: float = figure("what the policy earns from the start states", ESTIMATE)
    interval: Interval = figure("its confidence interval", ESTIMATE)
    confidence: float = figure("of the interval")
    runs: int = figure("independent runs from the start states")
    steps: int = figure("in each run")
    seed: int = figure("of the random numbers")
    is_settled: bool

    def _summary(self) -> Summary:
        sure = sentences.simulated(self.runs, "run", self.confidence, self.is_settled)
        earns = self._earns("This policy", self.value, self.interval)
        return [("Earnings", earns), ("How sure", sure)]


class BanditApproximation(BanditResult, title="The best policy found"):
    """`policy` earns `value`, and no policy earns more than `upper`.

    `interval` is proven where the policy was evaluated or is optimal, and otherwise comes from runs
    that had no part in choosing it. `bounds` holds every bound that was proven.
    """

    value: float = figure("what the policy earns", ESTIMATE)
    interval: Interval = figure("of the value: proven, or for an estimate at 95% confidence")
    lower: float = figure("on the optimum: the low end of the interval", LOWER)
    upper: float = figure("on what any policy earns", UPPER)
    width_percent: float = figure("the most that the policy can lose, in % of |upper|", UPPER)
    policy_name: str = figure("the method that found the policy")
    bound_name: str = figure("the method that proved the bound")
    seed: int = figure("of the simulations")
    cut_short: bool
    policy: BanditPolicy
    bounds: dict[str, float]
    notes: tuple[str, ...]
    _is_simulated: bool

    def _summary(self) -> Summary:
        interval = self.interval if self._is_simulated else (self.lower, self.lower)
        return [
            ("What to do", self.policy.advice),
            ("Earnings", self._earns("This policy", self.value, interval)),
            ("How sure", self._below("this policy", interval, self.upper)),
        ]


class BanditComparison(BanditResult, title="Index policy, optimum and relaxation"):
    """`index` is `None` if the bandit has no Whittle indices, and `notes` says why.

    Where it is too large to solve, `optimum` and `gap_percent` are `None`, and `policy` is the best
    that `approximate` found, which earns `best`. `checks` lists the cross-checks that passed.
    """

    index: float | None = figure("INDEX: what Whittle's policy earns", EXACT)
    index_interval: Interval | None = figure("95% confidence interval", ESTIMATE)
    optimum: float | None = figure("OPT: what the best policy earns", WITHIN_BOUNDS)
    best: float | None = figure("what the best policy found earns", ESTIMATE)
    best_interval: Interval | None = figure("95% confidence interval", ESTIMATE)
    lower: float = figure("on the optimum", LOWER)
    upper: float = figure("on the optimum", UPPER)
    pairwise: float | None = figure("the pairwise relaxation", UPPER)
    relaxation: float = figure("REL: the budgets hold only on average", UPPER)
    gap_percent: float | None = figure("what Whittle's policy loses, in % of |OPT|", EXACT)
    max_gap_percent: float | None = figure("the most it can lose, in % of |upper|", UPPER)
    width_percent: float | None = figure("the most the best policy found can lose", UPPER)
    multiplier: float | None = figure(_PRICE, EXACT)
    multipliers: dict[str, float | tuple[float, ...]]
    prices: pd.DataFrame | None = table(f"Multipliers: {_PRICE}")
    method: str = figure("how the best policy was found")
    policy: BanditPolicy
    checks: pd.DataFrame
    cut_short: bool
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        who = "the best policy found"
        if self.best is None:
            earns = self._earns("The best policy", self.optimum or 0.0)
            sure = sentences.proven_within(self._units, "it", self.upper - self.lower)
        else:
            interval = self.best_interval or (self.best, self.best)
            earns = self._earns(who.capitalize(), self.best, interval)
            sure = self._below(who, interval, self.upper)
        return [
            ("What to do", f"Follow {who}. {self.policy.advice}"),
            ("Earnings", earns),
            ("How sure", sure),
            ("Index policy", self._of_index()),
        ]

    def _of_index(self) -> str:
        if self.index is None:
            return ""
        earns = self._earns("Whittle's policy", self.index, self.index_interval)
        if self.gap_percent is not None and self.index_interval is None and self.optimum:
            if self.index >= self.lower:
                return f"{earns} It is optimal, to the tolerance."
            return f"{earns} It loses {percent(self.gap_percent)} of the optimum's size."
        if not self.upper or self.max_gap_percent is None:
            return earns
        sure = ", at 95% confidence" * (self.index_interval is not None)
        most = percent(self.max_gap_percent, UP).removeprefix("under ").replace("over 99.9", "100")
        return f"{earns} It loses at most {most} of the bound's size{sure}."
