"""What `compare` returns, and how it reads in plain words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, cast

import pandas as pd

from lpbandit.policies import Policy
from lpbandit.results import sentences
from lpbandit.results.result import ESTIMATE, EXACT, LOWER, UPPER, Result, Summary, figure, table
from lpbandit.results.wording import listed
from lpbandit.solver.evaluation import PAST_TABLE
from lpbandit.spaces.boxes import Caps
from lpbandit.summaries import advice, outcomes

_PRICE, _RELATIVE = "REL's price of an admission", "relative_gap_percent"


class Comparison(Result, title="Index policy, optimum and relaxation"):
    """INDEX, OPT and REL. For a system too large to solve, `optimum` and `gap_percent` are `None`.

    `policy` is then the best that `approximate` found, which earns `best`.
    Gaps are percentages of R^opt + λD, or of |R^opt| where a penalty is infinite.
    `relative_gap_percent` is always of |R^opt|: infinite if that is 0, and for a system too large
    to solve, a bound, or `None` if R^opt may be 0. `classes` are under `policy`. `cut_short` is as
    for `approximate`.
    """

    # What is set against the optimum: its name, the key of its rule, and how a sentence starts.
    heuristic: ClassVar[str] = "index policy"
    _rule: ClassVar[tuple[str, str]] = "index", "The paper's rule"

    index: float = figure("INDEX: what the index policy earns", EXACT)
    index_interval: tuple[float, float] | None = figure("95% confidence interval", ESTIMATE)
    optimum: float | None = figure("OPT: what the best policy found earns", EXACT)
    best: float | None = figure("what the best policy found earns", ESTIMATE, default=None)
    best_interval: tuple[float, float] | None = figure(
        "95% confidence interval", ESTIMATE, default=None
    )
    lower: float = figure("on the optimum, with no truncation", LOWER)
    upper: float = figure("on the optimum, with no truncation", UPPER)
    pairwise: float | None = figure("the pairwise relaxation", UPPER)
    pooled: float | None = figure("all stations as one pool", UPPER, default=None)
    relaxation: float = figure("REL: the Lagrangian relaxation", UPPER)
    gap_percent: float | None = figure(
        "what the index policy loses, in % of OPT + λD", "within the tolerance"
    )
    relative_gap_percent: float | None = figure(
        "what the index policy loses, in % of |OPT|", "within the tolerance", default=None
    )
    max_gap_percent: float | None = figure("the most it can lose, in % of upper + λD", UPPER)
    width_percent: float | None = figure(
        "the most the best policy found can lose", UPPER, default=None
    )
    multiplier: float | None = figure(f"W*: {_PRICE}", EXACT)
    multipliers: dict[str, float] | None = figure(f"by class, {_PRICE}", EXACT, default=None)
    both_admit: float | None = figure("π₂: arrivals that REL admits twice or more", EXACT)
    method: str = figure("how the optimum was reached")
    caps: Caps | None = figure("the head counts at which the solve was cut off")
    past_table: float | None = figure(f"the best policy's {PAST_TABLE}", EXACT, default=None)
    index_past_table: float | None = figure("the same, for the index policy", EXACT, default=None)
    classes: pd.DataFrame | None = table("Classes, under the best policy found", default=None)
    checks: pd.DataFrame
    conditions: pd.DataFrame | None
    policy: Policy
    cut_short: bool = False
    _remarks: tuple[str, ...] = ()
    # The measures of `policy`, which the audit has worked out anyway.
    _service: Mapping[str, Any]

    def _summary(self) -> Summary:
        """The index policy is last, so that no other line seems to be about it."""
        system, who = self.policy.system, "the best policy found"
        if self.optimum is not None:
            earned = sentences.earns(system.units, who, self.optimum)
            sure = sentences.proven_within(system.units, who, self.upper - self.optimum)
        else:
            best, interval = cast(float, self.best), cast(sentences.Interval, self.best_interval)
            earned = sentences.earns(system.units, who, best, interval)
            sure = outcomes.below_bound(system, who, interval, self.upper)
        index = sentences.earnings(system.units, self.index, self.index_interval)
        rule, called = self._rule
        index = f"{called} ({advice.rule_of(rule, system)}) earns {index}. {self._index_loss()}"
        past = outcomes.past_table(self.index_past_table)
        action = advice.what_to_do(self.policy, self._service["stations"]["share"])
        return [
            ("What to do", f"Follow {who}. {action}"),
            ("Earnings", earned),
            ("Service", outcomes.service_in(system, self._service)),
            ("How sure", sure),
            (self.heuristic.capitalize(), f"{index} {past}".rstrip()),
        ]

    def _label(self, meaning: str) -> str:
        system = self.policy.system
        if meaning.endswith(_PRICE) and system.forbids_discards:
            return f"{meaning}, less the penalty if that is infinite"
        return outcomes.scale_label(system, meaning.replace(Comparison.heuristic, self.heuristic))

    def _rows(self) -> list[tuple[str, Any, str, str]]:
        """The relative gap leads where the gain would hide the loss."""
        best = self.upper if self.optimum is None else self.optimum
        leads = outcomes.gain_hides_loss(self.policy.system, best)
        return sorted(super()._rows(), key=lambda row: not (leads and row[0] == _RELATIVE))

    def _index_loss(self) -> str:
        loss = partial(outcomes.loss, self.policy.system)
        if self.index_interval is not None:
            lost = loss(self.index_interval[0], self.upper, is_bound=True)
            return f"At 95% confidence, it loses {lost}."
        if self.optimum is None:
            return f"It loses {loss(self.index, self.upper, is_bound=True)}."
        if self.optimum - self.index <= self.upper - self.lower:
            return "It is as good as the best policy, to the accuracy of the solve."
        return f"It loses {loss(self.index, self.optimum, is_bound=False)}."

    def _notes(self) -> Sequence[str]:
        """The two tables are printed as a sentence each."""
        passed = (
            f"Cross-checks passed: {'; '.join(self.checks.index)}. The largest relative difference "
            f"is about {self.checks['difference'].max():.1g}."
        )
        if self.conditions is None:
            return *self._remarks, passed
        failures = [
            f"{name} at {listed(holds.index[~holds], most=3)}"
            for name, holds in self.conditions.items()
            if not holds.all()
        ]
        held = "The paper's conditions (C1 to C5, and that of Theorem 2) hold at every station"
        if failures:
            held += f", except {'; '.join(failures)}. The figures above hold all the same"
        return *self._remarks, passed, f"{held}."


class ClassComparison(Comparison, title="Policy from REL's prices, optimum and relaxation"):
    """Unlike classes have no indices, so `index` is what the policy from REL's prices earns.

    `multiplier`, `both_admit`, `pairwise` and `conditions` are `None`.
    """

    heuristic = "priced policy"
    _rule = "priced", "In the index policy's place, the policy that REL's prices give"

    def _label(self, meaning: str) -> str:
        return super()._label(meaning.removeprefix("INDEX: "))
