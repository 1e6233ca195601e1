"""One arm at a price, the relaxation, and the full problem, as open Pyomo models.

In all of them, `x[arm, state, action]` is the share of time that one arm of that entry spends so.
`reward[arm]` and `usage[resource]` are averages over time, for all the copies together. With a
discount, time is discounted. With a horizon, the step comes first in `x` and `usage`, and `reward`
is a total.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from lpbandit.bandits.bandit import Bandit, as_bandit
from lpbandit.bandits.budgets import cannot_be_kept_up
from lpbandit.bandits.joint.space import Explored, Space, explore
from lpbandit.bandits.lp.edited_policy import BanditPricing, RowsOfBandit
from lpbandit.bandits.lp.measures import Key, Keys, Measure, add_expressions, add_measure
from lpbandit.bandits.occupation import Process, ones_at
from lpbandit.bandits.prices import checked_prices
from lpbandit.bandits.stack import Stack
from lpbandit.results.result import table
from lpbandit.support import budget
from lpbandit.support.arrays import Floats, Integers
from lpbandit.support.lazy import pd
from lpbandit.workbench.algebra import Algebra
from lpbandit.workbench.built_in import mark_as_built
from lpbandit.workbench.edits import SolutionWithPolicy, values_in
from lpbandit.workbench.highs import Answer
from lpbandit.workbench.program import Program
from lpbandit.workbench.solution import Solution
from lpbandit.workbench.transfer import Compiled


class BanditSolution(Solution):
    """`shares` has `x` wherever it is above 0."""

    shares: pd.DataFrame = table("Shares of time")


class BoundSolution(BanditSolution, SolutionWithPolicy):
    """Its `policy` always keeps the bandit's own budgets."""


class BanditProgram(Program[BanditSolution]):
    """`shares` says which play each of `model.x` is. They are `to_shares` times the `variables`."""

    _structural = tuple(
        f"{p}{name}" for p in ("", "pair_") for name in ("balance", "total", "start")
    )

    def __init__(
        self,
        model: Any,
        stack: Stack,
        shares: Measure,
        to_shares: Any,
        counts: Integers,
        algebra: Algebra,
    ) -> None:
        super().__init__(model, algebra, stack.bandit)
        self._stack, self._shares = stack, shares
        self._budgets, self._multipliers = list[Any](), list[Any]()
        bandit, plays = stack.bandit, shares.pairs
        kinds = stack.kind_of_slot[stack.slot_of_play[plays]]
        present, copies = np.unique(kinds), counts[kinds]
        earned = ones_at(kinds, len(counts)).T.tocsr()[present] * (copies * stack.rewards[plays])
        names = [(stack.kinds[kind].name,) for kind in present]
        add_expressions(model, "reward", names, earned @ to_shares, shares.variables)
        in_step = ones_at(shares.steps, bandit.horizon or 1).T
        used = sparse.vstack([in_step * (copies * own) for own in stack.usage[plays].T])
        add_expressions(model, "usage", step_keys(bandit), used @ to_shares, shares.variables)
        model.total_reward = pyo.Expression(expr=sum(model.reward.values()) / (bandit.decay or 1))

    def maximise(self, objective: Any) -> None:
        self.model.objective = pyo.Objective(expr=objective, sense=pyo.maximize)
        mark_as_built(self.model)
        self._note_built_in_bounds()

    def add_budgets(self) -> None:
        """`budget` is a row for each resource, whose right side is the mutable `limit`."""
        model, bandit = self.model, self._stack.bandit
        limits = dict(zip(bandit.resources, bandit.limits.tolist(), strict=True))
        model.limit = pyo.Param(list(limits), initialize=limits, mutable=True)
        is_exact, rows = dict(zip(limits, bandit.is_exact, strict=True)), {}
        for key, used in model.usage.items():
            name = key if bandit.horizon is None else key[1]
            rows[key] = used == model.limit[name] if is_exact[name] else used <= model.limit[name]
        model.budget = pyo.Constraint(list(rows), rule=rows)
        self._budgets = list(model.budget.values())

    def add_multipliers(self, prices: Floats, repaid: Floats) -> Any:
        """Add the mutable `multiplier`. Returns what is paid for using more than is `repaid`."""
        model, bandit = self.model, self._stack.bandit
        values = dict(zip(model.usage, prices.T.ravel().tolist(), strict=True))
        model.multiplier = pyo.Param(list(values), initialize=values, mutable=True)
        self._multipliers = list(model.multiplier.values())
        free = zip(model.usage, np.repeat(repaid, len(prices)).tolist(), strict=True)
        return sum(model.multiplier[key] * (model.usage[key] - own) for key, own in free) / (
            bandit.decay or 1
        )

    def _decode(self, compiled: Compiled, answer: Answer) -> BanditSolution:
        return BanditSolution(**self._fields(compiled, answer))

    def _fields(
        self, compiled: Compiled, answer: Answer, built_in: Collection[str] = ()
    ) -> dict[str, Any]:
        values = np.array([pyo.value(share) for share in self.model.x.values()])
        kept = np.flatnonzero(values > 0)
        frame = pd.DataFrame(
            map(self._stack.labels, self._shares.pairs[kept]), columns=["arm", "state", "action"]
        )
        if self._stack.bandit.horizon is not None:
            frame.insert(0, "time", self._shares.steps[kept])
        fields = super()._fields(compiled, answer, ("marginal", "budget_given"))
        return fields | {"shares": frame.assign(share=values[kept])}


