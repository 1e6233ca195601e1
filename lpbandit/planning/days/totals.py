"""The simulator's tallies, added up by day and by period, class or station, and their measures.

A customer belongs to the period of arrival, whose money and targets apply.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from lpbandit.engines.days import ratios
from lpbandit.engines.days.ratios import Estimate
from lpbandit.model import measures, verdicts
from lpbandit.model.targets import Target
from lpbandit.planning.periods import Period
from lpbandit.queues.shared import queue_shares
from lpbandit.support.arrays import Floats

if TYPE_CHECKING:
    from lpbandit.engines.days.kernel import Schedule

Sums = Mapping[str, Floats]
# Of an array by period and class, the axes that each kind of estimate runs over.
_MERGED = {"day": (0, 1), "period": (1,), "class": (0,), "period and class": ()}


def with_queue_shared_out(tallies: Sums, schedule: Schedule) -> dict[str, Floats]:
    """The simulator's tallies, with each station's part of what happened in the shared queue."""
    in_service = schedule.leaves_service[:, None] * schedule.abandonment_rates[..., :-1]
    freed = schedule.servers[:, None] * (schedule.service_rates + in_service)
    shares, cells = queue_shares(freed, schedule.ranks < freed.shape[2])[:-1], dict(tallies)
    for name in ("abandoned", "delayed", "waiting"):
        cells[name] = np.zeros_like(tallies[name])
        cells[name][..., :-1] = tallies[name][..., :-1] + tallies[name][..., -1:] * shares
    return cells


def _prices(periods: Sequence[Period]) -> dict[str, Floats]:
    """By period, class and station. The last column is for those at none, who are discarded."""
    classes, stations = periods[0].system.streams.allowed.shape
    prices: dict[str, Floats] = {}
    for number, period in enumerate(periods):
        for name, own in measures.prices(period.system).items():
            if name not in prices:
                prices[name] = np.zeros((len(periods), classes, stations + 1))
            prices[name][number, :, : None if name == "discarded" else -1] = own
        # No run that has a result discards these, so their stand-in must widen no interval.
        prices["discarded"][number, period.system.streams.must_admit] = 0.0
    return prices


def _of_everyone(values: Floats) -> Floats:
    """Summed over the classes, which are on axis 2."""
    return values.sum(axis=2) if values.shape[2] > 1 else values[:, :, 0]


class Totals:
    """`by_day` is indexed by day. `by_period`, `by_class` and `by_station` have a second axis.

    The last entry of `by_station` is for those who were discarded. `excess` has each target's
    `verdicts.excess`, by day and period. `forbidden` counts, by period and class, the discards
    whose penalty is infinite. `by_period_and_class` is empty unless it is asked for.
    """

    def __init__(
        self,
        periods: Sequence[Period],
        schedule: Schedule,
        is_shared: bool,
        batches: Iterable[Sums],
        by_period_and_class: bool = False,
    ) -> None:
        self.periods, self.is_shared, self._schedule = periods, is_shared, schedule
        self.lengths = np.array([period.length for period in periods])
        self._servers = np.pad(schedule.servers[:-1], ((0, 0), (0, 1)))
        self.total_servers = self._servers.sum(axis=1)
        self._keeps_classes = by_period_and_class
        self._prices = _prices(periods)
        streams = [period.system.streams for period in periods]
        self._rates = np.array([own.rates for own in streams])
        self._allowed = np.pad([own.allowed for own in streams], ((0, 0), (0, 0), (0, 1)))
        speeds = np.where(self._allowed[..., :-1], schedule.service_rates[:-1], np.inf)
        self._longest_service = 1 / speeds.min(axis=(1, 2))
        self._must_admit = np.array([own.must_admit for own in streams])
        self.forbidden = np.zeros(self._rates.shape)
        self._steepest_step = np.abs(schedule.table_steps).max(initial=0.0)
        self._has_table = schedule.table_lengths.any(axis=0)
        self._may_abandon = schedule.abandonment_rates.any()
        self.targets: dict[str, tuple[Target, Floats]] = {}
        for number, period in enumerate(periods):
            for target in period.system.targets.limits:
                blank = np.full(len(periods), np.nan)
                self.targets.setdefault(target.name, (target, blank))[1][number] = target.limit
        parts = [self._reduced(batch) for batch in batches]
        self.by_period, self.by_class, self.by_station, self.excess, self.by_period_and_class = (
            {name: np.concatenate([part[name] for part in own]) for name in own[0]}
            for own in zip(*parts, strict=True)
        )
        self.by_day = {name: values.sum(axis=1) for name, values in self.by_period.items()}

    def _reduced(self, batch: Sums) -> tuple[Sums, ...]:
        cells = with_queue_shared_out(batch, self._schedule) if self.is_shared else dict(batch)
        # The simulator's "busy" includes the work of servers who have gone off duty.
        cells["present"] = cells["waiting"] + batch["busy"]
        cells["busy"], cells["overtime"] = batch["on_duty"], batch["busy"] - batch["on_duty"]
        cells["reward"] = np.sum([cells[n] * price for n, price in self._prices.items()], axis=0)
        cells["arrivals"] = cells["served"] + cells["abandoned"] + cells["discarded"]
        classes = {name: np.einsum("dpks->dpk", values) for name, values in cells.items()}
        # Shares of the queue add up to whole customers only to within rounding.
        classes["abandoned"] = np.einsum("dpks->dpk", batch["abandoned"])
        classes["arrivals"] = classes["served"] + classes["abandoned"] + classes["discarded"]
        self.forbidden += classes["discarded"].sum(axis=0) * self._must_admit
        cells = {name: _of_everyone(values) for name, values in cells.items()}
        by_period = {name: _of_everyone(values) for name, values in classes.items()}
        scheduled = self._servers * self.lengths[:, None]
        cells["servers"] = np.broadcast_to(scheduled, cells["served"].shape)
        by_period["servers"] = np.einsum("dps->dp", cells["servers"])
        excess = {}
        for name, (target, limits) in self.targets.items():
            sums = by_period
            if target.customer is not None:
                sums = {key: values[..., target.customer] for key, values in classes.items()}
            elif target.station is not None:
                sums = {key: values[..., target.station] for key, values in cells.items()}
                sums["arrivals"] = by_period["arrivals"]
            amount, base = measures.ratio_terms(target.measure, sums)
            over = verdicts.excess(target, limits, amount, base)
            excess[name] = np.where(np.isnan(limits), 0.0, over)
        by_station = {name: np.einsum("dps->ds", values) for name, values in cells.items()}
        by_class = {name: np.einsum("dpk->dk", values) for name, values in classes.items()}
        return by_period, by_class, by_station, excess, classes if self._keeps_classes else {}

    def measures(
        self, confidence: float, by: Literal["day", "period", "class", "period and class"]
    ) -> dict[str, Estimate]:
        """The measures of the system: for the whole day, for each class, each period, or both.

        A period has its utilisation too.
        """
        sums, rates = getattr(self, f"by_{by.replace(' ', '_')}"), self._rates

        def largest(values: Floats) -> Floats:
            """Of values by period and class; 0 where nobody can arrive."""
            return (values * (rates > 0)).max(axis=_MERGED[by])

        def unseen(name: str) -> Floats:
            return ratios.unseen_episode(sums[name], sums["arrivals"])

        stake = {n: largest(np.abs(p * self._allowed).max(axis=2)) for n, p in self._prices.items()}
        service_time = largest(self._longest_service[:, None])
        loss = stake["abandoned"] * self._may_abandon * unseen("abandoned")
        loss += (
            largest(-self._prices["discarded"][..., -1])
            * (not self.is_shared)
            * unseen("discarded")
        )
        if self._steepest_step:
            loss += self._steepest_step * service_time * unseen("waiting")
        found = {
            "reward_rate": ratios.signed(
                sums["reward"],
                self.lengths[:, None].sum(axis=_MERGED[by]),
                loss,
                stake["served"] * unseen("served"),
                confidence,
            )
        }
        # Where customers could have come and none did, nothing is known of what they would meet.
        unknown = (sums["arrivals"].sum(axis=0) == 0) & (largest(rates) > 0)
        for name in self.measure_names():
            amounts, bases = measures.ratio_terms(name, sums)
            if name == "mean_wait":
                wait = service_time * unseen("waiting")
                estimate, most = ratios.positive(amounts, bases, wait, confidence), np.inf
            else:
                estimate, most = ratios.fraction(amounts, bases, confidence), 1.0
            found[name] = estimate._replace(high=np.where(unknown, most, estimate.high))
        if by == "period":
            terms = measures.ratio_terms("utilisation", sums)
            found["utilisation"] = ratios.fraction(*terms, confidence, self._longest_service)
        return found

    def past_table(self, confidence: float) -> Estimate:
        """The largest share of the day that a station spends past the end of its table."""
        times = self.by_station["past_table"][:, :-1][:, self._has_table]
        terms, unit = (times, np.asarray(self.lengths.sum())), self._longest_service.max()
        value, _, high = ratios.fraction(*terms, confidence, unit)
        # Any one of the stations may be too high by chance.
        low = ratios.fraction(*terms, 1 - (1 - confidence) / times.shape[1], unit).low
        return Estimate(value.max(), low.max(), high.max())

    def measure_names(self) -> list[str]:
        """The system's measures but its reward rate. A service level needs its time all day."""
        timed = all(p.system.targets.service_level_time is not None for p in self.periods)
        return measures.measure_names(timed)

    def station_measures(self, confidence: float) -> dict[str, Estimate]:
        """The columns of `evaluate`'s stations. Rates are over the length of the periods."""
        sums = {name: values[:, :-1] for name, values in self.by_station.items()}
        sums["arrivals"], sums["time"] = self.by_day["arrivals"][:, None], self.lengths.sum()
        is_open = self._servers[:, :-1].any(axis=0)
        found = {}
        for name in measures.STATION_MEASURES:
            amounts, bases = measures.ratio_terms(name, sums)
            # One customer adds about a service time to these, and 1 to the others.
            is_time = name in ("utilisation", "mean_head_count", "mean_wait")
            unit = self._longest_service.max() if is_time else 1.0
            if name in ("share", "utilisation", "wait_probability"):
                found[name] = ratios.fraction(amounts, bases, confidence, unit)
            else:
                unseen = unit * is_open * ratios.unseen_episode(amounts, sums["arrivals"])
                found[name] = ratios.positive(amounts, bases, unseen, confidence)
        return found
