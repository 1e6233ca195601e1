"""One period's staffing question: what may vary, what it costs, and what a plan must achieve."""

from __future__ import annotations

import functools
import math

import numpy as np

from lpbandit.errors import InfeasibleError, ModelError
from lpbandit.model import measures
from lpbandit.model.measures import Form
from lpbandit.model.scope import CLASSES, OWN_TIMES, require_taken, taken_by, tells_classes_apart
from lpbandit.model.station import MOST_SERVERS, Station
from lpbandit.model.system import System
from lpbandit.planning.variation import LEAST_VARIATION
from lpbandit.queues.shared import queue_patience
from lpbandit.support.arrays import Floats

# The servers at each entry of `System.declared`.
Plan = tuple[int, ...]
OPTIMAL, SHARED_QUEUE = "optimal", "shared_queue"
# A team with no `max_servers` is searched up to the whole load, plus this many of its standard
# deviations and as many servers again. Beyond that nobody waits, to the last digit.
_SPARE_DEVIATIONS = 10
# A larger centre is more sensitive to its volume, so its average takes more points.
_LEAST_VOLUMES, _VOLUMES_PER_VARIANCE, _NEGLIGIBLE_WEIGHT = 9, 8, 1e-10
_MOST_VOLUMES_SHARED, _MOST_VOLUMES_ROUTED, _VOLUMES_AT_A_CORNER = 64, 16, 300


def _volume_points(volumes: float | Floats, load: float, most: int) -> tuple[Floats, Floats]:
    """The factors by which a day's arrival rate may be multiplied, and the chance of each.

    They are those of the observed days, or at most `most` that stand for a gamma distribution.
    """
    if not isinstance(volumes, float):
        factors, days = np.unique(volumes, return_counts=True)
        return factors, days / len(volumes)
    if volumes < LEAST_VARIATION:
        return np.ones(1), np.ones(1)
    from scipy.linalg import eigh_tridiagonal

    # Gauss's rule for a gamma factor of mean 1. SciPy's own overflows at a large shape.
    points = _LEAST_VOLUMES + np.ceil(_VOLUMES_PER_VARIANCE * volumes**2 * load)
    k, shape = np.arange(min(points, most), dtype=float), volumes**-2
    nodes, vectors = eigh_tridiagonal(2 * k + shape, np.sqrt(k[1:] * (k[1:] + shape - 1)))
    likely = vectors[0] ** 2 > _NEGLIGIBLE_WEIGHT
    nodes, chances = nodes[likely], vectors[0, likely] ** 2 / np.sum(vectors[0, likely] ** 2)
    return nodes / (chances @ nodes), chances


def allows_discards(system: System) -> bool:
    """A plan turns nobody away unless a target says how many it may."""
    targets = system.targets.limits
    limits = [t.limit for t in targets if t.measure in ("discard_fraction", "lost_fraction")]
    return min(limits, default=0) > 0


def has_skills(system: System, policy: str) -> bool:
    """Whether the plan is for unlike classes. Raises if `staff` cannot take the system."""
    is_shared = policy == SHARED_QUEUE
    require_taken("staff", system, besides=(CLASSES, OWN_TIMES) if is_shared else ())
    return is_shared and tells_classes_apart(system)