class BoundProgram(BanditProgram):
    """One whose value is a bound on the bandit's optimum."""

    def _bias(self, compiled: Compiled, answer: Answer) -> int:
        return 1

    def _decode(self, compiled: Compiled, answer: Answer) -> BoundSolution:
        model, bandit, shares = self.model, self._stack.bandit, self._shares
        # A budget whose limit was changed is no longer the bandit's, so it counts as added.
        limits = np.repeat(bandit.limits, bandit.horizon or 1)
        is_changed = [row.ub != own for row, own in zip(self._budgets, limits, strict=False)]
        changed = [row for row in itertools.compress(self._budgets, is_changed) if row.active]
        edits = self._edits(compiled, answer, [model.x], model.x, changed)
        budgets = multipliers = None
        if self._budgets:
            budgets = np.where(is_changed, -1, compiled.locate(self._budgets))
            budgets = budgets.reshape(len(bandit.limits), -1).T
        elif self._multipliers:
            multipliers = values_in(compiled.objective, self._multipliers)
            multipliers = multipliers.reshape(len(bandit.limits), -1).T
        rows = RowsOfBandit(bandit, edits.choices, shares.steps, shares.pairs, edits.rows)
        pricing = BanditPricing(rows, edits, budgets, multipliers)
        return BoundSolution(**self._fields(compiled, answer), _pricing=pricing)


class FullProgram(BanditProgram):
    """`z[state, choice]` is the share of time in a joint state with a joint action."""

    explored: Explored

    @property
    def choices(self) -> pd.DataFrame:
        """What each `z` stands for: every arm's `NAME.state` and `NAME.action`."""
        process, plays = self.explored
        labels = [
            [x for play in own for x in self._stack.labels(play)[1:]] for own in plays.tolist()
        ]
        columns = [
            f"{name}.{part}" for name in self._stack.bandit.names for part in ("state", "action")
        ]
        index = pd.MultiIndex.from_arrays(
            [process.owners, process.pairs], names=["state", "choice"]
        )
        return pd.DataFrame(labels, index, columns)


def step_keys(bandit: Bandit) -> list[Key]:
    """By resource and then by step, if there are steps."""
    steps = [()] if bandit.horizon is None else [(step,) for step in range(bandit.horizon)]
    return [(*step, name) for name in bandit.resources for step in steps]


def play_key(stack: Stack, play: int) -> Key:
    """Pyomo would take a tuple apart, so a state that is one stands as its text."""
    return tuple(str(x) if isinstance(x, tuple) else x for x in stack.labels(play))


def algebra_of(bandit: Bandit, symbol: str, rows: Mapping[str, str], *legend: str) -> Algebra:
    """For a measure whose variables are called `symbol`."""
    if bandit.horizon is not None:
        balance = f"Σ_a {symbol}(t,s,a) = Σ_{{u,a}} {symbol}(t−1,u,a) P(u,a,s), or α(s) at t = 0"
        meaning = "P is the chance of a move, and α the chance of starting in a state."
    else:
        inflow = f"Σ_{{u,a}} {symbol}(u,a) G(u,a,s)"
        balance = f"ρ Σ_a {symbol}(s,a) − {inflow} = ρ α(s)" if bandit.decay else f"{inflow} = 0"
        generator = "Q" if bandit.is_continuous else "β(P − I)" if bandit.decay else "P − I"
        rho = "the discount rate" if bandit.is_continuous else "1 − β"
        meaning = f"G is {generator}, and α the start." + f" ρ is {rho}." * bool(bandit.decay)
    own = {
        "balance": balance,
        "total": f"Σ_{{s,a}} {symbol}(s,a) = 1",
        "start": f"Σ_a {symbol}(s,a) − Σ_{{u,a}} y(u,a) G(u,a,s) / max|G| = α(s)",
    }
    share = f"{symbol}({'' if bandit.horizon is None else 't,'}s,a)"
    return Algebra({symbol: share, "passing": "y(s,a)"}, own | dict(rows), (*legend, meaning))


