"""One period's staffing question: what may vary, what it costs, and what a plan must achieve."""

from __future__ import annotations

import math

import numpy as np

from lpbandit.errors import ModelError
from lpbandit.model import measures
from lpbandit.model.measures import Form
from lpbandit.model.scope import taken_by
from lpbandit.model.station import MOST_SERVERS, Station
from lpbandit.model.system import System
from lpbandit.support.arrays import Floats

# The servers at each entry of `System.declared`.
Plan = tuple[int, ...]
OPTIMAL, SHARED_QUEUE = "optimal", "shared_queue"
# A team with no `max_servers` is searched up to the whole load, plus this many of its standard
# deviations and as many servers again. Beyond that nobody waits, to the last digit.
_SPARE_DEVIATIONS = 10
# A larger centre is more sensitive to its volume, so its average takes more points.
_LEAST_VOLUMES, _VOLUMES_PER_VARIANCE, _NEGLIGIBLE_WEIGHT = 9, 8, 1e-10
_MOST_VOLUMES_SHARED, _MOST_VOLUMES_ROUTED = 64, 16
_LEAST_VARIATION = 1e-6


def _volume_points(volumes: float | Floats, load: float, most: int) -> tuple[Floats, Floats]:
    """The factors by which a day's arrival rate may be multiplied, and the chance of each.

    They are those of the observed days, or at most `most` that stand for a gamma distribution.
    """
    if not isinstance(volumes, float):
        factors, days = np.unique(volumes, return_counts=True)
        return factors, days / len(volumes)
    if volumes < _LEAST_VARIATION:
        return np.ones(1), np.ones(1)
    from scipy.linalg import eigh_tridiagonal

    # Gauss's rule for a gamma factor of mean 1. SciPy's own overflows at a large shape.
    points = _LEAST_VOLUMES + math.ceil(_VOLUMES_PER_VARIANCE * volumes**2 * load)
    k, shape = np.arange(float(min(points, most))), volumes**-2
    nodes, vectors = eigh_tridiagonal(2 * k + shape, np.sqrt(k[1:] * (k[1:] + shape - 1)))
    likely = vectors[0] ** 2 > _NEGLIGIBLE_WEIGHT
    nodes, chances = nodes[likely], vectors[0, likely] ** 2 / np.sum(vectors[0, likely] ** 2)
    return nodes / (chances @ nodes), chances


def allows_discards(system: System) -> bool:
    """A plan turns nobody away unless a target says how many it may."""
    targets = system.targets.limits
    limits = [t.limit for t in targets if t.measure in ("discard_fraction", "lost_fraction")]
    return min(limits, default=0) > 0


class StaffingProblem:
    """Minimise the *outlay*: the cost, less the reward rate if the objective is profit.

    `system` has the targets in force, the default of no discards included. `asked` is the user's,
    which may have like classes.
    `volumes` are as `checked_volumes` gives them. A day has each of `rates` with its `chances`.
    """

    def __init__(
        self, system: System, policy: str, objective: str, volumes: float | Floats = 0.0
    ) -> None:
        self.asked, self.policy, self.for_profit = system, policy, objective == "profit"
        system = taken_by("staff", system)
        _require_staffable(self.asked, objective)
        if len(system.declared) != len(self.asked.declared):
            raise ModelError(
                "the classes' money differs within an entry, whose stations get equal servers.",
                "List those stations one by one, without a count.",
                key="count",
            )
        given = system.targets.to_dict()
        if not {"max_discard_fraction", "max_lost_fraction"} & set(given):
            given["max_discard_fraction"] = 0.0
        self.system = system.with_targets(given)
        self.limits = given
        self.may_discard = policy != SHARED_QUEUE and allows_discards(system)
        entries = system.declared
        self.copies = np.array([entry.count for entry in entries])
        self.speeds = np.array([entry.service_rate or 0.0 for entry in entries])
        self.server_costs = self.copies * [entry.server_cost or 0.0 for entry in entries]
        self.fees = Form(0.0, {"served": np.array([s.call_cost or 0.0 for s in system.stations])})
        self.has_fees = any(entry.call_cost for entry in entries)
        # Whether the outlay of a plan depends on where the customers go.
        self.outlay_varies = self.for_profit or self.has_fees
        self.factors, self.chances = _volume_points(
            volumes,
            system.arrival_rate / self.speeds.max(),
            _MOST_VOLUMES_SHARED if policy == SHARED_QUEUE else _MOST_VOLUMES_ROUTED,
        )
        self.rates = system.arrival_rate * self.factors
        ranges = [self._range(entry) for entry in entries]
        self.fewest: Plan = tuple(least for least, _ in ranges)
        self.most: Plan = tuple(most for _, most in ranges)

    def _range(self, entry: Station) -> tuple[int, int]:
        if (entry.server_cost, entry.min_servers, entry.max_servers) == (None, None, None):
            return entry.service_places, entry.service_places
        least = entry.min_servers or 0
        if entry.capacity == 0:
            return least, least
        load = float(self.rates.max()) / (entry.service_rate or 1.0)
        enough = load + _SPARE_DEVIATIONS * (math.sqrt(load) + 1)
        for target in self.system.targets.limits:
            if target.measure == "utilisation" and target.is_maximum and target.limit > 0:
                enough = max(enough, load / target.limit + 1)
        most = MOST_SERVERS if entry.max_servers is None else entry.max_servers
        return least, max(least, math.ceil(min(most, enough)))

    def changes(self, plan: Plan) -> dict[str, int]:
        """The plan as keys of `System.with_changes`."""
        pairs = zip(self.system.declared, plan, strict=True)
        return {f"{entry.name}.servers": servers for entry, servers in pairs}

    def staffed(self, plan: Plan) -> System:
        return self.system.with_changes(self.changes(plan))

    def wages(self, plan: Plan) -> float:
        return float(self.server_costs @ plan)

    def earnings(self, discard_penalty: float | None = None) -> Form:
        """What routing can take off the outlay, as a form in the tallies."""
        system = self.system
        if discard_penalty is None:
            discard_penalty = system.discard_penalty if self.for_profit else 0.0
        discards, _ = measures.system_ratio(system, "discard_fraction")
        at_stations = measures.gain_form(system, 0.0) if self.for_profit else Form()
        return at_stations + discards * -discard_penalty + self.fees * -1

    @property
    def money_per_call(self) -> float:
        """About the most that one customer can earn or cost."""
        return self.system.discard_penalty + max(
            entry.reward
            + entry.abandonment_penalty
            + (entry.call_cost or 0.0)
            + (entry.holding_cost + entry.steepest_table_step) / speed
            for entry, speed in zip(self.system.declared, self.speeds.tolist(), strict=True)
        )


def _require_staffable(system: System, objective: str) -> None:
    for entry in system.declared:
        if entry.service_rates is not None:
            raise ModelError(
                f"station {entry.name!r} has a table of rates, so it has no servers to count.",
                "Give it servers and a service_rate.",
                station=entry.name,
                key="service_rates",
            )
    if all(entry.server_cost is None for entry in system.declared):
        raise ModelError(
            "no station has a server_cost, so there is nothing to choose.",
            "Give each team what one server costs a unit of time.",
            key="server_cost",
        )
    if objective == "cost" and not system.targets:
        raise ModelError(
            "there are no targets, so the cheapest plan would serve nobody.",
            "Give some, such as max_abandon_fraction = 0.05, or use the objective 'profit'.",
            key="targets",
        )