class StaffingProblem:
    """Minimise the *outlay*: the cost, less the reward rate if the objective is profit.

    `system` has the targets in force, the default of no discards included. `asked` is the user's,
    which may have like classes. `system` keeps its classes only if it `has_skills`.
    `volumes` are as `checked_volumes` gives them. A day has each of `rates` with its `chances`.
    """

    def __init__(
        self, system: System, policy: str, objective: str, volumes: float | Floats = 0.0
    ) -> None:
        self.asked, self.policy, self.for_profit = system, policy, objective == "profit"
        self.has_skills, self.volumes = has_skills(system, policy), volumes
        system = system if self.has_skills else taken_by("staff", system)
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
        # The targets that a simulated shared queue can miss. A class that never comes has none.
        self.judged = [
            target
            for target in self.system.targets.limits
            if target.measure != "discard_fraction"
            and (target.customer is None or system.streams.rates[target.customer])
        ]
        self.may_discard = policy != SHARED_QUEUE and allows_discards(system)
        entries = system.declared
        self.copies = np.array([entry.count for entry in entries])
        self.speeds = np.array([entry.speed for entry in entries])
        self.server_costs = self.copies * [entry.cost_per_server for entry in entries]
        self.fees = Form(0.0, {"served": np.array([s.call_cost or 0.0 for s in system.stations])})
        self.has_fees = any(entry.call_cost for entry in entries)
        # Whether the outlay of a plan depends on where the customers go.
        self.outlay_varies = self.for_profit or self.has_fees
        # The servers that each station would keep busy, if it took all whom it may.
        loads = system.streams.rates @ (system.streams.allowed / system.streams.service_rates)
        load = loads[loads > 0].min(initial=loads.max())
        most = _MOST_VOLUMES_SHARED if policy == SHARED_QUEUE else _MOST_VOLUMES_ROUTED
        self.may_overload = self._may_overload()
        if self.may_overload:
            # The service level has a corner where the load reaches the capacity.
            load, most = math.inf, _VOLUMES_AT_A_CORNER
        self.factors, self.chances = _volume_points(volumes, load, most)
        self.rates = system.arrival_rate * self.factors
        ranges = [
            self._range(e, loads[own].max() * self.factors.max()) for e, own in system.entries()
        ]
        self.fewest: Plan = tuple(least for least, _ in ranges)
        self.most: Plan = tuple(most for _, most in ranges)

    def _may_overload(self) -> bool:
        """Whether a day with more calls than can be finished simply counts as late.

        A gamma volume has no largest day, so every plan for callers who never abandon has such
        days. That leaves a service level, but no mean wait or money that depends on the queue.
        """
        asked, entries = {target.measure for target in self.judged}, self.system.declared
        return (
            self.policy == SHARED_QUEUE
            and isinstance(self.volumes, float)
            and self.volumes >= LEAST_VARIATION
            and not (self.has_skills or self.outlay_varies or "mean_wait" in asked)
            and self.limits.get("min_service_level", 0) > 0
            and not any(entry.abandonment_rate or entry.holding_cost for entry in entries)
        )

    def _range(self, entry: Station, load: float) -> tuple[int, int]:
        if (entry.server_cost, entry.min_servers, entry.max_servers) == (None, None, None):
            return entry.service_places, entry.service_places
        least = entry.min_servers or 0
        if entry.capacity == 0:
            return least, least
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

    @property
    def largest(self) -> str:
        """The plan with the most servers, for a message."""
        pairs = zip(self.system.declared, self.most, strict=True)
        return ", ".join(f"{entry.name} {servers}" for entry, servers in pairs)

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

    @functools.cached_property
    def simulated_earnings(self) -> Form:
        """`earnings` where nobody is turned away."""
        return self.earnings(0.0)

    @property
    def peak_to_keep_up_with(self) -> float:
        """Where volumes vary and some never abandon, a plan counts only if its queues settle at
        this multiple of the usual volume. Otherwise it is 0."""
        if len(self.factors) == 1:
            return 0.0
        system = self.staffed(self.most)
        if self.has_skills:
            may_pile_up = bool(np.any((queue_patience(system) == 0) & (system.streams.rates > 0)))
        else:
            may_pile_up = any(not s.abandonment_rate and s.room is None for s in system.stations)
        return float(self.factors.max()) if may_pile_up and not self.may_overload else 0.0

    def require_possible_limits(self) -> None:
        """Some limits are approached by more and more servers, but never reached."""
        system = self.system
        if self.has_skills:
            leaves = queue_patience(self.staffed(self.most)) * system.streams.rates > 0
        else:
            leaves = np.array([all(entry.abandonment_rate for entry in system.declared)])
        for target in (t for t in self.judged if t.is_at_edge and t.station is None):
            some_leave = leaves.any() if target.customer is None else leaves[target.customer]
            is_felt = target.measure == "mean_wait" or some_leave
            if target.measure == "service_level" or (is_felt and not self.may_discard):
                raise InfeasibleError(
                    f"No staffing meets {target.name} = {target.limit:g}: every server is "
                    "sometimes busy.",
                    [target.name],
                    remedy="Loosen it a little.",
                )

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
    for entry in system.declared:
        is_chosen = entry.min_servers != entry.max_servers and entry.max_servers != 0
        if is_chosen and entry.server_cost is None and entry.call_cost is None:
            raise ModelError(
                f"station {entry.name!r} has no server_cost, so a plan would take its servers as "
                "free.",
                "Give what one costs, or 0 if they are free. To keep its servers as they are, "
                "leave out min_servers and max_servers.",
                station=entry.name,
                key="server_cost",
            )
    if objective == "profit" and not system.has_rewards:
        raise ModelError(
            "no station has a reward, so there is no profit to make.",
            "Give what one completed service earns, or use the objective 'cost'.",
            key="reward",
        )
    if objective == "cost" and not system.targets:
        raise ModelError(
            "there are no targets, so the cheapest plan would serve nobody.",
            "Give some, such as max_abandon_fraction = 0.05, or use the objective 'profit'.",
            key="targets",
        )