def arms_alone(model: Any, stack: Stack, kind: int | None = None) -> tuple[Measure, Any]:
    """Add `x` for each kind, or for one. Returns it, and the matrix that `BanditProgram` wants."""
    process = Process.of_arms(stack)
    if kind is not None:
        is_own = process.blocks == kind
        process = replace(process.only(is_own[process.owners]), start=process.start * is_own)
    keys = Keys(
        lambda play: play_key(stack, play),
        lambda slot: play_key(stack, slot * stack.width)[:2],
        lambda block: (stack.kinds[block].name,),
    )
    if stack.bandit.horizon is None:
        process = process.reached()
    shares = add_measure(model, "x", "", process, stack.bandit, keys)
    return shares, sparse.eye_array(len(shares.pairs))


_ALONE = (
    "x is the share of time that an arm is in state s and takes action a, for each entry of arms."
)


def arm(bandit: Bandit, arm: int | str, multiplier: Any = 0.0) -> BanditProgram:
    """The program of one arm alone, which pays `multiplier` for each unit that it uses.

    `arm` is the name or position of an entry of `bandit.arms`. With several resources, `multiplier`
    is a dict by name. With a horizon, a price may be a list with one for each step.
    """
    kind, prices = as_bandit(bandit).entry(arm), checked_prices(bandit, multiplier)
    stack, model = Stack(bandit, by_entry=True), pyo.ConcreteModel("arm")
    measure, algebra = arms_alone(model, stack, kind), algebra_of(bandit, "x", {}, _ALONE)
    program = BanditProgram(model, stack, *measure, np.ones_like(stack.counts), algebra)
    program.maximise(model.total_reward - program.add_multipliers(prices, 0 * bandit.limits))
    return program


def relaxation(bandit: Bandit, multiplier: Any = None) -> BanditProgram:
    """The program whose value is REL: the budgets hold only on average.

    Given a `multiplier`, they are priced instead, as in `lp.arm`.
    """
    stack, model = Stack(bandit, by_entry=True), pyo.ConcreteModel("relaxation")
    prices = None if multiplier is None else checked_prices(bandit, multiplier, for_bound=True)
    algebra = algebra_of(bandit, "x", {"budget": budget_formula(bandit, "usage", "limit")}, _ALONE)
    program = BoundProgram(model, stack, *arms_alone(model, stack), stack.counts, algebra)
    if prices is None:
        program.add_budgets()
    paid = 0 if prices is None else program.add_multipliers(prices, bandit.limits)
    program.maximise(model.total_reward - paid)
    return program


def budget_formula(bandit: Bandit, used: str, limit: str) -> str:
    signs = sorted({"=" if is_exact else "≤" for is_exact in bandit.is_exact})
    return f"{used} {' or '.join(signs)} {limit}"


def viable(explored: Explored, bandit: Bandit) -> Process:
    """The part of a joint process in which the budgets can always be met."""
    # With a horizon, it is the balance of the last steps that rules out a dead end.
    process = explored.process if bandit.horizon is not None else explored.process.reached()
    if not np.isin(np.flatnonzero(process.start), process.owners).all():
        raise cannot_be_kept_up(bandit.stack)
    return process


def full(bandit: Bandit) -> FullProgram:
    """The program whose value is the optimum, over the joint states that can be reached.

    The copies of one entry of `arms` go by their counts.
    """
    stack, model = Stack(bandit, by_entry=True), pyo.ConcreteModel("full linear program")
    with budget.job("lp.full"):
        space = Space(stack)
        explored = explore(space, space.choices, steps=bandit.horizon or np.inf, for_program=True)
        owners = explored.process.owners.tolist()
        keys = Keys(lambda pair: (owners[pair], pair), lambda state: (state,), lambda _: ("all",))
        joint = add_measure(model, "z", "", viable(explored, bandit), bandit, keys)
        # Each joint action adds to the share of each of its plays, at its own step.
        made = joint.steps[:, None] * len(stack.rewards) + explored.plays[joint.pairs]
        listed, rows = np.unique(made.ravel(), return_inverse=True)
        steps, plays = np.divmod(listed, len(stack.rewards))
        columns = np.repeat(np.arange(len(made)), made.shape[1])
        each = np.tile(1 / stack.counts[stack.kind_of_arm[space.arms]], len(made))
        to_shares = sparse.csr_array((each, (rows, columns)))
        names = [play_key(stack, play) for play in plays]
        if bandit.horizon is not None:
            names = [(step, *name) for step, name in zip(steps.tolist(), names, strict=True)]
        add_expressions(model, "x", names, to_shares, joint.variables)
        legend = "z is the share of time in joint state s with joint action a, within the budgets."
        shares, algebra = (
            Measure(joint.variables, plays, steps),
            algebra_of(bandit, "z", {}, legend),
        )
        program = FullProgram(model, stack, shares, to_shares, stack.counts, algebra)
    program.explored = explored
    program.maximise(model.total_reward)
    return program
