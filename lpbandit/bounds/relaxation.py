"""Upper bounds on the optimum that need no joint state space."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from lpbandit.engines import direct
from lpbandit.errors import ModelError, TooLargeError, require_equal
from lpbandit.model.scope import taken_by
from lpbandit.model.system import System, as_system
from lpbandit.policies.base import Policy
from lpbandit.queues import lagrangian
from lpbandit.queues.arms import ROUNDING, StationArm
from lpbandit.results import sentences
from lpbandit.results.provenance import attach, recorded
from lpbandit.results.result import EXACT, UPPER, Figure, Result, Summary, figure
from lpbandit.solver.prices import (
    LESS_THE_PENALTY,
    Priced,
    at_best_prices,
    at_multipliers,
    checked_multipliers,
    named,
)
from lpbandit.spaces import boxes
from lpbandit.support import budget, checks
from lpbandit.support.arrays import Floats
from lpbandit.support.dispatch import or_for_bandits

AGREEMENT = 1e-8
_MOST_STATIONS = 12
# The last steps of a threshold are left out while they add less than this share of its flow.
_THIN_TAIL = 1e-14


class Relaxation(Result, title="Lagrangian relaxation"):
    """No policy earns more than `bound`, which is REL, or R^opt(W) at a given multiplier.

    With classes, `multipliers` has the price of each, and `multiplier` is `None` unless they are
    one stream. Where the discard penalty is infinite, a price is given less the penalty.
    """

    bound: float = figure("on every policy's reward rate", UPPER)
    multiplier: float | None = figure("W, the price of an admission", EXACT)
    multipliers: dict[str, float] | None = figure("W, the price by class", EXACT, default=None)
    both_admit: float | None = figure("π₂, arrivals admitted to two or more stations", EXACT)
    method: str = figure("how it was computed")
    shadow_prices: dict[str, float] | None = figure(
        "the bound's slope in each target's limit", EXACT, default=None
    )

    _by_route: tuple[float, ...] = ()
    _priced: Priced

    @cached_property
    def policy(self) -> Policy:
        """The policy that the prices give: for one stream without targets, the index policy.

        It weighs any targets by their prices, and may miss them.
        """
        return attach(self._priced.policy(), self._origin)

    def _summary(self) -> Summary:
        if self._figure("bound").kind != UPPER:
            value = self._units.money_rate(self.bound)
            return [
                ("Answer", f"The relaxation earns {value}. At a negative price it is no bound.")
            ]
        how = "by letting each station pick from all arrivals, at a price for each one it admits"
        return sentences.ceiling(self._units, self.bound, how, self.shadow_prices is not None)

    def _notes(self) -> Sequence[str]:
        return [LESS_THE_PENALTY] if self._priced.system.forbids_discards else []


@or_for_bandits("solving")
@recorded
def relax(
    system: System,
    order: int = 1,
    *,
    method: str = "lp",
    multiplier: float | Mapping[str, float] | None = None,
    targets: Mapping[str, Any] | None = None,
    pairs: Any = None,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Any:
    """An upper bound on the optimal reward rate, at any number of stations.

    `order=1` gives REL as a `Relaxation`, by one linear program or, with `method="formula"`,
    from each station alone; given a `multiplier` W, or a dict of them by class name, it gives
    R^opt(W) instead. `order=2` gives the tighter pairwise bound and its greedy `policy`, over the
    `pairs` of stations given or a default choice. `targets` replaces the system's own.
    """
    system = as_system(system).with_targets(targets)
    order = checks.whole("order", order, most=2)
    system = taken_by("relax" if order == 1 else "relax(order=2)", system)
    system.require_c1("The relaxation")
    checks.choice("method", method, ("lp", "formula"))
    given = None if multiplier is None else checked_multipliers(system, multiplier)
    if (method != "lp" or given is not None) and (order == 2 or system.targets):
        raise ModelError(
            "method='formula' and multiplier go only with order=1 and no targets. Leave them "
            "out, or pass targets={} to ignore the system's targets."
        )
    if order == 1 and pairs is not None:
        raise ModelError("pairs goes only with order=2. Add that, or leave pairs out.")
    with budget.job("relax", time_limit, progress):
        if order == 2:
            return _second_order(system, pairs)
        if system.targets:
            from lpbandit.bounds.with_targets import priced_with_targets

            found, slopes = priced_with_targets(system)
            one, each = named(system, found.best_multipliers())
            return Relaxation(
                bound=found.bound,
                multiplier=one,
                multipliers=each,
                both_admit=None,
                method="lp",
                shadow_prices=slopes,
                _priced=found,
            )
        return _first_order(system, method, given)


def _second_order(system: System, pairs: object) -> Any:
    from lpbandit.bounds.with_targets import priced_with_targets
    from lpbandit.lp.pairs.layout import checked_pairs
    from lpbandit.lp.pairs.relaxation import relax_pairwise

    chosen = checked_pairs(system, pairs)
    found, slopes = (
        priced_with_targets(system) if system.targets else (at_best_prices(system), None)
    )
    return relax_pairwise(system, chosen, found.bound, slopes)


def _first_order(system: System, method: str, given: Floats | None) -> Relaxation:
    """REL, or R^opt(W) at `given` prices, by each route that `method` asks for."""
    found = at_multipliers(system, given)
    routes, overlap = [found.gain], None
    if given is None and found.by_class is None:
        overlap = _both_admit(found.arms, float(found.prices[0]))
    if method == "lp":
        budget.tick("relaxation")
        routes.append(_checked_by_program(found, fixed=given is not None))
    is_bound = np.all((found.prices >= 0) | system.streams.must_admit)
    kind = UPPER if is_bound else "exact, but no bound at W < 0"
    # The program for classes has only its solver's accuracy, so it checks the bound but is not it.
    gain = found.gain if found.by_class else max(routes)
    one, each = named(system, found.best_multipliers() if given is None else given)
    return Relaxation(
        bound=Figure(gain - found.offset, kind),
        multiplier=one,
        multipliers=each,
        both_admit=overlap,
        method=method,
        _by_route=tuple(routes),
        _priced=found,
    )


def _checked_by_program(found: Priced, *, fixed: bool) -> float:
    """The gain by a linear program, which must agree."""
    from lpbandit.engines.lp.class_program import class_gain_by_program
    from lpbandit.engines.lp.threshold_program import relaxed_gain_by_program

    system, arms, gain = found.system, found.arms, found.gain
    money = max(arm.money_scale for arm in arms)
    flow = min(system.arrival_rate, sum(s.departure(s.tail_start)[-1] for s in system.declared))
    slack = AGREEMENT * max(abs(gain), 1e-4 * flow * money)
    if found.by_class is not None:
        times = found.by_class.times
        by_lp = class_gain_by_program(arms, times, found.prices, fixed_prices=fixed)
        require_equal("REL by LP and from each station alone", by_lp, gain, slack + found.margin)
        return by_lp
    multiplier = float(found.prices[0])
    by_lp, dual = relaxed_gain_by_program(arms, multiplier, fixed_price=fixed)
    require_equal("REL by LP and from the indices", by_lp, gain, slack)
    # The dual need not be unique, so one that is not W* is judged by the bound it gives.
    if abs(dual - multiplier) > AGREEMENT * money:
        at_dual = lagrangian.dual_gain(arms, dual)
        require_equal("R^opt(W) at the LP's W* and REL", at_dual, gain, slack)
    return by_lp


def _both_admit(arms: Sequence[StationArm], price: float) -> float | None:
    """π₂ at W* = `price`, or `None` if the joint chain is too large.

    π₂ is how often the policy that achieves REL admits one arrival to two or more stations. They
    share their arrivals, so their head counts are not independent. That policy mixes the
    thresholds on either side of W* in the proportion that admits λ in all.
    """
    slack = ROUNDING * max(arm.money_scale for arm in arms)
    if sum(arm.indices(0)[0] > price + slack for arm in arms) > _MOST_STATIONS:
        return None
    sides = [price + slack, price - slack] if price > slack else [price + slack]
    admitted, overlaps = [], []
    for side in sides:
        taken = {arm: _steps_above(arm, side) for arm in set(arms)}
        used = [arm for arm in arms if len(taken[arm])]
        overlap = _overlap(used, [len(taken[arm]) for arm in used])
        if overlap is None:
            return None
        admitted.append(sum(float(taken[arm].sum()) for arm in used))
        overlaps.append(overlap)
    return float(np.interp(arms[0].arrival_rate, admitted, overlaps))


def _steps_above(arm: StationArm, price: float) -> Floats:
    """The throughputs of the steps taken at this price, less a tail too thin to matter."""
    curve = arm.curve_down_to(price)
    taken = curve.throughputs[curve.indices > price]
    return taken[np.cumsum(taken[::-1])[::-1] > _THIN_TAIL * taken.sum()]


def _overlap(arms: Sequence[StationArm], thresholds: Sequence[int]) -> float | None:
    if len(arms) < 2:
        return 0.0
    # An arrival moves several stations at once, which fills the factors more than usual.
    if (
        len(arms) > _MOST_STATIONS
        or boxes.factor_work(thresholds) * len(arms) > 2 * direct.MOST_WORK
    ):
        return None
    counts = np.indices(boxes.shape_of(thresholds)).reshape(len(arms), -1)
    admits = counts < np.array(thresholds)[:, None]
    sources = np.flatnonzero(admits.any(axis=0))
    targets = sources + (np.array(boxes.strides_of(thresholds)) @ admits)[sources]
    rates = direct.departure_moves([a.rates(n)[0] for a, n in zip(arms, thresholds, strict=True)])
    arrivals = np.full(len(sources), arms[0].arrival_rate)
    rates = rates + sparse.csr_array((arrivals, (sources, targets)), shape=rates.shape)
    try:
        return float(direct.stationary_of(rates) @ (admits.sum(axis=0) >= 2))
    except (TooLargeError, MemoryError):
        return None
