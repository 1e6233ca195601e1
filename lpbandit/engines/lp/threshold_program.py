"""REL by a small linear program, as a check on the closed form.

A station's occupation measures are the mixtures of its threshold policies. So with y[k, N] the
share of the stations of kind k that admit below head count N, Whittle's relaxation is

    maximise  Σ count_k · reward_k(N) · y[k, N]
    with      Σ_N y[k, N] = 1 for each k,  and  Σ count_k · throughput_k(N) · y[k, N] ≤ λ.

Only thresholds that are best at some dual W of the last row get a column, so the size does not
grow with the servers or the `count`. The indices only say how far to list the thresholds.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lpbandit.queues import birth_death
from lpbandit.queues.arms import ROUNDING, StationArm
from lpbandit.support import budget
from lpbandit.support.arrays import Floats
from lpbandit.workbench.highs import Matrix, optimum


class _Kind:
    """Identical stations: their total reward and throughput at each threshold."""

    def __init__(self, arm: StationArm, count: int, price: float) -> None:
        self._arm, self._count, self.columns = arm, count, {0}
        self._list(len(arm.curve_down_to(price).indices))

    def _list(self, last: int) -> None:
        budget.tick()
        departures, rewards = self._arm.rates(last)
        logs = birth_death.log_weights(self._arm.arrival_rate, departures)
        logs -= logs.max()
        log_mass = np.logaddexp.accumulate(logs)

        def means(rates: Floats) -> Floats:
            with np.errstate(divide="ignore"):
                return np.exp(np.logaddexp.accumulate(logs + np.log(rates.clip(0))) - log_mass)

        self.rewards = self._count * (means(rewards) - means(-rewards))
        self.throughputs = self._count * means(departures)

    def add_best(self, price: float) -> bool:
        """Give the best threshold at this price a column. Returns whether it is a new one."""
        known = len(self.columns)
        self.columns.add(int(np.argmax(self.rewards - price * self.throughputs)))
        return len(self.columns) > known

    def lengthen(self, price: float) -> bool:
        """List more thresholds if later ones may gain at this price. Returns whether it did."""
        last = len(self.rewards) - 1
        curve = self._arm.curve(last)
        is_spent = curve.complete and len(curve.indices) <= last
        if is_spent or curve.indices[last - 1] <= price + ROUNDING * self._arm.money_scale:
            return False
        self._list(self._arm.station.within_capacity(2 * last))
        return True


def relaxed_gain_by_program(
    arms: Sequence[StationArm], price: float, *, fixed_price: bool
) -> tuple[float, float]:
    """REL + λD and W*, starting from `price`; or, if that is fixed, R^opt(W) + λD and W."""
    rate = arms[0].arrival_rate
    kinds = [_Kind(a, n, price) for a, n in Counter(arms).items() if rate and a.station.room != 0]
    if fixed_price or not kinds:
        surplus = sum(float(np.max(k.rewards - price * k.throughputs)) for k in kinds)
        return rate * price + surplus, price
    for kind in kinds:
        kind.add_best(price)
    while True:
        gain, price = _best_mixture(kinds, rate)
        # Every kind takes each step, so these count the changes rather than stop at the first.
        if not (sum(k.add_best(price) for k in kinds) or sum(k.lengthen(price) for k in kinds)):
            return gain, price


def _best_mixture(kinds: Sequence[_Kind], rate: float) -> tuple[float, float]:
    listed = [
        (row, kind.rewards[n], kind.throughputs[n])
        for row, kind in enumerate(kinds)
        for n in sorted(kind.columns)
    ]
    rows, rewards, throughputs = map(np.array, zip(*listed, strict=True))
    size, ones = len(rows), np.ones(len(kinds))
    shares = sparse.csr_array((np.ones(size), (rows, np.arange(size))))
    matrix = Matrix(
        rewards,
        sparse.vstack([shares, sparse.csr_array(throughputs[None])], format="csc"),
        (np.append(ones, -np.inf), np.append(ones, rate)),
        (np.zeros(size), np.full(size, np.inf)),
    )
    answer = optimum(matrix, presolve="off")
    assert answer.duals is not None
    return answer.objective, max(float(answer.duals[-1]), 0.0)
